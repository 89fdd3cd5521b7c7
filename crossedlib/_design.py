"""From a formula and a frame to a table that an engine can fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from crossedlib._columns import column, encode, locate
from crossedlib._errors import CrossedError, listing, warn
from crossedlib._fixed import FixedPart
from crossedlib._formula import Formula
from crossedlib._table import CELL, COL, ROW, Table
from crossedlib._targets import Targets

ROUNDING = 2e-14
"""The relative error that a stored number may carry: some hundred units in its last place."""


class Design:
    """The user's records, in the coordinates that the engines use.

    There, the rows are the factor with more levels, X is orthonormal, and y is its least squares
    residual. So no fit depends on the origin or the units of any column.
    """

    def __init__(self, formula: Formula, data: pd.DataFrame) -> None:
        self.formula = formula
        encoded = {name: encode(column(data, name)) for name in formula.factors}
        self.fixed = FixedPart(formula, data)
        values = self.fixed.read(data, response=True)
        missing = {name: np.asarray(pd.isna(value)) for name, value in values.items()}
        missing |= {name: codes < 0 for name, (codes, _) in encoded.items()}
        keep = ~np.any(list(missing.values()), axis=0)
        if not keep.any():
            empty = [name for name, gaps in missing.items() if gaps.any()]
            cause = f": each lacks a value in {listing(empty)}" if empty else ""
            raise CrossedError(f"There are no records to fit{cause}.")
        self.index = data.index
        if not keep.all():
            values = {name: value[keep] for name, value in values.items()}
            before, self.index = encoded, data.index[keep]
            encoded = {name: encode(data[name][keep]) for name in formula.factors}
            _report_dropped(missing, keep, before, encoded)

        order = sorted(formula.factors, key=lambda name: -len(encoded[name][1]))
        self.terms = {name: order.index(name) for name in formula.factors}
        if formula.interaction:
            self.terms[":".join(formula.interaction)] = CELL
        self.labels = [encoded[name][1] for name in order]

        self.columns = self._standardise(self.fixed.build(values, len(self.index)))
        self.table, self.cell = Table.from_records(self.columns, *(encoded[f][0] for f in order))

    def _standardise(self, columns: np.ndarray) -> np.ndarray:
        """Gram-Schmidt, in place, dropping each column of X that those before it explain."""
        self.y, response = columns[-1].copy(), self.formula.response
        if self.y.min() == self.y.max():
            raise CrossedError(f"The response, {response}, is constant: there is nothing to fit.")
        self.kept: list[int] = []
        R, blur = np.zeros((len(columns), len(columns))), np.zeros(len(columns))
        for k, line in enumerate(columns):
            p, size = len(self.kept), np.sqrt(line @ line)
            basis, weights, left = columns[:p], np.zeros(p), size
            for _ in range(2):  # a second pass mends the rounding, if the first took much away
                more, before = basis @ line, left
                line -= more @ basis
                weights, left = weights + more, np.sqrt(line @ line)
                if left > before / 10:
                    break
            # What is left may be no more than the rounding in this column and those before it.
            noise = ROUNDING * (size + np.abs(weights) @ blur[:p])
            if k == len(columns) - 1:
                self.least_squares, self.y_noise, columns[p] = weights, noise, line
                if left <= noise:
                    raise CrossedError(f"The fixed effects alone explain {response} exactly.")
            elif left > noise:
                R[:p, p], R[p, p], blur[p] = weights, left, size / left
                np.divide(line, left, out=columns[p])
                self.kept.append(k)

        dropped = [term for k, term in enumerate(self.fixed.terms) if k not in self.kept]
        if dropped:
            warn(f"Dropped {listing(dropped)}: constant, or a combination of earlier fixed terms.")
        self.log_det_R = float(np.log(R.diagonal()[:p]).sum())
        # A line x of the user's model matrix is `to_basis @ x` in the orthonormal basis.
        self.to_basis = solve_triangular(R[:p, :p], np.eye(p), check_finite=False).T
        return columns[: p + 1]

    def term(self, name: str) -> int:
        """The engine's number for a random term. An interaction may be named in either order."""
        first, second = self.formula.factors
        if self.formula.interaction and name in (f"{first}:{second}", f"{second}:{first}"):
            return CELL
        if not isinstance(name, str) or name not in self.terms:
            raise CrossedError(f"No random term {name!r}: the model has {listing(self.terms)}.")
        return self.terms[name]

    def levels(self, name: str | None) -> tuple[np.ndarray, pd.Index]:
        """A term's levels in the user's order, and their labels. None means the observed cells."""
        if name is not None and (term := self.term(name)) != CELL:
            return np.arange(len(self.labels[term])), self.labels[term].copy()
        first, second = self.formula.factors
        terms = [self.terms[first], self.terms[second]][:: -1 if name == f"{second}:{first}" else 1]
        order = np.lexsort([self.table.level(term) for term in reversed(terms)])
        codes: Any = [self.table.level(term)[order] for term in terms]
        labels: Any = [self.labels[term] for term in terms]
        return order, pd.MultiIndex(labels, codes, names=[label.name for label in labels])

    def targets(self, new: pd.DataFrame, *, new_record: bool) -> tuple[Targets, np.ndarray]:
        """The means of those new records that have no missing value, and which those are."""
        labels = {name: column(new, name) for name in self.formula.factors}
        values = self.fixed.read(new, response=False)
        gaps = {name: np.asarray(pd.isna(value)) for name, value in (values | labels).items()}
        keep = ~np.any(list(gaps.values()), axis=0)
        if not keep.all():
            where = listing(name for name, gap in gaps.items() if gap.any())
            warn(f"No prediction for {np.sum(~keep)} of the records: missing values in {where}.")
        n, table = int(keep.sum()), self.table
        X = np.zeros((len(self.fixed.terms), 0))
        if n:
            X = self.fixed.rebuild({name: value[keep] for name, value in values.items()}, n)

        index = np.full((3, n), -1)
        for name, value in labels.items():
            index[self.terms[name]] = locate(self.labels[self.terms[name]], value[keep])
        if self.formula.interaction:
            keys = np.where((index[:CELL] >= 0).all(axis=0), index[ROW] * table.h + index[COL], -1)
            index[CELL] = pd.Index(table.row * table.h + table.col).get_indexer(pd.Index(keys))
        seen, x = (index >= 0).astype(float), self.to_basis @ X[self.kept]
        return Targets(np.maximum(index, 0), seen, x, 1 - seen, new_record), keep


def _report_dropped(
    missing: dict[str, np.ndarray], keep: np.ndarray, before: dict[str, Any], after: dict[str, Any]
) -> None:
    where = listing(name for name, gaps in missing.items() if gaps.any())
    message = f"Dropped {np.sum(~keep)} of {len(keep)} records, for missing values in {where}."
    for name, (_, labels) in before.items():
        gone = labels[~labels.isin(after[name][1])]
        if len(gone):
            message += f" No record is left for {name} {listing(gone)}."
    warn(message)
