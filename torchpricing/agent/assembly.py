"""An agent's parts: how they are put together, changed and saved."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchpricing import schedules
from torchpricing.agent import checks, inputs, recipe, storage
from torchpricing.agent.learner import Learner
from torchpricing.agent.ledger.ledger import Ledger
from torchpricing.agent.quoting import Customers
from torchpricing.agent.steering import steer
from torchpricing.core import Array, Part, Problem, number
from torchpricing.exploration import Informed, Kernel
from torchpricing.guardrails import Guardrails
from torchpricing.guardrails.features import shape
from torchpricing.models import GLM, DemandModel
from torchpricing.policies import MLP, NetworkPolicy, Policy
from torchpricing.rewards import Objective, Profit, Revenue, Reward, as_reward

Method = TypeVar("Method", bound=Callable[..., Any])

_PARTS = {
    "model": DemandModel,
    "policy": Policy,
    "exploration": Kernel,
    "schedule": schedules.Schedule,
    "lr_schedule": schedules.Schedule,
    "learner": Learner,
    "ledger": Ledger,
    "guardrails": Guardrails,
}


def exclusive(method: Method) -> Method:
    """One thread at a time. A call that fails also forgets the names that it took from a first frame."""

    @wraps(method)
    def locked(self: "Assembly", *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            names = self.feature_names
            try:
                return method(self, *args, **kwargs)
            except ValueError:
                if self.feature_names is not names:
                    self._name(names)
                raise

    return cast(Method, locked)


class Assembly(Part):
    """The half of `Agent` that holds its parts; `Agent` itself has the calls that price and learn."""

    role = "Agent"  # its name in a saved file
    saved = (
        *("model", "policy", "exploration", "schedule", "lr_schedule", "learner", "ledger", "guardrails"),
        *("rng", "n_logged", "schema", "extras", "feature_names", "product_names"),
    )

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
        ledger: Ledger | None = None,
        guardrails: Guardrails | None = None,
        product_features: Mapping[str, Sequence[int]] | None = None,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        problem = Problem(
            n_features, price_range, product_features=product_features, seed=seed, device=device
        )
        self.problem, self.rng = problem, problem.rng("quotes")
        # A part that already serves an agent is left to it, and this one gets a new part of the same kind.
        self.model = recipe.unbound(GLM() if model is None else model)
        self.policy = recipe.unbound(policy if isinstance(policy, Policy) else NetworkPolicy(policy))
        self.exploration = recipe.unbound(exploration or Informed())
        self.schedule = recipe.unbound(schedule or schedules.Power(15.0))
        self.lr_schedule = recipe.unbound(lr_schedule or schedules.Constant(1.0))
        self.learner = recipe.unbound(learner or Learner())
        self.ledger = recipe.unbound(ledger or Ledger())
        self.guardrails = recipe.unbound(guardrails or Guardrails())
        self.objective = self.policy.objective = Objective(self.model, as_reward(reward))
        for name, role in _PARTS.items():
            if not isinstance(getattr(self, name), role):
                raise ValueError(f"{name} must be a {role.__name__} object, not {getattr(self, name)!r}")
        with torch.inference_mode(False):
            for name in _PARTS:
                getattr(self, name).bind(problem)
        self.learner.attach(self.objective, self.policy, self.exploration, self.schedule, self.lr_schedule)
        self.n_logged = 0
        self.schema: dict[str, Any] | None = None
        self.extras: dict[str, Any] = {}
        self.product_names: list[str] | None = None
        self.encoder: inputs.Encoder | None = None
        self.clock: Callable[[], float] = time.time
        self._lock, self._save_lock = threading.RLock(), threading.Lock()
        self._name(None)
        if self.ledger.expires:
            self._check_no_sale()
        if type(self.reward) not in (Profit, Revenue):
            checks.reward_works(self.objective, problem, self.learner.history.offers())

    @property
    def reward(self) -> Reward:
        """r(x, a, y); `set_reward` changes it."""
        return self.objective.reward

    @property
    def n_quoted(self) -> int:
        """Quotes made so far."""
        return self.ledger.records.next_id

    @property
    def n_open(self) -> int:
        """Quotes that wait for their outcome or their expiry."""
        return self.ledger.waiting

    @property
    def n_observed(self) -> int:
        """Outcomes learned from, those of logs included."""
        return self.learner.seen

    @property
    def exploration_rate(self) -> float:
        """ε for the next customer."""
        return self._exploration_rate(1)

    @exclusive
    def name_features(self, names: Sequence[str]) -> None:
        """Name x's columns, for frames, guardrails and the decision log. A first frame does this itself."""
        listed = [] if isinstance(names, str) else list(names)
        if not len(listed) == len(set(listed)) == self.problem.n_features:
            raise ValueError(f"the agent needs {self.problem.n_features} different names, not {names!r}")
        if self._name([str(name) for name in listed]):
            self._retrain()

    @exclusive
    def set_reward(self, reward: Reward | str | Callable[..., Tensor]) -> None:
        """Change the objective, and retrain φ on the model as it is, with no new sales."""
        reward = as_reward(reward)
        checks.reward_works(Objective(self.model, reward), self.problem, self.learner.history.offers())
        with self._undone_on_error():
            self.objective.reward = reward
            self._retrain()

    @exclusive
    def set_guardrails(self, guardrails: Guardrails) -> None:
        """Replace all the rules. They hold from the next quote on, and φ is retrained with no new sales."""
        if not isinstance(guardrails, Guardrails):
            raise ValueError(f"pass a torchpricing.Guardrails object, not {guardrails!r}")
        guardrails = recipe.unbound(guardrails)
        guardrails.bind(self.problem)
        with self._undone_on_error():
            self.guardrails, self.objective.bonus = guardrails, 0.0
            self._name(self.feature_names)
            if guardrails.unlocated and self.n_quoted + self.n_logged:
                raise ValueError(f"{guardrails.unlocated[0]!r} is not known as a feature; call name_features")
            self._retrain()

    @exclusive
    def set_expiry(self, quotes: int | None = None, seconds: float | None = None) -> None:
        """Let a quote expire as no sale after that many more `quotes`, or `seconds`; with neither, never."""
        if quotes is not None or seconds is not None:
            self._check_no_sale()
        now = None if seconds is None else self._now()
        self.ledger.set_expiry(quotes, seconds)
        if now is not None:
            self.ledger.start_clock(now)
        if not self.ledger.expires:
            self._learn(self.ledger.release_held())

    def save(self, path: storage.StrPath) -> None:
        """Write everything to one file, atomically; `torchpricing.load` carries on from it exactly."""
        with self._save_lock:  # or an older state could overwrite a newer; quotes only wait for the copy
            with self._lock:
                self.arguments = self._present_arguments()
                plan, state = recipe.describe(self), self.state()
            storage.write(path, plan, state)

    def restore(self, state: dict[str, Any]) -> None:
        self._name(state["feature_names"])  # first, as rules on named features shape the policy
        super().restore(state)
        self.objective.bonus = self.guardrails.target.multiplier if self.guardrails.target else 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock(), _save_lock=threading.Lock())

    def _present_arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        problem = self.problem
        return (), {name: getattr(self, name) for name in (*_PARTS, "reward")} | {
            "n_features": problem.n_features,
            "price_range": np.stack([problem.low, problem.high], 1).tolist(),
            "product_features": problem.product_features,
            "seed": problem.seed,
            "device": str(problem.device),
        }

    def _name(self, names: list[str] | None) -> bool:
        """Take the features' names and apply the rules on them. Returns whether φ starts from scratch."""
        if self.guardrails.target and not self.model.predicts:
            raise ValueError("a target for the book needs a demand model, and this baseline has none")
        self.guardrails.locate(names)
        self.feature_names = names
        if reshaped := shape(self.policy, **self.guardrails.columns):
            with torch.inference_mode(False):
                self.policy.bind(self.problem)
        return reshaped

    def _retrain(self) -> None:
        self.learner.retrain()
        steer(self.guardrails, self.learner, self.exploration_rate, thorough=True)

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        reward, guardrails, state = self.reward, self.guardrails, self.state()
        try:
            yield
        except BaseException:
            self.objective.reward, self.guardrails = reward, guardrails
            with torch.inference_mode(False):
                self.restore(state)
            raise

    def _read(self, x: Any, cost: Any) -> tuple[Any, Any, Mapping[str, Array]]:
        """x and the cost, taken from a frame if `x` is one, and the frame's columns for the guardrails."""
        cost = inputs.by_product(cost, self.product_names)
        if (columns := inputs.column_names(x)) is None:
            return x, cost, {}
        if self.feature_names is None:
            self.name_features(inputs.first_names(columns, self.guardrails))
        names = self.feature_names or []
        x, own_cost, limits = inputs.read_frame(x, names, self.encoder, self.guardrails, cost is None)
        return x, own_cost if cost is None else cost, limits

    def _customers(self, x: Any, cost: Any, limits: tuple[Any, ...], strict: bool) -> Customers:
        x, cost, columns = self._read(x, cost)
        if self.product_names:
            limits = tuple(inputs.by_product(limit, self.product_names) for limit in limits)
        return inputs.customers(x, cost, limits, columns, self.guardrails, strict)

    def _learn(self, offers: Array) -> None:
        """Steps 2 and 3 of the method, on the ledger's rows of `offers` whose outcomes are settled."""
        if n := len(offers):
            learner, rails = self.learner, self.guardrails
            learner.history.reserve(n)[:] = offers
            learner.observed(n)
            if rails.target:
                rails.target.count(n, float(offers[:, self.ledger.fields.y].sum()))
            if rails.target or rails.shaped:
                steer(rails, learner, self.exploration_rate)

    def _sweep(self, room: int = 0, everything: bool = False) -> bool:
        """Learn from the quotes that expire, and make `room` for more. Returns whether φ may have moved."""
        due = self.learner.due
        now = None if self.ledger.after_seconds is None else self._now()
        self._learn(self.ledger.sweep(now, room, everything))
        return self.learner.due != due

    @property
    def _customers_so_far(self) -> int:
        return self.ledger.records.next_id + self.n_logged

    def _exploration_rate(self, b: int) -> float:
        return min(1.0, self.schedule(self._customers_so_far - self.model.changed_at + (b + 1) / 2))

    def _now(self) -> float:
        return number("the clock's time", self.clock(), -np.inf)

    def _check_no_sale(self) -> None:
        try:
            self.model.family.check(np.zeros((1, self.problem.n_products)))
        except ValueError:
            family = self.model.family.name
            raise ValueError(f"quotes cannot expire, as this {family} model has no response of 0") from None
