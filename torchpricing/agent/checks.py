"""Turn what a caller passes into float64 arrays of a known shape, or say what is wrong with it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchpricing.problem import Array


def numbers(name: str, values: Any) -> Array:
    """Any array-like of finite numbers."""
    if type(values) is not np.ndarray or values.dtype != np.float64:
        try:
            if isinstance(values, Tensor):
                values = values.detach().cpu().double().numpy()
            values = np.asarray(values, dtype=np.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if not np.vdot(values, values) < 1e200:  # one pass finds NaN, infinity and what would overflow later
        place = tuple(int(i) for i in np.argwhere(~(np.abs(np.atleast_1d(values)) < 1e90))[0])
        value = np.atleast_1d(values)[place]
        fault = "too large" if math.isfinite(value) else "not finite"
        raise ValueError(f"{name}{list(place)} is {value}, which is {fault}; fill in or drop that row")
    return values


def features(x: Any, n_features: int) -> Array:
    """[B, F]"""
    array = numbers("x", x)
    if array.ndim != 2 or array.shape[1] != n_features:
        raise ValueError(
            f"x has the shape {list(array.shape)}, but needs [customers, {n_features}]: "
            f"one row a customer, of {n_features} features"
        )
    return array


def per_product(name: str, values: Any, b: int, k: int, broadcast: bool = True) -> Array:
    """[B, K], from [B] for one product. With `broadcast`, a number or one value a product serves for all."""
    array = numbers(name, values)
    if k == 1 and array.shape == (b,):
        return array[:, None]
    if k > 1 and array.shape == (b, k):
        return array
    if broadcast and (array.ndim == 0 or (k > 1 and array.shape == (k,))):
        return np.full((b, k), array)
    needed = f"[{b}]" if k == 1 else f"[{b}, {k}]"
    raise ValueError(
        f"{name} has the shape {list(array.shape)}, but needs {needed}" + " or a single number" * broadcast
    )


def quote_ids(ids: Any) -> NDArray[np.int64]:
    """[B]"""
    array = np.atleast_1d(ids.cpu().numpy() if isinstance(ids, Tensor) else ids)
    if array.ndim != 1 or (array.dtype.kind not in "iu" and len(array)):
        raise ValueError(
            f"quote ids must be a list of whole numbers, not {array.dtype} of shape {list(array.shape)}"
        )
    return array.astype(np.int64, copy=False)
