"""Labels that are written once, above blanks or marks that mean "the same again"."""

import re

import numpy as np
import pandas as pd

from crossedlib._errors import warn
from crossedlib._read._spelling import is_missing, on_lines

_DITTO = re.compile(
    r"""[- (]*(["'”“„〃,]+|di?tto|dito|dto\.?|do[.-]|id\.|idem|ibid\.?|s\. ?o\.|cont(\.|'d)|同上"""
    r"|(same )?as above|see above)[- )]*",
    re.IGNORECASE,
)
_QUOTES = ['"', "''", "”", "〃"]
_SIGN = re.compile(r"[\W_]+")  # no letter and no digit
_USUAL = re.compile(r"control|check|filler|placebo|baseline|blank|none|no|ok", re.I)  # in between
_FEW_ANSWERS = 3  # among no more, "same" may be one, as "different" is
_TOP = 1000  # a habit shows in so many lines
_NEARLY_ALL = 0.9


def check_dittos(header: str, labels: pd.Series, lines: pd.Index) -> None:
    """Point out a label that may stand for the one above it."""
    if labels.dtype.kind != "O":
        return
    top = labels.iloc[:_TOP].dropna().astype(str)
    quotes = labels[labels.isin(_QUOTES)].iloc[:1]  # which are sought in every line
    for mark in [*_marks_by_spelling(top), *_marks_by_place(top), *quotes][:1]:
        warn(
            f"Column {header!r} has {mark!r} on {on_lines(lines[labels.isin([mark])])}, which was "
            "read as a label of its own.",
            advice="If it means the label above, write that instead.",
        )


def _marks_by_spelling(labels: pd.Series) -> list[str]:
    """A usual word for it, or a column's only label that has neither a letter nor a digit."""
    names = list(labels.unique())
    signs = [name for name in names if _SIGN.fullmatch(name)]
    odd = signs if len(signs) == 1 and len(names) > 2 and not is_missing(signs[0]) else []
    if len(names) > _FEW_ANSWERS and (commonest := labels.mode().iloc[0]).lower() in ("same", "do"):
        odd.append(commonest)
    return [name for name in names[1:] if _DITTO.fullmatch(name) or name in odd]


def _marks_by_place(labels: pd.Series) -> list[str]:
    """A label in any words, that comes under nearly all the others.

    A common category such as "none" does that too. But then the others come back, after runs of
    any length.
    """
    counts = labels.value_counts()
    if (
        len(counts) < 3
        or (mark := str(counts.index[0])) == labels.iloc[0]
        or _USUAL.fullmatch(mark)
    ):
        return []
    written = np.flatnonzero(labels != mark)
    runs = pd.Series(np.diff(written)) - 1
    is_regular = runs.value_counts().iloc[0] >= _NEARLY_ALL * len(runs)
    is_each_new = len(written) == len(counts) - 1
    is_habit = (runs > 0).mean() >= (_NEARLY_ALL if not is_each_new else 0.5)
    return [mark] if is_habit and (is_regular or is_each_new) and counts.iloc[0] > 1 else []


def check_blanks(header: str, labels: pd.Series, lines: pd.Index) -> None:
    """Point out labels that are written once, each above a run of blanks."""
    blank = labels.isna().to_numpy()
    starts = np.count_nonzero(~blank[:-1] & blank[1:])
    if not blank[0] and starts > max(1, np.count_nonzero(~blank) / 2):
        warn(
            f"Column {header!r} is blank on {on_lines(lines[blank])}.",
            advice="If each label is meant for the blanks under it too, fill it down, or merge "
            "those cells in a workbook.",
        )
