"""The learner's place. One process holds it at a time, and only that one can publish."""

import threading
import uuid
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

from torchpricing.serving.database import UnavailableError, service, states
from torchpricing.serving.packing import Packed
from torchpricing.serving.store import LEASE, Store

_HEARTBEAT = LEASE / 5
_PART = 2**18  # bytes of a state in one transaction, so that no worker's commit waits long for it

_others = states.alias()
_UNUSED = sa.select(_others.c.key, _others.c.part).where(
    _others.c.key != sa.bindparam("writing"),
    ~sa.exists().where((service.c.policy == _others.c.key) | (service.c.checkpoint == _others.c.key)),
)
_DELETE_UNUSED = states.delete().where(sa.tuple_(states.c.key, states.c.part).in_(_UNUSED.limit(2)))
_INSERT = states.insert()


class LostLeaseError(Exception):
    """Another learner has taken the place, so what this one has not published is void."""


class Lease:
    """One process's claim on the learner's place in the database of a `store`."""

    def __init__(self, store: Store) -> None:
        self._store, self._database, self.token = store, store.database, uuid.uuid4().hex
        self._mine = service.update().where(service.c.learner == self.token)
        self._released = threading.Event()

    def acquire(self) -> bool:
        """Take the place if it is free, and keep it with a heartbeat. Returns whether it was."""
        now = self._database.now
        free = (
            service.c.learner.is_(None)
            | (service.c.learner == self.token)
            | (service.c.heartbeat + LEASE < now)
        )
        claim = service.update().where(free, service.c.agent == self._store.digest)
        with self._database.write() as connection:
            taken = bool(connection.execute(claim.values(learner=self.token, heartbeat=now)).rowcount)
        if taken:
            threading.Thread(target=self._beat, daemon=True).start()
        return taken

    def release(self) -> None:
        """Leave the place to the next learner at once."""
        self._released.set()
        with suppress(UnavailableError, LostLeaseError):
            self.update(learner=None)

    def update(self, **values: Any) -> None:
        """Write `values` into the service's row."""
        with self._database.write() as connection:
            self._fence(connection, values)

    def publish(self, kind: str, state: Packed, **values: Any) -> None:
        """Make `state` the latest `policy` or `checkpoint`, in the same commit as these `values`.

        Its parts are written first, under a key that nothing names yet, so a crash leaves the old one whole.
        """
        data, key = state.to_bytes(), uuid.uuid4().hex
        for part, start in enumerate(range(0, len(data), _PART)):
            with self._database.write() as connection:
                self._fence(connection, values | {kind: key} if start + _PART >= len(data) else {})
                connection.execute(_INSERT, {"key": key, "part": part, "data": data[start : start + _PART]})
                # Each new part pays for deleting two of the states that are replaced, or left half written.
                connection.execute(_DELETE_UNUSED, {"writing": key})
            self._database.let_others_write()

    def _fence(self, connection: sa.Connection, values: dict[str, Any]) -> None:
        if not connection.execute(self._mine.values(heartbeat=self._database.now, **values)).rowcount:
            raise LostLeaseError

    def _beat(self) -> None:
        with suppress(LostLeaseError):  # the learner notices that by itself
            while not self._released.wait(_HEARTBEAT):
                with suppress(UnavailableError):
                    self.update()
