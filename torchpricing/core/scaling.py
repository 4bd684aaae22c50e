"""Centres and units, so that ages, car values and prices in cents need no preparation."""

import torch
from torch import Tensor


def moments(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted mean and standard deviation [C] of `values` [N, C]."""
    share = weight / weight.sum()
    mean = share @ values
    chunks = zip(share.split(4096), values.split(4096), strict=True)  # a long log is not copied whole
    return mean, torch.stack([part @ (rows - mean).square_() for part, rows in chunks]).sum(0).sqrt()


def feature_scale(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The centre and unit [F] of each column of `x` [N, F], and whether it has more than two values.

    The unit is the standard deviation, but half the gap for a column of two values: a rare one-hot
    column has almost no spread, and dividing by it would blow its few rows up. A column that has not
    varied yet is measured against its own size.
    """
    centre, spread = moments(x, weight)
    least, most = x.amin(0), x.amax(0)
    gap = most - least
    constant = gap <= 1e-12 * centre.abs()
    # Only a column of two values reaches the Bhatia-Davis bound on its variance.
    varied = ~constant & (spread.square() < (1 - 1e-6) * (most - centre) * (centre - least))
    unit = torch.where(varied, spread, gap / 2)
    unit = torch.where(constant, centre.abs().clamp(min=1.0) / 2, unit)
    return torch.where(constant, least, centre), unit, varied


def price_scale(price: Tensor, cost: Tensor, weight: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and unit [K] of `price` [N, K]; `span` [K] is the width of the price range.

    The unit is about half of the margin over cost, the scale on which profit answers to the price. The
    spread of the prices offered would not do, as it shrinks when exploration fades.
    """
    centre, spread = moments(price, weight)
    margin = centre - weight @ cost / weight.sum()
    unit = torch.maximum(0.45 * torch.maximum(margin, 0.1 * centre.abs()), spread / 2)
    return centre, torch.where(unit > 0, unit, span / 4)
