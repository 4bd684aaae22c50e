"""Late outcomes, shared shocks, lumpy orders, two peaks, and testing that never ends."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.special import expit

from tests.core.helpers import build, random_offers, serve, share_lost
from torchpricing import make_agent, models
from torchpricing.core import Offers, Problem
from torchpricing.evaluation import simulate
from torchpricing.exploration.survey import open_zones
from torchpricing.models.glm.shocks import discount_shocks
from torchpricing.models.score_tests import Fit


def real_tests(agent, since=0):
    """Which quotes lay over a tenth of the margin from the policy's price."""
    log = agent.decision_log(since)
    return np.abs(log["price"] - log["policy_price"]) > 0.1 * (log["policy_price"] - log["cost"])


def test_unanswered_tests_count_as_made():
    agent, x = make_agent(0, (5, 40)), np.empty((10, 0))
    for _ in range(300):
        agent.quote(x, cost=6.0, reference=18.0)
    assert 100 < real_tests(agent).sum() < 250
    assert agent.decision_log()["explored"].sum() > 900


def test_late_outcomes_cost_little_more_than_keeping_the_old_price_until_they_come():
    agent, market = build("market=late")
    first = market.customers_between(0, 1500)
    best = market.expected_reward(first, market.best_price(first)).sum()
    kept = 100 * (1 - market.expected_reward(first, 18.0).sum() / best)
    assert simulate(agent, market, 1500, batch_size=50).lost_percent < kept + 2
    simulate(agent, market, 6000, batch_size=100)
    assert share_lost(agent, market) < 0.02


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_days_mood_is_no_jump_and_no_drift(seed, caplog):
    agent, market = build("market=moods", seed)
    serve(agent, market, 50, size=250)
    assert not caplog.records
    assert agent.model.drift.shock[1] > 0


def test_shocks_are_discounted_as_by_generalised_least_squares():
    rng, n = np.random.default_rng(0), 1200
    day = np.arange(n) // 50
    price = 6 + rng.normal(0, 1, 24)[day] + rng.normal(0, 0.3, n)
    y = 20 - price + rng.normal(0, 1, 24)[day] + rng.normal(size=n)
    design = np.column_stack([np.ones(n), price])
    plain = sm.OLS(y, design).fit()
    theta, covariance, w = map(torch.tensor, (plain.params, plain.normalized_cov_params, plain.fittedvalues))
    fit = Fit(models.Gaussian(1.0), 1.0, theta, covariance, w[:, None], 1.0, 0.0, 0 * theta, 0 * theta)
    offers = Offers.of(Problem(0, (1, 12)), n, y=y[:, None], time=np.arange(n)).tensors("cpu")
    # Shocks of length 100 and variance ½ are treated as twice as many with twice the variance.
    change, covariance = discount_shocks(fit, offers, torch.tensor(design)[:, None], [100, 0.5])
    expected = sm.GLS(y, design, sigma=np.eye(n) + (day[:, None] == day)).fit()
    np.testing.assert_allclose(theta + change, expected.params)
    np.testing.assert_allclose(covariance, expected.normalized_cov_params)


def test_a_jump_among_moods_is_still_caught():
    agent, market = build("market=moods market.change_start=5000 market.sensitivity_factor=1.6")
    serve(agent, market, 40, size=250)
    assert agent.model.changed_at == pytest.approx(5000, abs=300)
    assert "failed_fits" not in agent.metrics()


def test_lumpy_counts_are_weighted_as_a_negative_binomial():
    rng, n = np.random.default_rng(0), 20_000
    x, price = rng.normal(size=(n, 1)), rng.uniform(2, 10, n)
    y = rng.poisson(np.exp(2 + 0.8 * x[:, 0] - 0.4 * price) * rng.gamma(1 / 4, 4, n))
    agent = make_agent(1, (2, 10), ["model=poisson", "model.interactions=false", "model.flexible=false"])
    agent.fit(x, price, y)
    assert agent.model.family.spread == pytest.approx(4, rel=0.25)
    fit = sm.GLM(y, np.column_stack([np.ones(n), x, price]), sm.families.NegativeBinomial(alpha=4)).fit()
    estimate, error = np.array(list(agent.model.coefficients().values())).T
    assert (np.abs(estimate - fit.params) < 0.3 * fit.bse).all()
    np.testing.assert_allclose(error, fit.bse, rtol=0.12)


def test_plain_counts_stay_poisson():
    agent, market = build("market=counts policy=linear")
    agent.fit(*random_offers(market, 5000))
    assert agent.model.family.spread == 0


def test_the_policy_leaves_the_lower_peak_once_the_model_shows_a_higher():
    rng, agent = np.random.default_rng(0), make_agent(0, (10, 100))

    def chance(price):
        return 0.6 * expit((22 - price) / 2) + 0.4 * expit((75 - price) / 5)

    grid, x = np.linspace(10, 100, 901), np.empty((4000, 0))
    for highest, peak in ((24, grid[:140]), (100, grid)):
        price = rng.uniform(10, highest, 4000)
        agent.fit(x, price, rng.random(4000) < chance(price), cost=5.0)
        own = agent.recommend(x[:1], cost=5.0)[0]
        assert (own - 5) * chance(own) > 0.96 * ((peak - 5) * chance(peak)).max()
        assert (own > 40) == (highest > 40)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_each_customer_is_sent_to_their_own_peak_while_selling(seed):
    agent, market = build(f"market=two_peaks seed={seed}")
    serve(agent, market, 40, size=25)
    serve(agent, market, 60, size=150)
    assert share_lost(agent, market) < 0.05


@pytest.mark.parametrize(("far_sales", "is_open"), [(0, False), (4, True)])
def test_a_few_sales_far_above_the_peak_keep_that_zone_open(far_sales, is_open):
    """Four sales in 40 earn less than the policy does, but the model expects next to none."""
    rng, agent = np.random.default_rng(0), make_agent(0, (1, 60), overrides=["model.flexible=false"])
    price = np.r_[rng.uniform(7, 13, 3000), np.full(40, 28.0)]
    agent.fit(np.empty((3000, 0)), price[:3000], rng.random(3000) < expit(10 - price[:3000]), cost=1.0)
    y = np.r_[rng.random(3000) < expit(10 - price[:3000]), np.arange(40) < far_sales]
    offers = Offers.of(agent.problem, 3040, price=price[:, None], y=y[:, None], cost=1.0).tensors("cpu")
    below, above = open_zones(agent.objective, agent.policy, offers, ahead=20_000)
    assert not below
    assert (above > 0) == is_open


@pytest.mark.parametrize("name", ["fares", "risks", "wide_range"])
def test_a_run_that_starts_far_too_high_soon_finds_its_customers(name):
    lost = []
    for seed in range(3):
        agent, market = build(f"market={name}", seed)
        simulate(agent, market, 600, batch_size=20)
        lost.append(share_lost(agent, market))
    assert np.mean(lost) < 0.2  # with no low prices tried, nine tenths are still lost


def test_testing_thins_out_but_never_ends():
    agent, market = build("market=linear market.dispersion=1")  # θ is soon all but certain
    serve(agent, market, 20, size=50)
    early = agent.metrics()["test_rate"]
    serve(agent, market, 45, size=2000)
    assert 0 < agent.metrics()["test_rate"] < early / 5
    assert real_tests(agent, since=45_000).sum() >= 5


def test_the_prior_does_not_walk_prices_down_while_sales_say_nothing():
    """Sales that ignore the price, and too few to show it, leave the margin about where it began."""
    moves = []
    for seed in range(6):
        agent, x = make_agent(0, (5, 40), seed=seed), np.empty((20, 0))
        for step in range(40):
            quote = agent.quote(x, cost=6.0, reference=14.0)
            agent.observe(quote.id, np.arange(20) + 20 * step == 5)
        moves.append((agent.recommend(x[:1], cost=6.0, reference=14.0)[0] - 6) / 8)
    assert 0.75 < np.exp(np.log(moves).mean()) < 1.5
