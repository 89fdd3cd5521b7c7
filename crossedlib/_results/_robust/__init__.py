"""Errors read from the residuals, for `Fit.robust`: chapter 13 in code.

In: a fit's `Residuals`. Out: an `Excess` to add to each model-based error variance. One idea serves
throughout: keep the model's variance, and add what the residuals show beyond what the model expects
of them. Read `_levels.py` first, for a factor's effects. `_sandwich.py` is for the fixed effects,
from the measurements in `_sums.py`. `_combined.py` is for any prediction, with the noise that
`_ratios.py` gives each cell. The variances need only a kurtosis, which is in `../_tails.py`.

All variances are in units of sigma_e^2.
"""
