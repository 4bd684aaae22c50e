"""Notice demand that jumps or drifts, and let the past differ from the present."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import TINY, ModulePart, Offers, Problem, logger, number
from torchpricing.models.features.base import FeatureMap, Term
from torchpricing.models.glm.shocks import allow_for_shocks
from torchpricing.models.score_tests import LARGE_EFFECTS, SMALL_EFFECTS, Proposal, Residuals

WATCHED = 2048
"""The number of newest residuals that are watched. A refit finds what takes longer to show."""
_MOST_JUMPS = 6  # offers from before more jumps than this say too little of today to be given columns
_JUMP_KINDS = {"level": "jump", "slope": "jump slope", "main": "jump main"}
# The dates tried, as shares of the time since the last jump; refits refine them.
_JUMP_AGES = (0.06, 0.2, 0.5)
_DATED_CELLS = 2**24  # a jump is dated again only while ψ for all offers takes under 128 MB
_SLOPE_SIZE = 0.5  # a slope is expected to change half as much as a level
_DRIFT_EVIDENCE = 2 / 3  # of a jump's: a jump is the best of many dates, and a drift is a single guess
_DATE_SHARE = 0.45  # of the evidence that a jump needs is for being the best of many dates
_LEAST_WAIT = 100  # customers, until a jump that could still be a shock is tested again
_QUIET = 1500  # customers, among whom shocks would have shown
_SEGMENTS = 8  # of the random walk, whose lengths grow geometrically into the past
_NEWEST_SHARE, _NEWEST_LENGTH = 0.02, 300  # the newest segment is at most this share, and this many customers


class Drift(ModulePart):
    """Follows demand that changes, with extra columns of ψ that are zero for the present.

    θ therefore always describes today's demand. Before a jump, the offers get a level, a slope and main
    effects of their own, shrunk towards those after it. Under a drift, the level and the slope follow a
    random walk. A market that stands still gets no extra column, and so pays nothing.

    Args:
        evidence: The log Bayes factor at which a jump joins the model. A drift needs two thirds of it.
        alarm: The χ² of the newest residuals that calls for a refit at once.

    Attributes:
        jumps: The time of each jump, in customers.
        knots: The times between which the walk is straight, from the present backwards; empty for no drift.

    Raises:
        ValueError: If a setting is negative.
    """

    saved = ("jumps", "horizon", "knots", "offsets", "pace", "recent", "suspect", "shock", "pending")

    def __init__(self, evidence: float = 9.0, alarm: float = 23.0) -> None:
        self.evidence, self.alarm = number("evidence", evidence), number("alarm", alarm)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.jumps: list[float] = []
        self.horizon = -np.inf  # offers before this time are from too many jumps ago, and are left out
        self.knots: list[float] = []
        self.offsets = problem.tensor([])
        self.pace = problem.tensor([])  # the variance that each coefficient gains with each customer
        self.recent = problem.tensor([]).view(0, 1 + 2 * problem.n_products)  # time, scores and variances
        self.shock = [0.0, 0.0]  # the length and the variance of passing shocks, if tests have found any
        self.pending: list[float] = []  # the time of what may be a jump or a shock, and when to look again
        self.suspect: list[float] = []  # the time that the alarm points to, until a refit has tested it

    def watch(self, time: Tensor, score: Tensor, variance: Tensor) -> bool:
        """Take in the residuals of new offers, under the model as it stood before them.

        Args:
            time: The offers' times [B].
            score: Their residuals [B, K].
            variance: The residuals' variances [B, K].

        Returns:
            Whether the newest residuals lie too much to one side.
        """
        self.recent = torch.cat([self.recent, torch.cat([time[:, None], score, variance], 1)])[-WATCHED:]
        if self.pending and len(time) and time.max() >= self.pending[1]:
            self.suspect, self.pending = self.pending[:1], []
            return True
        k = score.shape[1]
        sums = self.recent.cpu().numpy()[::-1, 1:].cumsum(0)
        # The added variance keeps one sale where sales are rare from raising the alarm.
        spread, (length, shock) = sums[:, k:], self.shock
        if shock:
            spread = spread + shock * spread**2 * np.minimum(1, length / np.arange(1, len(sums) + 1))[:, None]
        statistic = sums[:, :k] ** 2 / (spread + (sums[-1, k:] / len(sums) + 1))
        if not statistic.item(worst := int(statistic.argmax())) > self.alarm:
            return False
        self.suspect = [float(self.recent[-1 - worst // k, 0])]
        self.recent = self.recent[:0]
        return True

    def terms(self, base: Sequence[Term]) -> list[Term]:
        """Return the extra columns, for a feature map with the columns `base`."""
        jumping, wandering = _select(base)
        terms = []
        for n, term in product(range(len(self.jumps)), [base[j] for j in jumping]):
            terms.append(Term(f"{term.key}<{n}", _JUMP_KINDS[term.kind], f"jump {n}", size=term.size))
        for n in range(len(self.knots) - 1):
            terms += [Term(f"{base[j].key}~{n}", "drift", f"drift {base[j].kind}") for j in wandering]
        return terms

    def extend(self, psi: Tensor, time: Tensor, base: Sequence[Term]) -> Tensor:
        """Return `psi` [B, K, d], whose columns are `base`, followed by the extra columns for `time` [B]."""
        if not self.jumps and not self.knots:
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

    def adapt(self, offers: Offers, feature_map: FeatureMap, w: Tensor) -> None:
        """Prepare a refit: move the walk's knots up to the present, and date the last jump again.

        Args:
            offers: The N offers that are about to be fitted.
            feature_map: ψ, as it was at the last fit.
            w: That fit's natural parameter [N, K].
        """
        base, family = feature_map.terms, feature_map.family
        if self.knots:
            self.knots = _knots(offers.time)
        if not self.jumps or len(offers) * len(base) > _DATED_CELLS:
            return
        psi = feature_map(offers.x, offers.price)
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
        """Keep `offsets`, the extra columns' coefficients, and take the walk's pace from their `variance`.

        `base` are the feature map's own columns.
        """
        self.offsets, self.pace = offsets.clone(), offsets.new_zeros(len(base))
        if self.knots:
            wandering = _select(base)[1]
            steps = variance[-_SEGMENTS * len(wandering) :].view(_SEGMENTS, -1)
            self.pace[wandering] = steps.mean(0) / (self.knots[0] - self.knots[-1])

    def propose(self, residuals: Residuals, base: Sequence[Term]) -> Iterator[Proposal]:
        """Yield the likeliest jump and a drift, given the `residuals` of a map with the columns `base`."""
        time = residuals.offers.time
        first, now = max([float(time.min()), *self.jumps]), float(time.max())
        jumping, wandering = _select(base)
        if now <= first or not wandering:
            return
        columns = residuals.psi.permute(2, 0, 1)
        core = columns[wandering].float()
        starts = [t for t in (*self.suspect, _likeliest_date(residuals)) if t > first]
        starts += [now - (now - first) * s for s in _JUMP_AGES]
        since = (time >= time.new_tensor(starts)[:, None])[:, None, :, None]
        core *= core.new_tensor([[[1.0 if base[j].kind == "level" else _SLOPE_SIZE]] for j in wandering])
        factors = self._test(residuals, since * core, self.evidence, starts)
        if len(jumping) > len(wandering):
            main = columns[[j for j in jumping if j not in wandering]].float()
            factors = torch.cat([factors, residuals.log_bayes_factors(since[-2:] * main, SMALL_EFFECTS)])
            starts += starts[-2:]
        best = int(factors.argmax())
        accept = partial(self._add_jump, starts[best], self.shock)
        yield Proposal(float(factors[best]) - self.evidence, accept)
        # What has just happened, and may yet prove to be a jump, is not taken for a drift.
        if not self.knots and not (self.pending and now - self.pending[0] < _JUMP_AGES[1] * (now - first)):
            knots = _knots(time)
            walk = (_walk(time, knots).float()[:, None, :, None] * core).flatten(0, 1)
            factor = float(self._test(residuals, walk[None], self.evidence * _DRIFT_EVIDENCE, ()))
            yield Proposal(factor - self.evidence * _DRIFT_EVIDENCE, partial(self._add_walk, knots))

    def _test(self, residuals: Residuals, columns: Tensor, needed: float, starts: Sequence[float]) -> Tensor:
        """Return the log Bayes factors [G] of `columns`, which are jumps if they have `starts`.

        If the best is as high as `needed`, passing shocks get a say.
        """
        factors = residuals.log_bayes_factors(columns, LARGE_EFFECTS)
        if factors[best := int(factors.argmax())] > needed:
            left, self.shock = allow_for_shocks(residuals, columns[best], starts[best] if starts else None)
            # After a long time with no sign of shocks, the choice of a date need not be paid for twice.
            if starts and starts[best] - residuals.offers.time.min() > _QUIET and not self.shock[1]:
                left += needed * _DATE_SHARE
            if starts and 0 < left <= needed:
                now = float(residuals.offers.time.max())
                self.pending = [starts[best], now + max(_LEAST_WAIT, (now - starts[best]) / 2)]
            return factors if left > needed else factors.clamp(max=left)
        return factors

    def _add_jump(self, time: float, shock: list[float]) -> None:
        logger.warning("Demand jumped near customer %s; relearning what changed.", f"{max(time, 0):,.0f}")
        self.jumps, self.suspect, self.pending = [*self.jumps, time], [], []
        self.recent, self.shock = self.recent[:0], shock  # the drift's test took the jump for one
        if len(self.jumps) > _MOST_JUMPS:
            self.horizon, self.jumps = self.jumps[0], self.jumps[1:]

    def _add_walk(self, knots: list[float]) -> None:
        logger.warning(f"Demand is drifting; from customer {knots[0]:,.0f} on, recent sales count more.")
        self.knots = knots


def _select(base: Sequence[Term]) -> tuple[list[int], list[int]]:
    """Return the columns that may jump, and those that may drift."""
    jumping = [j for j, term in enumerate(base) if term.kind in _JUMP_KINDS]
    return jumping, [j for j in jumping if base[j].kind != "main"]


def _likeliest_date(residuals: Residuals) -> float:
    """Return the time from which the residuals differ most from those before it."""
    offers, fit = residuals.offers, residuals.fit
    order = offers.time.argsort(descending=True)
    score = residuals.score.sum(1)[order].cumsum(0)
    variance = residuals.level_information[order].cumsum(0)
    share = variance / (variance[-1] + TINY)
    statistic = (score - share * score[-1]).square() / (variance * (1 - share) + fit.scale**-2)
    return float(offers.time[order[statistic.argmax()]])


def _knots(time: Tensor) -> list[float]:
    """Return times from the present backwards, at geometric ages, as the recent past needs finer steps."""
    now, span = float(time.max()), max(1.0, float(time.max() - time.min()))
    youngest = min(_NEWEST_SHARE, _NEWEST_LENGTH / span)
    return [now, *(now - span * np.geomspace(youngest, 1, _SEGMENTS)).tolist()]


def _walk(time: Tensor, knots: list[float]) -> Tensor:
    """Return the steps [segments, B] of a random walk between each time and now, of total variance 1."""
    edges = time.new_tensor(knots)[:, None]
    length = edges[:-1] - edges[1:]
    return ((edges[:-1] - time) / length).clamp(0, 1) * (length / length.sum()).sqrt()
