"""Rules hold for every quote, and the policy learns within them."""

import copy
from decimal import Decimal
from functools import partial

import numpy as np
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.live.shop import COST, GRID, RANGE, best_price, chance, customers, past_offers, profit, same, sell
from torchpricing import Agent, Guardrails, load, make_agent
from torchpricing.exploration import Bands, Kernel, Local, Uniform
from torchpricing.guardrails.grid import PriceGrid
from torchpricing.policies import MLP, Linear, Monotone, Policy
from torchpricing.policies.monotone import Shaped
from torchpricing.schedules import Constant


class Wavy(nn.Sequential):
    def __init__(self, n_inputs, n_outputs):
        super().__init__(nn.Linear(n_inputs, 8), nn.BatchNorm1d(8), nn.GELU(), nn.Linear(8, n_outputs))


class Nosy(Kernel):
    """Its band moves with every feature."""

    def bands(self, x, cost, price, low, high):
        left, right = (
            np.clip(price + np.sin(3 * x.sum(1, keepdims=True)) + side, low, high) for side in (-2, 2)
        )
        return Bands(left[..., None], right[..., None], np.ones((*price.shape, 1)))


@pytest.mark.parametrize("grid", [{}, {"endings": [0.49, 0.99]}, {"step": 0.05}])
@pytest.mark.parametrize("kernel", [Uniform, Local])
def test_every_quote_keeps_every_limit(grid, kernel):
    rules = Guardrails(min_margin=1.0, min_markup=0.6, max_change=(0.3, 0.2), max_change_amount=1.7, **grid)
    agent = Agent(3, RANGE, policy=Linear, guardrails=rules, exploration=kernel(), schedule=Constant(0.5))
    rng = np.random.default_rng(0)
    for _ in range(4):
        x, cost, reference = rng.normal(size=(200, 3)), rng.uniform(1, 3, 200), rng.uniform(5, 11, 200)
        limits = {
            "floor": reference - rng.uniform(0, 3, 200),
            "ceiling": reference + rng.uniform(0.6, 3, 200),
        }
        quote = agent.quote(x, cost, reference=reference, **limits)
        agent.observe(quote.id, rng.random(200) < chance(x, quote.price))
        low = np.max([limits["floor"], cost + 1, 1.6 * cost, 0.7 * reference, reference - 1.7], 0)
        high = np.min([limits["ceiling"], 1.2 * reference, reference + 1.7, np.full(200, 12)], 0)
        for price in (quote.price, agent.recommend(x, cost, reference=reference, **limits)):
            assert ((low - 1e-12 <= price) & (price <= high + 1e-12)).all()
            cents = {Decimal(repr(p)) * 100 for p in price.tolist()}
            assert not grid or all(c % 5 == 0 if "step" in grid else c % 50 == 49 for c in cents)


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(
    step=st.integers(1, 500),
    shares=st.sets(st.floats(0, 0.999), min_size=1, max_size=3),
    mills=st.integers(-9000, 90_000),
)
def test_the_grid_against_a_list_of_its_prices(step, shares, mills):
    endings = sorted({int(share * step) for share in shares})
    grid, price = PriceGrid(step / 100, [e / 100 for e in endings]), np.array([mills / 1000])
    listed = [
        10 * (n * step + e)
        for n in range(mills // (10 * step) - 2, mills // (10 * step) + 3)
        for e in endings
    ]
    assert grid.up(price) == min(p for p in listed if p >= mills) / 1000
    assert grid.down(price) == max(p for p in listed if p <= mills) / 1000
    assert abs(grid.nearest(price) - price) == pytest.approx(
        min(abs(p - mills) for p in listed) / 1000, abs=1e-12
    )


def test_rounding_noise_is_no_contradiction():
    assert 0.1 + 0.2 > 0.3
    for grid in ({}, {"step": 0.1}):
        agent = Agent(0, (0, 1), guardrails=Guardrails(min_margin=0.2, **grid))
        assert agent.quote(np.empty((3, 0)), cost=0.1, ceiling=0.3).price.tolist() == [0.3] * 3


def test_a_coarse_grid_is_still_explored():
    agent = Agent(3, RANGE, guardrails=Guardrails(step=2), exploration=Local(0.05), schedule=Constant(1.0))
    assert set(agent.quote(customers(500), cost=COST).price) == {4, 6, 8}


@pytest.mark.parametrize(
    ("rules", "call", "message"),
    [
        (
            {},
            {"floor": [1, 9, 9], "ceiling": 8},
            r"row 1 \(and 1 more\): the floor .* 9 and the ceiling .* 8",
        ),
        ({"min_margin": 2}, {"cost": [1, 1, 11]}, "row 2: min_margin .* 13 and the price range .* 12"),
        ({"max_change": 0.1}, {"reference": [9, 5, 9], "floor": 6}, "row 1: the floor .* max_change .* 5.5"),
        ({"endings": 0.99}, {"floor": 5, "ceiling": [7, 7, 5.9]}, "row 2: .* fits the step and the endings"),
        ({"max_change": 0.1}, {}, "need each customer's reference"),
        ({"max_change": 0.1}, {"reference": [5, np.nan, 5]}, r"reference\[1\] is nan"),
        ({"floor_column": "least"}, {}, "need each customer's floor"),
        ({"min_markup": 0.1}, {}, "cost"),
        ({"hidden": "sex"}, {}, "no names"),
    ],
)
def test_rules_that_cannot_be_kept_are_named(rules, call, message):
    agent = Agent(3, RANGE, policy=Linear, guardrails=Guardrails(**rules))
    state = agent.state()
    with pytest.raises(ValueError, match=message):
        agent.quote(customers(3), **call)
    assert same(agent.state(), state)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("step=0.05 endings=0.99", "below the step"),
        ("step=20", "no price in the price range"),
        ("step=0", "step"),
        ("max_change=-1", "max_change"),
        ("hidden=[3]", "column 3"),
        ("increasing=[0] decreasing=[0]", "both"),
        ("hidden=[0] floor_column=0", "cannot be hidden"),
        ("min_demand=0.2 max_demand=0.5", "not both"),
    ],
)
def test_bad_rules_are_refused(words, message):
    with pytest.raises(ValueError, match=message):
        make_agent(3, RANGE, [f"guardrails.{word}" for word in words.split()])


def test_limits_come_from_named_columns_and_may_have_gaps():
    rules = Guardrails(max_change=0, reference_column="old", ceiling_column="cap", allow_gaps=True)
    agent = Agent(1, RANGE, guardrails=rules)
    frame = pl.DataFrame({"old": [3.0, None, None], "age": [1, 2, 3], "cap": [None, 2.0, None]})
    assert agent.recommend(frame).tolist() == [3.0, 2.0, 6.5]
    assert agent.feature_names == ["age"]
    agent = Agent(2, RANGE, guardrails=Guardrails(max_change=0, reference_column=1))
    assert agent.quote([[0, 4.0], [0, 9.0]]).price.tolist() == [4.0, 9.0]


def test_the_policy_learns_within_the_bounds():
    """Half of the customers are capped, so the one price for all should suit the other half."""
    x, price, y = past_offers(6000)
    capped = x[:, 0] > 0
    agent = make_agent(3, RANGE, ["policy=constant"])
    agent.fit(x, price, y, cost=COST, ceiling=np.where(capped, 3.0, 12.0))
    free, everyone = (GRID[profit(s, np.tile(GRID, (len(s), 1))).mean(0).argmax()] for s in (x[~capped], x))
    assert abs(agent.recommend(x[:1], cost=COST)[0] - free) < (everyone - free) / 2


@pytest.mark.parametrize("network", [MLP, Wavy, Monotone])
def test_hidden_and_monotone_features_with_any_network(network, tmp_path):
    # Demand would have the price fall with distance and use income, so both rules bite.
    rules = Guardrails(hidden="income", increasing="Distance", decreasing=["age"])
    agent = Agent(3, RANGE, policy=network, guardrails=rules, exploration=Nosy(), schedule=Constant(0.5))
    agent.name_features(["income", "distance", "age"])
    sell(agent, 8, batch=100)
    agent.save(tmp_path / "agent.pt")
    agent = load(tmp_path / "agent.pt", Wavy, Nosy)

    def quoted(x):
        return copy.deepcopy(agent).quote(x, cost=COST).price

    x, rise = 2 * customers(400), np.random.default_rng(0).exponential(size=(400, 1))
    price = quoted(x)
    np.testing.assert_array_equal(quoted(x + rise * [1, 0, 0]), price)
    assert (quoted(x + rise * [0, 1, 0]) >= price).all()
    assert (quoted(x + rise * [0, 0, 1]) <= price).all()
    assert agent.demand([[1, 0, 0]], 5) > agent.demand([[-1, 0, 0]], 5) + 0.1


@pytest.mark.parametrize("k", [1, 2])
def test_any_weights_give_a_monotone_network(k):
    generator = torch.Generator().manual_seed(0)
    with torch.random.fork_rng():
        network = Shaped(4 + k, k, partial(Monotone, increasing=[0]), hidden=[1], decreasing=[2])
    inputs = (2 * torch.randn(500, 4 + k, generator=generator)).requires_grad_()
    for product in range(k):
        turns = []
        for _ in range(8):
            for parameter in network.parameters():
                parameter.data.normal_(generator=generator)
            (slope,) = torch.autograd.grad(network(inputs)[:, product].sum(), inputs)
            assert (slope[:, [0, 4 + product]] > 0).all()
            assert (slope[:, 1] == 0).all()
            assert (slope[:, 2] < 0).all()
            turns.append(slope[:, 3].min() < 0 < slope[:, 3].max())
        assert any(turns)  # a feature with no rule may move the price both ways


def test_rules_on_features_cost_no_more_than_they_must():
    offers, x = past_offers(6000), customers(2000)
    agent = Agent(3, RANGE, guardrails=Guardrails(increasing=[0], decreasing=[1, 2]))
    agent.fit(*offers, cost=COST)
    assert profit(x, agent.recommend(x, cost=COST)).mean() > 0.99 * profit(x, best_price(x)).mean()
    agent.set_guardrails(Guardrails(hidden=[0, 1, 2]))
    (price,) = set(agent.recommend(x, cost=COST).round(5))
    assert profit(x, np.full(2000, price)).mean() > 0.995 * profit(x, np.tile(GRID, (2000, 1))).mean(0).max()


def test_a_policy_without_a_network_is_held_to_the_rules_too():
    class Echo(Policy):
        def forward(self, x, cost):
            return x.sum(1, keepdim=True)

        def improve(self, sample, learning_rate, thorough):
            return {}

    agent = Agent(2, RANGE, policy=Echo(), guardrails=Guardrails(hidden=0))
    assert agent.recommend([[3, 4], [5, 4], [0, 99]]).tolist() == [4, 4, 12]
    with pytest.raises(ValueError, match="needs a policy network"):
        agent.set_guardrails(Guardrails(increasing=0))
    assert agent.recommend([[3, 4]]).tolist() == [4]


def test_rules_on_features_outrank_a_corridor(caplog):
    agent = Agent(1, RANGE, policy=Linear)
    agent.policy.hold(torch.tensor([[[-1.0], [0], [5]]] * 2, dtype=torch.float64))
    assert agent.recommend([[0], [1]]).tolist() == [5, 4]
    agent.set_guardrails(Guardrails(increasing=0))
    assert np.diff(agent.recommend([[0], [1]])) >= 0
    assert "no longer held" in caplog.text


def best_profit_at(x, conversion):
    """The exact constrained optimum: bisection on the multiplier, with each price from a fine grid."""
    low, high = -8.0, 8.0
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if chance(x, best_price(x, middle)).mean() < conversion else (low, middle)
    return high, profit(x, best_price(x, high)).mean()


@pytest.mark.parametrize(("rule", "level"), [("min_demand", 0.55), ("max_demand", 0.25)])
def test_a_target_is_met_at_the_least_loss(rule, level):
    agent, x = make_agent(3, RANGE, [f"guardrails.{rule}={level}"]), customers(1000)
    sold = sell(agent, 120, batch=100)[2]
    price = agent.recommend(x, cost=COST)
    multiplier, _ = best_profit_at(x, level)
    assert sold.mean() == pytest.approx(level, abs=0.01)
    assert chance(x, price).mean() == pytest.approx(level, abs=0.025)
    assert agent.metrics()["multiplier"] == pytest.approx(multiplier, rel=0.25)
    assert profit(x, price).mean() > 0.99 * best_profit_at(x, chance(x, price).mean())[1]


def test_a_target_after_a_log(caplog):
    x, price, y = past_offers(3000)
    agent = Agent(3, RANGE, guardrails=Guardrails(min_demand=0.1))
    agent.fit(x, price, y, cost=COST)
    assert agent.metrics()["multiplier"] == 0
    agent.set_guardrails(Guardrails(min_demand=0.6))
    price = agent.recommend(x, cost=COST)
    assert agent.demand(x, price).mean() == pytest.approx(0.6, abs=0.003)
    np.testing.assert_allclose(agent.expected_reward(x, price, COST), (price - COST) * agent.demand(x, price))
    agent.set_guardrails(Guardrails(min_demand=0.99))
    assert "out of reach" in caplog.text
    assert agent.recommend(x, cost=COST).mean() < 1.1
