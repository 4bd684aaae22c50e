"""A replay with the gradient in closed form, for profit or revenue when w is a line in the prices.

A replay is a long chain of tiny steps, so autograd's overhead on each is nearly all of its cost.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchpricing.core import Array
from torchpricing.models.families import LARGEST_EXPONENT, Bernoulli, Gamma, Gaussian, Multinomial, Poisson
from torchpricing.paper.glm import PaperGLM
from torchpricing.paper.model import PaperModel
from torchpricing.rewards import Profit, Revenue, Reward

_FEW = 24  # up to this many customers, Python's floats are faster than NumPy's arrays
_CELLS = 2**20  # steps are expanded in pieces of this many numbers, which bounds the memory


def applies(model: PaperModel, reward: Reward) -> bool:
    """Return whether `replay` knows this reward's gradient."""
    known = type(model.family) in (Bernoulli, Poisson, Gaussian, Gamma, Multinomial)
    return known and isinstance(model, PaperGLM) and model.affine and type(reward) in (Profit, Revenue)


def replay(
    model: PaperModel, reward: Reward, steps: Tensor, x: Tensor, cost: Tensor, start: Tensor
) -> Tensor:
    """Return the prices [B, K] after all `steps`, rows of (η, dispersion, bonus, θ), from `start` [B, K]."""
    problem, (b, k) = model.problem, start.shape
    low, high = problem.low, problem.high
    corners = problem.tensor(np.vstack([low, low + np.diag(high - low)]))
    psi = torch.stack([model.jacobian(model.theta, x, corner.expand(b, k)) for corner in corners], 2)
    slopes = (psi[:, :, 1:] - psi[:, :, :1]) / problem.tensor(high - low)[:, None]  # [B, w, price, d]
    levels = psi[:, :, 0] - (slopes * corners[0, :, None]).sum(2)
    price = start.cpu().numpy().copy()
    costs = cost.cpu().numpy() if type(reward) is Profit else np.zeros((b, k))
    for part in steps.split(max(1, _CELLS // (b * k * k))):
        rates, bonuses = part[:, 0].tolist(), part[:, 2].tolist()
        level, slope = ((rows @ part[:, 3:].T).movedim(-1, 0).cpu().numpy() for rows in (levels, slopes))
        if k == 1 and b <= _FEW:
            for i in range(b):
                lines = zip(rates, bonuses, level[:, i, 0].tolist(), slope[:, i, 0, 0].tolist(), strict=True)
                ends = float(low[0]), float(high[0])
                price[i] = _one(model.family.name, lines, price.item(i), costs.item(i), *ends)
            continue
        for rate, bonus, intercept, effects in zip(rates, bonuses, level, slope, strict=True):
            mean, by_w = _moments(model, intercept + (effects * price[:, None]).sum(2), price - costs + bonus)
            price += rate * (mean + (effects * by_w[..., None]).sum(1))
            price = np.minimum(np.maximum(price, low), high)
    return problem.tensor(price)


def _moments(model: PaperModel, w: Array, margin: Array) -> tuple[Array, Array]:
    """Return E[y] and ∂(margin · E[y])/∂w, both [B, K]."""
    family = model.family
    if isinstance(family, Gaussian):
        return w, margin
    if isinstance(family, Bernoulli):
        mean = 0.5 + 0.5 * np.tanh(w / 2)
        return mean, margin * mean * (1 - mean)
    if isinstance(family, Multinomial):
        top = w.max(1, keepdims=True, initial=0.0 if family.outside_option else -np.inf)
        odds = np.exp(w - top)
        mean = odds / (odds.sum(1, keepdims=True) + (np.exp(-top) if family.outside_option else 0.0))
        return mean, mean * (margin - (mean * margin).sum(1, keepdims=True))
    mean = np.exp(np.minimum(w, LARGEST_EXPONENT))
    return mean, margin * mean * (w <= LARGEST_EXPONENT)


def _one(
    family: str, lines: Iterable[tuple[float, ...]], price: float, cost: float, low: float, high: float
) -> float:
    """Take one customer and one product through steps of (η, bonus, w's intercept, w's slope)."""
    logistic, straight = family in ("bernoulli", "multinomial"), family == "gaussian"
    for rate, bonus, level, slope in lines:
        w = level + slope * price
        if logistic:
            mean = 0.5 + 0.5 * math.tanh(w / 2)
            change = mean * (1 - mean)
        elif straight:
            mean, change = w, 1.0
        else:
            mean = math.exp(min(w, LARGEST_EXPONENT))
            change = mean if w <= LARGEST_EXPONENT else 0.0
        price += rate * (mean + (price - cost + bonus) * slope * change)
        price = low if price < low else high if price > high else price
    return price
