"""A feature map that is fixed once and for all, in a unit of one's choice."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchpricing.core import Array, Problem
from torchpricing.models.features.base import FeatureMap, Term


class ScaledMap(FeatureMap):
    """`gain` × another map, which is never shown the data.

    The paper fixes the penalty at ½‖θ‖² but leaves ψ free, so ψ's unit is what sets the penalty's strength.
    """

    saved = ()

    def __init__(self, inner: FeatureMap, gain: float = 1.0) -> None:
        self.inner, self.gain = inner, gain

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.inner.family = self.family
        self.inner.bind(problem)

    @property
    def terms(self) -> list[Term]:
        return self.inner.terms

    def check(self, price: Array) -> None:
        self.inner.check(price)

    def forward(self, x: Tensor, price: Tensor) -> Tensor:
        return self.gain * self.inner(x, price)

    def curve(self, x: Tensor, theta: Tensor) -> Callable[[Tensor], Tensor]:
        return self.inner.curve(x, self.gain * theta)

    def names(self, features: Sequence[str], prices: Sequence[str]) -> list[str]:
        return self.inner.names(features, prices)

    def to_raw(self) -> Tensor:
        change = self.inner.to_raw()
        if change is None:
            change = torch.eye(len(self.terms), dtype=torch.float64, device=self.problem.device)
        return self.gain * change
