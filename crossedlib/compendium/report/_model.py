"""The model as a whole: the opening when no question is asked, the design and the variances."""

import shlex

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from crossedlib import plots
from crossedlib._design._shapes import interacting, is_straight
from crossedlib._figure_text import SIZE, distinct, fitted, style, told_apart
from crossedlib._results import _formats
from crossedlib._results._effects import Effects
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import categorical, covariates_of, model_based
from crossedlib.compendium import book
from crossedlib.compendium.report import _fixed
from crossedlib.compendium.report import _words as words
from crossedlib.compendium.report._checking import noise
from crossedlib.compendium.report._start import Answer, file_name, panels, quietly, save
from crossedlib.compendium.report._tables import layout
from crossedlib.compendium.report._words import between, listed, name, response, span

_PARAGRAPHS, _MEANS, _PANELS = 6, 14, 3  # the most in an opening
_LABEL = 130  # points, for a label in a figure


def overview(fit: Fit, data: pd.DataFrame | None, confidence: float) -> Answer:
    """The effect of each covariate, and whether each factor's levels differ."""
    intervals, level = fit.variance_intervals(confidence), words.percent(confidence)
    figure, [ax] = panels(len(intervals))
    plots.draw_ranges(ax, intervals**0.5, f"SD of {response(fit)}", zero=True)
    answer = Answer(
        lead=[_differences(fit, intervals, factor, "**") for factor in fit.factors],
        more=[noise(fit, categorical(fit), confidence)],
        table=_variances(fit, intervals).iloc[:, :5],
        figure=figure,
        alt="The SD of each source of variation, with its interval.",
        notes=[f"Brackets hold {level} intervals. SD is standard deviation.", _questions(fit)],
        intervals=f"{level} intervals for variances are from generalised pivots",
        familiar=_usual_spread(fit, confidence),
    )
    if covariates := covariates_of(fit, data):
        return _with_effects(answer, fit, fit._effects_of(covariates, confidence), intervals)
    if len(fit.fixed_effects.index.difference(["Intercept"])) and len(tests := fit.anova()):
        shown = _fixed.f_tests(tests).rename_axis("fixed term (type II test)").reset_index()
        return answer._replace(first_table=shown)
    return answer


def _with_effects(answer: Answer, fit: Fit, effects: Effects, intervals: pd.DataFrame) -> Answer:
    """The same opening, led by a paragraph on each group of covariates that interact."""
    if not (groups := interacting(effects.covariates)):
        return answer
    lead, asked = [], []
    for group in groups[:_PARAGRAPHS]:
        questions = _fixed.questions(effects.covariates, group)
        results = [(effects.average(*question), *question) for question in questions]
        said = [_fixed.sentence(fit, *result, alone=len(group) == 1) for result in results]
        if not any(by for _, by in questions) and (len(group) > 1 or not said):
            said.insert(0, _no_one_number(fit, group))
        lead += said
        asked += results
    if len(groups) > _PARAGRAPHS:
        lead.append("The other covariates are under “Fixed effects”.")

    notes = ["The variances are those that the fixed effects leave. " + answer.notes[0]]
    drawn = _draw_curves(fit, effects, groups[:_PARAGRAPHS])
    if len(means := _means(effects, groups[:_PARAGRAPHS])):
        shown = _fixed.mean_columns(fit, means, effects.confidence)
        answer = answer._replace(first_table=shown.rename_axis("category").reset_index())
        notes.append(f"{_fixed.ADJUSTED} Their intervals can overlap where a gap is clear.")
        drawn = drawn or _draw_means(fit, means)
    if drawn:
        plt.close(answer.figure)
        answer = answer._replace(figure=drawn[0], alt=drawn[1])
    spreads = " ".join(_differences(fit, intervals, factor, "") for factor in fit.factors)
    return answer._replace(
        lead=lead,
        more=[spreads, *answer.more],
        notes=[*notes, *answer.notes[1:]],
        intervals=f"{answer.intervals}, and effects are averages over the records, with "
        "Satterthwaite's degrees of freedom",
        familiar=_fixed.usual_figures(effects, asked) or answer.familiar,
    )


def _no_one_number(fit: Fit, group: list[str]) -> str:
    said = f"No one number gives the effect of {name(group[0])} on {name(response(fit))}."
    if len(group) > 1:
        said = f"The model lets {listed([name(each) for each in group])} interact."
    return f"{said} The tests are under “Fixed effects”."


def _differences(fit: Fit, intervals: pd.DataFrame, factor: str, bold: str) -> str:
    """Whether a factor's levels differ at all, and by how much."""
    sd = intervals.loc[factor, ["variance", "lower", "upper"]] ** 0.5
    levels = words.counted(len(layout(fit).records[factor]), factor)
    verdict = "clearly differ" if sd["lower"] > 0 else "cannot be told apart"
    extent = words.with_interval(sd, words.in_units(fit))
    return f"{bold}The {levels} {verdict}{bold}: their SD is {extent}."


def _usual_spread(fit: Fit, confidence: float) -> str:
    """The model's own limits for the factors' SDs, to set beside robust ones."""
    with quietly():
        sd = model_based(fit).variance_intervals(confidence).loc[list(fit.factors)] ** 0.5
    limits = between(sd["lower"], sd["upper"], words.in_units(fit))
    each = [f"{ends} for {name(factor)}" for factor, ends in zip(fit.factors, limits, strict=True)]
    return f"The model's own intervals for the SDs are {listed(each)}."


def _means(effects: Effects, groups: list[list[str]]) -> pd.DataFrame:
    """The adjusted means of each group's categories, together or else singly, while they fit."""
    tables, room = [], _MEANS
    for group in groups:
        together = list(effects.covariates.categories(group))
        for names in [together] if effects.count(together) <= room else [[n] for n in together]:
            if names and effects.count(names) <= room:
                means = effects.means(names).dropna(subset="estimate")
                term = " × ".join(distinct(names))
                tables.append(means.set_axis([f"{term}: {key}" for key in distinct(means.index)]))
                room -= len(means)
    return pd.concat(tables) if tables else pd.DataFrame()


def _draw_means(fit: Fit, means: pd.DataFrame) -> tuple[Figure, str]:
    figure, [ax] = panels(len(means), width=5.2)
    plots.draw_ranges(ax, means[["estimate", "lower", "upper"]], f"Adjusted mean {response(fit)}")
    return figure, "The adjusted means of the table, with their intervals."


def _draw_curves(fit: Fit, effects: Effects, groups: list[list[str]]) -> tuple[Figure, str] | None:
    """A panel for each number that has a curve, or a line for each category."""
    curves: dict[str, tuple[str, dict]] = {}
    for group in groups:
        names = list(effects.covariates.categories(group))
        by = names if effects.count(names) <= _fixed.GROUPS else []
        for number in (each for each in group if each not in names):
            if len(curves) < _PANELS and (by or not is_straight(effects.covariates, number)):
                with quietly():  # of course the ends of a curve rest on few records
                    lines = effects.curves(number, by)
                if any(line["estimate"].notna().sum() > 1 for line in lines.values()):
                    curves[number] = " × ".join(by), lines
    if not curves:
        return None
    figure, axes = panels(14, len(curves), width=2.4 + 2.2 * len(curves))
    for ax, (number, (title, lines)) in zip(axes, curves.items(), strict=True):
        drawn = []
        for line in lines.values():
            drawn += ax.plot(line.index, line["estimate"])
            colour = drawn[-1].get_color()
            ax.fill_between(line.index, line["lower"], line["upper"], fc=colour, alpha=0.15)
        ax.set_xlabel(fitted(number, _LABEL), **style([number]))
        if title:
            labels, title = told_apart(lines, _LABEL), fitted(title, _LABEL)
            legend = ax.legend(drawn, labels, title=title, fontsize=SIZE, title_fontsize=SIZE)
            plt.setp([*legend.get_texts(), legend.get_title()], **style([title, *labels]))
    axes[0].set_ylabel(f"Adjusted mean {fitted(response(fit), _LABEL)}", **style([response(fit)]))
    return figure, f"Adjusted mean {response(fit)} against {listed(list(curves))}, with intervals."


def _questions(fit: Fit) -> str:
    """The flags that suit this design, spelt with its factors."""
    nested = layout(fit).nested
    factors = [book.plain(shlex.quote(factor)) for factor in fit.factors if factor not in nested]
    flags = ["rank", "reliability", "gauge"][: 2 if nested else 3]
    said = ", ".join(f"<code>--{flag} {factor}</code>" for flag in flags for factor in factors)
    return f'<span class="hint">Other questions to ask: {said}.</span>'


def design(fit: Fit) -> None:
    """Say what was fitted to how many records, and draw the cells if that shows something."""
    (counts, records, _), (row, col) = layout(fit), fit.factors
    g, h, nested = len(records[row]), len(records[col]), layout(fit).nested
    cells = f"""A cell is one level of {name(row)} with one of {name(col)}. The records fill
        {len(counts):,} of the {g:,} × {h:,} cells, with {span(counts)} in each."""
    if nested:
        parent = words.other_factor(fit, nested[0])
        cells = f"Each level of {name(nested[0])} lies within one level of {name(parent)}."
    book.say(f"""
        The model is <code>{book.plain(fit.formula)}</code>, fitted by
        {"REML" if fit.reml else "ML"} to {fit.n_obs:,} records: {span(records[row])} for each
        level of {name(row)}, and {span(records[col])} for each level of {name(col)}. {cells}""")
    if fit.engine == "iterative":
        book.say("The fit is iterative. Its Monte Carlo error is small beside its standard errors.")
    if not (layout(fit).full or nested):
        fig, ax = plt.subplots(figsize=(6.4, np.clip(1.8 + 0.2 * g, 3, 4.5)))
        plots.cells(fit, ax=ax)
        book.figure(fig, file_name("cells"), alt="Cells with records are blue, the others white.")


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
        "interval of variance": between(intervals["lower"], intervals["upper"], _formats.limit),
        "interval of share": between(
            intervals["share_lower"], intervals["share_upper"], _formats.share
        ),
    }
    return pd.DataFrame(shown)
