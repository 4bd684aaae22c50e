"""Read dates as people write them, and convert them to days since 1970-01-01.

A text that is no date gives NaN. A column has few different days and times of day, so each is read only once.
"""

import datetime
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchpricing.core import Array, Index, Mask

from .column import distinct
from .numerals import REMEMBERED, normalise

EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
_SERIAL_OF_1970 = 25569  # This is 1970-01-01 in a spreadsheet's count of days.
_MONTH_NAMES = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?:{_MONTH_NAMES})[a-z]*"
_MONTHS = {name: i for i, name in enumerate(_MONTH_NAMES.split("|"), 1)}
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?P<a>\d{{4}}|\d\d?|{_MONTH})(?:st|nd|rd|th)?(?P<mark>[-/.]|\.? )"
    rf"(?P<b>\d\d?|{_MONTH})(?:st|nd|rd|th)?(?:[-/.]|[.,]? )(?P<c>\d{{4}}|\d\d?)"
)
_BEFORE_CLOCK = re.compile(r"[Tt\s](?=\d\d?[:：])")
_CLOCK = re.compile(
    r"(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:\.\d+)?))? ?"
    r"(?P<half>[ap]m)? ?(?:z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<zone_minute>\d\d)?)?"
)
_COMPACT = re.compile(r"\s*((?:19|20)\d\d)(\d\d)(\d\d)(?:\.0)?\s*")
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTHS_AND_WEEKS = [
    re.compile(rf"{_YEAR}[-/. ]?m?(?P<month>0[1-9]|1[0-2])"),
    re.compile(rf"{_YEAR}[-/ m](?P<month>\d\d?)"),
    re.compile(rf"(?P<month>\d\d?)[-/]{_YEAR}"),
    re.compile(rf"(?P<month>{_MONTH})[-/., ]+(?P<year>\d{{4}})"),
    re.compile(rf"{_YEAR}(?:[-/ ]?w|[-/ ])?(?P<week>\d\d?)"),
]
# A pattern may use the directives of C's and of polars' strptime, which Python's spells in these ways.
_DIRECTIVES = {"F": "%Y-%m-%d", "D": "%m/%d/%y", "v": "%d-%b-%Y", "T": "%H:%M:%S", "R": "%H:%M"}
_DIRECTIVES |= {"r": "%I:%M:%S %p", "+": "%Y-%m-%dT%H:%M:%S%z", ".f": ".%f"}
_DIRECTIVES |= {"e": "%d", "h": "%b", "k": "%H", "l": "%I", "P": "%p"}
_DIRECTIVE = re.compile(r"%[-_0:#]*(\.?)[369]?(.)")
_CLOCK_PATTERN = re.compile(r"(?:T|,? +)%[HI]:%M(?::%S(?:\.%f)?)?(?: ?%p)?(?: ?(?:Z|%z))?$")


class Split(NamedTuple):
    """N texts, each split into its day and its time of day.

    Attributes:
        parts: For each different day, its three parts 'a', 'b' and 'c', or None if it is no date.
        places: Each text's place in `parts`, [N].
        time: Its time of day in UTC, in days, [N].
        gap: Whether it is empty, [N].
    """

    parts: list[re.Match[str] | None]
    places: Index
    time: Array
    gap: Mask

    def dated(self) -> Mask:
        """Mark the texts [N] that are written like a date."""
        shaped = np.array([parts is not None for parts in self.parts], dtype=bool)
        return shaped[self.places] & ~np.isnan(self.time)

    def days(self, order: str) -> Array:
        """Give the days [N]. `order` is dmy, mdy or ymd, and decides only the texts that leave it open."""
        return np.array([_in_order(parts, order) for parts in self.parts])[self.places] + self.time

    def possible_orders(self) -> list[str]:
        """List the orders under which most days are valid, or none if the order makes no difference."""
        numeric = [p for p in self.parts if p and len(p["a"]) <= 2 and p["b"].isdigit()]
        if not numeric:
            return []
        orders = ["dmy", "mdy", "ymd"]
        failures = {order: sum(math.isnan(_in_order(parts, order)) for parts in numeric) for order in orders}
        if all(parts["mark"].startswith(".") for parts in numeric) and not failures["dmy"]:
            del failures["mdy"]  # No country writes month.day.year.
        # A two-digit year may come first; in a log, the part that varies least is the year.
        firsts, lasts = ({parts[name] for parts in numeric} for name in "ac")
        if max(map(len, lasts)) == 4 or len(lasts) <= len(firsts):
            del failures["ymd"]
        return [order for order, n in failures.items() if n == min(failures.values())]


def split(texts: Sequence[str]) -> Split:
    """Split each of the `texts` into the parts of its day, and its time of day."""
    days, places, time = _days_and_times(texts)
    cleaned = [normalise(day) for day in days]
    found = [None if day is None else _DATE.fullmatch(day) for day in cleaned]
    # Without a month's name or a full year, 1.2.3 and 10-2-4 are codes.
    parts = [p if p and (len(p["a"]) > 2 or len(p["c"]) > 1) else None for p in found]
    empty = np.array([day is None for day in cleaned], dtype=bool)
    return Split(parts, places, time, empty[places] & (time == 0))


def by_pattern(texts: Sequence[str], pattern: str) -> Array:
    """Read dates [N] that are written in a strptime `pattern`."""
    if pattern == "%s":  # These are seconds since 1970.
        return np.array([_number(text) for text in texts]) / _DAY.total_seconds()
    pattern = _DIRECTIVE.sub(lambda found: _DIRECTIVES.get(found[1] + found[2], f"%{found[2]}"), pattern)
    if pattern.endswith(" %Z"):  # A zone's name may mean several offsets, so it is skipped.
        texts, pattern = [text.strip().rpartition(" ")[0] for text in texts], pattern.removesuffix(" %Z")
    if not _CLOCK_PATTERN.search(pattern):
        return np.array([_parsed(text, pattern) for text in texts])
    (days, places, time), pattern = _days_and_times(texts), _CLOCK_PATTERN.sub("", pattern)
    return np.array([_parsed(day, pattern) for day in days])[places] + time


def compact(texts: Sequence[str]) -> Array:
    """Read dates [N] that are written as one number, such as 20240131."""
    return np.array(
        [_day(*found.groups()) if found else math.nan for found in map(_COMPACT.fullmatch, texts)]
    )


def serial(texts: Sequence[str]) -> Array:
    """Read a spreadsheet's count of days [N], which a date cell shows once it has lost its format.

    A number that is too small or too large to be a likely date gives NaN.
    """
    numbers = np.array([_number(text) for text in texts])
    return np.where((numbers >= 10_000) & (numbers <= 80_000), numbers - _SERIAL_OF_1970, np.nan)


def months_or_weeks(texts: Sequence[str]) -> Array | None:
    """Read texts such as 2024-01, Jan 2024 or 2024-W05 as first days [N], or give None for any others."""
    for form in _MONTHS_AND_WEEKS:
        days = []
        for text in map(normalise, texts):
            days.append(math.nan if text is None else _first_day(form.fullmatch(text)))
            if text is not None and math.isnan(days[-1]):
                break
        else:
            return None if np.isnan(days).all() else np.array(days)
    return None


def _days_and_times(texts: Sequence[str]) -> tuple[list[str], Index, Array]:
    """Return the different days as they are written, each text's place [N] among them, and its time [N]."""
    days, times = [], []
    for text in texts:
        found = _BEFORE_CLOCK.search(text)
        days.append(text[: found.start()].rstrip().removesuffix(",") if found else text)
        times.append(_time(text[found.end() :]) if found else 0.0)
    return *distinct(days), np.array(times)


@lru_cache(REMEMBERED)
def _time(text: str) -> float:
    if (clock := _CLOCK.fullmatch(normalise(text) or "")) is None:
        return math.nan
    hour, minute, second, zone, zone_minute = (
        float(part or 0) for part in clock.group("hour", "minute", "second", "zone", "zone_minute")
    )
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] == "pm" else 0)
    return (hour - (zone + math.copysign(zone_minute, zone) / 60) + minute / 60 + second / 3600) / 24


def _in_order(parts: re.Match[str] | None, order: str) -> float:
    if parts is None:
        return math.nan
    a, b, c = parts.group("a", "b", "c")
    if a.isdigit() and (len(a) == 4 or (order == "ymd" and len(c) < 4)):
        return _day(a, b, c)
    return _day(c, a, b) if a.isalpha() or (order == "mdy" and b.isdigit()) else _day(c, b, a)


def _day(year: str, month: str, day: str) -> float:
    with suppress(ValueError):
        century = 0 if int(year) >= 100 else 2000 if int(year) < 50 else 1900
        date = datetime.datetime(century + int(year), _MONTHS.get(month[:3]) or int(month), int(day))
        return (date - EPOCH) / _DAY
    return math.nan


def _first_day(period: re.Match[str] | None) -> float:
    if period is None:
        return math.nan
    if "month" in period.groupdict():
        return _day(period["year"], period["month"], "1")
    with suppress(ValueError):
        return (datetime.datetime.fromisocalendar(int(period["year"]), int(period["week"]), 1) - EPOCH) / _DAY
    return math.nan


def _parsed(text: str, pattern: str) -> float:
    with suppress(ValueError, re.error):
        moment = datetime.datetime.strptime(text.strip(), pattern)
        return (moment - (EPOCH.replace(tzinfo=datetime.UTC) if moment.tzinfo else EPOCH)) / _DAY
    return math.nan


def _number(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    return math.nan
