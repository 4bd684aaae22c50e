"""A setting that is changed on a live agent takes effect and is saved, or else is refused."""

import operator

import numpy as np
import pytest

from tests.live.shop import COST, RANGE, customers, same, sell
from torchpricing import Agent, exploration, load, models, policies, schedules
from torchpricing.agent import Ledger


def change(agent, path, value):
    owner, _, name = path.rpartition(".")
    setattr(operator.attrgetter(owner)(agent) if owner else agent, name, value)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("schedule.scale", 1.0),
        ("lr_schedule.value", 0.1),
        ("exploration.narrow", 0.2),
        ("learner.step_growth", 0.5),
        ("learner.capacity", 256),
        ("ledger.expire_after_quotes", 20),
        ("model.penalty", 30.0),
        ("model.prior.pooling", 50.0),
        ("model.drift.alarm", 0.0),
        ("policy.ascent.other_costs", 0.0),
        ("guardrails.min_margin", 4.0),
        ("schedule", schedules.Constant(0.1)),
        ("exploration", exploration.Local(0.1)),
        ("policy", policies.NetworkPolicy(policies.Linear)),
        ("policy.ascent", policies.GradientAscent(steps=2)),
        ("model", models.GLM(flexible=False, log_price=True)),
        ("model.prior", models.Ridge()),
    ],
)
def test_a_change_takes_effect_and_is_saved(path, value, tmp_path):
    agent, unchanged = Agent(3, RANGE), Agent(3, RANGE)
    sell(agent, 3, batch=50), sell(unchanged, 3, batch=50)
    change(agent, path, value)
    agent.save(tmp_path / "agent.pt")
    twin = load(tmp_path / "agent.pt")
    prices = [sell(each, 8, batch=80, seed=1)[1] for each in (agent, twin, unchanged)]
    assert np.array_equal(prices[0], prices[1])
    assert not np.array_equal(prices[0], prices[2])
    assert same(agent.state_dict(), twin.state_dict())


def test_the_ledgers_sizes_and_a_dropped_drift_are_saved(tmp_path):
    agent = Agent(3, RANGE)
    agent.ledger.capacity, agent.ledger.log_size, agent.model.drift = 77, 5, False
    sell(agent, 3)
    agent.save(tmp_path / "agent.pt")
    twin = load(tmp_path / "agent.pt")
    assert (twin.ledger.capacity, len(twin.decision_log()["id"]), twin.model.drift) == (77, 5, None)


def test_a_largest_change_may_be_set_as_one_number():
    agent = Agent(3, RANGE)
    agent.guardrails.max_change = 0.1
    assert agent.recommend(customers(1), COST, reference=3.0) == pytest.approx(3.3)


class InPercent(schedules.Schedule):
    def __init__(self, rate):
        self.rate = rate / 100

    def __call__(self, t):
        return self.rate


def test_a_setting_that_its_constructor_converts_is_not_converted_twice(tmp_path):
    schedule = InPercent(5)
    agent = Agent(3, RANGE, schedule=schedule)
    for rate in (0.05, 0.2):
        schedule.rate = rate
        agent.save(tmp_path / "agent.pt")
        assert load(tmp_path / "agent.pt", InPercent).exploration_rate == rate
        assert Agent(3, RANGE, schedule=schedule).exploration_rate == rate


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("guardrails.step", 0.05),
        ("guardrails.hidden", [0]),
        ("model.log_price", True),
        ("model.feature_map.interactions", False),
        ("policy.architecture", policies.Linear),
        ("ledger", Ledger()),
    ],
)
def test_a_change_that_could_have_no_effect_is_refused(path, value):
    with pytest.raises(AttributeError, match="cannot"):
        change(Agent(3, RANGE), path, value)


def test_a_part_of_the_wrong_kind_changes_nothing():
    agent = Agent(3, RANGE)
    sell(agent, 3)
    state, schedule = agent.state_dict(), agent.schedule
    with pytest.raises(ValueError, match="must be a Schedule"):
        agent.schedule = 0.1
    assert agent.schedule is schedule
    assert same(agent.state_dict(), state)
