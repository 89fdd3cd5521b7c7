"""The engine for tables of any size, at a cost in proportion to their cells: see chapter 16.

`_conjugate` solves the equations, to eight digits. The determinant and its slopes come from
`_probes`, and the prediction errors from `_sampled`; those two have Monte Carlo error.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crossedlib._estimator._incomplete._elimination import EliminatedPoint
from crossedlib._estimator._incomplete._engine import IncompleteEngine
from crossedlib._estimator._incomplete._start import backfit
from crossedlib._estimator._iterative._conjugate import Cells, SparseSystem
from crossedlib._estimator._iterative._probes import Probed, probe
from crossedlib._estimator._iterative._sampled import SampledErrors, Sampler
from crossedlib._estimator._jet import ArrayOrJet
from crossedlib._estimator._likelihood import MonteCarloError, Point, root_of_inverse
from crossedlib._estimator._table import Table
from crossedlib._estimator._targets import Errors


class Correction(NamedTuple):
    """What to add to the few probes' estimates, and the Monte Carlo error that is then left."""

    log_det: float
    traces: np.ndarray
    variance_error: float  # in standard errors; no variance has more
    loglik_error: float


FEW_COLUMNS = 256
"""With no more columns than this, exact prediction errors cost less than draws."""

_FEWEST_PROBES, _PROBED_ENTRIES = 8, 2**13  # at each point; fewer columns get more probes
_NOISE = 0.0125  # the Monte Carlo error to aim at in the variances, in their standard errors
_TOO_ROUGH = 0.1  # a `roughness` that needs more probes at each point
_MOST_PROBES = 512  # at each point, to bound the time of a step
_SPARE_PROBES = 1.3  # times those that seem to be needed, so that one more round is usually enough
_TOLERANCE = 1e-4  # a gain in log-likelihood that leaves a hundredth of a standard error to go
_STEP = 1e-3  # of a difference quotient, as a share of each rho's scale
_SCALES_IN_AN_ERROR = 10  # at most: with a smaller scale, rounding would swamp the differences
_LEAST_INFORMATION = 1e-6  # as a share, for a term of which the data show nothing


class IterativeEngine:
    """ML and REML for any pattern of counts, with no matrix larger than the table itself.

    Each point has the same few probes. Their error hardly changes near the maximum, so it is
    measured there once, with as many more as the table needs, and taken off from then on.
    """

    small = vectorised = False
    noise = 1.0  # the probes' deviance and their score are not quite of one function

    def __init__(self, table: Table, *, interaction: bool, reml: bool) -> None:
        self.table, self.reml, self.terms = table, reml, 2 + interaction
        self.cells, self.tolerance = Cells(table, table.count), _TOLERANCE
        self.usual_probes = min(max(_PROBED_ENTRIES // table.h, _FEWEST_PROBES), table.h)
        self.probes = self.usual_probes
        self.correction = Correction(0.0, np.zeros(self.terms), 0.0, 0.0)

    def starts(self) -> np.ndarray:
        """One rough guess."""
        return backfit(self.table, self.terms, passes=2)[None]

    def at(self, rho: np.ndarray) -> "IterativePoint":
        """The model at these relative variances."""
        return IterativePoint(self, rho)

    def add_probes(self, point: "IterativePoint") -> bool:
        """Take more probes at every point if these are too few, and say whether that was done."""
        most = min(_MOST_PROBES, self.table.h)
        if self.probes >= most or not point.is_rough:
            return False
        self.probes = int(min(self.probes * (2 * point.roughness / _TOO_ROUGH) ** 2, most))
        return True

    def sharpen(self, point: "IterativePoint") -> None:
        """Probe at this point until little enough noise is left, and keep the correction."""
        few = many = point.probed
        while (excess := (point.variance_error(many) / _NOISE) ** 2) > 1:
            wanted = int(_SPARE_PROBES * excess * len(many.log_det))
            many = probe(point.elimination, min(wanted, self.table.h))
        count = len(many.log_det)
        loglik_error = many.log_det.std(ddof=1) / np.sqrt(count) / 2
        self.correction = Correction(
            log_det=many.log_det.mean() - few.log_det.mean(),
            traces=many.traces.mean(axis=0) - few.traces.mean(axis=0),
            variance_error=point.variance_error(many),
            loglik_error=loglik_error if count < self.table.h else 0.0,  # h probes are exact
        )


class IterativePoint(EliminatedPoint):
    """The model at one value of rho, from a few solves by conjugate gradients."""

    elimination: SparseSystem
    sampler: Sampler
    engine_name = "iterative"

    def __init__(self, engine: IterativeEngine, rho: np.ndarray) -> None:
        """The two ingredients of the likelihood, `log_det` and `rss`."""
        self.engine, self.table, self.reml, self.rho = engine, engine.table, engine.reml, rho
        self.elimination = system = SparseSystem(self.table, rho, engine.cells)
        self.sampler, self.sampled = Sampler(system), self.table.h > FEW_COLUMNS
        self.correction = left = engine.correction
        self.monte_carlo_error = MonteCarloError(left.loglik_error, left.variance_error)
        self.strained = engine.probes > engine.usual_probes
        self.to_store = left._asdict() | {"probes": engine.probes}
        self.probed = probe(system, engine.probes)
        self.log_det = self.probed.log_det.mean() + self.correction.log_det
        if self.reml:
            self.log_det = self.log_det + system.fixed.log_det
        self.solve_equations()

    def Sigma_times(self, lines: np.ndarray) -> np.ndarray:
        return self.elimination.Sigma_times(lines)

    def traces(self, reml: bool) -> np.ndarray:
        return self._traces(self.elimination, self.probed)[int(reml)]

    def double_traces(self, reml: bool) -> np.ndarray:
        """Minus the slopes of the traces, by differences with the same probes.

        What is differenced is the slope of |V|^(1/n), whose curvature is the information that is
        left once sigma_e^2 is allowed for. That can be a small difference of large numbers.
        """
        steps, moved = self._neighbours
        here, n = self.traces(reml), self._df(reml)
        change = moved[:, int(reml)] * (1 + steps @ here / n)[:, None] - here
        in_steps = -change @ steps.T
        back = np.linalg.inv(steps)
        return back @ (in_steps + in_steps.T) @ back.T / 2 + np.outer(here, here) / n

    @cached_property
    def _neighbours(self) -> tuple[np.ndarray, np.ndarray]:
        """Short steps in rho, along which its estimates are uncorrelated, and the traces there."""
        table, root = self.table, self._rough_root
        scale = np.maximum(self._scale, np.linalg.norm(root, axis=1) / _SCALES_IN_AN_ERROR)
        steps = _STEP * root.T / np.abs(root.T / scale).max(axis=1, keepdims=True)
        systems = (SparseSystem(table, self.rho + step, self.engine.cells) for step in steps)
        return steps, np.array(
            [self._traces(one, probe(one, self.engine.probes)) for one in systems]
        )

    @cached_property
    def _scale(self) -> np.ndarray:
        """For each rho, a change that makes a real difference to V."""
        table, terms = self.table, range(len(self.rho))
        return self.rho + [1 / table.totals(table.count, term).max() for term in terms]

    @cached_property
    def roughness(self) -> float:
        """The probes' error in rho, over that scale.

        If it is large, their error changes between nearby points. One correction cannot then remove
        it, and it spoils the information too.
        """
        in_scales = np.linalg.norm(self._rough_root, axis=1) / self._scale
        return self.variance_error(self.probed) * float(in_scales.max())

    @property
    def is_rough(self) -> bool:
        """Whether the probes are too few to be corrected."""
        return self.roughness > _TOO_ROUGH

    def _traces(self, system: SparseSystem, probed: Probed) -> list[np.ndarray]:
        """For ML, and for REML, which takes out the fixed effects' share exactly."""
        full, fixed = probed.traces.mean(axis=0) + self.correction.traces, system.fixed
        return [full, full - np.einsum("ij,sij->s", fixed.C, fixed.squares)]

    @cached_property
    def _rough_root(self) -> np.ndarray:
        """A square root of the covariance of the estimate of rho, from the average information."""
        margin = self.expected_margin
        floor = np.diag(_LEAST_INFORMATION * margin**2 / margin[-1])
        return root_of_inverse(self.average_information + floor)[:-1, :-1]

    def variance_error(self, probed: Probed) -> float:
        """The error that these probes leave in the estimate of rho, in its standard errors."""
        if len(probed.traces) == self.table.h:
            return 0.0
        scores = probed.traces / 2 @ self._rough_root  # by probe, in standard errors
        return float(np.sqrt(scores.var(axis=0, ddof=1).sum() / len(scores)))

    def corrected_rho(self, correction: Correction) -> np.ndarray:
        """Where the maximum moves to, from this one, when the traces are corrected."""
        step = -self._rough_root @ self._rough_root.T @ correction.traces / 2
        return np.where(self.rho > 0, np.maximum(self.rho + step, 0), 0)

    @cached_property
    def _exact(self) -> Point:
        engine = IncompleteEngine(self.table, interaction=self.has_interaction, reml=self.reml)
        return engine.at(self.rho)

    def errors(self, rho: Sequence[ArrayOrJet], *, fixed_known: bool) -> Errors:
        if not self.sampled:
            return self._exact.errors(rho, fixed_known=fixed_known)
        return SampledErrors(self.sampler, rho, fixed_known=fixed_known)
