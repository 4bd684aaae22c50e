"""Read Excel workbooks."""

import logging
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import fastexcel
import polars as pl

from torchpricing.data.errors import DataError, first_line, listing, show
from torchpricing.data.names import fold
from torchpricing.data.spec import ReadOptions

from .cells import HEAD_ROWS, Cells, find_header
from .numerals import LIKE_THOUSANDS
from .sheets import UNSTORED, made_readable
from .table import Table


def read_workbook(raw: bytes, options: ReadOptions, expect: Sequence[str]) -> Cells:
    """Read the sheet that `options` names, or else the one that holds the expected columns."""

    # The reader logs every empty column, which tells the user nothing.
    def is_informative(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith("Could not determine dtype")

    logger = logging.getLogger("fastexcel.types.dtype")
    logger.addFilter(is_informative)
    try:
        return _read(
            fastexcel.read_excel(made_readable(raw) if raw.startswith(b"PK") else raw), options, expect
        )
    except (fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        raise DataError(
            f"The workbook cannot be opened ({first_line(error)}); it may be damaged, protected by a "
            "password or no workbook at all. Save it again as xlsx or CSV."
        ) from None
    finally:
        logger.removeFilter(is_informative)


def _find_sheet(sheet: str | int, names: list[str]) -> str:
    for key in (str, fold):
        for name in names:
            if key(name) == key(str(sheet)):
                return name
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(
        f"data.sheet={show(sheet)} is not in the workbook; give a number from 1, or one of {listing(names)}."
    )


def _read(book: fastexcel.ExcelReader, options: ReadOptions, expect: Sequence[str]) -> Cells:
    names = book.sheet_names if options.sheet is None else [_find_sheet(options.sheet, book.sheet_names)]
    found = {}
    for name in names:
        try:
            sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            rows = sheet.to_polars().head(HEAD_ROWS + (options.header_row or 0)).rows()
            place = find_header(rows, expect, options.header_row)
        except (DataError, fastexcel.FastExcelError):
            if len(names) == 1:
                raise
            continue  # This sheet is a chart, or has nothing in the header row that was named.
        if place is not None:
            found[name] = ((place[1], sheet.visible == "visible"), place[0], rows[place[0]], sheet.height)
    if not found:
        raise DataError(f"There is no table in the sheet {listing(names)}; choose another with data.sheet.")
    best = max(entry[0] for entry in found.values())
    fitting = [name for name, entry in found.items() if entry[0] == best]
    if len(fitting) > 1:
        cause = "all have the columns" if best[0] else "could each be meant"
        raise DataError(f"The sheets {listing(fitting)} {cause}; choose one with data.sheet.")
    _, top, header, height = found[fitting[0]]

    # The sheet is loaded again from below the header, so that numbers and dates keep their types and digits.
    if height > top + 1:
        frame = _typed(book, fitting[0], top + 1, len(header))
        frame.columns = [str(i) for i in range(frame.width)]
        frame = _mark_true_numbers(frame, book, fitting[0], top + 1)
    else:
        frame = pl.DataFrame(schema={str(i): pl.String for i in range(len(header))})
    marked = {c.name: c == UNSTORED for c in frame.iter_columns() if c.dtype == pl.String}
    unstored = {int(name): top + 2 + cells.arg_true()[0] for name, cells in marked.items() if cells.any()}
    frame = frame.with_columns(pl.col(str(i)).replace(UNSTORED, None) for i in unstored)
    filled = [
        pl.col(name).str.strip_chars() != "" if dtype == pl.String else pl.col(name).is_not_null()
        for name, dtype in frame.schema.items()
    ]
    frame = frame.with_row_index("row", offset=top + 2).filter(pl.any_horizontal(filled))
    table = Table(header=[cell or "" for cell in header], workbook=True, unstored=unstored)
    if len(names) > 1:
        table.note(f"Read the sheet {show(fitting[0])}; data.sheet chooses another.")
    return Cells(table, frame.lazy())


def _typed(book: fastexcel.ExcelReader, sheet: str, skip: int, width: int) -> pl.DataFrame:
    """Load a sheet with each column in its own type, or as text if its cells have none in common."""
    load = partial(book.load_sheet, sheet, header_row=None, skip_rows=skip, schema_sample_rows=None)
    with suppress(fastexcel.UnsupportedColumnTypeCombinationError):
        return load().to_polars()
    columns = []
    for i in range(width):
        try:
            columns.append(load(use_columns=[i]).to_polars().to_series())
        except fastexcel.UnsupportedColumnTypeCombinationError:
            columns.append(load(use_columns=[i], dtypes="string").to_polars().to_series())
    return pl.DataFrame([column.alias(str(i)) for i, column in enumerate(columns)])


def _mark_true_numbers(
    frame: pl.DataFrame, book: fastexcel.ExcelReader, sheet: str, skip: int
) -> pl.DataFrame:
    """Write a number cell among text cells as 1.2340, since the text 1.234 may mean thousands."""
    texts = frame.select(pl.col(pl.String))
    doubtful = {c.name: c.str.contains(LIKE_THOUSANDS) for c in texts.iter_columns()}
    if not any(cells.any() for cells in doubtful.values()):
        return frame
    # Asked for booleans, the reader converts number cells and gives null for text.
    numbers = book.load_sheet(sheet, header_row=None, skip_rows=skip, dtypes="boolean").to_polars()
    return frame.with_columns(
        pl.when(cells & numbers.to_series(int(name)).is_not_null())
        .then(pl.col(name) + "0")
        .otherwise(name)
        .alias(name)
        for name, cells in doubtful.items()
    )
