"""Writes version1.pt and version1.json, which every later release must open and agree with.

Run it as `python -m tests.live.make_fixture`. Once version 1 is released, never run it again: a new format
gets a new pair of files beside these.
"""

import json
from pathlib import Path

import torchpricing
from tests.live.shop import COST, RANGE, customers, past_offers, sell
from torchpricing.config import attach_schema
from torchpricing.data import Schema


def main():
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
    x = customers(5)
    waiting = agent.quote(x, cost=COST)
    agent.save(Path(__file__).with_name("version1.pt"))
    expected = {
        "x": x.tolist(),
        "open": waiting.id.tolist(),
        "quoted": waiting.price.tolist(),
        "recommend": agent.recommend(x, cost=COST).tolist(),
        "demand": agent.demand(x, 5.0).tolist(),
    }
    Path(__file__).with_name("version1.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
