"""A neural demand model: a hidden layer whose units join the columns of ψ."""

import torch
from torch import Tensor

from torchpricing.core import Offers, Problem, number, whole_number
from torchpricing.models.features.base import Term
from torchpricing.models.features.linear import Column, LinearMap
from torchpricing.optim import minimise_module

_TRAINED_ROWS = 32768  # the most offers that the hidden layer is trained on, which bounds a refit's time
# The prior deviation of each kind of output weight while the hidden layer trains, in the family's scale.
_OUTPUT_DEVIATIONS = {"shape": 0.5, "shape interaction": 0.05, "main": 0.5, "interaction": 0.1}
_WIDE = 2.5  # the deviation of the other output weights, and the size of a unit in the GLM's own prior
_HIDDEN_DEVIATION = 0.5  # how far a hidden weight is expected to move from its first value
_LEAST_NOISE = 1e-6  # of the squared scale, for responses with no noise


class NeuralMap(LinearMap):
    """The linear map, plus a layer of tanh units of the features, which move the level and the price slope.

    Before each refit, the whole network is trained by L-BFGS. The GLM then fits the last layer, and so keeps
    its standard errors, cheap steps and test for jumps. Those errors take the hidden layer as known.

    Args:
        interactions: Whether each feature and unit also appears multiplied by the price.
        log_price: Whether to use the logarithm of the price.
        width: The number of units.
        decay: A factor on the weight decay.
        iterations: The most steps of L-BFGS before each refit.

    Raises:
        ValueError: If a setting is out of range.
    """

    saved = (*LinearMap.saved, "hidden", "output")
    fixed = (*LinearMap.fixed, "width")

    def __init__(
        self,
        interactions: bool = True,
        log_price: bool = False,
        width: int = 16,
        decay: float = 1.0,
        iterations: int = 60,
    ) -> None:
        super().__init__(interactions, log_price)
        self.width, self.decay = whole_number("width", width, 1), number("decay", decay)
        self.iterations = whole_number("iterations", iterations, 1)

    def bind(self, problem: Problem) -> None:
        f = problem.n_features
        draws = problem.rng("neural demand").standard_normal((self.width, f + 1))
        self._first_hidden = problem.tensor(draws / ([max(1, f) ** 0.5] * f + [1.0]))
        self.hidden = self._first_hidden.clone()
        super().bind(problem)
        self.output = self.hidden.new_zeros(len(self.terms))

    def adapt(self, offers: Offers, w: Tensor) -> None:
        super().adapt(offers, w)
        some, family = offers.thinned(_TRAINED_ROWS), self.family
        level, scale = family.typical(offers.y, offers.weight)
        noise = family.dispersion
        if family.least_dispersion is not None:
            least = max(family.least_dispersion, _LEAST_NOISE * scale**2)
            noise = max(float(family.pearson(w, offers.y).mean()), least)
        if len(self.output) != len(self.terms):  # the model has given the map other factors
            self.output = self.hidden.new_zeros(len(self.terms))
        deviation = w.new_tensor([_OUTPUT_DEVIATIONS.get(term.kind, _WIDE) for term in self.terms])
        hidden, output = self.hidden.clone().requires_grad_(), self.output.clone().requires_grad_()

        def loss() -> Tensor:
            self.hidden = hidden
            fitted = level + scale * self.curve(some.x, output)(some.price)
            # Decaying towards the first weights, not to zero, keeps unused units alive for later data.
            decay = ((hidden - self._first_hidden) / _HIDDEN_DEVIATION).square().sum()
            decay = decay + (output / deviation).square().sum()
            fit = some.weight @ family.loss(fitted, some.y) / noise
            return (fit + self.decay * decay / 2) / some.weight.sum()

        try:
            minimise_module(loss, [hidden, output], self.iterations)
        finally:
            self.hidden, self.output = hidden.detach(), output.detach()

    def _more_customer_factors(self, factors: Tensor) -> list[Tensor]:
        z = factors[1 : 1 + self.problem.n_features]
        return [torch.addmm(self.hidden[:, -1:], self.hidden[:, :-1], z).tanh()]

    def _list_columns(self) -> list[Column]:
        columns = super()._list_columns()
        for unit in range(self.width):
            key, factor = f"unit({unit})", 1 + self.problem.n_features + len(self.extra) + unit
            columns += self._levels(Term(key, "shape", size=_WIDE), key, factor)
            if self.interactions:
                columns += self._slopes(Term(key, "shape interaction"), key + ":", factor)
        return columns
