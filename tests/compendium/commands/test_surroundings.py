"""The command's results do not depend on the user's settings, working folder or terminal."""

import errno
import io
import os
import signal
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from folders import contents, eventually, fill

from crossedlib import CrossedError
from crossedlib.compendium._build._publish import check_writable, publish
from crossedlib.compendium._cli import main
from crossedlib.compendium._commands import _reproduce

SCRIPT = [Path(sysconfig.get_path("scripts")) / "crossedlib"]
MODULE = [sys.executable, "-m", "crossedlib"]
ANALYZE = ["analyze", "scores.csv", "--formula", "y ~ (1|a) + (1|b)", "--rank", "a"]
STUDY = ["reproduce", "--only", "6", "--quick", "--jobs", "2"]
RECORDS = [f"a{i},b{j},{i - j + i * j % 5 / 3:.2f}\n" for i in range(8) for j in range(5)]
SCORES = {"scores.csv": "".join(["a,b,y\n", "a0,b5,\n", *RECORDS])}  # the blank gets a warning
LARGE = {"scores.csv": "".join(["a,b,y\n", *RECORDS * 300])}  # enough to be given a kernel
DARK = "text.color: white\naxes.facecolor: black\ntext.usetex: True\nno.such.key: 1\n"
posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def hostile(folder):
    """Fill a working folder with all that could interfere, and return variables to match."""
    scripts = dict.fromkeys(["random.py", "numpy.py", "joblib.py", "start.py"], "1 / 0")
    styles = ["matplotlibrc", "rc", "config/matplotlibrc", "config/stylelib/dark.mplstyle"]
    fill(folder, scripts | dict.fromkeys(styles, DARK))
    return os.environ | {
        "IPYTHONDIR": str(folder / "rc"),
        "VIRTUAL_ENV": str(folder / "config"),
        "MATPLOTLIBRC": str(folder / "rc"),
        "MPLBACKEND": "no such backend",
        "MPLCONFIGDIR": str(folder / "config"),
        "PYTHONHASHSEED": "1",
        "PYTHONIOENCODING": "ascii",
        "PYTHONOPTIMIZE": "2",
        "PYTHONSTARTUP": str(folder / "start.py"),
        "PYTHONWARNINGS": "error",
    }


def run(command, folder, environment=None):
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode(), done.stderr.decode()


def test_an_analysis_is_the_same_in_any_surroundings(tmp_path):
    calm, rough = (fill(tmp_path / name, SCORES) for name in ("calm", "rough"))
    said, warned = run([*SCRIPT, *ANALYZE, "--out=結"], calm, os.environ | {"PYTHONUTF8": "1"})
    plain = run([*MODULE, *ANALYZE, "--out=結"], rough, hostile(rough))
    assert contents(rough / "結") == contents(calm / "結")
    assert "−" in said and "Dropped 1" in warned
    respelt = str.maketrans({"−": "-", "“": '"', "”": '"', "結": r"\u7d50"})
    assert plain == (said.translate(respelt), warned.translate(respelt))


@pytest.mark.slow
def test_the_study_a_chapter_and_the_site_are_the_same_in_any_surroundings(tmp_path):
    calm, rough = (fill(tmp_path / name, SCORES) for name in ("calm", "rough"))
    run([*SCRIPT, *STUDY, "--replicates=20"], calm)
    _, said = run([*SCRIPT, *STUDY, "--replicates=20"], rough, hostile(rough))
    assert contents(rough / "reports") == contents(calm / "reports")
    assert [line for line in said.splitlines() if not line.startswith(("Ran ", "Updated "))] == []


def test_a_refusal_is_readable_on_a_narrow_stream_and_the_environment_is_put_back(monkeypatch):
    def refuse(*_, **__):
        raise CrossedError("−1 ± 2 … é 結")

    stream = io.TextIOWrapper(io.BytesIO(), "latin-1", newline="\n", write_through=True)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_reproduce, "reproduce", refuse)
    monkeypatch.setenv("PYTHONSTARTUP", "mine.py")
    before = dict(os.environ)
    assert main(["reproduce"]) == 1
    assert stream.buffer.getvalue().decode("latin-1") == "crossedlib: -1 ± 2 ... é \\u7d50\n"
    assert os.environ == before


def start(command, folder, **variables):
    """In a group of its own that hears Ctrl-C, as a shell's foreground job is."""
    return psutil.Popen(
        command,
        cwd=folder,
        env=os.environ | variables,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@posix
@pytest.mark.parametrize(
    "program",
    [SCRIPT, MODULE, [sys.executable, "-mcrossedlib"], [sys.executable, "-c", "import crossedlib"]],
)
def test_ctrl_c_during_the_imports_is_silent_for_the_command_alone(tmp_path, program):
    fill(tmp_path, {"path/numpy.py": "import signal\nsignal.raise_signal(signal.SIGINT)"})
    command = start([*program, "reproduce"], tmp_path, PYTHONPATH=str(tmp_path / "path"))
    said = command.communicate()[1]
    assert command.returncode == -signal.SIGINT
    assert ("KeyboardInterrupt" in said) if "-c" in program else (said == "")


@posix
def test_ctrl_c_that_an_import_disguises_is_still_a_stop(monkeypatch, capsys):
    def as_an_extension_does(*_, **__):
        try:
            signal.raise_signal(signal.SIGTERM)
        except KeyboardInterrupt:
            raise ImportError("initialization failed") from None

    monkeypatch.setattr(_reproduce, "reproduce", as_an_extension_does)
    assert main(["reproduce"]) == 130
    assert capsys.readouterr().err == "crossedlib: stopped.\n"


@posix
@pytest.mark.parametrize(("arguments", "child"), [(ANALYZE, "ipykernel"), (STUDY, "popen_loky")])
def test_ctrl_c_as_a_kernel_or_a_worker_starts_leaves_nothing(tmp_path, arguments, child):
    def starting():
        with suppress(psutil.Error):
            children = [p for p in command.children() if child in " ".join(p.cmdline())]
            return [p for p in children if p.cpu_times().user > 0.2]

    temporary = tmp_path / "temporary"
    temporary.mkdir()
    command = start([*SCRIPT, *arguments, "--out=out"], fill(tmp_path, LARGE), TMPDIR=temporary)
    eventually(starting)
    children = starting()
    os.killpg(command.pid, signal.SIGINT)
    assert command.communicate()[1] == "crossedlib: stopped.\n" and command.returncode == 130
    assert not psutil.wait_procs(children, timeout=60)[1]
    assert not any(temporary.iterdir()) and not (tmp_path / "out").exists()


@posix
def test_ctrl_c_in_a_cell_of_the_command_s_own_process_leaves_nothing(tmp_path):
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    command = start([*SCRIPT, *ANALYZE, "--out=out"], fill(tmp_path, SCORES), TMPDIR=temporary)
    eventually(lambda: list(temporary.glob("*/tables")))  # which the notebook makes
    assert not command.children()
    os.killpg(command.pid, signal.SIGINT)
    assert command.communicate()[1] == "crossedlib: stopped.\n" and command.returncode == 130
    assert not any(temporary.iterdir()) and not (tmp_path / "out").exists()


def test_a_denied_folder_is_tried_once_and_no_file_passes_through_a_private_one(
    tmp_path, monkeypatch
):
    def mkdir(path, mode=0o777):
        modes.append(mode)
        if Path(path).parent == denied:
            raise PermissionError(errno.EACCES, "Access is denied")
        make(path, mode)

    denied, make, modes = fill(tmp_path / "denied", {"a": "1"}), os.mkdir, []
    monkeypatch.setattr(os, "mkdir", mkdir)
    with pytest.raises(CrossedError, match="Access is denied"):
        check_writable(denied)
    assert len(modes) == 1
    publish(denied, tmp_path / "out")
    assert set(modes) == {0o777}  # on Windows, 0o700 shuts out everyone but the owner


@pytest.mark.parametrize("out", ["out", ".", "../up"])
def test_a_failed_move_into_a_relative_folder_names_the_file(tmp_path, monkeypatch, out):
    def deny(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.chdir(fill(tmp_path / "here", SCORES))
    monkeypatch.setattr(os, "replace", deny)
    with pytest.raises(CrossedError) as refusal:
        publish(fill(tmp_path / "new", {"a.html": "1"}), Path(out))
    assert str(refusal.value).startswith(f"Cannot replace {Path(out, 'a.html')}: Access is denied")
