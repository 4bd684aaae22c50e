"""The ledger's storage: one table of quotes in the order of their ids, in bounded memory."""

from bisect import bisect_right
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from torchpricing.agent.quoting import Draws
from torchpricing.core import Part, Problem, State, snapshot
from torchpricing.core.offers import CHUNK_ROWS, Quotes
from torchpricing.exploration import Bands

Ids = NDArray[np.int64]


class Status:
    """Where a quote stands. These are plain numbers, as NumPy is slow to read an enum.

    An open quote waits for its outcome. A held one has it, and waits until the quotes of its age expire. A
    dropped one was pushed out of a full ledger, and a forgotten one is closed and older than the log.
    """

    OPEN, HELD, OBSERVED, EXPIRED, DROPPED, FORGOTTEN, UNKNOWN = range(7)
    NAMES = np.array(["open", "held", "observed", "expired", "dropped", "forgotten", "unknown"])


_LEAST_ROOM = 1024  # free rows after a squeeze, so that squeezes stay rare
# The table's size over its needed rows; it grows faster while the log fills up.
_SPARE, _FIRST_GROWTH = 1.5, 8
# Propensities wait for this many calls, unless one has this many draws.
_DEFERRED_CALLS, _LARGE_CALL = 128, 512


class Records(Part):
    """The last `log_size` quotes, and before them the older ones that still wait.

    The ids here are the quotes' counts, which `Numbering` turns into the ids that callers see.

    They count up from 0, so a recent id gives its row by a subtraction, and a batch is a slice. When the
    table is full, the rows that are no longer needed are squeezed out.
    """

    size: int
    ids: Ids

    def __init__(self, log_size: int) -> None:
        self.log_size = log_size

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.next_id = 0
        self._deferred: list[tuple[int, Draws]] = []
        self._adopt(Quotes.of(problem, 1), np.empty(0, np.int64), np.empty(0, np.uint8))

    def state_dict(self) -> State:
        rows = self.needed()
        kept = {"quotes": self.quotes[rows].fields(), "ids": self.ids[rows], "status": self.status[rows]}
        return snapshot(kept | {"next": self.next_id})

    def load_state_dict(self, state: State) -> None:
        self._deferred, self.next_id, n = [], state["next"], len(state["ids"])
        quotes = self.quotes.empty(n + _LEAST_ROOM)
        quotes[:n] = Quotes.of(self.problem, n, **state["quotes"])
        self._adopt(quotes, state["ids"].numpy(), state["status"].numpy())

    def append(self, quotes: Quotes, draws: Draws | None, earlier: int) -> Ids:
        """Add `quotes` and return their ids. A quote's time is its id, plus the `earlier` offers of logs.

        The propensities of the `draws` are worked out later, for many calls at once.
        """
        if self.size + (n := len(quotes.table)) >= len(self.ids):
            self._squeeze(n)
        start = self.size
        ids = self.ids[start : start + n].copy()
        quotes.time = ids + earlier if earlier else ids
        self.quotes.table[start : start + n] = quotes.table
        self.size, self.next_id = start + n, self.next_id + n
        if draws:
            self._deferred.append((start, draws))
            if len(self._deferred) >= _DEFERRED_CALLS or len(draws.rows) >= _LARGE_CALL:
                self._fill_propensities()
        return ids

    def open_run(self, ids: Ids) -> slice | None:
        """Return the rows of `ids` if they are recent, consecutive and open, as those of one call are."""
        n = len(ids)
        start = ids.item(0) - self.next_id + self.size if n else -1
        if 0 <= start <= self.size - n:
            rows = slice(start, start + n)
            if self.ids[rows].tobytes() == ids.tobytes() and self.status[rows].tobytes() == bytes(n):
                return rows
        return None

    def find(self, ids: Ids) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Return the row of each id, and whether it has one."""
        rows = self.ids[: self.size].searchsorted(ids)  # there is always a free row after the last
        return rows, (self.ids[rows] == ids) & (rows < self.size)

    def first_row(self, id: int) -> int:
        """Return the first row whose id is at least `id`."""
        return int(self.ids[: self.size].searchsorted(id))

    def first_after(self, id: int, time: float) -> int:
        """Return the first id from `id` on that was quoted after `time`."""
        times = self.quotes.quoted_at  # searchsorted would copy this column
        return int(self.ids[bisect_right(times, time, self.first_row(id), self.size)])

    def waiting_between(self, start: int, end: int) -> NDArray[np.intp]:
        """Return the rows of the waiting quotes with start ≤ id < end."""
        first = self.first_row(start)
        return first + (self.status[first : self.first_row(end)] <= Status.HELD).nonzero()[0]

    def first_waiting(self, start: int, n: int) -> NDArray[np.intp]:
        """Return the rows of the n oldest waiting quotes from the id `start` on."""
        span = n
        while len(rows := self.waiting_between(start, start + span)) < n and start + span < self.next_id:
            span *= 4
        return rows[:n]

    def needed(self) -> NDArray[np.intp]:
        """Return the rows of the decision log, which are then complete."""
        self._fill_propensities()
        recent = self.first_row(self.next_id - self.log_size)
        return np.r_[np.flatnonzero(self.status[:recent] <= Status.HELD), recent : self.size]

    def _fill_propensities(self) -> None:
        for (grid, _), group in groupby(self._deferred, lambda c: (c[1].grid, c[1].bands.left.shape[2])):
            starts, calls = zip(*group, strict=True)
            rows = np.concatenate([call.rows for call in calls])
            rows += np.repeat(starts, [len(call.rows) for call in calls])
            bands = Bands(*map(np.concatenate, zip(*(call.bands for call in calls), strict=True)))
            Draws(rows, bands, grid).write_propensities(self.quotes)
        self._deferred = []

    def _squeeze(self, room: int) -> None:
        rows, quotes = self.needed(), self.quotes
        if len(quotes) < _SPARE * len(rows) + room + _LEAST_ROOM:
            most = max(_SPARE * len(rows), min(_FIRST_GROWTH * len(rows), _SPARE * self.log_size))
            quotes = quotes.empty(int(most) + 2 * (room + _LEAST_ROOM))
        for start in range(0, len(rows), CHUNK_ROWS):  # in chunks, so that the table is never held twice
            chunk = rows[start : start + CHUNK_ROWS]
            quotes[start : start + len(chunk)] = self.quotes.take(chunk)
        self._adopt(quotes, self.ids[rows], self.status[rows])

    def _adopt(self, quotes: Quotes, ids: Ids, status: NDArray[np.uint8]) -> None:
        """Take a table whose first rows have these ids. Its free rows get the next ids, ready for use."""
        self.quotes, self.size, free = quotes, len(ids), len(quotes) - len(ids)
        self.ids = np.concatenate([ids, np.arange(self.next_id, self.next_id + free)])
        self.status = np.concatenate([status, np.full(free, Status.OPEN, np.uint8)])
