"""One finding for each factor and fixed category: whether its levels differ in their noise."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossedlib._results import _departures, _diagnostics
from crossedlib._results._fitted import Fit
from crossedlib._results._raters import unvarying
from crossedlib._results._residuals import Residuals
from crossedlib._results._spread import residual_spread

_SMALL = 1.5  # within this ratio, every SD is within about a fifth of one that they might share


class Noise(NamedTuple):
    """How the error SD goes with one grouping."""

    sd: pd.Series  # by level, NaN where there are too few records, or a level has one value only
    clear: bool
    small: bool


@lru_cache(maxsize=1)
def uneven_noise(fit: Fit, confidence: float) -> dict[str, Noise]:
    """A difference is clear by the test behind the check `spread`, or if two SDs lie far apart.

    That test puts up with heavy tails, and so can miss what a few levels' own SDs show.
    """
    design, residuals, found = fit._design, Residuals(fit._design, fit._estimate), {}
    with np.errstate(all="ignore"):  # a fit with no error left in it gives tests of 0 / 0
        by_factor, by_category = _departures.spreads(residuals, residuals.standardised())
    of_factors = {f: by_factor[design.term(f)] for f in fit.factors if design.term(f) in by_factor}
    significant = [
        name
        for tests in (of_factors, by_category)
        for name, test in tests.items()
        if test.p * len(tests) < _diagnostics._LEVEL
    ]

    for name in dict.fromkeys([*fit.factors, *design.categories]):
        sd = residual_spread(residuals, name, confidence)["sd"]
        clear = name in significant or _far_apart(residuals, name, sd, confidence)
        if name in fit.factors and unvarying(fit, name).any():
            sd[:] = np.nan  # such a level is neither steady nor erratic, and may be what differs
        found[name] = Noise(sd, clear, sd.max() <= _SMALL * sd.min())
    return found


def _far_apart(residuals: Residuals, name: str, sd: pd.Series, confidence: float) -> bool:
    """Whether two SDs differ more than their limits allow, with Bonferroni's rule for pairs."""
    shown = (sd > 0).to_numpy()  # an SD of zero comes of rounded readings, and has no limits
    if shown.sum() < 2:
        return False
    each = residual_spread(residuals, name, 1 - (1 - confidence) / math.comb(shown.sum(), 2))[shown]
    high, low = each.iloc[each["lower"].argmax()], each.iloc[each["upper"].argmin()]
    margin = math.hypot(high["sd"] - high["lower"], low["upper"] - low["sd"])
    return bool(high["sd"] - low["sd"] > margin)
