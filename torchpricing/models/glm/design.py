"""The design matrix of a GLM, and its loss over many rows with the gradient and curvature in closed form."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpricing.core import Offers, progress
from torchpricing.models.features.base import FeatureMap, Term
from torchpricing.models.glm.drift import Drift
from torchpricing.models.glm.levels import Absorbed, Cells, Nesting, absorb, cells

_CHUNK_CELLS = 2**17  # a megabyte of ψ, which fits the processor's cache
_LEAST_CHUNK_ROWS = 2048  # of all products; with fewer, torch's overhead for each call outweighs the cache
_KEPT_CELLS = 2**25  # a design of up to 256 MB is kept, and a larger one is built anew for each pass


class Design(NamedTuple):
    """All that a fit has coefficients for: the feature map's columns, those for the past, and the levels."""

    feature_map: FeatureMap
    drift: Drift | None
    sizes: tuple[int, ...] = ()
    """The number of rows that each category has in the table of effects."""
    level_slopes: bool = True
    """Whether the levels may differ in their answer to the price."""

    @property
    def terms(self) -> list[Term]:
        """The columns."""
        base = self.feature_map.terms
        return base + self.drift.terms(base) if self.drift else base

    def __call__(self, offers: Offers) -> Tensor:
        """Return the design's rows [N, K, columns] for `offers`."""
        psi = self.feature_map(offers.x, offers.price)
        return self.drift.extend(psi, offers.time, self.feature_map.terms) if self.drift else psi

    def by_product(self, offers: Offers) -> tuple[Tensor, Tensor] | None:
        """Return the rows as `FeatureMap.by_product` does, where that saves work.

        K independent products that each answer to every price have K² columns, of which each uses about K.
        """
        plain = not self.sizes and not (self.drift and (self.drift.jumps or self.drift.knots))
        if plain and self.feature_map.family.independent and offers.price.shape[1] > 1:
            return self.feature_map.by_product(offers.x, offers.price)
        return None

    def cells(self, x: Tensor, price: Tensor) -> Cells | None:
        """Return the places of the customers `x` in the table of effects, if there is one."""
        feature_map: Any = self.feature_map
        return cells(x, feature_map.standard_price(price), self.sizes) if self.sizes else None


class _Chunk(NamedTuple):
    """Some rows of a design. With `columns` [K, m], `psi` holds only each product's own columns."""

    psi: Tensor
    columns: Tensor | None
    cells: Cells | None
    y: Tensor
    weight: Tensor

    def predict(self, coefficients: Tensor) -> Tensor:
        if self.columns is not None:
            return torch.einsum("nkm,km->nk", self.psi, coefficients[self.columns])
        d = self.psi.shape[2]
        w = times(self.psi, coefficients[:d])
        return w + self.cells.effect(coefficients[d:].view(-1, 2, 1)).view(w.shape) if self.cells else w

    def add_sum(self, total: Tensor, factor: Tensor, psi: Tensor) -> None:
        """Add Σ `factor` [n, K] × `psi` to `total` [d]. Here and below, `psi` is laid out as the chunk's."""
        if self.columns is None:
            total += factor.flatten() @ psi.flatten(0, 1)
        else:
            total.index_add_(0, self.columns.flatten(), torch.einsum("nk,nkm->km", factor, psi).flatten())

    def add_gram(self, total: Tensor, psi: Tensor) -> None:
        """Add Σ `psi`ᵀ`psi` to `total` [d, d]."""
        if self.columns is None:
            total.addmm_(psi.flatten(0, 1).T, psi.flatten(0, 1))
        else:
            blocks = psi.permute(1, 2, 0) @ psi.transpose(0, 1)
            total.index_put_((self.columns[:, :, None], self.columns[:, None]), blocks, accumulate=True)

    def leverage(self, psi: Tensor, covariance: Tensor) -> Tensor:
        """Return each row's Σ `psi` · `covariance` · `psi`ᵀ [n], summed over the products."""
        if self.columns is None:
            rows = psi.flatten(0, 1).T
            return (covariance @ rows).mul_(rows).sum(0).view(len(psi), -1).sum(1)
        rows = psi.permute(1, 2, 0)
        return (covariance[self.columns[:, :, None], self.columns[:, None]] @ rows).mul_(rows).sum((0, 1))


class Likelihood:
    """Σ weight · loss(w, y) over `offers`, at a dispersion of 1.

    The coefficients are θ and then the table of effects, flattened. ψ is built in chunks, so that memory does
    not grow with rows × columns. It is built only once if `keep` is set and it is not too large.
    """

    def __init__(self, design: Design, offers: Offers, keep: bool = True) -> None:
        self.family, self.offers, self.design = design.feature_map.family, offers, design
        self.width, k = len(design.terms), offers.price.shape[1]
        some = design.by_product(offers[:1])
        m = self.width if some is None else some[0].shape[2]
        self._size = max(_LEAST_CHUNK_ROWS, _CHUNK_CELLS // m) // (k if some is None else 2) + 1
        self._kept = list(self._build()) if keep and len(offers) * m * k <= _KEPT_CELLS else None

    def _build(self) -> Iterator[_Chunk]:
        for rows in self.offers.chunks(self._size):
            psi, columns = self.design.by_product(rows) or (self.design(rows), None)
            place = self.design.cells(rows.x, rows.price)
            yield _Chunk(psi, columns, place, rows.y.contiguous(), rows.weight.contiguous())

    def __iter__(self) -> Iterator[_Chunk]:
        for chunk in self._build() if self._kept is None else self._kept:
            yield chunk
            progress.report(len(chunk.y))

    def replace_rows(self, offers: Offers) -> None:
        """Take the responses and the weights of `offers`, which are otherwise the same rows."""
        if offers is not self.offers and self._kept is not None:
            pairs = zip(self._kept, offers.chunks(self._size), strict=True)
            self._kept = [
                c._replace(y=rows.y.contiguous(), weight=rows.weight.contiguous()) for c, rows in pairs
            ]
        self.offers = offers

    def predict(self, coefficients: Tensor) -> Tensor:
        """Return w [N, K]."""
        return torch.cat([chunk.predict(coefficients) for chunk in self])

    def __call__(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss and its gradient."""
        value, gradient = coefficients.new_zeros(()), torch.zeros_like(coefficients)
        for chunk in self:
            w = chunk.predict(coefficients)
            value += chunk.weight @ self.family.loss(w, chunk.y)
            score = self.family.score(w, chunk.y) * chunk.weight[:, None]
            chunk.add_sum(gradient[: self.width], score, chunk.psi)
            if chunk.cells:
                chunk.cells.add(gradient[self.width :].view(-1, 2, 1), score.reshape(-1, 1))
        return value, -gradient

    @cached_property
    def nesting(self) -> Nesting:
        """The categories that the finest one is nested in."""
        offers = self.offers if len(self.design.sizes) > 1 else self.offers[:1]
        places = (cast(Cells, self.design.cells(rows.x, rows.price)) for rows in offers.chunks(self._size))
        return Nesting.of(places, self.design.sizes)

    def absorb(self, w: Tensor, precision: Tensor) -> Absorbed:
        """Regress ψ and `w` [N, K] on the levels, whose effects have the prior `precision` [rows, 2]."""
        return absorb(partial(self._weighted, w), self.design.sizes, precision, self.width + 1, self.nesting)

    def quadratic(self, w: Tensor, regression: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Expand the loss to second order around `w` [N, K], which ψ need not be able to express.

        With a `regression` from `absorb`, the levels' share is taken out of ψ and w first.

        Returns:
            The curvature H [d, d]; a projection [d], such that H⁻¹ · projection reproduces w best; and the
            score [d], such that H⁻¹(projection + score) minimises the expansion.
        """
        gram, score = w.new_zeros(self.width + 1, self.width + 1), w.new_zeros(self.width + 1)
        for chunk, part, both in self.beside(w):
            if chunk.cells and regression is not None:
                both = both - chunk.cells.effect(regression).view(both.shape)
            chunk.add_sum(score, self.family.score(part, chunk.y) * chunk.weight[:, None], both)
            chunk.add_gram(gram, self.family.whiten(part, both).mul_(chunk.weight.sqrt()[:, None, None]))
        return gram[:-1, :-1], gram[-1, :-1], score[:-1]

    def beside(self, w: Tensor) -> Iterator[tuple[_Chunk, Tensor, Tensor]]:
        """Yield each chunk, its rows of `w`, and its ψ with those as one more column."""
        for chunk, part in zip(self, w.split(self._size), strict=True):
            if chunk.columns is not None:
                chunk = chunk._replace(columns=pad(chunk.columns, (0, 1), value=self.width))
            yield chunk, part, torch.cat([chunk.psi.permute(2, 0, 1), part[None]]).permute(1, 2, 0)

    def _weighted(self, w: Tensor) -> Iterator[Any]:
        for chunk, part, both in self.beside(w):
            weight = self.family.curvature(part) * chunk.weight[:, None]
            yield chunk.cells, weight.flatten(), both.flatten(0, 1)


def times(psi: Tensor, theta: Tensor) -> Tensor:
    """Return ψθ [B, K]."""
    return (psi.flatten(0, 1) @ theta).view(psi.shape[:2])
