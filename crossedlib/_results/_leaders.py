"""What a ranking asks: each level's mean, how reliable those are, and the gaps behind the first."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from crossedlib._errors import CrossedError
from crossedlib._mse._methods import DEFAULT_METHOD
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import model_based

_RIVALS = 150  # the most that are compared with the first, beyond those shown
_FEWEST_PAIRS = 15  # for a paired t interval
_RELIABLE = 0.9  # a paired t does not discount luck, so there must be little to discount
MANY_RECORDS = 1_000_000  # past this, results that are slow and not essential are left out


def league(
    fit: Fit,
    term: str,
    method: str = DEFAULT_METHOD,
    confidence: float = 0.95,
    *,
    top: int | None = None,
    lowest_first: bool = False,
    max_ranked: int = 3_000,
) -> pd.DataFrame:
    """A term's `random_effects` in order of rank and, for a factor, its ranks and means.

    A factor's further columns are

    - rank, best, worst: `fit.ranks`, whose bounds hold for all levels at once;
    - mean, mean_lower, mean_upper: the level's mean response, over the population of the other
      factor and with the fixed terms at their average over the records;
    - best_alone, worst_alone: the bounds of `fit.ranks` for one level at a time;
    - p_top, if `top` is less than the number of levels: the chance of being among the first `top`;
    - observed_mean: the plain mean of the level's records.

    Past `max_ranked` levels, and where an iterative fit lacks them, best and worst are left out.
    If there are also over a million records, so are best_alone and worst_alone, unless `top` is
    given.
    """
    table = fit.random_effects(term, method, confidence)
    means = alone = pd.DataFrame(index=table.index)
    notes = dict(table.attrs)
    if term in fit.factors:
        few = len(table) <= max_ranked
        line = top if top is not None and top < len(table) else None
        table["rank"] = table["eblup"].rank(method="min", ascending=lowest_first).astype(int)
        if few:
            with suppress(CrossedError):  # an iterative fit does not have every pair's error
                together = fit.ranks(term, method, confidence, lowest_first=lowest_first)
                table[together.columns] = together
        if few or line is not None or fit.n_obs <= MANY_RECORDS:
            alone = fit.ranks(
                term, method, confidence, simultaneous=False, top=line, lowest_first=lowest_first
            )
            table["rank"] = alone.pop("rank")
        means, notes["nested"] = level_means(fit, term, method, confidence)

    table = table.assign(method=method, confidence=confidence, **means)
    table = table.assign(**alone.rename(columns={"best": "best_alone", "worst": "worst_alone"}))
    if "observed_mean" in table:  # the released columns keep their places
        table["observed_mean"] = table.pop("observed_mean")
    sign = 1 if lowest_first else -1
    table = table.take(np.argsort(sign * table["eblup"].to_numpy(), kind="stable"))
    table.attrs = alone.attrs | notes
    table.attrs.update(top=top, lowest_first=lowest_first, max_ranked=max_ranked)
    return table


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
    plain = model_based(fit)
    errors = plain.random_effects(factor, "naive")["mse"]
    of_sum = plain.contrast(factor, pd.Series(1.0, errors.index), "naive")["mse"]
    half = (errors.sum() - of_sum / len(errors)) / (len(errors) - 1)
    return float(np.clip(1 - half / fit.variance_components["variance"][factor], 0, 1))


def gaps(fit: Fit, factor: str, league: pd.DataFrame, shown: int) -> pd.DataFrame:
    """The gaps behind the first of a league, for those shown and for other possible rivals.

    A line has estimate, lower, upper, df, pairs (0 unless it is a paired t) and its place in the
    league. `attrs["whole"]` says whether every level that is left out is clearly behind.
    """
    confidence, sign = league.attrs["confidence"], -1 if league.attrs["lowest_first"] else 1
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
            gap = lead(fit, factor, league, places[k])
            lines.append([*gap[["estimate", "lower", "upper", "df"]], 0])
    table = pd.DataFrame(lines, levels, ["estimate", "lower", "upper", "df", "pairs"])
    table["place"], table.attrs["whole"] = places, len(overlapping) <= most
    return table


def lead(fit: Fit, factor: str, league: pd.DataFrame, place: int) -> pd.Series:
    """`fit.contrast`: how far the first of a league is ahead of the level at this place."""
    sign = -1 if league.attrs["lowest_first"] else 1
    weights = pd.Series([sign, -sign], league.index[[0, place]])
    return fit.contrast(factor, weights, league.attrs["method"], league.attrs["confidence"])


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
    of_cells = np.bincount(design.cell, design.y) / np.bincount(design.cell)
    means[line[used], column] = of_cells[used]
    return means
