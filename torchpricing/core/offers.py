"""Offers and their outcomes, as the parts see them."""

import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchpricing.core.problem import Problem


class Columns:
    """Where each field lies in a table with one offer a row. One table makes a row cheap to copy."""

    def __init__(self, problem: Problem) -> None:
        f, k = problem.n_features, problem.n_products
        self.x = slice(0, f)
        self.cost, self.low, self.high, self.price, self.y = (
            slice(f + i * k, f + (i + 1) * k) for i in range(5)
        )
        self.time, self.weight, self.real = range(f + 5 * k, f + 5 * k + 3)
        self.width = f + 5 * k + 3


class Offers:
    """N rows of a float64 table, by field."""

    def __init__(self, table: Tensor, columns: Columns) -> None:
        self.table, self.columns = table, columns

    def __len__(self) -> int:
        return self.table.shape[0]

    def __getitem__(self, rows: Any) -> "Offers":
        return Offers(self.table[rows], self.columns)

    def thinned(self, most: int) -> "Offers":
        """At most `most` rows, evenly spread."""
        return self if len(self) <= most else self[:: math.ceil(len(self) / most)]

    def chunks(self, size: int = 4096) -> Iterator["Offers"]:
        """The rows in pieces that fit the processor's cache."""
        return (Offers(rows, self.columns) for rows in self.table.split(size))

    @property
    def x(self) -> Tensor:
        """[N, F], in raw units."""
        return self.table[:, self.columns.x]

    @property
    def cost(self) -> Tensor:
        """[N, K]"""
        return self.table[:, self.columns.cost]

    @property
    def low(self) -> Tensor:
        """[N, K]: the lowest price that this customer could be offered."""
        return self.table[:, self.columns.low]

    @property
    def high(self) -> Tensor:
        """[N, K]: the highest."""
        return self.table[:, self.columns.high]

    @property
    def price(self) -> Tensor:
        """[N, K]"""
        return self.table[:, self.columns.price]

    @property
    def y(self) -> Tensor:
        """[N, K]"""
        return self.table[:, self.columns.y]

    @property
    def time(self) -> Tensor:
        """[N]: how many customers came before. The rows of one log share one time."""
        return self.table[:, self.columns.time]

    @property
    def weight(self) -> Tensor:
        """[N]: how many offers the row stands for."""
        return self.table[:, self.columns.weight]

    @property
    def real(self) -> Tensor:
        """[N]: 1 for an offer as it happened, 0 for a row that summarises older offers."""
        return self.table[:, self.columns.real]
