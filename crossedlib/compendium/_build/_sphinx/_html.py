"""The last pass over each page that Sphinx writes."""

import json
import re
from typing import Any

from bs4 import BeautifulSoup
from bs4.element import AttributeValueList
from sphinx.application import Sphinx

from crossedlib.compendium._build._markup import finish
from crossedlib.compendium._build._sphinx._links import (
    CITED,
    link_equations,
    moved_anchors,
    redirect,
)
from crossedlib.compendium._build._sphinx._names import link_names

_THEOREM = re.compile(r"\s*(Theorem|Corollary|Lemma|Proposition|Condition)")
_LISTING = re.compile(r"<pre>.*?</pre>", re.DOTALL)
_REMARK = re.compile(r'<span class="(?:c1|sd)">[^<]*')  # a comment or a docstring, to Pygments
_LINE_NUMBER = re.compile(r'<span class="linenos">( *(\d+))')
_sidebars: dict[str, str] = {}  # by folder


def share_sidebar(_: Sphinx, page: str, __: str, context: dict[str, Any], tree: Any) -> None:
    """The listings in a folder have the same sidebar, which is slow to make: make it once."""
    folder, make = page.rpartition("/")[0], context["toctree"]
    if page.startswith("source/") and page != "source/index":
        context["toctree"] = lambda **how: (
            _sidebars.get(folder) or _sidebars.setdefault(folder, make(**how))
        )


def finish_page(app: Sphinx, page: str, _: str, context: dict[str, Any], tree: Any) -> None:
    """Give the body the markup that `text.css` styles, and its links."""
    if tree is None:  # the search page, or one that forwards
        return
    # Listings are set aside: they hold nine tags in ten, and parsing them would double the build.
    listings = (_finish_listing(page, code) for code in _LISTING.findall(context["body"]))
    soup = BeautifulSoup(_LISTING.sub("<pre></pre>", context["body"]), "html.parser")
    _plain_markup(soup)
    finish(soup)
    for quote in soup.find_all("blockquote"):
        if _THEOREM.match(quote.get_text()):
            quote["class"] = "theorem"
    if not page.startswith(("api/", "source/")):
        link_names(soup, None if "/" in page else _code_of(app, page))
    for link in soup.find_all("a", href=True, download=False):
        if not {"internal", "headerlink"}.intersection(link.get_attribute_list("class")):
            redirect(app, page, link)
    for text in soup.find_all(string=CITED):
        if not (text.find_parent(["a", "code"]) or text.find_parent(class_="math")):
            linked = link_equations(page, text.output_ready())
            text.replace_with(BeautifulSoup(linked, "html.parser"))
    context["body"] = _LISTING.sub(lambda _: next(listings), str(soup)) + moved_anchors(app, page)


def _code_of(app: Sphinx, chapter: str) -> str:
    cells = json.loads((app.srcdir / f"{chapter}.ipynb").read_text("utf-8"))["cells"]
    return "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


def _finish_listing(page: str, code: str) -> str:
    """Link the equations that the code's remarks cite, and give numbered lines their anchors."""
    code = _REMARK.sub(lambda remark: link_equations(page, remark[0]), code)
    return _LINE_NUMBER.sub(r'<span class="linenos" id="L\2">\1', code)


def _plain_markup(soup: BeautifulSoup) -> None:
    """Take off the theme's and MyST-NB's dress where ours replaces it."""
    for wrapper in soup.find_all("div", class_=["table-wrapper", "math-wrapper", "cell"]):
        wrapper.unwrap()
    for table in soup.find_all("table", class_="docutils"):
        del table["class"]
    for maths in soup.find_all(class_="math"):
        maths["class"] = AttributeValueList(
            ["math", "display" if maths.name == "div" else "inline"]
        )
        maths.name = "span"  # a paragraph may hold it
    for fields in soup.find_all(class_="field-list"):
        for dash in fields.find_all(string=re.compile("^ -- ")):  # after a parameter's name
            dash.replace_with(f": {dash[4:]}")
    for details in soup.find_all("details", class_="hide"):
        details["class"] = "input"
        summary = details.find_all("summary")[0]
        summary.string = summary.find_all(class_="collapsed")[0].get_text()
