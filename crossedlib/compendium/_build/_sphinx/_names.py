"""Make a link of each function that a page names. Importing the function finds its lines."""

import re
from functools import cache
from pkgutil import resolve_name
from typing import Any

from bs4 import BeautifulSoup

from crossedlib.compendium._build._sphinx._reference import public_modules
from crossedlib.compendium._sources import TOPICS, address

# What the book means by the first part of a dotted name.
ROOTS = {module.rpartition(".")[2]: module for module in public_modules()} | {
    "cl": "crossedlib",
    "fit": "crossedlib.Fit",
    "Fit": "crossedlib.Fit",
    "Model": "crossedlib.paper.Model",
}
# The functions of the others have everyday names, such as `mean`, and are always written in full.
_WRITTEN_BARE = ("cl", "fit", "paper", "theory", "plots", "simulation", "datasets")
_NAME = re.compile(r"(?:crossedlib/)?([\w.]+)(\(.*\))?", re.DOTALL)  # perhaps with its arguments


def link_names(soup: BeautifulSoup, code: str | None) -> None:
    """Link as a chapter would. `code` is the page's own: without it, no bare name is linked."""
    for literal in soup.find_all("code"):
        named = _NAME.fullmatch(literal.get_text())
        if named and not literal.find_parent(["a", "h1", "h2", "h3", "h4"]):
            name = named[1]
            if href := address(_dotted(name)) if "." in name else _bare(name, code):
                literal.wrap(soup.new_tag("a", href=href))


def _dotted(name: str) -> Any:
    root, _, rest = name.partition(".")
    try:
        return resolve_name(ROOTS[root] if rest == "py" else f"{ROOTS[root]}.{rest}")
    except (AttributeError, ImportError, KeyError, ValueError):
        return None


def _bare(name: str, code: str | None) -> str | None:
    """The address of the one function of this name, unless the chapter may mean another thing."""
    if code is None or len(functions := _functions().get(name, set())) != 1:
        return None
    # After `ranks = fit.ranks()`, the function still explains the word.
    own = re.search(rf"(?m)^ *(def {name}\(|{name} = (?!.*\b{name}\())", code)
    # A plain word may be a column or an option. It is a function where the chapter calls it.
    unsure = name.isalpha() and name.islower() and not re.search(rf"\b{name}\(", code)
    return None if own or unsure else next(iter(functions))


@cache
def _functions() -> dict[str, set[str | None]]:
    """The addresses, by name, of the public functions and of the others that the book shows."""
    found: dict[str, set[str | None]] = {}
    for home in (resolve_name(ROOTS[root]) for root in _WRITTEN_BARE):
        for name in getattr(home, "__all__", dir(home)):
            if not name.startswith("_"):
                found.setdefault(name, set()).add(address(getattr(home, name)))
    for shown in sum(TOPICS.values(), []):
        if "_" in shown.__name__.strip("_"):  # so `expand_M1`, but not `kh` or `M1`
            found.setdefault(shown.__name__, set()).add(address(shown))
    return found
