"""The whole simulation study beside lme4's fits for it: `make bench ARGS=study`.

Everything is CPU time on one thread. Ours is the study as `crossedlib reproduce` runs it: drawing,
fitting, six methods' intervals and the table. lme4 is timed on `lmer` alone, for one replicate of
each scenario (so four of each size), and that is multiplied by the number of replicates.
Release 3, which took no method of one's own, races this checkout on a scenario of each size.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from crossedlib.compendium._commands import _study
from crossedlib.compendium.simulation import draw, fit_many, paper_scenarios

REPLICATES, RELEASE_3 = 1000, "cca60e1"
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
LME4 = """
suppressMessages(library(lme4))
invisible(lmer(diameter ~ (1|plate) + (1|sample), Penicillin))  # loads its code
for (file in commandArgs(TRUE)) {
  d <- read.csv(file, colClasses = c(i = "factor", j = "factor"))
  random <- c("(1|i)", "(1|j)", if ("x4" %in% names(d)) "(1|i:j)")
  model <- reformulate(c(grep("^x", names(d), value = TRUE), random), "y")
  used <- system.time(fit <- suppressMessages(suppressWarnings(lmer(model, d))))
  cat(used[["user.self"]] + used[["sys.self"]], sprintf("%.12g", sigma(fit)^2), "\\n")
}
"""


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def worker():
    """One fresh process runs every task, so its peak memory bounds that of any worker."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tables").mkdir()
        start = time.process_time()
        _study.run(Path(folder), replicates=REPLICATES, seed=2025, jobs=1, scheduler=None)
        print(json.dumps([time.process_time() - start, peak_bytes()]))


def floor_seconds():
    """The time to draw as many normal and uniform numbers as the study, and do nothing else."""
    normal = uniform = 0
    for s in paper_scenarios():
        cells, n = s.g * s.h, s.g * s.h * s.m
        effects = s.g + s.h + cells * s.interaction + n
        covariate = s.g + s.h + cells + n * (s.m > 1)
        normal += effects + covariate
        uniform += s.h * (s.beta_dist == "mixture") + n * (s.error_dist == "mixture")
    rng, buffer = np.random.Generator(np.random.SFC64(1)), np.empty(2**14)
    start = time.process_time()
    for fill, count in [(rng.standard_normal, normal), (rng.random, uniform)]:
        for _ in range(count * REPLICATES // len(buffer)):
            fill(out=buffer)
    return time.process_time() - start, (normal + uniform) * REPLICATES


def lme4_seconds():
    rng, files, ours = np.random.default_rng(1), [], []
    with tempfile.TemporaryDirectory() as folder:
        for number, scenario in enumerate(paper_scenarios()):
            X, y, *_ = draw(scenario, 1, rng)
            ours.append(fit_many(X, y, interaction=scenario.interaction).variances[0, -1])
            i, j, _ = np.indices(y.shape[1:]).reshape(3, -1)
            columns = {f"x{k}": X[..., k].ravel() for k in range(1, X.shape[-1])}
            files.append(Path(folder, f"{number}.csv"))
            pd.DataFrame({"i": i, "j": j, "y": y.ravel(), **columns}).to_csv(files[-1], index=False)
        script = Path(folder, "fit.R")
        script.write_text(LME4)
        output = subprocess.check_output(["Rscript", script, *files], env=ONE_THREAD, text=True)
    seconds, theirs = np.loadtxt(output.splitlines()).T
    np.testing.assert_allclose(theirs, ours, rtol=1e-3)  # so both fitted the same models
    return seconds.sum() * REPLICATES


def beside_release_3():
    """Our CPU time over release 3's, for results that are the same to the last bit."""
    from release import ROOT, load  # not in the worker, whose memory is measured

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE_3, "crossedlib"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        versions = [load(place).compendium.simulation for place in (folder, ROOT)]
    seconds = np.zeros(2)
    for size in range(len(paper_scenarios()) // 4):  # each size has four pairs of shapes
        results = []
        for k in (0, 1) if size % 2 else (1, 0):
            start = time.process_time()
            results.append(versions[k].simulate(versions[k].paper_scenarios()[4 * size + size % 4]))
            seconds[k] += time.process_time() - start
        pd.testing.assert_frame_equal(*results, check_exact=True)
    return seconds[1] / seconds[0]


def main():
    output = subprocess.check_output([sys.executable, __file__, "--worker"], env=ONE_THREAD)
    ours, peak = json.loads(output)
    floor, numbers = floor_seconds()
    print(f"The simulation study: {len(paper_scenarios())} scenarios of {REPLICATES} replicates")
    print(f"  crossedlib           {ours:8.1f} s of CPU")
    if shutil.which("Rscript"):
        theirs = lme4_seconds()
        print(f"  lme4, extrapolated   {theirs:8.0f} s of CPU, or {theirs / 3600:.1f} hours")
        print(f"  lme4 over crossedlib {theirs / ours:8.0f} (the target is 200)")
    else:
        print("  lme4 was not timed: Rscript is not on PATH")
    print(f"  random numbers alone {floor:8.1f} s of CPU, for {numbers / 1e9:.2f} billion")
    print(f"  crossedlib over that {ours / floor:8.1f}")
    print(f"  peak of a worker     {peak / 1e6:8.0f} MB (the limit is 1000)")
    print(f"  over release 3       {beside_release_3():8.2f}")


if __name__ == "__main__":
    worker() if sys.argv[1:] == ["--worker"] else main()
