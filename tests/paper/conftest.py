from functools import cache

import numpy as np
import pytest

from torchpricing.config import build_agent, compose
from torchpricing.runs.simulation import build_market

_composed = cache(compose)


@pytest.fixture(scope="session")
def build():
    """The agent and the market of a command line."""

    def make(words, seed=0):
        cfg = _composed(words).copy()
        cfg.seed = seed
        market = build_market(cfg)
        return build_agent(cfg, market.n_features, market.price_range, family=market.family), market

    return make


@pytest.fixture(scope="session")
def serve():
    """Serves `calls` batches of customers, and returns their x, prices and responses."""

    def run(agent, market, calls, size=1):
        seen = []
        for _ in range(calls):
            people = market.next_customers(size)
            quote = agent.quote(people.x, cost=people.cost)
            y = market.respond(people, quote.price)
            agent.observe(quote.id, y)
            seen.append((people.x, quote.price, y))
        return [np.concatenate(column) for column in zip(*seen, strict=True)]

    return run


@pytest.fixture(scope="session")
def teach():
    """Fits the agent to n offers at uniform prices, and returns their x, prices and responses."""

    def run(agent, market, n):
        people = market.next_customers(n)
        price = np.random.default_rng(market.seed).uniform(market.low, market.high, (n, market.n_products))
        price = price.reshape(people.cost.shape)
        y = market.respond(people, price)
        agent.fit(people.x, price, y, cost=people.cost)
        return people.x, price, y

    return run
