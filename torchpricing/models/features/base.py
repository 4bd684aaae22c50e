"""The feature map ψ(x, a) of a generalised linear model: w = ψ(x, a)θ."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchpricing.core import Array, ModulePart, Offers, Problem
from torchpricing.models.family import Family
from torchpricing.models.score_tests import Proposal, Residuals

_SCALING_ROWS = 4096  # enough to measure the size of a column


class Term(NamedTuple):
    """One column of ψ, as the prior sees it."""

    key: str
    """Names the column for as long as it is in the model."""
    kind: str
    """`level`, `slope`, `main`, `interaction`, …: columns of one kind have a like prior."""
    group: str = ""
    """Columns of one group learn their prior variance together; the default is the kind."""
    parent: str = ""
    """The key of the main effect that this column crosses with the price."""
    size: float = 1.0
    """A factor on the prior's standard deviation."""

    def renamed(self, ending: str, parent: str = "") -> "Term":
        """Return the term with `ending` after its key, and with a parent whose key ends in `parent`."""
        return self._replace(key=self.key + ending, parent=parent and self.key + parent)


class FeatureMap(ModulePart, ABC):
    """ψ, a torch module from customers and prices to the d columns of a GLM. A subclass needs only `forward`.

    Attributes:
        family: The response's distribution, which the model sets before it binds the map.
        of_items: Whether the rows are sales of items, which the model sets likewise.
    """

    saved: ClassVar[tuple[str, ...]] = ("sizes",)
    family: Family
    of_items = False

    @abstractmethod
    def forward(self, x: Tensor, price: Tensor) -> Tensor:
        """Compute the columns.

        Args:
            x: The customers [B, F], in raw units and float64.
            price: Their prices [B, K], likewise.

        Returns:
            ψ [B, K, d], differentiable in the price. For one product, [B, d] will do.
        """

    def __call__(self, x: Tensor, price: Tensor) -> Tensor:
        """Call `forward`, and return ψ [B, K, d] in float64. It raises ValueError for any other shape."""
        psi = super().__call__(x, price)
        psi = psi[:, None] if psi.ndim == 2 else psi
        if psi.ndim != 3 or psi.shape[:2] != price.shape:
            raise ValueError(
                f"{type(self).__name__} must return ψ of shape [{len(price)}, {price.shape[1]}, d], "
                f"not {list(psi.shape)}"
            )
        return psi.to(price.dtype)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.sizes: list[float] = []  # one over each column's root mean square

    @property
    def terms(self) -> list[Term]:
        """The d columns."""
        if not self.sizes:
            price = self.problem.tensor(self.problem.high)[None]
            self.sizes = [1.0] * self(price.new_zeros(1, self.problem.n_features), price).shape[2]
        return [Term(f"theta[{j}]", "free", size=size) for j, size in enumerate(self.sizes)]

    def check(self, price: Array) -> None:
        """Raise ValueError if ψ is undefined at some entry of `price`."""

    def adapt(self, offers: Offers, w: Tensor) -> None:
        """Measure the data before a refit. θ may change its meaning here.

        Args:
            offers: The N offers that are about to be fitted.
            w: Their natural parameter [N, K] under the fit so far.
        """
        some = offers.thinned(_SCALING_ROWS)
        size = self(some.x, some.price).square().mean((0, 1)).sqrt()
        self.sizes = torch.where(size > 0, 1 / size, 1.0).tolist()

    def propose(self, residuals: Residuals) -> Iterable[Proposal]:
        """Return the blocks of columns that the map could add, given the `residuals` of a fit."""
        return ()

    def curve(self, x: Tensor, theta: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function from prices [B, K] to ψ(x, price)θ [B, K], for `x` [B, F] and `theta` [d]."""
        return lambda price: self(x, price) @ theta

    def by_product(self, x: Tensor, price: Tensor) -> tuple[Tensor, Tensor] | None:
        """Give ψ(x, price) without the columns that are 0 for a product, if the map knows them.

        Returns:
            For the customers `x` at `price`, each product's own m columns [B, K, m] and their numbers [K, m].
            A product that has fewer is padded with zeros. The default is None.
        """
        return None

    def names(self, features: Sequence[str], prices: Sequence[str]) -> list[str]:
        """Return a name for each coefficient, given the names of the F `features` and the K `prices`."""
        return [term.key for term in self.terms]

    def shape_coefficients(self, prices: Sequence[str]) -> dict[str, tuple[float, float]]:
        """Return the estimate and standard error of what the map fits beside θ, named after the `prices`."""
        return {}

    def constants(self, features: Sequence[str], prices: Sequence[str]) -> dict[str, float]:
        """Return the measured numbers that define the columns, named after the `features` and `prices`."""
        return {}

    def to_raw(self) -> Tensor | None:
        """Return the matrix [d, d] that turns θ into coefficients in raw units, or None if it is in them."""
        return None
