"""Decide whether a column holds numbers, answers, dates or categories."""

import re

import numpy as np
import polars as pl

from torchpricing.core import Array
from torchpricing.data.errors import DataError, listing, show
from torchpricing.data.names import GAPS, answer, fold
from torchpricing.data.tables import dates, numerals
from torchpricing.data.tables.table import Table

from .calendar import months_or_weeks


def kind_of(table: Table, name: str, categorical: bool) -> str:
    """Decide on number, flag, date, category or code. `categorical` is what the user declared."""
    dtype = table.column(name).dtype
    if dtype.is_nested() or dtype in (pl.Object, pl.Binary, pl.Time):
        raise DataError(
            f"The column {show(name)} holds {dtype}, which cannot be a feature; convert it first."
        )
    if dtype in (pl.Date, pl.Datetime):
        return "category" if categorical else "date"
    if not categorical and dtype != pl.Duration and _numbered_dates(table, name):
        return "date"
    if dtype.is_numeric() or dtype in (pl.Duration, pl.Null):
        return "code" if categorical else "number"
    if is_flag(table, name):
        keys = {fold(text) for text in table.labels(name)[0]} - GAPS
        # Single letters count as answers only in the pairs Y/N and T/F, as F and N may be France and Norway.
        letters = {key for key in keys if key.isalpha() and len(key) == 1}
        if keys <= {"0", "1"} and categorical:
            return "code"
        if keys != letters or letters >= {"y", "n"} or letters == {"t", "f"}:
            return "flag"
    share = number_share(table, name)
    if categorical:
        distinct = table.column(name).cast(pl.String).unique()
        return "code" if share == 1 and numerals.readings(distinct)["readable"].all() else "category"
    sampled, form = _sample_cells(table, name), table.options.date_format
    parts = dates.split(sampled)
    dated = max(parts["a"].count(), dates.by_pattern(sampled, form).count() if form and "%" in form else 0)
    if 2 * dated > (~parts["gap"]).sum():
        return "date"
    if share < 0.5:
        return "category"
    if share < 1:
        texts, codes = table.labels(name)
        words = ~numerals.readings(texts)["readable"].to_numpy()
        if len(texts) <= 15 and (np.bincount(codes)[words] > 2).all():  # An example is 1, 2, 3, 4+.
            table.note(
                f"Read {show(name)} as categories, since it has {show(texts[words.argmax()])} among numbers."
            )
            return "category"
        fault = "that is not a number like the others; correct it, or list the column in data.categorical."
        table.refuse(name, words[codes], fault)
    return "number"


def is_number(table: Table, name: str, categorical: bool) -> bool:
    """Tell whether a column would be read as quantities."""
    return not categorical and kind_of(table, name, categorical) == "number"


def read_time(table: Table, name: str, dated: bool | None = None) -> tuple[Array, bool]:
    """Read a column of periods [N] as days since 1970 or as numbers, and tell whether they are days.

    `dated` says which, if that is known from training.
    """
    if dated is not False and (days := months_or_weeks(table, name)) is not None:
        return days, True
    if dated is None:
        if (kind := kind_of(table, name, categorical=False)) == "category":
            raise DataError(
                f"data.period={show(name)} holds {listing(table.labels(name)[0], 3)}, which are neither "
                "dates nor numbers; set data.date_format, or list the column in data.features instead."
            )
        dated = kind == "date"
    return (table.days(name) if dated else table.numbers(name, required=False)), dated


def _sample_cells(table: Table, name: str) -> pl.Series:
    """Take up to 2,000 filled cells from all over a column, as text."""
    column = table.column(name).drop_nulls()
    return column.gather_every(len(column) // 2_000 + 1).cast(pl.String)


def is_flag(table: Table, name: str) -> bool:
    """Tell whether a text column holds only yes/no answers, however they are spelled."""
    column = table.column(name)
    if column.dtype.is_numeric() or column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
        return False
    if column.dtype.is_temporal() or column.head(1_000).n_unique() > 100 or column.n_unique() > 100:
        return False
    texts = [text for text in table.labels(name)[0] if fold(text) not in GAPS]
    return bool(texts) and all(answer(text) is not None for text in texts)


def number_share(table: Table, name: str) -> float:
    """Estimate the share of a column's filled cells that are numbers."""
    cells = numerals.readings(_sample_cells(table, name)).filter(~pl.col("gap"))
    return int(cells["readable"].sum()) / len(cells) if len(cells) else 1.0


def _numbered_dates(table: Table, name: str) -> bool:
    """Tell whether a column holds dates such as 20240131 or, going by its name, a spreadsheet's dates."""
    sampled = _sample_cells(table, name)
    if sampled.is_empty() or not sampled.str.contains(r"^\s*(\d{5}|\d{8})(\.\d+)?\s*$").all():
        return False
    named = re.search(r"(?i:(?<![a-z])(date|datum|timestamp)(?![a-z]))|[a-z]Date", name) is not None
    if named and not dates.serial(sampled).has_nulls():
        return True
    return (named or sampled.n_unique() >= 5) and not dates.compact(sampled).has_nulls()
