"""Anchors and links. Sources link as they would on a forge, and here those links are redirected.

While Sphinx reads, each page's anchors are noted. While it writes, every link is held against them.
"""

import posixpath
import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote, urlsplit

from bs4 import Tag
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.osutil import relative_uri

from crossedlib.compendium._build._markup import anchor

_NUMBER = r"\d+\.\d+[a-z]?"
CITED = re.compile(rf"(?<!\w)\(({_NUMBER})\)")
_anchors: dict[str, set[str]] = {}  # by page
_equations: dict[str, str] = {}  # the page of each number
_log = logging.getLogger(__name__)


def note_anchors(app: Sphinx, tree: nodes.document) -> None:
    """Give headings the anchors that Jupyter or a forge would, and equations their numbers'."""
    page = app.env.docname
    taken = _anchors[page] = set()
    for section in [] if page.startswith(("api/", "source/")) else tree.findall(nodes.section):
        text = section[0].astext()
        name = anchor(re.sub(r"[^\w\- ]", "", text.lower()) if "/" in page else text)
        while name in taken:
            name += "-"
        taken.add(name)
        section["ids"] = [name]

    for maths in tree.findall(nodes.math_block):
        tex = maths.astext()
        for number in re.findall(rf"\\tag{{({_NUMBER})}}", tex):
            if number in _equations:
                _log.warning(f"({number}) is already in {_equations[number]}", location=page)
            _equations[number] = page
            maths["ids"].append(f"equation-{number}")
        # Sphinx would wrap several lines in `split`, inside which \tag is an error.
        maths["nowrap"] = maths["no-wrap"] = True
        maths[:] = [nodes.Text(rf"\[{tex}\]")]

    taken.update(name for node in tree.findall(nodes.Element) for name in node["ids"])
    for raw in tree.findall(nodes.raw):
        taken.update(re.findall(r'\bid="([^"]+)"', raw.astext()))


def number_chapter(app: Sphinx, tree: nodes.document) -> None:
    """Put a chapter's number in its heading, now that it has its anchor."""
    page = app.env.docname
    if page[:2].isdecimal() and (heading := tree.next_node(nodes.title)):
        heading.insert(0, nodes.Text(f"{int(page[:2])}. "))


def moved_pages(app: Sphinx) -> Iterator[tuple[str, dict[str, Any], str]]:
    """A page at each old address, which forwards to the new one."""
    for old, new in app.config.book["moved"].items():
        if "#" not in old and new in _anchors:
            yield old, {"new": new, "anchors": sorted(_anchors[new])}, "moved.html"


def moved_anchors(app: Sphinx, page: str) -> str:
    """An empty link for each section that has left this page, which `moved.js` follows."""
    links = []
    for old, new in app.config.book["moved"].items():
        origin, _, name = old.partition("#")
        target, mark, fragment = new.partition("#")
        if origin == page and name not in _anchors[page] and target in _anchors:
            href = relative_uri(f"{page}.html", f"{target}.html") + mark + fragment
            links.append(f'<a class="moved" id="{name}" href="{href}" hidden></a>')
    return "".join(links)


def redirect(app: Sphinx, page: str, link: Tag) -> None:
    """Point a link at its place in the site. What the site does not hold is left as text."""
    address = urlsplit(str(link["href"]))
    if address.scheme or address.netloc:
        return
    fragment = unquote(address.fragment)
    target = _place(page, unquote(address.path)) if address.path else page
    target = app.config.book["moved"].get(target, target)
    if target in _anchors:
        href = relative_uri(f"{page}.html", f"{target}.html") if address.path else ""
        link["href"] = f"{href}#{address.fragment}" if fragment else href
        found = not fragment or fragment in _anchors[target] or target.startswith("source/")
    elif target and target.startswith(("tables/", "figures/")):
        link["href"] = relative_uri(f"{page}.html", target)
        found = (app.srcdir / target).is_file()
    else:
        link.unwrap()
        found = target is None or not app.config.book["whole"]
    if not found:
        _log.warning(f"broken link to {address.geturl()}", location=page)


def _place(page: str, path: str) -> str | None:
    """The page or file that a path means. None for a part of the repository that is no page."""
    folder = posixpath.dirname(page) or "notebooks"
    path = posixpath.normpath(posixpath.join(folder, path))
    if chapter := re.fullmatch(r"(?:notebooks|reports)/(\d\d_\w+)\.(?:ipynb|py)", path):
        return "index" if chapter[1] == "00_index" else chapter[1]
    if result := re.fullmatch(r"(?:notebooks|reports)/((?:tables|figures)/.+)", path):
        return result[1]
    if module := re.fullmatch(r"crossedlib/(?!compendium/_[bc])(.+)\.py", path):
        return f"source/{module[1]}"
    if manual := re.fullmatch(r"(docs/.+|data/README)\.md", path):
        return manual[1]
    return path if posixpath.dirname(path) == folder == "notebooks" else None


def link_equations(page: str, html: str) -> str:
    """Make a link of each "(3.1)" in some text."""

    def link(cited: re.Match[str]) -> str:
        number = cited[1]
        if number not in _equations:
            return cited[0]
        href = relative_uri(f"{page}.html", f"{_equations[number]}.html")
        return f'<a class="equation" href="{href}#equation-{number}">{cited[0]}</a>'

    return CITED.sub(link, html)
