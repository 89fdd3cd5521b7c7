"""The report's sections on whether the theory covers the table, and the model suits the data."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from crossedlib import plots
from crossedlib._figure_text import short
from crossedlib._mse._methods import DEFAULT_METHOD
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import categorical, records
from crossedlib._results._leaders import MANY_RECORDS
from crossedlib._results._noise import uneven_noise
from crossedlib._results._raters import unvarying
from crossedlib.compendium import book
from crossedlib.compendium.report._start import file_name
from crossedlib.compendium.report._tables import beside_labels, layout, mended
from crossedlib.compendium.report._words import figures, listed, name, quoted, span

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
    "levels": "A factor with only two levels",
    "outliers": "Wild records",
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
        (
            "Each factor has at least 10 levels",
            min(sizes) >= _SIMULATED,
            "{:,} and {:,}".format(*sizes),
        ),
        ("No variance is estimated as zero", not fit.singular, zero),
    ]
    if len(variance) == 4:  # there is an interaction
        lines.append(("A cell has at least 10 records", counts.min() >= _SIMULATED, span(counts)))
    shown = pd.DataFrame(lines, columns=["condition", "met", "here"])
    book.table(shown.assign(met=np.where(shown["met"], "yes", "no")), index=False)

    if shown["met"].all():
        book.say("As far as the design can show, the paper's conditions plausibly apply.")
    else:
        trust = "may be too short"
        if method in ("averaged", "kr"):
            trust = "are meant for such tables, but rest on simulation and roughly normal effects"
        book.say(f"The paper's theorems do not cover this table. The effects' intervals {trust}.")
    if gaps and not layout(fit).nested:
        book.say("""
            The analysis assumes that whether a cell is empty does not depend on the value that it
            would have had. The data cannot check this. It is safe if the design left the cells
            empty, and doubtful if anyone could choose what to take part in.""")


def diagnostics(fit: Fit, method: str = DEFAULT_METHOD, confidence: float = 0.95) -> None:
    """Show `fit.diagnostics`, the residuals and each term's Q-Q plot, and save the tables."""
    checks, groups = fit.diagnostics, [*fit.factors, *categorical(fit)]
    uneven = noise(fit, groups, confidence) if fit.n_obs <= MANY_RECORDS else ""
    result = pd.Series("no clear sign", [*checks.index, "tails"])
    result[checks.index[checks["statistic"].isna()]] = "does not arise"
    if uneven:  # which may be too small to fail the check
        result["spread"] = "found: see below"
    result[checks.index[~checks["passed"]]] = "FOUND: see the warning"
    result[mended(fit)] = "found, and allowed for" if fit.is_robust else "FOUND: see the warning"
    shown = {"check": result.index, "looks for": result.index.map(_CHECKS), "result": result}
    book.table(pd.DataFrame(shown), index=False)
    book.save(checks, file_name("diagnostics"), index=True)
    if uneven:
        book.say(uneven)

    fig, axes = plt.subplots(1, 2, figsize=(7.2, 3.2))
    plots.residuals(fit, ax=axes[0])
    plots.residuals(fit, kind="qq", ax=axes[1])
    alt = "Residuals against fitted values and normal quantiles."
    book.figure(fig, file_name("residuals"), alt=alt)
    _save_residuals(fit)

    variance = fit.variance_components["variance"]
    many = [f for f in fit.factors if variance[f] > 0 and len(layout(fit).records[f]) >= _SIMULATED]
    for term in many + [cells for cells in variance.index[2:-1] if variance[cells] > 0]:
        fig, ax = plt.subplots(figsize=(6.4, 3.6))
        plots.qq(fit, term, method=method, confidence=confidence, ax=ax)
        book.figure(fig, file_name("qq", fit, term), alt="Effects against normal quantiles.")


def noise(fit: Fit, terms: list[str], confidence: float, what: str = "The error SD") -> str:
    """A sentence on each of these factors or fixed categories whose levels differ in noise."""
    said: list[str] = []
    for term in dict.fromkeys(terms):
        sd, clear, small = uneven_noise(fit, confidence)[term]
        if not clear:
            continue
        verdict = f"It also differs by {name(term)}" if said else f"{what} differs by {name(term)}"
        if small:
            verdict += ", clearly but by little"
        values = pd.Series(sd.to_numpy(), quoted(sd.index))
        if term in fit.factors:  # one who never varies is neither steady nor erratic
            values = values[~unvarying(fit, term)]
        values = values.dropna().sort_values()
        each = [f"{figures(value, 3)} for {label}" for label, value in values.items()]
        if 1 < len(each) <= _LISTED:
            verdict += f": {listed(each)}"
        elif 1 < len(each) <= _RANGED:
            verdict += f": from {each[0]} to {each[-1]}"
        said.append(f"{verdict}.")
    return " ".join(said)


def _save_residuals(fit: Fit) -> None:
    """The labels, fitted values and residuals of the records used, numbered from 1."""
    places, kind = np.arange(fit.n_obs), "residuals"
    if fit.engine == "iterative" and fit.n_obs > MANY_RECORDS:
        size, kind = np.abs(fit.residuals.to_numpy()), "largest_residuals"
        places = pd.Series(size).nlargest(_LARGEST).index.to_numpy()
        book.say(f"The file has the {_LARGEST:,} largest residuals.")
    (*labels, y), residuals = records(fit, places), fit.residuals.iloc[places]
    index = residuals.index
    numbers = index + 1 if pd.api.types.is_integer_dtype(index) else index.to_flat_index()
    values = pd.DataFrame({"fitted": y - residuals.to_numpy(), "residual": residuals.to_numpy()})
    table = pd.concat([*labels, beside_labels(values, fit.factors)], axis=1)
    table = beside_labels(table, ["record"]).set_axis(numbers.rename("record"))
    book.save(table, file_name(kind), index=True)
