"""Theorems 2.1 and 2.3. Both bound ‖θ_T − θ*‖² in the paper; here they are given as distances."""

import math

import numpy as np

from torchpricing.core import ArrayLike, number, whole_number


def error_bound(total_information: ArrayLike, theta_star: ArrayLike, delta: float = 0.05) -> float:
    """Compute Theorem 2.1's bound on the distance ‖θ_T − θ*‖ between the fitted and true parameters.

    It is the square root of 8 (ln det V + 2 ln(1/δ) + θ*ᵀV⁻¹θ*) / ρ_min(V), where ρ_min is the least
    eigenvalue.

    Args:
        total_information: The matrix V [d, d], as the function `total_information` gives it.
        theta_star: The true parameters θ*, [d].
        delta: The probability δ with which the bound may fail.

    Returns:
        A distance that the error stays within with probability 1 − δ.

    Raises:
        ValueError: If the shapes do not match, V is not positive definite, or δ is not in (0, 1].
    """
    number("delta", delta, most=1, open=True)
    matrix, theta = np.asarray(total_information, dtype=float), np.asarray(theta_star, dtype=float)
    if theta.ndim != 1 or matrix.shape != 2 * theta.shape:
        raise ValueError(f"V has the shape {matrix.shape} and θ* {theta.shape}; they need [d, d] and [d]")
    values, vectors = np.linalg.eigh(matrix)
    if not values[0] > 0:
        raise ValueError("V must be positive definite; it is the sum of H over the trials, plus 2I")
    spread = np.log(values).sum() - 2 * math.log(delta) + ((theta @ vectors) ** 2 / values).sum()
    return math.sqrt(8 * spread / values[0])


def exploration_margin(
    explored: float, trials: int, dimension: int, rho_h: float, c_h: float, delta: float = 0.05
) -> float:
    """Compute Theorem 2.3's margin M(ε, T, δ), a lower bound on the information that exploration gave.

    M = 2 + ρ_H Σε_t − 2C_H (L + √(2TL)), with L = ln(2dT²/δ).

    Args:
        explored: The sum Σε_t of the exploration rates over the trials.
        trials: The number T of trials.
        dimension: The number d of the model's parameters.
        rho_h: The constant ρ_H, as `kernel_constants` estimates it.
        c_h: The constant C_H, as `kernel_constants` estimates it.
        delta: The confidence parameter δ.

    Returns:
        The margin M. The theorem says nothing unless it is positive.

    Raises:
        ValueError: If `trials` or `dimension` is not a whole number of at least 1, δ is not in (0, 3/π²], or
            another argument is negative or not finite.
    """
    level = _log_term(trials, dimension, delta)
    gained = number("rho_h", rho_h) * number("explored", explored)
    return 2 + gained - 2 * number("c_h", c_h) * (level + math.sqrt(2 * trials * level))


def exploration_error_bound(
    explored: float, trials: int, theta_star: ArrayLike, rho_h: float, c_h: float, delta: float = 0.05
) -> float:
    """Compute Theorem 2.3's bound on the distance ‖θ_T − θ*‖, from the amount of exploration alone.

    Args:
        explored: The sum Σε_t of the exploration rates over the trials.
        trials: The number T of trials.
        theta_star: The true parameters θ*, [d].
        rho_h: The constant ρ_H, as `kernel_constants` estimates it.
        c_h: The constant C_H, as `kernel_constants` estimates it.
        delta: The confidence parameter δ.

    Returns:
        A distance that the error stays within with probability 1 − π²δ/3. It is infinite while
        `exploration_margin` is not positive, because the theorem then says nothing.

    Raises:
        ValueError: If `exploration_margin` refuses the arguments.
    """
    theta = np.asarray(theta_star, dtype=float).ravel()
    margin = exploration_margin(explored, trials, len(theta), rho_h, c_h, delta)
    if margin <= 0:
        return math.inf
    volume = 8 * len(theta) * math.log(2 + c_h * (2 * trials + 6 * _log_term(trials, len(theta), delta)))
    return math.sqrt((volume + 16 * math.log(2 * trials**2 / delta) + 2 * theta @ theta) / margin)


def _log_term(trials: int, dimension: int, delta: float) -> float:
    """Compute L = ln(2dT²/δ)."""
    number("delta", delta, most=3 / math.pi**2, open=True)
    d, t = whole_number("dimension", dimension, 1), whole_number("trials", trials, 1)
    return math.log(2 * d * t**2 / delta)
