"""The quotes that wait for their outcome."""

import numpy as np
from numpy.typing import NDArray

from torchpricing.offers import Columns
from torchpricing.part import Part
from torchpricing.problem import Array, Problem, whole_number


class Ledger(Part):
    """A ring of the last `capacity` quotes. Ids count up from 0, so an id gives its row."""

    saved = ("table", "open", "next_id")

    def __init__(self, capacity: int = 262144) -> None:
        self.capacity = whole_number("capacity", capacity, 1)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.columns = Columns(problem)
        self.table = np.empty((0, self.columns.width))
        self.open = np.empty(0, dtype=np.int64)  # each row's id while it is open, else -1
        self.next_id = 0

    def add(
        self, x: Array, cost: Array, low: Array, high: Array, price: Array, time: float
    ) -> NDArray[np.int64]:
        """Open a quote for each row, and return their ids."""
        n, columns = len(x), self.columns
        ids = np.arange(self.next_id, self.next_id + n)
        self.next_id += n
        if len(self.open) < min(self.next_id, self.capacity):
            more = min(2 * self.next_id, self.capacity) - len(self.open)
            self.table = np.concatenate([self.table, np.ones((more, columns.width))])
            self.open = np.concatenate([self.open, np.full(more, -1)])
        rows = ids % self.capacity
        self.table[rows, : columns.price.stop] = np.concatenate([x, cost, low, high, price], 1)
        self.table[rows, columns.time] = time + np.arange(n)
        self.open[rows] = ids
        return ids

    def close(self, ids: NDArray[np.int64]) -> Array:
        """The rows of open quotes, which are then open no more."""
        rows = ids % self.capacity
        known = (ids >= 0) & (ids < self.next_id)
        if not known.all() or not (self.open[rows] == ids).all() or len(set(ids.tolist())) < len(ids):
            raise ValueError("a quote id is unknown, repeated or already observed")
        self.open[rows] = -1
        return self.table[rows]
