"""Find the columns of a log that the `data.` keys name."""

from collections.abc import Sequence

from torchpricing.data.errors import DataError, listing, show
from torchpricing.data.names import find, group_of, loose, member_names, tidy
from torchpricing.data.spec import SINGLE_COLUMNS, LogSpec, as_list
from torchpricing.data.tables.table import Table


def wanted_columns(spec: LogSpec) -> list[str]:
    """List every name under which a needed column may appear."""
    listed = [*as_list(spec.price), *spec.features, *as_list(spec.cost)]
    grouped = [name for name in listed if isinstance(name, str)]
    members = [
        name for group in grouped for product in spec.products for name in member_names(group, product)
    ]
    others = [name for key in ("response", *SINGLE_COLUMNS) if (name := getattr(spec, key))]
    return [*grouped, *members, *others, *spec.item, *spec.instruments]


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


def price_columns(table: Table, spec: LogSpec) -> tuple[str, ...]:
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


def feature_columns(table: Table, spec: LogSpec) -> tuple[list[str], dict[str, tuple[str, ...]]]:
    """Return the features' column names, and the groups in which every product has one column.

    The item and the period are features in any case, so they are left out here.
    """
    implied = {table.column(name).name for name in (*spec.item, *as_list(spec.period))}
    names: list[str] = []
    groups = {}
    for name in spec.features:
        if not table.has(name) and (members := _members(table, name, spec.products)):
            groups[name] = members
            names += members
        elif table.column(name).name not in implied:
            names.append(name)
    if spec.products:  # Columns listed one by one form a group too, if every product has one.
        free = [name for name in names if not any(name in members for members in groups.values())]
        for stem in filter(None, [group_of(name, spec.products[0]) for name in free]):
            keys = [{loose(name) for name in member_names(stem, product)} for product in spec.products]
            found = [name for key in keys for name in free if loose(name) in key]
            if len(found) == len(spec.products) and stem not in names:
                groups[stem] = tuple(found)
    return names, groups


def cost_sources(table: Table, spec: LogSpec) -> tuple[str | float, ...]:
    """Return the column name or the number that gives each product's cost, or () if there is no cost."""
    costs = tuple(as_list(spec.cost))
    if len(costs) == 1 and spec.products:
        grouped = isinstance(spec.cost, str) and not table.has(spec.cost)
        return (_members(table, costs[0], spec.products) if grouped else ()) or costs * len(spec.products)
    return costs


def check_roles(
    table: Table, spec: LogSpec, prices: Sequence[str], features: Sequence[str], costs: Sequence[str | float]
) -> None:
    """Refuse one column in two roles, which different spellings can hide from `LogSpec`."""
    roles: dict[int | None, str] = {}
    own = {key: as_list(getattr(spec, key)) for key in ("response", "item", "period", "instruments")}
    for key, names in ({"price": prices} | own | {"features": features}).items():
        for name in names:
            table.column(name)
            if (position := find(name, table.header)) in roles:
                raise DataError(
                    f"The column {show(name)} is in data.{key} and in data.{roles[position]}; remove one."
                )
            roles[position] = key
    others = [(key, getattr(spec, key)) for key in ("reference", "trials", "weight", "cluster", "stock")]
    for key, name in [*(("cost", cost) for cost in costs), *others]:
        if isinstance(name, str):
            table.column(name)
            role = roles.get(find(name, table.header))
            if role == "response" or (role == "price" and key != "cluster"):
                raise DataError(f"The column {show(name)} is the {role}, so it cannot be data.{key} too.")
