"""The units in which a policy network sees its inputs and gives its prices."""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from torchpricing.core import Offers, Problem, State, feature_scale, price_scale
from torchpricing.models import DemandModel
from torchpricing.models.row_scale import RowScale
from torchpricing.policies.embedding import LevelEmbedding

_COST_UNITS = 2  # the cost's unit is at least this many of the price's, as a still cost can jump
_UNIT_MISFIT = math.log(2.5)  # new units disturb the network, so they wait until one is off by this factor
_CENTRE_MISFIT = 2.0  # or until an input's centre is off by this many units


class Scales(nn.Module):
    """The network sees `gain` × (x, cost / s) + `offset`, and the price is s × (`centre` + `unit` × output).

    s is the scale of the row's price, which `row` gives, or else 1. Categories go through `embedding`.
    Until the scales are `measured`, the price's are those of the problem's range, and the network sees zeros.
    """

    gain: Tensor
    offset: Tensor
    centre: Tensor
    unit: Tensor
    measured: Tensor
    gap: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        low, high, k = problem.tensor(problem.low), problem.tensor(problem.high), problem.n_products
        n_inputs = len(problem.numeric) + 2 * k * bool(problem.categories) + k
        self.register_buffer("gain", low.new_zeros(n_inputs))
        self.register_buffer("offset", low.new_zeros(n_inputs))
        self.register_buffer("centre", (low + high) / 2)
        self.register_buffer("unit", (high - low) / 4)
        self.register_buffer("measured", low.new_zeros((), dtype=torch.bool))
        self.register_buffer("gap", low.new_zeros(0))
        self.row, self.embedding = RowScale(), LevelEmbedding() if problem.categories else None
        for part in filter(None, (self.row, self.embedding)):
            part.bind(problem)

    # These three are on the path of every quote, where nn.Module's attribute look-up would double their time.

    def size(self, x: Tensor, cost: Tensor, reference: Tensor | None) -> Tensor | None:
        """Return s [B, K], or None if it is 1 for all."""
        row: Any = self._modules["row"]
        return row.forward(x, cost, reference) if row.factors else None

    def inputs(self, x: Tensor, cost: Tensor, size: Tensor | None = None) -> Tensor:
        """Return what the network sees, [B, n_inputs] in float32."""
        buffers: Any = self._buffers
        return torch.addcmul(buffers["offset"], self._raw(x, cost, size), buffers["gain"]).float()

    def price(self, output: Tensor, size: Tensor | None = None) -> Tensor:
        """Return the prices [B, K] for the network's `output`, before any bound applies."""
        buffers: Any = self._buffers
        price = torch.addcmul(buffers["centre"], output, buffers["unit"])
        if buffers["gap"].shape[0]:
            below, above = buffers["gap"][0], buffers["gap"][1]
            edge = torch.where(2 * price < below + above, below, above)
            price = price + ((price > below) & (price < above)) * (edge - price).detach()
        return price if size is None else price * size

    def _raw(self, x: Tensor, cost: Tensor, size: Tensor | None) -> Tensor:
        embedding = self._modules.get("embedding")
        return torch.cat((x if embedding is None else embedding(x), cost if size is None else cost / size), 1)

    @torch.no_grad()
    def start(self, offers: Offers) -> None:
        """Take first scales from `offers`. The price's stay as they are, unless there are references."""
        known = (offers.reference > 0).all(1)
        if known.any():
            some = offers[known]
            size = self._size(some)
            self.centre, self.unit = price_scale(
                some.reference / size, some.cost / size, some.weight, self.unit
            )
        centre, unit = self._input_scales(offers, self.unit)
        self.gain, self.offset = 1 / unit, -centre / unit

    def set_gap(self, ends: list[float]) -> None:
        """Move prices between two `ends`, for s = 1, to the nearer one. With no ends, none is moved.

        A network cannot jump from one peak of profit to another, and would pass through the valley between.
        """
        self.gap = self.unit.new_tensor(ends)

    def _load_from_state_dict(self, state_dict: State, prefix: str, *arguments: Any) -> None:
        self.gap = torch.empty_like(state_dict.get(f"{prefix}gap", self.gap), device=self.gap.device)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def keep(self, _: Tensor) -> None:
        """Count the scales as measured. This is a hook for the gradient of the batch that they came from."""
        self.measured.fill_(True)

    @torch.no_grad()
    def follow(self, model: DemandModel, offers: Offers, factors: list[str], hidden: Collection[int]) -> None:
        """Take the row's scale and the levels' effects from the `model`, for customers like `offers`.

        Only the named `factors` of the scale are taken, and no levels in the `hidden` columns.
        """
        before, theirs = self._size(offers), model.row_scale
        self.row.follow(theirs or self.row, factors)
        if self.measured:  # a typical row keeps its price, and the network sees its cost as before
            change = (before / self._size(offers)).log().mean(0).exp()
            self.centre, self.unit, self.gap = self.centre * change, self.unit * change, self.gap * change[0]
            self.gain = self.gain / nn.functional.pad(change, (len(self.gain) - len(change), 0), value=1.0)
        if self.embedding:
            size = theirs(offers.x, offers.cost, offers.reference) if theirs else None
            size = torch.ones_like(offers.cost) if size is None else size
            # Medians, as the first prices may have been wild.
            price, cost = (
                (values / size).median(0, keepdim=True).values for values in (offers.price, offers.cost)
            )
            centre, unit = price_scale(price, cost, offers.weight[:1], self.unit)
            typical = Offers(offers.table.nanmedian(0, keepdim=True).values, offers.columns)
            self.embedding.follow(model, typical, torch.stack([centre - unit / 2, centre + unit / 2]), hidden)

    def update(self, offers: Offers, price: Tensor) -> bool:
        """Take new scales from `offers` and the prices [N, K] meant for them, if the old ones fit badly.

        Returns:
            Whether they changed. The network's prices have then changed too, and it must be trained back.
        """
        size, weight = self._size(offers), torch.ones_like(offers.weight)
        span, price = ((offers.high - offers.low) / size).amax(0), price.clamp(offers.low, offers.high) / size
        price_centre, price_unit = price_scale(price, offers.cost / size, weight, span.maximum(self.unit))
        centre, unit = self._input_scales(offers, price_unit)
        if self.measured:
            # A rare column that this sample lacks keeps its unit.
            raw = self._raw(offers.x, offers.cost, None)[:, : -len(price_unit)]
            constant = nn.functional.pad((raw == raw[0]).all(0), (0, len(price_unit)))
            unit = torch.where(constant, 1 / self.gain, unit)
            misfit = torch.cat([unit * self.gain, price_unit / self.unit]).log().abs().max()
            if misfit < _UNIT_MISFIT and (centre * self.gain + self.offset).abs().max() < _CENTRE_MISFIT:
                return False
        self.gain, self.offset, self.centre, self.unit = 1 / unit, -centre / unit, price_centre, price_unit
        self.measured.fill_(True)
        return True

    def units(self, offers: Offers) -> Tensor:
        """Return the change in each price of `offers` [N, K] when the network's output grows by 1."""
        return self.unit * self._size(offers)

    def _size(self, offers: Offers) -> Tensor:
        size = self.size(offers.x, offers.cost, offers.reference)
        return torch.ones_like(offers.cost) if size is None else size

    def _input_scales(self, offers: Offers, price_unit: Tensor) -> tuple[Tensor, Tensor]:
        """Return the centre and the unit [n_inputs] of the network's inputs."""
        raw, k = self._raw(offers.x, offers.cost, self._size(offers)), len(price_unit)
        centre, unit, _ = feature_scale(raw[:, :-k], raw.new_ones(len(raw)))
        cost_unit = torch.maximum(_COST_UNITS * price_unit, raw[:, -k:].std(0, correction=0))
        return torch.cat([centre, raw[:, -k:].mean(0)]), torch.cat([unit, cost_unit])
