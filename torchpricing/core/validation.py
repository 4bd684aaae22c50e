"""Check settings, and say what is wrong with them."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from decimal import Decimal
from numbers import Integral, Real

TINY = 1e-300  # added to a divisor that may be 0; it is too small to change any other
LARGEST = 1e30  # anything larger is some system's code for no value, and would overflow a fit
_SIZES_LIMITED = ContextVar("sizes_limited", default=True)


def whole_number(name: str, value: object, least: int) -> int:
    """Check a count or a seed.

    Args:
        name: What the error calls the setting.
        value: The setting.
        least: Its lowest allowed value.

    Returns:
        The value as an int.

    Raises:
        ValueError: If it is no whole number, or is too low.
    """
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} must be a whole number, at least {least}")
    return int(value)


def number(name: str, value: object, least: float = 0.0, most: float = math.inf, open: bool = False) -> float:
    """Check a real setting against its limits.

    Args:
        name: What the error calls the setting.
        value: The setting.
        least: Its lowest allowed value.
        most: Its highest allowed value.
        open: Whether `least` itself is refused.

    Returns:
        The value as a float.

    Raises:
        ValueError: If it is no finite number within the limits.
    """
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        real = float(value)
        if math.isfinite(real) and least <= real <= most and not (open and real == least):
            return real
    limits = f"{'above' if open else 'at least'} {least:g}" + (f" and at most {most:g}" * (most < math.inf))
    raise ValueError(f"{name}={value!r} must be a number, {limits}")


def too_large(size: int, most: int) -> bool:
    """Tell whether a problem's `size` is past the limit `most`, unless `any_size` has lifted the limits."""
    return size > most and _SIZES_LIMITED.get()


@contextmanager
def any_size() -> Iterator[None]:
    """Lift the limits on a problem's size, as a saved agent must open whatever they are now."""
    token = _SIZES_LIMITED.set(False)
    try:
        yield
    finally:
        _SIZES_LIMITED.reset(token)
