"""Score tests, as Bayes factors, of whether more columns would explain what a fit has left over."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchpricing.core import Offers
from torchpricing.models.family import Family
from torchpricing.optim import inverse_root

# A tested block's coefficients have a normal prior with either of two deviations, in the family's scale.
SMALL_EFFECTS = (0.1, 0.3)  # for one of many columns, such as a feature's curve
LARGE_EFFECTS = (0.3, 1.0)  # for a column that moves all customers, such as a jump in the level
_LEAST_CLUSTERS = 4  # fewer cannot show how much they scatter


class Proposal(NamedTuple):
    """A block of columns that could join a model."""

    margin: float
    """By how much its log Bayes factor passes the threshold."""
    accept: Callable[[], None]
    """Adds the block to the part that proposed it."""


class Fit(NamedTuple):
    """A GLM at the minimum of its regularised loss.

    Attributes:
        family: The response's distribution.
        scale: The size of a large change in w, which priors are relative to.
        theta: The coefficients [d].
        covariance: Their covariance [d, d].
        w: The natural parameter of each offer [N, K].
        dispersion: The family's dispersion.
        loss: The regularised loss.
        prior_mean: The prior's mean [d].
        prior_precision: The prior's precision [d].
        complexity: What the coefficients cost in log evidence, beyond the loss on the offers.
        used: The degrees of freedom that the fit has used, if the variance is estimated.
    """

    family: Family
    scale: float
    theta: Tensor
    covariance: Tensor
    w: Tensor
    dispersion: float
    loss: float
    prior_mean: Tensor
    prior_precision: Tensor
    complexity: float = 0.0
    used: float = 0.0

    def log_bayes_factor(self, other: "Fit", offers: Offers) -> float:
        """Return by how much the evidence favours this fit over `other`. Both are fits on the `offers`."""
        gain = offers.weight @ (self.family.loss(other.w, offers.y) - self.family.loss(self.w, offers.y))
        return 2 * float(gain) / (self.dispersion + other.dispersion) + other.complexity - self.complexity


class Residuals:
    """A fit's scores on `offers`, whose design is `psi` [N, K, d] and whose fitted values are `w` [N, K].

    The tests allow for all that θ could absorb, so `offers` may be a sample of the rows that were fitted.
    """

    def __init__(self, offers: Offers, psi: Tensor, w: Tensor, fit: Fit) -> None:
        self.offers, self.psi, self.fit = offers, psi, fit
        weight = offers.weight / fit.dispersion
        self.score = fit.family.score(w, offers.y) * weight[:, None]
        self._w, self._root_weight = w, weight.sqrt()[:, None, None]
        design = self._whiten(psi).flatten(0, 1)
        unwhiten = inverse_root(design.T @ design + fit.prior_precision.diag())
        # Whitened in float64, the design is well enough conditioned for the float32 products below.
        self._design, self._score = (design @ unwhiten).float(), self.score.float()
        self._level = self._whiten(torch.ones_like(w)[..., None])[..., 0]
        shrinkage = fit.prior_precision * (fit.theta - fit.prior_mean)
        self._clusters = None
        if not (alone := offers.cluster.isnan()).all():
            names = offers.cluster.where(~alone, -1 - torch.arange(len(alone)).to(offers.cluster))
            index = names.unique(return_inverse=True)[1]
            if index.max() + 1 >= _LEAST_CLUSTERS:
                self._clusters = index, _totals((self.score[..., None] * psi).sum(1).T, index).T @ unwhiten
        self._unfitted = (self.score.flatten() @ psi.flatten(0, 1) - shrinkage) @ unwhiten

    def test(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return the score [G, c] and information [G, c, c] of G blocks of c `columns`, [G, c, N, K]."""
        score, information, excess = self.plain_test(columns)
        return score / excess[:, None], information / excess[:, None, None]

    def plain_test(self, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the same at the model's own variance, and the factor [G] by which to distrust both.

        One dispersion seldom fits all rows, and amounts have heavy tails. So a block is judged by the scatter
        of its own rows where that is larger, or a few big orders would pass for a jump. Likewise, it
        is judged by the scatter of the clusters' totals where rows come in clusters.
        """
        columns = columns.float()
        whitened = self._whiten_columns(columns)
        overlap = (whitened @ self._design).double()
        information = (whitened @ whitened.mT).double() - overlap @ overlap.mT
        score = (columns.flatten(2) @ self._score.flatten()).double() - overlap @ self._unfitted
        excess = score.new_ones(len(score))
        if self.fit.family.least_dispersion is not None:
            scatter = (columns * self._score).sum(3).square().sum((1, 2))
            excess = (scatter / whitened.square().sum((1, 2))).nan_to_num(1.0).clamp(min=1).double()
        if self._clusters:
            index, by_theta = self._clusters
            totals = _totals((columns * self._score).sum(3), index).double() - overlap @ by_theta.T
            scatter = totals.var(2).sum(1) * len(by_theta) / information.diagonal(dim1=1, dim2=2).sum(1)
            excess = excess.maximum(scatter.nan_to_num(1.0, 1.0))
        return score.nan_to_num(0.0, 0.0, 0.0), information.nan_to_num(0.0, 0.0, 0.0), excess

    @property
    def level_information(self) -> Tensor:
        """What each row [N] would tell of a shift in its w that is the same for all products."""
        return self._level.square().sum(1)

    def along_level(self, block: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Say what each row would tell of a shift in its w, which is the same for all products.

        Returns:
            Its score [N] and information [N]; the information [d, N] that it shares with θ, in coordinates in
            which θ's is the identity; and the same [c, N] for what θ leaves over of a `block` [c, N, K].
        """
        level, whitened = self._level, self._whiten_columns(block.float())
        left = whitened - whitened @ self._design @ self._design.T
        shared = ((rows.view(len(rows), *level.shape) * level).sum(2) for rows in (self._design.T, left))
        return self.score.sum(1), self.level_information, next(shared), next(shared)

    def log_bayes_factors(self, columns: Tensor, deviations: Sequence[float]) -> Tensor:
        """Return the log Bayes factor [G] of each block, whose prior has one of `deviations` × the scale."""
        return log_bayes_factors(*self.test(columns), [self.fit.scale * size for size in deviations])

    def log_bayes_factors_by_product(self, factors: Tensor, deviations: Sequence[float]) -> Tensor:
        """Do the same for customer factors [G, c, N] that get a coefficient in each product's w."""
        k = self.score.shape[1]
        if k == 1:
            return self.log_bayes_factors(factors[..., None], deviations)
        eye = torch.eye(k, dtype=factors.dtype, device=factors.device)[:, None]
        blocks = ((block[:, None, :, None] * eye).flatten(0, 1)[None] for block in factors)
        return torch.cat([self.log_bayes_factors(block, deviations) for block in blocks])

    def _whiten(self, rows: Tensor) -> Tensor:
        """Return `rows` [N, K, c] as [N, ·, c], whose inner products are their information."""
        return self.fit.family.whiten(self._w, rows) * self._root_weight

    def _whiten_columns(self, columns: Tensor) -> Tensor:
        """Do the same for float32 `columns` [..., N, K], and return them with one row each, [..., N × ·]."""
        if self.fit.family.independent:  # each product's row is scaled alone, as a shift in its level is
            return (columns * self._level.float()).flatten(-2)
        rows = self._root @ columns.flatten(0, -3).permute(1, 2, 0).contiguous()
        return rows.flatten(0, 1).T.unflatten(0, columns.shape[:-2])

    @cached_property
    def _root(self) -> Tensor:
        """What `_whiten` multiplies each row by, [N, ·, K] in float32. For many columns that is faster."""
        n, k = self._w.shape
        return self._whiten(torch.eye(k).to(self._w).expand(n, -1, -1)).float()


def _totals(values: Tensor, index: Tensor) -> Tensor:
    """Add up `values` [..., N] within the groups that `index` [N] numbers."""
    return values.new_zeros(*values.shape[:-1], int(index.max()) + 1).index_add_(-1, index, values)


def log_bayes_factors(score: Tensor, information: Tensor, deviations: Sequence[float]) -> Tensor:
    """Return Laplace's approximation [G], for a prior that has each of `deviations` with equal odds."""
    values, vectors = torch.linalg.eigh(information)
    squares = (score[:, None] @ vectors)[:, 0].square()
    variance = values.new_tensor(deviations).square()[:, None, None]
    gain = 1 + variance * values.clamp(min=0)
    return ((variance * squares / gain - gain.log()).sum(-1) / 2).logsumexp(0) - math.log(len(deviations))
