"""The exact engine for tables with empty cells or unequal counts: one dense Cholesky factor."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from crossedlib._estimator import _jet as jet
from crossedlib._estimator._incomplete._dense import DenseErrors, DenseSystem, is_thin, symmetrised
from crossedlib._estimator._incomplete._elimination import TINY, EliminatedPoint
from crossedlib._estimator._incomplete._pattern import Pattern, mirrored
from crossedlib._estimator._incomplete._start import backfit
from crossedlib._estimator._jet import ArrayOrJet
from crossedlib._estimator._likelihood import LAST_DIGITS, LIKELIHOOD_NOISE, Point
from crossedlib._estimator._table import COL, Table
from crossedlib._estimator._targets import Errors


def expected_seconds(table: Table) -> float:
    """Roughly, a fit's time on one core: for its factorisations, and for the pairs in each row."""
    pairs = np.sum(np.bincount(table.row) ** 2.0)
    return (table.h + table.p) ** 3 / 2.5e10 + min(pairs / 5e7, table.g * table.h**2 / 5e9)


class IncompleteEngine:
    """Exact ML and REML for any pattern of counts. It is fastest with more rows than columns."""

    vectorised = False
    noise = LIKELIHOOD_NOISE

    def __init__(self, table: Table, *, interaction: bool, reml: bool) -> None:
        self.table, self.reml, self.terms = table, reml, 2 + interaction
        self.pattern = Pattern(table)
        self.small = self.pattern.size <= 200 and len(table.count) <= 20_000
        self.tolerance = LAST_DIGITS if self.small else 1e-9

    def starts(self) -> np.ndarray:
        """A close guess; and on a small table, which may have several maxima, two far ones."""
        guess = backfit(self.table, self.terms, passes=2 if self.small else 8)
        return np.array([guess, 0 * guess, 100 + 0 * guess] if self.small else [guess])

    def at(self, rho: np.ndarray) -> Point:
        """The model at these relative variances."""
        return IncompletePoint(self, rho)


class IncompletePoint(EliminatedPoint):
    """The model at one value of rho, from a factorisation of the size of the smaller factor."""

    elimination: DenseSystem

    def __init__(self, engine: IncompleteEngine, rho: np.ndarray) -> None:
        """The two ingredients of the likelihood, `log_det` and `rss`, as in (10.6)."""
        self.pattern, self.table = engine.pattern, engine.table
        self.reml, self.rho = engine.reml, rho
        self.elimination = DenseSystem(self.pattern, list(rho))
        self.S, h = self.elimination.S(), self.table.h

        # Q = Gamma S + J of (10.5) has the determinant of the symmetric root S root + J.
        self.root = np.sqrt(np.maximum(self.elimination.Gamma, TINY))
        symmetric_Q = self.S * self.root[0] ** 2  # right for the columns' block, which is most
        symmetric_Q[h:] = self.S[h:] * self.root
        symmetric_Q[:, h:] = symmetric_Q[h:].T
        symmetric_Q[np.arange(h), np.arange(h)] += 1
        self.cholesky, failed = lapack.dpotrf(symmetric_Q.T, lower=True, overwrite_a=True)
        self._inverses: dict[bool, np.ndarray] = {}
        if failed:  # rounding, at absurd variances: the optimiser steps back
            self.log_det, self.rss = np.array(np.inf), np.array(1.0)
            return

        pivots = self.cholesky.diagonal()
        log_det_Q = 2 * np.log(pivots if self.reml else pivots[:h]).sum()  # ML: the leading block
        self.log_det = self.elimination.log_det() + log_det_Q
        self.solve_equations()

    def Sigma_times(self, lines: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self.cholesky, (lines * self.root).T, lower=True)[0].T * self.root

    def errors(self, rho: Sequence[ArrayOrJet], *, fixed_known: bool) -> Errors:
        return DenseErrors(DenseSystem(self.pattern, rho), self._Q_inverse(not fixed_known))

    def traces(self, reml: bool) -> np.ndarray:
        return np.array(self._traces(self.elimination, self.S, self._Q_inverse(reml)))

    def double_traces(self, reml: bool) -> np.ndarray:
        """Minus the slopes of the traces: first with Q^-1 held still, then through Q^-1."""
        Q_inverse, terms = self._Q_inverse(reml), len(self.rho)
        if not self.has_interaction:
            return self._two_double_traces(Q_inverse)
        system = DenseSystem(self.pattern, jet.variables(self.rho, np.eye(terms), curved=False))
        S = system.S()
        held = np.array([trace.slopes for trace in self._traces(system, S, Q_inverse)])
        moves = [slope @ Q_inverse for slope in system.moving_part_of_Q(S).slopes]
        moved = np.array([[_inner(a, b.T) for a in moves] for b in moves])
        return moved - (held + held.T) / 2

    def _two_double_traces(self, Q_inverse: np.ndarray) -> np.ndarray:
        """The same without interaction, worked out by hand: one matrix product is then enough.

        The rows' trace is sum(weight) - tr(Sigma G), where G sums shrinkage^2 R_i R_i'. H is that
        sum with the weights too. In rho_alpha, the slopes of a weight, G and Sigma are -weight^2,
        -2 H and Sigma G Sigma. In rho_beta only Sigma moves, by K K', for K = Q^-1[:, :h].
        """
        system, h = self.elimination, self.table.h
        shrinkage, weight = system.row_shrinkage, system.row_shrinkage * system.w_row
        G = system.row_gram(shrinkage**2)
        GQ = (sparse.csr_array(G) if is_thin(G) else G) @ Q_inverse
        mixed = _inner(GQ[:, :h], Q_inverse[:, :h])  # tr(K K' G)

        G_Sigma = np.multiply(GQ, system.Gamma, out=GQ)  # in place, as these matrices are large
        by_column = np.einsum("ij,ij->j", Q_inverse, system.row_gram(shrinkage**2 * weight))
        trace_Sigma_H = by_column @ system.Gamma
        rows = weight @ weight - 2 * trace_Sigma_H + _inner(G_Sigma, G_Sigma.T)

        # The columns' is the sum of squares of Z_beta' P Z_beta. That is S Q^-1, and also
        # (I - Q^-1) / rho_beta, which takes no product but cancels if rho_beta is small.
        if self.rho[COL] * self.S.diagonal()[:h].mean() < 1e-3:
            ZPZ = self.S[:h] @ Q_inverse[:, :h]
        else:
            ZPZ = Q_inverse[:h, :h] / -self.rho[COL]
            ZPZ[np.diag_indices(h)] += 1 / self.rho[COL]
        return np.array([[rows, mixed], [mixed, _inner(ZPZ, ZPZ)]])

    def _traces(
        self, system: DenseSystem, S: ArrayOrJet, Q_inverse: np.ndarray
    ) -> list[ArrayOrJet]:
        """The slopes of (10.6) in each rho: that of log|V_2|, plus tr(Q^-1 dQ)."""
        table, h = self.table, self.table.h
        shrinkage = system.row_shrinkage
        by_column = partial(np.einsum, "ij,ij->j", Q_inverse)
        G = system.row_gram(shrinkage * shrinkage)  # minus the slope of S in rho_alpha
        through_S = jet.total(jet.linear(by_column, G) * system.Gamma, axis=0)  # tr(Sigma G)
        rows = jet.total(shrinkage * system.w_row, axis=0) - through_S
        columns = jet.linear(lambda part: _inner(Q_inverse[:, :h], part[:, :h]), S)
        if not self.has_interaction:
            return [rows, columns]
        tau, w = system.tau[table.row], system.w
        Sigma = symmetrised(Q_inverse * system.Gamma)  # its slopes are lopsided if Q^-1 is held
        error_in_mean = tau + system.inherited(Sigma, (table.row, table.col), tau, 1.0, table.X)
        return [rows, columns, jet.total(w * (1 - w * error_in_mean), axis=0)]

    def _Q_inverse(self, whole: bool) -> np.ndarray:
        """Q^-1; or, with the fixed effects known, the inverse of its block for the columns."""
        if whole not in self._inverses:
            h = self.table.h
            size = self.pattern.size if whole else h
            lower = lapack.dpotri(self.cholesky[:size, :size], lower=True)[0]
            inverse = mirrored(lower.T)
            if not whole:
                inverse = np.pad(inverse, (0, self.table.p))
            inverse[:h, h:] *= self.root[0]  # from the symmetric form back to Q
            inverse[h:, :h] /= self.root[0]
            self._inverses[whole] = inverse
        return self._inverses[whole]


def _inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->", left, right)
