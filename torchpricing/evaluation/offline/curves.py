"""Demand and reward against the price, elasticities and calibration, each with its 95% interval."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchpricing.core import Array
from torchpricing.evaluation.offline.predictor import Function, Predictor
from torchpricing.evaluation.offline.sample import Z95, Estimate, Index, Sample, Segmentation, bins

_CURVE_ROWS, _CURVE_POINTS = 2_000, 31
_TAIL = 0.005  # This share of the prices at each end is too small to count as seen.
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
        seen: The lowest and highest price offered, apart from stray rows.
        means: The mean of the old prices, and that of the new.
    """

    relative: bool
    demand: Points
    reward: Points
    observed: Points
    adjusted: Points
    adjusted_reward: Points
    seen: tuple[float, float]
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
    predictor: Predictor, sample: Sample, new: Array, product: int, usual: Array | None = None
) -> Curves:
    """Trace demand and reward against one product's price, while the others keep their logged prices.

    `new` [N, K] holds the new prices. With each customer's `usual` price [N], the curves are drawn against
    the price as a percentage of it.
    """
    unit = np.ones(len(sample)) if usual is None else usual / 100
    offered, some = sample.price[:, product] / unit, sample[:_CURVE_ROWS]
    seen = np.quantile(offered, [_TAIL, 1 - _TAIL])
    wanted = np.quantile(new[:, product] / unit, [0.05, 0.95])
    grid = np.linspace(min(seen[0], wanted[0]), max(seen[1], wanted[1]), _CURVE_POINTS)
    rows = []
    for level in grid:
        price = some.price.copy()
        price[:, product] = level * unit[: len(some)]
        for function in (_demand(predictor, product), predictor.reward(some, price)):
            values, gradient = predictor.gradients(some, price, function)
            rows.append((values.mean(), Z95 * predictor.std_errors(gradient)[0]))
    demand, reward = (Points(grid, *np.array(rows[start::2]).T) for start in (0, 1))
    codes = _groups(offered, int(np.clip(len(sample) // 60, 3, 12)))
    observed = _binned(codes, offered, sample.y[:, product])

    def adjusted(curve: Points, actual: Array, function: Function) -> Points:
        fitted = predictor.values(sample, sample.price, function)
        residual = _binned(codes, offered, actual - fitted)
        level = _binned(codes, offered, np.interp(offered, grid, curve.value)).value
        factor = np.ones_like(level)
        # In these families the errors grow with the mean, so the residuals are rescaled.
        if predictor.family.name in ("poisson", "gamma") and (fitted > 0).all():
            factor = level / _binned(codes, offered, fitted).value
        return Points(residual.at, level + factor * residual.value, factor * residual.error)

    rates = adjusted(demand, sample.y[:, product], _demand(predictor, product))
    return Curves(
        usual is not None,
        demand,
        reward,
        observed,
        rates._replace(value=rates.value.clip(sample.y.min(), sample.y.max())),
        adjusted(reward, predictor.earned(sample, sample.price), predictor.reward(sample, sample.price)),
        (float(seen[0]), float(seen[1])),
        (float(offered.mean()), float((new[:, product] / unit).mean())),
    )


def elasticities(
    predictor: Predictor, sample: Sample, new: Array, product: int, splits: list[Segmentation]
) -> list[Elasticity]:
    """Estimate a product's own-price elasticity, first overall and then in the largest segments."""
    some = sample[:_ELASTICITY_ROWS]
    groups = [("", "", np.ones(len(sample), dtype=bool))]
    for split in splits[:_MOST_COLUMNS]:
        sizes = np.bincount(split.codes[: len(some)])
        largest = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
        groups += [(split.column, split.levels[c], split.codes == c) for c in largest if sizes[c]]
    weights = np.array([members[: len(some)] for _, _, members in groups], dtype=np.float64)
    totals, slopes = [], []
    for factor in (1 - _STEP, 1 + _STEP):
        price = some.price.copy()
        price[:, product] *= factor
        values, gradient = predictor.gradients(some, price, _demand(predictor, product), weights)
        # A group with no demand has no elasticity.
        total = np.where(weights @ values > 0, weights @ values, np.nan)
        totals.append(np.log(total))
        slopes.append(gradient / total[:, None])
    width = np.log((1 + _STEP) / (1 - _STEP))
    estimates = (totals[1] - totals[0]) / width
    errors = predictor.std_errors((slopes[1] - slopes[0]) / width)
    return [
        Elasticity(
            column,
            level,
            float(members.mean()),
            Estimate.around(estimate, error),
            float(sample.price[members, product].mean()),
            float(new[members, product].mean()),
        )
        for (column, level, members), estimate, error in zip(groups, estimates, errors, strict=True)
    ]


def calibration(predicted: Array, y: Array) -> Points:
    """Average the responses `y` [N] in up to ten groups of rows with similar `predicted` [N] means."""
    return _binned(_groups(predicted, int(np.clip(len(y) // 40, 2, 10))), predicted, y)


def _demand(predictor: Predictor, product: int) -> Function:
    return lambda w, _: predictor.family.mean(w)[:, product]


def _groups(values: Array, most: int) -> Index:
    """Give each value's bin [N] for a plot. A bin too small to show a rate joins its nearest neighbour."""
    codes = bins(values, most)
    sizes = np.bincount(codes)
    centres = np.bincount(codes, values) / sizes
    kept = centres[sizes >= min(30, len(values) / (2 * len(sizes)))]
    return np.asarray(np.abs(centres[:, None] - kept).argmin(1)[codes])


def _binned(codes: Index, place: Array, values: Array) -> Points:
    """Average `place` [N] and `values` [N] in each bin, and give the values' 95% intervals."""
    sizes = np.bincount(codes)
    mean = np.bincount(codes, values) / sizes
    variance = np.bincount(codes, (values - mean[codes]) ** 2) / np.maximum(sizes - 1, 1)
    return Points(np.bincount(codes, place) / sizes, mean, Z95 * np.sqrt(variance / sizes))
