"""Read CSV, TSV and other delimited text.

Polars loads the cells. It pads short rows, and overlooks long ones when it loads only some columns, so the
standard library's reader first measures every row. Otherwise a shifted row would be misread silently.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
import polars as pl

from torchpricing.core import Index
from torchpricing.data.errors import MAX_COLUMNS, MAX_ROWS, DataError, check_limit, count, show
from torchpricing.data.spec import ReadOptions

from .cells import HEAD_ROWS, Cells, extent, find_header
from .decoding import Decoded
from .table import Table


def read_delimited(decoded: Decoded, options: ReadOptions, expect: Sequence[str]) -> Cells:
    """Find the delimiter and the header of `decoded` text, and check the width of its rows."""
    data, delimiter = decoded.data, options.delimiter
    check_limit(data.count(b"\n") - 1, MAX_ROWS, "rows", "Use a sample of them.")
    if declared := re.match(rb'"?sep=([^\n"\x80-\xff])"?[^\w\n]*(?=\n)', data):
        data, delimiter = data[declared.end() :], delimiter or declared[1].decode()
    delimiter, top, header = _find_layout(data, delimiter, options.header_row, expect)
    data = _skip_rows(data, delimiter, top)
    data, widths = _measure_rows(data, delimiter, top)
    filled = widths[1:][widths[1:] > 0]
    usual = int(np.bincount(filled).argmax()) if len(filled) else len(header)
    width = max(len(header), usual)
    check_limit(width, MAX_COLUMNS, "columns", "Save only the columns that are needed.")
    if (widths > width).any():
        i = int((widths > width).argmax())
        raise _too_long(top + i + 1, int(widths[i]), len(header), delimiter)

    scanned = pl.scan_csv(
        data,
        has_header=False,
        separator=delimiter,
        schema={str(i): pl.String for i in range(width)},
        missing_columns="insert",
        truncate_ragged_lines=True,  # Only rows of bare delimiters can still be too long.
    ).with_row_index("row", offset=top + 1)
    blank = pl.Series(np.flatnonzero(widths == 0) + top + 1, dtype=pl.UInt32)
    body = scanned.filter(pl.col("row") > top + 1, ~pl.col("row").is_in(blank.implode()))
    if width > len(header):  # Extra cells are harmless only if each row merely ends in a delimiter.
        spare = [pl.col(str(i)).str.strip_chars() != "" for i in range(len(header), width)]
        spilled = body.filter(pl.any_horizontal(spare)).select("row").head(1).collect()
        if spilled.height:
            raise _too_long(spilled.item(), width, len(header), delimiter)

    notices = [decoded.notice] if decoded.notice else []
    table = Table(header=header, delimiter=delimiter, encoding=decoded.encoding, notices=notices)
    # Rows of a single cell below the last full row are a footer, and do not count as short.
    last_full = np.flatnonzero(widths > 1)[-1] if extent(header) > 1 else 0
    short = np.flatnonzero((widths > 0) & (widths < extent(header)) & (np.arange(len(widths)) <= last_full))
    if len(short):
        table.warnings.append(
            f"The file has {count(len(short), 'row')} with fewer cells than the header (first: row "
            f"{top + short[0] + 1}); the last cells were taken as empty, so check that none is shifted."
        )
    return Cells(table, body, decoded.doubtful)


def _too_long(row: int, cells: int, names: int, delimiter: str) -> DataError:
    return DataError(
        f"Row {row} has {cells} cells but the header has {names}. Put quotes around values that hold "
        f"{show(delimiter)}, or set data.delimiter or data.header_row if those were misjudged."
    )


def _records(data: bytes, delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_layout(
    data: bytes, delimiter: str | None, header_row: int | None, expect: Sequence[str]
) -> tuple[str, int, list[str]]:
    """Return the delimiter under which most expected names appear, the header's index and its cells."""
    layouts = []
    for mark in [delimiter] if delimiter else [",", ";", "\t", "|", " "]:
        rows: list[list[str]] = []
        # An overlong cell means the wrong delimiter, or a fault that `_measure_rows` reports later.
        with suppress(csv.Error):
            for row in islice(_records(data, mark), HEAD_ROWS + (header_row or 0)):
                rows.append(row[: MAX_COLUMNS + 1])
        if (found := find_header(rows, expect, header_row)) is None:
            continue
        top, matches = found
        below = [len(row) == len(rows[top]) for row in rows[top + 1 :] if extent(row)]
        regular = sum(below) >= 0.9 * len(below)
        several = len(rows[top]) > 1 and mark != " "
        rank = (matches, several and regular, several, regular, mark != " ", sum(below), len(rows[top]))
        layouts.append((rank, mark, top, rows[top]))
    if not layouts:
        raise DataError("The file is empty or has no rows of cells; export it again.")
    return max(layouts, key=lambda layout: layout[0])[1:]


def _skip_rows(data: bytes, delimiter: str, top: int) -> bytes:
    """Return `data` without its first `top` records, each of which may span several lines."""
    stream = io.BytesIO(data)
    reader = csv.reader((line.decode() for line in stream), delimiter=delimiter, skipinitialspace=True)
    for _ in islice(reader, top):
        pass
    return data[stream.tell() :]


def _measure_rows(data: bytes, delimiter: str, top: int) -> tuple[bytes, Index]:
    """Return text that polars can load, and the number of cells in each of its rows (0 for an empty row)."""
    mark = delimiter.encode()
    if b'"' not in data and delimiter != " ":
        empty = mark + b" \t\n"
        sizes = (line.count(mark) + 1 if line.lstrip(empty) else 0 for line in io.BytesIO(data))
        return data, np.fromiter(sizes, dtype=np.int64)
    # Polars accepts a quotation mark only at the very edge of a cell, so the rows are read with the standard
    # library's more lenient reader and written out again.
    for attempt in range(2):
        widths: list[int] = []
        out = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", newline="")
        writer = csv.writer(out, delimiter=delimiter, lineterminator="\n")
        try:
            for row in _records(data, delimiter, strict=True):
                widths.append(len(row) if any(map(str.strip, row)) else 0)
                writer.writerow(row)
        except csv.Error:
            if attempt == 0:
                data = re.sub(rb'" +(?=' + re.escape(mark) + rb"|\n|$)", b'"', data)
            continue
        out.seek(0)
        return out.buffer.read(), np.array(widths, dtype=np.int64)
    raise DataError(
        f"Row {top + len(widths) + 1} has a quotation mark that is not closed at the end of its cell, or a "
        f"cell of over {csv.field_size_limit():,} characters. Close the quote, and double any inside a cell."
    )
