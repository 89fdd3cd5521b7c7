"""Data sets by the recipe of the paper's Section 6."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from crossedlib._errors import CrossedError, whole_number
from crossedlib._estimator._table import Table
from crossedlib.compendium.simulation._scenario import Scenario, samplers, table_shapes

_XI = np.array([0.0, 5.0, 7.0, 3.0, 4.0])


class Sample(NamedTuple):
    """Simulated tables and the truth behind them: y = X xi + alpha + beta + gamma + e."""

    X: np.ndarray  # (replicates, g, h, m, p): 1, x_row, x_col, x_cell and, if m > 1, x_within
    y: np.ndarray  # (replicates, g, h, m)
    xi: np.ndarray  # (p,)
    alpha: np.ndarray  # (replicates, g)
    beta: np.ndarray  # (replicates, h)
    gamma: np.ndarray  # (replicates, g, h); zero without interaction
    e: np.ndarray  # (replicates, g, h, m)


def draw(
    scenario: Scenario,
    replicates: int,
    rng: np.random.Generator,
    *,
    covariates: Literal["fresh", "fixed", "none"] | np.ndarray = "fresh",
) -> Sample:
    """Independent tables of a scenario. They take about 60 bytes a record, so draw in chunks.

    `covariates` is "fresh" for the paper's decomposed covariate, drawn anew in each replicate;
    "fixed" for one such draw, shared by all; "none" for an intercept alone; or an array
    (g, h, m, p) to share, such as `X[0]` of an earlier sample. The slopes are 0, 5, 7, 3 and 4,
    and zero for any further columns.
    """
    replicates = whole_number("replicates", replicates, 1)
    if not isinstance(rng, np.random.Generator):
        raise CrossedError(f"rng must come from numpy.random.default_rng, not be {rng!r}.")
    g, h, m = size = scenario.g, scenario.h, scenario.m
    if not isinstance(covariates, str):
        if np.ndim(covariates) != 4 or np.shape(covariates)[:3] != size:
            raise CrossedError(
                f"covariates must have the shape ({g}, {h}, {m}, p), not {np.shape(covariates)}."
            )
        lines = np.moveaxis(np.asarray(covariates, dtype=float), -1, 0)[None]
    elif covariates in ("fresh", "fixed"):
        between, within = _covariate(rng, replicates if covariates == "fresh" else 1, *size)
        lines = np.concatenate([between[..., None].repeat(m, axis=-1), within], axis=1)
    elif covariates == "none":
        lines = np.ones((1, 1, *size))
    else:
        raise CrossedError(
            f"covariates must be 'fresh', 'fixed', 'none' or an array, not {covariates!r}."
        )
    p = lines.shape[1]
    xi = np.append(_XI, np.zeros(p))[:p]
    alpha, beta, gamma, e = _random_terms(scenario, replicates, rng)
    y = e + (alpha[:, :, None] + beta[:, None, :] + gamma)[..., None]
    y += (xi @ lines.reshape(len(lines), p, g * h * m)).reshape(-1, *size)
    X = np.broadcast_to(np.moveaxis(lines, 1, -1), (*y.shape, p))
    return Sample(X, y, xi, alpha, beta, gamma, e)


def draw_reduced(
    scenario: Scenario, replicates: int, rng: np.random.Generator
) -> tuple[Table, dict[str, np.ndarray]]:
    """The tables of `draw` as cell means and scatter, with the true effects by level.

    This is quicker, because only y and one covariate need a value for each record.
    """
    between, within = _covariate(rng, replicates, scenario.g, scenario.h, scenario.m)
    alpha, beta, gamma, e = _random_terms(scenario, replicates, rng)
    if scenario.m > 1:
        e += _XI[4] * within[:, 0]
    table = Table.from_grid(np.concatenate([within, e[:, None]], axis=1))
    means = np.concatenate([between.reshape(replicates, 4, -1), table.means], axis=1)
    effects = alpha[:, :, None] + beta[:, None, :] + gamma
    means[:, -1] += effects.reshape(replicates, -1) + _XI[:4] @ means[:, :4]
    scatter = np.zeros((replicates, means.shape[1], means.shape[1]))
    scatter[:, 4:, 4:] = table.within
    truth = {"alpha": alpha, "beta": beta, "gamma": gamma, "cell": effects}
    by_level = {effect: values.reshape(replicates, -1) for effect, values in truth.items()}
    return replace(table, means=means, within=scatter), by_level


def _random_terms(scenario: Scenario, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    sample, shapes = samplers(scenario), table_shapes(scenario)
    return [
        sample[term](rng, (count, *shape)) if term in sample else np.zeros((count, *shape))
        for term, shape in shapes.items()
    ]


def _covariate(rng: np.random.Generator, count: int, g: int, h: int, m: int) -> list[np.ndarray]:
    """The intercept and the parts of x = 4 + t + 1.5 u + 2 v + 3 w, by cell and within cells.

    Their shapes are (count, 4, g, h) and (count, 1, g, h, m); if m = 1, the second has no lines.
    The paper's first column is the grand mean of x, which spans the same space as our ones.
    """
    x = 4 + rng.standard_normal((count, g, 1)) + 1.5 * rng.standard_normal((count, 1, h))
    x += 2 * rng.standard_normal((count, g, h))
    w = 3 * rng.standard_normal((count, int(m > 1), g, h, m))
    if m > 1:
        w_mean = (w.reshape(-1, m) @ np.full(m, 1 / m)).reshape(x.shape)
        w -= w_mean[:, None, ..., None]
        x += w_mean
    rows, cols = x.mean(axis=2, keepdims=True), x.mean(axis=1, keepdims=True)
    mean = rows.mean(axis=1, keepdims=True)
    lines = np.empty((count, 4, g, h))
    for k, part in enumerate((1, rows - mean, cols - mean, x - rows - (cols - mean))):
        lines[:, k] = part
    return [lines, w]
