"""The library's results, gathered as a report needs them."""

import math
from collections.abc import Collection, Hashable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossedlib._errors import CrossedError
from crossedlib._mse._methods import DEFAULT_METHOD
from crossedlib._results._diagnostics import MENDED_BY_ROBUST
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import model_based
from crossedlib._results._leaders import MANY_RECORDS, level_means
from crossedlib.compendium.report._start import quietly


class Layout(NamedTuple):
    """How the records lie."""

    counts: np.ndarray  # the records in each observed cell
    records: dict[str, np.ndarray]  # by factor, those of each level
    met: dict[str, np.ndarray]  # by factor, how many of the other's levels each level has met

    @property
    def nested(self) -> list[str]:
        """The factor, if any, whose levels each lie within one level of the other."""
        return [factor for factor, met in self.met.items() if met.max() == 1]

    @property
    def full(self) -> bool:
        """Whether every cell has a record."""
        return len(self.counts) == math.prod(map(len, self.met.values()))


@lru_cache(maxsize=1)
def layout(fit: Fit) -> Layout:
    """The sums of `fit.cell_counts`, which is slow to list for millions of cells."""
    counts = fit.cell_counts
    codes = dict(zip(fit.factors, counts.index.codes, strict=True))  # type: ignore[attr-defined]
    records = {factor: np.bincount(code, counts).astype(int) for factor, code in codes.items()}
    return Layout(
        counts.to_numpy(int), records, {f: np.bincount(code) for f, code in codes.items()}
    )


def has_covariates(fit: Fit) -> bool:
    """Whether the fixed part is more than an intercept."""
    return any(fit.fixed_effects.index != "Intercept")


def chosen(fit: Fit, robust: bool | None = None) -> Fit:
    """`fit.robust()` if a check fails that it mends, or else the fit. `robust` overrules that."""
    if robust is None:
        with quietly():  # on a copy, so that the fit which is chosen still gives its warnings
            needed = bool(mended(fit.robust()))
        return fit.robust() if needed else fit
    return fit.robust() if robust else model_based(fit)


def mended(fit: Fit) -> list[str]:
    """The departures from the model that `robust` allows for: slopes, spread and tails."""
    failed = [check for check in MENDED_BY_ROBUST if not fit.diagnostics["passed"][check]]
    return failed + ["tails"] * bool(fit.variance_intervals().attrs["heavy_tails"])


def beside_labels(table: pd.DataFrame, labels: Collection[Hashable]) -> pd.DataFrame:
    """A column with a factor's name, such as `rank`, becomes `rank.1`, as pandas reads it."""
    return table.rename(columns={name: f"{name}.1" for name in labels})


def league(
    fit: Fit,
    term: str,
    method: str = DEFAULT_METHOD,
    confidence: float = 0.95,
    *,
    top: int | None = None,
    lowest_first: bool = False,
    max_ranked: int = 3_000,
) -> pd.DataFrame:
    """A term's `random_effects` in order of rank and, for a factor, its ranks and means.

    A factor's further columns are

    - rank, best, worst: `fit.ranks`, whose bounds hold for all levels at once;
    - mean, mean_lower, mean_upper: the level's mean response, over the population of the other
      factor and with the fixed terms at their average over the records;
    - best_alone, worst_alone: the bounds of `fit.ranks` for one level at a time;
    - p_top, if `top` is less than the number of levels: the chance of being among the first `top`;
    - observed_mean: the plain mean of the level's records.

    Past `max_ranked` levels, and where an iterative fit lacks them, best and worst are left out.
    If there are also over a million records, so are best_alone and worst_alone, unless `top` is
    given.
    """
    table = fit.random_effects(term, method, confidence)
    means = alone = pd.DataFrame(index=table.index)
    notes = dict(table.attrs)
    if term in fit.factors:
        few = len(table) <= max_ranked
        line = top if top is not None and top < len(table) else None
        table["rank"] = table["eblup"].rank(method="min", ascending=lowest_first).astype(int)
        if few:
            with suppress(CrossedError):  # an iterative fit does not have every pair's error
                together = fit.ranks(term, method, confidence, lowest_first=lowest_first)
                table[together.columns] = together
        if few or line is not None or fit.n_obs <= MANY_RECORDS:
            alone = fit.ranks(
                term, method, confidence, simultaneous=False, top=line, lowest_first=lowest_first
            )
            table["rank"] = alone.pop("rank")
        means, notes["nested"] = level_means(fit, term, method, confidence)

    table = table.assign(method=method, confidence=confidence, **means)
    table = table.assign(**alone.rename(columns={"best": "best_alone", "worst": "worst_alone"}))
    if "observed_mean" in table:  # the released columns keep their places
        table["observed_mean"] = table.pop("observed_mean")
    table = table.sort_values("eblup", ascending=lowest_first, kind="stable")
    table.attrs = alone.attrs | notes
    table.attrs.update(top=top, lowest_first=lowest_first, max_ranked=max_ranked)
    return table
