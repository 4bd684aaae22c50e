"""The value of information: how many test prices will repay what they cost."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpricing.core import TINY, Array, Offers
from torchpricing.exploration.simple import margin
from torchpricing.models import GLM
from torchpricing.models.glm.levels import inverse_blocks
from torchpricing.optim import inverse
from torchpricing.rewards import Objective

_NUDGE = 1e-3  # of the margin, for derivatives in the price by finite differences
_LEAST_LOSS = 0.05  # × stride²: the share of the reward that even a seemingly free test is taken to cost
_LEAST_CURVATURE = 0.7  # of the reward, in margins; profit is seldom flatter than that at its peak
_PAYOFF_RANGE = (1e-9, 1e6)  # which keeps a payoff's logarithm finite
_NO_DISTANCE = 1e-9  # the squared distance of tests that the bounds leave no room for
_FREE = 0.3  # of the ordinary sales ahead; they teach θ for free, but late, and only if the model is right
_RANK = 48  # of A; a larger one is estimated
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
    """The model at four prices for each of B customers: φ(x), a nudge, a test below and a test above.

    Only one product's price moves for a customer, and the products take turns.
    """

    reward: Tensor
    """[4, B]"""
    by_theta: Tensor
    """[2, B, d]: ∂r̄/∂θ at the first two"""
    white: Tensor
    """[4, B, ·, d]: a root of what each offer tells of θ"""
    distance: Tensor
    """[2, B]: how far the tests lie from φ(x) within the bounds, as shares of the margin"""
    by_level: Tensor
    """[4, B, 2]: ∂r̄ in the two effects of the customer's level"""
    white_level: Tensor
    """[4, B, 2]: a root of what each offer tells of those"""
    rows: Tensor
    """[C, B]: where they stand in the tables of effects"""


def plan_tests(
    objective: Objective, model: GLM, offers: Offers, price: Tensor, stride: float, ahead: float
) -> Plan:
    """Plan for `ahead` more customers like `offers`, whose prices are `price` [B, K]. K must divide B."""
    b, k = price.shape
    own = torch.eye(k).to(price).repeat(b // k, 1)
    trials = _try_prices(objective, model, offers, price, own, stride)
    at_bound = (((price <= offers.low) | (price >= offers.high)) * own).sum(1) > 0
    ordinary, reward = trials.white[0].flatten(0, 1), trials.reward[0]
    # Much of θ will be learned for free from ordinary sales; only the rest needs tests.
    covariance = inverse(inverse(model.covariance) + _FREE * ahead / b * ordinary.T @ ordinary)
    g = (trials.by_theta[1] - trials.by_theta[0]) / _NUDGE
    stake = _stake(trials, ((g @ model.covariance) * g).sum(1), at_bound, k)
    # With A = E[stake · g gᵀ], information J lowers each customer's regret by ½ tr(ΣAΣ J).
    root = g * (stake / b).sqrt()[:, None]
    if len(covariance) <= _RANK:
        root = torch.linalg.qr(root, mode="r").R @ covariance
    else:  # adding up rows with random signs keeps A on average, at a fraction of the work
        signs = model.problem.rng("planning").choice([-1.0, 1.0], (_RANK, b))
        root = root.new_tensor(signs / _RANK**0.5) @ root @ covariance
    taught = trials.white @ root.T
    level_value, level_dilution = _level_values(model, trials, stake, ahead)
    value = taught.square().sum((2, 3)) + level_value

    def by_product(values: Tensor) -> Tensor:
        return values.view(2, -1, k).mean(1).T

    gain = by_product(value[2:] - value[0]).clamp(min=0)
    lost = by_product(torch.maximum(reward - trials.reward[2:], _LEAST_LOSS * reward.abs() * stride**2 / k))
    payoff = (ahead / 2 * gain / (lost + TINY)).nan_to_num(math.inf).clamp(*_PAYOFF_RANGE)
    side = (_SHARPNESS * payoff.log()).softmax(1)

    # After n more tests the payoff is 1 / (1 + n · dilution)² of what it is now; stop where it is 1.
    white, taught = (v[2:].unflatten(1, (-1, k)).movedim(2, 0) for v in (trials.white, taught))
    moved = (white * (side * k / b)[..., None, None, None]).flatten(1, 3).mT @ taught.flatten(1, 3)
    dilution = (covariance @ moved * moved).sum((1, 2)) + (side * by_product(level_dilution[2:])).sum(1)
    dilution = dilution / (side * by_product(value[2:])).sum(1)
    needed = ((side * payoff).sum(1).sqrt() - 1).clamp(min=0) / dilution
    loss = float((side * lost).sum() / (reward.abs().mean() + TINY))
    return Plan(needed.nan_to_num(0.0).clamp(min=0).cpu().numpy(), side.cpu().numpy(), loss)


def _try_prices(
    objective: Objective, model: GLM, offers: Offers, price: Tensor, own: Tensor, stride: float
) -> _Trials:
    """Move the price of the one product that `own` [B, K] marks for each customer."""
    b, k = price.shape
    arrays = (values.cpu().numpy() for values in (price, offers.cost, offers.low, offers.high))
    reach = price.new_tensor(margin(*arrays))
    prices = price + own * reach * price.new_tensor([0.0, _NUDGE, -stride, stride])[:, None, None]
    prices[2:] = prices[2:].clamp(offers.low, offers.high)
    many = Offers(offers.table.repeat(4, 1), offers.columns)
    many.price = prices.flatten(0, 1)
    w, psi, cells = model.linearise(many)
    reward = objective.at(w.requires_grad_(), many.x, many.price, many.cost)
    by_w, w = torch.autograd.grad(reward.sum(), w)[0], w.detach()
    # In any other layout, each product with it would be done one row at a time.
    white = model.family.whiten(w, psi).contiguous().unflatten(0, (4, b)) / model.dispersion**0.5
    by_level = white_level = w.new_zeros(4, b, 2)
    rows = torch.zeros(0, b, dtype=torch.long, device=w.device)
    if cells:
        mine = own.flatten() > 0
        factors, rows = cells.factors.view(4, -1, 2)[:, mine], cells.rows[:, : b * k][:, mine]
        by_level = factors * by_w.view(4, -1, 1)[:, mine]
        white_level = factors * (model.family.curvature(w) / model.dispersion).sqrt().view(4, -1, 1)[:, mine]
    by_theta = (by_w[: 2 * b, :, None] * psi[: 2 * b]).sum(1).view(2, b, -1)
    distance = ((prices[2:] - price) / reach).sum(2)
    return _Trials(reward.detach().view(4, b), by_theta, white, distance, by_level, white_level, rows)


def _stake(trials: _Trials, doubt: Tensor, at_bound: Tensor, k: int) -> Tensor:
    """Return K / κ [B], where κ = −∂²r̄/∂a². `doubt` [B] is the variance of ∂r̄/∂a."""
    reward = trials.reward[0]
    change = trials.reward[1:] - reward
    slope = change[0] / _NUDGE
    shortfall = (slope * trials.distance - change[1:]).sum(0)
    curvature = 2 * shortfall / trials.distance.square().sum(0).clamp(min=_NO_DISTANCE)
    curvature = curvature.maximum(slope.abs()).maximum(_LEAST_CURVATURE * reward.abs() / k) + TINY
    # A price that is surely best at its bound loses nothing to a small error in θ.
    return k * torch.where(at_bound, (-slope.square() / (2 * doubt + TINY)).exp(), 1.0) / curvature


def _level_values(model: GLM, trials: _Trials, stake: Tensor, ahead: float) -> tuple[Tensor, Tensor]:
    """Return each trial's value [4, B] to the customers of its own levels, and that times its dilution."""
    value, diluted = torch.zeros_like(trials.reward), torch.zeros_like(trials.reward)
    g, white = (trials.by_level[1] - trials.by_level[0]) / _NUDGE, trials.white_level
    for rows in trials.rows:
        share = model.levels.shares[rows]
        free = (_FREE * ahead * share)[:, None, None] * white[0, :, :, None] * white[0, :, None]
        covariance = inverse_blocks(inverse_blocks(model.levels.covariance[rows]) + free)
        moves = (covariance * white[:, :, None]).sum(3)
        gain = share * stake / model.problem.n_products * (moves * g).sum(2).square()
        value, diluted = value + gain, diluted + gain * share * (moves * white).sum(2)
    return value, diluted
