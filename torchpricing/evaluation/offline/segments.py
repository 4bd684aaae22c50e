"""Split a log's rows into groups by the values of a column."""

from typing import NamedTuple

import numpy as np

from torchpricing.core import Array, Index
from torchpricing.data import OfferLog
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.wording import pretty

_FEW_VALUES = 5


class Segmentation(NamedTuple):
    """A split of a sample by one column. `codes` [N] holds each row's index among the `levels`."""

    column: str
    levels: list[str]
    codes: Index


def segmentations(log: OfferLog, sample: LoggedOffers) -> list[Segmentation]:
    """Split the sample by each feature: a category by its levels, and a number into thirds."""
    splits = []
    of_products = {name for members in log.schema.groups.values() for name in members}
    for feature in log.schema.features:
        if feature.name in of_products or feature.kind in ("item", "control"):
            continue
        if feature.name in log.segments:
            levels, codes = log.segments[feature.name]
            splits.append(Segmentation(feature.name, levels, codes[sample.rows]))
            continue
        values = sample.x[:, log.schema.columns_of(feature.name)[0]]
        distinct = np.unique(values)
        thirds = np.quantile(values, [1 / 3, 2 / 3, 1], method="lower")
        tops = distinct if len(distinct) <= _FEW_VALUES else np.unique(thirds)
        bottoms = [distinct[0], *distinct[np.searchsorted(distinct, tops[:-1]) + 1]]
        levels = [_span(*ends, feature.kind, feature.origin) for ends in zip(bottoms, tops, strict=True)]
        splits.append(Segmentation(feature.name, levels, np.searchsorted(tops, values)))
    return [split for split in splits if len(split.levels) > 1]


def _span(low: float, high: float, kind: str, origin: float) -> str:
    ends = [
        str(np.datetime64(int(origin + v), "D")) if kind == "date" else pretty(origin + v)
        for v in (low, high)
    ]
    return " to ".join(dict.fromkeys(ends))


def bins(values: Array, most: int) -> Index:
    """Give each value's bin [N], numbered in order from 0.

    If there are at most `most` distinct values each has its own bin, and otherwise the bins are quantiles. A
    value that fills a quantile by itself, such as a 0 that stands for nothing, gets a bin of its own.
    """
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) <= most:
        return codes
    quantile = (counts.cumsum() - counts) * most // len(values)
    common = counts * most >= len(values)
    starts = np.r_[False, (np.diff(quantile) > 0) | common[1:]]
    return starts.cumsum()[codes]
