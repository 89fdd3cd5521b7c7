# %% [markdown]
# # The two models
#
# A factory wants to know how much its output depends on who is working, and how much on which
# machine they use. Six workers each run three machines, three times over. Worker 3 has the best
# average. How much of that lead is the worker's own, and how much is luck?
#
# A mixed model answers with a *best linear unbiased predictor*, or BLUP: the worker's lead, shrunk
# by the share of it that is likely to be noise. In general a BLUP needs the inverse of an
# $n \times n$ covariance matrix. This chapter shows that in a complete table that matrix has only
# five eigenspaces, which are the lines of the analysis of variance. Its inverse, the BLUPs and the
# likelihood then all come from row means, column means and cell means. The rest of the book stands
# on this.
#
# You need generalised least squares and the idea of a projection. The chapter covers Sections 1 and
# 2 of the paper. Beside each formula stands its code, from `crossedlib/paper.py`, a short file that
# holds the paper's whole method. A line that begins with ✓ is a check that ran as the page was built.

# %% tags=["parameters"]
seed = 2025
out = "../reports"

# %% tags=["hide-input"]
import warnings
from functools import reduce

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.linalg import inv, slogdet, solve
from scipy import linalg

import crossedlib as cl
from crossedlib import paper
from crossedlib.compendium import book, checks, datasets, simulation

book.start(out)
warnings.showwarning = lambda message, *_: book.say(f"> {book.plain(message)}")

# %% [markdown]
# ## Two small tables
#
# Beside the factory's scores we keep a second experiment, in which six samples of penicillin were
# each tested once on each of 24 plates of bacteria. In both, every level of one factor meets every
# level of the other: the factors are *crossed*. Only the factory repeated each combination.

# %%
machines = datasets.machines().sort_values(["Worker", "Machine"], kind="stable")
penicillin = datasets.penicillin().sort_values(["plate", "sample"])
assert machines.groupby("Worker")["score"].mean().idxmax() == 3

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(7.2, 3.0), width_ratios=(2, 3))
for (name, part), marker in zip(machines.groupby("Machine"), "os^", strict=True):
    (line,) = left.plot(part.groupby("Worker")["score"].mean(), lw=1)
    left.plot(part["Worker"], part["score"], marker, color=line.get_color(), ms=3.5, label=name)
left.set(xlabel="Worker", ylabel="Score", xticks=range(1, 7), title="Three records in a cell")
left.legend(title="Machine", ncols=3, loc="lower left", columnspacing=0.4, handletextpad=0)
left.set_ylim(bottom=35)
for name, part in penicillin.groupby("sample"):
    right.plot(part["plate"], part["diameter"], "o-", lw=1, ms=2.5, label=name)
right.set(xlabel="Plate", ylabel="Diameter (mm)", title="One record in a cell")
right.legend(title="Sample", loc="center left", bbox_to_anchor=(1, 0.5))
book.figure(
    fig,
    "01_tables",
    alt="Scores by worker and machine, and diameters by plate and sample. The lines are roughly parallel, but worker 6 does badly on machine B.",
    caption="""The lines would be parallel if the two factors' effects simply added.
    On the left, the repeats show that the departures are real: worker 6 does badly on
    machine B all three times. On the right, such a departure cannot be told from an error.""",
)

# %% [markdown]
# Call the first factor the *rows*, $i = 1, \dots, g$, and the second the *columns*,
# $j = 1, \dots, h$. With one record in each cell, the paper's model (1) is
#
# $$y_{ij} = \mu_{ij} + \alpha_i + \beta_j + e_{ij}. \tag{1.1}$$
#
# With $m > 1$ records in each cell, its model (2) adds an *interaction*, the way in which this
# worker suits this machine:
#
# $$y_{ijk} = \mu_{ijk} + \alpha_i + \beta_j + \gamma_{ij} + e_{ijk}. \tag{1.2}$$
#
# The mean $\mu$ is a linear function of covariates; until we meet some, it is a constant. The other
# terms are random and all independent, with mean zero and variances $\sigma_\alpha^2$,
# $\sigma_\beta^2$, $\sigma_\gamma^2$ and $\sigma_e^2$, collected in $\theta$. They need not be
# normal.
#
# To call a worker's effect random is to treat these six as a sample of possible workers. The
# machines are a sample too, though a very small one. We borrow the library's estimates of the
# variances, and derive them later.

# %%
fit = cl.fit("score ~ 1 + (1|Worker) + (1|Machine) + (1|Worker:Machine)", machines)
theta = fit.variance_components["variance"].to_numpy()
va, vb, vg, ve = theta
book.table(fit.variance_components[["variance", "share"]], digits=2)

# %% [markdown]
# ## The covariance matrix
#
# Stack the $n = ghm$ records with $k$ running fastest, then $j$, then $i$, and stack the effects
# in $u = (\alpha, \beta, \gamma)$. The model is then $y = \mu + Zu + e$, where each column of
# $Z = [Z_1, Z_2, Z_3]$ marks the records of one row, one column or one cell. Because the table is
# complete, these are Kronecker products of identity matrices $I$ and vectors of ones:
#
# $$\begin{aligned}
# Z_1 &= I_g \otimes 1_h \otimes 1_m, \\
# Z_2 &= 1_g \otimes I_h \otimes 1_m, \\
# Z_3 &= I_g \otimes I_h \otimes 1_m.
# \end{aligned}$$
#
# The covariance of two records is the sum of the variances of the effects that they share. With
# $G$ for the diagonal covariance matrix of $u$, that of $y$ is
#
# $$\begin{aligned}
# V ={}& Z G Z^T + \sigma_e^2 I_n \\
# ={}& \sigma_\alpha^2 Z_1 Z_1^T + \sigma_\beta^2 Z_2 Z_2^T \\
# &+ \sigma_\gamma^2 Z_3 Z_3^T + \sigma_e^2 I_n.
# \end{aligned} \tag{1.3}$$


# %%
def kron(*factors):
    return reduce(np.kron, factors)


g, h, m = 6, 3, 3
n, y = g * h * m, machines["score"].to_numpy()
I, ones = np.eye, lambda size: np.ones((size, 1))
Z1, Z2, Z3 = kron(I(g), ones(h), ones(m)), kron(ones(g), I(h), ones(m)), kron(I(g), I(h), ones(m))
Z, G = np.hstack([Z1, Z2, Z3]), np.diag(np.repeat([va, vb, vg], [g, h, g * h]))
V = Z @ G @ Z.T + ve * I(n)

# %% tags=["hide-input"]
fig, (left, right) = plt.subplots(1, 2, figsize=(7.2, 4.0), width_ratios=(1, 2.3))
left.imshow(Z, cmap="Greys", vmax=1.25, aspect="auto", interpolation="nearest")
for edge in (g, g + h):
    left.axvline(edge - 0.5, color="C1", lw=1)
left.set_xticks([2.5, 7, 17.5], ["$Z_1$", "$Z_2$", "$Z_3$"])
image = right.imshow(V, cmap="Blues", vmin=0, aspect="auto", interpolation="nearest")
middles = np.arange(g) * h * m + (h * m - 1) / 2
for ax, title in ((left, "$Z$"), (right, "$V$")):
    ax.set_yticks(middles, range(1, g + 1))
    ax.set(title=title, ylabel="Records, by worker")
    ax.spines[:].set_visible(True)
right.set_xticks(middles, range(1, g + 1))
left.set_xlabel("Effects")
right.set_xlabel("Records, by worker")
fig.colorbar(image, label="Covariance")
book.figure(
    fig,
    "01_z_and_v",
    alt="Z has three blocks of indicators. V has a block on the diagonal for each worker, and stripes that join all the workers.",
    caption="""The factory's $Z$ and $V$. The blocks on the diagonal of $V$ are records that share a
    worker, and the stripes are records that share a machine.""",
)

# %% [markdown]
# The stripes are what makes a crossed model hard. In a *nested* model, with workers alone, $V$
# would be block diagonal: the data would fall into $g$ independent groups, and the usual limit
# theorems would apply. Here the machines link all the workers' records, and no ordering will
# separate them.
#
# We shall not need these matrices again, except as a check. Keep a vector $v$ as a
# $g \times h \times m$ array. Then $Z_1^T v$ is its row totals, a sum over the axes $j$ and $k$, and
# $Z_1 Z_1^T v$ hands each total back to its row's records. In the code, `WITHIN[term]` lists the axes
# to sum over.

# %%
book.source("paper Z")

# %%
table = y.reshape(g, h, m)
variances = {"alpha": va, "beta": vb, "gamma": vg, "e": ve}
Vy = sum(variance * paper.ZZT(term, table) for term, variance in variances.items())
checks.equal(Vy.ravel(), V @ y, claim="Totals give (1.3)")

# %% [markdown]
# ## Five eigenspaces
#
# Along any one index, a vector is its mean plus the deviations from its mean. Write
# $\bar J_g = 1_g 1_g^T / g$ for the matrix that averages and $J_g^\perp = I_g - \bar J_g$ for the one that
# centres. Both are projections, and their product is zero.
#
# Choosing one or the other along each of the three indices gives eight projections. Centring within
# a cell removes every effect, so the four that contain $J_m^\perp$ become one. That leaves five
# subspaces, called *strata*, which we number by $k$. (In the subscript $ijk$, $k$ still counts repeats.)
#
# | $k$ | Stratum | Projection $P_k$ | Entry of $P_k y$ | Dimension $d_k$ |
# |---|---|---|---|---|
# | 0 | within cells | $I_g \otimes I_h \otimes J_m^\perp$ | $y_{ijk} - \bar y_{ij}$ | $gh(m-1)$ |
# | 1 | interaction | $J_g^\perp \otimes J_h^\perp \otimes \bar J_m$ | $\bar y_{ij} - \bar y_{i.} - \bar y_{.j} + \bar y$ | $(g-1)(h-1)$ |
# | 2 | rows | $J_g^\perp \otimes \bar J_h \otimes \bar J_m$ | $\bar y_{i.} - \bar y$ | $g-1$ |
# | 3 | columns | $\bar J_g \otimes J_h^\perp \otimes \bar J_m$ | $\bar y_{.j} - \bar y$ | $h-1$ |
# | 4 | mean | $\bar J_g \otimes \bar J_h \otimes \bar J_m$ | $\bar y$ | $1$ |
#
# The five entries of $P_k y$ add up to $y_{ijk}$, so the $P_k$ add up to $I_n$. The product of any
# two is zero, because along some index one averages where the other centres.

# %%
J, Jp = lambda size: np.full((size, size), 1 / size), lambda size: I(size) - 1 / size
names = ["within cells", "interaction", "rows", "columns", "mean"]
P = [kron(I(g), I(h), Jp(m))]
P += [kron(rows(g), cols(h), J(m)) for rows in (Jp, J) for cols in (Jp, J)]
checks.equal(sum(P), I(n), claim="The projections add up to the identity")

# %% tags=["hide-input"]
fig, axes = plt.subplots(2, 5, figsize=(7.2, 3.7), height_ratios=(1, 1.25))
reach = max(np.abs(projection @ y).max() for projection in P[:4])
for k, (top, bottom) in enumerate(axes.T):
    top.imshow(P[k], cmap="RdBu_r", vmin=-P[k].max(), vmax=P[k].max(), interpolation="nearest")
    top.set(title=f"$P_{k}$: {names[k]}", xticks=[], yticks=[])
    part = (P[k] @ y).reshape(g, h * m)
    if k < 4:
        image = bottom.imshow(part, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    else:
        bottom.imshow(part, cmap="Greys", vmin=0, vmax=500, aspect="auto")
        bottom.text(4, 2.5, f"{y.mean():.2f}\nthroughout", ha="center", va="center")
    bottom.set_xticks([1, 4, 7], list("ABC"))
    bottom.set_yticks(range(g), range(1, g + 1) if k == 0 else [""] * g)
    bottom.set(title=f"$P_{k}\\,y$", xlabel="Machine", ylabel="" if k else "Worker")
    for ax in (top, bottom):
        ax.spines[:].set_visible(True)
fig.colorbar(image, ax=axes[1], label="Score", pad=0.02)
book.figure(
    fig,
    "01_strata",
    alt="The five projection matrices, and below each the part of the factory's scores that it keeps.",
    caption="""Above, the five projections, each on its own scale (red is positive, blue negative).
    Below, the five parts of the factory's table, which add up to the scores.""",
)

# %% [markdown]
# Now express each term of $V$ in these projections. For the rows,
# $Z_1 Z_1^T = hm\,(I_g \otimes \bar J_h \otimes \bar J_m)$, and writing $I_g = J_g^\perp + \bar J_g$ turns
# this into $hm\,(P_2 + P_4)$. In the same way $Z_2 Z_2^T = gm\,(P_3 + P_4)$ and
# $Z_3 Z_3^T = m\,(P_1 + P_2 + P_3 + P_4)$. Collect terms in (1.3):
#
# $$\begin{aligned} V &= \textstyle\sum_k \lambda_k P_k, \\ V^{-1} &= \textstyle\sum_k P_k / \lambda_k, \end{aligned} \tag{1.4}$$
#
# where, for $\theta = (\sigma_\alpha^2, \sigma_\beta^2, \sigma_\gamma^2, \sigma_e^2)^T$,
#
# $$\lambda = \underbrace{\begin{pmatrix} 0 & 0 & 0 & 1 \\ 0 & 0 & m & 1 \\ hm & 0 & m & 1 \\ 0 & gm & m & 1 \\ hm & gm & m & 1 \end{pmatrix}}_{L} \theta. \tag{1.5}$$
#
# So the strata are the eigenspaces of $V$, and only the eigenvalues depend on $\theta$. To check the
# inverse, multiply the two sums. The paper takes this formula from
# [Searle and Henderson (1979)](20_references.ipynb#Searle-and-Henderson-1979).
#
# In code, `paper.strata` is the table's fourth column, and `paper.spectrum` is its last column and
# $L$. A `paper.Model` holds a table and its variances, and applies (1.4).

# %%
book.source("paper strata", "paper V inverse")

# %%
d, columns = paper.spectrum(g, h, m)
L = np.column_stack(list(columns.values()))
lam = L @ theta
checks.equal(sum(P[k] / lam[k] for k in range(5)), inv(V), claim="The inverse, (1.4)")

intercept = np.ones((g, h, m, 1))
model = paper.Model(intercept, table, variances)
checks.equal(model.V_inverse(table).ravel(), solve(V, y), claim="Four means solve with V")

# %% [markdown]
# Read (1.5) as a list of what disturbs each kind of comparison. Repeats within a cell differ only
# by error. Two workers' means differ by error, by interaction and by the workers' own effects, but
# not by the machines' effects, since both used the same machines.
#
# ## The BLUPs
#
# Take $\mu$ and $\theta$ as known, and let $r = y - \mu$. The linear function of $r$ that predicts
# $u$ with least mean squared error is the regression of $u$ on $r$, namely
# $\operatorname{Cov}(u, r) \operatorname{Var}(r)^{-1} r$:
#
# $$\hat u = G Z^T V^{-1} r. \tag{1.6}$$
#
# This is the BLUP of [Henderson and others (1959)](20_references.ipynb#Henderson-and-others-1959). (The
# paper prints $G^{-1}$ here, [a misprint](21_misprints.ipynb) that goes no further.) If everything is
# normal, it is also $\operatorname{E}(u \mid y)$.
#
# For one worker, (1.6) says: form $V^{-1} r$, add up the worker's $hm$ entries, and multiply by
# $\sigma_\alpha^2$. By (1.4), $V^{-1} r$ is the sum of the five parts of $r$, each divided by its
# eigenvalue. Three of those parts sum to zero over any row, which leaves
#
# $$\hat\alpha_i = hm\sigma_\alpha^2 \Big( \frac{\bar r_{i.} - \bar r}{\lambda_2} + \frac{\bar r}{\lambda_4} \Big). \tag{1.7}$$
#
# Columns are alike, with $gm\sigma_\beta^2$ and $\lambda_3$. Over one cell, only $P_0 r$ sums to
# zero, so
#
# $$\begin{aligned}
# \frac{\hat\gamma_{ij}}{m\sigma_\gamma^2} ={}& \frac{\bar r_{ij} - \bar r_{i.} - \bar r_{.j} + \bar r}{\lambda_1} \\
# &+ \frac{\bar r_{i.} - \bar r}{\lambda_2} + \frac{\bar r_{.j} - \bar r}{\lambda_3} + \frac{\bar r}{\lambda_4}.
# \end{aligned} \tag{1.8}$$
#
# Rearranged, (1.7) and (1.8) are the paper's equation (4). They follow one rule. For the rows,
# columns and cells, $s = 1, 2, 3$,
#
# $$Z_s \hat u_s = \sum_{k=0}^4 \frac{L_{ks} \theta_s}{\lambda_k} \, P_k r.$$
#
# The fraction is the share of $\lambda_k$ that term $s$ makes up, by (1.5). If that is 70%, the
# term's BLUP takes 70% of $P_k r$. We try the rule with $\mu = 50$.

# %%
r, share = y - 50, L * theta / lam[:, None]
by_rule = [sum(share[k, s] * P[k] @ r for k in range(5)) for s in range(3)]
by_definition = [theta[s] * Zs @ Zs.T @ solve(V, r) for s, Zs in enumerate([Z1, Z2, Z3])]
checks.equal(by_rule, by_definition, claim="The BLUPs, (1.7) and (1.8)")

# %% [markdown]
# ### Henderson's equations
#
# In practice $\mu = X\xi$, and the *fixed effects* $\xi$ are unknown. General software finds them
# and the BLUPs together, by solving
#
# $$\begin{aligned} X^T (X\hat\xi + Z\hat u) &= X^T y, \\ Z^T (X\hat\xi + Z\hat u) + \sigma_e^2 G^{-1} \hat u &= Z^T y. \end{aligned} \tag{1.9}$$
#
# This is least squares with a ridge penalty on $u$, and it gives the same BLUP. Let
# $r = y - X\hat\xi$ and $\hat e = r - Z\hat u$. The second line says
# $\hat u = G Z^T \hat e / \sigma_e^2$. So $r = Z \hat u + \hat e = V \hat e / \sigma_e^2$, that is,
# $\hat e / \sigma_e^2 = V^{-1} r$, and $\hat u$ is (1.6). The first line says $X^T \hat e = 0$, or
# $X^T V^{-1} r = 0$, which makes $\hat\xi$ the generalised least squares estimate:
#
# $$\begin{gathered} \hat\xi = C X^T V^{-1} y, \quad C = (X^T V^{-1} X)^{-1}, \\ \hat u = G Z^T P y, \quad P = V^{-1} - V^{-1} X C X^T V^{-1}. \end{gathered}$$
#
# This $P$, with no subscript, is the paper's: it takes $y$ to $V^{-1} r$. The code follows these two
# lines, with `paper.dot` for a product $u^T v$.

# %%
book.source("paper model", "paper blup")

# %%
XZ = np.hstack([ones(n), Z])
henderson = solve(XZ.T @ XZ + linalg.block_diag(0, ve * inv(G)), XZ.T @ y)
solution = np.r_[model.xi, model.alpha, model.beta, model.gamma.ravel()]
checks.equal(solution, henderson, claim="`paper.Model` gives Henderson's solution")

library = [fit.random_effects(term)["eblup"] for term in ("Worker", "Machine", "Worker:Machine")]
checks.equal(np.concatenate(library), henderson[1:], claim="The library solves (1.9)")

# %% tags=["hide-input"]
lead = machines.groupby("Worker")["score"].mean() - y.mean()
kept = h * m * va / lam[2]
checks.equal(library[0], kept * lead)
book.table(pd.DataFrame({"lead over the mean": lead, "EBLUP": library[0]}).T, digits=2)
book.say(f"""Here is the factory's answer. Worker 3 leads the mean by {lead[3]:.2f} points. The
workers' own effects make up {kept:.0%} of $\\lambda_2$, so that share of the lead,
{library[0][3]:.2f} points, is credited to the worker. Most of the rest is put down to a lucky match
with these three machines.""")
assert m * vg > ve

# %% [markdown]
# A BLUP computed at *estimated* parameters, as these are, is an *empirical* BLUP, or EBLUP. How far
# it lies from the true effect is the subject of the paper.
#
# ### Without interaction
#
# Model (1.1) needs no new algebra. Put $m = 1$ and $\sigma_\gamma^2 = 0$: the stratum within cells
# is empty, $\lambda_1 = \sigma_e^2$, and (1.7) becomes the paper's equation (7). With a fitted
# intercept $\bar r = 0$, which leaves
#
# $$\hat\alpha_i = \frac{h\sigma_\alpha^2}{h\sigma_\alpha^2 + \sigma_e^2} \, \bar r_{i.}.$$

# %%
assay = cl.fit("diameter ~ 1 + (1|plate) + (1|sample)", penicillin)
v_plate, v_sample, v_error = assay.variance_components["variance"]
leads = penicillin.groupby("plate")["diameter"].mean() - penicillin["diameter"].mean()
plates = 6 * v_plate / (6 * v_plate + v_error) * leads
checks.equal(assay.random_effects("plate")["eblup"], plates, claim="The paper's equation (7)")

# %% tags=["hide-input"]
book.say(f"""A plate is seen 6 times and keeps {6 * v_plate / (6 * v_plate + v_error):.1%} of its
lead; a sample is seen 24 times and keeps {24 * v_sample / (24 * v_sample + v_error):.1%}. As a table
grows, these shares tend to 1 and the EBLUPs become plain residual means. That is why the paper's
limits are so simple.""")

# %% [markdown]
# ## Covariates
#
# Suppose that the factory had recorded the hours of sleep before each run. Do workers who usually
# sleep more score higher? Does a given worker score higher after a longer night? These are
# different questions, and their answers may differ. The strata separate them, for a covariate
# splits just as the response does:
#
# $$\begin{aligned}
# x_{ijk} - \bar x ={}& (\bar x_{i.} - \bar x) + (\bar x_{.j} - \bar x) \\
# &+ (\bar x_{ij} - \bar x_{i.} - \bar x_{.j} + \bar x) \\ &+ (x_{ijk} - \bar x_{ij}).
# \end{aligned} \tag{1.10}$$
#
# The four parts are a *row*, a *column*, an *interaction* and a *within-cell* covariate. The paper
# calls their slopes $\xi_1, \dots, \xi_4$, in that order. `cl.decompose` makes this split, and we
# call such covariates *decomposed*: each, less its mean, lies in one stratum. The means go into the
# intercept, which we suppose that the model has. *General covariates*
# need not be decomposed. One of them, such as $x$ itself, may vary in several strata and have a
# single slope. The paper's theorems are for general covariates.
#
# Neither real table has a covariate, so `draw` simulates one by the paper's recipe. It uses *the
# paper's variances*, $\theta = (9, 49, 36, 81)$, and the slopes 5, 7, 3 and 4.


# %%
def four_parts(table):
    """P_0 to P_3 times an array (g, h, m), each as a vector."""
    return np.reshape(np.broadcast_arrays(*paper.strata(table)[:4]), (4, -1))


size = (12, 10, 3)
sample = simulation.draw(simulation.Scenario(*size), 1, np.random.default_rng(seed))
x, response = 4 + sample.X[0, ..., 1:].sum(axis=-1), sample.y[0]
row, col, _ = np.indices(size).reshape(3, -1)
data = pd.DataFrame({"row": row, "col": col, "x": x.ravel(), "y": response.ravel()})

data = cl.decompose(data, "x", row="row", col="col")
parts = ["x_within", "x_cell", "x_row", "x_col"]
checks.equal(data[parts].T, four_parts(x), claim="`decompose` gives (1.10)")

# %% [markdown]
# Each part lies in a single eigenspace, where $V$ is a multiple of the identity. So generalised
# least squares falls apart into one *ordinary* regression in each stratum, with slope and variance
#
# $$\begin{aligned} b_k &= x^T P_k y \,/\, x^T P_k x, \\ \operatorname{Var}(b_k) &= \lambda_k \,/\, x^T P_k x. \end{aligned} \tag{1.11}$$
#
# If $x$ enters whole, with one slope, the estimate is $x^T V^{-1} y / x^T V^{-1} x$ (for centred
# $x$). By (1.4) that is the average of the four $b_k$, weighted by their precisions:
#
# $$b = \frac{\sum_k b_k / \operatorname{Var}(b_k)}{\sum_k 1 / \operatorname{Var}(b_k)}.$$


# %%
def fit_with(terms, reml=True):
    return cl.fit(f"y ~ {terms} + (1|row) + (1|col) + (1|row:col)", data, reml=reml)


xs, ys = four_parts(x), four_parts(response)
spread = (xs**2).sum(axis=1)
slopes = (xs * ys).sum(axis=1) / spread
separate = fit_with(" + ".join(parts)).fixed_effects["estimate"][parts]
checks.equal(separate, slopes, claim="The four slopes, (1.11)")

X = np.stack([np.ones(size), x], axis=-1)
whole = paper.fit(X, response)
common, precision = whole.xi[1], spread / whole.lambdas[:4]
checks.equal(common, np.average(slopes, weights=precision), claim="The common slope")

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 4, figsize=(7.2, 2.6))
for k, ax in enumerate(axes):
    points = np.unique(np.round([xs[k], ys[k]], 9), axis=1)
    ax.plot(*points, "o", color="0.6", ms=1.5 + k, mew=0)
    ends = np.array([xs[k].min(), xs[k].max()])
    ax.plot(ends, slopes[k] * ends, color="C0", label="The stratum's own slope")
    ax.plot(ends, common * ends, "--", color="C1", label="One slope for all")
    weight = precision[k] / precision.sum()
    ax.set(title=f"{names[k]}\nweight {weight:.1%}", xlabel=f"$P_{k}\\,x$", ylabel=f"$P_{k}\\,y$")
fig.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
book.figure(
    fig,
    "01_slopes",
    alt="Four scatter plots of the response against the covariate, one for each stratum, with the stratum's own slope and the common one.",
    caption="""Four regressions in one simulated table. The row and column slopes rest on 12 and 10
    points, however many records lie behind each, and have little say in a common slope.""",
)
assert precision[2:].sum() < precision[:2].sum()

# %% [markdown]
# A slope's precision is set by the number of points in its own stratum, which is why each parameter
# has its own rate in [chapter 2](02_estimators.ipynb). If the true slopes differ, a common slope
# leaves part of the covariate's effect in the row and column means. The EBLUPs then mistake it for
# row and column effects. Decompose a covariate unless you have reason to believe in one slope.
#
# ## The likelihood from five small matrices
#
# It remains to estimate $\theta$. Maximum likelihood (ML) uses the normal likelihood, as a working
# criterion, whether or not the data are normal. With $r = y - X\hat\xi$, it minimises
#
# $$-2\ell = n \log 2\pi + \log |V| + r^T V^{-1} r.$$
#
# Restricted maximum likelihood (REML) uses the likelihood of the residuals alone, and so allows for
# the $p$ degrees of freedom spent on $\xi$. Its criterion adds
# $\log |X^T V^{-1} X| - p \log 2\pi$.
#
# By (1.4), $\log |V| = \sum_k d_k \log \lambda_k$. Everything else is a block of one matrix,
#
# $$\begin{gathered}
# {[X\ y]}^T V^{-1} [X\ y] = \sum_{k=0}^4 \frac{S_k}{\lambda_k}, \\
# S_k = [X\ y]^T P_k [X\ y].
# \end{gathered} \tag{1.12}$$
#
# The five matrices $S_k$ have $p + 1$ rows and do not depend on $\theta$. One pass over the data
# gives them, and after that the cost of the likelihood does not depend on $n$. That is what makes
# `cl.fit` quick. `paper.Model.deviance` is plainer: it goes back to the data each time, and leaves out
# the terms in $\log 2\pi$.

# %%
book.source("paper likelihood")

# %% [markdown]
# This holds for any $X$. We check both against the $n \times n$ definition, with the covariate left
# whole.

# %%
design, Y = X.reshape(-1, 2), response.ravel()
shared = [level[:, None] == level for level in (row, col, row * size[1] + col, np.arange(x.size))]
for_paper, for_library, defined = [], [], []
for reml in (False, True):
    best = paper.fit(X, response, reml=reml)
    Vi = inv(np.tensordot(best.variances, shared, 1))
    r = Y - design @ solve(design.T @ Vi @ design, design.T @ Vi @ Y)
    ml = r @ Vi @ r - slogdet(Vi / (2 * np.pi)).logabsdet
    defined.append(ml + reml * slogdet(design.T @ Vi @ design / (2 * np.pi)).logabsdet)
    for_paper.append(best.deviance(reml) + (x.size - 2 * reml) * np.log(2 * np.pi))
    for_library.append(-2 * fit_with("x", reml).loglik)
checks.equal([for_paper, for_library], defined, claim="The ML and REML criteria, by (1.12)")

# %% [markdown]
# With decomposed covariates, REML needs no search at all. The intercept uses up
# stratum 4, and what is left of the criterion is a sum of four separate terms,
# $\nu_k \log \lambda_k + \mathrm{RSS}_k / \lambda_k$. Here $\mathrm{RSS}_k = |P_k r|^2$ is the residual sum of
# squares of the regression in stratum $k$. If that has $p_k$ covariates, $\nu_k = d_k - p_k$.
# Each term is least at the mean square,
#
# $$\hat\lambda_k = \mathrm{RSS}_k / \nu_k, \quad k \le 3. \tag{1.13}$$
#
# Solving (1.5) gives the variances, provided that none comes out negative:
#
# $$\begin{aligned} \hat\sigma_\alpha^2 &= \frac{\hat\lambda_2 - \hat\lambda_1}{hm}, & \hat\sigma_\beta^2 &= \frac{\hat\lambda_3 - \hat\lambda_1}{gm}, \\ \hat\sigma_\gamma^2 &= \frac{\hat\lambda_1 - \hat\lambda_0}{m}, & \hat\sigma_e^2 &= \hat\lambda_0. \end{aligned}$$
#
# So the factory's variances, which we borrowed at the start, are those of the classical analysis of
# variance.

# %%
mean_squares = np.array([y @ P[k] @ y / d[k] for k in range(4)])
checks.equal(theta, solve(L[:4], mean_squares), tolerance=1e-6, claim="REML gives (1.13)")

# %% [markdown]
# ### The optimiser's step
#
# Otherwise we search by *Fisher's scoring*, which repeats
#
# $$\text{step} = \text{information}^{-1}\, \text{score}. \tag{1.14}$$
#
# The *score* is the gradient of $\ell$ in $\theta$, and the *information* is its expected
# curvature. By (1.3), $\partial V / \partial\theta_s = Z_s Z_s^T$, with $Z_4 = I_n$ for the errors. So for ML
#
# $$\begin{aligned}
# \text{score}_s &= \tfrac12 \{ |Z_s^T P y|^2 - \operatorname{tr}(V^{-1} Z_s Z_s^T) \}, \\
# \text{information}_{st} &= \tfrac12 \operatorname{tr}(V^{-1} Z_s Z_s^T V^{-1} Z_t Z_t^T).
# \end{aligned}$$
#
# By (1.4) the two traces are $\sum_k d_k L_{ks} / \lambda_k$ and
# $\sum_k d_k L_{ks} L_{kt} / \lambda_k^2$. REML's score has $P$ for $V^{-1}$. ML's information,
# `paper.Model.information`, will serve for both, since it only sets the steps, and not where they end.

# %%
book.source("paper score", "paper fit")

# %% [markdown]
# The library's `cl.fit` makes a search of its own, from the five small matrices. The two should end
# at the same variances, to four figures or more: near its maximum the likelihood is too flat to fix every digit.

# %%
found = [paper.fit(X, response, reml=reml).variances for reml in (False, True)]
library = [fit_with("x", reml).variance_components["variance"] for reml in (False, True)]
checks.equal(found, library, tolerance=1e-4, claim="`paper.fit` and `cl.fit` agree")

# %% [markdown]
# ## Where it stops holding
#
# All of this came from one fact: $Z_1 Z_1^T$, $Z_2 Z_2^T$ and $Z_3 Z_3^T$ share their eigenspaces.
# Lose one record and they no longer do, and the closed forms are gone. Equations (1.3), (1.6) and
# (1.9) still hold, and `cl.fit` turns to them, as [chapter 10](10_incomplete_tables.ipynb) explains.
# The paper's theorems are for complete tables, and so are the next four chapters. Their symbols are
# listed under [Notation](19_notation.ipynb).

# %% [markdown]
# ## Exercises

# %% [markdown]
# **Exercise 1.1.** Suppose that workers suited all machines alike, so that $\sigma_\gamma^2 = 0$, and
# that the other variances were as before. What share of worker 3's lead would be credited to the
# worker? Find it from (1.7), and then from a `paper.Model`.

# %% tags=["solution"]
# The fitted intercept makes the mean residual zero, so (1.7) keeps the share hm va / lambda_2.
share = h * m * va / (h * m * va + ve)
additive = paper.Model(intercept, table, variances | {"gamma": 0})
book.say(f"""The share rises from {kept:.1%} to {share:.1%}. Only error is left to explain the lead
away, and nine records average most of that out.""")
checks.equal(additive.alpha, share * lead, claim="Exercise 1.1")

# %% [markdown]
# **Exercise 1.2.** Show that a row's BLUP is fixed by those of its interactions:
# $\hat\alpha_i / \sigma_\alpha^2 = \sum_j \hat\gamma_{ij} / \sigma_\gamma^2$. Can a worker with a
# positive BLUP have a negative interaction BLUP on every machine?

# %% tags=["solution"]
book.say(r"""By (1.6), $\hat\alpha_i / \sigma_\alpha^2$ is the total of $V^{-1} r$ over row $i$, and
$\hat\gamma_{ij} / \sigma_\gamma^2$ is its total over cell $(i, j)$. The cells make up the row. So no:
a worker's interactions add up to a positive multiple of the worker's BLUP.""")
checks.equal(model.alpha / va, model.gamma.sum(axis=1) / vg, claim="Exercise 1.2")

# %% [markdown]
# **Exercise 1.3.** Give a `paper.Model` the simulated table with its four decomposed covariates, and
# variances that are absurdly wrong. What happens to the slopes? And to the common slope of $x$?

# %% tags=["solution"]
wrong = {"alpha": 0.001, "beta": 0.001, "gamma": 0.001, "e": 1000}
decomposed = np.c_[np.ones(x.size), data[parts]].reshape(*size, 5)
moved = paper.Model(X, response, wrong).xi[1]
book.say(f"""The four slopes stay as they were, for no variance appears in $b_k$ of (1.11). The common
slope moves from {common:.2f} to {moved:.2f}, because its weights depend on the variances.""")
checks.equal(paper.Model(decomposed, response, wrong).xi[1:], slopes, claim="Exercise 1.3")
