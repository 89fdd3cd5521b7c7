"""How much of a score is signal: the opening on raters' agreement, and the section on ICCs."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crossedlib._drawing import draw_curves, draw_ranges, panels
from crossedlib._errors import CrossedError
from crossedlib._results import _raters
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import (
    has_covariates,
    layout,
    model_based,
    other_factor,
    quietly,
)
from crossedlib.compendium import book
from crossedlib.compendium.report import _panel
from crossedlib.compendium.report import _words as words
from crossedlib.compendium.report._checking import noise
from crossedlib.compendium.report._start import Answer, file_name, save
from crossedlib.compendium.report._words import coefficient, name, percent, with_interval

_GOOD = 0.75  # the least ICC that is usually called good
_DRAWN = 18  # the most raters that fit in the opening's figure


def agreement(fit: Fit, factor: str, method: str, confidence: float) -> Answer:
    """How well the raters agree about the levels of `factor`, and who is lenient or erratic."""
    table, rater = _raters.coefficients(fit, factor, confidence), other_factor(fit, factor)
    if table.empty:
        raise CrossedError(f"Agreement needs more than one level of {rater!r} for each {factor!r}.")
    crossed, lines = not layout(fit).nested, table.groupby("coefficient")
    one, mean = (line for _, line in lines.get_group("agreement").iterrows())
    lead = [
        f"**{_panel.apart_from_fixed(fit, 'the intraclass correlation (ICC)')} is "
        f"{_both(one, mean, confidence)}",
        f"An ICC of {_GOOD} or more is usually called good. {_enough(one, mean)} {_needed(one)}",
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
    notes = [_uneven(fit, factor, table)]
    figure, alt = None, "How high each rater scores, and how erratically."
    if crossed:
        more.append(_panel.high_and_low(fit, rater, "rater", "scores", confidence, method))
        figure = _draw_raters(fit, rater, method, confidence)
        notes.append(
            "Agreement counts it as error if one rater scores higher than another throughout, and "
            "consistency does not."
        )
        if len(layout(fit).records[rater]) > _DRAWN:
            notes.append("The figure shows the most lenient, severe and erratic raters.")
    more.append(noise(fit, [rater, factor] if crossed else [factor], confidence))

    with quietly():
        usual = model_based(fit).reliability(factor, confidence=confidence).iloc[0]
    familiar = f"The model's own figure for the first ICC is {with_interval(usual, coefficient)}."
    note = " ".join(notes).strip()
    return Answer(lead, more, _shown(fit, table), figure, alt, [note], _panel.BASIS, familiar)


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
    if likely == 1 or math.isinf(likely):
        return ""
    said = f"Good agreement needs about {likely:,.0f} raters, with one score from each"
    extent = f"{fewest:,.0f} or more" if math.isinf(most) else words.span([int(fewest), int(most)])
    return f"{said} (the interval allows {extent})."


def _draw_raters(fit: Fit, rater: str, method: str, confidence: float) -> Figure:
    offsets, spread = _raters.extremes(fit, rater, method, confidence, _DRAWN)
    figure, (left, right) = panels(len(offsets), 2, width=6.4)
    draw_ranges(left, offsets, "Bias from the average rater", zero=True, names=1.1)
    draw_ranges(right, spread, "Error SD", zero=True)
    right.tick_params(labelleft=False)
    return figure


def reliability(fit: Fit, factor: str, confidence: float = 0.95, *, draw: bool = True) -> None:
    """Show `fit.reliability` for one record and for the design at hand, and `draw` how it grows."""
    book.say(f"### Reliability of {name(factor)}")
    table, other = _raters.coefficients(fit, factor, confidence), other_factor(fit, factor)
    if table.empty:
        book.say(f"Each level lies within one level of {name(other)}, so this does not apply.")
        return
    subject = _panel.apart_from_fixed(fit, "this is how well")
    caption = f"{subject} its levels are told apart. {_uneven(fit, factor, table)}"
    book.table(_shown(fit, table), index=False, caption=caption)
    if draw and table["estimate"].any():
        figure, [ax] = panels(14)
        across = f"Levels of {other} in the mean"
        draw_curves(ax, _raters.growth(fit, factor, table), "Kind", across, "ICC")
        book.figure(figure, file_name("reliability", fit, factor), alt="The ICC of a mean.")
    file = file_name("reliability", fit, factor)
    save(fit, table, file, lambda f: _raters.coefficients(f, factor, confidence), index=False)


def _uneven(fit: Fit, factor: str, table: pd.DataFrame) -> str:
    """What a mean is taken over, where counts differ."""
    if np.ptp(layout(fit).met[factor]) == np.ptp(layout(fit).counts) == 0:
        return ""
    levels, repeats = table[["levels", "repeats"]].iloc[-1]
    said = f"Counts vary, so the mean's ICC uses a typical number of raters, {levels:,.10g}"
    if repeats > 1:
        said += f", and of scores from each, {repeats:,.10g}"
    return f"{said} (by the harmonic mean)."


def _shown(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """The coefficients, under Shrout and Fleiss's names if the model is one of theirs."""
    cases = [1] if layout(fit).nested else [2, 3]
    shown = {"for": np.repeat(["one score", "the mean"], len(cases))}
    if len(cases) > 1:
        shown["kind"] = table["coefficient"].to_numpy()
    if not has_covariates(fit):
        shown["usual name"] = np.array([f"ICC({case},{size})" for size in "1k" for case in cases])
    level = percent(table["confidence"].iloc[0])
    iccs = [with_interval(line, coefficient) for _, line in table.iterrows()]
    return pd.DataFrame({**shown, f"ICC ({level} interval)": iccs})
