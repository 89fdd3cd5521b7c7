"""Take a column of the user's frame as labels, as numbers or as categories, or say why not."""

import difflib
import re
from typing import Any

import numpy as np
import pandas as pd

from crossedlib._errors import CrossedError

# Text that was surely meant as a quantity: 1,5 or $12 or 40% or 2020-01-31.
_QUANTITY = r"\s*[-+−]?[^\w\s<>=]?\s?\d[\d\s.,']*%?\s*|\s*\d+[-/.]\w+[-/.]\d+([ T][\d:.]+Z?)?\s*"


def column(data: pd.DataFrame, name: str) -> pd.Series:
    """The column of that name, or an error that offers the nearest."""
    if not isinstance(data, pd.DataFrame):
        raise CrossedError(f"The data must be a pandas DataFrame, not {type(data).__name__}.")
    if name not in data.columns:
        known = {str(other).casefold(): other for other in data.columns}
        nearest = difflib.get_close_matches(str(name).casefold(), known, n=1, cutoff=0)
        hint = f" The nearest is {known[nearest[0]]!r}." if nearest else ""
        raise CrossedError(f"There is no column {name!r} in the data.{hint}")
    values = data[name]
    if not isinstance(values, pd.Series):
        raise CrossedError(f"More than one column is called {name!r}: rename one.")
    return values


def encode(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each record's level (-1 if missing), and the sorted labels in use, exactly as typed."""
    codes, found = pd.factorize(values)
    labels = pd.Index(np.asarray(found), name=values.name, tupleize_cols=False)
    if labels.dtype.kind == "O":
        order = np.array(sorted(range(len(labels)), key=[*map(_sort_key, labels)].__getitem__))
    else:
        order = labels.argsort()
    place = np.append(np.argsort(order), -1)
    return place[codes], labels[order.astype(np.intp)]


def _sort_key(label: Any) -> tuple[bool, Any, str]:
    """Numbers, and text that spells an integer, come first and in numerical order."""
    if isinstance(label, str) and re.fullmatch(r"[-+]?\d{1,100}", label):
        return False, int(label), label
    if isinstance(label, int | float | np.number):
        return False, label, ""
    return True, 0, str(label)


def locate(labels: pd.Index, values: Any) -> np.ndarray:
    """Each value's place among the labels, or -1. Failing an equal label, 7 finds "7"."""
    wanted = pd.Index(np.asarray(values), tupleize_cols=False)
    places = labels.get_indexer(wanted)
    lost = (places < 0) & ~np.asarray(wanted.isna())
    if lost.any():
        spelt = {_spelling(label): place for place, label in enumerate(labels)}
        places[lost] = [spelt.get(_spelling(value), -1) for value in wanted[lost]]
    return places


def _spelling(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def numbers(values: pd.Series) -> np.ndarray:
    """A column as floats, with NaN where it is missing. Text must spell numbers."""
    name, kind = values.name, values.dtype.kind
    first = None if kind in "biuf" else next(iter(values.dropna()), None)
    if kind in "mM" or hasattr(first, "isoformat") or isinstance(first, pd.Period):
        raise CrossedError(
            f"Column {name!r} holds dates or times. Turn it into a number, such as days since "
            f"the start, or write C({name}) to make each value a category."
        )
    if kind == "c":
        raise CrossedError(f"Column {name!r} holds complex numbers.")
    if kind not in "biuf":
        converted = pd.to_numeric(values.astype(object), errors="coerce")
        bad = converted.isna().to_numpy() & values.notna().to_numpy()
        if bad.any():
            raise CrossedError(
                f"Column {name!r} should hold numbers, but has {values[bad].iloc[0]!r} at index "
                f"{values.index[bad][0]}. Correct it, or make it missing; a covariate's values "
                f"are taken as categories if you write C({name})."
            )
        values = converted
    result = (
        values.to_numpy(dtype=float, na_value=np.nan) if kind != "f" else np.asarray(values, float)
    )
    if np.isinf(result).any():
        where = values.index[np.isinf(result)][0]
        raise CrossedError(f"Column {name!r} is infinite at index {where}.")
    return result


def is_category(values: pd.Series) -> bool:
    """Whether a covariate is a category: declared one, or text that is not mostly numbers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    if values.dtype.kind != "O":
        return False
    counts = values.value_counts()
    text = pd.Series(counts.index.astype(str), dtype=object)
    spelt = pd.to_numeric(text, errors="coerce").notna() | text.str.fullmatch(_QUANTITY)
    numeric = spelt.to_numpy(dtype=bool)
    if counts[numeric].sum() * 2 >= counts.sum() or numeric.sum() * 2 > len(counts):
        return False
    if len(counts) > max(20, counts.sum() / 2):
        raise CrossedError(
            f"Column {values.name!r} is text with {len(counts)} different values, such as "
            f"{text[0]!r}. Turn it into numbers, or write C({values.name}) if each is a category."
        )
    return True
