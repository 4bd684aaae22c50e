"""Read a column of text as numbers or dates, and settle its decimal mark and its order of day and month."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from torchpricing.core import Array
from torchpricing.data.errors import DataError, listing, show
from torchpricing.data.spec import ReadOptions

from . import dates, numerals

_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Habits:
    """The conventions in which a log was written.

    They settle doubts in a later file that has the same delimiter and shows no convention of its own.
    """

    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None


@dataclass
class TextColumn:
    """One column's N cells, and what else can tell how they are written.

    The attributes from `options` on are those of the column's `Table`.

    Attributes:
        name: The column's name.
        text: Its cells.
        refuse: Given some texts and what is wrong with them, it raises an error if any row has one.
        note: It takes a notice for the user.
    """

    name: str
    text: pl.Series
    refuse: Callable[[pl.Series, str], None]
    note: Callable[[str], None]
    options: ReadOptions
    delimiter: str | None
    workbook: bool
    sample: pl.DataFrame
    learned: Habits
    shown: dict[str, str]

    def numbers(self, usual: tuple[float, float] | None) -> Array:
        """Read the cells as numbers [N], with NaN for a gap."""
        text = self.text
        if bare := numerals.bare(text):  # Most columns hold plain numbers, and end here.
            values, mark = bare
            if mark is None or self.options.decimal in (None, mark):
                if mark:
                    self.shown.setdefault("decimal", mark)
                return values.to_numpy(writable=True)
        distinct = text.drop_nulls().unique()
        cells = numerals.readings(distinct)
        if self.workbook and ("," in numerals.marks_shown(cells) or self.options.decimal == ","):
            # A workbook's number cell has a decimal point, whatever mark its text cells use.
            number = distinct.str.contains(r"^-?\d+\.\d+$")
            cells = cells.with_columns(pl.coalesce(",", pl.when(number).then(".")).alias(","))
            cells = cells.with_columns(pl.when(~number).then(".").alias("."))
        bad = distinct.filter(~cells["readable"])
        self.refuse(bad, "that is not a number; correct or empty the cell.")
        mark = self._decimal_mark(distinct, cells, usual)
        bad = distinct.filter(cells[mark].is_null() & ~cells["gap"])
        reason = "data.decimal says" if self.options.decimal else "other rows have"
        fault = f"that is no number with a decimal {_MARK_NAMES[mark]}, as {reason}; write them all alike."
        self.refuse(bad, fault)
        self._check_units(distinct, cells["unit"], cells[mark])
        return _by_row(text, distinct, cells[mark])

    def days(self) -> Array:
        """Read the cells as days [N] since 1970-01-01, with NaN for a gap."""
        text = self.text
        distinct = text.drop_nulls().unique()
        parts = dates.split(distinct)
        learned = self.learned.date_format if self.learned.delimiter == self.delimiter else None
        form = self.options.date_format
        pattern = form or (self.learned.date_format if parts["a"].null_count() else None)
        if pattern and "%" in pattern and (parsed := dates.by_pattern(distinct, pattern)).count():
            self.shown["date_format"] = pattern
        elif parts["a"].count():
            parsed = dates.days(parts, _order_of(form) or self._date_order(distinct, parts, learned))
        else:
            parsed = dates.compact(distinct).fill_null(serials := dates.serial(distinct))
            if serials.count():
                self.note(f"Read the numbers in {show(self.name)} as a spreadsheet's serial dates.")
        fault = "that is not a date like the others; correct it, or set data.date_format."
        self.refuse(distinct.filter(parsed.is_null() & ~parts["gap"]), fault)
        return _by_row(text, distinct, parsed)

    def _check_units(self, distinct: pl.Series, unit: pl.Series, values: pl.Series) -> None:
        units = sorted(unit.drop_nulls().unique())
        if len(units) > 1:
            raise DataError(f"The column {show(self.name)} mixes {listing(units)}; convert it to one unit.")
        if units == ["%"]:
            bare = unit.is_null() & (values != 0).fill_null(False)
            if (values.filter(bare).abs() <= 1).all():
                fault = "other rows have a % sign, so it may be a fraction or a percentage; write all alike."
                self.refuse(distinct.filter(bare), fault)
            self.note(f"Read {show(self.name)} in percent: 5% is 5.")

    def _decimal_mark(
        self, distinct: pl.Series, cells: pl.DataFrame, usual: tuple[float, float] | None
    ) -> str:
        """Decide a column's decimal mark from the options, its own cells, or the rest of the file."""
        if self.options.decimal:
            return self.options.decimal
        if marks := numerals.marks_shown(cells):
            mark = min(sorted(marks), key=lambda mark: cells[mark].null_count())
            self.shown.setdefault("decimal", mark)
            return mark
        doubtful = (cells["."] != cells[","]).fill_null(False)
        if not doubtful.any():
            return "."
        texts = distinct.filter(doubtful).sort()
        settled = self._mark_of_file() or self._likely_mark(texts, cells, usual)
        if settled is None:
            fault = (
                "its mark could set off thousands or decimals, and nothing in the file tells which; "
                "set data.decimal=point or data.decimal=comma."
            )
            self.refuse(texts, fault)
        assert settled is not None
        if settled != "." or self.delimiter != "," or texts.str.contains(",").any():
            value = numerals.readings(texts.head(1))[settled][0]
            self.note(
                f"Read {show(texts[0])} in {show(self.name)} as {show(value)}; data.decimal overrides that."
            )
        self.shown.setdefault("decimal", settled)
        return settled

    def _columns_matching(self, pattern: str) -> list[pl.Series]:
        """Return the first rows of those columns of the whole file in which `pattern` occurs."""
        return [column for column in self.sample.iter_columns() if column.str.contains(pattern).any()][:50]

    def _mark_of_file(self) -> str | None:
        """Return the decimal mark that the file's other columns show, or None unless they show just one."""
        if "decimal" in self.shown:
            return self.shown["decimal"]
        marks: set[str] = set()
        for column in self._columns_matching(r"\d[.,]\d"):
            cells = numerals.readings(column)
            # Lists such as 1,2 and addresses such as 192.168.100.200 only look like evidence.
            telling = not column.str.contains(r"^\s*(\d(,\d)?|(\d+\.){3}\d+)?\s*$").all()
            if (telling or self.delimiter == ";") and cells["readable"].to_numpy().mean() > 0.9:
                marks |= numerals.marks_shown(cells)
        return marks.pop() if len(marks) == 1 else None

    def _likely_mark(
        self, texts: pl.Series, cells: pl.DataFrame, usual: tuple[float, float] | None
    ) -> str | None:
        """Infer the decimal mark of the ambiguous `texts` from training and the delimiter, if possible."""
        mark = None
        if self.learned.decimal and self.learned.delimiter == self.delimiter:
            mark = self.learned.decimal
        elif self.delimiter == ",":
            mark = "."
        elif self.delimiter == ";":  # A file usually has semicolons because its decimal mark is the comma.
            mark = None if texts.str.contains(".", literal=True).any() else ","
        elif texts.str.contains(r"^\s*-?\d+\.\d+\s*$").all() and not texts.str.ends_with("0").all():
            # If every number has three decimals, a program wrote them with a decimal point. That does not
            # follow where 950 stands beside 1.250.
            mark = "." if len(texts) == cells["."].count() or self.delimiter is None else None
        if usual is None:
            return mark
        # The two readings are a thousandfold apart, so the range in training can tell them apart.
        low, high = min(usual[0] / 5, usual[0] * 5), max(usual[1] / 5, usual[1] * 5)
        fits = [m for m in ".," if cells[m].is_between(low, high).all()]
        if len(fits) != 1 or fits == [mark]:
            return mark
        if mark is None or fits == [self.learned.decimal]:
            return fits[0]
        return mark if self.delimiter == "," and not texts.str.contains(",").any() else None

    def _date_order(self, distinct: pl.Series, parts: pl.DataFrame, learned: str | None) -> str:
        """Decide between dmy, mdy and ymd from the column, the file's other dates, or training."""
        orders = dates.possible_orders(parts)
        if not orders:
            return "dmy"
        if len(orders) > 1:
            first, *rest = (dates.days(parts, order) for order in orders)
            differs = first.ne_missing(rest[0]) | first.ne_missing(rest[-1])
            if not differs.any():
                return orders[0]
            date_columns = self._columns_matching(r"\d[-/]\d+[-/]\d")
            others = (dates.possible_orders(dates.split(column)) for column in date_columns)
            hints = {found[0] for found in others if len(found) == 1} or {_order_of(learned) or ""}
            orders = [order for order in orders if hints == {order}]
            if not orders:
                fault = "day and month could be either way round; set data.date_format=dmy or mdy (or ymd)."
                self.refuse(distinct.filter(differs), fault)
            self.note(f"Read the dates in {show(self.name)} as {orders[0]}; data.date_format overrides that.")
        self.shown.setdefault("date_format", orders[0])
        return orders[0]


def _order_of(form: str | None) -> str | None:
    """Return the order dmy, mdy or ymd that a date format names, or that a strptime pattern implies."""
    if form is None or "%" not in form:
        return form
    return {"d": "dmy", "e": "dmy", "m": "mdy", "y": "ymd"}.get(form.partition("%")[2][:1].lower())


def _by_row(text: pl.Series, distinct: pl.Series, values: pl.Series) -> Array:
    """Look up each row's value [N], given the `values` of the `distinct` texts."""
    if distinct.is_empty():
        return np.full(len(text), np.nan)
    return text.replace_strict(distinct, values, default=None, return_dtype=pl.Float64).to_numpy(
        writable=True
    )
