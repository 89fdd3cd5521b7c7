"""From an xlsx workbook to cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import IO, Any

import numpy as np

from crossedlib._errors import CrossedError, listing
from crossedlib._headers import clean
from crossedlib._read._cells import Block, Cells, gathered
from crossedlib._read._files import CELL_BYTES, check_size, reading
from crossedlib._read._spelling import option

# Strict Open XML has the usual format's cells, under other namespaces.
_STRICT, _USUAL = b"http://purl.oclc.org/ooxml/", b"http://schemas.openxmlformats.org/"
_NAMESPACES = {
    _STRICT + b"spreadsheetml/main": _USUAL + b"spreadsheetml/2006/main",
    _STRICT + b"officeDocument/relationships": _USUAL + b"officeDocument/2006/relationships",
}
# A formatted blank, or an empty row. It can go if what follows says where it stands itself.
_BLANK_CELL = re.compile(rb'<c r="[^<>]*(?:/>|></c>)(?=<c r=|</row>)')
_BLANK_ROW = re.compile(rb'<row r="[^<>]*(?:/>|></row>)(?=<row r=|</sheetData>)')
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["'][^<>]*>""")
_OTHER_KINDS = {
    "xl/workbook.bin": "a binary workbook (xlsb)",
    "content.xml": "an OpenDocument file (ods)",
    "Index/Document.iwa": "a Numbers file",
    "word/document.xml": "a Word document",
}


def sheet_cells(data: bytes, name: str | None, decimal: str | None, max_mb: float) -> Cells:
    """The cells of a worksheet, spelled as a text file would spell them."""
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    def spell(cell: Any) -> str:
        value = cell.value
        if value is None or isinstance(value, str):
            return clean(value or "")
        if isinstance(value, bool):
            return str(value).upper()
        if isinstance(value, int):  # the format 000 shows 7 as 007
            return str(value).zfill(0 if cell.number_format.strip("0") else len(cell.number_format))
        if isinstance(value, float):
            return repr(value).removesuffix(".0").replace(".", decimal or ".")
        return str(value).removesuffix(" 00:00:00")

    def rows(sheet: Any, stored: bytearray) -> Iterator[tuple[int, list[str]]]:
        sheet.reset_dimensions()  # the declared ones can be too small as well as too large
        width = scanned = letters = 0
        for line, row in enumerate(sheet.iter_rows(), start=1):
            scanned += len(row)
            check_size(scanned * CELL_BYTES, max_mb, "The sheet, with its formatted blank cells,")
            if any(cell.value is not None for cell in row):
                width = max(width, len(row))
                span = f"The sheet, which spans {line:,} rows and {width:,} columns,"
                check_size(line * width * CELL_BYTES, max_mb, span)
                cells = [spell(cell) for cell in row]
                letters += sum(map(len, cells))  # repeated text is stored once, and grows only here
                check_size(letters, max_mb)
                if any(map(str.strip, cells)):
                    stored.extend(isinstance(c.value, float) and c.value % 1 > 0 for c in row)
                    yield line, cells

    def holds_table(title: str) -> bool:
        return any(sum(map(bool, row)) >= 3 for _, row in rows(sheets[title], bytearray()))

    with reading("an xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()), max_mb)
            _check_kind(archive.namelist())
            usual, merged = _tidied(archive)
        book = openpyxl.load_workbook(usual, read_only=True, data_only=True)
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
        sheet, stored = sheets[str(name)], bytearray(1)  # ids count from 1
        filled = rows(sheet, stored)
        blocks = map(Block.of, iter(lambda: dict(islice(filled, 100)), {}))
        return gathered(blocks, max_mb)._replace(
            counts=None,
            merged=list(map(openpyxl.utils.range_boundaries, merged[sheet._worksheet_path])),
            stored=np.frombuffer(stored, bool),
        )


def _check_kind(members: list[str]) -> None:
    """Many formats are zip archives: name the one that this is, if it is no workbook."""
    for member, kind in _OTHER_KINDS.items():
        if member in members:
            raise CrossedError(f"The file is {kind}: save the table as xlsx or CSV.")
    if "[Content_Types].xml" not in members:
        raise CrossedError(f"The file is a zip archive of {listing(members)}: unpack it first.")


def _tidied(archive: zipfile.ZipFile) -> tuple[io.BytesIO, dict[str, list[str]]]:
    """A copy in the usual namespaces and without formatted blanks, and each member's merged ranges.

    openpyxl is slow over blanks, and tells of merged ranges only if it holds the whole workbook.
    """
    copy = io.BytesIO()
    merged: dict[str, list[str]] = {member: [] for member in archive.namelist()}
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as usual:
        for member, ranges in merged.items():
            with archive.open(member) as old, usual.open(member, "w", force_zip64=True) as new:
                for xml in _whole_tags(old):
                    for strict_name, usual_name in _NAMESPACES.items():
                        xml = xml.replace(strict_name, usual_name)
                    ranges += map(bytes.decode, _MERGED.findall(xml))
                    new.write(_BLANK_ROW.sub(b"", _BLANK_CELL.sub(b"", xml)))
    return copy, merged


def _whole_tags(xml: IO[bytes]) -> Iterator[bytes]:
    """The XML in pieces, none of which ends inside a tag."""
    rest = b""
    while chunk := xml.read(2**20):
        cut = chunk.rfind(b">") + 1 or len(chunk)
        yield rest + chunk[:cut]
        rest = chunk[cut:]
    yield rest
