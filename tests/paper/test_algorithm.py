"""Algorithm 1 and its exact policies, beside a version written in NumPy and SciPy."""

import numpy as np
import pytest
import torch
from scipy import optimize, special

from torchpricing import Agent, load, make_agent
from torchpricing.agent import Learner
from torchpricing.evaluation import simulate
from torchpricing.models import PaperGLM
from torchpricing.paper import affine_steps
from torchpricing.policies import Replay, Table
from torchpricing.schedules import RootLog

SEGMENTS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])


def psi(x, price):
    u = (price[:, None] - 5.5) / 4.5
    return np.column_stack([np.ones(len(x)), x, u, x * u])


def minimiser(x, price, y, edge):
    """(2.1) with the loss (2.3), for 𝓗 = [-edge, edge]."""
    rows, c1 = psi(x, price), special.expit(edge) * special.expit(-edge)

    def gradient(theta):
        near = (rows @ theta).clip(-edge, edge)
        return 8 * c1 * (special.expit(near) + c1 * (rows @ theta - near) - y) @ rows + theta

    return optimize.root(gradient, np.zeros(6), tol=1e-12).x


@pytest.mark.parametrize("policy", ["table", "replay"])
def test_every_trial_is_algorithm_1(build, policy):
    agent, market = build(
        f"experiment=paper policy={policy} policy.initial=9 estimator.bounds=[-1,1] estimator.gain=1"
    )
    eta = 1 / ((2 / 9) / 2 + 10 * (2 / 9) ** 2 / (6 * 3**0.5))
    phi, history, explored, outside = np.full(3, 9.0), [], [], False
    for t in range(1, 61):
        person, epsilon = market.next_customers(1), agent.exploration_rate
        quote = agent.quote(person.x, cost=1.0)
        explored.append((epsilon, quote.explored[0]))
        assert sum(e for e, _ in explored) == pytest.approx(min(t, 0.5 * t**0.5 * np.log(6 * t)))
        assert (abs(quote.price[0] - phi[int(person.x[0] @ [1, 2])]) < 1e-4) != quote.explored[0]
        y = market.respond(person, quote.price)
        agent.observe(quote.id, y)

        history.append((person.x, quote.price, y))
        theta = minimiser(*(np.concatenate(column) for column in zip(*history, strict=True)), edge=1)
        assert agent.model.theta.numpy() == pytest.approx(theta, abs=3e-5)
        outside |= np.abs(psi(person.x, quote.price) @ theta)[0] > 1
        above, below = ((a - 1) * special.expit(psi(SEGMENTS, a) @ theta) for a in (phi + 1e-5, phi - 1e-5))
        phi = (phi + eta * (above - below) / 2e-5).clip(1, 10)
        assert agent.recommend(SEGMENTS, cost=1.0) == pytest.approx(phi, abs=1e-4)
        assert agent.metrics()["learning_rate"] == pytest.approx(eta)
    expected, count = np.sum(explored, 0)
    assert abs(count - expected) < 3 * expected**0.5
    assert outside
    assert phi.min() < 8


def test_the_theorems_schedule_explores_always_until_its_sum_is_reached():
    schedule = RootLog(5.0)
    schedule.dimension = 6
    rates, t = np.array([schedule(t) for t in range(1, 5001)]), np.arange(1, 5001)
    assert rates.cumsum() == pytest.approx(np.minimum(t, 5 * np.sqrt(t) * np.log(6 * t)))
    assert (rates[:2000] == 1).all()
    assert rates[-1] < 0.5


def test_regret_grows_no_faster_than_t_to_the_0_72(build):
    # Twenty customers a call keep this quick; benchmarks/study.py measures it with one.
    curves = [simulate(*build("experiment=paper", seed), 4000, 20) for seed in range(3)]
    early, late = np.mean([np.interp([500, 4000], curve.customers, curve.regrets) for curve in curves], 0)
    assert 0.4 < np.log(late / early) / np.log(8) < 0.72


@pytest.mark.parametrize("market", ["buy_or_not", "counts", "linear", "amounts", "choice", "substitutes"])
def test_the_table_and_both_kinds_of_replay_are_one_function(build, serve, monkeypatch, market):
    agent, market = build(f"experiment=paper market={market} policy.capacity=30")
    agent.objective.bonus = 0.3
    serve(agent, market, 12, size=5)
    policy, f = agent.policy, market.n_features
    x, cost = policy.segments[:, :f], policy.segments[:, f:]
    assert len(x) == 30
    assert policy.prices.std(0).min() > 1e-3
    assert torch.allclose(Replay.forward(policy, x, cost), policy.prices, rtol=1e-9)
    assert torch.allclose(Replay.forward(policy, x[:3], cost[:3]), policy.prices[:3], rtol=1e-9)
    mixed = torch.cat([x[:2], x[:2] + 0.1]), cost[:4]
    fast = policy(*mixed)
    monkeypatch.setattr(affine_steps, "applies", lambda *_: False)
    assert torch.allclose(Replay.forward(policy, *mixed), fast, rtol=1e-9)


@pytest.mark.parametrize(
    "words",
    [
        "experiment=paper",
        "experiment=paper market=buy_or_not",
        "experiment=paper market=substitutes policy=replay",
        "experiment=paper model=least_squares",
        "experiment=greedy",
        "experiment=reinforce market=choice",
        "experiment=reward_bandit market=substitutes",
    ],
)
def test_a_reloaded_agent_carries_on_exactly(build, serve, tmp_path, words):
    agent, market = build(words)
    serve(agent, market, 5, size=17)
    agent.save(tmp_path / "agent.pt")
    again, state = load(tmp_path / "agent.pt"), market.state_dict()
    first = serve(agent, market, 3, size=7)[1], agent.recommend(market.sample_customers(5).x, cost=1.0)
    market.load_state_dict(state)
    second = serve(again, market, 3, size=7)[1], again.recommend(market.sample_customers(5).x, cost=1.0)
    assert all(map(np.array_equal, first, second))


def test_the_first_policy_may_be_a_function_and_is_projected():
    learner = Learner(refit_growth=0, step_growth=0, least_block=1)
    agent = Agent(1, (1, 10), model=PaperGLM(), policy=Table(lambda x, cost: cost + x, 2.0), learner=learner)
    assert agent.recommend([[2.0], [50.0]], cost=3.0) == pytest.approx([5, 10])
    quote = agent.quote([[2.0]], cost=3.0)
    agent.observe(quote.id, [1])
    slope = np.diff(agent.expected_reward([[2.0]] * 2, [5 - 1e-5, 5 + 1e-5], cost=3.0))[0] / 2e-5
    assert agent.recommend([[2.0]], cost=3.0) == pytest.approx(5 + slope / 2)


def sales_bonus(x, price, y):
    return (price - 1) * y + 2.0 * (y > 0)


@pytest.mark.parametrize("words", ["experiment=paper", "experiment=paper policy=mlp", "market=paper"])
def test_a_new_objective_needs_no_new_sales(build, teach, words):
    agent, market = build(words)
    teach(agent, market, 2000)
    grid, demand = np.linspace(1, 10, 1801), agent.demand(SEGMENTS, 4.0)
    chance = np.array([agent.demand(np.tile(x, (len(grid), 1)), grid) for x in SEGMENTS])
    for reward, margin in [("revenue", grid), (sales_bonus, grid + 1), ("profit", grid - 1)]:
        agent.set_reward(reward)
        assert agent.recommend(SEGMENTS, cost=1.0) == pytest.approx(
            grid[(margin * chance).argmax(1)], abs=0.05
        )
    assert (agent.n_observed, agent.n_quoted) == (2000, 0)
    assert (agent.demand(SEGMENTS, 4.0) == demand).all()


def test_make_agent_runs_the_paper_on_raw_continuous_features():
    agent, rng = make_agent(2, (100, 900), overrides=["experiment=paper"]), np.random.default_rng(0)
    for _ in range(100):
        x = rng.uniform((18, 1e3), (80, 5e4), (20, 2))
        quote = agent.quote(x, cost=150.0)
        agent.observe(quote.id, rng.random(20) < special.expit(2 + x[:, 1] / 25e3 - quote.price / 130))
    grid = np.linspace(100, 900, 801)
    profit = (grid - 150) * special.expit(2 + x[:, 1:] / 25e3 - grid / 130)
    earned = profit[np.arange(20), (agent.recommend(x, cost=150.0) - 100).round().astype(int)]
    assert earned.sum() > 0.97 * profit.max(1).sum()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Agent(1, (1, 10), policy=Table()), "estimator=paper"),
        (lambda: Agent(1, (1, 10), model=PaperGLM(), policy=Table(11.0)), "within the range"),
        (lambda: Agent(1, (1, 10), model=PaperGLM(), policy=Replay(lambda x, cost: 3)), "must return prices"),
        (lambda: RootLog("theorem"), "simulated market"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
