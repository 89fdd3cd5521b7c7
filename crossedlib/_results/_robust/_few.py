"""A warning for the fixed effects that rest on too few levels, or cells, to show their own error.

A contrast t is as in `_sums.py`: its variance under the model is t' t.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from crossedlib._errors import listing, warn
from crossedlib._results._robust._sandwich import Sandwich
from crossedlib._results._robust._sums import NONE
from crossedlib._results._robust._weights import FACTORS

_MUCH = 0.25  # a share of a contrast's noise that is worth a warning
_NEARLY_ALL = 0.9  # of a covariate's variation; other covariates lend it a little elsewhere
_MOST = 0.7  # of it, in one level: a few stray records elsewhere do not make up for that
_FOREMOST = 0.2  # two levels with less of it are not worth searching
_SOME = 0.05  # a share below which a covariate's varying effect hardly moves a contrast
_ALL = 0.98  # of a covariate's variation, when it is picked from many as the most confined


def warn_of_few(
    sandwich: Sandwich, x: np.ndarray, labels: Sequence[str], factors: Sequence[int] = FACTORS
) -> None:
    """Name each contrast in x for which `robust` cannot do what it promises."""
    t, told = sandwich.L.T @ x, np.zeros(len(labels), bool)
    for factor in factors:
        few = _rests_on_few_levels(sandwich, t, factor)
        if named := dict.fromkeys(compress(labels, few)):
            warn(
                f"Very few levels of {sandwich.design.labels[factor].name!r}, only one or two, "
                f"bear on {listing(named)}. They cannot show how far another level would differ, "
                "so the interval and the test may hold for those levels alone."
            )
        told |= few
    in_rare_cells = _size(sandwich.rare_cells_noise, t) > _MUCH * _size(sandwich.all_noise, t)
    in_rare_cells &= _size(sandwich.all_noise, t) > _MUCH * np.sum(t**2, axis=0)
    if named := dict.fromkeys(compress(labels, in_rare_cells & ~told)):
        warn(
            f"Very few cells, only one or two, bear on {listing(named)}. The interval and the test "
            "take those cells to be no noisier than the rest."
        )


def _rests_on_few_levels(sandwich: Sandwich, t: np.ndarray, factor: int) -> np.ndarray:
    """For each contrast: whether too much of it lies between, or within, one or two levels."""
    few = _size(sandwich.means[factor].unseen, t) > _MUCH * np.sum(t**2, axis=0)
    within = _size(sandwich.levels[factor].noise, t) > _MUCH * _size(sandwich.all_noise, t)
    if (within & ~few).any():
        variation = _Within(sandwich, factor)
        for k in np.flatnonzero(within & ~few):
            few[k] = variation.lies_in_two_levels(t[:, k])
    return few


class _Within:
    """How the covariates vary within one factor's levels."""

    def __init__(self, sandwich: Sandwich, factor: int) -> None:
        design, table = sandwich.design, sandwich.design.table
        self.L, self.X = sandwich.L, design.basis.columns[:-1]
        self.level, self.n = (
            table.level(factor).take(design.cell),
            table.totals(table.count, factor),
        )
        self.means = table.totals(table.X * table.count, factor) / self.n
        # X is orthonormal. These combinations of it have a sum of squares of 1 within the levels.
        squares, axes = np.linalg.eigh(np.eye(len(self.X)) - self.means * self.n @ self.means.T)
        self.units = axes[:, squares > NONE] / np.sqrt(squares[squares > NONE])

    def lies_in_two_levels(self, t: np.ndarray) -> bool:
        """Whether a contrast is the effect of a covariate that varies in only one or two levels.

        Its own covariate is X C x. Other covariates can spread that over every level, so look too
        for any covariate that varies only in its two foremost levels, and that moves the contrast.
        """
        own = self.L @ t
        by_record = (own @ self.X - (own @ self.means).take(self.level)) ** 2
        squares = np.bincount(self.level, by_record)
        two = np.argsort(squares)[-2:]
        if squares.sum() <= NONE * (own @ own) or squares[two].sum() < _FOREMOST * squares.sum():
            return False
        # One extreme record is another matter, for which the robust df already allow.
        in_one_level = squares.max() > max(_MOST * squares.sum(), 2 * by_record.max())
        if in_one_level or squares[two].sum() > _NEARLY_ALL * squares.sum():
            return True

        records = np.flatnonzero(np.isin(self.level, two))
        in_two = self.units.T @ (self.X[:, records] - self.means[:, self.level[records]])
        axes, roots, _ = np.linalg.svd(in_two, full_matrices=False)
        confined = np.linalg.solve(self.L, self.units @ axes[:, roots**2 > _ALL])
        return bool(np.sum((t @ np.linalg.qr(confined).Q) ** 2) > _SOME * (t @ t))


def _size(M: np.ndarray, t: np.ndarray) -> np.ndarray:
    """t' M t, for each column of t."""
    return np.sum(t * (M @ t), axis=0)
