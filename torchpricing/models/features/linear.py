"""The default feature map: features, the price, and their products."""

from collections.abc import Callable, Sequence
from itertools import permutations
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchpricing.core import TINY, Array, Offers, Problem, feature_scale, price_scale
from torchpricing.models.features.base import FeatureMap, Term

_LEAST_WEIGHT = 1e-3  # of the mean, which an offer has in the price's centre even if its outcome was certain
_USUAL_COST = 0.6  # of the price, for items with no cost; the prior then expects an elasticity near −2
_POINTS_PER_COLUMN, _SPARE_POINTS = 4, 64  # random points, well over the one a column that `to_raw` needs


class Column(NamedTuple):
    """A column of ψ. In each of some products' rows it is a customer factor times a price factor."""

    term: Term
    label: str
    """A format string over `x`, `price` and `product`, the lists of names."""
    cells: list[tuple[int, int, int]]
    """(product, customer factor, price factor); factor 0 is the constant 1."""


class LinearMap(FeatureMap):
    """ψ = (1, z, u, z·u), for standardised features z and a standardised price u.

    With several products, each has its own level and feature effects. In a choice among them they share
    the price coefficient; otherwise each product answers to every price.

    Args:
        interactions: Whether ψ has the columns z·u.
        log_price: Whether u is made from the logarithm of the price.
        standardise: Whether to measure z's and u's units again at each refit. If not, z is x and u maps the
            price range onto [-1, 1], so that θ keeps one meaning, as it does in the paper.
    """

    saved: ClassVar[tuple[str, ...]] = ("x_centre", "x_unit", "varied", "price_centre", "price_unit", "extra")
    fixed: ClassVar[tuple[str, ...]] = ("interactions", "log_price", "standardise")

    def __init__(self, interactions: bool = True, log_price: bool = False, standardise: bool = True) -> None:
        self.interactions, self.log_price, self.standardise = interactions, log_price, standardise

    def bind(self, problem: Problem) -> None:
        super().bind(problem)
        problem.refuse_codes(self)
        self.check(problem.low)
        self.extra: list[list[Any]] = []
        low, high = (self._measured(problem.tensor(end)) for end in (problem.low, problem.high))
        self.x_centre = low.new_zeros(problem.n_features)
        self.x_unit = low.new_ones(problem.n_features)
        self.varied = self.x_unit > 0
        self._set_price_scale((low + high) / 2, (high - low) / 2)
        self._lay_out()

    def after_load(self) -> None:
        self._lay_out()

    @property
    def terms(self) -> list[Term]:
        return self._terms

    def check(self, price: Array) -> None:
        if self.log_price and (price <= 0).any():
            raise ValueError(f"log_price needs prices above 0, not {price.min():g}; switch it off")

    def set_extra(self, extra: list[list[Any]]) -> None:
        """Take ready-made customer factors from the columns of x that follow the features.

        Args:
            extra: For each factor, its key, its kind, its group, its label, and the one product that it
                belongs to or None. A factor that x lacks counts as 0.
        """
        if extra != self.extra:
            self.extra = extra
            self._lay_out()

    def standard_price(self, price: Tensor) -> Tensor:
        """Return u [B, K] for `price` [B, K]."""
        return (self._measured(price) - self.price_centre) / self.price_unit

    def adapt(self, offers: Offers, w: Tensor) -> None:
        if not self.standardise:
            return
        self.x_centre, self.x_unit, self.varied = feature_scale(self._features(offers), offers.weight)
        for columns in self.problem.product_features.values():
            self.x_unit[columns] = self.x_unit[columns].mean()
        self._scale_factors()
        # The centre lies among the informative prices. One that nobody would pay says next to nothing.
        curvature = self.family.curvature(w).sum(1)
        weight = offers.weight * (curvature + _LEAST_WEIGHT * curvature.mean() + TINY)
        span = self.problem.tensor(self.problem.high - self.problem.low)
        cost = _USUAL_COST * offers.price if self.of_items and not offers.cost.any() else offers.cost
        centre, unit = price_scale(offers.price, cost, weight, span)
        self._set_price_scale(*((centre.log(), unit / centre) if self.log_price else (centre, unit)))

    def forward(self, x: Tensor, price: Tensor) -> Tensor:
        return self._assemble(self._customer_factors(x), self._price_factors(price))

    def by_product(self, x: Tensor, price: Tensor) -> tuple[Tensor, Tensor] | None:
        if type(self).forward is not LinearMap.forward:  # a subclass has other columns
            return None
        k = self.problem.n_products
        present = self._present.view(k, -1)
        columns = present.argsort(dim=1, descending=True, stable=True)[:, : int(present.sum(1).max())]
        cells = (columns + present.shape[1] * torch.arange(k, device=columns.device)[:, None]).flatten()
        psi = self._customer_factors(x)[self._customer_index[cells]]
        psi.mul_(self._price_factors(price)[self._price_index[cells]]).mul_(self._present[cells])
        return psi.view(*columns.shape, -1).permute(2, 0, 1), columns

    def curve(self, x: Tensor, theta: Tensor) -> Callable[[Tensor], Tensor]:
        # A customer's features move only a product's level and its answer to its own price.
        k, theta = self.problem.n_products, pad(theta, (0, 1))
        effects = theta.take(self._own) @ self._customer_factors(x)
        level, slope, others = effects.T.tensor_split((k, 2 * k), 1)

        def curve(price: Tensor) -> Tensor:
            w = torch.addcmul(level, slope, u := self.standard_price(price))
            for factors in self._more_price_factors(price):
                w = w + (others * factors.T).sum(1, keepdim=True)
            return w if k == 1 else torch.addmm(w, u, theta.take(self._cross))

        return curve

    def names(self, features: Sequence[str], prices: Sequence[str]) -> list[str]:
        shown = [f"log({name})" if self.log_price else name for name in [*prices, "price"]]
        return [c.label.format(x=features, price=shown, product=prices) for c in self._columns]

    def to_raw(self) -> Tensor:
        # Both versions of ψ span the same functions, so random points give the exact change of basis.
        rng = self.problem.rng("to_raw")
        f, k = self.problem.n_features, self.problem.n_products
        n = _POINTS_PER_COLUMN * len(self._columns) + _SPARE_POINTS
        x = self.x_centre + self.x_unit * self.problem.tensor(rng.standard_normal((n, f)))
        measured = self.price_centre + self.price_unit * self.problem.tensor(rng.standard_normal((n, k)))
        extra, more = (
            self.problem.tensor(rng.standard_normal((n, width)))
            for width in (len(self.extra), self._n_price_factors - 1 - k)
        )
        customer = self._customer_factors(torch.cat([x, extra], 1))
        offer = torch.cat([customer[:1], ((measured - self.price_centre) / self.price_unit).T, more.T])
        scaled = self._assemble(customer, offer)
        customer[1 : 1 + f], offer[1 : 1 + k] = x.T, measured.T
        raw = self._assemble(customer, offer)
        if self.family.relative:
            scaled, raw = scaled - scaled[:, :1], raw - raw[:, :1]
        basis, _ = torch.linalg.qr(scaled.flatten(0, 1))
        return torch.linalg.solve(basis.T @ raw.flatten(0, 1), basis.T @ scaled.flatten(0, 1))

    def _measured(self, price: Tensor) -> Tensor:
        return price.log() if self.log_price else price

    def _set_price_scale(self, centre: Tensor, unit: Tensor) -> None:
        self.price_centre = centre
        self.price_unit = unit.mean().expand_as(unit).clone() if self.family.choice else unit

    # Factors lie one to a row, [·, B], because picking whole rows is several times faster than columns.

    def _customer_factors(self, x: Tensor) -> Tensor:
        (b, width), (centre, unit) = x.shape, self._factor_scale
        if lacking := self.problem.n_features + len(self.extra) - width:
            x = pad(x, (0, lacking))  # a negative width cuts off what is not for the map
        factors = torch.cat([x.new_ones(1, b), x.T]).sub_(centre).div_(unit)
        more = self._more_customer_factors(factors)
        return torch.cat([factors, *more]) if more else factors

    def _price_factors(self, price: Tensor) -> Tensor:
        ones = price.new_ones(1, price.shape[0])
        return torch.cat([ones, self.standard_price(price).T, *self._more_price_factors(price)])

    def _features(self, offers: Offers) -> Tensor:
        return offers.x[:, : self.problem.n_features]

    def _more_customer_factors(self, factors: Tensor) -> list[Tensor]:
        return []

    def _more_price_factors(self, price: Tensor) -> list[Tensor]:
        return []

    def _scale_factors(self) -> None:
        """Give each customer factor a centre and a unit [·, 1]. Only the features have their own."""
        ends = 1, len(self.extra)
        self._factor_scale = pad(self.x_centre, ends)[:, None], pad(self.x_unit, ends, value=1.0)[:, None]

    def _assemble(self, customer: Tensor, price: Tensor) -> Tensor:
        k, b = self.problem.n_products, price.shape[1]
        if k == 1:
            psi = customer.index_select(0, self._customer_index)
            return psi.mul_(price.index_select(0, self._price_index)).T.unsqueeze(1)
        cells = self._present.nonzero()[:, 0]
        values = customer[self._customer_index[cells]] * price[self._price_index[cells]]
        return values.new_zeros(b, len(self._present)).index_copy_(1, cells, values.T).view(b, k, -1)

    def _list_columns(self) -> list[Column]:
        k = self.problem.n_products
        shared, controls = self.problem.product_features, self.problem.controls
        taken = {j for columns in shared.values() for j in columns}
        plain = [j for j in range(self.problem.n_features) if j not in taken]
        columns = self._levels(Term("1", "level"), "intercept", 0)
        for j in plain:
            columns += self._levels(Term(f"x{j}", "free" if j in controls else "main"), f"{{x[{j}]}}", 1 + j)
        for name, indices in shared.items():
            cells = [(p, 1 + j, 0) for p, j in enumerate(indices)]
            columns.append(Column(Term(f"x{indices}", "main"), _literal(name), cells))
        columns += self._slopes(Term("1", "slope"), "", 0)
        for p, q in () if self.family.choice else permutations(range(k), 2):
            columns += [Column(Term(f"u{q}@{p}", "cross"), f"{{price[{q}]}}{self._of(p)}", [(p, 0, 1 + q)])]
        for j in (j for j in plain if self.interactions and j not in controls):
            columns += self._slopes(Term(f"x{j}", "interaction"), f"{{x[{j}]}}:", 1 + j)
        for factor, (key, kind, group, label, product) in enumerate(self.extra, 1 + self.problem.n_features):
            term, label = Term(key, kind, group), _literal(label)
            if product is not None and k > 1:
                columns.append(Column(term, label + self._of(product), [(product, factor, 0)]))
                continue
            columns += self._levels(term, label, factor)
            if self.interactions and kind != "free":
                columns += self._slopes(Term(key, f"{kind} slope", f"{group} slope"), label + ":", factor)
        return columns

    def _levels(self, term: Term, label: str, factor: int) -> list[Column]:
        """Return the columns, like `term`, by which a customer factor moves each product's w."""
        products = range(self.family.relative, self.problem.n_products)
        return [Column(term.renamed(f"@{p}"), label + self._of(p), [(p, factor, 0)]) for p in products]

    def _slopes(self, term: Term, label: str, factor: int) -> list[Column]:
        """Return the columns by which a customer factor moves each product's answer to its own price."""
        k = self.problem.n_products
        cells = [(p, factor, 1 + p) for p in range(k)]
        if self.family.choice and k > 1:
            return [Column(term.renamed("*u", f"@{k - 1}"), f"{label}{{price[{k}]}}", cells)]
        labels = [f"{label}{{price[{p}]}}{self._of(p)}" for p in range(k)]
        return [Column(term.renamed(f"*u@{p}", f"@{p}"), labels[p], [cells[p]]) for p in range(k)]

    def _of(self, p: int) -> str:
        """Return the end of a label that names the product p, if there are several."""
        return f"[{{product[{p}]}}]" * (self.problem.n_products > 1)

    def _lay_out(self) -> None:
        """Turn the list of columns into the index tensors that build ψ and ψθ."""
        self._columns = self._list_columns()
        self._terms = [column.term for column in self._columns]
        k, d, device = self.problem.n_products, len(self._columns), self.problem.device
        cells = [(c, *cell) for c, column in enumerate(self._columns) for cell in column.cells]
        owner, product, customer, price = torch.tensor(cells, device=device).T
        self._scale_factors()
        n_customer = len(self._customer_factors(self.x_centre[None]))
        self._n_price_factors = len(self._price_factors(self.price_unit[None]))
        # Which coefficient multiplies which factors. The number d stands for none.
        own = (price == 0) | (price == 1 + product) | (price > k)
        row = torch.where(price > k, k - 1 + price, product + k * (price > 0))
        self._own = owner.new_full((k - 1 + self._n_price_factors, n_customer), d)
        self._own[row[own], customer[own]] = owner[own]
        self._cross = owner.new_full((k, k), d).index_put((price[~own] - 1, product[~own]), owner[~own])
        place, empty = (product * d + owner,), owner.new_zeros(k * d)
        self._customer_index = empty.index_put(place, customer)
        self._price_index = empty.index_put(place, price)
        self._present = self.problem.tensor(empty.index_put(place, torch.ones_like(price)))[:, None]


def _literal(text: str) -> str:
    """Protect a user's text within a format string."""
    return text.replace("{", "{{").replace("}", "}}")
