"""Which values are one level: within a column, and between the fitted data and new data.

Two texts are one level only if they are equal, though new data may write "True" as "TRUE". A value
that is not text has forgotten how it was typed, so it is the same level as whatever means the same:
7, 7.0 and "007", or a date and its text.
"""

import contextlib
import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crossedlib._errors import CrossedError, listing, warn
from crossedlib._estimator._table import unique_keys

_INTEGER = re.compile(r"[-+]?\d{1,100}")
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DATE = re.compile(r"\d{4}[-/]\d.*|\d\d?[-/. ]\w+[-/. ]\d{4}.*|\w{3,9}\.? \d\d?, \d{4}")
_DAY_OR_MONTH = re.compile(r"0?([1-9]|1[012])\D(?!0?\1\D)0?([1-9]|1[012])\D\d{4}.*")  # 01/02/2020
_TRUTH = {"true": True, "false": False}


class Levels(NamedTuple):
    """A column of labels."""

    codes: np.ndarray  # each record's place among the labels, or -1 if it is missing
    labels: pd.Index

    def among(self, records: np.ndarray | slice) -> "Levels":
        """The same for some of the records, with only the labels that they use."""
        codes = self.codes[records]
        used = np.zeros(len(self.labels) + 1, dtype=bool)
        used[codes] = True
        return _chosen(codes, self.labels, np.flatnonzero(used[:-1]))


def encode(values: pd.Series, *, keep_order: bool = False) -> Levels:
    """The levels in use, sorted. An ordered Categorical keeps its order, as may any other."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":  # a shorter way there
        numbers = values.to_numpy()
        if len(numbers) and numbers.min() >= 0 and (most := int(numbers.max())) < len(numbers):
            found, codes, _ = unique_keys(numbers.astype(np.intp), most + 1)  # counts, with no hash
        else:
            codes, found = pd.factorize(numbers, sort=True)
        return Levels(codes, pd.Index(found.astype(numbers.dtype), name=values.name))
    codes, found = _distinct(values)
    labels = pd.Index(np.asarray(found), name=values.name, tupleize_cols=False)
    if isinstance(values.dtype, pd.CategoricalDtype) and (keep_order or values.dtype.ordered):
        order = found.argsort()
    elif labels.dtype.kind == "O":
        order = np.array(sorted(range(len(labels)), key=[*map(_sort_key, labels)].__getitem__))
    else:
        order = labels.argsort()
    if labels.dtype.kind == "f":  # to Arrow, NaN is a value
        order = order[labels[order].notna()]
    return _chosen(codes, labels, order.astype(np.intp))


def merge_types(levels: Levels) -> Levels:
    """Make 1 and "1" one level, as they are after two files were joined."""
    codes, labels = levels
    if not labels.inferred_type.startswith("mixed"):
        return levels
    is_text = np.array([isinstance(label, str) for label in labels])
    texts, others = np.flatnonzero(is_text), np.flatnonzero(~is_text)
    twins = locate(labels[texts], labels[others])
    place = np.append(np.arange(len(labels)), -1)
    place[others[twins >= 0]] = texts[twins[twins >= 0]]
    return Levels(place[codes], labels).among(slice(None))


def cross(parts: Sequence[Levels]) -> tuple[Levels, pd.MultiIndex]:
    """The combinations in use, labelled as in "R1:B2", and the labels of each one's parts."""
    codes = parts[0].codes
    for part in parts[1:]:
        codes, keys = pd.factorize(codes * len(part.labels) + part.codes, sort=True)
    example = np.empty(len(keys), dtype=np.intp)
    example[codes] = np.arange(len(codes))
    labels: Any = [part.labels for part in parts]
    places: Any = [part.codes[example] for part in parts]
    pieces = pd.MultiIndex(labels, places, names=[part.labels.name for part in parts])
    joined = [":".join(map(_piece, combination)) for combination in pieces]
    return Levels(codes, pd.Index(joined, name=":".join(map(str, pieces.names)))), pieces


def locate(labels: pd.Index, values: Any) -> np.ndarray:
    """Each value's place among the labels, or -1."""
    codes, found = _distinct(values)
    wanted = pd.Index(np.asarray(found), tupleize_cols=False)
    if wanted.dtype.kind == "f" and labels.dtype.kind != "f" and 2**53 <= wanted.max() < 2**64:
        raise CrossedError(f"As floats, the labels of {labels.name!r} have lost their last digits.")
    places = np.full(len(wanted), -1)
    if (labels.dtype.kind == "M") == (wanted.dtype.kind == "M"):  # or else pandas would guess
        places = labels.get_indexer(wanted)
    lost = np.flatnonzero(places < 0)
    if len(lost) and not labels.dtype.kind == wanted.dtype.kind == "i":
        by_meaning = _grouped(labels, meaning)
        for k, value in zip(lost, wanted[lost], strict=True):
            places[k] = _match(value, labels, by_meaning.get(meaning(value), []))
    return np.append(places, -1)[codes]


def meaning(label: Any) -> Any:
    """What a label stands for, whatever its type: a number, a truth value, a time, or text."""
    if isinstance(label, tuple):
        return tuple(map(meaning, label))
    if isinstance(label, float | np.floating | Decimal):
        number = float(label)
        is_single = abs(number) < 2**24 and float(np.float32(number)) == number
        return float(str(np.float32(number))) if is_single else number  # 0.1, not 0.10000000149
    if isinstance(label, int | np.integer | np.bool_):
        return label
    text = str(label).strip()
    if _INTEGER.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        return meaning(float(text))
    if _DATE.fullmatch(text) and not _DAY_OR_MONTH.fullmatch(text):
        with contextlib.suppress(ValueError, OverflowError):
            return pd.Timestamp(text)
    return _TRUTH.get(text.lower(), str(label))


def warn_of_lookalikes(labels: pd.Index) -> None:
    """Name the levels that may be one level, typed in several ways."""
    if labels.dtype.kind in "biuM":
        return
    if sets := [places for places in _grouped(labels, outline).values() if len(places) > 1]:
        more = f" (and {len(sets) - 3} more such sets)" if len(sets) > 3 else ""
        warn(
            f"Column {labels.name!r} has labels that look alike: "
            f"{'; '.join(listing(labels[places]) for places in sets[:3])}{more}. They are kept as "
            "different levels.",
            advice="If they are one, make them equal.",
        )


def warn_of_near_misses(labels: pd.Index, unseen: pd.Index) -> None:
    """Name the new levels that may be fitted ones, typed in another way."""
    if unseen.empty or (labels.dtype.kind in "iu" and unseen.dtype.kind in "iu"):
        return
    known = {outline(meaning(label)): label for label in labels}
    all_read_as_times = all(isinstance(each, datetime.date) for each in known)
    for value in unseen:
        outlined = outline(meaning(value))
        either_is_time = isinstance(value, datetime.date) or isinstance(labels[0], datetime.date)
        both_read_as_times = all_read_as_times and isinstance(outlined, datetime.date)
        if outlined in known or (either_is_time and not both_read_as_times):
            warn(
                f"Column {labels.name!r} has {str(value)!r} where the fit had labels such as "
                f"{str(known.get(outlined, labels[0]))!r}, so it is predicted as a new level. "
                "If it is not one, write the labels as they were for the fit."
            )
            return


def _distinct(values: Any) -> tuple[np.ndarray, Any]:
    try:
        return pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise CrossedError(f"Column {values.name!r} cannot serve as labels: {error}.") from error


def _chosen(codes: np.ndarray, labels: pd.Index, chosen: np.ndarray) -> Levels:
    """The levels with only the chosen labels, in that order."""
    place = np.full(len(labels) + 1, -1)
    place[chosen] = np.arange(len(chosen))
    return Levels(place[codes], labels[chosen])


def _sort_key(label: Any) -> tuple[bool, Any, str]:
    """Numbers, and text that spells an integer, come first and in numerical order."""
    if isinstance(label, str) and _INTEGER.fullmatch(label):
        return False, int(label), label
    if isinstance(label, int | float | np.number):
        return False, label, ""
    return True, 0, str(label)


def _piece(label: Any) -> str:
    """A label as part of a longer one. It is quoted if the whole could be read in two ways."""
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    return repr(text) if ":" in text or text.startswith(("'", '"')) else text


def _grouped(labels: Iterable[Any], key: Callable[[Any], Any]) -> dict[Any, list[int]]:
    places = defaultdict(list)
    for place, label in enumerate(labels):
        places[key(label)].append(place)
    return places


def _match(value: Any, labels: pd.Index, same_meaning: list[int]) -> int:
    """The place of the one label that a value can stand for, or -1."""
    places = same_meaning
    if isinstance(value, str) and value.lower() not in _TRUTH:
        places = [k for k in places if not isinstance(labels[k], str)]
    if len(places) <= 1:
        return places[0] if places else -1
    doubt = (
        f"A number cannot tell {listing(labels[places])} apart: give the labels as text, for "
        "instance with read_table's `labels`."
    )
    as_printed = [k for k in places if str(labels[k]) == str(value)]
    if isinstance(value, float) or not as_printed:
        raise CrossedError(doubt)
    warn(f"{value} was taken for {str(value)!r}.", advice=doubt)
    return as_printed[0]


def outline(label: Any) -> Any:
    """What is left of a label without its case, spacing, last stop, last digits or time zone."""
    if isinstance(label, str):
        words = unicodedata.normalize("NFKC", label).casefold().split()
        return " ".join(words).rstrip(".,;")
    if isinstance(label, float) and abs(label) < 2**16:
        return float(np.float32(label))
    if isinstance(label, datetime.date):
        return pd.Timestamp(label).tz_localize(None)
    return label
