"""The learner behind the routes is the same agent as in Python."""

import io
import pickle
import threading
import time

import numpy as np
import polars as pl
import pytest
import sqlalchemy as sa
import torch
from scipy.special import expit
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.serving.harness import ROOT, until
from torchpricing import Guardrails, learn_from_log, load, make_agent
from torchpricing.agent.storage import checksum
from torchpricing.cli import main
from torchpricing.serving import learner, upkeep
from torchpricing.serving.database import service as service_row
from torchpricing.serving.database import states
from torchpricing.serving.lease import Lease, LostLeaseError
from torchpricing.serving.packing import Packed

COST = 8.0


def chance(x, price):
    return expit(4 + x - 0.25 * price)


def sell(service, calls, size=20, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(calls):
        x = rng.standard_normal(size)
        quotes = service.quote([{"x0": value, "cost": COST} for value in x])
        service.observe(
            quotes, (rng.random(size) < chance(x, np.array([q["price"] for q in quotes]))).tolist()
        )
        service.caught_up()


def test_workers_take_up_what_is_learned(serve, tmp_path):
    service, idle = serve(make_agent(1, (5, 60)), logdir=tmp_path / "curves"), serve(learn=False)
    sell(service, 60, size=50)
    x, grid = np.linspace(-1.5, 1.5, 7), np.linspace(5, 60, 1000)[:, None]
    people = [{"x0": value, "cost": COST} for value in x]
    price = np.array(service.recommend(people))
    assert ((price - COST) * chance(x, price)).sum() > 0.95 * ((grid - COST) * chance(x, grid)).max(0).sum()
    until(lambda: idle.recommend(people) == service.recommend(people))
    service.stop("learner")
    assert service.agent().recommend(x[:, None], COST) == pytest.approx(price)
    curves = EventAccumulator(str(tmp_path / "curves")).Reload()
    assert {"agent/epsilon", "agent/loss", "service/price", "service/response"} <= set(
        curves.Tags()["scalars"]
    )
    assert curves.Scalars("agent/epsilon")[-1].step == 3000


def test_without_a_learner_quotes_go_on_and_the_status_says_how_stale_they_are(serve):
    service = serve(make_agent(1, (5, 60)))
    sell(service, 3)
    service.stop("learner")
    service.observe(service.quote([{"x0": 0}] * 4), [0] * 4)
    status = until(lambda: (status := service.status())["staleness_seconds"] > 0 and status)
    assert (status["learner_alive"], status["backlog"], status["learned"]) == (False, 4, 60)
    assert "torchpricing_backlog 4.0" in service.ok("/metrics")
    service.start_learner()
    status = service.caught_up()
    assert (status["staleness_seconds"], status["learning"]["n_observed"]) == (0, 64)


def test_a_long_backlog_is_learned_whole_even_past_the_ledgers_capacity(serve):
    service = serve(make_agent(1, (5, 60), ["ledger.capacity=700", "ledger.log_size=100"]), learn=False)
    x = np.random.default_rng(0).standard_normal(4500)
    quotes = service.quote([{"x0": value} for value in x])
    service.observe(quotes[::-1], (x[::-1] > 0).tolist())
    agent = service.agent()
    offers = agent.learner.history.offers().arrays()
    order = offers.time.argsort()
    assert (agent.n_observed, agent.n_open) == (4500, 0)
    assert offers.x[order, 0].tolist() == x.tolist()
    assert offers.price[order, 0].tolist() == [quote["price"] for quote in quotes]
    assert offers.y[order, 0].tolist() == (x > 0).tolist()


def test_expiry_and_late_sales_match_python(serve):
    twin = make_agent(1, (5, 60), ["ledger.expire_after_quotes=15"])
    service, rng, sales = serve(twin), np.random.default_rng(0), []
    for call in range(12):
        size = int(rng.integers(1, 25))
        twin.quote(np.zeros((size, 1)))
        sales += [quote["id"] for quote in service.quote([{"x0": 0}] * size) if rng.random() < 0.3]
        service.caught_up()
        until(lambda: service.status()["learning"].get("n_open") == twin.n_open)
        if call % 4 == 3:
            twin.observe(sales, np.ones(len(sales)))
            service.observe([{"id": id} for id in sales], [1] * len(sales))
            sales = []
        time.sleep(0.002)  # the database's clock tells two calls apart
    assert service.caught_up()["learning"]["late_sales"] == twin.metrics()["late_sales"] > 0
    service.stop("learner")
    for name in ("status", "response"):
        np.testing.assert_array_equal(service.agent().decision_log()[name], twin.decision_log()[name])
    twin.expire()
    for name in ("status", "response"):
        np.testing.assert_array_equal(upkeep.decisions(service.store)[name], twin.decision_log()[name])


def test_quotes_expire_by_the_clock_with_no_further_request(serve):
    service = serve(make_agent(1, (5, 60), ["ledger.expire_after_seconds=0.2"]))
    service.quote([{"x0": 0}] * 5)
    until(lambda: service.status()["learning"].get("expired_quotes") == 5)
    assert upkeep.decisions(service.store)["response"].to_list() == [0] * 5


def test_a_second_learner_cannot_run_or_publish(serve):
    service = serve(make_agent(1, (5, 60)))
    with pytest.raises(ValueError, match="another learner"):
        learner.learn(service.store, threading.Event(), False, lambda: None)
    with pytest.raises(LostLeaseError):
        Lease(service.store).publish("policy", Packed.of({}), learned=99)
    assert service.status()["learned"] == 0


def test_a_packed_state_comes_back_exactly_and_damage_is_noticed():
    tensors = [torch.tensor(1.5), torch.empty(0, 3), torch.eye(2)[:, 0] > 0, torch.ones(2).bfloat16()]
    state = {"a": {0: (2**100, "x\n", None), (1, 2): [-np.inf, True]}, "b": tensors}
    state |= load(ROOT / "tests/live/items4.pt").state_dict()
    data = Packed.of(state).to_bytes()
    assert checksum(Packed.from_bytes(data).unpack()) == checksum(state)
    assert list(Packed.from_bytes(data).unpack(Packed.of(state | {"a": 0}).digests)) == ["a"]
    with pytest.raises(ValueError, match="damaged"):
        Packed.from_bytes(data[:-9] + b"!" + data[-8:]).unpack()


def test_a_policy_in_the_database_runs_no_code(serve, tmp_path, caplog):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    service = serve(make_agent(1, (5, 60)), learn=False)
    before, file = service.recommend([{"x0": 0}]), io.BytesIO()
    torch.save({"format": "torchpricing.agent", "version": 4, "state": Trap()}, file)
    for version, data in enumerate((file.getvalue(), pickle.dumps(Trap())), 1):
        with service.store.database.write() as connection:
            connection.execute(states.insert().values(key=str(version), part=0, data=data))
            connection.execute(service_row.update().values(policy=str(version), policy_version=version))
        assert service.status()["worker_policy_version"] == 0
    assert service.recommend([{"x0": 0}]) == before
    assert "cannot load the policy" in caplog.text
    assert not (tmp_path / "sprung").exists()


def test_the_exported_decisions_have_the_propensities_and_can_be_trained_on(
    serve, database, tmp_path, capsys
):
    service = serve(
        make_agent(1, (5, 60), ["exploration=uniform", "schedule=constant", "schedule.value=0.4"])
    )
    sell(service, 6, size=100)
    service.quote([{"x0": 0, "cost": COST}])
    assert main(["decisions", str(tmp_path / "agent.pt"), "--db", database]) == 0
    (tmp_path / "log.csv").write_text(capsys.readouterr().out)
    log = pl.read_csv(tmp_path / "log.csv")
    assert log.columns == [*service.agent().decision_log(), "quoted_at"]
    assert log["propensity"].to_numpy() == pytest.approx(np.where(log["explored"], 0.4 / 55, 0.6))
    assert log["status"].to_list() == ["observed"] * 600 + ["open"]
    keys = {name: name for name in ("price", "response", "cost", "propensity", "atom", "explored")}
    result = learn_from_log(tmp_path / "log.csv", features=["x0"], overrides=["policy=linear"], **keys)
    assert result.summary["rows"] == 600


def test_pruning_spares_what_the_checkpoint_lacks_and_frees_no_id(serve):
    service = serve(make_agent(1, (5, 60)))
    sell(service, 6, size=100)
    late, never = service.quote([{"x0": 0}] * 2, Idempotency_Key="k")
    assert upkeep.prune(service.store, days=0) == (0, 602)
    service.stop("learner")  # it writes a checkpoint
    service.observe([late], [1])
    assert upkeep.prune(service.store, days=1) == (0, 0)
    assert upkeep.prune(service.store, days=0) == (601, 1)
    assert service.send("/observe", {"outcomes": [{"id": never["id"], "response": 1}]})[0] == 422
    assert service.quote([{"x0": 0}])[0]["id"] == 602
    service.start_learner()
    assert service.caught_up()["learning"]["n_observed"] == 601
    service.stop("learner")
    with service.store.database.read() as connection:  # replaced states are deleted
        assert connection.scalar(sa.select(sa.func.count(states.c.key.distinct()))) <= 3


def test_a_changed_checkpoint_takes_over_and_loses_nothing(serve, database, tmp_path):
    old = serve(make_agent(1, (5, 60)))
    sell(old, 5)
    assert main(["checkpoint", str(tmp_path / "agent.pt"), str(tmp_path / "new.pt"), "--db", database]) == 0
    sell(old, 2)
    waiting = old.quote([{"x0": 0}])
    old.stop("learner")
    changed = load(tmp_path / "new.pt")
    changed.set_guardrails(Guardrails(min_margin=30))
    with pytest.raises(ValueError, match=r"another agent.*--replace"):
        serve(changed)
    new = serve(replace=True)
    assert old.send("/quote", {"customers": [{"x0": 0}]})[0] == old.send("/health")[0] == 503
    new.observe(waiting, [1])
    assert new.caught_up()["learning"]["n_observed"] == 141
    (quote,) = new.quote([{"x0": 0, "cost": COST}])
    assert (quote["id"], quote["price"] >= 38) == (141, True)


def test_a_database_that_has_gone_back_in_time_is_not_used(serve):
    service = serve(make_agent(1, (5, 60)), learn=False)
    service.quote([{"x0": 0}] * 3)
    with service.store.database.write() as connection:  # as if an older backup had been restored
        connection.execute(service_row.update().values(next_id=1))
        connection.execute(sa.text("DELETE FROM quotes WHERE id >= 1"))
    assert service.send("/quote", {"customers": [{"x0": 0}]})[0] == service.send("/health")[0] == 503


def test_a_new_agent_takes_over_the_ids_but_not_the_old_outcomes(serve):
    old = serve(make_agent(1, (5, 60)), learn=False)
    waiting = old.quote([{"x0": 0}] * 3)
    new = serve(make_agent(2, (5, 60)), replace=True)
    quotes = new.quote([{"x0": 1, "x1": 2}])
    assert quotes[0]["id"] == 3
    new.observe(waiting + quotes, [0, 0, 0, 1])
    assert new.caught_up()["learning"]["n_observed"] == 1
    assert upkeep.decisions(new.store)["response"].to_list() == [0, 0, 0, 1]
