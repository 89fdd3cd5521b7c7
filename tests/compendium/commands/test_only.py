"""`crossedlib reproduce --only`: what is run, what is kept, and what the reader is told.

Kernels, the study and Sphinx are stood in for. `test_compendium.py` tries the real ones.
"""

import platform
import shutil
from types import SimpleNamespace

import jupytext
import numpy as np
import pandas as pd
import pytest
from folders import contents, fill
from nbformat.v4 import new_code_cell, new_output

from crossedlib.compendium import _pdf
from crossedlib.compendium._build import _execute
from crossedlib.compendium._build._sphinx import _site
from crossedlib.compendium._cli import main
from crossedlib.compendium._commands import _provenance, _reproduce, _study

START = '# %% tags=["parameters"]\nseed = 0\nout = ""\n\n# %%\n'
BOOK = {
    "contents.toml": '[parts]\nAll = ["06_study", "11_films", "21_notes"]\n'
    '[moved]\n"13_notes" = "21_notes"',
    "00_index.py": START + 'shown = open(f"{out}/tables/films.csv").read()',
    "06_study.py": START + 'shown = open(f"{out}/tables/simulation.csv").read()',
    "11_films.py": START + 'open(out + "/tables/films.csv", "w").write(f"{seed} a")',
    "21_notes.py": START + "shown = 'notes'",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command, and gives what it ran and said. A whole run has been made in `out`."""
    ran = []

    def execute(source, folder, parameters, *_):
        notebook, names = _execute.tidy(jupytext.read(source)), {**parameters, "out": str(folder)}
        exec(notebook.cells[-1].source, names)
        notebook.cells[-1].outputs = [new_output("stream", text=names.get("shown", ""))]
        tags = {"tags": ["injected-parameters"]}
        notebook.cells.insert(1, new_code_cell(f"seed = {parameters['seed']}", metadata=tags))
        ran.append(source.stem)
        return notebook

    def simulate(_, *, seed, replicates, **__):
        ran.append("study")
        return pd.DataFrame([dict.fromkeys(_study._KEYS, 1) | {"effect": f"{seed} {replicates}"}])

    def sphinx(source, built):
        pages = {f"{page.stem}.html": page.read_text() for page in source.glob("*.ipynb")}
        fill(built, pages)
        return [f"{name[:-5]}.ipynb: a fault" for name in pages if "faulty" in pages[name]]

    def command(*flags, out=tmp_path / "out"):
        ran.clear()
        status = main(["reproduce", "--out", str(out), "--jobs=1", *flags])
        return SimpleNamespace(ran=sorted(ran), said=capsys.readouterr().err, status=status)

    monkeypatch.setattr(_reproduce, "NOTEBOOKS", fill(tmp_path / "notebooks", BOOK))
    monkeypatch.setattr(_execute, "_run", execute)
    monkeypatch.setattr(_study, "simulate", simulate)
    monkeypatch.setattr(_site, "_run_sphinx", sphinx)
    for part in ("_copy_manual", "write_reference"):
        monkeypatch.setattr(_site, part, lambda _: [])
    assert command().ran == ["00_index", "06_study", "11_films", "21_notes", "study"]
    return command


@pytest.fixture
def out(run, tmp_path):
    return tmp_path / "out"


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_in_a_fresh_clone_it_gives_a_whole_runs_bytes_and_touches_nothing_else(run, out):
    whole, written = contents(out), (out / "21_notes.ipynb").stat().st_mtime_ns
    shutil.rmtree(out / "html")
    (out / "11_films.ipynb").unlink()
    fill(out, {"tables/mine.csv": "mine"})
    assert run("--only", "11", "--only=06").ran == ["06_study", "11_films"]
    now, expected = contents(out), whole | {"tables/mine.csv": b"mine"}
    differing = {name for name in now | expected if now.get(name) != expected.get(name)}
    assert differing == {"html/index.html", _provenance.RECORD}  # which say what made the rest
    assert "not recorded: chapters 0, 21 and the study." in (out / "html/index.html").read_text()
    assert (out / "21_notes.ipynb").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("flags", "again"),
    [([], False), (["--quick", "--replicates=1000"], False), (["--seed=1"], True)]
    + [(["--replicates=2000"], True), (["--quick"], True)],
)
def test_the_study_is_run_again_only_with_other_settings(run, flags, again):
    assert ("study" in run("--only=6", *flags).ran) == again
    assert "study" not in run("--only=6", *flags).ran
    assert run("--only=21", "--seed=5").ran == ["21_notes"]  # which does not read it


@pytest.mark.parametrize("file", [_study.TABLE, _study.RECORD])
@pytest.mark.parametrize("text", [None, "[1]"])
def test_a_table_that_its_record_does_not_vouch_for_is_made_again(run, out, file, text):
    whole = contents(out)
    (out / file).write_text(text) if text else (out / file).unlink()
    assert "study" in run("--only=6").ran
    assert [name for name in whole if contents(out)[name] != whole[name]] == []


def test_the_index_follows_a_table_that_it_reads(run, out, tmp_path):
    edit(tmp_path / "notebooks/11_films.py", "{seed} a", "{seed} b")
    assert run("--only=11").ran == ["00_index", "11_films"]
    run(out=tmp_path / "whole")
    assert contents(out) == contents(tmp_path / "whole")


def test_a_kept_chapter_that_reads_a_changed_table_is_named(run, tmp_path):
    edit(tmp_path / "notebooks/21_notes.py", "'notes'", 'f"{out}/tables/simulation.csv"')
    assert "To rerun" not in run("--only=6").said
    assert "add --only 21\n" in run("--only=6", "--seed=1").said


def test_what_another_run_publishes_meanwhile_is_not_undone(run, out, monkeypatch):
    def meanwhile(*_, **__):
        (out / "tables/films.csv").write_text("newer")
        return []

    monkeypatch.setattr(_reproduce, "write_site", meanwhile)
    run("--only=21")
    assert (out / "tables/films.csv").read_text() == "newer"


@pytest.mark.parametrize("flag", ["--seed=1", "--quick"])
def test_a_mixture_is_announced_until_it_is_undone(run, out, flag):
    whole, mixed = contents(out), run("--only=11", flag)
    assert mixed.ran == ["11_films"] and "not all run with the same" in mixed.said
    assert ("--only 0" in mixed.said) == (flag == "--seed=1")  # which changed its table
    assert "not all run with the same" in (out / "html/index.html").read_text()
    assert contents(out)["00_index.ipynb"] == whole["00_index.ipynb"]
    assert "Warning" not in run("--only=11").said and contents(out) == whole


def test_an_older_releases_folder_keeps_its_chapter_under_the_old_name(run, out):
    assert "21_notes.ipynb" in (out / "13_notes.ipynb").read_text()
    (out / "21_notes.ipynb").replace(out / "13_notes.ipynb")
    (out / _study.RECORD).unlink()
    then = (out / "13_notes.ipynb").read_bytes()
    assert "Warning" not in run("--only=11").said
    assert (out / "13_notes.ipynb").read_bytes() == then and (out / "html/21_notes.html").exists()


def test_a_new_folder_gets_just_those_chapters(run, tmp_path):
    new = tmp_path / "new"
    assert run("--only=11", out=new).ran == ["11_films"]
    assert run("--only=21", out=new).ran == ["21_notes"]
    pages = {page.name for page in new.glob("html/*.html")}
    assert pages == {"index.html", "11_films.html", "21_notes.html"}
    alone = run("--only=0", out=tmp_path / "other")
    assert alone.status == 1 and "reads tables/films.csv" in alone.said


def test_faults_are_shown_for_the_pages_that_were_run(run, tmp_path):
    edit(tmp_path / "notebooks/21_notes.py", "notes", "faulty")
    assert "21_notes.ipynb: a fault" in run("--only=21").said
    assert "a fault" not in run("--only=11").said


def test_the_site_gives_each_chapter_the_versions_and_seed_of_its_own_run(run, out, monkeypatch):
    page, first = out / "html/index.html", _provenance._software()
    assert f"NumPy {np.__version__}" in first and f"Python {platform.python_version()}" in first
    assert f"built by {first}. The seed is 2025." in page.read_text()
    assert all(n.startswith("html/") for n, text in contents(out).items() if b"NumPy" in text)

    monkeypatch.setattr(_provenance, "_software", lambda: "newer ones")
    run("--only=21", "--seed=1")
    edit(out / "11_films.ipynb", "{seed} a", "{seed} b")  # as git might
    run("--only=6")
    assert "built by newer ones." in page.read_text()
    assert f"by {first}: chapter 0 and the study." in page.read_text()
    assert "not recorded: chapter 11." in page.read_text()
    assert "The seed is 1 for chapter 21." in page.read_text()


def test_a_pdf_follows_its_png_and_never_changes_the_manifest(run, out, tmp_path):
    source, pdf = tmp_path / "notebooks/21_notes.py", out / "figures/f.pdf"
    drawing = "; import pathlib; png = pathlib.Path(out, 'figures/f.png'); png.write_text('a')"
    drawing += f"; from {_pdf.__name__} import write_pdf; from matplotlib.figure import Figure"
    drawing += "; write_pdf(Figure(), png)"
    edit(source, "'notes'", "'notes'" + drawing)
    run()
    manifest, on_site = (out / ".manifest").read_text(), out / "html/figures/f.pdf"
    run("--only=11")
    assert on_site.read_bytes() == pdf.read_bytes()
    assert (out / ".manifest").read_text() == manifest

    (out / "figures/f.png").write_text("another picture, as git might bring")
    run("--only=11")
    assert not on_site.exists()
    pdf.unlink()
    run("--only=11")
    assert (out / ".manifest").read_text() == manifest

    run("--only=21")
    assert pdf.exists()
    edit(source, drawing, "")
    run()
    assert list(out.rglob("*.pdf")) == []


def test_a_damaged_notebook_is_named(run, out):
    (out / "21_notes.ipynb").write_text("<<<<<<< HEAD")
    assert "21_notes.ipynb is damaged" in run("--only=11").said
    assert run("--only=21").status == 0
