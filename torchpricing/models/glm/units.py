"""Ask the evidence what the scale of a row's price is, and whether demand depends on the cost."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchpricing.core import TINY, Offers
from torchpricing.models.features.base import FeatureMap
from torchpricing.models.glm.inputs import Inputs
from torchpricing.models.glm.shocks import allow_for_shocks
from torchpricing.models.score_tests import LARGE_EFFECTS, Proposal, Residuals, log_bayes_factors

_EVIDENCE = 3.0  # the log Bayes factor at which an exponent leaves 0 or 1
_COST_EVIDENCE = 5.0  # the cost needs more, as a later change of cost would then move the predicted demand
_GAIN = 0.5  # once an exponent has left them, it moves again if that gains this much log-likelihood
_DEVIATIONS = (0.2, 0.7)  # the prior on how far it moves
_LONGEST_MOVE = 0.5  # of an exponent in one step, as the step rests on a straight line
_NUDGE = 1e-4  # of the price, for the derivative of w in its logarithm
_COST_CHANGES, _COST_VARIES = (
    30,
    0.2,
)  # a cost must change this often, or in this share of rows, or it is time
_WIDE, _RELATED = 0.05, 0.3  # a leap needs this spread in the logarithm, and this correlation with the price


def proposals(
    inputs: Inputs, feature_map: FeatureMap, offers: Offers, residuals: Residuals
) -> Iterator[Proposal]:
    """Yield a Newton step in one exponent of the scale, and the cost as a factor of ψ.

    `offers` are those of the `residuals`, as they were before the `inputs` made their view of them.
    """
    seen, scale = residuals.offers, inputs.scale
    if found := _candidates(inputs, offers):
        curve = feature_map.curve(seen.x, residuals.fit.theta[: len(feature_map.terms)])
        slope = (curve(seen.price * (1 + _NUDGE)) - curve(seen.price)) / _NUDGE
        columns = torch.stack([slope * (logs.mean(0) - logs) for logs in found.values()])[:, None]
        score, information = residuals.test(columns)
        evidence = log_bayes_factors(score, information, _DEVIATIONS).tolist()
        tests = zip(found, score.flatten().tolist(), information.flatten().tolist(), evidence, strict=True)
        for name, gradient, precision, factor in tests:
            precision, exponent = max(0.0, precision) + _DEVIATIONS[1] ** -2, scale.exponent(name)
            if exponent:
                inputs.errors = inputs.errors | {name: precision**-0.5}
            step = min(_LONGEST_MOVE, max(-_LONGEST_MOVE, gradient / precision))
            margin = gradient * step - precision * step**2 / 2 - _GAIN
            if exponent in (0, 1):
                needed = _COST_EVIDENCE if name == "cost" else _EVIDENCE
                margin = factor - needed - math.log(len(found)) * (not exponent)
            yield Proposal(margin, partial(scale.set_exponent, name, exponent + step, offers))
    if not inputs.cost_scale and _cost_varies(offers) and (offers.cost > 0).all():
        cost = seen.cost
        column = ((cost - cost.mean(0)) / (cost.std(0) + _NUDGE * cost.mean(0)))[None, None]
        if (factor := float(residuals.log_bayes_factors(column, LARGE_EFFECTS))) > _COST_EVIDENCE:
            factor = min(factor, float(allow_for_shocks(residuals, column, LARGE_EFFECTS)[0]))
        yield Proposal(factor - _COST_EVIDENCE, partial(inputs.join_cost, offers))


def leaps(inputs: Inputs, offers: Offers, informative: Tensor) -> Iterator[tuple[dict[str, float], float]]:
    """Yield quite other exponents that deserve a fit of their own, each with the evidence that it needs.

    A Newton step cannot find these: with a wrong scale, the price may seem to have no effect at all. The value
    that is tried is the one that goes best with the prices of the rows that are `informative` [N].
    """
    scale, weight = inputs.scale, informative / (informative.sum() + TINY)
    found, spreads, fits = _candidates(inputs, offers), {}, {}
    price = offers.price.clamp(min=TINY).log()
    price = price - weight @ price
    for name, logs in found.items():
        logs = logs - weight @ logs
        spreads[name] = float(weight @ logs.square().mean(1)) ** 0.5
        fits[name] = float(weight @ (logs * price).mean(1) / (weight @ price.square().mean(1) + TINY).sqrt())
    wide = [name for name in found if spreads[name] > _WIDE]
    new = {name: fits[name] / spreads[name] for name in wide if name not in scale.factors}
    for features in (False, True):  # the best feature, and the best of the other values
        rivals = [name for name in new if name.startswith("x") == features and new[name] > _RELATED]
        if rivals and "reference" not in scale.factors:
            yield {max(rivals, key=new.__getitem__): 1.0}, _EVIDENCE
    if set(scale.factors) & set(wide):
        yield {}, _EVIDENCE * ("reference" in scale.factors)


def _candidates(inputs: Inputs, offers: Offers) -> dict[str, Tensor]:
    found = dict(inputs.scale.candidates(offers)) if (offers.price > 0).all() else {}
    return {name: logs for name, logs in found.items() if name != "cost" or _cost_varies(offers)}


def _cost_varies(offers: Offers) -> bool:
    changes = int((offers.cost.diff(dim=0) != 0).any(1).sum())
    return changes > min(_COST_CHANGES, _COST_VARIES * len(offers))
