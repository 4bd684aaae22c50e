"""Databases and services for the tests. Everything listens on the loopback address."""

import http.client
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

import psycopg

from torchpricing.serving import learner, upkeep
from torchpricing.serving.app import create_app
from torchpricing.serving.metrics import Traffic
from torchpricing.serving.processes import run_server
from torchpricing.serving.settings import Settings
from torchpricing.serving.store import Store
from torchpricing.serving.supervisor import listen
from torchpricing.serving.worker import Worker

ROOT = Path(__file__).parents[2]


def until(condition, seconds=90):
    """Wait for a true result of `condition`, and return it. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + seconds
    while True:
        with suppress(OSError, http.client.HTTPException):
            if result := condition():
                return result
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class PostgreSQL:
    """A server of its own in a temporary folder. It refuses to run as root, so it then runs as `postgres`."""

    def __init__(self):
        found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
        assert found[0], "these tests need PostgreSQL's initdb and pg_ctl; on Debian, apt install postgresql"
        self.programs, self.port, self.count = Path(found[0]).parent, free_port(), 0
        self.folder, self.user = Path(tempfile.mkdtemp()), "postgres" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(self.folder, self.user)
        self._run("initdb", "--username=shop", "--auth=trust", "--encoding=UTF8", "--no-sync")
        self.start()

    def start(self):
        options = f"-c listen_addresses=127.0.0.1 -c port={self.port} -c unix_socket_directories=''"
        self._run("pg_ctl", "start", "--wait", f"--log={self.folder}/log", f"--options={options}")

    def crash(self):
        """End it with no checkpoint, so that it has to recover from its log."""
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    def new_database(self):
        self.count += 1
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE shop{self.count}")
        return self._url(f"shop{self.count}")

    def _url(self, name):
        return f"postgresql://shop:secret@127.0.0.1:{self.port}/{name}"

    def _run(self, program, *words):
        command = [self.programs / program, f"--pgdata={self.folder}/data", *words]
        subprocess.run(command, user=self.user, cwd=self.folder, check=True, capture_output=True)


class Client:
    """Speaks to the service on `port`, over a new connection each time."""

    token = None

    def send(self, route, body=None, **headers):
        """Return the status and the answer."""
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        headers = ({"Authorization": f"Bearer {self.token}"} if self.token else {}) | headers
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            data = json.dumps(body).encode() if isinstance(body, dict | list) else body
            connection.request("GET" if body is None else "POST", route, data, headers)
            response = connection.getresponse()
            text = response.read().decode()
        finally:
            connection.close()
        return response.status, text if route == "/metrics" else json.loads(text)

    def ok(self, route, body=None, **headers):
        status, answer = self.send(route, body, **headers)
        assert status == 200, answer
        return answer

    def quote(self, customers, **headers):
        return self.ok("/quote", {"customers": customers}, **headers)["quotes"]

    def recommend(self, customers):
        return [quote["price"] for quote in self.ok("/recommend", {"customers": customers})["quotes"]]

    def observe(self, quotes, responses):
        pairs = zip(quotes, responses, strict=True)
        return self.ok("/observe", {"outcomes": [{"id": q["id"], "response": y} for q, y in pairs]})

    def status(self, **wanted):
        """Return the status, once it has the `wanted` values."""
        return until(lambda: wanted.items() <= (status := self.send("/status")[1]).items() and status)

    def caught_up(self):
        return self.status(backlog=0)


class Threads(Client):
    """A worker and a learner as threads of this process, which start far faster than the command does."""

    def __init__(self, path, database, learn=True, seed=None, **settings):
        self.settings = Settings(path, path.read_bytes(), database, **settings)
        self.token, self.running, self.stores = self.settings.token, {}, []
        self.store, listener = self._store(), listen("127.0.0.1", 0, None)
        self.port = listener.getsockname()[1]
        app = create_app(Worker(self.store, seed), Traffic.shared(1))
        self._start("worker", lambda stop: run_server(app, listener, stop))
        if learn:
            self.start_learner()

    def start_learner(self):
        store = self._store()
        self._start("learner", lambda stop: learner.learn(store, stop, False, lambda: None))
        self.status(learner_alive=True)

    def stop(self, *names):
        for name in names or list(self.running):
            thread, stop = self.running.pop(name)
            stop.set()
            thread.join()
        for store in self.stores if not self.running else ():
            store.database.close()

    def agent(self):
        return upkeep.current_agent(self.store)

    def _store(self):
        self.stores.append(Store(self.settings, create=True))
        return self.stores[-1]

    def _start(self, name, function):
        stop = threading.Event()
        self.running[name] = threading.Thread(target=function, args=[stop], daemon=True), stop
        self.running[name][0].start()


class Command(Client):
    """`torchpricing serve`, in a process group of its own."""

    def __init__(self, path, database, *words, log, port=None):
        self.port, self.log = port or free_port(), log
        command = [sys.executable, "-m", "torchpricing", "serve", path, "--db", database, *words]
        with open(log, "w") as file:
            self.process = subprocess.Popen(
                [*command, "--port", str(self.port)], stderr=file, cwd=ROOT, start_new_session=True
            )

    def started(self):
        until(
            lambda: re.search("Serving on|Learning", self.log.read_text()) or self.process.poll() is not None
        )
        assert self.process.poll() is None, self.log.read_text()
        return self

    def children(self):
        """The ids of the workers and the learner, oldest first."""
        listed = subprocess.run(
            ["ps", "-Aww", "-o", "pid=,ppid=,args="], capture_output=True, text=True
        ).stdout
        rows = [line.split(None, 2) for line in listed.splitlines()]
        return [int(r[0]) for r in rows if int(r[1]) == self.process.pid and "spawn_main" in r[2]]

    def stop(self):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()
