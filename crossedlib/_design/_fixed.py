"""The fixed part of a formula: from settled columns to the matrix X, now and for new data.

Bare numbers need no help. Anything else goes through `_matrix`, and so through formulaic, which
takes longer to load and to run than a small fit does.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from crossedlib._design._columns import Kind
from crossedlib._design._labels import Levels, locate, warn_of_lookalikes, warn_of_near_misses
from crossedlib._design._names import disguise, split
from crossedlib._errors import CrossedError, listing, warn

if TYPE_CHECKING:
    from crossedlib._design._matrix import Recipe


class FixedTerm(NamedTuple):
    """One term of the formula, such as f:x, which may have several columns."""

    name: str
    columns: list[int]  # its places in `FixedPart.terms`, dropped ones included
    variables: dict[str, bool]  # whether each is numeric; the intercept has none


class Operand(NamedTuple):
    """A part of some terms, such as f or log(x) in f:log(x)."""

    code: str
    boolean: bool
    reads: frozenset[str]  # the columns of the data
    columns: list[int]  # the places in `FixedPart.terms` of all the terms that have it


@dataclass(frozen=True)
class FixedPart:
    """How X was made from the covariates, so that it can be made again."""

    kinds: dict[str, Kind]  # of each covariate
    levels: dict[str, pd.Index]  # of each category
    terms: list[str]  # the names of X's columns
    recipe: "Recipe | None"  # None if they are the intercept and the covariates themselves

    @classmethod
    def build(
        cls, code: str, kinds: Mapping[str, Kind], columns: Mapping[str, Any], n: int
    ) -> tuple[Self, Any]:
        """The fixed part for n complete records, and X's columns, of which 1.0 may be one."""
        safe = disguise(code)
        kinds = {name: kinds[name] for name in safe.aliases}
        levels = {name: columns[name].labels for name in kinds if kinds[name] is Kind.CATEGORY}
        if not levels and set(split(safe.text, "+")) <= {"1", *safe.aliases.values()}:
            return cls(kinds, {}, ["Intercept", *kinds], None), [1.0, *map(columns.get, kinds)]

        from crossedlib._design._matrix import Recipe

        for name, labels in levels.items():
            warn_of_lookalikes(labels)
            if len(labels) == 1:
                warn(f"Column {name!r} has only one category, so it has no effect to estimate.")
        recipe, X = Recipe.learn(code, _typed(kinds, columns), n)
        _check_finite(X, recipe.names)
        return cls(kinds, levels, recipe.names, recipe), X

    def rebuild(self, columns: Mapping[str, Any], n: int) -> np.ndarray:
        """X' for n new records, with the levels and transforms of the fitted data."""
        if self.recipe is None:
            return self.evaluate(columns, n)
        columns = dict(columns)
        for name, labels in self.levels.items():
            codes, found = columns[name]
            places = locate(labels, found)
            if (places < 0).any() and self.recipe.only_compared(name):
                warn_of_near_misses(labels, found[places < 0])
                labels = labels.append(found[places < 0])
                places = locate(labels, found)
            if (places < 0).any():
                unseen = listing(found[places < 0])
                raise CrossedError(f"Column {name!r} has {unseen}, which the fit never saw.")
            columns[name] = Levels(places[codes], labels)
        X = self.evaluate(columns, n)
        _check_finite(X, self.terms)
        return X

    def evaluate(self, columns: Mapping[str, Any], n: int) -> np.ndarray:
        """X' for columns that already have the fit's levels. It need not be finite."""
        if self.recipe is None:
            return np.array([np.ones(n), *(columns[name] for name in self.kinds)])
        return self.recipe.repeat(_typed(self.kinds, columns), n)

    def truth(self, code: str, columns: Mapping[str, Any], n: int) -> np.ndarray:
        """The values of a boolean operand, for the fitted records."""
        assert self.recipe is not None
        return self.recipe.truth(code, _typed(self.kinds, columns), n)

    def operands(self) -> dict[str, Operand]:
        """By their names in the formula."""
        if self.recipe is None:
            places = enumerate(self.kinds, 1)
            return {name: Operand(name, False, frozenset([name]), [k]) for k, name in places}
        recipe, found = self.recipe, dict[str, Operand]()
        for columns, codes in recipe.structure():
            for code in codes:
                reads = frozenset(name for name, alias in recipe.aliases.items() if alias in code)
                new = Operand(code, recipe.is_yes_or_no(code), reads, [])
                found.setdefault(recipe.spelt(code), new).columns.extend(columns)
        return found

    @property
    def formula_terms(self) -> list[FixedTerm]:
        """The formula's terms, in the order of their columns."""
        if self.recipe is None:
            variables = [{}, *({name: kind is Kind.NUMBER} for name, kind in self.kinds.items())]
            found = [([place], each) for place, each in enumerate(variables)]
        else:
            spelt, coded = self.recipe.spelt, self.recipe.structure()
            found = [(places, {spelt(v): each[v] for v in each}) for places, each in coded]
        return [FixedTerm(":".join(each) or "Intercept", places, each) for places, each in found]


def response(
    code: str, kinds: Mapping[str, Kind], columns: Mapping[str, Any], n: int
) -> np.ndarray:
    """y for n complete records. As in R, the code is arithmetic and not a list of terms."""
    safe = disguise(code)
    kinds = {name: kinds[name] for name in safe.aliases}
    if safe.text in safe.aliases.values():
        return columns[next(iter(kinds))]

    from crossedlib._design._matrix import Recipe

    y = Recipe.learn(f"0 + I(+({code}))", _typed(kinds, columns), n, shown=code)[1]
    if len(y) != 1:
        raise CrossedError(f"The response, {code}, must be one number a record.")
    _check_finite(y, [code])
    return y[0]


def _typed(kinds: Mapping[str, Kind], columns: Mapping[str, Any]) -> dict[str, Any]:
    """Each column in the one type that formulaic is given for its kind."""
    typed = {}
    for name, kind in kinds.items():
        values = columns[name]
        if kind is Kind.CATEGORY:
            values = pd.Categorical.from_codes(*values)
        elif kind is Kind.BOOLEAN and np.isin(values, (0, 1)).all():  # new data may give a share
            values = values.astype(bool)
        typed[name] = values
    return typed


def _check_finite(lines: np.ndarray, names: list[str]) -> None:
    for name, line in zip(names, lines, strict=True):
        if bad := np.count_nonzero(~np.isfinite(line)):
            raise CrossedError(
                f"{name} is infinite or undefined for {bad} of the records. Look in its column "
                "for a value that the function cannot take, such as 0 under log."
            )
