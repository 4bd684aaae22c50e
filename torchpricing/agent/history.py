"""The offers that the agent learns from, in bounded memory."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import Array, Part, Problem, whole_number
from torchpricing.core.offers import Columns, Offers


class History(Part):
    """Holds about `capacity` rows. When it is full, a weighted eighth of them stands in for all.

    Those rows carry the fitted mean as their response and are drawn by their leverage, so they pin θ
    where all the rows did, about as firmly. Dropping old rows instead would lose the early exploration.
    """

    saved = ("rng", "amended")

    def __init__(self, capacity: int = 32768) -> None:
        self.capacity = whole_number("capacity", capacity, 256)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.columns, self.rng = Columns(problem), problem.rng("history")
        self._table, self.size = np.empty((0, self.columns.width)), 0
        self.amended = False  # whether responses have been corrected since the last refit

    def state(self) -> dict[str, Any]:
        return super().state() | {"table": torch.from_numpy(self._table[: self.size].copy())}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._table = state["table"].numpy().copy()
        self.size = len(self._table)

    def reserve(self, n: int) -> Array:
        """n more rows, for the caller to fill in."""
        end = self.size + n
        if end > len(self._table):
            table = np.empty((max(end, min(4 * end, self.capacity + 4096)), self.columns.width))
            table[: self.size] = self._table[: self.size]
            self._table = table
        self.size = end
        return self._table[end - n : end]

    def amend(self, offers: Array) -> None:
        """Correct the responses of the rows that have these offers' times, unless they are summarised."""
        table, columns = self._table[: self.size], self.columns
        offers = offers[offers[:, columns.time].argsort()]
        times = offers[:, columns.time]
        rows = np.flatnonzero(np.isin(table[:, columns.time], times) & (table[:, columns.real] > 0))
        table[rows, columns.y] = offers[times.searchsorted(table[rows, columns.time]), columns.y]
        self.amended |= bool(len(rows))

    def offers(self, start: int = 0) -> Offers:
        """The rows from `start` on, oldest first."""
        return self._as_offers(self._table[start : self.size])

    def sample(self, n: int) -> Offers:
        """n rows at random, with half of the odds on the newest quarter."""
        draws = self.rng.random(n)
        draws[::2] = 1 - draws[::2] / 4
        return self._as_offers(self._table[np.minimum((draws * self.size).astype(np.intp), self.size - 1)])

    def compact(self, summarise: Callable[[Offers], tuple[Tensor, Tensor]]) -> None:
        """Replace the rows by a summary; `summarise` gives rows' fitted means [N, K] and leverages [N]."""
        table, kept = self._table[: self.size], self.capacity // 8
        old = int(table[:, self.columns.real].argmax())
        if old and self.size < 2 * self.capacity:
            # The first summary holds the exploration; of the ordinary sales since, a third will do.
            table = table[np.r_[:old, old + np.flatnonzero(self.rng.random(self.size - old) < 1 / 3)]]
            table[old:, self.columns.weight] *= (self.size - old) / (len(table) - old)
        mean, leverage = summarise(self._as_offers(table))
        weight, lever = table[:, self.columns.weight], np.nan_to_num(leverage.cpu().numpy())
        odds = weight / weight.sum() + lever / max(lever.sum(), 1e-300)
        odds *= kept / odds.sum()
        # Systematic sampling, which leaves less to chance than independent draws.
        picks = np.searchsorted(odds.cumsum(), np.arange(kept) + self.rng.random())
        rows, counts = np.unique(np.minimum(picks, len(table) - 1), return_counts=True)
        summary = table[rows]
        summary[:, self.columns.y] = mean.cpu().numpy()[rows]
        summary[:, self.columns.weight] *= counts / odds[rows]
        summary[:, self.columns.real] = 0
        if len(self._table) > 2 * self.capacity:  # give back the room that a long log took
            self._table = summary
        self._table[: len(summary)], self.size = summary, len(summary)

    def _as_offers(self, rows: Array) -> Offers:
        return Offers(torch.from_numpy(rows).to(self.problem.device), self.columns)
