"""A contextual bandit that models the reward itself."""

import torch
from torch import Tensor

from torchpricing.baselines.model_free import ModelFreePolicy
from torchpricing.core import Metrics, Offers, number, whole_number
from torchpricing.exploration import Kernel
from torchpricing.optim import best_prices

_SHARED_RIDGE = 1e-2  # just enough to fit the shared curve before it has had all prices


class RewardBandit(ModelFreePolicy):
    """Ridge regression of the reward on (1, features, costs) × polynomials of the price, maximised exactly.

    Args:
        degree: The highest power of each price. Each pair of prices also enters as a product.
        ridge: The penalty on what the features add. The curve that all customers share is left almost free.

    Raises:
        ValueError: If a setting is out of range.
    """

    saved = (*ModelFreePolicy.saved, "gram", "moment", "weights")
    fixed = ("degree",)

    def __init__(self, degree: int = 3, ridge: float = 1.0) -> None:
        super().__init__()
        self.degree, self.ridge = whole_number("degree", degree, 1), number("ridge", ridge, open=True)

    def restart(self) -> None:
        super().restart()
        self.weights = self.low.new_zeros(self.width, self._powers(self.low[None]).shape[1])
        penalty = torch.full_like(self.weights, self.ridge)
        penalty[0] = min(self.ridge, _SHARED_RIDGE)
        self.gram, self.moment = penalty.flatten().diag(), self.low.new_zeros(self.weights.numel())

    def forward(self, x: Tensor, cost: Tensor) -> Tensor:
        low, high = self.low.expand_as(cost), self.high.expand_as(cost)
        if not self.blocks:
            return (low + high) / 2
        effects = self.context(x, cost) @ self.weights
        return best_prices(lambda price: (effects * self._powers(price)).sum(1), low, high)

    def learn(self, context: Tensor, offers: Offers, reward: Tensor, kernel: Kernel, rate: float) -> Metrics:
        rows = (context[:, :, None] * self._powers(offers.price)[:, None]).flatten(1)
        error = float((reward - rows @ self.weights.flatten()).square().mean())
        self.gram, self.moment = self.gram + rows.T @ rows, self.moment + reward @ rows
        self.weights = torch.linalg.solve(self.gram, self.moment).view_as(self.weights)
        return {"loss": error}

    def _powers(self, price: Tensor) -> Tensor:
        """Return the columns 1, the powers of each price on [-1, 1], and the products of two prices."""
        u = (2 * price - self.low - self.high) / (self.high - self.low)
        columns = [torch.ones_like(u[:, :1]), u]
        for _ in range(self.degree - 1):
            columns.append(columns[-1] * u)
        return torch.cat(columns + [u[:, :k] * u[:, k : k + 1] for k in range(1, u.shape[1])], 1)
