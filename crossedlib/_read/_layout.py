"""From cells to named columns: the header, R's row names, ragged rows and grids."""

import difflib
import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from crossedlib._errors import CrossedError, listing, warn
from crossedlib._read._values import is_missing, is_number, option, place

_SUMMARY = re.compile(r"(grand |row |column )?(totals?|sum|means?|average):?", re.IGNORECASE)


def named_columns(
    cells: pd.DataFrame, counts: NDArray[np.intp] | None, header: int | None, grid: list[str]
) -> pd.DataFrame:
    """The records under the header.

    `counts` is the length of each row in a text file; `grid` has the three names of a wide table.
    """
    if header is None:
        top = _find_header(cells.iloc[:200], counts, wide=bool(grid))
    elif header in cells.index:
        top = list(cells.index).index(header)
    else:
        raise CrossedError(f"Line {header!r}, given as the header, is blank or not in the file.")
    names, body = list(cells.iloc[top]), cells.iloc[top + 1 :]
    if body.empty:
        return body
    used = (body.to_numpy() != "").any(axis=0)

    if counts is not None:
        width, counts = counts[top], counts[top + 1 :]
        if (counts == width + 1).all() and used[-1] and body[0].is_unique:
            # R's write.table gives row names no heading.
            names, width = ["", *names[:-1]], width + 1
        last = max(k for k, name in enumerate(names) if name)
        spills = (body.to_numpy()[:, width:] != "").any(axis=1)
        # A row that is longer than the rest may be shifted, even if it ends in a blank.
        shifted = counts > max(width, np.median(counts))
        if (ragged := spills | shifted | (counts <= last)).any():
            k = ragged.argmax()
            raise CrossedError(
                f"Line {body.index[k]} has {counts[k]} cell(s), but the header on line "
                f"{cells.index[top]} has {width}. Mend or delete that line, or correct the reading "
                "with header= (--header) or separator= (--separator)."
            )

    keep = [k for k, name in enumerate(names) if name or used[k]]
    if len(keep) > 1 and not names[keep[0]]:
        first, second = body[keep[0]], body[keep[1]]
        # In a grid, integers are the row labels unless another column holds those.
        spare = not grid or names[keep[1]] in grid[:2] or _is_text(second)
        if spare and first.is_unique and all(map(str.isdecimal, first)):
            keep = keep[1:]
    if grid and (blank := [k + 1 for k in keep[1:] if not names[k]]):
        raise CrossedError(
            f"Column {blank[0]} of the grid has no label on line {cells.index[top]}."
        )
    headings = pd.Index([names[k] or f"column_{k + 1}" for k in keep])
    if len(repeats := headings[headings.duplicated()]):
        raise CrossedError(
            f"The header on line {cells.index[top]} repeats {listing(repeats.unique())}. "
            "Rename those columns, or name the right line with header= (--header)."
        )
    return body[keep].set_axis(headings, axis=1)


def _is_text(cells: pd.Series) -> bool:
    """Whether the first cells hold words, and no number."""
    values = [cell for cell in cells.iloc[:200] if not is_missing(cell)]
    return bool(values) and not any(map(is_number, values))


def _find_header(head: pd.DataFrame, counts: NDArray[np.intp] | None, wide: bool) -> int:
    """The position of the first row that is as full as the records, checked against them."""
    head = head.loc[:, (head != "").any()]
    cells, lines = head.to_numpy(), head.index
    filled = (cells != "").sum(axis=1)
    full = np.quantile(filled, 0.75, method="higher")
    corner = cells[:, 0] == ""  # row names need no heading
    if counts is not None:
        corner |= counts[: len(head)] == np.median(counts) - 1
    top = int(np.argmax(filled + (corner & (filled > 1)) >= full))

    below = cells[top + 1 :][-20:].T
    numeric = np.array(
        [2 * sum(map(is_number, cs)) > sum(not is_missing(c) for c in cs) for cs in below]
    )

    def words(row: int) -> NDArray[np.bool_]:
        """Which of the numeric columns have a word in this row."""
        return np.array([not (is_number(c) or is_missing(c)) for c in cells[row, numeric]], bool)

    def either(a: int, b: int) -> CrossedError:
        return CrossedError(
            f"The column names could be on line {lines[a]} ({listing(cells[a], 4)}) or line "
            f"{lines[b]} ({listing(cells[b], 4)}). Delete a line of units, or choose with "
            f"{option('header', int(lines[a]))} or {option('header', int(lines[b]))}."
        )

    def heading(row: int) -> bool:
        """Whether the row has words over numbers, and no number or label of the records."""
        known = (cells[row + 1 :] == cells[row]).any(axis=0) & (cells[row] != "") & ~numeric
        return bool(words(row).any() and not known.any() and not any(map(is_number, cells[row])))

    if top + 2 < len(cells) and heading(top + 1):
        if filled[top + 1] < full or (filled[top] >= full and lines[top + 1] == lines[top] + 1):
            raise either(top, top + 1)
        return top + 1  # the first was a title that happened to hold separators
    if words(top).any():
        return top
    above = [row for row in range(top) if filled[row] > 1]
    if wide or not any(map(is_number, cells[top])):
        if above and (filled[above[-1]] > 2 or lines[above[-1]] + 1 == lines[top]):
            raise either(above[-1], top)
        return top
    if named := [row for row in above if words(row).any()]:
        return named[-1]  # a header with blanks in it
    raise CrossedError(
        f"Line {lines[top]} ({listing(cells[top], 4)}) looks like a record, not column names. "
        "Add a header, read a grid with wide=True (--wide), or confirm the names with "
        f"{option('header', int(lines[top]))}."
    )


def stacked(grid: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """One record for each cell of a grid whose first column holds the row labels."""
    row, col, value = names
    corner, *columns = grid.columns
    if not columns:
        raise CrossedError("A grid needs a column of row labels and at least one column of values.")
    for part, found in [("column", list(map(str, grid.iloc[:200, 0]))), ("line", columns)]:
        serial = len(set(found)) == len(found) and all(map(str.isdecimal, found))
        if corner != "column_1" and not serial and all(map(is_number, found)):
            warn(
                f"The grid's first {part} ({listing(found, 3)}) was read as labels. "
                f"If these are values, add a {part} of labels."
            )
    if col.casefold() in (corner.casefold(), "row"):  # a formula may name the factors in any order
        row, col = col, row
    records = {
        row: grid.iloc[:, 0].to_numpy(object).repeat(len(columns)),
        col: np.tile(np.array(columns, dtype=object), len(grid)),
        value: grid.iloc[:, 1:].to_numpy(object).ravel(),
    }
    return pd.DataFrame(records, index=grid.index.repeat(len(columns)), dtype=object)


def observed(table: pd.DataFrame) -> pd.DataFrame:
    """The records of a stacked grid that have a value."""
    row, col, value = table.columns
    seen = table[table[value].notna()].infer_objects()
    if seen.empty:
        raise CrossedError("The grid has no values.")
    if not pd.api.types.is_numeric_dtype(seen[value]):
        cells = seen[value].astype(str)
        if bad := [cell for cell in cells.unique() if not (is_number(cell) or is_missing(cell))]:
            raise CrossedError(
                f"The grid has {bad[0]!r} {place(cells, bad[0])}, under "
                f"{seen[col][cells == bad[0]].iloc[0]!r}. Only its first column may hold labels; "
                f"mend the cell, or give {option('missing', bad[0])}."
            )
        seen = seen.assign(**{value: pd.to_numeric(cells, errors="coerce")}).dropna(subset=value)
    for name in (row, col):
        if lost := sorted(set(table[name].dropna().unique()) - set(seen[name].unique())):
            warn(f"The grid has no value for {name} {listing(lost)}.")
    return seen.astype({value: float})


def check_labels(table: pd.DataFrame, labels: list[str], missing: list[str]) -> None:
    """Refuse label columns that are not there, and point out a last row or column of totals."""
    for name in labels:
        if name not in table:
            near = difflib.get_close_matches(name, list(table.columns), n=1)
            raise CrossedError(
                f"The file has no column {name!r}; it has {listing(table.columns, 10)}. "
                + (f"Did you mean {near[0]!r}?" if near else "For a grid, give wide=True (--wide).")
            )
    for name, cell in zip(table.columns, table.iloc[-1], strict=True):
        if isinstance(cell, str) and _SUMMARY.fullmatch(cell) and cell not in missing:
            warn(
                f"Column {name!r} ends with {cell!r}, which was kept as a label. If it marks "
                f"summaries of the other values, leave them out with {option('missing', cell)}."
            )
