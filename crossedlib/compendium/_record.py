"""The files that an analysis wrote into its folder, so that the next replaces only those."""

import hashlib
import json
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from crossedlib._errors import CrossedError, listing

PAGE, NOTEBOOK = "report.html", "report.ipynb"
RECORD = ".analysis.json"  # each file's fingerprint, by its name

# What every report writes, and what only some do. {} stands for each random term.
_ALWAYS = [PAGE, NOTEBOOK, "figures/residuals.png", "tables/effects_{}.csv"]
_ALWAYS += ["tables/variance_components.csv", "tables/variance_intervals.csv"]
_ALWAYS += ["tables/fixed_effects.csv", "tables/diagnostics.csv"]
_TABLES = ["reliability_{}", "anova", "adjusted_means", "residuals", "largest_residuals"]
_FIGURES = ["reliability_{}", "qq_{}"]
_FIGURES += ["answer_rank", "answer_reliability", "answer_gauge", "answer_overview"]
_FIGURES += ["effects_{}", "cells"]  # which the notebooks of earlier releases draw


def stems(terms: Iterable[str]) -> dict[str, str]:
    """Each term's part of a file's name. It is safe in any file system, and its own."""
    found = {name: re.sub(r"\W+", "_", name).strip("_").lower()[:40] for name in terms}
    if len(set(found.values()) - {""}) < len(found):
        return {name: f"{k}_{stem}".strip("_") for k, (name, stem) in enumerate(found.items(), 1)}
    return found


def possible_files(stems: Collection[str]) -> list[str]:
    """The files that a report on terms with these stems may write."""
    names = [*_ALWAYS, *(f"tables/{name}.csv" for name in _TABLES)]
    return _for_each(stems, names + [f"figures/{name}.png" for name in _FIGURES])


def is_reports_figure(out: Path, name: str) -> bool:
    """Whether `out` holds an analysis, and this figure is one of its own."""
    kinds = "|".join(kind.format(r"\w+") for kind in ["residuals", *_FIGURES])
    return (out / NOTEBOOK).exists() and re.fullmatch(kinds, name) is not None


def in_the_way(out: Path, stems: Collection[str]) -> list[str]:
    """Refuse if the user has a file that every report writes. Return those that only some do."""
    ours = earlier_files(out, _for_each(stems, _ALWAYS))
    return [name for name in possible_files(stems) if name not in ours and (out / name).exists()]


def _for_each(stems: Collection[str], names: list[str]) -> list[str]:
    return list(dict.fromkeys(name.format(stem) for name in names for stem in stems))


def write(out: Path, names: Iterable[str], others: Mapping[str, str | None] = {}) -> None:
    """Record these files as they now are, beside the fingerprints of any others."""
    record = {**others, **{name: _fingerprint(out / name) for name in names}}
    (out / RECORD).write_text(json.dumps(record, indent=1, sort_keys=True), encoding="utf-8")


def refresh(out: Path, name: str) -> None:
    """Note that a report's notebook has written this file again, which is no edit by the user.

    A later release may give it other bytes, or add a file. One of the user's own is not noted.
    """
    record = _read(out)
    known = re.findall(r"(?m)^tables/effects_(\w+)\.csv$", "\n".join(record))
    if name in record or name in possible_files(known):
        write(out, [name], record)


def earlier_files(out: Path, names: Iterable[str]) -> set[str]:
    """The last analysis's files that are still as it left them. Only these may be replaced."""
    record, present = _read(out), [PAGE, NOTEBOOK]
    present += [
        f"{part}/{p.name}" for part in ("tables", "figures") for p in (out / part).glob("*")
    ]
    ours = {n for n in present if n in record and _fingerprint(out / n) == record[n]}
    if theirs := [name for name in names if name not in ours and (out / name).exists()]:
        raise CrossedError(
            f"The report would replace {listing(theirs, 30)} in {out}, which this command did not "
            "write or which you have changed since. Move what you want to keep, and delete the "
            "rest, or give another --out."
        )
    return ours


def _read(out: Path) -> dict[str, str | None]:
    try:
        return dict(json.loads((out / RECORD).read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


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
