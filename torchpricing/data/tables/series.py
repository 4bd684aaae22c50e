"""Columns that polars holds, and whether polars can work in this process.

A fork leaves polars' threads behind in the parent. If they had started, a query waits for them for ever.
Handing over or casting a column's cells needs no threads, so a forked process can still read customers.
"""

import os
import threading
from typing import Any

import numpy as np
import polars as pl

from torchpricing.core import Array, Index

from .column import Column, listed

_FEW_ROWS = 2000  # Python reads so many cells in the time that polars needs to start a query.
_FIRST_WAIT = 1.0  # seconds, for a trial that takes a millisecond unless the threads are gone or busy
_KINDS = {pl.String: "text", pl.Categorical: "category", pl.Enum: "category", pl.Boolean: "flag"}
_KINDS |= {pl.Date: "date", pl.Datetime: "date", pl.Duration: "duration", pl.Null: "whole"}
_KINDS |= {pl.Time: "time"}
_TYPES = {"text": pl.String, "category": pl.Categorical, "flag": pl.Boolean, "whole": pl.Int64}
_trials: dict[int, threading.Thread] = {}  # by process


class SeriesColumn(Column):
    """A column whose `cells` are a polars series. Polars itself goes through a long one, where it can."""

    def __init__(self, cells: pl.Series) -> None:
        dtype = cells.dtype
        numeric = "number" if dtype.is_float() else "whole" if dtype.is_numeric() else None
        super().__init__(cells, numeric or _KINDS.get(dtype.base_type(), "nested"))

    def cell(self, row: int) -> Any:
        return self.cells[row]

    def numbers(self) -> Array:
        if self.kind in ("date", "duration"):
            return Column(self.cells.to_numpy(), self.kind).numbers()
        return self.cells.cast(pl.Float64).to_numpy(writable=True)

    def labels(self) -> tuple[list[str], Index]:
        if self.kind == "duration" or not self._worth_a_query():
            return super().labels()
        text = self.cells.cast(pl.String).fill_null("")
        texts = text.unique(maintain_order=True)
        return texts.to_list(), text.cast(pl.Enum(texts)).to_physical().to_numpy().astype(np.int64)

    def plain_numbers(self, mark: str | None) -> Array | None:
        if not self._worth_a_query():
            return super().plain_numbers(mark)
        text = self.cells.cast(pl.String)
        pointed = text.str.replace(",", ".", literal=True) if mark == "," else text
        values = pointed.cast(pl.Float64, strict=False)
        if values.null_count() > text.null_count():
            return None
        stray_point = mark != "." and text.str.contains(".", literal=True).any()
        return None if stray_point else values.to_numpy(writable=True)

    def _values(self) -> list[Any]:
        return listed(self.cells if self.kind == "duration" else self.cells.cast(pl.String))

    def _worth_a_query(self) -> bool:
        return len(self.cells) > _FEW_ROWS and polars_works()


def as_series(column: Column) -> pl.Series:
    """Return a column's cells as a polars series."""
    if isinstance(column.cells, list):
        return pl.Series(column.cells, dtype=_TYPES[column.kind])
    return column.cells if isinstance(column, SeriesColumn) else pl.Series(column.cells, nan_to_null=True)


def polars_works(patience: float = 0.0) -> bool:
    """Tell whether a trial has come to an end in this process. Wait for it up to `patience` seconds more."""
    if (trial := _trials.get(os.getpid())) is None:
        trial, patience = threading.Thread(target=_try_polars, daemon=True), patience + _FIRST_WAIT
        trial.start()
        _trials[os.getpid()] = trial
    trial.join(patience)
    return not trial.is_alive()


def _try_polars() -> None:
    query = pl.LazyFrame({"text": ["b", "a"]}).group_by(pl.col("text").str.to_uppercase()).len().sort("text")
    query.collect(engine="in-memory")
    query.collect(engine="streaming")
