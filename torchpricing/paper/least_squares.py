"""Nonlinear least squares on a mean function, the paper's Example 2.2."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import Array, Offers, Problem, autograd_on, number
from torchpricing.models import Family, LinearMap
from torchpricing.optim import inverse
from torchpricing.paper.model import PaperModel
from torchpricing.paper.scaled_map import ScaledMap

_LOGISTIC_GAIN = 2.0  # makes ½‖θ‖² a prior of this deviation on the default mean's coefficients
_C1, _C2 = 0.7, 1.5  # for a range of 1; they meet H.2 for the default mean while |ψθ| ≤ 0.3


class Bounded(Family):
    """A response between `low` and `high`, of which only the mean is modelled: w is that mean."""

    name = "bounded"

    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def loss(self, w: Tensor, y: Tensor) -> Tensor:
        return (y - w).square().sum(-1) / 2

    def mean(self, w: Tensor) -> Tensor:
        return w

    def check(self, y: Array) -> None:
        if (outside := (y < self.low) | (y > self.high)).any():
            raise ValueError(
                f"the response in row {np.argwhere(outside)[0][0]} is {y[outside][0]:g}, outside the "
                f"model's response_range=({self.low:g}, {self.high:g}); correct it or widen the range"
            )

    def outcomes(self, w: Tensor, dispersion: float = 1.0) -> tuple[Tensor, Tensor]:
        raise ValueError(
            "least squares models only the mean response, so it needs a reward that is linear in y; "
            "declare the reward linear, as any reward of a yes or no is, or choose another model"
        )


class LeastSquares(PaperModel):
    """ℓ = (C₁/2)(y − μ(θ, x, a))², with C₁ = 8(1/c₁ − R)/(c₂R²) and H = C₁(1/c₁ − R) ℍ.

    R is the width of the response's range. H.2 holds for the θ at which ±∇²μ ⪯ ℍ ⪯ c₁∇μ∇μᵀ, provided that
    ∇μ∇μᵀ ⪯ c₂ℍ at θ*. The defaults meet that for the default mean while |ψθ| ≤ 0.3.

    Args:
        mean: μ as `mean(theta, x, price)` on tensors, [d], [B, F] and [B] -> [B]; with several products the
            price and the result are [B, K]. None is a logistic curve in (1, x, u, x·u) over the range.
        start: The first θ, [d], for a mean of your own.
        response_range: (low, high), which holds every response.
        c1: It must be below 1/R. None is 0.7/R.
        c2: None is 1.5 R.
        curvature: ℍ as `curvature(x, price)` -> [B, d, d]. None is ∇μ∇μᵀ/c₂ at the first θ.
        penalty: A factor on ½‖θ‖². The paper's is 1.

    Attributes:
        factor: C₁.

    Raises:
        ValueError: If a setting is out of range, or only one of `mean` and `start` is given.
    """

    fixed = (*PaperModel.fixed, "start", "response_range", "c1", "c2")

    def __init__(
        self,
        mean: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None,
        start: Sequence[float] | None = None,
        *,
        response_range: Sequence[float] = (0.0, 1.0),
        c1: float | None = None,
        c2: float | None = None,
        curvature: Callable[[Tensor, Tensor], Tensor] | None = None,
        penalty: float = 1.0,
    ) -> None:
        if np.shape(response_range) != (2,):
            raise ValueError(f"response_range={response_range!r} must be two numbers, (low, high)")
        self.low = number("response_range[0]", response_range[0], -math.inf)
        self.width = number("response_range[1]", response_range[1], self.low, open=True) - self.low
        super().__init__(Bounded(self.low, response_range[1]), penalty)
        if (mean is None) != (start is None) or not (mean is None or callable(mean)):
            raise ValueError("give both mean, a function mean(theta, x, price), and start, its first θ")
        self.c1 = _C1 / self.width if c1 is None else number("c1", c1, open=True)
        self.c2 = _C2 * self.width if c2 is None else number("c2", c2, open=True)
        slack = 1 / self.c1 - self.width
        if not slack > 0:
            raise ValueError(f"c1={c1:g} makes C₁ zero or negative; it must be below {1 / self.width:g}")
        self.factor = 8 * slack / (self.c2 * self.width**2)
        self.information_scale = self.factor * slack
        self.function, self.start, self.curvature = mean, start, curvature
        self.response_range = response_range

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        start = self.start
        if start is None:
            self.feature_map = ScaledMap(LinearMap(standardise=False), _LOGISTIC_GAIN)
            self.feature_map.family = self.family
            self.feature_map.bind(problem)
            start = [0.0] * len(self.feature_map.terms)
        if np.ndim(start) != 1 or not len(start):
            raise ValueError(f"start={start!r} must be a list of numbers, one for each entry of θ")
        self._first = problem.tensor([number("start", value, -math.inf) for value in start])
        self._set_estimate(self._first, torch.ones_like(self._first).diag())
        price = problem.tensor(np.array([problem.low, problem.high]))
        self(price.new_zeros(2, problem.n_features), price)  # a wrong shape is refused before any sale

    @property
    def caveat(self) -> str:
        return "least squares meets H.2 only on the θ where ±∇²μ ⪯ ℍ ⪯ c₁∇μ∇μᵀ, which is not checked"

    def curve_at(self, x: Tensor, theta: Tensor) -> Callable[[Tensor], Tensor]:
        if self.feature_map is not None:
            line = self.feature_map.curve(x, theta)
            return lambda price: self.low + self.width * line(price).sigmoid()

        def curve(price: Tensor) -> Tensor:
            assert self.function is not None
            offered = price.squeeze(1)
            mean = self.function(theta, x, offered)
            if not isinstance(mean, Tensor) or mean.shape != offered.shape:
                got = list(mean.shape) if isinstance(mean, Tensor) else type(mean).__name__
                raise ValueError(f"the mean must return a tensor of shape {list(offered.shape)}, not {got}")
            return mean.reshape(price.shape)

        return curve

    def jacobian(self, theta: Tensor, x: Tensor, price: Tensor) -> Tensor:
        # vᵀJ is linear in v, so differentiating it in v gives a column of J: d passes, not B.
        with autograd_on():
            leaf = theta.detach().clone().requires_grad_()
            mean = self.curve_at(x.clone(), leaf)(price.clone())
            v = torch.zeros_like(mean, requires_grad=True)
            product = torch.autograd.grad(mean, leaf, v, create_graph=True)[0]
            return torch.stack([torch.autograd.grad(entry, v, retain_graph=True)[0] for entry in product], 2)

    def loss(self, theta: Tensor, x: Tensor, price: Tensor, y: Tensor) -> Tensor:
        return self.factor * self.family.loss(self.curve_at(x, theta)(price), y)

    def information(self, x: Tensor, price: Tensor) -> Tensor:
        if self.curvature is not None:
            return self.information_scale * self.curvature(x, price.squeeze(1))
        slopes = self.jacobian(self._first, x, price)
        return self.information_scale / self.c2 * slopes.mT @ slopes

    def refit(self, offers: Offers, thorough: bool = False) -> None:
        x, price, y, weight = offers.x, offers.price, offers.y, offers.weight
        slopes: list[Tensor] = []

        def fit(theta: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                leaf = theta.detach().requires_grad_()
                value = weight @ self.loss(leaf, x, price, y)
                return value.detach(), torch.autograd.grad(value, leaf)[0]

        def gauss_newton(theta: Tensor) -> Tensor:
            slopes[:] = [self.jacobian(theta, x, price) * weight.sqrt()[:, None, None]]
            return self.factor * torch.einsum("bkd,bke->de", slopes[0], slopes[0])

        theta, value, hessian = self._descend(fit, gauss_newton, self.factor * self.width**2 / 4, thorough)
        self.mean_loss = value / float(weight.sum())
        residual = y - self.curve_at(x, theta)(price)
        self.dispersion = float(weight @ residual.square().mean(1) / weight.sum()) or self.dispersion
        # This is the sandwich estimate, since the noise of a bounded response changes with its mean.
        scores, bread = self.factor * (slopes[0] * residual[..., None]).sum(1), inverse(hessian)
        self._set_estimate(theta, bread @ (scores.T @ scores) @ bread + self.penalty * bread @ bread)
