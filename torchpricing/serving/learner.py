"""The learner: it follows the database, publishes each new policy, and keeps a checkpoint."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torchpricing.agent import apart
from torchpricing.core import logger
from torchpricing.serving import rows
from torchpricing.serving.curves import Curves
from torchpricing.serving.database import UnavailableError, service
from torchpricing.serving.lease import Lease, LostLeaseError
from torchpricing.serving.packing import Packed
from torchpricing.serving.replay import Replay
from torchpricing.serving.store import Store

# All of these are seconds.
_BUSY_POLL, _IDLE_POLL, _RETRY = 0.005, 0.05, 0.5
_LONGEST_WAIT = 0.25  # under steady traffic, for more rows to join those that are there
_CHECKPOINT_EVERY = 60.0  # a restart does this much work again
_LAST_ROUND = 5.0  # for catching up after a request to stop


def learn(store: Store, stop: threading.Event, stand_by: bool, on_ready: Callable[[], None]) -> None:
    """Be the learner until `stop` is set.

    Args:
        store: The agent and its database.
        stop: It asks for a last checkpoint and an end.
        stand_by: Whether to wait for the place while another learner has it.
        on_ready: It is called once this process learns, or stands by.

    Raises:
        ValueError: If another learner is at work and this one does not stand by, or the agent is replaced.
    """
    while not stop.is_set():
        lease = Lease(store)
        if not _take_place(store, lease, stop, stand_by, on_ready):
            return
        try:
            _Learner(store, lease).run(stop, on_ready)
        except LostLeaseError:
            logger.warning("This learner has lost its place to another.")
        except UnavailableError as error:
            logger.warning("The learner cannot start: %s.", error)
            stop.wait(_RETRY)
        finally:
            lease.release()


def _take_place(
    store: Store, lease: Lease, stop: threading.Event, stand_by: bool, on_ready: Callable
) -> bool:
    """Wait until the place is free. A holder whose heartbeat goes on is alive, and was not just killed."""
    first, told = None, False
    while not stop.is_set():
        with suppress(UnavailableError):
            if lease.acquire():
                return True
            row = store.progress()
            store.require_own(row)
            first = first or row.heartbeat
            if row.heartbeat != first and not stand_by:
                raise ValueError(f"another learner is at work on {store.database.name}; only one can be")
            if row.heartbeat != first and not told:
                logger.warning("Another learner is at work, so this one stands by.")
                told = True
        if stand_by:
            on_ready()
        stop.wait(_RETRY / 2)
    return False


class _Learner:
    def __init__(self, store: Store, lease: Lease) -> None:
        self.store, self.lease, self.replay = store, lease, Replay(store)
        self.agent, self.curves = self.replay.agent, Curves(store.settings.logdir)
        self.checkpointed, self.checkpoint_due = self._position(), time.monotonic() + _CHECKPOINT_EVERY
        self.reported: tuple | None = None
        self.policy: dict[str, str] = {}  # the digests of the last one published
        self.fault: str | None = None

    def run(self, stop: threading.Event, on_ready: Callable[[], None]) -> None:
        on_ready()
        counts, worked, changed = None, -math.inf, -math.inf
        while not stop.is_set():
            try:
                progress, now = self.store.progress(), time.monotonic()
                before, counts = counts, (progress.next_id, progress.observed)
                changed = changed if counts == before else now
                # Rows are taken together, unless a block of learning is due or no more are coming.
                due = progress.observed - self.replay.learned >= apart.outcomes_until_block(self.agent)
                if now - worked > _LONGEST_WAIT or (
                    self.replay.behind(progress) and (due or counts == before)
                ):
                    self._work(progress)
                    if self.replay.behind(progress):  # the next chunk follows at once
                        worked = -math.inf
                        continue
                    worked = time.monotonic()
                stop.wait(_BUSY_POLL if now - changed < 1 else _IDLE_POLL)
            except UnavailableError as error:
                if self.fault != str(error):
                    logger.warning("The learner waits, as %s.", error)
                self.fault = str(error)
                stop.wait(_RETRY)
        with suppress(UnavailableError):
            progress, deadline = self.store.progress(), time.monotonic() + _LAST_ROUND
            while self.replay.behind(progress) and time.monotonic() < deadline:
                self._work(progress)
            self._checkpoint()
        self.curves.close(self.agent, self.replay.learned)

    def _work(self, progress: Any) -> None:
        if progress.learner != self.lease.token:
            raise LostLeaseError
        replay = self.replay
        if replay.behind(progress) or self.agent.ledger.expire_after_seconds is not None:
            self.curves.add(*replay.step(progress))
        self.curves.write(self.agent, replay.learned, progress.observed - replay.learned)
        # After a restart, the workers keep the published policy until this one rests on as much.
        if self.reported != self._position() and replay.learned >= progress.learned:
            self._publish()
        if time.monotonic() >= self.checkpoint_due:
            self.checkpoint_due = time.monotonic() + _CHECKPOINT_EVERY  # a failed one is not tried at once
            self._checkpoint()

    def _publish(self) -> None:
        agent, state = self.agent, Packed.of(apart.quoting_state(self.agent))
        learning = agent.metrics() | {"n_observed": agent.n_observed, "n_open": agent.n_open}
        values = {"learned": self.replay.learned, "learning": rows.text(learning)}
        if state.digests == self.policy:
            self.lease.update(**values)
        else:
            values |= {
                "policy_version": service.c.policy_version + 1,
                "published_at": self.store.database.now,
            }
            self.lease.publish("policy", state, **values)
        self.policy, self.reported = state.digests, self._position()
        if self.fault:
            logger.warning("The learner is at work again.")
            self.fault = None

    def _checkpoint(self) -> None:
        if self._position() != self.checkpointed:
            counts = {"checkpoint_next_id": self.replay.next_id, "checkpoint_learned": self.replay.learned}
            self.lease.publish("checkpoint", Packed.of(self.agent.state_dict()), **counts)
            self.checkpointed = self._position()

    def _position(self) -> tuple[int, ...]:
        """Return numbers of which one changes whenever the agent does."""
        return self.replay.next_id, self.replay.learned, self.agent.n_open
