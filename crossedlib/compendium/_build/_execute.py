"""Execute notebooks with papermill, so that the same inputs give the same bytes."""

import ast
import logging
import os
import re
import shutil
import tempfile
import textwrap
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO
from weakref import WeakSet

import jupytext
import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode

from crossedlib._errors import CrossedError
from crossedlib.compendium._build._contents import own_prefix
from crossedlib.compendium._build._in_process import IN_PROCESS

# It warns of any parameter whose line has a second `=`, as in a comment. `declared` reads those.
# It also logs the death of a kernel that we stopped ourselves, because another notebook failed.
logging.getLogger("papermill").setLevel(logging.CRITICAL)

_ENVIRONMENT = {
    "MKL_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    "PYDEVD_DISABLE_FILE_VALIDATION": "1",
    "PYTHONHASHSEED": "0",
}
_ARGUMENTS = [
    "--log-level=CRITICAL",
    # Before any cell, whose output would get the news of a font cache or of a user's faulty style.
    "--IPKernelApp.exec_lines=import matplotlib.font_manager, matplotlib.style",
]
_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}


def execute(
    source: Path,
    folder: Path,
    parameters: Mapping[str, Any],
    *,
    stderr: TextIO | None = None,
    in_process: bool = False,
) -> NotebookNode:
    """Run a notebook with `folder` as its working directory, and return it with its outputs.

    It receives those of `parameters` that its parameters cell declares. They are plain JSON values
    or paths; the result records a `Path` by its last part only, so that it names no machine.
    What the kernel writes to its standard error is also relayed to `stderr`, as it comes.
    If a cell fails, the cause of the `CrossedError` has that error's `ename` and `evalue`.
    The `CrossedError`'s notes are the warnings that a report had shown by then.
    With `in_process` no kernel is started: `_in_process.py` says when that is safe.
    """
    if in_process:
        return _run(source, folder, parameters, WeakSet(), stderr, IN_PROCESS)
    return execute_all([source], folder, parameters, 1, lambda *_: None, stderr)[source.stem]


def _run(
    source: Path,
    folder: Path,
    parameters: Mapping[str, Any],
    kernels: WeakSet[Any],
    stderr: TextIO | None,
    engine: str | None = None,
) -> NotebookNode:
    """Add the kernel's manager to `kernels`, through which the main thread can stop it.

    A kernel must not be run from the main thread, where nbclient would take Ctrl-C for itself.
    """
    notebook = tidy(jupytext.read(source))
    given = {name: parameters[name] for name in declared(notebook) if name in parameters}
    passed = {k: str(v.resolve()) if isinstance(v, Path) else v for k, v in given.items()}

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:

        class Manager(AsyncKernelManager):
            """Starts this very interpreter, whatever kernels and profiles the user has."""

            async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
                self.kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
                options["env"] = os.environ | _ENVIRONMENT | {"IPYTHONDIR": profile}
                options["extra_arguments"] = [*options["extra_arguments"], *_ARGUMENTS]
                await super().start_kernel(**options)
                kernels.add(self)

        running: list[NotebookNode] = []
        try:
            executed = papermill.execute_notebook(
                notebook,
                None,
                passed,
                engine_name=engine,
                progress_bar=False,
                start_timeout=300,
                kernel_manager_class=Manager,
                coalesce_streams=True,
                shutdown_kernel="immediate",
                stderr_file=stderr,
                on_notebook_start=lambda notebook: running.append(notebook),
                # Not papermill's `cwd`, which moves the whole process and so every thread.
                resources={"metadata": {"path": str(folder)}, "profile": profile},
            )
        except papermill.PapermillExecutionError as error:
            failure = CrossedError(_failure(source, error))
            outputs = (output for cell in running[0].cells for output in cell.get("outputs", []))
            for warning in filter(None, (o.get("metadata", {}).get("warning") for o in outputs)):
                failure.add_note(warning)
            raise failure from error
        except DeadKernelError:
            raise CrossedError(f"The kernel of {source.name} died. Did memory run out?") from None

    shown = {k: v.resolve().name if isinstance(v, Path) else v for k, v in given.items()}
    lines = ["# The parameters of this run", *(f"{k} = {v!r}" for k, v in shown.items())]
    for cell in executed.cells:
        if "injected-parameters" in cell.metadata.get("tags", []):
            cell.source = "\n".join(lines)
    return tidy(executed)


def execute_all(
    sources: Sequence[Path],
    folder: Path,
    parameters: Mapping[str, Any],
    jobs: int,
    report: Callable[[Path, float], None],
    stderr: TextIO | None = None,
) -> dict[str, NotebookNode]:
    """Run notebooks `jobs` at a time, reporting each one's seconds. One failure stops them all."""
    kernels: WeakSet[Any] = WeakSet()

    def run(source: Path) -> NotebookNode:
        began = time.perf_counter()
        notebook = _run(source, folder, {**own_prefix(source), **parameters}, kernels, stderr)
        report(source, time.perf_counter() - began)
        return notebook

    pool = ThreadPoolExecutor(jobs)
    futures = {}
    try:
        for source in sources:
            futures[source.stem] = pool.submit(run, source)
        for future in as_completed(futures.values()):
            future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        while running := [future for future in futures.values() if not future.done()]:
            for manager in list(kernels):
                if process := getattr(manager.provisioner, "process", None):
                    process.kill()
            wait(running, timeout=0.2)
    return {name: future.result() for name, future in futures.items()}


@contextmanager
def files_beside(notebooks: Path, folder: Path) -> Iterator[None]:
    """Let notebooks that run in `folder` read the data beside their sources, but publish none."""
    lent = []
    try:
        for original in notebooks.resolve().iterdir():
            link = folder / original.name
            is_code = original.suffix in (".py", ".ipynb") or original.name == "__pycache__"
            if is_code or original.name.startswith(".") or link.exists():
                continue
            try:
                link.symlink_to(original, target_is_directory=original.is_dir())
            except OSError:  # Windows allows links only to some users
                (shutil.copytree if original.is_dir() else shutil.copyfile)(original, link)
            lent.append(link)
        yield
    finally:
        for link in lent:
            if link.is_dir() and not link.is_symlink():
                shutil.rmtree(link)
            else:
                link.unlink(missing_ok=True)


def declared(notebook: NotebookNode) -> list[str]:
    """The names that a notebook's parameters cell assigns, in order."""
    return [
        node.id
        for cell in notebook.cells
        if "parameters" in cell.metadata.get("tags", [])
        for node in ast.walk(ast.parse(cell.source))
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    ]


def parameters_of(executed: NotebookNode) -> dict[str, Any]:
    """The parameters that an executed notebook was given."""
    cells = (c for c in executed.cells if "injected-parameters" in c.metadata.get("tags", []))
    lines = (line for cell in cells for line in re.findall(r"(?m)^(\w+) = (.*)", cell.source))
    return {name: ast.literal_eval(value) for name, value in lines}


def write(notebook: NotebookNode, path: Path) -> None:
    """Save a notebook, with its cells' positions in place of their random identifiers."""
    for position, cell in enumerate(notebook.cells, 1):
        cell.id = f"cell-{position}"
    path.write_text(nbformat.writes(notebook) + "\n", encoding="utf-8", newline="\n")


def tidy(notebook: NotebookNode) -> NotebookNode:
    """Remove the timings, versions and paths that differ from one run to the next."""
    notebook.metadata = nbformat.from_dict(_METADATA)
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        cell.metadata = nbformat.from_dict({"tags": tags} if tags else {})
    return notebook


def _failure(source: Path, error: Any) -> str:
    """Name the notebook, the cell as its source counts them, and the error."""
    cells = [cell.source for cell in jupytext.read(source).cells]
    cell = f"cell {cells.index(error.source) + 1}" if error.source in cells else "its parameters"
    code = textwrap.indent(error.source, "    ")
    return f"{source.name} failed in {cell}:\n\n{code}\n\n{error.ename}: {error.evalue}"
