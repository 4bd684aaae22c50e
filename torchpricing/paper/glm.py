"""The generalised linear model of the paper's Example 2.1, fitted by (2.1) to the letter."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchpricing.core import Offers, Problem, number
from torchpricing.models import Bernoulli, Family, FeatureMap, LinearMap
from torchpricing.models.family import pearson_dispersion
from torchpricing.optim import inverse
from torchpricing.paper.compatible_loss import CompatibleLoss
from torchpricing.paper.model import PaperModel
from torchpricing.paper.scaled_map import ScaledMap

_PRIOR_DEVIATION = 2.0  # of a coefficient of the unscaled map, under the default gain


class PaperGLM(PaperModel):
    """w = ψ(x, a)θ, with the loss (2.3) and H = (2c₁²/c₂) ψᵀψ. `compatible_loss` holds the constants.

    Args:
        family: The response's distribution. The default is `Bernoulli()`.
        feature_map: ψ before `gain`. The default is (1, x, u, x·u), where u is the price mapped onto [-1, 1].
        interactions: Whether the default ψ has the columns x·u.
        log_price: Whether its u is made from the logarithm of the price.
        bounds: (low, high), known to hold each entry of the true w. None is a wide interval for the family.
        gain: A factor on ψ. None is 1 for a map of your own. For the default map it offsets 2c₁/c₂, which
            is tiny for wide bounds and would leave ½‖θ‖² to outweigh thousands of offers.
        penalty: A factor on ½‖θ‖². The paper's is 1.

    Attributes:
        affine: Whether w is known to be a straight line in the prices.

    Raises:
        ValueError: If a setting is out of range, or the family has no curvature within the bounds.
    """

    fixed = (*PaperModel.fixed, "interactions", "log_price", "bounds", "gain")

    feature_map: ScaledMap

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
        self.interactions, self.log_price, self.bounds = interactions, log_price, bounds
        self.gain = None if gain is None else number("gain", gain, open=True)
        self.affine, self._own_map = feature_map is None and not log_price, feature_map is not None
        self.feature_map = ScaledMap(feature_map or LinearMap(interactions, log_price, standardise=False))

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.compatible_loss = CompatibleLoss(self.family, problem, self.bounds)
        weight = self.compatible_loss.weight
        self.feature_map.gain = self.gain or (1.0 if self._own_map else _PRIOR_DEVIATION / math.sqrt(weight))
        self.feature_map.family = self.family
        self.feature_map.bind(problem)
        ones = problem.tensor([1.0] * len(self.feature_map.terms))
        self._set_estimate(0 * ones, (weight * self.dispersion * ones).diag())

    @property
    def caveat(self) -> str | None:
        if self.compatible_loss.c2 == math.inf:
            return f"the {self.family.name} family has no constant c₂ that bounds ∇²b"
        if self.family.least_dispersion is not None:
            return f"the loss takes the {self.family.name} noise to be 1; give it as model.family.noise"
        if self.penalty != 1:
            return f"the penalty is {self.penalty:g}, and the paper's is 1"
        return None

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

        theta, value, hessian = self._descend(fit, curvature, loss.weight * self.dispersion, thorough)
        self.mean_loss = value / float(weight.sum())
        # The dispersion serves the standard errors and non-linear rewards, and never enters the loss.
        w = (rows @ theta).view(y.shape)
        self.dispersion = pearson_dispersion(self.family, offers, w, self.dispersion, len(theta))
        self._set_estimate(theta, inverse(hessian) * (loss.weight * self.dispersion))
