"""The effects of categories with many levels, which a fit handles in time that grows in line with them.

Each level adds a + b·u to w, where u is the standardised price. A row has one level, so the curvature in one
category's effects is a 2 × 2 block for each level and product. The fit writes the effects as δ − Mθ, where
M regresses ψ on the levels. That takes the levels' share out of ψ, and leaves θ and δ all but uncorrelated.
Likewise, the finest category's share is taken out of any that it is nested in, as items are in aisles.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpricing.core import ModulePart, Offers, Problem

_SWEEPS = 3  # over several categories, whose levels overlap; one category needs one
_NESTED_SWEEPS = 20  # over the categories that the finest is nested in, which needs no pass over the rows
_DEVIATIONS = (0.5, 0.1)  # of a level's a and b in the family's scale, before the data move them
_GUESS_WEIGHT = 2.0  # those guesses count as this many well-known levels
_UPDATES = 8  # of the two variances after each run of L-BFGS


class Cells(NamedTuple):
    """Where N offers' K products stand in the table of effects, whose rows are each category's in turn."""

    rows: Tensor
    """[C, N·K]: the row of the table, for each category."""
    factors: Tensor
    """[N·K, 2]: 1 and u."""

    def effect(self, table: Tensor) -> Tensor:
        """Return what a `table` [rows, 2, ·] of effects adds up to for each offer and product, [N·K, ·]."""
        u = self.factors[:, 1:]
        parts = (table.index_select(0, index) for index in self.rows)
        return sum(torch.addcmul(part[:, 0], part[:, 1], u) for part in parts)  # type: ignore[return-value]

    def variance(self, covariance: Tensor) -> Tensor:
        """Return the variance [N·K] that effects with this `covariance` [rows, 2, 2] give to w."""
        return (self.effect(covariance) * self.factors).sum(1)

    def add(self, totals: Tensor, values: Tensor, only: int | None = None) -> None:
        """Add `values` [N·K, ·] times 1 and u to `totals` [rows, 2, ·], for all categories or `only` one."""
        products = self.factors[..., None] * values[:, None]
        for index in self.rows if only is None else self.rows[only : only + 1]:
            totals.index_add_(0, index, products)


class Nesting(NamedTuple):
    """The P categories in which each of the finest category's L rows has just one level."""

    categories: list[int]
    """Their positions."""
    parents: Tensor
    """[P, L]: the rows of those levels in the table."""

    @classmethod
    def of(cls, places: Iterable[Cells], sizes: Sequence[int]) -> "Nesting":
        """Find them from the `places` of all offers. The finest category is the last."""
        rows = torch.cat([place.rows for place in places], 1)
        finest = rows[-1] - sum(sizes[:-1])
        parents = rows.new_zeros(len(sizes) - 1, sizes[-1]).scatter_(
            1, finest.expand_as(rows[:-1]), rows[:-1]
        )
        nested = (parents[:, finest] == rows[:-1]).all(1)
        return cls(nested.nonzero()[:, 0].tolist(), parents[nested])


class Absorbed(NamedTuple):
    """The levels' part of a loss's curvature."""

    curvature: Tensor
    """[rows, 2, 2]: that of the data, less what the levels nested in a row take of it."""
    covariance: Tensor
    """[rows, 2, 2]: of δ."""
    regression: Tensor
    """[rows, 2, d + 1]: M, and in the last column the effects that reproduce w."""


class Root(NamedTuple):
    """The matrix that turns whitened coordinates into θ and the effects, without being written out."""

    dense: Tensor
    blocks: Tensor
    regression: Tensor
    parents: Tensor
    """[P, L], as in `Nesting`."""
    taken: Tensor
    """[L, 2, 2]: the share of a move in its parents' effects that each of the finest rows takes back."""

    def __matmul__(self, white: Tensor) -> Tensor:
        theta = self.dense @ white[: len(self.dense)]
        delta = (self.blocks * white[len(self.dense) :].view(-1, 1, 2)).sum(2)
        if len(self.parents):
            delta[-len(self.taken) :] -= (self.taken * delta[self.parents].sum(0)[:, None]).sum(2)
        return torch.cat([theta, (delta - self.regression @ theta).flatten()])

    def __rmatmul__(self, gradient: Tensor) -> Tensor:
        dense, effects = gradient[: len(self.dense)], gradient[len(self.dense) :]
        dense = (dense - effects @ self.regression.flatten(0, 1)) @ self.dense
        effects = effects.view(-1, 2, 1)
        if len(self.parents):
            back = (self.taken * effects[-len(self.taken) :]).sum(1).repeat(len(self.parents), 1)
            effects = effects.index_add(0, self.parents.flatten(), back[..., None], alpha=-1)
        return torch.cat([dense, (self.blocks * effects).sum(1).flatten()])


class Tables(NamedTuple):
    """What a fit has found. `Levels` describes the fields, and here `variances` is [C, 2]."""

    effects: Tensor
    covariance: Tensor
    regression: Tensor
    held_back: Tensor
    variances: Tensor


class Levels(ModulePart):
    """The fitted tables. Each category has a row for each level and product, and last for an unknown level.

    Attributes:
        sizes: The number of rows of each category.
        effects: a and b [rows, 2].
        covariance: That of δ [rows, 2, 2].
        regression: M [rows, 2, d].
        held_back: By how much the prior has shrunk the effects [rows, 2].
        shares: The share of the offers that had each row's level [rows].
        variances: The prior variances of a and b for each category's name, in the family's scale.
    """

    saved = ("sizes", "effects", "covariance", "regression", "held_back", "shares", "variances")

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.sizes: list[int] = []
        self.variances: dict[str, list[float]] = {}
        self.effects = self.covariance = self.regression = self.held_back = self.shares = problem.tensor([])

    def guesses(self, names: Sequence[str]) -> Tensor:
        """Return the prior variances [C, 2] of the categories with these `names`, as they stand."""
        first = [deviation**2 for deviation in _DEVIATIONS]
        return self.problem.tensor([self.variances.get(name, first) for name in names]).view(-1, 2)

    def store(self, tables: Tables, names: Sequence[str]) -> None:
        """Take the `tables` of a fit, for the categories with these `names`."""
        self.effects, self.covariance, self.regression, self.held_back = (t.clone() for t in tables[:-1])
        self.variances = dict(zip(names, tables.variances.tolist(), strict=True))

    def lay_out(self, sizes: list[int], offers: Offers) -> None:
        """Prepare tables of these `sizes`, for `offers` whose last columns of x are their levels."""
        self.sizes, self.shares = sizes, offers.weight.new_zeros(sum(sizes))
        if sizes:
            index, weight = cells(offers.x, offers.price, sizes).rows, offers.weight / offers.weight.sum()
            self.shares.index_add_(
                0, index.flatten(), weight.repeat_interleave(self.problem.n_products).repeat(len(sizes))
            )

    def look_up(self, x: Tensor) -> Tensor | None:
        """Return the summed a and b [B, K, 2] of customers whose last columns are their levels, if any."""
        if not self.sizes:
            return None
        k = self.problem.n_products
        return self.effects[cells(x, x.new_zeros(len(x), k), self.sizes).rows].sum(0).view(len(x), k, 2)


def cells(x: Tensor, u: Tensor, sizes: Sequence[int]) -> Cells:
    """Locate customers whose last columns of `x` are their levels, at the standardised prices `u` [N, K]."""
    k = u.shape[1]
    starts = x.new_tensor([0, *sizes[:-1]]).cumsum(0)
    index = (x[:, -len(sizes) :] * k + starts).T.long()[..., None] + torch.arange(k, device=x.device)
    return Cells(index.flatten(1), torch.stack([torch.ones_like(u), u], 2).flatten(0, 1))


def absorb(
    chunks: Callable[[], Iterable[tuple[Cells, Tensor, Tensor]]],
    sizes: Sequence[int],
    precision: Tensor,
    width: int,
    nesting: Nesting,
) -> Absorbed:
    """Regress columns on the levels, by ridge regression.

    Args:
        chunks: It yields, for each run of rows, their cells, weights [N·K] and columns [N·K, width].
        sizes: The number of rows of each category in the table.
        precision: The effects' prior precision [rows, 2].
        width: The number of columns.
        nesting: The categories that are solved for together with the finest.
    """
    curvature = precision.new_zeros(len(precision), 2, 2)
    regression, covariance = precision.new_zeros(len(precision), 2, width), torch.empty_like(curvature)
    parts = [slice(sum(sizes[:c]), sum(sizes[: c + 1])) for c in range(len(sizes))]
    free = [c for c in range(len(sizes)) if c not in nesting.categories]
    for sweep in range(_SWEEPS if len(free) > 1 else 1):
        for c in free:
            part, together = parts[c], [parts[p] for p in nesting.categories if c == free[-1]]
            totals = torch.zeros_like(regression)
            for rows in (part, *together):
                regression[rows] = 0.0
            for place, weight, columns in chunks():
                left = columns - place.effect(regression) if len(free) > 1 else columns
                place.add(totals, left * weight[:, None], c)
                if not sweep:
                    place.add(curvature, place.factors * weight[:, None], c)
            covariance[part] = inverse_blocks(curvature[part] + precision[part].diag_embed())
            if together:
                passed = precision[part, :, None] * covariance[part]  # what the finest rows leave over
                own = passed @ curvature[part], passed @ totals[part]
                for rows, parents in zip(together, nesting.parents, strict=True):
                    curvature[rows] = torch.zeros_like(curvature).index_add_(0, parents, own[0])[rows]
                    covariance[rows] = inverse_blocks(curvature[rows] + precision[rows].diag_embed())
                for _ in range(_NESTED_SWEEPS if len(together) > 1 else 1):
                    for rows, parents in zip(together, nesting.parents, strict=True):
                        regression[rows] = 0.0
                        left = own[1] - own[0] @ regression[nesting.parents].sum(0)
                        regression[rows] = (
                            covariance[rows] @ torch.zeros_like(totals).index_add_(0, parents, left)[rows]
                        )
                totals[part] -= curvature[part] @ regression[nesting.parents].sum(0)
            regression[part] = covariance[part] @ totals[part]
    return Absorbed(curvature, covariance, regression)


def tuned_variances(curvature: Tensor, linear: Tensor, variances: Tensor, unit: float) -> Tensor:
    """Move one category's two prior `variances` towards what the evidence favours, by MacKay's updates.

    Its loss is about ½ eᵀ · curvature · e − linearᵀe in each level's effects e. The variances are in `unit`s.
    """
    guess = variances.new_tensor(_DEVIATIONS).square()
    for _ in range(_UPDATES):
        covariance = inverse_blocks(curvature + (1 / (unit * variances)).diag())
        squares = (covariance * linear[:, None]).sum(2).square().sum(0) / unit
        determined = (1 - covariance.diagonal(dim1=1, dim2=2) / (unit * variances)).sum(0)
        variances = (squares + _GUESS_WEIGHT * guess) / (determined + _GUESS_WEIGHT)
    return variances


def inverse_blocks(blocks: Tensor) -> Tensor:
    """Invert symmetric `blocks` [rows, 2, 2]."""
    a, b, _, c = blocks.flatten(1).T
    return (torch.stack([c, -b, -b, a]) / (a * c - b * b)).T.reshape(-1, 2, 2)


def root_blocks(blocks: Tensor) -> Tensor:
    """Return the lower Cholesky factors of `blocks` [rows, 2, 2]."""
    a, b, _, c = blocks.flatten(1).T
    return torch.stack([a.sqrt(), 0 * a, b / a.sqrt(), (c - b * b / a).clamp(min=0).sqrt()], 1).view(-1, 2, 2)
