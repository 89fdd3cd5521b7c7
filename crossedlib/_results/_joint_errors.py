"""The errors of all a term's EBLUPs together: their covariance matrix, and draws of them.

The matrix costs the square of the number of levels. Where that is too much, draws come from the
iterative engine's solves.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from crossedlib._engines import sampler_of
from crossedlib._errors import CrossedError
from crossedlib._estimator._estimate import Estimate
from crossedlib._estimator._iterative._conjugate import BATCH
from crossedlib._estimator._iterative._sampled import independent_variance, inherited_errors
from crossedlib._estimator._iterative._solved import FixedShare
from crossedlib._estimator._table import CELL
from crossedlib._estimator._targets import Pair, Targets
from crossedlib._mse._methods import uncertainty
from crossedlib._results._method import Method
from crossedlib._results._robust._excess import ratio_or

BLOCK = 2**21  # numbers in a working block
MAX_LEVELS = 12_000

_FEWEST_DRAWS, _MOST_DRAWS = 2**9, 2**16
_MOST_NUMBERS = 2**25  # draws times levels

# What a normal draw costs, and a product with one entry of a sparse matrix, in dense products.
_COST_OF_NORMAL, _COST_OF_SPARSE = 300, 20
_LARGEST_ROOT = 2**12  # levels, whose square matrix takes 130 MB


class Draws(NamedTuple):
    """Normal draws of the prediction errors, in the units of the response."""

    total: int
    blocks: Iterator[np.ndarray]  # each is (draws, levels)


def joint_mse(method: Method, targets: Targets) -> np.ndarray:
    """The method's matrix of mean squared errors and products."""
    instead = "Use contrast for those that matter"
    check_pairs(method.estimate, targets.index.shape[1], "A covariance matrix needs", instead)
    return _matrix(method, targets)


def _matrix(method: Method, targets: Targets) -> np.ndarray:
    size = targets.index.shape[1]
    everyone, matrix = sparse.eye_array(size, format="csr"), np.empty((size, size))
    for block in blocks(size, size):
        matrix[block] = method(targets, Pair(everyone[block], everyone)).mse
    return matrix


def draw_errors(method: Method, targets: Targets, rng: np.random.Generator) -> Draws:
    """Errors with that covariance: as many draws as take a few seconds."""
    estimate, size = method.estimate, targets.index.shape[1]
    if size > MAX_LEVELS or (estimate.point.sampled and method.name != "lsw"):  # lsw is a formula
        return _draw_without_matrix(method, targets, rng)
    covariance = _matrix(method, targets)
    # A trace of independent noise breaks the ties that a variance of zero would leave.
    covariance[np.diag_indices(size)] += 1e-12 * (covariance.diagonal().max() + estimate.sigma2)
    root = _square_root(covariance)
    total = min(_MOST_DRAWS, _MOST_NUMBERS // size)
    lengths = (block.stop - block.start for block in blocks(total, size))
    return Draws(total, (rng.standard_normal((length, size)) @ root for length in lengths))


def _draw_without_matrix(method: Method, targets: Targets, rng: np.random.Generator) -> Draws:
    """The part of M1 that levels share, plus independent noise up to the method's own MSE.

    The fixed effects' share can dwarf the rest, and yet change no rank. So each of the two is
    scaled to the method's size for it. A robust fit adds what its residuals share.
    """
    estimate, size = method.estimate, targets.index.shape[1]
    sampler, model = sampler_of(estimate), partial(uncertainty, estimate, method=method.name)
    r = FixedShare(sampler.system, list(estimate.rho)).r(targets)
    mse, of_fixed = model(targets).mse, model(Targets.fixed(r)).mse
    through_fixed = np.linalg.cholesky(sampler.system.fixed.C).T @ r
    through_fixed *= np.sqrt(ratio_or(0.0, of_fixed, np.sum(through_fixed**2, axis=0)))

    conditional = estimate.M1(targets, fixed_known=True)
    scale = ratio_or(0.0, np.maximum(mse - of_fixed, 0), conditional)
    shared = of_fixed + scale * (conditional - independent_variance(sampler, targets))
    K, sigma = sparse.csr_array((size, 0)), np.sqrt(estimate.sigma2)
    if method.robust is not None:
        mse = method(targets).mse
        if (term := int(targets.uses[:, 0].argmax())) != CELL:
            K = method.robust.levels(term).shared(targets.index[term])
            shared += sigma**2 * K.power(2).sum(axis=1)
            K = _quickest_root(K).astype(np.float32)
    own_sd = np.sqrt(np.maximum(mse - shared, 0) + 1e-12 * estimate.sigma2)

    batches = min(max(_MOST_NUMBERS // size, _FEWEST_DRAWS), _MOST_DRAWS) // BATCH
    errors = (
        np.sqrt(scale) * inherited
        + rng.standard_normal((BATCH, len(r))) @ through_fixed
        + sigma * (K @ rng.standard_normal((K.shape[1], BATCH), np.float32)).T
        + own_sd * rng.standard_normal(inherited.shape)
        for inherited in inherited_errors(sampler, targets, batches, rng)
    )
    return Draws(batches * BATCH, errors)


def _quickest_root(K: sparse.csr_array) -> sparse.csr_array | np.ndarray:
    """K, or a square matrix with the same K K', whichever gives a draw sooner.

    For a few hundred levels, K can have a column for each of many thousands of the other factor's.
    """
    size, width = K.shape
    cost = _COST_OF_NORMAL * width + _COST_OF_SPARSE * K.nnz
    if size > min(width, _LARGEST_ROOT) or cost < size**2:
        return K
    if _COST_OF_SPARSE * K.nnz < size * width:
        products = (K @ K.T).toarray()
    else:
        products, by_column = np.zeros((size, size)), K.tocsc()
        for block in blocks(width, size):
            part = by_column[:, block].toarray()
            products += part @ part.T
    # A trace of independent noise lets Cholesky's method pass levels that share nothing.
    products[np.diag_indices(size)] += 1e-12 * products.diagonal().max()
    return _square_root(products).T


def check_pairs(estimate: Estimate, size: int, wanted: str, alternative: str) -> None:
    """Refuse, before any work, what needs every pair of levels from an iterative fit."""
    point = estimate.point
    if point.sampled or (point.engine_name == "iterative" and size > MAX_LEVELS):
        raise CrossedError(
            f"{wanted} the errors of every pair of the {size:,} levels, which an iterative fit "
            f"does not have. {alternative}, or fit with engine='exact' (--engine exact)."
        )


def blocks(lines: int, width: int) -> Iterator[slice]:
    """The lines of a matrix, in pieces of a bounded size."""
    step = max(BLOCK // width, 1)
    return (slice(start, min(start + step, lines)) for start in range(0, lines, step))


def _square_root(covariance: np.ndarray) -> np.ndarray:
    """R with R'R = covariance. A second-order estimate can have negative directions: drop them."""
    try:
        return linalg.cholesky(covariance, check_finite=False)
    except np.linalg.LinAlgError:
        values, vectors = linalg.eigh(covariance, overwrite_a=True, check_finite=False)
        vectors *= np.sqrt(np.maximum(values, 0))
        return vectors.T
