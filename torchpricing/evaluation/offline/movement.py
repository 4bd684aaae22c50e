"""How a price moved once the features, and above all the item, are allowed for; and what instruments add."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchpricing.core import TINY, Array, Index
from torchpricing.data import OfferLog
from torchpricing.data.offers.items import within
from torchpricing.evaluation.offline.intervals import cluster_totals, clustered_covariance
from torchpricing.evaluation.offline.offers import LoggedOffers

_SWEEPS = 8  # over several categories, whose levels overlap
_ROUNDING = 1e-8  # of a column's size; a smaller spread is none


class Movement(NamedTuple):
    """How the price moved around what was usual for each item, level or reference price.

    Attributes:
        spread: The standard deviation of its logarithm.
        explained: The share of that variance which the features account for.
    """

    spread: float
    explained: float


def leftover(log: OfferLog, sample: LoggedOffers, targets: Array, more: Array | None = None) -> Array:
    """Take out of `targets` [N, M] what the features and any `more` [N, ·] explain by least squares."""
    coded = list(log.schema.coded_columns.values())
    groups = [sample.x[:, j].astype(np.int64) for j in coded] or [np.zeros(len(sample), dtype=np.int64)]
    x = np.column_stack([np.delete(sample.x, coded, axis=1), *([] if more is None else [more])])
    basis = orthonormal(_swept(x, groups, sample.weight), sample.weight, np.abs(x).max(0))
    targets = _swept(targets, groups, sample.weight)
    return np.asarray(targets - basis @ (basis.T @ (targets * sample.weight[:, None])))


def orthonormal(x: Array, weight: Array, sizes: Array) -> Array:
    """Give columns [N, R] that span those of `x`, and are orthonormal under the rows' `weight` [N].

    A column that is tiny beside its original size in `sizes` is only rounding, and is left out.
    """
    gram = x.T @ (x * weight[:, None])
    lengths = np.sqrt(gram.diagonal())
    inverse = np.where(lengths > _ROUNDING * sizes * weight.sum() ** 0.5, 1 / (lengths + TINY), 0.0)
    values, vectors = np.linalg.eigh(gram * np.outer(inverse, inverse))
    kept = values > _ROUNDING
    return np.asarray(x @ (inverse[:, None] * vectors[:, kept] / np.sqrt(values[kept])))


def _swept(x: Array, groups: list[Index], weight: Array) -> Array:
    x = np.array(x, dtype=np.float64, order="F")
    for column in x.T:
        for codes in groups * _SWEEPS if len(groups) > 1 else groups:
            column[:] = within(column, codes, weight)
    return x


def pricing_category(log: OfferLog, sample: LoggedOffers) -> tuple[str, float, int] | None:
    """Find the category whose levels were priced most differently, such as an item given as a feature.

    Returns:
        Its name, the share of the variance of the price's logarithm that it explains, and its number of
        levels; or None if there is no category, or no such logarithm.
    """
    price = sample.price[:, 0]
    if log.schema.products or price.min() <= 0 or not np.ptp(price):
        return None
    logs, found = np.log(price), []
    for feature in (feature for feature in log.schema.features if feature.levels and not feature.parts):
        left = np.sum(within(logs, log.segments[feature.name][1][sample.rows]) ** 2)
        share = 1 - left / max(1, len(logs) - len(feature.levels)) / logs.var(ddof=1)
        found.append((feature.name, float(share), len(feature.levels)))
    return max(found, key=lambda category: category[1], default=None)


def movement(log: OfferLog, sample: LoggedOffers) -> Movement | None:
    """Measure how the price moved around its usual level, or give None if rows have no such level."""
    if sample.price.min() <= 0:
        return None
    logs, cost = np.log(sample.price[:, :1]), np.log(np.maximum(sample.cost, 1e-9))
    if log.reference is not None:
        logs = logs - np.log(sample.reference)
        cost = cost - np.log(sample.reference) if sample.cost.any() else cost
    if log.items:
        groups = log.items.codes[sample.rows]
    elif log.reference is not None:
        groups = np.zeros(len(sample), dtype=np.int64)
    elif (category := pricing_category(log, sample)) and category[1] > 0.5:
        groups = log.segments[category[0]][1][sample.rows]
    else:
        return None
    moved = sample.mean(within(logs[:, 0], groups, sample.weight) ** 2)
    # An item's demand is not modelled on its cost, so a price that follows the cost is no problem there.
    left = sample.mean(leftover(log, sample, logs, None if log.items else cost)[:, 0] ** 2)
    return Movement(moved**0.5, 1 - left / moved if moved > _ROUNDING**2 else 1.0)


@dataclass(frozen=True)
class FirstStage:
    """The regression of the price on the instruments and the features, for all N rows of a log.

    Its residual holds whatever moved both the price and demand. With that among the model's features, as a
    control, the price's coefficient rests on the part of the price that the instruments moved.

    Attributes:
        residual: That residual [N].
        basis: What the features leave of the instruments, as orthonormal columns [N, R].
        strength: The robust F statistic of the instruments.
    """

    residual: Array
    basis: Array
    strength: float

    @classmethod
    def fit(cls, log: OfferLog, whole: LoggedOffers, log_price: bool) -> "FirstStage":
        """Regress the price of the `whole` log, or its logarithm if the model takes that."""
        assert log.instruments is not None
        price = np.log(np.maximum(whole.price, TINY)) if log_price else whole.price
        left = leftover(log, whole, np.column_stack([price, log.instruments[whole.rows]]))
        basis = orthonormal(left[:, 1:], whole.weight, np.abs(log.instruments).max(0))
        effects = (whole.weight * left[:, 0]) @ basis
        residual = left[:, 0] - basis @ effects
        if not len(effects):
            return cls(residual, basis, 0.0)
        totals = cluster_totals((whole.weight * residual)[:, None] * basis, whole.cluster)
        covariance = clustered_covariance(totals) + TINY * np.eye(len(effects))
        return cls(residual, basis, float(effects @ np.linalg.pinv(covariance) @ effects) / len(effects))
