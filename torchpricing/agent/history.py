"""The offers that the agent learns from, in bounded memory."""

import numpy as np
import torch

from torchpricing.core import TINY, Array, Offers, Part, Problem, State, snapshot
from torchpricing.models import DemandModel

_SUMMARY_SHARE = 1 / 8  # of the capacity, which leaves long runs between two summaries
# Of the offers since the last summary; they are alike, so the next needs only a sample.
_ORDINARY_SHARE = 1 / 3
_NEWEST_SHARE = 1 / 4  # of the rows, from which half of each sample comes, so that φ serves today's customers
_GROWTH, _SPARE_ROWS = 4, 4096  # the table grows in few steps, and past its capacity by about one call


class History(Part):
    """A table of past offers. When it is full, a weighted eighth of them stands in for all.

    Those rows carry the fitted mean as their response and are drawn by their leverage, so they pin θ
    where all the rows did, about as firmly. Dropping old rows instead would lose the early exploration.
    """

    saved = ("rng", "amended")

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.rng, self.size = problem.rng("history"), 0
        self._rows: Offers[Array] = Offers.of(problem, 0)
        self.amended = False  # whether responses have been corrected since the last refit

    def state_dict(self) -> State:
        return super().state_dict() | {"offers": snapshot(self._rows[: self.size].fields())}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self.size = len(state["offers"]["time"])
        self._rows = Offers.of(self.problem, self.size, **state["offers"]).by_column(self.size)

    def append(self, offers: Offers[Array], capacity: int) -> int:
        """Add `offers` to a history that is summarised at `capacity` rows, and return their number."""
        start, end = self.size, self.size + len(offers.table)
        if end > len(self._rows.table):
            room = min(_GROWTH * end, max(capacity + _SPARE_ROWS, end + start // 2))
            self._rows = self._rows[:start].by_column(room)
        self._rows[start:end], self.size = offers, end
        return end - start

    def amend(self, offers: Offers[Array]) -> None:
        """Correct the responses of the rows that have these offers' times, unless they are summarised."""
        held, offers = self._rows[: self.size], offers[offers.time.argsort()]
        rows = np.flatnonzero(np.isin(held.time, offers.time) & (held.real > 0))
        late = offers[offers.time.searchsorted(held.time[rows])]
        held.y[rows], held.sold_out[rows] = late.y, late.sold_out
        self.amended |= bool(len(rows))

    def offers(self, start: int = 0) -> Offers:
        """Return the rows from `start` on, oldest first."""
        return self._rows[start : self.size].tensors(self.problem.device)

    def sample(self, n: int) -> Offers:
        """Draw n rows at random, half of them from the newest."""
        draws = self.rng.random(n)
        draws[::2] = 1 - draws[::2] * _NEWEST_SHARE
        rows = np.minimum((draws * self.size).astype(np.intp), self.size - 1)
        return self._rows[rows].tensors(self.problem.device)

    @torch.no_grad()
    def compact(self, model: DemandModel, capacity: int) -> None:
        """Replace the rows by a summary, which rests on the `model` that has been fitted on them."""
        held, kept = self._rows[: self.size], int(capacity * _SUMMARY_SHARE)
        held.weight = model.working_offers(self.offers()).weight.cpu().numpy()
        held.sold_out, held.trials, held.cluster = 0, 1, np.nan
        if (old := int(held.real.argmax())) and self.size < 2 * capacity:
            held = held[np.r_[:old, old + np.flatnonzero(self.rng.random(self.size - old) < _ORDINARY_SHARE)]]
            held.weight[old:] *= (self.size - old) / (len(held) - old)
        fitted = model.summarise(held.tensors(self.problem.device))
        mean, leverage = (part.nan_to_num().cpu().numpy() for part in fitted)
        expected = held.weight / held.weight.sum() + leverage / (leverage.sum() + TINY)
        expected *= kept / expected.sum()
        # Systematic sampling leaves less to chance than independent draws.
        picks = np.searchsorted(expected.cumsum(), np.arange(kept) + self.rng.random())
        rows, counts = np.unique(np.minimum(picks, len(held) - 1), return_counts=True)
        summary = held[rows]
        summary.y, summary.weight, summary.real = mean[rows], summary.weight * counts / expected[rows], 0
        if len(self._rows) > 2 * capacity:  # this gives back the room that a long log took
            self._rows = summary.by_column(len(summary))
        self._rows[: len(summary)], self.size = summary, len(summary)
