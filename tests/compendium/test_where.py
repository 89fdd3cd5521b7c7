"""`--where`, through `report.selected`. Expected records come from pandas's own comparisons."""

import numpy as np
import pandas as pd
import pytest

import crossedlib as cl
from crossedlib.compendium.report import selected

DATA = pd.DataFrame(
    {
        "lab": ["L1", "L2", "L3", "L4", "L1", "L2"],
        "rt": [900, 2000, 2500, 150, 10_000, 1999.5],
        "block": ["9", "10", "11", "2", "9", "10"],
        "day": [f"2020-01-{day:02}" for day in (1, 5, 9, 13, 17, 21)],
    }
)


@pytest.mark.parametrize(
    ("where", "query"),
    [
        (["lab!=L4"], "lab != 'L4'"),
        (["lab != L4", "LAB!=L1"], "lab not in ['L1', 'L4']"),
        ([" lab = L1 ", "lab=L2", "rt>=2000"], "lab in ['L1', 'L2'] and rt >= 2000"),
        (["lab=L1", "lab=L2", "lab!=L2"], "lab == 'L1'"),
        (["rt<2000"], "rt < 2000"),
        (["rt <= 2e3", "rt > 150"], "150 < rt <= 2000"),
        (["rt<2500", "rt<1000"], "rt < 1000"),
        (["rt!=2000"], "rt != 2000"),
        (["block<10"], "block in ['2', '9']"),
        (["day>=2020-01-13"], "day >= '2020-01-13'"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_each_sign_keeps_what_pandas_keeps(where, query):
    pd.testing.assert_frame_equal(selected(DATA, where), DATA.query(query))


def test_the_page_is_told_each_condition():
    said = selected(DATA, ["rt <= 2000", "lab != L4"]).attrs["where"]
    assert said == "lab is not “L4” and rt is at most 2000"


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("x!=1", [0]),  # the column "x!", as ever
        ("x != 1", [0, 1]),
        ("age<5=yes", [1]),
        ("age<5!=yes", [0, 2]),
        ("age=<5", [0]),
        ("age!=>=9", [0, 2]),
        ("age= a=b", [2]),
        ("p=q>1", [1, 2]),
    ],
)
def test_a_header_or_a_value_may_hold_signs_and_spaces(condition, kept):
    columns = {"x": [3, 2, 1], "x!": [1, 2, 3], "age": ["<5", ">=9", " a=b"], "p=q": [1, 2, 3]}
    data = pd.DataFrame(columns | {"age<5": ["no", "yes", "no"]})
    assert list(selected(data, condition).index) == kept


@pytest.mark.parametrize("dtype", ["float64", "Int64", "object"])
@pytest.mark.filterwarnings("error")
def test_a_missing_value_passes_only_not_equal_and_is_counted(dtype):
    data = pd.DataFrame({"rt": pd.Series([1, None, 3, None], dtype=dtype)})
    assert list(selected(data, "rt=1").index) == [0]
    with pytest.warns(cl.CrossedWarning, match="missing in 2 .* keeps"):
        assert list(selected(data, "rt!=1").index) == [1, 2, 3]
    with pytest.warns(cl.CrossedWarning, match="missing in 2 .* leaves out"):
        assert list(selected(data, "rt>1").index) == [2]


@pytest.mark.parametrize("sign", ["=", "!="])
@pytest.mark.parametrize(("one", "other"), [("noun", "Noun"), ("noun", "noun "), ("1", "01")])
@pytest.mark.filterwarnings("error")
def test_a_look_alike_is_named_with_a_remedy_that_works(sign, one, other):
    data = pd.DataFrame({"region": [one, other, "verb"]})
    with pytest.warns(cl.CrossedWarning, match=f"such as 'region{sign}{other}'"):
        selected(data, f"region{sign}{one}")
    both = selected(data, [f"region{sign}{one}", f"region{sign}{other}"])
    assert list(both.index) == ([0, 1] if sign == "=" else [2])


def test_labels_that_never_had_a_word_among_them_keep_their_spelling():
    data = pd.DataFrame({"pair": ["1,2", "1,3", "2,3"], "k": [1, 1, 2]})
    assert list(selected(data, "k=1")["pair"]) == ["1,2", "1,3"]


def test_the_remedy_for_a_word_among_numbers_works():
    data = pd.DataFrame({"rt": ["1", "lost", "3"]})
    with pytest.raises(cl.CrossedError, match="'rt!=lost'"):
        selected(data, "rt<2")
    assert list(selected(data, ["rt<2", "rt!=lost"]).index) == [0]


def test_declared_labels_keep_their_spelling_once_the_words_are_gone():
    data = pd.DataFrame({"pair": ["1,2", "1,3", "other"]})
    data.attrs["labels"] = ["pair"]
    assert list(selected(data, "pair!=other")["pair"]) == ["1,2", "1,3"]


def test_a_number_and_its_text_are_one_label():
    assert len(selected(pd.DataFrame({"k": [1, "1", 2]}), "k=1")) == 2


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        ("rt<2,000", "no comma"),
        ("lab<L3", "with = or !="),
        ("lab<3", "choose among them with = or !="),
        ("lab!=L9", "No record has"),
        ("labs != L1", "no column 'labs'"),
        ("rt<0", "no record where rt is below 0"),
    ],
)
def test_refusals(condition, cause):
    with pytest.raises(cl.CrossedError, match=cause):
        selected(DATA, condition)


@pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
@pytest.mark.parametrize("measures", [["time", "answer"], ["time", "size", "answer"]])
@pytest.mark.parametrize(("mark", "decimal"), [(".", None), (",", None), (",", ",")])
def test_a_column_is_numbers_once_the_other_measures_are_gone(tmp_path, measures, mark, decimal):
    levels = [measures, list("abcdef"), list("wxyz")]
    data = pd.MultiIndex.from_product(levels, names=["measure", "a", "b"]).to_frame(index=False)
    y = pd.Series(np.random.default_rng(0).normal(10, size=len(data)).round(2))
    cells = y.map("{:.2f}".format).mask(data["measure"] == "answer", "yes")
    cells[[0, 5]], y[[0, 5]] = ["NA", "-99.0"], np.nan
    data.assign(y=cells.str.replace(".", mark)).to_csv(tmp_path / "d.csv", sep=";", index=False)
    read = cl.read_table(tmp_path / "d.csv", decimal=decimal, missing=-99)
    for where, kept in ((["measure=time"], y.notna()), (["y<11", "measure=time"], y < 11)):
        formula = "y ~ (1|a) + (1|b)"
        expected = cl.fit(formula, data.assign(y=y)[kept & (data["measure"] == "time")])
        assert cl.fit(formula, selected(read, where)).loglik == pytest.approx(expected.loglik)


@pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")
@pytest.mark.parametrize(("decimal", "first"), [(None, "1,250"), (",", "1.250"), (".", "1250")])
def test_a_comma_that_could_mark_thousands_is_left_to_decimal(tmp_path, decimal, first):
    (tmp_path / "d.csv").write_text("m;y\nt;1,250\nt;2,500\nw;yes\nw;no\n")
    assert selected(cl.read_table(tmp_path / "d.csv", decimal=decimal), "m=t")["y"][0] == first
