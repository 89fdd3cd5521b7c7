"""`book.plain`, kept apart so that the command can use it without loading Matplotlib."""

import re


def plain(text: object) -> str:
    """Escape text so that inside `say` it is not read as Markdown, HTML, maths or a link."""
    line = " ".join(str(text).split())
    escaped = re.sub(r"[\\`*_\[\]<>&|~#$]|:(?=//)", lambda found: f"&#{ord(found[0])};", line)
    # Jupyter looks for maths after it has decoded the entities, but never across elements.
    return re.sub(r"&#(36|92);", r"<span>\g<0></span>", escaped)
