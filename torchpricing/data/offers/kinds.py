"""Decide whether a column holds numbers, answers, dates or categories."""

import re

import numpy as np

from torchpricing.core import Array
from torchpricing.data.errors import DataError, listing, show
from torchpricing.data.names import GAPS, fold
from torchpricing.data.tables import dates, numerals
from torchpricing.data.tables.column import NUMERIC, TEXTUAL
from torchpricing.data.tables.table import Table

_SAMPLED = 2_000  # So many cells, from all over a column, decide what it holds.


def kind_of(table: Table, name: str, categorical: bool) -> str:
    """Decide on number, flag, date, category or code. `categorical` is what the user declared."""
    cells = table.cells(name)
    if cells.kind in ("nested", "time"):
        raise DataError(
            f"The column {show(name)} holds {cells.cells.dtype}, which cannot be a feature; convert it first."
        )
    if cells.kind == "date":
        return "category" if categorical else "date"
    if not categorical and cells.kind != "duration" and _numbered_dates(table, name):
        return "date"
    if cells.kind in (*NUMERIC, "duration"):
        return "code" if categorical else "number"
    if cells.holds_answers():
        keys = {fold(text) for text in table.labels(name)[0]} - GAPS
        # Single letters count as answers only in the pairs Y/N and T/F, as F and N may be France and Norway.
        letters = {key for key in keys if key.isalpha() and len(key) == 1}
        if keys <= {"0", "1"} and categorical:
            return "code"
        if keys != letters or letters >= {"y", "n"} or letters == {"t", "f"}:
            return "flag"
    sampled, form = _sample_cells(table, name), table.options.date_format
    numbers = numerals.readings(sampled)
    share = 1.0 if numbers.gap.all() else numbers.readable[~numbers.gap].mean()
    if categorical:
        return "code" if share == 1 and all_numbers(table, name) else "category"
    dated = dates.split(sampled).dated()
    if form and "%" in form:
        dated |= ~np.isnan(dates.by_pattern(sampled, form))
    if 2 * dated.sum() > np.sum(~numbers.gap):
        return "date"
    if share < 0.5:
        return "category"
    if share < 1:
        texts, codes = table.labels(name)
        words = ~numerals.readings(texts).readable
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
    if dated is not False and table.cells(name).kind in (*TEXTUAL, "whole"):
        texts, codes = table.labels(name)
        if (days := dates.months_or_weeks(texts)) is not None:
            return days[codes], True
    if dated is None:
        if (kind := kind_of(table, name, categorical=False)) == "category":
            raise DataError(
                f"data.period={show(name)} holds {listing(table.labels(name)[0], 3)}, which are neither "
                "dates nor numbers; set data.date_format, or list the column in data.features instead."
            )
        dated = kind == "date"
    return (table.days(name) if dated else table.numbers(name, required=False)), dated


def _sample_cells(table: Table, name: str) -> list[str]:
    """Take some filled cells from all over a column, as text."""
    column = table.column(name).drop_nulls()
    return column.gather_every(len(column) // _SAMPLED + 1).cast(str).to_list()


def all_numbers(table: Table, name: str) -> bool:
    """Tell whether each filled cell of a column is a number."""
    return bool(numerals.readings(table.labels(name)[0]).readable.all())


def _numbered_dates(table: Table, name: str) -> bool:
    """Tell whether a column holds dates such as 20240131 or, going by its name, a spreadsheet's dates."""
    sampled = _sample_cells(table, name)
    if not sampled or not all(re.fullmatch(r"\s*(\d{5}|\d{8})(\.\d+)?\s*", text) for text in sampled):
        return False
    named = re.search(r"(?i:(?<![a-z])(date|datum|timestamp)(?![a-z]))|[a-z]Date", name) is not None
    if named and not np.isnan(dates.serial(sampled)).any():
        return True
    return (named or len(set(sampled)) >= 5) and not np.isnan(dates.compact(sampled)).any()
