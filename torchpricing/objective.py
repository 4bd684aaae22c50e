"""The model-based reward r̄_θ that a policy climbs."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpricing.models.base import DemandModel
from torchpricing.rewards import Reward, expected_reward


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
