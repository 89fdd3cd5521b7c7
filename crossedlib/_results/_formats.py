"""Numbers as a reader wants them, for the summary and for reports."""

import math
from typing import Protocol

import numpy as np

_MOST_DIGITS = 15  # that a float holds


class Spell(Protocol):
    """A number's format. It is asked for `more` digits where an interval needs them."""

    def __call__(self, value: float, /, *, more: int = 0) -> str: ...


def number(value: float, digits: int = 4) -> str:
    """At least this many significant digits, with an exponent only at the extremes: 2,130."""
    if value == 0 or not 1e-6 <= abs(value) < 1e15:
        return f"{value + 0:.{digits}g}"
    rounded = float(f"{value:.{digits}g}")
    decimals = max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)
    return f"{value:,.{decimals}f}"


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


def more_digits(lower: float, upper: float, spell: Spell, *, sided: bool = True) -> int:
    """Enough to tell an interval's quarters apart, and if `sided` to show the sign of a limit."""
    if not 0 < upper - lower < math.inf:
        return 0
    quarters = np.linspace(lower, upper, 5)
    off_zero = [limit for limit in (lower, upper) if sided and abs(limit) > (upper - lower) / 1000]
    for more in range(_MOST_DIGITS):
        apart = len({spell(value, more=more) for value in quarters}) == len(quarters)
        if apart and spell(0.0, more=more) not in [spell(limit, more=more) for limit in off_zero]:
            return more
    return 0  # the interval is only rounding error
