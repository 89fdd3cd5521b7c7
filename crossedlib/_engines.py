"""The three engines behind one door: which suits a table, and how each gets to its maximum.

The paper's estimator, at the top level of `_estimator/`, knows nothing of the other two.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from crossedlib._errors import CrossedError
from crossedlib._estimator._complete import CompleteEngine
from crossedlib._estimator._estimate import Estimate
from crossedlib._estimator._incomplete._engine import IncompleteEngine, expected_seconds
from crossedlib._estimator._iterative._conjugate import Cells, SparseSystem
from crossedlib._estimator._iterative._engine import Correction, IterativeEngine, IterativePoint
from crossedlib._estimator._iterative._sampled import Sampler
from crossedlib._estimator._likelihood import Engine, Point
from crossedlib._estimator._optimise import maximise
from crossedlib._estimator._table import Table

_COSTLY = 3000  # columns, from which a factorisation costs more than a whole iterative fit
_CELLS_A_SECOND = 3e5  # about what an iterative fit gets through
_LEVEL = 0.1  # a score below this share of its largest possible SD is that of a summit
_SMALL_ERROR = 0.05  # in the variances, in standard errors: its square is negligible

_samplers: WeakKeyDictionary[Estimate, Sampler] = WeakKeyDictionary()


def exact_engine(table: Table, *, interaction: bool, reml: bool) -> Engine:
    """The exact engine that suits the table."""
    engine = CompleteEngine if table.complete else IncompleteEngine
    return engine(table, interaction=interaction, reml=reml)


def estimate_with(
    engine: Callable[..., Engine], table: Table, *, interaction: bool, reml: bool
) -> Estimate:
    """Find the maximum of the likelihood."""
    return Estimate(*_search(engine(table, interaction=interaction, reml=reml)))


def restored(
    table: Table, rho: np.ndarray, stored: dict[str, Any] | None, *, reml: bool, converged: bool
) -> Estimate:
    """An earlier estimate again, with no search. `stored` is its point's `to_store`."""
    model = {"interaction": len(rho) == 3, "reml": reml}
    if stored is None:
        return Estimate(exact_engine(table, **model).at(rho), np.asarray(converged))
    engine = IterativeEngine(table, **model)
    engine.correction = Correction(*(stored[field] for field in Correction._fields))
    engine.probes = stored.get("probes", engine.usual_probes)
    return Estimate(engine.at(rho), np.asarray(converged))


def sampler_of(estimate: Estimate) -> Sampler:
    """What draws the prediction errors, on any engine. It is kept for as long as the estimate."""
    if isinstance(estimate.point, IterativePoint):
        return estimate.point.sampler
    if estimate not in _samplers:
        table = estimate.table
        _samplers[estimate] = Sampler(SparseSystem(table, estimate.rho, Cells(table, table.count)))
    return _samplers[estimate]


def _search(engine: Engine) -> tuple[Point, np.ndarray]:
    """The maximum of the likelihood, and whether the search converged."""
    if isinstance(engine, IterativeEngine):
        return _iterative(engine)
    if isinstance(engine, IncompleteEngine) and engine.table.h >= _COSTLY:
        few_cells = len(engine.table.count) < _CELLS_A_SECOND * expected_seconds(engine.table)
        if few_cells:
            with suppress(CrossedError, np.linalg.LinAlgError):  # then the exact climb will say why
                return _with_a_head_start(engine)
    return maximise(engine)


def _iterative(engine: IterativeEngine) -> tuple[Point, np.ndarray]:
    """Climb with a few probes, measure their error at the top, and climb again without it."""
    point, converged = maximise(engine)
    while engine.add_probes(point):  # as a poorly known variance on a chain may need
        point, converged = maximise(engine, start=point.rho)
    if not converged or point.is_rough:
        return point, np.asarray(False)
    engine.sharpen(point)
    if engine.correction.traces.any():
        point, converged = maximise(engine, start=point.corrected_rho(engine.correction))
    # With next to no noise, a climb can stall on a slope. The SD of this score is below sqrt(n).
    is_level = np.abs(point.score[:-1] * point.rho).max() < _LEVEL * np.sqrt(engine.table.n)
    return point, converged & is_level


def _with_a_head_start(exact: IncompleteEngine) -> tuple[Point, np.ndarray]:
    """The same, with the probes' error taken from exact traces: two factorisations in all.

    What is left is the change in that error over the second climb, which is of the order of its
    square. If that is not negligible, the exact engine climbs on by itself.
    """
    rough = IterativeEngine(exact.table, interaction=exact.terms == 3, reml=exact.reml)
    top, _ = maximise(rough, start=exact.starts()[0])
    error = exact.at(top.rho).traces(exact.reml) - top.traces(exact.reml)
    rough.correction, rough.tolerance = rough.correction._replace(traces=error), exact.tolerance
    point, converged = maximise(rough, start=top.corrected_rho(rough.correction))
    if converged and top.variance_error(top.probed) < _SMALL_ERROR:
        return exact.at(point.rho), converged
    return maximise(exact, start=point.rho)
