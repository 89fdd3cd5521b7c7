"""From a formula and a frame to a table that an engine can fit."""

import threading
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from crossedlib._design import _fixed, _labels
from crossedlib._design._basis import orthonormalise
from crossedlib._design._columns import Kind
from crossedlib._design._fixed import FixedPart
from crossedlib._design._formula import Formula
from crossedlib._design._records import for_fit, for_prediction
from crossedlib._errors import CrossedError, listing, warn
from crossedlib._estimator._table import CELL, COL, ROW, Table
from crossedlib._estimator._targets import Targets

# pandas swaps the process's warning filters while it settles a type. Two threads that do so at
# once leave a filter behind, so `predict` holds this lock wherever that can happen.
ONE_THREAD = threading.RLock()
_FIRST = 100  # records


class Design:
    """The user's records, in the coordinates that the engines use.

    There, the rows are the factor with more levels, X is orthonormal, and y is its least squares
    residual.
    """

    def __init__(self, formula: Formula, data: Any) -> None:
        self.formula = formula
        self.index, kinds, (columns, groups) = for_fit(formula, data)

        self.pieces: dict[str, pd.MultiIndex] = {}  # for a factor a:b, each level's a and b
        factors = {}
        for name, behind in formula.groups.items():
            if len(behind) == 1:
                factors[name] = groups[name]
            else:
                factors[name], self.pieces[name] = _labels.cross([groups[b] for b in behind])
        order = sorted(factors, key=lambda name: -len(factors[name].labels))
        self.labels = [factors[name].labels for name in order]

        n = len(self.index)
        self.fixed, X = FixedPart.build(formula.fixed, kinds, columns, n)
        self.categories = _categories(self.fixed, columns, n)
        self.y = _fixed.response(formula.response, kinds, columns, n).copy()
        self.basis = orthonormalise(np.array(np.broadcast_arrays(*X, self.y)))
        del X, columns  # a large table needs the room
        self._check_basis()
        codes = (factors[name].codes for name in order)
        self.table, self.cell = Table.from_records(self.basis.columns, *codes)

    @cached_property
    def terms(self) -> dict[str, int]:
        """The engine's number for each random term, in the formula's order."""
        order = [labels.name for labels in self.labels]
        terms = {name: order.index(name) for name in self.formula.factors}
        if self.formula.interaction:
            terms[":".join(self.formula.interaction)] = CELL
        return terms

    def _check_basis(self) -> None:
        response = self.formula.response
        if self.y.min() == self.y.max():
            raise CrossedError(f"The response, {response}, is constant: there is nothing to fit.")
        if np.linalg.norm(self.basis.columns[-1]) <= self.basis.y_noise:
            raise CrossedError(f"The fixed effects alone explain {response} exactly.")
        if dropped := [self.fixed.terms[relation.column] for relation in self.basis.relations]:
            warn(f"Dropped {listing(dropped)}: constant, or a combination of earlier fixed terms.")

    def term(self, name: str) -> int:
        """The engine's number for a random term. The parts of a:b may come in any order."""
        if isinstance(name, str):
            if name in self.terms:
                return self.terms[name]
            for known, term in self.terms.items():
                if sorted(name.split(":")) == sorted(known.split(":")):
                    return term
        raise CrossedError(f"No random term {name!r}: the model has {listing(self.terms)}.")

    def levels(self, name: str | None) -> tuple[np.ndarray, pd.Index]:
        """A term's levels in the user's order, and their labels. None means the observed cells."""
        if name is not None and (term := self.term(name)) != CELL:
            return np.arange(len(self.labels[term])), self.labels[term].copy()
        first, second = self.formula.factors
        if name == f"{second}:{first}":
            first, second = second, first
        terms = [self.terms[first], self.terms[second]]
        order = np.lexsort([self.table.level(term) for term in reversed(terms)])
        codes: Any = [self.table.level(term)[order] for term in terms]
        labels: Any = [self.labels[term] for term in terms]
        return order, pd.MultiIndex(labels, codes, names=[label.name for label in labels])

    def targets(
        self, new: pd.DataFrame, *, new_record: bool, terms: Iterable[str] | None = None
    ) -> tuple[Targets, np.ndarray]:
        """The means of those new records that have no missing value, and which those are.

        They include the random `terms` named, or all. The others add neither effect nor variance.
        """
        wanted = [self.term(name) for name in (self.terms if terms is None else terms)]
        factors = [f for f in self.formula.factors if CELL in wanted or self.terms[f] in wanted]
        grouping = [name for factor in factors for name in self.formula.groups[factor]]
        with ONE_THREAD:
            keep, (columns, groups) = for_prediction(new, self.fixed.kinds, grouping)
            n = int(keep.sum())
            X = self.fixed.rebuild(columns, n) if n else np.zeros((len(self.fixed.terms), 0))
            x = self.in_basis(X, "The prediction for {} of the records")
            index = np.full((3, n), -1)
            for factor in factors:
                index[self.terms[factor]] = self._locate(factor, groups)
        if CELL in wanted:
            index[CELL] = self._locate_cells(index[ROW], index[COL])
        included = np.isin([ROW, COL, CELL], wanted).astype(float)[:, None]
        seen, unseen = included * (index >= 0), included * (index < 0)
        return Targets(np.maximum(index, 0), seen, x, unseen, new_record), keep

    def in_basis(self, X: np.ndarray, subject: str) -> np.ndarray:
        """New lines of X in the orthonormal basis, with a warning if some are not estimable.

        `subject` opens the warning, and may have {} for their number.
        """
        x = self.basis.to_basis @ X[self.basis.kept]
        off = {self.fixed.terms[r.column]: r.broken(X, x) for r in self.basis.relations}
        if terms := [term for term, broken in off.items() if broken.any()]:
            warn(
                f"{subject.format(np.any([*off.values()], axis=0).sum())} is not estimable: it "
                f"needs the effect of {listing(terms)}, which the data could not tell from the "
                "other terms. Its value and interval depend on how the formula was written, and "
                "are not to be trusted."
            )
        return x

    def _locate(self, factor: str, groups: Mapping[str, _labels.Levels]) -> np.ndarray:
        """Each new record's level of a grouping factor, or -1 if the fit never saw it."""
        pieces = self.pieces.get(factor)
        known = [self.labels[self.terms[factor]]] if pieces is None else pieces.levels
        places = []
        for name, labels in zip(self.formula.groups[factor], known, strict=True):
            codes, found = groups[name]
            place = _labels.locate(labels, found)
            _labels.warn_of_near_misses(labels, found[place < 0])
            places.append(place[codes])
        if pieces is None:
            return places[0]
        fitted = pd.MultiIndex.from_arrays(pieces.codes)
        return fitted.get_indexer(pd.MultiIndex.from_arrays(places))

    def _locate_cells(self, row: np.ndarray, col: np.ndarray) -> np.ndarray:
        """The observed cell in each row and column, or -1."""
        table = self.table
        observed, keys = table.row * table.h + table.col, row * table.h + col
        cell = np.searchsorted(observed, keys).clip(max=len(observed) - 1)
        return np.where((row >= 0) & (col >= 0) & (observed[cell] == keys), cell, -1)


def _categories(fixed: FixedPart, columns: Mapping[str, Any], n: int) -> dict[str, _labels.Levels]:
    """The fixed part's groups of records. A number with two values makes some, as I(x > 3) does."""
    found = {}
    for name, kind in fixed.kinds.items():
        if kind is not Kind.NUMBER:
            found[name] = _compact(name, columns[name])
        elif _has_two_values(columns[name]):
            values = pd.Series(columns[name], name=name).convert_dtypes()  # 1.0 is labelled 1
            found[name] = _compact(name, _labels.encode(values))
    for name, operand in fixed.operands().items():
        if operand.boolean and (len(operand.reads) > 1 or operand.reads - found.keys()):
            found[name] = _compact(name, fixed.truth(operand.code, columns, n))
    return found


def _has_two_values(column: np.ndarray) -> bool:
    """The first few values settle it for most measurements, without a pass over them all."""
    return len(np.unique(column[:_FIRST])) <= 2 and len(pd.unique(column)) == 2


def _compact(name: str, column: np.ndarray | _labels.Levels) -> _labels.Levels:
    """The levels of a category or a boolean, with codes of the smallest type that holds them."""
    if not isinstance(column, _labels.Levels):
        column = _labels.encode(pd.Series(column.astype(bool), name=name))
    return column._replace(codes=column.codes.astype(np.min_scalar_type(-len(column.labels) - 1)))
