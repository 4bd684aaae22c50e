"""The diagnostics, against closed forms and the simulator's truth."""

import json
import math

import numpy as np
import pytest
from scipy import special
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchpricing import Agent, theory
from torchpricing.config import compose
from torchpricing.evaluation import simulate
from torchpricing.exploration import Uniform
from torchpricing.models import Gaussian, PaperGLM
from torchpricing.policies import Table
from torchpricing.runs.run_config import RunConfig
from torchpricing.runs.simulation import run_simulation

PLAIN = "experiment=paper estimator.bounds=[-3,3] estimator.gain=1"
SCALE = 8 * (special.expit(3) * special.expit(-3)) ** 2  # 2c₁²/c₂


def test_the_bounds_are_the_papers_formulas():
    radius = theory.error_bound([[5.0, 3.0], [3.0, 5.0]], [1.0, 1.0], delta=0.1)  # eigenvalues 2 and 8
    assert radius**2 == pytest.approx(8 / 2 * (math.log(16) + 2 * math.log(10) + 2 / 8))
    level = math.log(4e13)  # 2dT²/δ for d = 2, T = 10⁶ and δ = 0.1
    margin = 2 + 0.5 * 1e5 - 2 * 1.5 * (level + math.sqrt(2e6 * level))
    assert theory.exploration_margin(1e5, 10**6, 2, 0.5, 1.5, 0.1) == pytest.approx(margin)
    top = 16 * math.log(2 + 1.5 * (2e6 + 6 * level)) + 16 * math.log(2e13) + 50
    assert theory.exploration_error_bound(1e5, 10**6, [3, 4], 0.5, 1.5, 0.1) ** 2 == pytest.approx(
        top / margin
    )
    assert theory.exploration_error_bound(1e4, 10**6, [3, 4], 0.5, 1.5, 0.1) == math.inf


def test_total_information_sums_h(build, serve):
    agent, market = build(PLAIN)
    x, price, _ = serve(agent, market, 5, size=20)
    u = (price[:, None] - 5.5) / 4.5
    psi = np.column_stack([np.ones(100), x, u, x * u])
    assert theory.total_information(agent) == pytest.approx(SCALE * psi.T @ psi + 2 * np.eye(6))


def test_the_uniform_kernels_constants_have_a_closed_form(build):
    x = np.eye(3)[:, 1:]
    rows = np.column_stack([np.ones(3), x])
    rho, c = SCALE * np.linalg.eigvalsh(rows.T @ rows / 3)[0] / 3, SCALE * 4  # E[u²] = 1/3
    constants = theory.kernel_constants(build(PLAIN)[0], x)
    assert constants == pytest.approx((rho, c), rel=0.03)
    assert constants.theorem_scale == pytest.approx(30 * c / rho, rel=0.03)


def test_a_redundant_feature_is_warned_of_and_a_large_unit_is_not(caplog):
    agent = Agent(2, (1, 10), model=PaperGLM(), policy=Table(), exploration=Uniform())
    assert theory.kernel_constants(agent, [[0, 0], [1e4, 0], [0, 1e-2]]).rho_h > 0
    assert not caplog.text
    assert theory.kernel_constants(agent, [[1, 0], [0, 1]]).theorem_scale == math.inf
    assert "2 of its 6 directions" in caplog.text


def test_the_rewards_constants_for_straight_demand(build):
    agent, market = build("experiment=paper market=linear market.n_features=0 estimator.gain=1")
    (level,), (slope,) = market.level, market.slope
    assert theory.true_theta(agent, market) == pytest.approx([level + 72.5 * slope, 37.5 * slope])
    # ∇r̄ = θ₀ + θ₁(u + (a − 12)/37.5), which θ moves most at the top of the range.
    expected = -2 * slope, -2 * slope, math.hypot(1, 1 + 98 / 37.5)
    assert theory.reward_constants(agent, market, 4, 16) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_papers_market_meets_the_assumptions(build, serve, caplog, seed):
    agent, market = build("experiment=paper", seed)
    serve(agent, market, 1)
    values = theory.Diagnostics(agent, market).values()
    assert not caplog.text
    rows, price = np.column_stack([np.ones(3), np.eye(3)[:, 1:]]), np.linspace(1, 10, 2001)[:, None]
    w = rows @ market.level + rows @ market.slope * price
    reward = (price - 1) * special.expit(w)
    first = np.gradient(reward, price[:, 0], axis=0, edge_order=2)
    gap = reward.max(0) - reward
    assert np.abs(w).max() <= 6
    assert values["l_a"] == pytest.approx(np.abs(np.diff(first, axis=0)).max() / 0.0045, rel=0.02)
    assert values["gamma_a"] == pytest.approx(
        (first[gap > 1e-3] ** 2 / (2 * gap[gap > 1e-3])).min(), rel=0.02
    )
    assert min(values["gamma_a"], values["rho_h"], 1 - values["eta_times_l_a"]) > 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("market=counts", "no constant c₂"),
        ("market=wide_range", "biases θ"),
        ("market=nonlinear", "no θ makes"),
    ],
)
def test_a_failed_assumption_is_said(build, caplog, words, cause):
    theory.Diagnostics(*build(f"experiment=paper {words}"))
    assert "not guaranteed" in caplog.text
    assert cause in caplog.text


@pytest.mark.parametrize(
    "words",
    [
        "experiment=paper",
        "experiment=paper market=linear market.n_features=0 model=gaussian model.family.noise=8",
    ],
)
def test_theorem_2_1_covers_the_truth(build, serve, words):
    ratios = []
    for seed in range(20):
        agent, market = build(words, seed)
        serve(agent, market, 4, size=500)
        star = theory.true_theta(agent, market)
        error = np.linalg.norm(agent.model.theta.numpy() - star)
        ratios.append(error / theory.error_bound(theory.total_information(agent), star))
    assert max(ratios) < 1
    if isinstance(agent.model.family, Gaussian):  # here the bound says something: it rules out θ = 0
        assert theory.error_bound(theory.total_information(agent), star) < np.linalg.norm(star)


def test_diagnostics_leave_the_run_as_it_is(build):
    agent, market = build("experiment=paper")
    diagnostics = theory.Diagnostics(agent, market)
    watched = simulate(agent, market, 200, callback=lambda _: diagnostics.values())
    assert watched.regret == simulate(*build("experiment=paper"), 200).regret


def test_the_theory_refuses_another_estimator():
    with pytest.raises(ValueError, match="experiment=paper"):
        theory.total_information(Agent(1, (1, 10)))


def test_a_run_with_the_theorems_constant_writes_the_theory_to_tensorboard(tmp_path):
    run_simulation(
        RunConfig.of(compose("experiment=paper schedule.scale=theorem horizon=50")), tmp_path, quiet=True
    )
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    assert (last["exploration/epsilon"], last["theory/epsilon_sum"]) == (1, 50)
    assert last["theory/theorem_scale"] == pytest.approx(4030, rel=0.08)
    assert last["theory/theta_error"] < last["theory/error_bound"]
    assert (last["theory/exploration_margin"] < 0, last["theory/exploration_bound_void"]) == (True, 1)
    assert "theory/exploration_error_bound" not in last
    assert json.loads((tmp_path / "summary.json").read_text())["warnings"] == []
