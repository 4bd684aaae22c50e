"""Fit a GLM with given columns: tune the prior, run L-BFGS and estimate the dispersion, until all settle."""

import math
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpricing.core import Offers
from torchpricing.models.family import pearson_dispersion
from torchpricing.models.glm.design import Design, Likelihood
from torchpricing.models.glm.levels import Root, Tables, inverse_blocks, root_blocks, tuned_variances
from torchpricing.models.glm.priors import Prior, RisingDemandPenalty, Typical
from torchpricing.models.grouped_rows import working_rows
from torchpricing.models.score_tests import Fit
from torchpricing.optim import FitError, cholesky, inverse, inverse_root, minimise, solve

LEAST_PENALTY = 1e-9  # even plain maximum likelihood keeps this much, so that separable data give a finite θ
_SETTLED = 5  # a round that moves w by less than this many tolerances is the last
_VARIANCE_SLACK = 3  # a variance moves θ only through the prior, so it may settle this much less
_HELD_BACK_RIDGE = 0.02  # of the prior; what a level's rows cannot tell at all is not given back to them
_FIXED = 1e14  # a prior precision that holds an effect at 0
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


class Start(NamedTuple):
    """What an earlier fit passes on. Unlike θ, it keeps its meaning when columns are rescaled or join."""

    w: Tensor
    """[N, K]"""
    dispersion: float
    variances: Tensor
    """[C, 2]: the prior variances of the levels' effects."""


def fit_glm(
    design: Design,
    offers: Offers,
    start: Start,
    typical: Typical,
    prior: Prior,
    penalty: float,
    budget: Budget,
) -> tuple[Fit, Prior, Tables | None]:
    """Fit θ, and the levels' effects with it, by L-BFGS. None of the arguments is changed.

    Args:
        design: The columns.
        offers: The N rows.
        start: Where to start from.
        typical: The responses' level and scale, which the prior is relative to.
        prior: The shape of the penalty.
        penalty: A factor on the prior's precision. At 0, the prior is not tuned.
        budget: How much work to do.

    Returns:
        The fit, a copy of the prior as the evidence has tuned it, and the tables if the design has any.

    Raises:
        FitError: If the loss or its curvature is not finite.
    """
    (w, dispersion, variances), terms, likelihood = start, design.terms, Likelihood(design, offers)
    prior = copy(prior)  # tuning replaces its variances, and so leaves the original's alone
    rising = RisingDemandPenalty(design, offers, typical.scale, prior.falling * penalty)
    d, firmness, tables = len(terms), max(penalty, LEAST_PENALTY), None
    sizes, unit = torch.tensor(design.sizes, dtype=torch.long, device=w.device), typical.scale**2 / firmness

    def loss(theta: Tensor, dispersion: float, mean: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = (part / dispersion for part in likelihood(theta))
        shrinkage, (rise, rise_gradient) = precision * (theta - mean), rising(theta[:d])
        gradient[:d] += rise_gradient
        return value + shrinkage @ (theta - mean) / 2 + rise, gradient + shrinkage

    for _ in range(budget.rounds):
        before, old_dispersion = w, dispersion
        likelihood.replace_rows(working_rows(typical.family, offers, w, dispersion).offers)
        firm = (1 / (unit * variances)).repeat_interleave(sizes, 0)  # the effects' prior precision
        if not design.level_slopes:
            firm[:, 1] = _FIXED / typical.scale**2
        levels = likelihood.absorb(w, firm * dispersion) if design.sizes else None
        expansion = likelihood.quadratic(w, levels and levels.regression)
        curvature, projection, score = (part / dispersion for part in expansion)
        if levels:  # θ moves the effects by −Mθ, and pays their penalty for it
            regression, root = levels.regression[..., :-1], root_blocks(levels.covariance * dispersion)
            moves = (regression * firm[..., None]).flatten(0, 1).T @ levels.regression.flatten(0, 1)
            curvature, projection = curvature + moves[:, :-1], projection + moves[:, -1]
        if not math.isfinite(curvature.sum() + score.sum()):
            raise FitError("the loss's curvature is not finite")
        quadratic = curvature.cpu().numpy(), (projection + score).cpu().numpy()
        moments = prior.learn(terms, typical, *quadratic, budget.prior_steps) if penalty else None
        mean, variance = map(w.new_tensor, moments or prior.moments(terms, typical))
        precision = firmness / variance
        hessian = curvature + precision.diag()
        theta = solve(hessian, projection + precision * mean)
        unwhiten: Any = inverse_root(hessian + rising.curvature(theta))
        if levels:
            theta = torch.cat([theta, (levels.regression[..., -1] - regression @ theta).flatten()])
            taken = levels.covariance[-design.sizes[-1] :] @ levels.curvature[-design.sizes[-1] :]
            unwhiten = Root(unwhiten, root, regression, likelihood.nesting.parents, taken)
        all_means, all_precisions = pad(mean, (0, firm.numel())), torch.cat([precision, firm.flatten()])
        regularised = partial(loss, dispersion=dispersion, mean=all_means, precision=all_precisions)
        theta, value = minimise(regularised, theta, unwhiten, budget.tolerance)
        w, used, old_variances = likelihood.predict(theta), 0.0, variances
        if levels:
            effects, data = theta[d:].view(-1, 2), levels.curvature / dispersion
            linear = (data * effects[:, None]).sum(2) + firm * effects  # as the gradient is now 0
            used = float((levels.covariance * levels.curvature).sum())
            if penalty:
                parts = zip(data.split(design.sizes), linear.split(design.sizes), variances, strict=True)
                variances = torch.stack([tuned_variances(*part, unit) for part in parts])
            loose = inverse_blocks(data + _HELD_BACK_RIDGE * firm.diag_embed())
            held_back = (loose * (firm * effects)[:, None]).sum(2)
            tables = Tables(effects, levels.covariance * dispersion, regression, held_back, variances)
        if typical.family.least_dispersion is not None or likelihood.offers is not offers:
            used += float((inverse(hessian) * curvature).sum())
        if typical.family.least_dispersion is not None:
            scatter = working_rows(typical.family, offers, w, dispersion).scatter
            dispersion = pearson_dispersion(typical.family, scatter, w, dispersion, used)
            dispersion = max(dispersion, _LEAST_DISPERSION * typical.scale**2)
        changes = [dispersion / old_dispersion, *(variances / old_variances).flatten().tolist()]
        moved = float((w - before).square().mean().sqrt()) / typical.scale
        moved = max(moved, max(abs(change - 1) for change in changes) / _VARIANCE_SLACK)
        if moved < _SETTLED * budget.tolerance:
            break
    theta = theta[:d]
    hessian = curvature * (old_dispersion / dispersion) + precision.diag() + rising.curvature(theta)
    # What the coefficients cost, in nats: their penalty, and by Laplace's method their freedom.
    misfit = float(likelihood.offers.weight @ typical.family.loss(w, likelihood.offers.y))
    freedom = cholesky(hessian).diagonal().log().sum() - precision.log().sum() / 2
    if levels:
        freedom -= (root.diagonal(dim1=1, dim2=2) * firm.sqrt()).log().sum()
    complexity = value - misfit / old_dispersion + float(freedom)
    fit = Fit(typical.family, typical.scale, theta, inverse(hessian), w, dispersion, value, mean, precision)
    return fit._replace(complexity=complexity, used=used), prior, tables
