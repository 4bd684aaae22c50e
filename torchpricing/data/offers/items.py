"""Name each row's item, and work with the rows of each item in order of time."""

import re
from collections.abc import Sequence

import numpy as np

from torchpricing.core import TINY, Array, Index, Mask
from torchpricing.data.names import BLANKS, fold, tidy
from torchpricing.data.tables.column import distinct
from torchpricing.data.tables.table import Table

SEPARATOR = " | "  # between the parts of an item's name, where several columns give it


def item_labels(table: Table, columns: Sequence[str]) -> tuple[list[str], Index]:
    """Return the distinct names that these `columns` give the rows, and each row's index [N] among them.

    Names are kept as they are written, as codes such as 0017 and 17 are different items. A row with an empty
    cell has the name ''. With no columns, all rows are of one item.
    """
    names, codes = [""], np.zeros(len(table), dtype=np.int64)
    for position, column in enumerate(columns):
        texts, own = table.labels(column)
        # A frame's column of codes with a gap holds floats.
        ending = ".0" if table.cells(column).kind == "number" else ""
        texts = ["" if fold(text) in BLANKS else tidy(text).removesuffix(ending) for text in texts]
        if position:
            pairs, own = np.unique(codes * len(texts) + own, return_inverse=True)
            halves = ((names[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs.tolist())
            texts = [SEPARATOR.join(half) if all(half) else "" for half in halves]
        names, same = distinct(texts)
        codes = same[own]
    return names, codes


def loose_name(name: str) -> str:
    """Return a key that is the same for an item's name after a spreadsheet has changed its case or zeros."""
    parts = (re.sub(r"^0*(\d+?)(?:\.0+)?$", r"\1", part) for part in fold(name).split(SEPARATOR))
    return SEPARATOR.join(parts)


def group_quantile(values: Array, groups: Index, share: float) -> Array:
    """Give each group's value [G] at this `share` of its rows, or NaN for a group with none."""
    sizes = np.bincount(groups)
    ordered = values[np.lexsort((values, groups))]
    places = sizes.cumsum() - sizes + np.rint(share * (sizes - 1)).astype(np.int64)
    return np.where(sizes > 0, ordered[places.clip(0, len(values) - 1)], np.nan)


def within(values: Array, groups: Index, weight: Array | None = None) -> Array:
    """Take each group's weighted mean out of `values` [N]."""
    weight = np.ones(len(values)) if weight is None else weight
    return (
        values - (np.bincount(groups, weight * values) / np.bincount(groups, weight).clip(min=TINY))[groups]
    )


def nearest(known: Mask, groups: Index, time: Array) -> tuple[Index, Index, Index]:
    """Find each row's neighbours in `time` among the `known` rows of its group.

    Returns:
        The nearest such row [N], the last one up to it and the first one from it on. −1 means none.
    """
    order, n = np.lexsort((time, groups)), len(known)
    places = np.arange(n)
    before = np.maximum.accumulate(np.where(known[order], places, 0))
    after = np.minimum.accumulate(np.where(known[order], places, n - 1)[::-1])[::-1]
    found = np.empty((2, n), dtype=np.int64)
    found[:, order] = order[before], order[after]
    found[~known[found] | (groups[found] != groups)] = -1
    distance = np.where(found < 0, np.inf, np.abs(time[found] - time))
    return np.where(distance[0] <= distance[1], found[0], found[1]), found[0], found[1]
