"""Several products that are priced together."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.core import Array, PriceRange, number, whole_number
from torchpricing.markets.base import Customers, DemandCurve, Market


class ProductsMarket(Market):
    """A market of K products, whose natural parameters are w = intercept + x · weights + effects · price.

    With `family=multinomial` a customer buys one product or none, so that a dearer product sends buyers to
    the others. With `family=poisson` each product sells a count, and `cross_effect` ties them together.

    Args:
        family: multinomial, or a family with one response for each product: poisson, bernoulli, gaussian or
            gamma.
        price_range: One (low, high) pair for each product.
        cost: The cost of one unit of each product.
        level: A product's natural parameter for the average customer, at prices 40% of the way up the ranges.
        fall: How much that parameter falls from the bottom of the product's own range to the top. In a
            choice, it is the fall over the mean width of the ranges.
        cross_effect: How much it rises as all other prices go from bottom to top, as a share of `fall`. A
            positive value makes the products substitutes, and a negative one complements.
        level_spread: The standard deviation of a product's natural parameter over customers.
        n_features: The number F of features, which may be 0.
        seed: The seed of the market's parameters, its customers and their responses.

    Raises:
        ValueError: If there are fewer than two products, `cost` and `price_range` differ in length, or a
            setting is outside its allowed range.
    """

    def __init__(
        self,
        *,
        family: str = "multinomial",
        price_range: PriceRange = ((5.0, 35.0), (12.0, 48.0), (25.0, 70.0)),
        cost: Sequence[float] = (4.0, 11.0, 26.0),
        level: float = -0.7,
        fall: float = 6.0,
        cross_effect: float = 0.0,
        level_spread: float = 0.8,
        n_features: int = 3,
        seed: int = 0,
    ) -> None:
        names = [f"x{i + 1}" for i in range(whole_number("market.n_features", n_features, least=0))]
        super().__init__(family, price_range, names, seed)
        k = self.n_products
        self.cost = np.array(cost, dtype=np.float64)
        if k < 2 or self.cost.shape != (k,):
            raise ValueError(
                f"market.price_range has {k} pair(s) and market.cost has {self.cost.size} value(s); "
                "give one of each for two or more products"
            )
        number("market.level", level, -1e12)
        number("market.fall", fall)
        self.cross_effect = number("market.cross_effect", cross_effect, -1, 1)
        number("market.level_spread", level_spread)
        width = self.high - self.low
        pattern = np.where(np.eye(k, dtype=bool), -1.0, cross_effect / (k - 1))
        # Row i holds the effects of the K prices on product i.
        self.price_effects = fall * pattern * self.rng.uniform(0.8, 1.2, (k, k)) / width
        if family == "multinomial":  # A customer values a unit of money alike, whatever it is spent on.
            np.fill_diagonal(self.price_effects, -fall * self.rng.uniform(0.8, 1.2) / width.mean())
        reference = self.low + 0.4 * width
        self.intercept = level + self.rng.uniform(-0.3, 0.3, k) - self.price_effects @ reference
        directions = self.rng.standard_normal((n_features, k))
        self.weights = level_spread * directions / np.linalg.norm(directions, axis=0)

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        x = rng.uniform(-np.sqrt(3), np.sqrt(3), (len(time), self.n_features))
        return x, np.tile(self.cost, (len(time), 1))

    def demand_curve(self, customers: Customers) -> DemandCurve:
        level = torch.from_numpy(self.intercept + customers.x @ self.weights)
        effects = torch.from_numpy(self.price_effects.T)
        return lambda price: level + price @ effects

    def true_coefficients(self) -> dict[str, float] | None:
        if self.family == "multinomial" and self.cross_effect:
            return None  # The choice model has no cross-price terms.
        truth: dict[str, float] = {}
        for k, product in enumerate(self.price_names):
            names = ["intercept", *self.feature_names, *self.price_names]
            values = [self.intercept[k], *self.weights[:, k], *self.price_effects[k]]
            truth |= {f"{name}[{product}]": float(value) for name, value in zip(names, values, strict=True)}
        if self.family == "multinomial":
            truth = {name: value for name, value in truth.items() if not name.startswith("product_")}
            truth["price"] = float(self.price_effects[0, 0])
        return truth
