"""The distribution of the response y, given a natural parameter w. Both are [B, K]."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchpricing.core import Array, Offers, Part, autograd_on

_SUMMARY_ROWS = 1000  # at most this many summarised rows vote for the old dispersion, so that it can change
_FEW_RESIDUALS = 3  # with fewer degrees of freedom than this, the old dispersion has a vote too


class Family(Part, ABC):
    """The distribution of a response. A subclass needs only `loss` and `mean`.

    Autograd derives the rest, which a subclass may also give in closed form. In all methods, the natural
    parameter `w` and the response `y` are float64 tensors of shape [B, K].

    Attributes:
        name: What messages and reports call the family.
        choice: Whether a customer picks one of the products, so that they share one price coefficient.
        independent: Whether the products' responses are independent, so that `whiten` scales each row alone.
        relative: Whether only differences between the products' w matter.
        dispersion: The dispersion, or the first guess at it.
        least_dispersion: None keeps the dispersion fixed. A number has it estimated, and never below that.
        correlation: That between the responses of two trials in one row, as `learn_variance` has found it.
        price_effect: The prior mean and deviation of the change in w, in units of the scale, when the price
            rises by about half of the margin. At the best price, demand then falls by about 40%.
    """

    name = "custom"
    choice = False
    independent = False
    relative = False
    least_dispersion: float | None = None
    dispersion = 1.0
    correlation = 0.0
    price_effect = (-0.8, 0.6)

    @abstractmethod
    def loss(self, w: Tensor, y: Tensor) -> Tensor:
        """Return the negative log-likelihood [B] of `y` at a dispersion of 1, less the terms free of `w`."""

    @abstractmethod
    def mean(self, w: Tensor) -> Tensor:
        """Return the mean response [B, K], differentiable in `w`."""

    def check(self, y: Array) -> None:
        """Raise ValueError if the family cannot have one of the finite responses `y` [B, K]."""

    def typical(self, y: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        """Measure the responses before any fit. Priors are relative to both results.

        Args:
            y: The responses [N, K].
            weight: The number of offers that each stands for [N].

        Returns:
            A first guess at w [K], and the size of a large change in w.
        """
        return y.new_zeros(y.shape[1]), 1.0

    def usual_price_effect(self, level: Array) -> tuple[float, float]:
        """Return `price_effect` for a market whose typical w is `level` [K]."""
        return self.price_effect

    def learn_variance(self, offers: Offers, w: Tensor, used: float) -> bool:
        """Learn how the variance grows with the mean or the trials.

        Args:
            offers: N rows.
            w: Their fitted natural parameter [N, K].
            used: The degrees of freedom that the fit has used.

        Returns:
            Whether the rows are now weighted so differently that θ should be fitted again.
        """
        return False

    def at_least_no_sale(self, w: Tensor) -> Tensor:
        """Return `w`, raised to where the mean is 0 if the link lets demand fall below that."""
        return w

    def score(self, w: Tensor, y: Tensor) -> Tensor:
        """Return −∂loss/∂w [B, K] at `w` and `y`."""
        return -derivative(lambda v: self.loss(v, y), w)

    def whiten(self, w: Tensor, rows: Tensor) -> Tensor:
        """Return R · `rows` [B, ·, d] for `rows` [B, K, d], where RᵀR is the expected Hessian at `w`."""
        mean = self.mean(w).detach()
        columns = [derivative(lambda v, k=k: -self.score(v, mean)[:, k], w) for k in range(w.shape[1])]  # type: ignore[misc]
        values, vectors = torch.linalg.eigh(torch.stack(columns, 1))
        return (vectors * values.clamp(min=0).sqrt()[:, None]).mT @ rows

    def curvature(self, w: Tensor) -> Tensor:
        """Return the diagonal [B, K] of the loss's expected Hessian at `w`."""
        eye = torch.eye(w.shape[1], dtype=w.dtype, device=w.device)
        return self.whiten(w, eye.expand(len(w), -1, -1)).square().sum(1)

    def pearson(self, w: Tensor, y: Tensor) -> Tensor:
        """Return the squared standardised residuals [B, K] of `y` at `w`. Their mean is the dispersion."""
        return (y - self.mean(w)).square()

    def log_likelihood(self, w: Tensor, y: Tensor, dispersion: float = 1.0) -> Tensor:
        """Return the log-likelihood [B] of `y` at `w` and `dispersion`. This omits the terms free of w."""
        return -self.loss(w, y) / dispersion

    def distribution(self, w: Tensor, dispersion: float) -> Distribution:
        """Return each response's distribution at `w`, of any shape, and `dispersion`.

        Raises:
            ValueError: If the family has none. It then cannot learn from rows that sold out.
        """
        raise ValueError(
            f"a {self.name} model cannot learn from sales that sold out; it needs counts or amounts"
        )

    def outcomes(self, w: Tensor, dispersion: float = 1.0) -> tuple[Tensor, Tensor]:
        """List the possible responses, for an exact sum or a quadrature.

        The responses carry no gradient and the probabilities do, so a reward may jump or kink in y.

        Args:
            w: The natural parameter [B, K].
            dispersion: The family's dispersion.

        Returns:
            Q responses for each customer [B, Q, K], and their probabilities [B, Q].

        Raises:
            ValueError: If the family has no such list, or it would be too long.
        """
        raise ValueError(
            f"{type(self).__name__} has no `outcomes` method, so it only supports rewards that are linear "
            "in y; add the method, or declare the reward linear"
        )


class ExponentialFamily(Family):
    """A family with the likelihood exp(w·y − b(w)), the paper's (2.2). A subclass needs only `cumulant`."""

    @abstractmethod
    def cumulant(self, w: Tensor) -> Tensor:
        """Return b(w) [B] for the natural parameter `w` [B, K]."""

    def loss(self, w: Tensor, y: Tensor) -> Tensor:
        return self.cumulant(w) - (w * y).sum(-1)

    def mean(self, w: Tensor) -> Tensor:
        return derivative(self.cumulant, w)

    def score(self, w: Tensor, y: Tensor) -> Tensor:
        return y - self.mean(w)


def pearson_dispersion(family: Family, offers: Offers, w: Tensor, old: float, used: float = 0.0) -> float:
    """Estimate the dispersion from the residuals at `w` [N, K], of which θ has `used` some degrees."""
    if family.least_dispersion is None:
        return old
    n_real = float(offers.real.sum())
    free = max(0.0, n_real * w.shape[1] - used)
    squares = float(offers.real @ family.pearson(w, offers.y).sum(1))
    votes = min(_SUMMARY_ROWS, len(offers) - n_real) + (free < _FEW_RESIDUALS)
    return max((squares + votes * old) / (free + votes), family.least_dispersion) or old


def derivative(function: Callable[[Tensor], Tensor], w: Tensor) -> Tensor:
    """Return the gradient [B, K] of a row-wise function [B, K] -> [B]. It is differentiable if `w` is."""
    nested = w.requires_grad and torch.is_grad_enabled()
    with autograd_on():
        leaf = w if nested else w.detach().clone().requires_grad_()
        return torch.autograd.grad(function(leaf).sum(), leaf, create_graph=nested)[0]
