"""How a log's prices were set: what the features say of them, and which prices each customer could get."""

from dataclasses import dataclass, replace

import numpy as np

from torchpricing.core import TINY, Array, Index
from torchpricing.evaluation.offline.classes import Classes, ClassFinder
from torchpricing.evaluation.offline.offers import LoggedOffers

_MOST_ROWS, _MOST_CELLS = 50_000, 4_000_000
_TAIL = 0.005
_TREND_MARGIN = 0.03  # A trend must beat classes alone by this many nats for each row.


@dataclass(frozen=True)
class Trend:
    """A least-squares plane in the columns of x."""

    centre: Array
    slope: Array
    level: float
    rank: int

    @classmethod
    def fit(cls, x: Array, target: Array) -> "Trend":
        """Fit the plane to `target` [N]. `x` [N, F] may have constant and redundant columns."""
        centre, unit = x.mean(0), np.where(np.ptp(x, axis=0) > 0, x.std(0), np.inf)
        z = (x - centre) / unit
        slope, _, rank, _ = np.linalg.lstsq(z.T @ z, z.T @ (target - target.mean()), rcond=1e-10)
        return cls(centre, slope / unit, float(target.mean()), int(rank))

    def __call__(self, x: Array) -> Array:
        return x @ self.slope + (self.level - self.centre @ self.slope)


@dataclass(frozen=True)
class OldPrices:
    """One product's old prices, as a trend in the features and the cost, plus a spread for each class.

    A price's `position` is its distance from the trend. With no trend it is the price itself, so that a few
    fixed prices remain a few distinct values.

    Attributes:
        product: The product's column among the prices.
        trend: The trend, or None if the prices are described better without one.
        relative: Whether the trend and the positions are in logarithms of the price.
        classes: The C classes of customers, each of which has its own spread of positions.
        edges: Each class's lowest, mean and highest position, [C, 3]. The ends leave out stray rows.
        explained: The share of the price's variance that the features and the cost account for.
    """

    product: int
    trend: Trend | None
    relative: bool
    classes: Classes
    edges: Array
    explained: float = 0.0

    @classmethod
    def fit(cls, sample: LoggedOffers, product: int = 0) -> "OldPrices":
        """Choose the best of no trend, a linear one and a log-linear one, on a shuffled sample's start."""
        sample = sample[: min(_MOST_ROWS, _MOST_CELLS // (1 + sample.x.shape[1]))]
        price, inputs = sample.price[:, product], _inputs(sample, product, False)
        finder = ClassFinder(inputs)
        rules = [cls(product, None, False, Classes([]), np.empty(0))]
        if len(price) >= 2 * inputs.shape[1] + 10 and np.ptp(price) > 0:
            rules.append(replace(rules[0], trend=Trend.fit(inputs, price)))
            if price.min() > 0:
                trend = Trend.fit(_inputs(sample, product, True), np.log(price))
                rules.append(replace(rules[0], trend=trend, relative=True))
        fitted = [rule._with_classes(sample, finder) for rule in rules]
        best = min(fitted, key=lambda pair: pair[1])[0]
        return replace(best, explained=max(rule.explained for rule, _ in fitted))

    def position(self, sample: LoggedOffers, price: Array) -> Array:
        """Give the distance [N] of this product's `price` [N] from the trend."""
        return (np.log(np.maximum(price, TINY)) if self.relative else price) - self._level(sample)

    def class_of(self, sample: LoggedOffers) -> Index:
        """Give each customer's class, [N]."""
        return self.classes.of(_inputs(sample, self.product, False))

    def tried(self, sample: LoggedOffers) -> tuple[Array, Array]:
        """Give the lowest and highest price [N] that customers like these were offered."""
        low, _, high = self.edges[self.class_of(sample)].T
        return self._price(sample, low), self._price(sample, high)

    def usual(self, sample: LoggedOffers) -> Array:
        """Give the price [N] that customers like these were offered on average."""
        return self._price(sample, self.edges[self.class_of(sample), 1])

    def _level(self, sample: LoggedOffers) -> Array | float:
        return self.trend(_inputs(sample, self.product, self.relative)) if self.trend else 0.0

    def _price(self, sample: LoggedOffers, position: Array) -> Array:
        measured = position + self._level(sample)
        return np.exp(np.minimum(measured, 600.0)) if self.relative else measured

    def _with_classes(self, sample: LoggedOffers, finder: ClassFinder) -> tuple["OldPrices", float]:
        """Find this rule's classes. Return the completed rule and its description length.

        That length is in nats for each row, and the rule with the shortest describes the prices best.
        """
        price = sample.price[:, self.product]
        position = self.position(sample, price)
        # Rounding error would otherwise pass for a spread of prices, and be split into classes.
        grain = 1e-9 * (1.0 if self.relative else np.abs(price).max() or 1.0)
        classes = finder.find(np.round(position / grain))
        member = classes.of(finder.x)
        counts = np.bincount(member)
        means = np.bincount(member, position) / counts
        variances = np.bincount(member, (position - means[member]) ** 2) / counts
        edges = np.array([_edges(position[member == c]) for c in range(len(classes))])
        n, used = len(price), len(classes) + (self.trend.rank if self.trend else 0)
        left = ((price - self._price(sample, means[member])) ** 2).sum() / max(n - used, 1)
        explained = 1 - left / price.var(ddof=1) if np.ptp(price) > 0 else 0.0
        nats = counts @ np.log(variances + 1e-3 * variances.mean() + grain**2) / (2 * n)
        nats += (np.log(price).mean() if self.relative else 0.0) + used * np.log(n) / (2 * n)
        rule = replace(self, classes=classes, edges=edges, explained=max(float(explained), 0.0))
        return rule, float(nats + _TREND_MARGIN if self.trend else nats)


def _edges(position: Array) -> tuple[float, float, float]:
    """Give a class's lowest, mean and highest position.

    A small class has not shown the ends of its range yet, so they are widened by room for a few more draws.
    """
    low = np.quantile(position, _TAIL, method="lower")
    high = np.quantile(position, 1 - _TAIL, method="higher")
    room = (high - low) * (2 * _TAIL + 3 / len(position))
    return float(low - room), float(position.mean()), float(high + room)


def _inputs(sample: LoggedOffers, product: int, relative: bool) -> Array:
    """Join the features, the cost and any reference. A relative rule takes the logarithms of the last two."""
    money = [sample.cost[:, product]]
    if sample.has_reference:
        money.append(sample.reference[:, product])
    return np.column_stack([sample.x, *(np.log(np.maximum(v, 1e-9)) if relative else v for v in money)])
