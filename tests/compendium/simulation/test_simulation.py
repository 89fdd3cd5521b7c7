"""Scenarios, their data, batched fits and the measures of a study."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crossedlib as cl
from crossedlib import CrossedError, CrossedWarning
from crossedlib._estimator import _optimise
from crossedlib._estimator._table import Table
from crossedlib._mse._methods import METHODS
from crossedlib.compendium import checks, datasets
from crossedlib.compendium._commands import _study
from crossedlib.compendium.simulation import (
    Scenario,
    _block,
    draw,
    fit_many,
    paper_scenarios,
    simulate,
)

PARTS = ["x_row", "x_col", "x_cell", "x_within"]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def records(data, replicate):
    """One replicate as a user would hold it, with its covariate in one piece."""
    i, j, _ = np.indices(data.y.shape[1:]).reshape(3, -1)
    x = 4 + data.X[replicate, ..., 1:].sum(axis=-1)
    frame = pd.DataFrame({"i": i, "j": j, "x": x.ravel(), "y": data.y[replicate].ravel()})
    return cl.decompose(frame, "x", row="i", col="j")


@pytest.mark.parametrize("m", [1, 3])
def test_the_response_is_the_papers_model(m, rng):
    data = draw(Scenario(5, 4, m), 2, rng)
    frame = records(data, 1)
    fixed = sum(slope * frame.get(part, 0) for slope, part in zip([5, 7, 3, 4], PARTS, strict=True))
    random = data.alpha[1, frame.i] + data.beta[1, frame.j] + data.gamma[1, frame.i, frame.j]
    np.testing.assert_allclose(frame.y, fixed + random + data.e[1].ravel(), atol=1e-10)
    assert data.gamma.any() == (m > 1)


def test_the_terms_and_the_covariate_have_the_papers_variances(rng):
    g, h, m = 3, 4, 2
    data = draw(Scenario(g, h, m), 20_000, rng)
    for term, variance in [(data.alpha, 9), (data.beta, 49), (data.gamma, 36), (data.e, 81)]:
        checks.mean_square(term.ravel(), variance)
    cell = 2**2 + 3**2 / m
    expected = [(1 + cell / h) * (1 - 1 / g), (1.5**2 + cell / g) * (1 - 1 / h)]
    expected += [cell * (1 - 1 / g) * (1 - 1 / h), 3**2 * (1 - 1 / m)]
    checks.mean_square(data.X[:, 0, 0, 0, 1:], expected)


def test_the_mixture_is_the_papers_and_not_the_one_with_its_weights_exchanged(rng):
    mu = -0.3 * 0.5 / 0.7
    narrow, wide = stats.norm(0.5, 1), stats.norm(mu, np.sqrt((49 - 0.375 - 0.7 * mu**2) / 0.7))
    beta = draw(Scenario(3, 100, beta_dist="mixture"), 2000, rng).beta.ravel()
    checks.distribution(beta, lambda x: 0.3 * narrow.cdf(x) + 0.7 * wide.cdf(x))
    with pytest.raises(AssertionError):
        checks.distribution(beta, lambda x: 0.7 * narrow.cdf(x) + 0.3 * wide.cdf(x))


@pytest.mark.parametrize(
    "shape", [stats.expon(loc=5, scale=7), lambda rng, shape: rng.exponential(size=shape) - 1]
)
def test_a_distribution_gives_the_shape_and_the_variance_the_scale(shape, rng):
    alpha = draw(Scenario(100, 3, alpha_dist=shape, alpha_var=4), 200, rng).alpha
    checks.distribution(alpha.ravel(), stats.expon(loc=-2, scale=2).cdf)


def test_covariates_may_be_fresh_fixed_given_or_absent(rng):
    scenario = Scenario(4, 3)
    fresh, fixed, none = (
        draw(scenario, 2, rng, covariates=kind) for kind in ("fresh", "fixed", "none")
    )
    assert not np.array_equal(*fresh.X) and np.array_equal(*fixed.X)
    assert np.array_equal(draw(scenario, 2, rng, covariates=fixed.X[0]).X, fixed.X)
    assert np.array_equal(none.X, np.ones((2, 4, 3, 1, 1)))


@pytest.mark.parametrize("shape", [(2, 3, 4, 5, 1), (3, 4, 5, 3), (2, 3, 40, 30, 7)])
def test_a_grid_reduces_as_its_records_do(shape, rng):
    columns = 1e6 + rng.standard_normal(shape)
    last = columns.reshape(-1, shape[-4], np.prod(shape[-3:]))[-1]
    expected, _ = Table.from_records(last, *np.indices(shape[-3:]).reshape(3, -1)[:2])
    table = Table.from_grid(columns)
    index = (-1,) * (len(shape) - 4)
    np.testing.assert_allclose(table.means[index], expected.means, rtol=1e-14)
    np.testing.assert_allclose(table.within[index], expected.within, atol=1e-6)


@pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("m", "interaction"), [(1, False), (3, False), (3, True)])
def test_a_replicate_gives_the_same_numbers_through_fit(m, interaction, reml, rng):
    data = draw(Scenario(6, 8, m, interaction=interaction, beta_dist="mixture"), 200, rng)
    fits = fit_many(data.X, data.y, interaction=interaction, reml=reml)
    assert fits.converged.all() and 0 < fits.singular.mean() < 1
    formula = " + ".join([*PARTS[: 3 + (m > 1)], "(1|i)", "(1|j)", *["(1|i:j)"] * interaction])
    terms = {"alpha": "i", "beta": "j", "cell": None} | ({"gamma": "i:j"} if interaction else {})
    intervals = {key: fits.intervals(*key, confidence=0.9) for key in product(terms, METHODS)}

    def same(ours, theirs):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)

    for k in (fits.singular.argmin(), fits.singular.argmax()):
        fit = cl.fit(f"y ~ {formula}", records(data, k), reml=reml)
        assert fit.singular == fits.singular[k]
        same(fits.xi[k], fit.fixed_effects.estimate)
        same(fits.variances[k], fit.variance_components.variance)
        same(fits.alpha[k], fit.random_effects("i").eblup)
        same(
            (fits.alpha[k, :, None] + fits.beta[k] + fits.gamma[k]).ravel(),
            fit.cell_effects().eblup,
        )
        for (effect, method), ours in intervals.items():
            term = terms[effect]
            one = fit.random_effects(term, method, 0.9) if term else fit.cell_effects(method, 0.9)
            same(ours.mse[k], one.mse)
            same(ours.eblup[k] + ours.half_width[k], one.upper)


def test_far_from_zero_the_default_is_halfway_between_naive_and_kr(rng):
    data = draw(Scenario(40, 40, alpha_var=100), 5, rng)
    fits = fit_many(data.X, data.y, interaction=False)
    naive, averaged, kr = (fits.intervals("alpha", m).mse for m in ("naive", "averaged", "kr"))
    checks.equal(averaged, (naive + kr) / 2)
    assert (kr > (1 + 1e-4) * naive).all()


def test_the_measures_are_their_definitions_over_every_replicate(monkeypatch):
    monkeypatch.setattr(_block, "_BLOCK_REPLICATES", 70)
    scenario = Scenario(6, 5, 2)
    samples = [draw(*each) for block in _block.blocks(scenario, 150, 3) for each in block.chunks()]
    X, y, alpha, beta, gamma = (
        np.concatenate([getattr(data, name) for data in samples])
        for name in ("X", "y", "alpha", "beta", "gamma")
    )
    assert len(np.unique(y[:, 0, 0, 0])) == 150
    fits = fit_many(X, y, interaction=True)
    truths = {"alpha": (0, alpha[:, 0]), "beta": (1, beta[:, 0]), "gamma": (2, gamma[:, 0, 0])}
    for line in simulate(scenario, replicates=150, seed=3, confidence=0.8).itertuples():
        eblup, mse, _, half = (
            part[:, 0] for part in fits.intervals(line.effect, line.method, confidence=0.8)
        )
        term, truth = truths[line.effect]
        error, root = np.abs(eblup - truth), np.sqrt(mse)
        expected = {
            "coverage": np.mean(error <= half),
            "coverage_se": np.std(error <= half) / np.sqrt(150),
            "rlen": root.mean() / np.sqrt(np.mean(error**2)) - 1,
            "rlen_mae": root.mean() / error.mean() - 1,
            "length": 2 * half.mean(),
            "length_se": stats.sem(2 * half),
            "singular": np.mean((fits.variances == 0).any(axis=1)),
            "at_zero": np.mean(fits.variances[:, term] == 0),
        }
        assert {key: getattr(line, key) for key in expected} == pytest.approx(expected)


def test_the_errors_of_the_relative_lengths_are_their_spread_between_runs():
    runs = pd.concat(
        simulate(Scenario(8, 8), replicates=300, seed=seed, methods="lsw") for seed in range(100)
    ).query("effect == 'beta'")
    for measure in ("rlen", "rlen_mae"):
        checks.mean_square(
            runs[measure] - runs[measure].mean(), (runs[f"{measure}_se"] ** 2).mean()
        )


def test_a_scenario_depends_on_the_seed_and_itself_alone():
    first, second = Scenario(5, 4), Scenario(5, 4, beta_dist="mixture")
    alone = simulate(second, replicates=30, methods=["kh"])
    among = simulate([first, second], replicates=30).query("method == 'kh'")
    pd.testing.assert_frame_equal(among[2:].reset_index(drop=True), alone, check_exact=True)
    renamed = Scenario(np.int64(5), 4, beta_dist="mixture", beta_var=49, name="mine")
    assert simulate(renamed, replicates=30, methods=["kh"]).rmse.equals(alone.rmse)
    assert not simulate(second, replicates=30, methods=["kh"], seed=1).rmse.equals(alone.rmse)
    blocks = [_block.blocks(scenario, 30, 1)[0] for scenario in (first, second)]
    assert not np.array_equal(*(draw(*next(block.chunks())).alpha for block in blocks))


def test_fits_that_do_not_converge_are_counted_and_kept(monkeypatch):
    monkeypatch.setattr(_optimise, "_MAX_STEPS", 1)
    with pytest.warns(CrossedWarning, match="of 40 fits did not converge"):
        results = simulate(Scenario(5, 4), replicates=40)
    [chunk] = _block.blocks(Scenario(5, 4), 40, 2025)[0].chunks()
    data = draw(*chunk)
    fits = fit_many(data.X, data.y, interaction=False)
    assert (results.not_converged == (~fits.converged).sum()).all()
    assert results.mae[0] == pytest.approx(np.abs(fits.alpha - data.alpha)[:, 0].mean())


def test_an_effect_may_have_no_variance():
    results = simulate(Scenario(8, 8, alpha_var=0), replicates=200, methods="averaged")
    assert results.at_zero[0] > 0.4 and results.coverage[0] > 0.95


def test_the_study_has_every_scenario_and_the_printed_tables_keys(tmp_path):
    (tmp_path / "tables").mkdir()
    _study.run(tmp_path, replicates=2, seed=1, jobs=1, scheduler=None)
    study, printed = pd.read_csv(tmp_path / "tables/simulation.csv"), datasets.printed_tables()
    keys = ["beta_dist", "error_dist", "g", "h", "m", "effect", "method"]
    assert len(set(paper_scenarios())) == 68 and len(study) == (36 * 2 + 32 * 3) * 6
    assert len(printed.merge(study, on=keys, validate="one_to_one")) == 156
    assert (
        study[["replicates", "coverage", "coverage_se", "rlen", "rlen_mae"]].notna().all(axis=None)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"g": 2}, "g must be a whole number, 3 or more"),
        ({"m": 2.5}, "m must be a whole number"),
        ({"interaction": True}, "cannot be told from the error"),
        ({"interaction": "no"}, "True or False"),
        ({"alpha_var": -1}, "alpha_var must be"),
        ({"beta_var": np.nan}, "beta_var must be"),
        ({"error_var": 0}, "error_var must be positive"),
        ({"beta_dist": "gaussian"}, "beta_dist must be 'normal'"),
        ({"beta_dist": "mixture", "beta_var": 0.1}, "needs beta_var of 0.407"),
        ({"error_dist": stats.t}, "parameters given"),
        ({"error_dist": stats.t(2)}, r"t\(2\), has no finite"),
        ({"alpha_dist": lambda size: size}, r"cannot be called as \(rng, shape\)"),
        ({"alpha_dist": lambda rng, shape: rng.normal()}, "was asked for the shape"),
        ({"alpha_dist": lambda rng, shape: np.full(shape, np.inf)}, "missing or infinite"),
    ],
)
def test_a_bad_scenario_is_refused(options, message):
    with pytest.raises(CrossedError, match=message):
        Scenario(**{"g": 5, "h": 4} | options)


def test_a_function_that_is_not_standardised_gets_a_warning():
    with pytest.warns(CrossedWarning, match="alpha_dist should have mean 0 and variance 1"):
        Scenario(5, 4, alpha_dist=lambda rng, shape: rng.exponential(size=shape))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": []}, "needs a Scenario"),
        ({"scenarios": (5, 4)}, "needs a Scenario"),
        ({"replicates": 1}, "replicates must be"),
        ({"seed": -1}, "seed must be"),
        ({"jobs": 0}, "jobs must be"),
        ({"methods": ["LSW"]}, "Unknown method"),
        ({"methods": []}, "methods is empty"),
        ({"confidence": 95}, "between 0 and 1"),
    ],
)
def test_a_bad_study_is_refused(options, message):
    with pytest.raises(CrossedError, match=message):
        simulate(**{"scenarios": Scenario(5, 4)} | options)


def test_bad_arrays_and_questions_are_refused(rng):
    X, y, *_ = draw(Scenario(5, 4), 3, rng)
    fits = fit_many(X[0], y, interaction=False)
    for call, message in [
        (lambda: draw(Scenario(5, 4), 3, 1), "default_rng"),
        (lambda: draw(Scenario(5, 4), 3, rng, covariates=X), r"shape \(5, 4, 1, p\)"),
        (lambda: fit_many(X, y[0], interaction=False), "must have the shape"),
        (lambda: fit_many(X, y, interaction=True), "cannot be told from the error"),
        (lambda: fit_many(X, y * np.nan, interaction=False), "missing or infinite"),
        (lambda: fit_many(X[..., [0, 1, 1]], y, interaction=False), "collinear"),
        (lambda: fits.intervals("gamma"), "must be one of"),
        (lambda: fits.intervals("beta", levels=[4]), "from 0 to 3"),
    ]:
        with pytest.raises(CrossedError, match=message):
            call()
