"""Estimate what the new policy would earn, from rows that it was not trained on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Array
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.evaluation.offline.sample import Estimate, Sample
from torchpricing.evaluation.offline.weights import LoggingPolicy, effective_rows, importance_weights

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
        held_out: The N rows on which the policy was evaluated.
        predicted: Their expected responses [N, K], each by a model that never saw the row.
        folds: The number of folds that those rows were split into.
        effective_rows: The effective sample size of the inverse-propensity weights, if there are any.
    """

    method: str
    estimates: dict[str, Estimate]
    gain: Estimate
    held_out: Sample
    predicted: Array
    folds: int
    effective_rows: float | None

    @property
    def reward(self) -> Estimate:
        """The headline estimate."""
        return self.estimates[self.method]


def policy_value(
    final: Predictor,
    train: Callable[[Sample], Agent],
    sample: Sample,
    n_rows: int,
    logging: LoggingPolicy | None,
) -> PolicyValue:
    """Estimate a policy's value by cross-fitting on a shuffled `sample` of the log's `n_rows` rows.

    `final` holds the agent that was fitted on all of them. Each fold is priced by an agent that `train` fits
    on the other folds. That agent's model overrates its own prices, so the fold's responses correct it, as
    `_Fold.rewards` explains.
    """
    folds = [_Fold(train, sample[rest], sample[test]) for rest, test in _splits(len(sample), n_rows)]
    held_out = sample[: sum(len(fold.test) for fold in folds)]
    target = np.concatenate([fold.target for fold in folds])
    n, earned = len(held_out), final.earned(held_out, held_out.price)

    def modelled(price: Array) -> Array:
        return final.values(held_out, price, final.reward(held_out, price))

    # The final policy saw more rows than the folds' did, and differs from them by chance too.
    at_target = modelled(target)
    advantage = float((modelled(final.recommend(held_out)) - at_target).mean())
    weightings, estimates, effective = np.zeros((1, n)), {}, None
    if logging is not None:
        plain, robust = importance_weights(logging, held_out, target)
        weightings = np.concatenate([weightings, robust])
        if (effective := effective_rows(plain)) >= _LEAST_EFFECTIVE_ROWS:
            mean = float(plain @ earned / n)
            # Prices near the target earn less than it does; the model says by how much.
            blur = float(plain @ (at_target - modelled(held_out.price)) / n)
            estimate = _interval(mean + plain * (earned - mean), 0.0)
            estimates[INVERSE_PROPENSITY] = estimate.stretched(blur).stretched(advantage)
    parts = np.split(weightings, np.cumsum([len(fold.test) for fold in folds])[:-1], axis=1)
    results = [fold.rewards(part, n) for fold, part in zip(folds, parts, strict=True)]
    rewards = np.concatenate([terms for terms, _ in results], axis=1)
    unseen = np.mean([variance for _, variance in results], axis=0)
    method, chosen = (MODEL_BASED, 0) if logging is None else (DOUBLY_ROBUST, 1 + _choose_kernel(rewards[1:]))
    for name, row in {MODEL_BASED: 0, method: chosen}.items():
        estimates[name] = _interval(rewards[row], unseen[row]).stretched(advantage)
    gain = _interval(rewards[chosen] - earned, unseen[chosen]).stretched(advantage)
    predicted = np.concatenate([fold.predictor.mean(fold.test, fold.test.price) for fold in folds])
    return PolicyValue(method, estimates, gain, held_out, predicted, len(folds), effective)


def _splits(n: int, n_rows: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the (train, test) rows of each fold. The test rows, in order, are the sample's first rows."""
    rows = np.arange(n)
    if n < n_rows:  # For a sample of a long log one split is precise enough, and its cost is bounded.
        return [(rows[3 * n // 5 :], rows[: 3 * n // 5])]
    tests = np.array_split(rows, 3 if n <= 100_000 else 2)
    return [(np.delete(rows, test), test) for test in tests]


def _choose_kernel(rewards: Array) -> int:
    """Choose among G ever narrower kernels, given each one's reward terms [G, N].

    The widest is chosen unless another contradicts it. Demand then has a shape that the model lacks, and only
    the narrowest kernel has a bias that is small beside its noise.
    """
    gaps = rewards[1:] - rewards[0]
    agreed = np.abs(gaps.mean(1)) * rewards.shape[1] ** 0.5 <= _CONTRADICTION * gaps.std(1)
    return 0 if agreed.all() else len(rewards) - 1


def _interval(rewards: Array, more_variance: float) -> Estimate:
    """Give the 95% interval for the mean of `rewards` [N], with `more_variance` added to its variance.

    A few large values leave the variance itself in doubt, so the interval is widened as in Student's t.
    """
    squares = (rewards - rewards.mean()) ** 2
    freedom = min(len(rewards) - 1, 2 * effective_rows(squares)) if squares.any() else np.inf
    variance = rewards.var(ddof=1) / len(rewards) * (1 + 1.25 / freedom + 1.5 / freedom**2) ** 2
    return Estimate.around(rewards.mean(), np.sqrt(variance + more_variance))


class _Fold:
    """An agent trained on some rows, and its prices for others."""

    def __init__(self, train: Callable[[Sample], Agent], rest: Sample, test: Sample) -> None:
        self.predictor, self.test = Predictor(train(rest), rest, bend=True), test
        self.target = self.predictor.recommend(test)
        shown = (part[:_INFORMATION_ROWS] for part in (rest, test))
        pairs = [(len(part), self.predictor.information(part)) for part in shown]
        self.information = sum(n * mean for n, mean in pairs) / sum(n for n, _ in pairs)

    def rewards(self, weights: Array, n: int) -> tuple[Array, Array]:
        """Compute each held-out row's term in the estimate, for G sets of importance `weights` [G, B].

        With π the new price, a the offered one and ω the weight, the term is

            r̄(x, π) + ω·(r(x, π, y) - E[r(x, π, y) | a]) + gᵀH⁻¹·score(x, a, y).

        The last part is a Newton step of θ on the held-out responses, where g is the gradient in θ of the
        mean of the other parts. It removes the optimiser's curse and the bias from the prior, and brings the
        error of θ into the terms' variance. With ω = 0 the estimate is model-based.

        Returns:
            The terms [G, B], whose mean over the `n` rows of all folds is an estimate. With them comes the
            variance [G] from directions of θ that no row informs, which the terms cannot show.
        """
        predictor, test = self.predictor, self.test
        reward = predictor.reward(test, self.target)
        modelled, gradient = predictor.gradients(test, self.target, reward)
        expected, weighted = predictor.gradients(test, test.price, reward, weights / len(test))
        terms = modelled + weights * (predictor.earned(test, self.target) - expected)
        prior = predictor.vague_precision
        directions: np.ndarray = np.linalg.solve(
            n * self.information + np.diag(prior), (gradient - weighted).T
        )
        return np.add(terms, n * predictor.scores(test, directions).T), prior @ directions**2
