"""Numbers and labels as a report's sentences and tables spell them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crossedlib._figure_text import distinct, short
from crossedlib._results import _formats
from crossedlib._results._fitted import Fit
from crossedlib._results._formats import Spell, more_digits
from crossedlib.compendium import book

FEW_DF = 4  # below this, a 95% interval is over 40% wider than a normal one, and the page says why


def in_units(fit: Fit) -> Spell:
    """A format for the response's units: to three figures of the residual standard deviation."""
    last_place = math.floor(math.log10(fit.variance_components["sd"].iloc[-1])) - 2

    def spell(value: float, *, more: int = 0) -> str:
        place = last_place - more
        if -9 <= last_place <= 6:  # beyond these, the zeros are too many to count
            return f"{value:z,.{max(-place, 0)}f}".replace("-", "−")
        if value == 0:
            return "0"
        decimals = max(math.floor(math.log10(abs(value))) - place, 0)
        return f"{value:.{decimals}e}".replace("-", "−")

    return spell


def figures(value: float, digits: int = 4, *, more: int = 0) -> str:
    """A number to so many significant figures."""
    return _formats.number(value, digits + more).replace("-", "−")


def coefficient(value: float, *, more: int = 0) -> str:
    """A reliability, which is never rounded up to 1."""
    text = f"{value:.{3 + more}f}"
    return f">0.{'9' * (3 + more)}" if float(text) == 1 else text


def percent(confidence: float) -> str:
    """A confidence level."""
    return f"{100 * confidence:g}%"


def between(lower: Iterable[float], upper: Iterable[float], spell: Spell) -> list[str]:
    """A column of intervals, each with digits enough. None breaks across lines."""
    column = []
    for low, high in zip(lower, upper, strict=True):
        more = more_digits(low, high, spell)
        column.append(f"{spell(low, more=more)}\N{NBSP}to\N{NBSP}{spell(high, more=more)}")
    return column


def columns(lines: pd.DataFrame, spell: Spell) -> tuple[list[str], list[str]]:
    """Estimates and their intervals for a table. All have the digits that the shortest needs."""
    numbers = lines.to_numpy()
    more = max(more_digits(lower, upper, spell, sided=False) for _, lower, upper in numbers)
    spelt = [[spell(value, more=more) for value in line] for line in numbers]
    return [line[0] for line in spelt], ["\N{NBSP}to\N{NBSP}".join(line[1:]) for line in spelt]


def with_interval(line: Any, spell: Spell, confidence: float | None = None, after: str = "") -> str:
    """An estimate, then `after`, then its limits in brackets. A `confidence` is spelt out."""
    is_result = "estimate" in line.index if isinstance(line, pd.Series) else False
    estimate, lower, upper = line[["estimate", "lower", "upper"]] if is_result else line
    value = spell(estimate, more=more_digits(lower, upper, spell))
    level = f"{percent(confidence)} interval " if confidence else ""
    return f"{value}{after} ({level}{between([lower], [upper], spell)[0]})"


def listed(items: Sequence[str]) -> str:
    """As in: a, b and c."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def span(values: Iterable[int]) -> str:
    """The range of some counts."""
    low, high = np.min(np.asarray(values)), np.max(np.asarray(values))
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def name(label: object) -> str:
    """A column's name, short and safe inside `book.say`."""
    return book.plain(short(label))


def quoted(labels: Iterable[object]) -> list[str]:
    """A whole set of labels, each short, distinct from the others, in quotes and safe to say."""
    return [f"“{book.plain(text)}”" for text in distinct(labels)]


def some(names: Sequence[str], most: int = 3) -> str:
    """The first few, and a count of the rest."""
    if len(names) <= most:
        return listed(names)
    return listed([*names[:most], f"{len(names) - most:,} more"])


def count(number: float, noun: str) -> str:
    """So many of one of the report's own nouns, and never of a column's name: 3 raters."""
    return f"1 {noun}" if number == 1 else f"{number:,.10g} {noun}s"


def counted(levels: int, factor: str, role: str = "") -> str:
    """So many of a factor's levels: "7 levels of gen" or, in a role, "10 parts (PartNo)"."""
    if not role:
        return f"{count(levels, 'level')} of {name(factor)}"
    if factor.casefold() in (role, f"{role}s"):
        return count(levels, role)
    return f"{count(levels, role)} ({name(factor)})"
