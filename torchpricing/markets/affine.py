"""The base of markets with one product, whose natural parameter is linear in the price."""

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.core import Array
from torchpricing.markets.base import Customers, DemandCurve, Market


class AffineMarket(Market):
    """A market whose demand is a GLM with interactions between the features and the price.

    The natural parameter is w = level · (1, x) + slope · (1, x) × price. A subclass calls `set_coefficients`
    in its constructor.

    Attributes:
        level: The intercept and the features' effects on w, in raw units, [1 + F].
        slope: The effect of the price on w and the features' effects on that, in raw units, [1 + F].
    """

    level: Array
    slope: Array

    def set_coefficients(self, level: Array, slope: Array, price: float, centre: Array, unit: Array) -> None:
        """Set `level` and `slope` from coefficients on the standardised features (x − centre) / unit.

        Args:
            level: The intercept and the features' effects on w at the given `price`, [1 + F].
            slope: The effect of the price and the features' effects on that, [1 + F].
            price: The price at which `level` is stated.
            centre: The value that is subtracted from each feature, [F].
            unit: The value that each feature is then divided by, [F].

        Raises:
            ValueError: If the market has more than one product.
        """
        if self.n_products != 1:
            raise ValueError(f"price_range={self.price_range} must be one (low, high) pair in this market")

        def raw(standard: Array) -> Array:
            weights = standard[1:] / unit
            return np.concatenate([[standard[0] - weights @ centre], weights])

        self.level, self.slope = raw(level - slope * price), raw(slope)

    def _set_segments(self, level: Array, slope: Array) -> None:
        """Give each of 1 + F segments its own line, with the `level` taken at the lowest price.

        The features indicate every segment but the first, so their coefficients are differences from it.
        """
        level, slope = (np.append(values[0], values[1:] - values[0]) for values in (level, slope))
        self.set_coefficients(level, slope, self.low[0], np.zeros(self.n_features), np.ones(self.n_features))

    def sensitivity_at(self, time: NDArray[np.int64] | int) -> Array | float:
        """Give the factor by which every customer's slope is multiplied at the given times.

        Args:
            time: Positions in the stream of customers, [B], or one position.

        Returns:
            A factor for each time, or one for all. It is 1 unless a subclass changes over time.
        """
        return 1.0

    def demand_curve(self, customers: Customers) -> DemandCurve:
        level = self.level[0] + customers.x @ self.level[1:]
        slope = (self.slope[0] + customers.x @ self.slope[1:]) * self.sensitivity_at(customers.time)
        intercepts, slopes = torch.from_numpy(level[:, None]), torch.from_numpy(slope[:, None])
        return lambda price: torch.addcmul(intercepts, slopes, price)

    def true_coefficients(self) -> dict[str, float] | None:
        names = ["intercept", *self.feature_names, "price", *(f"{name}:price" for name in self.feature_names)]
        values = np.concatenate([self.level, self.slope * self.sensitivity_at(self.position)])
        return dict(zip(names, values.tolist(), strict=True))
