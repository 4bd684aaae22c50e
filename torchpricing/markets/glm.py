"""A market of one product with random features and coefficients, and settings that make it harder."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpricing.core import Array, PriceRange, number, whole_number
from torchpricing.markets.affine import AffineMarket
from torchpricing.markets.base import Customers, DemandCurve

_CLIP = 2.5  # Features are bounded, so that every customer's demand can be made to fall with the price.
_MOODS = 4  # The number of their random stream, after those of the base class.
_N_SENSITIVE = 3  # This many features change the slope, as well as the level.


class GLMMarket(AffineMarket):
    """A market of one product whose demand follows a GLM, unless `link`, `overdispersion` or `mood` is set.

    The seed draws the features' effects, and moves the reference price by up to 10% and the sensitivity by up
    to 20%, so that no fixed price suits all seeds.

    Args:
        family: The responses' family: bernoulli, poisson, gaussian or gamma.
        price_range: The lowest and highest price, as (low, high).
        cost: The cost of one unit, which is the same for every customer.
        reference_price: The price at which `level` is stated.
        level: The average customer's natural parameter w at the reference price.
        sensitivity: How much w falls for each unit of price.
        level_spread: The Euclidean length of the standardised features' effects on the level.
        sensitivity_spread: The largest share, up to 1, by which a customer's sensitivity is off the average.
        n_features: The number F of features, which may be 0.
        n_relevant: How many of the features affect demand. None means all of them.
        correlation: The correlation between neighbouring features, before any skew.
        skew: If positive, the features are log-normal with this log spread, in units from 1 to 1,000.
        link: `canonical`, or `loglog` for sales with probability exp(−exp(−w)), which no logit fits.
        dispersion: The Gaussian's variance, or one over the Gamma's shape.
        overdispersion: For counts, the standard deviation of a hidden term in each customer's log rate.
        change_start: The number of customers after which the market changes.
        change_length: The number of customers over which it changes. 0 gives a jump, and more a drift.
        cost_factor: What the change multiplies the cost by.
        sensitivity_factor: What the change multiplies the sensitivity by. 2 halves what customers will pay.
        mood: The standard deviation of a hidden shock to w that neighbouring customers share.
        mood_length: The number of customers who share one such shock.
        usual_price: The price that the shop has been charging, which the seller is told, or None.
        delay: The number of further customers who come before a response is known.
        seed: The seed of the market's parameters, its customers and their responses.

    Raises:
        ValueError: If a setting is outside its allowed range, or does not go with the family.
    """

    def __init__(
        self,
        *,
        family: str = "bernoulli",
        price_range: PriceRange = (5.0, 40.0),
        cost: float = 6.0,
        reference_price: float = 16.0,
        level: float = 0.0,
        sensitivity: float = 0.25,
        level_spread: float = 1.0,
        sensitivity_spread: float = 0.7,
        n_features: int = 5,
        n_relevant: int | None = None,
        correlation: float = 0.0,
        skew: float = 0.0,
        link: str = "canonical",
        dispersion: float = 1.0,
        overdispersion: float = 0.0,
        change_start: int = 0,
        change_length: int = 0,
        cost_factor: float = 1.0,
        sensitivity_factor: float = 1.0,
        mood: float = 0.0,
        mood_length: int = 250,
        usual_price: float | None = None,
        delay: int = 0,
        seed: int = 0,
    ) -> None:
        names = [f"x{i + 1}" for i in range(whole_number("market.n_features", n_features, least=0))]
        super().__init__(family, price_range, names, seed, dispersion, overdispersion)
        if link != "canonical" and (link, family) != ("loglog", "bernoulli"):
            raise ValueError(f"market.link={link} must be canonical, or loglog with family=bernoulli")
        self.link, self.cost = link, number("market.cost", cost)
        self.correlation = number("market.correlation", correlation, -1, 1)
        self.skew = number("market.skew", skew, most=3)
        self.change_start = whole_number("market.change_start", change_start, least=0)
        self.change_length = whole_number("market.change_length", change_length, least=0)
        self.cost_factor = number("market.cost_factor", cost_factor)
        self.sensitivity_factor = number("market.sensitivity_factor", sensitivity_factor)
        self.mood = number("market.mood", mood)
        self.mood_length = whole_number("market.mood_length", mood_length, least=1)
        self.usual_price = usual_price and number("market.usual_price", usual_price, open=True)
        self.response_delay = whole_number("market.delay", delay, least=0)
        number("market.level", level, -1e12)
        number("market.sensitivity_spread", sensitivity_spread, most=1)

        price = number("market.reference_price", reference_price) * self.rng.uniform(0.9, 1.1)
        slope = -number("market.sensitivity", sensitivity) * self.rng.uniform(0.8, 1.2)
        self._units: Array = np.ones(n_features)
        if skew > 0:
            self._units *= 10 ** self.rng.integers(0, 4, n_features)
        centre, spread = self._feature_moments()
        if n_relevant is not None:
            whole_number("market.n_relevant", n_relevant, least=0)
        relevant = self.rng.permutation(n_features)[:n_relevant]
        level_effects = number("market.level_spread", level_spread) * self._direction(relevant)
        slope_effects = self._direction(relevant[:_N_SENSITIVE])
        if slope_effects.any():
            extremes = (self._features(np.array([[-_CLIP], [_CLIP]])) - centre) / spread
            slope_effects *= sensitivity_spread / np.abs(extremes * slope_effects).max(axis=0).sum()
        self.set_coefficients(
            np.append(level, level_effects), slope * np.append(1.0, slope_effects), price, centre, spread
        )

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        normal = rng.standard_normal((len(time), self.n_features))
        for column in range(1, self.n_features if self.correlation else 0):
            normal[:, column] *= np.sqrt(1 - self.correlation**2)
            normal[:, column] += self.correlation * normal[:, column - 1]
        cost = self.cost * (1 + (self.cost_factor - 1) * self._changed(time))
        return self._features(normal.clip(-_CLIP, _CLIP)), cost

    def sensitivity_at(self, time: NDArray[np.int64] | int) -> Array | float:
        if self.sensitivity_factor == 1:
            return 1.0
        return 1 + (self.sensitivity_factor - 1) * self._changed(time)

    def demand_curve(self, customers: Customers) -> DemandCurve:
        line, shock = super().demand_curve(customers), self._shock(customers.time)
        if self.link == "canonical":
            return lambda price: line(price) + shock
        return lambda price: _loglog_logit(line(price) + shock)

    def price_limits(self, customers: Customers) -> dict[str, Array]:
        return {"reference": np.full(len(customers), self.usual_price)} if self.usual_price else {}

    def true_coefficients(self) -> dict[str, float] | None:
        return super().true_coefficients() if self.link == "canonical" else None

    def _shock(self, time: NDArray[np.int64]) -> Tensor | float:
        """Give the mood [B, 1] at these times. Each period has a generator of its own."""
        if not self.mood:
            return 0.0
        periods, which = np.unique(time // self.mood_length, return_inverse=True)
        draws = np.array([np.random.default_rng([self.seed, _MOODS, n]).standard_normal() for n in periods])
        return torch.from_numpy(self.mood * draws[which, None])

    def _changed(self, time: NDArray[np.int64] | int) -> Array:
        """Give the share of the change, from 0 to 1, that has happened at these times."""
        return np.clip((time - self.change_start + 1) / max(self.change_length, 1), 0.0, 1.0)

    def _features(self, normal: Array) -> Array:
        return self._units * (np.exp(self.skew * normal) if self.skew > 0 else normal)

    def _feature_moments(self) -> tuple[Array, Array]:
        """Give the features' means and standard deviations [F], ignoring the clipping."""
        if not self.skew > 0:
            return np.zeros(self.n_features), self._units
        mean = self._units * np.exp(self.skew**2 / 2)
        return mean, mean * np.sqrt(np.expm1(self.skew**2))

    def _direction(self, columns: NDArray[np.int64]) -> Array:
        """Draw a unit vector [F] that is well away from zero in these columns, and zero in the others."""
        effects = np.zeros(self.n_features)
        effects[columns] = self.rng.choice([-1.0, 1.0], len(columns)) * self.rng.uniform(0.3, 1, len(columns))
        return effects / np.linalg.norm(effects) if len(columns) else effects


def _loglog_logit(w: Tensor) -> Tensor:
    """Compute the logit of exp(−exp(−w)), without forming a probability that rounds to 0 or 1."""
    rate = torch.exp(-w.clamp(-30.0, 30.0))
    return -rate - torch.log(-torch.expm1(-rate))
