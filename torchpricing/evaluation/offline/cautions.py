"""Find reasons to distrust what a log says about prices. Each warning gives its cause and its remedy."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from torchpricing.core import TINY, Array, Mask
from torchpricing.data import OfferLog
from torchpricing.data.errors import listing, show
from torchpricing.evaluation.offline.intervals import cluster_totals, clustered_covariance
from torchpricing.evaluation.offline.movement import leftover, movement
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.old_prices import OldPrices
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.evaluation.offline.segments import Segmentation
from torchpricing.evaluation.offline.wording import first_few, pretty

# The features count as determining the price if they explain more than this share of its variance.
DETERMINED, _DETERMINED_IF_RANDOMISED = 0.9, 0.998
TOO_MANY = 0.1  # A doubt about the new prices is reported if it affects more than this share of customers.
# This is the chance of a false warning over all segments together, even if demand were flat in every one.
_FALSE_ALARMS = 0.02
_SMALLEST_SEGMENT = 20
_LEAST_MOVEMENT = 0.02  # a price that strays less from its level's usual one follows from that level


class Caution(NamedTuple):
    """A warning about a log. A `grave` one means that the new prices should not be used at all."""

    kind: str
    sentence: str
    grave: bool = True


def single_prices(log: OfferLog, sample: LoggedOffers) -> Iterator[Caution]:
    """Warn of each price that never changed."""
    for name, price in zip(log.schema.price, sample.price.T, strict=True):
        if np.ptp(price) <= 1e-9 * np.abs(price).max():
            yield Caution(
                "one_price",
                f"The log has only one price ({show(name)} is {pretty(price[0])} in every row), so it cannot "
                "show how demand answers price; offer a few different prices at random, and train on that.",
            )


def determined_prices(
    log: OfferLog, sample: LoggedOffers, rules: list[OldPrices], randomised: bool
) -> Iterator[Caution]:
    """Warn of each price that follows almost wholly from the features.

    Where rows have usual prices of their own, as items do, it is judged by how it moved around those.
    """
    given = "features and the cost" if np.ptp(log.cost, axis=0).any() and not log.items else "features"
    # A small random part is enough where the user vouches that it is random.
    most, shares = _DETERMINED_IF_RANDOMISED if randomised else DETERMINED, [rule.explained for rule in rules]
    if (log.items or max(shares) > most) and (moved := movement(log, sample)):
        if log.items and moved.spread < _LEAST_MOVEMENT / 10:
            yield Caution(
                "one_price",
                "No item's price ever moved, and differences between items cannot show how demand answers "
                "price; change some prices at random, and train on that.",
            )
            return
        if log.items or moved.spread >= _LEAST_MOVEMENT:
            shares = [moved.explained]
    where = " within items" if log.items else ""
    for name, explained in zip(log.schema.price, shares, strict=False):
        if explained > most:
            yield Caution(
                "determined",
                f"The {given} almost determine the price {show(name)} (they explain "
                f"{min(explained, 0.999):.1%} of its variance{where}), so "
                "its effect is confounded with theirs and may not be causal; run a test with randomised "
                "prices before acting on it.",
            )


def no_outside_option(log: OfferLog) -> Iterator[Caution]:
    """Warn of a choice among products in which every customer bought something."""
    if not log.outside_option:
        yield Caution(
            "no_outside_option",
            "Every row buys one of the products, so the model has no option to buy nothing and raising all "
            "prices together looks free; trust only the differences between prices, or add the visits that "
            "ended with no purchase.",
        )


def edge_prices(log: OfferLog, new: Array, low: Array, high: Array) -> Iterator[Caution]:
    """Warn if too many of the best prices `new` [N, K] lie at an end, `low` or `high` [K], of the range."""
    span = high - low
    free = span > 1e-5 * np.abs(high) + 1e-8  # A single price has a warning of its own.
    slack = [np.clip(0.02 * np.abs(end), 0.001 * span, 0.01 * span) for end in (low, high)]
    sides = {"lower": (new <= low + slack[0]) & free, "upper": (new >= high - slack[1]) & free}
    at_edge = sides["lower"] | sides["upper"]
    if (affected := at_edge.mean(0) > TOO_MANY).any():
        side = max(sides, key=lambda name: sides[name].sum())
        ends = ", ".join(pretty(end) for end in (low if side == "lower" else high)[affected])
        place = f"the {side} edge" if sides[side].sum() >= 0.9 * at_edge.sum() else "an edge"
        remedy = "test prices beyond it before widening data.price_range"
        if side == "lower" and not log.schema.cost:
            remedy = "give data.cost, since with no cost a sale at any price counts as a gain"
        yield Caution(
            "edge",
            f"The best price{_named(log, affected)} is at {place} of the price range"
            f"{f' ({ends})' if place != 'an edge' else ''} for {at_edge[:, affected].any(1).mean():.0%} of "
            f"customers, so the limit sets it and not a peak in the data; {remedy}.",
            grave=False,
        )


def untried_prices(sample: LoggedOffers, rules: list[OldPrices], new: Array) -> Mask:
    """Mark, as [N, K], the prices `new` [N, K] that lie beyond those offered to similar customers."""
    least, most = np.array([rule.tried(sample) for rule in rules]).transpose(1, 2, 0)
    slack = 1e-5 * np.abs(new) + 1e-8
    return np.asarray((new < least - slack) | (new > most + slack))


def extrapolation(log: OfferLog, outside: Mask, in_corridor: bool, randomised: bool) -> Iterator[Caution]:
    """Warn if too many best prices are `outside` [N, K] those seen for similar customers.

    If the new prices are kept `in_corridor`, they stop short of the best ones.
    """
    if (affected := outside.mean(0) > TOO_MANY).any():
        remedy = "move in small steps and test them, or narrow data.price_range"
        if in_corridor:
            remedy = "the new prices are held within those seen instead (data.price_range lifts that)"
        yield Caution(
            "outside",
            f"The best price{_named(log, affected)} lies outside the prices seen for similar customers for "
            f"{outside[:, affected].any(1).mean():.0%} of them, where demand is extrapolated; {remedy}.",
            grave=bool(outside.mean(0).max() > 0.5 and not in_corridor and not randomised),
        )


def _named(log: OfferLog, affected: np.ndarray) -> str:
    """Name the `affected` [K] products in a phrase such as " of 'a', 'b'", which is empty for one product."""
    products = [name for name, chosen in zip(log.schema.products, affected, strict=False) if chosen]
    return f" of {listing(products)}" if products else ""


def rising_demand(
    log: OfferLog, predictor: Predictor, sample: LoggedOffers, splits: list[Segmentation]
) -> Iterator[Caution]:
    """Warn if the data alone show demand rising with the price, overall or in a segment."""
    test = _SlopeTest(log, predictor, sample)
    if not test.surprise.any():
        return
    overall = test.z()
    cause = "prices were probably raised where demand was strong"
    if log.family == "bernoulli":
        cause = f"either data.success names the wrong outcome or {cause}"
    remedy = "add the features that prices were set by, or randomise them"
    if overall > 2:
        yield Caution(
            "rising", f"Demand rises with the price in this log (z = {overall:.1f}): {cause}; {remedy}."
        )
        return
    if overall > 0:
        yield Caution(
            "rising",
            f"Demand does not fall with the price in this log: it rises, though within chance (z = "
            f"{overall:.1f}), so the prices rest on assumptions; gather more offers at more varied prices.",
        )
    scores = {}
    for split in splits:
        for level in np.flatnonzero(np.bincount(split.codes) >= _SMALLEST_SEGMENT):
            scores[f"{show(split.column)} is {show(split.levels[level])}"] = test.z(split.codes == level)
    for k, product in enumerate(log.schema.products):
        scores[f"the product is {show(product)}"] = test.z(products=slice(k, k + 1))
    critical = NormalDist().inv_cdf(1 - _FALSE_ALARMS / max(len(scores), 1))
    if rising := sorted((name for name in scores if scores[name] > critical), key=lambda name: -scores[name]):
        shown = first_few(rising, 3, ", or ", ", and in {} more segments")
        yield Caution(
            "rising_segment",
            f"Demand rises with the price in the segment where {shown} (z = {scores[rising[0]]:.1f}), so the "
            f"prices there cannot be trusted; {remedy}.",
        )


class _SlopeTest:
    """A score test of the response on the part of the price that the features do not predict.

    The fitted model expects demand to fall, so it is only asked for each customer's level of demand.
    """

    def __init__(self, log: OfferLog, predictor: Predictor, sample: LoggedOffers) -> None:
        measured = np.log(sample.price) if log.items else sample.price  # items differ in scale
        self.surprise = leftover(log, sample, measured, sample.control[:, None])
        self.surprise[:, self.surprise.std(0) <= 1e-6 * np.abs(measured).mean(0) + 1e-12] = 0.0
        usual = np.exp(measured - self.surprise) if log.items else measured - self.surprise
        offers = sample.at(usual.clip(sample.price.min(0), sample.price.max(0)))
        offers.y, family, weight = predictor.demanded(sample), predictor.family, sample.weight[:, None]
        eye = predictor.tensor(np.eye(usual.shape[1]))
        curvature = predictor.values(
            offers, lambda w, _: family.whiten(w, eye.expand(len(w), -1, -1)).square().sum(1)
        )
        self.score = weight * predictor.values(offers, lambda w, block: family.score(w, block.y))
        self.variance, self.cluster = weight * predictor.model.dispersion * curvature, sample.cluster

    def z(self, rows: Mask | slice = slice(None), products: slice = slice(None)) -> float:
        """Give the slope of demand in the price, in standard errors, among some `rows` [N].

        It is the slope of these `products` in their own prices together.
        """
        surprise, score, variance = (v[rows, products] for v in (self.surprise, self.score, self.variance))
        share = variance / np.maximum(variance.sum(0), TINY)
        surprise = surprise - (share * surprise).sum(0)
        terms = (surprise * (score - share * score.sum(0))).sum(1)
        totals = cluster_totals(terms, self.cluster[rows])
        shared = clustered_covariance(totals - totals.mean()).item()
        # The model's variance fails under overdispersion, and the observed one where sales are few.
        return float(terms.sum() / np.sqrt(max((variance * surprise**2).sum(), terms @ terms, shared, TINY)))
