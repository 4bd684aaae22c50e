"""Demand that jumps or drifts: notice it, and let the past differ from the present."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import Offers, Part, Problem, number
from torchpricing.models.family import Family
from torchpricing.models.features.base import Term
from torchpricing.models.score_tests import Proposal, Residuals

logger = logging.getLogger("torchpricing")

_WATCHED = 2048
_MOST_JUMPS = 6
_SEGMENTS = 8
_JUMP_KINDS = {"level": "jump", "slope": "jump slope", "main": "jump main"}


class Drift(Part):
    """Extra columns of ψ that are zero for the present, so that θ always describes today's demand.

    Before a jump, the data get a level, a slope and main effects of their own, shrunk to those after it.
    Under a drift, the level and the slope follow a random walk. Either joins the model when its log Bayes
    factor passes `evidence`, so a market that stands still pays nothing. Between refits, a run of
    residuals whose (sum)² / (sum of variances) passes `alarm` calls for a refit at once.
    """

    saved = ("jumps", "horizon", "knots", "offsets", "pace", "recent", "suspect")

    def __init__(self, evidence: float = 9.0, alarm: float = 23.0) -> None:
        self.evidence, self.alarm = number("evidence", evidence), number("alarm", alarm)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.jumps: list[float] = []
        self.horizon = -np.inf  # rows before this time are from too many jumps ago to be worth columns
        self.knots: list[float] = []
        self.offsets = problem.tensor([])
        self.pace = problem.tensor([])  # the variance that each coefficient gains with each customer
        self.recent = np.empty((0, 1 + 2 * problem.n_products))  # time, scores, variances
        self.suspect: list[float] = []

    @property
    def active(self) -> bool:
        """Whether the past differs from the present at all."""
        return bool(self.jumps or self.knots)

    def watch(self, time: Tensor, score: Tensor, variance: Tensor) -> bool:
        """Take in new residuals [B, K] of the model as it stood; True if a tail of them is too one-sided."""
        rows = torch.cat([time[:, None], score, variance], 1).cpu().numpy()
        self.recent = np.concatenate([self.recent, rows])[-_WATCHED:]
        k = score.shape[1]
        sums = self.recent[::-1, 1:].cumsum(0)
        # The added variance keeps one sale where sales are rare from raising the alarm.
        statistic = (sums[:, :k] ** 2 / (sums[:, k:] + sums[-1, k:] / len(sums) + 1)).max(1)
        worst = int(statistic.argmax())
        if not statistic[worst] > self.alarm:
            return False
        self.suspect = [float(self.recent[-1 - worst, 0])]
        self.recent = self.recent[:0]
        return True

    def terms(self, base: Sequence[Term]) -> list[Term]:
        """The extra columns, for a feature map with the columns `base`."""
        jumping, wandering = _select(base)
        terms = [
            Term(f"{base[j].key}<{n}", _JUMP_KINDS[base[j].kind], f"jump {n}", size=base[j].size)
            for n in range(len(self.jumps))
            for j in jumping
        ]
        for n in range(len(self.knots) - 1):
            terms += [Term(f"{base[j].key}~{n}", "drift", f"drift {base[j].kind}") for j in wandering]
        return terms

    def extend(self, psi: Tensor, time: Tensor, base: Sequence[Term]) -> Tensor:
        """`psi` [B, K, d] with the extra columns after it."""
        if not self.active:
            return psi
        jumping, wandering = _select(base)
        columns = psi.permute(2, 0, 1)
        blocks = [columns]
        if self.jumps:
            before = time < time.new_tensor(self.jumps)[:, None]
            blocks.append((before[:, None, :, None] * columns[jumping]).flatten(0, 1))
        if self.knots:
            blocks.append((_walk(time, self.knots)[:, None, :, None] * columns[wandering]).flatten(0, 1))
        extended = torch.cat(blocks).permute(1, 2, 0)
        return extended if psi.shape[1] == 1 else extended.contiguous()

    def adapt(
        self, offers: Offers, psi: Tensor | None, w: Tensor, family: Family, base: Sequence[Term]
    ) -> None:
        """Before a refit: move the walk's knots up to the present, and date the last jump again.

        `psi` [N, K, d] is the feature map's, needed only if there are jumps, and `w` is the fit so far.
        """
        if self.knots:
            self.knots = _knots(offers.time)
        if psi is None or not self.jumps:
            return
        jumping, _ = _select(base)
        end = len(self.jumps) * len(jumping)
        step = psi[..., jumping] @ self.offsets[end - len(jumping) : end]
        after = w - step * (offers.time < self.jumps[-1])[:, None]
        gain = offers.weight * (family.loss(after, offers.y) - family.loss(after + step, offers.y))
        times, which = offers.time.unique(return_inverse=True)
        total = torch.zeros_like(times).index_add(0, which, gain).cumsum(0)[:-1]
        allowed = times[1:] > max([self.horizon, *self.jumps[:-1]])
        if allowed.any():
            self.jumps = [*self.jumps[:-1], float(times[1:][allowed][total[allowed].argmax()])]

    def store(self, offsets: Tensor, variance: Tensor, base: Sequence[Term]) -> None:
        """Keep the extra columns' coefficients, and take the walk's pace from their prior variance."""
        self.offsets, self.pace = offsets.clone(), offsets.new_zeros(len(base))
        if self.knots:
            wandering = _select(base)[1]
            steps = variance[-_SEGMENTS * len(wandering) :].view(_SEGMENTS, -1)
            self.pace[wandering] = steps.mean(0) / (self.knots[0] - self.knots[-1])

    def propose(self, residuals: Residuals, base: Sequence[Term]) -> Iterator[Proposal]:
        """The likeliest jump, and a drift."""
        time = residuals.offers.time
        first, now = max([float(time.min()), *self.jumps]), float(time.max())
        jumping, wandering = _select(base)
        if now <= first or not wandering:
            return
        columns = residuals.psi.permute(2, 0, 1)
        core = columns[wandering].float()
        starts = [t for t in self.suspect if t > first] + [now - (now - first) * s for s in (0.06, 0.2, 0.5)]
        since = (time >= time.new_tensor(starts)[:, None])[:, None, :, None]
        sizes = core.new_tensor([1.0 if base[j].kind == "level" else 0.5 for j in wandering])[:, None, None]
        factors = residuals.log_bayes_factors(since * (core * sizes), (0.3, 1.0))
        if len(jumping) > len(wandering):
            main = columns[[j for j in jumping if j not in wandering]].float()
            factors = torch.cat([factors, residuals.log_bayes_factors(since[-2:] * main, (0.1, 0.3))])
            starts += starts[-2:]
        best = int(factors.argmax())
        yield Proposal(float(factors[best]) - self.evidence, partial(self._add_jump, starts[best]))
        if not self.knots:
            knots = _knots(time)
            walk = (_walk(time, knots).float()[:, None, :, None] * (core * sizes)).flatten(0, 1)
            factor = float(residuals.log_bayes_factors(walk[None], (0.3, 1.0)))
            # A jump is the best of many dates and a drift a single guess, so it needs less evidence.
            yield Proposal(factor - self.evidence * 2 / 3, partial(self._add_walk, knots))

    def _add_jump(self, time: float) -> None:
        logger.warning("Demand jumped near customer %s; relearning what changed.", f"{max(time, 0):,.0f}")
        self.jumps, self.suspect = [*self.jumps, time], []
        self.recent = self.recent[:0]
        if len(self.jumps) > _MOST_JUMPS:
            self.horizon, self.jumps = self.jumps[0], self.jumps[1:]

    def _add_walk(self, knots: list[float]) -> None:
        logger.warning(
            "Demand is drifting; from customer %s on, recent sales count more.", f"{knots[0]:,.0f}"
        )
        self.knots = knots


def _select(base: Sequence[Term]) -> tuple[list[int], list[int]]:
    """The columns that may jump, and those that may drift."""
    jumping = [j for j, term in enumerate(base) if term.kind in _JUMP_KINDS]
    return jumping, [j for j in jumping if base[j].kind != "main"]


def _knots(time: Tensor) -> list[float]:
    """Times from the present backwards, at geometric ages: the recent past needs the finer steps."""
    now, span = float(time.max()), max(1.0, float(time.max() - time.min()))
    youngest = min(0.02, 300 / span)
    return [now, *(now - span * np.geomspace(youngest, 1, _SEGMENTS)).tolist()]


def _walk(time: Tensor, knots: list[float]) -> Tensor:
    """[segments, B]: a random walk's steps between each time and the present, of total variance 1."""
    edges = time.new_tensor(knots)[:, None]
    length = edges[:-1] - edges[1:]
    return ((edges[:-1] - time) / length).clamp(0, 1) * (length / length.sum()).sqrt()
