"""Find what is wrong with a folder of pages: `python tests/browser.py reports/html`."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup

BROWSERS = ["chromium", "chromium-browser", "google-chrome"]
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",  # no network
    "--allow-file-access-from-files",  # so that the inspector can look into its frame
    "--virtual-time-budget=600000",
]

# Opens each page in a frame, waits for MathJax, and measures it at phone and laptop width.
INSPECTOR = """<!DOCTYPE html><meta charset="utf-8"><pre id="found"></pre><iframe></iframe><script>
(async () => {
  const frame = document.querySelector("iframe"), found = [];
  for (const url of PAGES) {
    await new Promise(loaded => { frame.onload = loaded; frame.src = url; });
    const page = frame.contentDocument, root = page.documentElement;
    const report = problem => found.push(`${url.split("/").pop()}: ${problem}`);
    const tex = [...page.querySelectorAll("main .math")];
    await frame.contentWindow.MathJax?.startup?.promise;
    for (const maths of tex) {
      const error = maths.querySelector("[data-mjx-error]"), red = '[fill="red"]';
      if (!maths.querySelector("mjx-container svg")) report(`untypeset: ${maths.textContent}`);
      else if (error) report(`bad TeX: ${error.dataset.mjxError}`);
      else if (maths.querySelector(red)) report(`unknown macro in: ${maths.textContent}`);
    }
    for (const typeset of page.querySelectorAll("mjx-container"))
      if (!typeset.closest(".math")) report("text was typeset as maths");
    for (const image of page.images) if (!image.naturalWidth) report("broken image");
    for (const width of [360, 1280]) {
      frame.style.width = `${width}px`;
      if (root.scrollWidth > root.clientWidth) report(`wider than a screen of ${width}px`);
    }
  }
  document.getElementById("found").textContent = JSON.stringify(found);
})();
</script>"""


def find_browser():
    """Chromium's path. Without one the calling test is skipped, or fails where one is required."""
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        stop = pytest.fail if os.environ.get("CROSSEDLIB_REQUIRE_BROWSER") else pytest.skip
        stop("no Chromium on PATH, so the pages were not opened in a browser")
    return browser


def browser_problems(pages):
    """Open the pages from their files in headless Chromium, with no network."""
    command = [find_browser(), *FLAGS]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium does not start as root otherwise
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        inspector = Path(folder) / "inspector.html"
        urls = json.dumps([page.resolve().as_uri() for page in pages])
        inspector.write_text(INSPECTOR.replace("PAGES", urls), encoding="utf-8")
        command += [f"--user-data-dir={folder}/profile", "--dump-dom", inspector.as_uri()]
        run = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600)
    found = BeautifulSoup(run.stdout, "html.parser").select_one("#found")
    assert found and found.text, f"The browser did not finish:\n{run.stderr[-2000:]}"
    return json.loads(found.text)


def markup_problems(pages):
    """Broken links, anything loaded from the network, images without text, and stray TeX."""
    soups = {p.resolve(): BeautifulSoup(p.read_text("utf-8"), "html.parser") for p in pages}
    found = []
    for page, soup in soups.items():
        for element in soup.select("[href], [src]"):
            address = element.get("href") or element.get("src")
            url = urlsplit(address)
            target = (page.parent / unquote(url.path)).resolve() if url.path else page
            if url.scheme or url.netloc:
                if element.name != "a" and url.scheme != "data":
                    found.append(f"{page.name}: loads {address}")
            elif not (target.is_file() and target.parent.is_relative_to(page.parent)) or (
                url.fragment
                and target in soups
                and not soups[target].find(id=unquote(url.fragment))
            ):
                found.append(f"{page.name}: broken link to {address}")
        found += [f"{page.name}: no alt text" for image in soup("img") if not image.get("alt")]
        for text in (t for prose in soup.select(".prose") for t in prose.find_all(string=True)):
            verbatim = text.find_parent(["code", "pre"]) or text.find_parent(class_="math")
            if not verbatim and re.search(r"\\[a-zA-Z]{2}|[_^]\{|\$[^\d\s]", text):
                found.append(f"{page.name}: TeX outside maths: {text.strip()[:80]}")
    return found


if __name__ == "__main__":
    pages = sorted(Path(sys.argv[1]).glob("*.html"))
    problems = markup_problems(pages) + browser_problems(pages)
    print("\n".join(problems) or f"Found nothing wrong in {len(pages)} pages.")
    sys.exit(bool(problems))
