import os
import shutil
import signal
from pathlib import Path

import pytest

import torchpricing
from torchpricing.markets import Market

SETTINGS = ("market=insurance", "seed=2", "horizon=250")


@pytest.fixture
def after(monkeypatch):
    """Does something, once, when the market has handed out a given number of customers."""

    def arrange(position, action):
        draw, pending = Market.next_customers, [action]

        def next_customers(market, n):
            if market.position == position and pending:
                pending.pop()()
            return draw(market, n)

        monkeypatch.setattr(Market, "next_customers", next_customers)

    return arrange


@pytest.fixture
def outcome(summary, events):
    """All that must be the same in a resumed run: the summary, and every curve, point for point."""

    def read(folder):
        curves = {
            tag: [(step, value.simple_value, value.histo.sum) for step, value in points]
            for tag, points in events(folder).items()
            if not tag.startswith("figures/")
        }
        return summary(folder), curves

    return read


def test_a_stopped_a_killed_and_a_lengthened_run_all_end_as_the_unbroken_one(cli, after, outcome):
    assert cli("train", *SETTINGS, "hydra.run.dir=unbroken").status == 0
    unbroken = outcome("unbroken")

    handler = signal.getsignal(signal.SIGINT)
    after(120, lambda: os.kill(os.getpid(), signal.SIGINT))
    stopped = cli("train", *SETTINGS, "hydra.run.dir=stopped")
    assert stopped.status == 130
    assert "after 130 customers. Carry on with: resume=stopped" in stopped.err
    assert not Path("stopped/summary.json").exists()
    assert signal.getsignal(signal.SIGINT) is handler

    # A killed run leaves an agent.pt that is older than its last events.
    shutil.copy("stopped/agent.pt", "early.pt")
    assert cli("train", "resume=stopped").status == 0
    assert outcome("stopped") == unbroken
    shutil.copy("early.pt", "stopped/agent.pt")
    assert cli("train", *SETTINGS, "resume=stopped").status == 0
    assert outcome("stopped") == unbroken

    assert cli("train", *SETTINGS[:2], "horizon=100", "hydra.run.dir='short,n=100'").status == 0
    before = outcome("short,n=100")
    assert cli("train", "resume=short,n=100", "horizon=250", "hydra.run.dir=longer").status == 0
    assert outcome("longer") == unbroken
    assert outcome("short,n=100") == before


def test_a_run_saves_as_it_goes(cli, after, events):
    def crash():
        shutil.copy("run/agent.pt", "then.pt")
        raise MemoryError

    after(120, crash)
    assert cli("train", "horizon=150", "save_every=0", "hydra.run.dir=run").status == 1
    assert torchpricing.load("then.pt").n_quoted == 100
    assert cli("train", "resume=run").status == 0
    assert [step for step, _ in events("run")["cumulative/regret"]] == [50, 100, 150]


def test_a_resume_that_would_be_another_run_is_refused_and_loses_nothing(cli, summary):
    cli("train", "horizon=50", "hydra.run.dir=run")
    before = summary("run")
    for word, cause in [
        ("seed=1", "has seed=0"),
        ("policy=linear", "has policy=mlp"),
        ("horizon=20", "larger"),
    ]:
        done = cli("train", "resume=run", word)
        assert done.status == 1
        assert cause in done.err
    assert summary("run") == before
    assert cli("train", "resume=run", "policy=mlp", "seed=0").status == 0
    assert summary("run") == before
