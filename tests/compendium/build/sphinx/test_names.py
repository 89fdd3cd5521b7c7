"""Which names in backticks become links, and where they land."""

import re
from pathlib import Path

import numpy as np
import pytest
from bs4 import BeautifulSoup

import crossedlib as cl
from crossedlib import paper
from crossedlib.compendium import datasets
from crossedlib.compendium._build._contents import chapters
from crossedlib.compendium._build._sphinx._names import ROOTS, _dotted, link_names
from crossedlib.compendium._sources import TOPICS, address

NOTEBOOKS = Path(__file__).parents[4] / "notebooks"
FILES = (".py", ".csv", ".html", ".ipynb", ".md")


def line_at(href):
    file, _, number = href.partition("#L")
    return (NOTEBOOKS / file).read_text("utf-8").splitlines()[int(number) - 1].strip()


def link(name, code="", markup="<p><code>{}</code></p>"):
    soup = BeautifulSoup(markup.format(name), "html.parser")
    link_names(soup, code)
    return soup.a and soup.a["href"]


@pytest.mark.parametrize(
    ("name", "code", "file", "line"),
    [
        ("paper.fit", "", "paper.py", "def fit("),
        ("cl.fit", "", "_fit.py", "def fit("),
        ("paper.Model.lsw", "", "paper.py", "def lsw("),
        ("paper.strata", "", "paper.py", "def strata("),
        ("paper.Model", "", "paper.py", "class Model"),
        ('fit.random_effects("row")', "", "_results", "def random_effects("),
        ("fit.fixed_effects", "", "_results", "def fixed_effects("),  # under a decorator
        ("simulation.Scenario", "", "_scenario.py", "class Scenario"),
        ("datasets.printed_tables", "", "datasets.py", "def printed_tables("),
        ("fit_many", "", "_fits.py", "def fit_many("),
        ("ranks", "ranks = fit.ranks()", "_results", "def ranks("),
    ],
)
def test_a_link_lands_on_the_definition(name, code, file, line):
    href = link(name, code)
    assert file in href and line_at(href).startswith(line)


def test_a_files_name_links_to_the_file():
    assert link("paper.py") == link("crossedlib/paper.py") == "../crossedlib/paper.py"


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("kh", "kh(fit)"),
        ("lsw", "model.lsw()"),
        ("fit", "fit = cl.fit(formula, data)"),
        ("mean", "checks.mean(x)"),
        ("leverage", "table['leverage']"),
        ("contrast", "contrast = None\nreport.contrast(fit)"),
        ("fit_many", "def fit_many(): ..."),
        ("fit_many", None),  # in the manual
        ("fit.n_obs", ""),
        ("plots.METHOD_COLOURS", ""),
        ("paper.np", ""),
        ("np.mean", ""),
        ("simulation.csv", ""),
        ("0.95", ""),
    ],
)
def test_what_may_not_be_our_function_is_not_linked(name, code):
    assert link(name, code) is None


def test_a_link_or_a_heading_is_left_alone():
    assert link("cl.fit", markup="<h2><code>{}</code></h2>") is None
    soup = BeautifulSoup('<a href="there"><code>cl.fit</code></a>', "html.parser")
    link_names(soup, "")
    assert len(soup("a")) == 1


def test_all_that_the_book_shows_has_an_address():
    for shown in sum(TOPICS.values(), []):
        assert re.match(rf"(def|class) {shown.__name__}\b", line_at(address(shown)))


@pytest.fixture(scope="module")
def unknown():
    """Finds the dotted names of ours in a text that are not defined, nor a field of a result."""
    fit = cl.fit("diameter ~ (1|plate) + (1|sample)", datasets.penicillin())
    model = paper.Model(np.ones((2, 2, 1, 1)), np.ones((2, 2, 1)), {"e": 1.0})
    holders = {"fit": fit, "Fit": fit, "Model": model, "paper.Model": model}

    def exists(name):
        holder, _, field = name.rpartition(".")
        if hasattr(holders.get(holder), field):
            return True
        return _dotted(name) is not None

    def find(text):
        names = re.findall(r"`(\w+(?:\.\w+)+)[`(]", text)
        ours = [name for name in names if name.partition(".")[0] in ROOTS]
        return [name for name in ours if not (name.endswith(FILES) or exists(name))]

    return find


@pytest.mark.parametrize("chapter", chapters(NOTEBOOKS), ids=lambda path: path.stem)
def test_every_dotted_name_in_a_chapter_exists(chapter, unknown):
    assert unknown(chapter.read_text("utf-8")) == []


def test_a_misspelt_name_is_noticed(unknown):
    text = "`paper.Model.LSW`, `fit.rank()`, `theory.leverage`, `fit.n_obs` and `np.nothing`"
    assert unknown(text) == ["paper.Model.LSW", "fit.rank"]
