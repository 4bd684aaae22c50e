"""A market with a category of many levels, most of them rare."""

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.core import Array, number, whole_number
from torchpricing.markets.base import Customers, DemandCurve, Market

_PRICE_RANGE, _COST, _MIDDLE_PRICE, _SENSITIVITY = (5.0, 40.0), 6.0, 16.0, 0.25
_N_TRAITS = 3
_SIZE_POWER = 0.8  # The n-th largest district has 1 / n to this power of the largest one's customers.


class DistrictsMarket(Market):
    """A market of buying or not, in which each customer has three traits and lives in one of many districts.

    Args:
        n_districts: The number of districts.
        level_spread: The standard deviation of a district's effect on the log odds.
        sensitivity_spread: The standard deviation of its effect on the logarithm of the price sensitivity.
        seed: The seed of the market's parameters, its customers and their responses.

    Raises:
        ValueError: If `n_districts` is less than 1, or a spread is negative.
    """

    def __init__(
        self,
        *,
        n_districts: int = 600,
        level_spread: float = 0.6,
        sensitivity_spread: float = 0.1,
        seed: int = 0,
    ) -> None:
        n = whole_number("market.n_districts", n_districts, least=1)
        super().__init__("bernoulli", _PRICE_RANGE, ["district", "x1", "x2", "x3"], seed)
        self.category_levels = {"district": [f"P{d:04}" for d in range(n)]}
        sizes = np.arange(1.0, n + 1) ** -_SIZE_POWER
        self.shares, self.effects = sizes / sizes.sum(), self.rng.normal(0, 0.4, _N_TRAITS)
        self.level = self.rng.normal(0, number("market.level_spread", level_spread), n)
        spread = self.rng.normal(0, number("market.sensitivity_spread", sensitivity_spread), n)
        self.sensitivity = _SENSITIVITY * self.rng.uniform(0.8, 1.2) * np.exp(spread)

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        district = rng.choice(len(self.shares), len(time), p=self.shares)
        traits = rng.standard_normal((len(time), _N_TRAITS))
        return np.column_stack([district, traits]), np.full(len(time), _COST)

    def demand_curve(self, customers: Customers) -> DemandCurve:
        district = customers.x[:, 0].astype(int)
        rows = self.level[district] + customers.x[:, 1:] @ self.effects, self.sensitivity[district]
        level, slope = (torch.from_numpy(values[:, None]) for values in rows)
        return lambda price: level - slope * (price - _MIDDLE_PRICE)
