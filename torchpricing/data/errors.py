"""The error that reading raises, the limits on size, and wording shared by the messages."""

from collections.abc import Iterable

MAX_BYTES = 2 * 1024**3  # This applies after unpacking.
MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
MAX_LEVELS = 1_000  # This applies to each category.
MAX_FEATURES = 2_000  # This counts the columns of x.
MAX_CELLS = 400_000_000  # This many rows times columns of x take 3.2 GB as float64.
MAX_EMPTY_CELLS = 20_000_000  # A worksheet is read as a rectangle, in which each takes about 50 bytes.


class DataError(ValueError):
    """Raised when a file, a frame or a `data.` key cannot be used. The message names the cause and fix."""


def check_limit(size: int, limit: int, what: str, fix: str) -> None:
    """Raise a `DataError` that ends with the `fix` if there are more than `limit` of `what`."""
    if size > limit:
        raise DataError(f"Too many {what}: the limit is {limit:,}. {fix}")


def show(value: object) -> str:
    """Format a user's value for a message: quoted, on one short line and with no control characters."""
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, int):
        return str(value)
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Iterable[object], most: int = 8) -> str:
    """Format the first `most` values with `show`, and join them with commas."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(show(item) for item in items[:most]) + rest


def count(n: int, noun: str) -> str:
    """Write a number with its noun, such as '1 row' or '1,200 rows'."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def first_line(error: BaseException) -> str:
    """Return the first line of a library's error, shortened to fit in one of our messages."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
