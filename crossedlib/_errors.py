"""The library's error and warning, and what their messages share."""

import sys
import warnings
from collections.abc import Iterable
from numbers import Integral
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class CrossedError(ValueError):
    """The input cannot be analysed; the message names the cause."""


class CrossedWarning(UserWarning):
    """The analysis ran, but there is something to know before trusting it."""

    _fault = ""  # what is wrong, without the advice, for a reader who did not run the analysis


class LongWait(CrossedWarning):
    """News for whoever is waiting, which has no place in a report."""


def warn(
    fault: str, category: type[CrossedWarning] = CrossedWarning, *, advice: str = "", lay: str = ""
) -> None:
    """Issue a `CrossedWarning` that points at the first caller outside the library.

    Its message is the `fault` and then the `advice`, which is the place for any flag or function.
    A report's page gives only the fault, or `lay` if the fault needs plainer words.
    """
    warning = category(f"{fault} {advice}" if advice else fault)
    warning._fault = lay or fault
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def whole_number(name: str, value: object, least: int) -> int:
    """Refuse anything but an integer from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise CrossedError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items for a message, and count the rest."""
    shown = [repr(str(item)) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
