"""Policies reach the model's best price from anywhere, with any network."""

from copy import deepcopy
from functools import cache

import numpy as np
import pytest
import torch
from torch import nn

from examples.my_policy import Net
from tests.core.helpers import best_logit_price, build, random_offers, serve, share_lost
from torchpricing import Agent
from torchpricing.models import GLM
from torchpricing.policies import MLP, Linear, Residual

SLOPE = 0.5
GRID = np.linspace(-1, 1, 9)[:, None]


@cache
def taught(policy, high):
    """An agent that knows demand with the logit 4 + x - SLOPE × price."""
    rng, n = np.random.default_rng(0), 3000
    x, price = rng.uniform(-1.5, 1.5, (n, 1)), rng.uniform(1, 16, n)
    agent = Agent(1, (1, high), policy=policy, model=GLM(interactions=False, flexible=False))
    agent.fit(x, price, rng.logistic(size=n) < 4 + x[:, 0] - SLOPE * price, cost=2.0)
    return agent


def models_best(agent, cost):
    theta = {name: estimate for name, (estimate, _) in agent.model.coefficients().items()}
    assert theta["price"] == pytest.approx(-SLOPE, rel=0.1)
    return best_logit_price(theta["intercept"] + theta["x0"] * GRID[:, 0], -theta["price"], cost)


def sell(agent, calls, cost):
    rng = np.random.default_rng(1)
    for _ in range(calls):
        x = rng.uniform(-1.5, 1.5, (400, 1))
        quote = agent.quote(x, cost=cost)
        agent.observe(quote.id, rng.logistic(size=400) < 4 + x[:, 0] - SLOPE * quote.price)


@pytest.mark.parametrize("policy", [Linear, MLP, Residual, Net])
def test_a_policy_finds_the_closed_form_and_follows_a_new_cost_with_no_sales(policy):
    agent = taught(policy, 100)
    assert agent.recommend(GRID, cost=2.0) == pytest.approx(models_best(agent, 2.0), rel=0.02)
    assert agent.lag(GRID, cost=2.0) < 1e-3 * agent.expected_reward(GRID, 7.0, cost=2.0).mean()
    for cost in (0.0, 5.0):  # the best price is not linear in the cost
        assert agent.recommend(GRID, cost=cost) == pytest.approx(
            models_best(agent, cost), rel=0.1 if policy is Linear else 0.06
        )


@pytest.mark.parametrize("policy", [MLP, Net])
@pytest.mark.parametrize(
    ("push", "stuck"),
    [(120, 100), (-100, 1), (53, 60)],
    ids=["past the ceiling", "past the floor", "where the gradient has vanished"],
)
def test_a_stranded_policy_comes_back(policy, push, stuck):
    agent = deepcopy(taught(policy, 100))
    with torch.no_grad():
        [*agent.policy.network.parameters()][-1].add_(push / agent.policy.scales.unit.item())  # the last bias
    assert agent.recommend(GRID, cost=2.0) == pytest.approx(stuck, abs=2)
    sell(agent, 14, cost=2.0)
    assert np.abs(agent.recommend(GRID, cost=2.0) / models_best(agent, 2.0) - 1).mean() < 0.05


@pytest.mark.parametrize("effect", [0, 1])
def test_demand_with_no_noise_is_priced_just_below_its_cliff(effect):
    agent, rng, revenue = Agent(2, (1, 10)), np.random.default_rng(0), []
    for _ in range(40):
        x = rng.normal(size=(200, 2))
        quote = agent.quote(x)
        sold = quote.price < 6 + effect * x[:, 0]
        agent.observe(quote.id, sold)
        revenue.append(np.mean(quote.price * sold))
    assert np.mean(revenue[20:]) > 0.9 * 6


def test_a_best_price_beyond_the_range_is_its_edge():
    assert taught(Linear, 5).recommend(GRID, cost=2.0).tolist() == [5.0] * len(GRID)


def regularised(n_inputs, n_outputs):
    layers = nn.Linear(n_inputs, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.2), nn.Linear(32, n_outputs)
    return nn.Sequential(*layers)


def squashed(n_inputs, n_outputs):
    return nn.Sequential(nn.Linear(n_inputs, 16), nn.Tanh(), nn.Linear(16, n_outputs), nn.Softsign())


class Bare(nn.Module):
    def __init__(self, n_inputs, n_outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(n_inputs + 1, n_outputs))

    def forward(self, inputs):
        return inputs @ self.weight[1:] + self.weight[0]


@pytest.mark.parametrize("network", [regularised, squashed, Bare])
def test_an_unusual_network_learns_online(network):
    market = build()[1]
    agent = Agent(market.n_features, market.price_range, policy=network)
    serve(agent, market, 30, size=100)
    assert share_lost(agent, market) < 0.05


def test_dropout_and_batch_norm_work_for_one_customer_at_a_time():
    runs, before = [], torch.get_rng_state()
    for _ in range(2):
        market = build()[1]
        agent = Agent(market.n_features, market.price_range, policy=regularised)
        runs.append(serve(agent, market, 60, size=1))
    assert np.array_equal(*runs)
    assert torch.equal(torch.get_rng_state(), before)
    x = random_offers(market, 6)[0]
    alone = [agent.recommend(row[None], cost=6.0)[0] for row in x]
    assert agent.recommend(x, cost=6.0) == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (nn.Linear(3, 1), "not a Linear object"),
        (lambda n_inputs, n_outputs: nn.Linear(n_inputs, 4), r"must map \[B, 3\] to \[B, 1\]"),
        (lambda n_inputs, n_outputs: nn.Linear(7, n_outputs), r"cannot be built and run as Net\(3, 1\)"),
        (lambda n_inputs, n_outputs: nn.AdaptiveAvgPool1d(n_outputs), "no parameters"),
    ],
)
def test_a_network_that_does_not_fit_is_named(network, cause):
    with pytest.raises(ValueError, match=cause):
        Agent(2, (1, 9), policy=network)
