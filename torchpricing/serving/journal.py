"""How a worker commits quotes and outcomes. Requests that wait together share one transaction."""

from dataclasses import dataclass, field
from typing import Any

import sqlalchemy as sa

from torchpricing.serving import rows
from torchpricing.serving.database import UnavailableError, outcomes, quotes, requests, service
from torchpricing.serving.messages import RefusedError
from torchpricing.serving.store import OUT_OF_STEP, Store

_EARLIER_REQUESTS = sa.select(requests).where(requests.c.key.in_(sa.bindparam("keys", expanding=True)))
_EARLIER_OUTCOMES = (
    sa.select(quotes.c.id, outcomes.c.outcome)
    .outerjoin(outcomes, outcomes.c.id == quotes.c.id)
    .where(quotes.c.id.in_(sa.bindparam("ids", expanding=True)))
)


@dataclass(slots=True)
class Entry:
    """What one request wants committed.

    Attributes:
        quotes: The rows of its quotes, without ids or times.
        shown: What the answer says of each, besides its id.
        key: The digests of its Idempotency-Key and of its customers, if it has a key.
        outcomes: The ids and outcomes that it reports, or None if it asks for quotes.
        answer: JSON once it is committed, or else why it was refused.
    """

    quotes: list[dict[str, Any]] = field(default_factory=list)
    shown: list[dict[str, Any]] = field(default_factory=list)
    key: tuple[str, str] | None = None
    outcomes: list[tuple[int, str]] | None = None
    answer: str | Exception | None = None


class Journal:
    """Writes to the database of a `store`.

    Ids and the outcomes' numbers come from the service's row, which stays locked until the commit. They
    therefore have no gaps and become visible in order, so the learner needs only two counts to miss nothing.

    Attributes:
        next_id: The next id, as of the last commit.
        policy_version: The latest published policy, as of the last commit.
    """

    def __init__(self, store: Store) -> None:
        self._store, row, columns = store, store.progress(), service.c
        self.next_id, self.policy_version = row.next_id, row.policy_version
        more_quotes = sa.bindparam("more_quotes", type_=sa.BigInteger)
        self._inserts = {
            table: store.database.prepare(table.insert()) for table in (quotes, outcomes, requests)
        }
        self._advance = store.database.prepare(
            service.update()
            .where(columns.agent == sa.bindparam("digest"), columns.next_id >= sa.bindparam("seen"))
            .values(next_id=columns.next_id + more_quotes, quoted=columns.quoted + more_quotes)
            .values(observed=columns.observed + sa.bindparam("more_outcomes", type_=sa.BigInteger))
            .returning(columns.next_id, columns.observed, columns.policy_version, store.database.now)
        )

    def commit(self, entries: list[Entry]) -> None:
        """Commit the entries that are sound, and give each its answer. After an error, no answer holds."""
        with self._store.database.write() as connection:
            asking = [entry for entry in entries if entry.outcomes is None]
            telling = [entry for entry in entries if entry.outcomes is not None]
            keys = [entry.key[0] for entry in asking if entry.key]
            if (keys or telling) and not self._store.database.path:  # SQLite's lock is held already
                self._count(connection, 0, 0)
            earlier = connection.execute(_EARLIER_REQUESTS, {"keys": keys}).all() if keys else []
            answered = {row.key: (row.customers, row.answer) for row in earlier}
            new = _first_for_each_key(asking, set(answered))
            accepted = _accept(connection, telling) if telling else {}
            n = sum(len(entry.quotes) for entry in new)
            next_id, observed, version, now = self._count(connection, n, len(accepted))

            written: dict[sa.Table, list[dict[str, Any]]] = {quotes: [], outcomes: [], requests: []}
            for entry in new:
                first = next_id - n + len(written[quotes])
                written[quotes] += [
                    q | {"id": i, "quoted_at": now} for i, q in enumerate(entry.quotes, first)
                ]
                entry.answer = rows.text(
                    {"quotes": [{"id": i} | q for i, q in enumerate(entry.shown, first)]}
                )
                if entry.key:
                    answered[entry.key[0]] = entry.key[1], entry.answer
                    row = {"key": entry.key[0], "customers": entry.key[1], "answer": entry.answer}
                    written[requests].append(row | {"first_id": first})
            written[outcomes] = [
                {"number": number, "id": id, "outcome": outcome, "observed_at": now, "next_id": next_id - n}
                for number, (id, outcome) in enumerate(accepted.items(), observed - len(accepted) + 1)
            ]
            for table, values in written.items():
                if values:
                    self._inserts[table](connection, values)
        self.next_id, self.policy_version = next_id, version
        for entry in asking:
            if entry.key:
                customers, entry.answer = answered[entry.key[0]]
                if customers != entry.key[1]:
                    fault = "this key has been used for other customers; give each request a key of its own"
                    entry.answer = RefusedError(422, (("header", "Idempotency-Key"), fault))

    def _count(self, connection: sa.Connection, n_quotes: int, n_outcomes: int) -> Any:
        """Lock the service's row, and add to its counts."""
        values = {"seen": self.next_id, "more_quotes": n_quotes, "more_outcomes": n_outcomes}
        if not (found := self._advance(connection, values | {"digest": self._store.digest}).fetchall()):
            raise UnavailableError(OUT_OF_STEP)
        return found[0]


def _first_for_each_key(entries: list[Entry], taken: set[str]) -> list[Entry]:
    new = []
    for entry in entries:
        if not entry.key or entry.key[0] not in taken:
            new.append(entry)
            taken.update(entry.key[:1] if entry.key else ())
    return new


def _accept(connection: sa.Connection, entries: list[Entry]) -> dict[int, str]:
    """Answer each entry, and return the outcomes that are new, by id. Each is taken whole or not at all."""
    ids = [id for entry in entries for id, _ in entry.outcomes or ()]
    known = {row.id: row.outcome for row in connection.execute(_EARLIER_OUTCOMES, {"ids": ids})}
    accepted: dict[int, str] = {}
    for entry in entries:
        new: dict[int, str] = {}
        for i, (id, outcome) in enumerate(reported := entry.outcomes or []):
            if id not in known:
                fault = f"there is no quote with the id {id}, or it has been pruned"
                entry.answer = RefusedError(422, (("body", "outcomes", i, "id"), fault))
                break
            if (known[id] or new.setdefault(id, outcome)) != outcome:
                fault = f"the quote {id} already has another outcome, and the first one stands"
                entry.answer = RefusedError(409, (("body", "outcomes", i, "response"), fault))
                break
        else:
            entry.answer = rows.text({"accepted": len(new), "repeated": len(reported) - len(new)})
            known |= new
            accepted |= new
    return accepted
