"""The paper's definitions, written out with n x n matrices. It shares no code with the library."""

import numpy as np
import pandas as pd
from numpy.linalg import inv, slogdet


class Oracle:
    """A model y = X xi + sum Z_s u_s + e at the variances theta, the residual one last."""

    def __init__(self, data, X, theta):
        self.y, self.X, self.theta = data["y"].to_numpy(), np.asarray(X), np.asarray(theta)
        groups = [["row"], ["col"], ["row", "col"]][: len(theta) - 1]
        codes = [data.groupby(keys).ngroup() for keys in groups]
        self.Z = [pd.get_dummies(code).to_numpy(float) for code in codes]
        self.ZZ = [Z @ Z.T for Z in self.Z] + [np.eye(len(data))]
        self.V = sum(t * ZZ for t, ZZ in zip(theta, self.ZZ, strict=True))
        self.Vi = inv(self.V)
        self.C = inv(self.X.T @ self.Vi @ self.X)
        self.gls = self.C @ self.X.T @ self.Vi
        self.P = self.Vi - self.Vi @ self.X @ self.gls

    def loglik(self, reml):
        n, p = self.X.shape
        twice = (n - reml * p) * np.log(2 * np.pi) + slogdet(self.V)[1] + self.y @ self.P @ self.y
        return -(twice - reml * slogdet(self.C)[1]) / 2

    def score(self, reml):
        W, Py = (self.P if reml else self.Vi), self.P @ self.y
        return np.array([Py @ ZZ @ Py - np.trace(W @ ZZ) for ZZ in self.ZZ]) / 2

    def B(self, reml):
        W = self.P if reml else self.Vi
        return 2 * inv([[np.trace(W @ s @ W @ t) for s in self.ZZ] for t in self.ZZ])

    def target(self, K, L=None):
        """For the targets L xi + sum K[s] u_s: the BLUP, and each method's joint MSE matrix."""
        size = len(next(iter(K.values())))
        L = np.zeros((size, self.X.shape[1])) if L is None else L
        terms = range(len(self.theta))
        z = [K[s] @ self.Z[s].T if s in K else np.zeros((size, len(self.y))) for s in terms]
        prior = [K[s] @ K[s].T if s in K else np.zeros((size, size)) for s in terms]
        c = sum(self.theta[s] * z[s] for s in terms)  # the covariance of the targets with y
        G = sum(self.theta[s] * prior[s] for s in terms)

        a = L @ self.gls + c @ self.P  # the BLUP is a y
        slopes = [prior[s] - a @ z[s].T - z[s] @ a.T + a @ self.ZZ[s] @ a.T for s in terms]
        M1 = G - a @ c.T - c @ a.T + a @ self.V @ a.T
        d = [(z[s] - a @ self.ZZ[s]) @ self.P for s in terms]  # the derivatives of a
        Gamma = [z[s] @ self.Vi - c @ self.Vi @ self.ZZ[s] @ self.Vi for s in terms]

        def M2(rows, B):
            return sum(B[s, t] * rows[s] @ self.V @ rows[t].T for s in terms for t in terms)

        mse = {
            "conditional": G - c @ self.Vi @ c.T,
            "naive": M1,
            "kh": M1 + M2(d, self.B(reml=False)),
            "pr": M1 + 2 * M2(Gamma, self.B(reml=False)),
            "kr": M1 + 2 * M2(d, self.B(reml=True)),
        }
        return a @ self.y, mse, np.array([np.diag(slope) for slope in slopes])
