"""Tables as LaTeX and figures as PDF. Nothing here needs TeX."""

import re
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pypdf import PdfReader

from crossedlib import CrossedError
from crossedlib.compendium import book
from crossedlib.compendium._latex import escape, latex
from crossedlib.compendium._pdf import has_pdf
from crossedlib.compendium.simulation import Scenario, paper_table, simulate

STUDY = pd.read_csv(Path(__file__).parents[2] / "reports/tables/simulation.csv")
NORMAL = STUDY.query("beta_dist == error_dist == 'normal' and method in ('lsw', 'kh', 'pr')")
SYMBOLS = {"alpha": "α₁", "beta": "β₁", "gamma": "γ₁₁"}


@pytest.fixture
def shown(tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(book, "_out", Path())
    monkeypatch.setattr(book, "publish_display_data", lambda data, _: shown.append(data))
    with mpl.rc_context():
        plt.switch_backend("agg")
        book.start(tmp_path)
        yield shown


def test_every_number_of_table_5_is_in_its_place_with_its_error(shown, tmp_path):
    results = NORMAL.query("m > 1").sample(frac=1, random_state=0)
    book.save(paper_table(results), "t")
    saved = pd.read_csv(tmp_path / "tables/t.csv", index_col=[0, 1, 2]).sort_index()
    assert saved.shape == (18, 16)
    for line in results.itertuples():
        row = saved.loc[SYMBOLS[line.effect], f"g = {line.g}", line.method.upper()]
        found = row.filter(like=f"m = {line.m}, h = {line.h}, ")
        assert list(found) == pytest.approx(
            [line.coverage, line.rlen, line.coverage_se, line.rlen_se]
        )
    assert re.findall('href="(.*?)"', shown[-1]["text/markdown"]) == [
        "tables/t.csv",
        "tables/t.tex",
    ]
    assert r"\label{tab:t}" in (tmp_path / "tables/t.tex").read_text("utf-8")


def test_table_3_has_the_papers_layout():
    results = NORMAL.query("m == 1")
    text = paper_table(results).to_latex()
    assert re.findall(r"\{c\}\{h = (\d+)\}", text) == ["10", "50", "100"]
    assert re.findall(r"g = (\d+)", text) == ["10", "50", "100"] * 2
    assert re.findall(r"LSW|KH|PR", text) == ["LSW", "KH", "PR"] * 6
    in_order = results.sort_values(["effect", "g"], kind="stable").groupby(
        ["effect", "g", "method"], sort=False
    )
    expected = [part[["coverage", "rlen"]].to_numpy().ravel() for _, part in in_order]
    printed = [float(number) for number in re.findall(r"\$(.*?)\$", text)]
    assert printed == pytest.approx(np.ravel(expected), abs=0.00501)
    assert f"{results.coverage_se.max():.3f} for Cvge" in text


def test_errors_follow_a_part_of_the_table_but_not_changed_numbers():
    table = paper_table(NORMAL.query("m == 1"))
    largest = NORMAL.query("m == 1 and effect == 'beta'").coverage_se.max()
    assert f"{largest:.3f} for Cvge" in table.loc[["β₁"]].to_latex()
    assert "Monte Carlo" not in (100 * table).to_latex()


def test_scenarios_are_told_apart_by_name_or_by_setting():
    scenarios = [Scenario(4, 5), Scenario(4, 5, alpha_var=2), Scenario(5, 4, 2, name="50% & up")]
    results = simulate(scenarios, replicates=4, methods=["lsw"])
    table = paper_table(results)
    assert list(table.index.unique("scenario")) == ["alpha_var = 9", "alpha_var = 2", "50% & up"]
    assert table.count().sum() == 2 * len(results)
    assert r"50\% \& up" in table.to_latex()
    with pytest.raises(CrossedError, match="more than one line for .*g = 4"):
        paper_table(pd.concat([results, results]))
    with pytest.raises(CrossedError, match="rlen_se"):
        paper_table(results.drop(columns="rlen_se"))


def run(*scenarios, effects="alpha", **options):
    scenarios = scenarios or Scenario(4, 5)
    return simulate(scenarios, replicates=4, methods=["lsw"], effects=effects, **options)


def test_runs_with_other_options_can_share_a_table():
    table = paper_table(pd.concat([run(), run(reml=False, levels="all")]))
    assert [row[:2] for row in table.index] == [("α₁", "reml = True"), ("α", "reml = False")]
    table = paper_table(pd.concat([run(effects="cell"), run(effects="cell", levels="all")]))
    assert list(table.index.unique("effect")) == ["cell₁₁", "cell"]


def test_a_table_says_which_confidence_and_likelihood_it_has():
    half, usual = run(confidence=0.5, reml=False), run()
    assert half.columns[-1] == "confidence" and "confidence" not in usual
    assert r"level is 50\%. The fits are by maximum likelihood.}" in paper_table(half).to_latex()
    assert "prediction intervals.}" in paper_table(usual).to_latex()
    joined = paper_table(pd.concat([half.assign(name="a"), usual.assign(name="b")]))
    assert list(joined.index.unique("scenario")) == [
        "a, reml = False, confidence = 0.5",
        "b, reml = True, confidence = 0.95",
    ]
    assert "prediction intervals.}" in joined.to_latex()


def test_no_scenario_has_a_blank_label_beside_another():
    def labels(*scenarios):
        return list(paper_table(run(*scenarios)).index.unique("scenario"))

    assert labels(Scenario(4, 5, name="a"), Scenario(4, 5)) == ["a", "unnamed"]
    assert labels(Scenario(4, 5, 2), Scenario(4, 5, 2, interaction=False)) == [
        "gamma_dist = normal, gamma_var = 36",
        "no interaction",
    ]


def test_sizes_are_sorted_and_each_heading_spans_its_own_columns():
    text = paper_table(NORMAL.query("m > 1")[::-1]).to_latex()
    spans = re.findall(r"\\multicolumn\{(\d)\}\{c\}\{(.*?)\}", text)
    assert spans == [("4", "m = 10"), ("4", "m = 30"), *[("2", "h = 10"), ("2", "h = 50")] * 2]
    assert re.findall(r"\(lr\)\{(.*?)\}", text) == ["4-7", "8-11", "4-5", "6-7", "8-9", "10-11"]


def test_a_label_is_printed_where_it_or_an_outer_one_changes():
    rows = pd.MultiIndex.from_tuples(map(tuple, ["axp", "axq", "ayq", "byq"]))
    frame = pd.DataFrame({"v": 0.25}, rows)
    frame.attrs["digits"] = {"v": np.int64(2)}
    lines = re.findall(r"(.*) & \$0.25\$", latex(frame, caption=""))
    assert lines == ["a & x & p", " &  & q", " & y & q", "b & y & q"]


def test_the_note_has_the_largest_error_of_any_column():
    results = NORMAL.query("m == 1").copy()
    results.loc[results.h == 50, "rlen_se"] = 0.5
    assert "0.500 for RLen" in paper_table(results).to_latex()
    assert "Monte Carlo" not in paper_table(results).iloc[:0].to_latex()


@pytest.mark.parametrize(
    ("text", "tex"),
    [
        ("#$%&_{}", r"\#\$\%\&\_\{\}"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("~^<", r"\textasciitilde{}\textasciicircum{}\textless{}"),
        ("[1]*\n\na--b", r"{[}1]{*} a-\kern0pt-b"),
        ("σ²≤", r"\ensuremath{\sigma}\textsuperscript{2}\ensuremath{\leq}"),
        ("ϵℓ", r"\ensuremath{\epsilon}\ensuremath{\ell}"),
        ("γ₁₁", r"\ensuremath{\gamma}\textsubscript{11}"),
        ("Mu\N{COMBINING DIAERESIS}ller 結果", "Müller 結果"),
    ],
)
def test_text_stays_text(text, tex):
    assert escape(text) == tex


def test_only_a_frame_with_a_caption_gets_latex(shown, tmp_path):
    frame = pd.DataFrame({"p": [0.00012]}, index=["gap_row"])
    book.save(frame, "plain")
    frame.attrs = {"caption": "5%", "digits": {"p": ".1e"}}
    book.save(frame, "t")
    [file] = tmp_path.glob("tables/*.tex")
    assert r"gap\_row & $1.2 \times 10^{-4}$" in file.read_text()
    assert r"\caption{5\%}" in file.read_text()


def draw(name, points=10):
    fig, ax = plt.subplots(figsize=(2, 2))
    ax.scatter(*np.random.default_rng(0).normal(size=(2, points)))
    ax.set(xlabel=r"α₁ and $x'$")
    book.figure(fig, name, alt="Points")


def test_a_pdf_embeds_truetype_and_repeats(shown, tmp_path, monkeypatch, caplog):
    for name, epoch in (("a", "0"), ("b", "86400")):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", epoch)
        draw(name)
    assert (tmp_path / "figures/a.pdf").read_bytes() == (tmp_path / "figures/b.pdf").read_bytes()
    [page] = PdfReader(tmp_path / "figures/a.pdf").pages
    fonts = [font["/DescendantFonts"][0] for font in page["/Resources"]["/Font"].values()]
    assert fonts and all("/FontFile2" in font["/FontDescriptor"] for font in fonts)
    assert not page.images and not caplog.text


def test_a_pdf_belongs_only_to_the_png_that_it_was_drawn_with(shown, tmp_path):
    draw("a")
    png = tmp_path / "figures/a.png"
    assert has_pdf(png)
    png.write_bytes(png.read_bytes() + b" ")
    assert not has_pdf(png)


def test_a_heavy_layer_becomes_an_image_under_real_text(shown, tmp_path):
    draw("heavy", points=6000)
    [page] = PdfReader(tmp_path / "figures/heavy.pdf").pages
    assert len(page.images) == 1 and "and" in page.extract_text()


def test_in_an_analysis_only_the_readers_own_figure_has_a_pdf(shown, tmp_path):
    (tmp_path / "report.ipynb").touch()
    for name in ("residuals", "qq_judge", "mine"):
        draw(name)
    assert [file.name for file in tmp_path.glob("figures/*.pdf")] == ["mine.pdf"]
