"""What a report needs of a fit, and no public result gives."""

import numpy as np
import pandas as pd

from crossedlib._design._covariates import Covariates
from crossedlib._errors import CrossedError, warn
from crossedlib._results._fitted import Fit


def model_based(fit: Fit) -> Fit:
    """The fit that a robust one came from."""
    return fit._plain if fit.is_robust else fit


def records(fit: Fit, places: np.ndarray) -> list[pd.Series]:
    """The two labels and the response of some of the records used."""
    design, columns = fit._design, []
    for factor in fit.factors:
        term = design.term(factor)
        levels = design.table.level(term)[design.cell[places]]
        columns.append(pd.Series(design.labels[term][levels], name=factor))
    return [*columns, pd.Series(design.y[places])]


def categorical(fit: Fit) -> list[str]:
    """The covariates that are categories."""
    return [name for name, (_, labels) in fit._design.categories.items() if len(labels) > 1]


def covariates_of(fit: Fit, data: pd.DataFrame | None) -> Covariates | None:
    """The fit's covariates, if it has any and `data` can give them. If it cannot, a warning."""
    if data is None or not fit._design.fixed.kinds:
        return None
    try:
        return Covariates(fit._design, data)
    except CrossedError as error:
        warn(f"There are no adjusted means or average effects. {error}")
        return None
