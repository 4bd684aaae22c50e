"""What is known of a log before a model is fitted, and the fit that follows from it."""

from collections.abc import Callable

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Problem
from torchpricing.data import OfferLog
from torchpricing.evaluation.offline.corridor import item_corridor
from torchpricing.evaluation.offline.movement import FirstStage
from torchpricing.evaluation.offline.offers import LoggedOffers, shuffled_offers
from torchpricing.evaluation.offline.old_prices import OldPrices
from torchpricing.evaluation.offline.predictor import Predictor, fit_on
from torchpricing.evaluation.offline.price_list import serial_correlation
from torchpricing.evaluation.offline.segments import segmentations

_MOST_ROWS, _MOST_CELLS = 300_000, 12_000_000
_PILOT_ROWS = 40_000  # of whole items, which show how much an item's periods share
_LEAST_DISCOUNT = 1.25  # a smaller design effect may be chance, and is not worth a second fit


class Study:
    """What can be said of a log before any model is fitted.

    Args:
        log: The log.
        randomised: Whether the user says that chance set its prices. Giving propensities says so too.
        seed: It orders the rows.
        log_price: Whether the model takes the logarithm of the price.

    Attributes:
        price_range: The lowest and the highest price [K, 2] that the log allows.
        whole: All its rows, in random order.
        sample: The first of those. A long log is cut short, to bound the cost of the evaluation.
        splits: The sample's segments, by each feature.
        rules: A description of how each product's old prices were set. A sales table has none.
        first_stage: That of the instruments, if there are any.
        corridor: For a sales table, the lowest and the highest price [L, 2] that each item may get.
        discount: The number of an item's rows that count as one, as they share their luck.
    """

    def __init__(self, log: OfferLog, randomised: bool, seed: int, log_price: bool = False) -> None:
        self.log, self.randomised = log, randomised or log.propensity is not None
        # A log with one price gives no ground for another, so its range is only as wide as an agent needs.
        low, high = np.array(log.price_range, dtype=np.float64).reshape(-1, 2).T
        high = np.where(high > low, high, low + 1e-6 * np.maximum(np.abs(low), 1e-3))
        self.price_range = np.column_stack([low, high])
        self.whole = shuffled_offers(log, Problem(log.x.shape[1], self.price_range), seed)
        self.first_stage = None if log.instruments is None else FirstStage.fit(log, self.whole, log_price)
        if self.first_stage:
            self.whole.control = self.first_stage.residual
        self.sample = self.whole[: min(_MOST_ROWS, max(50_000, _MOST_CELLS // (1 + log.x.shape[1])))]
        self.splits = segmentations(log, self.sample)
        self.rules = [] if log.items else [OldPrices.fit(self.sample, k) for k in range(len(low))]
        self.corridor = item_corridor(log.items, log.price) if log.items else None
        self.discount = 1.0

    def take(self, rows: np.ndarray) -> LoggedOffers:
        """Give the offers that have these places in the log."""
        return self.whole.take(self.whole.place.argsort()[rows])

    def fit(self, new_agent: Callable[[], Agent]) -> Agent:
        """Fit an agent from `new_agent` on the whole log.

        The rows of a sales table count for less from now on if an item's neighbouring periods share their
        luck. That pools the items' elasticities more, and widens their intervals.
        """
        items, whole = self.log.items, self.whole
        if items is None:
            return self._fit_on(new_agent, whole)
        stride = len(whole) // _PILOT_ROWS + 1
        pilot = whole[items.ranks[items.codes[whole.rows]] % stride == 0]
        agent = self._fit_on(new_agent, pilot)
        if (discount := serial_correlation(Predictor(agent, pilot), pilot, items)) > _LEAST_DISCOUNT:
            self.discount, whole.weight = discount, whole.weight / discount
        return agent if self.discount == stride == 1 else self._fit_on(new_agent, whole)

    def _fit_on(self, new_agent: Callable[[], Agent], offers: LoggedOffers) -> Agent:
        agent = new_agent()
        try:
            return fit_on(agent, offers)
        except ValueError:
            # The agent names a row that it refuses by its place, so it must refuse it in the log's order.
            fit_on(new_agent(), self.take(np.arange(len(self.whole))))
            raise
