"""What is being priced: the facts that every part of an agent is sized from."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpricing.core.types import Array, PriceRange
from torchpricing.core.validation import whole_number


class Problem:
    """F features and K products, each product with a price range.

    `price_range` is one `(low, high)` pair, or one pair a product. `product_features` maps a name to
    the K columns of x that each describe one product and share one coefficient.
    """

    def __init__(
        self,
        n_features: int,
        price_range: PriceRange,
        *,
        product_features: Mapping[str, Sequence[int]] | None = None,
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        self.n_features = whole_number("n_features", n_features, least=0)
        self.seed = whole_number("seed", seed, least=0)
        self.low, self.high = _ranges(price_range)
        self.n_products = len(self.low)
        self.device = _device(device)
        self.product_features = {
            name: [int(column) for column in columns] for name, columns in (product_features or {}).items()
        }
        for name, columns in self.product_features.items():
            if len(columns) != self.n_products or not all(0 <= c < n_features for c in columns):
                raise ValueError(
                    f"product feature {name!r} lists the columns {columns}; it needs one column of x, "
                    f"from 0 to {n_features - 1}, for each of the {self.n_products} products"
                )

    def rng(self, purpose: str) -> np.random.Generator:
        """A random stream of its own for each purpose, so that one part's draws never move another's."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    def tensor(self, values: Any) -> Tensor:
        """float64, because L-BFGS's line search stalls on float32 rounding near the optimum."""
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)


def _ranges(price_range: PriceRange) -> tuple[Array, Array]:
    try:
        ranges = np.atleast_2d(np.array(price_range, dtype=np.float64))
    except (TypeError, ValueError):
        ranges = np.empty((0, 0))
    if ranges.ndim != 2 or ranges.shape[1] != 2 or not len(ranges) or not np.isfinite(ranges).all():
        raise ValueError(
            f"price_range={price_range!r} must be two finite numbers, (low, high), or one such pair a product"
        )
    for low, high in ranges:
        if low >= high:
            fault = "reversed" if low > high else "empty"
            raise ValueError(f"price_range=({low:g}, {high:g}) is {fault}; pass (low, high) with low < high")
    return ranges[:, 0].copy(), ranges[:, 1].copy()


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).add(1).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"device={name!r} cannot be used here: {str(error).splitlines()[0]}") from None
