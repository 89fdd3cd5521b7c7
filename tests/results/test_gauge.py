"""`fit.gauge`, against lme4's estimates and against pivots drawn from the mean squares."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anova_oracle import CROSSED, line, study, variances
from scipy import stats

import crossedlib as cl

ROOT = Path(__file__).parents[2]
FROZEN = pd.read_csv(ROOT / "tests/lme4/gauge.csv").groupby(
    ["data", "formula", "part", "tolerance"]
)

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")


@pytest.mark.parametrize("engine", ["exact", "iterative"])
@pytest.mark.parametrize("case", FROZEN.groups, ids=lambda case: Path(case[0]).stem)
def test_the_estimates_are_lme4_s(case, engine):
    (file, formula, part, tolerance), expected = case, FROZEN.get_group(case)
    fit = cl.fit(formula, pd.read_csv(ROOT / file), engine=engine)
    for each in (fit, fit.robust()):
        found = each.gauge(part, tolerance)
        assert list(found.index) == list(expected["quantity"])
        allowed = 1e-4 * found["estimate"] + 1e-6
        if engine == "iterative":  # it promises 0.05 standard errors, and an interval spans about 4
            allowed += 0.05 * (found["upper"] - found["lower"]) / 4
        assert (abs(found["estimate"] - expected["estimate"].to_numpy()) <= allowed).all()
        assert found.attrs["robust"] == each.is_robust


@pytest.mark.parametrize(("seed", "scale", "confidence"), [(0, 1, 0.95), (1, 1e-9, 0.8)])
def test_the_limits_are_those_of_random_pivots(seed, scale, confidence):
    data = study(seed, (10, 6, 3), scale=scale)
    part, operator, interaction, error = variances(data)
    gauge, tolerance = operator + interaction + error, 70 * scale
    sources = {
        "gauge": gauge,
        "repeatability": error,
        "reproducibility": np.maximum(operator + interaction, 0),
        "part": part,
    }
    expected = {"total_sd": np.sqrt(gauge + part)}
    for name, variance in sources.items():
        expected[f"{name}_sd"] = np.sqrt(variance)
        expected[f"{name}_share_of_sd"] = np.sqrt(variance / (gauge + part))
        expected[f"{name}_share_of_variance"] = variance / (gauge + part)
        expected[f"{name}_share_of_tolerance"] = 6 * np.sqrt(variance) / tolerance

    found = cl.fit(CROSSED, data).gauge("part", tolerance, confidence)
    for name, values in expected.items():  # the draws' own error is up to about 0.5%
        np.testing.assert_allclose(found.loc[name], line(values, confidence), 0.02, err_msg=name)
    categories = np.floor(line(1.41 * np.sqrt(part / gauge), confidence)).clip(1)
    assert list(found.loc["distinct_categories"]) == list(categories)
    exact = np.sqrt(error[0] * 120 / stats.chi2.interval(confidence, 120)[1])
    assert found["lower"]["repeatability_sd"] == pytest.approx(exact, rel=1e-4)


def test_robust_or_not_the_gauge_s_share_is_what_agreement_leaves():
    data = study(2)
    data["y"] += np.random.default_rng(0).standard_t(2, len(data))
    fit = cl.fit("y ~ (1|operator) + (1|part) + (1|part:operator)", data.iloc[7:])
    widths = []
    for each in (fit, fit.robust()):
        estimate, upper, lower = 1 - each.reliability("part").loc["agreement"]
        found = each.gauge("part")
        np.testing.assert_allclose(found.loc["gauge_share_of_variance"], [estimate, lower, upper])
        widths.append(np.ptp(found.loc["repeatability_sd"]))
        assert not found.index.str.contains("tolerance").any()
    assert widths[1] > widths[0]


def test_parts_that_are_nested_in_operators_make_a_study_too():
    fit = cl.fit("y ~ (1|operator) + (1|operator:part)", study(0, sds=(0, 5, 3, 1)))
    found, sd = fit.gauge("operator:part")["estimate"], fit.variance_components["sd"]
    np.testing.assert_allclose(found[["reproducibility_sd", "part_sd", "repeatability_sd"]], sd)


@pytest.mark.parametrize(
    ("formula", "arguments", "reason"),
    [
        (CROSSED.replace("y ~", "log(y) ~"), ["part", 2], "units of the readings"),
        (CROSSED.replace("y ~", "I(y / 25.4) ~"), ["part", 2], "units of the readings"),
        ("y ~ C(operator) + (1|part) + (1|part:operator)", ["part"], "fixed or absent"),
        ("y ~ (1|operator:part) + (1|part)", ["part"], "fixed or absent"),
        ("y ~ C(operator) + (1|part) + (1|cell)", ["part"], "fixed or absent"),
        (CROSSED, ["part:operator"], "one of the factors"),
        *[(CROSSED, ["part", bad], "greater than zero") for bad in (0, -1, np.nan, "2", True)],
        (CROSSED, ["part", None, 95], "between 0 and 1"),
    ],
)
def test_a_study_that_would_mislead_is_refused(formula, arguments, reason):
    fit = cl.fit(formula, study(0).eval("cell = 10 * part + operator"))
    with pytest.raises(cl.CrossedError, match=reason):
        fit.gauge(*arguments)


def test_a_name_in_backticks_is_no_transformation_and_a_log_needs_no_tolerance():
    data = study(0).rename(columns={"y": "width (mm)"})
    plain = cl.fit(CROSSED.replace("y ~", "`width (mm)` ~"), data).gauge("part", 12)["estimate"]
    assert plain["gauge_share_of_tolerance"] == pytest.approx(plain["gauge_sd"] / 2)
    logged = cl.fit(CROSSED.replace("y ~", "log(y) ~"), study(0)).gauge("part")["estimate"]
    assert logged["gauge_sd"] == pytest.approx(plain["gauge_sd"] / 50, rel=0.1)
