"""The parts of the report, called as a notebook calls them."""

import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from layouts import responses, scattered

import crossedlib as cl
from crossedlib._errors import warn
from crossedlib._results import _leaders
from crossedlib.compendium import book, datasets, report
from crossedlib.compendium.report import _checking, _start


@pytest.fixture
def shown(tmp_path, monkeypatch):
    """A report in `tmp_path`, without its figures, and a function that gives its text so far."""
    texts = []

    def display(data, metadata=None):
        texts.append(data.get("text/markdown") or data["text/plain"])

    plt.switch_backend("agg")
    monkeypatch.setattr(book, "_show", display)
    monkeypatch.setattr(_start, "publish_display_data", display)
    monkeypatch.setattr(book, "figure", lambda fig, *_, **__: plt.close(fig))
    with warnings.catch_warnings(), plt.rc_context():
        report.start(tmp_path)
        yield lambda: " ".join(" ".join(texts).split())


def trial(scale=1.0):
    """8 varieties at 5 sites, twice, less some plots."""
    rng = np.random.default_rng(3)
    data = responses(*np.indices((8, 5, 2)).reshape(3, -1)[:2], rng, (1, 2, 1))
    return data.assign(y=scale * (data["y"] + 3 * data["x"] + 50), x=data["x"] + 4)


def test_a_mean_is_the_prediction_at_the_average_covariate():
    data = trial().iloc[7:]
    fit = cl.fit("y ~ x + (1|row) + (1|col) + (1|row:col)", data)
    table = report.league(fit, "row", confidence=0.9)
    new = pd.DataFrame({"row": table.index, "x": data["x"].mean()})
    expected = fit.predict(new, confidence=0.9, terms=["row"])[["prediction", "lower", "upper"]]
    np.testing.assert_allclose(table[["mean", "mean_lower", "mean_upper"]], expected)


def test_the_lowest_first_is_the_highest_first_of_the_negated_response():
    fit, negated = (cl.fit("y ~ x + (1|row) + (1|col)", trial(sign)) for sign in (1, -1))
    low, high = (
        report.league(fit, "row", top=3, lowest_first=True),
        report.league(negated, "row", top=3),
    )
    pd.testing.assert_frame_equal(low[["rank", "best", "worst"]], high[["rank", "best", "worst"]])
    np.testing.assert_allclose(low["p_top"], high["p_top"], atol=0.02)
    assert low["mean"].is_monotonic_increasing and low["p_top"].iloc[0] > 0.9


def uneven_raters():
    """40 subjects by 8 raters. Rater 2 is lenient, 6 is severe, and 5 is erratic."""
    rng, (subject, rater) = np.random.default_rng(0), np.indices((40, 8)).reshape(2, -1)
    y = rng.normal(size=40)[subject] * 3 + 4 * (rater == 2) - 4 * (rater == 6)
    y += rng.normal(size=320) * np.where(rater == 5, 4, 1)
    return pd.DataFrame({"subject": subject, "rater": rater, "y": y})


def test_robust_intervals_are_chosen_only_if_needed_and_the_user_overrules(shown):
    noisy = cl.fit("y ~ (1|subject) + (1|rater)", uneven_raters())
    right = cl.fit("y ~ x + (1|row) + (1|col) + (1|row:col)", trial())
    assert not report.chosen(right).is_robust and report.chosen(right, True).is_robust
    assert report.chosen(noisy).is_robust and "Warning" not in shown()
    report.findings(report.chosen(noisy, False), {})
    assert "Warning" in shown() and "are robust" not in shown()


def test_robust_columns_come_after_the_model_s_own_and_are_the_ones_shown(shown, tmp_path):
    fit = cl.fit("y ~ (1|subject) + (1|rater)", uneven_raters())
    safe = report.league(fit.robust(), "rater")
    report.effects(fit.robust(), "rater", safe)
    saved, plain = (
        pd.read_csv(tmp_path / "tables/effects_rater.csv", index_col=0),
        report.league(fit, "rater"),
    )
    pd.testing.assert_frame_equal(saved.iloc[:, : plain.shape[1]], plain, check_dtype=False)
    assert all(column.startswith("robust_") for column in saved.columns[plain.shape[1] :])
    np.testing.assert_allclose(saved["robust_mean_lower"], safe["mean_lower"])
    for table, is_shown in ((safe, True), (plain, False)):
        limits = "{:.2f} to {:.2f}".format(*table.loc[5, ["mean_lower", "mean_upper"]])
        assert (limits.replace("-", "−") in shown()) == is_shown


def test_a_fault_that_robust_intervals_do_not_mend_is_not_passed_over(shown):
    data = uneven_raters()
    report.findings(cl.fit("y ~ (1|subject) + (1|rater)", data).robust(), {})
    assert "treat even these as rough" not in shown()
    floored = data.assign(y=data["y"].clip(data["y"].quantile(0.6)))
    report.findings(cl.fit("y ~ (1|subject) + (1|rater)", floored).robust(), {})
    assert "at its bound" in shown() and "treat even these as rough" in shown()


def test_the_model_s_own_intervals_come_with_their_assumptions(shown):
    report.findings(report.chosen(cl.fit("y ~ x + (1|row) + (1|col) + (1|row:col)", trial())), {})
    assert "assume equal noise" in shown() and "alike at every level" in shown()


def experiment():
    """The trial, less some plots, with a treatment by plot, and a kind and a family by variety."""
    data = trial().assign(
        dose=np.resize(["low", "high", "none"], 80), wet=np.resize([True, False], 80)
    )
    data["kind"], data["family"] = np.where(data["row"] < 4, "old", "new"), data["row"] // 2
    data["y"] += 20 * (data["kind"] == "new") + 3 * (data["dose"] == "high") * (1 + data["wet"])
    return data.assign(y=data["y"].mask(data.index < 7))


def test_a_mean_that_the_data_cannot_estimate_is_not_given(shown, tmp_path):
    data = experiment()
    fit = cl.fit("y ~ kind + C(family) + dose + (1|row) + (1|col)", data)
    report.findings(fit, {}, data=data)
    report.fixed_effects(fit, fit.anova(), data=data)
    assert set(pd.read_csv(tmp_path / "tables/adjusted_means.csv")["term"]) == {"dose"}


def test_a_level_nested_in_a_fixed_term_shows_its_effect_beside_its_observed_mean(shown):
    data = experiment()
    fit = cl.fit("y ~ x + kind + (1|row) + (1|col)", data)
    table = report.league(fit, "row")
    report.effects(fit, "row", table)
    observed = data.groupby("row")["y"].mean()
    np.testing.assert_allclose(table["observed_mean"], observed[table.index])
    assert f"{observed[0]:.2f}" in shown() and "adjusted mean" not in shown()
    report.effects(fit, "col", report.league(fit, "col"))
    assert "adjusted mean" in shown()


def test_conditions_on_one_column_add_records_and_on_two_remove_them(shown):
    data = experiment()
    kept = report.selected(data, ["Dose=low", "dose=high", "family=1.0"])
    assert list(kept.index) == list(data.query("dose != 'none' and family == 1").index)
    report.findings(cl.fit("y ~ (1|row) + (1|col)", kept), {}, data=kept)
    said = re.search(
        r"(\d+) records\. Of the file's (\d+) records, those where (.*?) were", shown()
    )
    assert said.groups() == (str(len(kept)), "80", "dose is “low” or “high” and family is “1.0”")
    with pytest.raises(cl.CrossedError, match="no record where kind is “new” and family"):
        report.selected(data, ["kind=new", "family=0"])


def test_a_nested_design_has_one_reliability(shown, tmp_path):
    fit = cl.fit("y ~ x + (1|row) + (1|row:col)", trial())
    for factor in fit.factors:
        report.reliability(fit, factor)
    own, cells, error = fit.variance_components["variance"]
    assert f"the mean {own / (own + cells / 5 + error / 10):.3f}" in shown()
    assert "consistency" not in shown() and "within one level of row" in shown()
    assert [path.name for path in tmp_path.glob("tables/*")] == ["reliability_row.csv"]
    report.findings(fit, {})
    report.design(fit)
    report.conditions(fit)
    assert "is 10 for each level of row, and 2 for each level of row:col" in shown()
    with pytest.raises(cl.CrossedError, match="more than one level of 'row'"):
        report.findings(fit, {}, reliability="row:col")


def test_no_variance_has_an_exponent_and_no_p_is_zero(shown):
    fit = cl.fit("y ~ x + (1|row) + (1|col)", trial(100))
    report.variances(fit, fit.variance_intervals())
    report.fixed_effects(fit, fit.anova())
    assert f"{fit.variance_components['variance']['col']:,.0f}" in shown()
    assert "<0.0001" in shown() and not re.search(r"\de[-+]\d", shown())


def test_a_warning_is_shown_once_and_a_long_wait_goes_to_the_terminal(shown, capsys, monkeypatch):
    for _ in range(2):
        warn("Mind <b>this</b>.")
    monkeypatch.setattr("crossedlib._fit._LONG_WAIT", -1)
    cl.fit("margin ~ (1|pollster) + (1|state)", datasets.polls())
    assert shown() == f"> Warning: {book.plain('Mind <b>this</b>.')}"
    assert "engine='iterative'" in capsys.readouterr().err


def test_a_large_iterative_fit_says_what_it_leaves_out(shown, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    data = responses(*scattered(600, rng, each=6), rng)
    fit = cl.fit("y ~ x + (1|row) + (1|col)", data, engine="iterative")
    for module in (_leaders, _checking):
        monkeypatch.setattr(module, "MANY_RECORDS", 1000)
    monkeypatch.setattr(_checking, "_LARGEST", 50)
    monkeypatch.setattr("crossedlib._results._joint_errors._MOST_DRAWS", 512)

    ranked, plain = report.league(fit, "row"), report.league(fit, "row", max_ranked=100)
    assert "best_alone" in ranked and "best" not in ranked and "best_alone" not in plain
    assert list(plain["rank"]) == list(range(1, 601))
    for table in (ranked, plain):
        report.findings(fit, {"row": table}, rank="row")
        report.effects(fit, "row", table)
    assert "--engine exact" in shown() and "--top" in shown()

    report.diagnostics(fit)
    saved = pd.read_csv(tmp_path / "tables/largest_residuals.csv", index_col="record")
    assert list(saved.index - 1) == list(fit.residuals.abs().nlargest(50).index)
    np.testing.assert_array_equal(saved[["row", "col"]], data.loc[saved.index - 1, ["row", "col"]])
