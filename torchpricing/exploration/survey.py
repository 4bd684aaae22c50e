"""Whether prices far from the policy's could earn as much, judged by the offers and not by the model."""

import torch

from torchpricing.core import Array, Offers
from torchpricing.exploration.simple import margin
from torchpricing.policies import Policy
from torchpricing.rewards import Objective

FAR_BELOW, FAR_ABOVE = (-0.85, -0.6), (0.9, 4.0)
"""The two far zones, in margins from φ(x)."""
_PROMISING = 0.9  # a zone that earns this share on average may well be best for some of the customers
_DOUBT = 1.0  # standard errors by which a zone must fall short of that
_ENOUGH = 40.0  # sales; with so many in a zone, the model's own tests would have shown another peak
_FIRST_LOOKS = 4  # a zone that is still open gets these, and half as many again as it has had
_ROOM = 0.1  # the share of the customers whose bounds must reach into a zone


@torch.no_grad()
def open_zones(objective: Objective, policy: Policy, offers: Offers) -> Array:
    """Return how many more looks [2] the far zones below and above deserve, for a single product."""
    price = policy.prices(offers).clamp(offers.low, offers.high)
    arrays = (values.cpu().numpy() for values in (price, offers.cost, offers.low, offers.high))
    reach = price.new_tensor(margin(*arrays))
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
        known = there.weight @ par > _ENOUGH * noise * sale
        looks.append(
            0.0 if ruled_out or known or not reachable else _FIRST_LOOKS + float(there.weight.sum()) / 2
        )
    return price.new_tensor(looks).cpu().numpy()
