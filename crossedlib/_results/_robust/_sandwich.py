"""The robust variance of a fixed effect, (13.14), and the F test and covariance that follow.

Noise that is only unequal shows in the sums over units, over rows and over columns alike. A slope
that varies from row to row shows in the rows' sums alone. Groups of rows that differ in spread show
in the rows' means.

Contrasts t are (p, tests, q): a test has q of them, and takes the trace of each matrix over those.
"""

import numpy as np

from crossedlib._engines import sampler_of
from crossedlib._mse._methods import Uncertainty
from crossedlib._results._residuals import Residuals
from crossedlib._results._robust._excess import LEAST_SHARE, Excess, added, ratio_or, total
from crossedlib._results._robust._sums import MEASURABLE, NONE, Means, Measurer, Sums
from crossedlib._results._robust._weights import FACTORS, Weights

_FEW = 2.5  # an effective number of sums below this is "one or two"
_STRETCH = 1.25  # the most that matching the coefficients' SEs may change any other contrast's
_BLOCK = 2**21  # numbers in a working block


class Sandwich:
    """What the residuals say of the noise in any weighted sum of the fixed effects."""

    def __init__(self, residuals: Residuals, weights: Weights) -> None:
        self.L = np.linalg.cholesky(sampler_of(residuals.estimate).system.fixed.C)
        self.design, measurer = residuals.design, Measurer(residuals, weights, self.L)
        self.all_noise, self.rare_cells_noise = measurer.all_noise, measurer.rare_cells_noise
        self.units = measurer.by_unit()
        self.levels = [measurer.by_level(factor) for factor in FACTORS]
        self.means = [measurer.means(factor) for factor in FACTORS]

    def excess(self, x: np.ndarray) -> Excess:
        """For each column of x, a contrast in the orthonormal basis."""
        return self._excess((self.L.T @ x)[:, :, None])

    def f_test(self, x: np.ndarray, F: float, den_df: float) -> tuple[float, float, float]:
        """(13.15): the model's test that the contrasts in x are zero, corrected."""
        T = np.linalg.qr(self.L.T @ x).Q
        q, inflations = T.shape[1], self._variances(self._axes(T))
        epsilon = inflations.sum() ** 2 / (q * inflations @ inflations)
        excess = self._excess(T[:, None, :])
        mean = Excess(excess.variance / q, excess.doubt / (q**2 * epsilon))
        inflation, df = added(Uncertainty(np.ones(1), np.array([den_df])), mean, 1.0)
        return F / inflation.item(), q * epsilon, df.item()

    def covariance(self, x: np.ndarray) -> np.ndarray:
        """(13.16), for the coefficients in x."""
        t, axes = self.L.T @ x, self._axes(np.eye(len(x)))
        root = np.sqrt(self._variances(axes))[:, None] * (axes.T @ t)
        rescaled = root * np.sqrt(self._variances(t) / np.sum(root**2, axis=0))
        _, stretches, directions = np.linalg.svd(np.linalg.solve(root.T, rescaled.T).T)
        root = np.clip(stretches, 1 / _STRETCH, _STRETCH)[:, None] * (directions @ root)
        return root.T @ root

    def _excess(self, t: np.ndarray) -> Excess:
        """(13.14)."""
        N_0, (r_0, nu_0) = _size(self.units.noise, t), _ratio_and_df(self.units, t)
        measured = nu_0 > _FEW - 1
        r_0 = np.where(measured, r_0, 1.0)

        # The levels' means answer for their own noise, and the units for what is left.
        N = [_size(sums.noise, t) for sums in self.levels]
        left = np.maximum(sum(N) - N_0, 0)
        excesses, on_units = [_of_means(means, t) for means in self.means], left
        for sums, noise in zip(self.levels, N, strict=True):
            r, nu = _ratio_and_df(sums, t)
            noise = noise * ((nu > 0) & (r > r_0 * (1 + NONE)))  # a nested factor's r is r_0
            excesses.append(Excess(noise * (r - r_0), ratio_or(0.0, (noise * r) ** 2, nu)))
            on_units = on_units - noise
        doubt = ratio_or(0.0, (on_units * r_0) ** 2, nu_0 * measured)
        return total([*excesses, Excess(left * (r_0 - 1), doubt)])

    def _variances(self, t: np.ndarray) -> np.ndarray:
        """The robust variance of each column of t."""
        model = np.sum(t**2, axis=0)
        return np.maximum(model + self._excess(t[:, :, None]).variance, LEAST_SHARE * model)

    def _axes(self, T: np.ndarray) -> np.ndarray:
        """Within the span of T, the principal axes of what was observed less its expectation."""
        J = sum(sums.observed - sums.expected for sums in (self.units, *self.levels))
        J = J + sum(means.observed - means.noise for means in self.means)
        return T @ np.linalg.eigh(T.T @ J @ T).eigenvectors


def _ratio_and_df(sums: Sums, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r and nu of (13.11). Where the residuals keep too little of the noise, they are 1 and 0."""
    expected, model = _size(sums.expected, t), np.sum(t**2, axis=(0, 2))
    measurable = (expected > MEASURABLE * _size(sums.noise, t)) & (expected > NONE * model)
    rest, largest = _between(sums.noise - sums.largest, t), _between(sums.largest, t)
    nu = ratio_or(1.0, np.linalg.trace(rest) ** 2, np.sum(rest * largest, axis=(1, 2)))
    r = ratio_or(1.0, _size(sums.observed, t), expected * measurable)
    return r, np.maximum(nu, 1) * measurable


def _of_means(means: Means, t: np.ndarray) -> Excess:
    """B - A. The model's df already hold the doubt that B would have if its parts were equal."""
    A, B = _size(means.noise, t), _size(means.observed, t)
    squares = np.zeros(len(A))  # the sum of A_i^2 / (1 - leverage)
    step = max(_BLOCK // max(len(means.parts), 1), 1)
    for start in range(0, len(A), step):
        block = slice(start, start + step)
        parts = np.sum(np.tensordot(means.parts, t[:, block], 1) ** 2, axis=2)
        squares[block] = np.sum(parts**2, axis=0)
    doubt = ratio_or(0.0, B, A) ** 2 * squares - np.minimum(A, B) ** 2 / means.df
    return Excess(B - A, np.maximum(doubt, 0))


def _between(M: np.ndarray, t: np.ndarray) -> np.ndarray:
    """t' M t for each test: (tests, q, q)."""
    return np.einsum("ptq,ptr->tqr", t, np.tensordot(M, t, 1))


def _size(M: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The trace of that."""
    return np.sum(t * np.tensordot(M, t, 1), axis=(0, 2))
