"""The coefficients that a GLM has beside θ: the levels' effects, and the exponents of the price's scale."""

import math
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
        table[f"scale({_label(name, names)})"] = exponent, inputs.errors.get(name, 0.0)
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
                table[label + product] = tuple(level)
                if feature_map.interactions:
                    table[f"{label}:{price}{product}"] = tuple(answer)
    return table


def input_constants(inputs: Inputs, names: Sequence[str], prices: Sequence[str]) -> dict[str, float]:
    """Return the measured numbers behind the price's scale and the extra factors of ψ, by name."""
    table: dict[str, float] = {}
    products = [f"[{name}]" * (len(prices) > 1) for name in prices]

    def add(name: str, values: Sequence[float]) -> None:
        table.update((name + product, value) for product, value in zip(products, values, strict=True))

    for name, (_, _, typical) in inputs.scale.factors.items():
        add(f"typical({_label(name, names)})", [math.exp(value) for value in typical])
    if "price" in inputs.scale.factors:
        usual = inputs.scale.usual["price"]
        *own, other = usual.table.exp().tolist()
        for label, values in zip(inputs.labels(usual.category, names) if own else (), own, strict=False):
            add(f"usual price({label})", values)
        add("usual price(other)", other)
    for part, values in zip(("centre", "unit"), inputs.cost_scale, strict=False):
        add(f"cost {part}", values)
    if inputs.priced is not None:
        for label, value in zip(
            inputs.labels(inputs.priced, names), inputs.mean_prices[:-1].tolist(), strict=False
        ):
            table[f"mean price({label})"] = value
    return table


def _label(factor: str, names: Sequence[str]) -> str:
    return (
        names[int(factor[1:])] if factor.startswith("x") else "usual price" if factor == "price" else factor
    )
