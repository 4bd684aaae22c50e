"""A file's cells as they were written, and their reading as numbers, dates, answers and labels."""

import difflib
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from torchpricing.core import LARGEST, Array, Index, Mask
from torchpricing.data.errors import DataError, listing, show
from torchpricing.data.names import GAPS, answer, find, fold, tidy
from torchpricing.data.spec import ReadOptions

from . import dates
from .text_column import Habits, TextColumn

_FEW_ROWS = 2000  # Python labels so many cells in the time that polars needs to start a query.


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
    rows: Index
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

    def filter(self, keep: Mask) -> "Table":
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

    def refuse(self, name: str, bad: Mask, fault: str) -> None:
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

    def labels(self, name: str) -> tuple[list[str], Index]:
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

    def integers(self, name: str) -> Index:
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
            values = self._written(name).numbers(usual)
        fault = "a number must be finite and under 1e30; correct or empty it."
        self.refuse(name, abs(values) > LARGEST, fault)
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
        return self._written(name).days()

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

    def _written(self, name: str) -> TextColumn:
        text = self.text(name)

        def refuse(bad: pl.Series, fault: str) -> None:
            self.refuse(name, text.is_in(bad.implode()).fill_null(False).to_numpy(), fault)

        source = self.options, self.delimiter, self.workbook, self.sample, self.learned, self.shown
        return TextColumn(name, text, refuse, self.note, *source)
