"""The paper's update on the whole function: φ_t = Π(φ_{t−1} + η ∇_a r̄_{θ_t}(·, φ_{t−1}(·)))."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import Metrics, Offers, Problem, autograd_on, number, whole_number
from torchpricing.paper import affine_steps, smoothness
from torchpricing.paper.model import PaperModel
from torchpricing.policies import Policy, Sampler
from torchpricing.rewards import expected_reward

Initial = float | Sequence[float] | Callable[[Tensor, Tensor], Tensor] | None

_MOST_RETRAINING_STEPS = 5000  # every later quote replays them, so they are bounded
_AT_REST = 1e-7  # of the range; retraining ends when no price moves further
_REMEASURE_GROWTH = 1.25  # L_a is measured again each time the steps have grown by this factor
_MEASURED_ROWS, _MEASURED_PRICES = 32, 16  # the customers and prices at which it is measured
_FEW_ROWS, _MANY_ROWS = 8, 256  # customers drawn after one trial, and after a log; each costs a replay


class Replay(Policy):
    """Stores θ_1 … θ_t, and takes each customer through all t steps from φ₀. T trials cost O(T²).

    η is the agent's learning rate divided by L_a, so a rate of 1 is the paper's largest step.

    Args:
        initial: φ₀: a price, one price a product, or a function or module `(x, cost) -> price` on tensors,
            [B, F] and [B, K] -> [B, K]. None is the middle of the range.
        smoothness: L_a. None derives a constant from the model's bounds where that is possible, which is
            for profit or revenue on one product that is bought or not. Elsewhere None takes twice the
            fitted reward's largest curvature, measured ever more rarely.

    Raises:
        ValueError: If a setting is out of range, or the agent's model is no `PaperModel`.
    """

    saved: ClassVar[tuple[str, ...]] = ("steps", "measured", "measure_due")

    def __init__(self, initial: Initial = None, smoothness: float | None = None) -> None:
        super().__init__()
        self.initial = initial
        self.smoothness = None if smoothness is None else number("smoothness", smoothness, open=True)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        if not isinstance(self.objective.model, PaperModel):
            raise ValueError(
                f"{type(self).__name__} evaluates past values of θ, so it needs a model whose θ keeps its "
                "meaning; use estimator=paper, or a PaperGLM or LeastSquares"
            )
        self.steps = self.low.new_zeros(0, 3 + len(self._model.theta))
        """One row a step: η, the dispersion, the objective's bonus, θ."""
        self.measured, self.measure_due = 0.0, 0
        self._start(self.low.new_zeros(2, problem.n_features), self.low.new_zeros(2, problem.n_products))

    def forward(self, x: Tensor, cost: Tensor) -> Tensor:
        price = self._start(x, cost)
        if not len(self.steps) or not len(x):
            return price
        if affine_steps.applies(self._model, self.objective.reward):
            return affine_steps.replay(self._model, self.objective.reward, self.steps, x, cost, price)
        for step in self.steps:
            price = self._step(step, x, cost, price)[0]
        return price

    def improve(self, sample: Sampler, learning_rate: float, thorough: bool) -> Metrics:
        """Take one step. If `thorough`, start again from φ₀ and step on the present θ until φ rests."""
        if thorough:
            self.steps, self.measure_due = self.steps[:0], 0
        limit = self._smoothness(sample)
        rate = learning_rate / limit if limit > 0 else 0.0
        settings = self.low.new_tensor([rate, self._model.dispersion, self.objective.bonus])
        step = torch.cat([settings, self._model.theta.detach()])
        count = self._steps_to_rest(step, sample(_MANY_ROWS)) if thorough else 1
        self.steps = torch.cat([self.steps, step.expand(count, -1)])
        return {"learning_rate": rate} | self._follow(sample, thorough)

    @property
    def _model(self) -> PaperModel:
        model = self.objective.model
        assert isinstance(model, PaperModel)
        return model

    def _follow(self, sample: Sampler, thorough: bool) -> Metrics:
        """React to the newest step. A gradient costs a whole replay here, so it is reported rarely."""
        if not thorough and len(self.steps).bit_count() > 1:
            return {}
        offers = sample(_FEW_ROWS)
        gradient = self._step(self.steps[-1], offers.x, offers.cost, self(offers.x, offers.cost))[1]
        return _gradient_norm(gradient)

    def _start(self, x: Tensor, cost: Tensor) -> Tensor:
        """Return φ₀ [B, K]."""
        initial: Any = (self.low + self.high) / 2 if self.initial is None else self.initial
        if callable(initial):
            initial = initial(x, cost)
            if not isinstance(initial, Tensor) or initial.numel() != cost.numel() or initial.isnan().any():
                raise ValueError(f"the initial policy must return prices of shape {list(cost.shape)}")
            return initial.detach().to(cost).reshape(cost.shape).clamp(self.low, self.high)
        try:
            price = self.problem.tensor(initial).expand(self.low.shape)
        except (TypeError, ValueError, RuntimeError):
            price = self.low * math.nan
        if not ((self.low <= price) & (price <= self.high)).all():
            raise ValueError(f"initial={initial!r} must be a price within the range, or one for each product")
        return price.repeat(len(x), 1)

    def _step(self, step: Tensor, x: Tensor, cost: Tensor, price: Tensor) -> tuple[Tensor, Tensor]:
        """Return the prices [B, K] after one row of `steps`, and ∇_a r̄_θ [B, K] before it."""
        model, (rate, dispersion, bonus) = self._model, step[:3].tolist()
        with autograd_on():
            x, cost, leaf = x.clone(), cost.clone(), price.clone().requires_grad_()
            w = model.curve_at(x, step[3:].clone())(leaf)
            reward = expected_reward(self.objective.reward, model.family, w, x, leaf, cost, dispersion)
            if bonus:
                reward = reward + bonus * model.family.mean(w).sum(1)
            gradient = smoothness.price_gradient(reward, leaf)
        return price.add(gradient, alpha=rate).clamp(self.low, self.high), gradient

    def _steps_to_rest(self, step: Tensor, offers: Offers) -> int:
        price, count = self._start(offers.x, offers.cost), 0
        while count < _MOST_RETRAINING_STEPS:
            before, price, count = price, self._step(step, offers.x, offers.cost, price)[0], count + 1
            if ((price - before).abs() <= _AT_REST * (self.high - self.low)).all():
                break
        return count

    def _smoothness(self, sample: Sampler) -> float:
        known = self.smoothness or smoothness.known_bound(self._model, self.objective.reward)
        if known is not None:
            return known
        if len(self.steps) >= self.measure_due or not self.measured:
            offers = sample(_MEASURED_ROWS)
            x, cost, price = smoothness.spread(self.problem, offers.x, offers.cost, _MEASURED_PRICES)
            curvature = smoothness.curvatures(self.objective.curve(x, cost), price, self.high - self.low)
            self.measured = 2 * float(curvature.max())
            self.measure_due = math.ceil(_REMEASURE_GROWTH * len(self.steps))
        return self.measured


class TabularPolicy(Replay):
    """One price for each segment, all of them stepped after every trial. T trials cost O(T).

    A segment is a distinct row of features and costs. Any customer who is not in the table, being new or
    beyond its `capacity`, is priced by replay, so this is the same function as `Replay` on any features.

    Args:
        initial: φ₀, as for `Replay`.
        smoothness: L_a, as for `Replay`.
        capacity: The most segments that the table holds.

    Raises:
        ValueError: If a setting is out of range, or the agent's model is no `PaperModel`.
    """

    saved = (*Replay.saved, "segments", "prices")

    def __init__(self, initial: Initial = None, smoothness: float | None = None, capacity: int = 256) -> None:
        super().__init__(initial, smoothness)
        self.capacity = whole_number("capacity", capacity, 1)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.segments = self.low.new_zeros(0, problem.n_features + problem.n_products)
        self.prices = self.low.new_zeros(0, problem.n_products)
        self._rows: dict[bytes, int] = {}

    def forward(self, x: Tensor, cost: Tensor) -> Tensor:
        rows = [self._rows.get(key, -1) for key in _keys(torch.cat([x, cost], 1))]
        if -1 not in rows:
            return self.prices[rows]
        index = torch.tensor(rows, device=x.device)
        price, new = cost.new_empty(cost.shape), index < 0
        price[~new], price[new] = self.prices[index[~new]], super().forward(x[new], cost[new])
        return price

    def _follow(self, sample: Sampler, thorough: bool) -> Metrics:
        f = self.problem.n_features
        if thorough:
            self.segments, self.prices, self._rows = self.segments[:0], self.prices[:0], {}
        metrics = {}
        if self._rows:
            x, cost = self.segments[:, :f], self.segments[:, f:]
            self.prices, gradient = self._step(self.steps[-1], x, cost, self.prices)
            metrics = _gradient_norm(gradient)
        if room := self.capacity - len(self._rows):
            offers = sample(_MANY_ROWS if thorough else _FEW_ROWS)
            segments = torch.cat([offers.x, offers.cost], 1)
            fresh = {key: row for row, key in enumerate(_keys(segments)) if key not in self._rows}
            if fresh:
                new = segments[list(fresh.values())[:room]]
                self.prices = torch.cat([self.prices, super().forward(new[:, :f], new[:, f:])])
                self.segments = torch.cat([self.segments, new])
                self.after_load()
        return metrics or super()._follow(sample, thorough)

    def after_load(self) -> None:
        self._rows = {key: row for row, key in enumerate(_keys(self.segments))}


def _keys(rows: Tensor) -> list[bytes]:
    # Adding 0 turns -0 into 0.
    return [row.tobytes() for row in np.ascontiguousarray(rows.detach().cpu().numpy() + 0.0)]


def _gradient_norm(gradient: Tensor) -> Metrics:
    return {"gradient_norm": float(gradient.norm()) / math.sqrt(len(gradient))}
