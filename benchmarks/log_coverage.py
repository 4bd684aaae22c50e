"""On simulated logs: how often each interval covers the policy's true value, and how often warnings appear.

Run `python benchmarks/log_coverage.py [OVERRIDE ...] [--seeds 20] [--only NAME ...]`.
"""

import argparse
import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
import torch
from hydra.utils import instantiate

import torchpricing
from torchpricing import Agent
from torchpricing.config import compose
from torchpricing.markets import Customers, Market

# name: the market, the rows, and how the old prices were drawn
CASES = {
    "buy or not": ("buy_or_not", 2_000, "uniform"),
    "short log": ("buy_or_not", 300, "uniform"),
    "five prices by class": ("buy_or_not", 3_000, "classes"),
    "random mark-ups": ("insurance", 3_000, "markups"),
    "normal, with propensities": ("counts", 2_000, "normal"),
    "an agent's own log": ("buy_or_not", 4_000, "agent"),
    "amounts": ("amounts", 2_000, "uniform"),
    "three products": ("choice", 3_000, "uniform"),
    "wrong link": ("wrong_link", 5_000, "uniform"),
    "many features": ("many_features", 2_000, "uniform"),
    "100 items by 30 weeks": (None, 3_000, "items"),
    "prices set in 30 clusters": (None, 3_000, "clusters"),
    "trials, about 100 a row": (None, 300, "trials"),
}
METHODS = ("model_based", "doubly_robust", "inverse_propensity")
TRUTH_CUSTOMERS = 50_000
PRICE_STREAM = 1000  # apart from the streams of the market, which has the same seed


def draw_prices(
    design: str, market: Market, customers: Customers, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | None]:
    """The prices [N, K], and their densities [N] if the log holds them."""
    n, low, high = len(customers), market.low, market.high
    if design == "classes":
        steps = rng.integers(0, 5, (n, 1)) + (customers.x[:, :1] > np.median(customers.x[:, 0]))
        return low + (high - low) * steps / 5, None
    if design == "markups":
        return customers.cost[:, None] * rng.uniform(1.0, 2.5, (n, 1)), None
    if design == "normal":
        centre = market.best_price(customers)[:, None] * 1.2
        deviation = centre.min() / 4
        z = rng.standard_normal((n, 1))
        return centre + deviation * z, np.exp(-(z[:, 0] ** 2) / 2) / (deviation * np.sqrt(2 * np.pi))
    return rng.uniform(low, high, (n, len(low))), None


def simulated_log(market: Market, rows: int, design: str, seed: int) -> tuple[pl.DataFrame, dict[str, Any]]:
    """A log and its `data.` keys."""
    keys: dict[str, Any] = {"price": "price", "response": "response", "cost": "cost"}
    keys["features"] = [f"x{j}" for j in range(market.n_features)]
    if design == "agent":
        agent = torchpricing.make_agent(market.n_features, market.price_range, seed=seed)
        for _ in range(rows // 100):
            batch = market.next_customers(100)
            quote = agent.quote(batch.x, cost=batch.cost)
            agent.observe(quote.id, market.respond(batch, quote.price))
        return pl.DataFrame(agent.decision_log()), keys | {"propensity": "propensity", "atom": "atom"}
    customers = market.next_customers(rows)
    price, density = draw_prices(design, market, customers, np.random.default_rng([seed, PRICE_STREAM]))
    table = dict(zip(keys["features"], customers.x.T, strict=True))
    if market.n_products == 1:
        y = market.respond(customers, price[:, 0])
        table |= {"price": price[:, 0], "cost": customers.cost, "response": y}
    else:
        y, keys["products"] = market.respond(customers, price), market.price_names
        table["response"] = np.where(y.any(1), np.array(market.price_names)[y.argmax(1)], "none")
        for k, name in enumerate(market.price_names):
            table |= {f"price.{name}": price[:, k], f"cost.{name}": customers.cost[:, k]}
    if density is None:
        return pl.DataFrame(table), keys | {"randomised": True}
    return pl.DataFrame(table | {"density": density}), keys | {"propensity": "density"}


Case = tuple[pl.DataFrame, dict[str, Any], Callable[[Agent], float]]
"""A log, the arguments for `learn_from_log`, and the true value of an agent's prices."""


def market_case(name: str, rows: int, design: str, seed: int) -> Case:
    """Independent offers in one of the simulated markets."""
    market = instantiate(compose([f"market={name}", f"seed={seed}"]).market, _convert_="all")
    frame, keys = simulated_log(market, rows, design, seed)

    def truth(agent: Agent) -> float:
        fresh = market.sample_customers(TRUTH_CUSTOMERS)
        return market.expected_reward(fresh, agent.recommend(fresh.x, cost=fresh.cost)).mean()

    return frame, keys | {"overrides": [f"model={market.family}"]}, truth


def items_case(rows: int, rng: np.random.Generator) -> Case:
    """Items from 2 to 200 with elasticities of their own, and overdispersed sales."""
    usual, level = np.exp(rng.uniform(np.log(2), np.log(200), 100)), rng.uniform(5, 40, 100)
    elasticity, item = rng.normal(-2.8, 0.4, 100), np.arange(rows) % 100
    price, cost = usual[item] * rng.uniform(0.75, 1.25, rows), 0.6 * usual
    mean = level[item] * (price / usual[item]) ** elasticity[item] * rng.gamma(10, 0.1, rows)
    frame = pl.DataFrame({"sku": item, "price": price, "cost": cost[item], "response": rng.poisson(mean)})

    def truth(agent: Agent) -> float:
        new = agent.recommend(frame[:100])
        return np.mean((new - cost) * level * (new / usual) ** elasticity)

    return frame, {"item": "sku", "cost": "cost"}, truth


def shared_case(rows: int, design: str, rng: np.random.Generator) -> Case:
    """Groups of visitors who get one price and share a hidden level of demand: shops, or rows of trials."""
    groups, spread = (30, 0.7) if design == "clusters" else (rows, 0.3)
    price, level = rng.uniform(7, 17, groups), 3.5 + spread * rng.standard_normal(groups)
    chance = 1 / (1 + np.exp(0.3 * price - level))
    if design == "clusters":
        shop = np.arange(rows) % groups
        columns = {"shop": shop, "price": price[shop], "response": rng.random(rows) < chance[shop]}
    else:
        visitors = 1 + rng.poisson(100, rows)
        columns = {"visitors": visitors, "price": price, "response": rng.binomial(visitors, chance)}

    def truth(agent: Agent) -> float:
        new = agent.recommend(np.empty((1, 0)), 5.0)[0]
        return (new - 5) * np.mean(1 / (1 + np.exp(0.3 * new - rng.normal(3.5, spread, TRUTH_CUSTOMERS))))

    keys = {"cluster": "shop"} if design == "clusters" else {"trials": "visitors"}
    return pl.DataFrame(columns), keys | {"cost": 5}, truth


def make_case(case: str, seed: int) -> Case:
    """Simulate the log of that name."""
    name, rows, design = CASES[case]
    if name is not None:
        return market_case(name, rows, design, seed)
    rng = np.random.default_rng(seed)
    frame, keys, truth = items_case(rows, rng) if design == "items" else shared_case(rows, design, rng)
    return frame, keys | {"price": "price", "response": "response", "randomised": True}, truth


def measure(
    case: str, seeds: int, overrides: list[str]
) -> tuple[dict[str, list[tuple[bool, float]]], Counter[str]]:
    """By method, whether each interval covered and its relative half-width; and the warnings' openings."""
    results: dict[str, list[tuple[bool, float]]] = {method: [] for method in METHODS}
    warnings: Counter[str] = Counter()
    for seed in range(seeds):
        frame, keys, value = make_case(case, seed)
        keys["overrides"] = [*keys.get("overrides", ()), *overrides]
        result = torchpricing.learn_from_log(frame, seed=seed, **keys)
        truth = value(result.agent)
        for method, found in result.summary["evaluation"]["estimates"].items():
            results[method].append(
                (found["low"] <= truth <= found["high"], (found["high"] - found["low"]) / 2 / abs(truth))
            )
        warnings.update(" ".join(text.split()[:5]) for text in result.summary["warnings"])
    return results, warnings


def main() -> None:
    """Print a Markdown table: intervals that covered, and their median half-width as a share of the truth."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("overrides", nargs="*", help="such as policy=linear, which is quicker")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.getLogger("torchpricing").setLevel(logging.ERROR)
    print(
        "| Log | Rows | Model-based | Doubly robust | Inverse propensity | Warnings |\n" + "| --- " * 6 + "|"
    )
    for case in arguments.only:
        results, warnings = measure(case, arguments.seeds, arguments.overrides)
        cells = [
            f"{sum(hit for hit, _ in runs)}/{len(runs)}, ±{np.median([width for _, width in runs]):.0%}"
            if runs
            else "none"
            for runs in results.values()
        ]
        warned = "; ".join(f"{n} × {text}…" for text, n in warnings.items()) or "none"
        print(f"| {case} | {CASES[case][1]:,} | {' | '.join(cells)} | {warned} |", flush=True)


if __name__ == "__main__":
    main()
