"""How numbers and lists are written in warnings, advice and reports."""

import numpy as np


def pretty(value: float | None, digits: int = 4) -> str:
    """Format a number to `digits` significant digits, with an exponent only if it is huge or tiny."""
    if value is None or not np.isfinite(value):
        return "n/a"
    if value and not 1e-5 <= abs(value) < 1e15:
        return f"{value:.{digits - 1}e}"
    decimals = max(0, digits - 1 - int(np.floor(np.log10(abs(value))))) if value else 0
    text = f"{value + 0.0:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def first_few(clauses: list[str], most: int, joint: str = "; ", rest: str = "; and {} more") -> str:
    """Join the first `most` clauses. If there are others, `rest` follows with their number."""
    shown = joint.join(clauses[:most])
    return shown + rest.format(len(clauses) - most) if len(clauses) > most else shown
