"""Theorems 2.1 and 2.3. Both bound ‖θ_T − θ*‖² in the paper; here they are given as distances."""

import math

import numpy as np

from torchpricing.core import ArrayLike, number, whole_number


def error_bound(total_information: ArrayLike, theta_star: ArrayLike, delta: float = 0.05) -> float:
    """Theorem 2.1's radius: ‖θ_T − θ*‖ is at most this with probability 1 − δ.

    It is the root of 8 (ln det V + 2 ln(1/δ) + θ*ᵀV⁻¹θ*) / ρ_min(V), for V = `total_information` [d, d].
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
    """M(ε, T, δ) = 2 + ρ_H Σε_t − 2C_H (L + √(2TL)), with L = ln(2dT²/δ) and `explored` = Σε_t."""
    level = _log_term(trials, dimension, delta)
    gained = number("rho_h", rho_h) * number("explored", explored)
    return 2 + gained - 2 * number("c_h", c_h) * (level + math.sqrt(2 * trials * level))


def exploration_error_bound(
    explored: float, trials: int, theta_star: ArrayLike, rho_h: float, c_h: float, delta: float = 0.05
) -> float:
    """Theorem 2.3's radius, for a probability of 1 − π²δ/3. While M ≤ 0 it is void, and infinite here."""
    theta = np.asarray(theta_star, dtype=float).ravel()
    margin = exploration_margin(explored, trials, len(theta), rho_h, c_h, delta)
    if margin <= 0:
        return math.inf
    volume = 8 * len(theta) * math.log(2 + c_h * (2 * trials + 6 * _log_term(trials, len(theta), delta)))
    return math.sqrt((volume + 16 * math.log(2 * trials**2 / delta) + 2 * theta @ theta) / margin)


def _log_term(trials: int, dimension: int, delta: float) -> float:
    number("delta", delta, most=3 / math.pi**2, open=True)
    return math.log(
        2 * whole_number("dimension", dimension, 1) * whole_number("trials", trials, 1) ** 2 / delta
    )
