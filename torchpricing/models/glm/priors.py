"""Priors on a GLM's θ: the penalty in the regularised loss."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchpricing.core import Array, Part, Problem, number
from torchpricing.models.family import Family
from torchpricing.models.features.base import Term

# The prior deviation of each kind of column, in units of the family's scale, before the data move it.
_DEVIATIONS = {
    "level": 2.5,
    "free": 5.0,
    "cross": 0.3,
    "main": 0.3,
    "interaction": 0.1,
    "shape": 0.2,
    "shape interaction": 0.05,
    "jump": 1.0,
    "jump slope": 0.5,
    "jump main": 0.1,
    "drift": 0.3,
}
_FIXED = {"level", "free", "jump", "jump slope"}
_TILT = (0.08, 0.1)  # the prior mean and deviation of the tilt
_FEW = 4


class Typical(NamedTuple):
    """What the responses say before any fit: a family's `typical` values."""

    family: Family
    level: Array
    scale: float


class Prior(Part, ABC):
    """Independent normal priors on the columns of ψ."""

    falling = 0.0
    """How firmly each customer's demand is expected to fall with the price, in nats."""

    @abstractmethod
    def moments(self, terms: Sequence[Term], typical: Typical) -> tuple[Array, Array]:
        """The mean and variance [d] of θ."""

    def learn(
        self, terms: Sequence[Term], typical: Typical, curvature: Array, pull: Array, rounds: int
    ) -> tuple[Array, Array]:
        """The same, after `rounds` of tuning to the loss ½θᵀ·curvature·θ - pullᵀθ."""
        return self.moments(terms, typical)


class Ridge(Prior):
    """The paper's ½‖θ‖²."""

    def moments(self, terms: Sequence[Term], typical: Typical) -> tuple[Array, Array]:
        return np.zeros(len(terms)), np.ones(len(terms))


class Hierarchical(Prior):
    """Priors in the units of pricing, which the evidence tunes if `learned`.

    Each group of columns has a usual variance and each column its own, shrunk towards the group's by
    `pooling` pseudo-observations: a Student-t prior, which lets five features of forty stand out.

    A feature's interaction with the price is tied to its main effect in two ways. A large main effect
    allows a large interaction. And customers who buy less at the going price tend to mind the price more,
    so the interaction's mean is a learned share, the tilt, of the main effect.
    """

    saved = ("variances",)

    def __init__(self, learned: bool = True, pooling: float = 3.0, falling: float = 3.0) -> None:
        self.learned = learned
        self.pooling, self.falling = number("pooling", pooling, open=True), number("falling", falling)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.variances: dict[str, float] = {}  # of columns and of groups, relative to their size

    def moments(self, terms: Sequence[Term], typical: Typical) -> tuple[Array, Array]:
        family, scale = typical.family, typical.scale
        mean, variance = np.zeros(len(terms)), np.empty(len(terms))
        levels = iter(typical.level[int(family.relative) :])
        for j, term in enumerate(terms):
            if term.kind == "slope":
                mean[j] = scale * family.price_effect[0]
                variance[j] = self.variances.get(term.key) or family.price_effect[1] ** 2
            else:
                mean[j] = next(levels) if term.kind == "level" else 0.0
                variance[j] = self.variances.get(term.key) or _DEVIATIONS[term.kind] ** 2
            variance[j] *= (scale * term.size) ** 2
        return mean, variance

    def learn(
        self, terms: Sequence[Term], typical: Typical, curvature: Array, pull: Array, rounds: int
    ) -> tuple[Array, Array]:
        mean, variance = self.moments(terms, typical)
        free = np.array([j for j, term in enumerate(terms) if term.kind not in _FIXED], dtype=int)
        if not self.learned or not len(free):
            return mean, variance
        chosen = [terms[j] for j in free]
        names = {name: g for g, name in enumerate(dict.fromkeys(t.group or t.kind for t in chosen))}
        place = {t.key: i for i, t in enumerate(chosen)}
        group = np.array([names[t.group or t.kind] for t in chosen])
        parent = np.array([place.get(t.parent, -1) for t in chosen])
        unit = (typical.scale * np.array([t.size for t in chosen])) ** 2
        members = np.bincount(group)
        # The more columns share a group, the less each is expected to matter.
        deviations = _DEVIATIONS | {"slope": typical.family.price_effect[1]}
        guess = np.bincount(group, [deviations[t.kind] ** 2 for t in chosen]) / members
        guess *= np.minimum(1, _FEW / members)
        # The slope's usual variance is known; only its heavy tail is learned, for a very steep market.
        known, tied = np.array([name == "slope" for name in names]), parent >= 0
        usual = np.array([self.variances.get(name, guess[g]) for name, g in names.items()])
        own, base, lead = variance[free] / unit, mean, np.zeros(len(terms))
        for _ in range(rounds):
            covariance = np.linalg.inv(curvature + np.diag(1 / variance)).astype(np.float64, copy=False)
            lead[free] = (covariance @ (pull + mean / variance))[free[parent]] * tied
            mean = base + self._tilt(lead, base, variance, covariance, pull) * lead
            squares = (covariance @ (pull + mean / variance) - mean)[free] ** 2 / unit
            # MacKay's count of how far the data, not the prior, determine each coefficient.
            determined = np.clip(1 - covariance.diagonal()[free] / variance[free], 0, 1)
            usual = (usual * np.bincount(group, squares / own) + guess) / (np.bincount(group, determined) + 1)
            usual = np.where(known, guess, usual)
            standing = own / (np.bincount(group, own) / members)[group]
            expected = usual[group] * np.where(tied, standing[parent], 1.0)
            own = (self.pooling * expected + squares) / (self.pooling + determined)
            variance[free] = own * unit
        self.variances = dict(zip([*place, *names], [*own.tolist(), *usual.tolist()], strict=True))
        return mean, variance

    def _tilt(self, lead: Array, mean: Array, variance: Array, covariance: Array, pull: Array) -> float:
        """The posterior mean of t, if θ's prior mean is `mean` + t × `lead`."""
        direction, (expected, deviation) = lead / variance, _TILT
        score = direction @ (covariance @ (pull + mean / variance) - mean)
        information = max(0.0, float(direction @ (lead - covariance @ direction)))
        return float((score + expected / deviation**2) / (information + 1 / deviation**2))


class Falling:
    """A one-sided penalty on customers whose demand rises with the price.

    `slopes` [n, d] maps θ to their price slopes, in units of the family's scale. The penalty grows only
    linearly, so data that insist overrule it.
    """

    _SOFTNESS = 0.1

    def __init__(self, slopes: Tensor, strength: float) -> None:
        self.rows, self.weight = slopes / self._SOFTNESS, strength / len(slopes)

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The penalty and its gradient [d]."""
        rising = self.rows @ theta
        return self.weight * softplus(rising).sum(), self.weight * rising.sigmoid() @ self.rows

    def curvature(self, theta: Tensor) -> Tensor:
        """[d, d]"""
        share = torch.sigmoid(self.rows @ theta)
        return self.weight * (self.rows.T * (share * (1 - share))) @ self.rows
