"""The decision log: what was offered to whom, with what odds, and what came of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpricing.agent.ledger.ledger import Ledger, Status
from torchpricing.agent.ledger.records import Fields
from torchpricing.core import Array

STATUS_NAMES = np.array([status.name.lower() for status in Status])


def decision_log(
    ledger: Ledger, since: int, features: Sequence[str], products: Sequence[str], choice: bool
) -> dict[str, NDArray[Any]]:
    """One column for each name, and one row for each quote from the id `since` on that the ledger holds."""
    records, fields = ledger.records, ledger.fields
    rows = records.needed()
    rows = rows[records.ids[rows] >= since]
    table, status = records.table[rows], records.status[rows]

    def each(name: str, values: Array) -> dict[str, Array]:
        names = [f"{name}.{product}" for product in products] if len(products) > 1 else [name]
        return dict(zip(names, values.T.copy(), strict=True))

    # A held sale is no response yet, or a reader who drops the gaps would see only the sales of its cohort.
    y = np.where((status == Status.HELD)[:, None], np.nan, table[:, fields.y])
    propensity, atom = _propensities(table, fields)
    columns: dict[str, NDArray[Any]] = {
        **each("cost", table[:, fields.cost]),
        **each("price", table[:, fields.price]),
        "explored": table[:, fields.explored] > 0,
        "propensity": propensity,
        "atom": atom,
        **({"response": _chosen(y, products)} if choice and len(products) > 1 else each("response", y)),
        "status": STATUS_NAMES[status],
        **each("policy_price", table[:, fields.policy_price]),
        "epsilon": table[:, fields.epsilon].copy(),
        **each("low", table[:, fields.low]),
        **each("high", table[:, fields.high]),
    }
    if ledger.expires:
        columns |= each("reported", np.where((status == Status.EXPIRED)[:, None], np.nan, table[:, fields.y]))
    if ledger.after_seconds is not None:
        columns["quoted_at"] = table[:, fields.quoted_at].copy()
    log: dict[str, NDArray[Any]] = {"id": records.ids[rows]}
    taken = {"id", *(name.casefold() for name in columns)}
    for name, values in zip(features, table[:, fields.x].T, strict=True):
        while name.casefold() in taken or name in log:
            name = f"x.{name}"
        log[name] = values.copy()
    return log | columns


def _propensities(table: Array, fields: Fields) -> tuple[Array, NDArray[np.bool_]]:
    """The probability of each price, or its density where that is 0; and which of the two it is."""
    epsilon, odds = table[:, fields.epsilon], table[:, fields.odds]
    explored, steps = table[:, fields.explored] > 0, table[:, fields.steps] > 0
    # On a grid, exploration can hit the policy's own price; where the bounds meet, it must.
    own = np.where(steps, (table[:, fields.price] == table[:, fields.policy_price]).all(1), ~explored)
    pinned = (table[:, fields.low] == table[:, fields.high]).all(1)
    atom = steps | pinned | ~explored
    propensity = np.where(pinned, 1.0, (1 - epsilon) * own + epsilon * odds)
    return np.where(atom, np.minimum(propensity, 1.0), propensity), atom


def _chosen(y: Array, products: Sequence[str]) -> NDArray[np.str_]:
    """The product's name, `none`, or an empty text while the outcome is unknown."""
    index = np.where(np.isnan(y[:, 0]), -1, np.where(y.any(1), y.argmax(1), -2))
    return np.array([*products, "none", ""])[index]
