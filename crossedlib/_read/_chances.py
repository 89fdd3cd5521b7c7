"""Whether a line equals a statistic of other lines, and how often chance would have done that.

The other lines are its *body*, and the columns in which they are compared are the *witnesses*.
"""

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]
Chosen = NDArray[np.bool_]

_MISS = 1e3  # a witness that disagrees, as a stale cell does, multiplies the chance by this
_MOST_MISSES = 0.2  # as a share of the witnesses
_UNITS = 10.0 ** np.arange(-9, 7)  # to which a value may have been rounded
_SAME = 1e-11  # numbers that differ by so small a share differ only in their binary form
_COARSE = 3  # whole numbers with a smaller SD are scores, whose summaries nobody rounds to whole
_SHARES = np.array([0, 1, 0.25, 0.75, 0.05, 0.1, 0.5, 0.9, 0.95])[:, None]  # of the quantiles


def chances(bodies: Values, lines: Values, *, once: bool = False) -> Values:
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
        tolerance = _tolerance(lines, unit, sd)
        gaps = np.abs(lines[:, :, None] - statistics[:, None])  # with an axis for the statistic

    misses = compared[:, :, None] & ~(gaps <= tolerance[:, :, None])
    best = misses.sum(axis=3).argmin(axis=2)
    missed = np.take_along_axis(misses, best[:, :, None, None], axis=2)[:, :, 0]
    few_missed = missed.sum(axis=2) <= _MOST_MISSES * compared.sum(axis=2)
    mostly_compared = 2 * compared.sum(axis=2) > np.count_nonzero(~np.isnan(lines), axis=2)
    b, k = np.nonzero(mostly_compared & few_missed)

    result = np.full(lines.shape[:2], np.inf)
    if len(b):
        line = lines[b, k]
        with np.errstate(all="ignore"):
            each = _chance_of_each(bodies[b], line, unit[b, k], tolerance[b, k], sd[b, 0])
        at_an_end = (line == np.nanmin(bodies)) | (line == np.nanmax(bodies))
        counted = compared[b, k] & ~(_repeats(line) & (once | at_an_end))
        result[b, k] = np.where(missed[b, k], _MISS, np.where(counted, each, 1)).prod(axis=1)
    return result


def _statistics(bodies: Values, count: NDArray[np.intp], mean: Values, sd: Values) -> Values:
    """What a sheet may show under each sorted column: (comparisons, statistics, witnesses)."""
    found = [mean, mean * count, count]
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


def _tolerance(lines: Values, unit: Values, sd: Values) -> Values:
    """How far a summary may be from its statistic.

    Rounding allows half a unit. The records may have been rounded too, which allows a whole one
    where that is small beside the value.
    """
    is_whole = ((unit >= 1) | np.isnan(lines)).all(axis=2, keepdims=True)
    rounding = np.minimum(np.where(np.abs(lines) < 10 * unit, unit / 2, unit), 0.5)
    return np.where(is_whole & (sd < _COARSE), 0, rounding) + _SAME * np.abs(lines)


def _chance_of_each(
    bodies: Values, line: Values, unit: Values, tolerance: Values, sd: Values
) -> Values:
    """The chance of each value, for an honest line that is like its body's.

    That is its last digit's width times a density: flat over the body's range, with Cauchy's tails.
    But values may repeat far more often, as zeros do. So it is at least the share of the witnesses
    whose body has the line's value twice: a minimum is always there once.
    """
    gaps = bodies - line[:, None]
    beyond = np.maximum(np.maximum(np.fmin.reduce(gaps, axis=1), -np.fmax.reduce(gaps, axis=1)), 0)
    scale = np.maximum(sd, unit / 2)
    by_density = np.maximum(unit, 2 * tolerance) * scale / (scale**2 + beyond**2) / 2

    copies = np.count_nonzero(np.abs(gaps) <= _SAME * np.abs(bodies), axis=1)
    witnesses = np.count_nonzero(~np.isnan(line), axis=1, keepdims=True)
    by_ties = np.count_nonzero(copies > 1, axis=1, keepdims=True) / witnesses
    if line.shape[1] == 1:  # one witness can show only how common its value is
        by_ties = (copies - 1) / bodies.shape[1]
    return np.minimum(np.maximum(by_density, by_ties), 1)


def _repeats(lines: Values) -> Chosen:
    """The values that an earlier witness of the same line has too."""
    return np.tril(lines[:, :, None] == lines[:, None, :], -1).any(axis=2)
