"""The fixed effects: estimates, t tests and F tests, each defined as in lmerTest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from crossedlib._design._design import Design
from crossedlib._errors import CrossedError
from crossedlib._estimator import _jet as jet
from crossedlib._estimator._estimate import Estimate, Expansion
from crossedlib._estimator._likelihood import root_of_inverse
from crossedlib._estimator._targets import Pair, Targets
from crossedlib._mse._methods import Uncertainty, satterthwaite
from crossedlib._results._hypotheses import type_2_hypotheses
from crossedlib._results._robust._combined import Robust
from crossedlib._results._robust._excess import added
from crossedlib._results._robust._few import warn_of_few

COLUMNS = pd.Index(["estimate", "se", "df", "t", "p", "lower", "upper"])
"""Made once, as pandas is slow to make an index of text."""


class Combinations(NamedTuple):
    """Estimates of some weighted sums of the fixed effects."""

    value: np.ndarray
    variance: np.ndarray
    df: np.ndarray


def names(design: Design) -> pd.Index:
    """The coefficients that could be estimated."""
    return pd.Index([design.fixed.terms[k] for k in design.basis.kept], name="term")


def estimable(design: Design, weights: np.ndarray) -> np.ndarray:
    """Of weights on all of X's columns, those on the coefficients. It warns if that loses any."""
    kept = weights[design.basis.kept]
    length = np.linalg.norm(design.basis.to_basis @ kept)  # any multiple gets the same verdict
    if not length:
        raise CrossedError("This contrast is not estimable: all of its terms were dropped.")
    design.in_basis(weights[:, None] / length, "This contrast")
    return kept


def t_tests(
    design: Design,
    estimate: Estimate,
    robust: Robust | None,
    x: np.ndarray,
    labels: Sequence[str],
    confidence: float,
) -> np.ndarray:
    """For each column of x, a contrast in the orthonormal basis, a line with the COLUMNS."""
    value, variance, df = _combinations(design, estimate, x)
    if robust and x.size:
        warn_of_few(robust.sandwich, x, labels)
        variance, df = added(Uncertainty(variance, df), robust.sandwich.excess(x), estimate.sigma2)
    t, half = value / np.sqrt(variance), Uncertainty(variance, df).half_width(confidence)
    p = 2 * special.stdtr(df, -np.abs(t))
    return np.column_stack([value, np.sqrt(variance), df, t, p, value - half, value + half])


def covariance(design: Design, estimate: Estimate, robust: Robust | None) -> pd.DataFrame:
    """(X' V^-1 X)^-1, at the estimated variances; or the robust matrix in its place."""
    to_basis = design.basis.to_basis
    if robust and to_basis.size:
        warn_of_few(robust.sandwich, to_basis, list(names(design)))
        matrix = estimate.sigma2 * robust.sandwich.covariance(to_basis)
    else:
        matrix = to_basis.T @ _covariance_in_basis(estimate) @ to_basis
    return pd.DataFrame((matrix + matrix.T) / 2, names(design), names(design))


def anova(design: Design, estimate: Estimate, robust: Robust | None) -> pd.DataFrame:
    """Type II F tests."""
    hypotheses = type_2_hypotheses(design)
    lines = {name: f_test(design, estimate, robust, x, name) for name, x in hypotheses.items()}
    columns = {"F": float, "num_df": float if robust else int, "den_df": float, "p": float}
    table = pd.DataFrame(lines.values(), pd.Index(lines, name="term"), list(columns))
    return table.astype(columns)


def f_test(
    design: Design, estimate: Estimate, robust: Robust | None, x: np.ndarray, name: str
) -> tuple[float, float, float, float]:
    """F, num_df, den_df and p, that the independent contrasts in x are all zero.

    F is the mean of the squares of uncorrelated t statistics.
    """
    # The principal axes of the contrasts' covariance, from a root so that scales may differ.
    root = np.linalg.cholesky(_covariance_in_basis(estimate)).T @ x
    axes = x @ np.linalg.svd(root, full_matrices=False).Vh.T
    value, variance, df = _combinations(design, estimate, axes)
    F, num_df, den_df = np.mean(value**2 / variance), float(len(value)), _pooled_df(df)
    if robust:
        warn_of_few(robust.sandwich, axes, [name] * len(value))
        F, num_df, den_df = robust.sandwich.f_test(x, F, den_df)
    return F, num_df, den_df, special.fdtrc(num_df, den_df, F)


def _pooled_df(df: np.ndarray) -> float:
    """The df that give F the mean of these squared t statistics, after Fai and Cornelius."""
    if np.allclose(df, df[0], rtol=1e-8):
        return df.mean()
    if df.min() <= 2:  # there is no mean to match
        return 2.0
    return 2 + 1 / np.mean(1 / (df - 2))


def _combinations(design: Design, estimate: Estimate, x: np.ndarray) -> Combinations:
    """Each column of x, in the orthonormal basis, with Satterthwaite's degrees of freedom.

    They come from the observed information, with any variance that is zero taken as known.
    """
    if not x.size:
        return Combinations(*np.zeros((3, 0)))
    point, targets = estimate.point, Targets.fixed(x)
    free = np.ix_(*[np.append(estimate.rho > 0, True)] * 2)
    directions = np.eye(len(estimate.rho) + 1)
    root = np.zeros_like(directions)
    try:
        root[free] = root_of_inverse(point.observed_information[free])
    except np.linalg.LinAlgError:  # not at a maximum, of which `fit` has warned
        root[free] = root_of_inverse(point.information(point.reml)[free])
    rho = jet.variables(estimate.rho, directions[:-1, :-1], curved=False)
    M1 = Expansion(point.errors(rho, fixed_known=False)(targets), directions[:-1, :-1])
    value = estimate.predict(targets) + design.basis.least_squares @ x
    return Combinations(value, estimate.sigma2 * M1.value, satterthwaite(M1.value, M1, root))


def _covariance_in_basis(estimate: Estimate) -> np.ndarray:
    p = estimate.table.p
    if not p:
        return np.zeros((0, 0))
    each = sparse.eye_array(p, format="csr")
    return estimate.sigma2 * estimate.M1(Targets.fixed(np.eye(p)), Pair(each, each))
