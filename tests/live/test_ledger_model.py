"""Random sequences of calls, against a dict that plays the ledger and a twin that gets no bad call."""

import logging
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from tests.live.shop import RANGE, same
from torchpricing import Agent, load
from torchpricing.agent import Learner, Ledger
from torchpricing.agent.ledger import records
from torchpricing.policies import Linear

CAPACITY, LOG_SIZE = 12, 9


class Shop(RuleBasedStateMachine):
    @initialize(age=st.sampled_from([(None, None), (5, None), (None, 10.0), (20, 10.0)]))
    def start(self, age):
        self.small_tables = mock.patch.object(records, "_LEAST_ROOM", 2)  # so that they are often squeezed
        self.small_tables.start()
        logging.disable(logging.WARNING)
        self.folder = tempfile.TemporaryDirectory()
        self.after_quotes, self.after_seconds = age
        self.expires, self.now = age != (None, None), 0.0
        self.quotes = []  # status, response, time and price, by id
        self.agent, self.twin = (
            Agent(
                1,
                RANGE,
                policy=Linear,
                ledger=Ledger(CAPACITY, LOG_SIZE, *age),
                learner=Learner(least_block=25),
            )
            for _ in range(2)
        )
        self.agent.clock = self.twin.clock = lambda: self.now

    def teardown(self):
        if hasattr(self, "twin"):
            self.small_tables.stop()
            logging.disable(logging.NOTSET)
            self.folder.cleanup()
            assert same(self.agent.state(), self.twin.state())

    def having(self, *statuses):
        return [id for id, quote in enumerate(self.quotes) if quote["status"] in statuses]

    def remembered(self, id):
        return id >= len(self.quotes) - LOG_SIZE or self.quotes[id]["status"] in ("open", "held")

    def observable(self):
        return [id for id in self.having("open", "expired") if self.remembered(id)]

    def mature(self, id):
        quote = self.quotes[id]
        quote |= {"status": "observed"} if quote["status"] == "held" else {"status": "expired", "y": 0.0}

    def sweep(self):
        for id in self.having("open", "held"):
            later, age = len(self.quotes) - id - 1, self.now - self.quotes[id]["time"]
            if later >= (self.after_quotes or np.inf) or age >= (self.after_seconds or np.inf):
                self.mature(id)

    @rule(n=st.integers(0, 8))
    def quote(self, n):
        self.sweep()
        waiting = self.having("open", "held")
        for id in waiting[: max(0, len(waiting) + n - CAPACITY)]:
            self.mature(id) if self.expires else self.quotes[id].update(status="dropped")
        ids = np.arange(len(self.quotes), len(self.quotes) + n)
        quote, other = (agent.quote(ids[:, None], cost=1) for agent in (self.agent, self.twin))
        assert quote.id.tolist() == ids.tolist()
        assert quote.price.tolist() == other.price.tolist()
        self.quotes += [{"status": "open", "y": np.nan, "time": self.now, "price": p} for p in quote.price]

    @precondition(lambda self: self.observable())
    @rule(data=st.data(), in_order=st.booleans())
    def observe(self, data, in_order):
        ids = data.draw(st.lists(st.sampled_from(self.observable()), min_size=1, unique=True))
        ids = sorted(ids) if in_order else ids
        y = [float(data.draw(st.booleans())) for _ in ids]
        for agent in (self.agent, self.twin):
            agent.observe(ids, y)
        for id, response in zip(ids, y, strict=True):
            held = self.expires and self.quotes[id]["status"] == "open"
            self.quotes[id] |= {"status": "held" if held else "observed", "y": response}

    @rule(seconds=st.sampled_from([1.0, 4.0, 10.0]))
    def wait(self, seconds):
        self.now += seconds

    @precondition(lambda self: self.expires)
    @rule()
    def expire(self):
        before = len(self.having("expired"))
        self.sweep()
        assert self.agent.expire() == self.twin.expire() == len(self.having("expired")) - before

    @rule(data=st.data())
    def bad_outcome(self, data):
        good, n = self.observable()[:2], len(self.quotes)
        closed = [id for id in range(n) if id not in self.observable()]
        calls = [([*good, id], [1] * (len(good) + 1)) for id in (-1, n, n + 10**12, *closed[-3:], *good[:1])]
        if good:
            calls += [(good, [0] * (len(good) - 1) + [y]) for y in (np.nan, np.inf, 2, -1, 0.5, "sold")]
            calls += [(good, [1] * (len(good) + 1)), ([good], [1] * len(good)), ([good[0] + 0.5], [1])]
        with pytest.raises(ValueError, match=r"quote id|\by\b|response"):
            self.agent.observe(*data.draw(st.sampled_from(calls)))

    @rule(
        call=st.sampled_from(
            [
                {"x": [[np.nan]]},
                {"x": [[1.0, 2.0]]},
                {"x": [1.0]},
                {"x": [[1.0]], "cost": np.inf},
                {"x": [[1.0]], "cost": [1, 2]},
                {"x": [[1.0]], "floor": 9, "ceiling": 8},
                {"x": [[1.0]], "reference": [5, 6]},
                {"x": np.ones((CAPACITY + 1, 1))},
            ]
        )
    )
    def bad_quote(self, call):
        with pytest.raises(ValueError, match=r"x|cost|floor|reference|capacity"):
            self.agent.quote(**call)

    @rule()
    def restart(self):
        path = Path(self.folder.name) / "agent.pt"
        self.agent.save(path)
        self.agent = load(path)
        self.agent.clock = lambda: self.now

    @invariant()
    def the_ledger_agrees(self):
        agent, quotes = self.agent, self.quotes
        kept = [id for id in range(len(quotes)) if self.remembered(id)]
        statuses = [quote["status"] if id in kept else "forgotten" for id, quote in enumerate(quotes)]
        assert agent.status(range(len(quotes) + 1)).tolist() == [*statuses, "unknown"]
        assert agent.n_open == len(self.having("open", "held")) <= CAPACITY
        log = agent.decision_log()
        assert log["id"].tolist() == log["x0"].tolist() == kept
        assert log["price"].tolist() == [quotes[id]["price"] for id in kept]
        settled = [np.nan if quotes[id]["status"] == "held" else quotes[id]["y"] for id in kept]
        np.testing.assert_array_equal(log["response"], settled)
        history = agent.learner.history.offers()
        learned = sorted(np.column_stack([history.time, history.x, history.price, history.y]).tolist())
        assert learned == [
            [i, i, quotes[i]["price"], quotes[i]["y"]] for i in self.having("observed", "expired")
        ]


TestShop = Shop.TestCase
TestShop.settings = settings(
    max_examples=20,
    stateful_step_count=40,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # shrinking a failure takes minutes
    suppress_health_check=list(HealthCheck),
)
