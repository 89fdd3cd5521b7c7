"""What the residuals add to an error variance, and how far one level's residuals are believed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from crossedlib._mse._methods import Uncertainty

LEAST_SHARE = 0.02
"""Of the model's variance. Excesses overlap a little, and must not take a variance to zero."""

_ONE_DF = 0.99  # two records give about 1 df, on either side of it
_LEAST_RATIO = 1e-4  # tied scores can give a variance of zero, which has no logarithm


class Excess(NamedTuple):
    """Delta and U of (13.6)."""

    variance: np.ndarray  # to add to the model's; it may be negative
    doubt: np.ndarray  # half the variance of that estimate: the sum of part^2 / df over its parts


def total(excesses: Iterable[Excess]) -> Excess:
    """Of estimates that are taken as independent."""
    variance, doubt = np.zeros(()), np.zeros(())
    for excess in excesses:
        variance, doubt = variance + excess.variance, doubt + excess.doubt
    return Excess(variance, doubt)


def added(model: Uncertainty, excess: Excess, sigma2: np.ndarray | float) -> Uncertainty:
    """(13.6): the model's mean squared error plus the excess, with Satterthwaite's df."""
    mse = model.mse + sigma2 * excess.variance
    if mse.ndim < 2:  # a matrix has covariances, which may be negative
        mse = np.maximum(mse, LEAST_SHARE * model.mse)
    doubt = np.minimum(model.mse, mse) ** 2 / model.df + sigma2**2 * excess.doubt
    df = np.divide(mse**2, doubt, out=np.array(model.df, dtype=float), where=doubt > 0)
    return Uncertainty(mse, np.maximum(df, np.minimum(model.df, 1)))  # below 1, t has no bound


def prior_df(ratios: np.ndarray, nu: np.ndarray) -> float:
    """d of (13.5): how many degrees of freedom the model's variance is worth, beside a level's own.

    `ratios` are sample variances over the model's, on `nu` degrees of freedom each.
    """
    ratios, half = ratios[nu > _ONE_DF], nu[nu > _ONE_DF] / 2
    if len(ratios) < 2:
        return np.inf
    z = np.log(np.maximum(ratios, _LEAST_RATIO)) - special.digamma(half) + np.log(half)
    p = 1 / special.polygamma(1, half)

    scatter = p @ (z - np.average(z, weights=p)) ** 2
    v = (scatter - (len(z) - 1)) / (p.sum() - p @ p / p.sum())  # (13.4)
    return max(2 / v - 1, 1) if v > 0 else np.inf


def ratio_or(otherwise: float, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, or `otherwise` where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.full(np.shape(top), otherwise), where=bottom > 0)
