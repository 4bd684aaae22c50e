"""What can be done beside a running service: export its decisions, take its agent, and prune old rows."""

from typing import Any

import numpy as np
import polars as pl
import sqlalchemy as sa

from torchpricing.agent import Agent
from torchpricing.agent.ledger.decisions import decision_columns
from torchpricing.agent.ledger.records import Status
from torchpricing.core import Quotes
from torchpricing.serving import rows
from torchpricing.serving.database import outcomes, quotes, requests, service
from torchpricing.serving.replay import Replay
from torchpricing.serving.store import ORIGIN, Store

_READ_AT_ONCE, _DELETED_AT_ONCE = 20_000, 500  # quotes; a deletion keeps the workers' commits waiting
_DAY = 86_400


def decisions(store: Store, since: int = 0) -> pl.DataFrame:
    """Return the service's quotes from the id `since` on, with the columns of `Agent.decision_log`."""
    agent, progress, frames = store.build_agent(), store.progress(), []
    query = (
        sa.select(quotes, outcomes.c.outcome)
        .outerjoin(outcomes, outcomes.c.id == quotes.c.id)
        .where(quotes.c.customer.is_not(None), quotes.c.id < progress.next_id)
        .order_by(quotes.c.id)
        .limit(_READ_AT_ONCE)
    )
    while True:
        with store.database.read() as connection:
            stored = connection.execute(query.where(quotes.c.id >= since)).all()
        if not stored:
            break
        since, made = stored[-1].id + 1, rows.parse([row.decision for row in stored])
        # An earlier agent of this database may have had other products.
        if fitting := [i for i, d in enumerate(made) if len(d["price"]) == agent.problem.n_products]:
            frames.append(_log(agent, [stored[i] for i in fitting], [made[i] for i in fitting], progress))
    if not frames:
        raise ValueError(f"the database {store.database.name} has no such quotes")
    return pl.concat(frames, how="diagonal_relaxed").with_columns(pl.col("^sold_out.*$").fill_null(False))


def _log(agent: Agent, stored: list[Any], made: list[dict[str, Any]], progress: Any) -> pl.DataFrame:
    ledger, ids = agent.ledger, np.array([row.id for row in stored])
    table = Quotes.of(
        agent.problem, len(ids), quoted_at=[row.quoted_at for row in stored], **rows.fields(made)
    )
    answered = np.array([row.outcome is not None for row in stored])
    if answered.any():
        reported = rows.fields(rows.parse([row.outcome for row in stored if row.outcome]))
        table.y[answered], table.sold_out[answered] = reported["y"], reported["sold_out"]
    first_young, time = ledger.expiry_limits(progress.next_id, progress.now)
    old = (ids < first_young) | (table.quoted_at <= time)
    table.y[old & ~answered] = 0.0
    settled = np.where(old | (not ledger.expires), Status.OBSERVED, Status.HELD)
    status = np.where(answered, settled, np.where(old, Status.EXPIRED, Status.OPEN))
    customers = pl.DataFrame(rows.parse([row.customer for row in stored]), infer_schema_length=None)
    log = decision_columns(
        ledger, ids, customers.to_dict(), table, status, agent.product_names, agent.model.family.choice
    )
    return pl.DataFrame(log | ({} if "quoted_at" in log else {"quoted_at": table.quoted_at.copy()}))


def current_agent(store: Store) -> Agent:
    """Return the agent with all that the database holds learned, whether or not a learner is at work."""
    replay, progress = Replay(store), store.progress()
    replay.step(progress)
    while replay.behind(progress):
        replay.step(progress)
    replay.agent.extras[ORIGIN] = [progress.uid, replay.next_id, replay.learned]
    return replay.agent


def prune(store: Store, days: float) -> tuple[int, int]:
    """Delete the quotes that are older than so many `days`, with their outcomes and idempotency keys.

    Returns:
        How many were deleted, and how many were kept because the learner's checkpoint does not yet hold them.
    """
    database, before = store.database, store.progress().now - days * _DAY
    deleted = kept = start = 0
    chunk = (
        sa.select(
            quotes.c.id, quotes.c.quoted_at, quotes.c.customer.is_(None).label("inherited"), outcomes.c.number
        )
        .outerjoin(outcomes, outcomes.c.id == quotes.c.id)
        .order_by(quotes.c.id)
        .limit(_DELETED_AT_ONCE)
    )
    while True:
        with database.write() as connection:
            row = connection.execute(sa.select(service).with_for_update()).one()
            found = connection.execute(chunk.where(quotes.c.id >= start)).all()
            old = [quote for quote in found if quote.quoted_at < before]
            ids = [
                q.id
                for q in old
                if q.id < row.checkpoint_next_id and (q.number or 0) <= row.checkpoint_learned
            ]
            for column in (quotes.c.id, outcomes.c.id, requests.c.first_id):
                connection.execute(column.table.delete().where(column.in_(ids)))
        deleted, kept = deleted + len(ids), kept + len(old) - len(ids)
        if not old and not any(quote.inherited for quote in found):  # the service's own are in order of time
            return deleted, kept
        start = found[-1].id + 1
        database.let_others_write()
