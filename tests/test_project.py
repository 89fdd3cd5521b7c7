"""The files that must stay in step with one another, and the examples in the documentation."""

import importlib.metadata
import re
import subprocess
import sys
import tomllib
import warnings
from pathlib import Path

import jupytext
import matplotlib as mpl
import matplotlib.pyplot as plt
import nbformat
import pytest
import yaml
from bs4 import BeautifulSoup
from documents import blocks
from hatchling.builders.wheel import WheelBuilder
from nbformat.v4 import new_markdown_cell, new_notebook
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import crossedlib as cl
from crossedlib import CrossedWarning, fit
from crossedlib.__main__ import main
from crossedlib._version import __version__
from crossedlib.compendium import book, datasets, report
from crossedlib.compendium._build._contents import chapters, contents
from crossedlib.compendium._build._execute import declared
from crossedlib.compendium._build._sphinx._site import write_site
from crossedlib.compendium._cli import _parser

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
DOCUMENTS = [ROOT / "README.md", *ROOT.glob("data/*.md"), *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
DEFAULTS = {"quick": False, "seed": 2025, "replicates": 1000, "movies": None, "out": "../reports"}


def each(name, paths):
    return pytest.mark.parametrize(name, paths, ids=lambda path: path.relative_to(ROOT).as_posix())


def versions(lines):
    return {canonicalize_name(r.name): r.specifier for r in map(Requirement, lines)}


def test_conda_users_get_the_same_packages_and_jupyterlab():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    *others, itself = pip["pip"]
    extras = ["python" + PROJECT["requires-python"], "jupyterlab", "pip"]
    assert versions(conda + others) == versions(PROJECT["dependencies"] + extras)
    assert itself == "-e ."


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13", "3.14"])
def test_the_lock_pins_every_dependency(python, platform):
    machine = {"python_version": python, "python_full_version": f"{python}.0"}
    machine["sys_platform"] = platform
    pins = {}
    for pin in map(Requirement, (ROOT / "requirements.lock").read_text().splitlines()):
        [exact] = pin.specifier
        assert exact.operator == "=="
        if pin.marker is None or pin.marker.evaluate(machine):
            pins[canonicalize_name(pin.name)] = exact.version
    wanted = sum(PROJECT["optional-dependencies"].values(), PROJECT["dependencies"])
    for name, allowed in versions(wanted).items():
        assert name in pins and pins[name] in allowed, f"{name}: run `make lock`"


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__


def test_a_wheel_takes_this_version():
    assert WheelBuilder(str(ROOT)).metadata.version == __version__


def test_the_command_and_a_report_cite_this_version_though_another_was_installed(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(importlib.metadata.Distribution, "version", "0.0.1")
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.strip() == __version__

    said = []
    monkeypatch.setattr(book, "say", said.append)
    with mpl.rc_context(), warnings.catch_warnings():
        report.start(tmp_path)
        report.findings(fit("diameter ~ (1|plate) + (1|sample)", datasets.penicillin()), {})
    assert f"with crossedlib {__version__};" in " ".join(said)


@pytest.mark.slow
def test_the_site_cites_this_version(tmp_path):
    for folder in ("figures", "tables"):
        (tmp_path / folder).mkdir()
    chapter = new_notebook(cells=[new_markdown_cell("# Models")])
    write_site({"01_models": chapter}, tmp_path, contents(ROOT / "notebooks"), notice=None, jobs=1)
    page = BeautifulSoup((tmp_path / "html/01_models.html").read_text("utf-8"), "html.parser")
    assert page.select_one(".sidebar-brand-text").get_text() == f"crossedlib {__version__}"


def test_the_library_loads_neither_plotting_nor_jupyter_nor_the_compendium():
    code = "import sys, crossedlib; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"matplotlib", "IPython", "nbformat", "crossedlib.compendium"}


@each("source", chapters(ROOT / "notebooks"))
def test_a_notebook_and_its_pair_are_in_step(source):
    def cells(notebook):
        return [
            (cell.cell_type, cell.source, cell.metadata.get("tags"), cell.get("outputs"))
            for cell in notebook.cells
        ]

    pair = nbformat.read(source.with_suffix(".ipynb"), as_version=4)
    assert cells(pair) == cells(jupytext.read(source)), "run `make pairs`"


@each("source", chapters(ROOT / "notebooks"))
def test_a_notebook_has_a_title_and_defines_no_tex_macros(source):
    assert jupytext.read(source).cells[0].source.startswith("# ")
    macro = r"\\((re)?newcommand|(re)?newenvironment|def|let|DeclareMathOperator|require)\b"
    assert not re.search(macro, source.read_text("utf-8"))


@each("source", chapters(ROOT / "notebooks"))
def test_a_notebook_run_by_hand_has_the_commands_defaults(source):
    notebook, values = jupytext.read(source), {}
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", []):
            exec(cell.source, values)
    shared = [name for name in declared(notebook) if name in DEFAULTS]
    assert {name: values[name] for name in shared} == {name: DEFAULTS[name] for name in shared}


@each("document", [path for path in DOCUMENTS[1:] if EXAMPLE.search(path.read_text("utf-8"))])
@pytest.mark.filterwarnings("default::crossedlib.CrossedWarning")
def test_the_examples_run(document, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    text, namespace = document.read_text("utf-8"), {"__name__": "__main__"}
    with mpl.rc_context():
        for example in EXAMPLE.finditer(text):
            padding = "\n" * text.count("\n", 0, example.start(1))  # keeps a traceback's lines true
            exec(compile(padding + example[1], document, "exec"), namespace)
    plt.close("all")


def test_the_readme_and_the_index_open_alike():
    readme, index = ROOT / "README.md", ROOT / "notebooks/00_index.py"
    assert blocks(index, "sh") == blocks(readme, "sh")
    assert blocks(index, "text") == blocks(readme, "text")[:1]
    cells = jupytext.read(index).cells
    shown = [cell.source for cell in cells if "show-input" in cell.metadata.get("tags", [])]
    assert shown == [example.strip() for example in blocks(readme, "python")]
    [figure] = re.findall(r"reports/figures/(\w+)\.png", readme.read_text("utf-8"))
    assert f'"{figure}"' in index.read_text("utf-8")


def test_the_readmes_example_prints_what_it_shows_and_warns_only_without_robust(capsys):
    [_, example], names = blocks(ROOT / "README.md", "python"), {}
    exec(example, names)
    assert capsys.readouterr().out.split() == blocks(ROOT / "README.md", "text")[1].split()
    with pytest.warns(CrossedWarning, match=r"noisier than others.*robust\(\)"):
        names["fit"].ranks("movie", simultaneous=False)


def test_the_readmes_use_of_the_papers_file_agrees_with_the_library():
    names = {}
    exec(blocks(ROOT / "README.md", "python")[0], names)
    fit = cl.fit("impedance ~ (1|part) + (1|operator) + (1|part:operator)", datasets.gauge())
    with warnings.catch_warnings(action="ignore"):  # of so few operators
        first = fit.random_effects("part", method="lsw").iloc[0]
    assert names["model"].interval("alpha", 0) == pytest.approx((first["lower"], first["upper"]))


def test_the_readmes_kaggle_command_leaves_the_committed_reports_alone():
    [command] = (block for block in blocks(ROOT / "README.md", "sh") if "--movies" in block)
    options = _parser().parse_args(command.split()[1:])
    assert (options.only, options.out.parts[0]) == ([11], "results")


def test_the_papers_code_is_as_short_as_the_readme_says():
    files = [*ROOT.glob("crossedlib/_estimator/*.py"), *ROOT.glob("crossedlib/_mse/*.py")]
    lines = sum(file.read_text("utf-8").count("\n") for file in files)
    assert f"about {round(lines, -2):,} lines" in (ROOT / "README.md").read_text("utf-8")


@each("document", DOCUMENTS)
def test_links_between_documents_lead_somewhere(document):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", document.read_text("utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\(([^)#:\s]+)[)#]", prose)
    # A new chapter has a source before it has a report.
    places = {link: re.sub(r"reports/(?=\w+\.ipynb)", "notebooks/", link) for link in links}
    assert [link for link in links if not (document.parent / places[link]).exists()] == []
    assert [link for link in links if re.search(r"notebooks/.*ipynb", link)] == [], "no outputs"


def test_each_listed_chapter_is_there_in_order():
    names = sum(contents(ROOT / "notebooks")["parts"].values(), ["00_index"])
    assert [source.stem for source in chapters(ROOT / "notebooks")] == names
    assert [int(name[:2]) for name in names] == list(range(len(names)))
