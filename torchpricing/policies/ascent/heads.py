"""The linear layers that add straight into a network's output, for which a Newton step is exact."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Layer = tuple[Tensor, Tensor | None]
"""A weight and its bias."""


class _Tap(TorchFunctionMode):
    """Shows each call of `functional.linear` to `listener(inputs, layer, result)`, which may replace it."""

    def __init__(self, listener: Callable[[Tensor, Layer, Tensor], Tensor]) -> None:
        super().__init__()
        self.listener = listener

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is nn.functional.linear and len(args) == 3:
            return self.listener(args[0], args[1:], result)
        return result


class Heads:
    """Finds those layers by trying them, so that a user's network needs no marking."""

    def __init__(self, network: nn.Module, probe: Tensor) -> None:
        self.network = network
        calls: list[Layer] = []

        def note(_: Tensor, layer: Layer, result: Tensor) -> Tensor:
            calls.append(layer)
            return result

        output = self._run(probe, note)
        trained = {id(p) for p in network.parameters() if p.requires_grad}
        self.layers = [
            layer
            for layer in calls
            if all(id(p) in trained for p in layer if p is not None)
            and sum(other[0] is layer[0] for other in calls) == 1
            and self._adds_to(layer[0], probe, output)
        ]

    def _run(self, inputs: Tensor, listener: Callable[[Tensor, Layer, Tensor], Tensor]) -> Tensor:
        with torch.no_grad(), _Tap(listener):
            return self.network(inputs)

    def _adds_to(self, weight: Tensor, probe: Tensor, output: Tensor) -> bool:
        nudge = 3 * torch.linspace(-1, 1.3, output.numel()).view(output.shape).to(output)

        def nudged(_: Tensor, layer: Layer, result: Tensor) -> Tensor:
            return result + nudge if layer[0] is weight and result.shape == nudge.shape else result

        return torch.allclose(self._run(probe, nudged) - output, nudge, atol=1e-4)

    def parameters(self) -> list[Tensor]:
        """Their weights and biases."""
        return [p for layer in self.layers for p in layer if p is not None]

    def run(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The network's output [B, K], and what the layers saw [B, H], with a column of ones for a bias."""
        seen: dict[int, Tensor] = {}

        def keep(values: Tensor, layer: Layer, result: Tensor) -> Tensor:
            seen[id(layer[0])] = values
            return result

        output = self._run(inputs, keep)
        ones = output.new_ones(len(output), 1)
        columns = [ones[:, :0]]
        for weight, bias in self.layers:
            columns += [seen[id(weight)]] if bias is None else [seen[id(weight)], ones]
        return output, torch.cat(columns, 1)

    @torch.no_grad()
    def move(self, step: Tensor) -> None:
        """Add `step` [K, H] to the weights, in the order of `run`'s columns."""
        start = 0
        for parameter in self.parameters():
            width = parameter[0].numel()
            parameter.add_(step[:, start : start + width].view(parameter.shape))
            start += width
