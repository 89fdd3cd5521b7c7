"""What `book` shows, the single page made from it, and that the checks on pages can fail."""

import base64
import io

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from browser import browser_problems, markup_problems
from bs4 import BeautifulSoup
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from PIL import Image

from crossedlib.compendium import book
from crossedlib.compendium._build._pages import single_page

LABELS = ["<b>x</b>", "=1+1", "$5 or $6", "{{x}}", r"\(a\) *b* [c](d) `e` &amp; a|b"]
WIDE = "+".join(f"x_{{{i}}}" for i in range(60))


@pytest.fixture
def shown(tmp_path, monkeypatch):
    """The outputs that `book` displays."""
    outputs = []

    def display(data, metadata):
        outputs.append(new_output("display_data", data, metadata=metadata or {}))

    monkeypatch.setattr(book, "publish_display_data", display)
    with mpl.rc_context():
        plt.switch_backend("agg")
        book.start(tmp_path)
        yield outputs


def notebook(markdown="# Title", outputs=(), code="x = 1"):
    return new_notebook(
        cells=[new_markdown_cell(markdown), new_code_cell(code, outputs=[*outputs])]
    )


def page(*arguments, **options):
    return BeautifulSoup(single_page(notebook(*arguments, **options)), "html.parser")


def test_a_table_is_whole_and_rounded_by_column(shown):
    frame = pd.DataFrame({"n": 7, "a": [-1e-9, -1.256, np.nan] * 40, "b": 0.000123, "c": 1 / 3})
    book.table(frame, digits={"a": 2, "b": ".1e"}, index=False)
    rows = [[td.text for td in tr("td")] for tr in page(outputs=shown).select("tbody tr")]
    assert rows == [["7", a, "1.2e−04", "0.333"] for a in ["0.00", "−1.26", ""]] * 40


def test_labels_stay_text_in_prose_tables_and_printed_output(shown):
    for label in LABELS:
        book.say(book.plain(label))
    book.table(pd.DataFrame({LABELS[0]: LABELS}, index=LABELS))
    soup = page(outputs=[*shown, new_output("stream", text="\n".join(LABELS))])
    assert [p.text for p in soup.select(".prose p")] == LABELS
    assert [td.text for td in soup("td")] == [th.text for th in soup.select("tbody th")] == LABELS
    assert soup.select_one("pre.output").text.splitlines() == LABELS
    assert not soup.select("b, em, .math, script")


def test_a_saved_table_keeps_its_numbers_and_runs_no_formula(shown, tmp_path):
    frame = pd.DataFrame(
        {"=x": [-0.5, 1e9 + 0.25, 3]}, index=pd.Index(["=1+1", "-7", "@a"], name="k")
    )
    book.save(frame, "t", index=True)
    assert (tmp_path / "tables/t.csv").read_text() == "k,'=x\n'=1+1,-0.5\n-7,1000000000.25\n'@a,3\n"
    assert page(outputs=shown).select_one("main a")["href"] == "tables/t.csv"


def test_a_figure_is_saved_described_closed_and_the_same_each_time(shown, tmp_path):
    for _ in range(2):
        fig, ax = plt.subplots()
        ax.plot([0, 1, 4])
        book.figure(fig, "curve", alt='A "curve" <rises>')
    assert shown[0] == shown[1] and not plt.fignum_exists(fig.number)
    image, saved = page(outputs=shown).img, (tmp_path / "figures/curve.png").read_bytes()
    assert image["alt"] == 'A "curve" <rises>'
    assert base64.b64decode(image["src"].split(",")[1]) == saved
    assert Image.open(io.BytesIO(saved)).convert("RGB").getpixel((0, 0)) == (255, 255, 255)


def test_source_is_the_librarys_own_and_other_code_is_left_out(shown):
    book.source(book._inert)
    [listing] = page(outputs=shown)("pre")
    with open(book.__file__, encoding="utf-8") as module:
        assert listing.text.startswith("def _inert") and listing.text in module.read()


def test_hints_and_repeats_are_left_out(shown):
    book.say('Slow. <span class="hint">Give `--top`.</span>')
    for label, value in [("one score", 1), ("one record", 1), ("one score", 2)]:
        book.say("Once.")
        frame = pd.DataFrame({"for": [label], "ICC": value})
        book.table(frame, index=False, caption=f"Of {label}.")
    soup = page(outputs=shown).main
    assert [p.text.strip() for p in soup("p")] == ["Slow.", "Once.", *["Of one score."] * 2]
    assert [td.text for td in soup("td")] == ["one score", "1", "one score", "2"]


def alone(folder, name, *arguments):
    (folder / name).write_text(single_page(notebook(*arguments)), encoding="utf-8")
    return folder / name


@pytest.mark.parametrize(
    ("markdown", "problem"),
    [
        ("[a](missing.html)", "broken link"),
        ("[a](#Missing)", "broken link"),
        ("![a](https://example.invalid/a.png)", "loads"),
        ("![](data:image/png;base64,AAAA)", "no alt text"),
        (r"An unclosed $\alpha", "TeX outside maths"),
    ],
)
def test_the_markup_check_can_fail(tmp_path, markdown, problem):
    [found] = markup_problems([alone(tmp_path, "page.html", markdown)])
    assert problem in found


def test_the_browser_passes_good_pages_and_fails_bad_ones(shown, tmp_path):
    book.table(pd.DataFrame([LABELS * 6]))
    outputs = [*shown, new_output("stream", text=" ".join(LABELS * 6))]
    maths = f"# On $V$\n\n$$\n{WIDE} \\tag{{1.1}}\n$$\n\n- ${WIDE}$\n\n${WIDE}$"
    pages = [
        alone(tmp_path, "good.html", maths, outputs),
        alone(tmp_path, "tex.html", r"$\frac{1}$"),
        alone(tmp_path, "macro.html", r"$\bm{x}$"),
        alone(tmp_path, "wide.html", '<div style="width: 600px">wide</div>'),
        tmp_path / "unscripted.html",
    ]
    pages[-1].write_text(pages[1].read_text("utf-8").partition("<script>")[0], encoding="utf-8")
    assert [problem.split(": ")[:2] for problem in browser_problems(pages)] == [
        ["tex.html", "bad TeX"],
        ["macro.html", "unknown macro in"],
        ["wide.html", "wider than a screen of 360px"],
        ["unscripted.html", "untypeset"],
    ]
    assert markup_problems(pages[:1]) == []
