"""What regret.py, speed.py and growth.py share: markets by name, a stopwatch, and one seller's run."""

import logging
import time
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np
from omegaconf import DictConfig
from peers import Hints
from threadpoolctl import threadpool_limits

from torchpricing import Agent
from torchpricing.config import build_agent, compose
from torchpricing.core import Array
from torchpricing.evaluation.regret import Seller, percent, serve_batch
from torchpricing.markets import Market
from torchpricing.runs.simulation import build_market

AGENT = "torchpricing"


@cache
def _config(words: str) -> DictConfig:
    return compose(words)


def market_named(name: str, seed: int) -> Market:
    """The market of `python train.py market=NAME seed=SEED`. Overrides may follow the name."""
    cfg = _config(f"market={name}").copy()
    cfg.seed = seed
    return build_market(cfg)


def agent_for(market: Market, words: str = "") -> Agent:
    """An agent that is told the market's family, price range and categories, and nothing else."""
    cfg = _config(words)
    sizes = market.n_features, market.price_range
    return build_agent(
        cfg, *sizes, family=market.family, categories=market.category_columns, seed=market.seed
    )


@contextmanager
def one_quiet_thread() -> Iterator[None]:
    """One thread for torch and NumPy, and no notices of jumps in demand or of a peer's slow fits."""
    logging.disable(logging.WARNING)
    try:
        with threadpool_limits(1), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="bayesianbandits")
            yield
    finally:
        logging.disable(logging.NOTSET)


class Stopwatch:
    """A seller that adds up the processor time of another, so that the market's own is left out."""

    def __init__(self, seller: Seller) -> None:
        self.seller, self.seconds = seller, 0.0

    def quote(self, x: Any, *, cost: Any, **limits: Any) -> Any:
        start = time.process_time()
        quote = self.seller.quote(x, cost=cost, **limits)
        self.seconds += time.process_time() - start
        return quote

    def observe(self, ids: Any, y: Any) -> None:
        start = time.process_time()
        self.seller.observe(ids, y)
        self.seconds += time.process_time() - start


class Contest:
    """One market's first `horizon` customers, whom any number of sellers can serve in turn.

    The result is that of `evaluation.simulate`, but the best prices are searched for only once.
    """

    def __init__(self, name: str, seed: int, horizon: int) -> None:
        self.market = market_named(name, seed)
        self.customers = self.market.customers_between(0, horizon)
        self._start = self.market.state_dict()

    @cached_property
    def hints(self) -> Hints:
        return Hints(self.market)

    @cached_property
    def best_profit(self) -> Array:
        """[horizon]"""
        return self.market.expected_reward(self.customers, self.market.best_price(self.customers))

    def serve(self, seller: Seller, batch_size: int) -> Array:
        """The prices that the seller quotes as it learns."""
        self.market.load_state_dict(self._start)
        horizon, late = len(self.customers), deque()
        sizes = [min(batch_size, horizon - start) for start in range(0, horizon, batch_size)]
        return np.concatenate([serve_batch(seller, self.market, n, late)[0] for n in sizes])

    def lost_percent(self, prices: Array) -> float:
        """The share of the best expected profit that these prices lose."""
        best = float(self.best_profit.sum())
        return percent(best - float(self.market.expected_reward(self.customers, prices).sum()), best)
