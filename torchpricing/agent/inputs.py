"""Read the features, costs and limits that a caller passes in frames with named columns."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from torchpricing.agent import checks
from torchpricing.core import Array, ArrayLike, Offers
from torchpricing.guardrails import Guardrails
from torchpricing.guardrails.features import column_named
from torchpricing.guardrails.rules import LIMITS

Encoder = Callable[[Any, bool, Sequence[str]], tuple[Array, Array | None, dict[str, Array]]]
"""Given a frame, whether its cost is wanted and some names, returns x, the cost and the columns so named."""

Limits = tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None]
"""The floor, the ceiling and the reference of a call."""

NO_LIMITS = (None, None, None)


def column_names(x: Any) -> list[str] | None:
    """Return the names in a pandas or polars frame, or None for an array or a frame with numbered columns."""
    if type(x) is np.ndarray:
        return None
    if hasattr(type(x), "collect"):
        raise ValueError("a lazy frame has no rows yet; pass frame.collect()")
    if not hasattr(x, "columns"):
        return None
    names = list(x.columns)
    return [str(name) for name in names] if any(isinstance(name, str) for name in names) else None


def by_product(values: Any, products: list[str] | None) -> Any:
    """Put a frame whose columns each name one of the `products` in their order. Leave anything else."""
    if products is None or (columns := column_names(values)) is None or len(columns) != len(products):
        return values

    def words(name: str) -> str:
        return re.sub(r"[\W_]+", " ", f" {name} ".casefold())

    # The longest name wins, as "price.plain_light" also holds "plain".
    named = [max((p for p in products if words(p) in words(c)), key=len, default=None) for c in columns]
    if set(named) != set(products):
        return values
    return checks.floats("the frame", values)[:, [named.index(product) for product in products]]


def first_names(columns: list[str], guardrails: Guardrails) -> list[str]:
    """Return the features among the columns of an agent's first frame."""
    n_features = guardrails.problem.n_features
    if len(columns) > n_features:
        limits = {column_named(name, columns) for name in _source_names(guardrails)}
        columns = [name for i, name in enumerate(columns) if i not in limits]
    if n_features and len(columns) != n_features:
        raise ValueError(
            f"the frame has the {len(columns)} columns {columns[:25]}, but the agent has {n_features} "
            "features; the first frame names them, so select just those"
        )
    return columns[:n_features]


def read_frame(
    frame: Any, names: Sequence[str], encoder: Encoder | None, guardrails: Guardrails, with_cost: bool
) -> tuple[Array, Array | None, dict[str, Array]]:
    """Return x [B, F], the cost if the agent's schema gives one, and the guardrails' columns, by name."""
    if encoder is not None:
        return encoder(frame, with_cost, _source_names(guardrails))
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
    return x, None, {n: column(n) for n in _source_names(guardrails) if column_named(n, labels) is not None}


def given_limits(
    customers: Offers[Array],
    limits: Limits,
    columns: Mapping[str, Array],
    guardrails: Guardrails,
    products: list[str] | None,
) -> dict[str, Array]:
    """Return the limits [B, K] by name, from the call's `limits`, or else a frame's `columns`, or else x."""
    given, n, k = {}, len(customers), guardrails.problem.n_products
    for limit, values in zip(LIMITS, limits, strict=True):
        if values is not None:
            values = by_product(values, products)
            given[limit] = checks.per_product(limit, values, n, k, gaps=guardrails.allow_gaps)
        elif sources := guardrails.sources[limit]:
            if all(source in columns for source in sources):
                values = np.stack([columns[str(source)] for source in sources], 1)
            elif limit in guardrails.in_x:
                values = customers.x[:, guardrails.in_x[limit]]
            else:
                continue
            given[limit] = np.broadcast_to(checks.numbers(limit, values, guardrails.allow_gaps), (n, k))
    return given


def _source_names(guardrails: Guardrails) -> list[str]:
    return [
        source for sources in guardrails.sources.values() for source in sources if isinstance(source, str)
    ]
