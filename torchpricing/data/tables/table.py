"""The cells of a file, a frame or a dict, and their reading as numbers, dates, answers and labels.

The reading needs no polars, which is imported only for a caller who passes its types.
"""

import difflib
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from torchpricing.core import LARGEST, Array, Index, Mask
from torchpricing.data.errors import DataError, listing, show
from torchpricing.data.names import GAPS, answer, find, fold, tidy
from torchpricing.data.spec import ReadOptions

from . import numerals
from .column import NUMERIC, TEXTUAL, Column, typed
from .text_column import Habits, TextColumn

if TYPE_CHECKING:
    import polars as pl

_NO_OPTIONS, _NO_HABITS = ReadOptions(), Habits()


@dataclass
class Table:
    """N rows of a file or a frame, as `read_table` returns them.

    Columns are found by name, whatever their case, spacing or order. Reading a column may add to `notices`.

    Attributes:
        frame: The cells. They are the original text for a text file, and typed columns for other sources.
            Only in the tables that an agent makes of its customers is it a dict of columns, and no frame.
        rows: The rows' numbers in the source, counted from 1, [N].
        header: The name of every column of the source, whether it was loaded or not.
        names: For each loaded column's position in `header`, its name in `frame`.
        sample: The first cells of every column, loaded or not, which serve as evidence of the conventions.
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

    frame: "pl.DataFrame" = field(default_factory=dict)  # type: ignore[assignment]
    rows: Index = field(default_factory=lambda: np.arange(0))
    header: list[str] = field(default_factory=list)
    names: dict[int, str] = field(default_factory=dict)
    sample: Iterable[Any] = ()
    options: ReadOptions = _NO_OPTIONS
    delimiter: str | None = None
    encoding: str | None = None
    workbook: bool = False
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    learned: Habits = _NO_HABITS
    shown: dict[str, str] = field(default_factory=dict)
    unstored: dict[int, int] = field(default_factory=dict)
    # A column is often asked for several times in a row, and finding its type means going through it.
    _latest: tuple[Any, Column] | None = field(default=None, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> list[str]:
        """The names of the loaded columns, as they were written."""
        return [self.header[position] for position in self.names]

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

    def column(self, name: str) -> "pl.Series":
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
        return self.frame[self.names[position]]

    def cells(self, name: str) -> Column:
        """Return the column `name` in the type that all its cells share, which is its `kind`."""
        cells = self.column(name)
        if self._latest is None or self._latest[0] is not cells:
            self._latest = cells, as_column(cells)
        return self._latest[1]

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
            cell = self.cells(name).cell(i)
            more = f" (and {others:,} more)" if others else ""
            content = "is empty" if cell is None else f"is {show(cell)}"
            raise DataError(f"Row {self.rows[i]} of {show(name)} {content}{more}: {fault}")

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
        return self._single_values(name).labels()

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
        texts, codes = self.labels(name)
        with suppress(ValueError, OverflowError):
            if "_" not in "".join(texts):  # Python would read 1_0 as 10.
                return np.array(texts, dtype=np.int64)[codes]
        values = self.numbers(name)
        rounded = np.array([re.search(r"\d[eE]\+?\d", text) is not None for text in texts])[codes]
        self.refuse(name, rounded, "a spreadsheet may have rounded it; save it with all its digits.")
        self.refuse(name, (values != np.round(values)) | (abs(values) > 2**53), "it must be a whole number.")
        return values.astype(np.int64)

    def numbers(
        self,
        name: str,
        *,
        required: bool = True,
        usual: tuple[float, float] | None = None,
        answers: bool = False,
    ) -> Array:
        """Read a column of numbers, which may have thousands marks, a decimal comma, a currency or a %.

        Args:
            name: The column's name.
            required: Whether a gap is an error. Otherwise it is read as NaN.
            usual: The column's lowest and highest value in training. They help to decide whether a cell such
                as 1.250 has a decimal mark or a thousands mark.
            answers: Whether a column of yes/no answers is accepted too, and read as 1 and 0.

        Returns:
            The numbers [N]. A percentage keeps its figure, so 5% is 5.

        Raises:
            DataError: If the column is missing or mixes units, its decimal mark cannot be told, a cell is not
                a number or is beyond ±1e30, or a required cell is empty.
        """
        column = self.cells(name)
        if answers and column.kind in TEXTUAL and column.holds_answers():
            return self.flags(name, required=required)
        values = self._plain_numbers(column) if column.kind in TEXTUAL else None
        if column.kind in (*NUMERIC, "flag", "duration"):
            values = column.numbers()
        elif values is None:
            written, codes = self.written(name)
            values = written.numbers(usual)[codes]
        if not np.vdot(values, values) < LARGEST**2:  # One pass finds the gaps and what is too large.
            fault = "a number must be finite and under 1e30; correct or empty it."
            self.refuse(name, abs(values) > LARGEST, fault)
            self.refuse(name, np.isnan(values) & required, "every row needs a number here.")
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
        if (column := self.cells(name)).kind == "date":
            return column.numbers()
        written, codes = self.written(name)
        return written.days()[codes]

    def text(self, name: str) -> "pl.Series":
        """Read a column as text, whatever its type.

        Args:
            name: The column's name.

        Returns:
            Its N cells as strings, with null for a cell that holds nothing.

        Raises:
            DataError: If the column is missing, or holds lists, structs, objects or bytes.
        """
        column = self.column(name)
        return (
            column.dt.to_string("polars")
            if self._single_values(name).kind == "duration"
            else column.cast(str)
        )

    def written(self, name: str) -> tuple[TextColumn, Index]:
        """Return the distinct texts of `name`, to read as numbers or dates, and each row's index [N]."""
        texts, codes = self.labels(name)

        def refuse(bad: Mask, fault: str) -> None:
            self.refuse(name, bad[codes], fault)

        samples = (column.head() for column in map(as_column, self.sample) if column.kind == "text")
        source = self.options, self.delimiter, self.workbook, self.learned, self.shown
        return TextColumn(name, texts, refuse, self.note, samples, *source), codes

    def _single_values(self, name: str) -> Column:
        if (column := self.cells(name)).kind == "nested":
            raise DataError(
                f"The column {show(name)} holds {column.cells.dtype}; it needs one value in each cell."
            )
        return column

    def _plain_numbers(self, column: Column) -> Array | None:
        """Read text that holds only plain numbers, as most columns do, or give None for any other."""
        mark = numerals.plain_mark(column.head())
        if mark and self.options.decimal not in (None, mark):
            return None
        values = column.plain_numbers(mark)
        if mark and values is not None:
            self.shown.setdefault("decimal", mark)
        return values


def as_column(cells: Any) -> Column:
    """Give the `cells` of one column, in whatever a program holds them, the type that they all share."""
    if type(cells).__module__.startswith("polars"):
        from .series import SeriesColumn

        return SeriesColumn(cells)
    return typed(cells)


def in_memory(source: Any) -> Table | None:
    """Make a table of what a program holds, without reading any cell. Anything else gives None.

    That is a pandas or an eager polars frame, one row as a dict or as a pandas series, a list of such dicts,
    or a dict with a list for each column.
    """
    if isinstance(source, list | tuple) and len(source) > 0 and isinstance(source[0], Mapping):
        if not all(isinstance(row, Mapping) for row in source):
            raise DataError("A list of customers must hold a dict for each of them.")
        # A key that some customer lacks is no column, so asking for it gives an error that names it.
        source = {key: [row[key] for row in source] for key in source[0] if all(key in r for r in source)}
    elif hasattr(source, "iloc") and source.ndim == 1 and all(isinstance(name, str) for name in source.index):
        source = source.to_dict()
    if isinstance(source, Mapping):
        header, (columns, n) = list(source), _same_length(list(source.values()))
    elif hasattr(source, "get_columns"):
        header, columns, n = source.columns, source.get_columns(), len(source)
    elif hasattr(source, "iloc") and source.ndim == 2:
        if named := [name for name in source.index.names if name is not None and name not in source.columns]:
            source = source.reset_index(named)
        header, columns, n = source.columns, [column for _, column in source.items()], len(source)
    else:
        return None
    names = {i: str(i) for i in range(len(columns))}
    frame: Any = dict(zip(names.values(), columns, strict=True))
    return Table(frame, np.arange(1, n + 1), list(map(str, header)), names, columns)


def _same_length(values: list[Any]) -> tuple[list[Any], int]:
    """Return a dict's `values` as columns, and their length. A single value stands for every row."""
    # An array or a tensor with no dimensions has no length either.
    several = [hasattr(v, "__len__") and not isinstance(v, str) and getattr(v, "ndim", 1) > 0 for v in values]
    if len(lengths := set(map(len, compress(values, several)))) > 1:
        raise DataError(
            f"The columns have different lengths, {sorted(lengths)}; a dict needs the same length for each."
        )
    n = max(lengths, default=1)
    return [value if many else [value] * n for value, many in zip(values, several, strict=True)], n
