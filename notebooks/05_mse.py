# %% [markdown]
# # Mean squared error
#
# How far may an EBLUP lie from its effect? The measure is its mean squared error (MSE),
# $\operatorname{E}(\hat\alpha_i - \alpha_i)^2$.
# The error has four sources:
#
# 1. the noise in the row's own records;
# 2. the mean row effect, which the data cannot tell from the mean column effect;
# 3. the error in the fixed effects;
# 4. the error in the variances, which set how far the row's mean is shrunk.
#
# The first two would remain if every parameter were known, and the second
# [has no counterpart in a nested model](#Crossed-against-nested). The methods differ in which they count.
#
# ## Which method to use
#
# Use the default, `averaged`, unless you are reproducing the paper or the R package lme4.
#
# | Method | Its MSE, at the estimated variances | Sources counted |
# |---|---|---|
# | `conditional`, lme4's | $M_1 - r^T C r$, in (5.6) | 1 and 2 |
# | `naive` | $M_1$, in (5.4) | 1 to 3 |
# | `lsw`, the paper's | $\sigma_e^2/h + \sigma_\alpha^2 H_{ii}/g$ and its like, in (5.1) | 1 to 3, in the limit |
# | `kh` | $M_1 + \operatorname{tr}(AB)$, in (5.11) | all four |
# | `pr` | $M_1 + 2\operatorname{tr}(\tilde AB)$, in (5.11) | all four |
# | `kr` | $M_1 + 2\operatorname{tr}(AB_R)$, in (5.16) | all four |
# | `averaged` | a mean over the plausible variances, in [chapter 15](15_intervals.ipynb) | all four |
#
# [The manual](../docs/interface.md#which-method) compares them.
#
# Three cautions apply to them all.
#
# - They take the model as right, so read `fit.diagnostics` first.
# - The corrections for the fourth source assume normality. They fade as a table grows.
# - Coverage is an average over the effects that might have been drawn. Where shrinkage is strong, a
#   row with a large true effect is covered less often than 95%, and an ordinary row more often.
#
# Chapters [15](15_intervals.ipynb) and [17](17_mse_simulated.ipynb) hold the evidence. This chapter
# derives each method, following Section 5 of the paper. It needs [chapter 1](01_models.ipynb), and
# the statements of Theorems 2 and 6.

# %% tags=["parameters"]
seed = 2025
out = "../reports"

# %% tags=["hide-input"]
import warnings
from functools import reduce

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.linalg import inv, solve
from scipy import stats

import crossedlib as cl
from crossedlib import paper
from crossedlib.compendium import book, checks, datasets
from crossedlib.compendium.simulation import Scenario, draw
from crossedlib.plots import METHOD_COLOURS

book.start(out)
rng = np.random.default_rng(seed)

# %% [markdown]
# ## A table to compute on
#
# We follow the first row of one simulated table with the paper's covariates, small enough for
# $n \times n$ matrices. Every formula is evaluated at the REML estimates, as it would be in
# practice. Write $V_s = Z_s Z_s^T$ for each of the four random terms, with the identity for the
# errors, so that $V = \sum_s \theta_s V_s$. The vector $z$ marks the records of our row.
#
# We fit the table twice: by `paper.fit`, whose code this chapter shows, and by `cl.fit`, which shares
# none of it. Below, `library("kh")` is the first row's MSE from `fit.random_effects` with `method="kh"`.


# %% tags=["hide-input"]
def library_fit(data):
    """cl.fit of a simulated table, with interaction."""
    row, col, _ = np.indices(data.y[0].shape).reshape(3, -1)
    frame = pd.DataFrame(data.X[0, ..., 1:].reshape(-1, 4), columns=["x1", "x2", "x3", "x4"])
    frame = frame.assign(row=row, col=col, y=data.y.ravel())
    return cl.fit("y ~ x1 + x2 + x3 + x4 + (1|row) + (1|col) + (1|row:col)", frame)


def first_level(fit, method, effect="alpha"):
    """The EBLUP, MSE and interval of the first row, column or cell."""
    terms = {"alpha": "row", "beta": "col", "gamma": "row:col"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lsw")  # the library advises against it in small tables
        if effect == "cell":
            return fit.cell_effects(method).iloc[0]
        return fit.random_effects(terms[effect], method).iloc[0]


def library(method, effect="alpha"):
    return first_level(fit, method, effect)["mse"]


def agree(found, expected, claim):
    """Two optimisers stop at slightly different variances, so five figures must do."""
    checks.equal(found, expected, tolerance=1e-5, claim=claim)


# %%
g, h, m = size = (8, 6, 2)
example = draw(Scenario(*size, alpha_var=49), 1, rng)
model, fit = paper.fit(example.X[0], example.y[0]), library_fit(example)
theta, X, y = model.variances, example.X[0].reshape(g * h * m, -1), example.y.ravel()
va, vb, vg, ve = theta

row, col, _ = np.indices(size).reshape(3, -1)
Vs = np.array([level[:, None] == level for level in (row, col, row * h + col, np.arange(y.size))])
Vs, z = Vs.astype(float), (row == 0).astype(float)

# %% [markdown]
# ## LSW, the paper's approximation
#
# The paper's own MSE, named after Lyu, Sisson and Welsh, is the variance of the leading terms in
# Theorems 2 and 6, such as (3.7). For rows and columns it is
#
# $$\begin{aligned} &\text{without interaction, the paper's (8):} \\
# &\quad \mathrm{LSW}(\hat\alpha_i) = \sigma_e^2/h + \sigma_\alpha^2 H^{(a)}_{ii}/g, \\
# &\quad \mathrm{LSW}(\hat\beta_j) = \sigma_e^2/g + \sigma_\beta^2 H^{(b)}_{jj}/h; \\[1ex]
# &\text{with interaction, the paper's (9):} \\
# &\quad \mathrm{LSW}(\hat\alpha_i) = \sigma_\gamma^2/h + \sigma_\alpha^2 H^{(a)}_{ii}/g, \\
# &\quad \mathrm{LSW}(\hat\beta_j) = \sigma_\gamma^2/g + \sigma_\beta^2 H^{(b)}_{jj}/h. \end{aligned} \tag{5.1}$$
#
# The leverages $H$ are those of (3.2), and we write $H_{ii}$ for $H^{(a)}_{ii}$. An interaction's
# EBLUP misses by about $\bar e_{ij} - \bar\gamma_{i.} - \bar\gamma_{.j}$. The last two means share only one
# cell, so to first order we have the last line of the paper's (9):
#
# $$\mathrm{LSW}(\hat\gamma_{ij}) = \frac{\sigma_e^2}{m} + \frac{\sigma_\gamma^2}{h} + \frac{\sigma_\gamma^2}{g}. \tag{5.2}$$
#
# A cell's *whole effect* is $\alpha_i + \beta_j$, plus $\gamma_{ij}$ if the model has it. The paper
# leaves its MSE to be read from Corollaries 4 and 8. By (3.10) and (4.8) it is
#
# $$\begin{gathered} \sigma_\alpha^2 H^{(a)}_{ii}/g + \sigma_\beta^2 H^{(b)}_{jj}/h \\
# {} + \begin{cases} \sigma_e^2/h + \sigma_e^2/g & \text{without } \gamma, \\ \sigma_e^2/m & \text{with } \gamma. \end{cases} \end{gathered} \tag{5.19}$$

# %%
book.source("paper lsw")

# %%
H_ii, H_jj = (1 + x[0] ** 2 / x.var() for x in (X[:, 1], X[:, 2]))  # both are centred
checks.equal(model.mse("alpha", 0), vg / h + va * H_ii / g, claim="LSW for a row, (5.1)")
checks.equal(model.mse("gamma", 0), ve / m + vg / h + vg / g, claim="LSW for a cell, (5.2)")
whole = va * H_ii / g + vb * H_jj / h + ve / m
checks.equal(model.mse("cell", 0), whole, claim="LSW for a whole effect, (5.19)")

additive = paper.fit(example.X[0, :, :, :1, :4], example.y[0, :, :, :1], interaction=False)
rows, columns, errors = additive.variances  # from the first record of each cell
by_8 = [errors / h + rows * H_ii / g, errors / g + columns * H_jj / h]
found = [additive.mse(effect, 0) for effect in ("alpha", "beta", "cell")]
checks.equal(found, [*by_8, sum(by_8)], claim="LSW without interaction, the paper's (8)")

# %% [markdown]
# ### The intervals
#
# The paper's (10) and (11) put estimates for the variances, and take the 95% prediction interval
#
# $$\text{EBLUP} \pm 1.96\, \sqrt{\widehat{\mathrm{LSW}}}. \tag{5.20}$$
#
# The same recipe serves a cell's whole effect, with (5.19).

# %%
book.source("paper interval")

# %%
EFFECTS = ["alpha", "beta", "gamma", "cell"]
ours = [model.interval(effect, 0, "lsw") for effect in EFFECTS]
theirs = [first_level(fit, "lsw", effect)[["lower", "upper"]] for effect in EFFECTS]
agree(theirs, ours, claim="`cl.fit` has the same four intervals, (5.20)")

# %% [markdown]
# ### Their coverage in the limit
#
# > **Limiting coverage.** Assume all that [Theorem 2](03_eblups.ipynb#Theorem-2) does, or with interaction
# > [Theorem 6](04_eblups_interaction.ipynb#Theorem-6). That includes the bound on the covariates' means
# > over the row, column and cell in question. Estimate the variances by the solution that Theorem 1 or 5 finds.
# > Then the chance that (5.20) holds its effect tends to 0.95, for a row, a column, an interaction or
# > a cell's whole effect.
#
# Nothing need be normal. With interaction $m$ must grow, but it may grow as slowly as we like. The
# paper appeals to its corollaries and Slutsky's theorem. We start from the theorems, and divide each
# error by its own $\sqrt{\mathrm{LSW}}$. Then we do not need $H_{ii}$ to converge, and no choice of
# normalising size can leave a limit with variance zero.
#
# 1. *The scale.* The variances are positive, and the leverages are bounded and at least 1. So LSW is
#    of the exact order $1/g + 1/h$. For an interaction, or a whole effect that has one, it is of the
#    exact order $1/g + 1/h + 1/m$.
# 2. *The remainder.* In (3.1) and (4.1) it is $o_p(g^{-1/2} + h^{-1/2})$, plus $O_p(1/m)$ in just those
#    two cases. By step 1, it is $o_p(\sqrt{\mathrm{LSW}})$.
# 3. *The leading term.* It is a weighted sum of independent variables, and its variance is
#    $\mathrm{LSW} + O\{1/(gh)\}$. No one variable dominates. For $H_{is}^2 \le H_{ii} H_{ss}$, and the
#    covariates' moments make the largest $H_{ss}$ of smaller order than $g$. By Lyapunov's theorem, the
#    leading term over $\sqrt{\mathrm{LSW}}$ tends to $N(0, 1)$.
# 4. *The estimates.* LSW is a sum of variances with positive weights. So $\widehat{\mathrm{LSW}} / \mathrm{LSW}$
#    lies between the least and the greatest $\hat\theta_s / \theta_s$, and tends to 1 in probability.
#
# By Slutsky's theorem, the error over $\sqrt{\widehat{\mathrm{LSW}}}$ tends to $N(0, 1)$. ∎
#
# Step 2 fails if $m$ is held fixed, and [so can the interval](17_mse_simulated.ipynb#Where-LSW-fails).
# [Chapter 17](17_mse_simulated.ipynb#Coverage-as-the-table-grows) checks the limit, with effects that are not normal.

# %% [markdown]
# ## M1, the exact error for known variances
#
# The other methods start from an exact calculation. Consider any linear predictor $a^T y$ of
# $\alpha_i$. For its error to be free of the unknown $\xi$ we need $X^T a = 0$. Since
# $\operatorname{Cov}(y, \alpha_i) = \sigma_\alpha^2 z$, its MSE is then
#
# $$Q(a, \theta) = \sigma_\alpha^2 (1 - 2 a^T z) + a^T V a. \tag{5.3}$$
#
# Minimise this subject to $X^T a = 0$. Lagrange's method gives $a(\theta) = \sigma_\alpha^2 P z$,
# where
#
# $$\begin{aligned} P &= V^{-1} - V^{-1} X C X^T V^{-1}, \\ C &= (X^T V^{-1} X)^{-1}. \end{aligned}$$
#
# This $P$ is not one of the strata's $P_k$. The predictor is the BLUP of chapter 1, because
# $Py = V^{-1}(y - X\hat\xi)$. Multiplying out shows that $PX = 0$ and $PVP = P$, and so the minimum
# is the paper's equation (12):
#
# $$M_1(\theta) = \sigma_\alpha^2 - \sigma_\alpha^4\, z^T P z. \tag{5.4}$$
#
# The library calls $M_1(\hat\theta)$ `naive`, as it treats the estimated variances as the truth.
# For any effect, $M_1$ is its variance less $c^T P c$, where $c$ is its covariance with $y$. A row has
# $c = \sigma_\alpha^2 z$.

# %%
book.source("paper M1")


# %%
def matrices(theta):
    """V, its inverse, and P."""
    V = np.tensordot(theta, Vs, 1)
    Vi = inv(V)
    return V, Vi, Vi - Vi @ X @ solve(X.T @ Vi @ X, X.T @ Vi)


def M1(theta):
    return theta[0] - theta[0] ** 2 * z @ matrices(theta)[2] @ z


V, Vi, P = matrices(theta)
agree([model.M1({"alpha": z.reshape(size)}), library("naive")], M1(theta), claim="`naive` is (5.4)")

# %% [markdown]
# ### How LSW differs from it
#
# When the covariates are decomposed, (5.4) is as simple as (5.1). Let
# $N = \sigma_\gamma^2/h + \sigma_e^2/(hm)$ be the variance of the noise in a row's mean, and
# $k_a = \sigma_\alpha^2/(\sigma_\alpha^2 + N)$ its shrinkage. Then (3.8), for the table of cell means, says that
#
# $$M_1 = k_a \Big( \frac{\sigma_\alpha^2}{g} H_{ii} + N \Big). \tag{5.5}$$

# %%
N = vg / h + ve / (h * m)
k_a = va / (va + N)
checks.equal(M1(theta), k_a * (va * H_ii / g + N), claim="M1 in closed form, (5.5)")

# %% [markdown]
# So LSW makes two simplifications, both harmless in the limit. It replaces $k_a$ by 1, taking no
# credit for shrinkage, which makes it larger. With interaction it also drops $\sigma_e^2/(hm)$ from $N$.
# That makes it smaller, and [can do harm](17_mse_simulated.ipynb#Where-LSW-fails).
#
# ## Why lme4's conditional variance is too small
#
# In [lme4](20_references.ipynb#Bates-and-others-2015), `ranef(fit, condVar = TRUE)` gives the
# variance of an effect given the data, with all the parameters held at their estimates. That is
# (5.4) with $V^{-1}$ in place of $P$. Splitting $P$ into its two terms shows what is missing:
#
# $$\begin{aligned} M_1 ={}& \underbrace{\sigma_\alpha^2 - \sigma_\alpha^4\, z^T V^{-1} z}_{\text{conditional variance}} \\
# &+ r^T C\, r, \end{aligned} \tag{5.6}$$
#
# where $r = -\sigma_\alpha^2 X^T V^{-1} z$, and $C$ is the covariance matrix of $\hat\xi$. One might expect the second
# term to be negligible, as all $n$ records go into $\hat\xi$. But the intercept is no better known than
# the mean of $g$ row effects, and a row slope rests on $g$ points. Let $w_4 = hm\sigma_\alpha^2/\lambda_4$
# be the rows' share of the variance of the grand mean. With decomposed covariates, the term is
#
# $$\frac{\sigma_\alpha^2}{g} \{ w_4 + k_a (H_{ii} - 1) \}, \tag{5.7}$$
#
# which is of order $1/g$, like the MSE itself when $g$ and $h$ grow together. The relative shortfall does not
# go away in a large table. The six samples of penicillin from chapter 1 show how large it can be.

# %%
w_4 = h * m * va / (h * m * va + g * m * vb + m * vg + ve)
fixed = va / g * (w_4 + k_a * (H_ii - 1))
agree(library("conditional"), va - va**2 * z @ Vi @ z, claim="`conditional`, in (5.6)")
agree(M1(theta) - library("conditional"), fixed, claim="What it leaves out, (5.7)")

# %% tags=["hide-input"]
assay = cl.fit("diameter ~ 1 + (1|plate) + (1|sample)", datasets.penicillin())
pair = ("conditional", "naive")
alone = [assay.random_effects("sample", method)["mse"]["A"] ** 0.5 for method in pair]
apart = [assay.contrast("sample", {"A": 1, "B": -1}, method)["mse"] ** 0.5 for method in pair]
assert alone[1] > 3 * alone[0] and np.isclose(*apart)
book.say(f"""For the first sample, the conditional standard deviation is {alone[0]:.2f} mm and
$\\sqrt{{M_1}}$ is {alone[1]:.2f} mm. The 24 plates tell us precisely where it stands among these six
samples, but six samples tell us little about where the mean of all samples lies, and $\\beta_j$ is
measured from that mean. In the difference between two samples the intercept cancels, and both methods
give {apart[0]:.2f} mm. So `conditional` serves for that comparison, but misleads as an interval for
one effect.""")

# %% [markdown]
# ### Crossed against nested
#
# What is left when every parameter is known? Subtract (5.7) from (5.5), and the conditional
# variance is
#
# $$\underbrace{k_a N}_{\text{own noise}} + \underbrace{(k_a - w_4)\, \sigma_\alpha^2 / g}_{\text{confounding}}.$$
#
# The first term vanishes with the noise, and the second does not. Raise every $\alpha_i$ by a constant
# and lower every $\beta_j$ by the same, and no record changes. So even a table without noise, and with a
# known intercept, reveals $\bar\alpha + \bar\beta$ but not its two parts. The BLUP gives the rows
# their share $w_4$ of that sum, and is wrong by the same amount in every row.
#
# A nested model has no column effects. Then $w_4 = k_a$, and the second term is zero: with
# known parameters each row is a problem of its own, and the errors of different rows are independent.

# %%
in_row, in_col = np.kron(np.eye(20), np.ones((20, 1))), np.kron(np.ones((20, 1)), np.eye(20))
cases = {"crossed": (49, 81), "nested": (0, 81)}
cases |= {"crossed, little noise": (49, 1e-4), "nested, little noise": (0, 1e-4)}
sources, defined = {}, []
for case, (columns, error) in cases.items():
    k, share = 9 / (9 + error / 20), 9 / (9 + columns + error / 20)
    sources[case] = [k * error / 20, (k - share) * 9 / 20, share * 9 / 20]
    covariance = 9 * in_row @ in_row.T + columns * in_col @ in_col.T + error * np.eye(400)
    defined.append(9 - 9**2 * in_row[:, 0] @ solve(covariance, in_row[:, 0]))
known = [noise + confounding for noise, confounding, _ in sources.values()]
checks.equal(known, defined, claim="Noise and confounding are all that is left")

# %% tags=["hide-input"]
book.table(
    pd.DataFrame(sources, ["own noise", "confounding", "intercept"]).T,
    caption="""The parts of a row's $M_1$ in a 20 × 20 table with $\\sigma_\\alpha^2 = 9$. The column
    variance is 49 or 0, and the error variance 81 or 0.0001.""",
)

# %% [markdown]
# The last two columns always add up to $k_a\sigma_\alpha^2/g$, whatever $\sigma_\beta^2$ is. So
# (5.1) looks the same as the limit for a nested model, studied by
# [Lyu and Welsh (2022)](20_references.ipynb#Lyu-and-Welsh-2022). But the cause differs. In a nested
# model, that term is the price of estimating the intercept. In a crossed one, much of it may remain
# when the intercept is known.
#
# ## KH and PR, the cost of estimating the variances
#
# The EBLUP is the BLUP at $\hat\theta$. Write its error as the BLUP's error plus the distance from
# BLUP to EBLUP. If everything is normal, these two parts are independent.
#
# To see why, call $b^T y$ a *residual contrast* if $X^T b = 0$. The BLUP's error is uncorrelated
# with every such contrast, or we could improve the BLUP. Under normality it is therefore
# independent of them all. The EBLUP less the BLUP depends only on residual contrasts, since adding
# $X\xi$ to $y$ changes neither $\hat\theta$ nor the BLUP. So, exactly,
#
# $$\begin{aligned} \operatorname{MSE} &= M_1 + M_2, \\ M_2 &= \operatorname{E}\{\hat\alpha_i(\hat\theta) - \hat\alpha_i(\theta)\}^2. \end{aligned} \tag{5.8}$$
#
# From here on the argument is a sketch: it takes expectations of Taylor series without bounding
# their remainders. Let $\Delta$ be the gradient of the BLUP in $\theta$, so that the distance is about
# $\Delta^T(\hat\theta - \theta)$. Now $\Delta$ depends mostly on one row and $\hat\theta$ on all, so
# treat them as independent. That gives the approximation of
# [Kackar and Harville (1984)](20_references.ipynb#Kackar-and-Harville-1984), the paper's (13):
#
# $$\begin{gathered} M_2 \approx \operatorname{tr}(AB), \\ A = \operatorname{Var}(\Delta), \quad B \approx \operatorname{Var}(\hat\theta). \end{gathered} \tag{5.9}$$
#
# For $B$ the paper takes the inverse of the information matrix of ML:
#
# $$(B^{-1})_{st} = \tfrac12 \operatorname{tr}(V^{-1} V_s V^{-1} V_t).$$
#
# For $A$, differentiate
# $\sigma_\alpha^2 z^T P y$, using $\partial P / \partial \theta_s = -P V_s P$. Then
# $\Delta_s = q_s^T P y$, and since $PVP = P$,
#
# $$\begin{aligned} A_{st} &= q_s^T P q_t, \\ q_s &= \delta_s z - \sigma_\alpha^2 V_s P z, \end{aligned} \tag{5.10}$$
#
# where $\delta_s$ is 1 for the effect's own variance and 0 for the others.
#
# [Prasad and Rao (1990)](20_references.ipynb#Prasad-and-Rao-1990) differentiate
# $\sigma_\alpha^2 z^T V^{-1}(y - X\xi)$ instead, as if $\xi$ were known. That puts $V^{-1}$ for $P$:
#
# $$\begin{aligned} \tilde A_{st} &= \tilde q_s^T V^{-1} \tilde q_t, \\ \tilde q_s &= \delta_s z - \sigma_\alpha^2 V_s V^{-1} z. \end{aligned}$$
#
# The paper's (14) writes $\tilde A$ as $\Gamma V \Gamma^T$. The two
# estimators, with everything evaluated at $\hat\theta$, are
#
# $$\begin{aligned} \mathrm{KH} &= M_1 + \operatorname{tr}(AB), \\ \mathrm{PR} &= M_1 + 2 \operatorname{tr}(\tilde A B). \end{aligned} \tag{5.11}$$

# %%
book.source("paper M2", "paper mse")

# %% [markdown]
# We check that code, and `cl.fit`, against the $n \times n$ matrices.


# %%
def A_matrix(W):
    """Kackar and Harville's for W = P; Prasad and Rao's for the inverse of V."""
    q = np.outer([1, 0, 0, 0], z) - va * Vs @ W @ z
    return q @ W @ q.T


def B_matrix(W):
    """The inverse information: of ML for the inverse of V; of REML for W = P."""
    return inv(np.einsum("sij,tji->st", W @ Vs, W @ Vs) / 2)


A, A_tilde, B = A_matrix(P), A_matrix(Vi), B_matrix(Vi)
kh, pr = M1(theta) + np.trace(A @ B), M1(theta) + 2 * np.trace(A_tilde @ B)
agree([model.mse("alpha", 0, "kh"), library("kh")], kh, claim="KH, (5.11)")
agree([model.mse("alpha", 0, "pr"), library("pr")], pr, claim="PR, (5.11)")

# %% [markdown]
# ### At a size that the paper found too large
#
# The paper leaves KH and PR out of its study with interaction. For a $30 \times 30 \times 15$ table,
# one $n \times n$ matrix takes 1.5 GB. But `paper.Model.M2` only ever applies $V^{-1}$ to a vector, and
# `paper.Model.V_inverse` does that with four means. So this cell takes a fraction of a second.

# %%
data = draw(Scenario(30, 30, 15), 1, rng)
big, big_fit = paper.fit(data.X[0], data.y[0]), library_fit(data)
ours = {name: [big.mse(effect, 0, name) for effect in EFFECTS] for name in ("kh", "pr", "lsw")}
theirs = [[first_level(big_fit, name, effect)["mse"] for effect in EFFECTS] for name in ours]
agree(theirs, list(ours.values()), claim="`cl.fit` agrees at 30 × 30 × 15")

# %% tags=["hide-input"]
book.table(
    pd.DataFrame(ours, ["α₁", "β₁", "γ₁₁", "their sum"]).rename(columns=str.upper),
    caption="The MSEs from `paper.Model.mse`, in a table of 13,500 records.",
)

# %% [markdown]
# ### A is the curvature of M1
#
# Why does PR have a factor of 2? The answer is an identity that the paper does not use. Complete
# the square in (5.3). Any $a$ with $X^T a = 0$ does worse than the BLUP by the variance of their
# difference,
#
# $$Q(a, \theta) - M_1(\theta) = \{a - a(\theta)\}^T V \{a - a(\theta)\}.$$
#
# Fix $a = a(\theta_0)$, and differentiate twice in $\theta$ at $\theta_0$. By (5.3), $Q$ is
# *linear* in $\theta$, so its second derivative is zero. On the right, $a - a(\theta)$ is zero at $\theta_0$, so
# only the product of first derivatives survives. That is $2A$. Hence, exactly,
#
# $$A = -\frac12\, \frac{\partial^2 M_1}{\partial\theta\, \partial\theta^T}. \tag{5.12}$$
#
# The same argument without the constraint on $a$ makes $\tilde A$ minus half the Hessian of the
# conditional variance. We check (5.12) by finite differences.

# %%
step = 0.02
moves = step * np.eye(4)
second = [
    [M1(theta + s + t) - M1(theta + s - t) - M1(theta - s + t) + M1(theta - s - t) for t in moves]
    for s in moves
]
hessian = np.array(second) / (4 * step**2)
checks.equal(-hessian / 2, A, tolerance=1e-4, claim="The curvature, (5.12)")

# %% tags=["hide-input"]
grid = np.linspace(0, 50, 51)
truths = [np.array([value, 49, 36, 81]) for value in grid]
curve = np.array([M1(truth) for truth in truths])
fig, ax = plt.subplots(figsize=(6.4, 3.4))
ax.plot(grid, curve, color=METHOD_COLOURS["naive"], lw=2.5, label="$M_1$: the BLUP for the truth")
for place, style in ((3, ":"), (10, "--"), (35, "-.")):
    tuned = grid[place] * matrices(truths[place])[2] @ z
    line = np.array([s[0] * (1 - 2 * tuned @ z) + s @ (Vs @ tuned @ tuned) for s in truths])
    assert np.all(line >= curve - 1e-9) and np.isclose(line[place], curve[place])
    label = rf"$Q$: the BLUP for $\sigma_\alpha^2 = {grid[place]:.0f}$"
    ax.plot(grid, line, style, color="0.25", lw=1, label=label)
    ax.plot(grid[place], curve[place], "o", color="0.25")
ax.set(xlabel=r"True $\sigma_\alpha^2$", ylabel="Mean squared error")
ax.set(xlim=(0, 50), ylim=(0, 1.1 * curve.max()))
ax.legend(loc="lower right")
book.figure(
    fig,
    "05_envelope",
    alt="M1 is a concave curve, and each fixed predictor's error is a straight line that touches it from above.",
    caption="""The MSE of a fixed predictor is a straight line in the true variance, and $M_1$ is the
    lower envelope of all such lines. The gap between a line and the curve is the price of using the
    wrong variance, and it opens at a rate set by the curvature.""",
)

# %% [markdown]
# So $M_1$ is concave, and by Jensen's inequality $M_1(\hat\theta)$ is too small on average if
# $\hat\theta$ is unbiased. A Taylor expansion and (5.12) say by how much:
#
# $$\operatorname{E} M_1(\hat\theta) \approx M_1 - \operatorname{tr}(AB). \tag{5.13}$$
#
# Estimating the variances therefore costs twice. The true MSE is *above* $M_1$ by
# $\operatorname{tr}(AB)$, and `naive` is on average that much *below* $M_1$. KH adds the term once,
# and so only reaches $M_1$. PR adds it twice, and aims at the true MSE. REML is close enough to
# unbiased for this argument; ML is not, and would need a further term.
#
# ## Closed forms
#
# `cl.fit` goes further than `paper.py`, and gives every level's MSE at once. By (5.12), it needs a
# formula for $M_1$ alone. The strata of chapter 1 supply one.
#
# A *target* is anything that we predict in one cell: a fixed part $x^T\xi$, plus some of that
# cell's effects. Let $\delta_s$ be 1 for the terms that it has, and 0 for the others. By (1.5), their
# share of the eigenvalue $\lambda_k$ is
#
# $$w_k = \frac{\sum_s \delta_s L_{ks} \theta_s}{\sum_s L_{ks} \theta_s}.$$
#
# For a row effect, $x = 0$ and only two shares are not zero: $w_2 = k_a$, and the $w_4$ of (5.7).
#
# Suppose first that $\xi$ is known. In stratum $k$ the target's effects have the covariance
# $w_k \lambda_k P_k$. The BLUP takes the share $w_k$ of the residual, so its covariance is
# $w_k^2 \lambda_k P_k$. Its error's covariance is the difference, $w_k (1 - w_k) \lambda_k P_k$.
# For one cell's variance, replace $P_k$ by its diagonal entry, $d_k/n$.
#
# Now estimate $\xi$. An error in $\hat\xi$ moves the fixed part one way and the residuals the
# other. Together they move the prediction by $r^T(\hat\xi - \xi)$, for the vector $r$ below. This
# is uncorrelated with the first error, so their variances add. Let $(P_k X)_o$ be the line of $P_k X$
# for any record $o$ of the cell. Then
#
# $$\begin{aligned} M_1 ={}& \textstyle\sum_k w_k (1 - w_k) \lambda_k d_k / n \\ &+ r^T C r, \\
# r ={}& x - \textstyle\sum_k w_k (P_k X)_o. \end{aligned} \tag{5.14}$$
#
# The first line is the conditional variance. The off-diagonal entries of $P_k$ give the covariance
# of two targets' errors. And $C^{-1} = \sum_k X^T P_k X / \lambda_k$, by (1.4). The
# information is simpler still, as the trace of $P_k$ is its dimension $d_k$:
#
# $$(B^{-1})_{st} = \frac12 \sum_k d_k \frac{L_{ks} L_{kt}}{\lambda_k^2}. \tag{5.15}$$
#
# We check both against the $n \times n$ definitions, for a row, an interaction and a cell's whole effect.

# %% tags=["hide-input"]
J, Jp = lambda size: np.full((size, size), 1 / size), lambda size: np.eye(size) - 1 / size
factors = [(rows(g), cols(h), J(m)) for rows in (Jp, J) for cols in (Jp, J)]
Ps = np.array([reduce(np.kron, each) for each in [(np.eye(g), np.eye(h), Jp(m)), *factors]])
d = np.trace(Ps, axis1=1, axis2=2)
L = np.einsum("kij,sji->ks", Ps, Vs) / d[:, None]  # as in (1.5)

# %%
lam, C, closed, defined = L @ theta, inv(X.T @ Vi @ X), [], []
for uses in ([1, 0, 0, 0], [0, 0, 1, 0], [1, 1, 1, 0]):
    own = theta * uses
    w = L @ own / lam
    r = -w @ (Ps @ X)[:, 0]
    closed.append((w * (1 - w) * lam) @ d / y.size + r @ C @ r)
    defined.append(own.sum() - (own @ Vs[:, 0]) @ P @ (own @ Vs[:, 0]))
found = [library("naive", effect) for effect in ("alpha", "gamma", "cell")]
agree([closed, found], defined, claim="(5.14), by hand and by the library")
checks.equal(inv(L.T * d / lam**2 @ L / 2), B, claim="The information, (5.15)")

# %% [markdown]
# `cl.fit` evaluates (5.14) from row, column and cell means. It gets the second derivatives in (5.12)
# exactly, by automatic differentiation.
#
# ## The limits of KH and PR
#
# The paper's conclusion leaves open how KH and PR behave in a large crossed table. They agree with
# LSW to first order.
#
# > **The limits of KH and PR.** For any covariates, any positive variances and any of the four effects,
# >
# > $$\begin{gathered} M_1 \le \mathrm{KH} \le (1 + \epsilon) M_1, \\ M_1 \le \mathrm{PR} \le (1 + 2\epsilon) M_1, \\
# > \epsilon = \textstyle\sum_s B_{ss} / \theta_s^2. \end{gathered} \tag{5.21}$$
# >
# > Under the hypotheses of [the limiting coverage](#Their-coverage-in-the-limit), KH/LSW and PR/LSW tend
# > to 1 in probability. So their intervals have the right coverage in the limit too.
#
# The covariates need not be decomposed, and nothing need be normal. We write the proof for a row.
#
# 1. *The bound.* Let $y_s$ be the part of $y$ that comes from random term $s$. The effect less its BLUP is the sum of the
#    uncorrelated parts $u_s = \delta_s \alpha_i - \sigma_\alpha^2 z^T P y_s$, so
#    $\sum_s \operatorname{Var}(u_s) = M_1$. By (5.10), $\operatorname{Cov}(y, u_s) = \theta_s q_s$. So
#    $\theta_s^2 A_{ss}$ is both the variance of $\theta_s \Delta_s$ and its covariance with $u_s$. By the
#    Cauchy–Schwarz inequality it is at most $\operatorname{Var}(u_s)$. Now $A$ and $B$ are covariance matrices, so
#    $A_{st} B_{st} \le (A_{ss} A_{tt} B_{ss} B_{tt})^{1/2}$. Sum over $s$ and $t$, and use the same inequality again:
#
#    $$0 \le \operatorname{tr}(AB) \le \epsilon \textstyle\sum_s \theta_s^2 A_{ss} \le \epsilon M_1.$$
#
#    For $\tilde A$, argue alike with $\xi$ known. That error's variance is below $M_1$, by (5.6).
# 2. *$\epsilon$ vanishes.* Leaving stratum 4 out of (5.15) can only raise $B$. It is then the covariance matrix
#    that comes from independent $\hat\lambda_k$ of variance $2\lambda_k^2/d_k$. So
#    $\epsilon = O(1/g + 1/h)$, and likewise in probability at $\hat\theta$.
# 3. *$M_1$/LSW tends to 1.* Both depend only on variances, so we may take every term to be normal. Theorems 2
#    and 6 hold for the BLUP too. Its remainder is then normal and $o_p(\sqrt{\mathrm{LSW}})$, so that
#    remainder's variance is $o(\mathrm{LSW})$.
# 4. *The estimates.* By (5.3), each $Q$ is a sum of variances with weights that are not negative, and $M_1$ is
#    the least $Q$. So $M_1(\hat\theta)/M_1(\theta)$ lies between the least and the greatest
#    $\hat\theta_s/\theta_s$, as LSW's ratio does. ∎
#
# We check both parts at the paper's variances, with a covariate that is not decomposed. The ratios may
# miss 1 by the shrinkage that LSW ignores, and by the $2\epsilon$ of (5.21).

# %%
lines = {}
for side in (5, 20, 80, 320):
    t, u, v = (rng.uniform(-1, 1, shape) for shape in [(side, 1, 1), (side, 1), (side, side, 1)])
    covariates = np.stack(np.broadcast_arrays(1, t, t**2 + u + v), axis=-1)
    known = paper.Model(covariates, 0 * v, {"alpha": 9, "beta": 49, "e": 81})  # no MSE uses y
    first_row = np.indices(v.shape)[0] == 0
    line = {name.upper(): known.mse("alpha", 0, name) for name in ("kh", "pr", "lsw")}
    line["M1"] = known.M1({"alpha": first_row})
    line["ε"] = np.sum(np.diag(inv(known.information())) / known.variances**2)
    lines[side] = line
sizes = pd.DataFrame(lines).T.rename_axis("g = h")

excess = [(sizes.KH - sizes.M1) / sizes.M1, (sizes.PR - sizes.M1) / (2 * sizes.M1)]
checks.at_most(excess, sizes.ε, 0, claim="The bound, (5.21)")
ratios = sizes[["M1", "KH", "PR"]].div(sizes.LSW, axis=0)
slack = 81 / (81 + 9 * 320) + 2 * sizes.ε[320]
checks.close(ratios.loc[320], 1, 0, slack=slack, claim="KH and PR tend to LSW")

# %% tags=["hide-input"]
book.table(
    ratios.add_suffix(" / LSW").join(sizes.ε),
    caption="The first row's MSEs over LSW, without interaction, and the $\\epsilon$ of (5.21).",
)

# %% [markdown]
# ## The order of KH, PR and LSW
#
# In its tables without interaction, the paper sees $\mathrm{KH} \le \mathrm{PR} \le \mathrm{LSW}$ in
# both length and coverage. So [do we](06_simulation.ipynb#The-order-of-the-three-methods). Neither
# inequality holds in every table.
#
# **KH ≤ PR, if there is an intercept and the covariates are decomposed.** Each stratum then has a regression of its own, with a
# hat matrix $\Pi_k$. At the record $o$ of (5.14), the BLUP is $\sum_k w_k \{(P_k - \Pi_k) y\}_o$, and only the $w_k$ depend on $\theta$. The
# strata are uncorrelated, so
#
# $$\begin{gathered} \operatorname{tr}(AB) = \textstyle\sum_k \lambda_k v_k \{d_k/n - (\Pi_k)_{oo}\}, \\
# \operatorname{tr}(\tilde AB) = \textstyle\sum_k \lambda_k v_k\, d_k/n, \\
# v_k = \nabla w_k^T B\, \nabla w_k \ge 0. \end{gathered} \tag{5.22}$$
#
# No hat value is negative, so the first sum is at most the second, which PR counts twice. This holds
# for each effect, whatever the variances. So PR's interval contains KH's, and covers at least as often. With
# no intercept it can fail, and with other covariates too: see Exercise 5.3.

# %%
shares = L[:, 0] * va / lam
gradients = (L * [1, 0, 0, 0] - shares[:, None] * L) / lam[:, None]
v_k = np.sum(gradients @ B * gradients, axis=1)
hats = np.array([(part @ np.linalg.pinv(part, rtol=1e-8))[0, 0] for part in Ps @ X])
sums = [lam * v_k @ (d / y.size - hats), lam * v_k @ d / y.size]
checks.equal(sums, [np.trace(A @ B), np.trace(A_tilde @ B)], claim="KH is below PR, (5.22)")

# %% [markdown]
# **PR ≤ LSW only when shrinkage is strong enough.** For a row with decomposed covariates, (5.1) and (5.5) give
#
# $$\begin{aligned} \mathrm{LSW} - \mathrm{PR} ={}& (1 - k_a)(N + \sigma_\alpha^2 H_{ii}/g) \\
# &- \sigma_e^2/(hm) - 2\operatorname{tr}(\tilde AB). \end{aligned} \tag{5.23}$$
#
# Without interaction, $N = \sigma_e^2/h$ and the term $\sigma_e^2/(hm)$ is absent. Only the first term is positive,
# and it is the shrinkage that LSW ignores. So the order can fail in two ways.
#
# - With interaction, the noise that LSW drops can outweigh the shrinkage. That happens
#   [in the paper's own scenarios](07_simulation_interaction.ipynb#The-order-of-the-three-methods).
# - With little noise there is little shrinkage, but PR's correction remains. That happens even without
#   interaction: see Exercise 5.2.

# %%
gap = (1 - k_a) * (N + va * H_ii / g) - ve / (h * m) - 2 * np.trace(A_tilde @ B)
checks.equal(model.mse("alpha", 0) - model.mse("alpha", 0, "pr"), gap, claim="LSW less PR, (5.23)")

# %% [markdown]
# ## Two methods that the paper does not have
#
# ### kr
#
# The derivation suggests three repairs to (5.11). Count the correction twice, as (5.13) requires.
# Use the full $A$. And take $B$ from the information of REML, since that is how the variances were
# estimated. That is, $(B_R^{-1})_{st} = \tfrac12 \operatorname{tr}(P V_s P V_t)$. The result is
#
# $$\mathtt{kr} = M_1 + 2 \operatorname{tr}(A B_R), \tag{5.16}$$
#
# named after [Kenward and Roger (1997)](20_references.ipynb#Kenward-and-Roger-1997), who made the like
# correction for fixed effects. The idea is not ours: SAS [applies it to BLUPs too](20_references.ipynb#JMP), and
# its manual credits [Harville and Jeske (1992)](20_references.ipynb#Harville-and-Jeske-1992) among others.
#
# Even an unbiased MSE gives too short an interval if it is noisy, for the same reason that a sample
# mean needs Student's $t$. So `kr` takes a $t$ quantile.
# [Satterthwaite's (1946)](20_references.ipynb#Satterthwaite-1946) rule finds the degrees of freedom
# by matching the estimate's variance to that of a scaled $\chi^2$:
#
# $$\mathrm{df} = \frac{2\, \mathtt{kr}^2}{\nabla M_1^T B_R \nabla M_1}. \tag{5.17}$$
#
# The gradient of $M_1$ is the slope of the tangent line $Q$ in the figure above. When a variance is
# estimated near zero this rule can give absurdly few degrees of freedom, so the library never goes
# below those of the effect's own stratum, here $g - 2$.

# %%
a, B_R = va * P @ z, B_matrix(P)
kr = M1(theta) + 2 * np.trace(A @ B_R)
gradient = np.array([1 - 2 * a @ z, 0, 0, 0]) + Vs @ a @ a
df = max(2 * kr**2 / (gradient @ B_R @ gradient), g - 2)
interval = first_level(fit, "kr")
width = 2 * stats.t.ppf(0.975, df) * np.sqrt(kr)
agree(interval["upper"] - interval["lower"], width, claim="The interval of (5.16) and (5.17)")
book.source("kr")

# %% [markdown]
# With decomposed covariates the correction, too, can be read at a glance. The EBLUP is $\hat k_a$
# times the row's residual. By (1.13), $1 - \hat k_a = \hat\lambda_1/\hat\lambda_2$ is a ratio of two independent mean squares, so
# its variance is about $(1 - k_a)^2 (2/\nu_1 + 2/\nu_2)$. Multiply that by the residual's variance,
# which is $N (1 - H_{ii}/g) / (1 - k_a)$:
#
# $$\begin{aligned} \operatorname{tr}(A B_R) ={}& (1 - k_a) N (1 - H_{ii}/g) \\ &\times (2/\nu_1 + 2/\nu_2). \end{aligned} \tag{5.18}$$
#
# Both $1 - k_a$ and $N$ are of order $1/h$, and $\nu_2$ is about $g$. So the fourth source of error is
# of order $1/(g h^2)$, against $1/g + 1/h$ for the others. That is why the paper's limit can
# ignore it. It matters when there are few rows and much shrinkage.

# %%
nu = d - 1  # each stratum has one fixed effect
by_hand = (1 - k_a) * N * (1 - H_ii / g) * (2 / nu[1] + 2 / nu[2])
checks.equal(np.trace(A @ B_R), by_hand, claim="The correction in closed form, (5.18)")

# %% [markdown]
# ### averaged
#
# A variance that is small beside its noise is often estimated as exactly zero. Then
# $M_1(\hat\theta)$ is zero too, and a Taylor series about the boundary is a poor guide. The
# default, `averaged`, does not trust one estimate. It averages the EBLUP's squared error over the
# variances that the data leave plausible. Far from zero it is about $M_1 + \operatorname{tr}(AB_R)$, halfway between `naive` and `kr`,
# so as an estimate of the MSE it is slightly low. It is the default because its intervals cover
# well. [Chapter 15](15_intervals.ipynb) derives it and maps its coverage, and
# [chapter 17](17_mse_simulated.ipynb) tests all these methods by simulation.
#
# ## Exercises

# %% [markdown]
# **Exercise 5.1.** With interaction, LSW drops $\sigma_e^2/(hm)$ from a row's noise. Write a subclass of
# `paper.Model` that puts it back. With decomposed covariates, how does the result compare with $M_1$?


# %% tags=["solution"]
class Mended(paper.Model):
    def lsw(self, effect, record):
        g, h, m = self.y.shape
        records = {"alpha": h * m, "beta": g * m}
        dropped = self.theta["e"] / records[effect] if effect in records else 0
        return super().lsw(effect, record) + dropped


# It is now the bracket of (5.5), which is M1 / k_a. So it is never below M1, whatever m is.
mended = Mended(example.X[0], example.y[0], model.theta)
checks.equal(mended.mse("alpha", 0), M1(theta) / k_a, claim="Exercise 5.1")

# %% [markdown]
# **Exercise 5.2.** Take a $g \times g$ table with no interaction and no covariate, and let
# $\sigma_\alpha^2 = \sigma_\beta^2 = 1$. Show that for a row, PR/LSW tends to $g/(g - 1)$ as $\sigma_e^2 \to 0$.

# %% tags=["solution"]
book.say(r"""LSW and $M_1$ both tend to $1/g$. As $k_a \to 1$, only stratum 4 is left in (5.22). There
$\lambda_4/n = 2/g$, and $w_4 = \sigma_\alpha^2/(\sigma_\alpha^2 + \sigma_\beta^2)$ has the gradient
$(1, -1)/4$. By (5.15), $B$ multiplies that direction by $2/(g - 1)$, so $v_4 = 1/\{4(g - 1)\}$. Hence
$\mathrm{PR} \to 1/g + 1/\{g(g - 1)\} = 1/(g - 1)$.""")
ones = np.ones((10, 10, 1, 1))
quiet = paper.Model(ones, ones[..., 0], {"alpha": 1, "beta": 1, "e": 1e-5})
ratio = quiet.mse("alpha", 0, "pr") / quiet.mse("alpha", 0, "lsw")
checks.equal(ratio, 10 / 9, tolerance=1e-4, claim="Exercise 5.2")

# %% [markdown]
# **Exercise 5.3.** Find a covariate for which KH exceeds PR. *Hint:* PR's correction takes $\xi$ as known.
# Make the first row's BLUP lean on a slope that two strata both estimate.

# %% tags=["solution"]
# A chessboard of ±1 lies in the interaction's stratum. Raising the first row adds a part in the rows'.
# The variances now weigh two estimates of one slope, and only KH counts the cost of that.
signs = (-1.0) ** np.arange(30)
x = np.outer(signs, signs)[..., None]
x[0] += 10
leaning = paper.Model(np.stack([x**0, x], axis=-1), 0 * x, {"alpha": 9, "beta": 49, "e": 81})
gap = leaning.mse("alpha", 0, "kh") - leaning.mse("alpha", 0, "pr")
checks.at_least(gap, 0, 0, claim="Exercise 5.3")
