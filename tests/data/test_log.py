"""Features, responses and the `data.` keys."""

import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import yaml

from torchpricing.data import DataError, LogSpec, ReadOptions, read_log

ROOT = Path(__file__).parents[2]


def read(family=None, keys=None, **columns):
    n = len(next(iter(columns.values())))
    frame = pl.DataFrame({"p": np.arange(n) + 1.0, "y": np.arange(n) % 2} | columns)
    features = [name for name in columns if name not in ("p", "y")]
    return read_log(frame, LogSpec("p", "y", **{"features": features} | (keys or {})), family)


def test_example_log_matches_pandas_and_its_script():
    path = ROOT / "examples/offers.csv"
    log = read_log(path, LogSpec("premium", "bought", ["age", "car_value", "region"], cost="claims_cost"))
    frame = pd.read_csv(path)
    np.testing.assert_array_equal(
        log.x, pd.get_dummies(frame[["age", "car_value", "region"]], drop_first=True)
    )
    np.testing.assert_array_equal(log.y, frame.bought == "yes")
    np.testing.assert_allclose(log.cost, frame.claims_cost)
    assert log.price_range == pytest.approx((frame.premium.min(), frame.premium.max()))
    assert (log.family, log.notices, log.warnings) == ("bernoulli", [], [])
    made = runpy.run_path(str(ROOT / "examples/make_offers.py"))["simulate"]()
    np.testing.assert_allclose(log.price, made["premium"])


def test_config_and_docs_list_every_key():
    defaults = yaml.safe_load((ROOT / "conf/data/default.yaml").read_text())
    assert set(defaults) == {"path", *(field.name for field in dataclasses.fields(LogSpec))}
    section = (ROOT / "docs/files.md").read_text(encoding="utf-8").split("## Keys")[1].split("\n## ")[0]
    assert [key for key in defaults if f"`{key}`" not in section] == []
    del defaults["path"]
    assert [key for key in defaults if f" {key}: " not in LogSpec.__doc__ + ReadOptions.__doc__] == []
    assert LogSpec(**defaults | {"price": "p", "response": "y"}) == LogSpec("p", "y")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"price": None}, "data.price is not set"),
        ({"price_range": [9, 5]}, "reversed"),
        ({"price_range": 5}, "two numbers"),
        ({"price_range": [1, float("inf")]}, "finite"),
        ({"features": "p"}, "is the price"),
        ({"features": "P "}, "data.features and in data.price"),
        ({"features": ["a", "a"]}, "twice"),
        ({"price": ["a", "b"]}, "data.products"),
        ({"price": ["a", "b"], "products": list("uvw")}, "2 columns for the 3"),
        ({"cost": [1, 2]}, "data.cost"),
        ({"cost": "p"}, "is the price"),
        ({"atom": "a"}, "data.propensity"),
        ({"encoding": "base64"}, "not an encoding"),
        ({"decimal": "x"}, "point or comma"),
        ({"header_row": 0}, "from 1"),
        ({"randomised": "maybe"}, "true or false"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(DataError, match=message):
        read_log(pl.DataFrame({"p": [1], "y": [1]}), LogSpec(**{"price": "p", "response": "y"} | keys))


def test_levels_merge_and_sort():
    log = read(
        r=["north", " North", "NA", "north.", None, "East"], c=[10, 2, 2, 10, 2, 2], keys={"categorical": "c"}
    )
    assert log.schema.feature_names == ["r[NA]", "r[North]", "r[(missing)]", "c[10]"]
    assert log.segments["r"][1].tolist() == [2, 2, 1, 2, 3, 0]
    assert log.x[:, 3].tolist() == [1, 0, 0, 1, 0, 0]


def test_kinds_of_feature():
    log = read(
        flag=["Yes", "0", "TRUE"] * 3,
        kids=["1", "2", "3+"] * 3,
        country=["F", "N", "F"] * 3,
        day=np.arange(9) + 20240123,
        start_date=np.arange(9) + 45_000,
    )
    assert log.schema.feature_names == ["flag", "kids[2]", "kids[3+]", "country[N]", "day", "start_date"]
    assert log.x[2].tolist() == [1, 0, 1, 0, 2, 2]
    assert set(log.segments) == {"flag", "kids", "country"}


def test_gaps_are_filled_and_marked_once():
    many = [None] * 30 + [1.0, 2.0, 90.0] * 10
    log = read(a=many, b=many, c=[None] + [4.0] * 59)
    assert log.schema.feature_names == ["a", "a[missing]", "b", "c"]
    assert log.x[[0, 32]].tolist() == [[2, 1, 2, 4], [90, 0, 90, 4]]
    assert {name: int(gaps.sum()) for name, gaps in log.missing.items()} == {"a": 30, "b": 30, "c": 1}
    assert "Filled 30 gaps in 'a' with the log's median, 2." in log.notices


def test_rows_without_price_or_response_are_dropped():
    log = read(p=["1", None, "3", "4"], y=["yes", "no", "n/a", "no"], a=["u", "v", "w", "x"])
    assert (log.dropped, log.rows.tolist(), log.schema.feature_names) == (2, [1, 4], ["a[x]"])
    assert "50% of rows" in log.warnings[0]


def test_identifiers_and_dirt_are_named():
    with pytest.raises(DataError, match=r"'ref' has 100 different values.*identifier"):
        read(ref=[f"Q-{i}" for i in range(100)])
    with pytest.raises(DataError, match="Row 5000 of 'a' is 'about 5'"):
        read(a=[str(i) for i in range(4_999)] + ["about 5"])
    assert "identifier" in read(customer_id=np.arange(100) * 7).warnings[0]


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("y", "family"),
    [
        (["Yes", "FALSE", "1", "0.0"], "bernoulli"),
        (RNG.poisson(3, 500), "poisson"),
        (RNG.poisson(3, 500) * (1 + 1e-12), "poisson"),
        (RNG.poisson(400, 500), "poisson"),
        (RNG.gamma(2, 3, 500), "gamma"),
        (np.ceil(RNG.lognormal(5, 1, 500)) * 64 - 1e-7, "gamma"),
        (RNG.normal(50, 5, 500), "gaussian"),
        ([-3, 0, 4], "gaussian"),
    ],
)
def test_family_follows_the_response(y, family):
    assert read(y=y).family == family


@pytest.mark.parametrize(
    ("y", "success", "sold"),
    [
        (["Won", "lost", "won "], "won", [1, 0, 1]),
        (["no", "1", "FALSE"], 0, [1, 0, 1]),
        ([1.0, 2.0], 2, [0, 1]),
    ],
)
def test_success(y, success, sold):
    assert read(y=y, keys={"success": success}).y.tolist() == sold


@pytest.mark.parametrize(
    ("y", "family", "keys", "message"),
    [
        ([0, 1, 2], "bernoulli", {}, "Row 3 of 'y' is 2"),
        ([0, 1.5], "poisson", {}, "Row 2 of 'y' is 1.5"),
        ([3, -1], "poisson", {}, "Row 2 of 'y' is -1"),
        ([3, 0], "gamma", {}, "Row 2 of 'y' is 0"),
        ([0, 1], "multinomial", {}, "data.products"),
        (["won", "lost"], None, {}, "data.success"),
        (["yes", "no"] * 5 + ["maybe"], None, {}, "Row 11 of 'y' is 'maybe'"),
        ([1, 2, 1], None, {}, "data.success"),
        (["won", "lost"], None, {"success": "sold"}, "'sold' is not in"),
    ],
)
def test_impossible_responses(y, family, keys, message):
    with pytest.raises(DataError, match=message):
        read(family, keys, y=pl.Series(y, strict=False))


def test_propensities():
    keys = {"features": [], "propensity": "q", "atom": "a", "explored": "e"}
    log = read(q=[0.9, 2.5], a=["true", "false"], e=[0, 1], keys=keys)
    assert (log.propensity.tolist(), log.atom.tolist(), log.explored.tolist()) == ([0.9, 2.5], [1, 0], [0, 1])
    for q in ([0.0, 1.0], [1.5, 1.0]):
        with pytest.raises(DataError, match="Row 1 of 'q'"):
            read(q=q, a=[1, 0], e=[0, 1], keys=keys)


def choices(chosen, **keys):
    frame = pl.DataFrame(
        {"price.tea": [1, 2, 3], "price.ice tea": [4, 5, 6], "age": [30, 40, 50], "choice": chosen}
        | {"tea_ad": [0, 1, 0], "ice_tea_ad": [1, 1, 0], "Cost (tea)": [1] * 3, "Cost (ice tea)": [2] * 3}
    )
    defaults = {"price": "price", "response": "choice", "products": ["ice tea", "tea"]}
    return read_log(frame, LogSpec(**defaults | keys))


@pytest.mark.parametrize("features", [["age", "ad"], ["age", "tea_ad", "ice_tea_ad"]])
def test_wide_choice_log(features):
    log = choices(["Tea", "ice tea", "None"], features=features, cost="cost")
    assert log.price.tolist() == [[4, 1], [5, 2], [6, 3]]
    assert log.y.tolist() == [[0, 1], [1, 0], [0, 0]]
    assert log.x[:, log.schema.product_features["ad"]].tolist() == [[1, 0], [1, 1], [0, 0]]
    assert (log.cost[0].tolist(), log.price_range) == ([2, 1], ((4, 6), (1, 3)))
    assert (log.family, log.outside_option, log.warnings) == ("multinomial", True, [])


def test_choice_keys_and_mistakes():
    sold = ["tea", "ice tea", "tea"]
    log = choices(sold, cost=[0.5, "age"], price_range=[1, 9])
    assert (log.outside_option, log.cost[1].tolist(), log.price_range) == (False, [0.5, 40], ((1, 9), (1, 9)))
    assert "'teaa'" in choices(["tea", "ice tea", "teaa"]).warnings[0]
    with pytest.raises(DataError, match="spell the products"):
        choices(["tea", "iced", "tea"])
    with pytest.raises(DataError, match="same order"):
        choices(sold, price=["price.tea", "price.ice tea"])
    with pytest.raises(DataError, match=r"data\.products"):
        choices(sold, products=[])
