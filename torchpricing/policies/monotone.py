"""Networks whose output ignores some inputs, or moves only one way with them, whatever their weights."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor, nn

from torchpricing.policies.networks import MLP

_KNOTS = (-math.inf, -1.5, -0.75, 0.0, 0.75, 1.5, math.inf)  # in standard deviations
_FIRST_SLOPE = 0.01  # slopes pass through abs(), which never flattens, but has no gradient at 0


class Shaped(nn.Module):
    """Any `architecture`, made blind to the `hidden` inputs and monotone in `increasing` and `decreasing`.

    The architecture sees zeros in place of all three. Each monotone input, and one positive mix of them,
    then adds a piecewise-linear curve. Its slopes depend on the free inputs but cannot change sign.
    With `cost`, each product's price also never falls as its own cost rises.
    """

    free: Tensor
    curved: Tensor
    sign: Tensor
    knots: Tensor

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        architecture: Callable[[int, int], nn.Module] = MLP,
        hidden: Sequence[int] = (),
        increasing: Sequence[int] = (),
        decreasing: Sequence[int] = (),
        cost: bool = False,
    ) -> None:
        super().__init__()
        network = architecture(n_inputs, n_outputs)
        if not isinstance(network, nn.Module):
            raise TypeError(f"it gave a {type(network).__name__}, which is no torch.nn.Module")
        sign = _signs(n_inputs, n_outputs, increasing, decreasing, cost)
        free = torch.ones(n_inputs, dtype=torch.bool)
        free[list(hidden)] = False
        if isinstance(network, Shaped):  # merge the two, or our slopes would depend on its monotone inputs
            if (sign[:, network.curved] * network.sign < 0).any():
                raise ValueError("the policy and the guardrails give one feature opposite directions")
            sign[:, network.curved] += network.sign
            network = network.network
        curved = (sign.any(0) & free).nonzero()[:, 0]
        free[curved] = False
        self.network: nn.Module = network
        self.register_buffer("free", free, persistent=False)
        self.register_buffer("curved", curved, persistent=False)
        self.register_buffer("sign", sign[:, curved].sign(), persistent=False)
        self.register_buffer("knots", torch.tensor(_KNOTS), persistent=False)
        self.n_curves = len(curved) + 1 if len(curved) else 0
        if self.n_curves:
            self.slopes = nn.Parameter(torch.full((n_outputs, self.n_curves, len(_KNOTS) - 1), _FIRST_SLOPE))
            self.tilt = nn.Parameter(torch.zeros(n_inputs, n_outputs * self.n_curves))
            self.mix = nn.Parameter(torch.ones(n_outputs, len(curved)))

    def forward(self, inputs: Tensor) -> Tensor:
        """Map `inputs` [B, n_inputs] to outputs [B, n_outputs]."""
        free = torch.where(self.free, inputs, 0.0)
        output = self.network(free)
        if not self.n_curves:
            return output
        values = inputs.index_select(1, self.curved)[:, None]
        # Another product's cost has no sign, and may move the price either way.
        ruled = nn.functional.pad(self.sign.abs(), (0, 1), value=1.0)[..., None] > 0
        rising = values * torch.where(self.sign == 0, 1.0, self.sign)
        mixed = (values * self.sign * self.mix.abs()).sum(2, keepdim=True) / (self.n_curves - 1) ** 0.5
        left, right = self.knots[:-1], self.knots[1:]
        ramps = torch.cat([rising, mixed], 2)[..., None].maximum(left).minimum(right)
        ramps = ramps - torch.zeros_like(left).maximum(left).minimum(right)
        slopes = torch.where(ruled, self.slopes.abs(), self.slopes)
        factor = 2 * (free @ self.tilt).sigmoid().unflatten(1, self.slopes.shape[:2])
        return output + ((ramps * slopes).sum(3) * factor).sum(2) / self.n_curves**0.5


class Monotone(Shaped):
    """An MLP whose price never falls as the cost, or a feature in `increasing`, rises.

    Args:
        n_inputs: F + K, for the standardised features and then the costs.
        n_outputs: K, the number of products.
        width: The units in each hidden layer.
        depth: The number of hidden layers.
        increasing: Columns of x in which the price never falls. The guardrail of this name also takes names.
        decreasing: Columns of x in which the price never rises.
        cost: Whether each product's price never falls as its own cost rises.

    Raises:
        ValueError: If a column is not one of x's, or is listed in both directions.
    """

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        width: int = 48,
        depth: int = 1,
        increasing: Sequence[int] = (),
        decreasing: Sequence[int] = (),
        cost: bool = True,
    ) -> None:
        network = partial(MLP, width=width, depth=depth)
        super().__init__(n_inputs, n_outputs, network, (), increasing, decreasing, cost)


def _signs(
    n_inputs: int, n_outputs: int, increasing: Sequence[int], decreasing: Sequence[int], cost: bool
) -> Tensor:
    """Return the direction [n_outputs, n_inputs] in which each output moves with each input; 0 is any."""
    n_features = n_inputs - n_outputs
    for column in (*increasing, *decreasing):
        if type(column) is not int or not 0 <= column < n_features:
            raise ValueError(
                f"the policy's monotone feature {column!r} must be one of x's {n_features} columns, from 0 "
                "on; for a name, use guardrails.increasing or guardrails.decreasing"
            )
    if both := set(increasing) & set(decreasing):
        raise ValueError(f"column {min(both)} of x is both increasing and decreasing; keep one")
    sign = torch.zeros(n_outputs, n_inputs)
    sign[:, list(increasing)], sign[:, list(decreasing)] = 1.0, -1.0
    sign[:, n_features:] = torch.eye(n_outputs) * cost
    return sign
