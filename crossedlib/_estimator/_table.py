"""A two-way table reduced to what every engine needs: cell means, and the scatter within cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

ROW, COL, CELL = 0, 1, 2
"""The random terms alpha, beta and gamma, in the order of every vector of variances."""

NO_SCATTER = 1e-10  # a share of a covariate's sum of squares that counts as none


class LevelCovariates(NamedTuple):
    """The part of the column space of X that is constant within the levels of a term."""

    basis: np.ndarray  # (..., p, p): X @ basis spans it; the columns left over are zero
    values: np.ndarray  # (..., p, levels): those combinations at each level
    rank: np.ndarray


@dataclass(frozen=True)
class Table:
    """The observed cells, sorted by row and then by column.

    `means` and `within` describe the columns of [X y]. On a complete table they may have leading
    axes, which hold independent data sets of one design: a simulation fits them all at once.
    """

    g: int  # the number of rows
    h: int  # the number of columns
    row: np.ndarray  # (cells,): i
    col: np.ndarray  # (cells,): j
    count: np.ndarray  # (cells,): m, the number of records
    means: np.ndarray  # (..., p + 1, cells): a line for each column of [X y]
    within: np.ndarray  # (..., p + 1, p + 1): products of the deviations from those means

    @classmethod
    def from_records(
        cls, columns: np.ndarray, row: np.ndarray, col: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """Reduce [X y]', given each record's row and column. Also return each record's cell."""
        g, h = int(row.max()) + 1, int(col.max()) + 1
        keys, cell, count = unique_keys(row * h + col, g * h)
        within = np.zeros((len(columns), len(columns)))
        if len(keys) == len(cell):  # each cell's mean is its one record
            record = np.empty_like(cell)
            record[cell] = np.arange(len(cell))
            means, count = columns.take(record, axis=1), np.broadcast_to(1, len(keys))
        else:
            means = np.array([np.bincount(cell, column) for column in columns]) / count
            for start in range(0, len(cell), 2**14):  # in pieces that stay in the cache
                piece = slice(start, start + 2**14)
                deviations = columns[:, piece] - means.take(cell[piece], axis=1)
                within += deviations @ deviations.T
        return cls(g, h, keys // h, keys % h, count, means, within), cell

    @classmethod
    def from_grid(cls, columns: np.ndarray) -> Self:
        """Reduce complete tables, with [X y] given as an array (..., p + 1, g, h, m)."""
        *leading, g, h, m = columns.shape
        records = columns.reshape(*leading, g * h, m)
        means, within = records[..., 0], np.zeros((*leading, leading[-1]))
        if m > 1:
            means, step = records @ np.full(m, 1 / m), max(1, 2**12 // m)
            for start in range(0, g * h, step):  # in pieces that stay in the cache
                deviations = means[..., start : start + step].repeat(m, axis=-1)
                deviations -= records[..., start : start + step, :].reshape(deviations.shape)
                within += deviations @ deviations.copy().mT  # BLAS's symmetric product is slower
        row, col = np.divmod(np.arange(g * h), h)
        return cls(g, h, row, col, np.full(g * h, m), means, within)

    @cached_property
    def n(self) -> int:
        """The number of records."""
        return int(self.count.sum())

    @property
    def p(self) -> int:
        """The number of fixed effects."""
        return self.means.shape[-2] - 1

    @property
    def X(self) -> np.ndarray:
        """The covariates' means: (..., p, cells)."""
        return self.means[..., :-1, :]

    @cached_property
    def complete(self) -> bool:
        """Whether every cell has the same number of records."""
        return len(self.count) == self.g * self.h and bool(np.all(self.count == self.count[0]))

    def level(self, term: int) -> np.ndarray:
        """Each cell's level of a term."""
        return np.arange(len(self.count)) if term == CELL else (self.row, self.col)[term]

    def totals(self, values: np.ndarray, term: int) -> np.ndarray:
        """Sum values by cell, on the last axis, over each level of a term."""
        if term == CELL:
            return values
        if self.complete:
            grid = values.reshape(*values.shape[:-1], self.g, self.h)
            if grid.dtype == float:  # for which a product is several times quicker than a sum
                return grid @ np.ones(self.h) if term == ROW else np.ones(self.g) @ grid
            return grid.sum(axis=-1 if term == ROW else -2)
        size = (self.g, self.h)[term]
        if values.ndim == 1:
            return np.bincount(self.level(term), values, size)
        sums = [np.bincount(self.level(term), line, size) for line in values]
        return np.reshape(sums, (*values.shape[:-1], size))

    @cached_property
    def level_covariates(self) -> list[LevelCovariates]:
        """Each term's own covariates, found from the data and not from their names.

        They are the combinations of X, scaled to unit length, with no scatter within its levels.
        """
        X, within = self.X, self.within[..., :-1, :-1]
        weighted = X if self.n == len(self.count) else X * self.count
        whiten = np.linalg.inv(np.linalg.cholesky(within + weighted @ X.mT)).mT
        found = []
        for term in (ROW, COL, CELL):
            means, scatter = X, within
            if term != CELL:
                means = self.totals(weighted, term) / self.totals(self.count, term)
                deviations = means.take(self.level(term), axis=-1)
                deviations -= X  # in place, as a simulation's X is large
                deviations *= np.sqrt(self.count)
                scatter = within + gram(deviations)
            share, vectors = np.linalg.eigh(whiten.mT @ scatter @ whiten)
            constant = share < NO_SCATTER
            basis = whiten @ vectors * constant[..., None, :]
            found.append(LevelCovariates(basis, basis.mT @ means, constant.sum(axis=-1)))
        return found

    def stratum_df(self, term: int) -> np.ndarray:
        """The residual degrees of freedom of a term's own stratum, and at least 1."""
        row, col, cell = self.level_covariates
        df = [self.g - row.rank, self.h - col.rank]
        df.append(len(self.count) - cell.rank - df[ROW] - df[COL])
        return np.maximum(df[term], 1)


def unique_keys(key: np.ndarray, bound: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What np.unique gives, with inverse and counts, but far sooner. Keys are below `bound`."""
    n = len(key)
    if bound <= 4 * n:  # counting is linear in time, where sorting is not
        count = np.bincount(key, minlength=bound)
        keys = np.flatnonzero(count)
        return keys, key if len(keys) == bound else (np.cumsum(count > 0) - 1)[key], count[keys]
    if bound * n >= 2**63:
        return np.unique(key, return_inverse=True, return_counts=True)

    # Sorting numbers is much quicker than sorting their places, so each key carries its own.
    ordered, place = np.divmod(np.sort(key * np.int64(n) + np.arange(n)), n)
    is_first = np.append(True, ordered[1:] != ordered[:-1])
    inverse = np.empty(n, dtype=np.intp)
    inverse[place] = np.cumsum(is_first) - 1
    return ordered[is_first], inverse, np.diff(np.flatnonzero(is_first), append=n)


def gram(lines: np.ndarray) -> np.ndarray:
    """The inner products of the lines of each matrix."""
    return lines @ lines.mT
