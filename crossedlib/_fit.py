"""`fit`: check that a design can identify the model, estimate it, and say what is doubtful."""

from collections.abc import Callable
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from crossedlib._design._design import Design
from crossedlib._design._formula import parse
from crossedlib._design._identify import check_layout, check_residual, unidentified
from crossedlib._engines import estimate_with, exact_engine
from crossedlib._errors import CrossedError, LongWait, listing, warn
from crossedlib._estimator._incomplete._engine import expected_seconds
from crossedlib._estimator._iterative._engine import IterativeEngine
from crossedlib._estimator._likelihood import Engine, equilibrated
from crossedlib._estimator._table import CELL, COL, Table
from crossedlib._results._fitted import Fit

ENGINES = ("auto", "exact", "iterative")

_DENSE_MATRICES = 13  # the most that the incomplete engine holds at once, with intervals
_LONG_WAIT = 10  # seconds
_ITERATIVE = "engine='iterative' (--engine iterative)"
OUT_OF_MEMORY = (
    "There is not enough memory for this model. If it has many fixed effects, merge categories or "
    f"drop terms. If both factors have many levels, use {_ITERATIVE}."
)


def fit(
    formula: str,
    data: pd.DataFrame,
    *,
    reml: bool = True,
    max_levels: int = 10_000,
    engine: Literal["auto", "exact", "iterative"] = "auto",
) -> Fit:
    """Fit a linear model with two crossed random intercepts, and perhaps their interaction.

    Parameters
    ----------
    formula
        As in lme4: ``"y ~ x + (1|a) + (1|b)"``, optionally ``+ (1|a:b)``. The fixed part may hold
        categories and transforms. It is evaluated as Python: use only formulas that you trust.
    data
        One record a line, in any order; it is not changed. Cells may be empty or uneven. Records
        with a missing value are dropped, with a warning.
    reml
        Restricted maximum likelihood if true, and maximum likelihood if false.
    max_levels
        On an incomplete table, the most levels that the smaller factor may have for an exact fit.
        Its memory grows as the square of that number, and its time as the cube.
    engine
        "iterative" takes tables of any size, with a Monte Carlo error far below the standard
        errors. "auto" is "exact" up to `max_levels`, and "iterative" past it.
    """
    if not isinstance(reml, bool | np.bool_):
        raise CrossedError(f"reml must be True or False, not {reml!r}.")
    if not isinstance(max_levels, Real):
        raise CrossedError(f"max_levels must be a number, not {max_levels!r}.")
    if not isinstance(engine, str) or engine not in ENGINES:
        raise CrossedError(f"engine must be one of {listing(ENGINES)}, not {engine!r}.")
    try:
        design = Design(parse(formula), data)
        chosen = _choose(design, engine, max_levels)
        _warn_of_a_wait(design.table, dense=chosen is exact_engine and not design.table.complete)
        check_layout(design)  # which can be a part of that wait
        return fit_design(design, reml=bool(reml), engine=chosen)
    except MemoryError:
        raise CrossedError(OUT_OF_MEMORY) from None


def _choose(design: Design, engine: str, max_levels: float) -> Callable[..., Engine]:
    """The engine that was asked for. "auto" is exact wherever that is allowed."""
    table = design.table
    too_many = not table.complete and table.h > max_levels
    if engine == "iterative" or (engine == "auto" and too_many):
        return IterativeEngine
    if too_many:
        gigabytes = _DENSE_MATRICES * 8 * table.h**2 / 1e9
        raise CrossedError(
            f"The smaller factor, {design.labels[COL].name!r}, has {table.h:,} levels, and the "
            f"exact engine's limit for an incomplete table is {max_levels:,}. Use "
            f"{_ITERATIVE}; or, if you have about {gigabytes:.2g} GB of memory, raise max_levels "
            "(--max-levels)."
        )
    return exact_engine


def _warn_of_a_wait(table: Table, *, dense: bool) -> None:
    """Say if the fit will be slow, and how to shorten the larger part of its time."""
    for_levels, for_fixed = dense and expected_seconds(table), table.n * table.p**2 / 7e8
    if (seconds := for_levels + for_fixed) <= _LONG_WAIT:
        return
    if for_levels > for_fixed:
        message = (
            f"An exact fit of this table may take about {seconds:.0f} seconds, and its intervals "
            f"several times that. {_ITERATIVE} is far quicker, with a small Monte Carlo error."
        )
    else:
        message = (
            f"With {table.p:,} fixed effects, this fit may take about {seconds:.0f} seconds, and "
            "its intervals longer. No engine avoids that. Half as many would take about a quarter "
            "of the time, so merge categories or drop terms that you do not need."
        )
    warn(message, LongWait)


def fit_design(design: Design, *, reml: bool, engine: Callable[..., Engine] = exact_engine) -> Fit:
    """Estimate the model, with the engine that suits the table unless another is given."""
    table = design.table
    with np.errstate(all="ignore"):  # a likelihood with no maximum is reported below
        try:
            estimate = estimate_with(
                engine, table, interaction=CELL in design.terms.values(), reml=reml
            )
        except np.linalg.LinAlgError as error:
            check_residual(design)
            raise unidentified(design) from error
        except CrossedError:  # the iterative engine's equations did not converge
            check_residual(design)
            raise
        if estimate.rho.max() > 1e6 or not estimate.converged:
            check_residual(design)
        if table.n - table.p < 50:
            information = equilibrated(estimate.point.information(reml=True))[0]
            if not np.linalg.eigvalsh(information)[0] > 1e-10:
                raise unidentified(design)

    if not estimate.converged:
        advice = "The usual cause is a residual variance at or near zero."
        if estimate.point.engine_name == "iterative":
            advice += " Try engine='exact' (--engine exact)."
        warn("The fit did not converge, so its numbers are not to be trusted.", advice=advice)
    if zero := [name for name, term in design.terms.items() if estimate.rho[term] == 0]:
        warn(
            f"Singular fit: the variance of {listing(zero)} is estimated as exactly zero, "
            "and so are its effects. The true variance may be small without being zero.",
            lay=f"The estimated variance is zero for {' and for '.join(map(repr, zero))}. "
            "A true variance may be small without being zero.",
        )
    point = estimate.point
    if point.strained:
        warn(
            "A variance is so poorly known in this table that the iterative engine's intervals can "
            "be far out. Its estimates hold.",
            advice="For intervals, use engine='exact' (--engine exact).",
        )
    elif point.sampled and not reml and min(point.traces(True) / point.traces(False)) < 0.95:
        warn(  # it corrects ML's bias with slopes of M1, which that engine has only roughly
            "With so many fixed effects, ML makes the variances too small, and the iterative "
            "engine's default root MSEs can be out by 10% or more.",
            advice="Fit by REML, or with engine='exact' (--engine exact).",
        )
    return Fit(design, estimate)
