"""Features whose values are levels with no order, such as items or postcodes."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpricing.core.types import Array

UNKNOWN = -1
"""The code of a level that the agent has not met. It has the average effect."""
MISSING_LEVEL = "(missing)"
MOST_LEVELS = 200_000  # of one category; the history keeps dozens of rows for each level


class Category:
    """A category, and the columns of x that hold it.

    Args:
        name: Its name.
        columns: The column that holds each row's code, which is the position of its level in `levels`. A list
            is a run of one-hot columns for the levels from 1 on, and a row of zeros then has the level 0.

    Attributes:
        levels: The levels of a column of codes, as text, in the order in which they first came.
    """

    def __init__(self, name: str, columns: int | Sequence[int]) -> None:
        self.name, self.one_hot = name, isinstance(columns, Sequence)
        self.columns = list(map(int, columns)) if isinstance(columns, Sequence) else [int(columns)]
        self.levels: list[str] = []
        self._codes: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self.columns) + 1 if self.one_hot else len(self.levels)

    def encode(self, values: Iterable[Any], grow: bool) -> list[int]:
        """Return the code of each of the `values`. A new level joins if `grow` is set, or is `UNKNOWN`."""
        texts = [value if type(value) is str and value else _text(value) for value in values]
        if grow:
            self._add(text for text in dict.fromkeys(texts) if text not in self._codes)
        return [self._codes.get(text, UNKNOWN) for text in texts]

    def decode(self, codes: Array) -> Any:
        """Return the levels [B] of some `codes` [B], as text, which is empty for an unknown level."""
        return np.array([*self.levels, ""])[codes.astype(int)]

    def rows(self, x: Tensor, known: int) -> Tensor:
        """Return each customer's row [B] in a table of the first `known` levels, and one for all others."""
        values = x[:, self.columns[0] : self.columns[-1] + 1]
        code = values[:, 0].long()
        if self.one_hot:  # products are far faster than a search, and a lone 1 is known by its moments
            place = torch.arange(1, len(self), dtype=x.dtype, device=x.device)
            total, first, second = (values @ torch.stack([place**0, place, place**2], 1)).unbind(1)
            code = torch.where((total * total == total) & (first * first == second), first.long(), UNKNOWN)
        return torch.where((code >= 0) & (code < known), code, known)

    def write(self, x: Tensor, codes: Tensor) -> None:
        """Give the customers `x` [B, F] the levels with these `codes` [B], in place."""
        values, codes = x[:, self.columns[0] : self.columns[-1] + 1], codes[:, None]
        if self.one_hot:
            ones = codes == torch.arange(1, len(self), device=x.device)
            codes = torch.where(codes == UNKNOWN, 1 / len(self), ones.to(x.dtype))
        values.copy_(codes)

    def adopt(self, levels: Sequence[str]) -> None:
        """Take on the `levels` that a loaded state was learned with.

        Raises:
            RuntimeError: If a code would then mean two levels.
        """
        if any(own != other for own, other in zip(self.levels, levels, strict=False)):
            raise RuntimeError(
                f"the state is from an agent that met the levels of {self.name!r} in another order; "
                "load it into a new agent"
            )
        self._add(levels[len(self.levels) :])

    def truncate(self, size: int) -> None:
        """Forget the levels from `size` on, which a failed call has added."""
        while len(self.levels) > size:
            del self._codes[self.levels.pop()]

    def _add(self, texts: Iterable[str]) -> None:
        if len(self.levels) + len(new := list(texts)) > MOST_LEVELS:
            raise ValueError(
                f"the category {self.name!r} would have over {MOST_LEVELS:,} levels, like an identifier; "
                "group its values, or leave it out of the features"
            )
        self._codes.update(zip(new, range(len(self.levels), MOST_LEVELS), strict=False))
        self.levels += new


def _text(value: Any) -> str:
    """Spell a level, so that 17, 17.0 and "17" are one level, and so are all kinds of gap."""
    if (
        isinstance(value, Real | Decimal)
        and not isinstance(value, bool)
        and value == value
        and value % 1 == 0
    ):
        return str(int(value))  # type: ignore[arg-type]
    if isinstance(value, list | tuple | dict | set | np.ndarray):
        raise ValueError(f"a category's level must be text or a number, not {value!r}")
    gap = not isinstance(value, str) and str(value) in ("None", "nan", "NaN", "<NA>", "NaT")
    return MISSING_LEVEL if gap else str(value) or MISSING_LEVEL
