"""Demand and reward against the price, elasticities and calibration, each with its 95% interval."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from torchpricing.core import Array, Index
from torchpricing.evaluation.offline.errors import Errors
from torchpricing.evaluation.offline.intervals import Z95, Estimate, variance_of_mean
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.predictor import Function, Predictor
from torchpricing.evaluation.offline.segments import Segmentation, bins

_CURVE_ROWS, _CURVE_POINTS = 2_000, 31
_TAIL = 0.005  # This share of the prices at each end is too small to count as tried.
_ELASTICITY_ROWS, _STEP = 20_000, 0.01
_MOST_COLUMNS, _MOST_LEVELS = 12, 8


class Points(NamedTuple):
    """G points of a plot: their positions `at`, their `value`, and half the width of their intervals."""

    at: Array
    value: Array
    error: Array


@dataclass(frozen=True)
class Curves:
    """One product's mean demand, and the mean reward, if every customer were offered the same price.

    Attributes:
        relative: Whether the price is instead a percentage of each customer's usual one.
        demand: The model's mean demand on a grid of prices.
        reward: The model's mean reward on that grid.
        observed: The raw mean response in bins of the offered price.
        adjusted: The observed response, corrected by the model to the mix of customers in the whole log.
        adjusted_reward: The observed reward, corrected in the same way.
        tried: The lowest and highest price offered, apart from stray rows.
        means: The mean of the old prices, and that of the new.
    """

    relative: bool
    demand: Points
    reward: Points
    observed: Points
    adjusted: Points
    adjusted_reward: Points
    tried: tuple[float, float]
    means: tuple[float, float]


class Elasticity(NamedTuple):
    """The percentage change in a group's demand if its logged prices were all 1% higher."""

    column: str
    level: str
    share: float
    elasticity: Estimate
    old_price: float
    new_price: float


def price_curves(
    errors: Errors, sample: LoggedOffers, new: Array, product: int, usual: Array | None = None
) -> Curves:
    """Trace demand and reward against one product's price, while the others keep their logged prices.

    `new` [N, K] holds the new prices. With each customer's `usual` price [N], the curves are drawn against
    the price as a percentage of it.
    """
    predictor = errors.predictor
    unit = np.ones(len(sample)) if usual is None else usual / 100
    offered, some = sample.price[:, product] / unit, sample[:_CURVE_ROWS]
    tried = np.quantile(offered, [_TAIL, 1 - _TAIL])
    wanted = np.quantile(new[:, product] / unit, [0.05, 0.95])
    grid = np.linspace(min(tried[0], wanted[0]), max(tried[1], wanted[1]), _CURVE_POINTS)
    means, gradients, moved = [], [], some.at(some.price)
    for function in (_demand(predictor, product), predictor.reward):
        for level in grid:
            moved.price[:, product] = level * unit[: len(some)]
            values, gradient = predictor.gradients(moved, function)
            means.append(some.mean(values))
            gradients.append(gradient[0])
    lines = np.array([means, Z95 * errors.of(np.array(gradients))])
    demand, reward = (Points(grid, *half) for half in np.split(lines, 2, axis=1))
    binned = partial(_binned, sample, _groups(offered, sample, 60, 3, 12), offered)
    observed, demanded = binned(sample.y[:, product]), predictor.demanded(sample)[:, product]

    def adjusted(curve: Points, actual: Array, function: Function, unit: Array | float) -> Points:
        fitted = predictor.values(sample, function)
        residual = binned(actual - fitted, _within_rows(sample, product) * unit**2)
        level = binned(np.interp(offered, grid, curve.value)).value
        factor = np.ones_like(level)
        # In these families the errors grow with the mean, so the residuals are rescaled.
        if predictor.family.name in ("poisson", "quasi_poisson", "gamma") and (fitted > 0).all():
            factor = level / binned(fitted).value
        return Points(residual.at, level + factor * residual.value, factor * residual.error)

    rates = adjusted(demand, demanded, _demand(predictor, product), 1.0)
    margin = (sample.price - sample.cost)[:, product]
    return Curves(
        usual is not None,
        demand,
        reward,
        observed,
        rates._replace(value=rates.value.clip(demanded.min(), demanded.max())),
        adjusted(reward, predictor.earned(sample, sample.price), predictor.reward, margin),
        (float(tried[0]), float(tried[1])),
        (sample.mean(offered), sample.mean(new[:, product] / unit)),
    )


def elasticities(
    errors: Errors, sample: LoggedOffers, new: Array, product: int, splits: list[Segmentation]
) -> list[Elasticity]:
    """Estimate a product's own-price elasticity, first overall and then in the largest segments."""
    predictor, some = errors.predictor, sample[:_ELASTICITY_ROWS]
    groups = [("", "", np.ones(len(sample), dtype=bool))]
    for split in splits[:_MOST_COLUMNS]:
        sizes = np.bincount(split.codes[: len(some)])
        largest = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
        groups += [(split.column, split.levels[c], split.codes == c) for c in largest if sizes[c]]
    weights = np.array([members[: len(some)] for _, _, members in groups]) * some.weight
    totals, slopes = [], []
    for factor in (1 - _STEP, 1 + _STEP):
        moved = some.at(some.price)
        moved.price[:, product] *= factor
        values, gradient = predictor.gradients(moved, _demand(predictor, product), weights)
        # A group with no demand has no elasticity.
        total = np.where(weights @ values > 0, weights @ values, np.nan)
        totals.append(np.log(total))
        slopes.append(gradient / total[:, None])
    width = np.log((1 + _STEP) / (1 - _STEP))
    estimates = (totals[1] - totals[0]) / width
    spreads = errors.of((slopes[1] - slopes[0]) / width)
    return [
        Elasticity(
            column,
            level,
            sample.mean(members * 1.0),
            Estimate.around(estimate, error),
            float(np.average(sample.price[:, product], weights=sample.weight * members)),
            float(np.average(new[:, product], weights=sample.weight * members)),
        )
        for (column, level, members), estimate, error in zip(groups, estimates, spreads, strict=True)
    ]


def calibration(predicted: Array, sample: LoggedOffers, product: int) -> Points:
    """Average a product's responses in up to ten groups of rows with similar `predicted` [N] means."""
    codes = _groups(predicted, sample, 40, 2, 10)
    return _binned(sample, codes, predicted, sample.y[:, product], _within_rows(sample, product))


def _demand(predictor: Predictor, product: int) -> Function:
    return lambda w, _: predictor.family.mean(w)[:, product]


def _within_rows(sample: LoggedOffers, product: int) -> Array:
    """Give the least variance [N] of each row's response, which is binomial if it is a mean of trials."""
    rate = sample.y[:, product].clip(0, 1)
    return np.where(sample.trials > 1, rate * (1 - rate) / sample.trials, 0.0)


def _groups(values: Array, sample: LoggedOffers, size: int, least: int, most: int) -> Index:
    """Give each value's bin [N] for a plot: from `least` to `most` bins, of about `size` customers or more.

    A bin too small to show a rate joins its nearest neighbour.
    """
    total = float(sample.trials.sum())
    codes = bins(values, int(np.clip(total // size, least, most)))
    sizes = np.bincount(codes, sample.trials)
    centres = np.bincount(codes, values * sample.trials) / sizes
    kept = centres[sizes >= min(30, total / (2 * len(sizes)))]
    return np.asarray(np.abs(centres[:, None] - kept).argmin(1)[codes])


def _binned(
    sample: LoggedOffers, codes: Index, place: Array, values: Array, least: Array | float = 0.0
) -> Points:
    """Average `place` [N] and `values` [N] in each bin, and give the values' 95% intervals.

    `least` [N] is a variance that each value is known to have, which matters in a bin of few rows.
    """
    share = sample.weight / np.bincount(codes, sample.weight)[codes]
    members = [codes == code for code in range(codes.max() + 1)]
    variance = [variance_of_mean(values[rows], share[rows], sample.cluster[rows]) for rows in members]
    error = Z95 * np.sqrt(np.maximum(variance, np.bincount(codes, share**2 * least)))
    return Points(*np.array([np.bincount(codes, share * place), np.bincount(codes, share * values), error]))
