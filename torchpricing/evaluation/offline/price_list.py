"""A new price for each item of a sales table, with its elasticity and what the change would do."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchpricing.core import TINY, Array, Mask
from torchpricing.data.offers.items import group_quantile, within
from torchpricing.data.offers.log import Items
from torchpricing.evaluation.offline.errors import Errors
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.evaluation.offline.sample import Z95, Estimate, Sample
from torchpricing.policies import NetworkPolicy

_TAIL = 0.05  # this share of an item's prices at each end is too rare to count as tried
ROOM = 0.05  # by this share, a new price may go beyond those
_STEP = 0.01  # of the price, for an elasticity
UNCHANGED = 0.005
"""A price that moves by less than this share counts as unchanged."""
_NO_GAIN = 0.002  # of an item's reward; a smaller gain is not worth a new price tag
_SURE = 1.28  # standard errors, beyond which a change is a gain nine times in ten
_UNUSUAL = 0.15  # a current price that is this far from the item's median is remarked on
_STALE = 0.1  # an item is remarked on if it has no row in this last share of the table's time
_DIGITS = 6


@dataclass(frozen=True)
class PriceList:
    """The prices of L items. Units and rewards are for one period like each item's latest.

    Attributes:
        table: What prices.csv holds.
        period: What that period is called, such as 'week'.
        units: The model's demand at the current prices, [L].
        reward: What the current prices earn by the model, [L].
        gain: What the new prices earn beyond that, all items together.
        held: Whether each price stops at the end of its band, short of the model's best, [L].
    """

    table: pl.DataFrame
    period: str
    units: Array
    reward: Array
    gain: Estimate
    held: Mask

    def column(self, name: str) -> Array:
        """Give one of the table's own columns of numbers, [L]."""
        return self.table[name].to_numpy()

    @property
    def change(self) -> Array:
        """Each new price's change from the current one, as a share of it, [L]."""
        return self.column("new_price") / self.column("current_price") - 1


def price_band(items: Items, price: Array) -> Array:
    """Give the lowest and the highest price [L, 2] that each item may get, from the log's `price` [N]."""
    low, high = (group_quantile(price, items.codes, share) for share in (_TAIL, 1 - _TAIL))
    current = price[items.last]
    return np.column_stack([np.minimum(low * (1 - ROOM), current), np.maximum(high * (1 + ROOM), current)])


def usual_prices(items: Items, price: Array) -> Array:
    """Give each item's median price [L]."""
    return group_quantile(price, items.codes, 0.5)


def serial_correlation(predictor: Predictor, sample: Sample, items: Items) -> float:
    """Measure how many of an item's rows it takes to tell as much of its elasticity as an independent one.

    A price often lasts several periods, and so does a spell of good or bad sales. This is the design effect
    of blocks of about √T of an item's T periods.
    """
    item = np.unique(items.codes[sample.rows], return_inverse=True)[1]
    sizes, rank = np.bincount(item), np.empty(len(item), dtype=np.int64)
    rank[np.lexsort((items.order[sample.rows], item))] = np.arange(len(item))
    block = (rank - (sizes.cumsum() - sizes)[item]) // np.ceil(np.sqrt(sizes)).astype(np.int64)[item]
    pairs, block = np.unique(block * len(sizes) + item, return_inverse=True)
    score, curvature = predictor.scores_in_w(sample)
    moved = within(np.log(sample.price[:, 0]), item, curvature)
    totals, variances = np.bincount(block, moved * score), np.bincount(block, moved**2 * curvature)
    owner = pairs % len(sizes)
    share = variances / (np.bincount(owner, variances)[owner] + TINY)
    left = totals - share * np.bincount(owner, totals)[owner]  # beyond the item's own slope
    return float(left @ left / (variances @ (1 - share) + 1e-12))


def keep_rising_items(predictor: Predictor, last: Sample, band: Array) -> None:
    """Narrow the agent's `band` [L, 2] to the current price for each item whose demand rises with it.

    Its sales then say nothing of its best price, and the model would promise a gain from any rise. `last`
    holds each item's latest row.
    """
    lower, higher = (predictor.mean(last, last.price * (1 + step)) for step in (-_STEP, _STEP))
    policy = cast(NetworkPolicy, predictor.agent.policy)
    policy.set_band(predictor.tensor(np.where(higher > lower, last.price, band)))


def price_list(errors: Errors, items: Items, band: Array) -> PriceList:
    """Price each of the `items` as of its latest row. `band` [L, 2] is what `price_band` gave."""
    predictor, whole = errors.predictor, errors.whole
    last, family = whole[items.last], predictor.family
    current, new = last.price, predictor.recommend(last)

    def elasticity(w: list[Tensor], _: slice) -> Tensor:
        low, high = (family.mean(family.at_least_no_sale(own))[:, 0] for own in w)
        return (high - low) / (high + low + TINY) / _STEP

    rewards = [predictor.reward(last, price) for price in (current, new)]
    slope, slope_error = errors.of_each_row(last, [current * (1 - _STEP), current * (1 + _STEP)], elasticity)
    gain, gain_error = errors.of_each_row(
        last, [current, new], lambda w, rows: rewards[1](w[1], rows) - rewards[0](w[0], rows)
    )
    (reward, by_old), (_, by_new) = (
        predictor.gradients(last, price, function, last.trials[None])
        for price, function in zip((current, new), rewards, strict=True)
    )
    units = [predictor.mean(last, price)[:, 0].clip(min=0) * last.trials for price in (current, new)]
    rising = slope > 0
    ends = (np.abs(new / band - 1) < UNCHANGED / 2) & ~rising[:, None]
    spread = np.bincount(items.codes, within(np.log(whole.price[:, 0]), items.codes) ** 2)
    ruled = np.abs(new / _own_prices(predictor, last) - 1)[:, 0] > 2 * UNCHANGED
    unmoved = spread < UNCHANGED**2
    settled = (gain < _NO_GAIN * np.abs(reward)) & ~ruled & ~rising
    remarks = {
        "its price never moved": unmoved,
        "its sales did not fall with its price, so test a change before making one": rising,
        "demand may not fall with the price": (slope + _SURE * slope_error >= 0) & ~rising,
        "held at the low end of its past prices": ends[:, 0],
        "held at the high end of its past prices": ends[:, 1],
        "set by a guardrail": ruled,
        "the current price earns as much": settled,
        "the gain is uncertain": ~settled & ~ruled & (gain < _SURE * gain_error),
        "the current price is below cost": (current < last.cost)[:, 0],
    } | _remarks_on_history(items, whole)
    numbers = {"current_price": current[:, 0], "new_price": new[:, 0], "elasticity": slope}
    numbers |= {"elasticity_low": slope - Z95 * slope_error, "elasticity_high": slope + Z95 * slope_error}
    numbers |= {"units_change": units[1] - units[0], "profit_change": gain * last.trials}
    table = _table(items, numbers, remarks)
    total = Estimate.around(float(gain @ last.trials), errors.of(by_new - by_old, across_levels=False)[0])
    return PriceList(table, items.period, units[0], reward * last.trials, total, ends[:, 0] | ends[:, 1])


@torch.no_grad()
def _own_prices(predictor: Predictor, last: Sample) -> Array:
    """Give the policy's prices [L, 1] before any guardrail on prices."""
    guardrails = predictor.agent.guardrails
    arguments = guardrails.disguise(last.x, guardrails.hidden_columns), last.cost, last.reference.copy()
    return np.asarray(predictor.agent.policy(*map(predictor.tensor, arguments)).cpu().numpy())


def _remarks_on_history(items: Items, whole: Sample) -> dict[str, Mask]:
    ratio = whole.price[items.last, 0] / usual_prices(items, whole.price[:, 0])
    remarks = {
        "the current price is well below its usual one": ratio < 1 - _UNUSUAL,
        "the current price is well above its usual one": ratio > 1 + _UNUSUAL,
    }
    if items.timed:
        stale = items.order[items.last] < items.order.max() - _STALE * np.ptp(items.order)
        remarks[f"it has no row in the latest {items.period}s"] = stale
    return remarks


def _table(items: Items, numbers: dict[str, Array], remarks: dict[str, Mask]) -> pl.DataFrame:
    """Join the items' names, the `numbers` and a note of each item's `remarks`."""
    flags = pl.DataFrame(remarks)
    note = pl.concat_str(
        [pl.when(flags[text]).then(pl.lit(text)) for text in remarks], separator="; ", ignore_nulls=True
    )
    own = pl.DataFrame(numbers).with_columns(pl.exclude("current_price", "new_price").round_sig_figs(_DIGITS))
    own = own.with_columns(note=note)
    names = items.names.rename({name: f"item_{name}" for name in items.names.columns if name in own.columns})
    return pl.DataFrame([*names.get_columns(), *own.get_columns()])
