"""Every option in conf/ keeps the same promises, and the YAML agrees with the constructors."""

import inspect
from itertools import chain, zip_longest

import numpy as np
import pytest
import torch
from hydra.utils import get_object
from omegaconf import OmegaConf

from tests.core.helpers import build, serve
from torchpricing import Agent, load, make_agent, models
from torchpricing.config import CONFIG_DIR

NOT_THE_AGENTS = {"market", "data", "hydra", "__pycache__"}
GROUPS = {
    folder.name: sorted(f"{folder.name}={path.stem}" for path in folder.glob("*.yaml"))
    for folder in sorted(CONFIG_DIR.iterdir())
    if folder.is_dir() and folder.name not in NOT_THE_AGENTS
}
# Options of these groups run one at a time. Those of the others go with anything, so they share runs.
ALONE = ("estimator", "experiment", "learner", "model", "policy")
SHARED = zip_longest(*(options for group, options in GROUPS.items() if group not in ALONE), fillvalue="")
RUNS = [*(option for group in ALONE for option in GROUPS[group]), *(" ".join(row).strip() for row in SHARED)]
NEEDS = {
    "model=custom": "model.family._target_=torchpricing.models.Bernoulli",
    "model=gamma": "market=amounts",
    "model=gaussian": "market=linear",
    "model=multinomial": "market=choice",
    "model=poisson": "market=counts",
    "policy=custom": "policy._target_=examples.my_policy.Net +policy.width=8",
    "reward=custom": "reward.function=tests.core.test_options.cautious",
}
# These set other values on purpose: the class's defaults are another option's, or torch's.
PRESETS = {"schedule=inverse", *GROUPS["optimizer"]}


def cautious(x, price, y, cost):
    return 1 - torch.exp(-(price - cost) * y / 20)


@pytest.mark.parametrize("options", RUNS)
def test_conformance(options, tmp_path):
    words = " ".join(f"{option} {NEEDS.get(option, '')}" for option in options.split())
    global_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    (agent, market), (twin, same_market) = build(words), build(words)
    prices = serve(agent, market, 2, size=30)
    assert np.array_equal(prices, serve(twin, same_market, 2, size=30))
    assert agent.n_observed == 60
    assert "failed_fits" not in agent.metrics()

    agent.save(tmp_path / "agent.pt")
    reloaded = load(tmp_path / "agent.pt", trust=True)
    for size in (1, 40, 7):  # the second call is learned from, so the third needs the optimisers' state too
        people = market.next_customers(size)
        advice = agent.recommend(people.x, cost=people.cost)
        quote, again = (each.quote(people.x, cost=people.cost) for each in (agent, reloaded))
        assert quote.price.shape == advice.shape == people.cost.shape
        assert quote.id.shape == quote.explored.shape == (size,)
        assert np.array_equal(quote.price, again.price)
        assert np.array_equal(quote.id, again.id)
        assert quote.price[~quote.explored] == pytest.approx(advice[~quote.explored])
        y = market.respond(people, quote.price)
        for each in (agent, reloaded):
            each.observe(quote.id, y)
        prices = np.concatenate([prices, quote.price, advice])
    assert ((market.low <= prices) & (prices <= market.high)).all()
    assert torch.equal(torch.get_rng_state(), global_state[0])
    assert np.array_equal(np.random.get_state()[1], global_state[1])


def settings(node):
    """(class, key, value) for each value of its own that a `_target_` is given."""
    for key, value in node.items():
        if isinstance(value, dict):
            yield from settings(value)
        elif "_target_" in node and key != "_target_" and not str(value).startswith(("auto", "???", "${")):
            yield get_object(node["_target_"]), key, value


@pytest.mark.parametrize("option", sorted(set(chain(*GROUPS.values())) - PRESETS))
def test_the_yaml_has_the_constructors_defaults(option):
    node = OmegaConf.to_container(OmegaConf.load(CONFIG_DIR / f"{option.replace('=', '/')}.yaml"))
    for cls, key, value in settings(node):
        default = inspect.signature(cls).parameters[key].default
        if default is not inspect.Parameter.empty:
            same = [None, []] if default is None else [list(default) if type(default) is tuple else default]
            assert value in same, f"{cls.__name__}.{key}"


def test_an_agent_by_hand_is_the_default_agent():
    agent, market = build()
    by_hand = Agent(market.n_features, market.price_range)
    assert np.array_equal(serve(agent, market, 8, size=150), serve(by_hand, build()[1], 8, size=150))


def test_zero_is_a_seed_and_the_argument_wins():
    def first_prices(*words, **seed):
        return make_agent(0, (1, 9), words, **seed).quote(np.empty((5, 0))).price.tolist()

    assert first_prices("seed=1", seed=0) == first_prices() != first_prices("seed=1") == first_prices(seed=1)


@pytest.mark.parametrize(
    ("words", "family"),
    [
        ("model=neural model.family=poisson", models.Poisson),
        ("estimator=paper model.family=Gaussian", models.Gaussian),
        ("model.family=multinomial", models.Multinomial),
    ],
)
def test_a_family_may_be_given_by_its_name(words, family):
    assert type(make_agent(1, (1, 9), words).model.family) is family


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("model.family=poison", "model.family=poison is unknown; choose from bernoulli, poisson"),
        ("policy=transformer", "policy/transformer.*mlp"),
        ("policy=custom", "policy._target_"),
        ("policy=custom policy._target_=no_such_module.Net", "no_such_module"),
        ("policy.width=0", "width=0"),
        ("device=abacus", "device='abacus'"),
    ],
)
def test_mistakes_are_named(words, cause):
    with pytest.raises(ValueError, match=cause):
        make_agent(1, (1, 9), words)
