"""From delimited text to cells: its encoding, its separator and its quotes."""

import codecs
import csv
import io
import re
import string
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, dropwhile, islice

import numpy as np

from crossedlib._errors import CrossedError, warn
from crossedlib._headers import clean
from crossedlib._read._cells import Block
from crossedlib._read._files import longest_line
from crossedlib._read._spelling import is_number, option

_BLOCK = 2**18  # about so many bytes are handled at once
_LONE_LINE = 10**7  # a file of more bytes than this, all on one line, is no table
_QUOTED = r'"[^"]*(?:""[^"]*)*"'


def delimited(
    data: bytes, encoding: str | None, separator: str | None, *, wide: bool
) -> tuple[bytes, str]:
    """The text as UTF-8, with plain line ends and quotes, and its separator."""
    encoding = _encoding(data, encoding)
    if len(data) > _LONE_LINE and all(data.find(end, 0, -4) < 0 for end in b"\r\n"):
        raise CrossedError("The file is one long line. A table has a line for each record.")
    tidy = not encoding and data.isascii() and b"\r" not in data and b"\0" not in data
    text = data if tidy else _tidied(_decode(data, encoding))
    if text.startswith(b"```"):  # pasted from Markdown; the first line stays, as a blank one
        text = text.lstrip(b"`").lstrip(string.ascii_letters.encode()).rstrip().removesuffix(b"```")
    start = text[:1_000_000].decode(errors="ignore")
    if declared := re.match(r'"?sep=(.)"?(?=\n)', start):  # Excel's convention
        separator, text = separator or declared[1], text[len(declared[0].encode()) :]
    separator = separator or _find_separator(start, wide)
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise CrossedError(f"The separator is one character, 'tab' or 'space', not {separator!r}.")
    if separator == " ":
        return _tabs_as_spaces(text), separator
    return _without_padding_around_quotes(text, separator), separator


def split(text: bytes, separator: str, max_mb: float) -> Iterator[Block]:
    """The records, a block at a time, each with the line on which it starts."""
    stream = io.BytesIO(text)
    # The limit is the whole process's, so it is only ever raised: another thread may be reading.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), longest_line(max_mb))))
    line, warned = 1, False
    while block := stream.read(_BLOCK) + stream.readline():
        block = block.removesuffix(b"\n") + b"\n"
        if b'"' not in block and separator.isascii() and not _pads(block, separator):
            yield (plain := _split_plainly(block, separator.encode(), line))
            line += len(plain.lines)
            continue
        first, stop = line, line + block.count(b"\n")
        lines = map(bytes.decode, chain(io.BytesIO(block), stream))  # a quote may outrun the block
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        rows = {}
        while line < stop:
            try:
                rows[line] = row = next(reader)
            except csv.Error as error:
                message = f"Line {line} has a stray or unclosed quote ({error})."
                raise CrossedError(message) from error
            extra = first + reader.line_num - line - 1
            if extra and not warned and "".join(row).count(separator) >= extra * (len(row) - 1):
                warned = True
                warn(
                    f"Quotes join lines {line} to {line + extra} into one record.",
                    advice="If they are separate records, remove the stray quotes.",
                )
            line += extra + 1
        yield Block.of(rows)


def _pads(block: bytes, separator: str) -> bool:
    """Whether some separators end no cell, as spaces that align columns do not."""
    return separator == " " and b"  " in b" " + block.replace(b"\n", b"\n ")


def _split_plainly(block: bytes, separator: bytes, line: int) -> Block:
    """What the csv module would make of lines in which every separator ends a cell, but sooner."""
    ends = separator + b"\n"
    found = np.frombuffer(block.translate(None, bytes(set(range(256)) - set(ends))), np.uint8)
    counts = np.diff(np.flatnonzero(found == ord("\n")), prepend=-1)
    cells = block.translate(bytes.maketrans(ends, b"\0\0"))
    return Block(cells, line + np.arange(len(counts)), counts)


def _tidied(text: str) -> bytes:
    """Clean UTF-8 with plain line ends, made in pieces: a string may take four bytes a letter."""
    tidy = io.BytesIO()
    for lines in re.finditer(rf"(?s).{{1,{_BLOCK}}}[^\r\n]*[\r\n]*", text):
        piece = clean(lines[0])
        if "\r" in piece:
            piece = piece.replace("\r\n", "\n").replace("\r", "\n")
        tidy.write(piece.encode())
    return tidy.getvalue()


def _encoding(data: bytes, given: str | None) -> str | None:
    """The encoding that the file's first bytes show, or else the one given, if any."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise CrossedError("The workbook is an old .xls or has a password: save it as xlsx or CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    if not given:
        even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
        if abs(even - odd) > len(data[:2000]) / 5:  # every other byte is zero
            return "utf-16-be" if even > odd else "utf-16-le"
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > len(data[:2000]) / 100:
            raise CrossedError("The file is not text, xlsx or Parquet: save the table as CSV.")
    return given


def _decode(data: bytes, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except LookupError as error:
        raise CrossedError(f"There is no text encoding called {encoding!r}.") from error
    except UnicodeDecodeError as error:
        line = 1 + _tidied(data[: error.start].decode(error.encoding, "replace")).count(b"\n")
        problem = f"Line {line} is not {encoding or 'UTF-8'} text"
        remedy = f"name the file's encoding, as in {option('encoding', 'cp1250')}"
        # Western text has its accents a few at a time, and none of them is valid UTF-8.
        western = data.decode("utf-8", "ignore").isascii() and not re.search(
            rb"[\x80-\xff]{4}", data
        )
        if western and not encoding:
            with suppress(UnicodeDecodeError):
                text = data.decode("cp1252")
                warn(
                    f"{problem}, so the file was read as cp1252.",
                    advice=f"If letters look wrong, {remedy}.",
                )
                return text
        raise CrossedError(f"{problem}: {remedy}, or save it as UTF-8.") from error


def _find_separator(text: str, wide: bool) -> str:
    """The separator that cuts most of the first lines into the same number of cells."""
    lines = list(islice(filter(str.strip, text.split("\n")), 200))
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]

    def score(separator: str) -> float:
        counts = Counter(
            len(re.findall(re.escape(separator).replace("\\ ", " +"), line)) for line in lines
        )
        best = max((n * min(cuts, 2) for cuts, n in counts.items()), default=0)
        return best * (0.4 if separator == " " else 1)

    best = max("\t;|, ", key=score) if any(map(score, "\t;|, ")) else ","
    return " " if best == "\t" and _mixes_tabs_and_spaces(lines, wide) else best


def _mixes_tabs_and_spaces(lines: list[str], wide: bool) -> bool:
    """Whether every line has as many words as the next, and tabs alone do not make a table."""
    if len({len(line.split()) for line in lines}) > 1:
        return False
    untitled = dropwhile(lambda line: "\t" not in line.strip(), lines)
    rows = [line.split("\t") for line in untitled]
    if not rows or len({len(row) for row in rows}) > 1:
        return True
    if len(rows) < len(lines) and not wide and any(map(is_number, " ".join(rows[0]).split())):
        return True  # the line without tabs was the header, and no title

    def several_numbers(cell: str) -> bool:
        return sum(map(is_number, cell.split())) > 1 and not is_number(cell)

    return len(rows) > 1 and all(any(map(several_numbers, row)) for row in rows[1:])


def _tabs_as_spaces(text: bytes) -> bytes:
    if b"\t" not in text or b'"' not in text:
        return text.replace(b"\t", b" ")
    return _keeping_quoted(rf"(?<!\S)({_QUOTED})|\t", text)


def _without_padding_around_quotes(text: bytes, separator: str) -> bytes:
    """The csv module rejects blanks after a quoted cell, and misses a quote after a tab."""
    blanks = " \t\u00a0".replace(separator, "")
    pairs = [pair.encode() for blank in blanks for pair in (f'"{blank}', f'{blank}"')]
    if all(text.find(pair, 0, text.rfind(b'"') + 3) < 0 for pair in pairs):
        return text
    start, padding = rf"(?:(?<![^\n])|(?<={re.escape(separator)}))", f"(?:{'|'.join(blanks)})*"
    return _keeping_quoted(f"{start}{padding}({_QUOTED}){padding}", text)


def _keeping_quoted(pattern: str, text: bytes) -> bytes:
    """Replace each match by its quoted cell, or else a space. `re.sub` would hold every piece."""
    result, done = io.BytesIO(), 0
    for found in re.finditer(pattern.encode(), text):
        result.write(text[done : found.start()] + (found[1] or b" "))
        done = found.end()
    result.write(text[done:])
    return result.getvalue()
