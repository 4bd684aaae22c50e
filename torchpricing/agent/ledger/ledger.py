"""The quotes that wait for their outcome, and the most recent ones that have had it."""

import logging
import math
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpricing.agent.ledger.records import Ids, Records
from torchpricing.core import Array, Part, Problem, number, whole_number

logger = logging.getLogger("torchpricing")


class Status(IntEnum):
    """Where a quote stands. The first two wait, and count towards the ledger's capacity."""

    OPEN = 0
    HELD = 1  # reported, and kept from the model until the quotes of its age expire
    OBSERVED = 2
    EXPIRED = 3  # counted as no sale; a late report still corrects that
    DROPPED = 4  # pushed out of a full ledger, with no outcome
    FORGOTTEN = 5  # closed, and older than the decision log
    UNKNOWN = 6


_REFUSALS = {
    Status.HELD: "already has its outcome; send each outcome once",
    Status.OBSERVED: "already has its outcome; send each outcome once",
    Status.DROPPED: "was dropped from a full ledger; raise ledger.capacity, or let quotes expire",
    Status.FORGOTTEN: "is already closed, and older than the decision log; leave it out",
    Status.UNKNOWN: "is unknown to this agent; check that it made the quote, and was saved afterwards",
}


class Ledger(Part):
    """Up to `capacity` quotes wait for their outcome, however old; the last `log_size` are kept for audit.

    A quote expires as no sale once `expire_after_quotes` more have been made, or `expire_after_seconds`
    have passed. A reported outcome then waits just as long: if sales reached the model sooner than the
    silence of the others, demand would look higher than it is.
    """

    saved = ("records", "oldest", "waiting", "latest", "dropped", "expired", "hurried", "late")

    def __init__(
        self,
        capacity: int = 250_000,
        log_size: int = 100_000,
        expire_after_quotes: int | None = None,
        expire_after_seconds: float | None = None,
    ) -> None:
        self.capacity = whole_number("capacity", capacity, 1)
        self.records = Records(whole_number("log_size", log_size, 0))
        self.set_expiry(expire_after_quotes, expire_after_seconds)

    def set_expiry(self, quotes: int | None, seconds: float | None) -> None:
        """Change the age at which a quote expires; None for never."""
        quotes = None if quotes is None else whole_number("expire_after_quotes", quotes, 0)
        seconds = None if seconds is None else number("expire_after_seconds", seconds, open=True)
        self.after_quotes, self.after_seconds = quotes, seconds
        self.expires = quotes is not None or seconds is not None
        sizes = {"capacity": self.capacity, "log_size": self.records.log_size}
        self.arguments = (), sizes | {"expire_after_quotes": quotes, "expire_after_seconds": seconds}

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.records.bind(problem)
        self.fields = self.records.fields
        self.oldest = 0  # no quote before this id waits
        self.waiting = 0
        self.latest = -math.inf  # the clock's highest reading, as a clock can be set back
        self.dropped = self.expired = self.hurried = self.late = 0

    def open(self, n: int) -> tuple[Ids, Array]:
        """The ids of n new quotes, made at the time of the last sweep, and their rows to fill in."""
        ids, rows = self.records.append(n)
        if self.after_seconds is not None:
            rows[:, self.fields.quoted_at] = self.latest
        self.waiting += n
        return ids, rows

    def close(self, ids: Ids, y: Array) -> tuple[Array, Array | None]:
        """Record the responses `y` [B, K], or raise and record none.

        Returns the offers that the model may now learn from, and those that it took for no sale, if any.
        """
        records, fields = self.records, self.fields
        rows = records.open_run(ids)
        if rows is None:
            return self._close_any(ids, y)
        records.table[rows, fields.y] = y
        return self._settle(rows, len(ids)), None

    def sweep(self, now: float | None, room: int = 0, everything: bool = False) -> Array:
        """Expire what is due, and make `room` for new quotes. Returns the offers to learn from."""
        if room > self.capacity:
            raise ValueError(
                f"{room:,} customers in one call are more than the ledger's capacity of {self.capacity:,}; "
                "quote fewer at a time, or raise ledger.capacity"
            )
        records = self.records
        end = records.next_id if everything else self._first_young(now)
        rows = records.waiting_between(self.oldest, end)
        if (excess := self.waiting - len(rows) + room - self.capacity) > 0:
            pushed = records.first_waiting(end, excess)
            end = int(records.ids[pushed[-1]]) + 1
            if self.expires:
                rows = np.concatenate([rows, pushed])
                self._count("hurried", excess, "quotes have expired early, as the ledger is full")
            else:
                records.status[pushed] = Status.DROPPED
                self.waiting -= excess
                self._count("dropped", excess, "open quotes have been dropped unlearned from a full ledger")
        self.oldest = end
        return self._release(rows)

    def release_held(self) -> Array:
        """The reported offers that wait for an expiry which has been switched off."""
        return self._release(np.flatnonzero(self.records.status[: self.records.size] == Status.HELD))

    def start_clock(self, now: float) -> None:
        """Quotes that were made while no time was kept count as made `now`."""
        self.latest = max(self.latest, now)
        records = self.records
        times = records.table[records.first_row(self.oldest) : records.size, self.fields.quoted_at]
        timed = np.flatnonzero(~np.isnan(times))
        times[timed[-1] + 1 if len(timed) else 0 :] = self.latest

    def look_up(self, ids: Ids) -> tuple[NDArray[np.intp], NDArray[Any]]:
        """Each quote's row, and its `Status`; the row means nothing for a forgotten or unknown one."""
        records = self.records
        rows, found = records.find(ids)
        status = np.where(found, records.status[rows], Status.FORGOTTEN)
        status[(status > Status.HELD) & (ids < records.next_id - records.log_size)] = Status.FORGOTTEN
        status[(ids < 0) | (ids >= records.next_id)] = Status.UNKNOWN
        return rows, status

    def _close_any(self, ids: Ids, y: Array) -> tuple[Array, Array | None]:
        records, fields = self.records, self.fields
        rows, status = self.look_up(ids)
        late = status == Status.EXPIRED
        if (bad := (status != Status.OPEN) & ~late).any():
            i, others = int(bad.argmax()), int(bad.sum()) - 1
            more = f" (and {others:,} more cannot be observed)" * (others > 0)
            raise ValueError(f"the quote id {ids[i]} {_REFUSALS[Status(status[i])]}{more}")
        ordered = np.sort(ids)
        if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
            raise ValueError(f"the quote id {twice[0]} is repeated in this call; send each outcome once")
        records.table[rows, fields.y] = y
        if not late.any():
            return self._settle(rows, len(rows)), None
        records.status[rows[late]] = Status.OBSERVED
        sold = rows[late & y.any(1)]
        if len(sold):
            self._count("late", len(sold), "sales have been reported after their quotes expired")
        return self._settle(rows[~late], int((~late).sum())), records.table[sold, fields.offer]

    def _settle(self, rows: Any, n: int) -> Array:
        records = self.records
        if self.expires:
            records.status[rows] = 1  # HELD; NumPy takes a microsecond to read an enum
            return records.table[:0, self.fields.offer]
        records.status[rows] = 2  # OBSERVED
        self.waiting -= n
        return records.table[rows, self.fields.offer]

    def _release(self, rows: NDArray[np.intp]) -> Array:
        records = self.records
        if len(rows):
            silent = rows[records.status[rows] == 0]
            records.table[silent, self.fields.y] = 0.0
            records.status[rows] = 2
            records.status[silent] = 3  # EXPIRED
            self.waiting -= len(rows)
            self.expired += len(silent)
        return records.table[rows, self.fields.offer]

    def _first_young(self, now: float | None) -> int:
        """The id of the oldest quote that is too young to expire."""
        records, end = self.records, self.oldest
        if self.after_quotes is not None:
            end = max(end, records.next_id - self.after_quotes)
        if self.after_seconds is not None and now is not None:
            self.latest = max(self.latest, now)
            end = records.first_after(end, self.latest - self.after_seconds)
        return end

    def _count(self, counter: str, n: int, event: str) -> None:
        """Warn the first time, and again whenever the count has doubled."""
        before = getattr(self, counter)
        setattr(self, counter, before + n)
        if (before + n).bit_length() > before.bit_length():
            remedy = {
                "late": "They correct the record, but demand looks too low until they come; expire later",
                "hurried": "Raise ledger.capacity, or expire sooner",
                "dropped": "Report every outcome, let quotes expire, or raise ledger.capacity",
            }[counter]
            logger.warning("%d %s. %s.", before + n, event, remedy)
