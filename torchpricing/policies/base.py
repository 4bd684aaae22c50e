"""The pricing policy φ."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchpricing.core import Array, Offers, Part, Problem
from torchpricing.rewards import Objective


class Policy(Part, nn.Module, ABC):
    """A torch module from customers to prices, with its own rule for climbing r̄_θ.

    To try an architecture, pass a plain network to the agent instead; subclass this to change the rule.
    """

    low: Tensor
    high: Tensor
    objective: Objective
    """Set by the agent before `bind`."""

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.register_buffer("low", problem.tensor(problem.low).clone())
        self.register_buffer("high", problem.tensor(problem.high).clone())

    @abstractmethod
    def forward(self, x: Tensor, cost: Tensor) -> Tensor:
        """x: [B, F], cost: [B, K], float64 in raw units -> prices [B, K] within the range."""

    def on_arrays(self, x: Array, cost: Array) -> Array:
        """`forward` on NumPy arrays, held to the range: what a quote calls."""
        # Copies, as a caller's arrays may be read-only or reversed, and a user's policy may write to them.
        with torch.inference_mode():
            price = self(self.problem.tensor(x.copy()), self.problem.tensor(cost.copy())).cpu().numpy()
        return price.clip(self.problem.low, self.problem.high) if price.shape == cost.shape else price

    @abstractmethod
    def improve(
        self, sample: Callable[[int], Offers], learning_rate: float, thorough: bool
    ) -> dict[str, float]:
        """Climb `self.objective` by one step of size η, or to the top if `thorough`.

        `sample(n)` draws up to n past customers. Returns metrics, `gradient_norm` among them.
        """
