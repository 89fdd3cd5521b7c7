"""Move finished files into a folder that may hold earlier results and the user's own files."""

import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from uuid import uuid4

from crossedlib._errors import CrossedError
from crossedlib.compendium._pdf import has_pdf

MANIFEST = ".manifest"


def check_writable(out: Path) -> None:
    """Refuse a destination that could not be written, without creating anything."""
    nearest = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not nearest.is_dir():
        raise CrossedError(f"Cannot write into {out}: {nearest} is a file, not a folder.")
    try:
        with _scratch(nearest):
            pass
    except OSError as error:
        raise CrossedError(f"Cannot write into {out}: {error.strerror}.") from None


def publish(
    staged: Path,
    out: Path,
    *,
    prune: bool = False,
    partial: bool = False,
    earlier: Callable[[], Iterable[str]] = set,
) -> None:
    """Put every file under `staged` at the same place under `out`: all of them, or none.

    One run publishes into `out` at a time, and another waits. `earlier` is called when this run's
    turn comes. It may refuse, and it names the last run's files, of which those no longer made are
    removed. With `prune`, `out` keeps a list of the files published, which serves the same end.
    A `partial` run replaces the site in `html/`, and leaves the other listed files in place.
    """
    names = sorted(p.relative_to(staged).as_posix() for p in staged.rglob("*") if p.is_file())
    for name in names:
        if (out / name).is_dir():
            raise CrossedError(f"Cannot write {out / name}: a folder of that name is in the way.")
    for folder in {(out / name).parent for name in names}:
        check_writable(folder)

    out.mkdir(parents=True, exist_ok=True)
    with _turn(out), _scratch(out) as temporary:
        stale = {*earlier(), *(published(out) if prune else [])}.difference(names)
        kept = {name for name in stale if partial and not name.startswith("html/")}
        (temporary / ".gitignore").write_text("*\n")  # in case this process is killed
        incoming = shutil.copytree(staged, temporary / "new")
        if prune:
            # The list is committed, so it must not depend on which figures have their PDFs.
            every = {*names, *kept}
            implied = {*_pdfs(staged, names), *_pdfs(out, kept)}
            listed = "".join(f"{name}\n" for name in sorted(every - implied))
            (incoming / MANIFEST).write_text(listed, encoding="utf-8", newline="\n")
            names.append(MANIFEST)
        leaving = filter(os.path.lexists, (out / name for name in [*names, *stale - kept]))
        aside = [(path, temporary / f"old-{k}") for k, path in enumerate(leaving)]
        with _uninterrupted():
            _move_all([*aside, *((incoming / name, out / name) for name in names)], temporary)


def _move_all(moves: Sequence[tuple[Path, Path]], temporary: Path) -> None:
    """Rename each file. If one cannot be, as when Windows has it open, put the others back."""
    for done, (origin, destination) in enumerate(moves):
        try:
            destination.parent.mkdir(parents=True, exist_ok=True)
            os.replace(origin, destination)
        except OSError as error:
            for before, after in reversed(moves[:done]):
                os.replace(after, before)
            stuck = destination if origin.is_relative_to(temporary) else origin
            raise CrossedError(
                f"Cannot replace {stuck}: {error.strerror}. Nothing was changed. If another "
                "program has the file open, close it and run this again."
            ) from None


def published(out: Path) -> list[str]:
    """The files that the last publication listed, if still inside `out`, and its figures' PDFs."""
    manifest = out / MANIFEST
    lines = manifest.read_text("utf-8", "replace").splitlines() if manifest.is_file() else []
    inside = (line for line in lines if (out / line).resolve().is_relative_to(out.resolve()))
    names = [line for line in inside if (out / line).is_file()]
    return names + _pdfs(out, names)


def _pdfs(folder: Path, names: Iterable[str]) -> list[str]:
    return [f"{name.removesuffix('.png')}.pdf" for name in names if has_pdf(folder / name)]


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    """A temporary folder with the permissions of any other in `parent`.

    Not `tempfile`'s. On Windows, that retries almost for ever in a folder that is denied (cpython
    issue 66305), and files moved out of its folders stay private to their owner (issue 118486).
    """
    folder = parent / f".incoming-{uuid4().hex[:8]}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _turn(out: Path) -> Iterator[None]:
    """Wait for a lock on `out`. Only on Windows is it a file, which can outlive its holder."""
    if sys.platform == "win32":
        file = out / ".lock"
        for tries in count():
            with suppress(FileExistsError):
                lock = os.open(file, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
                break
            if tries == 10:
                advice = f"If there is none, {file} was left by one that was killed: delete it."
                print(f"Waiting for another run to finish with {out}. {advice}", file=sys.stderr)
            time.sleep(0.1)
    else:
        import fcntl

        lock = os.open(out, os.O_RDONLY)
        with suppress(OSError):  # some network drives have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
    try:
        yield
    finally:
        os.close(lock)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C, a closed terminal and requests to end, as the work is a moment from done."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in signal.Signals if in_main and n.name in ("SIGINT", "SIGTERM", "SIGHUP")]
    previous = {number: signal.signal(number, signal.SIG_IGN) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
