"""The iterative engine against the exact one, on the tables that are hardest for it."""

import io
import pickle
import sys
import warnings

import layouts
import numpy as np
import pandas as pd
import pytest
from layouts import gaps, responses
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from tables import ADDITIVE, INTERACTION, table

import crossedlib as cl
from crossedlib import _engines, _fit
from crossedlib._errors import LongWait
from crossedlib._estimator import _progress
from crossedlib._estimator._incomplete import _engine as _incomplete
from crossedlib._estimator._iterative import _conjugate, _probes, _sampled
from crossedlib._estimator._iterative import _engine as _iterative
from crossedlib.compendium import datasets

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
SIZE = _iterative.FEW_COLUMNS + 44  # enough columns for the errors to be drawn


def simulated(layout, sds=(1, 1, 0), size=SIZE):
    rng = np.random.default_rng(0)
    return responses(*layout(size, rng), rng, sds)


def both(data, formula=ADDITIVE, **options):
    return [cl.fit(formula, data, engine=engine, **options) for engine in ("iterative", "exact")]


def agree(fits):
    found = gaps(*fits)
    return all(gap < (0.03 if name == "rmse" else 0.05) for name, gap in found.items())


def skewed(size, rng):
    return layouts.skewed(3 * size, size, 8000, rng)


@pytest.mark.parametrize(
    ("layout", "sds", "formula", "reml"),
    [
        (layouts.scattered, (10, 10, 0), ADDITIVE, True),
        (layouts.neighbours, (1, 1, 0), ADDITIVE, False),
        (layouts.chain, (3, 1, 0), ADDITIVE, True),
        (layouts.islands, (1, 1, 0), ADDITIVE, True),
        (layouts.nested, (1, 10, 0), ADDITIVE, False),
        (skewed, (0.4, 0.5, 0), ADDITIVE, True),
        (layouts.islands, (1, 1, 1), INTERACTION, True),
        (layouts.islands, (1, 1, 1), INTERACTION, False),
        (layouts.scattered, (1, 1, 1), INTERACTION, True),  # with hardly a repeat to go on
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
def test_it_agrees_with_the_exact_engine(layout, sds, formula, reml):
    fits = iterative, exact = both(simulated(layout, sds), formula, reml=reml)
    assert (iterative.engine, exact.engine, iterative.converged) == ("iterative", "exact", True)
    assert agree(fits), gaps(*fits)
    stated = iterative._estimate.point.engine.correction.loglik_error
    assert iterative.loglik == pytest.approx(exact.loglik, abs=4 * stated + 1e-3)
    assert_allclose(*(fit.variance_components["se"] for fit in fits), rtol=0.03)
    assert_allclose(*(fit.fixed_effects[["se", "df"]] for fit in fits), rtol=0.03)


def test_real_ratings():
    assert agree(both(datasets.movie_ratings(), "rating ~ runtime + (1|user) + (1|movie)"))


@pytest.mark.parametrize("levelled", [["row"], ["col"], ["row", "col"]], ids=":".join)
def test_a_variance_of_zero(levelled):
    """There the default's error is all in its second-order terms."""
    data = simulated(layouts.islands, (1, 1, 1))
    if len(levelled) == 2:
        data = simulated(layouts.islands)
        data["y"] += 0.3 * (data["y"] - data.groupby(levelled)["y"].transform("mean"))
    else:
        data["y"] -= 0.9 * data.groupby(levelled)["y"].transform("mean")
    fits = both(data, INTERACTION)
    assert all(fit.variance_components.loc[":".join(levelled), "variance"] == 0 for fit in fits)
    assert agree(fits), gaps(*fits)


@pytest.mark.parametrize("fixed", ["0", "x"])
def test_a_huge_factor_crossed_with_a_tiny_one_keeps_its_second_order_terms(fixed):
    fits = both(table(2000, 3, 1, keep=0.7), ADDITIVE.replace("x", fixed))
    for method in ("averaged", "kh"):
        assert_allclose(
            *(fit.random_effects("col", method)[["mse", "df"]] for fit in fits), rtol=0.02
        )
    assert_allclose(*(fit.covariance("col") for fit in fits), rtol=0.02)


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(_sampled, "ACCURACY", 0.3), (_probes, "_TOLERANCE", 1.0)],
    ids=["too few draws", "the diagonal alone"],
)
def test_the_comparison_notices_a_short_cut(monkeypatch, module, name, value):
    monkeypatch.setattr(module, name, value)
    assert not agree(both(simulated(layouts.islands, (1, 1, 0))))


@pytest.fixture(scope="module")
def data():
    data = simulated(layouts.islands, (1, 1, 0.7))
    return data.assign(f=np.array(["a", "b", "c"])[data.index % 3])


@pytest.fixture(scope="module")
def fits(data):
    return both(data, INTERACTION.replace("x", "x + f"))


@pytest.mark.parametrize("method", ["averaged", "pr"])
def test_sums_of_effects_and_levels_never_met(fits, data, method):
    new = pd.concat([data[:200], data[:50].assign(col=data["col"] + 1), data[:5].assign(row=-1)])
    for ask in (
        lambda fit: fit.random_effects("col", method),
        lambda fit: fit.cell_effects(method),
        lambda fit: fit.predict(new, method=method),
        lambda fit: fit.predict(new, "observation", method, terms=["row"]),
        lambda fit: fit.contrast("row", {0: 1, 1: -1, 7: 0.5}, method),
        lambda fit: fit.contrast("row:col", fit.cell_counts[:3], method),
    ):
        ours, exact = map(ask, fits)
        assert_allclose(np.sqrt(ours["mse"]), np.sqrt(exact["mse"]), rtol=0.03)
        assert_allclose(ours["upper"], exact["upper"], atol=0.05)


def test_diagnostics(fits):
    assert fits[0].diagnostics["passed"].equals(fits[1].diagnostics["passed"])


@pytest.mark.parametrize("term", ["row", "col"])
def test_ranks_for_one_level_at_a_time(fits, term, monkeypatch):
    monkeypatch.setattr("crossedlib._results._joint_errors._MOST_DRAWS", 4096)
    ours, exact = (fit.ranks(term, simultaneous=False, top=30) for fit in fits)
    assert np.abs(ours["p_top"] - exact["p_top"]).max() < 5 * 2**0.5 * ours.attrs["mc_error"]
    widths = [(ranks["worst"] - ranks["best"]).mean() for ranks in (ours, exact)]
    assert widths[0] == pytest.approx(widths[1], rel=0.02)


def test_what_needs_every_pair_is_refused_before_any_work(data, monkeypatch):
    fit = cl.fit(ADDITIVE, data, engine="iterative")
    monkeypatch.setattr(_sampled.Sampler, "batch", lambda *_: pytest.fail("work began"))
    with pytest.raises(cl.CrossedError, match="iterative fit .* simultaneous=False"):
        fit.ranks("row")
    with pytest.raises(cl.CrossedError, match="iterative fit .* contrast"):
        fit.covariance("col")


def test_the_numbers_are_the_same_in_any_order_and_after_pickling(data, monkeypatch):
    state = np.random.get_state()[1].copy()
    fit, shuffled = (cl.fit(ADDITIVE, d, engine="iterative") for d in (data, data[::-1]))
    effects = fit.random_effects("row")
    monkeypatch.setattr(_sampled, "_KEPT_BYTES", 0)  # and whether or not the draws are kept
    for other in (shuffled, pickle.loads(pickle.dumps(fit))):
        assert repr(other) == repr(fit)
        assert_frame_equal(other.random_effects("row"), effects, rtol=1e-6)
    assert "The fit is iterative. Its Monte Carlo error is 0." in repr(fit)
    assert np.array_equal(state, np.random.get_state()[1])


def test_a_solve_that_does_not_converge_is_no_answer(monkeypatch):
    monkeypatch.setattr(_conjugate, "_MAX_STEPS", 3)
    with pytest.raises(cl.CrossedError, match="did not converge.*engine='exact'"):
        cl.fit(ADDITIVE, simulated(layouts.chain), engine="iterative")


def test_a_response_without_noise_is_refused(data):
    with pytest.raises(cl.CrossedError, match="exactly additive"):
        cl.fit(ADDITIVE, data.assign(y=np.sin(data["row"]) + data["col"] % 7), engine="iterative")


def test_auto_is_exact_up_to_the_limit():
    data = table(keep=0.8)
    assert [cl.fit(ADDITIVE, data, max_levels=k).engine for k in (5, 4)] == ["exact", "iterative"]
    assert cl.fit(ADDITIVE, table(), max_levels=4).engine == "exact"  # a complete table has none
    with pytest.raises(cl.CrossedError, match="5 levels.* is 4.*'iterative'.* GB .*max_levels"):
        cl.fit(ADDITIVE, data, max_levels=4, engine="exact")
    with pytest.raises(cl.CrossedError, match="engine must be one of .*, not 'fast'"):
        cl.fit(ADDITIVE, data, engine="fast")


def test_a_long_exact_fit_says_so_first(monkeypatch):
    monkeypatch.setattr(_fit, "fit_design", lambda *_, **__: "not begun")
    with pytest.warns(cl.CrossedWarning, match=r"take about \d\d seconds.*engine='iterative'"):
        cl.fit(ADDITIVE, simulated(layouts.scattered, size=9000))


@pytest.mark.parametrize("engine", _fit.ENGINES)
@pytest.mark.parametrize("keep", [1, 0.8], ids=["complete", "incomplete"])
def test_many_fixed_effects_warn_of_their_wait_on_any_engine(monkeypatch, engine, keep):
    monkeypatch.setattr(_fit, "check_layout", lambda _: pytest.fail("the wait began"))
    monkeypatch.setattr(_fit, "_LONG_WAIT", 1e-3)
    data = table(60, 10, 1, keep=keep)
    data["f"] = np.arange(len(data)) % 50
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(LongWait, match="With 50 fixed effects.* No engine avoids"),
    ):
        cl.fit(ADDITIVE.replace("x", "C(f)"), data, engine=engine)


def test_intervals_cover_past_the_exact_engines_limit():
    rng = np.random.default_rng(0)
    (row, col), (alpha, beta) = layouts.scattered(12_000, rng, 6), rng.normal(size=(2, 12_000))
    y = alpha[row] + beta[col] + rng.normal(size=len(row))
    fit = cl.fit("y ~ (1|row) + (1|col)", pd.DataFrame({"row": row, "col": col, "y": y}))
    assert fit.engine == "iterative"
    for factor, truth in (("row", alpha), ("col", beta)):
        found = fit.random_effects(factor)
        covered = np.abs(found["eblup"] - truth[found.index]) < found["upper"] - found["eblup"]
        assert covered.mean() == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 12_000))


@pytest.mark.parametrize("formula", [ADDITIVE, INTERACTION])
def test_a_head_start_leaves_two_factorisations_and_the_same_answer(formula, monkeypatch):
    data = simulated(layouts.neighbours, (1, 1, 0.7), 1000)
    data = pd.concat([data, data[::3].assign(y=data["y"] + np.sin(data.index))])
    plain, points, at = cl.fit(formula, data), [], _incomplete.IncompleteEngine.at
    monkeypatch.setattr(_engines, "_COSTLY", 900)
    monkeypatch.setattr(_incomplete.IncompleteEngine, "at", lambda *a: points.append(a) or at(*a))
    quick = cl.fit(formula, data)
    assert len(points) == 2 and quick.engine == "exact"
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert_allclose(quick.variance_components, plain.variance_components, rtol=1e-5)


def test_progress_shows_only_on_a_terminal(data, monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY", 0)
    for terminal in (False, True):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda terminal=terminal: terminal
        cl.fit(ADDITIVE, data, engine="iterative").random_effects("row")
        assert all((word in stream.getvalue()) == terminal for word in ("Fitting", "Drawing"))
