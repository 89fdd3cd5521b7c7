"""The check for wild records. Its false alarms are measured in tests/benchmarks."""

import numpy as np
import pytest
from departures import complete, simulate, thinned, unbalanced

import crossedlib as cl

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
LAYOUTS = {
    "small": (complete(6, 4), {}),
    "three columns": (complete(30, 3), {}),
    "strong effects": (complete(12, 6), {"effects": 100}),
    "interaction": (complete(10, 3, 2), {"cell": 0.7, "interaction": True}),
    "thinned": (thinned(12, 8, 6, 0.3), {}),
    "skewed counts": (unbalanced(40, 15, 400), {}),
}


def spoilt(layout, values, **options):
    made = simulate(np.random.default_rng(0), layout, **options)
    places = np.linspace(3, len(made.data) - 4, len(values)).astype(int)
    made.data.loc[places, "y"] = values
    return made.formula, made.data, places


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_wild_record_is_named_with_what_the_fit_would_be_without_it(name):
    layout, options = LAYOUTS[name]
    formula, data, [place] = spoilt(layout, [-999], **options)
    fit = cl.fit(formula, data)
    advice = fit.diagnostics.advice["outliers"]
    assert f"y = -999 for row '{data.row[place]}' and col '{data.col[place]}'." in advice
    sd = cl.fit(formula, data.drop(place)).variance_components.sd["Residual"]
    assert f"would be {sd:#.3g}, not" in advice and fit.n_obs == len(data)


@pytest.mark.parametrize("engine", ["exact", "iterative"])
def test_many_codes_do_not_hide_one_another(engine):
    formula, data, _ = spoilt(thinned(300, 280, 1, 0.05), [999] * 200)
    advice = cl.fit(formula, data, engine=engine).diagnostics.advice["outliers"]
    assert advice.startswith("200 records lie") and "and 195 more" in advice


def test_a_far_record_that_hardly_moves_the_variance_passes():
    found = cl.fit(*spoilt(complete(300, 100), [60])[:2]).diagnostics.loc["outliers"]
    assert found.p < 0.003 and found.statistic == pytest.approx(60, rel=0.1) and found.passed


def test_wild_records_lead_the_warning():
    fit = cl.fit(*spoilt(complete(30, 2), [-999])[:2])
    with pytest.warns(cl.CrossedWarning, match=r"data\.\n- outliers: One record.*\n.*- levels"):
        fit.random_effects("row")


def test_a_wild_record_in_a_category_of_two_is_found():
    formula, data, _ = spoilt(complete(20, 8), [])
    data["t"] = data.index.isin([3, 90])
    data.loc[3, "y"] += 200
    assert not cl.fit(formula.replace("~", "~ t +"), data).diagnostics.passed["outliers"]
