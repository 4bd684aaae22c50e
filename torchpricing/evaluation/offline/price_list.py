"""A new price for each item of a sales table, with its elasticity and what the change would do."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import torch
from torch import Tensor

from torchpricing.core import TINY, Array, Mask, Offers
from torchpricing.data.offers.items import group_quantile, within
from torchpricing.data.offers.log import Items
from torchpricing.evaluation.offline.errors import Errors
from torchpricing.evaluation.offline.intervals import Z95, Estimate
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.predictor import Predictor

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
        at_corridor: Whether each price stops at an end of its corridor, short of the model's best, [L].
    """

    table: pl.DataFrame
    period: str
    units: Array
    reward: Array
    gain: Estimate
    at_corridor: Mask

    def column(self, name: str) -> Array:
        """Give one of the table's own columns of numbers, [L]."""
        return self.table[name].to_numpy()

    @property
    def change(self) -> Array:
        """Each new price's change from the current one, as a share of it, [L]."""
        return self.column("new_price") / self.column("current_price") - 1


def usual_prices(items: Items, whole: LoggedOffers) -> Array:
    """Give each item's median price [L]."""
    return group_quantile(whole.price[:, 0], items.codes[whole.rows], 0.5)


def serial_correlation(predictor: Predictor, sample: LoggedOffers, items: Items) -> float:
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
    variances, owner = np.bincount(block, moved**2 * curvature), pairs % len(sizes)
    share = variances / (np.bincount(owner, variances)[owner] + TINY)
    totals = np.bincount(block, moved * score)
    left = totals - share * np.bincount(owner, totals)[owner]  # beyond the item's own slope
    return float(left @ left / (variances @ (1 - share) + 1e-12))


def price_list(errors: Errors, items: Items, last: LoggedOffers, corridor: Array) -> PriceList:
    """Price each of the `items` as of its `last` row. `corridor` [L, 2] is what `item_corridor` gave."""
    predictor, whole, family = errors.predictor, errors.whole, errors.predictor.family
    current, new = last.price, predictor.recommend(last)
    repriced = last.at(new)

    def elasticity(*points: tuple[Tensor, Offers]) -> Tensor:
        low, high = (family.mean(family.at_least_no_sale(w))[:, 0] for w, _ in points)
        return (high - low) / (high + low + TINY) / _STEP

    slope, slope_error = errors.of_each_row(
        [last.at(current * (1 + step)) for step in (-_STEP, _STEP)], elasticity
    )
    gain, gain_error = errors.of_each_row(
        [last, repriced], lambda before, after: predictor.reward(*after) - predictor.reward(*before)
    )
    reward, by_old = predictor.gradients(last, predictor.reward, last.trials[None])
    _, by_new = predictor.gradients(repriced, predictor.reward, last.trials[None])
    units = [predictor.mean(offers)[:, 0].clip(min=0) * last.trials for offers in (last, repriced)]
    rising = slope > 0
    ends = (np.abs(new / corridor - 1) < UNCHANGED / 2) & ~rising[:, None]
    item = items.codes[whole.rows]
    spread = np.bincount(item, within(np.log(whole.price[:, 0]), item) ** 2)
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
    } | _remarks_on_history(items, current[:, 0] / usual_prices(items, whole))
    numbers = {"current_price": current[:, 0], "new_price": new[:, 0], "elasticity": slope}
    numbers |= {"elasticity_low": slope - Z95 * slope_error, "elasticity_high": slope + Z95 * slope_error}
    numbers |= {"units_change": units[1] - units[0], "profit_change": gain * last.trials}
    table = _table(items, numbers, remarks)
    total = Estimate.around(float(gain @ last.trials), errors.of(by_new - by_old, across_levels=False)[0])
    return PriceList(table, items.period, units[0], reward * last.trials, total, ends[:, 0] | ends[:, 1])


@torch.no_grad()
def _own_prices(predictor: Predictor, last: LoggedOffers) -> Array:
    """Give the policy's prices [L, 1] before any guardrail on prices."""
    guardrails = predictor.agent.guardrails
    arguments = guardrails.disguise(last.x, guardrails.hidden_columns), last.cost, last.reference
    return np.asarray(predictor.agent.policy(*map(predictor.tensor, arguments)).cpu().numpy())


def _remarks_on_history(items: Items, ratio: Array) -> dict[str, Mask]:
    """Remark on items that are stale, or whose current price has an unusual `ratio` [L] to its median."""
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
