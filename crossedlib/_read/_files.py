"""A file's bytes, the limit on its size, and the one error for a damaged file."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from crossedlib._errors import CrossedError

CELL_BYTES = 10
COLUMN_CELLS = 100  # a column takes the memory of so many cells
PARQUET, ZIP = b"PAR1\x15", b"PK\x03\x04"  # how such files start


def load(path: Path, max_mb: float) -> bytes:
    """The file's bytes, unpacked if they are gzipped."""
    try:
        with path.open("rb") as file:
            check_size(path.stat().st_size, max_mb)
            data = file.read() if path.is_file() else b"".join(_chunks(file, max_mb))  # a pipe
        if not data.startswith(b"\x1f\x8b"):
            _measure(io.BytesIO(data), max_mb)
            return data
        _measure(gzip.GzipFile(fileobj=io.BytesIO(data)), max_mb)  # so an excess is never held
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read()
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise CrossedError(f"The gzip file '{path}' is cut short or damaged.") from error
    except OSError as error:
        cause = "it is a folder, not a file" if path.is_dir() else error.strerror
        raise CrossedError(f"Cannot read '{path}': {cause}.") from error


def _chunks(stream: io.BufferedIOBase, max_mb: float) -> Iterator[bytes]:
    size = 0
    while chunk := stream.read(2**18):
        size += len(chunk)
        check_size(size, max_mb)
        yield chunk


def longest_line(max_mb: float) -> int:
    """The most bytes in one line or cell, which is copied many times: a tenth of the limit."""
    return int(min(max(max_mb * 1e5, 1e6), 2**31 - 1))


def _measure(stream: io.BufferedIOBase, max_mb: float) -> None:
    """Refuse a file over the limit, or text with a line that is, holding only a chunk at a time."""
    is_text = not stream.read(len(PARQUET)).startswith((PARQUET, ZIP))
    stream.seek(0)
    length = cells = 0  # of the line that is under way
    for chunk in _chunks(stream, max_mb):
        if not is_text or b"\n" in chunk or b"\r" in chunk:
            length = cells = 0
            continue
        length += len(chunk)
        cells += max(map(chunk.count, b",;|\t "))
        check_size(cells * COLUMN_CELLS * CELL_BYTES, max_mb, f"A line of {cells:,} cells or more")
        if length > longest_line(max_mb):
            raise CrossedError(
                f"The file has a line of over {longest_line(max_mb) / 1e6:g} MB. If it is a table, "
                "raise the size limit with max_mb= (--max-mb): a line may take a tenth of it."
            )


def check_size(size: float, max_mb: float, what: str = "The table") -> None:
    if size > max_mb * 1e6:
        raise CrossedError(
            f"{what} is over the size limit of {max_mb:g} MB unpacked, or "
            f"{max_mb * 1e6 / CELL_BYTES:,.0f} cells. Raise the limit with max_mb= (--max-mb)."
        )


@contextmanager
def reading(kind: str) -> Iterator[None]:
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
