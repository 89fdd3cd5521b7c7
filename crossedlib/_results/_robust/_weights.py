"""The weights of (13.7), with which one set of formulas serves every design."""

import numpy as np

from crossedlib._estimator._table import CELL, COL, ROW
from crossedlib._results._residuals import Residuals

FACTORS = (ROW, COL)


def other(factor: int) -> int:
    """The columns for the rows, and the rows for the columns."""
    return ROW + COL - factor


class Weights:
    """Each cell's weight, and each level's.

    A level with one cell, such as a nested one, cannot be told from that cell. So its effect
    counts as the cell's own, as an interaction does. The other levels are *shared* by their cells.
    """

    def __init__(self, residuals: Residuals) -> None:
        self.table = table = residuals.table
        rho = residuals.rho
        self.shared = [np.bincount(table.level(f)) > 1 for f in FACTORS]
        all_shared = all(shared.all() for shared in self.shared)
        self.has_own_effects = residuals.estimate.point.has_interaction or not all_shared

        own = rho[CELL]  # the variance of each cell's own effect
        for f in FACTORS:
            if not self.shared[f].all():
                own = own + rho[f] * ~self.shared[f].take(table.level(f))
        self.w = table.count / (1 + table.count * own) if self.has_own_effects else table.count
        self.W = [table.totals(self.w, f) for f in FACTORS]
        self.tau = [self.shared[f] * rho[f] / (1 + rho[f] * self.W[f]) for f in FACTORS]

    def tau_by_cell(self, factor: int) -> np.ndarray:
        """The tau of each cell's level."""
        return self.tau[factor].take(self.table.level(factor))

    def expected(self, factor: int) -> np.ndarray:
        """The diagonal of E in (13.8): a level's weight, less what the other EBLUPs absorb."""
        absorbed = self.tau_by_cell(other(factor))
        absorbed *= self.w
        absorbed *= self.w
        return self.W[factor] - self.table.totals(absorbed, factor)
