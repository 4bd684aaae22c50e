"""Importance weights, which make the prices that were offered stand for those of a new policy."""

from dataclasses import dataclass

import numpy as np

from torchpricing.evaluation.old_prices import OldPrices
from torchpricing.evaluation.sample import Mask, Sample, bins
from torchpricing.problem import Array

_POINTS, _CENTRES = 256, 513
_BANDWIDTH = 2.5  # × the prices' deviation × N^(-1/5), about the usual rule for this kernel
_ROBUST_WIDTH = 2.0  # residuals are far flatter in the price than rewards, so they bear a wider kernel
_ALL_ATOMS = 0.98


@dataclass(frozen=True)
class Logging:
    """What is known of how prices were drawn. `propensity` and `atom` are [rows of the log].

    With no propensities, prices are taken as drawn at random within the classes of `rules`, one a product.
    """

    rules: list[OldPrices]
    propensity: Array | None = None
    atom: Mask | None = None


def importance_weights(logging: Logging, sample: Sample, target: Array) -> tuple[Array, Array]:
    """Weights [N] for the prices `target` [N, K]: for the inverse-propensity and the doubly robust estimate.

    A continuous price never equals its target, so a kernel takes in those near it. An atom beside a
    density has a probability, which no kernel may be divided by: it counts, as one over that probability,
    only where it is the target's price to within a small tolerance.
    """
    n, k = target.shape
    inverse = np.ones(n) if logging.propensity is None else 1 / logging.propensity[sample.rows]
    atom = np.zeros(n, dtype=bool) if logging.atom is None else logging.atom[sample.rows]
    exact = inverse * atom * np.isclose(sample.price, target, rtol=1e-9, atol=0).all(1)
    cap = max(10.0, n**0.5 / 2)
    # Both policies keep to the same few prices, so the weights average 1 but for chance.
    if exact.mean() >= max(0.5, _ALL_ATOMS - 3 * exact.std() / n**0.5):
        return _normalised(exact), exact.clip(max=cap)
    if atom.all() and (inverse > 1 + 1e-9).any():
        atom = ~atom  # a draw among fixed prices, where the kernel interpolates between them
    mass = np.where(atom, 0.0, inverse)
    narrow, wide, near = mass.copy(), mass.copy(), atom.copy()
    for rule in logging.rules:
        offered, wanted = (rule.position(sample, price[:, rule.product]) for price in (sample.price, target))
        classes = rule.class_of(sample)
        share = mass / max(mass.mean(), 1e-300)
        for c in np.unique(classes):
            rows = classes == c
            drawn = offered[rows & ~atom]
            width = (
                _BANDWIDTH * (drawn.std() if len(drawn) else 0.0) * max(1, (~atom).sum()) ** (-1 / (4 + k))
            )
            near[rows] &= np.abs(offered - wanted)[rows] <= width / 2 + 1e-9 * np.abs(wanted[rows])
            for weights, factor in ((narrow, 1.0), (wide, _ROBUST_WIDTH)):
                weights[rows] *= _kernel(offered[rows], wanted[rows], share[rows], factor * width)
    narrow, wide = (_normalised(weights) for weights in (narrow, wide))
    matched = near * inverse
    covered = min(1.0, float(matched.mean()))
    # The atoms speak only for the customers whose atom is near. A model can fill in for the others.
    plain = _normalised(matched) if covered >= _ALL_ATOMS else narrow
    return plain, (matched + (1 - covered) * wide).clip(-cap, cap)


def effective_rows(weights: Array) -> float:
    """How many equally weighted rows would give as steady a mean."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def _normalised(weights: Array) -> Array:
    return weights / weights.mean() if weights.mean() > 0 else np.zeros_like(weights)


def _kernel(offered: Array, wanted: Array, mass: Array, width: float) -> Array:
    """The local-linear kernel [N] at each offered position, for an estimate at the wanted one.

    Under the class's own positions, weighted by `mass`, it has a mean of 1 and is centred on the target.
    So it needs no density, stays unbiased at the edge of the range, and serves a few fixed prices too.
    """
    drawn = mass > 0
    if not drawn.any():
        return np.zeros(len(offered))
    codes = bins(offered[drawn], _POINTS)
    masses = np.bincount(codes, mass[drawn])
    points = np.bincount(codes, (mass * offered)[drawn]) / masses
    if len(points) < 2 or not width > 0:
        return np.full(len(offered), len(offered) / masses.sum())
    centres = np.linspace(points[0], points[-1], _CENTRES)
    gaps = points - centres[:, None]
    # Reach past the nearest price on either side.
    right = np.searchsorted(points, centres).clip(1, len(points) - 1)
    widths = np.maximum(width, 1.05 * np.maximum(centres - points[right - 1], points[right] - centres))
    u = gaps / widths[:, None]
    m0, m1, m2 = ((_bump(u) * u**power) @ masses / len(offered) for power in range(3))
    at = np.rint((wanted - points[0]) / (centres[1] - centres[0])).clip(0, _CENTRES - 1).astype(np.int64)
    own = (offered - centres[at]) / widths[at]
    return _bump(own) * (m2[at] - m1[at] * own) / np.maximum(m0 * m2 - m1**2, 1e-300)[at]


def _bump(u: Array) -> Array:
    """Epanechnikov's kernel, unnormalised."""
    return np.maximum(1 - u**2, 0.0)
