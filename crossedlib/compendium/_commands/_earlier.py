"""The results that `reproduce --only` leaves as they were, and builds its site from."""

import filecmp
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from crossedlib._errors import CrossedError
from crossedlib.compendium._build._execute import parameters_of
from crossedlib.compendium._build._publish import published
from crossedlib.compendium._commands import _study


class Earlier:
    """The notebooks, tables and figures that runs have published in `out`, if it is given."""

    def __init__(self, out: Path | None) -> None:
        self.out, self.lent = out or Path(), dict[Path, bytes]()
        self.files = [name for name in published(out) if name[:5] != "html/"] if out else []

    def lend(self, staged: Path, names: Iterable[str]) -> None:
        """Copy those of these files that this run has not made."""
        for name in names:
            if not (staged / name).exists():
                copy = Path(shutil.copyfile(self.out / name, staged / name))
                self.lent[copy] = copy.read_bytes()

    def differs(self, staged: Path, names: Iterable[str]) -> bool:
        """Whether this run has changed any of these files."""
        common = [name for name in names if name in self.files]
        return filecmp.cmpfiles(self.out, staged, common, shallow=False)[0] != common

    def take_back(self) -> None:
        """Remove the copies that this run has not changed, to leave the originals untouched."""
        for copy, content in self.lent.items():
            if copy.read_bytes() == content:
                copy.unlink()

    def notebooks(self, sources: list[Path], moved: Mapping[str, str]) -> dict[str, NotebookNode]:
        """Each chapter's executed notebook, which an older release may have named otherwise."""
        former = {new: old for old, new in moved.items()}
        found = {}
        for name in (source.stem for source in sources):
            files = [f"{name}.ipynb", f"{former.get(name)}.ipynb"]
            if file := next((self.out / file for file in files if file in self.files), None):
                try:
                    found[name] = nbformat.read(file, as_version=4)
                except (ValueError, nbformat.ValidationError):
                    raise CrossedError(f"{file} is damaged. Delete it, and run again.") from None
        return found


def mixture(notebooks: Mapping[str, NotebookNode], folder: Path) -> str | None:
    """What a reader must be told if no single run could have made all these results."""
    settings = [_study.settings_in(folder), *map(parameters_of, notebooks.values())]
    pairs = {(name, value) for one in settings for name, value in one.items()}
    pairs = {pair for pair in pairs if pair[0] != "prefix"}  # which is each chapter's own
    sizes = {
        "".join(cell.source for cell in notebook.cells if "notice" in cell.metadata.get("tags", []))
        for notebook in notebooks.values()
    }
    if len(sizes) <= 1 and len(pairs) == len(dict(pairs)):
        return None
    return (
        "These chapters were not all run with the same size and seed. Each page gives its own "
        "settings. A run without `--only` makes them alike."
    )
