"""Trials, weights, clusters, stock and instruments reach the intervals, the value and the advice."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit

from torchpricing import learn_from_log

PLAIN = ["model.penalty=0", "model.interactions=false"]
NOBODY = pl.DataFrame({"any": [0]})


def learn(columns, *overrides, **keys):
    keys = {"price": "price", "response": "y", "cost": 5, "randomised": True} | keys
    return learn_from_log(pl.DataFrame(columns), overrides=["policy=linear", *overrides], **keys)


def coefficients(result):
    return np.array([list(row.values()) for row in result.summary["coefficients"].values()]).T


def covers(found, truth):
    return found["low"] <= truth <= found["high"]


def test_weighted_coefficients_and_errors_are_those_of_statsmodels():
    rng = np.random.default_rng(0)
    price = rng.uniform(5, 30, 30_000)
    y = (rng.random(30_000) < expit(1 - 0.25 * price)) * 1
    kept = (y > 0) | (rng.random(30_000) < 0.05)
    price, y, weight = price[kept], y[kept], np.where(y[kept], 1.0, 20.0)
    result = learn({"price": price, "y": y, "w": 7 * weight}, *PLAIN, weight="w")
    fit = sm.GLM(y, sm.add_constant(price), sm.families.Binomial(), var_weights=weight).fit(cov_type="HC0")
    np.testing.assert_allclose(coefficients(result), [fit.params, fit.bse], rtol=2e-3)
    evaluation, new = result.summary["evaluation"], result.agent.recommend(NOBODY)[0]
    assert evaluation["logged_reward"] == pytest.approx(np.average((price - 5) * y, weights=weight))
    for found in evaluation["estimates"].values():
        assert covers(found, (new - 5) * expit(1 - 0.25 * new))
        assert found["high"] - found["low"] < 0.5 * found["estimate"]


def shops(rng, n_shops=30):
    shop = np.arange(n_shops).repeat(100)
    price, level = rng.uniform(8, 16, n_shops)[shop], rng.normal(0, 0.7, n_shops)[shop]
    return {"shop": shop, "price": price, "y": (rng.random(len(shop)) < expit(3.5 + level - 0.3 * price)) * 1}


def test_clustered_errors_are_those_of_statsmodels():
    columns = shops(np.random.default_rng(0))
    result = learn(columns, *PLAIN, cluster="shop")
    model = sm.GLM(columns["y"], sm.add_constant(columns["price"]), sm.families.Binomial())
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": columns["shop"]})
    np.testing.assert_allclose(coefficients(result), [fit.params, fit.bse], rtol=1e-3)


def test_intervals_cover_where_prices_were_randomised_by_shop():
    rng, hits = np.random.default_rng(0), []
    levels = 3.5 + 0.7 * stats.norm.ppf(np.linspace(0.001, 0.999, 500))[:, None]
    for _ in range(8):
        columns = shops(rng)
        result = learn(columns, cluster="shop")
        new, old = (
            (p - 5) * expit(levels - 0.3 * p) for p in (result.agent.recommend(NOBODY), columns["price"])
        )
        hits.append(covers(result.summary["evaluation"]["gain"], new.mean() - old.mean()))
    assert sum(hits) >= 7


def test_few_clusters_are_never_adopted():
    summary = learn(shops(np.random.default_rng(0), 5), cluster="shop").summary
    assert any("only 5 values" in sentence for sentence in summary["warnings"])
    assert not summary["advice"].startswith("Adopt")


@pytest.mark.parametrize("rows", [5, 400])
def test_rows_of_visitors_are_valued_per_visitor(rows):
    rng = np.random.default_rng(0)
    price = np.linspace(6, 20, rows)
    visitors = 1 + rng.poisson(40_000 / rows * price / 13)
    y = rng.binomial(visitors, expit(2 - 0.3 * price))
    result = learn({"price": price, "y": y, "n": visitors}, trials="n")
    evaluation, new = result.summary["evaluation"], result.agent.recommend(NOBODY)[0]
    assert evaluation["logged_reward"] == pytest.approx((price - 5) @ y / visitors.sum())
    assert covers(evaluation, (new - 5) * expit(2 - 0.3 * new))
    assert (result.summary["warnings"], result.summary["advice"][:5]) == ([], "Adopt")


def stocked(stock):
    rng = np.random.default_rng(0)
    price = rng.uniform(6, 20, 3000)
    return {"price": price, "y": np.minimum(rng.poisson(np.exp(4.5 - 0.25 * price)), stock), "stock": stock}


@pytest.mark.parametrize("as_flag", [False, True])
def test_sold_out_rows_are_valued_by_their_demand(as_flag):
    columns = stocked(np.random.default_rng(1).integers(8, 25, 3000))
    if as_flag:
        columns["stock"] = np.where(columns["y"] >= columns["stock"], "yes", "no")
    result = learn(columns, stock="stock")
    new, evaluation = result.agent.recommend(NOBODY)[0], result.summary["evaluation"]
    assert new == pytest.approx(9.0, rel=0.02)
    assert covers(evaluation, (new - 5) * np.exp(4.5 - 0.25 * new))
    assert covers(
        result.summary["elasticities"]["price"],
        -0.25 * np.average(columns["price"], weights=np.exp(-0.25 * columns["price"])),
    )
    assert "never ran out" in evaluation["assumptions"]


def test_a_gain_that_needs_more_stock_is_not_adopted():
    columns = stocked(np.full(3000, 4))
    result = learn(columns, stock="stock")
    prices = np.r_[result.agent.recommend(NOBODY), columns["price"]]
    (level, slope), errors = coefficients(result)
    assert (np.abs([level - 4.5, slope + 0.25]) < 2 * errors).all()
    sold = sum(stats.poisson.sf(k, np.exp(level + slope * prices)) for k in range(4))
    profit = (prices - 5) * sold
    assert result.summary["evaluation"]["gain_within_stock"] == pytest.approx(
        profit[0] - profit[1:].mean(), rel=1e-3
    )
    assert "need more stock" in result.summary["warnings"][0]
    assert not result.summary["advice"].startswith("Adopt")


def taxed(rng, strength=1.5, n=2000):
    shock, tax = rng.normal(size=(2, n))
    price = 12 + strength * tax + 1.2 * shock
    return {"tax": tax, "price": price, "y": 60 + 6 * shock - 3 * price + rng.normal(size=n)}


def test_instruments_give_two_stage_least_squares_with_its_robust_error():
    columns = taxed(np.random.default_rng(0))
    found = learn(columns, "model=gaussian", *PLAIN, instruments="tax", randomised=False)
    z, x = sm.add_constant(columns["tax"]), sm.add_constant(columns["price"])
    estimate = np.linalg.solve(z.T @ x, z.T @ columns["y"])
    influence = np.linalg.solve(z.T @ x, z.T * (columns["y"] - x @ estimate))
    price = found.summary["coefficients"]["price"]
    assert price["estimate"] == pytest.approx(estimate[1], rel=1e-4)
    assert price["std_error"] == pytest.approx(np.linalg.norm(influence[1]), rel=0.02)
    first = sm.OLS(columns["price"], z).fit(cov_type="HC0")
    assert found.summary["evaluation"]["first_stage_f"] == pytest.approx(first.tvalues[1] ** 2, rel=1e-3)


def test_instruments_undo_a_hidden_shock_in_the_price_and_its_value():
    columns = taxed(np.random.default_rng(1))
    result = learn(columns, instruments="tax", randomised=False)
    new = result.agent.recommend(NOBODY)[0]
    assert new == pytest.approx(12.5, rel=0.03)
    assert covers(result.summary["evaluation"], (new - 5) * (60 - 3 * new))
    assert abs(learn(columns, randomised=False).agent.recommend(NOBODY)[0] - 12.5) > 2


def test_weak_instruments_stop_the_advice():
    summary = learn(taxed(np.random.default_rng(0), 0.02), instruments="tax", randomised=False).summary
    assert summary["advice"].startswith("Do not use")
    assert any("instruments are weak" in sentence for sentence in summary["warnings"])


def test_a_reference_column_sets_the_scale_and_holds_the_prices():
    rng = np.random.default_rng(0)
    last = rng.lognormal(6, 0.6, 4000)
    price = last * rng.uniform(0.95, 1.1, 4000)
    columns = {"last": last, "price": price, "y": rng.random(4000) < expit(2 - 6 * np.log(price / last))}
    result = learn(columns | {"cost": 0.9 * last}, reference="last", cost="cost", randomised=False)
    assert not result.summary["advice"].startswith("Do not use")
    customers = pl.DataFrame({"last": [100.0, 3000.0], "cost": [90.0, 2700.0]})
    ratio = result.agent.recommend(customers) / customers["last"].to_numpy()
    np.testing.assert_allclose(ratio, np.quantile(price / last, 0.95), rtol=1e-3)
    np.testing.assert_allclose(result.agent.demand(customers, customers["last"]), expit(2), atol=0.03)
