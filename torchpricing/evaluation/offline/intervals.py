"""The 95% interval of an estimate whose rows may share their noise.

To first order, an estimate's error is a sum with one term for each row. The rows of a cluster may err
together, but different clusters do not. So the terms are added up within each cluster, and the scatter of
those totals gives the covariance (Liang and Zeger, 1986). A row that shares nothing is a cluster of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from torchpricing.core import TINY, Array, Index

Z95 = 1.959964
_UPPER_END = 0.975  # the quantile at which a 95% interval ends


class Estimate(NamedTuple):
    """A number and its 95% interval."""

    estimate: float
    low: float
    high: float

    @classmethod
    def around(cls, estimate: float, std_error: float) -> "Estimate":
        """Put the normal 95% interval around an estimate."""
        return cls(float(estimate), float(estimate - Z95 * std_error), float(estimate + Z95 * std_error))

    def stretched(self, bias: float) -> "Estimate":
        """Widen the interval for a truth up to `bias` above the estimate, or below it if that is negative."""
        return Estimate(self.estimate, self.low + min(bias, 0.0), self.high + max(bias, 0.0))


def cluster_codes(cluster: Array | Index) -> Index:
    """Number the rows' clusters [N] from 0. If they are NaN, as in a log with none, each row has its own."""
    return np.arange(len(cluster)) if np.isnan(cluster).all() else np.unique(cluster, return_inverse=True)[1]


def cluster_totals(terms: Array, cluster: Array | Index) -> Array:
    """Add up the rows' `terms`, [N] or [N, G], within each `cluster` [N]. The result is [C, G]."""
    codes = cluster_codes(cluster)
    return np.column_stack([np.bincount(codes, column) for column in terms.reshape(len(terms), -1).T])


def clustered_covariance(totals: Array) -> Array:
    """Give the covariance [G, G] of G errors from their clusters' `totals` [C, G], which centre on 0."""
    return totals.T @ totals * len(totals) / max(len(totals) - 1, 1)


def robust_variance(totals: Array) -> Array:
    """Give the variances [G] that suit a normal 95% interval, from the clusters' `totals` [C, G].

    Few clusters, or a few large ones, leave the variance itself in doubt, so it is widened by Student's t.
    """
    freedom = [min(len(own) - 1, 2 * effective_rows(own**2)) for own in totals.T]
    return clustered_covariance(totals).diagonal() * (student(np.maximum(freedom, 1)) / Z95) ** 2


def variance_of_mean(values: Array, weight: Array, cluster: Array) -> float:
    """Give the robust variance of the weighted mean of `values` [N]."""
    share = weight / weight.sum()
    return robust_variance(cluster_totals(share * (values - share @ values), cluster)).item()


def student(freedom: Array | float) -> Array:
    """Give the number of standard errors in half a 95% interval, at these degrees of `freedom`."""
    return stdtrit(freedom, _UPPER_END)


def effective_rows(weights: Array) -> float:
    """Give the effective sample size: how many equally weighted rows would give as steady a mean."""
    return float(weights.sum() ** 2 / max(weights @ weights, TINY))
