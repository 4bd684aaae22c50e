"""`quote` and `observe` in halves, so that some processes can quote while another one learns.

A quoting process prices customers with a copy of the agent, and keeps no record. The learning process takes
those quotes and their outcomes in order, through its own ledger, and hands back what quoting needs.

These functions are not part of the public `Agent`, and are the only code that uses its private methods.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchpricing.agent.agent import Agent
from torchpricing.agent.ledger.records import Ids, Status
from torchpricing.core import Array, Quotes, State, autograd_on, snapshot, squeezed

_QUOTING = ("model", "policy", "exploration", "schedule", "guardrails")
_ANSWERABLE, _LOST = (Status.OPEN, Status.EXPIRED), (Status.DROPPED, Status.FORGOTTEN)


def price(agent: Agent, x: Any, values: Mapping[str, Any], next_id: int, rng: np.random.Generator) -> Quotes:
    """Quote as `Agent.quote` does, but keep no record and draw from `rng`.

    `values` are the cost and the limits by name, and `next_id` tells how many quotes all processes have made.
    """
    limits = values.get("floor"), values.get("ceiling"), values.get("reference")
    quotes, quoter = agent._customers(x, values.get("cost"), limits), agent._quoter
    ahead = max(0, next_id - agent.ledger.next_id)
    recommended = quoter.recommend(quotes, quotes.has_reference)
    if draws := quoter.quote(quotes, recommended, agent._exploration_rate(len(quotes), ahead), rng)[2]:
        draws.write_propensities(quotes)
    return quotes


def quoting_state(agent: Agent) -> State:
    """Return the part of `agent.state_dict()` that quoting rests on, which holds no customer's offer."""
    return {name: snapshot(getattr(agent, name)) for name in _QUOTING} | {"levels": agent.levels}


def adopt(agent: Agent, state: State) -> None:
    """Take on any entries of a `quoting_state`."""
    with autograd_on():
        if "levels" in state:
            agent._set_levels(state["levels"])
        for name in _QUOTING:
            if name in state:
                getattr(agent, name).load_state_dict(state[name])
        if "guardrails" in state:  # a target's multiplier is part of the objective
            agent._connect(agent.feature_names)


def rebuild(agent: Agent, x: Any, fields: Mapping[str, Any]) -> Quotes:
    """Return the quotes that were made for the customers `x`, given all their other `fields`."""
    try:
        customers = agent._customers(x, 0.0, None, grow=True)
    except ValueError:  # a category is full, so its further levels stay unknown
        customers = agent._customers(x, 0.0, None)
    return Quotes.of(agent.problem, len(customers), **{"x": customers.x, **fields})


def open_quotes(agent: Agent, quotes: Quotes) -> None:
    """Enter the next `quotes` that were made elsewhere, each with its `quoted_at`, into the ledger."""
    ledger = agent.ledger
    if ledger.waiting + len(quotes) > ledger.capacity:
        agent._learn(ledger.sweep(None, len(quotes)))
    if not np.isnan(quotes.reference).all() and agent.policy.uses_reference:
        agent.exploration.start_near_policy()
    ledger.follow_times(quotes)
    ledger.open(quotes, None, agent.n_logged)


def unanswered(agent: Agent) -> tuple[Ids, Quotes]:
    """Return the ids and the quotes in the agent's ledger that can still get an outcome."""
    records = agent.ledger.records
    rows = records.needed()
    rows = rows[np.isin(records.status[rows], _ANSWERABLE)]
    return agent.ledger.numbering.ids(records.ids[rows]), records.quotes[rows]


def may_leave_the_ledger(agent: Agent, ids: Ids, more: int) -> NDArray[np.bool_]:
    """Mark the `ids` [B] that the ledger may have lost by the time that it has taken `more` quotes."""
    ledger = agent.ledger
    full = ledger.waiting + more > ledger.capacity
    return full | (ids < ledger.next_id + more - ledger.log_size) | np.isin(ledger.look_up(ids)[1], _LOST)


def observe(agent: Agent, ids: Ids, y: Array, sold_out: Array, recall: Callable[[list[int]], Quotes]) -> None:
    """Take the outcomes [B, K] as `Agent.observe` does. `recall` gives the quotes that the ledger lost."""
    status = agent.ledger.look_up(ids)[1]
    if (kept := np.isin(status, _ANSWERABLE)).any():
        agent.observe(ids[kept], squeezed(y[kept]), sold_out=squeezed(sold_out[kept]))
    if (lost := np.isin(status, _LOST)).any():
        quotes = recall(ids[lost].tolist())
        quotes.y, quotes.sold_out = y[lost], sold_out[lost]
        quotes.time = agent.ledger.numbering.counts(ids[lost]) + agent.n_logged
        if agent.ledger.expires:  # they have been learned as no sale
            sales = quotes[quotes.y.any(1) | quotes.sold_out.any(1)]
            agent.ledger.late += len(sales)
            agent._correct(sales)
        else:
            agent._learn(quotes)


def catch_up(agent: Agent, now: float) -> None:
    """Do what `Agent.quote` does first: expire what is due by `now`, and tell the kernel what waits.

    As there, the quotes of the latest call do not yet count towards the age of any quote.
    """
    ledger, records = agent.ledger, agent.ledger.records
    if ledger.expires and records.size:
        before_last = np.nextafter(records.quotes.quoted_at[records.size - 1], -np.inf)
        agent._learn(ledger.sweep(now, made=records.first_after(ledger.oldest, before_last)))
    if ledger.waiting:
        agent._review()


def outcomes_until_block(agent: Agent) -> int:
    """Return how many more outcomes it takes for the agent to learn."""
    return agent.learner.due - agent.learner.seen
