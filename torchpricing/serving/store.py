"""One agent in one database: how the two are matched, and the states that the learner leaves there."""

import io
import uuid
from typing import Any

import numpy as np
import sqlalchemy as sa

from torchpricing.agent import Agent, apart, storage
from torchpricing.core import logger
from torchpricing.io.loading import load_for_command
from torchpricing.serving import rows
from torchpricing.serving.database import (
    FORMAT,
    Database,
    UnavailableError,
    outcomes,
    quotes,
    service,
    states,
)
from torchpricing.serving.packing import Packed
from torchpricing.serving.settings import Settings

LEASE = 4.0
"""The seconds after its last heartbeat at which a learner's place is free."""
OUT_OF_STEP = "the database now has another agent, or has lost quotes that it had; restart this service"
ORIGIN = "torchpricing.service"
"""The entry of a checkpoint's `extras` that says how far in which database it has come."""

_STATES = {
    kind: sa.select(service, states.c.data)
    .outerjoin(states, states.c.key == service.c[kind])
    .order_by(states.c.part)
    for kind in ("policy", "checkpoint")
}


class Store:
    """The database of the agent that `settings` name.

    Args:
        settings: The agent and the database.
        create: Whether to set up a database that is still empty.
        durable: As for `Database`.

    Raises:
        ValueError: If the agent's file is damaged, or the database belongs to another agent.
        UnavailableError: If the database cannot be reached.
    """

    def __init__(self, settings: Settings, create: bool = False, durable: bool = True) -> None:
        self.settings, self._warned = settings, set[str]()
        self._stored = storage.unpack(io.BytesIO(settings.content), settings.path)
        self.digest = self._stored.sha256
        # It is built first, so that a file that does not load leaves no database behind.
        self._unused = agent = self._load() if create else None
        self.database = database = Database(settings.database, create, durable)
        self._progress = sa.select(service, database.now.label("now"))
        with database.write() if agent else database.read() as connection:
            if agent:
                database.create_tables(connection)
            elif not sa.inspect(connection).has_table(service.name):
                raise ValueError(f"no agent has been served from the database {database.name}")
            found = connection.execute(self._progress.with_for_update()).first()
            if found and found.format > FORMAT:
                raise ValueError(
                    f"the database {database.name} is from a newer torchpricing; upgrade it here"
                )
            if agent and not found:
                self._set_up(connection, agent)
            elif agent and found and found.agent != self.digest and settings.replace:
                self._replace(connection, agent, found)
            elif not found or found.agent != self.digest:
                raise ValueError(
                    f"the database {database.name} belongs to another agent than {settings.path}. Give that "
                    "agent's file or another --db, or put this agent in its place with serve --replace."
                )

    def build_agent(self) -> Agent:
        """Return a new agent of the file. Its parts never come from the database, which so runs no code."""
        agent, self._unused = self._unused, None
        return agent or self._load()

    def progress(self) -> Any:
        """Return the service's row, and in `now` the database's time."""
        with self.database.read() as connection:
            return connection.execute(self._progress).one()

    def status(self, seen: int) -> dict[str, Any]:
        """Return how far quoting and learning have come, for a worker that has `seen` the ids below that."""
        waiting = sa.select(outcomes.c.observed_at).where(outcomes.c.number == service.c.learned + 1)
        with self.database.read() as connection:
            row = connection.execute(
                self._progress.add_columns(waiting.scalar_subquery().label("since"))
            ).one()
        if row.agent != self.digest or row.next_id < seen:
            raise UnavailableError(OUT_OF_STEP)

        def age(time: float | None) -> float | None:
            return None if time is None else round(max(0.0, row.now - time), 3)

        return {
            "quoted": row.quoted,
            "observed": row.observed,
            "learned": row.learned,
            "backlog": row.observed - row.learned,
            "staleness_seconds": age(row.since) or 0.0,
            "learner_alive": row.learner is not None and row.now - row.heartbeat < LEASE,
            "learner_silent_seconds": age(row.heartbeat),
            "policy_version": row.policy_version,
            "policy_age_seconds": age(row.published_at),
            "next_id": row.next_id,
            "learning": rows.parse([row.learning or "{}"])[0],
        }

    def read_state(self, kind: str) -> tuple[Any, Packed | None]:
        """Return the service's row, and its latest `policy` or `checkpoint` if it has one.

        One statement reads both, so they belong together.
        """
        with self.database.read() as connection:
            parts = connection.execute(_STATES[kind]).all()
        self.require_own(row := parts[0])
        if getattr(row, kind) is None:
            return row, None
        return row, Packed.from_bytes(b"".join(part.data or b"" for part in parts))

    def require_own(self, row: Any) -> None:
        """Raise ValueError if the service's `row` names another agent by now."""
        if row.agent != self.digest:
            raise ValueError(
                f"another agent has taken the place of {self.settings.path}; restart with its file"
            )

    def _load(self) -> Agent:
        agent = load_for_command(self._stored, self.settings.path, self.settings.trust)
        if agent.encoder is not None:
            agent.encoder.warn = self._warn_without_values
        return agent

    def _warn_without_values(self, warning: str) -> None:
        """Say once that a column differs from training, and leave out the rest, which quotes a customer."""
        start, found, _ = warning.partition(" in training")
        if found and start not in self._warned:
            self._warned.add(start)
            logger.warning("%s%s, for some customers. The decisions show which.", start, found)

    def _set_up(self, connection: sa.Connection, agent: Agent) -> None:
        """Start the service's row, and enter the agent's own quotes that may still get an outcome."""
        first = agent.ledger.next_id
        values = {"format": FORMAT, "uid": uuid.uuid4().hex, "agent": self.digest}
        values |= {"next_id": first, "checkpoint_next_id": first, "published_at": self.database.now}
        now = connection.execute(
            service.insert().values(values).returning(service.c.published_at)
        ).scalar_one()
        ids, unanswered = apart.unanswered(agent)
        if len(ids):
            times = np.nan_to_num(unanswered.quoted_at, nan=now).tolist()
            listed = zip(rows.quote_rows(unanswered, None), ids.tolist(), times, strict=True)
            connection.execute(quotes.insert(), [row | {"id": id, "quoted_at": at} for row, id, at in listed])

    def _replace(self, connection: sa.Connection, agent: Agent, old: Any) -> None:
        """Hand the database to the `agent`. A checkpoint of this service goes on from where it was taken."""
        values = dict.fromkeys(("learner", "learning", "policy", "checkpoint"), None) | {"agent": self.digest}
        values |= {"policy_version": old.policy_version + 1, "published_at": self.database.now}
        uid, next_id, learned = agent.extras.get(ORIGIN, (None, 0, 0))
        if uid == old.uid:
            later = {quotes.c.id >= next_id: old.next_id - next_id}
            later[outcomes.c.number > learned] = old.observed - learned
            whole = all(connection.scalar(sa.select(sa.func.count()).where(c)) == n for c, n in later.items())
            if not whole or next_id != agent.ledger.next_id or next_id < old.oldest_id:
                raise ValueError(
                    f"{self.settings.path} is a checkpoint that has made quotes of its own, or is older than "
                    "the last pruning or replacement; take a new checkpoint"
                )
        else:
            next_id, learned = max(old.next_id, agent.ledger.next_id), old.observed
            values |= {"oldest_id": next_id, "next_id": next_id}
            logger.warning("The new agent will not learn from the outcomes of quotes before id %d.", next_id)
        values |= {"checkpoint_next_id": next_id, "checkpoint_learned": learned, "learned": learned}
        connection.execute(service.update().values(values))
