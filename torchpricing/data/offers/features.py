"""The encoding of one source column as columns of x, and its use on later tables."""

import datetime
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array, Index
from torchpricing.core.categories import MISSING_LEVEL
from torchpricing.data.errors import count, listing, show
from torchpricing.data.names import BLANKS, answer, fold, tidy
from torchpricing.data.tables import numerals
from torchpricing.data.tables.column import NUMERIC, TEXTUAL
from torchpricing.data.tables.table import Table

from .calendar import Calendar
from .items import item_labels, loose_name
from .kinds import all_numbers, read_time

KINDS = ("number", "flag", "date", "category", "code", "item", "period", "control")


@dataclass(frozen=True)
class Feature:
    """The encoding of one source column. Its fields are part of the stored schema.

    Attributes:
        name: The source column's name.
        kind: One of `KINDS`. A 'code' is a category whose levels are numbers, and an 'item' one whose levels
            are kept as they are written. A 'period' is a numbered one. A 'control' has no source column, and
            is 0 outside the fit.
        fill: The value that is put into a gap. It is None where nothing is known, and a gap is then an error.
        indicator: Whether a further 0/1 column of x marks the gaps.
        low: The lowest value seen in training.
        high: The highest value seen in training.
        origin: The day from which a date is counted, in days since 1970.
        levels: The levels of a category. The first is the base, which has no column of x.
        shares: The share of the training rows that had each level.
        coded: Whether a category has one column of x, which holds the position of each row's level.
        parts: The source columns that together name an item.
        calendar: The fields of the `Calendar` that adds columns for a date's weekday and season.
        is_period: Whether this is a table's period. Its trend stops at the log's ends, and a later table
            without the column is priced as the log's last period.
    """

    name: str
    kind: str = "number"
    fill: float | None = None
    indicator: bool = False
    low: float | None = None
    high: float | None = None
    origin: float = 0.0
    levels: tuple[str, ...] = ()
    shares: tuple[float, ...] = ()
    coded: bool = False
    parts: tuple[str, ...] = ()
    calendar: tuple = ()
    is_period: bool = False

    @property
    def sources(self) -> tuple[str, ...]:
        """The columns that a later table must have."""
        return () if self.is_period or self.kind == "control" else self.parts or (self.name,)

    @cached_property
    def columns(self) -> list[str]:
        """The names of this feature's columns of x."""
        if self.levels and not self.coded:
            return [f"{self.name}[{level}]" for level in self.levels[1:]]
        marks = [f"{self.name}[missing]"] if self.indicator else []
        return [self.name, *marks, *Calendar(*self.calendar).names(self.name)]

    def write(self, values: NDArray, out: Array) -> None:
        """Fill this feature's columns of x, `out` [N, columns], from its `values` [N].

        The values are numbers with NaN for a gap, or the indices of levels with -1 for a new level.
        """
        if self.levels and not self.coded:
            rows = np.flatnonzero(values > 0)
            out[rows, values[rows] - 1] = 1.0
            out[values < 0] = self.shares[1:]
            return
        if self.fill is None:  # Such a feature has neither gaps nor further columns.
            out[:, 0] = values
            return
        gaps = np.isnan(values)
        values = np.where(gaps, self.fill, values)
        out[:, 0] = np.clip(values, self.low or 0.0, self.high or 0.0) if self.is_period else values
        if self.indicator:
            out[:, 1] = gaps
        for j, column in enumerate(
            Calendar(*self.calendar).columns(values + self.origin) if self.calendar else ()
        ):
            out[:, 1 + self.indicator + j] = column

    def read(self, table: Table) -> NDArray:
        """Read the `values` [N] for `write` from a later table, and add any notices and warnings to it."""
        if self.levels:
            _, positions, codes = self.read_levels(table)
            return positions[codes]
        if self.kind == "control" or (self.is_period and not table.has(self.name)):
            return np.full(len(table), self.fill)
        if self.is_period:
            return read_time(table, self.name, self.kind == "date")[0] - self.origin
        usual = None if self.low is None or self.high is None else (self.low, self.high)
        if self.kind == "date":
            values = table.days(self.name) - self.origin
        elif (
            self.kind == "flag"
            and table.cells(self.name).kind in TEXTUAL
            and not all_numbers(table, self.name)
        ):
            values = table.flags(self.name, required=False)
        else:
            values = table.numbers(self.name, required=self.fill is None, usual=usual, answers=usual is None)
        # Most calls have no gap and nothing outside the range of training, and end here.
        if usual is not None and len(values) and not usual[0] <= values.min() <= values.max() <= usual[1]:
            self.note_gaps(table, int(np.isnan(values).sum()))
            low, high = usual
            reach = 3 * (high - low) or abs(high)
            far = (values < low - reach) | (values > high + reach)
            if self.kind == "number" and low > 0:
                far |= values < low / 50
            if far.any():
                table.warnings.append(
                    f"{show(self.name)} is far outside its range in training in "
                    f"{count(int(far.sum()), 'row')} (first: row {table.rows[far.argmax()]}), "
                    "so the price is a guess there; check its units."
                )
        return values

    def note_gaps(self, table: Table, n_gaps: int) -> None:
        """Tell the user which value was put into the column's gaps, if there were any."""
        if n_gaps and self.fill is not None:
            statistic = "mean" if self.kind == "flag" else "median"
            value = iso_date(self.origin + self.fill) if self.kind == "date" else f"{self.fill:.6g}"
            gaps = count(n_gaps, "gap")
            table.note(f"Filled {gaps} in {show(self.name)} with the log's {statistic}, {value}.")

    def read_levels(self, table: Table) -> tuple[list[str], Index, Index]:
        """Read a category from a later table.

        Returns:
            The distinct texts, each one's index among the levels or -1 if it is new, and each row's text [N].
        """
        texts, codes = item_labels(table, self.parts) if self.parts else table.labels(self.name)
        exact = self._positions
        if self.parts:
            table.refuse(
                self.parts[0], np.array([not text for text in texts])[codes], "name the item in full."
            )
        if all(text in exact for text in texts):
            found = [exact[text] for text in texts]
        elif self.parts:
            found = [exact.get(text, self._alike.get(loose_name(text), -1)) for text in texts]
        else:
            spelled = read_spellings(table, self.name, self.kind == "code")[0]
            pairs = zip(texts, spelled, strict=True)
            found, texts = [exact.get(tidy(text), self._position(other)) for text, other in pairs], spelled
        positions = np.array(found, dtype=np.int64)
        if n_new := int((positions < 0)[codes].sum()):
            new = dict.fromkeys(text for text, at in zip(texts, positions, strict=True) if at < 0)
            table.warnings.append(
                f"{show(self.name)} has levels never seen in training ({listing(new, 5)}) in "
                f"{count(n_new, 'row')}, priced as the average {'item' if self.parts else 'customer'}; "
                "check the spelling, or train on a log that has them."
            )
        return texts, positions, codes

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {level: i for i, level in enumerate(self.levels)}

    @cached_property
    def _alike(self) -> dict[str, int]:
        """The items by their loose names, but for those that share one."""
        sharing = Counter(keys := [loose_name(level) for level in self.levels])
        return {key: i for i, key in enumerate(keys) if sharing[key] == 1}

    @cached_property
    def _other_spellings(self) -> tuple[dict[str, int], dict[float | None, int]]:
        """The levels by their folded names, and by the answers that they give if all of them are answers."""
        answers = {answer(level): i for i, level in enumerate(self.levels) if level != MISSING_LEVEL}
        return {fold(level): i for i, level in enumerate(self.levels)}, {} if None in answers else answers

    def _position(self, text: str) -> int:
        """Find a level by any of its spellings, or give -1 for a new one."""
        (index, synonyms), key = self._other_spellings, fold(text)
        for spelling in (key, re.sub(r"^(\d+)[.,]0$", r"\1", key)):  # A spreadsheet holds the level 2 as 2.0.
            if spelling in index:
                return index[spelling]
        return index.get(MISSING_LEVEL, -1) if key == "na" else synonyms.get(answer(text), -1)


def iso_date(days: float) -> str:
    """Write a number of days since 1970 as an ISO date."""
    first, last = datetime.date.min.toordinal(), datetime.date.max.toordinal()
    ordinal = datetime.date(1970, 1, 1).toordinal() + int(np.floor(days))
    return datetime.date.fromordinal(min(max(ordinal, first), last)).isoformat()


def read_spellings(table: Table, name: str, numeric: bool) -> tuple[list[str], Index]:
    """Return a column's tidied texts, and each row's index [N] among them.

    If `numeric`, all the ways of writing one number get the same spelling.
    """
    texts, codes = table.labels(name)
    if not numeric:
        return [MISSING_LEVEL if fold(text) in BLANKS else tidy(text) for text in texts], codes
    readable = numerals.readings(texts).readable
    if table.cells(name).kind in NUMERIC:
        values = np.array([text or "nan" for text in texts], dtype=np.float64)
    else:
        values = table.written(name)[0].numbers(None, allow_words=True)
    spelled = []
    for text, value, number in zip(texts, values, readable, strict=True):
        if not number or abs(value) >= 1e15:  # Longer codes would lose digits as floats.
            spelled.append(tidy(text))
        else:
            spelled.append(MISSING_LEVEL if np.isnan(value) else f"{value + 0.0:.15g}")
    return spelled, codes
