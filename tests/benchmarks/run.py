"""Run the benchmarks, on one thread: `make bench`, or `make bench ARGS="fits scale"`.

Those of speed and memory run by default. The others measure accuracy, and take longer.
"""

import importlib
import os
import sys
import warnings
from pathlib import Path

HERE = Path(__file__).parent
DEFAULT = ("fits", "scale", "large", "release", "command", "study")
PARTS = sorted(
    path.stem for path in HERE.glob("*.py") if "\ndef main():" in path.read_text("utf-8")
)

if __name__ == "__main__":
    for library in ("OMP", "OPENBLAS", "MKL", "RAYON", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["POLARS_MAX_THREADS"] = "1"
    warnings.filterwarnings("ignore", "The model may not suit")  # as on most real ratings
    sys.path.append(str(HERE.parent))  # for the tests' tables
    wanted, sys.argv = sys.argv[1:] or DEFAULT, sys.argv[:1]
    if unknown := set(wanted) - set(PARTS):
        sys.exit(f"No benchmark {', '.join(unknown)}: choose from {', '.join(PARTS)}.")
    for part in wanted:
        print(f"\n== {part} ==", flush=True)
        importlib.import_module(part).main()
