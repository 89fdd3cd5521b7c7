"""The estimator in one place: maximise the likelihood, then predict, and give the error M1."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from crossedlib._estimator import _jet as jet
from crossedlib._estimator._complete import CompleteEngine
from crossedlib._estimator._jet import ArrayOrJet, Jet
from crossedlib._estimator._likelihood import Point, Solution, root_of_inverse
from crossedlib._estimator._optimise import maximise
from crossedlib._estimator._table import Table
from crossedlib._estimator._targets import Errors, Pair, Targets


class Estimate:
    """The ML or REML estimate for a table, or for many complete tables at once."""

    def __init__(self, point: Point, converged: np.ndarray) -> None:
        self.point, self.converged = point, converged
        self.table, self.rho, self.sigma2 = point.table, point.rho, point.sigma2
        self._errors: dict[tuple[bool, bytes | None], Errors] = {}  # bytes: the directions

    @classmethod
    def of(cls, table: Table, *, interaction: bool, reml: bool) -> Self:
        """Find the maximum of the likelihood, for a complete table."""
        return cls(*maximise(CompleteEngine(table, interaction=interaction, reml=reml)))

    @property
    def variances(self) -> np.ndarray:
        """theta: the variances of rows, columns, any interaction, and errors."""
        sigma2 = self.sigma2[..., None]
        return np.concatenate([self.rho * sigma2, sigma2], axis=-1)

    @cached_property
    def solution(self) -> Solution:
        """The fixed effects and the EBLUPs."""
        return self.point.solution()

    def predict(self, targets: Targets) -> np.ndarray:
        """The EBLUP of each target."""
        prediction = self.solution.fixed @ targets.x
        for term, effects in enumerate(self.solution.random):
            prediction = prediction + effects[..., targets.index[term]] * targets.uses[term]
        return prediction

    def root_B(self, *, reml: bool) -> np.ndarray:
        """A square root of the inverse information, B of (5.9), but for (rho, log sigma_e^2)."""
        return root_of_inverse(self.point.information(reml))

    def M1(
        self, targets: Targets, pair: Pair | None = None, *, fixed_known: bool = False
    ) -> np.ndarray:
        """M1 of (5.4), in units of sigma_e^2; with `fixed_known`, its first part in (5.6).

        The formula is the engine's, such as `CompletePoint.M1`. What it prepares is kept.
        """
        rho = list(np.moveaxis(self.rho, -1, 0))
        key = (fixed_known, None)
        if key not in self._errors:
            self._errors[key] = self.point.errors(rho, fixed_known=fixed_known)
        return self._errors[key](targets, pair) + targets.unobserved_variance(rho)

    def expand_M1(
        self,
        root_B: np.ndarray,
        targets: Targets,
        pair: Pair | None = None,
        *,
        fixed_known: bool = False,
    ) -> "Expansion":
        """M1 to second order, along the directions in which the estimate of rho varies.

        The book differentiates in theta. But M1 is sigma_e^2 times a function of rho, and a change
        in sigma_e^2 alone moves no BLUP, so tr(A B) needs only rho's block of B. As `root_B` is
        lower triangular, its leading block is a square root of that.
        """
        directions = root_B[..., :-1, :-1]
        rho = jet.variables(self.rho, directions)
        key = (fixed_known, directions.tobytes())
        if key not in self._errors:
            self._errors.clear()  # on a large table each holds several dense matrices
            self._errors[key] = self.point.errors(rho, fixed_known=fixed_known)
        M1: ArrayOrJet = self._errors[key](targets, pair) + targets.unobserved_variance(rho)
        return Expansion(M1, directions)


@dataclass(frozen=True)
class Expansion:
    """M1 with its derivatives, which a jet has carried along the columns of a square root of B."""

    carried: Jet
    directions: np.ndarray

    @property
    def value(self) -> np.ndarray:
        """M1 itself."""
        return self.carried.value

    @property
    def trace_AB(self) -> np.ndarray:
        """tr(A B) of (5.9). By (5.12) it is minus half the sum of those second derivatives."""
        return -self.carried.curvature / 2

    def slope(self, step: np.ndarray) -> Any:
        """The gradient of M1 times a step in rho."""
        along = self._to_directions @ step[..., None]
        return sum(slope * along[..., k, :] for k, slope in enumerate(self.carried.slopes))

    @cached_property
    def _to_directions(self) -> np.ndarray:
        scale = np.diagonal(self.directions, axis1=-2, axis2=-1)[..., None]
        return np.linalg.inv(self.directions / scale) / scale.mT
