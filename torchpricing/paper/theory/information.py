"""The information matrix H, summed over an agent's trials and averaged over its kernel."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpricing.agent import Agent, checks
from torchpricing.core import Array, ArrayLike, logger
from torchpricing.paper import PaperModel

_DRAWS = 2**15
_CELLS = 2**22
_EXTREME_CUSTOMERS = 1024


class KernelConstants(NamedTuple):
    """The constants of the paper's assumption H.3, which say how informative exploration is.

    Attributes:
        rho_h: ρ_H, the least eigenvalue of the mean information matrix H of an exploring offer. It is 0 where
            the kernel cannot identify θ.
        c_h: C_H, the largest eigenvalue of H at any one offer.
    """

    rho_h: float
    c_h: float

    @property
    def theorem_scale(self) -> float:
        """The least factor on √T ln(dT) that Theorem 2.4 allows: 30 C_H / ρ_H, or infinity if ρ_H is 0."""
        return 30 * self.c_h / self.rho_h if self.rho_h else math.inf


def paper_model(agent: Agent) -> PaperModel:
    """Return the agent's model, or raise a `ValueError` if it is not the paper's estimator."""
    if not isinstance(agent.model, PaperModel):
        raise ValueError(
            f"the paper's theory is about its own estimator, not a {type(agent.model).__name__}; "
            "build the agent with experiment=paper or estimator=paper"
        )
    return agent.model


def total_information(agent: Agent) -> Array:
    """Compute V_T = Σ H(x_t, a_t) + 2I over the offers that the agent has observed.

    Args:
        agent: An agent with the paper's estimator, whose model has d parameters.

    Returns:
        The matrix V_T, [d, d].

    Raises:
        ValueError: If the agent does not use the paper's estimator.
    """
    model, offers = paper_model(agent), agent.learner.history.offers()
    return _summed(model, offers.x, offers.price, offers.weight) + 2 * np.eye(len(model.theta))


def kernel_constants(agent: Agent, x: ArrayLike, cost: ArrayLike = 0.0) -> KernelConstants:
    """Estimate ρ_H and C_H for the agent's exploration kernel by Monte Carlo.

    A warning is logged if the feature map ψ does not span every direction of θ, so that Proposition 2.2
    fails.

    Args:
        agent: An agent with the paper's estimator.
        x: The features of typical customers, [B, F].
        cost: Their costs, as one number, [B] or [B, K].

    Returns:
        The two constants. ρ_H is 0 if that warning was logged.

    Raises:
        ValueError: If the agent does not use the paper's estimator, `x` has no rows, or `x` or `cost` has the
            wrong shape or is not finite.
    """
    model, problem = paper_model(agent), agent.problem
    x = checks.features(x, problem.n_features)
    if not len(x):
        raise ValueError("kernel_constants needs at least one customer, but x has no rows")
    price = np.reshape(agent.recommend(x, cost=cost), (len(x), -1))
    cost = checks.per_product("cost", cost, *price.shape)
    x, cost, price = (np.tile(values, (math.ceil(_DRAWS / len(x)), 1)) for values in (x, cost, price))
    low, high = (np.tile(end, (len(x), 1)) for end in (problem.low, problem.high))
    rng = problem.rng("kernel_constants")
    drawn = problem.tensor(agent.exploration.bands(x, cost, price, low, high).draw(rng))
    customers = problem.tensor(x)
    mean = _summed(model, customers, drawn, torch.full_like(drawn[:, 0], 1 / len(x)))
    # C_H is a supremum over all prices. For the usual maps it lies at a corner of the range.
    corners = np.where(rng.random(low.shape) < 0.5, low, high)
    some = slice(_EXTREME_CUSTOMERS)
    c_h = max(
        float(torch.linalg.eigvalsh(information).max())
        for prices in (drawn, *map(problem.tensor, (low, high, corners)))
        for _, information in _chunks(model, customers[some], prices[some])
    )
    # The matrix is scaled to a unit diagonal, so that a feature's unit cannot pass for a lack of rank.
    unit = np.sqrt(mean.diagonal()).clip(min=1e-150)
    if missing := int((np.linalg.eigvalsh(mean / unit / unit[:, None]) < 1e-10).sum()):
        logger.warning(
            "Exploration cannot identify θ: on these customers and prices, %d of its %d directions never "
            "move the demand (Proposition 2.2). Drop constant or redundant features, or widen the kernel.",
            missing,
            len(mean),
        )
        return KernelConstants(0.0, c_h)
    return KernelConstants(max(0.0, float(np.linalg.eigvalsh(mean)[0])), c_h)


def _chunks(model: PaperModel, x: Tensor, price: Tensor) -> Iterator[tuple[slice, Tensor]]:
    size = max(1, _CELLS // len(model.theta) ** 2)
    for start in range(0, len(x), size):
        rows = slice(start, start + size)
        yield rows, model.information(x[rows], price[rows])


def _summed(model: PaperModel, x: Tensor, price: Tensor, weight: Tensor) -> Array:
    total = x.new_zeros(len(model.theta), len(model.theta))
    for rows, information in _chunks(model, x, price):
        total += torch.tensordot(weight[rows], information, 1)
    return total.cpu().numpy()
