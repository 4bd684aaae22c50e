"""Vector actions, with every policy and every kernel."""

import numpy as np
import pytest
from scipy import optimize

from torchpricing.config import CONFIG_DIR


def options(group):
    return sorted({path.stem for path in (CONFIG_DIR / group).glob("*.yaml")} - {"custom"})


@pytest.mark.parametrize("policy", options("policy"))
def test_each_policy_finds_the_joint_optimum_of_substitutes(build, teach, policy):
    agent, market = build(f"market=substitutes market.n_features=0 market.cross_effect=0.2 policy={policy}")
    teach(agent, market, 6000)

    def loss(price):
        return -(price - market.cost) @ np.exp(market.intercept + market.price_effects @ price)

    best = optimize.minimize(loss, (market.low + market.high) / 2, bounds=market.price_range)
    alone = market.cost - 1 / market.price_effects.diagonal()  # the optimum if cross effects were ignored
    price = agent.recommend([[]], cost=market.cost)[0]
    assert loss(price) - best.fun < 0.01 * -best.fun < loss(alone) - best.fun


@pytest.mark.parametrize("kernel", options("exploration"))
def test_each_kernel_moves_each_price_within_its_own_range(build, serve, kernel):
    agent, market = build(f"market=choice exploration={kernel} schedule=constant schedule.value=1")
    price = serve(agent, market, 4, size=100)[1]
    assert ((market.low <= price) & (price <= market.high)).all()
    moves = price[:100] - price[:100].mean(0)  # before any learning, the policy's price is the same for all
    assert (moves.std(0) > 0.03 * (market.high - market.low)).all()
    assert np.abs(np.corrcoef(moves.T) - np.eye(3)).max() < 0.4


def test_the_papers_estimator_recovers_a_choice_model(build, teach):
    agent, market = build("experiment=paper market=choice policy=greedy")
    teach(agent, market, 8000)
    fitted = agent.model.coefficients(market.feature_names, market.price_names)
    errors = [
        (fitted[name][0] - value) / fitted[name][1] for name, value in market.true_coefficients().items()
    ]
    assert 0.4 < np.std(errors) < 1.7
    assert np.abs(errors).max() < 3.5
