"""Variances, refusals and the summary, through the public interface."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tables import ADDITIVE, INTERACTION, table

import crossedlib as cl
from crossedlib._estimator import _optimise
from crossedlib._results import _formats


@pytest.mark.parametrize("keep", [1, 0.5])
def test_robust_standard_errors_follow_the_fourth_moment(keep):
    """Theorem 1: the variance of a variance is that of the squared effects, over their number."""
    rng, data = np.random.default_rng(0), table(400, 150, 1, (0, 0, 0, 0), keep=keep)
    rows, cols = rng.laplace(size=400), rng.uniform(-3, 3, size=150)
    errors = rng.laplace(size=len(data))
    data["y"] += rows[data["row"]] + cols[data["col"]] + errors
    found = cl.fit(ADDITIVE, data).variance_components
    expected = [np.std((u - u.mean()) ** 2) / np.sqrt(len(u)) for u in (rows, cols, errors)]
    assert_allclose(found["se_robust"], expected, rtol=0.1)
    assert not np.isclose(found["se"], expected, rtol=0.2).any()


def test_an_interaction_is_indexed_in_the_order_it_is_named():
    fit = cl.fit(INTERACTION, table(4, 7, 3, (2, 1, 1, 1), keep=0.6))
    forward, backward = fit.random_effects("row:col"), fit.random_effects("col:row")
    assert forward.index.names == ["row", "col"]
    assert forward.index.is_monotonic_increasing and backward.index.is_monotonic_increasing
    pd.testing.assert_frame_equal(forward, backward.swaplevel().sort_index())
    assert forward["n"].equals(fit.cell_counts)
    first, last = forward.index[[0, -1]]
    gap = forward["eblup"][first] - forward["eblup"][last]
    assert fit.contrast("row:col", {first: 1, last: -1})["estimate"] == pytest.approx(gap)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.random_effects("rows"), "No random term 'rows'"),
        (lambda fit: fit.random_effects("row:col"), "No random term"),
        (lambda fit: fit.random_effects("row", "KR"), "Unknown method 'KR'"),
        (lambda fit: fit.cell_effects(confidence=95), "between 0 and 1"),
        (lambda fit: fit.contrast("row", {0: 1, 17: -1}), "no level '17'"),
        (lambda fit: fit.contrast("row", {}), "maps labels to finite weights"),
        (lambda fit: fit.contrast("row", [1, -1]), "maps labels to finite weights"),
        (lambda fit: fit.predict(table(), interval="both"), "'mean' or 'observation'"),
        (lambda fit: fit.predict(table().drop(columns="x")), "no column 'x'"),
    ],
)
def test_bad_requests_are_explained(call, message):
    with pytest.raises(cl.CrossedError, match=message):
        call(cl.fit(ADDITIVE, table()))


def test_a_fit_that_has_not_converged_says_so(monkeypatch):
    monkeypatch.setattr(_optimise, "_MAX_STEPS", 1)
    with pytest.warns(cl.CrossedWarning, match="did not converge"):
        fit = cl.fit(ADDITIVE, table(300, 250, 1, keep=0.01))
    assert not fit.converged
    assert "did not converge" in repr(fit)


def test_the_summary_describes_the_fit():
    fit = cl.fit(ADDITIVE, table())
    for text in (repr(fit), fit._repr_html_()):
        assert "60 records on 6 (row) × 5 (col) levels; complete, 2 a cell" in text
        assert f"{fit.loglik:.3f}" in text
        assert f"{fit.fixed_effects.loc['x', 'estimate']:#.4g}" in text
        assert "different fixed effects: use reml=False" in text
    assert "reml=False" not in repr(cl.fit(ADDITIVE, table(), reml=False))


def test_the_summary_has_no_exponents_and_no_p_of_zero():
    fit = cl.fit(ADDITIVE, table(40, 30).eval("y = 300 * y + 1e5 * x"))
    assert fit.fixed_effects.loc["x", "p"] == 0
    assert "<0.0001" in repr(fit) and "&lt;0.0001" in fit._repr_html_()
    assert f"{fit.variance_components.loc['row', 'variance']:,.0f}" in repr(fit)
    assert "e+" not in repr(fit)


@pytest.mark.parametrize(
    ("style", "texts"),
    [
        (_formats.number, {2130.4: "2,130", 0.99996: "1.000", -0.000012: "-0.00001200", -0.0: "0"}),
        (_formats.number, {1e-9: "1e-09", np.inf: "inf", np.nan: "nan"}),
        (_formats.p_value, {0: "<0.0001", 0.00012: "0.00012", 0.5: "0.50"}),
        (_formats.share, {0: "0.0%", 1e-5: "<0.1%", 0.0776: "7.8%", 0.9999: ">99.9%"}),
        (lambda p: _formats.chance(p, 0.002), {0: "<1%", 0.634: "63%", 1: ">99%"}),
        (lambda p: _formats.chance(p, 0.02), {0.01: "<5%", 0.634: "65%"}),
    ],
)
def test_numbers_are_written_for_a_reader(style, texts):
    assert {value: style(value) for value in texts} == texts


def test_importing_the_core_loads_nothing_of_the_compendium():
    code = "import sys, crossedlib; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "crossedlib._fit" in loaded
    assert not {"matplotlib", "IPython", "jupyter_core", "crossedlib.compendium"} & set(loaded)


@pytest.mark.parametrize("keep", [1, 0.7])
def test_decompose_gives_the_papers_parts(keep):
    data = table(keep=keep)
    parts = cl.decompose(data, "x", row="row", col="col")
    rows, cols, cells = (
        data.groupby(keys)["x"].transform("mean") for keys in ("row", "col", ["row", "col"])
    )
    mean = data["x"].mean()
    expected = [rows - mean, cols - mean, cells - rows - cols + mean, data["x"] - cells]
    assert list(parts.columns[-4:]) == ["x_row", "x_col", "x_cell", "x_within"]
    assert_allclose(parts.iloc[:, -4:].T, expected, atol=1e-12)
    assert "x_row" not in data


def test_decompose_at_the_edges():
    data = table(m=1)
    parts = cl.decompose(data, "b", row="row", col="col")
    assert "b_within" not in parts
    assert not parts[["b_row", "b_cell"]].any(axis=None)  # exactly zero, not rounding error
    with pytest.raises(cl.CrossedError, match="already have 'b_row'"):
        cl.decompose(parts, "b", row="row", col="col")
    data.loc[3, "x"] = np.nan
    parts = cl.decompose(data, "x", row="row", col="col")
    assert parts.loc[3, ["x_row", "x_col", "x_cell"]].isna().all()
    assert parts.drop(3).equals(cl.decompose(data.drop(3), "x", row="row", col="col"))


@pytest.mark.parametrize("levels", [2, 3])
def test_too_few_levels_for_a_fourth_moment_give_the_normal_standard_error(levels):
    found = cl.fit("y ~ (1|row) + (1|col)", table(h=levels, sds=(2, 9, 0, 1))).variance_components
    assert found.loc["col", "se_robust"] == pytest.approx(found.loc["col", "se"])


def test_changing_a_result_changes_neither_the_fit_nor_the_data():
    data = table()
    fit = cl.fit(ADDITIVE, data)
    before = repr(fit)
    for result in (fit.fixed_effects, fit.variance_components, fit.predict(data)):
        result["note"], result.index.name = "text", "changed"
    assert repr(fit) == before and data.index.name is None
