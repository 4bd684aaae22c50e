"""The error that reading raises, the limits on size, and wording shared by the messages."""

from collections.abc import Iterable

MAX_BYTES = 2 * 1024**3  # after unpacking
MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
MAX_LEVELS = 1_000  # of one category
MAX_FEATURES = 2_000  # columns of x
MAX_CELLS = 400_000_000  # rows times columns of x: 3.2 GB of float64
MAX_SHEET_CELLS = 100_000_000  # a worksheet is held as a dense rectangle while it is read


class DataError(ValueError):
    """A file, a frame or a `data.` key that cannot be used. The message names the cause and the fix."""


def check_limit(size: int, limit: int, what: str, fix: str) -> None:
    """Refuse `size` of `what` past `limit`."""
    if size > limit:
        raise DataError(f"Too many {what}: the limit is {limit:,}. {fix}")


def show(value: object) -> str:
    """A user's value, quoted, on one short line and with no control characters."""
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, int):
        return str(value)
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Iterable[object], most: int = 8) -> str:
    """The first `most` values, shown and joined by commas."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(show(item) for item in items[:most]) + rest


def count(n: int, noun: str) -> str:
    """Such as '1 row' or '1,200 rows'."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def first_line(error: BaseException) -> str:
    """The gist of a library's error."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
