"""What every notebook calls to show prose, tables, figures and the library's own source.

    book.start(out)                                       # once, after the parameters cell
    book.say(f"The interval covers {coverage:.3f}.")      # Markdown, with $maths$
    book.table(frame, digits=3, caption="Coverage.")      # rounded; text stays text
    book.figure(fig, "05_coverage", alt="Coverage rises to 0.95 as m grows.")
    book.source("blup")                                   # or any function

Each call displays its output and returns nothing, so one cell may make several.
"""

import base64
import html
import inspect
import io
import re
import textwrap
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from IPython.display import publish_display_data
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.rcsetup import cycler
from PIL import Image

from crossedlib._errors import CrossedError, listing
from crossedlib.compendium._build._publish import MANIFEST
from crossedlib.compendium._latex import PaperTable, latex
from crossedlib.compendium._pdf import write_pdf
from crossedlib.compendium._plain import plain
from crossedlib.compendium._record import is_reports_figure, refresh
from crossedlib.compendium._sources import TOPICS, address

__all__ = ["figure", "plain", "save", "say", "source", "start", "table"]

_DPI = 150  # half as many pixels again as the page shows, so that lettering stays sharp
_OKABE_ITO = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=_OKABE_ITO),
    "axes.edgecolor": "0.35",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "figure.figsize": (7.2, 3.6),
    "font.size": 10,
    "grid.color": "0.9",
    "image.cmap": "cividis",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 4.5,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
}
_out = Path()


def start(out: str | Path) -> None:
    """Set the book's figure style, and make `out/figures` and `out/tables` to write into.

    The book's own folder is left alone: "../reports", or any that `crossedlib reproduce` wrote. The
    files then go into `results`, beside the notebook, where git ignores them.
    """
    global _out
    published = out == "../reports" or (Path(out) / MANIFEST).exists()
    _out = Path("results" if published else out)
    for folder in ("figures", "tables"):
        (_out / folder).mkdir(parents=True, exist_ok=True)
    if published:
        (_out / ".gitignore").write_text("*\n")
        say("This run's tables and figures go into `results`, beside the notebook.")
    plt.close(plt.figure())  # a notebook's backend sets a style of its own when it first loads
    plt.rcParams.update(_STYLE)


def say(markdown: str) -> None:
    """Show Markdown, usually an f-string of results. Pass text from data through `plain`."""
    _show({"text/markdown": inspect.cleandoc(markdown)})


def source(*definitions: Callable[..., Any] | str) -> None:
    """Show functions or classes exactly as the library defines them.

    Each is the object itself, or a topic such as "blup" or "kh". An unknown topic lists the rest.
    """
    for wanted in definitions:
        if isinstance(wanted, str) and wanted not in TOPICS:
            raise CrossedError(f"No topic {wanted!r}: use one of {listing(TOPICS, 99)}.")
        for definition in TOPICS[wanted] if isinstance(wanted, str) else [wanted]:
            code = textwrap.dedent(inspect.getsource(definition))
            name = f"`{definition.__qualname__}`"
            if link := address(definition):
                name = f"[{name}]({link})"
            text = f"{name}, from `{definition.__module__}`:\n\n````python\n{code}````"
            _show({"text/markdown": text}, {"source": True})


def figure(fig: Figure, name: str, *, alt: str, caption: str | None = None) -> None:
    """Show a figure, save it as `figures/name.png` and `figures/name.pdf`, and close it.

    `alt` tells a reader who cannot see the figure what it shows; `caption` is Markdown.
    """
    drawn, packed = io.BytesIO(), io.BytesIO()
    unpacked = {"compress_level": 0}  # it is packed below
    fig.savefig(
        drawn, format="png", dpi=_DPI, facecolor="white", bbox_inches="tight", pil_kwargs=unpacked
    )
    plt.close(fig)
    picture = Image.open(drawn).convert("RGB")
    if not fig.findobj(lambda artist: isinstance(artist, AxesImage | QuadMesh)):
        # Without a colour scale, 256 colours look the same and take far less room.
        picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(packed, format="png", optimize=True)
    (_out / "figures" / f"{name}.png").write_bytes(packed.getvalue())
    refresh(_out, f"figures/{name}.png")
    if not is_reports_figure(_out, name):  # `crossedlib analyze` does not wait for PDFs
        write_pdf(fig, _out / "figures" / f"{name}.png")
    shape = {"alt": alt, "width": round(picture.width * 100 / _DPI)}
    encoded = base64.b64encode(packed.getvalue()).decode()
    _show({"image/png": encoded, "text/plain": alt}, {"image/png": shape, "figure": name})
    if caption:
        _show({"text/markdown": inspect.cleandoc(caption)}, {"caption": True})


def table(
    frame: pd.DataFrame | pd.Series,
    *,
    digits: int | Mapping[Any, int | str] = 3,
    caption: str | None = None,
    index: bool = True,
) -> None:
    """Show a whole table, with its floats rounded and its missing values blank.

    `digits` is the number of decimals, or a mapping from columns to decimals or to formats such as
    ".1e" (other columns get 3). Labels and cells are plain text, so write α₁ and not TeX.
    `caption` is Markdown.
    """
    frame = pd.DataFrame(frame)
    shown = frame.astype(object)
    for position, column in enumerate(frame.columns):
        style = digits.get(column, 3) if isinstance(digits, Mapping) else digits
        shown.iloc[:, position] = [_cell(value, style) for value in shown.iloc[:, position]]
    if caption:
        _show({"text/markdown": inspect.cleandoc(caption)}, {"caption": "table"})
    with pd.option_context("display.max_colwidth", None):
        markup = shown.to_html(index=index, border=0, classes="tex2jax_ignore mathjax_ignore")
        _show({"text/html": markup, "text/plain": shown.to_string(index=index)})


def save(frame: pd.DataFrame, name: str, *, index: bool = False) -> None:
    """Write `tables/name.csv`, and show a link to it.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.

    A table for a paper is saved with its index, and as `tables/name.tex` too. That is a table from
    `paper_table`, whose CSV gains the Monte Carlo errors, or any frame with `attrs["caption"]`.
    """
    files = [f"{name}.csv"]
    if isinstance(frame, PaperTable) or "caption" in frame.attrs:
        files.append(f"{name}.tex")
        frame, index = _save_latex(frame, name), True
    flat = frame.reset_index(allow_duplicates=True) if index else frame
    flat.map(_inert).rename(columns=_inert).to_csv(
        _out / "tables" / f"{name}.csv", index=False, float_format="%.15g", lineterminator="\n"
    )
    refresh(_out, f"tables/{name}.csv")
    folder = Path() if _out.is_absolute() else _out  # a link must not name this machine
    addresses = {file: html.escape((folder / "tables" / file).as_posix()) for file in files}
    link = ", ".join(f'<a href="{addresses[file]}">{plain(file)}</a>' for file in files)
    _show({"text/markdown": f"Download: {link}"}, {"caption": "file", "link": link})


def _save_latex(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Write the LaTeX file, and return the columns of its CSV."""
    path, label, columns = _out / "tables" / f"{name}.tex", f"tab:{name}", _one_heading(frame)
    if isinstance(frame, PaperTable):
        frame.to_latex(path, label=label)
        errors = _one_heading(frame._standard_errors()).add_suffix(", se")
        return pd.concat([columns, errors], axis=1)
    text = latex(frame, caption=frame.attrs["caption"], label=label)
    path.write_text(text, encoding="utf-8", newline="\n")
    return columns


def _one_heading(frame: pd.DataFrame) -> pd.DataFrame:
    """A CSV has one line of headings."""
    names = [", ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame]
    return frame.set_axis(names, axis=1)


def _cell(value: Any, style: int | str) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_float(value):
        return format(value, f"z.{style}f" if isinstance(style, int) else style).replace("-", "−")
    return str(value)


def _inert(value: Any) -> Any:
    runs = isinstance(value, str) and re.match(r"\s*[=+@-]", value)
    return f"'{value}" if runs and not re.fullmatch(r"[+-]\d*\.?\d+", value) else value


def _show(data: dict[str, Any], metadata: dict[str, Any] | None = None) -> None:
    publish_display_data(data, metadata)
