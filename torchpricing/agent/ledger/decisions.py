"""The decision log: what was offered to whom, with what propensity, and what came of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpricing.agent.ledger.ledger import Ledger
from torchpricing.agent.ledger.records import Ids, Status
from torchpricing.core import Array, Quotes, whole_number


def decision_log(
    ledger: Ledger, since: int, features: Sequence[str] | None, products: Sequence[str] | None, choice: bool
) -> dict[str, NDArray[Any]]:
    """Return columns by name, with one row for each quote that the ledger holds from the id `since` on."""
    records, rows = ledger.records, ledger.records.needed()
    ids = ledger.numbering.ids(records.ids[rows])
    rows, ids = (values[ids >= whole_number("since", since, 0)] for values in (rows, ids))
    quotes, coded = records.quotes[rows], ledger.problem.coded
    features = features or [f"x{j}" for j in range(ledger.problem.n_features)]
    customers = {
        name: coded[j].decode(values) if j in coded else values.copy()
        for j, (name, values) in enumerate(zip(features, quotes.x.T, strict=True))
    }
    return decision_columns(ledger, ids, customers, quotes, records.status[rows], products, choice)


def decision_columns(
    ledger: Ledger,
    ids: Ids,
    customers: Mapping[str, Any],
    quotes: Quotes,
    status: NDArray[Any],
    products: Sequence[str] | None,
    choice: bool,
) -> dict[str, NDArray[Any]]:
    """Return the log's columns for any `quotes`, whose `customers` are given as columns by name."""
    products = products or [f"product{k}" for k in range(ledger.problem.n_products)]

    def each(name: str, values: Array) -> dict[str, Array]:
        names = [f"{name}.{product}" for product in products] if len(products) > 1 else [name]
        return dict(zip(names, values.T.copy(), strict=True))

    # A held sale is no response yet, or a reader who drops the gaps would see only the sales of its cohort.
    y = np.where((status == Status.HELD)[:, None], np.nan, quotes.y)
    propensity, atom = propensities(quotes)
    columns: dict[str, NDArray[Any]] = {
        **each("cost", quotes.cost),
        **each("price", quotes.price),
        "explored": quotes.explored > 0,
        "propensity": propensity,
        "atom": atom,
        **({"response": _chosen(y, products)} if choice and len(products) > 1 else each("response", y)),
        "status": Status.NAMES[status],
        **each("policy_price", quotes.policy_price),
        "epsilon": quotes.epsilon.copy(),
        **each("low", quotes.low),
        **each("high", quotes.high),
    }
    if not np.isnan(quotes.reference).all() and "reference" not in map(str.casefold, customers):
        columns |= each("reference", quotes.reference)
    if ledger.expires:
        columns |= each("reported", np.where((status == Status.EXPIRED)[:, None], np.nan, quotes.y))
    if quotes.sold_out.any():
        columns |= {name: cut > 0 for name, cut in each("sold_out", quotes.sold_out).items()}
    if ledger.expire_after_seconds is not None:
        columns["quoted_at"] = quotes.quoted_at.copy()
    log: dict[str, NDArray[Any]] = {"id": ids}
    taken = {"id", *(name.casefold() for name in columns)}
    for name, values in customers.items():
        while name.casefold() in taken or name in log:
            name = f"x.{name}"
        log[name] = values
    return log | columns


def propensities(quotes: Quotes) -> tuple[Array, NDArray[np.bool_]]:
    """Return the probability of each price, or its density where that is 0; and which of the two it is."""
    epsilon, kernel = quotes.epsilon, quotes.kernel_propensity
    explored, on_grid = quotes.explored > 0, quotes.on_grid > 0
    # On a grid, exploration can hit the policy's own price; where the bounds meet, it must.
    own = np.where(on_grid, (quotes.price == quotes.policy_price).all(1), ~explored)
    pinned = (quotes.low == quotes.high).all(1)
    atom = on_grid | pinned | ~explored
    propensity = np.where(pinned, 1.0, (1 - epsilon) * own + epsilon * kernel)
    return np.where(atom, np.minimum(propensity, 1.0), propensity), atom


def _chosen(y: Array, products: Sequence[str]) -> NDArray[np.str_]:
    """Return the product's name, `none`, or an empty text while the outcome is unknown."""
    index = np.where(np.isnan(y[:, 0]), -1, np.where(y.any(1), y.argmax(1), -2))
    return np.array([*products, "none", ""])[index]
