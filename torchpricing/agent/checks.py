"""Turn what a caller passes into float64 arrays of a known shape, or say what is wrong with it."""

import math
import re
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchpricing.core import LARGEST, Array, Offers, too_large
from torchpricing.exploration import Informed, Kernel
from torchpricing.models import GLM, DemandModel
from torchpricing.models.base import width
from torchpricing.rewards import Objective, Profit, Revenue

_FLOAT, _INTEGER = np.dtype(np.float64), np.dtype(np.int64)
_LARGEST_SQUARE = LARGEST**2
_MOST_PLANNED = 4_000_000  # the least sample that tests are planned on then takes about 1.5 GB
_TRIED_ROWS, _MADE_UP_ROWS = 64, 3  # customers on whom a new reward is tried


def floats(name: str, values: Any) -> Array:
    """Convert any array-like of real numbers. A masked entry becomes NaN."""
    try:
        if isinstance(values, Tensor):
            values = values.detach().cpu()
            values = (values.double() if values.is_floating_point() else values).numpy()
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if isinstance(values, np.ndarray) and hasattr(values, "mask"):
        return np.where(values.mask, np.nan, array)
    return array


def numbers(name: str, values: Any, gaps: bool = False) -> Array:
    """Convert any array-like of finite numbers. With `gaps`, NaN is allowed too."""
    if type(values) is not np.ndarray or values.dtype is not _FLOAT:
        values = floats(name, values)
    if not np.vdot(values, values) < _LARGEST_SQUARE:  # one pass finds NaN, infinity and what is too large
        array = np.atleast_1d(values)
        bad = np.abs(array) > LARGEST if gaps else ~(np.abs(array) <= LARGEST)
        if bad.any():
            place = tuple(int(i) for i in np.argwhere(bad)[0])
            fault = "too large" if math.isfinite(array[place]) else "not finite"
            raise ValueError(
                f"{name}{list(place)} is {array[place]}, which is {fault}; fill in or drop that row"
            )
    return values


def column_names(x: Any) -> list[str] | None:
    """Return the names in a pandas or polars frame, or None for an array or a frame with numbered columns."""
    if hasattr(type(x), "collect"):
        raise ValueError("a lazy frame has no rows yet; pass frame.collect()")
    if not hasattr(x, "columns"):
        return None
    names = list(x.columns)
    return [str(name) for name in names] if any(isinstance(name, str) for name in names) else None


def by_product(values: Any, products: list[str] | None) -> Any:
    """Put a frame whose columns each name one of the `products` in their order. Leave anything else."""
    if products is None or (columns := column_names(values)) is None or len(columns) != len(products):
        return values

    def words(name: str) -> str:
        return re.sub(r"[\W_]+", " ", f" {name} ".casefold())

    # The longest name wins, as "price.plain_light" also holds "plain".
    named = [max((p for p in products if words(p) in words(c)), key=len, default=None) for c in columns]
    if set(named) != set(products):
        return values
    return floats("the frame", values)[:, [named.index(product) for product in products]]


def features(x: Any, n_features: int) -> Array:
    """Return x as [B, F]."""
    array = numbers("x", x)
    if array.ndim != 2 or array.shape[1] != n_features:
        raise ValueError(
            f"x has the shape {list(array.shape)}, but needs [customers, {n_features}]: "
            f"one row a customer, of {n_features} features"
        )
    return array


def per_product(name: str, values: Any, b: int, k: int, broadcast: bool = True, gaps: bool = False) -> Array:
    """Return `values` as [B, K]. With `broadcast`, a number or one value a product serves all customers."""
    if broadcast and type(values) in (float, int) and abs(values) <= LARGEST:
        array = values
    else:
        array = numbers(name, values, gaps)
        if k == 1 and array.shape == (b,):
            return array[:, None]
        if k > 1 and array.shape == (b, k):
            return array
        if not (broadcast and (array.ndim == 0 or (k > 1 and array.shape == (k,)))) and (b or array.size):
            needed = (f"[{b}]" if k == 1 else f"[{b}, {k}]") + " or a single number" * broadcast
            raise ValueError(f"{name} has the shape {list(array.shape)}, but needs {needed}")
    filled = np.empty((b, k))
    if b:
        filled[:] = array
    return filled


def responses(y: Any, b: int, model: DemandModel, products: list[str] | None) -> Array:
    """Return y as [B, K]. A choice among products may be an index for each customer, with -1 for none."""
    k, family, y = model.problem.n_products, model.family, by_product(y, products) if products else y
    if k > 1 and family.choice:
        y = numbers("y", y)
        if y.shape == (b,) or (b == 1 and y.ndim == 0):
            index = y.reshape(b, 1)
            if (bad := (index != np.rint(index)) | (index < -1) | (index >= k)).any():
                raise ValueError(
                    f"the response in row {bad.argmax()} is {index[bad][0]:g}, but a choice is a product's "
                    f"index from 0 to {k - 1}, or -1 for buying nothing"
                )
            y = (index == np.arange(k)).astype(np.float64)
    y = per_product("y", y, b, k, broadcast=b == 1)
    family.check(y)
    return y


def sold_out(flags: Any, b: int, model: DemandModel) -> Array | None:
    """Return the `flags` that say which responses the stock cut short as [B, K], or None if none is set."""
    if flags is None:
        return None
    flags = per_product("sold_out", flags, b, model.problem.n_products)
    if (flags * flags != flags).any():
        raise ValueError("sold_out must be true or false for each offer")
    if not flags.any():
        return None
    model.family.distribution(torch.zeros(1), 1.0)  # this refuses a family that has none
    if not model.reads_sold_out or not model.predicts:
        raise ValueError(
            f"{type(model).__name__} cannot learn from sales that sold out; use the default model"
        )
    return flags


def quote_ids(ids: Any) -> NDArray[np.int64]:
    """Return the ids as [B]."""
    if type(ids) is np.ndarray and ids.dtype is _INTEGER and ids.ndim == 1:
        return ids
    array = np.atleast_1d(ids.detach().cpu().numpy() if isinstance(ids, Tensor) else np.asarray(ids))
    kind = array.dtype.kind
    # A table with gaps elsewhere often holds its ids as floats, which are exact up to 2^53.
    whole = array.dtype == _FLOAT and bool(((np.abs(array) < 2**53) & (array == np.rint(array))).all())
    if array.ndim != 1 or not (kind in "iu" or whole or not len(array)):
        raise ValueError(
            f"quote ids must be a list of whole numbers, not {array.dtype} of shape {list(array.shape)}"
        )
    return array.astype(np.int64)


def no_sale_is_possible(model: DemandModel) -> None:
    """Raise ValueError unless the model's family has a response of 0, which an expired quote counts as."""
    try:
        model.family.check(np.zeros((1, model.problem.n_products)))
    except ValueError:
        raise ValueError(
            f"quotes cannot expire, as this {model.family.name} model has no response of 0"
        ) from None


def reward_works(objective: Objective, offers: Offers) -> None:
    """Try the reward and its gradient on a few of the `offers`, or on made-up customers if there are none."""
    if type(objective.reward) in (Profit, Revenue):
        return
    problem = objective.model.problem
    made_up = Offers.of(problem, _MADE_UP_ROWS, x=1.0, price=(problem.low + problem.high) / 2)
    some = offers.thinned(_TRIED_ROWS) if offers else made_up.tensors(problem.device)
    price = some.price.clamp(some.low, some.high)
    try:
        if objective.model.predicts:
            value, gradient, _ = objective.derivatives(some.x, some.cost, price, torch.zeros_like(price))
        else:
            value = gradient = objective.reward(some.x, price, torch.ones_like(price), some.cost)
    except Exception as error:  # the user's code may raise anything
        raise ValueError(
            f"the reward fails on a trial ({type(error).__name__}: {error}); it must be a function "
            "r(x, price, y) of tensors, written in torch"
        ) from error
    if offers and not (value.isfinite().all() and gradient.isfinite().all()):
        raise ValueError("the reward or its gradient is not finite on some past offers; define it for all")


def size_is_feasible(model: DemandModel, kernel: Kernel) -> None:
    """Raise ValueError if planning tests for this `model` would take gigabytes."""
    k = model.problem.n_products
    if isinstance(model, GLM) and isinstance(kernel, Informed) and too_large(k * width(model), _MOST_PLANNED):
        raise ValueError(
            f"{k} products with {len(model.theta):,} coefficients are too many to price together: the "
            f"products squared times the coefficients may be at most {_MOST_PLANNED:,}. Price them as rows "
            "with an item category, or split them into groups that take sales from each other"
        )
