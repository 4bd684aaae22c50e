"""Warnings about what the rows are: missing zeros, substitutes, stock, clusters and instruments."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchpricing.core import Array, Offers
from torchpricing.data import OfferLog
from torchpricing.data.errors import count, show
from torchpricing.data.offers.items import within
from torchpricing.evaluation.offline.cautions import Caution
from torchpricing.evaluation.offline.intervals import cluster_totals, robust_variance
from torchpricing.evaluation.offline.movement import FirstStage, leftover
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.evaluation.offline.price_list import PriceList
from torchpricing.evaluation.offline.wording import pretty
from torchpricing.models import Poisson

_EXPECTED_ZEROS = 7.0  # with so many expected, it is no chance that a log has none
_NOTABLE, _GRAVE = 0.01, 0.15  # the shares of missing rows that flatten an elasticity a little, and a lot
_CLEAR = 3.5  # standard errors, at which items are said to be substitutes
_FEW_CLUSTERS = 10
_WEAK = 10.0  # Staiger and Stock's rule of thumb for the first stage's F
_MUCH_LEFT = 0.5  # the share of the gain that must be left with the log's stock, or among substitutes


def missing_zeros(log: OfferLog, predictor: Predictor, sample: LoggedOffers) -> Iterator[Caution]:
    """Warn if the rows in which nothing sold are absent, so that demand seems to answer less than it does."""
    effect = "demand seems to answer the price less than it does, and the new prices may be too high"
    if (share := log.lost_zeros / (log.lost_zeros + len(log.x))) > _NOTABLE:
        yield Caution(
            "no_zeros",
            f"The price is 0 or empty wherever nothing sold ({count(log.lost_zeros, 'row')}), and without "
            f"those rows {effect}; give the price that was on offer, or set data.period (and data.item) to "
            "take it from the nearest period.",
            grave=share > _GRAVE / 3,
        )
    elif log.family == "poisson" and isinstance(predictor.family, Poisson) and not (sample.y <= 0).any():
        family, dispersion = predictor.family, predictor.model.dispersion

        def chance(w: Tensor, offers: Offers) -> Tensor:
            per_customer = family.distribution(w[:, 0], dispersion).log_prob(0 * w[:, 0])
            return (per_customer * offers.trials).exp()

        # The model's tail may be too heavy, but a log that lacks zeros does have ones.
        ones = np.sum(sample.y[:, 0] * sample.trials <= 1)
        share = min(predictor.values(sample, chance).sum(), ones) / len(sample)
        if share > max(_EXPECTED_ZEROS / len(sample), _NOTABLE):
            yield Caution(
                "no_zeros",
                f"{show(log.schema.response)} is never 0, though it should be in about {share:.0%} of rows. "
                f"Periods with no sale seem to be missing, so {effect}; add them with their prices, or let "
                "data.every fill them in from data.period and data.item.",
                grave=bool(share > _GRAVE),
            )


def substitution(
    log: OfferLog, predictor: Predictor, sample: LoggedOffers, prices: PriceList
) -> Iterator[Caution]:
    """Warn if an item sells more in the periods in which the other items are dearer than usual."""
    items = log.items
    if items is None or not items.timed or len(items.last) < 2:
        return
    moved, period = within(np.log(log.price), items.codes), np.unique(items.order, return_inverse=True)[1]
    others = (np.bincount(period, moved)[period] - moved) / (np.bincount(period)[period] - 1).clip(min=1)
    own, period = moved[sample.rows, None], period[sample.rows]
    others = leftover(log, sample, others[sample.rows, None], own)[:, 0]
    score, curvature = predictor.scores_in_w(sample)
    totals = cluster_totals(score * others, period)  # the rows of one period share their luck
    error = robust_variance(totals - totals.mean()).item() ** 0.5
    if totals.sum() > _CLEAR * error > 0 and log.family != "gaussian":
        effect = totals.sum() / (curvature @ others**2)
        change = np.log1p(prices.change)
        answer = np.exp(effect * (change.sum() - change) / (len(change) - 1))
        left = float((prices.reward + prices.column("profit_change")) @ answer - prices.reward.sum())
        yield Caution(
            "cannibalised" if left < _MUCH_LEFT * prices.gain.estimate else "substitutes",
            f"The items take sales from each other: one sells about {effect:.1f}% less when the others are "
            "1% cheaper. The list leaves that out, so it overrates cuts and underrates rises. With it, all "
            f"the new prices together would {'gain' if left > 0 else 'lose'} roughly {pretty(abs(left), 2)} "
            f"a {prices.period}; judge a cut by the whole category, or limit cuts by guardrails.max_change.",
            grave=False,
        )


def few_clusters(log: OfferLog) -> Iterator[Caution]:
    """Warn if the user's clusters are too few to measure their scatter. A few items are no fault."""
    own = log.cluster is not None and not (log.items and log.cluster is log.items.codes)
    if own and log.cluster is not None and (n := int(log.cluster.max()) + 1) < _FEW_CLUSTERS:
        yield Caution(
            "few_clusters",
            f"data.cluster has only {count(n, 'value')}, too few to measure how much clusters differ, so "
            "the intervals may be too narrow; gather more of them.",
            grave=False,
        )


def weak_instruments(stage: FirstStage | None) -> Iterator[Caution]:
    """Warn if the instruments hardly move the price."""
    if stage and stage.strength < _WEAK:
        yield Caution(
            "weak",
            "The instruments are weak: given the features they hardly move the price (F = "
            f"{stage.strength:.1f}, and {_WEAK:g} is needed), so the elasticity may be far off; find "
            "stronger data.instruments, or randomise prices.",
        )


def gain_within_stock(log: OfferLog, predictor: Predictor, sample: LoggedOffers, new: Array) -> float:
    """Give the mean gain of the prices `new` [N, 1] if each row has only the stock that it had in the log."""
    assert log.stock is not None
    stock, rewards = log.stock[sample.rows], []
    limited = np.isfinite(stock)
    for offers in (sample.at(new), sample):
        sold = predictor.mean(offers)
        if limited.any():
            beyond = predictor.tail(offers[limited], stock[limited])
            sold[limited, 0] -= beyond.chance.cpu().numpy() * (beyond.mean.cpu().numpy() - stock[limited])
        reward = predictor.agent.reward(*map(predictor.tensor, (offers.x, offers.price, sold, offers.cost)))
        rewards.append(sample.mean(reward.detach().cpu().numpy()))
    return rewards[0] - rewards[1]


def short_stock(gain: float, within_stock: float) -> Iterator[Caution]:
    """Warn if most of the `gain` needs more stock than the log had."""
    if gain > 0 and within_stock < _MUCH_LEFT * gain:
        yield Caution(
            "stock",
            "The new prices need more stock: with the log's own they would gain "
            f"{pretty(within_stock)} a row, and not {pretty(gain)}; raise the stock with them, or limit "
            "sales by guardrails.max_demand.",
            grave=False,
        )
