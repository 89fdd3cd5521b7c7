"""Keep the user's settings and terminal from changing what a command makes."""

import codecs
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# These say where modules are, and how files are named. Python's other variables change a run.
_KEPT = ["PATH", "HOME", "USERBASE", "NOUSERSITE", "PLATLIBDIR", "UTF8", "COERCECLOCALE"]
_KEPT += ["DONTWRITEBYTECODE", "PYCACHEPREFIX"]
_SETTINGS = {
    "MATPLOTLIBRC": str(Path(__file__).with_name("matplotlibrc")),
    "MPLBACKEND": "agg",
    "PYTHONSAFEPATH": "1",  # import nothing from the working folder
}
_PLAIN = str.maketrans("−–—×·“”‘’\N{NBSP}█▉▊▋▌▍▎▏", "---x*\"\"'' ########")
_PLAIN_WORDS = str.maketrans({"…": "...", "±": "+/-", "≤": "<=", "≥": ">="})


@contextmanager
def standard_environment() -> Iterator[None]:
    """Set the variables that the kernels, the workers and Sphinx inherit."""
    before = dict(os.environ)
    for name in before:
        if name.startswith("PYTHON") and name.removeprefix("PYTHON") not in _KEPT:
            del os.environ[name]
    os.environ.update(_SETTINGS)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def print_readably() -> None:
    """Where a stream lacks a character, print a plain sign for it, or else its escape."""

    def respell(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        plain = error.object[error.start : error.end].translate(_PLAIN).translate(_PLAIN_WORDS)
        return plain.encode("ascii", "backslashreplace").decode(), error.end

    codecs.register_error("crossedlib", respell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            with suppress(OSError):  # as when a file's descriptor has since been given to a pipe
                stream.reconfigure(errors="crossedlib")
