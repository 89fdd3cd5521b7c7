"""Which lines of a matrix are a statistic of other lines, to the last digit, whatever their names.

This file chooses the bodies to compare a line with. `_chances.py` compares them.
"""

from itertools import combinations, product

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from crossedlib._read._chances import Chosen, Grain, Values, chances, grain_of

MARGIN = 8  # summaries are sought in so many lines at either end: pandas's describe has eight
WITNESSES = 30
MOST_LINES = 50_000  # more lines than these are not compared

_FEWEST_WITNESSES = 3
_CELLS = 100_000  # lines times witnesses, past which there are fewer witnesses
_RUN, _RUNS_WITHIN = 30, 200  # a subtotal covers up to so many lines, among the first so many
_STACKED = 4  # and so many summaries may follow one run
_AT_AN_END, _ELSEWHERE = 1e-2, 1e-5  # chances that are too small to be luck
_IF_LAST = 1 / 50  # summaries mostly come last, so that line's chance is multiplied by this
_FEWEST_FOR_LAST = 5  # lines and witnesses: in a smaller table, whole scores often tie
_UNEXPLAINED = 30  # each further line outside the body multiplies the chance by this
_LARGEST = 1e150  # a value whose square is finite
_DIGITS = 9  # after the point, in which two columns' steps are compared


@np.errstate(all="ignore")
def statistic_lines(values: Values, trust: Values, *, runs: bool = True) -> Chosen:
    """The summaries among these lines. `trust` multiplies each one's chance of being honest.

    With `runs`, subtotals are sought too, which takes longer.
    """
    found = np.zeros(len(values), bool)
    if len(values) > MOST_LINES or values.shape[1] < _FEWEST_WITNESSES:
        return found
    values = _witnesses(values)
    if len(np.unique(values[~np.isnan(values)])) < 3:  # where a perfect score is the maximum
        return found

    witnessed = np.count_nonzero(~np.isnan(values), axis=1) >= _FEWEST_WITNESSES
    trust = np.where(witnessed, trust, np.inf)
    grain = grain_of(values)

    # Summaries spoil the statistics of any body that holds them, so take them out as they show.
    searches = [_at_the_ends, _of_runs, _of_runs_below, _standing_out]
    for search in searches if runs else [_at_the_ends, _standing_out]:
        while (~found).sum() > 2 and (new := search(values[~found], trust[~found], grain)).any():
            found[~found] = new
    return found


def under_a_summary(values: Values, summaries: Chosen) -> Chosen:
    """A few last lines that the summary above them leaves out, as a mean does the LSD under it."""
    first = int(summaries.argmax())
    under = ~summaries & (np.arange(len(values)) > first)
    if values.size and summaries.any() and 0 < under.sum() <= min(MARGIN, first / 2):
        values = _witnesses(values)
        grain, later = grain_of(values), summaries & (np.arange(len(values)) > under.argmax())
        closes_the_table = chances(values[None, :first], values[None, [first]], grain) <= 1
        has_own_subtotal = chances(values[None, under], values[None, later], grain) < _AT_AN_END
        if closes_the_table.any() and not has_own_subtotal.any():
            return under
    return np.zeros(len(values), bool)


def _witnesses(values: Values) -> Values:
    """Some of the columns, evenly spaced, and none that is another plus a constant.

    A serial number or a dose has the same steps in every column, which is no further evidence.
    """
    most = int(np.clip(_CELLS // len(values), _FEWEST_WITNESSES, WITNESSES))
    values = values[:, :: -(-values.shape[1] // most)]
    values = np.where(np.abs(values) < _LARGEST, values, np.nan)
    steps = (values - np.fmin.reduce(values)).round(_DIGITS)
    return values[:, ~pd.DataFrame(steps.T).duplicated().to_numpy()] if len(values) < 50 else values


def _at_the_ends(values: Values, trust: Values, grain: Grain) -> Chosen:
    """The last few lines, or the first few, that sum up the rest."""
    lines = np.arange(len(values))
    bodies = [
        (top <= lines) & (lines < len(values) - bottom)
        for top, bottom in product(range(MARGIN + 1), repeat=2)
        if min(top, bottom) <= 1 and 0 < top + bottom <= len(values) - 2
    ]
    if min(values.shape) >= _FEWEST_FOR_LAST:
        trust = trust * np.where(lines == lines[-1], _IF_LAST, 1)
    return _of_best_body(values, np.array(bodies), trust, grain, _AT_AN_END, once=False)


def _standing_out(values: Values, trust: Values, grain: Grain) -> Chosen:
    """The highest, lowest and most central lines, which a sort may have put anywhere."""
    table = pd.DataFrame(values)
    level = (table - table.mean()).mean(axis=1).fillna(0)
    extremes = [int(level.argmax()), int(level.argmin())]
    distance = (table - table.drop(index=extremes).mean()).abs().mean(axis=1).fillna(np.inf)
    odd = sorted({*extremes, int(distance.argmin())})
    sets = [own for size in (1, 2, 3) for own in combinations(odd, size)]
    bodies = [~np.isin(np.arange(len(values)), own) for own in sets]
    found = _of_best_body(values, np.array(bodies), trust, grain, _ELSEWHERE, once=True)
    return found & ~_copies(values) if found.any() else found


def _of_best_body(
    values: Values, bodies: Chosen, trust: Values, grain: Grain, limit: float, *, once: bool
) -> Chosen:
    """The summaries of the body that best explains the lines outside it, if any is good enough.

    Their chances multiply, so a minimum and a maximum together prove what neither would alone.
    """
    tried = np.flatnonzero(~bodies.all(axis=0))
    outside = ~bodies[:, tried]
    lines = np.where(outside[:, :, None], values[tried], np.nan)
    chance = chances(np.where(bodies[:, :, None], values, np.nan), lines, grain, once=once)
    chance *= trust[tried]
    agree = chance < 1

    # Each line has many statistics to agree with, so it must earn its place too.
    odds = np.where(agree, chance, 1) * np.where(outside, _UNEXPLAINED, 1)
    overall = odds.prod(axis=1) / _UNEXPLAINED
    found = np.zeros(len(values), bool)
    if overall.min() < limit:
        best = overall.argmin()
        if len(values) == 3:  # any is then a sum or a difference, so the two most alike are honest
            apart = [np.nansum(np.abs(np.diff(values[body], axis=0))) for body in bodies]
            best = np.where((overall < limit) & (bodies.sum(axis=1) == 2), apart, np.inf).argmin()
        found[tried] = agree[best] & ((odds[best] < 1) | (agree[best].sum() == 1))
    return found


def _of_runs(values: Values, trust: Values, grain: Grain) -> Chosen:
    """Subtotals: lines that sum up a run just above them."""
    chance = np.full(len(values) + _STACKED, np.inf)
    own = values[:_RUNS_WITHIN]
    padded = np.vstack([own, np.full((_STACKED, own.shape[1]), np.nan)])
    for length in range(2, min(_RUN + 1, len(own))):
        windows = sliding_window_view(padded, length + _STACKED, axis=0).mT
        of_windows = chances(windows[:, :length], windows[:, length:], grain, once=True)
        start, gap = np.indices(of_windows.shape)
        np.minimum.at(chance, start + length + gap, of_windows)
    found = chance[: len(values)] * trust < _ELSEWHERE / len(own)
    return found & ~_copies(values) if found.any() else found


def _of_runs_below(values: Values, trust: Values, grain: Grain) -> Chosen:
    """Subtotals that head their runs."""
    return _of_runs(values[::-1], trust[::-1], grain)[::-1]


def _copies(values: Values) -> Chosen:
    """Lines that come twice. Each is then the other's minimum or maximum, in a small body."""
    return pd.DataFrame(values).duplicated(keep=False).to_numpy()
