"""How people spell a number, a missing value and a summary, and how a message spells an option."""

import json
import re
import shlex
from collections.abc import Iterable, Sequence

import pandas as pd

SUMMARY = re.compile(
    r"(grand |row |column |overall )?((sub-?)?totals?|sum|means?|averages?|avg|median|overall"
    r"|x-?bar|std?\.? ?dev|standard (deviation|error)"
    # What a spreadsheet in another language calls its totals and means.
    r"|gesamt(ergebnis)?|summe|mittelwert|durchschnitt|moyenne|total g[eé]n[eé]ral|promedio"
    r"|totale|(eind)?totaal|gemiddelde|итого|合計|合计|总计|平均)\.?:?",
    re.IGNORECASE,
)
# These are also ordinary words, names or codes, so their place must speak for them too.
MAYBE_SUMMARY = re.compile(
    r"(all|count|range|rank(ing)?|min(imum)?|max(imum)?|var(iance)?|std|sem?|s\.?d|cv|n|r"
    r"|(mean|average|avg)[ ._+±−-].+|.+[ ._](mean|avg)|(weighted|macro) average"
    r"|[ul][cs]l|lsd\b.*"
    r"|[-−+±] ?\d ?sd?|(upper|lower) (limit|\d+ ?%.*))\.?:?",
    re.IGNORECASE,
)
# These say nothing unless the values agree. They settle the extremes and the median of whole
# scores, with which honest lines often tie.
HINT = re.compile(
    r"\b(m[ií]n|m[aá]x|high|low|top|bottom|best|worst|m[eé]d|ra?ng|span|iqr|count|num|q[1-3]\b"
    r"|quart|quant|percent|mean|av(era)?g|tot|sum)|\d ?(%|th\b)",
    re.IGNORECASE,
)
# Beside one of these, "Average" is a point on a scale.
GRADE = re.compile(r"(very )?(poor|good|low|high)|excellent|(above|below) average")
SHEET_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"}
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "missing"}
_MISSING |= {".", "..", "-", "--", "–", "—", "?"}

NARROW = str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")  # from full width
OTHER = {".": ",", ",": "."}
_SPACERS = " \u00a0\u2009\u202f'’"
NUMBER = {  # by decimal mark
    mark: re.compile(
        rf"[-+−]?(((\d+|[1-9]\d?\d?([{other}{_SPACERS}]\d\d\d)+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+−]?\d+)?|[Ii]nf(inity)?|INF)"
    )
    for mark, other in OTHER.items()
}
_ANY_NUMBER = re.compile("|".join(pattern.pattern for pattern in NUMBER.values()))
CODE = re.compile(r"[-+]?(0\d+|\d{16,})")  # a number would lose zeros or digits


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_ANY_NUMBER.fullmatch(cell if cell.isascii() else cell.translate(NARROW)))


def is_missing(cell: str) -> bool:
    """Whether the cell is one of the usual spellings of a missing number."""
    return cell.lower() in _MISSING or cell in SHEET_ERRORS


def roughly(cells: Iterable[object]) -> pd.Series:
    """Cells as numbers, well enough to compare their sizes."""
    return pd.to_numeric(pd.Series([str(c).replace(",", ".") for c in cells]), errors="coerce")


def plain(number: str, mark: str) -> str:
    """Numbers with that decimal mark, as Python spells them."""
    narrow = number if number.isascii() else number.translate(NARROW)
    result = narrow.translate(str.maketrans("−" + mark, "-.", _SPACERS + OTHER[mark]))
    return result if result.isascii() else re.sub(r"\d", lambda digit: str(int(digit[0])), result)


def code_values(missing: Sequence[object], mark: str = ".") -> list[float]:
    """The missing codes that are numbers. Text is read with this decimal mark, if it can be."""
    values = []
    for code in missing:
        marks = mark + OTHER[mark] if isinstance(code, str) else "."
        if fitting := [m for m in marks if NUMBER[m].fullmatch(str(code).translate(NARROW))]:
            values.append(float(plain(str(code), fitting[0])))
    return values


def on_lines(lines: pd.Index, most: int = 5) -> str:
    """Some lines of a file for a message, as in "lines 3, 4"."""
    word = lines.name if len(lines) == 1 else f"{lines.name}s"
    rest = f" and {len(lines) - most} more" if len(lines) > most else ""
    return f"{word} {', '.join(map(str, lines[:most]))}{rest}"


def option(name: str, value: str | int | list[str]) -> str:
    """An option for a message, as Python and the command line each spell it."""
    each = value if isinstance(value, list) else [value]
    flags = " ".join(f"--{name} {shlex.quote(str(one))}" for one in each)
    return f"{name}={json.dumps(value, ensure_ascii=False)} ({flags})"
