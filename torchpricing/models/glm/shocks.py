"""Shocks that neighbouring customers share for a while, such as a day's mood, and that then pass.

Such a shock moves many residuals together, as a jump or a drift does. So a column that changes with time is
tested against a mixture: no shocks at all, or independent shocks of several lengths and sizes.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpricing.models.score_tests import Residuals, log_bayes_factors

_LENGTHS = (50, 100, 200, 400, 800, 1600, 3200, 6400, 12800)  # of a shock, in customers
_SIZES = (0.025, 0.05, 0.1, 0.2, 0.4, 0.8)  # its deviation, in the family's scale
_PRIOR = 0.3  # the probability that there are shocks
_LEAST_SHOCKS = 3  # what has lasted a larger share of all the time cannot be told from a lasting change
_STRADDLE = 2.0  # real shocks straddle the blocks, so they add more to a long sum than blocks show


class Verdict(NamedTuple):
    """What is left of the evidence for some blocks of columns."""

    log_bayes_factors: Tensor
    """[G]"""
    shock: list[float]
    """The likeliest length and variance of the shocks, in the family's scale; 0 and 0 for none."""


def allow_for_shocks(residuals: Residuals, columns: Tensor, deviations: Sequence[float]) -> Verdict:
    """Test G blocks of `columns` [G, c, N, K], whose prior has one of `deviations` × the scale."""
    offers, scale = residuals.offers, residuals.fit.scale
    real, (score, information, excess) = offers.real > 0, residuals.plain_test(columns)
    age = (offers.time.max() - offers.time)[real]
    rows = [values[..., real] for values in residuals.along_level(columns)]
    variance = (scale * score.new_tensor(_SIZES)[:, None]).square()
    shocks, evidence = [[0.0, 0.0]], [score.new_zeros(1)]  # the first hypothesis is that there are none
    scores, informations = [score[None]], [information[None]]
    for length in (n for n in _LENGTHS if len(age) and _LEAST_SHOCKS * n <= age.max() + 1):
        block = (age // length).long()
        sums = (v.new_zeros(*v.shape[:-1], int(block.max()) + 1).index_add_(-1, block, v) for v in rows)
        total, weight, shared = sums
        gain = 1 + variance * weight  # [sizes, blocks]
        evidence.append((variance * total.square() / gain - gain.log()).sum(1) / 2)
        absorbed = shared * (1 / (weight + 1 / (_STRADDLE * variance)))[:, None, None]
        scores.append(score - absorbed @ total)
        informations.append(information - absorbed @ shared.mT)
        shocks += [[length, size**2] for size in _SIZES]
    odds = torch.cat(evidence)
    odds[1:] += math.log(_PRIOR / (1 - _PRIOR) / max(1, len(odds) - 1))
    score = (torch.cat(scores) / excess[:, None]).flatten(0, 1)
    information = (torch.cat(informations) / excess[:, None, None]).flatten(0, 1)
    factors = log_bayes_factors(score, information, [scale * size for size in deviations]).view(len(odds), -1)
    likeliest = shocks[int((odds + factors.amax(1)).argmax())]
    return Verdict((odds.log_softmax(0)[:, None] + factors).logsumexp(0), likeliest)
