"""One column's cells as text: which shapes they have, and which numbers they spell."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from crossedlib._errors import warn
from crossedlib._read._cells import BLANK, END, Ids, Text
from crossedlib._read._spelling import (
    CODE,
    NARROW,
    NUMBER,
    SHEET_ERRORS,
    code_values,
    is_missing,
    is_number,
    option,
    plain,
)

_ONES = bytes.maketrans(b"23456789", b"11111111")
INTEGER = re.compile(r"[-+]?\d{1,15}")
ONE_WAY = re.compile(r"0|-?1[01]{0,14}")  # integers, none of which has a second such spelling
DEBIT = re.compile(r"\([\d.,]+\)|[\d.,]+-")  # a negative number to an accountant


@dataclass(frozen=True)
class Source:
    """A file's text, and what is known of it. `usual` is the decimal mark of its separator."""

    text: Text
    missing: Sequence[object]
    decimal: str | None
    usual: str
    stored: NDArray[np.bool_] | None = None  # as in `Cells`


class Column:
    """A column's cells, or a grid's: `values[codes]` are their ids, with most repeats merged.

    Patterns are matched against shapes, such as -0.11 for -0.25: a million measurements have only
    some hundreds of shapes. A mask such as `absent` has an entry for each of the `values`.
    """

    def __init__(
        self, ids: Ids, lines: pd.Index, headers: list[str], source: Source, label: bool
    ) -> None:
        self.lines, self.headers, self.name = lines, headers, headers[0]
        self.text, self.missing = source.text, source.missing
        self.values, self.codes = self.text.distinct(ids)
        if spellings := set(map(str, self.missing)):
            self.values[
                np.fromiter(map(spellings.__contains__, self.text.each(self.values)), bool)
            ] = BLANK
        self.shapes: dict[str, int] = {}
        examples, codes = self.text.distinct(self.values, _ONES)
        shapes = (s for batch in self.text.batches(examples) for s in _shape(batch).split(END))
        self.shape_codes = np.fromiter(map(self._code, shapes), np.int32)[codes]
        self.absent = self.where(is_missing)
        self.label = label or bool(
            self.where(CODE.fullmatch).any()
            and (self.where(INTEGER.fullmatch) | self.where(CODE.fullmatch) | self.absent).all()
        )
        # A workbook's true numbers are spelt with a point, which says nothing about its text.
        self.stored, self.written = np.zeros_like(self.absent), ~self.absent
        if source.stored is not None:
            places = np.arange(len(self.values))
            self.stored = np.isin(places, self.codes[source.stored[ids]]) & ~self.absent
            self.written &= np.isin(places, self.codes[~source.stored[ids]])
        misfits = {mark: self.misfits(mark) for mark in ".,"}
        self.marks = {mark for mark in ".," if not misfits[mark].any()}
        shown = {mark for mark in ".," if not (misfits[mark] & self.written).any()}
        self.shown = shown if len(shown) == 1 else set()

    def _code(self, shape: str) -> int:
        """The shape's place in `shapes`, where all words that tell nothing count as one."""
        if shape not in self.shapes and not (
            is_number(shape) or is_missing(shape) or DEBIT.fullmatch(shape)
        ):
            shape = "word"
        return self.shapes.setdefault(shape, len(self.shapes))

    def where(self, test: Callable[[str], object]) -> NDArray[np.bool_]:
        """Which values have a shape that passes the test."""
        return np.array([bool(test(shape)) for shape in self.shapes]).take(self.shape_codes)

    def misfits(self, mark: str) -> NDArray[np.bool_]:
        misfits = ~(self.where(NUMBER[mark].fullmatch) | self.absent)
        return misfits | self.stored if mark == "," else misfits

    def comma_hint(self) -> str:
        """What to add to a refusal, if a workbook has decimal commas among its true numbers."""
        if self.stored.any() and self.shown == {","}:
            return f" If the sheet's text has decimal commas, give {option('decimal', ',')}."
        return ""

    def likelier_mark(self) -> str:
        return min(".,", key=lambda mark: self.misfits(mark)[self.codes].sum())

    def mostly(self, chosen: NDArray[np.bool_]) -> bool:
        return bool(2 * chosen[self.codes].sum() > (~self.absent)[self.codes].sum())

    def first(self, chosen: NDArray[np.bool_]) -> tuple[str, str, str]:
        """The first chosen cell, its column's header, and the start of a message about it."""
        place = int(chosen[self.codes].argmax())
        row, column = divmod(place, len(self.headers))
        cell, header = self.text.spelt(self.values[self.codes[place]]).item(), self.headers[column]
        where = f"on {self.lines.name} {self.lines[row]}"
        return cell, header, f"Column {header!r} has {cell!r} {where}"

    def numbers(self, mark: str) -> NDArray[np.float64]:
        """Each value's number: NaN if it spells none with this mark, or equals a missing code."""
        if (errors := self.where(SHEET_ERRORS.__contains__)).any():
            warn(f"{self.first(errors)[2]}. Spreadsheet errors were read as missing values.")
        given = self.where(NUMBER[mark].fullmatch)
        dtype = np.int64 if self.where(ONE_WAY.fullmatch)[given].all() else np.float64
        parsed = (
            np.loadtxt([plain(batch, mark).replace(END, " ")], dtype, ndmin=1)
            for batch in self.text.batches(self.values[given])
        )
        numbers = np.full(len(self.values), np.nan)
        numbers[given] = np.concatenate([[], *parsed])
        if self.missing:
            numbers[np.isin(numbers, code_values(self.missing, mark))] = np.nan
        return numbers

    def as_text(self, blank: NDArray[np.bool_]) -> Any:
        if blank.all():
            return pd.Series(np.nan, range(len(self.codes)), object)
        batches = [pd.Series(batch.split(END)) for batch in self.text.batches(self.values)]
        cells = pd.concat(batches, ignore_index=True) if len(batches) > 1 else batches[0]
        del batches
        cells = cells.mask(blank) if blank.any() else cells
        return cells.array.take(self.codes)


def _shape(cells: str) -> str:
    """Every digit but 0 as a 1. Only a leading 0 tells anything, so most others become 1 too."""
    return cells.translate(NARROW).encode().translate(_ONES).decode().replace("10", "11")
