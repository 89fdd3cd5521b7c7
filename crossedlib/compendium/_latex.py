"""A frame as a LaTeX table that needs only the booktabs package. All of its text stays text."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

# TeX's own characters, and those that its default fonts would print as others.
_SPECIALS = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # at the start of a line, these two would be options of the \\ before it
    "*": "{*}",
}
# pdfLaTeX reads accented Latin letters as they are, but has these only as mathematics.
_SIGNS = r"- \leq \geq \neq \approx \infty \surd \sim ' \in \ell \epsilon \vartheta \phi"
_GREEK = r"""\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu
    \xi o \pi \rho \varsigma \sigma \tau \upsilon \varphi \chi \psi \omega A B \Gamma \Delta E Z H
    \Theta I K \Lambda M N \Xi O \Pi P \Sigma T \Upsilon \Phi X \Psi \Omega"""
_MATHS = dict(zip("−≤≥≠≈∞√∼′∈ℓϵϑϕ", _SIGNS.split(), strict=True))
_MATHS |= zip("αβγδεζηθικλμνξοπρςστυφχψωΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", _GREEK.split(), strict=True)
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}


class PaperTable(pd.DataFrame):
    """A DataFrame that writes itself as a table for a paper."""

    _metadata = ["_errors"]
    _errors: dict[tuple[Any, Any], tuple[float, float]] = {}  # by row and column: value and error

    @property
    def _constructor(self) -> type["PaperTable"]:
        return PaperTable

    def to_latex(  # type: ignore[override]
        self, buf: str | Path | None = None, *, caption: str | None = None, label: str = ""
    ) -> str | None:
        """The table in booktabs: as text, or written to the path `buf`. `caption` is plain text."""
        errors = self._standard_errors()
        largest = errors.max().groupby(level=-1, sort=False).max()
        bounds = " and ".join(f"{error:.3f} for {name}" for name, error in largest.items())
        known = not self.empty and errors.notna().equals(self.notna())
        note = f"The largest Monte Carlo standard error is {bounds}." if known else ""
        if caption is None:
            caption = self.attrs.get("caption", "")
        text = latex(self, caption=caption, label=label, note=note)
        if buf is None:
            return text
        Path(buf).write_text(text, encoding="utf-8", newline="\n")
        return None

    def _standard_errors(self) -> "PaperTable":
        """The Monte Carlo error of each entry that is still as `paper_table` gave it."""

        def error(row: Any, column: Any, value: Any) -> float:
            original, se = self._errors.get((row, column), (None, float("nan")))
            return se if value == original else float("nan")

        lines = [
            [error(row, column, value) for column, value in line.items()]
            for row, line in self.iterrows()
        ]
        return PaperTable(lines, self.index, self.columns)


def latex(frame: pd.DataFrame, *, caption: str, label: str = "", note: str = "") -> str:
    """A `table` environment. Floats have three decimals, unless `frame.attrs["digits"]` differs.

    That maps a column's lowest heading to its decimals, or to a format such as ".1e".
    """
    label = re.sub(r"[\\{}%#~]", "-", label)
    alignment = "l" * frame.index.nlevels + "r" * frame.shape[1]
    lines = [r"% Needs \usepackage{booktabs}.", r"\begin{table}[htbp]", r"\centering"]
    if caption:
        lines.append(rf"\caption{{{escape(caption)}}}")
    if label:
        lines.append(rf"\label{{{label}}}")
    lines += [r"\smallskip", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *_head(frame)]
    lines += [*_body(frame), r"\bottomrule", r"\end{tabular}"]
    if note:
        lines.append(rf"\par\smallskip{{\footnotesize {escape(note)}\par}}")
    return "\n".join([*lines, r"\end{table}", ""])


def escape(text: object) -> str:
    """TeX that prints this text, on one line."""
    line = unicodedata.normalize("NFC", " ".join(str(text).split()))
    pieces = []
    for script, run in groupby(line, lambda c: unicodedata.decomposition(c).partition(" ")[0]):
        if script in _SCRIPTS:
            inside = escape(unicodedata.normalize("NFKC", "".join(run)))
            pieces.append(f"{_SCRIPTS[script]}{{{inside}}}")
        else:
            pieces += map(_character, run)
    return re.sub(r"([-,])(?=\1)", r"\1\\kern0pt", "".join(pieces))  # or -- would become a dash


def _character(character: str) -> str:
    if character in _MATHS:
        return rf"\ensuremath{{{_MATHS[character]}}}"
    if unicodedata.category(character) == "Cc":
        return escape(ascii(character)[1:-1])
    return _SPECIALS.get(character, character)


def _head(frame: pd.DataFrame) -> Iterator[str]:
    """A line for each level of the columns. A heading spans the columns that share it."""
    columns, stubs = _labels(frame.columns), frame.index.nlevels
    for level in range(frame.columns.nlevels - 1):
        cells, rules, first = [""] * stubs, [], stubs + 1
        for shared, run in groupby(column[: level + 1] for column in columns):
            width = len(list(run))
            cells.append(rf"\multicolumn{{{width}}}{{c}}{{{escape(shared[-1])}}}")
            rules.append(rf"\cmidrule(lr){{{first}-{first + width - 1}}}")
            first += width
        yield _line(cells)
        yield " ".join(rules)
    headings = [name or "" for name in frame.index.names] + [column[-1] for column in columns]
    yield _line([escape(heading) for heading in headings])


def _body(frame: pd.DataFrame) -> Iterator[str]:
    """A label is printed where it changes. Rules part the outermost groups, and space the rest."""
    digits: Mapping[Any, int | str] = frame.attrs.get("digits", {})
    styles = [digits.get(column[-1], 3) for column in _labels(frame.columns)]
    rows = _labels(frame.index)
    has_groups = len({row[:-1] for row in rows}) < len(rows)
    above: tuple[Any, ...] = ()
    for labels, values in zip(rows, frame.astype(object).to_numpy(), strict=True):
        last = len(labels) - 1
        repeated = next((k for k in range(last) if labels[: k + 1] != above[: k + 1]), last)
        if not above or repeated == 0 < last:
            yield r"\midrule"
        elif repeated < last and has_groups:
            yield r"\addlinespace"
        stubs = [""] * repeated + [escape(label) for label in labels[repeated:]]
        yield _line([*stubs, *map(_cell, values, styles)])
        above = labels


def _cell(value: Any, style: int | str) -> str:
    if pd.isna(value):
        return ""
    if not pd.api.types.is_float(value):
        return escape(value)
    number = format(value, style if isinstance(style, str) else f"z.{style}f")
    number = re.sub(r"e([-+]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", number)
    return "$" + number.replace("inf", r"\infty").replace("%", r"\%") + "$"


def _labels(index: pd.Index) -> list[tuple[Any, ...]]:
    return list(index) if isinstance(index, pd.MultiIndex) else [(label,) for label in index]


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"
