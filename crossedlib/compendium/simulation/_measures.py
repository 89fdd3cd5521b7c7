"""Coverage and length with their Monte Carlo errors, from sums that blocks of replicates add to."""

import numpy as np

from crossedlib.compendium.simulation._fits import Intervals

_ONE, _COVERED, _ROOT, _SQUARED, _ABSOLUTE, _LENGTH = range(6)


def tally(intervals: Intervals, truth: np.ndarray) -> np.ndarray:
    """The sums over replicates of the squares and products of what is recorded.

    A table's levels are not independent, so each table records one average over its levels.
    """
    eblup, mse, _, half_width = intervals
    error = np.abs(eblup - truth)
    ones, covered = np.ones(error.shape), error <= half_width
    by_level = [ones, covered, np.sqrt(mse), error**2, error, 2 * half_width]
    recorded = np.array([values.mean(axis=1) for values in by_level])
    return recorded @ recorded.T


def measures(sums: np.ndarray) -> dict[str, float]:
    """Each measure and its standard error, from the total of the tallies."""
    replicates = sums[_ONE, _ONE]
    mean = sums[_ONE] / replicates
    covariance = (sums / replicates - np.outer(mean, mean)) / (replicates - 1)  # of the means

    def ratio(below: int, power: float) -> tuple[float, float]:
        """The mean root MSE over a power of another mean, with the delta method's error."""
        pair = [_ROOT, below]
        value = mean[_ROOT] / mean[below] ** power
        slope = np.array([1 / mean[below] ** power, -power * value / mean[below]])
        return value, np.sqrt(np.abs(slope @ covariance[np.ix_(pair, pair)] @ slope))

    with np.errstate(divide="ignore", invalid="ignore"):  # a zero effect may be predicted exactly
        by_rmse, rlen_se = ratio(_SQUARED, 0.5)
        by_mae, rlen_mae_se = ratio(_ABSOLUTE, 1.0)
    # A table's covered share c has the variance p (1 - p) - E c (1 - c): binomial, for one level.
    coverage = mean[_COVERED]
    within_tables = coverage - sums[_COVERED, _COVERED] / replicates
    between_tables = max(coverage * (1 - coverage) - within_tables, 0.0)
    return {
        "coverage": coverage,
        "coverage_se": np.sqrt(between_tables / replicates),
        "rlen": by_rmse - 1,
        "rlen_se": rlen_se,
        "rlen_mae": by_mae - 1,
        "rlen_mae_se": rlen_mae_se,
        "length": mean[_LENGTH],
        "length_se": np.sqrt(np.abs(covariance[_LENGTH, _LENGTH])),
        "rmse": np.sqrt(mean[_SQUARED]),
        "mae": mean[_ABSOLUTE],
    }
