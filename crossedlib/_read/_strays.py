"""A grid's columns and rows that are no levels: averages, totals, or another quantity."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from crossedlib._errors import listing, warn
from crossedlib._headers import alike
from crossedlib._read._spelling import on_lines, option
from crossedlib._read._statistics import MOST_LINES, statistic_lines, under_a_summary
from crossedlib._read._summary_names import named_summaries, trust

MOST_DROPPED = 40  # labels that a warning spells out

_SAMPLE = 200  # a column is judged from about so many of its values, and a row likewise
_MARGIN = 3  # what is nearly a mean, a rank or far off is sought in so many columns at an end
_FEWEST = 3  # values in a column, and columns, among which one can stand out
_FEWEST_FOR_A_MEAN = 4  # rows, in fewer of which a column may follow the mean by luck
_FEWEST_FOR_A_LINE = 7  # and likewise a straight line in the mean
_FEWEST_RANKS = 5  # fewer are often a judge's scores
_OTHER_SPREAD = 3  # a column spreads unlike the rest if its SD is so many times theirs, or 1 / that
_GAP, _GAP_IF_ALIKE = 5, 50  # how many times larger a stray is, if it spreads unlike them or alike
_NEARLY_ALL = 0.9  # the quantile that stands for a column's largest size
_TOO_CLOSE = 5  # a summary misses the others' mean by less than its standard error over this
_EXACT = 1e-12  # a correlation so near 1 is 1
_FAR = 1e-4  # the chance of an honest column so far from the rest


class Rows(NamedTuple):
    """The lines that seem to be strays, and those of them that a warning has named."""

    doubted: NDArray[np.bool_]
    told: NDArray[np.bool_]


def check_levels(
    values: NDArray[np.float64], rows: pd.Series, columns: pd.Series, lines: pd.Index, corner: str
) -> tuple[Rows, NDArray[np.float64]]:
    """Point out a grid's strays. Return the stray rows, and the other columns' values.

    `rows` and `columns` have the labels, which may be missing. `corner` heads the rows' labels.
    """
    named = named_summaries(rows)
    stray = _strays(values[~named] if named.any() else values, columns)
    names = labels_only_at(stray, columns)
    _tell("column", names, "", names)
    values = values[:, ~stray] if stray.any() else values
    doubted = _strays(values.T, rows) & rows.notna().to_numpy()
    names = labels_only_at(doubted, rows)
    told = rows.isin(names).to_numpy(copy=True)
    drop = [f"{corner}={name}" if alike(name, columns[~stray]) else name for name in names]
    _tell("row", names, f" ({on_lines(lines[told])})", drop)
    return Rows(doubted, told), values


def _tell(kind: str, names: list[str], where: str, drop: list[str]) -> None:
    if names:
        this, was = ("s", "were") if len(names) > 1 else ("", "was")
        warn(
            f"The grid's {kind}{this} {listing(names, 10)}{where} may hold averages, totals or "
            f"another quantity, but {was} read like the rest.",
            advice=how_to_drop(drop, len(names)),
        )


def how_to_drop(drop: list[str], count: int) -> str:
    """The advice for so many labels. It has them all, as fewer might leave the rest unseen."""
    if count > MOST_DROPPED:
        return f"Delete all {count:,} from the file, or give each label to drop= (--drop)."
    return f"To leave {'them' if count > 1 else 'it'} out, give {option('drop', drop)}."


def labels_only_at(chosen: NDArray[np.bool_], labels: pd.Series) -> list[str]:
    """The labels that come nowhere but in the chosen places."""
    if not chosen.any():
        return []
    codes, names = labels.factorize()
    return list(map(str, names[np.setdiff1d(codes[chosen & (codes >= 0)], codes[~chosen])]))


def _strays(values: NDArray[np.float64], labels: pd.Series) -> NDArray[np.bool_]:
    """Which columns are strays, by their labels or by their values."""
    stray = named_summaries(labels) | labels.isna().to_numpy()
    sample = values[:: max(len(values) // _SAMPLE, 1)]
    usable = (np.isfinite(sample).sum(axis=0) >= _FEWEST) & ~np.isinf(sample).any(axis=0)
    if _FEWEST <= (~stray).sum() <= MOST_LINES:
        stray[~stray] = statistic_lines(sample.T[~stray], trust(labels[~stray]))
    stray |= under_a_summary(sample.T, stray)
    for test in (out_of_scale, far_off, summaries):
        if (rest := usable & ~stray).sum() >= _FEWEST:
            stray[rest] = test(sample[:, rest])
    if 0 < len(values) < 2 * _SAMPLE and (~stray).sum() >= _FEWEST:  # the sample has every row
        stray[~stray] = _ranks(values[:, ~stray])
    return stray


@np.errstate(all="ignore")
def out_of_scale(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The few columns whose numbers are far larger, or far smaller, than those of all the rest.

    Honest columns differ in level too, but seldom leave such a gap, and they spread alike.
    """
    spread = pd.DataFrame(values).std(ddof=0).to_numpy()
    unlike = np.abs(np.log(spread / np.median(spread))) > np.log(_OTHER_SPREAD)
    gap = np.where(unlike, _GAP, _GAP_IF_ALIKE)
    return _far_above(np.abs(values), gap) | _far_above(1 / np.abs(values), 2 * gap)


def _far_above(sizes: NDArray[np.float64], gap: NDArray[np.int_]) -> NDArray[np.bool_]:
    """A minority of columns whose medians are `gap` times nearly every size in the others."""
    sizes.sort(axis=0)  # with NaN last
    places = np.outer([0.5, _NEARLY_ALL], (~np.isnan(sizes)).sum(axis=0) - 1).round().astype(int)
    median, high = np.take_along_axis(sizes, places, axis=0)
    order = np.argsort(median)
    upper = order[len(order) // 2 + 1 :]
    below = np.maximum.accumulate(high[order])[len(order) // 2 : -1]
    ratio = median[upper] / below
    return np.isin(
        np.arange(len(order)), upper[np.cumsum(np.isfinite(ratio) & (ratio > gap[upper])) > 0]
    )


@np.errstate(all="ignore")
def far_off(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The last few columns, if their levels lie far from those of all the rest, by a t test."""
    k = values.shape[1]
    for m in range(min(_MARGIN, (k - 1) // 3), 0, -1):
        table = pd.DataFrame(values)
        departures = table.sub(table.iloc[:, :-m].mean(axis=1), axis=0)
        levels = departures.iloc[:, -m:].median()
        # The SD is that of single values, so that noise counts in full.
        sd = np.sqrt((departures.iloc[:, :-m] ** 2).sum(axis=1).median() / (k - m - 1))
        if sd > 0 and (levels.abs() > -special.stdtrit(k - m - 1, _FAR) * sd).all():
            return np.arange(k) >= k - m
    return np.zeros(k, bool)


@np.errstate(all="ignore")
def summaries(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The columns at either end that follow the others' mean far more closely than noise allows.

    Such are a mean of unrounded values, a percentage of the best, or a z score.
    """
    stray, k = np.zeros(values.shape[1], bool), values.shape[1]
    for m in range(1, min(_MARGIN, k - 2) + 1):
        for ends, others in ((range(m), values[:, m:]), (range(k - m, k), values[:, :-m])):
            total, count = np.nansum(others, axis=1), (~np.isnan(others)).sum(axis=1)
            mean = total / np.where(count > 1, count, np.nan)
            # Even a column with no noise would miss the mean by about its standard error.
            sample, close = others[:, :_SAMPLE], 1 / _TOO_CLOSE / (k - m) ** 0.5
            noise = pd.DataFrame(sample - mean[:, None]).std().median()
            for end in ends:
                if (known := ~np.isnan(values[:, end] + mean)).sum() >= _FEWEST_FOR_A_MEAN:
                    miss = min(np.mean((values[:, end] - s)[known] ** 2) for s in (mean, total))
                    stray[end] |= miss**0.5 < close * noise
            stray[ends] |= _off_line(values[:, ends], mean) < close * _off_line(sample, mean).min()
    return stray


def _off_line(values: NDArray[np.float64], mean: NDArray[np.float64]) -> NDArray[np.float64]:
    """How far each column is from a rising line in the mean: the root of 1 - r squared.

    A falling line does not count: shares that add up to 100 all lie on one.
    """
    known = ~np.isnan(values + mean[:, None])
    x, y = (np.where(known, own, 0) for own in (values, mean[:, None]))
    x, y = (known * (own - own.sum(axis=0) / known.sum(axis=0)) for own in (x, y))
    r = np.sum(x * y, axis=0) / np.sqrt(np.sum(x**2, axis=0) * np.sum(y**2, axis=0))
    enough = known.sum(axis=0) >= _FEWEST_FOR_A_LINE
    return np.where(enough & (r > 0), np.sqrt(np.maximum(1 - r**2, _EXACT)), 1)


def _ranks(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """A column at either end that numbers the rows, or ranks them by the others' mean or total."""
    stray, k = np.zeros(values.shape[1], bool), values.shape[1]
    if _is_ranking(values[:, k // 2]) or np.ptp(np.nansum(values, axis=1)) == 0:  # all are ranks
        return stray
    for end in {*range(min(_MARGIN, k)), *range(max(k - _MARGIN, 0), k)}:
        if _is_ranking(values[:, end]):
            own = pd.Series(values[:, end]).dropna()
            others = pd.DataFrame(np.delete(values, end, axis=1)).loc[own.sort_values().index]
            for score in (others.index, others.mean(axis=1).round(9), others.sum(axis=1).round(9)):
                stray[end] |= score.is_monotonic_increasing or score.is_monotonic_decreasing
    return stray


def _is_ranking(column: NDArray[np.float64]) -> bool:
    own = pd.Series(column).dropna()
    enough = own.nunique() >= max(_FEWEST_RANKS, len(own) / 2)
    return enough and any(own.equals(own.rank(method=ties)) for ties in ("min", "average", "dense"))
