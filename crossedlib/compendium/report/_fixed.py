"""The fixed effects: each term's size in a sentence, the adjusted means, and the section."""

import math
import re
import warnings
from contextlib import suppress
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

from crossedlib._design._formula import parse
from crossedlib._errors import CrossedWarning
from crossedlib._figure_text import short
from crossedlib._results import _formats
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import Categories, categories, coefficients, model_based
from crossedlib.compendium import book
from crossedlib.compendium.report._start import file_name, quietly, save
from crossedlib.compendium.report._words import (
    between,
    figures,
    in_units,
    listed,
    name,
    named,
    percent,
    response,
    with_interval,
)

_LINES = 300  # of a table on the page
ADJUSTED = "An adjusted mean is what the model expects if every record were in that category."


def fixed_effects(
    fit: Fit, tests: pd.DataFrame, *, data: pd.DataFrame | None = None, confidence: float = 0.95
) -> None:
    """Show and save the tests of `fit.anova`, the estimates and, given `data`, adjusted means."""
    if len(tests):
        shown = {
            "F": tests["F"].map(figures),
            "df": tests["num_df"].map(lambda df: f"{round(df, 1):g}"),
            "denominator df": tests["den_df"].map("{:,.1f}".format),
            "p": tests["p"].map(_formats.p_value),
        }
        _first_lines(shown, "F tests of type II, with Satterthwaite's degrees of freedom.")
        save(fit, tests, file_name("anova"), lambda f: f.anova())
    else:
        book.say("The model has no covariates.")
    if found := estimable(fit, data):
        means, number = adjusted_means(fit, found, confidence), in_units(fit)
        by_category = {
            "adjusted mean": means["mean"].map(number),
            f"{percent(confidence)} interval": between(means["lower"], means["upper"], number),
            "observed mean": means["observed_mean"].map(number),
        }
        _first_lines(by_category, ADJUSTED)
        again = partial(adjusted_means, terms=found, confidence=confidence)
        save(fit, means, file_name("adjusted_means"), again)
    if len(fixed := fit.fixed_effects):
        estimates = {
            "estimate": fixed["estimate"].map(figures),
            "SE": fixed["se"].map(lambda se: figures(se, 3)),
            "95% interval": between(fixed["lower"], fixed["upper"], figures),
            "p": fixed["p"].map(_formats.p_value),
        }
        _first_lines(estimates, "Coefficients, with their standard errors (SE).")
    save(fit, fixed, file_name("fixed_effects"), lambda f: f.fixed_effects)


def estimable(fit: Fit, data: pd.DataFrame | None) -> dict[str, Categories]:
    """The categorical terms whose adjusted means the data can estimate."""
    found = {}
    if data is not None and len(fit.anova()):  # which gives the checks' warning, if it is still due
        for term, each in categories(fit, data).items():
            with suppress(CrossedWarning), warnings.catch_warnings():
                warnings.filterwarnings("error", ".*not estimable", CrossedWarning)
                adjusted_means(fit, {term: each}, 0.95)
                found[term] = each
    return found


def adjusted_means(fit: Fit, terms: dict[str, Categories], confidence: float) -> pd.DataFrame:
    """By term and category: mean, lower, upper, observed_mean."""
    limits = ["estimate", "lower", "upper"]
    lines = {
        (term, short(key, 1000)): [*fit.fixed_contrast(line, confidence)[limits], seen]
        for term, (weights, observed) in terms.items()
        for (key, line), seen in zip(weights.iterrows(), observed, strict=True)
    }
    index = pd.MultiIndex.from_tuples(lines, names=["term", "category"])
    return pd.DataFrame(lines.values(), index, ["mean", "lower", "upper", "observed_mean"])


def size(fit: Fit, term: str, found: Categories | None, confidence: float) -> str:
    """A paragraph on a fixed term: whether it matters, by how much, and which test to believe."""
    test = fit.anova().T[term]
    with quietly():
        usual = model_based(fit).anova().T[term] if fit.is_robust else test
    said = _size(fit, test, found, confidence)
    if (usual["p"] < 1 - confidence) == (test["p"] < 1 - confidence):
        return said
    return (
        f"{said} The usual F test disagrees ({_p(usual)}). Go by the robust one, as the usual one "
        f"assumes equal noise, and the same effect for every {listed([*map(name, fit.factors)])}."
    )


def _size(fit: Fit, test: pd.Series, found: Categories | None, confidence: float) -> str:
    term, terms, F, clear = str(test.name), coefficients(fit), _F(test), test["p"] < 1 - confidence
    if found is None and len(terms[term]) == 1:
        slope = fit.fixed_contrast({terms[term][0]: 1}, confidence)
        if terms[term] == [term] and _stands_alone(fit, term):
            return _change(fit, term, slope, f"for each further unit of {name(term)}", _p(slope))
        value = with_interval(slope, figures, confidence, "**")
        return f"**The coefficient of {name(terms[term][0])} is {value}."
    keys = pd.DataFrame() if found is None else found.weights.index.to_frame()
    if found is not None and keys.shape == (2, 1):
        (first, base), (second, line) = found.weights.iterrows()
        gap = fit.fixed_contrast(line - base, confidence)
        against = f"for {name(term)} {named([second])} than for {named([first])}"
        if _stands_alone(fit, term):
            return _change(fit, term, gap, against, F)
        agree = clear == (gap["p"] < 1 - confidence)  # the F test weighs the interaction otherwise
        return _change(fit, term, gap, f"{against}, on average", F if agree else _p(gap))

    claim = f"mean {name(response(fit))} depends on {name(term)}"
    if keys.shape[1] == 2:
        claim = "the effect of {} depends on {}".format(*map(name, keys))
    said = f"**{claim[0].upper() + claim[1:] if clear else 'No clear sign that ' + claim}** ({F})."
    if found is None or keys.shape[1] > 2 or math.prod(keys.nunique()) > len(keys):
        return f"{said} Its coefficients are under “Fixed effects”."
    return f"{said} {_widest(fit, found.weights, confidence)}"


def usual_tests(fit: Fit, terms: pd.Index) -> str:
    """The model's own tests, to set beside robust ones."""
    said, plain = [], model_based(fit)
    with quietly():
        for term, test in plain.anova().loc[terms].iterrows():
            first, *rest = coefficients(fit)[str(term)]
            se = plain.fixed_effects["se"].get(first, np.nan)
            alone = not rest and _stands_alone(fit, str(term))
            said.append(f"{_F(test)}{f', SE {figures(se, 3)}' * alone} for {name(term)}")
    return f"The usual tests give {'; '.join(said)}." * bool(said)


def _stands_alone(fit: Fit, term: str) -> bool:
    """Whether no other term uses this one's columns, as x:z and I(x**2) use that of x."""
    words = (rf"(?<!\w){re.escape(column)}(?!\w)" for column in parse(fit.formula).fixed_columns)
    own = [word for word in words if re.search(word, term, re.IGNORECASE)]
    others = " ".join(other for other in coefficients(fit) if other != term)
    return not any(re.search(word, others, re.IGNORECASE) for word in own)


def _widest(fit: Fit, weights: pd.DataFrame, confidence: float) -> str:
    """The widest gap between categories or, for an interaction, the gap that changes most."""
    means = weights @ fit.fixed_effects["estimate"].reindex(weights.columns, fill_value=0)
    number, counts = in_units(fit), means.index.to_frame().nunique()
    # The data choose which gap is given, so its limits are Bonferroni's.
    level = 1 - (1 - confidence) / math.prod(math.comb(count, 2) for count in counts)
    if len(counts) == 1:
        high, low = means.sort_values().index[[-1, 0]]
        gap = fit.fixed_contrast(weights.loc[high] - weights.loc[low], level)
        ends = f"Once adjusted, {named([high])} is highest and {named([low])} lowest"
        return f"{ends}, with a gap of {with_interval(gap, number)}."
    grid = means.unstack()
    gaps = {(a, b): grid.loc[a] - grid.loc[b] for a, b in permutations(grid.index, 2)}
    a, b = max(gaps, key=lambda pair: (np.ptp(gaps[pair]), gaps[pair].mean()))
    places = gaps[a, b].idxmax(), gaps[a, b].idxmin()
    most, least = (weights.loc[a, place] - weights.loc[b, place] for place in places)
    both = listed([f"{number(gaps[a, b][at])} for {named([at])}" for at in places])
    change = with_interval(fit.fixed_contrast(most - least, level), number)
    return f"The gap of {named([a])} over {named([b])} is {both}, which differ by {change}."


def _change(fit: Fit, term: str, change: pd.Series, against: str, test: str) -> str:
    """A difference in words. One in a logarithm is given as a percentage too."""
    values = change[["estimate", "lower", "upper"]].to_numpy(float)
    y, level, clear = response(fit), percent(change.attrs["confidence"]), values[1:].prod() > 0

    def spelt(values: np.ndarray, digits: int, unit: str = "") -> tuple[str, str]:
        sizes = [f"{figures(abs(value), digits)}{unit}" for value in values]
        words = [
            f"{s} {'lower' if v < 0 else 'higher'}" for s, v in zip(sizes, values, strict=True)
        ]
        limits = sizes[1:][:: -1 if values[0] < 0 else 1] if clear else words[1:]
        return words[0], " to ".join(limits)

    estimate, limits = spelt(values, 3)
    claim = f"Mean {name(y)} is {estimate} {against}"
    claim = f"**{claim}**" if clear else f"**No clear effect of {name(term)}.** {claim}"
    said = f"{claim} ({level} interval {limits}; SE {figures(change['se'], 3)}; {test})."
    if (logged := re.fullmatch(r"(?:np\.)?log\(([^(),]+)\)", y)) and abs(values).max() < 5:
        ratio, limits = spelt(100 * np.expm1(values), 2, "%")
        said += f" That makes {name(logged[1])} itself {ratio} ({limits})."
    return said


def _F(test: pd.Series) -> str:
    df = f"{round(test['num_df'], 1):g}, {test['den_df']:.1f}"
    return f"F({df}) = {figures(test['F'])}, {_p(test)}".replace(" ", "\N{NBSP}")


def _p(test: pd.Series) -> str:
    return f"p = {_formats.p_value(test['p'])}".replace("= <", "&lt; ")


def _first_lines(columns: dict, caption: str) -> None:
    frame = pd.DataFrame(columns).rename(short)
    cut = f" The first {_LINES} of {len(frame):,}." if len(frame) > _LINES else ""
    book.table(frame.head(_LINES).rename_axis([None] * frame.index.nlevels), caption=caption + cut)
