"""Exact maximisation over prices: the yardstick for a policy, and the ε-greedy baseline's rule."""

from collections.abc import Callable

import torch
from torch import Tensor

_GOLDEN = (5**0.5 - 1) / 2
_GRID_POINTS = 33  # enough to tell two peaks of profit apart
_REFINEMENTS = 24  # they narrow a cell of the grid to under a millionth of the range
_MOST_SWEEPS = 40  # over several products, which mostly settle within ten
_SETTLED = 1e-5  # of the range; a sweep that moves no price further is the last


@torch.no_grad()
def best_prices(reward_of_price: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Find the prices [B, K] in [low, high] that maximise a function from prices [B, K] to rewards [B].

    A grid finds each customer's highest peak and golden-section search refines it. Several products
    are searched in turn until no price moves.
    """
    price = (low + high) / 2
    for _ in range(1 if price.shape[1] == 1 else _MOST_SWEEPS):
        before = price.clone()
        for k in range(price.shape[1]):

            def along(value: Tensor, k: int = k) -> Tensor:
                trial = price.clone()
                trial[:, k] = value
                return reward_of_price(trial)

            price[:, k] = _best_on_line(along, low[:, k], high[:, k])
        if ((price - before).abs() <= _SETTLED * (high - low)).all():
            break
    return price


def _best_on_line(reward: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    cell = (high - low) / (_GRID_POINTS - 1)
    heights, index = torch.stack([reward(low + i * cell) for i in range(_GRID_POINTS)]).max(0)
    peak = torch.minimum(low + index * cell, high)
    left, right = torch.maximum(peak - cell, low), torch.minimum(peak + cell, high)
    inner = left + _GOLDEN * (right - left)
    height = reward(inner)
    for _ in range(_REFINEMENTS):
        mirror = left + right - inner
        mirror_height = reward(mirror)
        better = mirror_height > height
        worse = torch.where(better, inner, mirror)
        inner, height = torch.where(better, mirror, inner), torch.where(better, mirror_height, height)
        left, right = torch.where(worse < inner, worse, left), torch.where(worse > inner, worse, right)
    return torch.where(height > heights, inner, peak)
