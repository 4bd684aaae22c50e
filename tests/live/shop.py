"""A simulated logit shop whose best prices are known, and helpers that the live tests share."""

import numpy as np
import torch

COST, RANGE = 2.0, (1.0, 12.0)
GRID = np.linspace(*RANGE, 1101)


def chance(x, price):
    """The probability of a sale; `price` is [B], or [B, G] for G prices a customer."""
    level, slope = 2.5 + 0.8 * x[:, 0] - 0.5 * x[:, 1], 0.6 + 0.1 * np.tanh(x[:, 2])
    return 1 / (1 + np.exp(-(level - slope * np.asarray(price).T))).T


def profit(x, price, cost=COST):
    return (price - cost) * chance(x, price)


def best_price(x, bonus=0.0):
    """Each customer's best price if a sale earns `bonus` more."""
    return GRID[profit(x, np.tile(GRID, (len(x), 1)), COST - bonus).argmax(1)]


def customers(n, seed=99):
    return np.random.default_rng(seed).normal(size=(n, 3))


def past_offers(n, seed=7):
    rng = np.random.default_rng(seed)
    x, price = rng.normal(size=(n, 3)), rng.uniform(2, 10, n)
    return x, price, (rng.random(n) < chance(x, price)).astype(float)


def sell(agent, calls, batch=10, seed=0):
    """Quote and observe at once. Returns x, the prices and the sales."""
    rng, seen = np.random.default_rng(seed), []
    for _ in range(calls):
        x = rng.normal(size=(batch, 3))
        quote = agent.quote(x, cost=COST)
        y = rng.random(batch) < chance(x, quote.price)
        agent.observe(quote.id, y)
        seen.append((x, quote.price, y))
    return tuple(map(np.concatenate, zip(*seen, strict=True)))


def same(a, b):
    """Whether two states are equal to the bit."""
    if isinstance(a, torch.Tensor):
        return a.shape == b.shape and a.numpy().tobytes() == b.numpy().tobytes()
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    return a == b or (a != a and b != b)
