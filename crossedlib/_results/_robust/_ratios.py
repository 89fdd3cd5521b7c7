"""The noise of any cell over the model's, as its row's ratio times its column's: (13.17)."""

from typing import NamedTuple

import numpy as np

from crossedlib._estimator._table import Table
from crossedlib._results._robust._excess import prior_df
from crossedlib._results._robust._weights import FACTORS


class Ratio(NamedTuple):
    """Variances over the model's, and the degrees of freedom of each."""

    value: np.ndarray
    df: np.ndarray


def moderated(table: Table, observed: list[Ratio]) -> list[Ratio]:
    """For the rows and the columns: each level's ratio, drawn towards 1 as in (13.3).

    The factor with fewer levels has more records in each, so it goes first. If they have equally
    many, the one whose ratios vary more does. The second answers only for what the first leaves.
    """
    order = sorted(FACTORS, key=lambda f: (len(observed[f].df), -np.var(observed[f].value)))
    explained, found = np.ones(len(table.count)), {}
    for factor in order:
        ratio, nu = observed[factor]
        records = table.totals(table.count, factor)
        ratio = ratio / (table.totals(table.count * explained, factor) / records)
        d = prior_df(ratio, nu)
        found[factor] = Ratio(1 + nu / (nu + d) * (ratio - 1), nu + d)
        explained = found[factor].value.take(table.level(factor))
    return [found[factor] for factor in FACTORS]


def product(ratios: list[Ratio], levels: np.ndarray, seen: np.ndarray | None = None) -> Ratio:
    """At each (row, column) in `levels`. A level that was not `seen` has the model's variance."""
    value, doubt = np.ones(levels.shape[1]), np.zeros(levels.shape[1])
    for factor, ratio in zip(FACTORS, ratios, strict=True):
        known = True if seen is None else seen[factor]
        value *= np.where(known, ratio.value[levels[factor]], 1)
        doubt += known / ratio.df[levels[factor]]
    with np.errstate(divide="ignore"):
        return Ratio(value, 1 / doubt)
