"""The units in which a policy network sees its inputs and gives its prices."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchpricing.core import Offers, feature_scale, price_scale

_COST_UNITS = 2  # the cost's unit is at least this many of the price's, as a still cost can jump
_UNIT_MISFIT = math.log(2.5)  # new units disturb the network, so they wait until one is off by this factor
_CENTRE_MISFIT = 2.0  # or until an input's centre is off by this many units


class Scales(nn.Module):
    """The network sees `gain` × (x, cost) + `offset`, and the price is `centre` + `unit` × its output.

    Until the scales are `measured`, the price's are those of the range from `low` to `high` [K], and the
    network sees zeros.
    """

    gain: Tensor
    offset: Tensor
    centre: Tensor
    unit: Tensor
    measured: Tensor

    def __init__(self, n_inputs: int, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.register_buffer("gain", low.new_zeros(n_inputs))
        self.register_buffer("offset", low.new_zeros(n_inputs))
        self.register_buffer("centre", (low + high) / 2)
        self.register_buffer("unit", (high - low) / 4)
        self.register_buffer("measured", low.new_zeros((), dtype=torch.bool))

    # These two are on the path of every quote, where nn.Module's attribute look-up would double their time.

    def inputs(self, x: Tensor, cost: Tensor) -> Tensor:
        """Return what the network sees, [B, F + K] in float32."""
        buffers: Any = self._buffers
        return torch.addcmul(buffers["offset"], torch.cat((x, cost), 1), buffers["gain"]).float()

    def price(self, output: Tensor) -> Tensor:
        """Return the prices [B, K] for the network's `output`, before any bound applies."""
        buffers: Any = self._buffers
        return torch.addcmul(buffers["centre"], output, buffers["unit"])

    @torch.no_grad()
    def measure_inputs(self, x: Tensor, cost: Tensor) -> None:
        """Take the inputs' scales from one batch, and leave the price's as they are."""
        centre, unit = _input_scales(x.double(), cost.double(), self.unit)
        self.gain, self.offset = 1 / unit, -centre / unit

    def keep(self, _: Tensor) -> None:
        """Count the scales as measured. This is a hook for the gradient of the batch that they came from."""
        self.measured.fill_(True)

    def update(self, offers: Offers, price: Tensor) -> bool:
        """Take new scales from `offers` and the prices [N, K] meant for them, if the old ones fit badly.

        Returns:
            Whether they changed. The network's prices have then changed too, and it must be trained back.
        """
        weight, span = torch.ones_like(offers.weight), (offers.high - offers.low).amax(0)
        price = price.clamp(offers.low, offers.high)
        price_centre, price_unit = price_scale(price, offers.cost, weight, span.maximum(self.unit))
        centre, unit = _input_scales(offers.x, offers.cost, price_unit)
        if self.measured:
            # A rare column that this sample lacks keeps its unit.
            constant = nn.functional.pad((offers.x == offers.x[0]).all(0), (0, len(price_unit)))
            unit = torch.where(constant, 1 / self.gain, unit)
            misfit = torch.cat([unit * self.gain, price_unit / self.unit]).log().abs().max()
            if misfit < _UNIT_MISFIT and (centre * self.gain + self.offset).abs().max() < _CENTRE_MISFIT:
                return False
        self.gain, self.offset, self.centre, self.unit = 1 / unit, -centre / unit, price_centre, price_unit
        self.measured.fill_(True)
        return True


def _input_scales(x: Tensor, cost: Tensor, price_unit: Tensor) -> tuple[Tensor, Tensor]:
    """Return the centre and the unit [F + K] of the features and the costs."""
    centre, unit, _ = feature_scale(x, x.new_ones(len(x)))
    cost_unit = torch.maximum(_COST_UNITS * price_unit, cost.std(0, correction=0))
    return torch.cat([centre, cost.mean(0)]), torch.cat([unit, cost_unit])
