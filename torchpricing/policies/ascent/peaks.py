"""Where profit may have several peaks in the price, find the highest, which no gradient leads to."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpricing.core import TINY, Offers
from torchpricing.rewards import Objective

_GRID = 32  # prices that are tried for each customer, closer together near the cost
_CURVATURE = 2.0  # at a peak, profit usually has this curvature, in units of its height and the margin
_WIDE = 0.6  # of the price's unit; no customer's best price lies in a valley that is at least this wide
_STRAY = 0.01  # the share of the customers at each end whose prices are too few to make a side of a valley


class Peaks(NamedTuple):
    """The best price on a grid for each of B customers. Each field is [B, 1]."""

    price: Tensor
    height: Tensor
    curvature: Tensor


@torch.no_grad()
def highest_peaks(objective: Objective, offers: Offers) -> Peaks:
    """Search between the bounds of each of the `offers`, which are of one product."""
    b = len(offers)
    share = torch.linspace(0, 1, _GRID).to(offers.low).square()[:, None, None]
    prices = offers.low + share * (offers.high - offers.low)
    curve = objective.curve(
        *(values.repeat(_GRID, 1) for values in (offers.x, offers.cost, offers.reference))
    )
    height, best = curve(prices.flatten(0, 1)).nan_to_num(-torch.inf).view(_GRID, b, 1).max(0)
    price = prices.gather(0, best[None])[0]
    margin = torch.maximum((price - offers.cost).abs(), (offers.high - offers.low) / _GRID)
    return Peaks(price, height, _CURVATURE * height.abs().nan_to_num(0.0, 0.0) / (margin.square() + TINY))


def valley(best: Tensor, unit: Tensor) -> list[float]:
    """Return the ends of the widest range that has none of the `best` prices [B, 1], or [] if it is narrow."""
    stray = int(_STRAY * len(best))
    best = best.flatten().sort().values[stray : len(best) - stray]
    if len(best) < 2:
        return []
    widest = int(best.diff().argmax())
    return best[widest : widest + 2].tolist() if best[widest + 1] - best[widest] > _WIDE * unit else []
