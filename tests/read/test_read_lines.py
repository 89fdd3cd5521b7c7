"""Lines that are no records: repeated headings, units and summaries. Each remedy is tried."""

import ast
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

from crossedlib import CrossedError, CrossedWarning, read_table

SHEET = {"wide": ["part", "operator", "y"], "labels": "trial"}
READINGS = np.random.default_rng(0).normal(50, 1, (3, 3, 6)).round(2)  # operator, trial, part
STATISTICS = {"mean": np.mean, "sum": np.sum, "range": np.ptp, "SD": np.std}


def gauge_rows(**summaries):
    rows = [["operator", "trial", *range(1, 7)]]
    for who, own in zip(["Ana", "Ben", "Cy"], READINGS, strict=True):
        rows += [[who, trial, *values] for trial, values in enumerate(own.tolist(), start=1)]
        for label, statistic in summaries.items():
            rows.append([who, label, *STATISTICS[statistic](own, axis=0).round(3).tolist()])
    return rows


def long_rows(**summaries):
    records = [
        [*row[:2], f"P{k}", row[k + 2]] for k in range(6) for row in gauge_rows(**summaries)[1:]
    ]
    return [["operator", "trial", "part", "y"], *records]


def csv(rows):
    return "".join(",".join("" if c is None else str(c) for c in row) + "\n" for row in rows)


@pytest.fixture
def sheet(tmp_path):
    def sheet(rows, merged=(), **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(tmp_path / "book.xlsx")
        return read_table(tmp_path / "book.xlsx", **options)

    return sheet


@pytest.fixture(params=["text", "workbook"])
def either(request, read, sheet):
    return sheet if request.param == "workbook" else lambda rows, **o: read(csv(rows), **o)


def advised(caught):
    """What the warnings say to give as `drop`."""
    lists = [re.search(r"drop=(\[.*\])", str(warning.message))[1] for warning in caught]
    return [name for names in lists for name in ast.literal_eval(names)]


def holds_the_readings(table):
    return sorted(table["y"]) == sorted(READINGS.ravel())


@pytest.mark.parametrize(("rows", "options"), [(gauge_rows(), SHEET), (long_rows(), {})])
@pytest.mark.parametrize("title", [None, "Gauge study", "Second day"])
def test_a_repeated_header_is_left_out_with_its_title(either, rows, options, title):
    again = [str(name).title() for name in rows[0]]
    stacked = [["Gauge study"], *rows[:4], *[[title]] * bool(title), again, *rows[4:]]
    with pytest.warns(CrossedWarning, match="lines 6, 7, " if title else "line 6, "):
        table = either(stacked, **options)
    pd.testing.assert_frame_equal(table, either(rows, **options))


def test_a_stacked_sheet_with_other_columns_is_not_taken_for_the_same(read):
    with pytest.raises(CrossedError, match="Line 4 .* other columns"):
        read("a,b,y\nu,p,1\nv,q,2\nb,a,y\np,v,3\nq,u,4\n", header=1)
    with pytest.warns(CrossedWarning, match="Line 4 .* other columns"):
        read("judge,1,2,3\nAnn,7,5,6\nBo,6,5,4\njudge,4,5,6\nCy,5,5,7\n", wide=True)


def test_scores_that_equal_the_headers_numerals_are_kept(read):
    assert len(read("judge,1,2,3\nAnn,3,1,2\nBo,1,2,3\n", wide=True)) == 6
    with pytest.warns(CrossedWarning, match="header's come again on line 3"):
        assert len(read("May,1,2,3,4,5\nAnn,3,1,2,2,4\nJune,1,2,3,4,5\n", wide=True)) == 10


@pytest.mark.parametrize(
    ("rows", "units", "options"),
    [(gauge_rows(), [None, None, *["mm"] * 6], SHEET), (long_rows(), ["-", "no.", "-", "mm"], {})],
)
def test_the_advice_for_a_line_of_units_works(either, rows, units, options):
    rows = [rows[0], units, *rows[1:]]
    with pytest.raises(CrossedError, match="header=1 .* units"):
        either(rows, **options)
    with pytest.warns(CrossedWarning, match="line 2 .* units"):
        assert holds_the_readings(either(rows, header=1, **options))


@pytest.mark.parametrize(("rows", "options"), [(gauge_rows, SHEET), (long_rows, {})])
@pytest.mark.parametrize(
    "summaries",
    [
        {"Average": "mean", "Range": "range"},
        {"Range": "range"},
        {"Mittel": "mean", "SD": "SD"},
        {"Mittel": "mean", "Spanne": "range"},
        {"Summe": "sum"},
        {"4": "mean"},
    ],
    ids=str,
)
def test_summaries_of_each_operator_are_named_and_dropped(either, rows, options, summaries):
    with pytest.warns(CrossedWarning, match=r"'trial' has .* on lines [56], ") as caught:
        either(rows(**summaries), **options)
    assert holds_the_readings(either(rows(**summaries), drop=advised(caught), **options))


@pytest.mark.parametrize("names", ["Mean SD", "Overall", "All", "n", "Min Max", "Ana_Total"])
@pytest.mark.parametrize("place", [1, 55])
def test_summaries_at_either_end_of_a_long_file(read, names, place):
    rows = long_rows()
    rows[place:place] = [[name.replace("_", " "), 1, "P1", 3.5] for name in names.split()]
    rows = [["Anabel" if cell == "Ben" else cell for cell in row] for row in rows]
    with pytest.warns(CrossedWarning, match=f"'operator' has .* on lines? {place + 1}") as caught:
        read(csv(rows))
    assert holds_the_readings(read(csv(rows), drop=advised(caught)))


@pytest.mark.parametrize("turned", [False, True])
def test_a_subtotal_inside_a_grid_and_a_rank_beside_it(read, turned):
    grid = pd.DataFrame(READINGS.reshape(9, 6), [f"{k}x" for k in "abcdefghi"], [*"UVWXYZ"])
    grid = pd.concat([grid[:4], grid[:4].mean().round(3).to_frame("North").T, grid[4:]])
    grid["Rank"] = grid.mean(axis=1).rank()
    text, names = (grid.T if turned else grid).to_csv(), ["a", "b", "y"]
    with pytest.warns(CrossedWarning) as caught:
        read(text, wide=names)
    assert holds_the_readings(read(text, wide=names, drop=advised(caught)))


@pytest.mark.parametrize(
    "labels",
    ["y n", "K L M N", "CA NY SD", "Ann Bob Max", "some all", "Total_Recall Up Heat"]
    + ["Control P K N", "Python Julia R", "Poor Average Good", "Below_average Average Top"],
)
def test_ordinary_labels_are_not_summaries(read, labels):
    rows = [[label.replace("_", " "), k] for k, label in enumerate(labels.split() * 2)]
    assert len(read(csv([["a", "y"], *rows]))) == len(rows)


@pytest.mark.parametrize("digits", [0, 1, 2])
def test_honest_values_are_not_taken_for_means(read, digits):
    rng, rows = np.random.default_rng(0), long_rows()
    with warnings.catch_warnings(action="error"):
        for _ in range(10):
            scores = rng.normal(4, 1, 54).round(digits)
            read(csv([rows[0], *([*row[:3], y] for row, y in zip(rows[1:], scores, strict=True))]))


def test_a_value_that_every_subject_shares_is_no_evidence_of_a_mean(read):
    doses = {"low": 0.5, "mid": 1.5, "high": 2.5}
    rows = [[f"s{k}", label, dose] for k in range(30) for label, dose in doses.items()]
    assert len(read(csv([["subject", "level", "dose"], *rows]))) == 90


def test_each_stacked_sheet_loses_its_units(read):
    header, *rows = long_rows()
    top = [header, ["-", "no.", "-", "mm"]]
    with pytest.warns(CrossedWarning) as caught:
        assert holds_the_readings(read(csv([*top, *rows[:9], *top, *rows[9:]]), header=1))
    assert "lines 2, 13 " in str(caught[-1].message)


def test_a_first_record_of_missing_codes_is_no_line_of_units(read):
    header, *rows = gauge_rows()
    with pytest.warns(CrossedWarning, match="no value for operator 'Di'"):
        read(csv([header, ["Di", "x", *["lost"] * 6], *rows]), header=1, missing="lost", **SHEET)


def test_one_drop_takes_a_column_of_means_and_the_lines_of_means(read):
    header, *rows = gauge_rows(Mean="mean")
    rows = [[*header, "Mean"], *([*row, np.mean(row[2:]).round(3)] for row in rows)]
    assert holds_the_readings(read(csv(rows), drop="Mean", **SHEET))


def test_a_numeral_drops_no_line_without_its_column(read):
    with pytest.raises(CrossedError, match="no column '3'"):
        read(csv(long_rows()), drop="3")


def test_a_blank_merged_range_copies_nothing(sheet):
    rows = [["a", "b", "y"], ["u", "p", 1], [], ["v", "q", 2], ["w", "p", 3]]
    assert list(sheet(rows, ["A3:C3"])["y"]) == [1, 2, 3]


def test_missing_is_no_way_to_leave_out_a_summary(read):
    with pytest.warns(CrossedWarning, match="values were kept.*--drop Mean"):
        read(csv(gauge_rows(Mean="mean")), missing="Mean", **SHEET)


def test_drop_means_a_column_before_a_label(read):
    assert len(read("a,n,y\nn,1,1\nv,2,2\n", drop="n")) == 2
    assert len(read(csv(gauge_rows()), drop="3", **SHEET)) == 9 * 5


def test_the_advice_for_an_unheaded_column_of_means_works(read, sheet):
    header, *rows = gauge_rows()
    rows = [[*row, round(np.mean(row[2:]), 3)] for row in rows]
    with pytest.raises(CrossedError, match="--drop column_9"):
        sheet([header, *rows], **SHEET)
    assert holds_the_readings(sheet([header, *rows], drop="column_9", **SHEET))
    with pytest.raises(CrossedError, match="one cell more .* such as Mean"):
        read(csv([header, *rows]), **SHEET)
    assert holds_the_readings(read(csv([[*header, "Mean"], *rows]), drop="Mean", **SHEET))
    like_r = [["id", *header[2:]], *([f"s{k}", *row[2:]] for k, row in enumerate(rows))]
    with pytest.warns(CrossedWarning) as caught:
        read(csv(like_r), wide=True)
    assert "headings were moved" in str(caught[0].message)


def named_once():
    return [[None if row[1] in (2, 3) else row[0], *row[1:]] for row in gauge_rows()]


def test_a_label_written_once_is_pointed_out(either):
    with pytest.warns(CrossedWarning, match="'operator' is blank on lines 3, 4, 6, 7, 9 and 1"):
        either(named_once(), **SHEET)


def test_a_merged_label_holds_throughout_but_a_title_or_note_does_not(sheet):
    rows = [["Gauge study"], *named_once(), ["Checked in May"]]
    with pytest.warns(CrossedWarning, match="no value for operator 'Checked in May'"):
        table = sheet(rows, ["A1:H1", "A3:A5", "A6:A8", "A9:A11", "A12:H12"], **SHEET)
    pd.testing.assert_frame_equal(table, sheet(gauge_rows(), **SHEET))


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize(("merged", "lines"), [("C2:C4", "lines 3, 4,"), ("C2:D2", "line 2,")])
def test_a_merged_measurement_is_not_silently_made_replicates(sheet, whole, merged, lines):
    rows = [[round(c) if whole and type(c) is float else c for c in row] for row in gauge_rows()]
    with pytest.warns(CrossedWarning, match=f"merged number was read again on {lines}"):
        sheet(rows, [merged], **SHEET)


def test_merged_numerals_are_labels_except_in_the_last_column(sheet):
    rows = [["part", "trial", "y"], [1, "a", 7], [1, "b", 8], [2, "a", 5], [2, "b", 3]]
    assert list(sheet(rows, ["A2:A3", "A4:A5"])["part"]) == [1, 1, 2, 2]
    with pytest.warns(CrossedWarning, match="merged number"):
        sheet(rows, ["C2:C3", "C4:C5"])


@pytest.mark.parametrize("mark", ['"', "ditto", "same", '-"-', "^", "wie oben"])
def test_a_ditto_mark_is_pointed_out(sheet, mark):
    with pytest.warns(CrossedWarning, match="'operator' has .* on lines 3, 4, .* label above"):
        sheet([[cell or mark for cell in row] for row in named_once()], **SHEET)


@pytest.mark.parametrize("mark", ["^", "do.", "as above", "-do-", "(cont'd)", "- '' -"])
def test_one_ditto_mark_is_enough_if_it_is_spelt_like_one(read, mark):
    rows = gauge_rows()
    rows[5][0] = mark
    with pytest.warns(CrossedWarning, match="'operator' has .* on line 6, .* label above"):
        read(csv(rows), **SHEET)


@pytest.mark.parametrize(
    "labels",
    ["A x x B x C x x x D x", "A x x B x x A x x B x x", "A x x B x C D x x E F x"],
    ids=["uneven", "recurring", "some alone"],
)
def test_any_word_under_each_label_may_be_a_ditto_mark(read, labels):
    with pytest.warns(CrossedWarning, match="'a' has 'x' on lines 3, 4, 6"):
        read(csv([["a", "y"], *([label, 1] for label in labels.split())]))


@pytest.mark.parametrize(
    "labels",
    [
        "new same new same same new",
        "+ ++ + ++ + +",
        "late nil nil nil redone nil late nil nil nil nil",
    ]
    + ["below above below above", "u control v control w control", "sane same sale sake"],
)
def test_a_common_category_is_no_ditto_mark(read, labels):
    rows = [[label, 1] for label in labels.split()]
    assert len(read(csv([["a", "y"], *rows]))) == len(rows)


def test_a_last_column_of_remarks_may_be_mostly_blank(read):
    assert len(read("a,y,note\nu,1,redone\nv,2,\nu,3,late\nv,4,\n")) == 4


@pytest.mark.parametrize(
    ("width", "start", "corner"), [(3, 1, "June"), (6, 7, "June"), (6, 7, "Tray 2"), (3, 1, None)]
)
def test_a_stacked_grid_with_another_corner_or_other_numerals_is_doubted(
    read, width, start, corner
):
    values = READINGS[0, :, :width].tolist()
    rows = [range(1, width + 1), *values, range(start, start + width), *values]
    if corner:
        labels = ["May", *"abc", corner, *"def"]
        rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
    with pytest.warns(CrossedWarning) as caught:
        read(csv(rows), wide=True, header=1, row_labels=bool(corner))
    assert "header's come again on line 5" in str(caught[0].message)


def test_a_point_among_words_and_semicolons_is_doubted(read):
    text = "q;y\nscore;22.879\nscore;950\nnote;corked\n"
    with pytest.warns(CrossedWarning, match="'22.879' on line 2.*--decimal ,"):
        read(text)
    assert read(text.replace(";", ","))["y"][0] == "22.879"


def test_a_point_among_words_and_decimal_commas_is_doubted(read):
    text = "x;y\n7,5;950\n8;1.200\n9;lost\n"
    with pytest.warns(CrossedWarning, match="'1.200' on line 3.*--decimal ,"):
        read(text)
    assert list(read(text, decimal=",", missing="lost")["y"][:2]) == [950, 1200]
    assert read(text.replace("7,5", "7.5"))["y"][1] == "1.200"


@pytest.mark.parametrize(
    ("other", "y", "meant"),
    [
        (20.5, ["12,947", "12,916"], [12.947, 12.916]),
        (1, [12.5, "12,916"], [12.5, 12.916]),
        (1, [1.234, "12,916"], [1.234, 12.916]),
        (1, [1.234, "12,5"], [1.234, 12.5]),
    ],
)
def test_true_numbers_do_not_show_the_decimal_mark_of_text(sheet, other, y, meant):
    rows = [["a", "x", "y"], *(["u", other, cell] for cell in y)]
    with pytest.raises(CrossedError, match="on line [23].*--decimal ,"):
        sheet(rows)
    assert list(sheet(rows, decimal=",")["y"]) == meant


def test_text_shows_the_decimal_mark_of_text_and_not_of_true_numbers(sheet):
    table = sheet([["a", "x", "z", "y"], ["u", 1.234, "7,5", "12,947"], ["v", 2.345, "8", "1,000"]])
    assert table[["x", "z", "y"]].to_numpy().tolist() == [[1.234, 7.5, 12.947], [2.345, 8, 1]]


def test_a_ditto_mark_is_found_far_down_a_file(read):
    rows = [[f"s{k % 40}", 1] for k in range(2000)]
    with pytest.warns(CrossedWarning, match="'〃' on line 2002"):
        read(csv([["a", "y"], *rows, ["〃", 1]]))


def test_a_total_among_labels_that_are_decimals_is_named(read):
    rows = [[dose, f"s{k}", k + dose] for dose in (0.5, 1.5, 2.5) for k in range(10)]
    with pytest.warns(CrossedWarning, match="'dose' has 'Total' on line 32"):
        read(csv([["dose", "subject", "y"], *rows, ["Total", "s0", 7.25]]))
