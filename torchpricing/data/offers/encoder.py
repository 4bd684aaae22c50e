"""Turn customers into x by the rules that read the log, for the agent, the commands and the service."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from torchpricing.core import Array, logger
from torchpricing.core.categories import Category
from torchpricing.data.errors import MAX_CELLS, MAX_FEATURES, check_limit, show
from torchpricing.data.tables.column import listed
from torchpricing.data.tables.table import Table
from torchpricing.data.tables.text_column import Habits

from .features import Feature


@dataclass(frozen=True)
class Encoded:
    """B customers, encoded by a `Schema` and ready to be quoted.

    Attributes:
        x: Their features, [B, F].
        cost: Their costs, [B] or [B, K]. It is None if training had no cost, or if none was asked for.
        notices: Sentences that say how the table was read.
        warnings: Sentences that say what may be wrong with it, such as a level never seen in training.
        reference: Their reference prices [B], with NaN for a gap, or None if training had none.
        new_levels: For each column of x that holds codes, the rows [B] whose level is new, and those levels.
    """

    x: Array
    cost: Array | None
    notices: list[str]
    warnings: list[str]
    reference: Array | None = None
    new_levels: Mapping[int, tuple[NDArray[np.intp], list[str]]] = field(default_factory=dict)


class Encoder:
    """Reads tables of customers for one agent. The arguments are those fields of a `Schema` that say how.

    Attributes:
        warn: It takes each warning about the customers that an agent is given.
    """

    def __init__(
        self,
        features: Sequence[Feature],
        habits: Habits,
        cost: Sequence[str | float] = (),
        reference: str | None = None,
        item: str | None = None,
        current_prices: Sequence[float] = (),
    ) -> None:
        self.features, self.habits, self.cost, self.reference = features, habits, cost, reference
        self.warn: Callable[[str], None] = logger.warning
        self._starts = list(accumulate((len(feature.columns) for feature in features), initial=0))
        names = [feature.name for feature in features]
        self._item_column = None if item is None else self._starts[names.index(item)]
        self._current_prices = np.array([*current_prices, np.nan])

    def encode(
        self,
        table: Table,
        with_cost: bool,
        categories: Mapping[int, Category] | None = None,
        grow: bool = False,
    ) -> Encoded:
        """Read the customers of a `table`, which is given the log's habits, and any notices and warnings.

        `categories` are an agent's, by their columns of x. They give the codes of the levels that the schema
        does not have, and new levels join them if `grow` is set.
        """
        table.learned = self.habits
        values: list[NDArray] = []
        new_levels = {}
        for feature, column in zip(self.features, self._starts, strict=False):
            category = categories.get(column) if categories else None
            if feature.coded:
                texts, positions, codes = feature.read_levels(table)
                values.append(positions[codes])
                rows = np.flatnonzero(values[-1] < 0)
                new_levels[column] = rows, [texts[code] for code in codes[rows].tolist()]
                if category is not None and len(rows):
                    values[-1][rows] = category.encode(new_levels[column][1], grow)
            elif category is not None:
                values.append(np.array(category.encode(listed(table.column(feature.name)), grow)))
            else:
                values.append(feature.read(table))
        x, cost, reference = assemble(self.features, values, len(table)), None, None
        if self.reference is not None and table.has(self.reference):
            reference = table.numbers(self.reference, required=False)
        if self.cost and with_cost:
            # A guessed cost would be a wrong price, so gaps are not filled here.
            columns = [table.numbers(c) if isinstance(c, str) else np.full(len(table), c) for c in self.cost]
            cost = np.stack(columns, axis=1) if len(columns) > 1 else columns[0]
        return Encoded(x, cost, table.notices, table.warnings, reference, new_levels)

    def current_prices(self, x: Array) -> Array | None:
        """Give the latest price [B] of each row's item, with NaN for a new one.

        It stands for the reference price, so it is None if the log had a column of those, or had no items.
        """
        if self._item_column is None or self.reference is not None:
            return None
        codes = x[:, self._item_column].astype(int)
        return self._current_prices[np.minimum(codes, len(self._current_prices) - 1)]


def assemble(features: Sequence[Feature], values: Sequence[NDArray], n_rows: int) -> Array:
    """Build x [N, F] from each feature's values [N]."""
    widths = [len(feature.columns) for feature in features]
    # Only levels and calendars make x larger than the table that was given.
    if (total := sum(widths)) > len(widths) and (total > MAX_FEATURES or n_rows * total > MAX_CELLS):
        widest = features[widths.index(max(widths))]
        fix = f"Use fewer features or levels ({show(widest.name)} makes {max(widths):,} columns)"
        check_limit(total, MAX_FEATURES, "feature columns", f"{fix}.")
        check_limit(n_rows * total, MAX_CELLS, "rows times feature columns", f"{fix}, or fewer rows.")
    x = np.zeros((n_rows, total))
    for feature, column, end, width in zip(features, values, accumulate(widths), widths, strict=True):
        feature.write(column, x[:, end - width : end])
    return x
