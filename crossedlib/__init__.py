"""EBLUPs and their prediction errors in two-way crossed mixed effect models.

    import crossedlib as cl

    fit = cl.fit("rating ~ runtime + (1|user) + (1|movie)", cl.read_table("ratings.csv"))
    fit.random_effects("movie")

Pictures are in `crossedlib.plots`, and the paper's limits in `crossedlib.theory`.
"""

from crossedlib import _launch, _released  # noqa: F401  `_launch` acts as it is imported.
from crossedlib._design._decompose import decompose
from crossedlib._errors import CrossedError, CrossedWarning
from crossedlib._fit import fit
from crossedlib._read import read_table
from crossedlib._results._fitted import Fit

__all__ = ["CrossedError", "CrossedWarning", "Fit", "decompose", "fit", "read_table"]

_released.register()
