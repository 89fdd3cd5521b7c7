"""The model as a whole: the opening when no question is asked, the design and the variances."""

import pandas as pd
from matplotlib.figure import Figure

from crossedlib._design._shapes import interacting
from crossedlib._drawing import draw_curves, draw_ranges, panels
from crossedlib._figure_text import distinct
from crossedlib._results import _formats, _overview
from crossedlib._results._effects import Effects
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import (
    categorical,
    covariates_of,
    layout,
    model_based,
    quietly,
    response,
)
from crossedlib.compendium import book
from crossedlib.compendium.report import _fixed
from crossedlib.compendium.report import _words as words
from crossedlib.compendium.report._checking import noise
from crossedlib.compendium.report._start import Answer, file_name, save
from crossedlib.compendium.report._words import between, listed, name, span

_PARAGRAPHS = 6  # the most groups of covariates in an opening
_HINT = '<span class="hint">Other questions: `--rank`, `--reliability` and `--gauge`.</span>'
_ADJUSTED = (
    "An adjusted mean is what the model would expect if every record were in that category. Two "
    "means' intervals can overlap even where their gap is clear."
)


def overview(fit: Fit, data: pd.DataFrame | None, confidence: float) -> Answer:
    """The effect of each covariate, and whether each factor's levels differ."""
    intervals, level = fit.variance_intervals(confidence), words.percent(confidence)
    # Nested levels differ as their parents do, whatever their own SD.
    factors = [factor for factor in fit.factors if factor not in layout(fit).nested]
    answer = Answer(
        lead=[_differences(fit, intervals, factor) for factor in factors],
        more=[noise(fit, categorical(fit), confidence)],
        table=_variances(fit, intervals),
        figure=None,
        alt="Adjusted means, with their intervals.",
        notes=[f"Brackets hold {level} intervals. SD is standard deviation.", _HINT],
        intervals=f"{level} intervals for variances are from generalised pivots",
        familiar=_usual_spread(fit, confidence),
    )
    covariates = covariates_of(fit, data)
    if covariates and (groups := interacting(covariates)):
        return _with_effects(answer, fit, fit._effects_of(covariates, confidence), groups)
    if len(tests := fit.anova()):
        shown = _fixed.f_tests(tests).rename_axis("fixed term (type II test)").reset_index()
        return answer._replace(first_table=shown)
    return answer


def _with_effects(answer: Answer, fit: Fit, effects: Effects, groups: list[list[str]]) -> Answer:
    """The same opening, led by a paragraph on each group of covariates that interact."""
    lead, asked, first = [], [], groups[:_PARAGRAPHS]
    for group in first:
        questions = _overview.questions(effects.covariates, group)
        results = [(effects.average(*question), *question) for question in questions]
        said = [_fixed.sentence(fit, *result, alone=len(group) == 1) for result in results]
        if not any(by for _, by in questions) and (len(group) > 1 or not said):
            effect = f"effect of {listed([name(each) for each in group])} on {name(response(fit))}"
            said.insert(0, f"No one number gives the {effect}. See “Fixed effects” for the tests.")
        lead += said
        asked += results
    if len(groups) > _PARAGRAPHS:
        lead.append("The other covariates are under “Fixed effects”.")

    notes = ["The variances are those that the fixed effects leave.", answer.notes[0]]
    means = pd.DataFrame()
    if tables := _overview.few_means(effects, first):
        named = [table.set_axis(distinct(table.index)) for table in tables.values()]
        means = pd.concat(named, keys=distinct(tables))
        answer = answer._replace(first_table=_spelt(fit, means, effects.confidence))
        notes.append(_ADJUSTED)
    return answer._replace(
        lead=lead,
        figure=_draw(fit, _overview.few_curves(effects, first), means),
        notes=[" ".join(notes), _HINT],
        intervals=f"{answer.intervals}, and effects are averages over the records, with "
        "Satterthwaite's degrees of freedom (which need not be whole numbers)",
        familiar=_fixed.usual_figures(effects, asked) or answer.familiar,
    )


def _differences(fit: Fit, intervals: pd.DataFrame, factor: str) -> str:
    """Whether a factor's levels differ at all, and by how much."""
    sd = intervals.loc[factor, ["variance", "lower", "upper"]] ** 0.5
    levels = words.counted(len(layout(fit).records[factor]), factor)
    verdict = "clearly differ" if sd["lower"] > 0 else "cannot be told apart"
    extent = words.with_interval(sd, words.in_units(fit))
    return f"**The {levels} {verdict}**: their SD is {extent}."


def _usual_spread(fit: Fit, confidence: float) -> str:
    """The model's own limits for the factors' SDs, to set beside robust ones."""
    with quietly():
        sd = model_based(fit).variance_intervals(confidence).loc[list(fit.factors)] ** 0.5
    limits = between(sd["lower"], sd["upper"], words.in_units(fit))
    each = [f"{ends} for {name(factor)}" for factor, ends in zip(fit.factors, limits, strict=True)]
    return f"The model's own intervals for the SDs are {listed(each)}."


def _spelt(fit: Fit, means: pd.DataFrame, confidence: float) -> pd.DataFrame:
    number = words.in_units(fit)
    values, intervals = words.columns(means[["estimate", "lower", "upper"]], number)
    shown = {"adjusted mean": values, f"{words.percent(confidence)} interval": intervals}
    observed = list(map(number, means["observed_mean"]))
    labels = [f"{term}: {key}" for term, key in means.index]
    return pd.DataFrame({"category": labels, **shown, "observed mean": observed})


def _draw(fit: Fit, curves: list, means: pd.DataFrame) -> Figure | None:
    """A panel for each curve or, if there is none, the adjusted means."""
    figure, what = None, f"Adjusted mean {response(fit)}"
    if curves:
        figure, axes = panels(14, len(curves), width=2.4 + 2.2 * len(curves))
        for ax, (number, by, lines) in zip(axes, curves, strict=True):
            draw_curves(ax, lines, " × ".join(by), number, what)
    elif len(means):
        figure, [ax] = panels(len(means), width=5.2)
        one_term = len(means.index.unique(0)) == 1
        lines = means.droplevel(0) if one_term else means.set_axis(means.index.map(": ".join))
        draw_ranges(ax, lines[["estimate", "lower", "upper"]], what, names=0.7)
    return figure


def design(fit: Fit) -> None:
    """Say how the records are spread over the levels and the cells."""
    (counts, records, _), (row, col) = layout(fit), fit.factors
    cells = len(records[row]) * len(records[col])
    said = f"""The number of records is {span(records[row])} for each level of {name(row)}, and
        {span(records[col])} for each level of {name(col)}."""
    if not layout(fit).nested:
        said += f""" Of the {cells:,} possible combinations of the two, {len(counts):,} occur.
        The number of records in each is {span(counts)}."""
    book.say(said)


def variances(fit: Fit, intervals: pd.DataFrame) -> None:
    """Show the variances, with the limits of `fit.variance_intervals`, and save both tables."""
    book.table(_variances(fit, intervals), index=False)
    level = intervals.attrs["confidence"]
    save(fit, intervals, file_name("variance_intervals"), lambda f: f.variance_intervals(level))
    with quietly():
        components = model_based(fit).variance_components
    book.save(components, file_name("variance_components"), index=True)


def _variances(fit: Fit, intervals: pd.DataFrame) -> pd.DataFrame:
    number, sd = words.in_units(fit), intervals**0.5
    level = words.percent(intervals.attrs["confidence"])
    shown = {
        "source": distinct(intervals.index),
        "SD": sd["variance"].map(number),
        f"{level} interval of SD": between(sd["lower"], sd["upper"], number),
        "variance": intervals["variance"].map(words.figures),
        "share of variance": intervals["share"].map(_formats.share),
    }
    return pd.DataFrame(shown)
