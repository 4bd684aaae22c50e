"""The raw cells that every file format is read into, and the search for the row of column names."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from torchpricing.data.errors import DataError
from torchpricing.data.names import loose

from .table import Table

HEAD_ROWS = 200  # The header is looked for among this many rows.


class Cells(NamedTuple):
    """The cells of a file or a lazy frame, before any column is loaded.

    Attributes:
        table: A table with no rows yet, which has the header and says how the source was read.
        body: The rows below the header. Its columns are called '0', '1', ..., and the column 'row' holds each
            row's number in the source.
        doubtful_encoding: Whether the table's encoding is only a guess, which may have garbled names.
    """

    table: Table
    body: pl.LazyFrame
    doubtful_encoding: bool = False


def extent(row: Sequence[str | None]) -> int:
    """Count the cells of a row up to the last one that holds anything."""
    return max((i + 1 for i, cell in enumerate(row) if cell and cell.strip()), default=0)


def find_header(
    rows: Sequence[Sequence[str | None]], expect: Sequence[str], header_row: int | None
) -> tuple[int, int] | None:
    """Return the header's index in `rows` and how many `expect`ed names it holds; None if all are empty."""
    wanted = {loose(name) for name in expect}
    filled = [[cell for cell in row if cell and cell.strip()] for row in rows]
    if not any(filled):
        return None

    def matches(i: int) -> int:
        return len(wanted & {loose(cell[:500]) for cell in filled[i]}) if wanted else 0

    if header_row is not None:
        if header_row > len(rows) or not filled[header_row - 1]:
            raise DataError(f"data.header_row={header_row}, but that row is empty; rows count from 1.")
        return header_row - 1, matches(header_row - 1)
    usual = Counter(extent(row) for row in rows if extent(row)).most_common()
    width = max(size for size, n in usual if n == usual[0][1])
    most = max(map(len, filled))
    # Titles and export details are narrower than the table under them.
    spans = [extent(row) >= width and 2 * len(cells) >= most for row, cells in zip(rows, filled, strict=True)]
    best = max(range(len(rows)), key=lambda i: (matches(i), spans[i], bool(filled[i]), -i))
    return best, matches(best)
