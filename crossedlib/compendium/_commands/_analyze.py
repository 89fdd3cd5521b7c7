"""`crossedlib analyze`: run the template notebook on a user's file, and publish its report."""

import os
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TextIO

import crossedlib as cl
from crossedlib._design._formula import Formula, parse
from crossedlib._errors import CrossedError, CrossedWarning, listing
from crossedlib._headers import alike
from crossedlib._launch import IS_COMMAND, importing
from crossedlib._mse._methods import check_confidence, check_method
from crossedlib.compendium import _record
from crossedlib.compendium._build._publish import check_writable, publish
from crossedlib.compendium._record import NOTEBOOK, PAGE, RECORD
from crossedlib.compendium._request import decomposed, question
from crossedlib.compendium._where import selected

_SMALL = 100_000  # bytes of a file that is fitted in less time than a notebook takes to start
_QUESTION = ("reliability", "gauge", "tolerance", "rank")


def analyze(
    file: Path, formula: str, out: Path, *, reading: Mapping[str, Any], **settings: Any
) -> Path:
    """Write the report into `out`, all or nothing, print its summary, and return the page.

    `reading` holds options of `read_table`, and `settings` the template's other parameters.
    """
    file, out = file.expanduser(), out.expanduser()
    check_method(settings["method"])
    check_confidence(settings["confidence"])
    kind, factor = question(formula, *(settings[name] for name in _QUESTION))
    if factor:
        settings[kind] = factor  # as the formula spells it
    _check_destination(file, out, parse(formula))
    reading = _reading_for(parse(formula), reading)
    if settings["robust"] is None:
        settings["robust"] = True
    parameters = {"file": file, "formula": formula, "reading": reading, **settings}

    with tempfile.TemporaryDirectory(prefix="crossedlib-") as temporary:
        staged = Path(temporary)
        try:
            if _is_small(file):
                _rehearse(**parameters)
            said, warned = _write_report(staged, parameters | {"out": ".", "prefix": ""}, out)
        except CrossedError as refusal:  # an earlier warning is often its real cause
            for warning in dict.fromkeys(getattr(refusal, "__notes__", [])):
                _print(f"Warning: {warning}", sys.stderr)
            raise
        names = sorted(p.relative_to(staged).as_posix() for p in staged.rglob("*") if p.is_file())
        _record.write(staged, names)
        publish(staged, out, earlier=lambda: _record.earlier_files(out, names))
    _print("\n\n".join(said) + "\n", sys.stdout)
    for warning in warned:
        _print(f"Warning: {warning}", sys.stderr)
    return out / PAGE


def _reading_for(formula: Formula, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options given, with the formula's factors as labels and its names for a grid."""
    reading = {name: value for name, value in given.items() if value not in (None, [])}
    declared = reading.get("labels", [])
    # In `y ~ rep + (1|rep:block)`, what `rep` holds must decide whether it is a slope.
    covariates = _besides(formula.fixed_columns, formula.factors)
    factors = _besides(formula.grouping_columns, covariates)
    reading["labels"] = list(dict.fromkeys([*factors, *declared]))
    if reading.pop("wide", False):
        sides = formula.grouping_columns
        names = [
            *(sides if len(sides) == 2 else _besides(sides, declared)),
            *formula.response_columns,
        ]
        if not len(names) == len(set(names)) == 3 or _besides(
            formula.fixed_columns, names + declared
        ):
            raise CrossedError(
                "A grid has no covariates but its --labels. With --wide, the formula names its "
                "values, rows and columns, as in 'score ~ (1|judge) + (1|wine)'."
            )
        reading["wide"] = names
    return reading


def _besides(names: Iterable[str], others: Collection[str]) -> list[str]:
    """The names that are not among the others, in any letter case."""
    return [name for name in names if not alike(name, others)]


def _is_small(file: Path) -> bool:
    """A missing file counts, so that it is refused at once."""
    return not file.is_file() or file.stat().st_size < _SMALL


def _rehearse(file: Path, formula: str, reading: Mapping[str, Any], **settings: Any) -> None:
    """Read and fit as the notebook will, so that a refusal need not wait for it to start.

    A refusal has the warnings as its notes. If there is none, the notebook meets them again.
    """
    options = {name: settings[name] for name in ("reml", "engine", "max_levels")}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            data = selected(cl.read_table(file, **reading), settings["where"])
            data, formula = decomposed(data, formula, settings["decompose"])
            cl.fit(formula, data, **options)
        except CrossedError as refusal:
            refusal.__notes__ = [str(w.message) for w in caught if w.category is CrossedWarning]
            raise


def _write_report(
    staged: Path, parameters: Mapping[str, Any], out: Path
) -> tuple[list[str], list[str]]:
    """Write the notebook and the page, and return the paragraphs and the warnings to print."""
    # Imported late, so that a refusal does not wait for Jupyter to load.
    with importing():
        from crossedlib.compendium._commands import _handout, _template

    settings = {**parameters, "file": _path_from(out, parameters["file"])}
    # A large file keeps a kernel, which can be stopped at once, or run out of memory by itself.
    in_process = IS_COMMAND and _is_small(parameters["file"])
    notebook = _template.run(staged / NOTEBOOK, parameters, settings, in_process=in_process)
    formula = parameters["formula"]
    kind, _ = question(formula, *(parameters[name] for name in _QUESTION))
    page = _handout.page(notebook, kind, covariates=bool(parse(formula).fixed_columns))
    (staged / PAGE).write_text(page, encoding="utf-8", newline="\n")
    return _handout.paragraphs(notebook), _template.warnings(notebook)


def _path_from(out: Path, file: Path) -> str:
    """A relative path if the file is near `out`, so that the two can be moved together."""
    out, file = out.resolve(), file.resolve()
    near = file.is_relative_to(out.parent)
    return Path(os.path.relpath(file, out) if near else file).as_posix()


def _check_destination(file: Path, out: Path, formula: Formula) -> None:
    """Refuse, before any work, a run that would replace the input or the user's other files."""
    if file.exists() and not (file.is_file() or file.is_dir()):
        raise CrossedError(
            f"{file} is not a regular file, so the notebook could not read it again."
        )
    folders = [out / "tables", out / "figures"]
    for folder in (out, *folders):
        check_writable(folder)
    written = {path.resolve() for path in (out / PAGE, out / NOTEBOOK, out / RECORD, *folders)}
    if written & {file.resolve(), file.resolve().parent}:
        raise CrossedError(f"The report could replace its input, {file}. Give another --out.")
    terms = list(formula.factors)
    if formula.interaction:
        terms.append(":".join(formula.interaction))
    if theirs := _record.in_the_way(out, _record.stems(terms).values()):
        _print(
            f"Warning: {out} holds your own {listing(theirs, 30)}. If this report needs such a "
            "name, it will be refused at the end. To avoid that, move your files now.",
            sys.stderr,
        )


def _print(text: str, stream: TextIO) -> None:
    """Print, spelling out control characters."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    print(text, file=stream, flush=True)
