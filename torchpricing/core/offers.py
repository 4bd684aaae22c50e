"""Tables of offers, with one row for each customer. Only this module knows which column holds what."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Generic, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from typing_extensions import TypeVar

from torchpricing.core.problem import Problem
from torchpricing.core.types import Array, ArrayLike

Values = TypeVar("Values", Array, Tensor, default=Tensor)

CHUNK_ROWS = 4096  # this many rows of a typical table fit the processor's cache
_LINE = 8  # numbers in a cache line


class Field:
    """Named columns of a table: one for each feature, one for each product, or a single one."""

    def __init__(self, per: Literal["n_features", "n_products"] | None = None, blank: float = 0.0) -> None:
        self.per, self.blank = per, blank

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, rows: "Offers[Values]", owner: type) -> Values:
        return self if rows is None else rows.table[rows.columns[self.name]]

    def __set__(self, rows: "Offers[Any]", values: Any) -> None:
        rows.table[rows.columns[self.name]] = values


class Offers(Generic[Values]):
    """N offers in one float64 table, which is a tensor, or for `Offers[Array]` a NumPy array.

    Reading a field gives a view of its columns, and assigning to it fills them. Indexing picks rows. One
    table makes a row cheap to copy, and files hold it by field, so a new field breaks no saved agent.

    Attributes:
        x: The customers' features [N, F], in raw units.
        cost: The cost of each product [N, K].
        reference: The price that each customer usually gets [N, K], or NaN where none was given.
        low: The lowest price that each customer could be offered [N, K].
        high: The highest such price [N, K].
        price: The price that was offered [N, K].
        y: The response [N, K], or NaN while it is unknown.
        sold_out: 1 where the stock ran out, so that demand was at least `y` [N, K].
        time: How many customers came before [N]. The rows of one log share one time.
        weight: How many offers the row stands for [N], which includes its trials.
        trials: The number of customers whose mean response `y` is [N].
        cluster: A number that rows with a common, unseen influence share [N], or NaN for none.
        real: 1 for an offer as it happened, and 0 for a row that summarises older offers [N].
    """

    x = Field("n_features")
    cost = Field("n_products")
    reference = Field("n_products", blank=math.nan)
    low = Field("n_products")
    high = Field("n_products")
    price = Field("n_products")
    y = Field("n_products", blank=math.nan)
    sold_out = Field("n_products")
    time = Field()
    weight = Field(blank=1.0)
    trials = Field(blank=1.0)
    cluster = Field(blank=math.nan)
    real = Field(blank=1.0)

    def __init__(self, table: Values, columns: Mapping[str, tuple]) -> None:
        self.table: Values = table
        self.columns = columns

    @classmethod
    def of(cls, problem: Problem, n: int, **fields: ArrayLike) -> Any:
        """Make a NumPy table.

        Args:
            problem: It gives the table's width, and the price range that bounds each row by default.
            n: The number of rows.
            **fields: Values by field, as arrays or CPU tensors. The other fields are left blank.
        """
        columns: dict[str, tuple] = {}
        blank: list[float] = []
        for base in reversed(cls.__mro__):  # a subclass's table starts with the columns of its base
            for field in (field for field in vars(base).values() if isinstance(field, Field)):
                start, width = len(blank), getattr(problem, field.per) if field.per else 1
                columns[field.name] = slice(None), slice(start, start + width) if field.per else start
                blank += [field.blank] * width
        table: Any = np.tile(blank, (n, 1))
        rows = cls(table, columns)
        for name, values in ({"low": problem.low, "high": problem.high} | fields).items():
            setattr(rows, name, np.asarray(values.numpy() if isinstance(values, Tensor) else values))
        return rows

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.table[rows], self.columns)

    def __setitem__(self, rows: Any, other: "Offers[Any]") -> None:
        self.table[rows] = other.table[:, : self.table.shape[1]]

    def take(self: "Offers[Array]", rows: NDArray[np.intp]) -> Any:
        """Return a copy of the `rows` with these numbers, which is faster than indexing."""
        return type(self)(self.table.take(rows, 0), self.columns)

    def empty(self: "Offers[Array]", n: int) -> Any:
        """Return a table of n rows with these fields, which takes no memory until they are written."""
        return type(self)(np.empty((n, self.table.shape[1])), self.columns)

    def by_column(self: "Offers[Array]", n: int) -> "Offers[Array]":
        """Return a table with room for n rows, whose first rows are these, and whose columns are contiguous.

        A fit reads a few fields of all rows, which is then much faster. Each column starts on a cache line,
        as sums would otherwise round differently in a table of another size, and so after a load.
        """
        lines = (n // _LINE + 1) | 1  # with an even number, the columns would evict each other from the cache
        table = torch.empty(self.table.shape[1], lines * _LINE, dtype=torch.float64, device="cpu")
        rows: Offers[Array] = Offers(table.numpy().T, self.columns)
        rows[: len(self)] = self
        return rows

    def fields(self) -> dict[str, Values]:
        """Return views of all fields by name, as `of` takes them."""
        return {name: getattr(self, name) for name in self.columns}

    def tensors(self: "Offers[Array]", device: torch.device) -> "Offers[Tensor]":
        """Return the rows as a tensor on `device`. On the CPU, the two tables share their memory."""
        return Offers(torch.from_numpy(self.table).to(device), self.columns)

    def arrays(self: "Offers[Tensor]") -> "Offers[Array]":
        """Return a copy of the rows as a NumPy table."""
        return Offers(self.table.cpu().numpy().copy(), self.columns)

    def with_features(self: "Offers[Tensor]", x: Tensor) -> "Offers[Tensor]":
        """Return a copy of the rows that has `x` [N, ·], of any width, in place of their features."""
        old = self.columns["x"][1].stop
        shift, columns = x.shape[1] - old, {}
        for name, (rows, at) in self.columns.items():
            columns[name] = rows, at + shift if type(at) is int else slice(at.start + shift, at.stop + shift)
        columns["x"] = slice(None), slice(0, x.shape[1])
        return Offers(torch.cat([x, self.table[:, old:]], 1), columns)

    def replaced(self: "Offers[Tensor]", **fields: Tensor) -> "Offers[Tensor]":
        """Return a copy of the rows that has other values in these `fields`."""
        rows = Offers(self.table.clone(), self.columns)
        for name, values in fields.items():
            setattr(rows, name, values)
        return rows

    def thinned(self, most: int) -> Self:
        """Return at most `most` rows, evenly spread."""
        return self if len(self) <= most else self[:: math.ceil(len(self) / most)]

    def chunks(self, size: int = CHUNK_ROWS) -> Iterator[Self]:
        """Yield the rows in order, `size` at a time."""
        return (self[start : start + size] for start in range(0, len(self), size))


class Quotes(Offers[Array]):
    """Offers, with what an audit needs to know of how their prices came about.

    Attributes:
        policy_price: φ(x) within the guardrails [N, K].
        epsilon: The probability of exploring [N].
        explored: 1 where the kernel drew the price [N].
        kernel_propensity: The kernel's density at the price, or its probability on a grid of prices [N].
        on_grid: 1 where prices came in steps [N].
        quoted_at: The clock's time, or NaN if no time was kept [N].
    """

    policy_price = Field("n_products")
    epsilon = Field()
    explored = Field()
    kernel_propensity = Field()
    on_grid = Field()
    quoted_at = Field(blank=math.nan)

    has_reference = False
    """Whether a call has given these quotes reference prices."""

    # These two are on the path of every quote, so each fills several fields in one call.

    def for_customers(self, x: Array, cost: Array | float) -> "Quotes":
        """Return a table that repeats this blank row for each of the customers `x`, with their `cost`."""
        table, at = self.table.repeat(len(x), 0), self.columns
        table[at["x"]], table[at["cost"]] = x, cost
        return Quotes(table, at)

    def set_prices(self, price: Array, policy_price: Array, epsilon: float, explored: NDArray | None) -> None:
        """Write the prices, and how they came about. `explored` [B] is None if none was."""
        table, at = self.table, self.columns
        table[at["price"]], table[at["policy_price"]], table[at["epsilon"]] = price, policy_price, epsilon
        if explored is not None:
            self.explored = explored
