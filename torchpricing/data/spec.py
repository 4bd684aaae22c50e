"""The `data.` keys: how a file is written, and what its columns mean."""

import codecs
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

from torchpricing.core import PriceRange

from .errors import DataError, show
from .names import fold, tidy

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|", "space": " "}
SINGLE_COLUMNS = (
    "propensity",
    "atom",
    "explored",
    "period",
    "reference",
    "trials",
    "weight",
    "cluster",
    "stock",
)
"""The optional keys that each name one column."""
_PERIODS = ("day", "week", "month")
# Each key, and those that it cannot go with.
_CLASHES = {
    "products": ("item", "every", "reference", "trials", "stock", "instruments", "success"),
    "every": ("trials", "weight", "stock", "propensity", "explored", "success"),
    "trials": ("stock", "success"),
    "stock": ("success",),
}
_DECIMALS = {".": ".", ",": ",", "point": ".", "dot": ".", "comma": ","}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Options that say how a file is written. Whatever is None is worked out from the file.

    Attributes:
        sheet: The name of a workbook's sheet, or its number counted from 1.
        encoding: The encoding of a text file, such as 'utf-8' or 'cp1252'.
        delimiter: 'comma', 'semicolon', 'tab', 'pipe', 'space' or one ASCII character.
        decimal: The decimal mark, 'point' or 'comma'.
        date_format: 'dmy', 'mdy', 'ymd' or a strptime pattern such as '%d/%m/%Y'.
        header_row: The row that holds the column names, counted from 1.

    Raises:
        DataError: If an option has a value that is not allowed.
    """

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    header_row: int | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            name = f"cp{self.encoding}" if isinstance(self.encoding, int) else str(self.encoding)
            try:
                "a".encode(name)  # Unlike a look-up, this refuses codecs that are not for text.
            except (LookupError, ValueError):
                raise DataError(
                    f"data.encoding={show(name)} is not an encoding; try utf-8, utf-16, cp1252 or cp1250."
                ) from None
            self._set("encoding", codecs.lookup(name).name)
        if self.delimiter is not None:
            mark = _DELIMITERS.get(str(self.delimiter).lower(), str(self.delimiter))
            if len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
                raise DataError(
                    f"data.delimiter={show(self.delimiter)} must be comma, semicolon, tab, pipe, space "
                    "or one ASCII character."
                )
            self._set("delimiter", mark)
        if self.decimal is not None:
            if str(self.decimal).lower() not in _DECIMALS:
                raise DataError(f"data.decimal={show(self.decimal)} must be point or comma.")
            self._set("decimal", _DECIMALS[str(self.decimal).lower()])
        if self.date_format is not None:
            form = str(self.date_format)
            if "%" not in form and form.lower() not in ("dmy", "mdy", "ymd"):
                raise DataError(
                    f"data.date_format={show(form)} must be dmy, mdy, ymd or a pattern such as %d/%m/%Y."
                )
            self._set("date_format", form if "%" in form else form.lower())
        if self.header_row is not None and (type(self.header_row) is not int or self.header_row < 1):
            raise DataError(f"data.header_row={show(self.header_row)} must be a row number, counted from 1.")

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True)
class LogSpec(ReadOptions):
    """What the columns of a log of offers mean. There is one field for each `data.` key except `path`.

    The fields of `ReadOptions` may be given too, by keyword. Lists are stored as tuples, and one name may
    stand where a list is expected.

    Attributes:
        price: The column of offered prices, which is required. With `products`, it is one column for each
            product, or the stem that their names share.
        response: The column that says what the customer did, which is required.
        features: The columns that describe the customer.
        categorical: The columns to read as categories even if they hold numbers. They are added to
            `features`.
        success: The value of the response that means a sale, where it is not simply yes or 1.
        cost: A column or a number, or one for each product. None means that there is no cost.
        price_range: The allowed prices, as (low, high) or one such pair for each product. None means the
            range of the logged prices.
        products: The names of the K products that a customer chooses among, as the response spells them.
        propensity: The column with the density or probability with which each price was drawn.
        atom: The yes/no column that marks the propensities that are probabilities and not densities.
        explored: The yes/no column that marks the prices that came from exploration.
        randomised: Whether the prices were drawn at random, given the features.
        item: The column, or the columns, that name what is sold.
        period: The column of dates, or of numbered periods.
        every: 'day', 'week' or 'month', if the rows are receipt lines to be summed by item and period.
        reference: The column with each row's usual price.
        trials: The column with the number of visitors that a row stands for. `response` counts their orders.
        weight: The column of sampling weights.
        cluster: The column within which rows share noise. None means `item`, if there is one.
        stock: The column with the units that could be sold, or a yes/no column that is true where they were.
        instruments: The columns that move the price, and demand only through it.

    Raises:
        DataError: If `price` or `response` is missing, a value is invalid, or two fields contradict each
            other.
    """

    price: str | Sequence[str] | None = None
    response: str | None = None
    features: Sequence[str] = ()
    categorical: Sequence[str] = ()
    success: str | float | bool | None = None
    cost: str | float | Sequence[str | float] | None = None
    price_range: PriceRange | None = None
    products: Sequence[str] = ()
    propensity: str | None = None
    atom: str | None = None
    explored: str | None = None
    randomised: bool = False
    item: Sequence[str] = ()
    period: str | None = None
    every: str | None = None
    reference: str | None = None
    trials: str | None = None
    weight: str | None = None
    cluster: str | None = None
    stock: str | None = None
    instruments: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("features", "categorical", "products", "item", "instruments"):
            self._set(key, _names(key, getattr(self, key)))
        for key in ("response", *SINGLE_COLUMNS):
            names = _names(key, getattr(self, key))
            if len(names) > 1:
                raise DataError(f"data.{key} must name one column, not {len(names)}.")
            self._set(key, names[0] if names else None)
        prices = _names("price", self.price)
        self._set("price", prices[0] if len(prices) == 1 else prices)
        for key, meaning in (("price", "the price offered"), ("response", "what the customer did")):
            if not getattr(self, key):
                raise DataError(f"data.{key} is not set; name the column that holds {meaning}.")
        # A code listed only as categorical is plainly meant as a feature.
        listed = {fold(name) for name in self.features}
        self._set("features", (*self.features, *(c for c in self.categorical if fold(c) not in listed)))
        self._check_products(prices)
        self._check_roles(prices)
        self._check_keys()
        self._set("cost", self._checked_cost())
        self._set("price_range", self._checked_range())

    def _check_keys(self) -> None:
        for key, others in _CLASHES.items():
            for other in others if getattr(self, key) else ():
                if getattr(self, other) not in (None, ()):
                    raise DataError(f"data.{other} does not go with data.{key}; leave one of them out.")
        if self.every is not None:
            if str(self.every).lower() not in _PERIODS:
                raise DataError(f"data.every={show(self.every)} must be day, week or month.")
            if self.period is None:
                raise DataError("data.every needs data.period, the column with each receipt line's date.")
            self._set("every", str(self.every).lower())

    def _check_products(self, prices: tuple[str, ...]) -> None:
        k = len(self.products)
        if len(prices) > 1 and not k:
            raise DataError(
                "data.price lists several columns; name their products in data.products, in the same order."
            )
        if k == 1:
            raise DataError("data.products needs two or more names; for one product use data.success.")
        if len(prices) > 1 and len(prices) != k:
            raise DataError(f"data.price lists {len(prices)} columns for the {k} of data.products.")

    def _check_roles(self, prices: tuple[str, ...]) -> None:
        features = {tidy(name) for name in self.features}
        for role, name in [("price", p) for p in prices] + [("response", str(self.response))]:
            if tidy(name) in features:
                raise DataError(f"{show(name)} is the {role}, so it cannot be in data.features; remove it.")
        if self.response in prices:
            raise DataError(f"data.price and data.response both name {show(self.response)}; change one.")
        if _is_list(self.success) or isinstance(self.success, Mapping):
            raise DataError("data.success must be one value: the response that means a sale.")
        if self.atom is not None and self.propensity is None:
            raise DataError("data.atom describes the column data.propensity, which is not set.")
        if self.randomised not in (True, False):
            raise DataError(f"data.randomised={show(self.randomised)} must be true or false.")

    def _checked_cost(self) -> Any:
        if self.cost is None:
            return None
        items = as_list(self.cost)
        if len(items) not in (1, len(self.products) or 1):
            raise DataError(
                f"data.cost has {len(items)} entries; give one column or number, or one for each product."
            )
        costs = tuple(item if isinstance(item, str) else _number("cost", item) for item in items)
        return costs[0] if len(costs) == 1 else costs

    def _checked_range(self) -> Any:
        if self.price_range is None:
            return None
        items = as_list(self.price_range)
        if not items or not all(_is_list(item) for item in items):
            return _pair(self.price_range)
        if len(items) not in (1, len(self.products)):
            raise DataError(f"data.price_range has {len(items)} pairs; give one, or one for each product.")
        return _pair(items[0]) if len(items) == 1 else tuple(_pair(item) for item in items)


def as_list(value: Any) -> list[Any]:
    """List the values of a key that may hold None, one value or several."""
    return [] if value is None else list(value) if _is_list(value) else [value]


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _names(key: str, value: Any) -> tuple[str, ...]:
    names: list[str] = []
    for item in as_list(value):
        # A config parser turns the column name 2024 into a number.
        if not isinstance(item, str | Real) or not str(item).strip():
            raise DataError(f"data.{key} must hold names, but holds {show(item)}.")
        if str(item) in names or (key == "products" and fold(str(item)) in map(fold, names)):
            raise DataError(f"data.{key} lists {show(item)} twice; remove one.")
        names.append(str(item))
    return tuple(names)


def _number(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal) or not math.isfinite(value):
        raise DataError(f"data.{key} holds {show(value)}, which is not a finite number.")
    return float(value)


def _pair(value: Any) -> tuple[float, float]:
    items = as_list(value)
    if len(items) != 2:
        raise DataError(f"data.price_range={show(value)} must be two numbers, as in [5,20].")
    low, high = (_number("price_range", item) for item in items)
    if low >= high:
        fault = "reversed" if low > high else "empty"
        raise DataError(f"data.price_range=[{low:g},{high:g}] is {fault}; pass [low,high] with low < high.")
    return low, high
