"""The page as a client meets it: what it has and lacks, on a screen, a phone and paper."""

import ast
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from browser import in_browser, printed
from bs4 import BeautifulSoup
from folders import contents

import crossedlib as cl
from crossedlib.compendium._cli import main

ROOT = Path(__file__).parents[3]
GAUGE = ["analyze", str(ROOT / "data" / "gauge.csv"), "--gauge", "part", "--title", "Line <3> *B*"]
GAUGE += ["--formula", "impedance ~ (1|part) + (1|operator) + (1|part:operator)"]
TECHNICAL = re.compile(r"--[a-z]|\bfit\.[a-z]|[a-z](?<!method)=(?!\d)|read_table|lme4|lmer\(")
NUMBER = re.compile(r"−?\d+(?:[,.]\d+)*%?")
HIDDEN = """
await loaded(() => frame.src = given.page);
frame.style.width = "360px";
const page = frame.contentDocument, edge = page.documentElement.clientWidth;
for (const cell of page.querySelectorAll("main > .output td")) {
  const text = page.createRange();
  text.selectNodeContents(cell);
  if (text.getBoundingClientRect().right > edge) found.push(cell.textContent);
}
"""
SHOWN = """
await loaded(() => frame.src = given.page);
const page = frame.contentDocument;
for (const turn of [1, 2]) {
  found.push([...page.querySelectorAll("section")].map(section => section.offsetHeight > 0));
  for (const summary of page.querySelectorAll("summary")) summary.click();
}
"""


def command(*arguments):
    """Run it as a user does, in a process of its own."""
    program = [sys.executable, "-X", "utf8", "-m", "crossedlib", *map(str, arguments)]
    return subprocess.run(program, capture_output=True, encoding="utf-8")


def page(out):
    return BeautifulSoup((out / "report.html").read_text("utf-8"), "html.parser").main


def restyled(out, folder, style):
    """A copy of the page with a fault planted in its styles."""
    markup = (out / "report.html").read_text("utf-8")
    (folder / "planted.html").write_text(f"{markup}<style>{style}</style>", "utf-8")
    return folder / "planted.html"


@pytest.fixture(scope="module")
def gauge(tmp_path_factory):
    out = tmp_path_factory.mktemp("gauge")
    done = command(*GAUGE, "--out", out)
    assert done.returncode == 0, done.stderr
    return out, done


@pytest.fixture(scope="module")
def league(tmp_path_factory):
    """Long labels, large values, a covariate, a wild record, and a label that may mean missing."""
    out, rng = tmp_path_factory.mktemp("league"), np.random.default_rng(0)
    models = [f"{2000 + k}_convnext_xxlarge_laion_augreg_soup_rewind_{k}" for k in range(33)]
    cells = pd.MultiIndex.from_product([models, [*"abcde", "NA"]], names=["model", "task"])
    data = cells.to_frame(index=False).assign(x=rng.normal(size=198))
    score = rng.normal(size=33).repeat(6) + np.tile(range(6), 33) + rng.normal(size=198)
    score[7] += 40
    data.assign(score=1e6 * (score + 50))[1:].to_csv(out / "runs.csv", index=False)
    flags = ["--formula", "score ~ x + (1|model) + (1|task)", "--rank", "model", "--top", "5"]
    done = command("analyze", out / "runs.csv", *flags, "--max-ranked", "40", "--out", out)
    assert done.returncode == 0, done.stderr
    return out, done


def test_the_command_s_own_process_and_a_kernel_write_the_same_bytes(gauge, tmp_path):
    assert main([*GAUGE, "--out", str(tmp_path)]) == 0  # called by a program, it starts a kernel
    assert contents(tmp_path) == contents(gauge[0])


def test_a_refusal_in_the_notebook_is_one_line_and_writes_nothing(tmp_path):
    formula = "log(impedance) ~ (1|part) + (1|operator)"
    done = command(*GAUGE, "--formula", formula, "--tolerance", "2", "--out", tmp_path / "out")
    assert done.returncode == 1 and not done.stdout and not (tmp_path / "out").exists()
    refusal = done.stderr.splitlines()[-1]
    assert refusal.startswith("crossedlib: ") and "tolerance" in refusal


def test_the_title_and_the_counts_are_given(gauge):
    out, done = gauge
    assert page(out).h1.text == "Line <3> *B*"
    data = pd.read_csv(GAUGE[1])
    counts = (
        f"{data.part.nunique()} parts, {data.operator.nunique()} operators, {len(data)} records"
    )
    assert counts in done.stdout and page(out).text.count(f"{len(data)} records") == 1


def test_the_page_is_robust_though_every_check_passes(gauge):
    tables = gauge[0] / "tables"
    assert pd.read_csv(tables / "diagnostics.csv")["passed"].all()
    found = pd.read_csv(tables / "effects_part.csv", index_col=0, dtype={"part": str})
    fit = cl.fit(GAUGE[-1], cl.read_table(GAUGE[1], labels=["part"]))
    for column, source in {"mse": fit, "robust_mse": fit.robust()}.items():
        np.testing.assert_allclose(found[column], source.random_effects("part").mse[found.index])


def test_the_page_has_the_sections_that_apply_and_a_link_to_every_table(gauge, league):
    common = ["Diagnostics", "Tables to download"]
    expected = {
        gauge[0]: [],
        league[0]: ["Effects and ranks", "Where the variation lies", "The design"],
    }
    for out, sections in expected.items():
        assert [heading.text for heading in page(out)("h2")] == sections + common
        assert [out / link["href"] for link in page(out)("a")] == sorted(out.glob("tables/*"))
    assert [heading.text for heading in page(league[0])("h3")] == ["Effects of model"]
    assert {path.stem for path in gauge[0].glob("tables/*")} >= {
        *("effects_part", "effects_operator", "effects_part_operator", "fixed_effects"),
        *("reliability_part", "reliability_operator", "variance_components", "variance_intervals"),
        *("diagnostics", "residuals"),
    }


def test_a_fault_is_on_the_page_and_its_advice_in_the_terminal_and_the_notebook(league):
    out, done = league
    label, wild = (quote.text for quote in page(out)("blockquote"))
    assert "'NA' on line 6" in label and "rewind_1'" in wild
    assert not TECHNICAL.search(page(out).text)
    assert len(page(out)("img")) == 1 and (out / "figures/qq_model.png").exists()
    notebook = nbformat.writes(nbformat.read(out / "report.ipynb", 4))
    for advice in ("--missing NA", "missing= (--missing)"):
        assert advice in done.stderr and advice in notebook


def test_no_warning_names_a_flag_or_a_function_outside_its_advice():
    calls = [
        node
        for path in (ROOT / "crossedlib").rglob("*.py")
        if "simulation" not in path.parts  # the study's warnings reach no report
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "warn"
    ]
    assert len(calls) > 30
    for call in calls:
        fault = ast.unparse({k.arg: k.value for k in call.keywords}.get("lay", call.args[0]))
        assert not TECHNICAL.search(fault) and not re.search(r"option\(|remedy|advice", fault)


def lost_in_print(file):
    """The page's numbers that the paper lacks. Labels may wrap, so their digits do not count."""
    report = BeautifulSoup(file.read_text("utf-8"), "html.parser").main
    report.select_one(".files").extract()
    words = (word for text in report.stripped_strings for word in text.split() if "_" not in word)
    wanted = Counter(NUMBER.findall(" ".join(words)))
    assert wanted.total() > 300
    return wanted - Counter(NUMBER.findall("\n".join(printed(file))))


def test_with_long_labels_every_number_is_printed(league, tmp_path):
    assert not lost_in_print(league[0] / "report.html")
    clipped = "td { white-space: nowrap !important } .scroll { overflow: hidden !important }"
    assert lost_in_print(restyled(league[0], tmp_path, clipped))


def test_a_gauge_study_prints_on_three_sheets(gauge):
    assert len(printed(gauge[0] / "report.html")) <= 3


def test_the_opening_s_table_fits_a_phone(gauge, league, tmp_path):
    for out, _ in (gauge, league):
        assert in_browser(HIDDEN, page=out / "report.html") == []
    assert in_browser(HIDDEN, page=restyled(league[0], tmp_path, "tr { width: 900px }"))


def test_a_heading_folds_and_unfolds_its_section(league):
    first, clicked = in_browser(SHOWN, page=league[0] / "report.html")
    assert first == [True] + [False] * 4 and clicked == [not shown for shown in first]


def test_a_long_ranking_has_its_whole_list_unfolded(league):
    out, _ = league
    assert [fold.summary.text for fold in page(out).select("[open]")] == ["Effects and ranks"]
