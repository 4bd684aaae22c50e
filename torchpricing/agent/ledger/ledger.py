"""The quotes that wait for their outcome, and the most recent ones that have had it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpricing.agent.ledger.numbering import Numbering
from torchpricing.agent.ledger.records import Ids, Records, Status
from torchpricing.agent.quoting import Draws
from torchpricing.core import Array, Metrics, Part, Problem, Quotes, logger, number, whole_number

_REFUSALS = {
    Status.HELD: "already has its outcome; send each outcome once",
    Status.OBSERVED: "already has its outcome; send each outcome once",
    Status.DROPPED: "was dropped from a full ledger; raise ledger.capacity, or let quotes expire",
    Status.FORGOTTEN: "is already closed, and older than the decision log; leave it out",
    Status.UNKNOWN: "is unknown to this agent; check that it made the quote, and was saved afterwards",
}
_WARNINGS = {
    "late": "sales have been reported after their quotes expired. They correct the record, but demand looks "
    "too low until they come; expire later.",
    "hurried": "quotes have expired early, as the ledger is full. Raise ledger.capacity, or expire sooner.",
    "dropped": "open quotes have been dropped unlearned from a full ledger. Report every outcome, let quotes "
    "expire, or raise ledger.capacity.",
}


class Ledger(Part):
    """Keeps quotes until their outcome is known, and the most recent ones after that.

    Once quotes can expire, a reported outcome waits until its own quote has reached that age. If sales
    reached the model sooner than the silence of the others, demand would look higher than it is.

    Args:
        capacity: The most quotes that may wait at once, however old.
        log_size: The number of recent quotes that the decision log keeps.
        expire_after_quotes: An open quote counts as no sale once this many more have been made.
        expire_after_seconds: It does so too once this much time has passed.

    Attributes:
        waiting: The number of quotes that are open or held.
        dropped: The number that a full ledger has pushed out with no outcome.
        expired: The number that have counted as no sale.
        late: The number of sales that were reported after their quotes expired.

    Raises:
        ValueError: If a setting is out of range.
    """

    saved = ("records", "numbering", "oldest", "waiting", "latest", "dropped", "expired", "hurried", "late")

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

    @property
    def log_size(self) -> int:
        """The number of recent quotes that the decision log keeps."""
        return self.records.log_size

    @log_size.setter
    def log_size(self, log_size: int) -> None:
        self.records.log_size = log_size

    @property
    def expires(self) -> bool:
        """Whether quotes have an age at which they expire."""
        return self.expire_after_quotes is not None or self.expire_after_seconds is not None

    @property
    def next_id(self) -> int:
        """The id of the next quote, unless more have to be reserved first."""
        return self.numbering.next_id(self.records.next_id)

    def set_expiry(self, quotes: int | None, seconds: float | None) -> None:
        """Set the age in `quotes` and in `seconds`, where None is never. A bad one raises ValueError."""
        quotes = None if quotes is None else whole_number("expire_after_quotes", quotes, 0)
        seconds = None if seconds is None else number("expire_after_seconds", seconds, open=True)
        self.expire_after_quotes, self.expire_after_seconds = quotes, seconds

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.records.bind(problem)
        self.numbering = Numbering()
        self.oldest = 0  # no quote before this count waits
        self.latest = -math.inf  # the clock's highest reading, as a clock can be set back
        self.waiting = self.dropped = self.expired = self.hurried = self.late = 0

    def open(self, quotes: Quotes, draws: Draws | None, earlier: int) -> Ids:
        """Keep new quotes. Those with no time of their own count as made at the last sweep.

        Args:
            quotes: The B quotes.
            draws: The kernel's draws among them, if there were any.
            earlier: The number of offers that the agent has had from logs.

        Returns:
            Their ids [B].
        """
        if self.expire_after_seconds is not None:
            quotes.quoted_at = np.fmin(quotes.quoted_at, self.latest)
        self.waiting += len(counts := self.records.append(quotes, draws, earlier))
        return self.numbering.ids(counts)

    def follow_times(self, quotes: Quotes) -> None:
        """Move the clock up to `quotes` that bring their own times, and put those times in order."""
        quotes.quoted_at = np.maximum.accumulate(np.maximum(quotes.quoted_at, self.latest))
        self.latest = float(quotes.quoted_at[-1])

    def expiry_limits(self, made: int, now: float) -> tuple[int, float]:
        """Say which quotes are old enough to expire, once so many have been `made` and the time is `now`.

        Returns:
            A count and a time. A quote expires if it came before that count, or was made up to that time.
        """
        quotes, seconds = self.expire_after_quotes, self.expire_after_seconds
        return 0 if quotes is None else made - quotes, -math.inf if seconds is None else now - seconds

    def close(self, ids: Ids, y: Array, sold_out: Array | None = None) -> tuple[Quotes, Quotes | None]:
        """Record some outcomes.

        Args:
            ids: The quotes' ids [B].
            y: Their responses [B, K].
            sold_out: 1 where the stock cut a response short [B, K], or None if it did nowhere.

        Returns:
            The offers that the model may now learn from, and any sales that it has taken for no sale.

        Raises:
            ValueError: If a quote is repeated, or is neither open nor expired. None is then recorded.
        """
        if sold_out is not None or (rows := self.records.open_run(self.numbering.counts(ids))) is None:
            return self._close_any(ids, y, sold_out)
        self.records.quotes.y[rows] = y
        return self._settle(rows, len(ids)), None

    def waiting_since(self, count: int) -> Quotes:
        """Return the quotes from this `count` on that wait for their outcome or their expiry."""
        return self.records.quotes.take(self.records.waiting_between(count, self.records.next_id))

    def needs_sweep(self, room: int) -> bool:
        """Return whether `sweep` may have anything to do before `room` more quotes are made."""
        return self.waiting + room > self.capacity or self.expires

    def sweep(
        self, now: float | None, room: int = 0, everything: bool = False, made: int | None = None
    ) -> Quotes:
        """Expire the quotes that are due.

        Args:
            now: The clock's time, if quotes expire by it.
            room: The number of new quotes to make room for.
            everything: Whether all open quotes are due.
            made: The number of quotes that ages are counted up to. The default is all that have been made.

        Returns:
            The offers that the model may now learn from.

        Raises:
            ValueError: If `room` is more than the capacity.
        """
        if room > self.capacity:
            raise ValueError(
                f"{room:,} customers in one call are more than the ledger's capacity of {self.capacity:,}; "
                "quote fewer at a time, or raise ledger.capacity"
            )
        records = self.records
        end = (
            records.next_id
            if everything
            else self._first_young(now, records.next_id if made is None else made)
        )
        rows = records.waiting_between(self.oldest, end)
        if (excess := self.waiting - len(rows) + room - self.capacity) > 0:
            pushed = records.first_waiting(end, excess)
            end = int(records.ids[pushed[-1]]) + 1
            if self.expires:
                rows = np.concatenate([rows, pushed])
                self._count("hurried", excess)
            else:
                records.status[pushed] = Status.DROPPED
                self.waiting -= excess
                self._count("dropped", excess)
        self.oldest = end
        return self._release(rows)

    def release_held(self) -> Quotes:
        """Return the reported offers that wait for an expiry which has been switched off."""
        return self._release(np.flatnonzero(self.records.status[: self.records.size] == Status.HELD))

    def start_clock(self, now: float) -> None:
        """Take the time to be `now`. Quotes that were made while no time was kept count as made then."""
        self.latest = max(self.latest, now)
        records = self.records
        times = records.quotes.quoted_at[records.first_row(self.oldest) : records.size]
        if len(times) and np.isnan(times[-1]):
            timed = np.flatnonzero(~np.isnan(times))
            times[timed[-1] + 1 if len(timed) else 0 :] = self.latest

    def look_up(self, ids: Ids) -> tuple[NDArray[np.intp], NDArray[Any]]:
        """Return the row and the status of each of `ids`. A forgotten or unknown quote has no true row."""
        records, ids = self.records, self.numbering.counts(ids)
        rows, found = records.find(ids)
        status = np.where(found, records.status[rows], Status.FORGOTTEN)
        status[(status > Status.HELD) & (ids < records.next_id - records.log_size)] = Status.FORGOTTEN
        status[(ids < 0) | (ids >= records.next_id)] = Status.UNKNOWN
        return rows, status

    def metrics(self) -> Metrics:
        """Return the counts of dropped and expired quotes and of late sales, as far as they are not 0."""
        counts = {"dropped_quotes": self.dropped, "expired_quotes": self.expired, "late_sales": self.late}
        return {name: float(count) for name, count in counts.items() if count}

    def _close_any(self, ids: Ids, y: Array, sold_out: Array | None) -> tuple[Quotes, Quotes | None]:
        records = self.records
        rows, status = self.look_up(ids)
        late = status == Status.EXPIRED
        if (bad := (status != Status.OPEN) & ~late).any():
            i, others = int(bad.argmax()), int(bad.sum()) - 1
            more = f" (and {others:,} more cannot be observed)" * (others > 0)
            raise ValueError(f"the quote id {ids[i]} {_REFUSALS[status[i]]}{more}")
        ordered = np.sort(ids)
        if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
            raise ValueError(f"the quote id {twice[0]} is repeated in this call; send each outcome once")
        records.quotes.y[rows], records.quotes.sold_out[rows] = y, 0.0 if sold_out is None else sold_out
        if not late.any():
            return self._settle(rows, len(rows)), None
        records.status[rows[late]] = Status.OBSERVED
        sold = rows[late & (y.any(1) | records.quotes.sold_out[rows].any(1))]
        self._count("late", len(sold))
        return self._settle(rows[~late], int((~late).sum())), records.quotes[sold]

    def _settle(self, rows: Any, n: int) -> Quotes:
        records = self.records
        if self.expires:
            records.status[rows] = Status.HELD
            return records.quotes[:0]
        records.status[rows] = Status.OBSERVED
        self.waiting -= n
        return records.quotes[rows]

    def _release(self, rows: NDArray[np.intp]) -> Quotes:
        records = self.records
        if len(rows):
            silent = rows[records.status[rows] == Status.OPEN]
            records.quotes.y[silent] = 0.0
            records.status[rows] = Status.OBSERVED
            records.status[silent] = Status.EXPIRED
            self.waiting -= len(rows)
            self.expired += len(silent)
        return records.quotes[rows]

    def _first_young(self, now: float | None, made: int) -> int:
        """Return the count of the oldest quote that is too young to expire."""
        now = None if self.expire_after_seconds is None else now
        if now is not None:
            self.start_clock(now)
        count, time = self.expiry_limits(made, self.latest)
        end = max(self.oldest, count)
        return end if now is None else self.records.first_after(end, time)

    def _count(self, counter: str, n: int) -> None:
        """Add n to a counter. Warn the first time, and again whenever the count has doubled."""
        setattr(self, counter, total := getattr(self, counter) + n)
        if total.bit_length() > (total - n).bit_length():
            logger.warning("%d %s", total, _WARNINGS[counter])
