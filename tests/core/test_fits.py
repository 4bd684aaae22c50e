"""Fitting θ: against statsmodels, in any units, and when the data or the optimiser misbehave."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from statsmodels.discrete.conditional_models import ConditionalLogit

from tests.core.helpers import build, random_offers, said, serve, share_lost
from torchpricing import Agent, make_agent
from torchpricing.models import GLM, Bernoulli, Gaussian, Multinomial, NeuralMap
from torchpricing.policies import Linear

PLAIN = "model.penalty=0 model.interactions=false policy=linear"
LOG_GAMMA = sm.families.Gamma(sm.families.links.Log())


def table(agent, names):
    coefficients = agent.model.coefficients()
    return np.array([coefficients[name] for name in names]).T


@pytest.mark.parametrize(
    ("market", "family", "scale"),
    [
        ("insurance", sm.families.Binomial(), None),
        ("counts", sm.families.Poisson(), "X2"),
        ("overdispersed", sm.families.Poisson(), "X2"),
        ("linear", sm.families.Gaussian(), None),
        ("amounts", LOG_GAMMA, None),
    ],
)
def test_the_plain_fit_is_that_of_statsmodels(market, family, scale):
    name = market
    agent, market = build(f"market={name} {PLAIN}")
    x, price, y, cost = random_offers(market, 1500)
    agent.fit(x, price, y, cost=cost)
    theirs = sm.GLM(y, np.column_stack([np.ones(len(x)), x, price]), family).fit(scale=scale, tol=1e-12)
    estimate, error = table(agent, ["intercept", *(f"x{j}" for j in range(x.shape[1])), "price"])
    # Counts that vary less than a Poisson's do not make the errors smaller.
    expected = theirs.bse / np.sqrt(min(1.0, theirs.scale) if scale else 1.0)
    assert (np.abs(estimate - theirs.params) < 1e-3 * expected).all()
    assert error == pytest.approx(expected, rel=1e-3)
    assert agent.demand(x, price) == pytest.approx(theirs.fittedvalues, rel=1e-3, abs=1e-4)
    if name == "overdispersed":
        assert theirs.scale > 1.3


def test_a_choice_is_the_conditional_logit_of_statsmodels():
    rng, n = np.random.default_rng(0), 200
    price = rng.uniform(1, 9, (n, 2))
    utility = np.column_stack([[2.0, 3.0] - 0.5 * price, np.zeros(n)]) + rng.gumbel(size=(n, 3))
    chosen = np.eye(3)[utility.argmax(1)]
    agent = Agent(0, [(1, 9)] * 2, model=GLM(Multinomial(), penalty=0, interactions=False), policy=Linear)
    agent.fit(np.empty((n, 0)), price, chosen[:, :2])
    design = np.column_stack([np.tile(np.eye(3, 2), (n, 1)), np.pad(price, ((0, 0), (0, 1))).ravel()])
    theirs = ConditionalLogit(chosen.ravel(), design, groups=np.arange(n).repeat(3)).fit(method="newton")
    estimate, error = table(agent, ["intercept[price0]", "intercept[price1]", "price"])
    assert estimate == pytest.approx(theirs.params, rel=1e-4)
    assert error == pytest.approx(theirs.bse, rel=1e-3)


@pytest.mark.parametrize(
    ("market", "family", "y_unit"), [("insurance", Bernoulli, 1), ("linear", Gaussian, 1e4)]
)
def test_other_units_give_the_same_answer_in_those_units(market, family, y_unit):
    market = build(f"market={market}")[1]
    x, price, y, cost = random_offers(market, 1000)
    units = 10.0 ** np.resize([4, -3, 0], market.n_features)
    other_x = (x + 50) * units
    plain, cents = (
        Agent(market.n_features, unit * np.array(market.price_range), model=GLM(family()), policy=Linear)
        for unit in (1, 100)
    )
    plain.fit(x, price, y, cost=cost)
    cents.fit(other_x, 100 * price, y_unit * y, cost=100 * cost)
    assert cents.demand(other_x, 100 * price) / y_unit == pytest.approx(plain.demand(x, price), abs=1e-3)
    ratio = cents.recommend(other_x, cost=100 * cost) / plain.recommend(x, cost=cost)
    assert np.abs(ratio / 100 - 1).mean() < 2e-3


class Fragile(Bernoulli):
    broken = False

    def loss(self, w, y):
        return super().loss(w, y) + (torch.nan if self.broken else 0.0)  # the gradient stays finite


@pytest.mark.parametrize("feature_map", [None, NeuralMap(width=2, iterations=5)], ids=["linear", "neural"])
def test_a_failed_fit_keeps_the_last_good_theta_and_says_so(feature_map, caplog):
    market = build()[1]
    agent = Agent(market.n_features, market.price_range, model=GLM(Fragile(), feature_map), policy=Linear)
    x, price, y, cost = random_offers(market, 300)
    agent.fit(x, price, y, cost=cost)
    good, demand = agent.model.coefficients(), agent.demand(x, price)

    agent.model.family.broken = True
    agent.fit(*random_offers(market, 3000))
    assert len(said(caplog, "keeping the last good θ")) == agent.metrics()["failed_fits"] == 1
    assert agent.model.coefficients() == good
    assert np.array_equal(agent.demand(x, price), demand)

    agent.model.family.broken = False  # the offers were kept, so the next fit has them all
    agent.fit(*random_offers(market, 1))
    assert agent.model.coefficients()["price"][1] < good["price"][1] / 2


@pytest.mark.parametrize("penalty", [0.0, 1.0])
@pytest.mark.parametrize("limit", [0.0, 6.0, 20.0], ids=["nobody buys", "a sharp limit", "all buy"])
def test_separable_data_give_a_finite_fit_and_a_sensible_price(limit, penalty):
    rng = np.random.default_rng(0)
    x, price = rng.normal(size=(400, 2)), rng.uniform(1, 10, 400)
    agent = Agent(2, (1, 10), model=GLM(penalty=penalty), policy=Linear)
    agent.fit(x, price, price < limit)
    assert np.isfinite(list(agent.model.coefficients().values())).all()
    assert np.abs(agent.demand(x, price) - (price < limit)).mean() < 0.05
    if limit:
        assert 0.85 * min(limit, 10) < np.median(agent.recommend(x)) <= min(limit, 10)


def test_the_learned_prior_shrinks_idle_features_and_not_the_others():
    errors = {}
    for words in ("", "model.prior.learned=false"):
        agent, market = build(f"market=many_features policy=linear {words}")
        x, price, y, cost = random_offers(market, 1500)
        agent.fit(x, price, y, cost=cost)
        # A feature's effect on the logit, at a price where customers differ.
        probes = np.vstack([np.zeros(50), np.eye(50)])
        logit = agent.model(torch.from_numpy(probes), torch.full((51, 1), 16.0).double())[:, 0].numpy()
        true = market.true_coefficients()
        truth = np.array([true[f"x{j}"] + 16 * true.get(f"x{j}:price", 0) for j in range(1, 51)])
        effect, idle = logit[1:] - logit[0], truth == 0
        assert idle.sum() == 46
        errors[words] = np.linalg.norm(effect[idle]), effect[~idle] @ truth[~idle] / (truth @ truth)
    (idle, kept), (idle_unlearned, _) = errors.values()
    assert idle < 0.5 * idle_unlearned
    assert 0.7 < kept < 1.2


@pytest.mark.parametrize("market", ["buy_or_not", "linear"])
def test_summarising_a_full_history_keeps_theta_and_its_errors(market):
    words = (
        f"market={market} market.n_features=2 {PLAIN} exploration=uniform schedule=constant schedule.value=1"
    )
    fits = []
    for capacity in (1024, 65536):
        agent, market = build(f"{words} learner.capacity={capacity}")
        serve(agent, market, 30, size=200)  # all prices are explored, so both agents see the same offers
        agent.fit(*random_offers(market, 1))
        fits.append(table(agent, ["intercept", "x0", "x1", "price"]))
        assert (len(agent.learner.history.offers()) < 1024) == (capacity == 1024)
    (estimate, error), (full_estimate, full_error) = fits
    assert (np.abs(estimate - full_estimate) < 0.5 * full_error).all()
    assert error == pytest.approx(full_error, rel=0.25)


def test_curves_are_added_and_pay_where_demand_is_not_linear():
    lost = {}
    for words in ("model.flexible=false", "", "model=neural"):
        agent, market = build(f"market=nonlinear {words}")
        agent.fit(*random_offers(market, 4000))
        lost[words] = share_lost(agent, market)
    assert lost[""] < 0.6 * lost["model.flexible=false"]
    assert lost["model=neural"] < 0.6 * lost["model.flexible=false"]


@pytest.mark.parametrize("seed", [0, 1])
def test_no_curves_are_added_where_demand_is_linear(seed):
    agent, market = build("policy=linear", seed)
    agent.fit(*random_offers(market, 4000))
    assert len(agent.model.coefficients()) == 2 * (1 + market.n_features)


def test_late_corrections_reach_theta_before_their_rows_are_summarised():
    agent = make_agent(0, (1, 2), ["learner.capacity=256", "model.drift=false", "learner.refit_growth=50"])
    agent.set_expiry(quotes=0)
    rng = np.random.default_rng(0)
    for _ in range(40):
        quote = agent.quote(np.empty((20, 0)))
        agent.expire()  # all 20 count as no sale, until the sales come in
        sold = quote.id[rng.random(20) < 0.6]
        agent.observe(sold, np.ones(len(sold)))
    assert agent.demand(np.empty((1, 0)), np.median(agent.decision_log()["price"]))[0] > 0.4
