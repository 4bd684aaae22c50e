"""Price a file of customers, and observe a file of outcomes."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from torchpricing.agent import Agent
from torchpricing.core import Array
from torchpricing.data import DataError, Schema, Table, read_table
from torchpricing.data.errors import count, listing
from torchpricing.data.names import loose
from torchpricing.guardrails.rules import ContradictionError
from torchpricing.io.frames import schema_of
from torchpricing.runs.outputs import print_messages

_ID = "quote_id"


def price_file(
    agent: Agent, path: Path, options: Mapping[str, Any], given: Mapping[str, str | None], quote: bool
) -> pl.DataFrame:
    """Return the rows of a file of customers with their prices, which are quotes or else recommendations.

    `given` holds the flags for the cost and for each limit. Each names a column or a number, or is None.
    """
    schema, guardrails = schema_of(agent), agent.guardrails
    with _keys_as_flags():
        table = read_table(path, options, schema=schema)
        _note_new_levels(agent, schema, table)
        encoded = schema.encoder().encode(table, given["cost"] is None, agent.problem.coded, grow=quote)
        values: dict[str, Any] = {"cost": encoded.cost}
        for name, text in given.items():
            sources = [str(source) for source in guardrails.sources.get(name, ())]
            if text is not None:
                sources = [text] if table.has(text) else [item.strip() for item in text.split(",")]
            elif name == "cost" and agent.schema is None and table.has("cost"):
                sources = ["cost"]
            elif not all(isinstance(s, str) and table.has(s) for s in guardrails.sources.get(name, ())):
                continue  # The agent finds this value in x, or says that it is missing.
            if sources:
                values[name] = _numbers(table, sources, agent, gaps=guardrails.allow_gaps and name != "cost")
        if "reference" not in values:
            values["reference"] = _known_reference(agent, schema, encoded.x, table)
    warnings = list(encoded.warnings)
    cost_is_unread = (
        given["cost"] is None and agent.schema and not any(isinstance(c, str) for c in schema.cost)
    )
    if cost_is_unread and table.has("cost") and "cost" not in map(loose, schema.source_columns):
        warnings.append("The column 'cost' is ignored, as in training; add --cost cost to price with it.")
    try:
        made = agent.quote(encoded.x, **values) if quote else None
        price = agent.recommend(encoded.x, **values) if made is None else made.price
    except ContradictionError as error:
        in_file = ContradictionError([int(table.rows[row]) for row in error.rows], error.fault)
        raise ValueError(f"{path}: {in_file}") from None
    except ValueError as error:
        raise ValueError(re.sub(r"pass (\w+)=…", r"add --\1 COLUMN", str(error))) from None
    prices = [f"price.{product}" for product in schema.products] or ["price"]
    added = dict(zip(prices, np.atleast_2d(price.T), strict=True))
    if made is not None:
        added = {_ID: made.id, **added, "explored": made.explored}
    frame, notices = table.frame, list(encoded.notices)
    for name in frame.columns:
        if loose(name) in map(loose, added):
            kept = f"old_{name}"
            while kept in frame.columns:
                kept = f"old_{kept}"
            frame = frame.rename({name: kept})
            notices.append(f"The file's own column {name!r} is written as {kept!r}.")
    print_messages(notices, warnings)
    return pl.DataFrame([*frame.get_columns(), *(pl.Series(name, column) for name, column in added.items())])


def observe_file(agent: Agent, path: Path, options: Mapping[str, Any]) -> str:
    """Observe the outcomes that are new to the agent, and say how many. After an error none is observed."""
    schema = schema_of(agent)
    with _keys_as_flags():
        table = read_table(path, options, [_ID, schema.response], schema=schema)
        table, y, blank = _responses(agent, schema, table)
        ids = table.integers(_ID)
        sold_out = (
            table.flags("sold_out", required=False) == 1
            if y.shape[1] == 1 and table.has("sold_out")
            else None
        )
    status = agent.status(ids)
    table.refuse(_ID, status == "unknown", "this agent has made no such quote, so nothing was observed.")
    _, first, same = np.unique(ids, return_index=True, return_inverse=True)
    clash = (y != y[first[same]]).any(1)
    table.refuse(_ID, clash, "an earlier row gives this quote another outcome; keep one of them.")
    once = np.zeros(len(ids), dtype=bool)
    once[first] = True
    new = once & np.isin(status, ("open", "expired"))
    warnings = list(table.warnings)
    if len(changed := ids[once & _differs(agent, ids, y) & np.isin(status, ("held", "observed"))]):
        warnings.append(
            f"The first outcome stands for quotes that now have another: {listing(changed.tolist())}."
        )
    if len(lost := ids[once & np.isin(status, ("dropped", "forgotten"))]):
        warnings.append(
            f"Skipped quotes that are closed and too old to check or use: {listing(lost.tolist())}."
        )
    agent.observe(
        ids[new],
        y[new, 0] if y.shape[1] == 1 else y[new],
        sold_out=None if sold_out is None else sold_out[new],
    )
    expired = agent.expire() if agent.ledger.expires else 0
    print_messages(table.notices, warnings)
    counts = {"already had one": len(ids) - int(new.sum()), "had none yet": blank, "expired": expired}
    rest = "".join(f"; {count(n, 'quote')} {what}" for what, n in counts.items() if n)
    return f"Observed {count(int(new.sum()), 'outcome')}{rest}. Still waiting: {agent.n_open:,}."


def _known_reference(agent: Agent, schema: Schema, x: Array, table: Table) -> Array | None:
    """Return the reference prices [B] that the agent's log had a column of, or that a guardrail needs."""
    if schema.reference is not None:
        return table.numbers(schema.reference, required=not agent.guardrails.allow_gaps)
    current = schema.encoder().current_prices(x) if agent.guardrails.needs_reference else None
    if current is not None and not agent.guardrails.allow_gaps:
        fault = "this item is new, so max_change has no price to measure from; add --reference COLUMN."
        column = next(feature for feature in schema.features if feature.name == schema.item).parts[0]
        table.refuse(column, np.isnan(current), fault)
    return current


def _note_new_levels(agent: Agent, schema: Schema, table: Table) -> None:
    """Name the new levels of the categories that the agent alone knows. The schema warns of its own."""
    for name, levels in agent.levels.items():
        if name not in schema.coded_columns and (new := sorted(set(table.labels(name)[0]) - {"", *levels})):
            table.note(f"{name!r} has {count(len(new), 'new level')}: {listing(new, 5)}.")


def _numbers(table: Table, sources: list[str], agent: Agent, gaps: bool) -> Array:
    """Read [B] or [B, K] values from one column or number for all products, or from one for each."""
    k = agent.problem.n_products
    if len(sources) not in (1, k):
        raise ValueError(f"{listing(sources)} are {len(sources)} values, but the agent prices {k} products")

    def column(source: str) -> Array:
        with suppress(ValueError):
            if not table.has(source) and not math.isnan(value := float(source)):
                return np.full(len(table), value)
        return table.numbers(source, required=not gaps)

    columns = np.stack([column(source) for source in sources] * (k // len(sources)), 1)
    return columns[:, 0] if k == 1 else columns


def _responses(agent: Agent, schema: Schema, table: Table) -> tuple[Table, Array, int]:
    """Return the rows that have an outcome, their responses [B, K], and the number of rows with none."""
    if agent.schema is None and not table.has(schema.response) and table.has("y"):
        schema = Schema.numeric((), response="y", products=schema.products)
    if schema.products and not agent.model.family.choice:
        names = [f"{schema.response}.{product}" for product in schema.products]
        y = np.stack([table.numbers(name, required=False) for name in names], 1)
        rows = table.filter(np.asarray(~np.isnan(y).all(1)))
        return rows, np.stack([rows.numbers(name) for name in names], 1), len(table) - len(rows)
    rows = table.filter(schema.has_response(table))
    y = schema.encode_response(rows) if len(rows) else np.empty(0)
    return rows, y.reshape(len(rows), agent.problem.n_products), len(table) - len(rows)


def _differs(agent: Agent, ids: Any, y: Array) -> Any:
    """Mark the quotes [B] for which the ledger holds another response than `y` [B, K]."""
    ledger = agent.ledger
    return (ledger.records.quotes.y[ledger.look_up(ids)[0]] != y).any(1)


@contextmanager
def _keys_as_flags() -> Iterator[None]:
    """Reword the reader's errors, which name `data.` keys, because here the same settings are flags."""
    try:
        yield
    except DataError as error:
        keys = r"data\.(sheet|encoding|delimiter|decimal|date_format|header_row)"
        raise DataError(re.sub(keys, lambda key: f"--{key[1].replace('_', '-')}", str(error))) from None
