"""The generalised linear model of the paper's Example 2.1, fitted by (2.1) to the letter."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpricing.core import Array, Offers, Problem, number
from torchpricing.models.families import Bernoulli
from torchpricing.models.family import Family
from torchpricing.models.features.base import FeatureMap
from torchpricing.models.features.linear import LinearMap
from torchpricing.paper.compatible_loss import CompatibleLoss
from torchpricing.paper.model import PaperModel
from torchpricing.paper.scaled_map import ScaledMap

_PRIOR_DEVIATION = 2.0  # of a coefficient of the unscaled map, under the default gain


class PaperGLM(PaperModel):
    """w = ψ(x, a)θ, with the loss (2.3) and H = (2c₁²/c₂) ψᵀψ. `compatible_loss` holds the constants.

    Args:
        family: the response's distribution; Bernoulli by default.
        feature_map: ψ before `gain`. The default is (1, x, u, x·u), with the price range mapped onto
            u in [-1, 1], and is built from `interactions` and `log_price`.
        bounds: (low, high), known to hold each entry of the true w. None is a wide interval for the family.
        gain: a factor on ψ. None is 1 for a map of your own. For the default map it offsets 2c₁/c₂, which
            is tiny for wide bounds and would leave ½‖θ‖² to outweigh thousands of offers.
        penalty: a factor on ½‖θ‖²; the paper's is 1.
    """

    feature_map: FeatureMap

    def __init__(
        self,
        family: Family | None = None,
        feature_map: FeatureMap | None = None,
        *,
        interactions: bool = True,
        log_price: bool = False,
        bounds: Sequence[float] | None = None,
        gain: float | None = None,
        penalty: float = 1.0,
    ) -> None:
        super().__init__(Bernoulli() if family is None else family, penalty)
        self.bounds = bounds
        self.affine = feature_map is None and not log_price
        """Whether w is known to be a straight line in the prices."""
        self._map = feature_map or LinearMap(interactions, log_price, standardise=False)
        self._gain = None if feature_map is None else 1.0
        if gain is not None:
            self._gain = number("gain", gain, open=True)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.compatible_loss = CompatibleLoss(self.family, problem, self.bounds)
        weight = self.compatible_loss.weight
        self.feature_map = ScaledMap(self._map, self._gain or _PRIOR_DEVIATION / math.sqrt(weight))
        self.feature_map.family = self.family
        self.feature_map.bind(problem)
        self._set_theta(problem.tensor([0.0] * len(self.feature_map.terms)))
        self.covariance = torch.full_like(self.theta, weight * self.dispersion).diag()

    @property
    def caveat(self) -> str | None:
        if self.compatible_loss.c2 == math.inf:
            return f"the {self.family.name} family has no constant c₂ that bounds ∇²b"
        if self.family.least_dispersion is not None:
            return f"the loss takes the {self.family.name} noise to be 1; give it as model.family.noise"
        if self.penalty != 1:
            return f"the penalty is {self.penalty:g}, and the paper's is 1"
        return None

    def check_prices(self, price: Array) -> None:
        self.feature_map.check(price)

    def curve_at(self, x: Tensor, theta: Tensor) -> Callable[[Tensor], Tensor]:
        return self.feature_map.curve(x, theta)

    def jacobian(self, theta: Tensor, x: Tensor, price: Tensor) -> Tensor:
        return self.feature_map(x, price)

    def loss(self, theta: Tensor, x: Tensor, price: Tensor, y: Tensor) -> Tensor:
        return self.compatible_loss(self.feature_map(x, price) @ theta, y)

    def information(self, x: Tensor, price: Tensor) -> Tensor:
        psi = self.feature_map(x, price)
        if self.family.relative:
            psi = psi - psi.mean(1, keepdim=True)
        return self.compatible_loss.information_scale * psi.mT @ psi

    def refit(self, offers: Offers, thorough: bool = False) -> None:
        loss, psi = self.compatible_loss, self.feature_map(offers.x, offers.price)
        rows, y, weight = psi.flatten(0, 1), offers.y.contiguous(), offers.weight.contiguous()

        def fit(theta: Tensor) -> tuple[Tensor, Tensor]:
            w = (rows @ theta).view(y.shape)
            return weight @ loss(w, y), (loss.gradient(w, y) * weight[:, None]).flatten() @ rows

        def curvature(theta: Tensor) -> Tensor:
            w = loss.nearest((rows @ theta).view(y.shape))
            white = (self.family.whiten(w, psi) * weight.sqrt()[:, None, None]).flatten(0, 1)
            return loss.weight * (white.T @ white)

        value, hessian = self._descend(fit, curvature, loss.weight * self.dispersion, thorough)
        self.mean_loss = value / float(weight.sum())
        self._estimate_dispersion(offers, (rows @ self.theta).view(y.shape))
        self.covariance = self._inverse(hessian) * (loss.weight * self.dispersion)

    def _estimate_dispersion(self, offers: Offers, w: Tensor) -> None:
        """For the standard errors and for rewards that are not linear in y. It never enters the loss."""
        free = float(offers.real.sum()) * w.shape[1] - len(self.theta)
        if self.family.least_dispersion is not None and free > 0:
            estimate = float(offers.real @ self.family.pearson(w, offers.y).sum(1)) / free
            self.dispersion = max(estimate, self.family.least_dispersion) or self.dispersion
