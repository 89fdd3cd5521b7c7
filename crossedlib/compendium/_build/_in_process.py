"""A papermill engine that runs cells in this process, where a kernel would load the library anew.

The cells leave their mark on Matplotlib, IPython and the warnings, so it suits only a process that
is about to end. It needs the main thread, and `standard_environment`.
"""

import io
from collections.abc import Callable
from contextlib import chdir, redirect_stderr
from typing import Any

from IPython.core.displayhook import CapturingDisplayHook
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
from nbformat import NotebookNode
from nbformat.v4 import new_output
from papermill.engines import Engine, papermill_engines
from threadpoolctl import threadpool_limits
from traitlets.config import Config

from crossedlib._launch import importing

IN_PROCESS = "crossedlib"  # the engine's name


class _Shell(InteractiveShell):
    """IPython, which here keeps to our own environment and leaves errors to its caller."""

    def init_virtualenv(self) -> None:
        """Do not add the modules of some other environment that the user has activated."""

    def showtraceback(self, *_: Any, **__: Any) -> None:
        """Print nothing."""


class _InProcess(Engine):
    @classmethod
    def execute_managed_notebook(
        cls,
        nb_man: Any,
        kernel_name: str,
        *,
        resources: dict[str, Any],
        on_notebook_start: Callable[[NotebookNode], None],
        **_: Any,
    ) -> None:
        """Run the cells until one fails. Of a kernel's options, only these two apply."""
        on_notebook_start(nb_man.nb)
        no_history = Config({"HistoryManager": {"enabled": False}})
        shell = _Shell.instance(ipython_dir=resources["profile"], config=no_history)
        # One thread, as in a kernel, so that the notebook gives the same bytes when it is rerun.
        with chdir(resources["metadata"]["path"]), threadpool_limits(1):
            with importing(), redirect_stderr(io.StringIO()):  # news of fonts, or a faulty style
                import matplotlib.pyplot  # noqa: F401
            for place, cell in enumerate(nb_man.nb.cells):
                nb_man.cell_start(cell, place)
                if cell.cell_type == "code" and (error := _run(shell, cell)):
                    nb_man.cell_exception(cell, place, exception=error)
                    break
                nb_man.cell_complete(cell, place)


def _run(shell: InteractiveShell, cell: NotebookNode) -> BaseException | None:
    """Give a cell its outputs, and return its error. Standard error goes straight to the user."""
    cell.execution_count = shell.execution_count
    with capture_output(stderr=False) as captured:
        shell.display_trap.hook = CapturingDisplayHook(shell, shell.display_pub.outputs)
        result = shell.run_cell(cell.source, store_history=True)
    error = result.error_before_exec or result.error_in_exec
    if isinstance(error, KeyboardInterrupt):
        raise error
    for shown in captured.outputs:
        cell.outputs.append(new_output("display_data", shown.data, metadata=shown.metadata))
    if captured.stdout:
        cell.outputs.append(new_output("stream", text=captured.stdout))
    if error:
        name = type(error).__name__
        cell.outputs.append(new_output("error", ename=name, evalue=str(error), traceback=[]))
    return error


papermill_engines.register(IN_PROCESS, _InProcess)
