"""What the residuals show of the noise in a fixed effect, lambda' y: (13.10) to (13.13).

Each measurement is a quadratic form in the contrast, and so is held as a p x p matrix. A contrast x
is written t = L' x, where L L' is the covariance of the fixed effects. Its variance under the model
is then t' t, and lambda is t' Z with Z = L' X' V^-1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from crossedlib._engines import sampler_of
from crossedlib._estimator._table import COL, ROW, gram
from crossedlib._results._residuals import Residuals
from crossedlib._results._robust._weights import Weights, other

NONE = 1e-9
"""A share of a contrast's variance that counts as none."""

MEASURABLE = 0.05
"""The least share of a noise that its residuals must keep."""

_CACHED = 2**14  # records
_SLIGHT = 1e-3  # a level with less than this share of any variance adds under it to 1 / df


class Sums(NamedTuple):
    """The sums of lambda times the residual, over each unit, each row or each column."""

    noise: np.ndarray  # N: the variance that the model gives to the errors in those sums
    observed: np.ndarray  # S: the sum of their squares
    expected: np.ndarray  # E: its expectation, which is less than N, as for any residuals
    largest: np.ndarray  # H: each sum's noise times its share of all; for k equal sums, N / k


class Means(NamedTuple):
    """The means of one factor's levels, of those levels that can show their own spread."""

    noise: np.ndarray  # A: the variance that the model gives to their part in lambda' y
    observed: np.ndarray  # B: the same, with each level's part multiplied by its q
    unseen: np.ndarray  # what A would be for the other levels
    parts: np.ndarray  # (levels, p): times t, the root of a level's A_i / sqrt(1 - leverage)
    df: float  # the sum of 1 - leverage


class Measurer:
    """The arrays as large as the data, which are needed only until the matrices are made.

    Z and e are multiplied by a root of Omega, the covariance of the errors and the cells' own
    effects. That leaves their sums over cells as they were, and makes lambda' Omega lambda a plain
    sum of squares. A level's effect then has the weight `v` in each of its records.
    """

    def __init__(self, residuals: Residuals, weights: Weights, L: np.ndarray) -> None:
        self.residuals, self.weights, self.table = residuals, weights, residuals.table
        self.v = np.sqrt(weights.w / self.table.count) if weights.has_own_effects else 1.0
        fixed = sampler_of(residuals.estimate).system.fixed
        sums = fixed.sums  # X' V^-1 times each term's indicators
        self.u = [L.T @ sums[factor] for factor in (ROW, COL)]

        X, e = residuals.design.basis.columns[:-1], residuals.values / np.sqrt(residuals.sigma2)
        self.d = residuals.totals(e)
        if not residuals.repeats:  # put the records in the cells' order, so that they are the cells
            X, e = self.table.X, residuals.by_cell(e)
        self.X, blup = X, np.zeros_like(self.table.X)
        for term, of_term in enumerate(sums):
            blup += (residuals.rho[term] * of_term).take(self.table.level(term), axis=1)
        Z = L.T @ (X - self._to_records(blup))  # V^-1 X is X less its BLUPs
        del blup

        self.Z, self.e = self._times_root_omega(Z), self._times_root_omega(e)
        self.all_noise = self.noise = self.Z @ self.Z.T
        rare, in_rare_cells = _in_ones_or_twos(self.X), self._in_rare_cells()
        self.rare_cells_noise = gram(self.Z[:, in_rare_cells & ~rare])
        if (rare | in_rare_cells).any():
            self.Z = self._times_root_omega(Z * ~(rare | in_rare_cells))
            self.noise = self.Z @ self.Z.T

    def by_unit(self) -> Sums:
        """Over each record; or over each cell, if the model ties a cell's records together."""
        Z, noise = self.Z, self.noise
        tau = self.weights.tau_by_cell(ROW)
        tau += self.weights.tau_by_cell(COL) * (1 - tau * self.weights.w)  # tau* of (13.10)
        if self.weights.has_own_effects and self.residuals.repeats:
            unit, observed = self.residuals.design.cell, gram(self._to_cells(Z * self.e))
            absorbed = gram(self._to_cells(Z) * np.sqrt(self.v**2 * tau))
        else:
            unit, observed = None, gram(Z * self.e)
            absorbed = gram(Z * self._to_records(np.sqrt(self.v**2 * tau)))
        by_fixed_effects, largest = _squared_grams(Z, unit, noise)
        return Sums(noise, observed, noise - absorbed - by_fixed_effects, largest)

    def by_level(self, factor: int) -> Sums:
        """Over each level, of the part of lambda that varies within it."""
        table, level = self.table, self.table.level(factor)
        W, shared = self.weights.W[factor], self.weights.shared[factor]
        centres = table.totals(self._times_v(self._to_cells(self.Z)), factor) * (shared / W)
        Z = self._to_records(self._times_v(centres.take(level, axis=1)))
        Z = np.subtract(self.Z, Z, out=Z)  # (13.9)
        noise, sums = Z @ Z.T, table.totals(self._to_cells(Z * self.e), factor)

        # A level's slope may be correlated with its mean, which the model rules out.
        means = shared * (self.residuals.rho[factor] + 1 / W) * self.d[factor]
        mixed = sums @ (self.u[factor] * means).T
        observed = sums @ sums.T + mixed + mixed.T

        root_tau = np.sqrt(self.weights.tau[other(factor)]).take(table.level(other(factor)))
        expected = noise - gram(self._to_cells(Z) * self._times_v(root_tau))
        by_fixed_effects, largest = _squared_grams(Z, self._to_records(level), noise)
        return Sums(noise, observed, expected - by_fixed_effects, largest)

    def means(self, factor: int) -> Means:
        """(13.12), for the levels that have more than one cell."""
        shared, rho = self.weights.shared[factor], self.residuals.rho[factor]
        u, d = self.u[factor][:, shared], self.d[factor][shared]
        roots = u * np.sqrt(rho + 1 / self.weights.W[factor][shared])  # of each level's a
        precision = 1 / (rho + 1 / self.weights.expected(factor)[shared])
        share = precision / precision.sum()
        centred = u - np.outer(u.sum(axis=1), share)
        left = 1 - share - np.sum(centred**2, axis=0) / precision  # one less the leverage

        X = self.table.totals(self._to_cells(self.X), factor)
        rare = _in_ones_or_twos(X / np.sqrt(self.residuals.levels[factor].n))
        shown = ~rare[shared] & (left > MEASURABLE)
        if not d[shown].any():  # there are no such levels, or their means are all alike
            nothing = np.zeros((len(u), len(u)))
            return Means(nothing, nothing, nothing, nothing[:0], np.inf)
        hidden, roots, left = roots[:, ~shown], roots[:, shown], left[shown]
        squares, expected = d[shown] ** 2, precision[shown] * left
        q = squares / expected * (expected.sum() / squares.sum())
        parts = (roots / left**0.25)[:, np.sum(roots**2, axis=0) > _SLIGHT]
        return Means(roots @ roots.T, roots * q @ roots.T, hidden @ hidden.T, parts.T, left.sum())

    def _in_rare_cells(self) -> np.ndarray:
        """By record: whether it is in a category of one or two cells, if cells are the units."""
        if self.weights.has_own_effects and self.residuals.repeats:
            return self._to_records(_in_ones_or_twos(self.table.X * np.sqrt(self.table.count)))
        return np.zeros(self.table.n, bool)

    def _times_v(self, by_cell: np.ndarray) -> np.ndarray:
        """With no copy where v is 1."""
        return self.v * by_cell if self.weights.has_own_effects else by_cell

    def _times_root_omega(self, values: np.ndarray) -> np.ndarray:
        """Values by record, with each cell's mean divided by v."""
        if not self.weights.has_own_effects:
            return values
        means = self._to_cells(values) / self.table.count
        return values + self._to_records((1 / self.v - 1) * means)

    def _to_cells(self, by_record: np.ndarray) -> np.ndarray:
        """Sums over each cell."""
        return self.residuals.by_cell(by_record) if self.residuals.repeats else by_record

    def _to_records(self, by_cell: np.ndarray) -> np.ndarray:
        """Each record's own cell's value."""
        return by_cell.take(self.residuals.design.cell, -1) if self.residuals.repeats else by_cell


def _in_ones_or_twos(Q: np.ndarray) -> np.ndarray:
    """(13.13): the units on which X has a combination that is zero for all but one or two.

    Q' Q is the units' hat matrix. Where most units are so, none is rare.
    """
    left = 1 - np.einsum("pn,pn->n", Q, Q)
    alone = left < NONE
    rare = alone.copy()
    for unit in np.flatnonzero(~alone & (left < 0.5 + NONE)):  # a pair has one such, at least
        partners = ~alone & (left[unit] * left - (Q[:, unit] @ Q) ** 2 < NONE * left[unit] * left)
        partners[unit] = False
        rare |= partners
        rare[unit] |= partners.any()
    return rare & (rare.mean() < 0.5)


def _squared_grams(
    Z: np.ndarray, group: np.ndarray | None, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sums over groups of G G and of G noise^-1 G, where G is Z Z' in one group's records."""
    values, axes = np.linalg.eigh(noise)
    inverse = axes[:, values > NONE] / values[values > NONE] @ axes[:, values > NONE].T
    if group is None:  # each record is a group
        plain, weighted = (np.einsum("pn,pn->n", Z, right) for right in (Z, inverse @ Z))
        return Z * plain @ Z.T, Z * weighted @ Z.T

    p, plain, weighted = len(Z), np.zeros_like(noise), np.zeros_like(noise)
    for records in _groups_by_size(group):
        own = np.moveaxis(Z.take(records, axis=1), 0, -1)  # (groups, size, p)
        if records.shape[1] > p:
            G = own.mT @ own
            plain += G.reshape(-1, p).T @ G.reshape(-1, p)
            weighted += G.reshape(-1, p).T @ (inverse @ G).reshape(-1, p)
        else:  # the same products, in the order that is cheaper for few records
            plain += own.reshape(-1, p).T @ (own @ own.mT @ own).reshape(-1, p)
            weighted += own.reshape(-1, p).T @ (own @ inverse @ own.mT @ own).reshape(-1, p)
    return plain, weighted


def _groups_by_size(group: np.ndarray) -> Iterator[np.ndarray]:
    """The places of the records, for some groups of one size at a time: (groups, size)."""
    places = sparse.csc_array((np.ones(len(group), bool), group, np.arange(len(group) + 1)))
    places = places.tocsr()  # which sorts the records by group, in linear time
    sizes = np.diff(places.indptr)
    order = np.argsort(sizes)
    for alike in np.split(order, 1 + np.flatnonzero(np.diff(sizes[order]))):
        size = sizes[alike[0]]
        for batch in np.array_split(alike, min(len(alike), 1 + len(alike) * size // _CACHED)):
            yield places.indices[places.indptr[batch, None] + np.arange(size)]
