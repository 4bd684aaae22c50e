"""Learn from a log how to encode each of its columns."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array, Index
from torchpricing.core.categories import MISSING_LEVEL, MOST_LEVELS
from torchpricing.data.errors import MAX_LEVELS, DataError, count, listing, show
from torchpricing.data.names import fold, tidy
from torchpricing.data.tables.table import Table

from .features import Feature, iso_date, read_spellings
from .items import SEPARATOR, item_labels, loose_name
from .kinds import kind_of, read_time

_MIN_GAPS, _MIN_GAP_SHARE = 20, 0.01  # Fewer gaps than this cannot support a coefficient of their own.


def learn_feature(
    table: Table, name: str, categorical: bool, may_mark_gaps: bool = True
) -> tuple[Feature, NDArray]:
    """Learn how to encode a column of a log. Return the encoding, and the `values` [N] for its `write`."""
    categorical = categorical or table.cells(name).kind == "category"
    kind = kind_of(table, name, categorical)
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
        table.note(f"Read {show(name)} as dates, counted in days from {iso_date(origin)}.")
    known, n_gaps = values[~gaps], int(gaps.sum())
    if kind == "number" and ((known == 0) | (known == 1)).all():
        kind = "flag"
    fill = float(known.mean() if kind == "flag" else np.median(known))
    indicator = may_mark_gaps and n_gaps >= max(_MIN_GAPS, _MIN_GAP_SHARE * len(values))
    feature = Feature(name, kind, fill, indicator, float(known.min()), float(known.max()), origin)
    feature.note_gaps(table, n_gaps)
    if kind == "number":
        _warn_if_identifier(table, name, known)
    return feature, values


def learn_item(table: Table, columns: Sequence[str]) -> tuple[Feature, Index]:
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


def learn_period(table: Table, name: str) -> tuple[Feature, Array]:
    """Learn how to encode a table's periods. Also return the `values` [N] for `write`."""
    time, dated = read_time(table, name)
    origin = float(np.floor(time.min()))
    last = float(time.max()) - origin
    feature = Feature(name, "date" if dated else "period", last, False, 0.0, last, origin, is_period=True)
    return feature, time - origin


def _kept_distinct(table: Table, name: str, spelled: list[str]) -> list[str]:
    """Undo the common `spelled` form of codes that one log writes differently, such as 0017 and 17."""
    written = [re.sub(r"^(-?\d+)[.,]0$", r"\1", tidy(text)) for text in table.labels(name)[0]]
    ways = Counter(number for number, _ in set(zip(spelled, written, strict=True)) if number != MISSING_LEVEL)
    texts = [text if ways[number] > 1 else number for number, text in zip(spelled, written, strict=True)]
    if twins := sorted({text for number, text in zip(spelled, written, strict=True) if ways[number] > 1}):
        table.note(f"Kept apart codes in {show(name)} that are the same number: {listing(twins, 4)}.")
    return texts


def _learn_levels(table: Table, name: str, kind: str) -> tuple[Feature, Index]:
    """Find a category's levels, merging the spellings of each, and return each row's index [N] too."""
    n_levels = table.column(name).n_unique()
    if n_levels <= 20 * MAX_LEVELS:  # With more, no merging of spellings could get under the limit.
        texts, codes = read_spellings(table, name, kind == "code")
        texts = _kept_distinct(table, name, texts) if kind == "code" else texts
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
