"""The opening for a ranking: who leads, by how much, and who else may be as good."""

import numpy as np
import pandas as pd

from crossedlib._drawing import draw_ranges, panels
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

_FEWEST, _MOST = 10, 18  # the lines of an opening's table


def ranking(fit: Fit, factor: str, league: pd.DataFrame) -> Answer:
    """The headline, the rivals and the figure all rest on one table of gaps behind the first."""
    method, confidence, top = (league.attrs[key] for key in ("method", "confidence", "top"))
    shown, what = min(np.clip((top or 0) + 3, _FEWEST, _MOST), len(league)), quantity(league)[0]
    table, note = spelt(fit, league, np.arange(shown)), legend(fit, factor, league)
    table = table.drop(columns=["range, all at once", "records"], errors="ignore")
    if len(league) > _FEWEST:  # the section has the rest
        table = table.drop(columns="range of rank", errors="ignore")
        note = f"These are the first {shown} of {len(league):,}. {note}"
    else:
        note += " A range of rank is where the true rank probably lies."
    if "p_top" in league:
        note += " Chances are simulated, so they can differ slightly between equals."
    basis = (
        f"{what}s are empirical best linear unbiased predictions with "
        f'{words.percent(confidence)} intervals (<code>method="{method}"</code>)'
    )
    sd = fit.variance_intervals(confidence).loc[factor, ["variance", "lower", "upper"]] ** 0.5
    unclear = (
        f"**The data cannot tell the {words.counted(len(league), factor, 'candidate')} apart.** "
        f"The SD of their true values is {with_interval(sd, words.in_units(fit), confidence)}."
    )
    more = [noise(fit, categorical(fit), confidence)]
    if sd["variance"] == 0:
        return Answer([unclear], more, table, None, "", [note], basis, "")

    with quietly():  # of the model's own errors, on which a robust page does not rest
        cullis = words.coefficient(_leaders.cullis(fit, factor))
        gaps = _leaders.gaps(fit, factor, league, shown)
    more.insert(0, f"The {what}s have a reliability (Cullis's) of {cullis}, where 1 is perfect.")
    if sd["lower"] == 0 and not (gaps["lower"] > 0).any():
        return Answer([unclear], more, table, None, "", [note], basis, "")
    names = words.quoted(league.index)
    lead = [_leader(fit, factor, league, gaps, names)]
    if "p_top" in league:
        lead.insert(0, _at_the_cut(league, top, names))

    figure, [ax] = panels(shown, width=5.6)
    draw_ranges(ax, gaps[:shown], f"Gap behind the first ({response(fit)})", zero=True, names=0.7)
    note += " In the figure, a bar that stays right of zero is clearly behind the first."
    if gaps["pairs"].any():
        basis += ", and gaps have paired t intervals where the records allow"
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
    verdict = f"{names[0]} comes first of {field}"
    if tied > 1:
        verdict = f"{some(names[:tied])} tie for first of {field}"
    elif second["lower"] <= 0:
        verdict += ", but is not clearly ahead of the second"
    elif close:
        verdict += ", and is clearly ahead of the second, but not of every other"
    else:
        beaten = "every other" if gaps.attrs["whole"] else "the second"
        verdict += f", and is clearly ahead of {beaten}"
    if what == "effect":  # the fixed terms have taken out part of what sets these levels apart
        verdict = apart_from_fixed(fit, verdict)

    value = with_interval(league[columns].iloc[0], number, league.attrs["confidence"])
    end = "lowest" if league.attrs["lowest_first"] else "highest"
    said = f"**{verdict}.** The {end} {what} is {value}."
    lead = f"lead over the second, {names[1]}, is {with_interval(second, number)}."
    if tied == 1 and second["pairs"]:
        both = words.counted(second["pairs"], other_factor(fit, factor))
        said += f" Over the same {both}, its average {lead}"
    elif tied == 1:
        said += f" The {lead}"
    if close:
        others = "the rest" if gaps.attrs["whole"] else f"the {len(rest):,} more that were compared"
        said += f" Of {others}, {len(close):,} cannot be told from the first: {some(close, 4)}."
    return said


def _usual(fit: Fit, factor: str, league: pd.DataFrame, gaps: pd.DataFrame) -> str:
    """The model's own figure for the lead, and why the robust one may be far wider."""
    if not fit.is_robust or league["rank"].iloc[1] == 1:
        return ""
    with quietly():
        usual = _leaders.lead(model_based(fit), factor, league, 1)
    said = f"The model's own figure for the lead is {with_interval(usual, words.in_units(fit))}."
    if gaps["pairs"].iloc[1]:
        said += " That takes every pair to be equally noisy, so go by the first figure."
    elif gaps["df"].iloc[1] < words.FEW_DF < usual["df"]:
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
