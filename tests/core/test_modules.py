"""The model and the policy behave as torch modules do."""

import io
import subprocess
import sys
from copy import deepcopy
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from torch import nn

from tests.core.helpers import build, random_offers, serve
from torchpricing import Agent, load, make_agent, models
from torchpricing.policies import Linear, NetworkPolicy

RANGE, COST = (8, 40), 8.0


def offers(n=1500, seed=0):
    """Ages and a standard feature, uniform prices and logit sales."""
    rng = np.random.default_rng(seed)
    x, price = rng.normal([40, 0], [12, 1], (n, 2)), rng.uniform(*RANGE, n)
    return x, price, rng.logistic(size=n) < 4 + 0.05 * (x[:, 0] - 40) + 0.5 * x[:, 1] - 0.2 * price


X = offers(50, seed=1)[0]


def tensors(x=X):
    return torch.from_numpy(x), torch.full((len(x), 1), COST, dtype=torch.float64)


@pytest.fixture(scope="module")
def original():
    agent = Agent(2, RANGE)
    agent.fit(*offers(), cost=COST)
    return agent


@pytest.fixture
def trained(original):
    return deepcopy(original)


class Net(models.DemandModel):
    def __init__(self, body):
        super().__init__(models.Bernoulli(), 0.1)
        self.body = body

    def forward(self, x, price):
        return self.body(torch.cat([x / 40, price / 20], 1))


@pytest.mark.parametrize(
    ("words", "calls"),
    [
        ("market=nonlinear", 30),  # it grows columns
        ("market=demand_jump market.change_start=1500", 30),  # it gets columns for the past
        ("market=choice policy=residual", 3),
        ("market=counts model=neural policy=monotone", 3),
        ("market=linear ascent=gradient ascent.steps=5", 3),
        ("experiment=paper", 3),
        ("model=least_squares policy=linear", 3),
        ("experiment=reinforce", 3),
        ("experiment=reward_bandit", 3),
    ],
)
def test_a_state_dict_is_the_whole_module(words, calls):
    (agent, market), other = build(words), build(words)[0]
    serve(agent, market, calls, size=100)
    for name in ("model", "policy"):
        state, file = getattr(agent, name).state_dict(), io.BytesIO()
        torch.save({key: value.clone() for key, value in state.items()}, file)  # so all of it is tensors
        file.seek(0)
        getattr(other, name).load_state_dict(torch.load(file, weights_only=True))
    x, price, _, cost = random_offers(market, 40)
    assert np.array_equal(other.recommend(x, cost), agent.recommend(x, cost))
    assert other.model.changed_at == agent.model.changed_at
    if agent.model.predicts:
        assert np.array_equal(other.demand(x, price), agent.demand(x, price))
        assert other.model.coefficients() == agent.model.coefficients()


@pytest.mark.parametrize(
    ("n_features", "words", "cause"),
    [
        (3, "", "n_features=2"),
        (2, "model=poisson", "family=bernoulli"),
        (2, "model.log_price=true", "log_price"),
    ],
)
def test_the_state_of_another_kind_of_model_is_refused(original, n_features, words, cause):
    other = make_agent(n_features, RANGE, words)
    before = other.demand(np.ones((1, n_features)), 20.0)
    with pytest.raises(RuntimeError, match=cause):
        other.model.load_state_dict(original.model.state_dict())
    assert other.demand(np.ones((1, n_features)), 20.0) == before


def test_a_state_that_lacks_an_entry_is_refused(original):
    for key in original.model.state_dict():
        state = {name: value for name, value in original.model.state_dict().items() if name != key}
        with pytest.raises(RuntimeError, match="Missing key"):
            Agent(2, RANGE).model.load_state_dict(state)


def test_a_feature_map_may_hold_a_float32_network():
    class Embedded(models.FeatureMap):
        def __init__(self):  # with no call of super().__init__, as release 1.0 allowed
            self.layer = nn.Linear(2, 3)

        def forward(self, x, price):
            return torch.cat([torch.ones_like(price), self.layer(x.float()).detach(), price], 1)

    first, second = (Agent(2, RANGE, model=models.GLM(feature_map=Embedded()), policy=Linear) for _ in "ab")
    first.fit(*offers(), cost=COST)
    second.model.load_state_dict(first.model.state_dict())
    assert np.array_equal(second.demand(X, 20.0), first.demand(X, 20.0))


def test_quotes_go_through_the_policy_and_are_held_to_their_bounds(trained):
    assert trained.policy(*tensors())[:, 0].tolist() == trained.recommend(X, COST).tolist()
    for given, held in ((0.0, 10.0), (1e9, 30.0)):
        with trained.policy.register_forward_hook(lambda _, __, price, to=given: torch.full_like(price, to)):
            assert set(trained.recommend(X, COST, floor=10.0, ceiling=30.0)) == {held}
    with trained.policy.register_forward_hook(lambda _, __, price: price * torch.nan):
        with pytest.raises(ValueError, match="gave nan"):
            trained.quote(X, COST)
        assert trained.n_quoted == 0


def test_a_copy_quotes_from_its_own_weights(trained):
    before, twin = trained.recommend(X, COST), deepcopy(trained)
    twin.policy.scales.centre += 1
    assert twin.recommend(X, COST) == pytest.approx(before + 1)
    assert np.array_equal(trained.recommend(X, COST), before)


def test_handing_an_agent_to_a_process_pool_leaves_it_alone(trained):
    before = trained.recommend(X, COST)
    twin = ForkingPickler.loads(ForkingPickler.dumps(trained))
    assert not any(tensor.is_shared() for tensor in trained.policy.state_dict().values())
    assert np.array_equal(trained.recommend(X, COST), before)
    assert np.array_equal(twin.recommend(X, COST), before)


def test_the_objective_is_the_expected_reward_and_holds_theta_fixed():
    agent = Agent(2, RANGE, model=Net(nn.Linear(3, 1)), policy=Linear)
    agent.fit(*offers(), cost=COST)
    (x, cost), price = tensors(), torch.linspace(9, 39, len(X), dtype=torch.float64)[:, None].requires_grad_()
    value = agent.objective(x, price, cost)
    assert value.tolist() == agent.expected_reward(X, price[:, 0], COST).tolist()
    value.sum().backward()
    assert all(weight.requires_grad and weight.grad is None for weight in agent.model.parameters())
    assert torch.autograd.gradcheck(lambda price: agent.objective(x, price, cost), price)
    with pytest.raises(ValueError, match=r"price must be a tensor of shape \[50, 1\], not \[50\]"):
        agent.objective(x, price[:, 0], cost)


@pytest.mark.parametrize("stuck", [False, True], ids=["new", "past the ceiling"])
def test_a_loop_of_ones_own_trains_a_new_policy_on_raw_features(trained, stuck):
    policy, (x, cost) = Agent(2, RANGE).policy, tensors(offers(300, seed=2)[0])
    policy(x[:1], cost[:1])  # a look, with no training, must not fix the scales
    with torch.no_grad():
        policy.network.bias += 5 * stuck
    optimiser = torch.optim.Adam(policy.parameters(), 1e-2)
    for _ in range(400):
        optimiser.zero_grad()
        (-trained.objective(x, policy(x, cost), cost).mean()).backward()
        optimiser.step()
    assert (1 / policy.state_dict()["scales.gain"][:2]).tolist() == pytest.approx(x.std(0, correction=0))
    trained.policy = policy
    assert trained.lag(X, COST) < 0.002 * trained.expected_reward(X, 20.0, COST).mean()
    assert trained.recommend(X, COST).tolist() == policy(*tensors())[:, 0].tolist()


def test_two_agents_share_no_weights():
    body, network = nn.Linear(3, 1), nn.Linear(3, 1)
    model = Net(body)
    first, *others = (Agent(2, RANGE, model=m, policy=lambda *_: network) for m in (model, model, Net(body)))
    before = [(other.demand(X, 20.0), other.recommend(X, COST)) for other in others]
    first.fit(*offers(), cost=COST)
    assert first.model.body is body
    assert first.policy.network is network
    assert np.array_equal([(other.demand(X, 20.0), other.recommend(X, COST)) for other in others], before)


def test_a_model_with_dropout_and_batch_norm_predicts_in_eval_mode():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        body = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Dropout(0.3), nn.Linear(4, 1))
    agent, (x, price, y) = Agent(2, RANGE, model=Net(body), policy=Linear), offers(600)
    agent.fit(x, price, y, cost=COST)
    demand = agent.demand(x, price)
    assert np.abs(demand - y).mean() < 0.35  # a constant would miss by about 0.5
    assert agent.demand(x[:1], price[:1]) == pytest.approx(demand[:1])
    agent.model.train()
    assert np.array_equal(agent.demand(x, price), demand)
    x, cost = tensors(x)
    assert torch.equal(agent.objective(x, cost + 5, cost), agent.objective(x, cost + 5, cost))
    assert agent.model.training


def test_a_policy_that_was_left_in_training_mode_quotes_in_eval_mode():
    agent = Agent(2, RANGE, policy=lambda i, o: nn.Sequential(nn.Linear(i, 9), nn.Dropout(), nn.Linear(9, o)))
    before = agent.recommend(X, COST)
    agent.policy.train()
    assert np.array_equal(agent.recommend(X, COST), before)


def test_a_fit_changes_nothing_that_it_is_given(original):
    from torchpricing.models.glm.design import Design
    from torchpricing.models.glm.fit import Budget, Start, fit_glm
    from torchpricing.models.glm.priors import Typical

    model, rows = original.model, original.learner.history.offers()[:300]
    before, typical = model.state(), Typical(model.family, np.zeros(1), 1.0)
    start = Start(torch.zeros_like(rows.y), 1.0, model.levels.guesses([]))
    design = Design(model.feature_map, model.drift)
    fit, prior, _ = fit_glm(design, rows, start, typical, model.prior, 1.0, Budget(4, 4, 0.01, 0))
    assert prior.variances != model.prior.variances
    assert not torch.equal(fit.theta, model.theta)
    assert all(torch.equal(value, before[key]) for key, value in model.state_dict().items())


def test_released_names_still_work(trained, tmp_path):
    from torchpricing import paper, policies, schedules, theory

    assert (policies.Table, models.PaperGLM, schedules.RootLog) == (
        paper.TabularPolicy,
        paper.PaperGLM,
        paper.RootLog,
    )
    assert theory.error_bound is paper.theory.error_bound
    assert isinstance(NetworkPolicy(Linear, policies.Ascent(natural=False)).ascent, policies.NaturalAscent)
    assert "gradient_norm" in trained.policy.improve(trained.learner.history.sample, 1.0, thorough=False)
    trained.policy.hold(torch.tensor([[[0.0], [0], [0], [11]], [[0], [0], [0], [12]]]).double())
    trained.save(tmp_path / "agent.pt")
    assert set(load(tmp_path / "agent.pt").recommend(X, COST)) == {12.0}


def test_an_agent_by_hand_loads_neither_hydra_nor_polars():
    code = "import sys, torchpricing as t; t.Agent(1, (1, 9)); print({'hydra', 'polars'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
