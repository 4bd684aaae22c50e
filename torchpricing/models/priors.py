"""Priors on a GLM's θ: the penalty in the regularised loss."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchpricing.models.family import Family
from torchpricing.models.feature_map import Term
from torchpricing.part import Part
from torchpricing.problem import Array, Problem, number

# The prior deviation of each kind of column, in units of the family's scale, before the data move it.
_DEVIATIONS = {
    "level": 2.5,
    "free": 5.0,
    "cross": 0.3,
    "bend": 0.2,
    "main": 0.3,
    "interaction": 0.1,
    "shape": 0.2,
    "shape interaction": 0.05,
    "jump": 1.0,
    "jump slope": 0.5,
    "jump main": 0.1,
    "drift": 0.3,
}
_FIXED = {"level", "slope", "free", "bend", "jump", "jump slope"}


class Prior(Part, ABC):
    """Independent normal priors on the columns of ψ."""

    falling = 0.0
    """How firmly each customer's demand is expected to fall with the price, in nats."""

    @abstractmethod
    def moments(
        self, terms: Sequence[Term], family: Family, level: Array, scale: float
    ) -> tuple[Array, Array]:
        """The mean and variance [d] of θ; `level` [K] and `scale` are the family's `typical` values."""

    def learn(
        self,
        terms: Sequence[Term],
        mean: Array,
        variance: Array,
        scale: float,
        curvature: Array,
        pull: Array,
        rounds: int,
    ) -> bool:
        """Tune the variances to a loss ½θᵀ·curvature·θ - pullᵀθ. Returns whether they have changed."""
        return False


class Ridge(Prior):
    """The paper's ½‖θ‖²."""

    def moments(
        self, terms: Sequence[Term], family: Family, level: Array, scale: float
    ) -> tuple[Array, Array]:
        return np.zeros(len(terms)), np.ones(len(terms))


class Hierarchical(Prior):
    """Priors in the units of pricing, whose variances the evidence sets if `learned`.

    Each group of columns has a typical variance and each column its own, shrunk towards the group's by
    `pooling` pseudo-observations: a Student-t prior, which lets five features of forty stand out. A
    feature with a large main effect is allowed a larger interaction with the price.
    """

    saved = ("variances",)

    def __init__(self, learned: bool = True, pooling: float = 3.0, falling: float = 3.0) -> None:
        self.learned = learned
        self.pooling, self.falling = number("pooling", pooling, open=True), number("falling", falling)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.variances: dict[str, float] = {}

    def moments(
        self, terms: Sequence[Term], family: Family, level: Array, scale: float
    ) -> tuple[Array, Array]:
        mean, variance = np.zeros(len(terms)), np.empty(len(terms))
        levels = iter(level[int(family.relative) :])
        for j, term in enumerate(terms):
            if term.kind == "slope":
                mean[j], variance[j] = scale * family.price_effect[0], family.price_effect[1] ** 2
            else:
                mean[j] = next(levels) if term.kind == "level" else 0.0
                variance[j] = self.variances.get(term.key) or _DEVIATIONS[term.kind] ** 2
            variance[j] *= (scale * term.size) ** 2
        return mean, variance

    def learn(
        self,
        terms: Sequence[Term],
        mean: Array,
        variance: Array,
        scale: float,
        curvature: Array,
        pull: Array,
        rounds: int,
    ) -> bool:
        free = np.array([j for j, term in enumerate(terms) if term.kind not in _FIXED], dtype=int)
        if not self.learned or not len(free):
            return False
        chosen = [terms[j] for j in free]
        names = {name: g for g, name in enumerate(dict.fromkeys(t.group or t.kind for t in chosen))}
        group = np.array([names[t.group or t.kind] for t in chosen])
        place = {t.key: i for i, t in enumerate(chosen)}
        parent = np.array([place.get(t.parent, -1) for t in chosen])
        members = np.bincount(group)
        guess = np.array([_DEVIATIONS[t.kind] ** 2 for t in chosen])
        own = np.array([self.variances.get(t.key, 0.0) for t in chosen])
        own = np.where(own > 0, own, guess)
        # The more columns share a group, the less each is expected to matter.
        expected = np.bincount(group, guess) / members * np.minimum(1, (4 / members) ** 1)
        typical = np.array([self.variances.get(name, expected[g]) for name, g in names.items()])
        unit = (scale * np.array([t.size for t in chosen])) ** 2
        variance = variance.copy()
        nu0 = 1.0
        for _ in range(rounds):
            covariance = np.linalg.inv(curvature + np.diag(1 / variance))
            squares = (covariance @ (pull + mean / variance) - mean)[free] ** 2 / unit
            # MacKay's count of how far the data, not the prior, determine each coefficient.
            determined = np.clip(1 - covariance.diagonal()[free] / variance[free], 0, 1)
            typical = (typical * np.bincount(group, squares / own) + nu0 * expected) / (
                np.bincount(group, determined) + nu0
            )
            standing = own / (np.bincount(group, own) / members)[group]
            share = np.where(parent >= 0, standing[parent] ** 1.0, 1.0)
            own = (self.pooling * typical[group] * share + squares) / (self.pooling + determined)
            variance[free] = own * unit
        self.variances = dict(zip([*place, *names], [*own.tolist(), *typical.tolist()], strict=True))
        return True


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
