"""Factoring and inverting the curvature of a loss, which rounding can leave just short of definite."""

import math

import torch
from torch import Tensor

_JITTERS = (1e-12, 1e-9, 1e-6)  # shares of the diagonal that are added in turn, until a matrix factors
_LEAST_DIAGONAL = 1e-30  # for a column that is zero throughout


class FitError(ArithmeticError):
    """A fit gave no usable θ."""


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower root of `matrix` [d, d], with a little jitter if redundant columns make it singular.

    Raises:
        FitError: If the matrix is not finite, or is still singular.
    """
    if not math.isfinite(matrix.sum()):
        raise FitError("the loss's curvature is not finite")
    for jitter in (0.0, *_JITTERS):
        jittered = matrix + (jitter * matrix.diagonal() + _LEAST_DIAGONAL).diag() if jitter else matrix
        root, failed = torch.linalg.cholesky_ex(jittered)
        if not failed:
            return root
    raise FitError("the loss's curvature is singular")


def inverse(matrix: Tensor) -> Tensor:
    """Invert a precision or a covariance [d, d]. It raises FitError as `cholesky` does."""
    return torch.cholesky_inverse(cholesky(matrix))


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return matrix⁻¹ · vector [d]. It raises FitError as `cholesky` does."""
    return torch.cholesky_solve(vector[:, None], cholesky(matrix))[:, 0]


def inverse_root(matrix: Tensor) -> Tensor:
    """Return R [d, d] such that Rᵀ · matrix · R = I. It raises FitError as `cholesky` does."""
    eye = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(cholesky(matrix).T, eye, upper=True)
