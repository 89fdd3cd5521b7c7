# %% [markdown]
# # Misprints and qualifications
#
# This appendix is for a reader with the paper open beside them. It lists what we believe to be
# misprints in its first version (arXiv:2502.04723v1), and the statements that do not hold as they
# are printed. None of them overturns its main results, though the theorems need
# [some bounds on the covariates](#The-theorems-and-corollaries-need-bounds-on-the-covariates). The one that matters most for the paper's
# conclusions is [the relative length of the intervals](#The-relative-lengths), and there the
# correction is in the method's favour.
#
# We have seen neither the supplement nor the authors' code. So where we say what was meant, that is
# an inference, and the evidence stands beside it.

# %% tags=["parameters"]
seed = 2025
out = "../reports"

# %% tags=["hide-input"]
import warnings

import numpy as np
import pandas as pd
from numpy.linalg import inv
from scipy import stats

import crossedlib as cl
from crossedlib.compendium import book, checks, datasets
from crossedlib.compendium.simulation import Scenario, draw

book.start(out)
warnings.showwarning = lambda message, *_: book.say(f"> {book.plain(message)}")
printed = datasets.printed_tables()

# %% [markdown]
# ## Formulas
#
# ### The BLUP (Section 1)
#
# *Printed:* $G^{-1} Z^T V^{-1} (y - \mu)$. *Meant:* $G Z^T V^{-1} (y - \mu)$.
#
# The BLUP is the regression of $u$ on $y$, and their covariance is $G Z^T$. The paper's closed forms
# (4) are right, and [chapter 1](01_models.ipynb#The-BLUPs) derives them.

# %%
data = datasets.machines()
fit = cl.fit("score ~ 1 + (1|Worker) + (1|Machine) + (1|Worker:Machine)", data)
theta = fit.variance_components["variance"].to_numpy()
groups = ["Worker", "Machine", ["Worker", "Machine"], data.index]
Zs = [pd.get_dummies(data.groupby(keys).ngroup()).to_numpy(float) for keys in groups]
Vi = inv(sum(variance * Z @ Z.T for variance, Z in zip(theta, Zs, strict=True)))

sums = Zs[0].T @ Vi @ (data["score"] - data["score"].mean())
checks.equal(theta[0] * sums, fit.random_effects("Worker")["eblup"], claim="The corrected formula")

# %% [markdown]
# ### Conditions A4 and B4
#
# *Printed:* the limit of $\sum_{j=1}^h x_j^{(b)}$ exists. *Meant:* the limit of
# $h^{-1} \sum_{j=1}^h x_j^{(b)}$.
#
# ([Chapter 2](02_estimators.ipynb#Theorem-1) states the conditions.) The condition for rows, in the
# same sentence, has its $g^{-1}$. As printed, the column covariates would have to tend to zero.
#
# ### Theorem 5
#
# *Printed:* equalities. *Meant:* the same with remainders, as in Theorem 1: each is of smaller order
# than the term beside it. Both theorems' special cases, $\eta = 0$ and $\eta = \infty$, need
# remainders too. For $\xi_3$, $\xi_4$, $\sigma_\gamma^2$ and $\sigma_e^2$, the remainders need $m$
# to grow, as Condition B assumes. [Chapter 2](02_estimators.ipynb#Theorem-5) measures them.
#
# ### Corollary 7, normalised by m
#
# *Printed:* $\eta_2^{-2} \sigma_\beta^2 H^{(b)}_{tv}$ in $G_{tv}$. *Meant:*
# $\eta_2^{-1} \sigma_\beta^2 H^{(b)}_{tv}$.
#
# To change the normalisation from $g^{1/2}$ to $m^{1/2}$ is to divide the covariance by
# $\eta_1 = g/m$. That turns the coefficient $\eta$ into $\eta / \eta_1 = m/h = \eta_2^{-1}$, which is
# also what Corollary 8 prints. [Chapter 4](04_eblups_interaction.ipynb#Corollary-7) checks it by simulation.
#
# ### Corollary 8, normalised by g
#
# *Printed:* for $0 < \eta, \eta_1 \le \infty$. *Meant:* for $0 \le \eta, \eta_1 < \infty$, as in
# Corollary 7.
#
# The limiting covariance contains $\eta_1 \sigma_e^2$ and $\eta \sigma_\beta^2 H^{(b)}$, so both
# ratios must be finite, and either may be zero.
#
# ### The level of the intervals (Section 5)
#
# *Printed:* the intervals (10) and (11) have level $100(1 - q/2)\%$, with
# $\mathcal N_q = \Phi^{-1}(1 - q/2)$. *Meant:* $100(1 - q)\%$.
#
# They are two-sided, with $q/2$ in each tail. The $\mathcal N_{bq}$ in the last of them is
# $\mathcal N_q$.
#
# ### The matrix B (Section 5)
#
# *Printed:* $B_{st} = 2 \operatorname{trace}\{V^{-1} Z_s Z_s^T V^{-1} Z_t Z_t^T\}]^{-1}$, with one
# bracket unmatched, so that it reads as the reciprocal of each entry. *Meant:* twice the inverse of
# the whole matrix of traces.
#
# $B$ stands for the covariance of $\hat\theta$. With $\nu$ degrees of freedom within cells, the
# estimate of $\sigma_e^2$ has variance $2\sigma_e^4/\nu$. The matrix inverse gives that. The
# reciprocals do not even form a covariance matrix.

# %%
traces = np.array([[np.sum((Z.T @ Vi @ W) ** 2) for W in Zs] for Z in Zs])
nu = 6 * 3 * (3 - 1)
checks.equal(2 * inv(traces)[-1, -1], 2 * theta[-1] ** 2 / nu, claim="The matrix inverse")
assert np.linalg.eigvalsh(2 / traces).min() < 0

# %% [markdown]
# ## Numbers
#
# ### The relative lengths
#
# *Printed:* RLen is the mean estimated root MSE over the true root MSE, less 1. Its values in Tables
# 3 to 6 are all positive, and the paper concludes that the estimates are generally too large.
# *Probably computed:* the same ratio with the mean *absolute* error in the denominator.
#
# By the paper's own theorems RLen should tend to 0. With the absolute error it tends to
# $\sqrt{\pi/2} - 1$, for normal errors. The printed tables alone are enough to tell the two apart,
# because an interval that is too long must also cover too often.

# %%
largest = printed.query("table == 3 and g == 100 and h == 100")
rlen, coverage = largest["rlen"].mean(), largest["coverage"].mean()
as_defined = 2 * stats.norm.cdf(1.96 * (1 + rlen)) - 1
if_absolute = 2 * stats.norm.cdf(1.96 * (1 + rlen) / np.sqrt(np.pi / 2)) - 1
se = np.sqrt(0.95 * 0.05 / 1000)
checks.close(coverage, if_absolute, 0, slack=se, claim="The printed coverage, on the other reading")

# %% tags=["hide-input"]
book.say(f"""In Table 3 at $g = h = 100$, the six printed values of RLen average {rlen:.2f}, beside
$\\sqrt{{\\pi/2}} - 1 = {np.sqrt(np.pi / 2) - 1:.2f}$. Intervals too long by that much would cover
{as_defined:.3f}; on the other reading they would cover {if_absolute:.3f}. The printed coverages
average {coverage:.3f}. So the intervals are better than the paper says.
[Chapter 8](08_replication.ipynb#The-denominator-of-the-relative-length) tests both readings against all {len(printed)} printed values.""")

# %% [markdown]
# ### Table 4, the rows for β
#
# *Printed:* $\beta_j$ is drawn from a mixture with weights 0.3 and 0.7, and variance 49.
# *Probably run:* the same two components with their weights exchanged.
#
# For large $h$, KH is close to $M_1$. So by (5.5), the ratio of LSW's MSE to KH's is about
# $1 + \sigma_e^2 / (g \sigma_\beta^2)$, whatever the distribution. The printed lengths therefore
# tell us roughly which $\sigma_\beta^2$ was used.

# %%
lengths = printed.query("table <= 4 and effect == 'beta' and g == 10 and h == 100")
lengths = 1 + lengths.pivot(index="table", columns="method", values="rlen")
implied = 81 / 10 / ((lengths["lsw"] / lengths["kh"]) ** 2 - 1)

mu = -0.3 * 0.5 / 0.7
exchanged = 0.7 * 1 + 0.3 * (49 - 0.375 - 0.7 * mu**2) / 0.7 + 0.3 * 0.7 * (0.5 - mu) ** 2
checks.close(implied, [49, exchanged], 0, slack=implied / 10, claim="The variances implied")

# %% tags=["hide-input"]
book.say(f"""At $g = 10$ and $h = 100$, the printed lengths imply $\\sigma_\\beta^2 = {implied[3]:.1f}$
in Table 3, but {implied[4]:.1f} in Table 4. Exchanging the weights gives a variance of
{exchanged:.1f}. Any other slip that gave this variance would look similar.
[Chapter 8](08_replication.ipynb#The-mixture-in-Table-4) simulates both mixtures.""")

# %% [markdown]
# ### Table 5, one entry

# %% tags=["hide-input"]
beta = printed.query("table == 5 and effect == 'beta'").sort_values("rlen")
odd, rest = beta.iloc[-1], beta["rlen"].iloc[:-1]
assert tuple(odd[["g", "h", "m"]]) == (50, 10, 10) and odd["coverage"] < 0.95
book.say(f"""*Printed:* an RLen of {odd["rlen"]} for $\\hat\\beta_1$ at $g = 50$, $h = m = 10$.
*Meant:* we cannot tell, but something like its neighbours.

The other values for $\\hat\\beta_1$ in that table run from {rest.min()} to {rest.max()}, and an
interval so much longer would not have the low coverage, {odd["coverage"]}, that is printed beside
it. [Chapter 8](08_replication.ipynb#One-entry-of-Table-5) has our value.""")

# %% [markdown]
# ### The standard error of a coverage (Section 6.1)

# %% tags=["hide-input"]
errors = np.sqrt(printed["coverage"] * (1 - printed["coverage"]) / 1000)
first, second = errors.groupby(printed["table"] > 4).mean()
assert (round(se, 3), round(first, 3), round(second, 3)) == (0.007, 0.007, 0.006)
book.say(f"""*Printed:* about 0.005 in Tables 3 and 4, and about 0.006 in Tables 5 and 6. *Meant:*
about 0.007 for the first.

The paper's formula gives {se:.4f} at a coverage of 0.95. Over the printed coverages it averages
{first:.4f} in Tables 3 and 4, and {second:.4f} in Tables 5 and 6, so the second figure is fair.""")

# %% [markdown]
# ### Which intervals cover too little (Section 6.1)
#
# *Printed:* for small $g$ and $m$, KH and LSW fall short of 95%. *Probably meant:* for small $g$
# and $h$, KH and PR.
#
# The model of that section has no $m$. And in the smallest tables, LSW is never short. (It does
# fall short for $\beta_1$ in Table 3 when $h = 10$ and $g$ is *large*, as do the other two.)

# %% tags=["hide-input"]
smallest = printed.query("table <= 4 and g == 10 and h == 10")
smallest = smallest.pivot(index=["table", "effect"], columns="method", values="coverage")
assert (smallest["lsw"] >= 0.95).all() and (smallest[["kh", "pr"]].mean() < 0.95).all()
assert (
    printed.query("table == 3 and effect == 'beta' and h == 10 and g > 10")["coverage"] < 0.935
).all()
smallest = (
    smallest[["lsw", "kh", "pr"]].rename({"alpha": "α₁", "beta": "β₁"}).rename_axis(columns=None)
)
book.table(smallest, caption="The printed coverages at $g = h = 10$.")

# %% [markdown]
# ### Table 7
#
# *Printed:* 0.0127 for the slope of `DayGap_column_cent`. *Meant:* 0.127.

# %%
slope = datasets.printed_table7().loc["DayGap_column_cent"]
df = 66 - 5  # the films, less the intercept and their four covariates
p = 2 * stats.t.sf(np.array([1, 10]) * slope["estimate"] / slope["se"], df)
checks.equal(p[1], slope["p"], tolerance=0.1, claim="The printed p, from ten times the slope")

# %% tags=["hide-input"]
book.say(f"""With its standard error of {slope["se"]}, the printed slope would have $p = {p[0]:.2f}$.
Ten times that slope has $p = {p[1]:.3f}$, and the table prints {slope["p"]}. The paper also leaves
unsaid that the covariates are standardised, which
[chapter 11](11_movies.ipynb#Reading-Table-7) infers from the standard errors.""")

# %% [markdown]
# ## Statements that need a qualification
#
# ### Repeats without interaction as a special case (Section 1)
#
# The paper treats repeats without interaction as a special case of the model with interaction. That
# fails for the intervals. Condition B1 excludes $\sigma_\gamma^2 = 0$, and putting that value in
# the paper's (9) leaves a row's MSE as $\sigma_\alpha^2 H_{ii}/g$, with no noise in it at all. The
# noise is then $\sigma_e^2/(hm)$, which is the larger term whenever $g$ is large beside $hm$. The
# right formula is the paper's (8) with $hm$ for $h$, and the library uses it.

# %%
g, h, m = size = (1000, 10, 5)
sample = draw(Scenario(*size, interaction=False), 1, np.random.default_rng(seed), covariates="none")
row, col, _ = np.indices(size).reshape(3, -1)
tall = cl.fit(
    "y ~ 1 + (1|row) + (1|col)", pd.DataFrame({"row": row, "col": col, "y": sample.y.ravel()})
)
va, _, ve = tall.variance_components["variance"]

exact = tall.random_effects("row", "naive")["mse"].mean()
assert exact > 50 * va / g
checks.equal(tall.random_effects("row", "lsw")["mse"], va / g + ve / (h * m), claim="LSW with hm")

# %% tags=["hide-input"]
book.say(f"""In a simulated ${g} \\times {h} \\times {m}$ table, (9) gives {va / g:.3f}, the formula
with $hm$ gives {va / g + ve / (h * m):.2f}, and $M_1$ is {exact:.2f}. For the same reason LSW
[fails when the interaction is merely weak](17_mse_simulated.ipynb#Where-LSW-fails) and $m$ is small.""")

# %% [markdown]
# ### Conditions A4 and B4 exclude the paper's own examples
#
# They ask that the row means of the within-cell covariates, together with the row covariates, have
# a positive definite limiting covariance. Likewise for columns. But the paper's simulations and its
# movie model use decomposed covariates, for which those means are exactly zero. This is harmless:
# [chapter 2's proof](02_estimators.ipynb#What-the-conditions-are-for) needs only finite limits.

# %%
within = draw(Scenario(10, 10), 1, np.random.default_rng(seed)).X[0, :, :, 0, -1]
checks.equal([within.mean(axis=0), within.mean(axis=1)], 0, claim="Decomposed means are zero")

# %% [markdown]
# ### The theorems and corollaries need bounds on the covariates
#
# The paper does not say whether a covariate's values may change as the table grows. Decomposed
# covariates do, so we allow it. Our proofs then assume three things that the paper does not state.
#
# | Result | What we add |
# |---|---|
# | Theorems 1 and 5, for the intercept | Every covariate's grand mean converges. The paper asks this only of the row and column covariates |
# | Theorems 2 and 6, and Corollaries 3, 4, 7 and 8 | Every covariate's mean stays bounded in each row, column or cell concerned |
# | Corollaries 3, 4, 7 and 8 | The $H^{(a)}_{su}$ and $H^{(b)}_{tv}$ of those rows and columns converge |
#
# The second is more than a convenience. Take $g = h$, unit variances, and one covariate, a cell covariate with
# $D_3 = 1$. Add $2\sqrt g$ to it throughout one row. Condition A still holds, but $g$ times that row's mean squared error tends
# to 6, where Corollary 3 has 2. [Exercise 3.1](03_eblups.ipynb#Exercises) works this out, and
# [Exercise 4.2](04_eblups_interaction.ipynb#Exercises) does the like for a cell. Both use covariates that
# change with the table, so they do not contradict the paper if it means to exclude those.
#
# ### Which estimates (Theorems 2 and 6)
#
# Theorems 1 and 5 say that the ML and REML equations have a root with the stated errors. Neither
# says that it is the only root, or the highest maximum. So the later results are about the EBLUPs at
# that root. With decomposed covariates, REML [has no other](02_estimators.ipynb#Step-3:-the-variances).
#
# ### The convolution (Remarks 1 and 2)
#
# An EBLUP is said to be distributed about as the true effect plus independent normal noise. That is
# right in the limit. But it makes the EBLUPs *more* variable than the effects, and a BLUP is always
# less so. [Chapter 3](03_eblups.ipynb#The-distribution-of-an-EBLUP) gives the right variance.
#
# ### Dependence between distant cells (Corollary 8)
#
# Cells that share no row or column are said to be asymptotically dependent. That fails when $m$
# grows more slowly than both $g$ and $h$, which is the case that the paper expects in practice.
# Each cell's error is then just its own $\bar e_{ij}$, beside which the covariance (4.8) is
# negligible. See [chapter 4](04_eblups_interaction.ipynb#Corollary-8).
#
# ### KH and PR do simplify (Sections 5 and 6)
#
# The paper finds no simple form for KH, PR or $(X^T V^{-1} X)^{-1}$, and leaves the first two out of its
# study with interaction. Its own formula for $V^{-1}$ reduces all three to arithmetic on five small matrices.
# [Chapter 5](05_mse.ipynb#Closed-forms) does this, and computes them for the table of 13,500 records
# that the paper gives as too large.
#
# ### BLUPs and EBLUPs have the same limit (Section 8)
#
# This is true of the BLUP of Section 5, which has known variances and estimated fixed effects. It is
# not true of the BLUP of Section 1, which has the mean known too. Estimating the variances is free in
# the limit, but estimating the mean adds a term of order $1/g$ to a row's MSE. That is
# [the term which lme4's conditional variance leaves out](05_mse.ipynb), equation (5.7).
# Part of the paper's term in $1/g$ [remains even with a known mean](05_mse.ipynb#Crossed-against-nested).
#
# ## Slips of notation
#
# | Where | Printed | Meant |
# |---|---|---|
# | After equation (1) | $e_{ijk}$ | $e_{ij}$ |
# | Table 1, last line | $\bar x^{(w)}$ in the model without interaction | $\bar x^{*(w)}$ |
# | Section 2, in $\dot\omega^*$ | $\dot\xi_2$, $\dot\xi_3$ | $\dot\xi_2^*$, $\dot\xi_3^*$ |
# | Condition B2 | $g/m$ and $h/m$ as $g, h \to \infty$ | as $g, m \to \infty$ and $h, m \to \infty$ |
# | After Condition B, in $\hat D_4$ | a sum over $i, j, m$ | over $i, j, k$ |
# | Corollary 8 | as $g, h \to \infty$ | as $g, h, m \to \infty$ |
# | Section 5, in $P(\theta)$ | $X$, defined in Section 1 as the covariates | the design matrix, with its intercept |
