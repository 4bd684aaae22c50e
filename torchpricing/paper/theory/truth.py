"""What only a simulator knows: the true parameters θ*, and the constants of the paper's assumption H.4."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpricing.agent import Agent
from torchpricing.core import Array
from torchpricing.markets import Customers, Market
from torchpricing.paper import LeastSquares, PaperModel
from torchpricing.paper.smoothness import curvatures, gradients, spread
from torchpricing.paper.theory.information import paper_model
from torchpricing.rewards import expected_reward


class RewardConstants(NamedTuple):
    """The constants of the paper's assumption H.4, which describe the expected reward on the price range.

    Attributes:
        l_a: L_a, the largest curvature of the expected reward in the price.
        gamma_a: γ_a, the Polyak-Łojasiewicz constant. It is the least ratio of the squared gradient in the
            price to twice the reward that the price loses.
        l_theta: L_θ, the most that this gradient changes for each unit of error in θ. It is NaN where the
            agent's model has no θ*.
    """

    l_a: float
    gamma_a: float
    l_theta: float


def true_theta(agent: Agent, market: Market) -> Array | None:
    """Find the parameters θ* of assumption H.1, at which the agent's model is the market's present demand.

    Args:
        agent: An agent with the paper's estimator.
        market: The simulated market.

    Returns:
        θ* [d], or None if no parameters make the model equal to the market's demand.

    Raises:
        ValueError: If the agent does not use the paper's estimator, or differs from the market in its number
            of features or products.
    """
    model = paper_model(agent)
    customers, x, _, price = customer_grid(agent, market, 256 + 8 * len(model.theta), 4)
    target = market.demand_curve(customers)(price.cpu()).to(price)
    if isinstance(model, LeastSquares):
        target = market.noise.family.mean(target)
    elif model.family.name not in (market.family, "custom") or model.family.relative:
        return None
    theta = model.theta.detach()
    for _ in range(50):  # This is the Gauss-Newton method, which needs only one step for a GLM.
        residual = target - model.curve_at(x, theta)(price)
        slopes = model.jacobian(theta, x, price).flatten(0, 1).cpu().numpy()
        if not np.isfinite(slopes).all() or not residual.isfinite().all():
            return None
        step = np.linalg.lstsq(slopes, residual.flatten().cpu().numpy())[0]
        theta = theta + agent.problem.tensor(step)
        if np.linalg.norm(step) <= 1e-10 * float(theta.norm()):
            break
    mean = model.family.mean(model.curve_at(x, theta)(price)).cpu().numpy()
    truth = market.demand(customers, price.squeeze(1).cpu().numpy()).reshape(mean.shape)
    return theta.cpu().numpy() if np.abs(mean - truth).max() <= 1e-6 * np.abs(truth).max() else None


def reward_constants(agent: Agent, market: Market, customers: int = 64, prices: int = 64) -> RewardConstants:
    """Estimate L_a, γ_a and L_θ for the agent's reward on a simulated market.

    A sample can miss an extreme, so L_a and L_θ err low and γ_a errs high. The gradient in γ_a is projected:
    at an end of the range, a part that points outwards does not count.

    Args:
        agent: Any agent. L_θ is estimated only if it uses the paper's estimator.
        market: The simulated market.
        customers: The number of customers to sample.
        prices: The number of prices to try for each of them.

    Returns:
        The three constants.

    Raises:
        ValueError: If the agent and the market differ in their number of features or products.
    """
    people, x, cost, price = customer_grid(agent, market, customers, prices)
    low, high = (agent.problem.tensor(end) for end in (market.low, market.high))
    demand = market.demand_curve(people)

    def reward(offered: Tensor) -> Tensor:
        return market.noise.expected_reward(agent.reward, demand(offered.cpu()).to(x), x, offered, cost)

    first = people[::prices]
    best = market.expected_reward(first, market.best_price(first, agent.reward), agent.reward)
    lost = agent.problem.tensor(best).repeat_interleave(prices) - reward(price)
    gradient = gradients(reward, price)
    gradient[((price <= low) & (gradient < 0)) | ((price >= high) & (gradient > 0))] = 0
    ratios = (gradient.square().sum(1) / (2 * lost))[lost > 1e-6 * lost.max()]
    theta = true_theta(agent, market) if isinstance(agent.model, PaperModel) else None
    return RewardConstants(
        float(curvatures(reward, price, high - low).max()),
        float(ratios.min()) if len(ratios) else math.nan,
        math.nan if theta is None else _sensitivity(agent, agent.problem.tensor(theta), x, cost, price),
    )


def customer_grid(
    agent: Agent, market: Market, customers: int, prices: int
) -> tuple[Customers, Tensor, Tensor, Tensor]:
    """Repeat sampled customers at prices that cover the range. Return them, and x, cost and price."""
    problem = agent.problem
    if (problem.n_features, problem.n_products) != (market.n_features, market.n_products):
        raise ValueError("the agent and the market differ in their number of features or products")
    people = market.sample_customers(customers)
    cost = problem.tensor(people.cost).reshape(customers, -1)
    tensors = spread(problem, problem.tensor(people.x), cost, prices)
    return people[np.arange(customers).repeat(prices)], *tensors


def _sensitivity(agent: Agent, star: Tensor, x: Tensor, cost: Tensor, price: Tensor) -> float:
    """Find the largest ‖∇r̄_θ − ∇r̄_θ*‖ / ‖θ − θ*‖, in the limit at θ* and at random θ up to ‖θ*‖ away."""
    model = paper_model(agent)

    def reward_at(theta: Tensor) -> Callable[[Tensor], Tensor]:
        curve = model.curve_at(x, theta)
        return lambda a: expected_reward(agent.reward, model.family, curve(a), x, a, cost, model.dispersion)

    here, size = gradients(reward_at(star), price), float(star.norm()) or 1.0

    def change(move: Tensor) -> Tensor:
        return (gradients(reward_at(star + move), price) - here) / move.norm()

    local = torch.stack([change(move) for move in torch.full_like(star, 1e-6 * size).diag()], 2)
    moves = agent.problem.tensor(agent.problem.rng("sensitivity").standard_normal((32, len(star))))
    moves *= size * torch.linspace(1 / 32, 1, 32).to(moves)[:, None] / moves.norm(dim=1, keepdim=True)
    far = max(float(change(move).norm(dim=1).max()) for move in moves)
    return max(far, float(torch.linalg.matrix_norm(local, 2).max()))
