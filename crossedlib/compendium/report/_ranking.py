"""The opening for a ranking: who leads, by how much, and who else may be as good."""

import numpy as np
import pandas as pd
from scipy import stats

from crossedlib._results import _formats
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import categorical, cell_means, cullis
from crossedlib.compendium.report import _words as words
from crossedlib.compendium.report._checking import noise
from crossedlib.compendium.report._levels import legend, quantity, spelt
from crossedlib.compendium.report._model import differences
from crossedlib.compendium.report._start import Answer, panels, quietly
from crossedlib.compendium.report._tables import MANY_RECORDS, has_covariates
from crossedlib.compendium.report._words import named, with_interval
from crossedlib.plots import draw_ranges

_RIVALS = 150  # the most that are compared with the first, beyond those shown
_PAIRS = 15  # the fewest for a paired t interval


def ranking(fit: Fit, factor: str, league: pd.DataFrame) -> Answer:
    """The headline, the rivals and the figure all rest on one table of gaps behind the first."""
    method, confidence, top = (league.attrs[key] for key in ("method", "confidence", "top"))
    shown, what = league.head(np.clip((top or 0) + 3, 10, 18)), quantity(league)[0]
    table = spelt(fit, shown).drop(columns=["range, all at once", "records"], errors="ignore")
    cut = f"These are the first {len(shown)}; the list goes on below. " * (len(shown) < len(league))
    level, variances = words.percent(confidence), fit.variance_components["variance"]
    basis = f"{what}s are empirical best linear unbiased predictions with {level} intervals"
    basis += f' (<code>method="{method}"</code>)'
    spread, note = differences(fit, factor, confidence), cut + legend(fit, factor, league)
    if variances[factor] == 0:
        lead = [f"**The {words.counted(len(league), factor)} show no differences beyond noise.**"]
        return Answer(lead, [spread], table, None, "", [note], basis, "")

    with quietly():
        reliability = cullis(fit, factor)
    # A paired t does not discount luck, so it serves only where there is little to discount.
    paired = fit.is_robust and reliability >= 0.9 and not has_covariates(fit)
    gaps, whole = _gaps(fit, factor, league, len(shown), paired=paired)
    lead = [_leader(fit, factor, league, gaps, whole=whole)]
    if "p_top" in league:
        lead.insert(0, _at_the_cut(league, top))
    if fit.variance_intervals(confidence)["lower"][factor] == 0:
        lead = ["**{}.** Their{}".format(*spread.rsplit(": their", 1)), *lead]
        lead[1:], spread = [paragraph.replace("**", "") for paragraph in lead[1:]], ""
    parts = [
        f"{words.figures(variances[term])} for {words.name(term)} ({_formats.share(share)})"
        for term, share in zip(variances.index, fit.variance_components["share"], strict=True)
    ]
    spread += (
        f" The variances are {words.listed(parts)}. The {what}s have a reliability (or "
        f"heritability) of {words.coefficient(reliability)}, where 1 is exact."
    )

    figure, [ax] = panels(len(shown), width=4.4)
    across = f"Gap behind the first ({words.response(fit)})"
    draw_ranges(ax, gaps.iloc[: len(shown), :3].astype(float), across, zero=True)
    if top and top < len(shown):
        ax.axhline(top - 0.5, color="0.3", linewidth=0.8, linestyle="--")
    note += " In the figure, a bar that stays right of zero is clearly behind the first."
    if "best_alone" in league:
        close, reaches = gaps["lower"][: len(shown)] <= 0, shown["best_alone"] == 1
        if (close & ~reaches).any():
            note += " A bar can cross zero though the range of rank lacks 1, since the first place"
            note += " means beating all the others too."
        if (reaches & ~close).any():
            note += " Go by that bar: a range of rank is more cautious, and may still include 1."
    familiar = ""
    if gaps["paired"].any():
        others = "levels of " + words.name(words.other_factor(fit, factor))
        familiar = (
            f"Where two met the same {others}, their gap is the observed one, with a paired t "
            "interval. That uses only their own differences, so it is the best guide to who leads."
        )
        basis += ", and gaps between matched levels have paired t intervals"
    more = [spread.strip(), noise(fit, categorical(fit), confidence)]
    alt = "Each leader's gap behind the first, with its interval."
    return Answer(lead, more, table, figure, alt, [note], basis, familiar)


def _gaps(
    fit: Fit, factor: str, league: pd.DataFrame, shown: int, *, paired: bool
) -> tuple[pd.DataFrame, bool]:
    """The gaps of those shown and of other possible rivals, and whether that is all of them."""
    method, confidence = league.attrs["method"], league.attrs["confidence"]
    sign, first = -1 if league.attrs["lowest_first"] else 1, league.index[0]
    # A difference's error is at most the sum of two errors, so intervals that lie apart settle it.
    lower, upper = league["lower"].to_numpy(), league["upper"].to_numpy()
    overlapping = shown + np.flatnonzero(((upper >= lower[0]) & (lower <= upper[0]))[shown:])
    most = _RIVALS if fit.n_obs <= MANY_RECORDS and fit.engine != "iterative" else 0
    levels = league.index[np.r_[:shown, overlapping[:most]]]
    cells = cell_means(fit, factor, levels) if paired else np.empty((len(levels), 0))
    met, lines = ~np.isnan(cells), [(0.0, 0.0, 0.0, False)]
    for k, rival in enumerate(levels[1:], 1):
        pairs = sign * (cells[0] - cells[k])[met[0]]
        if len(pairs) >= _PAIRS and (met[k] == met[0]).all() and pairs.std() > 0:
            limits = stats.ttest_1samp(pairs, 0).confidence_interval(confidence)
            lines.append((pairs.mean(), limits.low, limits.high, True))
        else:
            gap = fit.contrast(factor, {first: sign, rival: -sign}, method, confidence)
            lines.append((gap["estimate"], gap["lower"], gap["upper"], False))
    columns = ["estimate", "lower", "upper", "paired"]
    return pd.DataFrame(lines, levels, columns), len(overlapping) <= most


def _leader(fit: Fit, factor: str, league: pd.DataFrame, gaps: pd.DataFrame, *, whole: bool) -> str:
    """A paragraph on the first level, the second, and any others that are not clearly behind."""
    (what, columns), number, second = quantity(league), words.in_units(fit), gaps.iloc[1]
    tied, field = int((league["rank"] == 1).sum()), words.counted(len(league), factor)
    rest = gaps[max(tied, 2) :]
    close, clear = rest.index[rest["lower"] <= 0], tied == 1 and second["lower"] > 0
    first, gap = named(league.index[:1]), with_interval(second, number)
    gap = f" The gap to the second, {named(league.index[1:2])}, is {gap}." * (tied == 1)
    if tied > 1:
        verdict = f"{named(league.index[:tied])} tie for first of {field}"
    elif not clear and second["estimate"] < 0.1 * second["upper"]:
        verdict = f"{named(league.index[:2])} all but tie for first of {field}"
    else:
        behind = "every other" if clear and whole and close.empty else "the second"
        verdict = f"{first} comes first of {field}, {'and is' if clear else 'but is not'} "
        verdict += f"clearly ahead of {behind}"
    value = with_interval(league[columns].iloc[0], number, league.attrs["confidence"])
    end = "lowest" if league.attrs["lowest_first"] else "highest"
    said = f"**{verdict}.** The {end} {what} is {value}.{gap}"
    others = "the rest" if whole else f"the {len(rest):,} others compared"
    if close.empty:
        return said + f" All {others} are clearly behind." * (
            len(rest) > 0 and not (clear and whole)
        )
    rivals = (
        f"{len(close) if len(close) > 1 else 'one'} may equal or beat the first: {named(close, 4)}"
    )
    if len(close) == len(rest) > 1 and (len(gaps) == len(league) or not whole):
        rivals = "none is clearly behind the first"
    why = " Such a rival trails the second on average, but its gap is less certain." * int(clear)
    return f"{said} Of {others}, {rivals}.{why}"


def _at_the_cut(league: pd.DataFrame, top: int) -> str:
    """Who takes the last of the first `top` places, and how safe those places are."""
    (last, next_), chance = league["rank"].iloc[top - 1 : top + 1], league["p_top"].to_numpy()
    said = f"The first {top:,} run down to {named(league.index[top - 1 : top])}"
    if last == next_:
        places = "place" if last == top else f"{top - last + 1:,} places"
        tied = named(league.index[league["rank"] == last], 5)
        said = f"The first {top:,} are not settled: {tied} tie for the last {places}"
    low, high, outside = (
        _formats.chance(p, league.attrs["mc_error"])
        for p in (chance[:top].min(), chance[:top].max(), chance[top:].max())
    )
    return (
        f"**{said}.** For the first {top:,}, the chance of truly being among the best {top:,} runs "
        f"from {low} to {high}. The best chance among the rest is {outside}."
    )
