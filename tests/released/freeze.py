"""Record what a release offers and its users store: `python tests/released/freeze.py COMMIT N`.

The commit is unpacked into a temporary folder, and its code writes `tests/released/vN`. Run this
once for a release, in the environment of that release's lock file. Each release has a program of
its own beside this file, which calls what it added.
"""

import gzip
import importlib
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

HERE = Path(__file__).resolve().parent
FORMULA = "score ~ x + glass + (1|judge) + (1|wine) + (1|judge:wine)"


def program_of(number):
    return importlib.import_module("program" if number == 1 else f"program_{number}")


def analysis_command(program, out):
    """The arguments that make a release's stored analysis, from the scores.csv beside `out`."""
    file, flags = out.parent / "scores.csv", getattr(program, "FLAGS", [])
    return ["analyze", str(file), "--formula", FORMULA, *flags, "--out", str(out)]


def store(value, path):
    path.write_bytes(gzip.compress(pickle.dumps(value), mtime=0))


def record(release, out):
    from program import main, plain, scores

    import crossedlib

    assert Path(crossedlib.__file__).is_relative_to(release)
    warnings.simplefilter("ignore", crossedlib.CrossedWarning)
    out.mkdir()
    program = program_of(int(out.name.removeprefix("v")))
    results = {name: plain(value) for name, value in program.results().items()}
    for name, found in (("interface", program.interface()), ("results", results)):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        (out / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    (out / "fits").mkdir()
    for name, (fit, data) in program.fits().items():
        store(fit, out / "fits" / f"{name}.fresh.pickle.gz")
        program.answers(fit, data)
        store(fit, out / "fits" / f"{name}.used.pickle.gz")
    if hasattr(program, "formulas"):
        store(program.formulas(), out / "formulas.pickle.gz")

    getattr(program, "records", scores)().to_csv(out / "scores.csv", index=False)
    assert main(analysis_command(program, out / "analysis")) == 0

    # The release's own reports are a full-size run of `reproduce`.
    shutil.copytree(release / "reports" / "tables", out / "reports" / "tables")
    for note in (release / "reports").glob(".*"):  # the manifest, and the study's record
        shutil.copy(note, out / "reports")
    for table in (out / "reports" / "tables").iterdir():
        if table.name != "simulation.csv":  # which the chapters read; of the rest, the start
            table.write_text("".join(table.read_text("utf-8").splitlines(True)[:3]), "utf-8")


if __name__ == "__main__":
    if sys.argv[1] == "--record":
        record(Path(sys.argv[2]), Path(sys.argv[3]))
    else:
        commit, number = sys.argv[1:]
        with tempfile.TemporaryDirectory() as release:
            archive = subprocess.check_output(["git", "archive", commit], cwd=HERE.parents[1])
            subprocess.run(["tar", "-x"], input=archive, cwd=release, check=True)
            command = [sys.executable, __file__, "--record", release, HERE / f"v{number}"]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": release}, check=True)
