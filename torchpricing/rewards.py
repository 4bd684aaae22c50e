"""Rewards r(x, a, y), and the objective: their exact expectation under a demand model."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from torchpricing.core import Part, autograd_on, frozen, in_mode
from torchpricing.models import DemandModel, Family


class Reward(Part, ABC):
    """What one offer earns. A subclass needs only `__call__`.

    Attributes:
        linear: Whether the reward is linear in y, so that its expectation needs only E[y].
    """

    linear = False

    @abstractmethod
    def __call__(self, x: Tensor, price: Tensor, y: Tensor, cost: Tensor) -> Tensor:
        """Compute the reward. It must be differentiable in the price.

        Args:
            x: The customers [B, F], in raw units and float64.
            price: Their prices [B, K].
            y: Their responses [B, K].
            cost: The products' costs [B, K].

        Returns:
            What each offer earns [B].
        """


class Profit(Reward):
    """The profit (price − cost) · y, summed over the products."""

    linear = True

    def __call__(self, x: Tensor, price: Tensor, y: Tensor, cost: Tensor) -> Tensor:
        return ((price - cost) * y).sum(-1)


class Revenue(Reward):
    """The revenue price · y, summed over the products."""

    linear = True

    def __call__(self, x: Tensor, price: Tensor, y: Tensor, cost: Tensor) -> Tensor:
        return (price * y).sum(-1)


class CustomReward(Reward):
    """A reward that is a function of your own.

    Args:
        function: `function(x, price, y)` of tensors, which returns [B]. It also gets `cost` if it has an
            argument of that name. The price, y and the cost are [B] for one product, and [B, K] for several.
        linear: Whether the function is linear in y, which spares the sum over all responses.

    Raises:
        ValueError: If `function` cannot be called, or, in a call, returns another shape.
    """

    replaceable = ("function",)

    def __init__(self, function: Callable[..., Tensor], linear: bool = False) -> None:
        if not callable(function):
            raise ValueError(f"a reward must be a function r(x, price, y), not {function!r}")
        self.function, self.linear = function, linear

    def __call__(self, x: Tensor, price: Tensor, y: Tensor, cost: Tensor) -> Tensor:
        extra = {"cost": cost.squeeze(-1)} if "cost" in inspect.signature(self.function).parameters else {}
        reward = self.function(x, price.squeeze(-1), y.squeeze(-1), **extra)
        if not isinstance(reward, Tensor) or reward.shape != price.shape[:1]:
            got = list(reward.shape) if isinstance(reward, Tensor) else type(reward).__name__
            raise ValueError(f"the reward function must return a tensor of shape [{len(price)}], not {got}")
        return reward


RewardLike = Reward | str | Callable[..., Tensor]
"""A `Reward`, the name `profit` or `revenue`, or a function as `CustomReward` takes it."""


def as_reward(reward: RewardLike) -> Reward:
    """Return the `Reward` that `reward` stands for, or raise ValueError if there is none."""
    if isinstance(reward, Reward):
        return reward
    if isinstance(reward, type) and issubclass(reward, Reward):
        return reward()
    if isinstance(reward, str):
        if reward not in ("profit", "revenue"):
            raise ValueError(f"unknown reward {reward!r}; pass 'profit', 'revenue' or a function")
        return Profit() if reward == "profit" else Revenue()
    return CustomReward(cast(Callable[..., Tensor], reward))


def expected_reward(
    reward: Reward, family: Family, w: Tensor, x: Tensor, price: Tensor, cost: Tensor, dispersion: float = 1.0
) -> Tensor:
    """Return the expected reward r̄(x, a) [B], the paper's (1.1), at the natural parameter `w` [B, K]."""
    if reward.linear:
        return reward(x, price, family.mean(w), cost)
    y, probability = family.outcomes(w, dispersion)
    x, price, cost = (values.repeat_interleave(y.shape[1], 0) for values in (x, price, cost))
    return (reward(x, price, y.flatten(0, 1), cost).view(probability.shape) * probability).sum(1)


class Objective:
    """The expected reward r̄_θ(x, price) that a policy climbs. An agent has one, as `agent.objective`.

    Args:
        model: The demand model, whose θ is held fixed.
        reward: What an offer earns.
        bonus: What each unit of demand earns beside the reward. It is the Lagrange multiplier of a demand
            target, and otherwise 0.
    """

    def __init__(self, model: DemandModel, reward: Reward, bonus: float = 0.0) -> None:
        self.model, self.reward, self.bonus = model, reward, bonus

    def __call__(self, x: Tensor, price: Tensor, cost: Tensor, reference: Tensor | None = None) -> Tensor:
        """Compute the expected reward. Gradients flow into the price, and never into θ.

        Args:
            x: The customers [B, F], in raw units.
            price: Their prices [B, K]. With one product that is [B, 1].
            cost: The products' costs [B, K].
            reference: The customers' usual prices [B, K]. The default is what the model knows as usual.

        Returns:
            r̄_θ [B] in float64. It is exact, with no sampling.

        Raises:
            ValueError: If an argument has another shape.
        """
        self.model.problem.check_shapes(
            x, price=price, cost=cost, reference=cost if reference is None else reference
        )
        with frozen(self.model), in_mode(self.model, training=False):
            return self.curve(x.double(), cost.double(), reference)(price.double())

    def at(self, w: Tensor, x: Tensor, price: Tensor, cost: Tensor) -> Tensor:
        """Return r̄ [B] for `x`, `price` and `cost` as a call does, given the natural parameter `w` [B, K].

        A straight line of demand falls below 0 at a high price, where a negative margin would seem to gain.
        Negative demand therefore earns what no sale does. A reward that is not linear in y may take it for
        something that can be negative, such as a logarithm, so there it earns at most that.
        """
        family, dispersion = self.model.family, self.model.dispersion
        raised = family.at_least_no_sale(w)
        value = expected_reward(self.reward, family, raised, x, price, cost, dispersion)
        if raised is not w and not self.reward.linear:
            value = value.minimum(expected_reward(self.reward, family, w, x, price, cost, dispersion))
        return value + self.bonus * family.mean(raised).sum(-1) if self.bonus else value

    def curve(self, x: Tensor, cost: Tensor, reference: Tensor | None = None) -> Callable[[Tensor], Tensor]:
        """Return the function from prices [B, K] to r̄_θ [B], for `x`, `cost` and `reference` as in a call."""
        predictor = self.model.curve_for(x, cost, reference)
        return lambda price: self.at(predictor(price), x, price, cost)

    def derivatives(
        self, x: Tensor, cost: Tensor, price: Tensor, step: Tensor, reference: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Expand r̄_θ to second order in each product's price, by autograd.

        Args:
            x: The customers [B, F].
            cost: The products' costs [B, K].
            price: The prices [B, K].
            step: The curvature is a difference of gradients over this distance [B, K], which costs a third
                of differentiating twice.
            reference: The customers' usual prices [B, K], if they are known.

        Returns:
            r̄_θ [B], its gradient [B, K], and the curvature −∂²r̄_θ/∂a_k² [B, K].
        """
        b, k = price.shape
        with autograd_on():
            prices = price.repeat(k + 1, 1, 1)
            prices[1:].diagonal(dim1=0, dim2=2).add_(step)
            leaf = prices.view(-1, k).requires_grad_()
            reference = reference if reference is None else reference.repeat(k + 1, 1)
            value = self.curve(x.repeat(k + 1, 1), cost.repeat(k + 1, 1), reference)(leaf)
            gradient = torch.autograd.grad(value.sum(), leaf)[0].view(k + 1, b, k)
        return value.detach()[:b], gradient[0], (gradient[0] - gradient[1:].diagonal(dim1=0, dim2=2)) / step
