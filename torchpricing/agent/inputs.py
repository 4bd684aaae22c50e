"""From what a caller passes, arrays or frames with named columns, to customers and their bounds."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from torchpricing.agent import checks
from torchpricing.agent.quoting import Customers
from torchpricing.core import Array
from torchpricing.guardrails import Guardrails
from torchpricing.guardrails.features import column_named
from torchpricing.guardrails.rules import LIMITS

Encoder = Callable[[Any, bool, Sequence[str]], tuple[Array, Array | None, dict[str, Array]]]
"""(frame, whether its cost is wanted, other columns) -> x, the cost or None, and those that it has."""

NO_LIMITS = (None, None, None)


def column_names(x: Any) -> list[str] | None:
    """The names of a pandas or polars frame; None for an array, or a frame with only numbered columns."""
    if type(x) is np.ndarray:
        return None
    if hasattr(type(x), "collect"):
        raise ValueError("a lazy frame has no rows yet; pass frame.collect()")
    if not hasattr(x, "columns"):
        return None
    names = list(x.columns)
    return [str(name) for name in names] if any(isinstance(name, str) for name in names) else None


def by_product(values: Any, products: list[str] | None) -> Any:
    """A frame whose columns each name one of the `products`, in their order; anything else as it is."""
    if products is None or (columns := column_names(values)) is None or len(columns) != len(products):
        return values

    def words(name: str) -> str:
        return re.sub(r"[\W_]+", " ", f" {name} ".casefold())

    # The longest name wins, as "price.plain_light" also holds "plain".
    named = [max((p for p in products if words(p) in words(c)), key=len, default=None) for c in columns]
    if set(named) != set(products):
        return values
    return checks.floats("the frame", values)[:, [named.index(product) for product in products]]


def first_names(columns: list[str], rails: Guardrails) -> list[str]:
    """The features among the columns of an agent's first frame."""
    n_features = rails.problem.n_features
    if len(columns) > n_features:
        limits = {column_named(name, columns) for name in _source_names(rails)}
        columns = [name for i, name in enumerate(columns) if i not in limits]
    if n_features and len(columns) != n_features:
        raise ValueError(
            f"the frame has the {len(columns)} columns {columns[:25]}, but the agent has {n_features} "
            "features; the first frame names them, so select just those"
        )
    return columns[:n_features]


def read_frame(
    frame: Any, names: Sequence[str], encoder: Encoder | None, rails: Guardrails, with_cost: bool
) -> tuple[Array, Array | None, dict[str, Array]]:
    """x [B, F], the cost if the agent's schema gives one, and the guardrails' columns, by name."""
    if encoder is not None:
        return encoder(frame, with_cost, _source_names(rails))
    columns = list(frame.columns)
    labels = [str(column) for column in columns]

    def column(name: str) -> Array:
        place = column_named(name, labels)
        if place is None or labels.count(labels[place]) > 1:
            raise ValueError(f"the frame needs one column {name!r}; its columns are {labels[:25]}")
        return checks.floats(f"the column {name!r}", frame[columns[place]])

    x = np.empty((len(frame), len(names)))
    for j, name in enumerate(names):
        x[:, j] = checks.numbers(name, column(name))
    return x, None, {n: column(n) for n in _source_names(rails) if column_named(n, labels) is not None}


def customers(
    x: Any, cost: Any, limits: tuple[Any, ...], columns: Mapping[str, Array], rails: Guardrails, strict: bool
) -> Customers:
    """Check x, the cost and the `limits`: a floor, a ceiling and a reference, each of which may be None.

    `columns` are a frame's own limits. If `strict`, every rule must have what it rests on.
    """
    problem = rails.problem
    x = checks.features(x, problem.n_features)
    shape = len(x), problem.n_products
    costs = np.zeros(shape) if cost is None else checks.per_product("cost", cost, *shape)
    if rails.unlocated:
        raise ValueError(
            f"the guardrails name the feature {rails.unlocated[0]!r}, but x's columns have no names; "
            "pass a frame, call name_features, or give the column's number"
        )
    if not rails.limits_prices and limits[0] is None and limits[1] is None and limits[2] is None:
        return Customers(x, costs, None)
    given = {}
    for limit, values in zip(LIMITS, limits, strict=True):
        if values is not None:
            given[limit] = checks.per_product(limit, values, *shape, gaps=rails.allow_gaps)
        elif (values := from_columns(limit, x, columns, rails)) is not None:
            given[limit] = np.broadcast_to(checks.numbers(limit, values, rails.allow_gaps), shape)
    if strict:
        rails.require(given, cost is not None)
    return Customers(x, costs, rails.bounds(costs, given))


def from_columns(limit: str, x: Array, columns: Mapping[str, Array], rails: Guardrails) -> Array | None:
    """A limit [B, 1] or [B, K] from the columns that the guardrails name for it, in a frame or else in x."""
    sources = rails.sources[limit]
    if sources and all(source in columns for source in sources):
        return np.stack([columns[str(source)] for source in sources], 1)
    return x[:, rails.in_x[limit]] if limit in rails.in_x else None


def _source_names(rails: Guardrails) -> list[str]:
    return [source for sources in rails.sources.values() for source in sources if isinstance(source, str)]
