"""Each level's own error variance, read from its residuals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossedlib._errors import CrossedError, listing
from crossedlib._estimator._table import CELL
from crossedlib._results import _unmixing
from crossedlib._results._leverage import least_squares_left, leverage
from crossedlib._results._residuals import Residuals

_RARE = 2  # records: a fixed category with no more cannot show its own noise
_NO_SQUARES = 1e-18  # a sum of squares, over the error variance, that counts as zero


class Squares(NamedTuple):
    """By group of records. A residual holds some of the errors of other groups too."""

    sums: np.ndarray  # of the squared residuals
    df: np.ndarray  # their expectation, over an error variance that all groups share
    left: np.ndarray  # each record's part of that
    n: np.ndarray
    kurtosis: float  # the excess of the residuals', once each group has its own scale


def factor_squares(residuals: Residuals, factor: int) -> Squares:
    """For the levels of a factor."""
    return _squares(residuals, residuals.table.level(factor).take(residuals.design.cell))


def _squares(residuals: Residuals, group: np.ndarray) -> Squares:
    """With interaction in the model, only the repeats within a cell show the error by itself."""
    values, cell, count = residuals.values, residuals.design.cell, residuals.table.count
    point, taken = residuals.estimate.point, leverage(residuals)
    if point.has_interaction:
        values, before = values - (residuals.by_cell(values) / count).take(cell), 1 - 1 / count
    else:
        before = 1 - (1 - residuals.left()) / count
    before, room = before.take(cell), least_squares_left(residuals)
    left = np.where(room > 0, np.maximum(before - taken, 0), 0)
    if not point.has_interaction:  # `before` is approximate, but a bound and the total are known
        left = np.minimum(left, room)
        left *= (residuals.df if point.reml else residuals.df - taken.sum()) / left.sum()

    squared = np.where(room > 0, values**2, 0)
    sums, df, n = (np.bincount(group, each) for each in (squared, left, None))
    sums[sums < _NO_SQUARES * residuals.sigma2] = 0  # as when all of a level's repeats agree

    # The normal kurtosis of values over their own root mean square is 3 df / (df + 2).
    scaled = (sums > 0) & (df > 0)
    if not scaled.any():
        return Squares(sums, df, left, n, 0.0)
    fourths = np.bincount(group, squared**2)[scaled] / sums[scaled] ** 2
    normal = 3 / (df[scaled] + 2) * df[scaled] / np.bincount(group, room > 0)[scaled]
    kurtosis = 3 * max(float(fourths @ df[scaled] ** 2 / (normal @ df[scaled] ** 2)) - 1, 0)
    return Squares(sums, df, left, n, kurtosis)


@np.errstate(divide="ignore", invalid="ignore")
def residual_spread(residuals: Residuals, name: str, confidence: float) -> pd.DataFrame:
    """By level of a factor or of a fixed category: sd, lower, upper, ratio, n."""
    design = residuals.design
    is_factor = isinstance(name, str) and name in design.formula.factors
    if isinstance(name, str) and not is_factor and name in design.categories:
        codes, labels = design.categories[name]
        sums, df, left, n, kurtosis = _squares(residuals, codes)
        shown = (df > _unmixing.NO_DF) & (n > _RARE)
        own = _unmixing.of_categories(residuals, codes, sums, left, shown)
    else:
        factor = _factor(residuals, name)
        sums, df, left, n, kurtosis = factor_squares(residuals, factor)
        own, labels = _unmixing.of_levels(residuals, factor, sums, left), design.labels[factor]

    # A sum of squares is about its expectation times a chi-square over its df.
    steady, tail = (
        np.where(df > _unmixing.NO_DF, df, np.nan) / (1 + kurtosis / 2),
        (1 - confidence) / 2,
    )
    expectations = sums * steady / [steady, *special.chdtri(steady, [[tail], [1 - tail]])]
    variance = own.variance + own.slope * (expectations - sums)
    # Unmixing subtracts too much if levels err together, so it may not lower the upper limit.
    variance[2] = np.maximum(variance[2], expectations[2] / df)
    sd, lower, upper = np.sqrt(np.maximum(variance, 0))
    ratio = sd / (pd.Series(sd).median() or np.sqrt(sums.sum() / df.sum()))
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
