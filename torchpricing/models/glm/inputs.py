"""What a GLM's feature map is shown of an offer: numbers, few levels, and prices in the row's own scale."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpricing.core import TINY, ModulePart, Offers, Problem
from torchpricing.models.row_scale import RowScale

FEW_LEVELS = 24
"""A category with no more levels gets columns of ψ. A larger one gets a table, which grows only linearly."""
_MOST_LEVEL_COLUMNS = 96  # of all categories together; past that, the largest get tables too
_PRICED_DIFFERENTLY = 2.0  # the F ratio of the levels' mean prices; randomised prices give about 1
_LEAST_MOVEMENT = 1e-9  # of the variance between levels; with none within them, those means are the price
_HAS_REFERENCE = 0.5  # of the first offers; the prices are then relative to the reference from the start


class Inputs(ModulePart):
    """Turns x into the numeric features, then the extra factors of ψ, then the rows of the levels' tables.

    Attributes:
        scale: The scale of each row's price.
        known: The number of levels of each category that the last refit has seen.
        tabled: The positions of the categories whose effects are in tables.
        errors: The standard error of each exponent of the scale, as last tested.
        cost_scale: The centre and the unit [2, K] of the cost, once it has joined the model.
        priced: The position of the category whose levels were priced most differently in a log, or None.
        mean_prices: The standardised mean price of each of its levels, and then 0 for an unknown one.
    """

    saved = ("known", "tabled", "cost_scale", "errors", "levels", "priced", "mean_prices")

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.scale = RowScale()
        self.scale.bind(problem)
        self.known, self.levels = [0] * len(problem.categories), problem.levels
        self.tabled: list[int] = []
        self.errors: dict[str, float] = {}
        self.cost_scale: list[list[float]] = []
        self.priced: int | None = None
        self.mean_prices = problem.tensor([])

    def after_load(self) -> None:
        self.problem.levels = self.levels

    @property
    def plain(self) -> bool:
        """Whether the feature map sees the offers as they are."""
        return not (self.known or self.cost_scale or self.scale.factors)

    def forward(
        self, x: Tensor, cost: Tensor | None, reference: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the customers as the feature map sees them, and their scale [B, K] if there is one."""
        size, categories = self.scale(x, cost, reference), self.problem.categories
        columns = [x[:, self.problem.numeric] if categories else x]
        rows = [category.rows(x, n)[:, None] for category, n in zip(categories, self.known, strict=True)]
        for c in self._in_columns():
            columns.append(rows[c] == torch.arange(self.known[c], device=x.device))
        if self.cost_scale:
            centre, unit = x.new_tensor(self.cost_scale)
            cost = self.scale.usual["cost"](x, cost).exp()
            columns.append(((cost if size is None else cost / size) - centre) / unit)
        if self.priced is not None:
            columns.append(self.mean_prices[rows[self.priced].clamp(max=len(self.mean_prices) - 1)])
        columns += [rows[c] for c in self.tabled]
        return torch.cat([part.to(x.dtype) for part in columns], 1) if len(columns) > 1 else columns[0], size

    def view(self, offers: Offers) -> Offers:
        """Return `offers` as the feature map sees them."""
        if self.plain:
            return offers
        x, size = self(offers.x, offers.cost, offers.reference)
        seen = offers.with_features(x)
        for name in () if size is None else ("price", "cost", "low", "high"):
            getattr(seen, name).div_(size)
        return seen

    def adapt(self, offers: Offers, informative: Tensor, first: bool) -> None:
        """Measure `offers` before a refit. `informative` [N] says how much each one's price counts."""
        self.known, self.levels = [len(category) for category in self.problem.categories], self.problem.levels
        self.tabled, columns = [], 0
        for c in sorted(range(len(self.known)), key=self.known.__getitem__):
            columns += self.known[c]
            many = self.known[c] > FEW_LEVELS or columns > _MOST_LEVEL_COLUMNS
            category = self.problem.categories[c]
            self.tabled += [c] * (many or category.one_hot or category is self.problem.item)
        self.scale.measure(offers, informative)
        if first and (offers.reference > 0).double().mean() > _HAS_REFERENCE:
            self.scale.set_exponents({"reference": 1.0}, offers)
        elif self.problem.item is not None and not self.scale.factors and (offers.price > 0).all():
            self.scale.set_exponents({"price": 1.0}, offers)

    def measure_mean_prices(self, offers: Offers, standardise: Callable[[Tensor], Tensor]) -> None:
        """Let a level's mean price in a log be a factor of ψ, if levels were priced differently.

        The levels' effects are shrunk, so the price's coefficient would otherwise take up what is left of
        them, and compare dear levels with cheap ones. With this factor, which is Mundlak's, it rests on how
        the price moved within each level.

        Where a scale takes those differences away, the factor is the mean logarithm of the price itself. The
        scale would otherwise lose to a wrong model that can tell that dear levels sell less.
        """
        self.priced, self.mean_prices = None, self.mean_prices[:0]
        if self.problem.n_products > 1 or not self.tabled:
            return
        size = self.scale(offers.x, offers.cost, offers.reference)
        self._find_priced(offers, standardise(offers.price if size is None else offers.price / size)[:, 0])
        if self.priced is None and size is not None and self.problem.item is None:
            self._find_priced(offers, offers.price[:, 0].clamp(min=TINY).log())

    def _find_priced(self, offers: Offers, price: Tensor) -> None:
        """Take the category whose levels differ most clearly in `price` [N], if any do."""
        clearest = _PRICED_DIFFERENTLY
        weight = offers.weight / offers.weight.sum()
        price = price - weight @ price
        for c in self.tabled:
            rows = self.problem.categories[c].rows(offers.x, self.known[c])
            totals = rows.bincount(weight, self.known[c] + 1)
            means = rows.bincount(weight * price, len(totals)) / (totals + TINY)
            between, within = float(totals @ means.square()), float(weight @ (price - means[rows]).square())
            levels = int(totals.count_nonzero())
            ratio = between / max(1, levels - 1) / (within / max(1, len(offers) - levels) + TINY)
            if ratio > clearest and within > _LEAST_MOVEMENT * between:
                self.priced, self.mean_prices, clearest = c, means / between**0.5, ratio

    def join_cost(self, offers: Offers) -> None:
        """Let the cost be a factor of ψ, or measure it again, in units that suit `offers`."""
        cost = self.scale.usual["cost"](offers.x, offers.cost).exp()
        size = self.scale(offers.x, offers.cost, offers.reference)
        cost = cost if size is None else cost / size
        spread = cost.std(0, correction=0)
        # A cost that is in proportion to the scale is constant here, and rounding must not be blown up.
        self.cost_scale = [cost.mean(0).tolist(), spread.maximum(1e-3 * cost.mean(0) + TINY).tolist()]

    def factors(self) -> list[list[Any]]:
        """Describe the extra factors, as `LinearMap.set_extra` takes them."""
        extra: list[list[Any]] = []
        for c in self._in_columns():
            for level, label in enumerate(self.labels(c)):
                extra.append([f"c{c}={level}", "category", f"category {c}", label, None])
        for k in range(self.problem.n_products) if self.cost_scale else ():
            extra.append([f"cost{k}", "cost", "cost", "z(cost)", k])
        if self.priced is not None:
            extra.append(
                ["mean price", "free", "", f"mean price({self.problem.categories[self.priced].name})", None]
            )
        return extra

    def labels(self, c: int, features: Sequence[str] = ()) -> list[str]:
        """Name each known level of the category c. One-hot columns have the `features`' names."""
        category = self.problem.categories[c]
        if category.one_hot:
            others = [features[j] if features else f"x{j}" for j in category.columns]
            return [f"{category.name}[(base)]", *others]
        return [f"{category.name}[{level}]" for level in category.levels[: self.known[c]]]

    def _in_columns(self) -> list[int]:
        return [c for c in range(len(self.known)) if c not in self.tabled]
