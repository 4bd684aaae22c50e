"""A market that no GLM on the raw features fits."""

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.core import Array, PriceRange, number
from torchpricing.markets.base import Customers, DemandCurve, Market


class NonlinearMarket(Market):
    """A market in which a customer buys if the price is below a log-logistic willingness to pay.

    The logarithm of its median has a hump in x1, a step in x2 and the product of x3 and x4, while x5 has no
    effect. The features are uniform on [−1, 1].

    Args:
        price_range: The lowest and highest price, as (low, high) with low above 0.
        cost: The cost of one sale.
        typical_value: The median willingness to pay of a middling customer.
        steepness: How much the logit falls for each unit of log price.
        seed: The seed of the hump, the step and the product, and of the customers and their responses.

    Raises:
        ValueError: If `price_range` is not one pair of positive prices, `typical_value` is not positive, or
            another setting is negative.
    """

    def __init__(
        self,
        *,
        price_range: PriceRange = (8.0, 80.0),
        cost: float = 8.0,
        typical_value: float = 28.0,
        steepness: float = 4.5,
        seed: int = 0,
    ) -> None:
        super().__init__("bernoulli", price_range, [f"x{i + 1}" for i in range(5)], seed)
        if self.n_products != 1 or self.low[0] <= 0:
            raise ValueError(f"price_range={self.price_range} must be one pair of positive prices here")
        number("market.typical_value", typical_value, open=True)
        self.cost, self.steepness = number("market.cost", cost), number("market.steepness", steepness)
        self.log_value = np.log(typical_value * self.rng.uniform(0.9, 1.1))
        self.hump_at, self.step_at = self.rng.uniform(-0.3, 0.3, 2)
        signs = np.append(1.0, self.rng.choice([-1.0, 1.0], 2))
        self.sizes = np.array([0.7, 0.35, 0.45]) * signs * self.rng.uniform(0.8, 1.2, 3)

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        return rng.uniform(-1.0, 1.0, (len(time), self.n_features)), np.full(len(time), self.cost)

    def demand_curve(self, customers: Customers) -> DemandCurve:
        x = customers.x
        hump = np.exp(-(((x[:, 0] - self.hump_at) / 0.5) ** 2)) - 0.45
        terms = np.column_stack([hump, (x[:, 1] > self.step_at) - 0.5, x[:, 2] * x[:, 3]])
        log_value = torch.from_numpy(self.log_value + terms @ self.sizes)[:, None]
        return lambda price: self.steepness * (log_value - price.log())
