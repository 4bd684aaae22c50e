"""A few kinds of customer, some of them rare."""

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array, PriceRange, number, whole_number
from torchpricing.markets.affine import AffineMarket


class SegmentsMarket(AffineMarket):
    """A market of unequal segments, each with a logistic demand curve of its own.

    The features are indicators of all segments but the first and largest, so the coefficients are identified.

    Args:
        n_segments: The number of segments.
        share_ratio: Each segment's size, divided by that of the one before.
        price_range: The lowest and highest price, as (low, high). Half of a segment buys at a price between
            20% and 60% of the way up.
        cost: The cost of one sale.
        seed: The seed of the market's parameters, its customers and their responses.

    Raises:
        ValueError: If `n_segments` is less than 1, `share_ratio` is not positive, `price_range` is not one
            valid pair, or `cost` or `seed` is negative.
    """

    def __init__(
        self,
        *,
        n_segments: int = 6,
        share_ratio: float = 0.55,
        price_range: PriceRange = (10.0, 100.0),
        cost: float = 12.0,
        seed: int = 0,
    ) -> None:
        whole_number("market.n_segments", n_segments, least=1)
        super().__init__("bernoulli", price_range, [f"segment_{s + 1}" for s in range(1, n_segments)], seed)
        self.cost = number("market.cost", cost)
        sizes = number("market.share_ratio", share_ratio, open=True) ** np.arange(n_segments)
        self.shares = sizes / sizes.sum()
        above_low = (self.high[0] - self.low[0]) * self.rng.uniform(0.2, 0.6, n_segments)
        level = self.rng.uniform(2.5, 4.5, n_segments)
        self._set_segments(level, -level / above_low)

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        segment = rng.choice(len(self.shares), len(time), p=self.shares)
        return np.eye(len(self.shares))[segment, 1:], np.full(len(time), self.cost)
