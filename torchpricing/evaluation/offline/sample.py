"""The rows of a log in the one shape that the evaluation works on, and small helpers for them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from torchpricing.core import TINY, Array, Index, Mask
from torchpricing.data import OfferLog

Z95 = 1.959964
_FEW_VALUES = 5


@dataclass(frozen=True)
class Sample:
    """N rows of a log, for K products.

    Attributes:
        x: The features [N, F], in which any control is 0, as it is when a price is set.
        price: The prices [N, K].
        y: The responses of one customer [N, K], which for a row of several trials is their mean.
        cost: The costs [N, K].
        rows: The rows' places in the log [N].
        weight: What each row counts for [N], its trials included.
        trials: The number of customers that each row stands for [N].
        sold_out: Whether the stock cut the response short [N, K].
        cluster: The cluster of each row [N]. With no clusters, each row is its own.
        reference: The usual prices that the log gave [N, K], or NaN.
        anchor: The prices that the guardrails measure a change from [N, K], or NaN.
        control: The part of the price that instruments leave unexplained [N], or 0.
    """

    x: Array
    price: Array
    y: Array
    cost: Array
    rows: Index
    weight: Array
    trials: Array
    sold_out: Mask
    cluster: Index
    reference: Array
    anchor: Array
    control: Array

    @classmethod
    def of(cls, log: OfferLog) -> "Sample":
        """Take all the rows of a log, without copying them."""
        price, y, cost = map(as_columns, (log.price, log.y, log.cost))
        rows, ones = np.arange(len(log.x)), np.broadcast_to(1.0, len(log.x))
        sold_out = np.broadcast_to(False, y.shape) if log.stock is None else y >= log.stock[:, None]
        trials, y = (ones, y) if log.trials is None else (log.trials, y / log.trials[:, None])
        weight = trials if log.weight is None else trials * _rescaled(log.weight, y)
        anchor = reference = (
            np.broadcast_to(np.nan, y.shape) if log.reference is None else log.reference[:, None]
        )
        if log.items and log.reference is None:
            anchor = price[log.items.last][log.items.codes]
        cluster, control = rows if log.cluster is None else log.cluster, np.broadcast_to(0.0, len(rows))
        return cls(log.x, price, y, cost, rows, weight, trials, sold_out, cluster, reference, anchor, control)

    @property
    def clustered(self) -> bool:
        """Whether the rows come in clusters."""
        return not np.array_equal(self.cluster, self.rows)

    def mean(self, values: Array) -> float:
        """Give the weighted mean of `values` [N]."""
        return float(self.weight @ values / self.weight.sum())

    def shares(self, values: Array) -> Array:
        """Give each cluster's share [C] in the error of the mean of `values` [N]."""
        clusters = np.unique(self.cluster, return_inverse=True)[1]
        return np.bincount(clusters, self.weight * (values - self.mean(values))) / self.weight.sum()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: slice | Index | Mask) -> "Sample":
        return Sample(*(getattr(self, field.name)[rows] for field in fields(self)))

    def shuffled(self, rng: np.random.Generator, most: int) -> "Sample":
        """Take up to `most` rows in random order, so that any slice of the result is a fair sample too."""
        return self[rng.permutation(len(self))[:most]]


def _rescaled(weight: Array, y: Array) -> Array:
    """Scale sampling weights [N], which have no unit, to claim just the information that the rows hold."""
    squares = ((y - weight @ y / weight.sum()) ** 2).sum(1) + TINY
    return np.asarray(weight * (weight @ squares) / (weight**2 @ squares))


def effective_rows(weights: Array) -> float:
    """Give the effective sample size: how many equally weighted rows would give as steady a mean."""
    return float(weights.sum() ** 2 / max(weights @ weights, TINY))


def robust_variance(shares: Array) -> float:
    """Give the variance of an error that is the sum of C independent `shares`, for a normal 95% interval.

    Few shares, or a few large ones, leave the variance itself in doubt, so it is widened as in Student's t.
    """
    squares = shares**2
    if len(shares) < 2 or not squares.any():
        return 0.0
    freedom = min(len(shares) - 1, 2 * effective_rows(squares))
    return float(
        squares.sum() * len(shares) / (len(shares) - 1) * (1 + 1.25 / freedom + 1.5 / freedom**2) ** 2
    )


class Estimate(NamedTuple):
    """A number and its 95% interval."""

    estimate: float
    low: float
    high: float

    @classmethod
    def around(cls, estimate: float, std_error: float) -> "Estimate":
        """Put the normal 95% interval around an estimate."""
        return cls(float(estimate), float(estimate - Z95 * std_error), float(estimate + Z95 * std_error))

    def stretched(self, bias: float) -> "Estimate":
        """Widen the interval for a truth up to `bias` above the estimate, or below it if that is negative."""
        return Estimate(self.estimate, self.low + min(bias, 0.0), self.high + max(bias, 0.0))


class Segmentation(NamedTuple):
    """A split of a sample by one column. `codes` [N] holds each row's index among the `levels`."""

    column: str
    levels: list[str]
    codes: Index


def segmentations(log: OfferLog, sample: Sample) -> list[Segmentation]:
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


def pretty(value: float | None, digits: int = 4) -> str:
    """Format a number to `digits` significant digits, with an exponent only if it is huge or tiny."""
    if value is None or not np.isfinite(value):
        return "n/a"
    if value and not 1e-5 <= abs(value) < 1e15:
        return f"{value:.{digits - 1}e}"
    decimals = max(0, digits - 1 - int(np.floor(np.log10(abs(value))))) if value else 0
    text = f"{value + 0.0:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def as_columns(values: Array) -> Array:
    """Reshape [N] or [N, K] to [N, K]."""
    return values[:, None] if values.ndim == 1 else values


def blocks(n: int, width: int) -> Iterator[slice]:
    """Cut n rows into slices that take a few megabytes each, at `width` numbers for each row."""
    size = max(256, 2**19 // max(width, 1))
    return (slice(start, start + size) for start in range(0, n, size))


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
