"""What label columns say of their lines: that they are summaries, unlabelled, or to be dropped."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from crossedlib._errors import listing, warn
from crossedlib._headers import alike, match
from crossedlib._read._dittos import check_blanks, check_dittos
from crossedlib._read._parquet import Stored
from crossedlib._read._spelling import SUMMARY, is_number, on_lines, option, roughly
from crossedlib._read._strays import MOST_DROPPED, Rows, how_to_drop, labels_only_at
from crossedlib._read._summary_labels import summary_labels
from crossedlib._read._summary_names import named_summaries
from crossedlib._read._values import Written

_FIRST = 50  # labels are sought in so many columns
_NEARLY_ALL = 0.9  # of a column of numbers, which may have a few words such as "lost"
_TOP = 1000  # lines by which a column is judged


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


def check_codes(table: pd.DataFrame, source: Written | Stored) -> NDArray[np.bool_]:
    """Point out that `missing` blanks a summary's label, but not its values. Return its lines."""
    told = np.zeros(len(table), bool)
    for code in filter(SUMMARY.fullmatch, map(str, source.missing)):
        if (found := labelled(table, source, code)).any():
            warn(
                f"The label {code!r} on {on_lines(table.index[found])} was read as missing, but "
                "its values were kept.",
                advice=f"To leave them out, give {option('drop', code)} instead.",
            )
            told |= found
    return told


def check_records(
    table: pd.DataFrame, lines: pd.Index, told: NDArray[np.bool_], declared: list[str]
) -> None:
    """`check_lines` for a long table. Whole numbers may be labels, or measurements, or both."""
    columns = table.iloc[:, :_FIRST].items()
    table = pd.DataFrame({n: cells if n in declared else _as_fitted(cells) for n, cells in columns})
    numbers = [name for name in table.columns if table[name].dtype.kind in "iuf"]
    measured = [name for name in numbers if table[name].dtype.kind == "f"] or numbers[-1:]
    others = [(name, cells) for name, cells in table.items() if name not in measured]
    # Parquet may store lists and the like, which label nothing.
    labels = {str(name): cells for name, cells in others if infer_dtype(cells) != "mixed"}
    values = [name for name in numbers if name in measured or not _counts(table[name])]
    check_lines(labels, table[values], lines, list(table.columns), Rows(told, told), wide=False)


def _as_fitted(cells: pd.Series) -> pd.Series:
    """Text that `fit` would take as measurements, such as 5 beside 5.00, or 47%, as numbers."""
    if infer_dtype(cells) != "string":
        return cells
    top = [cell.rstrip("% ") for cell in cells.iloc[:_TOP].dropna()]
    if sum(map(is_number, top)) < _NEARLY_ALL * len(top):
        return cells
    if named_summaries(cells).any():  # it holds labels, such as doses and their total
        return cells
    codes, spellings = cells.factorize()
    if not any("." in cell or "%" in cell for cell in spellings):  # they may be labels, as 007 is
        return cells
    numbers = roughly(cell.rstrip("% ") for cell in spellings).to_numpy(float)
    return pd.Series(np.append(numbers, np.nan)[codes], cells.index)


def _counts(numbers: pd.Series) -> bool:
    """Whether they mostly rise by one or stay the same, as a trial's or a subject's number does."""
    return bool(numbers.iloc[:_TOP].diff().isin([0, 1]).mean() >= 0.5)


def check_lines(
    labels: dict[str, pd.Series],
    values: pd.DataFrame,
    lines: pd.Index,
    headers: Sequence[str],
    known: Rows,
    *,
    wide: bool,
) -> None:
    """Point out unlabelled lines, and summaries. Some of those may be `known` already."""
    for header, column in labels.items():
        check_dittos(header, column, lines)
        if header != headers[-1]:  # where a blank is likelier the lack of a remark
            check_blanks(header, column, lines)

    doubted, told = known.doubted.copy(), known.told.copy()
    for header, found in summary_labels(labels, values, told, wide=wide):
        told |= _tell(header, labels, found & ~told, lines, headers)
        doubted |= found
    for header in labels:
        told |= _tell(header, labels, doubted & ~told, lines, headers)
    if (doubted & ~told).any():
        warn(
            f"The values on {on_lines(lines[doubted & ~told])} may be averages or other summaries "
            "of their neighbours, but were read like the rest.",
            advice="If they are, delete them from the file, as no label tells them apart.",
        )


def _tell(
    header: str,
    columns: dict[str, pd.Series],
    found: NDArray[np.bool_],
    lines: pd.Index,
    headers: Sequence[str],
) -> NDArray[np.bool_]:
    """Warn of the labels that come only on the `found` lines. Return their lines."""
    labels = columns[header]
    names = labels_only_at(found, labels)
    if not names:
        return np.zeros(len(lines), bool)
    found = found & ~labels.isin(labels[~found]).to_numpy() & labels.notna().to_numpy()

    # A bare name would also drop a column, or other lines, that have it.
    elsewhere = [*headers, *(name for own in columns.values() for name in own[~found].unique())]
    drop = [
        f"{header}={name}" if is_number(name) or alike(name, elsewhere) else name
        for name in names[:MOST_DROPPED]
    ]
    warn(
        f"Column {header!r} has {listing(names, 10)} on {on_lines(lines[found])}, which "
        "may hold averages or other summaries, but were read like the rest.",
        advice=how_to_drop(drop, len(names)),
    )
    return found
