"""Check settings and arrays, and say what is wrong with them."""

import math
from numbers import Integral, Real
from typing import Any


def whole_number(name: str, value: Any, least: int) -> int:
    """Check a count or a seed."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} must be a whole number, at least {least}")
    return int(value)


def number(name: str, value: Any, least: float = 0.0, most: float = math.inf, open: bool = False) -> float:
    """Check a finite setting against its limits; `open` excludes `least` itself."""
    if isinstance(value, Real) and not isinstance(value, bool):
        real = float(value)
        if math.isfinite(real) and least <= real <= most and not (open and real == least):
            return real
    limits = f"{'above' if open else 'at least'} {least:g}" + (f" and at most {most:g}" * (most < math.inf))
    raise ValueError(f"{name}={value!r} must be a number, {limits}")
