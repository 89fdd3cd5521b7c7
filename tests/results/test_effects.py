"""`Fit.adjusted_means` and `Fit.average_effect`."""

import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import crossedlib as cl
from crossedlib._design._covariates import Covariates
from crossedlib._design._shapes import interacting, is_straight

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
TESTS = Path(__file__).parents[1]
WIDE = pd.read_csv(TESTS / "lme4/inputs/wide.csv")
STEPS = ["I(dose > 3)", "C(dose > 3, Sum)"]
FROZEN = json.loads((TESTS / "lme4/effects.json").read_text("utf-8"))


def fitted(fixed, data=WIDE, **options):
    return cl.fit(f"y ~ {fixed} + (1|row) + (1|col)", data, **options)


def assert_is_contrast(line, fit, weights, rtol=1e-6):
    assert_allclose(line, fit.fixed_contrast(weights)[line.index], rtol=rtol)


@pytest.mark.parametrize("case", FROZEN, ids=lambda case: f"{case['column']} in {case['fixed']}")
def test_they_agree_with_lmertest(case):
    fit = fitted(case["fixed"])
    effects = fit.average_effect(case["column"], WIDE, case["by"], confidence=0.9)
    assert effects.attrs["test"] == pytest.approx(case["test"], rel=1e-4)
    assert list(effects) == list(fit.fixed_effects)
    for column in effects:
        assert_allclose(effects[column], case["effects"][column], rtol=1e-4)
    if "means" in case:
        means = fit.adjusted_means(case["column"], WIDE, 0.9)
        assert_allclose(means.pop("observed_mean"), WIDE.groupby(case["column"])["y"].mean())
        assert list(means) == ["estimate", "se", "df", "lower", "upper"]
        for column in means:
            assert_allclose(means[column], case["means"][column], rtol=1e-4)


@pytest.mark.parametrize("engine", ["exact", "iterative"])
def test_a_robust_fit_gives_its_own_contrasts_and_tests(engine):
    fit = fitted("kind * x + region", engine=engine).robust()
    region = fit.average_effect("region", WIDE)
    assert_allclose(region, fit.fixed_effects.loc[[f"region[T.{k}]" for k in region.index]])
    assert region.attrs["baseline"] == WIDE["region"].min() and region.attrs["robust"]
    for table, term in [(region, "region"), (fit.average_effect("x", WIDE, "kind"), "kind:x")]:
        assert table.attrs["test"] == pytest.approx(dict(fit.anova().loc[term]), rel=1e-2)
        assert table.attrs["test"]["F"] == pytest.approx(fit.anova()["F"][term], rel=1e-4)
    assert fit.anova()["F"]["region"] != pytest.approx(fit._plain.anova()["F"]["region"], rel=1e-2)


@pytest.mark.parametrize(
    ("term", "x", "slope"),
    [
        ("x", 1e9 + WIDE["x"], lambda x: 1),
        ("x", 1e-60 * WIDE["x"], lambda x: 1),
        ("I(x**2)", 1e40 * WIDE["dose"], lambda x: 2 * x),
        ("I((x - 1e9)**3)", 1e9 + 1e3 * WIDE["x"], lambda x: 3 * (x - 1e9) ** 2),
        ("log(x)", np.exp(12 * WIDE["x"]), lambda x: 1 / x),
        ("log(1 - x)", 1 - np.exp(3 * WIDE["x"] - 5), lambda x: 1 / (x - 1)),
        ("I(1 / x)", WIDE["dose"] ** 4, lambda x: -1 / x**2),
        ("sin(40 * x)", WIDE["x"], lambda x: 40 * np.cos(40 * x)),
        ("pmax(x - 3, 0)", WIDE["dose"].round(), lambda x: (x > 3) + (x == 3) / 2),
        ("I((x - 3) * (x > 3))", WIDE["dose"], lambda x: x > 3),
    ],
)
def test_a_mean_slope_is_that_of_calculus(term, x, slope):
    fit = fitted(term, data := WIDE.assign(x=x))
    line = fit.average_effect("x", data).loc["x"]
    assert_is_contrast(line, fit, {fit.fixed_effects.index[-1]: np.mean(slope(x))})


def test_a_spline_with_knots_has_a_slope_at_its_ends():
    x = np.random.default_rng(0).gamma(2, size=len(WIDE))
    data, inwards = WIDE.assign(x=x), np.where(x < x.mean(), 1e-7, -1e-7)
    fit = fitted("bs(x, df=5)", data)
    moved, here = (fit.predict(data.assign(x=at))["prediction"] for at in (x + inwards, x))
    slope = fit.average_effect("x", data)["estimate"].item()
    assert slope == pytest.approx(np.mean((moved - here) / inwards), abs=1e-5)


def test_a_spline_is_not_taken_past_its_ends():
    cubics = [fitted(term).average_effect("x", WIDE) for term in ("bs(x, df=3)", "poly(x, 3)")]
    assert_frame_equal(*cubics, rtol=1e-6)


@pytest.mark.parametrize(
    "fixed",
    ["I(x > 3)", "x + I(x > 3.5)", "x + a:I(x > 2.5)", "floor(x / 2)", "sqrt(x)", "C(x) + x"],
)
def test_a_step_or_an_infinite_slope_has_no_mean_slope(fixed):
    fit = fitted(fixed, data := WIDE.assign(x=np.arange(len(WIDE)) % 7))
    with pytest.warns(cl.CrossedWarning, match="mean slope of 'x' is not estimable"):
        assert fit.average_effect("x", data).isna().all(axis=None)


@pytest.mark.parametrize(
    ("term", "truth"),
    [("I(a > b)", WIDE["a"] > WIDE["b"]), *((t, WIDE["dose"] > 3) for t in STEPS)],
)
@pytest.mark.parametrize("fixed", ["{} * kind + a", "0 + {}:kind + x", "kind / {}"])
def test_a_yes_or_no_term_is_a_category(term, truth, fixed):
    data = WIDE.assign(flag=truth)
    for ask in (cl.Fit.adjusted_means, lambda *asked: cl.Fit.average_effect(*asked, by="kind")):
        found = [ask(fitted(fixed.format(name), data), name, data) for name in (term, "flag")]
        assert_frame_equal(*found, check_names=False, rtol=1e-6)


@pytest.mark.parametrize("labels", [(0, 1), (0.1, 0.7), (False, True), ("a", "b")])
def test_two_values_of_any_type_are_categories(labels):
    data = WIDE.assign(flag=WIDE["a"] > 0, two=np.take(labels, WIDE["a"] > 0))
    means = fitted("two * x", data).adjusted_means("two", data)
    assert tuple(means.index) == labels
    assert_allclose(means, fitted("flag * x", data).adjusted_means("flag", data), rtol=1e-6)


@pytest.mark.parametrize("fixed", ["kind * region", "0 + region:kind", "C(kind, Sum) / region"])
def test_only_the_lines_that_need_an_empty_cell_are_missing(fixed):
    data = WIDE.query("kind != 'low' or region != 'west'")
    fit = fitted(fixed, data)
    with pytest.warns(cl.CrossedWarning, match="'low' is not estimable"):
        means = fit.adjusted_means("kind", data)
    assert list(means["estimate"].isna()) == list(means.index == "low")
    gaps = fit.average_effect("kind", data, by="region")
    assert list(gaps.index[gaps["se"].isna()]) == [("west", "low")]
    assert np.isnan(gaps.attrs["test"]["p"])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("name", ["x", "twin"])
def test_the_slope_of_a_number_that_has_a_twin_is_missing(name, scale):
    data = WIDE.assign(twin=scale * WIDE["x"] - scale)
    assert fitted("x + twin", data).average_effect(name, data).isna().all(axis=None)


def test_what_the_model_itself_rules_out_has_no_test():
    test = fitted("kind + scale(x)").average_effect("x", WIDE, "kind").attrs["test"]
    assert test["num_df"] == 0 and np.isnan(test["p"])
    slopes = fitted("I(x * (kind == 'low'))").average_effect("x", WIDE, "kind")
    assert list(slopes["estimate"] == 0) == list(slopes.index != "low")


def test_records_are_found_in_any_frame(monkeypatch):
    data = WIDE.assign(y=WIDE["y"].mask(WIDE.index % 9 == 0), x=WIDE["x"].mask(WIDE.index < 4))
    expected = fitted("kind * x", data.dropna()).adjusted_means("kind", data.dropna())
    monkeypatch.setattr("crossedlib._design._covariates._BLOCK", 400)
    repeated, shouting = data.set_axis(data.index % 5), data.rename(columns=str.upper)
    for frame in (data, repeated, shouting, pl.from_pandas(data)):
        assert_frame_equal(fitted("kind * x", frame).adjusted_means("kind", frame), expected)
    assert_frame_equal(fitted("kind * x", data).adjusted_means("kind", data[::-1]), expected)


@pytest.mark.parametrize(
    "other",
    [
        WIDE[1:],
        WIDE.assign(x=2 * WIDE["x"]),
        WIDE.assign(x=WIDE["x"] + 1e-3 * (WIDE.index == 77)),
        WIDE.assign(kind=WIDE["kind"].replace("low", "new")),
        WIDE.assign(kind=np.roll(WIDE["kind"], 1)),
    ],
)
def test_another_table_is_refused(other):
    with pytest.raises(cl.CrossedError, match="not the data that were fitted"):
        fitted("kind * scale(x)").adjusted_means("kind", other)


@pytest.mark.parametrize(
    ("ask", "said"),
    [
        (lambda fit: fit.adjusted_means("x", WIDE), "has a slope"),
        (lambda fit: fit.adjusted_means("row", WIDE), "covariates are 'x', 'kind'"),
        (lambda fit: fit.average_effect("kind", WIDE, by="x"), "has a slope"),
        (lambda fit: fit.average_effect("kind", WIDE, by="kind"), "another covariate"),
        (lambda fit: fit.average_effect("x", WIDE, confidence=95), "confidence"),
    ],
)
def test_a_question_with_no_answer_is_refused(ask, said):
    with pytest.raises(cl.CrossedError, match=said):
        ask(fitted("kind * x"))


def test_a_fit_of_release_1_answers_with_its_own_model(monkeypatch):
    monkeypatch.syspath_prepend(TESTS / "design")
    from release_1_fits import FIXED, FROZEN, data

    stored = dict(zip(FIXED, pickle.loads(gzip.decompress(FROZEN.read_bytes())), strict=True))
    for fixed, name in [("0 + flag", "flag"), ("x:flag + f", "f"), ("0 + g", "g")]:
        fit, table = pickle.loads(stored[fixed][0]), data()
        table = table.loc[fit.fitted.index]
        for label, mean in fit.adjusted_means(name, data())["estimate"].items():
            moved = fit.predict(table.assign(**{name: label}), terms=[])
            assert mean == pytest.approx(moved["prediction"].mean())


@pytest.mark.parametrize(
    ("fixed", "groups", "curved"),
    [
        ("kind + I(x + a)", [["x"], ["a"], ["kind"]], []),
        ("I(x * a) + 0 + kind:region", [["x", "a"], ["kind", "region"]], []),
        ("kind * scale(x) + kind:log(dose) + b", [["x", "dose", "kind"], ["b"]], ["dose"]),
        ("poly(x, 1) + pmax(a, b)", [["x"], ["a", "b"]], ["a", "b"]),
        ("x + I(a > b)", [["x"], ["I(a > b)"]], []),
    ],
)
def test_interactions_and_curves_are_found_however_they_are_spelt(fixed, groups, curved):
    covariates = Covariates(fitted(fixed)._design, WIDE)
    assert interacting(covariates) == groups
    numbers = [name for name in covariates.names if covariates[name].labels is None]
    assert [name for name in numbers if not is_straight(covariates, name)] == curved
