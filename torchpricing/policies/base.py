"""The pricing policy φ."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

from torch import Tensor

from torchpricing.core import Metrics, ModulePart, Offers, Problem
from torchpricing.rewards import Objective

Sampler = Callable[[int], Offers]
"""Draws that many past offers at random."""


class Policy(ModulePart, ABC):
    """A torch module from customers to prices, with its own rule for climbing r̄_θ.

    To try an architecture, pass a plain network to the agent instead. To change the rule, subclass this and
    write `forward` and `improve`.

    Attributes:
        low: The lowest price of each product [K].
        high: The highest price of each product [K].
        objective: r̄_θ, which the agent sets before it binds the policy.
        uses_reference: Whether `forward` is to be given the customers' reference prices, as `reference=`. It
            is if it has an argument of that name.
    """

    low: Tensor
    high: Tensor
    objective: Objective
    uses_reference: bool

    def set_objective(self, objective: Objective) -> None:
        """Take `objective` as what is to be climbed. The agent calls this again when the reward changes."""
        self.objective = objective

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.uses_reference = "reference" in inspect.signature(self.forward).parameters
        self.register_buffer("low", problem.tensor(problem.low).clone())
        self.register_buffer("high", problem.tensor(problem.high).clone())

    @abstractmethod
    def forward(self, x: Tensor, cost: Tensor) -> Tensor:
        """Price some customers. Every quote goes through this call.

        Args:
            x: The customers [B, F], in raw units and float64.
            cost: The products' costs [B, K], likewise.

        Returns:
            Their prices [B, K], within the price range.
        """

    @abstractmethod
    def improve(self, sample: Sampler, learning_rate: float, thorough: bool) -> Metrics:
        """Climb `self.objective`, after θ has moved.

        Args:
            sample: `sample(n)` draws n past offers, with fields such as `x` and `cost`.
            learning_rate: The step size η.
            thorough: Whether to climb all the way to the top, as after a log or a change of reward.

        Returns:
            Metrics, such as `gradient_norm`. If the step size taken is not η, `learning_rate` gives it.
        """

    def restrict(self, rules: Mapping[str, list[int]]) -> bool:
        """Take on the guardrails' rules on features.

        Args:
            rules: The columns of x that are `hidden`, `increasing` and `decreasing`. The agent shows every
                policy typical values in place of the hidden ones.

        Returns:
            Whether the policy has had to start from scratch.

        Raises:
            ValueError: If the policy cannot keep a rule.
        """
        if rules["increasing"] or rules["decreasing"]:
            raise ValueError(f"a monotone price needs a policy network, and {type(self).__name__} has none")
        return False


def prices_for(policy: Policy, offers: Offers) -> Tensor:
    """Return the `policy`'s prices [N, K] for the customers of `offers`, before their own bounds apply."""
    if policy.uses_reference:
        return policy(offers.x, offers.cost, reference=offers.reference)
    return policy(offers.x, offers.cost)
