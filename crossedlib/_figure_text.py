"""Text from the data in a figure: never read as maths, on one line, and no wider than its room."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from os.path import commonprefix
from typing import Any

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.textpath import text_to_path

SIZE = 8.5  # points
LINE = 1.45 * SIZE  # the height that a label needs, with some to spare
_CONTEXT = 6  # the letters that are kept before the place where two labels differ


def room(ax: Axes) -> tuple[float, float]:
    """The width and height of the axes, in points."""
    scale = 72 / ax.figure.dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def style(labels: Any) -> dict[str, Any]:
    """Text properties that draw these labels as typed, in whichever installed fonts have them."""
    extra = {_family(letter) for label in labels for letter in set(str(label)) if letter > "~"}
    families = [*rcParams["font.family"], *sorted(family for family in extra if family)]
    return {"parse_math": False, "usetex": False, "family": families}


def short(label: object, most: int = 60) -> str:
    """A label on one line, less its middle if it has more than `most` letters."""
    text = " ".join(_as_text(label).split())
    return text if len(text) <= most else _ends(text, most - 1)


def fitted(label: object, width: float, size: float = SIZE) -> str:
    """The label on one line, less its middle if it is wider than `width` points.

    A letter that no installed font has is spelt as its code, so that labels can be told apart.
    """
    text = short(label, 200)
    letters = [c if c.isprintable() and _family(c) else ascii(c)[1:-1] for c in text]
    font = font_manager.FontProperties(family=style([text])["family"], size=size)
    text, kept = "".join(letters), len(letters)
    while kept > 2:
        wide = text_to_path.get_text_width_height_descent(text, font, ismath=False)[0]
        if wide <= width:
            break
        kept = max(min(kept - 1, int(kept * width / wide)), 2)
        text = _ends(letters, kept)
    return text


def told_apart(labels: Iterable[object], width: float) -> list[str]:
    """Each label `fitted`, and `distinct`."""
    return distinct(labels, lambda text: fitted(text, width))


def distinct(labels: Iterable[object], shorten: Callable[[str], str] = short) -> list[str]:
    """Each label shortened. Any that come out alike show where they differ, or are numbered."""
    texts = [_as_text(label) for label in labels]
    names = [shorten(text) for text in texts]
    places = defaultdict(list)
    for k, name in enumerate(names):
        places[name].append(k)
    for alike in (group for group in places.values() if len(group) > 1):
        spelt = [texts[k] for k in alike]
        if len({" ".join(text.split()) for text in spelt}) < len(spelt):
            spelt = [re.sub(r"\s", "\N{OPEN BOX}", text) for text in spelt]
        start = len(commonprefix(spelt)) - _CONTEXT
        if start > 0 and len(set(map(shorten, spelt))) < len(spelt):
            spelt = [f"…{text[start:]}" for text in spelt]
        for k, text in zip(alike, spelt, strict=True):
            names[k] = shorten(text)
    uses = Counter(names)
    return [f"{name} [{k}]" if uses[name] > 1 else name for k, name in enumerate(names, 1)]


def _as_text(label: object) -> str:
    return " × ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _ends(letters: Sequence[str], kept: int) -> str:
    tail = max(kept // 3, 1)
    return "".join([*letters[: kept - tail], "…", *letters[-tail:]])


@cache
def _family(letter: str) -> str | None:
    """An installed font that has this letter: matplotlib's own, if that will do."""
    fonts = [f for f in font_manager.fontManager.ttflist if "Last" not in f.name.split()[0]]
    for font in sorted(fonts, key=lambda font: (font.name != "DejaVu Sans", font.name)):
        if font.style == "normal" and font.weight in (400, "normal"):
            try:
                if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                    return font.name
            except (OSError, RuntimeError):  # a font that has gone, or cannot be scaled
                continue
    return None
