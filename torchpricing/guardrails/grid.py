"""Price steps and endings such as .99."""

from collections.abc import Sequence
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import Array
from torchpricing.exploration import Bands

ROUNDING = 1e-14  # the relative error of float64 arithmetic on prices, as of 2.99 + 1 against 3.99
_MOST_DECIMALS = 9  # with more, whole ticks would no longer be exact for ordinary prices
_NO_WIDTH = 1e-9  # a band of fewer ticks than this is a single price


def library(values: Any) -> Any:
    """Return NumPy or torch, to suit `values`. Quotes use the first, and the ONNX export the second."""
    return torch if isinstance(values, Tensor) else np


class PriceGrid:
    """The prices n × `step` + one of `endings`, for whole numbers n.

    The work is done in whole ticks, such as cents, so that a price is the float nearest to its decimals.
    `noise` is the relative error below which 2.99 + 1 still counts as 3.99.
    """

    def __init__(self, step: float, endings: Sequence[float], noise: float = ROUNDING) -> None:
        places = [-int(Decimal(repr(value)).normalize().as_tuple().exponent) for value in (step, *endings)]
        self.ticks = 10.0 ** min(max(0, *places), _MOST_DECIMALS)
        self.step = float(round(step * self.ticks))
        self.endings = [float(round(ending * self.ticks)) for ending in endings]
        self.noise = noise

    def up(self, price: Any) -> Any:
        """Return the least grid price at or above `price`."""
        return self._above(price * self.ticks - abs(price) * self.ticks * self.noise) / self.ticks

    def down(self, price: Any) -> Any:
        """Return the greatest grid price at or below `price`."""
        return self._below(price * self.ticks + abs(price) * self.ticks * self.noise) / self.ticks

    def nearest(self, price: Any) -> Any:
        """Return the grid price closest to `price`; a higher price never gives a lower one."""
        ticks = price * self.ticks
        below, above = self._below(ticks), self._above(ticks)
        return library(price).where(ticks - below <= above - ticks, below, above) / self.ticks

    def at_random(self, price: Array, rng: np.random.Generator) -> Array:
        """Return one of the two grid prices around `price`, with the odds that keep its mean.

        Rounding to the nearest would end all exploration once the kernel is narrower than a step.
        """
        ticks = price * self.ticks
        below, above = self._below(ticks), self._above(ticks)
        return np.where(rng.random(price.shape) * (above - below) < ticks - below, above, below) / self.ticks

    def mass(self, bands: Bands, price: Array) -> Array:
        """Return the probability [B, K] that a draw from `bands`, rounded at random, is `price`."""
        at = np.rint(price * self.ticks)[..., None]
        before, after = at - self._below(at - 0.5), self._above(at + 0.5) - at
        left, right = bands.left * self.ticks - at, bands.right * self.ticks - at

        def area(end: Array) -> Array:
            """A draw is rounded to `price` with odds that form a tent over it; this is its integral."""
            lower, upper = end.clip(-before, 0), end.clip(0, after)
            return lower + lower**2 / (2 * before) + upper - upper**2 / (2 * after)

        width = right - left
        height = (1 - np.maximum(-left / before, left / after)).clip(min=0)
        odds = np.where(width > _NO_WIDTH, (area(right) - area(left)) / np.maximum(width, _NO_WIDTH), height)
        return (odds * bands.weight).sum(2)

    def _above(self, ticks: Any) -> Any:
        xp = library(ticks)
        return reduce(xp.minimum, [xp.ceil((ticks - e) / self.step) * self.step + e for e in self.endings])

    def _below(self, ticks: Any) -> Any:
        xp = library(ticks)
        return reduce(xp.maximum, [xp.floor((ticks - e) / self.step) * self.step + e for e in self.endings])
