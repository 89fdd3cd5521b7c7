"""Whether the model suits the data: what each check saw, what it spoils, and what to do.

A check fails only if its departure is significant, and large enough to take the coverage of a 95%
interval below about 92%. `_departures.py` has the tests.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossedlib._design._design import Design
from crossedlib._design._names import quoted
from crossedlib._errors import listing, warn
from crossedlib._estimator._estimate import Estimate
from crossedlib._estimator._table import CELL, COL, ROW
from crossedlib._results import _departures, _formats
from crossedlib._results._departures import UNTESTABLE, Departure
from crossedlib._results._outliers import wildest
from crossedlib._results._residuals import Residuals
from crossedlib._results._spread import residual_spread

OPENING = "The model may not suit the data."
"""How the warning begins, so that one filter can name it."""

MENDED_BY_ROBUST = ("slopes", "spread")

_LEVEL = 0.003  # for each check that has a p-value, so that few right models fail any
_MOST_NAMED = 5
_POOR_COVERAGE = 0.92


class Finding(NamedTuple):
    """One check's result. It has a fault if, and only if, it failed."""

    statistic: float
    p: float = np.nan
    fault: str = ""  # what was seen, and what that spoils
    remedy: str = ""
    categories: tuple[str, ...] = ()  # of the fixed part, whose noise differs

    @property
    def advice(self) -> str:
        """The fault, and then its remedy."""
        return f"{self.fault} {self.remedy}".strip()


def diagnose(design: Design, estimate: Estimate) -> dict[str, Finding]:
    """What each check found."""
    residuals = Residuals(design, estimate)
    with np.errstate(all="ignore"):  # a fit with no error left in it gives tests of 0 / 0
        findings = {
            "response": _response(design, estimate),
            "interaction": _interaction(design, residuals),
            "slopes": _slopes(design, residuals),
        }
        standardised = residuals.standardised()
        return findings | {
            "spread": _spread(design, residuals, standardised),
            "likelihood": _likelihood(design, estimate),
            "levels": _levels(design),
            "outliers": _outliers(design, residuals, standardised),
        }


def as_table(findings: dict[str, Finding]) -> pd.DataFrame:
    """By check: statistic, p, passed, advice."""
    rows = [(float(f.statistic), float(f.p), not f.fault, f.advice) for f in findings.values()]
    checks = pd.Index(list(findings), name="check")
    return pd.DataFrame(rows, checks, ["statistic", "p", "passed", "advice"])


def failures(findings: dict[str, Finding], *, robust: bool) -> dict[str, Finding]:
    """The failures that matter. Wild records lead, as they can fail other checks."""
    checks = [check for check in findings if not (robust and check in MENDED_BY_ROBUST)]
    checks.sort(key=lambda check: check != "outliers")
    return {check: findings[check] for check in checks if findings[check].fault}


def lines(failed: dict[str, Finding]) -> list[str]:
    """A line for each failure, under the name of its check."""
    return [f"{check}: {finding.advice}" for check, finding in failed.items()]


def warn_of(failed: dict[str, Finding]) -> None:
    """One warning for all these failures."""
    faults = " ".join(finding.fault for finding in failed.values())
    warn("\n- ".join([OPENING, *lines(failed)]), lay=f"{OPENING} {faults}")


def allowed_for(findings: dict[str, Finding]) -> dict[str, Finding]:
    """The same findings for a robust fit, which needs no remedy for two of them."""
    note = "The data depart from the model here, and this fit's robust errors allow for that."
    mended = [check for check in MENDED_BY_ROBUST if findings[check].advice]
    return findings | {check: findings[check]._replace(fault=note, remedy="") for check in mended}


def _response(design: Design, estimate: Estimate) -> Finding:
    """A response that piles up at a bound has an error variance that depends on its mean."""
    y, name = design.y, design.formula.response
    low, high = y.min(), y.max()
    at_low, at_high = np.count_nonzero(y == low), np.count_nonzero(y == high)
    share, bound = max(at_low, at_high) / len(y), low if at_low > at_high else high
    if at_low + at_high == len(y):
        # While chances stay between 0.2 and 0.8, their variance p (1 - p) is nearly constant.
        sd_of_chances = np.sqrt(max(y.var() - estimate.sigma2, 0)) / (high - low)
        if share + 2 * sd_of_chances <= 0.8:
            return Finding(share)
        seen = f"{name} takes only two values, and {share:.0%} of the records are {bound:zg}."
        remedy = f"Code it as 0 and 1, and use lme4: glmer({_formula(design)}, family = binomial)."
    elif share > 0.5:
        seen = f"{name} is at its bound, {bound:zg}, in {share:.0%} of the records."
        remedy = "Use a model for counts or ordered scores: lme4's glmer, or ordinal's clmm."
    else:
        return Finding(share)
    spoilt = "So the intervals are only approximate, and may pass that bound."
    return Finding(share, fault=f"{seen} {spoilt}", remedy=remedy)


def _interaction(design: Design, residuals: Residuals) -> Finding:
    found = UNTESTABLE if design.formula.interaction else _departures.interaction(residuals)
    if not _matters(found):
        return Finding(*found)
    term = design.formula.spelling(*design.formula.factors)
    return Finding(
        *found,
        "Records of the same cell are more alike than the model allows. The model's own intervals "
        f"for effects are too short, by a factor of up to {np.sqrt(found.inflation):.1f}, and "
        "those for a cell's mean by more.",
        f"Add (1|{term}) to the formula, and check again.",
    )


def _slopes(design: Design, residuals: Residuals) -> Finding:
    tested = list(_departures.slopes(residuals))
    worst, failed = _judge([found for *_, found in tested])
    if not failed:
        return Finding(*worst)
    varying: dict[str, list[str]] = {}
    for column, factor, _ in (tested[k] for k in failed):
        term, terms = _term(design, column), varying.setdefault(_name(design, factor), [])
        if term not in terms:
            terms.append(term)
    seen = ", and ".join(f"{listing(terms)} by {name!r}" for name, terms in varying.items())
    return Finding(
        *worst,
        f"A fixed effect varies from level to level: {seen}. Its standard error is too small, by "
        f"a factor of about {np.sqrt(worst.inflation):.1f}, so its test and interval are not to "
        "be trusted. The estimates still hold.",
        "Use fit.robust(), whose errors allow for this. To estimate each level's own slope, "
        f"use lme4: lmer({_formula(design, varying)}).",
    )


def _spread(design: Design, residuals: Residuals, standardised: np.ndarray) -> Finding:
    by_factor, by_category = _departures.spreads(residuals, standardised)
    worst, failed = _judge(list(by_factor.values()))
    names = [_name(design, list(by_factor)[k]) for k in failed]
    worst_category, failed = _judge(list(by_category.values()))
    categories = tuple(list(by_category)[k] for k in failed)
    if categories:
        worst = max(worst, worst_category) if names else worst_category
        names += categories
    if not names:
        return Finding(*worst)
    seen = " ".join(_noisiest(residuals, name) for name in dict.fromkeys(names))
    return Finding(
        *worst,
        f"{seen} The estimates still hold. But intervals are too short for the noisy levels, and "
        "too long for the steady ones.",
        "Use fit.robust(), whose errors allow for this. "
        f"fit.residual_spread({names[0]!r}) gives each level's own SD.",
        categories,
    )


def _noisiest(residuals: Residuals, name: str) -> str:
    """The levels that are most surely noisy: those with the highest lower limits."""
    table = residual_spread(residuals, name, 0.95)
    seen = f"Some levels of {name!r} are noisier than others"
    table = table.dropna(subset=["sd", "lower"])
    if len(table) < 2:
        return f"{seen}."
    noisiest = table.nlargest(3 if len(table) > 8 else 1, "lower").nlargest(3, "sd")["sd"]
    named = ", ".join(f"{_formats.number(sd, 3)} for {str(k)!r}" for k, sd in noisiest.items())
    steady = f"the median is {_formats.number(table['sd'].median(), 3)}"
    if len(table) <= 8:
        steady = f"{_formats.number(table['sd'].min(), 3)} for {str(table['sd'].idxmin())!r}"
    return f"{seen}: the error SD is {named}, but {steady}."


def _likelihood(design: Design, estimate: Estimate) -> Finding:
    """ML divides a sum of squares by its number of levels, where REML divides by its df."""
    if estimate.point.reml:
        return Finding(np.nan)
    table = design.table
    levels = np.array([table.g, table.h, table.n])
    df = np.array([table.stratum_df(ROW), table.stratum_df(COL), table.n - table.p])
    coverage = 2 * special.stdtr(df, special.stdtrit(levels, 0.975) * np.sqrt(df / levels)) - 1
    worst = int(coverage.argmin())
    inflation = levels[worst] / df[worst]
    if coverage[worst] >= _POOR_COVERAGE:
        return Finding(inflation)
    units = "records" if worst == CELL else f"levels of {_name(design, worst)!r}"
    return Finding(
        inflation,
        fault=f"With {levels[worst]} {units}, ML underestimates a variance by about "
        f"{1 - 1 / inflation:.0%}, so intervals for fixed and random effects are too short.",
        remedy="Use REML, the default, and keep ML for comparing likelihoods.",
    )


def _levels(design: Design) -> Finding:
    table = design.table
    pairs = [_name(design, factor) for factor, n in ((ROW, table.g), (COL, table.h)) if n == 2]
    if not pairs:
        return Finding(table.h)
    return Finding(
        table.h,
        fault=f"There are only two levels of {' and of '.join(map(repr, pairs))}, which say "
        "almost nothing of a variance. Intervals for their effects, and for the intercept, are "
        "very long, yet may cover too seldom.",
        remedy="Use contrast to compare the two: that is sound.",
    )


def _outliers(design: Design, residuals: Residuals, standardised: np.ndarray) -> Finding:
    places, distance, inflation, p = wildest(residuals, standardised)
    if not _matters(Departure(inflation, p)):
        return Finding(distance, p)
    named = "; ".join(_record(design, place) for place in places[:_MOST_NAMED])
    if len(places) > _MOST_NAMED:
        named += f"; and {len(places) - _MOST_NAMED:,} more"
    lie, them = "One record lies", "it"
    if len(places) > 1:
        lie, them = f"{len(places):,} records lie", "them"
    sd, sd_without = (_formats.number(np.sqrt(residuals.sigma2 / k), 3) for k in (1, inflation))
    return Finding(
        distance,
        p,
        f"{lie} far from all the others: {named}. Without {them} the error SD would be "
        f"{sd_without}, not {sd}, so every result is affected. Nothing has been dropped.",
        "Look for a slip, or for a code that means missing, which read_table takes as missing= "
        "(--missing).",
    )


def _record(design: Design, place: int) -> str:
    """A record's value, and where it is."""
    cell, where = design.cell[place], []
    for name in design.formula.factors:
        factor = design.terms[name]
        where.append(f"{name} {str(design.labels[factor][design.table.level(factor)[cell]])!r}")
    return f"{design.formula.response} = {design.y[place]:.10g} for {' and '.join(where)}"


def _matters(found: Departure) -> bool:
    """Whether a departure is both significant and large."""
    coverage = 2 * special.ndtr(special.ndtri(0.975) / np.sqrt(found.inflation)) - 1
    return bool(found.p < _LEVEL and coverage < _POOR_COVERAGE)


def _judge(tests: Sequence[Departure]) -> tuple[Departure, list[int]]:
    """The worst of several tests, with Bonferroni's p, and the places of those that fail."""
    adjusted = [Departure(inflation, min(p * len(tests), 1.0)) for inflation, p in tests]
    if failed := [k for k, found in enumerate(adjusted) if _matters(found)]:
        return max(adjusted[k] for k in failed), failed
    return min(adjusted, key=lambda found: found.p, default=UNTESTABLE), []


def _name(design: Design, factor: int) -> str:
    return next(name for name, term in design.terms.items() if term == factor)


def _term(design: Design, column: int) -> str:
    """The fixed term that a kept column of X belongs to, as a formula spells it."""
    place, columns = design.basis.kept[column], design.formula.fixed_columns
    term = next(term for term in design.fixed.formula_terms if place in term.columns)
    return ":".join(quoted(name) if name in columns else name for name in term.variables)


def _formula(design: Design, slopes: dict[str, list[str]] | None = None) -> str:
    """The model's formula, with these terms varying by these factors."""
    formula, random = design.formula, []
    for name in formula.factors:
        terms = " + ".join(["1", *(slopes or {}).get(name, [])])
        random.append(f"({terms}|{formula.spelling(name)})")
    if formula.interaction:
        random.append(f"(1|{formula.spelling(*formula.interaction)})")
    return f"{formula.response} ~ {' + '.join([formula.fixed, *random])}"
