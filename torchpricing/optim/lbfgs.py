"""L-BFGS, in coordinates where the loss is nearly round."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchpricing.optim.linalg import FitError

_STALLED = 0.01  # a step that is this share of the tolerance ends the search
# In whitened coordinates, a warm start needs about three of these iterations.
_LBFGS = partial(torch.optim.LBFGS, max_iter=30, line_search_fn="strong_wolfe")
# With no curvature to whiten by, a module is fitted until float64 can tell no more.
_MODULE_SETTINGS: dict[str, Any] = {"history_size": 20, "tolerance_grad": 1e-9, "tolerance_change": 1e-13}


@cache
def load_optimisers() -> None:
    """Make torch import the 800 modules that its first optimiser needs, so that no sale waits for them."""
    _LBFGS([torch.zeros(1)]).step(lambda: 0.0)


def minimise(
    loss: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, unwhiten: Any, tolerance: float
) -> tuple[Tensor, float]:
    """Minimise a loss by L-BFGS, preconditioned by a recent Hessian.

    Args:
        loss: It maps θ [d] to the loss and its gradient [d].
        start: The first θ.
        unwhiten: A matrix R [d, d] such that RᵀHR is about the identity for the Hessian H, or anything that
            multiplies vectors as one does. L-BFGS runs in those coordinates.
        tolerance: The distance from the minimum that is near enough, in standard errors.

    Returns:
        The best θ, and the loss there.

    Raises:
        FitError: If the loss is nowhere finite.
    """
    position = torch.zeros_like(start)
    best, least = start, float("inf")
    # torch shortens its first step to a length of 1, so scale the coordinates to make that Newton's step.
    first = loss(start)
    stretch = max(1.0, float((first[1] @ unwhiten).abs().sum()))
    known = [first]

    def evaluate() -> float:
        nonlocal best, least
        theta = start + unwhiten @ (stretch * position)
        value, gradient = known.pop() if known else loss(theta)
        position.grad = gradient @ unwhiten / stretch
        if float(value) <= least:
            best, least = theta, float(value)
        return _defined(float(value)) / stretch**2

    near = tolerance / stretch
    optimiser = _LBFGS([position], tolerance_grad=near, tolerance_change=(_STALLED * near) ** 2)
    with suppress(FitError):  # the best θ so far still stands, if there is one
        optimiser.step(evaluate)
    if not abs(least) < float("inf") or not best.isfinite().all():
        raise FitError("the loss is not finite")
    return best, least


def minimise_module(loss: Callable[[], Tensor], parameters: Iterable[Tensor], iterations: int) -> float:
    """Minimise `loss()` over `parameters` in place, with gradients by autograd. Returns the last value."""
    parameters = list(parameters)
    optimiser = _LBFGS(parameters, max_iter=iterations, **_MODULE_SETTINGS)

    def evaluate() -> float:
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return _defined(float(value.detach()))

    optimiser.step(evaluate)
    optimiser.zero_grad()
    with torch.no_grad():
        value = loss()
    if not value.isfinite() or not all(p.isfinite().all() for p in parameters):
        raise FitError("the loss is not finite")
    return float(value)


def _defined(value: float) -> float:
    """Refuse NaN, which torch's line search cannot order and may fail on with an IndexError."""
    if math.isnan(value):
        raise FitError("the loss is not finite")
    return value
