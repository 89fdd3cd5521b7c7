"""What a robust fit shares with the default one, and how it says that it is robust."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from departures import complete, simulate, thinned
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg
from tables import ADDITIVE, INTERACTION, table

import crossedlib as cl
from crossedlib._results._robust import _sandwich

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
RESULTS = {
    "fixed_effects": lambda fit, data: fit.fixed_effects,
    "fixed_covariance": lambda fit, data: fit.fixed_covariance,
    "fixed_contrast": lambda fit, data: fit.fixed_contrast({"x": 1}),
    "anova": lambda fit, data: fit.anova(),
    "variance_intervals": lambda fit, data: fit.variance_intervals(),
    "reliability": lambda fit, data: fit.reliability("row"),
    "random_effects": lambda fit, data: fit.random_effects("row"),
    "interaction": lambda fit, data: fit.random_effects("row:col"),
    "cell_effects": lambda fit, data: fit.cell_effects(),
    "covariance": lambda fit, data: fit.covariance("row"),
    "contrast": lambda fit, data: fit.contrast("row", {0: 1, 1: -1}),
    "ranks": lambda fit, data: fit.ranks("row"),
    "drawn ranks": lambda fit, data: fit.ranks("row", simultaneous=False, top=3),
    "predict": lambda fit, data: fit.predict(data[:9], "observation"),
}


def made(layout, **options):
    return simulate(np.random.default_rng(0), layout, **options)


def heard(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return "".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def fits():
    wrong = made(
        thinned(20, 12, 3, 0.8),
        effects=3,
        span=20,
        slopes=0.6,
        cell=1.5,
        errors="t5",
        interaction=True,
    )
    fit = cl.fit(wrong.formula, wrong.data)
    return wrong.data, fit, fit.robust(), pickle.loads(pickle.dumps(fit.robust()))


@pytest.mark.parametrize("name", RESULTS)
def test_each_result_is_robust_says_so_and_survives_a_pickle(fits, name):
    data, *three = fits
    plain, safe, opened = (RESULTS[name](fit, data) for fit in three)
    assert [found.attrs["robust"] for found in (plain, safe, opened)] == [False, True, True]
    assert not np.allclose(plain, safe, rtol=1e-3)
    assert_allclose(opened, safe, rtol=1e-6)
    for same in {"estimate", "eblup", "prediction", "variance", "rank"} & set(plain.keys()):
        assert_allclose(safe[same], plain[same])


def test_what_stays_model_based_is_marked(fits):
    _, fit, safe, opened = fits
    for ask in (lambda f: f.variance_components, lambda f: f.random_effects("row", "lsw")):
        assert_frame_equal(ask(safe), ask(fit))
        assert ask(safe).attrs["robust"] is False
    assert safe.is_robust and opened.is_robust and not fit.is_robust and safe.robust() is safe
    for summary in (repr, cl.Fit._repr_html_):
        assert "Robust: " in summary(safe) and "Robust: " not in summary(fit)


def test_a_robust_fit_warns_only_of_what_it_does_not_allow_for():
    wrong = made(complete(20, 12, 4), span=6, slopes=0.6, cell=1)
    fit = cl.fit(wrong.formula, wrong.data)
    plain, safe = heard(lambda: fit.fixed_effects), heard(lambda: fit.robust().fixed_effects)
    assert all(f"- {check}: " in plain for check in ("interaction", "slopes", "spread"))
    assert plain.index("fit.robust()") < plain.index("lme4")
    assert "- interaction: " in safe and "slopes" not in safe and "spread" not in safe
    checks = fit.robust().diagnostics
    assert not checks.passed["spread"] and "allow for that" in checks.advice["spread"]


@pytest.mark.parametrize("ask", [cl.Fit.variance_intervals, lambda fit: fit.reliability("row")])
def test_heavy_tails_warn_with_limits_for_variances_and_only_then(ask):
    heavy, normal = (made(complete(40, 30), errors=errors) for errors in ("t5", "normal"))
    fit = cl.fit(heavy.formula, heavy.data)
    assert not heard(lambda: (repr(fit), fit.random_effects("row"), ask(fit.robust())))
    assert "- tails: There are more extreme values in 'Residual'" in heard(lambda: ask(fit))
    assert not heard(lambda: ask(fit)) and ask(fit).attrs["heavy_tails"] == ["Residual"]
    assert not heard(lambda: ask(cl.fit(normal.formula, normal.data)))


@pytest.mark.parametrize("layout", [complete(14, 9), thinned(320, 280, 1, 0.05)])
def test_the_engines_agree(layout):
    wrong = made(layout, span=4, slopes=0.5)
    exact, rough = (cl.fit(wrong.formula, wrong.data, engine=e) for e in ("exact", "iterative"))
    for ask in (
        lambda fit: fit.random_effects("row")["mse"],
        lambda fit: fit.contrast("col", {0: 1, 1: -1})["mse"],
        lambda fit: fit.predict(wrong.data[:20], "observation")["mse"],
        lambda fit: fit.fixed_effects["se"] ** 2,
    ):
        excess = [np.ravel(ask(fit.robust()) - ask(fit)) for fit in (rough, exact)]
        assert_allclose(*excess, atol=0.01 * np.abs(excess[1]).max())


def test_coding_units_labels_and_order_change_nothing():
    data = table(12, 9, 2, (2, 1, 1, 1), keep=0.8).eval("y = y + row * (f == 'low') / 4")
    moved = data.assign(y=1e3 * data.y + 1e5, row=20 - data.row)[::-1]
    one = cl.fit("y ~ f + x + (1|row) + (1|col)", data).robust()
    two = cl.fit("y ~ x + C(f, Sum) + (1|col) + (1|row)", moved).robust()
    assert_allclose(one.anova()[["F", "num_df"]], two.anova()[["F", "num_df"]][::-1], rtol=1e-5)
    assert_allclose(1e6 * one.covariance("row"), two.covariance("row").iloc[::-1, ::-1], rtol=1e-5)
    assert_allclose(1e6 * one.predict(data)["mse"], two.predict(moved)["mse"][::-1], rtol=1e-5)


def test_the_fixed_effects_answers_agree_with_one_another(fits):
    data, _, safe, _ = fits
    se = safe.fixed_effects["se"]
    assert_allclose(np.diag(safe.fixed_covariance), se**2)
    assert_allclose(safe.anova()["F"], safe.fixed_effects["t"][1:] ** 2)
    mean = safe.predict(pd.DataFrame({"x": [2.0], "z": [0.0]}), method="naive", terms=[])
    assert_allclose(mean["mse"], safe.fixed_contrast({"Intercept": 1, "x": 2})["se"] ** 2)


@pytest.mark.parametrize(
    "formula, data",
    [
        (ADDITIVE, table(3, 2, 1)),
        (ADDITIVE, table(8, 6, 1, (0, 0, 0, 1))),
        (ADDITIVE, table(30, 20, 1, keep=0.12)),
        (ADDITIVE, table(8, 6, 1, (1e4, 1, 0, 1))),
        (INTERACTION, table(8, 6, 2, (2, 1, 0, 1), keep=0.6)),
        ("y ~ 0 + (1|row) + (1|col)", table()),
        ("y ~ f * x + (1|row/col)", table(keep=0.7)),
    ],
)
def test_awkward_tables_get_finite_intervals(formula, data):
    safe = cl.fit(formula, data).robust()
    found = [safe.random_effects(term) for term in safe.variance_components.index[:-1]]
    found += [safe.predict(data, "observation"), safe.fixed_effects, safe.variance_intervals()]
    for limits in found:
        assert np.isfinite(limits[["lower", "upper"]]).all(axis=None)
        assert (limits["lower"] < limits["upper"]).all()
    assert safe.anova()["p"].between(0, 1).all()


def alternating(g, h, seed=0):
    """Conditions p and q differ by 1, and the first rows are noisier."""
    data, rng = table(g, h, 1, (1, 0.5, 0, 0), seed=seed), np.random.default_rng(seed)
    data["t"] = np.array(["p", "q"])[(data.row + data.col) % 2]
    noise = rng.normal(size=len(data)) * np.where(data.row < g // 4, 2.5, 0.7)
    return data.assign(y=data.y - data.x + (data.t == "q") + noise)


@pytest.mark.parametrize("records", [[300], [300, 77], [300, 301]])
def test_a_rare_category_keeps_the_models_error_and_spoils_no_other(records):
    data, formula = alternating(20, 24), "y ~ t + (1|row) + (1|col)"
    without = cl.fit(formula, data.drop(records)).robust()
    data.loc[records, "t"] = "rare"
    fit = cl.fit(formula, data)
    safe = fit.robust()
    assert not heard(lambda: (safe.fixed_effects, safe.anova()))
    for term, like in {"t[T.rare]": fit, "t[T.q]": without}.items():
        widths = [each.fixed_effects.eval("upper - lower")[term] for each in (safe, like)]
        assert_allclose(*widths, rtol=0.03)
    assert safe.anova().den_df["t"] > without.anova().den_df["t"] and safe.anova().p["t"] < 1e-6


def test_many_categories_do_not_make_a_treatment_seem_to_rest_on_few_levels():
    data = alternating(12, 10)
    data["pair"] = np.random.default_rng(0).permutation(len(data)) // 2
    safe = cl.fit("y ~ t + C(pair) + (1|row) + (1|col)", data).robust()
    assert "few levels" not in heard(lambda: safe.fixed_contrast({"t[T.q]": 1}))


@pytest.mark.parametrize("factor, other", [("row", "col"), ("col", "row")])
@pytest.mark.parametrize("levels, warned", [(1, True), (2, True), (3, False), (12, False)])
@pytest.mark.parametrize("within", [True, False], ids=["a treatment", "a group"])
def test_an_effect_that_rests_on_one_or_two_levels_warns(factor, other, levels, warned, within):
    data = table(16, 16, 1).query(f"{factor} < {5 if within else 16}").copy()
    data["t"] = (data[factor] < levels) & ((data[other] % 2 == 0) | (not within))
    fit = cl.fit("y ~ x + t + (1|row) + (1|col)", data)
    name = fit.fixed_effects.index[-1]
    for named, ask in (
        (name, lambda safe: safe.fixed_effects),
        (name, lambda safe: safe.fixed_covariance),
        ("t", lambda safe: safe.anova()),
        ("this contrast", lambda safe: safe.fixed_contrast({name: 1})),
    ):
        said = heard(lambda ask=ask: ask(fit.robust()))
        assert bool(re.search(f"levels of {factor!r}, .* {re.escape(repr(named))}", said)) == warned
        assert said.count("few levels") == warned


@pytest.mark.parametrize("fixed", ["f", "f * year", "year + I(year**2) + I(year**3)"])
def test_the_fixed_covariance_is_never_far_from_a_contrasts_own_error(fixed):
    for seed in range(8):
        data, rng = table(8, 6, 1, seed=seed), np.random.default_rng(seed)
        data["year"] = rng.integers(90, 120, len(data))
        fit = cl.fit(f"y ~ {fixed} + (1|row) + (1|col)", data)
        safe, model = fit.robust(), fit.fixed_covariance
        # The contrasts in which the robust matrix is least, and greatest, beside the model's.
        variances, contrasts = linalg.eigh(safe.fixed_covariance, model)
        for k in (0, -1):
            se = safe.fixed_contrast(pd.Series(contrasts[:, k], model.index))["se"]
            assert 0.7 < np.sqrt(variances[k]) / se < 1.7


def test_a_covariate_that_varies_within_each_of_three_raters_gets_no_warning():
    fits = [cl.fit(ADDITIVE, table(12, 3, 1, seed=seed)).robust() for seed in range(10)]
    assert "few levels" not in heard(lambda: [fit.fixed_effects for fit in fits])


def test_a_small_group_warns_though_the_other_factor_has_half_of_its_variance():
    data = table(16, 16, 1, (1, 1, 0, 0.2))
    safe = cl.fit("y ~ x + I(row < 2) + I(col < 2) + (1|row) + (1|col)", data).robust()
    both = dict.fromkeys(safe._design.fixed.terms[2:], 1)
    assert heard(lambda: safe.fixed_contrast(both)).count("few levels") == 2


@pytest.mark.parametrize("by_row", [False, True])
def test_the_extreme_values_of_a_covariate_are_no_rare_category(by_row):
    """Their noise grows with the covariate. The model covers about half of these tables."""
    covered = []
    for seed in range(60):
        data, rng = table(24, 5, 1, (0.3, 1, 0, 1), seed=seed), np.random.default_rng([seed, 1])
        unit = data.row if by_row else data.index
        data["t"] = np.exp(1.5 * rng.normal(size=120))[unit]
        data["y"] += data.t * rng.normal(size=120)[unit] - data.x
        safe = cl.fit("y ~ t + (1|row) + (1|col)", data).robust()
        if "few levels" not in heard(lambda safe=safe: safe.fixed_effects):  # one row has it all
            covered.append(safe.fixed_effects.p["t"] > 0.05)
    assert len(covered) > 45
    assert np.mean(covered) > 0.87  # three standard errors below 0.95


def test_tied_scores_past_50_levels_do_not_depend_on_the_labels():
    for seed in range(12):
        data = table(70, 4, 1, (1, 0.3, 0, 1.5), seed=seed).eval("y = y - x")
        data["y"] = np.sign(np.round(data.y / 2 + 2 * (data.row % 2 - 0.5) * (data.col % 2 - 0.5)))
        one, other = (
            cl.fit("y ~ 1 + (1|row) + (1|col)", each).robust().random_effects("row")["mse"]
            for each in (data, data.assign(row=69 - data.row))
        )
        assert_allclose(one, other[::-1], rtol=1e-6)


def test_many_predictions_get_what_each_would_alone(fits, monkeypatch):
    data, _, safe, _ = fits
    whole = safe.predict(data[:40], terms=[])
    monkeypatch.setattr(_sandwich, "_BLOCK", 100)
    assert_frame_equal(safe.predict(data[:40], terms=[]), whole)
