"""Lay out the site's sources in a temporary folder, and run Sphinx on them."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook

from crossedlib._errors import CrossedError
from crossedlib.compendium._build._contents import INDEX
from crossedlib.compendium._build._execute import write
from crossedlib.compendium._build._markup import MATHJAX, TEMPLATES
from crossedlib.compendium._build._sphinx._chapters import for_sphinx, prose
from crossedlib.compendium._build._sphinx._reference import write_reference
from crossedlib.compendium._paths import DATA, DOCS

_FIRST_DOCS = ["interface", "from-lme4", "input-files", "analyze", "simulation"]


def page_name(notebook: str) -> str:
    """The file that the notebook of this name becomes."""
    return "index.html" if notebook == INDEX else f"{notebook}.html"


def write_site(
    notebooks: Mapping[str, NotebookNode],
    folder: Path,
    book: Mapping[str, Any],
    *,
    notice: str | None = None,
    made_by: str = "",
    jobs: int = 1,
) -> list[str]:
    """Write `folder/html`, with copies of the files in `folder`, and return Sphinx's warnings.

    `book` is the contents, `notice` heads the first page, and `made_by` ends it. Without the index
    the site has only these chapters, and links to any other page become text.
    """
    html, whole = folder / "html", INDEX in notebooks
    for name in ("figures", "tables"):
        shutil.copytree(folder / name, html / name)
    for file in folder.glob("*.ipynb"):
        shutil.copy(file, html)

    with tempfile.TemporaryDirectory(prefix="crossedlib-") as temporary:
        source, built = Path(temporary) / "source", Path(temporary) / "built"
        for name in ("figures", "tables"):
            shutil.copytree(folder / name, source / name)
        shutil.copytree(TEMPLATES / "static", source / "_static")
        shutil.copyfile(MATHJAX, source / "_static" / "mathjax.js")
        (source / "book.json").write_text(json.dumps({**book, "whole": whole, "jobs": jobs}))
        parts = {
            part: [n for n in names if n in notebooks] for part, names in book["parts"].items()
        }
        if whole:
            parts |= {"Manual": _copy_manual(source), "API": write_reference(source)}

        pages = {INDEX: new_notebook(cells=[new_markdown_cell("# Some chapters")]), **notebooks}
        for name, notebook in pages.items():
            linked = (folder / f"{name}.ipynb").exists()
            page = for_sphinx(name, notebook, source / "figures", linked=linked)
            if name == INDEX:
                page.cells[:0] = [prose(notice, "notice")] if notice else []
                page.cells.append(prose(made_by, "colophon"))
                page.cells += [_toctree(*part) for part in parts.items() if part[1]]
            write(page, (source / page_name(name)).with_suffix(".ipynb"))
        faults = _run_sphinx(source, built)
        unwanted = shutil.ignore_patterns(".*", "_sources", "*.map")
        shutil.copytree(built, html, ignore=unwanted, dirs_exist_ok=True)
    return faults


def _copy_manual(source: Path) -> list[str]:
    """Copy `docs/` and the data's terms to where they are in a checkout, and name the pages."""
    shutil.copytree(DOCS, source / "docs")
    (source / "data").mkdir()
    shutil.copy(DATA / "README.md", source / "data")
    names = dict.fromkeys([*_FIRST_DOCS, *sorted(page.stem for page in DOCS.glob("*.md"))])
    return [*(f"docs/{name}" for name in names), "data/README"]


def _toctree(caption: str, entries: list[str]) -> NotebookNode:
    return new_markdown_cell(
        "\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", "", *entries, "```"])
    )


def _run_sphinx(source: Path, built: Path) -> list[str]:
    """In a process of its own, since Sphinx changes the state of docutils and of logging."""
    command = [sys.executable, "-m", "sphinx", "--quiet", "--no-color"]
    command += ["--conf-dir", str(Path(__file__).parent), str(source), str(built)]
    environment = os.environ | {"PYTHONHASHSEED": "0", "PYTHONUTF8": "1"}
    # Away from the working folder, whose matplotlibrc would come before any other.
    run = subprocess.run(
        command, cwd=source, env=environment, capture_output=True, encoding="utf-8"
    )
    said = run.stderr.replace(f"{source.resolve()}{os.sep}", "").strip()
    if run.returncode:
        raise CrossedError(f"Sphinx could not make the pages:\n{said}")
    return said.splitlines()
