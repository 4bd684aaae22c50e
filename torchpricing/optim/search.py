"""Exact maximisation over prices: the yardstick for a policy, and the ε-greedy baseline's rule."""

from collections.abc import Callable

import torch
from torch import Tensor

_GOLDEN = (5**0.5 - 1) / 2


@torch.no_grad()
def best_prices(
    reward_of_price: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, grid: int = 33
) -> Tensor:
    """The prices [B, K] in [low, high] that maximise a function from prices [B, K] to rewards [B].

    A grid finds each customer's highest peak and golden-section search refines it. Several products
    are searched in turn until no price moves.
    """
    price = (low + high) / 2
    for _ in range(1 if price.shape[1] == 1 else 40):
        before = price.clone()
        for k in range(price.shape[1]):

            def along(value: Tensor, k: int = k) -> Tensor:
                trial = price.clone()
                trial[:, k] = value
                return reward_of_price(trial)

            price[:, k] = _best_on_line(along, low[:, k], high[:, k], grid)
        if ((price - before).abs() <= 1e-5 * (high - low)).all():
            break
    return price


def _best_on_line(reward: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, grid: int) -> Tensor:
    cell = (high - low) / (grid - 1)
    heights, index = torch.stack([reward(low + i * cell) for i in range(grid)]).max(0)
    peak = torch.minimum(low + index * cell, high)
    left, right = torch.maximum(peak - cell, low), torch.minimum(peak + cell, high)
    inner = left + _GOLDEN * (right - left)
    height = reward(inner)
    for _ in range(24):
        probe = left + right - inner
        probed = reward(probe)
        better = probed > height
        worse = torch.where(better, inner, probe)
        inner, height = torch.where(better, probe, inner), torch.where(better, probed, height)
        left, right = torch.where(worse < inner, worse, left), torch.where(worse > inner, worse, right)
    return torch.where(height > heights, inner, peak)
