"""What a ranking asks: each level's mean, how reliable those are, and the gaps behind the first."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from crossedlib._results._fitted import Fit

_RIVALS = 150  # the most that are compared with the first, beyond those shown
_FEWEST_PAIRS = 15  # for a paired t interval
_RELIABLE = 0.9  # a paired t does not discount luck, so there must be little to discount
MANY_RECORDS = 1_000_000  # past this, results that are slow and not essential are left out


def level_means(fit: Fit, factor: str, method: str, confidence: float) -> tuple[pd.DataFrame, bool]:
    """Each level's mean, as `predict` gives it for the average line of X, and its observed mean.

    The flag says whether the levels are nested in a fixed term, as speakers are in their gender.
    The average line of X is then one that no level can have.
    """
    design, Q = fit._design, fit._design.basis.columns[:-1]
    effects, labels = fit._targets(factor, method)
    average = Q.mean(axis=1)
    targets = replace(effects, x=np.outer(average, np.ones(len(labels))))
    mean = fit._estimate.predict(targets) + design.basis.least_squares @ average
    half = fit._uncertainty(targets, method).half_width(confidence)

    level = design.table.level(design.term(factor))[design.cell]
    n = np.bincount(level)
    columns = {"mean": mean, "mean_lower": mean - half, "mean_upper": mean + half}
    columns["observed_mean"] = np.bincount(level, design.y) / n
    # Q is orthonormal, so a combination that varies only between levels has a singular value of 1.
    between = [(np.bincount(level, q) / n - q.mean()) * np.sqrt(n) for q in Q]
    return pd.DataFrame(columns, labels), bool(between and np.linalg.norm(between, 2) > 1 - 1e-8)


def cullis(fit: Fit, factor: str) -> float:
    """Cullis's 1 - (mean error variance of a difference) / (variance of a true difference)."""
    plain = fit._plain if fit.is_robust else fit
    errors = plain.random_effects(factor, "naive")["mse"]
    of_sum = plain.contrast(factor, pd.Series(1.0, errors.index), "naive")["mse"]
    half = (errors.sum() - of_sum / len(errors)) / (len(errors) - 1)
    return float(np.clip(1 - half / fit.variance_components["variance"][factor], 0, 1))


def gaps(fit: Fit, factor: str, league: pd.DataFrame, shown: int) -> pd.DataFrame:
    """The gaps behind the first of a league, for those shown and for other possible rivals.

    A line has estimate, lower, upper, df, pairs (0 unless it is a paired t) and its place in the
    league. `attrs["whole"]` says whether every level that is left out is clearly behind.
    """
    method, confidence = league.attrs["method"], league.attrs["confidence"]
    sign = -1 if league.attrs["lowest_first"] else 1
    # A difference's error is at most the sum of two errors, so intervals that lie apart settle it.
    lower, upper = league["lower"].to_numpy(), league["upper"].to_numpy()
    overlapping = shown + np.flatnonzero(((upper >= lower[0]) & (lower <= upper[0]))[shown:])
    most = _RIVALS if fit.n_obs <= MANY_RECORDS and fit.engine != "iterative" else 0
    places = np.r_[:shown, overlapping[:most]]
    levels = league.index[places]

    cells = np.empty((len(levels), 0))
    if fit.is_robust and not fit._design.formula.fixed_columns and cullis(fit, factor) >= _RELIABLE:
        cells = _cell_means(fit, factor, levels)
    met, lines = ~np.isnan(cells), [[0.0, 0.0, 0.0, np.inf, 0]]
    for k in range(1, len(levels)):
        differences = sign * (cells[0] - cells[k])[met[0]]
        if len(differences) >= _FEWEST_PAIRS and (met[k] == met[0]).all() and differences.std() > 0:
            lines.append(_paired_t(differences, confidence))
        else:
            gap = fit.contrast(factor, pd.Series([sign, -sign], levels[[0, k]]), method, confidence)
            lines.append([*gap[["estimate", "lower", "upper", "df"]], 0])
    table = pd.DataFrame(lines, levels, ["estimate", "lower", "upper", "df", "pairs"])
    table["place"], table.attrs["whole"] = places, len(overlapping) <= most
    return table


def _paired_t(differences: np.ndarray, confidence: float) -> list[float]:
    n, mean = len(differences), differences.mean()
    half = special.stdtrit(n - 1, (1 + confidence) / 2) * differences.std(ddof=1) / np.sqrt(n)
    return [mean, mean - half, mean + half, n - 1, n]


def _cell_means(fit: Fit, factor: str, levels: pd.Index) -> np.ndarray:
    """A line for each of these levels: its mean at each level of the other factor, or NaN."""
    design, table = fit._design, fit._design.table
    own, other = design.term(factor), design.term(fit.factors[factor == fit.factors[0]])
    line = levels.get_indexer(design.labels[own])[table.level(own)]
    used = np.flatnonzero(line >= 0)
    met, column = np.unique(table.level(other)[used], return_inverse=True)
    means = np.full((len(levels), len(met)), np.nan)
    means[line[used], column] = (np.bincount(design.cell, design.y) / np.bincount(design.cell))[
        used
    ]
    return means
