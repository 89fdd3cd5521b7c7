"""`fit.robust()`, against exact expectations, classical tests and the true error variances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle
from scipy import optimize, special, stats
from tables import table

import crossedlib as cl
from crossedlib._results._robust import _levels
from crossedlib._results._robust._excess import prior_df

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
TWO, THREE = " + (1|row) + (1|col)", " + (1|row) + (1|col) + (1|row:col)"


def unequal(g, h, m, *, cell=0, keep=1.0, slopes=(0, 0)):
    """Each row's noise has its own SD, from 0.5 to 2. The slope of x may vary by either factor."""
    data, rng = table(g, h, m, (2, 1, 0, 0), keep=keep), np.random.default_rng(1)
    data["sd"] = np.geomspace(0.5, 2, g)[data.row]
    noise = rng.normal(size=len(data)) + cell * rng.normal(size=(g, h))[data.row, data.col]
    slope = slopes[0] * rng.normal(size=g)[data.row] + slopes[1] * rng.normal(size=h)[data.col]
    return data.assign(y=data.y + data.sd * noise + slope * data.x)


def both(data, fixed, random):
    fit = cl.fit(f"y ~ {fixed}{random}", data)
    X = np.column_stack([np.ones(len(data)), data.x][: 1 + (fixed == "x")])
    return fit, Oracle(data, X, fit.variance_components["variance"])


@pytest.mark.parametrize("factor", ["row", "col"])
@pytest.mark.parametrize(
    "shape, options, fixed, random, tolerance",
    [
        ((9, 7, 1), {}, "1", TWO, 1e-8),
        ((9, 7, 2), {}, "1", TWO, 1e-8),
        ((9, 7, 2), {"cell": 1}, "1", THREE, 1e-8),
        # Here the library allows for one factor's EBLUPs at a time, and the oracle for all at once.
        ((20, 16, 1), {"keep": 0.6}, "x", TWO, 0.05),
        ((16, 14, 3), {"keep": 0.5, "cell": 1}, "x", THREE, 0.05),
    ],
)
def test_a_factors_covariance_is_13_2(
    monkeypatch, factor, shape, options, fixed, random, tolerance
):
    monkeypatch.setattr(_levels, "prior_df", lambda *_: 3.0)
    data = unequal(*shape, **options)
    data["y"] -= data.x * (fixed == "1")
    fit, oracle = both(data, fixed, random)
    sigma2, own = oracle.theta[-1], ["row", "col"].index(factor)
    rho = oracle.theta / sigma2

    # Each cell's entry of R, as a linear function of y.
    cells = data.groupby(["row", "col"]).size()
    level, other = (cells.index.get_level_values(k).to_numpy() for k in (own, 1 - own))
    w = (cells / (1 + cells * (rho[2] if random == THREE else 0))).to_numpy()
    by_cell = pd.get_dummies(data.groupby(["row", "col"]).ngroup()).to_numpy(float).T
    in_level = pd.get_dummies(level).to_numpy(float)
    W = w @ in_level
    nu = W**2 / (w**2 @ in_level) - 1
    centring = np.eye(len(w)) - (w[:, None] * in_level / W) @ in_level.T
    to_R = np.sqrt(1 + 1 / nu)[level, None] * (centring @ by_cell @ oracle.P) * sigma2

    R, same_column = to_R @ oracle.y, other[:, None] == other
    observed = in_level.T @ (np.outer(R, R) * same_column) @ in_level
    expected = in_level.T @ (to_R @ oracle.V @ to_R.T * same_column) @ in_level
    observed *= max(np.trace(expected) / np.trace(observed), 1)
    D = np.diag(rho[own] / (1 + rho[own] * W) * np.sqrt(nu / (nu + 3)))
    excess = D @ (observed - expected) @ D

    found = fit.robust().covariance(factor) - fit.covariance(factor)
    assert_allclose(found, excess, atol=tolerance * np.abs(excess).max())
    by_level = fit.robust().random_effects(factor)["mse"] - fit.random_effects(factor)["mse"]
    assert_allclose(by_level, np.diag(found), atol=1e-10)


def test_with_nothing_pooled_a_contrast_is_a_paired_t(monkeypatch):
    monkeypatch.setattr(_levels, "prior_df", lambda *_: 1e-9)
    data = unequal(200, 12, 1).eval("y = y - x + 100 * (row + col)")  # effects hardly shrink
    grid = data.y.to_numpy().reshape(200, 12)
    found = cl.fit("y ~ 1" + TWO, data).robust().contrast("row", {190: 1, 150: -1}, "naive")
    limits = stats.ttest_rel(grid[190], grid[150]).confidence_interval()
    assert_allclose(found[["lower", "upper"]], limits, atol=1e-3)


@pytest.mark.parametrize("d", [6, 30])
def test_the_prior_df_is_that_of_the_variances_less_two(d):
    rng = np.random.default_rng(0)
    df = rng.integers(3, 20, size=40_000).astype(float)
    assert prior_df(rng.f(df, d), df) == pytest.approx(d - 2, rel=0.1)
    assert prior_df(rng.chisquare(df) / df, df) > 200


@pytest.mark.parametrize("spread", [0.3, 1, 3])
def test_two_groups_of_rows_get_welchs_variance(spread):
    rng, (row, col) = np.random.default_rng(0), np.indices((40, 12)).reshape(2, -1)
    effects = 5 * rng.normal(size=40) * np.where(np.arange(40) < 8, spread, 1)
    y = effects[row] + 3 * rng.normal(size=12)[col] + rng.normal(size=480)
    y -= (y.reshape(40, 12)[:8].mean(axis=0) - y[:96].mean())[col] * (row < 8)  # no random slope
    y -= (y.reshape(40, 12)[8:].mean(axis=0) - y[96:].mean())[col] * (row >= 8)
    data = pd.DataFrame({"row": row, "col": col, "patient": row < 8, "y": y + col})
    found = cl.fit("y ~ patient" + TWO, data).robust().fixed_effects.iloc[1]
    means = y.reshape(40, 12).mean(axis=1)
    welch = stats.ttest_ind(means[:8], means[8:], equal_var=False)
    assert found.t == pytest.approx(welch.statistic, rel=1e-3)
    # The df are Welch's for equal variances, since they come from the design.
    assert found.df == pytest.approx((1 / 8 + 1 / 32) ** 2 / (1 / 448 + 1 / 31744), rel=0.3)


def test_a_robust_f_test_is_greenhouse_and_geissers():
    rng, g, items = np.random.default_rng(0), 300, 4
    row, f, k = np.indices((g, 3, items)).reshape(3, -1)
    y = (rng.normal(size=(g, 3)) * [0.5, 1, 3])[row, f] + rng.normal(size=len(f)) + 0.2 * f
    data = pd.DataFrame({"row": row, "col": k, "f": f, "y": y + k})
    found = cl.fit("y ~ C(f)" + TWO, data).robust().anova().iloc[0]

    means = y.reshape(g, 3, items).mean(axis=2)
    S = np.cov((means - means.mean(axis=1, keepdims=True)).T)
    epsilon = np.trace(S) ** 2 / (2 * np.sum(S**2))
    F = g * means.mean(axis=0).var(ddof=1) / (np.trace(S) / 2)
    assert epsilon < 0.75
    assert_allclose(found[:3], [F, 2 * epsilon, 2 * epsilon * (g - 1)], rtol=0.05)


@pytest.mark.parametrize("what", ["row", "row:col", "cell", "mean", "observation", "new cell"])
def test_each_kind_of_target_gets_about_its_true_error_variance(what):
    data = unequal(12, 30, 3, cell=1).query("col != row").reset_index(drop=True)
    fit, oracle = both(data, "x", THREE)
    cells = data.groupby(["row", "col"], as_index=False).first()
    new = cells.query("col == 29").eval("col = row") if what == "new cell" else cells
    K = [np.eye(12)[new.row], np.eye(30)[new.col], np.eye(len(cells))[new.index]]
    L = np.column_stack([np.ones(len(new)), new.x])
    used = {"row": [0], "row:col": [2], "new cell": [0, 1]}.get(what, [0, 1, 2])
    L *= what in ("mean", "observation", "new cell")

    # The BLUP is a y. Its error is linear in the effects and errors, whose true variances we know.
    a = L @ oracle.gls + sum(oracle.theta[s] * K[s] @ oracle.Z[s].T for s in used) @ oracle.P
    variances = [oracle.theta[0], oracle.theta[1], cells.sd.to_numpy() ** 2]
    true = a**2 @ data.sd**2 + (what in ("observation", "new cell")) * new.sd.to_numpy() ** 2
    for s in range(3):
        true += ((a @ oracle.Z[s] - (s in used) * K[s]) ** 2 * variances[s]).sum(axis=1)

    def stated(fit):
        if what == "row":
            return fit.random_effects("row", "naive")["mse"].to_numpy()[new.row]
        if what in ("row:col", "cell"):
            found = (
                fit.cell_effects("naive") if what == "cell" else fit.random_effects(what, "naive")
            )
            return found["mse"].to_numpy()
        return fit.predict(new, "observation" if what == "observation" else "mean", "naive")["mse"]

    def misses(fit):  # in the quietest third of the rows, and the noisiest
        ratio = np.asarray(stated(fit)) / true
        return np.abs(np.log([ratio[new.row < 4].mean(), ratio[new.row >= 8].mean()]))

    safe, plain = misses(fit.robust()), misses(fit)
    assert (safe < plain).all() and safe.max() < plain.max() / 2


def test_a_nested_level_is_judged_by_its_repeats():
    data = unequal(6, 4, 40).eval("y = y - x")
    data["y"] += 3 * np.sin(data.row * 4 + data.col)
    fit = cl.fit("y ~ (1|row/col)", data)
    for row in (0, 5):
        pair = {f"{row}:0": 1, f"{row}:1": -1}
        true = 2 * data.sd[data.row == row].iloc[0] ** 2 / 40
        assert fit.robust().contrast("row:col", pair)["mse"] == pytest.approx(true, rel=0.4)
        assert fit.contrast("row:col", pair)["mse"] != pytest.approx(true, rel=0.4)


def test_heavy_tails_take_df_from_the_error_variance():
    rng, (row, col) = np.random.default_rng(0), np.indices((100, 80)).reshape(2, -1)
    y = rng.laplace(size=8000) + rng.normal(size=100)[row] + rng.normal(size=80)[col]
    fit = cl.fit("y ~ 1" + TWO, pd.DataFrame({"row": row, "col": col, "y": y}))
    variance, lower, _ = fit.robust().variance_intervals().iloc[-1, :3]
    df = optimize.brentq(lambda nu: variance * nu / special.chdtri(nu, 0.025) - lower, 10, 1e5)
    assert df == pytest.approx(99 * 79 / (1 + stats.kurtosis(fit.residuals) / 2), rel=0.01)


@pytest.mark.parametrize("layout", ["pairs", "nested"])
def test_a_level_with_no_noise_keeps_a_positive_error(layout):
    """Rows that share their columns with one other row, or with none."""
    row, k, _ = np.indices((20, 12, 3)).reshape(3, -1)
    col, rng = k + 12 * (row // 2 if layout == "pairs" else row), np.random.default_rng(0)
    noise = (rng.normal(size=240)[col] * (layout == "nested") + rng.normal(size=720)) * (row > 1)
    y = 3 * rng.normal(size=20)[row] + 3 * rng.normal(size=240)[col] * (layout == "pairs") + noise
    data = pd.DataFrame({"row": row, "col": col, "y": y})
    fit = cl.fit("y ~ 1" + TWO, data)
    safe, quiet = fit.robust(), {0: 1, 1: -1}
    assert np.linalg.eigvalsh(safe.covariance("row", "naive"))[0] > 0
    assert 0 < safe.contrast("row", quiet)["mse"] < 0.3 * fit.contrast("row", quiet)["mse"]
    kept = safe.predict(data)["mse"] / fit.predict(data)["mse"]
    assert kept[:72].between(0.021, 1).all() and kept[72:].mean() == pytest.approx(1.1, rel=0.15)
