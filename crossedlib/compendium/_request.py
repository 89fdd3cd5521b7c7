"""What the user asks of a report: which covariates, and which question. It is quick to import."""

from collections.abc import Iterable
from math import inf

import pandas as pd

from crossedlib._design._decompose import decompose
from crossedlib._design._formula import parse, replace_term
from crossedlib._errors import CrossedError, listing
from crossedlib._headers import match


def decomposed(
    data: pd.DataFrame, formula: str, columns: Iterable[str]
) -> tuple[pd.DataFrame, str]:
    """The data with these covariates split by `crossedlib.decompose`, and the formula to fit.

    Where the formula names none of a covariate's parts, all those that vary take its place.
    """
    row, col = parse(formula).factors
    for column in dict.fromkeys(columns):
        known, data = data.columns, decompose(data, column, row=row, col=col)
        parts = [part for part in data.columns if part not in known]
        used = {name.casefold() for name in parse(formula).fixed_columns}
        if any(part.casefold() in used for part in parts):
            continue
        if not (parts := [part for part in parts if data[part].any()]):
            raise CrossedError(f"{column!r} is constant, so there is nothing to decompose.")
        if (rewritten := replace_term(formula, column, parts)) is None:
            raise CrossedError(
                f"Decomposing makes {listing(parts)}, but the formula uses none of them. "
                f"Add those that you want, or add {column!r} as a term to have them all."
            )
        formula = rewritten
    return data, formula


def question(
    formula: str,
    reliability: str | None,
    gauge: str | None,
    tolerance: float | None,
    rank: str | None,
) -> tuple[str, str]:
    """The kind of question, and its factor as the formula spells it."""
    given = {"reliability": reliability, "gauge": gauge, "rank": rank}
    asked = [(kind, factor) for kind, factor in given.items() if factor is not None]
    if len(asked) > 1:
        raise CrossedError("Ask one question at a time: --reliability, --gauge or --rank.")
    if tolerance is not None and not (gauge and 0 < tolerance < inf):
        raise CrossedError("--tolerance goes with --gauge, and is a width greater than zero.")
    for kind, factor in asked:
        factors = parse(formula).factors
        if found := match(factor, factors):
            return kind, found
        raise CrossedError(f"--{kind} takes one of the factors {listing(factors)}, not {factor!r}.")
    return "overview", ""
