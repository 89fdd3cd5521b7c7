# %% [markdown]
# # The estimators
#
# How accurately does a crossed table tell us its parameters? The number of records is the wrong
# thing to count. A table with $g$ rows holds only $g$ row effects, so the variance of those
# effects, and the slope of any row covariate, are learnt at the rate $g^{-1/2}$ however long the
# rows are. Theorems 1 and 5 say more: to first order, each parameter is estimated as well as if its
# own random term had been observed, and none of this needs normality.
#
# The paper takes both theorems from
# [Lyu, Sisson and Welsh (2024)](20_references.ipynb#Lyu-Sisson-and-Welsh-2024). The proofs here are
# ours, and use the strata of [chapter 1](01_models.ipynb).

# %% tags=["parameters"]
quick = False
seed = 2025
out = "../reports"

# %% tags=["hide-input"]
import warnings
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import crossedlib as cl
from crossedlib import paper, theory
from crossedlib.compendium import book, checks
from crossedlib.compendium.simulation import Scenario, draw, fit_many

book.start(out)
rng = np.random.default_rng([seed, 2])
runs = 200 if quick else 1600

# %% [markdown]
# ## Theorem 1
#
# Take the model without interaction, with one record in each of $gh$ cells,
#
# $$\begin{aligned} y_{ij} ={}& \xi_0 + x_i^{(a)T}\xi_1 + x_j^{(b)T}\xi_2 \\ &+ x_{ij}^{(w)T}\xi_3 + \alpha_i + \beta_j + e_{ij}. \end{aligned} \tag{2.1}$$
#
# The covariates $x^{(a)}$ belong to rows, $x^{(b)}$ to columns and $x^{(w)}$ to cells. A subscript
# $(c)$ means centred. A row or column covariate loses its mean, and a cell covariate is centred twice:
#
# $$x_{ij(c)}^{(w)} = x_{ij}^{(w)} - \bar x_{i.}^{(w)} - \bar x_{.j}^{(w)} + \bar x^{(w)}.$$
#
# The three kinds of centred covariate have the covariance matrices
#
# $$\begin{aligned} D_1 &= \textstyle g^{-1}\sum_i x_{i(c)}^{(a)}x_{i(c)}^{(a)T},\\ D_2 &= \textstyle h^{-1}\sum_j x_{j(c)}^{(b)}x_{j(c)}^{(b)T},\\ D_3 &= \textstyle (gh)^{-1}\sum_{ij} x_{ij(c)}^{(w)}x_{ij(c)}^{(w)T}. \end{aligned}$$
#
# The paper uses their limits, which changes nothing to first order.
#
# A limit is taken along a sequence of growing tables. The covariates are fixed numbers, not random
# ones, and their number is fixed. But their values may change from one table to the next, as
# decomposed covariates do when a row is added. The parameters and the distributions do not change.
#
# > **Condition A.**
# >
# > 1. The model (2.1) is true, and its three variances are positive.
# > 2. Both $g$ and $h$ grow, and $g/h$ has a limit $\eta$, which may be 0 or $\infty$.
# > 3. The $\alpha_i$, $\beta_j$ and $e_{ij}$ are all independent. Each kind has one distribution,
# >    with mean zero and a finite moment of some order above four.
# > 4. The covariates settle down, in four ways.
# >    - The grand means $\bar x^{(a)}$, $\bar x^{(b)}$ and $\bar x^{(w)}$ converge.
# >    - $D_1$, $D_2$ and $D_3$ have positive definite limits.
# >    - For some $\delta>0$, the means of $|x_{i(c)}^{(a)}|^{2+\delta}$, of $|x_{j(c)}^{(b)}|^{2+\delta}$
# >      and of $|x_{ij(c)}^{(w)}|^{2+\delta}$ stay bounded.
# >    - The matrices $g^{-1}\sum_i u_i^{(a)}u_i^{(a)T}$ and $h^{-1}\sum_j u_j^{(b)}u_j^{(b)T}$ converge, where
# >
# > $$\begin{aligned}u_i^{(a)}&=\begin{bmatrix}x_{i(c)}^{(a)}\\ \bar x_{i.}^{(w)}-\bar x^{(w)}\end{bmatrix},\\ u_j^{(b)}&=\begin{bmatrix}x_{j(c)}^{(b)}\\ \bar x_{.j}^{(w)}-\bar x^{(w)}\end{bmatrix}.\end{aligned}$$
#
# This differs from the paper's condition in two ways. The paper wants the last two limits positive
# definite, which [excludes decomposed covariates](#What-the-conditions-are-for). We need them only
# finite. And the paper leaves the grand mean of $x^{(w)}$ free, though the intercept depends on it.
#
# In this model the covariates are *decomposed* if $\bar x_{i.}^{(w)}=\bar x_{.j}^{(w)}=0$ for every row
# and column. *General covariates* are any that meet Condition A, whether or not they are decomposed.
#
# > **Theorem 1.** Under Condition A, the ML and the REML equations have solutions whose errors are
# > the leading terms below, plus remainders that shrink faster.
# >
# > | For | Leading term | Rate |
# > |---|---|---|
# > | $\xi_1$ | $D_1^{-1}\,g^{-1}\sum_i x_{i(c)}^{(a)}\alpha_i$ | $g^{-1/2}$ |
# > | $\sigma_\alpha^2$ | $g^{-1}\sum_i(\alpha_i^2-\sigma_\alpha^2)$ | $g^{-1/2}$ |
# > | $\xi_2$ | $D_2^{-1}\,h^{-1}\sum_j x_{j(c)}^{(b)}\beta_j$ | $h^{-1/2}$ |
# > | $\sigma_\beta^2$ | $h^{-1}\sum_j(\beta_j^2-\sigma_\beta^2)$ | $h^{-1/2}$ |
# > | $\xi_3$ | $D_3^{-1}(gh)^{-1}\sum_{ij} x_{ij(c)}^{(w)}e_{ij}$ | $(gh)^{-1/2}$ |
# > | $\sigma_e^2$ | $(gh)^{-1}\sum_{ij}(e_{ij}^2-\sigma_e^2)$ | $(gh)^{-1/2}$ |
# >
# > The intercept belongs to both factors. Up to $o_p(g^{-1/2}+h^{-1/2})$, its error is
# >
# > $$\begin{aligned}\bar\alpha&-\bar x^{(a)T}(\hat\xi_1-\xi_1)\\ {}+\bar\beta&-\bar x^{(b)T}(\hat\xi_2-\xi_2).\end{aligned} \tag{2.2}$$
#
# Here $o_p(a)$ is a random term that becomes negligible beside $a$. An $O_p(a)$ term has at most
# the order of $a$.
#
# The ML and REML equations set the score of chapter 1, `paper.Model.score`, to zero, with $\hat\xi$
# from generalised least squares. The theorem finds one root of each, with probability tending to one.
# It does not say that this root is the only one, or the highest maximum of the likelihood. In every
# theorem and corollary that follows, *the estimates* are this root.
#
# Read the table in pairs. Someone who could see the $\alpha_i$ would regress them on the row
# covariates and average their squares: those are the first two lines. The other pairs do the same
# with the $\beta_j$ and the $e_{ij}$. Every leading term is an average of independent variables, so
# the central limit theorem applies to it, and the three pairs are independent of each other.
#
# ## Why it is true
#
# Steps 1 to 3 suppose that the covariates are decomposed. Then the estimators can be written down.
# Step 4 extends the result to general covariates.
#
# We follow one simulated table, with the paper's variances. Its row and column covariates have a
# mean of 1, so that every term of (2.2) counts.


# %%
g, h = 80, 60
X = draw(Scenario(g, h), 1, rng).X[0] + [0, 1, 1, 0]  # 1, x_row, x_col, x_cell
data = draw(Scenario(g, h), 1, rng, covariates=X)
y, alpha, e = data.y[0, :, :, 0], data.alpha[0], data.e[0, :, :, 0]

# %% [markdown]
# ### Step 1: one model is three regressions
#
# Average (2.1) along row $i$, and subtract the grand mean. Every row meets the same columns, so
# the column terms cancel exactly. What is left is a regression with $g$ independent errors $a_i$:
#
# $$\begin{aligned}\bar y_{i.}-\bar y &= x_{i(c)}^{(a)T}\xi_1 + a_i-\bar a,\\ a_i&=\alpha_i+\bar e_{i.}.\end{aligned} \tag{2.3}$$
#
# The column means give a second regression, for $\xi_2$. The doubly centred table
# $y_{ij}-\bar y_{i.}-\bar y_{.j}+\bar y$ gives a third, for $\xi_3$, with no random effect in it.
# Generalised least squares weights each stratum by $1/\lambda_k$. But each slope appears in one
# stratum only, so its weight cancels, and its estimate is ordinary least squares whatever the variances.


# %%
def regress(x, response):
    """The slope and the residual sum of squares, for a centred covariate and a centred response."""
    slope = np.sum(x * response) / np.sum(x * x)
    return slope, np.sum((response - slope * x) ** 2)


x_row, x_col, x_cell = X[:, 0, 0, 1] - 1, X[0, :, 0, 2] - 1, X[:, :, 0, 3]
rows, cols = y.mean(axis=1) - y.mean(), y.mean(axis=0) - y.mean()
xi_1, ss_rows = regress(x_row, rows)
xi_2, ss_cols = regress(x_col, cols)
xi_3, ss_cells = regress(x_cell, y - rows[:, None] - cols - y.mean())

# %% [markdown]
# ### Step 2: the slopes
#
# Least squares in (2.3) has the exact error
#
# $$\begin{aligned}\hat\xi_1-\xi_1 ={}& D_1^{-1}\frac1g\sum_i x_{i(c)}^{(a)}\alpha_i\\ &+D_1^{-1}\frac1g\sum_i x_{i(c)}^{(a)}\bar e_{i.}.\end{aligned} \tag{2.4}$$
#
# The first term is the theorem's, with variance $\sigma_\alpha^2D_1^{-1}/g$. The second is the
# remainder, with variance $\sigma_e^2D_1^{-1}/(gh)$. The ratio of these variances is $\sigma_e^2/(h\sigma_\alpha^2)$,
# which does not involve $g$. So the two sizes have different jobs: many rows make the error small,
# and long rows make the theorem accurate. That is why their relative rate does not matter. The
# column slopes are alike, and for $\xi_3$ the leading term is the whole error.

# %%
leading, remainder = regress(x_row, alpha)[0], regress(x_row, e.mean(axis=1))[0]
checks.equal(xi_1 - data.xi[1], leading + remainder, claim="The slope's error, (2.4)")

# %% [markdown]
# The fitted model passes through the grand mean, so
# $\hat\xi_0=\bar y-\bar x^{(a)T}\hat\xi_1-\bar x^{(b)T}\hat\xi_2$. The random part of $\bar y$ is
# $\bar\alpha+\bar\beta+\bar e$. That gives (2.2), with the remainder $\bar e$.
#
# ### Step 3: the variances
#
# The three regressions have $\nu_1=(g-1)(h-1)-p_w$, $\nu_2=g-1-p_a$ and $\nu_3=h-1-p_b$ residual
# degrees of freedom, where each $p$ counts one kind of covariate. Their residual sums of squares,
# $\mathrm{RSS}_k$, are taken over records, so a row's residual counts $h$ times. Apart from a
# constant, the REML criterion of chapter 1 is
#
# $$\sum_{k=1}^3\Bigl(\nu_k\log\lambda_k+\frac{\mathrm{RSS}_k}{\lambda_k}\Bigr), \tag{2.5}$$
#
# with $\lambda_1=\sigma_e^2$, $\lambda_2=\sigma_e^2+h\sigma_\alpha^2$ and
# $\lambda_3=\sigma_e^2+g\sigma_\beta^2$. Each term is least at $\hat\lambda_k=\mathrm{RSS}_k/\nu_k$. Therefore
#
# $$\begin{aligned}\hat\sigma_e^2&=\mathrm{RSS}_1/\nu_1,\\ \hat\sigma_\alpha^2&=(\mathrm{RSS}_2/\nu_2-\hat\sigma_e^2)/h,\end{aligned} \tag{2.6}$$
#
# and likewise for $\hat\sigma_\beta^2$. The chance that one of these is negative tends to zero. So in
# this case the REML equations have just one root. `paper.fit` searches for it, and should find (2.6).

# %%
error_var = ss_cells / ((g - 1) * (h - 1) - 1)
by_hand = [ss_rows / (g - 2) - error_var / h, ss_cols / (h - 2) - error_var / g, error_var]
by_hand += [y.mean() - xi_1 - xi_2, xi_1, xi_2, xi_3]
model = paper.fit(X, data.y[0], interaction=False)
checks.equal([*model.variances, *model.xi], by_hand, tolerance=1e-6, claim="The search finds (2.6)")

# %% [markdown]
# So should `cl.fit`, and `simulation.fit_many`, which fits the thousands of tables below.

# %%
row, col = np.indices((g, h)).reshape(2, -1)
frame = pd.DataFrame(X.reshape(-1, 4)[:, 1:], columns=["x_row", "x_col", "x_cell"])
frame = frame.assign(row=row, col=col, y=y.ravel())
fit = cl.fit("y ~ x_row + x_col + x_cell + (1|row) + (1|col)", frame)
many = fit_many(X, data.y, interaction=False)
of_one = [*fit.variance_components["variance"], *fit.fixed_effects["estimate"]]
of_many = [*many.variances[0], *many.xi[0]]
checks.equal([of_one, of_many], by_hand, claim="The library's fit is (2.6)")

# %% [markdown]
# Now $\mathrm{RSS}_2/h=\sum_i a_i^2-|\Pi a|^2$, where $\Pi$ projects on the intercept and the row
# covariates. The fitted part $|\Pi a|^2$ has expectation
# $(1+p_a)\operatorname{Var}(a_i)$, so it is $O_p(1)$. Expanding $a_i^2=(\alpha_i+\bar e_{i.})^2$ in (2.6),
#
# $$\begin{aligned}\hat\sigma_\alpha^2-\sigma_\alpha^2={}&\frac1g\sum_i(\alpha_i^2-\sigma_\alpha^2)\\ &+\frac2g\sum_i\alpha_i\bar e_{i.}+O_p(g^{-1})\\
# &+\Bigl(\frac1g\sum_i\bar e_{i.}^2-\frac{\hat\sigma_e^2}{h}\Bigr).\end{aligned} \tag{2.7}$$
#
# The first sum is the theorem's. The second has mean zero and variance
# $4\sigma_\alpha^2\sigma_e^2/(gh)$. The bracket needs care. Each of its two terms is about
# $\sigma_e^2/h$, which in a table of many short rows is far larger than $g^{-1/2}$. But they have
# the same mean, and differ by only $O_p(g^{-1/2}h^{-1})$.
#
# The error variance is simpler. $\mathrm{RSS}_1=\sum_{ij}e_{ij}^2-|\Pi_1e|^2$, where $\Pi_1$ is a projection
# of rank $gh-\nu_1=g+h-1+p_w$. Dividing by $\nu_1$ allows for the mean of $|\Pi_1e|^2$, and its noise
# adds only $O_p\{(g+h)^{1/2}/(gh)\}$ to $\hat\sigma_e^2$.
#
# This proves the theorem for REML with decomposed covariates. We used independence and four
# moments, and no normality: the normal likelihood served only to suggest (2.6).
#
# ### Step 4: covariates that are not decomposed
#
# If $x_{ij}^{(w)}$ has row and column means, then $\xi_3$ appears in all three regressions. Its
# estimate is a weighted average of their three slopes $b_k$, as in chapter 1. For one cell covariate $x$,
#
# $$\begin{gathered}\hat\xi_3=\frac{\sum_{k=1}^3I_kb_k}{\sum_{k=1}^3I_k},\\ b_k=\frac{\tilde x_k^Ty}{|\tilde x_k|^2},\quad I_k=\frac{|\tilde x_k|^2}{\lambda_k}.\end{gathered}$$
#
# Here $\tilde x_k$ is $P_kx$ less its regression on the other covariates in stratum $k$, and $I_k$ is
# that stratum's information about $\xi_3$.
#
# The doubly centred table has $I_1=ghD_3/\sigma_e^2$. The row means have only $I_2=O(g)$, because
# the row effects disturb them, and the column means have $I_3=O(h)$. So the doubly centred table
# decides, and $\hat\xi_3$ keeps its leading term. Its error is then too small to disturb the other
# two regressions. The proof must also allow for the weights being estimated.
#
# <details>
# <summary>The proof for general covariates, by ML or REML</summary>
#
# We show that the estimators stay close to those of Steps 1 to 3. The same words prove Theorem 5,
# below. Throughout, $k$ runs over chapter 1's strata 1, 2 and 3, and over stratum 0 too if there is
# interaction. Write $v$ for the response less its true mean.
#
# **(a) Each covariate has a home.** Its *home* is stratum 2 for a row covariate, 3 for a column
# covariate, 1 for a cell covariate, and 0 for one that varies within cells. Any other stratum that
# it enters is far noisier than its home: $\lambda_1/\lambda_2$, $\lambda_1/\lambda_3$ and, with
# interaction, $\lambda_0/\lambda_1$ all tend to zero.
#
# **(b) Only the home matters.** Subtract each covariate's grand mean, so that stratum 4 serves the
# intercept alone. Multiply the covariate by $(\lambda_{\text{home}}/n)^{1/2}$, so that its slope's
# error will be of order 1. Call these columns $U$, and put
#
# $$\begin{aligned}A_k&=U^TP_kU/\lambda_k,\\ s_k&=U^TP_kv/\lambda_k.\end{aligned}$$
#
# The block of $A_k$ for the covariates at home in $k$ is their matrix $D$. A covariate $x$ that is
# away from home has the diagonal entry $(\lambda_{\text{home}}/\lambda_k)\,x^TP_kx/n$. Condition A
# or B bounds $x^TP_kx/n$, so by (a) the entry tends to zero. By the Cauchy–Schwarz inequality, so
# does the rest of its row and column.
#
# The vector $s_k$ has mean zero and covariance $A_k$. So it is $O_p(1)$ in the home block, and
# $o_p(1)$ outside it.
#
# **(c) The slopes hardly depend on the weights.** Take trial eigenvalues $t_k$ anywhere in the box
# $\lambda_k/2\le t_k\le2\lambda_k$, and let $w_k=\lambda_k/t_k$. In a large table, every point of
# the box gives positive variances. By (1.4), the generalised least squares slopes of $U$ have the
# error
#
# $$b=\Bigl(\sum_kw_kA_k\Bigr)^{-1}\sum_kw_ks_k.$$
#
# By (b), the matrix is block diagonal up to $o(1)$, and its blocks $w_kD$ have bounded inverses. So
# the slopes at home in $k$ have the error $(w_kD)^{-1}w_ks_k+o_p(1)$, with $s_k$ cut down to their
# block. The weight cancels, which leaves the error of Step 2, rescaled. Neither $A_k$ nor $s_k$
# depends on $t$, so this bound and those that follow hold uniformly over the box.
#
# **(d) Nor do the residuals.** Since $b=O_p(1)$, the residual sum of squares in stratum $k$ is
#
# $$\begin{aligned}\mathrm{RSS}_k&=|P_k(v-Ub)|^2\\ &=|P_kv|^2-\lambda_k(2b^Ts_k-b^TA_kb)\\ &=|P_kv|^2+O_p(\lambda_k).\end{aligned}$$
#
# **(e) The estimating equations.** The $t_k$ are a one-to-one linear function of the trial
# variances, so we may differentiate in them. Apart from a constant, either criterion of chapter 1
# is
#
# $$\sum_k\Bigl(d_k\log t_k+\frac{\mathrm{RSS}_k}{t_k}\Bigr)+f(t).$$
#
# For ML, $f=\log t_4$, where $t_4=t_2+t_3-t_1$. REML adds $\log|X^TV^{-1}X|$, which contains
# $-\log t_4$, so its $f$ is $\log\det\sum_kw_kA_k$. As $b$ minimises the criterion, we may hold it
# fixed when we differentiate. The equations are then
#
# $$t_k=\frac{\mathrm{RSS}_k}{d_k+c_k},\quad c_k=t_k\frac{\partial f}{\partial t_k}.$$
#
# For ML, $|c_k|\le1$ in a large table, since $t_1$ is then below $t_2$ and $t_3$. For REML, $-c_k$
# is the trace of $(\sum_lw_lA_l)^{-1}w_kA_k$, which lies between 0 and the number of slopes. So by
# (d), the right-hand side is $M_k+O_p(\lambda_k/d_k)$. Here $M_k=|P_kv|^2/d_k$, which has mean
# $\lambda_k$ and so is $O_p(\lambda_k)$.
#
# **(f) They have a solution.** $M_k$ is the estimate of $\lambda_k$ for the response $v$, with no
# covariates. Step 3 covers that case, as does the argument under Theorem 5 if there is interaction.
# So the variances that the $M_k$ give have the theorem's leading terms, and $M_k/\lambda_k\to1$ in
# probability. With probability tending to one, the right-hand side therefore maps the box
# continuously into itself. By Brouwer's theorem it has a fixed point, which solves the equations.
#
# At that point $t_k=M_k+O_p(\lambda_k/d_k)$. By (1.5), that last term moves $\hat\sigma_\alpha^2$ by
# $O_p(1/g)$, the square of its rate. The other variances are alike, and the slopes are as in (c).
#
# Last, the intercept's error is $\bar v-\sum_l\bar x_l(\hat\xi_l-\xi_l)$, a sum over the covariates. Their
# means are bounded, and all but the row and column slopes have errors of $O_p\{(gh)^{-1/2}\}$. That
# leaves (2.2). ∎
#
# </details>
#
# ## Each parameter's own rate
#
# We simulate the general case. Our cell covariate has row and column means, which are correlated
# with the row and column covariates. We fit many tables, and split each estimator's error into its
# leading term, from `theory.linear_estimators`, and the remainder.


# %% tags=["hide-input"]
def general(scenario):
    """Covariates that are not decomposed, with means that are not zero."""
    X, other = np.array(draw(scenario, 2, rng).X)
    X[..., 1:3] += 2
    X[..., 3:] += np.cumsum(X + other, axis=-1)[..., 2:-1]
    return X


def errors(scenario, X, replicates):
    """The errors of the fixed effects and then of the variances, and their leading terms."""
    step, found = max(1, 2**19 // X[..., 0].size), []
    for start in range(0, replicates, step):
        data = draw(scenario, min(step, replicates - start), rng, covariates=X)
        fits = fit_many(X, data.y, interaction=scenario.interaction)
        terms = {"alpha": data.alpha, "beta": data.beta, "e": data.e}
        terms["gamma"] = data.gamma if scenario.interaction else None
        leading = theory.linear_estimators(X, scenario.variances, **terms)
        error = fits.xi - data.xi, fits.variances - scenario.variances
        found.append([np.hstack(error), np.hstack(leading)])
    return np.concatenate(found, axis=1)


# %% [markdown]
# For normal terms we can predict both parts' mean squares. We use
# $\operatorname{Var}(\hat\xi)\approx(X^TV^{-1}X)^{-1}$ for the fixed effects, and
# $\operatorname{Var}(\hat\lambda_k)\approx2\lambda_k^2/\nu_k$, from the chi-square distribution, for the variances.
#
# A check's margin is about five Monte Carlo standard errors. It may add a `slack` for what the
# prediction leaves out, which a comment in the code explains.


# %% tags=["hide-input"]
def predicted(scenario, X):
    """The mean squares of the leading terms, and of the remainders, in the order of `errors`."""
    (g, h, m, p), theta, n = X.shape, scenario.variances, X[..., 0].size
    cell, row, col, mean = (X.mean(a, keepdims=True) for a in [2, (1, 2), (0, 2), (0, 1, 2)])
    # One stratum for each variance, in their order. Stratum k is the home of covariate k + 1.
    k = np.arange(p - 1)
    strata = [row - mean, col - mean, cell - row - col + mean, X - cell][: p - 1]
    D = np.array([np.einsum("ijka,ijkb->ab", x, x) / x[..., 0].size for x in strata])
    L = np.array([[h * m, 0, m, 1], [0, g * m, m, 1], [0, 0, m, 1], [0, 0, 0, 1]])[np.ix_(k, k)]
    lam, counts = L @ theta, np.array([g, h, g * h, n])[k]
    information = n * D / lam[:, None, None]
    C = np.linalg.inv(information.sum(axis=0) + n * np.outer(mean, mean) / (lam[:3] @ [1, 1, -1]))
    shares = C @ information
    nu = np.array([g - 1, h - 1, (g - 1) * (h - 1), n - g * h])[k] - np.einsum("kaa->k", shares)

    slopes = theta / counts / D[k, k + 1, k + 1]
    intercept = np.sum(theta[:2] / [g, h] + mean.ravel()[1:3] ** 2 * slopes[:2])
    leading = np.r_[intercept, slopes, 2 * theta**2 / counts]
    whole = np.r_[C.diagonal(), np.linalg.inv(L) ** 2 @ (2 * lam**2 / nu)]
    covariance = leading * np.r_[1, shares[k, k + 1, k + 1], np.ones(p - 1)]
    return np.array([leading, whole + leading - 2 * covariance])


# %% tags=["hide-input"]
sizes, parts, expected = [20, 40, 80, 160], [], []
for size in sizes:
    scenario = Scenario(size, size)
    X = general(scenario)
    error, leading = errors(scenario, X, runs)
    parts.append([leading, error - leading])
    expected.append(predicted(scenario, X))
parts, expected = np.moveaxis(parts, 2, 0), np.array(expected)  # tables, sizes, part, parameter
simulated, slack = np.mean(parts**2, axis=0), np.zeros((4, 7))
slack[:, 3] = expected[:, 1, 3] * 2 / sizes  # the weights in xi_3 are estimated
checks.mean_square(parts[:, :, 0], expected[:, 0], claim="Theorem 1, the leading terms")
checks.mean_square(parts[:, :, 1], expected[:, 1], slack=slack, claim="Theorem 1, remainders")

# %% tags=["hide-input"]
panels = {r"$\xi_0$": 0, r"$\xi_1$": 1, r"$\xi_3$": 3}
panels |= {r"$\sigma_\alpha^2$": 4, r"$\sigma_\beta^2$": 5, r"$\sigma_e^2$": 6}
fig, axes = plt.subplots(2, 3, figsize=(7.2, 4.8), sharex=True)
for ax, (name, k) in zip(axes.flat, panels.items(), strict=True):
    for part, label in enumerate(["leading term", "remainder"]):
        ax.loglog(sizes, np.sqrt(expected)[:, part, k], color=f"C{part}")
        ax.plot(sizes, np.sqrt(simulated)[:, part, k], "os"[part], color=f"C{part}", label=label)
    ax.set_title(name)
    ax.set_xticks(sizes, sizes)
    middle = np.sqrt(expected)[:, :, k].prod() ** (1 / 8)
    ax.set_ylim(middle / 16, middle * 16)
    ax.minorticks_off()
    ax.yaxis.set_major_formatter("{x:g}")
fig.supxlabel("Rows and columns, $g = h$", fontsize=10)
fig.supylabel("Root mean square", fontsize=10)
axes[0, 0].legend(loc="lower left")
book.figure(
    fig,
    "02_rates",
    alt="On log-log axes, each remainder falls more steeply than its leading term.",
    caption=f"""Theorem 1 with general covariates, simulated (points, {runs:,} tables each) and
    predicted (lines). Each remainder falls more steeply than its leading term.""",
)

# %% [markdown]
# The remainders do shrink faster, but they need not be small in a table of ordinary size. For the
# row slope, the remainder's variance is about $\sigma_e^2/(h\sigma_\alpha^2)$ times the leading
# term's. With the paper's variances that is $9/h$. So the library takes its standard errors from
# the likelihood, which counts both parts.
#
# ## ML against REML
#
# With decomposed covariates, ML differs from (2.5) in two ways. It uses the full dimension of each
# stratum, as though no slopes had been estimated. And it adds $\log\lambda_4$ for the grand mean,
# where $\lambda_4=\lambda_2+\lambda_3-\lambda_1$. Setting the derivative in $\lambda_2$ to zero
# gives
#
# $$\begin{aligned}\hat\lambda_2^{\mathrm{ML}}&=\frac{\mathrm{RSS}_2}{g-1+\hat\lambda_2/\hat\lambda_4},\\
# \hat\lambda_2^{\mathrm{REML}}&=\frac{\mathrm{RSS}_2}{g-1-p_a}.\end{aligned} \tag{2.8}$$
#
# The divisors differ by at most $p_a+1$. So the two estimates of $\sigma_\alpha^2$ differ by
# $O_p(g^{-1})$, which is lost in the remainder. REML is almost unbiased, so the gap is the bias of
# ML, about
#
# $$-\frac{\lambda_2}{h}\cdot\frac{p_a+\lambda_2/\lambda_4}{g-1+\lambda_2/\lambda_4}.$$
#
# It is downwards, and grows with the number of row covariates. With few rows, use REML.

# %% tags=["hide-input"]
heights, h, estimates = np.array([20, 40, 80]), 20, []
for g in heights:
    data = draw(Scenario(g, h, alpha_var=49), runs, rng, covariates="fixed")
    both = [fit_many(data.X, data.y, interaction=False, reml=reml) for reml in (False, True)]
    estimates.append([fits.variances[:, 0] for fits in both])
ml, reml = np.transpose(estimates, (1, 2, 0))

# %%
g, lambda_2 = heights, 81 + h * 49
lambda_4 = lambda_2 + g * 49
gap = lambda_2 / h * ((g - 2) / (g - 1 + lambda_2 / lambda_4) - 1)
checks.mean(reml, 49, claim="REML is unbiased")
slack = -gap * (1 / g + 1 / h)  # (2.8) has an estimate of lambda_2 / lambda_4
checks.mean(ml - reml, gap, slack=slack, claim="ML less REML, by (2.8)")

# %% [markdown]
# ## The intercept
#
# Without covariates $\hat\xi_0=\bar y$, and its error is $\bar\alpha+\bar\beta+\bar e$, with variance
#
# $$\frac{\sigma_\alpha^2}{g}+\frac{\sigma_\beta^2}{h}+\frac{\sigma_e^2}{gh}. \tag{2.9}$$
#
# So it is learnt at the rate of the scarcer factor. If $\eta=0$ the first term dominates, and if
# $\eta=\infty$ the second does. Once $g/h$ is well past $\sigma_\alpha^2/\sigma_\beta^2$, more rows do
# little for the intercept: it needs more columns. We check tables of 4096 records, from wide to tall.

# %% tags=["hide-input"]
heights, found = 2 ** np.arange(2, 11), []
for g in heights:
    scenario = Scenario(g, 4096 // g)
    found.append(errors(scenario, np.ones((g, 4096 // g, 1, 1)), runs)[:, :, 0])
error, leading = np.moveaxis(found, 0, -1)

# %%
var_a, var_b, var_e = scenario.variances
parts = np.array([var_a / heights, var_b * heights / 4096, np.full(len(heights), var_e / 4096)])
checks.mean_square(error, parts.sum(axis=0), claim="The intercept's variance, (2.9)")
checks.mean_square(error - leading, parts[2], claim="What (2.2) leaves of it")

# %% [markdown]
# ## Theorem 5
#
# With $m$ records a cell the model gains an interaction $\gamma_{ij}$. Cell covariates
# $x_{ij}^{(ab)}$, doubly centred as before, now have the slopes $\xi_3$. Within-cell covariates
# $x_{ijk}^{(w)}$ have $\xi_4$, and are centred as $x_{ijk(c)}^{(w)}=x_{ijk}^{(w)}-\bar x_{ij}^{(w)}$. With $n=ghm$,
#
# $$\begin{aligned} D_3 &= \textstyle (gh)^{-1}\sum_{ij} x_{ij(c)}^{(ab)}x_{ij(c)}^{(ab)T},\\ D_4 &= \textstyle n^{-1}\sum_{ijk} x_{ijk(c)}^{(w)}x_{ijk(c)}^{(w)T}. \end{aligned}$$
#
# Write $z_{ij}$ for $x_{ij}^{(ab)}$ and the cell mean $\bar x_{ij}^{(w)}$, stacked. The covariates are
# again fixed, and may change with the table. They are decomposed if $\bar x_{ij}^{(w)}=0$ in every cell, and
# $x^{(ab)}$ has zero row and column means.
#
# > **Condition B.**
# >
# > 1. The model (1.2) is true with these covariates, and its four variances are positive.
# > 2. All of $g$, $h$ and $m$ grow. The ratios $g/h$, $g/m$ and $h/m$ have limits $\eta$, $\eta_1$ and
# >    $\eta_2$, which may be 0 or $\infty$.
# > 3. A3 holds for the $\alpha_i$, $\beta_j$, $\gamma_{ij}$ and $e_{ijk}$.
# > 4. The covariates settle down, in four ways.
# >    - All their grand means converge.
# >    - $D_1$, $D_2$, $D_3$ and $D_4$ have positive definite limits.
# >    - For some $\delta>0$, the mean of $|x_{(c)}|^{2+\delta}$ stays bounded for each of the four kinds.
# >    - The matrices $g^{-1}\sum_i u_i^{(a)}u_i^{(a)T}$, $h^{-1}\sum_j u_j^{(b)}u_j^{(b)T}$ and
# >      $(gh)^{-1}\sum_{ij}z_{ij(c)}z_{ij(c)}^T$ converge. Here $u_i^{(a)}$ and $u_j^{(b)}$ are those of A4 with $z$ for
# >      $x^{(w)}$, and $z_{ij(c)}$ is doubly centred.
#
# The paper prints the theorem as equalities, and the remainders are ours.
#
# > **Theorem 5.** Under Condition B, the ML and the REML equations have solutions whose errors are
# > as in Theorem 1 for the intercept, the rows and the columns. The other four errors are these, each
# > up to a remainder of smaller order.
# >
# > | For | Leading term | Rate |
# > |---|---|---|
# > | $\xi_3$ | $D_3^{-1}(gh)^{-1}\sum_{ij} x_{ij(c)}^{(ab)}\gamma_{ij}$ | $(gh)^{-1/2}$ |
# > | $\sigma_\gamma^2$ | $(gh)^{-1}\sum_{ij}(\gamma_{ij}^2-\sigma_\gamma^2)$ | $(gh)^{-1/2}$ |
# > | $\xi_4$ | $D_4^{-1}n^{-1}\sum_{ijk} x_{ijk(c)}^{(w)}e_{ijk}$ | $n^{-1/2}$ |
# > | $\sigma_e^2$ | $n^{-1}\sum_{ijk}(e_{ijk}^2-\sigma_e^2)$ | $n^{-1/2}$ |
#
# There is little new to prove. With decomposed covariates, split the data into the deviations
# within cells and the table of cell means. The deviations are a fourth regression, for $\xi_4$ and
# $\sigma_e^2$. For $\xi_4$ the leading term is the whole error.
#
# Fitting $\xi_4$ changes $\hat\sigma_e^2$ by only $O_p(1/n)$. Without it,
#
# $$\hat\sigma_e^2=\frac1n\sum_{ijk}e_{ijk}^2-\frac{1}{n(m-1)}\sum_{ij}\sum_{k\ne l}e_{ijk}e_{ijl}.$$
#
# The second term is the mean product of two errors in one cell. It has
# variance $2\sigma_e^4/\{n(m-1)\}$, so it is negligible when $m$ grows.
#
# The cell means follow (2.1), with the error
#
# $$\begin{aligned}\varepsilon_{ij}&=\gamma_{ij}+\bar e_{ij},\\ \operatorname{Var}(\varepsilon_{ij})&=\tau^2=\sigma_\gamma^2+\sigma_e^2/m.\end{aligned} \tag{2.10}$$
#
# Its distribution changes with $m$, but Steps 1 to 3 used only its first four moments, which stay
# bounded. So Theorem 1 applies to the cell means with $\varepsilon_{ij}$ for $e_{ij}$, and
# $\hat\sigma_\gamma^2=\hat\tau^2-\hat\sigma_e^2/m$.
#
# It remains to replace $\varepsilon_{ij}$ by $\gamma_{ij}$. We took the same step from $a_i$ to
# $\alpha_i$ in (2.4) and (2.7). There it needed long rows. Here it needs a large $m$, for both
# $\xi_3$ and $\sigma_\gamma^2$.
#
# Step 4 extends the result to general covariates. Then the cell means also carry information about
# $\xi_4$, which is negligible only if $m$ grows. We simulate this case as $g=h$ grows, with $m=2$
# and with $m=g/8$.


# %% tags=["hide-input"]
sizes, ratios, parts, claimed, slack = [16, 32, 64], {}, [], [], np.zeros((5, 2, 9))
for line, (size, m) in enumerate([(16, 2), (32, 2), (64, 2), (32, 4), (64, 8)]):
    scenario = Scenario(size, size, m)
    X = general(scenario)
    error, leading = errors(scenario, X, runs // 2)
    parts.append([leading, error - leading])
    claimed.append(predicted(scenario, X))
    slack[line, 1, 3:5] = claimed[-1][1, 3:5] * 2 / size  # estimated weights, as before
    squares = np.array([np.mean(np.square(parts[-1]), axis=1), claimed[-1]])[..., [1, 3, 7, 4, 8]]
    ratios[size, m] = np.sqrt(squares[:, 1] / squares[:, 0])
checks.mean_square(np.moveaxis(parts, 2, 0), claimed, slack=slack, claim="Theorem 5, both parts")

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 5, figsize=(7.2, 3), sharey=True)
titles = [r"$\xi_1$", r"$\xi_3$", r"$\sigma_\gamma^2$", r"$\xi_4$", r"$\sigma_e^2$"]
for path, (label, counts) in enumerate({"$m = 2$": [2, 2, 2], "$m = g/8$": [2, 4, 8]}.items()):
    found, exact = np.stack([ratios[key] for key in zip(sizes, counts, strict=True)], axis=-1)
    for k, ax in enumerate(axes):
        ax.loglog(sizes, exact[k], color=f"C{path}")
        ax.plot(sizes, found[k], "os"[path], color=f"C{path}", label=label)
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xlabel="$g = h$", ylim=(0.2, 3))
    ax.set_xticks(sizes, sizes)
    ax.set_yticks([0.25, 0.5, 1, 2], [0.25, 0.5, 1, 2])
    ax.minorticks_off()
axes[0].set_ylabel("Remainder / leading term")
axes[0].legend()
book.figure(
    fig,
    "02_replicated",
    alt="With m fixed, only the row slope's remainder becomes negligible; with m growing, all do.",
    caption="""Theorem 5: the ratio of root mean squares, simulated (points) and predicted (lines). With
    two records a cell, the last four remainders do not fade.""",
)

# %% [markdown]
# Nothing is wrong with the estimators at a fixed $m$: they still converge. But standard errors for
# those four cannot be read off Theorem 5, however many rows and columns there are.
#
# ## Standard errors without normality
#
# The leading term of a slope has a variance that depends on second moments alone, so the usual
# standard errors of the fixed effects need no normality. The leading term of $\hat\sigma_\alpha^2$ is
# a mean of squares, and its variance involves the kurtosis $\kappa=\operatorname{E}\alpha^4/\sigma_\alpha^4$:
#
# $$\operatorname{Var}(\hat\sigma_\alpha^2)\approx(\kappa-1)\,\sigma_\alpha^4/g. \tag{2.11}$$
#
# Normal theory puts $\kappa=3$. So the column `se` of `fit.variance_components` is wrong by the
# factor $\{(\kappa-1)/2\}^{1/2}$, however large the table. The column `se_robust` multiplies `se`
# by that factor, with the estimate
#
# $$\hat\kappa=\frac{g^{-1}\sum_i\hat\alpha_i^4}{(g^{-1}\sum_i\hat\alpha_i^2)^2}+\frac{6}{g+1}.$$
#
# The second term is there because the kurtosis of a normal sample runs low by that much.
#
# To test both we need the true variance in a finite table. With normal errors and no covariates,
# (2.6) gives
#
# $$\begin{aligned}\operatorname{Var}(\hat\sigma_\alpha^2)={}&\frac{2(\sigma_\alpha^2+\sigma_e^2/h)^2}{g-1}\\ &+\frac{2\sigma_e^4}{h^2\nu_1}+\frac{(\kappa-3)\sigma_\alpha^4}{g}.\end{aligned} \tag{2.12}$$
#
# We fit tables with 10 columns, $\sigma_\alpha^2=49$ and four shapes of row effect.


# %% tags=["hide-input"]
def normal_variance(g, var_a, var_e):
    """(2.12) for κ = 3 and 10 columns."""
    return 2 * ((var_a + var_e / 10) ** 2 + (var_e / 10) ** 2 / 9) / (g - 1)


shapes = {"uniform": stats.uniform(), "normal": stats.norm()}
shapes |= {"Laplace": stats.laplace(), "exponential": stats.expon()}
cases, found, library = list(product([30, 200], shapes)), [], []
for g, name in cases:
    data = draw(
        Scenario(g, 10, alpha_var=49, alpha_dist=shapes[name]), 1600, rng, covariates="none"
    )
    fits = fit_many(data.X, data.y, interaction=False)
    estimate, _, var_e = fits.variances.T
    se = np.sqrt(normal_variance(g, estimate, var_e))
    kurtosis = 3 + stats.kurtosis(data.y.mean(axis=(2, 3)), axis=1) + 6 / (g + 1)
    found.append([estimate, se, se * np.sqrt((kurtosis - 1) / 2)])
    row, col = np.indices((g, 10)).reshape(2, -1)
    first = pd.DataFrame({"y": data.y[0].ravel(), "row": row, "col": col})
    with warnings.catch_warnings(action="ignore"):  # of the tails, which are heavy on purpose
        components = cl.fit("y ~ (1|row) + (1|col)", first).variance_components
    library.append(components.loc["row", ["variance", "se", "se_robust"]])
estimate, se, robust = np.moveaxis(found, 0, -1)
g, kappa = np.transpose([(g, 3 + shapes[name].stats("k")) for g, name in cases])
checks.equal(library, np.array(found)[..., 0], tolerance=1e-6, claim="The library's two errors")

# %%
normal, bias = normal_variance(g, 49, 81), (4 + kappa) / g  # a sample's moments are biased
true = normal + (kappa - 3) * 49**2 / g
checks.mean_square(estimate - 49, true, claim="The variance (2.12)")
checks.mean(se**2, normal, slack=normal * bias, claim="`se` is that for κ = 3")
checks.mean(robust**2, true, slack=true * bias, claim="`se_robust` is that for the true κ")

# %% tags=["hide-input"]
covered = [np.mean(np.abs(estimate - 49) <= 1.96 * spread, axis=0) for spread in (se, robust)]
lines = [kappa, np.sqrt(true), np.median(se, axis=0), np.median(robust, axis=0), *covered]
columns = ["kurtosis", "true SD", "se", "se_robust", "covers: se", "covers: se_robust"]
book.table(
    pd.DataFrame(lines, columns, pd.MultiIndex.from_tuples(cases)).T.rename_axis(
        ["g", "row effects"]
    ),
    digits=dict(zip(columns, [1, 1, 1, 1, 2, 2], strict=True)),
    caption=f"""The standard deviation of $\\hat\\sigma_\\alpha^2$ by (2.12), the medians of its two
    standard errors, and the coverage of the estimate ± 1.96 times each. There are
    {len(estimate):,} tables a line, so a coverage has a standard error of about 0.01.""",
)

# %% [markdown]
# The normal-theory `se` hardly notices the shape, while `se_robust` moves with the truth. But with
# heavy tails, most samples miss the few large effects that make up a fourth moment. Then both
# `se_robust` and the estimate are too small, and a symmetric interval covers too seldom.
#
# Use `se_robust` when a factor has a hundred levels or more. With a few dozen, treat both as rough.
# For an interval, use `fit.variance_intervals`, which [chapter 14](14_worked_examples.ipynb)
# derives. With heavy tails, call it on `fit.robust()`.
#
# ## What the conditions are for
#
# - *Positive variances.* The ratio after (2.4) is $\sigma_e^2/(h\sigma_\alpha^2)$. When
#   $h\sigma_\alpha^2$ is no larger than $\sigma_e^2$, the remainder is the larger part of the
#   error, and the estimate of the variance may be exactly zero.
# - *Moments.* Four make (2.11) finite, and Lyapunov's central limit theorem needs a little more.
# - *Covariates.* They must keep $D_1$, $D_2$ and $D_3$ invertible, with no single level dominating.
#   The paper also asks that the row means of $x^{(w)}$ vary. The proof does not use that, and
#   [the paper's own examples break it](21_misprints.ipynb#Statements-that-need-a-qualification).
# - *Row and column means of bounded variance.* Let the row means of $x^{(w)}$ spread like $\sqrt h$. They then
#   say as much about $\xi_3$ as the doubly centred table does, and Theorem 1 fails.

# %% tags=["hide-input"]
sizes, remainders, shares = np.array([20, 60]), [], []
for size in sizes:
    scenario = Scenario(size, size)
    X, other = np.array(draw(scenario, 2, rng).X)
    X[..., 3] += np.sqrt(size) * other[..., 1]
    error, leading = errors(scenario, X, runs)[..., 3]
    lead, rest = predicted(scenario, X)[:, 3]
    remainders.append((error - leading) / np.sqrt(lead))
    shares.append(rest / lead)
remainders, slack = np.transpose(remainders), np.array(shares) * 2 / sizes
checks.mean_square(remainders, shares, slack=slack, claim="Without the bound, a remainder stays")
small, large = np.mean(remainders**2, axis=0)
book.say(f"""With such a covariate, the mean square remainder of $\\hat\\xi_3$ is {small:.2f} of the leading term's at
$g=h=20$, and {large:.2f} at $g=h=60$.""")

# %% [markdown]
# ## Exercises

# %% [markdown]
# **Exercise 2.1.** A 20 × 20 table has the paper's variances, and one row covariate with $D_1=1$. You
# can afford twice as many records. For the row slope, is it better to double the rows or the columns?
# Use (2.4), and compare with the covariance matrix `C` of a `paper.Model`.

# %% tags=["solution"]
theta, designs, exact = {"alpha": 9, "beta": 49, "e": 81}, [(20, 20), (40, 20), (20, 40)], []
for g, h in designs:
    X = np.ones((g, h, 1, 2))
    X[::2, ..., 1] = -1
    exact.append(paper.Model(X, np.zeros((g, h, 1)), theta).C[1, 1])  # C does not depend on y

# The two terms of (2.4) are independent, so their variances add.
by_hand = [(theta["alpha"] + theta["e"] / h) / g for g, h in designs]
book.say(f"""The rows. They take the slope's variance from {exact[0]:.2f} to {exact[1]:.2f}. The columns
take it only to {exact[2]:.2f}, since they shrink the remainder and leave the leading term.""")
checks.equal(exact, by_hand, claim="Exercise 2.1")

# %% [markdown]
# **Exercise 2.2.** Find the counterpart of (2.8) for the ML estimate of $\lambda_1=\sigma_e^2$. Try it
# with `paper.fit` on a small table.

# %% tags=["solution"]
book.say(r"""The terms of the ML criterion in $\lambda_1$ are
$d_1\log\lambda_1+\mathrm{RSS}_1/\lambda_1+\log(\lambda_2+\lambda_3-\lambda_1)$. Their derivative is zero at
$\hat\lambda_1=\mathrm{RSS}_1/(d_1-\hat\lambda_1/\hat\lambda_4)$, provided that no variance is estimated as zero.""")

data = draw(Scenario(16, 12, alpha_var=400, beta_var=400), 1, rng)  # variances far from zero
X, y = data.X[0], data.y[0]
ml = paper.fit(X, y, interaction=False, reml=False)
rss = np.sum(paper.strata(y - X @ ml.xi)[1] ** 2)
divisor = ml.d[1] - ml.lambdas[1] / ml.lambdas[4]
checks.equal(ml.lambdas[1], rss / divisor, tolerance=1e-6, claim="Exercise 2.2")

# %% [markdown]
# **Exercise 2.3.** For normal errors, Theorem 5 gives $\hat\sigma_e^2$ the variance $2\sigma_e^4/n$. By
# what factor is that too small if $m$ is fixed? Compare with the inverse of `paper.Model.information`.

# %% tags=["solution"]
book.say(r"""Add the variance of the mean product, $2\sigma_e^4/\{n(m-1)\}$. The total is $m/(m-1)$ times
the theorem's, whatever $g$ and $h$ are. With two records a cell, the theorem gives half the variance.""")

theta, counts, factors = {"alpha": 9, "beta": 49, "gamma": 36, "e": 81}, np.array([2, 3, 10]), []
for m in counts:
    model = paper.Model(np.ones((20, 20, m, 1)), np.zeros((20, 20, m)), theta)
    variance = np.linalg.inv(model.information())[-1, -1]
    factors.append(variance / (2 * theta["e"] ** 2 / model.y.size))
checks.equal(factors, counts / (counts - 1), claim="Exercise 2.3")
