"""The library's one error and one warning."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class CrossedError(ValueError):
    """The input cannot be analysed; the message names the cause."""


class CrossedWarning(UserWarning):
    """The analysis ran, but there is something to know before trusting it."""


def warn(message: str) -> None:
    """Issue a `CrossedWarning` that points at the first caller outside the library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CrossedWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items for a message, and count the rest."""
    shown = [repr(str(item)) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
