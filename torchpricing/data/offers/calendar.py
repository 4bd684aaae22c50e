"""Turn dates or numbered periods into a weekday and a season."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array

YEAR = 365.25
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
# Numbered periods may be quarters, days, months, four-week periods or weeks.
_CYCLES = (4.0, 7.0, 12.0, 13.0, 52.0, YEAR / 7, YEAR)
_MOST_HARMONICS = 4  # waves in a cycle; the shortest in a year then lasts three months
_EVIDENCE = 6.0  # by which a block of columns must lower Schwarz's criterion
_PERIODS_PER_COLUMN = 2.5


class Calendar(NamedTuple):
    """The columns of x that follow a date's own.

    Attributes:
        weekdays: The days of the week, from 0 for Monday, that each have a 0/1 column.
        cycle: The length of the season, in days or in numbered periods.
        harmonics: The number of waves in that cycle, each of which has a sine and a cosine.
    """

    weekdays: tuple[int, ...] = ()
    cycle: float = YEAR
    harmonics: int = 0

    def names(self, name: str) -> list[str]:
        """Name the columns, after the source column's `name`."""
        waves = [f"{name}[{wave} {n}]" for n in range(1, self.harmonics + 1) for wave in ("sin", "cos")]
        return [f"{name}[{WEEKDAYS[day]}]" for day in self.weekdays] + waves

    def columns(self, time: Array) -> list[Array]:
        """Compute the columns [N] for each row's `time` [N], in days since 1970 or as a period's number."""
        days: list[Array] = [(weekday(time) == day).astype(np.float64) for day in self.weekdays]
        angle = time * (2 * math.pi / self.cycle)
        return days + [wave(n * angle) for n in range(1, self.harmonics + 1) for wave in (np.sin, np.cos)]


def weekday(days: Array) -> Array:
    """Give the day of the week, from 0 for Monday. 1970 began on a Thursday."""
    return (np.floor(days) + 3) % 7


def choose_calendar(time: Array, dated: bool, signals: list[Array]) -> Calendar:
    """Choose the weekday and the season that a log can tell.

    They must show in one of the `signals` [N], such as the demand or the price. Each period counts once, as
    its rows share their luck. `dated` says whether the `time` [N] is in days or in numbered periods.
    """
    periods, index = np.unique(np.floor(time), return_inverse=True)
    sizes = np.bincount(index)
    means = np.column_stack([np.bincount(index, signal) / sizes for signal in signals])
    means = means[:, means.std(0) > 1e-9 * (1 + np.abs(means).max(0))]
    span, best = np.ptp(periods), Calendar()
    if len(periods) < 2 * len(WEEKDAYS) or not means.size:
        return best
    step, days = np.median(np.diff(periods)), np.unique(weekday(periods)).astype(int).tolist()
    cycles = [cycle for cycle in _CYCLES if span >= 2 * cycle]
    if dated:
        cycles = [YEAR] if span > YEAR else []
    seasons = [(cycle, n) for cycle in cycles for n in range(1, _MOST_HARMONICS + 1) if 2 * n * step < cycle]
    weeks = [(), tuple(days[1:])] if dated and step < 4 else [()]
    options = [Calendar(week, *season) for week in weeks for season in [(YEAR, 0), *seasons]]
    criteria = np.array([_criterion(option, periods, means) for option in options])
    gains = criteria[0] - criteria  # [options, signals]
    # Each signal has its own best option, and the calendar must serve them all.
    for signal in gains.max(0).argsort():
        if gains[:, signal].max() > _EVIDENCE:
            own = options[gains[:, signal].argmax()]
            same = own.cycle == best.cycle or not own.harmonics
            season = (best.cycle, max(own.harmonics, best.harmonics)) if same else own[1:]
            best = Calendar(own.weekdays or best.weekdays, *season)
    return best


def _criterion(calendar: Calendar, periods: Array, means: Array) -> NDArray[np.float64]:
    """Give Schwarz's criterion for each of the periods' `means` [T, S], on a trend and the `calendar`."""
    n, trend = len(periods), (periods - periods.mean()) / periods.std()
    design = np.column_stack([np.ones(n), trend, *calendar.columns(periods)])
    if design.shape[1] * _PERIODS_PER_COLUMN > n:
        return np.full(means.shape[1], np.inf)
    left = means - design @ np.linalg.lstsq(design, means, rcond=None)[0]
    return np.asarray(n * np.log(left.var(0) + 1e-12 * means.var(0)) + design.shape[1] * math.log(n))
