"""How a command ends when something outside it goes wrong."""

import errno
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_FULL = [os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT), "not enough space on the disk"]


@contextmanager
def stopping_tidily() -> Iterator[None]:
    """Treat a request to end, or a closed terminal, as Ctrl-C, so that temporary folders go."""

    stopped = False

    def stop(*_: object) -> None:
        nonlocal stopped
        stopped = True
        # A closing terminal signals twice, which would cut tidying short.
        for number in set(numbers) - {signal.SIGINT}:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    numbers = [n for n in signal.Signals if n.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    numbers = [n for n in numbers if signal.getsignal(n) is not signal.SIG_IGN]  # as under nohup
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    except Exception:
        if stopped:  # an import that is cut short may report it as an error of its own
            raise KeyboardInterrupt from None
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def explain(error: Exception, out: Path) -> str:
    """The error's text. A full disk gets one sentence, wherever it was met: in a notebook, too."""
    if not any(words in str(error) for words in _FULL):
        return str(error)
    return (
        f"The disk is full, so nothing was changed: make room for {out}, and in the temporary "
        f"folder {tempfile.gettempdir()}."
    )
