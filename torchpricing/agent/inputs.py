"""Read the features, costs and limits that a caller passes in frames and dicts, by their names."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from torchpricing.agent import checks
from torchpricing.core import UNKNOWN, Array, ArrayLike, Frame, Problem
from torchpricing.guardrails import Guardrails
from torchpricing.guardrails.features import column_named
from torchpricing.guardrails.rules import LIMITS

Encoder = Callable[[Any, bool, Sequence[str], bool], tuple[Array, Array | None, dict[str, Array]]]
"""Given a frame, whether its cost is wanted, some names, and whether new levels may join, it returns x, the
cost and the columns so named. It may add those two below, which a log's schema knows of.
"""
REFERENCE, CURRENT_PRICE = "(reference)", "(current price)"


class Columns:
    """Lets customers that come as dicts be read as a frame is.

    Args:
        values: One customer as a dict, several as a list of dicts, or a dict with a list for each column.

    Raises:
        ValueError: If the lists differ in length.
    """

    def __init__(self, values: Any) -> None:
        if not isinstance(values, Mapping):
            if not all(isinstance(row, Mapping) for row in values):
                raise ValueError("a list of customers must hold a dict for each of them")
            # A key that some customer lacks is no column, so asking for it gives an error that names it.
            values = {key: [row[key] for row in values] for key in values[0] if all(key in r for r in values)}
        lists = {key for key, value in values.items() if type(value) is list or np.ndim(value)}
        if len(lengths := {len(values[key]) for key in lists}) > 1:
            raise ValueError(f"the columns of x have different lengths: {sorted(lengths)}")
        self._length = max(lengths, default=1)
        self.values = {k: v if k in lists else [v] * self._length for k, v in values.items()}
        self.columns = list(self.values)

    def __getitem__(self, column: Any) -> Any:
        return self.values[column]

    def __len__(self) -> int:
        return self._length


def as_frame(x: Any) -> Any:
    """Return `x`, as `Columns` if it is a dict, a list of dicts, or one row of a pandas frame."""
    if hasattr(x, "iloc") and x.ndim == 1 and all(isinstance(name, str) for name in x.index):
        x = x.to_dict()
    listed = isinstance(x, list | tuple) and len(x) > 0 and isinstance(x[0], Mapping)
    return Columns(x) if listed or isinstance(x, Mapping) else x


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
    frame: Frame,
    cost: ArrayLike | None,
    names: Sequence[str],
    encoder: Encoder | None,
    rules: Guardrails,
    grow: bool,
) -> tuple[Array, ArrayLike | None, dict[str, Array]]:
    """Return x [B, F], the `cost` or else the schema's, and the guardrails' columns, by name.

    New levels join their categories if `grow` is set.
    """
    if encoder is not None:
        x, own_cost, limits = encoder(
            frame.values if isinstance(frame, Columns) else frame, cost is None, _source_names(rules), grow
        )
        return x, own_cost if cost is None else cost, limits
    columns = list(frame.columns)
    labels = [str(column) for column in columns]

    def cells(name: str) -> Any:
        place = column_named(name, labels)
        if place is None or labels.count(labels[place]) > 1:
            raise ValueError(f"the frame needs one column {name!r}; its columns are {labels[:25]}")
        return frame[columns[place]]

    def column(name: str) -> Array:
        return checks.floats(f"the column {name!r}", cells(name))

    x, coded = np.empty((len(frame), len(names))), rules.problem.coded
    for j, name in enumerate(names):
        if j in coded:
            x[:, j] = coded[j].encode(_listed(cells(name)), grow)
        else:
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
    known = columns.get(REFERENCE, columns.get(CURRENT_PRICE) if rules.needs_reference else None)
    if known is not None and "reference" not in given:
        if np.isnan(known).any() and not rules.allow_gaps:
            raise ValueError(
                f"row {np.isnan(known).argmax()} has no reference price, as its item is new or its cell is "
                "empty; pass reference=…"
            )
        given["reference"] = np.broadcast_to(known[:, None], shape)
    return given


def _listed(column: Any) -> Any:
    """Return a column's values as Python's own, which are the fastest to look up."""
    convert = getattr(column, "to_list", None) or getattr(column, "tolist", None)
    return convert() if convert else column


def _source_names(rules: Guardrails) -> list[str]:
    return [source for sources in rules.sources.values() for source in sources if isinstance(source, str)]
