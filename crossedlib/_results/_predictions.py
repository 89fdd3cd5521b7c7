"""Warnings of what a robust fit's predictions do not allow for."""

import numpy as np

from crossedlib._errors import listing, warn
from crossedlib._estimator._table import COL, ROW
from crossedlib._estimator._targets import Targets
from crossedlib._results._diagnostics import Finding
from crossedlib._results._robust._combined import Robust
from crossedlib._results._robust._few import warn_of_few

_SEARCHED = 20  # predictions, the least certain, in which few levels' fixed effects are sought


def check_predictions(robust: Robust, targets: Targets, failed: dict[str, Finding]) -> None:
    """`failed` has the checks that the model fails, of which a robust fit does not warn."""
    if targets.new_record and "spread" in failed and (noisy := failed["spread"].categories):
        warn(
            f"Some categories of {listing(noisy)} are noisier than others. An interval for a new "
            "record does not allow for that, even when robust: it is too short in the noisy ones.",
            advice=f"fit.residual_spread({noisy[0]!r}) gives each one's own SD.",
        )
    if "slopes" in failed and targets.uses.any() and not targets.new_record:
        warn(
            "A fixed effect varies from level to level, but a prediction uses the average effect. "
            "So the interval for a particular level's mean is too short, even when robust.",
            advice="For the mean over all levels, give terms=[]. For each level's own slope, use "
            "lme4.",
        )
    for factor in (ROW, COL):
        x = targets.x[:, targets.uses[factor] == 0]  # for other levels than the fit has seen
        if x.any():
            distinct = np.unique(np.sum(x**2, axis=0), return_index=True)[1]
            x = x[:, distinct[-_SEARCHED:]]
            warn_of_few(robust.sandwich, x, ["these predictions"] * x.shape[1], [factor])
