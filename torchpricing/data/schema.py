"""What a trained agent remembers of its columns, so that later files are read as its log was."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array

from .errors import MAX_CELLS, MAX_FEATURES, DataError, check_limit, listing, show
from .features import KINDS, Feature
from .names import find
from .response import FAMILIES, Response
from .sources import Source, open_table
from .spec import ReadOptions
from .table import Habits, Table

_VERSION = 1


@dataclass(frozen=True)
class Encoded:
    """B customers, ready to quote: `x` [B, F], and `cost` [B] or [B, K], or None if training had none."""

    x: Array
    cost: Array | None
    notices: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Schema:
    """The names, levels and conventions of a log."""

    features: tuple[Feature, ...]
    price: tuple[str, ...]  # one column, or one for each product
    outcome: Response
    cost: tuple[str | float, ...] = ()  # a column or a number for each price; () for no cost
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # each product's column of a feature
    habits: Habits = field(default_factory=Habits)

    @classmethod
    def numeric(
        cls,
        feature_names: Sequence[str],
        *,
        family: str = "gaussian",
        response: str = "y",
        price: str | Sequence[str] = "price",
        products: Sequence[str] = (),
        cost: str | float | Sequence[str | float] | None = None,
    ) -> "Schema":
        """The schema of an agent trained on arrays or a simulated market: one column for each of x's.

        `family` decides which responses are accepted; 'gaussian' takes any number, and yes/no.
        """
        if family not in FAMILIES:
            raise DataError(f"The family {show(family)} is not one of {listing(FAMILIES)}.")
        products = tuple(map(str, products))

        def each(value: Any) -> tuple[Any, ...]:
            if isinstance(value, str):
                return tuple(f"{value}.{product}" for product in products) or (value,)
            if np.ndim(value) == 0:
                return (float(value),) * (len(products) or 1)
            return tuple(item if isinstance(item, str) else float(item) for item in value)

        outcome = Response(response, "multinomial" if products else family, products=products)
        features = tuple(Feature(str(name)) for name in feature_names)
        return cls(features, each(price), outcome, () if cost is None else each(cost))

    @property
    def feature_names(self) -> list[str]:
        """The F names of x's columns, such as 'age' and 'region[north]'."""
        return [name for feature in self.features for name in feature.columns]

    @property
    def response(self) -> str:
        """The response column's name."""
        return self.outcome.name

    @property
    def family(self) -> str:
        """The family that the response is read for."""
        return self.outcome.family

    @property
    def products(self) -> tuple[str, ...]:
        """The K products' names; () for a single product."""
        return self.outcome.products

    @property
    def product_features(self) -> dict[str, list[int]]:
        """For each feature that every product has a column of: its K columns of x, in product order."""
        return {name: [self.columns_of(c)[0] for c in members] for name, members in self.groups.items()}

    @property
    def source_columns(self) -> list[str]:
        """The columns that `encode` needs."""
        costs = [item for item in self.cost if isinstance(item, str)]
        return list(dict.fromkeys([feature.name for feature in self.features] + costs))

    def columns_of(self, name: str) -> list[int]:
        """The columns of x that come from the source column, or the products' group of columns, `name`."""
        names = [feature.name for feature in self.features] + list(self.groups)
        position = find(name, names)
        if position is None:
            raise DataError(
                f"{show(name)} is not a feature; the features are {listing(names, 25) or 'none'}."
            )
        if position >= len(self.features):
            return self.product_features[names[position]]
        start = sum(len(feature.columns) for feature in self.features[:position])
        return list(range(start, start + len(self.features[position].columns)))

    def encode(self, table: Table | Source, *, with_cost: bool = True) -> Encoded:
        """Read customers from a `Table`, a path or a frame. The result has the table's messages too."""
        table = self._table(table, self.source_columns)
        table = replace(table, notices=list(table.notices), warnings=list(table.warnings))
        x = assemble(self.features, [feature.read(table) for feature in self.features], len(table))
        cost = None
        if self.cost and with_cost:
            # A guessed cost would be a wrong price, so gaps are not filled here.
            columns = [table.numbers(c) if isinstance(c, str) else np.full(len(table), c) for c in self.cost]
            cost = np.stack(columns, axis=1) if self.products else columns[0]
        return Encoded(x, cost, table.notices, table.warnings)

    def encode_response(self, table: Table | Source) -> Array:
        """y [B], or one-hot [B, K], from the response column of a `Table`, a path or a frame."""
        return self.outcome.read(self._table(table, [self.response]))

    def has_response(self, table: Table | Source) -> NDArray[np.bool_]:
        """[B] false where the response is empty, which `encode_response` refuses."""
        return ~self.outcome.gaps(self._table(table, [self.response]))

    def _table(self, table: Table | Source, expect: list[str]) -> Table:
        if isinstance(table, Table):
            return replace(table, learned=self.habits)
        return read_table(table, self, expect)

    def to_dict(self) -> dict[str, Any]:
        """The stored form: only str, int, float, bool, None, lists and dicts."""
        return {"version": _VERSION, **_convert(asdict(self), list)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Schema":
        """The inverse of `to_dict`."""
        with suppress(KeyError, TypeError, AttributeError):
            parts = _convert(stored, tuple)
            if parts.pop("version") > _VERSION:
                raise DataError(
                    "The agent's columns were saved by a newer torchpricing; upgrade to read them."
                )
            parts["features"] = tuple(Feature(**feature) for feature in parts["features"])
            parts |= {"outcome": Response(**parts["outcome"]), "habits": Habits(**parts["habits"])}
            if all(f.kind in KINDS and len(f.levels) == len(f.shares) for f in parts["features"]):
                return cls(**parts)
        raise DataError(
            "The stored description of the agent's columns is damaged; restore it or train again."
        )


def _convert(value: Any, sequence: type) -> Any:
    """Copy `value`, turning every list and tuple in it, at any depth, into the type `sequence`."""
    if isinstance(value, Mapping):
        return {key: _convert(item, sequence) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return sequence(_convert(item, sequence) for item in value)
    return value


def assemble(features: Sequence[Feature], values: Sequence[NDArray], n_rows: int) -> Array:
    """x [N, F] from each feature's values [N]."""
    widths = [len(feature.columns) for feature in features]
    if features:
        widest = features[int(np.argmax(widths))]
        fix = f"Use fewer features or levels ({show(widest.name)} makes {max(widths):,} columns)"
        check_limit(sum(widths), MAX_FEATURES, "feature columns", f"{fix}.")
        check_limit(n_rows * sum(widths), MAX_CELLS, "rows times feature columns", f"{fix}, or fewer rows.")
    x = np.zeros((n_rows, sum(widths)))
    for feature, column, end, width in zip(features, values, np.cumsum(widths), widths, strict=True):
        feature.write(column, x[:, end - width : end])
    return x


def read_table(
    source: Source,
    spec_or_options: ReadOptions | Schema | Mapping[str, Any] | None = None,
    expect: Sequence[str] | None = None,
    *,
    schema: Schema | None = None,
) -> Table:
    """Every column of a path or a pandas or polars frame, with the cells of a text file as written.

    `expect` names columns that help to find the header, the delimiter and the sheet; one that is absent is
    an error only when it is asked for. With a `schema`, it defaults to the columns that `encode` needs, and
    the conventions of training settle what the file leaves in doubt.
    """
    options = spec_or_options or ReadOptions()
    if isinstance(options, Schema):
        schema, options = options, ReadOptions()
    if isinstance(options, Mapping):
        options = ReadOptions(**options)
    names = [expect] if isinstance(expect, str) else list(expect or ())
    if schema is None:
        return open_table(source, options, names)
    levels = [level for feature in schema.features for level in feature.levels] + list(schema.products)
    names = schema.source_columns if expect is None else names
    table = open_table(source, options, names, levels=levels, encoding=schema.habits.encoding)
    return replace(table, learned=schema.habits)
