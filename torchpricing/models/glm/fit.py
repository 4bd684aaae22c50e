"""One refit of a GLM on all its offers: rescale, tune the prior, run L-BFGS, and test for more columns."""

import logging
import math
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torchpricing.core import Offers
from torchpricing.core.scaling import price_scale
from torchpricing.models.features.base import Term
from torchpricing.models.glm.likelihood import Likelihood
from torchpricing.models.glm.priors import Falling, Typical
from torchpricing.models.score_tests import Fit, Proposal, Residuals
from torchpricing.optim.lbfgs import FitError, cholesky, minimise

if TYPE_CHECKING:
    from torchpricing.models.glm.model import GLM

logger = logging.getLogger("torchpricing")

# Even plain maximum likelihood keeps a trace of the prior, so that separable data give a finite θ.
_LEAST_PENALTY = 1e-9
_TESTED_CELLS = 2**22
_TESTED_ROWS = 17000


class Refit:
    """The warm start is the old fit's w on each row, not the old θ.

    So the standardisation may move and columns may join without changing what the start means.
    """

    def __init__(self, model: "GLM", offers: Offers, thorough: bool) -> None:
        self.model, self.offers, self.thorough = model, offers, thorough
        self.family, self.feature_map, self.drift = model.family, model.feature_map, model.drift

    def run(self) -> None:
        """Leave the new fit in the model."""
        model, offers = self.model, self.offers
        level, model.scale = self.family.typical(offers.y, offers.weight)
        self.typical = Typical(self.family, level.cpu().numpy(), model.scale)
        self.w = self._start(level.expand(len(offers), -1))
        self._adapt()
        self._solve()
        if model.penalty:
            self._search()
        if self.drift:
            self.drift.suspect = []
        model.fitted += 1

    def summarise(self) -> tuple[Tensor, Tensor]:
        """Each row's fitted mean [N, K] and its leverage [N]."""
        w = self._fitted()
        likelihood = self._likelihood()
        curvature = likelihood.quadratic(w)[0]
        ridge = (1e-6 * curvature.diagonal().mean()).expand(len(curvature)).diag()
        return self.family.mean(w), likelihood.leverage(
            w, torch.cholesky_inverse(cholesky(curvature + ridge))
        )

    def _terms(self) -> list[Term]:
        base = self.feature_map.terms
        return base + self.drift.terms(base) if self.drift else base

    def _design(self, offers: Offers) -> Tensor:
        psi = self.feature_map(offers.x, offers.price)
        return self.drift.extend(psi, offers.time, self.feature_map.terms) if self.drift else psi

    def _likelihood(self) -> Likelihood:
        return Likelihood(self.family, self.offers, self._design, len(self._terms()))

    def _fitted(self) -> Tensor:
        if self.drift and self.drift.active:
            return self._likelihood().predict(torch.cat([self.model.theta, self.drift.offsets]))
        return torch.cat([self.model(chunk.x, chunk.price) for chunk in self.offers.chunks()])

    def _start(self, flat: Tensor) -> Tensor:
        """The old fit, unless a flat line does better: a wild θ has no curvature to find its way back by."""
        model, y, weight = self.model, self.offers.y, self.offers.weight
        if model.fitted:
            w = self._fitted()
            return w if weight @ self.family.loss(w, y) <= weight @ self.family.loss(flat, y) else flat
        if self.family.least_dispersion is not None:
            spread = float(self.family.pearson(flat, y).mean())
            model.dispersion = max(self.family.least_dispersion, spread or model.scale**2)
        return flat

    def _adapt(self) -> None:
        offers = self.offers
        if self.drift and self.drift.active:
            dating = self.drift.jumps and len(offers) * len(self.feature_map.terms) <= 4 * _TESTED_CELLS
            psi = self.feature_map(offers.x, offers.price) if dating else None
            self.drift.adapt(offers, psi, self.w, self.family, self.feature_map.terms)
        self.feature_map.adapt(offers, self.w)

    def _falling(self, width: int) -> Falling | None:
        strength = self.model.prior.falling * self.model.penalty
        if not strength:
            return None
        some = self.offers.thinned(256)
        k = some.price.shape[1]
        step = price_scale(some.price, some.cost, some.weight, some.high[0] - some.low[0])[1]
        here = self.feature_map(some.x, some.price)
        rows = [
            (self.feature_map(some.x, some.price + move) - here)[:, p] for p, move in enumerate(step.diag())
        ]
        slopes = nn.functional.pad(torch.cat(rows), (0, width - here.shape[2]))
        return Falling(slopes / self.model.scale, strength * k)

    def _solve(self) -> None:
        """Alternate the prior's variances, θ and the dispersion until the predictions settle."""
        model = self.model
        if self.drift and (kept := self.offers.time >= self.drift.horizon).logical_not().any():
            self.offers, self.w = self.offers[kept], self.w[kept]
        terms, likelihood = self._terms(), self._likelihood()
        falling = self._falling(len(terms))
        tolerance = min(model.tolerance, 1e-5) if self.thorough else model.tolerance
        before = float("inf")
        for _ in range(20 if self.thorough else 4):
            dispersion = model.dispersion
            curvature, anchor, score = (part / dispersion for part in likelihood.quadratic(self.w))
            self._set_prior(terms, curvature, anchor + score)
            hessian = curvature + self.precision.diag()
            anchor = anchor + self.precision * self.mean
            start = torch.cholesky_solve(anchor[:, None], cholesky(hessian))[:, 0]
            bent = falling.curvature(start) if falling else 0.0
            self.theta, value = minimise(
                partial(self._loss, likelihood, falling), start, hessian + bent, tolerance
            )
            w = likelihood.predict(self.theta)
            moved = float((w - self.w).square().mean().sqrt()) / model.scale
            self.w = w
            self._set_dispersion(curvature, hessian)
            moved = max(moved, abs(model.dispersion / dispersion - 1) / 3)
            if moved < 5 * tolerance or abs(before - value) < 1e-8:
                break
            before = value
        hessian = curvature * (dispersion / model.dispersion) + self.precision.diag()
        self._store(hessian + (falling.curvature(self.theta) if falling else 0.0), value)

    def _loss(self, likelihood: Likelihood, falling: Falling | None, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The regularised loss and its gradient."""
        value, gradient = (part / self.model.dispersion for part in likelihood(theta))
        pull = self.precision * (theta - self.mean)
        penalty, push = falling(theta) if falling else (0.0, 0.0)
        return value + pull @ (theta - self.mean) / 2 + penalty, gradient + pull + push

    def _set_prior(self, terms: list[Term], curvature: Tensor, pull: Tensor) -> None:
        model = self.model
        if not curvature.isfinite().all() or not pull.isfinite().all():
            raise FitError("the loss's curvature is not finite")
        if model.penalty:
            loss = curvature.cpu().numpy(), pull.cpu().numpy()
            mean, variance = model.prior.learn(terms, self.typical, *loss, 12 if self.thorough else 4)
        else:
            mean, variance = model.prior.moments(terms, self.typical)
        self.mean = model.problem.tensor(mean)
        self.precision = max(model.penalty, _LEAST_PENALTY) / model.problem.tensor(variance)

    def _set_dispersion(self, curvature: Tensor, hessian: Tensor) -> None:
        """Pearson's estimate, on the degrees of freedom that θ leaves."""
        model, real = self.model, self.offers.real
        if self.family.least_dispersion is None:
            return
        used = float(torch.cholesky_solve(curvature, cholesky(hessian)).trace())
        free = max(0.0, float(real.sum()) * self.w.shape[1] - used)
        squares = float(real @ self.family.pearson(self.w, self.offers.y).sum(1))
        # The old estimate speaks for the rows that have been summarised, and steadies the first few.
        old = min(1000.0, len(real) - float(real.sum())) + (free < 3)
        estimate = (squares + old * model.dispersion) / (free + old)
        model.dispersion = max(estimate, self.family.least_dispersion, 1e-12 * model.scale**2)

    def _store(self, hessian: Tensor, value: float) -> None:
        model, d = self.model, len(self.feature_map.terms)
        model.theta = nn.Parameter(self.theta[:d].clone(), requires_grad=False)
        model.covariance = torch.cholesky_inverse(cholesky(hessian))[:d, :d].clone()
        model.mean_loss = value / float(self.offers.weight.sum())
        if self.drift:
            self.drift.store(self.theta[d:], 1 / self.precision[d:], self.feature_map.terms)

    def _search(self) -> None:
        """Add blocks of columns, best first, while one has the evidence."""
        model, n = self.model, float(self.offers.weight.sum())
        if n < model.search_due and not self.thorough and not (self.drift and self.drift.suspect):
            return
        for _ in range(16 if self.thorough else 4):
            best = max(self._proposals(), key=lambda proposal: proposal.margin, default=None)
            if best is None or not best.margin > 0:
                # A search costs as much as the refit, so sit the next one out unless it was close.
                close = best is not None and best.margin > -2
                model.search_due = n if close else n * (1.6 if n < 5000 else 2.2)
                return
            best.accept()
            self._solve()

    def _proposals(self) -> list[Proposal]:
        model = self.model
        cells = self.w.shape[1] * (len(self.theta) + 8 * self.offers.x.shape[1])
        most = 4 * _TESTED_CELLS // cells
        if not self.thorough and not (self.drift and self.drift.suspect):
            most = min(most, _TESTED_ROWS)  # what these cannot show costs next to no profit
        rows = slice(None, None, math.ceil(len(self.offers) / max(1, most)))
        offers = self.offers[rows]
        pull = self.precision * (self.theta - self.mean)
        fit = Fit(self.family, self.theta, model.dispersion, model.scale, self.precision, pull)
        residuals = Residuals(offers, self._design(offers), self.w[rows], fit)
        self._check_cost(residuals)
        proposals = list(self.feature_map.propose(residuals))
        return (
            [*proposals, *self.drift.propose(residuals, self.feature_map.terms)] if self.drift else proposals
        )

    def _check_cost(self, residuals: Residuals) -> None:
        """The policy sees the cost and the model does not, which is only sound if demand ignores it."""
        cost = residuals.offers.cost
        # A cost that only changes now and then is mistaken for time, which is the drift's business.
        if self.model.confounded or not (cost.diff(dim=0) != 0).double().mean() > 0.2:
            return
        column = (cost - cost.mean(0)) / cost.std(0).clamp(min=1e-300)
        if residuals.log_bayes_factors(column[None, None], (0.3, 1.0)) > 10:
            self.model.confounded = True
            logger.warning(
                "Demand depends on the cost in a way that the features do not explain, which hides the "
                "price's true effect. Give the cost as a feature too."
            )
