"""Run an agent on a simulated market and measure the paper's regret."""

import math
from collections import deque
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

LateOutcomes = deque[tuple[int, Any, Array]]
"""For each batch that waits: the market's position at which its responses are due, its ids, and those."""


class Seller(Protocol):
    """Anything that can quote prices and observe their outcomes, such as an `Agent`."""

    def quote(self, x: Array, *, cost: Array) -> Any:
        """Price the customers `x` [B, F], and return an object with the attributes `price` and `id`.

        A market with categories passes a dict of columns as `x`, and one with `limits` passes those too.
        """

    def observe(self, ids: Any, y: Array, /) -> object:
        """Take the responses `y`, [B] or [B, K], to the quote whose `id` was `ids`."""


@dataclass(frozen=True)
class RegretCurve:
    """Running totals at N points of a simulated run.

    Attributes:
        customers: The number of customers served so far, [N].
        regrets: The sum over those customers of the best expected reward less the expected reward of the
            price quoted, [N].
        best_rewards: The sum of their best expected rewards, [N].
    """

    customers: Array
    regrets: Array
    best_rewards: Array

    @property
    def regret(self) -> float:
        """The regret at the last point, or 0 if the curve is empty."""
        return float(self.regrets[-1]) if len(self.regrets) else 0.0

    @property
    def lost_percent(self) -> float:
        """The final regret as a percentage of the best expected reward, or NaN if that reward is zero."""
        return percent(self.regret, float(self.best_rewards[-1]) if len(self.regrets) else 0.0)

    @property
    def lost_percents(self) -> Array:
        """The regret as a percentage of the best expected reward at each point, [N]."""
        return np.array([percent(*point) for point in zip(self.regrets, self.best_rewards, strict=True)])


@dataclass(frozen=True)
class Window:
    """The B customers who were served since the last report, which a simulation passes to its callback.

    Attributes:
        customers: The customers.
        price: The prices that they were quoted, [B] or [B, K].
        response: Their responses, [B] or [B, K].
        best_price: The prices with the highest true expected reward, [B] or [B, K].
        reward: The true expected reward of the quoted prices, [B].
        best_reward: The true expected reward of the best prices, [B].
        curve: The run's regret up to the last of these customers.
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
        """The percentage of the best expected reward that was lost on these customers alone."""
        return percent(float((self.best_reward - self.reward).sum()), float(self.best_reward.sum()))


class Simulation:
    """A run of an agent on a market, which can be stopped, saved and carried on.

    Args:
        agent: Anything with `quote(x, cost=cost)` and `observe(ids, y)`.
        market: The market, whose stream carries on from its present position.
        batch_size: The number of customers in each call to the agent.
        reward: What the prices are judged by. The default is `agent.reward`, or profit if it has none.

    Attributes:
        served: The number of customers served so far.

    Raises:
        ValueError: If `batch_size` is not a whole number of at least 1.
    """

    def __init__(
        self, agent: Seller, market: Market, batch_size: int = 10, reward: Reward | None = None
    ) -> None:
        self.agent, self.market, self.reward = agent, market, reward
        self.batch_size = whole_number("batch_size", batch_size, least=1)
        self.served = 0
        # Each point holds the totals of customers, regret and best reward at the end of a window.
        self._points: list[list[float]] = []
        # The prices and responses are kept only until their customers are scored.
        self._prices: list[Array] = []
        self._responses: list[Array] = []
        self._late: LateOutcomes = deque()

    @property
    def curve(self) -> RegretCurve:
        """The regret so far, with a point at the end of each window that has been scored."""
        return RegretCurve(*np.array(self._points, dtype=np.float64).reshape(-1, 3).T)

    def run(
        self,
        horizon: int,
        callback: Callable[[Window], object] | None = None,
        should_stop: Callable[[], bool] | None = None,
    ) -> RegretCurve:
        """Serve customers until `horizon` of them have been served in all.

        Args:
            horizon: The total number of customers, including those of earlier calls.
            callback: A function that is called with each window of customers once it is scored.
            should_stop: A function that is asked before each batch. If it returns true the run stops early,
                and a later call carries it on.

        Returns:
            The regret of the whole run so far.

        Raises:
            ValueError: If `horizon` is not a whole number, or is less than 1 or than the number served.
        """
        whole_number("horizon", horizon, least=max(self.served, 1))
        while self.served < horizon and not (should_stop and should_stop()):
            self._serve(min(self.batch_size, horizon - self.served))
            if self.served == horizon or self._window_is_full():
                window = self._score()
                if callback is not None:
                    callback(window)
        return self.curve

    def state_dict(self) -> State:
        """Record the run, apart from the agent, which is saved separately.

        Returns:
            The market's state, the curve and the offers not yet scored, as plain values and tensors.
        """
        return {
            "market": self.market.state_dict(),
            "served": self.served,
            "points": [list(point) for point in self._points],
            "prices": _packed(self._prices),
            "responses": _packed(self._responses),
            "late": [[due, torch.tensor(ids), torch.tensor(y)] for due, ids, y in self._late],
        }

    def load_state_dict(self, state: State) -> None:
        """Carry on from a recorded run.

        Args:
            state: What `state_dict` returned. The agent must be as it was then, and the market must have been
                built with the same arguments.
        """
        self.market.load_state_dict(state["market"])
        self.served = state["served"]
        self._points = [list(point) for point in state["points"]]
        self._prices = [part.cpu().numpy() for part in state["prices"]]
        self._responses = [part.cpu().numpy() for part in state["responses"]]
        self._late = deque((due, ids.numpy(), y.numpy()) for due, ids, y in state.get("late", ()))

    def _serve(self, n: int) -> None:
        price, response = serve_batch(self.agent, self.market, n, self._late)
        self._prices.append(price)
        self._responses.append(response)
        self.served += n

    def _window_is_full(self) -> bool:
        scored = self._points[-1][0] if self._points else 0
        return self.served - scored >= min(max(_WINDOW_SHARE * scored, _SHORTEST_WINDOW), _LONGEST_WINDOW)

    def _score(self) -> Window:
        """Compare the prices since the last window with the best ones, and add a point to the curve."""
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

    The regret is Σ_t max_a r̄(x_t, a) − r̄(x_t, a_t), with the market's true expected reward r̄, so the luck
    of single sales does not enter it.

    Args:
        agent: Anything with `quote(x, cost=cost)` and `observe(ids, y)`.
        market: The market, whose stream carries on from its present position.
        horizon: The number of customers.
        batch_size: The number of customers in each call to the agent.
        reward: What the prices are judged by. The default is `agent.reward`, or profit if it has none.
        callback: A function that is called with each window of customers once it is scored.

    Returns:
        The running totals of the regret and of the best expected reward.

    Raises:
        ValueError: If `horizon` or `batch_size` is not a whole number of at least 1.
    """
    return Simulation(agent, market, batch_size, reward).run(horizon, callback)


def serve_batch(seller: Seller, market: Market, n: int, late: LateOutcomes) -> tuple[Array, Array]:
    """Price the next n customers, report all outcomes that are due, and return the prices and responses."""
    customers = market.next_customers(n)
    quote = seller.quote(market.seller_view(customers), cost=customers.cost, **market.price_limits(customers))
    price = np.array(quote.price, dtype=np.float64)
    response = market.respond(customers, price)
    late.append((market.position + market.response_delay, quote.id, response))
    while late and late[0][0] <= market.position:
        seller.observe(*late.popleft()[1:])
    return price, response


def percent(regret: float, best_reward: float) -> float:
    """Give the regret as a percentage of the size of the best reward, or NaN where that is zero."""
    return 100 * regret / abs(best_reward) if best_reward else math.nan


def _packed(parts: list[Array]) -> list[torch.Tensor]:
    return [torch.from_numpy(np.concatenate(parts))] if parts else []
