"""The ε-policy-gradient agent: quote, observe, learn."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchpricing import schedules
from torchpricing.agent import checks, recipe, storage
from torchpricing.agent.learner import Learner
from torchpricing.agent.ledger import Ledger
from torchpricing.exploration import Informed, Kernel
from torchpricing.models import GLM, DemandModel
from torchpricing.objective import Objective
from torchpricing.part import Part
from torchpricing.policies import MLP, NetworkPolicy, Policy
from torchpricing.problem import Array, Problem
from torchpricing.rewards import Reward, as_reward
from torchpricing.search import best_prices


@dataclass(slots=True)
class Quote:
    """Prices for B customers: [B], or [B, K] for several products."""

    price: Array
    id: NDArray[np.int64]
    explored: NDArray[np.bool_]


class Agent(Part):
    """Learns what to charge each customer while it sells. Every part has a default."""

    saved = ("model", "policy", "exploration", "learner", "ledger", "rng", "n_logged", "schema", "extras")

    def __init__(
        self,
        n_features: int,
        price_range: Any,
        *,
        model: DemandModel | None = None,
        policy: Policy | Callable[[int, int], nn.Module] = MLP,
        reward: Reward | str | Callable[..., Tensor] = "profit",
        exploration: Kernel | None = None,
        schedule: schedules.Schedule | None = None,
        lr_schedule: schedules.Schedule | None = None,
        learner: Learner | None = None,
        product_features: Mapping[str, Sequence[int]] | None = None,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        problem = Problem(
            n_features, price_range, product_features=product_features, seed=seed, device=device
        )
        self.problem, self.rng = problem, problem.rng("quotes")
        model, policy, exploration, schedule, lr_schedule, learner = recipe.unbound(
            (model, policy, exploration, schedule, lr_schedule, learner)
        )
        self.model = GLM() if model is None else model
        self.policy = policy if isinstance(policy, Policy) else NetworkPolicy(policy)
        self.exploration = exploration or Informed()
        self.schedule = schedule or schedules.Power(20.0)
        self.lr_schedule = lr_schedule or schedules.Constant(1.0)
        self.learner, self.ledger = learner or Learner(), Ledger()
        self.objective = self.policy.objective = Objective(self.model, as_reward(reward))
        with torch.inference_mode(False):
            for part in (
                self.model,
                self.policy,
                self.exploration,
                self.schedule,
                self.lr_schedule,
                self.learner,
                self.ledger,
            ):
                part.bind(problem)
        self.learner.attach(self.objective, self.policy, self.exploration, self.schedule, self.lr_schedule)
        self.n_logged = 0
        self.schema: dict[str, Any] | None = None
        self.extras: dict[str, Any] = {}
        self.encoder: Callable[[Any, bool], tuple[Array, Array | None]] | None = None
        self.feature_names: list[str] | None = None

    @property
    def reward(self) -> Reward:
        """r(x, a, y)"""
        return self.objective.reward

    @property
    def n_quoted(self) -> int:
        """Quotes made so far."""
        return self.ledger.next_id

    @property
    def n_observed(self) -> int:
        """Outcomes learned from, those of logs included."""
        return self.learner.seen

    @property
    def exploration_rate(self) -> float:
        """ε for the next customer."""
        return self._exploration_rate(1)

    def quote(self, x: Any, cost: Any = 0.0) -> Quote:
        """Price the customers `x` [B, F]: with probability ε from the kernel, else φ(x)."""
        x, cost = self._customers(x, cost)
        low, high = self._bounds(len(x))
        price = self._policy_price(x, cost)
        explored = self.rng.random(len(x)) < self._exploration_rate(len(x))
        if explored.any():
            rows = explored.nonzero()[0]
            bands = self.exploration.bands(x[rows], cost[rows], price[rows], low[rows], high[rows])
            price[rows] = bands.draw(self.rng)
        ids = self.ledger.add(x, cost, low, high, price, self._clock)
        return Quote(self._public(price), ids, explored)

    def observe(self, id: Any, y: Any) -> None:
        """Learn the responses `y` to the open quotes `id`: any subset, in any order, at any later time."""
        ids = checks.quote_ids(id)
        y = self._responses(y, len(ids))
        closed = self.ledger.close(ids)
        rows = self.learner.history.reserve(len(ids))
        rows[:] = closed
        rows[:, self.ledger.columns.y] = y
        self.learner.observed(len(ids))

    def fit(self, x: Any, price: Any, y: Any, cost: Any = 0.0) -> None:
        """Learn from past offers that the agent did not make, on top of what it knows."""
        x, cost = self._customers(x, cost)
        price = checks.per_product("price", price, *cost.shape)
        y = self._responses(y, len(x))
        self.model.check_prices(price)
        if not len(x):
            raise ValueError("fit needs at least one offer, but x has no rows")
        rows, columns = self.learner.history.reserve(len(x)), self.ledger.columns
        rows[:, columns.x], rows[:, columns.cost], rows[:, columns.price], rows[:, columns.y] = (
            x,
            cost,
            price,
            y,
        )
        rows[:, columns.low], rows[:, columns.high] = self.problem.low, self.problem.high
        rows[:, columns.weight] = rows[:, columns.real] = 1
        self.n_logged += len(x)
        rows[:, columns.time] = self._clock - 1  # a log need not be in order of time
        self.learner.fit(len(x))

    def recommend(self, x: Any, cost: Any = 0.0) -> Array:
        """φ(x) [B]: no exploration, nothing recorded and no state changed."""
        return self._public(self._policy_price(*self._customers(x, cost)))

    @torch.no_grad()
    def demand(self, x: Any, price: Any) -> Array:
        """The model's E[y] [B] at `price`."""
        x, _ = self._customers(x, 0.0)
        price = checks.per_product("price", price, len(x), self.problem.n_products)
        self.model.check_prices(price)
        return self._public(self.model.mean(self._tensor(x), self._tensor(price)).cpu().numpy())

    @torch.no_grad()
    def expected_reward(self, x: Any, price: Any, cost: Any = 0.0) -> Array:
        """The model's r̄_θ(x, price) [B]."""
        x, cost = self._customers(x, cost)
        price = checks.per_product("price", price, *cost.shape)
        self.model.check_prices(price)
        return self.objective.curve(self._tensor(x), self._tensor(cost))(self._tensor(price)).cpu().numpy()

    @torch.no_grad()
    def lag(self, x: Any, cost: Any = 0.0) -> float:
        """The model's best mean reward on these customers, less the policy's."""
        x, cost = (self._tensor(values) for values in self._customers(x, cost))
        curve = self.objective.curve(x, cost)
        best = best_prices(curve, *(self._tensor(bound) for bound in self._bounds(len(x))))
        return float((curve(best) - curve(self.policy(x, cost))).clamp(min=0).mean())

    def set_reward(self, reward: Reward | str | Callable[..., Tensor]) -> None:
        """Change the objective, and retrain φ on the model as it is, with no new sales."""
        self.objective.reward = as_reward(reward)
        self.learner.retrain()

    def metrics(self) -> dict[str, float]:
        """ε, and the loss, step size and gradient norm of the latest learning step."""
        return {"epsilon": self.exploration_rate} | self.learner.latest

    def save(self, path: storage.StrPath) -> None:
        """Write everything to one file, atomically; `torchpricing.load` carries on from it exactly."""
        problem = self.problem
        parts = ("model", "policy", "reward", "exploration", "schedule", "lr_schedule", "learner")
        self.arguments = (
            (),
            {name: getattr(self, name) for name in parts}
            | {
                "n_features": problem.n_features,
                "price_range": np.stack([problem.low, problem.high], 1).tolist(),
                "product_features": problem.product_features,
                "seed": problem.seed,
                "device": str(problem.device),
            },
        )
        storage.write(path, recipe.describe(self), self.state())

    @property
    def _clock(self) -> int:
        return self.ledger.next_id + self.n_logged

    def _exploration_rate(self, b: int) -> float:
        return min(1.0, self.schedule(self._clock - self.model.changed_at + (b + 1) / 2))

    def _customers(self, x: Any, cost: Any) -> tuple[Array, Array]:
        x = checks.features(x, self.problem.n_features)
        return x, checks.per_product("cost", cost, len(x), self.problem.n_products)

    def _responses(self, y: Any, b: int) -> Array:
        y = checks.per_product("y", y, b, self.problem.n_products, broadcast=b == 1)
        self.model.family.check(y)
        return y

    def _bounds(self, b: int) -> tuple[Array, Array]:
        return self.problem.low[None].repeat(b, 0), self.problem.high[None].repeat(b, 0)

    def _policy_price(self, x: Array, cost: Array) -> Array:
        with torch.inference_mode():
            return self.policy(self._tensor(x), self._tensor(cost)).cpu().numpy()

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values.copy()).to(self.problem.device)

    def _public(self, values: Array) -> Array:
        return values[:, 0] if values.shape[1] == 1 else values
