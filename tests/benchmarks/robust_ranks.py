"""The coverage of ranks, variances and reliabilities on samples from real tables; and ranks' cost.

    make bench ARGS=robust_ranks
    PYTHONPATH=tests python tests/benchmarks/robust_ranks.py [--replicates N] [--grid FILE] [PART]

A grid is a CSV file with a row label and then numbers on each line. Its rows are what is ranked or
rated, and its columns are the raters. Each figure is followed by its standard error.
"""

import argparse
import pickle
import time
import warnings
from pathlib import Path
from unittest import mock

import layouts
import numpy as np
import pandas as pd
from departures import thinned

import crossedlib as cl
from crossedlib.compendium import datasets

FORMULA = "y ~ 1 + (1|row) + (1|col)"
COLUMNS = 15  # in a sample for ranks
SUBJECTS = 30  # in a sample for variances


def tables(files):
    ratings = datasets.complete_block(datasets.movie_ratings(), users=40, movies=25).data
    grids = {"users": ratings.pivot(index="user", columns="movie", values="rating")}
    grids["films"] = grids["users"].T
    grids |= {file.stem: pd.read_csv(file, index_col=0).dropna() for file in files}
    return {name: grid.to_numpy(float) for name, grid in grids.items()}


def both_fits(sample):
    row, col = np.indices(sample.shape).reshape(2, -1)
    fit = cl.fit(FORMULA, pd.DataFrame({"row": row, "col": col, "y": sample.ravel()}))
    return fit, fit.robust()


def show(name, scores, measures):
    """Scores are (samples, default or robust, measures)."""
    scores = np.array(scores, dtype=float)
    mean, se = scores.mean(axis=0), scores.std(axis=0, ddof=1) / np.sqrt(len(scores))
    print(name)
    for k, measure in enumerate(measures):
        default, robust = (f"{mean[kind, k]:.3f} ({se[kind, k]:.3f})" for kind in (0, 1))
        print(f"  {measure:28} default {default}, robust {robust}", flush=True)


def true_ranks(grid):
    """The best and the worst rank of each row's mean, which differ where rows tie."""
    means = pd.Series(grid.mean(axis=1)).round(10)
    return [means.rank(method=end, ascending=False).to_numpy() for end in ("min", "max")]


def ranks(grids, replicates, rng):
    """The columns are the population. A range covers a tied row if it holds any of its places."""
    measures = ["one at a time", "  the noisiest quarter", "  mean length"]
    measures += ["all at once", "  mean length"]
    for name, grid in grids.items():
        first, last = true_ranks(grid)
        noise = (grid - grid.mean(axis=0)).var(axis=1)
        noisiest, scores = noise >= np.quantile(noise, 0.75), []
        for _ in range(replicates):
            scores.append([])
            for fit in both_fits(grid[:, rng.integers(grid.shape[1], size=COLUMNS)]):
                found = [fit.ranks("row", simultaneous=together) for together in (False, True)]
                singly, jointly = ((r["best"] <= last) & (first <= r["worst"]) for r in found)
                short, long = ((r["worst"] - r["best"] + 1).mean() for r in found)
                line = [singly.mean(), singly[noisiest].mean(), short, jointly.all(), long]
                scores[-1].append(line)
        show(f"{name}: {len(grid)} rows, {COLUMNS} of {grid.shape[1]} columns", scores, measures)


def population(grid):
    """The variances of rows, columns and errors that a sample's mean squares estimate without bias.

    That is when its rows are drawn with replacement, and its columns without.
    """
    rows, columns = grid.mean(axis=1, keepdims=True), grid.mean(axis=0)
    error = (grid - rows - columns).var(axis=1, ddof=1).mean()
    return rows.var() - error / len(columns), columns.var(ddof=1), error


def raters(grids, replicates, rng):
    """No rater is drawn twice, as two copies of one would agree perfectly."""
    measures = ["subjects' variance", "raters' variance", "error variance"]
    measures += ["agreement", "consistency"]
    for name, grid in grids.items():
        subject, rater, error = population(grid)
        shares = subject / (subject + rater + error), subject / (subject + error)
        truth = np.array([subject, rater, error, *shares])
        for count in (3, 4):
            scores = []
            for _ in range(replicates):
                columns = rng.choice(grid.shape[1], count, replace=False)
                scores.append([])
                for fit in both_fits(grid[rng.integers(len(grid), size=SUBJECTS)][:, columns]):
                    limits = pd.concat([fit.variance_intervals(), fit.reliability("row")])
                    scores[-1].append((limits["lower"] <= truth) & (truth <= limits["upper"]))
            show(f"{name}: {SUBJECTS} subjects, {count} raters", scores, measures)


def cost(rng):
    """Drawn ranks from an iterative fit. Each kind starts from a fresh copy of it."""
    designs = {
        "200,000 records": layouts.skewed(10_000, 300, 200_000, rng),
        "half of the cells": thinned(10_000, 300, 1, 0.5)(rng),
    }
    for name, layout in designs.items():
        saved = pickle.dumps(cl.fit(FORMULA, layouts.responses(*layout, rng), engine="iterative"))
        for term in ("row", "col"):
            seconds = []
            for fit in (pickle.loads(saved), pickle.loads(saved).robust()):
                start = time.process_time()
                fit.ranks(term, simultaneous=False)
                seconds.append(time.process_time() - start)
            default, ratio = seconds[0], seconds[1] / seconds[0]
            print(
                f"10,000 × 300, {name}, {term}: default {default:.1f} s, robust {ratio:.2f} times"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["ranks", "raters", "cost"])
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--grid", type=Path, action="append", default=[])
    options = parser.parse_args()
    warnings.simplefilter("ignore", cl.CrossedWarning)
    with (  # fewer draws are enough to count coverage
        mock.patch("crossedlib._results._pivots.POINTS", 2**12),
        mock.patch("crossedlib._results._joint_errors._MOST_DRAWS", 2**11),
    ):
        for k, part in enumerate((ranks, raters)):
            if part.__name__ in options.parts:
                part(tables(options.grid), options.replicates, np.random.default_rng([2027, k]))
    if "cost" in options.parts:
        cost(np.random.default_rng(2027))


if __name__ == "__main__":
    main()
