"""Whether profit may have another peak far from the policy's prices, and how many looks that is worth.

For each far zone, a sequential test sets the model against a rival: that demand there is high enough for a
price to earn as much as φ(x), or far more. Looks go on while the doubt that they remove is worth more than
they cost.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import TINY, Array, Offers
from torchpricing.exploration.simple import margin
from torchpricing.policies import Policy
from torchpricing.policies.base import prices_for
from torchpricing.rewards import Objective

FAR_BELOW, FAR_ABOVE = (-0.95, -0.6), (1.3, 3.4)
"""Where the looks go, in margins from φ(x)."""
_PEAK = 2.0  # margins above φ(x); demand falls with the price, so a peak there shows at all lower prices


class _Rival(NamedTuple):
    """The claim that a far `zone` earns so many `times` what φ(x) does, which would `gain` such a share."""

    zone: int
    prior: float
    times: float
    gain: float


_RIVALS = (
    _Rival(0, prior=0.003, times=1.0, gain=0.2),  # a model seldom underrates a low price by a little
    _Rival(0, prior=0.05, times=5.0, gain=4.0),  # but if nearly nobody buys, all prices may be far too high
    _Rival(1, prior=0.02, times=1.0, gain=0.2),
)
_FIRST_LOOKS = 6  # before it is judged again, a zone gets at most these, and half as many as it has had
_ENOUGH = 60.0  # nats; with so much information from a zone, the model's own tests would have shown a peak
_LEAST_COST = 0.2  # of a customer's reward, which a look is taken to lose whatever the model says
_TYPICAL_ROWS = 64  # customers who stand for those to come
_HALVINGS, _REACH = 10, 4.0  # the rival's w is found by bisection, up to so many scales above the model's


@torch.no_grad()
def open_zones(objective: Objective, policy: Policy, offers: Offers, ahead: float) -> Array:
    """Return how many more looks [2] the zones below and above deserve, with `ahead` customers to come."""
    price = prices_for(policy, offers).clamp(offers.low, offers.high)
    arrays = (values.cpu().numpy() for values in (price, offers.cost, offers.low, offers.high))
    reach = price.new_tensor(margin(*arrays))
    away = ((offers.price - price) / reach)[:, 0]
    inside = [zone.nonzero()[:, 0] for zone in (away < FAR_BELOW[1], away > FAR_ABOVE[0])]
    typical = torch.linspace(0, len(offers) - 1, _TYPICAL_ROWS).to(inside[0])
    # Each rival's past looks come first, and then for each some looks that could be made.
    groups = [*(inside[rival.zone] for rival in _RIVALS), *[typical] * len(_RIVALS)]
    sizes, rows = list(map(len, groups)), torch.cat(groups)
    looks, price, reach, past = offers[rows], price[rows], reach[rows], sum(sizes[: len(_RIVALS)])
    spread = torch.cat([torch.linspace(*(FAR_BELOW, FAR_ABOVE)[r.zone], _TYPICAL_ROWS) for r in _RIVALS])
    possible = price[past:] + reach[past:] * spread.to(price)[:, None]
    looks.price[past:] = possible.clamp(looks.low[past:], looks.high[past:])
    times = price.new_tensor(np.repeat([rival.times for rival in _RIVALS] * 2, sizes))
    away = ((looks.price - price) / reach)[:, 0]
    peak = (price + _PEAK * reach).clamp(looks.price, looks.high).where(looks.price > price, looks.price)
    scale = objective.model.family.typical(offers.y, offers.weight)[1]
    evidence, information, loss = _compare(objective, looks, price, peak, times, scale)
    information = information * ((away < FAR_BELOW[1]) | (away > FAR_ABOVE[0]))  # bounds may allow no look

    wanted = np.zeros(2)
    for i, rival in enumerate(_RIVALS):
        weight = looks.weight.split(sizes)[i]
        odds = math.log(rival.prior) + weight @ evidence.split(sizes)[i]
        # Each look divides the odds by e to the power of its information, if the model is right.
        rate, cost = (float(values.split(sizes)[len(_RIVALS) + i].mean()) for values in (information, loss))
        payoff = float(odds.sigmoid()) * rival.gain * ahead * rate / max(cost, _LEAST_COST)
        if payoff > 1 and not weight @ information.split(sizes)[i] > _ENOUGH:
            most = _FIRST_LOOKS + float(weight.sum()) / 2
            wanted[rival.zone] = max(wanted[rival.zone], min(most, math.log(payoff) / rate))
    return wanted


def _compare(
    objective: Objective, looks: Offers, price: Tensor, peak: Tensor, times: Tensor, scale: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Set the model against a rival under which each `peak` [B, 1] earns `times` [B] what `price` does.

    Returns:
        For each look [B]: the log-likelihood ratio in favour of the rival, what it would be against the rival
        on average, and the share of the reward that the look loses.
    """
    model, x, cost = objective.model, looks.x, looks.cost
    family, curve = model.family, model.curve_for(x, cost, looks.reference)
    usual, w = curve(price), family.at_least_no_sale(curve(looks.price))
    par = objective.at(usual, x, price, cost)
    low, high = w, torch.maximum(w, usual) + _REACH * scale
    possible = objective.at(high, x, peak, cost) >= times * par  # no more than all the customers can buy
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = (objective.at(middle, x, peak, cost) >= times * par)[:, None]
        low, high = low.where(enough, middle), middle.where(enough, high)
    rival = low.where(possible[:, None], w)

    def advantage(y: Tensor) -> Tensor:
        return ((family.loss(w, y) - family.loss(rival, y)) / model.dispersion).nan_to_num(0.0, 0.0, 0.0)

    loss = (par - objective.at(w, x, looks.price, cost)) / (par.abs().mean() + TINY)
    return advantage(looks.y), -advantage(family.mean(w)), loss.nan_to_num(1.0)
