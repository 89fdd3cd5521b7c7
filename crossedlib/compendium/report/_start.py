"""What a report's parts share: where their files go, and how their warnings are shown."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from IPython.core.getipython import get_ipython
from IPython.display import publish_display_data
from matplotlib.figure import Figure

from crossedlib._errors import CrossedWarning, LongWait
from crossedlib._results._fitted import Fit
from crossedlib._results._for_reports import model_based, quietly
from crossedlib.compendium import book
from crossedlib.compendium._record import stems

_prefix = ""
# The columns that hold a measure of error, and so have a robust form.
_OF_ERROR = r"^(m?se|(num_|den_)?df|[Ftp]|p_top|(best|worst)(_alone)?|(\w+_)?(lower|upper))$"


class Answer(NamedTuple):
    """The parts of an opening. The prose is Markdown."""

    lead: list[str]  # the paragraphs that answer the question
    more: list[str]
    table: pd.DataFrame
    figure: Figure | None
    alt: str
    notes: list[str]  # the small print
    intervals: str  # how they were found, to end the sentence of methods
    familiar: str  # of a robust fit, what the reader's usual method would have given
    first_table: pd.DataFrame | None = None  # to stand before `table`


def start(out: str | Path, *, prefix: str = "", title: str | None = None) -> None:
    """Begin a report, whose files go into `out` under names that start with `prefix`.

    From here on, a `CrossedWarning` is shown as part of the report, under the cell that raised it.
    """
    global _prefix
    _prefix = prefix
    book.start(out)
    if title:
        book.say(f"# {book.plain(title)}")
    warnings.simplefilter("always", CrossedWarning)
    if not isinstance(warnings.showwarning, _AsProse):
        warnings.showwarning = _AsProse(warnings.showwarning)


def file_name(kind: str, fit: Fit | None = None, term: str = "") -> str:
    """The name of a table or figure. Each term's is safe in any file system, and its own."""
    if fit is None:
        return _prefix + kind
    return f"{_prefix}{kind}_{stems(fit.variance_components.index[:-1])[term]}"


def save(
    fit: Fit, table: pd.DataFrame, name: str, again: Callable[[Fit], Any], *, index: bool = True
) -> None:
    """Save a result. If it is robust, the model's own comes first, and `again` computes that."""
    if fit.is_robust and table.attrs.get("robust", True):
        with quietly():
            plain = again(model_based(fit)).reindex(table.index)
        table = pd.concat([plain, table.filter(regex=_OF_ERROR).add_prefix("robust_")], axis=1)
    write(table.reset_index(allow_duplicates=True) if index else table, name)


def write(table: pd.DataFrame, name: str) -> None:
    """Save columns. If a factor has the name of one, such as `rank`, the second is `rank.1`."""
    names = table.columns
    book.save(table.set_axis(names.where(~names.duplicated(), names + ".1"), axis=1), name)


class _AsProse:
    """Shows each of the library's warnings once in a cell, and passes any other warning on."""

    def __init__(self, usual: Any) -> None:
        self.usual = usual
        self.shown: set[tuple[int, str]] = set()

    def __call__(self, message: Warning | str, category: type, *where: Any, **more: Any) -> None:
        text, cell = str(message), getattr(get_ipython(), "execution_count", 0)
        if not issubclass(category, CrossedWarning):
            self.usual(message, category, *where, **more)
        elif issubclass(category, LongWait):
            print(text, file=sys.stderr, flush=True)
        elif (cell, text) not in self.shown:
            self.shown.add((cell, text))
            paragraphs = [book.plain(line) for line in f"Warning: {text}".split("\n- ")]
            markdown = "\n>\n".join(f"> {paragraph}" for paragraph in paragraphs)
            fault = getattr(message, "_fault", "") or text
            publish_display_data({"text/markdown": markdown}, {"warning": text, "fault": fault})
