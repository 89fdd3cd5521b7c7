"""The opening of a gauge study: `fit.gauge` in words."""

from bisect import bisect

import pandas as pd

from crossedlib._drawing import draw_ranges, panels
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import layout, model_based, other_factor, quietly
from crossedlib._results._formats import share
from crossedlib.compendium.report import _panel
from crossedlib.compendium.report import _words as words
from crossedlib.compendium.report._checking import noise
from crossedlib.compendium.report._start import Answer
from crossedlib.compendium.report._words import with_interval

_BANDS, _EDGES = ["acceptable", "marginal", "unacceptable"], [0.1, 0.3]  # AIAG's
_SOURCES = {
    "gauge": "Gauge R&R",
    "repeatability": "Repeatability",
    "reproducibility": "Reproducibility",
    "part": "Between parts",
}
_NOTE = (
    "Repeatability is the variation in one operator's readings of one part, reproducibility is "
    "what a change of operator adds, and Gauge R&R is both. These are AIAG's definitions: ISO 5725 "
    "counts repeatability as part of reproducibility. A gauge is acceptable under 10%, marginal "
    "from 10% to 30% (grey in the figure), and unacceptable above that. Each interval is found "
    "by itself, so a component's interval can reach past the interval for Gauge R&R."
)


def gauge_study(fit: Fit, part: str, tolerance: float | None, confidence: float) -> Answer:
    """The gauge's share of the variation among parts, and of the tolerance."""
    study, operator = fit.gauge(part, tolerance, confidence), other_factor(fit, part)
    number = words.in_units(fit)

    def by_source(quantity: str) -> pd.DataFrame:
        lines = study.loc[[f"{source}_{quantity}" for source in _SOURCES]]
        return lines.set_axis(list(_SOURCES.values()))

    subject = _panel.apart_from_fixed(fit, "the gauge's SD")
    lead = [_verdict(f"{subject} is", study.T["gauge_share_of_sd"], "the total SD", confidence)]
    wholes = {"total SD": by_source("share_of_sd")}
    if tolerance is not None:
        subject = _panel.apart_from_fixed(fit, "six SDs of the gauge")
        line, whole = study.T["gauge_share_of_tolerance"], f"the tolerance of {tolerance:.10g}"
        lead.append(_verdict(f"{subject} are", line, whole, confidence))
        wholes["tolerance"] = by_source("share_of_tolerance")

    classes = with_interval(study.loc["distinct_categories"], _whole_number)
    more = [
        _panel.too_few(fit, operator, "operator"),
        f"Among these parts, the number of distinct categories that the gauge can tell apart is "
        f"{classes}. Five or more are usually wanted.",
    ]
    if layout(fit).counts.max() == 1:
        more.append("No reading was repeated, so repeatability includes any interaction.")
    if operator not in layout(fit).nested:
        more.append(_panel.high_and_low(fit, operator, "operator", "reads", confidence))
    variances = fit.variance_components["variance"]
    if variances[operator] == 0 < study["estimate"]["reproducibility_sd"]:
        more[-1] += " So all of the reproducibility is disagreement about particular parts."
    more.append(noise(fit, [part, operator], confidence))

    shown = {"source": list(_SOURCES.values())}
    shown["SD"] = [with_interval(line, number) for line in by_source("sd").to_numpy()]
    for whole, shares in wholes.items():
        shown[f"share of {whole}"] = [with_interval(line, share) for line in shares.to_numpy()]
    of_variance = by_source("share_of_variance")["estimate"]
    shown["share of variance"] = [share(value, more=1) for value in of_variance]

    whole, shares = wholes.popitem()
    figure, [ax] = panels(len(shares))
    draw_ranges(ax, 100 * shares[:-1], f"Percentage of the {whole}")
    ax.set_xlim(0, max(ax.get_xlim()[1], 40))
    ax.axvspan(100 * _EDGES[0], 100 * _EDGES[1], color="0.9", zorder=0)
    alt = f"The gauge's share of the {whole}, against the band from 10% to 30%."

    with quietly():
        usual = model_based(fit).gauge(part, confidence=confidence).T["gauge_share_of_sd"]
    familiar = f"The model's own figure for the share of the SD is {with_interval(usual, share)}."
    return Answer(lead, more, pd.DataFrame(shown), figure, alt, [_NOTE], _panel.BASIS, familiar)


def _verdict(subject: str, line: pd.Series, whole: str, confidence: float) -> str:
    """A share and its band, which is in bold only if the whole interval lies in it."""
    size = with_interval(line, share, confidence, f" of {whole}**")
    band, best, worst = (bisect(_EDGES, value) for value in line)
    if band == best == worst:
        return f"**{subject} {size}. **That is {_BANDS[band]}.**"
    others = [_BANDS[k] for k in range(best, worst + 1) if k != band]
    return (
        f"**{subject} {size}. That is in the {_BANDS[band]} band, but the data cannot tell for "
        f"sure: the gauge could also be {' or '.join(others)}."
    )


def _whole_number(value: float, *, more: int = 0) -> str:
    return f"{value:,.0f}"
