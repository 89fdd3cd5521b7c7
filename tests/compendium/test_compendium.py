"""Every notebook end to end with `--quick`. Then a newcomer's first steps, and the wheel."""

import ast
import html
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jupytext
import nbformat
import pytest
from browser import (
    browser_problems,
    flaws,
    follow,
    markup_problems,
    open_hits,
    printed,
    search,
    site_pages,
)
from bs4 import BeautifulSoup
from documents import blocks

import crossedlib
from crossedlib.compendium._build._contents import chapters
from crossedlib.compendium._build._sphinx._site import page_name

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
NAMES = [source.stem for source in chapters(ROOT / "notebooks")]


def run(*command, cwd, **variables):
    # Without cached bytecode, every kernel in the new environment would compile pandas afresh.
    unset = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment |= variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done.stdout


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    run(sys.executable, "-m", "crossedlib", "reproduce", "--quick", cwd=folder, PYTHONPATH=ROOT)
    return folder / "reports"


@pytest.fixture(scope="module")
def pages(reports):
    return [reports / "html" / page_name(name) for name in NAMES]


@pytest.mark.parametrize("name", NAMES)
def test_no_warning_or_path_is_left_in_an_output(reports, name):
    assert flaws(nbformat.read(reports / f"{name}.ipynb", as_version=4)) == []


def test_the_pages_say_that_they_are_not_full_size(pages):
    assert pages[0].name == "index.html"
    assert all("not full size" in page.read_text("utf-8") for page in pages)


def test_no_link_is_broken(reports):
    assert markup_problems(site_pages(reports / "html")) == []


def test_the_pages_are_typeset_in_a_browser_with_no_network(reports):
    assert browser_problems(site_pages(reports / "html")) == []


def test_a_printed_page_has_nothing_over_its_text(reports, tmp_path):
    page, copy = reports / "html/07_simulation_interaction.html", tmp_path / "copy.html"
    based = page.read_text("utf-8").replace("<head>", f'<head><base href="{page.as_uri()}">')
    copy.write_text(based, "utf-8")
    sheets = printed(copy)
    assert len(sheets) > 1 and not any("Skip to" in sheet for sheet in sheets)


def test_a_page_shows_every_figure_and_table_of_its_notebook(reports, pages):
    for name, page in zip(NAMES, pages, strict=True):
        cells = nbformat.read(reports / f"{name}.ipynb", as_version=4).cells
        shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        text = page.read_text("utf-8")
        assert text.count("<figure") == sum("image/png" in data for data in shown), name
        pdfs = re.findall(r'href="(figures/[^"]+\.pdf)"', text)
        assert len(set(pdfs)) == text.count("<figure"), name
        assert all((page.parent / pdf).read_bytes().startswith(b"%PDF") for pdf in pdfs)
        tables = sum(data.get("text/html", "").count("<table") for data in shown)
        assert text.count('class="dataframe') == tables, name


def test_every_released_page_and_table_is_still_made(reports):
    manifests = [file.read_text().split() for file in ROOT.glob("tests/released/v*/*/.manifest")]
    addresses = {name for name in sum(manifests, []) if name.endswith((".html", ".ipynb", ".csv"))}
    made = set((reports / ".manifest").read_text().split())
    assert len(manifests) > 1 and addresses - made == set()


def test_every_released_heading_still_leads_somewhere(reports):
    released = json.loads(Path(__file__).with_name("released_anchors.json").read_text("utf-8"))
    lost = []
    for page, anchors in released.items():
        text = (reports / "html" / page).read_text("utf-8")
        now = set(map(html.unescape, re.findall(r' id="([^"]+)"', text)))
        lost += [f"{page}#{anchor}" for anchor in anchors if anchor not in now]
    assert lost == []


def test_search_finds_chapters_the_manual_and_the_reference(reports):
    queries = ["Kackar", "xlsx", "random_effects", "confidence interval"]
    found = search(reports / "html", *queries)
    book, manual, _, intervals = ([hit.partition("#")[0] for hit in hits] for hits in found)
    assert "05_mse.html" in book and "docs/input-files.html" in manual
    assert {"05_mse.html", "15_intervals.html"} <= set(intervals)
    assert found[2][0] == "api/crossedlib.html#crossedlib.Fit.random_effects"


def test_search_lands_on_the_explanation(reports):
    wanted = {
        "Theorem 2": "03_eblups.html#Theorem-2",
        "Table 3": "06_simulation.html#Tables-3-and-4",
        "Prasad": "05_mse.html#KH-and-PR",
        "robust": "13_robust.html#Unequal-noise-and-heavy-tails",
        "heritability": "docs/interface.html#heritability",
    }
    for query, hit in zip(wanted, open_hits(reports / "html", wanted), strict=True):
        assert hit and hit["place"] <= 3 and hit["opens"], query
        assert len(hit["shown"][2].split()) > 5, query


def test_a_name_in_a_chapter_links_to_the_line_that_defines_it(reports, pages):
    landed = set()
    for page in pages:
        for code in BeautifulSoup(page.read_text("utf-8"), "html.parser").select("a > code"):
            file, mark, line = code.parent["href"].partition("#L")
            if mark and file.startswith("source/"):
                listing = (page.parent / file).read_text("utf-8").partition(f'id="L{line}">')[2]
                text = re.sub("<[^>]+>", "", listing.partition("\n")[0])
                name = code.text.partition("(")[0].rpartition(".")[2]
                assert re.match(rf" *\d+ *(def|class) {name}\b", text), (page.name, code.text)
                landed.add(code.text)
    assert {"theory.linear_eblups", "fit.fixed_effects", "fit_many"} <= landed


def test_a_reader_clicks_from_a_chapter_to_the_source_and_back_to_an_equation(reports):
    source, equation = follow(reports / "html/01_models.html", ".source > p a", "a.equation")
    assert re.fullmatch(r"\w+\.html#L\d+", source) and "#equation-" in equation


def test_the_reference_has_every_public_name_and_links_it_to_its_line(reports):
    api = reports / "html/api"
    page = BeautifulSoup((api / "crossedlib.html").read_text("utf-8"), "html.parser")
    for name in [*crossedlib.__all__, "Fit.ranks"]:
        entry = page.find(id=f"crossedlib.{name}")
        file, line = entry.find(class_="viewcode-link").parent["href"].split("#")
        listing = (api / file).read_text("utf-8").partition(f'id="{line}"')[2]
        assert f">{name.rpartition('.')[2]}<" in listing.partition("\n")[0]
    assert "Type:" not in page.text
    assert not [file for file in api.glob("*.html") if "_SupportsArray" in file.read_text("utf-8")]


def test_no_file_names_this_machine(reports):
    folders = [str(folder).encode() for folder in (ROOT, reports, sys.prefix)]
    files = [path for path in (reports / "html").rglob("*") if path.is_file()]
    assert [path for path in files if any(name in path.read_bytes() for name in folders)] == []


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A fresh clone, in which the README installed and ran `analyze`, and what that printed."""
    if os.name != "posix":
        pytest.skip("the README's commands are for a POSIX shell")
    root = tmp_path_factory.mktemp("clone")
    listed = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.splitlines():
        if (ROOT / name).exists() and not name.startswith("tests/"):
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, root / name)
    run("sh", "-c", "git init && git add .", cwd=root)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    quickly = {"PIP_QUIET": "1", "PIP_COMPILE": "0"}
    _, install, _, _, analyze = blocks(ROOT / "README.md", "sh")
    start = install + analyze
    return root, run("bash", "-ec", start, cwd=root, PATH=path, **quickly)


def paste(commands, root):
    """`make` only says what it would do, as these tests are what it would do."""
    prelude = 'source .venv/bin/activate; make() { command make --dry-run "$@"; }'
    return run("bash", "-ec", f"{prelude}\n{commands}", cwd=root, MAKEFLAGS="")


def changed(root):
    return run("git", "ls-files", "--modified", "--others", "--exclude-standard", cwd=root).split()


def test_the_readmes_analysis_prints_what_it_shows(clone):
    root, said = clone
    assert said.partition("\n\n")[0].split() == blocks(ROOT / "README.md", "text")[0].split()
    assert changed(root) == []


def test_chapter_12s_command_works_and_a_copy_of_it_leaves_git_nothing(clone):
    root, template = clone[0], ROOT / "notebooks/12_your_data.py"
    [command] = blocks(template, "sh")
    assert "Done" in paste(command, root)

    copy = jupytext.read(template)
    [cell] = (cell for cell in copy.cells if "parameters" in cell.metadata.get("tags", []))
    cell.source += "\nfile, reading = '../data/penicillin.csv', {}"
    cell.source += "\nformula = 'diameter ~ (1|plate) + (1|sample)'"
    nbformat.write(copy, root / "notebooks/12_your_data-Copy1.ipynb")
    paste("jupyter execute --inplace notebooks/12_your_data-Copy1.ipynb", root)
    saved = (root / "notebooks/12_your_data-Copy1.ipynb").read_text("utf-8")
    links = re.findall(r'href=\\"([^"]+\.csv)', saved)
    assert links and all((root / "notebooks" / link).is_file() for link in links)
    assert changed(root) == []


def test_papermill_gives_a_copy_of_chapter_12_the_manuals_parameters(clone):
    root = clone[0]
    [commands] = (b for b in blocks(ROOT / "docs/development.md", "sh") if "papermill" in b)
    paste(commands, root)
    assert (root / "results/plates/tables/12_effects_plate.csv").exists()
    assert changed(root) == []


def test_the_readmes_other_commands_rerun_one_chapter_and_make_the_whole_site(clone):
    root, _ = clone
    make, _, rerun, _, _ = blocks(ROOT / "README.md", "sh")
    assert "11_movies.html" in paste(f"{make}make lab\n{rerun}", root)
    assert (root / "reports/html/01_models.html").exists()
    assert [name for name in changed(root) if re.search(r"/(?!00|11)\d\d_", name)] == []


def test_a_wheel_without_extras_gives_the_same_bytes(reports, clone, tmp_path):
    # `build` makes the wheel from the source distribution, so this tries both.
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    [wheel], scripts = tmp_path.glob("*.whl"), clone[0] / ".venv/bin"
    run(scripts / "pip", "install", "--force-reinstall", "--no-deps", wheel, cwd=tmp_path)

    # Every chapter's imports work, and every file is carried. Some are then rerun.
    trees = [ast.parse(source.read_text("utf-8")) for source in chapters(ROOT / "notebooks")]
    nodes = (node for tree in trees for node in ast.walk(tree))
    imports = {ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)}
    where = "from crossedlib.compendium._paths import DATA; print(DATA)"
    data = Path(run(scripts / "python", "-c", "\n".join([*imports, where]), cwd=tmp_path).strip())
    carried = {file.name for file in data.iterdir()}
    assert "_bundled" in data.parts and carried >= {file.name for file in ROOT.glob("data/*.csv")}

    again = shutil.copytree(reports, tmp_path / "again", ignore=shutil.ignore_patterns("html"))
    (again / "html").mkdir()
    shutil.copy(reports / "html/versions.json", again / "html")  # or the site would not know them
    some = [] if os.environ.get("CROSSEDLIB_LARGE_TESTS") else ["01", "07", "12", "14", "21"]
    for file in (file for number in some for file in again.rglob(f"{number}_*")):
        file.unlink()
    only = [f"--only={number}" for number in some]
    run(scripts / "crossedlib", "reproduce", "--quick", "--out", again, *only, cwd=tmp_path)
    names = (reports / ".manifest").read_text().splitlines()
    assert (again / ".manifest").read_text().splitlines() == names
    names += [pdf.relative_to(reports) for pdf in reports.rglob("*.pdf")]
    assert [n for n in names if (reports / n).read_bytes() != (again / n).read_bytes()] == []
