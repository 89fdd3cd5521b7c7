"""Chapter 13's equations, in n x n matrices and loops. It is written from the chapter's text.

Everything is in units of sigma_e^2. Rows are factor 0, and columns factor 1.
"""

import math
from functools import cache

import numpy as np
from numpy.linalg import inv, pinv
from oracle import Oracle
from scipy.linalg import eigh
from scipy.special import digamma, polygamma


def prior_df(r, nu):
    """(13.4) and (13.5)."""
    r, nu = np.maximum(r[nu > 0.99], 1e-4), nu[nu > 0.99]
    if len(r) < 2:
        return np.inf
    z, p = np.log(r) - digamma(nu / 2) + np.log(nu / 2), 1 / polygamma(1, nu / 2)
    scatter = sum(p * (z - sum(p * z) / sum(p)) ** 2)
    v = (scatter - (len(z) - 1)) / (sum(p) - sum(p**2) / sum(p))
    return max(2 / v - 1, 1) if v > 0 else np.inf


def satterthwaite(M, nu_M, Delta, U):
    """(13.6)."""
    mse = max(M + Delta, 0.02 * M)
    doubt = min(M, mse) ** 2 / nu_M + U
    return mse, max(mse**2 / doubt, min(nu_M, 1)) if doubt else nu_M


def rare(X, Z):
    """(13.13): the columns of Z of which X fits a combination of one or two exactly."""
    Z = Z / np.linalg.norm(Z, axis=0)
    left = Z.T @ (Z - X @ np.linalg.lstsq(X, Z)[0])
    alone = left.diagonal() < 1e-9
    products = np.outer(left.diagonal(), left.diagonal())
    pairs = (products - left**2 < 1e-9 * products) & np.outer(~alone, ~alone)
    found = alone | (pairs & ~np.eye(len(left), dtype=bool)).any(axis=1)
    return found & (found.mean() < 0.5)


class RobustOracle:
    def __init__(self, data, X, theta):
        theta = np.asarray(theta)
        self.sigma2, self.X = theta[-1], np.asarray(X)
        self.model = model = Oracle(data.assign(y=data.y / theta[-1] ** 0.5), X, theta / theta[-1])
        self.rho, self.interaction = np.append(model.theta[:-1], 0), len(theta) == 4
        self.e, self.Lam, self.C = model.P @ model.y, model.gls.T, model.C

        cell = data.groupby(["row", "col"]).ngroup().to_numpy()
        self.cells = np.eye(cell.max() + 1)[cell]  # records by cells
        self.m = self.cells.sum(axis=0)
        self.of = [1.0 * (self.cells.T @ Z > 0) for Z in model.Z[:2]]  # cells by levels
        self.single = [of.sum(axis=0) == 1 for of in self.of]

        # (13.7)
        own = self.rho[2] + sum(self.rho[f] * self.of[f] @ self.single[f] for f in (0, 1))
        self.Omega = np.eye(len(data)) + self.cells * own @ self.cells.T
        self.has_own = self.interaction or any(single.any() for single in self.single)
        self.w = 1 / (own + 1 / self.m)
        self.W = [self.w @ of for of in self.of]
        self.tau = [~self.single[f] * self.rho[f] / (1 + self.rho[f] * self.W[f]) for f in (0, 1)]
        self.nu = [np.round(self.W[f] ** 2 / (self.w**2 @ self.of[f]) - 1, 9) for f in (0, 1)]
        tau_i, tau_j = (self.of[f] @ self.tau[f] for f in (0, 1))
        self.tau_star = {0: tau_j, 1: tau_i, "units": tau_i + tau_j - tau_i * tau_j * self.w}
        self.effects = cache(self._effects)

    def _effects(self, f):
        """(13.8), and Steps 2 and 3: the matrix that (13.2) adds, E, the ratios r, and d."""
        nu, tau, W = self.nu[f], self.tau[f], self.W[f]
        e, w = (self.of[f].T * x @ self.of[1 - f] for x in (self.cells.T @ self.e, self.w))
        R = np.zeros_like(e)
        for i in np.flatnonzero(nu > 0):
            R[i] = np.sqrt(1 + 1 / nu[i]) * (e[i] - w[i] * e[i].sum() / W[i])
        E = np.diag(W) - w * self.tau[1 - f] @ w.T
        RR = R @ R.T * max(E.diagonal()[nu > 0].sum() / np.sum(R**2), 1) if R.any() else R @ R.T
        r = np.where(nu > 0, RR.diagonal() / E.diagonal(), 1)

        rows = [i for i in np.lexsort([RR @ r, r.round(9)]) if nu[i] >= np.median(nu)]
        rows = [i for i in rows[:: math.ceil(len(rows) / 50)] if tau[i] > 0]
        lines = np.diag(tau)
        pairs = [(lines[i] - lines[k], min(nu[i], nu[k])) for i in rows for k in rows if i < k]
        ratios = np.array([(c @ RR @ c) / (c @ E @ c) for c, _ in pairs])
        d = min(prior_df(r, nu), prior_df(ratios, np.array([df for _, df in pairs])))
        D = np.diag(tau * np.sqrt(nu / (nu + d)))
        return D @ (RR - E) @ D, E, r, d

    def contrast(self, f, c):
        """Step 4: Delta and U for the weights c on one factor's effects."""
        added, _, _, d = self.effects(f)
        Delta = c @ added @ c
        sums = np.sum(c**2 * self.tau[f] ** 2 * self.W[f])
        return Delta, (sums + Delta) ** 2 / (self.nu[f][c != 0].min() + d)

    def _measured_lines(self):
        """Lambda, with zeros for the records that are rare by (13.13)."""
        keep = ~rare(self.X, np.eye(len(self.X)))
        if self.has_own:
            keep &= self.cells @ rare(self.X, self.cells) == 0
        return self.Lam * keep[:, None]

    def centred(self, f):
        """(13.9)."""
        Lam, Z = self._measured_lines(), self.model.Z[f]
        centres = ~self.single[f][:, None] * (Z.T @ Lam) / self.W[f][:, None]
        return Lam - (self.cells @ (self.w / self.m))[:, None] * (Z @ centres)

    def sums(self, way, x):
        """N, S, E and H of (13.10) and (13.11), as matrices over the columns of x."""
        Omega = self.Omega
        if way == "units":
            Lam, clusters = (
                self._measured_lines(),
                self.cells if self.has_own else np.eye(len(Omega)),
            )
        else:
            Lam, clusters = self.centred(way), self.model.Z[way]
        lam = Lam @ x
        whiten = inv(np.linalg.cholesky(self.C))  # so that "no noise" has one meaning for any X
        noise = whiten @ Lam.T @ Omega @ Lam @ whiten.T
        inverse = whiten.T @ pinv(noise, 1e-9 / max(np.abs(noise).max(), 1e-9)) @ whiten
        N = lam.T @ Omega @ lam
        S, E, H = 0 * N, N.copy(), 0 * N
        for k, inside in enumerate(clusters.T):
            lam_k = lam * inside[:, None]
            s, c, totals = lam_k.T @ Omega @ self.e, Lam.T @ (Omega @ lam_k), self.cells.T @ lam_k
            S += np.outer(s, s)
            E -= totals.T * self.tau_star[way] @ totals + c.T @ inv(self.C) @ c
            H += c.T @ inverse @ c
            if way != "units" and not self.single[way][k]:
                mean = (
                    inside @ self.Lam @ x * (self.rho[way] + 1 / self.W[way][k]) * (inside @ self.e)
                )
                S += np.outer(s, mean) + np.outer(mean, s)
        return N, S, E, H

    def leverages(self, f):
        """The precisions and the leverages of (13.12)."""
        shared = ~self.single[f]
        Lam = self.model.Z[f][:, shared].T @ self.Lam
        k = 1 / (self.rho[f] + 1 / self.effects(f)[1].diagonal()[shared])
        b = Lam - np.outer(k, Lam.sum(axis=0) / k.sum())
        return k, k / k.sum() + np.diag(b @ inv(self.C) @ b.T) / k

    def means(self, f, x):
        """(13.12): the matrices A and B, and U."""
        shared = ~self.single[f]
        if not shared.any():
            return np.zeros((x.shape[1],) * 2), np.zeros((x.shape[1],) * 2), 0.0
        Z, rho = self.model.Z[f][:, shared], self.rho[f]
        Lam, v = Z.T @ self.Lam, rho + 1 / self.W[f][shared]
        k, h = self.leverages(f)
        shown = ~rare(self.X, self.model.Z[f])[shared] & (1 - h > 0.05)
        Lam, v, k, e, h = (each[shown] for each in (Lam, v, k, Z.T @ self.e, h))
        q = e**2 / (k * (1 - h))
        q /= np.average(q, weights=k * (1 - h))

        u = Lam @ x
        a = np.sum(u**2, axis=1) * v
        A, B = a.sum(), a @ q
        slight = v * np.diag(Lam @ inv(self.C) @ Lam.T) <= 0.001
        squares = np.sum((a**2 / (1 - h))[~slight])
        U = max((B / A) ** 2 * squares - min(A, B) ** 2 / np.sum(1 - h), 0) if A else 0.0
        return u.T * v @ u, u.T * (v * q) @ u, U

    def fixed(self, x):
        """Delta and U of (13.14), for a contrast or for the traces over several."""
        x = x.reshape(len(x), -1)
        N, r, nu = {}, {}, {}
        for way in ("units", 0, 1):
            noise, S, E, H = self.sums(way, x)
            N[way] = np.trace(noise)
            if np.trace(E) > max(0.05 * N[way], 1e-9 * np.trace(x.T @ self.C @ x)):
                r[way] = np.trace(S) / np.trace(E)
                nu[way] = max(np.trace(noise - H) ** 2 / np.trace((noise - H) @ H), 1)
        r_0, nu_0 = (r["units"], nu["units"]) if nu.get("units", 0) > 1.5 else (1, np.inf)

        K = max(N[0] + N[1] - N["units"], 0)
        Delta, U = K * (r_0 - 1), 0
        for f in (0, 1):
            A, B, U_f = self.means(f, x)
            Delta, U = Delta + np.trace(B - A), U + U_f
            if r.get(f, 0) > r_0 * (1 + 1e-8):
                Delta, U, K = Delta + N[f] * (r[f] - r_0), U + (N[f] * r[f]) ** 2 / nu[f], K - N[f]
        return Delta, U + (K * r_0) ** 2 / nu_0

    def variance(self, x):
        return satterthwaite(x @ self.C @ x, np.inf, *self.fixed(x))[0]

    def axes(self, x):
        """The axes t within the span of x, and their robust variances m."""
        x = x @ inv(np.linalg.cholesky(x.T @ self.C @ x)).T
        J = sum(S - E for _, S, E, _ in (self.sums(way, x) for way in ("units", 0, 1)))
        J += sum(B - A for A, B, _ in (self.means(f, x) for f in (0, 1)))
        t = x @ np.linalg.eigh(J).eigenvectors
        return t, np.array([self.variance(axis) for axis in t.T])

    def f_test(self, x, F, den_df):
        """(13.15)."""
        t, m = self.axes(x)
        (Delta, U), q = self.fixed(t), len(m)
        epsilon = m.sum() ** 2 / (q * np.sum(m**2))
        inflation, df = satterthwaite(1, den_df, Delta / q, U / (q**2 * epsilon))
        return F / inflation, q * epsilon, df

    def covariance(self):
        """(13.16)."""
        t, m = self.axes(np.eye(len(self.C)))
        matrix = self.C @ (t * m @ t.T) @ self.C
        scale = np.sqrt([self.variance(x) for x in np.eye(len(m))] / matrix.diagonal())
        ratios, vectors = eigh(matrix * np.outer(scale, scale), matrix)
        return matrix @ vectors * np.clip(ratios, 0.64, 1 / 0.64) @ vectors.T @ matrix

    def moderated(self, observed):
        """(13.17), from each factor's ratios and their nu: by factor, f and nu + d."""
        first = min((0, 1), key=lambda f: (len(observed[f][0]), -np.var(observed[f][0])))
        found, by_record = {}, np.ones(len(self.e))
        for f in (first, 1 - first):
            (r, nu), Z = observed[f], self.model.Z[f]
            r = r / (by_record @ Z / Z.sum(axis=0))
            d = prior_df(r, nu)
            found[f] = 1 + nu / (nu + d) * (r - 1), nu + d
            by_record = Z @ found[f][0]
        return found

    def prediction(self, squares, i, j, x=None, *, a=1, b=1, c=1, new_record=False):
        """Delta and U of (13.19). `squares` has each factor's Q and nu. A new level is None."""
        f_e = self.moderated([(Q / (nu + (nu == 0)) / Q.sum() * nu.sum(), nu) for Q, nu in squares])
        f_cell = self.moderated([(self.effects(f)[2], self.nu[f]) for f in (0, 1)])
        at, uses = (i, j), (a and i is not None, b and j is not None)
        both = self.of[0][:, i] * self.of[1][:, j] if None not in at else 0 * self.m
        gamma = both * c * self.interaction  # by cell: 1 if its interaction is in the target

        kappa, z = self.w * self.rho[2] * gamma, self.rho[2] * self.cells @ gamma
        for f in (0, 1):
            if uses[f]:
                kappa = kappa + self.single[f][at[f]] * self.rho[f] * self.w * self.of[f][:, at[f]]
                z = z + self.rho[f] * self.model.Z[f][:, at[f]]

        parts = [] if x is None else [self.fixed(x - z @ self.model.Vi @ self.X)]
        for f in (0, 1):
            loadings = -kappa @ self.of[f]
            if uses[f]:
                loadings[at[f]] += 1
            for level in np.flatnonzero(loadings * ~self.single[f]):
                parts.append(self.contrast(f, loadings * (np.arange(len(loadings)) == level)))

        def noise(variance, ratios, levels):
            """The excess of one noise, and the root of its U."""
            seen = [(f, level) for f, level in enumerate(levels) if level is not None]
            f_ij = np.prod([ratios[f][0][level] for f, level in seen])
            doubt = sum(1 / ratios[f][1][level] for f, level in seen)
            return np.array([variance * (f_ij - 1), variance * f_ij * np.sqrt(doubt)])

        own = [(k, [of[k].argmax() for of in self.of]) for k in np.flatnonzero(kappa)]
        missed = self.rho[2] * (gamma - kappa) ** 2
        noises = [
            sum((noise(kappa[k] ** 2 / self.m[k], f_e, ij) for k, ij in own), np.zeros(2)),
            sum((noise(missed[k], f_cell, ij) for k, ij in own), np.zeros(2)),
            noise(new_record, f_e, at),
            noise(c * self.rho[2] * (not both.any()), f_cell, at),
        ]
        return np.sum(parts + [(excess, root**2) for excess, root in noises], axis=0)
