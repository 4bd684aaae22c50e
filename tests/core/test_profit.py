"""Small seeded runs with the defaults, so that a change cannot quietly lose profit."""

import re
from statistics import geometric_mean

import numpy as np
import pytest

from tests.core.helpers import build, said, serve, share_lost
from torchpricing.evaluation import simulate

# The percentage of profit that the first 2,000 customers lose, as a mean over SEEDS.
MEASURED = {
    "buy_or_not": 4.0,
    "insurance": 5.6,
    "counts": 3.6,
    "linear": 1.2,
    "wide_range": 12.6,
    "choice": 2.8,
}
SEEDS = (0, 1)


def lost_percent(words):
    return np.mean([simulate(*build(words, seed), 2000, batch_size=40).lost_percent for seed in SEEDS])


def test_the_defaults_lose_little_profit(caplog):
    """Other rounding sends a run down another path, so one market has more room than all together."""
    ratios = {market: lost_percent(f"market={market}") / lost for market, lost in MEASURED.items()}
    assert max(ratios.values()) < 1.8, ratios
    assert geometric_mean(ratios.values()) < 1.25, ratios
    assert not caplog.records


def test_a_very_steep_market_is_learned():
    # Demand falls from 90% to 10% within a tenth of the price.
    agent, market = build("market.sensitivity=3 market.sensitivity_spread=0 market.n_features=2")
    serve(agent, market, 80, size=25)
    assert share_lost(agent, market) < 0.02


@pytest.mark.parametrize("factor", [0.6, 1.5])
def test_a_jump_is_announced_dated_and_relearned(factor, caplog):
    agent, market = build(f"market.change_start=3000 market.sensitivity_factor={factor}")
    serve(agent, market, 30, size=100)
    assert not caplog.records
    settled = agent.exploration_rate
    serve(agent, market, 10, size=50)
    (message,) = said(caplog, "Demand jumped")
    assert abs(int(re.sub(r"\D", "", message)) - 3000) < 200
    assert agent.exploration_rate > settled
    serve(agent, market, 25, size=100)
    assert agent.model.changed_at == pytest.approx(3000, abs=60)
    assert len(said(caplog, "Demand")) == 1
    assert share_lost(agent, market) < 0.04


@pytest.mark.parametrize("words", ["market=overdispersed", "market=cost_jump"])
def test_demand_that_stands_still_raises_no_alarm(words, caplog):
    agent, market = build(words, seed=5)
    serve(agent, market, 60, size=250)
    assert not caplog.records
    assert agent.model.changed_at == 0
    assert share_lost(agent, market) < 0.02


def test_a_few_huge_orders_are_not_taken_for_a_jump(caplog):
    for seed in range(3):
        serve(*build("market=overdispersed market.overdispersion=1.3", seed), 60, size=100)
    assert not said(caplog, "Demand")


def test_a_jump_in_overdispersed_counts_is_still_found(caplog):
    agent, market = build("market=overdispersed market.change_start=3000 market.sensitivity_factor=1.6")
    serve(agent, market, 45, size=100)
    assert agent.model.changed_at == pytest.approx(3000, abs=200)


def test_the_residual_network_keeps_up_with_a_nonlinear_model():
    agent, market = build("market=nonlinear policy=residual")
    serve(agent, market, 80, size=100)
    people = market.sample_customers(500)
    earned = agent.expected_reward(people.x, agent.recommend(people.x, people.cost), people.cost).mean()
    assert agent.lag(people.x, people.cost) < 0.01 * earned
