"""What an agent asks of a demand model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchpricing.core import Array, Offers, Part, Problem, number
from torchpricing.models.family import Family
from torchpricing.optim.lbfgs import minimise_module


class DemandModel(Part, nn.Module, ABC):
    """A family, and a map from customer and price to its natural parameter. θ is `parameters()`.

    A subclass needs only `forward`: it is then fitted by L-BFGS on the paper's (2.1), with
    `penalty` × ½‖θ‖².
    """

    saved: ClassVar[tuple[str, ...]] = ("dispersion", "mean_loss")

    predicts: ClassVar[bool] = True
    """False only for the stand-in of a baseline that has no model."""

    def __init__(self, family: Family, penalty: float = 1.0) -> None:
        super().__init__()
        if not isinstance(family, Family):
            raise ValueError(f"a model's family must be a torchpricing.models.Family, not {family!r}")
        self.family, self.penalty = family, number("penalty", penalty)
        self.dispersion, self.mean_loss = family.dispersion, 0.0

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.family.bind(problem)
        if self.family.relative and problem.n_products < 2:
            raise ValueError("a choice with no option to buy nothing needs at least two products")
        self.to(problem.device, torch.float64)

    @abstractmethod
    def forward(self, x: Tensor, price: Tensor) -> Tensor:
        """x: [B, F], price: [B, K], both in raw units -> the natural parameter w [B, K]."""

    def curve(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """price -> w for fixed customers. A subclass may do the work that needs no price once."""
        return lambda price: self(x, price)

    def mean(self, x: Tensor, price: Tensor) -> Tensor:
        """E[y] [B, K]"""
        return self.family.mean(self(x, price))

    @torch.no_grad()
    def log_likelihood(self, x: Tensor, price: Tensor, y: Tensor) -> Tensor:
        """[B], without the penalty."""
        return self.family.log_likelihood(self(x, price), y, self.dispersion)

    def check_prices(self, price: Array) -> None:
        """Raise ValueError if the model is undefined at one of a log's prices."""

    def refit(self, offers: Offers, thorough: bool = False) -> None:
        """Fit θ to all `offers`, from where it stands. Raises FitError; the agent then restores the state.

        `thorough` asks for full convergence, as after a log, where nothing will soon correct the fit.
        """
        total = float(offers.weight.sum())

        def loss() -> Tensor:
            fit = offers.weight @ self.family.loss(self(offers.x, offers.price), offers.y) / self.dispersion
            return (fit + self.penalty / 2 * sum(p.square().sum() for p in self.parameters())) / total

        self.mean_loss = minimise_module(loss, self.parameters(), 1000 if thorough else 100)
        if self.family.least_dispersion is not None and offers.real.any():
            with torch.no_grad():
                squares = self.family.pearson(self(offers.x, offers.price), offers.y).mean(1)
            estimate = float(offers.real @ squares / offers.real.sum())
            self.dispersion = max(self.family.least_dispersion, estimate) or self.dispersion

    def update(self, offers: Offers) -> bool:
        """A cheap step on the `offers` since the last step. False asks for a refit instead."""
        return False

    def surprised(self, offers: Offers) -> bool:
        """Look at the newest `offers` before learning from them: has demand changed?"""
        return False

    @property
    def changed_at(self) -> float:
        """The time of the last known jump in demand."""
        return 0.0

    @property
    def memory(self) -> float:
        """After how many customers a drift has made what the model knows stale."""
        return math.inf

    def summarise(self, offers: Offers) -> tuple[Tensor, Tensor]:
        """The fitted E[y] [N, K] of each row, and how much the row matters to θ [N]; after a refit."""
        return self.mean(offers.x, offers.price), offers.weight

    def state(self) -> dict[str, Any]:
        return super().state() | {"tensors": {k: v.to("cpu", copy=True) for k, v in self._tensors().items()}}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        for name, tensor in self._tensors().items():
            tensor.copy_(state["tensors"][name])

    def _tensors(self) -> dict[str, Tensor]:
        """A subclass's own parameters and buffers, which are saved without being listed."""
        return {name: t for name, t in self.state_dict().items() if name.split(".")[0] not in self.saved}
