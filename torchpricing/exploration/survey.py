"""Whether profit may have another peak far from the policy's prices, and how many looks that is worth.

For each far zone, a sequential test sets the model against a rival: that demand there is high enough for a
price to earn as much as φ(x) does. Looks go on while the doubt that they remove is worth more than they cost.
"""

import math

import torch
from torch import Tensor

from torchpricing.core import TINY, Array, Offers
from torchpricing.exploration.simple import margin
from torchpricing.policies import Policy
from torchpricing.policies.base import prices_for
from torchpricing.rewards import Objective

FAR_BELOW, FAR_ABOVE = (-0.85, -0.6), (1.3, 3.4)
"""Where the looks go, in margins from φ(x)."""
_PEAK = 2.0  # margins above φ(x); demand falls with the price, so a peak there shows at all lower prices
# The probability of an unknown peak in each zone. A model seldom underrates what a low price would sell.
_PRIORS = (0.003, 0.02)
_GAIN = 0.2  # the share of the profit that such a peak adds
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
    below, above = (inside.nonzero()[:, 0] for inside in (away < FAR_BELOW[1], away > FAR_ABOVE[0]))
    typical = torch.linspace(0, len(offers) - 1, _TYPICAL_ROWS).to(below)
    # The past looks into both zones come first, and then looks that could be made.
    sizes, rows = [len(below), len(above), *[_TYPICAL_ROWS] * 2], torch.cat([below, above, typical, typical])
    looks, price, reach, past = offers[rows], price[rows], reach[rows], sum(sizes[:2])
    spread = torch.cat([torch.linspace(*zone, _TYPICAL_ROWS) for zone in (FAR_BELOW, FAR_ABOVE)]).to(price)
    looks.price[past:] = (price[past:] + reach[past:] * spread[:, None]).clamp(
        looks.low[past:], looks.high[past:]
    )
    away = ((looks.price - price) / reach)[:, 0]
    peak = (price + _PEAK * reach).clamp(looks.price, looks.high).where(looks.price > price, looks.price)
    scale = objective.model.family.typical(offers.y, offers.weight)[1]
    evidence, information, loss = _compare(objective, looks, price, peak, scale)
    information = information * ((away < FAR_BELOW[1]) | (away > FAR_ABOVE[0]))  # bounds may allow no look

    wanted = []
    for zone in (0, 1):
        weight = looks.weight.split(sizes)[zone]
        odds = math.log(_PRIORS[zone]) + weight @ evidence.split(sizes)[zone]
        # Each look divides the odds by e to the power of its information, if the model is right.
        rate, cost = (float(values.split(sizes)[2 + zone].mean()) for values in (information, loss))
        payoff = float(odds.sigmoid()) * _GAIN * ahead * rate / max(cost, _LEAST_COST)
        known = weight @ information.split(sizes)[zone] > _ENOUGH
        most = _FIRST_LOOKS + float(weight.sum()) / 2
        wanted.append(min(most, math.log(payoff) / rate) if payoff > 1 and not known else 0.0)
    return price.new_tensor(wanted).cpu().numpy()


def _compare(
    objective: Objective, looks: Offers, price: Tensor, peak: Tensor, scale: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Set the model against a rival under which each `peak` [B, 1] earns what the policy's `price` does.

    Returns:
        For each look [B]: the log-likelihood ratio in favour of the rival, what it would be against the rival
        on average, and the share of the reward that the look loses.
    """
    model, x, cost = objective.model, looks.x, looks.cost
    family, curve = model.family, model.curve_for(x, cost, looks.reference)
    usual, w = curve(price), family.at_least_no_sale(curve(looks.price))
    par = objective.at(usual, x, price, cost)
    low, high = w, torch.maximum(w, usual) + _REACH * scale
    possible = objective.at(high, x, peak, cost) >= par  # no more than all the customers can buy
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        enough = (objective.at(middle, x, peak, cost) >= par)[:, None]
        low, high = low.where(enough, middle), middle.where(enough, high)
    rival = low.where(possible[:, None], w)

    def advantage(y: Tensor) -> Tensor:
        return ((family.loss(w, y) - family.loss(rival, y)) / model.dispersion).nan_to_num(0.0, 0.0, 0.0)

    loss = (par - objective.at(w, x, looks.price, cost)) / (par.abs().mean() + TINY)
    return advantage(looks.y), -advantage(family.mean(w)), loss.nan_to_num(1.0)
