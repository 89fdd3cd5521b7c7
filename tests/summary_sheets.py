"""Sheets with and without lines of summaries, under names that mean nothing to the reader."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import crossedlib as cl

SCALES = {  # the mean, the SD of the errors, the digits, and the ends of the scale
    "measurements": (50, 0.5, 2, (0, 100)),
    "about zero": (0, 1, 2, (-99, 99)),
    "tenths": (6, 0.7, 1, (0, 10)),
    "scores to 9": (6, 1, 0, (1, 9)),
    "scores to 5": (3.5, 0.7, 0, (1, 5)),
}
STATISTICS = {  # as pandas or SciPy computes them, down the columns of a frame
    "mean": lambda g: g.mean(),
    "sum": lambda g: g.sum(),
    "median": lambda g: g.median(),
    "minimum": lambda g: g.min(),
    "maximum": lambda g: g.max(),
    "quartile": lambda g: g.quantile(0.75),
    "range": lambda g: g.max() - g.min(),
    "SD": lambda g: g.std(),
    "variance": lambda g: g.var(),
    "standard error": lambda g: g.sem(),
    "CV": lambda g: 100 * g.std() / g.mean(),
    "IQR": lambda g: g.apply(stats.iqr, nan_policy="omit"),
    "count": lambda g: g.count(),
}
NAMES = ["Ann", "Bo", "Cy", "Di", "Ed", "Flo", "Gus", "Hal", "Ida", "Jo", "Kit", "Lou"]
ADDED = ["Foo", "Qux", "Zap", "Wib", "Yak", "Vex", "Ump", "Tig"]


def scores(rng, rows, columns, scale, *, spread=1.0, holes=0.0):
    """A grid whose rows' and columns' effects have `spread` times the SD of the errors."""
    mean, sd, digits, ends = SCALES[scale]
    effects = rng.normal(size=(rows, 1)) + rng.normal(size=columns)
    values = np.clip(mean + sd * (spread * effects + rng.normal(size=effects.shape)), *ends)
    values[rng.random(values.shape) < holes] = np.nan
    return pd.DataFrame(values.round(digits), words(rows), [f"{w}ton" for w in words(columns)])


def words(count):
    """Labels with no digit."""
    return [NAMES[k % 12] + "a" * (k // 12) for k in range(count)]


def with_summaries(grid, statistics):
    lines = [STATISTICS[name](grid).round(3) for name in statistics]
    return pd.concat([grid, pd.DataFrame(lines, ADDED[: len(lines)])])


def melted(grid):
    return grid.rename_axis("a").reset_index().melt("a", var_name="b", value_name="y").dropna()


def trials(grid, statistics):
    """The rows as operators' trials, three each, with the summaries under every operator."""
    parts = {}
    for k, name in enumerate(NAMES[: len(grid) // 3]):
        parts[name] = with_summaries(grid[3 * k : 3 * k + 3].set_axis([1, 2, 3]), statistics)
    return pd.concat(parts, names=["a", "trial"]).reset_index()


def long_trials(grid, statistics):
    return trials(grid, statistics).melt(["a", "trial"], var_name="b", value_name="y").dropna()


def last_lines(grid, statistics):
    """A long table that ends with summaries of all its records."""
    records = melted(grid)
    added = with_summaries(records[["y"]], statistics)[len(records) :]
    return pd.concat([records, added.assign(a=added.index, b=records["b"].iloc[0])])


WIDE = {"wide": ["a", "b", "y"]}
LAYOUTS = {  # from a grid and some statistics, to a frame; and how to read it
    "rows under a grid": (lambda g, s: with_summaries(g, s).reset_index(), WIDE),
    "columns beside a grid": (lambda g, s: with_summaries(g, s).T.reset_index(), WIDE),
    "a grid made long": (lambda g, s: melted(with_summaries(g, s)), {}),
    "under each operator's trials": (trials, {**WIDE, "labels": "trial"}),
    "those trials made long": (long_trials, {}),
    "a long table's last lines": (last_lines, {}),
}


def doubts(path, **options):
    """The table, the warnings of summaries, and all that they say to drop."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = cl.read_table(path, **options)
    said = [str(w.message) for w in caught if "averages" in str(w.message)]
    lists = [found[1] for text in said if (found := re.search(r"drop=(\[.*\])", text))]
    return table, said, [name for names in lists for name in ast.literal_eval(names)]


def saved(frame, path):
    frame.to_csv(path, index=False, float_format="%.10g")
    return path
