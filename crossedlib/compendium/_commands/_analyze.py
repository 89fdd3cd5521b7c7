"""`crossedlib analyze`: run the template notebook on a user's file, and publish its report."""

import hashlib
import json
import os
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TextIO

import crossedlib as cl
from crossedlib._design._formula import Formula, parse
from crossedlib._errors import CrossedError, listing
from crossedlib._headers import alike
from crossedlib._mse._methods import check_confidence, check_method
from crossedlib.compendium._build._publish import check_writable, publish
from crossedlib.compendium._request import decomposed, question, selected

_PAGE, _NOTEBOOK = "report.html", "report.ipynb"
_RECORD = ".analysis.json"  # the files that the last analysis wrote, with their fingerprints
_SMALL = 100_000  # bytes of a file that is fitted in less time than a notebook takes to start


def analyze(
    file: Path, formula: str, out: Path, *, reading: Mapping[str, Any], **settings: Any
) -> Path:
    """Write the report into `out`, all or nothing, print its summary, and return the page.

    `reading` holds options of `read_table`, and `settings` the template's other parameters.
    """
    file, out = file.expanduser(), out.expanduser()
    check_method(settings["method"])
    check_confidence(settings["confidence"])
    asked = (settings[name] for name in ("reliability", "gauge", "tolerance", "rank"))
    kind, factor = question(formula, *asked)
    if factor:
        settings[kind] = factor  # as the formula spells it
    _check_destination(file, out)
    reading = _reading_for(parse(formula), reading)
    parameters = {"file": file, "formula": formula, "reading": reading, **settings}

    with tempfile.TemporaryDirectory(prefix="crossedlib-") as temporary:
        staged = Path(temporary)
        if not file.is_file() or file.stat().st_size < _SMALL:
            _rehearse(**parameters)
        said, warned = _write_report(staged, parameters | {"out": ".", "prefix": ""}, out)
        names = sorted(p.relative_to(staged).as_posix() for p in staged.rglob("*") if p.is_file())
        record = {name: _fingerprint(staged / name) for name in names}
        (staged / _RECORD).write_text(json.dumps(record, indent=1), encoding="utf-8")
        publish(staged, out, earlier=lambda: _earlier_files(out, names))
    _print("\n\n".join(said) + "\n", sys.stdout)
    for warning in warned:
        _print(f"Warning: {warning}", sys.stderr)
    return out / _PAGE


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


def _rehearse(file: Path, formula: str, reading: Mapping[str, Any], **settings: Any) -> None:
    """Read and fit as the notebook will, so that a refusal need not wait for it to start."""
    with warnings.catch_warnings(action="ignore"):  # the notebook meets them again
        data = selected(cl.read_table(file, **reading), settings["where"])
        data, formula = decomposed(data, formula, settings["decompose"])
        cl.fit(formula, data, **{name: settings[name] for name in ("reml", "engine", "max_levels")})


def _write_report(
    staged: Path, parameters: Mapping[str, Any], out: Path
) -> tuple[list[str], list[str]]:
    """Write the notebook and the page, and return the paragraphs and the warnings to print."""
    # Imported late, so that a refusal does not wait for Jupyter to load.
    from crossedlib.compendium._commands import _template

    settings = {**parameters, "file": _path_from(out, parameters["file"])}
    notebook = _template.run(staged / _NOTEBOOK, parameters, settings)
    page = _template.page(notebook, parameters["rank"])
    (staged / _PAGE).write_text(page, encoding="utf-8", newline="\n")
    return _template.paragraphs(notebook), _template.warnings(notebook)


def _path_from(out: Path, file: Path) -> str:
    """A relative path if the file is near `out`, so that the two can be moved together."""
    out, file = out.resolve(), file.resolve()
    near = file.is_relative_to(out.parent)
    return Path(os.path.relpath(file, out) if near else file).as_posix()


def _check_destination(file: Path, out: Path) -> None:
    """Refuse, before any work, a run that could replace the input or the user's other files."""
    if file.exists() and not (file.is_file() or file.is_dir()):
        raise CrossedError(
            f"{file} is not a regular file, so the notebook could not read it again."
        )
    folders = [out / "tables", out / "figures"]
    for folder in (out, *folders):
        check_writable(folder)
    written = {path.resolve() for path in (out / _PAGE, out / _NOTEBOOK, out / _RECORD, *folders)}
    if written & {file.resolve(), file.resolve().parent}:
        raise CrossedError(f"The report could replace its input, {file}. Give another --out.")
    _earlier_files(out, [_PAGE, _NOTEBOOK])


def _earlier_files(out: Path, names: Iterable[str]) -> set[str]:
    """The last analysis's files that are still as it left them. Only these may be replaced."""
    try:
        record = dict(json.loads((out / _RECORD).read_bytes()))
    except (OSError, TypeError, ValueError):
        record = {}
    present = [_PAGE, _NOTEBOOK]
    present += [
        f"{part}/{p.name}" for part in ("tables", "figures") for p in (out / part).glob("*")
    ]
    ours = {n for n in present if n in record and _fingerprint(out / n) == record[n]}
    if theirs := [name for name in names if name not in ours and (out / name).exists()]:
        raise CrossedError(
            f"The report would replace {listing(theirs)} in {out}, which this command did not "
            "write or which you have changed since. Move what you want to keep, and delete the "
            "rest, or give another --out."
        )
    return ours


def _fingerprint(path: Path) -> str | None:
    """A digest of a file. Only a notebook's sources count, so running it is not a change."""
    try:
        content = path.read_bytes()
        if path.suffix == ".ipynb":
            sources = ("".join(cell["source"]) for cell in json.loads(content)["cells"])
            content = json.dumps([source for source in sources if source.strip()]).encode()
    except (OSError, KeyError, TypeError, ValueError):
        return None
    return hashlib.sha256(content).hexdigest()


def _print(text: str, stream: TextIO) -> None:
    """Print, spelling out control characters."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
    print(text, file=stream, flush=True)
