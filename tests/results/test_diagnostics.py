"""The checks of the model against the data. Their rates are measured in tests/benchmarks."""

import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from departures import CASES, complete, simulate, thinned, unbalanced
from scipy import stats

import crossedlib as cl
from crossedlib._results._fitted import Fit

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
CHECKS = ["response", "interaction", "slopes", "spread", "likelihood", "levels", "outliers"]


def table(layout, seed=0, **options):
    return simulate(np.random.default_rng(seed), layout, **options)


def fitted(layout, seed=0, reml=True, **options):
    made = table(layout, seed, **options)
    return cl.fit(made.formula, made.data, reml=reml)


def failed(fit):
    return list(fit.diagnostics.query("not passed").index)


def heard(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [w for w in caught if str(w.message).startswith("The model may not suit the data.")]


@pytest.mark.parametrize("case", CASES)
def test_each_departure_is_found(case):
    check, options = CASES[case]
    assert sum(check in failed(fitted(seed=seed, **options)) for seed in range(10)) >= 8


@pytest.mark.parametrize(
    "layout, options",
    [
        (complete(6, 4), {}),
        (complete(40, 7), {"errors": "skewed"}),
        (complete(20, 10, 2), {"cell": 0.7, "interaction": True}),
        (thinned(12, 8, 6, 0.3), {"errors": "t5"}),
        (unbalanced(40, 15, 400), {}),
    ],
)
def test_right_models_pass(layout, options):
    assert sum(bool(failed(fitted(layout, seed, **options))) for seed in range(20)) <= 2


@pytest.mark.parametrize(
    "check, layout, options",
    [
        ("interaction", complete(200, 100, 3), {"cell": 0.17}),
        ("slopes", complete(2000, 50), {"slopes": 0.05}),
        ("spread", complete(300, 300), {"span": 1.2}),
    ],
)
def test_a_significant_but_harmless_departure_passes(check, layout, options):
    fit = fitted(layout, **options)
    assert fit.diagnostics.p[check] < 0.003 and not failed(fit)


def test_ml_with_many_levels_and_an_even_yes_or_no_pass():
    assert not failed(fitted(complete(30, 20), reml=False))
    assert not failed(fitted(complete(60, 30), yes=0.5, effects=0.1))


def test_a_response_piled_at_a_bound_fails():
    made = table(complete(30, 10))
    counts = made.data.assign(y=np.maximum(made.data.y - made.data.y.quantile(0.7), 0))
    found = cl.fit(made.formula, counts).diagnostics.loc["response"]
    assert found.statistic == pytest.approx(0.7) and "bound, 0, in 70%" in found.advice


def test_the_frame_has_every_check_and_advice_just_where_one_failed():
    fit = fitted(complete(30, 2))
    frame = fit.diagnostics
    assert list(frame.index) == CHECKS and list(frame) == ["statistic", "p", "passed", "advice"]
    assert frame.passed.dtype == bool and (frame.passed == (frame.advice == "")).all()
    frame["passed"] = True
    assert failed(fit) == ["levels"]


def test_the_interaction_check_is_the_analysis_of_variance():
    data = table(complete(8, 5, 3), cell=0.5, effects=100).data  # effects that are hardly shrunk
    y = data.y.to_numpy().reshape(8, 5, 3)
    means = y.mean(axis=2)
    left = means - means.mean(axis=0) - means.mean(axis=1, keepdims=True) + means.mean()
    between, within = 3 * (left**2).sum() / 28, y.var(axis=2, ddof=1).mean()
    found = cl.fit("y ~ (1|row) + (1|col)", data).diagnostics.loc["interaction"]
    assert found.p == pytest.approx(stats.f.sf(between / within, 28, 80), rel=0.01)
    assert found.statistic == pytest.approx(between * 108 / (28 * between + 80 * within), rel=1e-3)


def test_the_slopes_statistic_is_the_error_in_the_slopes_variance():
    made = table(complete(40, 60), slopes=0.5)
    data = made.data.assign(x=np.tile([-1.0, 1.0], 1200))
    data["x"] *= np.where(data.row % 2, 1, -1)
    rng = np.random.default_rng(1)
    data["y"] = data.x * rng.normal(1, 0.5, 40)[data.row] + rng.normal(size=2400) + data.row % 7
    fit = cl.fit("y ~ x + (1|row) + (1|col)", data)
    own_slopes = (data.x * data.y).groupby(data.row).mean()
    expected = own_slopes.sem() ** 2 / fit.fixed_effects.se["x"] ** 2
    assert fit.diagnostics.statistic["slopes"] == pytest.approx(expected, rel=0.1)


def test_the_spread_statistic_is_the_noisiest_quarters_variance():
    made = table(complete(400, 100), span=2)
    variances = np.sort(made.error_sds**2)
    expected = variances[-100:].mean() / variances.mean()
    found = cl.fit(made.formula, made.data).diagnostics.statistic["spread"]
    assert found == pytest.approx(expected, rel=0.05)


def test_units_origins_and_order_change_nothing():
    made = table(unbalanced(40, 15, 600), slopes=0.5, span=3)
    moved = made.data.assign(x=made.data.x * 1e-3 + 50, y=made.data.y * 1e6 - 3)[::-1]
    one, two = cl.fit(made.formula, made.data), cl.fit("y ~ z + x + (1|col) + (1|row)", moved)
    columns = ["statistic", "p", "passed"]
    pd.testing.assert_frame_equal(one.diagnostics[columns], two.diagnostics[columns], rtol=1e-3)


def test_the_iterative_engine_gets_the_same_verdicts():
    made = table(thinned(300, 280, 1, 0.15), slopes=0.5, span=4)
    exact, iterative = (cl.fit(made.formula, made.data, engine=e) for e in ("exact", "iterative"))
    assert failed(exact) == failed(iterative) == ["slopes", "spread"]


def test_the_advised_interaction_can_be_pasted_in_and_mends_the_fit():
    data = table(complete(20, 10, 5), cell=0.7).data.rename(columns={"row": "the rater"})
    formula = "y ~ x + z + (1|`the rater`) + (1|col)"
    term = re.search(r"Add (\(.*\)) to", cl.fit(formula, data).diagnostics.advice["interaction"])[1]
    assert not failed(cl.fit(f"{formula} + {term}", data))


def test_a_categorys_slopes_are_advised_as_one_term():
    data, rng = table(complete(30, 30)).data, np.random.default_rng(1)
    kind = (data.row + data.col) % 3
    data = data.assign(
        y=data.y + rng.normal(size=(30, 3))[data.row, kind], f=kind.astype("category")
    )
    advice = cl.fit("y ~ x + f + (1|row) + (1|col)", data).diagnostics.advice["slopes"]
    assert "lmer(y ~ x + f + (1 + f|row) + (1|col))" in advice


def test_a_nested_factor_is_not_sent_to_an_interaction():
    data = table(complete(10, 6, 3), cell=1).data
    assert np.isnan(cl.fit("y ~ x + (1|col/row)", data).diagnostics.p["interaction"])


ANSWERS = {
    "fixed_effects": lambda fit, data: fit.fixed_effects,
    "fixed_covariance": lambda fit, data: fit.fixed_covariance,
    "fixed_contrast": lambda fit, data: fit.fixed_contrast({"x": 1}),
    "anova": lambda fit, data: fit.anova(),
    "variance_components": lambda fit, data: fit.variance_components,
    "variance_intervals": lambda fit, data: fit.variance_intervals(),
    "reliability": lambda fit, data: fit.reliability("row"),
    "random_effects": lambda fit, data: fit.random_effects("row"),
    "cell_effects": lambda fit, data: fit.cell_effects(),
    "covariance": lambda fit, data: fit.covariance("row"),
    "contrast": lambda fit, data: fit.contrast("row", {0: 1, 1: -1}),
    "ranks": lambda fit, data: fit.ranks("row"),
    "predict": lambda fit, data: fit.predict(data),
    "adjusted_means": lambda fit, data: fit.adjusted_means("f", data),
    "average_effect": lambda fit, data: fit.average_effect("x", data),
    "gauge": lambda fit, data: fit.gauge("row"),
    "__repr__": lambda fit, data: repr(fit),
    "_repr_html_": lambda fit, data: fit._repr_html_(),
}
SILENT = {"diagnostics", "residuals", "fitted", "cell_counts", "robust", "residual_spread"}


def test_every_method_of_a_fit_is_listed_here():
    public = {name for name in vars(Fit) if not name.startswith("_")}
    assert public <= SILENT | set(ANSWERS)


@pytest.mark.parametrize("answer", ANSWERS)
def test_the_first_measure_of_error_brings_the_one_warning(answer):
    made = table(complete(8, 5, 4), cell=1.5)
    made.data["f"] = made.data.index % 2
    fit = cl.fit(made.formula + " + C(f)", made.data, reml=False)
    assert not heard(lambda: [getattr(fit, name) for name in SILENT])
    (warning,) = heard(lambda: ANSWERS[answer](fit, made.data))
    assert warning.category is cl.CrossedWarning and warning.filename == __file__
    assert "- interaction: " in str(warning.message) and "- likelihood: " in str(warning.message)
    assert not heard(lambda: (repr(fit), fit.random_effects("col")))


def test_threads_share_one_warning_and_a_pickled_fit_warns_afresh():
    fit = fitted(complete(20, 10, 5), cell=0.7)
    with ThreadPoolExecutor(8) as pool:
        assert len(heard(lambda: list(pool.map(lambda _: fit.fixed_effects, range(16))))) == 1
    assert len(heard(lambda: pickle.loads(pickle.dumps(fit)).fixed_effects)) == 1


def test_a_warning_made_an_error_is_not_lost_by_asking_twice():
    fit = fitted(complete(30, 2))
    for _ in range(2):
        with warnings.catch_warnings(action="error"), pytest.raises(cl.CrossedWarning):
            fit.random_effects("row")


def test_the_summary_lists_failed_checks_and_names_stay_text():
    name = "<script>$x$"
    data = table(complete(30, 2)).data.rename(columns={"col": name})
    fit = cl.fit(f"y ~ x + (1|row) + (1|`{name}`)", data)
    assert f"- levels: There are only two levels of '{name}'" in repr(fit)
    markup = fit._repr_html_()
    assert "<li>levels: There are only two levels of &#x27;&lt;script&gt;$x$" in markup
    assert "<script>" not in markup
    sound = fitted(complete(30, 10))
    assert "suit" not in repr(sound) + sound._repr_html_() and not heard(lambda: repr(sound))
