"""The generalised linear demand model, the paper's Example 2.1."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchpricing.core import Array, Offers, Problem, number
from torchpricing.models.base import DemandModel
from torchpricing.models.families import Bernoulli
from torchpricing.models.family import Family
from torchpricing.models.features.base import FeatureMap
from torchpricing.models.features.flexible import FlexibleMap
from torchpricing.models.features.linear import LinearMap
from torchpricing.models.glm.drift import Drift
from torchpricing.models.glm.fit import Refit
from torchpricing.models.glm.likelihood import leverage, times
from torchpricing.models.glm.priors import Hierarchical, Prior, Typical
from torchpricing.optim.lbfgs import cholesky


class GLM(DemandModel):
    """w = ψ(x, a)θ, with θ fitted by L-BFGS and a Newton step on each block of offers between refits.

    Args:
        family: the response's distribution; Bernoulli by default.
        feature_map: ψ. The default is built from `interactions`, `log_price` and `flexible`.
        flexible: let the evidence add curves, feature pairs and a bend in the price.
        prior: the penalty's shape; `Hierarchical()` by default.
        penalty: a factor on the prior's precision. 0 gives plain maximum likelihood, and so also
            switches off the flexible part and drift, which rest on priors.
        drift: True, False or a `Drift` with settings of its own.
        tolerance: how near the minimum a refit ends, in standard errors.
    """

    saved = (
        *DemandModel.saved,
        "theta",
        "covariance",
        "scale",
        "fitted",
        "search_due",
        "confounded",
        "feature_map",
        "prior",
        "drift",
    )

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
        if feature_map is None:
            feature_map = (FlexibleMap if flexible and penalty else LinearMap)(interactions, log_price)
        self.feature_map = feature_map
        self.prior = Hierarchical() if prior is None else prior
        self.drift = (Drift() if drift is True else drift) if drift and penalty else None
        self.tolerance = number("tolerance", tolerance, open=True)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.feature_map.family = self.family
        for part in (self.feature_map, self.prior, self.drift):
            if part is not None:
                part.bind(problem)
        self.scale, self.fitted, self.search_due = 1.0, 0, 50.0
        self.confounded = False  # whether the user has been told that demand depends on the cost
        mean, variance = self.prior.moments(
            self.feature_map.terms, Typical(self.family, problem.low * 0, 1.0)
        )
        self.theta = nn.Parameter(problem.tensor(mean), requires_grad=False)
        self.covariance = problem.tensor(variance).diag()

    def forward(self, x: Tensor, price: Tensor) -> Tensor:
        return self.curve(x)(price)

    def curve(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return self.feature_map.curve(x, self.theta)

    def check_prices(self, price: Array) -> None:
        self.feature_map.check(price)

    def refit(self, offers: Offers, thorough: bool = False) -> None:
        Refit(self, offers, thorough).run()

    def update(self, offers: Offers) -> bool:
        if not self.fitted:
            return False
        curvature, score = torch.zeros_like(self.covariance), torch.zeros_like(self.theta)
        designs = [(chunk.y, self.feature_map(chunk.x, chunk.price)) for chunk in offers.chunks()]
        for y, psi in designs:
            w = times(psi, self.theta)
            white = self.family.whiten(w, psi).flatten(0, 1)
            curvature.addmm_(white.T, white)
            score += self.family.score(w, y).flatten() @ psi.flatten(0, 1)
        covariance = self.covariance
        if self.drift and self.drift.knots:
            covariance = covariance + (len(offers) * self.drift.pace).diag()
        precision = torch.cholesky_inverse(cholesky(covariance)) + curvature / self.dispersion
        covariance = torch.cholesky_inverse(cholesky(precision))
        step = covariance @ score / self.dispersion
        # One Newton step is only trusted while it barely moves the predictions.
        if not all(float(times(psi, step).abs().max()) < 1.5 * self.scale for _, psi in designs):
            return False
        self.theta, self.covariance = nn.Parameter(self.theta + step, requires_grad=False), covariance
        return True

    def surprised(self, offers: Offers) -> bool:
        if self.drift is None or not self.fitted:
            return False
        w = self(offers.x, offers.price)
        variance = self.family.curvature(w) * (self.scale**2 / self.dispersion)
        score = self.family.score(w, offers.y) * (self.scale / self.dispersion)
        if self.family.least_dispersion is not None:  # one huge order is no jump
            variance = torch.maximum(variance, score.square())
        return self.drift.watch(offers.time, score, variance)

    @property
    def changed_at(self) -> float:
        return max(0.0, self.drift.jumps[-1]) if self.drift and self.drift.jumps else 0.0

    @property
    def memory(self) -> float:
        if not self.drift or not self.drift.knots:
            return math.inf
        return float((self.covariance.diagonal() / self.drift.pace).min())

    def summarise(self, offers: Offers) -> tuple[Tensor, Tensor]:
        if self.drift and self.drift.active:
            return Refit(self, offers, thorough=False).summarise()
        means, leverages = [], []
        for chunk in offers.chunks():
            psi = self.feature_map(chunk.x, chunk.price)
            w = times(psi, self.theta)
            means.append(self.family.mean(w))
            leverages.append(leverage(self.family, psi, w, self.covariance) * chunk.weight)
        return torch.cat(means), torch.cat(leverages)

    def coefficients(
        self, feature_names: Sequence[str] | None = None, price_names: Sequence[str] | None = None
    ) -> dict[str, tuple[float, float]]:
        """{name: (estimate, standard error)}, in raw units.

        The errors come from the curvature of the regularised loss; with `penalty=0` they are the usual
        ones of maximum likelihood. With several products, `price_names` are the products' names.
        """
        f, k = self.problem.n_features, self.problem.n_products
        features = [f"x{j}" for j in range(f)] if feature_names is None else feature_names
        prices = price_names or (["price"] if k == 1 else [f"price{p}" for p in range(k)])
        theta, covariance = self.theta.detach(), self.covariance
        if (change := self.feature_map.to_raw()) is not None:
            theta, covariance = change @ theta, change @ covariance @ change.T
        errors = covariance.diagonal().clamp(min=0).sqrt()
        table: dict[str, Any] = {}
        for name, estimate, error in zip(
            self.feature_map.names(features, prices), theta.tolist(), errors.tolist(), strict=True
        ):
            while name in table:  # a user's column may be called `intercept`
                name += "'"
            table[name] = (estimate, error)
        return table | self.feature_map.shape_coefficients(prices)
