"""What the paper's two examples share: a θ of fixed meaning, the estimator (2.1), and H."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchpricing.core import Offers
from torchpricing.models.base import DemandModel
from torchpricing.models.features.base import FeatureMap
from torchpricing.optim.lbfgs import cholesky, minimise

Loss = Callable[[Tensor], tuple[Tensor, Tensor]]
"""θ [d] -> the value and its gradient [d]."""

_TOLERANCE = 1e-5  # in standard errors; nearer than this, float64 cannot tell two values of the loss apart
_MOST_RESTARTS = 50


class PaperModel(DemandModel):
    """θ minimises Σ ℓ(θ, x, a, y) + `penalty` × ½‖θ‖², and never changes its meaning.

    So a past θ can be evaluated again, as the exact policies need, and set beside θ*, as the theory needs.
    """

    saved = (*DemandModel.saved, "theta", "covariance")

    theta: nn.Parameter
    covariance: Tensor
    """[d, d]: the ordinary, asymptotic one."""

    feature_map: FeatureMap | None = None

    @abstractmethod
    def curve_at(self, x: Tensor, theta: Tensor) -> Callable[[Tensor], Tensor]:
        """price [B, K] -> w [B, K], for the customers `x` [B, F] under any `theta` [d]."""

    @abstractmethod
    def jacobian(self, theta: Tensor, x: Tensor, price: Tensor) -> Tensor:
        """∂w/∂θ [B, K, d]"""

    @abstractmethod
    def loss(self, theta: Tensor, x: Tensor, price: Tensor, y: Tensor) -> Tensor:
        """ℓ [B], twice differentiable in `theta`."""

    @abstractmethod
    def information(self, x: Tensor, price: Tensor) -> Tensor:
        """H(x, a) [B, d, d]"""

    @property
    @abstractmethod
    def caveat(self) -> str | None:
        """Why H.2 may fail for this model, or None if it holds."""

    def forward(self, x: Tensor, price: Tensor) -> Tensor:
        return self.curve(x)(price)

    def curve(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return self.curve_at(x, self.theta)

    def update(self, offers: Offers) -> bool:
        return False  # the paper has no cheap step

    def coefficients(
        self, feature_names: Sequence[str] | None = None, price_names: Sequence[str] | None = None
    ) -> dict[str, tuple[float, float]]:
        """{name: (estimate, ordinary standard error)}; in raw units where a feature map names them."""
        f, k = self.problem.n_features, self.problem.n_products
        theta, covariance = self.theta.detach(), self.covariance
        names = [f"theta[{j}]" for j in range(len(theta))]
        if self.feature_map is not None:
            names = self.feature_map.names(
                [f"x{j}" for j in range(f)] if feature_names is None else feature_names,
                price_names or (["price"] if k == 1 else [f"price{p}" for p in range(k)]),
            )
            if (change := self.feature_map.to_raw()) is not None:
                theta, covariance = change @ theta, change @ covariance @ change.T
        table: dict[str, tuple[float, float]] = {}
        errors = covariance.diagonal().clamp(min=0).sqrt()
        for name, estimate, error in zip(names, theta.tolist(), errors.tolist(), strict=True):
            while name in table:  # a user's column may be called `intercept`
                name += "'"
            table[name] = (estimate, error)
        return table

    def _set_theta(self, theta: Tensor) -> None:
        self.theta = nn.Parameter(theta.detach().clone(), requires_grad=False)

    def _descend(
        self, fit: Loss, curvature: Callable[[Tensor], Tensor], unit: float, thorough: bool
    ) -> tuple[float, Tensor]:
        """Move θ to the minimum of (2.1) by L-BFGS. Returns the value there and a recent Hessian [d, d].

        `fit` is Σℓ, and `curvature` approximates its Hessian. Dividing by `unit` turns ℓ into about a
        negative log-likelihood, which leaves the minimiser alone and gives the tolerance its meaning.
        """
        penalty = max(self.penalty, 1e-9 * unit)  # separable data must still give a finite θ

        def loss(theta: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = fit(theta)
            return (value + penalty / 2 * (theta @ theta)) / unit, (gradient + penalty * theta) / unit

        theta = self.theta.detach()
        for _ in range(_MOST_RESTARTS):
            hessian = curvature(theta)
            hessian.diagonal().add_(penalty)
            start = theta
            theta, value = minimise(loss, start, hessian / unit, _TOLERANCE)
            # After a long move the whitening is stale, and L-BFGS may have stopped early.
            if (theta - start) @ hessian @ (theta - start) < unit * (1e-6 if thorough else 0.1):
                break
        self._set_theta(theta)
        return value * unit, hessian

    @staticmethod
    def _inverse(hessian: Tensor) -> Tensor:
        return torch.cholesky_inverse(cholesky(hessian))
