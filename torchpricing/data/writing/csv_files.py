"""Write CSV files in which a user's text cannot become a spreadsheet formula."""

import io
import os
from collections.abc import Mapping
from typing import IO, Any

import polars as pl

from torchpricing.core import ArrayLike, StrPath
from torchpricing.data.errors import DataError

_FORMULA = r"^[\t\r\n]|^[\s\x00-\x1f\ufeff\u200b]*[=+\-@＝＋－＠]"
# A signed amount, in any convention, is safe: with no letter, bracket or second operator it calls nothing.
_NUMBER = r"^ *[+-](\p{Sc} ?)?[.,]?\d[\d.,' \xa0\u202f]*([eE][+-]?\d+)?(%|\p{Sc})? *$|^ *- *$"


def _guard(text: pl.Series) -> pl.Series:
    risky = (text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)).fill_null(False)
    return ("'" + text).zip_with(risky, text).alias(text.name)


def write_csv(frame: pl.DataFrame | Mapping[str, ArrayLike], target: StrPath | IO[Any]) -> None:
    """Write a table as UTF-8 CSV.

    A cell or a column name that a spreadsheet would run as a formula, such as =1+1, gets an apostrophe before
    it.

    Args:
        frame: A polars frame, or a dict of columns by name.
        target: A path, or an open text or binary stream.

    Raises:
        DataError: If `target` is a path that cannot be written.
    """
    frame = frame if isinstance(frame, pl.DataFrame) else pl.DataFrame(dict(frame), strict=False)
    columns = []
    for column in frame.iter_columns():
        dtype = column.dtype
        if dtype.is_nested() or dtype in (pl.Object, pl.Binary, pl.Duration):
            cells = [None if cell is None else str(cell) for cell in column.to_list()]
            column = pl.Series(column.name, cells, dtype=pl.String)
        is_text = column.dtype in (pl.String, pl.Categorical, pl.Enum)
        columns.append(_guard(column.cast(pl.String)) if is_text else column)
    # The names go out as a row, since guarding can make two of them equal.
    names = _guard(pl.Series(frame.columns, dtype=pl.String)).to_list()
    header = pl.DataFrame({str(i): [name] for i, name in enumerate(names)})
    text = header.write_csv(include_header=False) + pl.DataFrame(columns).write_csv(include_header=False)
    if isinstance(target, str | os.PathLike):
        try:
            with open(target, "wb") as file:
                file.write(text.encode())
        except OSError as error:
            raise DataError(f"Cannot write {os.fspath(target)}: {error.strerror or error}.") from None
    elif isinstance(target, io.RawIOBase | io.BufferedIOBase) or "b" in str(getattr(target, "mode", "")):
        target.write(text.encode())
    # The stream's own encoding is bypassed, because it may lose letters, as under an ASCII locale.
    elif isinstance(target, io.TextIOWrapper):
        target.flush()
        target.buffer.write(text.encode())
        target.buffer.flush()
    else:
        target.write(text)
