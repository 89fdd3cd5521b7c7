"""How much of a score is signal: the opening on raters' agreement, and the section on ICCs."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crossedlib._errors import CrossedError
from crossedlib._figure_text import fitted, short, style
from crossedlib._results import _raters
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import model_based
from crossedlib.compendium import book
from crossedlib.compendium.report import _panel
from crossedlib.compendium.report import _words as words
from crossedlib.compendium.report._checking import noise
from crossedlib.compendium.report._start import Answer, file_name, panels, quietly, save
from crossedlib.compendium.report._tables import has_covariates, layout
from crossedlib.compendium.report._words import coefficient, count, name, percent, with_interval
from crossedlib.plots import draw_ranges

_GOOD = 0.75  # the least ICC that is usually called good
_DRAWN = 18  # the most raters that fit in the opening's figure


def agreement(fit: Fit, factor: str, method: str, confidence: float) -> Answer:
    """How well the raters agree about the levels of `factor`, and who is lenient or erratic."""
    table, rater = _raters.coefficients(fit, factor, confidence), words.other_factor(fit, factor)
    if table.empty:
        raise CrossedError(
            f"Each level of {factor!r} meets only one level of {rater!r}, so there is no agreement "
            "to find."
        )
    crossed, lines = not layout(fit).nested, table.groupby("coefficient")
    one, mean = (line for _, line in lines.get_group("agreement").iterrows())
    lead = [
        f"**{_panel.apart_from_fixed(fit, 'the intraclass correlation (ICC)')} is "
        f"{_both(one, mean, confidence)}",
        f"Good agreement is usually taken as {_GOOD} or more. {_enough(one, mean)} {_needed(one)}",
    ]
    if layout(fit).full:  # consistency is for subjects that have the same raters
        one, mean = (line for _, line in lines.get_group("consistency").iterrows())
        lead.append(
            f"**If only the order of the subjects matters, the ICC is {_both(one, mean)} "
            f"{_enough(one, mean)}"
        )

    error = with_interval(_raters.measurement_error(fit, factor, confidence), words.in_units(fit))
    more = [
        _panel.too_few(fit, rater, "rater"),
        f"The standard error of measurement is {error}. That is how far one score typically lies "
        "from the mean that very many raters would give.",
    ]
    if not crossed and has_covariates(fit):  # fixed raters look like this
        lead[1] = "If those terms stand for the raters, their agreement may be far lower than this."
        more = []
    notes = ["By convention, an ICC is poor under 0.5, good from 0.75 and excellent from 0.9."]
    figure, alt = None, "How high each rater scores, and how erratically."
    if crossed:
        more.append(_panel.high_and_low(fit, rater, "rater", "scores", method, confidence))
        figure, drawn = _draw_raters(fit, rater, method, confidence)
        notes.append(
            "Agreement counts it as error if one rater scores higher than another throughout, and "
            f"consistency does not. The figure shows {count(drawn, 'rater')}."
        )
    more.append(noise(fit, [rater, factor] if crossed else [factor], confidence))
    notes.append(_uneven(fit, factor, table, "raters for a subject"))

    with quietly():
        usual = model_based(fit).reliability(factor, confidence=confidence).iloc[0]
    familiar = f"The model's own interval for the first ICC is {words.limits(usual, coefficient)}."
    shown, basis = _shown(fit, table, ("one score", "the mean")), _panel.basis(confidence)
    return Answer(lead, more, shown, figure, alt, [" ".join(notes).strip()], basis, familiar)


def _both(one: pd.Series, mean: pd.Series, confidence: float | None = None) -> str:
    """The ICCs of one score and of the mean, to end a sentence that began in bold."""
    first = with_interval(one, coefficient, confidence, " for one score**")
    second = with_interval(mean, coefficient, after=" for the mean of a subject's scores**")
    return f"{first}, **and {second}."


def _enough(one: pd.Series, mean: pd.Series) -> str:
    """Whether each ICC is good. Only an interval that lies to one side of the line can say."""
    if one["lower"] >= _GOOD:  # a mean's limits are never below those of one score
        return "One score is good enough."
    if mean["upper"] < _GOOD:
        return "Neither one score nor the mean is good enough."
    if mean["lower"] >= _GOOD and one["upper"] < _GOOD:
        return "The mean is good enough, but one score is not."
    if mean["lower"] >= _GOOD:
        return "The mean is good enough, but the data cannot tell whether one score is."
    if one["upper"] < _GOOD:
        return "One score is not good enough, and the data cannot tell whether the mean is."
    return "The data cannot tell whether one score, or the mean, is good enough."


def _needed(one: pd.Series) -> str:
    """How many raters would be enough."""
    likely, fewest, most = _raters.raters_needed(one, _GOOD)
    if most == 1 or math.isinf(likely):
        return ""
    said = f"With one score from each, the number of raters needed is about {likely:,.0f}"
    if fewest == most:
        return f"{said}."
    if math.isinf(most):
        return f"{said}, though the interval allows any number from {fewest:,.0f} upwards."
    return f"{said}, though the interval allows {fewest:,.0f} to {most:,.0f}."


def _draw_raters(fit: Fit, rater: str, method: str, confidence: float) -> tuple[Figure, int]:
    """Each rater's offset and error SD, and how many are drawn. Of many, the most extreme."""
    offsets = _raters.offsets(fit, rater, method, confidence, _DRAWN)
    spread = fit.residual_spread(rater, confidence)[["sd", "lower", "upper"]]
    places = np.argsort(-offsets["estimate"].to_numpy(), kind="stable")
    places = places[~_raters.unvarying(fit, rater)[places]]  # neither lenient nor steady
    if len(places) > _DRAWN:
        erratic = np.argsort(-spread["sd"].to_numpy()[places])[:2]
        ends = np.r_[: _DRAWN // 2 - 1, len(places) + 1 - _DRAWN // 2 : len(places)]
        places = places[np.union1d(ends, erratic)]
    figure, (left, right) = panels(len(places), 2)
    draw_ranges(left, offsets.take(places), "Above average by", zero=True)
    draw_ranges(right, spread.take(places), "Error SD", zero=True)
    right.tick_params(labelleft=False)
    return figure, len(places)


def reliability(fit: Fit, factor: str, confidence: float = 0.95, *, draw: bool = True) -> None:
    """Show `fit.reliability` for one record and for the design at hand, and `draw` how it grows."""
    book.say(f"### Reliability of {name(factor)}")
    table, other = _raters.coefficients(fit, factor, confidence), words.other_factor(fit, factor)
    if table.empty:
        book.say(f"Each level lies within one level of {name(other)}, so this does not apply.")
        return
    uneven = _uneven(fit, factor, table, f"levels of {name(other)} for a level of {name(factor)}")
    subject = _panel.apart_from_fixed(fit, "this is how well")
    caption = f"{subject} the levels of {name(factor)} are told apart. {uneven}"
    book.table(_shown(fit, table, ("one record", "a level's mean")), index=False, caption=caption)
    if draw and table["estimate"].any():
        _draw_growth(fit, factor, table)
    file = file_name("reliability", fit, factor)
    save(fit, table, file, lambda f: _raters.coefficients(f, factor, confidence), index=False)


def _uneven(fit: Fit, factor: str, table: pd.DataFrame, counted: str) -> str:
    """What a mean is taken over, where counts differ."""
    if np.ptp(layout(fit).met[factor]) == np.ptp(layout(fit).counts) == 0:
        return ""
    levels, repeats = table[["levels", "repeats"]].iloc[-1]
    said = f"The mean's ICC takes the number of {counted} at its harmonic mean, {levels:,.10g}"
    if repeats > 1:
        return f"{said}, and likewise the number of records in a cell, {repeats:,.10g}."
    return f"{said}."


def _shown(fit: Fit, table: pd.DataFrame, scores: tuple[str, str]) -> pd.DataFrame:
    """The coefficients, under Shrout and Fleiss's names if the model is one of theirs."""
    cases = [1] if layout(fit).nested else [2, 3]
    shown = {"for": np.repeat(scores, len(cases))}
    if len(cases) > 1:
        shown["kind"] = table["coefficient"].to_numpy()
    if not has_covariates(fit):
        shown["usual name"] = np.array([f"ICC({case},{size})" for size in "1k" for case in cases])
    level = percent(table["confidence"].iloc[0])
    iccs = [with_interval(line, coefficient) for _, line in table.iterrows()]
    return pd.DataFrame({**shown, f"ICC ({level} interval)": iccs})


def _draw_growth(fit: Fit, factor: str, table: pd.DataFrame) -> None:
    here, repeats, confidence = table[["levels", "repeats", "confidence"]].iloc[-1]
    levels = np.geomspace(1, max(2 * here, 10), 20)
    tables = [fit.reliability(factor, n, repeats, confidence) for n in levels]
    fig, ax = plt.subplots(figsize=(6.4, 2.8))
    for kind, dashes in zip(table["coefficient"].unique(), ["-", "-."], strict=False):
        estimate, lower, upper = np.transpose([each.loc[kind] for each in tables])
        [line] = ax.plot(levels, estimate, dashes, label=kind)
        ax.fill_between(levels, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.axvline(here, color="0.4", linewidth=0.8, linestyle=":", label="this design")
    ax.set(xlim=(1, levels[-1]), ylim=(0, 1.02), ylabel=f"ICC, with {percent(confidence)} limits")
    across = fitted(f"Levels of {short(words.other_factor(fit, factor))} in the mean", 300, 10)
    ax.set_xlabel(across, **style([across]))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    alt = "Reliability rises towards one as a mean takes in more levels of the other factor."
    caption = f"The number of records in a cell is taken as {repeats:,g}." if repeats > 1 else None
    book.figure(fig, file_name("reliability", fit, factor), alt=alt, caption=caption)
