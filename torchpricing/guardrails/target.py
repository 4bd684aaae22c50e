"""A target for mean demand over the whole book, met at the least loss of reward."""

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import TINY, Offers, Part, Problem, logger, number
from torchpricing.rewards import Objective

_MOST_MAKE_UP = 0.1  # of the target; a long shortfall is not made up for ever
_LEAST_BLOCK, _BLOCK_GROWTH, _MOST_BLOCK = 50, 0.04, 5000  # λ moves each time the offers grow by this share
_FEW_OFFERS, _MOST_HORIZON = 500, 20_000  # a shortfall is made up over half the offers so far, within these
_SLOPE_ROWS = 512  # customers on whom the answer of demand to λ is measured
_DIFFERENCE = 1e-4  # of the range: the distance over which the reward's curvature is measured
_NO_GAIN = 1e-3  # of the target; if the bounds allow no more demand than this, λ stops growing
_LONGEST_STEP = 1 / 3  # of what a unit of demand earns, since a Newton step in λ can overshoot


class Target(Part):
    """The Lagrange multiplier λ of E[y] ≥ `least`, or of E[y] ≤ `most`, with y summed over the products.

    The policy climbs r̄_θ + λ E_θ[y], and λ takes Newton steps until the model's demand at the prices on
    offer, exploration included, is on target. The model may be wrong, so the aim also moves to make up
    for any shortfall in the responses that were observed.
    """

    saved = ("multiplier", "shortfall", "due", "out_of_reach", "rng")

    def __init__(self, least: float | None, most: float | None) -> None:
        if least is not None and most is not None:
            raise ValueError("give min_demand or max_demand, not both; only one of them can bind")
        self.name, self.sign = ("min_demand", 1.0) if most is None else ("max_demand", -1.0)
        self.level = number(self.name, least if most is None else most, open=True)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.multiplier, self.shortfall, self.due, self.out_of_reach = 0.0, 0.0, _LEAST_BLOCK, False
        self.rng = problem.rng("target")

    def count(self, offers: int, demand: float) -> None:
        """Count that many more `offers`, whose responses add up to `demand`."""
        self.shortfall += self.sign * (offers * self.level - demand)

    def plan(self, seen: int, age: int) -> None:
        """Set when λ is next due, in offers seen; `age` of them came since demand last jumped."""
        self.due = seen + min(max(_LEAST_BLOCK, int(age * _BLOCK_GROWTH)), _MOST_BLOCK)

    def step(self, objective: Objective, offers: Offers, own: Tensor, seen: int, rate: float) -> float:
        """Move λ once, and return the share of the target that was missed; 0 if λ stays as it is.

        `offers` have the prices that they would get now, exploration included. `own` [N, K] are the policy's.
        """
        share, model = offers.weight / offers.weight.sum(), objective.model
        edge = offers.low if self.sign > 0 else offers.high
        with torch.no_grad():
            predictor = model.curve_for(offers.x, offers.cost, offers.reference)
            demands = [share @ model.family.mean(predictor(a)).sum(1) for a in (offers.price, own, edge)]
        now, unexplored, utmost = map(float, demands)
        self._check_reach(utmost, seen)
        gap = self.sign * (self._aim(seen) - now)
        if not np.isfinite(gap) or (gap <= 0 and not self.multiplier):
            return 0.0
        rows = slice(None, None, len(offers) // _SLOPE_ROWS + 1)
        slope, scale, movable = self._response(objective, offers[rows], own[rows], gap > 0)
        if gap > 0 and (not movable or self.sign * (utmost - unexplored) < _NO_GAIN * self.level):
            return 0.0  # a larger λ would buy nothing, and take long to unwind
        reach = _LONGEST_STEP * (scale + abs(self.multiplier))
        move = min(1.0, rate) * min(max(gap / max(slope, TINY), -reach), reach)
        self.multiplier = objective.bonus = self.sign * max(0.0, abs(self.multiplier) + move)
        return abs(gap) / self.level

    def _aim(self, seen: int) -> float:
        horizon = min(max(_FEW_OFFERS, seen / 2), _MOST_HORIZON)
        most = _MOST_MAKE_UP * self.level * horizon
        self.shortfall = min(max(self.shortfall, -most), most)
        return self.level + self.sign * max(0.0, self.shortfall) / horizon

    def _response(self, objective: Objective, offers: Offers, price: Tensor, more: bool) -> tuple[float, ...]:
        """Return d(demand)/dλ, the reward that a unit of demand brings, and whether any price can move."""
        x, cost, share = offers.x, offers.cost, offers.weight / offers.weight.sum()
        span = self.problem.tensor(self.problem.high - self.problem.low)
        reward, gradient, curvature = objective.derivatives(
            x, cost, price, _DIFFERENCE * span, offers.reference
        )
        with torch.enable_grad():
            leaf = price.clone().requires_grad_()
            model = objective.model
            demand = model.family.mean(model.curve_for(x, cost, offers.reference)(leaf)).sum(1)
            (elasticity,) = torch.autograd.grad(demand.sum(), leaf)
        free = price > offers.low if more == (self.sign > 0) else price < offers.high
        # At a customer's best price, ∂a/∂λ = (∂E[y]/∂a) / κ.
        slopes = free * elasticity.square() / torch.maximum(curvature.abs(), gradient.abs() / span)
        mean = max(abs(float(share @ demand.detach())), TINY)
        scale = float(share @ (reward - self.multiplier * demand.detach()).abs()) / mean
        return float(share @ slopes.nan_to_num(0.0, 0.0).sum(1)), scale, bool(free.any())

    def _check_reach(self, utmost: float, seen: int) -> None:
        beyond = self.sign * (utmost - self.level) < 0 and seen >= _FEW_OFFERS
        if beyond and not self.out_of_reach:
            logger.warning(
                "%s=%g is out of reach: the model gives %.3g at the %s admissible prices, and prices move "
                "there. Relax the target or the bounds.",
                *(self.name, self.level, utmost, "lowest" if self.sign > 0 else "highest"),
            )
        self.out_of_reach = beyond
