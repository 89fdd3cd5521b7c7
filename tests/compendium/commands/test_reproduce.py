"""`crossedlib reproduce` on small notebooks of the tests' own, without the simulation study."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import nbformat
import psutil
import pytest
from browser import flaws
from folders import contents, eventually, fill

from crossedlib import CrossedError
from crossedlib.compendium._build._contents import chapters
from crossedlib.compendium._build._execute import execute
from crossedlib.compendium._build._pairs import synchronise
from crossedlib.compendium._build._sphinx import _site
from crossedlib.compendium._cli import main
from crossedlib.compendium._commands import _reproduce

INDEX = """# %% [markdown]
# # Index

# %%
print(open("tables/seed.csv").read())
"""
CONTENTS = '[parts]\nAll = ["01_first", "02_second"]'
CHAPTER = """# %% [markdown]
# # First

# %% tags=["parameters"]
seed = 1
out = "../reports"

# %%
import os, time
time.sleep(0.3)
open(f"{out}/tables/seed.csv", "w").write(f"seed {seed}")
print(os.environ["OPENBLAS_NUM_THREADS"], "quick" in dir(), set("abcdefgh"))
"""
SLEEPER = """# %%
import os, pathlib, time
pathlib.Path({flag!r} + "~").write_text(str(os.getpid()))
os.rename({flag!r} + "~", {flag!r})
time.sleep(600)
"""


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def notebooks(tmp_path, monkeypatch):
    folder = fill(tmp_path / "notebooks", {"00_index.py": INDEX, "01_first.py": CHAPTER})
    synchronise(chapters(fill(folder, {"contents.toml": CONTENTS})))
    monkeypatch.setattr(_reproduce, "NOTEBOOKS", folder)
    for part in ("_copy_manual", "write_reference"):  # they link to the real chapters
        monkeypatch.setattr(_site, part, lambda _: [])
    return folder


@pytest.fixture
def earlier(tmp_path):
    return fill(tmp_path / "out", {"html/index.html": "earlier", "tables/seed.csv": "earlier"})


def test_a_run_is_complete_and_repeats_byte_for_byte(notebooks, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    first, second = tmp_path / "a {b} é", tmp_path / "second"
    for out, jobs in [(first, "2"), (second, "1")]:
        assert main(["reproduce", "--out", str(out), "--seed=7", "--quick", "--jobs", jobs]) == 0
    assert contents(first) == contents(second)

    index, chapter = (nbformat.read(path, 4) for path in sorted(first.glob("*.ipynb")))
    assert index.cells[-1].outputs[0].text == "seed 7\n"  # so it ran last, in the same folder
    assert chapter.cells[-1].outputs[0].text.startswith("1 False")
    assert chapter.cells[3].source.splitlines()[1:] == ["seed = 7", "out = '.'"]
    for page in ("index.html", "01_first.html"):
        assert "not full size" in (first / "html" / page).read_text("utf-8")
    assert (first / "html/tables/seed.csv").read_text() == "seed 7"


@pytest.mark.parametrize("links", [True, False])
def test_a_chapter_reads_the_data_beside_it_which_is_not_published(
    notebooks, tmp_path, monkeypatch, links
):
    def refuse(*_, **__):
        raise OSError

    if not links:
        monkeypatch.setattr(Path, "symlink_to", refuse)
    monkeypatch.setattr(_site, "_run_sphinx", lambda _, built: built.mkdir() or [])
    data = {"mine.csv": "one", "more/mine.csv": "two"}
    reading = '# %%\nprint(open("mine.csv").read(), open("more/mine.csv").read())\n'
    fill(notebooks, data | {"02_second.py": reading})
    out = tmp_path / "out"
    assert main(["reproduce", "--out", str(out), "--only=2"]) == 0
    assert nbformat.read(out / "02_second.ipynb", 4).cells[-1].outputs[0].text == "one two\n"
    assert list(out.rglob("mine.csv")) == []
    assert {name: (notebooks / name).read_text() for name in data} == data


def test_a_fault_in_a_page_fails_a_whole_run(notebooks, earlier, monkeypatch, capsys):
    monkeypatch.setattr(_reproduce, "_run", lambda *_: {})
    monkeypatch.setattr(_reproduce, "write_site", lambda *_, **__: ["01_first.ipynb: broken link"])
    before = contents(earlier)
    assert main(["reproduce", "--out", str(earlier)]) == 1
    assert "broken link" in capsys.readouterr().err and contents(earlier) == before


def test_only_a_smaller_run_carries_the_notice():
    assert _reproduce._notice(False, 1000) is None
    assert _reproduce._notice(False, 5000) is None
    assert "999 replicates" in _reproduce._notice(False, 999)
    assert "not full size" in _reproduce._notice(True, 1000)


def test_a_failure_is_named_stops_the_others_and_changes_nothing(notebooks, earlier, capsys):
    flag = notebooks / "pid"
    failing = (
        f"# %%\nimport os, time\nwhile not os.path.exists({str(flag)!r}): time.sleep(0.05)\n\n"
        "# %%\nassert 1 > 2, 'the theorem is false'\n"
    )
    fill(notebooks, {"01_first.py": SLEEPER.format(flag=str(flag)), "02_second.py": failing})
    before = contents(earlier)
    assert main(["reproduce", "--out", str(earlier), "--jobs=2"]) == 1
    message = capsys.readouterr().err
    assert "02_second.py failed in cell 2" in message
    assert "AssertionError: the theorem is false" in message
    assert contents(earlier) == before
    assert has_ended(int(flag.read_text()))


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("how", ["SIGTERM", "SIGKILL", "closed terminal"])
def test_a_stopped_run_changes_nothing_and_leaves_no_kernel(notebooks, earlier, tmp_path, how):
    flag, temporary = notebooks / "pid", tmp_path / "temporary"
    fill(notebooks, {"01_first.py": SLEEPER.format(flag=str(flag))})
    temporary.mkdir()
    before = contents(earlier)
    script = (
        "import os, pathlib, signal, sys; os.login_tty(0);"
        "signal.signal(signal.SIGHUP, signal.SIG_DFL); from crossedlib.compendium import _cli;"
        "from crossedlib.compendium._commands import _reproduce as r;"
        "r.NOTEBOOKS = pathlib.Path(sys.argv[1]);"
        "sys.exit(_cli.main(['reproduce', '--out', sys.argv[2]]))"
    )
    command = [sys.executable, "-c", script, notebooks, earlier]
    terminal, line = (open(end, "rb") for end in os.openpty())  # noqa: SIM115
    with terminal, line:
        run = subprocess.Popen(command, stdin=line, env=os.environ | {"TMPDIR": str(temporary)})
        try:
            eventually(flag.exists)
            assert list(temporary.glob("crossedlib-*"))
        finally:
            terminal.close() if how == "closed terminal" else run.send_signal(getattr(signal, how))
        status = run.wait(120)
    assert contents(earlier) == before
    eventually(lambda: has_ended(int(flag.read_text())))
    if how != "SIGKILL":
        assert status in (130, 120)  # Python's own, when it cannot flush to a closed terminal
        assert list(temporary.iterdir()) == []


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_a_run_under_nohup_outlives_its_terminal(monkeypatch):
    monkeypatch.setattr(
        _reproduce, "reproduce", lambda *_, **__: signal.raise_signal(signal.SIGHUP)
    )
    previous = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        assert main(["reproduce"]) == 0
    finally:
        signal.signal(signal.SIGHUP, previous)


def test_a_dead_kernel_is_named(tmp_path):
    fill(tmp_path, {"dies.py": "# %%\nimport os\nos._exit(1)\n"})
    with pytest.raises(CrossedError, match="kernel of dies.py died"):
        execute(tmp_path / "dies.py", tmp_path, {})


def test_parameters_stay_values_and_the_users_jupyter_setup_is_ignored(tmp_path, monkeypatch):
    kernel = {"argv": ["no-such-python"], "display_name": "theirs", "language": "python"}
    source = (
        '# %% tags=["parameters"]\nlabel = ""\nmovies = None\n\n'
        '# %%\nimport os\nprint(ascii(label), os.path.isdir(movies), "theirs" in dir())\n\n'
        "# %%\nmovies\n\n# %%\nimport warnings\nwarnings.warn('careful')\n\n# %%\nobject()\n"
    )
    files = {
        "kernels/python3/kernel.json": json.dumps(kernel),
        "profile_default/startup/start.py": "theirs = 1",
        "chapter.py": source,
    }
    monkeypatch.setenv("JUPYTER_PATH", str(fill(tmp_path, files)))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    label = "\"'\\n\n{{x}} é $5 \U0001f600"
    parameters = {"label": label, "movies": Path("kernels")}
    notebook = execute(tmp_path / "chapter.py", tmp_path / "profile_default", parameters)
    assert notebook.cells[2].outputs[0].text == f"{label!a} True False\n"
    assert notebook.cells[1].source.endswith("movies = 'kernels'")
    path, warning, address = flaws(notebook)
    assert "kernels" in path and "careful" in warning and "at 0x" in address


@pytest.mark.parametrize("flag", ["--seed=-1", "--seed=x", "--replicates=1", "--jobs=0"])
def test_a_bad_number_is_refused(flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["reproduce", flag])
    assert f"argument {flag.split('=')[0]}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "notebooks/00_index.py/reports"], "is a file"),
        (["--out", "notebooks"], "holds the notebooks"),
        (["--only", "1", "--only", "7"], "no chapter 7. The chapters are 00_index, 01_first."),
        (["--movies", "nowhere"], "nowhere"),
        (["--movies", "notebooks"], "ratings"),
    ],
)
def test_a_bad_folder_is_refused_before_any_work(notebooks, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(notebooks.parent)
    monkeypatch.setattr(_reproduce, "_run", lambda *_: pytest.fail("work began"))
    assert main(["reproduce", *flags]) == 1
    assert message in capsys.readouterr().err
    assert os.listdir() == ["notebooks"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("place", ["notebook", "destination"])
def test_a_full_disk_gets_one_sentence(notebooks, earlier, monkeypatch, capsys, place):
    copy = shutil.copyfile

    def copy_until_full(source, destination, **options):
        if ".incoming-" in str(destination):
            Path("/dev/full").write_text("x")
        return copy(source, destination, **options)

    if place == "notebook":
        fill(notebooks, {"01_first.py": "# %%\nwith open('/dev/full', 'w') as f: f.write('x')"})
    else:
        monkeypatch.setattr(_reproduce, "_run", lambda _, to, *__: fill(to, {"a": "1"}) and {})
        monkeypatch.setattr(_reproduce, "write_site", lambda *_, **__: [])
        monkeypatch.setattr(shutil, "copyfile", copy_until_full)
    before = contents(earlier)
    assert main(["reproduce", "--out", str(earlier)]) == 1
    [line] = [line for line in capsys.readouterr().err.splitlines() if "Updated" not in line]
    assert line.startswith("crossedlib: The disk is full") and ". " not in line
    assert contents(earlier) == before


def test_an_edit_to_an_ipynb_is_what_runs_and_a_conflict_stops_the_run(
    notebooks, earlier, monkeypatch, capsys
):
    ran = []
    monkeypatch.setattr(_reproduce, "_run", lambda run, *_: ran.append(run[0].read_text()) or {})
    monkeypatch.setattr(_reproduce, "write_site", lambda *_, **__: [])
    source, notebook = notebooks / "01_first.py", notebooks / "01_first.ipynb"
    notebook.write_text(notebook.read_text().replace("seed = 1", "seed = 2"))
    assert main(["reproduce", "--out", str(earlier)]) == 0
    assert "seed = 2" in ran[0]
    ran.clear()

    for half, seed in [(source, "3"), (notebook, "4")]:
        half.write_text(half.read_text().replace("seed = 2", f"seed = {seed}"))
    assert main(["reproduce", "--out", str(earlier)]) == 1
    assert f"{source} and {notebook}" in capsys.readouterr().err and not ran
