"""REINFORCE with a baseline: the policy gradient estimated from rewards, with no model."""

import numpy as np
import torch
from torch import Tensor

from torchpricing.baselines.model_free import ModelFreePolicy
from torchpricing.core import TINY, Array, Metrics, Offers, Problem, number
from torchpricing.exploration import Bands, Kernel
from torchpricing.policies import Policy, Sampler
from torchpricing.rewards import Objective

_BANDS, _REACH = 32, 4.0  # the normal density is a staircase of this many steps over ± this many deviations
_MOMENTUM, _MEMORY = 0.9, 0.99  # Adam's two decay rates
_TIME_SCALE = 100  # customers, after which the deviation starts to fall
_LEAST_SIZE = 1e-6  # of the largest; rounding noise in a constant input must not count as a full gradient
_FORGETTING = 0.995  # a block; the baseline must follow a policy that moves


class Normal(Kernel):
    """A normal distribution around φ(x), cut off at the bounds.

    Args:
        width: The first deviation, as a share of the price range.
        power: The deviation falls as (1 + t/100)^−power.

    Raises:
        ValueError: If a setting is out of range.
    """

    saved = ("share",)

    def __init__(self, width: float = 0.12, power: float = 0.35) -> None:
        self.width, self.power = number("width", width, open=True), number("power", power, most=1)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.share = self.width

    def adapt(self, objective: Objective, policy: Policy, sample: Sampler, age: float, rate: float) -> None:
        self.share = self.width * (1 + age / _TIME_SCALE) ** -self.power

    def bands(self, x: Array, cost: Array, price: Array, low: Array, high: Array) -> Bands:
        deviation = self.share * (self.problem.high - self.problem.low)
        start, end = (np.clip(price + side * _REACH * deviation, low, high) for side in (-1, 1))
        edges = np.linspace(start, end, _BANDS + 1, axis=2)
        left, right = edges[..., :-1], edges[..., 1:]
        distance = ((left + right) / 2 - price[..., None]) / deviation[:, None]
        weight = np.exp(-np.minimum(distance**2, 100.0) / 2)
        return Bands(left, right, weight / weight.sum(2, keepdims=True))


class Reinforce(ModelFreePolicy):
    """A mean price that is linear in the features and costs, moved by Adam along (r − b(x)) × the score.

    The baseline b(x) is a ridge regression of recent rewards on the same inputs. The score is taken at the
    present mean price, so outcomes that come much later bias it.
    """

    saved = (*ModelFreePolicy.saved, "weights", "momentum", "square", "gram", "moment")

    def restart(self) -> None:
        super().restart()
        self.weights = self.low.new_zeros(self.width, self.problem.n_products)
        self.momentum, self.square = torch.zeros_like(self.weights), torch.zeros_like(self.weights)
        self.gram, self.moment = self.low.new_zeros(self.width, self.width), self.low.new_zeros(self.width)

    def forward(self, x: Tensor, cost: Tensor) -> Tensor:
        return self._unclamped(self.context(x, cost)).clamp(self.low, self.high)

    def price_gradient(self, context: Tensor, offers: Offers, reward: Tensor, kernel: Kernel) -> Tensor:
        """Estimate the slope [N, K] of the mean reward in the mean price, from each of the `offers`.

        `context` [N, width] describes them, `reward` [N] is what they earned, and `kernel` drew their prices.
        """
        price = self._unclamped(context).clamp(offers.low, offers.high)
        given = (offers.x, offers.cost, price, offers.low, offers.high)
        left, right, weight = kernel.bands(*(values.cpu().numpy() for values in given))
        middle = (left + right) / 2
        mean = (weight * middle).sum(2)
        variance = (weight * ((middle - mean[..., None]) ** 2 + (right - left) ** 2 / 12)).sum(2)
        score = (offers.price - self.problem.tensor(mean)) / self.problem.tensor(variance)
        ridge = torch.eye(self.width, dtype=context.dtype, device=context.device)
        advantage = reward - context @ torch.linalg.solve(self.gram + ridge, self.moment)
        return advantage[:, None] * score.masked_fill(offers.low >= offers.high, 0.0)

    def learn(self, context: Tensor, offers: Offers, reward: Tensor, kernel: Kernel, rate: float) -> Metrics:
        slope, wanted = self.price_gradient(context, offers, reward, kernel), self._unclamped(context)
        slope[((wanted > offers.high) & (slope > 0)) | ((wanted < offers.low) & (slope < 0))] = 0
        gradient = context.T @ slope / len(context)
        self.momentum = self.momentum.lerp(gradient, 1 - _MOMENTUM)
        self.square = self.square.lerp(gradient.square(), 1 - _MEMORY)
        size = (self.square / (1 - _MEMORY**self.blocks)).sqrt()
        size = size + _LEAST_SIZE * size.max() + TINY
        self.weights = self.weights + rate * self.momentum / (1 - _MOMENTUM**self.blocks) / size
        self.gram = _FORGETTING * self.gram + context.T @ context
        self.moment = _FORGETTING * self.moment + reward @ context
        return {"learning_rate": rate, "gradient_norm": float(gradient.norm())}

    def _unclamped(self, context: Tensor) -> Tensor:
        return (self.low + self.high) / 2 + (self.high - self.low) / 4 * (context @ self.weights)
