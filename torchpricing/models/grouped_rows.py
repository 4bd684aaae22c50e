"""Rows that are not one plain observation: sales that the stock cut short, and the mean of several trials.

Near a fit, each such row is worth an ordinary row with another response and another weight. A fit on those
working rows is a Newton step on the true likelihood, and its curvature is the information that they hold.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpricing.core import TINY, Offers
from torchpricing.core.offers import CHUNK_ROWS
from torchpricing.models.family import Family

_NODES = 64  # of the quadrature over the demand that a row did not show
# It spans these deviations around the mean, and so many lengths of a long tail.
_BELOW, _ABOVE, _SKEW = 6.0, 8.0, 12.0
_LEAST_INFORMATION = 0.01  # of an ordinary row's, so that a working response stays finite


class Tail(NamedTuple):
    """The demand beyond some amounts. Each field has their shape."""

    chance: Tensor
    """The probability of at least that amount."""
    mean: Tensor
    """The mean demand if it is at least that amount."""
    variance: Tensor
    """Its variance in that case."""
    information: Tensor
    """What knowing only that much tells of w, as a share of what the demand itself would."""


class Working(NamedTuple):
    """Ordinary rows that stand in for some offers."""

    offers: Offers
    """To fit θ on."""
    scatter: Offers
    """To measure the variance on: each residual is as large as that of one customer is expected to be."""


def all_plain(offers: Offers) -> bool:
    """Tell whether each of the `offers` is one customer's whole demand."""
    return not (offers.sold_out.any() or (offers.trials != 1).any())


@torch.no_grad()
def working_rows(family: Family, offers: Offers, w: Tensor, dispersion: float) -> Working:
    """Return what the `offers` are worth near a fit with this `w` [N, K] and `dispersion`."""
    if all_plain(offers):
        return Working(offers, offers)
    mean, cut = family.mean(w), offers.sold_out > 0
    residual, information = offers.y - mean, torch.ones_like(w)
    spread = (
        residual * offers.trials[:, None].sqrt() if family.least_dispersion is not None else residual.clone()
    )
    if cut.any():
        hidden = tail(family, w[cut], offers.y[cut], dispersion)
        residual[cut], information[cut] = hidden.mean - mean[cut], hidden.information
        spread[cut] = (residual[cut].square() + hidden.variance).sqrt()
    share = information.amax(1)  # a row has one weight, and a product that did not sell out needs it whole
    weight = offers.weight * share / (1 + family.correlation * (offers.trials - 1))
    y = torch.where(cut, mean + residual / share[:, None], offers.y)
    return Working(offers.replaced(y=y, weight=weight), offers.replaced(y=mean + spread))


def tail(family: Family, w: Tensor, least: Tensor, dispersion: float) -> Tail:
    """Describe the demand at `w` [M] from the amounts `least` [M] up."""
    parts = zip(w[:, None].split(CHUNK_ROWS), least[:, None].split(CHUNK_ROWS), strict=True)
    return Tail(*torch.cat([_tail(family, *part, dispersion) for part in parts], 1))


def _tail(family: Family, w: Tensor, least: Tensor, dispersion: float) -> Tensor:
    demand = family.distribution(w, dispersion)
    mean, deviation = demand.mean, demand.stddev + TINY
    support: Any = demand.support
    # Demand that cannot be negative is surely at least 0.
    certain = (least <= mean - _BELOW * deviation) | ((least <= 0) & hasattr(support, "lower_bound"))
    reach = _ABOVE * deviation + _SKEW * deviation.square() / mean.abs().maximum(deviation / 4)
    steps = torch.arange(_NODES + 1).to(w)
    edges = (reach + (mean - least).clamp(min=0)) * (steps / _NODES).square()  # closest where the tail begins
    if whole := support.is_discrete:
        least, edges = least.ceil(), edges.round().maximum(steps)
    widths = edges.diff(dim=1)
    y = least + edges[:, :-1] + (widths - float(whole)) / 2
    log_mass = demand.log_prob(y) + widths.log()
    shares = log_mass.softmax(1)
    above = (shares * y).sum(1, keepdim=True)
    variance = (shares * (y - above).square()).sum(1, keepdim=True)
    chance = log_mass.logsumexp(1, keepdim=True).exp().clamp(max=1).masked_fill(certain, 1.0)
    above, variance = above.where(~certain, mean), variance.where(~certain, deviation.square())
    information = (1 - variance / deviation.square()).clamp(_LEAST_INFORMATION, 1)
    return torch.stack([chance, above, variance, information])[..., 0]
