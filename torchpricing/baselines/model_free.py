"""What the baselines without a demand model share. They see each offer's reward, and never its response."""

from abc import abstractmethod
from typing import ClassVar, NoReturn, cast

import torch
from torch import Tensor

from torchpricing.agent.learner import Learner
from torchpricing.agent.quoting import Quoter
from torchpricing.core import Array, Metrics, Offers, Problem, feature_scale, whole_number
from torchpricing.exploration import Kernel
from torchpricing.models import Bernoulli, DemandModel, Family
from torchpricing.policies import Policy, Sampler
from torchpricing.rewards import Objective
from torchpricing.schedules import Schedule


class NoDemand(DemandModel):
    """Stands in for the demand model of a baseline that has none. Asking it for demand raises ValueError.

    Args:
        family: It only checks the responses. The default is `Bernoulli()`.
    """

    predicts = False
    saved = ("clock", "restarted_at")

    def __init__(self, family: Family | None = None) -> None:
        super().__init__(Bernoulli() if family is None else family)
        self.clock = self.restarted_at = 0.0  # the times of the newest offer seen, and of the last restart

    @property
    def changed_at(self) -> float:
        return self.restarted_at

    def forward(self, x: Tensor, price: Tensor) -> NoReturn:
        self._refuse()

    def check_prices(self, price: Array) -> NoReturn:
        self._refuse()

    def _refuse(self) -> NoReturn:
        raise ValueError(
            "this baseline has no demand model, so it neither predicts demand nor learns from a log; "
            "leave out the experiment, or use experiment=greedy"
        )


class ModelFreePolicy(Policy):
    """A policy that learns from rewards alone, on features whose units the first block of offers fixes."""

    saved: ClassVar[tuple[str, ...]] = ("centre", "unit", "blocks")

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        problem.refuse_codes(self)
        if not isinstance(self.objective.model, NoDemand):
            raise ValueError(
                f"{type(self).__name__} needs NoDemand and ModelFreeLearner beside it; "
                "choose it as experiment=reinforce or experiment=reward_bandit"
            )
        self.centre = self.low.new_zeros(problem.n_features + problem.n_products)
        self.unit = torch.ones_like(self.centre)
        self.width = 1 + len(self.centre)
        self.restart()

    def restart(self) -> None:
        """Forget all rewards."""
        self.blocks = 0

    def context(self, x: Tensor, cost: Tensor) -> Tensor:
        """Return 1, the standardised features `x` and the standardised `cost`, as [B, width]."""
        scaled = (torch.cat([x, cost], 1) - self.centre) / self.unit
        return torch.cat([x.new_ones(len(x), 1), scaled], 1)

    def take(self, offers: Offers, reward: Tensor, kernel: Kernel, rate: float) -> Metrics:
        """Learn from a block.

        Args:
            offers: The N offers.
            reward: What each earned [N].
            kernel: What drew their prices.
            rate: The step size.

        Returns:
            Metrics.
        """
        if not self.blocks:
            centre, unit, _ = feature_scale(offers.x, offers.weight)
            self.centre = torch.cat([centre, offers.cost.mean(0)])
            self.unit = torch.cat([unit, (self.high - self.low) / 4])
        self.blocks += 1
        return self.learn(self.context(offers.x, offers.cost), offers, reward, kernel, rate)

    @abstractmethod
    def learn(self, context: Tensor, offers: Offers, reward: Tensor, kernel: Kernel, rate: float) -> Metrics:
        """Do the work of `take` on `offers`, `reward`, `kernel` and `rate`, given their `context`."""

    def improve(self, sample: Sampler, learning_rate: float, thorough: bool) -> NoReturn:
        raise ValueError(f"{type(self).__name__} has no model to climb; it needs a ModelFreeLearner")


class ModelFreeLearner(Learner):
    """Hands each block of rewards to a policy that has no model, and then drops the offers.

    Args:
        least_block: The number of offers in a block.
        first_block: The number in the first, which is longer since it sets the features' units.

    Raises:
        ValueError: If a block is not at least 1.
    """

    def __init__(self, least_block: int = 10, first_block: int = 50) -> None:
        super().__init__(least_block=least_block)
        self.first_block = whole_number("first_block", first_block, 1)

    def attach(self, objective: Objective, quoter: Quoter, schedule: Schedule, lr_schedule: Schedule) -> None:
        super().attach(objective, quoter, schedule, lr_schedule)
        if not isinstance(quoter.policy, ModelFreePolicy):
            raise ValueError(
                f"a learner without a model cannot train a {type(quoter.policy).__name__}; "
                "leave the policy as the experiment sets it"
            )
        self._policy, self._stand_in = quoter.policy, cast(NoDemand, objective.model)

    def record(self, offers: Offers[Array]) -> bool:
        """Hand a complete block to the policy. Returns False, as there is never a model to fit."""
        super().record(offers)
        if self.history.size >= (self.least_block if self._policy.blocks else self.first_block):
            block, self.history.size = self.history.offers(), 0
            with torch.inference_mode(False), torch.no_grad():
                reward = self.objective.reward(block.x, block.price, block.y, block.cost)
                self.latest = self._policy.take(block, reward, self.quoter.kernel, self.learning_rate)
            self._stand_in.clock = max(self._stand_in.clock, float(block.time.max()) + 1)
            self._adapt_kernel()
        return False

    def improve_policy(self, thorough: bool = False) -> None:
        """Start again, however `thorough`: this follows a new objective, of which old rewards say nothing."""
        self._policy.restart()
        self.origin, self._stand_in.restarted_at = self.seen, self._stand_in.clock
        self._adapt_kernel()

    def _adapt_kernel(self) -> None:
        self.quoter.kernel.adapt(self.objective, self._policy, self.history.sample, self.age, self.epsilon)
