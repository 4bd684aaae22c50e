"""L_a, the Lipschitz constant of the reward's gradient in the price, which limits the paper's step."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchpricing.core import Problem
from torchpricing.models import Bernoulli, DemandModel
from torchpricing.paper.glm import PaperGLM
from torchpricing.rewards import Profit, Revenue, Reward


def known_bound(model: DemandModel, reward: Reward) -> float | None:
    """Return a bound on L_a that needs no data, or None.

    For r̄ = (a − c)σ(w) with w of slope β, r̄'' = 2βσ' + (a − c)β²σ''. As w stays within the model's bounds
    over the price range, |β| is at most the ratio of their widths. The cost is taken to lie between 0 and
    the top of the range.
    """
    if not (isinstance(model, PaperGLM) and model.affine and type(model.family) is Bernoulli):
        return None
    if type(reward) not in (Profit, Revenue) or model.problem.n_products > 1:
        return None
    low, high = float(model.problem.low[0]), float(model.problem.high[0])
    slope = (model.compatible_loss.high - model.compatible_loss.low) / (high - low)
    return slope / 2 + max(abs(low), abs(high), high - low) * slope**2 / (6 * math.sqrt(3))


def price_gradient(reward: Tensor, price: Tensor) -> Tensor:
    """Return ∂reward [B] / ∂price [B, K]. It is 0 where the reward ignores the price or has overflowed."""
    if not reward.requires_grad:
        return torch.zeros_like(price)
    gradient = torch.autograd.grad(reward.sum(), price, allow_unused=True, materialize_grads=True)[0]
    return gradient.nan_to_num(0.0, 0.0, 0.0)


def gradients(reward_of_price: Callable[[Tensor], Tensor], price: Tensor) -> Tensor:
    """Return ∇_a r̄ [B, K] at `price` [B, K]."""
    with torch.enable_grad():
        leaf = price.detach().clone().requires_grad_()
        return price_gradient(reward_of_price(leaf), leaf)


def curvatures(reward_of_price: Callable[[Tensor], Tensor], price: Tensor, span: Tensor) -> Tensor:
    """Return ‖∇²_a r̄‖ [B] at `price` [B, K], by differences of gradients. `span` [K] is the range."""
    here = gradients(reward_of_price, price)
    columns = [(gradients(reward_of_price, price + h) - here) / h.sum() for h in (1e-6 * span).diag()]
    return torch.linalg.matrix_norm(torch.stack(columns, 2), 2)


def spread(problem: Problem, x: Tensor, cost: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return x, cost and price for each customer at n prices that cover the range, with its two ends."""
    rng, k = problem.rng("spread"), problem.n_products
    shares = problem.tensor([[0.0] * k, [1.0] * k]).repeat(len(x), 1, 1)
    inner = problem.tensor(rng.random((len(x), n - 2, k)).argsort(1) + rng.random((len(x), 1, k))) / (n - 2)
    low, high = problem.tensor(problem.low), problem.tensor(problem.high)
    price = low + (high - low) * torch.cat([shares, inner], 1).flatten(0, 1)
    return x.repeat_interleave(n, 0), cost.repeat_interleave(n, 0), price
