"""What a report needs of a fit, and no public result gives."""

import math
import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossedlib._design._covariates import Covariates
from crossedlib._errors import CrossedError, CrossedWarning, warn
from crossedlib._results._diagnostics import MENDED_BY_ROBUST
from crossedlib._results._fitted import Fit


def model_based(fit: Fit) -> Fit:
    """The fit that a robust one came from."""
    return fit._plain if fit.is_robust else fit


def quietly() -> warnings.catch_warnings:
    """For the model's own results beside robust ones. The page does not rest on them."""
    return warnings.catch_warnings(action="ignore", category=CrossedWarning)


def residual_records(fit: Fit, most: int | None) -> pd.DataFrame:
    """The labels, fitted value and residual of each record, from 1, or of the `most` largest."""
    design, residuals, places = fit._design, fit.residuals, np.arange(fit.n_obs)
    if most:
        places = pd.Series(np.abs(residuals.to_numpy())).nlargest(most).index.to_numpy()
    index, values, columns = residuals.index[places], residuals.to_numpy()[places], []
    for factor in fit.factors:
        term = design.term(factor)
        levels = design.table.level(term)[design.cell[places]]
        columns.append(pd.Series(design.labels[term][levels], name=factor))
    columns.append(pd.Series(design.y[places] - values, name="fitted"))
    columns.append(pd.Series(values, name="residual"))
    numbers = index + 1 if pd.api.types.is_integer_dtype(index) else index.to_flat_index()
    return pd.concat(columns, axis=1).set_axis(numbers.rename("record"))


def categorical(fit: Fit) -> list[str]:
    """The covariates that are categories."""
    return [name for name, (_, labels) in fit._design.categories.items() if len(labels) > 1]


def covariates_of(fit: Fit, data: pd.DataFrame | None) -> Covariates | None:
    """The fit's covariates, if it has any and `data` can give them. If it cannot, a warning."""
    if data is None or not fit._design.fixed.kinds:
        return None
    try:
        return Covariates(fit._design, data)
    except CrossedError as error:
        warn(f"There are no adjusted means or average effects. {error}")
        return None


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
    return [*failed, "tails"] if fit.variance_intervals().attrs["heavy_tails"] else failed


def response(fit: Fit) -> str:
    """The formula's left side."""
    return fit._design.formula.response.replace("`", "")


def other_factor(fit: Fit, factor: str) -> str:
    """The factor that this one is crossed with."""
    first, second = fit.factors
    return second if factor == first else first
