"""Rewards r(x, a, y), and their exact expectation under a demand model."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpricing.core import Part
from torchpricing.models.base import DemandModel
from torchpricing.models.family import Family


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


class Objective:
    """A demand model and a reward. Gradients flow through the price; θ is held fixed."""

    bonus = 0.0
    """The Lagrange multiplier λ of a target for the book: each unit of demand earns this much more."""

    def __init__(self, model: DemandModel, reward: Reward) -> None:
        self.model, self.reward = model, reward

    def at(self, w: Tensor, x: Tensor, price: Tensor, cost: Tensor) -> Tensor:
        """r̄ [B] where the natural parameter is `w` [B, K]."""
        value = expected_reward(self.reward, self.model.family, w, x, price, cost, self.model.dispersion)
        return value + self.bonus * self.model.family.mean(w).sum(-1) if self.bonus else value

    def curve(self, x: Tensor, cost: Tensor) -> Callable[[Tensor], Tensor]:
        """price [B, K] -> r̄_θ(x, price) [B], for the customers `x` [B, F] with `cost` [B, K]."""
        predictor = self.model.curve(x)
        return lambda price: self.at(predictor(price), x, price, cost)

    def derivatives(
        self, x: Tensor, cost: Tensor, price: Tensor, step: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """r̄_θ [B], ∇_a r̄_θ [B, K] by autograd, and the curvature -∂²r̄_θ/∂a_k² [B, K].

        The curvature is a difference of gradients over `step` [B, K], all taken in one backward pass,
        which costs a third of differentiating twice.
        """
        b, k = price.shape
        prices = price.repeat(k + 1, 1, 1)
        prices[1:].diagonal(dim1=0, dim2=2).add_(step)
        with torch.enable_grad():
            leaf = prices.view(-1, k).requires_grad_()
            value = self.curve(x.repeat(k + 1, 1), cost.repeat(k + 1, 1))(leaf)
            gradient = torch.autograd.grad(value.sum(), leaf)[0].view(k + 1, b, k)
        curvature = (gradient[0] - gradient[1:].diagonal(dim1=0, dim2=2)) / step
        return value.detach()[:b], gradient[0], curvature
