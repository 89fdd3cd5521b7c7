"""The covariates of the fitted records, and the lines of X that they would have at other values.

A fit keeps X, but not the columns that it came from. So the table is read again, and held to X.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crossedlib import _headers
from crossedlib._design._basis import ROUNDING, Relation
from crossedlib._design._columns import Kind
from crossedlib._design._design import ONE_THREAD, Design
from crossedlib._design._frame import as_frame, select
from crossedlib._design._labels import Levels, encode, locate
from crossedlib._design._records import complete
from crossedlib._errors import CrossedError, listing

_BLOCK = 2**22  # numbers of X that are held at once
_SAME = 1e-6  # of a column's spread: a smaller change in a record is not another table
_OTHER_TABLE = "These are not the data that were fitted: {}. Pass the table that `fit` was given."

Values = Mapping[str, np.ndarray]
"""By covariate: values for a number, and for a category places among its labels."""


class Covariate(NamedTuple):
    """A column of the data, or a yes-or-no term such as I(home == away)."""

    values: np.ndarray  # by record
    labels: pd.Index | None  # of a category
    reads: list[str]  # the columns of the data behind it
    moves: list[int]  # the columns of X that may change with it


class Covariates:
    """`names` has those that describe the model, in the order of the table's columns."""

    def __init__(self, design: Design, data: Any) -> None:
        self.design, fixed, formula = design, design.fixed, design.formula
        data = as_frame(data, [*formula.grouping_columns, *formula.response_columns, *fixed.kinds])
        try:
            self._read(data)
        except CrossedError:  # a table that was sorted or added to may have kept its index
            if not (data.index.is_unique and design.index.isin(data.index).all()):
                raise
            self._read(data.loc[design.index])

        self._operands = fixed.operands()
        headers = list(data.columns)
        place = {name: headers.index(_headers.alike(name, headers)[0]) for name in fixed.kinds}
        self._all = {name: self._column(name) for name in sorted(place, key=place.__getitem__)}
        self._flags = [name for name in sorted(self._operands) if self._is_flag(name)]
        self._all |= {name: self._flag(name) for name in self._flags}
        others = [each.reads for name, each in self._operands.items() if name not in self._flags]
        self.names = [n for n in self._all if n in self._flags or any(n in r for r in others)]

    def __getitem__(self, name: str) -> Covariate:
        return self._all[name]

    def categories(self, names: Sequence[str]) -> dict[str, int]:
        """Those of the names that are categories, and how many values each has."""
        labels = {name: self[name].labels for name in names}
        return {name: len(each) for name, each in labels.items() if each is not None}

    def find(self, name: object) -> str:
        """A covariate's name, from one that may differ in its case, spaces or backticks."""

        def bare(text: str) -> str:
            return "".join(text.replace("`", "").casefold().split())

        if isinstance(name, str):
            alike = [known for known in self._all if bare(known) == bare(name)]
            if name in alike or len(alike) == 1:
                return name if name in alike else alike[0]
        known = listing(self.names, 12) or "none"
        raise CrossedError(f"The model's covariates are {known}: there is no {name!r}.")

    def lines(self, records: np.ndarray, values: Values) -> np.ndarray:
        """X' for some records, had they these values. It is NaN where the formula is undefined."""
        columns = {name: column[records] for name, column in self._columns.items()}

        def evaluated(names: Collection[str]) -> np.ndarray:
            for name in names:
                each = self[name]
                if each.labels is None:
                    columns[name] = values[name]
                else:  # a category is given the columns of a record that is in it
                    donors = self._examples(name)[values[name]]
                    columns.update({read: self._columns[read][donors] for read in each.reads})
            try:
                return self._evaluate(columns, len(records))
            except CrossedError:
                return np.full((len(self.design.fixed.terms), len(records)), np.nan)

        X = evaluated([name for name in values if name not in self._flags])
        if flags := [name for name in values if name in self._flags]:
            moved = self.moved_by(flags)  # other terms keep the record's own columns
            X[moved] = evaluated(flags)[moved]
        return X

    def mean_lines(self, values: Values, among: np.ndarray | None = None) -> np.ndarray:
        """For each set of values in turn: the mean line of X, had every record those values."""
        records, shares = self.distinct(list(values), among, overwritten=values)
        count, moved = len(next(iter(values.values()))), self.moved_by(values)
        means = np.repeat(self._mean[:, None], count, axis=1)
        means[moved] = 0
        for pairs in self.blocks(count * len(records)):
            which, record = np.divmod(pairs, len(records))
            X = self.lines(records[record], {name: values[name][which] for name in values})
            sets, starts = np.unique(which, return_index=True)
            totals = np.add.reduceat(X[moved] * shares[record], starts, axis=1)
            means[np.ix_(np.asarray(moved, dtype=int), sets)] += totals
        return means

    def distinct(
        self, names: Sequence[str], among: np.ndarray | None, overwritten: Collection[str] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Records that stand for all the others in the terms of `names`, and each one's share."""
        records = np.arange(len(self.design.y)) if among is None else among
        kind, moved = np.zeros(len(records), np.intp), set(self.moved_by(names))
        for name, column in self._columns.items():
            if name not in overwritten and moved.intersection(self[name].moves):
                codes, found = pd.factorize(column[records])
                kind = pd.factorize(kind * len(found) + codes)[0]
        counts = np.bincount(kind)
        chosen = np.empty(len(counts), np.intp)
        chosen[kind] = records
        return chosen, counts / len(records)

    def moved_by(self, names: Collection[str]) -> list[int]:
        """The columns of X that may change with any of these covariates."""
        return sorted({place for name in names for place in self[name].moves})

    def blocks(self, count: int) -> Iterator[np.ndarray]:
        """The numbers below `count`, so few at a time that their lines of X take little room."""
        step = max(_BLOCK // max(len(self.design.fixed.terms), 1), 1)
        return (np.arange(start, min(start + step, count)) for start in range(0, count, step))

    def _read(self, data: pd.DataFrame) -> None:
        design, formula, kinds = self.design, self.design.formula, self.design.fixed.kinds
        also = dict.fromkeys(formula.response_columns, Kind.CATEGORY)  # only their gaps matter
        with ONE_THREAD:
            found = select(data, [*formula.grouping_columns, *also, *kinds])
            if len(data) == len(design.y):
                count, columns = complete(found, kinds, [], len(data))
            else:
                count, columns = complete(found, also | kinds, formula.grouping_columns, len(data))
        if count != len(design.y):
            sizes = f"they have {count:,} complete records, and the fit had {len(design.y):,}"
            raise CrossedError(_OTHER_TABLE.format(sizes))
        self._columns = {name: columns[name] for name in kinds}
        for name, labels in design.fixed.levels.items():
            places = locate(labels, columns[name].labels)
            if (places < 0).any():
                unseen = listing(columns[name].labels[places < 0])
                raise CrossedError(_OTHER_TABLE.format(f"column {name!r} has {unseen}"))
            self._columns[name] = places[columns[name].codes]
        self._compare_with_fit()

    def _compare_with_fit(self) -> None:
        """Refuse other records than the fit's. Note X's means and sizes on the way."""
        basis, n, p = self.design.basis, len(self.design.y), len(self.design.fixed.terms)
        mix = np.random.default_rng(0).normal(size=len(basis.kept))  # one sum shows any change
        on_X, bound = mix @ basis.to_basis, np.abs(mix) @ np.abs(basis.to_basis)
        dropped = sorted(set(range(p)).difference(basis.kept))
        on_Q, self._mean = np.zeros((len(dropped), len(mix))), np.zeros(p)
        self.sizes, self.largest = np.zeros(p), np.zeros(p, np.intp)  # by column: how large, where
        for records in self.blocks(n):
            X = self._evaluate({k: v[records] for k, v in self._columns.items()}, len(records))
            Q, size = basis.columns[:-1, records], np.abs(X)
            rounding = 100 * ROUNDING * bound @ size[basis.kept]
            same = np.abs(on_X @ X[basis.kept] - mix @ Q) <= _SAME / np.sqrt(n) + rounding
            if not same.all() or any(each.broken(X, Q).any() for each in basis.relations):
                raise CrossedError(_OTHER_TABLE.format("the covariates, or their order, differ"))
            self._mean += X.sum(axis=1) / n
            on_Q += X[dropped] @ Q.T
            larger = size.max(axis=1) > self.sizes
            self.largest[larger] = records[size.argmax(axis=1)][larger]
            self.sizes = np.maximum(self.sizes, size.max(axis=1))
        self.relations = basis.relations or [  # release 1 stored none
            Relation(k, weights, _SAME * self.sizes[k])
            for k, weights in zip(dropped, on_Q, strict=True)
        ]

    def _evaluate(self, columns: Values, n: int) -> np.ndarray:
        with ONE_THREAD:
            return self.design.fixed.evaluate(self._labelled(columns), n)

    def _labelled(self, columns: Values) -> dict[str, Any]:
        levels = self.design.fixed.levels
        return {k: Levels(v, levels[k]) if k in levels else v for k, v in columns.items()}

    def _examples(self, name: str) -> np.ndarray:
        """A record of each category."""
        codes = self[name].values
        examples = np.empty(codes.max() + 1, np.intp)
        examples[codes] = np.arange(len(codes))
        return examples

    def _column(self, name: str) -> Covariate:
        values, labels = self._columns[name], self.design.fixed.levels.get(name)
        if (
            labels is None
            and np.isin(values, ends := np.unique([values.min(), values.max()])).all()
        ):
            values, labels = np.searchsorted(ends, values), pd.Index(ends)
            if self.design.fixed.kinds[name] is Kind.BOOLEAN:
                labels = labels.astype(bool)
            elif all(end.is_integer() and abs(end) < 2**53 for end in ends):
                labels = labels.astype(int)
        moves = {k for each in self._operands.values() if name in each.reads for k in each.columns}
        return Covariate(
            values, labels if labels is None else labels.rename(name), [name], [*moves]
        )

    def _is_flag(self, name: str) -> bool:
        """Whether an operand is a yes-or-no term that can be changed while the others stay."""
        own = self._operands[name]
        rivals = [o for o in self._operands.values() if o is not own and o.reads & own.reads]
        if not (own.boolean and own.reads):
            return False
        if len(own.reads) > 1:
            return not any(set(rival.columns).intersection(own.columns) for rival in rivals)
        labels = self[next(iter(own.reads))].labels
        return not rivals and (labels is None or len(labels) > 2)

    def _flag(self, name: str) -> Covariate:
        own, columns = self._operands[name], self._labelled(self._columns)
        with ONE_THREAD:
            truth = self.design.fixed.truth(own.code, columns, len(self.design.y))
        return Covariate(*encode(pd.Series(truth, name=name)), sorted(own.reads), own.columns)
