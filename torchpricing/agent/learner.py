"""When and how the agent learns from what it has observed."""

import math

import numpy as np
import torch

from torchpricing.agent.history import History
from torchpricing.agent.quoting import Quoter
from torchpricing.core import (
    Array,
    Metrics,
    Offers,
    Part,
    Problem,
    Quotes,
    logger,
    number,
    snapshot,
    whole_number,
)
from torchpricing.models.base import NARROW, width
from torchpricing.optim import FitError
from torchpricing.rewards import Objective
from torchpricing.schedules import Schedule

_LEAST_CAPACITY = 256  # the summary of a smaller history could not pin θ
_SETTLED_GROWTH = 2.5  # blocks grow this much faster once cheap steps are all but exact
_YOUNG, _YOUNG_GROWTH = 3000, 0.5  # until this age steps come more often, as each test still teaches much
_LEAST_WATCH = 15  # blocks between two looks for a jump; fewer offers could not raise the alarm
# Under a drift: steps within the model's memory, and their least size.
_DRIFT_STEPS, _LEAST_DRIFT_BLOCK = 4, 100
_REVIEW_GROWTH = 0.05  # of the waiting quotes; after so many more, the kernel is told of them again
_MOST_OVERFLOW = 4  # while fits fail, the history may grow to this many times its capacity


class Learner(Part):
    """Runs steps 2 and 3 of the method, in blocks of offers that grow as the agent settles.

    Growth counts from the last jump in demand. With growths of 0 and blocks of 1, this is the paper's
    Algorithm 1.

    Args:
        refit_growth: θ is refitted on all offers each time they have grown by this share.
        step_growth: In between, θ takes a cheap step each time they have grown by this share. The policy
            follows both.
        watch_growth: The model looks for a jump in demand each time they have grown by this share.
        least_block: The fewest offers between two steps.
        capacity: The rows of history, past which older offers are summarised. A category with many levels
            raises it, so that each level keeps some rows.

    Attributes:
        history: The offers that the agent learns from.
        seen: How many offers have joined it.
        latest: The metrics of the latest step.

    Raises:
        ValueError: If a setting is out of range.
    """

    saved = (
        "history",
        "seen",
        "origin",
        "stepped",
        "watched",
        "due",
        "step_due",
        "refit_due",
        "latest",
        "review_due",
    )

    def __init__(
        self,
        refit_growth: float = 0.5,
        step_growth: float = 0.15,
        watch_growth: float = 0.015,
        least_block: int = 10,
        capacity: int = 32768,
    ) -> None:
        self.refit_growth = number("refit_growth", refit_growth)
        self.step_growth = number("step_growth", step_growth)
        self.watch_growth = number("watch_growth", watch_growth)
        self.least_block = whole_number("least_block", least_block, 1)
        self.capacity, self.history = whole_number("capacity", capacity, _LEAST_CAPACITY), History()

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.history.bind(problem)
        self.seen = self.origin = 0  # `origin` of those offers came before the last jump in demand
        self.stepped = self.watched = 0  # the rows that the model has stepped on, and has looked at
        self.due = self.step_due = self.refit_due = self.least_block  # in offers seen
        self.review_due = 0  # in quotes made
        self.latest: Metrics = {}
        self._refitted = False  # within one block

    def attach(self, objective: Objective, quoter: Quoter, schedule: Schedule, lr_schedule: Schedule) -> None:
        """Take the parts that learning changes or follows.

        Args:
            objective: The demand model and the reward.
            quoter: The policy, the kernel and the guardrails.
            schedule: ε.
            lr_schedule: η.
        """
        self.objective, self.model, self.quoter = objective, objective.model, quoter
        self.schedule, self.lr_schedule = schedule, lr_schedule

    @property
    def age(self) -> int:
        """The number of offers since the last jump in demand."""
        return self.seen - self.origin

    @property
    def epsilon(self) -> float:
        """ε at that age."""
        return min(1.0, self.schedule(max(1, self.age)))

    @property
    def learning_rate(self) -> float:
        """η at that age."""
        return self.lr_schedule(max(1, self.age))

    def record(self, offers: Offers[Array]) -> bool:
        """Add `offers` to the history, and return whether a block of learning is due."""
        self.seen += self.history.append(offers, self.capacity)
        return self.seen >= self.due

    def fit_demand(self, thorough: bool = False) -> bool:
        """Do step 2 if it is due: refit θ, or take a cheap step. A refit that fails keeps the last good θ.

        Args:
            thorough: Whether to refit in any case, and to convergence.

        Returns:
            Whether it was due, so that the policy should follow.
        """
        history, full = self.history, self.history.size >= self._room
        if full:  # cheap steps have not seen corrected responses, and a summary would lose them
            refit = self.seen >= self.refit_due or history.amended
        else:
            refit = self.seen >= self.refit_due and not (self._settled and self.refit_growth)
        refit = thorough or self.model.surprised(history.offers(self.watched)) or refit
        if due := refit or full or self.seen >= self.step_due:
            self._fitted = (not refit and self._cheap_step()) or self._refit(thorough)
            young = self.age < _YOUNG and width(self.model) <= NARROW
            self.step_due = self._after(self.step_growth * (_YOUNG_GROWTH if young else 1.0))
            if (memory := self.model.memory) < math.inf:
                block = max(_LEAST_DRIFT_BLOCK, round(memory / _DRIFT_STEPS))
                self.step_due = min(self.step_due, self.seen + block)
            self.stepped = history.size
        return due

    def improve_policy(self, thorough: bool = False) -> None:
        """Do step 3: φ climbs r̄_θ, to the top if `thorough`. The kernel then plans its next tests."""
        if self.history.size:
            self.climb(self.learning_rate, thorough)
            policy, kernel, _ = self.quoter
            if self._refitted:
                offers, self._refitted = self.history.offers(), False
                since = offers[offers.time >= self.model.changed_at] if self.model.changed_at else offers
                kernel.survey(self.objective, policy, since, self.epsilon)
            kernel.adapt(self.objective, policy, self.history.sample, max(1, self.age), self.epsilon)
            self.review_due = 0

    def review(self, waiting: Quotes, n_quoted: int) -> None:
        """Tell the kernel of the quotes that are `waiting`, now that `n_quoted` have been made in all."""
        self.quoter.kernel.expect(waiting)
        self.review_due = n_quoted + max(self.least_block, round(_REVIEW_GROWTH * len(waiting)))

    def climb(self, rate: float, thorough: bool) -> None:
        """Improve the policy at the step size `rate`, to the top if `thorough`, and keep its metrics."""
        metrics = self.quoter.policy.improve(self.history.sample, rate, thorough)
        self.latest |= {"learning_rate": rate} | metrics

    def end_block(self) -> None:
        """Summarise a full history, and work out when there is next something to do."""
        history = self.history
        # A summary rests on the fit, so after a failed one it is put off.
        if history.size >= self._room and (self._fitted or history.size >= _MOST_OVERFLOW * self._room):
            history.compact(self.model, self._room)
            self.stepped = history.size
        self.watched = history.size
        watch_due = self.seen + max(_LEAST_WATCH * self.least_block, math.ceil(self.watch_growth * self.age))
        ahead = [due for due in (self.refit_due, self.seen + self._room - history.size) if due > self.seen]
        self.due = min(self.step_due, watch_due, *ahead)

    @property
    def _room(self) -> int:
        """The rows at which the history is summarised."""
        return max(self.capacity, self.model.least_history)

    @property
    def _settled(self) -> bool:
        """Whether demand has stood still for a whole history. A refit then waits for a full one."""
        return self.age >= self._room and self.model.memory == math.inf

    def _cheap_step(self) -> bool:
        try:
            return self.model.update(self.history.offers(self.stepped))
        except FitError:
            return False

    def _refit(self, thorough: bool) -> bool:
        offers, model = self.history.offers(), self.model
        good, changed_at = snapshot(model), model.changed_at
        try:
            model.refit(offers, thorough)
        except (FitError, torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
            model.load_state_dict(good)
            self.latest["failed_fits"] = self.latest.get("failed_fits", 0) + 1
            self.refit_due = self._after(self.step_growth)
            logger.warning("A fit on %d offers failed (%s); keeping the last good θ.", self.seen, error)
            return False
        if model.changed_at != changed_at:
            since = float(offers.weight[offers.time >= model.changed_at].sum())
            self.origin = max(0, self.seen - round(since))
        self.refit_due, self.history.amended = self._after(self.refit_growth), False
        self.latest["loss"], self._refitted = model.mean_loss, True
        return True

    def _after(self, growth: float) -> int:
        """Return the count of offers at which they will have grown by the share `growth`."""
        growth *= _SETTLED_GROWTH if self._settled else 1.0
        return self.seen + max(self.least_block, math.ceil(growth * self.age))
