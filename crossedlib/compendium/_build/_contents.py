"""Which notebooks make the book. A folder's `contents.toml` says, so a reader's copy is none."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from crossedlib._errors import CrossedError

INDEX = "00_index"


def contents(folder: Path) -> dict[str, dict[str, Any]]:
    """The book's `parts`, its `keywords` for searching, and the addresses that have `moved`."""
    path = folder / "contents.toml"
    try:
        return {"keywords": {}, "moved": {}} | tomllib.loads(path.read_text("utf-8"))
    except tomllib.TOMLDecodeError as error:
        raise CrossedError(f"Cannot read {path}: {error}.") from None


def chapters(folder: Path) -> list[Path]:
    """The `.py` of the index and of each listed chapter, if either half of its pair is there."""
    names = sum(contents(folder)["parts"].values(), [INDEX])
    sources = (folder / f"{name}.py" for name in names)
    found = [path for path in sources if path.exists() or path.with_suffix(".ipynb").exists()]
    taken: dict[str, str] = {}
    for name in (path.stem for path in found):
        if not re.match(r"\d\d", name):
            raise _misnumbered(name, "does not start with two digits", found)
        if name[:2] in taken:
            raise _misnumbered(name, f"has the same number as {taken[name[:2]]!r}", found)
        taken[name[:2]] = name
    return found


def _misnumbered(name: str, fault: str, sources: list[Path]) -> CrossedError:
    last = max((int(path.stem[:2]) for path in sources if path.stem[:2].isdecimal()), default=0)
    better = f"{last + 1:02}_{name.lstrip('0123456789_')}"
    return CrossedError(
        f"The chapter {name!r} {fault}. List it once in {sources[0].with_name('contents.toml')}, "
        f"under a name such as {better!r}, and rename its files to match."
    )


def own_prefix(source: Path) -> dict[str, str]:
    """The parameter that a copied chapter needs, if it would name its files as the original's."""
    declared = re.search(r'(?m)^prefix = "(\d\d)_"', source.read_text("utf-8"))
    if declared and declared[1] != source.stem[:2]:
        return {"prefix": f"{source.stem[:2]}_"}
    return {}


def check_own_files(executed: Mapping[str, Any]) -> None:
    """Refuse chapters that save a table or a figure under one name: one would lose it."""
    writers: dict[str, str] = {}
    for chapter, notebook in executed.items():
        for output in (o for cell in notebook.cells for o in cell.get("outputs", [])):
            file = _saved_file(output)
            if file and writers.setdefault(file, chapter) != chapter:
                raise CrossedError(
                    f"Both {writers[file]} and {chapter} write {file}. In your chapter, give each "
                    "`book.save` and `book.figure` a name of its own, or change its `prefix`."
                )


def _saved_file(output: Mapping[str, Any]) -> str | None:
    """The file behind an output of `book.figure` or `book.save`."""
    metadata = output.get("metadata", {})
    if "figure" in metadata:
        return f"figures/{metadata['figure']}.png"
    if metadata.get("caption") == "file":
        return output["data"]["text/markdown"].split('"')[1]  # the link's address
    return None
