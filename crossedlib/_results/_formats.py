"""Numbers as a reader wants them, for the summary and for reports."""

import math

import numpy as np


def number(value: float, digits: int = 4) -> str:
    """At least this many significant digits, with an exponent only at the extremes: 2,130."""
    if value == 0 or not 1e-6 <= abs(value) < 1e15:
        return f"{value + 0:.{digits}g}"
    rounded = float(f"{value:.{digits}g}")
    decimals = max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)
    return f"{value:,.{decimals}f}"


def limit(value: float, *, more: int = 0) -> str:
    """A limit for a variance, to the three significant digits that its computation supports."""
    return number(float(f"{value:.{3 + more}g}"), 3 + more)


def p_value(p: float) -> str:
    """Two significant digits, and never 0."""
    return "<0.0001" if p < 1e-4 else number(p, 2)


def share(value: float, *, more: int = 0) -> str:
    """A percentage, which is 0% or 100% only if it is exactly so."""
    style, step = f".{1 + more}%", 0.001 / 10**more
    if 0 < value < step / 2:
        return f"<{step:{style}}"
    return f">{1 - step:{style}}" if 1 - step / 2 <= value < 1 else f"{value:{style}}"


def chance(p: float, mc_error: float) -> str:
    """A simulated probability, in steps of at least twice its Monte Carlo error."""
    step = next((step for step in (1, 2, 5) if step >= 200 * mc_error), 10)
    percent = step * int(np.round(100 * p / step))
    return {0: f"<{step}%", 100: f">{100 - step}%"}.get(percent, f"{percent}%")
