"""What label columns say of their lines: that they are summaries, unlabelled, or to be dropped."""

from collections.abc import Iterator, Sequence
from itertools import islice, permutations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from crossedlib._errors import listing, warn
from crossedlib._headers import alike, match
from crossedlib._read._parquet import Stored
from crossedlib._read._spelling import SUMMARY, is_number, on_lines, option
from crossedlib._read._strays import group_means, labels_only_at, named_summaries
from crossedlib._read._values import Written

_FIRST = 50  # labels are sought in so many columns
_DITTO = ['"', "''", "”", "〃", "ditto", "Ditto"]
_GROUPING = 5  # and so many of them are tried as the groups that a line may be the mean of


def labelled(table: pd.DataFrame, source: Written | Stored, name: str) -> NDArray[np.bool_]:
    """The lines that have this label. A numeral could be anything, so it needs `column=label`."""
    column, _, label = name.partition("=")
    if header := match(column, table.columns) if label else None:
        headers = [header]
    else:
        headers, label = [] if is_number(name) else list(table.columns[:_FIRST]), name
    found = np.zeros(len(table), bool)
    for header in headers:
        cells = pd.Series(source.spelt(table[[header]])[:, 0], dtype=object)
        found |= cells.isin([match(label, cells.unique())]).to_numpy()
    return found


def check_codes(table: pd.DataFrame, source: Written | Stored) -> None:
    """Point out that `missing` blanks a summary's label, and leaves its values."""
    for code in filter(SUMMARY.fullmatch, map(str, source.missing)):
        if (found := labelled(table, source, code)).any():
            warn(
                f"The label {code!r} on {on_lines(table.index[found])} was read as missing, but "
                "its values were kept.",
                advice=f"To leave them out, give {option('drop', code)} instead.",
            )


def check_records(table: pd.DataFrame, lines: pd.Index) -> None:
    """`check_lines` for a long table, whose measurements are its fractions or its last numbers."""
    table = table.iloc[:, :_FIRST]
    numbers = [name for name in table.columns if table[name].dtype.kind in "iuf"]
    measured = [name for name in numbers if table[name].dtype.kind == "f"] or numbers[-1:]
    others = [(name, cells) for name, cells in table.items() if name not in measured]
    # Parquet may store lists and the like, which label nothing.
    labels = {str(name): cells for name, cells in others if infer_dtype(cells) != "mixed"}
    check_lines(labels, table[measured], lines, list(table.columns))


def check_lines(
    labels: dict[str, pd.Series],
    values: pd.DataFrame,
    lines: pd.Index,
    headers: Sequence[str],
    told: NDArray[np.bool_] | None = None,
) -> None:
    """Point out unlabelled lines, and summaries other than those that the user has been `told`."""
    told = np.zeros(len(lines), bool) if told is None else told.copy()
    for header, column in labels.items():
        if header != headers[-1]:  # where a blank is likelier the lack of a remark
            _check_blanks(header, column, lines)
    for header, found in _summaries(labels, values, told):
        if (found & ~told).any():
            names = labels_only_at(found, labels[header])[:10]
            shared = [name for name in names if is_number(name) or alike(name, headers)]
            drop = [f"{header}={name}" if name in shared else name for name in names]
            warn(
                f"Column {header!r} has {listing(names, 10)} on {on_lines(lines[found])}, which "
                "may hold averages or other summaries, but were read like the rest.",
                advice=f"To leave them out, give {option('drop', drop)}.",
            )
            told |= found


def _summaries(
    labels: dict[str, pd.Series], values: pd.DataFrame, told: NDArray[np.bool_]
) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    """Columns, each with its summary lines: by name, and then among the rest by value."""
    for header, column in labels.items():
        if column.dtype.kind == "O":
            yield header, named_summaries(column)
    keys = list(islice(labels, _GROUPING))
    groupings = [(header, [other]) for header, other in permutations(keys, 2)]
    if len(keys) > 2:
        groupings += [(header, [key for key in keys if key != header]) for header in keys]
    for header, others in groupings:
        yield header, group_means(values, labels[header], [labels[key] for key in others], told)


def _check_blanks(header: str, labels: pd.Series, lines: pd.Index) -> None:
    """Point out labels that are written once, each above a run of blanks or of ditto marks."""
    if labels.dtype.kind == "O" and (ditto := labels.isin(_DITTO).to_numpy()).any():
        warn(
            f"Column {header!r} has {labels[ditto].iloc[0]!r} on {on_lines(lines[ditto])}, which "
            "was read as a label of its own.",
            advice="If it means the label above, write that instead.",
        )
    blank = labels.isna().to_numpy()
    starts = np.count_nonzero(~blank[:-1] & blank[1:])
    if not blank[0] and starts > max(1, np.count_nonzero(~blank) / 2):
        warn(
            f"Column {header!r} is blank on {on_lines(lines[blank])}.",
            advice="If each label is meant for the blanks under it too, fill it down, or merge "
            "those cells in a workbook.",
        )
