"""The robust error of any target, as the sum of its parts in (13.18) and (13.19)."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from crossedlib._engines import sampler_of
from crossedlib._estimator._iterative._solved import FixedShare
from crossedlib._estimator._table import CELL
from crossedlib._estimator._targets import Pair, Targets
from crossedlib._mse._methods import Uncertainty
from crossedlib._results._residuals import Residuals
from crossedlib._results._robust._excess import Excess, added, ratio_or, total
from crossedlib._results._robust._levels import LevelNoise
from crossedlib._results._robust._ratios import Ratio, moderated, product
from crossedlib._results._robust._sandwich import Sandwich
from crossedlib._results._robust._weights import FACTORS, Weights
from crossedlib._results._spread import factor_squares


class Robust:
    """What a fit's residuals add to its errors. Each piece is computed when it is first needed."""

    def __init__(self, residuals: Residuals) -> None:
        self.residuals, self.table, self.weights = residuals, residuals.table, Weights(residuals)
        self._levels: dict[int, LevelNoise] = {}

    @cached_property
    def sandwich(self) -> Sandwich:
        """For the fixed effects."""
        return Sandwich(self.residuals, self.weights)

    def levels(self, factor: int) -> LevelNoise:
        """For one factor's effects."""
        if factor not in self._levels:
            self._levels[factor] = LevelNoise(self.residuals, self.weights, factor)
        return self._levels[factor]

    def corrected(self, model: Uncertainty, targets: Targets, pair: Pair | None) -> Uncertainty:
        """The model's answer for these targets, with every excess that reaches them."""
        return added(model, total(self._excesses(targets, pair)), self.residuals.sigma2)

    def _excesses(self, targets: Targets, pair: Pair | None) -> Iterator[Excess]:
        table, estimate = self.table, self.residuals.estimate
        if targets.x.any():  # their errors reach a target through x, less the same BLUP of X
            share = FixedShare(sampler_of(estimate).system, list(estimate.rho))
            yield self.sandwich.excess(share.r(targets))

        kappa = self._kappa(targets)
        for factor in FACTORS:
            shared, level = self.weights.shared[factor], targets.index[factor]
            loadings = _lines(targets.uses[factor] * shared[level], level, len(shared))
            if kappa.nnz:
                level = table.level(factor)
                loadings = loadings - kappa @ _lines(shared[level], level, len(shared))
            if loadings.nnz:
                yield self.levels(factor).excess(loadings, pair)

        if kappa.nnz:
            yield from self._of_own_cells(targets, kappa, pair)
        if targets.unseen is not None:
            yield from self._of_the_unseen(targets, targets.unseen[CELL])

    def _kappa(self, targets: Targets) -> sparse.csr_array:
        """Targets by cells: the share that a target's EBLUP takes of what is left in a cell."""
        table, rho, w = self.table, self.residuals.rho, self.weights.w
        cell = targets.index[CELL]
        kappa = _lines(targets.uses[CELL] * rho[CELL] * w[cell], cell, len(w))
        for factor in FACTORS:
            level = targets.index[factor]
            alone = targets.uses[factor] * ~self.weights.shared[factor][level]
            if alone.any():
                a_cell = np.zeros(len(self.weights.shared[factor]), dtype=np.intp)
                a_cell[table.level(factor)] = np.arange(len(w))
                cell = a_cell[level]
                kappa = kappa + _lines(alone * rho[factor] * w[cell], cell, len(w))
        return kappa

    def _of_own_cells(
        self, targets: Targets, kappa: sparse.csr_array, pair: Pair | None
    ) -> Iterator[Excess]:
        """An EBLUP takes in a share of its cell's mean error, and misses some interaction."""
        table, cells = self.table, np.unique(kappa.indices)
        levels = np.array([table.row[cells], table.col[cells]])
        errors = product(self._error_ratios, levels)
        yield _scaled(kappa[:, cells], 1 / table.count[cells], errors, pair)
        if rho_cell := self.residuals.rho[CELL]:
            missed = _lines(targets.uses[CELL], targets.index[CELL], len(table.count)) - kappa
            yield _scaled(missed[:, cells], rho_cell, product(self._cell_ratios, levels), pair)

    def _of_the_unseen(self, targets: Targets, new_cell: np.ndarray) -> Iterator[Excess]:
        """A new record, or a new cell's interaction, is as noisy as its row and its column are."""
        each = sparse.eye_array(len(new_cell), format="csr")
        if targets.new_record:
            errors = product(self._error_ratios, targets.index, targets.uses)
            yield _scaled(each, 1.0, errors, None)
        if rho_cell := self.residuals.rho[CELL]:
            cells = product(self._cell_ratios, targets.index, targets.uses)
            yield _scaled(each, rho_cell * new_cell, cells, None)

    @cached_property
    def _error_ratios(self) -> list[Ratio]:
        """f of (13.17), for the error of one record."""
        observed = []
        for factor in FACTORS:
            squares = factor_squares(self.residuals, factor)
            pooled = squares.sums.sum() / squares.df.sum()
            observed.append(Ratio(ratio_or(1.0, squares.sums, pooled * squares.df), squares.df))
        return moderated(self.table, observed)

    @cached_property
    def _cell_ratios(self) -> list[Ratio]:
        """f* of (13.17), for the noise in a cell's mean, its interaction included."""
        noises = map(self.levels, FACTORS)
        return moderated(self.table, [Ratio(noise.ratio, noise.nu) for noise in noises])


def _lines(values: np.ndarray, places: np.ndarray, width: int) -> sparse.csr_array:
    """A matrix with a line for each value, which stands at its place. Zeros are not stored."""
    used = values != 0
    starts = np.append(0, np.cumsum(used))
    return sparse.csr_array((values[used], places[used], starts), (len(values), width), float)


def _scaled(
    loadings: sparse.csr_array, variance: np.ndarray | float, ratio: Ratio, pair: Pair | None
) -> Excess:
    """The excess of independent noises, whose variances are `ratio` times the model's."""

    def reaching_targets(by_noise: np.ndarray) -> np.ndarray:
        if pair is None:
            return loadings.power(2) @ by_noise
        return ((pair.left @ loadings).multiply(by_noise) @ (pair.right @ loadings).T).toarray()

    # The ratios come from the same levels, so their errors add, and not their squares.
    root_doubt = reaching_targets(variance * ratio.value / np.sqrt(ratio.df))
    return Excess(reaching_targets(variance * (ratio.value - 1)), root_doubt**2)
