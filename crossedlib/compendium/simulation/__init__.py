"""Simulate complete crossed tables, and fit thousands at once with the library's own estimator.

`simulate` gives the coverage and length of the intervals in any scenarios:

    results = simulate([Scenario(10, 50), Scenario(10, 50, alpha_dist=scipy.stats.t(5))])

`draw` and `fit_many` are its two steps, for other questions:

    data = draw(Scenario(10, 50), 1000, np.random.default_rng(1))
    fits = fit_many(data.X, data.y, interaction=False)
    error = fits.alpha - data.alpha                          # (1000, 10)
    covered = abs(error) <= fits.intervals("alpha", "lsw").half_width
"""

from crossedlib.compendium.simulation._draw import Sample, draw
from crossedlib.compendium.simulation._fits import Fits, Intervals, fit_many
from crossedlib.compendium.simulation._paper_table import paper_table
from crossedlib.compendium.simulation._scenario import Scenario, paper_scenarios
from crossedlib.compendium.simulation._simulate import simulate

__all__ = [
    "Fits",
    "Intervals",
    "Sample",
    "Scenario",
    "draw",
    "fit_many",
    "paper_scenarios",
    "paper_table",
    "simulate",
]
