"""The `crossedlib` command: its arguments, and how it reports a failure."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from crossedlib._errors import CrossedError
from crossedlib._launch import importing
from crossedlib._version import __version__
from crossedlib.compendium._build import load_nbformat_quickly
from crossedlib.compendium._commands._flags import add_analysis_flags, at_least, run_analysis
from crossedlib.compendium._commands._mishaps import explain, stopping_tidily
from crossedlib.compendium._commands._surroundings import print_readably, standard_environment


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return 0, or 1 after printing why it failed, or 130 if stopped."""
    print_readably()
    options = _parser().parse_args(arguments)
    try:
        with stopping_tidily(), standard_environment():
            with importing():
                load_nbformat_quickly()
            options.run(options)
    except (CrossedError, OSError) as error:
        print(f"crossedlib: {explain(error, options.out)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        with suppress(OSError):  # the terminal may be gone
            print("crossedlib: stopped.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="crossedlib", description="EBLUPs in two-way crossed mixed effect models."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    about = "run the simulation study and every notebook, and render the pages"
    reproduce = commands.add_parser("reproduce", help=about, description=f"{about.capitalize()}.")
    reproduce.set_defaults(run=_run_reproduce)
    add = reproduce.add_argument
    add("--out", type=Path, default="reports", metavar="DIR", help="where to write (%(default)s)")
    about = "rerun just this chapter, and refresh the site; repeatable"
    add("--only", type=at_least(0), action="append", default=[], metavar="N", help=about)
    add("--quick", action="store_true", help="run smaller simulations; the pages say so")
    add("--seed", type=at_least(0), default=2025, metavar="N", help="random seed (%(default)s)")
    add("--replicates", type=at_least(2), metavar="N", help="per scenario (1000; quick, 100)")
    add("--movies", type=Path, metavar="DIR", help="Kaggle's 'The Movies Dataset', unzipped")
    add("--jobs", type=at_least(1), metavar="N", help="processes at a time (one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run the study on this Dask cluster")

    about = "fit a model to your own table, and write a report"
    analyze = commands.add_parser("analyze", help=about, description=f"{about.capitalize()}.")
    analyze.set_defaults(run=run_analysis)
    add_analysis_flags(analyze)
    return parser


def _run_reproduce(options: argparse.Namespace) -> None:
    from crossedlib.compendium._commands._reproduce import reproduce

    page = reproduce(
        options.out,
        only=options.only,
        quick=options.quick,
        seed=options.seed,
        replicates=options.replicates,
        movies=options.movies,
        jobs=options.jobs,
        scheduler=options.scheduler,
    )
    print(f"Done. Open {page} in a browser.")
