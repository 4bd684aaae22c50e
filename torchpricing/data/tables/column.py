"""One column's cells, in the type that they all share, whatever they came in."""

import datetime
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from torch import Tensor

from torchpricing.core import Array, Index
from torchpricing.data.names import GAPS, answer, fold

from .numerals import LIKE_THOUSANDS

NUMERIC = ("number", "whole")
"""The kinds of column that hold numbers: floats, or else integers."""
TEXTUAL = ("text", "category")
"""The kinds of column that hold text. A 'category' is one that its frame declares as such."""

_HEAD = 1_000  # These first cells are taken to show how a column is written.
_MILLISECONDS_A_DAY = 86_400_000
_KINDS_OF_ARRAY = {"f": "number", "i": "whole", "u": "whole", "b": "flag", "M": "date", "m": "duration"}
_TIMES = {datetime.datetime: "M8[us]", datetime.date: "M8[D]", datetime.timedelta: "m8[us]"}
_GAP_TYPES = ("NoneType", "NAType", "NaTType")


class Column:
    """N cells of one type. Only text is ever read by a file's conventions.

    Attributes:
        cells: An array, or a list with None for a gap.
        kind: One of `NUMERIC` or `TEXTUAL`, 'flag', 'date', 'time' or 'duration', or else 'nested'.
    """

    def __init__(self, cells: Any, kind: str) -> None:
        self.cells, self.kind = cells, kind
        self._labels: tuple[list[str], Index] | None = None

    def cell(self, row: int) -> Any:
        """Return the cell of one `row`, which is None for a gap."""
        return _python_value(self.cells[row])

    def numbers(self) -> Array:
        """Return numbers or flags as floats [N], and dates or durations as days, with NaN for a gap."""
        if self.kind in ("date", "duration"):
            times = np.asarray(self.cells)
            milliseconds = times.astype(f"{times.dtype.kind}8[ms]").view(np.int64)
            return np.where(np.isnat(times), np.nan, milliseconds / _MILLISECONDS_A_DAY)
        return np.array(self.cells, dtype=np.float64)

    def labels(self) -> tuple[list[str], Index]:
        """Return the distinct texts in order of appearance, with '' for a gap, and each row's index [N]."""
        if self._labels is None:
            self._labels = values, codes = distinct(self._values())
            if self.kind not in TEXTUAL or None in values:
                texts, same = distinct([_spelled(value) for value in values])
                self._labels = texts, same[codes]
        return self._labels

    def head(self) -> list[str]:
        """Return the first cells of a column of text, without its gaps."""
        return [cell for cell in listed(self.cells[:_HEAD]) if cell is not None]

    def holds_answers(self) -> bool:
        """Tell whether a column that is not of numbers has only yes/no answers, however they are spelled."""
        if self.kind not in TEXTUAL:
            return self.kind == "flag"
        # The first cells rule out nearly every other column at little cost.
        if not all(answer(text) is not None or fold(text) in GAPS for text in set(self.head())):
            return False
        texts = [text for text in self.labels()[0] if fold(text) not in GAPS]
        return bool(texts) and all(answer(text) is not None for text in texts)

    def plain_numbers(self, mark: str | None) -> Array | None:
        """Read text quickly as numbers [N] with this decimal `mark` or with none. Other text gives None."""
        cells = self._values()
        whole = "".join(filter(None, cells))
        if not whole.isascii() or any(sign in whole for sign in "_.," if sign != mark):
            return None
        try:
            return np.array([c and c.replace(",", ".") for c in cells] if mark == "," else cells, np.float64)
        except ValueError:
            return None

    def _values(self) -> list[Any]:
        """List the cells, so that those with one spelling are equal."""
        if isinstance(self.cells, np.ndarray) and self.kind == "number":
            short = self.cells.astype(str) if self.cells.itemsize < 8 else self.cells  # 0.1 stays 0.1.
            return np.where(np.isnan(self.cells), np.array(None), short).tolist()
        return listed(self.cells)


def typed(cells: Any) -> Column:
    """Give a list, an array, a tensor or a pandas column the type that all its cells share."""
    if type(cells) is not list:
        if hasattr(cells, "iloc"):
            return _from_pandas(cells)
        if isinstance(cells, Tensor):
            cells = (cells.double() if cells.is_floating_point() else cells).numpy(force=True)
        if type(cells) is np.ndarray and cells.ndim == 1 and (kind := _KINDS_OF_ARRAY.get(cells.dtype.kind)):
            timed = kind in ("date", "duration")
            return Column(cells.astype(f"{cells.dtype.kind}8[us]") if timed else cells, kind)
        cells = listed(cells)
    if (types := set(map(type, cells))) == {float}:
        return Column(np.array(cells), "number")
    if not types <= {str, int, bool, type(None)}:
        cells = [cell if type(cell) is str else _python_value(cell) for cell in cells]
        types = set(map(type, cells))
    types.discard(type(None))
    if types <= {str}:
        return Column(cells, "text")
    if types == {bool}:
        return Column(cells, "flag")
    if types == {int} or all(issubclass(kind, Real | Decimal) for kind in types):
        return _from_numbers(cells, types)
    if len(types) == 1 and (unit := _TIMES.get(types.pop())):
        times, codes = distinct(cells)
        if not any(getattr(time, "tzinfo", None) for time in times):
            return Column(np.array(times, dtype=unit)[codes], _KINDS_OF_ARRAY[unit[0]])
    return Column([None if cell is None else _among_texts(cell) for cell in cells], "text")


def distinct(cells: Sequence[Any]) -> tuple[list[Any], Index]:
    """Return the distinct `cells` in order of appearance, and each cell's index [N] among them."""
    places = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), np.int64, len(cells))


def listed(cells: Any) -> list[Any]:
    """Return a column's cells as a list of Python's own values."""
    if type(cells) is list:
        return cells
    convert = getattr(cells, "to_list", None) or getattr(cells, "tolist", None)
    return convert() if convert else list(cells)


def _from_pandas(column: Any) -> Column:
    column = column.infer_objects() if column.dtype == object else column
    if getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    values = np.asarray(column)
    if column.dtype.name != "category" or values.dtype.kind in "mM":
        return typed(values)
    levels, codes = distinct(values.tolist())
    texts = [None if _python_value(level) is None else str(level) for level in levels]
    return Column(np.array(texts, dtype=object)[codes].tolist(), "category")


def _from_numbers(cells: list[Any], types: set[type]) -> Column:
    """Keep whole numbers whole if their types are exact, since they may be codes with many digits."""
    if types != {int}:
        exact = all(issubclass(kind, Integral | Decimal) for kind in types)
        if not exact or not all(c is None or (abs(c) < math.inf and c == int(c)) for c in cells):
            return Column(np.array(cells, dtype=np.float64), "number")
        cells = [None if cell is None else int(cell) for cell in cells]
    if max(map(abs, filter(None, cells)), default=0) >= 2**63:
        return Column([None if cell is None else str(cell) for cell in cells], "text")
    return Column(cells, "whole")


def _python_value(cell: Any) -> Any:
    """Return a cell as Python's own value, or None if it is any kind of gap."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]")
    # NumPy's floats stay, since a short one would gain digits.
    if getattr(cell, "ndim", None) == 0 and not isinstance(cell, np.floating):
        cell = cell.item()
    if isinstance(cell, Decimal):
        return None if cell.is_nan() else cell
    gap = cell != cell if isinstance(cell, float | np.floating) else type(cell).__name__ in _GAP_TYPES
    return None if gap else cell


def _among_texts(cell: Any) -> str:
    """Write a cell among texts. A number such as 1.234 gains a zero, so that it cannot mean thousands."""
    text = str(cell)
    return text + "0" if not isinstance(cell, str) and re.match(LIKE_THOUSANDS, text) else text


def _spelled(cell: Any) -> str:
    """Write a cell as polars does, so that a level has one name whatever it came in."""
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ", "microseconds")
    if isinstance(cell, datetime.timedelta):
        sign, size = "-" if cell.days < 0 else "", abs(cell)
        counts = (
            size.days,
            size.seconds // 3600,
            size.seconds // 60 % 60,
            size.seconds % 60,
            size.microseconds,
        )
        units = zip(counts, ("d", "h", "m", "s", "µs"), strict=True)
        return " ".join(f"{sign}{n}{unit}" for n, unit in units if n) or "0µs"
    return "" if cell is None else str(cell)
