"""Priors on a GLM's θ: the penalty in the regularised loss."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchpricing.core import TINY, Array, ModulePart, Offers, Problem, number, price_scale
from torchpricing.models.family import Family
from torchpricing.models.features.base import Term
from torchpricing.models.glm.design import Design
from torchpricing.optim import inverse

# The prior deviation of each kind of column, in units of the family's scale, before the data move it.
_DEVIATIONS = {
    "level": 2.5,  # wide enough for a conversion of one in a thousand
    "free": 5.0,  # a column of a user's own map, of which nothing is known
    "main": 0.3,  # one deviation of a feature moves the odds of a sale by about a third
    "cross": 0.3,  # another product's price matters about as much as a feature
    "interaction": 0.085,  # features move the price's effect less than they move the level
    "shape": 0.2,
    "shape interaction": 0.05,
    "category": 0.4,  # one level of a category with few
    "category slope": 0.1,
    "cost": 0.5,  # the cost joins only once it has shown an effect
    "cost slope": 0.1,
    "step": 0.5,
    "step interaction": 0.2,
    "jump": 1.0,  # a jump that is large enough to be noticed is large
    "jump slope": 0.5,
    "jump main": 0.1,
    "drift": 0.3,
}
# Too few columns share these for a variance to be learned.
_NOT_LEARNED = {"level", "free", "jump", "jump slope"}
_TILT_MEAN, _TILT_DEVIATION = 0.08, 0.1  # the prior on the tilt, which `Hierarchical` explains
_MOST_TILT = 10 * _TILT_DEVIATION
_FEW_COLUMNS = 3  # a larger group is expected to explain no more in all than this many columns would
_FEW_CATEGORIES = 2  # and likewise for many categories
_SOFTNESS = 0.1  # of the scale: the range of slopes over which the penalty on rising demand sets in
_SLOPE_ROWS, _SLOPE_PRODUCTS = 256, 2  # customers whose slopes stand for everybody's, and products for each


class Typical(NamedTuple):
    """What the responses say before any fit: the `level` [K] of w, and the `scale` of a large change."""

    family: Family
    level: Array
    scale: float


class Prior(ModulePart, ABC):
    """Independent normal priors on the columns of ψ. A subclass needs only `moments`.

    Attributes:
        falling: How firmly each customer's demand is expected to fall with the price, in nats.
    """

    falling = 0.0

    @abstractmethod
    def moments(self, terms: Sequence[Term], typical: Typical) -> tuple[Array, Array]:
        """Give the prior as it stands.

        Args:
            terms: The d columns.
            typical: The family, with the responses' level and scale.

        Returns:
            The mean and the variance [d] of θ.
        """

    def learn(
        self, terms: Sequence[Term], typical: Typical, curvature: Array, linear: Array, rounds: int
    ) -> tuple[Array, Array]:
        """Tune the prior to the data, whose loss is about ½ θᵀ · curvature · θ − linearᵀθ.

        Args:
            terms: The d columns.
            typical: The family, with the responses' level and scale.
            curvature: The loss's curvature [d, d].
            linear: Its linear term [d].
            rounds: The number of updates to make.

        Returns:
            The mean and the variance [d] of θ.
        """
        return self.moments(terms, typical)


class Ridge(Prior):
    """A standard normal prior on every coefficient, which is the penalty ½‖θ‖²."""

    def moments(self, terms: Sequence[Term], typical: Typical) -> tuple[Array, Array]:
        return np.zeros(len(terms)), np.ones(len(terms))


class Hierarchical(Prior):
    """Priors in the units of pricing, whose variances the evidence can tune.

    Each group of columns has a usual variance, and each column has its own, which is shrunk towards the
    group's. That makes a Student-t prior, which lets five features of forty stand out.

    A feature's interaction with the price is tied to its main effect in two ways. A large main effect
    allows a large interaction. And customers who buy less at the going price tend to mind the price more,
    so the interaction's mean is a learned share of the main effect. That share is called the tilt.

    Args:
        learned: Whether the evidence sets the variances, by MacKay's updates.
        pooling: How firmly a column's variance is held to its group's, in pseudo-observations.
        falling: How firmly demand is expected to fall with the price. 0 is not at all.

    Raises:
        ValueError: If a setting is out of range.
    """

    saved = ("variances",)

    def __init__(self, learned: bool = True, pooling: float = 3.0, falling: float = 3.0) -> None:
        self.learned = learned
        self.pooling, self.falling = number("pooling", pooling, open=True), number("falling", falling)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.variances: dict[str, float] = {}  # of each column and each group, relative to its size

    def moments(self, terms: Sequence[Term], typical: Typical) -> tuple[Array, Array]:
        family, scale = typical.family, typical.scale
        mean, variance = np.zeros(len(terms)), np.empty(len(terms))
        effect, deviation = family.usual_price_effect(typical.level)
        levels = iter(typical.level[int(family.relative) :])
        for j, term in enumerate(terms):
            if term.kind == "slope":
                mean[j] = scale * effect
                variance[j] = self.variances.get(term.key) or deviation**2
            else:
                mean[j] = next(levels) if term.kind == "level" else 0.0
                variance[j] = self.variances.get(term.key) or _DEVIATIONS[term.kind] ** 2
            variance[j] *= (scale * term.size) ** 2
        return mean, variance

    def learn(
        self, terms: Sequence[Term], typical: Typical, curvature: Array, linear: Array, rounds: int
    ) -> tuple[Array, Array]:
        mean, variance = self.moments(terms, typical)
        free = np.array([j for j, term in enumerate(terms) if term.kind not in _NOT_LEARNED], dtype=int)
        if not self.learned or not len(free):
            return mean, variance
        chosen = [terms[j] for j in free]
        names = {name: g for g, name in enumerate(dict.fromkeys(t.group or t.kind for t in chosen))}
        place = {t.key: i for i, t in enumerate(chosen)}
        group = np.array([names[t.group or t.kind] for t in chosen])
        parent = np.array([place.get(t.parent, -1) for t in chosen])
        unit = (typical.scale * np.array([t.size for t in chosen])) ** 2
        members = np.bincount(group)
        deviations = _DEVIATIONS | {"slope": typical.family.usual_price_effect(typical.level)[1]}
        guess = np.bincount(group, [deviations[t.kind] ** 2 for t in chosen]) / members
        guess *= np.minimum(1, _FEW_COLUMNS / np.bincount(group, _presence(terms, curvature)[free]))
        n_categories = len({t.group for t in chosen if t.kind == "category"})
        of_levels = np.bincount(group, [t.kind.startswith("category") for t in chosen]) > 0
        guess[of_levels] /= max(1, n_categories / _FEW_CATEGORIES)
        # The slope's usual variance is known; only its heavy tail is learned, for a very steep market.
        known, tied = np.array([name == "slope" for name in names]), parent >= 0
        usual = np.array([self.variances.get(name, guess[g]) for name, g in names.items()])
        own, base, main_effect = variance[free] / unit, mean, np.zeros(len(terms))
        for _ in range(rounds):
            covariance = inverse(torch.from_numpy(curvature + np.diag(1 / variance))).numpy()
            main_effect[free] = (covariance @ (linear + mean / variance))[free[parent]] * tied
            mean = base + self._tilt(main_effect, base, variance, covariance, linear) * main_effect
            squares = (covariance @ (linear + mean / variance) - mean)[free] ** 2 / unit
            # MacKay's count of how far the data, not the prior, determine each coefficient.
            determined = np.clip(1 - covariance.diagonal()[free] / variance[free], 0, 1)
            usual = (usual * np.bincount(group, squares / own) + guess) / (np.bincount(group, determined) + 1)
            usual = np.where(known, guess, usual)
            relative = own / (np.bincount(group, own) / members)[group]
            expected = usual[group] * np.where(tied, relative[parent], 1.0)
            own = (self.pooling * expected + squares) / (self.pooling + determined)
            variance[free] = own * unit
        self.variances = dict(zip([*place, *names], [*own.tolist(), *usual.tolist()], strict=True))
        return mean, variance

    def _tilt(self, main: Array, mean: Array, variance: Array, covariance: Array, linear: Array) -> float:
        """Return the posterior mean of the tilt t, if θ's prior mean is `mean` + t × `main`."""
        direction = main / variance
        score = direction @ (covariance @ (linear + mean / variance) - mean)
        information = max(0.0, float(direction @ (main - covariance @ direction)))
        tilt = (score + _TILT_MEAN / _TILT_DEVIATION**2) / (information + 1 / _TILT_DEVIATION**2)
        # Where a feature separates the responses, the tilt and the main effects would feed each other.
        return float(np.clip(tilt, _TILT_MEAN - _MOST_TILT, _TILT_MEAN + _MOST_TILT))


def _presence(terms: Sequence[Term], curvature: Array) -> Array:
    """Say how much each column [d] counts towards the size of its group. A standardised feature counts as 1.

    A flag that is seldom set moves few rows, and a row has just one level of a category. So many such columns
    explain no more than a few ordinary ones.
    """
    own = dict(zip((term.key for term in terms), curvature.diagonal(), strict=True))
    level = max((own[term.key] for term in terms if term.kind == "level"), default=0.0) + TINY
    presence = np.ones(len(terms))
    for j, term in enumerate(terms):
        if term.kind in ("main", "interaction"):
            presence[j] = min(1.0, own.get(term.parent or term.key, level) / level)
        elif term.kind.startswith("category"):
            presence[j] = 0.0
    return presence + TINY


class RisingDemandPenalty:
    """A one-sided penalty on customers whose demand rises with the price.

    It grows only linearly, so data that insist overrule it.

    Args:
        design: The columns.
        offers: The customers, and the prices at which their slopes are taken.
        scale: The size of a large change in w.
        strength: The penalty, in nats, if everybody's slope is well above 0.
    """

    def __init__(self, design: Design, offers: Offers, scale: float, strength: float) -> None:
        some, feature_map = offers.thinned(_SLOPE_ROWS), design.feature_map
        steps = price_scale(some.price, some.cost, some.weight, some.high[0] - some.low[0])[1].diag()
        # The customers are asked about the products in turn.
        n, k = some.price.shape
        turns = min(k, _SLOPE_PRODUCTS)
        pair = torch.arange(n * turns, device=steps.device)
        customer, product = pair // turns, pair % k
        here, moved = feature_map(some.x, some.price), some.price[customer] + steps[product] * bool(strength)
        slopes = feature_map(some.x[customer], moved)[pair, product] - here[customer, product]
        self.rows = pad(slopes, (0, len(design.terms) - here.shape[2])) / (scale * _SOFTNESS)
        self.weight = strength * k / len(pair)

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the penalty and its gradient [d]."""
        rising = self.rows @ theta
        return self.weight * softplus(rising).sum(), self.weight * rising.sigmoid() @ self.rows

    def curvature(self, theta: Tensor) -> Tensor:
        """Return the penalty's Hessian [d, d]."""
        share = torch.sigmoid(self.rows @ theta)
        return self.weight * (self.rows.T * (share * (1 - share))) @ self.rows
