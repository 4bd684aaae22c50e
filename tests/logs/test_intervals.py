"""The clustered covariance and its intervals, against statsmodels, scipy and simulation."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from torchpricing.evaluation.offline.intervals import (
    Estimate,
    cluster_totals,
    clustered_covariance,
    variance_of_mean,
)


def test_the_covariance_is_that_of_statsmodels():
    rng = np.random.default_rng(0)
    cluster = rng.integers(0, 12, 400)
    x = sm.add_constant(rng.normal(size=(400, 2)) + rng.normal(size=(12, 2))[cluster])
    y = x.sum(1) + rng.normal(size=12)[cluster] + rng.normal(size=400)
    fit = sm.OLS(y, x).fit(cov_type="cluster", cov_kwds={"groups": cluster})
    terms = fit.resid[:, None] * x @ np.linalg.inv(x.T @ x)
    # statsmodels also corrects for the three coefficients that were fitted.
    found = clustered_covariance(cluster_totals(terms, 7.5 * cluster)) * 399 / 397
    np.testing.assert_allclose(found, fit.cov_params(), rtol=1e-9)


@pytest.mark.parametrize("n", [2, 3])
def test_a_few_rows_get_students_interval(n):
    values = np.random.default_rng(n).normal(size=n)
    found = Estimate.around(values.mean(), variance_of_mean(values, np.ones(n), np.full(n, np.nan)) ** 0.5)
    assert found[1:] == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())


@pytest.mark.parametrize("n_clusters", [2, 4, 30])
def test_the_interval_of_a_mean_covers_however_few_the_clusters(n_clusters):
    rng, cluster, hits = np.random.default_rng(0), np.arange(n_clusters).repeat(10), []
    for _ in range(2000):
        values = rng.normal(size=n_clusters)[cluster] + rng.normal(size=len(cluster))
        found = Estimate.around(values.mean(), variance_of_mean(values, np.ones(len(values)), cluster) ** 0.5)
        hits.append(found.low <= 0 <= found.high)
    assert 0.935 < np.mean(hits) < 0.97
