"""Step 1 of the method: the policy's price, or with probability ε the kernel's, within the guardrails."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array, Problem
from torchpricing.exploration import Bands, Kernel
from torchpricing.guardrails import Guardrails
from torchpricing.guardrails.grid import Grid
from torchpricing.guardrails.rules import Bounds
from torchpricing.policies import Policy


class Customers(NamedTuple):
    """x [B, F], cost [B, K], and their bounds, which are None where only the price range applies."""

    x: Array
    cost: Array
    bounds: Bounds | None

    def edges(self, problem: Problem) -> Bounds:
        """The bounds [B, K], whether or not there are rules."""
        return self.bounds or (
            problem.low[None].repeat(len(self.x), 0),
            problem.high[None].repeat(len(self.x), 0),
        )


class Draws(NamedTuple):
    """The kernel's bands for some `rows` of a call, and the grid that the draws were rounded to."""

    rows: NDArray[np.intp]
    bands: Bands
    grid: Grid | None


def policy_price(policy: Policy, rails: Guardrails, customers: Customers) -> Array:
    """φ(x) [B, K], held to the bounds and the grid."""
    x, cost, bounds = customers
    price = policy.on_arrays(rails.disguise(x, rails.hidden) if rails.hidden else x, cost)
    if price.shape != cost.shape or not np.vdot(price, price) < np.inf:
        raise _bad_policy(price, cost)
    if bounds:
        price = np.minimum(np.maximum(price, bounds[0]), bounds[1])
    return rails.grid.nearest(price) if rails.grid else price


def explore(
    kernel: Kernel, rails: Guardrails, customers: Customers, own: Array, rate: float, rng: np.random.Generator
) -> tuple[Array, NDArray[np.bool_], Draws | None]:
    """The prices on offer [B, K], given the policy's `own`; whether each is explored [B]; and the draws."""
    explored = rng.random(len(own)) < rate
    if grid := rails.grid:  # any price may then come from the kernel, so all need its odds
        bands, low, high = _bands(kernel, rails, customers, own)
        drawn = grid.at_random(_draw(bands, low, high, kernel, rng), rng)
        price = np.where(explored[:, None], np.minimum(np.maximum(drawn, low), high), own)
        return price, explored, Draws(np.arange(len(own)), bands, grid)
    rows = explored.nonzero()[0]
    if not len(rows):
        return own, explored, None
    if len(rows) == len(own):
        bands, low, high = _bands(kernel, rails, customers, own)
        return _draw(bands, low, high, kernel, rng), explored, Draws(rows, bands, None)
    x, cost, bounds = customers
    bounds = bounds and (bounds[0].take(rows, 0), bounds[1].take(rows, 0))
    chosen = Customers(x.take(rows, 0), cost.take(rows, 0), bounds)
    bands, low, high = _bands(kernel, rails, chosen, own.take(rows, 0))
    price = own.copy()
    price[rows] = _draw(bands, low, high, kernel, rng)
    return price, explored, Draws(rows, bands, None)


def _bands(kernel: Kernel, rails: Guardrails, customers: Customers, own: Array) -> tuple[Bands, Array, Array]:
    # A kernel that looks at x would let a hidden feature in, and could undo the order of a monotone one.
    x = rails.disguise(customers.x, rails.shaped) if rails.shaped else customers.x
    low, high = customers.edges(rails.problem)
    left, right, weight = kernel.bands(x, customers.cost, own, low, high)
    if weight.shape != left.shape:
        weight = np.broadcast_to(weight, left.shape)
    return Bands(left, right, weight), low, high


def _draw(bands: Bands, low: Array, high: Array, kernel: Kernel, rng: np.random.Generator) -> Array:
    drawn = bands.draw(rng)
    held = np.minimum(np.maximum(drawn, low), high)
    # Holding a price to the bounds only mends rounding: any more would falsify its propensity.
    if np.count_nonzero(held != drawn) and not np.allclose(held, drawn, rtol=1e-12, atol=1e-300):
        raise ValueError(
            f"the exploration kernel {type(kernel).__name__} drew a price that is NaN or outside the "
            "customer's bounds, so no quote was made; keep its bands within low and high"
        )
    return held


def _bad_policy(price: Array, cost: Array) -> ValueError:
    if price.shape != cost.shape:
        return ValueError(f"the policy gave prices of shape {list(price.shape)}, not {list(cost.shape)}")
    row = int((~(np.abs(price) < 1e100)).any(1).argmax())
    return ValueError(
        f"the policy gave {price[row].squeeze()} for row {row}, so no price was given; check that "
        "customer's features, and that the policy network is defined for all inputs"
    )
