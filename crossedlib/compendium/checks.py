"""Assertions about simulations, with tolerances that come from the Monte Carlo error.

    checks.close(estimate, expected, se)            # within Monte Carlo error, either side
    checks.at_least(estimate, bound, se)            # not demonstrably below the bound
    checks.mean(draws, expected)                    # draws have the replicates first
    checks.mean_square(errors, expected)
    checks.covariance(errors, expected)
    checks.proportion(hits, trials, 0.935, 0.97)    # exact, so right for few trials too
    checks.distribution(draws, cdf)

Each raises `AssertionError`, and otherwise returns nothing. A true claim fails one call with
probability about `FALSE_ALARM`, however many entries the call compares, so a hundred calls raise a
false alarm about once in 10,000 runs. That rate is a bound for `proportion` and `distribution`; for
the rest it rests on the central limit theorem, and wants more replicates for skewed draws.

A limit is not exact at a finite size. `slack` is the allowance for that, in the units of what is
compared: it should come from the term that the limit leaves out.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

__all__ = [
    "FALSE_ALARM",
    "at_least",
    "close",
    "covariance",
    "distribution",
    "mean",
    "mean_square",
    "proportion",
]

FALSE_ALARM = 1e-6


def close(
    estimate: ArrayLike,
    expected: ArrayLike,
    se: ArrayLike,
    *,
    slack: ArrayLike = 0.0,
    df: float = np.inf,
) -> None:
    """Each estimate is within Monte Carlo error of its expected value. `df` is that of `se`."""
    x, mu, se, slack = _floats(estimate, expected, se, slack)
    margin = _critical(x.size, df) * se + slack
    _within(x, mu - margin, mu + margin)


def at_least(estimate: ArrayLike, bound: ArrayLike, se: ArrayLike, *, df: float = np.inf) -> None:
    """No estimate falls short of its bound by more than Monte Carlo error."""
    x, bound, se = _floats(estimate, bound, se)
    _within(x, bound - _critical(x.size, df) * se, np.inf)


def mean(draws: ArrayLike, expected: ArrayLike, *, slack: ArrayLike = 0.0) -> None:
    """Independent draws, on the first axis, have this expectation."""
    (x,) = _floats(draws)
    close(x.mean(axis=0), expected, stats.sem(x), slack=slack, df=len(x) - 1)


def mean_square(errors: ArrayLike, expected: ArrayLike, *, slack: ArrayLike = 0.0) -> None:
    """Independent errors, on the first axis, have this expected square.

    Squares are skewed, and a sample that misses their tail understates its own error. So the
    comparison is of logarithms, with a standard error no smaller than that of normal errors.
    """
    squares = _floats(errors)[0] ** 2
    x, mu, slack = _floats(squares.mean(axis=0), expected, slack)
    se = np.maximum(stats.sem(squares) / x, np.sqrt(2 / len(squares)))
    factor = np.exp(_critical(x.size, len(squares) - 1) * se)
    _within(x, (mu - slack) / factor, (mu + slack) * factor)


def covariance(errors: ArrayLike, expected: ArrayLike, *, slack: ArrayLike = 0.0) -> None:
    """The lines of `errors` have this matrix of second moments about zero, entry by entry."""
    (x,) = _floats(errors)
    moments = x.T @ x / len(x)
    normal = np.outer(np.diag(moments), np.diag(moments)) + moments**2
    spread = np.maximum((x**2).T @ x**2 / len(x) - moments**2, normal)
    close(moments, expected, np.sqrt(spread / len(x)), slack=slack, df=len(x) - 1)


def proportion(
    hits: ArrayLike, trials: ArrayLike, low: ArrayLike, high: ArrayLike | None = None
) -> None:
    """Each count of hits is binomial, with probability `low`, or between `low` and `high`."""
    hits, n, low, high = _floats(hits, trials, low, low if high is None else high)
    tail = FALSE_ALARM / (2 * max(hits.size, 1))
    least, most = stats.binom.ppf(tail, n, low), stats.binom.isf(tail, n, high)
    _within(np.rint(hits) / n, least / n, most / n)


def distribution(
    draws: ArrayLike, cdf: Callable[[np.ndarray], np.ndarray], *, slack: float = 0.0
) -> None:
    """Independent draws have this continuous distribution function, at every point.

    The tolerance is the Dvoretzky-Kiefer-Wolfowitz bound on the Kolmogorov distance.
    """
    (x,) = _floats(draws)
    bound = np.sqrt(np.log(2 / FALSE_ALARM) / (2 * len(x)))
    _within(stats.ks_1samp(x, cdf, method="asymp").statistic, 0.0, bound + slack)


def _floats(*values: ArrayLike) -> tuple[np.ndarray, ...]:
    return np.broadcast_arrays(*(np.asarray(value, dtype=float) for value in values))


def _critical(entries: int, df: float) -> float:
    return stats.t.isf(FALSE_ALARM / (2 * max(entries, 1)), df)


def _within(found: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
    x, low, high = (values.ravel() for values in _floats(found, low, high))
    if not x.size:
        raise AssertionError("There is nothing to check.")
    (failed,) = np.nonzero(~((low <= x) & (x <= high) & np.isfinite(low)))
    if len(failed):
        k = failed[0]
        raise AssertionError(
            f"{len(failed)} of {x.size} values are beyond Monte Carlo error: the one at {k} is "
            f"{x[k]:.5g}, outside [{low[k]:.5g}, {high[k]:.5g}]."
        )
