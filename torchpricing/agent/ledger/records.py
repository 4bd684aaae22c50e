"""The ledger's storage: one table of quotes in the order of their ids, in bounded memory."""

from bisect import bisect_right
from itertools import groupby
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.agent.quoting import Draws
from torchpricing.core import Array, Part, Problem
from torchpricing.core.offers import Columns
from torchpricing.exploration import Bands

Ids = NDArray[np.int64]

_WAITING = 1  # the highest status of a quote that must be kept
_LEAST_ROOM = 1024


class Fields(Columns):
    """A quote's row is its row for the history, and then what an audit needs."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.offer = slice(0, self.width)
        self.policy_price = slice(self.width, self.width + problem.n_products)
        end = self.policy_price.stop
        # `odds` is the kernel's density at the price, or its probability where prices come in `steps`.
        self.epsilon, self.explored, self.odds, self.steps, self.quoted_at = range(end, end + 5)
        self.width = end + 5


class Records(Part):
    """The last `log_size` quotes, and before them the older ones that still wait.

    Ids count up from 0, so a recent id gives its row by a subtraction, and a batch is a slice. When the
    table is full, the rows that are no longer needed are squeezed out.
    """

    def __init__(self, log_size: int) -> None:
        self.log_size = log_size

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.fields = fields = Fields(problem)
        # Free rows hold these values already, so that a quote writes only what differs.
        self._blank = blank = np.zeros(fields.width)
        blank[fields.low], blank[fields.high] = problem.low, problem.high
        blank[fields.weight] = blank[fields.real] = 1.0
        blank[fields.y] = blank[fields.quoted_at] = np.nan
        self._unweighed: list[tuple[int, Draws]] = []
        self._fill(np.empty((0, fields.width)), np.empty(0, np.int64), np.empty(0, np.uint8), 0)

    def state(self) -> dict[str, Any]:
        rows = self.needed()
        kept = {"table": self.table, "ids": self.ids, "status": self.status}
        return {name: torch.from_numpy(values[rows]) for name, values in kept.items()} | {
            "next": self.next_id
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._unweighed = []
        self._fill(state["table"].numpy(), state["ids"].numpy(), state["status"].numpy(), state["next"])

    def append(self, n: int) -> tuple[Ids, Array]:
        """n more ids, and their rows."""
        if self.size + n >= len(self.ids):
            self._squeeze(n)
        rows = slice(self.size, self.size + n)
        self.size += n
        self.next_id += n
        return self.ids[rows].copy(), self.table[rows]

    def note(self, draws: Draws, n: int) -> None:
        """Keep the draws for the last n rows. Their odds are worked out later, for many calls at once."""
        self._unweighed.append((self.size - n, draws))
        if len(self._unweighed) >= 128 or len(draws.rows) >= 512:
            self._weigh()

    def open_run(self, ids: Ids) -> slice | None:
        """The rows of `ids` if these are recent, consecutive and all open, as those of one call are."""
        n = len(ids)
        start = ids.item(0) - self.next_id + self.size if n else -1
        if 0 <= start <= self.size - n:
            rows = slice(start, start + n)
            if self.ids[rows].tobytes() == ids.tobytes() and self.status[rows].tobytes() == bytes(n):
                return rows
        return None

    def find(self, ids: Ids) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """The row of each id, and whether it has one."""
        rows = self.ids[: self.size].searchsorted(ids)  # there is always a free row after the last
        return rows, (self.ids[rows] == ids) & (rows < self.size)

    def first_row(self, id: int) -> int:
        """The first row whose id is at least `id`."""
        return int(self.ids[: self.size].searchsorted(id))

    def first_after(self, id: int, time: float) -> int:
        """The first id from `id` on that was quoted after `time`."""
        times = self.table[:, self.fields.quoted_at]  # searchsorted would copy this column
        return int(self.ids[bisect_right(times, time, self.first_row(id), self.size)])

    def waiting_between(self, start: int, end: int) -> NDArray[np.intp]:
        """The rows of the waiting quotes with start ≤ id < end."""
        first = self.first_row(start)
        return first + (self.status[first : self.first_row(end)] <= _WAITING).nonzero()[0]

    def first_waiting(self, start: int, n: int) -> NDArray[np.intp]:
        """The rows of the n oldest waiting quotes from the id `start` on."""
        span = n
        while len(rows := self.waiting_between(start, start + span)) < n and start + span < self.next_id:
            span *= 4
        return rows[:n]

    def needed(self) -> NDArray[np.intp]:
        """The rows of the decision log, which are then complete."""
        self._weigh()
        recent = self.first_row(self.next_id - self.log_size)
        return np.concatenate(
            [np.flatnonzero(self.status[:recent] <= _WAITING), np.arange(recent, self.size)]
        )

    def _weigh(self) -> None:
        table, at = self.table, self.fields
        for (grid, _), group in groupby(self._unweighed, lambda c: (c[1].grid, c[1].bands.left.shape[2])):
            starts, calls = zip(*group, strict=True)
            rows = np.concatenate([call.rows for call in calls])
            rows += np.repeat(starts, [len(call.rows) for call in calls])
            bands = Bands(*map(np.concatenate, zip(*(call.bands for call in calls), strict=True)))
            price = table[rows, at.price]
            odds = grid.mass(bands, price) if grid else bands.density(price)
            odds[table[rows, at.low] == table[rows, at.high]] = 1.0  # that product's price was certain
            table[rows, at.odds], table[rows, at.steps] = odds.prod(1), grid is not None
        self._unweighed = []

    def _squeeze(self, room: int) -> None:
        rows = self.needed()
        n, table = len(rows), self.table
        if len(table) < 1.45 * n + room + _LEAST_ROOM:
            most = max(1.5 * n, min(8 * n, 1.5 * self.log_size))  # few steps while the log fills up
            table = np.empty((int(most) + 2 * room + 2 * _LEAST_ROOM, self.fields.width))
        for start in range(0, n, 4096):  # in blocks, so that the table is never held twice
            block = rows[start : start + 4096]
            run = block[-1] - block[0] == len(block) - 1
            table[start : start + len(block)] = self.table[slice(block[0], block[-1] + 1) if run else block]
        self._adopt(table, self.ids[rows], self.status[rows], self.next_id)

    def _fill(self, rows: Array, ids: Ids, status: NDArray[np.uint8], next_id: int) -> None:
        table = np.empty((len(ids) + _LEAST_ROOM, self.fields.width))
        table[: len(ids)] = rows
        self._adopt(table, ids, status, next_id)

    def _adopt(self, table: Array, ids: Ids, status: NDArray[np.uint8], next_id: int) -> None:
        free = len(table) - len(ids)
        table[len(ids) :] = self._blank
        self.table, self.size, self.next_id = table, len(ids), next_id
        self.ids = np.concatenate([ids, np.arange(next_id, next_id + free)])
        self.status = np.concatenate([status, np.zeros(free, np.uint8)])
