"""The exploration kernel π_Exp, as a mixture of uniform bands of prices."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchpricing.core import Array, Offers, Part
from torchpricing.rewards import Objective


class Bands(NamedTuple):
    """For each customer and product, G bands [B, K, G] of prices, with weights that sum to 1.

    Every kernel takes this form, so that one piece of code draws a price and gives its exact propensity.
    Products are drawn independently. Bands may overlap, and have a positive width unless the customer's
    bounds meet.
    """

    left: Array
    right: Array
    weight: Array

    def draw(self, rng: np.random.Generator) -> Array:
        """Prices [B, K]."""
        b, k, g = self.left.shape
        if g == 1:
            return (self.left + rng.random((b, k, 1)) * (self.right - self.left))[..., 0]
        pick, place = rng.random((2, b * k))
        band = (self.weight.reshape(-1, g)[:, :-1].cumsum(1) <= pick[:, None]).sum(1) + np.arange(
            0, b * k * g, g
        )
        left = self.left.take(band)
        return (left + place * (self.right.take(band) - left)).reshape(b, k)

    def density(self, price: Array) -> Array:
        """[B, K]: each product's density at `price` [B, K]."""
        inside = (self.left <= price[..., None]) & (price[..., None] <= self.right)
        return (inside * self.weight / np.maximum(self.right - self.left, 1e-300)).sum(2)

    def mass(self, start: Array, end: Array) -> Array:
        """[B, K]: each product's probability of a price between `start` and `end` [B, K]."""
        overlap = np.minimum(self.right, end[..., None]) - np.maximum(self.left, start[..., None])
        return (overlap.clip(min=0) * self.weight / np.maximum(self.right - self.left, 1e-300)).sum(2)


class Kernel(Part, ABC):
    """Where a price is drawn from when the ε coin says explore."""

    @abstractmethod
    def bands(self, x: Array, cost: Array, price: Array, low: Array, high: Array) -> Bands:
        """x: [B, F]; cost, the policy's price and the customers' bounds: [B, K]. Stay within the bounds."""

    def adapt(
        self, objective: Objective, policy: Callable, sample: Callable[[int], Offers], age: float, rate: float
    ) -> None:
        """Follow the model, after it has learned from `age` customers; `rate` is the present ε."""
