"""Kernels that need no model."""

import numpy as np

from torchpricing.core import Array, number
from torchpricing.exploration.base import Bands, Kernel


class Uniform(Kernel):
    """Any admissible price, with equal odds: the full support of the paper's Proposition 2.2."""

    def bands(self, x: Array, cost: Array, price: Array, low: Array, high: Array) -> Bands:
        return Bands(low[..., None], high[..., None], np.ones((*price.shape, 1)))


class Local(Kernel):
    """Uniform around φ(x), up to `width` × the margin over cost on either side."""

    def __init__(self, width: float = 0.5) -> None:
        self.width = number("width", width, open=True)

    def bands(self, x: Array, cost: Array, price: Array, low: Array, high: Array) -> Bands:
        reach = self.width * margin(price, cost, low, high)
        left, right = np.maximum(price - reach, low), np.minimum(price + reach, high)
        return Bands(left[..., None], right[..., None], np.ones((*price.shape, 1)))


def margin(price: Array, cost: Array, low: Array, high: Array) -> Array:
    """price - cost, the scale on which profit answers to the price; kept from vanishing."""
    return np.maximum(price - cost, np.maximum(0.05 * np.abs(price), 1e-3 * (high - low)))
