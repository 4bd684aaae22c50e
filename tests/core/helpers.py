"""What the core's tests share: agents from the command line's words, and customers to serve."""

from functools import cache

import numpy as np
from scipy.special import lambertw

from torchpricing.config import build_agent, compose
from torchpricing.runs.simulation import build_market

composed = cache(compose)


def build(words="", seed=0):
    """The agent and the market of a command line."""
    cfg = composed(words).copy()
    cfg.seed = seed
    market = build_market(cfg)
    sizes = market.n_features, market.price_range
    return build_agent(cfg, *sizes, family=market.family, categories=market.category_columns), market


def serve(agent, market, calls, size=10):
    """Quote and observe; returns all the prices."""
    prices = []
    for _ in range(calls):
        people = market.next_customers(size)
        quote = agent.quote(market.seller_view(people), people.cost, **market.price_limits(people))
        agent.observe(quote.id, market.respond(people, quote.price))
        prices.append(quote.price)
    return np.concatenate(prices)


def random_offers(market, n):
    """x, price, y and cost of n offers at uniform prices."""
    people = market.next_customers(n)
    price = np.random.default_rng(market.seed).uniform(market.low, market.high, (n, market.n_products))
    price = price.reshape(people.cost.shape)
    return people.x, price, market.respond(people, price), people.cost


def share_lost(agent, market):
    """The share of the best profit that the policy's prices lose today."""
    people = market.sample_customers(300)
    price = agent.recommend(market.seller_view(people), people.cost, **market.price_limits(people))
    own = market.expected_reward(people, price)
    return 1 - own.sum() / market.expected_reward(people, market.best_price(people)).sum()


def best_logit_price(level, slope, cost):
    """The top of (price - cost) / (1 + exp(slope × price - level))."""
    return cost + (1 + lambertw(np.exp(level - slope * cost - 1)).real) / slope


def said(caplog, words):
    return [record.getMessage() for record in caplog.records if words in record.getMessage()]
