"""Read a log of past offers into arrays that an agent can be fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from torchpricing.core import TINY, Array, Index, Mask, PriceRange
from torchpricing.core.categories import MISSING_LEVEL
from torchpricing.data.errors import DataError, count, show
from torchpricing.data.names import loose
from torchpricing.data.spec import LogSpec
from torchpricing.data.tables.sources import Source, open_table
from torchpricing.data.tables.table import Table

from .calendar import choose_calendar
from .columns import check_roles, cost_sources, feature_columns, price_columns, wanted_columns
from .encoder import assemble
from .features import Feature
from .items import item_labels, nearest, within
from .learning import learn_feature, learn_item, learn_period
from .rows import has_worded_answers, numbers_or_flags, usable_rows
from .schema import Schema

CONTROL = "price residual"
"""The name of the column of x for the part of the price that instruments leave unexplained."""


@dataclass(frozen=True)
class Items:
    """The L items of a table of sales.

    Attributes:
        names: The columns that name them, with one row for each item.
        codes: Each row's item, [N].
        order: The place of each row in time, [N]. With no period, it is the row's place in the table.
        last: The row of each item's latest period, [L].
        ranks: Each item's place among the sorted names, [L]. Its code follows the order of the rows instead.
        period: What a row covers: 'day', 'week', 'month' or 'period'.
        timed: Whether the table has a column of periods.
    """

    names: pl.DataFrame
    codes: Index
    order: Array
    last: Index
    ranks: Index
    period: str
    timed: bool


@dataclass(frozen=True)
class OfferLog:
    """A log of N offers with F features, for one product or for K, as `read_log` returns it.

    It only records the columns as the file has them: in its order, and as float64 in its own units.

    Attributes:
        x: The customers' features, [N, F].
        price: The prices offered, [N] or [N, K].
        y: The responses, [N]. A choice among products is one-hot [N, K], with all zeros for buying nothing.
        cost: The costs, shaped like `price`. They are zero if no cost was given.
        price_range: The pair (low, high), or K such pairs. If no range was given it is that of the logged
            prices, so low equals high in a log with one price.
        propensity: The density or probability with which each logged price was drawn, [N], or None.
        atom: True where the propensity is a probability and not a density, [N], or None.
        explored: True where the logged price came from exploration, [N], or None.
        family: The name of the response's family, such as 'bernoulli'.
        outside_option: Whether a customer can buy nothing. This is always true for one product.
        schema: The encoding of the columns, with which later files can be read in the same way.
        segments: For each category or yes/no column, its levels and each row's index [N] among them.
        missing: For each feature that had gaps, a mask [N] that is true in those rows.
        rows: The offers' row numbers in the source, counted from 1, [N].
        dropped: The number of rows that were left out, as when they had no price or no response.
        notices: Sentences that say how the log was read.
        warnings: Sentences that say what may be wrong with it.
        reference: Each row's usual price, [N], or None.
        trials: The number of visitors that each row stands for, [N], or None. `y` counts their orders.
        weight: The sampling weights, [N], or None.
        cluster: Each row's cluster, counted from 0, [N], or None.
        stock: The units that could be sold, [N], which are infinite where that is unknown; or None.
        instruments: The M instruments, [N, M], or None. x then ends in a column of zeros for their control.
        items: The items, or None if the log is no table of sales.
        lost_zeros: The number of rows that were left out because nothing sold and they had no price.
    """

    x: Array
    price: Array
    y: Array
    cost: Array
    price_range: PriceRange
    propensity: Array | None
    atom: Mask | None
    explored: Mask | None
    family: str
    outside_option: bool
    schema: Schema
    segments: dict[str, tuple[list[str], Index]]
    missing: dict[str, Mask]
    rows: Index
    dropped: int
    notices: list[str]
    warnings: list[str]
    reference: Array | None = None
    trials: Array | None = None
    weight: Array | None = None
    cluster: Index | None = None
    stock: Array | None = None
    instruments: Array | None = None
    items: Items | None = None
    lost_zeros: int = 0


def read_log(source: Source, spec: LogSpec, family: str | None = None) -> OfferLog:
    """Read a log of past offers, and learn how to encode its columns.

    Args:
        source: The path of a CSV, TSV, Parquet or Excel file, or a pandas or polars frame.
        spec: What the columns mean, and how the file is written.
        family: 'bernoulli', 'poisson', 'quasi_poisson', 'gamma', 'gaussian' or 'multinomial'. By default the
            family is chosen from the values of the response.

    Returns:
        The offers as arrays. Rows with no price or no response are left out, and so are odd ones, such as
        returns and placeholders. The notices name them.

    Raises:
        DataError: If the source cannot be read, lacks a column that `spec` names, has no complete row, or
            holds a value that does not suit its column or the family.
    """
    table = open_table(source, spec, wanted_columns(spec), only_expected=True)
    price_names = price_columns(table, spec)
    table.column(str(spec.response))
    names, groups = feature_columns(table, spec)
    costs = cost_sources(table, spec)
    check_roles(table, spec, price_names, names, costs)
    if not len(table):
        raise DataError("The log has a header but no rows; export it again.")

    table, price, y, outcome, dropped, lost_zeros = usable_rows(table, spec, price_names, names, family)
    features, values, groups = _learn_features(table, spec, names, groups)
    items = _add_items(table, spec, features, values)
    trials, weight = (table.numbers(name) if name else None for name in (spec.trials, spec.weight))
    _add_calendars(table, features, values, price, y if trials is None else y / trials, items)
    if spec.instruments:
        features, values = [*features, Feature(CONTROL, "control", 0.0)], [*values, np.zeros(len(table))]
    cost = np.stack([_cost(table, source, items) for source in costs], 1) if costs else np.zeros_like(price)
    schema = Schema(tuple(features), price_names, outcome, costs, groups, table.habits(), spec.reference)
    if items:
        current = tuple(price[items.last, 0].tolist())
        schema = replace(
            schema, item=next(f.name for f in features if f.parts == spec.item), current_prices=current
        )
    x = assemble(features, values, len(table))
    propensity, atom = _propensities(table, spec)
    explored = None if spec.explored is None else table.flags(spec.explored) == 1
    several = bool(spec.products)
    return OfferLog(
        x=x,
        price=price if several else price[:, 0],
        y=y,
        cost=cost if several else cost[:, 0],
        price_range=_price_range(spec, price),
        propensity=propensity,
        atom=atom,
        explored=explored,
        family=outcome.family,
        outside_option=not several or bool((y.sum(axis=1) == 0).any()),
        schema=schema,
        segments=_segments(features, values),
        missing={f.name: gaps for f, v in zip(features, values, strict=True) if (gaps := _gaps(f, v)).any()},
        rows=table.rows,
        dropped=dropped,
        notices=table.notices,
        warnings=table.warnings,
        reference=_reference(table, spec),
        trials=trials,
        weight=weight,
        cluster=_clusters(table, spec.cluster) if spec.cluster else items.codes if items else None,
        stock=_stock(table, spec.stock, y) if spec.stock else None,
        instruments=np.column_stack([numbers_or_flags(table, n) for n in spec.instruments])
        if spec.instruments
        else None,
        items=items,
        lost_zeros=lost_zeros,
    )


def _add_items(table: Table, spec: LogSpec, features: list[Feature], values: list[NDArray]) -> Items | None:
    """Add the period and the item to the `features` and their `values`, and describe the items."""
    order, noun = np.arange(len(table), dtype=np.float64), "period"
    if spec.period:
        feature, order = learn_period(table, spec.period)
        features.append(feature)
        values.append(order)
        noun = spec.every or _period_noun(feature, order)
    if not spec.item:
        return None
    features[:] = [replace(feature, coded=bool(feature.levels)) for feature in features]
    item, codes = learn_item(table, spec.item)
    # Items that share a part of their name, such as the shop or the product, are pooled by that too.
    for part, own in (learn_item(table, [name]) for name in spec.item if len(spec.item) > 1):
        if 1 < len(part.levels) < len(item.levels):
            features.append(part)
            values.append(own)
    features.append(item)
    values.append(codes)
    if not spec.period:
        table.note("Took each item's last row for its current price; set data.period if time runs otherwise.")
    last = np.lexsort((order, codes))[np.bincount(codes).cumsum() - 1]
    names = pl.DataFrame([table.column(name)[last] for name in spec.item])
    return Items(names, codes, order, last, _ranks(item.levels), noun, spec.period is not None)


def _ranks(names: Sequence[str]) -> Index:
    """Give each of the distinct `names` its place in their sorted order."""
    return np.unique(np.array(names, dtype=object), return_inverse=True)[1]


def _period_noun(feature: Feature, time: Array) -> str:
    if feature.kind != "date":
        return next((noun for noun in ("week", "month", "day") if noun in feature.name.lower()), "period")
    steps = np.diff(np.unique(time))
    days = np.median(steps) if len(steps) else 0
    return "day" if days == 1 else "week" if days == 7 else "month" if 28 <= days <= 31 else "period"


def _add_calendars(
    table: Table, features: list[Feature], values: list[NDArray], price: Array, y: Array, items: Items | None
) -> None:
    """Give each date among the `features` the weekday and the season that show in `y` or in the `price`."""
    for j, feature in enumerate(features):
        if feature.kind in ("date", "period"):
            known = ~np.isnan(values[j])
            groups = items.codes if items else np.zeros(len(table), dtype=np.int64)
            signals = []
            for signal in (y.reshape(len(y), -1).sum(1), price.mean(1)):
                size = (np.bincount(groups, np.abs(signal)) / np.bincount(groups))[groups] + TINY
                signals.append(within(np.arcsinh(2 * signal / size), groups)[known])
            calendar = choose_calendar(values[j][known] + feature.origin, feature.kind == "date", signals)
            found = ["the weekday"] if calendar.weekdays else []
            if calendar.harmonics:
                found += [
                    "the season" if feature.kind == "date" else f"a cycle of {calendar.cycle:.4g} periods"
                ]
            if found:
                features[j] = replace(feature, calendar=tuple(calendar))
                table.note(f"Beside its trend, {show(feature.name)} gives {' and '.join(found)}.")


def _reference(table: Table, spec: LogSpec) -> Array | None:
    if spec.reference is None:
        return None
    reference = table.numbers(spec.reference)
    table.refuse(spec.reference, reference <= 0, "a usual price is above 0.")
    return reference


def _clusters(table: Table, name: str) -> Index:
    names, codes = item_labels(table, [name])
    table.refuse(name, np.array([not text for text in names])[codes], "every row needs its cluster.")
    return _ranks(names)[codes]


def _stock(table: Table, name: str, y: Array) -> Array:
    values = numbers_or_flags(table, name)
    stock = (
        np.where(values == 1, y, np.inf)
        if has_worded_answers(table, name)
        else np.nan_to_num(values, nan=np.inf)
    )
    if (share := np.mean(y > stock)) > 0.01:
        table.warnings.append(
            f"More was sold than {show(name)} allows in {share:.0%} of rows, which were taken as sold out; "
            "data.stock must hold all the units that could be sold, and not those that were left."
        )
    table.note(
        f"{count(int(np.sum(y >= stock)), 'row')} sold out, and so say only that demand was at least that."
    )
    return stock


def _cost(table: Table, source: str | float, items: Items | None) -> Array:
    if not isinstance(source, str):
        return np.full(len(table), source)
    cost = table.numbers(source, required=False)
    gaps = np.isnan(cost)
    if gaps.all():
        raise DataError(
            f"The cost column {show(source)} has no values; name another, or a number, in data.cost."
        )
    if gaps.any() and items:  # another item's cost says nothing of this one's
        filled = nearest(~gaps, items.codes, items.order)[0]
        table.refuse(source, filled < 0, "this item has no cost in any row; give one, or leave the item out.")
        table.note(
            f"Filled {count(int(gaps.sum()), 'gap')} in the cost {show(source)} from the item's nearest row."
        )
        return cost[filled]
    if gaps.any():
        cost[gaps] = median = float(np.median(cost[~gaps]))
        table.note(
            f"Filled {count(int(gaps.sum()), 'gap')} in the cost {show(source)} with its median, "
            f"{median:.6g}."
        )
    return cost


def _learn_features(
    table: Table, spec: LogSpec, names: list[str], groups: dict[str, tuple[str, ...]]
) -> tuple[list[Feature], list[NDArray], dict[str, tuple[str, ...]]]:
    """Return each column's encoding, its values [N], and the groups that can share one coefficient."""
    owners = {member: group for group, members in groups.items() for member in members}
    categorical = {loose(name) for name in spec.categorical}
    features, values = [], []
    marked: list[Mask] = []
    for name in names:
        listed = not categorical.isdisjoint({loose(name), loose(owners.get(name, name))})
        feature, column = learn_feature(table, name, listed, may_mark_gaps=name not in owners)
        if feature.indicator:
            gaps = np.isnan(column)
            if any(np.array_equal(gaps, earlier) for earlier in marked):
                feature = replace(feature, indicator=False)  # It would repeat an earlier column of x.
            else:
                marked.append(gaps)
                table.note(f"Added {show(feature.columns[1])}, which is 1 in the rows that were filled.")
        features.append(feature)
        values.append(column)
    unshared = {owners[f.name] for f in features if f.name in owners and (f.levels or f.kind == "date")}
    for group in sorted(unshared):
        table.note(f"The columns of {show(group)} are not numbers, so each has coefficients of its own.")
    return features, values, {group: members for group, members in groups.items() if group not in unshared}


def _gaps(feature: Feature, values: NDArray) -> Mask:
    if not feature.levels or feature.parts:
        return np.isnan(values)
    return np.array([level in (MISSING_LEVEL, "NA") for level in feature.levels])[values]


def _segments(features: Sequence[Feature], values: Sequence[NDArray]) -> dict[str, tuple[list[str], Index]]:
    segments = {}
    for feature, column in zip(features, values, strict=True):
        if feature.levels and not feature.parts:
            segments[feature.name] = (list(feature.levels), column)
        elif feature.kind == "flag":
            levels = ["0", "1", MISSING_LEVEL] if np.isnan(column).any() else ["0", "1"]
            segments[feature.name] = (levels, np.nan_to_num(column, nan=2).astype(np.int64))
    return segments


def _propensities(table: Table, spec: LogSpec) -> tuple[Array | None, Mask | None]:
    if spec.propensity is None:
        return None, None
    propensity = table.numbers(spec.propensity)
    table.refuse(spec.propensity, propensity <= 0, "a price that was offered has a propensity above 0.")
    if spec.atom is None:
        return propensity, None
    atom = table.flags(spec.atom) == 1
    table.refuse(
        spec.propensity, atom & (propensity > 1 + 1e-9), "data.atom marks it as a probability, so at most 1."
    )
    return propensity, atom


def _price_range(spec: LogSpec, price: Array) -> PriceRange:
    """Return the range that the user gave, or else the lowest and highest logged price of each product."""
    logged = np.column_stack([price.min(axis=0), price.max(axis=0)])
    ends = logged if spec.price_range is None else np.broadcast_to(spec.price_range, logged.shape)
    pairs = tuple(map(tuple, ends.tolist()))
    return pairs if spec.products else pairs[0]
