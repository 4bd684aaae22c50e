"""What is being priced: the facts that every part of an agent is sized from."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpricing.core.categories import Category
from torchpricing.core.types import Array, ArrayLike, PriceRange
from torchpricing.core.validation import whole_number


class Problem:
    """What is being priced: customers with F features, and K products that each have a price range.

    Args:
        n_features: F, the number of columns of x.
        price_range: One pair `(low, high)`, or one such pair for each product.
        product_features: For each name, the K columns of x that describe one product each and share one
            coefficient.
        seed: It decides all that the agent draws at random.
        device: Where the model and the policy run.
        categories: For each category's name, the column of x with its codes, or its run of one-hot columns.
        item: The name of the category that says what is sold, if rows are sales of items.
        controls: The columns of x that only correct for confounding, such as a trend. They move the level of
            demand and not its answer to the price, and their coefficients are not shrunk.

    Attributes:
        n_products: K.
        low: The lowest price of each product [K].
        high: The highest price of each product [K].
        categories: The categories, with the levels that they have had so far.
        coded: Those that are one column of codes, by that column.
        numeric: The columns of x that belong to no category.
        item: The category that says what is sold, or None.

    Raises:
        ValueError: If an argument is out of range, or the device cannot be used.
    """

    def __init__(
        self,
        n_features: int,
        price_range: PriceRange,
        product_features: Mapping[str, Sequence[int]] | None = None,
        seed: int = 0,
        device: str = "cpu",
        categories: Mapping[str, int | Sequence[int]] | None = None,
        item: str | None = None,
        controls: Sequence[int] = (),
    ) -> None:
        self.n_features = whole_number("n_features", n_features, least=0)
        self.seed = whole_number("seed", seed, least=0)
        self.low, self.high = _ranges(price_range)
        self.n_products = len(self.low)
        self.device = _device(device)
        self.on_cpu = self.device.type == "cpu"
        self.product_features = {name: list(map(int, at)) for name, at in (product_features or {}).items()}
        self.categories = [Category(name, columns) for name, columns in (categories or {}).items()]
        self.coded = {c.columns[0]: c for c in self.categories if not c.one_hot}
        free = set(range(self.n_features))
        for category in self.categories:
            if not (at := category.columns) or at != list(range(at[0], at[-1] + 1)) or not free >= set(at):
                raise ValueError(f"the category {category.name!r} needs a column of x, or a run, of its own")
            free -= set(at)
        self.numeric, self.controls = sorted(free), list(map(int, controls))
        if not free >= set(self.controls):
            raise ValueError(f"controls={self.controls} must be columns of x that hold numbers")
        self.item = next((category for category in self.coded.values() if category.name == item), None)
        if item is not None and (self.item is None or self.n_products > 1):
            raise ValueError(f"item={item!r} must name a category with a column of codes, for one product")
        for name, columns in self.product_features.items():
            if len(columns) != self.n_products or not free >= set(columns):
                raise ValueError(
                    f"product feature {name!r} lists the columns {columns}; it needs one column of x, "
                    f"from 0 to {n_features - 1}, for each of the {self.n_products} products"
                )

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that build this problem again, as plain values by name."""
        same = {name: getattr(self, name) for name in ("n_features", "product_features", "seed")}
        same["categories"] = {c.name: c.columns if c.one_hot else c.columns[0] for c in self.categories}
        same |= {"item": None if self.item is None else self.item.name, "controls": self.controls}
        return same | {"price_range": np.stack([self.low, self.high], 1).tolist(), "device": str(self.device)}

    def without_categories(self) -> "Problem":
        """Return the problem whose x has only the numeric columns."""
        if not self.categories:
            return self
        shared = {name: [self.numeric.index(j) for j in at] for name, at in self.product_features.items()}
        plain = {"categories": None, "item": None, "controls": list(map(self.numeric.index, self.controls))}
        return self.but(n_features=len(self.numeric), product_features=shared, **plain)

    def but(self, **changes: object) -> "Problem":
        """Return a new problem with these `changes` to its arguments."""
        arguments: dict[str, Any] = self.arguments() | changes
        return Problem(**arguments)

    def refuse_codes(self, part: object) -> None:
        """Raise ValueError if x holds a category's codes, which `part` would take for quantities."""
        if coded := [category.name for category in self.coded.values()]:
            raise ValueError(
                f"{type(part).__name__} cannot use the category {coded[0]!r} here; use the default model and "
                "policy, or give one-hot columns as numbers"
            )

    @property
    def levels(self) -> list[list[str]]:
        """A copy of each category's levels. Assigning to it adopts those of a loaded state."""
        return [list(category.levels) for category in self.categories]

    @levels.setter
    def levels(self, levels: list[list[str]]) -> None:
        for category, names in zip(self.categories, levels, strict=True):
            category.adopt(names)

    def rng(self, purpose: str) -> np.random.Generator:
        """Return a random stream for `purpose`, so that one part's draws never move another's."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    def tensor(self, values: ArrayLike) -> Tensor:
        """Return `values` on the device, in float64: L-BFGS's line search stalls on float32 rounding."""
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)

    def check_shapes(self, x: Tensor, **by_product: Tensor) -> None:
        """Raise ValueError unless `x` is [B, F] and each tensor in `by_product` is [B, K].

        A tensor of shape [B] would broadcast against one of [B, 1] without complaint.
        """
        for name, values in {"x": x, **by_product}.items():
            needed = [len(x), self.n_features if name == "x" else self.n_products]
            if not isinstance(values, Tensor) or list(values.shape) != needed:
                got = list(values.shape) if isinstance(values, Tensor) else f"a {type(values).__name__}"
                raise ValueError(f"{name} must be a tensor of shape {needed}, not {got}")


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
