"""The opening of a report: the answer to one question, a table, a figure, and the methods."""

from collections.abc import Mapping

import pandas as pd

from crossedlib._mse._methods import DEFAULT_METHOD
from crossedlib._results._fitted import Fit
from crossedlib._version import __version__
from crossedlib.compendium import book
from crossedlib.compendium._request import question
from crossedlib.compendium.report._model import overview
from crossedlib.compendium.report._ranking import ranking
from crossedlib.compendium.report._reliability import agreement, gauge_study
from crossedlib.compendium.report._start import file_name
from crossedlib.compendium.report._tables import has_covariates, layout, league, mended
from crossedlib.compendium.report._words import counted, listed

_MENDED = {
    "slopes": "an effect that differs from level to level",
    "spread": "unequal noise",
    "tails": "more extreme values than usual",
}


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

    doubt = ["**The fit did not converge, so do not rely on this page.**"] * (not fit.converged)
    book.say("\n\n".join([*doubt, *answer.lead]))
    more = [f"This page uses {kept}." if (kept := _kept(data)) else "", *answer.more]
    if fit.is_robust:
        more.append(f"{_why_robust(fit, method)} {answer.familiar}")
    elif not mended(fit):
        alike = ", and fixed effects that are alike at every level" * has_covariates(fit)
        assumed = f"The intervals assume equal noise and few extreme values{alike}."
        answer.notes.append(f"{assumed} With few records, the checks can miss a departure.")
    if any(more):
        book.say("\n\n".join(filter(None, more)))
    book.table(answer.table, index=False)
    if answer.figure:
        book.figure(answer.figure, file_name(f"answer_{kind}"), alt=answer.alt)
    for note in [*answer.notes, _methods(fit, data, answer.intervals)]:
        book.say(f"<small>{note}</small>")


def _kept(data: pd.DataFrame | None) -> str:
    if data is None or "where" not in data.attrs:
        return ""
    where, total = book.plain(data.attrs["where"]), data.attrs["out_of"]
    return f"the {len(data):,} of {total:,} records where {where}"


def _why_robust(fit: Fit, method: str) -> str:
    intervals = "the intervals here" + ", except those by `lsw`," * (method == "lsw")
    said = f"As asked, {intervals} are robust: their widths are read from the residuals."
    if found := [_MENDED[check] for check in mended(fit)]:
        said = f"The checks found {listed(found)}, so {intervals} are robust: they allow for that."
    if not fit.diagnostics["passed"].drop(list(_MENDED), errors="ignore").all():
        said += " They do not mend the fault in the warning, so treat them as rough."
    return said


def _methods(fit: Fit, data: pd.DataFrame | None, intervals: str) -> str:
    sizes = " and ".join(counted(len(layout(fit).records[f]), f) for f in fit.factors)
    sizes += f" (from {kept})" if (kept := _kept(data)) else ""
    robust = " Model-based errors had a robust correction from the residuals." * fit.is_robust
    return (
        f"**Methods.** The linear mixed model <code>{book.plain(fit.formula)}</code> was fitted by "
        f"{'REML' if fit.reml else 'ML'} to {fit.n_obs:,} records of {sizes} with crossedlib "
        f"{__version__}; {intervals}.{robust}"
    )
