"""The loss of a GLM over many rows, with its gradient and curvature in closed form."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchpricing.core import Offers

if TYPE_CHECKING:
    from torchpricing.models.family import Family

_CHUNK = 2**17
_CACHE = 2**24


class Likelihood:
    """Σ weight · loss(ψθ, y) at a dispersion of 1, where `design` maps offers to ψ [n, K, width].

    ψ is built in chunks that fit the processor's cache, and kept only while it is small, so that memory
    does not grow with rows × columns.
    """

    def __init__(
        self, family: "Family", offers: Offers, design: Callable[[Offers], Tensor], width: int
    ) -> None:
        self.family, self.offers, self.design = family, offers, design
        cells = width * offers.price.shape[1]
        self._size = max(2048, _CHUNK // cells)
        self._kept = list(self._build()) if len(offers) * cells <= _CACHE else None

    def _build(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        for start in range(0, len(self.offers), self._size):
            rows = slice(start, start + self._size)
            chunk = self.offers[rows]
            yield rows, self.design(chunk), chunk.y.contiguous(), chunk.weight.contiguous()

    def _chunks(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        return self._build() if self._kept is None else iter(self._kept)

    def predict(self, theta: Tensor) -> Tensor:
        """w [N, K]"""
        return torch.cat([times(psi, theta) for _, psi, _, _ in self._chunks()])

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The loss and its gradient [d]."""
        value, gradient = theta.new_zeros(()), torch.zeros_like(theta)
        for _, psi, y, weight in self._chunks():
            w = times(psi, theta)
            value += weight @ self.family.loss(w, y)
            gradient -= (self.family.score(w, y) * weight[:, None]).flatten() @ psi.flatten(0, 1)
        return value, gradient

    def quadratic(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The loss's expansion around `w` [N, K], which ψ need not be able to express.

        Returns the curvature H [d, d]; `anchor` [d], such that H⁻¹·anchor reproduces w best; and the
        score [d], such that H⁻¹(anchor + score) minimises the expansion.
        """
        parts = []
        for rows, psi, y, weight in self._chunks():
            # One more column, w itself, gives the anchor by the same product.
            both = torch.cat([psi.permute(2, 0, 1), w[None, rows]]).permute(1, 2, 0)
            white = self.family.whiten(w[rows], both).mul_(weight.sqrt()[:, None, None]).flatten(0, 1)
            gram = white.T @ white
            score = (self.family.score(w[rows], y) * weight[:, None]).flatten() @ psi.flatten(0, 1)
            parts.append((gram[:-1, :-1], gram[-1, :-1], score))
        curvature, anchor, score = (torch.stack(part).sum(0) for part in zip(*parts, strict=True))
        return curvature, anchor, score

    def leverage(self, w: Tensor, covariance: Tensor) -> Tensor:
        """[N]: each row's share in what is known of θ."""
        parts = (leverage(self.family, psi, w[rows], covariance) * n for rows, psi, _, n in self._chunks())
        return torch.cat(list(parts))


def times(psi: Tensor, theta: Tensor) -> Tensor:
    """ψθ [B, K]"""
    return (psi.flatten(0, 1) @ theta).view(psi.shape[:2])


def leverage(family: "Family", psi: Tensor, w: Tensor, covariance: Tensor) -> Tensor:
    """[B]: what one offer like each of these tells of θ, beside all that is known."""
    white = family.whiten(w, psi).flatten(0, 1).T
    return (covariance @ white).mul_(white).sum(0).view(len(w), -1).sum(1)
