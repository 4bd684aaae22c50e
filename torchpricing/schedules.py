"""Schedules for the exploration rate ε and the policy's step size η."""

import math
from abc import ABC, abstractmethod

from torchpricing.core import Part, number
from torchpricing.lazy import lazy_names

__getattr__ = lazy_names(__name__, {"RootLog": "paper:RootLog"})


class Schedule(Part, ABC):
    """A value for each trial. A subclass needs only `__call__`. The agent caps ε at 1.

    Attributes:
        dimension: d, the number of the model's parameters at the start. The agent sets it.
    """

    dimension = 1

    @abstractmethod
    def __call__(self, t: float) -> float:
        """Return the value at trial `t` ≥ 1, counted from the start or from the last jump in demand."""


class Constant(Schedule):
    """The same value for ever.

    Args:
        value: That value, which is at least 0.

    Raises:
        ValueError: If a setting is out of range.
    """

    def __init__(self, value: float) -> None:
        self.value = number("value", value)

    def __call__(self, t: float) -> float:
        return self.value


class Power(Schedule):
    """The value scale / t^power.

    Args:
        scale: The value at the first trial, before the limits apply.
        power: How fast it falls. The default gives the inverse root.
        floor: The lowest value.
        ceiling: The highest value.

    Raises:
        ValueError: If a setting is out of range.
    """

    def __init__(self, scale: float, power: float = 0.5, floor: float = 0.0, ceiling: float = 1.0) -> None:
        self.scale, self.power = number("scale", scale), number("power", power)
        self.ceiling = number("ceiling", ceiling)
        self.floor = number("floor", floor, most=self.ceiling)

    def __call__(self, t: float) -> float:
        return min(self.ceiling, max(self.floor, self.scale * t**-self.power))


class Transition(Schedule):
    """A move from one value to another, along a curve. A subclass needs only `remaining`.

    Args:
        start: The value at the first trial.
        end: The value that it moves to.
        trials: The time scale of the move.

    Raises:
        ValueError: If a setting is out of range.
    """

    def __init__(self, start: float, end: float, trials: float) -> None:
        self.start, self.end = number("start", start), number("end", end)
        self.trials = number("trials", trials, open=True)

    @abstractmethod
    def remaining(self, progress: float) -> float:
        """Return the share of the way that is still to go after `progress` × `trials` trials."""

    def __call__(self, t: float) -> float:
        return self.end + (self.start - self.end) * self.remaining((t - 1) / self.trials)


class Linear(Transition):
    """A `Transition` along a straight line, which reaches `end` after `trials` trials."""

    def remaining(self, progress: float) -> float:
        return max(0.0, 1 - progress)


class Cosine(Transition):
    """A `Transition` along half a cosine wave, which reaches `end` after `trials` trials."""

    def remaining(self, progress: float) -> float:
        return (1 + math.cos(math.pi * min(1.0, progress))) / 2


class Exponential(Transition):
    """A `Transition` whose distance to `end` halves every `trials` trials."""

    def remaining(self, progress: float) -> float:
        return 0.5**progress


class Step(Transition):
    """A `Transition` that stays at `start` for `trials` trials, and then jumps to `end`."""

    def remaining(self, progress: float) -> float:
        return float(progress < 1)
