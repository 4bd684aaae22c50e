"""Programs that fork. Each runs in a process of its own, so that a hang cannot take the tests with it."""

import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
START = """
import json, multiprocessing, os, threading
import numpy as np, polars as pl, pytest, torch, torchpricing

fork = multiprocessing.get_context("fork")
def in_children(function, n=1):
    results = fork.Queue()
    for _ in range(n):
        fork.Process(target=lambda: results.put(function())).start()
    return [results.get(timeout=100) for _ in range(n)]
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="torch survives a fork only on Linux")


def run(code):
    command = [sys.executable, "-c", START + textwrap.dedent(code)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_children_and_grandchildren_have_ids_and_draws_of_their_own():
    run("""
        torch.set_num_threads(2)
        torch.randn(500, 500) @ torch.randn(500, 500)  # this starts threads that no child will have
        agent, busy = torchpricing.make_agent(1, (5, 30)), torchpricing.make_agent(1, (5, 30))
        before = agent.quote(np.zeros((3, 1)))

        def sell():
            quote = agent.quote(np.zeros((200, 1)))
            agent.observe(quote.id, quote.price < 12)
            return list(zip(quote.id.tolist(), quote.price.tolist()))

        def child():
            agent.observe(before.id, [1, 0, 1])  # a quote from before the fork is still open here
            busy.quote([[0.0]])  # the parent's other thread has not left it locked
            return [*in_children(sell)[0], *sell()]

        done = threading.Event()
        def keep_busy():
            while not done.wait(0.001):
                busy.recommend(np.zeros((2000, 1)))
        threading.Thread(target=keep_busy).start()
        try:
            families = in_children(child, 2)
        finally:
            done.set()
        own = sell()
        assert own[0][0] == 3
        ids, prices = zip(*own, *families[0], *families[1])
        assert len(set(ids)) == 1000 and max(ids) < 2**53
        assert len({prices[i] for i in range(0, 1000, 200)}) == 5
    """)


def test_a_child_reads_frames_after_its_parent_has_used_polars():
    run("""
        import torchpricing.data.tables.sources
        torchpricing.data.tables.sources._FORK_PATIENCE = 0.1
        agent = torchpricing.load("tests/live/items4.pt")
        items = json.load(open("tests/live/items4.json"))["x"]
        frame = pl.DataFrame(items).with_columns(cost=pl.format("€{}", "cost"), week=pl.lit("2026-01-05"))
        given = items, frame, pl.concat([frame] * 1000, rechunk=False)  # polars itself would read the last
        expected = [agent.recommend(x).tolist() for x in given]

        def child():
            with pytest.raises(ValueError, match="no column 'advert'"):
                agent.quote({"sku": "tea"})
            with pytest.raises(ValueError, match="spawn"):
                torchpricing.data.read_table("examples/sales.csv")
            prices = [agent.recommend(x).tolist() for x in given]
            with pytest.raises(ChildProcessError):  # no other process was started to read them
                os.waitpid(-1, os.WNOHANG)
            return prices

        assert in_children(child) == [expected]
    """)
