"""From columns of text to numbers and labels."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from crossedlib._errors import CrossedError, listing, warn
from crossedlib._read._cells import BLANK
from crossedlib._read._column import DEBIT, INTEGER, ONE_WAY, Column, Source
from crossedlib._read._spelling import (
    CODE,
    NARROW,
    NUMBER,
    OTHER,
    is_missing,
    is_number,
    option,
    plain,
)

_PLAIN = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d?\d?[.,]\d\d\d")  # 1,234 is about one, or about a thousand
_GROUPED = re.compile(r".*[.,].*[.,].*")
_SLIPS = 10  # more words than these among numbers, and than one cell in twenty, are no slips
_EXACT_DIGITS = 15  # with no more than these, different decimals are different floats


@dataclass(frozen=True)
class Written(Source):
    """Turns a frame of ids into values."""

    def spelt(self, table: pd.DataFrame) -> NDArray[np.object_]:
        return self.text.spelt(table)

    def typed(self, table: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
        """Each column as numbers or as text."""
        ids, lines = table.to_numpy(), table.index
        columns = {
            name: Column(ids[:, k], lines, [name], self, name in labels)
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
                if not self.decimal and (shown or {self.usual}) == {","}:
                    _check_points(column)
                result[name] = _mixed(column, self.decimal)
        return pd.DataFrame(result, copy=False)

    def measured(self, table: pd.DataFrame) -> NDArray[np.float64]:
        """A grid's values, which must all be numbers or missing."""
        cells = Column(table.to_numpy().ravel(), table.index, list(table.columns), self, False)
        if not self._fits(cells):
            cell, header, found = cells.first(cells.misfits(self.decimal or cells.likelier_mark()))
            if cell.endswith("%"):
                raise CrossedError(
                    f"{found}, but a grid's values are plain numbers. Take the percent signs out "
                    "of the file: in a spreadsheet, format those cells as numbers."
                )
            raise CrossedError(
                f"{found}, but a grid's values are numbers, with one decimal mark. Mend the cell, "
                f"or give {option('missing', cell)}. If that column holds no values, give "
                f"{option('labels', header)} or {option('drop', header)}. If that line holds none, "
                f"give its label to drop= (--drop).{cells.comma_hint()}"
            )
        mark = self.decimal or _decimal_mark(cells, cells.shown, self.usual)
        return cells.numbers(mark)[cells.codes].reshape(table.shape)

    def _fits(self, column: Column) -> bool:
        return self.decimal in column.marks if self.decimal else bool(column.marks)


def _decimal_mark(column: Column, shown: set[str], usual: str) -> str:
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


def _numbers(column: Column, mark: str) -> Any:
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
    whole = column.where(lambda shape: INTEGER.fullmatch(plain(shape, mark)))[present]
    if present.any() and whole.all():
        integers = np.nan_to_num(values).astype(np.int64)
        return integers if present.all() else pd.arrays.IntegerArray(integers, np.isnan(values))
    return values


def _twins(column: Column, numbers: NDArray[np.float64]) -> tuple[list[str], int]:
    """The spellings of the first number that has several, and then how many spellings in all."""
    if (column.where(ONE_WAY.fullmatch) | column.absent).all():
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


def _mixed(column: Column, decimal: str | None) -> Any:
    """A column with a word in it: labels, or numbers with a slip."""
    numbers = column.where(is_number)
    remedy = f"If the column holds labels, give {option('labels', column.name)}."
    if (debits := column.where(DEBIT.fullmatch)).any() and column.mostly(debits | numbers):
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


def _check_points(column: Column) -> None:
    """Where commas seem to mark decimals, doubt a 1.200 that stays text: to `fit` it is 1.2."""
    doubtful = column.where(lambda shape: "." in shape and _EITHER.fullmatch(shape))
    if (doubtful := doubtful & column.written).any():
        *_, found = column.first(doubtful)
        warn(
            f"{found}, whose point would be taken as a decimal mark, though the file seems to "
            "use decimal commas.",
            advice=f"If it marks thousands, give {option('decimal', ',')}.",
        )


def _labels(column: Column) -> Any:
    """Only a blank is missing among labels: NA may be Namibia."""
    doubtful = column.where(lambda shape: is_missing(shape) and shape not in ("", "None", "none"))
    if doubtful.any():
        cell, _, found = column.first(doubtful)
        warn(
            f"{found}, kept as a label.",
            advice=f"If it means missing, give {option('missing', cell)}.",
        )
    return column.as_text(column.values == BLANK)
