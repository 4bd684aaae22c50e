"""Sum receipt lines by item and period, with quiet periods as zeros and returns netted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from torchpricing.core import Array, Index
from torchpricing.data.errors import MAX_ROWS, DataError, check_limit, count, show
from torchpricing.data.tables.table import Table

from .items import nearest
from .odd_rows import warn_of_guesses, with_column

# An item counts as off sale during a quiet spell in which it would usually have had so many lines, and the
# shop as closed in a period with none where it would usually have had as many.
_OFF_SALE = 25.0
_FULL_PERIOD = 0.8  # a first or last period is left out if the lines cover less than this share of it


def sum_lines(
    table: Table, every: str, days: Array, items: Index, period: str, response: str, averaged: Sequence[str]
) -> Table:
    """Return a table with one row for each item and period.

    Args:
        table: The N receipt lines.
        every: 'day', 'week' or 'month'.
        days: Each line's date [N], in days since 1970.
        items: Each line's item [N].
        period: The column of dates, which gets each period's first day.
        response: The column of units, which is summed. A negative number is a return.
        averaged: The columns of numbers that get the mean of a period's sales, beginning with the price.
            Any other column gets the cell of the first sale. A quiet period is like the nearest with sales.
    """
    units, (number, starts) = table.numbers(response), _periods(days, every)
    if not (sale := units > 0).any():
        raise DataError(f"No receipt line has a positive {show(response)}; check data.response.")
    n_items, n_periods = int(items.max()) + 1, len(starts) - 1
    check_limit(n_items * n_periods, 4 * MAX_ROWS, "items times periods", "Use a longer data.every.")
    cell = items * n_periods + number

    def total(values: Array | None, rows: np.ndarray | slice = sale) -> Array:
        sums = np.bincount(cell[rows], None if values is None else values[rows], n_items * n_periods)
        return sums.astype(np.float64)

    lines: Array = total(None).reshape(n_items, n_periods)
    net = _netted(total(units, slice(None)).reshape(lines.shape))
    usable = _open_periods(table, lines, days, starts, every)
    cells = np.flatnonzero(_on_sale(table, lines, usable))
    if not len(cells):
        raise DataError(f"The receipt lines cover no whole {every}; use a shorter data.every.")
    lines, time = lines.ravel(), (cells % n_periods).astype(np.float64)
    source, before, after = (cells[rows] for rows in nearest(lines[cells] > 0, cells // n_periods, time))
    first = np.zeros(len(lines), dtype=np.int64)
    first[cell[sale][::-1]] = np.flatnonzero(sale)[::-1]
    summed = replace(table, frame=table.frame[first[source]], rows=table.rows[first[source]])
    for position, name in enumerate(averaged):
        values = table.numbers(name, required=False)
        known = sale & ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            means = total(values, known) / total(None, known)
        with_column(summed, name, np.round(means[source], 10))
        if not position:
            warn_of_guesses(table, means[before], means[after], len(cells))
    with_column(summed, response, net.ravel()[cells])
    with_column(summed, period, pl.Series(starts[cells % n_periods].astype(np.int32)).cast(pl.Date))
    table.note(
        f"Summed {count(len(table), 'receipt line')} into {count(len(cells), 'row')}, one for each item and "
        f"{every}. {int(np.sum(lines[cells] == 0)):,} of those had no sale, and got the nearest sale's price."
    )
    if returns := int(np.sum(units < 0)):
        table.note(f"Netted {count(returns, 'return')} against the item's latest sales.")
    return summed


def _periods(days: Array, every: str) -> tuple[Index, Index]:
    """Give each line's period [N], counted from 0, and the days [T + 1] on which the periods begin."""
    whole = np.floor(days).astype(np.int64)
    if every == "month":
        first, last = np.array([whole.min(), whole.max()], dtype="M8[D]").astype("M8[M]")
        starts = np.arange(first, last + 2).astype("M8[D]").astype(np.int64)
    else:
        length = 7 if every == "week" else 1
        monday = whole.min() - (whole.min() + 3) % length
        starts = np.arange(monday, whole.max() + length + 1, length)
    return np.searchsorted(starts, whole, side="right") - 1, starts


def _netted(units: Array) -> Array:
    """Carry what a period's returns exceed its sales by back to the item's earlier periods, [items, T]."""
    kept = np.minimum.accumulate(units.cumsum(1)[:, ::-1], axis=1)[:, ::-1]
    kept = kept - np.minimum(kept[:, :1], 0)  # a return of a sale from before the table takes nothing more
    return np.asarray(np.diff(kept, axis=1, prepend=0.0).round(9), dtype=np.float64)


def _open_periods(table: Table, lines: Array, days: Array, starts: Index, every: str) -> np.ndarray:
    """Mark the periods [T] in which the shop was open, and that the table covers in full."""
    busy = lines.sum(0)
    usable = (busy > 0) | (busy.mean() < _OFF_SALE / 2)
    if closed := int(np.sum(~usable)):
        table.note(f"Left out {count(closed, every)} in which nothing at all sold, as the shop seems closed.")
    dates = np.unique(np.floor(days))
    # The dates in an end period are counted against those of a usual one, as a shop may close at weekends.
    covered = np.diff(np.searchsorted(dates, starts))
    for end, name in ((0, "first"), (-1, "last")) if len(covered) > 2 else ():
        missing = dates[0] > starts[0] if end == 0 else dates[-1] < starts[-1] - 1
        if missing and covered[end] < _FULL_PERIOD * np.median(covered[1:-1]):
            usable[end] = False
            table.note(f"Left out the {name} {every}, which the lines cover only in part.")
    return np.asarray(usable)


def _on_sale(table: Table, lines: Array, usable: np.ndarray) -> np.ndarray:
    """Mark the cells [items, T] in which an item could be bought.

    That leaves out a quiet spell that is too long for the item's pace of sales, as before its launch.
    """
    sold, clock = (lines > 0) & usable, usable.cumsum()
    before = np.maximum.accumulate(np.where(sold, clock, 0), axis=1)
    after = np.minimum.accumulate(np.where(sold, clock, clock[-1] + 1)[:, ::-1], axis=1)[:, ::-1]
    # The pace is that of the item's slower periods with sales, as a high price must not pass for no stock.
    life = (before[:, -1] - after[:, 0] + 1).clip(min=1)
    pace = -np.log1p(-sold.sum(1) / (life + 1))
    at_end = (before == 0) | (after > clock[-1])
    too_long = (after - before - 1) * pace[:, None] > np.where(at_end, _OFF_SALE / 4, _OFF_SALE)
    if spells := int(np.sum(too_long & ~at_end & usable)):
        table.note(
            f"Left out {count(spells, 'quiet period')} in spells so long that the item seems off sale."
        )
    return np.asarray(~too_long & usable & sold.any(1, keepdims=True))
