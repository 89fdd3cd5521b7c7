"""A table's cells, held without a Python string for each, which would take ten times the memory.

Every text file and workbook, small or large, becomes a `Text`, which spells each cell, and a frame
of the cells' ids. Rows and columns are then chosen in that frame, as in any other.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from crossedlib._errors import CrossedError
from crossedlib._read._files import CELL_BYTES, COLUMN_CELLS, check_size

Ids = NDArray[np.integer[Any]]
BLANK = 0  # the id of every blank cell
END = "\0"  # follows each cell; `clean` has removed it from the cells themselves
_BATCH = 2**15  # cells handled at once
_BATCH_BYTES = 2**22  # or fewer cells, if they would have more bytes than this
_FEW = 100  # among fewer cells than this, looking for repeats does not pay
_SHORT = 32  # cells of up to so many bytes are handled by NumPy, as the rows of a matrix
_PADDING = np.triu(np.full((_SHORT + 1, _SHORT), 0xFF, np.uint8))  # a byte that UTF-8 never has


class Block(NamedTuple):
    """Some rows: their cells, each followed by END, and each row's line and number of cells."""

    cells: bytes
    lines: Ids
    counts: Ids

    @classmethod
    def of(cls, rows: dict[int, list[str]]) -> "Block":
        """The block of some rows, given by line."""
        cells = "".join([END.join(row) + END for row in rows.values()])
        counts = [len(row) or 1 for row in rows.values()]
        return cls(cells.encode(), np.array(list(rows)), np.array(counts))


class Text:
    """The spelling of every cell, by its id. Ids count the cells from 1, row by row."""

    def __init__(self, cells: list[bytes], sizes: Sequence[Ids]) -> None:
        """Each of `cells` has some cells of a block, and `sizes` their bytes, counting END."""
        self._bytes = b"".join([END.encode(), *cells, b" " * _SHORT])
        dtype = np.int32 if len(self._bytes) < 2**31 else np.int64
        self._starts: Ids = np.concatenate([[0, len(END)], *sizes], dtype=dtype)
        self._starts.cumsum(out=self._starts)

    def batches(self, ids: Ids) -> Iterator[str]:
        """The cells, some thousands at a time, with END between them."""
        for _, cells in self._padded(ids):
            joined = b"".join(cells) if cells.dtype == object else cells.tobytes()
            yield joined.translate(None, b"\xff")[:-1].decode()

    def each(self, ids: Ids) -> Iterator[str]:
        return chain.from_iterable(batch.split(END) for batch in self.batches(ids))

    def spelt(self, ids: Any) -> NDArray[np.object_]:
        """The cells as strings, in an array of the shape of `ids`."""
        return np.fromiter(self.each(np.ravel(ids)), object).reshape(np.shape(ids))

    def spell(self, ids: Ids, word: str) -> NDArray[np.bool_]:
        """Which cells spell the word, in any letter case."""
        starts = self._starts[ids]
        found = self._starts[1:][ids] - starts == len((word + END).encode())
        if word[:1].isalpha():  # so that a column of numbers is never spelt
            found &= np.frombuffer(self._bytes, np.uint8)[starts] >= ord("A")
        if found.any():
            fewer, codes = self.distinct(ids[found])
            same = np.array([cell.lower() == word.lower() for cell in self.each(fewer)])
            found[found] = same[codes]
        return found

    def distinct(self, ids: Ids, translation: bytes | None = None) -> tuple[Ids, Ids]:
        """Fewer ids, and codes such that `fewer[codes]` are spelt as `ids` are, once translated.

        Repeats are merged within each batch, so a spelling may still come more than once.
        """
        if len(ids) < _FEW:
            return ids.copy(), np.arange(len(ids), dtype=ids.dtype)
        codes, fewer, count = np.empty_like(ids), [], 0
        for batch, cells in self._padded(ids):
            examples, own = _merged(cells, translation)
            if not count and not translation and len(examples) > 0.99 * _BATCH:
                return ids.copy(), np.arange(len(ids), dtype=ids.dtype)  # too few repeats to pay
            fewer.append(ids[batch][examples])
            codes[batch] = own + count
            count += len(examples)
        if not _BATCH < count < len(ids) / 2:
            return np.concatenate(fewer), codes
        fewest, again = self.distinct(np.concatenate(fewer), translation)  # across the batches
        return fewest, again[codes]

    def _padded(self, ids: Ids) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Each batch's place in `ids`, and its cells with their ENDs.

        A cell is a row of 8-byte words or, if any in its batch is long, a `bytes`.
        """
        done = 0
        while len(batch := ids[done : done + _BATCH].astype(np.intp)):
            starts, stops = self._starts.take(batch), self._starts[1:].take(batch)
            sizes = stops - starts
            width = 8 * math.ceil(sizes.max() / 8)
            if width > _SHORT:
                fit = 1 + sizes.cumsum().searchsorted(_BATCH_BYTES)
                spans = zip(starts[:fit].tolist(), stops[:fit].tolist(), strict=True)
                cells = np.array([self._bytes[a:b] for a, b in spans], dtype=object)
            else:
                windows = np.ndarray(len(self._bytes) - width, f"V{width}", self._bytes, strides=1)
                padding = _PADDING[:, :width].view(np.uint64).take(sizes, axis=0)
                cells = windows[starts].view(np.uint64).reshape(padding.shape) | padding
            yield slice(done, done + len(cells)), cells
            done += len(cells)


def _merged(cells: NDArray[Any], translation: bytes | None) -> tuple[Ids, Ids]:
    """The place of one padded cell for each translated spelling, and each cell's spelling."""
    if cells.dtype == object:
        cells = keys = np.array([cell.translate(translation) for cell in cells], object)
    else:
        if translation:
            cells = np.ndarray(cells.shape, np.uint64, cells.tobytes().translate(translation))
        keys = functools.reduce(_hashed, cells.T)
    codes, seen = pd.factorize(keys)
    examples, places = np.empty(len(seen), np.intp), np.arange(len(cells))
    examples[codes] = places
    # Should two spellings ever share a key, nothing is merged.
    alike = cells.size == len(keys) or np.array_equal(cells.take(examples[codes], axis=0), cells)
    return (examples, codes) if alike else (places, places)


def _hashed(key: NDArray[np.uint64], word: NDArray[np.uint64]) -> NDArray[np.uint64]:
    return (key ^ key >> 29) * np.uint64(0x9E3779B97F4A7C15) + word


class Cells(NamedTuple):
    """The ids of a table's cells, indexed by line and padded to one width.

    `counts` has each row's own number of cells, if it came from a line of text. A worksheet has
    `merged` ranges (left, top, right, bottom, from 1), and `stored` says by id which of its cells
    are true numbers with a fraction, whose decimal point is ours and not the user's.
    """

    ids: pd.DataFrame
    text: Text
    counts: Ids | None
    merged: Sequence[tuple[int, int, int, int]] = ()
    stored: NDArray[np.bool_] | None = None


def gathered(blocks: Iterable[Block], max_mb: float) -> Cells:
    """The rows that hold something, with their cells trimmed."""
    cells, sizes, lines, counts = [], [], [], []
    rows = width = widest = 0
    for block in blocks:
        block, own_sizes = _without_blanks(block)
        if block.counts.max(initial=0) > width:
            width, widest = int(block.counts.max()), block.lines[block.counts.argmax()]
        rows += len(block.lines)
        what = f"The table, with {width:,} cell(s) on line {widest},"
        # A row takes the memory of three cells at least.
        check_size((rows + COLUMN_CELLS) * max(width, 3) * CELL_BYTES, max_mb, what)
        cells.append(block.cells)
        sizes.append(own_sizes)
        lines.append(block.lines.astype(np.int32))
        counts.append(block.counts.astype(np.int32))
    if not rows:
        raise CrossedError("The file is empty.")
    blank = np.concatenate([own == len(END) for own in sizes])
    text, lengths = Text(cells, sizes), np.concatenate(counts)
    del cells, sizes
    ids = np.arange(1, len(blank) + 1, dtype=np.int32 if len(blank) < 2**31 - 1 else np.int64)
    ids[blank] = BLANK
    if lengths.min() < width:
        unpadded, ids = ids, np.full(rows * width, BLANK, ids.dtype)
        ids[(np.arange(width) < lengths[:, None]).ravel()] = unpadded
    index = pd.Index(np.concatenate(lines), name="line")
    return Cells(pd.DataFrame(ids.reshape(rows, width), index, copy=False), text, lengths)


def _without_blanks(block: Block) -> tuple[Block, Ids]:
    """The rows that hold something, trimmed, and the size of each of their cells."""
    cells, lines, counts = block
    if not cells.isascii() or any(space in cells for space in b" \t\n\v\f\r\x1c\x1d\x1e\x1f"):
        cells = END.join(map(str.strip, cells.decode().split(END))).encode()
    packed = np.frombuffer(cells, np.uint8)
    ends = np.flatnonzero(packed == 0).astype(np.int32)
    sizes = np.diff(ends, prepend=np.int32(-1))
    row_sizes = np.diff(ends[counts.cumsum() - 1], prepend=-1)
    if not (filled := row_sizes > counts * len(END)).all():
        cells, sizes = packed[filled.repeat(row_sizes)].tobytes(), sizes[filled.repeat(counts)]
    return Block(cells, lines[filled], counts[filled]), sizes
