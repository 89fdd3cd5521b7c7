"""A term's levels: the list of all with their means and ranks, and one contrast."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from crossedlib._figure_text import short
from crossedlib._results import _formats
from crossedlib._results._fitted import Fit
from crossedlib.compendium import book
from crossedlib.compendium.report import _tables, _words
from crossedlib.compendium.report._start import file_name, panels, save
from crossedlib.compendium.report._words import between, in_units, name, named, percent, span
from crossedlib.plots import draw_ranges

_ALL, _AT_EACH_END = 300, 25  # how many levels are listed
_OPTIONS = ("method", "confidence", "top", "lowest_first", "max_ranked")  # of `league`


def effects(fit: Fit, term: str, league: pd.DataFrame) -> None:
    """List and draw a term's `league` table, or both ends of a very long one, and save it whole."""
    method, confidence = league.attrs["method"], league.attrs["confidence"]
    book.say(f"### Effects of {name(term)}")
    if fit.variance_components["variance"][term] == 0:
        book.say(f"""
            The variance is estimated as zero, so every estimate is zero and there is nothing to
            rank. The widest {percent(confidence)} interval by `{method}` is
            ±{in_units(fit)(league["upper"].max())}.""")
    else:
        _list(fit, term, league)
    if term in fit.factors and league["eblup"].any():
        (what, columns), most = quantity(league), len(league) if len(league) <= 60 else 30
        figure, [ax] = panels(most, width=6.4)
        across = f"{what.capitalize()} ({_words.response(fit)})"
        draw_ranges(ax, league[columns], across, most=most, zero=what == "effect")
        book.figure(figure, file_name("effects", fit, term), alt=f"The {what}s, with intervals.")
    if term in fit.factors and (top := league.attrs["top"]) and "p_top" not in league:
        book.say(f"With only {len(league):,} levels, all are in the first {top:,}.")
    if term in fit.factors and "best" not in league:
        book.say("""
            Ranges of rank that are slow at this size are left out. `--top` gives them for one
            level at a time. For all at once, give `--engine exact` and a larger `--max-ranked`.""")
    asked = {key: league.attrs[key] for key in _OPTIONS}
    save(fit, league, file_name("effects", fit, term), lambda f: _tables.league(f, term, **asked))


def contrast(fit: Fit, first: Hashable, second: Hashable, difference: pd.Series) -> None:
    """Put into words the `fit.contrast` of one level less another."""
    size = _words.with_interval(difference, in_units(fit), difference.attrs["confidence"])
    book.say(f"**{name(difference.name)}.** {named([first])} less {named([second])} is {size}.")


def quantity(league: pd.DataFrame) -> tuple[str, list[str]]:
    """What the page shows of each level, and its columns. No mean suits a level that is nested."""
    if "mean" in league and not league.attrs.get("nested"):
        return "adjusted mean", ["mean", "mean_lower", "mean_upper"]
    return "effect", ["eblup", "lower", "upper"]


def legend(fit: Fit, term: str, league: pd.DataFrame) -> str:
    """What that quantity means."""
    if term not in fit.factors:
        return "An effect here is what a cell adds to the sum of its two levels' effects."
    if quantity(league)[0] == "effect":
        text = f"An effect is how far one {name(term)} lies above what the fixed terms give it"
    else:
        over = f"over very many levels of {name(_words.other_factor(fit, term))}"
        over = "in the long run" if _tables.layout(fit).nested else over
        fixed = ", with the fixed terms at their average" * _tables.has_covariates(fit)
        text = f"An adjusted mean is what one {name(term)} would average {over}{fixed}"
    return f"{text}. It discounts luck, good or bad."


def _list(fit: Fit, term: str, league: pd.DataFrame) -> None:
    """The table on the page. With `top`, it goes on a little past the line."""
    first = min(max(_AT_EACH_END, (league.attrs["top"] or 0) + 5), _ALL)
    hidden = len(league) - first - _AT_EACH_END
    if len(league) <= (_ALL if term in fit.factors else 0) or hidden <= 1:
        shown = spelt(fit, league)
    else:
        shown = spelt(fit, league.take(np.r_[:first, -_AT_EACH_END:0]))
        gap = pd.DataFrame({shown.columns[0]: [f"({hidden:,}\N{NBSP}more)"]})
        shown = pd.concat([shown[:first], gap, shown[first:]])
    caption = legend(fit, term, league)
    if "best" in league:
        apart, pairs = (league["best"] - 1).sum(), len(league) * (len(league) - 1) // 2
        caption += f" With all pairs compared at once, {apart:,} of {pairs:,} can be told apart."
    book.table(shown, index=False, caption=caption)


def spelt(fit: Fit, lines: pd.DataFrame) -> pd.DataFrame:
    """Some lines of a `league` table, as the page shows them."""
    number, (what, (value, lower, upper)) = in_units(fit), quantity(lines)
    shown = {what: list(map(number, lines[value]))}
    level = percent(lines.attrs["confidence"])
    shown[f"{level} interval"] = between(lines[lower], lines[upper], number)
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
    return pd.DataFrame({"level" if heading in shown else heading: map(short, lines.index)} | shown)
