"""A study with a method of one's own, other effects, every level, or maximum likelihood."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from crossedlib import CrossedError
from crossedlib.compendium import datasets
from crossedlib.compendium._paths import NOTEBOOKS
from crossedlib.compendium.simulation import (
    Scenario,
    _block,
    draw,
    fit_many,
    paper_scenarios,
    simulate,
)

EFFECTS = ["alpha", "beta", "gamma", "cell"]
LARGE = Scenario(6, 5, 100, alpha_var=1, beta_var=1, gamma_var=1)  # five tables to a chunk


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(_block, "_BLOCK_REPLICATES", 23)
    monkeypatch.setattr(_block, "_BATCH_RECORDS", 2**15)


def tables_of(scenario, replicates, seed=2025):
    blocks = _block.blocks(scenario, replicates, seed)
    samples = [draw(*chunk) for block in blocks for chunk in block.chunks()]
    return samples[0]._make(map(np.concatenate, zip(*samples, strict=True)))


def copy_of_pr(fits, effect, levels, confidence):
    return fits.intervals(effect, "pr", levels=levels, confidence=confidence)


def noisy(fits, effect, levels, confidence):
    found = copy_of_pr(fits, effect, levels, confidence)
    return found._replace(eblup=fits.alpha[:, levels], half_width=fits.rng.random(found.mse.shape))


def lines(results, **wanted):
    for column, value in wanted.items():
        results = results[results[column] == value]
    return results.drop(columns=list(wanted)).reset_index(drop=True)


def test_the_stored_study_is_what_simulate_gives():
    stored = pd.read_csv(NOTEBOOKS.parent / "reports/tables/simulation.csv")
    scenarios = [paper_scenarios(table=table)[0] for table in (3, 4, 5, 6)]
    keys = ["beta_dist", "error_dist", "g", "h", "m", "effect", "method"]
    found = simulate(scenarios)[stored.columns]
    pd.testing.assert_frame_equal(found, found[keys].merge(stored), rtol=1e-5)  # it has six digits


@pytest.mark.parametrize("table", [3, 4, 5, 6])
def test_a_tables_scenarios_are_those_printed_in_it(table):
    keys = ["g", "h", "m", "beta_dist", "error_dist"]
    printed = datasets.printed_tables().query("table == @table")[keys]
    ours = [tuple(getattr(scenario, key) for key in keys) for scenario in paper_scenarios(table)]
    assert sorted(ours) == sorted(set(printed.itertuples(index=False, name=None)))
    with pytest.raises(CrossedError, match="3, 4, 5 or 6"):
        paper_scenarios(table=7)


@pytest.mark.parametrize("levels", ["first", "all"])
@pytest.mark.parametrize("reml", [True, False])
def test_the_measures_are_their_definitions_by_name_and_by_function(levels, reml, small_batches):
    options = {"effects": EFFECTS, "levels": levels, "reml": reml, "confidence": 0.6}
    results = simulate(LARGE, replicates=40, methods=["pr", copy_of_pr], **options)
    data = tables_of(LARGE, 40)
    fits = fit_many(data.X, data.y, interaction=True, reml=reml)
    truths = data._asdict() | {"cell": data.alpha[:, :, None] + data.beta[:, None] + data.gamma}
    judged = slice(None if levels == "all" else 1)
    assert list(results.method) == ["pr", "copy_of_pr"] * 4
    for line in results.itertuples():
        found = fits.intervals(line.effect, "pr", confidence=0.6)
        eblup, mse, _, half = (part[:, judged] for part in found)
        error = abs(eblup - truths[line.effect].reshape(40, -1)[:, judged])
        own = slice(3) if line.effect == "cell" else [EFFECTS.index(line.effect)]
        expected = {
            "coverage": np.mean(error <= half),
            "coverage_se": np.std(np.mean(error <= half, axis=1)) / np.sqrt(40),
            "rlen": np.sqrt(mse).mean() / np.sqrt(np.mean(error**2)) - 1,
            "length_se": stats.sem(2 * half.mean(axis=1)),
            "at_zero": np.mean(fits.variances[:, own].sum(axis=1) == 0),
        }
        assert {key: getattr(line, key) for key in expected} == pytest.approx(expected)


def test_a_method_sees_the_studys_tables_a_batch_at_a_time(small_batches):
    def spy(fits, effect, levels, confidence):
        seen.append((fits.X, fits.y, fits.alpha, fits.rng.random(1)))
        return copy_of_pr(fits, effect, levels, confidence)

    seen, data = [], tables_of(LARGE, 40)
    simulate(LARGE, replicates=40, methods=spy, effects="beta")
    assert [len(y) for _, y, *_ in seen] == [10, 10, 3, 10, 7]
    X, y, alpha, numbers = map(np.concatenate, zip(*seen, strict=True))
    assert np.array_equal(X, data.X) and np.array_equal(y, data.y) and len(set(numbers)) == 5
    np.testing.assert_allclose(fit_many(X, y, interaction=True).alpha, alpha, atol=1e-7)


def test_records_are_drawn_again_only_when_asked_for(monkeypatch):
    monkeypatch.setattr(_block, "draw", None)
    assert len(simulate(Scenario(5, 4), replicates=5, methods=noisy, effects="alpha")) == 1


def test_records_that_are_not_those_fitted_are_refused():
    elsewhere = np.random.default_rng(1)
    scenario = Scenario(5, 4, error_dist=lambda rng, shape: elsewhere.standard_normal(shape))
    with pytest.raises(CrossedError, match="all its randomness from its rng"):
        simulate(scenario, replicates=5, methods=lambda fits, *_: fits.y)
    X, y, *_ = draw(Scenario(5, 4), 3, elsewhere)
    fits = fit_many(X, y, interaction=False)
    y += 1
    with pytest.raises(CrossedError, match="no longer the tables that were fitted"):
        _ = fits.y


@pytest.mark.parametrize("changed", ["X", "y"])
def test_records_that_were_reordered_within_cells_are_refused(changed):
    data = draw(Scenario(5, 4, 2), 3, np.random.default_rng(1))
    records = {"X": data.X.copy(), "y": data.y}
    fits = fit_many(**records, interaction=True)
    records[changed][:] = records[changed][:, :, :, ::-1].copy()
    with pytest.raises(CrossedError, match="no longer the tables that were fitted"):
        _ = fits.y


def test_a_method_that_passes_on_no_confidence_gets_the_studys():
    def plain(fits, effect, levels, confidence):
        return fits.intervals(effect, "naive", levels=levels)

    def fixed(fits, effect, levels, confidence):
        return fits.intervals(effect, "naive", levels=levels, confidence=0.95)

    methods = ["naive", plain, fixed]
    results = simulate(LARGE, replicates=5, methods=methods, effects="beta", confidence=0.5)
    ratio = stats.norm.ppf(0.975) / stats.norm.ppf(0.75)
    assert list(results.length / results.length[0]) == pytest.approx([1, 1, ratio])


@pytest.mark.parametrize("name", ["variances", "alpha"])
@pytest.mark.parametrize("in_place", [True, False])
def test_intervals_do_not_ignore_a_changed_fit(name, in_place):
    def floored(fits, *arguments):
        values = getattr(fits, name)
        setattr(fits, name, np.maximum(values, 50, out=values if in_place else None))
        return copy_of_pr(fits, *arguments)

    with pytest.raises(CrossedError, match=f"'floored'.*fits.{name} has been changed"):
        simulate(Scenario(5, 4), replicates=5, methods=floored)


def test_a_methods_stream_depends_on_the_seed_the_scenario_and_the_effect():
    def spy(fits, *arguments):
        seen.append(fits.rng.random())
        return copy_of_pr(fits, *arguments)

    seen = []
    for seed in (1, 2, 1):
        simulate([Scenario(5, 4), Scenario(4, 5)], replicates=3, methods=spy, seed=seed)
    assert len(set(seen)) == 8 and seen[:4] == seen[8:]


def test_fit_many_has_its_records_and_a_stream_that_they_seed():
    X, y, *_ = draw(Scenario(5, 4, 2), 3, np.random.default_rng(1), covariates="fixed")
    fits, same, other = (fit_many(X[0], response, interaction=True) for response in (y, y, -y))
    fits = pickle.loads(pickle.dumps(fits))
    assert np.array_equal(fits.X, X) and np.array_equal(same.y, y) and y.flags.writeable
    assert fits.rng.random() == same.rng.random() != other.rng.random()
    with pytest.raises(ValueError, match="read-only"):
        fits.y[0] = 0


def test_no_line_depends_on_the_other_methods_or_effects():
    def vandal(fits, effect, levels, confidence):
        found = noisy(fits, effect, levels, confidence)
        fits.alpha[:] = fits.variances[:] = levels[:] = 1
        return found

    run = partial(simulate, Scenario(6, 5, 2), replicates=30)
    together = run(methods=[vandal, "kh", noisy, "averaged"], effects=EFFECTS[::-1])
    for method, name in [(noisy, "noisy"), ("kh", "kh"), ("averaged", "averaged")]:
        alone = run(methods=method, effects="beta")
        assert lines(together, method=name, effect="beta").equals(
            lines(alone, method=name, effect="beta")
        )
    length = together.set_index(["method", "effect"]).length
    assert length["noisy", "beta"] != length["vandal", "beta"]  # their streams differ


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda found: found.width, "raised AttributeError"),
        (lambda found: None, "returned NoneType"),
        (lambda found: found._replace(mse=found.mse[:, 0]), r"mse of shape \(5,\).*\(5, 1\)"),
        (lambda found: found._replace(eblup=found.eblup * np.nan), "eblup that is NaN"),
        (lambda found: found._replace(mse=np.ma.masked_greater(found.mse, 0)), "mse that is NaN"),
        (lambda found: found._replace(half_width=found.mse * np.inf), "half_width that is NaN or"),
        (lambda found: found._replace(half_width=-found.mse), "negative half_width"),
        (lambda found: found._replace(mse=-found.mse), "negative mse"),
        (tuple, "returned tuple"),
        (lambda found: found._replace(mse=found.mse * 1j), "mse that is not all real"),
    ],
)
def test_a_bad_method_is_named_with_its_scenario(spoil, message):
    def mine(*arguments):
        return spoil(copy_of_pr(*arguments))

    scenario = Scenario(5, 4, beta_dist="mixture", name="pilot")
    where = r"'mine', for alpha in the scenario 'pilot' \(g=5, h=4, m=1, beta_dist=mixture\)"
    with pytest.raises(CrossedError, match=f"{where}.*{message}"):
        simulate(scenario, replicates=5, methods=["lsw", mine])


def lsw(*arguments):
    return copy_of_pr(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": [lsw]}, "'lsw' is already in use"),
        ({"methods": [noisy, partial(noisy)]}, "'noisy' is already in use"),
        ({"methods": [type("LSW", (), {})]}, "'LSW' is already in use"),
        ({"methods": {"lsw": noisy}}, "not a dictionary"),
        ({"methods": [3]}, "Unknown method"),
        ({"effects": ["row"]}, "effects must be some of"),
        ({"effects": []}, "effects must be some of"),
        ({"effects": ["gamma"]}, "has no interaction"),
        ({"levels": [0, 1]}, "'first' or 'all'"),
        ({"reml": "no"}, "True or False"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(CrossedError, match=message):
        simulate(Scenario(5, 4), **options)


@pytest.mark.parametrize(
    ("term", "shape"), [("alpha", (5,)), ("beta", (4,)), ("gamma", (5, 4)), ("error", (5, 4, 3))]
)
def test_a_distribution_is_asked_only_for_the_documented_shape(term, shape):
    def spy(rng, asked):
        seen.add(asked[1:])
        return rng.standard_normal(asked)

    seen = set()
    simulate(Scenario(5, 4, 3, **{f"{term}_dist": spy}), replicates=5)
    assert seen == {shape}
