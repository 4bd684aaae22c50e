"""The ε-policy-gradient agent: it quotes, observes and learns."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from torchpricing import schedules
from torchpricing.agent import checks, forks, inputs, logs, recipe, storage
from torchpricing.agent.constraints import follow_guardrails
from torchpricing.agent.learner import Learner
from torchpricing.agent.ledger.decisions import decision_log
from torchpricing.agent.ledger.ledger import Ledger
from torchpricing.agent.ledger.numbering import MOST_IDS, IdFile
from torchpricing.agent.ledger.records import Status
from torchpricing.agent.quoting import Quoter
from torchpricing.core import (
    Array,
    ArrayLike,
    Offers,
    Part,
    PriceRange,
    Problem,
    Quotes,
    State,
    StrPath,
    autograd_on,
    in_mode,
    number,
    squeezed,
    unshared,
    whole_number,
)
from torchpricing.core.modules import full_precision
from torchpricing.exploration import Informed, Kernel
from torchpricing.guardrails import Guardrails
from torchpricing.models import GLM, DemandModel
from torchpricing.optim import best_prices
from torchpricing.optim.lbfgs import load_optimisers
from torchpricing.policies import MLP, AscentRule, NetworkPolicy, Policy
from torchpricing.rewards import Objective, Reward, RewardLike, as_reward

Method = TypeVar("Method", bound=Callable[..., Any])
Role = TypeVar("Role", bound=Part)

_EPSILON_SCALE = 10.0  # ε is high, since the default kernel spends it only on the tests that pay
_NEWEST_OUTCOMES = 64  # the oldest quote among so many shows how late outcomes come
_ROLES: dict[str, type[Part]] = {
    "model": DemandModel,
    "policy": Policy,
    "exploration": Kernel,
    "schedule": schedules.Schedule,
    "lr_schedule": schedules.Schedule,
    "learner": Learner,
    "ledger": Ledger,
    "guardrails": Guardrails,
}


@dataclass(slots=True)
class Quote:
    """What `Agent.quote` returns for B customers.

    Attributes:
        price: The prices to charge: [B], or [B, K] for several products.
        id: The ids [B] under which to report the outcomes to `Agent.observe`.
        explored: Whether [B] each price came from the exploration kernel.
    """

    price: Array
    id: NDArray[np.int64]
    explored: NDArray[np.bool_]


def _exclusive(method: Method) -> Method:
    """Run a method for one thread at a time, with the modules in `eval` mode and autocast off.

    A call that fails also forgets the features' names if it took them from a first frame, and any new levels.
    """

    @wraps(method)
    def locked(self: "Agent", *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            if self.model.training or self.policy.training or torch.is_autocast_enabled(self._device_type):
                with in_mode(self.model, self.policy, training=False), full_precision(self.problem.device):
                    return locked(self, *args, **kwargs)
            names, categories = self.feature_names, self.problem.categories
            sizes = categories and (self.n_quoted + self.n_logged, list(map(len, categories)))
            try:
                return method(self, *args, **kwargs)
            except ValueError:
                if self.feature_names is not names:
                    self._connect(names)
                if sizes and sizes[0] == self.n_quoted + self.n_logged:  # no row holds their codes
                    for category, size in zip(categories, sizes[1], strict=True):
                        category.truncate(size)
                raise

    return cast(Method, locked)


class Agent(Part):
    """Learns what to charge each customer while it sells.

    Call `quote` for prices, and `observe` when you know what the customers did. Calls from several threads
    take turns, and a call with bad input changes nothing. Shapes are for B customers, F features and K
    products.

    Each part is also an attribute of the same name. A part that already serves another agent is left to
    that one, and this agent gets a new part with the same settings.

    Args:
        n_features: F, the number of columns that describe a customer.
        price_range: The lowest and the highest price, `(low, high)`, or one such pair for each product.
        model: The demand model. The default is a `GLM` of buying or not.
        policy: φ: a `Policy`, or a class or function that builds a network from `(n_inputs, n_outputs)`.
        reward: What an offer earns: `profit`, `revenue`, a `Reward`, or a function r(x, price, y).
        exploration: The kernel that explored prices are drawn from. The default is `Informed()`.
        schedule: ε, the probability of exploring. The default is 10 / √t.
        lr_schedule: η, the policy's step size. The default is 1.
        learner: It decides when to learn.
        ledger: It keeps the quotes that wait for their outcome.
        guardrails: Rules that hold for every price. By default there are none.
        product_features: For each name, the K columns of x that describe one product each.
        categories: For each category's name, the column of x that holds it. Its levels join as they come,
            from frames or dicts. A list is a run of one-hot columns, whose levels are pooled in the same way.
        item: The name of the category that says what is sold, if rows are sales of items. Demand is then
            relative to each item's usual price.
        controls: The columns of x that only correct for confounding, such as a trend. They move the level of
            demand and not its answer to the price, and their coefficients are not shrunk.
        seed: It decides all that the agent draws at random.
        device: Where the model and the policy run.

    Attributes:
        objective: r̄_θ, as a differentiable function `objective(x, price, cost)` of tensors.
        feature_names: The names of x's columns, or None while it has none.
        extras: Tensors and plain values of your own, which are saved with the agent.
        clock: A function that gives the time in seconds, for quotes that expire. It is not saved.

    Raises:
        ValueError: If an argument is out of range, the parts do not fit, or the problem is too large.
    """

    role = "Agent"  # its name in a saved file
    saved = (*_ROLES, "ascent", "rng", "n_logged", "schema", "extras", "feature_names", "product_names")

    def __init__(
        self,
        n_features: int,
        price_range: PriceRange,
        *,
        model: DemandModel | None = None,
        policy: Policy | Callable[[int, int], nn.Module] = MLP,
        reward: RewardLike = "profit",
        exploration: Kernel | None = None,
        schedule: schedules.Schedule | None = None,
        lr_schedule: schedules.Schedule | None = None,
        learner: Learner | None = None,
        ledger: Ledger | None = None,
        guardrails: Guardrails | None = None,
        product_features: Mapping[str, Sequence[int]] | None = None,
        categories: Mapping[str, int | Sequence[int]] | None = None,
        item: str | None = None,
        controls: Sequence[int] = (),
        seed: int = 0,
        device: str = "cpu",
    ) -> None:
        self.problem = Problem(
            n_features, price_range, product_features, seed, device, categories, item, controls
        )
        self._device_type = self.problem.device.type
        load_optimisers()
        self.model = self._adopt("model", GLM() if model is None else model)
        self.objective = Objective(self.model, as_reward(reward))
        self.policy = self._adopt("policy", policy if isinstance(policy, Policy) else NetworkPolicy(policy))
        self.exploration = self._adopt("exploration", exploration or Informed())
        checks.size_is_feasible(self.model, self.exploration)
        self.schedule = self._adopt("schedule", schedule or schedules.Power(_EPSILON_SCALE))
        self.lr_schedule = self._adopt("lr_schedule", lr_schedule or schedules.Constant(1.0))
        self.learner = self._adopt("learner", learner or Learner())
        self.ledger = self._adopt("ledger", ledger or Ledger())
        self.guardrails = self._adopt("guardrails", guardrails or Guardrails())
        self.rng, self.n_logged = self.problem.rng("quotes"), 0
        self.schema: dict[str, Any] | None = None
        self.extras: dict[str, Any] = {}
        self.product_names: list[str] | None = None
        self.encoder: inputs.Encoder | None = None
        self.clock: Callable[[], float] = time.time
        self._blank = Quotes.of(self.problem, 1)
        self._lock, self._save_lock = threading.RLock(), threading.Lock()
        forks.watch(self, Agent._part_from_parent)
        self._connect(None)
        if self.ledger.expires:
            checks.no_sale_is_possible(self.model)
        checks.reward_works(self.objective, self.learner.history.offers())

    @_exclusive
    def quote(
        self,
        x: ArrayLike,
        cost: ArrayLike | None = None,
        *,
        floor: ArrayLike | None = None,
        ceiling: ArrayLike | None = None,
        reference: ArrayLike | None = None,
    ) -> Quote:
        """Price some customers, and keep the quotes open until `observe` reports their outcomes.

        Each price is the policy's φ(x), or with probability ε a draw from the exploration kernel. The cost
        and the three limits are each one number, one for each customer [B], or [B, K] for K products.

        Args:
            x: The customers, as [B, F] numbers in raw units, or as a pandas or polars frame, a dict for one
                customer or a list of dicts, which are read by their columns' names.
            cost: What a unit costs. The default is 0, but for a frame it is found as in the log that the
                agent was trained on.
            floor: The lowest price that each customer may be offered.
            ceiling: The highest.
            reference: The price that each customer usually gets. Prices start there, demand and the policy
                see them relative to it, and the guardrail `max_change` measures from it.

        Returns:
            A `Quote`, with the prices to charge in `.price` and the ids for `observe` in `.id`.

        Raises:
            ValueError: If an input has the wrong shape or is not finite, a guardrail lacks what it rests
                on, or the rules leave a customer no price. Nothing is then quoted.

        Example:
            >>> agent = torchpricing.make_agent(n_features=2, price_range=(5, 30))
            >>> quote = agent.quote([[34, 1200.0], [61, 300.0]], cost=8.0)
            >>> agent.observe(quote.id, [1, 0])  # the first customer bought at quote.price[0]
        """
        quotes = self._customers(x, cost, (floor, ceiling, reference), grow=True)
        recommended = self._quoter.recommend(quotes, quotes.has_reference)  # it may still refuse the call
        ledger, n = self.ledger, len(recommended)
        if ledger.records.next_id + n > ledger.numbering.granted:
            ledger.numbering.extend(ledger.records.next_id, n)
        if ledger.needs_sweep(n) and self._sweep(room=n):
            recommended = self._quoter.recommend(quotes)
        if ledger.waiting:
            self._review()
        price, explored, draws = self._quoter.quote(quotes, recommended, self._exploration_rate(n), self.rng)
        return Quote(squeezed(price), ledger.open(quotes, draws, self.n_logged), explored)

    @_exclusive
    def observe(self, id: ArrayLike, y: ArrayLike, *, sold_out: ArrayLike | None = None) -> None:
        """Report the outcomes of open quotes: any subset, in any order, at any later time.

        Whenever a block of outcomes is complete, the agent fits θ and improves φ. A sale that is reported
        after its quote expired replaces the "no sale" that was learned from it.

        Args:
            id: The quotes' ids [B].
            y: The responses, such as 1 for a sale and 0 for none: [B], or [B, K] for several products. A
                choice among products may also be each customer's index, with −1 for buying nothing.
            sold_out: True where the stock ran out, so that demand was at least `y`: one value, [B] or [B, K].
                It needs a model of counts or amounts.

        Raises:
            ValueError: If an id is unknown, repeated or already observed, or the model's family cannot have
                a response. Nothing is then observed.
        """
        ids = checks.quote_ids(id)
        y = checks.responses(y, len(ids), self.model, self.product_names)
        offers, late_sales = self.ledger.close(ids, y, checks.sold_out(sold_out, len(ids), self.model))
        if late_sales:
            self._correct(late_sales)
        self._learn(offers)

    def _correct(self, late_sales: Offers[Array]) -> None:
        """Replace the "no sale" that was learned from some expired quotes."""
        self.learner.history.amend(late_sales)
        if self.guardrails.target:
            self.guardrails.target.count(0, float(late_sales.y.sum()))

    def _learn(self, offers: Offers[Array], thorough: bool = False) -> None:
        """Run steps 2 and 3 of the method, if a block is due once `offers` have joined the history."""
        learner = self.learner
        if (target := self.guardrails.target) and not thorough:  # a log's offers do not count towards it
            target.count(len(offers), float(offers.y.sum()))
        if learner.record(offers) or thorough:
            with autograd_on():
                if learner.fit_demand(thorough):  # θ, by L-BFGS on the regularised loss
                    learner.improve_policy(thorough)  # φ, by autograd on r̄_θ
                learner.end_block()
        if target or self.guardrails.ruled_columns:
            follow_guardrails(learner, thorough)

    @_exclusive
    def fit(
        self,
        x: ArrayLike,
        price: ArrayLike,
        y: ArrayLike,
        cost: ArrayLike | None = None,
        *,
        floor: ArrayLike | None = None,
        ceiling: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        sold_out: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> None:
        """Learn to convergence from past offers that the agent did not make, on top of what it knows.

        It logs a warning if demand rises with the price.

        Args:
            x: The customers, as for `quote`.
            price: The prices that they were offered: [B], or [B, K]. These need not keep to the guardrails.
            y: Their responses, as for `observe`.
            cost: What a unit cost, as for `quote`.
            floor: The lowest price that the policy should learn for each customer.
            ceiling: The highest.
            reference: The price that each customer usually gets.
            weight: How many such rows each one counts for [B]. A weight of 3 is like three copies.
            trials: The number of customers that each row stands for [B]. `y` is then their total.
            sold_out: True where the stock ran out, as for `observe`.
            cluster: A name or a number [B] that rows with a common, unseen influence share, such as their
                shop. A curve then needs the evidence of many clusters to join the model.

        Raises:
            ValueError: If there are no rows, or an input is not as `quote` and `observe` need it.
        """
        offers = self._customers(x, cost, (floor, ceiling, reference), strict=False, grow=True)
        offers.price = self._prices(price, len(offers))
        offers.time = self.n_quoted + self.n_logged
        given = {"weight": weight, "trials": trials, "sold_out": sold_out, "cluster": cluster}
        logs.set_outcomes(offers, self.model, self.product_names, y, **given)
        if not offers:
            raise ValueError("fit needs at least one offer, but x has no rows")
        self.n_logged += (customers := max(1, round(offers.weight.sum())))
        offers.time = self.n_quoted + self.n_logged - 1  # a log need not be in order of time
        self.learner.seen += customers - len(offers)  # it goes on to count each row as one
        self._learn(offers, thorough=True)
        logs.warn_of_rising_demand(self.model, offers)

    @_exclusive
    def recommend(
        self,
        x: ArrayLike,
        cost: ArrayLike | None = None,
        *,
        floor: ArrayLike | None = None,
        ceiling: ArrayLike | None = None,
        reference: ArrayLike | None = None,
    ) -> Array:
        """Give the policy's prices, with no exploration. Nothing is recorded and nothing is learned.

        Args:
            x: The customers, as for `quote`.
            cost: What a unit costs, as for `quote`.
            floor: The lowest price that each customer may be offered.
            ceiling: The highest.
            reference: The price that each customer usually gets.

        Returns:
            φ(x) within the guardrails: [B], or [B, K] for several products.

        Raises:
            ValueError: Where `quote` would.
        """
        customers = self._customers(x, cost, (floor, ceiling, reference))
        # Under `max_change`, an agent that has done nothing yet recommends what release 1.0 did.
        idle = self.guardrails.needs_reference and not self.n_quoted + self.n_logged
        return squeezed(self._quoter.recommend(customers, customers.has_reference and not idle))

    @_exclusive
    @torch.no_grad()
    def demand(
        self,
        x: ArrayLike,
        price: ArrayLike,
        cost: ArrayLike | None = None,
        *,
        reference: ArrayLike | None = None,
    ) -> Array:
        """Predict the mean response at any price, whatever the guardrails.

        Args:
            x: The customers, as for `quote`.
            price: One number, or one for each customer: [B], or [B, K] for several products.
            cost: What a unit costs, in case demand depends on it. The default is the customer's usual cost.
            reference: The price that each customer usually gets. The default is what the agent has seen.

        Returns:
            The model's E[y]: [B], or [B, K].

        Raises:
            ValueError: If an input has the wrong shape or is not finite, or the agent has no demand model.
        """
        offers = self._offers(x, price, 0.0 if cost is None else cost, reference)
        return squeezed(self.model.family.mean(self.model.predict_offers(offers)).cpu().numpy())

    @_exclusive
    @torch.no_grad()
    def expected_reward(
        self,
        x: ArrayLike,
        price: ArrayLike,
        cost: ArrayLike | None = None,
        *,
        reference: ArrayLike | None = None,
    ) -> Array:
        """Predict what an offer earns at any price. `objective` is the differentiable form of this.

        Args:
            x: The customers, as for `quote`.
            price: Their prices, as for `demand`.
            cost: What a unit costs, as for `quote`.
            reference: The price that each customer usually gets, as for `demand`.

        Returns:
            The model's r̄_θ(x, price) [B], without the multiplier of any demand target.

        Raises:
            ValueError: Where `demand` would.
        """
        offers, objective = self._offers(x, price, cost, reference), Objective(self.model, self.reward)
        return objective(offers.x, offers.price, offers.cost, offers.reference).cpu().numpy()

    @_exclusive
    def encode(self, x: ArrayLike) -> Array:
        """Turn customers into the numbers that `policy`, `model` and `objective` take as x.

        Args:
            x: The customers, as for `quote`.

        Returns:
            [B, F]. A category's column holds each level's position in `levels`, or −1 for a new level.

        Raises:
            ValueError: If a column is missing, or a number is not finite.
        """
        return self._customers(x, 0.0, None).x.copy()

    @_exclusive
    @torch.no_grad()
    def lag(
        self,
        x: ArrayLike,
        cost: ArrayLike | None = None,
        *,
        floor: ArrayLike | None = None,
        ceiling: ArrayLike | None = None,
        reference: ArrayLike | None = None,
    ) -> float:
        """Measure how far the policy is from the top of the objective.

        Args:
            x: Some customers, as for `quote`.
            cost: What a unit costs, as for `quote`.
            floor: The lowest price that each customer may be offered.
            ceiling: The highest.
            reference: The price that each customer usually gets.

        Returns:
            The model's best mean reward for them, less the policy's, both within their bounds.

        Raises:
            ValueError: Where `demand` would.
        """
        customers = self._customers(x, cost, (floor, ceiling, reference), strict=False)
        customers.price = self._quoter.recommend(customers)
        offers = customers.tensors(self.problem.device)
        curve = self.objective.curve(offers.x, offers.cost, offers.reference)
        best = curve(best_prices(curve, offers.low, offers.high))
        return float((best - curve(offers.price)).clamp(min=0).mean())

    @_exclusive
    def expire(self, everything: bool = False) -> int:
        """Count the open quotes that have reached the set age as no sale. Each `quote` does this too.

        Args:
            everything: Whether to expire all open quotes whatever their age, as at the end of a campaign.

        Returns:
            The number of quotes that expired.

        Raises:
            ValueError: If no age is set, or the model's family has no response for "no sale".
        """
        before = self.ledger.expired
        if not everything and not self.ledger.expires:
            raise ValueError("quotes have no age to expire at; call set_expiry, or pass everything=True")
        checks.no_sale_is_possible(self.model)
        self._sweep(everything=everything)
        return self.ledger.expired - before

    @_exclusive
    def metrics(self) -> dict[str, float]:
        """Report how learning goes.

        Returns:
            `epsilon`, and `test_rate`, the share of quotes that are real tests and not close to φ(x). After
            the first block there are also the `loss`, the `learning_rate` taken and the `gradient_norm`.
            Counts of failed fits, of lost and expired quotes and of late sales appear once they are not 0.
        """
        epsilon, target = self.exploration_rate, self.guardrails.target
        rates = {"epsilon": epsilon, "test_rate": epsilon * self.exploration.test_share}
        multiplier = {"multiplier": target.multiplier} if target else {}
        return rates | self.learner.latest | self.ledger.metrics() | multiplier

    @_exclusive
    def status(self, id: ArrayLike) -> NDArray[np.str_]:
        """Tell where some quotes stand.

        Args:
            id: The quotes' ids [B].

        Returns:
            For each, one of `open`, `held`, `observed`, `expired`, `dropped`, `forgotten` and `unknown`.

        Raises:
            ValueError: If the ids are not whole numbers.
        """
        return Status.NAMES[self.ledger.look_up(checks.quote_ids(id))[1]]

    @_exclusive
    def decision_log(self, since: int = 0) -> dict[str, NDArray[Any]]:
        """List the recent quotes and all that still wait, with their propensities and outcomes.

        Args:
            since: The first id to list.

        Returns:
            Columns by name, which pandas and polars take as they are.

        Raises:
            ValueError: If `since` is no whole number, or is negative.
        """
        names = self.feature_names, self.product_names
        return decision_log(self.ledger, since, *names, self.model.family.choice)

    @property
    def reward(self) -> Reward:
        """r(x, a, y), which `set_reward` changes."""
        return self.objective.reward

    @property
    def ascent(self) -> AscentRule | None:
        """The rule that trains the policy's network, or None if the policy has no network."""
        return self.policy.ascent if isinstance(self.policy, NetworkPolicy) else None

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels that each category has had so far, in the order of their codes."""
        return {c.name: list(c.levels) for c in self.problem.coded.values()}

    @property
    def n_quoted(self) -> int:
        """The number of quotes made so far."""
        return self.ledger.records.next_id

    @property
    def n_open(self) -> int:
        """The number of quotes that wait for their outcome or their expiry."""
        return self.ledger.waiting

    @property
    def n_observed(self) -> int:
        """The number of outcomes learned from, those of logs included."""
        return self.learner.seen

    @property
    def exploration_rate(self) -> float:
        """ε for the next customer."""
        return self._exploration_rate(1)

    @_exclusive
    def name_features(self, names: Sequence[str]) -> None:
        """Name x's columns, for frames, guardrails and the decision log. A first frame does this itself.

        Args:
            names: F different names, in the order of the columns.

        Raises:
            ValueError: If they are not that, or a guardrail names a feature that is not among them.
        """
        listed = [] if isinstance(names, str) else list(names)
        if not len(listed) == len(set(listed)) == self.problem.n_features:
            raise ValueError(f"the agent needs {self.problem.n_features} different names, not {names!r}")
        if self._connect([str(name) for name in listed]):
            self._retrain()

    @_exclusive
    def set_reward(self, reward: RewardLike) -> None:
        """Change the objective, and retrain φ on the model as it is, with no new sales.

        Args:
            reward: `profit`, `revenue`, a `Reward`, or a function r(x, price, y) of tensors.

        Raises:
            ValueError: If the reward fails, or is not finite, on past offers. Nothing is then changed.
        """
        reward = as_reward(reward)
        checks.reward_works(Objective(self.model, reward), self.learner.history.offers())
        with self._undone_on_error():
            self.objective.reward = reward
            self.policy.set_objective(self.objective)
            self._retrain()

    @_exclusive
    def set_guardrails(self, guardrails: Guardrails) -> None:
        """Replace all the rules. They hold from the next quote on, and φ is retrained with no new sales.

        Args:
            guardrails: The new rules.

        Raises:
            ValueError: If they do not suit the agent's features, range or policy. Nothing is then changed.
        """
        with self._undone_on_error():
            vars(self)["guardrails"] = self._adopt("guardrails", guardrails)
            self._connect(self.feature_names)
            if (unknown := self.guardrails.unlocated) and self.n_quoted + self.n_logged:
                raise ValueError(f"{unknown[0]!r} is not known as a feature; call name_features")
            self._retrain()

    @_exclusive
    def set_expiry(self, quotes: int | None = None, seconds: float | None = None) -> None:
        """Let an open quote count as no sale once it reaches an age. With neither argument, none ever does.

        Args:
            quotes: The age, in further quotes made.
            seconds: The age, in seconds of `clock`. With both, the earlier applies.

        Raises:
            ValueError: If an age is negative, or the model's family has no response for "no sale".
        """
        if quotes is not None or seconds is not None:
            checks.no_sale_is_possible(self.model)
        now = None if seconds is None else self._now()
        self.ledger.set_expiry(quotes, seconds)
        if now is not None:
            self.ledger.start_clock(now)
        if not self.ledger.expires:
            self._learn(self.ledger.release_held())

    @_exclusive
    def reserve_ids(self, path: StrPath) -> None:
        """Never give out an id twice, even if this agent is later loaded from a save that is out of date.

        From now on, ids are reserved in a small file before they are given out, ten thousand at a time. Call
        this after each `load`, with the same file. Several processes may share it.

        Args:
            path: The file, which is made if it does not exist.

        Raises:
            ValueError: If the file holds anything but a whole number.
            OSError: If it cannot be written. A later `quote` can raise this too, and then quotes nothing.
        """
        numbering, reserve = self.ledger.numbering, IdFile(path)
        ids = reserve(self.ledger.next_id, 0)
        numbering.use(reserve)
        numbering.take(self.n_quoted, ids)

    @_exclusive
    def skip_ids(self, first: int) -> None:
        """Give out no id below `first`, for a program that knows from its own records which ids are taken.

        Args:
            first: The lowest id that the next quote may have.

        Raises:
            ValueError: If it is no whole number from 0 to 2⁵³.
        """
        if whole_number("first", first, 0) >= MOST_IDS:
            raise ValueError(f"first={first} is too large for an id; it must be below {MOST_IDS}")
        self.ledger.numbering.skip(self.n_quoted, int(first))

    def save(self, path: StrPath) -> None:
        """Write the agent to one file, atomically. `torchpricing.load` carries on from it exactly.

        Args:
            path: The file. It is replaced if it exists.

        Raises:
            ValueError: If a part's state or `extras` holds anything but tensors and plain values.
            OSError: If the file cannot be written. The old one is then left whole.
        """
        with self._save_lock:  # without it, an older state could overwrite a newer one
            with self._lock:  # quotes wait only for the copy
                parts = {name: getattr(self, name) for name in (*_ROLES, "reward")}
                self.arguments = (), self.problem.arguments() | parts
                plan, state = recipe.describe(self), self.state_dict()
                plan["settings"] = recipe.describe(recipe.settings(self))
            storage.write(path, plan, state)

    def state_dict(self) -> State:
        return super().state_dict() | {"levels": self.levels}

    def load_state_dict(self, state: State) -> None:
        with autograd_on():
            self._connect(state["feature_names"])  # this comes first, as rules on features shape the policy
            self._set_levels(state["levels"])
            super().load_state_dict(state)
            self._connect(self.feature_names)

    def __setattr__(self, name: str, value: Any) -> None:
        """Put a part that is assigned to a live agent to work. A model or a policy brings its weights."""
        if name not in _ROLES or vars(self).get(name, value) is value:
            super().__setattr__(name, value)
        elif name in ("learner", "ledger", "guardrails"):
            raise AttributeError(f"the {name} cannot be replaced; change its settings, or use set_guardrails")
        else:
            with self._lock, self._undone_on_error():
                trained = isinstance(value, nn.Module) and "problem" in vars(value)
                vars(self)[name] = self._adopt(name, value)
                self._connect(self.feature_names)
                if trained:
                    getattr(self, name).load_state_dict(value.state_dict())

    def __getstate__(self) -> State:
        with self._lock:  # it gives out copies, as a process pool moves tensors into shared memory
            attributes = {name: value for name, value in vars(self).items() if not name.endswith("_lock")}
            return deepcopy(attributes, {id(self): self})

    def __setstate__(self, state: State) -> None:
        vars(self).update(state, _lock=threading.RLock(), _save_lock=threading.Lock())
        forks.watch(self, Agent._part_from_parent)
        unshared(nn.ModuleList([self.model, self.policy]), self.problem)  # this claims the copy's weights

    def _set_levels(self, levels: Mapping[str, Sequence[str]]) -> None:
        """Give each category the `levels` of a state, in place of those that it has."""
        for category in self.problem.categories:
            category.truncate(0)
            category.adopt(levels.get(category.name, []))

    def _adopt(self, name: str, part: Role) -> Role:
        """Return `part`, or one like it if it serves another agent, bound for the role `name`."""
        if not isinstance(part, _ROLES[name]):
            raise ValueError(f"{name} must be a {_ROLES[name].__name__} object, not {part!r}")
        with autograd_on():
            own: Any = recipe.unbound(part)
            own = unshared(own, self.problem) if isinstance(own, nn.Module) else own
            if isinstance(own, Policy):
                own.set_objective(self.objective)
            own.bind(self.problem)
        if own is not part:
            recipe.apply_settings(own, recipe.settings(part))
        return cast(Role, own.eval() if isinstance(own, nn.Module) else own)

    def _connect(self, names: list[str] | None) -> bool:
        """Take the features' names, and connect the parts. Returns whether φ had to start from scratch."""
        guardrails, target = self.guardrails, self.guardrails.target
        if target and not self.model.predicts:
            raise ValueError("a demand target needs a demand model, and this baseline has none")
        guardrails.locate(names)
        self.feature_names, self._quoter = names, Quoter(self.policy, self.exploration, guardrails)
        self.objective.model, self.objective.bonus = self.model, target.multiplier if target else 0.0
        self.schedule.dimension = max(1, sum(parameter.numel() for parameter in self.model.parameters()))
        self.learner.attach(self.objective, self._quoter, self.schedule, self.lr_schedule)
        return self.policy.restrict(guardrails.columns)

    def _retrain(self) -> None:
        with autograd_on():
            self.learner.improve_policy(thorough=True)
        follow_guardrails(self.learner, thorough=True)

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        attributes, reward, state = dict(vars(self)), self.reward, self.state_dict()
        try:
            yield
        except BaseException:
            vars(self).update(attributes)
            self.objective.reward = reward
            self.load_state_dict(state)
            raise

    def _customers(
        self, x: Any, cost: Any, limits: tuple | None, strict: bool = True, grow: bool = False
    ) -> Quotes:
        """Return a table of the customers, with the bounds that the `limits` and the guardrails give them.

        If `strict`, every rule must have what it rests on. With no `limits` at all, no rule applies. New
        levels join their categories if `grow` is set.
        """
        guardrails, columns = self.guardrails, State()
        if products := self.product_names:
            cost = checks.by_product(cost, products)
            limits = limits and tuple(checks.by_product(limit, products) for limit in limits)
        if type(x) is not np.ndarray and (names := checks.column_names(x := inputs.as_frame(x))) is not None:
            if self.feature_names is None:
                self.name_features(inputs.first_names(names, guardrails))
            x, cost, columns = inputs.read_frame(
                x, cost, self.feature_names or [], self.encoder, guardrails, grow
            )
        x = checks.features(x, self.problem.n_features)
        if self.problem.categories:
            inputs.check_codes(x, self.problem)
        costs = 0.0 if cost is None else checks.per_product("cost", cost, len(x), self.problem.n_products)
        customers = self._blank.for_customers(x, costs)
        if inputs.REFERENCE in columns:
            customers.reference = columns[inputs.REFERENCE][:, None]
        if limits and (
            guardrails.limits_prices or columns or not limits[0] is limits[1] is limits[2] is None
        ):
            given = inputs.given_limits(x, limits, columns, guardrails)
            guardrails.set_bounds(customers, given, cost is not None, strict)
            customers.has_reference = "reference" in given
        return customers

    def _offers(
        self, x: ArrayLike, price: ArrayLike, cost: ArrayLike | None, reference: ArrayLike | None
    ) -> Offers:
        """Return offers for the model, which answers for any price, whatever the guardrails."""
        offers = self._customers(x, cost, None)
        offers.price = self._prices(price, len(offers))
        limits = None, None, checks.by_product(reference, self.product_names)
        offers.reference = inputs.given_limits(offers.x, limits, {}, self.guardrails).get(
            "reference", offers.reference
        )
        return offers.tensors(self.problem.device)

    def _prices(self, price: ArrayLike, n: int) -> Array:
        price = checks.by_product(price, self.product_names)
        checked = checks.per_product("price", price, n, self.problem.n_products)
        self.model.check_prices(checked)
        return checked

    def _sweep(self, room: int = 0, everything: bool = False) -> bool:
        """Learn from the quotes that expire, and make `room` for more. Returns whether φ may have moved."""
        due, now = self.learner.due, None if self.ledger.expire_after_seconds is None else self._now()
        self._learn(self.ledger.sweep(now, room, everything))
        return self.learner.due != due

    def _review(self) -> None:
        """Tell the kernel now and then of the quotes that wait, but for those so old as to look abandoned."""
        learner = self.learner
        if self.n_quoted >= learner.review_due:
            newest = learner.history.offers(max(0, learner.history.size - _NEWEST_OUTCOMES))
            oldest = int(newest.time.min()) - self.n_logged if newest else 0
            learner.review(self.ledger.waiting_since(oldest), self.n_quoted)

    def _exploration_rate(self, b: int, ahead: int = 0) -> float:
        """Return ε for b customers who come after `ahead` others. It is the schedule's at the middle one."""
        age = self.ledger.records.next_id + ahead + self.n_logged - self.model.changed_at
        return min(1.0, self.schedule(age + (b + 1) / 2))

    def _part_from_parent(self, lineage: tuple[int, ...]) -> None:
        """Take other ids and other draws than the process that this one was forked from."""
        numbering = self.ledger.numbering
        numbering.use(numbering.reserve or forks.reserve_among_relatives)
        self.rng = np.random.default_rng([int(self.rng.integers(2**62)), *lineage])

    def _now(self) -> float:
        return number("the clock's time", self.clock(), -np.inf)
