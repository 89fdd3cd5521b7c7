"""What a pickled `Fit` holds: a versioned dictionary, with no class of this library in it.

It has the records and the estimated variances. Everything else is computed again from them, so the
library's internals are free to change. A new version needs a step here from the one before, unless
it only adds keys. Version 3 added `is_robust` to the attributes, and the categories to the design.
"""

from typing import Any

from crossedlib._design import _stored
from crossedlib._design._design import Design
from crossedlib._engines import restored
from crossedlib._errors import CrossedError
from crossedlib._estimator._estimate import Estimate

VERSION = 3  # a fit may be robust, which version 2 would have opened as model-based


def save(design: Design, estimate: Estimate, attributes: dict[str, Any]) -> dict[str, Any]:
    """The state of a fit. Its public `attributes` include any that the user has added."""
    return {
        "version": VERSION,
        "design": _stored.store(design),
        "rho": estimate.rho,
        "iterative": estimate.point.to_store,
        "attributes": attributes,
    }


def load(state: dict[str, Any]) -> tuple[Design, Estimate, dict[str, Any]]:
    """The arguments of `save`, from a state of any version."""
    if "_design" in state:
        state = _from_version_1(state)
    if state["version"] > VERSION:
        raise CrossedError("This fit was saved by a later crossedlib: upgrade to open it.")
    design, rho, attributes = _stored.restore(state["design"]), state["rho"], state["attributes"]
    reml, converged = attributes["reml"], attributes["converged"]
    estimate = restored(design.table, rho, state["iterative"], reml=reml, converged=converged)
    return design, estimate, attributes


def _from_version_1(fit: dict[str, Any]) -> dict[str, Any]:
    """Version 1 was a fit's own attributes, whose objects arrive as `_released.Relic`s."""
    return {
        "version": 2,
        "design": _stored.from_version_1(fit["_design"]),
        "rho": fit["_estimate"].rho,
        "iterative": None,
        "attributes": {name: value for name, value in fit.items() if not name.startswith("_")},
    }
