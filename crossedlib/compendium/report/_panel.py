"""What the openings on raters and on a gauge both say of those who did the measuring."""

import numpy as np

from crossedlib._design._formula import parse
from crossedlib._mse._methods import DEFAULT_METHOD
from crossedlib._results import _raters
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import has_covariates, layout
from crossedlib.compendium.report import _words as words

BASIS = (  # for the sentence of methods
    "intervals are from generalised pivots, except that any gap between the highest and the lowest "
    "has a Bonferroni-adjusted interval"
)
_FEW = 4  # with three or four raters, the limits covered poorly on real tables


def apart_from_fixed(fit: Fit, subject: str) -> str:
    """The start of a verdict, which says what the fixed terms have taken out of it."""
    if not has_covariates(fit):
        return subject[0].upper() + subject[1:]
    columns = words.listed([words.name(column) for column in parse(fit.formula).fixed_columns])
    return f"Leaving out all that the fixed terms ({columns}) explain, {subject}"


def too_few(fit: Fit, rater: str, role: str) -> str:
    """A caution, if they are too few for the intervals to be trusted."""
    size = len(layout(fit).records[rater])
    if size > _FEW:
        return ""
    return f"With only {size} {role}s, the intervals are rough, and may be too short."


def high_and_low(
    fit: Fit, rater: str, role: str, verb: str, confidence: float, method: str = DEFAULT_METHOD
) -> str:
    """Who measures highest and who lowest, apart from any who give one value throughout."""
    names = words.quoted(fit.random_effects(rater, method, confidence).index)
    unvarying, said, who = _raters.unvarying(fit, rater), "", f"Of the {role}s"
    if unvarying.any():
        culprits = words.some([names[k] for k in np.flatnonzero(unvarying)])
        said = f"**{who}, {culprits} gave one value throughout.** Those records are still counted. "
        who = "Of the others"
    if fit.variance_components["variance"][rater] == 0:
        return f"{said}On average, the {role}s differ by no more than noise would give."
    if len(among := np.flatnonzero(~unvarying)) < 2:
        return said
    high, low, gap = _raters.widest_gap(fit, rater, among, method, confidence)
    size = words.with_interval(gap, words.in_units(fit))
    said += (
        f"{who}, none {verb} higher than {names[high]} or lower than {names[low]} by the model's "
        f"estimates. These discount luck, and put the gap between the two at {size}"
    )
    return f"{said}." if gap["lower"] > 0 else f"{said}, which may be chance."
