"""A long table's totals and subtotals, whose labels come nowhere else.

One number is little evidence. But a new word is rare in a column whose other labels come often.
"""

import numpy as np
import pandas as pd

from crossedlib._read._chances import Chosen, Values, chances, grain_of
from crossedlib._read._statistics import MARGIN, MOST_LINES

_LUCK = 1e-2  # the chance of such a label and its value together
_LUCK_OF_VALUE = 0.5  # and of the value alone
_MOST_SUBTOTALS = 100  # that are tried


def totals(labels: pd.Series, measure: pd.Series, told: Chosen) -> Chosen:
    """The lines that sum up the whole table from one end, or each the run above it."""
    found, lone = np.zeros(len(labels), bool), _lone(labels)
    places = np.flatnonzero(lone)
    blocks = np.split(places, 1 + np.flatnonzero(np.diff(places) > 1))
    blocks = [block for block in blocks if 0 < len(block) <= MARGIN]
    if not blocks:
        return found
    kept = np.flatnonzero(lone | ~told)
    ends = [block for block in blocks if block[0] == kept[0] or block[-1] == kept[-1]]
    if not ends:
        return found

    values = measure.to_numpy(float, na_value=np.nan)[:, None]
    limit = min(_LUCK * len(labels) / len(blocks), _LUCK_OF_VALUE)
    if len(blocks) > 1 and _as_subtotals(values, blocks[:_MOST_SUBTOTALS], lone | told) < limit:
        found[np.concatenate(blocks)] = True
        return found
    body = values[np.setdiff1d(kept, np.concatenate(ends), assume_unique=True)]
    for block in ends:
        found[block] = _chance(body, values[block]) < limit
    return found


def _lone(labels: pd.Series) -> Chosen:
    """The lines with a word that comes only once. In a very long table, just those at its ends."""
    places = np.arange(len(labels) if len(labels) <= MOST_LINES else 0)
    if len(labels) > MOST_LINES:
        places = np.flatnonzero(labels.isin([*labels.iloc[:MARGIN], *labels.iloc[-MARGIN:]]))
    once = places[~labels.iloc[places].duplicated(keep=False)]
    lone = np.zeros(len(labels), bool)
    lone[once] = [isinstance(x, str) and any(map(str.isalpha, x)) for x in labels.iloc[once]]
    return lone


def _as_subtotals(values: Values, blocks: list[np.ndarray], breaks: Chosen) -> float:
    """The chance that each block would sum up the run above it. Infinity if one does not."""
    chance = 1.0
    for block in blocks:
        start = np.flatnonzero(breaks[: block[0]]).max(initial=-1) + 1
        if np.isinf(own := _chance(values[start : block[0]], values[block])):
            return np.inf
        chance *= own
    return chance


def _chance(body: Values, lines: Values) -> float:
    """That of the line which agrees best with a statistic of the body."""
    if len(body) < 2:
        return np.inf
    return float(chances(body[None], lines[None], grain_of(np.vstack([lines, body]))).min())
