"""The ε-policy-gradient agent: quote, observe, learn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.agent import checks
from torchpricing.agent.assembly import Assembly, exclusive
from torchpricing.agent.inputs import NO_LIMITS, by_product
from torchpricing.agent.ledger import decisions
from torchpricing.agent.quoting import explore, policy_price
from torchpricing.agent.steering import steer
from torchpricing.core import Array, whole_number
from torchpricing.optim.search import best_prices
from torchpricing.rewards import Objective


@dataclass(slots=True)
class Quote:
    """Prices for B customers: [B], or [B, K] for several products."""

    price: Array
    id: NDArray[np.int64]
    explored: NDArray[np.bool_]


class Agent(Assembly):
    """Learns what to charge each customer while it sells. Every part has a default.

    `x` is [B, F] in raw units, or a pandas or polars frame, which is read by its columns' names. `cost`,
    `floor`, `ceiling` and `reference` are each a number, [B], or [B, K] for several products. The cost is 0
    by default, but for a frame it is as in the log that the agent was trained on.

    Calls from several threads take turns. A call with bad input raises ValueError and changes nothing.
    """

    @exclusive
    def quote(
        self, x: Any, cost: Any = None, *, floor: Any = None, ceiling: Any = None, reference: Any = None
    ) -> Quote:
        """Price the customers `x` [B, F]: with probability ε from the kernel, else φ(x)."""
        customers = self._customers(x, cost, (floor, ceiling, reference), strict=True)
        ledger, rails, n = self.ledger, self.guardrails, len(customers.x)
        own = policy_price(self.policy, rails, customers)  # first, as it may still refuse the call
        if (ledger.expires or ledger.waiting + n > ledger.capacity) and self._sweep(room=n):
            own = policy_price(self.policy, rails, customers)
        rate = self._exploration_rate(n)
        price, explored, draws = explore(self.exploration, rails, customers, own, rate, self.rng)

        ids, rows = ledger.open(n)
        at = ledger.fields
        rows[:, at.x], rows[:, at.cost], rows[:, at.price] = customers.x, customers.cost, price
        rows[:, at.policy_price], rows[:, at.epsilon] = own, rate
        rows[:, at.time] = ids + self.n_logged if self.n_logged else ids
        if customers.bounds:
            rows[:, at.low], rows[:, at.high] = customers.bounds
        if draws:
            rows[:, at.explored] = explored
            ledger.records.note(draws, n)
        return Quote(_public(price), ids, explored)

    @exclusive
    def observe(self, id: Any, y: Any) -> None:
        """Learn the responses `y` to the open quotes `id`: any subset, in any order, at any later time.

        A sale that is reported after its quote expired replaces the "no sale" that was learned from it.
        """
        ids = checks.quote_ids(id)
        y = by_product(y, self.product_names)
        y = checks.responses(y, len(ids), self.problem.n_products, self.model.family)
        offers, late = self.ledger.close(ids, y)
        if late is not None and len(late):
            self.learner.history.amend(late)
            if self.guardrails.target:
                self.guardrails.target.count(0, float(late[:, self.ledger.fields.y].sum()))
        self._learn(offers)

    @exclusive
    def expire(self, everything: bool = False) -> int:
        """Count the open quotes that have reached the set age as no sale, and return how many there were.

        Each `quote` does this too. `everything` expires all open quotes, as at the end of a campaign.
        """
        ledger, before = self.ledger, self.ledger.expired
        if everything:
            self._check_no_sale()
        elif not ledger.expires:
            raise ValueError("quotes have no age to expire at; call set_expiry, or pass everything=True")
        self._sweep(everything=everything)
        return ledger.expired - before

    @exclusive
    def fit(
        self,
        x: Any,
        price: Any,
        y: Any,
        cost: Any = None,
        *,
        floor: Any = None,
        ceiling: Any = None,
        reference: Any = None,
    ) -> None:
        """Learn from past offers that the agent did not make, on top of what it knows.

        The policy learns within the guardrails; the logged prices need not have kept to them.
        """
        customers = self._customers(x, cost, (floor, ceiling, reference), strict=False)
        n, k = customers.cost.shape
        price = checks.per_product("price", by_product(price, self.product_names), n, k)
        y = checks.responses(by_product(y, self.product_names), n, k, self.model.family)
        self.model.check_prices(price)
        if not n:
            raise ValueError("fit needs at least one offer, but x has no rows")
        rows, at = self.learner.history.reserve(n), self.ledger.fields
        rows[:, at.x], rows[:, at.cost], rows[:, at.price], rows[:, at.y] = (
            customers.x,
            customers.cost,
            price,
            y,
        )
        rows[:, at.low], rows[:, at.high] = customers.edges(self.problem)
        rows[:, at.weight] = rows[:, at.real] = 1
        self.n_logged += n
        rows[:, at.time] = self._customers_so_far - 1  # a log need not be in order of time
        self.learner.fit(n)
        steer(self.guardrails, self.learner, self.exploration_rate, thorough=True)

    @exclusive
    def recommend(
        self, x: Any, cost: Any = None, *, floor: Any = None, ceiling: Any = None, reference: Any = None
    ) -> Array:
        """φ(x) [B], within the guardrails: no exploration, nothing recorded and nothing learned."""
        customers = self._customers(x, cost, (floor, ceiling, reference), strict=True)
        return _public(policy_price(self.policy, self.guardrails, customers))

    @exclusive
    @torch.no_grad()
    def demand(self, x: Any, price: Any) -> Array:
        """The model's E[y] [B] at `price`."""
        x, _, price = self._offers(x, price, 0.0)
        return _public(self.model.mean(x, price).cpu().numpy())

    @exclusive
    @torch.no_grad()
    def expected_reward(self, x: Any, price: Any, cost: Any = None) -> Array:
        """The model's r̄_θ(x, price) [B]."""
        x, cost, price = self._offers(x, price, cost)
        return Objective(self.model, self.reward).curve(x, cost)(price).cpu().numpy()

    @exclusive
    @torch.no_grad()
    def lag(self, x: Any, cost: Any = None) -> float:
        """The model's best mean reward on these customers, less the policy's, both within their bounds."""
        customers = self._customers(x, cost, NO_LIMITS, strict=False)
        own = policy_price(self.policy, self.guardrails, customers)
        low, high = map(self._tensor, customers.edges(self.problem))
        curve = self.objective.curve(self._tensor(customers.x), self._tensor(customers.cost))
        return float((curve(best_prices(curve, low, high)) - curve(self._tensor(own))).clamp(min=0).mean())

    @exclusive
    def metrics(self) -> dict[str, float]:
        """ε, the latest learning step's loss, step size and gradient norm, and what else there is to tell."""
        ledger, target = self.ledger, self.guardrails.target
        counts = {
            "dropped_quotes": ledger.dropped,
            "expired_quotes": ledger.expired,
            "late_sales": ledger.late,
        }
        metrics = {"epsilon": self.exploration_rate} | self.learner.latest
        metrics |= {name: float(count) for name, count in counts.items() if count}
        return metrics | ({"multiplier": target.multiplier} if target else {})

    @exclusive
    def status(self, id: Any) -> NDArray[np.str_]:
        """[B]: each quote is open, held, observed, expired, dropped, forgotten or unknown."""
        return decisions.STATUS_NAMES[self.ledger.look_up(checks.quote_ids(id))[1]]

    @exclusive
    def decision_log(self, since: int = 0) -> dict[str, NDArray[Any]]:
        """Recent quotes and all that still wait, from the id `since` on, as columns for pandas or polars."""
        problem = self.problem
        features = self.feature_names or [f"x{j}" for j in range(problem.n_features)]
        products = self.product_names or [f"product{k}" for k in range(problem.n_products)]
        since = whole_number("since", since, 0)
        return decisions.decision_log(self.ledger, since, features, products, self.model.family.choice)

    def _offers(self, x: Any, price: Any, cost: Any) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """x, cost and price for the model, which answers for any price, whatever the guardrails."""
        x, cost, _ = self._read(x, cost)
        x = checks.features(x, self.problem.n_features)
        cost = checks.per_product("cost", 0.0 if cost is None else cost, len(x), self.problem.n_products)
        price = checks.per_product("price", by_product(price, self.product_names), *cost.shape)
        self.model.check_prices(price)
        return self._tensor(x), self._tensor(cost), self._tensor(price)

    def _tensor(self, values: Array) -> torch.Tensor:
        return torch.from_numpy(values.copy()).to(self.problem.device)


def _public(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else values
