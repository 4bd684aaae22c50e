from types import SimpleNamespace

import numpy as np
import pytest

from torchpricing.evaluation import Simulation, simulate
from torchpricing.markets import GLMMarket, ProductsMarket
from torchpricing.rewards import Revenue


class FixedPrice:
    def __init__(self, price):
        self.price, self.calls = price, []

    def quote(self, x, cost):
        return SimpleNamespace(price=np.array([self.price] * len(x)), id=np.arange(len(x)))

    def observe(self, ids, y):
        self.calls.append(y)


def line_market():
    """Demand is a + b·price, so a price d away from the best loses |b|·d²."""
    market = GLMMarket(family="gaussian", n_features=0, level=4.0, price_range=(1, 40), cost=6)
    truth = market.true_coefficients()
    return market, truth["intercept"], truth["price"]


@pytest.mark.parametrize("batch_size", [1, 7, 1000])
def test_regret_matches_the_closed_form(batch_size):
    market, a, b = line_market()
    agent, best = FixedPrice(10.0), (6 - a / b) / 2
    curve = simulate(agent, market, 333, batch_size)
    np.testing.assert_allclose(curve.regrets, curve.customers * -b * (best - 10) ** 2, rtol=1e-7)
    assert curve.customers[-1] == sum(map(len, agent.calls)) == 333
    assert curve.lost_percent == pytest.approx(100 * (best - 10) ** 2 / (best - 6) ** 2)
    assert max(map(len, agent.calls)) == min(batch_size, 333)


def test_the_agent_is_judged_by_its_own_reward():
    market, a, b = line_market()
    agent = FixedPrice(-a / b / 2)
    assert simulate(agent, market, 100).lost_percent > 1
    agent.reward = Revenue()
    assert simulate(agent, market, 100).lost_percent == pytest.approx(0, abs=1e-6)


def test_windows_cover_every_customer_once_and_stay_small():
    windows, agent = [], FixedPrice(15.0)
    simulate(agent, GLMMarket(n_features=1), 130_000, 500, callback=windows.append)
    np.testing.assert_array_equal(np.concatenate([w.customers.time for w in windows]), np.arange(130_000))
    np.testing.assert_array_equal(np.concatenate([w.response for w in windows]), np.concatenate(agent.calls))
    assert max(len(w.customers) for w in windows) == 5000


def test_a_run_stopped_inside_a_window_carries_on_exactly():
    price = [12.0, 20.0, 45.0]
    unbroken = simulate(FixedPrice(price), ProductsMarket(), 120)
    first = Simulation(FixedPrice(price), ProductsMarket())
    first.run(120, should_stop=lambda: first.served == 70)
    second = Simulation(FixedPrice(price), ProductsMarket())
    second.load_state_dict(first.state_dict())
    np.testing.assert_array_equal(second.run(120).regrets, unbroken.regrets)
    assert len(second.agent.calls) == 5


@pytest.mark.parametrize(("horizon", "batch_size"), [(0, 1), (10, 0), (2.5, 1), ("many", 1)])
def test_sizes_must_be_positive_whole_numbers(horizon, batch_size):
    with pytest.raises(ValueError, match="whole number"):
        simulate(FixedPrice(10.0), GLMMarket(), horizon, batch_size)


class Recorder:
    """Charges the reference price, and notes how many quotes it had made when each outcome came."""

    def __init__(self, quoted=0):
        self.quoted, self.heard = quoted, {}

    def quote(self, x, *, cost, reference):
        self.quoted += len(x)
        return SimpleNamespace(price=reference, id=np.arange(self.quoted - len(x), self.quoted))

    def observe(self, ids, y):
        self.heard |= {int(i): (self.quoted, response) for i, response in zip(ids, y, strict=True)}


def test_late_outcomes_come_after_the_delay_also_across_a_restart(make_market):
    whole, first, second = Recorder(), Recorder(), Recorder(quoted=50)
    Simulation(whole, make_market("late", delay=30)).run(100)
    assert {i: when for i, (when, _) in whole.heard.items()} == {i: i // 10 * 10 + 40 for i in range(70)}
    (before := Simulation(first, make_market("late", delay=30))).run(50)
    (after := Simulation(second, make_market("late", delay=30))).load_state_dict(before.state_dict())
    after.run(100)
    assert first.heard | second.heard == whole.heard
