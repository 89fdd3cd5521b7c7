"""`crossedlib.paper`, against lme4's frozen answers, the n x n oracle and the fast library."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose
from oracle import Oracle
from tables import table

import crossedlib as cl
from crossedlib import paper

ROOT = Path(__file__).parents[1]
ANSWERS = [json.loads(path.read_text()) for path in sorted(ROOT.glob("tests/lme4/answers/*.json"))]
TERMS = {"alpha": "row", "beta": "col", "gamma": "row:col"}
MODELS = {  # the table's size, the effects' SDs, the covariates, and whether there is interaction
    "one record a cell": ((7, 5, 1), (2, 1, 0, 1), "x + a + b", False),
    "repeats": ((5, 7, 2), (2, 1, 0, 1), "x + a + b", False),
    "interaction": ((6, 5, 3), (2, 1, 1, 1), "x + a + b + f", True),
    "no intercept": ((6, 5, 2), (2, 1, 1, 1), "0 + x + a", True),
    "an intercept in disguise": ((6, 5, 2), (2, 1, 1, 1), "0 + f + I(x + a) + x", True),
    "nearly a row covariate": ((6, 5, 2), (2, 1, 1, 1), "I(a + x / 100)", True),
    "variances of zero": ((6, 5, 2), (0, 0, 0, 1), "x", True),
    "variances far apart": ((6, 5, 2), (3000, 1, 30, 1), "x", True),
}
pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")


def fitted(name, reml=True):
    size, sds, fixed, interaction = MODELS[name]
    data = table(*size, sds)
    X = np.asarray(model_matrix(fixed, data), float)
    model = paper.fit(X.reshape(*size, -1), data.y.to_numpy().reshape(size), interaction, reml)
    return model, data, X, f"y ~ {fixed} + (1|row) + (1|col)" + " + (1|row:col)" * interaction


@pytest.mark.parametrize("reml", [True, False], ids=["reml", "ml"])
@pytest.mark.parametrize("case", [c for c in ANSWERS if c["complete"]], ids=lambda c: c["name"])
def test_it_gives_lme4s_answers(case, reml):
    (theirs,) = (answer for answer in case["fits"] if answer["reml"] == reml)
    row, col = case["factors"]
    data = pd.read_csv(ROOT / case["data"]).sort_values([row, col])
    y, X = model_matrix(re.sub(r" \+ \(1\|.*?\)", "", case["formula"]), data)
    size, variances = (data[row].nunique(), data[col].nunique(), -1), theirs["variances"]
    y = np.asarray(y, float).reshape(size)
    model = paper.fit(np.asarray(X, float).reshape(*y.shape, -1), y, len(variances) == 4, reml)

    terms = [row, col, f"{row}:{col}"][: len(variances) - 1]
    scale = sum(variances.values())
    expected = [variances[term] for term in [*terms, "Residual"]]
    assert_allclose(model.variances, expected, rtol=1e-4, atol=1e-9 * scale)
    assert_allclose(np.sort(model.xi), np.sort(theirs["fixed"]["estimate"]), rtol=1e-4)
    cells = (data[row].astype(str) + ":" + data[col].astype(str)).unique()
    labels = [data[row].astype(str).unique(), data[col].astype(str).unique(), cells]
    for term, order, ours in zip(
        terms, labels, (model.alpha, model.beta, model.gamma), strict=False
    ):
        eblups = pd.DataFrame(theirs["ranef"][term]).set_index("label")["eblup"]
        assert_allclose(ours.ravel(), eblups[order], rtol=1e-4, atol=1e-6 * scale**0.5)


@pytest.mark.parametrize("reml", [True, False], ids=["reml", "ml"])
@pytest.mark.parametrize("name", list(MODELS)[:-1])  # the oracle's inverse is rough for the last
def test_it_gives_the_oracles_likelihood_eblups_kh_and_pr(name, reml):
    model, data, X, _ = fitted(name, reml)
    oracle, (n, p) = Oracle(data, X, model.variances), X.shape
    constant = (n - reml * p) * np.log(2 * np.pi)
    assert model.deviance(reml) + constant == pytest.approx(-2 * oracle.loglik(reml))
    assert_allclose(model.xi, oracle.gls @ oracle.y)
    assert_allclose(model.information(), np.linalg.inv(oracle.B(reml=False)), atol=1e-10)
    assert_allclose(model.score(reml), oracle.score(reml), atol=1e-8)

    effects = list(TERMS)[: len(oracle.Z)]
    record = 2 * n // 3 + 1
    of_record = {s: Z[[record]] for s, Z in enumerate(oracle.Z)}
    targets = {effect: {s: of_record[s]} for s, effect in enumerate(effects)}
    for effect, K in (targets | {"cell": of_record}).items():
        position = (
            K[effects.index(effect)].argmax() if effect in TERMS else record // model.y.shape[2]
        )
        eblup, mse, _ = oracle.target(K)
        for method in ("kh", "pr"):
            half = 1.644853627 * np.sqrt(mse[method].item())
            expected = eblup.item() + np.array([-half, half])
            assert_allclose(model.interval(effect, position, method, 0.9), expected, atol=1e-7)


@pytest.mark.parametrize("reml", [True, False], ids=["reml", "ml"])
@pytest.mark.parametrize("name", MODELS)
def test_the_library_agrees_for_every_level_and_method(name, reml):
    model, data, _, formula = fitted(name, reml)
    fit = cl.fit(formula, data, reml=reml)
    assert_allclose(model.variances, fit.variance_components["variance"], rtol=1e-5)
    assert (model.variances == 0).any() == fit.singular
    for effect in [*list(TERMS)[: len(model.variances) - 1], "cell"]:
        for method in ("lsw", "kh", "pr"):
            theirs = (
                fit.cell_effects(method)
                if effect == "cell"
                else fit.random_effects(TERMS[effect], method)
            )
            ours = [model.interval(effect, k, method) for k in range(len(theirs))]
            half = (theirs["upper"] - theirs["eblup"]).max()  # a limit may lie near zero
            assert_allclose(ours, theirs[["lower", "upper"]], rtol=0, atol=1e-5 * half + 1e-9)


@pytest.mark.parametrize("stratum", range(3))
@pytest.mark.parametrize("seed", range(4))
def test_of_two_maxima_it_finds_the_higher(stratum, seed):
    """The slope of x is 10 in one stratum, and 0 elsewhere."""
    rng, shape = np.random.default_rng(seed), [(6, 1, 1), (1, 5, 1), (6, 5, 1)][stratum]
    part, (row, col, _) = rng.normal(size=shape), np.indices((6, 5, 2))
    x = part + 0.1 * rng.normal(size=row.shape)
    y = 10 * part + rng.normal(size=row.shape)
    data = pd.DataFrame({"row": row.ravel(), "col": col.ravel(), "x": x.ravel(), "y": y.ravel()})
    fit = cl.fit("y ~ x + (1|row) + (1|col) + (1|row:col)", data)
    model = paper.fit(np.stack([x**0, x], axis=-1), y)  # by default REML, with interaction
    assert_allclose(model.xi, fit.fixed_effects["estimate"], rtol=1e-4)
    assert model.mse("beta", 0) == pytest.approx(
        fit.random_effects("col", "lsw")["mse"][0], rel=1e-4
    )


def test_lsw_is_the_papers_8_and_9():
    for name in ("one record a cell", "interaction"):
        model, data, _, _ = fitted(name)
        (g, h, m), (va, vb, *_, ve), noise = model.y.shape, model.variances, model.variances[2]
        a, b = (data.groupby(f)[x].first().to_numpy() for f, x in (("row", "a"), ("col", "b")))
        H_a, H_b = (1 + (x - x.mean()) ** 2 / x.var() for x in (a, b))
        assert model.mse("alpha", 3, "lsw") == pytest.approx(noise / h + va / g * H_a[3])
        assert model.mse("beta", 2, "lsw") == pytest.approx(noise / g + vb / h * H_b[2])
    assert model.mse("gamma", 7, "lsw") == pytest.approx(ve / m + (1 / g + 1 / h) * noise)


def test_it_is_short_and_runs_when_copied_out_alone(tmp_path):
    assert len(Path(paper.__file__).read_text("utf-8").splitlines()) <= 300
    shutil.copy(paper.__file__, tmp_path)
    script = """
import sys
sys.modules.update(crossedlib=None, pandas=None)
import numpy as np, paper
y = np.arange(24.0).reshape(4, 3, 2) ** 2
print(paper.fit(np.ones((4, 3, 2, 1)), y).mse("alpha", 0, "pr"))
"""
    alone = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    y = np.arange(24.0).reshape(4, 3, 2) ** 2
    assert float(alone) == pytest.approx(paper.fit(np.ones((4, 3, 2, 1)), y).mse("alpha", 0, "pr"))


Y, ONES = np.random.default_rng(0).normal(size=(4, 3, 2)), np.ones((4, 3, 2, 1))
BAD = {
    "not \\(g, h, m, p\\)": [
        (ONES[..., 0], Y),
        (ONES, Y[..., 0]),
        (ONES[1:], Y),
        (ONES[:1], Y[:1]),
    ],
    "missing": [(ONES, np.where(Y > 1, np.nan, Y)), (ONES, np.ma.masked_greater(Y, 1))],
    "interaction=False": [(ONES[:, :, :1], Y[:, :, :1])],
    "constant, or on too extreme": [(ONES, 0 * Y), (ONES, 1e80 * Y)],
    "collinear": [(ONES.repeat(2, axis=-1), Y), (np.concatenate([ONES, 0 * ONES], axis=-1), Y)],
    "tell the variances apart": [
        (ONES * np.eye(4)[:, None, None], Y),
        (ONES * np.eye(3)[:, None], Y),
        (np.eye(24)[:, ::2].reshape(4, 3, 2, 12) - np.eye(24)[:, 1::2].reshape(4, 3, 2, 12), Y),
    ],
    "nearly so": [(np.stack([Y**0, 1e6 + Y[::-1]], axis=-1), Y)],
    "no clear maximum": [(ONES, Y[..., :1].repeat(2, axis=-1))],
}


@pytest.mark.parametrize("cause", BAD)
def test_a_table_that_the_paper_does_not_cover_is_sent_to_the_library(cause):
    for X, y in BAD[cause]:
        with pytest.raises(ValueError, match=f"{cause}.*cl.fit"):
            paper.fit(X, y)


@pytest.mark.parametrize(
    "cause, arguments",
    [
        ("effect", ("gamma", 0, "lsw")),
        ("effect", ("e", 0, "lsw")),
        ("position", ("alpha", 4, "lsw")),
        ("position", ("beta", -1, "lsw")),
        ("position", ("cell", 1.0, "lsw")),
        ("method", ("alpha", 0, "kr")),
        ("confidence", ("alpha", 0, "lsw", 95)),
    ],
)
def test_a_wrong_question_is_refused(cause, arguments):
    with pytest.raises(ValueError, match=f"{cause} must"):
        paper.fit(ONES, Y, interaction=False).interval(*arguments)
