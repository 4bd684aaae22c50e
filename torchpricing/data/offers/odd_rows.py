"""Find rows that are not what they seem, tell the user, and mend them or set them aside."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from torchpricing.core import Array, Index, Mask
from torchpricing.data.errors import DataError, count, listing, show
from torchpricing.data.tables.table import Table

from .items import group_quantile, nearest

_NINES = re.compile(r"9{3,}(\.9+)?")
# A value is cut off from the rest by this factor if it is all nines, and otherwise by the second.
_NINES_FACTOR, _FACTOR = 3.0, 10.0
_MOST_NINES = 0.1  # of the rows; more of them are a real price
_HIGHEST_VALUES = 20  # among which such a cut is looked for
_EXPECTED_SALES = 5  # so many offers at a price of 0 should have sold, if that price were real
_MANY = 0.1  # of the rows; setting more aside, or guessing more prices, deserves a warning


def few(n_rows: int) -> int:
    """Give the number of rows that count as odd ones among `n_rows`. A very short log has none."""
    return max(1, n_rows // 500) if n_rows >= 30 else 0


def set_aside(table: Table, rows: Mask, reason: str) -> Mask:
    """Tell the user that these `rows` [N] are left out, and return them. `reason` ends the sentence."""
    if rows.any():
        sentence = (
            f"Set aside {count(int(rows.sum()), 'row')} (first: row {table.rows[rows.argmax()]}) {reason}"
        )
        if rows.all():
            raise DataError(f"{sentence}, which leaves none.")
        if rows.mean() > _MANY:
            table.warnings.append(f"{sentence}. That is {rows.mean():.0%} of them, so check the export.")
        else:
            table.note(f"{sentence}.")
    return rows


def far_out(values: Array, only_nines: bool = False) -> Mask:
    """Mark the `values` [N] that lie far above all others, such as the placeholder 9999."""
    top = np.unique(values[values > 0])[: -_HIGHEST_VALUES - 1 : -1]
    nines = np.array([_is_nines(value) for value in top], dtype=bool)
    marked = np.zeros(len(values), dtype=bool)
    for i in np.flatnonzero(top[:-1] >= _NINES_FACTOR * top[1:]):
        above = values >= top[i]
        coded = nines[: i + 1].all() and not nines[i + 1] and above.mean() <= _MOST_NINES
        if coded or (not only_nines and top[i] >= _FACTOR * top[i + 1] and above.sum() <= few(len(values))):
            marked = above
    return marked


def placeholder_prices(
    table: Table, name: str, price: Array, items: Index | None, others: Sequence[str]
) -> Mask:
    """Set aside the rows whose `price` [N] cannot be real, beside their item's or else all the other prices.

    A price is real after all if it is that of whole levels of one of the `others` columns.
    """
    if items is None:
        rows = far_out(price)
        for column in others if rows.sum() > 1 else ():
            codes = table.labels(column)[1]
            if table.column(column).n_unique() < len(table) / 2 and rows[np.isin(codes, codes[rows])].all():
                rows = np.zeros_like(rows)
                break
    else:
        usual = group_quantile(price, items, 0.5)[items]
        nines = np.isin(price, [v for v in np.unique(price[price > _NINES_FACTOR * usual]) if _is_nines(v)])
        rows = (
            (price > _FACTOR * usual) | (price < usual / _FACTOR) | (nines & (price > _NINES_FACTOR * usual))
        )
    values = listing(np.unique(price[rows])[::-1].tolist(), 3)
    return set_aside(
        table, rows, f"where {show(name)} is {values}, far from the other prices, like a placeholder"
    )


def unpriced(price: Array, sold: Array) -> Mask:
    """Mark the rows [N] whose price is empty or 0 because nothing sold, as when it is revenue over units."""
    free, unsold = price == 0, sold == 0
    expected = free.sum() * np.mean(~unsold[~free]) if not free.all() else 0.0
    coded = expected >= _EXPECTED_SALES and np.sum(free & ~unsold) < expected / 20
    return unsold & (np.isnan(price) | (free & coded))


def fill_prices(table: Table, price: Array, lacking: Mask, items: Index, time: Array) -> Array:
    """Give the `lacking` rows [N] the `price` of their item's nearest period that has one, or NaN."""
    source, before, after = (rows[lacking] for rows in nearest(~lacking & (price > 0), items, time))
    price = price.copy()
    price[lacking] = np.where(source < 0, np.nan, price[source])
    table.note(
        f"In {count(int(lacking.sum()), 'row')} nothing sold and the price was 0 or empty, so each got the "
        "price of its nearest period with sales."
    )
    warn_of_guesses(table, price[before], price[after], len(price))
    return price


def warn_of_guesses(table: Table, before: Array, after: Array, n_rows: int) -> None:
    """Warn if many quiet periods lie between two different prices, those `before` and `after` them."""
    if (share := np.sum(np.abs(before - after) > 0.02 * before) / n_rows) > 2 * _MANY:
        table.warnings.append(
            f"In {share:.0%} of the periods nothing sold and the price changed nearby, so it is a guess that "
            "blurs the elasticity; give a table with each period's price, or a longer data.every."
        )


def with_column(table: Table, name: str, values: Array | pl.Series) -> None:
    """Replace the cells of the column `name` by `values` [N]."""
    table.frame = table.frame.with_columns(pl.Series(table.column(name).name, values))


def _is_nines(value: float) -> bool:
    return _NINES.fullmatch(f"{value:.12g}") is not None
