"""The interface between an engine and the rest: the likelihood's ingredients at one point.

Everything is in rho, the effects' variances over sigma_e^2, so V = I + sum_s rho_s V_s with
V_s = Z_s Z_s', and a variance of zero is an ordinary point. P is the matrix of (5.4),
so that P y = V^-1 (y - X xi). The best sigma_e^2 for each rho is known, and is put in its place.
Information matrices are for (rho, log sigma_e^2), and arrays may have leading axes.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from crossedlib._estimator._jet import ArrayOrJet
from crossedlib._estimator._table import CELL, Table
from crossedlib._estimator._targets import Errors

LAST_DIGITS = 1e-21  # an exact engine's `tolerance`, where steps are cheap
LIKELIHOOD_NOISE = 1e-4  # and its `noise`, which is from rounding


class Solution(NamedTuple):
    """The solution of the mixed model equations."""

    fixed: np.ndarray  # (..., p)
    random: list[np.ndarray]  # by term: (..., levels)


class MonteCarloError(NamedTuple):
    """What an engine's random probes leave in a fit."""

    loglik: float
    variances: float  # in standard errors; no variance has more


class Point(ABC):
    """A model at one value of the relative variances.

    Below, W is P for REML and the inverse of V for ML.
    """

    table: Table
    rho: np.ndarray
    reml: bool
    log_det: np.ndarray  # log|V|, plus log|X' V^-1 X| for REML
    rss: np.ndarray  # y' P y = r' V^-1 r, for the residual r = y - X xi

    # The iterative engine sets these. Their defaults are those of every exact engine.
    engine_name = "exact"
    monte_carlo_error: MonteCarloError | None = None
    strained: bool = False  # whether the table is so hard that only the estimates are accurate
    to_store: dict[str, Any] | None = None  # what a pickle needs, besides rho, to get here again
    sampled = False  # whether `errors` are from random draws, which give no matrix of covariances

    @abstractmethod
    def traces(self, reml: bool) -> np.ndarray:
        """tr(W V_s)."""

    @abstractmethod
    def double_traces(self, reml: bool) -> np.ndarray:
        """tr(W V_s W V_t)."""

    @abstractmethod
    def quadratics(self) -> tuple[np.ndarray, np.ndarray]:
        """y' P V_s P y, and y' P V_s P V_t P y."""

    @abstractmethod
    def solution(self) -> Solution:
        """The generalised least squares estimate and the BLUPs."""

    @abstractmethod
    def errors(self, rho: Sequence[ArrayOrJet], *, fixed_known: bool) -> Errors:
        """The BLUPs' errors. `rho` is this point's, perhaps as jets."""

    @property
    def has_interaction(self) -> bool:
        """Whether the model has a third variance, that of gamma."""
        return self.rho.shape[-1] > CELL

    def _df(self, reml: bool) -> int:
        return self.table.n - reml * self.table.p

    @cached_property
    def sigma2(self) -> np.ndarray:
        """The residual variance that is best for this point."""
        return self.rss / self._df(self.reml)

    @cached_property
    def deviance(self) -> np.ndarray:
        """-2 l = df log(2 pi sigma_e^2) + log_det + rss / sigma_e^2, at the best sigma_e^2.

        There the last term is just df, which is n for ML and n - p for REML.
        """
        return self.log_det + self._df(self.reml) * (1 + np.log(2 * np.pi * self.sigma2))

    @cached_property
    def expected_margin(self) -> np.ndarray:
        """The last column of the expected information: half the traces."""
        return _append(self.traces(self.reml), self._df(self.reml)) / 2

    @cached_property
    def average_information(self) -> np.ndarray:
        """The mean of the observed and expected information, which needs no traces."""
        first, second = self.quadratics()
        return _bordered(second, _append(first, self.rss)) / (2 * self.sigma2[..., None, None])

    @property
    def score(self) -> np.ndarray:
        """The gradient of the log-likelihood: (y' P V_s P y / sigma_e^2 - tr(W V_s)) / 2."""
        # The average information's last column is (y' P V_s P y, rss) / (2 sigma_e^2).
        return self.average_information[..., -1] - self.expected_margin

    @cached_property
    def _information(self) -> dict[bool, np.ndarray]:
        return {}

    def information(self, reml: bool) -> np.ndarray:
        """The expected information of the restricted, or of the full, likelihood."""
        if reml not in self._information:
            margin = self.expected_margin
            if reml != self.reml:
                margin = _append(self.traces(reml), self._df(reml)) / 2
            self._information[reml] = _bordered(self.double_traces(reml) / 2, margin)
        return self._information[reml]

    @property
    def observed_information(self) -> np.ndarray:
        """Minus the Hessian of the log-likelihood, along straight lines in the variances."""
        return 2 * self.average_information - self.information(self.reml)


PointOfEngine = TypeVar("PointOfEngine", bound=Point, covariant=True)


class Engine(Protocol[PointOfEngine]):
    """The algebra of one kind of table."""

    small: bool  # whether a point is cheap enough to take the exact information at each step
    vectorised: bool  # whether it takes many points at once, and has their information at hand
    tolerance: float  # the search ends when a step promises less gain in likelihood than this
    noise: float  # a gain below this may be lost in the engine's own error

    def starts(self) -> np.ndarray:
        """Where to begin the search: (starts, ..., terms)."""

    def at(self, rho: np.ndarray) -> PointOfEngine:
        """The model at these relative variances."""


def to_variances(rho: np.ndarray) -> np.ndarray:
    """The Jacobian of (rho, log sigma_e^2) in the variances, which are in units of sigma_e^2."""
    size = rho.shape[-1] + 1
    jacobian = np.zeros((*rho.shape[:-1], size, size)) + np.eye(size)
    jacobian[..., :-1, -1] = -rho
    return jacobian


def equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric matrix scaled to a unit diagonal, and the scales that undo it."""
    scale = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)) + 1e-300)
    return matrix / (scale[..., :, None] * scale[..., None, :]), scale


def root_of_inverse(information: np.ndarray) -> np.ndarray:
    """The lower triangular square root of the covariance of (rho, log sigma_e^2)."""
    unit, scale = equilibrated(information)
    return np.linalg.cholesky(np.linalg.inv(unit)) / scale[..., None]


def _append(vector: np.ndarray, last: np.ndarray | float) -> np.ndarray:
    longer = np.empty((*vector.shape[:-1], vector.shape[-1] + 1))
    longer[..., :-1], longer[..., -1] = vector, last
    return longer


def _bordered(matrix: np.ndarray, margin: np.ndarray) -> np.ndarray:
    larger = np.empty((*margin.shape, margin.shape[-1]))
    larger[..., :-1, :-1], larger[..., -1, :], larger[..., :, -1] = matrix, margin, margin
    return larger
