"""What the baselines without a demand model share. They see each offer's reward, and never its response."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor

from torchpricing.agent.learner import Learner
from torchpricing.core import Array, Offers, Problem, whole_number
from torchpricing.core.scaling import feature_scale
from torchpricing.exploration import Kernel
from torchpricing.models import Bernoulli, DemandModel, Family
from torchpricing.policies import Policy


class NoDemand(DemandModel):
    """Stands where the model would. Its `family` only checks the responses."""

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
        """(1, standardised features, standardised costs), [B, width]."""
        scaled = (torch.cat([x, cost], 1) - self.centre) / self.unit
        return torch.cat([x.new_ones(len(x), 1), scaled], 1)

    def take(self, offers: Offers, reward: Tensor, kernel: Kernel, rate: float) -> dict[str, float]:
        """Learn from a block of offers and what each earned [N]. Returns metrics."""
        if not self.blocks:
            centre, unit, _ = feature_scale(offers.x, offers.weight)
            self.centre = torch.cat([centre, offers.cost.mean(0)])
            self.unit = torch.cat([unit, (self.high - self.low) / 4])
        self.blocks += 1
        return self.learn(self.context(offers.x, offers.cost), offers, reward, kernel, rate)

    @abstractmethod
    def learn(
        self, context: Tensor, offers: Offers, reward: Tensor, kernel: Kernel, rate: float
    ) -> dict[str, float]:
        """`take`, given the offers' `context`; `kernel` drew their prices, and `rate` is the step size."""

    def improve(self, sample: Callable[[int], Offers], learning_rate: float, thorough: bool) -> NoReturn:
        raise ValueError(f"{type(self).__name__} has no model to climb; it needs a ModelFreeLearner")


class ModelFreeLearner(Learner):
    """Hands each block of `least_block` rewards to the policy, and then drops the offers.

    The first block is `first_block` long, since it sets the features' units.
    """

    def __init__(self, least_block: int = 10, first_block: int = 50) -> None:
        super().__init__(least_block=least_block)
        self.first_block = whole_number("first_block", first_block, 1)

    def attach(self, *parts: Any) -> None:
        super().attach(*parts)
        if not isinstance(self.policy, ModelFreePolicy):
            raise ValueError(
                f"a learner without a model cannot train a {type(self.policy).__name__}; "
                "leave the policy as the experiment sets it"
            )

    def observed(self, n: int) -> None:
        model, policy, history = self.model, self.policy, self.history
        assert isinstance(model, NoDemand)
        assert isinstance(policy, ModelFreePolicy)
        self.seen += n
        if history.size < (self.least_block if policy.blocks else self.first_block):
            return
        offers, rate = history.offers(), self.lr_schedule(max(1, self.age))
        with torch.inference_mode(False), torch.no_grad():
            reward = self.objective.reward(offers.x, offers.price, offers.y, offers.cost)
            self.latest = policy.take(offers, reward, self.kernel, rate)
        model.clock, history.size = max(model.clock, float(offers.time.max()) + 1), 0
        self._narrow_kernel()

    def retrain(self) -> None:
        """Old rewards say nothing of a new objective, so everything starts again, the schedules too."""
        assert isinstance(self.policy, ModelFreePolicy)
        assert isinstance(self.model, NoDemand)
        with torch.inference_mode(False):
            self.policy.restart()
        self.origin, self.model.restarted_at = self.seen, self.model.clock
        self._narrow_kernel()

    def _narrow_kernel(self) -> None:
        if (narrow := getattr(self.kernel, "narrow", None)) is not None:
            narrow(self.age)
