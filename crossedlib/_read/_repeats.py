"""Lines under the header that are no records: its units, and the headings of stacked sheets."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from crossedlib._errors import CrossedError, listing, warn
from crossedlib._read._cells import BLANK, Cells, Ids, Text
from crossedlib._read._header import gives_units
from crossedlib._read._spelling import is_number, on_lines

_TITLES = 10  # so many lines above the header are sought under it
_EXAMINED = 1000  # the most lines that are spelt out for one test


def headings(
    cells: Cells, top: int, *, wide: bool, units: bool, missing: Sequence[object]
) -> NDArray[np.bool_]:
    """Which rows to leave out, of those under the header in row `top`. `units` admits units."""
    ids, text, lines = cells.ids.to_numpy(), cells.text, cells.ids.index[top + 1 :]
    names, body = text.spelt(ids[top]), ids[top + 1 :]
    extra = np.zeros(len(body), bool)
    if np.count_nonzero(names) < 2:
        return extra

    # The header again. A stacked sheet may have its own name in the corner, but numerals could be
    # scores, so they count only beside the same corner.
    again = _spelling(body[:, 1:], names[1:], text)
    if all(map(is_number, names)):
        again = again[:0]
    elif sum(map(_is_word, names[1:])) < 2:
        again = again[text.spell(body[again, 0], names[0])]
    extra[again] = True

    # Just above a repeated header, lines that are shaped like the first sheet's titles.
    for offset, title in enumerate(ids[:top][::-1][:_TITLES], start=1):
        above = again[again >= offset] - offset
        if 2 * np.count_nonzero(title) <= np.count_nonzero(names):
            extra[above[((body[above] == BLANK) == (title == BLANK)).all(axis=1)]] = True
    if extra.any():
        warn(
            f"Left out {on_lines(lines[extra])}, where the header or a title comes again.",
            advice="The rest is one table: if its parts differ, give them a column that says so.",
        )

    if units and len(body) and not extra[0]:
        words = text.spelt(body[0])
        found = _spelling(body, words, text)
        # It is judged by the records alone, without the later sheets' headers and units.
        records = np.setdiff1d(np.flatnonzero(~extra[:_EXAMINED]), found)
        rows = [top, top + 1, *(top + 1 + records)]
        counts = None if cells.counts is None else cells.counts[rows]
        is_coded = set(words) & set(map(str, missing))
        if not is_coded and gives_units(Cells(cells.ids.iloc[rows], text, counts), 1):
            warn(f"Left out {on_lines(lines[found])} ({listing(words, 4)}), as a line of units.")
            extra[found] = True
    _check_other_headers(cells, top, extra, wide)
    return extra


def _check_other_headers(cells: Cells, top: int, extra: NDArray[np.bool_], wide: bool) -> None:
    """Point out the header of a stacked sheet whose columns are not the first one's."""
    ids, text = cells.ids.to_numpy(), cells.text
    names, body = text.spelt(ids[top]), ids[top + 1 :]
    worded = [k for k, name in enumerate(names) if _is_word(name)]
    for k in dict.fromkeys(worded[:1] + worded[-1:]):
        for row in np.flatnonzero(text.spell(body[:, k], names[k]) & ~extra)[:_EXAMINED]:
            own, line = text.spelt(body[row]), cells.ids.index[top + 1 + row]
            found = f"Line {line} ({listing(own, 4)}) looks like a header with other columns"
            remedy = (
                "Give the stacked sheets the same columns in one order, or read each by itself."
            )
            if sorted(map(str.lower, own)) == sorted(map(str.lower, names)):
                raise CrossedError(f"{found}. {remedy}")
            if wide and (len(names[k]) > 1 or own[k] == names[k]):
                warn(f"{found}, but was read as values.", advice=remedy)
                return


def _spelling(body: Ids, words: NDArray[np.object_], text: Text) -> Ids:
    """The places of the rows that spell these words."""
    rows = np.flatnonzero(text.spell(body[:, -1], words[-1]))
    for k, word in enumerate(words[:-1]):
        if not len(rows):
            break
        rows = rows[text.spell(body[rows, k], word)]
    return rows


def _is_word(name: str) -> bool:
    return bool(name) and not is_number(name)
