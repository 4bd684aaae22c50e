"""The value of information: how many test prices will repay what they cost."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpricing.core import TINY, Array, Offers
from torchpricing.exploration.simple import margin
from torchpricing.models import GLM
from torchpricing.optim import inverse
from torchpricing.rewards import Objective

_NUDGE = 1e-3  # of the margin, for derivatives in the price by finite differences
_LEAST_LOSS = 0.05  # × stride²: the share of the reward that even a seemingly free test is taken to cost
_LEAST_CURVATURE = 0.7  # of the reward, in margins; profit is seldom flatter than that at its peak
_PAYOFF_RANGE = (1e-9, 1e6)  # which keeps a payoff's logarithm finite
_NO_DISTANCE = 1e-9  # the squared distance of tests that the bounds leave no room for
_FREE = 0.3  # of the ordinary sales ahead; they teach θ for free, but late, and only if the model is right
_SHARPNESS = 5  # how far the tests lean to the cheaper side; a few on the other show a wrong link


class Plan(NamedTuple):
    """What to test."""

    tests: Array
    """[K]: how many test prices each product needs."""
    side: Array
    """[K, 2]: the odds of testing below or above φ(x)."""
    loss: float
    """The share of a customer's reward that a test costs."""


class _Trials(NamedTuple):
    """The model at P = 1 + 3K prices: φ(x), and for each product a nudge, a test below and a test above."""

    reward: Tensor
    """[P, B]"""
    by_theta: Tensor
    """[P, B, d]: ∂r̄/∂θ"""
    information: Tensor
    """[P, d, d]: what one such offer tells of θ, on average"""
    distance: Tensor
    """[K, 2, B]: how far the tests lie from φ(x) within the bounds, as shares of the margin"""


def plan_tests(
    objective: Objective, model: GLM, offers: Offers, price: Tensor, stride: float, ahead: float
) -> Plan:
    """Plan for `ahead` more customers like `offers`, whose prices are `price` [B, K]."""
    b, k = price.shape
    trials = _try_prices(objective, model, offers, price, stride)
    at_bound = ((price <= offers.low) | (price >= offers.high)).T
    ordinary, reward = trials.information[0], trials.reward[0]
    # Much of θ will be learned for free from ordinary sales; only the rest needs tests.
    precision = inverse(model.covariance) + _FREE * ahead * ordinary
    covariance = inverse(precision)
    root = _sensitivity(trials, model.covariance, at_bound) @ covariance
    value = root.T @ root  # ΣAΣ: information J lowers each customer's regret by ½ tr(ΣAΣ J)

    tests = trials.information[1:].view(k, 3, *value.shape)[:, 1:]
    gain = ((tests - ordinary) * value).sum((2, 3)).clamp(min=0)
    lost = reward - trials.reward[1:].view(k, 3, b)[:, 1:]
    lost = torch.maximum(lost, _LEAST_LOSS * reward.abs() * stride**2 / k).mean(2)
    payoff = (ahead / 2 * gain / (lost + TINY)).nan_to_num(math.inf).clamp(*_PAYOFF_RANGE)
    side = (_SHARPNESS * payoff.log()).softmax(1)

    # After n more tests the payoff is 1 / (1 + n · dilution)² of what it is now; stop where it is 1.
    chosen = (side[..., None, None] * tests).sum(1)
    dilution = (chosen @ covariance @ chosen * value).sum((1, 2)) / (chosen * value).sum((1, 2))
    needed = ((side * payoff).sum(1).sqrt() - 1).clamp(min=0) / dilution
    loss = float((side * lost).sum() / (reward.abs().mean() + TINY))
    return Plan(needed.nan_to_num(0.0).clamp(min=0).cpu().numpy(), side.cpu().numpy(), loss)


def _try_prices(objective: Objective, model: GLM, offers: Offers, price: Tensor, stride: float) -> _Trials:
    b, k = price.shape
    p = 1 + 3 * k
    arrays = (values.cpu().numpy() for values in (price, offers.cost, offers.low, offers.high))
    reach = price.new_tensor(margin(*arrays))
    shares = price.new_tensor([_NUDGE, -stride, stride])[:, None, None]
    moves = torch.eye(k).to(price)[:, None, None] * reach * shares  # [K, 3, B, K]
    moves[:, 1:] = (price + moves[:, 1:]).clamp(offers.low, offers.high) - price
    prices = torch.cat([price[None], (price + moves).flatten(0, 1)]).flatten(0, 1)
    x = offers.x.repeat(p, 1)
    psi = model.feature_map(x, prices)
    w = (psi.flatten(0, 1) @ model.theta).view(-1, k).requires_grad_()
    reward = objective.at(w, x, prices, offers.cost.repeat(p, 1))
    by_theta = (psi * torch.autograd.grad(reward.sum(), w)[0][..., None]).sum(1).view(p, b, -1)
    white = model.family.whiten(w.detach(), psi).reshape(p, -1, psi.shape[2])
    distance = moves.diagonal(dim1=0, dim2=3).permute(2, 0, 1)[:, 1:] / reach.T[:, None]
    return _Trials(reward.detach().view(p, b), by_theta, white.mT @ white / (b * model.dispersion), distance)


def _sensitivity(trials: _Trials, covariance: Tensor, at_bound: Tensor) -> Tensor:
    """Return a root [K·B, d] of A = E[g gᵀ / κ], where g = ∂²r̄/∂a∂θ and κ = −∂²r̄/∂a²."""
    (k, b), reward = at_bound.shape, trials.reward[0]
    change = trials.reward[1:].view(k, 3, b) - reward
    g, slope = (trials.by_theta[1::3] - trials.by_theta[0]) / _NUDGE, change[:, 0] / _NUDGE
    shortfall = (slope[:, None] * trials.distance - change[:, 1:]).sum(1)
    curvature = 2 * shortfall / trials.distance.square().sum(1).clamp(min=_NO_DISTANCE)
    curvature = curvature.maximum(slope.abs()).maximum(_LEAST_CURVATURE * reward.abs() / k) + TINY
    # A price that is surely best at its bound loses nothing to a small error in θ.
    doubt = ((g @ covariance) * g).sum(2) + TINY
    matters = torch.where(at_bound, (-slope.square() / (2 * doubt)).exp(), 1.0)
    return (g * (matters / curvature / b).sqrt()[..., None]).flatten(0, 1)
