"""Wild records: the few that alone move the error variance much, as a missing code of -999 does.

The residuals only raise the suspicion, because such a record distorts the whole fit. A second fit
without the suspects then shows how far out they lie. Errors may have heavy tails, so a record is
wild only if it is too far out even for Student's t on five degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from crossedlib._engines import estimate_with, exact_engine
from crossedlib._errors import CrossedError
from crossedlib._estimator._iterative._engine import FEW_COLUMNS, IterativeEngine
from crossedlib._estimator._table import Table
from crossedlib._results._residuals import Residuals

_NEAR = 0.6  # the share of the largest residual that makes another a suspect too
_SUSPICIOUS = 4.0  # standard deviations
_TAIL_DF = 5
_NONE_LEFT = 1e-9  # of the information on a fixed effect


class Wildest(NamedTuple):
    """The records with the largest residuals."""

    places: np.ndarray
    distance: float  # how far out they lie, in SDs of the other records' errors
    inflation: float  # the error variance with them, over that without
    p: float  # the chance that heavy tails alone would put any record so far out


def wildest(residuals: Residuals, standardised: np.ndarray) -> Wildest:
    """The record furthest from the fit, together with any that are nearly as far."""
    size, n = np.abs(standardised), len(standardised)
    places = np.flatnonzero(size >= _NEAR * size.max())
    if len(places) > n / 5:  # these are no exceptions
        places = places[size[places].argmax(keepdims=True)]
    df = max(residuals.df - len(places), 1.0)

    suspects = residuals.values[places]
    rest = residuals.squares - suspects @ suspects
    rest -= (residuals.values.sum() - suspects.sum()) ** 2 / (n - len(places))  # about their mean
    without = max(rest, 0) / df
    distance = _distance(residuals, len(places), without)
    if distance > _SUSPICIOUS and residuals.sigma2 > 1.25 * without:
        without = _variance_without(residuals, places) or without
        distance = _distance(residuals, len(places), without)

    # The others' variance is only an estimate, which lengthens the tail.
    tail = special.stdtr(
        1 / (1 / _TAIL_DF + 1 / df), -distance * np.sqrt(_TAIL_DF / (_TAIL_DF - 2))
    )
    places = places[np.argsort(-size[places], kind="stable")]
    return Wildest(places, distance, np.divide(residuals.sigma2, without), min(2 * n * tail, 1.0))


def _distance(residuals: Residuals, count: int, without: float) -> float:
    """The root of the F ratio for giving each of so many records a fixed effect of its own."""
    added = residuals.squares - (residuals.df - count) * without
    return np.sqrt(np.divide(max(added, 0) / count, without))


def _variance_without(residuals: Residuals, places: np.ndarray) -> float | None:
    """The error variance of the other records, unless they cannot be fitted."""
    design, point = residuals.design, residuals.estimate.point
    cell = np.delete(design.cell, places)
    factors = []
    for level in (design.table.row[cell], design.table.col[cell]):
        factors.append((np.cumsum(np.bincount(level) > 0) - 1)[level])  # a level may have gone
    table, _ = Table.from_records(np.delete(design.basis.columns, places, axis=1), *factors)
    X = design.basis.columns[:-1, places]  # orthonormal, so the others have I - X X' of X'X
    if X.size and np.linalg.norm(X, 2) > 1 - _NONE_LEFT:  # as when a whole category has gone
        return None
    engine = exact_engine if table.h <= FEW_COLUMNS else IterativeEngine
    try:
        again = estimate_with(engine, table, interaction=point.has_interaction, reml=point.reml)
    except (np.linalg.LinAlgError, CrossedError):
        return None
    return float(again.sigma2) if again.converged else None
