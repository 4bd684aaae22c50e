"""One product, whose natural parameter is a line in the price for each customer."""

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.core import Array
from torchpricing.markets.base import Customers, DemandCurve, Market


class AffineMarket(Market):
    """w = level · (1, x) + slope · (1, x) × price: a GLM with feature × price interactions.

    A subclass calls `set_coefficients`, which sets `level` and `slope`, each [1 + F], in raw units.
    """

    level: Array
    slope: Array

    def set_coefficients(self, level: Array, slope: Array, price: float, centre: Array, unit: Array) -> None:
        """Set them from their values [1 + F] on (x − centre) / unit, with the level taken at `price`."""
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
        """The factor on every customer's slope at these times."""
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
