"""The distribution of the response y, given a natural parameter w. Both are [B, K]."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchpricing.core import Array, Part


class Family(Part, ABC):
    """A loss and a mean. All else has a default that autograd derives, and may be given in closed form."""

    name = "custom"

    choice = False
    """Whether a customer picks one of the products, so that they share one price coefficient."""

    relative = False
    """Whether only differences between the products' w matter."""

    least_dispersion: float | None = None
    """None fixes the dispersion at `dispersion`; a number has it estimated, and never below that."""

    dispersion = 1.0

    price_effect = (-0.8, 0.6)
    """Prior mean and deviation of the change in w / scale as the price rises by half a margin."""

    @abstractmethod
    def loss(self, w: Tensor, y: Tensor) -> Tensor:
        """[B]: the negative log-likelihood at a dispersion of 1, without the terms free of w."""

    @abstractmethod
    def mean(self, w: Tensor) -> Tensor:
        """E[y] [B, K], differentiable in w."""

    def check(self, y: Array) -> None:
        """Raise ValueError if the family cannot have one of the finite responses `y` [B, K]."""

    def typical(self, y: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        """A first guess at w [K], and the size of a large change in w; priors are relative to both."""
        return y.new_zeros(y.shape[1]), 1.0

    def score(self, w: Tensor, y: Tensor) -> Tensor:
        """-∂loss/∂w [B, K]"""
        return -derivative(lambda v: self.loss(v, y), w)

    def whiten(self, w: Tensor, rows: Tensor) -> Tensor:
        """R·rows [B, ·, d] for `rows` [B, K, d], where RᵀR is the expected curvature of the loss in w."""
        mean = self.mean(w).detach()
        columns = [derivative(lambda v, k=k: -self.score(v, mean)[:, k], w) for k in range(w.shape[1])]  # type: ignore[misc]
        values, vectors = torch.linalg.eigh(torch.stack(columns, 1))
        return (vectors * values.clamp(min=0).sqrt()[:, None]).mT @ rows

    def curvature(self, w: Tensor) -> Tensor:
        """The diagonal [B, K] of the loss's expected curvature in w."""
        eye = torch.eye(w.shape[1], dtype=w.dtype, device=w.device)
        return self.whiten(w, eye.expand(len(w), -1, -1)).square().sum(1)

    def pearson(self, w: Tensor, y: Tensor) -> Tensor:
        """Squared standardised residuals [B, K], whose mean estimates the dispersion."""
        return (y - self.mean(w)).square()

    def log_likelihood(self, w: Tensor, y: Tensor, dispersion: float = 1.0) -> Tensor:
        """[B]. This default leaves out the terms free of w."""
        return -self.loss(w, y) / dispersion

    def outcomes(self, w: Tensor, dispersion: float = 1.0) -> tuple[Tensor, Tensor]:
        """Responses [B, Q, K] and their probabilities [B, Q], for an exact sum or a quadrature.

        The responses carry no gradient and the probabilities do, so a reward may jump or kink in y.
        """
        raise ValueError(
            f"{type(self).__name__} has no `outcomes` method, so it only supports rewards that are linear "
            "in y; add the method, or declare the reward linear"
        )


class ExponentialFamily(Family):
    """The paper's (2.2) with h(y) = y. A subclass gives the cumulant b and nothing else."""

    @abstractmethod
    def cumulant(self, w: Tensor) -> Tensor:
        """b(w): [B, K] -> [B]"""

    def loss(self, w: Tensor, y: Tensor) -> Tensor:
        return self.cumulant(w) - (w * y).sum(-1)

    def mean(self, w: Tensor) -> Tensor:
        return derivative(self.cumulant, w)

    def score(self, w: Tensor, y: Tensor) -> Tensor:
        return y - self.mean(w)


def derivative(function: Callable[[Tensor], Tensor], w: Tensor) -> Tensor:
    """The gradient [B, K] of a row-wise function [B, K] -> [B]; differentiable again if `w` is."""
    nested = w.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        leaf = w if nested else w.detach().clone().requires_grad_()
        return torch.autograd.grad(function(leaf).sum(), leaf, create_graph=nested)[0]
