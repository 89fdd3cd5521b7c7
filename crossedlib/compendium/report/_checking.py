"""The report's sections on whether the theory covers the table, and the model suits the data."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from crossedlib import plots
from crossedlib._figure_text import short
from crossedlib._mse._methods import DEFAULT_METHOD
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import categorical, layout, mended, residual_records
from crossedlib._results._leaders import MANY_RECORDS
from crossedlib._results._noise import uneven_noise
from crossedlib.compendium import book
from crossedlib.compendium.report._start import file_name, write
from crossedlib.compendium.report._words import figures, listed, name, quoted, some, span

_LARGEST = 10_000  # the residuals that are saved, of very many
_LISTED = 6  # the most levels whose SDs are all given
_RANGED = 70  # of more levels, the least and the greatest SD say more of luck than of noise
_SIMULATED = 10  # the fewest levels, and records in a cell, in the paper's simulations
_CHECKS = {
    "response": "A response that piles up at a bound",
    "interaction": "Records of one cell that are more alike than the model says",
    "slopes": "A fixed effect that varies from level to level",
    "spread": "Levels that are noisier than others",
    "likelihood": "Too few levels for a fit by ML",
    "levels": "A random factor with only two levels",
    "outliers": "Records so wild that they may be mistakes",
    "tails": "More extreme values than a normal distribution has",
}


def conditions(fit: Fit, method: str = DEFAULT_METHOD) -> None:
    """Hold the design against the conditions of the paper's theorems, and say what follows."""
    (counts, by_level, _), variance = layout(fit), fit.variance_components["variance"]
    sizes = [len(by_level[factor]) for factor in fit.factors]
    gaps, zero = not layout(fit).full, ", ".join(map(short, variance.index[variance == 0]))
    in_a_cell = span([0 if gaps else counts.min(), counts.max()])
    lines = [
        ("Every cell has the same number of records", fit.complete, f"{in_a_cell} a cell"),
        ("Each factor has at least 10 levels", min(sizes) >= _SIMULATED, span(sizes)),
        ("No variance is estimated as zero", not fit.singular, zero),
    ]
    if len(variance) == 4:  # there is an interaction
        lines.append(("A cell has at least 10 records", counts.min() >= _SIMULATED, span(counts)))
    shown = pd.DataFrame(lines, columns=["condition", "met", "here"])
    book.table(shown.assign(met=np.where(shown["met"], "yes", "no")), index=False)

    said = "The paper's theorems do not cover this table, so the effects' intervals"
    if shown["met"].all():
        book.say("As far as the design can show, the paper's conditions plausibly apply.")
    elif method in ("averaged", "kr"):
        book.say(f"{said} rest on simulation, and on roughly normal effects.")
    else:
        book.say(f"{said} may be too short.")


def diagnostics(fit: Fit, method: str = DEFAULT_METHOD, confidence: float = 0.95) -> None:
    """Show `fit.diagnostics`, the residuals and the factors' Q-Q plots, and save the tables."""
    checks, groups = fit.diagnostics, [*fit.factors, *categorical(fit)]
    uneven = noise(fit, groups, confidence) if fit.n_obs <= MANY_RECORDS else ""
    result = pd.Series("no clear sign", [*checks.index, "tails"])
    result = result.drop(checks.index[checks["statistic"].isna()])  # these do not arise
    if uneven:  # which may be too small to fail the check
        result["spread"] = "found: see below"
    result[checks.index[~checks["passed"]]] = "FOUND: see the warning"
    result[mended(fit)] = "found, and allowed for" if fit.is_robust else "FOUND: see the warning"
    shown = {"check for": result.index.map(_CHECKS), "result": result}
    book.table(pd.DataFrame(shown), index=False)
    book.save(checks, file_name("diagnostics"), index=True)
    if uneven:
        book.say(uneven)

    fig, axes = plt.subplots(1, 2, figsize=(7.2, 3.2))
    plots.residuals(fit, ax=axes[0])
    plots.residuals(fit, kind="qq", ax=axes[1])
    alt = "Residuals against fitted values and normal quantiles."
    book.figure(fig, file_name("residuals"), alt=alt)
    for factor in fit.factors:
        varies = fit.variance_components["variance"][factor] > 0
        if varies and len(layout(fit).records[factor]) >= _SIMULATED:
            fig, ax = plt.subplots(figsize=(6.4, 3))
            plots.qq(fit, factor, method=method, confidence=confidence, ax=ax)
            book.figure(fig, file_name("qq", fit, factor), alt="Effects against normal quantiles.")

    most = _LARGEST if fit.engine == "iterative" and fit.n_obs > MANY_RECORDS else None
    table = residual_records(fit, most).reset_index(allow_duplicates=True)
    write(table, file_name("largest_residuals" if most else "residuals"))


def noise(fit: Fit, terms: list[str], confidence: float) -> str:
    """A paragraph on each of these factors or fixed categories whose levels differ in noise."""
    said = []
    for term in dict.fromkeys(terms):
        sd, clear, small = uneven_noise(fit, confidence)[term]
        if not clear or term in layout(fit).nested:
            continue
        verdict = f"Judging by the model's residuals, the error SD differs by {name(term)}"
        if small:
            verdict += " (a clear but small difference)"
        values = pd.Series(sd.to_numpy(), quoted(sd.index)).dropna().sort_values()
        each = [f"{figures(value, 2)} for {label}" for label, value in values.items() if value]
        if each and 1 < len(values) <= _LISTED:
            verdict += f". It is about {listed(each)}"
        elif len(each) > 1 and len(values) <= _RANGED:
            verdict += f". It runs from about {each[0]} to {each[-1]}"
        if len(each) < len(values) <= _RANGED:
            verdict += f". It is too small to measure for {some([*values.index[values == 0]])}"
        said.append(f"{verdict}.")
    return "\n\n".join(said)
