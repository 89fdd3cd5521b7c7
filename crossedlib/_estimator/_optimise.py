"""The one optimiser: scoring, then Newton steps, with no variance allowed below zero.

A step is a change in theta, in which V is linear, measured in the current sigma_e^2. On a complete
table with decomposed covariates, one scoring step (1.14) of REML gives the analysis of variance.
"""

import itertools
from functools import cache

import numpy as np

from crossedlib._estimator._likelihood import (
    LAST_DIGITS,
    Engine,
    Point,
    PointOfEngine,
    equilibrated,
    to_variances,
)
from crossedlib._estimator._progress import progress

# Progress is the gain in log-likelihood that the next step promises, score' step. Its square root
# is the distance left to the maximum, in standard errors.
_NEAR_A_SUMMIT = 1e-3  # enough to compare the summits reached from different starts
_STEADY = 1e-4  # below this, each promise is a steady share of the one before
_CONVERGED = 1e-6
_FINE = 1e-9  # below this, a promise that stops falling is rounding error

_MAX_STEPS = 100
_MAX_HALVINGS = 20
_MAX_RHO = 1e16
_CHEAP_STEPS = 6  # after so many, pay for the exact information


def maximise(
    engine: Engine[PointOfEngine], start: np.ndarray | None = None
) -> tuple[PointOfEngine, np.ndarray]:
    """The maximum of the likelihood, and whether the search converged."""
    starts = engine.starts() if start is None else start[None]
    rho = starts[0]
    if len(starts) > 1:  # there may be several local maxima
        groups = [starts] if engine.vectorised else list(starts)
        summits = [_climb(engine, group, _NEAR_A_SUMMIT)[0] for group in groups]
        deviances = np.reshape([summit.deviance for summit in summits], starts.shape[:-1])
        places = np.reshape([summit.rho for summit in summits], starts.shape)
        rho = np.take_along_axis(places, deviances.argmin(axis=0)[None, ..., None], axis=0)[0]
    point, promise = _climb(engine, rho, engine.tolerance)
    return point, promise < max(_CONVERGED, engine.tolerance)


def _climb(
    engine: Engine[PointOfEngine], rho: np.ndarray, tolerance: float
) -> tuple[PointOfEngine, np.ndarray]:
    """Go uphill until the promised gain is below the tolerance, or is only rounding error.

    Of many tables that climb together, one that is `done` keeps its place and its last promise.
    """
    point, counts = engine.at(rho), iter(range(_MAX_STEPS))
    promise, done = np.full(rho.shape[:-1], np.inf), np.zeros(rho.shape[:-1], dtype=bool)
    near = np.asarray(not engine.vectorised)  # to the top: only the complete engine starts far off
    for count in counts if engine.small else progress(counts, "Fitting"):
        exact = engine.vectorised or tolerance == LAST_DIGITS or count >= _CHEAP_STEPS
        step, gain = _next_step(point, near, exact=exact)
        before, promise = promise, np.where(done, promise, gain)
        only_rounding = exact & (promise < _FINE) & (promise > before / 2)
        done = done | (promise < tolerance) | only_rounding
        if done.all():
            break

        point, stuck = _line_search(engine, point, step * ~done[..., None], promise)
        done, near = done | stuck, promise < 1
        if not exact and not stuck and promise < _STEADY:
            # The next promise would cost another score. Forecast it from the rate of the last two.
            forecast = promise**2 / before
            if 0 < forecast < tolerance:
                return point, forecast
    return point, promise


def _next_step(point: Point, near: np.ndarray, *, exact: bool) -> tuple[np.ndarray, np.ndarray]:
    """A step in the variances, and the gain that it promises."""
    jacobian = to_variances(point.rho)
    score = (point.score[..., None, :] @ jacobian)[..., 0, :]
    if exact:
        curvature = _exact_curvature(point, jacobian, score, near)
    else:
        curvature = _cheap_curvature(point, jacobian, score)
    step = _bounded_step(score, curvature, point.rho)
    return step, (score * step).sum(axis=-1)


def _exact_curvature(
    point: Point, jacobian: np.ndarray, score: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """The observed information near a maximum, and the expected information elsewhere."""
    expected = jacobian.mT @ point.information(point.reml) @ jacobian
    if not near.any():
        return expected
    observed = jacobian.mT @ point.observed_information @ jacobian
    free = np.ones(score.shape, dtype=bool)  # the curvature of a variance held at zero is moot
    free[..., :-1] = (point.rho > 0) | (score[..., :-1] > 0)
    both_free = free[..., :, None] & free[..., None, :]
    observed = np.where(both_free, observed, expected * np.eye(score.shape[-1]))
    concave = np.linalg.eigvalsh(equilibrated(observed)[0])[..., 0] > 1e-8
    return np.where((near & concave)[..., None, None], observed, expected)


def _cheap_curvature(point: Point, jacobian: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The average information, rescaled so that far from the maximum it acts as the expected."""
    traces = np.abs(point.expected_margin @ jacobian)
    scale = np.sqrt(traces / np.maximum(traces + score, 1e-6 * traces))
    average = jacobian.mT @ point.average_information @ jacobian
    return average * np.outer(scale, scale) + np.diag(1e-6 * traces**2 / point.table.n)


def _bounded_step(score: np.ndarray, curvature: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """(1.14): curvature^-1 score; or, if that takes a variance below zero, the best that does not.

    The last entry of a step is for sigma_e^2, which the line search keeps positive.
    """
    unit, scale = equilibrated(curvature)  # the variances may differ by many orders of magnitude
    size = score.shape[-1]
    unit = unit + 1e-12 * np.eye(size)
    step = np.linalg.solve(unit, (score / scale)[..., None])[..., 0] / scale
    if np.all(step[..., :-1] >= -rho):
        return step

    # Try every set of variances at zero: each of these steps to zero, and the rest solve (1.14).
    to_zero = np.zeros(score.shape)
    to_zero[..., :-1] = -rho
    at_zero = _subsets(size)  # a new axis, before the last, lists these candidates
    to_zero, scale, score = to_zero[..., None, :], scale[..., None, :], score[..., None, :]
    systems = np.where(at_zero[:, :, None], np.eye(size), unit[..., None, :, :])
    rhs = np.where(at_zero, to_zero * scale, score / scale)
    steps = np.where(at_zero, to_zero, np.linalg.solve(systems, rhs[..., None])[..., 0] / scale)

    # Of those that stay at or above zero, take the one whose quadratic model gains most.
    gains = (steps * (score - steps @ curvature / 2)).sum(axis=-1)
    gains[np.any(steps[..., :-1] < to_zero[..., :-1], axis=-1)] = -np.inf
    best = gains.argmax(axis=-1)
    return np.take_along_axis(steps, best[..., None, None], axis=-2)[..., 0, :]


@cache
def _subsets(size: int) -> np.ndarray:
    """Every set of variances that may be zero: the last, the residual variance, may not."""
    return np.array([(*held, False) for held in itertools.product((False, True), repeat=size - 1)])


def _line_search(
    engine: Engine[PointOfEngine], point: Point, step: np.ndarray, promise: np.ndarray
) -> tuple[PointOfEngine, np.ndarray]:
    """Halve the step until the likelihood rises. Also return where it never did."""
    start, deviance = point.rho, point.deviance
    allowance = np.where(promise < engine.noise, engine.noise, 0.0)
    length = 0.9999 / np.maximum(-step[..., -1:], 0.9999)  # keep some residual variance
    for halvings in itertools.count(1):
        # The new variances, over the new sigma_e^2.
        rho = (start + length * step[..., :-1]) / (1 + length * step[..., -1:])
        trial = engine.at(np.clip(rho, 0, _MAX_RHO))
        worse = ~(trial.deviance <= deviance + allowance)
        if not worse.any() or halvings > _MAX_HALVINGS:
            break
        length = np.where(worse[..., None], length / 2 * (halvings < _MAX_HALVINGS), length)
    return trial, length[..., 0] == 0
