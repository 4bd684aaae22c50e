"""Standard errors of what a fitted model predicts, allowing for clusters, weights and instruments."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, cast

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchpricing.core import TINY, Array, autograd_on
from torchpricing.evaluation.offline.intervals import cluster_codes, clustered_covariance, robust_variance
from torchpricing.evaluation.offline.movement import FirstStage
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.models import GLM
from torchpricing.models.glm.levels import Cells

_INFORMATION_ROWS = 300_000
_NUDGE = 1e-3  # of the control's spread, for the derivative of w in it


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
        whole: LoggedOffers,
        first_stage: FirstStage | None = None,
        weighted: bool = False,
    ) -> None:
        self.predictor, self.whole, self.first_stage = predictor, whole, first_stage
        self._cluster = predictor.tensor(cluster_codes(whole.cluster)).long()
        self.n_clusters = int(self._cluster.max()) + 1
        self.robust = self.n_clusters > 1 and (whole.clustered or weighted or first_stage is not None)
        self._scores = cache(self._summed_scores)

    def of(self, gradients: Array, across_levels: bool = True) -> Array:
        """Give the standard errors [G] of G quantities, from their `gradients` as the predictor gives them.

        With `across_levels`, the differences between the levels' slopes count as noise too, where each level
        lies within one cluster. That suits an average, but not a gain that is made from those differences.
        """
        gradient, d = self.predictor.tensor(gradients).T, self.predictor.width
        by_theta, by_level = self._covariance @ gradient[:d], gradient[d:].reshape(-1, 2, len(gradients))
        if levels := self.predictor.levels:
            by_level = levels.covariance @ by_level
        directions = torch.cat([by_theta, by_level.flatten(0, 1)]).cpu().numpy()
        variance = (directions * gradients.T).sum(0)
        if self.robust:
            totals = self._scores(across_levels or not levels) @ directions
            variance = np.maximum(variance, robust_variance(totals))
        return np.sqrt(variance.clip(min=0))

    def of_each_row(
        self, samples: Sequence[LoggedOffers], function: Callable[..., Tensor]
    ) -> tuple[Array, Array]:
        """Evaluate a `function` of each row's w in several `samples`. Also give its own errors [N].

        The samples hold the same N rows of one product at different prices. For each sample, the function
        gets one argument, which is the pair of a block's w and its offers.
        """
        predictor, values, variances = self.predictor, [], []
        for rows, _ in predictor.blocks(samples[0]):
            offers = [predictor.offers(sample[rows]) for sample in samples]
            points = [predictor.linearise(block) for block in offers]
            with autograd_on():
                leaves = [point.w.clone().requires_grad_() for point in points]
                value = function(*zip(leaves, offers, strict=True))
                slopes = torch.stack(torch.autograd.grad(value.sum(), leaves))
            by_theta = (slopes * torch.stack([point.psi[:, 0] for point in points])).sum(0)
            variance = (by_theta @ self._covariance * by_theta).sum(1)
            if (cells := points[0].cells) and predictor.levels:
                factors = (slopes * torch.stack([cast(Cells, point.cells).factors for point in points])).sum(
                    0
                )
                covariance = predictor.levels.covariance[cells.rows].sum(0)
                variance += (factors[:, None] @ covariance @ factors[..., None]).flatten()
            values.append(value.detach())
            variances.append(variance)
        return torch.cat(values).cpu().numpy(), torch.cat(variances).clamp(min=0).sqrt().cpu().numpy()

    def sandwich(self) -> Tensor | None:
        """Give the robust covariance of a GLM's θ [d, d], or None where its own will do."""
        if not self.robust or not isinstance(self.predictor.model, GLM):
            return None
        n, d = len(self.whole), self.predictor.width
        covariance = clustered_covariance(self._scores(True)[:, :d] @ self._covariance.cpu().numpy())
        # This is the usual correction for the degrees of freedom that the fit has used.
        return self.predictor.tensor(covariance * (n - 1) / max(1, n - d))

    @cached_property
    def _covariance(self) -> Tensor:
        """The covariance [d, d] of the fitted θ, if the rows are independent."""
        predictor = self.predictor
        if isinstance(predictor.model, GLM):
            return predictor.model.covariance
        some = self.whole[:_INFORMATION_ROWS]
        information = predictor.information(some) * len(self.whole) / len(some)
        return predictor.tensor(np.linalg.inv(information + np.diag(predictor.vague_precision)))

    def _summed_scores(self, across_levels: bool) -> Any:
        """Sum each cluster's scores, laid out as gradients are. With tables of levels, they are sparse."""
        predictor, stage, by_level = self.predictor, self.first_stage, 0
        by_theta = self._covariance.new_zeros(self.n_clusters, predictor.width)
        by_instrument = by_theta.new_zeros(stage.basis.shape[1] if stage else 0, predictor.width)
        for rows, offers in predictor.blocks(self.whole):
            w, psi, cells = predictor.linearise(offers)
            score, weight = predictor.residuals(w, offers)
            curvature = predictor.family.curvature(w) * weight[:, None]
            if cells and across_levels:
                score = score + curvature * self._own_slopes(cells).view(w.shape)
            if cells:
                by_level += self._level_scores(cells, score, self._cluster[rows])
            by_theta.index_add_(0, self._cluster[rows], (score[..., None] * psi).sum(1))
            if stage:  # an error in the first stage moves every row's control, and so its w
                step, nudged = _NUDGE * float(stage.residual.std()) + TINY, offers.replaced()
                nudged.x[:, -1] += step
                moved = curvature * (predictor.linearise(nudged).w - w) / step
                by_instrument += predictor.tensor(stage.basis[rows]).T @ (moved * psi[:, 0])
        if stage:
            lengths = self.whole.weight @ stage.basis**2  # the weights may have been scaled since
            scores = stage.basis / lengths * (self.whole.weight * stage.residual)[:, None]
            by_theta.index_add_(0, self._cluster, predictor.tensor(scores) @ by_instrument)
        dense = by_theta.cpu().numpy()
        return sparse.hstack([sparse.csr_array(dense), by_level], format="csr") if predictor.levels else dense

    def _level_scores(self, cells: Cells, score: Tensor, cluster: Tensor) -> Any:
        """Sum the `score` [B, K] of each `cluster` [B] in the levels' effects, as [clusters, 2·levels]."""
        assert self.predictor.levels is not None
        column = 2 * cells.rows[..., None] + torch.arange(2, device=cluster.device)
        parts = score.view(-1, 1) * cells.factors, cluster.repeat_interleave(score.shape[1])[:, None], column
        values, *places = (part.expand_as(column).flatten().cpu().numpy() for part in parts)
        return sparse.csr_array((values, places), (self.n_clusters, 2 * len(self.predictor.levels.effects)))

    def _own_slopes(self, cells: Cells) -> Tensor:
        """Give the part of w [N·K] that comes from the slopes of levels that lie within single clusters."""
        levels, rows = self.predictor.levels, cells.rows[self._nested]
        assert levels is not None
        centred = cells.factors[:, 1] + levels.covariance[rows, 0, 1] / levels.covariance[rows, 1, 1]
        return (levels.effects[rows, 1] * centred).sum(0)

    @cached_property
    def _nested(self) -> Tensor:
        """For each table of levels, whether each of its levels lies within a single cluster."""
        points = (self.predictor.linearise(offers) for _, offers in self.predictor.blocks(self.whole))
        rows = torch.cat([cast(Cells, point.cells).rows for point in points], 1)
        cluster = self._cluster.repeat_interleave(self.whole.price.shape[1]).expand_as(rows)
        # Each level notes the cluster of any one of its rows, which all the others must then share.
        noted = rows.new_zeros(int(rows.max()) + 1).index_put_((rows,), cluster)
        return (noted[rows] == cluster).all(1) & self.whole.clustered
