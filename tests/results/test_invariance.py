"""No result depends on the sign, shift or scale of y, on labels, or on any order.

Each change is made to the data, and undone in the results. A fixed category's first label is its
reference, which decides what its coefficients mean. So those labels have a test of their own.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tables import table

import crossedlib as cl

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")

FACTORS = ["row", "col"]
CROSSED = ["(1|row)", "(1|col)"]


def unruly(data, seed=0):
    """With rows that are noisier than others, err together, and have slopes and skewed errors."""
    rng, g, h = np.random.default_rng(seed), data["row"].max() + 1, data["col"].max() + 1
    together = rng.normal(size=g)[data["row"]] * rng.normal(size=h)[data["col"]]
    noise = rng.lognormal(sigma=0.4, size=g)[data["row"]] * rng.exponential(size=len(data))
    slopes = rng.normal(size=g)[data["row"]] * data["x"]
    return data.assign(y=data["y"] + together + noise + 0.3 * slopes)


def scores(data):
    """From 1 to 5, so that many levels tie, at both ends too, and many repeats agree."""
    return data.assign(y=np.clip(np.round(3 + (data["y"] - data["x"] - 1) / 1.5), 1, 5))


def tied_at_the_top():
    """Two rows have the highest total, and one is far noisier than the other."""
    data = unruly(table(9, 6, 1))
    data["y"] = np.round(data["y"])
    top = data["y"].max()
    data.loc[data["row"] == 0, "y"] = top
    data.loc[data["row"] == 1, "y"] = top + np.array([9, -9, 7, -7, 4, -4])
    return data


def rare_category():
    data = unruly(table(14, 9, 1, keep=0.9))
    data.loc[[3, 40, 77], "f"] = ["one", "two", "two"]
    return data


def nested():
    data = unruly(table(9, 7, 3, keep=0.8))
    return data.assign(col=7 * data["row"] + data["col"])


CASES = {
    "past 50 levels": (lambda: unruly(table(120, 10, 1)), ["x", "f"], CROSSED),
    "square": (lambda: unruly(table(12, 12, 2)), ["x", "a"], CROSSED),
    "incomplete": (lambda: unruly(table(70, 55, 1, keep=0.2)), ["x", "b"], CROSSED),
    "interaction": (
        lambda: unruly(table(56, 5, 3, (2, 1, 1, 1), keep=0.7)),
        ["x", "f"],
        [*CROSSED, "(1|row:col)"],
    ),
    "ties": (lambda: scores(table(110, 4, 1)), ["1"], CROSSED),
    "ties, interaction": (
        lambda: scores(table(20, 3, 2, (2, 1, 1, 0.5))),
        ["1"],
        [*CROSSED, "(1|row:col)"],
    ),
    "tied at the top": (tied_at_the_top, ["1"], CROSSED),
    "rare category": (rare_category, ["x", "f"], CROSSED),
    "nested": (nested, ["x"], CROSSED),
}


class Change(NamedTuple):
    """y becomes shift + scale * y."""

    scale: float = 1.0
    shift: float = 0.0
    relabel: bool = False
    shuffle: bool = False
    reverse_terms: bool = False


CHANGES = {
    "sign": Change(scale=-1.0),
    "shift and scale": Change(scale=3.7e-5, shift=0.123),
    "labels": Change(relabel=True),
    "order": Change(shuffle=True, reverse_terms=True),
}


@cache
def fitted(case, change):
    """The fit to the changed data, those data, and each factor's new labels in the old order."""
    make, fixed, random = CASES[case]
    data, rng, labels = make(), np.random.default_rng(1), {}
    data["y"] = change.shift + change.scale * data["y"]
    for factor in FACTORS:
        old = labels[factor] = np.unique(data[factor])
        if change.relabel:
            labels[factor] = [f"L{k}" for k in rng.permutation(len(old))]
            data[factor] = data[factor].map(dict(zip(old, labels[factor], strict=True)))
    terms = fixed + random
    if change.reverse_terms:
        terms = fixed[::-1] + random[::-1]
    records = data.sample(frac=1, random_state=rng) if change.shuffle else data
    return cl.fit("y ~ " + " + ".join(terms), records), data, labels


def restored(found, change, *, centre=None, shift=0.0, sds=(), variances=()):
    """A table in the first units. `centre` and its limits turn with y, and the others do not."""
    found = found.astype(float)
    if centre:
        found[centre] = (found[centre] - shift) / change.scale
        limits = (found[["lower", "upper"]].to_numpy().T - shift) / change.scale
        found["lower"], found["upper"] = np.sort(limits, axis=0)
    found[list(sds)] /= abs(change.scale)
    found[list(variances)] /= change.scale**2
    return found


def of_fixed_effects(fit, data, labels, change):
    effects = fit.fixed_effects.sort_index()
    shift = change.shift * (effects.index == "Intercept")
    effects = restored(effects, change, centre="estimate", shift=shift, sds=["se"])
    yield "fixed effects", effects[["estimate", "se", "df", "lower", "upper"]]
    yield "their p", effects["p"].drop("Intercept")
    names = effects.index
    yield "their covariance", fit.fixed_covariance.loc[names, names] / change.scale**2
    yield "a sum of them", fit.fixed_contrast(dict.fromkeys(names, 1))["se"] / abs(change.scale)
    yield "anova", fit.anova().sort_index()


def of_variances(fit, data, labels, change):
    components = fit.variance_components.sort_index()
    squared = ["variance", "se", "se_robust"]
    yield "components", restored(components, change, sds=["sd"], variances=squared)
    yield "diagnostics", fit.diagnostics[["statistic", "p", "passed"]]
    yield "residuals", fit.residuals.sort_index() / change.scale
    for factor in FACTORS:
        spread = fit.residual_spread(factor).loc[labels[factor]]
        yield f"spread by {factor}", restored(spread, change, sds=["sd", "lower", "upper"])


def of_random_effects(fit, data, labels, change):
    units = {"centre": "eblup", "variances": ["mse"]}
    for factor in FACTORS:
        order = labels[factor]
        yield f"{factor} effects", restored(fit.random_effects(factor).loc[order], change, **units)
        yield f"{factor} covariance", fit.covariance(factor).loc[order, order] / change.scale**2
        gap = fit.contrast(factor, {order[0]: 1, order[2]: -1}).to_frame().T
        yield f"{factor} contrast", restored(gap, change, centre="estimate", variances=["mse"])
        yield f"{factor} ranks", fit.ranks(factor, lowest_first=change.scale < 0).loc[order]
    cells = pd.MultiIndex.from_frame(data[FACTORS].drop_duplicates())
    yield "cells", restored(fit.cell_effects().reorder_levels(FACTORS).loc[cells], change, **units)
    if "row:col" in fit.formula:
        own = fit.random_effects("row:col").reorder_levels(FACTORS).loc[cells]
        yield "interactions", restored(own, change, **units)


def of_predictions(fit, data, labels, change):
    seen = data[::5]
    new = pd.concat([seen, seen.assign(col=seen["col"].to_numpy()[::-1])], ignore_index=True)
    units = {"centre": "prediction", "shift": change.shift, "variances": ["mse"]}
    for interval in ("mean", "observation"):
        for terms in (None, ["row"], []):
            found = fit.predict(new, interval, terms=terms)
            yield f"{interval} with {terms}", restored(found, change, **units)


def of_pivots(fit, data, labels, change):
    limits = fit.variance_intervals().sort_index()
    yield "variances", restored(limits, change, variances=["variance", "lower", "upper"])
    for factor in FACTORS:
        yield f"reliability of {factor}", fit.reliability(factor)


@cache
def versions(case, change):
    fit, *rest = fitted(case, change)
    return {"default": (fit, *rest, change), "robust": (fit.robust(), *rest, change)}


@pytest.mark.parametrize("kind", ["default", "robust"])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("case", CASES)
def test_results_without_draws(case, change, kind):
    before, after = (versions(case, each)[kind] for each in (Change(), CHANGES[change]))
    moved = []
    for ask in (of_fixed_effects, of_variances, of_random_effects, of_predictions):
        for (name, expected), (_, found) in zip(ask(*before), ask(*after), strict=True):
            pair = (np.asarray(each, dtype=float) for each in (found, expected))
            if not np.allclose(*pair, rtol=1e-5, atol=1e-6, equal_nan=True):
                moved.append(name)
    assert not moved, moved


EVERYTHING = Change(scale=-3.7e-5, shift=0.123, relabel=True, shuffle=True, reverse_terms=True)


@pytest.mark.parametrize("kind", ["default", "robust"])
@pytest.mark.parametrize("case", ["square", "interaction", "ties", "tied at the top"])
def test_results_from_draws(case, kind):
    before, after = (versions(case, each)[kind] for each in (Change(), EVERYTHING))
    for (name, expected), (_, found) in zip(of_pivots(*before), of_pivots(*after), strict=True):
        assert_allclose(found, expected, rtol=5e-3, atol=1e-3, err_msg=name)

    expected, found = (
        fit.ranks("row", simultaneous=False, top=3, lowest_first=change.scale < 0).loc[
            labels["row"]
        ]
        for fit, _, labels, change in (before, after)
    )
    assert_allclose(found["rank"], expected["rank"])
    assert_allclose(found["p_top"], expected["p_top"], atol=4 * 2**0.5 * found.attrs["mc_error"])
    ends = ["best", "worst"]  # a quantile of whole numbers can fall either side of a step
    assert_allclose(found[ends], expected[ends], atol=1 + len(found) // 50)


@pytest.mark.parametrize("kind", ["default", "robust"])
@pytest.mark.parametrize("term", ["f", "C(f)"])
def test_the_labels_of_a_fixed_category(term, kind):
    """Only the category "low" varies from row to row. It is the reference, and then it is not."""
    data, found = table(30, 12, 2), []
    data["y"] += 1.5 * np.random.default_rng(0).normal(size=30)[data["row"]] * (data["f"] == "low")
    for each in (data, data.replace({"f": {"low": "under"}})):
        fit = cl.fit(f"y ~ x + {term} + (1|row) + (1|col)", each)
        fit = fit.robust() if kind == "robust" else fit
        assert not fit.diagnostics["passed"]["slopes"]
        spread = fit.residual_spread("f").sort_values("sd")
        checks = fit.diagnostics[["statistic", "p"]]
        found.append([checks, spread, fit.anova(), fit.predict(each), fit.random_effects("row")])
    for before, after in zip(*found, strict=True):
        assert_allclose(after, before, rtol=1e-5)
