"""A market that meets the paper's assumptions on its price interval."""

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array, PriceRange, number, whole_number
from torchpricing.markets.affine import AffineMarket


class PaperMarket(AffineMarket):
    """A market of equally large segments, each with a logistic demand whose log-odds w stay in [-6, 6].

    The features are indicators of all segments but the first, so the default model has 2 × `n_segments`
    coefficients.

    Args:
        n_segments: The number of segments.
        price_range: The lowest and highest price, as (low, high). At the lowest price w is between 1 and 5,
            and at the highest it is between -6 and -2.
        cost: The cost of one sale.
        seed: The seed of the market's parameters, its customers and their responses.

    Raises:
        ValueError: If `n_segments` is less than 1, `price_range` is not one valid pair, or `cost` or `seed`
            is negative.
    """

    def __init__(
        self, *, n_segments: int = 3, price_range: PriceRange = (1.0, 10.0), cost: float = 1.0, seed: int = 0
    ) -> None:
        self.n_segments = whole_number("market.n_segments", n_segments, least=1)
        super().__init__("bernoulli", price_range, [f"segment_{s + 1}" for s in range(1, n_segments)], seed)
        self.cost = number("market.cost", cost)
        # Each segment draws from a range of its own, so that no one price suits them all.
        wealth = (self.rng.permutation(n_segments) + self.rng.random(n_segments)) / n_segments
        level, top = 1 + 4 * wealth, -6 + 3 * wealth + self.rng.random(n_segments)
        self._set_segments(level, (top - level) / (self.high[0] - self.low[0]))

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        segment = rng.integers(self.n_segments, size=len(time))
        return np.eye(self.n_segments)[segment, 1:], np.full(len(time), self.cost)
