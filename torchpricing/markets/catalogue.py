"""A shop with many items, whose prices differ a hundredfold."""

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.core import Array, PriceRange, number, whole_number
from torchpricing.markets.base import Customers, DemandCurve, Market

_FEATURES = ("item", "department", "weekend", "on_display")
_WEEKEND_EFFECT, _DISPLAY_EFFECT, _DISPLAYED = 0.25, 0.4, 0.15  # the last is a share of the rows
_FLOOR, _CEILING = 0.75, 1.6  # as multiples of the usual price
_MARKUPS = (1.3, 2.0)  # the usual price over the cost
_LEAST_ELASTICITY = 1.2


class CatalogueMarket(Market):
    """A market in which each "customer" is one item on one day, and the response is the units sold.

    The items take turns. Each has a usual price, which the seller is told, a popularity of its own, and a
    constant elasticity that is like those of its department. Its price must stay within 75% to 160% of the
    usual one.

    Args:
        n_items: The number of items.
        n_departments: The number of departments.
        usual_prices: The least and the greatest usual price. They are spread evenly in the logarithm.
        units: What a middling item sells in a day, at its usual price.
        elasticity: The typical percentage by which sales fall when the price rises by 1%.
        overdispersion: The standard deviation of a hidden term in each row's log rate.
        seed: The seed of the market's parameters, its customers and their responses.

    Raises:
        ValueError: If a count is less than 1, or another setting is not positive.
    """

    def __init__(
        self,
        *,
        n_items: int = 250,
        n_departments: int = 10,
        usual_prices: PriceRange = (1.5, 150.0),
        units: float = 4.0,
        elasticity: float = 2.6,
        overdispersion: float = 0.3,
        seed: int = 0,
    ) -> None:
        n = whole_number("market.n_items", n_items, least=1)
        least, most = (number("market.usual_prices", end, open=True) for end in np.ravel(usual_prices))
        price_range = (_FLOOR * least, _CEILING * most)
        super().__init__("poisson", price_range, _FEATURES, seed, overdispersion=overdispersion)
        departments = range(whole_number("market.n_departments", n_departments, least=1))
        self.category_levels = {
            "item": [f"I{i:05}" for i in range(n)],
            "department": [f"D{d}" for d in departments],
        }
        self.department = self.rng.integers(0, n_departments, n)
        self.usual_price = least * (most / least) ** self.rng.random(n)
        self.cost = self.usual_price / self.rng.uniform(*_MARKUPS, n)
        self.popularity = np.log(number("market.units", units, open=True)) + self.rng.normal(0, 0.9, n)
        spread = self.rng.normal(0, 0.15, n_departments)[self.department] + self.rng.normal(0, 0.12, n)
        typical = number("market.elasticity", elasticity, open=True)
        self.elasticity = np.maximum(typical * np.exp(spread), _LEAST_ELASTICITY)

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        day, item = np.divmod(time, len(self.cost))
        if len(time) > 1 and time[0] == time[-1]:  # A sample from outside the stream has all kinds of item.
            item = rng.integers(0, len(self.cost), len(time))
        columns = item, self.department[item], day % 7 >= 5, rng.random(len(time)) < _DISPLAYED
        return np.column_stack(columns).astype(np.float64), self.cost[item]

    def demand_curve(self, customers: Customers) -> DemandCurve:
        item = customers.x[:, 0].astype(int)
        level = self.popularity[item] + customers.x[:, 2:] @ [_WEEKEND_EFFECT, _DISPLAY_EFFECT]
        rows = (torch.from_numpy(v[:, None]) for v in (level, self.elasticity[item], self.usual_price[item]))
        at_usual, elasticity, usual = rows
        return lambda price: at_usual - elasticity * (price / usual).log()

    def price_limits(self, customers: Customers) -> dict[str, Array]:
        usual = self.usual_price[customers.x[:, 0].astype(int)]
        return {"floor": _FLOOR * usual, "ceiling": _CEILING * usual, "reference": usual}
