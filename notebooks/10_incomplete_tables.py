# %% [markdown]
# # Incomplete tables, and intervals that keep their level
#
# The paper assumes that every cell holds the same number of records. Real tables seldom do. This
# chapter asks two questions. Can the model still be fitted exactly, without an $n \times n$ matrix?
# It can: two eliminations leave one dense system, the size of the smaller factor. And do the 95%
# intervals still cover 95% of the time? That depends on the method, and most of all on whether a
# variance is hard to tell from zero. We derive the library's default method, `averaged`, for that
# case, and then map where each method holds. On that map the default stays near its level or above
# it, at the price of extra width where a variance is too small to measure.
#
# All this goes beyond the paper, and the parts do not have the same standing.
#
# | Part | Standing |
# |---|---|
# | The likelihood, the BLUPs and $M_1$ on any table | Proved, and checked against $n \times n$ algebra |
# | `averaged`, for one normal term in noise of known variance | An exact posterior calculation |
# | `averaged` and `lsw` on a general table | Approximations, with no theorem behind them |
# | Every statement about coverage | Simulated, for the designs shown and no others |
#
# Read [the models](01_models.ipynb) and [mean squared error](05_mse.ipynb) first.

# %% tags=["parameters"]
quick = False
seed = 2025
out = "../reports"

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from scipy import optimize, special, stats

import crossedlib as cl
from crossedlib.compendium import book, calibration, checks, datasets
from crossedlib.compendium.simulation import Scenario, draw, fit_many
from crossedlib.plots import METHOD_COLOURS

book.start(out)

# %% [markdown]
# ## A table with holes
#
# In the Machines data, six workers were each scored three times on three machines. We remove
# records until three cells are empty and the rest are uneven.

# %%
counts = np.array([[1, 2, 3], [2, 0, 3], [1, 2, 3], [3, 3, 0], [2, 3, 1], [0, 3, 2]])
machines = datasets.machines().sort_values(["Worker", "Machine"], kind="stable")
data = machines[(np.arange(3) < counts[..., None]).ravel()]
book.table(pd.crosstab(data["Worker"], data["Machine"]), caption="Records in each cell.")

formula = "score ~ 1 + (1|Worker) + (1|Machine) + (1|Worker:Machine)"
fit = cl.fit(formula, data)
variances = fit.variance_components["variance"].to_numpy()
rho, sigma2 = variances[:3] / variances[3], variances[3]

# %% [markdown]
# The rows are the factor with more levels, here the workers. Cell $(i, j)$ has $m_{ij}$ records, and
# sums over cells run over the observed ones. We measure everything in units of $\sigma_e^2$, so with
# $\rho_\alpha = \sigma_\alpha^2 / \sigma_e^2$ and so on, the covariance of $y$ is
#
# $$
# V = I + \rho_\gamma Z_\gamma Z_\gamma^T + \rho_\alpha Z_\alpha Z_\alpha^T + \rho_\beta Z_\beta Z_\beta^T .
# \tag{10.1}
# $$
#
# On a complete table these four matrices commute, which gives $V$ its five eigenspaces. Here they do
# not. The definitions still stand, and on a table this small we can compute them literally, to have
# something to check against. With $P = V^{-1} - V^{-1} X (X^T V^{-1} X)^{-1} X^T V^{-1}$, the
# restricted log-likelihood is greatest at $\hat\sigma_e^2 = y^T P y / (n - p)$, where it is
#
# $$
# -\tfrac12 \left\{ \log|V| + \log|X^T V^{-1} X| + (n - p)(1 + \log 2\pi\hat\sigma_e^2) \right\}.
# \tag{10.2}
# $$

# %%
row, col = np.nonzero(counts)  # of each observed cell
m = counts[row, col]
cell = np.repeat(np.arange(len(m)), m)  # of each record
Z = Za, Zb, Zc = [np.eye(level.max() + 1)[level] for level in (row[cell], col[cell], cell)]
y, X = data["score"].to_numpy(), np.ones((len(data), 1))
n, p = X.shape


def literal(rho):
    """P, and log|V| + log|X' V^-1 X|, from n x n matrices."""
    W = np.linalg.inv(np.eye(n) + sum(r * z @ z.T for r, z in zip(rho, Z, strict=True)))
    P = W - W @ X @ np.linalg.solve(X.T @ W @ X, X.T @ W)
    return P, np.linalg.slogdet(X.T @ W @ X)[1] - np.linalg.slogdet(W)[1]


def loglik(log_det, rss):
    return -(log_det + (n - p) * (1 + np.log(2 * np.pi * rss / (n - p)))) / 2


# %% [markdown]
# ## Eliminating twice
#
# We build $V$ up one term at a time, in the order of (10.1), and follow what each term does to the
# determinant and to inner products. The vectors whose products we need are the columns of
# $C = [Z_\beta \;\; X]$, and $y$.
#
# ### The interactions
#
# The matrix $V_1 = I + \rho_\gamma Z_\gamma Z_\gamma^T$ has a block $I + \rho_\gamma 1 1^T$ for each
# cell. The block leaves deviations from the cell's mean alone, and multiplies the constant vector
# by $1 + m_{ij}\rho_\gamma$, which is therefore its determinant. So for any two vectors $a$ and $b$,
#
# $$
# \begin{aligned}
# a^T V_1^{-1} b &= \sum_{ijk} (a_{ijk} - \bar a_{ij})(b_{ijk} - \bar b_{ij}) + \sum_{ij} w_{ij} \bar a_{ij} \bar b_{ij}, \\
# w_{ij} &= \frac{1}{\rho_\gamma + 1/m_{ij}} .
# \end{aligned}
# \tag{10.3}
# $$
#
# A cell counts through its mean, weighted by the reciprocal of the mean's noise variance. However
# many records it has, its weight stays below $1/\rho_\gamma$. The model without interaction is the
# case $\rho_\gamma = 0$, where the weight is the count.

# %%
Cy = np.column_stack([Zb, X, y])
means = Zc.T @ Cy / m[:, None]
deviations = Cy - means[cell]
w = 1 / (rho[2] + 1 / m)
products = deviations.T @ deviations + means.T @ (w[:, None] * means)

V1 = np.eye(n) + rho[2] * Zc @ Zc.T
assert np.allclose(products, Cy.T @ np.linalg.solve(V1, Cy))

# %% [markdown]
# ### The rows
#
# Next, $V_2 = V_1 + \rho_\alpha Z_\alpha Z_\alpha^T$. No cell lies in two rows, so by (10.3) the
# matrix $Z_\alpha^T V_1^{-1} Z_\alpha$ is diagonal, and holds each row's total weight
# $w_{i\cdot} = \sum_j w_{ij}$. Woodbury's identity then needs no matrix inverse. The determinant gains a
# factor $1 + \rho_\alpha w_{i\cdot}$ for each row, and
#
# $$
# \begin{aligned}
# a^T V_2^{-1} b &= a^T V_1^{-1} b - \sum_i \tau_i \Big(\sum_j w_{ij} \bar a_{ij}\Big) \Big(\sum_j w_{ij} \bar b_{ij}\Big), \\
# \tau_i &= \frac{\rho_\alpha}{1 + \rho_\alpha w_{i\cdot}} .
# \end{aligned}
# \tag{10.4}
# $$

# %%
in_row = np.eye(len(counts))[row].T
w_row, sums = in_row @ w, in_row @ (w[:, None] * means)
tau = rho[0] / (1 + rho[0] * w_row)
reduced = products - sums.T @ (tau[:, None] * sums)

V2 = V1 + rho[0] * Za @ Za.T
assert np.allclose(reduced, Cy.T @ np.linalg.solve(V2, Cy))

# %% [markdown]
# ### What is left
#
# The columns cannot go the same way: two columns are now linked through every row that they share.
# What remains is a mixed model with the one random term $\beta$, and errors of covariance $V_2$.
# With $S = C^T V_2^{-1} C$, Henderson's equations for $d = (\beta, \xi)$ add $1/\rho_\beta$ to the
# first $h$ diagonal entries of $S$. To avoid dividing by a variance that may be zero, we multiply
# those $h$ equations by $\rho_\beta$:
#
# $$
# \begin{gathered}
# Q \hat d = \Gamma C^T V_2^{-1} y, \qquad Q = \Gamma S + J, \\
# \Gamma = \operatorname{diag}(\rho_\beta I_h, I_p), \qquad J = \operatorname{diag}(I_h, 0).
# \end{gathered}
# \tag{10.5}
# $$
#
# The leading block of $Q$ is $I + \rho_\beta Z_\beta^T V_2^{-1} Z_\beta$, whose determinant is
# $|V| / |V_2|$. Its Schur complement in $Q$ is $X^T V^{-1} X$, by Woodbury's identity again. So
# $|Q|$ is just what (10.2) still lacks:
#
# $$
# \begin{aligned}
# \log|V| + \log|X^T V^{-1} X| &= \sum_{ij} \log(1 + m_{ij}\rho_\gamma) \\
# &\quad + \sum_i \log(1 + \rho_\alpha w_{i\cdot}) + \log|Q|, \\
# y^T P y &= y^T V_2^{-1} y - \hat d^{\,T} C^T V_2^{-1} y .
# \end{aligned}
# \tag{10.6}
# $$
#
# For maximum likelihood, keep only the leading block of $Q$ in the determinant, and put $n$ for $n - p$.

# %%
h = counts.shape[1]
S, right = reduced[:-1, :-1], reduced[:-1, -1]
Gamma, J = np.diag([rho[1]] * h + [1] * p), np.diag([1] * h + [0] * p)
Q = Gamma @ S + J
d = np.linalg.solve(Q, Gamma @ right)
log_det = np.log1p(m * rho[2]).sum() + np.log1p(rho[0] * w_row).sum() + np.linalg.slogdet(Q)[1]

P, literal_log_det = literal(rho)
logliks = [loglik(log_det, reduced[-1, -1] - d @ right), loglik(literal_log_det, y @ P @ y)]
assert np.allclose(logliks, fit.loglik, rtol=1e-10)

# %% [markdown]
# So far we have borrowed the library's $\hat\rho$. A general-purpose optimiser, given only the
# literal likelihood, arrives at the same place.


# %%
def objective(log_rho):
    P, log_det = literal(np.exp(log_rho))
    return -loglik(log_det, y @ P @ y)


found = optimize.minimize(objective, np.zeros(3), method="Nelder-Mead", tol=1e-6)
assert np.allclose(np.exp(found.x), rho, rtol=1e-4)

# %%
book.say(f"""
    All three routes give a restricted log-likelihood of ${fit.loglik:.6f}$, at
    $\\hat\\rho = ({rho[0]:.2f}, {rho[1]:.2f}, {rho[2]:.2f})$. The literal one inverts a matrix of
    order {n}, and the eliminations one of order {len(Q)}.
""")

# %% [markdown]
# ### Going back for the effects
#
# Given $d$, the rows are independent problems, and given the rows too, so are the cells. Let
# $r_{ij} = \bar y_{ij} - \bar C_{ij}^T \hat d$ be what the columns and the fixed effects leave of a
# cell's mean. Then
#
# $$
# \hat\alpha_i = \tau_i \sum_j w_{ij} r_{ij}, \qquad
# \hat\gamma_{ij} = \rho_\gamma w_{ij} (r_{ij} - \hat\alpha_i) .
# \tag{10.7}
# $$
#
# The errors follow in the same order. That of $\hat d$ has covariance $\Sigma = Q^{-1}\Gamma$. Were
# $d$ known, $\hat\alpha_i$ would miss with variance $\tau_i$, and the miss would be uncorrelated with
# the data and with $d$. An error in $\hat d$ reaches it through $R_i = \sum_j w_{ij} \bar C_{ij}$. The two add:
#
# $$
# M_1(\hat\alpha_i) = \sigma_e^2 \left( \tau_i + \tau_i^2 R_i^T \Sigma R_i \right).
# \tag{10.8}
# $$

# %%
r = means[:, -1] - means[:, :-1] @ d
alpha = tau * (in_row @ (w * r))
gamma = rho[2] * w * (r - alpha[row])
R, Sigma = sums[:, :-1], np.linalg.solve(Q, Gamma)
M1 = sigma2 * (tau + tau**2 * np.diag(R @ Sigma @ R.T))

terms = ["Worker", "Machine", "Worker:Machine"]
for term, ours, ratio, z in zip(terms, [alpha, d[:h], gamma], rho, Z, strict=True):
    assert np.allclose(ours, ratio * z.T @ P @ y)
    assert np.allclose(ours, fit.random_effects(term)["eblup"])
assert np.allclose(M1, sigma2 * np.diag(rho[0] * np.eye(len(tau)) - rho[0] ** 2 * Za.T @ P @ Za))
assert np.allclose(M1, fit.random_effects("Worker", "naive")["mse"])

# %% [markdown]
# That is the whole engine. The identity of [the chapter on mean squared error](05_mse.ipynb), that
# Kackar and Harville's matrix is minus half the Hessian of $M_1$, does not need a complete table.
# The library differentiates (10.8) exactly, and so has `kh`, `pr` and `kr` by their definitions.
#
# One evaluation costs a pass over the cells, a term for each pair of cells that share a row, and a
# factorisation of order $h + p$. Only the smaller factor is ever cubed. Nowhere did we need the table
# to be connected, so one that falls into separate islands is fitted like any other. Comparisons
# between islands then rest wholly on the assumption that their effects come from one distribution.
#
# ## What carries over from the paper
#
# ### The decomposition of a covariate
#
# `decompose` takes its row, column and cell means over the records that exist. The parts still add
# up to the centred covariate, so a model with a slope for each still contains the model with one
# slope. But they are no longer orthogonal, because a row's mean now depends on which columns that
# row met. Here is the age of a poll, in a table of pollsters by states.

# %%
polls = cl.decompose(datasets.polls(), "days_before", row="pollster", col="state")
parts = polls[["days_before_row", "days_before_col", "days_before_cell"]]
assert np.allclose(parts.sum(axis=1), polls["days_before"] - polls["days_before"].mean())
assert np.abs(parts.corr() - np.eye(3)).max(axis=None) > 0.1
book.table(parts.corr(), digits=2, caption="Correlations, which on a complete table are zero.")

# %% [markdown]
# Each slope must therefore be read as in any multiple regression, with the other parts held fixed.
#
# ### The paper's mean squared error
#
# With interaction, the paper's MSE for a row is $\sigma_\gamma^2 / h + \sigma_\alpha^2 H_{ii} / g$.
# On an incomplete table `lsw` replaces $h$ by the number of cells observed in that row; without
# interaction, it divides $\sigma_e^2$ by the row's number of records. This is an analogy and not a
# theorem, and the library says so. With only an intercept, $H_{ii} = 1$.

# %%
with warnings.catch_warnings(record=True, action="always") as caught:
    lsw = fit.random_effects("Worker", "lsw")
assert np.allclose(lsw["mse"], variances[2] / (counts > 0).sum(axis=1) + variances[0] / len(counts))
book.say(f"> {book.plain(caught[0].message)}")

# %% [markdown]
# ## A variance near zero
#
# ### Where `kr` fails
#
# The trouble has nothing to do with empty cells, so take a complete table: 50 rows, 10 columns and two
# records a cell, with an interaction variance of 4 beside an error variance of 81.

# %%
weak = Scenario(50, 10, 2, gamma_var=4)
sample = draw(weak, 1000 if quick else 4000, np.random.default_rng([seed, 0]), covariates="none")
fits = fit_many(sample.X, sample.y, interaction=True)
diagonal = np.arange(10) * 11  # ten cells that share no row or column
truth = sample.gamma.reshape(len(sample.y), -1)[:, diagonal]
intervals = {name: fits.intervals("gamma", name, levels=diagonal) for name in ("averaged", "kr")}
covered = pd.DataFrame(
    {name: (abs(i.eblup - truth) <= i.half_width).mean(axis=1) for name, i in intervals.items()}
)
at_zero = fits.variances[:, 2] == 0

# %%
assert covered["kr"].mean() < 0.93 and covered["kr"][at_zero].mean() < 0.8
checks.at_least(covered["averaged"].mean(), 0.93, covered["averaged"].sem())

# %%
book.say(f"""
    In {len(covered):,} such tables, `kr`'s 95% interval for an interaction covers
    {covered["kr"].mean():.3f} (standard error {covered["kr"].sem():.3f}). The variance is estimated
    as zero in {at_zero.mean():.0%} of them, and in those it covers {covered["kr"][at_zero].mean():.2f}.
""")

# %% [markdown]
# To see why, strip the problem to one term. We observe $z_k = u_k + \text{noise}$ for
# $k = 1, \dots, \nu$, all normal, where $u_k$ has variance $\rho$ and the noise has a known variance
# $D$. For an interaction, $D$ is $1/m$. The BLUP is $(1 - b) z_k$, and
#
# $$
# b = \frac{D}{\rho + D}, \qquad M_1 = D (1 - b).
# \tag{10.9}
# $$
#
# The data speak about $b$ through $F = \sum_k z_k^2 / (\nu D)$, which is distributed as
# $\chi^2_\nu / (\nu b)$. The estimate is $\hat b = \min(1, 1/F)$, and its large-sample variance is
# $2 b^2 / \nu$. Multiplying that by $\operatorname{E} z_k^2 = D / b$ gives Kackar and Harville's
# term, $2 D b / \nu$. The method `kr` adds it twice to $M_1$.
#
# When $F \le 1$, the estimate of $M_1$ vanishes, and `kr` is left with $4 D / \nu$. But $F$ has a
# standard deviation of about $\sqrt{2/\nu}$, so a variance of order $D / \sqrt\nu$ is quite compatible
# with such data, and it would then be the whole error. The correction is of order $1/\nu$ where one
# of order $1/\sqrt\nu$ is needed. More levels make the mismatch worse, and take away the help of the
# $t$ quantile too.
#
# ### Averaging over the variance
#
# The remedy is to average the squared error over the values of $b$ that the data allow. Take the usual
# prior for a scale, flat in $\log(\rho + D)$, but only where $\rho \ge 0$. The posterior density of
# $b$ is proportional to $b^{\nu/2 - 1} e^{-\nu F b / 2}$ on $(0, 1]$: that of
# $\chi^2_\nu / (\nu F)$, cut off at 1. Multiplying a $\chi^2$ density by its argument raises its
# degrees of freedom by two, so with $G_\nu$ for the $\chi^2_\nu$ distribution function,
#
# $$
# \operatorname{E} b = \frac{1}{F} \frac{G_{\nu+2}(\nu F)}{G_\nu(\nu F)}, \qquad
# \operatorname{E} b^2 = \frac{1 + 2/\nu}{F^2} \frac{G_{\nu+4}(\nu F)}{G_\nu(\nu F)} .
# \tag{10.10}
# $$


# %%
def moments(F, nu):
    """The posterior means of b and of its square."""
    G0, G2, G4 = (stats.chi2.cdf(nu * F, nu + more) for more in (0, 2, 4))
    return G2 / G0 / F, (1 + 2 / nu) * G4 / G0 / F**2


grid = (np.arange(10_000) + 0.5) / 10_000  # a second way: sum over values of b
density = grid ** (20 / 2 - 1) * np.exp(-20 * 0.9 * grid / 2)
assert np.allclose(moments(0.9, 20), [np.average(grid**k, weights=density) for k in (1, 2)])

# %% [markdown]
# Given $b$, the effect $u_k$ has mean $(1 - b) z_k$ and variance $D(1 - b)$. So the EBLUP,
# $(1 - \hat b) z_k$, has the posterior mean squared error
#
# $$
# D (1 - \operatorname{E} b) + z_k^2 \operatorname{E}(b - \hat b)^2 .
# \tag{10.11}
# $$
#
# Up to here all is exact. At $F = 1$ and large $\nu$, the posterior of $1 - b$ is nearly half-normal, with mean
# $2 / \sqrt{\pi\nu}$, so the first term has the order that `kr` lacked.
#
# ### From one term to a table
#
# The method `averaged` carries (10.11) to a general table by four approximations. Write $V_s$ for
# $Z_s Z_s^T$, and $B$ for the inverse of the REML information about $(\rho, \log\sigma_e^2)$.
#
# 1. Each term $s$ is treated as the one-term problem that has the same information. There, $P$ is
#    $I / (\rho + D)$ and the variance of $\hat\rho$ is $2 (\rho + D)^2 / \nu$. So we let
#    $T = \operatorname{tr}(P V_s) / \operatorname{tr}(P V_s P V_s)$ stand for $\hat\rho + D$, and put
#    $\hat b = 1 - \hat\rho_s / T$ and $\nu = 2 T^2 / B_{ss}$. For $F \hat b$ we take
#    $y^T P V_s P y / \{\hat\sigma_e^2 \operatorname{tr}(P V_s)\}$, which the REML equations make 1
#    unless the estimate is zero. It is kept above $\exp(-4\sqrt{2/\nu})$, about four standard errors
#    below 1, so that some width remains when the data contradict the model.
# 2. The mean of $M_1$ is taken as if $M_1$ were linear in each $b$, as it is in (10.9). That moves
#    $\rho_s$ along the gradient by $\delta_s = T (1 - \operatorname{E} b / \hat b)$.
# 3. In the second term, $z_k^2$ is replaced by its fitted expectation. This gives Kackar and Harville's
#    $\operatorname{tr}(AB)$, with row and column $s$ of $B$ rescaled by $\kappa_s$, where
#    $\kappa_s^2 = \operatorname{E}(b - \hat b)^2 / (2 \hat b^2 / \nu)$. The correlations in $B$ are kept.
# 4. The interval takes a $t$ quantile with Satterthwaite's degrees of freedom, as `kr` does, but with
#    each $\hat\rho_s$ as uncertain as the posterior makes $b$, in relative terms. The degrees of freedom
#    are never fewer than those of the effect's own stratum.
#
# With $K = \operatorname{diag}(\kappa_s)$, and with $M_1$ and $A$ in units of $\sigma_e^2$,
#
# $$
# \operatorname{MSE}_{\text{averaged}} = \hat\sigma_e^2 \left\{ M_1 + \delta^T \nabla M_1 + \operatorname{tr}(A\, K B K) \right\}.
# \tag{10.12}
# $$
#
# Far from zero the cut has no effect, so $\delta = 0$ and $K = I$. The correction is then
# $\operatorname{tr}(AB)$, half of `kr`'s, and the intervals are slightly shorter than `kr`'s. The EBLUP
# itself is the same under every method.
#
# Here is the method in $n \times n$ matrices, first the part that belongs to the variances.


# %%
def posterior(y, rho, P):
    """B, and for each term the shift delta and the rescalings of steps 3 and 4."""
    PV = [P @ z @ z.T for z in Z]
    traces = np.array([np.trace(a) for a in PV])
    double = np.array([[np.trace(a @ b) for a in PV] for b in PV])
    B = np.linalg.inv(np.block([[double, traces[:, None]], [traces, n - p]]) / 2)
    T = traces / np.diag(double)
    b, nu = 1 - rho / T, 2 * T**2 / np.diag(B)[:3]
    ratio = np.array([y @ a @ P @ y for a in PV]) / (traces * (y @ P @ y) / (n - p))
    Eb, Eb2 = moments(np.maximum(ratio, np.exp(-4 * np.sqrt(2 / nu))) / b, nu)
    distance, spread = (Eb2 - 2 * b * Eb + b**2) / b**2, Eb2 / Eb**2 - 1
    return B, T * (1 - Eb / b), np.sqrt(distance * nu / 2), np.sqrt(spread * nu / 2)


# %% [markdown]
# Then the part that belongs to one effect. If its BLUP is $l^T y$, let $c_s$ hold the coefficients of
# term $s$'s effects in the error of that BLUP. The slope of $M_1$ in $\rho_s$ is $c_s^T c_s$, and
# $A_{st} = c_s^T Z_s^T P Z_t c_t$.


# %%
def averaged(y, rho, i):
    """The mean squared error and the degrees of freedom for worker i."""
    P, unit = literal(rho)[0], np.eye(len(counts))[i]
    B, delta, kappa, spread = posterior(y, rho, P)
    l = rho[0] * P @ Za @ unit
    c = [Za.T @ l - unit, Zb.T @ l, Zc.T @ l]
    slope, Zc_s = np.array([a @ a for a in c]), np.array([z @ a for z, a in zip(Z, c, strict=True)])
    M1, A = l @ l + rho @ slope, Zc_s @ P @ Zc_s.T
    mse = M1 + delta @ slope + np.trace(A @ (np.outer(kappa, kappa) * B[:3, :3]))
    gradient = np.append(spread * slope, M1)
    return mse * (y @ P @ y) / (n - p), max(2 * mse**2 / (gradient @ B @ gradient), len(unit) - 1)


# %% [markdown]
# We compare with the library twice: on the scores as they are, and with the workers' EBLUPs subtracted,
# which sends their estimated variance to zero.

# %%
lines = {}
for name, response in {"as they are": y, "workers levelled": y - Za @ alpha}.items():
    with warnings.catch_warnings(action="ignore", category=cl.CrossedWarning):
        refit = cl.fit(formula, data.assign(score=response))
        naive, kr, default = (
            refit.random_effects("Worker", k) for k in ("naive", "kr", "averaged")
        )
    theta = refit.variance_components["variance"].to_numpy()
    by_hand = [averaged(response, theta[:3] / theta[3], i) for i in range(len(counts))]
    assert np.allclose(by_hand, default[["mse", "df"]], rtol=1e-7)
    lines[name] = [theta[0], *(k["mse"].iloc[0] for k in (naive, kr, default)), by_hand[0][0]]
assert theta[0] == 0 and (kr["mse"] > default["mse"]).all()

# %%
book.table(
    pd.DataFrame(lines, ["workers’ variance", "naive", "kr", "averaged", "by hand"]).T,
    caption="The estimated variance, and the first worker's mean squared error by each method.",
)

# %% [markdown]
# With only six workers, $1/\nu$ is not small beside $1/\sqrt\nu$, and at zero it is `kr` that gives the
# larger error. Its weakness needs many levels.
#
# Now return to the simulated tables with the weak interaction. Their $F$ is the usual ratio of the
# interaction's mean square to that within cells, and step 1 gives $1/\nu = 1/441 + 1/500$ at zero,
# from the degrees of freedom of the two.

# %%
cell_means = sample.y.mean(axis=3)
centred = cell_means - cell_means.mean(axis=1, keepdims=True)
centred -= centred.mean(axis=2, keepdims=True)
F = 2 * (centred**2).sum(axis=(1, 2)) / 441 / sample.y.var(axis=3, ddof=1).mean(axis=(1, 2))
nu = 1 / (1 / 441 + 1 / 500)

# %%
fig, (left, right) = plt.subplots(1, 2, figsize=(7.2, 3.2), sharex=True)
ratios = np.linspace(0.85, 1.4, 200)
b, (Eb, Eb2) = np.minimum(1, 1 / ratios), moments(ratios, nu)
theory = {"averaged": 1 - Eb + (Eb2 - 2 * b * Eb + b**2) / b, "kr": 1 - b + 4 * b / nu}
groups = pd.qcut(F, 12, labels=False)
for name, interval in intervals.items():
    colour, relative = METHOD_COLOURS[name], interval.mse[:, 0] / (fits.variances[:, 3] / 2)
    left.plot(F[:300], relative[:300] ** 0.5, ".", color=colour, label=name)
    left.plot(ratios, theory[name] ** 0.5, color="black", linewidth=0.8)
    middle = pd.Series(F).groupby(groups).median()
    right.plot(middle, covered[name].groupby(groups).mean(), "o-", color=colour)
left.axhline(np.sqrt(np.mean((intervals["kr"].eblup - truth) ** 2) / 40.5), color="0.4", ls=":")
right.axhline(0.95, color="0.4", ls=":")
left.set(xlabel="$F$", ylabel="Root of (estimated MSE / $D$)", xlim=(0.85, 1.4), ylim=(0, 0.6))
right.set(xlabel="$F$", ylabel="Coverage given $F$")
left.legend(loc="upper left")
book.figure(
    fig,
    "10_near_zero",
    alt="As F falls to 1, kr's estimated error collapses and its coverage with it. "
    "The error estimated by averaged falls gently, and its coverage stays higher.",
    caption="""Left: the library's estimates in 300 tables, with the one-term formulas drawn through
    them; the dotted line is the EBLUP's actual root mean squared error. Right: coverage in twelve
    equal groups of tables. Below $F = 1$ the library's `averaged` is wider than the formula,
    because a fit at zero pools the two mean squares, which pulls the ratio of step 1 towards 1.""",
)

# %% [markdown]
# ## The coverage map
#
# ### The designs
#
# Every design follows the paper's recipe, with its decomposed covariate and its variances of 9 for
# rows, 49 for columns, 36 for interactions and 81 for errors, unless its name says otherwise. A size
# with a third number has that many records a cell, and an interaction. The method `averaged` was
# developed on simulations of complete normal tables, small ones and ones with a variance near zero,
# so the incomplete and heavy-tailed designs are the more independent test of it. The paper's own
# scenarios are in the studies [without](06_simulation.ipynb) and
# [with interaction](07_simulation_interaction.ipynb).
#
# An incomplete design has one pattern of counts, drawn once without regard to the responses. Either
# each cell is kept with a given probability, or its count is Poisson with a mean that is the product
# of log-normal activities for its row and its column. That count is capped at 1 in the 60 × 30 design,
# so that only the levels' totals are uneven there, and at 30 in the other.

# %%
patterns = np.random.default_rng(10)  # part of the designs, so the same under every seed


def thinned(scenario, share):
    return scenario, scenario.m * (patterns.random((scenario.g, scenario.h)) < share)


def uneven(scenario, mean):
    activity = patterns.lognormal(size=(scenario.g, 1)) * patterns.lognormal(size=scenario.h)
    return scenario, np.minimum(patterns.poisson(mean * activity / activity.mean()), scenario.m)


def tails(df):
    return {f"{term}_dist": stats.t(df) for term in ("alpha", "beta", "gamma", "error")}


# %%
designs = {
    "Cells observed": {
        "60×30, 10%": thinned(Scenario(60, 30), 0.1),
        "60×30, 25%": thinned(Scenario(60, 30), 0.25),
        "60×30, 50%": thinned(Scenario(60, 30), 0.5),
        "60×30, 75%": thinned(Scenario(60, 30), 0.75),
        "60×30": (Scenario(60, 30), None),
    },
    "Two records a cell": {
        "40×20×2, 10%": thinned(Scenario(40, 20, 2), 0.1),
        "40×20×2, 30%": thinned(Scenario(40, 20, 2), 0.3),
        "40×20×2": (Scenario(40, 20, 2), None),
        "10×10×2": (Scenario(10, 10, 2), None),
    },
    "Uneven counts": {
        "60×30, uneven": uneven(Scenario(60, 30), 0.5),
        "20×10×(0 to 30)": uneven(Scenario(20, 10, 30), 3),
    },
    "Five columns": {
        "10×5": (Scenario(10, 5), None),
        "30×5": (Scenario(30, 5), None),
        "30×5, 60%": thinned(Scenario(30, 5), 0.6),
        "30×5×2": (Scenario(30, 5, 2), None),
        "30×5×2, 60%": thinned(Scenario(30, 5, 2), 0.6),
    },
    "A small variance": {
        "30×30×2, var γ = 1": (Scenario(30, 30, 2, gamma_var=1), None),
        "50×10×2, var γ = 4": (Scenario(50, 10, 2, gamma_var=4), None),
        "30×20×2, 50%, var γ = 4": thinned(Scenario(30, 20, 2, gamma_var=4), 0.5),
        "60×30, 25%, var α = 2": thinned(Scenario(60, 30, alpha_var=2), 0.25),
    },
    "Heavy tails in every term": {
        "30×10, t₅": (Scenario(30, 10, **tails(5)), None),
        "30×10, t₃": (Scenario(30, 10, **tails(3)), None),
        "20×10×2, t₃": (Scenario(20, 10, 2, **tails(3)), None),
        "60×30, 25%, t₃": thinned(Scenario(60, 30, **tails(3)), 0.25),
    },
}

# %% [markdown]
# A few small variances could miss the worst case, so three sweeps take one variance from zero to
# several times $D$, the noise variance of its own level's mean.

# %%
signals = [0, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4][:: 3 if quick else 1]
sweeps = {
    "Columns of 30×5": ("beta", lambda k: Scenario(30, 5, beta_var=k * 81 / 30)),
    "Rows of 30×10": ("alpha", lambda k: Scenario(30, 10, alpha_var=k * 81 / 10)),
    "Interactions of 20×20×2": ("gamma", lambda k: Scenario(20, 20, 2, gamma_var=k * 81 / 2)),
}
swept = {
    family: {f"{family}, variance {k} D": (make(k), None) for k in signals}
    for family, (_, make) in sweeps.items()
}

# %% [markdown]
# ### What is measured
#
# Coverage is averaged over the levels that a table observes (in a complete table, whose levels are
# alike, over at most 30). Its standard error comes from the spread between tables.
# Any method can cover by being wide, so we also record the length, and the interval score
#
# $$
# \text{length} + \frac{2}{0.05} \times \text{distance of any miss}.
# \tag{10.13}
# $$
#
# Its expectation is least when the limits are the true 2.5% and 97.5% points of the effect given the
# data. So extra width lowers the score only where the width was needed. All methods see the same tables.

# %%
batched = 30 if quick else 1000  # tables for a complete design
single = 2 if quick else 120  # and for an incomplete one


def measure(scenario, counts, rng):
    trials = calibration.trials(scenario, batched if counts is None else single, rng, counts=counts)
    mean, se = trials.mean().unstack("measure"), trials.sem().unstack("measure")
    measures = ["coverage", "length", "score"]
    table = mean[measures].join(se[measures].add_suffix("_se")).assign(at_zero=mean["at_zero"])
    return table.assign(replicates=len(trials), converged=mean["converged"])


# %%
plan = {(family, name): d for family, ds in (designs | swept).items() for name, d in ds.items()}
streams = np.random.default_rng([seed, 1]).spawn(len(plan))
results = pd.concat(
    {key: measure(*design, rng) for (key, design), rng in zip(plan.items(), streams, strict=True)},
    names=["family", "design"],
)
methods = ["averaged", "kr", "pr", "kh", "naive", "conditional", "lsw"]
points = results.index.droplevel("method").unique()  # a point is one term of one design
coverage, se, length, score = (
    results[k].unstack().loc[points, methods]
    for k in ("coverage", "coverage_se", "length", "score")
)
length, score = (frame.div(frame["averaged"], axis=0) for frame in (length, score))
book.save(results.round(5), "coverage_map", index=True)

# %% [markdown]
# ### The map

# %%
symbols = {"alpha": "α", "beta": "β", "gamma": "γ"}
shown = points[points.get_level_values("family").isin(list(designs))]
families = pd.factorize(shown.get_level_values("family"))
heights = np.arange(len(shown)) + 1.5 * families[0]
shades = np.array(["#E08A4C", "#F8D5BA", "#F4F4F4", "#C4DFF0", "#80B8DC"])
panels = {
    "Coverage, %": (100 * coverage, [90, 93, 97, 99], "{:.1f}"),
    "Length, relative to averaged": (length.iloc[:, 1:], [0.7, 0.9, 1.1, 1.5], "{:.2f}"),
}
fig, axes = plt.subplots(1, 2, figsize=(7.6, 12.2), sharey=True, width_ratios=[7, 6])
for ax, (title, (frame, edges, style)) in zip(axes, panels.items(), strict=True):
    values = frame.loc[shown].to_numpy()
    x, level = (a.ravel() for a in np.meshgrid(np.arange(frame.shape[1]), heights))
    boxes = np.column_stack([x, level])[:, None] + 0.47 * np.array(
        [[-1, -1], [1, -1], [1, 1], [-1, 1]]
    )
    colours = shades[np.digitize(values.ravel(), edges)]
    ax.add_collection(PolyCollection(boxes, facecolors=colours, linewidths=0))
    for place, height, value in zip(x, level, values.ravel(), strict=True):
        ax.text(
            place, height, style.format(value), ha="center", va="center", size=8, in_layout=False
        )
    ax.set_xticks(
        range(frame.shape[1]), frame.columns, rotation=40, ha="left", rotation_mode="anchor"
    )
    ax.set(title=title, xlim=(-0.5, frame.shape[1] - 0.5), ylim=(heights[-1] + 0.5, -1.6))
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.spines[:].set_visible(False)
labels = [f"{name if term == 'alpha' else ''}   {symbols[term]}" for _, name, term in shown]
axes[0].set_yticks(heights, labels, size=8)
for k, family in enumerate(families[1]):
    axes[0].text(
        -0.48, heights[families[0] == k][0] - 1, family, va="center", size=9, style="italic"
    )
errors = se.loc[shown, "averaged"].groupby(results["replicates"].unstack().loc[shown, "averaged"])
book.figure(
    fig,
    "10_coverage_map",
    alt="A grid of the coverage and relative length of seven methods, for the row, column and "
    "interaction effects of each design. The numbers are in coverage_map.csv.",
    caption=f"""Rows (α), columns (β) and interactions (γ). Coverage is orange below 93% and blue above
    97%, and darker beyond 90% and 99%. Length is orange below 0.9 and blue above 1.1. A complete design
    has {batched:,} tables and an incomplete one {single}; the standard errors of `averaged`'s coverage
    reach {100 * errors.max()[batched]:.1f} and {100 * errors.max()[single]:.1f} points.""",
)

# %%
fig, axes = plt.subplots(3, 3, figsize=(7.2, 6.2), sharex=True, sharey="row")
for column, (family, (effect, _)) in zip(axes.T, sweeps.items(), strict=True):
    keys = [(family, name, effect) for name in swept[family]]
    for ax, frame in zip(column, (coverage, length, score), strict=True):
        for name in methods[::-1]:
            bold = name in ("averaged", "kr")
            style = {"color": METHOD_COLOURS[name], "linewidth": 2.2 if bold else 1, "label": name}
            ax.plot(frame.loc[keys, name].to_numpy(), **style)
    column[0].axhspan(0.93, 0.97, color="0.92")
    column[0].set(title=family, ylim=(0.6, 1.01))
    column[2].set_xticks(range(0, len(signals), 2), signals[::2])
    column[2].set_xlabel("Variance / $D$")
axes[0, 0].set_ylabel("Coverage")
axes[1, 0].set(ylabel="Length / averaged's", ylim=(0.2, 1.6))
axes[2, 0].set(ylabel="Score / averaged's", ylim=(0.2, 2.2))
fig.legend(handles=axes[0, 0].lines[::-1], loc="outside upper center", ncols=7, columnspacing=1)
book.figure(
    fig,
    "10_sweeps",
    alt="As a variance rises from zero, the coverage of most methods dips far below 0.95 before it "
    "recovers. That of averaged starts at 1 and comes down to about 0.95 with hardly a dip.",
    caption="""The three sweeps. The shaded band runs from 0.93 to 0.97, and a lower score is better. Apart
    from zero, the variance is on a log scale. Curves that leave a panel are in the table to download.""",
)

# %% [markdown]
# ### Reading the map

# %% tags=["hide-input"]
summary = {
    "lowest coverage": coverage.min(),
    "points below 0.93": (coverage < 0.93).sum(),
    "points above 0.97": (coverage > 0.97).sum(),
    "length": length.prod() ** (1 / len(points)),
    "score": score.prod() ** (1 / len(points)),
    "worst score": score.max(),
}
book.table(
    pd.DataFrame(summary).rename_axis(None),
    digits={"length": 2, "score": 2, "worst score": 2},
    caption=f"""All {len(points)} points, each one term of one design, sweeps included. Length and score
    are relative to `averaged`'s: geometric means, and for the score also the greatest.""",
)

# %%
ours, ours_se = coverage["averaged"], se["averaged"]
tables = results["replicates"].unstack().loc[points, "averaged"]
for size in (batched, single):  # a few tables can agree by chance, so the error has a floor
    here = tables == size
    checks.at_least(ours[here], 0.93, np.maximum(ours_se[here], 0.5 / size), df=size - 1)


# %% tags=["hide-input"]
def named(point):
    return f"{symbols[point[2]]} in “{point[1]}”"


def quoted(point):
    return f"{ours[point]:.3f} ± {ours_se[point]:.3f} for {named(point)}"


short = ours[ours < 0.93].sort_values().index
clear = (ours < 0.93 - 2 * ours_se).sum()
verdict = (
    f"It is estimated below that at {len(short)} of the {len(points)} points, and at {clear} of "
    f"those by more than two standard errors. The lowest: {'; '.join(map(quoted, short[:4]))}."
    if len(short)
    else f"It is at or above that at all {len(points)} points. The lowest is {quoted(ours.idxmin())}."
)
failed = (
    ((1 - results["converged"]) * results["replicates"]).xs(("alpha", "kr"), level=(2, 3)).sum()
)
book.say(f"""
    The aim for the default is a coverage of 0.93 or more everywhere. {verdict} (After ± is one standard
    error. The least of many noisy estimates tends to be too low.) The lowest for `kr` is
    {coverage["kr"].min():.3f}, for {named(coverage["kr"].idxmin())}. No table was left out, and
    {failed:.0f} fits failed to converge.
""")
if quick:
    book.say(
        f"With {single} tables for an incomplete design, the extremes of this run are mostly noise."
    )

# %% tags=["hide-input"]
five, two = ("Five columns", "30×5", "beta"), ("A small variance", "50×10×2, var γ = 4", "alpha")
large, sparse = ("Cells observed", "60×30", "beta"), ("Cells observed", "60×30, 10%", "alpha")
assert coverage["conditional"][five] < 0.9 and coverage["lsw"][two] < 0.8
book.say(f"""
    The other methods go wrong in ways that their derivations suggest.

    - `pr` and `kh` take a normal quantile, which is too small when a variance rests on few levels. For
      the five columns of 30×5 they cover {coverage["pr"][five]:.2f} and {coverage["kh"][five]:.2f}.
    - `naive` has no width at all when the variance is estimated as zero. For the rows of 60×30 with 10%
      observed it covers {coverage["naive"][sparse]:.2f}.
    - `conditional` also leaves out the error of the fixed effects, and more data do not help. For the
      columns of the complete 60×30 it covers {coverage["conditional"][large]:.2f}.
    - `lsw` ignores shrinkage, so for those sparse rows it is {length["lsw"][sparse]:.1f} times as long as
      the default. With two records a cell and a weak interaction it leaves out most of a row's noise,
      and for the rows of 50×10×2 it covers {coverage["lsw"][two]:.2f}.

    A mean score flatters a short interval here, because the sweeps hold many points whose effects are
    almost nothing. The worst score shows the risk.
""")

# %% [markdown]
# Is the default's coverage bought with width? We split the points by whether `kr` needed mending, and by whether
# `averaged` is appreciably longer.

# %% tags=["hide-input"]
versus = pd.DataFrame({"length": 1 / length["kr"], "score": 1 / score["kr"]})
versus = versus.join(coverage[["kr", "averaged"]].add_prefix("coverage, "))
kinds = ["kr covers under 0.93", "kr covers, averaged is over 5% longer", "the rest"]
kind = np.select([coverage["kr"] < 0.93, versus["length"] > 1.05], kinds[:2], kinds[2])
by_kind = versus.groupby(kind).mean().reindex(kinds)
by_kind.insert(0, "points", pd.Series(kind).value_counts().reindex(kinds, fill_value=0))
book.table(
    by_kind,
    digits={"length": 2, "score": 2},
    caption="Means over the points. Length and score are `averaged`'s over `kr`'s.",
)
longest = versus["length"].idxmax()
book.say(f"""
    `averaged` is at its longest, {versus["length"].max():.2f} times `kr`, for {named(longest)}, where
    `kr` covers {coverage["kr"][longest]:.3f}. Its score is more than 5% better than `kr`'s
    at {(versus["score"] < 0.95).sum()} of the {len(points)} points, and more than 5% worse at
    {(versus["score"] > 1.05).sum()}.
""")

# %% [markdown]
# The second line of the table is the price. When a variance truly is zero, or far below what the data
# can detect, the effects are tiny, almost any interval covers them, and the extra width is wasted. So
# `averaged` is not better than `kr` at every point. But the data can hardly tell those tables from the ones
# in the first line, where the same width is needed. We accept intervals that are too long for effects
# that hardly exist, in order not to be confidently wrong about effects that are merely small. The
# library warns if `kr`, `kh` or `pr` is asked for when a variance is in this region.
#
# ## Ranks, contrasts and predictions
#
# `ranks` gives each level a best and a worst rank, meant to hold for all levels at once. Suppose
# that intervals for all differences between levels hold together. Then a level ranks below every
# level that is clearly above it, and above every level that is clearly below, so counting the two
# kinds bounds its rank on both sides. That step is exact. The intervals use Tukey's studentised
# range, which is exact only for exchangeable normal errors with one independently estimated scale,
# so the level needs simulating.
#
# We take 20 × 10 tables, complete and half observed, with weak effects and with strong. The strong
# ones come both with the paper's covariate and without. The same fits test `contrast`, on the
# differences within three pairs of rows, and `predict`, on all 200 cells.


# %%
def judge(formula, table, effects, observed, rng):
    """Coverage and width in one table, by the default method."""
    fit, found = cl.fit(formula, table[observed.ravel()]), {}
    for term, name in (("row", "ranks of 20 rows"), ("col", "ranks of 10 columns")):
        bounds = fit.ranks(term)
        true = stats.rankdata(-effects[term][bounds.index])
        held = (bounds["best"] <= true) & (true <= bounds["worst"])
        found[name] = held.all(), (bounds["worst"] - bounds["best"] + 1).mean()
    pairs = pd.DataFrame([fit.contrast("row", {i: 1, i + 3: -1}) for i in range(3)])
    for name, limits, true in (
        ("contrasts", pairs, effects["row"][:3] - effects["row"][3:6]),
        ("cell means", fit.predict(table), table["mean"]),
        ("new records", fit.predict(table, "observation"), rng.normal(table["mean"], 9)),
    ):
        lower, upper = limits["lower"], limits["upper"]
        found[name] = np.mean((lower <= true) & (true <= upper)), np.mean(upper - lower)
    return pd.DataFrame(found, ["coverage", "width"], dtype=float).T


# %%
layouts = {"complete": np.ones((20, 10), bool), "half": patterns.random((20, 10)) < 0.5}
strong = Scenario(20, 10, alpha_var=900, beta_var=900)
settings = {
    "weak": (Scenario(20, 10, beta_var=4), "fresh"),
    "strong": (strong, "fresh"),
    "strong, no covariate": (strong, "none"),
}
each, rng, judged = 2 if quick else 60, np.random.default_rng([seed, 2]), {}
with warnings.catch_warnings(action="ignore", category=cl.CrossedWarning):
    for name, (scenario, covariates) in settings.items():
        for layout, observed in layouts.items():
            for k, table in enumerate(
                calibration.tables(scenario, each, rng, covariates=covariates)
            ):
                judged[name, layout, k] = judge(*table, observed, rng)

# %%
judged = pd.concat(judged, names=["effects", "table", "replicate", "target"])
by_target = judged.groupby(["target", "effects", "table"], sort=False)
answers = by_target.mean().assign(se=by_target["coverage"].sem()).loc[judged.index.unique("target")]
ranks = answers.loc[["ranks of 20 rows", "ranks of 10 columns"]]
others = answers.loc[["contrasts", "cell means", "new records"]]
checks.proportion(ranks["coverage"] * each, each, 0.95, 1)
checks.at_least(others["coverage"], 0.93, others["se"].clip(0.5 / each), df=each - 1)

# %% tags=["hide-input"]
book.table(
    answers[["coverage", "se", "width"]],
    digits={"width": 1},
    caption=f"""{each} tables of each kind. Strong effects have variance 900; weak ones 9 for rows and 4
    for columns. For ranks, coverage is the share of tables in which every bound holds, and width is the
    mean number of ranks allowed to a level. A standard error of zero only means that none failed.""",
)
widths = ranks["width"]["ranks of 20 rows"]
pooled = judged["coverage"].xs("contrasts", level="target")
book.say(f"""
    All the bounds held at once in {round(ranks["coverage"].sum() * each)} of the {len(ranks) * each}
    rankings. In the complete table a row's bounds allow {widths["weak", "complete"]:.1f} of the 20
    ranks, on average, when the effects are weak. When they are strong the bounds allow
    {widths["strong, no covariate", "complete"]:.1f} without the covariate, and
    {widths["strong", "complete"]:.1f} with it.

    So few tables say little about any one line for contrasts. Taken together, contrasts cover
    {pooled.mean():.3f}, with a standard error of {pooled.sem():.3f}.
""")

# %% [markdown]
# The rank bounds are cautious by construction. An interval for a difference may miss without harm: a
# bound fails only if two levels are declared clearly apart and in the wrong order. With weak effects
# the bounds say, correctly, that the data can hardly order the levels at all. A row covariate costs
# precision however strong the effects are: its slope is estimated from those same 20 effects, and the
# error in that slope tilts the whole ranking.
#
# ## Where it stops holding
#
# ### Cells that are missing for a reason
#
# Every pattern above was drawn without regard to the responses. Ratings are not like that: people
# watch films that they expect to enjoy, and more often rate those that they did. To see what this can
# do, we keep about half of a 40 × 20 table, first by tossing a coin, and then with a chance that rises
# from 27% to 73% as the response goes from one standard deviation below its mean to one above.


# %%
def selected(formula, table, chance):
    kept = rng.random(len(table)) < chance
    with warnings.catch_warnings(action="ignore", category=cl.CrossedWarning):
        empty = cl.fit(formula, table[kept]).predict(table[~kept])
    true = table["mean"][~kept]
    held = true.between(empty["lower"], empty["upper"])
    return {"bias": (empty["prediction"] - true).mean(), "coverage": held.mean()}


# %%
rng, sd = np.random.default_rng([seed, 3]), np.sqrt(9 + 49 + 81)
ratings = list(calibration.tables(Scenario(40, 20), 8 if quick else 40, rng, covariates="none"))
coin = pd.DataFrame([selected(f, table, 0.5) for f, table, _ in ratings])
taste = pd.DataFrame(
    [selected(f, table, special.expit(table["y"] / sd)) for f, table, _ in ratings]
)
checks.mean(coin["bias"], 0)
assert taste["bias"].mean() > 1.5 and taste["coverage"].mean() < 0.9

# %%
book.say(f"""
    With the coin, predictions for the empty cells have a bias of ${coin["bias"].mean():z.2f}$ (standard
    error {coin["bias"].sem():.2f}), and their intervals cover {coin["coverage"].mean():.2f}. With
    selection they are too high by {taste["bias"].mean():.2f} ({taste["bias"].sem():.2f}), where the
    error's standard deviation is 9, and cover {taste["coverage"].mean():.2f}
    ({taste["coverage"].sem():.2f}).
""")

# %% [markdown]
# No choice of method mends this, and the library cannot warn of it. An analysis of ratings describes the
# ratings that people chose to give. That holds for [the movie tables](11_movies.ipynb) too, even the
# complete ones, whose users and films were chosen for being complete.
#
# ### Coverage is an average over effects
#
# Each coverage here, like the paper's, averages over the draw of the effects. An EBLUP is shrunk
# towards zero, so its interval covers more often for an ordinary level, and less often for one that is
# truly extreme.

# %%
rows = fits.intervals("alpha")
held, extreme = abs(rows.eblup - sample.alpha) <= rows.half_width, abs(sample.alpha) > 2 * 3
assert held[extreme].mean() < 0.9 < held[~extreme].mean()

# %%
book.say(f"""
    In the 50 × 10 × 2 tables above, the default interval covers {held.mean():.2f} of all row effects,
    but {held[extreme].mean():.2f} of those more than two standard deviations from zero.
""")

# %% [markdown]
# ### What to do
#
# Use the default, on complete and incomplete tables alike. Read a variance estimated as zero as "too
# small to measure", and keep the width that the default gives its effects. Keep `lsw` for complete
# tables that are large in every direction. Ask why the empty cells are empty. And if your design is
# unlike any on the map, put it there: `calibration.trials` takes a scenario with your variances, and
# your own table of counts.
