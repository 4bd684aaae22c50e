"""Exploration that buys as much information about θ as will pay for itself, and no more."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpricing.estimation.lbfgs import FitError, cholesky
from torchpricing.exploration.base import Bands, Kernel
from torchpricing.exploration.simple import margin
from torchpricing.models import GLM
from torchpricing.objective import Objective
from torchpricing.offers import Offers
from torchpricing.problem import Array, Problem, number

# Opening prices: bands of the way from cost to the ceiling. The low ones find a market whose range is
# far too wide.
_OPENING_EDGES = np.array([0.0, 0.03, 0.12, 0.3, 0.6, 1.0])
_OPENING_WEIGHTS = np.array([0.06, 0.12, 0.34, 0.34, 0.14])
_CUSTOMERS = 256
_SPREAD = 0.12
_RAMP = 30
_FREE = 0.3


class _Plan(NamedTuple):
    tests: Array
    """[K]: how many test prices each product needs."""
    side: Array
    """[K, 2]: the odds of testing below or above φ(x)."""
    loss: float
    """The share of a customer's reward that a test costs."""


class Informed(Kernel):
    """A narrow band around φ(x), and two test bands, `step` × the margin over cost below and above it.

    The error in θ costs each future customer ½ tr(AΣ), where Σ is θ's covariance and A says how the best
    price answers to θ. A test price shrinks Σ and costs some reward now. The test bands get the weight at
    which the two balance, on the side where information is cheaper, and none once it no longer pays.

    Information is worth most early, so it is bought as if `horizon` customers will come, or as many again
    as have come if that is more. The first `opening` prices are spread over the range above cost. A model
    that has no covariance gets test prices whenever the coin says explore.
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
        plan = _Plan(np.full(k, math.inf), np.full((k, 2), 0.5), 0.0)
        if isinstance(model := objective.model, GLM):
            offers = sample(_CUSTOMERS)
            with torch.no_grad():
                price = policy(offers.x, offers.cost).clamp(offers.low, offers.high)
            with suppress(FitError):  # θ is then too poorly known to plan by, so test freely
                plan = self._plan(objective, model, offers, price, age)
                self._fit_stride(plan, max(1.0, age * rate) if age > 1000 else math.inf)
        share = np.minimum(1.0, plan.tests / max(10.0, _SPREAD * min(age, model.memory) * rate))[:, None]
        self.weights = np.concatenate([1 - share, share * plan.side], 1)
        self.testing = bool(share.any())
        self.rest = [age, age if self.testing else age + min(age, model.memory) / 4]

    def _fit_stride(self, plan: _Plan, supply: float) -> None:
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

    def _plan(self, objective: Objective, model: GLM, offers: Offers, price: Tensor, age: float) -> _Plan:
        (b, k), x, cost = price.shape, offers.x, offers.cost
        reach = price.new_tensor(margin(*(v.cpu().numpy() for v in (price, cost, offers.low, offers.high))))
        # φ(x); then for each product a nudge, and its two test prices.
        moves = (
            torch.eye(k).to(price)[:, None, None]
            * reach
            * price.new_tensor([1e-3, -self.stride, self.stride])[:, None, None]
        )
        moves[:, 1:] = (price + moves[:, 1:]).clamp(offers.low, offers.high) - price
        prices = torch.cat([price[None], (price + moves).flatten(0, 1)]).flatten(0, 1)
        x, cost = x.repeat(1 + 3 * k, 1), cost.repeat(1 + 3 * k, 1)
        psi = model.feature_map(x, prices)
        w = (psi.flatten(0, 1) @ model.theta).view(-1, k).requires_grad_()
        reward = objective.at(w, x, prices, cost)
        by_theta = (psi * torch.autograd.grad(reward.sum(), w)[0][..., None]).sum(1).view(1 + 3 * k, b, -1)
        reward, w = reward.detach().view(-1, b), w.detach()
        tried = reward[1:].view(k, 3, b)

        # A = E[g gᵀ / κ], with g = ∂²r̄/∂a∂θ and κ the curvature of r̄ in the price, per unit of margin.
        g = (by_theta[1::3] - by_theta[0]) / 1e-3
        slope = (tried[:, 0] - reward[0]) / 1e-3
        far = moves.diagonal(dim1=0, dim2=3).permute(2, 0, 1)[:, 1:] / reach.T[:, None]
        bent = (
            2
            * (slope[:, None] * far - (tried[:, 1:] - reward[0])).sum(1)
            / far.square().sum(1).clamp(min=1e-9)
        )
        curvature = torch.maximum(bent, torch.maximum(slope.abs(), 0.7 * reward[0].abs() / k)) + 1e-300
        # A price that is surely best at its bound loses nothing to a small error in θ.
        doubt = ((g @ model.covariance) * g).sum(2) + 1e-300
        bound = ((price <= offers.low) | (price >= offers.high)).T
        matters = torch.where(bound, (-slope.square() / (2 * doubt)).exp(), 1.0)
        g = (g * (matters / curvature / b).sqrt()[..., None]).flatten(0, 1)

        white = model.family.whiten(w, psi).reshape(1 + 3 * k, -1, psi.shape[2])
        information = white.mT @ white / (b * model.dispersion)
        ahead = min(max(age, min(self.horizon, _RAMP * age)), 10 * model.memory)
        # Much of θ will be learned for free from ordinary sales; only the rest is worth paying for.
        precision = torch.cholesky_inverse(cholesky(model.covariance)) + _FREE * ahead * information[0]
        covariance = torch.cholesky_inverse(cholesky(precision))
        g = g @ covariance
        value = g.T @ g
        tests = information[1:].view(k, 3, *value.shape)[:, 1:]
        gain = ((tests - information[0]) * value).sum((2, 3)).clamp(min=0)
        lost = torch.maximum(reward[0] - tried[:, 1:], 0.05 * reward[0].abs() * self.stride**2 / k).mean(2)
        payoff = (ahead / 2 * gain / (lost + 1e-300)).nan_to_num(1e6).clamp(1e-9, 1e6)
        side = (5 * payoff.log()).softmax(1)
        # After n more tests the payoff is 1 / (1 + n · dilution)² of what it is now; stop where it is 1.
        chosen = (side[..., None, None] * tests).sum(1)
        dilution = (chosen @ covariance @ chosen * value).sum((1, 2)) / (chosen * value).sum((1, 2))
        needed = ((side * payoff).sum(1).sqrt() - 1).clamp(min=0) / dilution
        loss = float((side * lost).sum() / (reward[0].abs().mean() + 1e-300))
        return _Plan(needed.nan_to_num(0.0).clamp(min=0).cpu().numpy(), side.cpu().numpy(), loss)
