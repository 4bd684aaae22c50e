"""What the service costs: in requests a second and in waiting, and in profit on a simulated market.

Run `python benchmarks/service.py` on a quiet machine. It takes about five minutes, and keeps to the loopback
address. The yardstick for speed is the same server, with a further route that only commits one row.
"""

import argparse
import asyncio
import gc
import http.client
import json
import logging
import multiprocessing
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import sqlalchemy as sa
from contest import Contest, agent_for, market_named, one_quiet_thread
from starlette.responses import JSONResponse
from study_runs import print_table

from torchpricing import Agent, Quote
from torchpricing.serving.app import create_app
from torchpricing.serving.metrics import Traffic
from torchpricing.serving.processes import run_server
from torchpricing.serving.settings import Settings
from torchpricing.serving.store import Store
from torchpricing.serving.supervisor import listen
from torchpricing.serving.worker import Worker

MARKET = "buy_or_not"
COMMAND = [sys.executable, "-m", "torchpricing", "serve"]


def worker_with_yardstick(path: Path, listener: Any) -> None:
    """A worker as `serve` runs it, with the route /commit."""
    store = Store(Settings(path, path.read_bytes(), str(path.with_suffix(".db"))), create=True)
    app, writer = create_app(Worker(store), Traffic.shared(1)), ThreadPoolExecutor(1)
    table = sa.Table("yardstick", sa.MetaData(), sa.Column("body", sa.Text))
    insert = table.insert()
    with store.database.write() as connection:
        table.create(connection)

    def commit(body: bytes) -> None:
        with store.database.write() as connection:
            connection.execute(insert, {"body": body.decode()})

    async def route(request: Any) -> JSONResponse:
        await asyncio.get_running_loop().run_in_executor(writer, commit, await request.body())
        return JSONResponse({"quotes": [{"id": 0, "price": 0.0}]})

    app.router.add_route("/commit", route, methods=["POST"])
    gc.freeze()
    with one_quiet_thread():
        run_server(app, listener, threading.Event())


@contextmanager
def running(agent: Agent, yardstick: bool) -> Iterator[int]:
    """Serve the agent from a new SQLite file, with a learner, and give the port."""
    with tempfile.TemporaryDirectory() as folder:
        agent.save(path := Path(folder) / "agent.pt")
        listener, worker = listen("127.0.0.1", 0, None), None
        words = ["--role", "learn"] if yardstick else ["--port", "0"]
        if yardstick:
            worker = multiprocessing.get_context("spawn").Process(
                target=worker_with_yardstick, args=(path, listener)
            )
            worker.start()
        with (
            listener,
            subprocess.Popen([*COMMAND, path, *words], stderr=subprocess.PIPE, text=True) as service,
        ):
            try:
                if "Ctrl-C" not in (line := service.stderr.readline()):
                    raise SystemExit(line)
                yield listener.getsockname()[1] if yardstick else int(line.split(":")[2].split()[0])
            finally:
                service.terminate()
                if worker:
                    worker.terminate()
                    worker.join()


async def load(port: int, routes: tuple[str, str], connections: int, seconds: float) -> list[float]:
    """The seconds that each request took. A connection quotes one customer, and reports the outcome."""
    market, times = market_named(MARKET, 0), []
    people = market.next_customers(5000)
    bodies = [json.dumps({"customers": [customer]}) for customer in as_customers(people.x, people.cost)]
    # Each customer's highest price is drawn beforehand, so that the client's own work stays small.
    grid, luck = np.linspace(*market.price_range, 100), np.random.default_rng(0).random(len(people))
    chances = np.array([market.demand(people, np.full(len(people), price)) for price in grid])
    highest = np.where(chances > luck, grid[:, None], 0).max(0).tolist()
    end = time.perf_counter() + seconds

    async def checkout(first: int) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)

        async def post(route: str, body: str) -> Any:
            start = time.perf_counter()
            writer.write(
                f"POST {route} HTTP/1.1\r\nHost: shop\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
            )
            head = await reader.readuntil(b"\r\n\r\n")
            answer = await reader.readexactly(int(head.split(b"content-length:")[1].split()[0]))
            times.append(time.perf_counter() - start)
            if not head.startswith(b"HTTP/1.1 200"):
                raise SystemExit(f"{route} answered {answer.decode()}")
            return json.loads(answer)

        while time.perf_counter() < end:
            first = (first + connections) % len(bodies)
            quote = (await post(routes[0], bodies[first]))["quotes"][0]
            outcome = {"id": quote["id"], "response": quote["price"] < highest[first]}
            await post(routes[1], json.dumps({"outcomes": [outcome]}))
        writer.close()

    await asyncio.gather(*map(checkout, range(connections)))
    return times


def as_customers(x: np.ndarray, cost: np.ndarray) -> list[dict[str, float]]:
    return [
        {f"x{j}": v for j, v in enumerate(row)} | {"cost": c}
        for row, c in zip(x.tolist(), cost.tolist(), strict=True)
    ]


class Remote:
    """A seller that asks the service, as fast as it answers. It never waits for the learner."""

    def __init__(self, port: int) -> None:
        self.connection = http.client.HTTPConnection("127.0.0.1", port)

    def ask(self, route: str, body: Any = None) -> Any:
        self.connection.request("POST" if body else "GET", route, body and json.dumps(body).encode())
        return json.load(self.connection.getresponse())

    def quote(self, x: np.ndarray, *, cost: np.ndarray) -> Quote:
        quotes = self.ask("/quote", {"customers": as_customers(x, cost)})["quotes"]
        return Quote(*(np.array([quote[name] for quote in quotes]) for name in ("price", "id", "explored")))

    def observe(self, ids: np.ndarray, y: np.ndarray) -> None:
        pairs = zip(ids.tolist(), y.tolist(), strict=True)
        self.ask("/observe", {"outcomes": [{"id": id, "response": response} for id, response in pairs]})


def speed(connections: Sequence[int], seconds: float, rounds: int) -> None:
    """The two kinds of request take turns, so that both meet the same machine."""
    rows = []
    with running(agent_for(market_named(MARKET, 0)), yardstick=True) as port:
        Remote(port).ask("/health")
        gc.freeze()
        for n in connections:
            ours, plain = [], []
            for _ in range(rounds):
                plain += asyncio.run(load(port, ("/commit", "/commit"), n, seconds))
                ours += asyncio.run(load(port, ("/quote", "/observe"), n, seconds))
                backlog = Remote(port).ask("/status")["backlog"]
            rates = [len(times) / (rounds * seconds) for times in (ours, plain)]
            slow = [1000 * np.quantile(times, 0.99) for times in (ours, plain)]
            rows.append([str(n), *(f"{rate:,.0f}" for rate in rates), f"{rates[0] / rates[1]:.2f}"])
            rows[-1] += [*(f"{ms:.1f}" for ms in slow), f"{slow[0] / slow[1]:.2f}", f"{backlog:,}"]
    names = [
        "Requests a second",
        "Yardstick",
        "Ratio",
        "99th percentile, ms",
        "Yardstick",
        "Ratio",
        "Backlog",
    ]
    print_table(["Connections", *names], rows)


def profit(seeds: int, horizon: int, batch_size: int) -> None:
    lost = []
    for seed in range(seeds):
        contest = Contest(MARKET, seed, horizon)
        with running(agent_for(contest.market), yardstick=False) as port:
            served = contest.serve(Remote(port), batch_size)
        own = contest.serve(agent_for(contest.market), batch_size)
        lost.append([contest.lost_percent(prices) for prices in (served, own)])
    served, own = np.mean(lost, 0)
    row = [f"{horizon:,}", str(batch_size), str(seeds), f"{served:.2f}", f"{own:.2f}", f"{served / own:.2f}"]
    print_table(["Customers", "A call", "Seeds", "Percent lost, served", "In process", "Ratio"], [row])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, nargs="*", default=[1, 4, 16, 64])
    parser.add_argument("--seconds", type=float, default=2.0, help="for each turn")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--horizon", type=int, default=10_000)
    parser.add_argument("--batch-size", type=int, default=10)
    arguments = parser.parse_args(argv)
    logging.disable(logging.WARNING)
    with one_quiet_thread():
        if arguments.connections:
            speed(arguments.connections, arguments.seconds, arguments.rounds)
        if arguments.seeds:
            profit(arguments.seeds, arguments.horizon, arguments.batch_size)


if __name__ == "__main__":
    main()
