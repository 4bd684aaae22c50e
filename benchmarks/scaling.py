"""How time and memory grow with a category's levels, with the products and with the features.

Run `python benchmarks/scaling.py [SECTION ...]` on a quiet machine; it needs Linux or macOS. Each run has a
process of its own, so that its peak memory is its own too.
"""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import polars as pl
from contest import Contest, Stopwatch, agent_for, market_named, one_quiet_thread
from growth import peak_megabytes
from study_runs import print_table

import torchpricing

DAYS = 100


def sell(market: str, horizon: int, batch_size: int) -> float:
    """The agent's processor seconds on a market, which overrides may follow."""
    contest = Contest(market, 0, horizon)
    contest.serve(stopwatch := Stopwatch(agent_for(contest.market)), batch_size)
    return stopwatch.seconds


def sell_products(k: int, family: str, horizon: int) -> float:
    """The same for k products with three features, at 50 customers a call."""
    rng = np.random.default_rng(0)
    agent = Stopwatch(torchpricing.make_agent(3, [(2, 20)] * k, [f"model={family}"]))
    level, effects = rng.normal(1.5, 0.3, k), rng.normal(0, 0.2, (3, k))
    for x in rng.standard_normal((max(1, horizon // 50), 50, 3)):
        quote = agent.quote(x, cost=2.0)
        w = level + x @ effects - 0.3 * quote.price
        utility = np.column_stack([np.full(50, np.log(k)), w]) + rng.gumbel(size=(50, k + 1))
        agent.observe(quote.id, rng.poisson(np.exp(w)) if family == "poisson" else utility.argmax(1) - 1)
    return agent.seconds


def learn(n_districts: int, rows: int) -> float:
    """The processor seconds of `learn_from_log` on a simulated log with a category."""
    market = market_named(f"districts market.n_districts={n_districts}", 0)
    people = market.next_customers(rows)
    price = np.random.default_rng(0).uniform(8, 30, rows)
    log = pl.DataFrame(market.seller_view(people) | {"price": price, "bought": market.respond(people, price)})
    start = time.process_time()
    torchpricing.learn_from_log(
        log, price="price", response="bought", features=market.feature_names, cost=6.0
    )
    return time.process_time() - start


def sections(scale: float) -> dict[str, dict[str, Callable[[], float]]]:
    """Each section's runs by their labels. The first is the one that the others are compared with."""
    n = round(20_000 * scale)
    items = [round(count * scale) for count in (1000, 10_000)]
    return {
        "category": {
            "`late`": partial(sell, "late", n, 10),
            "`districts`, 600 levels": partial(sell, "districts", n, 10),
        },
        "catalogue": {
            f"{k:,} items, {DAYS} days": partial(sell, f"catalogue market.n_items={k}", DAYS * k, k)
            for k in items
        },
        "log": {f"a log with {k:,} levels": partial(learn, k, n) for k in (items[0] // 4, items[0])},
        "choice": {f"a choice of {k}": partial(sell_products, k, "multinomial", n // 4) for k in (2, 20)},
        "counts": {f"counts of {k} products": partial(sell_products, k, "poisson", n // 4) for k in (2, 20)},
        "features": {
            f"{f} features": partial(sell, f"many_features market.n_features={f}", n // 4, 50)
            for f in (50, 500)
        },
    }


def measure(run: Callable[[], float]) -> tuple[float, float]:
    """A run's processor seconds, and its process's peak memory in GB."""
    with one_quiet_thread():
        sell("buy_or_not", 200, 10)  # this pays for the lazy imports
        return run(), peak_megabytes() / 1000


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections(1)))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the customers and the items")
    arguments = parser.parse_args(argv)
    if not arguments.scale >= 0.01 or not set(arguments.sections) <= set(sections(1)):
        parser.error(f"--scale must be at least 0.01, and the sections among {', '.join(sections(1))}")
    rows = []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in arguments.sections or sections(1):
            runs = sections(arguments.scale)[name]
            results = list(pool.map(measure, runs.values()))
            for label, (seconds, peak) in zip(runs, results, strict=True):
                rows.append([label, f"{seconds:.1f}", f"{seconds / results[0][0]:.1f}", f"{peak:.2f}"])
    print_table(["Run", "Processor seconds", "Ratio", "Peak GB"], rows)


if __name__ == "__main__":
    main()
