"""Step 1 of the method: the policy's price, or with probability ε the kernel's, within the guardrails.

Nothing here learns or keeps records, so prices can be quoted wherever a policy and a kernel are.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchpricing.core import TINY, Array, Offers, Quotes
from torchpricing.exploration import Bands, Kernel
from torchpricing.guardrails import Guardrails
from torchpricing.guardrails.grid import PriceGrid
from torchpricing.policies import Policy

_ROUNDING = 1e-12  # a drawn price may pass a bound by this share, and is then moved onto it


class Draws(NamedTuple):
    """The kernel's bands for some `rows` of a call, and the grid that the draws were rounded to."""

    rows: NDArray[np.intp]
    bands: Bands
    grid: PriceGrid | None

    def write_propensities(self, quotes: Quotes) -> None:
        """Give these rows of `quotes` the kernel's density at their price, or on a grid its probability."""
        rows, bands, grid = self
        propensity = grid.mass(bands, quotes.price[rows]) if grid else bands.density(quotes.price[rows])
        propensity[quotes.low[rows] == quotes.high[rows]] = 1.0  # that product's price was certain
        quotes.kernel_propensity[rows], quotes.on_grid[rows] = propensity.prod(1), grid is not None


class Quoter(NamedTuple):
    """All that it takes to price customers."""

    policy: Policy
    kernel: Kernel
    guardrails: Guardrails

    def recommend(self, customers: Offers[Array], has_reference: bool = True) -> Array:
        """Return φ(x) [B, K], within each customer's bounds and on the grid of prices.

        The policy is shown the customers' reference prices only if they have any, as `has_reference` says.

        Raises:
            ValueError: If the policy gives NaN, or prices of the wrong shape.
        """
        guardrails, cost, low, high = self.guardrails, customers.cost, customers.low, customers.high
        x = guardrails.disguise(customers.x, guardrails.hidden_columns)
        policy, problem = self.policy, guardrails.problem
        tensor = torch.from_numpy if problem.on_cpu else problem.tensor
        with torch.inference_mode():  # the policy gets copies, as a user's own may write to them
            if has_reference and policy.uses_reference:
                result = policy(tensor(x), tensor(cost.copy()), reference=tensor(customers.reference.copy()))
            else:
                result = policy(tensor(x), tensor(cost.copy()))
            price = result.numpy(force=not problem.on_cpu)
        if price.shape != cost.shape:
            raise ValueError(f"the policy gave prices of shape {list(price.shape)}, not {list(cost.shape)}")
        if grid := guardrails.grid:
            price = grid.nearest(np.maximum(price, guardrails.break_even(price, cost, low, high)))
        price = np.minimum(np.maximum(price, low), high)
        if math.isnan(np.vdot(price, price)):
            raise ValueError(
                f"the policy gave nan for row {np.isnan(price).any(1).argmax()}, so no price was given; "
                "check that customer's features, and that the policy network is defined for all inputs"
            )
        return price

    def quote(
        self, quotes: Quotes, recommended: Array, epsilon: float, rng: np.random.Generator
    ) -> tuple[Array, NDArray[np.bool_], Draws | None]:
        """Do what `explore` does, and write the result into the table of `quotes`."""
        if quotes.has_reference and self.policy.uses_reference:
            self.kernel.start_near_policy()
        price, explored, draws = self.explore(quotes, recommended, epsilon, rng)
        quotes.set_prices(price, recommended, epsilon, explored if draws else None)
        return price, explored, draws

    def explore(
        self, customers: Offers[Array], recommended: Array, epsilon: float, rng: np.random.Generator
    ) -> tuple[Array, NDArray[np.bool_], Draws | None]:
        """Replace each `recommended` price [B, K], with probability `epsilon`, by a draw from the kernel.

        Returns:
            The prices on offer [B, K], whether each is explored [B], and the draws if there were any.

        Raises:
            ValueError: If the kernel draws NaN, or a price outside the customer's bounds.
        """
        guardrails, grid = self.guardrails, self.guardrails.grid
        explored = rng.random(len(recommended)) < epsilon
        # On a grid, the kernel can also give the policy's own price, so every row needs its bands.
        rows = np.arange(len(explored)) if grid else explored.nonzero()[0]
        if not len(rows):
            return recommended, explored, None
        chosen = customers if len(rows) == len(explored) else customers.take(rows)
        own, cost, low, high = recommended.take(rows, 0), chosen.cost, chosen.low, chosen.high
        if self.kernel.avoids_losses and np.count_nonzero(low < cost):
            low = guardrails.break_even(own, cost, low, high)
        # A kernel that looks at x would let a hidden feature in, and could undo the order of a monotone one.
        x = guardrails.disguise(chosen.x, guardrails.ruled_columns)
        left, right, weight = self.kernel.bands(x, cost, own, low, high)
        weight = weight if weight.shape == left.shape else np.broadcast_to(weight, left.shape)
        drawn = (bands := Bands(left, right, weight)).draw(rng)

        held = np.minimum(np.maximum(drawn, low), high)
        # Holding a price to its bounds may only mend rounding, as any more would falsify its propensity.
        if np.count_nonzero(held != drawn) and not np.allclose(held, drawn, rtol=_ROUNDING, atol=TINY):
            raise ValueError(
                f"the exploration kernel {type(self.kernel).__name__} drew a price that is NaN or outside "
                "the customer's bounds, so no quote was made; keep its bands within low and high"
            )
        if grid:
            held = np.where(explored[:, None], grid.at_random(held, rng).clip(low, high), own)
        price = recommended.copy()
        price[rows] = held
        return price, explored, Draws(rows, bands, grid)
