"""How much of a score is signal: raters' agreement, a gauge study, and the section on both."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from crossedlib._errors import CrossedError
from crossedlib._figure_text import fitted, short, style
from crossedlib._results import _formats
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import model_based, variance_draws
from crossedlib.compendium import book
from crossedlib.compendium.report._checking import noise
from crossedlib.compendium.report._start import Answer, file_name, panels, quietly, save
from crossedlib.compendium.report._tables import has_covariates, layout
from crossedlib.compendium.report._words import (
    between,
    coefficient,
    counted,
    figures,
    in_units,
    name,
    named,
    other_factor,
    percent,
    with_interval,
)
from crossedlib.plots import draw_ranges

_GOOD = 0.75  # the least ICC that is usually called good
_BANDS = {"acceptable": 0.0, "marginal": 0.1, "unacceptable": 0.3}  # each with its least share
_DRAWN = 18  # raters


def reliability(fit: Fit, factor: str, confidence: float = 0.95, *, draw: bool = True) -> None:
    """Show `fit.reliability` for one record and for the design at hand, and `draw` how it grows."""
    book.say(f"### Reliability of {name(factor)}")
    table, other = _coefficients(fit, factor, confidence), other_factor(fit, factor)
    if table.empty:
        book.say(f"Each level lies within one level of {name(other)}, so this does not apply.")
        return
    caption = f"How well the levels of {name(other)} tell one {name(factor)} from another."
    uneven = " Uneven counts are taken at their harmonic mean." * (not fit.complete)
    book.table(_shown(table, other), index=False, caption=caption + uneven)
    if draw and table["estimate"].any():
        _draw_growth(fit, factor, table)
    name_of_file = file_name("reliability", fit, factor)
    save(fit, table, name_of_file, lambda f: _coefficients(f, factor, confidence), index=False)


def agreement(fit: Fit, factor: str, method: str, confidence: float) -> Answer:
    """How well the raters agree about the levels of `factor`, and who is lenient or erratic."""
    table, rater = _coefficients(fit, factor, confidence), other_factor(fit, factor)
    if table.empty:
        raise CrossedError(f"Each {factor} has only one {rater}, so there is no agreement to find.")
    shown, number, kinds = _shown(table, rater), in_units(fit), len(table) // 2
    one, mean = table.iloc[0], table.iloc[kinds]
    of_mean = f" for the {book.plain(shown['score'].iloc[-1])}**"
    lead = [
        "**The intraclass correlation (ICC) is "
        f"{with_interval(one, coefficient, confidence, f' for a single {name(rater)}**')}, **and "
        f"{with_interval(mean, coefficient, after=of_mean)}. For good agreement, usually taken as "
        f"{_GOOD} or more, {_enough(one, mean)}."
    ]
    if kinds == 2 and layout(fit).full:  # consistency is for levels that have the same raters
        one, mean = table.iloc[1], table.iloc[3]
        lead.append(
            f"**If only the order of the levels of {name(factor)} matters, the ICC is "
            f"{coefficient(one.estimate)} for one, and "
            f"{with_interval(mean, coefficient, after=of_mean)}. For that purpose, "
            f"{_enough(one, mean)}."
        )
    error = _spread(fit, list(fit.variance_components.index.drop(factor)), confidence)[0]
    of_error = (
        f"The standard error of measurement is {with_interval(error, number)}. That is how far one "
        f"score typically lies from the mean that very many levels of {name(rater)} would give."
    )

    effects = fit.random_effects(rater, method, confidence).sort_values("eblup", ascending=False)
    high, low = effects.iloc[[0, -1]].index
    lenient = f"There is no clear sign that some levels of {name(rater)} score higher than others."
    if fit.variance_intervals(confidence)["lower"][rater] > 0:
        lenient = (
            f"Of the {counted(len(effects), rater)}, {named([high])} scores highest and "
            f"{named([low])} lowest, about {figures(np.ptp(effects['eblup']), 2)} apart."
        )
    erratic = (
        f"There is no clear sign that some levels of {name(rater)} are more erratic than others."
    )
    if uneven := noise(fit, [rater], confidence):
        erratic = f"Some levels of {name(rater)} are more erratic than others. {uneven}"
    spread = fit.residual_spread(rater, confidence).loc[effects.index, ["sd", "lower", "upper"]]
    ranges = effects[["eblup", "lower", "upper"]].copy()
    if len(ranges) <= _DRAWN:  # a few fix their own average far better than their population's
        for level in ranges.index:
            weights = pd.Series((ranges.index == level) - 1 / len(ranges), ranges.index)
            gap = fit.contrast(rater, weights, method, confidence)
            ranges.loc[level] = gap[["estimate", "lower", "upper"]].to_numpy()
    else:  # both ends, and the two most erratic
        ends = np.r_[: _DRAWN // 2 - 1, 1 - _DRAWN // 2 : 0] % len(ranges)
        noisy = spread["sd"].reset_index(drop=True).dropna().nlargest(2).index
        places = np.union1d(ends, noisy).astype(int)
        ranges, spread = ranges.take(places), spread.take(places)
    figure, (left, right) = panels(len(ranges), 2)
    draw_ranges(left, ranges, "Above average by", zero=True)
    draw_ranges(right, spread, "Error SD", zero=True)
    right.tick_params(labelleft=False)
    note = (
        f"Agreement counts it as error if one {name(rater)} scores higher than another throughout, "
        "and consistency does not. "
        * (kinds == 2)
        + "By convention, an ICC is poor under 0.5, good from 0.75 and excellent from 0.9. The "
        f"figure shows how high {counted(len(ranges), rater)} score, and how erratically."
    )
    alt = f"How high and how erratic the scores of each {short(rater)} are."
    with quietly():
        _, *usual = map(coefficient, model_based(fit).reliability(factor, 1, 1, confidence).iloc[0])
    familiar = f"The usual interval for the first ICC is {' to '.join(usual)}."
    more = [of_error, lenient, erratic]
    return Answer(lead, more, shown, figure, alt, [note], _basis(fit, confidence), familiar)


def _enough(one: pd.Series, mean: pd.Series) -> str:
    """Whether each ICC is good. It is only probably so, or not, if its interval spans the line."""
    answers = ["not enough", "probably not enough", "probably enough", "enough"]
    said = (answers[sum(icc[["lower", "estimate", "upper"]] >= _GOOD)] for icc in (one, mean))
    return "a single score is {}, and the mean is {}".format(*said)


def gauge_study(fit: Fit, part: str, tolerance: float | None, confidence: float) -> Answer:
    """The gauge's share of the variation among parts, and of the tolerance."""
    operator, number, share = other_factor(fit, part), in_units(fit), _formats.share
    terms = list(fit.variance_components.index)
    sources = {
        "Gauge R&R": [term for term in terms if term != part],
        "Repeatability": ["Residual"],
        "Reproducibility": [term for term in terms[:-1] if term != part],
        f"Between levels of {short(part)}": [part],
    }
    spreads = [_spread(fit, these, confidence) for these in sources.values()]
    sd, of_total = (
        pd.DataFrame(list(lines), list(sources)) for lines in zip(*spreads, strict=True)
    )
    wholes = {"total SD": of_total} | ({"tolerance": 6 * sd / tolerance} if tolerance else {})

    lead, shown = [], {"source": list(sources), "SD": [with_interval(s, number) for s in sd.values]}
    for whole, shares in wholes.items():
        places = np.searchsorted(list(_BANDS.values()), shares.iloc[0], "right")
        band, low, high = (list(_BANDS)[place - 1] for place in places)
        size = with_interval(shares.iloc[0], share, confidence, f" of the {whole}**")
        said = "Six SDs of the gauge are" if whole == "tolerance" else "The gauge's SD is"
        doubt = f"That is {band}, but the data leave room for anything from {low} to {high}."
        lead.append(f"**{said} {size}. {f'**That is {band}.**' if low == high else doubt}")
        shown[f"share of {whole}"] = [with_interval(line, share) for line in shares.values]
    if uneven := noise(fit, [part, operator], confidence, "The repeatability SD"):
        lead.append(f"**Some readings are noisier than others.** {uneven}")
    shown["share of variance"] = [f"{value**2:.2%}" for value in of_total["estimate"]]
    distinct = np.floor(1.41 * np.sqrt(1 / of_total.to_numpy()[0, [0, 2, 1]] ** 2 - 1))
    more = (
        f"Repeatability, the SD of one {name(operator)}'s readings of one {name(part)}, is "
        f"{number(sd['estimate'].iloc[1])}{' overall' * bool(uneven)}. Reproducibility, the SD "
        f"that a change of {name(operator)} adds, is {number(sd['estimate'].iloc[2])}."
    )
    variance = fit.variance_components["variance"]
    if len(terms) == 4 and variance[operator] == 0 < variance.iloc[2]:
        more += (
            f" All of that is disagreement about particular levels of {name(part)}. On average the "
            f"levels of {name(operator)} read alike, so their own variance is estimated as zero."
        )
    elif len(terms) == 4:
        more += f" That includes disagreements about particular levels of {name(part)}."
    elif layout(fit).counts.max() == 1:
        more += " No reading was repeated, so repeatability includes any interaction."
    classes = with_interval(distinct, lambda n, more=0: f"{n:,.0f}", after=" distinct categories")
    classes = f"Over the range of these levels of {name(part)}, the gauge can tell apart {classes}."
    classes += " Five or more are usually wanted."

    whole, shares = wholes.popitem()
    figure, [ax] = panels(5)
    draw_ranges(ax, 100 * shares[:3], f"Percentage of the {whole}")
    ax.set_xlim(0, max(ax.get_xlim()[1], 40))
    ax.axvspan(10, 30, color="0.9", zorder=0)
    note = (
        f"Brackets hold {percent(confidence)} intervals. By the usual bands, a gauge is acceptable "
        "under 10%, marginal from 10% to 30% (grey in the figure), and unacceptable above that. "
        "Gauge R&R is repeatability and reproducibility together. Variances add up, and SDs do not."
    )
    if tolerance:
        note += f" The width of the tolerance is {tolerance:g}."
    alt = f"The gauge's share of the {whole}, against the band from 10% to 30%."
    with quietly():
        usual = _spread(model_based(fit), sources["Gauge R&R"], confidence)[1]
    familiar = "The usual interval for the share is {} to {}.".format(*map(share, usual[1:]))
    table, basis = pd.DataFrame(shown), _basis(fit, confidence)
    return Answer(lead, [more, classes], table, figure, alt, [note], basis, familiar)


def _basis(fit: Fit, confidence: float) -> str:
    left = "variances are those that the fixed terms leave, and " * has_covariates(fit)
    return f"{left}{percent(confidence)} intervals are from generalised pivots"


def _spread(fit: Fit, terms: list[str], confidence: float) -> tuple[pd.Series, pd.Series]:
    """The SD of a sum of terms, and its ratio to the total SD, each with limits."""
    estimates = fit.variance_components["variance"]
    # The estimate leads its draws. As in `fit.reliability`, an interaction is not cut at zero.
    parts = {t: np.append(estimates[t], draws) for t, draws in variance_draws(fit).items()}
    parts |= {factor: parts[factor].clip(0) for factor in fit.factors}
    variance, total = (np.sum([parts[t] for t in some], axis=0).clip(0) for some in (terms, parts))
    tails = [(1 - confidence) / 2, (1 + confidence) / 2]
    sd, share = (
        pd.Series(np.sqrt([v[0], *np.quantile(v[1:], tails)]), ["estimate", "lower", "upper"])
        for v in (variance, (variance / total).clip(0, 1))
    )
    return sd, share


def _coefficients(fit: Fit, factor: str, confidence: float) -> pd.DataFrame:
    """Those that mean something in this design. Uneven counts give their harmonic mean."""
    (counts, _, met), nested = layout(fit), layout(fit).nested
    if factor in nested:
        return pd.DataFrame()
    means = (float(stats.hmean(each)) for each in (met[factor], counts))
    here = tuple(round(mean, 1 if mean < 10 else 0) for mean in means)
    lines = [
        fit.reliability(factor, levels, repeats, confidence)[: 1 if nested else 2].assign(
            basis=basis, levels=levels, repeats=repeats, confidence=confidence
        )
        for basis, (levels, repeats) in {"one record": (1, 1), "this design": here}.items()
    ]
    return pd.concat(lines).rename_axis("coefficient").reset_index()


def _shown(table: pd.DataFrame, rater: str) -> pd.DataFrame:
    """The coefficients under Shrout and Fleiss's names."""
    levels, repeats, confidence = table[["levels", "repeats", "confidence"]].iloc[-1]
    records = f" × {repeats:g} records" if repeats > 1 else ""
    mean = f"mean of {counted(levels, rater)}{records}"
    cases = [2, 3] if len(table) > 2 else [1]
    shown = {
        "score": np.repeat([f"one {short(rater)}", mean], len(cases)),
        "kind": table["coefficient"],
        "usual name": [f"ICC({case},{size})" for size in "1k" for case in cases],
        "ICC": table["estimate"].map(coefficient),
        f"{percent(confidence)} interval": between(table["lower"], table["upper"], coefficient),
    }
    return pd.DataFrame(shown)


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
    across = fitted("Number of levels in the mean", 300, 10)
    ax.set_xlabel(across, **style([across]))
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    alt = "Reliability rises towards one as a mean takes in more levels of the other factor."
    caption = f"With {repeats:,g} records in each cell." if repeats > 1 else None
    book.figure(fig, file_name("reliability", fit, factor), alt=alt, caption=caption)
