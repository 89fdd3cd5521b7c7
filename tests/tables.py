"""Simulated two-way tables for the tests."""

import numpy as np
import pandas as pd

ADDITIVE = "y ~ x + (1|row) + (1|col)"
INTERACTION = ADDITIVE + " + (1|row:col)"


def table(g=6, h=5, m=2, sds=(2, 1, 0, 1), *, keep=1.0, seed=0):
    """y = 1 + x + row + col + cell + error, of which a share `keep` of the records is kept.

    x varies in every stratum; a is a row covariate, b a column covariate and f a category.
    """
    rng = np.random.default_rng(seed)
    row, col, _ = np.indices((g, h, m)).reshape(3, -1)
    n = len(row)

    def crossed(sds):
        parts = (rng.normal(size=g)[row], rng.normal(size=h)[col])
        parts += (rng.normal(size=(g, h))[row, col], rng.normal(size=n))
        return np.dot(sds, parts)

    data = pd.DataFrame({"row": row, "col": col, "x": crossed((1, 1, 1, 1))})
    data["y"] = 1 + data["x"] + crossed(sds)
    data["a"], data["b"] = crossed((1, 0, 0, 0)), crossed((0, 1, 0, 0))
    data["f"] = rng.permutation(np.resize(["low", "mid", "top"], n))
    return data.iloc[np.sort(rng.permutation(n)[: round(keep * n)])].reset_index(drop=True)
