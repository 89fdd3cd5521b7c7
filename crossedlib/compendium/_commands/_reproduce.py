"""`crossedlib reproduce`: the simulation study, the notebooks and the pages, all or nothing."""

import re
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import joblib
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook
from tqdm import tqdm

from crossedlib._errors import CrossedError
from crossedlib.compendium._build._contents import INDEX, chapters, check_own_files, contents
from crossedlib.compendium._build._execute import execute_all, files_beside, tidy, write
from crossedlib.compendium._build._pairs import synchronise
from crossedlib.compendium._build._publish import check_writable, publish
from crossedlib.compendium._build._sphinx._site import page_name, write_site
from crossedlib.compendium._commands import _provenance, _study
from crossedlib.compendium._commands._earlier import Earlier, mixture
from crossedlib.compendium._paths import IN_CHECKOUT, NOTEBOOKS

FULL_SIZE, QUICK_SIZE = 1000, 100
Notebooks = dict[str, NotebookNode]


def reproduce(
    out: Path,
    *,
    only: Sequence[int] = (),
    quick: bool = False,
    seed: int = 2025,
    replicates: int | None = None,
    movies: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Path:
    """Build the book, or `only` some chapters, in a temporary folder, and move it into `out`.

    Returns the page to open first.
    """
    _check_folders(out, movies)
    book, sources = contents(NOTEBOOKS), _chosen(only)
    if IN_CHECKOUT:
        for half in synchronise(sources):
            _say(f"Updated {half.name} from its pair")
    replicates = replicates or (QUICK_SIZE if quick else FULL_SIZE)
    parameters = {"quick": quick, "seed": seed, "replicates": replicates, "movies": movies}
    jobs = jobs or joblib.cpu_count()
    earlier, index = Earlier(out if only else None), NOTEBOOKS / f"{INDEX}.py"

    with tempfile.TemporaryDirectory(prefix="crossedlib-") as temporary:
        staged = Path(temporary)
        for name in ("figures", "tables"):
            (staged / name).mkdir()
        study_ran = False
        if any(_study.TABLE in _tables_read(source) for source in sources):
            if only and _study.settings_in(out) == {"seed": seed, "replicates": replicates}:
                _say("Reusing the study's table, which has the same seed and replicates")
                earlier.lend(staged, [_study.TABLE, _study.RECORD])
            else:
                _study.run(staged, replicates=replicates, seed=seed, jobs=jobs, scheduler=scheduler)
                study_ran = True
        ran = _run([source for source in sources if source != index], staged, parameters, jobs)

        earlier.lend(staged, earlier.files)
        others = [source for source in chapters(NOTEBOOKS) if source not in sources]
        kept = earlier.notebooks(others, book["moved"])
        check_own_files(kept | ran)
        outdated = [
            s for s in others if s.stem in kept and earlier.differs(staged, _tables_read(s))
        ]
        # The index sums up the others. It follows them, unless it would sum up unlike runs.
        alike = len(kept) == len(others) and not mixture(kept | ran, staged)
        if index in sources or (outdated == [index] and alike):
            if missing := [name for name in _tables_read(index) if not (staged / name).exists()]:
                raise CrossedError(f"The index reads {missing[0]}: run its chapter first.")
            ran |= _run([index], staged, parameters, jobs)
        if flags := [f"--only {int(s.stem[:2])}" for s in outdated if s.stem not in ran]:
            _say(f"Warning: other pages read a changed table. To rerun them, add {' '.join(flags)}")

        made_by = _provenance.account(staged, out, ran, kept, study_ran=study_ran)
        _write_pages(staged, book, ran, kept, made_by, jobs=jobs, strict=not only)
        earlier.take_back()
        publish(staged, out, prune=True, partial=bool(only))
    return out / "html" / page_name(sources[0].stem)


def _check_folders(out: Path, movies: Path | None) -> None:
    for folder in (out, out / "figures", out / "html", out / "tables"):
        check_writable(folder)
    if out.resolve() == NOTEBOOKS:
        raise CrossedError(f"{out} holds the notebooks' sources. Give --out another folder.")
    if movies is not None:
        from crossedlib.compendium.datasets import check_kaggle_folder

        check_kaggle_folder(movies)


def _chosen(only: Sequence[int]) -> list[Path]:
    """The sources of the chapters with these numbers, or of them all."""
    numbered = {int(source.stem[:2]): source for source in chapters(NOTEBOOKS)}
    if unknown := [number for number in only if number not in numbered]:
        names = ", ".join(source.stem for source in numbered.values())
        raise CrossedError(f"There is no chapter {unknown[0]}. The chapters are {names}.")
    return [source for number, source in numbered.items() if number in only or not only]


def _tables_read(source: Path) -> list[str]:
    """A notebook names each table that it reads as f"{out}/tables/name.csv"."""
    return re.findall(r"\{out\}/(tables/\w+\.csv)", source.read_text("utf-8"))


def _run(sources: Sequence[Path], folder: Path, parameters: dict[str, Any], jobs: int) -> Notebooks:
    """Execute notebooks in `folder`, and save them there."""
    with (
        files_beside(NOTEBOOKS, folder),
        tqdm(total=len(sources), desc="Notebooks", leave=False, disable=None) as bar,
    ):

        def report(source: Path, seconds: float) -> None:
            _say(f"Ran {source.stem} in {seconds:.0f} s")
            bar.update()

        longest_first = sorted(sources, key=lambda source: -source.stat().st_size)
        ran = execute_all(longest_first, folder, parameters | {"out": "."}, jobs, report)

    notice = _notice(parameters["quick"], parameters["replicates"])
    for name, notebook in ran.items():
        if notice:
            notebook.cells.insert(0, new_markdown_cell(notice, metadata={"tags": ["notice"]}))
        write(notebook, folder / f"{name}.ipynb")
    return ran


def _notice(quick: bool, replicates: int) -> str | None:
    """What a reader must be told about a run that is smaller than the paper's."""
    causes = ["`--quick` shortened the simulations"] if quick else []
    if replicates < FULL_SIZE:
        causes.append(f"the study has {replicates} replicates a scenario, not {FULL_SIZE}")
    if not causes:
        return None
    return f"This run is not full size: {', and '.join(causes)}. Simulated figures are rougher."


def _write_pages(
    folder: Path,
    book: dict[str, Any],
    ran: Notebooks,
    kept: Notebooks,
    made_by: str,
    *,
    jobs: int,
    strict: bool,
) -> None:
    """Make the site. A fault stops only a `strict` run, since a kept page may be out of date."""
    for old, new in book["moved"].items():
        if new in ran and "#" not in old:
            pointer = new_markdown_cell(f"This chapter is now [{new}.ipynb]({new}.ipynb).")
            write(tidy(new_notebook(cells=[pointer])), folder / f"{old}.ipynb")
    notice = mixture(kept | ran, folder)
    faults = write_site(kept | ran, folder, book, notice=notice, made_by=made_by, jobs=jobs)
    if faults and strict:
        raise CrossedError("\n".join(["Sphinx found fault with the pages:", *faults]))
    own = tuple(page_name(name).removesuffix("html") for name in ran)
    for line in filter(None, [notice, *(fault for fault in faults if fault.startswith(own))]):
        _say(f"Warning: {line}")


def _say(line: str) -> None:
    tqdm.write(line, file=sys.stderr)
