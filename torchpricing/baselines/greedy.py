"""ε-greedy: the same demand model, maximised afresh for each customer."""

from torch import Tensor

from torchpricing.core import Metrics
from torchpricing.optim import best_prices
from torchpricing.policies import Policy, Sampler


class Greedy(Policy):
    """argmax_a r̄_θ(x, a), by a search over the range. It has nothing to learn, and never lags the model."""

    def forward(self, x: Tensor, cost: Tensor, reference: Tensor | None = None) -> Tensor:
        """Search for the customers `x`, given their `cost`, and their `reference` [B, K] if they have one."""
        curve = self.objective.curve(x, cost, reference)
        return best_prices(curve, self.low.expand_as(cost), self.high.expand_as(cost))

    def improve(self, sample: Sampler, learning_rate: float, thorough: bool) -> Metrics:
        return {"learning_rate": 0.0}
