"""Motor insurance quotes, in raw units and with a cost for each customer."""

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array, PriceRange, number
from torchpricing.markets.affine import AffineMarket

# Each feature has a typical value, a unit, the effect of one unit on the logit, and the share by which one
# unit changes the price sensitivity.
_FEATURES = {
    "age": (45.0, 15.0, -0.25, -0.10),
    "car_value": (16000.0, 9000.0, 0.55, -0.06),
    "annual_km": (12000.0, 5000.0, 0.20, 0.0),
    "past_claims": (0.3, 1.0, 0.60, 0.0),
    "urban": (0.5, 1.0, 0.35, 0.08),
    "comparison_site": (0.4, 1.0, -0.70, 0.35),
}
_REFERENCE_PREMIUM, _LEVEL, _SENSITIVITY = 560.0, -0.4, 0.009


class InsuranceMarket(AffineMarket):
    """A market in which a driver buys a year's cover or not, and the cost is the driver's expected claims.

    Demand is logistic. The features are in raw units of very different sizes, such as age and car value, and
    the cost is not linear in them. The seed moves each effect by up to 30%.

    Args:
        price_range: The lowest and highest premium, as (low, high).
        typical_cost: The expected claims of a middle-aged rural driver with no claims and an ordinary car.
        seed: The seed of the market's parameters, its customers and their responses.

    Raises:
        ValueError: If `price_range` is not one valid pair, or `typical_cost` or `seed` is negative.
    """

    def __init__(
        self, *, price_range: PriceRange = (150.0, 1600.0), typical_cost: float = 270.0, seed: int = 0
    ) -> None:
        super().__init__("bernoulli", price_range, list(_FEATURES), seed)
        self.typical_cost = number("market.typical_cost", typical_cost)
        centre, unit, on_level, on_slope = np.array(list(_FEATURES.values())).T
        level = np.append(_LEVEL, on_level) * self.rng.uniform(0.7, 1.3, 1 + self.n_features)
        shares = np.append(1.0, on_slope * self.rng.uniform(0.7, 1.3, self.n_features))
        slope = -_SENSITIVITY * self.rng.uniform(0.8, 1.2) * shares
        self.set_coefficients(level, slope, _REFERENCE_PREMIUM, centre, unit)

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        n = len(time)
        age = np.round(18 + 64 * rng.beta(2.0, 2.8, n))
        car_value = np.round(rng.lognormal(np.log(9000 + 110 * age), 0.5).clip(1500, 60000), -2)
        annual_km = np.round(rng.gamma(6.0, 2000.0, n).clip(1000, 40000), -2)
        young = np.exp(-(age - 18) / 9)
        past_claims = np.minimum(rng.poisson(0.22 + 0.4 * young), 3)
        urban = rng.random(n) < 0.5
        comparison_site = rng.random(n) < 0.65 - 0.009 * (age - 18)
        risk = (1 + 0.8 * young) * (car_value / 14000) ** 0.3 * (annual_km / 12000) ** 0.2
        risk *= 1.2**past_claims * 1.15**urban
        # The insurer's cost model knows a little more than the features do.
        cost = np.round(self.typical_cost * risk * rng.lognormal(0.0, 0.08, n), 2)
        return np.column_stack([age, car_value, annual_km, past_claims, urban, comparison_site]), cost
