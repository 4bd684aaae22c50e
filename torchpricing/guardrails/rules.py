"""The rules, and the bounds that they give each customer's price."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from torchpricing.core import Array, Offers, Part, Problem, number
from torchpricing.guardrails.features import Feature, column_named, columns_of, feature_list
from torchpricing.guardrails.grid import Grid
from torchpricing.guardrails.target import Target

Bounds = tuple[Array, Array]
"""Each customer's lowest and highest admissible price, [B, K] each."""

LIMITS = ("floor", "ceiling", "reference")
"""What a caller may give for each customer."""


class Guardrails(Part):
    """Rules that hold for every price, explored or not. Each is off by default.

    Args:
        min_margin: price ≥ cost + this amount.
        min_markup: price ≥ cost × (1 + this share).
        max_change: the largest change from the customer's `reference` price, as a share of it; or a pair,
            for the largest fall and the largest rise.
        max_change_amount: the same in money.
        step: prices are multiples of it, plus one of the `endings`. With endings alone it is 1.
        endings: such as 0.99, or [0.49, 0.99].
        hidden: features that demand may use but the price may not, by name or by column of x.
        increasing: features in which the price never falls.
        decreasing: features in which the price never rises.
        min_demand: the least mean response over all offers, such as a conversion of 0.3.
        max_demand: the greatest, such as a capacity.
        floor_column: where a frame, a file or x holds each customer's floor; one column, or one a product.
        ceiling_column: likewise.
        reference_column: likewise.
        allow_gaps: NaN as a floor, ceiling or reference means that this customer has none.
    """

    saved = ("typical", "typical_due", "target")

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
        self.grid = _grid(step, endings)
        self.target = None if min_demand is None and max_demand is None else Target(min_demand, max_demand)
        features = {"hidden": hidden, "increasing": increasing, "decreasing": decreasing}
        self.features = {rule: feature_list(rule, listed) for rule, listed in features.items()}
        sources = zip(LIMITS, (floor_column, ceiling_column, reference_column), strict=True)
        self.sources = {limit: feature_list(f"{limit}_column", listed) for limit, listed in sources}
        self.allow_gaps = bool(allow_gaps)
        self.needs_cost = min_margin is not None or min_markup is not None
        self.needs_reference = bool(self.max_change or self.max_change_amount)
        if self.sources["reference"] and not self.needs_reference:
            raise ValueError(
                "reference_column has no effect without max_change or max_change_amount; set one"
            )
        self.limits_prices = bool(
            self.needs_cost or self.needs_reference or self.grid or any(self.sources.values())
        )

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        self.typical, self.typical_due = np.zeros(problem.n_features), 1
        if self.target is not None:
            self.target.bind(problem)
        for limit, columns in self.sources.items():
            if len(columns) not in (0, 1, problem.n_products):
                raise ValueError(f"{limit}_column lists {len(columns)} columns; give one, or one a product")
        if self.grid and (self.grid.up(problem.low) > self.grid.down(problem.high)).any():
            raise ValueError("no price in the price range fits the step and the endings; change one of them")
        self.locate(None)

    def locate(self, names: Sequence[str] | None) -> None:
        """Find the rules' features among x's columns. Without `names`, named ones stay `unlocated`."""
        found: dict[str, list[int]] = {}
        for rule, features in self.features.items():
            known = [feature for feature in features if names is not None or isinstance(feature, int)]
            found[rule] = sorted({i for f in known for i in columns_of(rule, f, names or (), self.problem)})
        if both := set(found["increasing"]) & set(found["decreasing"]):
            raise ValueError(
                f"column {min(both)} of x is both increasing and decreasing; hide it, or keep one"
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
        self.hidden = found["hidden"]
        self.shaped = sorted({i for columns in found.values() for i in columns})
        listed = [feature for features in self.features.values() for feature in features]
        self.unlocated = [feature for feature in listed if names is None and isinstance(feature, str)]

    def disguise(self, x: Array, columns: list[int]) -> Array:
        """`x` [B, F] with everybody's typical values in `columns`."""
        x = x.copy()
        x[:, columns] = self.typical[columns]
        return x

    def note_typical(self, offers: Offers, seen: int) -> None:
        """Take the typical values from the history, which has grown to `seen` offers."""
        self.typical = (offers.weight @ offers.x / offers.weight.sum()).cpu().numpy()
        self.typical_due = seen + min(seen, 50_000)

    def require(self, given: Mapping[str, Any], has_cost: bool) -> None:
        """Refuse to price while a rule lacks what it rests on, since it would then be skipped."""
        if self.needs_cost and not has_cost:
            raise ValueError("a least margin needs each customer's cost; pass cost=…, even if it is 0")
        for limit in LIMITS:
            if limit not in given and (
                self.sources[limit] or (limit == "reference" and self.needs_reference)
            ):
                column = (
                    f"the column {self.sources[limit][0]!r}" if self.sources[limit] else f"a {limit}_column"
                )
                raise ValueError(
                    f"the guardrails need each customer's {limit} price; pass {limit}=…, or have {column} in "
                    "the table (in training, among data.features)"
                )

    def limits(self, cost: Any, given: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
        """Each rule's name, and its lower and upper limit [B, K] or None; on arrays or on tensors."""
        if "floor" in given:
            yield "the floor", given["floor"], None
        if "ceiling" in given:
            yield "the ceiling", None, given["ceiling"]
        if self.min_margin is not None:
            yield "min_margin", cost + self.min_margin, None
        if self.min_markup is not None:
            yield "min_markup", cost * (1 + self.min_markup), None
        if (reference := given.get("reference")) is not None:
            if self.max_change:
                fall, rise = (share * abs(reference) for share in self.max_change)
                yield "max_change", reference - fall, reference + rise
            if self.max_change_amount:
                fall, rise = self.max_change_amount
                yield "max_change_amount", reference - fall, reference + rise

    def bounds(self, cost: Array, given: Mapping[str, Array]) -> Bounds:
        """The bounds for `cost` and the `given` limits, each [B, K]. With a grid, they lie on it."""
        if "reference" in given and not self.needs_reference:
            raise ValueError("a reference price has no effect without the guardrail max_change; set it")
        low, high = (edge[None].repeat(len(cost), 0) for edge in (self.problem.low, self.problem.high))
        for _, least, most in self.limits(cost, given):
            low = low if least is None else np.fmax(low, least)
            high = high if most is None else np.fmin(high, most)
        if self.grid:
            low, high = self.grid.up(low), self.grid.down(high)
        if np.count_nonzero(low > high):
            clash = low - high > 1e-14 * np.abs(high)  # less is rounding, as of 2.99 + 1 against 3.99
            if clash.any():
                raise self._contradiction(clash, cost, given)
            low = np.minimum(low, high)
        return low, high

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


def _grid(step: float | None, endings: Any) -> Grid | None:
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
    return Grid(step, listed)
