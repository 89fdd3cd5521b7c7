# %% [markdown]
# # EBLUPs without interaction
#
# How far is a row's EBLUP from its true effect? In a large table the error has two independent
# parts. One is the noise in that row, which falls as the row gets longer. The other is the error
# that the row effects cause in the fitted intercept and slopes. It falls as rows are added. Both
# are averages, so the error is nearly normal whatever the distribution of the effects.
#
# This chapter derives that result, Theorem 2, and its two corollaries. In a finite table with decomposed
# covariates they overstate the error, and we find by how much. Read [chapter 2](02_estimators.ipynb) first. We have
# not seen the paper's supplement of proofs, so the arguments are ours.

# %% tags=["parameters"]
quick = False
seed = 2025
out = "../reports"

# %% tags=["hide-input"]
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
rng = np.random.default_rng([seed, 3])
effort = 1 if quick else 10  # multiplies every number of replicates

# %% [markdown]
# ## Theorem 2
#
# > **Theorem 2.** Under [Condition A](02_estimators.ipynb#Theorem-1), take a row and a column.
# > Suppose that every covariate's mean over each of them stays bounded. With the ML or REML
# > estimates that Theorem 1 finds,
# > and up to remainders that are $o_p(g^{-1/2}+h^{-1/2})$,
# >
# > $$\begin{aligned}\hat\alpha_i-\alpha_i&\approx\bar e_{i.}-\tfrac1g H^{(a)}_{i}\alpha,\\ \hat\beta_j-\beta_j&\approx\bar e_{.j}-\tfrac1h H^{(b)}_{j}\beta.\end{aligned} \tag{3.1}$$
#
# Here $\alpha$ and $\beta$ are the vectors of effects, and $H_i$ is line $i$ of a matrix with the entries
#
# $$\begin{aligned}H^{(a)}_{is}&=1+x_{i(c)}^{(a)T}D_1^{-1}x_{s(c)}^{(a)},\\ H^{(b)}_{jt}&=1+x_{j(c)}^{(b)T}D_2^{-1}x_{t(c)}^{(b)}.\end{aligned} \tag{3.2}$$
#
# For row $i$, the bound is on its own covariates $x_i^{(a)}$ and on its means $\bar x_{i.}^{(w)}$. The
# paper does not state it. But Condition A limits only averages over all the rows, and
# [Exercise 3.1](#Exercises) shows what one row can do.
#
# Without covariates $H=1$, and the error is $\bar e_{i.}-\bar\alpha$. Why does $\bar\alpha$ appear?
# Add a constant to every $\alpha_i$ and take it from the intercept, and no observation changes. The
# constant could equally be taken from every $\beta_j$. So in a crossed model,
# [even a known intercept](05_mse.ipynb#Crossed-against-nested) leaves some of this error.
#
# ## Why it is true
#
# We follow the rows of one simulated table. Its covariates are decomposed, and Step 4 extends the
# result to others.

# %%
g, h = 30, 60
scenario = Scenario(g, h)
data = draw(scenario, 1, rng)
X, y, alpha, noise = data.X[0], data.y[0, :, :, 0], data.alpha[0], data.e[0].mean(axis=(1, 2))
model = paper.fit(X, data.y[0], interaction=False)

# %% [markdown]
# ### Step 1: an EBLUP is a shrunken residual
#
# The closed-form BLUP (1.7) has two terms: the row's mean residual from
# the fixed effects, and the grand mean of those residuals. A fit with an intercept makes the second
# zero. By (2.3), the first is $r_i=\bar y_{i.}-\bar y-x_{i(c)}^{(a)T}\hat\xi_1$, the residual from the
# regression of the row means on the row covariates. So
#
# $$\hat\alpha_i=\hat k_a r_i,\quad k_a=\frac{h\sigma_\alpha^2}{h\sigma_\alpha^2+\sigma_e^2}. \tag{3.3}$$
#
# The estimated variances enter only through the one number $\hat k_a$.

# %%
U = X[:, 0, 0, :2]  # the intercept and the row covariate
hat = U @ np.linalg.solve(U.T @ U, U.T)
r = y.mean(axis=1) - hat @ y.mean(axis=1)
alpha_var, _, error_var = model.variances
k_hat = h * alpha_var / (h * alpha_var + error_var)
checks.equal(model.alpha, k_hat * r, claim="The EBLUP is (3.3)")

# %% [markdown]
# ### Step 2: the residual of a regression
#
# The centred covariates are orthogonal to the intercept, so the hat matrix of that regression is
# the sum of two projections, with entries $1/g$ and $x_{i(c)}^{(a)T}D_1^{-1}x_{s(c)}^{(a)}/g$. That
# is $H^{(a)}/g$. We call $H_{ii}$ the row's *leverage*. It is $g$ times the usual hat value, so it
# stays of order 1.
#
# The errors of the regression are $a_i=\alpha_i+\bar e_{i.}$, and a residual is an error less its
# fitted value:
#
# $$r_i=a_i-\frac1g\sum_s H^{(a)}_{is}a_s. \tag{3.4}$$

# %%
H_a, H_b = theory.leverage(X)
checks.equal(H_a, g * hat, claim="H is g times the hat matrix")

# %% [markdown]
# `theory.leverage` gives the whole of $H$. An interval needs only its diagonal, and `paper.Model.H`
# finds that. If the columns of $Q$ are an orthonormal basis of the intercept and the row covariates,
# with a line for each of the $n$ records, then $H_{ii}=n\sum_lQ_{il}^2$ at any record of row $i$.

# %%
book.source("paper H")

# %%
checks.equal(model.H("alpha")[:, 0, 0], g * np.diag(hat), claim="The leverages, from `paper.py`")

# %% [markdown]
# ### Step 3: collect the terms
#
# Write $\hat\alpha_i=r_i-(1-\hat k_a)r_i$ and subtract $\alpha_i$. With no approximation,
#
# $$\begin{aligned}\hat\alpha_i-\alpha_i={}&\bar e_{i.}-\frac1g\sum_s H^{(a)}_{is}\alpha_s\\
# &-\frac1g\sum_s H^{(a)}_{is}\bar e_{s.}\\ &-(1-\hat k_a)r_i.\end{aligned} \tag{3.5}$$
#
# The first line is Theorem 2, which `theory.linear_eblups` computes, and the rest is its remainder.

# %%
leading, _ = theory.linear_eblups(X, alpha=data.alpha, beta=data.beta, e=data.e)
remainder = -hat @ noise - (1 - k_hat) * r
checks.equal(model.alpha - alpha, leading + remainder, claim="The error is (3.5)")

# %% [markdown]
# ### Step 4: the remainder is small
#
# A hat matrix is its own square, which here reads
#
# $$\frac1g\sum_s H^{(a)}_{is}H^{(a)}_{us}=H^{(a)}_{iu}. \tag{3.6}$$
#
# So the first term of the remainder has variance $H^{(a)}_{ii}\sigma_e^2/(gh)$. In the second, $r_i$
# is $O_p(1)$ and $1-\hat k_a=\hat\sigma_e^2/(h\hat\sigma_\alpha^2+\hat\sigma_e^2)$ is $O_p(1/h)$. The
# remainder is therefore $O_p\{(gh)^{-1/2}+h^{-1}\}$, which is $o_p(h^{-1/2})$ at any relative rate.
#
# We needed only that the estimated variances converge, and that $\sigma_\alpha^2>0$. So ML, REML
# and the true variances all give the same limit.
#
# From here on, *the BLUP* means the predictor with the true variances. Unlike (1.6), it estimates
# the fixed effects.
#
# With [general covariates](02_estimators.ipynb#Theorem-1), the row means also contain
# $\bar x_{i.}^{(w)T}\xi_3$, and the fit removes $\bar x_{i.}^{(w)T}\hat\xi_3$. So (3.4) gains one term:
#
# $$\begin{aligned}r_i&=a_i-\frac1g\sum_s H^{(a)}_{is}a_s-\tilde x_i^T(\hat\xi_3-\xi_3),\\
# \tilde x_i&=\bar x_{i.}^{(w)}-\frac1g\sum_s H^{(a)}_{is}\bar x_{s.}^{(w)}.\end{aligned}$$
#
# The bound in the theorem holds down $\bar x_{i.}^{(w)}$ and $H^{(a)}_{ii}$. By (3.6) and the Cauchy–Schwarz
# inequality, the squared length of the sum in $\tilde x_i$ is at most $H^{(a)}_{ii}\,g^{-1}\sum_s|\bar x_{s.}^{(w)}|^2$,
# which Condition A then bounds. So $\tilde x_i$ is bounded. By
# Theorem 1 the new term is $O_p\{(gh)^{-1/2}\}$, and joins the remainder.

# %%
row_means, tilted = X[..., 1] ** 2, X.copy()  # give the cell covariate some row means
tilted[..., 3] += row_means
refit = paper.fit(tilted, data.y[0] + data.xi[3] * row_means, interaction=False)

a, x_bar = alpha + noise, row_means[:, 0, 0]
residual = a - hat @ a - (x_bar - hat @ x_bar) * (refit.xi[3] - data.xi[3])
kept = h * refit.theta["alpha"] / refit.lambdas[2]
checks.equal(refit.alpha, kept * residual, claim="The residual with general covariates")

# %% [markdown]
# We simulate this general case, with chapter 2's covariates, and average the squares over the rows.
# The diagonal of $H$ averages 2 here. So we expect $\sigma_e^2/h+2\sigma_\alpha^2/g$ for the
# leading term. For the remainder we expect $(\sigma_e^2/h)(1-k_a+2/g)$, plus the mean of
# $\tilde x_i^2\sigma_e^2/(ghD_3)$ for the new term.


# %% tags=["hide-input"]
def replicate(scenario, X, replicates, measure):
    """Fit many tables with the design X, a batch at a time, and gather what `measure` returns."""
    step, found = max(1, 2**19 // X[..., 0].size), []
    for start in range(0, replicates, step):
        data = draw(scenario, min(step, replicates - start), rng, covariates=X)
        found.append(measure(data, fit_many(X, data.y, interaction=False)))
    return [np.concatenate(part) for part in zip(*found, strict=True)]


def split(data, fits):
    """The leading term and the remainder of each row's error."""
    leading, _ = theory.linear_eblups(data.X[0], alpha=data.alpha, beta=data.beta, e=data.e)
    return leading, fits.alpha - data.alpha - leading


sizes, parts = np.array([20, 40, 80, 160]), []
for size in sizes:
    square = Scenario(size, size)
    general, other = np.array(draw(square, 2, rng).X)
    general[..., 3] += (general + other)[..., :3].sum(axis=-1)
    parts.append(replicate(square, general, 100 * effort, split))
squares = np.transpose([np.mean(np.square(part), axis=2) for part in parts])  # table, part, size

# %%
var_a, var_b, var_e = scenario.variances
lead = var_e / sizes + 2 * var_a / sizes
rest = var_e / sizes * (var_e / (var_e + sizes * var_a) + 2 / sizes)  # to a relative 1 / g
rest += var_e / (4 * sizes**2)  # the new term: the row means' variance is about 1, and D_3 about 4
checks.mean(squares[:, 0], lead, claim="Theorem 2, the leading term")
checks.mean(squares[:, 1], rest, slack=rest / sizes, claim="Theorem 2, the remainder")

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(6.4, 3.1))
for ax, k in zip(axes, (0, -1), strict=True):
    leading, remainder = (part[:100, :10].ravel() for part in parts[k])
    ax.plot(leading, leading + remainder, ".", markersize=2, alpha=0.5)
    ax.axline((0, 0), slope=1, color="k", linewidth=0.8)
    reach = 4 * np.sqrt(lead[k]) * np.array([-1, 1])
    ax.set(title=f"$g = h = {sizes[k]}$", xlabel="Leading term", xlim=reach, ylim=reach)
axes[0].set_ylabel(r"$\hat\alpha_i-\alpha_i$")
book.figure(
    fig,
    "03_linear",
    alt="The EBLUP's error closes on its leading term as the table grows.",
    caption="Theorem 2: errors against their leading terms, with the line of equality.",
)

# %% [markdown]
# ## The leverage H
#
# By (3.6), the leading term has the variance
#
# $$\frac{\sigma_e^2}{h}+\frac{\sigma_\alpha^2}{g}H^{(a)}_{ii}. \tag{3.7}$$
#
# This is the paper's mean squared error, which it calls LSW after its authors. `paper.Model.lsw`
# computes it at the estimated variances, and `cl.fit` should give the same EBLUPs and errors.

# %%
row, col = np.indices((g, h)).reshape(2, -1)
frame = pd.DataFrame(X.reshape(-1, 4)[:, 1:], columns=["x_row", "x_col", "x_cell"])
frame = frame.assign(row=row, col=col, y=y.ravel())
fit = cl.fit("y ~ x_row + x_col + x_cell + (1|row) + (1|col)", frame)

by_hand = error_var / h + alpha_var / g * np.diag(H_a)
checks.equal([model.mse("alpha", i, "lsw") for i in range(g)], by_hand, claim="LSW is (3.7)")
library = fit.random_effects("row", "lsw")[["eblup", "mse"]].T
checks.equal(library, [model.alpha, by_hand], tolerance=1e-6, claim="`cl.fit` agrees")

# %% [markdown]
# With one covariate,
# $H^{(a)}_{ii}=1+z_i^2$ for the standardised covariate $z_i$. By chance the true effects have some
# trend along the covariate. The fit takes that trend for a slope, and the mistake is greatest at the
# ends. So equally long rows are not equally well predicted. Nor do longer rows cure this: $h$ is not
# in the second term.
#
# With decomposed covariates and known variances, the error's covariance can be found exactly. Write
# $\Pi=H^{(a)}/g$. The BLUP is $k_a(I-\Pi)a$, and $\operatorname{Var}(a_i)=\sigma_\alpha^2/k_a$, so
# the BLUP has covariance $k_a\sigma_\alpha^2(I-\Pi)$.
#
# A BLUP is uncorrelated with its own error, so their covariances add up to $\sigma_\alpha^2I$.
# Subtract, and use $(1-k_a)\sigma_\alpha^2=k_a\sigma_e^2/h$. The errors have the covariance
#
# $$k_a\Bigl(\frac{\sigma_e^2}{h}I+\frac{\sigma_\alpha^2}{g}H^{(a)}\Bigr). \tag{3.8}$$
#
# The exact answer is the paper's times $k_a$, at every size and for every distribution. The paper's
# is too large because it gives shrinkage no credit. Estimating $k_a$ costs a little more: about
# $(2/g)(1-k_a)\sigma_e^2/h$ for normal terms, as [chapter 5](05_mse.ipynb) shows.


# %% tags=["hide-input"]
def prediction_errors(data, fits):
    """The errors of the row effects, the column effects and the fixed effects."""
    return fits.alpha - data.alpha, fits.beta - data.beta, fits.xi - data.xi


row_errors, col_errors, xi_errors = replicate(scenario, X, 3000 * effort, prediction_errors)

# %%
k_a, k_b = h * var_a / (h * var_a + var_e), g * var_b / (g * var_b + var_e)
slack = 4 * var_e / (g * h) * max(1 - k_a, 1 - k_b)  # twice the cost of estimating k
limit = np.diag(theory.effect_covariance(X, scenario.variances, rows=range(g), cols=range(h)))
exact = np.r_[k_a * limit[:g], k_b * limit[g:]]
checks.mean_square(np.c_[row_errors, col_errors], exact, slack=slack, claim="Each level, by (3.8)")

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(7.2, 3.3))
x_row, x_col = X[:, 0, 0, 1], X[0, :, 0, 2]
panels = [("Row", x_row, row_errors, limit[:g], k_a), ("Column", x_col, col_errors, limit[g:], k_b)]
for ax, (name, x, errors, mse, k) in zip(axes, panels, strict=True):
    z = x / x.std()
    curve, grid = np.polynomial.Polynomial.fit(z, mse, 2), np.linspace(z.min(), z.max())
    ax.plot(grid, curve(grid), "--", color="C1", label="the limit, (3.7)")
    ax.plot(grid, k * curve(grid), color="C0", label="with shrinkage, (3.8)")
    ax.plot(z, np.mean(errors**2, axis=0), "ko", markersize=3, label="simulated")
    ax.set(
        xlabel=f"{name} covariate, standardised", title=f"{name}s: $k$ = {k:.2f}", ylim=(0, None)
    )
axes[0].set_ylabel("Mean squared error")
axes[0].legend(loc="lower center")
book.figure(
    fig,
    "03_leverage",
    alt="Each level's mean squared error lies on a parabola in its covariate, a little below the limit.",
    caption=f"""One point for each level of a {g} × {h} design, from {len(row_errors):,} tables. Without
    the covariate's part of $H$, the points would lie on a level line.""",
)

# %% [markdown]
# ## Corollary 3
#
# > **Corollary 3.** Under Condition A with $\eta<\infty$, take two rows $i\ne i'$ and two columns
# > $j\ne j'$. Suppose that each has the bounded covariate means of Theorem 2, and that their
# > $H^{(a)}_{su}$ and $H^{(b)}_{tv}$ converge, for $s,u\in\{i,i'\}$ and $t,v\in\{j,j'\}$. Take the estimates that Theorem 1 finds.
# >
# > Then the four errors, times $g^{1/2}$, tend to a normal distribution with mean zero. In that limit the rows'
# > errors are independent of the columns'. With each $H$ at its limit, the two blocks of the covariance matrix are
# >
# > $$\begin{aligned}F_{su}&=\eta\sigma_e^2\,\delta_{su}+\sigma_\alpha^2H^{(a)}_{su},\\ G_{tv}&=\sigma_e^2\,\delta_{tv}+\eta\sigma_\beta^2H^{(b)}_{tv},\end{aligned} \tag{3.9}$$
# >
# > where $\delta_{su}$ is 1 if $s=u$, and otherwise 0.
#
# Neither supposition can be dropped. Without the bound, a row's error can have
# [three times this variance](#Exercises). And as covariates may change with the table, $H^{(a)}_{ii}$ could
# swing for ever between two values, and the variance with it.
#
# To prove the corollary, drop the remainders of (3.1), which vanish even when multiplied by $g^{1/2}$, as $g/h$ is
# bounded. Four kinds of term are left.
#
# 1. The row means $\bar e_{i.}$ and $\bar e_{i'.}$ have no record in common. Each has variance
#    $\sigma_e^2/h$, and $g$ times that tends to $\eta\sigma_e^2$.
# 2. The weighted sums of the $\alpha_s$ have covariance $\sigma_\alpha^2H^{(a)}_{ii'}/g$, by (3.6).
# 3. The column means $\bar e_{.j}$ and $\bar e_{.j'}$ each have variance $\sigma_e^2/g$. A row and a
#    column share one record, so their means have covariance $\sigma_e^2/(gh)$, which is negligible.
# 4. The weighted sums of the $\beta_t$ have covariance $\sigma_\beta^2H^{(b)}_{jj'}/h$.
#
# Any linear combination of these is a sum of independent terms of which none dominates, so Lyapunov's
# theorem gives the joint normal limit. If $\eta=\infty$, multiply by $h^{1/2}$ instead.
#
# For a finite table, the paper's Remark 1 replaces $\eta$ by $g/h$ and divides by $g$. That gives
# the bracket of (3.8), which `theory.effect_covariance` returns. We check it for the rows and
# columns with the most extreme covariates.

# %%
rows, cols = np.argsort(-x_row)[[0, -1]], np.argsort(-x_col)[[0, -1]]
errors = np.c_[row_errors[:, rows], col_errors[:, cols]]
limit = theory.effect_covariance(X, scenario.variances, rows=rows, cols=cols)
exact = limit * [k_a, k_a, k_b, k_b]
checks.covariance(errors, exact, slack=slack, claim="Corollary 3, with shrinkage")
assert limit[0, 1] < 0

# %% [markdown]
# These two rows have negatively correlated errors, since a mistaken slope lifts one end as it lowers
# the other. Rows with similar covariates have positively correlated errors, which partly cancel in a
# comparison. By (3.9), the error of $\hat\alpha_i-\hat\alpha_{i'}$ has a variance of about
#
# $$\frac{2\sigma_e^2}{h}+\frac{\sigma_\alpha^2}{g}\bigl(H^{(a)}_{ii}+H^{(a)}_{i'i'}-2H^{(a)}_{ii'}\bigr).$$
#
# That is not the sum of two mean squared errors, so `fit.contrast` uses the whole matrix.
#
# The limit is normal even if nothing in the model is. We draw all three terms from centred
# exponential distributions, in a 100 × 100 table.

# %% tags=["hide-input"]
skewed = dict.fromkeys(["alpha_dist", "beta_dist", "error_dist"], stats.expon())
ones = np.ones((100, 100, 1, 1))
misses = replicate(Scenario(100, 100, **skewed), ones, 200 * effort, prediction_errors)[0]

# %%
mse = (var_e + var_a) / 100 * var_a / (var_a + var_e / 100)  # by (3.8)
points = np.linspace(-2, 2, 9)
below = np.mean(misses[..., None] / np.sqrt(mse) <= points, axis=1)
edgeworth = 0.2 / (6 * np.sqrt(2 * np.pi))  # what a skewness of 2 / sqrt(100) can still do
checks.mean(below, stats.norm.cdf(points), slack=edgeworth, claim="The normal distribution")

# %% [markdown]
# ## Corollary 4
#
# A cell's effect is $\alpha_i+\beta_j$. Its error is the sum of a row's and a column's, and those are
# independent in the limit. So their covariances add.
#
# > **Corollary 4.** Take two cells, and suppose of their rows and columns all that Corollary 3 does:
# > Condition A with $\eta<\infty$, bounded covariate means, and convergent $H$. The cells may share a row or a column.
# > Then the errors of their effects, times $g^{1/2}$, tend to a normal distribution with mean zero. With
# > each $H$ at its limit, cells $(s,t)$ and $(u,v)$ have the covariance
# >
# > $$\begin{aligned}&\sigma_e^2(\eta\,\delta_{su}+\delta_{tv})\\ &+\sigma_\alpha^2H^{(a)}_{su}+\eta\sigma_\beta^2H^{(b)}_{tv}.\end{aligned} \tag{3.10}$$
#
# We test four cells, against `theory.cell_covariance`. Cell 1 has the highest row and column covariates. Cell 2 shares its row. Cell
# 3 has the second highest of both covariates, and cell 4 the lowest.

# %%
rows, cols = np.argsort(-x_row)[[0, 0, 1, -1]], np.argsort(-x_col)[[0, 1, 1, -1]]
errors = row_errors[:, rows] + col_errors[:, cols]
limit = theory.cell_covariance(X, scenario.variances, rows=rows, cols=cols)
F = theory.effect_covariance(X, scenario.variances, rows=rows, cols=cols)[:4, :4]
exact = k_a * F + k_b * (limit - F)
checks.covariance(errors, exact, slack=2 * slack, claim="Corollary 4, with shrinkage")

# %% [markdown]
# ### Why distant cells are dependent
#
# Cells 1 and 3 have no record and no effect in common. Yet the $H$ terms of (3.10) remain, so the
# errors stay correlated however large the table, unless those terms happen to cancel.
#
# The link is the fixed effects. By (2.2) and (2.4), the two $H$ terms of (3.1) add up to minus the
# error of the fitted regression, $\hat\mu_{ij}=x_{ij}^T\hat\xi$:
#
# $$\hat\mu_{ij}-\mu_{ij}\approx\tfrac1g H^{(a)}_{i}\alpha+\tfrac1h H^{(b)}_{j}\beta.$$
#
# This needs $x_{ij}^{(w)}$ to stay bounded too. One regression serves every cell,
# so all cells share its error. And the dependence disappears if we predict the cell's mean, and not
# its effect alone:
#
# $$\begin{aligned}\hat\mu_{ij}+\hat\alpha_i+\hat\beta_j\approx{}&\mu_{ij}+\alpha_i+\beta_j\\ &+\bar e_{i.}+\bar e_{.j}.\end{aligned} \tag{3.11}$$
#
# For cells 1 and 3 this leaves a covariance of order $\sigma_e^2/(gh)$.

# %%
mean_errors = errors + xi_errors @ X[rows, cols, 0].T
x_cell = X[rows, cols, 0, 3] / X[..., 3].std()
leverages = 1 + abs(H_a[rows[0], rows[2]]) + abs(H_b[cols[0], cols[2]]) + abs(x_cell[0] * x_cell[2])
products = mean_errors[:, 0] * mean_errors[:, 2]
checks.mean(products, 0, slack=var_e / (g * h) * leverages, claim="Cell means, by (3.11)")

# %% tags=["hide-input"]
fig, axes = plt.subplots(1, 2, figsize=(6.4, 3.4), sharex=True, sharey=True)
panels = {
    "Cell effects": (errors, limit[::2, ::2]),
    "Cell means": (mean_errors, np.eye(2) * (var_e / g + var_e / h)),
}
circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
for ax, (title, (found, covariance)) in zip(axes, panels.items(), strict=True):
    ax.plot(*found[:1500, ::2].T, ".", markersize=2, alpha=0.5)
    ellipse = np.linalg.cholesky(covariance * stats.chi2.ppf(0.95, 2)) @ [circle.real, circle.imag]
    ax.plot(*ellipse, color="C1")
    correlation = np.corrcoef(found[:, ::2].T)[0, 1]
    ax.set(title=f"{title}: correlation {correlation:z.2f}", xlabel="Error in cell 1", aspect=1)
axes[0].set_ylabel("Error in cell 3")
book.figure(
    fig,
    "03_cells",
    alt="The errors of two cells' effects are correlated; the errors of their means are not.",
    caption="Two cells that share no row or column, with the 95% ellipses of (3.10) and of (3.11).",
)

# %% [markdown]
# In practice, then, use `fit.cell_effects` to ask about effects and `fit.predict` to ask about
# means. Do not add the variance of the fixed part to that of the effects. That would count twice an
# error that cancels.
#
# ## The distribution of an EBLUP
#
# Since $\hat\alpha_i$ is $\alpha_i$ plus a nearly normal error, Remark 1 approximates its
# distribution by a convolution. We have not seen its details, and read it as follows. Let $M$
# be the mean squared error (3.7), and $Z$ a standard normal variable independent of $\alpha_i$.
# Then, in distribution,
#
# $$\hat\alpha_i\;\approx\;\alpha_i+M^{1/2}Z. \tag{3.12}$$
#
# That needs the error to be independent of the effect. In the limit it is: $\alpha_i$ enters (3.1) with
# the weight $H^{(a)}_{ii}/g$ only. But consider the variances. Let $M_1=k_aM$ be the exact mean squared
# error of the BLUP. As a BLUP is uncorrelated with its error,
#
# $$\begin{gathered}\operatorname{Cov}(\hat\alpha_i-\alpha_i,\alpha_i)=-M_1,\\ \operatorname{Var}(\hat\alpha_i)=\sigma_\alpha^2-M_1,\end{gathered} \tag{3.13}$$
#
# whereas (3.12) has the variance $\sigma_\alpha^2+M$. So (3.12) makes the EBLUP more variable than
# the effect, when in truth it is less so. The variance of a sum includes twice the covariance, here
# $-2M_1$, and (3.12) omits it.
#
# The repair is to keep the exact coefficient of $\alpha_i$ in its BLUP. By (3.3) and (3.4) that is
# $c=k_a(1-H^{(a)}_{ii}/g)$, which by (3.8) equals $1-M_1/\sigma_\alpha^2$. The rest of the BLUP is
# made of errors and other rows' effects. It is exactly independent of $\alpha_i$, it is nearly
# normal, and by (3.13) its variance is $c\sigma_\alpha^2-c^2\sigma_\alpha^2=cM_1$. Hence
#
# $$\hat\alpha_i\;\approx\;c\,\alpha_i+(cM_1)^{1/2}Z. \tag{3.14}$$
#
# This is still a convolution, of the *shrunken* effect with a normal, and it becomes (3.12) as $c\to1$.
# `theory.convolution` gives both.
#
# We try a skewed and a two-humped effect, with 50 rows and no covariates, so that all rows are
# alike and can be pooled.


# %% tags=["hide-input"]
def skewed(rng, shape):
    return (rng.gamma(2, size=shape) - 2) / np.sqrt(2)


def two_humped(rng, shape):
    return 0.96 * rng.choice([-1, 1], shape) + 0.28 * rng.standard_normal(shape)


shapes = {"Skewed": skewed, "Two-humped": two_humped}
grid, middles = np.linspace(-8, 10, 145), (np.arange(2000) + 0.5) / 2000
quantiles = {
    name: np.sqrt(var_a) * np.quantile(shape(rng, 10**6), middles) for name, shape in shapes.items()
}
g, cases, found = 50, list(product(shapes, (25, 200))), []
for name, h in cases:
    case, ones = Scenario(g, h, alpha_dist=shapes[name]), np.ones((g, h, 1, 1))
    found.append(replicate(case, ones, 300 * effort, lambda data, fits: (fits.alpha, data.alpha)))
eblups, truths = np.moveaxis(found, 0, 2)  # table, case, row
below = np.mean(eblups[..., None] <= grid, axis=2)  # each table's distribution function
h, effects = np.array([h for _, h in cases]), [quantiles[name] for name, _ in cases]

# %%
k, M = h * var_a / (h * var_a + var_e), var_e / h + var_a / g
M1, slack = k * M, 4 * (1 - k) / g  # the estimate of k has a bias of order (1 - k) / g
c = 1 - M1 / var_a
plain = np.array([theory.convolution(grid, effects[s], M[s]) for s in range(4)])
shrunk = np.array([theory.convolution(grid, c[s] * effects[s], c[s] * M1[s]) for s in range(4)])

excess = np.mean(eblups**2 - truths**2, axis=2)
checks.mean(excess, -M1, slack=slack * var_a, claim="EBLUPs vary less than effects, (3.13)")
checks.mean(below, shrunk[:, 1], slack=slack[:, None], claim="The shrunken convolution, (3.14)")

# %% tags=["hide-input"]
fig, axes = plt.subplots(2, 2, figsize=(7.2, 5.2), sharex=True, sharey="row")
for s, (ax, (name, h)) in enumerate(zip(axes.flat, cases, strict=True)):
    ax.hist(eblups[:, s].ravel(), grid[::2], density=True, color="0.82", label="simulated EBLUPs")
    ax.plot(grid, theory.convolution(grid, effects[s], 0.01)[0], "k:", lw=1.2, label="true effects")
    ax.plot(grid, plain[s, 0], "--", color="C1", label="convolution, (3.12)")
    ax.plot(grid, shrunk[s, 0], color="C0", label="with shrinkage, (3.14)")
    ax.set_title(f"{name}, $h$ = {h}: $c$ = {c[s]:.2f}")
fig.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=4, columnspacing=1)
fig.supxlabel("Row effect or its EBLUP", fontsize=10)
fig.supylabel("Density", fontsize=10)
book.figure(
    fig,
    "03_convolution",
    alt="Histograms of EBLUPs follow the shrunken convolution; the plain one is too wide for short rows.",
    caption="The EBLUPs are a blurred copy of the effects, drawn in towards zero.",
)

# %% [markdown]
# With long rows the paper's convolution is a fair picture. With rows of ordinary length it is too
# wide, and the shrunken one fits.
#
# ## Reading a Q-Q plot
#
# A normal Q-Q plot of the EBLUPs is the usual check on the shape of the effects. Shrinkage does not
# harm it, for by (3.3) it only changes the scale. The noise does. Without covariates, the plot is that
# of $a_i=\alpha_i+\bar e_{i.}$, since $-\bar a$ shifts all the points together. The cumulants of
# independent terms add, and a share $k_a$ of the variance of $a_i$ is signal. So if the errors are normal,
# the skewness and the excess kurtosis are
#
# $$\begin{aligned}\operatorname{skew}(a_i)&=k_a^{3/2}\operatorname{skew}(\alpha_i),\\
# \operatorname{kurt}(a_i)&=k_a^2\operatorname{kurt}(\alpha_i).\end{aligned} \tag{3.15}$$

# %%
g, h = 200, 5
k = h * var_a / (h * var_a + var_e)
means = draw(Scenario(g, h, alpha_dist=skewed), 1000, rng, covariates="none").y.mean(axis=(2, 3))
skewness = stats.kstat(means, 3, axis=1) / (var_a + var_e / h) ** 1.5  # an unbiased estimate
checks.mean(skewness, k**1.5 * np.sqrt(2), claim="The skewness, by (3.15)")

# %% tags=["hide-input"]
fig, axes = plt.subplots(2, 3, figsize=(7.2, 4.9), sharex=True, sharey="row")
scores = stats.norm.ppf((np.arange(g) + 0.5) / g)
for line, (name, shape) in zip(axes, shapes.items(), strict=True):
    data = draw(Scenario(g, 200, alpha_dist=shape), 1, rng, covariates="none")
    for ax, h in zip(line, (5, 25, 200), strict=True):
        means = data.y[0, :, :h].mean(axis=(1, 2))
        ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
        ax.plot(scores, np.sort(stats.zscore(data.alpha[0])), "k:", label="true effects")
        ax.plot(scores, np.sort(stats.zscore(means)), ".", markersize=3, label="EBLUPs")
        ax.set_title(
            f"{name}, $h$ = {h}: $k_a$ = {h * var_a / (h * var_a + var_e):.2f}", fontsize=9
        )
axes[0, 0].legend(loc="upper left")
fig.supxlabel("Normal quantile", fontsize=10)
fig.supylabel("Standardised value", fontsize=10)
book.figure(
    fig,
    "03_qq",
    alt="With five columns the Q-Q plots of non-normal effects look straight; with 200 they show the shape.",
    caption="""Each line of panels shows the same 200 row effects, seen through 5, 25 and 200 columns.
    Once standardised, the EBLUPs are the row means.""",
)

# %% [markdown]
# So work out $\hat k_a$ before reading the plot. If it is near 1, the plot shows the effects. If it
# is below about a half, a straight plot says little: even two distinct groups of rows can look
# normal. A bent plot is better evidence, because normal noise cannot bend it. But skewed errors in
# short rows can, so look at the residuals too.
#
# ## Where it stops holding
#
# - *Short rows or a small variance.* Unless $h$ is large beside $\sigma_e^2/\sigma_\alpha^2$, (3.7)
#   is too large by the factor $1/k_a$.
# - *Few rows.* The second term of (3.1) is then an average of a few effects. It need not be normal,
#   and its variance is poorly estimated. [Chapter 5](05_mse.ipynb) takes up intervals in small
#   tables.
# - *A row with extreme covariates.* (3.7) counts the row covariates only. It leaves out the variance
#   $\sigma_e^2\tilde x_i^TD_3^{-1}\tilde x_i/(gh)$ that comes from the row's mean cell covariates. KH and PR count it.
# - *A chosen row.* The corollaries average over the effects that a row might have had. If its true
#   effect is large, (3.14) shows a bias of $-(1-c)\alpha_i$. The corollaries also concern only a
#   few rows, named in advance. To rank them all, use `fit.ranks`.

# %% [markdown]
# ## Exercises

# %% [markdown]
# **Exercise 3.1.** Corollary 3 is false without its bound. Take $g=h$ even, all three variances 1, and
# one cell covariate, which is far out in the first row:
#
# $$x_{ij}^{(w)}=(-1)^{i+j}+(-1)^j+2\sqrt g\,\delta_{i1}.$$
#
# Show that Condition A holds. What is the limit of $g$ times that row's mean squared error, and what does
# (3.9) say? Compute the BLUP's exact error with `paper.Model.M1`.

# %% tags=["solution"]
book.say(r"""Double centring leaves $(-1)^{i+j}$, so $D_3=1$. The grand mean tends to 0, and the variances of
the row and column means tend to 4 and 1. So Condition A holds, even with the paper's positive definite limits.

There is no row covariate, so $H=1$ and (3.9) gives $F_{11}=2$. But $\tilde x_1\approx2\sqrt g$, and
$\hat\xi_3$ has a variance of about $1/g^2$. So Step 4's new term has the variance $4/g$, and the limit is 6.
A 95% interval from LSW then covers $2\Phi(1.96\sqrt{2/6})-1=0.74$.""")

lines = {}
for g in (20, 100, 400):
    i, j, _ = np.indices((g, g, 1)) + 1
    x = (-1) ** (i + j) + (-1) ** j + 2 * np.sqrt(g) * (i == 1)
    X = np.stack([np.ones_like(x), x], axis=-1)
    model = paper.Model(X, np.zeros_like(x), {"alpha": 1, "beta": 1, "e": 1})  # any y will do
    exact, lsw = model.M1({"alpha": i == 1}), model.mse("alpha", 0, "lsw")
    lines[g] = [g * exact, g * lsw, 2 * stats.norm.cdf(1.96 * np.sqrt(lsw / exact)) - 1]

book.table(
    pd.DataFrame(lines, ["g × exact MSE", "g × LSW", "LSW covers"]).T.rename_axis("g"),
    digits=2,
    caption="The first row's BLUP, with known variances. The coverage is for normal terms.",
)
slack = 40 / g  # the next term is -38 / g: shrinkage, centring, and what the margins say of xi_3
checks.close([g * exact, g * lsw], [6, 2], 0, slack=slack, claim="Exercise 3.1")

# %% [markdown]
# **Exercise 3.2.** Two rows have the same row covariates, and the cell covariates are decomposed. Show
# from (3.8) that the BLUP of $\alpha_i-\alpha_{i'}$ has the mean squared error $2k_a\sigma_e^2/h$, however
# few the rows. `paper.py` has no contrasts: compute this one from `paper.Model.P`.

# %% tags=["solution"]
book.say(r"""The two rows have $H_{ii}=H_{i'i'}=H_{ii'}$, so the $H$ terms cancel: both suffer the same
error in the fixed effects. For the code, let $b$ be the covariance of the contrast with $y$. The BLUP is $b^TPy$.
Its variance is $b^TPb$, and its mean squared error is $2\sigma_\alpha^2-b^TPb$.""")

g, h = 6, 10
i = np.indices((g, h, 1))[0]
X = np.stack([np.ones_like(i), i // 2], axis=-1)  # rows 0 and 1 have the same covariate
model = paper.Model(X, np.zeros(i.shape), {"alpha": var_a, "beta": var_b, "e": var_e})
b = var_a * (i == 0) - var_a * (i == 1)
mse, k_a = 2 * var_a - paper.dot(b, model.P(b)), h * var_a / (h * var_a + var_e)
checks.equal(mse, 2 * k_a * var_e / h, claim="Exercise 3.2")
