"""A fitted agent's predictions for the rows of a log, and their sensitivity to the model's parameters θ."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchpricing.agent import Agent
from torchpricing.core import TINY, Array, Offers, autograd_on, progress, squeezed
from torchpricing.evaluation.offline.offers import LoggedOffers, as_columns, blocks
from torchpricing.models import GLM, Bernoulli, LinearMap
from torchpricing.models.glm.model import Linearised
from torchpricing.models.grouped_rows import Tail, tail, working_rows

# These are prior standard deviations, on the family's scale, for what a log may leave undetermined: the
# effect of a column, and a bend of demand in the price.
_OPEN_EFFECT, _OPEN_BEND = 2.0, 0.15
_SCALING_ROWS = 20_000

Function = Callable[[Tensor, Offers], Tensor]
"""Maps the natural parameter w [B, K] of a block of offers, and those offers, to a value [B] a row."""


def _controlled(sample: LoggedOffers) -> Array:
    """Give x [N, F] as the model sees it in the log, where the last column is any instruments' control."""
    return np.column_stack([sample.x[:, :-1], sample.control]) if sample.control.any() else sample.x


def fit_on(agent: Agent, sample: LoggedOffers) -> Agent:
    """Fit the `agent` on the rows of a `sample`, and return it."""
    grouped = bool((sample.trials > 1).any())
    agent.fit(
        _controlled(sample),
        squeezed(sample.price),
        squeezed((sample.y * sample.trials[:, None]).round(6) if grouped else sample.y),
        squeezed(sample.cost),
        reference=squeezed(sample.reference) if sample.has_reference else None,
        weight=sample.weight / sample.trials,
        trials=sample.trials if grouped else None,
        sold_out=squeezed(sample.sold_out) if sample.sold_out.any() else None,
        cluster=sample.cluster if sample.clustered else None,
    )
    return agent


class Predictor:
    """Evaluates an agent's model on NumPy rows, at the prices that they hold, a block at a time.

    Gradients, for the delta method, are in a basis ψ of d terms. A GLM uses its own basis. For any
    other model the basis is the features, the price and their products, taken as a correction to the model.
    If the model has tables of levels, a gradient has their effects after those d terms, unless `bend` is set.

    Args:
        agent: The fitted agent.
        sample: The rows that set the scales of the basis.
        bend: Whether the basis also lets demand curve in the price, so that an interval does not rest wholly
            on the model's shape.
    """

    def __init__(self, agent: Agent, sample: LoggedOffers, bend: bool = False) -> None:
        self.agent, self.model, self.family = agent, agent.model, agent.model.family
        self._sample, self._bend, self.tensor = sample[:_SCALING_ROWS], bend, agent.problem.tensor
        some = self._sample
        unit = some.price.std(0) + 0.02 * np.abs(some.price).mean(0)
        self._centre, self._unit = self.tensor(some.price.mean(0)), self.tensor(np.where(unit > 0, unit, 1.0))
        self._map = None if isinstance(self.model, GLM) else self._stand_in()
        self.levels = self.model.levels if isinstance(self.model, GLM) and self.model.levels.sizes else None
        self.width = self.linearise(self.offers(some[:1])).psi.shape[2]
        self._cells = max(self.width * some.price.shape[1], some.x.shape[1] // 4)

    def recommend(self, sample: LoggedOffers) -> Array:
        """Give the policy's prices φ(x), [N, K]."""
        agent, prices = self.agent, []
        for part in (sample[rows] for rows in blocks(len(sample), 32)):
            reference = part.anchor if agent.guardrails.needs_reference else part.reference
            given = None if np.isnan(reference).any() else squeezed(reference)
            prices.append(agent.recommend(part.x, squeezed(part.cost), reference=given))
        return as_columns(np.concatenate(prices))

    def offers(self, sample: LoggedOffers) -> Offers:
        """Give the rows as the model takes them."""
        offers = sample.tensors(self.agent.problem.device)
        return offers.replaced(x=self.tensor(_controlled(sample))) if sample.control.any() else offers

    def blocks(self, sample: LoggedOffers) -> Iterator[tuple[slice, Offers]]:
        """Cut a sample into blocks for which ψ takes a few megabytes. Yield each one's slice and offers."""
        for rows in blocks(len(sample), self._cells):
            yield rows, (offers := self.offers(sample[rows]))
            progress.report(len(offers))

    @torch.no_grad()
    def values(self, sample: LoggedOffers, function: Function) -> Array:
        """Evaluate `function` on every row. The result is [N], or [N, K] if the function gives that."""
        parts = [function(self.model.predict_offers(offers), offers) for _, offers in self.blocks(sample)]
        return torch.cat(parts).cpu().numpy()

    def mean(self, sample: LoggedOffers) -> Array:
        """Give the expected response E[y], [N, K]."""
        return self.values(sample, lambda w, _: self.family.mean(w))

    def reward(self, w: Tensor, offers: Offers) -> Tensor:
        """Give the expected reward [B] of the `offers` at the demand's `w`. This is a `Function`."""
        return self.agent.objective.at(w, offers.x, offers.price, offers.cost)

    @torch.no_grad()
    def earned(self, sample: LoggedOffers, price: Array) -> Array:
        """Give the reward r(x, price, y) [N] for the responses y that were logged, had nothing sold out."""
        x, offered, y, cost = map(self.tensor, (sample.x, price, self.demanded(sample), sample.cost))
        reward = self.agent.reward
        if isinstance(self.family, Bernoulli) and not reward.linear and (sample.trials > 1).any():
            sale, none = (reward(x, offered, torch.full_like(y, answer), cost) for answer in (1, 0))
            return torch.lerp(none, sale, y[:, 0]).cpu().numpy()
        return reward(x, offered, y, cost).cpu().numpy()

    def demanded(self, sample: LoggedOffers) -> Array:
        """Give the responses [N, K], with the expected demand in place of those that sold out."""
        y = sample.y.copy()
        if (cut := sample.sold_out[:, 0] > 0).any():
            y[cut, 0] = self.tail(sample[cut], y[cut, 0]).mean.cpu().numpy()
        return y

    def tail(self, sample: LoggedOffers, least: Array) -> Tail:
        """Describe one product's demand from the amounts `least` [N] up."""
        w = self.tensor(self.values(sample, lambda w, _: w[:, 0]))
        return tail(self.family, w, self.tensor(least), self.model.dispersion)

    def residuals(self, w: Tensor, offers: Offers) -> tuple[Tensor, Tensor]:
        """Give each row's score [B, K] at `w`, and its weight in the curvature [B], as in the fit."""
        rows = working_rows(self.family, offers, w, self.model.dispersion).offers
        weight = rows.weight / self.model.dispersion
        return self.family.score(w, rows.y) * weight[:, None], weight

    def scores_in_w(self, sample: LoggedOffers) -> tuple[Array, Array]:
        """Give each row's weighted score [N] in one product's w, and its curvature [N]."""
        w = self.tensor(self.values(sample, lambda w, _: w))
        score, weight = self.residuals(w, self.offers(sample))
        return score[:, 0].cpu().numpy(), (self.family.curvature(w)[:, 0] * weight + TINY).cpu().numpy()

    def log_likelihood(self, sample: LoggedOffers) -> float:
        """Sum the rows' log-likelihoods, without the penalty."""
        terms = self.values(
            sample, lambda w, rows: self.family.log_likelihood(w, rows.y, self.model.dispersion)
        )
        if (cut := sample.sold_out[:, 0] > 0).any():
            terms[cut] = self.tail(sample[cut], sample.y[cut, 0]).chance.clamp(min=TINY).log().cpu().numpy()
        return float(terms @ sample.weight)

    def gradients(
        self,
        sample: LoggedOffers,
        function: Function,
        weights: Array | None = None,
        charged: Array | None = None,
    ) -> tuple[Array, Array]:
        """Evaluate `function` on every row [N], and give G weighted sums [G, d] of its gradient in θ.

        `weights` is [G, N]. By default there is one sum, which is the mean over all rows. If prices
        [N, K] are `charged`, the function sees those, while demand stays that of the rows' own prices.
        """
        weights = sample.weight[None] / sample.weight.sum() if weights is None else weights
        values, total = [], self.tensor(np.zeros((len(weights), self.width)))
        by_level = total.new_zeros(
            len(self.levels.effects) if self.levels and not self._bend else 0, 2, len(weights)
        )
        for rows, offers in self.blocks(sample):
            w, psi, cells = self.linearise(offers)
            if charged is not None:
                offers = offers.replaced(price=self.tensor(charged[rows]))
            with autograd_on():
                leaf = w.clone().requires_grad_()
                value = function(leaf, offers)
                if value.requires_grad:
                    slope = torch.autograd.grad(value.sum(), leaf, materialize_grads=True)[0]
                    shares = self.tensor(weights[:, rows])
                    total = total + shares @ (slope[..., None] * psi).sum(1)
                    if cells:
                        cells.add(by_level, (slope[..., None] * shares.T[:, None]).flatten(0, 1))
            values.append(value.detach())
        return torch.cat(values).cpu().numpy(), torch.cat([total, by_level.flatten(0, 1).T], 1).cpu().numpy()

    def information(self, sample: LoggedOffers) -> Array:
        """Give the Fisher information [d, d] on θ that the rows hold together."""
        total = self.tensor(np.zeros((self.width, self.width)))
        for _, offers in self.blocks(sample):
            w, psi, _ = self.linearise(offers)
            white = self.family.whiten(w, psi) * self.residuals(w, offers)[1].sqrt()[:, None, None]
            total += white.flatten(0, 1).T @ white.flatten(0, 1)
        return total.cpu().numpy()

    def scores(self, sample: LoggedOffers, directions: Array) -> Array:
        """Project each row's weighted score in θ on `directions` [d, G], giving [N, G]."""
        parts = []
        for _, offers in self.blocks(sample):
            w, psi, _ = self.linearise(offers)
            score = self.residuals(w, offers)[0]
            parts.append((score[..., None] * (psi @ self.tensor(directions))).sum(1))
        return torch.cat(parts).cpu().numpy()

    @cached_property
    def vague_precision(self) -> Array:
        """The precision [d] of a weak prior on θ.

        It matters only where the log says nothing, as of the slope of demand when only one price was offered.
        """
        some = self._sample[:2_000]
        y = self.tensor(self._sample.y)
        scale = self.family.typical(y, torch.ones_like(y[:, 0]))[1]
        points = [self.linearise(self.offers(rows)) for rows in (some, some.at(self.recommend(some)))]
        sizes = [point.psi.square().mean(0).amax(0).cpu().numpy() for point in points]
        precision = np.maximum(np.maximum(*sizes), 1e-6) / _OPEN_EFFECT**2
        if self._bend:
            precision[-some.price.shape[1] :] = 1 / _OPEN_BEND**2
        return np.asarray(precision / scale**2)

    @torch.no_grad()
    def linearise(self, offers: Offers) -> Linearised:
        """Give the natural parameter w [B, K], the basis ψ [B, K, d], and the rows' places in any tables."""
        if self._map is None:
            w, psi, cells = cast(GLM, self.model).linearise(offers)
        else:
            w, psi, cells = self.model.predict_offers(offers), self._map(offers.x, offers.price), None
        if cells and self._bend:  # the levels' effects can all be off together, in level and in slope
            psi = torch.cat([psi, *(factor.view(w.shape).diag_embed() for factor in cells.factors.T)], 2)
        if self._bend:
            bend = (1 + ((offers.price - self._centre) / self._unit) ** 2).sqrt() - 1
            psi = torch.cat([psi, bend.diag_embed()], 2)
        return Linearised(w, psi, None if self._bend else cells)

    def _stand_in(self) -> LinearMap:
        offers, basis = self.offers(self._sample), LinearMap()
        basis.family = self.family
        basis.bind(self.agent.problem)
        with torch.no_grad():
            basis.adapt(offers, self.model.predict_offers(offers))
        return basis
