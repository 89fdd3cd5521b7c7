"""The library's functions that the book shows, by topic, so that chapters need no private name."""

import inspect
from collections.abc import Callable
from typing import Any

from crossedlib import paper
from crossedlib._estimator import _complete, _estimate, _jet, _likelihood, _optimise
from crossedlib._estimator._incomplete import _elimination
from crossedlib._estimator._incomplete._engine import IncompletePoint
from crossedlib._estimator._iterative import _probes
from crossedlib._mse import _averaged, _lsw, _methods
from crossedlib._results import _pivots

TOPICS: dict[str, list[Callable[..., Any]]] = {
    "paper Z": [paper.ZT, paper.ZZT],
    "paper strata": [paper.strata, paper.spectrum],
    "paper V inverse": [paper.Model.V_inverse],
    "paper model": [paper.Model.__init__],
    "paper blup": [paper.Model.P, paper.Model.blup],
    "paper likelihood": [paper.Model.deviance],
    "paper score": [paper.Model.score],
    "paper information": [paper.Model.information],
    "paper fit": [paper._climb, paper.fit],
    "paper H": [paper.Model.H],
    "paper lsw": [paper.Model.lsw],
    "paper M1": [paper.Model.c, paper.Model.M1],
    "paper M2": [paper.Model.M2],
    "paper mse": [paper.Model.mse],
    "paper interval": [paper.Model.interval],
    "strata": [_complete.split_into_strata, _complete.CompleteEngine.__init__],
    "likelihood": [_complete.CompletePoint.__init__, vars(_likelihood.Point)["deviance"].func],
    "step": [_optimise._bounded_step],
    "blup": [_complete.CompletePoint.solution],
    "M1": [_complete.CompletePoint.M1],
    "product rule": [_jet.bilinear],
    "trace AB": [_estimate.Estimate.expand_M1, _estimate.Expansion],
    "lsw": [_lsw.lsw_errors, _lsw.lost_to_covariates],
    "left out": [_lsw.left_out],
    "conditional": [_methods.conditional],
    "naive": [_methods.naive],
    "kh": [_methods.kh],
    "pr": [_methods.pr],
    "kr": [_methods.kr],
    "averaged": [_methods.averaged],
    "posterior": [_averaged.posterior],
    "probes": [_probes.probe],
    "eliminations": [_elimination.Elimination.__init__, _elimination.Elimination.solve],
    "incomplete likelihood": [
        IncompletePoint.__init__,
        _elimination.EliminatedPoint.solve_equations,
    ],
    "pivots": [_pivots.mean_squares, _pivots.draw_variances],
}


def address(thing: Any) -> str | None:
    """The link, from a chapter, to one of our modules or to the line that defines something."""
    thing = inspect.unwrap(getattr(thing, "fget", getattr(thing, "func", thing)))  # or a property
    module = inspect.getmodule(thing)
    if module is None or module.__name__.partition(".")[0] != "crossedlib":
        return None
    file = module.__name__.replace(".", "/")
    if hasattr(module, "__path__"):
        file += "/__init__"
    if thing is module:
        return f"../{file}.py"
    try:
        lines, first = inspect.getsourcelines(thing)
    except (OSError, TypeError):  # a field or a constant
        return None
    starts = [line.lstrip().startswith(("def ", "class ")) for line in lines]  # after decorators
    return f"../{file}.py#L{first + starts.index(True)}" if any(starts) else None
