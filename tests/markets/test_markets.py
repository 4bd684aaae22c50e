import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, special, stats

from torchpricing import make_agent
from torchpricing.evaluation import simulate
from torchpricing.markets import GLMMarket, ProductsMarket
from torchpricing.rewards import CustomReward, Revenue


def random_prices(market, n, seed=0):
    price = np.random.default_rng(seed).uniform(market.low, market.high, (n, market.n_products))
    return price[:, 0] if market.n_products == 1 else price


def test_customers_depend_on_the_seed_alone(make_market, market_name):
    whole = make_market(market_name).next_customers(2100)
    market = make_market(market_name)
    parts = []
    for n in (1, 2040, 59):
        parts.append(market.next_customers(n))
        market.respond(parts[-1], market.low)
    assert whole.x.shape == (2100, market.n_features)
    assert whole.cost.shape == random_prices(market, 2100).shape
    np.testing.assert_array_equal(np.concatenate([part.x for part in parts]), whole.x)
    np.testing.assert_array_equal(np.concatenate([part.cost for part in parts]), whole.cost)


def test_a_saved_market_carries_on_exactly(make_market, market_name, tmp_path):
    market, twin = make_market(market_name), make_market(market_name)
    market.respond(market.next_customers(77), market.low)
    torch.save(market.state_dict(), tmp_path / "state.pt")
    twin.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    price = random_prices(market, 300)
    np.testing.assert_array_equal(*(m.respond(m.next_customers(300), price) for m in (market, twin)))


def test_responses_average_to_the_stated_demand(make_market, market_name):
    market = make_market(market_name)
    customers = market.next_customers(40_000)
    price = np.random.default_rng(0).uniform(*market.price_bounds(customers)).squeeze()
    residual = market.respond(customers, price) - market.demand(customers, price)
    assert (np.abs(residual.mean(0)) < 4 * residual.std(0) / 200).all()


def test_no_price_beats_the_best_price(make_market, market_name):
    market = make_market(market_name)
    customers = market.customers_between(9_998, 10_002)
    best = market.expected_reward(customers, market.best_price(customers))
    for row in range(len(customers)):
        one = customers[row : row + 1]
        (low,), (high,) = market.price_bounds(one)
        tries = np.random.default_rng(0).uniform(low, high, (500, market.n_products)).squeeze()
        start = tries[market.expected_reward(customers[np.full(500, row)], tries).argmax()]
        found = optimize.minimize(
            lambda price, one=one: -market.expected_reward(one, price)[0],
            np.atleast_1d(start),
            bounds=list(zip(low, high, strict=True)),
        )
        assert best[row] >= -found.fun - 1e-7 * abs(found.fun)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_most_best_prices_are_inside_the_range_and_earn_money(make_market, market_name, seed):
    market = make_market(market_name, seed)
    customers = market.next_customers(200)
    price = market.best_price(customers)
    low, high = (bound.reshape(price.shape) for bound in market.price_bounds(customers))
    assert ((price >= low) & (price <= high)).all()
    assert ((price > low) & (price < high)).mean() > 0.7
    assert market.expected_reward(customers, price).min() > 0


def test_the_logistic_optimum_is_lambert_w(make_market):
    market = make_market("insurance", price_range=(1.0, 5000.0))
    customers = market.next_customers(500)
    truth = market.true_coefficients()
    level = truth["intercept"] + customers.x @ [truth[name] for name in market.feature_names]
    slope = truth["price"] + customers.x @ [truth[f"{name}:price"] for name in market.feature_names]
    markup = (1 + special.lambertw(np.exp(level + slope * customers.cost - 1)).real) / -slope
    np.testing.assert_allclose(market.best_price(customers), customers.cost + markup, rtol=1e-4)


def test_the_best_price_follows_the_reward():
    market = GLMMarket(family="poisson", n_features=0, price_range=(0.5, 40), cost=6)
    customers, markup = market.next_customers(1), -1 / market.true_coefficients()["price"]
    assert market.best_price(customers) == pytest.approx(6 + markup, rel=1e-4)
    assert market.best_price(customers, Revenue()) == pytest.approx(markup, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("buy_or_not", sm.families.Binomial()),
        ("insurance", sm.families.Binomial()),
        ("segments", sm.families.Binomial()),
        ("skewed", sm.families.Binomial()),
        ("demand_jump", sm.families.Binomial()),
        ("counts", sm.families.Poisson()),
        ("linear", sm.families.Gaussian()),
        ("amounts", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_statsmodels_recovers_the_true_coefficients(make_market, name, family):
    market = make_market(name)
    market.next_customers(10_000)
    customers, price = market.next_customers(20_000), random_prices(market, 20_000)
    design = np.column_stack([np.ones(20_000), customers.x])
    fit = sm.GLM(market.respond(customers, price), np.hstack([design, design * price[:, None]]), family).fit()
    truth = np.array(list(market.true_coefficients().values()))
    assert np.abs((fit.params - truth) / fit.bse).max() < 4
    assert fit.scale == pytest.approx(market.noise.dispersion, rel=0.05)


@pytest.mark.parametrize("name", ["buy_or_not", "counts", "overdispersed", "linear", "amounts", "choice"])
def test_a_reward_that_is_not_linear_matches_its_sample_mean(make_market, name):
    market = make_market(name)
    reward = CustomReward(lambda x, price, y: (price * y).reshape(len(x), -1).sum(1).abs().sqrt())
    one, price = market.next_customers(1), market.low + 0.3 * (market.high - market.low)
    y = market.respond(one[np.zeros(100_000, dtype=int)], price)
    samples = np.sqrt(np.abs((price * y).reshape(100_000, -1).sum(1)))
    assert abs(market.expected_reward(one, price, reward)[0] - samples.mean()) < 4 * stats.sem(samples)


def test_a_choice_is_one_product_or_none(make_market):
    market = make_market("choice")
    bought = market.respond(market.next_customers(2000), random_prices(market, 2000))
    assert set(bought.ravel()) == set(bought.sum(1)) == {0.0, 1.0}


@pytest.mark.parametrize("name", ["choice", "substitutes"])
def test_a_dearer_product_sells_less_and_the_others_more(make_market, name):
    market = make_market(name)
    customers, dearer = market.next_customers(50), market.low.copy()
    dearer[0] += 1
    change = market.demand(customers, dearer) - market.demand(customers, market.low)
    assert (change[:, 0] < 0).all()
    assert (change[:, 1:] > 0).all()


def test_jumps_come_at_the_stated_customer_and_a_drift_in_small_steps(make_market):
    cost = make_market("cost_jump").customers_between(9_998, 10_002).cost
    np.testing.assert_allclose(cost, [6, 6, 13.2, 13.2])
    jump = make_market("demand_jump", n_features=0)
    assert np.flatnonzero(np.diff(jump.demand(jump.next_customers(20_000), 16.0))).tolist() == [9_999]
    drift = make_market("drift", n_features=0)
    steps = np.diff(drift.demand(drift.next_customers(20_000), 16.0))
    assert 0 < steps.min() <= steps.max() < 1e-4


def test_the_hard_markets_are_hard_in_the_way_that_they_say(make_market):
    rare = make_market("rare_sales")
    customers = rare.next_customers(2000)
    assert 0.003 < rare.demand(customers, rare.best_price(customers)).mean() < 0.02
    x = make_market("skewed").next_customers(5000).x
    assert stats.skew(x).min() > 2
    assert np.corrcoef(x.T)[0, 1] > 0.6
    assert (
        sum(v != 0 for k, v in make_market("many_features").true_coefficients().items() if ":" not in k) == 6
    )
    counts = make_market("overdispersed", n_features=0)
    y = counts.respond(counts.next_customers(5000), 3.0)
    assert y.var() > 2.5 * y.mean()
    link = make_market("wrong_link", n_features=0)
    share = link.demand(link.next_customers(3), [10.0, 15.0, 20.0])
    assert np.diff(np.log(-np.log(share)), 2) == pytest.approx(0, abs=1e-9)
    assert link.true_coefficients() is None


def test_an_items_best_price_is_the_markup_for_its_elasticity(make_market):
    market = make_market("catalogue")
    items = market.next_customers(250)
    markup = market.elasticity / (market.elasticity - 1)
    low, high = (bound[:, 0] for bound in market.price_bounds(items))
    np.testing.assert_allclose(market.best_price(items), (items.cost * markup).clip(low, high), rtol=1e-4)
    assert len(set(market.seller_view(items)["item"])) == 250


@pytest.mark.parametrize("name", ["renewals", "risks", "fares"])
def test_demand_answers_only_the_price_over_the_scale(make_market, name):
    market = make_market(name)
    people = market.next_customers(50)
    x, price = people.x.copy(), 1.3 * people.cost
    x[:, 3:] *= 3
    larger = type(people)(x, 3 * people.cost, people.time)
    np.testing.assert_allclose(market.demand(larger, 3 * price), market.demand(people, price))


def test_a_mood_lasts_a_day_and_is_independent_of_the_last(make_market):
    market = make_market("moods", n_features=0)
    days = special.logit(market.demand(market.next_customers(50_000), 16.0)).reshape(200, 250)
    assert np.ptp(days, axis=1).max() == 0
    assert days[:, 0].std() == pytest.approx(0.35, rel=0.15)
    assert abs(np.corrcoef(days[1:, 0], days[:-1, 0])[0, 1]) < 0.2


def test_both_peaks_are_the_best_for_some_customers(make_market):
    market = make_market("two_peaks")
    best = market.best_price(market.next_customers(500))
    low, high = best < market.low_value, best > 0.6 * market.high_value
    assert (low | high).all()
    assert 0.15 < low.mean() < 0.85


def test_seeds_draw_different_instances(make_market):
    assert len({make_market("buy_or_not", seed).true_coefficients()["price"] for seed in range(5)}) == 5


def test_writing_on_customers_does_not_change_the_market():
    market = GLMMarket()
    before = market.customers_between(0, 5).x.copy()
    market.next_customers(5).x[:] = 0
    np.testing.assert_array_equal(market.customers_between(0, 5).x, before)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: GLMMarket(price_range=(9, 5)), "reversed"),
        (lambda: GLMMarket(price_range=[(1, 2), (1, 2)]), "one .* pair"),
        (lambda: GLMMarket(family="binomial"), "unknown"),
        (lambda: GLMMarket(n_features=-1), "n_features"),
        (lambda: GLMMarket(cost="cheap"), "cost"),
        (lambda: GLMMarket(overdispersion=1), "for counts"),
        (lambda: GLMMarket(family="poisson", link="loglog"), "link"),
        (lambda: ProductsMarket(cost=(1, 2)), "one of each"),
        (lambda: GLMMarket().demand(GLMMarket().next_customers(3), [1.0, 2.0]), "shape"),
        (lambda: GLMMarket().respond(GLMMarket().next_customers(1), np.nan), "NaN"),
    ],
)
def test_mistakes_are_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize("seed", range(8))
def test_no_corner_of_the_ranges_beats_the_best_prices_of_substitutes(make_market, seed):
    # Pricing one product out to sell the other can be a second peak, which a search by turns would miss.
    market = make_market("substitutes", seed)
    customers = market.next_customers(200)
    best = market.expected_reward(customers, market.best_price(customers))
    for first, second in itertools.product(*np.linspace(market.low, market.high, 15).T):
        assert (market.expected_reward(customers, [first, second]) <= best + 1e-9).all()


def test_a_market_of_ones_own_may_use_the_usual_names_for_its_attributes():
    class Own(GLMMarket):
        def __init__(self):
            super().__init__()
            self.features, self.limits, self.bounds = ["age"], (0, 1), (2, 3)
            self.levels, self.categories, self.delay = [1, 2], ["a"], "a week"

    plain, own = (simulate(make_agent(m.n_features, m.price_range), m, 50) for m in (GLMMarket(), Own()))
    assert own.regret == plain.regret
