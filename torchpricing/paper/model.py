"""What the paper's two examples share: a θ of fixed meaning, the estimator (2.1), and H."""

from abc import abstractmethod
from collections.abc import Callable

from torch import Tensor

from torchpricing.models import Family
from torchpricing.models.glm.fit import LEAST_PENALTY
from torchpricing.models.parametric import ParametricModel
from torchpricing.optim import inverse_root, minimise

Loss = Callable[[Tensor], tuple[Tensor, Tensor]]
"""θ [d] -> the value and its gradient [d]."""

_TOLERANCE = 1e-5  # in standard errors; nearer than this, float64 cannot tell two values of the loss apart
_MOST_RESTARTS = 50  # of L-BFGS with a fresh Hessian; only separable data need more than a few
_SHORT_MOVE, _THOROUGH_SHORT_MOVE = 0.1, 1e-6  # in squared standard errors; after a longer move, it restarts


class PaperModel(ParametricModel):
    """A model whose θ minimises Σ ℓ(θ, x, a, y) + `penalty` × ½‖θ‖², and never changes its meaning.

    A past θ can therefore be evaluated again, as the exact policies need, and compared with θ*, as the theory
    needs. In all methods, `theta` is [d], `x` is [B, F], and `price` and `y` are [B, K].

    Args:
        family: The response's distribution.
        penalty: The factor on ½‖θ‖². The paper's is 1.
    """

    def __init__(self, family: Family, penalty: float = 1.0) -> None:
        super().__init__(family, penalty)
        self.feature_map = None

    @abstractmethod
    def jacobian(self, theta: Tensor, x: Tensor, price: Tensor) -> Tensor:
        """Return ∂w/∂θ [B, K, d] at `theta`, for `x` and `price`."""

    @abstractmethod
    def loss(self, theta: Tensor, x: Tensor, price: Tensor, y: Tensor) -> Tensor:
        """Return ℓ [B] for `x`, `price` and `y`. It is twice differentiable in `theta`."""

    @abstractmethod
    def information(self, x: Tensor, price: Tensor) -> Tensor:
        """Return H [B, d, d], the lower bound on the curvature of ℓ for `x` at `price`."""

    @property
    @abstractmethod
    def caveat(self) -> str | None:
        """Why H.2 may fail for this model, or None if it holds."""

    def _descend(
        self, fit: Loss, curvature: Callable[[Tensor], Tensor], unit: float, thorough: bool
    ) -> tuple[Tensor, float, Tensor]:
        """Find the minimum of (2.1) by L-BFGS. Returns that θ, the value there and a recent Hessian [d, d].

        `fit` is Σℓ, and `curvature` approximates its Hessian. Dividing by `unit` turns ℓ into about a
        negative log-likelihood, which leaves the minimiser alone and gives the tolerance its meaning.
        """
        penalty = max(self.penalty, LEAST_PENALTY * unit)

        def loss(theta: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = fit(theta)
            return (value + penalty / 2 * (theta @ theta)) / unit, (gradient + penalty * theta) / unit

        theta, short = self.theta.detach(), unit * (_THOROUGH_SHORT_MOVE if thorough else _SHORT_MOVE)
        for _ in range(_MOST_RESTARTS):
            hessian = curvature(theta)
            hessian.diagonal().add_(penalty)
            start = theta
            theta, value = minimise(loss, start, inverse_root(hessian / unit), _TOLERANCE)
            # After a long move the whitening is stale, and L-BFGS may have stopped early.
            if (theta - start) @ hessian @ (theta - start) < short:
                break
        return theta, value * unit, hessian
