"""Ranges of rank, all at once and one at a time, and the chance of being among the first."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from tables import ADDITIVE, INTERACTION, table

import crossedlib as cl
from crossedlib._results import _joint_errors
from crossedlib._results._ranks import drawn_ranks, range_quantile
from crossedlib.compendium import datasets


@pytest.mark.parametrize("keep", [1, 0.6])
def test_ranks_come_from_all_pairwise_intervals(keep):
    fit = cl.fit(ADDITIVE, table(15, 8, 1, keep=keep))
    effects, C = fit.random_effects("row", "naive")["eblup"], fit.covariance("row", "naive").values
    sd = np.sqrt(np.maximum(np.add.outer(np.diag(C), np.diag(C)) - 2 * C, 0))
    margin = stats.studentized_range.ppf(0.9, 15, np.inf) / np.sqrt(2) * sd
    beats = np.subtract.outer(effects.values, effects.values) > margin
    ranks = fit.ranks("row", "naive", confidence=0.9)
    assert 0 < beats.sum() < 15 * 14 / 2
    assert ranks["rank"].tolist() == effects.rank(ascending=False).tolist()
    assert ranks["best"].tolist() == list(1 + beats.sum(axis=0))
    assert ranks["worst"].tolist() == list(15 - beats.sum(axis=1))


@pytest.mark.parametrize(("size", "df"), [(2, 1), (3, 2.5), (20, 8), (500, 60), (20_000, np.inf)])
def test_the_range_quantile_is_scipys(size, df):
    expected = stats.studentized_range.ppf(0.95, size, df)
    assert range_quantile(0.95, size, df) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("keep", [1, 0.7])
@pytest.mark.parametrize("method", ["averaged", "naive"])
def test_between_two_levels_the_chance_is_that_of_their_contrast(keep, method):
    data = table(5, 2, 2, (1, 0, 0, 1), keep=keep)
    data["y"] += 1.5 * data["col"]
    fit = cl.fit(ADDITIVE, data)
    lead, ranks = fit.contrast("col", {1: 1, 0: -1}, method), fit.ranks("col", method, top=1)
    expected = stats.t.cdf(lead["estimate"] / np.sqrt(lead["mse"]), lead["df"])
    assert 0.6 < expected < 0.99
    assert_allclose(ranks["p_top"], [1 - expected, expected], atol=4 * ranks.attrs["mc_error"])


def test_ranges_one_at_a_time_are_those_of_independent_draws():
    fit = cl.fit(ADDITIVE, table(15, 8, 1, keep=0.6))
    law = stats.multivariate_normal(
        fit.random_effects("row")["eblup"], fit.covariance("row", "naive")
    )
    drawn = stats.rankdata(-law.rvs(50_000, random_state=1), axis=1)
    ranks = fit.ranks("row", "naive", 0.9, simultaneous=False, top=4)
    assert_allclose(ranks["p_top"], (drawn <= 4).mean(axis=0), atol=0.012)
    for outside, beyond, end in ((np.less, 1, "best"), (np.greater, -1, "worst")):
        assert outside(drawn, ranks[end].to_numpy()).mean(axis=0).max() < 0.055
        assert outside(drawn, ranks[end].to_numpy() + beyond).mean(axis=0).min() > 0.045


@pytest.mark.parametrize("pieces", [1, 7, 401])
def test_blocks_of_any_size_give_the_quantiles_of_all_the_draws(pieces):
    rng = np.random.default_rng(0)
    value, errors = rng.normal(size=300), rng.normal(size=(401, 300))
    draws = _joint_errors.Draws(len(errors), iter(np.array_split(errors, pieces)))
    best, worst, p_top = drawn_ranks(value, draws, np.inf, 0.95, 10, rng)
    drawn = stats.rankdata(-(value + errors), axis=1)
    assert_array_equal([best, worst], np.sort(drawn, axis=0)[[10, -11]])
    assert_allclose(p_top, (drawn <= 10).mean(axis=0))


@pytest.mark.parametrize("simultaneous", [True, False])
def test_lowest_first_ranks_the_negative_response(simultaneous):
    data, options = table(9, 6, 1, keep=0.8), {"simultaneous": simultaneous, "top": 3}
    lowest = cl.fit(ADDITIVE, data).ranks("row", lowest_first=True, **options)
    assert_allclose(
        lowest, cl.fit(ADDITIVE, data.eval("y = -y")).ranks("row", **options), atol=1e-4
    )
    assert lowest["p_top"].sum() == pytest.approx(3)


@pytest.mark.parametrize("method", ["averaged", "naive"])
def test_with_a_variance_of_zero_every_level_has_the_same_chance(method):
    data = table()
    data["y"] -= data.groupby("row")["y"].transform("mean")
    with pytest.warns(cl.CrossedWarning, match="Singular"):
        fit = cl.fit("y ~ (1|row) + (1|col)", data)
    ranks = fit.ranks("row", method, simultaneous=False, top=2)
    assert_allclose(ranks, [[1, 1, 6, 1 / 3]] * 6, atol=0.01)


def test_negative_directions_of_a_covariance_are_dropped():
    root = _joint_errors._square_root(np.array([[1.0, 2], [2, 1]]))
    assert_allclose(root.T @ root, np.full((2, 2), 1.5))


@pytest.mark.parametrize("density", [0.01, 0.5])
def test_a_wide_matrix_of_shared_errors_gives_way_to_a_square_root(density, monkeypatch):
    monkeypatch.setattr(_joint_errors, "BLOCK", 5_000)
    rng = np.random.default_rng(0)
    K = rng.normal(size=(30, 900)) * (rng.random((30, 900)) < density)
    K[3], K[4] = 0, K[5]  # a level that shares nothing, and two that share everything
    root = _joint_errors._quickest_root(sparse.csr_array(K))
    assert root.shape == (30, 30)
    assert_allclose(root @ root.T, K @ K.T, atol=1e-8)


def test_robust_draws_from_an_iterative_fit_have_the_exact_fits_covariance():
    data, rng = table(700, 270, 1, keep=0.08), np.random.default_rng(1)
    data["y"] += 2 * rng.normal(size=700)[data["row"]] * (data["col"] < 20)  # these err together
    with warnings.catch_warnings(action="ignore", category=cl.CrossedWarning):
        fit, exact = (cl.fit(ADDITIVE, data, engine=e).robust() for e in ("iterative", "exact"))
        targets, expected = fit._targets("col", "naive")[0], exact.covariance("col", "naive").values
    assert fit._estimate.point.sampled
    draws = _joint_errors.draw_errors(fit._method("naive"), targets, rng)
    found = sum(block.T @ block for block in draws.blocks) / draws.total
    gap = np.r_[np.full(20, 1 / 20), np.full(250, -1 / 250)]
    assert gap @ found @ gap == pytest.approx(gap @ expected @ gap, rel=0.05)
    assert_allclose(found.diagonal(), expected.diagonal(), rtol=0.06)


def test_draws_are_the_same_on_every_call_and_leave_the_random_state_alone():
    fit, state = cl.fit(INTERACTION, table(5, 4, 3, (4, 4, 2, 1))), np.random.get_state()  # noqa: NPY002
    first = fit.ranks("row:col", top=2)
    assert first.equals(fit.ranks("row:col", top=2))
    assert first.drop(columns="p_top").equals(fit.ranks("row:col"))
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


def test_on_the_bundled_ratings_ranges_one_at_a_time_are_under_half_as_wide():
    fit = cl.fit("rating ~ (1|user) + (1|movie)", datasets.movie_ratings())
    together, singly = (
        fit.ranks("movie", simultaneous=s).eval("worst - best + 1") for s in (True, False)
    )
    assert singly.mean() < together.mean() / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"top": 0}, "1 or more"),
        ({"top": 7}, "at most 6"),
        ({"top": 2.5}, "whole number"),
        ({"top": True}, "whole number"),
        ({"simultaneous": "no"}, "simultaneous must be True or False"),
        ({"lowest_first": None}, "lowest_first must be True or False"),
    ],
)
def test_bad_requests_for_ranks_are_explained(options, message):
    with pytest.raises(cl.CrossedError, match=message):
        cl.fit(ADDITIVE, table()).ranks("row", **options)


@pytest.mark.parametrize("origin", [0, 1e4, -1e7])
def test_equal_totals_tie_wherever_the_origin_lies(origin):
    data = table(30, 3, 1, (3, 1, 0, 1))
    points = data["y"].round()
    fit = cl.fit("y ~ (1|row) + (1|col)", data.assign(y=origin + points / 1000))
    expected = points.groupby(data["row"]).sum().rank(method="min", ascending=False)
    assert expected.duplicated().any() and list(fit.ranks("row")["rank"]) == list(expected)
