"""Each warning fires on its cause, and none on a clean randomised log."""

import numpy as np
import polars as pl
import pytest


@pytest.mark.parametrize(
    ("family", "n", "levels"),
    [
        ("bernoulli", 400, 2),
        ("bernoulli", 3000, 60),
        ("bernoulli", 30_000, 4),
        ("poisson", 1500, 12),
        ("gamma", 1500, 12),
        ("gaussian", 1500, 12),
    ],
)
def test_a_clean_randomised_log_has_no_warnings(shop, warned, family, n, levels):
    assert warned(shop(n, seed=1, family=family, levels=levels).frame(), family) == {}


def test_a_few_prices_drawn_within_classes_are_clean(shop, warned):
    offers = shop(4000)
    offers.price = offers.rng.choice([4.0, 7.0, 10.0, 13.0], offers.n) + offers.level
    assert warned(offers.frame()) == {}


def test_a_feature_that_explains_nearly_everything_is_no_leak(shop, warned):
    offers = shop(family="gaussian")
    size = offers.rng.uniform(0, 8, offers.n)
    y = offers.rng.gamma(200, np.exp(size - offers.price / 6) / 200)
    assert warned(offers.frame(y=y, size=size), "gamma") == {}


def test_a_strong_feature_is_no_leak(shop, warned):
    offers = shop(3000)
    score = offers.rng.standard_normal(offers.n)
    offers.effect = 3 * score
    assert not {"leak", "separation"} & set(warned(offers.frame(score=score)))


@pytest.mark.parametrize(
    "rule",
    [
        lambda s: 4 + 0.2 * (s.age - 20),
        lambda s: 4 + 12 * ((s.age - 45) / 25) ** 2,
        lambda s: 2.0 + 3 * s.level + 0.2 * (s.age - 20),
    ],
    ids=["straight", "curved", "by level and age"],
)
def test_a_price_that_follows_from_the_features(shop, warned, rule):
    offers = shop()
    offers.price = rule(offers) + offers.rng.normal(0, 0.2, offers.n)
    assert "almost determine the price 'price'" in warned(offers.frame())["determined"]


@pytest.mark.parametrize(("movement", "determined"), [(0.005, True), (0.05, False)])
def test_a_price_that_is_set_by_level_is_judged_within_the_levels(shop, warned, movement, determined):
    offers = shop()
    offers.price = (6.0 + 3 * offers.level) * (1 + offers.rng.normal(0, movement, offers.n))
    assert ("determined" in warned(offers.frame())) == determined


def test_a_small_random_part_is_enough_if_declared(shop, warned):
    offers = shop()
    offers.price = 5 + 0.2 * (offers.age - 20) + offers.rng.uniform(-1, 1, offers.n)
    frame = offers.frame()
    assert "determined" in warned(frame)
    assert "determined" not in warned(frame, randomised=True)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gamma", "gaussian"])
def test_rising_demand(shop, warned, family):
    assert "rises with the price" in warned(shop(family=family).frame(slope=-0.3), family)["rising"]


def test_rising_demand_in_a_level(shop, warned):
    offers = shop(4000, levels=8)
    found = warned(offers.frame(slope=np.where(offers.level == 5, -0.4, 1.0)))
    assert "where 'region' is 'r5' (z" in found["rising_segment"]
    assert "rising" not in found


def test_rising_demand_among_the_old(shop, warned):
    offers = shop(4000)
    assert "'age'" in warned(offers.frame(slope=np.where(offers.age > 55, -0.5, 1.0)))["rising_segment"]


@pytest.mark.parametrize(
    ("family", "leak"),
    [
        ("bernoulli", lambda y, price, noise: y * price),
        ("bernoulli", lambda y, price, noise: y * noise),
        ("bernoulli", lambda y, price, noise: y + noise / 5),
        ("bernoulli", lambda y, price, noise: np.where(noise > 1.9, 1 - y, y)),
        ("bernoulli", lambda y, price, noise: np.where(y == 1, noise, np.nan)),
        ("bernoulli", lambda y, price, noise: np.where(y == 1, "card", "")),
        ("poisson", lambda y, price, noise: y * price),
        ("gamma", lambda y, price, noise: y * price),
        ("gamma", lambda y, price, noise: y * (1 + noise / 20)),
        ("gaussian", lambda y, price, noise: y * (price - 3)),
    ],
)
def test_a_leak_is_named(shop, warned, family, leak):
    offers = shop(600, family=family)
    frame = offers.frame()
    later = leak(frame["y"].to_numpy(), offers.price, offers.rng.standard_normal(offers.n))
    assert warned(frame.with_columns(later=pl.Series(later)), family)["leak"].startswith("'later' leaks")


def test_a_price_that_separates(shop, warned):
    offers = shop(400)
    assert "separation" in warned(offers.frame(y=(offers.price < 3 + offers.age / 8).astype(int)))


def test_a_level_in_which_nobody_buys(shop, warned):
    offers = shop(levels=10)
    offers.effect = np.where(offers.level == 4, -50, offers.effect)
    assert "where 'region' is 'r4'" in warned(offers.frame())["separation"]


def test_redundant_columns_are_named_with_their_sources(shop, warned):
    offers = shop()
    extra = {"born": 2020 - offers.age, "first": (offers.level == 0) * 1, "year": np.full(offers.n, 7.0)}
    sentence = warned(offers.frame(**extra))["redundant"]
    assert "'born' follows from 'age';" in sentence
    assert "'first' follows from 'region[r1]', 'region[r2]'" in sentence
    assert "'year' is constant" in sentence


def test_prices_at_the_edge_and_beyond_those_seen(shop, warned):
    frame = shop().frame(slope=0.2)
    at_edge, beyond = warned(frame), warned(frame, price_range=(4, 80))
    assert "upper edge" in at_edge["edge"]
    assert "outside" not in at_edge
    assert "outside the prices seen" in beyond["outside"]


def test_prices_seen_only_for_other_customers(shop, warned):
    offers = shop(3000)
    offers.price = np.where(offers.level == 0, offers.rng.uniform(4, 6, offers.n), offers.price)
    assert set(warned(offers.frame())) == {"outside"}


def test_a_handful_of_sales(shop, warned):
    assert "only 2 sales" in warned(shop(300).frame(y=np.arange(300) < 2))["few_outcomes"]
