"""Importance weights, which make the prices that were offered stand for those of a new policy."""

from dataclasses import dataclass

import numpy as np

from torchpricing.core import Array
from torchpricing.evaluation.offline.old_prices import OldPrices
from torchpricing.evaluation.offline.sample import Mask, Sample, bins

_POINTS, _CENTRES = 256, 513
_BANDWIDTH = 2.5  # × the prices' deviation × N^(-1/5), about the usual rule for this kernel
_WIDTHS = (2.0, 1.0, 0.5)  # residuals are flatter in the price than rewards, so may bear a wider kernel
_ATOM_TOLERANCE = 0.125  # of a kernel's width
_ALL_ATOMS = 0.98


@dataclass(frozen=True)
class LoggingPolicy:
    """What is known of how prices were drawn. `propensity` and `atom` are [rows of the log].

    With no propensities, prices are taken as drawn at random within the classes of `rules`, one a product.
    """

    rules: list[OldPrices]
    propensity: Array | None = None
    atom: Mask | None = None


def importance_weights(logging: LoggingPolicy, sample: Sample, target: Array) -> tuple[Array, Array]:
    """Weights for the prices `target` [N, K]: [N] for inverse propensity, [G, N] for doubly robust estimates.

    A continuous price never equals its target, so a kernel takes in those near it; the G kernels go from
    wide to narrow. An atom beside a density has a probability, which no kernel may be divided by: it counts,
    as one over that probability, only where it is the target's price to within a small tolerance.
    """
    n, k = target.shape
    inverse = (
        np.ones(n) if logging.propensity is None else 1 / logging.propensity[sample.rows].clip(min=1e-30)
    )
    atom = np.zeros(n, dtype=bool) if logging.atom is None else logging.atom[sample.rows]
    cap = max(10.0, n**0.5 / 2)  # the model makes up for what a cap takes away
    exact = inverse * atom * np.isclose(sample.price, target, rtol=1e-9, atol=0).all(1)
    if exact.mean() >= max(0.5, _ALL_ATOMS - 3 * exact.std() / n**0.5):  # every target is an atom
        return _normalised(exact), exact.clip(max=cap)[None]
    if atom.all() and (inverse > 1 + 1e-9).any():
        atom = ~atom  # a draw among fixed prices, where the kernel interpolates between them
    mass = np.where(atom, 0.0, inverse)
    kernels, distance = np.tile(mass, (len(_WIDTHS), 1)), np.zeros(n)
    shrinkage = max(1, (~atom).sum()) ** (-1 / (4 + k))
    for rule in logging.rules:
        offered, wanted = (rule.position(sample, price[:, rule.product]) for price in (sample.price, target))
        classes = rule.class_of(sample)
        for c in np.unique(classes):
            rows = classes == c
            drawn = offered[rows & ~atom]
            width = _BANDWIDTH * shrinkage * (drawn.std() if len(drawn) else 0.0)
            distance[rows] = np.maximum(distance[rows], np.abs(offered - wanted)[rows] / max(width, 1e-12))
            for weights, factor in zip(kernels, _WIDTHS, strict=True):
                weights[rows] *= _kernel(offered[rows], wanted[rows], mass[rows], factor * width)
    kernels = np.array([_normalised(weights) for weights in kernels])
    # The atoms speak only for the customers whose atom is near. A model can fill in for the others.
    matched = atom * inverse * (distance <= _ATOM_TOLERANCE * np.array(_WIDTHS)[:, None])
    covered = matched.mean(1, keepdims=True).clip(max=1.0)
    usual = _WIDTHS.index(1.0)
    plain = _normalised(matched[usual]) if covered[usual, 0] >= _ALL_ATOMS else kernels[usual]
    return plain, (matched + (1 - covered) * kernels).clip(-cap, cap)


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
    centres = np.linspace(offered[drawn].min(), offered[drawn].max(), _CENTRES)
    gaps = points - centres[:, None]
    # Reach past the nearest price on either side.
    right = np.searchsorted(points, centres).clip(1, len(points) - 1)
    widths = np.maximum(width, 1.05 * np.maximum(centres - points[right - 1], points[right] - centres))
    u = gaps / widths[:, None]
    m0, m1, m2 = ((_epanechnikov(u) * u**power) @ masses / len(offered) for power in range(3))
    at = np.rint((wanted - centres[0]) / (centres[1] - centres[0])).clip(0, _CENTRES - 1).astype(np.int64)
    own = (offered - centres[at]) / widths[at]
    return _epanechnikov(own) * (m2[at] - m1[at] * own) / np.maximum(m0 * m2 - m1**2, 1e-300)[at]


def _epanechnikov(u: Array) -> Array:
    """Epanechnikov's kernel, unnormalised."""
    return np.maximum(1 - u**2, 0.0)
