"""Read the features, costs and limits that a caller passes in frames and dicts, by their names."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from torchpricing.agent import checks
from torchpricing.core import UNKNOWN, Array, ArrayLike, Problem
from torchpricing.data.offers.encoder import Encoder
from torchpricing.data.offers.features import Feature
from torchpricing.data.tables.table import Table, in_memory
from torchpricing.data.tables.text_column import Habits
from torchpricing.guardrails import Guardrails
from torchpricing.guardrails.features import column_named
from torchpricing.guardrails.rules import LIMITS

REFERENCE, CURRENT_PRICE = "(reference)", "(current price)"
"""The names under which `read_frame` gives the two prices that a log's schema may know of."""

_REMEMBERED_AGENTS = 64


def as_frame(x: Any) -> Any:
    """Return `x`, as a `Table` if it is a dict, a list of dicts, or one row of a pandas frame."""
    table = None if hasattr(x, "columns") else in_memory(x)
    return x if table is None else table


def check_codes(x: Array, problem: Problem) -> None:
    """Raise ValueError unless each category's column of `x` holds codes that the agent has given."""
    for column, category in problem.coded.items():
        codes = x[:, column]
        if (bad := (codes != np.rint(codes)) | (codes < UNKNOWN) | (codes >= len(category))).any():
            raise ValueError(
                f"{codes[bad][0]:g} is not the code of a level of {category.name!r}; pass the customers as a "
                "frame or as dicts, which may hold any level"
            )


def first_names(columns: list[str], rules: Guardrails) -> list[str]:
    """Return the features among the columns of an agent's first frame. Categories have their own places."""
    n_features = rules.problem.n_features
    if len(columns) > n_features:
        limits = {column_named(name, columns) for name in _source_names(rules)}
        columns = [name for i, name in enumerate(columns) if i not in limits]
    if n_features and len(columns) != n_features:
        raise ValueError(
            f"the frame has the {len(columns)} columns {columns[:25]}, but the agent has {n_features} "
            "features; the first frame names them, so select just those"
        )
    coded = {j: category.name for j, category in rules.problem.coded.items()}
    others = (name for name in columns if name not in coded.values())
    return [coded[j] if j in coded else next(others) for j in range(n_features)]


def read_frame(
    frame: Any,
    cost: ArrayLike | None,
    names: Sequence[str],
    encoder: Encoder | None,
    rules: Guardrails,
    grow: bool,
) -> tuple[Array, ArrayLike | None, dict[str, Array]]:
    """Return x [B, F], the `cost` or else the schema's, and the guardrails' columns, by name.

    New levels join their categories if `grow` is set.
    """
    table = frame if isinstance(frame, Table) else in_memory(frame)
    if table is None:  # Another library's frame gives its columns by name, as a dict does.
        table = as_frame({name: frame[name] for name in frame.columns})
    encoder = encoder or _plain_encoder(tuple(names))
    encoded = encoder.encode(table, cost is None, rules.problem.coded, grow)
    for warning in encoded.warnings:
        encoder.warn(warning)
    columns = {name: table.numbers(name, required=False) for name in _source_names(rules) if table.has(name)}
    if encoded.reference is not None:
        columns[REFERENCE] = encoded.reference
    if (current := encoder.current_prices(encoded.x)) is not None:
        columns[CURRENT_PRICE] = current
    return encoded.x, encoded.cost if cost is None else cost, columns


def given_limits(x: Array, limits: tuple, columns: dict[str, Array], rules: Guardrails) -> dict[str, Array]:
    """Return the floor, ceiling and reference [B, K] by name, from the call, a frame's `columns` or `x`."""
    given, shape = {}, (len(x), rules.problem.n_products)
    for limit, values in zip(LIMITS, limits, strict=True):
        if values is not None:
            given[limit] = checks.per_product(limit, values, *shape, gaps=rules.allow_gaps)
        elif sources := rules.sources[limit]:
            in_frame = [columns[str(source)] for source in sources if source in columns]
            if len(in_frame) == len(sources) or limit in rules.in_x:
                values = np.stack(in_frame, 1) if len(in_frame) == len(sources) else x[:, rules.in_x[limit]]
                given[limit] = np.broadcast_to(checks.numbers(limit, values, rules.allow_gaps), shape)
    known = columns.get(REFERENCE, columns.get(CURRENT_PRICE) if rules.needs_reference else None)
    if known is not None and "reference" not in given:
        if np.isnan(known).any() and not rules.allow_gaps:
            raise ValueError(
                f"row {np.isnan(known).argmax()} has no reference price, as its item is new or its cell is "
                "empty; pass reference=…"
            )
        given["reference"] = np.broadcast_to(known[:, None], shape)
    return given


@lru_cache(_REMEMBERED_AGENTS)
def _plain_encoder(names: tuple[str, ...]) -> Encoder:
    """Make the encoder of an agent that has no schema. Programs write numbers with a decimal point."""
    return Encoder([Feature(name) for name in names], Habits(decimal="."))


def _source_names(rules: Guardrails) -> list[str]:
    return [source for sources in rules.sources.values() for source in sources if isinstance(source, str)]
