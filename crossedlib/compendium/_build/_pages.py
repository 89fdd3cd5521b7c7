"""An executed notebook as one web page, which needs no network and no other file."""

import re
from collections.abc import Collection
from itertools import takewhile

from bs4 import BeautifulSoup, Tag
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from nbformat import NotebookNode

from crossedlib.compendium._build._cells import cells_to_html
from crossedlib.compendium._build._markup import MATHJAX, TEMPLATES, finish

_LONG = 12  # letters in a word that may be broken; no heading of ours has more
_WIDE = 18  # letters in an interval that may take two lines
_NUMBER = re.compile(r"[-−+<>(\d.,e%)]+")


def single_page(notebook: NotebookNode, unfolded: Collection[str] = ()) -> str:
    """The page, without code or hints. Each section is folded unless its heading is `unfolded`.

    It carries MathJax (2 MB) inside it only if it has maths.
    """
    soup = BeautifulSoup(cells_to_html(notebook), "html.parser")
    _drop_hints(soup)
    _drop_repeats(soup)
    finish(soup)
    for table in soup("table", class_="dataframe"):
        _let_wrap(soup, table)
    for link in soup("a", href=True):
        if re.match(r"\d\d_\w+\.ipynb|\.\./", str(link["href"])):  # the book is not beside it
            link.unwrap()
    for heading in soup("h2"):
        fold = _fold(soup, heading)
        if heading.get_text() in unfolded:
            fold["open"] = ""

    title = soup.select_one(".prose h1")
    templates = Environment(
        loader=FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return templates.get_template("page.html.j2").render(
        title=title.get_text() if title else "Report",
        body=str(soup),
        mathjax=MATHJAX.read_text(encoding="utf-8") if soup.find(class_="math") else None,
    )


def _drop_hints(soup: BeautifulSoup) -> None:
    """A hint is for whoever runs the analysis, and the page is for whoever reads it."""
    for hint in soup(class_="hint"):
        prose = hint.find_parent(class_="prose")
        hint.extract()
        if prose and not prose.get_text(strip=True):
            prose.extract()


def _drop_repeats(soup: BeautifulSoup) -> None:
    """Leave out a table, with its caption, or a paragraph, that the page already has.

    A table is a repeat even if it words its headings or its first column otherwise.
    """
    seen = set()
    for part in soup.select("div.output, .prose:not(.caption) > p"):
        pieces = part.select("td + td") or [part]
        text = tuple(" ".join(piece.get_text().split()) for piece in pieces)
        if text in seen:
            before = part.find_previous_sibling()
            if before and "caption" in before.get_attribute_list("class"):
                before.extract()
            part.extract()
        seen.add(text)


def _let_wrap(soup: BeautifulSoup, table: Tag) -> None:
    """Mark where a table may give way on paper or a phone. That is never inside a number."""
    headings = [heading.get_text() for heading in table.select("thead tr:last-child th")]
    for row in table("tr"):
        for heading, cell in zip(headings, row(["td", "th"]), strict=False):
            text = cell.get_text()
            cell["data-heading"] = heading
            if any(len(word) > _LONG and not _NUMBER.fullmatch(word) for word in text.split()):
                cell["data-long"] = ""
            lower, to, upper = text.partition("\N{NBSP}to\N{NBSP}")
            if to and len(text) > _WIDE:
                cell.string = lower + to
                cell.extend([soup.new_tag("wbr"), upper])


def _fold(soup: BeautifulSoup, heading: Tag) -> Tag:
    """Make a heading that begins its piece of prose into a switch for all that is under it.

    The section follows its `details`, since not every browser can print what a closed one holds.
    """
    [first] = heading.find_parents(class_="prose")
    rest = list(takewhile(lambda part: not part("h2"), first.find_next_siblings()))
    section = first.wrap(soup.new_tag("section"))
    section.extend(rest)
    fold = heading.wrap(soup.new_tag("summary")).wrap(soup.new_tag("details"))
    section.insert_before(fold)
    return fold
