"""Many complete tables through the estimator and the errors that `crossedlib.fit` uses."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from crossedlib._errors import CrossedError, listing
from crossedlib._estimator._estimate import Estimate
from crossedlib._estimator._table import CELL, COL, ROW, Table
from crossedlib._estimator._targets import Targets
from crossedlib._mse._methods import DEFAULT_METHOD, uncertainty

_CACHED_RECORDS = 2**14
_SAME_TABLE = 1e-9  # of the largest value: far above rounding, and far below a fresh draw

Records = tuple[np.ndarray, np.ndarray]  # X and y


class Intervals(NamedTuple):
    """EBLUPs with their uncertainty; the interval is eblup +/- half_width."""

    eblup: np.ndarray
    mse: np.ndarray
    df: np.ndarray
    half_width: np.ndarray


class _Records:
    """The X and y behind a table, which are fetched only when they are first asked for."""

    def __init__(self, table: Table, fetch: Callable[[], Records]) -> None:
        self._table, self._fetch = table, fetch

    @cached_property
    def checked(self) -> Records:
        X, y = self._fetch()
        X.flags.writeable = y.flags.writeable = False
        X = np.broadcast_to(X, (*y.shape, X.shape[-1]))
        if not self._were_fitted(X, y):
            raise CrossedError(
                "X and y are no longer the tables that were fitted. In a study, a "
                "distribution's function must take all its randomness from its rng. After "
                "fit_many, its arrays must be left as they were."
            )
        return X, y

    def _were_fitted(self, X: np.ndarray, y: np.ndarray) -> bool:
        """Whether each column has the table's cell means, and its scatter with y within cells."""
        table, deviations = self._table, y - y.mean(axis=-1, keepdims=True)
        largest_sum = table.n * abs(y).max()
        for k, column in enumerate([*np.moveaxis(X, -1, 0), y]):
            means = column.mean(axis=-1, keepdims=True)
            scatter = np.einsum("nijk,nijk->n", column - means, deviations)
            tolerance = _SAME_TABLE * abs(column).max()
            if not (
                abs(means.reshape(len(y), -1) - table.means[:, k]).max() <= tolerance
                and abs(scatter - table.within[:, k, -1]).max() <= tolerance * largest_sum
            ):
                return False
        return True


class Fits:
    """The result of `fit_many`. Every array has the replicates on its first axis.

    Attributes
    ----------
    xi, alpha, beta, gamma
        The fixed effects and the EBLUPs, in the shapes of the true values in a `Sample`.
    variances
        Of rows, columns, any interaction, and errors, as in `Scenario.variances`.
    singular, converged
        Whether a variance is exactly zero, and whether the maximum was found.
    """

    def __init__(
        self, table: Table, records: Callable[[], Records], *, interaction: bool, reml: bool
    ) -> None:
        self._records = _Records(table, records)
        try:
            self._estimate = estimate = Estimate.of(table, interaction=interaction, reml=reml)
        except np.linalg.LinAlgError as error:
            raise CrossedError(
                "A replicate cannot be fitted: the columns of X are collinear, or they leave "
                "too few records to tell the variances apart."
            ) from error
        self.variances, self.converged = estimate.variances, estimate.converged
        self.singular = (estimate.rho == 0).any(axis=-1)
        self.xi, (self.alpha, self.beta, *gamma) = estimate.solution
        shape = (len(self.xi), table.g, table.h)
        self.gamma = gamma[0].reshape(shape) if gamma else np.broadcast_to(0.0, shape)
        self._terms = {"alpha": [ROW], "beta": [COL], "cell": [ROW, COL]}
        if interaction:
            self._terms |= {"gamma": [CELL], "cell": [ROW, COL, CELL]}

    @property
    def X(self) -> np.ndarray:  # noqa: N802
        """The covariates that were fitted: (replicates, g, h, m, p), and read-only."""
        return self._records.checked[0]

    @property
    def y(self) -> np.ndarray:
        """The responses that were fitted: (replicates, g, h, m), and read-only."""
        return self._records.checked[1]

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers for a method that needs them, such as a bootstrap.

        In `simulate`, each method has a stream of its own. After `fit_many`, the data seed it.
        """
        digest = hashlib.sha256(self._estimate.table.means.tobytes()).digest()
        return np.random.default_rng(int.from_bytes(digest))

    def intervals(
        self,
        effect: str,
        method: str = DEFAULT_METHOD,
        *,
        levels: Sequence[int] | np.ndarray | None = None,
        confidence: float = 0.95,
    ) -> Intervals:
        """For "alpha", "beta", "gamma" or "cell" (their sum): arrays (replicates, levels).

        `levels` picks positions, counted from 0; cell (i, j) is at i h + j. The default is all of
        them, which for the cells of many large tables takes much time and memory.
        """
        if effect not in self._terms:
            raise CrossedError(f"The effect must be one of {listing(self._terms)}, not {effect!r}.")
        estimate, table = self._estimate, self._estimate.table
        if levels is not None:
            levels = np.atleast_1d(levels)
            size = {"alpha": table.g, "beta": table.h}.get(effect, table.g * table.h)
            whole = levels.ndim == 1 and levels.dtype.kind in "iu"
            if not (whole and np.all((levels >= 0) & (levels < size))):
                raise CrossedError(f"levels must be a list of positions from 0 to {size - 1}.")
        targets = Targets.effects(table, self._terms[effect], levels)
        # All use the same terms, so what depends only on that is worked out once for each table.
        return intervals(estimate, replace(targets, uses=targets.uses[:, :1]), method, confidence)


def intervals(estimate: Estimate, targets: Targets, method: str, confidence: float) -> Intervals:
    """The intervals for any targets."""
    eblup, errors = estimate.predict(targets), uncertainty(estimate, targets, method)
    parts = (*errors, errors.half_width(confidence))
    return Intervals(eblup, *(part + np.zeros_like(eblup) for part in parts))


def fit_many(X: np.ndarray, y: np.ndarray, *, interaction: bool, reml: bool = True) -> Fits:
    """Fit the tables y (replicates, g, h, m), each with X (replicates, g, h, m, p).

    One X (g, h, m, p) may serve them all. Its columns should be centred and of moderate size, as
    those of `draw` are: unlike `crossedlib.fit`, this takes them as they come.
    """
    X, y = np.asarray(X), np.asarray(y)
    if y.ndim != 4 or not y.size or X.shape[:-1] not in (y.shape, y.shape[1:]):
        raise CrossedError(
            "y must have the shape (replicates, g, h, m), and X that of y or of one replicate "
            f"with an axis for its columns last. They have {y.shape} and {X.shape}."
        )
    if interaction and y.shape[-1] == 1:
        raise CrossedError("With m = 1, an interaction cannot be told from the error.")
    records = partial(_copies, X, y)
    X, step = np.moveaxis(np.broadcast_to(X, (*y.shape, X.shape[-1])), -1, 1), chunk_size(y[0].size)
    chunks = (np.hstack([X[k : k + step], y[k : k + step, None]]) for k in range(0, len(y), step))
    table = gather(map(Table.from_grid, chunks), len(y))
    return Fits(table, records, interaction=interaction, reml=reml)


def _copies(X: np.ndarray, y: np.ndarray) -> Records:
    return X.astype(float), y.astype(float)


def chunk_size(records: int) -> int:
    """How many tables of this many records stay in the processor's cache together."""
    return max(1, _CACHED_RECORDS // records)


def gather(parts: Iterable[Table], replicates: int) -> Table:
    """Join tables that come a few at a time."""
    done = 0
    for part in parts:
        if not np.isfinite(part.means).all():
            raise CrossedError("X or y has a value that is missing or infinite.")
        if not done:
            means = np.empty((replicates, *part.means.shape[1:]))
            within = np.empty((replicates, *part.within.shape[1:]))
        start, done = done, done + len(part.means)
        means[start:done], within[start:done] = part.means, part.within
    return replace(part, means=means, within=within)
