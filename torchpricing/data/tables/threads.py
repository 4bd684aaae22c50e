"""Find out whether polars can work in this process.

A fork leaves polars' threads behind in the parent. If they had started, polars waits for them for ever.
"""

import os
import threading

import polars as pl

_FIRST_WAIT = 1.0  # seconds, for a trial that takes a millisecond unless the threads are gone or busy
_trials: dict[int, threading.Thread] = {}  # by process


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
