"""The index that `searchtools.js` ranks: the words of each section, and of each public name."""

import json
import re
from collections.abc import Iterator
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

_sections: list[dict[str, str]] = []


def note_sections(app: Sphinx, tree: nodes.document) -> None:
    """Keep each section's own text, without that of the sections inside it."""
    page = app.env.docname
    app.env.metadata[page]["nosearch"] = ""  # Sphinx's own index, of whole pages, is not used
    if page.startswith("source/"):
        return
    # A chapter's code is left out: it names many things that the chapter does not explain.
    kinds = (nodes.paragraph, nodes.caption, *([nodes.literal_block] if "/" in page else []))
    units: list[Any] = list(tree.findall(_is_unit))
    for unit in units:
        if isinstance(unit, addnodes.desc):
            heading, ids = unit[0]["fullname"], unit[0]["ids"]
        else:
            heading, ids = unit[0].astext(), unit["ids"]
        # A term is set in bold or italics where it is defined, and an equation has its number.
        keywords = [term.astext() for term in _own(unit, (nodes.strong, nodes.emphasis))]
        for maths in _own(unit, (nodes.math_block,)):
            keywords += [name.removeprefix("equation-") for name in maths["ids"]]
        if unit is units[0]:  # it stands for its page
            keywords += [*re.findall("[a-z]+", page), app.config.book["keywords"].get(page, "")]
        text = ("".join(map(_words, block.findall(nodes.Text))) for block in _own(unit, kinds))
        _sections.append(
            {
                "href": f"{page}.html#{ids[0]}",
                "heading": heading,
                "chapter": units[0][0].astext(),
                "keywords": " ".join(keywords),
                "text": " ".join(" ".join(text).split()),
            }
        )


def _own(parent: nodes.Node, kinds: tuple[type[nodes.Element], ...]) -> Iterator[nodes.Element]:
    for child in parent.children:
        if isinstance(child, kinds):
            yield child
        elif not _is_unit(child):
            yield from _own(child, kinds)


def _is_unit(node: nodes.Node) -> bool:
    if isinstance(node, addnodes.desc):
        return bool(node[0]["ids"])  # an entry for several attributes has no anchor
    return isinstance(node, nodes.section)


def _words(text: nodes.Text) -> str:
    """TeX and HTML are no use in an excerpt, though a lone symbol is."""
    if isinstance(text.parent, nodes.raw):
        return ""
    is_maths = isinstance(text.parent, nodes.math | nodes.math_block)
    return "…" if is_maths and re.search(r"[\\^_{]", text.astext()) else text.astext()


def write_index(app: Sphinx, failure: Exception | None) -> None:
    """As a script, since a page that is opened from a file may not fetch data."""
    if failure is None:
        index = json.dumps(_sections, ensure_ascii=False)
        (app.outdir / "searchindex.js").write_text(f"Search.show({index});\n", encoding="utf-8")
