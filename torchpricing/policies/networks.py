"""Policy architectures. Each is built as `Net(n_inputs, n_outputs)` and maps [B, n_inputs] to [B, n_outputs].

The inputs are the standardised features, then one cost a product. An output of 0 is a typical price.
"""

import torch
from torch import Tensor, nn

from torchpricing.problem import whole_number


def _zeroed(n_inputs: int, n_outputs: int) -> nn.Linear:
    """A last layer that starts silent, so that an untrained network adds no noise to prices."""
    layer = nn.Linear(n_inputs, n_outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Constant(nn.Module):
    """One price for everyone, whatever the features and the cost."""

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.head = _zeroed(1, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(torch.zeros_like(inputs[:, :1]))


class Linear(nn.Module):
    """A price that is linear in the features and the cost."""

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.head = _zeroed(n_inputs, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(inputs)


class MLP(nn.Module):
    """`depth` tanh layers of `width` units. The last also sees the inputs, so linear prices are exact."""

    def __init__(self, n_inputs: int, n_outputs: int, width: int = 48, depth: int = 1) -> None:
        super().__init__()
        sizes = [n_inputs] + [whole_number("width", width, 1)] * whole_number("depth", depth, 1)
        self.hidden = nn.ModuleList(nn.Linear(size, width) for size in sizes[:-1])
        for layer in self.hidden:
            assert isinstance(layer, nn.Linear)
            # torch's default leaves tanh nearly linear, and the units nearly alike.
            nn.init.normal_(layer.weight, std=layer.in_features**-0.5)
            nn.init.uniform_(layer.bias, -1.5, 1.5)
        self.head = _zeroed(n_inputs + width, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        units = inputs
        for layer in self.hidden:
            units = layer(units).tanh()
        return self.head(torch.cat([inputs, units], 1))


class Residual(nn.Module):
    """`depth` residual blocks of `width` units, each of which starts as the identity."""

    def __init__(self, n_inputs: int, n_outputs: int, width: int = 32, depth: int = 2) -> None:
        super().__init__()
        self.stem = nn.Linear(n_inputs, whole_number("width", width, 1))
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), _zeroed(width, width))
            for _ in range(whole_number("depth", depth, 1))
        )
        self.head = _zeroed(n_inputs + width, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        units = self.stem(inputs)
        for block in self.blocks:
            units = units + block(units)
        return self.head(torch.cat([inputs, nn.functional.silu(units)], 1))
