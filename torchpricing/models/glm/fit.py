"""Fit a GLM with given columns: tune the prior, run L-BFGS and estimate the dispersion, until all settle."""

from copy import copy
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torchpricing.core import Offers
from torchpricing.models.family import pearson_dispersion
from torchpricing.models.glm.design import Design, Likelihood
from torchpricing.models.glm.priors import Prior, RisingDemandPenalty, Typical
from torchpricing.models.score_tests import Fit
from torchpricing.optim import FitError, inverse, minimise, solve

LEAST_PENALTY = 1e-9  # even plain maximum likelihood keeps this much, so that separable data give a finite θ
_SETTLED = 5  # a round that moves w by less than this many tolerances is the last
_DISPERSION_SLACK = 3  # the dispersion moves θ only through the prior, so it may settle this much less
_LEAST_DISPERSION = 1e-12  # of the squared scale, for responses with no noise


class Budget(NamedTuple):
    """How much work a refit may do."""

    rounds: int
    """Rounds of tuning the prior, running L-BFGS and estimating the dispersion."""
    prior_steps: int
    """Updates of the prior's variances in each round."""
    tolerance: float
    """The furthest that θ may end from the minimum, in standard errors."""
    additions: int
    """Blocks of columns that may join the model."""


def fit_glm(
    design: Design,
    offers: Offers,
    start: tuple[Tensor, float],
    typical: Typical,
    prior: Prior,
    penalty: float,
    budget: Budget,
) -> tuple[Fit, Prior]:
    """Fit θ by L-BFGS. None of the arguments is changed.

    Args:
        design: The columns.
        offers: The N rows.
        start: An earlier fit's w [N, K] and dispersion. Unlike an earlier θ, these keep their meaning when
            the features are rescaled or columns join.
        typical: The responses' level and scale, which the prior is relative to.
        prior: The shape of the penalty.
        penalty: A factor on the prior's precision. At 0, the prior is not tuned.
        budget: How much work to do.

    Returns:
        The fit, and a copy of the prior as the evidence has tuned it.

    Raises:
        FitError: If the loss or its curvature is not finite.
    """
    (w, dispersion), terms, likelihood = start, design.terms, Likelihood(design, offers)
    prior = copy(prior)  # tuning replaces its variances, and so leaves the original's alone
    rising = RisingDemandPenalty(design, offers, typical.scale, prior.falling * penalty)

    def loss(theta: Tensor, dispersion: float, mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = (part / dispersion for part in likelihood(theta))
        shrinkage, (rise, rise_gradient) = precision * (theta - mean), rising(theta)
        return value + shrinkage @ (theta - mean) / 2 + rise, gradient + shrinkage + rise_gradient

    for _ in range(budget.rounds):
        before, old_dispersion = w, dispersion
        curvature, projection, score = (part / dispersion for part in likelihood.quadratic(w))
        if not (curvature.isfinite().all() and score.isfinite().all()):
            raise FitError("the loss's curvature is not finite")
        quadratic = curvature.cpu().numpy(), (projection + score).cpu().numpy()
        moments = prior.learn(terms, typical, *quadratic, budget.prior_steps) if penalty else None
        mean, variance = map(w.new_tensor, moments or prior.moments(terms, typical))
        precision = max(penalty, LEAST_PENALTY) / variance
        hessian = curvature + precision.diag()
        theta = solve(hessian, projection + precision * mean)
        regularised = partial(loss, dispersion=dispersion, mean=mean, precision=precision)
        theta, value = minimise(regularised, theta, hessian + rising.curvature(theta), budget.tolerance)
        w = likelihood.predict(theta)
        if typical.family.least_dispersion is not None:
            used = float((inverse(hessian) * curvature).sum())
            dispersion = pearson_dispersion(typical.family, offers, w, dispersion, used)
            dispersion = max(dispersion, _LEAST_DISPERSION * typical.scale**2)
        moved = float((w - before).square().mean().sqrt()) / typical.scale
        moved = max(moved, abs(dispersion / old_dispersion - 1) / _DISPERSION_SLACK)
        if moved < _SETTLED * budget.tolerance:
            break
    hessian = curvature * (old_dispersion / dispersion) + precision.diag() + rising.curvature(theta)
    fit = Fit(typical.family, typical.scale, theta, inverse(hessian), w, dispersion, value, mean, precision)
    return fit, prior
