"""The linear layers that add straight into a network's output, for which a Newton step is exact."""

import torch
from torch import Tensor, nn


class Heads:
    """Finds those layers by trying them, so that a user's network needs no marking."""

    def __init__(self, network: nn.Module, probe: Tensor) -> None:
        self.network = network
        with torch.no_grad():
            output = network(probe)
            self.layers = [
                layer
                for layer in network.modules()
                if type(layer) is nn.Linear
                and layer.out_features == output.shape[1]
                and all(p.requires_grad for p in layer.parameters())
                and self._adds_to(layer, probe, output)
            ]

    def _adds_to(self, layer: nn.Linear, probe: Tensor, output: Tensor) -> bool:
        nudge = 3 * torch.linspace(-1, 1.3, output.numel()).view(output.shape).to(output)
        calls: list[bool] = []

        def nudged(_: nn.Module, __: object, result: Tensor) -> Tensor:
            calls.append(result.shape == output.shape)
            return result + nudge if calls[-1] else result

        with layer.register_forward_hook(nudged):
            moved = self.network(probe) - output
        return calls == [True] and torch.allclose(moved, nudge, atol=1e-4)

    def parameters(self) -> list[nn.Parameter]:
        """Their weights and biases."""
        return [p for layer in self.layers for p in layer.parameters()]

    @torch.no_grad()
    def run(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The network's output [B, K], and what the layers saw [B, H], with a column of ones for a bias."""
        seen: dict[nn.Module, Tensor] = {}
        hooks = [
            layer.register_forward_pre_hook(lambda layer, args: seen.update({layer: args[0]}))
            for layer in self.layers
        ]
        try:
            output = self.network(inputs)
        finally:
            for hook in hooks:
                hook.remove()
        ones = output.new_ones(len(output), 1)
        columns = [ones[:, :0]]
        for layer in self.layers:
            columns += [seen[layer]] if layer.bias is None else [seen[layer], ones]
        return output, torch.cat(columns, 1)

    @torch.no_grad()
    def move(self, step: Tensor) -> None:
        """Add `step` [K, H] to the weights, in the order of `run`'s columns."""
        start = 0
        for parameter in self.parameters():
            width = parameter[0].numel()
            parameter.add_(step[:, start : start + width].view(parameter.shape))
            start += width
