"""From cells to named columns: R's row names, ragged rows, and the columns that options name."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from crossedlib._errors import CrossedError, listing, warn
from crossedlib._headers import alike, match, nearest
from crossedlib._read._cells import BLANK, Cells, Ids
from crossedlib._read._header import NO_HEADER, find_header, head
from crossedlib._read._repeats import headings
from crossedlib._read._spelling import SUMMARY, is_missing, is_number, on_lines, option, roughly
from crossedlib._read._strays import summaries

_MERGED_SHARE = 1 / 3  # labels merged in pairs would copy half of a column, if none stood alone


def named_columns(
    cells: Cells,
    header: int | Literal[False] | None,
    grid: list[str],
    row_labels: bool | None,
    *,
    drop: list[str],
    missing: Sequence[object],
) -> pd.DataFrame:
    """The records' ids under their columns' names. `grid` has the three names of a wide table."""
    ids, text, counts, *_ = cells
    if header is False:
        if counts is not None:
            _check_lengths(ids, counts, counts[0], counts[0], f"line {ids.index[0]}")
        used = _unmerged(ids, cells).loc[:, (ids != BLANK).any()]
        return used.rename(columns=lambda k: f"column_{k + 1}")

    # Cut the table at its header.
    line = find_header(cells, wide=bool(grid)) if header is None else header
    if line not in ids.index:
        raise CrossedError(
            f"Line {line!r}, given as the header, is blank or not in the file. Lines count from 1. "
            f"If there is no header, give {NO_HEADER}."
        )
    top = int(np.argmax(ids.index == line))
    names, body = list(text.spelt(ids.iloc[top])), ids.iloc[top + 1 :]
    extra = headings(cells, top, wide=bool(grid), units=header is not None, missing=missing)
    body = _unmerged(body[~extra] if extra.any() else body, cells)
    if body.empty:
        raise CrossedError("The file has column names but no records.")
    filled = (body.to_numpy() != BLANK).any(axis=0)

    # Lines of text must match the header. R's write.table starts each with an unheaded row name.
    if counts is not None:
        width, counts = counts[top], counts[top + 1 :][~extra]
        if (counts == width + 1).all() and filled[-1]:
            _check_row_names(body, cells, names[width - 1], line, wide=bool(grid))
            names, width = ["", *names[:-1]], width + 1
        needed = max(k + 1 for k, name in enumerate(names) if name)
        _check_lengths(body, counts, width, needed, f"the header on line {line}")

    # Leave out blank columns, and row numbers.
    keep = [k for k, name in enumerate(names) if name or filled[k]]
    if len(keep) > 1 and not names[keep[0]]:
        first, second = keep[:2]
        is_label = grid and _labels_come_first(
            names[second], text.spelt(head(body[[second]]))[:, 0], grid, row_labels
        )
        if not is_label and _numbers_the_rows(text.spelt(body[first])):
            keep.remove(first)
    _check_names({k + 1: names[k] for k in keep}, line, drop, wide=bool(grid))
    return body[keep].set_axis([names[k] or f"column_{k + 1}" for k in keep], axis=1)


def columns_named(headers: list[str], names: list[str], *, wide: bool) -> list[str]:
    """The headers that an option names."""
    found = {name: match(name, headers) for name in names}
    for name in (name for name in names if found[name] is None):
        near = nearest(name, headers)
        hint = "" if wide else " For a grid, give wide=True (--wide)."
        raise CrossedError(
            f"The file has no column {name!r}; it has {listing(headers, 10)}."
            + (f" Did you mean {near!r}?" if near else hint)
        )
    return list(dict.fromkeys(filter(None, found.values())))


def _unmerged(body: pd.DataFrame, cells: Cells) -> pd.DataFrame:
    """A merged range among the records holds its value throughout, unless it is a note."""
    if not cells.merged:
        return body
    ids, lines = body.to_numpy(copy=True), body.index.to_numpy()
    for left, top, right, bottom in cells.merged:
        first, stop = lines.searchsorted([top, bottom + 1])
        is_note = np.count_nonzero(ids[first:stop]) < 2
        if not is_note and left <= ids.shape[1]:
            ids[first:stop, left - 1 : right] = ids[first, left - 1]

    # A numeral is taken for a label if it is whole, in an early column that is merged throughout.
    copies = ids != body.to_numpy()
    labelling = np.count_nonzero(copies, axis=0) >= len(ids) * _MERGED_SHARE
    labelling[-1] = False
    doubted = np.zeros_like(copies)
    doubted[copies] = [
        is_number(cell) and not (cell.isdecimal() and labelling[k])
        for cell, k in zip(cells.text.each(ids[copies]), np.nonzero(copies)[1], strict=True)
    ]
    if doubted.any():
        warn(
            f"A merged number was read again on {on_lines(body.index[doubted.any(axis=1)])}, for "
            "each cell that it covers.",
            advice="If it is one measurement, unmerge it.",
        )
    return pd.DataFrame(ids, body.index, body.columns)


def _check_row_names(body: pd.DataFrame, cells: Cells, last: str, line: int, *, wide: bool) -> None:
    """Each line has a cell more than the header. Doubt that it is the first, as R would write."""
    fault = (
        f"Line {body.index[0]} and all the rest have one cell more than the header on line {line}"
    )
    remedy = (
        "If the last column has no heading, add one to the header, such as Mean, and leave the "
        f"column out with {option('drop', 'Mean')}."
    )
    if not _differ(cells.text.spelt(body[0])):
        raise CrossedError(
            f"{fault}. {remedy} If not, correct the reading with header= (--header) or "
            "separator= (--separator)."
        )
    if wide and not SUMMARY.fullmatch(last):
        top = cells.text.spelt(head(body))[:, 1:]
        if summaries(roughly(top.ravel()).to_numpy(float).reshape(top.shape))[-1]:
            warn(f"{fault}, so the headings were moved one column to the right.", advice=remedy)


def _check_lengths(body: pd.DataFrame, counts: Ids, width: int, needed: int, model: str) -> None:
    """Refuse a line with fewer than `needed` cells, or with more than the model line's `width`."""
    spills = (body.to_numpy()[:, width:] != BLANK).any(axis=1)
    # A row that is longer than the rest may be shifted, even if it ends in a blank.
    shifted = counts > max(width, np.median(counts))
    if (ragged := spills | shifted | (counts < needed)).any():
        k = int(ragged.argmax())
        raise CrossedError(
            f"Line {body.index[k]} has {counts[k]} cell(s), but {model} has {width}. Mend or "
            "delete that line, or correct the reading with header= (--header) or separator= "
            "(--separator)."
        )


def _check_names(names: dict[int, str], line: int, drop: list[str], *, wide: bool) -> None:
    """Refuse a repeated name, and a grid's column with none. `names` is by column, from 1."""
    headings = pd.Index([name or f"column_{k}" for k, name in names.items()])
    blank = [k for k in list(names)[1:] if not names[k] and not alike(f"column_{k}", drop)]
    if wide and blank:
        fault = f"gives column {blank[0]} of the grid no label"
        unwanted = option("drop", [f"column_{k}" for k in blank[:10]])
        remedy = f"Add the label, or leave out a column of means or notes with {unwanted}"
    elif len(repeats := headings[headings.duplicated()]):
        fault, remedy = f"repeats {listing(repeats.unique())}", "Rename those columns"
    else:
        return
    if 2 * sum(map(is_number, headings)) > len(headings):
        raise CrossedError(
            f"Line {line} holds numbers and {fault}, so the file seems to have no header. "
            f"If so, give {NO_HEADER}. If not, {remedy[0].lower()}{remedy[1:]}."
        )
    raise CrossedError(
        f"The header on line {line} {fault}. "
        f"{remedy}, or name the right line with header= (--header)."
    )


def _numbers_the_rows(cells: NDArray[np.object_]) -> bool:
    """Whether the cells are distinct whole numbers."""
    return all(map(str.isdecimal, cells)) and _differ(cells)


def _labels_come_first(
    second: str, cells: NDArray[np.object_], grid: list[str], row_labels: bool | None
) -> bool:
    """Whether a grid's row labels are in its first column, judged by the second's name and cells.

    They are not if the second is headed by a factor's name, or holds words and no number.
    """
    if row_labels is not None:
        return row_labels
    has_words = not all(map(is_missing, cells)) and not any(map(is_number, cells))
    return not (alike(second, grid[:2]) or has_words)


def _differ(cells: NDArray[np.object_]) -> bool:
    return pd.Index(cells, dtype=object).is_unique
