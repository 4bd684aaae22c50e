"""The coefficients that a GLM has beside θ: the levels' effects, and the exponents of the price's scale."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpricing.models.glm.inputs import Inputs
from torchpricing.models.glm.levels import Levels


def level_coefficients(
    inputs: Inputs,
    levels: Levels,
    feature_map: Any,
    covariance: Tensor,
    names: Sequence[str],
    prices: Sequence[str],
) -> dict[str, tuple[float, float]]:
    """Return each one's estimate and standard error by name, in raw units. θ has the `covariance` [d, d]."""
    table = {}
    for name, (exponent, *_) in inputs.scale.factors.items():
        label = names[int(name[1:])] if name.startswith("x") else "usual price" if name == "price" else name
        table[f"scale({label})"] = exponent, inputs.errors.get(name, 0.0)
    if not levels.sizes:
        return table
    # a + b·u is (a − b·centre/unit) + (b/unit)·price, for each product.
    k, slope = len(prices), 1 / feature_map.price_unit
    change = torch.stack([torch.ones_like(slope), -feature_map.price_centre * slope, 0 * slope, slope], 1)
    change = change.view(k, 2, 2).repeat(len(levels.effects) // k, 1, 1)
    spread = levels.covariance + levels.regression @ covariance @ levels.regression.mT
    errors = (change @ spread @ change.mT).diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()
    rows = torch.stack([(change @ levels.effects[..., None])[..., 0], errors], 2).split(levels.sizes)
    shown = [f"log({name})" if feature_map.log_price else name for name in prices]
    for c, part in zip(inputs.tabled, rows, strict=True):
        for label, products in zip(inputs.labels(c, names), part.view(-1, k, 2, 2).tolist(), strict=False):
            for name, price, (level, answer) in zip(prices, shown, products, strict=True):
                product = f"[{name}]" * (k > 1)
                table[label + product], table[f"{label}:{price}{product}"] = tuple(level), tuple(answer)
    return table
