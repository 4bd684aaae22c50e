"""When and how the agent learns from what it has observed."""

import logging
import math

import numpy as np
import torch

from torchpricing.agent.history import History
from torchpricing.core import Part, Problem, number, whole_number
from torchpricing.exploration import Kernel
from torchpricing.optim.lbfgs import FitError
from torchpricing.policies import Policy
from torchpricing.rewards import Objective
from torchpricing.schedules import Schedule

logger = logging.getLogger("torchpricing")


class Learner(Part):
    """Steps 2 and 3 of the method, in blocks that grow as the agent settles.

    θ is refitted on all offers each time they have grown by the share `refit_growth`, takes a cheap step
    each time they have grown by `step_growth`, and the policy follows both. A block has at least
    `least_block` offers. Growth counts from the last jump in demand, and `watch_growth` sets how often
    the model looks for one. With growths of 0 and blocks of 1, this is the paper's Algorithm 1.
    """

    saved = ("history", "seen", "origin", "stepped", "watched", "due", "step_due", "refit_due", "latest")

    def __init__(
        self,
        refit_growth: float = 0.4,
        step_growth: float = 0.12,
        watch_growth: float = 0.01,
        least_block: int = 10,
        capacity: int = 32768,
    ) -> None:
        self.refit_growth = number("refit_growth", refit_growth)
        self.step_growth = number("step_growth", step_growth)
        self.watch_growth = number("watch_growth", watch_growth)
        self.least_block = whole_number("least_block", least_block, 1)
        self.history = History(capacity)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.history.bind(problem)
        self.seen = 0  # offers learned from, or waiting for their block
        self.origin = 0  # how many of them came before the last jump in demand
        self.stepped = self.watched = 0  # rows of the history that the model has stepped on, or looked at
        self.due = self.step_due = self.refit_due = self.least_block
        self.latest: dict[str, float] = {}

    def attach(
        self, objective: Objective, policy: Policy, kernel: Kernel, schedule: Schedule, lr_schedule: Schedule
    ) -> None:
        """Take the parts that learning changes or follows."""
        self.objective, self.model, self.policy, self.kernel = objective, objective.model, policy, kernel
        self.schedule, self.lr_schedule = schedule, lr_schedule
        schedule.dimension = max(1, sum(p.numel() for p in self.model.parameters()))

    @property
    def age(self) -> int:
        """Offers seen since the last jump in demand."""
        return self.seen - self.origin

    @property
    def _settled(self) -> bool:
        """Whether demand has stood still for a whole history.

        Cheap steps are then all but exact, so blocks grow further, and a refit waits for a full history.
        """
        return self.age >= self.history.capacity and self.model.memory == math.inf

    def observed(self, n: int) -> None:
        """n rows have joined the history; learn if a block is due."""
        self.seen += n
        if self.seen >= self.due:
            with torch.inference_mode(False), torch.enable_grad():
                self._learn()

    def fit(self, n: int) -> None:
        """The n rows of a log have joined the history; learn from all of it, to convergence."""
        self.seen += n
        with torch.inference_mode(False), torch.enable_grad():
            fitted = self._refit(thorough=True)
            self._follow(thorough=True)
            self._close_block(fitted)
        self._plan()

    def retrain(self) -> None:
        """Climb a changed objective to its top, on the model as it is."""
        if self.history.size:
            with torch.inference_mode(False), torch.enable_grad():
                self._follow(thorough=True)

    def _learn(self) -> None:
        history = self.history
        full = history.size >= history.capacity
        refit = self.model.surprised(history.offers(self.watched)) or self._refit_is_due(full)
        if refit or full or self.seen >= self.step_due:
            fitted = (not refit and self._cheap_step()) or self._refit(thorough=False)
            self._follow(thorough=False)
            self._close_block(fitted)
        self._plan()

    def _refit_is_due(self, full: bool) -> bool:
        if full:  # cheap steps have not seen corrected responses, and a summary would lose them
            return self.seen >= self.refit_due or self.history.amended
        return self.seen >= self.refit_due and not (self._settled and self.refit_growth)

    def _cheap_step(self) -> bool:
        try:
            return self.model.update(self.history.offers(self.stepped))
        except FitError:
            return False

    def _refit(self, thorough: bool) -> bool:
        history, model = self.history, self.model
        good, changed_at = model.state(), model.changed_at
        try:
            model.refit(history.offers(), thorough)
        except (FitError, torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
            model.restore(good)
            self.latest["failed_fits"] = self.latest.get("failed_fits", 0) + 1
            self.refit_due = self._after(self.step_growth)
            logger.warning("A fit on %d offers failed (%s); keeping the last good θ.", self.seen, error)
            return False
        if model.changed_at != changed_at:
            offers = history.offers()
            since = float(offers.weight[offers.time >= model.changed_at].sum())
            self.origin = max(0, self.seen - round(since))
        self.refit_due, history.amended = self._after(self._slack * self.refit_growth), False
        self.latest["loss"] = model.mean_loss
        return True

    def _follow(self, thorough: bool) -> None:
        """Bring the policy and the kernel up to the model."""
        t = max(1, self.age)
        rate = self.lr_schedule(t)
        self.latest |= {"learning_rate": rate} | self.policy.improve(self.history.sample, rate, thorough)
        self.kernel.adapt(self.objective, self.policy, self.history.sample, t, min(1.0, self.schedule(t)))

    def _close_block(self, fitted: bool) -> None:
        """Make room in a full history. A summary rests on the fit, so after a failed one it is put off."""
        history = self.history
        if history.size >= history.capacity and (fitted or self.stepped >= 4 * history.capacity):
            with torch.no_grad():
                history.compact(self.model.summarise)
        self.stepped, self.step_due = history.size, self._after(self._slack * self.step_growth)
        if self.model.memory < math.inf:
            self.step_due = min(self.step_due, self.seen + max(100, round(self.model.memory / 4)))

    def _plan(self) -> None:
        """Set the count of offers at which there is next something to do."""
        self.watched = self.history.size
        watch_due = max(self._after(self.watch_growth), self.seen + 7 * self.least_block)
        full_due = self.seen + self.history.capacity - self.history.size
        ahead = [due for due in (self.refit_due, full_due) if due > self.seen]
        self.due = min(self.step_due, watch_due, *ahead)

    @property
    def _slack(self) -> float:
        return 2.5 if self._settled else 1.0

    def _after(self, growth: float) -> int:
        return self.seen + max(self.least_block, math.ceil(growth * self.age))
