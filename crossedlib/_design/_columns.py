"""Decide what kind of column a covariate is, and read it as that kind.

`kind_of` is the one place that decides, at the fit. The kind is then carried, so that `predict`
reads new data as the fitted data were read, whatever their types. A grouping factor needs no
decision: it is always labels.
"""

import datetime
import re
from enum import StrEnum

import numpy as np
import pandas as pd

from crossedlib._design._labels import Levels, encode, meaning
from crossedlib._design._names import quoted
from crossedlib._errors import CrossedError, warn

# Text that was surely meant as a quantity or a time, and not as a category.
_QUANTITY = "|".join(
    [
        r"[-+−]?[^\w\s<>=]?\s?\d[\d\s.,']*(%|\s\S{1,3})?",  # 1,5 or $12 or 40% or 12 kg
        r"(\d+[-/.]\w+[-/.]\d+|\d\d?:\d\d).*",  # 2020-01-31 or 12:05
        r"(19|20)\d\d-[01]\d",
        r"\d\d? \w{3,9} \d{4}|\w{3,9}\.? \d\d?, \d{4}",  # 5 Jan 2020 or Jan 5, 2020
    ]
)
# The comma of 1,250% could mark thousands, so that is left out.
_PERCENT = r"\s*[-+−]?(?![1-9]\d?\d?,\d{3}\D)([0-9]+|[0-9]*[.,][0-9]+)\s?%\s*"


class Kind(StrEnum):
    """What a column is to a formula."""

    NUMBER = "number"
    BOOLEAN = "boolean"  # as in R: 0 or 1 in arithmetic, and two levels as a term
    CATEGORY = "category"


def kind_of(values: pd.Series, *, in_C: bool, in_labels: bool, in_response: bool) -> Kind:
    """A column's kind, from where the user named it, then from its type, then from its text.

    `in_C` says that the formula reads it only as C(name), `in_labels` that `read_table` was told
    it is labels, and `in_response` that only the response reads it.
    """
    if in_C:
        return Kind.CATEGORY
    if values.dtype.kind == "b":
        return Kind.BOOLEAN
    if in_response or values.dtype.kind in "iufc":
        return Kind.NUMBER
    if in_labels or str(values.dtype).startswith(("category", "dictionary")):
        return Kind.CATEGORY
    if _holds_times(values):
        return Kind.NUMBER  # which `numbers` refuses
    return _kind_of_text(encode(values))


def read(values: pd.Series, kind: Kind) -> np.ndarray | Levels:
    """A category's levels, or else floats, with NaN where a value is missing."""
    if kind is Kind.CATEGORY:
        return encode(values, keep_order=True)  # the first is the baseline
    if kind is Kind.BOOLEAN and values.dtype.kind not in "biuf":
        codes, labels = encode(values)
        if (truths := spelt_values(labels)) is not None:
            return np.append(truths, np.nan)[codes]
    return numbers(values)


def is_missing(column: np.ndarray | Levels) -> np.ndarray:
    """Which records have no value, in a column as `read` gives it."""
    return column.codes < 0 if isinstance(column, Levels) else np.isnan(column)


def subset(column: np.ndarray | Levels, records: np.ndarray) -> np.ndarray | Levels:
    """Some records of a column as `read` gives it."""
    return column.among(records) if isinstance(column, Levels) else column[records]


def spelt_values(labels: pd.Index) -> np.ndarray | None:
    """The numbers or truth values that the labels spell, if they all do."""
    values = np.array([meaning(label) if isinstance(label, str) else label for label in labels])
    if values.dtype.kind not in "biuf" or values.ndim != 1:
        return None
    return values if values.dtype.kind == "b" else values.astype(float)


def numbers(values: pd.Series) -> np.ndarray:
    """A column as floats, with NaN where it is missing. Text must spell numbers."""
    name, kind = values.name, values.dtype.kind
    if _holds_times(values):
        raise CrossedError(
            f"Column {name!r} holds dates or times. Turn it into a number, such as days since "
            f"the start, or write C({quoted(str(name))}) to make each value a category."
        )
    if kind == "c":
        raise CrossedError(f"Column {name!r} holds complex numbers.")
    if kind not in "biuf":
        values = _from_text(values)
    if isinstance(values.dtype, np.dtype):
        result = np.asarray(values, float)
    else:
        result = values.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(result).any():
        where = values.index[np.isinf(result)][0]
        raise CrossedError(f"Column {name!r} is infinite at index {where}.")
    return result


def _from_text(values: pd.Series) -> pd.Series:
    """The numbers that a column spells, or a refusal that names a cell to mend."""
    name, given = str(values.name), values.notna().to_numpy()
    converted = pd.to_numeric(values.astype(object), errors="coerce")
    bad = converted.isna().to_numpy() & given
    if not bad.any():
        return converted
    text = values.astype(object).map(str)
    percent = text.str.fullmatch(_PERCENT).to_numpy(dtype=bool)
    if percent[given].all():
        digits = text.where(given).str.replace(r"[\s%]", "", regex=True)
        converted = pd.to_numeric(digits.str.replace(",", ".").str.replace("−", "-"))
        first = given.argmax()
        warn(f"Column {name!r} has percentages: {text.iloc[first]!r} is {converted.iloc[first]:g}.")
        return converted

    # A word is a likelier slip than a number with a comma or a unit.
    words = bad & ~text.str.contains(r"\d").to_numpy(dtype=bool)
    place = int((words if words.any() else bad).argmax())
    cell = text.iloc[place]
    if words.any():
        advice = f"Correct it, or make it missing with missing={cell!r} (--missing)"
    elif "%" in cell:
        advice = "Write all its values as 12.5%, or all as plain numbers"
    elif re.fullmatch(r"[-+]?[\d.]*,[\d.,]+", cell):
        advice = "Name the decimal mark for read_table, with decimal= (--decimal)"
    else:
        advice = "Correct it, or make it missing. A number takes no unit"
    raise CrossedError(
        f"Column {name!r} should hold numbers, but has {values.iloc[place]!r} at index "
        f"{values.index[place]}. {advice}. A covariate's values are taken as categories if you "
        f"write C({quoted(name)})."
    )


def _kind_of_text(levels: Levels) -> Kind:
    """Text is a category, unless it is mostly quantities, which `numbers` converts or refuses."""
    name, text = str(levels.labels.name), pd.Series(levels.labels.map(str), dtype=object)
    counts = np.bincount(levels.codes + 1, minlength=len(text) + 1)[1:]
    is_number = pd.to_numeric(text, errors="coerce").abs() < np.inf  # "inf" and "nan" are words
    numeric = (is_number | text.str.strip().str.fullmatch(f"(?:{_QUANTITY})")).to_numpy(dtype=bool)
    remedy = f"write C({quoted(name)}) if each is a category."
    if counts[numeric].sum() * 2 >= counts.sum() or numeric.sum() * 2 > len(text):
        if is_number.all() and len(padded := text[text.str.fullmatch(r"0\d+")]):
            warn(
                f"Column {name!r} has codes such as {padded.iloc[0]!r}, taken as numbers.",
                advice=f"To change that, {remedy}",
            )
        return Kind.NUMBER
    if len(text) > max(20, counts.sum() / 2):
        raise CrossedError(
            f"Column {name!r} is text with {len(text)} different values, such as {text[0]!r}. "
            f"Turn it into numbers, or {remedy}"
        )
    return Kind.CATEGORY


def _holds_times(values: pd.Series) -> bool:
    first = None if values.dtype.kind in "biuf" else next(iter(values.dropna()), None)
    return isinstance(first, datetime.date | datetime.time | datetime.timedelta | pd.Period)
