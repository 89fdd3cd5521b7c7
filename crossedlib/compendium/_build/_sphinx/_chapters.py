"""Rewrite an executed notebook, whose Markdown is plain, as the notebook that MyST-NB is given."""

import ast
import base64
import hashlib
import json
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from urllib.parse import quote

from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from crossedlib.compendium._build._markup import shield_maths
from crossedlib.compendium._pdf import has_pdf
from crossedlib.compendium._plain import plain

_PYTHON = {"name": "python", "pygments_lexer": "ipython3"}


def for_sphinx(name: str, notebook: NotebookNode, figures: Path, *, linked: bool) -> NotebookNode:
    """Fold routine code, and make prose of the outputs that are prose. Images go into `figures`."""
    numbers = (f"{int(name[:2])}.{k}" for k in count(1))
    cells = []
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        if cell.cell_type == "markdown":
            cells.append(prose(cell.source, "notice" if "notice" in tags else None))
        elif cell.cell_type == "code" and "solution" in tags:
            cells.append(prose('<details class="solution"><summary>Solution</summary>'))
            cells += [new_code_cell(cell.source), *_outputs(cell, numbers, figures)]
            cells.append(prose("</details>"))
        elif cell.cell_type == "code" and cell.source.strip():
            if "parameters" not in tags:
                cells.append(_code(cell))
            cells += _outputs(cell, numbers, figures)
    if linked:
        link = f'<a href="{name}.ipynb" download>{name}.ipynb</a>'
        cells.append(prose(f"This page is an executed notebook: {link}.", "colophon"))
    return new_notebook(cells=cells, metadata={"language_info": _PYTHON})


def _code(cell: NotebookNode) -> NotebookNode:
    label = _folded(cell)
    folding = {"tags": ["hide-input"], "mystnb": {"code_prompt_show": label}} if label else {}
    return new_code_cell(cell.source, metadata=folding)


def _folded(cell: NotebookNode) -> str | None:
    """The label under which a cell's code is folded away, or None if it is part of the argument."""
    tags = cell.metadata.get("tags", [])
    if "injected-parameters" in tags:
        return "Parameters"
    if "show-input" in tags:
        return None
    if any("image/png" in output.get("data", {}) for output in cell.outputs):
        return "Code for the figure"
    try:
        statements = [ast.unparse(statement) for statement in ast.parse(cell.source).body]
    except SyntaxError:  # IPython's own syntax
        statements = [cell.source]
    if any(statement.startswith("book.start(") for statement in statements):
        return "Set-up"
    routine = all(statement.startswith(("book.", "import ", "from ")) for statement in statements)
    return "Code" if routine or "hide-input" in tags else None


def _outputs(cell: NotebookNode, numbers: Iterator[str], figures: Path) -> Iterator[NotebookNode]:
    """A cell for each output. A figure takes the caption that follows it."""
    outputs = list(cell.outputs)
    while outputs:
        output = outputs.pop(0)
        if "image/png" in output.get("data", {}):
            captioned = outputs and outputs[0].get("metadata", {}).get("caption") is True
            caption = _markdown(outputs.pop(0)) if captioned else ""
            yield _figure(output, next(numbers), caption, figures)
        elif text := _markdown(output):
            kinds = [kind for kind in ("caption", "check", "source") if output.metadata.get(kind)]
            yield prose(text, " ".join(kinds))
        else:
            # MyST-NB drops a cell that has no code, with its outputs.
            yield new_code_cell("pass", outputs=[output], metadata={"tags": ["remove-input"]})


def _figure(output: NotebookNode, number: str, caption: str, figures: Path) -> NotebookNode:
    picture = base64.b64decode(output.data["image/png"])
    file = figures / f"{hashlib.sha256(picture).hexdigest()[:16]}.png"
    file.write_bytes(picture)
    shape = output.metadata.get("image/png", {})
    options = [f":{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in shape.items()]
    lines = [f"figures/{file.name}", f":name: figure-{number}", *options, ""]
    text = f"**Figure {number}.** {shield_maths(caption) or plain(shape.get('alt', ''))}"
    name = output.metadata.get("figure")
    if name and has_pdf(figures / f"{name}.png"):
        text += f' <a class="pdf" href="figures/{quote(name)}.pdf" download>PDF</a>'
    return new_markdown_cell("``````{figure} " + "\n".join([*lines, text, "``````"]))


def prose(markdown: str, kind: str | None = None) -> NotebookNode:
    """A cell of Markdown, in a container of this class if there is one."""
    text = shield_maths(markdown)
    return new_markdown_cell(f"``````{{container}} {kind}\n\n{text}\n``````" if kind else text)


def _markdown(output: NotebookNode) -> str:
    return output.get("data", {}).get("text/markdown", "")
