"""What a trained agent remembers of its columns, so that later files are read as its log was."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from itertools import accumulate, chain
from typing import Any

import numpy as np

from torchpricing.core import Array, Mask
from torchpricing.data.errors import DataError, listing, show
from torchpricing.data.names import find
from torchpricing.data.spec import ReadOptions
from torchpricing.data.tables.sources import Source, open_table
from torchpricing.data.tables.table import Table, in_memory
from torchpricing.data.tables.text_column import Habits
from torchpricing.models.families import FAMILIES

from .encoder import Encoded, Encoder
from .features import KINDS, Feature
from .response import Response

_VERSION = 2


@dataclass(frozen=True)
class Schema:
    """The column names, levels and conventions of a log, with which later files are read in the same way.

    `read_log` learns a schema from a log, and `Schema.numeric` makes one for plain arrays.

    Attributes:
        features: The encoding of each source column, in the order of the columns of x.
        price: The name of the price column, or one name for each product.
        outcome: The way in which the response column is read.
        cost: A column name or a number for each price. It is empty if there is no cost.
        groups: For each feature that every product has a column of, the names of those columns.
        habits: The delimiter, encoding, decimal mark and date format of the log.
        reference: The column with each row's usual price, or None.
        item: The name of the feature that says what is sold, or None.
        current_prices: The latest price of each of its levels.
    """

    features: tuple[Feature, ...]
    price: tuple[str, ...]
    outcome: Response
    cost: tuple[str | float, ...] = ()
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    habits: Habits = field(default_factory=Habits)
    reference: str | None = None
    item: str | None = None
    current_prices: tuple[float, ...] = ()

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
        """Make the schema of an agent that was trained on arrays or on a simulated market.

        Args:
            feature_names: The names of the F columns of x, each of which is read as a number.
            family: The family that decides which responses are accepted. 'gaussian' takes any number, and
                yes/no. With `products` the family is always 'multinomial'.
            response: The name of the response column.
            price: The name of the price column, or one for each product. With `products`, a single name
                stands for the columns `name.product`.
            products: The names of the K products, or none for a single product.
            cost: A column name or a number, or one for each product. A single name is expanded as for
                `price`. None means that there is no cost.

        Returns:
            A schema that knows no usual values, so that a gap in a later file is an error.

        Raises:
            DataError: If `family` is unknown.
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
        """The name of the family that the response is read for, such as 'bernoulli'."""
        return self.outcome.family

    @property
    def products(self) -> tuple[str, ...]:
        """The names of the K products, which is an empty tuple for a single product."""
        return self.outcome.products

    @property
    def product_features(self) -> dict[str, list[int]]:
        """The K columns of x, in product order, of each feature that every product has a column of."""
        return {name: [self.columns_of(c)[0] for c in members] for name, members in self.groups.items()}

    @property
    def source_columns(self) -> list[str]:
        """The names of the columns that `encode` needs: the features, and any columns of costs."""
        costs = [item for item in self.cost if isinstance(item, str)]
        sources = [name for feature in self.features for name in feature.sources]
        return list(dict.fromkeys(sources + costs + ([self.reference] if self.reference else [])))

    @property
    def coded_columns(self) -> dict[str, int]:
        """The column of x that holds each coded category, as a table of items has them."""
        starts = accumulate((len(feature.columns) for feature in self.features), initial=0)
        return {f.name: start for f, start in zip(self.features, starts, strict=False) if f.coded}

    def columns_of(self, name: str) -> list[int]:
        """Find the columns of x that come from one source column.

        Args:
            name: The name of a feature, or of a group that has one column for each product.

        Returns:
            The positions of those columns in x.

        Raises:
            DataError: If `name` fits no feature, or more than one.
        """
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
        """Read customers in the way that the log was read.

        Gaps in the features are filled with the log's usual values, and a level that training never saw is
        encoded as the average customer. Gaps in the cost are never filled.

        Args:
            table: B customers, as a `Table`, a path, or a pandas or polars frame.
            with_cost: Whether to read the cost too.

        Returns:
            The features [B, F] and the costs, with the notices and warnings of the table and its encoding.

        Raises:
            DataError: If the source cannot be read, a column is missing, or a cell does not suit its column.
        """
        table = self._table(table, self.source_columns)
        table = replace(table, notices=list(table.notices), warnings=list(table.warnings))
        return self.encoder().encode(table, with_cost)

    def encoder(self) -> Encoder:
        """Make the encoder through which an agent reads customers as this schema says.

        Returns:
            A new encoder, which needs no polars for customers that a program holds.
        """
        return Encoder(self.features, self.habits, self.cost, self.reference, self.item, self.current_prices)

    def encode_response(self, table: Table | Source) -> Array:
        """Read the response column in the way that the log's was read.

        Args:
            table: B outcomes, as a `Table`, a path, or a pandas or polars frame.

        Returns:
            The responses [B], or one-hot [B, K] for a choice among products.

        Raises:
            DataError: If the source cannot be read, the column is missing, or a response is empty or does not
                suit the family.
        """
        return self.outcome.read(self._table(table, [self.response]))

    def has_response(self, table: Table | Source) -> Mask:
        """Find the rows that have a response, since `encode_response` refuses the others.

        Args:
            table: B outcomes, as a `Table`, a path, or a pandas or polars frame.

        Returns:
            A mask [B] that is false where the response is empty.

        Raises:
            DataError: If the source cannot be read, or the column is missing.
        """
        return ~self.outcome.gaps(self._table(table, [self.response]))

    def _table(self, table: Table | Source, expect: list[str]) -> Table:
        if not isinstance(table, Table):
            given = in_memory(table)
            table = read_table(table, self, expect) if given is None else given
        return replace(table, learned=self.habits)

    def to_dict(self) -> dict[str, Any]:
        """Describe the schema in a form that can be stored.

        Returns:
            A dict for `from_dict` that holds only str, int, float, bool, None, lists and dicts.
        """
        return {"version": _VERSION, **_convert(asdict(self), list)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Schema":
        """Rebuild a schema from its stored form.

        Args:
            stored: What `to_dict` returned.

        Returns:
            A schema equal to the one that was stored.

        Raises:
            DataError: If `stored` is damaged, or was written by a newer version of torchpricing.
        """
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


def read_table(
    source: Source,
    spec_or_options: ReadOptions | Schema | Mapping[str, Any] | None = None,
    expect: Sequence[str] | None = None,
    *,
    schema: Schema | None = None,
) -> Table:
    """Read every column of a file or a frame. The cells of a text file are kept as they were written.

    Args:
        source: The path of a CSV, TSV, Parquet or Excel file, or a pandas or polars frame.
        spec_or_options: How the file is written, as `ReadOptions` or as a dict of its fields. A `Schema` here
            has the same effect as `schema`.
        expect: Column names that help to find the header, the delimiter and the sheet. One that is absent is
            an error only when it is asked for. With a schema, the default is its `source_columns`.
        schema: A trained agent's schema, whose conventions settle what the file leaves in doubt.

    Returns:
        The table, whose methods read its columns as numbers, dates, answers or labels.

    Raises:
        DataError: If an option is invalid, or the source is missing, damaged, too large or ambiguous.
    """
    options = spec_or_options or ReadOptions()
    if isinstance(options, Schema):
        schema, options = options, ReadOptions()
    if isinstance(options, Mapping):
        options = ReadOptions(**options)
    names = [expect] if isinstance(expect, str) else list(expect or ())
    if schema is None:
        return open_table(source, options, names)
    levels = chain(*(feature.levels for feature in schema.features), schema.products)
    names = schema.source_columns if expect is None else names
    table = open_table(source, options, names, levels=levels, encoding=schema.habits.encoding)
    return replace(table, learned=schema.habits)
