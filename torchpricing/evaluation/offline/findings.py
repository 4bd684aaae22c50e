"""Evaluate an agent that was fitted on a log: estimate its value, and gather the warnings and curves."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Array
from torchpricing.data.errors import count
from torchpricing.evaluation.offline import cautions, curves, leaks, row_cautions
from torchpricing.evaluation.offline.cautions import Caution
from torchpricing.evaluation.offline.corridor import corridor_applies, fit_corridor, keep_rising_items
from torchpricing.evaluation.offline.errors import Errors
from torchpricing.evaluation.offline.offers import LoggedOffers
from torchpricing.evaluation.offline.predictor import Predictor, fit_on
from torchpricing.evaluation.offline.price_list import PriceList, price_list, usual_prices
from torchpricing.evaluation.offline.study import Study
from torchpricing.evaluation.offline.value import (
    LEAST_ROWS,
    MODEL_BASED,
    PolicyValue,
    modelled_value,
    policy_value,
)
from torchpricing.evaluation.offline.wording import pretty

_FEW_GROUPED_ROWS = 100  # so few rows of many trials each cannot be split into folds
_LEAST_FOLDED_CLUSTERS = 9  # with fewer, a fold could not be fitted on the others
_MANY_STOPPED = 0.5  # of the items; that more of them stop at an end of their corridor deserves a warning
_MOST_DRAWN_PRODUCTS = 6
_SMALL_SHORTFALL = 0.1  # of the gain; the saved agent may earn this much less than those that were evaluated
_GRAVE_SHORTFALL = 0.2  # of the reward; no wide interval excuses a shortfall that is larger

_MODEL_ASSUMES = (
    "The estimate is model-based. It assumes that {}, that the model has the right shape, and that {}."
)
_STOCK_ASSUMES = " Both the old and the new prices are valued as if the stock never ran out."
_WEIGHTS_ASSUME = (
    "The estimate is doubly robust. It holds if {} or if the model has the right shape; at prices that were "
    "never tried it rests on the model alone. It assumes that future customers are like the log's."
)


class Findings:
    """The results of evaluating an agent on a log.

    Args:
        agent: The agent that was fitted on all of the log.
        study: The log and its sample of N rows.
        new_agent: It builds an untrained agent like that one.
        may_confine: Whether an agent that would stray far from each customer's old prices gets a corridor.

    Attributes:
        log_likelihood: The model's log-likelihood on the whole log.
        logged_reward: The mean reward that the log's own offers earned.
        new_price: The agent's prices for the sample, [N, K].
        in_corridor: Whether those prices are kept within a corridor around the old ones.
        value: The estimated reward of the new prices, or None if the log is too short.
        cautions: The reasons to distrust the results.
        curves: The demand and reward curves of each product that is drawn.
        elasticities: Each product's elasticities, overall and by segment.
        errors: The model's standard errors.
        prices: The price list of a sales table, or None.
        gain_within_stock: The model's gain if each row has only the log's stock, or None if it has none.
    """

    def __init__(self, agent: Agent, study: Study, new_agent: Callable[[], Agent], may_confine: bool) -> None:
        log, sample, whole, predictor = study.log, study.sample, study.whole, Predictor(agent, study.sample)
        self.study, self.errors = study, Errors(predictor, whole, study.first_stage, log.weight is not None)
        self.log_likelihood = predictor.log_likelihood(whole)
        self.logged_reward = whole.mean(predictor.earned(whole, whole.price))
        self.prices, self.gain_within_stock = None, None
        if log.items and study.corridor is not None:
            keep_rising_items(predictor, last := study.take(log.items.last), study.corridor)
            self.prices = price_list(self.errors, log.items, last, study.corridor)

        best = predictor.recommend(sample)
        self.in_corridor = may_confine and _needs_corridor(agent, study, best)
        confine = fit_corridor(sample) if self.in_corridor else lambda fitted: fitted
        confine(agent)
        self.new_price = new = predictor.recommend(sample)
        self.value = self._value(lambda rows: confine(fit_on(new_agent(), rows)))

        self.cautions = list(find_cautions(predictor, study, best, self.in_corridor))
        if self.value:
            self.cautions += _saved_agent_falls_short(self.value)
        if self.prices:
            self.cautions += row_cautions.substitution(log, predictor, sample, self.prices)
            self.cautions += _stopped_items(self.prices)
        if log.stock is not None:
            self.gain_within_stock = row_cautions.gain_within_stock(log, predictor, sample, new)
            if self.value:
                self.cautions += row_cautions.short_stock(self.value.gain.estimate, self.gain_within_stock)

        products = range(new.shape[1])
        self.elasticities = [curves.elasticities(self.errors, sample, new, k, study.splits) for k in products]
        self.curves = [
            curves.price_curves(self.errors, sample, new, k, _usual_prices(study, k, self.in_corridor))
            for k in products[:_MOST_DRAWN_PRODUCTS]
        ]

    def _value(self, train: Callable[[LoggedOffers], Agent]) -> PolicyValue | None:
        """Estimate what the new prices earn, by agents that `train` fits on folds if the log allows any."""
        study, log, predictor = self.study, self.study.log, self.errors.predictor
        if study.whole.trials.sum() < LEAST_ROWS:
            return None
        fixed = log.items is not None or (log.trials is not None and len(study.whole) < _FEW_GROUPED_ROWS)
        if fixed or study.first_stage:
            return modelled_value(self.errors, study.sample, self.new_price, self.logged_reward, fixed)
        rules = study.rules if study.randomised else None
        return policy_value(predictor, train, study.sample, len(study.whole), rules, _folds_by_cluster(study))

    @property
    def assumptions(self) -> str:
        """The sentences that say what the headline estimate rests on."""
        method = self._method_assumes()
        return method + _STOCK_ASSUMES if self.study.whole.sold_out.any() else method

    @property
    def doubtful(self) -> bool:
        """Whether some warning means that the estimated gain cannot be relied on."""
        kinds = {caution.kind for caution in self.cautions}
        return any(caution.grave for caution in self.cautions) or bool(kinds & {"cannibalised", "shortfall"})

    def _method_assumes(self) -> str:
        study, log, chance = self.study, self.study.log, "prices were drawn at random"
        if self.value and self.value.method != MODEL_BASED:
            known = log.propensity is not None
            return _WEIGHTS_ASSUME.format(
                "the logged propensities are right" if known else f"{chance} given the features"
            )
        cause = "the features include everything that affected both the old prices and demand"
        if study.first_stage:
            cause = "the instruments affected demand only through the price"
        if log.items:
            return _MODEL_ASSUMES.format(
                chance if study.randomised else cause, "the items take no sales from each other"
            )
        return _MODEL_ASSUMES.format(cause, "future customers are like the log's")

    def evaluation(self) -> dict[str, Any]:
        """Build the `evaluation` entry of summary.json. All its rewards are per offer."""
        result: dict[str, Any] = {"logged_reward": self.logged_reward}
        if self.gain_within_stock is not None:
            result["gain_within_stock"] = self.gain_within_stock
        if stage := self.study.first_stage:
            result["first_stage_f"] = stage.strength
        if (value := self.value) is None:
            return result | dict.fromkeys(("policy_reward", "low", "high", "method", "gain"))
        return result | {
            "policy_reward": value.reward.estimate,
            "low": value.reward.low,
            "high": value.reward.high,
            "method": value.method,
            "assumptions": self.assumptions,
            "gain": value.gain._asdict(),
            "estimates": {method: estimate._asdict() for method, estimate in value.estimates.items()},
            "held_out_rows": len(value.tested) if value.folds else 0,
        }


def _needs_corridor(agent: Agent, study: Study, best: Array) -> bool:
    """Tell whether the `best` prices [N, K] stray from those of an unrandomised log, and may be confined."""
    if study.randomised or study.log.items:
        return False
    strays = cautions.untried_prices(study.sample, study.rules, best).mean(0).max() > cautions.TOO_MANY
    return bool(strays) and corridor_applies(agent, study.sample, study.rules)


def _folds_by_cluster(study: Study) -> bool:
    """Tell whether whole clusters can be held out. They cannot if a feature names them."""
    sample = study.sample
    if not sample.clustered or (n := len(np.unique(sample.cluster))) < _LEAST_FOLDED_CLUSTERS:
        return False
    for levels, codes in study.log.segments.values():
        if 2 * len(levels) > n:
            pairs = np.unique(sample.cluster * len(levels) + codes[sample.rows])
            if len(pairs) <= max(n, len(levels)):
                return False
    return True


def _saved_agent_falls_short(value: PolicyValue) -> Iterator[Caution]:
    """Warn if the estimate, which is of agents fitted on parts of the log, does not hold for the saved one.

    Two sound fits differ by chance, so a shortfall within the gain's own margin of error is let pass. Such a
    shortfall cannot turn a clear gain into a loss.
    """
    gain = value.gain
    margin = min(gain.estimate - gain.low, gain.high - gain.estimate)  # the other side allows for a bias too
    grave = not value.shortfall <= _GRAVE_SHORTFALL * abs(value.reward.estimate)
    if grave or value.shortfall > max(margin, _SMALL_SHORTFALL * abs(gain.estimate)):
        yield Caution(
            "shortfall",
            f"The saved agent's prices earn {pretty(value.shortfall, 3)} an offer less than those of an "
            "agent that was fitted on part of the log, by that agent's model, so the estimated gain may not "
            "hold for them. A few odd rows may have misled the fit; look for extreme prices, costs and "
            "features.",
            grave,
        )


def _stopped_items(prices: PriceList) -> Iterator[Caution]:
    """Warn if most items stop short of their best price."""
    if (stopped := prices.at_corridor).mean() > _MANY_STOPPED:
        yield Caution(
            "outside",
            f"For {int(stopped.sum()):,} of {count(len(stopped), 'item')} the best price lies beyond "
            "those that the item has had, so its new price is held near them; train again on the sales that "
            "follow a change before going further.",
            grave=False,
        )


def find_cautions(predictor: Predictor, study: Study, best: Array, in_corridor: bool) -> Iterator[Caution]:
    """Yield the warnings, root causes first. `best` [N, K] holds the prices before any corridor applies."""
    log, sample, whole, problem = study.log, study.sample, study.whole, predictor.agent.problem
    if whole.trials.sum() < LEAST_ROWS + log.x.shape[1]:
        yield Caution(
            "few_rows",
            f"The log has too few rows ({len(whole):,}) to fit and check a model of {log.x.shape[1] + 2:,} "
            "or more coefficients; gather more offers, or use fewer features.",
        )
    yield from leaks.constant_response(log, whole)
    yield from cautions.single_prices(log, whole)
    yield from leaks.leaks_and_separation(log, sample, penalised=predictor.model.penalty > 0)
    yield from row_cautions.missing_zeros(log, predictor, sample)
    yield from cautions.determined_prices(log, sample, study.rules, study.randomised)
    yield from row_cautions.weak_instruments(study.first_stage)
    if np.ptp(sample.y, axis=0).any():
        yield from cautions.rising_demand(log, predictor, sample, study.splits)
    yield from cautions.no_outside_option(log)
    if not log.items:  # an item has a corridor of its own, which the price list speaks of
        yield from cautions.edge_prices(log, best, problem.low, problem.high)
        outside = cautions.untried_prices(sample, study.rules, best)
        yield from cautions.extrapolation(log, outside, in_corridor, study.randomised)
    yield from row_cautions.few_clusters(log)
    yield from leaks.redundant_columns(log)


def _usual_prices(study: Study, product: int, in_corridor: bool) -> Array | None:
    """Give each customer's usual price [N] if prices are so personal that no one price suits all, or None."""
    if items := study.log.items:
        return usual_prices(items, study.whole)[items.codes[study.sample.rows]]
    rule = study.rules[product]
    if rule.explained <= cautions.DETERMINED and not in_corridor:
        return None
    usual = rule.usual(study.sample)
    return usual if (usual > 0).all() else None
