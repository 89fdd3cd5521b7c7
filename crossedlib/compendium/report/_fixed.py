"""The fixed effects: what an opening says of each group of covariates, and their section."""

import math
from functools import partial

import pandas as pd

from crossedlib._figure_text import distinct
from crossedlib._results import _formats
from crossedlib._results._effects import Effects, means_by_term, percentages
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import covariates_of, response
from crossedlib._results._overview import GROUPS
from crossedlib.compendium import book
from crossedlib.compendium.report import _words as words
from crossedlib.compendium.report._start import file_name, save
from crossedlib.compendium.report._words import between, figures, listed, name, with_interval

_LINES = 300  # of a table on the page
_PERCENT = 10_000  # a larger change is easier to read as a log
_FROM = "as {what} goes from {first} to {second}"
_THAN = "where {what} is {second} than where it is {first}"
_TYPE_II = (
    "F tests of type II. Where terms interact, a test or a coefficient may be for another "
    "covariate at zero. It then differs from the average effect, which is the one to quote."
)
_three = partial(figures, digits=3)


def fixed_effects(
    fit: Fit, tests: pd.DataFrame, *, data: pd.DataFrame | None = None, confidence: float = 0.95
) -> None:
    """Show and save the tests of `fit.anova` and the estimates. Given `data`, save the means."""
    if len(tests):
        _first_lines(f_tests(tests), _TYPE_II)
        save(fit, tests, file_name("anova"), lambda f: f.anova())
    if covariates := covariates_of(fit, data):

        def means_of(each: Fit) -> pd.DataFrame:
            return means_by_term(each._effects_of(covariates, confidence))

        if len(means := means_of(fit)):
            save(fit, means, file_name("adjusted_means"), means_of)
    if len(fixed := fit.fixed_effects):
        estimates = {
            "estimate": fixed["estimate"].map(figures),
            "SE": fixed["se"].map(_three),
            "95% interval": between(fixed["lower"], fixed["upper"], figures),
            "p": fixed["p"].map(_formats.p_value),
        }
        _first_lines(pd.DataFrame(estimates), "Coefficients, with their standard errors (SE).")
    save(fit, fixed, file_name("fixed_effects"), lambda f: f.fixed_effects)


def f_tests(tests: pd.DataFrame) -> pd.DataFrame:
    """`fit.anova`, as text."""
    shown = {
        "F": tests["F"].map(figures),
        "df": tests["num_df"].map(lambda df: f"{round(df, 1):g}"),
        "denominator df": tests["den_df"].map("{:,.1f}".format),
        "p": tests["p"].map(_formats.p_value),
    }
    return pd.DataFrame(shown)


def sentence(fit: Fit, lines: pd.DataFrame, covariate: str, by: str | None, alone: bool) -> str:
    """What one result of `average_effect` shows. `alone` says that it is alike for all records."""
    y, what, test = name(response(fit)), name(covariate), lines.attrs["test"]
    if math.isnan(test["p"]):
        at = f" at every value of {name(by)}" if by else ""
        return f"The data cannot estimate the whole effect of {what}{at}."
    average = "" if alone else ", on average over the records"
    if by is None and len(lines) == 1:
        return _change(fit, lines, covariate, average)
    claim = f"effect of {what} depends on {name(by)}" if by else f"mean of {y} depends on {what}"
    verdict = "The" if test["p"] < 1 - lines.attrs["confidence"] else "No clear sign that the"
    if by is None:
        return f"**{verdict} {claim}**{average} ({_f_test(test)})."
    said, groups = f"**{verdict} {claim}** ({_f_test(test)}).", lines.index.get_level_values(0)
    if groups.has_duplicates or len(groups) > GROUPS:
        return said
    each = [
        f"{with_interval(line, _three)} where {name(by)} is {label}"
        for label, (_, line) in zip(words.quoted(groups), lines.iterrows(), strict=True)
    ]
    return f"{said} The change in mean {y} {_step(lines, covariate, _FROM)} is {listed(each)}."


def usual_figures(effects: Effects, asked: list[tuple[pd.DataFrame, str, str | None]]) -> str:
    """The model's own figures for the same questions, to set beside robust ones."""
    said, remarks, alpha = [], [], 1 - effects.confidence
    for lines, covariate, by in asked:
        if not effects.robust or math.isnan(lines.attrs["test"]["p"]):
            continue
        usual = effects._replace(robust=None).average(covariate, by)
        test, robust = usual.attrs["test"], lines.attrs["test"]
        what = f"{name(covariate)} by {name(by)}" if by else name(covariate)
        said.append(f"{_f_test(test) if len(usual) > 1 else _error(usual.iloc[0])} for {what}")
        if robust["den_df"] < min(words.FEW_DF, test["den_df"] / 2):
            remarks.append(
                f"For {what} the robust result is cautious, because very few levels or records "
                "show how much that effect varies."
            )
            if len(usual) == 1:
                remarks.append(f"The model's change is {with_interval(usual.iloc[0], _three)}.")
        elif (test["p"] < alpha) != (robust["p"] < alpha):
            remarks.append(f"For {what} the two disagree, so take that finding as uncertain.")
    return " ".join([f"The model's own figures are {'; '.join(said)}.", *remarks]) if said else ""


def _change(fit: Fit, lines: pd.DataFrame, covariate: str, average: str) -> str:
    """One difference in words. One in a logarithm is given as a percentage too."""
    line, y, level = lines.iloc[0], response(fit), lines.attrs["confidence"]
    if line["p"] < 1 - level:
        way = "lower" if line["estimate"] < 0 else "higher"
        after = f" {way} {_step(lines, covariate, _THAN)}**{average}"
        sizes = [abs(line["estimate"]), *sorted(line[["lower", "upper"]].abs())]
        said = f"**Mean {name(y)} is {with_interval(sizes, _three, level, after)}"
    else:
        said = f"**No clear effect of {name(covariate)}**{average}. The change in mean {name(y)} "
        said += f"{_step(lines, covariate, _FROM)} is {with_interval(line, _three, level)}"
    said += f", with {_error(line)}."
    if (logged := percentages(line, y)) and logged[1]["upper"] < _PERCENT:
        change = with_interval(logged[1], _percent)
        said += f" That changes the geometric mean of {name(logged[0])} by {change}."
    return said


def _step(lines: pd.DataFrame, covariate: str, form: str) -> str:
    """The change in a covariate that the lines are for. `form` words that of a category."""
    if lines.attrs["baseline"] is None:
        return f"for each further unit of {name(covariate)}"
    first, second = words.quoted([lines.attrs["baseline"], lines.index.get_level_values(-1)[0]])
    return form.format(what=name(covariate), first=first, second=second)


def _percent(value: float, *, more: int = 0) -> str:
    return f"{figures(value, 2, more=more)}%"


def _error(line: pd.Series) -> str:
    """A line's standard error and p."""
    return f"SE\N{NBSP}{_three(line['se'])} and {_p(line['p'])}"


def _f_test(test: dict[str, float]) -> str:
    """A test, as journals print it."""
    df = f"{round(test['num_df'], 1):g}, {test['den_df']:.1f}"
    return f"F({df}) = {figures(test['F'])}".replace(" ", "\N{NBSP}") + f", {_p(test['p'])}"


def _p(p: float) -> str:
    return f"p = {_formats.p_value(p)}".replace("= <", "&lt; ").replace(" ", "\N{NBSP}")


def _first_lines(table: pd.DataFrame, caption: str) -> None:
    shown = table.head(_LINES)
    if len(table) > _LINES:
        caption += f" The first {_LINES} of {len(table):,}."
    book.table(shown.set_axis(distinct(shown.index)), caption=caption)
