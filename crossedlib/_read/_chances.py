"""Whether a line equals a statistic of other lines, and how often chance would have done that.

The other lines are its *body*, and the columns in which they are compared are the *witnesses*.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Values = NDArray[np.float64]
Chosen = NDArray[np.bool_]

_MISS = 1e3  # a witness that disagrees, as a stale cell does, multiplies the chance by this
_MOST_MISSES = 0.2  # as a share of the witnesses
_UNITS = 10.0 ** np.arange(-9, 7)  # to which a value may have been rounded
_SAME = 1e-11  # numbers that differ by so small a share differ only in their binary form
_COARSE = 3  # steps: with less noise, an honest value often equals a rounded summary
_SAMPLE = 10_000  # values that show the step
_SHARES = np.array([0, 1, 0.25, 0.75, 0.05, 0.1, 0.5, 0.9, 0.95])[:, None]  # of the quantiles


class Grain(NamedTuple):
    """How finely a matrix's values differ, which decides how often they agree by chance."""

    step: float  # all lie so far apart, or a multiple of it: 0.5 for half points
    noise: float  # their SD about their lines' and columns' levels


def grain_of(values: Values) -> Grain:
    """With one column there is no telling noise from level, so the noise is infinite."""
    known = np.unique(values[np.isfinite(values)][:_SAMPLE])
    unit = _last_digit(known).min(initial=1)
    multiples = (np.diff(known) / unit).round()
    step = unit * max(np.gcd.reduce(multiples[multiples < 2**53].astype(np.int64)), 1)

    residuals = pd.DataFrame(values) - pd.DataFrame(values).median()
    by_line = residuals.sub(residuals.mean(axis=1), axis=0).abs().mean(axis=1)
    noise = by_line[residuals.count(axis=1) > 1].median() * np.sqrt(np.pi / 2)  # if it is normal
    return Grain(float(step), np.inf if np.isnan(noise) else float(noise))


def chances(bodies: Values, lines: Values, grain: Grain, *, once: bool = False) -> Values:
    """For each line, how often an honest one would agree so well. Infinity if it does not agree.

    Both have the shape (comparisons, lines, witnesses), with NaN for no value. A value that a line
    repeats counts only once if it is at the end of the scale, and with `once` wherever it is.
    """
    bodies = np.sort(bodies, axis=1)  # with NaN last
    count = np.count_nonzero(~np.isnan(bodies), axis=1, keepdims=True)
    compared = ~np.isnan(lines) & (count > 1)
    with np.errstate(all="ignore"):
        mean = np.nansum(bodies, axis=1, keepdims=True) / count
        sd = np.sqrt(np.nansum((bodies - mean) ** 2, axis=1, keepdims=True) / (count - 1))
        statistics = _statistics(bodies, count, mean, sd)
        unit = _last_digit(lines)
        noise = np.minimum(sd, grain.noise)
        tolerance = _tolerance(lines, unit, noise, grain.step)
        gaps = np.abs(lines[:, :, None] - statistics[:, None])  # with an axis for the statistic
        # The last statistic is the range. With a sign, that of two lines is their difference.
        unsigned = np.where(count == 2, np.abs(lines), lines)
        gaps[:, :, -1] = np.abs(unsigned - statistics[:, -1:])

    misses = compared[:, :, None] & ~(gaps <= tolerance[:, :, None])
    best = misses.sum(axis=3).argmin(axis=2)
    missed = np.take_along_axis(misses, best[:, :, None, None], axis=2)[:, :, 0]
    few_missed = missed.sum(axis=2) <= _MOST_MISSES * compared.sum(axis=2)
    mostly_compared = 2 * compared.sum(axis=2) > np.count_nonzero(~np.isnan(lines), axis=2)
    b, k = np.nonzero(mostly_compared & few_missed)

    result = np.full(lines.shape[:2], np.inf)
    if len(b):
        line = lines[b, k]
        width = np.maximum(np.maximum(unit, 2 * tolerance), grain.step)[b, k]
        with np.errstate(all="ignore"):
            of_level, each = _chance_of_line(bodies[b], line, width, sd[b, 0], noise[b, 0])
        at_an_end = (line == np.nanmin(bodies)) | (line == np.nanmax(bodies))
        counted = compared[b, k] & ~(_repeats(line) & (once | at_an_end))
        each = np.where(missed[b, k], _MISS, np.where(counted, each, 1))
        result[b, k] = of_level * each.prod(axis=1)
    return result


def _statistics(bodies: Values, count: NDArray[np.intp], mean: Values, sd: Values) -> Values:
    """What a sheet may show under each sorted column: (comparisons, statistics, witnesses)."""
    total = mean * count
    found = [mean, total, count, total / count.max(axis=2, keepdims=True)]  # with blanks as zeros
    for own in (sd, sd * np.sqrt(1 - 1 / count)):  # a sample's SD, and a population's
        found += [own, own**2, own / np.sqrt(count), own / mean, 100 * own / mean]

    quantiles = _at(bodies, count, _SHARES * (count - 1))
    lowest, highest, lower, upper = (quantiles[:, [k]] for k in range(4))
    exclusive = _at(bodies, count, _SHARES[2:4] * (count + 1) - 1)  # Minitab's quartiles
    found += [quantiles, exclusive, upper - lower, np.diff(exclusive, axis=1), highest - lowest]
    return np.concatenate(found, axis=1)


def _at(bodies: Values, count: NDArray[np.intp], places: Values) -> Values:
    """The values at these places, counted from 0, with a straight line between neighbours."""
    places = np.clip(places, 0, np.maximum(count - 1, 0))
    low = np.take_along_axis(bodies, np.floor(places).astype(int), axis=1)
    high = np.take_along_axis(bodies, np.ceil(places).astype(int), axis=1)
    return low + places % 1 * (high - low)


def _last_digit(values: Values) -> Values:
    """The unit to which each value may have been rounded: 0.1 for 2.5, and 100 for 300."""
    multiples = values[..., None] / _UNITS
    is_whole = np.abs(multiples - multiples.round()) <= _SAME * np.abs(multiples)
    return np.where(values == 0, 1, np.where(is_whole, _UNITS, _UNITS[0]).max(axis=-1))


def _tolerance(lines: Values, unit: Values, noise: Values, step: float) -> Values:
    """How far a summary may be from its statistic.

    Rounding allows half a unit. The records may have been rounded too, which allows a whole one
    where that is small beside the value.
    """
    is_whole = ((unit >= 1) | np.isnan(lines)).all(axis=2, keepdims=True)
    rounding = np.minimum(np.where(np.abs(lines) < 10 * unit, unit / 2, unit), 0.5)
    is_coarse = noise < _COARSE * np.maximum(step, is_whole)
    return np.where(is_coarse, 0, rounding) + _SAME * np.abs(lines)


def _chance_of_line(
    bodies: Values, line: Values, width: Values, sd: Values, noise: Values
) -> tuple[Values, Values]:
    """The chance that an honest line has this level; and, given that, each of these values.

    Levels have a density that is flat over the body's range, with Cauchy's tails. A value then has
    the chance of its `width` over the noise's. But values may repeat far more often, as zeros do.
    """
    gaps = bodies - line[:, None]
    beyond = np.maximum(np.maximum(np.fmin.reduce(gaps, axis=1), -np.fmax.reduce(gaps, axis=1)), 0)
    sd, noise = np.maximum(sd, width / 2), np.maximum(noise, width / 2)
    of_level = pd.DataFrame(noise * sd / (sd**2 + beyond**2)).median(axis=1).to_numpy()

    # A minimum is always in the body once, so only a second copy shows that values repeat.
    copies = np.count_nonzero(np.abs(gaps) <= _SAME * np.abs(bodies), axis=1)
    witnesses = np.count_nonzero(~np.isnan(line), axis=1, keepdims=True)
    of_a_tie = np.count_nonzero(copies > 1, axis=1, keepdims=True) / witnesses
    if line.shape[1] == 1:  # one witness can show only how common its value is
        of_a_tie = (copies - 1) / bodies.shape[1]
    # A line that ties often may be another's twin, whose level is then no coincidence.
    of_level = np.maximum(of_level, of_a_tie[:, 0])
    return of_level, np.maximum(width / noise / 2, of_a_tie)


def _repeats(lines: Values) -> Chosen:
    """The values that an earlier witness of the same line has too."""
    return np.tril(lines[:, :, None] == lines[:, None, :], -1).any(axis=2)
