"""Categories: pooled levels, new levels, and the rest of the agent with them."""

from copy import deepcopy

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import torch
from scipy.special import expit

from tests.core.helpers import best_logit_price, build, serve, share_lost
from tests.live.shop import same
from torchpricing import Agent, load, make_agent, models
from torchpricing.core import categories
from torchpricing.policies import Policy

FEATURES = {"town": "category", "age": "number"}


def towns(n_towns, n, seed=0, slope_spread=0.0):
    """A simulated log at random prices, and each town's true level and slope."""
    rng = np.random.default_rng(seed)
    level, slope = rng.normal(3, 0.8, n_towns), 0.5 * np.exp(rng.normal(0, slope_spread, n_towns))
    town, age, price = np.arange(n) % n_towns, rng.normal(size=n), rng.uniform(2, 12, n)
    y = rng.random(n) < expit(level[town] + 0.5 * age - slope[town] * price)
    return {"town": town, "age": age}, price, y, level, slope


def fitted(x, price, y, *words):
    agent = make_agent(features=FEATURES, price_range=(1, 20), overrides=words)
    agent.fit(x, price, y, cost=1.0)
    return agent


@pytest.fixture(scope="module")
def forty():
    return fitted(*towns(40, 4000)[:3])


@pytest.mark.parametrize("n_towns", [6, 40])  # as columns of ψ, and as a table
def test_without_the_prior_the_fit_is_that_of_statsmodels(n_towns):
    x, price, y, *_ = towns(n_towns, 12_000)
    agent, hot = fitted(x, price, y, "model.penalty=0", "policy=linear"), np.eye(n_towns)[x["town"]]
    design = np.column_stack([hot, x["age"], hot * price[:, None], x["age"] * price])
    expected = sm.GLM(y, design, sm.families.Binomial()).fit().fittedvalues
    np.testing.assert_allclose(agent.demand(x, price), expected, atol=2e-3)


def test_pooled_levels_beat_both_separate_fits_and_none():
    x, price, y, level, _ = towns(300, 6000)
    everyone = {"town": np.arange(300), "age": 0.0}
    errors = [
        np.abs(fitted(x, price, y, words, "policy=linear").demand(everyone, 6.0) - expit(level - 3)).mean()
        for words in ("model.penalty=1", "model.penalty=0")
    ]
    unaware = np.abs(expit(level - 3) - expit(level - 3).mean()).mean()
    assert errors[0] < 0.8 * min(errors[1], unaware)


def test_each_level_gets_its_own_price_sensitivity():
    x, price, y, level, slope = towns(30, 24_000, slope_spread=0.3)
    own = fitted(x, price, y).recommend({"town": np.arange(30), "age": 0.0}, cost=1.0)
    assert np.abs(own / best_logit_price(level, slope, 1.0) - 1).mean() < 0.06


def test_a_new_level_is_priced_at_once_from_its_other_features(forty):
    agent, age = deepcopy(forty), np.array([-1.5, 0.0, 1.5])
    advice = agent.recommend({"town": "Newtown", "age": age}, cost=1.0)
    assert advice == pytest.approx(best_logit_price(3 + 0.5 * age, 0.5, 1.0), rel=0.1)
    assert "Newtown" not in agent.levels["town"]
    agent.quote({"town": "Newtown", "age": 0.0}, cost=1.0)
    assert agent.levels["town"][-1] == "Newtown"
    assert np.array_equal(agent.recommend({"town": "Newtown", "age": age}, cost=1.0), advice)


def test_frames_dicts_and_spellings_of_a_number_agree(forty):
    columns = {"age": [0.5, -1.0], "other": ["a", "b"], "town": [7, 12]}
    expected = forty.recommend(columns, cost=1.0)
    rows = [{"town": "7", "age": 0.5}, {"town": 12.0, "age": -1}]
    frames = pl.DataFrame(columns), pd.DataFrame(columns).astype({"town": "category"})
    for x in (rows, *frames, forty.encode(columns)):
        assert np.array_equal(forty.recommend(x, cost=1.0), expected)
    assert forty.recommend(rows[0], cost=1.0) == pytest.approx(expected[:1])


@pytest.mark.parametrize(
    ("x", "cost", "cause"),
    [
        ({"town": "new"}, 1.0, "'age'"),
        ({"town": "new", "age": "old"}, 1.0, "'age'"),
        ({"town": ["new", "newer"], "age": [1.0]}, 1.0, "lengths"),
        ({"town": "new", "age": 1.0}, np.nan, "cost"),
        (np.array([[40.0, 1.0]]), 1.0, "not the code of a level"),
    ],
)
def test_a_bad_call_is_named_and_adds_no_level(forty, x, cost, cause):
    before = forty.state()
    with pytest.raises(ValueError, match=cause):
        forty.quote(x, cost)
    assert same(forty.state(), before)


def test_an_identifier_is_refused_as_a_category(monkeypatch):
    monkeypatch.setattr(categories, "MOST_LEVELS", 10)
    agent = make_agent(features=FEATURES, price_range=(1, 20))
    with pytest.raises(ValueError, match="'town' would have over 10 levels"):
        agent.quote({"town": range(11), "age": 0.0})
    assert agent.levels == {"town": []}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"features": {"a": "text"}}, "'number' or 'category'"),
        ({"features": ["a"]}, "a kind for each name"),
        ({"features": FEATURES, "n_features": 3}, "leave it out"),
        ({"features": FEATURES, "overrides": ["experiment=paper"]}, "cannot use the category 'town'"),
        ({"features": FEATURES, "overrides": ["guardrails.increasing=[town]"]}, "town"),
    ],
)
def test_mistakes_in_the_features_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        make_agent(price_range=(1, 2), **arguments)


def test_rules_on_features_hold_beside_a_category():
    x, price, y, *_ = towns(40, 3000)
    agent = fitted(x, price, y, "guardrails.hidden=[town]", "guardrails.decreasing=[age]")
    assert np.ptp(agent.recommend({"town": np.arange(40), "age": 0.3}, cost=1.0)) < 1e-5
    assert np.ptp(agent.demand({"town": np.arange(40), "age": 0.3}, 6.0)) > 0.2
    assert np.diff(agent.recommend({"town": 3, "age": np.linspace(-2, 2, 30)}, cost=1.0)).max() < 1e-5


def test_a_network_of_ones_own_prices_each_level():
    x, price, y, level, slope = towns(40, 12_000)
    agent = fitted(x, price, y, "policy=custom", "policy._target_=examples.my_policy.Net", "+policy.width=16")
    own = agent.recommend({"town": np.arange(40), "age": 0.0}, cost=1.0)
    assert np.corrcoef(own, best_logit_price(level, slope, 1.0))[0, 1] > 0.9


def test_a_policy_of_ones_own_is_given_the_codes():
    class ByTown(Policy):
        def forward(self, x, cost):
            return 2 + x[:, :1]

        def improve(self, sample, learning_rate, thorough):
            return {}

    agent = Agent(2, (1, 20), policy=ByTown(), categories={"town": 0})
    x, price, y, *_ = towns(5, 200)
    agent.fit(x, price, y)
    assert agent.recommend({"age": 0.0, "town": [3, 0, "new"]}).tolist() == [5, 2, 1]


def test_a_live_catalogue_is_learned_logged_and_reloaded(tmp_path):
    agent, market = build("market=catalogue market.n_items=60 learner.capacity=256")
    serve(agent, market, 70, size=60)  # past the point where the history is summarised
    assert share_lost(agent, market) < 0.03
    assert agent.learner.history.size < agent.n_observed
    assert agent.decision_log(4140)["item"].tolist() == market.category_levels["item"]
    agent.save(tmp_path / "agent.pt")
    twin, state = load(tmp_path / "agent.pt"), market.state_dict()
    expected = serve(agent, market, 15, size=60)
    market.load_state_dict(state)
    assert np.array_equal(serve(twin, market, 15, size=60), expected)


def test_a_state_dict_brings_its_levels_or_is_refused(forty):
    x = {"town": [3, 30], "age": 0.0}
    other = make_agent(features=FEATURES, price_range=(1, 20))
    other.model.load_state_dict(forty.model.state_dict())
    other.policy.load_state_dict(forty.policy.state_dict())
    assert np.array_equal(other.recommend(x, cost=1.0), forty.recommend(x, cost=1.0))
    assert np.array_equal(other.demand(x, 5.0), forty.demand(x, 5.0))
    other = make_agent(features=FEATURES, price_range=(1, 20))
    other.quote(x)
    with pytest.raises(RuntimeError, match="another order"):
        other.model.load_state_dict(forty.model.state_dict())


def test_one_hot_columns_give_the_same_model_as_codes(forty):
    x, price, y, *_ = towns(40, 4000)
    hot = np.column_stack([np.eye(40)[x["town"], 1:], x["age"]])
    agent = Agent(40, (1, 20), model=models.GLM(), categories={"town": list(range(39))})
    agent.fit(hot, price, y, cost=1.0)
    np.testing.assert_allclose(agent.demand(hot, price), forty.demand(x, price), atol=1e-6)
    rows = torch.tensor([[0.0, 0, 0], [0, 1, 0], [0.5, 0, 0.5], [1, 1, 0], [0.2, 0.1, 0.3]])
    assert categories.Category("c", [0, 1, 2]).rows(rows, 4).tolist() == [0, 2, 4, 4, 4]


def test_several_products_have_levels_of_their_own():
    rng, n = np.random.default_rng(0), 9000
    level, town, price = rng.normal(2, 0.5, (30, 2)), np.arange(n) % 30, rng.uniform(2, 8, (n, 2))
    agent = make_agent(features={"town": "category"}, price_range=[(2, 8)] * 2, overrides=["model=poisson"])
    agent.fit({"town": town}, price, rng.poisson(np.exp(level[town] - 0.3 * price)), cost=1.0)
    np.testing.assert_allclose(np.log(agent.demand({"town": range(30)}, 5.0)), level - 1.5, atol=0.25)
