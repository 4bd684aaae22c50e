"""The generalised linear demand model, which is the paper's Example 2.1 with a prior in place of ½‖θ‖²."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpricing.core import TINY, Offers, Problem, number, snapshot, too_large
from torchpricing.models.base import NARROW, width
from torchpricing.models.families import Bernoulli
from torchpricing.models.family import Family
from torchpricing.models.features.base import FeatureMap
from torchpricing.models.features.flexible import FlexibleMap
from torchpricing.models.features.linear import LinearMap
from torchpricing.models.glm import units
from torchpricing.models.glm.design import Design, Likelihood, times
from torchpricing.models.glm.drift import WATCHED, Drift
from torchpricing.models.glm.fit import Budget, Start, fit_glm
from torchpricing.models.glm.inputs import Inputs
from torchpricing.models.glm.levels import Cells, Levels
from torchpricing.models.glm.priors import Hierarchical, Prior, Typical
from torchpricing.models.glm.report import input_constants, level_coefficients
from torchpricing.models.glm.shocks import discount_shocks
from torchpricing.models.grouped_rows import working_rows
from torchpricing.models.parametric import ParametricModel
from torchpricing.models.row_scale import RowScale
from torchpricing.models.score_tests import Fit, Proposal, Residuals
from torchpricing.optim import FitError, inverse

# Online, the next refit soon corrects this one. After a log, nothing does.
_ONLINE = Budget(rounds=4, prior_steps=4, tolerance=math.inf, additions=4)
_THOROUGH = Budget(rounds=20, prior_steps=12, tolerance=1e-5, additions=16)
_POOLED_TOLERANCE = 2e-3  # the levels' prior variances settle slowly, and are known far less well than this
_TRUSTED_STEP = 1.5  # a Newton step that moves some w by more than this many scales gives way to a refit
_FIRST_SEARCH = 50.0  # offers; fewer cannot speak for any new column
_SEARCH_GROWTH = 2.0  # a search costs as much as a refit, so after finding nothing it sits the next one out
_EAGER_SEARCHES = 1500  # but not until so many offers, as a missing curve then costs far more than a search
_TESTED_CELLS = 2**24  # of candidate columns, which bounds a search's memory
_TESTED_COLUMNS = 8  # about this many candidate columns are held at once for each feature
_TESTED_ROWS = 17000  # online; what so many rows cannot show costs next to no profit, so searches thin out
_TESTED_WORK = 2**31  # online, in multiplications; a wide model is tested on fewer rows
_FIRST_LEAP, _LAST_LEAP = 20, 10_000  # offers between which other scales are tried online, each by a fit
_EAGER_LEAPS = 500  # until so many offers that is done at each refit, as a wrong scale loses nearly all
_MOST_COEFFICIENTS = 10_000  # their covariance takes 800 MB, and a fit holds several such matrices
_ROWS_PER_LEVEL = 48  # of history, so that a summary keeps about six
_UNSOLD_WEIGHT = 0.1  # of the conversion: what an offer that was not taken says of a usual price


class Linearised(NamedTuple):
    """The model near its estimate, for B offers."""

    w: Tensor
    """[B, K]"""
    psi: Tensor
    """[B, K, d]: ∂w/∂θ, where the levels' effects follow θ as they would in a fit."""
    cells: Cells | None
    """The offers' places in the tables of effects, if there are any."""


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

    saved = (*ParametricModel.saved, "scale", "fitted", "search_due", "family")
    fixed = (*ParametricModel.fixed, "interactions", "log_price", "flexible")
    replaceable = ("prior", "drift")
    reads_sold_out = True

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
        self.inputs, self.levels = Inputs(), Levels()
        self.tolerance = number("tolerance", tolerance, open=True)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.replaceable and "problem" in vars(self):
            value = Drift() if value is True else value or None
            if value is not None:
                value.bind(self.problem)
        super().__setattr__(name, value)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        # A user's own map is shown the offers as they are.
        self._standard = isinstance(self.feature_map, LinearMap) and self.feature_map.standardise
        self.inputs.bind(problem if self._standard else problem.but(categories=None, item=None))
        self.feature_map.family, self.feature_map.of_items = self.family, problem.item is not None
        self.feature_map.bind(problem.without_categories() if self._standard else problem)
        for part in (self.prior, self.drift, self.levels):
            if part is not None:
                part.bind(problem)
        if too_large(d := len(self.feature_map.terms), _MOST_COEFFICIENTS):
            raise ValueError(
                f"the model would have {d:,} coefficients, and the limit is {_MOST_COEFFICIENTS:,}; use "
                "fewer features or products, or give one-hot columns as a category"
            )
        self.scale = 1.0  # the size of a large change in w
        self.fitted, self.search_due = 0, _FIRST_SEARCH  # refits so far, and the offers at the next search
        typical = Typical(self.family, problem.low * 0, self.scale)
        mean, variance = map(problem.tensor, self.prior.moments(self.feature_map.terms, typical))
        self._set_estimate(mean, variance.diag())

    def forward(
        self, x: Tensor, price: Tensor, cost: Tensor | None = None, reference: Tensor | None = None
    ) -> Tensor:
        """Return w [B, K] for `x` at `price`. With no `cost` or `reference` [B, K], it takes the usual."""
        return self.curve_for(x, cost, reference)(price)

    def curve_for(
        self, x: Tensor, cost: Tensor | None, reference: Tensor | None
    ) -> Callable[[Tensor], Tensor]:
        return self.curve(x) if self.inputs.plain else self._curve(x, cost, reference, self.theta)

    def curve_at(self, x: Tensor, theta: Tensor) -> Callable[[Tensor], Tensor]:
        return self.feature_map.curve(x, theta) if self.inputs.plain else self._curve(x, None, None, theta)

    def linearise(self, offers: Offers) -> Linearised:
        """Return w and its derivative in θ for `offers`, from which errors follow by `covariance`."""
        seen = self.inputs.view(offers)
        psi, place = self.feature_map(seen.x, seen.price), self._design().cells(seen.x, seen.price)
        w = times(psi, self.theta)
        if place:
            w = w + place.effect(self.levels.effects[..., None]).view(w.shape)
            psi = psi - place.effect(self.levels.regression).view(psi.shape)
        return Linearised(w, psi, place)

    def refit(self, offers: Offers, thorough: bool = False) -> None:
        """Rescale ψ to the offers, fit θ, and add the blocks of columns that the evidence asks for."""
        budget = _THOROUGH if thorough else _ONLINE
        budget = budget._replace(tolerance=min(budget.tolerance, self.tolerance))
        drift, n = self.drift, float(offers.weight.sum())
        if drift and not (recent := offers.time >= drift.horizon).all():
            offers = offers[recent]
        level, self.scale = self.family.typical(offers.y, offers.weight)
        typical, seen = Typical(self.family, level.cpu().numpy(), self.scale), self.inputs.view(offers)
        w, self.dispersion = self._warm_start(seen, level.expand(len(offers), -1))
        if drift:
            drift.adapt(seen, self.feature_map, w)
        if self._standard:
            # In a log, a level's usual price must not depend on which offers were taken.
            logged = thorough or self.problem.item is not None
            self.inputs.adapt(
                offers, offers.weight if logged else _informative(offers), first=not self.fitted
            )
        seen = self._show(offers, w, thorough)
        fit = self._learn_variance(seen, self._fit(seen, w, typical, budget), typical, budget, thorough)
        searching = self.penalty and (thorough or bool(drift and drift.suspect) or n >= self.search_due)
        young = _FIRST_LEAP <= n <= (_LAST_LEAP if searching else _EAGER_LEAPS)
        if self._finds_units and (thorough or young):
            seen, fit = self._leap(offers, seen, fit, typical, budget, thorough)
        for _ in range(budget.additions if searching else 0):
            most_rows = min(_TESTED_ROWS, _TESTED_WORK // (width(self) * len(self.theta)))
            most_rows = len(offers) if thorough or (drift and drift.suspect) else most_rows
            if not (best := self._best_proposal(offers, seen, fit, most_rows)).margin > 0:
                eager = n <= _EAGER_SEARCHES and width(self) <= NARROW
                self.search_due = n * _SEARCH_GROWTH ** (0 if eager else 1 if n < _TESTED_ROWS else 2)
                break
            w, shown = fit.w, (self.inputs.scale.factors, self.inputs.cost_scale)
            best.accept()
            if drift and not (recent := offers.time >= drift.horizon).all():
                offers, seen, w = offers[recent], seen[recent], w[recent]
            if shown != (self.inputs.scale.factors, self.inputs.cost_scale):
                seen = self._show(offers, w, thorough)
            fit = self._fit(seen, w, typical, budget)
            fit = self._learn_variance(seen, fit, typical, budget, thorough) if thorough else fit
        if drift:
            drift.suspect = []
            if drift.shock[1]:
                self._discount_shocks(offers, seen, fit, drift)
        self.fitted += 1

    def update(self, offers: Offers) -> bool:
        """Take one Newton step on the new offers, with the fit so far as the prior."""
        grown = self.inputs.known != list(map(len, self.inputs.problem.categories))
        if not self.fitted or self.levels.sizes or grown:
            return False  # new levels and tables of effects need a refit
        likelihood = Likelihood(Design(self.feature_map, None), self.inputs.view(self.working_offers(offers)))
        covariance = self.covariance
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
        w = self.predict_offers(offers := offers[-WATCHED:])
        offers = working_rows(self.family, offers, w, self.dispersion).offers
        weight = offers.weight[:, None] * (self.scale / self.dispersion)
        score, variance = (
            self.family.score(w, offers.y) * weight,
            self.family.curvature(w) * weight * self.scale,
        )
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

    @property
    def row_scale(self) -> RowScale:
        return self.inputs.scale

    @property
    def single_peaked(self) -> bool:
        return self._standard and not getattr(self.feature_map, "stepped", None)

    @property
    def least_history(self) -> int:
        return _ROWS_PER_LEVEL * max(self.levels.sizes, default=0) // self.problem.n_products

    def coefficients(
        self,
        feature_names: Sequence[str] | None = None,
        price_names: Sequence[str] | None = None,
        covariance: Tensor | None = None,
    ) -> dict[str, tuple[float, float]]:
        names, prices = self._names(feature_names, price_names)
        covariance = self.covariance if covariance is None else covariance
        table = super().coefficients([names[j] for j in self.inputs.problem.numeric], prices, covariance)
        return table | level_coefficients(
            self.inputs, self.levels, self.feature_map, covariance, names, prices
        )

    def constants(
        self, feature_names: Sequence[str] | None = None, price_names: Sequence[str] | None = None
    ) -> dict[str, float]:
        """Report the measured, not fitted, numbers that a prediction needs beside `coefficients`.

        Args:
            feature_names: The names of the F features, as for `coefficients`.
            price_names: The names of the prices, likewise.

        Returns:
            Each number by its name. A model with no flexible terms and no scale for the price has none.
        """
        names, prices = self._names(feature_names, price_names)
        own = self.feature_map.constants([names[j] for j in self.inputs.problem.numeric], prices)
        return own | input_constants(self.inputs, names, prices)

    def summarise(self, offers: Offers) -> tuple[Tensor, Tensor]:
        """Return each row's fitted mean [N, K], and its leverage [N]: its share in what is known of θ.

        The mean keeps the part of the residuals that the levels' prior has held back, or that prior would
        shrink their effects once more with each summary.
        """
        likelihood = Likelihood(self._design(), self.inputs.view(offers), keep=False)
        d = len(self.theta)
        coefficients, levels, means, leverages = self._all_coefficients(), self.levels, [], []
        for chunk in likelihood:
            w, psi = chunk.predict(coefficients), chunk.psi[..., :d]
            means.append(self.family.mean(w))
            if place := chunk.cells:
                psi = psi - place.effect(levels.regression).view(psi.shape)
                means[-1] = self.family.mean(w + place.effect(levels.held_back[..., None]).view(w.shape))
            leverages.append(chunk.leverage(self.family.whiten(w, psi), self.covariance))
            if place:
                variance = place.variance(levels.covariance).view(w.shape)
                leverages[-1] += (variance * self.family.curvature(w)).sum(1)
        return torch.cat(means), torch.cat(leverages) * offers.weight

    @property
    def _finds_units(self) -> bool:
        """Whether the evidence may choose the scale of a row's price, and let the cost join."""
        return self._standard and self.flexible and bool(self.penalty) and self.problem.item is None

    def _curve(
        self, x: Tensor, cost: Tensor | None, reference: Tensor | None, theta: Tensor
    ) -> Callable[[Tensor], Tensor]:
        (x, size), feature_map = self.inputs(x, cost, reference), cast(LinearMap, self.feature_map)
        line, effects = feature_map.curve(x, theta), self.levels.look_up(x)

        def curve(price: Tensor) -> Tensor:
            price = price if size is None else price / size
            if effects is None:
                return line(price)
            return line(price) + effects[..., 0] + effects[..., 1] * feature_map.standard_price(price)

        return curve

    def _design(self) -> Design:
        slopes = getattr(self.feature_map, "interactions", True)
        return Design(self.feature_map, self.drift, tuple(self.levels.sizes), slopes)

    def _tabled_names(self) -> list[str]:
        return [self.problem.categories[c].name for c in self.inputs.tabled]

    def _all_coefficients(self) -> Tensor:
        """Return θ, the coefficients that let the past differ from the present, and the levels' effects."""
        past = [self.drift.offsets] if self.drift else []
        return torch.cat([self.theta, *past, self.levels.effects.flatten()])

    def _fitted_values(self, seen: Offers) -> Tensor:
        """Return w [N, K] for the offers as the feature map sees them, each as of its own time."""
        if len(coefficients := self._all_coefficients()) == len(self.theta):  # this spares building ψ
            return self.feature_map.curve(seen.x, coefficients)(seen.price)
        return Likelihood(self._design(), seen, keep=False).predict(coefficients)

    def _warm_start(self, seen: Offers, flat: Tensor) -> tuple[Tensor, float]:
        """Return the w [N, K] and the dispersion for a refit to start from.

        That is the last fit, unless a `flat` line does better: a wild θ has no curvature to come back by.
        """
        family, y, weight = self.family, seen.y, seen.weight
        if self.fitted:
            w = self._fitted_values(seen)
            return w if weight @ family.loss(w, y) <= weight @ family.loss(flat, y) else flat, self.dispersion
        if family.least_dispersion is None:
            return flat, self.dispersion
        return flat, max(family.least_dispersion, float(family.pearson(flat, y).mean()) or self.scale**2)

    def _show(self, offers: Offers, w: Tensor, thorough: bool) -> Offers:
        """Adapt the feature map to the `offers` as it is to see them, and return them in that form."""
        inputs = self.inputs
        if inputs.cost_scale:
            inputs.join_cost(offers)
        if self._standard:
            feature_map = cast(LinearMap, self.feature_map)
            if thorough and self.penalty:
                inputs.measure_mean_prices(offers, feature_map.standard_price)
            feature_map.set_extra(inputs.factors())
        self.feature_map.adapt(seen := inputs.view(offers), w)
        self.levels.lay_out([(inputs.known[c] + 1) * self.problem.n_products for c in inputs.tabled], seen)
        return seen

    def _fit(self, seen: Offers, w: Tensor, typical: Typical, budget: Budget) -> Fit:
        """Fit the present columns, starting from `w` [N, K], and make the result the model's own."""
        start = Start(w, self.dispersion, self.levels.guesses(self._tabled_names()))
        d = len(self.feature_map.terms)
        if self.levels.sizes and self.penalty:
            budget = budget._replace(tolerance=max(budget.tolerance, min(_POOLED_TOLERANCE, self.tolerance)))
        fit, prior, tables = fit_glm(self._design(), seen, start, typical, self.prior, self.penalty, budget)
        self._set_estimate(fit.theta[:d], fit.covariance[:d, :d].clone())
        self.dispersion, self.mean_loss = fit.dispersion, fit.loss / float(seen.weight.sum())
        for name in prior.saved:
            setattr(self.prior, name, getattr(prior, name))
        if self.drift:
            self.drift.store(fit.theta[d:], 1 / fit.prior_precision[d:], self.feature_map.terms)
        if tables:
            self.levels.store(tables._replace(regression=tables.regression[..., :d]), self._tabled_names())
        return fit

    def _learn_variance(
        self, seen: Offers, fit: Fit, typical: Typical, budget: Budget, thorough: bool
    ) -> Fit:
        """Let the family learn from the residuals, and fit again if the rows then weigh differently."""
        for _ in range((budget.rounds if thorough else 1) if self.penalty else 0):
            scatter = working_rows(self.family, seen, fit.w, fit.dispersion).scatter
            if not self.family.learn_variance(scatter, fit.w, fit.used):
                break
            fit = self._fit(seen, fit.w, typical, budget)
        return fit

    def _discount_shocks(self, offers: Offers, seen: Offers, fit: Fit, drift: Drift) -> None:
        """Correct θ and its covariance for the passing shocks that the `drift` has found."""
        d = len(self.theta)
        psi = torch.cat([self.linearise(offers).psi, self._design()(seen)[..., d:]], 2)
        with suppress(FitError):
            change, covariance = discount_shocks(fit, self.working_offers(offers), psi, drift.shock)
            self._set_estimate(self.theta + change[:d], covariance[:d, :d].clone())
            drift.offsets = drift.offsets + change[d:]

    def _leap(
        self, offers: Offers, seen: Offers, fit: Fit, typical: Typical, budget: Budget, thorough: bool
    ) -> tuple[Offers, Fit]:
        """Try other scales for the price, and keep the one with the best evidence."""
        for exponents, with_cost, needed in units.leaps(self.inputs, offers, _informative(offers), thorough):
            before = snapshot(self)
            self.inputs.scale.set_exponents(exponents, offers)
            self.inputs.cost_scale = []
            if with_cost:
                self.inputs.join_cost(offers)
            with suppress(FitError):
                trial = self._fit(shown := self._show(offers, fit.w, thorough), fit.w, typical, budget)
                rows = working_rows(self.family, offers, fit.w, fit.dispersion).offers
                if trial.log_bayes_factor(fit, rows) > needed:
                    seen, fit = shown, trial
                    continue
            self.load_state_dict(before)
        return seen, fit

    def _best_proposal(self, offers: Offers, seen: Offers, fit: Fit, most_rows: int) -> Proposal:
        """Test, on at most `most_rows` of the offers, each block of columns that could join the model."""
        cells = fit.w.shape[1] * (len(fit.theta) + _TESTED_COLUMNS * self.feature_map.problem.n_features)
        rows = slice(None, None, math.ceil(len(offers) / max(1, min(most_rows, _TESTED_CELLS // cells))))
        some = working_rows(self.family, seen[rows], fit.w[rows], fit.dispersion).offers
        residuals = Residuals(some, self._design()(some), fit.w[rows], fit)
        proposals = [Proposal(-math.inf, lambda: None), *self.feature_map.propose(residuals)]
        proposals += self.drift.propose(residuals, self.feature_map.terms) if self.drift else ()
        if self._finds_units:
            proposals += units.proposals(self.inputs, self.feature_map, offers[rows], residuals)
        return max(proposals, key=lambda proposal: proposal.margin)


def _informative(offers: Offers) -> Tensor:
    """Weigh each offer [N] by what it says of where prices belong. One that nobody took says little."""
    sold = offers.y.amax(1).clamp(0, 1)
    return offers.weight * (sold + _UNSOLD_WEIGHT * sold.mean() + TINY)
