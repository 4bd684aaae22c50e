"""A policy network of your own. From the project's folder:

python train.py policy=custom policy._target_=examples.my_policy.Net +policy.width=32
"""

from torch import Tensor, nn


class Net(nn.Module):
    def __init__(self, n_inputs: int, n_outputs: int, width: int = 64) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(n_inputs, width), nn.ReLU(), nn.Linear(width, n_outputs))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)  # [B, n_inputs] -> [B, n_outputs]
