"""A neural demand model: a hidden layer whose units join the columns of ψ."""

import torch
from torch import Tensor, nn

from torchpricing.core import Offers, Problem, number, whole_number
from torchpricing.models.features.linear import Column, LinearMap
from torchpricing.optim.lbfgs import minimise_module

_TRAINED_ROWS = 32768
_OUTPUT_DEVIATIONS = {"shape": 0.5, "shape interaction": 0.05, "main": 0.5, "interaction": 0.1}


class NeuralMap(LinearMap):
    """The linear map, plus `width` tanh units of the features that move the level and the price slope.

    Before each refit, the whole network is trained by up to `iterations` steps of L-BFGS with the weight
    decay `decay`. The GLM then fits the last layer, and so keeps its standard errors, cheap steps and test
    for jumps; those errors take the hidden layer as known.
    """

    saved = (*LinearMap.saved, "hidden", "output")

    def __init__(
        self,
        interactions: bool = True,
        log_price: bool = False,
        width: int = 16,
        decay: float = 1.0,
        iterations: int = 60,
    ) -> None:
        super().__init__(interactions, log_price)
        self.width, self.iterations = (
            whole_number("width", width, 1),
            whole_number("iterations", iterations, 1),
        )
        self.decay = number("decay", decay)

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
            noise = max(float(family.pearson(w, offers.y).mean()), family.least_dispersion, 1e-6 * scale**2)
        deviation = w.new_tensor([_OUTPUT_DEVIATIONS.get(term.kind, 2.5) for term in self.terms])
        hidden, output = nn.Parameter(self.hidden.clone()), nn.Parameter(self.output.clone())

        def loss() -> Tensor:
            self.hidden = hidden
            fitted = level + scale * self.curve(some.x, output)(some.price)
            # Decaying towards the first weights, not to zero, keeps unused units alive for later data.
            decay = (hidden - self._first_hidden).square().sum() * 4 + (output / deviation).square().sum()
            fit = some.weight @ family.loss(fitted, some.y) / noise
            return (fit + self.decay * decay / 2) / some.weight.sum()

        try:
            minimise_module(loss, [hidden, output], self.iterations)
        finally:
            self.hidden, self.output = hidden.detach(), output.detach()

    def _more_customer_factors(self, z: Tensor) -> list[Tensor]:
        return [torch.addmm(self.hidden[:, -1:], self.hidden[:, :-1], z).tanh()]

    def _list_columns(self) -> list[Column]:
        columns = super()._list_columns()
        for unit in range(self.width):
            key, factor = f"unit({unit})", 1 + self.problem.n_features + unit
            columns += self._levels(key, key, factor, "shape", size=2.5)
            if self.interactions:
                columns += self._slopes(key, key + ":", factor, "shape interaction")
        return columns
