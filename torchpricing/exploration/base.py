"""The exploration kernel π_Exp, as a mixture of uniform bands of prices."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from torchpricing.core import TINY, Array, Offers, Part, Quotes
from torchpricing.policies import Policy, Sampler
from torchpricing.rewards import Objective


class Bands(NamedTuple):
    """G uniform bands of prices for each customer and product, with weights that sum to 1.

    Every kernel takes this form, so that one piece of code draws a price and gives its exact propensity.
    Products are drawn independently. Bands may overlap, and have a positive width unless the customer's
    bounds meet.

    Attributes:
        left: The lowest price of each band [B, K, G].
        right: The highest [B, K, G].
        weight: The probability of each band [B, K, G].
    """

    left: Array
    right: Array
    weight: Array

    def draw(self, rng: np.random.Generator) -> Array:
        """Return prices [B, K], drawn with `rng`."""
        b, k, g = self.left.shape
        if g == 1:
            return (self.left + rng.random((b, k, 1)) * (self.right - self.left))[..., 0]
        pick, place = rng.random((2, b * k))
        band = (self.weight.reshape(-1, g)[:, :-1].cumsum(1) <= pick[:, None]).sum(1)
        band += np.arange(0, b * k * g, g)
        left = self.left.take(band)
        return (left + place * (self.right.take(band) - left)).reshape(b, k)

    def density(self, price: Array) -> Array:
        """Return each product's density [B, K] at `price` [B, K]."""
        inside = (self.left <= price[..., None]) & (price[..., None] <= self.right)
        return (inside * self.weight / np.maximum(self.right - self.left, TINY)).sum(2)

    def mass(self, start: Array, end: Array) -> Array:
        """Return each product's probability [B, K] of a price between `start` and `end` [B, K]."""
        overlap = np.minimum(self.right, end[..., None]) - np.maximum(self.left, start[..., None])
        return (overlap.clip(min=0) * self.weight / np.maximum(self.right - self.left, TINY)).sum(2)


class Kernel(Part, ABC):
    """The distribution that a price is drawn from when the agent explores. A subclass needs only `bands`.

    Attributes:
        avoids_losses: Whether the `low` that it is given is raised to the cost where φ(x) covers that.
    """

    avoids_losses = False

    @abstractmethod
    def bands(self, x: Array, cost: Array, price: Array, low: Array, high: Array) -> Bands:
        """Give the distribution for some customers. All arguments are NumPy arrays.

        Args:
            x: The customers [B, F].
            cost: The products' costs [B, K].
            price: The policy's prices [B, K].
            low: The lowest price that each customer may be offered [B, K].
            high: The highest [B, K].

        Returns:
            Bands that lie within those bounds.
        """

    @property
    def test_share(self) -> float:
        """The share of the kernel's draws that are real tests, and not just close to φ(x)."""
        return 1.0

    def start_near_policy(self) -> None:
        """Learn that the untrained policy charges the customers' reference prices, and so is not far off."""

    def expect(self, waiting: Quotes) -> None:
        """Learn of the quotes that are still `waiting` for their outcomes. The agent says so now and then."""

    def survey(self, objective: Objective, policy: Policy, offers: Offers, rate: float) -> None:
        """Look at the whole history. The agent allows this after each refit, just before `adapt`.

        Args:
            objective: The demand model and the reward.
            policy: φ.
            offers: The offers since the last jump in demand.
            rate: The present ε.
        """

    def adapt(self, objective: Objective, policy: Policy, sample: Sampler, age: float, rate: float) -> None:
        """Follow the model, after it and the policy have learned.

        Args:
            objective: The demand model and the reward.
            policy: φ.
            sample: `sample(n)` draws n past offers.
            age: The number of offers since the last jump in demand.
            rate: The present ε.
        """
