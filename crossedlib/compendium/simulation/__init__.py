"""Simulate complete crossed tables, and fit thousands at once with the library's own estimator.

scenario = Scenario(10, 50, beta_dist="mixture")
data = draw(scenario, 1000, np.random.default_rng(1))
fits = fit_many(data.X, data.y, interaction=scenario.interaction)
error = fits.alpha - data.alpha                          # (1000, 10)
covered = abs(error) <= fits.intervals("alpha", "lsw").half_width
"""

from crossedlib.compendium.simulation._draw import Sample, draw
from crossedlib.compendium.simulation._fits import Fits, Intervals, fit_many
from crossedlib.compendium.simulation._scenario import Scenario

__all__ = ["Fits", "Intervals", "Sample", "Scenario", "draw", "fit_many"]
