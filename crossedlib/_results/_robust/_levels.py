"""The errors of a factor's effects: Sigma = Sigma_model + D (R R' - E) D, which is (13.2).

By (13.1) a row's EBLUP misses by tau times the sum of its own errors. So the variance of that
sum is read from the row's own residuals, which are line i of R, and the covariance of two rows from
the columns that they share. "Row" here stands for either factor.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from crossedlib._estimator._table import ROW
from crossedlib._estimator._targets import Pair
from crossedlib._results._residuals import Residuals
from crossedlib._results._robust._excess import Excess, prior_df, ratio_or
from crossedlib._results._robust._weights import Weights, other

_COMPARED = 50  # levels, whose pairs show how far the noise in a difference varies
_FAIRLY_FULL = 0.05  # of a sparse matrix, past which a dense product is quicker


class LevelNoise:
    """What the residuals say of the noise in each level of one factor, and in their differences."""

    def __init__(self, residuals: Residuals, weights: Weights, factor: int) -> None:
        self.weights, self.factor = weights, factor
        table, level = residuals.table, residuals.table.level(factor)
        w, self.W, self.tau = weights.w, weights.W[factor], weights.tau[factor]
        self.nu = np.round(self.W**2 / table.totals(w * w, factor) - 1, 9)  # so one cell gives 0

        # R of (13.8): each cell's sum of residuals, centred in its row.
        R = residuals.by_cell(residuals.values) / np.sqrt(residuals.sigma2)
        R -= w * (table.totals(R, factor) / self.W).take(level)
        R *= np.sqrt(ratio_or(0.0, self.nu + 1, self.nu)).take(level)
        observed, self.expected = table.totals(R * R, factor), weights.expected(factor)

        # E leaves out what covariates absorb. So the levels are never, on average, taken as quiet.
        scale = max(float(ratio_or(1.0, self.expected @ (self.nu > 0), observed.sum())), 1.0)
        self.R = np.multiply(R, np.sqrt(scale), out=R)
        self.ratio = np.where(self.nu > 0, scale * observed / self.expected, 1.0)

        self.d = min(prior_df(self.ratio, self.nu), self._prior_df_of_pairs())
        self.omega = self.nu / (self.nu + self.d)  # (13.3)

    def excess(self, loadings: sparse.csr_array, pair: Pair | None) -> Excess:
        """For targets whose errors hold those of the effects, times a line of `loadings`."""
        noise, df = self.tau**2 * self.W, self.nu + self.d
        if pair is None:
            own = self.tau**2 * self.omega * self.expected * (self.ratio - 1)  # (13.2)'s diagonal
            squares = loadings.power(2)
            return Excess(squares @ own, squares.power(2) @ ((noise + own) ** 2 / df))

        left, right = pair.left @ loadings, pair.right @ loadings
        D = sparse.diags_array(self.tau * np.sqrt(self.omega))
        observed, expected = self._products(left @ D, right @ D)
        whole = (left.multiply(noise) @ right.T).toarray() + observed - expected
        return Excess(observed - expected, whole**2 / df[loadings.indices].min())

    def shared(self, level: np.ndarray) -> sparse.csr_array:
        """K = D [R A], for these levels. Off its diagonal, K K' is the excess in (13.2)."""
        D = sparse.diags_array(self.tau * np.sqrt(self.omega), format="csr")[level]
        return sparse.hstack([D @ matrix.T for matrix in self._matrices], format="csr")

    def _products(self, left: Any, right: Any) -> tuple[np.ndarray, np.ndarray]:
        """R R' and E, between two sets of weights on the levels."""
        R, A = self._matrices
        expected = (left.multiply(self.W) @ right.T).toarray() - _inner(A @ left.T, A @ right.T)
        return _inner(R @ left.T, R @ right.T), expected

    @cached_property
    def _matrices(self) -> list[Any]:
        """R', and A' for which E = diag(W) - A A'."""
        table = self.weights.table
        A = self.weights.w * np.sqrt(self.weights.tau_by_cell(other(self.factor)))
        starts = np.searchsorted(table.row, np.arange(table.g + 1))
        both = [sparse.csr_array((values, table.col, starts)) for values in (self.R, A)]
        return [matrix.T for matrix in both] if self.factor == ROW else both

    def _prior_df_of_pairs(self) -> float:
        """Levels may be equally noisy, and yet some pairs err together. So look at pairs too.

        They are chosen by their noise, which no change of sign, units or labels can reorder.
        """
        R, _ = self._matrices
        tiebreak = R.T @ (R @ self.ratio)  # as discrete scores can give equal ratios
        by_noise = np.lexsort([tiebreak, self.ratio.round(9)])
        well_seen = by_noise[self.nu[by_noise] >= np.median(self.nu)]
        chosen = well_seen[:: 1 + (len(well_seen) - 1) // _COMPARED]
        lines = (self.tau[chosen], (np.arange(len(chosen)), chosen))
        each = sparse.csr_array(lines, (len(chosen), len(self.nu)))
        i, k = np.triu_indices(len(chosen), 1)
        observed, expected = (M[i, i] + M[k, k] - 2 * M[i, k] for M in self._products(each, each))
        nu = np.minimum(self.nu[chosen[i]], self.nu[chosen[k]]) * (expected > 0)
        return prior_df(ratio_or(1.0, observed, expected), nu)


def _inner(left: Any, right: Any) -> np.ndarray:
    """left' right, for sparse matrices."""
    if min(side.nnz / np.prod(side.shape) for side in (left, right)) > _FAIRLY_FULL:
        return left.toarray().T @ right.toarray()
    return (left.T @ right).toarray()
