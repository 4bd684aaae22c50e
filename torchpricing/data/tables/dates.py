"""Read dates as people write them, and convert them to days since 1970-01-01."""

import polars as pl

from .numerals import normalise

_SERIAL_OF_1970 = 25569  # This is 1970-01-01 in a spreadsheet's count of days.
MONTH_NAMES = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?:{MONTH_NAMES})[a-z]*"
_MONTHS = {name: str(i) for i, name in enumerate(MONTH_NAMES.split("|"), 1)}
_SHAPE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?<a>\d{{4}}|\d\d?|{_MONTH})(?:st|nd|rd|th)?(?<mark>[-/.]|\.? )"
    rf"(?<b>\d\d?|{_MONTH})(?:st|nd|rd|th)?(?:[-/.]|[.,]? )(?<c>\d{{4}}|\d\d?)"
    r"(?:(?:t|,? +)(?<hour>[01]?\d|2[0-3]):(?<minute>[0-5]\d)(?::(?<second>[0-6]\d(?:\.\d+)?))? ?"
    r"(?<half>[ap]m)? ?(?:z|utc|gmt|(?<zone>[+-]\d\d):?(?<zone_minute>\d\d)?)?)?$"
)


def split(text: pl.Series) -> pl.DataFrame:
    """Split each date in `text` into its three parts 'a', 'b' and 'c', and its time of day.

    The part 'a' is null where a cell is not a date, and 'gap' is true where a cell is empty.
    """
    cleaned = normalise(text)
    parts = cleaned.str.extract_groups(_SHAPE).struct.unnest().with_columns(gap=cleaned.is_null())
    # Without a month's name or a full year, 1.2.3 and 10-2-4 are codes.
    dated = (pl.col("a").str.len_chars() > 2) | (pl.col("c").str.len_chars() > 1)
    return parts.with_columns(a=pl.when(dated).then("a"))


def days(parts: pl.DataFrame, order: str) -> pl.Series:
    """Convert the `parts` from `split` to days, with null for a date that cannot exist.

    `order` is dmy, mdy or ymd. It decides only the cells that could be read in more than one way.
    """
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
    year_first = a.str.contains(r"^\d{4}$") | (
        (c.str.len_chars() < 4) & a.str.contains(r"^\d") & (order == "ymd")
    )
    month_first = a.str.contains("^[a-z]") | (b.str.contains(r"^\d") & (order == "mdy"))
    year = pl.when(year_first).then(a).otherwise(c).cast(pl.Int32, strict=False)
    year = pl.when(year >= 100).then(year).when(year < 50).then(year + 2000).otherwise(year + 1900)
    month = pl.when(~year_first & month_first).then(a).otherwise(b).str.head(3).replace(_MONTHS)
    day = pl.when(year_first).then(c).when(month_first).then(b).otherwise(a)
    date = pl.concat_str(year, month, day, separator="-").str.to_date("%Y-%m-%d", strict=False)

    def number(part: str) -> pl.Expr:
        return pl.col(part).cast(pl.Float64).fill_null(0.0)

    half = pl.col("half")
    hour = pl.when(half.is_null()).then(number("hour")).otherwise(number("hour") % 12 + 12 * (half == "pm"))
    west = pl.col("zone").str.starts_with("-").fill_null(False)
    zone = number("zone") + pl.when(west).then(-1).otherwise(1) * number("zone_minute") / 60
    time = (hour - zone + number("minute") / 60 + number("second") / 3600) / 24
    return parts.select(date.cast(pl.Int32) + time).to_series()


def possible_orders(parts: pl.DataFrame) -> list[str]:
    """List the orders under which most cells are valid dates, or none if the order makes no difference."""
    open_ = parts.filter(pl.col("a").str.contains(r"^\d\d?$"))
    numeric = open_.filter(pl.col("b").str.contains(r"^\d"))
    if numeric.is_empty():
        return []
    orders = ["dmy", "mdy"]
    if numeric["mark"].str.starts_with(".").all() and not days(numeric, "dmy").has_nulls():
        orders = ["dmy"]  # No country writes month.day.year.
    # A two-digit year may come first; in a log, the part that varies least is the year.
    if (numeric["c"].str.len_chars() < 4).all() and numeric["c"].n_unique() > numeric["a"].n_unique():
        orders.append("ymd")
    failures = {order: days(numeric, order).null_count() for order in orders}
    return [order for order in orders if failures[order] == min(failures.values())]


def by_pattern(text: pl.Series, pattern: str) -> pl.Series:
    """Read dates that are written in a strptime `pattern`, with null where a cell does not fit it."""
    try:
        return from_typed(text.str.strip_chars().str.to_datetime(pattern, strict=False))
    except pl.exceptions.PolarsError:
        return pl.repeat(None, len(text), dtype=pl.Float64, eager=True)


def compact(text: pl.Series) -> pl.Series:
    """Read dates that are written as one number, such as 20240131, with null for anything else."""
    return by_pattern(text.str.extract(r"^\s*((?:19|20)\d{6})(?:\.0)?\s*$"), "%Y%m%d")


def serial(text: pl.Series) -> pl.Series:
    """Read a spreadsheet's count of days, which a date cell shows once it has lost its format.

    A number that is too small or too large to be a likely date gives null.
    """
    number = text.str.strip_chars().cast(pl.Float64, strict=False)
    return number.set(~number.is_between(10_000, 80_000).fill_null(False), None) - _SERIAL_OF_1970


def from_typed(column: pl.Series) -> pl.Series:
    """Convert a column of polars dates or datetimes to days."""
    return column.dt.epoch("ms") / 86_400_000
