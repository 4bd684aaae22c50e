"""The learner's curves for TensorBoard. A failure to write them never stops the learning."""

import math
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from torchpricing.agent import Agent
from torchpricing.core import Array, Quotes, logger

_LEAST_SECONDS, _GROWTH = 1.0, 0.002  # between two points; the gap grows with the learner's time at work
_MOST_SECONDS = 60.0


class Curves:
    """Writes into `folder`, against the number of outcomes learned. With no folder, it writes nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._writer = folder, None
        self._started = self._due = time.monotonic()
        self._sums: defaultdict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
        self._warned = False

    def add(self, quotes: Quotes | None, y: Array | None) -> None:
        """Count some new `quotes` and responses `y` towards the next point's means."""
        values = {} if y is None else {"service/response": y}
        if quotes:
            values |= {"service/price": quotes.price, "service/explored": quotes.explored}
        for tag, array in values.items():
            self._sums[tag][0] += float(array.sum())
            self._sums[tag][1] += array.size

    def write(self, agent: Agent, learned: int, backlog: int) -> None:
        """Write a point, if one is due and anything has happened since the last."""
        if not self._folder or not self._sums or (now := time.monotonic()) < self._due:
            return
        values = {f"agent/{name}": value for name, value in agent.metrics().items()}
        values |= {tag: total / n for tag, (total, n) in self._sums.items()}
        values |= {"service/backlog": backlog, "service/open_quotes": agent.n_open}
        self._sums.clear()
        self._due = now + min(_LEAST_SECONDS + _GROWTH * (now - self._started), _MOST_SECONDS)
        try:
            self._writer = writer = self._writer or SummaryWriter(str(self._folder))  # type: ignore[assignment]
            for tag, value in values.items():
                if math.isfinite(value):
                    writer.add_scalar(tag, value, learned)
            writer.flush()
        except OSError as error:
            if not self._warned:
                logger.warning("The curves cannot be written to %s: %s.", self._folder, error.strerror)
            self._writer, self._warned, self._due = None, True, now + _MOST_SECONDS

    def close(self, agent: Agent, learned: int) -> None:
        """Write the last point."""
        self._due = -math.inf
        self.write(agent, learned, 0)
        if self._writer:
            with suppress(OSError):
                self._writer.close()
