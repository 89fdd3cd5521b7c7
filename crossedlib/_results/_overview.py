"""Which effects, means and curves put a model's covariates in a few lines."""

import math

import pandas as pd

from crossedlib._design._covariates import Covariates
from crossedlib._design._shapes import is_straight
from crossedlib._results._effects import Effects
from crossedlib._results._for_reports import quietly

GROUPS = 6  # the most whose own effects are listed or drawn
_COMBINATIONS = 300  # of categories, past which they are not tested
_MEANS, _CURVES = 24, 3  # the most that fit in an opening


def questions(covariates: Covariates, group: list[str]) -> list[tuple[str, str | None]]:
    """The average effects, each a covariate and any `by`, that put a group into simple words."""
    sizes = covariates.categories(group)
    if len(group) > 2 or math.prod(sizes.values()) > _COMBINATIONS:
        return []
    simple = [each for each in group if each in sizes or is_straight(covariates, each)]
    simple.sort(key=lambda each: sizes.get(each, 0))  # a slope, or else the fewer categories
    averages: list[tuple[str, str | None]] = [(each, None) for each in simple]
    if len(simple) == 2 and sizes:
        return [(simple[0], simple[1]), *averages]
    return averages


def few_means(effects: Effects, groups: list[list[str]]) -> dict[str, pd.DataFrame]:
    """The adjusted means of each group's categories, together or else singly, while they fit."""
    tables, room = {}, _MEANS
    for group in groups:
        together = list(effects.covariates.categories(group))
        for names in [together] if effects.count(together) <= room else [[n] for n in together]:
            if names and effects.count(names) <= room:
                means = effects.means(names).dropna(subset="estimate")
                if len(means):
                    tables[" × ".join(names)] = means
                room -= len(means)
    return tables


def few_curves(effects: Effects, groups: list[list[str]]) -> list[tuple[str, list[str], dict]]:
    """Each number that has a curve, or a line for each category: it, those, and its `curves`."""
    found: list[tuple[str, list[str], dict]] = []
    for group in groups:
        names = list(effects.covariates.categories(group))
        by = names if effects.count(names) <= GROUPS else []
        for number in (each for each in group if each not in names):
            if len(found) < _CURVES and (by or not is_straight(effects.covariates, number)):
                with quietly():  # of course the ends of a curve rest on few records
                    lines = effects.curves(number, by)
                if any(line["estimate"].notna().sum() > 1 for line in lines.values()):
                    found.append((number, by, lines))
    return found
