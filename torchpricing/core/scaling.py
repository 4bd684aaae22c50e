"""Centres and units for features and prices, so that ages, car values and cents need no preparation."""

import torch
from torch import Tensor

from torchpricing.core.offers import CHUNK_ROWS

_ROUNDING = 1e-12  # a column whose values differ by less than this share of their size is constant
_TWO_VALUES = 1 - 1e-6  # only a column of two values comes this near the Bhatia-Davis bound on its variance
_UNIT_SHARE = 0.45  # of the margin; `Family.price_effect` states its prior for a step of this length
_LEAST_MARGIN = 0.1  # of the price, which keeps the unit from vanishing where prices are near the cost


def moments(values: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weighted mean and standard deviation [C] of `values` [N, C]."""
    share = weight / weight.sum()
    mean = share @ values
    chunks = zip(share.split(CHUNK_ROWS), values.split(CHUNK_ROWS), strict=True)  # so no log is copied whole
    return mean, torch.stack([part @ (rows - mean).square_() for part, rows in chunks]).sum(0).sqrt()


def feature_scale(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the centre and unit [F] of each column of `x` [N, F], and whether it has over two values.

    The unit is the standard deviation, but half the gap for a column of two values: a rare one-hot
    column has almost no spread, and dividing by it would blow its few rows up. A column that has not
    varied yet is measured against its own size.
    """
    centre, spread = moments(x, weight)
    least, most = x.amin(0), x.amax(0)
    gap = most - least
    constant = gap <= _ROUNDING * centre.abs()
    varied = ~constant & (spread.square() < _TWO_VALUES * (most - centre) * (centre - least))
    unit = torch.where(varied, spread, gap / 2)
    unit = torch.where(constant, centre.abs().clamp(min=1.0) / 2, unit)
    return torch.where(constant, least, centre), unit, varied


def price_scale(price: Tensor, cost: Tensor, weight: Tensor, span: Tensor) -> tuple[Tensor, Tensor]:
    """Return the centre and unit [K] of `price` [N, K], where `span` [K] is the width of the price range.

    The unit is about half of the margin over cost, which is the scale on which profit answers to the price.
    The spread of the prices alone would not do, as it shrinks when exploration fades.
    """
    centre, spread = moments(price, weight)
    margin = centre - weight @ cost / weight.sum()
    unit = torch.maximum(_UNIT_SHARE * torch.maximum(margin, _LEAST_MARGIN * centre.abs()), spread / 2)
    return centre, torch.where(unit > 0, unit, span / 4)
