"""Examples 2.1 and 2.2: H.2's two conditions, the constants, and users' own pieces."""

import itertools
import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, special

from torchpricing import Agent, load
from torchpricing.core import Problem
from torchpricing.models import (
    GLM,
    Bernoulli,
    ExponentialFamily,
    FeatureMap,
    Gamma,
    Gaussian,
    LeastSquares,
    Multinomial,
    PaperGLM,
    Poisson,
)
from torchpricing.policies import Table


class OutOfFive(ExponentialFamily):
    def cumulant(self, w):
        return 5 * torch.nn.functional.softplus(w).sum(-1)


class OwnChoice(ExponentialFamily):
    def cumulant(self, w):
        return torch.nn.functional.pad(w, (0, 1)).logsumexp(-1)


class Elastic(FeatureMap):
    def forward(self, x, price):
        return torch.cat([torch.ones_like(price), x, price.log()], 1)


def decay(theta, x, price):
    return theta[0] * torch.exp(-theta[1] * price)


def bound(model, k=1):
    model.bind(Problem(1, [(1.0, 5.0)] * k))
    return model


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def law(name, w):
    """Every response and its probability, or a quadrature, written without the package."""
    if name == "gaussian":
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        return w + 3.0 * nodes[:, None], weights / weights.sum()
    if name == "out of five":
        p, y = special.expit(w[0]), np.arange(6.0)
        return y[:, None], special.comb(5, y) * p**y * (1 - p) ** (5 - y)
    if name.startswith("bernoulli"):
        y = np.array(list(itertools.product([0.0, 1.0], repeat=len(w))))
        return y, special.softmax(y @ w)
    y = np.eye(len(w) + (name != "forced choice"), len(w))
    return y, special.softmax(y @ w)


def check_h2(model, thetas, star, responses, rng, k):
    x, price = tensor(rng.uniform(-1, 1, (1, 1))), tensor(rng.uniform(1, 5, (1, k)))
    information = model.information(x, price)[0]
    y, probability = map(tensor, responses(model.curve_at(x, star)(price)[0].numpy()))
    many = x.expand(len(y), -1), price.expand(len(y), -1)
    for theta, row in itertools.product(thetas, (0, -1)):
        hessian = torch.func.jacrev(torch.func.grad(lambda t, r=row: model.loss(t, *many, y)[r]))(theta)
        assert torch.linalg.eigvalsh(hessian - information)[0] >= -1e-9 * hessian.norm()
    scores = torch.autograd.functional.jacobian(lambda t: model.loss(t, *many, y), star)
    lambdas = tensor(rng.standard_normal((200, len(star))) * np.logspace(-2, 1, 200)[:, None])
    logs = torch.logsumexp(lambdas @ scores.T + probability.log(), 1)
    allowed = ((lambdas @ information) * lambdas).sum(1)
    assert (logs <= allowed * (1 + 1e-6) + 1e-12).all()
    return float((logs / allowed)[allowed > 1e-6].max())


@pytest.mark.parametrize(
    ("name", "family", "k", "tight"),
    [
        ("bernoulli", Bernoulli(), 1, 0.9),
        ("bernoulli pair", Bernoulli(), 2, 0.9),
        ("gaussian", Gaussian(noise=3.0), 1, 0.999),
        ("choice", Multinomial(), 3, 0.3),
        ("forced choice", Multinomial(outside_option=False), 3, 0.5),
        ("out of five", OutOfFive(), 1, 0.9),
    ],
)
def test_example_2_1_meets_h2_and_its_second_condition_is_nearly_tight(name, family, k, tight):
    model, rng = bound(PaperGLM(family, bounds=(-2, 2), gain=1), k), np.random.default_rng(0)
    d, ratios = len(model.theta), []
    for _ in range(3):
        thetas = [tensor(size * rng.standard_normal(d)) for size in (0.3, 1.5, 3, 30)]  # far outside 𝓗 too
        star = tensor(rng.uniform(-0.25, 0.25, d))
        ratios.append(check_h2(model, thetas, star, lambda w: law(name, w), rng, k))
    assert max(ratios) > tight
    assert model.caveat is None


def test_least_squares_meets_h2_while_the_logit_is_within_0_3_and_not_far_beyond():
    model, rng = bound(LeastSquares()), np.random.default_rng(0)

    def coin(mean):
        return [[0.0], [1.0]], [1 - mean[0], mean[0]]

    edge = tensor([0.15, 0, 0, 0])  # ψ's first column is 2
    for _ in range(4):
        inside = tensor(rng.uniform(-0.0375, 0.0375, (3, 4)))
        assert check_h2(model, [edge, -edge, *inside[1:]], inside[0], coin, rng, 1) > 0.9
    with pytest.raises(AssertionError):
        check_h2(model, [10 * edge], edge, coin, rng, 1)


def test_the_constants_are_the_papers():
    loss = bound(PaperGLM(bounds=(-3, 2))).compatible_loss
    c1 = special.expit(3) * special.expit(-3)
    assert (loss.c1, loss.c2, loss.factor, loss.information_scale) == pytest.approx(
        (c1, 0.25, 8 * c1, 8 * c1**2)
    )
    model = LeastSquares(response_range=(1, 3), c1=0.2, c2=5.0)
    assert (model.factor, model.information_scale) == pytest.approx((8 / 20 * 3, 8 / 20 * 9))


@pytest.mark.parametrize(
    ("family", "k"),
    [(Bernoulli(), 2), (Poisson(), 1), (Multinomial(), 3), (Multinomial(False), 3), (OwnChoice(), 2)],
)
def test_the_extension_is_the_likelihood_inside_and_smooth_and_strongly_convex_outside(family, k):
    loss, rng = bound(PaperGLM(family, bounds=(-2, 1)), k).compatible_loss, np.random.default_rng(1)
    w = tensor(rng.uniform(-2, 1, (200, k)))
    y = torch.eye(k, dtype=torch.float64)[rng.integers(k, size=200)]
    assert loss(w, y) == pytest.approx(loss.factor * (family.cumulant(w) - (w * y).sum(1)))
    rays = tensor(rng.standard_normal((40, 1, k)) * np.linspace(0, 12, 1500)[:, None]).flatten(0, 1)
    w, y = rays.requires_grad_(), y[:1].expand(len(rays), -1)
    gradient = torch.autograd.grad(loss(w, y).sum(), w, create_graph=True)[0]
    assert torch.allclose(gradient, loss.gradient(w.detach(), y))
    rows = [torch.autograd.grad(gradient[:, p].sum(), w, retain_graph=True)[0] for p in range(k)]
    hessian = torch.stack(rows, 1) / loss.factor
    assert torch.linalg.eigvalsh(hessian)[:, int(family.relative)].min() >= loss.c1 * (1 - 1e-9)
    fine, coarse = (hessian.view(40, -1, k * k)[:, ::stride].diff(dim=1).abs().max() for stride in (1, 3))
    assert fine < 0.5 * coarse  # a jump in the curvature would not shrink with the grid


@pytest.mark.parametrize("family", [Poisson(), Gamma()])
def test_poisson_and_gamma_say_that_they_have_no_c2(family):
    model = bound(PaperGLM(family))
    assert (model.compatible_loss.c2, model.compatible_loss.factor) == (math.inf, 1.0)
    assert "c₂" in model.caveat


@pytest.mark.parametrize(
    ("market", "family"),
    [
        ("paper", sm.families.Binomial()),
        ("linear", sm.families.Gaussian()),
        ("amounts", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_without_the_penalty_estimates_and_errors_are_those_of_statsmodels(build, teach, market, family):
    agent, market = build(f"experiment=paper market={market} model.penalty=0 policy=greedy")
    x, price, y = teach(agent, market, 1000)
    design = np.column_stack([np.ones(len(x)), x, price, x * price[:, None]])
    fitted = sm.GLM(y, design, family).fit(tol=1e-12)
    estimates, errors = np.array(list(agent.model.coefficients().values())).T
    assert np.abs((estimates - fitted.params) / fitted.bse).max() < 1e-3
    assert errors == pytest.approx(fitted.bse, rel=1e-3)


@pytest.mark.parametrize("kind", [PaperGLM, GLM])
def test_a_users_family_and_feature_map_learn_price_and_reload(kind, tmp_path):
    rng = np.random.default_rng(0)
    x, price = rng.integers(0, 2, (4000, 1)).astype(float), rng.uniform(1, 8, 4000)
    y = rng.binomial(5, special.expit(2 + 0.5 * x[:, 0] - 2.5 * np.log(price)))
    model = (
        PaperGLM(OutOfFive(), Elastic(), bounds=(-4, 4)) if kind is PaperGLM else GLM(OutOfFive(), Elastic())
    )
    agent = Agent(1, (1, 8), model=model, **({"policy": Table()} if kind is PaperGLM else {}))
    agent.fit(x, price, y, cost=1.0)
    assert [estimate for estimate, _ in agent.model.coefficients().values()] == pytest.approx(
        [2, 0.5, -2.5], abs=0.12
    )
    grid = np.linspace(1, 8, 2000)
    best = [grid[((grid - 1) * special.expit(level - 2.5 * np.log(grid))).argmax()] for level in (2, 2.5)]
    assert agent.recommend([[0], [1]], cost=1.0) == pytest.approx(best, rel=0.03)
    agent.save(tmp_path / "agent.pt")
    again = load(tmp_path / "agent.pt", OutOfFive, Elastic)
    assert (again.recommend([[0], [0.5]], cost=1.0) == agent.recommend([[0], [0.5]], cost=1.0)).all()


def test_least_squares_on_a_users_mean_is_scipys(tmp_path):
    rng = np.random.default_rng(0)
    price = rng.uniform(1, 8, 3000)
    y = (rng.random(3000) < 0.9 * np.exp(-0.3 * price)).astype(float)
    agent = Agent(0, (1, 8), model=LeastSquares(decay, [0.5, 0.1], c1=0.5, c2=2.0), policy=Table())
    agent.fit(np.empty((3000, 0)), price, y, cost=1.0)
    factor = 8 / 2.0 * (1 / 0.5 - 1)
    found = optimize.least_squares(
        lambda t: np.append(factor**0.5 * (y - t[0] * np.exp(-t[1] * price)), t),
        [0.5, 0.1],
        xtol=1e-14,
        ftol=1e-14,
    )
    assert agent.model.theta.numpy() == pytest.approx(found.x, abs=1e-5)
    assert agent.recommend([[]], cost=1.0) == pytest.approx(1 + 1 / found.x[1], abs=1e-3)
    slopes = np.exp(-found.x[1] * price)[:, None] * np.column_stack([np.ones(3000), -found.x[0] * price])
    robust = sm.OLS(y - found.x[0] * slopes[:, 0], slopes).fit(cov_type="HC0").bse
    assert [error for _, error in agent.model.coefficients().values()] == pytest.approx(robust, rel=0.02)
    agent.save(tmp_path / "agent.pt")
    assert (load(tmp_path / "agent.pt", decay).model.theta == agent.model.theta).all()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: LeastSquares(c1=1.0), "must be below 1"),
        (lambda: LeastSquares(decay), "give both"),
        (lambda: LeastSquares(response_range=(1, 0)), "response_range"),
        (lambda: bound(LeastSquares(lambda theta, x, price: theta, [0.0])), "shape"),
        (lambda: LeastSquares().family.check(np.array([[2.0]])), "widen"),
        (lambda: bound(PaperGLM(bounds=(3, -3))), "low < high"),
        (lambda: bound(PaperGLM(bounds=(-900, 3))), "narrower"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
