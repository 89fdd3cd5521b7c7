"""The coverage of 95% intervals by default, from `fit.robust()`, and from it only if a check fails.

    make bench ARGS=robust
    PYTHONPATH=tests python tests/benchmarks/robust.py [--replicates N] [--grid FILE ...] [PART ...]

A grid is a CSV file with a row label and then numbers on each line. Its columns are the population.
"""

import argparse
import pickle
import time
import tracemalloc
import warnings
from pathlib import Path

import layouts
import numpy as np
import pandas as pd
from departures import complete, thinned, unbalanced
from scipy import sparse

import crossedlib as cl
from crossedlib._estimator._targets import Pair
from crossedlib._results._diagnostics import MENDED_BY_ROBUST
from crossedlib.compendium import datasets

TWO = " + (1|row) + (1|col)"
KINDS = ["default", "robust", "if failed"]
TAILS = {
    "normal": lambda rng, size: rng.normal(size=size),
    "t5": lambda rng, size: rng.standard_t(5, size) * np.sqrt(3 / 5),
    "exponential": lambda rng, size: rng.exponential(size=size) - 1,
}


def three_ways(fit, ask, failed=False):
    """What `ask` gives for each kind of fit."""
    answers = [ask(fit), ask(fit.robust())]
    failed = failed or any(fit._findings[check].advice for check in MENDED_BY_ROBUST)
    return np.array([*answers, answers[int(failed)]], dtype=float)


def scored(lower, upper, truth):
    """Whether each interval covers, and its width."""
    return np.array([(lower <= truth) & (truth <= upper), upper - lower])


def show(name, scores, groups):
    """Scores are (tables, kind, covered or width, intervals), and groups are masks of intervals."""
    scores, parts = np.array(scores), []
    for k, kind in enumerate(KINDS):
        covered = " ".join(f"{scores[:, k, 0][mask].mean():.3f}" for mask in groups.values())
        parts.append(f"{kind} {covered}")
    by_table = scores[:, 1, 0].mean(axis=1)
    se = by_table.std() / np.sqrt(len(by_table))
    width = np.mean(scores[:, 1, 1].mean(axis=0) / scores[:, 0, 1].mean(axis=0))
    print(f"{name} [{', '.join(groups)}]: {' | '.join(parts)} | se {se:.3f}, width {width:.2f}")


def quarters(noise):
    """Masks of the intervals, from the quietest quarter to the noisiest, and of them all."""
    quarter = (pd.Series(np.ravel(noise)).rank(pct=True) * 3.9999).astype(int).to_numpy()
    masks = {f"Q{k + 1}": quarter.reshape(np.shape(noise)) == k for k in range(4)}
    return masks | {"all": np.full(np.shape(noise), True)}


def resampled(name, grid, replicates, rng, columns=20, each=20):
    """Differences between a real table's rows, from a sample of its columns, `each` in a row."""
    g, scores, noise = len(grid), [], []
    for _ in range(replicates):
        sample = grid[:, rng.integers(grid.shape[1], size=columns)]
        row, col = np.nonzero(rng.random(sample.shape).argsort(axis=1) < each)
        fit = cl.fit("y ~ 1" + TWO, pd.DataFrame({"row": row, "col": col, "y": sample[row, col]}))
        first = rng.integers(g, size=60)
        second = (first + rng.integers(1, g, size=60)) % g
        weights = sparse.csr_array(np.eye(g)[first] - np.eye(g)[second])
        true = grid[first] - grid[second]

        def ask(fit, weights=weights, true=true):  # 60 calls of `contrast` in one
            targets, _ = fit._targets("row", "averaged")
            error = fit._uncertainty(targets, "averaged", Pair(weights, weights))
            error = type(error)(*(part.diagonal() for part in error))
            value, half = weights @ fit._estimate.predict(targets), error.half_width(0.95)
            return scored(value - half, value + half, true.mean(axis=1))

        scores.append(three_ways(fit, ask))
        noise.append(true.var(axis=1))
    show(name, scores, quarters(noise))


def drawn(rng, layout, *, span=1, cell=0, slopes=(0, 0), tails="normal", sd=1):
    """A table in the manner of a Latin square: each row meets all three conditions of f."""
    row, col = (np.unique(codes, return_inverse=True)[1] for codes in layout(rng))
    g, h, draw = row.max() + 1, col.max() + 1, TAILS[tails]
    rows, sds, f = sd * draw(rng, g), span ** rng.uniform(-0.5, 0.5, g), (row + col) % 3
    noise = draw(rng, len(row)) + cell * draw(rng, (g, h))[row, col]
    y = rows[row] + draw(rng, h)[col] + sds[row] * noise
    for level, size in zip((row, col), slopes, strict=True):
        y += size * rng.normal(size=(level.max() + 1, 3))[level, f]
    data = pd.DataFrame({"row": row, "col": col, "f": np.array(list("abc"))[f], "y": y})
    return data, TWO + " + (1|row:col)" * (cell > 0), rows, sds


def of_effects(name, replicates, rng, layout, **options):
    """The rows' effects, by quarter of their true error SD."""
    scores, noise = [], []
    for _ in range(replicates):
        data, random, rows, sds = drawn(rng, layout, **options)
        chosen = rng.integers(len(rows), size=40)

        def ask(fit, rows=rows, chosen=chosen):
            table = fit.random_effects("row")
            return scored(table["lower"].to_numpy(), table["upper"].to_numpy(), rows)[:, chosen]

        scores.append(three_ways(cl.fit("y ~ 1" + random, data), ask))
        noise.append(sds[chosen])
    groups = quarters(noise)
    show(name, scores, groups if options.get("span") else {"all": groups["all"]})


def of_fixed(name, replicates, rng, layout, **options):
    """The intercept, one difference of conditions, and the F test of all three. All are zero."""

    def ask(fit):
        table, passes = fit.fixed_effects[:2], fit.anova()["p"]["f"] > 0.05
        found = scored(table["lower"].to_numpy(), table["upper"].to_numpy(), 0)
        return np.column_stack([found, [passes, found[1, 1]]])

    tables = (drawn(rng, layout, **options) for _ in range(replicates))
    scores = [three_ways(cl.fit("y ~ f" + random, data), ask) for data, random, *_ in tables]
    show(name, scores, {what: (..., k) for k, what in enumerate(["intercept", "effect", "F"])})


def of_variances(name, replicates, rng, layout, **options):
    """The rows' variance, the errors', and the rows' agreement for one record."""
    truth, scores = np.array([1, 1, 1 / (3 + options.get("cell", 0) ** 2)]), []

    def ask(fit):
        limits = [fit.variance_intervals().iloc[[0, -1]], fit.reliability("row")[:1]]
        return scored(*np.vstack([table[["lower", "upper"]] for table in limits]).T, truth)

    for _ in range(replicates):
        data, random, *_ = drawn(rng, layout, **options)
        fit = cl.fit("y ~ 1" + random, data)
        scores.append(three_ways(fit, ask, failed=bool(fit._tails.heavy)))
    show(name, scores, {what: (..., k) for k, what in enumerate(["rows", "error", "agreement"])})


def of_groups(name, replicates, rng, layout, *, group, sd, noise=1, cell=0, by="row", df=1):
    """Patients, the first `group` levels, have effects of this SD and errors of this `noise`.

    With no group, the covariate is normal and an effect's SD is its size to the power `sd`. With
    `df` 2, the others fall into two groups. The covariate's effect is zero.
    """

    def ask(fit):
        line, passes = fit.fixed_effects.iloc[-1], fit.anova()["p"].iloc[0] > 0.05
        covers, width = scored(line["lower"], line["upper"], 0)
        return [[covers, passes], [width, width]]

    scores = []
    for _ in range(replicates):
        row, col = (np.unique(codes, return_inverse=True)[1] for codes in layout(rng))
        own, other = (row, col) if by == "row" else (col, row)
        size, patient = own.max() + 1, np.arange(own.max() + 1) < group
        x = np.where(patient, "z", np.array(["a", "b"])[np.arange(size) % df])
        sds = np.where(patient, sd, 1)
        if not group:
            x = rng.normal(size=size)
            sds = np.abs(x) ** sd
        errors = rng.normal(size=len(row))
        errors += cell * rng.normal(size=(size, other.max() + 1))[own, other]
        y = rng.normal(0, sds)[own] + 0.7 * rng.normal(size=other.max() + 1)[other]
        y += np.where(patient, noise, 1)[own] * errors
        data = pd.DataFrame({"row": row, "col": col, "x": x[own], "y": y})
        fit = cl.fit("y ~ x" + TWO + " + (1|row:col)" * (cell > 0), data)
        scores.append(three_ways(fit, ask))
    show(name, scores, {"effect": (..., 0), "F": (..., 1)})


def of_predictions(name, replicates, rng, layout, cell=0):
    """Cells' means and new records, by quarter of the error SD. Each factor's spans threefold."""
    scores, noise = {"mean": [], "observation": []}, []
    for _ in range(replicates):
        row, col = (np.unique(codes, return_inverse=True)[1] for codes in layout(rng))
        g, h = row.max() + 1, col.max() + 1
        sd = np.outer(3 ** rng.uniform(-0.5, 0.5, g), 3 ** rng.uniform(-0.5, 0.5, h))
        mean = rng.normal(size=(g, 1)) + rng.normal(size=h) + cell * rng.normal(0, sd)
        data = pd.DataFrame({"row": row, "col": col, "y": rng.normal(mean[row, col], sd[row, col])})
        fit = cl.fit("y ~ 1" + TWO + " + (1|row:col)" * (cell > 0), data)
        new = data.sample(40, random_state=rng)
        true, sd = mean[new.row, new.col], sd[new.row, new.col]
        for kind, truth in (("mean", true), ("observation", rng.normal(true, sd))):

            def ask(fit, new=new, kind=kind, truth=truth):
                return scored(*fit.predict(new, kind)[["lower", "upper"]].to_numpy().T, truth)

            scores[kind].append(three_ways(fit, ask))
        noise.append(sd)
    for kind, found in scores.items():
        show(f"{name}, {kind}", found, quarters(noise))


def nested(g, each, m):
    """Each row has columns of its own."""

    def layout(rng):
        row, k = complete(g, each, m)(rng)
        return row, row * each + k

    return layout


def differences(replicates, rng, files=()):
    ratings = datasets.complete_block(datasets.movie_ratings(), users=40, movies=25).data
    grids = {"users": ratings.pivot(index="user", columns="movie", values="rating")}
    grids["films"] = grids["users"].T
    grids |= {file.stem: pd.read_csv(file, index_col=0).dropna() for file in files}
    for name, grid in grids.items():
        for columns, each in ((15, 15), (32, 32), (42, 17)):
            title = f"{name}, {each} of {columns}"
            resampled(title, grid.to_numpy(float), replicates, rng, columns, each)


def effects(replicates, rng):
    of_effects("44 × 15", replicates, rng, complete(44, 15), span=4)
    of_effects("21 × 35", replicates, rng, complete(21, 35), span=4)
    of_effects("70 × 56, a third kept", replicates, rng, thinned(70, 56, 1, 1 / 3), span=4)
    of_effects("33 × 16 × 3, interaction", replicates, rng, complete(33, 16, 3), span=4, cell=0.6)
    layout = thinned(48, 26, 2, 0.5)
    of_effects("48 × 26 × 2, half kept, interaction", replicates, rng, layout, span=4, cell=1)
    of_effects("52 × 5", replicates, rng, complete(52, 5), span=4)


def fixed(replicates, rng):
    for g, h in ((8, 8), (10, 27), (28, 15)):
        for by, slopes in {"rows": (0.7, 0), "columns": (0, 0.7), "both": (0.7, 0.5)}.items():
            of_fixed(f"{g} × {h}, slopes by {by}", replicates, rng, complete(g, h), slopes=slopes)
    layout = thinned(26, 21, 2, 0.5)
    of_fixed(
        "26 × 21 × 2, half kept, interaction", replicates, rng, layout, slopes=(1, 1), cell=0.5
    )


def variances(replicates, rng):
    for tails in ("t5", "exponential"):
        for g, h in ((30, 7), (50, 32), (140, 3)):
            of_variances(f"{g} × {h}, {tails}", replicates, rng, complete(g, h), tails=tails)
        name = f"34 × 6 × 2, interaction, {tails}"
        of_variances(name, replicates, rng, complete(34, 6, 2), tails=tails, cell=1)


def right(replicates, rng):
    designs = {
        "6 × 4": (complete(6, 4), {}),
        "16 × 3": (complete(16, 3), {}),
        "8 × 5 × 2, interaction": (complete(8, 5, 2), {"cell": 0.7}),
        "56 × 18, skewed counts": (unbalanced(56, 18, 350), {}),
        "48 × 22": (complete(48, 22), {}),
    }
    for measure in (of_effects, of_fixed, of_variances):
        for name, (layout, options) in designs.items():
            measure(f"{measure.__name__}, {name}", replicates, rng, layout, **options)


GROUPS = {
    "7 of 45 rows × 10": (complete(45, 10), {"group": 7}),
    "10 of 36 rows × 20, half kept": (thinned(36, 20, 1, 0.5), {"group": 10}),
    "15 of 70 rows × 30, skewed counts": (unbalanced(70, 30, 900), {"group": 15}),
    "9 of 30 rows × 6 × 2, interaction": (complete(30, 6, 2), {"group": 9, "cell": 0.6}),
    "60 × 6 of 24 columns": (complete(60, 24), {"group": 6, "by": "col"}),
    "8 of 32 rows, 4 nested in each, × 3": (nested(32, 4, 3), {"group": 8}),
    "8 of 40 rows × 9, three groups": (complete(40, 9), {"group": 8, "df": 2}),
    "4 of 24 rows × 14": (complete(24, 14), {"group": 4}),
}


def groups(replicates, rng):
    for name, (layout, options) in GROUPS.items():
        for sd in (2.5, 1):
            of_groups(f"{name}, SD {sd}", replicates, rng, layout, sd=sd, **options)
    layout, options = GROUPS["7 of 45 rows × 10"]
    of_groups("7 of 45, errors thrice", replicates, rng, layout, sd=1, noise=3, **options)
    of_groups("7 of 45, quiet", replicates, rng, layout, sd=0.3, noise=0.3, **options)
    for power in (1, 0):
        name = f"50 × 8, a row covariate, SD |x|^{power}"
        of_groups(name, replicates, rng, complete(50, 8), group=0, sd=power)


def predictions(replicates, rng):
    of_predictions("36 × 24", replicates, rng, complete(36, 24))
    of_predictions("60 × 45, a third kept", replicates, rng, thinned(60, 45, 1, 1 / 3))
    of_predictions("18 × 14 × 3, interaction", replicates, rng, complete(18, 14, 3), cell=0.8)
    of_predictions("16 rows, 5 nested in each, × 4", replicates, rng, nested(16, 5, 4))


def cost(replicates, rng):
    """Every interval of both factors, and the fixed effects', from a fit that is already made."""
    tables = {
        "100 × 100": lambda: complete(100, 100)(rng),
        "2,000 × 1,000, complete": lambda: complete(2_000, 1_000)(rng),
        "5,000 × 1,000, 200,000 records": lambda: layouts.skewed(5_000, 1_000, 200_000, rng),
        "26,000 × 1,000, complete": lambda: complete(26_000, 1_000)(rng),
        "270,896 × 45,115, 26 million": lambda: layouts.skewed(270_896, 45_115, 26_000_000, rng),
    }
    _costs("y ~ x", layouts.responses(*complete(20, 20)(rng), rng))  # to load the code
    data = layouts.responses(*layouts.skewed(300, 100, 10_000, rng), rng)
    data["f"] = rng.integers(200, size=len(data))
    print("300 × 100, 10,000 records, 200 categories:", _costs("y ~ C(f)", data))
    for name, layout in list(tables.items())[:replicates]:
        print(f"{name}:", _costs("y ~ x", layouts.responses(*layout(), rng)), flush=True)


def _costs(fixed, data):
    """Each kind starts from a fresh copy of one fit, and so pays for the checks and for M1."""
    start = time.process_time()
    fit = cl.fit(fixed + TWO, data)
    fitting, saved, found = time.process_time() - start, pickle.dumps(fit), []
    for robust in (False, True):
        for traced in (False, True):  # tracing slows the code, so the time is taken without it
            fit = pickle.loads(saved)
            fit = fit.robust() if robust else fit
            if traced:
                tracemalloc.start()
            start = time.process_time()
            assert all(map(len, [fit.fixed_effects, *map(fit.random_effects, fit.factors)]))
            found += [tracemalloc.get_traced_memory()[1] if traced else time.process_time() - start]
            tracemalloc.stop()
            del fit
    seconds, size, robust_seconds, robust_size = found
    return (
        f"default {seconds:.3g} s, {size / 1e6:.0f} MB; robust over default: "
        f"time {robust_seconds / seconds:.2f}, memory {robust_size / size:.2f}, "
        f"time with the fit {(fitting + robust_seconds) / (fitting + seconds):.2f}"
    )


def main():
    parts = (differences, effects, fixed, variances, right, cost, groups, predictions)
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replicates", type=int, default=600)
    parser.add_argument("--grid", type=Path, action="append", default=[])
    options = parser.parse_args()
    warnings.simplefilter("ignore", cl.CrossedWarning)
    cl._results._pivots.POINTS = 2**12  # limits to two digits are enough to count coverage
    for name in options.parts:
        rng = np.random.default_rng([2026, list(parts).index(name)])
        parts[name](options.replicates, rng, *[options.grid] * (name == "differences"))


if __name__ == "__main__":
    main()
