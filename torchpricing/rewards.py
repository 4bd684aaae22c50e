"""Rewards r(x, a, y), and their exact expectation under a demand model."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchpricing.models.family import Family
from torchpricing.part import Part


class Reward(Part, ABC):
    """What one offer earns."""

    linear = False
    """Whether the reward is linear in y, so that its expectation needs only E[y]."""

    @abstractmethod
    def __call__(self, x: Tensor, price: Tensor, y: Tensor, cost: Tensor) -> Tensor:
        """x: [B, F]; price, y, cost: [B, K] -> [B]. It must be differentiable in the price."""


class Profit(Reward):
    """(price - cost) · y"""

    linear = True

    def __call__(self, x: Tensor, price: Tensor, y: Tensor, cost: Tensor) -> Tensor:
        return ((price - cost) * y).sum(-1)


class Revenue(Reward):
    """price · y"""

    linear = True

    def __call__(self, x: Tensor, price: Tensor, y: Tensor, cost: Tensor) -> Tensor:
        return (price * y).sum(-1)


class CustomReward(Reward):
    """A user's `function(x, price, y)` of tensors; it also gets `cost` if it has such an argument.

    With one product, price, y and cost are [B]; with several, [B, K]. The result is [B].
    """

    def __init__(self, function: Callable[..., Tensor], linear: bool = False) -> None:
        if not callable(function):
            raise ValueError(f"a reward must be a function r(x, price, y), not {function!r}")
        self.function, self.linear = function, linear
        self._takes_cost = "cost" in inspect.signature(function).parameters

    def __call__(self, x: Tensor, price: Tensor, y: Tensor, cost: Tensor) -> Tensor:
        extra = {"cost": cost.squeeze(-1)} if self._takes_cost else {}
        reward = self.function(x, price.squeeze(-1), y.squeeze(-1), **extra)
        if not isinstance(reward, Tensor) or reward.shape != price.shape[:1]:
            got = list(reward.shape) if isinstance(reward, Tensor) else type(reward).__name__
            raise ValueError(f"the reward function must return a tensor of shape [{len(price)}], not {got}")
        return reward


def as_reward(reward: Any) -> Reward:
    """A `Reward` from itself, from the name `profit` or `revenue`, or from a function r(x, price, y)."""
    if isinstance(reward, Reward):
        return reward
    if isinstance(reward, type) and issubclass(reward, Reward):
        return reward()
    if isinstance(reward, str):
        if reward not in ("profit", "revenue"):
            raise ValueError(f"unknown reward {reward!r}; pass 'profit', 'revenue' or a function")
        return Profit() if reward == "profit" else Revenue()
    return CustomReward(reward)


def expected_reward(
    reward: Reward, family: Family, w: Tensor, x: Tensor, price: Tensor, cost: Tensor, dispersion: float = 1.0
) -> Tensor:
    """r̄(x, a) = E[r(x, a, y)] [B], the paper's (1.1), for the natural parameter `w` [B, K]. No sampling."""
    if reward.linear:
        return reward(x, price, family.mean(w), cost)
    y, probability = family.outcomes(w, dispersion)
    x, price, cost = (values.repeat_interleave(y.shape[1], 0) for values in (x, price, cost))
    return (reward(x, price, y.flatten(0, 1), cost).view(probability.shape) * probability).sum(1)
