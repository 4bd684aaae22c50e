"""Read a log of past offers into arrays that an agent can be fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array, PriceRange

from .errors import DataError, count, listing, show
from .features import MISSING_LEVEL, Feature, learn_feature
from .names import find, group_of, loose, member_names, tidy
from .response import Response, learn_response
from .schema import Schema, assemble
from .sources import Source, open_table
from .spec import LogSpec, as_list
from .table import Table

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class OfferLog:
    """A log of N offers with F features, for one product or for K, as `read_log` returns it.

    Numbers are float64, in the file's own units.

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
        dropped: The number of rows that were left out because they had no price or no response.
        notices: Sentences that say how the log was read.
        warnings: Sentences that say what may be wrong with it.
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
    segments: dict[str, tuple[list[str], NDArray[np.int64]]]
    missing: dict[str, Mask]
    rows: NDArray[np.int64]
    dropped: int
    notices: list[str]
    warnings: list[str]


def read_log(source: Source, spec: LogSpec, family: str | None = None) -> OfferLog:
    """Read a log of past offers, and learn how to encode its columns.

    Args:
        source: The path of a CSV, TSV, Parquet or Excel file, or a pandas or polars frame.
        spec: What the columns mean, and how the file is written.
        family: 'bernoulli', 'poisson', 'gamma', 'gaussian' or 'multinomial'. By default the family is chosen
            from the values of the response.

    Returns:
        The offers as arrays. Rows with no price or no response are left out.

    Raises:
        DataError: If the source cannot be read, lacks a column that `spec` names, has no complete row, or
            holds a value that does not suit its column or the family.
    """
    table = open_table(source, spec, _wanted(spec), only_expected=True)
    price_names = _price_columns(table, spec)
    response = str(spec.response)
    table.column(response)
    names, groups = _feature_columns(table, spec)
    costs = _cost_sources(table, spec)
    _check_roles(table, response, price_names, names, costs)
    if not len(table):
        raise DataError("The log has a header but no rows; export it again.")

    success = None if spec.success is None else str(spec.success)
    draft = Response(response, "", success, products=tuple(spec.products))
    price = np.stack([table.numbers(name, required=False) for name in price_names], axis=1)
    keep = _complete_rows(table, price_names, np.isnan(price.sum(axis=1)), response, draft.gaps(table))
    table, price = table.filter(keep), price[keep]
    if (negative := (price < 0).any(axis=1)).any():
        table.warnings.append(
            f"The price is negative in {count(int(negative.sum()), 'row')} (first: row "
            f"{table.rows[negative.argmax()]}); remove them if they are refunds or codes for no price."
        )
    outcome = learn_response(table, draft, family)
    y = outcome.read(table)
    cost = np.stack([_cost(table, item) for item in costs], axis=1) if costs else np.zeros_like(price)
    features, values, groups = _learn_features(table, spec, names, groups)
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
        schema=Schema(tuple(features), price_names, outcome, costs, groups, table.habits()),
        segments=_segments(features, values),
        missing={f.name: gaps for f, v in zip(features, values, strict=True) if (gaps := _gaps(f, v)).any()},
        rows=table.rows,
        dropped=int((~keep).sum()),
        notices=table.notices,
        warnings=table.warnings,
    )


def _wanted(spec: LogSpec) -> list[str]:
    """List every name under which a needed column may appear."""
    listed = [*as_list(spec.price), *spec.features, *as_list(spec.cost)]
    grouped = [name for name in listed if isinstance(name, str)]
    members = [
        name for group in grouped for product in spec.products for name in member_names(group, product)
    ]
    others = [name for name in (spec.response, spec.propensity, spec.atom, spec.explored) if name]
    return grouped + members + others


def _members(table: Table, group: str, products: Sequence[str]) -> tuple[str, ...]:
    """Find each product's column of `group`, such as 'price.a' and 'price.b', or () if none has one."""
    found = [next((n for n in member_names(group, product) if table.has(n)), None) for product in products]
    if any(found) and not all(found):
        absent = [f"{group}.{p}" for p, name in zip(products, found, strict=True) if name is None]
        raise DataError(
            f"{show(group)} has a column for some products, but there is no {listing(absent)}; "
            "check the spelling in data.products, or list the columns one by one."
        )
    return tuple(tidy(table.column(name).name) for name in found if name)


def _price_columns(table: Table, spec: LogSpec) -> tuple[str, ...]:
    names = tuple(as_list(spec.price))
    if spec.products and len(names) == 1:
        if members := _members(table, names[0], spec.products):
            return members
        raise DataError(
            f"There are no columns such as {show(names[0] + '.' + spec.products[0])}; with data.products, "
            "data.price lists one column for each product, or names their common stem."
        )
    if not spec.products and not table.has(names[0]):
        stems = [cell for cell in table.header if group_of(cell, names[0])]
        if len(stems) > 1:
            raise DataError(
                f"There is no column {show(spec.price)}, but there are {listing(stems)}. Name one in "
                "data.price, or if they are the prices of several products, name those in data.products."
            )
    for k, name in enumerate(names):
        table.column(name)
        owners = [product for product in spec.products if group_of(name, product)]
        if owners and spec.products[k] not in owners and all(len(product) > 2 for product in owners):
            raise DataError(
                f"data.price has {show(name)} where data.products has {show(spec.products[k])}; "
                "list both in the same order."
            )
    return names


def _feature_columns(table: Table, spec: LogSpec) -> tuple[list[str], dict[str, tuple[str, ...]]]:
    """Return the features' column names, and the groups in which every product has one column."""
    names: list[str] = []
    groups = {}
    for name in spec.features:
        if not table.has(name) and (members := _members(table, name, spec.products)):
            groups[name] = members
            names += members
        else:
            table.column(name)
            names.append(name)
    if spec.products:  # Columns listed one by one form a group too, if every product has one.
        free = [name for name in names if not any(name in members for members in groups.values())]
        for stem in filter(None, [group_of(name, spec.products[0]) for name in free]):
            keys = [{loose(name) for name in member_names(stem, product)} for product in spec.products]
            found = [name for key in keys for name in free if loose(name) in key]
            if len(found) == len(spec.products) and stem not in names:
                groups[stem] = tuple(found)
    return names, groups


def _cost_sources(table: Table, spec: LogSpec) -> tuple[str | float, ...]:
    """Return the column name or the number that gives each product's cost, or () if there is no cost."""
    costs = tuple(as_list(spec.cost))
    if len(costs) == 1 and spec.products:
        grouped = isinstance(spec.cost, str) and not table.has(spec.cost)
        return (_members(table, costs[0], spec.products) if grouped else ()) or costs * len(spec.products)
    return costs


def _check_roles(
    table: Table, response: str, prices: Sequence[str], features: Sequence[str], costs: Sequence[str | float]
) -> None:
    """Refuse one column in two roles, which different spellings can hide from `LogSpec`."""
    roles: dict[int | None, str] = {}
    for key, names in (("price", prices), ("response", [response]), ("features", features)):
        for name in names:
            if (position := find(name, table.header)) in roles:
                raise DataError(
                    f"The column {show(name)} is in data.{key} and in data.{roles[position]}; remove one."
                )
            roles[position] = key
    for name in (cost for cost in costs if isinstance(cost, str)):
        table.column(name)
        if (role := roles.get(find(name, table.header))) in ("price", "response"):
            raise DataError(f"The column {show(name)} is the {role}, so it cannot be data.cost too.")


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


def _cost(table: Table, source: str | float) -> Array:
    if not isinstance(source, str):
        return np.full(len(table), source)
    cost = table.numbers(source, required=False)
    gaps = np.isnan(cost)
    if gaps.all():
        raise DataError(
            f"The cost column {show(source)} has no values; name another, or a number, in data.cost."
        )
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
    if not feature.levels:
        return np.isnan(values)
    return np.array([level in (MISSING_LEVEL, "NA") for level in feature.levels])[values]


def _segments(
    features: Sequence[Feature], values: Sequence[NDArray]
) -> dict[str, tuple[list[str], NDArray[np.int64]]]:
    segments = {}
    for feature, column in zip(features, values, strict=True):
        if feature.levels:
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
