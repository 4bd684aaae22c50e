"""Policy architectures. Each is built as `Net(n_inputs, n_outputs)` and maps [B, n_inputs] to [B, n_outputs].

The inputs are the standardised features, then one cost a product. An output of 0 is a typical price.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from torchpricing.core import whole_number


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
    """`depth` sigmoid layers of `width` units. The last also sees the inputs, so linear prices are exact."""

    def __init__(self, n_inputs: int, n_outputs: int, width: int = 48, depth: int = 1) -> None:
        super().__init__()
        sizes = [n_inputs] + [whole_number("width", width, 1)] * whole_number("depth", depth, 1)
        # Bare parameters, as calling a layer costs more than its arithmetic for a few customers. torch's
        # usual start would leave the units nearly linear, and nearly alike.
        self._names = [(f"weight{i}", f"bias{i}") for i in range(depth)]
        for (weight, bias), size in zip(self._names, sizes, strict=False):
            self.register_parameter(weight, nn.Parameter(2 * torch.randn(size, width) / size**0.5))
            self.register_parameter(bias, nn.Parameter(6 * torch.rand(width) - 3))
        self.weight = nn.Parameter(torch.zeros(n_outputs, n_inputs + width))
        self.bias = nn.Parameter(torch.zeros(n_outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        units = inputs
        parameters: Any = self._parameters  # nn.Module's attribute look-up takes as long as a layer
        for weight, bias in self._names:
            units = torch.addmm(parameters[bias], units, parameters[weight]).sigmoid_()
        return linear(torch.cat((inputs, units), 1), parameters["weight"], parameters["bias"])


class Residual(nn.Module):
    """`depth` residual blocks of `width` units, each of which starts as the identity."""

    def __init__(self, n_inputs: int, n_outputs: int, width: int = 32, depth: int = 2) -> None:
        super().__init__()
        self.stem = nn.Linear(n_inputs, whole_number("width", width, 1))
        nn.init.normal_(self.stem.weight, std=2 / n_inputs**0.5)
        nn.init.uniform_(self.stem.bias, -3, 3)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), _zeroed(width, width))
            for _ in range(whole_number("depth", depth, 1))
        )
        self.head = _zeroed(n_inputs + width, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        units = self.stem(inputs)
        for block in self.blocks:
            units = units + block(units) / units.shape[1]  # or a block's many weights would outrun the rest
        return self.head(torch.cat([inputs, units.sigmoid()], 1))
