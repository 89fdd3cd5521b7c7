"""Pictures of a fit. Each plot takes matplotlib axes, or makes them, and returns them."""

from types import MappingProxyType
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from scipy.special import ndtri

from crossedlib._drawing import BLUE, describe, draw_ranges, name_ticks
from crossedlib._errors import CrossedError, whole_number
from crossedlib._figure_text import LINE, SIZE, fitted, room, style, told_apart
from crossedlib._mse._methods import DEFAULT_METHOD
from crossedlib._results._fitted import Fit

__all__ = ["METHOD_COLOURS", "caterpillar", "cells", "qq", "residuals"]

METHOD_COLOURS = MappingProxyType(
    {
        "averaged": BLUE,
        "kr": "#56B4E9",
        "lsw": "#D55E00",
        "kh": "#009E73",
        "pr": "#CC79A7",
        "naive": "#E69F00",
        "conditional": "#555555",
    }
)
"""One colour for each method, from Okabe and Ito's colour-blind-safe set."""

_BLOCKS = 150  # along each side of the picture of cells
_POINTS = 5000  # beyond this many, residuals are counted in hexagons
_SHADES = ListedColormap(plt.colormaps["Blues"](np.linspace(0.3, 1, 64)))  # none is near white


def qq(
    fit: Fit,
    term: str,
    *,
    method: str = DEFAULT_METHOD,
    confidence: float = 0.95,
    labelled: int = 3,
    ax: Axes | None = None,
) -> Axes:
    """A term's EBLUPs against normal quantiles, with their intervals: the paper's Figure 1.

    The `labelled` highest and lowest are named, or as many of them as there is room for. Of more
    than 300 intervals an evenly spaced selection is drawn. The line passes through the quartiles.
    """
    whole_number("labelled", labelled, 0)
    effects = fit.random_effects(term, method, confidence).sort_values("eblup", kind="stable")
    ax = ax or _axes()
    x, y, colour = _quantiles(len(effects)), effects["eblup"].to_numpy(), METHOD_COLOURS[method]
    drawn = _spaced(x, 300)
    lower, upper = (effects[limit].to_numpy()[drawn] for limit in ("lower", "upper"))
    ax.vlines(x[drawn], lower, upper, color=colour, alpha=0.45, linewidth=0.9)
    ax.plot(x, y, ".", color=colour, markersize=5, rasterized=len(x) > _POINTS)
    _reference(ax, y)
    describe(ax, _intervals(method, confidence), "Normal quantile", f"EBLUP of {term}")

    width, height = room(ax)
    count = min(labelled, len(y) // 2, int(0.3 * height / LINE)) if y.any() else 0
    # The names go in the two empty corners, which are made tall enough to clear the intervals.
    share = count * LINE / height + 0.02
    ceiling, floor = upper[x[drawn] < 0.3 * x[-1]].max(), lower[x[drawn] > 0.3 * x[0]].min()
    bottom, top = ax.get_ylim()
    for _ in range(20):
        need = share * (top - bottom)
        bottom, top = min(bottom, floor - need), max(top, ceiling + need)
    ax.set_ylim(bottom, top)
    for k in range(count):
        inset = (k + 0.6) * LINE / height
        for place, corner, side in ((-1 - k, (0.6, 1 - inset), 1), (k, (0.4, inset), 0)):
            name = fitted(effects.index[place], 0.55 * width)
            leader = {"arrowstyle": "-", "color": "0.55", "linewidth": 0.6, "relpos": (side, 0.5)}
            ax.annotate(
                name,
                (x[place], y[place]),
                corner,
                textcoords="axes fraction",
                ha="right" if side else "left",
                va="center",
                size=SIZE,
                arrowprops=leader | {"patchA": None},
                **style([name]),
            )
    return ax


def caterpillar(
    fit: Fit,
    term: str,
    *,
    method: str = DEFAULT_METHOD,
    confidence: float = 0.95,
    most: int = 60,
    ax: Axes | None = None,
) -> Axes:
    """A term's EBLUPs with their intervals, one named level a line, the highest at the top.

    Of more than `most` levels, or more than the given axes have room for, it shows both ends.
    """
    whole_number("most", most, 2)
    effects = fit.random_effects(term, method, confidence)
    effects = effects.sort_values("eblup", ascending=False, kind="stable")
    if ax is None:
        ax = _axes(1.2 + (min(len(effects), most) + 2) * LINE / 72)
    else:
        most = min(most, max(int(room(ax)[1] / LINE), 2))
    ranges, colour = effects[["eblup", "lower", "upper"]], METHOD_COLOURS[method]
    draw_ranges(ax, ranges, f"EBLUP of {term}", most=most, zero=True, colour=colour)
    ax.set_title(_intervals(method, confidence), size="medium")
    return ax


def cells(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Which cells have records, with the busiest levels first and empty cells white.

    A factor with more than 150 levels is drawn in blocks, shaded by their records per cell.
    """
    counts, ax = fit.cell_counts, ax or _axes()
    ordered, blocks, sizes = [], [], []
    for factor in (0, 1):
        codes, labels = pd.factorize(counts.index.get_level_values(factor), sort=False)
        order = np.argsort(-np.bincount(codes, counts), kind="stable")
        block = np.arange(len(order)) * min(len(order), _BLOCKS) // len(order)
        ordered.append(labels[order])
        blocks.append(block[np.argsort(order)][codes])
        sizes.append(np.bincount(block))
    records = np.zeros((len(sizes[0]), len(sizes[1])))
    np.add.at(records, tuple(blocks), counts.to_numpy())
    density = np.ma.masked_equal(records / np.outer(*sizes), 0)

    (g, h), low, high = map(len, ordered), density.min(), density.max()
    image = ax.imshow(
        density,
        cmap=_SHADES,
        norm=LogNorm(low, high) if high > 30 * low else Normalize(0, high),
        extent=(-0.5, h - 0.5, g - 0.5, -0.5),
        aspect="auto",
        interpolation="nearest",
    )
    if low < high:
        _colour_bar(ax, image, "Records per cell", whole=max(g, h) <= _BLOCKS)
    width, height = room(ax)
    for axis, labels, length in ((ax.yaxis, ordered[0], height), (ax.xaxis, ordered[1], width)):
        # Both sides' names take room from the other, so ask for more than they need.
        if len(labels) * LINE <= 0.85 * length:
            names = told_apart(labels, 0.3 * min(width, 1.2 * height))
            upright = axis is ax.xaxis and max(map(len, names)) > 1
            name_ticks(axis, names, rotation=90 if upright else 0)
        else:
            axis.set_ticks([])
    title = f"{len(counts):,} of {g:,} × {h:,} cells observed ({100 * len(counts) / (g * h):.3g}%)"
    describe(ax, title, *(f"{factor}, busiest first" for factor in fit.factors[::-1]))
    return ax


def residuals(
    fit: Fit, *, kind: Literal["fitted", "qq"] = "fitted", ax: Axes | None = None
) -> Axes:
    """The residuals against the fitted values or, if `kind` is "qq", against normal quantiles."""
    if kind not in ("fitted", "qq"):
        raise CrossedError(f"kind must be 'fitted' or 'qq', not {kind!r}.")
    ax, y = ax or _axes(), fit.residuals.to_numpy()
    if kind == "qq":
        x = _quantiles(len(y))
        drawn = _spaced(x, _POINTS)
        ax.plot(x[drawn], np.sort(y)[drawn], ".", color="0.25", markersize=3)
        _reference(ax, y)
    else:
        x = fit.fitted.to_numpy()
        if len(y) > _POINTS:
            counted = ax.hexbin(x, y, gridsize=45, bins="log", mincnt=1, cmap=_SHADES, lw=0.1)
            _colour_bar(ax, counted, "Records", whole=True)
        else:
            ax.plot(x, y, ".", color="0.25", markersize=4, alpha=min(0.8, 15 / len(y) ** 0.5))
        ax.axhline(0, color="0.6", linewidth=0.8)
    across = "Normal quantile" if kind == "qq" else "Fitted value"
    describe(ax, f"Residuals of the {'REML' if fit.reml else 'ML'} fit", across, "Residual")
    return ax


def _axes(height: float = 4.2) -> Axes:
    return plt.subplots(figsize=(6.4, height), layout="constrained")[1]


def _quantiles(n: int) -> np.ndarray:
    """Blom's approximation to the expected normal order statistics."""
    return ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))


def _spaced(x: np.ndarray, most: int) -> np.ndarray:
    """The places of at most this many of the sorted `x`, evenly spaced, both ends included."""
    if len(x) <= most:
        return np.arange(len(x))
    return np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], most)))


def _reference(ax: Axes, values: np.ndarray) -> None:
    first, third = np.quantile(values, [0.25, 0.75])
    slope = (third - first) / (2 * ndtri(0.75))
    ax.axline((0, (first + third) / 2), slope=slope, color="0.4", linewidth=0.8, linestyle="--")


def _intervals(method: str, confidence: float) -> str:
    return f'{100 * confidence:g}% intervals by "{method}"'


def _colour_bar(ax: Axes, shaded: Any, label: str, *, whole: bool) -> None:
    logarithmic = isinstance(shaded.norm, LogNorm)
    steps = (1, 2, 5) if shaded.norm.vmax < 1000 * shaded.norm.vmin else (1,)
    ticks = LogLocator(subs=steps) if logarithmic else MaxNLocator(5, integer=whole)
    bar = ax.figure.colorbar(shaded, ax=ax, label=label, ticks=ticks, format="{x:,g}", aspect=30)
    bar.ax.yaxis.set_minor_locator(NullLocator())
