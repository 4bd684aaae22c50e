"""Open a path or a frame as a `Table`. The format is told from the content, not the file's name."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl

from torchpricing.core import Frame, StrPath

from .cells import Cells
from .decoding import decode
from .delimited import read_delimited
from .errors import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, DataError, check_limit, count, first_line, show
from .names import fold, loose, tidy
from .spec import ReadOptions
from .table import Table
from .workbook import read_workbook

_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|totaal|totale|sum|summe|gesamt|average|mean)( général)? ?:?")
_TOO_BIG = "Use a sample of the rows, or fewer columns."

Source: TypeAlias = StrPath | Frame | pl.LazyFrame
"""What a table can be read from: the path of a file, or a pandas or polars frame."""


def open_table(
    source: Source,
    options: ReadOptions,
    expect: Sequence[str],
    *,
    only_expected: bool = False,
    levels: Sequence[str] = (),
    encoding: str | None = None,
) -> Table:
    """Read `source` as a `Table`, loading only the `expect`ed columns if `only_expected` is set.

    The `levels` and the `encoding` that are known from training help to choose a text file's code page.
    """
    keep = {loose(name) for name in expect} if only_expected else None
    try:
        if isinstance(source, str | os.PathLike):
            cells = _open_file(Path(source).expanduser(), options, expect, levels, encoding)
        elif isinstance(source, pl.DataFrame | pl.LazyFrame):
            cells = _from_polars(source.lazy())
        elif hasattr(source, "iloc") and hasattr(source, "columns"):
            cells = _from_pandas(source, keep)
        else:
            raise DataError(
                f"Cannot read a {type(source).__name__}; pass a path, or a pandas or polars frame."
            )
        return _load(cells, options, keep)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise DataError(f"The data cannot be read ({first_line(error)}); export it again.") from None


def _open_file(
    path: Path, options: ReadOptions, expect: Sequence[str], levels: Sequence[str], encoding: str | None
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
    held = io.BytesIO()
    while chunk := file.read(1 << 20):
        check_limit(held.tell() + len(chunk), MAX_BYTES, "bytes in the stream", _TOO_BIG)
        held.write(chunk)
    return held.getvalue()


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
    return Cells(header, body.with_row_index("row", offset=1))


def _from_pandas(frame: Any, keep: Collection[str] | None) -> Cells:
    """Convert column by column through NumPy, since polars' own conversion needs pyarrow."""
    check_limit(len(frame), MAX_ROWS, "rows", "Use a sample of them.")
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    header = [str(name) for name in frame.columns]
    columns = [pl.int_range(1, len(frame) + 1, eager=True).alias("row")]
    for i, name in enumerate(header):
        if keep is not None and loose(name) not in keep:
            continue
        column = frame.iloc[:, i].infer_objects()
        if getattr(column.dtype, "tz", None) is not None:
            column = column.dt.tz_convert(None)
        declared = column.dtype.name == "category"
        values = column.to_numpy()
        if values.dtype.kind in "mM":
            series = pl.Series(values.astype(f"{values.dtype.kind}8[us]"))
        elif values.dtype.kind in "biuf" and not declared:
            series = pl.Series(values, nan_to_null=True)
        else:
            gaps = column.isna().tolist()
            texts = [None if gap else str(cell) for cell, gap in zip(values.tolist(), gaps, strict=True)]
            series = pl.Series(texts, dtype=pl.Categorical if declared else pl.String)
        columns.append(series.alias(str(i)))
    return Cells(header, pl.DataFrame(columns).lazy())


def _load(cells: Cells, options: ReadOptions, keep: Collection[str] | None) -> Table:
    """Load the columns whose `loose` names are in `keep`, or all of them, under unique names."""
    check_limit(len(cells.header), MAX_COLUMNS, "columns", "Save only the columns that are needed.")
    kept = [i for i, name in enumerate(cells.header) if keep is None or loose(name) in keep]
    frame = cells.body.select("row", *map(str, kept)).collect()
    if cells.last_row is not None and kept:
        frame = _drop_non_data_rows(frame, cells, kept)
    names: dict[int, str] = {}
    for i in kept:
        name = cells.header[i]
        if not name.strip():
            if frame[str(i)].null_count() == frame.height:
                continue
            name = f"column_{i + 1}"
        while name in names.values():
            name += f"_{i + 1}"
        names[i] = name
    table = Table(
        frame=frame.select(pl.col(str(i)).alias(name) for i, name in names.items()),
        rows=frame["row"].cast(pl.Int64).to_numpy(),
        header=cells.header,
        names=names,
        sample=cells.body.head(500).collect().select(pl.col(pl.String)),
        options=options,
        delimiter=cells.delimiter,
        encoding=cells.encoding,
        workbook=cells.workbook,
        notices=cells.notices,
        warnings=cells.warnings,
    )
    if cells.doubtful_encoding:
        _refuse_guessed_names(table)
    return table


def _drop_non_data_rows(frame: pl.DataFrame, cells: Cells, kept: list[int]) -> pl.DataFrame:
    """Leave out headers repeated where files were joined, and totals or remarks under the table."""
    if all(frame[str(i)].dtype == pl.String for i in kept):
        named = [i for i in kept if cells.header[i].strip()]
        same = [pl.col(str(i)).str.strip_chars(" \ufeff") == cells.header[i].strip() for i in named]
        repeats = frame.filter(pl.all_horizontal(same) if len(same) > 1 else False)["row"]
        if len(repeats):
            frame = frame.filter(~pl.col("row").is_in(list(repeats)))
            cells.notices.append(f"Skipped {count(len(repeats), 'row')} repeating the header.")
    if frame.height < 2 or sum(bool(name.strip()) for name in cells.header) < 2:
        return frame
    tail = cells.body.filter(pl.col("row") >= frame["row"].tail(6)[0]).collect()
    end = None
    for row in tail.tail(min(5, frame.height - 1)).reverse().iter_rows(named=True):
        number = row.pop("row")
        held = [(key, cell) for key, cell in row.items() if cell is not None and str(cell).strip()]
        if not held or not isinstance(held[0][1], str):
            break
        key, label = held[0]
        total = _TOTAL.fullmatch(fold(label)) is not None
        if not total and (len(held) > 1 or key != "0" or not re.search(r"^\s*(```|#|--)|\S\s+\S", label)):
            break
        if cells.body.select((pl.col(key) == label).sum()).collect().item() > 1:
            break  # Other rows have this label too, so it is a level, such as a cover called Total.
        end = number
        cells.notices.append(f"Skipped row {number} ({show(tidy(label))}) as a total or a remark.")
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
