"""The agent is a guest in someone else's process, and leaves it as it was."""

import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import make_dataclass
from pathlib import Path

import hydra
import numpy as np
import pytest
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf
from omegaconf.basecontainer import BaseContainer

from tests.core.helpers import build, random_offers, serve
from torchpricing import make_agent

OWN_NETWORK = "policy=custom policy._target_=examples.my_policy.Net"


def run(words=""):
    market = build()[1]
    agent = make_agent(market.n_features, market.price_range, words)
    return serve(agent, market, 3, size=30).tolist()


def globals_now():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        random.getstate(),
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
    )


@pytest.mark.parametrize(
    ("words", "dtype"),
    [("", torch.float64), (OWN_NETWORK, torch.float64), ("model=neural policy=linear", torch.float32)],
)
def test_global_settings_are_left_alone(words, dtype):
    usual, threads = torch.get_default_dtype(), torch.get_num_threads()
    torch.set_default_dtype(dtype)
    torch.set_num_threads(threads + (not words))
    try:
        before = globals_now()
        agent, market = build(words)
        serve(agent, market, 4, size=30)
        agent.fit(*random_offers(market, 300))
        assert "failed_fits" not in agent.metrics()
        assert globals_now() == before
    finally:
        torch.set_default_dtype(usual)
        torch.set_num_threads(threads)


def test_the_callers_seed_and_gradient_mode_do_not_reach_the_agent():
    expected = run(OWN_NETWORK)
    with torch.random.fork_rng([]), torch.inference_mode():
        torch.manual_seed(7)
        assert run(OWN_NETWORK) == expected


def test_agents_are_made_in_threads_at_once():
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, [OWN_NETWORK] * 2)) == [run(OWN_NETWORK)] * 2


def test_an_agent_is_made_inside_another_hydra_app(tmp_path):
    (tmp_path / "policy").mkdir()
    (tmp_path / "policy" / "mlp.yaml").write_text("theirs: 1")
    (tmp_path / "config.yaml").write_text("defaults: [{policy: mlp}, _self_]\nseed: 5")
    expected = run()
    assert not GlobalHydra.instance().is_initialized()
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert run() == expected
        assert hydra.compose("config") == {"policy": {"theirs": 1}, "seed": 5}


def test_questions_change_no_state():
    words = "policy=custom policy._target_=tests.core.test_policies.regularised"  # dropout and batch norm
    (agent, market), (twin, same_market) = build(words), build(words)
    for _ in range(4):
        x = market.sample_customers(5).x * 100
        price = agent.recommend(x, cost=30.0)
        agent.demand(x, price), agent.expected_reward(x, price), agent.lag(x), agent.metrics()
        assert np.array_equal(serve(agent, market, 1, size=30), serve(twin, same_market, 1, size=30))
    assert agent.n_quoted == twin.n_quoted == 120


def test_autocast_changes_no_price():
    expected = run()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert run() == expected


def test_a_hosts_schemas_and_resolvers_neither_reach_the_agent_nor_are_replaced(monkeypatch):
    store = ConfigStore.instance()
    monkeypatch.setattr(store, "repo", deepcopy(store.repo))
    monkeypatch.setattr(BaseContainer, "_resolvers", dict(BaseContainer._resolvers))
    for group, name in ((None, "config"), ("policy", "mlp")):
        store.store(name, make_dataclass("Shop", [("port", int, 8080)]), group)
    store.store("mine", {"_target_": "torchpricing.schedules.Constant", "value": 0.25}, "schedule")
    OmegaConf.register_new_resolver("now", lambda *_: "mine", replace=True)
    assert make_agent(1, (5, 30), ["schedule=mine"]).exploration_rate == 0.25
    assert OmegaConf.create({"a": "${now:%Y}"}).a == "mine"


def test_no_module_is_imported_while_selling():
    code = """
import sys, numpy as np, torchpricing
agent, before = torchpricing.make_agent(1, (5, 30), ["policy=linear"]), set(sys.modules)
for _ in range(30):
    quote = agent.quote(np.zeros((10, 1)))
    agent.observe(quote.id, quote.price < 15)
sys.exit(sorted(set(sys.modules) - before) or 0)
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True)
    assert done.returncode == 0, done.stderr
