"""From a file to its cells: a frame of trimmed text, indexed by line, without blank rows."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from crossedlib._errors import CrossedError, listing, warn
from crossedlib._read._values import option

CELL_BYTES = 10
Rows = Iterable[tuple[int, list[str]]]


def load(path: Path, max_mb: float) -> bytes:
    """The file's bytes, unpacked if they are gzipped."""
    chunks: list[bytes] = []
    try:
        with path.open("rb") as file:
            _check_size(path.stat().st_size, max_mb)
            stream = gzip.open(file) if file.peek(2).startswith(b"\x1f\x8b") else file  # noqa: SIM115
            while chunk := stream.read(2**20):
                chunks.append(chunk)
                _check_size((len(chunks) - 1) * 2**20 + len(chunk), max_mb)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise CrossedError(f"The gzip file '{path}' is cut short or damaged.") from error
    except OSError as error:
        cause = "it is a folder, not a file" if path.is_dir() else error.strerror
        raise CrossedError(f"Cannot read '{path}': {cause}.") from error
    return b"".join(chunks)


def text_cells(
    data: bytes, encoding: str | None, separator: str | None, max_mb: float
) -> tuple[pd.DataFrame, NDArray[np.intp], str]:
    """The cells of delimited text, how many each row had, and the separator."""
    text = _clean(_decode(data, encoding))
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's convention
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or _find_separator(text)
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise CrossedError(f"The separator is one character, 'tab' or 'space', not {separator!r}.")
    _check_size(text.count(separator) * CELL_BYTES * (separator != " "), max_mb)
    return *_frame(_split(text, separator), max_mb), separator


def sheet_cells(data: bytes, name: str | None, decimal: str | None, max_mb: float) -> pd.DataFrame:
    """The cells of a worksheet, spelled as a text file would spell them."""
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    def spell(cell: Any) -> str:
        value = cell.value
        if value is None or isinstance(value, str):
            return _clean(value or "")
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, int):  # the format 000 shows 7 as 007
            return str(value).zfill(0 if cell.number_format.strip("0") else len(cell.number_format))
        if isinstance(value, float):
            return repr(value).removesuffix(".0").replace(".", decimal or ".")
        return str(value).removesuffix(" 00:00:00")

    def rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
        sheet.reset_dimensions()  # the declared ones can be too small as well as too large
        width = scanned = 0
        for line, row in enumerate(sheet.iter_rows(), start=1):
            scanned += len(row)
            _check_size(scanned * CELL_BYTES, max_mb, "The sheet, with its formatted blank cells,")
            if any(cell.value is not None for cell in row):
                width = max(width, len(row))
                span = f"The sheet, which spans {line:,} rows and {width:,} columns,"
                _check_size(line * width * CELL_BYTES, max_mb, span)
                yield line, [spell(cell) for cell in row]

    def holds_table(title: str) -> bool:
        return any(sum(map(bool, row)) >= 3 for _, row in rows(sheets[title]))

    with _reading("an xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()), max_mb)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if name is None:
            shown = [title for title in sheets if sheets[title].sheet_state == "visible"]
            used = list(filter(holds_table, shown)) or shown[:1]
            if len(used) > 1:
                raise CrossedError(
                    f"The workbook has tables on several sheets: {listing(used, 20)}. "
                    f"Choose one, as in {option('sheet', used[0])}."
                )
            name = used[0]
        if str(name) not in sheets:
            raise CrossedError(f"There is no sheet {name!r}, only {listing(sheets, 20)}.")
        return _frame(rows(sheets[str(name)]), max_mb)[0]


def parquet_table(data: bytes, max_mb: float) -> pd.DataFrame:
    """A Parquet file's columns, with the types that it stores."""
    try:
        import pyarrow as pa  # type: ignore[import-untyped, unused-ignore]
        import pyarrow.parquet as pq  # type: ignore[import-untyped, unused-ignore]
    except ImportError as error:
        raise CrossedError("Reading Parquet needs pyarrow: pip install pyarrow.") from error

    with _reading("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        _check_size(meta.num_rows * meta.num_columns * CELL_BYTES, max_mb)
        groups = map(meta.row_group, range(meta.num_row_groups))
        _check_size(sum(group.total_byte_size for group in groups), max_mb)
        batches, size = [], 0
        for batch in file.iter_batches(1024):  # repeated text is stored once, and grows only here
            size += batch.nbytes
            _check_size(size, max_mb)
            batches.append(batch)
        whole = {pa.int32(): pd.Int32Dtype(), pa.int64(): pd.Int64Dtype()}
        table: pd.DataFrame = pa.Table.from_batches(batches, file.schema_arrow).to_pandas(
            types_mapper=whole.get
        )
        if any(table.index.names) or not pd.api.types.is_integer_dtype(table.index):
            table = table.reset_index()
        return table.rename(columns=str).set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


def _check_size(size: float, max_mb: float, what: str = "The table") -> None:
    if size > max_mb * 1e6:
        raise CrossedError(
            f"{what} is over the size limit of {max_mb:g} MB unpacked, or "
            f"{max_mb * 1e6 / CELL_BYTES:,.0f} cells. Raise the limit with max_mb= (--max-mb)."
        )


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into our one error."""
    try:
        yield
    except (CrossedError, MemoryError):
        raise
    except Exception as error:
        raise CrossedError(
            f"The file starts like {kind}, but is damaged or of another kind ({error}). "
            "Save the table again as CSV or xlsx."
        ) from error


def _decode(data: bytes, encoding: str | None) -> str:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise CrossedError("The workbook is an old .xls or has a password: save it as xlsx or CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.startswith(codecs.BOM_UTF8):
        encoding = "utf-8"
    elif not encoding:
        even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
        if abs(even - odd) > len(data[:2000]) / 5:  # every other byte is zero
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        elif len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > len(data[:2000]) / 100:
            raise CrossedError("The file is not text, xlsx or Parquet: save the table as CSV.")
    try:
        return data.decode(encoding or "utf-8")
    except LookupError as error:
        raise CrossedError(f"There is no text encoding called {encoding!r}.") from error
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(error.encoding, "replace") + ".").splitlines())
        problem = f"Line {line} is not {encoding or 'UTF-8'} text"
        remedy = f"name the file's encoding, as in {option('encoding', 'cp1250')}"
        # Western text has its accents a few at a time, and none of them is valid UTF-8.
        western = data.decode("utf-8", "ignore").isascii() and not re.search(
            rb"[\x80-\xff]{4}", data
        )
        if western and not encoding:
            with suppress(UnicodeDecodeError):
                text = data.decode("cp1252")
                warn(f"{problem}, so the file was read as cp1252. If letters look wrong, {remedy}.")
                return text
        raise CrossedError(f"{problem}: {remedy}, or save it as UTF-8.") from error


def _clean(text: str) -> str:
    """Remove invisible padding, and give each accented letter one spelling."""
    for invisible in "\0\ufeff\u200b":
        text = text.replace(invisible, "")
    return unicodedata.normalize("NFC", text)


def _find_separator(text: str) -> str:
    """The separator that cuts most of the first lines into the same number of cells."""
    lines = list(islice(filter(str.strip, re.split(r"[\r\n]+", text[:1_000_000])), 200))
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]

    def score(separator: str) -> float:
        counts = Counter(
            len(re.findall(re.escape(separator).replace("\\ ", " +"), line)) for line in lines
        )
        best = max((n * min(cuts, 2) for cuts, n in counts.items()), default=0)
        return best * (0.4 if separator == " " else 1)

    return max("\t;|, ", key=score) if any(map(score, "\t;|, ")) else ","


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if '" ' in text:  # the csv module rejects spaces after a closing quote
        text = re.sub(rf'" +(?=[{re.escape(separator.strip(" "))}\r\n]|$)', '"', text)
    stream = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8")
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=True)
    line, warned = 1, False
    try:
        for row in reader:
            extra = reader.line_num - line
            if extra and not warned and "".join(row).count(separator) >= extra * (len(row) - 1):
                warned = True
                warn(
                    f"Quotes join lines {line} to {line + extra} into one record. "
                    "If they are separate records, remove the stray quotes."
                )
            yield line, row
            line += extra + 1
    except csv.Error as error:
        raise CrossedError(f"Line {line} has a stray or unclosed quote ({error}).") from error


def _frame(rows: Rows, max_mb: float) -> tuple[pd.DataFrame, NDArray[np.intp]]:
    """Pad rows to one width and drop the blank ones; also return each row's own length."""
    flat: list[str] = []
    lines, lengths = [], []
    for line, row in rows:
        if "".join(row).strip():
            flat.extend(map(str.strip, row))
            lines.append(line)
            lengths.append(len(row))
    if not lines:
        raise CrossedError("The file is empty.")
    counts = np.array(lengths)
    widest = f"The table, with {counts.max():,} cells on line {lines[counts.argmax()]},"
    _check_size(len(lines) * counts.max() * CELL_BYTES, max_mb, widest)
    cells = np.full((len(lines), counts.max()), "", dtype=object)
    cells[np.arange(counts.max()) < counts[:, None]] = np.array(flat, dtype=object)
    return pd.DataFrame(cells, index=pd.Index(lines, name="line"), dtype=object), counts
