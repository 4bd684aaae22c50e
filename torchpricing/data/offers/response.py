"""Read the response column as y, and choose the family that suits it."""

import difflib
import re
from dataclasses import dataclass, replace

import numpy as np

from torchpricing.core import Array, Mask
from torchpricing.data.errors import DataError, count, listing, show
from torchpricing.data.names import BLANKS, GAPS, answer, fold, group_of, tidy
from torchpricing.data.tables import numerals
from torchpricing.data.tables.column import NUMERIC
from torchpricing.data.tables.table import Table
from torchpricing.models.families import FAMILIES

from .odd_rows import far_out, few, set_aside

_LEAVE_OUT = "or leave out model= in training, which then suits the family to the rows."
# The share of the rows that may be returns, among counts or amounts with zeros, and among skewed amounts.
_MOST_RETURNS, _MOST_RETURNED_AMOUNTS = 0.25, 0.03
_NOTHING = re.compile(r"(none|nothing|neither|no|false|0|-|outside|no[ _-]?(purchase|sale|buy|choice))")
_LOSS = re.compile(r"(?<![a-z])(lapse[ds]?|churn(ed)?|cancel(l?ed)?|declined|rejected|lost)(?![a-z])")


def _key(text: str) -> str:
    """Return a key under which 2, 2.0 and '2 ' are equal, and so are 'Won' and 'won'."""
    return re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", fold(text))


@dataclass(frozen=True)
class Response:
    """The way in which the response column is read. Its fields are part of the stored schema.

    Attributes:
        name: The column's name.
        family: One of `FAMILIES`.
        success: The value that means a sale, where the column does not simply hold yes and no.
        failures: The other values seen in training, which mean no sale or none of the products.
        products: The products' names, if the response is a choice among them.
    """

    name: str
    family: str
    success: str | None = None
    failures: tuple[str, ...] = ()
    products: tuple[str, ...] = ()

    def gaps(self, table: Table) -> Mask:
        """Mark the rows [N] that have no response."""
        column = table.cells(self.name)
        if column.kind in NUMERIC:
            return np.isnan(column.numbers())
        texts, codes = table.labels(self.name)
        if self.success is None and not self.products:
            return np.array([numerals.normalise(text) is None for text in texts], dtype=bool)[codes]
        # Among labels, 'none' and '-' are outcomes.
        outcomes = {_key(label) for label in (*self.products, self.success or "yes")}
        gaps = (BLANKS | {"na", "?", "missing", "unknown"}) - outcomes
        return np.array([fold(text) in gaps for text in texts], dtype=bool)[codes]

    def read(self, table: Table) -> Array:
        """Read y, which is [N], or one-hot [N, K] with all zeros for buying nothing.

        A gap, or a value that the family does not allow, raises a `DataError`.
        """
        table.refuse(self.name, self.gaps(table), "give the outcome, or leave the row out.")
        if self.products:
            return self._choices(table)
        if self.success is not None:
            return self._sales(table, self.success)
        if self.family == "bernoulli":
            texts, codes = table.labels(self.name)
            values = np.array([answer(text) for text in texts], dtype=np.float64)[codes]
            fault = "a bernoulli response is yes/no, true/false or 1/0; correct it, or set data.success."
            table.refuse(self.name, np.isnan(values), fault)
            return values
        y = table.numbers(self.name, answers=True)
        if self.family == "poisson":
            fault = f"a poisson response is a whole number from 0 up; correct it, {_LEAVE_OUT}"
            table.refuse(self.name, (y < 0) | ~_whole(y), fault)
            return np.round(y)
        if self.family == "gamma":
            fault = f"a gamma response is above 0; correct it, {_LEAVE_OUT}"
            table.refuse(self.name, y <= 0, fault)
        if self.family == "quasi_poisson":
            table.refuse(self.name, y < 0, f"a quasi_poisson response is from 0 up; correct it, {_LEAVE_OUT}")
        return y

    def _sales(self, table: Table, success: str) -> Array:
        texts, codes = table.labels(self.name)
        sold = np.array([_same(text, success) for text in texts], dtype=bool)
        failures = {_key(failure) for failure in self.failures}
        # Only where the sale is itself an answer does the opposite answer surely mean no sale.
        known = [_key(text) in failures or None not in (answer(text), answer(success)) for text in texts]
        fault = f"a sale is {show(success)}, and no sale is {listing(self.failures) or 'its opposite'}."
        table.refuse(self.name, ~(sold | np.array(known, dtype=bool))[codes], fault)
        return sold[codes].astype(np.float64)

    def _choices(self, table: Table) -> Array:
        texts, codes = table.labels(self.name)
        # A product maps to its position and buying nothing to -1. Any other text is refused.
        index = {_key(text): -1 for text in texts if _NOTHING.fullmatch(_key(text))}
        index |= {_key(text): -1 for text in self.failures}
        index |= {_key(product): k for k, product in enumerate(self.products)}
        chosen = np.array([index.get(_key(text), -2) for text in texts], dtype=np.int64)[codes]
        table.refuse(self.name, chosen == -2, f"write one of {listing(self.products)}, or 'none'.")
        return (chosen[:, None] == np.arange(len(self.products))).astype(np.float64)


def _same(text: str, success: str) -> bool:
    return _key(text) == _key(success) or (answer(text) is not None and answer(text) == answer(success))


def _whole(y: Array) -> Mask:
    # The tolerance forgives a spreadsheet's rounding.
    return np.abs(y - np.round(y)) <= 1e-9 * np.maximum(1e3, np.abs(y))


def _is_yes_no(table: Table, name: str) -> bool:
    if table.column(name).n_unique() > 100:
        return False
    return all(answer(text) is not None for text in table.labels(name)[0])


def learn_response(table: Table, draft: Response, family: str | None) -> Response:
    """Complete `draft` from a log with no gaps in its response. `family` is the user's choice, if any."""
    name = draft.name
    if family is not None and family not in FAMILIES:
        raise DataError(f"The family {show(family)} is not one of {listing(FAMILIES)}.")
    if family is not None and (family == "multinomial") != bool(draft.products):
        raise DataError(
            f"data.products needs model=multinomial, not {family}."
            if draft.products
            else "model=multinomial needs data.products: the names of the products, as the response has them."
        )
    if draft.products:
        return replace(draft, family="multinomial", failures=_other_choices(table, draft))
    if draft.success is not None:
        if family not in (None, "bernoulli"):
            raise DataError(
                f"data.success makes the response yes or no, so it does not go with model={family}."
            )
        return replace(draft, family="bernoulli", failures=_failures(table, name, draft.success))
    if _is_yes_no(table, name):
        if _LOSS.search(fold(name)):
            table.warnings.append(
                f"A yes or 1 in {show(name)} was taken as a sale, though the name suggests a customer lost; "
                "set data.success=0 if so, or data.success=1 to confirm."
            )
        return replace(draft, family=family or "bernoulli")
    _refuse_labels(table, name)
    return replace(draft, family=family or _suggest_family(table, name))


def _refuse_labels(table: Table, name: str) -> None:
    """Raise an error that explains what to do if the response is neither yes/no answers nor numbers."""
    if table.cells(name).kind in NUMERIC or table.column(name).n_unique() > 100:
        return
    texts, codes = table.labels(name)
    numbers = numerals.readings(texts).readable
    answers = np.array([answer(text) is not None for text in texts])
    if not numbers.all() and answers[codes].mean() > max(0.8, numbers[codes].mean() - 1e-9):
        table.refuse(name, ~answers[codes], "the other rows are yes or no; correct it, or set data.success.")
    if numbers[codes].mean() < 0.5:
        values = _distinct(table, name)
        choice = ", or data.products if they are products" if len(values) > 2 else ""
        raise DataError(
            f"The response {show(name)} holds {listing(values)}; set data.success to the value that means "
            f"a sale{choice}."
        )


def _suggest_family(table: Table, name: str) -> str:
    """Choose poisson, gamma or gaussian for a numeric response."""
    y = table.numbers(name)
    if (pair := sorted(set(y[:10_000].tolist()))) in ([1, 2], [-1, 1], [-1, 0]) and np.isin(y, pair).all():
        raise DataError(
            f"The response {show(name)} holds only {listing(pair)}; set data.success to the one that means a "
            "sale, or choose a model if they are quantities."
        )
    return suitable_family(y)


def suitable_family(y: Array) -> str:
    """Choose the family for the amounts `y` [N]. A few odd rows play no part, and nor do returns."""
    odd, sales = few(len(y)), np.sort(y[y >= 0])
    returns, zeros, fractions = len(y) - len(sales), np.sum(sales == 0), np.sum(~_whole(sales))
    usual = sales[: len(sales) - odd]
    skew = (
        float(np.mean((usual - usual.mean()) ** 3) / usual.std() ** 3)
        if len(usual) and np.ptp(usual)
        else 0.0
    )
    counted = fractions <= odd or zeros > odd
    most_returns = _MOST_RETURNS if counted else _MOST_RETURNED_AMOUNTS if skew > 1 else 0.0
    if returns > max(odd, len(y) * most_returns):
        return "gaussian"
    amounts = zeros <= odd and skew > 0.5
    if fractions > odd:
        return "quasi_poisson" if zeros > odd else "gamma" if amounts else "gaussian"
    if odd and usual.max() <= 1 and np.sum(sales == 1) >= 20 * np.sum(sales > 1):
        return "bernoulli"
    # Large whole numbers that vary far more than counts do are amounts that were rounded.
    return "gamma" if amounts and np.median(usual) >= 100 and usual.var() > 100 * usual.mean() else "poisson"


def unsuitable_rows(table: Table, outcome: Response) -> Mask:
    """Set aside the rows [N] whose amount the chosen family cannot have, and placeholders."""
    name, family = outcome.name, outcome.family
    if outcome.products or outcome.success is not None or _is_yes_no(table, name):
        return np.zeros(len(table), dtype=bool)
    y = table.numbers(name)
    placeholder = far_out(y, only_nines=True)
    rows = set_aside(table, placeholder, f"where {show(name)} is {show(float(y.max()))}, like a placeholder")
    if family == "gaussian":
        return rows
    rows |= set_aside(table, y < 0, f"where {show(name)} is negative, as returns")
    odd = {"bernoulli": y * y != y, "poisson": ~_whole(y), "gamma": y == 0}.get(family, rows) & ~rows
    values = listing(np.unique(y[odd]).tolist(), 3)
    return rows | set_aside(
        table, odd, f"where {show(name)} is {values}, unlike the rest, which suit model={family}"
    )


def _distinct(table: Table, name: str) -> list[str]:
    if (n := table.column(name).n_unique()) > 1_000:
        raise DataError(
            f"The response {show(name)} has {n:,} different values, too many to be outcomes' names."
        )
    return sorted({_key(text): tidy(text) for text in table.labels(name)[0]}.values())


def _failures(table: Table, name: str, success: str) -> tuple[str, ...]:
    """List the values that mean no sale, and warn if one of them may be a sale after all."""
    values = _distinct(table, name)
    failures = tuple(value for value in values if not _same(value, success))
    binary = all(answer(value) is not None for value in (*values, success))
    if len(failures) == len(values) and not binary:
        raise DataError(
            f"data.success={show(success)} is not in {show(name)}, which holds {listing(values)}."
        )
    if len(failures) > 1 and not binary:
        sentence = f"Only {show(success)} in {show(name)} counts as a sale, and {listing(failures)} as none"
        keys = [_key(failure) for failure in failures]
        misspelt = difflib.get_close_matches(_key(success), keys, cutoff=0.75)
        if misspelt or any(key in ("pending", "open", "in progress") or answer(key) for key in keys):
            table.warnings.append(f"{sentence}; correct or remove the rows that are sales or still open.")
        else:
            table.note(f"{sentence}.")
    return failures


def _other_choices(table: Table, draft: Response) -> tuple[str, ...]:
    """List the values that name none of the products, and warn if one of them may be a product."""
    name, values = draft.name, _distinct(table, draft.name)
    products = {_key(product): product for product in draft.products}
    others = [value for value in values if _key(value) not in products]
    strange = [value for value in others if not _NOTHING.fullmatch(_key(value)) and fold(value) not in GAPS]
    unsold = [product for key, product in products.items() if key not in map(_key, values)]
    if unsold and (strange or len(unsold) == len(products)):
        raise DataError(
            f"data.products lists {listing(unsold)}, but {show(name)} holds {listing(values)}; "
            "spell the products as the response does."
        )
    if unsold:
        table.warnings.append(
            f"No row chose {listing(unsold)}, so its demand is unknown; remove it from data.products."
        )
    if strange:
        texts, codes = table.labels(name)
        n = int(np.array([_key(text) in map(_key, strange) for text in texts])[codes].sum())
        sentence = (
            f"Took {listing(strange)} in {show(name)} ({count(n, 'row')}) as buying none of the products"
        )
        misspelt = difflib.get_close_matches(_key(strange[0]), list(products), cutoff=0.75)
        has_columns = any(group_of(column, strange[0]) for column in table.header)
        if len(others) > 1 or misspelt or has_columns:
            table.warnings.append(f"{sentence}; if one is a product, correct it or add it to data.products.")
        else:
            table.note(f"{sentence}.")
    return tuple(others)
