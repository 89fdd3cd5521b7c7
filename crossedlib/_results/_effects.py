"""Adjusted means and average effects: means, over the records, of the fixed part of a prediction.

Each is a weighted sum of the coefficients, whose weights are a mean of lines of X. So none depends
on how the formula codes its terms.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crossedlib._design._covariates import Covariates, Values
from crossedlib._design._shapes import mean_slope
from crossedlib._errors import CrossedError, listing, warn
from crossedlib._estimator._estimate import Estimate
from crossedlib._results._fixed_effects import COLUMNS, f_test, t_tests
from crossedlib._results._robust._combined import Robust

_TEST = ("F", "num_df", "den_df", "p")
_OF_A_MEAN = ["estimate", "se", "df", "lower", "upper"]
_NOTHING = 1e-6  # of the longest line: what is left of a hypothesis that the model already obeys
_CURVE = 61  # points
_MOST_MEANS = 30  # of one term, in a report


class Effects(NamedTuple):
    """A fit's answers about its covariates. A line that cannot be estimated is NaN."""

    covariates: Covariates
    estimate: Estimate
    robust: Robust | None
    confidence: float

    def means(self, names: Sequence[str]) -> pd.DataFrame:
        """The adjusted and observed means of each combination of categories that has records."""
        codes, combination = self._combinations(names)
        table = self._tested(self._in_basis(self.covariates.mean_lines(codes)), names)[_OF_A_MEAN]
        y = self.covariates.design.y
        table = table.assign(observed_mean=np.bincount(combination, y) / np.bincount(combination))
        return table.set_axis(self._labels(codes))

    def count(self, names: Sequence[str]) -> int:
        """How many combinations of these categories have records."""
        return int(self._combinations(names)[1].max()) + 1

    def curves(self, number: str, names: Sequence[str]) -> dict[Any, pd.DataFrame]:
        """By combination of categories: the adjusted mean along a number, where it has records."""
        x, found = self.covariates[number].values, {}
        codes, combination = self._combinations(names)
        for k, label in enumerate(self._labels(codes) if names else [""]):
            grid = np.linspace(x[combination == k].min(), x[combination == k].max(), _CURVE)
            values = {name: np.full(_CURVE, codes[name][k]) for name in names} | {number: grid}
            lines = self._in_basis(self.covariates.mean_lines(values))
            found[label] = self._tested(lines, [number])[_OF_A_MEAN].set_axis(grid)
        return found

    def average(self, name: str, by: str | None = None) -> pd.DataFrame:
        """`Fit.average_effect`."""
        labels = self.covariates[name].labels
        if labels is not None and len(labels) < 2:
            raise CrossedError(f"{name!r} has only one value, so it has no effect to estimate.")
        index = pd.Index([name], name="slope") if labels is None else labels[1:]
        if by is None:
            x = hypothesis = self._changes(name, None)
        else:
            if by == name:
                raise CrossedError(f"`by` must be another covariate than {name!r}.")
            codes, group = self._combinations([by])
            groups = self._labels(codes)
            each = [self._changes(name, np.flatnonzero(group == k)) for k in range(len(groups))]
            x, hypothesis = np.hstack(each), np.hstack([lines - each[0] for lines in each])
            index = groups if labels is None else pd.MultiIndex.from_product([groups, index])
        table = self._tested(x, [name]).set_axis(index)
        table.attrs["test"] = dict(zip(_TEST, self._test(hypothesis, x, name), strict=True))
        table.attrs["baseline"] = None if labels is None else labels.tolist()[0]
        return table

    def _changes(self, name: str, among: np.ndarray | None) -> np.ndarray:
        """In the basis: the mean slope, or each category's mean line less the first's."""
        labels = self.covariates[name].labels
        if labels is None:
            return self._in_basis(mean_slope(self.covariates, name, among)[:, None])
        means = self.covariates.mean_lines({name: np.arange(len(labels))}, among)
        return self._in_basis(means[:, 1:] - means[:, :1])

    def _combinations(self, names: Sequence[str]) -> tuple[Values, np.ndarray]:
        """The combinations of categories that have records, in order, and each record's."""
        combination = np.zeros(len(self.covariates.design.y), np.intp)
        for name in names:
            codes, labels, *_ = self.covariates[name]
            if labels is None:
                raise CrossedError(
                    f"{name!r} is a number with more than two values, so it has a slope and no "
                    "categories. To make each value a category, write it in C() in the formula."
                )
            combination = pd.factorize(combination * len(labels) + codes, sort=True)[0]
        example = np.empty(combination.max() + 1, np.intp)
        example[combination] = np.arange(len(combination))
        return {name: self.covariates[name].values[example] for name in names}, combination

    def _labels(self, codes: Values) -> pd.Index:
        known: Any = [self.covariates[name].labels for name in codes]
        parts = [labels[places] for labels, places in zip(known, codes.values(), strict=True)]
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)

    def _in_basis(self, X: np.ndarray) -> np.ndarray:
        """Lines of X in the orthonormal basis, or NaN for those that the data cannot estimate."""
        basis, lost = self.covariates.design.basis, ~np.isfinite(X).all(axis=0)
        X = np.where(lost, 0, X)
        x = basis.to_basis @ X[basis.kept]
        length = np.linalg.norm(x, axis=0)  # any multiple of a line gets the same verdict
        for relation in self.covariates.relations:
            lost |= (length == 0) & (X[relation.column] != 0)
            lost |= relation.broken(*(each / np.where(length, length, 1) for each in (X, x)))
        return np.where(lost, np.nan, x)

    def _tested(self, x: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
        design, length = self.covariates.design, np.linalg.norm(x, axis=0)
        table = pd.DataFrame(np.nan, range(x.shape[1]), COLUMNS.copy())
        table.loc[length == 0, ["estimate", "se", "lower", "upper"]] = 0.0  # by the model's form
        if (some := length > 0).any():
            labels = [":".join(names)] * int(some.sum())
            unit = x[:, some] / length[some]  # so that no scale of a number can overflow
            table.loc[some] = t_tests(
                design, self.estimate, self.robust, unit, labels, self.confidence
            )
            table.loc[some, ["estimate", "se", "lower", "upper"]] *= length[some, None]
        table.attrs.update(confidence=self.confidence, robust=self.robust is not None)
        return table

    def _test(self, hypothesis: np.ndarray, x: np.ndarray, name: str) -> list[float]:
        if np.isnan(x).any():
            return [np.nan] * len(_TEST)
        axes, sizes, _ = np.linalg.svd(hypothesis, full_matrices=False)
        free = sizes > _NOTHING * np.linalg.norm(x, axis=0).max()
        if not free.any():
            return [np.nan, 0.0, np.nan, np.nan]
        lines = (axes * sizes / sizes[0])[:, free]
        test = f_test(self.covariates.design, self.estimate, self.robust, lines, name)
        return [float(value) for value in test]


def with_warning(table: pd.DataFrame, covariates: Covariates, name: str) -> pd.DataFrame:
    """The table, after a warning if any of its lines is NaN."""
    if len(lost := table.index[table["estimate"].isna()]):
        if covariates[name].labels is None and np.isnan(mean_slope(covariates, name, None)).any():
            steps = [each for each in covariates.names if name in covariates[each].reads]
            remedy = f"Ask for {steps[0]!r}." if name not in steps else "Compare predictions."
            warn(
                f"The mean slope of {name!r} is not estimable, so it is NaN: the formula has a "
                f"step in that number, or no finite slope at some record.",
                advice=remedy,
            )
        else:
            warn(
                f"For {name!r}, {listing(lost)} is not estimable, and is NaN. That line needs a "
                "combination of covariates that no record has, or effects that the data cannot "
                "tell apart."
            )
    return table


def means_by_term(effects: Effects) -> pd.DataFrame:
    """By term and category, the means that can be estimated: mean, lower, upper, observed_mean.

    The terms are those of the formula that are made of a few categories, then any other category.
    """
    covariates, fixed, terms = effects.covariates, effects.covariates.design.fixed, {}
    sizes = covariates.categories(covariates.names)
    behind = {
        name: {name} if name in sizes else operand.reads
        for name, operand in fixed.operands().items()
    }
    for term in fixed.formula_terms:
        names = [name for variable in term.variables for name in sorted(behind[variable])]
        if names and set(names) <= set(sizes):
            terms[term.name] = list(dict.fromkeys(names))
    terms |= {name: [name] for name in sizes if [name] not in terms.values()}

    tables = {}
    for label, names in terms.items():
        if 1 < effects.count(names) <= _MOST_MEANS:
            means = effects.means(names).dropna(subset="estimate")
            keys = means.index.to_frame().itertuples(index=False)
            tables[label] = means.set_axis([" × ".join(map(str, key)) for key in keys])
    if not tables:
        return pd.DataFrame()
    table = pd.concat(tables, names=["term", "category"]).rename(columns={"estimate": "mean"})
    return table.drop(columns=["se", "df"])


def percentages(line: pd.Series, response: str) -> tuple[str, pd.Series] | None:
    """If the response is a log: of what, and a change in it as a percentage of that."""
    logged = re.fullmatch(r"(?:np\.)?log(10|2|)\(([^(),]+)\)", response)
    if not logged:
        return None
    change = line[["estimate", "lower", "upper"]] * np.log(float(logged[1] or np.e))
    with np.errstate(over="ignore"):
        return logged[2], 100 * change.map(np.expm1)
