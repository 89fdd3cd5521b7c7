"""Sphinx's settings. `_site.py` supplies the folder of sources, with `book.json` in it."""

import gc
import json
import logging

from sphinx.application import Sphinx

from crossedlib._version import __version__
from crossedlib.compendium._build import load_nbformat_quickly
from crossedlib.compendium._build._sphinx import _html, _links, _reference, _search

load_nbformat_quickly()
gc.set_threshold(100_000)  # the pages stay in memory, so a search for garbage finds little
logging.getLogger("matplotlib").setLevel(logging.ERROR)  # its news is no fault of a page

project, html_title = "crossedlib", f"crossedlib {__version__}"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.linkcode",
    "sphinx_copybutton",
]

# Markdown is read as Jupyter reads it. papermill has run the notebooks already.
nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_dmath_allow_labels = False
myst_update_mathjax = False
myst_all_links_external = True  # `_links` resolves and checks them
smartquotes = False
highlight_language = "none"
suppress_warnings = ["myst.header"]  # a page may go from # straight to ###

default_role = "py:obj"
autodoc_member_order = "bysource"
add_module_names = False
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 88
toc_object_entries_show_parents = "hide"
linkcode_resolve = _reference.source_link

html_theme = "furo"
html_theme_options = {
    "light_css_variables": {
        "color-foreground-primary": "#1d1f21",
        "color-background-border": "#d9dcdf",
        "color-brand-primary": "#0b5c94",
        "color-brand-content": "#0b5c94",
        "code-keyword": "#6b3fa0",
        "code-string": "#2c6b45",
        "code-number": "#9a4a12",
    },
    "dark_css_variables": {
        "color-brand-primary": "#7ab8ea",
        "color-brand-content": "#7ab8ea",
        "code-keyword": "#c9a6f5",
        "code-string": "#8fd0a8",
        "code-number": "#f0b27a",
    },
}
pygments_style = pygments_dark_style = "bw"  # site.css adds the colours
html_css_files = ["text.css", "site.css"]
html_js_files = ["mathjax-settings.js", "moved.js"]
templates_path = ["../_templates"]
mathjax_path = "mathjax.js"
html_copy_source = html_show_copyright = False
html_use_index = html_domain_indices = False
copybutton_selector = ".highlight pre"


def setup(app: Sphinx) -> None:
    app.add_config_value("book", json.loads((app.srcdir / "book.json").read_text()), "html")
    app.config.html_static_path = [str(app.srcdir / "_static")]
    app.connect("autodoc-process-docstring", _reference.read_docstring)
    app.connect("autodoc-process-signature", _reference.shorten_types)
    app.connect("doctree-read", _links.note_anchors, 400)  # before the contents are collected
    app.connect("doctree-read", _links.number_chapter, 450)
    app.connect("doctree-read", _search.note_sections, 900)  # after the page's metadata
    app.connect("build-finished", _search.write_index)
    app.connect("html-collect-pages", _links.moved_pages)
    app.connect("html-page-context", _html.share_sidebar, 400)  # before the theme asks for it
    app.connect("html-page-context", _html.finish_page)
    # One process reads, since `_links` notes the anchors. Several then write, and one directs them.
    jobs = app.config.book["jobs"]
    app.connect("env-updated", lambda *_: setattr(app, "parallel", jobs + 1 if jobs > 1 else 0))
