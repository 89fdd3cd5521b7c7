"""What the command must settle before NumPy and the rest load. A program's `import` is untouched.

Python imports the whole library before it reaches the command's `main`, so this is imported first.
"""

import atexit
import gc
import os
import signal
import sys
import warnings

# While `python -m NAME ...` imports its package, `argv` has "-m" where `orig_argv` has the name.
_as_module = sys.argv[:1] == ["-m"]
_arguments = sys.orig_argv[-len(sys.argv) :] if _as_module else sys.argv
_program = "".join(_arguments[:1]).removeprefix("-m")  # the space after -m is optional

IS_COMMAND = os.path.basename(_program) in ("crossedlib", "crossedlib.exe")

if IS_COMMAND:
    # Imports make many objects and no garbage. Searching them took a tenth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # nothing needs tidying yet, so just end
    if _as_module and not sys.flags.safe_path:
        del sys.path[0]  # the working folder, where a `random.py` would hide Python's own
    if sys.warnoptions:  # as from PYTHONWARNINGS: go back to the filters that Python starts with
        warnings.resetwarnings()
        for kind in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", kind)
