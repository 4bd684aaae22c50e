"""The three methods that the paper argues against."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from torchpricing import Agent
from torchpricing.baselines import ModelFreeLearner, NoDemand, Normal, Reinforce
from torchpricing.config import compose
from torchpricing.core import Problem
from torchpricing.core.offers import Offers
from torchpricing.evaluation import simulate
from torchpricing.runs.run_config import RunConfig
from torchpricing.runs.simulation import run_simulation

MODEL_FREE = ["experiment=reinforce", "experiment=reward_bandit"]


def test_greedy_is_the_models_best_price_on_a_fine_grid(build, teach):
    agent, market = build("experiment=greedy")
    x, grid = teach(agent, market, 500)[0][:4], np.linspace(5, 40, 3501)
    best = [grid[((grid - 6) * agent.demand(np.tile(row, (len(grid), 1)), grid)).argmax()] for row in x]
    assert agent.recommend(x, cost=6.0) == pytest.approx(best, abs=0.01)


def test_the_normal_kernel_is_a_truncated_normal():
    kernel, ones = Normal(width=0.2), np.ones((20000, 1))
    kernel.bind(Problem(0, (0, 10)))
    drawn = kernel.bands(ones[:, :0], ones, 2 * ones, 0 * ones, 10 * ones).draw(np.random.default_rng(0))
    assert stats.kstest(drawn[:, 0], stats.truncnorm(-1, 4, loc=2, scale=2).cdf).statistic < 0.012


def test_reinforce_estimates_the_slope_of_the_smoothed_reward_and_its_baseline_cuts_the_noise():
    agent = Agent(
        0, (0, 10), model=NoDemand(), policy=Reinforce(), learner=ModelFreeLearner(), exploration=Normal(0.1)
    )
    n, rng, policy = 100_000, np.random.default_rng(0), agent.policy
    offers = Offers.of(agent.problem, n).tensors(agent.problem.device)
    price = rng.normal(5, 1, n)
    offers.high[:], offers.price[:, 0], offers.weight[:] = 10, torch.from_numpy(price), 1
    reward = torch.from_numpy(price * (rng.random(n) < special.expit(7 - price)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    above, below = (
        weights @ (a * special.expit(7 - a)) / weights.sum() for a in (nodes + 5.001, nodes + 4.999)
    )
    estimates = []
    for _ in range(2):
        estimates.append(
            policy.price_gradient(policy.context(offers.x, offers.cost), offers, reward, agent.exploration)
        )
        policy.take(offers[:1000], reward[:1000], agent.exploration, rate=0.0)
    for estimate in estimates:
        assert abs(estimate.mean() - (above - below) / 0.002) < 4 * estimate.std() / n**0.5
    assert estimates[1].std() < 0.7 * estimates[0].std()


def test_the_reward_bandit_finds_the_top_of_a_quadratic_reward(build):
    agent, market = build("experiment=reward_bandit market=linear market.n_features=0 market.dispersion=0.01")
    simulate(agent, market, 600, 50)
    assert agent.recommend([[]], cost=12.0) == pytest.approx((12 - market.level / market.slope) / 2, rel=0.01)


@pytest.mark.parametrize("words", MODEL_FREE)
def test_a_model_free_baseline_learns_and_must_start_again_for_a_new_reward(build, words):
    agent, market = build(f"{words} market=buy_or_not")
    people = market.sample_customers(300)
    start, epsilon = agent.recommend(people.x, people.cost), agent.exploration_rate
    simulate(agent, market, 4000, 20)
    prices = start, agent.recommend(people.x, people.cost), market.best_price(people)
    before, after, best = (market.expected_reward(people, price).mean() for price in prices)
    assert best - after < 0.4 * (best - before)
    agent.set_reward(lambda x, price, y: (price - 8) * y)
    assert (agent.recommend(people.x, people.cost) == start).all()
    assert agent.exploration_rate == epsilon


@pytest.mark.parametrize("words", MODEL_FREE)
def test_a_model_free_baseline_trains_like_any_agent_and_says_what_it_lacks(build, tmp_path, words):
    summary = run_simulation(RunConfig.of(compose(f"{words} horizon=100")), tmp_path, quiet=True)
    agent, market = build(words)
    assert summary["regret"] == pytest.approx(simulate(agent, market, 100).regret)
    x = market.sample_customers(2).x
    for call in (lambda: agent.demand(x, 9.0), lambda: agent.fit(x, [9.0, 9.0], [0, 1])):
        with pytest.raises(ValueError, match="no demand model"):
            call()
    assert agent.n_observed == 100
