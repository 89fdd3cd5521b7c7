"""Which line holds the column names, when the user has not said."""

import numpy as np
import pandas as pd

from crossedlib._errors import CrossedError, listing
from crossedlib._read._cells import Cells
from crossedlib._read._spelling import is_missing, is_number, option

NO_HEADER = "header=False (--no-header)"


def head(table: pd.DataFrame) -> pd.DataFrame:
    """The corner of a table from which its layout is judged."""
    return table.iloc[:200, :20_000]


def find_header(cells: Cells, *, wide: bool) -> int:
    """The header's line. Each case below has an example in `tests/read/test_read_header.py`."""
    rows = _Rows(cells)
    first, second = rows.first_full, rows.first_full + 1

    # Names come again under the first full row. One of the two is a title, or gives units.
    if rows.heads_the_rest(second):
        if rows.is_full(second) and not (rows.is_full(first) and rows.adjoin(first, second)):
            return rows.line(second)
        raise rows.either(first, second)

    # The usual case: words stand over columns of numbers.
    if rows.has_words_over_numbers(first):
        return rows.line(first)

    # Names with no numbers under them, or a grid's labels, which may be numbers themselves.
    # A fuller row than a title, or one just above, could be the header instead.
    above = [row for row in range(first) if rows.filled[row] > 1]
    if wide and above and rows.lacks_last_names(above[-1], first):
        return rows.line(above[-1])
    if wide or not rows.has_number(first):
        if above and (rows.filled[above[-1]] > 2 or rows.adjoin(above[-1], first)):
            raise rows.either(above[-1], first)
        return rows.line(first)

    # The first full row is a record. So the header has blanks in it, or there is none.
    if named := [row for row in above if rows.has_words_over_numbers(row)]:
        return rows.line(named[-1])
    raise CrossedError(
        f"Line {rows.line(first)} ({listing(rows.cells[first], 4)}) looks like a record, not "
        f"column names. If there is no header, give {NO_HEADER}. Read a grid with wide=True "
        f"(--wide), or confirm the names with {option('header', rows.line(first))}."
    )


def gives_units(cells: Cells, row: int) -> bool:
    """Whether the row, which is under the header, has words over numbers and is no record."""
    return _Rows(cells).heads_the_rest(row)


class _Rows:
    """A table's first rows, by position, and the questions that `find_header` asks of them."""

    def __init__(self, table: Cells) -> None:
        cells = table.text.spelt(head(table.ids))
        self.cells = cells[:, (cells != "").any(axis=0)]
        self.lines = table.ids.index
        self.filled = (self.cells != "").sum(axis=1)
        self.usually_filled = np.quantile(self.filled, 0.75, method="higher")

        # Row names need no heading, so a header may lack its first cell and still be full.
        lacks_corner = self.cells[:, 0] == ""
        if table.counts is not None:
            counts = table.counts[: len(cells)]
            lacks_corner |= counts == np.median(counts) - 1
        with_corner = self.filled + (lacks_corner & (self.filled > 1))
        self.first_full = int(np.argmax(with_corner >= self.usually_filled))

        # A column is numeric if most of what its last cells hold are numbers.
        columns = self.cells[self.first_full + 1 :][-20:].T
        self.numeric = np.array(
            [2 * sum(map(is_number, c)) > len(c) - sum(map(is_missing, c)) for c in columns]
        )

    def line(self, row: int) -> int:
        return int(self.lines[row])

    def is_full(self, row: int) -> bool:
        return bool(self.filled[row] >= self.usually_filled)

    def adjoin(self, upper: int, lower: int) -> bool:
        """Whether the two rows are on consecutive lines."""
        return self.line(lower) == self.line(upper) + 1

    def lacks_last_names(self, upper: int, lower: int) -> bool:
        """Whether a row heads most of the numbers just under it, but not the last, as of means."""
        heads_most = self.filled[upper] > max(2, self.usually_filled / 2)
        unheaded = self.cells[upper, -1] == "" and is_number(self.cells[lower, -1])
        return bool(heads_most and unheaded and self.adjoin(upper, lower))

    def has_number(self, row: int) -> bool:
        return any(map(is_number, self.cells[row]))

    def has_words_over_numbers(self, row: int) -> bool:
        return not all(is_number(c) or is_missing(c) for c in self.cells[row, self.numeric])

    def heads_the_rest(self, row: int) -> bool:
        """Whether the row has words over numbers, and no number or label of the rows under it."""
        if row + 1 >= len(self.cells):
            return False
        own, under = self.cells[row, ~self.numeric], self.cells[row + 1 :, ~self.numeric]
        has_label = ((under == own) & (own != "")).any()
        return self.has_words_over_numbers(row) and not (has_label or self.has_number(row))

    def either(self, upper: int, lower: int) -> CrossedError:
        """The refusal to choose between two rows."""
        a, b = self.line(upper), self.line(lower)
        return CrossedError(
            f"The column names could be on line {a} ({listing(self.cells[upper], 4)}) or line "
            f"{b} ({listing(self.cells[lower], 4)}). Choose with {option('header', a)} or "
            f"{option('header', b)}. A line of units under the chosen one is then left out."
        )
