"""The two rules by which a network climbs: any torch optimiser, and the trust region."""

from functools import partial

import numpy as np
import pytest
import torch

from tests.core.helpers import best_logit_price, build, serve, share_lost
from torchpricing import Agent, load, make_agent
from torchpricing.models import GLM
from torchpricing.policies import GradientAscent, Linear, NetworkPolicy

GRID = np.linspace(-1, 1, 9)[:, None]
PLAIN = "model.interactions=false model.flexible=false"
LINE_SEARCH = "optimizer.lr=1 +optimizer.line_search_fn=strong_wolfe ascent.steps=1"


def teach(agent, unit=1.0):
    """Fit the agent to the logit 4 + x - 0.5 × price, and return the model's best prices on the GRID."""
    rng, n = np.random.default_rng(0), 2000
    x, price = rng.uniform(-1.5, 1.5, (n, 1)), rng.uniform(1, 16, n)
    agent.fit(x, unit * price, rng.logistic(size=n) < 4 + x[:, 0] - 0.5 * price, cost=2 * unit)
    theta = {name: estimate for name, (estimate, _) in agent.model.coefficients().items()}
    return best_logit_price(theta["intercept"] + theta["x0"] * GRID[:, 0], -theta["price"], 2 * unit)


@pytest.mark.parametrize(
    ("words", "kind", "unit"),
    [
        ("", torch.optim.Adam, 1e4),
        ("optimizer=sgd", torch.optim.SGD, 1e-2),
        ("optimizer=adamw", torch.optim.AdamW, 1),
        ("optimizer._target_=torch.optim.RMSprop optimizer.lr=0.003", torch.optim.RMSprop, 1),
        (f"optimizer._target_=torch.optim.LBFGS {LINE_SEARCH}", torch.optim.LBFGS, 1),
    ],
)
def test_any_optimiser_finds_the_closed_form_and_is_saved(words, kind, unit, tmp_path):
    agent = make_agent(1, (unit, 40 * unit), f"ascent=gradient {PLAIN} {words}")
    best = teach(agent, unit)
    assert type(agent.ascent.torch_optimizer) is kind
    assert agent.recommend(GRID, cost=2 * unit) == pytest.approx(best, rel=0.025)
    agent.save(tmp_path / "agent.pt")
    twin = load(tmp_path / "agent.pt")  # torch's own optimisers need no trust
    for each in (agent, twin):
        each.policy.improve(each.learner.history.sample, 1.0, False)
    assert np.array_equal(twin.recommend(GRID, cost=2 * unit), agent.recommend(GRID, cost=2 * unit))


def test_a_step_of_sgd_is_the_gradient_of_the_mean_reward():
    rule = GradientAscent(partial(torch.optim.SGD, lr=0.01), steps=1, other_costs=0)
    agent = Agent(1, (1, 40), model=GLM(interactions=False, flexible=False), policy=Linear)
    teach(agent)
    agent.policy.ascent, bias = rule, agent.policy.network.head.bias
    offers = agent.learner.history.offers()[:200]

    def mean_reward(shift):
        price = agent.recommend(offers.x, offers.cost[:, 0]) + shift * agent.policy.scales.unit.item()
        return agent.expected_reward(offers.x, price, offers.cost[:, 0]).mean()

    with torch.no_grad():
        bias += 0.3
    before, slope = bias.item(), (mean_reward(1e-4) - mean_reward(-1e-4)) / 2e-4 / mean_reward(0)
    metrics = agent.policy.improve(lambda n: offers, 0.5, False)
    assert metrics["learning_rate"] == 0.005
    assert bias.item() - before == pytest.approx(0.005 * slope, rel=1e-3)


@pytest.mark.parametrize("market", ["buy_or_not", "wide_range", "choice"])
def test_plain_gradient_ascent_learns_online(market):
    agent, market = build(f"market={market} ascent=gradient")
    serve(agent, market, 20, size=150)
    assert share_lost(agent, market) < 0.04


def test_an_optimiser_that_cannot_be_built_is_named():
    with pytest.raises(ValueError, match=r"the optimizer cannot be built.*momentum"):
        make_agent(1, (1, 9), "ascent=gradient +optimizer.momentum=0.9")


@pytest.mark.parametrize(("value", "taken"), [(0.25, 0.25), (1, 1), (50, 1)])
def test_the_logged_step_size_is_the_share_of_newtons_step_that_was_taken(value, taken):
    agent = make_agent(1, (1, 40), f"{PLAIN} policy=constant ascent.other_costs=0")
    teach(agent)
    agent.lr_schedule.value, top = value, agent.recommend(GRID[:1], cost=2.0)[0]
    with torch.no_grad():
        agent.policy.network.head.bias += 0.2
    start, rows = agent.recommend(GRID[:1], cost=2.0)[0], agent.learner.history.offers()
    agent.learner.history.sample = lambda n: rows
    agent.learner.improve_policy()
    assert agent.metrics()["learning_rate"] == taken
    assert (start - agent.recommend(GRID[:1], cost=2.0)[0]) / (start - top) == pytest.approx(taken, rel=0.2)


def test_the_trust_region_shrinks_at_a_cliff_and_not_on_smooth_demand():
    rng = np.random.default_rng(0)
    price, regions = rng.uniform(1, 10, 2000), []
    for noise in (1.0, 0.0):
        agent = Agent(0, (1, 10), policy=NetworkPolicy(Linear))
        agent.fit(np.empty((2000, 0)), price, price + noise * rng.logistic(size=2000) < 6)
        assert agent.lag(np.empty((1, 0))) < 0.005
        agent.policy.scales.centre -= 0.5  # from here, a step that trusts the slope ends beyond the cliff
        with torch.enable_grad():
            regions.append(agent.policy.improve(agent.learner.history.sample, 1.0, False)["trust_region"])
    assert regions[0] == 1 > regions[1]
