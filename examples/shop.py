"""A simulated shop goes live: it learns from a log, quotes, restarts, and meets a rise in cost.

Run it with `python examples/shop.py`. The shop hears only of sales, and those come late.
"""

import tempfile
from collections import deque
from pathlib import Path

import numpy as np
import polars as pl

import torchpricing

rng = np.random.default_rng(0)
unreported: deque[np.ndarray] = deque()  # the ids of sales that are still on their way to the agent


def visitors(n: int) -> pl.DataFrame:
    return pl.DataFrame({"basket": rng.gamma(4.0, 15.0, n), "member": rng.random(n) < 0.3})


def chance_of_sale(people: pl.DataFrame, price: np.ndarray) -> np.ndarray:
    """The truth, which the agent never sees."""
    appetite = 2.0 + 0.02 * people["basket"].to_numpy() + 0.7 * people["member"].to_numpy()
    return 1 / (1 + np.exp(0.2 * price - appetite))


def trade(agent: torchpricing.Agent, cost: float, calls: int) -> None:
    for _ in range(calls):
        people = visitors(50)
        quote = agent.quote(people, cost=cost)
        unreported.append(quote.id[rng.random(50) < chance_of_sale(people, quote.price)])
        if len(unreported) > 4:  # 200 quotes late; the quotes without a sale expire by themselves
            sold = unreported.popleft()
            agent.observe(sold, np.ones(len(sold)))


def report(stage: str, agent: torchpricing.Agent, cost: float) -> None:
    people = visitors(2000)
    price = agent.recommend(people, cost=cost)
    earned = ((price - cost) * chance_of_sale(people, price)).mean()
    best = np.max([(p - cost) * chance_of_sale(people, np.full(2000, p)) for p in np.arange(8, 40, 0.1)], 0)
    print(f"{stage:<22} mean price {price.mean():5.2f}, {earned / best.mean():6.1%} of the best profit")


def main() -> None:
    rules = ["guardrails.min_margin=2", "guardrails.endings=[0.49,0.99]", "ledger.expire_after_quotes=300"]
    agent = torchpricing.make_agent(n_features=2, price_range=(8, 40), overrides=rules, seed=0)

    people, price = visitors(1500), rng.uniform(12, 26, 1500)
    agent.fit(people, price, rng.random(1500) < chance_of_sale(people, price), cost=8.0)
    report("after the log", agent, cost=8.0)

    trade(agent, cost=8.0, calls=60)
    report("after 3,000 quotes", agent, cost=8.0)

    with tempfile.TemporaryDirectory() as folder:
        agent.save(Path(folder) / "agent.pt")
        agent = torchpricing.load(Path(folder) / "agent.pt")
    print(f"restarted with {agent.n_open} quotes waiting")

    report("cost 12, at once", agent, cost=12.0)
    trade(agent, cost=12.0, calls=60)
    report("after 3,000 more", agent, cost=12.0)

    log = pl.DataFrame(agent.decision_log())
    print(f"{len(log):,} decisions logged, {log['explored'].mean():.0%} of them explored")


if __name__ == "__main__":
    main()
