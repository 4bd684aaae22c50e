"""The types that the package's signatures share."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy import typing as npt
from torch import Tensor


class Frame(Protocol):
    """A pandas or polars data frame, described here so that neither library has to be imported."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, column: Any, /) -> Any: ...

    def __len__(self) -> int: ...


Array: TypeAlias = npt.NDArray[np.float64]
Index: TypeAlias = npt.NDArray[np.int64]
Mask: TypeAlias = npt.NDArray[np.bool_]
ArrayLike: TypeAlias = npt.ArrayLike | Tensor | Frame | Mapping[str, Any] | Sequence[Mapping[str, Any]]
"""Numbers as a caller may give them: a number, a list, a NumPy array, a tensor, a frame or dicts."""
PriceRange: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | Array
"""One pair `(low, high)`, or one such pair for each product."""
State: TypeAlias = dict[str, Any]
"""What a part has learned, as tensors and plain values by name."""
Metrics: TypeAlias = dict[str, float]
StrPath: TypeAlias = str | os.PathLike[str]


def squeezed(values: Array) -> Array:
    """Return `values` [B, K] as users get them: [B] if there is one product."""
    return values[:, 0] if values.shape[1] == 1 else values
