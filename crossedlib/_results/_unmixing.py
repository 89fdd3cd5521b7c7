"""From the squared residuals of groups to their own error variances.

A residual holds some of the errors of the other records in its row and column; with interaction,
of those in its cell. So a group's expected sum of squares is a weighted sum of all the groups'
variances, and these equations are solved.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from crossedlib._estimator._table import COL, ROW
from crossedlib._results._residuals import Residuals
from crossedlib._results._robust._excess import ratio_or

NO_DF = 0.1  # with fewer, the 95% limits for an SD are over 10^15 times apart

_PARTNERS = 50  # records in a row: with more, it matters little which columns share it
_MOST_LEVELS = 500  # whose equations are solved as they stand
_NONE = 1e-9  # a share of the df that counts as none
_TOLD_APART = 1 - 1e-6  # the share of a variance that the equations must determine


class Unmixed(NamedTuple):
    """By group. Both are NaN where the equations cannot tell it from another."""

    variance: np.ndarray  # unbiased, so it may be negative
    slope: np.ndarray  # how far that may move with the group's sum of squares


def of_levels(residuals: Residuals, factor: int, sums: np.ndarray, left: np.ndarray) -> Unmixed:
    """For a factor's levels. `left` is each record's expected square, over a shared variance."""
    level = residuals.table.level(factor).take(residuals.design.cell)
    df = np.bincount(level, left)
    if residuals.estimate.point.has_interaction:  # a cell has only one level
        return Unmixed(sums / df, 1 / df)
    other = ROW + COL - factor
    has_partners = not residuals.table.complete and residuals.levels[other].n.mean() <= _PARTNERS
    if has_partners and len(df) <= _MOST_LEVELS:
        return of_categories(residuals, level, sums, left, df > NO_DF)

    # Otherwise a level's neighbours are taken at the mean variance of all the others.
    taken, of_neighbours = _shares(residuals, other)
    at_large = np.bincount(level, left * (taken - of_neighbours))
    leak = np.bincount(level, left * of_neighbours) + at_large * (1 - df / df.sum())
    others = ratio_or(0.0, leak, df.sum() - df)
    own = df - leak - others * df
    slope = 1 / np.where(own > _NONE * df, own, np.nan)
    return Unmixed((sums - others * sums.sum()) * slope, slope)


def of_categories(
    residuals: Residuals,
    category: np.ndarray,
    sums: np.ndarray,
    left: np.ndarray,
    shown: np.ndarray,
) -> Unmixed:
    """For any groups of records. One that is not `shown` is taken at the pooled variance."""
    weights = _weights(residuals, category, left)
    df = weights.sum(axis=1)
    sums = sums - weights[:, ~shown].sum(axis=1) * sums.sum() / df.sum()
    weights = weights[np.ix_(shown, shown)] / df[shown, None]
    inverse = np.linalg.pinv(weights, rtol=_NONE)
    inverse[np.sum(inverse * weights.T, axis=1) < _TOLD_APART] = np.nan

    variance, slope = np.full((2, len(df)), np.nan)
    variance[shown] = inverse @ (sums / df)[shown]
    slope[shown] = np.abs(inverse).sum(axis=1) / df[shown]
    return Unmixed(variance, slope)


def _weights(residuals: Residuals, category: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Categories by categories: the weight of each one's variance in each expected sum."""
    table, cell = residuals.table, residuals.design.cell
    df = np.bincount(category, left)
    if residuals.estimate.point.has_interaction:
        weights = _among_neighbours(cell, category, left / table.count.take(cell))
    else:
        (a, of_row), (b, of_column) = (_shares(residuals, factor) for factor in (ROW, COL))
        of_row, of_column = of_row * (1 - b), of_column * (1 - a)
        weights = _among_neighbours(table.row.take(cell), category, left * of_row)
        weights += _among_neighbours(table.col.take(cell), category, left * of_column)
        at_large = 1 - (1 - a) * (1 - b) - of_row - of_column
        weights += np.outer(np.bincount(category, left * at_large), df / df.sum())
    np.fill_diagonal(weights, 0)
    return weights + np.diag(df - weights.sum(axis=1))


def _shares(residuals: Residuals, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """By record: the share of its residual's variance that a factor's EBLUP brings in.

    Then the part of that from the level's other errors. The rest is what the EBLUP misses of the
    level's effect, whose estimated variance rests on all the records.
    """
    n, _, tau = residuals.levels[factor]
    level = residuals.table.level(factor).take(residuals.design.cell)
    return tau.take(level), ((n - 1) * tau**2 / (1 - tau)).take(level)


def _among_neighbours(level: np.ndarray, category: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """Each record's amount, shared among the categories of the other records in its level."""
    others = np.maximum(np.bincount(level).take(level) - 1, 1)
    given = sparse.csr_array((amount / others, (category, level)))
    return (given @ sparse.csr_array((np.ones(len(level)), (level, category)))).toarray()
