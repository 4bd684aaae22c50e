"""Standard errors of what a fitted model predicts, allowing for clusters, weights and instruments."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import TINY, Array, autograd_on
from torchpricing.evaluation.offline.movement import FirstStage
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.evaluation.offline.sample import Sample, robust_variance
from torchpricing.models import GLM
from torchpricing.models.glm.levels import Cells

_INFORMATION_ROWS = 300_000
_NUDGE = 1e-3  # of the control's spread, for the derivative of w in it


class _Scores(NamedTuple):
    """The clusters' summed scores. Each has a last axis of 2: as fitted, and what the levels' slopes took."""

    theta: Tensor
    """[clusters, d, 2]"""
    levels: Tensor
    """[P, 2, 2], for each pair of a cluster and a row of the tables that occurs."""
    pairs: Tensor
    """[2, P]: those pairs."""


class Errors:
    """The delta method for a model that was fitted on the `whole` log.

    The model's own covariance takes the rows as independent. Where they come in clusters, have sampling
    weights or rest on a first stage, there is also the sandwich estimate, and the larger of the two holds.

    Args:
        predictor: The fitted model.
        whole: All rows of the log.
        first_stage: That of any instruments.
        weighted: Whether the rows have sampling weights.
    """

    def __init__(
        self,
        predictor: Predictor,
        whole: Sample,
        first_stage: FirstStage | None = None,
        weighted: bool = False,
    ) -> None:
        self.predictor, self.whole, self.first_stage = predictor, whole, first_stage
        self.n_clusters = int(whole.cluster.max()) + 1
        self.robust = self.n_clusters > 1 and (whole.clustered or weighted or first_stage is not None)

    def of(self, gradients: Array, across_levels: bool = True) -> Array:
        """Give the standard errors [G] of G quantities, from their `gradients` as the predictor gives them.

        With `across_levels`, the differences between the levels' slopes count as noise too, where each level
        lies within one cluster. That suits an average, but not a gain that is made from those differences.
        """
        gradient, d = self.predictor.tensor(gradients), self.predictor.width
        by_theta, by_level = (
            self._covariance @ gradient[:, :d].T,
            gradient[:, d:].T.reshape(-1, 2, len(gradient)),
        )
        if levels := self.predictor.levels:
            by_level = levels.covariance @ by_level
        variance = (
            (torch.cat([by_theta, by_level.flatten(0, 1)]).T * gradient).sum(1).clamp(min=0).cpu().numpy()
        )
        if self.robust:
            scores, parts = self._scores, gradient.new_tensor([1.0, float(across_levels)])
            shares = scores.theta @ parts @ by_theta
            cluster, row = scores.pairs
            shares.index_add_(0, cluster, ((scores.levels @ parts)[..., None] * by_level[row]).sum(1))
            variance = np.maximum(variance, [robust_variance(column) for column in shares.T.cpu().numpy()])
        return np.sqrt(variance)

    def of_each_row(
        self, sample: Sample, prices: Sequence[Array], function: Callable[[list[Tensor], slice], Tensor]
    ) -> tuple[Array, Array]:
        """Evaluate a `function` of each row's w at several `prices` [N, 1]. Also give its own errors [N]."""
        predictor, values, variances = self.predictor, [], []
        for rows in predictor.blocks(sample):
            points = [predictor.linearise(sample[rows], price[rows]) for price in prices]
            with autograd_on():
                leaves = [point.w.clone().requires_grad_() for point in points]
                slopes = torch.autograd.grad((value := function(leaves, rows)).sum(), leaves)
            by_theta = torch.stack(
                [s * point.psi[:, 0] for s, point in zip(slopes, points, strict=True)]
            ).sum(0)
            variance = (by_theta @ self._covariance * by_theta).sum(1)
            if (cells := points[0].cells) and predictor.levels:
                factors = [
                    s * point.cells.factors for s, point in zip(slopes, points, strict=True) if point.cells
                ]
                own, covariance = torch.stack(factors).sum(0), predictor.levels.covariance[cells.rows].sum(0)
                variance += (own[:, None] @ covariance @ own[..., None]).flatten()
            values.append(value.detach())
            variances.append(variance)
        return torch.cat(values).cpu().numpy(), torch.cat(variances).clamp(min=0).sqrt().cpu().numpy()

    def sandwich(self) -> Tensor | None:
        """Give the robust covariance of a GLM's θ [d, d], or None where its own will do."""
        if not self.robust or not isinstance(self.predictor.model, GLM):
            return None
        shares, n = self._scores.theta.sum(2) @ self._covariance, len(self.whole)
        # These are the usual corrections for few clusters and for the degrees of freedom.
        factor = self.n_clusters / (self.n_clusters - 1) * (n - 1) / max(1, n - self.predictor.width)
        return factor * shares.T @ shares

    @cached_property
    def _covariance(self) -> Tensor:
        """The covariance [d, d] of the fitted θ, if the rows are independent."""
        predictor = self.predictor
        if isinstance(predictor.model, GLM):
            return predictor.model.covariance
        some = self.whole[:: len(self.whole) // _INFORMATION_ROWS + 1]
        information = predictor.information(some) * len(self.whole) / len(some)
        return predictor.tensor(np.linalg.inv(information + np.diag(predictor.vague_precision)))

    @cached_property
    def _scores(self) -> _Scores:
        predictor, whole, stage = self.predictor, self.whole, self.first_stage
        tensor, k = predictor.tensor, whole.price.shape[1]
        cluster = tensor(whole.cluster).long()
        theta = tensor(np.zeros((self.n_clusters, predictor.width, 2)))
        pairs, places, nested = self._pairs(cluster.repeat_interleave(k))
        by_level = theta.new_zeros(pairs.shape[1], 2, 2)
        answers = theta.new_zeros(stage.basis.shape[1] if stage else 0, predictor.width)
        for rows in predictor.blocks(whole):
            part = whole[rows]
            w, psi, cells = predictor.linearise(part, part.price)
            score, weight = predictor.residuals(part, w)
            curvature, taken = predictor.family.curvature(w) * weight[:, None], w.new_zeros(w.numel())
            if cells and (levels := predictor.levels):
                for index in cells.rows[nested]:
                    covariance = levels.covariance[index]
                    centred = cells.factors[:, 1] + covariance[:, 0, 1] / covariance[:, 1, 1]
                    taken += levels.effects[index, 1] * centred
            both = torch.stack([score, curvature * taken.view(w.shape)], 2)
            theta.index_add_(0, cluster[rows], psi.mT @ both)
            if cells:
                cells._replace(rows=places[:, rows.start * k : rows.stop * k]).add(by_level, both.view(-1, 2))
            if stage:  # an error in the first stage moves every row's control, and so its w
                step = _NUDGE * float(stage.residual.std()) + TINY
                moved = predictor.linearise(replace(part, control=part.control + step), part.price).w
                answers += tensor(stage.basis[rows]).T @ (curvature * (moved - w) / step * psi[:, 0])
        if stage:
            length = np.sqrt(whole.weight @ stage.basis**2)  # the weights may have been scaled since
            own = tensor(stage.basis / length**2 * (whole.weight * stage.residual)[:, None]) @ answers
            theta[..., 0].index_add_(0, cluster, own)
        return _Scores(theta, by_level, pairs)

    def _pairs(self, cluster: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Pair each of N·K responses' `cluster` with its rows in the C tables.

        Returns:
            The pairs that occur [2, P], each response's pairs [C, N·K], and whether each table's levels lie
            within single clusters [C].
        """
        predictor, levels = self.predictor, self.predictor.levels
        if levels is None:
            return cluster.new_zeros(2, 0), cluster.new_zeros(0, 0), cluster.new_zeros(0)
        parts = (self.whole[rows] for rows in predictor.blocks(self.whole))
        rows = torch.cat([cast(Cells, predictor.linearise(part, part.price).cells).rows for part in parts], 1)
        keys, places = (rows * self.n_clusters + cluster).unique(return_inverse=True)
        pairs = torch.stack([keys % self.n_clusters, keys // self.n_clusters])
        clusters_of = pairs[1].bincount(minlength=len(levels.effects)).split(levels.sizes)
        nested = [self.whole.clustered and bool(counts.max() <= 1) for counts in clusters_of]
        return pairs, places, torch.tensor(nested, device=cluster.device)
