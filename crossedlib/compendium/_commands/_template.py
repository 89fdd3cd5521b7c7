"""The template notebook as `analyze` uses it: run on a user's file, and read for what it found."""

import sys
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import jupytext
from bs4 import BeautifulSoup
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_notebook

from crossedlib._errors import CrossedError
from crossedlib._fit import OUT_OF_MEMORY
from crossedlib.compendium._build._cells import cells_to_html
from crossedlib.compendium._build._execute import execute, tidy, write
from crossedlib.compendium._build._pages import single_page
from crossedlib.compendium._paths import NOTEBOOKS

_TEMPLATE = NOTEBOOKS / "12_your_data.py"
# The kernel's standard error is relayed to ours, so it is a terminal if ours is.
_ON_A_TERMINAL = "import sys\nsys.stderr.isatty = lambda: True"


def run(path: Path, parameters: Mapping[str, Any], settings: Mapping[str, Any]) -> NotebookNode:
    """Run the template with `parameters`, and save it at `path` with `settings` in their place."""
    notebook = tidy(jupytext.read(_TEMPLATE))
    notebook.cells = _without(notebook, "book-only")
    if sys.stderr.isatty():
        notebook.cells.insert(0, new_code_cell(_ON_A_TERMINAL, metadata={"tags": ["terminal"]}))
    write(notebook, path)
    try:
        notebook = execute(path, path.parent, parameters, stderr=sys.stderr)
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


def page(notebook: NotebookNode, ranked: str | None) -> str:
    """The page: the answer, with every warning just under it, and then the sections, folded."""
    notebook = deepcopy(notebook)
    warned = [o for cell in notebook.cells for o in cell.get("outputs", []) if _warning(o)]
    for cell in notebook.cells:
        cell.outputs = [output for output in cell.get("outputs", []) if not _warning(output)]
    [answer] = _tagged(notebook, "findings")
    answer.outputs[1:1] = warned
    unfolded = ["Effects and ranks", f"Effects of {ranked}"] if ranked else []
    return single_page(notebook, unfolded)


def paragraphs(notebook: NotebookNode) -> list[str]:
    """The answer as plain text: its sentences, its table, and any hint of other questions."""
    [cell] = _tagged(notebook, "findings")
    soup = BeautifulSoup(cells_to_html(new_notebook(cells=[cell])), "html.parser")
    said, hints = (
        [" ".join(part.get_text().split()) for part in soup.select(parts)]
        for parts in (".prose > p:not(:has(small))", ".hint")
    )
    tables = [output.data["text/plain"] for output in cell.outputs if "text/html" in output.data]
    return [*said, *(table.replace("\N{NBSP}", " ") for table in tables), *hints]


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
