"""The report speaks of the very agent that is saved, and that agent does not depend on the rows' order."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

from torchpricing import learn_from_log
from torchpricing.evaluation.offline import study as study_module
from torchpricing.evaluation.offline.predictor import fit_on
from torchpricing.evaluation.offline.study import Study


def misled(study, new_agent):
    """Fit on prices that seem far higher, so that the agent's own model approves of its prices."""
    return fit_on(new_agent(), study.whole.at(1.6 * study.whole.price))


def stuck(study, new_agent):
    """Fit a sound model, but leave the policy at one low price."""
    agent = fit_on(new_agent(), study.whole)
    corridor = np.zeros((2, study.log.x.shape[1] + 2, 1))
    corridor[:, -1] = 5.5
    agent.policy.set_corridor(agent.problem.tensor(corridor))
    return agent


def nudged(study, new_agent):
    """Mislead the fit only a little."""
    return fit_on(new_agent(), study.whole.at(1.25 * study.whole.price))


@pytest.mark.parametrize(
    ("fault", "advice"), [(misled, "Do not use"), (stuck, "Do not use"), (nudged, "Test")]
)
def test_a_saved_agent_that_earns_less_than_the_evaluated_ones_is_never_adopted(
    shop, learn, monkeypatch, fault, advice
):
    offers = shop(8000)
    frame = offers.frame()

    def profit(result):
        price = result.agent.recommend(frame)
        return np.mean((price - offers.cost) * offers.mean(price))

    sound = learn(frame, randomised=True)
    assert (sound.summary["warnings"], sound.summary["advice"][:5]) == ([], "Adopt")
    monkeypatch.setattr(Study, "fit", fault)
    faulty = learn(frame, randomised=True)
    lost = profit(sound) - profit(faulty)
    assert lost > 0.05 * profit(sound)
    assert faulty.summary["advice"].startswith(advice)
    assert "the saved agent earns less" in faulty.summary["advice"]
    [warning] = [text for text in faulty.summary["warnings"] if text.startswith("The saved agent")]
    assert float(warning.split()[5]) == pytest.approx(lost, rel=0.3)


def tariffs(rng, n=3000):
    """Few distinct costs and mark-ups, so that many rows tie, in shops that are named in no order."""
    cost, young = rng.choice([150.0, 400.0, 1200.0], n), rng.integers(0, 2, n)
    markup = rng.choice([1.0, 1.2, 1.4, 1.6], n)
    columns = {"cost": cost, "young": young, "price": cost * markup, "shop": rng.integers(0, 40, n)}
    columns["y"] = rng.random(n) < expit(0.35 * young - 5 * (markup - 1.15))
    return pl.DataFrame(columns), {"features": ["young"], "cluster": "shop", "randomised": True}


def renewals(rng, n=3000):
    """Personal prices that hardly moved, which get a corridor."""
    last = rng.lognormal(5, 0.6, n)
    columns = {"last": last, "cost": 0.7 * last, "price": last * rng.normal(1, 0.03, n)}
    return pl.DataFrame(columns | {"y": rng.random(n) < 0.85}), {"features": ["last"]}


def both_orders(frame, *overrides, **keys):
    keys = {"price": "price", "response": "y", "cost": "cost", "overrides": overrides} | keys
    orders = frame, frame.sort("cost", "y", "price", descending=True)
    return [learn_from_log(rows, **keys) for rows in orders]


@pytest.mark.parametrize("make", [tariffs, renewals])
def test_the_order_of_the_rows_changes_neither_the_prices_nor_the_estimate(make, monkeypatch):
    monkeypatch.setattr(study_module, "_MOST_ROWS", 2000)  # so the evaluation sees only some of the rows
    frame, keys = make(np.random.default_rng(0))
    first, second = both_orders(frame, "policy=linear", **keys)
    np.testing.assert_allclose(first.agent.recommend(frame), second.agent.recommend(frame), rtol=1e-6)
    assert first.summary["evaluation"]["gain"] == pytest.approx(second.summary["evaluation"]["gain"])
    assert first.summary["warnings"] == second.summary["warnings"]
    assert (make is renewals) == any("held within" in text for text in first.summary["warnings"])


def test_the_order_of_a_sales_table_changes_neither_the_pilot_nor_the_list(monkeypatch):
    monkeypatch.setattr(study_module, "_PILOT_ROWS", 500)
    rng, item, week = np.random.default_rng(0), np.arange(30).repeat(48), np.tile(np.arange(48), 30)
    usual = rng.uniform(2, 20, 30)[item]
    ratio, luck = rng.uniform(0.7, 1.3, 180).repeat(8), rng.lognormal(0, 0.2, 180).repeat(8)
    columns = {"sku": item, "week": week, "price": (usual * ratio).round(2), "cost": 0.6 * usual}
    frame = pl.DataFrame(columns | {"y": rng.poisson(40 * luck * ratio**-2.5)})
    first, second = both_orders(frame, item="sku", period="week")
    assert any("rows count as one" in text for text in first.summary["notices"])
    assert first.summary["notices"] == second.summary["notices"]
    lists = [result.prices.sort("sku") for result in (first, second)]
    np.testing.assert_allclose(lists[0]["elasticity"], lists[1]["elasticity"], rtol=1e-3)
    np.testing.assert_allclose(lists[0]["new_price"], lists[1]["new_price"], rtol=5e-3)
