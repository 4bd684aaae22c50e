"""Prices that have a scale of their own in each row, and demand that depends on the cost."""

import numpy as np
import polars as pl
import pytest
import torch
from scipy.special import expit

from tests.core.helpers import best_logit_price, build, serve, share_lost
from torchpricing import learn_from_log, make_agent


@pytest.mark.parametrize(
    ("name", "scales"),
    [("renewals", {"scale(reference)"}), ("risks", {"scale(cost)"}), ("fares", {"scale(x3)"})],
)
def test_the_scale_is_found_while_selling(name, scales):
    agent, market = build(f"market={name} market.delay=0")
    serve(agent, market, 40, size=25)
    serve(agent, market, 20, size=200)
    assert share_lost(agent, market) < 0.04
    exponents = {key: value for key, (value, _) in agent.model.coefficients().items() if "scale(" in key}
    assert sum(exponents.values()) == pytest.approx(1, abs=0.1)
    assert set(exponents) & scales


def test_prices_start_at_the_reference_and_tests_stay_near_it():
    agent, usual = make_agent(0, (1, 5000)), np.geomspace(10, 3000, 400)
    x = np.empty((400, 0))
    assert agent.recommend(x, 0.7 * usual, reference=usual) == pytest.approx(usual)
    change = np.abs(agent.quote(x, 0.7 * usual, reference=usual).price / usual - 1)
    assert 0.05 < np.quantile(change, 0.9) < 0.15


@pytest.fixture(scope="module")
def renewals():
    """Demand answers the price over the reference, which no feature tells."""
    rng, n = np.random.default_rng(0), 6000
    usual, ratio = rng.lognormal(6, 0.7, n), rng.uniform(0.8, 1.4, n)
    agent, y = make_agent(0, (10, 20_000)), rng.random(n) < expit(9 - 8 * ratio)
    agent.fit(np.empty((n, 0)), ratio * usual, y, cost=0.7 * usual, reference=usual)
    return agent


def test_prices_and_demand_follow_a_reference_far_from_those_seen(renewals):
    x, usual = np.empty((3, 0)), np.array([20.0, 400.0, 12_000.0])
    best = best_logit_price(9, 8, 0.7) * usual
    assert renewals.recommend(x, 0.7 * usual, reference=usual) == pytest.approx(best, rel=0.02)
    assert renewals.demand(x, 1.1 * usual, reference=usual) == pytest.approx(expit(0.2), abs=0.03)
    assert renewals.demand(x[:1], 1.1 * np.exp(6)) == pytest.approx(expit(0.2), abs=0.05)  # the usual one


def test_the_objective_has_the_gradient_of_finite_differences(renewals):
    x, usual = torch.empty(3, 0), torch.tensor([[50.0], [400.0], [3000.0]], dtype=torch.float64)
    price = (1.1 * usual).requires_grad_()
    assert torch.autograd.gradcheck(lambda p: renewals.objective(x, p, 0.7 * usual, reference=usual), price)


def test_a_reference_that_demand_ignores_is_given_up():
    rng, n = np.random.default_rng(0), 3000
    price, x = rng.uniform(3, 12, n), np.empty((n, 0))
    agent, y = make_agent(0, (1, 20)), rng.random(n) < expit(4 - 0.6 * price)
    agent.fit(x, price, y, cost=1.0, reference=rng.uniform(4, 12, n))
    own = agent.recommend(x[:2], 1.0, reference=[4.0, 12.0])
    assert own == pytest.approx(best_logit_price(4, 0.6, 1.0), rel=0.05)


@pytest.mark.parametrize("effect", [0.0, 0.6])
def test_the_cost_joins_the_model_only_if_demand_answers_it(effect, caplog):
    rng, n = np.random.default_rng(0), 6000
    cost, price = rng.uniform(3, 5, n), rng.uniform(4, 20, n)
    agent, y = make_agent(1, (2, 20)), rng.logistic(size=n) < 4 + effect * (cost - 4) - 0.4 * price
    agent.fit(rng.normal(size=(n, 1)), price, y, cost=cost)
    x, costs = np.zeros((2, 1)), np.array([3.0, 5.0])
    demand = agent.demand(x, 10.0, cost=costs)
    assert demand == pytest.approx(expit(effect * (costs - 4)), abs=0.04)
    assert (demand[0] == demand[1]) == (effect == 0)
    best = best_logit_price(4 + effect * (costs - 4), 0.4, costs)
    assert agent.recommend(x, costs) == pytest.approx(best, rel=0.04)
    assert not caplog.records


def test_a_cost_that_changed_once_is_not_blamed_for_a_change_in_demand():
    agent, market = build("market.change_start=2000 market.cost_factor=1.5 market.sensitivity_factor=1.5")
    serve(agent, market, 40, size=100)
    assert agent.model.changed_at == pytest.approx(2000, abs=100)
    x = market.sample_customers(2).x
    assert np.array_equal(agent.demand(x, 14.0, cost=6.0), agent.demand(x, 14.0, cost=9.0))


def test_no_item_of_a_log_gets_a_plainly_bad_price():
    rng, n_items, n = np.random.default_rng(0), 120, 2500
    share = 1 / np.arange(3, n_items + 3)
    item = np.r_[np.arange(n_items), rng.choice(n_items, n - n_items, p=share / share.sum())]
    usual, elasticity = np.geomspace(2, 200, n_items)[rng.permutation(n_items)], rng.normal(2.8, 0.3, n_items)
    cost, ratio = usual * rng.uniform(0.5, 0.75, n_items), rng.uniform(0.8, 1.3, n)
    units = rng.poisson(rng.lognormal(1, 1, n_items)[item] * ratio ** -elasticity[item])
    names = [f"item {i}" for i in item]
    log = pl.DataFrame({"item": names, "price": ratio * usual[item], "units": units, "cost": cost[item]})
    agent = learn_from_log(log, price="price", response="units", features=["item"], cost="cost").agent
    x = agent.encode(log[:n_items])
    assert x.shape == (n_items, len(agent.feature_names)) == (n_items, n_items - 1)
    price, grid = agent.recommend(x, cost), np.geomspace(agent.problem.low[0], agent.problem.high[0], 100)
    best = np.max([agent.expected_reward(x, each, cost) for each in grid], 0)
    assert (agent.expected_reward(x, price, cost) > 0.8 * best).all()
    assert np.median(np.abs(price / (cost * elasticity / (elasticity - 1)) - 1)) < 0.1
