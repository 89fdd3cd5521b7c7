"""The two promises, held against what each release offered and what its users stored."""

import gzip
import inspect
import json
import pickle
import re
import shutil
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import program
import pytest
from freeze import analysis_command, program_of

from crossedlib._design._expressions import Scope
from crossedlib.compendium._build._execute import execute
from crossedlib.compendium._build._publish import publish
from crossedlib.compendium._commands import _study

HERE = Path(__file__).parent
RELEASES = sorted(HERE.glob("v[0-9]*"))
RESULTS = {path.name: json.loads((path / "results.json").read_text()) for path in RELEASES}
pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def its_program(release):
    return program_of(int(release.name.removeprefix("v")))


@cache
def its_data(release):
    return {name: data for name, (_, data) in its_program(release).fits().items()}


def opened(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


# Of release 2's fit with drawn errors, six numbers have been corrected: see docs/promises.md.
CORRECTED = {
    0.2795139001: 0.2795585975,  # a contrast's mse, df and limits
    869.2322629: 905.5555714,
    2.326312782: 2.326287855,
    4.401632121: 4.401657048,
    0.0007476806641: 0.0007629394531,  # two chances of a top rank, by 1 and 2 draws in 65,536
    0.08288574219: 0.08291625977,
}

# Release 3's results that have been corrected: see docs/promises.md. Only measures of error may
# move, and other tests hold each to its formula. Every estimate stays pinned.
ERRORS = "(mse|se|df|t|p|F|num_df|den_df|lower|upper|share_lower|share_upper|best|worst|p_top)"
CORRECTED_ERRORS = [
    rf"robust_\w+: (fixed_effects|anova|predict).* {ERRORS}",
    r"robust_\w+: fixed_covariance.*",
    r"robust_\w+: fixed_contrast columns contrast \[[1-6]\]",  # all but the estimate
    r"v3 analysis: diagnostics.csv columns (statistic|p)",
    rf"robust_(\w*nested|\w*incomplete|iterative): (random_effects judge:wine|cell_eff).* {ERRORS}",
    rf"robust_incomplete: (variance_intervals|reliability).* {ERRORS}",
    rf"robust_iterative_drawn: ranks alone.* {ERRORS}",
    r"\w+: residual_spread .* (sd|lower|upper|ratio)",
    r"(\w*incomplete|\w*iterative|\w*uneven): diagnostics columns (statistic|p)",
    rf"robust_report: (league .* |.* robust_)(mean_)?{ERRORS}",
    rf"robust_analyze --rank: fixed_effects.csv .* robust_{ERRORS}",
    rf"v3 analysis: \w+.csv columns robust_(mean_)?{ERRORS}",
]
MAY_HAVE_MOVED = re.compile("|".join(rf" {pattern}( \[\d+\])?" for pattern in CORRECTED_ERRORS))


def differences(now, then, where=""):
    """Where a result has changed. A table may have gained attributes, and columns at its end."""
    if isinstance(then, dict) and isinstance(now, dict):
        if where.endswith("columns") and list(now)[: len(then)] != list(then):
            return [f"{where}: {list(now)}"]
        return [d for key in then for d in differences(now.get(key), then[key], f"{where} {key}")]
    if isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        pairs = enumerate(zip(now, then, strict=True))
        return [d for k, pair in pairs for d in differences(*pair, f"{where} [{k}]")]
    if isinstance(then, int | float) and MAY_HAVE_MOVED.fullmatch(where):
        same = isinstance(now, int | float) and np.isfinite(now) >= np.isfinite(then)
    elif isinstance(then, float):
        same = now == pytest.approx(CORRECTED.get(then, then), rel=1e-6, abs=1e-9, nan_ok=True)
    else:
        same = now == then
    return [] if same else [f"{where}: {now!r}, and was {then!r}"]


def test_a_changed_number_or_a_moved_column_is_noticed():
    then = RESULTS["v1"]["complete: fixed_effects"]
    columns = then["columns"]
    assert not differences(then | {"columns": columns | {"new": [1, 2]}}, then)
    assert differences(then | {"columns": {"new": [1, 2]} | columns}, then)
    assert differences(
        then | {"columns": columns | {"se": [s * 1.0001 for s in columns["se"]]}}, then
    )


def test_a_correction_excuses_no_estimate_and_no_default_error():
    for key, column, excused in [
        ("robust_complete: fixed_effects", "se", True),
        ("robust_complete: fixed_effects", "estimate", False),
        ("uneven: fixed_effects", "se", False),
    ]:
        then = RESULTS["v3"][key]
        moved = then["columns"] | {column: [1.01 * value for value in then["columns"][column]]}
        assert bool(differences({key: then | {"columns": moved}}, {key: then})) != excused


def test_every_name_parameter_and_flag_is_still_there(release):
    now = its_program(release).interface()
    released = json.loads((release / "interface.json").read_text())
    # The one default that may change: a higher limit on a file's size only admits more files.
    [limit] = (p for p in now["crossedlib.read_table"] if p[0] == "max_mb")
    [earlier] = (p[2] for p in released["crossedlib.read_table"] if p[0] == "max_mb")
    assert float(limit[2]) >= float(earlier)
    limit[2] = earlier
    for name, then in released.items():
        assert name in now
        if then is not None:
            by_place = [p for p in then if p[1] != "KEYWORD_ONLY"]
            assert now[name][: len(by_place)] == by_place, name
            assert all(parameter in now[name] for parameter in then), name
            assert all(default for *_, default in (p for p in now[name] if p not in then)), name


def test_a_released_program_gets_the_same_results(release):
    plt.switch_backend("agg")
    now = {name: program.plain(value) for name, value in its_program(release).results().items()}
    assert differences(now, RESULTS[release.name]) == []


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("v*/fits/*")), ids=lambda path: f"{path.parents[1].name}-{path.name}"
)
def test_a_pickled_fit_opens_whole_and_can_be_pickled_again(path):
    name, release = path.name.partition(".")[0], path.parents[1]
    written, results = its_program(release), RESULTS[release.name]
    then = {key: value for key, value in results.items() if key.startswith(f"{name}: ")}
    old = opened(path)
    for fit in (old, pickle.loads(pickle.dumps(old))):
        answers = written.answers(fit, its_data(release)[name])
        now = {f"{name}: {key}": program.plain(value) for key, value in answers.items()}
        assert len(then) > 20 and differences(now, then) == []
        assert f"{fit.loglik:.3f}" in repr(fit)


def test_a_pickled_formula_finds_the_functions_that_it_calls():
    fits = opened(HERE / "v2" / "formulas.pickle.gz")
    assert list(fits) == program_of(2).FORMULAS
    for fixed, old in fits.items():
        for fit in (old, pickle.loads(pickle.dumps(old))):
            now = program.plain(program_of(2).predictions(fit))
            assert differences(now, RESULTS["v2"][f"formula {fixed}"]) == [], fixed


def test_each_of_our_own_functions_is_called_by_a_frozen_pickle():
    stored = gzip.decompress((HERE / "v2" / "formulas.pickle.gz").read_bytes())
    offered = Scope(0, np.zeros(0), {}).functions()
    assert [name for name in offered if f"{name}(".encode() not in stored] == ["_same"]  # too new


def test_the_private_imports_of_the_released_chapters_work():
    from crossedlib._complete import CompletePoint
    from crossedlib._jet import bilinear
    from crossedlib._lsw import left_out

    for shown in (CompletePoint.solution, bilinear, left_out):
        assert f"def {shown.__name__}(" in inspect.getsource(shown)


@pytest.fixture
def analysis(release, tmp_path):
    shutil.copy(release / "scores.csv", tmp_path)
    return shutil.copytree(release / "analysis", tmp_path / "analysis")


def assert_kept(old, new):
    """A table may have gained columns at its end; and that of the checks, lines and new wording."""
    then, now = pd.read_csv(old), pd.read_csv(new)
    now = now.iloc[:, : then.shape[1]]
    if old.name == "diagnostics.csv":
        then, now = then.drop(columns="advice"), now[: len(then)].drop(columns="advice")
    where = f" {old.parents[2].name} analysis: {old.name}"
    assert differences(program.plain(now), program.plain(then), where) == []


def test_the_notebook_of_an_analysis_runs_again(release, analysis):
    shutil.rmtree(analysis / "tables")
    execute(analysis / "report.ipynb", analysis, {})
    for table in (release / "analysis" / "tables").iterdir():
        assert_kept(table, analysis / "tables" / table.name)


def test_a_new_analysis_replaces_an_old_one_and_keeps_its_tables_columns(release, analysis):
    (analysis / "notes.txt").write_text("mine")
    assert program.main(analysis_command(its_program(release), analysis)) == 0
    assert (analysis / "notes.txt").read_text() == "mine"
    for table in (release / "analysis" / "tables").iterdir():
        assert_kept(table, analysis / "tables" / table.name)


def test_a_new_run_reads_an_old_manifest(release, tmp_path):
    out, staged = shutil.copytree(release / "reports", tmp_path / "out"), tmp_path / "staged"
    (out / "tables" / "mine.csv").write_text("mine")
    (staged / "tables").mkdir(parents=True)
    (staged / "tables" / "simulation.csv").write_text("new")
    publish(staged, out, prune=True)
    left = {path.name: path.read_text() for path in (out / "tables").iterdir()}
    assert left == {"mine.csv": "mine", "simulation.csv": "new"}


def test_a_rerun_of_one_chapter_reuses_an_old_study_with_the_same_settings(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("the study was run again")

    monkeypatch.setattr(_study, "run", refuse)
    old = HERE / "v3" / "reports"
    out = shutil.copytree(old, tmp_path / "out")
    arguments = ["reproduce", "--only", "7", "--quick", "--replicates", "1000", "--out", str(out)]
    with pytest.raises(RuntimeError, match="run again"):
        program.main([*arguments, "--seed", "1"])
    assert program.main(arguments) == 0
    assert (out / "html" / "07_simulation_interaction.html").is_file()
    for table in (old / "tables").iterdir():
        assert (out / "tables" / table.name).read_bytes() == table.read_bytes()
    assert _study.settings_in(out) == {"seed": 2025, "replicates": 1000}


def test_the_reports_keep_their_files_and_their_tables_columns(release):
    reports = HERE.parents[1] / "reports"
    then, now = (
        (folder / ".manifest").read_text().split() for folder in (release / "reports", reports)
    )
    addresses = [name for name in then if name.endswith((".html", ".ipynb", ".csv"))]
    assert set(addresses) <= set(now)
    for table in (release / "reports" / "tables").iterdir():
        old, new = (list(pd.read_csv(path)) for path in (table, reports / "tables" / table.name))
        assert new[: len(old)] == old, table.name
