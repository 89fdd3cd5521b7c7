"""A chapter that a reader adds to the book has a number and files of its own."""

import pytest

import crossedlib as cl
from crossedlib.compendium._build._contents import chapters, check_own_files, own_prefix
from crossedlib.compendium._build._execute import execute
from crossedlib.compendium._paths import NOTEBOOKS

CHAPTER = """# %% tags=["parameters"]
prefix = "12_"

# %%
import matplotlib.pyplot as plt, pandas as pd
from crossedlib.compendium import book
book.start(".")
book.save(pd.DataFrame({"x": [1]}), f"{prefix}table")
book.figure(plt.subplots()[0], f"{prefix}figure", alt="Nothing.")
"""


@pytest.mark.parametrize(
    ("name", "fault"),
    [("11_mine", "same number as '11_movies'"), ("mine", "two digits"), ("5_mine", "two digits")],
)
def test_a_chapter_needs_a_number_of_its_own(tmp_path, name, fault):
    def listed(name):
        (tmp_path / "contents.toml").write_text(f'[parts]\nAll = ["11_movies", "{name}"]')
        for stem in ("11_movies", name):
            (tmp_path / f"{stem}.py").touch()
        return [path.stem for path in chapters(tmp_path)]

    with pytest.raises(cl.CrossedError, match=f"{fault}.*'12_mine'"):
        listed(name)
    assert listed("12_mine") == ["11_movies", "12_mine"]


def test_a_copy_of_chapter_12_takes_its_own_number_unless_it_chose_a_prefix(tmp_path):
    original, copy = NOTEBOOKS / "12_your_data.py", tmp_path / "22_mine.py"
    copy.write_bytes(original.read_bytes())
    assert own_prefix(original) == {} and own_prefix(copy) == {"prefix": "22_"}
    copy.write_bytes(original.read_bytes().replace(b'"12_"', b'"mine_"'))
    assert own_prefix(copy) == {}


def test_two_chapters_may_not_write_one_file(tmp_path):
    (tmp_path / "22_mine.py").write_text(CHAPTER)
    copy = execute(tmp_path / "22_mine.py", tmp_path, {})
    written = {path.name for path in tmp_path.glob("*/*")}
    assert written == {"22_table.csv", "22_figure.png", "22_figure.pdf"}
    check_own_files({"22_mine": copy})
    for file in ("tables/22_table.csv", "figures/22_figure.png"):
        with pytest.raises(cl.CrossedError, match=f"Both 22_mine and 23_again write {file}"):
            check_own_files({"22_mine": copy, "23_again": copy})
        del copy.cells[-1].outputs[0]
