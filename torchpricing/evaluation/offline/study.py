"""What is known of a log before a model is fitted, and the fit that follows from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Array
from torchpricing.data import OfferLog
from torchpricing.evaluation.offline.movement import FirstStage
from torchpricing.evaluation.offline.old_prices import OldPrices
from torchpricing.evaluation.offline.predictor import Predictor, fit_on
from torchpricing.evaluation.offline.price_list import price_band, serial_correlation
from torchpricing.evaluation.offline.sample import Sample
from torchpricing.evaluation.offline.weights import LoggingPolicy

_MOST_ROWS, _MOST_CELLS = 300_000, 12_000_000
_PILOT_ROWS = 40_000  # of whole items, which show how much an item's periods share
_LEAST_DISCOUNT = 1.25  # a smaller design effect may be chance, and is not worth a second fit


@dataclass(frozen=True)
class Study:
    """What can be said of a log before any model is fitted.

    Attributes:
        log: The log.
        whole: All its rows.
        sample: Its rows in random order. A long log is cut short, to bound the cost of the evaluation.
        rules: A description of how each product's old prices were set. A sales table has none.
        randomised: Whether the user says that chance set them, by a declaration or by giving propensities.
        first_stage: That of the instruments, if there are any.
        band: For a sales table, the lowest and the highest price [L, 2] that each item may get.
        discount: The number of an item's rows that count as one, as they share their luck.
    """

    log: OfferLog
    whole: Sample
    sample: Sample
    rules: list[OldPrices]
    randomised: bool
    first_stage: FirstStage | None
    band: Array | None
    discount: float = 1.0

    @classmethod
    def of(cls, log: OfferLog, randomised: bool, seed: int, log_price: bool = False) -> "Study":
        """Study a log. `seed` orders the sample's rows, and `log_price` is the model's setting."""
        most = min(_MOST_ROWS, max(50_000, _MOST_CELLS // (1 + log.x.shape[1])))
        whole, stage = Sample.of(log), None
        if log.instruments is not None:
            stage = FirstStage.fit(log, whole, log_price)
            whole = replace(whole, control=stage.residual)
        sample = whole.shuffled(np.random.default_rng(seed), most)
        rules = [OldPrices.fit(sample, product) for product in range(sample.price.shape[1]) if not log.items]
        band = price_band(log.items, log.price) if log.items else None
        return cls(log, whole, sample, rules, randomised or log.propensity is not None, stage, band)

    @property
    def logging(self) -> LoggingPolicy | None:
        """The policy that drew the logged prices, or None if they were not drawn at random."""
        log = self.log
        if not self.randomised:
            return None
        # An agent's quote that did not explore is the policy's one price, so its propensity is a probability.
        implied = None if log.explored is None or log.propensity is None else ~log.explored
        return LoggingPolicy(self.rules, log.propensity, implied if log.atom is None else log.atom)

    def fitted(self, new_agent: Callable[[], Agent]) -> tuple[Agent, "Study"]:
        """Fit an agent from `new_agent` on the whole log. Also return the study, with the weights used.

        The rows of a sales table count for less if an item's neighbouring periods share their luck. That
        pools the items' elasticities more, and widens their intervals.
        """
        items, study = self.log.items, self
        if items is None:
            return fit_on(new_agent(), self.whole), self
        stride = len(self.whole) // _PILOT_ROWS + 1
        pilot = self.whole[items.codes % stride == 0]
        agent = fit_on(new_agent(), pilot)
        discount = serial_correlation(Predictor(agent, pilot), pilot, items)
        if discount > _LEAST_DISCOUNT:
            whole, sample = (
                replace(rows, weight=rows.weight / discount) for rows in (self.whole, self.sample)
            )
            study = replace(self, whole=whole, sample=sample, discount=discount)
        return (agent if study is self and stride == 1 else fit_on(new_agent(), study.whole)), study
