"""The template notebook as `analyze` uses it: run on a user's file, and saved for the user."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jupytext
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell

from crossedlib._errors import CrossedError
from crossedlib._fit import OUT_OF_MEMORY
from crossedlib.compendium._build._execute import execute, tidy, write
from crossedlib.compendium._paths import NOTEBOOKS

_TEMPLATE = NOTEBOOKS / "12_your_data.py"
# The kernel's standard error is relayed to ours, so it is a terminal if ours is.
_ON_A_TERMINAL = "import sys\nsys.stderr.isatty = lambda: True"


def run(
    path: Path,
    parameters: Mapping[str, Any],
    settings: Mapping[str, Any],
    *,
    in_process: bool = False,
) -> NotebookNode:
    """Run the template with `parameters`, and save it at `path` with `settings` in their place."""
    notebook = tidy(jupytext.read(_TEMPLATE))
    notebook.cells = _without(notebook, "book-only")
    if sys.stderr.isatty():
        notebook.cells.insert(0, new_code_cell(_ON_A_TERMINAL, metadata={"tags": ["terminal"]}))
    write(notebook, path)
    try:
        notebook = execute(path, path.parent, parameters, stderr=sys.stderr, in_process=in_process)
    except CrossedError as error:
        cause: Any = error.__cause__
        name = getattr(cause, "ename", None)
        if name == CrossedError.__name__:  # a refusal, and no fault
            error.args = (cause.evalue,)
        elif name == MemoryError.__name__:
            error.args = (OUT_OF_MEMORY,)
        raise

    notebook.cells = _without(notebook, "terminal", "injected-parameters")
    [cell] = _tagged(notebook, "parameters")
    lines = (f"{name} = {value!r}" for name, value in settings.items())
    cell.source = "\n".join(["# Change these and run all cells, from this folder.", *lines])
    _tidy_outputs(notebook)
    write(notebook, path)
    return notebook


def warnings(notebook: NotebookNode) -> list[str]:
    """What the library warned of."""
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return list(filter(None, map(_warning, outputs)))


def _tidy_outputs(notebook: NotebookNode) -> None:
    """Keep each warning once and no progress bar, and count the cells that remain."""
    seen: set[str | None] = set()
    for count, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), 1):
        cell.outputs = [
            output
            for output in cell.outputs
            if output.get("name") != "stderr" and _warning(output) not in seen
        ]
        seen.update(filter(None, map(_warning, cell.outputs)))
        for counted in (part for part in [cell, *cell.outputs] if "execution_count" in part):
            counted.execution_count = count


def _warning(output: NotebookNode) -> str | None:
    return output.get("metadata", {}).get("warning")


def _tagged(notebook: NotebookNode, *tags: str) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if set(tags) & set(cell.metadata.get("tags", []))]


def _without(notebook: NotebookNode, *tags: str) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell not in _tagged(notebook, *tags)]
