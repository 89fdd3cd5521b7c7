"""Read the columns that a model uses, and set aside the records that lack a value."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crossedlib._design._columns import Kind, is_missing, kind_of, read, subset
from crossedlib._design._formula import Formula
from crossedlib._design._frame import as_frame, declared_labels, select
from crossedlib._design._labels import Levels, encode, merge_types, warn_of_lookalikes
from crossedlib._design._names import disguise
from crossedlib._errors import CrossedError, listing, warn


class Records(NamedTuple):
    """Settled columns, by name. One may be in both parts, as in y ~ year + (1|year) + (1|site)."""

    columns: dict[str, Any]  # those of the response and the fixed part, as `read` gives them
    groups: dict[str, Levels]  # those of the random part

    def among(self, keep: np.ndarray) -> "Records":
        """Some of the records."""
        if keep.all():
            return self
        return Records(
            {name: subset(column, keep) for name, column in self.columns.items()},
            {name: levels.among(keep) for name, levels in self.groups.items()},
        )


def for_fit(formula: Formula, data: Any) -> tuple[pd.Index, dict[str, Kind], Records]:
    """The index of the complete records, each column's kind, and those records."""
    responses, covariates = formula.response_columns, formula.fixed_columns
    grouping = formula.grouping_columns
    names = [*grouping, *responses, *covariates]
    data = as_frame(data, names)
    found = select(data, names)
    for name in responses:
        if name in grouping or (name in covariates and len(responses) == 1):
            raise CrossedError(f"Column {name!r} is on both sides of the formula.")

    in_C = disguise(formula.fixed).declared.difference(responses)
    # A grouping factor cannot also be a fixed category, so there its labels count as numbers.
    in_labels = declared_labels(data, covariates).difference(formula.factors)
    kinds = {
        name: kind_of(
            found[name],
            in_C=name in in_C,
            in_labels=name in in_labels,
            in_response=name not in covariates,
        )
        for name in dict.fromkeys([*responses, *covariates])
    }

    every, keep, gappy = _read(found, kinds, grouping, len(data))
    if not keep.any():
        cause = f": each lacks a value in {listing(gappy)}" if gappy else ""
        raise CrossedError(f"There are no records to fit{cause}.")
    for part in every:
        part.update({name: merge_types(c) for name, c in part.items() if isinstance(c, Levels)})
    records = every.among(keep)
    if gappy:
        _report_dropped(keep, gappy, every, records)
    for levels in records.groups.values():
        warn_of_lookalikes(levels.labels)
    return data.index[keep] if gappy else data.index.copy(), kinds, records


def for_prediction(
    new: pd.DataFrame, kinds: Mapping[str, Kind], grouping: Sequence[str]
) -> tuple[np.ndarray, Records]:
    """Which new records are complete, and those records."""
    every, keep, gappy = _read(select(new, [*grouping, *kinds]), kinds, grouping, len(new))
    if gappy:
        where = listing(gappy)
        warn(f"No prediction for {np.sum(~keep)} of the records: missing values in {where}.")
    return keep, every.among(keep)


def complete(
    found: Mapping[str, pd.Series], kinds: Mapping[str, Kind], grouping: Sequence[str], n: int
) -> tuple[int, dict[str, Any]]:
    """How many records `for_fit` kept of these, and their columns. It warns of no gap again."""
    every, keep, _ = _read(found, kinds, grouping, n)
    return int(keep.sum()), every.among(keep).columns


def _read(
    found: Mapping[str, pd.Series], kinds: Mapping[str, Kind], grouping: Sequence[str], n: int
) -> tuple[Records, np.ndarray, list[str]]:
    """All the records, which of them are complete, and the columns that have gaps."""
    groups = {name: encode(found[name]) for name in grouping}
    columns = {name: read(found[name], kind) for name, kind in kinds.items()}
    keep, gappy = np.ones(n, dtype=bool), []
    for name, column in (columns | groups).items():
        if (missing := is_missing(column)).any():
            keep &= ~missing
            gappy.append(name)
    return Records(columns, groups), keep, gappy


def _report_dropped(keep: np.ndarray, gappy: list[str], before: Records, after: Records) -> None:
    where = listing(gappy)
    message = f"Dropped {np.sum(~keep)} of {len(keep)} records, for missing values in {where}."
    for name, (_, labels) in before.groups.items():
        gone = labels[~labels.isin(after.groups[name].labels)]
        if len(gone):
            message += f" No record is left for {name} {listing(gone)}."
    advice = ""
    if blank := [name for name in before.groups if name in gappy]:
        count = np.sum(before.groups[blank[0]].codes < 0)
        message += f" The label of {blank[0]} is blank in {count} records."
        advice = (
            "If one label stands for several lines, write it on each. If a file's NA is a label, "
            "name its column in read_table's `labels`."
        )
    warn(message, advice=advice)
