"""Negative demand earns nothing, and a price is below its cost only where the objective gains by that."""

import numpy as np
import pytest
import torch

from torchpricing import Agent, Guardrails, make_agent
from torchpricing.models import GLM, Gaussian, Poisson

NOBODY = np.empty((1, 0))


def profit(x, price, y, cost):
    return (price - cost) * y


def linear_demand(words="", reward="profit"):
    """Demand is 100 - 1.1 × price, so that it ends at 91."""
    agent, rng = make_agent(0, (20, 130), f"model=gaussian {words}"), np.random.default_rng(0)
    agent.set_reward(reward)
    price = rng.uniform(20, 80, 1000)
    agent.fit(np.empty((1000, 0)), price, 100 - 1.1 * price + rng.normal(0, 5, 1000), cost=10.0)
    return agent


@pytest.mark.parametrize("reward", ["profit", profit])
def test_negative_demand_earns_nothing(reward):
    agent = linear_demand(reward=reward)
    assert agent.demand(NOBODY, 110.0) < -15
    assert agent.expected_reward(NOBODY, 110.0, cost=120.0) == pytest.approx(0, abs=1e-9)
    assert agent.recommend(NOBODY, cost=120.0) >= 120
    assert agent.recommend(NOBODY, cost=10.0) == pytest.approx((100 / 1.1 + 10) / 2, rel=0.02)


def test_a_response_that_may_be_negative_keeps_its_meaning():
    """The response is the logarithm of the units sold, and is negative at the best price of 4."""
    rng = np.random.default_rng(0)
    price = rng.uniform(1, 9, 1000)
    agent = Agent(0, (1, 9), model=GLM(Gaussian()), reward=lambda x, price, y: price * y.exp())
    agent.fit(np.empty((1000, 0)), price, -price / 4 + rng.normal(0, 0.1, 1000))
    assert agent.recommend(NOBODY) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("ascent", ["natural", "gradient"])
def test_a_price_at_which_nobody_buys_comes_back(ascent):
    agent = linear_demand(f"ascent={ascent} policy=linear")
    with torch.no_grad():
        agent.policy.network.head.bias += 70 / agent.policy.scales.unit.item()
    assert agent.expected_reward(NOBODY, agent.recommend(NOBODY, 10.0), 10.0) == 0
    agent.set_reward("profit")
    assert agent.recommend(NOBODY, cost=10.0) == pytest.approx((100 / 1.1 + 10) / 2, rel=0.02)


@pytest.mark.parametrize("words", ["", "exploration=local", "guardrails.step=5", "guardrails.endings=0.99"])
def test_neither_exploring_nor_rounding_goes_below_the_cost(words):
    words += " schedule=constant schedule.value=0.5"
    cost = np.linspace(60, 124, 400)
    for agent in (make_agent(0, (20, 130), words), linear_demand(words)):
        quote = agent.quote(np.empty((400, 0)), cost=cost)
        assert quote.explored.any()
        assert (quote.price >= cost).all()


def test_revenue_and_a_target_may_price_below_the_cost():
    assert make_agent(0, (20, 130), "reward=revenue").recommend(NOBODY, cost=100.0) == 75
    agent = linear_demand(reward="revenue")
    assert agent.recommend(NOBODY, cost=55.0) == pytest.approx(100 / 1.1 / 2, rel=0.05)
    rng = np.random.default_rng(0)
    agent, price = make_agent(0, (20, 130), "model=gaussian"), rng.uniform(20, 80, 1000)
    agent.fit(np.empty((1000, 0)), price, 100 - 1.1 * price + rng.normal(0, 5, 1000), cost=50.0)
    agent.set_guardrails(Guardrails(min_demand=56))
    assert agent.recommend(NOBODY, cost=50.0) == pytest.approx(40, rel=0.03)
    agent.set_guardrails(Guardrails())
    assert agent.recommend(NOBODY, cost=125.0) >= 125


def test_a_product_that_sells_another_may_be_a_loss_leader():
    """Cheap razors sell blades. Few razors are sold, so they are best given away at the lowest price."""
    rng, n = np.random.default_rng(0), 2000
    price = rng.uniform(1, 12, (n, 2))
    units = rng.poisson(np.exp([1, 5] - price @ np.array([[0.2, 0.3], [0.0, 0.25]])))
    agent = Agent(0, [(1, 12)] * 2, model=GLM(Poisson()))
    agent.fit(np.empty((n, 0)), price, units, cost=[5.0, 2.0])
    assert agent.recommend(NOBODY, cost=[5.0, 2.0])[0] == pytest.approx([1, 6], rel=0.05)
