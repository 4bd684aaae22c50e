"""Saving and loading."""

import copy
import errno
import json
import os
import pickle
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchpricing
from tests.live.shop import COST, RANGE, customers, past_offers, same, sell
from torchpricing import Agent, Guardrails, load, make_agent, schedules
from torchpricing.agent import storage
from torchpricing.models import GLM, Bernoulli
from torchpricing.policies import MLP, Linear

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


class Net(nn.Sequential):
    def __init__(self, n_inputs, n_outputs, width=6, activation=nn.Tanh):
        layers = nn.Linear(n_inputs, width), nn.BatchNorm1d(width), activation(), nn.Dropout(0.1)
        super().__init__(*layers, nn.Linear(width, n_outputs))


class Taxed:
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, x, price, y, cost):
        return ((1 - self.rate) * price - cost) * y


def with_bonus(x, price, y, cost):
    return (price - cost + 1) * y


@pytest.fixture
def path(tmp_path):
    return tmp_path / "agent.pt"


def carry_on_alike(first, second):
    return np.array_equal(sell(first, 8, seed=5)[1], sell(second, 8, seed=5)[1])


@pytest.mark.parametrize(
    "overrides",
    [
        "policy=linear exploration=uniform",
        "policy=monotone policy.increasing=[0] guardrails.hidden=[1] guardrails.min_demand=0.6",
        "policy=residual guardrails.endings=0.99 ledger.expire_after_quotes=25 ledger.log_size=40",
        "learner.capacity=256",
    ],
)
def test_a_restart_changes_nothing(overrides, path):
    agent = make_agent(3, RANGE, overrides, seed=2)
    sell(agent, 10, batch=30)
    waiting = agent.quote(customers(4), cost=COST)
    agent.save(path)
    assert torch.load(path, weights_only=True)["version"] == 4
    twin = load(path)
    for each in (agent, twin):
        each.observe(waiting.id[::-1], [1, 0, 0, 1])
    assert carry_on_alike(agent, twin)
    assert same(agent.state(), twin.state())


def test_a_new_process_carries_on_exactly_and_survives_being_killed(path):
    agent = make_agent(3, RANGE, seed=3)
    sell(agent, 12)
    agent.extras["ballast"] = torch.arange(200_000)
    agent.save(path)
    script = f"""
import os, signal, sys, time
import torch, torchpricing
from tests.live.shop import sell
torch.set_num_threads({torch.get_num_threads()})
agent = torchpricing.load(sys.argv[1])
print(sell(agent, 12, seed=1)[1].tolist(), flush=True)
for delay in range(8):
    if not (child := os.fork()):
        while True:
            agent.save(sys.argv[1])
    time.sleep(0.01 + delay * 0.007)
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    assert torchpricing.load(sys.argv[1]).n_quoted in (120, 240)
agent.save(sys.argv[1])
agent.quote([[0, 0, 0]])
os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGKILL)
agent.save(sys.argv[1])
"""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}  # a forked child cannot use a pool of threads
    script = script.replace("for delay", "torch.set_num_threads(1)\nfor delay")
    done = subprocess.run(
        [sys.executable, "-c", script, path], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == -signal.SIGKILL, done.stderr
    assert json.loads(done.stdout) == sell(agent, 12, seed=1)[1].tolist()
    assert load(path).n_quoted == 240
    drafts = list(path.parent.glob(".*.tmp"))
    assert drafts
    for draft in drafts:
        os.utime(draft, (0, 0))
    agent.save(path)
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_leaves_the_old_file(path, monkeypatch):
    agent = Agent(3, RANGE)
    agent.save(path)
    agent.quote(customers(2))

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*agent\.pt"):
        agent.save(path)
    assert load(path).n_quoted == 0
    assert list(path.parent.iterdir()) == [path]


def test_saving_keeps_permissions_and_links(path):
    agent = Agent(3, RANGE)
    agent.save(path)
    path.chmod(0o600)
    (link := path.with_name("current.pt")).symlink_to(path)
    agent.quote(customers(2))
    agent.save(link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777, load(path).n_quoted) == (True, 0o600, 2)


def test_what_could_not_be_read_back_is_not_written(path):
    agent = Agent(3, RANGE)
    agent.extras["odd"] = {1, 2}
    with pytest.raises(ValueError, match="set at /state/extras/odd"):
        agent.save(path)
    assert not path.exists()


def test_damage_is_refused_or_harmless(path):
    agent = Agent(3, RANGE, policy=Linear)
    sell(agent, 3)
    agent.save(path)
    whole, state, refused = path.read_bytes(), agent.state(), 0
    for place in np.random.default_rng(0).integers(len(whole), size=40):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            loaded = load(path)
        except ValueError:
            refused += 1
        else:
            assert same(loaded.state(), state)
    assert refused > 15
    for broken in (b"", whole[: len(whole) // 2], b"a,b\n1,2\n"):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="damaged"):
            load(path)
    torch.save({"weights": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="not a saved agent"):
        load(path)
    with pytest.raises(ValueError, match="no file"):
        load(path.with_name("other.pt"))


def test_a_newer_file_asks_for_an_upgrade(path):
    Agent(3, RANGE).save(path)
    torch.save(torch.load(path) | {"version": 5}, path)
    with pytest.raises(ValueError, match=r"version 5.*upgrade"):
        load(path)


@pytest.mark.parametrize("version", range(1, storage.VERSION + 1))
def test_every_version_still_opens(version, path):
    stored = HERE / f"version{version}.pt"
    assert torch.load(stored)["version"] == version
    load(stored).save(path)  # in today's format
    assert same(load(path).state_dict(), load(stored).state_dict())
    agent, expected = load(stored), json.loads(stored.with_suffix(".json").read_text())
    assert agent.recommend(expected["x"], cost=COST) == pytest.approx(expected["recommend"], rel=1e-5)
    assert agent.demand(expected["x"], 5.0) == pytest.approx(expected["demand"], rel=1e-9)
    assert agent.decision_log(expected["open"][0])["price"].tolist() == expected["quoted"]
    assert agent.feature_names == ["income", "distance", "age"]
    agent.observe(expected["open"], [1, 0, 0, 1, 0])
    before = agent.n_observed
    assert sell(agent, 10)[1].min() >= COST + 0.5
    assert agent.n_observed > before


@pytest.mark.parametrize("version", range(3, storage.VERSION + 1))
def test_every_version_with_categories_still_opens(version):
    stored = HERE / f"catalogue{version}.pt"
    agent, expected = load(stored), json.loads(stored.with_suffix(".json").read_text())
    given = expected["given"]
    assert agent.recommend(**given) == pytest.approx(expected["recommend"], rel=1e-5)
    assert agent.demand(price=2 * np.array(given["cost"]), **given) == pytest.approx(expected["demand"])
    for _ in range(30):
        agent.observe(agent.quote(**given).id, [3, 0, 7, 2, 4])
    assert (agent.n_observed, len(agent.levels["item"])) == (390, 30)
    assert "failed_fits" not in agent.metrics()


@pytest.mark.parametrize("version", range(4, storage.VERSION + 1))
def test_every_version_with_items_still_opens(version):
    stored = HERE / f"items{version}.pt"
    agent, expected = load(stored), json.loads(stored.with_suffix(".json").read_text())
    assert agent.recommend(expected["x"]) == pytest.approx(expected["recommend"], rel=1e-5)
    agent.observe(expected["open"], [120, 80, 95])
    assert agent.quote(expected["x"]).id.tolist() == [5003, 5004, 5005]


def test_own_code_comes_back_only_when_passed_or_trusted(path):
    agent = Agent(3, RANGE, policy=partial(Net, width=5, activation=nn.SiLU), reward=with_bonus)
    sell(agent, 6)
    agent.save(path)
    with pytest.raises(ValueError, match=r"Net.*policy=.*trust=True"):
        load(path, with_bonus)
    with pytest.raises(ValueError, match="with_bonus"):
        load(path, Net, nn.SiLU)
    with pytest.raises(ValueError, match="True or False"):
        load(path, trust="no")
    with pytest.raises(ValueError, match="does not fit the code"):
        load(path, nn.SiLU, with_bonus, policy=lambda i, o, **_: nn.Linear(i, o))
    for twin in (
        load(path, trust=True),
        load(path, with_bonus, nn.SiLU, Net),
        load(path, policy=partial(Net, width=5, activation=nn.SiLU), reward=with_bonus),
    ):
        assert carry_on_alike(copy.deepcopy(agent), twin)


def test_lambdas_and_objects(path):
    network, reward = (lambda i, o: nn.Linear(i, o)), (lambda x, price, y: price * y)
    agent = Agent(3, RANGE, policy=network, reward=reward)
    agent.save(path)
    with pytest.raises(ValueError, match="lambda"):
        load(path, trust=True)
    assert carry_on_alike(agent, load(path, policy=network, reward=reward))
    agent = Agent(3, RANGE, reward=Taxed(0.2))
    agent.save(path)
    with pytest.raises(ValueError, match="Taxed"):
        load(path)
    assert load(path, trust=True).reward.function.rate == 0.2
    assert carry_on_alike(agent, load(path, reward=Taxed(0.2)))


def test_loading_does_not_import_what_the_file_names(path, tmp_path, monkeypatch):
    (tmp_path / "own_reward.py").write_text("def reward(x, price, y):\n    return price * y\n")
    monkeypatch.syspath_prepend(tmp_path)
    make_agent(3, RANGE, ["reward=custom", "reward.function=own_reward.reward"]).save(path)
    del sys.modules["own_reward"]
    with pytest.raises(ValueError, match=r"own_reward\.reward"):
        load(path)
    assert "own_reward" not in sys.modules
    plan, state, *_ = storage.read(path)
    plan["arguments"]["reward"]["arguments"]["function"] = {"kind": "builtin", "name": "Network.make_agent"}
    storage.write(path, plan, state)
    with pytest.raises(ValueError, match="lacks"):
        load(path)


def test_a_reward_passed_in_vain_is_refused(path):
    Agent(3, RANGE).save(path)
    with pytest.raises(ValueError, match="set_reward"):
        load(path, reward=with_bonus)


def test_built_in_parts_survive_a_move_and_new_defaults(path, monkeypatch):
    agent = Agent(3, RANGE, policy=MLP, schedule=schedules.Linear(0.5, 0.1, 100))
    sell(agent, 3)
    agent.save(path)
    assert b"torchpricing.policies" not in path.read_bytes()
    monkeypatch.setattr(MLP, "__module__", "torchpricing.elsewhere")
    monkeypatch.setattr(MLP.__init__, "__defaults__", (7, 3))
    assert carry_on_alike(agent, load(path))


def test_the_file_has_the_present_reward_and_rules(path):
    agent = Agent(3, RANGE, policy=Linear)
    agent.fit(*past_offers(400), cost=COST)
    before = agent.recommend(customers(50), cost=COST)
    agent.set_reward("revenue")
    assert (agent.recommend(customers(50), cost=COST) < before).all()
    agent.set_guardrails(Guardrails(step=0.25, hidden=[0]))
    agent.set_expiry(quotes=20)
    agent.save(path)
    assert carry_on_alike(agent, load(path, device="cpu"))


@pytest.mark.parametrize(
    "reward",
    [
        "margin",
        lambda x, price, y: price.sum(),
        lambda x, price, y: price * y * float("nan"),
        lambda x, price, y: torch.from_numpy(price.numpy()) * y,
        lambda price: price,
    ],
)
def test_a_bad_reward_changes_nothing(reward):
    agent = Agent(3, RANGE)
    sell(agent, 2)
    state, old = agent.state(), agent.reward
    with pytest.raises(ValueError, match="reward"):
        agent.set_reward(reward)
    assert agent.reward is old
    assert same(agent.state(), state)


def test_parts_can_be_given_to_two_agents():
    family = Bernoulli()
    model = GLM(family, flexible=False)
    first = Agent(3, RANGE, model=model, policy=Linear)
    sell(first, 4)
    state = first.state()
    for second in (Agent(1, (5, 9), model=model, policy=first.policy), Agent(1, (5, 9), model=GLM(family))):
        second.observe(second.quote(np.ones((20, 1))).id, np.arange(20) % 2)
    assert first.model is model
    assert family.problem is first.problem
    assert same(first.state(), state)


def test_an_agent_can_be_pickled_and_leaves_torch_alone(path):
    agent, before = Agent(3, RANGE), torch.get_rng_state()
    sell(agent, 3)
    agent.save(path)
    with torch.inference_mode():
        loaded = torchpricing.load(path)
    assert carry_on_alike(pickle.loads(pickle.dumps(agent)), loaded)
    assert torch.equal(torch.get_rng_state(), before)
