"""The README's `analyze` command, from its start to its exit, in turns with release 3's."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

RELEASE, ROOT = "cca60e1", Path(__file__).parents[2]
FORMULA = "impedance ~ (1|part) + (1|operator) + (1|part:operator)"
TURNS = 7


def seconds(package):
    """The wall time of one run, and the CPU time of its processes, with any kernel's."""
    # As a user has it: with bytecode kept, and without the benchmarks' limits on threads.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.endswith(("_THREADS", "DONTWRITEBYTECODE"))
    }
    environment["PYTHONPATH"] = str(package)
    command = [sys.executable, "-m", "crossedlib", "analyze", package / "data" / "gauge.csv"]
    command += ["--gauge", "part", "--out", "results/gauge", "--formula", FORMULA]
    with tempfile.TemporaryDirectory() as folder:
        before = os.times()
        subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
        after = os.times()
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    return after.elapsed - before.elapsed, user + system


def main():
    with tempfile.TemporaryDirectory() as folder:
        wanted = ["crossedlib", "notebooks", "data"]
        archive = subprocess.check_output(["git", "archive", RELEASE, *wanted], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        turns = [[seconds(Path(folder)), seconds(ROOT)] for _ in range(1 + TURNS)]
    times = np.array(turns[1:])  # the first turn compiles the bytecode
    for name, (then, now) in zip(["wall", "CPU"], times.T, strict=True):
        ratios = now / then
        print(
            f"{name:4}  release 3 {np.median(then):.2f} s, now {np.median(now):.2f} s: "
            f"{np.median(ratios):.2f} (from {ratios.min():.2f} to {ratios.max():.2f})"
        )
