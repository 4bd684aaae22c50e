"""Turn what a program holds in memory, a frame or a dict of columns, into typed columns."""

import datetime
import math
import re
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import polars as pl

from torchpricing.data.errors import MAX_ROWS, DataError, check_limit
from torchpricing.data.names import loose

from .numerals import LIKE_THOUSANDS

_TIMES = (datetime.datetime, datetime.date, datetime.timedelta)
_GAP_TYPES = ("NoneType", "NAType", "NaTType")


def is_in_memory(source: Any) -> bool:
    """Tell whether `source` is a pandas frame, an eager polars frame or a dict of columns."""
    return isinstance(source, pl.DataFrame | Mapping) or (
        hasattr(source, "iloc") and hasattr(source, "columns")
    )


def read_columns(source: Any, keep: Collection[str] | None) -> tuple[list[str], dict[int, pl.Series], int]:
    """Return the names, the columns by position, and the number of rows.

    Columns whose `loose` names are not in `keep` are left out where converting them would take time.
    """
    if isinstance(source, pl.DataFrame):
        check_limit(source.height, MAX_ROWS, "rows", "Use a sample of them.")
        return source.columns, dict(enumerate(source.get_columns())), source.height
    if isinstance(source, Mapping):
        header, columns = list(map(str, source)), list(source.values())
        lengths = {-1 if isinstance(c, str) or not hasattr(c, "__len__") else len(c) for c in columns}
        if len(lengths) != 1 or (n := lengths.pop()) < 0:
            raise DataError("A dict needs a list of the same length for each column.")
    else:  # pandas goes through NumPy, since polars' own conversion needs pyarrow
        if named := [name for name in source.index.names if name is not None and name not in source.columns]:
            source = source.reset_index(named)
        header, columns = list(map(str, source.columns)), [column for _, column in source.items()]
        n = len(source)
    check_limit(n, MAX_ROWS, "rows", "Use a sample of them.")
    kept = [i for i, name in enumerate(header) if keep is None or loose(name) in keep]
    return header, {i: _from_cells(columns[i]) for i in kept}, n


def _from_pandas(column: Any) -> pl.Series:
    column = column.infer_objects() if column.dtype == object else column
    if getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    values = column.to_numpy()
    if column.dtype.name == "category" and values.dtype.kind not in "mM":
        texts = [None if _is_gap(cell) else str(cell) for cell in values.tolist()]
        return pl.Series(texts, dtype=pl.Categorical)
    return _from_cells(values)


def _from_cells(cells: Any) -> pl.Series:
    """Give a column the type that all its cells share. Only text is ever read by a file's conventions."""
    if isinstance(cells, pl.Series):
        return cells
    if hasattr(cells, "iloc"):
        return _from_pandas(cells)
    if hasattr(cells, "dtype") and (cells := np.asarray(cells)).ndim == 1:
        if cells.dtype.kind in "mM":
            return pl.Series(cells.astype(f"{cells.dtype.kind}8[us]"))
        if cells.dtype.kind in "biuf":
            return pl.Series(cells, nan_to_null=True)
    cells = cells.tolist() if isinstance(cells, np.ndarray) else list(cells)
    if (kinds := set(map(type, cells))) != {str}:
        cells = [None if _is_gap(c) else c.item() if isinstance(c, np.bool_) else c for c in cells]
        kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {str}:
        return pl.Series(cells, dtype=pl.String)
    if kinds == {bool}:
        return pl.Series(cells, dtype=pl.Boolean)
    if all(issubclass(kind, Real | Decimal) for kind in kinds):
        return _from_numbers(cells, all(issubclass(kind, Integral | Decimal) for kind in kinds))
    if len(kinds) == 1 and kinds.pop() in _TIMES and not any(getattr(c, "tzinfo", None) for c in cells):
        return pl.Series(cells)
    return pl.Series([None if cell is None else _as_text(cell) for cell in cells], dtype=pl.String)


def _from_numbers(cells: Sequence[Any], exact: bool) -> pl.Series:
    """Keep whole numbers whole if their types are `exact`, since they may be codes with many digits."""
    known = [cell for cell in cells if cell is not None]
    if exact and all(abs(cell) < math.inf and cell == int(cell) for cell in known):
        if max(map(abs, map(int, known))) >= 2**63:
            return pl.Series([None if cell is None else str(int(cell)) for cell in cells], dtype=pl.String)
        return pl.Series([None if cell is None else int(cell) for cell in cells], dtype=pl.Int64)
    return pl.Series([None if cell is None else float(cell) for cell in cells], dtype=pl.Float64)


def _as_text(cell: Any) -> str:
    """Write a cell among texts. A number such as 1.234 gains a zero, so that it cannot mean thousands."""
    text = str(cell)
    return text + "0" if not isinstance(cell, str) and re.match(LIKE_THOUSANDS, text) else text


def _is_gap(cell: Any) -> bool:
    if isinstance(cell, Decimal):
        return cell.is_nan()
    return cell != cell if isinstance(cell, float | np.floating) else type(cell).__name__ in _GAP_TYPES
