"""Columns and lines that are no levels: averages, totals, or another quantity."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from crossedlib._errors import listing, warn
from crossedlib._read._cells import Ids
from crossedlib._read._spelling import GRADE, MAYBE_SUMMARY, SUMMARY, on_lines, option

_SAMPLE = 200  # a column is judged from about so many of its values, and a row likewise
_MARGIN = 3  # summaries are sought in so many columns at either end
_MOST_LINES = 50_000  # a longer table's lines are not compared with their neighbours
_BATCH = 2**18  # labels handled at once
_RUN = 30  # a line may sum up so many lines above it
_WITNESSES = 12  # and is compared with them in so many columns
_BY_CHANCE = 1e-3  # how seldom honest values may agree so well with a mean
_FEWEST = 3  # values in a column, and columns, among which one can stand out
_FEWEST_FOR_A_MEAN = 4  # rows, in fewer of which a column may follow the mean by luck
_LONGEST_CODE = 3  # letters: among such codes, "Min" or "SD" is just one more
_MOST_DIGITS = 6  # after the point, in which rounding is looked for
_SAME = 1e-9  # numbers so close differ only by their binary form
_LARGEST = 1e150  # a value whose square is finite
_OTHER_SPREAD = 3  # a column spreads unlike the rest if its SD is so many times theirs, or 1 / that
_GAP, _GAP_IF_ALIKE = 5, 50  # how many times larger a stray is, if it spreads unlike them or alike
_NEARLY_ALL = 0.9  # the quantile that stands for a column's largest size
_TOO_CLOSE = 5  # a summary misses the others' mean by less than its standard error over this


def check_levels(
    values: NDArray[np.float64], rows: pd.Series, columns: pd.Series, lines: pd.Index
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Point out a grid's strays. Return the rows that were named, and the other columns' values.

    `rows` and `columns` have the labels, which may be missing.
    """
    named = named_summaries(rows)
    stray = _strays(values[~named] if named.any() else values, columns)
    _tell("column", labels_only_at(stray, columns), "")
    values = values[:, ~stray] if stray.any() else values
    names = labels_only_at(_strays(values.T, rows), rows)
    told = rows.isin(names).to_numpy()
    _tell("row", names, f" ({on_lines(lines[told])})")
    return told, values


def _tell(kind: str, names: list[str], where: str) -> None:
    if names:
        this, was, it = ("s", "were", "them") if len(names) > 1 else ("", "was", "it")
        warn(
            f"The grid's {kind}{this} {listing(names, 10)}{where} may hold averages, totals or "
            f"another quantity, but {was} read like the rest.",
            advice=f"To leave {it} out, give {option('drop', names[:10])}.",
        )


def named_summaries(labels: pd.Series) -> NDArray[np.bool_]:
    """Which labels are the names of summaries, such as "Mean", or "Ann Total" beside "Ann"."""
    if infer_dtype(labels) not in ("string", "categorical") or not _has_candidate(labels):
        return np.zeros(len(labels), bool)
    names = pd.Series(labels.dropna().unique()).astype(str)
    sure = names.str.fullmatch(SUMMARY.pattern, case=False)
    if names.str.fullmatch(GRADE.pattern, case=False).any():
        sure &= names.str.lower() != "average"
    ending = names[names.str.fullmatch(f".+ (?:{SUMMARY.pattern})", case=False)]
    stems = ending.str.replace(r" \S+$", "", regex=True)
    found = [*names[sure], *ending[stems.isin(names[names.isin(stems)])]]
    maybe = names.str.fullmatch(MAYBE_SUMMARY.pattern, case=False)
    if maybe.any() and len(others := names[~sure & ~maybe]) > 1:
        # These count beside another summary, in a numbered series, or at either end of a table.
        if found or others.str.contains(r"\d").all():
            found += list(names[maybe])
        elif not _among_codes(names[maybe], others):
            ends = {*labels.iloc[:_MARGIN], *labels.iloc[-_MARGIN:]}
            doubted = [name for name in names[maybe] if name in ends and not _is_code(name, labels)]
            if doubted != ["Max"]:  # who is likelier a person
                found += doubted
    return labels.isin(found).to_numpy()


def _among_codes(names: pd.Series, others: pd.Series) -> bool:
    """Whether the other labels are all short codes of letters, and these names are as short."""
    are_codes = others.str.fullmatch(f"[A-Za-z]{{1,{_LONGEST_CODE}}}").all()
    return bool(are_codes and names.str.len().max() <= _LONGEST_CODE)


def _is_code(name: str, labels: pd.Series) -> bool:
    """Whether a single letter, such as N for nitrogen, comes and goes through the table."""
    return len(name) == 1 and bool((np.diff(np.flatnonzero(labels.isin([name]))) > 1).any())


def _has_candidate(labels: pd.Series) -> bool:
    """Whether any label could name a summary. Most have none, which this shows in little memory."""
    pattern = f"(?:(?:.+ )?{SUMMARY.pattern}|{MAYBE_SUMMARY.pattern})"
    parts = (labels.iloc[k : k + _BATCH] for k in range(0, len(labels), _BATCH))
    names = (pd.Series(part.unique()).astype(str) for part in parts)
    return any(own.str.fullmatch(pattern, case=False).any() for own in names)


def group_means(
    values: pd.DataFrame, labels: pd.Series, groups: list[pd.Series], skip: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """The lines of any label that is, in every group, the mean or the sum of the other lines.

    If that is a word among numbered labels, the other words go with it, as a range with a mean.
    """
    if len(labels) > _MOST_LINES or values.empty:
        return np.zeros(len(labels), bool)
    own = values.iloc[:, :_WITNESSES].to_numpy(float, na_value=np.nan, copy=True)
    own[skip] = np.nan
    group = np.zeros(len(own), np.intp)
    for key in groups:
        group = pd.factorize(group * (len(own) + 1) + key.factorize()[0] + 1)[0]
    codes, names = labels.factorize()
    worded = np.isin(codes, np.flatnonzero(~pd.Index(names).astype(str).str.contains(r"\d")))
    if 0 < worded.mean() <= 0.5:
        found = _means_of(~worded, own, codes, group)
        if found[worded].any():
            return found | worded
    return _means_of(~skip, own, codes, group)


def _means_of(
    counted: NDArray[np.bool_], own: NDArray[np.float64], codes: Ids, group: Ids
) -> NDArray[np.bool_]:
    """The lines of any code that is the mean or the sum of its groups' other `counted` lines."""
    moments = _moments(np.where(counted[:, None], own, np.nan))
    totals = np.zeros_like(moments)
    np.add.at(totals, group, moments)
    # A value that comes again, such as a subject's age, is no further evidence.
    again = pd.DataFrame(np.column_stack([codes, own])).duplicated().to_numpy()
    found = np.zeros(len(own), bool)
    for chance in _log_chances(own, _last_digit(own), totals[group] - moments):
        pooled = np.bincount(codes + 1, np.where(again & (chance < 0), 0, chance))[1:]
        found |= np.isin(codes, np.flatnonzero(pooled < np.log(_BY_CHANCE / (1 + len(pooled)))))
    return found


def _run_means(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The columns, wherever they stand, that are the mean or the sum of a run just before them."""
    own = values[:: max(len(values) // _WITNESSES, 1)][:_WITNESSES].T
    found = np.zeros(len(own), bool)
    if len(own) <= _MOST_LINES / 10:  # since each is compared with many runs
        moments, unit = _moments(own), _last_digit(own)
        run = np.zeros_like(moments)
        for length in range(1, min(_RUN + 1, len(own))):
            run[length:] += moments[:-length]
            for chance in _log_chances(own, unit, run):
                found |= chance < np.log(_BY_CHANCE / (len(own) * min(_RUN, len(own))))
    return found


def _moments(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each value's count, itself and its square, along a last axis. All are 0 if it is missing."""
    known = np.abs(values) < _LARGEST
    filled = np.where(known, values, 0)
    return np.stack([known, filled, filled**2], axis=-1)


def _last_digit(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The unit to which each line was rounded, from 1 down to a millionth."""
    unit = np.full((len(values), 1), 10.0**-_MOST_DIGITS)
    with np.errstate(all="ignore"):
        for digits in reversed(range(_MOST_DIGITS)):
            unit[~(np.abs(values.round(digits) - values) > _SAME).any(axis=1)] = 10.0**-digits
    return unit


def _log_chances(
    own: NDArray[np.float64], unit: NDArray[np.float64], others: NDArray[np.float64]
) -> Iterator[NDArray[np.float64]]:
    """For each line, the log of the chance that it would be so near the others' mean; then sum.

    An honest value falls within a `unit` of either with a chance of about unit / SD at most.
    A line that misses by more gets infinity. `others` has the sums of their `_moments`.
    """
    count, total, squares = np.moveaxis(others, -1, 0)
    with np.errstate(all="ignore"):
        mean = total / count
        chance = np.fmin(np.log(unit / np.sqrt(squares / count - mean**2)), 0)
        compared = (count > 1) & ~np.isnan(own)
        misses = [np.abs(own - summary) > unit for summary in (mean, total)]
    for missed in misses:
        yield np.where(compared, np.where(missed, np.inf, chance), 0).sum(axis=1)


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
    for test in (_out_of_scale, summaries, _run_means):
        rest = ~stray & (np.isfinite(sample).sum(axis=0) >= _FEWEST) & ~np.isinf(sample).any(axis=0)
        if rest.sum() >= _FEWEST:
            with np.errstate(all="ignore"):
                stray[rest] = test(sample[:, rest])
    return stray


def _out_of_scale(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The few columns whose numbers are far larger, or far smaller, than those of all the rest.

    Honest columns differ in level too, but seldom leave such a gap, and they spread alike.
    """
    spread = np.nanstd(values, axis=0)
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


def summaries(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The columns at either end that are the mean or the sum of the others, but for rounding."""
    stray, k = np.zeros(values.shape[1], bool), values.shape[1]
    for m in range(1, min(_MARGIN, k - 2) + 1):
        for ends, others in ((range(m), values[:, m:]), (range(k - m, k), values[:, :-m])):
            total, count = np.nansum(others, axis=1), (~np.isnan(others)).sum(axis=1)
            mean = total / np.where(count > 1, count, np.nan)
            # Even a column with no noise would miss the mean by about its standard error.
            error = (
                pd.DataFrame(others[:, :_SAMPLE] - mean[:, None]).std().median() / (k - m) ** 0.5
            )
            for end in ends:
                if (known := ~np.isnan(values[:, end] + mean)).sum() >= _FEWEST_FOR_A_MEAN:
                    miss = min(np.mean((values[:, end] - s)[known] ** 2) for s in (mean, total))
                    stray[end] |= miss**0.5 < error / _TOO_CLOSE
    return stray
