"""Every equation of chapter 13, on every kind of design, against the dense oracle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from robust_oracle import RobustOracle, satterthwaite
from scipy import stats
from tables import table

import crossedlib as cl
from crossedlib._mse._methods import Uncertainty
from crossedlib._results._residuals import Residuals
from crossedlib._results._robust._excess import Excess, added
from crossedlib._results._spread import factor_squares

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
CLOSE = {"rtol": 1e-6, "atol": 1e-9}
DESIGNS = {  # rows, columns, repeats; the share kept; whether the model has interaction
    "complete": ((14, 9, 1), 1, False),
    "square": ((10, 10, 1), 1, False),
    "repeats": ((9, 7, 2), 0.8, False),
    "interaction": ((9, 11, 3), 0.6, True),
    "levels with one cell": ((30, 12, 1), 0.3, False),
    "one cell, with interaction": ((24, 10, 3), 0.12, True),
    "nested": ((9, 4, 3), 0.9, False),
    "over 50 levels": ((110, 4, 1), 1, False),
    "rare categories": ((16, 8, 1), 0.9, False),
    "an extreme covariate": ((16, 8, 1), 0.9, False),
    "a cell's own category": ((10, 6, 3), 1, True),
}


def wrong_in_every_way(name):
    """Unequal noise, correlated rows, random slopes, and a group of rows with more spread."""
    (g, h, m), keep, interaction = DESIGNS[name]
    data, rng = table(g, h, m, (2, 1.5, 0, 0), keep=keep), np.random.default_rng(1)
    row, col = data.row.to_numpy(), data.col.to_numpy()
    noise = rng.normal(size=len(data)) + 1.5 * interaction * rng.normal(size=(g, h))[row, col]
    noise *= np.geomspace(0.5, 2, g)[row] * np.geomspace(0.6, 1.7, h)[col]
    noise += rng.normal(size=g)[row] * (rng.normal(size=h)[col] + data.x) / 2
    noise += rng.normal(size=h)[col] * (data.f == "top") + 3 * (row < 4) * rng.normal(size=g)[row]
    data = data.assign(y=data.y + noise, group=1.0 * (row < 4))
    if name == "nested":
        data["col"] += h * row
        data["y"] += 2 * rng.normal(size=g * h)[data.col]
    if name == "rare categories":
        data.loc[[20, 45, 70], "f"] = ["one", "two", "two"]
        data["group"] = 1.0 * (row < 2)
    if name == "an extreme covariate":  # in one record, and in one row
        data.loc[30, "x"] = 400
        data["group"] = np.where(row == 3, 300, row % 3)
    if name == "a cell's own category":
        data.loc[(row == 5) & (col == 2), "f"] = "one"
    for factor in ("row", "col"):
        data[factor] = np.unique(data[factor], return_inverse=True)[1]
    return data, "y ~ x + group + f + (1|row) + (1|col)" + " + (1|row:col)" * interaction


class Case:
    def __init__(self, name):
        self.data, formula = wrong_in_every_way(name)
        self.fit = cl.fit(formula, self.data)
        self.safe, theta = self.fit.robust(), self.fit.variance_components["variance"]
        assert (theta > 0).all()
        self.X = np.c_[np.ones(len(self.data)), self.data[["x", "group"]]]
        self.X = np.c_[self.X, pd.get_dummies(self.data.f, drop_first=True)]
        self.oracle, self.sigma2 = RobustOracle(self.data, self.X, theta), theta.iloc[-1]

        # Q and nu are those of `residual_spread`, which test_spread.py holds to its own oracle.
        design = self.fit._design
        residuals, self.squares = Residuals(design, self.fit._estimate), []
        for factor in ("row", "col"):
            found = factor_squares(residuals, design.term(factor))
            order = np.argsort(design.labels[design.term(factor)])
            self.squares.append((found.sums[order], found.df[order]))

    def expected(self, M, nu_M, excess):
        return satterthwaite(M, nu_M, self.sigma2 * excess[0], self.sigma2**2 * excess[1])


@pytest.fixture(scope="module", params=DESIGNS)
def case(request):
    return Case(request.param)


@pytest.mark.parametrize("f, factor", [(0, "row"), (1, "col")])
def test_a_factors_covariance_and_contrasts(case, f, factor):
    shared = np.flatnonzero(~case.oracle.single[f])
    if not len(shared):  # a nested factor: its levels are independent, given their parents
        found = case.safe.covariance(factor) - case.fit.covariance(factor)
        each = [ask.random_effects(factor)["mse"] for ask in (case.safe, case.fit)]
        assert_allclose(np.diag(found), each[0] - each[1], **CLOSE)
        return
    found = (case.safe.covariance(factor) - case.fit.covariance(factor)).loc[shared, shared]
    added = case.oracle.effects(f)[0][np.ix_(shared, shared)]
    assert_allclose(found, case.sigma2 * added, **CLOSE)

    c = np.zeros(len(case.oracle.single[f]))
    c[shared[[0, 1, -1]]] = [1, 0.5, -1.5]
    weights = {level: c[level] for level in np.flatnonzero(c)}
    plain, safe = (fit.contrast(factor, weights)[["mse", "df"]] for fit in (case.fit, case.safe))
    assert_allclose(safe, case.expected(*plain, case.oracle.contrast(f, c)), **CLOSE)


def test_each_effect_and_each_cells_sum(case):
    kinds = {"row": {"b": 0, "c": 0}, "col": {"a": 0, "c": 0}, None: {}}
    if case.oracle.interaction:
        kinds["row:col"] = {"a": 0, "b": 0}
    for term, uses in kinds.items():
        plain, safe = (
            (fit.random_effects(term) if term else fit.cell_effects())[["mse", "df"]]
            for fit in (case.fit, case.safe)
        )
        for label in plain.index[:: 1 + len(plain) // 25]:
            at = {"row": (label, None), "col": (None, label)}.get(term, label)
            excess = case.oracle.prediction(case.squares, *at, **uses)
            assert_allclose(safe.loc[label], case.expected(*plain.loc[label], excess), **CLOSE)


@pytest.mark.parametrize("interval", ["mean", "observation"])
def test_predictions_in_old_cells_in_new_ones_and_at_new_levels(case, interval):
    new = case.data[:: len(case.data) // 6][:6].copy()
    X = case.X[new.index]
    new.loc[new.index[1], "col"] = new.col.iloc[4]  # an empty cell, if the design has them
    new.loc[new.index[2], "row"] = new.loc[new.index[3], "col"] = 999
    plain, safe = (fit.predict(new, interval, "naive") for fit in (case.fit, case.safe))
    for label, x in zip(new.index, X, strict=True):
        at = (None if level == 999 else level for level in new.loc[label, ["row", "col"]])
        excess = case.oracle.prediction(case.squares, *at, x, new_record=interval != "mean")
        mse, df = case.expected(plain.mse[label], np.inf, excess)
        half = safe.upper[label] - safe.prediction[label]
        assert_allclose([safe.mse[label], half], [mse, stats.t.ppf(0.975, df) * mse**0.5], **CLOSE)


def test_each_fixed_effect_and_a_contrast(case):
    names, p = case.fit.fixed_effects.index, case.X.shape[1]
    for x in [*np.eye(p), np.arange(p) - 1.5]:
        plain, safe = (fit.fixed_contrast(pd.Series(x, names)) for fit in (case.fit, case.safe))
        expected = case.expected(plain.se**2, plain.df, case.oracle.fixed(x))
        assert_allclose([safe.se**2, safe.df], expected, **CLOSE)


def test_the_f_test(case):
    plain, safe = (fit.anova().loc["f"] for fit in (case.fit, case.safe))
    expected = case.oracle.f_test(np.eye(case.X.shape[1])[:, 3:], plain.F, plain.den_df)
    assert_allclose(safe[["F", "num_df", "den_df"]], expected, **CLOSE)


def test_the_fixed_effects_covariance(case):
    assert_allclose(case.safe.fixed_covariance, case.sigma2 * case.oracle.covariance(), **CLOSE)


@pytest.mark.parametrize("f", [0, 1])
def test_the_expectations_are_near_the_exact_ones(case, f):
    """(13.10) and (13.12) allow for one factor's EBLUPs at a time, and P for all at once."""
    oracle, x = case.oracle, np.eye(case.X.shape[1])[:, [1]]
    Z, P = oracle.model.Z[f], oracle.model.P
    within = oracle.Omega @ (oracle.centred(f) @ x * Z)
    assert oracle.sums(f, x)[2].item() == pytest.approx(np.trace(within.T @ P @ within), rel=0.05)
    if not oracle.single[f].all():
        k, h = oracle.leverages(f)
        assert_allclose(
            k * (1 - h), np.diag(Z.T @ P @ Z)[~oracle.single[f]], rtol=0.1, atol=0.01 * k.max()
        )


def test_the_root_that_ranks_are_drawn_from(case):
    term, added = case.fit._design.term("row"), case.oracle.effects(0)[0]
    order = np.argsort(case.fit._design.labels[term])
    K = case.safe._robust.levels(term).shared(order).toarray()
    apart = ~np.eye(len(K), dtype=bool)
    assert_allclose((K @ K.T)[apart], added[apart], **CLOSE)


def test_13_6_keeps_a_fiftieth_of_the_models_variance():
    found = added(Uncertainty(np.array([3.0]), np.array([9.0])), Excess(-2.0, 0.0), 2.0)
    assert_allclose(np.ravel(found), satterthwaite(3, 9, -4, 0))
