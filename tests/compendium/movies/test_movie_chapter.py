"""The movie chapter: its checks reject wrong answers, and its tables keep their columns."""

from unittest import mock

import jupytext
import numpy as np
import pandas as pd
import pytest
from planting import claims, rejects, run, unseen

from crossedlib.compendium import book, checks
from crossedlib.compendium._paths import NOTEBOOKS

pytestmark = pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")

CHAPTER = "11_movies"

# A claim, the right text, the wrong text, and how many earlier cells to replay.
MISTAKES = [
    ("(11.3), our fit", "(h * user + error)", "(h * user)", 0),
    ("(11.3), Table 7", "user / g + film / h", "user / g", 0),
    ("(11.4)", "film * leverage", "film / block.shape[1]", 0),
    ("(11.5)", " + ts**2", "", 1),  # no allowance for the noise in a miss
    ("(11.5)", "data[pile == 0]", "data[pile != 1]", 1),  # the fit has seen the test
]

RELEASED_COLUMNS = {
    "movies_table7": "fit,term,estimate,se,p",
    "movies_every_rating": "term,estimate,se,p",
    "movies_findings": "finding,holds,holds_in_every_rating",
    "movies_ranks": "movie,eblup,mse,df,lower,upper,n,rank,best,worst,in top three,"
    "in bottom three,best alone,worst alone,residual sd",
}


@pytest.mark.parametrize("claim, right, wrong, earlier", MISTAKES)
def test_a_check_rejects_its_mistake(claim, right, wrong, earlier):
    assert rejects(CHAPTER, claim, right, wrong, earlier=earlier)


def test_no_claim_goes_without_a_planted_mistake():
    assert [name for name in claims(CHAPTER) if not any(m[0] in name for m in MISTAKES)] == []


@pytest.mark.parametrize("mistake", ["robust is the default", "quarters reversed", "films missed"])
def test_the_opening_is_refused_if_the_trial_says_otherwise(mistake):
    namespace, cells = run(CHAPTER)
    noisy, coverage = namespace["noisy"], namespace["coverage"]
    wrong = {
        "robust is the default": {"noisy": pd.Series(noisy["default"], noisy.index)},
        "quarters reversed": {"noisy": coverage.loc["user", 1]},
        "films missed": {"divisive": namespace["divisive"] - 0.04},
    }
    with unseen(checks._judge):
        exec(cells[-1].source, dict(cells[-1].variables))
        with pytest.raises(AssertionError):
            exec(cells[-1].source, cells[-1].variables | wrong[mistake])


def test_the_gap_is_split_by_least_squares():
    namespace = run(CHAPTER)[0]
    table = namespace["fullest"]
    users, films = (pd.get_dummies(table[name]).to_numpy(float) for name in ("user", "movie"))
    effects = np.linalg.lstsq(np.hstack([users, films]), table["gap"], rcond=None)[0]
    by_user, by_film = users @ effects[:126], films @ effects[126:]
    parts = np.transpose([by_user, by_film, table["gap"] - by_user - by_film])

    def found(**options):
        return namespace["split"](table, **options)[["gap_row", "gap_col", "gap_cell"]]

    checks.equal(found(), parts - parts.mean(axis=0))
    with pytest.raises(AssertionError):
        checks.equal(found(adjusted=False), parts - parts.mean(axis=0))


def test_a_small_download_gives_the_released_tables(tmp_path):
    """No film has the 40 raters that the held-out trial needs, so it is left out."""
    rng, g, h = np.random.default_rng(0), 30, 24
    user, film = np.indices((g, h)).reshape(2, -1)
    stars = rng.normal(3, 0.4, g)[user] + rng.normal(0, 0.4, h)[film] + rng.normal(0, 0.7, g * h)
    files = {
        "ratings": {
            "userId": user,
            "movieId": film,
            "rating": np.clip(np.round(2 * stars) / 2, 0.5, 5),
            "timestamp": rng.integers(10**9, 2 * 10**9, g * h),
        },
        "links": {"movieId": range(h), "tmdbId": range(h)},
        "movies_metadata": {
            "id": range(h),
            "title": [f"Film {k}" for k in range(h)],
            "release_date": [f"{1970 + k}-06-01" for k in range(h)],
            **{fact: rng.uniform(80, 150, h) for fact in ("revenue", "runtime", "popularity")},
        },
    }
    for name, columns in files.items():
        pd.DataFrame(columns).to_csv(tmp_path / f"{name}.csv", index=False)

    namespace, saved = {}, {}

    def save(frame, name, index=False):
        saved[name] = frame.reset_index() if index else frame

    with unseen(checks._judge), mock.patch.object(book, "save", save):
        for cell in jupytext.read(NOTEBOOKS / f"{CHAPTER}.py").cells:
            if cell.cell_type == "code":
                exec(cell.source, namespace)
                namespace["movies"] = tmp_path

    assert saved.keys() == {*RELEASED_COLUMNS, "table7"}
    for name, header in RELEASED_COLUMNS.items():
        assert list(saved[name])[: header.count(",") + 1] == header.split(",")
    assert saved["movies_findings"]["holds"].isin(["yes", "no"]).all()  # popularity is tested
