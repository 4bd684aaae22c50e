"""A file's cells as they were written, and their reading as numbers, dates, answers and labels."""

import difflib
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from torchpricing.core import Array

from . import dates, numerals
from .errors import DataError, listing, show
from .names import GAPS, answer, find, fold, tidy
from .spec import ReadOptions

_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Habits:
    """How a log was written. They settle a later file that is delimited alike and shows none of its own."""

    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None


@dataclass
class Table:
    """N rows of a file or frame. Columns are found by name, whatever their case, spaces or order.

    `frame` holds the cells: the original text for a text file, and typed columns for other sources.
    `rows` [N] are their row numbers in the source. Reading a column may add to `notices`.
    """

    frame: pl.DataFrame
    rows: NDArray[np.int64]
    header: list[str]  # of every column, loaded or not
    names: dict[int, str]  # position in the header -> name in `frame`
    sample: pl.DataFrame  # the first rows of every text column, as evidence of the file's conventions
    options: ReadOptions
    delimiter: str | None = None
    encoding: str | None = None
    workbook: bool = False
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    learned: Habits = field(default_factory=Habits)
    shown: dict[str, str] = field(default_factory=dict)  # the 'decimal' and 'date_format' met so far

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, name: str) -> bool:
        """Whether there is a column `name`."""
        return find(name, self.header) in self.names

    def column(self, name: str) -> pl.Series:
        """The cells of the column `name`, as in `frame`."""
        position = find(name, self.header)
        if position is None or position not in self.names:
            names = [tidy(cell) for cell in self.header if cell.strip()]
            close = difflib.get_close_matches(name, names, n=1)
            hint = f" Did you mean {show(close[0])}?" if close else ""
            raise DataError(f"There is no column {show(name)}.{hint} The columns are {listing(names, 25)}.")
        return self.frame.get_column(self.names[position])

    def filter(self, keep: NDArray[np.bool_]) -> "Table":
        """The rows where `keep` [N] is true."""
        if keep.all():
            return self
        frame = self.frame.filter(keep) if self.names else self.frame
        return replace(self, frame=frame, rows=self.rows[keep])

    def habits(self) -> Habits:
        """The conventions met in the columns read so far."""
        decimal = self.options.decimal or self.shown.get("decimal")
        return Habits(self.delimiter, self.encoding, decimal, self.shown.get("date_format"))

    def note(self, sentence: str) -> None:
        """Add a notice, once."""
        if sentence not in self.notices:
            self.notices.append(sentence)

    def refuse(self, name: str, bad: NDArray[np.bool_], fault: str) -> None:
        """If any row is `bad` [N], raise an error that gives the first one's number and value."""
        if bad.any():
            i, others = int(bad.argmax()), int(bad.sum()) - 1
            cell = self.column(name)[i]
            more = f" (and {others:,} more)" if others else ""
            held = "is empty" if cell is None else f"is {show(cell)}"
            raise DataError(f"Row {self.rows[i]} of {show(name)} {held}{more}: {fault}")

    def labels(self, name: str) -> tuple[list[str], NDArray[np.int64]]:
        """The distinct texts of a column ('' for none), and each row's index among them [N]."""
        text = self.text(name).fill_null("")
        distinct = text.unique(maintain_order=True)
        return distinct.to_list(), text.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.int64)

    def flags(self, name: str, *, required: bool = True) -> Array:
        """[N] 1.0 for yes, true or 1; 0.0 for no, false or 0. A gap is an error if `required`, else NaN."""
        texts, codes = self.labels(name)
        values = np.array([answer(text) for text in texts], dtype=np.float64)
        allowed = np.array([not required and fold(text) in GAPS for text in texts], dtype=bool)
        self.refuse(name, (np.isnan(values) & ~allowed)[codes], "write yes/no, true/false or 1/0.")
        return values[codes]

    def integers(self, name: str) -> NDArray[np.int64]:
        """[N] whole numbers such as quote ids, exact beyond the 15 digits of a float."""
        exact = self.text(name).str.strip_chars().cast(pl.Int64, strict=False)
        if not exact.has_nulls():
            return exact.to_numpy(writable=True)
        values = self.numbers(name)
        rounded = self.text(name).str.contains(r"\d[eE]\+?\d").to_numpy()
        self.refuse(name, rounded, "a spreadsheet may have rounded it; save it with all its digits.")
        self.refuse(name, (values != np.round(values)) | (abs(values) > 2**53), "it must be a whole number.")
        return values.astype(np.int64)

    def numbers(self, name: str, *, required: bool = True, usual: tuple[float, float] | None = None) -> Array:
        """[N] finite numbers. A gap is an error if `required`, else NaN. `usual` is the range in training."""
        column = self.column(name)
        if column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null):
            values = column.cast(pl.Float64).to_numpy(writable=True)
        elif column.dtype == pl.Duration:
            values = (column.dt.total_milliseconds() / 86_400_000).to_numpy(writable=True)
        else:
            values = self._parse(name, usual)
        # Anything larger is a system's code for no value, and would overflow a fit.
        self.refuse(name, abs(values) > 1e30, "a number must be finite and under 1e30; correct or empty it.")
        if required:
            self.refuse(name, np.isnan(values), "every row needs a number here.")
        return values

    def days(self, name: str) -> Array:
        """[N] dates as days since 1970-01-01 (UTC), NaN for a gap."""
        column = self.column(name)
        if column.dtype in (pl.Date, pl.Datetime):
            return dates.from_typed(column).to_numpy(writable=True)
        text = self.text(name)
        distinct = text.drop_nulls().unique()
        parts = dates.split(distinct)
        learned = self.learned.date_format if self.learned.delimiter == self.delimiter else None
        form = self.options.date_format
        pattern = form or (self.learned.date_format if parts["a"].null_count() else None)
        if pattern and "%" in pattern and (parsed := dates.by_pattern(distinct, pattern)).count():
            self.shown["date_format"] = pattern
        elif parts["a"].count():
            parsed = dates.days(parts, _order_of(form) or self._date_order(name, distinct, parts, learned))
        else:
            parsed = dates.compact(distinct).fill_null(serials := dates.serial(distinct))
            if serials.count():
                self.note(f"Read the numbers in {show(name)} as a spreadsheet's serial dates.")
        fault = "that is not a date like the others; correct it, or set data.date_format."
        self._refuse_texts(name, distinct.filter(parsed.is_null() & ~parts["gap"]), fault)
        return _by_row(text, distinct, parsed)

    def text(self, name: str) -> pl.Series:
        """The cells of the column `name` as text, whatever their type."""
        column = self.column(name)
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
            raise DataError(f"The column {show(name)} holds {column.dtype}; it needs one value in each cell.")
        if column.dtype == pl.Duration:
            return column.dt.to_string("polars")
        return column.cast(pl.String)

    def _parse(self, name: str, usual: tuple[float, float] | None) -> Array:
        text = self.text(name)
        if bare := numerals.bare(text):  # most columns end here
            values, mark = bare
            if mark is None or self.options.decimal in (None, mark):
                if mark:
                    self.shown.setdefault("decimal", mark)
                return values.to_numpy(writable=True)
        distinct = text.drop_nulls().unique()
        cells = numerals.readings(distinct)
        if self.workbook and ("," in numerals.marks_shown(cells) or self.options.decimal == ","):
            # A number cell among text cells has a point whatever the text has.
            number = distinct.str.contains(r"^-?\d+\.\d+$")
            cells = cells.with_columns(pl.coalesce(",", pl.when(number).then(".")).alias(","))
            cells = cells.with_columns(pl.when(~number).then(".").alias("."))
        bad = distinct.filter(~cells["readable"])
        self._refuse_texts(name, bad, "that is not a number; correct or empty the cell.")
        mark = self._decimal_mark(name, distinct, cells, usual)
        bad = distinct.filter(cells[mark].is_null() & ~cells["gap"])
        reason = "data.decimal says" if self.options.decimal else "other rows have"
        fault = f"that is no number with a decimal {_MARK_NAMES[mark]}, as {reason}; write them all alike."
        self._refuse_texts(name, bad, fault)
        self._check_units(name, distinct, cells["unit"], cells[mark])
        return _by_row(text, distinct, cells[mark])

    def _refuse_texts(self, name: str, bad: pl.Series, fault: str) -> None:
        """Like `refuse`, for the rows whose text is one of the `bad` texts."""
        self.refuse(name, self.text(name).is_in(bad.implode()).fill_null(False).to_numpy(), fault)

    def _check_units(self, name: str, distinct: pl.Series, unit: pl.Series, values: pl.Series) -> None:
        units = sorted(unit.drop_nulls().unique())
        if len(units) > 1:
            raise DataError(f"The column {show(name)} mixes {listing(units)}; convert it to one unit.")
        if units == ["%"]:
            bare = unit.is_null() & (values != 0).fill_null(False)
            if (values.filter(bare).abs() <= 1).all():
                fault = "other rows have a % sign, so it may be a fraction or a percentage; write all alike."
                self._refuse_texts(name, distinct.filter(bare), fault)
            self.note(f"Read {show(name)} in percent: 5% is 5.")

    def _decimal_mark(
        self, name: str, distinct: pl.Series, cells: pl.DataFrame, usual: tuple[float, float] | None
    ) -> str:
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
            self._refuse_texts(name, texts, fault)
        assert settled is not None
        if settled != "." or self.delimiter != "," or texts.str.contains(",").any():
            value = numerals.readings(texts.head(1))[settled][0]
            self.note(f"Read {show(texts[0])} in {show(name)} as {show(value)}; data.decimal overrides that.")
        self.shown.setdefault("decimal", settled)
        return settled

    def _columns_matching(self, pattern: str) -> list[pl.Series]:
        """The first rows of those columns of the whole file in which `pattern` occurs."""
        return [column for column in self.sample.iter_columns() if column.str.contains(pattern).any()][:50]

    def _mark_of_file(self) -> str | None:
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
        mark = None
        if self.learned.decimal and self.learned.delimiter == self.delimiter:
            mark = self.learned.decimal
        elif self.delimiter == ",":
            mark = "."
        elif self.delimiter == ";":  # semicolons are there to leave the comma to decimals
            mark = None if texts.str.contains(".", literal=True).any() else ","
        elif texts.str.contains(r"^\s*-?\d+\.\d+\s*$").all() and not texts.str.ends_with("0").all():
            # Bare numbers to three places throughout are a program's output; 950 beside 1.250 is not.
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

    def _date_order(self, name: str, distinct: pl.Series, parts: pl.DataFrame, learned: str | None) -> str:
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
                self._refuse_texts(name, distinct.filter(differs), fault)
            self.note(f"Read the dates in {show(name)} as {orders[0]}; data.date_format overrides that.")
        self.shown.setdefault("date_format", orders[0])
        return orders[0]


def _order_of(form: str | None) -> str | None:
    """dmy, mdy or ymd, from itself or from a strptime pattern."""
    if form is None or "%" not in form:
        return form
    return {"d": "dmy", "e": "dmy", "m": "mdy", "y": "ymd"}.get(form.partition("%")[2][:1].lower())


def _by_row(text: pl.Series, distinct: pl.Series, values: pl.Series) -> Array:
    """Each row's value, given those of the `distinct` texts."""
    if distinct.is_empty():
        return np.full(len(text), np.nan)
    return text.replace_strict(distinct, values, default=None, return_dtype=pl.Float64).to_numpy(
        writable=True
    )
