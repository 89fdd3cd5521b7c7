"""What the F test of each fixed term tests.

A term is tested for what it adds to all the terms that do not contain it. That is a matter of
spans, so it does not depend on the coding, or on which aliased columns were dropped. A span is held
as lines of weights on the columns of X that were kept.
"""

import numpy as np
from scipy import linalg

from crossedlib._design._basis import Basis, orthonormalise
from crossedlib._design._design import Design
from crossedlib._design._fixed import FixedPart
from crossedlib._errors import listing, warn


def type_2_hypotheses(design: Design) -> dict[str, np.ndarray]:
    """By term, the combinations that are zero if it adds nothing: columns in the orthonormal basis.

    A term with nothing left to add has none. F would be the same for any equivalent combinations,
    but the degrees of freedom would not quite, so they are chosen as lmerTest chooses them.
    """
    basis, terms = design.basis, design.fixed.formula_terms
    if not basis.kept:
        return {}
    if len(basis.kept) + len(basis.relations) < len(design.fixed.terms):  # as release 1 saved it
        warn("This fit was saved without its dropped columns, which the tests need: fit it again.")
    R = linalg.solve_triangular(basis.to_basis.T, np.eye(len(basis.kept)))  # X, in the basis
    columns = _all_columns(basis, len(design.fixed.terms)) * R.diagonal()  # now free of units
    R = R / R.diagonal()
    tested, hypotheses = [term for term in terms if term.variables], {}
    for term, others in zip(terms, _adjustments(design.fixed, columns), strict=True):
        before, own = _independent(others, columns[term.columns])
        if term in tested and len(own):
            Q, triangle = np.linalg.qr(R @ np.vstack([before, own]).T)
            Q, triangle = Q[:, len(before) :], triangle[len(before) :, len(before) :]
            if len(tested) > 1 and len(others) == len(terms) - 1:  # the coefficients themselves
                hypotheses[term.name] = linalg.solve_triangular(triangle, Q.T).T
            else:  # each column's slope, when it is fitted after those before it
                hypotheses[term.name] = Q / triangle.diagonal()
    estimated = [term.name for term in tested if np.isin(term.columns, basis.kept).any()]
    if untested := [name for name in estimated if name not in hypotheses]:
        warn(
            f"There is no test of {listing(untested)}: the other terms can fit all that it fits.",
            advice="If a category g is nested in f, write f / g to test both.",
        )
    return hypotheses


def _adjustments(fixed: FixedPart, columns: np.ndarray) -> list[list[np.ndarray]]:
    """For each term, the spans of the other terms that do not contain it."""
    own = [columns[term.columns] for term in fixed.formula_terms]
    if fixed.recipe is None:  # bare numbers, none of which contains another
        return [own[:k] + own[k + 1 :] for k in range(len(own))]

    from crossedlib._design import _terms

    variables = _terms.variables(fixed.recipe)
    spans = [lines @ columns for lines in _terms.spans(fixed.recipe)]
    constant = [span for span, each in zip(spans, variables, strict=True) if not each]

    def contains(outer: int, inner: int) -> bool:
        more, fewer = variables[outer], variables[inner]
        if fewer < more:  # lmerTest's rule: f:x contains x, but not f, which is tested at x = 0
            return not any(variable.has_zero for variable in more - fewer)
        # A variable may be there in another form, as x is in f:I(2 * x).
        reads = {column for variable in more for column in variable.reads}
        may = len(fewer) < len(more) and all(variable.reads <= reads for variable in fewer)
        return may and not len(_independent([*constant, spans[outer]], own[inner])[1])

    places = range(len(own))
    return [[spans[j] for j in places if j != k and not contains(j, k)] for k in places]


def _all_columns(basis: Basis, count: int) -> np.ndarray:
    """Each column of X, dropped or not, as a line of weights on those that were kept."""
    lines = np.eye(count)[:, basis.kept]
    for column, weights, tolerance in basis.relations:
        inverse = basis.to_basis[: len(weights), : len(weights)]
        slopes, rounding = weights @ inverse, tolerance * np.linalg.norm(inverse, axis=0)
        lines[column, : len(weights)] = np.where(np.abs(slopes) > rounding, slopes, 0)
    return lines


def _independent(before: list[np.ndarray], own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those lines of some spans, and then of a term, that the earlier lines do not explain."""
    lines = np.vstack([*before, own, np.zeros(own.shape[1])])  # the last stands in for y
    sizes = np.abs(lines).max(axis=1, keepdims=True)
    kept = np.array(orthonormalise(lines / np.where(sizes, sizes, 1)).kept, dtype=int)
    is_own = kept >= sum(map(len, before))
    return lines[kept[~is_own]], lines[kept[is_own]]
