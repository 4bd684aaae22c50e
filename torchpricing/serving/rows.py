"""Quotes and outcomes as the database holds them, which is JSON that any program can read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic_core import from_json, to_json

from torchpricing.agent.ledger.decisions import propensities
from torchpricing.core import Array, Quotes

_DECISION = ["price", "cost", "reference", "low", "high", "policy_price"]
_DECISION += ["epsilon", "explored", "kernel_propensity", "on_grid"]


def text(value: Any) -> str:
    """Write JSON, with null for NaN."""
    return to_json(value, inf_nan_mode="null").decode()


def parse(texts: Sequence[str]) -> list[Any]:
    """Read many JSON texts at once."""
    return from_json(f"[{','.join(texts)}]")


def quote_rows(quotes: Quotes, customers: Sequence[Any] | None) -> list[dict[str, Any]]:
    """Return the rows of some `quotes`, without ids or times. With no `customers`, the decisions hold x."""
    names = _DECISION if customers is not None else ["x", *_DECISION]
    places = [(name, quotes.columns[name][1]) for name in names]
    return [
        {
            "customer": None if customers is None else text(customers[i]),
            "decision": text({name: row[place] for name, place in places}),
            "propensity": propensity,
        }
        for i, (row, propensity) in enumerate(
            zip(quotes.table.tolist(), propensities(quotes)[0].tolist(), strict=True)
        )
    ]


def fields(objects: Sequence[dict[str, Any]]) -> dict[str, Array]:
    """Turn some decisions, or some outcomes, into arrays by their fields of `Quotes`."""
    return {name: np.array([item[name] for item in objects], dtype=np.float64) for name in objects[0]}
