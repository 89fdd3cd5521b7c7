"""The whole of the paper's method, in one file that needs only NumPy and SciPy.

    model = fit(X, y, interaction=True)     # X is (g, h, m, p), and y is (g, h, m)
    model.alpha                             # the rows' EBLUPs
    model.interval("alpha", 0, "lsw")       # the paper's interval for the first

The paper is Lyu, Sisson and Welsh, *Asymptotics for EBLUPs within crossed mixed effect models*,
arXiv:2502.04723v1. Its equations are cited as "paper (8)", and those of our book as (5.1).
Its model, paper (2) and our (1.2), has g rows, h columns and m records in each cell:

    y_ijk = x_ijk' xi + alpha_i + beta_j + gamma_ij + e_ijk

Leave out gamma, and that is paper (1). The formulas below are the paper's matrix formulas, but
no n x n matrix is ever made. A vector is a (g, h, m) array, and a matrix is a function of one.

This file is for reading, and for trying ideas. `cl.fit`, in the library, takes any table.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

__all__ = ["Model", "fit"]

Array = np.ndarray
Theta = dict[str, float]  # a variance for each term: "alpha", "beta", perhaps "gamma", and "e"

# ---- 1. The random terms, and the five strata ---------------------------------------------------

i, j, k = -3, -2, -1  # the axes along which those subscripts run
WITHIN = {"alpha": (j, k), "beta": (i, k), "gamma": (k,), "e": ()}  # what one effect is shared over


def ZT(term: str, v: Array) -> Array:
    """Z' v of paper (3), for one term: the total of v at each of its levels."""
    return v.sum(axis=WITHIN[term], keepdims=True)


def ZZT(term: str, v: Array) -> Array:
    """Z Z' v: each record is given its level's total."""
    return np.broadcast_to(ZT(term, v), v.shape)


def dot(u: Array, v: Array) -> Array:
    """u' v. Either may be a stack of vectors, as X is."""
    return np.tensordot(u, v, axes=([i, j, k], [i, j, k]))


def strata(v: Array) -> list[Array]:
    """v as the sum of five orthogonal parts: the Kronecker products in the paper's V^-1."""
    cell, row, column, grand = (
        v.mean(axis=axes, keepdims=True) for axes in [(k,), (j, k), (i, k), (i, j, k)]
    )
    return [v - cell, cell - row - column + grand, row - grand, column - grand, grand]


def spectrum(g: int, h: int, m: int) -> tuple[Array, dict[str, Array]]:
    """Each stratum's dimension d, and the eigenvalue L that each term's Z Z' has there: (1.5)."""
    d = np.array([g * h * (m - 1), (g - 1) * (h - 1), g - 1, h - 1, 1])
    L = {
        "alpha": h * m * np.array([0, 0, 1, 0, 1]),
        "beta": g * m * np.array([0, 0, 0, 1, 1]),
        "gamma": m * np.array([0, 1, 1, 1, 1]),
        "e": np.array([1, 1, 1, 1, 1]),
    }
    return d, L


class Model:
    """The model at the variances theta, with its BLUPs. `fit` gives it at the estimated ones.

    Attributes
    ----------
    variances
        Of the rows, the columns, any interaction, and the errors.
    xi, alpha, beta, gamma
        The fixed effects (p), and the BLUPs of the rows (g), columns (h) and cells (g, h).
    """

    # ---- 2. V, the fixed effects and the BLUPs --------------------------------------------------

    def __init__(self, X: Array, y: Array, theta: Theta) -> None:
        self.X, self.y, self.theta = np.moveaxis(X, -1, 0), y, theta  # X is a stack of p vectors
        self.variances = np.array(list(theta.values()))

        # V is the sum of theta Z Z' over the terms. So its eigenvalues are lambda_0 to lambda_4.
        self.d, self.L = spectrum(*y.shape)
        self.lambdas = np.sum([theta[s] * self.L[s] for s in theta], axis=0)

        # Generalised least squares. C is the covariance of the estimate of xi.
        self.C = np.linalg.inv(dot(self.X, self.V_inverse(self.X)))
        self.xi = self.C @ dot(self.X, self.V_inverse(y))

        self.alpha = self.blup("alpha")[:, 0, 0]
        self.beta = self.blup("beta")[0, :, 0]
        self.gamma = self.blup("gamma")[:, :, 0]

    def V_inverse(self, v: Array) -> Array:
        """V^-1 v, as printed before paper (4), and our (1.4): each part over its eigenvalue."""
        parts = [part / lam for part, lam in zip(strata(v), self.lambdas, strict=True)]
        return sum(parts, np.zeros(v.shape))

    def P(self, v: Array) -> Array:
        """P v = V^-1 v - V^-1 X C X' V^-1 v, as defined before paper (12) and our (5.4)."""
        slopes = dot(self.V_inverse(v), self.X) @ self.C
        return self.V_inverse(v - np.tensordot(slopes, self.X, axes=1))

    def blup(self, term: str) -> Array:
        """sigma^2 Z' P y, which is (1.6). Paper (4) and paper (7) write it out in means."""
        return self.theta.get(term, 0.0) * ZT(term, self.P(self.y))

    # ---- 3. The likelihood, for ML and REML -----------------------------------------------------

    def deviance(self, reml: bool) -> float:
        """-2 times the normal log-likelihood, less a constant, as displayed above (1.12)."""
        residual = self.y - np.tensordot(self.xi, self.X, axes=1)
        deviance = self.d @ np.log(self.lambdas) + dot(residual, self.V_inverse(residual))
        if reml:
            deviance -= np.linalg.slogdet(self.C).logabsdet  # which adds log |X' V^-1 X|
        return float(deviance)

    def score(self, reml: bool) -> Array:
        """The log-likelihood's gradient. The estimates in Theorems 1 and 5 make it zero."""
        Py, VX, score = self.P(self.y), self.V_inverse(self.X), []
        for s in self.theta:
            expected = self.d @ (self.L[s] / self.lambdas)  # tr(V^-1 Z Z')
            if reml:
                expected -= np.trace(self.C @ dot(VX, ZZT(s, VX)))  # which leaves tr(P Z Z')
            score.append((dot(Py, ZZT(s, Py)) - expected) / 2)
        return np.array(score)

    def information(self) -> Array:
        """tr(V^-1 Z_s Z_s' V^-1 Z_t Z_t') / 2, by (5.15). Its inverse is B, in paper (13)."""
        eigenvalues = np.array([self.L[s] / self.lambdas for s in self.theta])  # of V^-1 Z Z'
        return (eigenvalues * self.d) @ eigenvalues.T / 2

    # ---- 4. The paper's mean squared error, LSW -------------------------------------------------

    def H(self, term: str) -> Array:
        """H_ii = 1 + x' D^-1 x of paper (8) and our (3.2), at each record. Columns are alike.

        That is g times row i's leverage on the intercept and the row covariates of paper (5) and
        paper (6). Those are the combinations of X that do not vary within rows.
        """
        n = self.y.size
        Q = np.linalg.qr(self.X.reshape(-1, n).T).Q.T.reshape(self.X.shape)  # X, made orthonormal
        within = Q - Q.mean(axis=WITHIN[term], keepdims=True)
        variation, combinations = np.linalg.eigh(dot(within, within))
        constant = np.tensordot(combinations[:, variation < 1e-10].T, Q, axes=1)
        return n * np.sum(constant**2, axis=0)  # they are orthonormal, so this is n times leverage

    def lsw(self, effect: str, record: tuple) -> float:
        """The limiting mean squared error of the effect that this record has."""
        (g, h, m), theta = self.y.shape, self.theta
        # What a row's or a column's effect loses to the fixed effects.
        row = theta["alpha"] / g * self.H("alpha")[record]
        column = theta["beta"] / h * self.H("beta")[record]

        if "gamma" not in theta:
            noise = theta["e"] / m  # the paper has m = 1 here
            return {
                "alpha": noise / h + row,  # paper (8), our (5.1)
                "beta": noise / g + column,  # paper (8)
                "cell": noise / h + noise / g + row + column,  # Corollary 4, our (3.10)
            }[effect]
        return {
            "alpha": theta["gamma"] / h + row,  # paper (9), our (5.1)
            "beta": theta["gamma"] / g + column,  # paper (9)
            "gamma": theta["e"] / m + (1 / g + 1 / h) * theta["gamma"],  # paper (9), our (5.2)
            "cell": theta["e"] / m + row + column,  # Corollary 8, our (4.8)
        }[effect]

    # ---- 5. Its rivals, KH and PR ---------------------------------------------------------------
    # For row i, z["alpha"] is the paper's Z_1 rho_i: the indicator of that row's records. A cell's
    # whole effect has such a z for each term. The BLUP is c' P y, where c is the sum of sigma^2 z.

    def c(self, z: dict[str, Array]) -> Array:
        """The covariance of the effect with y."""
        return np.sum([self.theta[s] * z[s] for s in z], axis=0)

    def M1(self, z: dict[str, Array]) -> float:
        """Paper (12), our (5.4): the mean squared error if theta were known."""
        c = self.c(z)
        return float(sum(self.theta[s] for s in z) - dot(c, self.P(c)))

    def M2(self, z: dict[str, Array], W: Callable[[Array], Array]) -> float:
        """tr(A B) of (5.9): what it costs to estimate theta, for the predictor c' W y.

        W = P gives paper (13). W = V^-1 gives paper (14): Gamma = q' V^-1, so A = Gamma V Gamma'.
        """
        # The predictor's derivative in each variance is q' W y, by (5.10). A is their covariance.
        Wc = W(self.c(z))
        q = np.array([z.get(s, 0) - ZZT(s, Wc) for s in self.theta])
        A = dot(q, W(q))  # because W V W = W
        B = np.linalg.inv(self.information())  # ML's, as in the paper, even after REML
        return float(np.trace(A @ B))

    # ---- 6. An interval -------------------------------------------------------------------------

    def mse(self, effect: str, position: int, method: str = "lsw") -> float:
        """The estimated mean squared error of one EBLUP, by "lsw", "kh" or "pr".

        `effect` is "alpha", "beta", "gamma", or "cell" for their sum. Positions are counted from
        0, and cell (i, j) is at i h + j.
        """
        record, z = self._locate(effect, position)
        if method == "lsw":
            return float(self.lsw(effect, record))
        if method == "kh":  # Kackar and Harville: the paper's Section 6, and our (5.11)
            return self.M1(z) + self.M2(z, self.P)
        if method == "pr":  # Prasad and Rao: the same
            return self.M1(z) + 2 * self.M2(z, self.V_inverse)
        raise ValueError(f"method must be 'lsw', 'kh' or 'pr', not {method!r}.")

    def interval(
        self, effect: str, position: int, method: str = "lsw", confidence: float = 0.95
    ) -> tuple[float, float]:
        """Paper (10) and paper (11): the EBLUP, less and plus a normal quantile of its error."""
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie between 0 and 1, not {confidence!r}.")
        _, z = self._locate(effect, position)
        eblup = dot(self.c(z), self.P(self.y))
        half = ndtri((1 + confidence) / 2) * np.sqrt(self.mse(effect, position, method))
        return float(eblup - half), float(eblup + half)

    def _locate(self, effect: str, position: int) -> tuple[tuple, dict[str, Array]]:
        """One record that has this effect, and the indicator z for each term in it."""
        terms = [s for s in self.theta if s != "e"]
        if effect not in [*terms, "cell"]:
            raise ValueError(f"effect must be one of {[*terms, 'cell']}, not {effect!r}.")
        g, h, _ = self.y.shape
        levels = {"alpha": (g, 1, 1), "beta": (1, h, 1)}.get(effect, (g, h, 1))
        if not (isinstance(position, int | np.integer) and 0 <= position < np.prod(levels)):
            raise ValueError(f"position must be a whole number from 0 to {np.prod(levels) - 1}.")
        record, one = np.unravel_index(position, levels), np.zeros(self.y.shape)
        one[record] = 1
        return record, {s: ZZT(s, one) for s in terms if effect in (s, "cell")}


# ---- 7. Estimating the variances ----------------------------------------------------------------

_ADVICE = "cl.fit takes any table, as a data frame, and explains what it cannot fit."


def fit(X: Array, y: Array, interaction: bool = True, reml: bool = True) -> Model:
    """Fit a complete table by REML or ML. X is (g, h, m, p), with its intercept; y is (g, h, m)."""
    X, y = _checked(X, y, interaction)
    terms = ["alpha", "beta", "gamma", "e"] if interaction else ["alpha", "beta", "e"]
    P = Model(X, y, {"e": 1.0}).P  # which gives the least squares residual
    noise = P(np.random.default_rng(0).normal(size=y.shape))
    if np.linalg.matrix_rank([P(ZZT(s, noise)).ravel() for s in terms], tol=1e-7) < len(terms):
        raise ValueError(f"X leaves too little to tell the variances apart. {_ADVICE}")

    # A covariate whose slope differs between strata can give the likelihood several maxima. So
    # start from each term's being by far the largest, and keep the best.
    starts = [{s: P(y).var() * (1e3 if s == large else 1e-3) for s in terms} for large in terms]
    return min((_climb(X, y, start, reml) for start in starts), key=lambda M: M.deviance(reml))


def _climb(X: Array, y: Array, theta: Theta, reml: bool) -> Model:
    """Fisher's scoring, (1.14), from theta to a maximum of the likelihood."""
    model, least = Model(X, y, theta), 1e-12 * min(theta.values())
    for _ in range(1000):
        score, step = model.score(reml), np.zeros(len(theta))
        free = (model.variances > 0) | (score > 0)  # a zero stays, unless its score would raise it
        step[free] = np.linalg.solve(model.information()[free][:, free], score[free])
        if step @ score < 1e-13:
            break
        for length in 0.5 ** np.arange(20):  # halve the step until the likelihood rises
            trial = dict(zip(theta, np.maximum(model.variances + length * step, 0), strict=True))
            if trial["e"] > least and Model(X, y, trial).deviance(reml) < model.deviance(reml):
                break
        else:  # it never does
            break
        model = Model(X, y, trial)
    if not step @ score < 1e-6:  # the square of the distance still to go, in standard errors
        raise ValueError(f"The likelihood has no clear maximum. {_ADVICE}")
    return model


def _checked(X: Array, y: Array, interaction: bool) -> tuple[Array, Array]:
    """X and y as numbers, if they are a table that the paper's formulas cover."""
    X, y = (np.ma.filled(np.ma.asarray(each, dtype=float), np.nan) for each in (X, y))
    if y.ndim != 3 or X.shape[:-1] != y.shape or not X.size or min(y.shape[:2]) < 2:
        problem = f"X is {X.shape} and y is {y.shape}, not (g, h, m, p) and (g, h, m) with g, h > 1"
    elif not (np.isfinite(X).all() and np.isfinite(y).all()):
        problem = "X or y has a missing or infinite value"
    elif interaction and y.shape[k] == 1:
        problem = "With m = 1 an interaction cannot be told from the error: give interaction=False"
    elif not 1e-30 < np.ptp(y) < 1e30:
        problem = "y is constant, or on too extreme a scale"
    elif np.linalg.cond(X.reshape(y.size, -1) / (np.abs(X).max(axis=(0, 1, 2)) + 1e-300)) > 1e4:
        problem = "The columns of X are collinear, or nearly so: centre them, or drop one"
    else:
        return X, y
    raise ValueError(f"{problem}. {_ADVICE}")
