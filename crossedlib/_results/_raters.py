"""What a study of raters or operators asks: how many are enough, and how they differ."""

import math

import numpy as np
import pandas as pd

from crossedlib._results._fitted import Fit
from crossedlib._results._gauge import sources
from crossedlib._results._pivots import limits

_LINE = ["estimate", "lower", "upper"]
_THROUGHOUT = 5  # subjects: a rater may well give fewer the same score by chance


def coefficients(fit: Fit, factor: str, confidence: float) -> pd.DataFrame:
    """`fit.reliability` for one record, and for the harmonic means of the design's counts.

    Raters who each see one subject have only agreement. Subjects who each have one rater have none.
    """
    table, own = fit._design.table, fit._design.term(factor)
    raters = np.bincount(table.level(own))
    if raters.max() == 1:
        return pd.DataFrame()
    kinds = 1 if len(table.count) in (table.g, table.h) else 2
    means = (float(1 / np.mean(1 / counts)) for counts in (raters, table.count))
    here = tuple(round(mean, 1 if mean < 10 else 0) for mean in means)
    lines = [
        fit.reliability(factor, levels, repeats, confidence)[:kinds].assign(
            basis=basis, levels=levels, repeats=repeats, confidence=confidence
        )
        for basis, (levels, repeats) in {"one record": (1, 1), "this design": here}.items()
    ]
    return pd.concat(lines).rename_axis("coefficient").reset_index()


def growth(fit: Fit, factor: str, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each kind among these `coefficients`: the ICC of a mean, by its number of raters."""
    here, repeats, confidence = table[["levels", "repeats", "confidence"]].iloc[-1]
    raters = np.geomspace(1, max(2 * here, 10), 20)
    tables = [fit.reliability(factor, n, repeats, confidence) for n in raters]
    kinds = table["coefficient"].unique()
    return {kind: pd.DataFrame([each.loc[kind] for each in tables], raters) for kind in kinds}


def raters_needed(one: pd.Series, target: float) -> pd.Series:
    """The fewest raters whose mean reaches the target, from one score's ICC, by Spearman-Brown."""
    icc = one[["estimate", "upper", "lower"]].to_numpy(float)  # a higher ICC needs fewer
    with np.errstate(divide="ignore"):
        return pd.Series(np.ceil(target / (1 - target) * (1 - icc) / icc), _LINE).clip(1)


def measurement_error(fit: Fit, factor: str, confidence: float) -> pd.Series:
    """The root of the sum of every variance but this factor's."""
    own = fit._design.term(factor)
    variance, drawn = (
        sources(v, own)["gauge"] for v in (fit._estimate.variances, fit._variance_draws)
    )
    return pd.Series(np.sqrt([variance, *limits(drawn, confidence)]), _LINE)


def unvarying(fit: Fit, rater: str) -> np.ndarray:
    """By rater, whether several subjects all got the very same score."""
    design = fit._design
    of_cell = design.table.level(design.term(rater))
    scores, subjects = pd.Series(design.y).groupby(of_cell[design.cell]), np.bincount(of_cell)
    several = subjects >= np.clip(subjects.max(), 2, _THROUGHOUT)
    return (scores.min() == scores.max()).to_numpy() & several


def extremes(
    fit: Fit, rater: str, method: str, confidence: float, most: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The raters' offsets, highest first, and error SDs. Past `most`, the ends and the noisiest."""
    offsets = _offsets(fit, rater, method, confidence, most)
    spread = fit.residual_spread(rater, confidence)[["sd", "lower", "upper"]]
    places = np.argsort(-offsets["estimate"].to_numpy(), kind="stable")
    places = places[~unvarying(fit, rater)[places]]  # neither lenient nor steady
    if len(places) > most:
        erratic = np.argsort(-spread["sd"].to_numpy()[places])[:2]
        ends = np.r_[: most // 2 - 1, len(places) + 1 - most // 2 : len(places)]
        places = places[np.union1d(ends, erratic)]
    return offsets.take(places), spread.take(places)


def _offsets(fit: Fit, rater: str, method: str, confidence: float, most: int) -> pd.DataFrame:
    """How far each rater lies above their average or, past `most` raters, their population's.

    A few raters fix their own average far better than their population's.
    """
    effects = fit.random_effects(rater, method, confidence)
    table = effects[["eblup", "lower", "upper"]].set_axis(_LINE, axis=1)
    if len(table) > most:
        return table
    weights = np.eye(len(table)) - 1 / len(table)
    lines = [fit.contrast(rater, pd.Series(w, table.index), method, confidence) for w in weights]
    return pd.DataFrame(lines, table.index)[_LINE]


def widest_gap(
    fit: Fit, rater: str, among: np.ndarray, method: str, confidence: float
) -> tuple[int, int, pd.Series]:
    """The places of the highest and the lowest of the raters at these places, and their gap.

    The data chose the pair, so the limits have Bonferroni's rule for all pairs.
    """
    effects = fit.random_effects(rater, method, confidence)["eblup"]
    low, *_, high = among[np.argsort(effects.to_numpy()[among], kind="stable")]
    each = 1 - (1 - confidence) / math.comb(len(among), 2)
    weights = pd.Series([1, -1], effects.index[[high, low]])
    return high, low, fit.contrast(rater, weights, method, each)[_LINE]
