"""Decide which rows of a log can be used, and what their prices are."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchpricing.core import Array, Mask
from torchpricing.data.errors import DataError, count, listing, show
from torchpricing.data.names import loose
from torchpricing.data.spec import LogSpec, as_list
from torchpricing.data.tables.table import Table

from .items import item_labels
from .kinds import all_numbers, is_number, read_time
from .odd_rows import few, fill_prices, placeholder_prices, set_aside, unpriced, with_column
from .receipts import sum_lines
from .response import Response, learn_response, suitable_family, unsuitable_rows


class Rows(NamedTuple):
    """The N rows that can be used.

    Attributes:
        table: Their cells.
        price: Their prices, [N, K].
        y: Their responses, as `OfferLog` has them.
        outcome: How the responses were read.
        dropped: The number of the source's rows that were left out.
        lost_zeros: How many of those had no price because nothing sold.
    """

    table: Table
    price: Array
    y: Array
    outcome: Response
    dropped: int
    lost_zeros: int


def usable_rows(
    table: Table, spec: LogSpec, prices: Sequence[str], features: Sequence[str], family: str | None
) -> Rows:
    """Drop or mend the rows that need it, sum receipt lines, and read the `prices` and the response."""
    n_rows, success = len(table), None if spec.success is None else str(spec.success)
    draft = Response(str(spec.response), "", success, products=tuple(spec.products))
    table = replace(table.filter(~_unusable(table, spec)))  # a copy, as cells are replaced below
    price = np.stack([table.numbers(name, required=False) for name in prices], axis=1)
    no_response, lost = draft.gaps(table), np.zeros(len(table), dtype=bool)
    if not spec.products and not spec.every and not (price > 0).all():
        price[:, 0], lost = _mended(table, spec, price[:, 0], _sold(table, draft, no_response))
    keep = _complete_rows(table, prices, np.isnan(price.sum(axis=1)) & ~lost, draft.name, no_response) & ~lost
    table, price = table.filter(keep), price[keep]
    keep = ~_odd_prices(table, spec, prices, price, features)
    table, price = table.filter(keep), price[keep]
    dropped = n_rows - len(table)
    if spec.every:
        with_column(table, prices[0], price[:, 0])
        table = _summed(table, spec, prices[0], features)
        price = table.numbers(prices[0])[:, None]
    outcome, odd = _response(table, spec, draft, family)
    table, price = table.filter(~odd), price[~odd]
    y = table.numbers(draft.name) if spec.trials else outcome.read(table)
    return Rows(table, price, y, outcome, dropped + int(odd.sum()), int(lost.sum()))


def _unusable(table: Table, spec: LogSpec) -> Mask:
    """Set aside the rows [N] that lack their item or period, or that stand for nobody."""
    rows = np.zeros(len(table), dtype=bool)
    if spec.item:
        names, codes = item_labels(table, spec.item)
        rows |= set_aside(table, np.array([not name for name in names])[codes], "that name no item")
    if spec.period:
        rows |= set_aside(table, np.isnan(read_time(table, spec.period)[0]), f"with no {show(spec.period)}")
    for name in filter(None, (spec.trials, spec.weight)):
        values = table.numbers(name, required=False)
        table.refuse(name, values < 0, "it cannot be negative.")
        rows |= set_aside(table, ~(values > 0), f"where {show(name)} is 0 or empty")
    if spec.trials:
        trials = table.numbers(spec.trials, required=False)
        table.refuse(spec.trials, np.abs(trials - np.rint(trials)) > 0, "data.trials counts visitors.")
    for name in spec.instruments:
        rows |= set_aside(table, np.isnan(numbers_or_flags(table, name)), f"with no {show(name)}")
    if rows.all():
        raise DataError(f"No row can be used. {' '.join(table.notices[-3:])}")
    return rows


def has_worded_answers(table: Table, name: str) -> bool:
    """Tell whether a column holds answers in words, such as yes and no, and not the numbers 1 and 0."""
    return table.cells(name).holds_answers() and not all_numbers(table, name)


def numbers_or_flags(table: Table, name: str) -> Array:
    """Read a column [N] of numbers or of yes/no answers, with NaN for a gap."""
    return table.numbers(name, required=False, answers=True)


def _sold(table: Table, draft: Response, gaps: Mask) -> Array:
    """Give what each row [N] sold, or NaN where that cannot be told yet."""
    sold, rows = np.full(len(table), np.nan), replace(table.filter(~gaps), notices=[], warnings=[])
    with suppress(DataError):  # The response is read again later, and its fault is reported then.
        sold[~gaps] = (learn_response(rows, draft, None) if draft.success else draft).read(rows)
    return sold


def _mended(table: Table, spec: LogSpec, price: Array, sold: Array) -> tuple[Array, Mask]:
    """Fill in the prices [N] that are lacking because nothing sold, and mark the rows where that fails."""
    lacking = unpriced(price, sold) | ((price == 0) & (sold == 0) & bool(spec.item))
    if lacking.any() and spec.period:
        time = read_time(table, spec.period)[0]
        price = fill_prices(table, price, lacking, item_labels(table, spec.item)[1], time)
        return price, set_aside(table, lacking & np.isnan(price), "of items that never sold")
    # An empty price here and there is only a gap, unless nearly all of them are in rows with no sale.
    gaps = np.isnan(price)
    if np.sum(lacking & gaps) < max(5, 0.98 * gaps.sum()) or np.mean(sold[~gaps] == 0) > 0.5:
        lacking &= ~gaps
    return price, set_aside(table, lacking, "where nothing sold and the price is 0 or empty")


def _odd_prices(
    table: Table, spec: LogSpec, names: Sequence[str], price: Array, features: Sequence[str]
) -> Mask:
    """Set aside the rows [N] whose price cannot be real."""
    rows = np.zeros(len(table), dtype=bool)
    if spec.item or spec.every:
        rows = set_aside(table, price[:, 0] <= 0, f"where {show(names[0])} is 0 or less")
    elif (negative := (price < 0).any(axis=1)).any():
        table.warnings.append(
            f"The price is negative in {count(int(negative.sum()), 'row')} (first: row "
            f"{table.rows[negative.argmax()]}); remove them if they are refunds or codes for no price."
        )
    rest = table.filter(left := ~rows)
    items = item_labels(rest, spec.item)[1] if spec.item else None
    for name, values in zip(names, price[left].T, strict=True):
        rows[left] |= placeholder_prices(rest, name, values, items, features)
    return rows


def _summed(table: Table, spec: LogSpec, price: str, features: Sequence[str]) -> Table:
    days, dated = read_time(table, period := str(spec.period))
    if not dated:
        raise DataError(f"data.every needs dates, but {show(period)} holds numbers; set data.date_format.")
    categorical = {loose(name) for name in spec.categorical}
    others = [*as_list(spec.cost), *as_list(spec.reference), *spec.instruments, *features]
    averaged = [n for n in others if isinstance(n, str) and is_number(table, n, loose(n) in categorical)]
    items = item_labels(table, spec.item)[1]
    return sum_lines(table, str(spec.every), days, items, period, str(spec.response), [price, *averaged])


def _response(table: Table, spec: LogSpec, draft: Response, family: str | None) -> tuple[Response, Mask]:
    """Choose how to read the response, and mark the rows [N] that do not suit that."""
    name, none = draft.name, np.zeros(len(table), dtype=bool)
    if spec.trials:
        y, trials = table.numbers(name), table.numbers(spec.trials)
        rows = set_aside(table, y < 0, f"where {show(name)} is negative, as returns")
        table.refuse(name, y != np.rint(y), "with data.trials it counts the orders, and is not their rate.")
        if family == "bernoulli" or (family is None and np.sum(y > trials) <= few(len(y))):
            more = f"with more orders than {show(spec.trials)}"
            return replace(draft, family="bernoulli"), rows | set_aside(table, y > trials, more)
        return learn_response(table, draft, family or "poisson"), rows
    if family is not None:
        return learn_response(table, draft, family), none
    if spec.every or spec.stock:  # these are units, even if none is above 1
        chosen = suitable_family(numbers_or_flags(table, name))
        outcome = replace(draft, family="poisson" if chosen == "bernoulli" else chosen)
    else:
        outcome = learn_response(table, draft, None)
    return outcome, unsuitable_rows(table, outcome)


def _complete_rows(
    table: Table, prices: Sequence[str], no_price: Mask, response: str, no_response: Mask
) -> Mask:
    """Mark the rows [N] that have both a price and a response, and tell the user about the others."""
    lacking = no_price | no_response
    causes = [
        f"{int(gaps.sum()):,} with no {role}"
        for role, gaps in (("price", no_price), ("response", no_response & ~no_price))
        if gaps.any()
    ]
    if lacking.all():
        raise DataError(f"No row has both {listing(prices)} and {show(response)}: {' and '.join(causes)}.")
    if lacking.any():
        first = table.rows[lacking.argmax()]
        table.note(
            f"Dropped {count(int(lacking.sum()), 'row')} (first: row {first}): {' and '.join(causes)}."
        )
    if lacking.mean() > 0.1:
        table.warnings.append(
            f"{lacking.mean():.0%} of rows were dropped for lack of a price or a response, which biases "
            "demand if they are the offers that did not sell; fill them in if so."
        )
    return ~lacking
