"""A robust fit warns of what it does not allow for, and of nothing else."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import table

import crossedlib as cl

CROSSED = " + (1|row) + (1|col)"
CELLS = CROSSED + " + (1|row:col)"


def heard(formula, data, ask):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ask(cl.fit(formula, data).robust())
    return " ".join(str(warning.message) for warning in caught)


def noise(data):
    return np.random.default_rng(1).normal(size=len(data))


@pytest.mark.parametrize(("rows", "warned"), [(1, True), (2, True), (3, False), (16, False)])
def test_a_covariate_does_not_hide_that_a_treatment_is_in_few_levels(rows, warned):
    data = table(16, 20, 1)
    data["t"] = 1.0 * (data.row < rows) * (data.col % 2)
    data["z"] = 2 * data.t + 0.5 * noise(data)
    of_t, of_z = (
        heard("y ~ x + t + z" + CROSSED, data, lambda safe, k=k: safe.fixed_contrast({k: 1}))
        for k in "tz"
    )
    assert ("few levels of 'row'" in of_t, "few levels" in of_z) == (warned, False)


@pytest.mark.parametrize(
    ("cells", "warned"), [([7], True), ([7, 33], True), (range(0, 60, 7), False)]
)
def test_a_category_of_one_or_two_cells_warns(cells, warned):
    data = table(10, 6, 8, (1, 1, 0.1, 1))
    data["t"] = 1.0 * (data.row * 6 + data.col).isin(cells)
    said = heard("y ~ x + t" + CELLS, data, lambda safe: safe.fixed_effects)
    assert ("only one or two, bear on 't'." in said) == warned


@pytest.mark.parametrize(("rows", "warned"), [(2, True), (10, False)])
def test_the_mean_of_a_group_of_few_levels_warns_but_their_own_means_do_not(rows, warned):
    data = table(30, 10, 1)
    data["t"] = data.row < rows
    for terms in ([], ["col"], None):
        said = heard("y ~ x + t" + CROSSED, data, lambda s, t=terms: s.predict(data, terms=t))
        assert ("few levels of 'row'" in said) == (warned and terms is not None)


@pytest.mark.parametrize("sd", [0, 2])
def test_a_levels_mean_warns_if_slopes_vary(sd):
    data = table(20, 20, 1)
    data["t"] = (data.row + data.col) % 2 - 0.5
    data["y"] += sd * data.t * noise(data)[data.row]
    for options in ({}, {"terms": []}, {"interval": "observation"}):
        said = heard("y ~ x + t" + CROSSED, data, lambda s, o=options: s.predict(data, **o))
        assert ("varies from level to level" in said) == (sd > 0 and not options)


@pytest.mark.parametrize("noisy", ["f", "row"])
def test_a_new_record_warns_of_a_noisy_category_but_not_of_a_noisy_level(noisy):
    data = table(20, 20, 1)
    data["y"] += 4 * noise(data) * (data[noisy] == data[noisy].iloc[0])
    for interval in ("observation", "mean"):
        said = heard("y ~ x + f" + CROSSED, data, lambda s, i=interval: s.predict(data, i))
        assert ("categories of 'f'" in said) == (noisy == "f" and interval == "observation")


@pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
def test_predictions_ignore_the_order_of_two_factors_with_very_unequal_noise():
    data, rng = table(20, 20, 1, keep=0.7), np.random.default_rng(0)
    data["y"] += noise(data) * np.exp(rng.normal(size=20)[data.row] + rng.normal(size=20)[data.col])
    one, other = (
        cl.fit(f"y ~ x + (1|{a}) + (1|{b})", data).robust().predict(data, "observation")
        for a, b in (("row", "col"), ("col", "row"))
    )
    assert_allclose(one, other, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("strays", "warned"), [(2, True), (8, False)])
def test_two_stray_records_do_not_hide_that_a_treatment_is_in_one_level(strays, warned):
    data = table(12, 20, 1)
    data["t"] = 1.0 * ((data.row == 0) & (data.col < 10) | (data.row <= strays) & (data.col == 0))
    said = heard("y ~ x + t" + CROSSED, data, lambda safe: safe.fixed_effects)
    assert ("few levels of 'row'" in said) == warned
