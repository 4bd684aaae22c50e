"""Rules on features: those that the price may not use, and those in which it must be monotone."""

import logging
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

from torchpricing.core import Problem
from torchpricing.policies import NetworkPolicy, Policy
from torchpricing.policies.monotone import Shaped

logger = logging.getLogger("torchpricing")

Feature = str | int


def feature_list(rule: str, features: Any) -> tuple[Feature, ...]:
    """One name or position, or a list of them."""
    several = isinstance(features, Iterable) and not isinstance(features, str)
    items = list(features) if several else [] if features is None else [features]
    if not all(isinstance(item, str | Integral) and not isinstance(item, bool) for item in items):
        raise ValueError(f"{rule}={features!r} must list features, each by its name or its column of x")
    return tuple(item if isinstance(item, str) else int(item) for item in items)


def column_named(name: str, names: Sequence[Any]) -> int | None:
    """The position of `name`, whatever its case and surrounding spaces unless they tell two names apart."""
    if name in names:
        return list(names).index(name)
    found = [i for i, other in enumerate(names) if _key(str(other)) == _key(name)]
    return found[0] if len(found) == 1 else None


def columns_of(rule: str, feature: Feature, names: Sequence[str], problem: Problem) -> list[int]:
    """The columns of x that `feature` means. Hiding it also hides its levels and its mark for gaps."""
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


def shape(policy: Policy, hidden: list[int], increasing: list[int], decreasing: list[int]) -> bool:
    """Put the rules around the policy's architecture. Returns whether it changed, and must be bound anew."""
    if not isinstance(policy, NetworkPolicy):
        if increasing or decreasing:
            raise ValueError(f"a monotone price needs a policy network, and {type(policy).__name__} has none")
        return False  # the agent shows such a policy typical values in place of the hidden features
    rules: dict[str, Any] = {"hidden": hidden, "increasing": increasing, "decreasing": decreasing}
    own = policy.architecture
    present: dict[str, Any] = {rule: [] for rule in rules}
    if isinstance(own, partial) and own.func is Shaped:
        present, own = {rule: own.keywords[rule] for rule in rules}, own.keywords["architecture"]
    if present == rules:
        return False
    if policy.corridor.ndim > 1:  # its edges move with every feature, so binding anew drops it
        logger.warning("With new rules on features, prices are no longer held near those of the log.")
    policy.architecture = partial(Shaped, architecture=own, **rules) if any(rules.values()) else own
    return True


def _key(name: str) -> str:
    return name.strip().casefold()
