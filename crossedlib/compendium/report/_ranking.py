"""The opening for a ranking: who leads, by how much, and who else may be as good."""

import numpy as np
import pandas as pd

from crossedlib._results import _formats, _leaders
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import (
    categorical,
    model_based,
    other_factor,
    quietly,
    response,
)
from crossedlib.compendium.report import _words as words
from crossedlib.compendium.report._checking import noise
from crossedlib.compendium.report._levels import legend, quantity, spelt
from crossedlib.compendium.report._panel import apart_from_fixed
from crossedlib.compendium.report._start import Answer
from crossedlib.compendium.report._words import some, with_interval
from crossedlib.plots import draw_ranges, panels

_FEWEST, _MOST = 10, 18  # the lines of an opening's table
_FEW_DF = 3  # with fewer, a t interval is over 1.6 times as wide as a normal one


def ranking(fit: Fit, factor: str, league: pd.DataFrame) -> Answer:
    """The headline, the rivals and the figure all rest on one table of gaps behind the first."""
    method, confidence, top = (league.attrs[key] for key in ("method", "confidence", "top"))
    shown, what = min(np.clip((top or 0) + 3, _FEWEST, _MOST), len(league)), quantity(league)[0]
    table = spelt(fit, league, np.arange(shown))
    table = table.drop(columns=["range, all at once", "records"], errors="ignore")
    note = legend(fit, factor, league)
    if shown < len(league):
        note = f"These are the first {shown} of {len(league):,}. {note}"
    basis = (
        f"{what}s are empirical best linear unbiased predictions with "
        f'{words.percent(confidence)} intervals (<code>method="{method}"</code>)'
    )
    field = words.counted(len(league), factor, "candidate")
    sd = fit.variance_intervals(confidence).loc[factor, ["variance", "lower", "upper"]] ** 0.5
    spread = f"The SD of their true values is {with_interval(sd, words.in_units(fit), confidence)}."
    unclear = f"**The data cannot tell the {field} apart.** {spread}"
    if sd["variance"] == 0:
        return Answer([unclear], [], table, None, "", [note], basis, "")

    with quietly():  # of the model's own errors, on which a robust page does not rest
        reliability = words.coefficient(_leaders.cullis(fit, factor))
        gaps = _leaders.gaps(fit, factor, league, shown)
    names = words.quoted(league.index)
    lead = [_leader(fit, factor, league, gaps, names)]
    if "p_top" in league:
        lead.insert(0, _at_the_cut(league, top, names))
    if sd["lower"] == 0 and not (gaps["lower"] > 0).any():
        lead = [unclear, *(paragraph.replace("**", "") for paragraph in lead)]
    more = [
        f"The {what}s have a reliability (Cullis's) of {reliability}, where 1 is exact.",
        noise(fit, categorical(fit), confidence),
    ]

    figure, [ax] = panels(shown, width=4.4)
    draw_ranges(ax, gaps[:shown], f"Gap behind the first ({response(fit)})", zero=True)
    note += (
        " In the figure, a bar that stays right of zero is clearly behind the first. A range of "
        "rank takes in all the rivals together, so for any one pair go by the bar."
    )
    if gaps["pairs"].any():
        basis += ", and a gap has a paired t interval where both met the same levels"
    alt = "Each leader's gap behind the first, with its interval."
    return Answer(lead, more, table, figure, alt, [note], basis, _usual(fit, factor, league, gaps))


def _leader(
    fit: Fit, factor: str, league: pd.DataFrame, gaps: pd.DataFrame, names: list[str]
) -> str:
    """A paragraph on the first level, the second, and any others that are not clearly behind."""
    (what, columns), number, second = quantity(league), words.in_units(fit), gaps.iloc[1]
    tied, field = (league["rank"] == 1).sum(), words.counted(len(league), factor, "candidate")
    rest = gaps[max(tied, 2) :]
    close = [names[place] for place in rest["place"][rest["lower"] <= 0]]
    ahead_of_all = tied == 1 and second["lower"] > 0 and gaps.attrs["whole"] and not close
    if tied > 1:
        verdict = f"{some(names[:tied])} tie for first of {field}"
    elif second["lower"] <= 0:
        verdict = f"{names[0]} comes first of {field}, but is not clearly ahead of the second"
    else:
        beaten = "every other" if ahead_of_all else "the second"
        verdict = f"{names[0]} comes first of {field}, and is clearly ahead of {beaten}"
    if what == "effect":  # the fixed terms have taken out part of what sets these levels apart
        verdict = apart_from_fixed(fit, verdict)

    value = with_interval(league[columns].iloc[0], number, league.attrs["confidence"])
    end = "lowest" if league.attrs["lowest_first"] else "highest"
    said = [f"**{verdict}.** The {end} {what} is {value}."]
    if tied == 1 and second["pairs"]:
        both = words.counted(second["pairs"], other_factor(fit, factor))
        said.append(
            f"Paired over the {both} that both met, the observed lead over the second, {names[1]}, "
            f"is {with_interval(second, number)}."
        )
    elif tied == 1:
        said.append(f"The lead over the second, {names[1]}, is {with_interval(second, number)}.")

    others = "the rest" if gaps.attrs["whole"] else f"the {len(rest):,} more that were compared"
    if close:
        said.append(f"Of {others}, {len(close):,} may equal or beat the first: {some(close, 4)}.")
        if tied == 1 and second["lower"] > 0:
            said.append("Such a rival trails the second, but its gap is less certain.")
    elif len(rest) and not ahead_of_all:
        said.append(f"Of {others}, all are clearly behind.")
    return " ".join(said)


def _usual(fit: Fit, factor: str, league: pd.DataFrame, gaps: pd.DataFrame) -> str:
    """The model's own figure for the lead, and why the robust one may be far wider."""
    if not fit.is_robust or league["rank"].iloc[1] == 1:
        return ""
    with quietly():
        usual = _leaders.lead(model_based(fit), factor, league, 1)
    said = f"The model's own figure for the lead is {with_interval(usual, words.in_units(fit))}."
    if gaps["pairs"].iloc[1]:
        said += " Go by the paired one, which is the mean of the two candidates' own differences."
    elif gaps["df"].iloc[1] < _FEW_DF < usual["df"]:
        said += " The robust interval rests on few degrees of freedom, which widens it."
    return said


def _at_the_cut(league: pd.DataFrame, top: int, names: list[str]) -> str:
    """Who takes the last of the first `top` places, and how safe those places are."""
    ranks, chances = league["rank"].to_numpy(), league["p_top"].to_numpy()
    least, most, outside = (
        _formats.chance(p, league.attrs["mc_error"])
        for p in (chances[:top].min(), chances[:top].max(), chances[top:].max())
    )
    rest = f"The best chance among the rest is {outside}."
    if top == 1:
        return f"The chance that {names[0]} is truly the best is {most}. {rest}"
    verdict = f"The first {top:,} run down to {names[top - 1]}"
    if ranks[top - 1] == ranks[top]:
        tied = some([names[k] for k in np.flatnonzero(ranks == ranks[top])], 5)
        verdict = f"The first {top:,} are not settled: {tied} tie at the cut"
    extent = f"is {least}" if least == most else f"runs from {least} to {most}"
    return (
        f"**{verdict}.** For the first {top:,}, the chance of truly being among the best {top:,} "
        f"{extent}. {rest}"
    )
