"""Writes the stored agents of the present format, which every later release must open and agree with.

Run it as `python -m tests.live.make_fixture` when the format's version has been raised. It leaves the files
of earlier versions alone, and refuses to write a version again.
"""

import json
from pathlib import Path

import polars as pl

import torchpricing
from tests.core.helpers import build, serve
from tests.live.shop import COST, RANGE, customers, past_offers, sell
from torchpricing.agent.storage import VERSION
from torchpricing.config import attach_schema
from torchpricing.data import Schema


def main():
    path = Path(__file__).with_name(f"version{VERSION}.pt")
    assert not path.exists(), f"{path.name} is stored already"
    rules = [
        "policy.width=8",
        "guardrails.min_margin=0.5",
        "guardrails.increasing=[income]",
        "guardrails.min_demand=0.45",
        "ledger.expire_after_quotes=30",
    ]
    agent = torchpricing.make_agent(3, RANGE, rules, seed=1)
    attach_schema(agent, Schema.numeric(["income", "distance", "age"], family="bernoulli", response="bought"))
    agent.fit(*past_offers(100), cost=COST)
    sell(agent, 8)
    agent.schedule.scale = 3.0
    x = customers(5)
    waiting = agent.quote(x, cost=COST)
    agent.save(path)
    expected = {
        "x": x.tolist(),
        "open": waiting.id.tolist(),
        "quoted": waiting.price.tolist(),
        "recommend": agent.recommend(x, cost=COST).tolist(),
        "demand": agent.demand(x, 5.0).tolist(),
    }
    path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")
    store_catalogue(path.with_name(f"catalogue{VERSION}.pt"))
    store_items(path.with_name(f"items{VERSION}.pt"))


def store_catalogue(path):
    """An agent with a small and a large category and reference prices, which came with version 3."""
    agent, market = build("market=catalogue market.n_items=30 market.n_departments=3 policy.width=8")
    serve(agent, market, 8, size=30)
    agent.save(path)
    items = market.next_customers(5)
    x = {name: list(column) for name, column in market.seller_view(items).items()}
    given = {
        "x": x,
        "cost": items.cost.tolist(),
        "reference": market.price_limits(items)["reference"].tolist(),
    }
    results = {"recommend": agent.recommend(**given), "demand": agent.demand(price=2 * items.cost, **given)}
    expected = {"given": given} | {name: values.tolist() for name, values in results.items()}
    path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")


def store_items(path):
    """An agent from a table of sales, with ids that have been skipped. Both came with version 4."""
    sales = pl.read_csv(Path(__file__).parents[2] / "examples/sales.csv").filter(aisle="coffee").tail(200)
    keys = {"item": "sku", "period": "week", "price": "price", "response": "units", "cost": "cost"}
    agent = torchpricing.learn_from_log(
        sales, features=["advert"], overrides=["policy.width=8"], **keys
    ).agent
    x = sales.tail(3).select("sku", "advert", "cost").to_dicts()
    agent.skip_ids(5000)
    expected = {"x": x, "open": agent.quote(x).id.tolist(), "recommend": agent.recommend(x).tolist()}
    agent.save(path)
    path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
