"""Rules on features: those that the price may not use, and those in which it must be monotone."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from torchpricing.core import Problem

Feature = str | int


def feature_list(rule: str, features: Any) -> tuple[Feature, ...]:
    """Return `features` as a tuple, given one name or position, or a list of them."""
    several = isinstance(features, Iterable) and not isinstance(features, str)
    items = list(features) if several else [] if features is None else [features]
    if not all(isinstance(item, str | Integral) and not isinstance(item, bool) for item in items):
        raise ValueError(f"{rule}={features!r} must list features, each by its name or its column of x")
    return tuple(item if isinstance(item, str) else int(item) for item in items)


def column_named(name: str, names: Sequence[Any]) -> int | None:
    """Return the position of `name`, whatever its case and outer spaces unless they tell two names apart."""
    if name in names:
        return list(names).index(name)
    found = [i for i, other in enumerate(names) if _key(str(other)) == _key(name)]
    return found[0] if len(found) == 1 else None


def columns_of(rule: str, feature: Feature, names: Sequence[str], problem: Problem) -> list[int]:
    """Return the columns of x that `feature` means. Hiding it also hides its levels and its mark for gaps."""
    if isinstance(feature, int):
        if not 0 <= feature < problem.n_features:
            raise ValueError(f"{rule} lists the column {feature}, but x has {problem.n_features}, from 0 on")
        return [feature]
    own = [i] if (i := column_named(feature, names)) is not None else []
    levels = [i for i, name in enumerate(names) if _key(name).startswith(f"{_key(feature)}[")]
    shared = [i for name, c in problem.product_features.items() if _key(name) == _key(feature) for i in c]
    if columns := own + shared + (levels if rule == "hidden" else []):
        return columns
    if levels:
        raise ValueError(
            f"{rule} lists {feature!r}, whose levels have no order; name one: {names[levels[0]]!r}"
        )
    raise ValueError(f"{rule} lists {feature!r}, which is not a feature; the features are {list(names[:25])}")


def _key(name: str) -> str:
    return name.strip().casefold()
