"""Evaluate an agent that was fitted on a log: estimate its value, and gather the warnings and curves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpricing.agent import Agent
from torchpricing.core import Array, squeezed
from torchpricing.data import OfferLog
from torchpricing.evaluation.offline import cautions, curves, leaks
from torchpricing.evaluation.offline.cautions import Caution
from torchpricing.evaluation.offline.corridor import apply_corridor, corridor_applies, fit_corridor
from torchpricing.evaluation.offline.curves import Curves, Elasticity
from torchpricing.evaluation.offline.old_prices import OldPrices
from torchpricing.evaluation.offline.predictor import Predictor
from torchpricing.evaluation.offline.sample import Sample, segmentations
from torchpricing.evaluation.offline.value import LEAST_ROWS, MODEL_BASED, PolicyValue, policy_value
from torchpricing.evaluation.offline.weights import LoggingPolicy

_MOST_ROWS, _MOST_CELLS = 300_000, 12_000_000
_MOST_DRAWN_PRODUCTS = 6

_MODEL_ASSUMES = (
    "The estimate is model-based. It assumes that the features include everything that affected both the "
    "old prices and demand, that the model has the right shape, and that future customers are like the log's."
)
_WEIGHTS_ASSUME = (
    "The estimate is doubly robust. It holds if {} or if the model has the right shape; at prices that were "
    "never tried it rests on the model alone. It assumes that future customers are like the log's."
)


@dataclass(frozen=True)
class Study:
    """What can be said of a log before any model is fitted.

    Attributes:
        log: The log.
        sample: Its rows in random order. A long log is cut short, to bound the cost of the evaluation.
        rules: A description of how each product's old prices were set.
        randomised: Whether the user says that chance set them, by a declaration or by giving propensities.
    """

    log: OfferLog
    sample: Sample
    rules: list[OldPrices]
    randomised: bool

    @classmethod
    def of(cls, log: OfferLog, randomised: bool, seed: int) -> "Study":
        """Study a log. The `seed` decides the order of the sample's rows."""
        most = min(_MOST_ROWS, max(50_000, _MOST_CELLS // (1 + log.x.shape[1])))
        sample = Sample.of(log).shuffled(np.random.default_rng(seed), most)
        rules = [OldPrices.fit(sample, product) for product in range(sample.price.shape[1])]
        return cls(log, sample, rules, randomised or log.propensity is not None)

    @property
    def logging(self) -> LoggingPolicy | None:
        """The policy that drew the logged prices, or None if they were not drawn at random."""
        log = self.log
        if not self.randomised:
            return None
        # An agent's quote that did not explore is the policy's one price, so its propensity is a probability.
        implied = None if log.explored is None or log.propensity is None else ~log.explored
        return LoggingPolicy(self.rules, log.propensity, implied if log.atom is None else log.atom)


@dataclass(frozen=True)
class Findings:
    """The results of evaluating an agent on a log.

    Attributes:
        study: The log and its sample of N rows.
        log_likelihood: The model's log-likelihood on the whole log.
        logged_reward: The mean reward that the log's own offers earned.
        new_price: The agent's prices for the sample, [N, K].
        held: Whether those prices are kept within a corridor around the old ones.
        value: The estimated reward of the new prices, or None if the log is too short.
        cautions: The reasons to distrust the results.
        curves: The demand and reward curves of each product that is drawn.
        elasticities: Each product's elasticities, overall and by segment.
    """

    study: Study
    log_likelihood: float
    logged_reward: float
    new_price: Array
    held: bool
    value: PolicyValue | None
    cautions: list[Caution]
    curves: list[Curves]
    elasticities: list[list[Elasticity]]

    @property
    def assumptions(self) -> str:
        """The sentences that say what the headline estimate rests on."""
        if self.value is None or self.value.method == MODEL_BASED:
            return _MODEL_ASSUMES
        if self.study.log.propensity is not None:
            return _WEIGHTS_ASSUME.format("the logged propensities are right")
        return _WEIGHTS_ASSUME.format("prices were drawn at random given the features")

    def evaluation(self) -> dict[str, Any]:
        """Build the `evaluation` entry of summary.json. All its rewards are per offer."""
        result: dict[str, Any] = {"logged_reward": self.logged_reward}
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
            "held_out_rows": len(value.held_out),
        }


def examine(agent: Agent, study: Study, new_agent: Callable[[], Agent], may_hold: bool) -> Findings:
    """Judge an `agent` that was fitted on all of the log; `new_agent` builds an untrained one like it.

    With `may_hold`, an agent that would stray far from each customer's old prices is held near them.
    """
    log, sample, whole = study.log, study.sample, Sample.of(study.log)
    predictor = Predictor(agent, sample, n_rows=len(whole))
    best, splits = predictor.recommend(sample), segmentations(log, sample)
    outside = cautions.unseen_prices(sample, study.rules, best)
    strays = may_hold and not study.randomised and outside.mean(0).max() > cautions.TOO_MANY
    held = bool(strays and corridor_applies(agent, sample, study.rules))
    planes = fit_corridor(sample) if held else None
    apply_corridor(agent, planes)
    new = predictor.recommend(sample) if held else best

    def train(rows: Sample) -> Agent:
        fresh = new_agent()
        fresh.fit(rows.x, squeezed(rows.price), squeezed(rows.y), cost=squeezed(rows.cost))
        apply_corridor(fresh, planes)
        return fresh

    value = None
    if len(sample) >= LEAST_ROWS:
        value = policy_value(predictor, train, sample, len(whole), study.logging)
    products = range(new.shape[1])
    return Findings(
        study,
        predictor.log_likelihood(whole),
        float(predictor.earned(whole, whole.price).mean()),
        new,
        held,
        value,
        list(find_cautions(predictor, study, best, held)),
        [
            curves.price_curves(predictor, sample, new, k, _usual_prices(study, k, held))
            for k in products[:_MOST_DRAWN_PRODUCTS]
        ],
        [curves.elasticities(predictor, sample, new, k, splits) for k in products],
    )


def find_cautions(predictor: Predictor, study: Study, best: Array, held: bool) -> Iterator[Caution]:
    """Yield the warnings, root causes first. `best` [N, K] holds the prices before any corridor applies."""
    log, sample, whole, problem = study.log, study.sample, Sample.of(study.log), predictor.agent.problem
    if len(whole) < LEAST_ROWS + log.x.shape[1]:
        yield Caution(
            "few_rows",
            f"The log has too few rows ({len(whole):,}) to fit and check a model of {log.x.shape[1] + 2:,} "
            "or more coefficients; gather more offers, or use fewer features.",
        )
    yield from leaks.constant_response(log, whole)
    yield from cautions.single_prices(log, whole)
    yield from leaks.leaks_and_separation(log, sample, penalised=predictor.model.penalty > 0)
    yield from cautions.determined_prices(log, study.rules, study.randomised)
    if np.ptp(sample.y, axis=0).any():
        yield from cautions.rising_demand(log, predictor, sample, segmentations(log, sample))
    yield from cautions.no_outside_option(log)
    yield from cautions.edge_prices(log, best, problem.low, problem.high)
    outside = cautions.unseen_prices(sample, study.rules, best)
    yield from cautions.extrapolation(log, outside, held, study.randomised)
    yield from leaks.redundant_columns(log)


def _usual_prices(study: Study, product: int, held: bool) -> Array | None:
    """Give each customer's usual price [N] if prices are so personal that no one price suits all, or None."""
    rule = study.rules[product]
    if rule.explained <= cautions.DETERMINED and not held:
        return None
    usual = rule.usual(study.sample)
    return usual if (usual > 0).all() else None
