"""The rules, and the bounds that they give each customer's price."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchpricing.core import UNKNOWN, Array, Offers, Part, Problem, number
from torchpricing.core.offers import Values
from torchpricing.guardrails.features import Feature, column_named, columns_of, feature_list
from torchpricing.guardrails.grid import ROUNDING, PriceGrid, library
from torchpricing.guardrails.target import Target

LIMITS = ("floor", "ceiling", "reference")
"""What a caller may give for each customer."""

_FEATURE_RULES = ("hidden", "increasing", "decreasing")
_TYPICAL_EVERY = 50_000  # offers; before that, typical values are measured again each time the offers double


class Guardrails(Part):
    """Rules that hold for every price, explored or not. Each is off by default.

    The first four and `allow_gaps` may be changed on a live agent. For the others, use `set_guardrails`.

    Args:
        min_margin: The price is at least the cost plus this amount.
        min_markup: The price is at least the cost × (1 + this share).
        max_change: The largest change from the customer's `reference` price, as a share of it. A pair gives
            the largest fall and the largest rise.
        max_change_amount: The same in money.
        step: Prices are multiples of it, plus one of the `endings`. With endings alone it is 1.
        endings: What prices end in, such as 0.99, or [0.49, 0.99].
        hidden: Features that demand may use but the price may not, by name or by column of x.
        increasing: Features in which the price never falls.
        decreasing: Features in which the price never rises.
        min_demand: The least mean response over all offers, such as a conversion of 0.3.
        max_demand: The greatest, such as a capacity.
        floor_column: Where a frame, a file or x holds each customer's floor: one column, or one a product.
        ceiling_column: The same for the ceiling.
        reference_column: The same for the reference price.
        allow_gaps: Whether NaN as a floor, a ceiling or a reference means that the customer has none.

    Raises:
        ValueError: If a setting is out of range, or two rules cannot go together.
    """

    saved = ("typical", "typical_due", "target")
    fixed = ("step", "endings", *_FEATURE_RULES, "min_demand", "max_demand", *(f"{k}_column" for k in LIMITS))

    def __init__(
        self,
        *,
        min_margin: float | None = None,
        min_markup: float | None = None,
        max_change: float | Sequence[float] | None = None,
        max_change_amount: float | Sequence[float] | None = None,
        step: float | None = None,
        endings: float | Sequence[float] | None = None,
        hidden: Feature | Sequence[Feature] | None = None,
        increasing: Feature | Sequence[Feature] | None = None,
        decreasing: Feature | Sequence[Feature] | None = None,
        min_demand: float | None = None,
        max_demand: float | None = None,
        floor_column: Feature | Sequence[Feature] | None = None,
        ceiling_column: Feature | Sequence[Feature] | None = None,
        reference_column: Feature | Sequence[Feature] | None = None,
        allow_gaps: bool = False,
    ) -> None:
        self.min_margin = None if min_margin is None else number("min_margin", min_margin, -math.inf)
        self.min_markup = None if min_markup is None else number("min_markup", min_markup, -1.0)
        self.max_change = _fall_and_rise("max_change", max_change)
        self.max_change_amount = _fall_and_rise("max_change_amount", max_change_amount)
        self.step, self.endings, self.grid = step, endings, _grid(step, endings)
        self.min_demand, self.max_demand, self.allow_gaps = min_demand, max_demand, bool(allow_gaps)
        self.target = None if min_demand is None and max_demand is None else Target(min_demand, max_demand)
        self.hidden, self.increasing, self.decreasing = hidden, increasing, decreasing
        self.floor_column, self.ceiling_column = floor_column, ceiling_column
        self.reference_column = reference_column
        self.features = {rule: feature_list(rule, getattr(self, rule)) for rule in _FEATURE_RULES}
        self.sources = {k: feature_list(f"{k}_column", getattr(self, f"{k}_column")) for k in LIMITS}

    @property
    def needs_cost(self) -> bool:
        """Whether a rule rests on each customer's cost."""
        return self.min_margin is not None or self.min_markup is not None

    @property
    def needs_reference(self) -> bool:
        """Whether a rule rests on each customer's reference price."""
        return self.max_change is not None or self.max_change_amount is not None

    @property
    def limits_prices(self) -> bool:
        """Whether `set_bounds` has anything to do, even for a call that gives no limits."""
        live = self.min_margin, self.min_markup, self.max_change, self.max_change_amount
        return bool(self._static_limits) or live != (None, None, None, None)

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.typical, self.typical_due = self._with_unknown_levels(np.zeros(problem.n_features)), 1
        if self.target is not None:
            self.target.bind(problem)
        for limit, columns in self.sources.items():
            if len(columns) not in (0, 1, problem.n_products):
                raise ValueError(f"{limit}_column lists {len(columns)} columns; give one, or one a product")
        if self.grid and (self.grid.up(problem.low) > self.grid.down(problem.high)).any():
            raise ValueError("no price in the price range fits the step and the endings; change one of them")
        self.locate(None)

    def locate(self, names: Sequence[str] | None) -> None:
        """Find the rules' features among x's columns.

        Args:
            names: The columns' names. Without them, features that are given by name stay `unlocated`.

        Raises:
            ValueError: If a feature is not among the columns, or has two rules that cannot go together.
        """
        found: dict[str, list[int]] = {}
        for rule, features in self.features.items():
            known = [feature for feature in features if names is not None or isinstance(feature, int)]
            found[rule] = sorted({i for f in known for i in columns_of(rule, f, names or (), self.problem)})
        if both := set(found["increasing"]) & set(found["decreasing"]):
            raise ValueError(
                f"column {min(both)} of x is both increasing and decreasing; hide it, or keep one"
            )
        for category in self.problem.categories:
            if not set(category.columns).isdisjoint(found["increasing"] + found["decreasing"]):
                raise ValueError(
                    f"the price cannot be monotone in {category.name!r}, whose levels have no order"
                )
        in_x = {}
        for limit, features in self.sources.items():
            places = [column_named(f, names or ()) if isinstance(f, str) else f for f in features]
            columns = [columns_of(f"{limit}_column", i, (), self.problem)[0] for i in places if i is not None]
            if set(columns) & {*found["hidden"], *found["decreasing"]}:
                raise ValueError(f"{limit}_column can raise the price, so it cannot be hidden or decreasing")
            if columns and len(columns) == len(features):
                in_x[limit] = columns
        self.columns, self.in_x = found, in_x
        self.hidden_columns = found["hidden"]
        self.ruled_columns = sorted({i for columns in found.values() for i in columns})
        listed = [feature for features in self.features.values() for feature in features]
        self.unlocated = [feature for feature in listed if names is None and isinstance(feature, str)]
        self._static_limits = self.grid or self.unlocated or any(self.sources.values())

    def disguise(self, x: Array, columns: list[int]) -> Array:
        """Return a copy of `x` [B, F] with everybody's typical values in `columns`."""
        x = x.copy()
        if columns:
            x[:, columns] = self.typical[columns]
        return x

    def note_typical(self, offers: Offers, seen: int) -> None:
        """Take the typical values from `offers`, a history that has grown to `seen` offers."""
        self.typical = self._with_unknown_levels(
            (offers.weight @ offers.x / offers.weight.sum()).cpu().numpy()
        )
        self.typical_due = seen + min(seen, _TYPICAL_EVERY)

    def set_bounds(
        self, customers: Offers[Array], given: Mapping[str, Array], has_cost: bool, strict: bool
    ) -> None:
        """Narrow each customer's `low` and `high` to the rules. With a grid, they lie on it.

        Args:
            customers: The table to write into.
            given: The customers' floor, ceiling and reference [B, K] by name, as far as they are known.
            has_cost: Whether the caller gave a cost.
            strict: Whether to refuse a rule that lacks what it rests on, rather than skip it.

        Raises:
            ValueError: If a rule lacks something, or the rules leave a customer no price.
        """
        if self.unlocated:
            raise ValueError(
                f"the guardrails name the feature {self.unlocated[0]!r}, but x's columns have no names; "
                "pass a frame, call name_features, or give the column's number"
            )
        if strict:
            self._require(given, has_cost)
        if "reference" in given:
            customers.reference = given["reference"]
        low, high = customers.low, customers.high
        for _, least, most in self.limits(customers.cost, given):
            low = low if least is None else np.fmax(low, least)
            high = high if most is None else np.fmin(high, most)
        if self.grid:
            low, high = self.grid.up(low), self.grid.down(high)
        if np.count_nonzero(low > high) and (clash := low - high > ROUNDING * np.abs(high)).any():
            raise self._contradiction(clash, customers.cost, given)
        customers.low, customers.high = np.minimum(low, high), high

    def break_even(self, price: Values, cost: Values, low: Values, high: Values) -> Values:
        """Return `low` [B, K], raised to the `cost` wherever `price` covers it and `high` leaves room.

        Rounding or exploring around such a price should not turn it into a loss.
        """
        xp, least = library(price), self.grid.up(cost) if self.grid else cost
        return xp.where((price >= cost) & (cost < high), xp.maximum(low, least), low)

    def _with_unknown_levels(self, typical: Array) -> Array:
        """Put no level in particular in place of the mean of a category's codes."""
        typical[list(self.problem.coded)] = UNKNOWN
        return typical

    def _require(self, given: Mapping[str, Array], has_cost: bool) -> None:
        if self.needs_cost and not has_cost:
            raise ValueError("a least margin needs each customer's cost; pass cost=…, even if it is 0")
        for limit, sources in self.sources.items():
            if limit not in given and (sources or (limit == "reference" and self.needs_reference)):
                column = f"the column {sources[0]!r}" if sources else f"a {limit}_column"
                raise ValueError(
                    f"the guardrails need each customer's {limit} price; pass {limit}=…, or have {column} in "
                    "the table (in training, among data.features)"
                )

    def limits(
        self, cost: Values, given: Mapping[str, Values]
    ) -> Iterator[tuple[str, Values | None, Values | None]]:
        """Yield each rule's name, with its lower and upper limit [B, K] or None, for `cost` and `given`."""
        if "floor" in given:
            yield "the floor", given["floor"], None
        if "ceiling" in given:
            yield "the ceiling", None, given["ceiling"]
        if self.min_margin is not None:
            yield "min_margin", cost + self.min_margin, None
        if self.min_markup is not None:
            yield "min_markup", cost * (1 + self.min_markup), None
        if (reference := given.get("reference")) is not None:
            for rule, unit in (("max_change", abs(reference)), ("max_change_amount", 1.0)):
                if change := _fall_and_rise(rule, getattr(self, rule)):
                    yield rule, reference - change[0] * unit, reference + change[1] * unit

    def _contradiction(self, clash: Any, cost: Array, given: Mapping[str, Array]) -> "ContradictionError":
        row, k = (int(i) for i in np.argwhere(clash)[0])
        lows, highs = [(self.problem.low[k], "the price range")], [(self.problem.high[k], "the price range")]
        for rule, least, most in self.limits(cost, given):
            for found, limit in ((lows, least), (highs, most)):
                if limit is not None and not np.isnan(limit[row, k]):
                    found.append((limit[row, k], rule))
        (low, raiser), (high, capper) = max(lows), min(highs)
        fault = f"{raiser} asks for at least {low:.10g} and {capper} for at most {high:.10g}"
        fault += ", and no price between them fits the step and the endings" * bool(low <= high)
        fault += f" (product {k})" * (self.problem.n_products > 1)
        return ContradictionError([int(i) for i in np.flatnonzero(clash.any(1))], fault)


class ContradictionError(ValueError):
    """The rules leave no price for the customers in `rows`, counted from 0; `fault` is the first one's."""

    def __init__(self, rows: list[int], fault: str) -> None:
        super().__init__(rows, fault)
        self.rows, self.fault = rows, fault

    def __str__(self) -> str:
        more = f" (and {len(self.rows) - 1:,} more)" * (len(self.rows) > 1)
        return f"the rules leave no price for row {self.rows[0]}{more}: {self.fault}; relax one of them"


def _fall_and_rise(name: str, change: Any) -> tuple[float, float] | None:
    if change is None:
        return None
    pair = list(change) if np.ndim(change) else [change, change]
    if len(pair) != 2:
        raise ValueError(
            f"{name}={change!r} must be a number, or a pair: the largest fall and the largest rise"
        )
    return number(name, pair[0]), number(name, pair[1])


def _grid(step: float | None, endings: Any) -> PriceGrid | None:
    listed = [] if endings is None else list(endings) if np.ndim(endings) else [endings]
    if step is None and not listed:
        return None
    step = 1.0 if step is None else number("step", step, 1e-9)
    listed = [number("endings", ending) for ending in listed] or [0.0]
    if max(listed) >= step:
        raise ValueError(
            f"the ending {max(listed):g} must be below the step, {step:g}: endings=0.99 gives 4.99 and 5.99, "
            "and step=10 with endings=9 gives 49 and 59"
        )
    return PriceGrid(step, listed)
