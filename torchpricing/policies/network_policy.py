"""A policy made from any network: raw units in, admissible prices out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpricing.core import Array, Offers, Problem
from torchpricing.core.modules import seeded
from torchpricing.core.scaling import feature_scale, price_scale
from torchpricing.policies.ascent.natural import Ascent
from torchpricing.policies.base import Policy
from torchpricing.policies.networks import MLP


class NetworkPolicy(Policy):
    """φ(x) = clamp(centre + unit × network(standardised features and cost)).

    `architecture` is called as `architecture(n_inputs, n_outputs)`. The price is clamped, not squashed:
    behind a sigmoid the gradient vanishes at the edge, and a policy that gets there stays there.
    """

    saved = ("network", "gain", "offset", "centre", "unit", "scaled", "ascent", "corridor")

    gain: Tensor
    offset: Tensor
    centre: Tensor
    unit: Tensor
    corridor: Tensor

    def __init__(
        self, architecture: Callable[[int, int], nn.Module] = MLP, ascent: Ascent | None = None
    ) -> None:
        super().__init__()
        if isinstance(architecture, nn.Module) or not callable(architecture):
            raise ValueError(
                "the policy must be a class or function that builds a network as Net(n_inputs, n_outputs), "
                f"not a {type(architecture).__name__} object; functools.partial can give it further arguments"
            )
        self.architecture = architecture
        self.ascent = Ascent() if ascent is None else ascent

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        width = problem.n_features + problem.n_products
        self.register_buffer("gain", self.low.new_ones(width))
        self.register_buffer("offset", self.low.new_zeros(width))
        self.register_buffer("centre", (self.low + self.high) / 2)
        self.register_buffer("unit", (self.high - self.low) / 4)
        self.register_buffer("corridor", self.low.new_zeros(0))
        # Until the first offers show the features' units, the network is shown zeros.
        self.gain.zero_()
        self.scaled = False
        with seeded(problem.rng("network"), problem.device):
            self.network = self._build(width, problem)
            self.ascent.bind(problem)
            self.ascent.attach(self.network, torch.randn(8, width, dtype=torch.float32).to(problem.device))
        self.eval()
        self._share()

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._share()

    def _build(self, width: int, problem: Problem) -> nn.Module:
        k = problem.n_products
        try:
            network = self.architecture(width, k)
            if not isinstance(network, nn.Module):
                raise TypeError(f"it gave a {type(network).__name__}, which is no torch.nn.Module")
            network.to(problem.device, torch.float32).eval()
            output = network(torch.zeros(2, width, dtype=torch.float32, device=problem.device))
        except (TypeError, RuntimeError) as error:
            raise ValueError(
                f"the policy network cannot be built and run as Net({width}, {k}): {error}"
            ) from error
        if not isinstance(output, Tensor) or output.shape != (2, k):
            got = list(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise ValueError(f"the policy network must map [B, {width}] to [B, {k}]; for B = 2 it gave {got}")
        if not any(p.requires_grad for p in network.parameters()):
            raise ValueError("the policy network has no parameters to train")
        return network

    def inputs(self, x: Tensor, cost: Tensor) -> Tensor:
        """What the network sees, [B, F + K] in float32."""
        return torch.addcmul(self.offset, torch.cat([x, cost], 1), self.gain).float()

    def unclamped(self, x: Tensor, cost: Tensor) -> Tensor:
        """The price [B, K] before it is held to the range."""
        return torch.addcmul(self.centre, self.network(self.inputs(x, cost)), self.unit)

    def forward(self, x: Tensor, cost: Tensor) -> Tensor:
        price = self.unclamped(x, cost)
        if self.corridor.ndim > 1:
            ends = torch.cat([x, cost], 1) @ self.corridor[:, :-1] + self.corridor[:, -1:]
            price = torch.minimum(torch.maximum(price, ends[0]), ends[1])
        return price.clamp(self.low, self.high)

    def on_arrays(self, x: Array, cost: Array) -> Array:
        if self._shared is None:
            return super().on_arrays(x, cost)
        # For a few customers a torch call costs three times a NumPy one, so only the network runs in torch.
        network, gain, offset, centre, unit, low, high = self._shared
        inputs = np.concatenate((x, cost), 1)
        inputs *= gain
        inputs += offset
        with torch.inference_mode():
            output = network(torch.from_numpy(inputs.astype(np.float32))).numpy()
        return np.minimum(np.maximum(output.astype(np.float64) * unit + centre, low), high)

    def _share(self) -> None:
        """Show the buffers to NumPy, where nothing but scaling and the range lies around the network."""
        buffers = self.gain, self.offset, self.centre, self.unit, self.low, self.high
        plain = self.gain.is_cpu and self.corridor.ndim == 1 and type(self).forward is NetworkPolicy.forward
        self._shared: Any = (
            (self.network, *(buffer.numpy().squeeze() for buffer in buffers)) if plain else None
        )

    def hold(self, corridor: Tensor | None) -> None:
        """Keep prices between two planes [2, F + K + 1, K] in (x, cost, 1), or with None set them free."""
        self.corridor = self.low.new_zeros(0) if corridor is None else corridor
        self._share()

    def improve(
        self, sample: Callable[[int], Offers], learning_rate: float, thorough: bool
    ) -> dict[str, float]:
        return self.ascent.climb(self, sample, learning_rate, thorough)

    def rescale(self, offers: Offers, price: Tensor) -> bool:
        """Take new units from `offers` and the prices [N, K] meant for them, if the old ones fit badly.

        That changes the function, so it is done rarely, and the caller trains the network back.
        """
        weight = torch.ones_like(offers.weight)
        x_centre, x_unit, _ = feature_scale(offers.x, weight)
        centre, unit = price_scale(price, offers.cost, weight, self.high - self.low)
        # The cost is measured in the price's unit, as it may stand still for months and then jump.
        middle = torch.cat([x_centre, offers.cost.mean(0)])
        spread = torch.cat([x_unit, torch.maximum(2 * unit, offers.cost.std(0, correction=0))])
        if self.scaled:
            # A rare column that this sample lacks keeps its unit.
            idle = torch.cat([(offers.x == offers.x[0]).all(0), unit < 0])
            spread = torch.where(idle, 1 / self.gain, spread)
            misfit = torch.cat([spread * self.gain, unit / self.unit]).log().abs().max()
            if misfit < 0.9 and (middle * self.gain + self.offset).abs().max() < 2:
                return False
        self.gain, self.offset, self.scaled = 1 / spread, -middle / spread, True
        self.centre, self.unit = centre, unit
        self._share()
        return True
