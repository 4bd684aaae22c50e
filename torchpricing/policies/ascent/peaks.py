"""Where profit may have several peaks in the price, find the highest, which no gradient leads to."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpricing.core import TINY, Offers
from torchpricing.rewards import Objective

_GRID = 32  # prices that are tried for each customer, closer together near the cost
_CURVATURE = 2.0  # at a peak, profit usually has this curvature, in units of its height and the margin
_CLEAR = 0.02  # of the best reward; a smaller rise is no second peak
_WIDE = 0.6  # of the price's unit; no customer's best price lies in a valley that is at least this wide
_INSET = 0.03  # of a valley's width is left open at each end, as the grid is coarse
_STRAY = 0.01  # the share of the customers at each end whose prices are too few to make a side of a valley


class Peaks(NamedTuple):
    """The best price on a grid for each of B customers. Each field is [B, 1]."""

    price: Tensor
    height: Tensor
    curvature: Tensor
    second: Tensor
    """The price at the second highest peak, which is the best price again if there is just one."""


@torch.no_grad()
def highest_peaks(objective: Objective, offers: Offers) -> Peaks:
    """Search between the bounds of each of the `offers`, which are of one product."""
    share = torch.linspace(0, 1, _GRID).to(offers.low).square()[:, None, None]
    prices = offers.low + share * (offers.high - offers.low)
    curve = objective.curve(offers.x, offers.cost, offers.reference)
    rewards = torch.stack([curve(price) for price in prices]).nan_to_num(-torch.inf)[..., None]
    height, best = rewards.max(0)
    # A second peak rises clearly above the lowest point between it and the first.
    beyond = torch.arange(_GRID, device=best.device)[:, None, None] - best
    right = rewards.masked_fill(beyond < 0, torch.inf).cummin(0).values
    left = rewards.masked_fill(beyond > 0, torch.inf).flip(0).cummin(0).values.flip(0)
    rise, other = (rewards - left.minimum(right)).nan_to_num(0.0).max(0)
    other = torch.where(rise > _CLEAR * height.abs(), other, best)
    price, second = prices.gather(0, torch.stack([best, other]))
    margin = torch.maximum((price - offers.cost).abs(), (offers.high - offers.low) / _GRID)
    curvature = _CURVATURE * height.abs().nan_to_num(0.0, 0.0) / (margin.square() + TINY)
    return Peaks(price, height, curvature, second)


def valley(best: Tensor, second: Tensor, unit: Tensor) -> list[float]:
    """Return the ends of the widest range with none of the `best` prices [B, 1], if it is a wide valley.

    It is one if some customers have their `second` peak on its other side. Otherwise the result is [].
    """
    stray = int(_STRAY * len(best))
    ordered = best.flatten().sort().values[stray : len(best) - stray]
    if len(ordered) < 2:
        return []
    widest = int(ordered.diff().argmax())
    below, above = ordered[widest : widest + 2].tolist()
    middle, inset = (below + above) / 2, _INSET * (above - below)
    across = int(((best < middle) != (second < middle)).sum()) > stray
    return [below + inset, above - inset] if across and above - below > _WIDE * unit else []
