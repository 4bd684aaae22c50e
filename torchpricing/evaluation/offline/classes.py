"""Grow a decision tree that sorts customers into classes, each of which was offered its own prices."""

import heapq
import math
from dataclasses import dataclass

import numpy as np

from torchpricing.core import Array, Index
from torchpricing.evaluation.offline.segments import bins

_MOST_CLASSES, _SMALLEST_CLASS = 64, 20
_FEATURE_BINS, _PRICE_BINS = 16, 8
_FALSE_SPLITS = 1e-2


@dataclass(frozen=True)
class Classes:
    """A partition of the customers by successive splits.

    Attributes:
        splits: Triples (parent, column, threshold). Split number s, counted from 0, moves the customers of
            the class `parent` whose x[column] exceeds `threshold` to the new class s + 1.
    """

    splits: list[tuple[int, int, float]]

    def __len__(self) -> int:
        return len(self.splits) + 1

    def of(self, x: Array) -> Index:
        """Give the class [N] of each customer in `x` [N, F]."""
        classes = np.zeros(len(x), dtype=np.int64)
        for new, (parent, column, threshold) in enumerate(self.splits, 1):
            classes[(classes == parent) & (x[:, column] > threshold)] = new
        return classes


class ClassFinder:
    """Splits the customers `x` [N, F] only where a χ² test says that their prices differ."""

    def __init__(self, x: Array) -> None:
        self.x = x
        self.codes = [bins(column, _FEATURE_BINS).astype(np.int16) for column in x.T]
        self.n_tests = max(1, sum(int(codes.max()) for codes in self.codes))

    def find(self, price: Array) -> Classes:
        """Find the classes for the prices [N] that the customers were offered, clearest split first."""
        splits: list[tuple[int, int, float]] = []
        members = [np.arange(len(price))]
        waiting = [(*self._best_split(members[0], price), 0)]
        while len(members) < _MOST_CLASSES and waiting[0][0] < 0:
            _, column, threshold, parent = heapq.heappop(waiting)
            rows = members[parent]
            above = self.x[rows, column] > threshold
            splits.append((parent, column, threshold))
            members[parent] = rows[~above]
            members.append(rows[above])
            for child in (parent, len(members) - 1):
                heapq.heappush(waiting, (*self._best_split(members[child], price), child))
        return Classes(splits)

    def _best_split(self, rows: Index, price: Array) -> tuple[float, int, float]:
        """Find the split of `rows` that separates their prices best.

        Returns:
            The critical value less the split's χ², which is below 0 for a real difference, then the split's
            column and its threshold.
        """
        target = bins(price[rows], _PRICE_BINS)
        totals = np.bincount(target)
        n, width = len(rows), len(totals)
        best, column, code = 0.0, 0, 0
        for j, codes in enumerate(self.codes if n >= 2 * _SMALLEST_CLASS and width > 1 else ()):
            own = codes[rows]
            table = np.bincount(own * width + target, minlength=(int(own.max()) + 1) * width)
            below = table.reshape(-1, width).cumsum(0)
            size = below.sum(1)
            chi2 = ((below - np.outer(size, totals) / n) ** 2 / totals).sum(1) * n * n
            chi2 = np.where(
                np.minimum(size, n - size) < _SMALLEST_CLASS, 0, chi2 / (size * (n - size + 1e-9) + 1e-9)
            )
            if chi2.max() > best:
                best, column, code = float(chi2.max()), j, int(chi2.argmax())
        if not best:
            return 1.0, 0, 0.0
        # The critical value is Laurent and Massart's bound on the tail of χ², with Bonferroni's correction.
        nats, freedom = math.log(self.n_tests / _FALSE_SPLITS), width - 1
        critical = freedom + 2 * math.sqrt(freedom * nats) + 2 * nats
        threshold = self.x[rows[self.codes[column][rows] <= code], column].max()
        return critical - best, column, float(threshold)
