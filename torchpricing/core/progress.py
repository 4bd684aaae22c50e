"""Lets a program follow a long fit, which reports each block of rows that it has worked through."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LISTENER: ContextVar[Callable[[int], object] | None] = ContextVar("progress", default=None)


def report(rows: int) -> None:
    """Tell the listener, if there is one, that so many more `rows` have been worked through."""
    if listener := _LISTENER.get():
        listener(rows)


@contextmanager
def listening(listener: Callable[[int], object]) -> Iterator[None]:
    """Pass this thread's reports to `listener` within the block."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
