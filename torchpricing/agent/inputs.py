"""Read the features, costs and limits that a caller passes in frames with named columns."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchpricing.agent import checks
from torchpricing.core import Array, ArrayLike, Frame
from torchpricing.guardrails import Guardrails
from torchpricing.guardrails.features import column_named
from torchpricing.guardrails.rules import LIMITS

Encoder = Callable[[Any, bool, Sequence[str]], tuple[Array, Array | None, dict[str, Array]]]
"""Given a frame, whether its cost is wanted and some names, returns x, the cost and the columns so named."""


def first_names(columns: list[str], rules: Guardrails) -> list[str]:
    """Return the features among the columns of an agent's first frame."""
    n_features = rules.problem.n_features
    if len(columns) > n_features:
        limits = {column_named(name, columns) for name in _source_names(rules)}
        columns = [name for i, name in enumerate(columns) if i not in limits]
    if n_features and len(columns) != n_features:
        raise ValueError(
            f"the frame has the {len(columns)} columns {columns[:25]}, but the agent has {n_features} "
            "features; the first frame names them, so select just those"
        )
    return columns[:n_features]


def read_frame(
    frame: Frame, cost: ArrayLike | None, names: Sequence[str], encoder: Encoder | None, rules: Guardrails
) -> tuple[Array, ArrayLike | None, dict[str, Array]]:
    """Return x [B, F], the `cost` or else the schema's, and the guardrails' columns, by name."""
    if encoder is not None:
        x, own_cost, limits = encoder(frame, cost is None, _source_names(rules))
        return x, own_cost if cost is None else cost, limits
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
    return x, cost, {n: column(n) for n in _source_names(rules) if column_named(n, labels) is not None}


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
    return given


def _source_names(rules: Guardrails) -> list[str]:
    return [source for sources in rules.sources.values() for source in sources if isinstance(source, str)]
