"""`crossedlib analyze` as its user meets it. Few tests start a kernel."""

import csv
import itertools
import json
import shutil
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup

import crossedlib as cl
from crossedlib.compendium import _record, book
from crossedlib.compendium._build._execute import execute
from crossedlib.compendium._cli import main
from crossedlib.compendium._commands import _analyze, _template

LABELS = ["<b>x</b>", "=1+1", "$5 or $6", "{{x}}", "a \"b\" 'c'", "two\nlines", "http://a.example"]
ROW, COL = "../<i>who", "=..\\<I>WHO"  # unsafe in a file's name, and the same once made safe
AWKWARD = f"y ~ x + (1|`{ROW}`) + (1|`{COL}`) + (1|`{ROW}`:`{COL}`)"
PLAIN = "y ~ x + (1|a) + (1|b)"


def simulated(rows="abcdef", cols="vwxyz", m=2):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(itertools.product(rows, cols, range(m)), columns=["a", "b", "k"])
    i, j = pd.factorize(data["a"])[0], pd.factorize(data["b"])[0]
    data["x"] = rng.normal(size=len(data))
    cell = rng.normal(size=len(data) // m).repeat(m)
    data["y"] = 5 * i - 4 * j + data["x"] + 2 * cell + rng.normal(size=len(data))
    return data.drop(columns="k")


def analyze(file, formula, out, *flags):
    return main(["analyze", str(file), "--formula", formula, "--out", str(out), *flags])


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def page(out):
    return BeautifulSoup((out / "report.html").read_text("utf-8"), "html.parser").main


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A finished analysis, with its input inside the output folder."""
    data = simulated(LABELS, ["007", "7", "NA", "_x"]).rename(columns={"a": ROW, "b": COL})
    data.loc[3, "y"] = np.nan
    out = tmp_path_factory.mktemp("{x} $y")
    data.to_csv(out / "my *data*.csv", index=False)
    flags = ["--decompose", "x", "--method", "naive", "--confidence", "0.9", "--ml", "--rank", ROW]
    assert analyze(out / "my *data*.csv", AWKWARD, out, *flags) == 0
    return out, data


def test_the_tables_hold_the_library_s_results_for_the_flags_given(awkward):
    out, data = awkward
    formula = AWKWARD.replace("x +", "x_row + x_col + x_cell + x_within +")
    with pytest.warns(cl.CrossedWarning, match="Dropped 1"):
        fit = cl.fit(formula, cl.decompose(data, "x", row=ROW, col=COL), reml=False)
    expected = fit.random_effects(ROW, "naive", 0.9).join(fit.ranks(ROW, "naive", 0.9))
    found = pd.read_csv(out / "tables/effects_1_i_who.csv", index_col=0).rename({"'=1+1": "=1+1"})
    assert list(found["rank"]) == list(range(1, 8))
    np.testing.assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=1e-6)
    records = pd.read_csv(out / "tables/residuals.csv", index_col="record")
    np.testing.assert_allclose(
        records["fitted"] + records["residual"], data["y"][records.index - 1]
    )
    shown = [line("td")[-1].text.split()[-1] for line in page(out).table.tbody("tr")]
    assert shown == [str(rank) for rank in found["robust_worst_alone"]]


def test_labels_and_names_stay_text(awkward):
    out, _ = awkward
    report = page(out)
    assert not report.select("b, i, script, .math, a[href^=http]")
    assert report.h1.text == "Analysis of my *data*.csv"
    assert {" ".join(label.split()) for label in LABELS} < {td.text for td in report("td")}
    assert "“http://a.example”" in report.text and f"4 levels of {COL}" in report.text
    other = pd.read_csv(out / "tables/effects_2_i_who.csv", dtype=str, keep_default_na=False)
    assert set(other.iloc[:, 0]) == {"007", "7", "NA", "_x"}
    assert len(list(out.glob("tables/effects_*.csv"))) == 3
    for path in out.glob("tables/*.csv"):
        cells = itertools.chain(*csv.reader(path.read_text("utf-8").splitlines(keepends=True)))
        assert not any(cell.startswith(("=", "@", "+")) for cell in cells)


def test_the_page_stands_alone_and_has_the_warnings_just_under_the_answer(awkward):
    out, _ = awkward
    report = page(out)
    warned = [quote.text for quote in report("blockquote")]
    assert sum("Dropped 1 of 56" in text for text in warned) == 1
    assert sum("'NA' on line" in text for text in warned) == 1
    assert sum("With 4 levels" in text for text in warned) == 1
    _, answer, *rest = report.find_all(recursive=False)
    assert "“http://a.example”" in answer.strong.text and all(part.blockquote for part in rest[:3])
    assert report("details") and not report.select("[open]")  # the opening lists all seven levels
    assert [len(report.select(f"main > {part}")) for part in (".output", "figure")] == [1, 1]
    assert all(image["src"].startswith("data:") for image in report("img"))
    assert all((out / link["href"]).is_file() for link in report("a"))
    assert "pollster" not in report.text and str(out) not in str(report) and not report("pre")


def test_the_notebook_runs_again_after_its_folder_has_moved(awkward, tmp_path):
    out = shutil.copytree(awkward[0], tmp_path / "moved")
    shutil.rmtree(out / "tables")
    again = execute(out / "report.ipynb", out, {})
    assert contents(out) == contents(awkward[0])
    # Running it is no edit, but adding to it is, and the user's work is then kept.
    nbformat.write(again, out / "report.ipynb")
    assert "report.ipynb" in _record.earlier_files(out, ["report.ipynb"])
    again.cells.append(nbformat.v4.new_code_cell("my_own = 1"))
    nbformat.write(again, out / "report.ipynb")
    before = contents(out)
    assert analyze(out / "my *data*.csv", AWKWARD, out) == 1
    assert contents(out) == before


def test_a_singular_grid_replaces_an_earlier_report_and_nothing_else(awkward, tmp_path, capsys):
    out = shutil.copytree(awkward[0], tmp_path / "out")
    (out / "tables/mine.csv").write_text("mine")
    grid = simulated([f"r{k}" for k in range(70)], m=1).pivot(index="a", columns="b", values="y")
    (grid - grid.mean()).to_csv(tmp_path / "grid.csv", sep=";", decimal=",")
    flags = [
        "--wide",
        "--max-ranked",
        "69",
        "--top",
        "7",
        "--lowest-first",
        "--rank",
        "B",
        "--robust",
    ]
    assert analyze(tmp_path / "grid.csv", "score ~ (1|b) + (1|a)", out, *flags) == 0

    printed, text = capsys.readouterr(), page(out).text
    for place in (printed.out, text):
        assert "5 levels of b, 70 levels of a, 350 records" in place
    assert printed.err.count("the variance of 'b'") == text.count("zero for 'b'") == 1
    assert "--max-ranked" in printed.out and "--max-ranked" not in text
    effects = pd.read_csv(out / "tables/effects_a.csv")
    assert list(effects["rank"]) == list(range(1, 71)) and "best" not in effects
    assert effects["eblup"].is_monotonic_increasing and effects["p_top"].sum() == pytest.approx(7)
    assert effects["p_top"][0] > 0.99
    assert "p_top" not in pd.read_csv(out / "tables/effects_b.csv")  # all five are in the first 7
    assert {p.name for p in out.glob("tables/[em]*")} == {
        "effects_a.csv",
        "effects_b.csv",
        "mine.csv",
    }
    assert (out / "my *data*.csv").is_file()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with `d.csv` in it, where the notebook's run is only recorded."""

    def record(staged, parameters, out):
        (staged / "tables").mkdir()
        (staged / "tables/settings.json").write_text(json.dumps(parameters, default=str))
        return [], []

    monkeypatch.setattr(_analyze, "_write_report", record)
    monkeypatch.chdir(tmp_path)
    simulated().iloc[2:].to_csv("d.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(
    ("file", "formula", "out", "flags", "cause"),
    [
        ("none.csv", PLAIN, "out", [], "none.csv"),
        ("d.csv", "y ~ (x|a) + (1|b)", "out", [], "random slope"),
        ("d.csv", "y ~ xx + (1|a) + (1|b)", "out", [], "nearest is 'x'"),
        ("d.csv", "y ~ (1|aa) + (1|b)", "out", [], "Did you mean 'a'"),
        ("d.csv", "y ~ log(x) + (1|a) + (1|b)", "out", [], "undefined"),
        ("d.csv", PLAIN, "out", ["--method", "best"], "'best'"),
        ("d.csv", PLAIN, "out", ["--confidence", "95"], "confidence"),
        ("d.csv", PLAIN, "out", ["--max-levels", "4", "--engine", "exact"], "--max-levels"),
        ("d.csv", PLAIN, "out", ["--max-mb", "0.0001"], "--max-mb"),
        ("d.csv", PLAIN, "out", ["--wide"], "no covariates"),
        ("d.csv", "y ~ (1|a) + (1|b)", "out", ["--decompose", "x"], "'x_row'"),
        ("d.csv", PLAIN, "out", ["--rank", "x"], "factors 'a', 'b', not 'x'"),
        ("d.csv", PLAIN, "out", ["--rank", "a", "--gauge", "a"], "one question"),
        ("d.csv", PLAIN, "out", ["--tolerance", "2"], "goes with --gauge"),
        ("d.csv", PLAIN, "out", ["--gauge", "a", "--tolerance", "0"], "greater than zero"),
        ("d.csv", PLAIN, "out", ["--where", "b=q"], "'v', 'w', 'x', 'y', 'z'"),
        ("d.csv", PLAIN, "out", ["--where", "b"], "COLUMN=VALUE"),
        ("d.csv", PLAIN, "out", ["--where", "c=1"], "no column 'c'"),
        ("d.csv", PLAIN, "d.csv", [], "not a folder"),
        ("tables/d.csv", PLAIN, ".", [], "its input"),
        ("link.csv", PLAIN, ".", [], "its input"),
        ("d.csv", PLAIN, "used", [], "'report.html'"),
    ],
)
def test_a_refusal_is_one_line_and_writes_nothing(folder, capsys, file, formula, out, flags, cause):
    for name in ("tables/d.csv", "used/report.html"):
        Path(name).parent.mkdir()
        shutil.copy("d.csv", name)
    Path("link.csv").symlink_to("tables/d.csv")
    before = contents(folder)
    assert analyze(file, formula, out, *flags) == 1
    printed = capsys.readouterr()
    assert cause in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert contents(folder) == before and not Path("out").exists()


def test_a_table_of_the_user_s_own_is_not_replaced(folder, capsys):
    Path("tables").mkdir()
    Path("tables/settings.json").write_text("mine")
    assert analyze("d.csv", PLAIN, ".") == 1
    assert "tables/settings.json" in capsys.readouterr().err
    assert Path("tables/settings.json").read_text() == "mine"


def test_the_reading_flags_reach_the_reader_and_the_notebook(folder, capsys):
    data = simulated(["Łódź", "Ústí", "Győr"]).rename(columns={"x": "dóza"})
    data.loc[[0, 1], "y"] = [-999, -99]
    data.to_csv("d.csv", sep="!", decimal=",", encoding="cp1250", index=False)
    given = {"separator": "!", "decimal": ",", "encoding": "cp1250", "header": 1}
    flags = [f"--{name}={value}" for name, value in given.items()]
    flags += ["--missing=-99,0", "--missing=-999,0"]
    assert analyze("d.csv", "y ~ dóza + (1|a) + (1|b)", "out", *flags) == 0
    reading = json.loads(Path("out/tables/settings.json").read_text())["reading"]
    assert reading == given | {"labels": ["a", "b"], "missing": ["-99,0", "-999,0"]}
    assert cl.read_table("d.csv", **reading)["y"].count() == 28


@pytest.mark.parametrize(
    ("formula", "flags", "reading"),
    [
        ("y ~ a + (1|b) + (1|a:c)", [], {"labels": ["b", "c"]}),
        ("y ~ a + (1|b) + (1|a:c)", ["--labels", "a"], {"labels": ["b", "c", "a"]}),
        ("y ~ a + (1|a) + (1|b)", [], {"labels": ["a", "b"]}),
        (
            PLAIN,
            ["--no-header", "--drop", "k"],
            {"labels": ["a", "b"], "header": False, "drop": ["k"]},
        ),
        (
            "y ~ day + (1|a) + (1|b)",
            ["--wide", "--labels", "Day", "--no-row-labels"],
            {"labels": ["a", "b", "Day"], "wide": ["a", "b", "y"], "row_labels": False},
        ),
    ],
)
def test_the_formula_says_which_columns_are_labels(folder, monkeypatch, formula, flags, reading):
    monkeypatch.setattr(_analyze, "_SMALL", 0)  # and a large file is not even read here
    assert analyze("d.csv", formula, "out", *flags) == 0
    assert json.loads(Path("out/tables/settings.json").read_text())["reading"] == reading


def test_a_large_file_is_left_to_the_notebook_whose_refusal_is_one_line(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(_analyze, "_SMALL", 0)
    monkeypatch.delattr(cl, "read_table")
    simulated().iloc[2:].to_csv(tmp_path / "d.csv", index=False)
    flags = ["--engine", "exact", "--max-levels", "4"]
    assert analyze(tmp_path / "d.csv", PLAIN, tmp_path / "out", *flags) == 1
    error = capsys.readouterr().err
    assert error.startswith("crossedlib: The smaller factor") and error.count("\n") == 1
    assert "--engine iterative" in error and not (tmp_path / "out").exists()


def test_progress_reaches_a_terminal_and_stays_out_of_the_notebook(tmp_path, monkeypatch, capsys):
    (tmp_path / "busy.py").write_text(
        '# %% tags=["parameters"]\nsteps = 1\n\n# %%\nimport sys\n'
        'print("step " * steps * sys.stderr.isatty(), file=sys.stderr)\n'
    )
    monkeypatch.setattr(_template, "_TEMPLATE", tmp_path / "busy.py")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    notebook = _template.run(tmp_path / "report.ipynb", {"steps": 2}, {"steps": 2})
    assert "step step" in capsys.readouterr().err
    assert [(cell.execution_count, cell.outputs) for cell in notebook.cells] == [(1, []), (2, [])]


@pytest.mark.parametrize("small", [_analyze._SMALL, 0], ids=["rehearsed", "in the notebook"])
def test_a_refusal_follows_the_warnings_that_came_before_it(tmp_path, monkeypatch, capsys, small):
    monkeypatch.setattr(_analyze, "_SMALL", small)
    data = simulated()
    data.loc[1::2, "b"] = None
    data.to_csv(tmp_path / "d.csv", index=False)
    assert analyze(tmp_path / "d.csv", f"{PLAIN} + (1|a:b)", tmp_path / "out") == 1
    *_, warning, refusal = capsys.readouterr().err.splitlines()
    assert warning.startswith("Warning: Dropped 30 of 60") and "b is blank in 30" in warning
    assert refusal.startswith("crossedlib: With one record in each cell")


def test_any_file_in_the_way_is_named_before_the_work(awkward, tmp_path, monkeypatch, capsys):
    def begin(**_):
        raise cl.CrossedError("The work began.")

    monkeypatch.setattr(_analyze, "_rehearse", begin)
    out, refused = shutil.copytree(awkward[0], tmp_path / "out"), set()
    for path in out.glob("*/*"):
        content = path.read_bytes()
        path.write_bytes(content + b"mine")
        assert analyze(out / "my *data*.csv", AWKWARD, out) == 1
        said = capsys.readouterr().err
        assert f"'{path.relative_to(out).as_posix()}'" in said
        if "The work began" not in said:
            refused.add(path.name)
        path.write_bytes(content)
    assert {"fixed_effects.csv", "variance_components.csv"} <= refused


def test_a_file_that_only_other_reports_write_is_not_in_the_way(tmp_path, capsys):
    simulated().to_csv(tmp_path / "d.csv")
    mine = [tmp_path / "out/figures" / name for name in ("answer_rank.png", "answer_gauge.png")]
    mine[0].parent.mkdir(parents=True)
    for path in mine:
        path.write_text("mine")
    assert analyze(tmp_path / "d.csv", PLAIN, tmp_path / "out") == 0
    assert [path.read_text() for path in mine] == ["mine", "mine"]


def test_an_older_notebook_s_new_results_are_replaced_but_not_the_user_s(tmp_path, monkeypatch):
    release = Path(__file__).parents[2] / "released" / "v1"
    out = shutil.copytree(release / "analysis", tmp_path / "analysis")
    shutil.copy(release / "scores.csv", tmp_path)
    execute(out / "report.ipynb", out, {})
    assert contents(out / "tables") != contents(release / "analysis" / "tables")
    monkeypatch.setattr(book, "_out", out)
    for name in ("effects_mine", "anova"):
        book.save(simulated(), name)
    ours = _record.earlier_files(out, _record.possible_files(["judge", "wine", "judge_wine"]))
    theirs = {path.as_posix() for path in contents(out)} - ours
    assert theirs == {".analysis.json", "tables/effects_mine.csv"}
