"""What an agent asks of a demand model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchpricing.core import Array, ModulePart, Offers, Part, Problem, in_mode, number
from torchpricing.models.family import Family, pearson_dispersion
from torchpricing.models.grouped_rows import all_plain, working_rows
from torchpricing.models.row_scale import RowScale
from torchpricing.optim import minimise_module

_ITERATIONS, _THOROUGH_ITERATIONS = 100, 1000  # of L-BFGS; online, the next refit carries on from here
_SOLD_OUT_ROUNDS = 6  # of fitting, and of working out from the fit what rows that sold out are worth
NARROW = 256
"""Up to this `width`, learning is so cheap that a young agent does it more often."""


class DemandModel(ModulePart, ABC):
    """A family for the response, and a map from customer and price to its natural parameter w.

    θ is `parameters()`. A subclass needs only `forward`, and is then fitted by L-BFGS on the paper's (2.1).
    The model is fitted and predicts in `eval` mode, so dropout has no effect.

    Args:
        family: The response's distribution.
        penalty: The factor on ½‖θ‖² in the loss.

    Attributes:
        dispersion: The family's dispersion, as last estimated.
        mean_loss: The last refit's regularised loss for each offer.
        predicts: False only for the stand-in of a baseline that has no model.
        reads_sold_out: Whether `refit` allows for rows that sold out. It is False for a subclass that has a
            `refit` of its own, unless that sets it.

    Raises:
        ValueError: If `family` is no `Family`, or `penalty` is negative.
    """

    saved: ClassVar[tuple[str, ...]] = ("dispersion", "mean_loss")
    fixed: ClassVar[tuple[str, ...]] = ("family",)
    predicts: ClassVar[bool] = True
    reads_sold_out: ClassVar[bool] = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "refit" in vars(cls) and "reads_sold_out" not in vars(cls):
            cls.reads_sold_out = False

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
        # A user's feature map may hold a float32 network, so only a model that has no such part is cast.
        has_parts = any(isinstance(child, Part) for child in self.children())
        self.to(device=problem.device, dtype=None if has_parts else torch.float64).eval()

    @abstractmethod
    def forward(self, x: Tensor, price: Tensor) -> Tensor:
        """Compute the response's natural parameter.

        Args:
            x: The customers [B, F], in raw units and float64.
            price: Their prices [B, K], likewise.

        Returns:
            w [B, K], which must be differentiable in the price.
        """

    def curve(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """Fix the customers. A subclass may override this to do the work that needs no price only once.

        Args:
            x: The customers [B, F].

        Returns:
            A function from their prices [B, K] to w [B, K].
        """
        return lambda price: self(x, price)

    def curve_for(
        self, x: Tensor, cost: Tensor | None, reference: Tensor | None
    ) -> Callable[[Tensor], Tensor]:
        """Fix the customers as `curve` does. A model that uses their cost or reference price overrides this.

        Args:
            x: The customers [B, F].
            cost: The products' costs [B, K], or None for the usual ones.
            reference: The customers' usual prices [B, K]. None or NaN leaves them to the model.

        Returns:
            A function from their prices [B, K] to w [B, K].
        """
        return self.curve(x)

    def predict_offers(self, offers: Offers) -> Tensor:
        """Return w [N, K] for `offers`, from all that is known of them."""
        return self.curve_for(offers.x, offers.cost, offers.reference)(offers.price)

    def mean(self, x: Tensor, price: Tensor) -> Tensor:
        """Return the mean response [B, K] for the customers `x` [B, F] at `price` [B, K]."""
        return self.family.mean(self(x, price))

    @torch.no_grad()
    def log_likelihood(self, x: Tensor, price: Tensor, y: Tensor) -> Tensor:
        """Return the log-likelihood [B] of the responses `y` [B, K] of `x` [B, F] at `price` [B, K]."""
        return self.family.log_likelihood(self(x, price), y, self.dispersion)

    def check_prices(self, price: Array) -> None:
        """Raise ValueError if the model is undefined at one of a log's prices, `price` [N, K]."""

    def refit(self, offers: Offers, thorough: bool = False) -> None:
        """Fit θ by L-BFGS, starting from where it stands.

        Args:
            offers: All that the agent has learned from.
            thorough: Whether to converge fully, as after a log, where no later fit will soon correct this.

        Raises:
            FitError: If there is no finite fit. The agent then goes back to the model's earlier state.
        """
        total, rows = float(offers.weight.sum()), offers
        self._measure_batch_norm(offers)

        def loss() -> Tensor:
            fit = rows.weight @ self.family.loss(self.predict_offers(rows), rows.y) / self.dispersion
            return (fit + self.penalty / 2 * sum(p.square().sum() for p in self.parameters())) / total

        iterations = _THOROUGH_ITERATIONS if thorough else _ITERATIONS
        for _ in range(_SOLD_OUT_ROUNDS if offers.sold_out.any() else 1):
            self.mean_loss = minimise_module(loss, self.parameters(), iterations)
            with torch.no_grad():
                w = self.predict_offers(offers)
            rows, scatter = working_rows(self.family, offers, w, self.dispersion)
            self.dispersion = pearson_dispersion(self.family, scatter, w, self.dispersion)

    @torch.no_grad()
    def working_offers(self, offers: Offers) -> Offers:
        """Return ordinary rows that are worth what `offers` are, which may have sold out or have trials."""
        if all_plain(offers):
            return offers
        return working_rows(self.family, offers, self.predict_offers(offers), self.dispersion).offers

    def update(self, offers: Offers) -> bool:
        """Take a cheap step on θ between two refits, if the model has one.

        Args:
            offers: The offers since the last step or refit.

        Returns:
            Whether a step was taken. If not, the agent refits instead.
        """
        return False

    def surprised(self, offers: Offers) -> bool:
        """Look for a change in demand.

        Args:
            offers: The newest offers, which the model has not yet learned from.

        Returns:
            Whether they call for a refit at once.
        """
        return False

    @property
    def changed_at(self) -> float:
        """The number of customers who came before the last known jump in demand."""
        return 0.0

    @property
    def memory(self) -> float:
        """The number of customers after which a drift has made what the model knows stale."""
        return math.inf

    @property
    def row_scale(self) -> RowScale | None:
        """The scale in which the model sees each row's price, if it has one. The policy takes it over."""
        return None

    @property
    def single_peaked(self) -> bool:
        """Whether profit is known to have one peak in the price, so that the policy need not look further."""
        return False

    @property
    def least_history(self) -> int:
        """The number of rows that the history must hold for a summary of it to pin θ."""
        return 0

    def summarise(self, offers: Offers) -> tuple[Tensor, Tensor]:
        """Say what a full history needs in order to replace its rows by fewer.

        Args:
            offers: N offers that the model has been fitted on.

        Returns:
            Each row's fitted mean [N, K], and how much the row matters to θ [N].
        """
        return self.family.mean(self.predict_offers(offers)), offers.weight

    @torch.no_grad()
    def _measure_batch_norm(self, offers: Offers) -> None:
        """Give batch norm the statistics of all offers. They then stay fixed, as L-BFGS needs one loss."""
        layers = [module for module in self.modules() if isinstance(module, nn.BatchNorm1d)]
        if layers and len(offers) > 1:
            for layer in layers:
                layer.reset_running_stats()
                layer.momentum = None  # a plain average, here of one batch
            with in_mode(*layers, training=True):
                self(offers.x, offers.price)


def width(model: DemandModel) -> int:
    """Return the `model`'s parameters times its products, which the work for each offer grows with."""
    return model.problem.n_products * max(1, sum(parameter.numel() for parameter in model.parameters()))
