"""Read a generated download of Kaggle's size and select its block: CPU time and peak memory.

    python tests/benchmarks/kaggle_scale.py [--rows N] [--cap N]

Users' activity is log-normal and films' popularity follows a power law. A complete 126 x 66 block
is planted among users and films drawn at random, so mostly obscure ones. As in real ratings, the
heaviest users form a block of their own on the most popular films; `--cap 500` limits every
user's ratings, so that the search has to find the planted one. Needs 700 MB of temporary disk.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from crossedlib.compendium import datasets

FILMS = 45_000
BATCH = 2_000  # users generated at a time
LIMIT = 2e9  # bytes


def generate(folder, rows, cap, rng):
    """Write the three files, and return the planted users and titles."""
    tmdb = rng.permutation(FILMS) + 1
    revenue = rng.integers(1, 10**9, FILMS) * (rng.random(FILMS) > 0.05)
    pd.DataFrame({"movieId": range(FILMS), "tmdbId": tmdb}).to_csv(
        folder / "links.csv", index=False
    )
    facts = {
        "id": tmdb,
        "title": [f"Film {film}" for film in range(FILMS)],
        "release_date": "1994-06-01",
        "revenue": revenue,
        "runtime": rng.integers(70, 200, FILMS),
        "popularity": rng.lognormal(size=FILMS),
    }
    pd.DataFrame(facts).to_csv(folder / "movies_metadata.csv", index=False)

    popularity = rng.permutation((np.arange(FILMS) + 200.0) ** -1.6)
    well_known = np.argsort(-popularity)[:5_000]
    films = rng.choice(well_known[revenue[well_known] > 0], 66, replace=False)
    users = rng.choice(rows // 200, 126, replace=False)
    planted = (users[:, None] * FILMS + films).ravel()

    written = first = 0
    with open(folder / "ratings.csv", "w") as file:
        while written < rows:
            activity = np.minimum(np.ceil(rng.lognormal(3.5, 1.55, BATCH)), cap).astype(int)
            user = np.repeat(np.arange(first, first + BATCH), activity)
            film = rng.choice(FILMS, len(user), p=popularity / popularity.sum())
            here = planted[planted // FILMS // BATCH == first // BATCH]
            cells = np.union1d(user * FILMS + film, here)[: rows - written]
            batch = {
                "userId": cells // FILMS,
                "movieId": cells % FILMS,
                "rating": rng.integers(1, 11, len(cells)) / 2,
                "timestamp": rng.integers(800_000_000, 1_500_000_000, len(cells)),
            }
            pd.DataFrame(batch).to_csv(file, index=False, header=first == 0)
            written, first = written + len(cells), first + BATCH
    return set(users), {f"Film {film}" for film in films}


def peak_bytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def timed(label, task):
    start = time.process_time()
    result = task()
    print(f"{label}: {time.process_time() - start:.1f} s CPU, peak {peak_bytes() / 1e9:.2f} GB")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=26_000_000)
    parser.add_argument("--cap", type=int, default=20_000, help="most ratings by one user")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        users, titles = timed("generate", lambda: generate(folder, options.rows, options.cap, rng))
        ratings = timed("read", lambda: datasets.movie_ratings(folder))
    print(f"{len(ratings):,} usable ratings")
    block = timed("select", lambda: datasets.complete_block(ratings))
    is_planted = set(block.data["user"]) == users and set(block.data["movie"]) == titles
    print(block, "It is the planted one." if is_planted else "It is not the planted one.")
    sys.exit(not block.found or peak_bytes() > LIMIT)


if __name__ == "__main__":
    main()
