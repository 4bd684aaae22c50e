"""How responses scatter around a market's mean demand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import Array, number
from torchpricing.models import Bernoulli, Family, Gamma, Gaussian, Multinomial, Poisson
from torchpricing.rewards import Reward, expected_reward

_FAMILIES: dict[str, Any] = {f.name: f for f in (Bernoulli, Poisson, Gaussian, Gamma, Multinomial)}
_MIXTURE_NODES = 16


@dataclass(frozen=True)
class Noise:
    """The law of a response, given its natural parameter.

    Attributes:
        name: bernoulli, poisson, gaussian, gamma (log link) or multinomial (with an outside option).
        dispersion: The Gaussian's variance, or one over the Gamma's shape.
        overdispersion: For counts, the standard deviation of a hidden log-normal factor, of mean one,
            on each customer's rate.
    """

    name: str
    dispersion: float = 1.0
    overdispersion: float = 0.0

    def __post_init__(self) -> None:
        if self.name not in _FAMILIES:
            raise ValueError(f"market.family={self.name} is unknown; choose from {', '.join(_FAMILIES)}")
        number("market.dispersion", self.dispersion, open=True)
        if number("market.overdispersion", self.overdispersion) and self.name != "poisson":
            raise ValueError("market.overdispersion is for counts; set it to 0, or use market.family=poisson")

    @cached_property
    def family(self) -> Family:
        """The family object that `name` stands for."""
        return _FAMILIES[self.name]()

    def sample(self, mean: Array, rng: np.random.Generator) -> Array:
        """Draw responses [B, K] with the given means [B, K]."""
        if self.name == "bernoulli":
            return (rng.random(mean.shape) < mean).astype(np.float64)
        if self.name == "multinomial":
            reached = rng.random((len(mean), 1)) < mean.cumsum(axis=1)
            return np.diff(reached.astype(np.float64), axis=1, prepend=0.0)
        if self.name == "gaussian":
            return mean + np.sqrt(self.dispersion) * rng.standard_normal(mean.shape)
        if self.name == "gamma":
            return mean * rng.gamma(1 / self.dispersion, self.dispersion, mean.shape)
        if self.overdispersion:
            mean = mean * np.exp(self._log_factor(rng.standard_normal((len(mean), 1))))
        return rng.poisson(mean).astype(np.float64)

    def expected_reward(self, reward: Reward, w: Tensor, x: Tensor, price: Tensor, cost: Tensor) -> Tensor:
        """Compute E[r(x, price, y)], [B], for responses with the natural parameter w [B, K]."""
        if not self.overdispersion or reward.linear:
            return expected_reward(reward, self.family, w, x, price, cost, self.dispersion)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_MIXTURE_NODES)
        given_factor = [
            expected_reward(reward, self.family, w + shift, x, price, cost, self.dispersion)
            for shift in self._log_factor(nodes).tolist()
        ]
        return torch.stack(given_factor, dim=1) @ torch.from_numpy(weights / weights.sum())

    def _log_factor(self, normal: Array) -> Array:
        return self.overdispersion * normal - self.overdispersion**2 / 2
