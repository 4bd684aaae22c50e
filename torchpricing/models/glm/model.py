"""The generalised linear demand model, which is the paper's Example 2.1 with a prior in place of ½‖θ‖²."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpricing.core import TINY, Offers, Problem, logger, number
from torchpricing.models.families import Bernoulli
from torchpricing.models.family import Family
from torchpricing.models.features.base import FeatureMap
from torchpricing.models.features.flexible import FlexibleMap
from torchpricing.models.features.linear import LinearMap
from torchpricing.models.glm.design import Design, Likelihood, times
from torchpricing.models.glm.drift import Drift
from torchpricing.models.glm.fit import Budget, fit_glm
from torchpricing.models.glm.priors import Hierarchical, Prior, Typical
from torchpricing.models.parametric import ParametricModel
from torchpricing.models.score_tests import LARGE_EFFECTS, Fit, Proposal, Residuals
from torchpricing.optim import inverse

# Online, the next refit soon corrects this one. After a log, nothing does.
_ONLINE = Budget(rounds=4, prior_steps=4, tolerance=math.inf, additions=4)
_THOROUGH = Budget(rounds=20, prior_steps=12, tolerance=1e-5, additions=16)
_TRUSTED_STEP = 1.5  # a Newton step that moves some w by more than this many scales gives way to a refit
_FIRST_SEARCH = 50.0  # offers; fewer cannot speak for any new column
_SEARCH_GROWTH = 2.0  # a search costs as much as a refit, so after finding nothing it sits the next one out
_TESTED_CELLS = 2**24  # of candidate columns, which bounds a search's memory
_TESTED_COLUMNS = 8  # about this many candidate columns are held at once for each feature
_TESTED_ROWS = 17000  # online; what so many rows cannot show costs next to no profit
_COST_VARIES = 0.2  # a cost that changes between fewer of the offers than this is mistaken for time
_COST_EVIDENCE = 10.0  # the log Bayes factor at which the user is told that demand depends on the cost


class GLM(ParametricModel):
    """A generalised linear model, w = ψ(x, a)θ.

    θ is refitted by L-BFGS, and takes a Newton step on each block of offers in between.

    Args:
        family: The response's distribution. The default is `Bernoulli()`.
        feature_map: ψ. The default is built from the next three arguments.
        interactions: Whether ψ has the product of each feature with the price.
        log_price: Whether ψ has the logarithm of the price, for a constant elasticity.
        flexible: Whether the evidence may add curves, pairs of features and a bend in the price.
        prior: The shape of the penalty. The default is `Hierarchical()`.
        penalty: A factor on the prior's precision. 0 gives plain maximum likelihood, and so also switches
            off the flexible part and the drift, which rest on priors.
        drift: Whether to follow demand that jumps or drifts, or a `Drift` with settings of its own.
        tolerance: How near the minimum a refit ends, in standard errors.

    Raises:
        ValueError: If a setting is out of range.
    """

    saved = (*ParametricModel.saved, "scale", "fitted", "search_due", "confounded")
    fixed = (*ParametricModel.fixed, "interactions", "log_price", "flexible")
    replaceable = ("prior", "drift")

    feature_map: FeatureMap

    def __init__(
        self,
        family: Family | None = None,
        feature_map: FeatureMap | None = None,
        *,
        interactions: bool = True,
        log_price: bool = False,
        flexible: bool = True,
        prior: Prior | None = None,
        penalty: float = 1.0,
        drift: Drift | bool = True,
        tolerance: float = 0.02,
    ) -> None:
        super().__init__(Bernoulli() if family is None else family, penalty)
        self.interactions, self.log_price, self.flexible = interactions, log_price, flexible
        if feature_map is None:
            feature_map = (FlexibleMap if flexible and penalty else LinearMap)(interactions, log_price)
        self.feature_map = feature_map
        self.prior = Hierarchical() if prior is None else prior
        self.drift = (Drift() if drift is True else drift) if drift and penalty else None
        self.tolerance = number("tolerance", tolerance, open=True)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.replaceable and "problem" in vars(self):
            value = Drift() if value is True else value or None
            if value is not None:
                value.bind(self.problem)
        super().__setattr__(name, value)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.feature_map.family = self.family
        for part in (self.feature_map, self.prior, self.drift):
            if part is not None:
                part.bind(problem)
        self.scale = 1.0  # the size of a large change in w
        self.fitted, self.search_due = 0, _FIRST_SEARCH  # refits so far, and the offers at the next search
        self.confounded = False  # whether the user has been told that demand depends on the cost
        typical = Typical(self.family, problem.low * 0, self.scale)
        mean, variance = map(problem.tensor, self.prior.moments(self.feature_map.terms, typical))
        self._set_estimate(mean, variance.diag())

    def curve_at(self, x: Tensor, theta: Tensor) -> Callable[[Tensor], Tensor]:
        return self.feature_map.curve(x, theta)

    def refit(self, offers: Offers, thorough: bool = False) -> None:
        """Rescale ψ to the offers, fit θ, and add the blocks of columns that the evidence asks for."""
        budget = _THOROUGH if thorough else _ONLINE
        budget = budget._replace(tolerance=min(budget.tolerance, self.tolerance))
        design, drift, n = Design(self.feature_map, self.drift), self.drift, float(offers.weight.sum())
        level, self.scale = self.family.typical(offers.y, offers.weight)
        typical = Typical(self.family, level.cpu().numpy(), self.scale)
        w, dispersion = self._warm_start(offers, level.expand(len(offers), -1))
        if drift:
            drift.adapt(offers, self.feature_map, w)
        self.feature_map.adapt(offers, w)
        urgent = thorough or bool(drift and drift.suspect)
        for additions in range(budget.additions + 1):
            if drift and not (recent := offers.time >= drift.horizon).all():
                offers, w = offers[recent], w[recent]
            fit, tuned = fit_glm(design, offers, (w, dispersion), typical, self.prior, self.penalty, budget)
            self._take(fit, tuned, float(offers.weight.sum()))
            w, dispersion = fit.w, fit.dispersion
            if not self.penalty or additions == budget.additions or not (urgent or n >= self.search_due):
                break
            best = self._best_proposal(design, offers, fit, len(offers) if urgent else _TESTED_ROWS)
            if not best.margin > 0:
                self.search_due = n * _SEARCH_GROWTH
                break
            best.accept()
        if drift:
            drift.suspect = []
        self.fitted += 1

    def update(self, offers: Offers) -> bool:
        """Take one Newton step on the new offers, with the fit so far as the prior."""
        if not self.fitted:
            return False
        likelihood, covariance = Likelihood(Design(self.feature_map, None), offers), self.covariance
        if self.drift and self.drift.knots:
            covariance = covariance + (len(offers) * self.drift.pace).diag()
        curvature, _, score = likelihood.quadratic(likelihood.predict(self.theta))
        covariance = inverse(inverse(covariance) + curvature / self.dispersion)
        step = covariance @ score / self.dispersion
        if trusted := float(likelihood.predict(step).abs().max()) < _TRUSTED_STEP * self.scale:
            self._set_estimate(self.theta + step, covariance)
        return trusted

    def surprised(self, offers: Offers) -> bool:
        if not self.drift or not self.fitted:
            return False
        w = self(offers.x, offers.price)
        variance = self.family.curvature(w) * (self.scale**2 / self.dispersion)
        score = self.family.score(w, offers.y) * (self.scale / self.dispersion)
        if self.family.least_dispersion is not None:  # so that one huge order is not taken for a jump
            variance = torch.maximum(variance, score.square())
        return self.drift.watch(offers.time, score, variance)

    @property
    def changed_at(self) -> float:
        drift: Any = self._modules.get("drift")  # every quote asks, and nn.Module's attribute look-up is slow
        return max(0.0, drift.jumps[-1]) if drift and drift.jumps else 0.0

    @property
    def memory(self) -> float:
        if not self.drift or not self.drift.knots:
            return math.inf
        return float((self.covariance.diagonal() / self.drift.pace).min())

    def summarise(self, offers: Offers) -> tuple[Tensor, Tensor]:
        """Return each row's fitted mean [N, K], and its leverage [N]: its share in what is known of θ."""
        design, theta = Design(self.feature_map, self.drift), self._all_coefficients()
        means, leverages = [], []
        for chunk in offers.chunks():
            w = times(psi := design(chunk), theta)
            white = self.family.whiten(w, psi[..., : len(self.theta)]).flatten(0, 1).T
            means.append(self.family.mean(w))
            leverages.append((self.covariance @ white).mul_(white).sum(0).view(len(w), -1).sum(1))
        return torch.cat(means), torch.cat(leverages) * offers.weight

    def _all_coefficients(self) -> Tensor:
        """Return θ, followed by the coefficients that let the past differ from the present."""
        return torch.cat([self.theta, self.drift.offsets]) if self.drift else self.theta

    def _warm_start(self, offers: Offers, flat: Tensor) -> tuple[Tensor, float]:
        """Return the w [N, K] and the dispersion for a refit to start from.

        That is the last fit, unless a `flat` line does better: a wild θ has no curvature to come back by.
        """
        family, y, weight = self.family, offers.y, offers.weight
        if self.fitted:
            design, theta = Design(self.feature_map, self.drift), self._all_coefficients()
            w = torch.cat([times(design(chunk), theta) for chunk in offers.chunks()])
            return w if weight @ family.loss(w, y) <= weight @ family.loss(flat, y) else flat, self.dispersion
        if family.least_dispersion is None:
            return flat, self.dispersion
        return flat, max(family.least_dispersion, float(family.pearson(flat, y).mean()) or self.scale**2)

    def _take(self, fit: Fit, prior: Prior, n: float) -> None:
        """Make a `fit` on n offers, and the `prior` that it tuned, the model's own."""
        d = len(self.feature_map.terms)
        self._set_estimate(fit.theta[:d], fit.covariance[:d, :d].clone())
        self.dispersion, self.mean_loss = fit.dispersion, fit.loss / n
        for name in prior.saved:
            setattr(self.prior, name, getattr(prior, name))
        if self.drift:
            self.drift.store(fit.theta[d:], 1 / fit.prior_precision[d:], self.feature_map.terms)

    def _best_proposal(self, design: Design, offers: Offers, fit: Fit, most_rows: int) -> Proposal:
        """Test, on at most `most_rows` of the offers, each block of columns that could join the model."""
        cells = fit.w.shape[1] * (len(fit.theta) + _TESTED_COLUMNS * self.problem.n_features)
        rows = slice(None, None, math.ceil(len(offers) / max(1, min(most_rows, _TESTED_CELLS // cells))))
        residuals = Residuals(offers[rows], design(offers[rows]), fit.w[rows], fit)
        self._check_cost(residuals)
        proposals = [Proposal(-math.inf, lambda: None), *self.feature_map.propose(residuals)]
        proposals += self.drift.propose(residuals, self.feature_map.terms) if self.drift else ()
        return max(proposals, key=lambda proposal: proposal.margin)

    def _check_cost(self, residuals: Residuals) -> None:
        """Warn once if demand depends on the cost, which the policy sees and the model does not."""
        cost = residuals.offers.cost
        if self.confounded or not (cost.diff(dim=0) != 0).double().mean() > _COST_VARIES:
            return
        column = (cost - cost.mean(0)) / cost.std(0).clamp(min=TINY)
        if residuals.log_bayes_factors(column[None, None], LARGE_EFFECTS) > _COST_EVIDENCE:
            self.confounded = True
            logger.warning(
                "Demand depends on the cost in a way that the features do not explain, which hides the "
                "price's true effect. Give the cost as a feature too."
            )
