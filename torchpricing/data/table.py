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
_FEW_ROWS = 2000  # Python labels so many cells in the time that polars needs to start a query.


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
class Table:
    """N rows of a file or a frame, as `read_table` returns them.

    Columns are found by name, whatever their case, spacing or order. Reading a column may add to `notices`.

    Attributes:
        frame: The cells. They are the original text for a text file, and typed columns for other sources.
        rows: The rows' numbers in the source, counted from 1, [N].
        header: The name of every column of the source, whether it was loaded or not.
        names: For each loaded column's position in `header`, its name in `frame`.
        sample: The first rows of every text column, which serve as evidence of the file's conventions.
        options: What the user said about how the file is written.
        delimiter: The delimiter of a text file, or None for other sources.
        encoding: The encoding of a text file, or None for other sources.
        workbook: Whether the source is an Excel workbook.
        notices: Sentences that say how the table was read.
        warnings: Sentences that say what may be wrong with it.
        learned: The conventions of the log that the agent was trained on.
        shown: The 'decimal' and the 'date_format' that the columns read so far have shown.
        unstored: For each column with formulas whose values the workbook lacks, the first such row.
    """

    frame: pl.DataFrame
    rows: NDArray[np.int64]
    header: list[str]
    names: dict[int, str]
    sample: pl.DataFrame
    options: ReadOptions
    delimiter: str | None = None
    encoding: str | None = None
    workbook: bool = False
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    learned: Habits = field(default_factory=Habits)
    shown: dict[str, str] = field(default_factory=dict)
    unstored: dict[int, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, name: str) -> bool:
        """Tell whether the table has a column.

        Args:
            name: The column's name, in any case or spacing.

        Returns:
            True if such a column was loaded.

        Raises:
            DataError: If the name fits more than one column.
        """
        return find(name, self.header) in self.names

    def column(self, name: str) -> pl.Series:
        """Return a column as it is stored in `frame`.

        Args:
            name: The column's name, in any case or spacing.

        Returns:
            Its N cells.

        Raises:
            DataError: If the name fits no column or more than one, or its formulas have no values.
        """
        position = find(name, self.header)
        if position is None or position not in self.names:
            names = [tidy(cell) for cell in self.header if cell.strip()]
            close = difflib.get_close_matches(name, names, n=1)
            hint = f" Did you mean {show(close[0])}?" if close else ""
            raise DataError(f"There is no column {show(name)}.{hint} The columns are {listing(names, 25)}.")
        if position in self.unstored:
            raise DataError(
                f"Row {self.unstored[position]} of {show(name)} is a formula with no stored value. Open the "
                "workbook in a spreadsheet program and save it again, which works out its formulas."
            )
        return self.frame.get_column(self.names[position])

    def filter(self, keep: NDArray[np.bool_]) -> "Table":
        """Select some of the rows.

        Args:
            keep: A mask [N] that is true for the rows to keep.

        Returns:
            A table of those rows, which shares this one's notices and warnings. If every row is kept, it is
            this table itself.
        """
        if keep.all():
            return self
        frame = self.frame.filter(keep) if self.names else self.frame
        return replace(self, frame=frame, rows=self.rows[keep])

    def habits(self) -> Habits:
        """Describe how the source is written.

        Returns:
            Its delimiter and encoding, and the decimal mark and date format of the columns read so far.
        """
        decimal = self.options.decimal or self.shown.get("decimal")
        return Habits(self.delimiter, self.encoding, decimal, self.shown.get("date_format"))

    def note(self, sentence: str) -> None:
        """Add a notice, unless the table already has it.

        Args:
            sentence: What to tell the user.
        """
        if sentence not in self.notices:
            self.notices.append(sentence)

    def refuse(self, name: str, bad: NDArray[np.bool_], fault: str) -> None:
        """Raise an error if any row is marked as bad.

        Args:
            name: The column that holds the bad values.
            bad: A mask [N] that is true for the rows that cannot be used.
            fault: The end of the message, which says what is wrong and how to fix it.

        Raises:
            DataError: If any row is bad. The message gives the first such row's number and value.
        """
        if bad.any():
            i, others = int(bad.argmax()), int(bad.sum()) - 1
            cell = self.column(name)[i]
            more = f" (and {others:,} more)" if others else ""
            held = "is empty" if cell is None else f"is {show(cell)}"
            raise DataError(f"Row {self.rows[i]} of {show(name)} {held}{more}: {fault}")

    def labels(self, name: str) -> tuple[list[str], NDArray[np.int64]]:
        """Read a column as labels.

        Args:
            name: The column's name.

        Returns:
            The distinct texts in order of appearance, with '' for an empty cell, and each row's index [N]
            among them.

        Raises:
            DataError: If the column is missing, or its cells are not single values.
        """
        text = self.text(name)
        if len(text) <= _FEW_ROWS:
            places: dict[str, int] = {}
            codes = [places.setdefault(cell or "", len(places)) for cell in text.to_list()]
            return list(places), np.array(codes, dtype=np.int64)
        text = text.fill_null("")
        distinct = text.unique(maintain_order=True)
        return distinct.to_list(), text.cast(pl.Enum(distinct)).to_physical().to_numpy().astype(np.int64)

    def flags(self, name: str, *, required: bool = True) -> Array:
        """Read a column of yes/no answers.

        Args:
            name: The column's name.
            required: Whether a gap is an error. Otherwise it is read as NaN.

        Returns:
            An array [N] with 1.0 for yes, true or 1, and 0.0 for no, false or 0.

        Raises:
            DataError: If the column is missing, a cell is not an answer, or a required cell is empty.
        """
        texts, codes = self.labels(name)
        values = np.array([answer(text) for text in texts], dtype=np.float64)
        allowed = np.array([not required and fold(text) in GAPS for text in texts], dtype=bool)
        self.refuse(name, (np.isnan(values) & ~allowed)[codes], "write yes/no, true/false or 1/0.")
        return values[codes]

    def integers(self, name: str) -> NDArray[np.int64]:
        """Read a column of whole numbers, such as quote ids, exactly even beyond the 15 digits of a float.

        Args:
            name: The column's name.

        Returns:
            The numbers [N].

        Raises:
            DataError: If the column is missing, or a cell is empty, is not a whole number, or looks as if a
                spreadsheet has rounded it.
        """
        exact = self.text(name).str.strip_chars().cast(pl.Int64, strict=False)
        if not exact.has_nulls():
            return exact.to_numpy(writable=True)
        values = self.numbers(name)
        rounded = self.text(name).str.contains(r"\d[eE]\+?\d").to_numpy()
        self.refuse(name, rounded, "a spreadsheet may have rounded it; save it with all its digits.")
        self.refuse(name, (values != np.round(values)) | (abs(values) > 2**53), "it must be a whole number.")
        return values.astype(np.int64)

    def numbers(self, name: str, *, required: bool = True, usual: tuple[float, float] | None = None) -> Array:
        """Read a column of numbers, which may have thousands marks, a decimal comma, a currency or a %.

        Args:
            name: The column's name.
            required: Whether a gap is an error. Otherwise it is read as NaN.
            usual: The column's lowest and highest value in training. They help to decide whether a cell such
                as 1.250 has a decimal mark or a thousands mark.

        Returns:
            The numbers [N]. A percentage keeps its figure, so 5% is 5.

        Raises:
            DataError: If the column is missing or mixes units, its decimal mark cannot be told, a cell is not
                a number or is beyond ±1e30, or a required cell is empty.
        """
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
        """Read a column of dates.

        Args:
            name: The column's name.

        Returns:
            The days [N] since 1970-01-01 in UTC, with the time of day as a fraction and NaN for a gap.

        Raises:
            DataError: If the column is missing, a cell is not a date, or the order of day and month cannot be
                told.
        """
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
        """Read a column as text, whatever its type.

        Args:
            name: The column's name.

        Returns:
            Its N cells as strings, with null for a cell that holds nothing.

        Raises:
            DataError: If the column is missing, or holds lists, structs, objects or bytes.
        """
        column = self.column(name)
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
            raise DataError(f"The column {show(name)} holds {column.dtype}; it needs one value in each cell.")
        if column.dtype == pl.Duration:
            return column.dt.to_string("polars")
        return column.cast(pl.String)

    def _parse(self, name: str, usual: tuple[float, float] | None) -> Array:
        """Read a column of text as numbers [N], with NaN for a gap."""
        text = self.text(name)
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
        self._refuse_texts(name, bad, "that is not a number; correct or empty the cell.")
        mark = self._decimal_mark(name, distinct, cells, usual)
        bad = distinct.filter(cells[mark].is_null() & ~cells["gap"])
        reason = "data.decimal says" if self.options.decimal else "other rows have"
        fault = f"that is no number with a decimal {_MARK_NAMES[mark]}, as {reason}; write them all alike."
        self._refuse_texts(name, bad, fault)
        self._check_units(name, distinct, cells["unit"], cells[mark])
        return _by_row(text, distinct, cells[mark])

    def _refuse_texts(self, name: str, bad: pl.Series, fault: str) -> None:
        """Call `refuse` on the rows whose text is one of the `bad` texts."""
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
            self._refuse_texts(name, texts, fault)
        assert settled is not None
        if settled != "." or self.delimiter != "," or texts.str.contains(",").any():
            value = numerals.readings(texts.head(1))[settled][0]
            self.note(f"Read {show(texts[0])} in {show(name)} as {show(value)}; data.decimal overrides that.")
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

    def _date_order(self, name: str, distinct: pl.Series, parts: pl.DataFrame, learned: str | None) -> str:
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
                self._refuse_texts(name, distinct.filter(differs), fault)
            self.note(f"Read the dates in {show(name)} as {orders[0]}; data.date_format overrides that.")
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
