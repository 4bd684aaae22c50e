"""Run an agent on a simulated market and measure the paper's regret."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch

from torchpricing.core import Array, State, whole_number
from torchpricing.markets import Customers, Market
from torchpricing.rewards import Reward

# Customers are scored a window at a time, because the search for their best prices is cheap only in bulk.
# A window is a share of the customers so far, which spaces the curve evenly on log axes. It does not depend
# on the horizon, so a short run's curve is the start of a longer one's.
_WINDOW_SHARE, _SHORTEST_WINDOW, _LONGEST_WINDOW = 0.1, 50, 5000


class Seller(Protocol):
    """Whatever quotes and observes: `quote` returns something with `price` and `id`."""

    def quote(self, x: Array, *, cost: Array) -> Any: ...

    def observe(self, ids: Any, y: Array, /) -> object: ...


@dataclass(frozen=True)
class RegretCurve:
    """Running totals at N points of a run.

    Attributes:
        customers: [N], how many had been served.
        regrets: [N], the sum over them of the best expected reward less that at the price quoted.
        best_rewards: [N], the sum of their best expected rewards.
    """

    customers: Array
    regrets: Array
    best_rewards: Array

    @property
    def regret(self) -> float:
        """The paper's regret at the end."""
        return float(self.regrets[-1]) if len(self.regrets) else 0.0

    @property
    def lost_percent(self) -> float:
        """That as a percentage of the best expected reward."""
        return percent(self.regret, float(self.best_rewards[-1]) if len(self.regrets) else 0.0)

    @property
    def lost_percents(self) -> Array:
        """[N], `lost_percent` at each point."""
        return np.array([percent(*point) for point in zip(self.regrets, self.best_rewards, strict=True)])


@dataclass(frozen=True)
class Window:
    """The B customers served since the last report, and the curve up to the last of them.

    `price`, `best_price` and `response` are [B] or [B, K]; the two rewards are true expectations, [B].
    """

    customers: Customers
    price: Array
    response: Array
    best_price: Array
    reward: Array
    best_reward: Array
    curve: RegretCurve

    @property
    def step(self) -> int:
        """The number of customers served in all."""
        return int(self.curve.customers[-1])

    @property
    def lost_percent(self) -> float:
        """The share of the best reward that was lost on these customers alone."""
        return percent(float((self.best_reward - self.reward).sum()), float(self.best_reward.sum()))


class Simulation:
    """A run that can be stopped, saved and carried on. `simulate` explains the arguments."""

    def __init__(
        self, agent: Seller, market: Market, batch_size: int = 10, reward: Reward | None = None
    ) -> None:
        self.agent, self.market, self.reward = agent, market, reward
        self.batch_size = whole_number("batch_size", batch_size, least=1)
        self.served = 0
        self._points: list[list[float]] = []  # customers, regret and best reward at each window's end
        self._prices: list[Array] = []  # of the customers not yet scored
        self._responses: list[Array] = []

    @property
    def curve(self) -> RegretCurve:
        return RegretCurve(*np.array(self._points, dtype=np.float64).reshape(-1, 3).T)

    def run(
        self,
        horizon: int,
        callback: Callable[[Window], object] | None = None,
        should_stop: Callable[[], bool] | None = None,
    ) -> RegretCurve:
        """Serve customers until `horizon` have been served in all, or `should_stop()` between two batches."""
        whole_number("horizon", horizon, least=max(self.served, 1))
        while self.served < horizon and not (should_stop and should_stop()):
            self._serve(min(self.batch_size, horizon - self.served))
            if self.served == horizon or self._window_is_full():
                window = self._score()
                if callback is not None:
                    callback(window)
        return self.curve

    def state_dict(self) -> State:
        """All but the agent, as plain values and tensors."""
        return {
            "market": self.market.state_dict(),
            "served": self.served,
            "points": [list(point) for point in self._points],
            "prices": _packed(self._prices),
            "responses": _packed(self._responses),
        }

    def load_state_dict(self, state: State) -> None:
        """Carry on from `state_dict()`, given the agent as it was then and a market built alike."""
        self.market.load_state_dict(state["market"])
        self.served = state["served"]
        self._points = [list(point) for point in state["points"]]
        self._prices = [part.cpu().numpy() for part in state["prices"]]
        self._responses = [part.cpu().numpy() for part in state["responses"]]

    def _serve(self, n: int) -> None:
        customers = self.market.next_customers(n)
        quote = self.agent.quote(customers.x, cost=customers.cost)
        price = np.array(quote.price, dtype=np.float64)
        response = self.market.respond(customers, price)
        self.agent.observe(quote.id, response)
        self._prices.append(price)
        self._responses.append(response)
        self.served += n

    def _window_is_full(self) -> bool:
        scored = self._points[-1][0] if self._points else 0
        return self.served - scored >= min(max(_WINDOW_SHARE * scored, _SHORTEST_WINDOW), _LONGEST_WINDOW)

    def _score(self) -> Window:
        price, response = np.concatenate(self._prices), np.concatenate(self._responses)
        self._prices, self._responses = [], []
        market = self.market
        customers = market.customers_between(market.position - len(price), market.position)
        reward = self.reward if self.reward is not None else getattr(self.agent, "reward", None)
        best_price = market.best_price(customers, reward)
        earned = market.expected_reward(customers, price, reward)
        best = market.expected_reward(customers, best_price, reward)
        _, regret, total = self._points[-1] if self._points else (0.0, 0.0, 0.0)
        self._points.append([self.served, regret + float((best - earned).sum()), total + float(best.sum())])
        return Window(customers, price, response, best_price, earned, best, self.curve)


def simulate(
    agent: Seller,
    market: Market,
    horizon: int,
    batch_size: int = 10,
    *,
    reward: Reward | None = None,
    callback: Callable[[Window], object] | None = None,
) -> RegretCurve:
    """Let the agent serve the market's next `horizon` customers, and measure what its prices lose.

    The regret is Σ_t max_a r̄(x_t, a) − r̄(x_t, a_t), with the market's true expected reward r̄,
    so the luck of single sales does not enter it.

    Args:
        agent: Anything with `quote(x, cost=cost)` and `observe(ids, y)`.
        market: It carries on from where it stands.
        horizon: The number of customers.
        batch_size: The number of customers a call.
        reward: What to judge by. The default is `agent.reward`, or profit for an agent that has none.
        callback: Called with each window of customers once it is scored.
    """
    return Simulation(agent, market, batch_size, reward).run(horizon, callback)


def percent(regret: float, best_reward: float) -> float:
    """The regret as a percentage of the size of the best reward; NaN where that is zero."""
    return 100 * regret / abs(best_reward) if best_reward else math.nan


def _packed(parts: list[Array]) -> list[torch.Tensor]:
    return [torch.from_numpy(np.concatenate(parts))] if parts else []
