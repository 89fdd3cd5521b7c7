"""From columns of text to numbers and labels."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from crossedlib._errors import CrossedError, listing, warn
from crossedlib._read._cells import BLANK, END, Ids, Text
from crossedlib._read._spelling import (
    CODE,
    NARROW,
    NUMBER,
    OTHER,
    SHEET_ERRORS,
    code_values,
    is_missing,
    is_number,
    option,
    plain,
)

_ONES = bytes.maketrans(b"23456789", b"11111111")
_PLAIN = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")
_INTEGER = re.compile(r"[-+]?\d{1,15}")
_ONE_WAY = re.compile(r"0|-?1[01]{0,14}")  # integers, none of which has a second such spelling
_EITHER = re.compile(r"[-+−]?[1-9]\d?\d?[.,]\d\d\d")  # 1,234 is about one, or about a thousand
_GROUPED = re.compile(r".*[.,].*[.,].*")
_DEBIT = re.compile(r"\([\d.,]+\)|[\d.,]+-")  # a negative number to an accountant
_SLIPS = 10  # more words than these among numbers, and than one cell in twenty, are no slips
_EXACT_DIGITS = 15  # with no more than these, different decimals are different floats


@dataclass(frozen=True)
class Written:
    """Turns a frame of ids into values. `usual` is the decimal mark that the separator suggests."""

    text: Text
    missing: Sequence[object]
    decimal: str | None
    usual: str
    stored: NDArray[np.bool_] | None = None  # as in `Cells`

    def spelt(self, table: pd.DataFrame) -> NDArray[np.object_]:
        return self.text.spelt(table)

    def typed(self, table: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
        """Each column as numbers or as text."""
        ids, lines = table.to_numpy(), table.index
        columns = {
            name: _Column(ids[:, k], lines, [name], self, name in labels)
            for k, name in enumerate(table.columns)
        }
        shown = {mark for column in columns.values() if not column.label for mark in column.shown}
        result: dict[str, Any] = {}
        for name in list(columns):
            column = columns.pop(name)
            if column.label:
                result[name] = _labels(column)
            elif self._fits(column):
                mark = self.decimal or _decimal_mark(column, shown, self.usual)
                result[name] = _numbers(column, mark)
            else:
                if not self.decimal and shown == {","}:
                    _check_points(column)
                result[name] = _mixed(column, self.decimal)
        return pd.DataFrame(result, copy=False)

    def measured(self, table: pd.DataFrame) -> NDArray[np.float64]:
        """A grid's values, which must all be numbers or missing."""
        cells = _Column(table.to_numpy().ravel(), table.index, list(table.columns), self, False)
        if not self._fits(cells):
            cell, header, found = cells.first(cells.misfits(self.decimal or cells.likelier_mark()))
            raise CrossedError(
                f"{found}, but a grid's values are numbers, with one decimal mark. Mend the cell, "
                f"or give {option('missing', cell)}. If that column holds no values, give "
                f"{option('labels', header)} or {option('drop', header)}.{cells.comma_hint()}"
            )
        mark = self.decimal or _decimal_mark(cells, cells.shown, self.usual)
        return cells.numbers(mark)[cells.codes].reshape(table.shape)

    def _fits(self, column: "_Column") -> bool:
        return self.decimal in column.marks if self.decimal else bool(column.marks)


class _Column:
    """A column's cells, or a grid's: `values[codes]` are their ids, with most repeats merged.

    Patterns are matched against shapes, such as -0.11 for -0.25: a million measurements have only
    some hundreds of shapes. A mask such as `absent` has an entry for each of the `values`.
    """

    def __init__(
        self, ids: Ids, lines: pd.Index, headers: list[str], source: Written, label: bool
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
            and (self.where(_INTEGER.fullmatch) | self.where(CODE.fullmatch) | self.absent).all()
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
            is_number(shape) or is_missing(shape) or _DEBIT.fullmatch(shape)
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
        dtype = np.int64 if self.where(_ONE_WAY.fullmatch)[given].all() else np.float64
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


def _decimal_mark(column: _Column, shown: set[str], usual: str) -> str:
    """Settle a column's decimal mark, given those that the file's other numbers show."""
    doubtful = column.where(_EITHER.fullmatch) & column.written
    if not doubtful.any():
        return max(column.marks)
    cell, _, found = column.first(doubtful)
    mark = cell.translate(NARROW)[-4]
    if column.marks == {mark}:
        return mark
    if mark in column.marks and (shown == {mark} or (mark == usual == "." and shown != {","})):
        return mark
    # Reading thousands by mistake is an error of 1000 times, so one stray cell must not decide it.
    if shown == {usual} == {OTHER[mark]} or column.where(_GROUPED.fullmatch).any():
        return OTHER[mark]
    raise CrossedError(
        f"{found}, where {mark!r} could mark decimals or thousands. "
        f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
    )


def _numbers(column: _Column, mark: str) -> Any:
    numbers = column.numbers(mark)
    present = ~np.isnan(numbers)
    # Two spellings of one number, such as 1.1 and 1.10, may be two labels.
    twins, spellings = _twins(column, numbers)
    if twins:
        continuous = spellings > max(20, len(column.codes) / 2)
        if not continuous and mark == "." and column.where(_PLAIN.fullmatch)[present].all():
            return column.as_text(~present)  # `fit` converts it, if it is not used as a factor
        warn(
            f"Column {column.name!r} has {listing(twins)}, which were read as one number.",
            advice=f"If they are different labels, give {option('labels', column.name)}.",
        )
    values = numbers[column.codes]
    whole = column.where(lambda shape: _INTEGER.fullmatch(plain(shape, mark)))[present]
    if present.any() and whole.all():
        integers = np.nan_to_num(values).astype(np.int64)
        return integers if present.all() else pd.arrays.IntegerArray(integers, np.isnan(values))
    return values


def _twins(column: _Column, numbers: NDArray[np.float64]) -> tuple[list[str], int]:
    """The spellings of the first number that has several, and then how many spellings in all."""
    if (column.where(_ONE_WAY.fullmatch) | column.absent).all():
        return [], 0
    bits = numbers.view(np.int64)  # in which a rounded -0.0 is no twin of 0.0
    order = np.argsort(bits)
    order = order[~np.isnan(numbers)[order]]
    repeats = np.diff(bits[order]) == 0
    a, b = order[:-1][repeats], order[1:][repeats]
    # Equal numbers of one shape are spelt alike, unless they have more digits than a float holds.
    inexact = column.where(lambda shape: sum(map(str.isdecimal, shape)) > _EXACT_DIGITS)
    doubted = (column.shape_codes[a] != column.shape_codes[b]) | inexact[a]
    if not doubted.any():
        return [], 0
    suspects = np.flatnonzero(np.isin(bits, bits[a[doubted]]))
    seen = pd.Series(bits[suspects], column.text.spelt(column.values[suspects]))
    seen = seen[~seen.index.duplicated()]
    shared = seen[seen.duplicated(keep=False)]
    twins = list(shared.index[shared == shared.iloc[0]]) if len(shared) else []
    return twins, len(order) - len(a) + int(seen.duplicated().sum())


def _mixed(column: _Column, decimal: str | None) -> Any:
    """A column with a word in it: labels, or numbers with a slip."""
    numbers = column.where(is_number)
    remedy = f"If the column holds labels, give {option('labels', column.name)}."
    if (debits := column.where(_DEBIT.fullmatch)).any() and column.mostly(debits | numbers):
        *_, found = column.first(debits)
        warn(
            f"{found}, which was not read as a number.",
            advice=f"Give negatives a leading minus. {remedy}",
        )
    if column.mostly(numbers) and not column.where(CODE.fullmatch).any():
        if column.where(_PLAIN.fullmatch)[numbers].all() and decimal != ",":
            # `fit` names the word, if it needs numbers here and that record is still there.
            coded = column.where(NUMBER["."].fullmatch) & np.isnan(column.numbers("."))
            return column.as_text(column.absent | coded)
        words = (~numbers & ~column.absent)[column.codes].sum()
        has_point = column.where(lambda shape: "." in shape).any()  # which `fit` could misread
        if words > max(_SLIPS, len(column.codes) / 20) and not has_point:
            return column.as_text(column.absent)  # another measure, which a filter may leave out
        mark = decimal or column.likelier_mark()
        *_, found = column.first(column.misfits(mark))
        raise CrossedError(
            f"{found}, which is not a number with the decimal mark {mark!r}. Mend the cell, or "
            f"list it under missing= (--missing). {remedy}{column.comma_hint()}"
        )
    return _labels(column)


def _check_points(column: _Column) -> None:
    """Among decimal commas, doubt a 1.200 that stays text: `fit` would take it as 1.2."""
    doubtful = column.where(lambda shape: "." in shape and _EITHER.fullmatch(shape))
    if (doubtful := doubtful & column.written).any():
        *_, found = column.first(doubtful)
        warn(
            f"{found}, whose point would be taken as a decimal mark, though other columns have "
            "decimal commas.",
            advice=f"If it marks thousands, give {option('decimal', ',')}.",
        )


def _labels(column: _Column) -> Any:
    """Only a blank is missing among labels: NA may be Namibia."""
    doubtful = column.where(lambda shape: is_missing(shape) and shape not in ("", "None", "none"))
    if doubtful.any():
        cell, _, found = column.first(doubtful)
        warn(
            f"{found}, kept as a label.",
            advice=f"If it means missing, give {option('missing', cell)}.",
        )
    return column.as_text(column.values == BLANK)
