"""A worker: it prices customers with the latest published policy, and commits before it answers."""

import asyncio
import hashlib
import re
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from torchpricing.agent import apart
from torchpricing.agent.storage import VERSION
from torchpricing.core import Quotes, logger, squeezed
from torchpricing.guardrails.rules import ContradictionError
from torchpricing.serving import rows
from torchpricing.serving.database import PATIENCE, UnavailableError
from torchpricing.serving.journal import Entry, Journal
from torchpricing.serving.messages import MOST_ROWS, Customer, Messages, RefusedError, as_x
from torchpricing.serving.store import Store

_IDLE_POLL = 0.2  # seconds between looks for a new policy; a commit also tells of one
_REST_PER_LOAD = 4  # so at most a fifth of a worker's time goes into loading policies
_TOO_SLOW = "the database has not answered in time"


class _Job(NamedTuple):
    entry: Entry
    customers: list[Customer]
    done: asyncio.Future[None]
    deadline: float


class _Copy:
    """A copy of the agent that quotes from the published policy `version`."""

    def __init__(self, store: Store) -> None:
        self.store, self.agent, self.version, self.digests = store, store.build_agent(), -1, dict[str, str]()

    def update(self) -> None:
        row, policy = self.store.read_state("policy")
        if policy and policy.version == VERSION:  # after an upgrade, the learner publishes anew as it starts
            known, self.digests = self.digests, {}
            apart.adopt(self.agent, policy.unpack(known))
            self.digests = policy.digests
        self.agent.skip_ids(row.oldest_id)
        self.version = row.policy_version


class Worker:
    """Answers requests in one event loop. Only the database and the loading of policies have threads.

    Args:
        store: The agent and its database.
        seed: It decides the explored prices. By default it is the system's, so no two workers draw alike.

    Attributes:
        messages: What reads the bodies of requests.
    """

    def __init__(self, store: Store, seed: int | None = None) -> None:
        self.store, self._journal = store, Journal(store)
        # Each new policy is loaded into the spare agent, so that the other one can go on quoting.
        self._live, self._spare = _Copy(store), _Copy(store)
        self._live.update()
        self.messages = Messages(self._live.agent)
        self._rng = np.random.default_rng(seed)
        self._writer, self._readers = ThreadPoolExecutor(1), ThreadPoolExecutor(2)
        self._jobs: deque[_Job] = deque()
        self._batch: list[_Job] = []
        self._work, self._published, self._loading = asyncio.Event(), asyncio.Event(), asyncio.Lock()
        self._faults: dict[str, str] = {}

    async def run(self) -> None:
        """Commit what the requests bring, and follow the learner, until this is cancelled."""
        await asyncio.gather(self._commit_batches(), self._follow_learner(), self._end_long_waits())

    async def quote(self, body: bytes, key: str | None) -> str:
        """Answer a request for quotes, which may have an idempotency `key`."""
        customers = self.messages.customers(body)
        digests = (_digest(key), _digest(rows.text(customers))) if key and customers else None
        return await self._submit(Entry(key=digests), customers)

    async def observe(self, body: bytes) -> str:
        """Answer a request that reports outcomes."""
        return await self._submit(Entry(outcomes=self.messages.outcomes(body)), [])

    def recommend(self, body: bytes) -> str:
        """Answer a request for the policy's own prices, which needs no database."""
        prices = self._price(self.messages.customers(body), explore=False).price
        return rows.text({"quotes": [{"price": price} for price in squeezed(prices).tolist()]})

    async def status(self) -> dict[str, Any]:
        """Return the service's status, once this worker has the policy that it speaks of."""
        try:
            async with asyncio.timeout(PATIENCE):
                status = await self._read(self.store.status, self._journal.next_id)
                await asyncio.shield(self._refresh(status["policy_version"]))
        except TimeoutError:
            raise UnavailableError(_TOO_SLOW) from None
        return status | {"worker_policy_version": self._live.version}

    async def _submit(self, entry: Entry, customers: list[Customer]) -> str:
        job = _Job(entry, customers, asyncio.get_running_loop().create_future(), time.monotonic() + PATIENCE)
        self._jobs.append(job)
        self._work.set()
        await job.done
        if isinstance(entry.answer, str):
            return entry.answer
        raise entry.answer or AssertionError("an entry was committed without an answer")

    async def _commit_batches(self) -> None:
        loop = asyncio.get_running_loop()
        while await self._work.wait():
            self._work.clear()
            while self._jobs:
                self._batch, size = [], 0
                while self._jobs and size < MOST_ROWS:
                    self._batch.append(job := self._jobs.popleft())
                    size += 1 + len(job.entry.outcomes or job.customers)
                self._price_jobs([job for job in self._batch if job.customers])
                entries = [job.entry for job in self._batch if job.entry.answer is None]
                try:
                    if entries:
                        await loop.run_in_executor(self._writer, self._journal.commit, entries)
                        self._report("commit", None)
                except Exception as error:  # each request then fails with it
                    self._report("commit", error)
                    for entry in entries:
                        entry.answer = error
                for job in self._batch:
                    if not job.done.done():
                        job.done.set_result(None)
                if self._journal.policy_version != self._live.version:
                    self._published.set()

    async def _end_long_waits(self) -> None:
        """Fail the requests that a silent database has kept waiting. Those not yet sent are withdrawn."""
        while True:
            await asyncio.sleep(PATIENCE / 8)
            overdue = [job for job in self._batch if job.deadline < time.monotonic()]
            while self._jobs and self._jobs[0].deadline < time.monotonic():
                overdue.append(self._jobs.popleft())
            for job in overdue:
                if not job.done.done():
                    job.done.set_exception(UnavailableError(_TOO_SLOW))

    def _price_jobs(self, jobs: list[_Job]) -> None:
        """Price the customers of all `jobs` at once. If that fails, find out whose fault it is."""
        if not jobs:
            return
        customers = [customer for job in jobs for customer in job.customers]
        try:
            quotes = self._price(customers, explore=True)
        except Exception as error:  # a policy of the user's own may raise anything
            if len(jobs) == 1:
                jobs[0].entry.answer = error
            else:
                for job in jobs:
                    self._price_jobs([job])
            return
        written, end = rows.quote_rows(quotes, [customer.columns for customer in customers]), 0
        pairs = zip(squeezed(quotes.price).tolist(), quotes.explored.tolist(), strict=True)
        shown = [{"price": price, "explored": explored > 0} for price, explored in pairs]
        for job in jobs:
            start, end = end, end + len(job.customers)
            job.entry.quotes, job.entry.shown = written[start:end], shown[start:end]

    def _price(self, customers: Sequence[Customer], explore: bool) -> Quotes:
        """Price `customers`, in one call of the agent for each set of fields that they have."""
        agent, groups = self._live.agent, dict[tuple, list[int]]()
        for i, (columns, values) in enumerate(customers):
            groups.setdefault((*columns, None, *values), []).append(i)
        whole = None if len(groups) == 1 else Quotes.of(agent.problem, len(customers))
        for members in groups.values():
            x = as_x(agent, [customers[i].columns for i in members])
            given = {
                name: squeezed(np.array([customers[i].values[name] for i in members]))
                for name in customers[members[0]].values
            }
            try:
                if explore:
                    quotes = apart.price(agent, x, given, self._journal.next_id, self._rng)
                else:
                    price = agent.recommend(x, **given).reshape(len(members), -1)
                    quotes = Quotes.of(agent.problem, len(members), price=price)
            except ContradictionError as error:
                place = "body", "customers", members[error.rows[0]]
                raise RefusedError(422, (place, f"the rules leave no price: {error.fault}")) from None
            except ValueError as error:
                fault = re.sub(r"pass (\w+)=…", r"give the field \1", str(error))
                raise RefusedError(422, (("body", "customers"), fault)) from None
            if whole is None:
                return quotes
            whole[members] = quotes
        assert whole is not None
        return whole

    async def _follow_learner(self) -> None:
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._published.wait(), _IDLE_POLL)
            self._published.clear()
            started = time.monotonic()
            try:
                await self._refresh((await self._read(self.store.progress)).policy_version)
                self._report("read the database", None)
            except UnavailableError as error:
                self._report("read the database", error)
            await asyncio.sleep(min(1.0, _REST_PER_LOAD * (time.monotonic() - started)))

    async def _refresh(self, version: int) -> None:
        """Take the latest policy, if this worker's is not that `version`. A damaged one is left unused."""
        async with self._loading:
            if version > self._live.version:
                try:
                    await self._read(self._spare.update)
                except Exception as error:  # whatever is wrong with it, quotes must go on
                    self._report("load the policy", error)
                else:
                    self._live, self._spare = self._spare, self._live
                    self._report("load the policy", None)

    async def _read(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._readers, function, *arguments)

    def _report(self, action: str, error: Exception | None) -> None:
        """Log that an `action` fails when that begins and when it ends, and not for each request."""
        fault = str(error) if isinstance(error, OSError | ValueError) else type(error).__name__
        if error is None:
            if self._faults.pop(action, None):
                logger.warning("A worker can %s again.", action)
        elif self._faults.get(action) != fault:
            self._faults[action] = fault
            logger.warning("A worker cannot %s: %s.", action, fault)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
