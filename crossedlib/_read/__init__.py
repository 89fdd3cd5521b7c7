"""Reading a table from a file as people save them: file -> cells -> named columns -> values.

In: a path, and what the user says of the file. Out: a data frame. Read `__init__.py` first.
"""

import os
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from crossedlib._errors import CrossedError
from crossedlib._headers import match
from crossedlib._read._cells import gathered
from crossedlib._read._files import PARQUET, ZIP, load
from crossedlib._read._grid import stacked
from crossedlib._read._layout import columns_named, named_columns
from crossedlib._read._lines import check_codes, check_records, labelled
from crossedlib._read._parquet import Stored, parquet_table
from crossedlib._read._spelling import option
from crossedlib._read._text import delimited, split
from crossedlib._read._values import Written
from crossedlib._read._workbook import sheet_cells

__all__ = ["read_table"]


def read_table(
    path: str | os.PathLike[str],
    *,
    labels: str | Iterable[str] = (),
    missing: str | float | Iterable[str | float] = (),
    wide: bool | Sequence[str] = False,
    header: int | Literal[False] | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_mb: float = 1500,
    row_labels: bool | None = None,
    drop: str | Iterable[str] = (),
) -> pd.DataFrame:
    """Read delimited text, an xlsx workbook or a Parquet file, gzipped or not.

    Measurements become numbers and labels stay as typed. What the file does not settle raises a
    `CrossedError` that names the line and the option to give.

    Args:
        path: The file. Its content tells the format, not its name.
        labels: Columns that are labels whatever they look like, in any letter case. They stay
            text, and `fit` takes them as categories. In a grid, its further columns of labels.
        missing: Codes that mean "missing", in every column. Among measurements a code matches by
            value, so -999 finds `-999.0`. Among labels it matches by spelling.
        wide: The file is a rows x columns grid. The result has one record for each observed cell,
            in columns `row`, `col` and `value`, or under three names given here in that order.
        header: The line (in a workbook, the row) that holds the column names, counted from 1.
            False says that there is none, and the columns are `column_1`, `column_2` and so on.
        sheet: The name of the worksheet.
        separator: The character between cells, or `"tab"` or `"space"`.
        decimal: The decimal mark, `"."` or `","`. The other one may separate thousands.
        encoding: The text encoding, such as `"cp1250"`.
        max_mb: The most megabytes to accept once unpacked, a cell counting as ten bytes.
        row_labels: Whether a grid's first column holds its row labels. If false, the rows are
            numbered from 1. By default it does, and a column that looks like values is queried.
        drop: Columns to leave out, or lines by a label such as `"Mean"`. `"trial=4"` says which
            column holds the label.
    """
    labels = _strings(labels)
    missing = (
        [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else [*missing]
    )
    drop = _strings(drop)
    names = _strings(("row", "col", "value") if wide is True else wide or ())
    if wide and not len(names) == len(set(names)) == 3:
        raise CrossedError("wide takes True or three different names: rows, columns and values.")
    if decimal not in (None, ".", ","):
        raise CrossedError(f"Give {option('decimal', '.')} or {option('decimal', ',')}.")
    if not max_mb > 0:
        raise CrossedError(f"max_mb must be positive, not {max_mb}.")
    if not (header is None or isinstance(header, Real) and float(header).is_integer()):
        raise CrossedError(f"header is the number of a line, or False, not {header!r}.")
    if row_labels not in (None, True, False):
        raise CrossedError("row_labels is True or False. Name further label columns in labels=.")
    if row_labels is not None and not wide:
        raise CrossedError("row_labels describes a grid: give wide=True (--wide) as well.")
    row_labels = None if row_labels is None else bool(row_labels)

    data = load(Path(path).expanduser(), max_mb)
    source: Written | Stored
    if data.startswith(PARQUET):
        table, source, header = parquet_table(data, max_mb), Stored(missing, decimal), 1
        del data
    else:
        if data.startswith(ZIP):
            cells = sheet_cells(data, sheet, decimal, max_mb)
        else:
            data, separator = delimited(data, encoding, separator, wide=bool(wide))
            cells = gathered(split(data, separator, max_mb), max_mb)
        del data  # here and below, so that a large file is not held twice
        table = named_columns(cells, header, names, row_labels, drop=drop, missing=missing)
        usual = "," if separator == ";" else "."
        source = Written(cells.text, missing, decimal, usual, None if decimal else cells.stored)
        del cells

    if wide:
        table = stacked(
            table,
            source,
            names,
            labels=labels,
            drop=drop,
            row_labels=row_labels,
            header_given=header is not None,
            max_mb=max_mb,
        )
        labels = columns_named(list(table.columns), labels, wide=True)
    else:
        table = _without(table, source, drop)
        labels = columns_named(list(table.columns), labels, wide=False)
        told = check_codes(table, source)
        lines, table = table.index, source.typed(table, labels)
        check_records(table, lines, told, labels)
    if labels:
        table.attrs["labels"] = labels  # which tells `fit` that they are categories
    if decimal or missing:  # for a column that is numbers only once some records are left out
        table.attrs.update(decimal=decimal, missing=[str(code) for code in missing])
    return table


def _without(table: pd.DataFrame, source: Written | Stored, drop: list[str]) -> pd.DataFrame:
    """A long table without the columns that `drop` names. Its other names are labels of lines."""
    found = {n: labelled(table, source, n) for n in drop if match(n, table.columns) is None}
    lines = {name: own for name, own in found.items() if own.any()}
    columns = [name for name in drop if name not in lines]
    table = table.drop(columns=columns_named(list(table.columns), columns, wide=False))
    if lines:
        table = table[~np.any(list(lines.values()), axis=0)]
    if table.empty:
        raise CrossedError(
            f"drop= (--drop) leaves the table no {'column' if len(table) else 'line'}."
        )
    return table


def _strings(given: str | Iterable[str]) -> list[str]:
    return [str(item) for item in ([given] if isinstance(given, str | int | float) else given)]
