"""Two hidden kinds of customer, which give profit two peaks in the price."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpricing.core import Array, PriceRange, number
from torchpricing.markets.base import Customers, DemandCurve, Market

_SPREAD = 0.1  # What one kind will pay scatters by about this share of its middle.
_INTERESTED = 0.85  # The share of the customers who would buy at any price at all.


class MixtureMarket(Market):
    """A market of tourists, who pay little, and business travellers, who pay much more.

    Nothing tells the two apart, but the feature `weekday_share` moves their odds. Where business travellers
    are likely enough, it pays to give up on the tourists. The feature `noise` means nothing.

    Args:
        price_range: The lowest and highest price, as (low, high).
        cost: The cost of one sale.
        low_value: What half of the tourists will pay. The seed moves it by up to 15%.
        high_value: What half of the business travellers will pay, likewise.
        high_share: Their share of the customers whose `weekday_share` is a half.
        seed: The seed of the market's parameters, its customers and their responses.

    Raises:
        ValueError: If a setting is out of range.
    """

    def __init__(
        self,
        *,
        price_range: PriceRange = (30.0, 400.0),
        cost: float = 20.0,
        low_value: float = 90.0,
        high_value: float = 260.0,
        high_share: float = 0.33,
        seed: int = 0,
    ) -> None:
        super().__init__("bernoulli", price_range, ["weekday_share", "noise"], seed)
        self.cost = number("market.cost", cost)
        self.high_share = number("market.high_share", high_share, most=1)
        self.low_value = number("market.low_value", low_value, open=True) * self.rng.uniform(0.85, 1.15)
        self.high_value = number("market.high_value", high_value, open=True) * self.rng.uniform(0.85, 1.15)

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        return rng.random((len(time), 2)), np.full(len(time), self.cost)

    def demand_curve(self, customers: Customers) -> DemandCurve:
        odds = torch.tensor(self.high_share).logit() + 2.5 * (torch.from_numpy(customers.x[:, :1]) - 0.5)
        share = odds.sigmoid()

        def log_odds(price: Tensor) -> Tensor:
            low, high = (((1 - price / v) / _SPREAD).sigmoid() for v in (self.low_value, self.high_value))
            return (_INTERESTED * torch.lerp(low, high, share)).logit()

        return log_odds
