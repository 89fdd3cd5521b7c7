"""`read_table` beside `pandas.read_csv`: its time on a plain file, and its memory at the limit.

The memory is extrapolated. Each kind of file is made to fill a small limit, and what reading it
adds to the process's peak is scaled up to the default limit. `memory(path, mb=1500)` measures it.
"""

import functools
import gzip
import inspect
import multiprocessing
import resource
import tempfile
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from large_file import FULL_SIZE, write_ratings

import crossedlib as cl

LIMIT = inspect.signature(cl.read_table).parameters["max_mb"].default


def apart(function, *arguments, first=list, **options):
    """The CPU seconds that a call takes in a process of its own, and the GB that it adds.

    `first` is called before the count starts, so that loading the libraries is not scaled up.
    """

    def call():
        warnings.simplefilter("ignore")
        first()
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        start = time.process_time()
        function(*arguments, **options)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        result.put((time.process_time() - start, (peak - before) * 1024 / 1e9))

    fork = multiprocessing.get_context("fork")
    result, process = fork.SimpleQueue(), fork.Process(target=call)
    process.start()
    process.join()
    assert process.exitcode == 0
    return result.get()


def records(n):
    """Two ids and a measurement, of nine characters each."""
    rng = np.random.default_rng(0)
    a, b = (rng.integers(10**8, 10**8 + levels, n).tolist() for levels in (n // 10 + 1, 1000))
    return zip(a, b, (f"{y:.7f}" for y in rng.uniform(1, 9, n).tolist()), strict=True)


def text(header, line, end="\n"):
    def write(path, n):
        lines = (line.format(*record, k=k) + end for k, record in enumerate(records(n)))
        path.write_text(header + end + "".join(lines), "utf-8", newline="")

    return write


def grid(width):
    def write(path, n):
        values = np.random.default_rng(0).uniform(1, 9, (n, width))
        lines = (f"{k}" + (",%.7f" * width) % tuple(row) for k, row in enumerate(values.tolist()))
        path.write_text("\n".join([",".join(map(str, range(width + 1))), *lines]))

    return write


def columns(path, n):
    path.write_text(",".join(f"c{k}" for k in range(n)) + ("\n" + ",".join("1" * n)) * 2)


def huge_cells(path, n):
    path.write_text("a,y\n" + "".join(f'"🍷{k}{"x" * n}",{k}\n' for k in range(10)), "utf-8")


def workbook(path, n):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    sheet.append(["a", "b", "y"])
    for a, b, y in records(n):
        sheet.append([f"s{a}", b, float(y)])
    book.save(path)


def parquet(path, n):
    pd.DataFrame(records(n), columns=[*"aby"]).astype({"y": float}).to_parquet(path)


KINDS = {  # how to write n lines or so, what each counts towards the limit, and how to read them
    "commas": (text("a,b,y", "{},{},{}"), 30, {}),
    "spaces that align": (text("a b y", "{}  {}  {}"), 32, {}),
    "quotes over two lines": (text("a,b,y", '{},"x\n{}",{}'), 34, {}),
    "an emoji, and CR LF": (text("a,b,🍷", "{},{},{}", "\r\n"), 31, {}),
    "R's row names": (text("a,b,y", '"{k}",{},{},{}'), 40, {}),
    "one character a cell": (text("a,b,y", "u,1,2"), 30, {}),
    "one column": (text("y", "{2}{0}{1}"), 30, {}),
    "labels that all differ": (text("a,b,y", "a{k:08},b{k:08},c{k:08}"), 30, {}),
    "columns by the thousand": (columns, 1030, {}),
    "ten huge cells": (huge_cells, 10, {}),
    "a grid of 500 columns": (grid(500), 7300, {"wide": True}),
    "a grid of 3 columns": (grid(3), 44, {"wide": True}),
    "a workbook": (workbook, 170, {}),
    "Parquet": (parquet, 30, {"labels": ["a", "b"], "missing": -999}),
}


def packed(path, mb):
    path.write_bytes(gzip.compress(b"1,2,3\n" * 200_000) * mb)


def refuse(path, **options):
    with pytest.raises(cl.CrossedError, match="size limit"):
        cl.read_table(path, **options)


def speed(path, lines=4_000_000):
    apart(write_ratings, path, lines / FULL_SIZE[2])
    readers = {
        "pandas.read_csv": lambda: pd.read_csv(path),
        "read_table": lambda: cl.read_table(path),
        "read_table, ids as labels": lambda: cl.read_table(path, labels=["userId", "movieId"]),
    }
    best = np.min([list(map(apart, readers.values())) for _ in range(3)], axis=0)
    print(f"{lines:,} ratings in {path.stat().st_size / 1e6:.0f} MB, the best of three runs")
    for name, (seconds, gb) in zip(readers, best, strict=True):
        print(f"  {name}: {seconds:.2f} s, {seconds / best[0, 0]:.1f} times pandas; {gb:.2f} GB")


def memory(path, mb=60, kinds=KINDS):
    print(f"Memory at the limit of {LIMIT} MB, scaled from files that fill one of {mb} MB")
    for name in kinds:
        write, counted, options = KINDS[name]
        apart(write, path, int(0.99 * mb * 1e6 / counted))
        apart(write, small := path.with_name("small"), 20)
        first = functools.partial(cl.read_table, small, **options)
        seconds, gb = apart(cl.read_table, path, first=first, max_mb=mb, **options)
        apart(refuse, path, max_mb=0.9 * mb, **options)  # so the file does fill the limit
        print(f"  {name}: {gb * LIMIT / mb:.1f} GB, {seconds * LIMIT / mb:.0f} s", flush=True)


def many_columns(path):
    print("30 lines of 20,000 columns, the best of three runs")
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.uniform(1, 9, (30, 20_000)).round(2)).add_prefix("c")
    words = pd.DataFrame(rng.choice(["AA", "AB", "BB"], numbers.shape)).add_prefix("c")
    for name, table, wide in [
        ("numbers", numbers, False),
        ("numbers, as a grid", numbers, True),
        ("labels", words, False),
    ]:
        table.to_csv(path)
        runs = [(apart(pd.read_csv, path), apart(cl.read_table, path, wide=wide)) for _ in range(3)]
        theirs, ours = np.min(runs, axis=0)[:, 0]
        print(f"  {name}: {ours:.1f} s, {ours / theirs:.1f} times pandas", flush=True)


def endless(piece, mb, header=b""):
    def write(path):
        path.write_bytes(gzip.compress(header) + gzip.compress(piece * (10**6 // len(piece))) * mb)

    return write


def blanks(columns, rows):
    """A workbook of 20 records, under which these columns of so many rows are only formatted."""

    def write(path):
        workbook(small := path.with_name("small"), 20)
        row = '<row r="{0}">' + "".join(f'<c r="{c}{{0}}" s="0"/>' for c in columns) + "</row>"
        end = "".join(map(row.format, range(22, 22 + rows))).encode() + b"</sheetData>"
        with zipfile.ZipFile(small) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for member in old.namelist():
                new.writestr(member, old.read(member).replace(b"</sheetData>", end))

    return write


SWOLLEN = {
    "a gzip of one line of 1,000 MB": endless(b"x", 1000),
    "a gzip of one line of 140 MB": endless(b"x", 140),
    "a gzip of a header and 70 million cells": endless(b"1,", 140, b"a,y\n"),
    "a workbook with 20,000 formatted blanks in its last column": blanks(["XFD"], 20_000),
    "a workbook with 5 million formatted blanks": blanks("ABCDEFGHIJ", 500_000),
}


def capped(path):
    """Read or refuse, with 1 GB of address space beyond what the process has."""
    held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (held + 10**9, held + 10**9))
    try:
        print(f"  read {len(cl.read_table(path))} records", end="", flush=True)
    except cl.CrossedError:
        print("  refused", end="", flush=True)


def swollen(path):
    print("Small files that unpack to a great deal, under a cap of 1 GB", flush=True)
    for name, write in SWOLLEN.items():
        apart(write, path)
        print(" in {:.1f} s and {:.2f} GB: {}".format(*apart(capped, path), name), flush=True)


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        speed(path)
        many_columns(path)
        swollen(path)
        memory(path)
        apart(packed, path, LIMIT)
        print("A gzip file over the limit: {:.1f} s, {:.2f} GB".format(*apart(refuse, path)))
