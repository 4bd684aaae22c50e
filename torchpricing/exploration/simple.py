"""Kernels that need no model."""

import numpy as np

from torchpricing.core import Array, number
from torchpricing.exploration.base import Bands, Kernel

_PRICE_SHARE, _RANGE_SHARE = 0.05, 1e-3  # a margin counts as at least this much of the price and of the range


class Uniform(Kernel):
    """Any admissible price, with equal odds: the full support of the paper's Proposition 2.2."""

    def bands(self, x: Array, cost: Array, price: Array, low: Array, high: Array) -> Bands:
        return Bands(low[..., None], high[..., None], np.ones((*price.shape, 1)))


class Local(Kernel):
    """Any price near φ(x), with equal odds.

    Args:
        width: How far a price may lie to either side, as a share of the margin over cost.

    Raises:
        ValueError: If `width` is not above 0.
    """

    avoids_losses = True

    def __init__(self, width: float = 0.5) -> None:
        self.width = number("width", width, open=True)

    def bands(self, x: Array, cost: Array, price: Array, low: Array, high: Array) -> Bands:
        reach = self.width * margin(price, cost, low, high)
        left, right = np.maximum(price - reach, low), np.minimum(price + reach, high)
        return Bands(left[..., None], right[..., None], np.ones((*price.shape, 1)))


def margin(price: Array, cost: Array, low: Array, high: Array) -> Array:
    """Return price − cost, which is the scale on which profit answers to the price, but never 0."""
    return np.maximum(price - cost, np.maximum(_PRICE_SHARE * np.abs(price), _RANGE_SHARE * (high - low)))
