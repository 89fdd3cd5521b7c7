"""What the command must settle before NumPy and the rest load. A program's `import` is untouched.

Python imports the whole library before it reaches the command's `main`, so this is imported first.
"""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# While `python -m NAME ...` imports its package, `argv` has "-m" where `orig_argv` has the name.
_as_module = sys.argv[:1] == ["-m"]
_arguments = sys.orig_argv[-len(sys.argv) :] if _as_module else sys.argv
_program = "".join(_arguments[:1]).removeprefix("-m")  # the space after -m is optional

IS_COMMAND = os.path.basename(_program) in ("crossedlib", "crossedlib.exe")

if IS_COMMAND:
    gc.disable()  # until the end of the first `importing`
    atexit.register(gc.freeze)  # nor is garbage worth seeking at the end
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # nothing needs tidying yet, so just end
    if _as_module and not sys.flags.safe_path:
        del sys.path[0]  # the working folder, where a `random.py` would hide Python's own
    if sys.warnoptions:  # as from PYTHONWARNINGS: go back to the filters that Python starts with
        warnings.resetwarnings()
        for kind in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", kind)


@contextmanager
def importing() -> Iterator[None]:
    """Spare the command a search for garbage among modules, which is a tenth of a short run."""
    if IS_COMMAND:
        gc.disable()
    try:
        yield
    finally:
        if IS_COMMAND:
            gc.freeze()
            gc.enable()
