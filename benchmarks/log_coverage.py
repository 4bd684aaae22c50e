"""On simulated logs: how often each interval covers the policy's true value, and how often warnings appear.

Run `python benchmarks/log_coverage.py [OVERRIDE ...] [--seeds 20] [--only NAME ...]`.
"""

import argparse
import logging
from collections import Counter
from typing import Any

import numpy as np
import polars as pl
import torch
from hydra.utils import instantiate

import torchpricing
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


def measure(
    case: str, seeds: int, overrides: list[str]
) -> tuple[dict[str, list[tuple[bool, float]]], Counter[str]]:
    """By method, whether each interval covered and its relative half-width; and the warnings' openings."""
    name, rows, design = CASES[case]
    results: dict[str, list[tuple[bool, float]]] = {method: [] for method in METHODS}
    warnings: Counter[str] = Counter()
    for seed in range(seeds):
        market = instantiate(compose([f"market={name}", f"seed={seed}"]).market, _convert_="all")
        frame, keys = simulated_log(market, rows, design, seed)
        result = torchpricing.learn_from_log(
            frame, overrides=[f"model={market.family}", *overrides], seed=seed, **keys
        )
        fresh = market.sample_customers(TRUTH_CUSTOMERS)
        truth = market.expected_reward(fresh, result.agent.recommend(fresh.x, cost=fresh.cost)).mean()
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
        seen = "; ".join(f"{n} × {text}…" for text, n in warnings.items()) or "none"
        print(f"| {case} | {CASES[case][1]:,} | {' | '.join(cells)} | {seen} |", flush=True)


if __name__ == "__main__":
    main()
