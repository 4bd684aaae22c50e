"""L-BFGS, in coordinates where the loss is nearly round."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress

import torch
from torch import Tensor, nn


class FitError(ArithmeticError):
    """A fit gave no usable θ."""


def cholesky(precision: Tensor) -> Tensor:
    """The lower root of `precision` [d, d], nudged just enough if redundant columns make it singular."""
    if not precision.isfinite().all():
        raise FitError("the loss's curvature is not finite")
    root, failed = torch.linalg.cholesky_ex(precision)
    for nudge in (1e-12, 1e-9, 1e-6):
        if not failed:
            break
        root, failed = torch.linalg.cholesky_ex(precision + (nudge * precision.diagonal() + 1e-30).diag())
    if failed:
        raise FitError("the loss's curvature is singular")
    return root


def minimise(
    loss: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    precision: Tensor,
    tolerance: float,
    iterations: int = 30,
) -> tuple[Tensor, float]:
    """Minimise `loss`: θ [d] -> (value, gradient), from `start`. Returns θ and the value there.

    `precision` [d, d] is a recent Hessian. Whitening by it cuts a warm refit to about three evaluations,
    and makes `tolerance` a distance from the minimum in standard errors.
    """
    eye = torch.eye(len(start), dtype=start.dtype, device=start.device)
    unwhiten = torch.linalg.solve_triangular(cholesky(precision).T, eye, upper=True)
    position = torch.zeros_like(start)
    best, least = start, float("inf")
    # torch shortens its first step to a length of 1, so scale the coordinates to make that Newton's step.
    first = loss(start)
    stretch = max(1.0, float((first[1] @ unwhiten).abs().sum()))
    unwhiten = unwhiten * stretch
    known = [first]

    def evaluate() -> float:
        nonlocal best, least
        theta = start + unwhiten @ position
        value, gradient = known.pop() if known else loss(theta)
        position.grad = gradient @ unwhiten / stretch**2
        if float(value) <= least:
            best, least = theta, float(value)
        return _defined(float(value)) / stretch**2

    optimiser = torch.optim.LBFGS(
        [position],
        max_iter=iterations,
        tolerance_grad=tolerance / stretch,
        tolerance_change=(0.01 * tolerance / stretch) ** 2,
        line_search_fn="strong_wolfe",
    )
    with suppress(FitError):  # the best θ so far still stands, if there is one
        optimiser.step(evaluate)
    if not abs(least) < float("inf") or not best.isfinite().all():
        raise FitError("the loss is not finite")
    return best, least


def minimise_module(loss: Callable[[], Tensor], parameters: Iterable[nn.Parameter], iterations: int) -> float:
    """Minimise `loss()` over `parameters` in place, with gradients by autograd. Returns the last value."""
    parameters = list(parameters)
    optimiser = torch.optim.LBFGS(
        parameters,
        max_iter=iterations,
        history_size=20,
        tolerance_grad=1e-9,
        tolerance_change=1e-13,
        line_search_fn="strong_wolfe",
    )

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
    """torch's line search cannot order a NaN, and may then fail with an IndexError."""
    if math.isnan(value):
        raise FitError("the loss is not finite")
    return value
