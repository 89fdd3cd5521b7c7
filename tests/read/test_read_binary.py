"""Workbooks and Parquet files."""

import datetime
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from crossedlib import CrossedError, CrossedWarning, read_table

ROWS = [["rater", "item", "y"], ["Zoë", "007", 1.234], ["Zoë", 7, 2.345], ["Ann ", 7, "3.456"]]
RECORDS = [["Zoë", "007", 1.234], ["Zoë", "7", 2.345], ["Ann", "7", 3.456]]


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [["Trial 3"], [], *ROWS]:
        book.active.append([None, *row])
    return book


@pytest.fixture
def read(tmp_path):
    def read(book, **options):
        book.save(tmp_path / "book.xlsx")
        return read_table(tmp_path / "book.xlsx", **options)

    return read


@pytest.mark.parametrize("decimal", [None, "."])
def test_a_sheet_with_a_title_a_margin_and_numbers_stored_as_text(read, book, decimal):
    table = read(book, decimal=decimal)
    assert list(table) == ROWS[0]
    assert table.to_numpy().tolist() == RECORDS


def test_the_decimal_mark_applies_to_text_cells_only(read, book):
    book.active["D6"] = "3,456"
    assert read(book, decimal=",").to_numpy().tolist() == RECORDS


def test_zeros_shown_by_a_format_and_dates_are_labels(read, book):
    book.active["C5"].number_format = "0000"
    book.active["B6"] = datetime.date(2024, 1, 5)
    table = read(book)
    assert table["item"].tolist() == ["007", "0007", "7"]
    assert table["rater"][2] == "2024-01-05"


def test_an_error_cell_is_missing_with_a_warning(read, book):
    book.active["D5"] = "#DIV/0!"
    with pytest.warns(CrossedWarning, match="'#DIV/0!' on line 5"):
        assert read(book)["y"].isna().tolist() == [False, True, False]


def test_several_sheets_need_a_choice_unless_notes_or_hidden(read, book):
    other = book.create_sheet("Notes", 0)
    other["A1"] = "Collected in May"
    assert len(read(book)) == 3
    other.append(["rater", "age", "site"])
    with pytest.raises(CrossedError, match="'Notes', 'Sheet'.*--sheet"):
        read(book)
    with pytest.raises(CrossedError, match="no sheet 'Data'"):
        read(book, sheet="Data")
    assert len(read(book, sheet="Sheet")) == 3
    other.sheet_state = "hidden"
    assert len(read(book)) == 3


def test_a_far_cell_is_over_the_limit_only_if_it_holds_something(read, book):
    book.active["XFD1048576"].number_format = "0.0"
    assert read(book).to_numpy().tolist() == RECORDS
    book.active["XFD1048576"] = 1
    with pytest.raises(CrossedError, match="1,048,576 rows and 16,384 columns.*limit"):
        read(book)


def test_formatted_blanks_count_for_nothing(read, book):
    for row in range(1, 100):
        book.active.cell(row, 16_384).number_format = "0.0"
    assert read(book, max_mb=1).to_numpy().tolist() == RECORDS


def test_a_blank_keeps_its_place_if_the_next_cell_has_no_address(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "x", "y"], ["u", 1, 2], ["v", None, 4]]:
        book.active.append(row)
    book.active["B3"].number_format = "0.0"
    book.save(tmp_path / "usual.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "usual.xlsx") as source,
        zipfile.ZipFile(tmp_path / "terse.xlsx", "w") as copy,
    ):
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(b'<c r="C3"', b"<c"))
    assert list(read_table(tmp_path / "terse.xlsx")["y"]) == [2, 4]


def test_a_workbook_is_measured_unpacked(read, book):
    for k in range(100):
        book.active.append([None, f"{k}" + "x" * 30_000, 1, 1])
    with pytest.raises(CrossedError, match="limit of 1 MB"):
        read(book, max_mb=1)


def test_a_strict_open_xml_workbook(book, tmp_path):
    book.active["B6"] = datetime.date(2024, 1, 5)
    book.iso_dates = True  # as a strict workbook stores them
    book.save(tmp_path / "usual.xlsx")
    usual, strict = "http://schemas.openxmlformats.org/", "http://purl.oclc.org/ooxml/"
    with (
        zipfile.ZipFile(tmp_path / "usual.xlsx") as source,
        zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as copy,
    ):
        for name in source.namelist():
            xml = (
                source.read(name).decode().replace("<workbook ", '<workbook conformance="strict" ')
            )
            for part in ("spreadsheetml", "officeDocument", "drawingml"):
                xml = xml.replace(f"{usual}{part}/2006/", f"{strict}{part}/")
            copy.writestr(name, xml)
        assert strict.encode() in copy.read("xl/worksheets/sheet1.xml")
    expected = [*RECORDS[:2], ["2024-01-05", "7", 3.456]]
    assert read_table(tmp_path / "strict.xlsx").to_numpy().tolist() == expected


@pytest.mark.parametrize(
    ("member", "cause"),
    [
        ("scores.csv", "zip archive of 'scores.csv'"),
        ("content.xml", "ods"),
        ("xl/workbook.bin", "xlsb"),
    ],
)
def test_another_kind_of_archive_is_named_and_not_called_damaged(tmp_path, member, cause):
    with zipfile.ZipFile(tmp_path / "table", "w") as archive:
        archive.writestr(member, "a,b")
    with pytest.raises(CrossedError, match=cause):
        read_table(tmp_path / "table")


@pytest.fixture
def parquet(tmp_path):
    pytest.importorskip("pyarrow")
    return tmp_path / "table.parquet"


def test_parquet_keeps_its_types_and_a_named_index(parquet):
    ids = pd.array([2**60 + 1, None], dtype="Int64")
    frame = pd.DataFrame({"a": ["1.10", "2"], "b": ids, "y": [1.5, 2.5]})
    frame.set_index("a").to_parquet(parquet)
    pd.testing.assert_frame_equal(read_table(parquet), frame)
    assert read_table(parquet, labels="b")["b"].dropna().tolist() == [str(2**60 + 1)]
    assert read_table(parquet, missing="2")["a"].dropna().tolist() == ["1.10"]


@pytest.mark.parametrize("kind", [f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)])
def test_parquet_ids_with_a_null_are_as_stored(parquet, kind):
    import pyarrow as pa
    import pyarrow.parquet as pq

    largest = int(np.iinfo(kind).max)
    ids = [1, None, largest - 1, largest]
    pq.write_table(pa.table({"id": pa.array(ids, kind)}), parquet)  # with no word from pandas
    assert read_table(parquet)["id"].tolist() == [1, pd.NA, largest - 1, largest]
    spelled = read_table(parquet, labels="ID")["id"].dropna().tolist()
    assert spelled == ["1", str(largest - 1), str(largest)]


@pytest.mark.parametrize("index", [["a"], ["b"], ["a", "b"]])
def test_a_parquet_index_that_copies_columns_is_left_out(parquet, index):
    frame = pd.DataFrame({"a": ["u", "v"], "b": pd.array([7, 3], "Int64"), "y": [1.5, 2.5]})
    frame.set_index(index, drop=False).to_parquet(parquet)
    pd.testing.assert_frame_equal(read_table(parquet), frame)
    frame.set_index(index, drop=False).drop(columns=index[0]).to_parquet(parquet)
    pd.testing.assert_frame_equal(read_table(parquet), frame, check_like=True)


def test_a_parquet_index_that_differs_from_its_namesake_is_refused(parquet):
    pd.DataFrame({"a": ["u", "v"]}, pd.Index(["w", "x"], name="a")).to_parquet(parquet)
    with pytest.raises(CrossedError, match="several columns called 'a'"):
        read_table(parquet)


def test_a_parquet_grid(parquet):
    pd.DataFrame({"u": [1, 2], "v": [None, 4.5]}, index=["a", "b"]).to_parquet(parquet)
    records = [["a", "u", 1], ["b", "u", 2], ["b", "v", 4.5]]
    assert read_table(parquet, wide=True).to_numpy().tolist() == records


@pytest.mark.parametrize(("decimal", "value"), [(".", 2175), (",", 2.175)])
def test_numbers_stored_as_text_in_a_parquet_grid_follow_the_decimal_mark(parquet, decimal, value):
    grid = pd.DataFrame({"u": ["2,175", None], "v": [1.5, 4.5]}, index=["a", "b"])
    grid.to_parquet(parquet)
    with pytest.raises(CrossedError, match="'u' has '2,175' on row 1.*--decimal"):
        read_table(parquet, wide=True)
    assert read_table(parquet, wide=True, decimal=decimal)["value"].tolist() == [value, 1.5, 4.5]


@pytest.mark.parametrize("values", [[0] * 200_000, ["x" * 1000] * 5000])
def test_parquet_is_measured_unpacked(parquet, values):
    pd.DataFrame({"y": values}).to_parquet(parquet)
    assert parquet.stat().st_size < 100_000
    with pytest.raises(CrossedError, match="limit of 1 MB"):
        read_table(parquet, max_mb=1)


def test_parquet_that_cannot_be_read(parquet, monkeypatch):
    pd.DataFrame({"y": [1.0]}).to_parquet(parquet)
    parquet.write_bytes(parquet.read_bytes()[:-20])
    with pytest.raises(CrossedError, match="damaged"):
        read_table(parquet)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(CrossedError, match="needs pyarrow"):
        read_table(parquet)


def test_stored_lists_are_not_taken_for_labels(parquet):
    pd.DataFrame({"tags": [[1], [2, 3]], "a": ["u", "v"], "y": [1.5, 2]}).to_parquet(parquet)
    assert read_table(parquet).shape == (2, 3)
