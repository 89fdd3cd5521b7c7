"""The plots draw the fit's own numbers, and their labels stay apart and stay text."""

import itertools
import tracemalloc
from statistics import NormalDist

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import crossedlib as cl
from crossedlib import plots
from crossedlib._drawing import draw_ranges, panels

plt.switch_backend("agg")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # a missing glyph, a failed layout
AWKWARD = ["$5 or $6", r"$\nope{$", "_x", "<b>x</b>", "Жизнь", "a\nb", "東京", "long " * 99 + "end"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def fitted(row, col, seed=0):
    rng = np.random.default_rng(seed)
    (i, rows), (j, cols) = pd.factorize(np.array(row)), pd.factorize(np.array(col))
    y = 2 * rng.normal(size=len(rows))[i] + 2 * rng.normal(size=len(cols))[j]
    data = pd.DataFrame({"$a$": row, "$b^$": col, "y": y + rng.normal(size=len(i))})
    return cl.fit("y ~ (1|`$a$`) + (1|`$b^$`)", data)


def grid(rows, cols):
    return fitted(*zip(*itertools.product(rows, cols), strict=True))


@pytest.fixture(scope="module")
def fit():
    return grid([f"level {k}" for k in range(90)], range(6))


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(1)
    return fitted(np.arange(50_000).repeat(2), rng.integers(150, size=100_000))


def texts(artists):
    return [artist.get_text() for artist in artists]


def assert_apart(ax, labels):
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(label) for label in labels]  # without any leader line
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_qq_draws_the_sorted_intervals_at_normal_quantiles(fit):
    ax = plots.qq(fit, "$a$", method="lsw", confidence=0.8)
    effects = fit.random_effects("$a$", "lsw", 0.8).sort_values("eblup")
    x = [NormalDist().inv_cdf((k - 3 / 8) / 90.25) for k in range(1, 91)]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[x, effects["eblup"]])
    bars = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(bars[..., 1], effects[["lower", "upper"]])
    named = {label.get_text(): label.xy[1] for label in ax.texts}
    assert named == effects["eblup"].iloc[[0, 1, 2, -3, -2, -1]].to_dict()
    assert ax.get_title() == '80% intervals by "lsw"'
    assert ax.lines[0].get_color() == plots.METHOD_COLOURS["lsw"]


@pytest.mark.parametrize("size", [(3, 2.2), (9, 7)])
def test_qq_names_clear_each_other_and_the_intervals(fit, size):
    _, ax = plt.subplots(figsize=size, layout="constrained")
    assert plots.qq(fit, "$a$", labelled=40, ax=ax) is ax
    assert len(ax.texts) >= 4
    assert_apart(ax, ax.texts)
    bars = [path.transformed(ax.transData) for path in ax.collections[0].get_paths()]
    boxes = [Text.get_window_extent(label) for label in ax.texts]
    assert not any(bar.intersects_bbox(box, filled=False) for bar in bars for box in boxes)


def test_caterpillar_puts_each_name_beside_its_interval_and_counts_the_rest(fit):
    ax = plots.caterpillar(fit, "$a$", method="naive", most=5)
    effects = fit.random_effects("$a$", "naive").sort_values("eblup", ascending=False)
    names = texts(ax.get_yticklabels())
    assert names == [*effects.index[:3], "(85 more)", *effects.index[-2:]]
    for (lower, line), (upper, _) in ax.collections[0].get_segments():
        assert [lower, upper] == effects.loc[names[int(line)], ["lower", "upper"]].tolist()
    assert ax.yaxis_inverted() and "naive" in ax.get_title()


@pytest.mark.parametrize("height", [None, 2, 6])
def test_caterpillar_names_do_not_overlap(fit, height):
    ax = height and plt.subplots(figsize=(5, height), layout="constrained")[1]
    ax = plots.caterpillar(fit, "$a$", most=90, ax=ax)
    assert height or len(ax.get_yticks()) == 90
    assert_apart(ax, ax.get_yticklabels())


def test_cells_shows_each_count_under_its_labels():
    row, col = list("aabbbbbbcccc"), list("xyxxyzzzxxyz")
    ax = plots.cells(fitted(row, col))
    rows, cols = texts(ax.get_yticklabels()), texts(ax.get_xticklabels())
    assert (rows, cols) == (list("bca"), list("xzy"))
    expected = pd.crosstab(np.array(row), np.array(col)).loc[rows, cols]
    np.testing.assert_array_equal(ax.images[0].get_array().filled(0), expected)
    assert ax.images[0].get_array().mask.sum() == 1
    assert ax.get_title().startswith("8 of 3 × 3")


def test_residual_plots_draw_the_residuals(fit):
    points = plots.residuals(fit).lines[0].get_xydata()
    np.testing.assert_array_equal(points, np.c_[fit.fitted, fit.residuals])
    ordered = plots.residuals(fit, kind="qq").lines[0].get_ydata()
    np.testing.assert_array_equal(ordered, np.sort(fit.residuals))


def test_awkward_labels_stay_text():
    fit = grid(AWKWARD, AWKWARD)
    assert_apart(ax := plots.qq(fit, "$b^$", labelled=4), ax.texts)
    assert_apart(table := plots.cells(fit), [*table.get_xticklabels(), *table.get_yticklabels()])
    assert_apart(lines := plots.caterpillar(fit, "$a$"), lines.get_yticklabels())
    for labels in (ax.texts, lines.get_yticklabels()):
        names = set(texts(labels))
        assert names > {*AWKWARD[:5], "a b"} and names & {"東京", r"\u6771\u4eac"}
        assert any(name.startswith("long") and name.endswith(" end") for name in names)
        assert not any(label.get_parse_math() for label in labels)


def test_a_variance_of_zero_names_nobody_and_an_interaction_names_cells():
    data = pd.DataFrame(itertools.product("abcde", "xyz", range(3)), columns=["a", "b", "k"])
    y = pd.Series(np.random.default_rng(0).normal(size=15).repeat(3) + 0.1 * data["k"])
    data["y"] = y - y.groupby(data["b"]).transform("mean")
    with pytest.warns(cl.CrossedWarning, match="Singular"):
        fit = cl.fit("y ~ (1|a) + (1|b) + (1|a:b)", data)
    assert not plots.qq(fit, "b").texts
    highest = " × ".join(fit.random_effects("a:b")["eblup"].idxmax())
    assert plots.caterpillar(fit, "a:b").get_yticklabels()[0].get_text() == highest


def test_large_tables_are_summarised_without_losing_the_extremes(large):
    ax = plots.qq(large, "$a$", method="naive")
    bars = ax.collections[0].get_segments()
    assert len(bars) <= 300 and bars[-1][0, 0] == ax.lines[0].get_xdata()[-1]
    assert plots.residuals(large).collections[0].get_array().sum() == large.n_obs
    tails = plots.residuals(large, kind="qq").lines[0].get_ydata()[[0, -1]]
    assert tails.tolist() == [large.residuals.min(), large.residuals.max()]

    tracemalloc.start()
    density = plots.cells(large).images[0].get_array().filled(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 50_000 * 150 / 3  # a third of the grid of all cells
    assert density.mean() == pytest.approx(large.n_obs / (50_000 * 150), rel=0.02)


@pytest.mark.parametrize(
    ("plot", "options", "cause"),
    [
        (plots.qq, {"term": "nobody"}, "nobody"),
        (plots.qq, {"term": "$a$", "labelled": -1}, "labelled"),
        (plots.caterpillar, {"term": "$a$", "method": "best"}, "best"),
        (plots.caterpillar, {"term": "$a$", "most": 1}, "most"),
        (plots.residuals, {"kind": "box"}, "box"),
    ],
)
def test_a_bad_request_is_refused_before_a_figure_is_made(fit, plot, options, cause):
    with pytest.raises(cl.CrossedError, match=cause):
        plot(fit, **options)
    assert not plt.get_fignums()


def test_no_two_labels_of_a_figure_are_alike():
    labels = [f"{'long ' * 20}{middle}{' tail' * 10}" for middle in ("336", "224")] + [7, "7"]
    _, ax = plt.subplots(figsize=(4, 3))
    draw_ranges(ax, pd.DataFrame([[1, 0, 2]] * 4, labels), "y")
    first, second, *rest = (label.get_text() for label in ax.get_yticklabels())
    assert "336" in first and "224" in second and len(set(rest)) == 2


def test_a_power_of_ten_does_not_overlap_a_long_label():
    figure, [ax] = panels(2)
    draw_ranges(ax, pd.DataFrame([[2e6, 1e6, 3e6], [4e6, 3e6, 5e6]]), "A long label " * 9)
    figure.draw_without_rendering()
    power, label = ax.xaxis.offsetText, ax.xaxis.label
    assert power.get_text() and not power.get_window_extent().overlaps(label.get_window_extent())
