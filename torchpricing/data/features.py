"""Turn a source column into columns of x: learn its encoding from a log, and apply that to later tables."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from torchpricing.core import Array
from torchpricing.core.categories import MOST_LEVELS

from . import dates, numerals
from .calendar import Calendar, months_or_weeks
from .errors import MAX_LEVELS, DataError, count, listing, show
from .items import SEPARATOR, item_labels, loose_name
from .names import BLANKS, GAPS, answer, fold, tidy
from .table import Table

MISSING_LEVEL = "(missing)"
KINDS = ("number", "flag", "date", "category", "code", "item", "period", "control")
_MIN_GAPS, _MIN_GAP_SHARE = 20, 0.01  # Fewer gaps than this cannot support a coefficient of their own.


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
        return [
            self.name,
            *[f"{self.name}[missing]"] * self.indicator,
            *Calendar(*self.calendar).names(self.name),
        ]

    def write(self, values: NDArray, out: Array) -> None:
        """Fill this feature's columns of x, `out` [N, columns], from its `values` [N].

        The values are numbers with NaN for a gap, or the indices of levels with -1 for a new level.
        """
        if self.levels and not self.coded:
            rows = np.flatnonzero(values > 0)
            out[rows, values[rows] - 1] = 1.0
            out[values < 0] = self.shares[1:]
            return
        gaps = np.isnan(values)
        values = np.where(gaps, self.fill or 0.0, values)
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
        elif (self.kind == "flag" or usual is None) and _is_flag(table, self.name):
            values = table.flags(self.name, required=False)
        elif self.kind == "flag" and _number_share(table, self.name) < 1:
            values = table.flags(self.name, required=False)  # This raises an error that names the cell.
        else:
            values = table.numbers(self.name, required=False, usual=usual)
        gaps = np.isnan(values)
        if self.fill is None:
            table.refuse(self.name, gaps, "this agent has no usual value to fill in, so give one.")
        self._note_gaps(table, int(gaps.sum()))
        if usual is not None:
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

    def _note_gaps(self, table: Table, n_gaps: int) -> None:
        """Tell the user which value was put into the column's gaps, if there were any."""
        if n_gaps and self.fill is not None:
            statistic = "mean" if self.kind == "flag" else "median"
            value = _date(self.origin + self.fill) if self.kind == "date" else f"{self.fill:.6g}"
            gaps = count(n_gaps, "gap")
            table.note(f"Filled {gaps} in {show(self.name)} with the log's {statistic}, {value}.")

    def read_levels(self, table: Table) -> tuple[list[str], NDArray[np.int64], NDArray[np.int64]]:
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
            spelled = _spellings(table, self.name, self.kind == "code")[0]
            pairs = zip(texts, spelled, strict=True)
            found, texts = [exact.get(tidy(text), self._position(other)) for text, other in pairs], spelled
        positions = np.array(found, dtype=np.int64)
        if unseen := int((positions < 0)[codes].sum()):
            new = dict.fromkeys(text for text, at in zip(texts, positions, strict=True) if at < 0)
            table.warnings.append(
                f"{show(self.name)} has levels never seen in training ({listing(new, 5)}) in "
                f"{count(unseen, 'row')}, priced as the average {'item' if self.parts else 'customer'}; "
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


def learn_feature(
    table: Table, name: str, categorical: bool, may_mark_gaps: bool = True
) -> tuple[Feature, NDArray]:
    """Learn how to encode a column of a log. Return the encoding, and the `values` [N] for its `write`."""
    categorical = categorical or table.column(name).dtype in (pl.Categorical, pl.Enum)
    kind = _kind(table, name, categorical)
    if kind in ("category", "code"):
        return _learn_levels(table, name, kind)
    if kind == "date":
        values = table.days(name)
    else:
        values = (table.flags if kind == "flag" else table.numbers)(name, required=False)
    gaps = np.isnan(values)
    if gaps.all():
        raise DataError(f"The column {show(name)} has no values; remove it from data.features.")
    origin = float(np.floor(np.nanmin(values))) if kind == "date" else 0.0
    if kind == "date":
        values = values - origin
        table.note(f"Read {show(name)} as dates, counted in days from {_date(origin)}.")
    known, n_gaps = values[~gaps], int(gaps.sum())
    if kind == "number" and ((known == 0) | (known == 1)).all():
        kind = "flag"
    fill = float(known.mean() if kind == "flag" else np.median(known))
    indicator = may_mark_gaps and n_gaps >= max(_MIN_GAPS, _MIN_GAP_SHARE * len(values))
    feature = Feature(name, kind, fill, indicator, float(known.min()), float(known.max()), origin)
    feature._note_gaps(table, n_gaps)
    if kind == "number":
        _warn_if_identifier(table, name, known)
    return feature, values


def learn_item(table: Table, columns: Sequence[str]) -> tuple[Feature, NDArray[np.int64]]:
    """Learn the names that some `columns` give the items, and return each row's index [N] among them."""
    levels, codes = item_labels(table, columns)
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"data.item names {len(levels):,} items, and the limit is {MOST_LEVELS:,}; split the table."
        )
    alike = Counter(map(loose_name, levels))
    if twins := [level for level in levels if alike[loose_name(level)] > 1]:
        table.note(f"Kept apart items whose names look alike: {listing(sorted(twins, key=loose_name), 4)}.")
    shares = tuple((np.bincount(codes) / len(codes)).tolist())
    name = SEPARATOR.join(columns)
    return Feature(name, "item", levels=tuple(levels), shares=shares, coded=True, parts=tuple(columns)), codes


def read_time(table: Table, name: str, dated: bool | None = None) -> tuple[Array, bool]:
    """Read a column of periods [N] as days since 1970 or as numbers, and tell whether they are days.

    `dated` says which, if that is known from training.
    """
    if dated is not False and (days := months_or_weeks(table, name)) is not None:
        return days, True
    if dated is None:
        if (kind := _kind(table, name, categorical=False)) == "category":
            raise DataError(
                f"data.period={show(name)} holds {listing(table.labels(name)[0], 3)}, which are neither "
                "dates nor numbers; set data.date_format, or list the column in data.features instead."
            )
        dated = kind == "date"
    return (table.days(name) if dated else table.numbers(name, required=False)), dated


def learn_period(table: Table, name: str) -> tuple[Feature, Array]:
    """Learn how to encode a table's periods. Also return the `values` [N] for `write`."""
    time, dated = read_time(table, name)
    origin = float(np.floor(time.min()))
    last = float(time.max()) - origin
    return Feature(
        name, "date" if dated else "period", last, False, 0.0, last, origin, is_period=True
    ), time - origin


def is_number(table: Table, name: str, categorical: bool) -> bool:
    """Tell whether a column would be read as quantities."""
    return not categorical and _kind(table, name, categorical) == "number"


def _date(days: float) -> str:
    """Write a number of days since 1970 as an ISO date."""
    first, last = datetime.date.min.toordinal(), datetime.date.max.toordinal()
    ordinal = datetime.date(1970, 1, 1).toordinal() + int(np.floor(days))
    return datetime.date.fromordinal(min(max(ordinal, first), last)).isoformat()


def _sample_cells(table: Table, name: str) -> pl.Series:
    """Take up to 2,000 filled cells from all over a column, as text."""
    column = table.column(name).drop_nulls()
    return column.gather_every(len(column) // 2_000 + 1).cast(pl.String)


def _is_flag(table: Table, name: str) -> bool:
    """Tell whether a text column holds only yes/no answers, however they are spelled."""
    column = table.column(name)
    if column.dtype.is_numeric() or column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
        return False
    if column.dtype.is_temporal() or column.head(1_000).n_unique() > 100 or column.n_unique() > 100:
        return False
    texts = [text for text in table.labels(name)[0] if fold(text) not in GAPS]
    return bool(texts) and all(answer(text) is not None for text in texts)


def _number_share(table: Table, name: str) -> float:
    """Estimate the share of a column's filled cells that are numbers."""
    cells = numerals.readings(_sample_cells(table, name)).filter(~pl.col("gap"))
    return int(cells["readable"].sum()) / len(cells) if len(cells) else 1.0


def _numbered_dates(table: Table, name: str) -> bool:
    """Tell whether a column holds dates such as 20240131 or, going by its name, a spreadsheet's dates."""
    sampled = _sample_cells(table, name)
    if sampled.is_empty() or not sampled.str.contains(r"^\s*(\d{5}|\d{8})(\.\d+)?\s*$").all():
        return False
    named = re.search(r"(?i:(?<![a-z])(date|datum|timestamp)(?![a-z]))|[a-z]Date", name) is not None
    if named and not dates.serial(sampled).has_nulls():
        return True
    return (named or sampled.n_unique() >= 5) and not dates.compact(sampled).has_nulls()


def _kind(table: Table, name: str, categorical: bool) -> str:
    """Decide which of `KINDS` a column is. `categorical` says that the user declared it a category."""
    dtype = table.column(name).dtype
    if dtype.is_nested() or dtype in (pl.Object, pl.Binary, pl.Time):
        raise DataError(
            f"The column {show(name)} holds {dtype}, which cannot be a feature; convert it first."
        )
    if dtype in (pl.Date, pl.Datetime):
        return "category" if categorical else "date"
    if not categorical and dtype != pl.Duration and _numbered_dates(table, name):
        return "date"
    if dtype.is_numeric() or dtype in (pl.Duration, pl.Null):
        return "code" if categorical else "number"
    if _is_flag(table, name):
        keys = {fold(text) for text in table.labels(name)[0]} - GAPS
        # Single letters count as answers only in the pairs Y/N and T/F, as F and N may be France and Norway.
        letters = {key for key in keys if key.isalpha() and len(key) == 1}
        if keys <= {"0", "1"} and categorical:
            return "code"
        if keys != letters or letters >= {"y", "n"} or letters == {"t", "f"}:
            return "flag"
    share = _number_share(table, name)
    if categorical:
        distinct = table.column(name).cast(pl.String).unique()
        return "code" if share == 1 and numerals.readings(distinct)["readable"].all() else "category"
    sampled, form = _sample_cells(table, name), table.options.date_format
    parts = dates.split(sampled)
    dated = max(parts["a"].count(), dates.by_pattern(sampled, form).count() if form and "%" in form else 0)
    if 2 * dated > (~parts["gap"]).sum():
        return "date"
    if share < 0.5:
        return "category"
    if share < 1:
        texts, codes = table.labels(name)
        words = ~numerals.readings(texts)["readable"].to_numpy()
        if len(texts) <= 15 and (np.bincount(codes)[words] > 2).all():  # An example is 1, 2, 3, 4+.
            table.note(
                f"Read {show(name)} as categories, since it has {show(texts[words.argmax()])} among numbers."
            )
            return "category"
        fault = "that is not a number like the others; correct it, or list the column in data.categorical."
        table.refuse(name, words[codes], fault)
    return "number"


def _spellings(table: Table, name: str, numeric: bool) -> tuple[list[str], NDArray[np.int64]]:
    """Return a column's tidied texts, and each row's index [N] among them.

    If `numeric`, all the ways of writing one number get the same spelling.
    """
    texts, codes = table.labels(name)
    if not numeric:
        return [MISSING_LEVEL if fold(text) in BLANKS else tidy(text) for text in texts], codes
    readable = numerals.readings(texts)["readable"].to_numpy()
    values = np.full(len(texts), np.nan)
    values[codes[readable[codes]]] = table.filter(readable[codes]).numbers(name, required=False)
    spelled = []
    for text, value, number in zip(texts, values, readable, strict=True):
        if not number or abs(value) >= 1e15:  # Longer codes would lose digits as floats.
            spelled.append(tidy(text))
        else:
            spelled.append(MISSING_LEVEL if np.isnan(value) else f"{value + 0.0:.15g}")
    return spelled, codes


def _kept_apart(table: Table, name: str, spelled: list[str]) -> list[str]:
    """Undo the common `spelled` form of codes that one log writes differently, such as 0017 and 17."""
    written = [re.sub(r"^(-?\d+)[.,]0$", r"\1", tidy(text)) for text in table.labels(name)[0]]
    ways = Counter(number for number, _ in set(zip(spelled, written, strict=True)) if number != MISSING_LEVEL)
    texts = [text if ways[number] > 1 else number for number, text in zip(spelled, written, strict=True)]
    if twins := sorted({text for number, text in zip(spelled, written, strict=True) if ways[number] > 1}):
        table.note(f"Kept apart codes in {show(name)} that are the same number: {listing(twins, 4)}.")
    return texts


def _learn_levels(table: Table, name: str, kind: str) -> tuple[Feature, NDArray[np.int64]]:
    """Find a category's levels, merging the spellings of each, and return each row's index [N] too."""
    n_levels = table.column(name).n_unique()
    if n_levels <= 20 * MAX_LEVELS:  # With more, no merging of spellings could get under the limit.
        texts, codes = _spellings(table, name, kind == "code")
        texts = _kept_apart(table, name, texts) if kind == "code" else texts
        spellings: dict[str, Counter[str]] = {}
        for text, n in sorted(zip(texts, np.bincount(codes).tolist(), strict=True)):
            spellings.setdefault(fold(text), Counter())[text] += n
        n_levels = len(spellings)
    n_filled = len(table) - table.column(name).null_count()
    if n_levels > MAX_LEVELS or n_levels > max(20, n_filled / 2):
        raise DataError(
            f"{show(name)} has {n_levels:,} different values in {count(len(table), 'row')}, like an "
            "identifier or free text. Remove it from data.features, or group it into fewer levels "
            f"(at most {MAX_LEVELS:,})."
        )
    if set(spellings) == {MISSING_LEVEL}:
        raise DataError(f"The column {show(name)} has no values; remove it from data.features.")

    def rank(key: str) -> tuple[bool, float, str]:
        number = kind == "code" and re.fullmatch(r"-?[\d.]+(e[+-]\d+)?", key)
        return key == MISSING_LEVEL, float(key) if number else 0.0, key

    index = {key: i for i, key in enumerate(sorted(spellings, key=rank))}
    values = np.array([index[fold(text)] for text in texts], dtype=np.int64)[codes]
    levels = tuple(spellings[key].most_common(1)[0][0] for key in index)
    if merged := [key for key in index if len(spellings[key]) > 1]:
        table.note(
            f"Merged spellings of one level in {show(name)}, such as {listing(spellings[merged[0]], 3)}."
        )
    if MISSING_LEVEL in index:
        gaps = count(spellings[MISSING_LEVEL].total(), "gap")
        table.note(f"Gave the {gaps} in {show(name)} a level of their own, {MISSING_LEVEL}.")
    if n_levels == 1:
        table.note(f"{show(name)} is {show(levels[0])} in every row, so it tells nothing.")
    if n_levels > 50 and n_filled < 10 * n_levels:
        table.warnings.append(
            f"{show(name)} has {n_levels:,} levels with under ten rows each on average, so their effects are "
            "mostly noise; group them, or remove it if it is an identifier or free text."
        )
    shares = tuple((np.bincount(values) / len(values)).tolist())
    return Feature(name, kind, levels=levels, shares=shares), values


def _warn_if_identifier(table: Table, name: str, known: Array) -> None:
    """Tell the user if a column that is used as a quantity looks like an identifier or a code."""
    if len(known) < 30 or (known != np.round(known)).any():
        return
    named = re.search(r"(?i:(^|[\W_])(id|key|no|nr|number|code|zip|postcode))$|[a-z]I[dD]$", name) is not None
    consecutive = np.ptp(known) == len(known) - 1
    if (named or consecutive) and len(np.unique(known)) == len(known):
        table.warnings.append(
            f"{show(name)} is a different whole number in every row, like an identifier, and was used as a "
            "quantity; remove it from data.features unless it measures something, such as time."
        )
    elif named:
        table.note(f"Used {show(name)} as a quantity; if it is a code, list it in data.categorical.")
