"""Takes an agent through the database's quotes and outcomes, in the order in which they were committed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from torchpricing.agent import apart
from torchpricing.core import Quotes
from torchpricing.io.loading import restore
from torchpricing.serving import rows
from torchpricing.serving.database import outcomes, quotes
from torchpricing.serving.messages import as_x
from torchpricing.serving.store import Store

_CHUNK = 2000  # quotes and outcomes in one step, which bounds its memory

_QUOTES = sa.select(quotes).order_by(quotes.c.id)
_NEXT_QUOTES = _QUOTES.where(quotes.c.id >= sa.bindparam("start"), quotes.c.id < sa.bindparam("end"))
_NEXT_OUTCOMES = (
    sa.select(outcomes)
    .where(outcomes.c.number > sa.bindparam("start"), outcomes.c.number <= sa.bindparam("end"))
    .order_by(outcomes.c.number)
)


class Replay:
    """The agent of the latest checkpoint, and how far it has come since.

    A checkpoint holds the agent's state together with these two counts. So after a crash the agent takes
    exactly the rows that its state does not yet rest on, and each outcome is learned once.

    Attributes:
        agent: The agent.
        next_id: The first quote that it has not taken.
        learned: The number of outcomes that it has taken.
    """

    def __init__(self, store: Store) -> None:
        self._database, self.agent = store.database, store.build_agent()
        row, checkpoint = store.read_state("checkpoint")
        if checkpoint:
            restore(self.agent, checkpoint.unpack(), checkpoint.version)
        self.agent.skip_ids(row.oldest_id)
        self.next_id, self.learned = row.checkpoint_next_id, row.checkpoint_learned
        self._oldest = row.oldest_id

    def behind(self, progress: Any) -> bool:
        """Tell whether the service's row `progress` counts anything that the agent has not taken."""
        return bool(self.next_id < progress.next_id or self.learned < progress.observed)

    def step(self, progress: Any) -> tuple[Quotes | None, Any]:
        """Take one chunk of what `progress` counts. All is read first, so a failed read changes nothing.

        Returns:
            The quotes that were taken, and the responses [B, K]. Either is None if there were none.
        """
        agent, now = self.agent, progress.now
        end = min(progress.next_id, self.next_id + min(_CHUNK, agent.ledger.capacity))
        with self._database.read() as connection:
            span = {"start": self.learned, "end": min(progress.observed, self.learned + _CHUNK)}
            told = [row for row in connection.execute(_NEXT_OUTCOMES, span) if row.next_id <= end]
            if len(told) == _CHUNK:  # no later quote may expire an earlier one whose sale is still unread
                end, now = max(self.next_id, told[-1].next_id), told[-1].observed_at
            made = connection.execute(_NEXT_QUOTES, {"start": self.next_id, "end": end}).all()
            own = [row for row in told if row.id >= self._oldest]
            ids = np.array([row.id for row in own], dtype=np.int64)
            at_risk = ids[apart.may_leave_the_ledger(agent, ids, len(made))].tolist()
            kept = connection.execute(_QUOTES.where(quotes.c.id.in_(at_risk))).all() if at_risk else []
        if len(made) != end - self.next_id or (not told and not made and self.behind(progress)):
            raise ValueError("rows that the learner needs have been deleted; use only `prune` to delete any")
        if made and end < progress.next_id:
            now = min(now, made[-1].quoted_at)
        opened = self._rebuild(made) if made else None
        if opened:
            apart.open_quotes(agent, opened)
        reported = rows.fields(rows.parse([row.outcome for row in own])) if own else {}
        if own:
            by_id = {row.id: row for row in kept}
            apart.observe(agent, ids, **reported, recall=lambda old: self._recall([by_id[i] for i in old]))
        apart.catch_up(agent, now)
        self.next_id, self.learned = end, self.learned + len(told)
        return opened, reported.get("y")

    def _rebuild(self, stored: Sequence[Any]) -> Quotes:
        fields = rows.fields(rows.parse([row.decision for row in stored]))
        fields["quoted_at"] = np.array([row.quoted_at for row in stored])
        if "x" in fields:
            return Quotes.of(self.agent.problem, len(stored), **fields)
        x = as_x(self.agent, rows.parse([row.customer for row in stored]))
        return apart.rebuild(self.agent, x, fields)

    def _recall(self, stored: Sequence[Any]) -> Quotes:
        """Rebuild quotes that the ledger no longer has, of which some may have come in the agent's file."""
        recalled = Quotes.of(self.agent.problem, len(stored))
        for inherited in (True, False):
            if members := [i for i, row in enumerate(stored) if (row.customer is None) == inherited]:
                recalled[members] = self._rebuild([stored[i] for i in members])
        return recalled
