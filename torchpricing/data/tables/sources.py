"""Open a path or a frame as a `Table`. The format is told from the content, not the file's name."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from torchpricing.core import Frame, StrPath
from torchpricing.data.errors import (
    MAX_BYTES,
    MAX_COLUMNS,
    MAX_ROWS,
    DataError,
    check_limit,
    count,
    first_line,
    show,
)
from torchpricing.data.names import fold, loose, tidy
from torchpricing.data.spec import ReadOptions

from .cells import Cells
from .decoding import decode
from .delimited import read_delimited
from .series import as_series, polars_works
from .table import Table, as_column, in_memory
from .workbook import read_workbook

_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|totaal|totale|sum|summe|gesamt|average|mean)( général)? ?:?")
_TOO_BIG = "Use a sample of the rows, or fewer columns."
_FORK_PATIENCE = 10.0  # seconds, in case polars is only busy
_SAMPLE_ROWS = 500

Source: TypeAlias = StrPath | Frame | pl.LazyFrame | Mapping[str, Any]
"""What a table can be read from: the path of a file, a pandas or polars frame, or a dict of columns."""


def open_table(
    source: Source,
    options: ReadOptions,
    expect: Sequence[str],
    *,
    only_expected: bool = False,
    levels: Iterable[str] = (),
    encoding: str | None = None,
) -> Table:
    """Read `source` as a `Table`, loading only the `expect`ed columns if `only_expected` is set.

    The `levels` and the `encoding` that are known from training help to choose a text file's code page.
    """
    keep = {loose(name) for name in expect} if only_expected else None
    if not polars_works() and not polars_works(_FORK_PATIENCE):
        raise DataError(
            "polars cannot work in this process, which was forked from one that had used it. Read the data "
            "before the fork, or start processes with multiprocessing's method 'spawn' or 'forkserver'."
        )
    try:
        if (table := in_memory(source)) is not None:
            check_limit(len(table), MAX_ROWS, "rows", "Use a sample of them.")
            kept = {i: as_series(as_column(table.frame[table.names[i]])) for i in _kept(table.header, keep)}
            return _with_columns(replace(table, options=options), kept)
        if isinstance(source, str | os.PathLike):
            cells = _open_file(Path(source).expanduser(), options, expect, levels, encoding)
        elif isinstance(source, pl.LazyFrame):
            cells = _from_polars(source)
        else:
            raise DataError(
                f"Cannot read a {type(source).__name__}; pass a path, or a pandas or polars frame."
            )
        return _load(cells, options, keep)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise DataError(f"The data cannot be read ({first_line(error)}); export it again.") from None


def _open_file(
    path: Path, options: ReadOptions, expect: Sequence[str], levels: Iterable[str], encoding: str | None
) -> Cells:
    if path.is_dir():
        raise DataError(f"{path} is a folder; name a file in it.")
    try:
        check_limit(path.stat().st_size, MAX_BYTES, f"bytes in {path.name}", _TOO_BIG)
        with path.open("rb") as file:
            raw = file.read() if path.is_file() else _read_pipe(file)
        raw = _unpack(raw)
    except FileNotFoundError:
        raise DataError(f"The file {path} does not exist (looked for from {Path.cwd()}).") from None
    except (gzip.BadGzipFile, zipfile.BadZipFile, EOFError, zlib.error, RuntimeError) as error:
        raise DataError(f"{path} is damaged or cut short ({first_line(error)}); export it again.") from None
    except OSError as error:
        raise DataError(f"The file {path} cannot be read: {error.strerror or error}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(raw, options, expect)
    if options.sheet is not None:
        raise DataError(f"data.sheet is set, but {path.name} is not a workbook; leave it out.")
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or b"\x00" in raw[:200]):
        return _from_polars(pl.scan_parquet(io.BytesIO(raw)))
    decoded = decode(raw, options.encoding, [*expect, *levels], encoding)
    del raw
    return read_delimited(decoded, options, expect)


def _read_pipe(file: io.BufferedReader) -> bytes:
    """Read a stream of unknown length, and stop as soon as it passes the size limit."""
    stream = io.BytesIO()
    while chunk := file.read(1 << 20):
        check_limit(stream.tell() + len(chunk), MAX_BYTES, "bytes in the stream", _TOO_BIG)
        stream.write(chunk)
    return stream.getvalue()


def _unpack(raw: bytes) -> bytes:
    """Unpack a gzip file or a zip archive of one file. Anything else is returned as it is."""
    if raw.startswith(b"\x1f\x8b"):
        with gzip.GzipFile(fileobj=io.BytesIO(raw)) as file:
            # Seeking unpacks without keeping anything, so an oversized file costs no memory.
            check_limit(file.seek(MAX_BYTES + 1), MAX_BYTES, "bytes in the unpacked file", _TOO_BIG)
            file.seek(0)
            return file.read()
    if raw.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]
            if len(members) == 1:  # A workbook is a zip archive too, but has many members.
                check_limit(members[0].file_size, MAX_BYTES, "bytes in the unpacked file", _TOO_BIG)
                return archive.read(members[0])
    return raw


def _from_polars(frame: pl.LazyFrame) -> Cells:
    header = frame.collect_schema().names()
    check_limit(frame.select(pl.len()).collect().item(), MAX_ROWS, "rows", "Use a sample of them.")
    body = frame.rename({name: str(i) for i, name in enumerate(header)})
    return Cells(Table(header=header), body.with_row_index("row", offset=1))


def _kept(header: list[str], keep: Collection[str] | None) -> list[int]:
    """Return the positions of the columns whose `loose` names are in `keep`, or of all."""
    check_limit(len(header), MAX_COLUMNS, "columns", "Save only the columns that are needed.")
    return [i for i, name in enumerate(header) if keep is None or loose(name) in keep]


def _load(cells: Cells, options: ReadOptions, keep: Collection[str] | None) -> Table:
    table, kept = cells.table, _kept(cells.table.header, keep)
    frame = cells.body.select("row", *map(str, kept)).collect()
    if kept and (table.delimiter or table.workbook):  # People lay these out by hand.
        frame = _drop_non_data_rows(frame, cells, kept)
    rows, sample = frame["row"].cast(pl.Int64).to_numpy(), cells.body.head(_SAMPLE_ROWS).collect()
    table = replace(table, rows=rows, sample=sample.select(pl.col(pl.String)), options=options)
    table = _with_columns(table, {i: frame[str(i)] for i in kept})
    if cells.doubtful_encoding:
        _refuse_guessed_names(table)
    return table


def _with_columns(table: Table, columns: dict[int, pl.Series]) -> Table:
    """Give a table the `columns`, which come by their positions in its header, under unique names."""
    names: dict[int, str] = {}
    for i, column in columns.items():
        name = table.header[i]
        if not name.strip():
            if column.null_count() == len(column):
                continue
            name = f"column_{i + 1}"
        while name in names.values():
            name += f"_{i + 1}"
        names[i] = name
    return replace(
        table, frame=pl.DataFrame([columns[i].alias(name) for i, name in names.items()]), names=names
    )


def _drop_non_data_rows(frame: pl.DataFrame, cells: Cells, kept: list[int]) -> pl.DataFrame:
    """Leave out headers repeated where files were joined, and totals or remarks under the table."""
    if all(frame[str(i)].dtype == pl.String for i in kept):
        named = [i for i in kept if cells.table.header[i].strip()]
        same = [pl.col(str(i)).str.strip_chars(" \ufeff") == cells.table.header[i].strip() for i in named]
        repeats = frame.filter(pl.all_horizontal(same) if len(same) > 1 else False)["row"]
        if len(repeats):
            frame = frame.filter(~pl.col("row").is_in(list(repeats)))
            cells.table.note(f"Skipped {count(len(repeats), 'row')} repeating the header.")
    if frame.height < 2 or sum(bool(name.strip()) for name in cells.table.header) < 2:
        return frame
    tail = cells.body.filter(pl.col("row") >= frame["row"].tail(6)[0]).collect()
    end = None
    for row in tail.tail(min(5, frame.height - 1)).reverse().iter_rows(named=True):
        number = row.pop("row")
        filled = [(key, cell) for key, cell in row.items() if cell is not None and str(cell).strip()]
        if not filled or not isinstance(filled[0][1], str):
            break
        key, label = filled[0]
        total = _TOTAL.fullmatch(fold(label)) is not None
        if not total and (len(filled) > 1 or key != "0" or not re.search(r"^\s*(```|#|--)|\S\s+\S", label)):
            break
        if cells.body.select((pl.col(key) == label).sum()).collect().item() > 1:
            break  # Other rows have this label too, so it is a level, such as a cover called Total.
        end = number
        cells.table.note(f"Skipped row {number} ({show(tidy(label))}) as a total or a remark.")
    return frame if end is None else frame.filter(pl.col("row") < end)


def _refuse_guessed_names(table: Table) -> None:
    """Raise an error if a guessed encoding decides how any loaded cell reads."""
    for column in table.frame.iter_columns():
        foreign = column.str.contains(r"[^\x00-\x7f\xa0€£]").fill_null(False)
        if foreign.any():
            i = foreign.arg_true()[0]
            raise DataError(
                f"The file is not UTF-8, and its code page decides how row {table.rows[i]} of "
                f"{show(column.name)} reads: {show(column[i])} in {table.encoding}. If that is right, set "
                f"data.encoding={table.encoding}; else name the right one, or save the file as UTF-8."
            )
