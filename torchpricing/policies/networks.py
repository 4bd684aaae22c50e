"""Policy architectures. Each is built as `Net(n_inputs, n_outputs)` and maps [B, n_inputs] to [B, n_outputs].

The inputs are the standardised features, then one cost a product. An output of 0 is a typical price.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from torchpricing.core import whole_number

# With torch's usual first weights, sigmoid units would be nearly linear and nearly alike.
_WEIGHT_SPREAD, _BIAS_SPREAD = 2.0, 4.0


def _zeroed(n_inputs: int, n_outputs: int) -> nn.Linear:
    """Return a last layer that starts at zero, so that an untrained network adds no noise to prices."""
    layer = nn.Linear(n_inputs, n_outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Constant(nn.Module):
    """One price for everyone, whatever the features and the cost.

    Args:
        n_inputs: F + K, for the standardised features and then the costs.
        n_outputs: K, the number of products.
    """

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.head = _zeroed(1, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        """Map `inputs` [B, n_inputs] to outputs [B, n_outputs]."""
        return self.head(torch.zeros_like(inputs[:, :1]))


class Linear(nn.Module):
    """A price that is linear in the features and the cost.

    Args:
        n_inputs: F + K, for the standardised features and then the costs.
        n_outputs: K, the number of products.
    """

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.head = _zeroed(n_inputs, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        """Map `inputs` [B, n_inputs] to outputs [B, n_outputs]."""
        return self.head(inputs)


class MLP(nn.Module):
    """Sigmoid layers, and a last layer that also sees the inputs, so that linear prices are exact.

    Args:
        n_inputs: F + K, for the standardised features and then the costs.
        n_outputs: K, the number of products.
        width: The units in each hidden layer.
        depth: The number of hidden layers.

    Raises:
        ValueError: If `width` or `depth` is below 1.
    """

    def __init__(self, n_inputs: int, n_outputs: int, width: int = 48, depth: int = 1) -> None:
        super().__init__()
        sizes = [n_inputs] + [whole_number("width", width, 1)] * whole_number("depth", depth, 1)
        # The parameters are bare, as calling a layer costs more than its arithmetic for a few customers.
        self._names = [(f"weight{i}", f"bias{i}") for i in range(depth)]
        for (weight, bias), size in zip(self._names, sizes, strict=False):
            setattr(self, weight, nn.Parameter(_WEIGHT_SPREAD * torch.randn(size, width) / size**0.5))
            setattr(self, bias, nn.Parameter(_BIAS_SPREAD * (2 * torch.rand(width) - 1)))
        self.weight = nn.Parameter(torch.zeros(n_outputs, n_inputs + width))
        self.bias = nn.Parameter(torch.zeros(n_outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        """Map `inputs` [B, n_inputs] to outputs [B, n_outputs]."""
        units = inputs
        parameters: Any = self._parameters  # nn.Module's attribute look-up takes as long as a layer
        for weight, bias in self._names:
            units = torch.addmm(parameters[bias], units, parameters[weight]).sigmoid_()
        return linear(torch.cat((inputs, units), 1), parameters["weight"], parameters["bias"])


class Residual(nn.Module):
    """Residual blocks, each of which starts as the identity.

    Args:
        n_inputs: F + K, for the standardised features and then the costs.
        n_outputs: K, the number of products.
        width: The units in each block.
        depth: The number of blocks.

    Raises:
        ValueError: If `width` or `depth` is below 1.
    """

    def __init__(self, n_inputs: int, n_outputs: int, width: int = 32, depth: int = 2) -> None:
        super().__init__()
        self.stem = nn.Linear(n_inputs, whole_number("width", width, 1))
        nn.init.normal_(self.stem.weight, std=_WEIGHT_SPREAD / n_inputs**0.5)
        nn.init.uniform_(self.stem.bias, -_BIAS_SPREAD, _BIAS_SPREAD)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), _zeroed(width, width))
            for _ in range(whole_number("depth", depth, 1))
        )
        self.head = _zeroed(n_inputs + width, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        """Map `inputs` [B, n_inputs] to outputs [B, n_outputs]."""
        units = self.stem(inputs)
        for block in self.blocks:
            units = units + block(units) / units.shape[1]  # so that its many weights learn no faster
        return self.head(torch.cat([inputs, units.sigmoid()], 1))
