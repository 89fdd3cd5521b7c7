"""A figure's PDF, which stands beside its PNG and is never committed."""

import hashlib
import logging
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MANY = 5000  # marks in one layer. More would make a file that is large, and slow to open.
_PRINT_DPI = 300

# It would complain, in a notebook's output, of the dates in Matplotlib's own TeX fonts.
logging.getLogger("fontTools.ttLib.tables._h_e_a_d").setLevel(logging.ERROR)


def write_pdf(fig: "Figure", png: Path) -> None:
    """Save the figure beside its PNG, with embedded fonts and no date."""
    from matplotlib import rc_context
    from matplotlib.collections import Collection
    from matplotlib.lines import Line2D

    for artist in fig.findobj():
        if isinstance(artist, Collection):
            marks = max(len(artist.get_offsets()), len(artist.get_paths()))  # type: ignore[arg-type]
        elif isinstance(artist, Line2D) and artist.get_marker() != "None":
            marks = len(artist.get_xydata())  # type: ignore[arg-type]
        else:
            continue
        if marks > _MANY:
            artist.set_rasterized(True)
    about = {"CreationDate": None, "Keywords": _stamp(png)}
    engine = fig.get_layout_engine()
    fig.set_layout_engine("none")  # the PNG has settled the layout, which is slow to find
    with rc_context({"pdf.fonttype": 42}):  # TrueType, since publishers refuse the default, Type 3
        fig.savefig(png.with_suffix(".pdf"), dpi=_PRINT_DPI, bbox_inches="tight", metadata=about)
    fig.set_layout_engine(engine)


def has_pdf(png: Path) -> bool:
    """Whether this very PNG has its PDF. git may have replaced the one, and left the other."""
    pdf = png.with_suffix(".pdf")
    if png.suffix != ".png" or not (png.is_file() and pdf.is_file()):
        return False
    return _stamp(png).encode() in pdf.read_bytes()


def _stamp(png: Path) -> str:
    return hashlib.sha256(png.read_bytes()).hexdigest()
