"""The flags of `crossedlib analyze`. The analysis is imported late, so `--help` is quick."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from crossedlib._fit import ENGINES
from crossedlib._mse._methods import DEFAULT_METHOD, METHODS

_LAYOUT = ["wide", "row_labels", "labels", "header", "drop", "sheet"]
_READING = [*_LAYOUT, "missing", "separator", "decimal", "encoding", "max_mb"]


def add_analysis_flags(parser: argparse.ArgumentParser) -> None:
    def add(flag: str, metavar: str, about: str, **options: Any) -> None:
        default = " (%(default)s)" if options.get("default") else ""
        group.add_argument(flag, metavar=metavar, help=about + default, **options)

    count, many = at_least(1), {"action": "append", "default": []}
    parser.add_argument("file", type=Path, metavar="FILE", help="CSV, TSV, xlsx or Parquet")
    group = parser.add_argument_group("the analysis")
    add("--formula", "TEXT", 'as in "y ~ x + (1|a) + (1|b)"; it is run as code', required=True)
    add("--out", "DIR", "where to write", type=Path, required=True)
    add("--title", "TEXT", "the report's heading; by default, it names the file")
    add("--where", "CONDITION", 'keep records, as in "g=a", "g!=a" or "x<5"; repeatable', **many)
    about = "intervals from the residuals (the default), or from the model alone"
    group.add_argument("--robust", action=argparse.BooleanOptionalAction, help=about)
    add("--method", "M", f"one of {', '.join(METHODS)}", default=DEFAULT_METHOD)
    add("--confidence", "P", "of the effects' intervals and ranks", type=float, default=0.95)
    add("--decompose", "COLUMN", "split a covariate by the two factors; repeatable", **many)
    group.add_argument("--ml", action="store_true", help="maximum likelihood in place of REML")
    add("--top", "K", "give each level's chance of being among the first K", type=count)
    group.add_argument("--lowest-first", action="store_true", help="a low score is good")
    add("--engine", "E", f"one of {', '.join(ENGINES)}", choices=ENGINES, default="auto")
    add("--max-levels", "N", "of the smaller factor, for an exact fit", type=count, default=10_000)
    add("--max-ranked", "N", "the most levels to rank all at once", type=count, default=3_000)

    group = parser.add_argument_group("the question that the report opens with")
    add("--reliability", "FACTOR", "how well do raters agree? Name what they rated")
    add("--gauge", "FACTOR", "is the gauge good enough? Name the parts")
    add("--tolerance", "WIDTH", "with --gauge: the upper limit less the lower", type=float)
    add("--rank", "FACTOR", "which of its levels are best?")

    group = parser.add_argument_group("reading the file")
    group.add_argument("--wide", action="store_true", help="the file is a rows x columns grid")
    about = "whether a grid's first column holds its row labels"
    group.add_argument("--row-labels", action=argparse.BooleanOptionalAction, help=about)
    add("--labels", "COLUMN", "holds labels, whatever they look like; repeatable", **many)
    add("--missing", "TEXT", "a spelling that means missing; repeatable", **many)
    add("--header", "N", "the line that holds the column names", type=count)
    about = "no line holds column names"
    group.add_argument("--no-header", dest="header", action="store_const", const=False, help=about)
    add("--drop", "COLUMN", "leave out a column, or the lines with this label; repeatable", **many)
    add("--sheet", "NAME", "the worksheet")
    add("--separator", "CHAR", "what separates cells: a character, 'tab' or 'space'")
    add("--decimal", "MARK", "the decimal mark, '.' or ','")
    add("--encoding", "NAME", "the text encoding, such as cp1250")
    add("--max-mb", "MB", "the size limit, once unpacked (1500)", type=float)


def run_analysis(options: argparse.Namespace) -> None:
    from crossedlib.compendium._commands._analyze import analyze

    given = {name: value for name, value in vars(options).items() if name != "run"}
    reading = {name: given.pop(name) for name in _READING}
    page = analyze(reading=reading, reml=not given.pop("ml"), **given)
    print(f"Done. Open {page} in a browser.")


def at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return whole_number
