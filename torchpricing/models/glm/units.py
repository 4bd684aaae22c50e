"""Ask the evidence what the scale of a row's price is, and whether demand depends on the cost."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchpricing.core import TINY, Offers
from torchpricing.models.features.base import FeatureMap
from torchpricing.models.glm.inputs import Inputs
from torchpricing.models.glm.shocks import allow_for_shocks
from torchpricing.models.score_tests import LARGE_EFFECTS, Proposal, Residuals, log_bayes_factors

_EVIDENCE = 3.0  # the log Bayes factor at which an exponent leaves 0 or 1
_COST_EVIDENCE = 5.0  # the cost needs more, as a later change of cost would then move the predicted demand
_LEAP_EVIDENCE = 3.0  # for a first scale
_REFERENCE_EVIDENCE = 8.0  # for giving up a reference price as the scale
_TRUSTED_REFERENCE = 500  # offers, before which that is not tried
_ALIKE = 0.6  # a value that has this correlation with the scale is likely to be money too
_ALIKE_EVIDENCE = 1.0  # and so needs less evidence
_GAIN = 0.5  # once an exponent has left them, it moves again if that gains this much log-likelihood
_DEVIATIONS = (0.15, 0.6)  # the prior on how far it moves
_LONGEST_MOVE = 0.5  # of an exponent in one step, as the step rests on a straight line
_NUDGE = 1e-4  # of the price, for the derivative of w in its logarithm
# A cost that changes less often than this, and in a smaller share of the rows, only stands for the time.
_COST_CHANGES, _COST_VARIES = 30, 0.2
# A value becomes the first factor only if its logarithm has this deviation. Over a shorter range, the linear
# terms can do all that a scale would, without assuming that the margin grows in proportion.
_FIRST_SPREAD = 0.22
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
        size = (offers.price / seen.price).log()
        found, size = {name: logs - logs.mean(0) for name, logs in found.items()}, size - size.mean(0)
        # A value that goes with the scale, such as a rival's price, takes its share from the other factors.
        alike = {key: bool(set(scale.factors) - {key}) and _alike(logs, size) for key, logs in found.items()}
        columns = torch.stack([slope * (size * alike[name] - logs) for name, logs in found.items()])[:, None]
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
                needed = _EVIDENCE + math.log(len(found)) * (not exponent)
                needed = _ALIKE_EVIDENCE if alike[name] else needed
                margin = factor - (_COST_EVIDENCE if name == "cost" else needed)
            exponents = {key: scale.exponent(key) * (1 - step * alike[name]) for key in scale.factors}
            exponents[name] = exponents.get(name, 0.0) + step
            if exponent or name != "price":
                yield Proposal(margin, partial(scale.set_exponents, exponents, offers))
    if not inputs.cost_scale and _cost_varies(offers) and (offers.cost > 0).all():
        cost = seen.cost
        column = ((cost - cost.mean(0)) / (cost.std(0) + _NUDGE * cost.mean(0)))[None, None]
        if (factor := float(residuals.log_bayes_factors(column, LARGE_EFFECTS))) > _COST_EVIDENCE:
            factor = min(factor, allow_for_shocks(residuals, column[0]).log_bayes_factor)
        yield Proposal(factor - _COST_EVIDENCE, partial(inputs.join_cost, offers))


class Leap(NamedTuple):
    """Quite another way for the model to see the price and the cost."""

    exponents: dict[str, float]
    with_cost: bool
    """Whether the cost is a factor of ψ."""
    needed: float
    """The log Bayes factor that it needs."""


def leaps(inputs: Inputs, offers: Offers, informative: Tensor, thorough: bool) -> Iterator[Leap]:
    """Yield the other scales that deserve a fit of their own, each once the one before has been judged.

    A Newton step cannot find these: with a wrong scale, the price may seem to have no effect at all. A value
    is tried if it goes with the prices of the rows that are `informative` [N]. Unless the fit is `thorough`,
    as on a log, a level's usual price is a last resort, since it only echoes the agent's own prices.
    """
    scale, weight, related = inputs.scale, informative / (informative.sum() + TINY), {}
    price = offers.price.clamp(min=TINY).log()
    price = price - weight @ price
    for name, logs in _candidates(inputs, offers).items():
        logs = logs - weight @ logs
        if (spread := float(weight @ logs.square().mean(1)) ** 0.5) > _WIDE:
            covariance = weight @ (logs * price).mean(1)
            related[name] = float(covariance / (weight @ price.square().mean(1) + TINY).sqrt()) / spread
    features = sorted((name for name in related if name.startswith("x")), key=related.__getitem__)
    names = [name for name in ("reference", "cost", *features[-1:]) if related.get(name, 0) > _RELATED]
    names += ["price"] * (related.get("price", 0) > _RELATED and (thorough or not names))
    costly = "cost" in related and bool((offers.cost > 0).all())
    for name in names:
        if name not in scale.factors and "reference" not in scale.factors:
            yield Leap({name: 1.0}, False, _LEAP_EVIDENCE * (not scale.factors))
    if "reference" in scale.factors:
        if "reference" in related and len(offers) > _TRUSTED_REFERENCE:
            yield Leap({}, False, _REFERENCE_EVIDENCE)
    elif set(scale.factors) & set(related):
        yield Leap({}, False, 0.0)
        if costly and scale.factors:  # the price may go with the cost by an amount, and not by a share
            yield Leap({}, True, 0.0)


def _alike(logs: Tensor, size: Tensor) -> bool:
    return bool((logs * size).sum() > _ALIKE * logs.norm() * size.norm() + TINY)


def _candidates(inputs: Inputs, offers: Offers) -> dict[str, Tensor]:
    found = dict(inputs.scale.candidates(offers)) if (offers.price > 0).all() else {}
    if not _cost_varies(offers):
        found.pop("cost", None)
    if inputs.scale.factors:
        return found
    wide = [name for name, logs in found.items() if name == "reference" or logs.std(0).max() > _FIRST_SPREAD]
    return {name: found[name] for name in wide}


def _cost_varies(offers: Offers) -> bool:
    changes = int((offers.cost.diff(dim=0) != 0).any(1).sum())
    return changes > min(_COST_CHANGES, _COST_VARIES * len(offers))
