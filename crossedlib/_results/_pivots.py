"""Intervals for any function of the variances, from generalised pivots: chapter 14 in code.

On a complete table each mean square is its expectation times a chi-square over its degrees of
freedom. Turn that round: hold the mean squares, vary the chi-squares, and solve for the variances.
Any other table has sums that act like mean squares, and the REML information finds them.
"""

from functools import cache
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from crossedlib._design._design import Design
from crossedlib._errors import CrossedError, listing
from crossedlib._estimator._estimate import Estimate
from crossedlib._estimator._likelihood import to_variances
from crossedlib._estimator._table import CELL, COL, ROW
from crossedlib._results._variances import by_term

POINTS = 2**18
_NODES = np.linspace(-5, 5, 1001)  # normal scores, between which a chi-square is interpolated

# Heavy tails never take a mean square below this many df. A few levels cannot show their tails,
# and with fewer df the pivot has no finite variance, so that an upper limit runs away.
_DF_KEPT = 4


class MeanSquares(NamedTuple):
    """Independent mean squares, whose expectations are `weights` times the variances."""

    value: np.ndarray
    df: np.ndarray
    weights: np.ndarray


def mean_squares(estimate: Estimate, kurtosis: np.ndarray | float = 0.0) -> MeanSquares:
    """(14.3). On a complete table, this is the analysis of variance, for an ML fit too.

    A term's excess `kurtosis` takes degrees of freedom from its mean square, as in (13.20).
    """
    point, theta = estimate.point, estimate.variances
    jacobian = to_variances(estimate.rho) / estimate.sigma2
    information = point.information(reml=True)
    score = point.average_information[:, -1] - information[:, -1]  # REML's, whatever was maximised
    information, score = jacobian.T @ information @ jacobian, jacobian.T @ score

    # Each line of U is adjusted for those before it, which blurs a mean square that is near zero.
    # One with few degrees of freedom often is, so of the two factors the poorer goes first.
    order = np.arange(len(theta))
    order[:CELL] = np.argsort((information @ theta / np.sqrt(information.diagonal()))[:CELL])
    U = np.linalg.cholesky(information[np.ix_(order, order)]).T
    expected = U @ theta[order]
    observed = expected + linalg.solve_triangular(U, score[order], trans="T")

    # Each line is scaled to an expectation of 1. No sum of squares has less than one df.
    df = np.maximum(2 * expected**2, 1)
    lessened = df / (1 + np.broadcast_to(kurtosis, len(theta))[order] / 2)
    df = np.maximum(lessened, np.minimum(df, _DF_KEPT))
    weights = U[:, np.argsort(order)] / expected[:, None]
    return MeanSquares(np.maximum(observed / expected, 1e-12), df, weights)


def draw_variances(estimate: Estimate, kurtosis: np.ndarray | float = 0.0) -> np.ndarray:
    """The pivots (14.2), as (variances, points). They are not yet cut at zero."""
    value, df, weights = mean_squares(estimate, kurtosis)
    scores, orders = _sobol_points(POINTS)
    expectations = np.empty((len(df), POINTS))
    for k, nu in enumerate(df):
        log_chi_square = np.log(special.chdtri(nu, special.ndtr(_NODES)))
        chi_square = np.exp(np.interp(scores, _NODES, log_chi_square))
        expectations[k] = value[k] * nu / chi_square[orders[k]]
    units = estimate.sigma2 * (1 + np.append(estimate.rho, 0))  # the variances may differ vastly
    return units[:, None] * np.linalg.inv(weights * units) @ expectations


@cache
def _sobol_points(points: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spread normal scores, and the order in which each of four coordinates takes them.

    Sobol's points fill a cube far more evenly than random ones, and need no seed. They are
    those of `scipy.stats.qmc.Sobol`, whose import takes longer than all of a report's intervals.
    """
    bits = points.bit_length() - 1
    m = np.ones((bits, 4), np.int32)  # Joe and Kuo's direction numbers, by coordinate
    m[1:3, 1:] = [[3, 3, 3], [5, 3, 1]]
    for k in range(3, bits):  # by the polynomials x + 1, x² + x + 1 and x³ + x + 1
        m[k, 1] = 2 * m[k - 1, 1] ^ m[k - 1, 1]
        m[k, 2] = 2 * m[k - 1, 2] ^ 4 * m[k - 2, 2] ^ m[k - 2, 2]
        m[k, 3] = 4 * m[k - 2, 3] ^ 8 * m[k - 3, 3] ^ m[k - 3, 3]
    orders = np.zeros((4, 1), np.int32)
    for k in range(bits):  # each direction doubles the points, in the order of a Gray code
        orders = np.hstack([orders, orders[:, ::-1] ^ (m[k, :, None] << (bits - 1 - k))])
    return special.ndtri((np.arange(points) + 0.5) / points), orders


def variance_intervals(
    design: Design, estimate: Estimate, draws: np.ndarray, confidence: float
) -> pd.DataFrame:
    """Each variance and its share of their sum, with limits."""
    theta, draws = estimate.variances, np.maximum(draws, 0)
    lower, upper = limits(draws, confidence)
    share_lower, share_upper = limits(draws / draws.sum(axis=0), confidence)
    variances = {"variance": theta, "lower": lower, "upper": upper}
    shares = {"share": theta / theta.sum(), "share_lower": share_lower, "share_upper": share_upper}
    return by_term(design, variances | shares)


def reliability(
    design: Design,
    estimate: Estimate,
    draws: np.ndarray,
    factor: str,
    size: tuple[float, float],
    confidence: float,
) -> pd.DataFrame:
    """The two coefficients of (14.1), for a mean over `size` = (levels, repeats), with limits."""
    own, factors = design.term(factor), design.formula.factors
    if own == CELL:
        raise CrossedError(
            f"Reliability is that of one of the factors {listing(factors)}, not {factor!r}."
        )
    for name, number in zip(("levels", "repeats"), size, strict=True):
        if isinstance(number, bool) or not isinstance(number, Real) or not 1 <= number < np.inf:
            raise CrossedError(f"{name} must be a number, 1 or more, not {number!r}.")
    levels, repeats = size
    other = COL if own == ROW else ROW
    if levels > 1 and len(design.labels[own]) == len(design.table.count):
        parent = design.labels[other].name
        raise CrossedError(
            f"{factor!r} is nested in {parent!r}, so each of its levels meets only one level of "
            f"{parent!r}. Give levels=1, and the number of its records as repeats."
        )
    # A factor nested in this one, as gen:env is in gen, cancels in no comparison of two levels.
    nested = len(design.labels[other]) == len(design.table.count)

    # With no more repeats than the data have, the noise in a cell's mean is itself a sum of mean
    # squares. Cutting the interaction's part at zero would then spoil an exact interval.
    floor = -np.inf if repeats <= design.table.count.min() else 0.0

    def coefficients(theta: np.ndarray) -> np.ndarray:
        signal, leniency = np.maximum(theta[own], 0), np.maximum(theta[other], 0)
        interaction = np.maximum(theta[CELL], floor) if estimate.point.has_interaction else 0.0
        noise = np.maximum(interaction + theta[-1] / repeats, 1e-12 * theta[-1])
        return signal / (signal + np.array([noise + leniency, noise + nested * leniency]) / levels)

    lower, upper = limits(coefficients(draws), confidence)
    table = {"estimate": coefficients(estimate.variances), "lower": lower, "upper": upper}
    return pd.DataFrame(table, pd.Index(["agreement", "consistency"], name=factor))


def limits(draws: np.ndarray, confidence: float) -> np.ndarray:
    """Equal-tailed limits for each line. Each point stands at the middle of its share."""
    tail = (1 - confidence) / 2
    return np.quantile(draws, [tail, 1 - tail], axis=-1, method="hazen")
