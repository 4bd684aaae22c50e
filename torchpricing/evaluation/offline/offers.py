"""A log's rows as a table of offers, in a random order that does not depend on their order in the file."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchpricing.core import TINY, Array, Index, Offers, Problem
from torchpricing.core.offers import Field
from torchpricing.data import OfferLog
from torchpricing.evaluation.offline.intervals import variance_of_mean


class LoggedOffers(Offers[Array]):
    """Offers from a log, with what the evaluation needs to know of them.

    Attributes:
        anchor: The prices that the guardrails measure a change from [N, K], or NaN.
        control: The part of the price that instruments leave unexplained [N], or 0. Its column of x holds 0,
            as it does when a price is set.
        propensity: The density or the probability with which the price was drawn [N], or 1 if it is unknown.
        atom: 1 where the propensity is a probability and not a density [N].
        place: The row's place in the log [N].
    """

    anchor = Field("n_products", blank=np.nan)
    control = Field()
    propensity = Field(blank=1.0)
    atom = Field()
    place = Field()

    @property
    def rows(self) -> Index:
        """The rows' places [N], with which to index the log's own arrays."""
        return self.place.astype(np.int64)

    @property
    def clustered(self) -> bool:
        """Whether the rows come in clusters."""
        return not np.isnan(self.cluster).all()

    @property
    def has_reference(self) -> bool:
        """Whether the log gave the rows usual prices."""
        return not np.isnan(self.reference).any()

    def at(self, price: Array) -> "LoggedOffers":
        """Return a copy of the rows with another `price` [N, K], at which to ask the model."""
        offers = LoggedOffers(self.table.copy(), self.columns)
        offers.price = price
        return offers

    def mean(self, values: Array) -> float:
        """Give the weighted mean of `values` [N]."""
        return float(self.weight @ values / self.weight.sum())

    def variance(self, values: Array) -> float:
        """Give the robust variance of that mean."""
        return variance_of_mean(values, self.weight, self.cluster)


def shuffled_offers(log: OfferLog, problem: Problem, seed: int) -> LoggedOffers:
    """Put all rows of a log in a table in random order, so that any slice of it is a fair sample.

    The rows are first sorted by what they hold. The same rows in another order then give the same table, and
    so the same folds, the same corridor and the same fit.
    """
    offers = _offers(log, problem)
    # Sorting by every column would be slow, so one random mixture of them settles what the others leave tied.
    mixture = np.nan_to_num(offers.table, nan=0.0) @ problem.rng("order").random(offers.table.shape[1])
    keys: list[np.ndarray] = [mixture] if log.instruments is None else [*log.instruments.T, mixture]
    if log.items:  # an item's code follows the file's order, so its name must decide before the mixture
        keys.append(log.items.ranks[log.items.codes])
    order = np.lexsort([*keys, *offers.cost.T, *offers.y.T, *offers.price.T])  # the last key decides first
    order = np.random.default_rng(seed).permutation(order)
    offers = offers.take(order)
    offers.place = order
    return offers


def _offers(log: OfferLog, problem: Problem) -> LoggedOffers:
    """Put the rows of a log in a table, in the file's order."""
    n = len(log.x)
    by_product = {"price": log.price, "y": log.y, "cost": log.cost, "reference": log.reference}
    fields = {name: as_columns(values) for name, values in by_product.items() if values is not None}
    by_row: dict[str, Any] = {"trials": log.trials, "propensity": log.propensity, "atom": log.atom}
    fields |= {name: values for name, values in by_row.items() if values is not None}
    offers: LoggedOffers = LoggedOffers.of(problem, n, x=log.x, **fields)
    if log.stock is not None:
        offers.sold_out = offers.y >= log.stock[:, None]
    if log.cluster is not None and log.cluster.max() + 1 < n:
        offers.cluster = log.cluster
    # An agent's quote that did not explore is the policy's one price, so its propensity is a probability.
    if log.atom is None and log.explored is not None and log.propensity is not None:
        offers.atom = ~log.explored
    offers.anchor = offers.reference
    if log.items and log.reference is None:
        offers.anchor = offers.price[log.items.last[log.items.codes]]
    offers.y = offers.y / offers.trials[:, None]
    offers.weight = offers.trials if log.weight is None else offers.trials * _rescaled(log.weight, offers.y)
    return offers


def _rescaled(weight: Array, y: Array) -> Array:
    """Scale sampling weights [N], which have no unit, to claim just the information that the rows hold."""
    squares = ((y - weight @ y / weight.sum()) ** 2).sum(1) + TINY
    return np.asarray(weight * (weight @ squares) / (weight**2 @ squares))


def as_columns(values: Array) -> Array:
    """Reshape [N] or [N, K] to [N, K]."""
    return values[:, None] if values.ndim == 1 else values


def blocks(n: int, width: int) -> Iterator[slice]:
    """Cut n rows into slices that take a few megabytes each, at `width` numbers for each row."""
    size = max(256, 2**19 // max(width, 1))
    return (slice(start, start + size) for start in range(0, n, size))
