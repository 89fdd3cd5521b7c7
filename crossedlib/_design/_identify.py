"""Refuse a design or a response from which the variances cannot be had."""

import numpy as np
import pandas as pd
from scipy import sparse

from crossedlib._design._basis import indicators
from crossedlib._design._design import Design
from crossedlib._errors import CrossedError, warn
from crossedlib._estimator._table import CELL, COL, ROW


def check_layout(design: Design) -> None:
    """Refuse a pattern of records in which one variance cannot be told from another."""
    table, cells = design.table, len(design.table.count)
    row, col = (labels.name for labels in design.labels)
    interaction = ":".join(design.formula.interaction or ())
    if table.h == 1:
        raise CrossedError(f"{col!r} has only one level, and a variance needs at least two.")
    if table.g == table.n:
        raise CrossedError(
            f"Every level of {row!r} has one record, so its effect cannot be told from the error."
        )
    if interaction and cells == table.n:
        raise CrossedError(
            f"With one record in each cell, (1|{interaction}) cannot be told from the error: "
            "drop that term."
        )
    if cells == table.h:
        raise CrossedError(f"{row!r} and {col!r} group the records in the same way.")
    if cells == table.g:
        if interaction:
            raise CrossedError(
                f"{row!r} is nested in {col!r}, so (1|{interaction}) is the same as (1|{row}): "
                "drop the interaction."
            )
        inner, outer = (set(design.formula.groups[str(name)]) for name in (row, col))
        if not outer < inner:  # whoever writes (1|a/b) knows
            warn(
                f"{row!r} is nested in {col!r}, not crossed with it.",
                advice="The fit is valid, but the paper's theory does not apply.",
            )
    for name, term in design.terms.items():
        levels = (table.g, table.h, cells)[term]
        if table.p >= levels and table.level_covariates[term].rank == levels:
            raise CrossedError(
                f"The fixed effects can fit each level of {name!r} exactly, which leaves nothing "
                "for its variance. Take the terms that do so out of the fixed part."
            )


def check_residual(design: Design) -> None:
    """Refuse a response that the effects explain exactly: its likelihood has no maximum."""
    table, interaction = design.table, design.formula.interaction
    if not _explained_by(design, [CELL] if interaction else [ROW, COL]):
        return
    if not interaction and table.n <= table.g + table.h + table.p - 2:
        raise unidentified(design)  # so few records can always be fitted exactly
    cause = "the same within each cell" if interaction else "exactly additive"
    raise CrossedError(
        f"{_agreement(design)} There is no model to fit: once the fixed effects are removed, "
        f"{design.formula.response} is {cause}, and no residual variation is left to estimate."
    )


def _agreement(design: Design) -> str:
    """What it means that there is no error, for someone who asks whether raters agree."""
    table, names = design.table, [repr(labels.name) for labels in design.labels]
    row, col = names
    if len(table.count) == table.g:  # nested, so there are no raters
        return f"The records of each level of {row} agree exactly."
    for subject, rater in ((ROW, COL), (COL, ROW)):
        if _explained_by(design, [subject]):
            return (
                f"The levels of {names[rater]} agree exactly about each level of {names[subject]}, "
                "so its reliability is 1."
            )
    if design.formula.interaction and not _explained_by(design, [ROW, COL]):
        return "The repeats agree exactly: keep one record a cell, and drop the interaction."
    agreement = "less"
    if table.complete and not design.formula.fixed_columns:
        y = pd.Series(design.y)
        own, other = (y.groupby(table.level(t)[design.cell]).mean().var() for t in (ROW, COL))
        agreement = f"{own / (own + other):.6g}"
    return (
        f"The levels of {col} agree about {row}, but for a constant offset each. So the "
        f"reliability of {row} is 1 for consistency, and {agreement} for agreement."
    )


def _explained_by(design: Design, terms: list[int]) -> bool:
    """Whether the fixed effects, and an effect for each level of these terms, fit y exactly."""
    from scipy.sparse.linalg import lsmr

    y = design.basis.columns[-1]
    blocks = [sparse.csr_array(design.basis.columns[:-1].T)]
    blocks += [indicators(design.table.level(term)[design.cell]) for term in terms]
    size = np.linalg.norm(y)
    left = lsmr(sparse.hstack(blocks), y / size, atol=1e-14, btol=1e-14, maxiter=1000)[3]
    return bool(left <= max(1e-11, design.basis.y_noise / size))


def unidentified(design: Design) -> CrossedError:
    """The refusal of too few records."""
    return CrossedError(
        f"{design.table.n} records with {design.table.p} fixed effects are too few to tell the "
        "variances apart. Use fewer terms, or more data."
    )
