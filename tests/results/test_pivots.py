"""Intervals for variances and reliabilities, against exact ones and the definitions."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle
from scipy import integrate, stats
from tables import ADDITIVE, INTERACTION, table

import crossedlib as cl
from crossedlib._results import _pivots

pytestmark = pytest.mark.filterwarnings("ignore:Singular fit")


def analysis_of_variance(data):
    """Mean squares and their df: rows, columns, interaction and, with repeats, errors."""
    y = data["y"].to_numpy().reshape(data["row"].nunique(), data["col"].nunique(), -1)
    g, h, m = y.shape
    mean, rows, cols, cells = (y.mean(axes, keepdims=True) for axes in (None, (1, 2), (0, 2), 2))
    parts = [rows - mean, cols - mean, cells - rows - cols + mean, y - cells][: 3 + (m > 1)]
    df = np.array([g - 1, h - 1, (g - 1) * (h - 1), g * h * (m - 1)])[: len(parts)]
    return np.array([np.sum(part**2) * y.size / part.size for part in parts]) / df, df


def fitted(data, **options):
    repeats = data.duplicated(["row", "col"]).any()
    return cl.fit((INTERACTION if repeats else ADDITIVE).replace("x", "1"), data, **options)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("shape", [(6, 4, 1), (2, 30, 1), (10, 3, 2)])
@pytest.mark.parametrize("flat", [False, True], ids=["positive", "singular"])
def test_exact_intervals_are_met(shape, reml, flat):
    data, (g, h, m) = table(*shape, (2, 2, 1, 1)), shape
    if flat:  # the interaction's variance, or else the columns', is estimated as zero
        cells, rows, cols = (
            data.groupby(k)["y"].transform("mean") for k in (["row", "col"], "row", "col")
        )
        data["y"] -= 0.9 * (cells - rows - cols if m > 1 else cols)
    fit, (ms, df) = fitted(data, reml=reml), analysis_of_variance(data)
    assert fit.singular or not flat
    error = fit.variance_intervals(0.9).loc["Residual", ["lower", "upper"]]
    assert_allclose(error, ms[-1] * df[-1] / stats.chi2.isf([0.05, 0.95], df[-1]), rtol=1e-4)
    for term, factor, met in ((0, "row", h), (1, "col", g)):
        F = np.maximum(ms[term] / ms[2] / stats.f.isf([0.025, 0.975], df[term], df[2]), 1)
        for levels in (1, met):
            found = fit.reliability(factor, levels, m).loc["consistency", ["lower", "upper"]]
            assert_allclose(found, (F - 1) / (F - 1 + met / levels), atol=1e-3)


def test_a_variances_limits_are_quantiles_of_a_difference_of_pivots():
    data = table(6, 4, 1, (4, 2, 0, 1))
    (ms, df), limits = analysis_of_variance(data), fitted(data).variance_intervals().loc["row"]

    def chance_below(limit):
        def given(u):
            error = ms[2] * df[2] / stats.chi2.ppf(u, df[2])
            return stats.chi2.sf(ms[0] * df[0] / (4 * limit + error), df[0])

        return integrate.quad(given, 0, 1, epsabs=1e-6)[0]

    assert_allclose(
        [chance_below(limits[k]) for k in ("lower", "upper")], [0.025, 0.975], atol=5e-5
    )


@pytest.mark.parametrize("reml", [True, False])
def test_on_any_table_the_mean_squares_come_from_remls_score_and_information(reml):
    data = table(8, 5, 3, (2, 2, 1, 1), keep=0.5)
    fit = cl.fit(INTERACTION, data, reml=reml)
    theta = fit.variance_components["variance"].to_numpy()
    oracle = Oracle(data, np.c_[np.ones(len(data)), data["x"]], theta)
    B = oracle.B(reml=True)
    value, df, weights = _pivots.mean_squares(fit._estimate)
    solve = np.linalg.inv(weights)
    assert_allclose(solve @ value, theta + B @ oracle.score(reml=True), rtol=1e-7)
    assert_allclose(solve @ np.diag(2 / df) @ solve.T, B, rtol=1e-7)


@pytest.mark.parametrize("keep", [1, 0.7])
def test_reliability_is_its_formula_for_either_factor(keep):
    fit = cl.fit(INTERACTION, table(5, 9, 3, (3, 2, 2, 1), keep=keep))
    a, b, c, e = fit.variance_components["variance"]
    assert min(a, b, c) > 0
    for factor, own, other in (("row", a, b), ("col", b, a)):
        found, noise = fit.reliability(factor, levels=2.5, repeats=7), c / 2.5 + e / 17.5
        assert_allclose(found["estimate"], own / (own + noise + np.array([other / 2.5, 0])))
        assert list(found.index) == ["agreement", "consistency"]
        assert found.eval("0 <= lower < estimate < upper < 1").all()


@pytest.mark.filterwarnings("ignore:.*is nested in")
def test_a_nested_factor_is_error_for_consistency_too():
    data = table(8, 4, 3, (3, 0, 2, 1)).eval("col = 4 * row + col")
    y = data["y"].to_numpy().reshape(8, 4, 3).mean(axis=2)
    F = stats.f_oneway(*y).statistic / np.r_[1, stats.f.isf([0.025, 0.975], 7, 24)]
    found = cl.fit("y ~ (1|row) + (1|col)", data).reliability("row", levels=4, repeats=3)
    assert_allclose(found, [1 - 1 / F] * 2, atol=1e-3)


def test_limits_follow_the_units_and_the_formulas_order():
    data = table(5, 9, 1, keep=0.8)
    plain = cl.fit(ADDITIVE, data).variance_intervals()
    other = cl.fit("I(1e8 * y) ~ x + (1|col) + (1|row)", data).variance_intervals()
    assert list(other.index) == ["col", "row", "Residual"]
    assert_allclose(other.loc[plain.index] / ([1e16] * 3 + [1] * 3), plain, rtol=1e-5)


def test_limits_are_the_same_on_every_call_and_leave_the_random_state_alone():
    fit, state = cl.fit(ADDITIVE, table()), np.random.get_state()  # noqa: NPY002
    size, first = len(pickle.dumps(fit)), fit.variance_intervals()
    assert first.equals(cl.fit(ADDITIVE, table()).variance_intervals())
    assert len(pickle.dumps(fit)) == size
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.reliability("row:col"), "one of the factors 'row', 'col'"),
        (lambda fit: fit.reliability("row", levels=0), "levels must be a number, 1 or more"),
        (lambda fit: fit.reliability("row", levels=[1, 2]), "levels must be a number"),
        (lambda fit: fit.reliability("row", repeats=np.nan), "repeats must be a number"),
        (lambda fit: fit.reliability("row", confidence=1), "between 0 and 1"),
        (lambda fit: fit.variance_intervals(95), "between 0 and 1"),
    ],
)
def test_bad_requests_for_limits_are_explained(call, message):
    with pytest.raises(cl.CrossedError, match=message):
        call(cl.fit(INTERACTION, table()))


def test_a_nested_level_is_never_averaged_over_several_parents():
    fit = cl.fit("y ~ (1|row/col)", table(8, 4, 3, (3, 0, 2, 1)))
    parent, own, error = fit.variance_components["variance"]
    found = fit.reliability("col:row", repeats=3)["estimate"]  # the formula says row:col
    assert_allclose(found, [own / (own + parent + error / 3), own / (own + error / 3)])
    with pytest.raises(cl.CrossedError, match="nested in 'row'"):
        fit.reliability("row:col", levels=2)


@pytest.mark.parametrize(("g", "df"), [(3, 2), (5, 4), (7, 4), (17, 4), (41, 10)])
def test_heavy_tails_leave_a_mean_square_four_df_if_it_has_them(g, df):
    """An excess kurtosis of 6 quarters the df, as far as that."""
    fit = cl.fit("y ~ (1|row) + (1|col)", table(g, 50, 1))
    found = _pivots.mean_squares(fit._estimate, 6.0).df
    assert_allclose(np.sort(found), [df, 49 / 4, (g - 1) * 49 / 4], rtol=1e-6)


def test_one_far_level_in_six_does_not_make_the_robust_limit_run_away():
    data = table(6, 30, 1, (0.3, 1, 0, 1))
    data["y"] += 8 * (data["row"] == 0)
    fit = cl.fit(ADDITIVE, data)
    default, robust = (each.variance_intervals()["upper"]["row"] for each in (fit, fit.robust()))
    most = (4 / stats.chi2.ppf(0.025, 4)) / (5 / stats.chi2.ppf(0.025, 5))
    assert robust / default == pytest.approx(most, rel=0.01)


def test_the_points_are_scipy_s_sobol_points():
    expected = stats.qmc.Sobol(4, scramble=False).random(_pivots.POINTS).T * _pivots.POINTS
    np.testing.assert_array_equal(_pivots._sobol_points(_pivots.POINTS)[1], expected)


def test_residuals_that_small_categories_shrink_do_not_pass_for_heavy_tails():
    """Half of them have half the variance, which by itself is an excess kurtosis of 1/3."""
    found = []
    for seed in range(10):
        data = table(30, 20, 1, seed=seed)
        data["t"] = np.where(data.index < 300, data.index * 7 % 300 // 2, -1)
        found.append(cl.fit("y ~ x + C(t) + (1|row) + (1|col)", data)._tails.kurtosis[-1])
    assert np.mean(found) < 1 / 4
