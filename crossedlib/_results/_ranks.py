"""Ranks, and how far the true ones may be from them.

For all levels at once: if the interval for every difference holds, a level ranks below each level
that is clearly above it, and above each that is clearly below. The critical value is Tukey's
studentised range. It is exact for exchangeable errors, and close, usually on the safe side, for
others.

For one level at a time: draw the true effects from a multivariate t about the EBLUPs, rank each
draw, and take each level's quantiles.
"""

from typing import Any

import numpy as np
from scipy import sparse, special

from crossedlib._errors import CrossedError, whole_number
from crossedlib._estimator._targets import Pair, Targets
from crossedlib._results._joint_errors import Draws, blocks, check_pairs, draw_errors
from crossedlib._results._method import Method

_SEED = 0
_MOST_TIED = 8  # levels at either end whose pairs are tried: those with the largest errors


def ranks(
    method: Method,
    targets: Targets,
    confidence: float,
    *,
    rounding: float,
    simultaneous: bool,
    top: int | None,
    lowest_first: bool,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The columns rank, best, worst and perhaps p_top; and what to record of any draws.

    `rounding` is the error with which a response is stored.
    """
    value = method.estimate.predict(targets)
    _check_options(len(value), top, simultaneous=simultaneous, lowest_first=lowest_first)
    if simultaneous:
        check_pairs(
            method.estimate, len(value), "Simultaneous ranks need", "Give simultaneous=False"
        )
    tie = rounding + 1e-12 * np.abs(value).max()  # equal totals give EBLUPs this close
    df = _df_of_extremes(method, targets, value, tie)
    if lowest_first:
        value = -value

    rank = 1 + len(value) - np.searchsorted(np.sort(value), value + tie, side="right")
    columns, notes = {"rank": rank}, {}
    if top is not None or not simultaneous:
        rng = np.random.default_rng(_SEED)
        errors = draw_errors(method, targets, rng)
        best, worst, p_top = drawn_ranks(value, errors, df, confidence, top or 0, rng)
        columns |= {"best": np.minimum(best, rank), "worst": np.maximum(worst, rank)}
        if top is not None:
            columns["p_top"] = p_top
        notes = {"draws": errors.total, "mc_error": 0.5 / errors.total**0.5}
    if simultaneous:
        columns["best"], columns["worst"] = _tukey(method, targets, value, df, confidence)
    return columns, notes


def drawn_ranks(
    value: np.ndarray,
    errors: Draws,
    df: float,
    confidence: float,
    top: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each level's two quantiles of rank, and its chance of a rank of `top` or better.

    To save room, the draws between each level's two tails are thrown away from time to time.
    """
    size, in_tail = len(value), 1 + int((errors.total - 1) * (1 - confidence) / 2)
    places = np.arange(1, size + 1, dtype=np.int32)
    kept: list[np.ndarray] = []
    in_top = np.zeros(size)
    for block in errors.blocks:
        scale = np.sqrt(df / rng.chisquare(df, (len(block), 1))) if np.isfinite(df) else 1.0
        order = np.argsort(-(value + scale * block), axis=1)
        drawn = np.empty((size, len(block)), dtype=np.int32)
        np.put_along_axis(drawn.T, order, places, axis=1)
        in_top += (drawn <= top).sum(axis=1)
        kept.append(drawn)
        if sum(part.shape[1] for part in kept) > 4 * in_tail:
            ordered = np.sort(np.hstack(kept))
            kept = [np.hstack([ordered[:, :in_tail], ordered[:, -in_tail:]])]
    ordered = np.sort(np.hstack(kept))
    return ordered[:, in_tail - 1], ordered[:, -in_tail], in_top / errors.total


def _tukey(
    method: Method,
    targets: Targets,
    value: np.ndarray,
    df: float,
    confidence: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The best and worst ranks that the intervals for all differences allow."""
    size, mse = len(value), method(targets).mse
    everyone = sparse.eye_array(size, format="csr")
    critical = range_quantile(confidence, size, df) / np.sqrt(2)
    above, below = np.zeros(size, dtype=int), np.zeros(size, dtype=int)
    for block in blocks(size, size):
        joint = method(targets, Pair(everyone[block], everyone)).mse
        margin = critical * np.sqrt(np.maximum(mse[block, None] + mse - 2 * joint, 0))
        lead = value - value[block, None]
        above[block], below[block] = (lead > margin).sum(axis=1), (-lead > margin).sum(axis=1)
    return 1 + above, size - below


def _df_of_extremes(method: Method, targets: Targets, value: np.ndarray, tie: float) -> float:
    """The degrees of freedom of the highest less the lowest, which stand for every difference's.

    Where levels tie for either place, it is the least of any pair, so that no label decides.
    """
    ends = [np.flatnonzero(value >= value.max() - tie), np.flatnonzero(value <= value.min() + tie)]
    if max(map(len, ends)) > _MOST_TIED:
        mse = method(targets).mse
        ends = [end[np.argsort(-mse[end])[:_MOST_TIED]] for end in ends]
    highest, lowest = np.transpose([(i, k) for i in ends[0] for k in ends[1] if i != k])
    everyone = sparse.eye_array(len(value), format="csr")
    extremes = everyone[highest] - everyone[lowest]
    return float(method(targets, Pair(extremes, extremes)).df.diagonal().min())


def _check_options(size: int, top: Any, **switches: Any) -> None:
    for name, switch in switches.items():
        if not isinstance(switch, bool | np.bool_):
            raise CrossedError(f"{name} must be True or False, not {switch!r}.")
    if top is not None and whole_number("top", top, 1) > size:
        raise CrossedError(f"top must be at most {size:,}, the number of levels, not {top!r}.")


def range_quantile(confidence: float, size: int, df: float) -> float:
    """The studentised range's quantile, by the trapezium rule: SciPy's takes longer than a fit."""
    from scipy.optimize import brentq

    smooth = size <= 30 and df >= 5  # then far fewer points do as well
    z, step = np.linspace(-8, 8, 65 if smooth else 161, retstep=True)
    weight = np.exp(-(z**2) / 2) * step / np.sqrt(2 * np.pi)
    scale = np.sqrt(special.chdtri(df, special.ndtr(z)) / df) if df < 1e8 else np.ones_like(z)

    def excess(log_q: float) -> float:
        inside = special.ndtr(z) - special.ndtr(z - np.exp(log_q) * scale[:, None])
        return size * weight @ inside ** (size - 1) @ weight - confidence

    # One pair's quantile is too small, and Bonferroni's too large.
    low, high = -(2**0.5) * special.stdtrit(df, (1 - confidence) / np.array([2, size * (size - 1)]))
    return np.exp(brentq(excess, np.log(low) - 0.1, np.log(high) + 0.1, xtol=1e-9))
