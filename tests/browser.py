"""Find what is wrong with a folder of pages: `python tests/browser.py reports/html`."""

import html
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from bs4 import BeautifulSoup
from pypdf import PdfReader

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

STRAY_TEX = re.compile(r"\\[a-zA-Z]{2}|[_^]\{|\$[^\d\s]")

# An inspector is a script that opens pages in a frame, and adds to `found`.
FRAME = """<!DOCTYPE html><meta charset="utf-8"><pre id="found"></pre>
<iframe width="1280" height="800"></iframe><script>
(async () => {
  const frame = document.querySelector("iframe"), given = GIVEN, found = [];
  const pause = () => new Promise(done => setTimeout(done, 500));
  async function loaded(leave) {
    await new Promise(done => { frame.onload = frame.contentWindow.onhashchange = done; leave(); });
    await frame.contentWindow.MathJax?.startup?.promise;
  }
  SCRIPT
  document.getElementById("found").textContent = JSON.stringify(found);
})();
</script>"""
INSPECT = """
for (const url of given.pages) {
  await loaded(() => frame.src = url);
  const page = frame.contentDocument, root = page.documentElement;
  const report = problem => found.push(`${url.split("/").pop()}: ${problem}`);
  const tex = [...page.querySelectorAll(":is(main, article) .math")];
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
"""
SEARCH = """
for (const query of given.queries) {
  await loaded(() => frame.src = `${given.page}?q=${encodeURIComponent(query)}`);
  const page = frame.contentDocument;
  while (!page.querySelector(".search-summary")?.textContent) await pause();
  found.push([...page.querySelectorAll("ul.search a")].map(link => link.getAttribute("href")));
}
"""
OPEN_HIT = """
for (const [query, href] of given.hits) {
  await loaded(() => frame.src = `${given.page}?q=${encodeURIComponent(query)}`);
  const links = [...frame.contentDocument.querySelectorAll("ul.search a")];
  const place = links.findIndex(link => link.getAttribute("href").startsWith(href));
  if (place < 0) { found.push(null); continue; }
  const shown = [...links[place].parentNode.children].map(part => part.textContent);
  await loaded(() => links[place].click());
  await pause();
  const top = frame.contentDocument.querySelector(":target")?.getBoundingClientRect().top;
  found.push({ place: place + 1, shown, opens: top > -5 && top < 800 });
}
"""
FOLLOW = """
await loaded(() => frame.src = given.page);
for (const selector of given.selectors) {
  await loaded(() => frame.contentDocument.querySelector(selector).click());
  await pause();
  const top = frame.contentDocument.querySelector(":target")?.getBoundingClientRect().top;
  found.push(top > -5 && top < 800 ? frame.contentWindow.location.href.split("/").pop() : null);
}
"""
ARRIVE = """
for (const address of given.addresses) {
  await loaded(() => frame.src = `${given.site}/${address}`);
  await pause();
  found.push(frame.contentWindow.location.href.split("/").pop());
}
"""


def find_browser():
    """Chromium's path. Without one the calling test is skipped, or fails where one is required."""
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        stop = pytest.fail if os.environ.get("CROSSEDLIB_REQUIRE_BROWSER") else pytest.skip
        stop("no Chromium on PATH, so the pages were not opened in a browser")
    return browser


def headless():
    """The command that starts Chromium, with no window and no network."""
    command = [find_browser(), *FLAGS]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium does not start as root otherwise
    return command


def printed(page):
    """The text of each sheet, when Chromium prints a page on A4."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        copy, pdf = Path(folder) / "a4.html", Path(folder) / "a4.pdf"
        copy.write_text(page.read_text("utf-8") + "<style>@page { size: A4 }</style>", "utf-8")
        command = [*headless(), f"--user-data-dir={folder}/profile", "--no-pdf-header-footer"]
        command += [f"--print-to-pdf={pdf}", copy.as_uri()]
        subprocess.run(command, capture_output=True, timeout=600, check=True)
        return [sheet.extract_text() for sheet in PdfReader(pdf).pages]


def in_browser(script, **values):
    """What an inspector finds, in headless Chromium with no network. Paths become file:// URLs."""
    command = headless()
    given = json.dumps(values, default=lambda path: path.resolve().as_uri())
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        inspector = Path(folder) / "inspector.html"
        inspector.write_text(FRAME.replace("GIVEN", given).replace("SCRIPT", script), "utf-8")
        command += [f"--user-data-dir={folder}/profile", "--dump-dom", inspector.as_uri()]
        run = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600)
    found = BeautifulSoup(run.stdout, "html.parser").select_one("#found")
    assert found and found.text, f"The browser did not finish:\n{run.stderr[-2000:]}"
    return json.loads(found.text)


def browser_problems(pages):
    """Maths that is not typeset, broken images, and pages wider than a screen."""
    return in_browser(INSPECT, pages=pages)


def search(site, *queries):
    """The addresses that the site's search gives for each query, best first."""
    return in_browser(SEARCH, page=site / "search.html", queries=queries)


def open_hits(site, hits):
    """Search for each query, and click the first hit whose address starts as `hits` says.

    Give its `place`, the heading, chapter and excerpt `shown`, and whether it `opens` in view.
    """
    return in_browser(OPEN_HIT, page=site / "search.html", hits=list(hits.items()))


def follow(page, *selectors):
    """Click a link on each page in turn. Give where each led, if its anchor is then in view."""
    return in_browser(FOLLOW, page=page, selectors=selectors)


def arrive(site, *addresses):
    """Where the browser ends up, after opening each address."""
    return in_browser(ARRIVE, site=site, addresses=addresses)


def markup_problems(pages):
    """Broken links, anything loaded from the network, images without text, and stray TeX."""

    @cache
    def anchors(page):
        return {
            html.unescape(name) for name in re.findall(r' id="([^"]+)"', page.read_text("utf-8"))
        }

    pages = [page.resolve() for page in pages]
    root, found = min((page.parent for page in pages), key=lambda folder: len(folder.parts)), []
    for page in pages:
        soup = BeautifulSoup(page.read_text("utf-8"), "html.parser")
        for element in soup.find_all(href=True) + soup.find_all(src=True):
            address = element.get("href") or element.get("src") or ""
            url = urlsplit(address)
            target = (page.parent / unquote(url.path)).resolve() if url.path else page
            if url.scheme or url.netloc:
                if element.name != "a" and url.scheme != "data":
                    found.append(f"{page.name}: loads {address}")
            elif not (target.is_file() and target.is_relative_to(root)) or (
                url.fragment and unquote(url.fragment) not in anchors(target)
            ):
                found.append(f"{page.name}: broken link to {address}")
        found += [f"{page.name}: no alt text" for image in soup("img") if not image.get("alt")]
        for text in soup.find(["main", "article"])(string=STRAY_TEX):
            if not (
                text.find_parent(["code", "pre"]) or text.find_parent(class_=["math", "dataframe"])
            ):
                found.append(f"{page.name}: TeX outside maths: {text.strip()[:80]}")
    return found


def flaws(notebook):
    """What should not be left in outputs: warnings, this machine's paths, memory addresses."""
    folders = {
        Path(__file__).parents[1],
        Path(sys.prefix),
        Path.home(),
        Path(tempfile.gettempdir()),
    }
    paths = "|".join(re.escape(str(folder)) for folder in folders if folder.name)
    unwanted = re.compile(rf"(?<![\w.])({paths})\b| at 0x[0-9a-fA-F]+")
    found = []
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            shown = [v for k, v in output.get("data", {}).items() if k.startswith("text/")]
            text = "\n".join([output.get("text", ""), *shown]).strip()
            if output.get("name") == "stderr":
                found.append(f"In [{cell.execution_count}] wrote to stderr: {text[:300]}")
            elif match := unwanted.search(text):
                found.append(f"In [{cell.execution_count}] shows {text[match.start() :][:80]!r}")
    return found


def site_pages(site):
    """Every page but the listings of source code."""
    return sorted(set(site.rglob("*.html")) - set(site.glob("source/**/*.html")))


if __name__ == "__main__":
    pages = site_pages(Path(sys.argv[1]))
    problems = markup_problems(pages) + browser_problems(pages)
    for file in Path(sys.argv[1]).glob("*.ipynb"):
        problems += [f"{file.name}: {flaw}" for flaw in flaws(nbformat.read(file, 4))]
    print("\n".join(problems) or f"Found nothing wrong in {len(pages)} pages.")
    sys.exit(bool(problems))
