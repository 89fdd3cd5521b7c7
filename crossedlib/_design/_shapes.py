"""How X changes with a covariate: its slope, whether it is straight, and what it interacts with.

A formula may call any function, so all this is found by evaluating it. No number is ever taken
outside its observed range, where a log or a spline may be undefined.
"""

from itertools import combinations

import numpy as np

from crossedlib._design._basis import ROUNDING
from crossedlib._design._covariates import Covariates

_POINTS = 33  # in a sample of the records, or of a number's values
_ACCURACY = 1e-8  # relative, of a slope
_SHRINK = 8  # from one step to the next
_JUMP = 1e-3  # of a column's range: a change so large, in no distance, is a step


def mean_slope(covariates: Covariates, name: str, among: np.ndarray | None) -> np.ndarray:
    """The mean derivative of X's lines with respect to a number, or NaN if there is none."""
    x = covariates[name].values
    if is_straight(covariates, name):
        low, high = covariates.mean_lines({name: np.array([x.min(), x.max()])}, among).T
        return (high - low) / np.ptp(x)
    slope = np.zeros(len(covariates.sizes))
    if _jumps(covariates, name):
        return slope + np.nan
    records, shares = covariates.distinct([name], among)
    for block in covariates.blocks(len(records)):
        slope[covariates[name].moves] += _slopes(covariates, name, records[block]) @ shares[block]
    return slope


def is_straight(covariates: Covariates, name: str) -> bool:
    """Whether every prediction is a straight line in this number."""
    x, probes = covariates[name].values, _probes(covariates, covariates[name].moves)
    grid = np.linspace(x.min(), x.max(), _POINTS)
    X = _along(covariates, name, probes, np.tile(grid, (len(probes), 1)))
    chord = X[..., :1] + (X[..., -1:] - X[..., :1]) * (grid - x.min()) / np.ptp(x)
    return _is_rounding(X - chord, X)


def interacting(covariates: Covariates) -> list[list[str]]:
    """The covariates that vary, in groups. The prediction is a sum of one part for each group."""
    group = {name: {name} for name in covariates.names if np.ptp(covariates[name].values)}
    for a, b in combinations(list(group), 2):
        if b not in group[a] and _interact(covariates, a, b):
            joined = group[a] | group[b]
            group.update(dict.fromkeys(joined, joined))
    ordered = (tuple(name for name in group if name in each) for each in group.values())
    return [list(names) for names in dict.fromkeys(ordered)]


def _interact(covariates: Covariates, a: str, b: str) -> bool:
    """Whether the change that one makes in X depends on the other."""
    first, second = covariates[a], covariates[b]
    shared = sorted(set(first.moves).intersection(second.moves))
    if not shared or set(first.reads).intersection(second.reads):
        return False
    probes = _probes(covariates, shared)
    others = _probes(covariates, covariates.moved_by([a, b]))
    records, donors = np.repeat(probes, len(others)), np.tile(others, len(probes))
    to_a, to_b = {a: first.values[donors]}, {b: second.values[donors]}
    X = [covariates.lines(records, values)[shared] for values in ({}, to_a, to_b, to_a | to_b)]
    return not _is_rounding(X[0] - X[1] - X[2] + X[3], np.hstack(X))


def _slopes(covariates: Covariates, name: str, records: np.ndarray) -> np.ndarray:
    """Each record's slopes, from parabolas through ever closer points, until two agree."""
    x, moves = covariates[name].values, covariates[name].moves
    found = np.full((len(moves), len(records)), np.nan)
    left, before = np.arange(len(records)), found.copy()
    step, finest = np.ptp(x) / (2 * _SHRINK), _finest(x)
    extent = np.zeros((len(moves), 1))
    while len(left) and step > finest:
        at = x[records[left]]
        centre = at.clip(x.min() + step, x.max() - step)
        points = (centre[:, None] + [-step, 0, step]).clip(x.min(), x.max())
        X, (low, middle, high) = _along(covariates, name, records[left], points), points.T
        with np.errstate(all="ignore"):
            chords = np.diff(X) / np.diff(points)
            bend = (chords[..., 1] - chords[..., 0]) / (high - low)
            now = chords[..., 0] + bend * ((at - low) + (at - middle))
            # Kept from step to step, since a spline's column may be flat at the records left.
            extent = np.fmax(extent, np.ptp(X, axis=2).max(axis=1, keepdims=True))
            usual = np.abs(now) + extent / np.ptp(x)
            rounding = np.spacing(np.abs(X).max(axis=2)) + np.abs(now * np.spacing(at))
            done = np.all(np.abs(now - before) <= _ACCURACY * usual + 16 * rounding / step, axis=0)
        found[:, left[done]] = now[:, done]
        left, before, step = left[~done], now[:, ~done], step / _SHRINK
    return found


def _jumps(covariates: Covariates, name: str) -> bool:
    """Whether a column of X has a step, as I(x > 3) does. Close in on each one's largest change."""
    x, moves = covariates[name].values, covariates[name].moves
    each, records = np.arange(len(moves)), covariates.largest[moves]
    grid = np.tile(np.linspace(x.min(), x.max(), _POINTS), (len(moves), 1))
    width, finest = np.ptp(x), _finest(x)
    X = _along(covariates, name, records, grid)[each, each]
    least = _JUMP * np.ptp(X, axis=1)
    while np.any((changes := np.abs(np.diff(X))).max(axis=1) > least):
        if (width := width / (_POINTS - 1)) < finest:
            return True
        place = changes.argmax(axis=1)
        grid = np.linspace(grid[each, place], grid[each, place + 1], _POINTS, axis=1)
        X = _along(covariates, name, records, grid)[each, each]
    return False


def _finest(x: np.ndarray) -> float:
    """A distance that is nothing beside any between the values, or between them and zero."""
    return _ACCURACY * np.diff(np.unique(np.append(x, 0))).min()


def _along(covariates: Covariates, name: str, records: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The columns that a number moves, by record, and by its values in that record's grid."""
    X = covariates.lines(np.repeat(records, grid.shape[1]), {name: grid.ravel()})
    return X[covariates[name].moves].reshape(-1, *grid.shape)


def _probes(covariates: Covariates, columns: list[int]) -> np.ndarray:
    """A sample of records, with one at which each of these columns of X is largest."""
    sample = np.random.default_rng(0).integers(len(covariates.design.y), size=_POINTS)
    return np.union1d(sample, covariates.largest[columns])


def _is_rounding(gaps: np.ndarray, X: np.ndarray) -> bool:
    """Whether the gaps are nothing beside X, column by column."""
    gaps, X = gaps.reshape(len(X), -1), X.reshape(len(X), -1)
    allowed = _ACCURACY * np.ptp(X, axis=1) + ROUNDING * np.abs(X).max(axis=1)
    return bool(np.all(np.abs(gaps).max(axis=1) <= allowed))
