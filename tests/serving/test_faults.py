"""The command, while its processes are killed, its disk fills up and its database goes away."""

import http.client
import itertools
import os
import random
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.serving.harness import until
from torchpricing import make_agent
from torchpricing.cli import main
from torchpricing.serving import upkeep
from torchpricing.serving.settings import Settings
from torchpricing.serving.store import Store


@pytest.fixture(autouse=True)
def agent_file(tmp_path):
    make_agent(1, (5, 30), ["policy=linear"]).save(tmp_path / "agent.pt")
    return tmp_path / "agent.pt"


class Checkouts:
    """Four checkouts that retry until they are answered, and remember what was acknowledged."""

    def __init__(self, service):
        self.service, self.sold, self.refusals, self.numbers = service, [], 0, itertools.count()

    @contextmanager
    def selling(self):
        closed = threading.Event()
        with ThreadPoolExecutor(4) as pool:
            tills = [pool.submit(self._sell, closed) for _ in range(4)]
            try:
                self.sell_some()
                yield
                self.sell_some()
            finally:
                closed.set()
            for till in tills:
                till.result()

    def sell_some(self):
        target = len(self.sold) + 30
        until(lambda: len(self.sold) >= target)

    def await_refusals(self):
        target = self.refusals + 8
        until(lambda: self.refusals >= target)

    def audit(self, agent_file, database):
        """Check that the agent rests on each acknowledged sale exactly once, and on nothing else."""
        n = len(self.sold)
        status = self.service.status(learned=n)
        assert (status["quoted"], status["observed"], status["learning"]["n_observed"]) == (n, n, n)
        store = Store(Settings(agent_file, agent_file.read_bytes(), database))
        offers = upkeep.current_agent(store).learner.history.offers().arrays()
        store.database.close()
        learned = zip(offers.time, offers.x[:, 0], offers.price[:, 0], offers.y[:, 0], strict=True)
        assert sorted(learned) == sorted(self.sold)

    def _sell(self, closed):
        while not closed.wait(0.01):
            rng = random.Random(number := next(self.numbers))
            x = rng.gauss(0, 1)
            (quote,) = self._insist("/quote", {"customers": [{"x0": x}]}, Idempotency_Key=str(number))[
                "quotes"
            ]
            y = int(rng.uniform(0, 30) > quote["price"])
            self._insist("/observe", {"outcomes": [{"id": quote["id"], "response": y}]})
            self.sold.append((quote["id"], x, quote["price"], y))

    def _insist(self, route, body, **headers):
        def attempt():
            with suppress(OSError, http.client.HTTPException):
                status, answer = self.service.send(route, body, **headers)
                assert status in (200, 503), answer
                if status == 200:
                    return answer
                self.refusals += 1
            return None

        return until(attempt)


def test_any_process_can_be_killed(launch, agent_file, database):
    service = launch("--workers", "2").started()
    shop = Checkouts(service)
    with shop.selling():
        for victim in service.children():  # both workers and the learner, in the middle of their work
            os.kill(victim, signal.SIGKILL)
            time.sleep(0.1)
        shop.sell_some()
        learned = service.status()["learned"]
        until(lambda: service.status()["learned"] > learned)
        service.process.kill()  # the supervisor alone, whose children then leave in good order
        service = launch(port=service.port).started()
        shop.sell_some()
        service.stop()  # all at once, as in a power cut
        service = launch(port=service.port).started()
    shop.audit(agent_file, database)
    service.process.terminate()
    assert service.process.wait(60) == 0
    assert "Traceback" not in "".join(log.read_text() for log in agent_file.parent.glob("*.log"))


def test_the_database_can_go_away_and_come_back(launch, agent_file, database, request):
    service = launch().started()
    shop = Checkouts(service)
    with shop.selling():
        server = request.getfixturevalue("postgresql") if "://" in database else None
        server.crash() if server else os.rename(database, f"{database}.away")
        try:
            shop.await_refusals()
            assert [service.send(route)[0] for route in ("/health", "/status")] == [503, 503]
            assert "torchpricing_database_up 0.0" in service.ok("/metrics")
            assert len(service.recommend([{"x0": 0}])) == 1
        finally:
            server.start() if server else os.rename(f"{database}.away", database)
    shop.audit(agent_file, database)
    assert "cannot commit" in (log := service.log.read_text())
    assert "secret" not in log
    assert "has ended" not in log


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", folder], capture_output=True
    ).returncode:
        pytest.skip("only root on Linux can mount a small disk")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_the_disk_can_fill_up(small_disk, launch, agent_file):
    url = str(small_disk / "agent.db")
    service = launch("--logdir", small_disk / "curves", url=url).started()
    shop = Checkouts(service)
    with shop.selling():
        with (
            pytest.raises(OSError, match="No space"),
            open(small_disk / "filler", "wb", buffering=0) as filler,
        ):
            any(filler.write(bytes(4096)) is None for _ in itertools.count())
        shop.await_refusals()
        time.sleep(1.5)  # the learner meets the full disk too
        (small_disk / "filler").unlink()
    shop.audit(agent_file, url)
    assert "disk is full" in (log := service.log.read_text())
    assert "has ended" not in log


@pytest.mark.parametrize(
    "database", [pytest.param("postgresql", marks=pytest.mark.postgresql)], indirect=True
)
def test_machines_share_one_database_and_one_learner(launch, agent_file, database):
    first, second, learner = (launch("--role", role) for role in ("quote", "quote", "learn"))
    shops = [Checkouts(machine.started()) for machine in (first, second)]
    shops[1].sold, shops[1].numbers = shops[0].sold, shops[0].numbers
    learner.started()
    with shops[0].selling(), shops[1].selling():
        rival = launch("--role", "learn")
        assert rival.process.wait(90) == 1
        assert "another learner is at work" in rival.log.read_text()
        (frozen,) = learner.children()
        os.kill(frozen, signal.SIGSTOP)  # as if its machine were cut off
        first.status(learner_alive=False)
        launch("--role", "learn").started()
        os.kill(frozen, signal.SIGCONT)
        until(lambda: "lost its place" in learner.log.read_text())
    shops[0].audit(agent_file, database)
    assert second.status()["worker_policy_version"] > 0


@pytest.mark.parametrize("database", ["sqlite"], indirect=True)
def test_a_damaged_agent_ends_the_command_with_one_line(launch, agent_file, database):
    agent_file.write_bytes(agent_file.read_bytes()[:1000])
    service = launch("--role", "quote")
    assert service.process.wait(90) == 1
    (line,) = service.log.read_text().splitlines()
    assert "is damaged" in line
    assert not Path(database).exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["serve", "--host", "0.0.0.0"], "set TORCHPRICING_TOKEN"),
        (["decisions"], "there is no database"),
        (["prune", "--days", "1", "--db", "mysql://shop@localhost/prices"], "SQLite or PostgreSQL"),
        (["decisions", "--db", "sqlite://"], "in memory"),
    ],
)
def test_what_cannot_work_is_refused_at_once(words, cause, agent_file, capsys, monkeypatch):
    monkeypatch.delenv("TORCHPRICING_TOKEN", raising=False)
    assert main([words[0], str(agent_file), *words[1:]]) == 1
    assert cause in capsys.readouterr().err
