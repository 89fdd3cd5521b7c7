"""Size changes nothing: a file gives one frame, warnings and refusal, however it is cut up."""

import gzip
import inspect
import random
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from crossedlib import CrossedError, read_table
from crossedlib._read import _cells, _text

KINDS = [  # of column, by the record's number
    lambda k: str(k % 7),
    lambda k: str(10**9 + 97 * k),
    lambda k: str(k % 9 / 2),
    lambda k: repr(k % 13 / 7),
    lambda k: f"subject_{k % 5:03}",
]
CELLS = [
    *["", "NA", " NA", "n/a ", "?", "#DIV/0!", "word", "Total"],
    *["Zoë", "\u00a05", "1 200", "x" * 40],
    *["007", "+5", "-0", "3", "3.50", "3.", ".5", "1e3", "1E400", "Inf", "0x1F", "1_0", "−2", "٣"],
    *["1.234", '"1,234"', '"1,5"', "(12)", "True", '"4.5"', '""', '"a ""b"", c"', '"7" ', "5\x1a"],
    *["12345678901234567891", "0.142857142857142851", "9007199254740993", "-999", "-999.0"],
    *['"t', '"t"u', '5" t', '"t\nu"', '"\n\n\n"'],
]


def random_file(seed):
    """The bytes of a table with a few oddities, and options for reading it."""
    rng = random.Random(seed)

    def sometimes(chance=0.2):
        return rng.random() < chance

    wide = sometimes(0.3)
    kinds = [rng.choice(KINDS), *rng.choices(KINDS[2:4] if wide else KINDS, k=3)]
    rows = [[kind(k) for kind in kinds] for k in range(rng.randint(3, 30))]
    for _ in range(rng.randint(0, 3)):
        rng.choice(rows)[rng.randrange(4)] = rng.choice(CELLS)
    header = ["a", "b", "c", "y"]
    if sometimes(0.3):  # row numbers, as R or pandas writes them
        rows = [[str(k), *row] for k, row in enumerate(rows)]
        header = rng.choice([[], [""], ['""']]) + header
    for _ in range(rng.randint(0, 2)):
        odd = rng.choice([[], ["  "], [""] * 9] * 3 + [["1", "2"], [*rows[0], "7"], header])
        rows.insert(rng.randint(0, len(rows)), odd)
    options = {"wide": wide, "labels": ["b"] * sometimes(), "missing": ["-999"] * sometimes(0.5)}
    if sometimes(0.1):
        options |= {"header": False, "labels": []}
    else:
        rows = [["Title"], []] * sometimes() + [header, *rows]
    separator = rng.choice([",", ",", ";", "\t", " ", "  ", " , "])
    text = rng.choice(["\n", "\r\n", "\r", "\r\r\n"]).join(map(separator.join, rows))
    return (text.replace(".", ",") if separator == ";" else text).encode(), options


def outcome(path, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = read_table(path, **options)
        except CrossedError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


def compare(seeds, path):
    """Read each file in many pieces, and whole by the plainest means. Count those not refused."""
    read = 0
    for seed in seeds:
        content, options = random_file(seed)
        path.write_bytes(content)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_text, "_BLOCK", 1 + seed % 90)
            patch.setattr(_cells, "_BATCH", 3 + seed % 9)
            patch.setattr(_cells, "_FEW", 0)
            patch.setattr(_cells, "_BATCH_BYTES", 1 + seed % 70)
            large, warned = outcome(path, **options)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_text, "_pads", lambda *_: True)  # so the csv module splits every line
            patch.setattr(_cells, "_SHORT", 0)  # and Python compares every cell
            small, also_warned = outcome(path, **options)
        assert (type(large), warned) == (type(small), also_warned), seed
        if isinstance(small, str):
            assert large == small, seed
        else:
            pd.testing.assert_frame_equal(large, small, check_exact=True, obj=f"File {seed}")
            read += 1
    return read


def test_a_large_file_is_read_as_a_small_one(tmp_path):
    assert 30 < compare(range(80), tmp_path / "t.csv") < 75


def test_the_comparison_sees_a_shortcut_that_keeps_padding(tmp_path, monkeypatch):
    monkeypatch.setattr(_text, "_pads", lambda *_: False)
    with pytest.raises(AssertionError):
        compare(range(100), tmp_path / "t.csv")


def test_the_comparison_sees_lines_counted_from_each_block(tmp_path, monkeypatch):
    plainly = _text._split_plainly
    monkeypatch.setattr(_text, "_split_plainly", lambda block, cut, _: plainly(block, cut, 1))
    with pytest.raises(AssertionError):
        compare(range(80), tmp_path / "t.csv")


def test_cells_that_share_a_hash_stay_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(_cells, "_hashed", lambda key, word: key)
    (tmp_path / "t.csv").write_text("a,y\nsubject_1,1\nsubject_2,2\nsubject_1,3\n")
    assert list(read_table(tmp_path / "t.csv")["a"]) == ["subject_1", "subject_2", "subject_1"]


def test_write_table_over_a_megabyte_with_blank_lines_and_a_wide_blank_row(tmp_path):
    k = np.arange(70_000)
    lines = ["a,site,y", *(f"{i + 1},u{i % 7},{i % 11},{i / 8}" for i in k.tolist()), ",,,,,,"]
    (tmp_path / "t.csv").write_bytes("\r\r\n".join(lines).encode())
    table = read_table(tmp_path / "t.csv", labels="site")
    assert list(table) == ["a", "site", "y"]
    assert list(table["site"]) == list(map(str, k % 11)) and list(table["y"]) == list(k / 8)


def test_a_gzip_file_over_the_limit_is_counted_and_not_held(tmp_path):
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"1,2\n" * 250_000, 1) * 50)
    tracemalloc.start()
    with pytest.raises(CrossedError, match="limit of 40 MB"):
        read_table(tmp_path / "t.gz", max_mb=40)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10e6


def test_a_grid_counts_its_labels_once_for_each_value(tmp_path):
    rows = (f"{'x' * 2000}{k}" + ",1" * 100 for k in range(50))
    (tmp_path / "t.csv").write_text("\n".join([",".join(map(str, range(101))), *rows]))
    with pytest.raises(CrossedError, match="labels repeated.*limit of 1 MB"):
        read_table(tmp_path / "t.csv", wide=True, max_mb=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,y\n" + "x" * 1_500_000 + ",1\n", "line of over 1 MB"),
        (",".join(f"c{k}" for k in range(3000)) + "\n" + "1," * 3000, "with 3,001 cell"),
        ("y\n" + "1\n" * 100_000, "with 1 cell"),
    ],
    ids=["a long line", "many columns", "one column"],
)
def test_a_shape_that_takes_more_memory_than_its_size_counts_for_more(read, content, message):
    with pytest.raises(CrossedError, match=f"{message}.*size limit"):
        read(content, max_mb=2)


def test_the_limit_admits_26_million_ratings_and_refuses_before_reading(tmp_path):
    limit = inspect.signature(read_table).parameters["max_mb"].default * 1e6
    assert limit > max(710e6, 26.1e6 * 4 * 10)
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(int(limit) + 1)  # a sparse file, which takes no room
    with pytest.raises(CrossedError, match="size limit"):
        read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("piece", "message"), [(b"x", "line of over 10 MB"), (b"1,", "line of [0-9,]+ cells or more")]
)
def test_an_endless_line_is_refused_before_it_is_held(tmp_path, piece, message):
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"a,y\n") + gzip.compress(piece * 10**6) * 30)
    tracemalloc.start()
    with pytest.raises(CrossedError, match=message):
        read_table(tmp_path / "t.gz", max_mb=100)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5e6
