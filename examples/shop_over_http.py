"""A simulated shop sells through `torchpricing serve`, which is restarted half way.

Run it with `python examples/shop_over_http.py`. It starts the service itself, in a temporary folder. The
checkout uses only HTTP and JSON, so it could be written in any language.
"""

import json
import math
import random
import re
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torchpricing

APPETITE = {"north": 2.0, "south": 2.6, "city": 3.4}
COST, ATTEMPTS = 8.0, 5
rng = random.Random(0)
direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))  # the service is on this machine


def chance_of_sale(customer: dict[str, Any], price: float) -> float:
    """The truth, which the service never sees."""
    return 1 / (1 + math.exp(0.2 * price - APPETITE[customer["region"]] - 0.02 * customer["basket"]))


def profit(customer: dict[str, Any], price: float) -> float:
    return (price - COST) * chance_of_sale(customer, price)


def post(url: str, body: dict[str, Any]) -> Any:
    """Send a request until it is answered. With one key for all attempts, a retry makes no second quote."""
    headers = {"Content-Type": "application/json", "Idempotency-Key": str(uuid.uuid4())}
    request = urllib.request.Request(url, json.dumps(body).encode(), headers)
    for attempt in range(ATTEMPTS):
        try:
            with direct.open(request, timeout=15) as answer:
                return json.load(answer)
        except OSError as error:
            if isinstance(error, urllib.error.HTTPError) and error.code < 500:
                raise ValueError(error.read().decode()) from None  # the request itself is wrong
            time.sleep(0.1 * 2**attempt)
    raise ConnectionError(f"{url} does not answer")


def trade(url: str, calls: int) -> None:
    earned = best = 0.0
    for _ in range(calls):
        people = [
            {"region": rng.choice(list(APPETITE)), "basket": round(rng.gammavariate(4, 15), 2), "cost": COST}
            for _ in range(10)
        ]
        outcomes = []
        for customer, quote in zip(
            people, post(f"{url}/quote", {"customers": people})["quotes"], strict=True
        ):
            outcomes.append(
                {"id": quote["id"], "response": rng.random() < chance_of_sale(customer, quote["price"])}
            )
            earned += profit(customer, quote["price"])
            best += max(profit(customer, price / 4) for price in range(32, 161))
        post(f"{url}/observe", {"outcomes": outcomes})
    with direct.open(f"{url}/status") as answer:
        status = json.load(answer)
    print(
        f"{status['quoted']:>5,} quoted, {status['learned']:>5,} learned; the last {10 * calls:,} customers "
        f"brought {earned / best:.1%} of the best profit"
    )


@contextmanager
def service(agent: Path) -> Iterator[str]:
    command = [sys.executable, "-m", "torchpricing", "serve", str(agent), "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            print(line := process.stderr.readline().strip())
            yield re.findall(r"http://\S+", line)[0]
        finally:
            process.terminate()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, features = Path(folder) / "agent.pt", {"region": "category", "basket": "number"}
        rules = ["guardrails.min_margin=2", "guardrails.endings=[0.49,0.99]"]
        torchpricing.make_agent(features=features, price_range=(8, 40), overrides=rules).save(path)
        for _ in range(2):  # the second service finds all that the first one knew in agent.db
            with service(path) as url:
                trade(url, calls=100)
                trade(url, calls=200)


if __name__ == "__main__":
    main()
