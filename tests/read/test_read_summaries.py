"""Summaries under names that mean nothing are found by their values, and the remedy works."""

import numpy as np
import pandas as pd
import pytest
from summary_sheets import (
    ADDED,
    LAYOUTS,
    STATISTICS,
    WIDE,
    doubts,
    long_trials,
    melted,
    saved,
    scores,
    trials,
    with_summaries,
    words,
)

from crossedlib import CrossedError, CrossedWarning


@pytest.fixture
def advice(tmp_path):
    """What the warnings say to drop. Doing so must leave just the `records`, and no doubt."""

    def advice(frame, records=None, **options):
        path = saved(frame, tmp_path / "table.csv")
        _, said, drop = doubts(path, **options)
        assert drop or not said
        if records is not None:
            table, said, _ = doubts(path, drop=drop, **options)
            assert (sorted(table["y"]), said) == (sorted(melted(records)["y"]), [])
        return drop

    return advice


def grid(scale="measurements", rows=9, columns=6, **options):
    return scores(np.random.default_rng(0), rows, columns, scale, **options)


def under(table, **lines):
    return pd.concat([table, pd.DataFrame(lines).T.round(3)]).reset_index()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("statistic", STATISTICS)
def test_each_statistic_in_each_layout(advice, layout, statistic):
    arrange, options = LAYOUTS[layout]
    assert advice(arrange(grid(), [statistic]), grid(), **options) == ADDED[:1]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_several_statistics_together_with_holes(advice, layout):
    arrange, options = LAYOUTS[layout]
    table, names = grid(holes=0.05), ["mean", "SD", "minimum", "maximum"]
    assert advice(arrange(table, names), table, **options) == ADDED[:4]


def test_all_of_describe_above_a_grid(advice):
    lines = grid().describe().round(3).set_axis(ADDED)
    assert advice(pd.concat([lines, grid()]).reset_index(), grid(), **WIDE) == ADDED


@pytest.mark.parametrize(
    "names", [["Min", "Max"], ["Lowest", "Highest"], ["Mínimo", "Máximo"]], ids=str
)
@pytest.mark.parametrize("scale", ["scores to 9", "scores to 5"])
def test_the_extremes_of_whole_scores_need_only_a_hint(advice, names, scale):
    table = grid(scale)
    lines = dict(zip(names, [table.min(), table.max()], strict=True))
    assert advice(under(table, **lines), table, **WIDE) == names


def test_a_hint_alone_is_not_enough(advice):
    table = grid("scores to 9").rename({"Ida": "Highest", "Hal": "Q3", "Gus": "Max"})
    assert advice(table.reset_index(), **WIDE) == []


@pytest.mark.parametrize("long", [False, True])
def test_a_sort_does_not_hide_them(advice, long):
    whole = with_summaries(grid(rows=24), ["mean", "SD"]).sort_index()
    frame, options = (melted(whole), {}) if long else (whole.reset_index(), WIDE)
    assert advice(frame, grid(rows=24), **options) == ADDED[:2]


def test_a_stale_cell_and_rounded_records_do_not_hide_them(advice):
    whole = with_summaries(grid(columns=10), ["SD"])
    assert advice(whole.round(1).reset_index(), **WIDE) == ADDED[:1]
    whole = with_summaries(grid("about zero", columns=10), ["SD"])
    whole.iloc[0, 0] += 1
    assert advice(whole.reset_index(), **WIDE) == ADDED[:1]


@pytest.mark.parametrize("heads", [False, True])
def test_subtotals_of_uneven_runs(advice, heads):
    table = grid("about zero", rows=24)
    runs = [table[:5], table[5:17], table[17:]]
    parts = [[run, run.std().round(3).to_frame(ADDED[k]).T] for k, run in enumerate(runs)]
    frame = pd.concat([part for pair in parts for part in (pair[::-1] if heads else pair)])
    assert advice(frame.reset_index(), table, **WIDE) == ADDED[:3]


def test_what_stands_under_a_mean_goes_with_it_but_a_second_group_does_not(advice):
    table = grid(rows=12)
    lines = {"Mean": table.mean(), "Foo": table.mean() + 0.77 * table.std()}
    assert advice(under(table, **lines), table, **WIDE) == ["Mean", "Foo"]
    first, second = under(table[:9], Foo=table[:9].mean()), under(table[9:], Qux=table[9:].mean())
    assert advice(pd.concat([first, second]), table, **WIDE) == ["Foo", "Qux"]
    among = under(table, Mean=table.mean()).iloc[[*range(10), 12, 10, 11]]
    assert advice(among, table, **WIDE) == ["Mean"]


def test_another_quantity_far_under_the_rest(advice):
    table = grid()
    assert advice(under(table, Foo=table.std() + 20), table, **WIDE) == ["Foo"]


@pytest.mark.parametrize(
    "of_mean",
    [lambda m: m.rank(ascending=False), lambda m: 100 * m / m.max(), lambda m: m - m.mean()],
    ids=["rank", "percentage", "departure"],
)
def test_a_column_that_is_a_function_of_the_mean(advice, of_mean):
    table = grid("tenths")
    frame = table.assign(Foo=of_mean(table.mean(axis=1)).round(2)).reset_index()
    assert advice(frame, table, **WIDE) == ["Foo"]


def test_judges_with_scales_of_their_own_are_no_function_of_the_mean(advice):
    rng = np.random.default_rng(0)
    values = np.outer(rng.uniform(10, 90, 12), [0.8, 0.9, 1, 1.1, 1.2]) + rng.normal(size=(12, 5))
    frame = pd.DataFrame(values.round(1), grid(rows=12).index, [*"vwxyz"])
    assert advice(frame.reset_index(), **WIDE) == []


@pytest.mark.parametrize("own_names", [False, True])
def test_subtotals_that_share_no_label_with_their_records(advice, own_names):
    parts, names = [], []
    for (_, own), name in zip(melted(grid()).groupby("b"), ADDED, strict=False):
        names.append(name if own_names else "Foo")
        parts += [
            own,
            pd.DataFrame({"a": [names[-1]], "b": "every", "y": own["y"].mean().round(3)}),
        ]
    assert advice(pd.concat(parts), grid()) in (list(dict.fromkeys(names)), ["every"])


def test_the_total_of_a_very_long_table(advice):
    records = melted(grid(rows=240, columns=240))
    total = pd.DataFrame({"a": ["Foo"], "b": "Annton", "y": records["y"].sum()})
    assert advice(pd.concat([records, total])) == ["Foo"]


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("label", ["blank", "absent"])
def test_means_with_no_label_of_their_own_are_named_by_line(tmp_path, label, long):
    frame = trials(grid(), ["mean"]).replace({"trial": {"Foo": None}})
    frame = frame.melt(["a", "trial"], var_name="b", value_name="y") if long else frame
    options = {} if long else {**WIDE, "labels": "trial" if label == "blank" else ()}
    frame = frame.drop(columns="trial") if label == "absent" else frame
    _, said, drop = doubts(saved(frame, tmp_path / "table.csv"), **options)
    assert ("on lines 5, 9, 13" in said[0], "delete" in said[0], drop) == (True, True, [])


def test_zeros_steps_and_serial_numbers_are_no_summaries(advice):
    records = melted(grid(rows=5, columns=30))
    rng, year = np.random.default_rng(0), np.tile(np.arange(5), 30)
    zeros = records["y"] * (rng.random(150) < 0.2) * (year < 4)
    steps = np.repeat(records["y"][::5], 5).to_numpy() + 1.25 * (year > 0) + 0.37 * (year > 3)
    for y in (zeros, steps, 137.5 * np.arange(150) + 0.25):
        assert advice(records.assign(y=y)) == []


@pytest.mark.parametrize("layout", LAYOUTS)
def test_honest_tables_seldom_draw_the_warning(advice, layout):
    rng, (arrange, options) = np.random.default_rng(0), LAYOUTS[layout]
    scales = ["about zero", "tenths", "scores to 9", "scores to 5"] * 5
    drops = [advice(arrange(scores(rng, 9, 8, scale), []), **options) for scale in scales]
    assert sum(map(bool, drops)) <= 1


def honest(values):
    rows, columns = values.shape
    return pd.DataFrame(values, words(rows), [f"{w}ton" for w in words(columns)]).reset_index()


HONEST = {
    "half points": lambda r: (14 + r.normal(0, 2, (12, 1)) + r.normal(0, 0.6, (12, 5))).round() / 2,
    "even standards": lambda r: (np.arange(10, 60, 10) + r.normal(0, 0.1, (8, 5))).round(1),
    "little noise": lambda r: (r.normal(10, 0.3, 10) + r.normal(0, 0.008, (9, 10))).round(2),
    "ranks": lambda r: (np.arange(8)[:, None] + r.normal(size=(8, 5))).argsort(0).argsort(0) + 1,
    "each row's ranks": lambda r: r.normal(size=(10, 5)).argsort(axis=1) + 1,
    "shares": lambda r: (100 * r.dirichlet([5, 5, 5, 5], 12)).round(1),
}


@pytest.mark.parametrize("kind", HONEST)
def test_values_that_agree_easily_seldom_draw_the_warning(advice, kind):
    rng = np.random.default_rng(0)
    assert sum(bool(advice(honest(HONEST[kind](rng)), **WIDE)) for _ in range(20)) <= 1


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("signs", [(1, -1), (-1, 1), (1, 1)], ids=str)
def test_of_two_raters_and_their_difference_or_sum_the_raters_stay(advice, signs, place):
    table = grid(rows=20, columns=2)
    frame = table.copy()
    frame.insert(place, "Foo", (table @ np.array(signs)).round(2))
    assert advice(frame.reset_index(), table, **WIDE) == ["Foo"]


@pytest.mark.parametrize("long", [False, True])
def test_the_advice_spares_records_with_the_same_word_in_another_column(advice, long):
    frame = trials(grid(), ["range"]).replace({"a": {"Bo": "R"}, "trial": {"Foo": "R"}})
    frame = frame.melt(["a", "trial"], var_name="b", value_name="y") if long else frame
    options = {} if long else {**WIDE, "labels": "trial"}
    assert advice(frame, grid(), **options) == ["trial=R"]


def test_the_advice_spares_a_column_of_the_same_name(advice):
    table = grid().rename(columns={"Cyton": "Foo"})
    assert advice(under(table, Foo=table.std()), table, **WIDE) == ["index=Foo"]
    frame = melted(with_summaries(grid(), ["mean"])).assign(Foo="x")
    assert advice(frame, grid()) == ["a=Foo"]


@pytest.mark.parametrize("long", [False, True])
def test_limits_under_a_mean_go_with_it(advice, long):
    table = grid(rows=12)
    lines = {
        "Mean": table.mean(),
        "Foo": table.mean() - table.sem(),
        "Qux": table.mean() + table.sem(),
    }
    frame = under(table, **lines)
    frame, options = (melted(frame.set_index("index")), {}) if long else (frame, WIDE)
    assert advice(frame, table, **options) == list(lines)


@pytest.mark.parametrize(
    "statistic",
    [lambda g: g.std() / g.mean(), lambda g: g.apply(np.quantile, q=0.25, method="weibull")],
    ids=["CV as a fraction", "Minitab's quartile"],
)
def test_other_conventions_in_a_first_row(advice, statistic):
    table = (grid("about zero", rows=14, spread=0) + 2).round(2)
    frame = pd.concat([statistic(table).round(4).to_frame("Foo").T, table])
    assert advice(frame.reset_index(), table, **WIDE) == ["Foo"]


def test_subtotals_of_long_runs(advice):
    table = grid(rows=75)
    runs = [table[25 * k : 25 * k + 25] for k in range(3)]
    frame = pd.concat(under(run, **{ADDED[k]: run.mean()}) for k, run in enumerate(runs))
    assert advice(frame, table, **WIDE) == ADDED[:3]


def test_many_subtotals_with_labels_of_their_own_are_all_named(advice):
    parts = [
        pd.concat([own, own[-1:].assign(b=f"Foo {name}", y=own["y"].mean().round(3))])
        for name, own in melted(grid(rows=18)).groupby("a")
    ]
    assert len(advice(pd.concat(parts), grid(rows=18))) == 18


def test_a_mean_on_a_long_tables_first_line(advice):
    records = melted(grid())
    first = pd.DataFrame({"a": ["Foo"], "b": "Annton", "y": records["y"].mean().round(3)})
    assert advice(pd.concat([first, records]), grid()) == ["Foo"]


def test_a_word_among_numbered_trials_goes_with_their_mean(advice):
    frame = long_trials(grid("about zero"), ["mean", "mean"])
    frame.loc[frame["trial"] == "Qux", "y"] *= 0.77
    assert advice(frame, grid("about zero")) == ["Foo", "Qux"]


def test_a_column_that_is_blank_for_the_summaries_does_not_hide_them(advice):
    frame = long_trials(grid(), ["mean"])
    frame["shift"] = np.where(frame["a"] == "Ann", "early", "late")
    frame.loc[frame["trial"] == "Foo", "shift"] = None
    assert advice(frame, grid()) == ["Foo"]


def test_a_serial_number_and_a_dense_rank_are_no_scores(advice):
    table = grid("scores to 9", rows=12, columns=4)
    for column in (np.arange(1, 13), table.sum(axis=1).rank(method="dense")):
        assert advice(table.assign(Foo=column).reset_index(), table, **WIDE) == ["Foo"]


@pytest.mark.parametrize(
    "text", ["lab,Mean,Std dev\nu,1,2\nv,3,4\nw,5,7\n", "a,u,v,w\nMean,1,2,4\n"]
)
def test_a_sheet_of_nothing_but_summaries_is_read_with_a_warning(read, text):
    with pytest.warns(CrossedWarning, match="may hold averages"):
        read(text, wide=True)


def test_a_gap_among_whole_numbered_labels_is_no_summary(advice):
    records = melted(grid(rows=12))
    age = np.tile([30, 41, 52, 63, 74, np.nan], 12)
    assert advice(records.assign(age=age)) == []


def test_subtotals_with_telling_labels_of_their_own_are_all_named(advice):
    parts = [
        pd.concat([own, own[-1:].assign(b=f"{name} mean", y=own["y"].mean().round(3))])
        for name, own in melted(grid()).groupby("a")
    ]
    assert len(advice(pd.concat(parts), grid())) == 9


def test_subtotals_under_a_third_of_the_groups(advice):
    table = grid().assign(Foo=grid().mean(axis=1).round(3)[:3])
    assert advice(melted(table), grid()) == ["Foo"]


def test_a_mean_that_counts_blanks_as_zeros(advice):
    table = grid("tenths", holes=0.15)
    frame = table.assign(Foo=(table.sum(axis=1) / 6).round(2)).reset_index()
    assert advice(frame, table, **WIDE) == ["Foo"]


def test_the_advice_for_a_grid_of_percentages_works(read):
    text = "judge,u,v\nAnn,49.5%,50%\nBo,47%,51.5%\n"
    with pytest.raises(CrossedError, match="line 2.* Take the percent signs out"):
        read(text, wide=True)
    assert list(read(text.replace("%", ""), wide=True)["value"]) == [49.5, 50, 47, 51.5]


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    "names",
    ["K L M N O P Q R S", "F G H I J K L M N", "Ohio Utah Iowa SD Maine Texas Idaho Guam Yukon"]
    + ["Ann Bob Cyril Dinah Ed Flo Gus Hal Max"],
)
def test_a_mean_does_not_make_summaries_of_labels_that_could_name_one(advice, names, long):
    table = grid().set_axis(names.split())
    frame = under(table, Mean=table.mean())
    frame, options = (melted(frame.set_index("index")), {}) if long else (frame, WIDE)
    assert advice(frame, table, **options) == ["Mean"]


def test_limits_just_above_a_mean_go_with_it(advice):
    table = grid()
    lines = {"Mean+2SD": table.mean() + 2 * table.std(), "-2SD": table.mean() - 2 * table.std()}
    assert advice(under(table, **lines, Mean=table.mean()), table, **WIDE) == [*lines, "Mean"]


def test_the_advice_for_a_grids_line_of_text_works(read):
    text = "judge,u,v\nAnn,49,50\nBo,47,51\nCy,46,53\nNotes,corked,fine\n"
    with pytest.raises(CrossedError, match="line 5.* give its label to drop="):
        read(text, wide=True, header=1)
    assert len(read(text, wide=True, header=1, drop="Notes")) == 6


@pytest.mark.parametrize(("record", "mean"), [("{:.0f}", "{:.2f}"), ("{:.0f}%", "{:.2f}%")])
def test_measurements_that_stay_text_are_searched_too(advice, record, mean):
    table = grid("scores to 9", rows=3, columns=12)
    spelt = pd.concat([table.map(record.format), table.mean().map(mean.format).to_frame("Foo").T])
    assert spelt.loc["Foo"].str.contains(".00", regex=False).any()  # so 5 and 5.00 both come
    assert advice(melted(spelt)) == ["Foo"]
