"""A fitted agent's predictions for the rows of a log, and their sensitivity to the model's parameters θ."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpricing.agent import Agent
from torchpricing.core import Array, Offers, autograd_on, squeezed
from torchpricing.evaluation.offline.sample import Sample, as_columns, blocks
from torchpricing.models import GLM, LinearMap

# These are prior standard deviations, on the family's scale, for what a log may leave undetermined: the
# effect of a column, and a bend of demand in the price.
_OPEN_EFFECT, _OPEN_BEND = 2.0, 0.15
_SCALING_ROWS = 20_000

Function = Callable[[Tensor, slice], Tensor]
"""Maps the natural parameter w [B, K] of a block of rows, and the block's slice, to a value [B] a row."""


class Predictor:
    """Evaluates an agent's model on NumPy rows, a block at a time.

    Standard errors come from the delta method in a basis ψ of d terms. A GLM uses its own basis. For any
    other model the basis is the features, the price and their products, taken as a correction to the model.

    Args:
        agent: The fitted agent.
        sample: The rows that set the scales of the basis.
        bend: Whether the basis also lets demand curve in the price, so that an interval does not rest wholly
            on the model's shape.
        n_rows: The number of offers that the agent was fitted on, if that is more than the sample's.
    """

    def __init__(self, agent: Agent, sample: Sample, bend: bool = False, n_rows: int | None = None) -> None:
        self.agent, self.model, self.family = agent, agent.model, agent.model.family
        self._sample, self._bend, self.tensor = sample[:_SCALING_ROWS], bend, agent.problem.tensor
        some = self._sample
        self._centre, self._unit = some.price.mean(0), some.price.std(0) + 0.02 * np.abs(some.price).mean(0)
        self._unit[self._unit == 0] = 1.0
        self.n_rows = n_rows or len(sample)
        self._map = None if isinstance(self.model, GLM) else self._stand_in()
        self._tables = isinstance(self.model, GLM) and bool(self.model.levels.sizes)
        self.width = self._w_and_psi(some[:1], some.price[:1])[1].shape[2]
        self._cells = max(self.width * some.price.shape[1], some.x.shape[1] // 4)

    def recommend(self, sample: Sample) -> Array:
        """Give the policy's prices φ(x), [N, K]."""
        parts = (sample[rows] for rows in blocks(len(sample), 32))
        return as_columns(np.concatenate([self.agent.recommend(p.x, squeezed(p.cost)) for p in parts]))

    @torch.no_grad()
    def values(self, sample: Sample, price: Array, function: Function) -> Array:
        """Evaluate `function` on every row. The result is [N], or [N, K] if the function gives that."""
        parts = [
            function(self.model.predict_offers(self._offers(sample[rows], price[rows])), rows)
            for rows in blocks(len(sample), self._cells)
        ]
        return torch.cat(parts).cpu().numpy()

    def mean(self, sample: Sample, price: Array) -> Array:
        """Give the expected response E[y], [N, K]."""
        return self.values(sample, price, lambda w, _: self.family.mean(w))

    def reward(self, sample: Sample, price: Array) -> Function:
        """Make the function that gives the expected reward of `price` [N, K] from the demand's w."""
        return lambda w, rows: self.agent.objective.at(
            w, *(self.tensor(values[rows]) for values in (sample.x, price, sample.cost))
        )

    @torch.no_grad()
    def earned(self, sample: Sample, price: Array) -> Array:
        """Give the reward r(x, price, y) [N] for the responses y that were logged."""
        arguments = (self.tensor(values) for values in (sample.x, price, sample.y, sample.cost))
        return self.agent.reward(*arguments).cpu().numpy()

    def log_likelihood(self, sample: Sample) -> float:
        """Sum the rows' log-likelihoods, without the penalty."""

        def term(w: Tensor, rows: slice) -> Tensor:
            return self.family.log_likelihood(w, self.tensor(sample.y[rows]), self.model.dispersion)

        return float(self.values(sample, sample.price, term).sum())

    def gradients(
        self, sample: Sample, price: Array, function: Function, weights: Array | None = None
    ) -> tuple[Array, Array]:
        """Evaluate `function` on every row [N], and give G weighted sums [G, d] of its gradient in θ.

        `weights` is [G, N]. By default there is one sum, which is the mean over all rows.
        """
        weights = np.full((1, len(sample)), 1 / len(sample)) if weights is None else weights
        values, total = [], self.tensor(np.zeros((len(weights), self.width)))
        for rows in blocks(len(sample), self._cells):
            w, psi = self._w_and_psi(sample[rows], price[rows])
            with autograd_on():
                leaf = w.clone().requires_grad_()
                value = function(leaf, rows)
                if value.requires_grad:
                    slope = torch.autograd.grad(value.sum(), leaf, materialize_grads=True)[0]
                    total = total + self.tensor(weights[:, rows]) @ (slope[..., None] * psi).sum(1)
            values.append(value.detach())
        return torch.cat(values).cpu().numpy(), total.cpu().numpy()

    def information(self, sample: Sample) -> Array:
        """Give the Fisher information [d, d] on θ of an average offer. The responses play no part."""
        total = self.tensor(np.zeros((self.width, self.width)))
        for rows in blocks(len(sample), self._cells):
            white = self.family.whiten(*self._w_and_psi(sample[rows], sample.price[rows])).flatten(0, 1)
            total += white.T @ white
        return total.cpu().numpy() / (len(sample) * self.model.dispersion)

    def scores(self, sample: Sample, directions: Array) -> Array:
        """Project the gradient in θ of each row's log-likelihood on `directions` [d, G], giving [N, G]."""
        parts = []
        for rows in blocks(len(sample), self._cells):
            w, psi = self._w_and_psi(sample[rows], sample.price[rows])
            score = self.family.score(w, self.tensor(sample.y[rows]))
            parts.append((score[..., None] * (psi @ self.tensor(directions))).sum(1))
        return torch.cat(parts).cpu().numpy() / self.model.dispersion

    @cached_property
    def vague_precision(self) -> Array:
        """The precision [d] of a weak prior on θ.

        It matters only where the log says nothing, as of the slope of demand when only one price was offered.
        """
        some = self._sample[:2_000]
        y = self.tensor(self._sample.y)
        scale = self.family.typical(y, torch.ones_like(y[:, 0]))[1]
        prices = (some.price, self.recommend(some))
        sizes = [self._w_and_psi(some, price)[1].square().mean(0).amax(0).cpu().numpy() for price in prices]
        precision = np.maximum(np.maximum(*sizes), 1e-6) / _OPEN_EFFECT**2
        precision[self.width - self._bend * some.price.shape[1] :] = 1 / _OPEN_BEND**2
        return np.asarray(precision / scale**2)

    def std_errors(self, gradients: Array) -> Array:
        """Give the standard errors [G] of G quantities, from their `gradients` [G, d] in θ."""
        return np.sqrt(np.maximum(((gradients @ self._covariance) * gradients).sum(1), 0.0))

    @cached_property
    def _covariance(self) -> Array:
        """The covariance [d, d] of the fitted θ."""
        if isinstance(self.model, GLM) and not self._bend and not self._tables:
            return self.model.covariance.cpu().numpy()
        precision = self.n_rows * self.information(self._sample) + np.diag(self.vague_precision)
        return np.asarray(np.linalg.inv(precision), dtype=np.float64)

    def _offers(self, sample: Sample, price: Array) -> Offers:
        problem = self.agent.problem
        offers = Offers.of(problem, len(sample), x=sample.x, price=price, cost=sample.cost)
        return cast(Offers, offers.tensors(problem.device))

    @torch.no_grad()
    def _w_and_psi(self, sample: Sample, price: Array) -> tuple[Tensor, Tensor]:
        """Give the natural parameter w [B, K] and the basis ψ [B, K, d]."""
        offers, cells = self._offers(sample, price), None
        if self._map is None:
            w, psi, cells = cast(GLM, self.model).linearise(offers)
        else:
            w, psi = self.model.predict_offers(offers), self._map(offers.x, offers.price)
        if cells:  # the levels' effects can all be off together, in level and in slope
            psi = torch.cat([psi, *(factor.view(w.shape).diag_embed() for factor in cells.factors.T)], 2)
        if self._bend:
            bend = np.sqrt(1 + ((price - self._centre) / self._unit) ** 2) - 1
            psi = torch.cat([psi, self.tensor(bend).diag_embed()], 2)
        return w, psi

    def _stand_in(self) -> LinearMap:
        offers, basis = self._offers(self._sample, self._sample.price), LinearMap()
        basis.family = self.family
        basis.bind(self.agent.problem)
        with torch.no_grad():
            basis.adapt(offers, self.model.predict_offers(offers))
        return basis
