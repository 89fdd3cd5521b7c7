"""Each level's own error variance, read from its residuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossedlib._errors import CrossedError, listing
from crossedlib._estimator._table import CELL, COL, ROW
from crossedlib._results._leverage import least_squares_left, leverage
from crossedlib._results._residuals import Residuals
from crossedlib._results._robust._excess import ratio_or

_NO_DF = 0.1  # with fewer, the 95% limits for an SD are over 10^15 times apart
_NONE = 1e-9  # a share of the df that counts as none
_NO_SQUARES = 1e-18  # a sum of squares, over the error variance, that counts as zero


class Squares(NamedTuple):
    """By group of records. A residual holds some of the errors of other groups too."""

    sums: np.ndarray  # of the squared residuals
    df: np.ndarray  # their expectation, over an error variance that all groups share
    leak: np.ndarray  # the part of that which comes from other groups
    n: np.ndarray
    kurtosis: float  # the excess of the residuals', once each group has its own scale


def factor_squares(residuals: Residuals, factor: int) -> Squares:
    """For the levels of a factor."""
    table, cell = residuals.table, residuals.design.cell
    leak = np.zeros(len(table.count))
    if not residuals.estimate.point.has_interaction:  # the other factor's EBLUPs mix the levels
        leak = residuals.left() * (1 - residuals.kept(ROW + COL - factor))
        leak /= table.count * _before(residuals)
    return _squares(residuals, table.level(factor).take(cell), leak.take(cell))


def _category_squares(residuals: Residuals, category: np.ndarray) -> Squares:
    """For a fixed category, which shares its cells, or its rows and columns, with others."""
    table, cell = residuals.table, residuals.design.cell
    if residuals.estimate.point.has_interaction:
        leak = _share_of_others(cell, category) / table.count.take(cell)
        return _squares(residuals, category, leak)

    # A record's residual holds the share a of its row's other errors, and b of its column's.
    row, col = table.row.take(cell), table.col.take(cell)
    a, b = residuals.levels[ROW].pull.take(row), residuals.levels[COL].pull.take(col)
    leak = a * (1 - b) * _share_of_others(row, category)
    leak += b * (1 - a) * _share_of_others(col, category)
    leak += a * b * _share_of_others(np.zeros_like(row), category)
    return _squares(residuals, category, leak)


def _share_of_others(level: np.ndarray, category: np.ndarray) -> np.ndarray:
    """By record: the share of its level's other records that are in another category."""
    pair = pd.factorize(level.astype(np.int64) * (int(category.max()) + 1) + category)[0]
    n = np.bincount(level).take(level)
    return (n - np.bincount(pair).take(pair)) / np.maximum(n - 1, 1)


def _before(residuals: Residuals) -> np.ndarray:
    """By cell: the variance of each of its residuals, before the fixed effects take their share."""
    return 1 - (1 - residuals.left()) / residuals.table.count


def _squares(residuals: Residuals, group: np.ndarray, leak: np.ndarray) -> Squares:
    """With interaction in the model, only the repeats within a cell show the error by itself.

    `leak` is the share of each residual's variance that comes from other groups.
    """
    values, cell, count = residuals.values, residuals.design.cell, residuals.table.count
    point, taken = residuals.estimate.point, leverage(residuals)
    if point.has_interaction:
        values, before = values - (residuals.by_cell(values) / count).take(cell), 1 - 1 / count
    else:
        before = _before(residuals)
    before, room = before.take(cell), least_squares_left(residuals)
    left = np.where(room > 0, np.maximum(before - taken, 0), 0)
    if not point.has_interaction:  # `before` is approximate, but a bound and the total are known
        left = np.minimum(left, room)
        left *= (residuals.df if point.reml else residuals.df - taken.sum()) / left.sum()

    squared = np.where(room > 0, values**2, 0)
    sums, df, leaked, n = (np.bincount(group, each) for each in (squared, left, leak * left, None))
    sums[sums < _NO_SQUARES * residuals.sigma2] = 0  # as when all of a level's repeats agree

    # The normal kurtosis of values over their own root mean square is 3 df / (df + 2).
    scaled = (sums > 0) & (df > 0)
    if not scaled.any():
        return Squares(sums, df, leaked, n, 0.0)
    fourths = np.bincount(group, squared**2)[scaled] / sums[scaled] ** 2
    normal = 3 / (df[scaled] + 2) * df[scaled] / np.bincount(group, room > 0)[scaled]
    kurtosis = 3 * max(float(fourths @ df[scaled] ** 2 / (normal @ df[scaled] ** 2)) - 1, 0)
    return Squares(sums, df, leaked, n, kurtosis)


def residual_spread(residuals: Residuals, name: str, confidence: float) -> pd.DataFrame:
    """By level of a factor or of a fixed category: sd, lower, upper, ratio, n."""
    design = residuals.design
    is_factor = isinstance(name, str) and name in design.formula.factors
    if isinstance(name, str) and not is_factor and name in design.categories:
        codes, labels = design.categories[name]
        found = _category_squares(residuals, codes)
    else:
        factor = _factor(residuals, name)
        found, labels = factor_squares(residuals, factor), design.labels[factor]

    # A sum of squares is about its expectation times a chi-square over its df.
    sums, df, leak, n, kurtosis = found
    steady, tail = np.where(df > _NO_DF, df, np.nan) / (1 + kurtosis / 2), (1 - confidence) / 2
    expectations = sums * steady / [steady, *special.chdtri(steady, [[tail], [1 - tail]])]

    # The expectation is (df - leak) times its own variance, plus leak times the others' mean.
    with np.errstate(divide="ignore", invalid="ignore"):
        pooled, others = sums.sum() / df.sum(), ratio_or(0.0, leak, df.sum() - df)
        own = df - leak - others * df  # none, if two categories share each cell as a pair
        variance = (expectations - others * sums.sum()) / np.where(own > _NONE * df, own, np.nan)
        # That subtracts too much if levels err together, so it may not lower the upper limit.
        variance[2] = np.maximum(variance[2], expectations[2] / df)
        sd, lower, upper = np.sqrt(np.maximum(variance, 0))
        ratio = sd / (pd.Series(sd).median() or np.sqrt(pooled))
    table = {"sd": sd, "lower": lower, "upper": upper, "ratio": ratio, "n": n}
    return pd.DataFrame(table, labels.rename(labels.name or name))


def _factor(residuals: Residuals, name: str) -> int:
    design = residuals.design
    try:
        if (factor := design.term(name)) != CELL:
            return factor
    except CrossedError:
        pass
    known = listing([*design.formula.factors, *design.categories], 12)
    raise CrossedError(f"The spread is by a factor or a fixed category: {known}, not {name!r}.")
