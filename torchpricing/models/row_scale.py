"""The scale of each row's price, as when one item costs 2 and another 200."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchpricing.core import TINY, ModulePart, Offers, Problem

_EXPLAINED = 0.5  # a feature gives a row's usual value only if it accounts for this share of the variance
_MEASURED_ROWS = 4096  # enough to tell which feature does
_POSITIVE = 0.98  # a scale needs a value above 0, and may make one up for the rest of the rows
_LEAST_SPREAD = 0.02  # of a logarithm; what varies less cannot show that it is a scale


class UsualValue(ModulePart):
    """The logarithm of what a positive value, such as the reference price, usually is for a customer.

    It is the mean within each level of a category, or a line in the logarithm of one feature, whichever
    explains the value best. If neither explains much, it is the mean of all customers.
    """

    saved = ("table", "category", "feature", "slope")

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.table = problem.tensor([[0.0] * problem.n_products])  # the last row is for unknown levels
        self.category: int | None = None
        self.feature: int | None = None
        self.slope = 0.0

    def forward(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        """Return the logarithm [B, K] of the `given` values where they are above 0, or else the usual one."""
        table = self.table
        if self.category is not None:
            usual = table[self.problem.categories[self.category].rows(x, len(table) - 1)]
        elif self.feature is not None:
            value = x[:, self.feature, None]
            usual = torch.where(value > 0, table[:1] + self.slope * value.log(), table[1:])
        else:
            usual = table.expand(x.shape[0], -1)
        return usual if given is None else torch.where(given > 0, given.log(), usual)

    def measure(self, x: Tensor, values: Tensor, weight: Tensor) -> None:
        """Learn from the customers `x` [N, F], as far as their `values` [N, K] are above 0.

        If the rows are sales of items, the value is each item's own.
        """
        if not (known := (values > 0).all(1) & (weight > 0)).any():
            return
        logs, weight = torch.where(known[:, None], values, 1.0).log(), weight * known
        weight = weight / weight.sum()
        mean = weight @ logs
        self.table, self.category, self.feature, logs = mean[None], None, None, logs - mean
        if (spread := float(weight @ logs.square().sum(1))) < _LEAST_SPREAD**2:
            return
        least, n = (1 - _EXPLAINED) * spread, int(known.sum())
        item = self.problem.item
        for c, category in enumerate(self.problem.categories):
            if item is not None and category is not item:
                continue
            rows = category.rows(x, len(category))
            total = weight.new_zeros(len(category) + 1).index_add_(0, rows, weight)[:, None]
            means = logs.new_zeros(len(total), logs.shape[1]).index_add_(0, rows, weight[:, None] * logs)
            means = (means / (total + TINY)).index_fill_(0, rows.new_tensor([len(category)]), 0.0)
            free = max(1, n - int((total > 0).sum()))
            if (
                left := float(weight @ (logs - means[rows]).square().sum(1)) * n / free
            ) < least or category is item:
                least, self.category, self.table = left, c, mean + means
        some = known.nonzero()[:: math.ceil(n / _MEASURED_ROWS), 0]
        if self.problem.numeric and len(some) > 2 and item is None:
            inputs, logs = x[some][:, self.problem.numeric].log(), logs[some]
            level, centre = logs.mean(0), inputs.mean(0)
            inputs, logs = inputs - centre, logs - level
            slope = logs.mean(1) @ inputs / inputs.square().sum(0)
            errors = logs.square().sum() - logs.shape[1] * slope.square() * inputs.square().sum(0)
            error, j = errors.nan_to_num(math.inf, math.inf, math.inf).min(0)
            if float(error) / (len(some) - 2) < least:
                self.category, self.feature, self.slope = None, self.problem.numeric[j], float(slope[j])
                self.table = torch.stack([mean + level - self.slope * centre[j], mean])


class RowScale(ModulePart):
    """s = Π (value / its typical size) ^ exponent. Demand and the policy see the price and the cost over s.

    A factor's name says what its value is: `reference`, `cost`, a column of x such as `x3`, or `price`, which
    is what the row's level of a category has usually been charged. With no factor, there is no scale.

    Attributes:
        factors: For each name, the exponent, the least logarithm, and the typical logarithm of each product.
        usual: The usual reference, cost and price, for a row that lacks its own.
        markup: The logarithm of an item's typical price over its cost, or None. It sizes a new item.
    """

    saved = ("factors", "markup")

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.factors: dict[str, list[Any]] = {}
        self.markup: float | None = None
        values = {name: UsualValue() for name in ("reference", "cost", "price")}
        for value in values.values():
            value.bind(problem)
        self.usual: Any = nn.ModuleDict(values)

    def forward(self, x: Tensor, cost: Tensor | None, reference: Tensor | None) -> Tensor | None:
        """Return s [B, K] for the customers `x` [B, F], or None if there is no scale."""
        total: Any = None
        for name, (exponent, least, typical) in self.factors.items():
            term = exponent * (self._logarithm(name, x, cost, reference, least) - x.new_tensor(typical))
            total = term if total is None else total + term
        return total if total is None else total.exp()

    def measure(self, offers: Offers, price_weight: Tensor) -> None:
        """Learn the usual values from `offers`, whose prices count by `price_weight` [N]."""
        self.usual["reference"].measure(offers.x, offers.reference, offers.weight)
        self.usual["cost"].measure(offers.x, offers.cost, offers.weight)
        if self.problem.categories:
            price, before = self.usual["price"], self.usual["price"].table
            price.measure(offers.x, offers.price, price_weight)
            if price.category is None and "price" in self.factors:  # a factor keeps a value
                price.table, price.feature = before[-1:], None
        if self.problem.item is not None and self.usual["cost"].category is not None:
            self.markup = float(self.usual["price"].table[-1] - self.usual["cost"].table[-1])

    def candidates(self, offers: Offers) -> Iterator[tuple[str, Tensor]]:
        """Yield the name of each value that varies and could be a factor, with its logarithm [N, K]."""
        x, k = offers.x, self.problem.n_products
        columns = x[:, self.problem.numeric]
        usable = ((columns > 0).double().mean(0) >= _POSITIVE).tolist()
        names = [name for name in ("reference", "cost") if (getattr(offers, name) > 0).any()]
        names += ["price"] * (self.usual["price"].category is not None)
        names += [f"x{j}" for j, positive in zip(self.problem.numeric, usable, strict=True) if positive]
        for name in names:
            logs = self._logarithm(name, x, offers.cost, offers.reference, self._least(name, x))
            if len(x) > 1 and logs.std(0).max() > _LEAST_SPREAD:
                yield name, logs.expand(-1, k)

    def exponent(self, name: str) -> float:
        """Return the exponent of the factor `name`, which is 0 if there is no such factor."""
        return float(self.factors[name][0]) if name in self.factors else 0.0

    def source(self, name: str) -> int | None:
        """Return the column of x that a usual `price` or `reference` follows, if there is one."""
        if name == "price" and (category := self.usual[name].category) is not None:
            return int(self.problem.categories[category].columns[0])
        return self.usual[name].feature if name == "reference" else None

    def set_exponents(self, exponents: dict[str, float], offers: Offers) -> None:
        """Replace the factors by those with these `exponents`. A new one takes its size from `offers`."""
        factors = {}
        for name, exponent in exponents.items():
            least = self._least(name, offers.x)
            typical = self._logarithm(name, offers.x, offers.cost, offers.reference, least).mean(0)
            new = [0.0, least, typical.expand(self.problem.n_products).tolist()]
            factors[name] = [exponent, *self.factors.get(name, new)[1:]]
        self.factors = factors

    def follow(self, other: "RowScale", names: list[str]) -> None:
        """Become a copy of `other` that has only those of its factors with these `names`."""
        self.factors, self.markup = {name: other.factors[name] for name in names}, other.markup
        for name in set(names) & set(self.usual):
            for attribute in UsualValue.saved:
                setattr(self.usual[name], attribute, getattr(other.usual[name], attribute))

    def _least(self, name: str, x: Tensor) -> float:
        if name in self.usual:
            return 0.0  # these have a usual value in place of a least one
        return float(x[:, int(name[1:])].log().nan_to_num(math.inf, math.inf, math.inf).min())

    def _logarithm(
        self, name: str, x: Tensor, cost: Tensor | None, reference: Tensor | None, least: float
    ) -> Tensor:
        if name == "price" and (item := self.problem.item) is not None:
            logs = self.usual[name](x)
            if (known := len(self.usual[name].table) - 1) and (cost is not None or reference is not None):
                new = (item.rows(x, known) == known)[:, None]  # such an item has no usual price yet
                if cost is not None and self.markup is not None:
                    logs = torch.where(new & (cost > 0), cost.log() + self.markup, logs)
                if reference is not None:
                    logs = torch.where(new & (reference > 0), reference.log(), logs)
            return logs
        if name in self.usual:
            return self.usual[name](x, {"reference": reference, "cost": cost}.get(name))
        return x[:, int(name[1:]), None].clamp(min=math.exp(least) / 2).log()
