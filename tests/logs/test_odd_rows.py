"""Rows that are not what they seem: returns, placeholders, missing zeros and codes that look alike."""

import numpy as np
import polars as pl
import pytest

from torchpricing import learn_from_log
from torchpricing.data import DataError, LogSpec, read_log

N = 2000
KEYS = {"price": "price", "response": "units", "cost": 3, "randomised": True}


def responses(kind, rng, price):
    mean = np.exp(3 - 0.25 * price)
    return {
        "bernoulli": lambda: (rng.random(N) < mean / 8) * 1.0,
        "poisson": lambda: rng.poisson(mean) * 1.0,
        "quasi_poisson": lambda: (rng.poisson(mean) * rng.gamma(20, 0.05, N)).round(2),
        "gamma": lambda: mean * rng.gamma(4, 0.25, N),
        "gaussian": lambda: 40 - price + rng.normal(size=N),
    }[kind]()


def log_of(kind="poisson", seed=0):
    rng = np.random.default_rng(seed)
    price = rng.uniform(4, 16, N)
    return {"price": price, "units": responses(kind, rng, price)}


def read(columns, **keys):
    return read_log(pl.DataFrame(columns), LogSpec(**KEYS | keys))


def learn(columns, **keys):
    return learn_from_log(pl.DataFrame(columns), overrides=["policy=linear"], **KEYS | keys)


@pytest.mark.parametrize("kind", ["bernoulli", "poisson", "quasi_poisson", "gamma", "gaussian"])
@pytest.mark.parametrize("odd", [-1.0, 0.0, 2.5, 3.0, 99999.0])
def test_one_odd_row_never_changes_the_family(kind, odd):
    columns = log_of(kind)
    assert (clean := read(columns)).family == kind
    assert (clean.notices, clean.warnings) == ([], [])
    columns["units"][7] = odd
    log = read(columns)
    assert log.family == kind
    assert len(log.y) == N - log.dropped
    assert ("first: row 8" in " ".join(log.notices)) == (8 not in log.rows)
    assert log.y.max() < 1000


def test_returns_are_named_and_the_price_is_right():
    columns = log_of()
    columns["units"][:40] = -1
    result = learn(columns)
    assert "40 rows (first: row 1) where 'units' is negative, as returns" in result.summary["notices"][0]
    assert result.agent.recommend(np.empty((1, 0)), 3.0)[0] == pytest.approx(7.0, rel=0.04)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3 + 0.5])
def test_goods_sold_by_weight_get_the_same_price_in_any_unit(unit):
    columns = log_of("quasi_poisson")
    result = learn(columns | {"units": columns["units"] * unit})
    assert (result.summary["model"], result.summary["warnings"]) == ("quasi_poisson", [])
    assert result.agent.recommend(np.empty((1, 0)), 3.0)[0] == pytest.approx(7.0, rel=0.04)


def test_amounts_that_are_often_negative_stay_gaussian():
    columns = log_of("gaussian")
    assert (log := read(columns | {"units": columns["units"] - 26})).family == "gaussian"
    assert not log.dropped


@pytest.mark.parametrize(("value", "rows"), [(9999, 1), (999.99, 60), (1234.5, 2)])
def test_a_placeholder_price_is_named_and_set_aside(value, rows):
    columns = log_of()
    columns["price"][:rows] = value
    log = read(columns)
    assert (log.dropped, log.price.max() < 16) == (rows, True)
    assert f"'price' is {value}" in log.notices[0]


def test_a_dear_product_or_a_long_tail_is_no_placeholder():
    columns, rng = log_of(), np.random.default_rng(1)
    assert not read(columns | {"price": rng.lognormal(3, 1.5, N)}).dropped
    columns["price"][:50] = 999
    kind = np.where(np.arange(N) < 50, "laptop", "cable")
    assert not read(columns | {"kind": kind}, features=["kind"]).dropped


@pytest.mark.parametrize("code", [0.0, np.nan])
def test_no_price_where_nothing_sold_is_never_adopted(code):
    columns = log_of()
    summary = learn(columns | {"price": np.where(columns["units"] == 0, code, columns["price"])}).summary
    assert summary["advice"] == "Do not use these prices yet: the rows in which nothing sold are missing."
    assert "data.period" in summary["warnings"][0]


def test_with_periods_such_prices_are_taken_from_their_neighbours():
    rng = np.random.default_rng(0)
    price = rng.uniform(4, 14, N // 20).repeat(20)
    units = rng.poisson(np.exp(3 - 0.25 * price))
    log = read({"day": np.arange(N), "price": np.where(units, price, 0), "units": units}, period="day")
    assert (log.dropped, log.warnings) == (0, [])
    assert np.mean(log.price == price) > 0.97


def test_free_offers_that_sell_are_kept():
    columns = log_of("bernoulli")
    columns["price"][:200], columns["units"][:190] = 0, 1
    assert not read(columns).dropped


def test_a_log_with_no_row_for_a_day_without_sales_is_never_adopted():
    columns = log_of()
    summary = learn({name: values[columns["units"] > 0] for name, values in columns.items()}).summary
    assert not summary["advice"].startswith("Adopt")
    assert "data.every" in summary["warnings"][0]


def test_large_counts_need_no_zeros():
    columns, rng = log_of(), np.random.default_rng(0)
    summary = learn(columns | {"units": rng.poisson(np.exp(7 - 0.25 * columns["price"]))}).summary
    assert (summary["warnings"], summary["advice"][:5]) == ([], "Adopt")


@pytest.mark.parametrize("codes", [["90.75", "90.750", "90.8"], ["0017", "17", "18"]])
def test_codes_that_one_log_keeps_apart_stay_apart(codes):
    log = read(log_of() | {"sku": np.resize(codes, N)}, categorical=["sku"])
    assert sorted(log.segments["sku"][0]) == codes
    assert "Kept apart" in log.notices[0]
    np.testing.assert_array_equal(log.schema.encode(pl.DataFrame({"sku": codes})).x, log.x[:3])


@pytest.mark.parametrize("fault", ["none", "edge", "flat"])
def test_advice_on_a_log_that_is_not_randomised_always_says_so(fault):
    columns = log_of()
    if fault == "flat":
        columns["units"] = np.random.default_rng(0).poisson(columns["price"])
    advice = learn(columns, randomised=False, cost=15 if fault == "edge" else 3).summary["advice"]
    assert advice.count("not known to be random") == 1


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"every": "day"}, "data.every needs data.period"),
        ({"every": "year", "period": "n"}, "day, week or month"),
        ({"every": "day", "period": "n"}, "needs dates"),
        ({"trials": "n", "stock": "n"}, "does not go with"),
        ({"trials": "units"}, "is the response"),
        ({"instruments": ["n"], "features": ["n"]}, "data.instruments"),
        ({"item": "price"}, "data.item and in data.price"),
        ({"period": "word"}, "neither dates nor numbers"),
        ({"weight": "word"}, "not a number"),
        ({"cluster": "shop"}, "no column 'shop'"),
    ],
)
def test_keys_that_cannot_work_are_refused_with_their_cause(keys, cause):
    with pytest.raises(DataError, match=cause):
        read(log_of() | {"n": np.arange(N) + 1, "word": np.resize(["a", "b"], N)}, **keys)
