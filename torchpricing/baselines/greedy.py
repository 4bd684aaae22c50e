"""ε-greedy: the same demand model, maximised afresh for each customer."""

from collections.abc import Callable

from torch import Tensor

from torchpricing.core import Offers
from torchpricing.optim.search import best_prices
from torchpricing.policies import Policy


class Greedy(Policy):
    """argmax_a r̄_θ(x, a), by a search over the range. It has nothing to learn, and never lags the model."""

    def forward(self, x: Tensor, cost: Tensor) -> Tensor:
        return best_prices(self.objective.curve(x, cost), self.low.expand_as(cost), self.high.expand_as(cost))

    def improve(
        self, sample: Callable[[int], Offers], learning_rate: float, thorough: bool
    ) -> dict[str, float]:
        return {}
