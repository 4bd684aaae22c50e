"""Demand models whose θ is one vector with a covariance, so that they can report coefficients."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchpricing.core import Array
from torchpricing.models.base import DemandModel
from torchpricing.models.features.base import FeatureMap


class ParametricModel(DemandModel):
    """A demand model with a vector θ.

    Attributes:
        theta: θ [d], in the units of the feature map. Only the model's own fit changes it.
        covariance: The covariance of its estimate [d, d].
        feature_map: ψ, or None if the model has none.
    """

    saved = (*DemandModel.saved, "theta", "covariance")

    theta: nn.Parameter
    covariance: Tensor
    feature_map: FeatureMap | None

    @abstractmethod
    def curve_at(self, x: Tensor, theta: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function from prices [B, K] to w [B, K], for the customers `x` under any `theta` [d]."""

    def forward(self, x: Tensor, price: Tensor) -> Tensor:
        return self.curve(x)(price)

    def curve(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return self.curve_at(x, self.theta)

    def check_prices(self, price: Array) -> None:
        if self.feature_map is not None:
            self.feature_map.check(price)

    def coefficients(
        self,
        feature_names: Sequence[str] | None = None,
        price_names: Sequence[str] | None = None,
        covariance: Tensor | None = None,
    ) -> dict[str, tuple[float, float]]:
        """Report θ, in raw units where the feature map can convert it.

        The errors come from the curvature of the regularised loss. With `penalty=0` they are the usual ones
        of maximum likelihood.

        Args:
            feature_names: The names of the F features. The default is `x0`, `x1`, and so on.
            price_names: The name of the price, or with several products the products' names.
            covariance: Another covariance of θ [d, d] to take the errors from, such as a robust one.

        Returns:
            The estimate and its standard error, for each coefficient's name.
        """
        features, prices = self._names(feature_names, price_names)
        theta, covariance = self.theta.detach(), self.covariance if covariance is None else covariance
        names, others = [f"theta[{j}]" for j in range(len(theta))], {}
        if (psi := self.feature_map) is not None:
            names, others = psi.names(features, prices), psi.shape_coefficients(prices)
            if (change := psi.to_raw()) is not None:
                theta, covariance = change @ theta, change @ covariance @ change.T
        table: dict[str, tuple[float, float]] = {}
        errors = covariance.diagonal().clamp(min=0).sqrt()
        for name, estimate, error in zip(names, theta.tolist(), errors.tolist(), strict=True):
            while name in table:  # a user's column may be called `intercept`
                name += "'"
            table[name] = (estimate, error)
        return table | others

    def _names(
        self, features: Sequence[str] | None, prices: Sequence[str] | None
    ) -> tuple[Sequence[str], Sequence[str]]:
        """Return the names of the `features` and of the `prices`, or the default ones in place of None."""
        f, k = self.problem.n_features, self.problem.n_products
        features = [f"x{j}" for j in range(f)] if features is None else features
        return features, prices or (["price"] if k == 1 else [f"price{p}" for p in range(k)])

    def _set_estimate(self, theta: Tensor, covariance: Tensor) -> None:
        """Take a new θ. The parameter stays the same object, even if its length changes."""
        if "theta" not in self._parameters:
            self.theta = nn.Parameter(torch.empty_like(theta), requires_grad=False)
        self.theta.data, self.covariance = theta.detach().clone(), covariance
