"""Exploration that buys as much information about θ as will pay for itself, and no more."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch

from torchpricing.core import Array, Offers, Problem, number
from torchpricing.exploration.base import Bands, Kernel
from torchpricing.exploration.planning import Plan, plan_tests
from torchpricing.exploration.simple import margin
from torchpricing.models import GLM
from torchpricing.optim.lbfgs import FitError
from torchpricing.rewards import Objective

# Opening prices: bands of the way from cost to the ceiling. The low ones find a market whose range is
# far too wide.
_OPENING_EDGES = np.array([0.0, 0.03, 0.12, 0.3, 0.6, 1.0])
_OPENING_WEIGHTS = np.array([0.06, 0.12, 0.34, 0.34, 0.14])
_CUSTOMERS = 256
_SPREAD = 0.12  # the tests that are needed are spread over this much growth in the customers
_RAMP = 10  # at first, no more than this many customers are expected for each that has come


class Informed(Kernel):
    """A narrow band around φ(x), and two test bands, `step` × the margin over cost below and above it.

    The error in θ costs each future customer ½ tr(AΣ), where Σ is θ's covariance and A says how the best
    price answers to θ. A test price shrinks Σ and costs some reward now. The test bands get the weight at
    which the two balance, on the side where information is cheaper, and none once it no longer pays.

    Information is worth most early, so it is bought as if ten more customers will come for each that has,
    up to `horizon`, and never fewer than have come. The first `opening` prices are spread over the range
    above cost. A model that has no covariance gets test prices whenever the coin says explore.
    """

    saved = ("weights", "testing", "stride", "edges", "rest")

    def __init__(
        self, step: float = 0.35, narrow: float = 0.03, horizon: float = 15000, opening: int = 20
    ) -> None:
        self.step = number("step", step, most=0.75, open=True)
        self.narrow = number("narrow", narrow, most=1.0, open=True)
        self.horizon, self.opening = number("horizon", horizon), number("opening", opening)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.weights = np.empty((0, 3))  # one row a product, once the opening is over
        self.testing = True
        self._set_stride(self.step)
        self.rest = [0.0, 0.0]  # the ages between which there is no need to look again

    def bands(self, x: Array, cost: Array, price: Array, low: Array, high: Array) -> Bands:
        if not len(self.weights):
            start = np.minimum(np.maximum(low, cost), (low + high) / 2)[..., None]
            edges = np.minimum(start + (high[..., None] - start) * _OPENING_EDGES, high[..., None])
            return Bands(edges[..., :-1], edges[..., 1:], _OPENING_WEIGHTS * np.ones((*price.shape, 1)))
        reach, low, high = margin(price, cost, low, high)[..., None], low[..., None], high[..., None]
        price = price[..., None]
        if not self.testing:
            reach *= -self.edges[0, 0]
            return Bands(
                np.maximum(price - reach, low), np.minimum(price + reach, high), np.ones(price.shape)
            )
        # A band that would cross a bound is slid back inside, so that it keeps a width and a density.
        width = np.minimum(reach * self.edges[1], high - low)
        left = np.maximum(np.minimum(price + reach * self.edges[0], high - width), low)
        return Bands(left, np.minimum(left + width, high), self.weights[None].repeat(len(x), 0))

    def adapt(
        self, objective: Objective, policy: Callable, sample: Callable[[int], Offers], age: float, rate: float
    ) -> None:
        if (age < self.opening and not len(self.weights)) or self.rest[0] < age < self.rest[1]:
            return
        k = self.problem.n_products
        plan = Plan(np.full(k, math.inf), np.full((k, 2), 0.5), 0.0)
        if isinstance(model := objective.model, GLM):
            offers = sample(_CUSTOMERS)
            with torch.no_grad():
                price = policy(offers.x, offers.cost).clamp(offers.low, offers.high)
            ahead = min(max(age, min(self.horizon, _RAMP * age)), 10 * model.memory)
            with suppress(FitError):  # θ is then too poorly known to plan by, so test freely
                plan = plan_tests(objective, model, offers, price, self.stride, ahead)
                self._fit_stride(plan, max(1.0, age * rate) if age > 1000 else math.inf)
        share = np.minimum(1.0, plan.tests / max(10.0, _SPREAD * min(age, model.memory) * rate))[:, None]
        self.weights = np.concatenate([1 - share, share * plan.side], 1)
        self.testing = bool(share.any())
        self.rest = [age, age if self.testing else age + min(age, model.memory) / 4]

    def _fit_stride(self, plan: Plan, supply: float) -> None:
        """Shorten the step where demand is steep, and lengthen it where ε supplies too few tests."""
        shortage = min(4.0, max(1.0, plan.tests.max() * (self.stride / self.step) ** 2 / supply))
        bearable = self.stride * math.sqrt(2 * self.step**2 * shortage / max(plan.loss, 1e-9))
        self._set_stride(max(self.stride / 2, min(self.step * math.sqrt(shortage), bearable, 0.75), 0.01))

    def _set_stride(self, stride: float) -> None:
        self.stride = stride
        narrow = self.narrow * min(1.0, stride / self.step)
        # Each band's left end and its width, as shares of the margin.
        self.edges = np.array(
            [[-narrow, -1.3 * stride, 0.7 * stride], [2 * narrow, 0.6 * stride, 0.6 * stride]]
        )
