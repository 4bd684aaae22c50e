"""Schedules for the exploration rate ε and the policy's step size η."""

import math
from abc import ABC, abstractmethod

from torchpricing.core import Part, number
from torchpricing.core.lazy import lazy_names

__getattr__ = lazy_names(__name__, {"RootLog": "paper:RootLog"})


class Schedule(Part, ABC):
    """A value for each trial. The agent caps ε at 1."""

    dimension = 1
    """d, the number of the model's parameters at the start; the agent's learner sets it."""

    @abstractmethod
    def __call__(self, t: float) -> float:
        """The value at trial `t` ≥ 1, counted from the start or from the last jump in demand."""


class Constant(Schedule):
    """The same `value` for ever."""

    def __init__(self, value: float) -> None:
        self.value = number("value", value)

    def __call__(self, t: float) -> float:
        return self.value


class Power(Schedule):
    """scale / t^power, held between `floor` and `ceiling`. The default power gives the inverse root."""

    def __init__(self, scale: float, power: float = 0.5, floor: float = 0.0, ceiling: float = 1.0) -> None:
        self.scale, self.power = number("scale", scale), number("power", power)
        self.ceiling = number("ceiling", ceiling)
        self.floor = number("floor", floor, most=self.ceiling)

    def __call__(self, t: float) -> float:
        return min(self.ceiling, max(self.floor, self.scale * t**-self.power))


class Transition(Schedule):
    """From `start` to `end` on a time scale of `trials`, along a subclass's curve."""

    def __init__(self, start: float, end: float, trials: float) -> None:
        self.start, self.end = number("start", start), number("end", end)
        self.trials = number("trials", trials, open=True)

    @abstractmethod
    def remaining(self, progress: float) -> float:
        """The share of the way that is still to go after `progress` × `trials` trials."""

    def __call__(self, t: float) -> float:
        return self.end + (self.start - self.end) * self.remaining((t - 1) / self.trials)


class Linear(Transition):
    """A straight line, then flat."""

    def remaining(self, progress: float) -> float:
        return max(0.0, 1 - progress)


class Cosine(Transition):
    """Half a cosine wave, then flat."""

    def remaining(self, progress: float) -> float:
        return (1 + math.cos(math.pi * min(1.0, progress))) / 2


class Exponential(Transition):
    """The distance to `end` halves every `trials` trials."""

    def remaining(self, progress: float) -> float:
        return 0.5**progress


class Step(Transition):
    """`start` for the first `trials` trials, then `end`: explore first, then commit."""

    def remaining(self, progress: float) -> float:
        return float(progress < 1)
