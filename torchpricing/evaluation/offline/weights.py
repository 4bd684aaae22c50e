"""Importance weights, which make the prices that were offered stand for those of a new policy."""

import numpy as np

from torchpricing.core import TINY, Array
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.old_prices import OldPrices
from torchpricing.evaluation.offline.segments import bins

_POINTS, _CENTRES = 256, 513
# A kernel's width is this factor × the prices' standard deviation × N^(-1/5), which is about the usual rule
# for Epanechnikov's kernel.
_BANDWIDTH = 2.5
# These multiples of that width are tried. Residuals vary less with the price than rewards do, so a wider
# kernel may suit them.
_WIDTHS = (2.0, 1.0, 0.5)
_ATOM_TOLERANCE = 0.125  # An atom matches a target that lies within this share of a kernel's width.
_ALL_ATOMS = 0.98


def importance_weights(rules: list[OldPrices], sample: LoggedOffers, target: Array) -> tuple[Array, Array]:
    """Weight the logged offers so that they stand for the new prices `target` [N, K].

    `rules` describes each product's old prices. Without propensities, prices are taken as drawn at random
    within its classes.

    A continuous price never equals its target, so a kernel takes in the offers near it. An atom, which is a
    price with a probability of its own, has no density for a kernel to be divided by. It counts, with a
    weight of one over that probability, only where it equals the target to within a small tolerance.

    Returns:
        The weights [N] for the inverse-propensity estimate, and the weights [G, N] for doubly robust
        estimates with G kernels that go from wide to narrow.
    """
    n, k = target.shape
    inverse, atom = 1 / sample.propensity.clip(min=1e-30), sample.atom > 0
    cap = max(10.0, n**0.5 / 2)  # The model makes up for what capping the weights takes away.
    # Below, each weight includes the row's own `share`, which is divided out again at the end.
    drawn_at_random, share = (inverse > 1 + 1e-9).any(), sample.weight / sample.weight.mean()
    inverse, cap = inverse * share, cap * share
    exact = inverse * atom * np.isclose(sample.price, target, rtol=1e-9, atol=0).all(1)
    if exact.mean() >= max(0.5, _ALL_ATOMS - 3 * exact.std() / n**0.5):  # Every target is an atom.
        return _normalised(exact) / share, exact.clip(max=cap)[None] / share
    if atom.all() and drawn_at_random:
        atom = ~atom  # The prices were drawn among a few fixed ones, so the kernel interpolates between them.
    mass = np.where(atom, 0.0, inverse)
    kernels, distance = np.tile(mass, (len(_WIDTHS), 1)), np.zeros(n)
    shrinkage = max(1, (~atom).sum()) ** (-1 / (4 + k))
    for rule in rules:
        offered, wanted = (rule.position(sample, price[:, rule.product]) for price in (sample.price, target))
        classes = rule.class_of(sample)
        for c in np.unique(classes):
            rows = classes == c
            drawn = offered[rows & ~atom]
            width = _BANDWIDTH * shrinkage * (drawn.std() if len(drawn) else 0.0)
            distance[rows] = np.maximum(distance[rows], np.abs(offered - wanted)[rows] / max(width, 1e-12))
            for weights, factor in zip(kernels, _WIDTHS, strict=True):
                weights[rows] *= (
                    _kernel(offered[rows], wanted[rows], mass[rows], factor * width) * share[rows].mean()
                )
    kernels = np.array([_normalised(weights) for weights in kernels])
    # Atoms inform only on the customers whose atom is near the target. The model fills in for the others.
    matched = atom * inverse * (distance <= _ATOM_TOLERANCE * np.array(_WIDTHS)[:, None])
    covered = matched.mean(1, keepdims=True).clip(max=1.0)
    usual = _WIDTHS.index(1.0)
    plain = _normalised(matched[usual]) if covered[usual, 0] >= _ALL_ATOMS else kernels[usual]
    return plain / share, (matched + (1 - covered) * kernels).clip(-cap, cap) / share


def _normalised(weights: Array) -> Array:
    return weights / weights.mean() if weights.mean() > 0 else np.zeros_like(weights)


def _kernel(offered: Array, wanted: Array, mass: Array, width: float) -> Array:
    """Give the local-linear kernel weight [N] of each `offered` position, for an estimate at `wanted`.

    Under the class's own positions, weighted by `mass`, it has a mean of 1 and is centred on the target. So
    it needs no density, stays unbiased at the edge of the range, and serves a few fixed prices too.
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
    # Each kernel is widened until it reaches past the nearest offered price on either side.
    right = np.searchsorted(points, centres).clip(1, len(points) - 1)
    widths = np.maximum(width, 1.05 * np.maximum(centres - points[right - 1], points[right] - centres))
    u = (points - centres[:, None]) / widths[:, None]
    m0, m1, m2 = ((_epanechnikov(u) * u**power) @ masses / len(offered) for power in range(3))
    at = np.rint((wanted - centres[0]) / (centres[1] - centres[0])).clip(0, _CENTRES - 1).astype(np.int64)
    own = (offered - centres[at]) / widths[at]
    return _epanechnikov(own) * (m2[at] - m1[at] * own) / np.maximum(m0 * m2 - m1**2, TINY)[at]


def _epanechnikov(u: Array) -> Array:
    """Evaluate Epanechnikov's kernel, without its normalising constant."""
    return np.maximum(1 - u**2, 0.0)
