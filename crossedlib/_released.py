"""Where release 1 kept its private names. Its pickles, and copies of its chapters, still ask there.

Importing `crossedlib` registers these old homes. A name that the chapters showed leads to today's
code. A class that only a pickle asks for is a `Relic`, from which `_results._state` takes the data.
"""

import sys
from types import ModuleType
from typing import Any, Self

from crossedlib._estimator._complete import CompletePoint
from crossedlib._estimator._jet import bilinear
from crossedlib._mse._lsw import left_out
from crossedlib._results._fitted import Fit


class Relic:
    """An old object's attributes, or an old tuple's `fields`, with no behaviour."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> Self:
        relic = super().__new__(cls)
        relic.fields = fields
        return relic


class _ShownPoint(Relic):
    """Chapter 1 shows this class's `solution`, and a used fit's pickle asks for its `_errors`."""

    solution = CompletePoint.solution
    _errors = CompletePoint.errors


_OLD_HOMES: dict[str, dict[str, Any]] = {
    "_basis": {"Basis": Relic},
    "_complete": {"CompleteEngine": Relic, "CompletePoint": _ShownPoint},
    "_design": {"Design": Relic},
    "_fixed": {"FixedPart": Relic},
    "_formula": {"Formula": Relic},
    "_incomplete": {"IncompletePoint": Relic},
    "_jet": {"Jet": Relic, "bilinear": bilinear},
    "_layout": {"Layout": Relic},
    "_likelihood": {"Solution": Relic},
    "_lsw": {"left_out": left_out},
    "_mse": {"Estimate": Relic},
    "_results": {"Fit": Fit},
    "_schur": {"Elimination": Relic, "IncompleteErrors": Relic},
    "_table": {"LevelCovariates": Relic, "Table": Relic},
}


def register() -> None:
    """Make each old name importable, adding to any module that has its old home's name."""
    for home, names in _OLD_HOMES.items():
        module = sys.modules.setdefault(f"crossedlib.{home}", ModuleType(f"crossedlib.{home}"))
        vars(module).update(names)
