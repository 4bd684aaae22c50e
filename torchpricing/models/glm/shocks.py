"""Shocks that neighbouring customers share for a while, such as a day's mood, and that then pass.

Such a shock moves many residuals together, as a jump or a drift does. So a column that changes with time is
tested against a mixture: no shocks at all, or independent shocks of several lengths and sizes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpricing.core import Offers
from torchpricing.models.score_tests import LARGE_EFFECTS, Fit, Residuals, log_bayes_factors
from torchpricing.optim import inverse

_LENGTHS = (50, 100, 200, 400, 800, 1600, 3200, 6400, 12800)  # of a shock, in customers
_SIZES = (0.025, 0.05, 0.1, 0.2, 0.35, 0.6)  # its deviation, in the family's scale
_PRIOR = 0.3  # the probability that there are shocks
_LEAST_SHOCKS = 6  # what has lasted a larger share of all the time cannot be told from a lasting change
_BRIEF = 400  # unless it has lasted no more customers than this
_MOST_SHOCKS = 450  # shorter ones than this share would average out, and be slow to test
_PARTS = 2  # periods in each shock, for `discount_shocks`, which does not know where shocks begin


class Verdict(NamedTuple):
    """What is left of the evidence for a block of columns."""

    log_bayes_factor: float
    shock: list[float]
    """The likeliest length and variance of the shocks, in the family's scale; 0 and 0 for none."""


def allow_for_shocks(residuals: Residuals, block: Tensor, start: float | None = None) -> Verdict:
    """Test a `block` of columns [c, N, K] that would have large effects.

    If it is a jump at the time `start`, a shock may begin there too, as shocks are just as sudden.
    """
    offers, scale = residuals.offers, residuals.fit.scale
    real, (score, information, excess) = offers.real > 0, residuals.plain_test(block[None])
    time = offers.time[real] - (offers.time.max() + 1 if start is None else start)
    rows = [values[..., real] for values in residuals.along_level(block)]
    variance = (scale * score.new_tensor(_SIZES)[:, None]).square()
    shocks, odds = [[0.0, 0.0]], [score.new_zeros(1)]  # the first hypothesis is that there are none
    score, information = score / excess, information / excess
    scores, informations = [score], [information]
    span = float(time.max() - time.min()) + 1 if len(time) else 0.0
    longest = max(span / _LEAST_SHOCKS, min(span / 2, _BRIEF))
    lengths = [n for n in _LENGTHS if span / _MOST_SHOCKS <= n <= longest]
    for length in lengths:
        period = (time // length - time.min() // length).long()
        sums = (v.new_zeros(*v.shape[:-1], int(period.max()) + 1).index_add_(-1, period, v) for v in rows)
        total, weight, by_theta, by_block = sums
        # The periods' own information, less what θ takes of it, has the shocks' patterns as its eigenvectors.
        weight, patterns = torch.linalg.eigh(weight.diag() - by_theta.T @ by_theta)
        weight = weight.clamp(min=0) / excess
        total, shared = total @ patterns / excess, by_block @ patterns / excess
        gain = 1 + variance * weight  # [sizes, patterns]
        prior = math.log(_PRIOR / (1 - _PRIOR) / (len(lengths) * len(_SIZES)))
        odds.append(prior + (variance * total.square() / gain - gain.log()).sum(1) / 2)
        absorbed = shared / (weight + 1 / variance)[:, None]
        scores.append(score - absorbed @ total)
        informations.append(information - absorbed @ shared.T)
        shocks += [[length, size**2] for size in _SIZES]
    score, information = torch.cat(scores), torch.cat(informations)
    factors = log_bayes_factors(score, information, [scale * size for size in LARGE_EFFECTS])
    joint = torch.cat(odds).log_softmax(0) + factors
    return Verdict(float(joint.logsumexp(0)), shocks[int(joint.argmax())])


def discount_shocks(fit: Fit, offers: Offers, psi: Tensor, shock: list[float]) -> tuple[Tensor, Tensor]:
    """Return the change in θ [d] and its new covariance [d, d] if the offers share a known `shock`.

    A good day raises the next day's prices, and the return to normal would be blamed on them. This is one
    step of generalised least squares, in which each period has a random level. `psi` is [N, K, d].
    """
    real, covariance, (length, variance) = offers.real > 0, fit.covariance, shock
    if not real.any():
        return covariance.new_zeros(len(covariance)), covariance
    w, time, weight = fit.w[real], offers.time[real], offers.weight[real] / fit.dispersion
    # Shorter periods straddle fewer shocks. A larger variance keeps that of a long sum as it was.
    short = max(length / _PARTS, float(time.max() - time.min()) / _MOST_SHOCKS)
    period, precision = ((time - time.min()) // short).long(), short / (length * variance * fit.scale**2)
    white = fit.family.whiten(w, pad(psi[real], (1, 0), value=1.0))
    score = fit.family.score(w, offers.y[real]).sum(1, keepdim=True)
    rows = torch.cat([score, (white[..., :1] * white).sum(1)], 1)
    sums = rows.new_zeros(int(period.max()) + 1, rows.shape[1]).index_add_(0, period, rows * weight[:, None])
    total, information, by_theta = sums[:, 0], sums[:, 1], sums[:, 2:]
    moves = by_theta @ covariance
    weighted = moves.T @ inverse((information + precision).diag() - moves @ by_theta.T)
    return -weighted @ total, covariance + weighted @ moves
