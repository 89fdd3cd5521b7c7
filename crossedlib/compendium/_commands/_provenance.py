"""What made each part of the site. Versions are kept only in `html/`, which is not committed."""

import hashlib
import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from crossedlib._version import __version__
from crossedlib.compendium._build._execute import parameters_of
from crossedlib.compendium._commands import _study

RECORD = "html/versions.json"  # the software behind each result, by the result's fingerprint
_LIBRARIES = ["NumPy", "SciPy", "pandas", "formulaic", "Matplotlib"]
_STUDY = "the study"


def account(
    staged: Path,
    out: Path,
    ran: Mapping[str, NotebookNode],
    kept: Mapping[str, NotebookNode],
    *,
    study_ran: bool,
) -> str:
    """Write the record, and return it as Markdown. What was kept has its own run's versions."""
    notebooks = dict(sorted({**kept, **ran}.items()))
    contents = {name: nbformat.writes(notebook) for name, notebook in notebooks.items()}
    seeds = {name: parameters_of(notebook).get("seed") for name, notebook in notebooks.items()}
    if (staged / _study.TABLE).exists():
        contents[_STUDY] = (staged / _study.TABLE).read_text("utf-8")
        seeds[_STUDY] = _study.settings_in(staged).get("seed", "not recorded")

    now, earlier, record, software = _software(), _read(out), {}, {}
    for name, content in contents.items():
        fingerprint = hashlib.sha256(content.encode()).hexdigest()
        is_new = study_ran if name == _STUDY else name in ran
        software[name] = record[fingerprint] = now if is_new else earlier.get(fingerprint)
    (staged / RECORD).parent.mkdir(exist_ok=True)
    (staged / RECORD).write_text(json.dumps(record, indent=1), encoding="utf-8")

    lines = [f"This site was built by {now}."]
    for versions, parts in _grouped(software).items():
        if versions is None:
            lines.append(f"Kept from an earlier run, whose versions are not recorded: {parts}.")
        elif versions != now:
            lines.append(f"Kept from an earlier run, by {versions}: {parts}.")
    by_seed = _grouped({name: str(seed) for name, seed in seeds.items() if seed is not None})
    for seed, parts in by_seed.items():
        lines.append(
            f"The seed is {seed}." if len(by_seed) == 1 else f"The seed is {seed} for {parts}."
        )
    return " ".join(lines)


def _software() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    return f"crossedlib {__version__} on Python {platform.python_version()} ({libraries})"


def _read(out: Path) -> dict[str, str | None]:
    try:
        return dict(json.loads((out / RECORD).read_bytes()))
    except (OSError, TypeError, ValueError):
        return {}


def _grouped(values: Mapping[str, str | None]) -> dict[str | None, str]:
    """For each value, the parts that have it, as in "chapters 1, 5 and the study"."""
    groups = {}
    for value in dict.fromkeys(values.values()):
        names = [name for name in values if values[name] == value]
        numbers = [str(int(name[:2])) for name in names if name != _STUDY]
        noun = "chapter" if len(numbers) == 1 else "chapters"
        parts = [f"{noun} {', '.join(numbers)}"] if numbers else []
        if _STUDY in names:
            parts.append(_STUDY)
        groups[value] = " and ".join(parts)
    return groups
