"""From a grid to records: which columns hold labels, and one record for each other cell."""

import re
from collections import Counter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from crossedlib._errors import CrossedError, listing, warn
from crossedlib._headers import match, nearest
from crossedlib._read._files import check_size
from crossedlib._read._header import NO_HEADER, head
from crossedlib._read._layout import columns_named
from crossedlib._read._lines import check_codes, check_lines, labelled
from crossedlib._read._parquet import Stored
from crossedlib._read._spelling import SUMMARY, is_missing, is_number, on_lines, option, roughly
from crossedlib._read._strays import check_levels, labels_only_at
from crossedlib._read._summary_names import named_summaries
from crossedlib._read._values import Written

_BOOKKEEPING = re.compile(r"(trial|rep(eat|licate|etition)?|run|session|order|id|no)\.?", re.I)
# What a record counts towards the size limit, for its value and for each byte of its labels.
_VALUE_BYTES, _LETTER_BYTES = 10, 0.2
_NO_CHANCE = 5  # a record seldom has so many scores that count as their columns' numerals do
_EITHER_WAY = (
    "If it holds values, give row_labels=False (--no-row-labels); "
    "if labels, row_labels=True (--row-labels)."
)


def stacked(
    grid: pd.DataFrame,
    source: Written | Stored,
    names: list[str],
    *,
    labels: list[str],
    drop: list[str],
    row_labels: bool | None,
    header_given: bool,
    max_mb: float,
) -> pd.DataFrame:
    """One record for each observed cell.

    A record has the three `names`, and then the further columns that `labels` names.
    """
    row, col, value = names
    dropped = {name: match(name, grid.columns) for name in drop}
    grid = grid.drop(columns=list(filter(None, dropped.values())))
    headers = list(grid.columns)
    # A label may also be one of the three names, and is then no further column.
    others = [name for name in labels if match(name, {*names, *headers}) not in names]
    further = columns_named(headers, others, wide=True)
    factors = {} if row_labels is False else _factor_columns(headers, further, names[:2])
    top = pd.DataFrame(source.spelt(head(grid)), columns=head(grid).columns, dtype=object)
    if factors and row not in factors:  # a formula may name the factors in any order
        row, col = col, row
    elif headers and not factors and row_labels is not False:
        factors = {row: headers[0]}
        if row_labels is None and headers[0] not in further:
            _check_first_column(top.drop(columns=further, errors="ignore"))

    label_columns = list(dict.fromkeys([*factors.values(), *further]))
    columns = [header for header in headers if header not in label_columns]
    if not columns:
        raise CrossedError("A grid needs a column of row labels and at least one column of values.")
    if not header_given and headers[0] != "column_1":
        _check_first_line(top.drop(columns=label_columns, errors="ignore"))

    rows = pd.Series(range(1, len(grid) + 1))
    if drop:
        spelt = source.spelt(grid[[factors[row]]])[:, 0] if factors else rows.astype(str)
        found = {name: labelled(grid[label_columns], source, name) for name in drop}
        kept = _rows_kept(pd.Series(spelt), dropped, found, headers)
        grid, rows = grid[kept.to_numpy()], rows[kept]
    values = source.measured(grid[columns])
    _check_headers(columns)
    _check_numerals(values, columns, grid.index)
    typed = source.typed(grid[label_columns], label_columns)
    by_row = {name: typed[header] for name, header in factors.items()}
    by_row |= {header: typed[header] for header in further}
    by_row = by_row if factors else {row: rows.astype(str), **by_row}
    by_column = pd.Series(columns).mask(lambda name: name.isin(list(map(str, source.missing))))
    strays, levels = check_levels(values, by_row[row], by_column, grid.index, factors.get(row, ""))
    strays = strays._replace(told=strays.told | check_codes(grid[further], source))
    labelling = {header: typed[header] for header in label_columns}
    check_lines(labelling, pd.DataFrame(levels, copy=False), grid.index, headers, strays, wide=True)
    return _records(values, by_row, by_column, [row, col, value], max_mb)


def _records(
    values: NDArray[np.float64],
    by_row: dict[str, pd.Series],
    by_column: pd.Series,
    names: list[str],
    max_mb: float,
) -> pd.DataFrame:
    """Each value that is not NaN, with its row's labels and its column's."""
    _, col, value = names
    seen = ~np.isnan(values)
    if not seen.any():
        raise CrossedError("The grid has no values.")
    sides = {col: (by_column, 0)} | {name: (labels, 1) for name, labels in by_row.items()}
    size = _VALUE_BYTES * seen.sum()
    for name, (labels, axis) in sides.items():
        counts = seen.sum(axis=axis)
        size += _LETTER_BYTES * (8 + labels.astype(str).str.len()).mul(counts).sum()
        if name in names and (lost := labels_only_at(counts == 0, labels)):
            warn(f"The grid has no value for {name} {listing(sorted(lost))}.")
    check_size(size, max_mb, "The grid, with its labels repeated for every value,")

    records = {value: values[seen]}
    for name, (labels, axis) in sides.items():
        places = np.expand_dims(np.arange(len(labels), dtype=np.int32), axis)
        records[name] = labels.array.take(np.broadcast_to(places, seen.shape)[seen])
    return pd.DataFrame({name: records[name] for name in [*names, *sides]}, copy=False)


def _rows_kept(
    rows: pd.Series,
    dropped: dict[str, str | None],
    further: dict[str, NDArray[np.bool_]],
    headers: list[str],
) -> pd.Series:
    """Which rows `drop` leaves. `dropped` has its names, each with its column if it has one.

    `further` has the rows that bear each name in any column of labels.
    """
    labels = list(rows.unique())
    found = {name: match(name, labels) for name in dropped}
    kept = ~rows.isin(list(filter(None, found.values())))
    for name, column in dropped.items():
        if further[name].any() and (SUMMARY.fullmatch(name) or not (column or found[name])):
            kept &= ~further[name]
        elif not (column or found[name]):
            near = nearest(name, [*headers, *labels])
            hint = f" Did you mean {near!r}?" if near else ""
            raise CrossedError(f"The grid has no column or row {name!r} to drop.{hint}")
        if column and found[name] and not SUMMARY.fullmatch(name):  # a "Total" is meant for both
            warn(
                f"The grid has both a column and a row {name!r}. Both were left out.",
                advice="To keep one, rename it.",
            )
    if not kept.any():
        raise CrossedError("drop= (--drop) leaves the grid no row.")
    return kept


def _factor_columns(headers: list[str], further: list[str], factors: list[str]) -> dict[str, str]:
    """The columns that are headed by a factor's name. If both are, the rest are replicates."""
    found: dict[str, str] = {}
    for position, header in enumerate(header for header in headers if header not in further):
        leads = position == len(found)  # among the values, "b" is likelier a rater than a factor
        if (factor := match(header, factors)) and (leads or len(header) > 1):
            found.setdefault(factor, header)
    return found


def _check_first_column(grid: pd.DataFrame) -> None:
    """Doubt a first column of numbers that do not count the rows: it may be the first rater."""
    corner, *others = grid.columns
    cells = [cell for cell in grid[corner] if not is_missing(cell)]
    unnamed = corner == "column_1" and "column_2" not in others  # and not for want of a header
    if unnamed or not others or not cells or not all(map(is_number, cells)):
        return
    first, rest = roughly(cells), roughly(grid[others].to_numpy().ravel())
    distinct = all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
    if distinct and (np.diff(first) == 1).all():
        return
    rising = distinct and first.is_monotonic_increasing
    sized_alike = rest.min() <= first.median() <= rest.max() and not rising
    headed_alike = _pattern(corner) and {_pattern(corner)} == set(map(_pattern, others[:3]))

    column = f"The grid's first column, {corner!r} ({listing(cells, 3)}),"
    if headed_alike and sized_alike:
        raise CrossedError(f"{column} looks like the columns of values. {_EITHER_WAY}")
    if headed_alike or not distinct or (sized_alike and not _BOOKKEEPING.fullmatch(corner)):
        warn(f"{column} was read as labels.", advice=_EITHER_WAY)


def _check_first_line(grid: pd.DataFrame) -> None:
    """Doubt headers that are numbers, unless they count upwards or are unlike the values."""
    if grid.empty or not all(map(is_number, grid.columns)):
        return
    first, rest = roughly(grid.columns), roughly(grid.to_numpy().ravel())
    steps = np.diff(first)
    counts = (steps == 1).all() or (len(first) > 4 and (steps > 0).all())
    sized_alike = rest.min() <= first.median() <= rest.max()
    if (sized_alike and not counts) or not all(map(str.isdecimal, grid.columns)):
        warn(
            f"The grid's first line ({listing(grid.columns, 3)}) was read as labels.",
            advice=f"If these are values, give {NO_HEADER}; if labels, name their line with "
            "header= (--header).",
        )


def _check_numerals(values: NDArray[np.float64], headers: list[str], lines: pd.Index) -> None:
    """Doubt lines that count as the header does, from any start: they may head a stacked sheet."""
    if len(headers) < 2 or not all(map(str.isdecimal, headers)):
        return
    numerals, first = np.array(headers, float), values[:, 0]
    whole = np.isfinite(first) & (first == first.round())
    if len(headers) >= _NO_CHANCE:
        rows = np.flatnonzero(whole)
    elif whole.mean() <= 0.5:  # among fractions, a few numerals are enough if they are the same
        rows = np.flatnonzero(first == numerals[0])
    else:
        return
    for k in range(1, len(headers)):
        rows = rows[values[rows, k] - first[rows] == numerals[k] - numerals[0]]
    if len(rows):
        warn(
            f"Numbers like the header's come again on {on_lines(lines[rows])}, and were read as "
            "values.",
            advice="If they head another sheet, delete that line. If that sheet has other columns, "
            "read it by itself.",
        )


def _check_headers(headers: list[str]) -> None:
    """Point out columns of values that may be labels."""
    [(usual, count)] = Counter(map(_pattern, headers)).most_common(1)
    if usual and count > len(headers) / 2:
        odd = [header for header in headers if _pattern(header) != usual]
    else:
        odd = [header for header in headers if _BOOKKEEPING.fullmatch(header)]
    summaries = set(pd.Index(headers)[named_summaries(pd.Series(headers))])
    if odd := [header for header in odd if header not in summaries]:
        warn(
            f"The grid's column {listing(odd)} is headed unlike the rest, and was read as values.",
            advice=f"If it holds none, give {option('labels', odd[0])} "
            f"or {option('drop', odd[0])}.",
        )


def _pattern(header: str) -> str | None:
    """What a series of headers has in common, such as "rater#" for Rater 1 and Rater 2."""
    if is_number(header):
        return "#"
    numbered = re.sub(r"\d+", "#", header)
    lettered = re.sub(r"(?<![^\s._])[A-Z]$", "@", numbered)
    return None if lettered == header else re.sub(r"[\s._-]", "", lettered).casefold()
