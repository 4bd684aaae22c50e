"""The design matrix of a GLM, and its loss over many rows with the gradient and curvature in closed form."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpricing.core import Offers
from torchpricing.models.features.base import FeatureMap, Term
from torchpricing.models.glm.drift import Drift

_CHUNK_CELLS = 2**17  # a megabyte of ψ, which fits the processor's cache
_LEAST_CHUNK_ROWS = 2048  # with fewer, torch's overhead for each call outweighs the cache
_KEPT_CELLS = 2**24  # a design of up to 128 MB is kept, and a larger one is built anew for each pass


class Design(NamedTuple):
    """All the columns that a fit has coefficients for: the feature map's, and then those for the past."""

    feature_map: FeatureMap
    drift: Drift | None

    @property
    def terms(self) -> list[Term]:
        """The columns."""
        base = self.feature_map.terms
        return base + self.drift.terms(base) if self.drift else base

    def __call__(self, offers: Offers) -> Tensor:
        """Return the design's rows [N, K, columns] for `offers`."""
        psi = self.feature_map(offers.x, offers.price)
        return self.drift.extend(psi, offers.time, self.feature_map.terms) if self.drift else psi


class Likelihood:
    """Σ weight · loss(ψθ, y) over `offers`, at a dispersion of 1.

    ψ is built in chunks, so that memory does not grow with rows × columns.
    """

    def __init__(self, design: Design, offers: Offers) -> None:
        self.family, self.offers, self.design = design.feature_map.family, offers, design
        cells = len(design.terms) * offers.price.shape[1]
        self._size = max(_LEAST_CHUNK_ROWS, _CHUNK_CELLS // cells)
        self._kept = list(self._build()) if len(offers) * cells <= _KEPT_CELLS else None

    def _build(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        for chunk in self.offers.chunks(self._size):
            yield self.design(chunk), chunk.y.contiguous(), chunk.weight.contiguous()

    def _chunks(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        return self._build() if self._kept is None else iter(self._kept)

    def predict(self, theta: Tensor) -> Tensor:
        """Return w [N, K]."""
        return torch.cat([times(psi, theta) for psi, _, _ in self._chunks()])

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss and its gradient [d]."""
        value, gradient = theta.new_zeros(()), torch.zeros_like(theta)
        for psi, y, weight in self._chunks():
            w = times(psi, theta)
            value += weight @ self.family.loss(w, y)
            gradient -= (self.family.score(w, y) * weight[:, None]).flatten() @ psi.flatten(0, 1)
        return value, gradient

    def quadratic(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Expand the loss to second order around `w` [N, K], which ψ need not be able to express.

        Returns:
            The curvature H [d, d]; a projection [d], such that H⁻¹ · projection reproduces w best; and the
            score [d], such that H⁻¹(projection + score) minimises the expansion.
        """
        d = len(self.design.terms)
        gram, score = w.new_zeros(d + 1, d + 1), w.new_zeros(d)
        for (psi, y, weight), part in zip(self._chunks(), w.split(self._size), strict=True):
            # With w as one more column, a single product gives both the curvature and the projection.
            both = torch.cat([psi.permute(2, 0, 1), part[None]]).permute(1, 2, 0)
            white = self.family.whiten(part, both).mul_(weight.sqrt()[:, None, None]).flatten(0, 1)
            gram.addmm_(white.T, white)
            score += (self.family.score(part, y) * weight[:, None]).flatten() @ psi.flatten(0, 1)
        return gram[:-1, :-1], gram[-1, :-1], score


def times(psi: Tensor, theta: Tensor) -> Tensor:
    """Return ψθ [B, K]."""
    return (psi.flatten(0, 1) @ theta).view(psi.shape[:2])
