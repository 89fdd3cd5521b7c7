"""Which labels mark summaries, in a long table or in a grid's further columns of labels.

The lines of each group, such as an operator, are set side by side. That makes a matrix with a line
for each label, such as a trial, which `_statistics.py` then searches as it does a grid.
"""

from collections.abc import Iterator
from itertools import islice, permutations, product

import numpy as np
import pandas as pd

from crossedlib._read._chances import Chosen, Values
from crossedlib._read._statistics import MOST_LINES, WITNESSES, statistic_lines, under_a_summary
from crossedlib._read._strays import far_off, out_of_scale
from crossedlib._read._summary_names import named_summaries, trust, worded
from crossedlib._read._totals import totals

_TOP = 1000  # lines by which a column is judged
_FACTORS, _MEASURES = 5, 6  # so many columns of labels are tried, and so many of numbers
_RECURRING = 0.5  # a factor has fewer labels than this share of the lines
_VARYING = 1 / 3  # a measurement varies within more than this share of a factor's levels
_USUAL = 1 / 4  # of the groups: a label that fewer have is one of a sparse table's many
_USUAL_TRIES = 4  # groupings, in a table of two factors and one measurement
_FEW_LINES = 60  # in a group with no more, subtotals are sought too, if the table is simple
_IF_UNMARKED = 1e3  # a line whose label comes again in its group is so much likelier a record


def summary_labels(
    labels: dict[str, pd.Series], values: pd.DataFrame, told: Chosen, *, wide: bool
) -> Iterator[tuple[str, Chosen]]:
    """Columns of labels, each with its summary lines: by name, and then among the rest by value.

    `told` has the lines that are known already. It may grow between the answers.
    """
    for header, column in labels.items():
        if column.dtype.kind == "O":
            yield header, named_summaries(column)

    top = {header: column.iloc[:_TOP].factorize()[0] for header, column in labels.items()}
    factors = [header for header, own in top.items() if own.max() < _RECURRING * len(own)]
    factors = factors[:_FACTORS]
    measures = [] if wide else _measures(values.iloc[:_TOP], {h: top[h] for h in factors})
    for header, name in product(factors, measures):
        if labels[header].dtype.kind == "O":
            yield header, totals(labels[header], values[name], told)
    if len(values) > MOST_LINES or values.empty:
        return

    groupings = list(_groupings({header: labels[header].factorize()[0] for header in factors}))
    # The more there is to try, the more agreement it takes.
    tries = max(len(groupings) * len(measures) / _USUAL_TRIES, 1)
    for header, used, group in groupings:
        groups = _SideBySide(labels[header], group, told)
        sets = [list(values.columns)] if wide else [[n] for n in measures if n not in used]
        for names in sets if np.isfinite(groups.trust).any() else []:
            yield header, groups.summaries(values[names].to_numpy(float, na_value=np.nan), tries)


def _measures(values: pd.DataFrame, factors: dict[str, np.ndarray]) -> list[str]:
    """A long table's columns of measurements: fractions first, and from the right.

    A column that a factor nearly fixes, such as a subject's age, is none.
    """

    def is_measured(name: str) -> bool:
        others = (codes for header, codes in factors.items() if header != name)
        counts = (values[name].groupby(own).agg(["nunique", "count"]) for own in others)
        return all((n["nunique"] > 1).sum() > _VARYING * (n["count"] > 1).sum() for n in counts)

    names = sorted(values.columns, key=lambda name: values[name].dtype.kind == "f")[::-1]
    return list(islice(filter(is_measured, names), _MEASURES))


def _groupings(codes: dict[str, np.ndarray]) -> Iterator[tuple[str, list[str], np.ndarray]]:
    """A column of labels, all the columns in use, and each line's group."""
    for header, other in permutations(codes, 2):
        yield header, [header, other], codes[other]
    for header, own in codes.items():
        if len(codes) > 2:
            # A column may be blank for the summaries, which would part them from their groups.
            others = [other for h, other in codes.items() if h != header and other.min() >= 0]
            if others:
                yield header, list(codes), pd.Series(own).groupby(others).ngroup().to_numpy()
        # Subtotals may share no label with their groups. Then each closes a run of lines.
        closes = own == own[-1]
        apart = [not np.isin(other[closes], other[~closes]).any() for other in codes.values()]
        if len(codes) > 1 and all(apart):
            yield header, [header], np.cumsum(closes) - closes


class _SideBySide:
    """Some groups as a matrix: columns for each group, and lines for each label in the usual order.

    A label has as many lines as it has records in any group. `names`, `trust` and the masks whose
    names begin with `is` are by line.
    """

    def __init__(self, labels: pd.Series, group: np.ndarray, told: Chosen) -> None:
        sizes = pd.Series(group[~told]).value_counts(sort=False)
        groups = sizes.index[sizes > 2]
        groups = groups[:: len(groups) // WITNESSES + 1]
        self.label, names = labels.factorize(use_na_sentinel=False)
        is_known = ~np.isin(self.label, self.label[~told])  # all the label's lines have been told
        self.used = (~told | is_known) & np.isin(group, groups)
        self.group, self.width = pd.factorize(group[self.used])[0], len(groups)

        label, records = self.label[self.used], pd.Series(self.group)
        turn = records.groupby([self.group, label]).cumcount().to_numpy()
        line, keys = pd.factorize(turn * len(names) + label)
        place = (records.groupby(self.group).cumcount() + 1) / np.bincount(self.group)[self.group]
        order = np.argsort(place.groupby(line).mean().to_numpy(), kind="stable")
        self.line = np.argsort(order)[line]
        self.label_of_line = keys[order] % len(names)
        self.names = pd.Series(names[self.label_of_line])
        self.is_known = np.bincount(self.line, is_known[self.used]) > 0

        # A summary comes once in many groups. Only in a complete table may it share its label.
        is_usual = np.bincount(self.line) >= self.width * _USUAL
        is_complete = len(self.line) == len(self.names) * self.width
        self.is_marked = is_usual & ~self.names.duplicated(keep=False).to_numpy()
        unmarked = _IF_UNMARKED if is_complete else np.inf
        self.trust = np.where(self.is_marked, trust(self.names), unmarked)

    def summaries(self, values: Values, tries: float) -> Chosen:
        """The records that sum up the others of their groups."""
        values = values[self.used, :: values.shape[1] * self.width // WITNESSES + 1]
        by_group = np.full((len(self.names), self.width, values.shape[1]), np.nan)
        by_group[self.line, self.group] = values
        matrix = by_group.reshape(len(self.names), -1)

        found, rest = self.is_known.copy(), ~self.is_known
        runs = rest.sum() * tries <= _FEW_LINES
        found[rest] = statistic_lines(matrix[rest], tries * self.trust[rest], runs=runs)
        found |= self.is_marked & under_a_summary(matrix, found)
        if (words := worded(self.names) & self.is_marked).any():
            found |= words & (far_off(matrix.T) | out_of_scale(matrix.T))
            if found[words & rest].any():  # the other words go with it, as a bias does with a mean
                found |= words

        records = np.isin(self.label, self.label_of_line[found & self.is_marked])
        records[self.used] |= found[self.line]
        return records
