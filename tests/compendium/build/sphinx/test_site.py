"""The site, on a few small chapters. `test_compendium.py` tries the whole of it."""

import matplotlib as mpl
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from browser import arrive, browser_problems, follow, markup_problems, open_hits, search, site_pages
from bs4 import BeautifulSoup
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from crossedlib.compendium import book
from crossedlib.compendium._build._execute import write
from crossedlib.compendium._build._sphinx._chapters import _folded
from crossedlib.compendium._build._sphinx._reference import mark_examples, read_docstring
from crossedlib.compendium._build._sphinx._site import write_site

LABELS = ["<b>x</b>", "$5 or $6", "{{x}}", "{sub}`x`", r"\(a\) *b* [c](d) `e` &amp; a|b"]
WIDE = "+".join(f"x_{{{i}}}" for i in range(60))
FILLER = "$$\\sum_i \\frac{a}{b}$$\n\n" * 40
THEORY = rf"""# Models

### Why, then?

{FILLER}
> **Theorem 2.** For a heteroscedastic table,
> $$\begin{{aligned}} a &= b \\ c &= d
> - e \end{{aligned}} \tag{{1.1}}$$
> holds.

> A remark.

## Why, then?

| Symbol | Meaning |
|---|---|
| $|x|$ | Size |

$$ {WIDE} \tag{{1.2}} $$

{FILLER}"""
USE = """# Use

By (1.1) & <b>not</b> (1.96), `(1.1)` or $(1.1)$; see [why](01_models.ipynb#Why,-then?)
and [a chapter that is not here](03_absent.ipynb#Gone)."""
BOOK = {
    "parts": {"First": ["01_models", "02_use", "03_absent"], "Empty": [], "Last": ["17_c"]},
    "keywords": {"02_use": "giraffe, okapi"},
    "moved": {"09_old": "01_models", "02_use#Gone,-then?": "01_models#Why,-then?"},
}


def chapter(markdown, *cells):
    return new_notebook(cells=[new_markdown_cell(markdown), *cells])


def bind(folder, notebooks):
    for name in ("figures", "tables"):
        (folder / name).mkdir(exist_ok=True)
    for name, notebook in notebooks.items():
        write(notebook, folder / f"{name}.ipynb")
    return write_site(notebooks, folder, BOOK)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, outputs = tmp_path_factory.mktemp("site"), []

    def display(data, metadata):
        outputs.append(new_output("display_data", data, metadata=metadata or {}))

    with pytest.MonkeyPatch.context() as patch, mpl.rc_context():
        patch.setattr(book, "publish_display_data", display)
        plt.switch_backend("agg")
        patch.chdir(folder)
        book.start(folder)
        book.figure(plt.figure(), "a", alt='A "curve": <rises> #1', caption="Of $x$, by (1.2).")
        book.figure(plt.figure(figsize=(12, 1)), "b", alt="Nothing")
        book.table(pd.DataFrame([LABELS * 3]), caption="A table.")
        book.save(pd.DataFrame([1]), "t")
        for label in LABELS:
            book.say(f"Label {book.plain(label)}")
    outputs.append(new_output("stream", text="printed <i>"))
    cells = [
        new_code_cell("unseen = 1", metadata={"tags": ["parameters"]}),
        new_code_cell("draw(1.1)  # as in (1.2)", outputs=outputs),
    ]
    notebooks = {"02_use": chapter(USE, *cells), "01_models": chapter(THEORY)}
    solution = new_code_cell("book.say(answer)", outputs=outputs, metadata={"tags": ["solution"]})
    exercises = chapter("# C\n\n**Exercise 17.1.** Why?", solution, new_markdown_cell("Next."))
    assert bind(folder, notebooks | {"17_c": exercises}) == []
    return folder / "html"


def read(page):
    return BeautifulSoup(page.read_text("utf-8"), "html.parser")


def test_chapters_are_in_parts_and_in_reading_order(site):
    contents = read(site / "index.html").select(".sidebar-tree :is(.caption, a)")
    assert [entry.text for entry in contents] == [
        *["First", "1. Models", "2. Use"],
        *["Last", "17. C"],
    ]
    assert read(site / "17_c.html").h1.text == "17. C¶"


def test_an_address_that_has_moved_is_forwarded_with_its_anchor(site):
    there = "01_models.html#Why,-then?"
    assert arrive(site, "09_old.html#Why,-then?", "02_use.html#Gone,-then?") == [there, there]
    assert "Gone" not in read(site / "02_use.html").text


def test_a_figure_opens_at_its_full_size(site):
    for image in read(site / "02_use.html").article("img"):
        assert image.parent["href"] == image["src"]


def test_headings_have_jupyters_anchors_and_theorems_are_set_apart(site):
    page = read(site / "01_models.html").article
    assert [section["id"] for section in page("section")] == ["Models", "Why,-then?", "Why,-then?-"]
    [theorem] = page.select("blockquote.theorem")
    assert len(page("blockquote")) == 2 and ">" not in theorem.text and not theorem("li")
    assert [len(cell(class_="math")) for cell in page("td")] == [1, 0]


def test_an_equation_is_linked_from_prose_captions_and_comments_only(site):
    page = read(site / "02_use.html").article
    links = [(link.parent.name, link["href"]) for link in page.select("a.equation")]
    assert links == [
        ("p", "01_models.html#equation-1.1"),
        ("span", "01_models.html#equation-1.2"),
        ("span", "01_models.html#equation-1.2"),
    ]
    assert "By (1.1) & not (1.96)" in page.text and "a chapter that is not here" in page.text


def test_every_output_is_shown_and_labels_stay_text(site):
    page = read(site / "02_use.html").article
    assert [figure.figcaption.text.strip("¶ \n") for figure in page("figure")] == [
        r"Figure 2.1. Of \(x\), by (1.2). PDF",
        "Figure 2.2. Nothing PDF",
    ]
    assert page.img["alt"] == 'A "curve": <rises> #1'
    assert [cell.text for cell in page("td")] == LABELS * 3
    assert [p.text[6:] for p in page("p") if p.text.startswith("Label")] == LABELS
    assert page.find("a", string="t.csv")["href"] == "tables/t.csv"
    assert "printed <i>" in page.text and "unseen" not in page.text
    [folded] = page("details")
    assert folded.summary.text == "Code for the figure" and not folded("figure")


@pytest.mark.parametrize(
    ("code", "label"),
    [("book.say(f'{x}')", "Code"), ("import os\nbook.start(out)", "Set-up"), ("assert x", None)],
)
def test_only_routine_code_is_folded(code, label):
    assert _folded(new_code_cell(code)) == label


def test_a_solution_is_folded_with_its_code_and_all_its_outputs(site):
    page = read(site / "17_c.html").article
    [folded] = page("details")
    assert folded.summary.text == "Solution" and not folded.has_attr("open")
    assert "book.say(answer)" in folded.text and "printed <i>" in folded.text
    assert len(folded("figure")) == 2 and folded.table
    assert "Why?" not in folded.text and folded.find_next_sibling().text == "Next."


def test_the_pages_are_sound_with_no_network(site):
    assert markup_problems(site_pages(site)) == []
    assert browser_problems([site / "01_models.html", site / "02_use.html"]) == []


def test_search_and_links_work_from_files(site):
    found = search(site, "heteroscedastic", "zebra", "okapi")
    assert found == [["01_models.html#Why,-then?"], [], ["02_use.html#Use"]]
    assert follow(site / "02_use.html", "a.equation") == ["01_models.html#equation-1.1"]
    assert follow(site / "02_use.html", "a[href*=Why]") == ["01_models.html#Why,-then?"]


def test_search_puts_headings_first_then_defined_terms_then_phrases(tmp_path):
    text = """# Animals
## Scattered
A fox is red, and a fox is quick.
## Together
The red fox <b>digs</b> & hunts.
## Defined
A *red fox* is this.
## Red foxes
Nothing more.
## Half
Only red.
## Sums
$$a \\tag{1.2}$$
"""
    assert bind(tmp_path, {"01_models": chapter(text), "02_use": chapter("# Use\nBy (1.2).")}) == []
    foxes, equation, nothing = search(tmp_path / "html", "red fox", "(1.2)", "<>")
    order = ["Red-foxes", "Defined", "Together", "Scattered"]
    assert foxes == [f"01_models.html#{name}" for name in order]
    assert equation == ["01_models.html#Sums", "02_use.html#Use"] and nothing == []
    [hit] = open_hits(tmp_path / "html", {"hunting": "01_models.html#Together"})
    assert hit["shown"] == ["Together", "1. Animals", "The red fox digs & hunts."] and hit["opens"]


def test_a_warning_names_the_page(tmp_path):
    faults = "# A\n[a](#Missing) [b](tables/missing.csv)\n\n$$a \\tag{1.1}$$\n\n$$b \\tag{1.1}$$"
    said = bind(tmp_path, {"01_models": chapter(faults)})
    assert all(line.startswith("01_models.ipynb") for line in said)
    assert [line.partition("WARNING: ")[2] for line in said] == [
        "(1.1) is already in 01_models",
        "broken link to #Missing",
        "broken link to tables/missing.csv",
    ]


def test_a_colon_in_a_docstring_is_no_type_and_its_sections_become_fields():
    lines = ["By term: variance.", "", "Parameters", "----------", "x", "    A number."]
    read_docstring(None, "property", "Fit.variance_components", None, {}, lines)
    assert lines[:3] == ["By term: variance.", "", ":param x: A number."]


def test_an_indented_example_in_a_docstring_becomes_code():
    lines = ["Use it so:", "", "    f(x)", "", "    g(x)", "name", "    Its meaning."]
    mark_examples(lines)
    assert lines == [
        "Use it so:",
        "",
        "::",
        "",
        "    f(x)",
        "",
        "    g(x)",
        "name",
        "    Its meaning.",
    ]
