"""The parts of the report that `crossedlib analyze` writes, for use in any notebook.

    report.start("out")
    fit = cl.fit("score ~ (1|judge) + (1|wine)", data)
    wines = report.league(fit, "wine", top=3)
    report.findings(fit, {"wine": wines}, rank="wine")
    report.variances(fit, fit.variance_intervals())
    report.effects(fit, "wine", wines)

`selected`, `decomposed`, `chosen` and `league` compute. Each of the others puts results into words,
tables and figures, displays them, and saves them under the folder given to `start`. Of a robust
fit they show the robust results, and save those after the model's own, as `robust_` columns.
"""

from crossedlib._results._for_reports import chosen
from crossedlib._results._leaders import league
from crossedlib.compendium._request import decomposed
from crossedlib.compendium._where import selected
from crossedlib.compendium.report._checking import conditions, diagnostics
from crossedlib.compendium.report._findings import findings
from crossedlib.compendium.report._fixed import fixed_effects
from crossedlib.compendium.report._levels import contrast, effects
from crossedlib.compendium.report._model import design, variances
from crossedlib.compendium.report._reliability import reliability
from crossedlib.compendium.report._start import start

__all__ = [
    "chosen",
    "conditions",
    "contrast",
    "decomposed",
    "design",
    "diagnostics",
    "effects",
    "findings",
    "fixed_effects",
    "league",
    "reliability",
    "selected",
    "start",
    "variances",
]
