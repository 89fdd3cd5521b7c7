# %% [markdown]
# # EBLUPs with interaction
#
# With $m$ records in each cell there is a third effect to predict, the interaction $\gamma_{ij}$.
# It changes the story of [chapter 3](03_eblups.ipynb) in two ways. First, the interactions become
# the noise in a row's mean, and no number of repeats averages them away. Second, the fit credits a
# row's mean interaction to the row. If that makes the row's EBLUP too high, it makes the
# interactions' EBLUPs too low. The two errors cancel in the effect of a whole cell.
#
# We derive Theorem 6 and Corollaries 7 and 8, and check the whole $8\times8$ covariance matrix.
# These results need $m$ to be large, and we measure what is lost when it is not.

# %% tags=["parameters"]
quick = False
seed = 2025
out = "../reports"

# %% tags=["hide-input"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import linalg, stats

import crossedlib as cl
from crossedlib import paper, theory
from crossedlib.compendium import book, checks
from crossedlib.compendium.simulation import Scenario, draw, fit_many

book.start(out)
rng = np.random.default_rng([seed, 4])
effort = 1 if quick else 10  # multiplies numbers of replicates

# %% [markdown]
# ## Theorem 6
#
# > **Theorem 6.** Under [Condition B](02_estimators.ipynb#Theorem-5), take a row, a column and their
# > cell. Suppose that every covariate's mean over each of them stays bounded. With the ML or REML
# > estimates that Theorem 5 finds, with $H$ as in (3.2),
# > and up to remainders that are $o_p(g^{-1/2}+h^{-1/2})$,
# >
# > $$\begin{aligned}\hat\alpha_i-\alpha_i&\approx\bar\gamma_{i.}-\tfrac1g H^{(a)}_{i}\alpha,\\ \hat\beta_j-\beta_j&\approx\bar\gamma_{.j}-\tfrac1h H^{(b)}_{j}\beta,\\ \hat\gamma_{ij}-\gamma_{ij}&\approx\bar e_{ij}-\bar\gamma_{i.}-\bar\gamma_{.j}\\ &\qquad+O_p(m^{-1}).\end{aligned} \tag{4.1}$$
#
# The mean interaction in a row, $\bar\gamma_{i.}$, raises every cell of that row alike. The data cannot tell it from
# a row effect, and the fit credits it to the row. So it adds to the row's error and subtracts from the interaction's.
#
# ## Why it is true
#
# We begin again with decomposed covariates. By (2.10), the table of cell means follows the model
# without interaction, with the error $\varepsilon_{ij}=\gamma_{ij}+\bar e_{ij}$ of variance
# $\tau^2=\sigma_\gamma^2+\sigma_e^2/m$. Three ratios of signal to total variance will do all the
# work:
#
# $$\begin{aligned}k_a&=\sigma_\alpha^2/(\sigma_\alpha^2+\tau^2/h),\\ k_b&=\sigma_\beta^2/(\sigma_\beta^2+\tau^2/g),\\ w&=\sigma_\gamma^2/\tau^2.\end{aligned} \tag{4.2}$$


# %%
def shrinkage(g, h, m, variances):
    """k_a, k_b and w."""
    var_a, var_b, var_ab, var_e = variances
    tau2 = var_ab + var_e / m
    return var_a / (var_a + tau2 / h), var_b / (var_b + tau2 / g), var_ab / tau2


g, h, m = 24, 36, 18
scenario = Scenario(g, h, m)
data = draw(scenario, 1, rng)
X, means = data.X[0], data.y[0].mean(axis=-1)
model = paper.fit(X, data.y[0])

# %% [markdown]
# We follow one simulated table, fitted by `paper.fit`. The library's `cl.fit` gives the same EBLUPs.

# %%
row, col, _ = np.indices((g, h, m)).reshape(3, -1)
frame = pd.DataFrame(X.reshape(-1, 5)[:, 1:], columns=["x_row", "x_col", "x_cell", "x_within"])
frame = frame.assign(row=row, col=col, y=data.y.ravel())
fit = cl.fit("y ~ x_row + x_col + x_cell + x_within + (1|row) + (1|col) + (1|row:col)", frame)
library = np.concatenate([fit.random_effects(term)["eblup"] for term in ("row", "col", "row:col")])
eblups = np.r_[model.alpha, model.beta, model.gamma.ravel()]
checks.equal(library, eblups, tolerance=1e-6, claim="`cl.fit` agrees")

# %% [markdown]
# ### Step 1: rows and columns
#
# Let $r_i$, $q_j$ and $d_{ij}$ be the residuals of the three regressions of chapter 2, run on the cell
# means:
#
# $$\begin{aligned}r_i&=\bar y_{i.}-\bar y-x_{i(c)}^{(a)T}\hat\xi_1,\\ q_j&=\bar y_{.j}-\bar y-x_{j(c)}^{(b)T}\hat\xi_2,\\ d_{ij}&=\bar y_{ij}-\bar y_{i.}-\bar y_{.j}+\bar y-x_{ij(c)}^{(ab)T}\hat\xi_3.\end{aligned}$$
#
# As in (3.3),
# $\hat\alpha_i=\hat k_ar_i$ and $\hat\beta_j=\hat k_bq_j$.

# %%
H_a, H_b = theory.leverage(X)
x_cell = X[:, :, 0, 3]
r = means.mean(axis=1) - H_a @ means.mean(axis=1) / g
q = means.mean(axis=0) - H_b @ means.mean(axis=0) / h
d = means - means.mean(axis=1, keepdims=True) - means.mean(axis=0) + means.mean()
d -= x_cell * np.sum(x_cell * d) / np.sum(x_cell**2)

k_a, k_b, w = shrinkage(g, h, m, model.variances)
checks.equal([*model.alpha, *model.beta], [*k_a * r, *k_b * q], claim="Rows and columns")

# %% [markdown]
# Theorem 2 now applies, and its leading noise is $\bar\varepsilon_{i.}=\bar\gamma_{i.}+\bar e_{i.}$. The
# second part averages $hm$ errors, so it is $o_p(h^{-1/2})$ when $m$ grows. Dropping it gives the first
# two lines of (4.1). This is the only use that those lines make of a large $m$.
#
# ### Step 2: the interaction's EBLUP
#
# After the row and column EBLUPs have taken their shares, cell $(i,j)$ has the residual
# $d_{ij}+(1-\hat k_a)r_i+(1-\hat k_b)q_j$. The fit puts that down to $\varepsilon_{ij}$, and divides it between
# $\gamma_{ij}$ and $\bar e_{ij}$ in proportion to their variances:
#
# $$\begin{aligned}\hat\gamma_{ij}=\hat w\{d_{ij}&+(1-\hat k_a)r_i\\ &+(1-\hat k_b)q_j\}.\end{aligned} \tag{4.3}$$
#
# This is (1.8), rearranged, so it is what `paper.Model.blup` returns.

# %%
handed_on = (1 - k_a) * r[:, None] + (1 - k_b) * q
checks.equal(model.gamma, w * (d + handed_on), claim="Interactions, (4.3)")

# %% [markdown]
# ### Step 3: collect the terms
#
# Double centring removes the row and column effects exactly, and leaves
# $d_{ij}=\varepsilon_{ij}-\bar\varepsilon_{i.}-\bar\varepsilon_{.j}+\bar\varepsilon-x_{ij(c)}^{(ab)T}(\hat\xi_3-\xi_3)$.
# Write $\hat wd_{ij}=d_{ij}-(1-\hat w)d_{ij}$ in (4.3) and subtract $\gamma_{ij}$. What remains is
# $\bar e_{ij}-\bar\gamma_{i.}-\bar\gamma_{.j}$, plus exactly these four terms.
#
# | Term of the remainder | What it is | Order |
# |---|---|---|
# | $-(1-\hat w)d_{ij}$ | shrinkage of the cell | $m^{-1}$ |
# | $-\bar e_{i.}-\bar e_{.j}$ | errors credited to the row and column | $(hm)^{-1/2}+(gm)^{-1/2}$ |
# | $\bar\varepsilon-x_{ij(c)}^{(ab)T}(\hat\xi_3-\xi_3)$ | the grand mean and the slope | $(gh)^{-1/2}$ |
# | $\hat w\{(1-\hat k_a)r_i+(1-\hat k_b)q_j\}$ | what the row and column hand on | $h^{-1}+g^{-1}$ |
#
# The first is the theorem's $O_p(m^{-1})$, since $1-w=\sigma_e^2/(m\tau^2)$. The other three are
# $o_p(g^{-1/2}+h^{-1/2})$; the third needs the bound on the cell's own covariates. That proves the last
# line of (4.1). `theory.linear_eblups` computes the leading terms.
#
# For general covariates, stack $x_{ij}^{(ab)}$ and $\bar x_{ij}^{(w)}$ in $z_{ij}$, as in Condition B, and stack the
# errors of $\hat\xi_3$ and $\hat\xi_4$ in $\Delta$. The slope's term in $d_{ij}$ becomes $-z_{ij(c)}^T\Delta$.
# As in chapter 3, $r_i$ gains the term
#
# $$-\Bigl(\bar z_{i.}-\frac1g\sum_sH^{(a)}_{is}\bar z_{s.}\Bigr)^T\Delta,$$
#
# and $q_j$ is alike. The theorem's bounds keep all three coefficients of $\Delta$ bounded. By Theorem 5,
# $\Delta$ is $O_p\{(gh)^{-1/2}\}$, so these terms join the remainders.

# %%
truth = {"alpha": data.alpha, "beta": data.beta, "gamma": data.gamma, "e": data.e}
leading = theory.linear_eblups(X, **truth)[2][0]
gamma, e_bar = data.gamma[0], data.e[0].mean(axis=-1)
remainder = -(1 - w) * d - e_bar.mean(axis=1, keepdims=True) - e_bar.mean(axis=0)
remainder += np.mean(gamma + e_bar) - x_cell * (model.xi[3] - data.xi[3]) + w * handed_on
checks.equal(model.gamma - gamma, leading + remainder, claim="The four terms are the remainder")

# %% [markdown]
# ### The rates
#
# We simulate the general case, with chapter 2's covariates. Along $g=h=m$ every leading term should
# fall as $g^{-1/2}$, and every remainder as $g^{-1}$. Adding the variances of the four
# terms, and averaging over the cells, the interaction's remainder has a mean square of about
#
# $$\frac{1}{g^2}\Bigl(\frac{\sigma_e^4}{\sigma_\gamma^2}+2\sigma_e^2+2\sigma_\gamma^2+\frac{\sigma_\gamma^4}{\sigma_\alpha^2}+\frac{\sigma_\gamma^4}{\sigma_\beta^2}\Bigr).$$
#
# The predictions that we check, for it and for a row, keep the terms of higher order too.


# %% tags=["hide-input"]
def replicate(scenario, X, replicates, measure):
    """Fit many tables with the design X, a batch at a time, and gather what `measure` returns."""
    step, found = max(1, 2**20 // X[..., 0].size), []
    for start in range(0, replicates, step):
        data = draw(scenario, min(step, replicates - start), rng, covariates=X)
        found.append(measure(data, fit_many(X, data.y, interaction=True)))
    return [np.concatenate(part) for part in zip(*found, strict=True)]


def split(data, fits):
    """In each table, the mean square leading term and remainder of alpha, then of gamma."""
    truth = {"alpha": data.alpha, "beta": data.beta, "gamma": data.gamma, "e": data.e}
    rows, _, cells = theory.linear_eblups(data.X[0], **truth)
    parts = rows, fits.alpha - data.alpha - rows, cells, fits.gamma - data.gamma - cells
    return [np.mean(part.reshape(len(part), -1) ** 2, axis=1) for part in parts]


sizes, squares = np.array([12, 24] if quick else [12, 24, 48]), []
for size in sizes:
    cube = Scenario(size, size, size)
    general, other = np.array(draw(cube, 2, rng).X)
    general[..., 3:] += np.cumsum(general + other, axis=-1)[..., 2:-1]
    squares.append(replicate(cube, general, 500, split))
squares = np.transpose(squares)  # table, part, size

# %% tags=["hide-input"]
var_a, var_b, var_ab, var_e = scenario.variances
k_a, k_b, w = shrinkage(sizes, sizes, sizes, scenario.variances)
noise = var_e / sizes
tau2, lost = var_ab + noise, 1 - k_a * (1 - 2 / sizes)
row_rest = (noise + lost * (tau2 - 2 * noise)) / sizes
row_rest += tau2 / (4 * sizes**2)  # the error of xi_3, times the covariate's row mean
# By strata: the rows and columns; then the interaction, and the four fitted directions.
margins = (sizes - 2) * (2 * noise + w * (2 - k_a - k_b) * (var_ab - 2 * noise))
cell_rest = (sizes * (sizes - 2) * (1 - w) * noise + margins + 2 * (tau2 + noise)) / sizes**2

lead = np.array([var_ab + 2 * var_a, var_e + 2 * var_ab])[:, None] / sizes
rest = np.array([row_rest, cell_rest])
lead[1] += 2 * var_ab / sizes**2  # a row and a column have one cell in common
checks.mean(squares[:, ::2], lead, claim="Theorem 6, the leading terms")
slack = rest * 2 / sizes  # chiefly for estimating the variances
checks.mean(squares[:, 1::2], rest, slack=slack, claim="Theorem 6, the remainders")

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(6.4, 3.1), sharey=True)
for k, found in enumerate(np.sqrt(squares.mean(axis=0))):
    ax, label = axes[k // 2], ["leading term", "remainder"][k % 2]
    ax.loglog(sizes, np.sqrt([lead, rest][k % 2][k // 2]), color=f"C{k % 2}")
    ax.plot(sizes, found, "os"[k % 2], color=f"C{k % 2}", label=label)
for ax, title in zip(
    axes, [r"$\hat\alpha_i-\alpha_i$", r"$\hat\gamma_{ij}-\gamma_{ij}$"], strict=True
):
    ax.set(title=title, xlabel="$g = h = m$")
    ax.set_xticks(sizes, sizes)
    ax.set_yticks([0.25, 0.5, 1, 2, 4], [0.25, 0.5, 1, 2, 4])
    ax.minorticks_off()
axes[0].set_ylabel("Root mean square")
axes[0].legend(loc="lower left")
book.figure(
    fig,
    "04_rates",
    alt="On log-log axes the remainders of the row and interaction EBLUPs fall faster than the leading terms.",
    caption="Theorem 6, simulated (points) and predicted (lines), with the paper's variances.",
)

# %% [markdown]
# ## The O(1/m) term
#
# Why is one term of the remainder written separately? If $m$ grows slowly, $1/m$ need not be small
# beside $g^{-1/2}+h^{-1/2}$, so it cannot go into the $o_p$. The term still does not affect the
# corollaries below, for its variance is only $1-w$ times that of $\bar e_{ij}$.
#
# At a finite $m$ it matters, because it is not noise. Most of $d_{ij}$ is $\gamma_{ij}$ itself, so the
# term is a bias of about $-(1-w)\gamma_{ij}$, which pulls every interaction towards zero. To be exact,
# take known variances and no covariates. By (4.3), the coefficient of $\gamma_{ij}$ in its own BLUP is
#
# $$\begin{aligned}c=\frac{w}{gh}\{&(g-1)(h-1)\\ &+(1-k_a)(g-1)\\ &+(1-k_b)(h-1)\}.\end{aligned} \tag{4.4}$$
#
# As in (3.13), the BLUP's mean squared error is then $(1-c)\sigma_\gamma^2$. For a row, (3.8) gives
# $k_a(\tau^2/h+\sigma_\alpha^2/g)$. We simulate both in a 30 × 30 table.


# %% tags=["hide-input"]
def truth_and_errors(data, fits):
    return data.gamma, fits.gamma - data.gamma, fits.alpha - data.alpha


side, counts, found, pairs = 30, np.array([2, 8, 32]), [], []
for count in counts:
    case, ones = Scenario(side, side, count), np.ones((side, side, count, 1))
    gamma, cells, rows = replicate(case, ones, 100 * effort, truth_and_errors)
    found.append([*np.mean([cells * gamma, cells**2], axis=(2, 3)), np.mean(rows**2, axis=1)])
    pairs.append((gamma.ravel(), cells.ravel()))
found = np.transpose(found)  # table, moment, m


# %%
def own_coefficient(g, h, m):
    """The c of (4.4)."""
    k_a, k_b, w = shrinkage(g, h, m, scenario.variances)
    return w * ((g - 1) * (h - 1) + (1 - k_a) * (g - 1) + (1 - k_b) * (h - 1)) / (g * h)


tau2, pulls = var_ab + var_e / counts, 1 - own_coefficient(side, side, counts)
k_a, _, w = shrinkage(side, side, counts, scenario.variances)
exact = [-pulls * var_ab, pulls * var_ab, k_a * (tau2 + var_a) / side]
slack = tau2 / side**2  # for estimating the variances
checks.mean(found, exact, slack=slack, claim="The pull, and both errors, at a finite m")

# %% tags=["hide-input"]
simulated, row_limit = found.mean(axis=0), np.full(3, (var_ab + var_a) / side)
lines = [w, row_limit, simulated[2], var_e / counts + 2 * var_ab / side, simulated[1]]
columns = [("", "w"), *((t, s) for t in ("row", "interaction") for s in ("limit", "simulated"))]
book.table(
    pd.DataFrame(lines, pd.MultiIndex.from_tuples(columns), counts).T.rename_axis(
        columns=[None, "m"]
    ),
    digits=2,
    caption="Mean squared errors: the variance of the leading term in (4.1), and the simulated truth.",
)

# %% [markdown]
# With a small $m$, an interaction's limit is too large by about the factor $1/w$, since it gives
# shrinkage no credit. A row's limit is too small, since Step 1 dropped $\sigma_e^2/(hm)$. That is
# the dangerous mistake, and enlarging $g$ and $h$ together does not cure it. Here the shrinkage
# $k_a$ partly hides it.
#
# ## Consistency, and why all three sizes must grow
#
# Every term of (4.1) tends to zero, so under Condition B the EBLUPs are *consistent*: each converges
# to its own effect. For nested models that is due to [Jiang (1998)](20_references.ipynb#Jiang-1998).
# None of the three sizes can be spared. If one is held fixed while the other two grow, the mean
# squared errors fall only to these floors. (We take no covariates.)
#
# | Held fixed | Row | Column | Interaction |
# |---|---|---|---|
# | $g$ | $\sigma_\alpha^2/g$ | $k_b\sigma_\gamma^2/g$ | $k_b\sigma_\gamma^2/g$ |
# | $h$ | $k_a\sigma_\gamma^2/h$ | $\sigma_\beta^2/h$ | $k_a\sigma_\gamma^2/h$ |
# | $m$ | 0 | 0 | $(1-w)\sigma_\gamma^2$ |
#
# A row needs many columns to average its interactions away, and many rows to fix the mean from which
# it is measured. An interaction needs both, and many repeats too.

# %%
gs, hs, ms = np.where(np.eye(3), 4, 1e9)  # each size in turn is held at 4
k_a, k_b, w = shrinkage(gs, hs, ms, scenario.variances)
tau2 = var_ab + var_e / ms
exact = [k_a * (tau2 / hs + var_a / gs), (1 - own_coefficient(gs, hs, ms)) * var_ab]
of_rows = [var_a / 4, k_a[1] * var_ab / 4, 0]
of_cells = [k_b[0] * var_ab / 4, k_a[1] * var_ab / 4, (1 - w[2]) * var_ab]
checks.equal(exact, [of_rows, of_cells], tolerance=1e-6, claim="The floors")

# %% [markdown]
# ## Corollary 7
#
# > **Corollary 7.** Under Condition B with $\eta$ and $\eta_1$ finite, take two rows $i\ne i'$ and two columns $j\ne j'$.
# > Suppose that they and their four cells have the bounded covariate means of Theorem 6, and that their
# > $H^{(a)}_{su}$ and $H^{(b)}_{tv}$ converge, for $s,u\in\{i,i'\}$ and $t,v\in\{j,j'\}$. Take the estimates that Theorem 5 finds.
# >
# > List the errors of $\alpha_i$, $\alpha_{i'}$, $\beta_j$, $\beta_{j'}$, $\gamma_{ij}$, $\gamma_{i'j}$,
# > $\gamma_{ij'}$ and $\gamma_{i'j'}$. Then $g^{1/2}$ times this vector tends to a normal distribution with
# > mean zero and the covariance matrix
# >
# > $$\begin{bmatrix}\operatorname{diag}(F,G)\!\!&U\\U^T&\!\eta_1\sigma_e^2I+Q\end{bmatrix} \tag{4.5}$$
# >
# > Here $F$ and $G$ are those of (3.9) with $\sigma_\gamma^2$ for $\sigma_e^2$ and each $H$ at its limit, and
# >
# > $$\begin{gathered}U=-SN,\quad Q=N^TSN,\\ S=\sigma_\gamma^2\operatorname{diag}(\eta,\eta,1,1),\\ N=\begin{bmatrix}1&0&1&0\\0&1&0&1\\1&1&0&0\\0&0&1&1\end{bmatrix}.\end{gathered} \tag{4.6}$$
#
# The paper writes out $U$ and $Q$; this form shows where they come from. By (4.1), the eight errors are made of three kinds of piece.
#
# 1. The four mean interactions $\bar\gamma_{i.}$, $\bar\gamma_{i'.}$, $\bar\gamma_{.j}$ and
#    $\bar\gamma_{.j'}$. Times $g$, their variances are the diagonal of $S$.
#    A row and a column share only one cell, so in the limit their means are uncorrelated.
# 2. The weighted sums of the true row and column effects, which give the $H$ terms as in Corollary 3.
# 3. The four cells' mean errors $\bar e_{ij}$, which are independent and give $\eta_1\sigma_e^2I_4$.
#
# The matrix $N$ says which cells lie in each of the two rows and two columns. The mean interactions
# enter the row and column errors as they are. They enter the interactions' errors multiplied by
# $-N^T$. That gives (4.6).
#
# Each piece is an average of independent terms, so they are jointly normal in the limit. The
# remainders vanish: the only doubtful one is $g^{1/2}/m=(g/m)^{1/2}m^{-1/2}$, and $g/m$ is bounded.

# %%
rows, cols = np.argsort(-X[:, 0, 0, 1])[[0, -1]], np.argsort(-X[0, :, 0, 2])[[0, -1]]
H_i, H_j = H_a[np.ix_(rows, rows)], H_b[np.ix_(cols, cols)]
N = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [1, 1, 0, 0], [0, 0, 1, 1]])
loadings = np.vstack([np.eye(4), -N.T])


def corollary_7(over_g, over_h, over_m):
    """The covariance matrix, given the normalising size over each of g, h and m."""
    S = var_ab * np.diag([over_h, over_h, over_g, over_g])
    own = over_g * var_a * H_i, over_h * var_b * H_j, over_m * var_e * np.eye(4)
    return loadings @ S @ loadings.T + linalg.block_diag(*own)


eta, eta_1, eta_2 = g / h, g / m, h / m
limit = theory.effect_covariance(X, scenario.variances, rows=rows, cols=cols)
checks.equal(g * limit, corollary_7(1, eta, eta_1), claim="`effect_covariance` is (4.5)")

# %% [markdown]
# We test this in two steps, to keep Monte Carlo error apart from the error of the limit. First we
# compute the exact covariance of the BLUPs' errors from its definition. Let $\Sigma$ be the covariance matrix of the
# eight effects, and $W$ the covariance of $y$ with them. With chapter 1's $P$, the BLUPs are $W^TPy$, and their
# errors have the covariance
#
# $$\Sigma-W^TPW.$$
#
# The simulated EBLUPs should match it.

# %% tags=["hide-input"]
i, j = np.tile(rows, 2), np.repeat(cols, 2)  # the four cells, in the paper's order
Z_1, Z_2 = np.kron(np.eye(g), np.ones((h, 1))), np.kron(np.ones((g, 1)), np.eye(h))
tau2, X_cells = var_ab + var_e / m, X[:, :, 0, :4].reshape(g * h, 4)
V_inv = np.linalg.inv(var_a * Z_1 @ Z_1.T + var_b * Z_2 @ Z_2.T + tau2 * np.eye(g * h))
P = V_inv - V_inv @ X_cells @ np.linalg.solve(X_cells.T @ V_inv @ X_cells, X_cells.T @ V_inv)
prior = np.diag([var_a, var_a, var_b, var_b, var_ab, var_ab, var_ab, var_ab])
Z = np.c_[Z_1[:, rows], Z_2[:, cols], np.eye(g * h)[:, i * h + j]]
exact = prior - prior @ Z.T @ P @ Z @ prior


def eight_errors(data, fits):
    alpha, beta, gamma = fits.alpha - data.alpha, fits.beta - data.beta, fits.gamma - data.gamma
    return alpha[:, rows], beta[:, cols], gamma[:, i, j]


errors = np.hstack(replicate(scenario, X, 600 * effort, eight_errors))

# %%
k_a, k_b, w = shrinkage(g, h, m, scenario.variances)
slack = 4 * (1 - k_a) * tau2 / (g * h)  # for estimating the variances, as in chapter 3
checks.covariance(errors, exact, slack=slack, claim="The EBLUPs have the BLUPs' covariance")

# %% [markdown]
# Second, that exact matrix should tend to the limit. Steps 1 and 2 give it in closed form. They write
# the eight BLUPs as $K$ times the eight residuals, where
#
# $$\begin{gathered}K=\begin{bmatrix}K_0&0\\ wN^T(I-K_0)&wI\end{bmatrix},\\ K_0=\operatorname{diag}(k_a,k_a,k_b,k_b).\end{gathered}$$
#
# The residuals $r$, $q$ and $d$ are uncorrelated. So the errors' covariance is
#
# $$\Sigma-K\operatorname{diag}(\operatorname{Var}r,\operatorname{Var}q,\operatorname{Var}d)\,K^T,$$
#
# which needs no large matrix. We can then multiply $g$, $h$ and $m$ by a million, keeping the
# leverages, and ask for agreement to five figures.


# %% tags=["hide-input"]
def closed_form(g, h, m):
    """The effects' covariance less the BLUPs', which is the covariance of the errors."""
    k_a, k_b, w = shrinkage(g, h, m, scenario.variances)
    k, I, z = np.repeat([k_a, k_b], 2), np.eye(2), x_cell[i, j] / x_cell.std()
    of_d = var_ab / w * (np.kron(I - 1 / h, I - 1 / g) - np.outer(z, z) / (g * h))
    residuals = linalg.block_diag(var_a / k_a * (I - H_i / g), var_b / k_b * (I - H_j / h), of_d)
    blups = np.block([[np.diag(k), np.zeros((4, 4))], [w * N.T * (1 - k), w * np.eye(4)]])
    return prior - blups @ residuals @ blups.T


# %%
checks.equal(closed_form(g, h, m), exact, claim="The closed form")
huge = 1e6 * closed_form(1e6 * g, 1e6 * h, 1e6 * m)
limit = theory.effect_covariance(X, scenario.variances, rows=rows, cols=cols)
checks.equal(huge, limit, tolerance=1e-5, claim="Corollary 7, the limit")

# %% tags=["hide-input"]
names = [r"\alpha_i", r"\alpha_{i'}", r"\beta_j", r"\beta_{j'}"]
names += [r"\gamma_{ij}", r"\gamma_{i'j}", r"\gamma_{ij'}", r"\gamma_{i'j'}"]
moments = errors.T @ errors / len(errors)
fig, axes = plt.subplots(1, 2, figsize=(7.4, 4), sharey=True)
for ax, title, matrix in zip(
    axes, ["Corollary 7, divided by $g$", "Simulated"], [limit, moments], strict=True
):
    ax.imshow(matrix, cmap="RdBu", vmin=-6, vmax=6)
    for (s, t), value in np.ndenumerate(matrix):
        text, colour = f"{value:z.1f}".replace("-", "−"), "w" if abs(value) > 3.5 else "k"
        ax.text(t, s, text, ha="center", va="center", fontsize=8.5, color=colour)
    ax.set_xticks(range(8), [f"${name}$" for name in names], fontsize=10)
    ax.set_yticks(range(8), [f"${name}$" for name in names], fontsize=10)
    ax.set_title(title)
    ax.axhline(3.5, color="k", linewidth=0.6)
    ax.axvline(3.5, color="k", linewidth=0.6)
largest_se = stats.sem(errors[:, :, None] * errors[:, None, :]).max()
book.figure(
    fig,
    "04_covariance",
    alt="The limiting and the simulated 8 by 8 covariance matrices have the same pattern and similar entries.",
    caption=f"""Covariances of the eight errors in a {g} × {h} × {m} design, for the rows and columns with
    the highest and lowest covariates. The upper right block is $U$. There are {len(errors):,} tables,
    and no standard error exceeds {largest_se:.2f}. Here $k_a$ = {k_a:.2f} and $w$ = {w:.2f}, which is why
    the simulated interactions have somewhat smaller variances than the limit.""",
)

# %% [markdown]
# ### Three normalisations, one approximation
#
# The errors have pieces of sizes $g^{-1/2}$, $h^{-1/2}$ and $m^{-1/2}$. The limit is finite only if we
# scale by the largest piece. Any of the three may be the largest, so the paper states the corollary
# three times.
#
# | Piece | Its variance | times $g$ | times $h$ | times $m$ |
# |---|---|---|---|---|
# | $\bar\gamma_{.j}$ and the sums of $\alpha_s$ | $\propto1/g$ | $1$ | $\eta^{-1}$ | $\eta_1^{-1}$ |
# | $\bar\gamma_{i.}$ and the sums of $\beta_t$ | $\propto1/h$ | $\eta$ | $1$ | $\eta_2^{-1}$ |
# | $\bar e_{ij}$ | $\propto1/m$ | $\eta_1$ | $\eta_2$ | $1$ |
#
# For a finite table, the paper's Remark 2 replaces the limits by the actual ratios, and divides by
# the normalising size. All three versions then give the same covariance.

# %%
others = corollary_7(1 / eta, 1, eta_2) / h, corollary_7(1 / eta_1, 1 / eta_2, 1) / m
checks.equal(others, limit, claim="The three normalisations agree")

# %% tags=["hide-input"]
printed, corrected = (var_ab / eta_1 + var_b * H_j[0, 0] / eta_2**power for power in (2, 1))
assert np.isclose(corrected, m * limit[2, 2])
book.say(f"""This exposes a misprint. Under the normalisation by $m$, the paper has
$\\eta_2^{{-2}}\\sigma_\\beta^2H^{{(b)}}_{{tv}}$ in $G$, where the table gives $\\eta_2^{{-1}}$. In our design
$\\eta_2$ = {eta_2:g}, and $G_{{jj}}$ is {printed:.0f} as printed and {corrected:.0f} as corrected. The
simulation gives {m * moments[2, 2]:.0f}, with a standard error of {m * stats.sem(errors[:, 2] ** 2):.0f}.""")

# %% [markdown]
# The paper expects that in practice $m$ grows most slowly, so that $\eta_1=\eta_2=\infty$. Only the
# normalisation by $m$ then applies, and it gives $\hat\alpha_i$ and $\hat\beta_j$ a limiting
# variance of zero. As the paper notes, the remedy is to normalise each effect separately. The first
# two lines of (4.1) allow that, for they hold however slowly $m$ grows.
#
# ## Corollary 8
#
# Add the three lines of (4.1). The mean interactions cancel, and the error of a cell's whole effect
# $\alpha_i+\beta_j+\gamma_{ij}$ is, to first order,
#
# $$\bar e_{ij}-\tfrac1gH^{(a)}_{i}\alpha-\tfrac1hH^{(b)}_{j}\beta. \tag{4.7}$$
#
# > **Corollary 8.** Under Condition B with $\eta$ and $\eta_1$ finite, take two different cells. Suppose
# > that they and their rows and columns have the bounded covariate means of Theorem 6, and that their
# > $H^{(a)}_{su}$ and $H^{(b)}_{tv}$ converge. Take the estimates that Theorem 5 finds.
# >
# > Then the errors of their whole effects, times $g^{1/2}$, tend to a normal distribution with mean zero.
# > With each $H$ at its limit, cells $(s,t)$ and $(u,v)$ have the covariance
# >
# > $$\sigma_\alpha^2H^{(a)}_{su}+\eta\sigma_\beta^2H^{(b)}_{tv}, \tag{4.8}$$
# >
# > and a cell's variance is that plus $\eta_1\sigma_e^2$.
#
# The paper [misprints the range](21_misprints.ipynb#Formulas) of $\eta$ and $\eta_1$ here. To
# normalise by $h$ or $m$, use the table above.
#
# The variance $\sigma_\gamma^2$ has gone. In the limit nothing is shrunk: a cell's whole effect is
# predicted by its mean residual. Only the split into three effects is hard. Unlike (3.10), cells in
# one row or column share no noise. We test this, and `theory.cell_covariance`, on the four cells above.

# %%
add = np.hstack([N.T, np.eye(4)])  # from the eight effects to the four cells
cell_errors, cell_exact = errors @ add.T, add @ exact @ add.T
cell_limit = theory.cell_covariance(X, scenario.variances, rows=i, cols=j)
checks.covariance(cell_errors, cell_exact, slack=slack, claim="The cells' covariance")
checks.equal(add @ huge @ add.T, cell_limit, tolerance=1e-5, claim="Corollary 8, the limit")

# %% [markdown]
# The paper's corollary ends by saying that cells are asymptotically dependent even when they share no row or
# column. The reason is that of [chapter 3](03_eblups.ipynb#Why-distant-cells-are-dependent): the sums in
# (4.7) are the error of the one fitted regression. But here they compete with $\bar e_{ij}$. If
# $\eta_1=\eta_2=\infty$, (4.8) is nothing beside the variance, and the cells are asymptotically
# independent. So the paper's claim needs $m$ to keep pace with $g$ or with $h$.
#
# ### The variances, in code
#
# Divide the variances in Corollaries 3, 4, 7 and 8 by $g$, with the table's own ratios for the limits.
# Those are all the mean squared errors that `paper.Model.lsw` knows.

# %%
book.source("paper lsw")

# %%
known = paper.Model(X, data.y[0], dict(zip(model.theta, scenario.variances, strict=True)))
cell = i[0] * h + j[0]
targets = {"alpha": i[0], "beta": j[0], "gamma": cell, "cell": cell}
found = [known.mse(effect, position, "lsw") for effect, position in targets.items()]
variances = [limit[0, 0], limit[2, 2], limit[4, 4], cell_limit[0, 0]]
checks.equal(found, variances, claim="LSW is the diagonal of (4.5) and (4.8)")

# %% [markdown]
# ## The convolution again
#
# Remark 2 also describes an EBLUP as its effect plus independent noise. As in chapter 3, that
# leaves out shrinkage, which for an interaction is the large $O(1/m)$ term. With $c$ from (4.4),
# the argument for (3.14) gives
#
# $$\hat\gamma_{ij}\approx c\gamma_{ij}+\sigma_\gamma\sqrt{c-c^2}\,Z. \tag{4.9}$$
#
# So look at $\hat w$ before reading a Q-Q plot of the interactions. We check the noise's variance
# in the 30 × 30 tables above.

# %%
c = own_coefficient(side, side, counts)
noises = [(gamma + error - own * gamma) ** 2 for own, (gamma, error) in zip(c, pairs, strict=True)]
noises = np.reshape(noises, (3, -1, side**2)).mean(axis=2).T  # each table's mean square
slack = (var_ab + var_e / counts) / side**2
checks.mean(noises, c * (1 - c) * var_ab, slack=slack, claim="The shrunken convolution, (4.9)")

# %% [markdown]
# ## Where it stops holding
#
# These limits are good when $k_a$, $k_b$ and $w$ of (4.2) are all near 1. The last needs $m$ to be large
# beside $\sigma_e^2/\sigma_\gamma^2$, which fails with two or three records a cell, or a small interaction.
#
# - For rows and columns the mend is simple: replace $\sigma_\gamma^2$ by $\tau^2$, so that a row has
#   $\tau^2/h+\sigma_\alpha^2H^{(a)}_{ii}/g$. With decomposed
#   covariates, the result is Theorem 2 for the cell means, which holds at any fixed $m$.
# - For interactions and whole cells, a fixed $m$ leaves an error that never vanishes, and there is
#   no central limit theorem for it. A mean squared error can still be computed, but an interval
#   then leans on the normality of $\gamma_{ij}$ and of the errors.
#
# The other methods of [chapter 5](05_mse.ipynb) keep the terms that these limits drop.

# %% [markdown]
# ## Exercises

# %% [markdown]
# **Exercise 4.1.** Take the paper's variances, no covariates, $m=2$ and $g=h$. As the table grows, what
# happens to the ratio of a row's LSW to the exact mean squared error of its BLUP? How often does a 95%
# interval cover? Try $g=200$, with `paper.Model.M1` for the exact error.

# %% tags=["solution"]
g, m = 200, 2
theta = {"alpha": var_a, "beta": var_b, "gamma": var_ab, "e": var_e}
model = paper.Model(np.ones((g, g, m, 1)), np.zeros((g, g, m)), theta)  # any y will do
first_row = np.indices((g, g, m))[0] == 0
ratio = model.mse("alpha", 0, "lsw") / model.M1({"alpha": first_row})

# LSW is (var_ab + var_a) / g. By (3.8) the exact error is k_a (tau2 + var_a) / g, and k_a tends to 1.
limit = (var_ab + var_a) / (var_ab + var_e / m + var_a)
k_a, _, _ = shrinkage(g, g, m, scenario.variances)
book.say(f"""The ratio is {ratio:.2f} here, and tends to {limit:.2f}. So the coverage tends to
{2 * stats.norm.cdf(1.96 * np.sqrt(limit)) - 1:.2f}: no number of rows and columns makes up for a small $m$.""")
checks.equal(ratio, limit / k_a, claim="Exercise 4.1")

# %% [markdown]
# **Exercise 4.2.** Corollary 7 needs its bound on a cell, even with decomposed covariates. Take $g=h=m$
# even, and all four variances 1. Let the one cell covariate be $(-1)^{i+j}+2\sqrt g\,\delta_{i1}\delta_{j1}$,
# doubly centred. What does it add to the mean squared error of the BLUP of $\gamma_{11}$? Compare that with (4.5).

# %% tags=["solution"]
book.say(r"""Condition B holds, since $D_3\to1$ and the covariate's third absolute moment stays bounded. By (4.3), fitting
$\xi_3$ takes $wx_{11}(\hat\xi_3-\xi_3)$ from the BLUP. That lowers the BLUP's variance, and so raises its mean
squared error, by $w\sigma_\gamma^2x_{11}^2/\sum_{ij}x_{ij}^2\approx4/g$. So $g$ times the mean squared error tends to 7, where (4.5) has 3.""")

g = 40
i, j, _ = np.indices((g, g, g)) + 1
corner = (i == 1) & (j == 1)
x = paper.strata((-1) ** (i + j) + 2 * np.sqrt(g) * corner)[1]  # doubly centred
X = np.stack(np.broadcast_arrays(np.ones(i.shape), x), axis=-1)
y, theta = np.zeros(i.shape), dict.fromkeys(["alpha", "beta", "gamma", "e"], 1)
with_x, without = (paper.Model(X[..., :p], y, theta).M1({"gamma": corner}) for p in (2, 1))

_, _, w = shrinkage(g, g, g, theta.values())
checks.equal(with_x - without, w * x[0, 0, 0] ** 2 / np.sum(x**2), claim="Exercise 4.2")
