"""The model-based reward r̄_θ: its value against scipy, and its gradient against finite differences."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

from tests.core.helpers import build, random_offers
from torchpricing import models
from torchpricing.rewards import CustomReward, Objective, Profit, Revenue, expected_reward

MARKETS = ["buy_or_not", "counts", "linear", "amounts", "choice", "substitutes"]


def cautious(x, price, y):
    return torch.asinh(price * y / 100).reshape(len(price), -1).sum(1).square()


def averaged(function, family, w, dispersion=1.0):
    w = torch.tensor([w], dtype=torch.float64)
    reward = CustomReward(lambda x, price, y: function(y))
    return float(expected_reward(reward, family, w, w[:, :0], w * 0 + 1, w * 0, dispersion))


@cache
def fitted(market):
    agent, market = build(f"market={market} policy=constant")
    agent.fit(*random_offers(market, 300))
    x, price, _, cost = (torch.from_numpy(a).reshape(4, -1) for a in random_offers(market, 4))
    return agent.model, x, price, cost


@pytest.mark.parametrize(
    "reward", [Profit(), Revenue(), CustomReward(cautious)], ids=["profit", "revenue", "own"]
)
@pytest.mark.parametrize("market", MARKETS)
def test_the_gradient_in_the_price_is_the_finite_difference(market, reward):
    model, x, price, cost = fitted(market)
    objective = Objective(model, reward)
    curve, theta = objective.curve(x, cost), model.theta.clone()
    value, gradient, curvature = objective.derivatives(x, cost, price, 1e-5 * price)
    assert value.numpy() == pytest.approx(curve(price).numpy())
    for k, unit in enumerate(torch.eye(price.shape[1], dtype=torch.float64)):
        step = 1e-3 * price[:, k]
        above, below = curve(price + step[:, None] * unit), curve(price - step[:, None] * unit)
        slope, bend = (above - below) / (2 * step), (2 * value - above - below) / step**2
        assert (gradient[:, k] - slope).abs().max() < 1e-4 * slope.abs().max()
        assert (curvature[:, k] - bend).abs().max() < 1e-2 * bend.abs().max()
    assert torch.equal(model.theta, theta)
    assert model.theta.grad is None


@pytest.mark.parametrize("market", MARKETS)
def test_the_sum_over_responses_gives_the_closed_form_of_a_linear_reward(market):
    model, x, price, cost = fitted(market)
    profit = CustomReward(lambda x, price, y, cost: ((price - cost) * y).reshape(len(x), -1).sum(1))
    summed, closed = (Objective(model, r).curve(x, cost)(price).numpy() for r in (profit, Profit()))
    assert summed == pytest.approx(closed, rel=1e-6)


@pytest.mark.parametrize(
    ("family", "w", "dispersion", "law"),
    [
        (models.Bernoulli(), -1.0, 1.0, stats.bernoulli(1 / (1 + np.e))),
        (models.Poisson(), np.log(0.02), 1.0, stats.poisson(0.02)),
        (models.Poisson(), np.log(7.0), 1.0, stats.poisson(7.0)),
        (models.Poisson(), np.log(3000.0), 1.0, stats.poisson(3000.0)),
        (models.Gaussian(), 3.0, 4.0, stats.norm(3.0, 2.0)),
        (models.Gamma(), np.log(5.0), 0.1, stats.gamma(10.0, scale=0.5)),
        (models.Gamma(), np.log(5.0), 2.0, stats.gamma(0.5, scale=10.0)),
    ],
)
def test_sums_and_quadrature_are_scipys(family, w, dispersion, law):
    mean, stock = law.mean(), law.mean() + 0.3 * law.std()
    span = {"lb": law.ppf(1e-12), "ub": law.isf(1e-12)}
    span |= {"maxcount": 10**4} if hasattr(law, "pmf") else {}
    smooth = averaged(lambda y: torch.asinh(y / mean) ** 2, family, [w], dispersion)
    assert smooth == pytest.approx(law.expect(lambda y: np.arcsinh(y / mean) ** 2, **span), rel=1e-5)
    kinked = averaged(lambda y: y.clamp(max=stock), family, [w], dispersion)
    assert kinked == pytest.approx(law.expect(lambda y: np.minimum(y, stock), **span), rel=2e-3)


def test_several_products_are_summed_jointly():
    both = averaged(lambda y: (y.sum(1) >= 4).double(), models.Poisson(), np.log([1.0, 2.5]).tolist())
    assert both == pytest.approx(stats.poisson(3.5).sf(3))
    second = averaged(lambda y: y[:, 1] ** 2, models.Multinomial(), np.log([2.0, 3.0]).tolist())
    assert second == pytest.approx(3 / (1 + 2 + 3))


def test_too_many_terms_are_refused():
    with pytest.raises(ValueError, match="declare the reward linear"):
        averaged(lambda y: y.sum(1).square(), models.Gaussian(), [0.0] * 5)
