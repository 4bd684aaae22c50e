"""Rows with weights, trials or clusters, and sales that the stock cut short."""

import logging

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, stats
from scipy.special import expit

import torchpricing
from torchpricing import Agent, make_agent, models
from torchpricing.models.grouped_rows import tail

PLAIN = ["model.penalty=0", "model.interactions=false", "policy=linear"]


def estimates(agent):
    return np.array(list(agent.model.coefficients().values())).T


def test_trials_give_the_grouped_logit_of_statsmodels():
    rng = np.random.default_rng(0)
    x, price, trials = rng.normal(size=40), rng.uniform(5, 25, 40), rng.integers(1, 200, 40)
    orders = rng.binomial(trials, expit(2 + 0.5 * x - 0.2 * price))
    agent = make_agent(1, (5, 25), PLAIN)
    agent.fit(x[:, None], price, orders, trials=trials)
    design = np.column_stack([np.ones(40), x, price])
    fit = sm.GLM(np.column_stack([orders, trials - orders]), design, sm.families.Binomial()).fit()
    np.testing.assert_allclose(estimates(agent), [fit.params, fit.bse], rtol=1e-3)
    assert agent.n_observed == trials.sum()


def test_trials_of_counts_are_an_exposure():
    rng = np.random.default_rng(0)
    price, trials = rng.uniform(5, 25, 300), rng.integers(1, 50, 300)
    units = rng.poisson(trials * np.exp(1 - 0.1 * price) * rng.gamma(20, 1 / 20, 300))
    agent = make_agent(0, (5, 25), ["model=poisson", *PLAIN])
    agent.fit(np.empty((300, 0)), price, units, trials=trials)
    fit = sm.GLM(units, sm.add_constant(price), sm.families.Poisson(), exposure=trials).fit(scale="X2")
    np.testing.assert_allclose(estimates(agent), [fit.params, fit.bse], rtol=2e-3)


def test_errors_widen_where_the_trials_of_a_row_share_their_luck():
    rng = np.random.default_rng(0)
    price, rho = rng.uniform(5, 25, 800), 0.05
    chance = expit(2 - 0.2 * price)
    orders = rng.binomial(100, rng.beta(chance * (1 / rho - 1), (1 - chance) * (1 / rho - 1)))
    errors = []
    for overrides in (["policy=linear"], PLAIN):
        agent = make_agent(0, (5, 25), overrides)
        agent.fit(np.empty((800, 0)), price, orders, trials=100)
        errors.append((agent.model.coefficients()["price"][1], agent.model.family.correlation))
    (wide, found), (plain, none) = errors
    assert (found, none) == (pytest.approx(rho, rel=0.2), 0)
    assert wide / plain == pytest.approx((1 + 99 * rho) ** 0.5, rel=0.1)


def test_a_weight_is_like_so_many_copies():
    rng = np.random.default_rng(0)
    x, price, weight = rng.normal(size=(300, 1)), rng.uniform(5, 25, 300), rng.integers(1, 5, 300)
    bought, rows = rng.random(300) < expit(2 - 0.2 * price), np.arange(300).repeat(weight)
    weighted, copied = (make_agent(1, (5, 25), PLAIN) for _ in range(2))
    weighted.fit(x, price, bought, weight=weight)
    copied.fit(x[rows], price[rows], bought[rows])
    np.testing.assert_allclose(estimates(weighted), estimates(copied), rtol=1e-3)


def test_one_price_for_everyone_follows_the_weights():
    rng, rich = np.random.default_rng(0), np.arange(6000) % 2
    price = rng.uniform(5, 40, 6000)
    bought = rng.random(6000) < expit(3 - price * np.where(rich, 0.12, 0.3))
    agent = make_agent(1, (5, 40), ["policy=constant"])
    agent.fit(rich[:, None], price, bought, weight=np.where(rich, 0.02, 2.0))
    grid = np.linspace(5, 40, 351)
    best = grid[(grid * (0.02 * expit(3 - 0.12 * grid) + 2 * expit(3 - 0.3 * grid))).argmax()]
    assert agent.recommend([[0]])[0] == pytest.approx(best, rel=0.08)


@pytest.mark.parametrize(
    ("family", "dispersion", "exact"),
    [
        (models.Poisson(), 1.0, lambda mean: stats.poisson(mean)),
        (models.Poisson(), 4.0, lambda mean: stats.nbinom(mean / 3, 1 / 4)),
        (models.Gamma(), 0.5, lambda mean: stats.gamma(2, scale=mean / 2)),
        (models.QuasiPoisson(), 2.0, lambda mean: stats.gamma(mean / 2, scale=2)),
    ],
)
@pytest.mark.parametrize(("mean", "least"), [(3, 1), (3, 12), (40, 30), (40, 60), (5000, 5100), (40, 0)])
def test_the_demand_beyond_the_stock_is_that_of_scipy(family, dispersion, exact, mean, least):
    found = tail(family, *torch.tensor([[np.log(mean)], [least]]).double(), dispersion)
    demand, whole = exact(mean), isinstance(family, models.Poisson) and family.name == "poisson"
    y = np.arange(least, 60 * mean) if whole else np.linspace(least, 60 * mean, 400_001)
    mass = demand.pmf(y) if whole else demand.pdf(y)
    assert float(found.chance) == pytest.approx(demand.sf(least - whole), rel=0.01)
    assert float(found.mean) == pytest.approx(mass @ y / mass.sum(), rel=0.005)


def sold_out_log(n=2000):
    rng = np.random.default_rng(0)
    price, stock = rng.uniform(4, 16, n), rng.integers(5, 25, n)
    units = np.minimum(rng.poisson(np.exp(4.5 - 0.25 * price)), stock)
    return np.empty((n, 0)), price, units, units >= stock


def test_sold_out_rows_give_the_censored_maximum_likelihood_fit():
    x, price, units, cut = sold_out_log()
    agent = make_agent(0, (4, 16), ["model=poisson", *PLAIN])
    agent.fit(x, price, units, sold_out=cut)

    def loss(theta):
        demand = stats.poisson(np.exp(theta[0] + theta[1] * price))
        return -np.where(cut, demand.logsf(units - 1), demand.logpmf(units)).sum()

    best = optimize.minimize(loss, [4.4, -0.24], method="Nelder-Mead", options={"xatol": 1e-7}).x
    errors = np.linalg.inv(sm.tools.numdiff.approx_hess(best, loss)).diagonal() ** 0.5
    np.testing.assert_allclose(estimates(agent)[0], best, rtol=2e-3)
    np.testing.assert_allclose(estimates(agent)[1], errors, rtol=0.05)


def test_overdispersion_is_learned_through_sold_out_rows():
    rng = np.random.default_rng(0)
    price = rng.uniform(4, 16, 6000)
    units = np.minimum(rng.poisson(np.exp(4.5 - 0.25 * price) * rng.gamma(4, 1 / 4, 6000)), 20)
    agent = make_agent(0, (4, 16), ["model=poisson", "policy=linear"])
    agent.fit(np.empty((6000, 0)), price, units, cost=3.0, sold_out=units >= 20)
    assert agent.demand(np.empty((1, 0)), 5.0)[0] == pytest.approx(np.exp(3.25), rel=0.06)
    assert agent.recommend(np.empty((1, 0)), 3.0)[0] == pytest.approx(7.0, rel=0.04)


def test_a_model_of_ones_own_allows_for_sold_out_rows():
    class Own(models.DemandModel):
        def __init__(self):
            super().__init__(models.Poisson(), penalty=0.0)
            self.line = torch.nn.Linear(1, 1)

        def forward(self, x, price):
            return self.line(price / 10)

    class Refitted(Own):
        def refit(self, offers, thorough=False):
            pass

    x, price, units, cut = sold_out_log()
    agent = Agent(0, (4, 16), model=Own())
    agent.fit(x, price, units, sold_out=cut)
    assert agent.model.line.weight.item() == pytest.approx(-2.5, rel=0.04)
    with pytest.raises(ValueError, match="Refitted cannot learn from sales that sold out"):
        Agent(0, (4, 16), model=Refitted()).fit(x, price, units, sold_out=cut)


def test_observe_takes_sold_out_through_a_summary_and_a_save(tmp_path):
    rng, x = np.random.default_rng(0), np.empty((50, 0))
    agent = make_agent(0, (4, 16), ["model=poisson", "learner.capacity=1024"])
    for step in range(60):
        quote = agent.quote(x, cost=3.0)
        demand = rng.poisson(np.exp(4.5 - 0.25 * quote.price))
        agent.observe(quote.id, np.minimum(demand, 15), sold_out=demand >= 15)
        if step == 10:
            agent.save(tmp_path / "agent.pt")
            agent = torchpricing.load(tmp_path / "agent.pt")
    assert agent.demand(x[:1], 7.0)[0] == pytest.approx(np.exp(2.75), rel=0.05)
    assert agent.recommend(x[:1], 3.0)[0] == pytest.approx(7.0, rel=0.06)
    log = agent.decision_log()
    np.testing.assert_array_equal(log["sold_out"], log["response"] == 15)


def test_a_curve_is_not_fitted_to_the_luck_of_a_few_clusters():
    rng, shop = np.random.default_rng(3), np.arange(30).repeat(300)
    price = rng.uniform(8, 16, 30)[shop]
    bought = rng.random(9000) < expit(3.5 + rng.normal(0, 0.7, 30)[shop] - 0.3 * price)
    sizes = []
    for cluster in (None, [f"shop {s}" for s in shop]):
        agent = make_agent(0, (8, 16), ["policy=linear"])
        agent.fit(np.empty((9000, 0)), price, bought, cluster=cluster)
        sizes.append(len(agent.model.theta))
    assert sizes[0] > sizes[1] == 2


@pytest.mark.parametrize("slope", [-0.3, 0.3])
def test_fit_warns_only_if_demand_rises_with_the_price(slope, caplog):
    rng = np.random.default_rng(0)
    price = rng.uniform(5, 15, 500)
    with caplog.at_level(logging.WARNING, "torchpricing"):
        make_agent(0, (5, 15)).fit(np.empty((500, 0)), price, rng.random(500) < expit(slope * (price - 10)))
    assert ("rises with the price" in caplog.text) == (slope > 0)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"weight": [1, 0]}, r"weight\[1\] is 0"),
        ({"trials": [2, 1.5]}, r"trials\[1\] is 1.5"),
        ({"trials": [1, 1], "y": [0, 2]}, "2 sales in 1 trials"),
        ({"sold_out": [True, False]}, "counts or amounts"),
        ({"sold_out": [2, 0]}, "true or false"),
        ({"cluster": [1]}, "cluster has the shape"),
    ],
)
def test_bad_rows_are_refused_and_change_nothing(given, cause):
    agent = make_agent(0, (5, 15))
    with pytest.raises(ValueError, match=cause):
        agent.fit(np.empty((2, 0)), [6, 7], **{"y": [0, 1]} | given)
    assert agent.n_observed == agent.learner.history.size == 0


def test_nested_categories_are_solved_as_one_ridge_regression():
    rng, n = np.random.default_rng(0), 4000
    item = rng.integers(0, 120, n)
    shop, product = item // 4, item % 30
    price, w = rng.uniform(5, 15, n), rng.normal(size=120)[item] + rng.normal(size=30)[shop]
    agent = make_agent(
        features=dict.fromkeys(("item", "shop", "product"), "category"),
        price_range=(5, 15),
        overrides=["model=gaussian", "model.flexible=false", "model.prior.falling=0", "policy=linear"],
    )
    x, y = {"item": item, "shop": shop, "product": product}, 20 + w - price + rng.normal(size=n)
    agent.fit(x, price, y)
    # At the minimum, each level's residuals balance its effect's prior.
    model, residual = agent.model, y - agent.demand(x, price)
    for name, effects in zip(
        ("shop", "product", "item"), model.levels.effects.split(model.levels.sizes), strict=True
    ):
        totals = np.bincount(agent.encode(x)[:, list(x).index(name)].astype(int), residual) / model.dispersion
        pull = effects[:-1, 0].numpy() / (model.levels.variances[name][0] * model.scale**2)
        np.testing.assert_allclose(totals, pull, atol=0.03)
