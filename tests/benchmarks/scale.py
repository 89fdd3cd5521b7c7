"""How CPU time and memory grow with the number of records. Each case has a fresh process.

"All told" is the fit, its summary, and the default intervals for every row and column.
"""

import multiprocessing
import resource
import time
import tracemalloc

import numpy as np
import pandas as pd

import crossedlib as cl


def ratings(g, h, n):
    """A complete table if n is g h. Otherwise n cells, with skewed activity and popularity."""
    rng = np.random.default_rng(0)
    keys = np.arange(n)
    if n < g * h:
        weights = [rng.lognormal(sigma=1, size=size) for size in (g, h)]
        row, col = (rng.choice(len(w), 2 * n, p=w / w.sum()) for w in weights)
        keys = pd.unique(row * h + col)[:n]
    row, col, x = keys // h, keys % h, rng.normal(size=n)
    y = x + 0.4 * rng.normal(size=g)[row] + 0.5 * rng.normal(size=h)[col] + rng.normal(size=n)
    return pd.DataFrame({"row": row, "col": col, "x": x, "y": y})


def measure(g, h, n):
    """Seconds to fit, and to report too; the peak allocation, and the process's peak memory."""
    data = ratings(g, h, n)
    tracemalloc.start()
    start = time.process_time()
    fit = cl.fit("y ~ x + (1|row) + (1|col)", data)
    fitted = time.process_time()
    for factor in fit.factors:
        fit.random_effects(factor)
    repr(fit)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return fitted - start, time.process_time() - start, tracemalloc.get_traced_memory()[1], resident


def main():
    series = {
        "Complete": [(1000, 1000, 10**6), (10_000, 1000, 10**7)],
        "Incomplete, the smaller factor fixed": [
            (5000, 1000, 2 * 10**5),
            (50_000, 1000, 2 * 10**6),
        ],
        "A million ratings": [(6000, 3700, 10**6)],
    }
    for name, sizes in series.items():
        print(name)
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            results = np.array(pool.starmap(measure, sizes, chunksize=1))
        for (g, h, n), (fit, both, allocated, resident) in zip(sizes, results, strict=True):
            print(
                f"  {g:,} x {h:,}, {n:,} records: fit {fit:.2f} s, all told {both:.2f} s, "
                f"allocated {allocated / 1e6:.0f} MB, whole process {resident / 1e6:.0f} MB"
            )
        if len(sizes) == 2:
            fit, both, allocated, _ = results[1] / results[0]
            print(f"  ten times the records: {fit:.1f}, {both:.1f} and {allocated:.1f} times those")
