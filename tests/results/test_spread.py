"""Each level's own error SD, and the check that names the noisiest."""

import numpy as np
import pandas as pd
import pytest
from departures import complete, simulate
from numpy.testing import assert_allclose
from scipy import stats
from tables import ADDITIVE, INTERACTION, table

import crossedlib as cl
from crossedlib._results._residuals import Residuals
from crossedlib._results._spread import _squares, factor_squares
from crossedlib.compendium import datasets

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")


def test_three_raters_get_grubbss_estimates():
    rng = np.random.default_rng(0)
    grid = 1e3 * (rng.normal(size=(400, 1)) + [0, 1, 2]) + rng.normal(size=(400, 3)) * [1, 1.5, 2]
    data = pd.DataFrame(grid).stack().rename_axis(["row", "col"]).rename("y").reset_index()
    found = cl.fit("y ~ (1|row) + (1|col)", data).residual_spread("col")
    others = [np.delete(grid, k, axis=1) for k in range(3)]
    grubbs = np.sqrt([np.cov(grid[:, k] - others[k].T)[0, 1] for k in range(3)])
    assert_allclose(found["sd"], grubbs, rtol=1e-3)
    assert_allclose(found["ratio"], grubbs / np.median(grubbs), rtol=1e-3)
    assert list(found) == ["sd", "lower", "upper", "ratio", "n"] and (found["n"] == 400).all()


def test_with_interaction_it_is_the_sd_of_repeats_with_chi_square_limits():
    data, rng = table(6, 5, 3, (2, 1, 1, 0)), np.random.default_rng(0)
    data["y"] += rng.uniform(size=90) * (1 + data.row) - data.x  # tails lighter than normal
    found = cl.fit("y ~ (1|row) + (1|col) + (1|row:col)", data).residual_spread("row", 0.9)
    variance = data.groupby(["row", "col"]).y.var().groupby("row").mean().to_numpy()
    expected = np.sqrt(np.outer(variance, 10 / np.r_[10, stats.chi2.isf([0.05, 0.95], 10)]))
    assert_allclose(found[["sd", "lower", "upper"]], expected)


def test_heavy_tails_widen_the_limits_enough():
    made = simulate(np.random.default_rng(0), complete(400, 60), span=4, errors="skewed")
    found = cl.fit(made.formula, made.data).residual_spread("row")
    covered = (found["lower"] < made.error_sds) & (made.error_sds < found["upper"])
    assert covered.mean() > 0.88  # normal theory covers about 0.7


def test_an_excess_kurtosis_of_3_leaves_two_fifths_of_the_df():
    data = table(4, 3, 4000, (2, 1, 1, 0)).eval("y = y - x")
    data["y"] += np.random.default_rng(0).laplace(size=len(data))
    found = cl.fit("y ~ (1|row) + (1|col) + (1|row:col)", data).residual_spread("row")
    df = 3 * 3999 / (1 + 3 / 2)
    assert_allclose(np.log(found["upper"] / found["sd"]), 1.96 / np.sqrt(2 * df), rtol=0.1)


def test_levels_that_err_together_keep_a_sound_upper_limit():
    """Subtracting the others' errors, as if independent, leaves this limit too low in a tenth."""
    year = datasets.ridership().pivot(index="station", columns="day", values="riders")
    true, rng, too_low = (year - year.mean()).std(axis=1), np.random.default_rng(0), []
    for _ in range(40):
        days = year.sample(20, axis=1, random_state=rng).melt(ignore_index=False).reset_index()
        found = cl.fit("value ~ (1|station) + (1|day)", days).residual_spread("station")
        too_low.append(found["upper"] < true)
    assert np.mean(too_low) < 0.06


def test_the_check_names_a_noisy_level_or_category():
    data, rng = table(20, 12, 2), np.random.default_rng(0)
    noise = 4 * rng.normal(size=len(data))
    for name, label in (("col", 7), ("f", "mid")):
        noisy = data.assign(y=data.y + noise * (data[name] == label))
        fit = cl.fit("y ~ f + x + (1|row) + (1|col)", noisy)
        advice, found = fit.diagnostics.advice["spread"], fit.residual_spread(name)
        assert (
            found["sd"].idxmax() == label
            and found["lower"][label] < 17**0.5 < found["upper"][label]
        )
        assert f"levels of {name!r} are noisier than others: the error SD is " in advice
        assert f"is {found['sd'][label]:.2f} for '{label}'" in advice and "fit.robust()" in advice


def test_a_level_without_repeats_has_no_sd():
    data = table(6, 5, 2, (2, 1, 1, 1)).query("row > 0 or index % 2 == 0")
    assert list(cl.fit(INTERACTION, data).residual_spread("row")["sd"].isna()) == [1, 0, 0, 0, 0, 0]


def dense_variances(fit, data, X):
    """Of each residual, over the error's: the diagonal of P, or of D P D with interaction."""
    variance = fit.variance_components["variance"]
    same = {name: np.equal.outer(*[data[name].to_numpy()] * 2) for name in ("row", "col")}
    same["row:col"] = same["row"] & same["col"]
    D = np.eye(len(data))
    V = D + sum(variance[term] * same[term] for term in variance.index[:-1]) / variance["Residual"]
    W = np.linalg.inv(V)
    P = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
    if "row:col" in variance:
        D = D - same["row:col"] / same["row:col"].sum(axis=1)
    return np.diag(D @ P @ D)


def in_pairs(data, rows):
    """A category t, which gives each pair of records in the first rows a mean of its own."""
    return data.assign(t=np.where(data["row"] < rows, data.index // 2, -1))


@pytest.mark.parametrize(
    ("random", "m", "keep", "reml", "tolerance"),
    [
        ("", 1, 1, True, 0.01),
        ("", 1, 1, False, 0.01),
        ("", 2, 0.4, True, 0.02),  # the EBLUPs' share is found for one factor at a time
        (" + (1|row:col)", 4, 1, True, 1e-6),
    ],
)
def test_a_levels_df_are_those_of_the_dense_projection(random, m, keep, reml, tolerance):
    data = in_pairs(table(14, 12, m, (2, 1, bool(random), 1), keep=keep), 4)
    fit = cl.fit("y ~ x + a + C(t) + (1|row) + (1|col)" + random, data, reml=reml)
    X = np.column_stack([data[["x", "a"]], pd.get_dummies(data["t"])]).astype(float)
    each = dense_variances(fit, data, X)
    for name in ("row", "col"):
        found = factor_squares(Residuals(fit._design, fit._estimate), fit._design.term(name))
        assert_allclose(found.df, np.bincount(data[name], each), rtol=tolerance)


def test_a_rare_categorys_sd_is_on_the_dense_df():
    data = table(20, 12, 1)
    data.loc[[7, 100, 30, 141, 202], "f"] = ["two"] * 2 + ["three"] * 3
    fit = cl.fit("y ~ x + f + (1|row) + (1|col)", data)
    X = np.column_stack([data["x"], pd.get_dummies(data["f"])]).astype(float)
    parts = pd.DataFrame({"squares": fit.residuals**2, "df": dense_variances(fit, data, X)})
    sums, (codes, labels) = parts.groupby(data["f"]).sum(), fit._design.categories["f"]
    own = _squares(Residuals(fit._design, fit._estimate), codes)
    assert_allclose(np.transpose([own.sums, own.df]), sums.loc[labels], rtol=0.01)
    found = fit.residual_spread("f")
    assert list(found.index[found["sd"].isna()]) == ["two"]


@pytest.mark.parametrize("engine", ["exact", "iterative"])
@pytest.mark.parametrize("random", ["", " + (1|row:col)"])
@pytest.mark.parametrize(("fixed", "records"), [("x + f", [7]), ("x * f", [7, 100])])
def test_a_category_that_is_fitted_exactly_has_no_sd(fixed, records, random, engine):
    data = table(12, 8, 2, (2, 1, 1, 1), keep=0.95)
    data.loc[records, "f"] = "rare"
    fit = cl.fit(f"y ~ {fixed} + (1|row) + (1|col){random}", data, engine=engine)
    found = fit.residual_spread("f")
    assert found.loc["rare"].drop("n").isna().all() and found["n"]["rare"] == len(records)
    assert found.drop("rare").notna().all(axis=None)


@pytest.mark.parametrize("random", ["", " + (1|row:col)"])
def test_a_level_that_is_fitted_exactly_has_no_sd(random):
    data = table(12, 4, 2, (2, 1, 1, 1))
    data["t"] = np.where(data["row"] == 0, data.index, -1)
    found = cl.fit(f"y ~ x + C(t) + (1|row) + (1|col){random}", data).residual_spread("row")
    assert list(found["sd"].isna()) == [True] + [False] * 11


@pytest.mark.parametrize("size", [1, 2])
def test_residuals_that_fixed_effects_shrink_pass_for_neither_quiet_levels_nor_heavy_tails(size):
    data = table(30, 24, 1)
    data["t"] = np.where(data["row"] < 14, data.index // size, -1)
    fit = cl.fit("y ~ x + C(t) + (1|row) + (1|col)", data)
    assert fit.diagnostics["passed"]["spread"]
    assert not fit.variance_intervals().attrs["heavy_tails"]
    noise = np.random.default_rng(0).normal(size=len(data)) * 3 * (data["row"] > 25)
    noisy = cl.fit(fit.formula, data.assign(y=data["y"] + noise))
    assert not noisy.diagnostics["passed"]["spread"]


@pytest.mark.parametrize("name", ["x", "row:col", "nothing", None])
def test_anything_else_is_refused(name):
    with pytest.raises(cl.CrossedError, match="a factor or a fixed category: 'row', 'col'"):
        cl.fit(ADDITIVE, table()).residual_spread(name)


def with_noisy_category(data, noisy):
    """Errors with an SD of 1, or of 3 in the category "noisy", beside large effects."""
    errors = np.random.default_rng(1).normal(size=len(data)) * np.where(noisy, 3, 1)
    return data.assign(y=data.y - data.x + errors, t=np.where(noisy, "noisy", "quiet"))


@pytest.mark.parametrize(
    ("shape", "noisy"),
    [((600, 4, 1), "col % 2"), ((300, 6, 1), "(row + col) % 2"), ((8, 250, 1), "row % 2")]
    + [((200, 3, 2), "index % 2"), ((300, 6, 1), "row % 2")],
    ids=str,
)
def test_a_quiet_category_is_not_given_its_neighbours_noise(shape, noisy):
    data = table(*shape, (9, 9, 0, 0))
    data = with_noisy_category(data, data.eval(noisy) == 1)
    found = cl.fit("y ~ t + (1|row) + (1|col)", data).residual_spread("t", 0.999)
    assert (found["lower"] < [3, 1]).all() and (found["upper"] > [3, 1]).all()
    assert_allclose(found["sd"], [3, 1], atol=0.25)


def test_with_interaction_three_categories_get_grubbss_estimates():
    data = table(12, 6, 3, (9, 9, 1, 0))
    data = with_noisy_category(data, data.index % 3 == 1).assign(t=data.index % 3)
    found = cl.fit("y ~ C(t) + (1|row) + (1|col) + (1|row:col)", data).residual_spread("t")
    cells = data["y"].to_numpy().reshape(-1, 3)
    grubbs = [np.cov(cells[:, k] - np.delete(cells, k, axis=1).T)[0, 1] for k in range(3)]
    assert_allclose(found["sd"] ** 2, grubbs)


def test_categories_with_one_record_in_each_cell_cannot_be_told_apart():
    data = table(12, 6, 2, (9, 9, 1, 0))
    fit = cl.fit(
        "y ~ t + (1|row) + (1|col) + (1|row:col)", with_noisy_category(data, data.index % 2 == 1)
    )
    with pytest.warns(cl.CrossedWarning, match="No level of 't' can show its own SD"):
        assert fit.residual_spread("t")["sd"].isna().all()


def test_pairs_that_share_each_cell_have_no_sd_however_many_pairs_there_are():
    data = table(12, 6, 2, (9, 9, 1, 1))
    data["t"] = data.index % 2 + 2 * (data["row"] % 2)
    data.loc[data["row"] == 0, "t"] = 4  # which has its cells to itself
    found = cl.fit("y ~ C(t) + (1|row) + (1|col) + (1|row:col)", data).residual_spread("t")
    alone = data.query("t == 4").groupby("col").y.var().mean()
    assert_allclose(found["sd"], [np.nan] * 4 + [np.sqrt(alone)])


@pytest.mark.parametrize("name", ["t", "col"])
def test_two_records_in_a_row_get_grubbss_estimates_though_the_rows_differ_little(name):
    data = table(500, 2, 1, (4, 1, 0, 0))
    noisy = (data["col"] + data["row"] * (name == "t")) % 2
    data = with_noisy_category(data, noisy == 1)
    fit = cl.fit(f"y ~ {'t' if name == 't' else 1} + (1|row) + (1|col)", data)
    pairs = (data["y"] - data.groupby("col").y.transform("mean")).groupby([data["row"], noisy])
    covariance = pairs.first().unstack().cov().to_numpy()
    grubbs = covariance.diagonal() - covariance[0, 1]
    assert_allclose(sorted(fit.residual_spread(name)["sd"] ** 2), grubbs, atol=0.1)


def test_a_quiet_category_loses_the_noise_of_its_own_neighbours():
    data = table(600, 4, 1, (9, 9, 0, 0))
    data = with_noisy_category(data, (data["row"] < 300) & (data["col"] % 2 == 1))
    data.loc[data["row"] >= 300, "t"] = "apart"
    found = cl.fit("y ~ t + (1|row) + (1|col)", data).residual_spread("t")
    assert_allclose(found["sd"], [1, 3, 1], atol=0.2)


@pytest.mark.parametrize("term", ["n", "I(z > 0)"])
def test_a_number_with_two_values_and_a_comparison_are_categories(term):
    data = table(20, 12, 1, (1, 1, 0, 0))
    data["z"] = np.random.default_rng(2).normal(size=len(data))
    data = with_noisy_category(data, data["z"] > 0).assign(n=1.0 * (data["z"] > 0))
    fit, worded = (cl.fit(f"y ~ {each} + (1|row) + (1|col)", data) for each in (term, "t"))
    assert_allclose(fit.residual_spread(term), worded.residual_spread("t")[::-1], rtol=1e-5)
    assert f"levels of {term!r} are noisier" in fit.diagnostics.advice["spread"]


def test_a_rater_in_a_rota_is_not_given_a_partners_noise():
    essay, turn = np.divmod(np.arange(14_000), 2)
    rater, rng = (essay + turn) % 7, np.random.default_rng(0)
    sd = np.array([3, 2, 2, 2, 2, 2, 1])
    y = 5 * rng.normal(size=7000)[essay] + rater + sd[rater] * rng.normal(size=len(essay))
    data = pd.DataFrame({"essay": essay, "rater": rater, "y": y})
    found = cl.fit("y ~ (1|essay) + (1|rater)", data).residual_spread("rater", 0.999)
    assert (found["lower"] < sd).all() and (sd < found["upper"]).all()
    assert_allclose(found["sd"], sd, atol=0.3)
