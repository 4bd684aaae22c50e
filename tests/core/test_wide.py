"""Many products and many features."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch

from tests.core.helpers import build, serve, share_lost
from torchpricing import Agent, load, make_agent, models
from torchpricing.exploration import planning


def counts(k, n):
    rng = np.random.default_rng(0)
    x, price = rng.normal(size=(n, 3)), rng.uniform(2, 8, (n, k))
    w = 2 + x @ rng.normal(0, 0.2, (3, k)) - 0.3 * price + 0.05 * np.roll(price, 1, 1)
    return x, price, rng.poisson(np.exp(w))


def test_each_products_fit_is_that_of_statsmodels():
    x, price, y = counts(5, 1500)
    agent = make_agent(3, [(2, 8)] * 5, ["model=poisson", "model.penalty=0", "model.interactions=false"])
    agent.fit(x, price, y)
    table = agent.model.coefficients()
    for k in range(5):
        fit = sm.GLM(y[:, k], np.column_stack([np.ones(1500), x, price]), sm.families.Poisson()).fit()
        np.testing.assert_allclose(agent.demand(x, price)[:, k], fit.fittedvalues, rtol=1e-4)
        assert table[f"price0[price{k}]"] == pytest.approx((fit.params[4], fit.bse[4]), rel=0.02)


def test_fitting_by_product_changes_no_result(monkeypatch):
    x, price, y = counts(3, 600)

    def fit():
        model = models.GLM(models.Poisson())
        agent = Agent(3, [(2, 8)] * 3, model=model, product_features={"shelf": [0, 1, 2]})
        agent.fit(np.abs(x), price, y)
        return model.theta, model.covariance, *model.summarise(agent.learner.history.offers())

    compact = fit()
    monkeypatch.setattr(models.Poisson, "independent", False)
    torch.testing.assert_close(fit(), compact)


def test_the_plan_for_a_wide_model_is_near_the_exact_one(monkeypatch):
    agent, market = build("market=many_features")
    serve(agent, market, 6, size=50)
    offers = agent.learner.history.offers()[:256]
    arguments = agent.objective, agent.model, offers, agent.policy(offers.x, offers.cost).detach(), 0.35, 1e6
    estimated = planning.plan_tests(*arguments)
    monkeypatch.setattr(planning, "_RANK", 1000)
    assert estimated.tests == pytest.approx(planning.plan_tests(*arguments).tests, rel=0.3)


def test_a_hundred_features_are_learned():
    agent, market = build("market=many_features market.n_features=100")
    serve(agent, market, 30, size=150)
    assert share_lost(agent, market) < 0.03


@pytest.mark.parametrize(
    ("n_features", "k", "model", "cause"),
    [
        (3, 200, "multinomial", "200 products"),
        (3, 200, "poisson", "coefficients"),
        (6000, 1, "bernoulli", "12,002"),
    ],
)
def test_what_is_too_large_is_refused_at_once(n_features, k, model, cause):
    with pytest.raises(ValueError, match=cause):
        make_agent(n_features, [(1, 2)] * k, [f"model={model}"])


def test_a_saved_agent_opens_whatever_the_limits_are_now(monkeypatch, tmp_path):
    make_agent(3, (1, 2)).save(tmp_path / "agent.pt")
    monkeypatch.setattr("torchpricing.models.glm.model._MOST_COEFFICIENTS", 2)
    monkeypatch.setattr("torchpricing.agent.checks._MOST_PLANNED", 2)
    assert len(load(tmp_path / "agent.pt").model.theta) == 8
    with pytest.raises(ValueError, match="limit is 2"):
        make_agent(3, (1, 2))
