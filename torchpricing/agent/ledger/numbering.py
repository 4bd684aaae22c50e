"""Which id each quote gets, so that none is given out twice after a crash or a fork."""

import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock

from torchpricing.agent import storage
from torchpricing.agent.ledger.records import Ids
from torchpricing.core import Part, State, StrPath

Reserve = Callable[[int, int], range]
"""`reserve(least, n)` gives n or more ids from `least` up, which nobody else will be given."""

_BLOCK = 10_000  # ids reserved at once; a restart skips the rest of its block
MOST_IDS = 2**53  # a larger id would lose digits as a float, as in JSON


class Numbering(Part):
    """Turns the count of a quote into its id, and back. The two are equal until ids are skipped.

    Ages, expiry and the schedules go by the count, so skipping ids changes nothing but the ids.

    Attributes:
        skips: For each run of consecutive ids after the first, its first count and its first id.
        reserve: What grants further ids, or None if all are this agent's. It is not saved.
        granted: The count up to which ids have been granted.
    """

    saved = ("skips",)

    def __init__(self) -> None:
        self.skips: list[list[int]] = []
        self.use(None)

    def __getstate__(self) -> State:
        return vars(self) | {"granted": 0 if self.reserve else math.inf}  # a copy reserves ids of its own

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.use(self.reserve)

    def use(self, reserve: Reserve | None) -> None:
        """Take all further ids from `reserve`."""
        self.reserve, self.granted = reserve, 0 if reserve else math.inf

    def extend(self, count: int, n: int) -> None:
        """Reserve ids for the n quotes from this `count` on."""
        assert self.reserve is not None
        self.take(count, self.reserve(self.next_id(count), n))

    def take(self, count: int, ids: range) -> None:
        """Use the reserved `ids` for the quotes from this `count` on."""
        self.skip(count, ids.start)
        self.granted = count + len(ids)

    def next_id(self, count: int) -> int:
        """Return the id of the next quote, when `count` have been made."""
        return count + (self.skips[-1][1] - self.skips[-1][0] if self.skips else 0)

    def skip(self, count: int, first: int) -> None:
        """Let the next quote have an id of at least `first`, when `count` have been made."""
        if first > self.next_id(count):
            self.skips = [*(run for run in self.skips if run[0] < count), [count, first]]
            self.use(self.reserve)

    def ids(self, counts: Ids) -> Ids:
        """Return the ids of the quotes with these `counts`."""
        if not self.skips:
            return counts
        starts, firsts = np.array([[0, 0], *self.skips]).T
        return counts + (firsts - starts)[starts.searchsorted(counts, "right") - 1]

    def counts(self, ids: Ids) -> Ids:
        """Return the counts of the quotes with these `ids`, which are negative for ids that were skipped."""
        if not self.skips:
            return ids
        starts, firsts = np.array([[0, 0], *self.skips]).T
        counts = ids - (firsts - starts)[(firsts.searchsorted(ids, "right") - 1).clip(min=0)]
        return np.where(self.ids(counts) == ids, counts, -1)


class IdFile:
    """Grants ids in blocks. The file at `path` holds the first id that nobody has been granted."""

    def __init__(self, path: StrPath) -> None:
        self.path = Path(path).resolve()

    def __call__(self, least: int, n: int) -> range:
        with FileLock(f"{self.path}.lock"):
            text = self.path.read_bytes().strip() if self.path.exists() else b"0"
            if not text.isdigit() or int(text) >= MOST_IDS:
                raise ValueError(f"{self.path} must hold one whole number, the first id that is still free")
            first = max(least, int(text))
            ids = range(first, first + max(n, _BLOCK))
            storage.replace_file(self.path, f"{ids.stop}{os.linesep}".encode())
        return ids
