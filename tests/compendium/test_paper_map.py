"""The map of the paper lists every result, and its sections, functions and checks all exist."""

import ast
import re
from functools import reduce

import jupytext
import pytest

import crossedlib as cl
from crossedlib import paper, plots, theory
from crossedlib.compendium import datasets, simulation
from crossedlib.compendium._build._contents import chapters
from crossedlib.compendium._paths import NOTEBOOKS

OWNERS = {"cl": cl, "fit": cl.Fit, "paper": paper, "plots": plots, "theory": theory}
OWNERS |= {"datasets": datasets, "simulation": simulation}
LINES = jupytext.read(NOTEBOOKS / "18_paper_map.py").cells[0].source.splitlines()
CELLS = [line.strip("| ").split(" | ") for line in LINES if re.match(r"\| (?!In the |To )", line)]
ROWS, COMMANDS = ([row for row in CELLS if len(row) == length] for length in (4, 2))


def anchors_and_claims(chapter):
    anchors, claims = set(), set()
    for cell in jupytext.read(NOTEBOOKS / f"{chapter}.py").cells:
        if cell.cell_type == "markdown":
            anchors |= {h.replace(" ", "-") for h in re.findall(r"(?m)^#+ (.*)", cell.source)}
            continue
        for node in ast.walk(ast.parse(cell.source)):
            if isinstance(node, ast.keyword) and node.arg == "claim":
                claims.add(getattr(node.value, "value", None))
    return anchors, claims


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_a_line_of_the_map_leads_to_what_it_names(row):
    _, section, functions, checks = row
    chapter, anchor = re.fullmatch(r"\[.*\]\((\w+)\.ipynb#(.*)\)", section).groups()
    anchors, claims = anchors_and_claims(chapter)
    assert anchor in anchors

    named = set(re.findall("“(.*?)”", checks))
    assert named and named <= claims

    for name in functions.split(", "):
        owner, *attributes = re.fullmatch(r"`(\w+(?:\.\w+)+)`", name)[1].split(".")
        assert reduce(getattr, attributes, OWNERS[owner])


@pytest.mark.parametrize("number", range(1, 15))
def test_each_equation_names_its_function_in_the_paper_module(number):
    [functions] = (row[2] for row in ROWS if f"({number})" in row[0])
    assert "`paper." in functions


@pytest.mark.parametrize("result", [*(f"Table {number}" for number in range(3, 8)), "Figure 1"])
def test_each_table_and_figure_has_the_command_of_the_chapter_that_shows_it(result):
    [command] = (command for results, command in COMMANDS if result in results)
    number = int(re.fullmatch(r"`crossedlib reproduce --only (\d+)`", command)[1])
    [source] = (path for path in chapters(NOTEBOOKS) if int(path.stem[:2]) == number)
    kind, digit = result.split()
    assert re.search(rf"(?m)^# ## .*{kind}s? (\d and )?{digit}", source.read_text("utf-8"))


def test_every_numbered_result_of_the_paper_is_on_the_map():
    listed = " ".join(row[0] for row in ROWS)
    results = {"Condition": "AB", "Theorem": "1256", "Corollary": "3478", "Remark": "12"}
    results |= {"Table": "34567", "Figure": "1"}
    wanted = [f"{kind} {number}" for kind, numbers in results.items() for number in numbers]
    wanted += [f"({number})" for number in range(1, 15)]
    assert [result for result in wanted if result not in listed] == []
