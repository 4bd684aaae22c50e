"""Estimate what the new policy would earn: from rows that it was not trained on, or else by its model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Array
from torchpricing.evaluation.offline.errors import Errors
from torchpricing.evaluation.offline.intervals import Estimate, effective_rows, robust_variance
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.old_prices import OldPrices
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.evaluation.offline.weights import importance_weights

LEAST_ROWS = 10
MODEL_BASED, DOUBLY_ROBUST, INVERSE_PROPENSITY = "model_based", "doubly_robust", "inverse_propensity"
_INFORMATION_ROWS = 50_000
_LEAST_EFFECTIVE_ROWS = 10
_CONTRADICTION = 3.0  # Two estimates contradict each other if they are this many standard errors apart.


@dataclass(frozen=True)
class PolicyValue:
    """The new policy's estimated reward per offer.

    Attributes:
        method: The key of the headline estimate in `estimates`.
        estimates: The estimate of each method that the log allows.
        gain: The headline estimate less the logged reward, with an interval of its own.
        tested: The N rows on which the policy was evaluated.
        predicted: Their expected responses [N, K], each by a model that never saw the row.
        folds: The number of folds that those rows were split into, or 0 if the model did see them.
        effective_rows: The effective sample size of the inverse-propensity weights, if there are any.
        shortfall: How much less the saved agent's prices earn than a fold's own, by that fold's model.
    """

    method: str
    estimates: dict[str, Estimate]
    gain: Estimate
    tested: LoggedOffers
    predicted: Array
    folds: int
    effective_rows: float | None = None
    shortfall: float = 0.0

    @property
    def reward(self) -> Estimate:
        """The headline estimate."""
        return self.estimates[self.method]


def policy_value(
    final: Predictor,
    train: Callable[[LoggedOffers], Agent],
    sample: LoggedOffers,
    n_rows: int,
    rules: list[OldPrices] | None,
    by_cluster: bool = False,
) -> PolicyValue:
    """Estimate a policy's value by cross-fitting on a shuffled `sample` of the log's `n_rows` rows.

    `final` holds the agent that was fitted on all of them. Each fold is priced by an agent that `train` fits
    on the other folds. That agent's model overrates its own prices, so the fold's responses correct it, as
    `_Fold.rewards` explains. The `rules` that describe the old prices are given only if chance drew those.
    With `by_cluster`, the rows of a cluster stay in one fold.
    """
    splits = _splits(sample, n_rows, by_cluster)
    folds = [_Fold(train, sample[rest], sample[test]) for rest, test in splits]
    tested = sample[np.concatenate([test for _, test in splits])]
    target = np.concatenate([fold.target for fold in folds])
    n, earned = len(tested), final.earned(tested, tested.price)
    total = float(tested.weight.sum())

    def interval(terms: Array, more_variance: float) -> Estimate:
        variance = tested.variance(terms) + more_variance
        return Estimate.around(tested.mean(terms), variance**0.5).stretched(advantage)

    def modelled(price: Array) -> Array:
        return final.values(tested.at(price), final.reward)

    # The final policy saw more rows than the folds' did, and differs from them by chance too.
    at_target = modelled(target)
    advantage = tested.mean(modelled(final.recommend(tested)) - at_target)
    # Its own model would not show that its fit went wrong, so the folds' models judge its prices too. The
    # harshest counts, since an odd row misleads every fold but the one that was fitted without it.
    shortfall = float(np.max([fold.loss(final.recommend(fold.test)) for fold in folds]))
    weightings, estimates, effective = np.zeros((1, n)), {}, None
    if rules is not None:
        plain, robust = importance_weights(rules, tested, target)
        weightings = np.concatenate([weightings, robust])
        if (effective := effective_rows(plain * tested.weight)) >= _LEAST_EFFECTIVE_ROWS:
            mean = tested.mean(plain * earned)
            # Prices near the target earn less than it does; the model says by how much.
            blur = tested.mean(plain * (at_target - modelled(tested.price)))
            estimates[INVERSE_PROPENSITY] = interval(mean + plain * (earned - mean), 0.0).stretched(blur)
    parts = np.split(weightings, np.cumsum([len(fold.test) for fold in folds])[:-1], axis=1)
    results = [fold.rewards(part, total) for fold, part in zip(folds, parts, strict=True)]
    rewards = np.concatenate([terms for terms, _ in results], axis=1)
    uninformed = np.mean([variance for _, variance in results], axis=0)
    method, chosen = (
        (MODEL_BASED, 0) if rules is None else (DOUBLY_ROBUST, 1 + _choose_kernel(rewards[1:], tested))
    )
    for name, row in {MODEL_BASED: 0, method: chosen}.items():
        estimates[name] = interval(rewards[row], uninformed[row])
    gain = interval(rewards[chosen] - earned, uninformed[chosen])
    predicted = np.concatenate([fold.predictor.mean(fold.test) for fold in folds])
    return PolicyValue(method, estimates, gain, tested, predicted, len(folds), effective, shortfall)


def modelled_value(
    errors: Errors, sample: LoggedOffers, price: Array, logged: float, fixed: bool
) -> PolicyValue:
    """Estimate the value of a policy's `price` [N, K] by its own model, and the `logged` reward.

    This serves where rows cannot be held out: an item's price rests on its own few rows, and instruments or
    a handful of grouped rows leave too little. The model's estimates are posterior means, so it does not
    overrate its own prices on average. `fixed` says that future rows are these same ones, as items are.
    """
    final = errors.predictor
    new, by_new = final.gradients(sample.at(price), final.reward)
    old, by_old = final.gradients(sample, final.reward)
    variances = errors.of(np.concatenate([by_new, by_new - by_old]), across_levels=False) ** 2
    gain = sample.mean(new - old)
    if not fixed:
        variances += sample.variance(new), sample.variance(new - old)
    elif len(sample) < len(errors.whole):  # only some of the rows were asked, each by its own chance
        variances += robust_variance((sample.weight * (new - old - gain))[:, None] / sample.weight.sum())
    reward_error, gain_error = np.sqrt(variances)
    estimates = {MODEL_BASED: Estimate.around(logged + gain, reward_error)}
    predicted = final.mean(sample)
    return PolicyValue(MODEL_BASED, estimates, Estimate.around(gain, gain_error), sample, predicted, 0)


def _splits(sample: LoggedOffers, n_rows: int, by_cluster: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the (train, test) rows of each fold."""
    rows = np.arange(n := len(sample))
    # A row, or a cluster, is placed in the order in which it first comes in the shuffled sample.
    _, first, unit = np.unique(sample.cluster if by_cluster else rows, return_index=True, return_inverse=True)
    place = first.argsort().argsort()[unit]
    if n < n_rows:  # For a sample of a long log one split is precise enough, and its cost is bounded.
        tests = [place < 3 * len(first) // 5]
    else:
        parts = np.array_split(np.arange(len(first)), 3 if n <= 100_000 else 2)
        tests = [np.isin(place, part) for part in parts]
    return [(rows[~test], rows[test]) for test in tests]


def _choose_kernel(rewards: Array, sample: LoggedOffers) -> int:
    """Choose among G ever narrower kernels, given each one's reward terms [G, N].

    The widest is chosen unless another contradicts it. Demand then has a shape that the model lacks, and only
    the narrowest kernel has a bias that is small beside its noise.
    """
    changes = rewards[1:] - rewards[0]
    agreed = all(
        abs(sample.mean(change)) <= _CONTRADICTION * sample.variance(change) ** 0.5 for change in changes
    )
    return 0 if agreed else len(rewards) - 1


class _Fold:
    """An agent trained on some rows, and its prices for others."""

    def __init__(
        self, train: Callable[[LoggedOffers], Agent], rest: LoggedOffers, test: LoggedOffers
    ) -> None:
        self.predictor, self.test = Predictor(train(rest), rest, bend=True), test
        self.target = self.predictor.recommend(test)
        shown = [part[:_INFORMATION_ROWS] for part in (rest, test)]
        self.information = sum(map(self.predictor.information, shown)) / sum(p.weight.sum() for p in shown)

    def loss(self, price: Array) -> float:
        """Give the mean reward that the held-out rows would lose at another `price` [B, K], by this model."""
        predictor, test = self.predictor, self.test
        own, other = (predictor.values(test.at(prices), predictor.reward) for prices in (self.target, price))
        return test.mean(own - other)

    def rewards(self, weights: Array, total: float) -> tuple[Array, Array]:
        """Compute each held-out row's term in the estimate, for G sets of importance `weights` [G, B].

        With π the new price, a the offered one and ω the weight, the term is

            r̄(x, π) + ω·(r(x, π, y) - E[r(x, π, y) | a]) + gᵀH⁻¹·score(x, a, y).

        The last part is a Newton step of θ on the held-out responses, where g is the gradient in θ of the
        mean of the other parts. It removes the optimiser's curse and the bias from the prior, and brings the
        error of θ into the terms' variance. With ω = 0 the estimate is model-based.

        Returns:
            The terms [G, B], whose mean over all folds, which weigh `total`, is an estimate. With them comes
            the variance [G] from directions of θ that no row informs, which the terms cannot show.
        """
        predictor, test = self.predictor, self.test
        modelled, gradient = predictor.gradients(test.at(self.target), predictor.reward)
        shares = weights * test.weight / test.weight.sum()
        if (cut := test.sold_out[:, 0] > 0).any():  # what is filled in for such a row follows θ too
            shares[:, cut] *= predictor.tail(test[cut], test.y[cut, 0]).information.cpu().numpy()
        expected, weighted = predictor.gradients(test, predictor.reward, shares, charged=self.target)
        terms = modelled + weights * (predictor.earned(test, self.target) - expected)
        prior = predictor.vague_precision
        directions: np.ndarray = np.linalg.solve(
            total * self.information + np.diag(prior), (gradient - weighted).T
        )
        return np.add(
            terms, total * predictor.scores(test, directions).T / test.weight
        ), prior @ directions**2
