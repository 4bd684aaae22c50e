"""Markets in which each customer judges the price against a scale of their own."""

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.core import Array, number, whole_number
from torchpricing.markets.base import Customers, DemandCurve, Market

_N_TRAITS = 3
_CLIP = 2.5  # Draws are bounded, so that one price range holds every customer's best price.
_KNOWN_AS = {"reference": "last_price", "feature": "distance", "cost": None}  # the scale's column of x
_FLOOR, _CEILING = 0.85, 1.5  # as multiples of a reference price
_LOWEST, _HIGHEST = 0.4, 2.5  # the price range, as multiples of the smallest and the largest scale


class RelativeMarket(Market):
    """A market of buying or not, whose log odds are linear in the logarithm of the price over a scale.

    The scale is log-normal. Three traits of the customer move the level, and the first also moves the slope.

    Args:
        known_as: How the seller can know the scale. `reference` passes it as the reference price, with a
            floor and a ceiling around it, as for a renewal. `feature` has it in proportion to a feature, as
            a fare is to the distance. With `cost`, only the cost tells it, as for an insurer's risks.
        typical_scale: The median of the scale.
        scale_spread: The standard deviation of its logarithm.
        cost_share: The typical cost, over the scale.
        level: The average customer's log odds at a price that equals their scale.
        sensitivity: How much the log odds fall when the logarithm of the price rises by 1.
        delay: The number of further customers who come before a response is known.
        seed: The seed of the market's parameters, its customers and their responses.

    Raises:
        ValueError: If `known_as` is none of the three, or a number is out of range.
    """

    def __init__(
        self,
        *,
        known_as: str = "reference",
        typical_scale: float = 450.0,
        scale_spread: float = 0.6,
        cost_share: float = 0.72,
        level: float = 1.5,
        sensitivity: float = 9.0,
        delay: int = 0,
        seed: int = 0,
    ) -> None:
        if known_as not in _KNOWN_AS:
            raise ValueError(f"market.known_as={known_as} is unknown; choose from {', '.join(_KNOWN_AS)}")
        self.known_as, self.cost_share = known_as, number("market.cost_share", cost_share, open=True)
        self.typical_scale = number("market.typical_scale", typical_scale, open=True)
        self.scale_spread = number("market.scale_spread", scale_spread, most=2)
        reach = float(np.exp(_CLIP * scale_spread))
        names = [f"x{j + 1}" for j in range(_N_TRAITS)] + list(filter(None, [_KNOWN_AS[known_as]]))
        price_range = (_LOWEST * typical_scale / reach, _HIGHEST * typical_scale * reach)
        super().__init__("bernoulli", price_range, names, seed)
        self.response_delay = whole_number("market.delay", delay, least=0)
        self.level = number("market.level", level, -1e12) + self.rng.uniform(-0.3, 0.3)
        self.sensitivity = number("market.sensitivity", sensitivity) * self.rng.uniform(0.8, 1.2)
        self.effects = self.rng.normal(0, 0.35, _N_TRAITS)

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        normal = rng.standard_normal((len(time), _N_TRAITS + 2)).clip(-_CLIP, _CLIP)
        traits, size = normal[:, :_N_TRAITS], np.exp(self.scale_spread * normal[:, -1])
        cost = self.cost_share * self.typical_scale * size
        if self.known_as == "cost":
            return traits, cost
        column = size * (self.typical_scale if self.known_as == "reference" else 1.0)
        return np.column_stack([traits, column]), cost * np.exp(0.1 * normal[:, -2])

    def demand_curve(self, customers: Customers) -> DemandCurve:
        traits = customers.x[:, :_N_TRAITS]
        rows = self.level + traits @ self.effects, self.sensitivity * (1 + 0.1 * traits[:, 0])
        level, slope, scale = (torch.from_numpy(v[:, None]) for v in (*rows, self._scale(customers)))
        return lambda price: level - slope * (price / scale).log()

    def price_limits(self, customers: Customers) -> dict[str, Array]:
        if self.known_as != "reference":
            return {}
        last = self._scale(customers)
        return {"floor": _FLOOR * last, "ceiling": _CEILING * last, "reference": last}

    def _scale(self, customers: Customers) -> Array:
        if self.known_as == "cost":
            return customers.cost / self.cost_share
        return customers.x[:, -1] * (1.0 if self.known_as == "reference" else self.typical_scale)
