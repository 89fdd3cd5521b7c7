"""`--where`: keep the records that meet some conditions."""

import operator
import re
from collections import defaultdict
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from crossedlib._design._frame import select
from crossedlib._design._labels import encode, locate, meaning, merge_types, outline
from crossedlib._errors import CrossedError, listing, warn
from crossedlib._headers import match
from crossedlib._read._spelling import NUMBER, code_values, is_missing, plain

_SIGN = re.compile(r"[!<>]=|[=<>]")
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_WORDS = {"<": "below", "<=": "at most", ">": "above", ">=": "at least"}


def selected(data: pd.DataFrame, where: Iterable[str]) -> pd.DataFrame:
    """The records that meet conditions such as "region=noun", "lab!=L4" or "rt<2000".

    All must hold, but of several with `=` on one column, any may. A missing value passes `!=` and
    fails the rest. `findings` says which records were kept.
    """
    wanted: dict[tuple[str, str], list[str]] = defaultdict(list)
    for condition in [where] if isinstance(where, str) else where:
        column, sign, value = _parts(condition, data.columns)
        wanted[column, sign].append(value)
    if not wanted:
        return data
    columns = select(data, [column for column, _ in wanted])
    keep, said = np.ones(len(data), dtype=bool), []
    # Labels go first, as they may leave only numbers in a column that had words too.
    for (column, sign), values in sorted(wanted.items(), key=lambda item: item[0][1] in _ORDER):
        if sign in _ORDER:
            remaining = _respelt(columns[column][keep], data)
            keep[keep] = np.all([_within(remaining, sign, v.strip()) for v in values], axis=0)
            said += [f"{column} is {_WORDS[sign]} {value.strip()}" for value in values]
        else:
            named, values = _named(columns[column], sign, values)
            keep &= named if sign == "=" else ~named
            said.append(f"{column} {'is' if sign == '=' else 'is not'} “{'” or “'.join(values)}”")
    if not keep.any():
        raise CrossedError(f"There is no record where {' and '.join(said)}.")
    kept = data[keep].copy(deep=False)
    for column, sign in wanted:
        if sign == "!=" and (blank := columns[column][keep].isna().sum()):
            warn(f"{column!r} is missing in {blank} of the records, which != keeps.")
    for place, header in enumerate(data.columns):
        whole, part = data.iloc[:, place], kept.iloc[:, place]
        if header in data.attrs.get("labels", []) or (numbers := _respelt(part, data)) is part:
            continue
        if _respelt(whole, data) is whole:  # it had words, so it is not text by anyone's choice
            kept.isetitem(place, numbers.array)
    kept.attrs.update(where=" and ".join(said), out_of=len(data))
    return kept


def _parts(condition: str, headers: pd.Index) -> tuple[str, str, str]:
    """A condition's column, sign and value. A header or a value may itself hold signs.

    It is split at the first `=` if all before that is a header, or else after the longest header.
    """
    column, sign, value = condition.partition("=")
    if sign and (header := match(column, headers)) is not None:
        return str(header), sign, value
    splits = [
        (condition[: s.start()], s[0], condition[s.end() :]) for s in _SIGN.finditer(condition)
    ]
    if not splits:
        raise CrossedError(
            f"Write a condition as COLUMN=VALUE, or with !=, <, <=, > or >=, and not as "
            f"{condition!r}. Put it in quotes, so that the shell leaves the sign alone."
        )
    for column, sign, value in reversed(splits):
        if (header := match(column, headers) or match(column.strip(), headers)) is not None:
            return str(header), sign, value
    column, sign, value = splits[0]
    return column.strip(), sign, value  # which `select` refuses


def _named(column: pd.Series, sign: str, values: list[str]) -> tuple[np.ndarray, list[str]]:
    """Which records have one of the values; and those, less spaces that are no part of a label."""
    codes, labels = merge_types(encode(column))
    values = [value if value in labels else value.strip() for value in values]
    places = locate(labels, pd.Series(values, dtype=object))
    if places.min() < 0:
        absent = values[places.argmin()]
        raise CrossedError(f"No record has {column.name}={absent!r}. It has {listing(labels, 30)}.")
    if labels.dtype.kind == "O":
        outlines = {outline(meaning(label)) for label in labels[places]}
        if alike := [
            label for label in labels.delete(places) if outline(meaning(label)) in outlines
        ]:
            warn(
                f"Column {column.name!r} has labels that look alike: the condition names "
                f"{listing(values)}, but not {listing(alike)}.",
                advice="If they are one, add a condition for each, such as "
                f"{f'{column.name}{sign}{alike[0]}'!r}.",
            )
    return np.isin(codes, places), values


def _within(column: pd.Series, sign: str, value: str) -> np.ndarray:
    """Which records are on that side of a number or a date."""
    limit, condition = meaning(value), f"{column.name}{sign}{value}"
    if isinstance(limit, bool) or not isinstance(limit, Real | pd.Timestamp):
        raise CrossedError(
            f"{condition!r} needs a number such as 2000 or 0.5, with no comma, or a date such as "
            "2020-01-31. Choose labels with = or !=."
        )
    if blank := column.isna().sum():
        warn(f"{column.name!r} is missing in {blank} of the records, which {condition} leaves out.")
    if column.dtype.kind in "iuf" and isinstance(limit, Real):
        return _ORDER[sign](column, float(value)).to_numpy(dtype=bool, na_value=False)
    codes, labels = encode(column)
    holds = np.zeros(len(labels) + 1, dtype=bool)  # the last is for a missing value
    misfits = []
    for place, label in enumerate(labels):
        try:
            holds[place] = _ORDER[sign](meaning(label), limit)
        except TypeError:
            misfits.append(str(label))
    if misfits:
        remedy = f"Leave it out, with the condition {f'{column.name}!={misfits[0]}'!r}"
        if len(misfits) == len(labels):
            remedy = "Nor can its other values, so choose among them with = or !="
        raise CrossedError(
            f"Column {column.name!r} has {misfits[0]!r}, which cannot be compared with {value}. "
            f"{remedy}."
        )
    return holds[codes]


def _respelt(column: pd.Series, data: pd.DataFrame) -> pd.Series:
    """Text that is all numbers, with decimal points and its missing codes blank, as `fit` needs.

    `read_table` could not do that while the column had words too. It stays text, since 1.1 and
    1.10 may be two labels.
    """
    if pd.api.types.infer_dtype(column) != "string":
        return column
    decimal, missing = data.attrs.get("decimal"), data.attrs.get("missing", [])
    cells = [cell for cell in column.dropna().unique() if not is_missing(cell)]
    marks = [mark for mark in decimal or ".," if all(map(NUMBER[mark].fullmatch, cells))]
    if not cells or not marks or (len(marks) == 2 and any("," in cell for cell in cells)):
        return column  # 1,234 could be about one, or about a thousand
    codes = code_values(missing, marks[0])
    spellings = {cell: plain(cell, marks[0]) for cell in cells}
    return column.map({cell: text for cell, text in spellings.items() if float(text) not in codes})
