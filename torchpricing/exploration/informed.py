"""Exploration that buys as much information about θ as will pay for itself, and no more."""

import math
from contextlib import suppress

import numpy as np
import torch

from torchpricing.core import TINY, Array, Offers, Problem, Quotes, number
from torchpricing.exploration.base import Bands, Kernel
from torchpricing.exploration.planning import Plan, plan_tests
from torchpricing.exploration.simple import margin
from torchpricing.exploration.survey import FAR_ABOVE, FAR_BELOW, open_zones
from torchpricing.models import GLM, DemandModel
from torchpricing.models.base import width
from torchpricing.optim import FitError
from torchpricing.policies import Policy, Sampler
from torchpricing.policies.base import prices_for
from torchpricing.rewards import Objective

# The opening's bands, as shares of the way from the cost to the ceiling. The low ones find a market whose
# range is far too wide.
_OPENING_EDGES = np.array([0.0, 0.03, 0.12, 0.3, 0.6, 1.0])
_OPENING_WEIGHTS = np.array([0.06, 0.12, 0.34, 0.34, 0.14])
_PLANNING_ROWS = 256  # past customers who stand for those to come
_USUAL_ROWS, _LEAST_ROWS = 12, 3  # for each product; the second is for a very wide model
_PLANNING_CELLS = 2**18  # of ψ, for those rows together
_FIRST_TESTS = 150.0  # around a reference price, before any outcome has come
# The far bands' ends and least widths, in margins from φ(x).
_FAR_EDGES = np.array([[*FAR_BELOW, 0.2], [*FAR_ABOVE, 0.2]])
_LEAST_TESTS = 0.005  # of the draws are tests however well θ seems to be known
_FIRST_SURVEY = 20  # offers; by then it can show that nobody buys at the prices that the opening led to
_SURVEY_GROWTH = 0.5  # a zone's looks are spread over this growth in the offers
_SURVEY_PAUSE = 3  # once both zones are ruled out, they are judged again after so many times as many offers
_MOST_LOOKS = 0.3  # of the draws, for each far zone that has not been ruled out
_BENT_LOOKS = 0.04  # of the draws, for each far zone once demand has bent, as its steps must be measured
_RAMP = 10  # at first, no more than this many customers are expected for each that has come
_MEMORIES = 10  # under a drift, information serves for at most this many of the model's memories
_SPREAD, _LEAST_DRAWS = 0.12, 10.0  # the needed tests are spread over this much growth, or this many draws
_PAUSE = 0.25  # while no test pays, the plan is made again only after this much growth
_TEST_WIDTH = 0.6  # of the stride; tests vary, so that they also show the shape of demand
_SHORTEST, _LONGEST = 0.01, 0.75  # strides, as shares of the margin; a longer test would come near the cost
_SUPPLY = 0.35  # draws are too few if those within this growth cannot hold the needed tests
_SHORTAGE_AGE, _MOST_SHORTAGE = 1000, 4.0  # from this age, too few draws make tests up to twice as long


class Informed(Kernel):
    """A narrow band around φ(x), a test band on each side of it, and a far band beyond each of those.

    The error in θ costs each future customer ½ tr(AΣ), where Σ is θ's covariance and A says how the best
    price answers to θ. A test price shrinks Σ and costs some reward now. The test bands get the weight at
    which the two balance, on the side where information is cheaper, and none once it no longer pays.
    Tests that still wait for their outcome count as made. All this trusts the model, so the far bands always
    keep a small weight. They show a model that is wrong, and a second peak of profit.

    Information pays most early, so it is bought as if ten more customers will come for each that has, up to
    `horizon` in all, and never fewer than have come. With a model that has no covariance, every draw is a
    test.

    Args:
        step: How far a test lies from φ(x), as a share of the margin over cost. The kernel shortens it where
            demand is steep, and lengthens it where ε supplies too few tests.
        narrow: How far the other draws stray from φ(x), as a share of the margin.
        horizon: The number of customers that are expected in all.
        opening: The number of first prices, which are spread over the range above the cost. With reference
            prices, they are tests around those.
        far: The share of the draws that look far away.

    Raises:
        ValueError: If a setting is out of range.
    """

    avoids_losses = True
    saved = ("weights", "stride", "edges", "rest", "wanted", "looks", "survey_due")

    def __init__(
        self,
        step: float = 0.35,
        narrow: float = 0.03,
        horizon: float = 30000,
        opening: int = 10,
        far: float = 0.001,
    ) -> None:
        self.step = number("step", step, most=_LONGEST, open=True)
        self.narrow = number("narrow", narrow, most=1.0, open=True)
        self.horizon, self.opening = number("horizon", horizon), number("opening", opening)
        self.far = number("far", far, most=0.5)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.weights = np.empty((0, 5))  # of the bands, for each product, once the opening is over
        # For each product: the tests to make, the draws to spread them over, and the odds of the two sides.
        self.wanted = np.empty((0, 4))
        self.looks = np.zeros(2)  # further weight for the far bands
        self.survey_due = 0.0  # the number of offers at which to judge that again
        self._set_stride(self.step)
        self.rest = [0.0, 0.0]  # the ages between which there is no need to look again

    def bands(self, x: Array, cost: Array, price: Array, low: Array, high: Array) -> Bands:
        if not len(self.weights):
            start = np.minimum(np.maximum(low, cost), (low + high) / 2)[..., None]
            edges = np.minimum(start + (high[..., None] - start) * _OPENING_EDGES, high[..., None])
            return Bands(edges[..., :-1], edges[..., 1:], _OPENING_WEIGHTS * np.ones((*price.shape, 1)))
        reach = margin(price, cost, low, high)[..., None]
        price, low, high = price[..., None], low[..., None], high[..., None]
        # A band that would cross a bound is cut off there, but keeps some width and so a density.
        width = np.minimum(reach * self.edges[2], high - low)
        left = np.maximum(np.minimum(price + reach * self.edges[0], high - width), low)
        right = np.minimum(np.maximum(price + reach * self.edges[1], left + width), high)
        return Bands(left, right, self.weights[None].repeat(len(x), 0))

    @property
    def test_share(self) -> float:
        return 1 - float(self.weights[:, 0].prod()) if len(self.weights) else 1.0

    def start_near_policy(self) -> None:
        if not len(self.weights):
            self.wanted = np.tile([_FIRST_TESTS, _LEAST_DRAWS, 0.5, 0.5], (self.problem.n_products, 1))
            self._set_weights(0.0)

    def expect(self, waiting: Quotes) -> None:
        if len(self.wanted):
            reach = margin(waiting.policy_price, waiting.cost, waiting.low, waiting.high)
            tests = np.abs(waiting.price - waiting.policy_price) > self.edges[2, 0] * reach
            self._set_weights(tests.sum(0))

    def survey(self, objective: Objective, policy: Policy, offers: Offers, rate: float) -> None:
        n, model = float(offers.weight.sum()), objective.model
        if self.problem.n_products > 1 or not self.far or not model.predicts or n < _FIRST_SURVEY:
            return
        if n >= self.survey_due or n < self.survey_due / _SURVEY_PAUSE:  # it falls after a jump in demand
            draws = _SURVEY_GROWTH * n * rate + TINY
            wanted = open_zones(objective, policy, offers, self._ahead(n, model))
            self.looks = np.minimum(_MOST_LOOKS, wanted / draws)
            self.survey_due = n * (1 if self.looks.any() else _SURVEY_PAUSE)
        if isinstance(model, GLM) and getattr(model.feature_map, "stepped", None):
            self.looks = np.maximum(self.looks, _BENT_LOOKS)
        if len(self.wanted):
            self._set_weights(0.0)

    def adapt(self, objective: Objective, policy: Policy, sample: Sampler, age: float, rate: float) -> None:
        if (age < self.opening and not self.rest[0]) or self.rest[0] < age < self.rest[1]:
            return
        k, model = self.problem.n_products, objective.model
        plan = Plan(np.full(k, math.inf), np.full((k, 2), 0.5), 0.0)
        if isinstance(model, GLM):
            rows = min(max(_PLANNING_ROWS // k, _USUAL_ROWS), _PLANNING_CELLS // (k * width(model)))
            offers = sample(k * max(rows, _LEAST_ROWS))
            with torch.no_grad():
                price = prices_for(policy, offers).clamp(offers.low, offers.high)
            ahead = self._ahead(age, model)
            with suppress(FitError):  # θ is then too poorly known to plan by, so test freely
                plan = plan_tests(objective, model, offers, price, self.stride, ahead)
                self._fit_stride(plan, max(1.0, _SUPPLY * age * rate) if age > _SHORTAGE_AGE else math.inf)
        draws = max(_LEAST_DRAWS, _SPREAD * min(age, model.memory) * rate)
        self.wanted = np.column_stack([plan.tests, np.full(k, draws), plan.side])
        self._set_weights(0.0)
        self.rest = [age, age if plan.tests.any() else age + _PAUSE * min(age, model.memory)]

    def _ahead(self, age: float, model: DemandModel) -> float:
        """Return the number of customers whom information that is bought at this `age` should serve."""
        return min(max(age, min(self.horizon - age, _RAMP * age)), _MEMORIES * model.memory)

    def _set_weights(self, unanswered: Array | float) -> None:
        """Weigh the bands, given how many of each product's tests [K] still wait for their outcome."""
        tests, draws, *side = self.wanted.T
        share = np.clip((tests - unanswered) / draws, _LEAST_TESTS / len(tests), 1)
        far = (self.looks + self.far / 2) / len(tests)
        near = (1 - far.sum()) * np.column_stack([1 - share, *(share * side)])
        self.weights = np.column_stack([near, np.tile(far, (len(tests), 1))])

    def _fit_stride(self, plan: Plan, supply: float) -> None:
        """Shorten the step where demand is steep, and lengthen it where ε supplies too few tests."""
        shortage = min(_MOST_SHORTAGE, max(1.0, plan.tests.max() * (self.stride / self.step) ** 2 / supply))
        # A test's loss grows with the square of its stride, and on usual demand is about 2 × step².
        affordable = self.stride * math.sqrt(2 * self.step**2 * shortage / (plan.loss + TINY))
        wanted = min(self.step * math.sqrt(shortage), affordable, _LONGEST)
        self._set_stride(max(wanted, self.stride / 2, _SHORTEST))

    def _set_stride(self, stride: float) -> None:
        self.stride = stride
        narrow = self.narrow * min(1.0, stride / self.step)
        middle, width = np.array([0.0, -stride, stride]), np.array([2 * narrow, *[_TEST_WIDTH * stride] * 2])
        near = np.stack([middle - width / 2, middle + width / 2, width])
        self.edges = np.column_stack([near, _FAR_EDGES.T])  # each band's ends and least width, in margins
