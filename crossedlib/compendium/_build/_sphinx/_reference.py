"""The pages made from the library itself: public docstrings, and the source with numbered lines."""

from collections.abc import Mapping
from pathlib import Path
from pkgutil import iter_modules, resolve_name
from typing import Any

from numpy.typing import ArrayLike
from sphinx.ext.napoleon import GoogleDocstring, NumpyDocstring
from sphinx.util.typing import stringify_annotation

import crossedlib
from crossedlib.compendium._sources import address

_PACKAGE = Path(crossedlib.__file__).resolve().parent


def public_modules() -> list[str]:
    """The modules that have a page in the reference."""
    public = ["crossedlib", *_modules("crossedlib"), *_modules("crossedlib.compendium")]
    public.remove("crossedlib.compendium")  # it only holds the others
    return public


def write_reference(source: Path) -> list[str]:
    """Write `api/` and `source/` into Sphinx's folder, and return their entries in the contents."""
    public = public_modules()
    for module in public:
        link = f"`Read the source <{address(resolve_name(module))}>`__"
        body = f"{link}\n\n.. automodule:: {module}\n   :members:"
        _page(source / f"api/{module}.rst", module, body)

    listed = []
    for file in sorted(_PACKAGE.rglob("*.py")):
        name = file.relative_to(_PACKAGE).as_posix()
        if name.startswith(("compendium/_b", "compendium/_c")):  # the command, and this machinery
            continue
        code = "".join(f"   {line}\n" for line in file.read_text("utf-8").splitlines())
        page = name.removesuffix(".py")
        block = f".. code-block:: python\n   :linenos:\n\n{code}"
        _page(source / f"source/{page}.rst", name, block, ":orphan:\n\n")
        listed.append(f"- :doc:`{name} <{page}>`")
    _page(source / "source/index.rst", "Source code", "\n".join(listed))
    entries = [f"{module.rpartition('.')[2]} <api/{module}>" for module in public]
    return [*entries, "source/index"]


def source_link(domain: str, entry: Mapping[str, str]) -> str | None:
    """A link to the line at which something is defined, written as a chapter would write it."""
    try:
        return address(resolve_name(f"{entry['module']}:{entry['fullname']}"))
    except (AttributeError, ValueError):  # a field, or several
        return None


def shorten_types(*entry: Any) -> tuple[str | None, ...]:
    """Name `ArrayLike` in a signature and its return type, where Sphinx has spelt it out."""
    spelt = stringify_annotation(ArrayLike, "smart")
    return tuple(part and part.replace(spelt, "ArrayLike") for part in entry[-2:])


def read_docstring(*entry: Any) -> None:
    """Not by Napoleon's own hook, which takes a property's words before a colon for its type."""
    lines = entry[-1]
    mark_examples(lines)
    lines[:] = GoogleDocstring(NumpyDocstring(lines).lines()).lines()


def mark_examples(lines: list[str]) -> None:
    """Docstrings indent their examples after a blank line, where Sphinx wants `::` as well."""
    for k in reversed(range(2, len(lines))):
        before, blank, line = lines[k - 2 : k + 1]
        if line.startswith("    ") and not blank and before[:1].strip() and before[-2:] != "::":
            lines[k:k] = ["::", ""]


def _modules(package: str) -> list[str]:
    names = (module.name for module in iter_modules(resolve_name(package).__path__))
    return [f"{package}.{name}" for name in sorted(names) if not name.startswith("_")]


def _page(path: Path, title: str, body: str, fields: str = "") -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    heading = title.replace("_", r"\_")
    path.write_text(f"{fields}{heading}\n{'=' * len(heading)}\n\n{body}\n", encoding="utf-8")
