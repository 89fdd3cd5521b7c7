"""How much of each record's error the fixed effects take from its residual."""

import numpy as np

from crossedlib._engines import sampler_of
from crossedlib._results._residuals import Residuals

_NONE = 1e-9  # a share of a record's error that counts as none
_HARMLESS = 0.25  # a leverage that cannot by itself make a check of the residuals' sizes fail


def leverage(residuals: Residuals) -> np.ndarray:
    """By record: the diagonal of Z C Z', which the fixed effects take from a residual's variance.

    C is their covariance, and Z is V^-1 X: each column of X less its own BLUPs. With interaction,
    Z is X less its cell means. An intercept alone takes alike from all, and is left to the total.
    """
    table, cell = residuals.table, residuals.design.cell
    X = residuals.design.basis.columns[:-1]
    if table.p <= 1 and np.allclose(X, X[:, :1], atol=0):
        return np.zeros(table.n)
    system = sampler_of(residuals.estimate).system
    if residuals.estimate.point.has_interaction:
        by_cell = table.X
    else:
        by_cell = (system.tau * system.fixed.in_row.T).take(table.row, axis=1)
        by_cell += system.fixed.beta.T.take(table.col, axis=1)
    Z = X - by_cell.take(cell, axis=1)
    return np.einsum("pn,pn->n", system.fixed.C @ Z, Z)


def least_squares_left(residuals: Residuals) -> np.ndarray:
    """By record: one less its leverage in X alone. No larger share of its error is left.

    It is zero for a record that the fixed effects fit exactly, such as a category's only one.
    """
    X = residuals.design.basis.columns[:-1]  # orthonormal
    left = 1 - np.einsum("pn,pn->n", X, X)
    left[left < _NONE] = 0
    return left


def unabsorbed(residuals: Residuals) -> np.ndarray:
    """By record: 1, unless the fixed effects take much of its residual's variance; 0 if all."""
    return np.minimum(least_squares_left(residuals) / (1 - _HARMLESS), 1)
