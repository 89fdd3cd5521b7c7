"""A term's levels: the list of all with their means and ranks, and one contrast."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from crossedlib._figure_text import distinct, short
from crossedlib._results import _formats, _leaders
from crossedlib._results._fitted import Fit
from crossedlib.compendium import book
from crossedlib.compendium.report import _words
from crossedlib.compendium.report._start import file_name, save
from crossedlib.compendium.report._words import in_units, name, percent, span

_ALL, _AT_EACH_END = 300, 25  # how many levels are listed
_OPTIONS = ("method", "confidence", "top", "lowest_first", "max_ranked")  # of `league`


def effects(fit: Fit, term: str, league: pd.DataFrame) -> None:
    """List a term's `league` table, or both ends of a long one, and save it whole."""
    book.say(f"### Effects of {name(term)}")
    if fit.variance_components["variance"][term] == 0:
        book.say("The variance is estimated as zero, so there is nothing to rank.")
    else:
        _list(fit, term, league)
    if term in fit.factors and "best" not in league:
        book.say("""
            Ranges of rank that are slow at this size are left out. <span class="hint">`--top` gives
            them for one level at a time. For all at once, give `--engine exact` and a larger
            `--max-ranked`.</span>""")
    asked = {key: league.attrs[key] for key in _OPTIONS}
    save(fit, league, file_name("effects", fit, term), lambda f: _leaders.league(f, term, **asked))


def contrast(fit: Fit, first: Hashable, second: Hashable, difference: pd.Series) -> None:
    """Put into words the `fit.contrast` of one level less another."""
    size = _words.with_interval(difference, in_units(fit), difference.attrs["confidence"])
    pair = " less ".join(_words.quoted([first, second]))
    book.say(f"**{name(difference.name)}.** {pair} is {size}.")


def quantity(league: pd.DataFrame) -> tuple[str, list[str]]:
    """What the page shows of each level, and its columns. No mean suits a level that is nested."""
    if "mean" in league and not league.attrs.get("nested"):
        return "adjusted mean", ["mean", "mean_lower", "mean_upper"]
    return "effect", ["eblup", "lower", "upper"]


def legend(fit: Fit, term: str, league: pd.DataFrame) -> str:
    """What that quantity means."""
    if term not in fit.factors:
        return "An effect here is what a cell adds to the sum of its two levels' effects."
    text = "An effect is how far a level lies above what the fixed terms give it"
    if quantity(league)[0] != "effect":
        text = "An adjusted mean is what a level would average in the long run, on equal terms"
    return f"{text}. It discounts luck, good or bad."


def _list(fit: Fit, term: str, league: pd.DataFrame) -> None:
    """The table on the page. With `top`, it goes on a little past the line."""
    first = min(max(_AT_EACH_END, (league.attrs["top"] or 0) + 5), _ALL)
    hidden = len(league) - first - _AT_EACH_END
    if len(league) <= (_ALL if term in fit.factors else 0) or hidden <= 1:
        shown = spelt(fit, league, np.arange(len(league)))
    else:
        shown = spelt(fit, league, np.r_[:first, -_AT_EACH_END:0])
        gap = pd.DataFrame({shown.columns[0]: [f"({hidden:,}\N{NBSP}more)"]})
        shown = pd.concat([shown[:first], gap, shown[first:]])
    book.table(shown, index=False, caption=legend(fit, term, league))


def spelt(fit: Fit, league: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
    """Some lines of a `league` table, as the page shows them."""
    lines, number, (what, columns) = league.take(places), in_units(fit), quantity(league)
    values, intervals = _words.columns(lines[columns], number)
    shown = {what: values, f"{percent(lines.attrs['confidence'])} interval": intervals}
    if "mean" in lines:
        shown["observed mean"] = list(map(number, lines["observed_mean"]))
        shown["rank"] = [f"{rank:,}" for rank in lines["rank"]]
    for heading, suffix in {"range of rank": "_alone", "range, all at once": ""}.items():
        if f"best{suffix}" in lines:
            pairs = lines[[f"best{suffix}", f"worst{suffix}"]].to_numpy()
            shown[heading] = [span(pair).replace(" ", "\N{NBSP}") for pair in pairs]
    if "p_top" in lines:
        chances = [_formats.chance(p, lines.attrs["mc_error"]) for p in lines["p_top"]]
        shown[f"chance of top {lines.attrs['top']:,}"] = chances
    shown["records"] = [f"{n:,}" for n in lines["n"]]
    heading = short(tuple(lines.index.names))
    if heading in [*shown, "range, all at once"]:
        heading = "level"
    if "mean" not in league:  # cells, of which there may be millions, and which no sentence names
        return pd.DataFrame({heading: distinct(lines.index)} | shown)
    labels = distinct(league.index)
    return pd.DataFrame({heading: [labels[place] for place in places]} | shown)
