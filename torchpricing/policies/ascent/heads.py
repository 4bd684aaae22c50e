"""The linear layers that add straight into a network's output, for which a Newton step is exact."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

Layer = tuple[Tensor, Tensor | None]
"""A weight and its bias."""

_NUDGES = (-3.0, 3.9)  # large and uneven, so that no squashing or mixing after a layer can hide
_ROUNDING = 1e-4  # of float32, for outputs of that size
_DAMPING = 3e-3  # keeps what a batch says little about as it was, so that the heads do not overfit it


class Pass(NamedTuple):
    """A network's inputs and output, and what its heads saw [B, H], with a column of ones for each bias."""

    inputs: Tensor
    output: Tensor
    seen: Tensor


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
    """Those layers of `network`. They are found by trying each, so that a user's network needs no marking.

    Args:
        network: The policy's network.
        example: Some inputs [B, n_inputs] to try it on. With None, no layer is taken.
        batch_size: The usual number of rows in a step. Larger batches are damped less.
    """

    def __init__(self, network: nn.Module, example: Tensor | None, batch_size: int) -> None:
        self.network, self.batch_size = network, batch_size
        self.layers = [] if example is None else self._find(example)

    def _find(self, example: Tensor) -> list[Layer]:
        calls: list[Layer] = []

        def note(_: Tensor, layer: Layer, result: Tensor) -> Tensor:
            calls.append(layer)
            return result

        output = self._run(example, note)
        trained = {id(p) for p in self.network.parameters() if p.requires_grad}
        return [
            layer
            for layer in calls
            if all(id(p) in trained for p in layer if p is not None)
            and sum(other[0] is layer[0] for other in calls) == 1
            and self._adds_to(layer[0], example, output)
        ]

    def _run(self, inputs: Tensor, listener: Callable[[Tensor, Layer, Tensor], Tensor]) -> Tensor:
        with torch.no_grad(), _Tap(listener):
            return self.network(inputs)

    def _adds_to(self, weight: Tensor, example: Tensor, output: Tensor) -> bool:
        nudge = torch.linspace(*_NUDGES, output.numel()).view(output.shape).to(output)

        def nudged(_: Tensor, layer: Layer, result: Tensor) -> Tensor:
            return result + nudge if layer[0] is weight and result.shape == nudge.shape else result

        return torch.allclose(self._run(example, nudged) - output, nudge, atol=_ROUNDING)

    def parameters(self) -> list[Tensor]:
        """Return the layers' weights and biases."""
        return [p for layer in self.layers for p in layer if p is not None]

    def run(self, inputs: Tensor) -> Pass:
        """Run the network on `inputs`, and keep what the layers saw."""
        seen: dict[int, Tensor] = {}

        def keep(values: Tensor, layer: Layer, result: Tensor) -> Tensor:
            seen[id(layer[0])] = values
            return result

        output = self._run(inputs, keep)
        ones = output.new_ones(len(output), 1)
        columns = [ones[:, :0]]
        for weight, bias in self.layers:
            columns += [seen[id(weight)]] if bias is None else [seen[id(weight)], ones]
        return Pass(inputs, output, torch.cat(columns, 1))

    @torch.no_grad()
    def fit(self, run: Pass, goal: Tensor, weight: Tensor) -> Tensor:
        """Move the layers by weighted least squares, and return the network's new output.

        Args:
            run: A pass through the network as it stands.
            goal: The wanted output [B, K].
            weight: The weight of each entry [B, K].
        """
        _, output, seen = run
        if not self.layers:
            return output
        weighted = weight.T[:, None] * seen.T
        gram = (weighted @ seen).double()
        damping = _DAMPING * self.batch_size / len(seen) * weight.sum(0, keepdim=True).T
        gram.diagonal(dim1=1, dim2=2).add_(damping)
        step = torch.linalg.solve_ex(gram, (weighted @ (goal - output).T[..., None]).double())[0][..., 0]
        step, weights = step.float().nan_to_num(0.0, 0.0, 0.0), self.parameters()
        for parameter, part in zip(weights, step.split([p[0].numel() for p in weights], 1), strict=True):
            parameter.add_(part.view(parameter.shape))
        return torch.addmm(output, seen, step.T)
