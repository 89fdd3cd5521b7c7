"""The opening of a report: the answer to one question, a table, a figure, and the methods."""

from collections.abc import Mapping

import pandas as pd

from crossedlib._mse._methods import DEFAULT_METHOD
from crossedlib._results._diagnostics import MENDED_BY_ROBUST
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import has_covariates, layout, mended, other_factor
from crossedlib._results._leaders import league
from crossedlib._version import __version__
from crossedlib.compendium import book
from crossedlib.compendium._request import question
from crossedlib.compendium.report._gauge import gauge_study
from crossedlib.compendium.report._model import overview
from crossedlib.compendium.report._ranking import ranking
from crossedlib.compendium.report._reliability import agreement
from crossedlib.compendium.report._start import file_name
from crossedlib.compendium.report._words import count, counted

_ROLES = {"gauge": ("part", "operator"), "reliability": ("subject", "rater")}


def findings(
    fit: Fit,
    leagues: Mapping[str, pd.DataFrame],
    *,
    data: pd.DataFrame | None = None,
    reliability: str | None = None,
    gauge: str | None = None,
    tolerance: float | None = None,
    rank: str | None = None,
) -> None:
    """Answer one question on one screen. Without one, give the fixed effects and the variances.

    Parameters
    ----------
    leagues
        Terms' `league` tables. The first gives the method and the confidence.
    data
        The table that was fitted, from which the adjusted means of fixed categories are found.
    reliability
        The factor that was rated. The other is the raters.
    gauge, tolerance
        The parts of a gauge study, and the width of their tolerance. The other is the operators.
    rank
        The factor whose leaders are wanted.
    """
    kind, factor = question(fit.formula, reliability, gauge, tolerance, rank)
    first = next((table.attrs for table in leagues.values()), {})
    method, confidence = first.get("method", DEFAULT_METHOD), first.get("confidence", 0.95)
    if kind == "reliability":
        answer = agreement(fit, factor, method, confidence)
    elif kind == "gauge":
        answer = gauge_study(fit, factor, tolerance, confidence)
    elif kind == "rank":
        table = leagues[factor] if factor in leagues else league(fit, factor, method, confidence)
        answer = ranking(fit, factor, table)
    else:
        answer = overview(fit, data, confidence)

    lead = answer.lead
    if not fit.converged:
        lead = ["**The fit did not converge, so do not rely on this page.**", *lead]
    book.say("\n\n".join(lead))
    more = [_counts(fit, data, kind, factor), *answer.more]
    if fit.is_robust:
        more.append(f"{_robustness(fit, method)} {answer.familiar}")
    book.say("\n\n".join(filter(None, more)))
    if answer.first_table is not None:
        book.table(answer.first_table, index=False)
    book.table(answer.table, index=False)
    if answer.figure:
        book.figure(answer.figure, file_name(f"answer_{kind}"), alt=answer.alt)
    for note in filter(None, [*answer.notes, _methods(fit, answer.intervals)]):
        book.say(f"<small>{note}</small>")


def _counts(fit: Fit, data: pd.DataFrame | None, kind: str, factor: str) -> str:
    """How much was read, which is how a misread sheet gets noticed."""
    roles = dict.fromkeys(fit.factors, "")
    if kind in _ROLES:
        roles = dict(zip([factor, other_factor(fit, factor)], _ROLES[kind], strict=True))
        roles |= dict.fromkeys(set(layout(fit).nested) - {factor}, "")  # cells, if raters are fixed
    sizes = [counted(len(layout(fit).records[f]), f, role) for f, role in roles.items()]
    said = f"The data: {', '.join(sizes)}, {count(fit.n_obs, 'record')}."
    if data is not None and "where" in data.attrs:
        where, total = book.plain(data.attrs["where"]), data.attrs["out_of"]
        said += f" Of the file's {total:,} records, those where {where} were kept."
    return said


def _robustness(fit: Fit, method: str) -> str:
    which = "The intervals"
    if method == "lsw":
        which += ", except those for the levels' effects,"
    said = f"{which} are robust, so they allow for unequal noise and extreme values."
    if "slopes" in mended(fit):
        said += " Here a fixed effect varies from level to level, and they allow for that too."
    if not fit.diagnostics["passed"].drop(list(MENDED_BY_ROBUST)).all():
        said += " In view of the warning, treat even these as rough."
    return said


def _methods(fit: Fit, intervals: str) -> str:
    errors = "The intervals assume equal noise and few extreme values"
    if fit.is_robust:
        errors = "Standard errors have a robust (sandwich) correction"
    elif has_covariates(fit):
        errors += ", and fixed effects that are alike at every level"
    return (
        f"**Methods.** The linear mixed model <code>{book.plain(fit.formula)}</code> was fitted by "
        f"{'REML' if fit.reml else 'ML'} with crossedlib {__version__}; {intervals}. {errors}."
    )
