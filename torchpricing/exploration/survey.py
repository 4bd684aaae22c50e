"""Whether prices far from the policy's could earn as much, judged by the offers and not by the model."""

import torch

from torchpricing.core import Array, Offers
from torchpricing.exploration.simple import margin
from torchpricing.models import Bernoulli
from torchpricing.policies import Policy
from torchpricing.policies.base import prices_for
from torchpricing.rewards import Objective

FAR_BELOW, FAR_ABOVE = (-0.85, -0.6), (0.9, 4.0)
"""The two far zones, in margins from φ(x)."""
_PROMISING = 0.9  # a zone that earns this share on average may well be best for some of the customers
_DOUBT = 1.0  # standard errors by which a zone must fall short of that
_ENOUGH = 40.0  # sales; with so many in a zone, the model's own tests would have shown another peak
_FIRST_LOOKS = 4  # a zone that is still open gets these, and half as many again as it has had
_PATIENCE = 40  # looks; where sales are rare, proof would cost too much, and falling short is enough
_TYPICAL_ROWS = 256  # customers who show what the policy earns
_ROOM = 0.1  # the share of the customers whose bounds must reach into a zone


@torch.no_grad()
def open_zones(objective: Objective, policy: Policy, offers: Offers) -> Array:
    """Return how many more looks [2] the far zones below and above deserve, for a single product."""
    price = prices_for(policy, offers).clamp(offers.low, offers.high)
    arrays = (values.cpu().numpy() for values in (price, offers.cost, offers.low, offers.high))
    reach = price.new_tensor(margin(*arrays))
    some = slice(None, None, len(offers) // _TYPICAL_ROWS + 1)
    usual = offers[some]
    typical = objective.curve(usual.x, usual.cost, usual.reference)(price[some]) / reach[some, 0]
    at_most_one = isinstance(objective.model.family, Bernoulli)  # a price then earns at most its margin
    away, looks = ((offers.price - price) / reach)[:, 0], []
    for (start, end), room in ((FAR_BELOW, offers.low - price), (FAR_ABOVE, offers.high - price)):
        reachable = (room / reach < end if end < 0 else room / reach > start).double().mean() > _ROOM
        rows = ((away > start) & (away < end)).nonzero()[:, 0]
        there, unit = offers[rows], reach[rows, 0]
        par = _PROMISING * objective.curve(there.x, there.cost, there.reference)(price[rows]) / unit
        gap = objective.reward(there.x, there.price, there.y, there.cost) / unit - par
        sale, total = 1 + (start + end) / 2, there.weight @ gap  # what one sale there earns, in margins
        variance = there.weight @ (gap - total / there.weight.sum().clamp(min=1)).square()
        noise = max(1.0, objective.model.dispersion)
        ruled_out = total + _DOUBT * (variance + noise * sale**2).sqrt() < 0
        ruled_out |= total < 0 and there.weight.sum() > _PATIENCE
        ruled_out |= at_most_one and float(typical.mean()) * _PROMISING > 1 + end
        known = there.weight @ par > _ENOUGH * noise * sale
        is_open = reachable and not ruled_out and not known
        looks.append(_FIRST_LOOKS + float(there.weight.sum()) / 2 if is_open else 0.0)
    return price.new_tensor(looks).cpu().numpy()
