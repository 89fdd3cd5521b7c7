"""How heavy the tails are. By Theorems 1 and 5, that decides the error in each variance."""

from typing import NamedTuple

import numpy as np

from crossedlib._errors import listing
from crossedlib._results._leverage import unabsorbed
from crossedlib._results._residuals import Residuals
from crossedlib._results._variances import spreads

_LEVEL = 0.003
_FEWEST = 20  # values, below which the test of a kurtosis does not hold
_LARGE = 0.5  # an excess that makes a variance's error variance 1.25 times the normal one

REMEDY = "Take them from fit.robust(), which allows for heavy tails."


class Tails(NamedTuple):
    """Of each random term, and then of the errors."""

    kurtosis: np.ndarray  # the excess over the normal's
    heavy: list[str]  # the terms in which that is clear, and large enough to spoil an interval


def measure(residuals: Residuals) -> Tails:
    """From the EBLUPs and the residuals, each divided by its own standard deviation."""
    predicted = [*residuals.estimate.solution.random, residuals.values]
    values = [u / np.sqrt(spread) for u, spread in zip(predicted, spreads(residuals), strict=True)]
    share = unabsorbed(residuals)  # or residuals that are fitted exactly would pass for a peak
    values[-1] = values[-1][share > 0] / np.sqrt(share[share > 0])
    kurtosis = np.array([excess_kurtosis(each) for each in values])
    terms = residuals.design.terms | {"Residual": -1}
    heavy = [name for name, k in terms.items() if kurtosis[k] > _LARGE and _is_clear(values[k])]
    return Tails(kurtosis, heavy)


def fault(heavy: list[str]) -> str:
    """What heavy tails spoil."""
    return (
        f"There are more extreme values in {listing(heavy)} than a normal distribution has. The "
        "estimates still hold, but the limits for variances and reliabilities are too close "
        "together."
    )


def excess_kurtosis(values: np.ndarray) -> float:
    """The kurtosis less 3, or zero if that is negative.

    A sample's kurtosis is too low, and most of all where its variance is too low as well. Centring
    the fourth moment on a trimmed mean makes up for part of that.
    """
    n, variance = len(values), values.var()
    if n < 5 or not variance:
        return 0.0
    cut = int(n / (2 * np.sqrt(n - 4))) if n > 5 else 2
    centre = np.partition(values, [cut, n - 1 - cut])[cut : n - cut].mean()
    squares = ((values - centre) ** 2) / variance
    return max(squares @ squares / n + 6 / (n + 1) - 3, 0.0)


def _is_clear(values: np.ndarray) -> bool:
    from scipy.stats import kurtosistest

    return len(values) >= _FEWEST and kurtosistest(values, alternative="greater").pvalue < _LEVEL
