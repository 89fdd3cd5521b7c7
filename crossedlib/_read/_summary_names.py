"""What a label says of its line: that it is a summary, or that it may be one."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from crossedlib._read._spelling import GRADE, HINT, MAYBE_SUMMARY, SUMMARY

_MARGIN = 3  # a word that may name a summary is doubted in so many lines at either end
_BATCH = 2**18  # labels handled at once
_LONGEST_CODE = 3  # letters: among such codes, "Min" or "SD" may be just one more
_DISTRUST = 1 / 300


def named_summaries(labels: pd.Series) -> NDArray[np.bool_]:
    """Which labels are the names of summaries, such as "Mean", or "Ann Total" beside "Ann"."""
    if infer_dtype(labels) not in ("string", "categorical") or not _has_candidate(labels):
        return np.zeros(len(labels), bool)
    names = pd.Series(labels.dropna().unique()).astype(str)
    sure = names.str.fullmatch(SUMMARY.pattern, case=False)
    if names.str.fullmatch(GRADE.pattern, case=False).any():
        sure &= names.str.lower() != "average"
    ending = names[names.str.fullmatch(f".+ (?:{SUMMARY.pattern})", case=False)]
    stems = ending.str.replace(r" \S+$", "", regex=True)
    found = [*names[sure], *ending[stems.isin(names[names.isin(stems)])]]
    maybe = names.str.fullmatch(MAYBE_SUMMARY.pattern, case=False)
    if maybe.any() and len(others := names[~sure & ~maybe]) > 1:
        # These count in a numbered series, beside another summary, or at either end of a table.
        if others.str.contains(r"\d").all():
            return labels.isin([*found, *names[maybe]]).to_numpy()
        above, doubted = _beside(labels, found, list(names[maybe]))
        if not _among_codes(names[maybe], others):
            ends = {*labels.iloc[:_MARGIN], *labels.iloc[-_MARGIN:]}
            doubted |= above | {n for n in names[maybe] if n in ends and not _is_code(n, labels)}
        if doubted != {"Max"}:  # who is likelier a person
            found += doubted
    return labels.isin(found).to_numpy()


def _beside(labels: pd.Series, sure: list[str], maybe: list[str]) -> tuple[set[str], set[str]]:
    """The doubtful names in an unbroken run just above a sure one, and those just under one."""
    is_sure, is_maybe = labels.isin(sure).to_numpy(), labels.isin(maybe).to_numpy()
    nearest = pd.Series(np.where(is_maybe, np.nan, is_sure))
    next_is_sure, last_is_sure = nearest.bfill().to_numpy() == 1, nearest.ffill().to_numpy() == 1
    return set(labels[is_maybe & next_is_sure]), set(labels[is_maybe & last_is_sure])


def _among_codes(names: pd.Series, others: pd.Series) -> bool:
    """Whether the other labels are all short codes of letters, and these names are as short."""
    are_codes = others.str.fullmatch(f"[A-Za-z]{{1,{_LONGEST_CODE}}}").all()
    return bool(are_codes and names.str.len().max() <= _LONGEST_CODE)


def _is_code(name: str, labels: pd.Series) -> bool:
    """Whether a single letter, such as N for nitrogen, comes and goes through the table."""
    return len(name) == 1 and bool((np.diff(np.flatnonzero(labels.isin([name]))) > 1).any())


def _has_candidate(labels: pd.Series) -> bool:
    """Whether any label could name a summary. Most have none, which this shows in little memory."""
    pattern = f"(?:(?:.+ )?{SUMMARY.pattern}|{MAYBE_SUMMARY.pattern})"
    parts = (labels.iloc[k : k + _BATCH] for k in range(0, len(labels), _BATCH))
    names = (pd.Series(part.unique()).astype(str) for part in parts)
    return any(own.str.fullmatch(pattern, case=False).any() for own in names)


def trust(labels: pd.Series) -> NDArray[np.float64]:
    """1, or far less for a label that raises a doubt: "Max", or a word among numbers."""
    hints = [bool(MAYBE_SUMMARY.fullmatch(name) or HINT.search(name)) for name in map(str, labels)]
    return np.where(np.array(hints, bool) | worded(labels), _DISTRUST, 1.0)


def worded(labels: pd.Series) -> NDArray[np.bool_]:
    """The labels with no digit, if at least half have one."""
    has_digit = np.array([any(map(str.isdecimal, str(label))) for label in labels], bool)
    return ~has_digit & labels.notna().to_numpy() & (2 * has_digit.sum() >= len(labels))
