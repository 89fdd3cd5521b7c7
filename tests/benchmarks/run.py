"""Run the benchmarks, on one thread: `make bench`, or `make bench ARGS="fits scale"`.

`fits`, `scale` and `study` run by default. `calibration` takes a quarter of an hour more.
"""

import importlib
import os
import sys

PARTS = ("fits", "scale", "study", "calibration")

if __name__ == "__main__":
    for library in ("OMP", "OPENBLAS", "MKL", "RAYON", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["POLARS_MAX_THREADS"] = "1"
    wanted, sys.argv = sys.argv[1:] or PARTS[:3], sys.argv[:1]
    if unknown := set(wanted) - set(PARTS):
        sys.exit(f"No benchmark {', '.join(unknown)}: choose from {', '.join(PARTS)}.")
    for part in wanted:
        print(f"\n== {part} ==", flush=True)
        importlib.import_module(part).main()
