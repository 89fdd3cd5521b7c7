"""What the plots and the report's figures share: named intervals, curves and axes' labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from crossedlib._figure_text import LINE, SIZE, fitted, room, style, told_apart

BLUE = "#0072B2"  # the default method's colour
_LEGEND = 130  # points, for a label in a legend


def panels(lines: int, count: int = 1, width: float = 4.6) -> tuple[Figure, list[Axes]]:
    """Axes side by side, each with room for so many named lines."""
    size = (width, 0.6 + max(lines + 1, 8) * LINE / 72 / 0.88)
    figure, axes = plt.subplots(1, count, figsize=size, squeeze=False)
    return figure, list(axes[0])


def draw_ranges(
    ax: Axes,
    table: pd.DataFrame,
    across: str,
    *,
    most: int = 60,
    zero: bool = False,
    names: float = 0.55,
    colour: str = BLUE,
) -> None:
    """Draw named lines of estimate, lower and upper, from the top. Past `most`, both ends.

    `names` is the room for the lines' names, as a share of the axes' width.
    """
    size, head = len(table), most - most // 2
    shown = table if size <= most else table.take(np.r_[:head, -(most // 2) : 0])
    labels = told_apart(shown.index, names * room(ax)[0])
    lines, (estimate, lower, upper, *_) = np.arange(len(shown)), shown.to_numpy().T
    if size > most:
        lines[head:] += 1
        labels.insert(head, f"({size - most:,} more)")
        ax.axhline(head, color="0.6", linewidth=0.8, linestyle=":")
    if zero:
        ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(lines, lower, upper, color=colour, linewidth=1.3)
    ax.plot(estimate, lines, "o", color=colour, markersize=4)
    name_ticks(ax.yaxis, labels)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    describe(ax, "", across, "")


def draw_curves(ax: Axes, lines: Mapping[Any, pd.DataFrame], by: str, across: str, up: str) -> None:
    """Draw each table's estimate and limits along its index. If `by` has a name, add a legend."""
    drawn = []
    for line in lines.values():
        drawn += ax.plot(line.index, line["estimate"])
        colour = drawn[-1].get_color()
        ax.fill_between(line.index, line["lower"], line["upper"], fc=colour, alpha=0.15)
    describe(ax, "", across, up)
    if by:
        labels, title = told_apart(lines, _LEGEND), fitted(by, _LEGEND)
        legend = ax.legend(drawn, labels, title=title, fontsize=SIZE, title_fontsize=SIZE)
        plt.setp([*legend.get_texts(), legend.get_title()], **style([title, *labels]))


def describe(ax: Axes, title: str, across: str, up: str) -> None:
    ax.set_title(title, size="medium")
    for axis, text, length in zip((ax.xaxis, ax.yaxis), (across, up), room(ax), strict=True):
        axis.set_label_text(fitted(text, max(length, 100), 10), **style([text]))
    ticks = ax.xaxis.get_major_formatter()
    ticks.set_locs(list(ax.get_xticks()))
    if ticks.get_offset():  # such as 1e6, which stands where a long label would end
        ax.xaxis.labelpad = LINE + 2


def name_ticks(axis: Axis, names: Sequence[str], **options: Any) -> None:
    axis.set_ticks(range(len(names)), names, size=SIZE, **style(names), **options)
