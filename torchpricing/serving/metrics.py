"""What `/metrics` shows. It holds counts and times, and nothing of any customer."""

import math
from bisect import bisect_left
from collections.abc import Iterator, MutableSequence
from itertools import accumulate
from multiprocessing.sharedctypes import RawArray
from typing import Any, NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

_ROUTES = ("/quote", "/recommend", "/observe")
_CODES = ("2xx", "4xx", "5xx")
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, math.inf)
_WIDTH = len(_CODES) + len(_BUCKETS) + 1  # the last number is the sum of the seconds
_COUNTERS = {
    "quoted": "Quotes committed by all workers.",
    "observed": "Outcomes committed by all workers.",
    "learned": "Outcomes that the learner has taken.",
}
_GAUGES = {
    "backlog": "Outcomes that the learner has not yet taken.",
    "staleness_seconds": "How long the oldest outcome of the backlog has waited.",
    "learner_alive": "1 if a learner is at work.",
    "learner_silent_seconds": "The time since a learner's last heartbeat.",
    "policy_version": "The number of policies published.",
    "policy_age_seconds": "The time since the latest policy was published.",
    "worker_policy_version": "The policy that the answering worker quotes from.",
}


class Traffic(NamedTuple):
    """Counts of requests in memory that a machine's workers share, where each `worker` writes its own row.

    The Prometheus client's own way to share counts maps files, and a full disk would then kill the worker.
    """

    counts: MutableSequence[float]
    worker: int = 0

    @classmethod
    def shared(cls, workers: int) -> "Traffic":
        """Make the counts for so many `workers`."""
        counts: Any = RawArray("d", workers * len(_ROUTES) * _WIDTH)
        return cls(counts)

    def add(self, route: str, status: int, seconds: float) -> None:
        """Count one request."""
        if route in _ROUTES:
            start = (self.worker * len(_ROUTES) + _ROUTES.index(route)) * _WIDTH
            self.counts[start + (status >= 400) + (status >= 500)] += 1
            self.counts[start + len(_CODES) + bisect_left(_BUCKETS, seconds)] += 1
            self.counts[start + _WIDTH - 1] += seconds

    def totals(self, route: str) -> list[float]:
        """Return a route's numbers, summed over the workers."""
        start, stride = _ROUTES.index(route) * _WIDTH, len(_ROUTES) * _WIDTH
        return [sum(self.counts[start + j :: stride]) for j in range(_WIDTH)]


class Scrape(NamedTuple):
    """The `traffic`, and the service's `status`, which is None if the database does not answer."""

    traffic: Traffic
    status: dict[str, Any] | None

    def text(self) -> bytes:
        """Return all metrics in Prometheus's text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        """Yield the metrics, as a Prometheus collector does."""
        status = self.status or {}
        yield GaugeMetricFamily("torchpricing_database_up", "1 if the database answers.", bool(status))
        for family, names in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES)):
            for name, meaning in names.items():
                if status.get(name) is not None:
                    yield family(f"torchpricing_{name}", meaning, status[name])
        learning = GaugeMetricFamily("torchpricing_learning", "The agent's own metrics.", labels=["name"])
        for name, value in status.get("learning", {}).items():
            learning.add_metric([name], math.nan if value is None else value)
        answers = CounterMetricFamily(
            "torchpricing_requests", "This machine's answers.", labels=["route", "code"]
        )
        times = HistogramMetricFamily("torchpricing_request_seconds", "How long they took.", labels=["route"])
        for route in _ROUTES:
            totals = self.traffic.totals(route)
            for code, count in zip(_CODES, totals, strict=False):
                answers.add_metric([route, code], count)
            buckets = zip(map(floatToGoString, _BUCKETS), accumulate(totals[len(_CODES) : -1]), strict=True)
            times.add_metric([route], list(buckets), totals[-1])
        yield from (learning, answers, times)
