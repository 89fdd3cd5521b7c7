"""Give the expressions in a formula the meaning that they have in R, where NumPy has another.

`translate` rewrites an expression so that it calls the functions below, and a `Scope` offers them
to formulaic. All of an expression's meaning is thus in its code, which a fit keeps.

A pickled fit therefore calls these functions by name. Never rename one, or change what it means:
add another. tests/released has a pickle that calls each.
"""

import ast
import builtins
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, C

from crossedlib._design._columns import spelt_values
from crossedlib._design._labels import locate
from crossedlib._errors import CrossedError, listing

_RENAMED = {"log": "_log", "exp10": "_exp10", "np.where": "ifelse"}
_ADVICE = {
    "factor": "Write C(x) for R's factor(x). A random term takes the bare column: (1|a).",
    "ordered": "Write C(x, Poly) for R's ordered(x).",
    "relevel": "Write C(f, Treatment('level')) for R's relevel(f, 'level').",
    "interaction": "Write f:g for R's interaction(f, g).",
    "ns": "Write cr(x, df=3, constraints='center') for a natural spline, as R's ns(x, 3).",
    "offset": "There are no offsets: subtract it from the response, as in y - z ~ x, and add it "
    "back to fitted values and predictions, which are then those of y - z.",
}


def translate(expression: str, categories: Mapping[str, pd.Index]) -> str:
    """An expression's code, to be run in a `Scope`. `categories` has the levels of each alias."""
    tree = ast.parse(expression, mode="eval").body
    literals = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
    texts = {literal for literal in literals if isinstance(literal, str)}
    # Labels such as "10" or "True" count as what they spell, unless they are compared as text.
    spelt = {alias for alias, levels in categories.items() if texts.isdisjoint(levels)}
    return ast.unparse(_Translator(set(categories), spelt).visit(tree))


class _Translator(ast.NodeTransformer):
    def __init__(self, categories: set[str], spelt: set[str]) -> None:
        self.categories, self.spelt = categories, spelt

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return _call("_spelt", node) if node.id in self.spelt else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if node.attr in ("str", "cat") else self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        operand = "_truth" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "_number"
        left, right = (_call(operand, self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = "_truth" if isinstance(node.op, ast.Invert) else "_number"
        return ast.UnaryOp(node.op, _call(operand, self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [node.left, *node.comparators]
        if len(sides) == 2 and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            category, other = sides if self._is_category(node.left) else reversed(sides)
            has_column = any(isinstance(part, ast.Name) for part in ast.walk(other))
            if self._is_category(category) and has_column:
                if not self._is_category(other):
                    other = _call("_defined", self.visit(other))
                return ast.Compare(_call("_same", category, other), node.ops, [ast.Constant(True)])
        left, *right = (_call("_defined", self.visit(s)) for s in sides)
        return ast.Compare(left, node.ops, right)

    def _is_category(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and node.id in self.categories

    def visit_Call(self, node: ast.Call) -> ast.expr:
        source, name = ast.unparse(node), ast.unparse(node.func)
        name = _RENAMED.get(name, name)
        if name in ("C", "I") and node.args:
            if not isinstance(node.args[0], ast.Name):
                node.args[0] = self.visit(node.args[0])
            return node
        _check_call(name, node)
        self.generic_visit(node)
        if name.isidentifier():
            node.func = ast.Name(name)
        if name.isidentifier() or name.startswith("np."):  # NumPy would add booleans as "or"
            node.args = [_call("_number", argument) for argument in node.args]
        if name in _FUNCTIONS or name in TRANSFORMS:
            return node
        return _call("_remembered", node, ast.Constant(re.sub(r"['\"\\]", "", source)))


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), list(arguments), [])


def _check_call(name: str, call: ast.Call) -> None:
    function = _FUNCTIONS.get(name) or TRANSFORMS.get(name) or getattr(builtins, name, None)
    if name.isidentifier() and function is None:
        raise CrossedError(
            _ADVICE.get(name)
            or f"Cannot evaluate {name}(): a formula does not know that function. NumPy's are "
            "there under np, as in np.tanh(x). For any other, compute a column and name that."
        )
    if name.startswith("np."):
        function = getattr(np, name.removeprefix("np."), None)
    if isinstance(function, np.ufunc) and len(call.args) > function.nin:  # NumPy would write to it
        raise CrossedError(f"{name}() has too many arguments. For a base, write log(x, base).")


@dataclass
class Scope:
    """What translated code can call. One serves a fit, and a new one each prediction.

    `probe` has the places of a few fitted records, which go along with new data. A call whose
    values for them change is not a function of one record at a time.
    """

    n: int
    probe: np.ndarray
    memory: dict[str, Any]  # by call: its one value for all records, or its values on the probe
    booleans: set[int] = field(default_factory=set)  # the variables that proved to be booleans

    def functions(self) -> dict[str, Any]:
        """The context for formulaic. Pickled fits call `_settled` and `_remembered` by name."""
        return _FUNCTIONS | {"_settled": self._settled, "_remembered": self._remembered}

    def _settled(self, value: Any, variable: int) -> Any:
        """A variable's final value, with its kind beyond doubt."""
        if isinstance(value, FactorValues):
            return value
        if _dtype_kind(value) == "b":
            self.booleans.add(variable)
        return _category(value) if _dtype_kind(value) in ("O", "U") else _number(value)

    def _remembered(self, value: Any, call: str) -> Any:
        """A summary such as np.median(x) keeps the value that it had in the fit."""
        if not (np.isscalar(value) or isinstance(value, np.ndarray | pd.Series)):
            return value
        by_record = np.shape(value)[:1] == (self.n,)
        now: Any = np.asarray(value)[self.probe] if by_record else value
        was_by_record, then = self.memory.setdefault(call, (by_record, now))
        if not was_by_record:
            return then
        if not by_record or not agree(now, then):
            raise whole_column(call)
        return value


def agree(now: np.ndarray, then: np.ndarray) -> bool:
    """Whether two computations gave the same values, to rounding error."""
    if then.dtype.kind != "f":
        return pd.DataFrame(now).equals(pd.DataFrame(then))
    size = np.abs(then[np.isfinite(then)]).max(initial=0)
    return np.allclose(now, then, rtol=1e-9, atol=1e-9 * size, equal_nan=True)


def whole_column(term: str) -> CrossedError:
    """The refusal to predict from a term that looks at other records."""
    return CrossedError(
        f"{term} depends on the whole column, so new data would change it. Make it a column of "
        "the data, and fit again."
    )


def _dtype_kind(value: Any) -> str | None:
    return getattr(getattr(value, "dtype", None), "kind", None)


def _number(value: Any) -> Any:
    return value.astype(float) if _dtype_kind(value) == "b" else value


def _truth(value: Any) -> Any:
    if _dtype_kind(value) != "b" and not isinstance(value, bool):
        raise CrossedError(
            "'&', '|' and '~' take booleans, and bind more tightly than in R. Put each "
            "comparison in brackets, as in (x > 6) & (z > 5)."
        )
    return value


def _defined(value: Any) -> Any:
    """NumPy would make a comparison with NaN false, where R makes it missing."""
    if _dtype_kind(value) == "f" and np.isnan(value).any():
        raise CrossedError(
            "A comparison in the formula meets a value that is undefined, such as the log of a "
            "negative number. Compute it as a column, and say there what such records are to be."
        )
    return value


def _spelt(category: pd.Series) -> pd.Series:
    values = spelt_values(category.cat.categories)
    return category if values is None else pd.Series(values[category.cat.codes])


def _same(category: pd.Series, other: Any) -> pd.Series:
    """Whether each record has one label in both. pandas asks that they have all the same levels."""
    return category.cat.codes == locate(category.cat.categories, pd.Series(other, category.index))


def _ifelse(test: Any, yes: Any, no: Any) -> np.ndarray:
    if _dtype_kind(test) in ("O", "U"):
        raise CrossedError("A category is neither true nor false: compare it, as in f == 'yes'.")
    return np.where(test, yes, no)


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _category(data: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's C, which here refuses a value that it would code as the baseline."""
    marked = C(data, *arguments, **options)

    def encoder(values: Any, **how: Any) -> Any:
        found = pd.Series(data).unique()
        known = options.get("levels", how["encoder_state"].get("categories"))
        known = set(found if known is None else known)
        if strange := [value for value in found if pd.isna(value) or value not in known]:
            raise CrossedError(
                f"A category in the formula takes the value {listing(strange)}, which is not one "
                "of its levels."
            )
        return marked.__formulaic_metadata__.encoder(values, **how)

    return FactorValues(marked, encoder=encoder)


_FUNCTIONS: dict[str, Any] = {  # pickled fits call these by their keys
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "floor", "sign")},
    **{"sin": np.sin, "cos": np.cos, "tan": np.tan, "ceiling": np.ceil},
    **{"pmin": np.minimum, "pmax": np.maximum, "ifelse": _ifelse},
    **{"C": _category, "_two_levels": lambda value: _category(value, levels=[False, True])},
    **{"_log": _log, "_exp10": lambda x: np.power(10.0, x)},
    **{"_number": _number, "_truth": _truth, "_defined": _defined, "_spelt": _spelt},
    "_same": _same,
}
