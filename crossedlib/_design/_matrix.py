"""Have formulaic make a model matrix, from safe names and settled types, and name its columns."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaParsingError
from formulaic.parser.types import Factor, Term

from crossedlib._design._expressions import Scope, agree, translate, whole_column
from crossedlib._design._formula import expand
from crossedlib._design._names import disguise
from crossedlib._errors import CrossedError

_PROBE = 8  # records
_COPIES_OF_X, _SQUARE_MATRICES = 3, 3  # the least that a fit was measured to hold at once


@dataclass(frozen=True)
class Recipe:
    """All that is needed to make the same columns from other records.

    A variable is one operand of a term, such as f or log(x) in f:log(x). formulaic says "factor".
    """

    spec: Any  # formulaic's terms, codings and the state of its transforms
    aliases: dict[str, str]  # by the column's name
    shown: dict[str, str]  # the user's spelling, by a variable's code or an alias
    booleans: list[str]  # the code of the variables that are booleans
    memory: dict[str, Any]  # that of the fit's `Scope`
    probe: pd.DataFrame  # a few of the fitted records
    probe_X: np.ndarray  # and their lines of X'

    @classmethod
    def learn(
        cls, code: str, columns: Mapping[str, Any], n: int, shown: str | None = None
    ) -> tuple[Self, np.ndarray]:
        """The recipe for some terms, and X' for the n records that it learns from."""
        safe = disguise(code)
        names = {alias: name for name, alias in safe.aliases.items()}
        frame = _frame(columns, safe.aliases, n)
        scope = Scope(n, np.linspace(0, n - 1, _PROBE).astype(int), {})
        with _explained(shown or code, names):
            terms = expand(safe.text)
            _check_room(terms, frame)
            variables = list(dict.fromkeys(v for term in terms for v in _variables(term)))
            codes = {v: _code(v, number, frame) for number, v in enumerate(variables)}
            X = _materialise(terms, codes, frame, scope)

            # A boolean has two levels. Coding it as 0 and 1 mostly gives the same model with
            # plainer names, but gives a smaller one in 0 + flag or x:flag.
            booleans = [variables[number] for number in sorted(scope.booleans)]
            discrete = [v for v in codes if v in booleans or _is_category(X.model_spec, codes[v])]
            if both := _with_both_levels(terms, booleans, discrete):
                as_levels = codes | {v: f"_two_levels({_translated(v, frame)})" for v in both}
                wider = _materialise(terms, as_levels, frame, scope)
                if wider.shape[1] > X.shape[1]:
                    X, codes = wider, as_levels
            lines = np.asarray(X, dtype=float).T

        recipe = cls(
            spec=X.model_spec,
            aliases=safe.aliases,
            shown={codes[v]: _replace(v, names) for v in variables} | names,
            booleans=[codes[v] for v in booleans],
            memory=scope.memory,
            probe=frame.iloc[scope.probe],
            probe_X=lines[:, scope.probe],
        )
        return recipe, lines

    def repeat(self, columns: Mapping[str, Any], n: int) -> np.ndarray:
        """X' for n other records."""
        k, new = len(self.probe), _frame(columns, self.aliases, n)
        mixed = [alias for alias in new if new[alias].dtype != self.probe[alias].dtype]
        probe = self.probe.astype({alias: new[alias].dtype for alias in mixed})
        frame = pd.concat([probe, new], ignore_index=True)
        scope = Scope(k + n, np.arange(k), dict(self.memory))
        with _explained("the formula", self.shown):
            lines = np.asarray(self.spec.get_model_matrix(frame, scope.functions()), float).T
        for name, now, then in zip(self.names, lines[:, :k], self.probe_X, strict=True):
            if not agree(now, then):
                raise whole_column(name)
        return lines[:, k:]

    def is_yes_or_no(self, code: str) -> bool:
        """Whether a variable is a boolean, or C() of one."""
        levels = self.spec.encoder_state.get(code, (None, {}))[1].get("categories", [])
        return code in self.booleans or list(map(str, levels)) == ["False", "True"]

    def truth(self, code: str, columns: Mapping[str, Any], n: int) -> np.ndarray:
        """The values of such a variable, for the n records that were learnt from."""
        term = Term([Factor(code, eval_method="python")])
        scope = Scope(n, np.arange(0), {})
        with _explained("the formula", self.shown):
            X = _materialise([term], {}, _frame(columns, self.aliases, n), scope)
        return np.asarray(X)[:, -1] == 1

    @property
    def names(self) -> list[str]:
        """The names of X's columns."""
        return [self.spelt(name) for name in self.spec.column_names]

    def structure(self) -> list[tuple[list[int], dict[str, bool]]]:
        """For each term, the places of its columns and, by code, whether a variable is numeric."""

        def is_numeric(code: str) -> bool:
            return not (code in self.booleans or _is_category(self.spec, code))

        return [
            (places, {code: is_numeric(code) for code in _variables(term)})
            for term, places in self.spec.term_indices.items()
        ]

    def only_compared(self, name: str) -> bool:
        """Whether a category is only compared with other columns, so that any label will do."""
        codes = " ".join(code for term in self.spec.term_indices for code in _variables(term))
        alias = re.escape(self.aliases[name])
        compared = re.findall(rf"\b_same\((?:\w+, )?{alias}\b(?=[,)])", codes)
        uses = len(re.findall(rf"\b{alias}\b", codes))
        return 0 < len(compared) == uses

    def spelt(self, code: str) -> str:
        """Some code, as the user wrote it."""
        return _replace(code, self.shown)


def _frame(columns: Mapping[str, Any], aliases: Mapping[str, str], n: int) -> pd.DataFrame:
    safe = {aliases[name]: values for name, values in columns.items()}
    return pd.DataFrame(safe, index=pd.RangeIndex(n), copy=False)


def _variables(term: Term) -> list[str]:
    return [f.expr for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL]


def _check_room(terms: list[Term], frame: pd.DataFrame) -> None:
    """Refuse categories so many that the fit could not have its memory, before X is made."""

    def width(variable: str) -> int:
        alias = re.sub(r"^C\((\w+).*", r"\1", variable)
        is_category = alias in frame and frame[alias].dtype.kind == "O"
        return len(frame[alias].cat.categories) - 1 if is_category else 1

    widths = {term: math.prod(map(width, _variables(term))) for term in terms}
    n, p = len(frame), sum(widths.values())
    size = 8 * p * (_COPIES_OF_X * n + _SQUARE_MATRICES * min(n, p))
    try:
        np.empty(size, np.uint8)  # which asks for the memory, and touches none of it
    except (MemoryError, ValueError):
        raise CrossedError(
            f"With {p:,} fixed effects and {n:,} records, the fit needs at least {size / 1e9:,.1f} "
            f"GB of memory, which it cannot have. Merge the categories of "
            f"{max(terms, key=widths.__getitem__)}, or drop that term."
        ) from None


def _code(variable: str, number: int, frame: pd.DataFrame) -> str:
    """What formulaic evaluates for a variable."""
    if variable in frame and frame[variable].dtype.kind != "b":
        return variable
    return f"_settled({_translated(variable, frame)}, {number})"


def _translated(variable: str, frame: pd.DataFrame) -> str:
    types: Any = frame.dtypes.items()
    return translate(variable, {alias: t.categories for alias, t in types if t.kind == "O"})


def _is_category(spec: Any, code: str) -> bool:
    return spec.encoder_state.get(code, [None])[0] is Factor.Kind.CATEGORICAL


def _with_both_levels(terms: list[Term], booleans: list[str], discrete: list[str]) -> set[str]:
    """The booleans to which R gives a column for each level, in some term.

    It does so if no earlier term contains the rest of that term. With no intercept, it also does so
    for the first of the `discrete` variables, which are the booleans and the categories.
    """
    sets = [set(_variables(term)) for term in terms]
    found = set() if set() in sets else set(discrete[:1]).intersection(booleans)
    for place, term in enumerate(sets):
        for boolean in term.intersection(booleans):
            rest = term - {boolean}
            if rest and not any(rest <= earlier for earlier in sets[:place]):
                found.add(boolean)
    return found


def _materialise(
    terms: list[Term], codes: Mapping[str, str], frame: pd.DataFrame, scope: Scope
) -> Any:
    def recoded(factor: Factor) -> Factor:
        code = codes.get(factor.expr, factor.expr)
        return Factor(code, eval_method=factor.eval_method if code == factor.expr else "python")

    formula = SimpleFormula([Term(map(recoded, term.factors)) for term in terms])
    spec = ModelSpec(formula=formula, output="numpy", na_action="ignore")  # type: ignore[arg-type]
    return spec.get_model_matrix(frame, scope.functions())


def _replace(text: str, replacements: Mapping[str, str]) -> str:
    """Make all the replacements in one pass, so that none is applied to another's result."""
    pattern = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(pattern, lambda match: replacements[match[0]], text) if pattern else text


@contextmanager
def _explained(what: str, shown: Mapping[str, str]) -> Iterator[None]:
    """Turn any failure into a `CrossedError`, in the user's own names."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # a formula is code, and may raise anything
        cause = error.__cause__ or error
        message = _replace(str(cause).partition("\n")[0], shown)
        if isinstance(cause, FormulaParsingError | SyntaxError):
            message = (
                f"Cannot read {what}: {message} A name that is a number, or has spaces or "
                "punctuation, goes in backticks. Inside a function's brackets, write Python."
            )
        elif message.startswith("The truth value"):
            message = (
                f"Cannot evaluate {what} record by record. Write &, | and ~ for and, or and not, "
                "as in (1 < x) & (x < 5), and pmin and pmax for min and max."
            )
        elif message.startswith("Unordered Categoricals"):
            message = (
                f"Cannot evaluate {what}: categories have no order. Compare them with == or !=, "
                "or make a column of numbers."
            )
        elif isinstance(cause, MemoryError):
            raise cause from None
        elif not isinstance(cause, CrossedError):
            message = f"Cannot evaluate {what}: {message}"
        raise CrossedError(message) from error
