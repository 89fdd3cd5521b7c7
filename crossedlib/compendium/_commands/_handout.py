"""What an executed report hands on: a page for a client, and the answer for the terminal.

The notebook has every section. A cell with tags that begin `for-` is on the page only if one of
them fits the question and the formula. Nothing fits `for-notebook`.
"""

from copy import deepcopy

from bs4 import BeautifulSoup
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_output

from crossedlib.compendium._build._cells import cells_to_html
from crossedlib.compendium._build._pages import single_page
from crossedlib.compendium._plain import plain

_FILES = "Where a file has a column that begins “robust_”, this page goes by that one."


def page(notebook: NotebookNode, question: str, *, covariates: bool) -> str:
    """The answer, with each warning's fault just under it; the sections that apply; the files."""
    fitting = {f"for-{question}"}
    if covariates and question == "overview":
        fitting.add("for-covariates")

    cells, faults, links = [], [], []
    for cell in deepcopy(notebook.cells):
        outputs, cell.outputs = cell.get("outputs", []), []
        for output in outputs:
            about = output.get("metadata", {})
            if "warning" in about:
                faults.append(about["fault"])
            elif about.get("caption") == "file":
                links.append(about["link"])
            elif not about.get("figure", "").startswith("qq_"):  # those are for the analyst
                cell.outputs.append(output)
        purposes = {tag for tag in cell.metadata.get("tags", []) if tag.startswith("for-")}
        if not purposes or purposes & fitting:
            cells.append(cell)

    answer = _answer(cells)
    answer.outputs[1:1] = [_prose(f"> Warning: {plain(fault)}") for fault in dict.fromkeys(faults)]
    files = _prose(f'<p class="files">{", ".join(sorted(set(links)))}. {_FILES}</p>')
    cells += [new_markdown_cell("## Tables to download"), new_code_cell(outputs=[files])]
    unfolded = ["Effects and ranks"] if question == "rank" else []
    return single_page(NotebookNode(cells=_with_results(cells)), unfolded)


def paragraphs(notebook: NotebookNode) -> list[str]:
    """The answer as plain text: its sentences, its table, and the hints of the whole notebook."""
    answer = _answer(notebook.cells)
    said = _texts([answer], ".prose > p:not(:has(small, .hint))")
    tables = [o.data["text/plain"] for o in answer.outputs if "text/html" in o.get("data", {})]
    hints = dict.fromkeys(_texts(notebook.cells, ".hint"))
    return [*said, *(table.replace("\N{NBSP}", " ") for table in tables), *hints]


def _with_results(cells: list[NotebookNode]) -> list[NotebookNode]:
    """Leave out each section that is only a heading and an explanation."""
    sections: list[list[NotebookNode]] = [[]]
    for cell in cells:
        if cell.cell_type == "markdown" and cell.source.startswith("## "):
            sections.append([])
        sections[-1].append(cell)
    return [cell for part in sections if any(c.get("outputs") for c in part) for cell in part]


def _answer(cells: list[NotebookNode]) -> NotebookNode:
    return next(cell for cell in cells if "findings" in cell.metadata.get("tags", []))


def _prose(markdown: str) -> NotebookNode:
    return new_output("display_data", {"text/markdown": markdown})


def _texts(cells: list[NotebookNode], selector: str) -> list[str]:
    soup = BeautifulSoup(cells_to_html(NotebookNode(cells=cells)), "html.parser")
    return [" ".join(part.get_text().split()) for part in soup.select(selector)]
