"""A study of parts and operators: seeded tables, and their variances from the mean squares."""

import numpy as np
import pandas as pd

CROSSED = "y ~ (1|part) + (1|operator) + (1|part:operator)"


def study(seed, shape=(10, 4, 3), sds=(6, 1.5, 1, 1), scale=1.0, centre=50):
    """A complete table, with SDs for parts, operators, their interaction and the error."""
    rng, (part, operator, _) = np.random.default_rng(seed), np.indices(shape)
    sizes = [(shape[0], 1, 1), (1, shape[1], 1), (*shape[:2], 1), shape]
    y = sum(sd * rng.normal(size=size) for sd, size in zip(sds, sizes, strict=True))
    columns = {"part": part, "operator": operator, "y": scale * (centre + y)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def variances(data, draws=400_000):
    """For parts, operators, interaction and error: the estimate, and then random pivots."""
    g, h = data["part"].nunique(), data["operator"].nunique()
    y = data["y"].to_numpy().reshape(g, h, -1)
    m, cells = y.shape[2], y.mean(2) - y.mean()
    a, b = cells.mean(1, keepdims=True), cells.mean(0, keepdims=True)
    sums = [h * m * np.sum(a**2), g * m * np.sum(b**2), m * np.sum((cells - a - b) ** 2)]
    sums.append(m * y.var(2).sum())
    dfs, rng = [g - 1, h - 1, (g - 1) * (h - 1), g * h * (m - 1)], np.random.default_rng(1)
    A, B, AB, E = (
        total / np.append(df, rng.chisquare(df, draws)) for total, df in zip(sums, dfs, strict=True)
    )
    return np.maximum(A - AB, 0) / (h * m), np.maximum(B - AB, 0) / (g * m), (AB - E) / m, E


def line(values, confidence):
    """The estimate and the limits, of a function of `variances`."""
    return np.array(
        [values[0], *np.quantile(values[1:], [(1 - confidence) / 2, (1 + confidence) / 2])]
    )
