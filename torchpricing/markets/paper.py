"""A market that meets the paper's assumptions on its price interval."""

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array, PriceRange, number, whole_number
from torchpricing.markets.affine import AffineMarket


class PaperMarket(AffineMarket):
    """Equally large segments, each with a logistic demand curve whose w stays within [-6, 6].

    The features are indicators of all segments but the first, so the default model has d = 2 × `n_segments`.

    Args:
        n_segments: How many there are.
        price_range: (low, high). w is between 1 and 5 at the bottom, and between -6 and -2 at the top.
        cost: Of one sale.
        seed: Draws the instance.
    """

    def __init__(
        self, *, n_segments: int = 3, price_range: PriceRange = (1.0, 10.0), cost: float = 1.0, seed: int = 0
    ) -> None:
        self.n_segments = whole_number("market.n_segments", n_segments, least=1)
        super().__init__("bernoulli", price_range, [f"segment_{s + 1}" for s in range(1, n_segments)], seed)
        self.cost = number("market.cost", cost)
        # Each segment draws from a band of its own, so that no one price suits them all.
        wealth = (self.rng.permutation(n_segments) + self.rng.random(n_segments)) / n_segments
        level, top = 1 + 4 * wealth, -6 + 3 * wealth + self.rng.random(n_segments)
        self._set_segments(level, (top - level) / (self.high[0] - self.low[0]))

    def draw(self, rng: np.random.Generator, time: NDArray[np.int64]) -> tuple[Array, Array]:
        segment = rng.integers(self.n_segments, size=len(time))
        return np.eye(self.n_segments)[segment, 1:], np.full(len(time), self.cost)
