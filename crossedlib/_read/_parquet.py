"""From a Parquet file to a frame."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype, is_numeric_dtype

from crossedlib._errors import CrossedError, listing
from crossedlib._headers import clean
from crossedlib._read._cells import Block, gathered
from crossedlib._read._files import CELL_BYTES, check_size, reading
from crossedlib._read._spelling import CODE, code_values
from crossedlib._read._values import Written

_INTEGERS = [f"{kind}{bits}" for kind in ("Int", "UInt") for bits in (8, 16, 32, 64)]


@dataclass(frozen=True)
class Stored:
    """What `Written` does for text, for columns that came with their types."""

    missing: Sequence[object]
    decimal: str | None

    def spelt(self, table: pd.DataFrame) -> NDArray[np.object_]:
        return table.astype(str).mask(table.isna(), "").to_numpy(object)

    def typed(self, table: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
        result = table.reset_index(drop=True)
        for name in result.columns:
            cells = result[name]
            if self.missing:
                cells = cells.mask(self._coded(cells, label=name in labels))
            if name in labels and not isinstance(cells.dtype, pd.CategoricalDtype):
                cells = cells.astype(str).mask(cells.isna())
            result[name] = cells
        return result

    def measured(self, table: pd.DataFrame) -> NDArray[np.float64]:
        table = self.typed(table, []).set_axis(table.index)
        numeric = np.array(
            [is_numeric_dtype(c) or infer_dtype(c) == "decimal" for _, c in table.items()]
        )
        values = np.empty(table.shape)
        values[:, numeric] = table.loc[:, numeric].to_numpy(float, na_value=np.nan)
        if not numeric.all():
            values[:, ~numeric] = self._parsed(table.loc[:, ~numeric])
        return values

    def _parsed(self, table: pd.DataFrame) -> NDArray[np.float64]:
        """Numbers that were stored as text, read as a text file's would be."""
        step = 1 + 2**16 // table.shape[1]
        parts = (self.spelt(table.iloc[k : k + step]) for k in range(0, len(table), step))
        # Each row gets a first cell, as a blank row would be left out.
        rows = ({k: ["row", *map(clean, row)] for k, row in enumerate(part)} for part in parts)
        ids, text, *_ = gathered(map(Block.of, rows), np.inf)
        ids = ids.iloc[:, 1:].set_axis(table.index).set_axis(table.columns, axis=1)
        return Written(text, self.missing, self.decimal, ".").measured(ids)

    def _coded(self, cells: pd.Series, *, label: bool) -> pd.Series:
        """Which cells are missing codes: by value among measurements, and otherwise by spelling."""
        codes = code_values(self.missing)
        if cells.dtype.kind == "f" and not label:
            return cells.isin(pd.Series(codes).astype(cells.dtype))  # rounded as the column was
        if cells.dtype.kind in "iu" and not label and all(abs(code) < 2**53 for code in codes):
            return cells.isin(codes)
        spelt = cells.astype(str)
        coded = spelt.isin(list(map(str, self.missing)))
        if codes and not label and not isinstance(cells.dtype, pd.CategoricalDtype):
            rest = spelt[cells.notna() & ~coded]  # decimals, or numerals that `fit` would convert
            numbers = pd.to_numeric(rest, errors="coerce")
            if numbers.notna().mean() > 0.5 and not any(map(CODE.fullmatch, rest)):
                coded |= numbers.isin(codes).reindex(cells.index, fill_value=False)
        return coded


def parquet_table(data: bytes, max_mb: float) -> pd.DataFrame:
    """A Parquet file's columns, with the types that it stores."""
    try:
        import pyarrow as pa  # type: ignore[import-untyped, unused-ignore]
        import pyarrow.parquet as pq  # type: ignore[import-untyped, unused-ignore]
    except ImportError as error:
        raise CrossedError("Reading Parquet needs pyarrow: pip install pyarrow.") from error

    with reading("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        check_size(meta.num_rows * meta.num_columns * CELL_BYTES, max_mb)
        groups = map(meta.row_group, range(meta.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), max_mb)
        batches, size = [], 0
        for batch in file.iter_batches(1024):  # repeated text is stored once, and grows only here
            size += batch.nbytes
            check_size(size, max_mb)
            batches.append(batch)
        # Left to itself, pandas would make floats of integers that have a null among them.
        whole = {pa.type_for_alias(name): pd.api.types.pandas_dtype(name) for name in _INTEGERS}
        stored = pa.Table.from_batches(batches, file.schema_arrow)
        table = _with_index_as_columns(stored.to_pandas(types_mapper=whole.get))
    if table.empty:
        raise CrossedError("The file has column names but no records.")
    if len(repeats := table.columns[table.columns.duplicated()]):
        raise CrossedError(f"The file has several columns called {listing(repeats.unique())}.")
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """The index leads the columns, unless it only numbers the rows or copies a column."""
    table = table.rename(columns=str)
    if table.index.names == [None] and pd.api.types.is_integer_dtype(table.index):
        return table
    copies: list[Hashable] = [
        level
        for level, name in enumerate(table.index.names)
        if name in table and table.index.get_level_values(level).equals(pd.Index(table[name]))
    ]
    if len(copies) == table.index.nlevels:
        return table
    others = table.droplevel(copies) if copies else table
    return others.reset_index(allow_duplicates=True).rename(columns=str)
