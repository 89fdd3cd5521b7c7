"""Three departures from the model, measured in a few passes over the residuals.

Each has a p-value, and a size on one scale: the true error variance of the estimates that it
touches, over the variance that the fit states. `Residuals` allows for one factor's EBLUPs at a
time, which leaves the tests on the cautious side.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from crossedlib._design._design import Design
from crossedlib._estimator._table import COL, NO_SCATTER, ROW
from crossedlib._results._joint_errors import blocks
from crossedlib._results._leverage import unabsorbed
from crossedlib._results._residuals import Residuals

_NO_SPREAD = 1e-12  # a spread, beside a column's length, that leaves it constant
_NONE = 1e-9  # rounding, in a standardised residual, a share or a number of df
_CAP = 3  # standard deviations
_FEWEST_DF = 5  # in a level with fewer, one outlier cannot be told from a large variance


class Departure(NamedTuple):
    """How many times too small a stated error variance is, and the p-value for once."""

    inflation: float
    p: float


UNTESTABLE = Departure(np.nan, np.nan)


def interaction(residuals: Residuals) -> Departure:
    """The F test of the residuals between cells against those within them.

    The size is that for a level's mean, in which a cell's effect recurs with each of its records.
    """
    table = residuals.table
    if not residuals.repeats or len(table.count) == table.g:  # or one factor's levels are the cells
        return UNTESTABLE
    scatter, directions = np.linalg.eigh(table.within[:-1, :-1])
    varies = scatter > NO_SCATTER
    explained = (table.within[-1, :-1] @ directions[:, varies]) ** 2 / scatter[varies]
    within = max(table.within[-1, -1] - explained.sum(), 0.0)
    df_within = table.n - len(table.count) - varies.sum()
    df_between = residuals.df - df_within
    if min(df_within, df_between) < 0.5:
        return UNTESTABLE

    error, between = within / df_within, (residuals.squares - within) / df_between
    cell_variance = (between - error) / table.count.mean()
    recurrences = table.count @ table.count / table.n
    inflation = (error + recurrences * cell_variance) / residuals.sigma2

    # Uneven cells give records unequal parts in the two mean squares, and then heavy tails widen F.
    count, standardised = table.count, residuals.values**2 / (residuals.squares / table.n)
    excess_kurtosis = max(standardised @ standardised / table.n - 3, 0)
    parts = 1 / (count * len(count)) - (1 - 1 / count) / (table.n - len(count))
    widening = 1 + excess_kurtosis * (count @ parts**2) / (2 / df_between + 2 / df_within)
    p = special.fdtrc(df_between / widening, df_within / widening, between / error)
    return Departure(inflation, p)


class _Covariates(NamedTuple):
    """Some centred columns of X, one on each line."""

    means: np.ndarray  # by cell
    scatter: np.ndarray  # the whole sum of squares
    within: list[np.ndarray]  # by factor and level: the sum of squares within cells
    products: list[np.ndarray]  # by factor and level: the sum of products with the residuals


def slopes(residuals: Residuals) -> Iterator[tuple[int, int, Departure]]:
    """For each column of X, and each factor within whose levels it varies: do its slopes differ?"""
    table = residuals.table
    in_basis, places = _tested(residuals.design)
    centres = table.X @ table.count / table.n
    # The basis is orthonormal, so a constant column has all its length in its mean.
    may_vary = (in_basis @ centres) ** 2 * table.n < (1 - _NONE) * (in_basis**2).sum(axis=1)
    columns = [k for k, line in enumerate(in_basis) if may_vary[k] or _varies(residuals, line)]
    if not columns:
        return
    by_cell = residuals.by_cell(residuals.values)
    squares = residuals.totals(residuals.values**2)
    for block in blocks(len(columns), table.n):
        x = _covariates(residuals, in_basis[columns[block]], centres, by_cell)
        tests = [_slopes(residuals, x, f, by_cell, squares[f]) for f in (ROW, COL)]
        for column, *found in zip(columns[block], *tests, strict=True):
            place = places[column]
            yield from ((place, f, one) for f, one in enumerate(found) if one is not UNTESTABLE)


def _tested(design: Design) -> tuple[np.ndarray, list[int]]:
    """The coordinates of each column of X in the basis, and its place in X.

    A reference category has no column, yet labels must not decide what is tested. So the sum of the
    other categories' columns stands for it, with the place of the first.
    """
    in_basis, kept = np.linalg.inv(design.basis.to_basis), list(design.basis.kept)
    places = list(range(len(kept)))
    for term in design.fixed.formula_terms:
        columns = [kept.index(column) for column in term.columns if column in kept]
        is_category = list(term.variables.values()) == [False]
        if is_category and len(columns) > 1 and "[T." in design.fixed.terms[term.columns[0]]:
            in_basis = np.vstack([in_basis, in_basis[columns].sum(axis=0)])
            places.append(columns[0])
    return in_basis, places


def _varies(residuals: Residuals, in_basis: np.ndarray) -> bool:
    """Whether a column that is nearly all mean has a spread beyond rounding."""
    x = in_basis @ residuals.design.basis.columns[:-1]
    return bool(x.var() * len(x) >= _NO_SPREAD**2 * (in_basis @ in_basis))


def _covariates(
    residuals: Residuals, in_basis: np.ndarray, centres: np.ndarray, by_cell: np.ndarray
) -> _Covariates:
    """The columns of X that have these coordinates. `by_cell` has the sums of the residuals."""
    design, table = residuals.design, residuals.table
    means = in_basis @ table.X
    within = [np.zeros((len(means), size)) for size in (table.g, table.h)]
    products = [np.zeros_like(part) for part in within]
    in_cells = (in_basis @ table.within[:-1, :-1] * in_basis).sum(axis=1)
    if residuals.repeats:
        deviations = in_basis @ design.basis.columns[:-1]
        deviations -= means.take(design.cell, axis=1)
        within = residuals.totals(deviations**2)
        products = residuals.totals(np.multiply(deviations, residuals.values, out=deviations))
    means -= (in_basis @ centres)[:, None]
    between = means * by_cell
    products = [products[f] + table.totals(between, f) for f in (ROW, COL)]
    scatter = in_cells + np.square(means, out=between) @ table.count
    return _Covariates(means, scatter, within, products)


def _slopes(
    residuals: Residuals, x: _Covariates, factor: int, by_cell: np.ndarray, squares: np.ndarray
) -> list[Departure]:
    """By covariate, the F test of a slope for each level. Its size is for the common slope."""
    table, weight, other = residuals.table, residuals.weight, ROW + COL - factor
    own, within = residuals.levels[factor], x.within[factor]
    level_mean = table.totals(weight * x.means, factor) / own.weight
    centred = x.means - level_mean.take(table.level(factor), axis=1)
    weighted = weight * centred
    in_other = table.totals(weighted, other)
    weighted_squares = centred * weighted

    # Each level's score for a slope of its own, and that score's variance over sigma_e^2.
    precision = within + table.totals(residuals.kept(other) * weighted_squares, factor)
    varies = precision > NO_SCATTER * x.scatter[:, None]
    score = (x.products[factor] - level_mean * table.totals(by_cell, factor)) * varies
    df_slopes, df_there = varies.sum(axis=1) - 1, residuals.df * (varies @ own.n) / table.n
    between = (score**2 / np.where(varies, precision, 1)).sum(axis=1) / (df_slopes + 1)

    # If the levels in which x varies are noisier than the rest, it is their error that counts.
    everywhere = (residuals.squares - between * df_slopes) / (residuals.df - df_slopes)
    there = (varies @ squares - between * df_slopes) / (df_there - df_slopes)
    error = np.maximum(np.maximum(everywhere, there), 0)
    p = special.fdtrc(df_slopes, df_there - df_slopes, between / error)

    # The common slope rests on comparisons within levels, which this disturbs, and between them.
    precision = (precision * varies).sum(axis=1)
    added = ((score**2).sum(axis=1) - error * precision) / precision**2  # to its variance
    absorbed = in_other**2 @ residuals.levels[other].pull
    from_within = within.sum(axis=1) + weighted_squares.sum(axis=1) - absorbed
    from_between = level_mean**2 @ (own.weight * (1 - own.pull * own.weight))
    share = from_within / (from_within + from_between)
    inflation = (error + share * added * from_within) / residuals.sigma2
    testable = (df_slopes >= 1) & (df_there - df_slopes >= 1)
    return [Departure(inflation[k], p[k]) if ok else UNTESTABLE for k, ok in enumerate(testable)]


def spreads(
    residuals: Residuals, standardised: np.ndarray
) -> tuple[dict[int, Departure], dict[str, Departure]]:
    """Levene's test of one error variance: by factor, and by category of the fixed part."""
    table, share = residuals.table, unabsorbed(residuals)
    worth = table.count  # how many independent residuals each cell holds
    if residuals.repeats:
        left, others = residuals.left(), table.count - 1
        worth = (others + left) ** 2 / (others + left**2)

    shown, counts = share > 0, table.count  # a record that is fitted exactly shows no noise
    if share.min() == 1:  # as is usual, which saves several passes over the records
        size, worth_left = _absolute(standardised), worth
    else:
        size = np.zeros(table.n)
        size[shown] = _absolute(standardised[shown] / np.sqrt(share[shown]))
        counts, worth_left = residuals.by_cell(shown), worth * residuals.by_cell(share) / counts

    by_factor, sums, squares = {}, residuals.totals(size), residuals.totals(size**2)
    for factor, levels in enumerate(residuals.levels):
        df = table.totals(worth_left, factor) - levels.pull * levels.weight
        if found := _levene(table.totals(counts, factor), df, sums[factor], squares[factor]):
            by_factor[factor] = found

    by_category = {}
    for name, (codes, _) in residuals.design.categories.items():
        by_record = (shown, (worth / table.count)[residuals.design.cell] * share, size, size**2)
        n, independent, total, total_square = (np.bincount(codes, each) for each in by_record)
        if found := _levene(n, independent - 1, total, total_square):
            # Of a few categories, the noisiest quarter can be no worse than the noisiest one.
            variance = (total / np.maximum(n, 1)) ** 2
            noisiest = variance.max() / np.average(variance, weights=n)
            by_category[name] = Departure(min(found.inflation, noisiest), found.p)
    return by_factor, by_category


def _levene(
    n: np.ndarray, df: np.ndarray, sums: np.ndarray, squares: np.ndarray
) -> Departure | None:
    """The analysis of variance of absolute residuals, for which errors need not be normal.

    The size is that for the noisiest quarter of the groups, if their SDs are log-normal.
    """
    enough = df >= _FEWEST_DF - _NONE
    if enough.sum() < 2:
        return None
    n, df, df_between = n[enough], df[enough], enough.sum() - 1
    mean = sums[enough] / n
    overall = mean @ df / df.sum()
    between = df @ (mean - overall) ** 2 / df_between
    within = np.sum(squares[enough] - n * mean**2) / np.sum(n - n / df)
    p = special.fdtrc(df_between, np.sum(df - 1), between / within)

    typical_df = (df.sum() - df @ df / df.sum()) / df_between
    variation = max(between - within, 0) / typical_df / overall**2  # of the SDs, squared
    log_sd = np.sqrt(np.log1p(variation))
    return Departure(4 * special.ndtr(2 * log_sd - special.ndtri(0.75)), p)


def _absolute(standardised: np.ndarray) -> np.ndarray:
    """Absolute values, capped so that an outlier does not pass for a noisy level.

    Under skew, an error in a level's centre would move their mean. A tilt cancels that.
    """
    size = np.minimum(np.abs(standardised), _CAP)
    tilt = np.mean(np.sign(standardised) * ((size > _NONE) & (size < _CAP)))
    size -= tilt * standardised
    return size
