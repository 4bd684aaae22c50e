"""A feature map that grows curves, feature pairs and a bend in the price where the data ask for them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpricing.core import TINY, Offers, Problem, number
from torchpricing.models.features.base import Term
from torchpricing.models.features.linear import Column, LinearMap
from torchpricing.models.score_tests import (
    LARGE_EFFECTS,
    SMALL_EFFECTS,
    Proposal,
    Residuals,
    log_bayes_factors,
)

_ORDERS = 6  # polynomials in a feature's curve, which can follow two waves across its range
_SURFACE_ORDERS = 3  # polynomials of each of the two features in a surface
_MOST_PAIRED = 48  # only the first so many features are paired, as pairs grow with the square
_MOST_UNITS = 96  # products of polynomials in the whole map, which bounds the time of a refit
_TESTED = {"pair": 3, "surface": 2}  # of the best that a rough screening finds, this many get the exact test
_LEAST_SPREAD = 0.1  # a polynomial that hardly varies is not blown up for the screening
_QUANTILE_ROWS = 512  # enough to place a feature's quantiles
_QUANTILES = (0.005, 1 / 6, 0.5, 5 / 6, 0.995)  # the ends of the squashed range, a deviation, and the median
_POWER_STEP = 1e-4  # for the derivative of w in the power, by finite differences
_POWER_DEVIATIONS = (0.5, 1.0)  # the prior on how far the power lies from 1
_POWER_GAIN = 0.3  # a bend moves again only if that gains this much log-likelihood, as it costs a refit
_LEAST_POWER, _LEAST_RATIO = 1e-9, 1e-3  # these keep the power's formula finite at 0
_STEPS, _STEP_SHARPNESS = 10, 3.0  # so many steps, which overlap enough to add up to a smooth slope
_STEP_SHIFT = 0.05  # of their range; prices below this are shifted up, so that they have a logarithm
_STEP_EVIDENCE = 2.0  # steps need this much more than other blocks, as they leave the slope much less certain
_MOST_STEPPED = 3  # features that may change the steps' heights

Unit = list[int]
"""[j, a, k, b]: polynomial a of feature j times polynomial b of feature k. Polynomial 0 is 1."""


class FlexibleMap(LinearMap):
    """The linear map, plus curves, pairs of features and a bend in the price where the data ask for them.

    If such blocks were always on, they would cost a market that does not need them about a quarter more
    regret. They are built from Legendre polynomials of each feature, squashed into [-1, 1] so that an
    outlier cannot blow them up.

    The bend raises the price to a Box-Cox power, from 0 (its logarithm) to 2, and leaves its value and
    slope at the typical price as they are. Unlike a squared term, it cannot turn demand upwards where no
    price has been tried.

    Args:
        interactions: Whether each column also appears multiplied by the price.
        log_price: Whether to use the logarithm of the price. There is then no bend, except for items, whose
            bend starts from that logarithm. Items get no steps, as a price list should follow a smooth curve.
        evidence: The log Bayes factor at which a block joins the map.

    Raises:
        ValueError: If `evidence` is negative.
    """

    saved = (*LinearMap.saved, "blocks", "power", "power_error", "warp", "steps", "stepped")

    def __init__(self, interactions: bool = True, log_price: bool = False, evidence: float = 3.0) -> None:
        super().__init__(interactions, log_price)
        self.evidence = number("evidence", evidence)

    def bind(self, problem: Problem) -> None:
        self.blocks: dict[str, list[Unit]] = {}
        self.power, self.power_error = 1.0, 0.0  # 1 is no bend
        self.steps: list[float] = []  # the shift that makes prices positive, and the logarithms of the ends
        self.stepped: list[int] = []  # the customer factors that the steps are multiplied by; 0 is the 1
        # For each feature: the median and width that squash it, and the centre and radius of the result.
        self.warp = problem.tensor([[0.0], [1.0], [0.0], [1.0]]).repeat(1, problem.n_features)
        super().bind(problem)

    def adapt(self, offers: Offers, w: Tensor) -> None:
        super().adapt(offers, w)
        lowest, highest = (float(end) for end in offers.price.aminmax())
        shift = max(0.0, _STEP_SHIFT * max(highest - lowest, float(self.price_unit[0])) - lowest)
        self.steps = [shift, math.log(lowest + shift), math.log(highest + shift) + _POWER_STEP]
        z = (self._features(offers.thinned(_QUANTILE_ROWS)) - self.x_centre) / self.x_unit
        least, lower, median, upper, most = z.sort(0).values[[round(q * (len(z) - 1)) for q in _QUANTILES]]
        width = torch.where(upper > lower, upper - lower, 2.0)
        least, most = torch.where(most > least, least, least - 1), torch.where(most > least, most, most + 2)
        start, end = ((least - median) / width).asinh(), ((most - median) / width).asinh()
        self.warp = torch.stack([median, width, (start + end) / 2, (end - start) / 2])

    def propose(self, residuals: Residuals) -> Iterator[Proposal]:
        offers = residuals.offers
        if not self.log_price or self.of_items:
            yield self._propose_bend(residuals)
        z = (self._features(offers) - self.x_centre) / self.x_unit
        if self.problem.n_products == 1 and not self.of_items:
            yield self._propose_steps(residuals, z)
        basis = self._polynomials(z.T.float().contiguous(), slice(None))
        room = _MOST_UNITS - sum(map(len, self.blocks.values()))
        for candidates, rivals in self._candidates(basis, residuals):
            blocks = list(candidates.values())
            if not blocks or len(blocks[0]) > room:
                continue
            j, a, k, b = torch.tensor(blocks, device=basis.device).unbind(-1)
            sizes = basis.new_tensor([_size(unit) for unit in blocks[0]])[:, None]
            # Picking whole rows is several times faster than indexing in two dimensions.
            rows, f = basis.flatten(0, 1), basis.shape[1]
            columns = rows.index_select(0, (a * f + j).flatten()).view(*a.shape, -1).mul_(sizes)
            if b.any():
                columns *= rows.index_select(0, (b * f + k).flatten()).view_as(columns)
            factors = residuals.log_bayes_factors_by_product(columns, SMALL_EFFECTS)
            best = int(factors.argmax())
            # The best of many candidates needs more evidence than a lone one.
            margin = float(factors[best]) - math.log(rivals) - self.evidence
            yield Proposal(margin, partial(self._add_block, list(candidates)[best], blocks[best]))

    def shape_coefficients(self, prices: Sequence[str]) -> dict[str, tuple[float, float]]:
        name = prices[0] if len(prices) == 1 else "price"
        return {f"bend({name})": (self.power - 1, self.power_error)} if self.power_error else {}

    def constants(self, features: Sequence[str], prices: Sequence[str]) -> dict[str, float]:
        table = {}
        for k, name in enumerate(prices if self.power != 1 else ()):
            table[f"bend centre({name})"] = float(self.price_centre[k])
            if not self.log_price:
                table[f"bend width({name})"] = float(self._typical_price()[k])
        for part, value in zip(("shift", "start", "end"), self.steps if self.stepped else (), strict=False):
            table[f"steps {part}({prices[0]})"] = value
        median, width, centre, radius = self.warp
        raw = torch.stack([self.x_centre + median * self.x_unit, width * self.x_unit, centre, radius], 1)
        for j in self._used.tolist():
            parts = zip(("median", "width", "centre", "radius"), raw[j].tolist(), strict=True)
            table |= {f"curve {part}({features[j]})": value for part, value in parts}
        return table

    def _propose_bend(self, residuals: Residuals) -> Proposal:
        """Propose a Newton step in the power, which needs the evidence only to leave 1 for the first time."""
        offers, power = residuals.offers, self.power
        curve = self.curve(offers.x, residuals.fit.theta)
        before, self.power = curve(offers.price), power + _POWER_STEP
        column, self.power = (curve(offers.price) - before) / _POWER_STEP, power
        score, information = residuals.test(column[None, None])
        gradient, precision = float(score) + 1 - power, max(0.0, float(information)) + 1
        least = float(self.log_price)  # a logarithm already is the most that the price may bend that way
        step = min(least + 2, max(least, power + gradient / precision)) - power
        margin = gradient * step - precision * step**2 / 2 - _POWER_GAIN
        if not self.power_error and step:
            margin = float(log_bayes_factors(score, information, _POWER_DEVIATIONS)) - self.evidence

        def accept() -> None:
            self.power, self.power_error = power + step, precision**-0.5

        return Proposal(margin, accept)

    def _propose_steps(self, residuals: Residuals, z: Tensor) -> Proposal:
        """Propose steps in the price, and once they have joined, their products with a feature of `z`."""
        steps = self._step_factors(residuals.offers.price)[None, ..., None]
        if not self.stepped:
            factor, margin = 0, float(residuals.log_bayes_factors(steps, LARGE_EFFECTS))
            margin -= _STEP_EVIDENCE * (self.power > 0)  # a bend at its limit has already spoken for them
        else:
            free = [j for j in range(min(z.shape[1], _MOST_PAIRED)) if j + 1 not in self.stepped]
            free = [j for j in free if j not in self.problem.controls]
            if not free or not self.interactions or len(self.stepped) > _MOST_STEPPED:
                return Proposal(-math.inf, lambda: None)
            crossed = steps.float() * z.T[free, None, :, None].float()
            best = residuals.log_bayes_factors(crossed, SMALL_EFFECTS).max(0)
            factor, margin = 1 + free[best.indices], float(best.values) - math.log(len(free))

        def accept() -> None:
            self.stepped = [*self.stepped, factor]
            self._lay_out()

        return Proposal(margin - self.evidence, accept)

    def _step_factors(self, price: Tensor) -> Tensor:
        """Return smooth steps [J, B] from −½ to ½, evenly spaced in the logarithm of the prices seen."""
        shift, start, end = self.steps
        place = ((price.T + shift).clamp(min=TINY).log() - start) * (_STEPS / (end - start))
        middles = torch.arange(_STEPS, dtype=price.dtype, device=price.device)[:, None] + 0.5
        return ((place - middles) * _STEP_SHARPNESS).sigmoid() - 0.5

    def _more_price_factors(self, price: Tensor) -> list[Tensor]:
        return [self._step_factors(price)] if self.stepped else []

    def _measured(self, price: Tensor) -> Tensor:
        if self.power == 1:
            return super()._measured(price)
        if self.log_price:
            bend = self.power - 1
            return self.price_centre + (bend * (price.log() - self.price_centre)).expm1() / bend
        typical = self._typical_price()
        ratio = (1 + (price - self.price_centre) / typical).clamp(min=_LEAST_RATIO)
        power = max(self.power, _LEAST_POWER)
        return self.price_centre + typical * (power * ratio.log()).expm1() / power

    def _typical_price(self) -> Tensor:
        """Return the centre [K], shifted if the range comes near 0, where a power has no finite slope."""
        shift = (self.price_unit - self.problem.tensor(self.problem.low)).clamp(min=0)
        return torch.maximum(self.price_centre + shift, self.price_unit)

    def _add_block(self, name: str, block: list[Unit]) -> None:
        self.blocks = self.blocks | {name: block}
        self._lay_out()

    def _candidates(self, basis: Tensor, residuals: Residuals) -> Iterator[tuple[dict[str, list[Unit]], int]]:
        """Yield batches of equally shaped blocks that the map lacks, and how many they were picked from."""
        varied = self.varied.tolist()
        shared = {j for columns in self.problem.product_features.values() for j in columns}
        features = [j for j in range(self.problem.n_features) if j not in shared]
        # The first polynomial of a symmetric feature is the linear term again; the prior absorbs that.
        curves = {f"curve {j}": [[j, a, j, 0] for a in range(1, _ORDERS + 1)] for j in features if varied[j]}
        yield {name: block for name, block in curves.items() if name not in self.blocks}, len(curves)
        features = [j for j in features if j not in self.problem.controls][:_MOST_PAIRED]
        if len(features) < 2:
            return
        # Pairs are too many to test exactly, so screen them by their scores alone.
        f, orders = len(features), _SURFACE_ORDERS
        low = basis[1 : 1 + orders, features]
        low = low - low.mean(2, keepdim=True)
        low = (low / low.square().mean(2, keepdim=True).sqrt().clamp(min=_LEAST_SPREAD)).flatten(0, 1)
        scores = sum(((low * score) @ low.T).square() for score in residuals.score.T.float())
        scores = torch.as_tensor(scores).view(orders, f, orders, f)
        smooth = [(a, b) for a in range(1, orders + 1) for b in range(1, orders + 1) if a + b > 2]
        linear, curved = scores[0, :, 0], scores.sum((0, 2)) - scores[0, :, 0]
        for kind, strength, shape in (("pair", linear, [(1, 1)]), ("surface", curved, smooth)):
            batches: dict[int, dict[str, list[Unit]]] = {}
            for flat in strength.triu(1).flatten().argsort(descending=True, stable=True).tolist():
                j, k = features[flat // f], features[flat % f]
                # A column of two values has no higher orders.
                block = [[j, a, k, b] for a, b in shape if (a == 1 or varied[j]) and (b == 1 or varied[k])]
                if j < k and block and f"{kind} {j} {k}" not in self.blocks:
                    batches.setdefault(len(block), {})[f"{kind} {j} {k}"] = block
                if sum(map(len, batches.values())) == _TESTED[kind]:
                    break
            yield from ((batch, f * (f - 1) // 2) for batch in batches.values())

    def _polynomials(self, z: Tensor, features: Any) -> Tensor:
        """Return the polynomials [orders + 1, F, B] of `z` [F, B]. An even z gives each variance 1."""
        median, width, centre, radius = self.warp[:, features, None].to(z.dtype)
        t = (z - median).div_(width)
        t = t.square().add_(1).sqrt_().add_(t.abs()).log_().copysign_(t)  # asinh, which torch does slowly
        t = t.sub_(centre).div_(radius).clamp_(-1, 1)
        rows = t.new_ones(_ORDERS + 1, *t.shape)
        rows[1] = t
        for n in range(1, _ORDERS):
            torch.mul(rows[n - 1], -n / (n + 1), out=rows[n + 1])
            rows[n + 1].addcmul_(t, rows[n], value=(2 * n + 1) / (n + 1))
        return rows.mul_(t.new_tensor([(2 * n + 1) ** 0.5 for n in range(len(rows))])[:, None, None])

    def _more_customer_factors(self, factors: Tensor) -> list[Tensor]:
        if not self.blocks:
            return []
        basis = self._polynomials(factors[1:][self._used], self._used).flatten(0, 1)
        return [basis.index_select(0, self._first) * basis.index_select(0, self._second)]

    def _list_columns(self) -> list[Column]:
        columns = super()._list_columns()
        for factor in self.stepped:
            kind, label = ("step interaction", f"{{x[{factor - 1}]}}:") if factor else ("step", "")
            for j in range(_STEPS):
                term = Term(f"step{j}*{factor}", kind, f"steps {factor}")
                columns.append(Column(term, f"{label}S{j + 1}({{price[0]}})", [(0, factor, 2 + j)]))
        factor = self.problem.n_features + len(self.extra)
        for name, block in self.blocks.items():
            for unit in block:
                factor += 1
                (j, a, m, b), key, size = unit, f"p{unit}", _size(unit)
                label = f"P{a}({{x[{j}]}})" + f":P{b}({{x[{m}]}})" * (b > 0)
                columns += self._levels(Term(key, "shape", name, size=size), label, factor)
                if self.interactions and j not in self.problem.controls:
                    columns += self._slopes(Term(key, "shape interaction", size=size), label + ":", factor)
        return columns

    def _lay_out(self) -> None:
        units = [unit for block in self.blocks.values() for unit in block]
        used = sorted({j for unit in units for j in unit[::2]})
        indices = partial(torch.tensor, dtype=torch.long, device=self.problem.device)
        self._used = indices(used)
        self._first = indices([a * len(used) + used.index(j) for j, a, _, _ in units])
        self._second = indices([b * len(used) + used.index(k) for _, _, k, b in units])
        super()._lay_out()


def _size(unit: Unit) -> float:
    """Return the factor on a unit's prior deviation. Higher orders are expected to matter less."""
    return float(2 / max(2, unit[1] + unit[3]))
