"""A gauge study, as AIAG defines it: sums and ratios of the variances, and of their pivots."""

from numbers import Real

import numpy as np
import pandas as pd

from crossedlib._design._design import Design
from crossedlib._errors import CrossedError, listing
from crossedlib._estimator._estimate import Estimate
from crossedlib._estimator._table import CELL, COL, ROW
from crossedlib._results._pivots import limits

_SPREAD = 6  # the SDs that are set against a tolerance
_CATEGORY = 1.41  # AIAG's rounding of the root of 2, kept so that the counts agree


def check(design: Design, part: str, tolerance: float | None) -> None:
    """Refuse a study whose shares would mislead."""
    formula = design.formula
    if design.term(part) == CELL:
        raise CrossedError(
            f"The parts are one of the factors {listing(formula.factors)}, not {part!r}."
        )
    own, other = formula.factors
    if design.term(part) != design.term(own):
        own, other = other, own
    within_parts = len(design.labels[design.term(other)]) == len(design.table.count)
    is_cells = set(formula.groups[own]) < set(formula.groups[other])
    if within_parts and (is_cells or formula.fixed_columns):
        raise CrossedError(
            f"Each level of {other!r} lies within one part, so the operators are fixed or absent, "
            "and reproducibility would miss how they differ. Make them a random factor, and not a "
            "fixed term: y ~ (1|part) + (1|operator) + (1|part:operator)."
        )
    if tolerance is None:
        return
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real) or not 0 < tolerance < np.inf:
        raise CrossedError(f"The tolerance is a width greater than zero, not {tolerance!r}.")
    if formula.response.strip("`") not in formula.response_columns:
        raise CrossedError(
            f"A tolerance is in the units of the readings, and the SD of {formula.response} need "
            "not be. Fit the readings as they are, or leave out the tolerance."
        )


def gauge(
    design: Design,
    estimate: Estimate,
    draws: np.ndarray,
    part: str,
    tolerance: float | None,
    confidence: float,
) -> pd.DataFrame:
    """By quantity: estimate, lower, upper."""
    own, table = design.term(part), {}
    estimates = _quantities(estimate.variances, own, tolerance)
    for name, drawn in _quantities(draws, own, tolerance).items():
        table[name] = [estimates[name], *limits(drawn, confidence)]
    table["distinct_categories"] = list(np.maximum(np.floor(table["distinct_categories"]), 1))
    frame = pd.DataFrame.from_dict(table, "index", columns=["estimate", "lower", "upper"])
    return frame.rename_axis("quantity")


def sources(theta: np.ndarray, part: int) -> dict[str, np.ndarray]:
    """The variance from each source, for the estimates or for their pivots.

    As in `reliability`, the interaction is not cut at zero before it is added to the others.
    """
    operators, interaction = np.maximum(theta[ROW + COL - part], 0), theta[CELL:-1].sum(axis=0)
    return {
        "gauge": np.maximum(operators + interaction + theta[-1], 1e-12 * np.abs(theta[-1])),
        "repeatability": np.maximum(theta[-1], 0),
        "reproducibility": np.maximum(operators + interaction, 0),
        "part": np.maximum(theta[part], 0),
    }


def _quantities(theta: np.ndarray, part: int, tolerance: float | None) -> dict[str, np.ndarray]:
    sd = {source: np.sqrt(variance) for source, variance in sources(theta, part).items()}
    total = np.hypot(sd["gauge"], sd["part"])
    share = {source: np.minimum(sd[source] / total, 1) for source in sd}

    found = {f"{source}_sd": sd[source] for source in sd} | {"total_sd": total}
    found |= {f"{source}_share_of_sd": share[source] for source in sd}
    found |= {f"{source}_share_of_variance": share[source] ** 2 for source in sd}
    found["distinct_categories"] = _CATEGORY * sd["part"] / sd["gauge"]
    if tolerance is not None:
        found |= {f"{source}_share_of_tolerance": _SPREAD * sd[source] / tolerance for source in sd}
    return found
