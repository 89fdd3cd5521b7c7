"""The engine for complete tables, where V has five eigenspaces: chapter 1 in code.

V = sum_k lambda_k P_k, by (1.4), for the projections P_k on five strata. The eigenvalues are linear
in the variances, so the data enter only through five small matrices S_k = [X y]' P_k [X y].

rho holds the variances of the terms ROW, COL and CELL (alpha, beta, gamma) over sigma_e^2, which is
the unit throughout. A leading `...` in a shape or an index stands for any number of independent
tables, which a simulation fits all at once.
"""

import itertools
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property, partial

import numpy as np

from crossedlib._estimator import _jet as jet
from crossedlib._estimator._jet import ArrayOrJet
from crossedlib._estimator._likelihood import LAST_DIGITS, LIKELIHOOD_NOISE, Point, Solution
from crossedlib._estimator._table import CELL, COL, ROW, Table, gram
from crossedlib._estimator._targets import Errors, Pair, Targets, common_noise, quadratic_form


class Stratum(IntEnum):
    """The index k of P_k, lambda_k, d_k and S_k. ROWS is a stratum, where ROW is a random term."""

    WITHIN_CELLS = 0
    INTERACTION = 1
    ROWS = 2
    COLUMNS = 3
    MEAN = 4


WITHIN_CELLS, INTERACTION, ROWS, COLUMNS, MEAN = Stratum
BETWEEN_CELLS = (INTERACTION, ROWS, COLUMNS, MEAN)


def split_into_strata(table: Table) -> dict[Stratum, np.ndarray]:
    """P_k [X y] for the strata between cells, as in (1.10): by cell, by row, by column, and one."""
    g, h = table.g, table.h
    cell_means = table.means.reshape(*table.means.shape[:-1], g, h)
    row_means = cell_means @ np.full(h, 1 / h)
    grand_mean = row_means.mean(axis=-1, keepdims=True)
    rest = cell_means - row_means[..., None]
    columns = np.full(g, 1 / g) @ rest  # the column means less the grand mean
    rest -= columns[..., None, :]
    return {
        INTERACTION: rest.reshape(table.means.shape),
        ROWS: row_means - grand_mean,
        COLUMNS: columns,
        MEAN: grand_mean,
    }


class CompleteEngine:
    """What does not depend on the variances, for a table with m records in each of g h cells."""

    small = vectorised = True
    tolerance, noise = LAST_DIGITS, LIKELIHOOD_NOISE

    def __init__(self, table: Table, *, interaction: bool, reml: bool) -> None:
        self.table, self.reml = table, reml
        g, h, m = table.g, table.h, int(table.count[0])

        # Each stratum's dimension d_k, and its line of L in (1.5), less the last column of ones.
        self.d = np.array([g * h * (m - 1), (g - 1) * (h - 1), g - 1, h - 1, 1.0])
        L = np.array([[0, 0, 0], [0, 0, m], [h * m, 0, m], [0, g * m, m], [h * m, g * m, m]], float)
        self.L = L if interaction else L[:, [ROW, COL]]

        # S_k of (1.12). Each value in a part stands for n / (the number of values) records.
        self.parts = split_into_strata(table)
        between = [gram(part) * (table.n / part.shape[-1]) for part in self.parts.values()]
        self.S = np.stack([table.within, *between], axis=-3)

    def starts(self) -> np.ndarray:
        """Zero, if each covariate keeps to one stratum; otherwise, every corner of a large box.

        A covariate with different slopes in different strata can give the likelihood one maximum
        that believes the one slope, and another that believes the other.
        """
        XPX = self.S[..., :-1, :-1]
        shares = np.linalg.solve(XPX.sum(axis=-3, keepdims=True), XPX)
        decomposed = np.abs(shares @ shares - shares).max(initial=0) < 1e-8  # all projections
        terms = self.L.shape[1]
        corners = np.array(list(itertools.product((0.0, 100.0), repeat=terms)))
        starts = corners[:1] if decomposed else corners
        for_each_table = starts + np.zeros((*XPX.shape[:-3], 1, 1))
        return np.moveaxis(for_each_table, -2, 0)

    def at(self, rho: np.ndarray) -> Point:
        """The model at these relative variances."""
        return CompletePoint(self, rho)


class CompletePoint(Point):
    """The model at one value of rho, at a cost that does not depend on n."""

    def __init__(self, engine: CompleteEngine, rho: np.ndarray) -> None:
        """The two ingredients of the likelihood, `rss` and `log_det`, from the five matrices."""
        self.engine, self.table, self.reml, self.rho = engine, engine.table, engine.reml, rho
        self.lam = 1 + rho @ engine.L.T  # the eigenvalues, (1.5)
        self.S_over_lam = engine.S / self.lam[..., None, None]
        products = self.S_over_lam.sum(axis=-3)  # [X y]' V^-1 [X y], by (1.12)
        XVX, XVy = products[..., :-1, :-1], products[..., :-1, -1:]

        # Generalised least squares. The residual y - X xi is [X y] times `to_residual`.
        self.C = _inverse(XVX)
        self.xi = (self.C @ XVy)[..., 0]
        self.to_residual = np.concatenate([-self.xi, np.ones((*self.xi.shape[:-1], 1))], axis=-1)

        # For that residual r, each stratum adds r' P_k r / lambda_k to rss = r' V^-1 r.
        self.against_r = (self.S_over_lam @ self.to_residual[..., None, :, None])[..., 0]
        squares = (self.against_r @ self.to_residual[..., None])[..., 0]
        self.rss_by_stratum = np.abs(squares)  # rounding can take a zero below itself
        self.rss = self.rss_by_stratum.sum(axis=-1)

        self.log_det = np.log(self.lam) @ engine.d  # log|V|, by (1.4)
        if self.reml:
            self.log_det = self.log_det + np.linalg.slogdet(XVX).logabsdet

    def solution(self) -> Solution:
        """Each BLUP takes, from each stratum's part of the residual, its share of lambda_k."""
        engine, i, j = self.engine, self.table.row, self.table.col
        r = {k: (self.to_residual[..., None, :] @ engine.parts[k])[..., 0, :] for k in engine.parts}

        def share(term: int, k: Stratum) -> np.ndarray:
            """The term's part of lambda_k in (1.5), over the whole."""
            return (engine.L[k, term] * self.rho[..., term] / self.lam[..., k])[..., None]

        alpha = share(ROW, ROWS) * r[ROWS] + share(ROW, MEAN) * r[MEAN]  # (1.7)
        beta = share(COL, COLUMNS) * r[COLUMNS] + share(COL, MEAN) * r[MEAN]
        if not self.has_interaction:
            return Solution(self.xi, [alpha, beta])
        gamma = (  # (1.8)
            share(CELL, INTERACTION) * r[INTERACTION]
            + share(CELL, ROWS) * r[ROWS][..., i]
            + share(CELL, COLUMNS) * r[COLUMNS][..., j]
            + share(CELL, MEAN) * r[MEAN]
        )
        return Solution(self.xi, [alpha, beta, gamma])

    def errors(self, rho: Sequence[ArrayOrJet], *, fixed_known: bool) -> Errors:
        return partial(self.M1, [ratio[..., None] for ratio in rho], fixed_known)

    def M1(
        self, rho: list[ArrayOrJet], fixed_known: bool, targets: Targets, pair: Pair | None = None
    ) -> ArrayOrJet:
        """(5.14): each target's mean squared error, or for a `pair` of weights their joint one.

        A target's effects own a share w_k of lambda_k. Were the fixed effects known, its BLUP would
        take that share of the residual in stratum k, and miss with variance w_k (1 - w_k) lambda_k.
        """
        engine, g, h, n = self.engine, self.table.g, self.table.h, self.table.n
        # (1.5) again, as rho may now carry derivatives.
        lam: ArrayOrJet = 1 + sum(engine.L[:, term] * ratio for term, ratio in enumerate(rho))
        if not (targets.uses.any() or fixed_known):  # fixed effects alone, so every w_k is zero
            return self._through_fixed_effects(lam, targets.x, pair)

        w: dict[Stratum, ArrayOrJet] = {}
        miss: dict[Stratum, ArrayOrJet] = {}
        for k in BETWEEN_CELLS:
            pieces = [engine.L[k, term] * ratio for term, ratio in enumerate(rho)]
            own = sum(piece * targets.uses[term] for term, piece in enumerate(pieces))
            rest = 1 + sum(piece * (1 - targets.uses[term]) for term, piece in enumerate(pieces))
            w[k] = own / lam[..., k, None]
            miss[k] = w[k] * rest  # rest is (1 - w_k) lambda_k

        # The sum of miss_k P_k; for one target, that of miss_k d_k / n. Between two targets,
        # n P_1 = gh [same cell] - g [same row] - h [same column] + 1, n P_2 = g [same row] - 1,
        # n P_3 = h [same column] - 1 and n P_4 = 1. Gather these by what the two have in common.
        i, j, cell = targets.index
        in_all = miss[MEAN] - miss[ROWS] - miss[COLUMNS] + miss[INTERACTION]
        conditional = (
            common_noise(cell, miss[INTERACTION] * (g * h / n), pair)
            + common_noise(i, (miss[ROWS] - miss[INTERACTION]) * (g / n), pair)
            + common_noise(j, (miss[COLUMNS] - miss[INTERACTION]) * (h / n), pair)
            + common_noise(np.zeros_like(i), in_all / n, pair)
        )
        if fixed_known:
            return conditional

        # Estimating the fixed effects adds r' C r. Here r is x less the same shares of P_k X.
        place = {INTERACTION: cell, ROWS: i, COLUMNS: j, MEAN: slice(None)}
        r = targets.x
        for k in BETWEEN_CELLS:
            r = r - w[k][..., None, :] * engine.parts[k][..., :-1, place[k]]
        return conditional + self._through_fixed_effects(lam, r, pair)

    def _through_fixed_effects(
        self, lam: ArrayOrJet, r: ArrayOrJet, pair: Pair | None
    ) -> ArrayOrJet:
        """r' C r, where C is the inverse of X' V^-1 X in (1.12), and may carry derivatives."""
        XVX = jet.total(self.engine.S[..., :-1, :-1] / lam[..., None, None], axis=-3)
        return quadratic_form(r, jet.solve(XVX, r, inverse=self.C), pair)

    # The optimiser's derivatives. As V_s = sum_k L_ks P_k, each is a sum over the strata.

    @cached_property
    def _L_over_lam(self) -> np.ndarray:
        """The eigenvalues of V^-1 V_s: (..., strata, terms)."""
        return self.engine.L / self.lam[..., None]

    @cached_property
    def _spent(self) -> tuple[np.ndarray, np.ndarray]:
        """The df that each stratum spends on fixed effects, tr(H_k), and each tr(H_k H_l).

        H_k is C X' P_k X / lambda_k. REML takes these from the dimensions d_k.
        """
        H = self.C[..., None, :, :] @ self.S_over_lam[..., :-1, :-1]
        flat = (*H.shape[:-2], -1)
        return np.trace(H, axis1=-2, axis2=-1), H.reshape(flat) @ H.mT.reshape(flat).mT

    def traces(self, reml: bool) -> np.ndarray:
        df = self.engine.d - self._spent[0] if reml else self.engine.d
        return (df[..., None] * self._L_over_lam).sum(axis=-2)

    def double_traces(self, reml: bool) -> np.ndarray:
        df = np.diag(self.engine.d)  # for ML, this gives twice (5.15)
        if reml:
            singly, in_pairs = self._spent
            df = df - 2 * singly[..., None] * np.eye(len(Stratum)) + in_pairs
        return self._L_over_lam.mT @ df @ self._L_over_lam

    def quadratics(self) -> tuple[np.ndarray, np.ndarray]:
        by_stratum = self._L_over_lam * self.rss_by_stratum[..., None]
        against_X = self._L_over_lam.mT @ self.against_r[..., :-1]  # y' P V_s V^-1 X
        second = self._L_over_lam.mT @ by_stratum - against_X @ self.C @ against_X.mT
        return by_stratum.sum(axis=-2), second


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert X' V^-1 X, which rounding can make singular when a variance is enormous."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix, hermitian=True)
