# %% [markdown]
# # Intervals that keep their level
#
# Does a 95% confidence interval for an effect hold the true effect 95% of the time? With the library's
# default method, `averaged`, it nearly does in every design that we tried. The other methods can fall far
# short, above all when a variance is hard to tell from zero. There the default pays for its coverage
# with extra width.
#
# ## What to do
#
# - Use the default, on complete and incomplete tables alike. If `fit.diagnostics` finds unequal noise,
#   take the intervals from [`fit.robust()`](13_robust.ipynb).
# - Read a variance estimated as zero as "too small to measure". Its effects still need their intervals.
# - With [a factor of two levels](#A-factor-of-two-levels), use `contrast`, and not each level's interval.
# - If your design is unlike any on [the map](#The-map),
#   [simulate it](../docs/simulation.md#your-own-scenarios) with `calibration.trials`.
#
# This chapter goes beyond the paper, and builds on [chapter 5](05_mse.ipynb). We derive `averaged` for
# a model with one term. On a table it is an approximation, and our evidence is simulation.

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
from scipy import stats

import crossedlib as cl
from crossedlib.compendium import book, calibration, checks
from crossedlib.compendium.simulation import Scenario, draw, fit_many
from crossedlib.plots import METHOD_COLOURS

book.start(out)

# %% [markdown]
# ## A variance near zero
#
# ### Where `kr` fails
#
# Take a complete table of 50 rows and 10 columns, with two records a cell. The interaction is weak:
# its variance is 4, and the error's is 81. We `draw` many such tables, and fit them with `fit_many`.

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

# %% tags=["hide-input"]
default, collapsed = covered["averaged"], covered["kr"][at_zero]
checks.at_most(collapsed.mean(), 0.8, collapsed.sem(), claim="`kr` covers too seldom at zero")
checks.at_least(default.mean(), 0.93, default.sem(), claim="The default keeps its level")
book.say(f"""
    In {len(covered):,} such tables, `kr`'s 95% interval for an interaction covers
    {covered["kr"].mean():.3f} (standard error {covered["kr"].sem():.3f}). The variance is estimated
    as zero in {at_zero.mean():.0%} of them, and in those it covers {covered["kr"][at_zero].mean():.2f}.
""")

# %% [markdown]
# To see why, keep just one term. We observe $z_k = u_k + \text{noise}$ for $k = 1, \dots, \nu$, all
# normal. The effect $u_k$ has variance $\rho$, and the noise has a known variance $D$. (For an
# interaction, $D$ is $1/m$ in units of $\sigma_e^2$.) The BLUP shrinks $z_k$ to $(1 - b) z_k$, and has
# the mean squared error $M_1$:
#
# $$b = \frac{D}{\rho + D}, \qquad M_1 = D (1 - b). \tag{15.1}$$
#
# We estimate $b$ from $F = \sum_k z_k^2 / (\nu D)$, which is distributed as $\chi^2_\nu / (\nu b)$.
# The estimate is $\hat b = \min(1, 1/F)$, with a variance of about $2 b^2 / \nu$. The EBLUP then differs
# from the BLUP by $(b - \hat b) z_k$, and $z_k$ has variance $D / b$. That adds $2 D b / \nu$ to the mean
# squared error. It is the term of [Kackar and Harville (1984)](20_references.ipynb#Kackar-and-Harville-1984),
# and `kr` adds it twice to $M_1$.
#
# When $F \le 1$, the estimate of $M_1$ is zero, and `kr` is left with $4 D / \nu$. But $F$ has a
# standard deviation of about $\sqrt{2/\nu}$, so the true $b$ may well be that far below 1. Then $M_1$ is
# about $D \sqrt{2/\nu}$. With many levels, that is far more than $4 D / \nu$.
#
# ### Averaging over the variance
#
# The remedy is to average the squared error over the values of $b$ that the data allow. Take the usual
# prior for a scale, flat in $\log(\rho + D)$, but only where $\rho \ge 0$. The posterior of $b$ is then
# that of $\chi^2_\nu / (\nu F)$, cut off at 1. Write $G_\nu$ for the $\chi^2_\nu$ distribution
# function. Multiplying a $\chi^2$ density by its argument adds two degrees of freedom, so
#
# $$\begin{aligned} \operatorname{E} b &= \frac{1}{F} \frac{G_{\nu+2}(\nu F)}{G_\nu(\nu F)}, \\
# \operatorname{E} b^2 &= \frac{1 + 2/\nu}{F^2} \frac{G_{\nu+4}(\nu F)}{G_\nu(\nu F)} . \end{aligned} \tag{15.2}$$


# %%
def moments(F, nu):
    """The posterior means of b and of its square."""
    G0, G2, G4 = (stats.chi2.cdf(nu * F, nu + more) for more in (0, 2, 4))
    return G2 / G0 / F, (1 + 2 / nu) * G4 / G0 / F**2


grid = (np.arange(10_000) + 0.5) / 10_000  # a second way: sum over values of b
density = grid ** (20 / 2 - 1) * np.exp(-20 * 0.9 * grid / 2)
summed = [np.average(grid**power, weights=density) for power in (1, 2)]
checks.equal(moments(0.9, 20), summed, tolerance=1e-6, claim="The posterior moments, (15.2)")

# %% [markdown]
# Given $b$, the effect $u_k$ has mean $(1 - b) z_k$ and variance $D(1 - b)$. So the EBLUP,
# $(1 - \hat b) z_k$, has the posterior mean squared error
#
# $$D (1 - \operatorname{E} b) + z_k^2 \operatorname{E}(b - \hat b)^2 . \tag{15.3}$$
#
# At $F = 1$ and large $\nu$, the mean of $1 - b$ is about $2 / \sqrt{\pi\nu}$. So the first term is of
# order $D/\sqrt{\nu}$, like the true $M_1$.
#
# Through $z_k^2$, (15.3) is larger for a level that lies far out. `averaged` ignores that, and puts
# $D / \hat b$ for every $z_k^2$. If $F \ge 1$, this is the mean of the $z_k^2$. So `averaged` is the posterior
# error of an average level, and not each level's own.
#
# ### From one term to a table
#
# A table has two or three terms $s$. Each has a relative variance $\rho_s = \sigma_s^2 / \sigma_e^2$ and
# a matrix $V_s = Z_s Z_s^T$. Let $P$ be the matrix of (5.4), and $B$ the covariance of the REML
# estimates of the $\rho_s$. We carry (15.3) over in four approximate steps.
#
# **1. Match each term to a one-term problem.** We need its $\hat b$, its $\nu$ and its $F$. With one
# term, $P$ would be $I / (\hat\rho + D)$. So the counterpart of $\hat\rho + D$ is
#
# $$T_s = \operatorname{tr}(P V_s) / \operatorname{tr}(P V_s P V_s).$$
#
# - By (15.1), $\hat b = 1 - \hat\rho_s / T_s$.
# - With one term, $\hat\rho$ has variance $2 T_s^2 / \nu$. So $\nu = 2 T_s^2 / B_{ss}$.
# - With one term, $F \hat b$ is the sum of squares over its fitted expectation. So
#
# $$F \hat b = y^T P V_s P y / \{\hat\sigma_e^2 \operatorname{tr}(P V_s)\}.$$
#
# At a REML estimate $F \hat b$ is 1, or less if the variance is estimated as zero. A tiny $F$ would leave an
# interval no width. So we raise $F \hat b$ to at least $\exp(-4\sqrt{2/\nu})$, four standard errors below 1.
#
# **2. Average $M_1$.** In (15.1) it is linear in $b$, so its average is its value at $\operatorname{E} b$.
# To first order, that is like raising $\rho_s$ by $\delta_s = T_s (1 - \operatorname{E} b / \hat b)$. So we add
# $\delta^T \nabla M_1$ to $M_1$.
#
# **3. Add the cost of estimating the variances.** That is the $\operatorname{tr}(AB)$ of (5.9), which
# takes $2 \hat b^2 / \nu$ for the squared error of $\hat b$. We want $\operatorname{E}(b - \hat b)^2$
# instead. So we scale $B$ by a diagonal matrix $K$, with $K_{ss}^2 = \operatorname{E}(b - \hat b)^2 / (2 \hat b^2 / \nu)$.
# The mean squared error is now
#
# $$\hat\sigma_e^2 \left\{ M_1 + \delta^T \nabla M_1 + \operatorname{tr}(A\, K B K) \right\}. \tag{15.4}$$
#
# **4. Take a $t$ quantile.** The degrees of freedom are Satterthwaite's, (5.17), with $B$ scaled to the
# posterior's spread. They are never fewer than those of the effect's own stratum.

# %%
book.source("posterior", "averaged")

# %% [markdown]
# As a check, here is (15.4) from $n \times n$ matrices, for the rows of a small incomplete table.

# %%
small = np.random.default_rng([seed, 4])
counts = (1 + np.arange(24) % 5 % 2).reshape(6, 4) - np.eye(6, 4, dtype=int)
((formula, data, _),) = calibration.tables(
    Scenario(6, 4, 2, gamma_var=4), 1, small, counts=counts, covariates="none"
)
with warnings.catch_warnings(action="ignore", category=cl.CrossedWarning):
    fit = cl.fit(formula, data)
    variances, library = fit.variance_components["variance"], fit.random_effects("row")["mse"]
rho, sigma2, y = variances.to_numpy()[:3] / variances.iloc[3], variances.iloc[3], data["y"].values

Z = [pd.get_dummies(k).to_numpy(float) for k in (data.row, data.col, 4 * data.row + data.col)]
V = np.eye(len(y)) + sum(r * z @ z.T for r, z in zip(rho, Z, strict=True))
W = np.linalg.inv(V)
P = W - np.outer(W.sum(0), W.sum(0)) / W.sum()
PV = np.array([*(P @ z @ z.T for z in Z), P @ V])  # the last is for log sigma_e^2
traces = np.einsum("sij,tji->st", PV, PV)
B = np.linalg.inv(traces / 2)[:3, :3]

T = traces[:3, 3] / traces.diagonal()[:3]  # step 1
b, nu = 1 - rho / T, 2 * T**2 / B.diagonal()
Fb = np.maximum(PV[:3] @ P @ y @ y / (sigma2 * traces[:3, 3]), np.exp(-4 * np.sqrt(2 / nu)))
Eb, Eb2 = moments(Fb / b, nu)
delta = T * (1 - Eb / b)  # step 2
K = np.diag(np.sqrt((Eb2 - 2 * b * Eb + b**2) / (2 * b**2 / nu)))  # step 3

# A row's error is a weighted sum of each term's effects, and of the records' errors.
weights = [-rho[0] * Z[0].T @ P @ z for z in Z]
weights[0] += np.eye(6)
M1 = rho[0] * weights[0].diagonal()
gradient = np.array([(w**2).sum(axis=1) for w in weights])
slopes = np.array([w @ z.T for w, z in zip(weights, Z, strict=True)])
A = np.einsum("sin,tin->ist", slopes @ P, slopes)
by_hand = sigma2 * (M1 + delta @ gradient + np.linalg.trace(A @ K @ B @ K))
checks.equal(library, by_hand, claim="The library's `averaged` is (15.4)")

# %% [markdown]
# With every variance far from zero, $\delta = 0$ and $K = I$. Then (15.4) lies halfway between the MSEs
# of `naive` and `kr`. Near zero it parts from both, as our 50 × 10 × 2 tables show.
# There $F$ is the interaction's mean square over the error's. These have 441 and 500 degrees of freedom,
# so near zero step 1 gives $1/\nu = 1/441 + 1/500$.

# %% tags=["hide-input"]
cell_means = sample.y.mean(axis=3)
centred = cell_means - cell_means.mean(axis=1, keepdims=True)
centred -= centred.mean(axis=2, keepdims=True)
F = 2 * (centred**2).sum(axis=(1, 2)) / 441 / sample.y.var(axis=3, ddof=1).mean(axis=(1, 2))
nu = 1 / (1 / 441 + 1 / 500)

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
    caption="""Left: the library's estimates in 300 tables, and the one-term formulas as lines. The dotted
    line is the EBLUP's actual root mean squared error. Right: coverage in twelve equal groups of tables.
    Below $F = 1$, REML pools the two mean squares, which makes `averaged` wider than its formula.""",
)

# %% [markdown]
# ### How low the coverage can go
#
# For one term with many levels, we can derive the coverage. The hard case is a variance a few standard
# errors from zero. So put $\rho = c\, D \sqrt{2/\nu}$, which is $c$ standard errors, and let $\nu$ grow.
#
# 1. The statistic $X = (F - 1)\sqrt{\nu/2}$ estimates $c$, and tends to $N(c, 1)$.
# 2. The posterior of $c$ tends to $N(X, 1)$, cut off at zero. Its mean is
#    $\bar c = X + \varphi(X) / \Phi(X)$. So (15.3) is $\bar c\, D \sqrt{2/\nu}$, plus terms of order $1/\nu$.
# 3. The EBLUP is of order $\nu^{-1/2}$, and the effect is larger, of order $\nu^{-1/4}$. So the error
#    is almost the effect itself. It is normal with variance $\rho$, and in the limit independent of $X$.
# 4. The $t$ quantile has at least $\nu$ degrees of freedom, so it tends to 1.96.
#
# The estimated MSE is thus $\bar c / c$ times the true one, and the coverage tends to
#
# $$2 \operatorname{E} \Phi\big(1.96 \sqrt{\bar c / c}\,\big) - 1. \tag{15.5}$$

# %%
c = np.linspace(0.1, 20, 200)
X = c[:, None] + stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
c_bar = X + stats.norm.pdf(X) / stats.norm.cdf(X)
limit = 2 * stats.norm.cdf(1.96 * np.sqrt(c_bar / c[:, None])).mean(axis=1) - 1
least, worst = limit.min(), c[limit.argmin()]

# %% tags=["hide-input"]
rng, shares = np.random.default_rng([seed, 6]), []
hardest = Scenario(200, 20, alpha_var=worst * 81 / 20 * np.sqrt(2 / 200))
for _ in range(8):
    many = draw(hardest, 250, rng, covariates="none")
    # Without a covariate, one table's rows all get the same width.
    found = fit_many(many.X, many.y, interaction=False)
    shares += [*(abs(found.alpha - many.alpha) <= found.intervals("alpha", levels=[0]).half_width)]
shares = np.mean(shares, axis=1)
checks.mean(shares, least, slack=0.003, claim="The least coverage, (15.5)")  # slack: a finite table
book.say(f"""
    On this grid the least coverage is {least:.3f}, at $c = {worst:.1f}$. In 200 × 20 tables with that row
    variance, the library's coverage is {shares.mean():.3f} ± {stats.sem(shares):.3f}. So a dip to about
    {least:.3f} belongs to the method, and more levels do not remove it.

    That figure is for one normal term, and is no guarantee. Point 3 needs normal effects.
    For other shapes, for few levels and for several terms, our evidence is the map below.
""")

# %% [markdown]
# ### Which part is ours
#
# The one-term calculation is standard hierarchical Bayes: see
# [Morris and Lysy (2012)](20_references.ipynb#Morris-and-Lysy-2012), and for $F < 1$,
# [Box and Tiao (1973)](20_references.ipynb#Box-and-Tiao-1973). Far from zero, (15.4) is Kackar and
# Harville's formula. [Kass and Steffey (1989)](20_references.ipynb#Kass-and-Steffey-1989) add such a term to a
# posterior variance, and [JMP](20_references.ipynb#JMP) corrects BLUPs much as `kr` does. The four steps
# to a table are ours, though we have made no thorough search for them elsewhere.
#
# ## The coverage map
#
# ### The designs
#
# Each design has the covariate and the variances of [the paper's study](06_simulation.ipynb#The-design),
# unless its name says otherwise. The name 40×20×2 means 40 rows, 20 columns, two records a cell and an
# interaction. The designs with two to four columns have no covariate.
#
# An incomplete design has one pattern of counts, drawn without regard to the responses. A percentage
# is each cell's chance of being observed. In the uneven designs, the counts are Poisson, and some rows
# and columns are far busier than others. We developed `averaged` on complete normal tables, so the
# incomplete and heavy-tailed designs are the more independent test.
#
# Three *sweeps* look for the worst case. Each takes one variance from zero to several times $D$, the
# noise variance of a level's mean.

# %% tags=["hide-input"]
patterns = np.random.default_rng(10)  # part of the designs, so the same under every seed


def thinned(scenario, share):
    return scenario, scenario.m * (patterns.random((scenario.g, scenario.h)) < share)


def uneven(scenario, mean):
    activity = patterns.lognormal(size=(scenario.g, 1)) * patterns.lognormal(size=scenario.h)
    return scenario, np.minimum(patterns.poisson(mean * activity / activity.mean()), scenario.m)


def tails(df):
    return {f"{term}_dist": stats.t(df) for term in ("alpha", "beta", "gamma", "error")}


designs = {
    "Cells observed": {
        **{f"60×30, {s:.0%}": thinned(Scenario(60, 30), s) for s in (0.1, 0.25, 0.5, 0.75)},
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
FEW, sizes = "Two to four columns", [(30, 2), (30, 3), (30, 4), (10, 2, 2), (10, 3, 2)]
few = {FEW: {"×".join(map(str, s)): (Scenario(s[0], 4, *s[2:]), None, s[1]) for s in sizes}}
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
# All methods see the same tables. Coverage is averaged over a table's levels (at most 30, if it is
# complete), and its standard error comes from the spread between tables. Any method can cover by being
# wide, so we also record the length, and the
# [interval score](20_references.ipynb#Gneiting-and-Raftery-2007)
#
# $$\text{length} + 40\, e. \tag{15.6}$$
#
# Here $e$ is the distance from the true effect to its interval, or zero if it is inside. The factor 40
# is $2 / 0.05$, for a level of 95%. A lower score is better. Extra width helps only if
# the interval would otherwise miss.

# %% tags=["hide-input"]
batched = 60 if quick else 1000  # tables for a complete design
single = 2 if quick else 120  # and for an incomplete one


def measure(rng, scenario, counts, columns=None, times=1):
    size = times * (batched if counts is None else single)
    trials = calibration.trials(scenario, size, rng, counts=counts, columns=columns)
    mean, se = trials.mean().unstack("measure"), trials.sem().unstack("measure")
    measures = ["coverage", "length", "score"]
    table = mean[measures].join(se[measures].add_suffix("_se")).assign(at_zero=mean["at_zero"])
    return table.assign(replicates=len(trials), converged=mean["converged"])


plan = {(f, name): d for f, ds in (designs | swept | few).items() for name, d in ds.items()}
streams = dict(zip(plan, np.random.default_rng([seed, 1]).spawn(len(plan)), strict=True))
results = pd.concat({k: measure(streams[k], *plan[k]) for k in plan}, names=["family", "design"])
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
shown = points[points.get_level_values("family").isin([*designs, FEW])]
families = pd.factorize(shown.get_level_values("family"))
heights = np.arange(len(shown)) + 1.5 * families[0]
shades = np.array(["#E08A4C", "#F8D5BA", "#F4F4F4", "#C4DFF0", "#80B8DC"])
corners = 0.47 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
fig, ax = plt.subplots(figsize=(4.4, 14), layout="none")
fig.subplots_adjust(0.37, 0, 1, 0.96)
values = 100 * coverage.loc[shown].to_numpy().ravel()
places = np.dstack(np.meshgrid(np.arange(len(methods)), heights)).reshape(-1, 2)
colours = shades[np.digitize(values, [90, 93, 97, 99])]
ax.add_collection(PolyCollection(places[:, None] + corners, facecolors=colours, linewidths=0))
for place, value in zip(places, values, strict=True):
    ax.text(
        *place,
        f"{value:.1f}".replace("100.0", "100"),
        ha="center",
        va="center",
        size=9,
        in_layout=False,
    )
for height, (_, name, term) in zip(heights, shown, strict=True):
    label = f"{name if term == 'alpha' else ''}  {symbols[term]}"
    ax.text(-0.6, height, label, ha="right", va="center", size=9)
for k, family in enumerate(families[1]):
    ax.text(-0.48, heights[families[0] == k][0] - 1, family, va="center", size=9, style="italic")
ax.set_xticks(range(len(methods)), methods, rotation=50, ha="left", rotation_mode="anchor")
ax.set(xlim=(-0.5, len(methods) - 0.5), ylim=(heights[-1] + 0.5, -1.6), yticks=[])
ax.tick_params(length=0, labeltop=True, labelbottom=False)
ax.spines[:].set_visible(False)
errors = se.loc[shown, "averaged"].groupby(results["replicates"].unstack().loc[shown, "averaged"])
book.figure(
    fig,
    "10_coverage_map",
    alt="A grid of the coverage of seven methods in each design. The numbers are in coverage_map.csv.",
    caption=f"""Coverage, in %, of rows (α), columns (β) and interactions (γ). Orange is below 93 and blue
    above 97. The default's standard error is at most {100 * errors.max()[batched]:.1f} in a complete design, which has
    {batched:,} tables, and {100 * errors.max()[single]:.1f} in an incomplete one, which has {single}.""",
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
    caption="""The three sweeps. The band runs from 0.93 to 0.97. Apart from zero, the variance is on a
    log scale.""",
)

# %% [markdown]
# ### Reading the map
#
# A *point* is one term of one design, sweeps included.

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
    caption=f"""All {len(points)} points. Length and score are geometric means, relative to
    `averaged`'s.""",
)


def standard_error(points):
    """Of each coverage, with a floor, since a few tables can agree by chance."""
    return np.maximum(points["coverage_se"], 0.5 / points["replicates"])


pairs = [(FEW, "30×2", "beta"), (FEW, "10×2×2", "beta")]  # these get a section of their own
ours = results.xs("averaged", level="method").drop(pairs)

# One point is noisy, so the sharp check is of means over independent designs: each term's, in each
# family of complete designs, and in all the incomplete designs together.
family = ours.index.get_level_values("family").where(ours["replicates"] == batched, "incomplete")
groups = ours.assign(variance=standard_error(ours) ** 2).groupby([family, "effect"])
error, df = (
    np.sqrt(groups["variance"].sum()) / groups.size(),
    groups["replicates"].sum() - groups.size(),
)
checks.at_least(
    groups["coverage"].mean(), 0.93, error, df=df.to_numpy(), claim="The default in each family"
)

# A mean could hide one bad point. So a point passes outright only at 0.92 or more. Any other is made
# again, from ten times the tables, and must then be within Monte Carlo error of 0.93.
sure, doubtful = ours.copy(), ours["coverage"] < 0.92
for point in sure.index[doubtful & (not quick)]:
    again = measure(np.random.default_rng([seed, 7]), *plan[point[:2]], times=10)
    sure.loc[point] = again.loc[point[2], "averaged"]
bound, error = np.where(doubtful, 0.93, 0.92), np.where(doubtful, standard_error(sure), 0)
df = sure["replicates"].to_numpy() - 1
checks.at_least(sure["coverage"], bound, error, df=df, claim="The default across the map")

lowest = ours.loc[ours["coverage"].idxmin()]
failed = results.xs(("alpha", "kr"), level=(2, 3)).eval("(1 - converged) * replicates").sum()
book.say(f"""
    We want the default to cover 0.93 or more, for any term of three levels or more. Of those {len(ours)}
    points, {(ours["coverage"] < 0.93).sum()} are estimated below that. The lowest is
    {lowest["coverage"]:.3f} ± {lowest["coverage_se"]:.3f}, beside the {least:.3f} of (15.5). No table was
    left out, and {failed:.0f} fits failed to converge.
""")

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
""")

# %% [markdown]
# At many points of the sweeps the effects are almost zero, and there the shortest interval scores best.
# So the mean score flatters short intervals, and the worst score shows their risk.
#
# Is the default's coverage bought with width? To see, we sort the points into three kinds.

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
book.say(f"At its longest, `averaged` is {versus['length'].max():.2f} times as long as `kr`.")

# %% [markdown]
# In the first line, the extra width buys coverage. In the second it is wasted: the variance is almost
# zero, and any interval covers the tiny effects. But the data can hardly tell the two cases apart. The
# library warns if you ask for `kr`, `kh` or `pr` on such a table.
#
# ### A factor of two levels
#
# Two levels say almost nothing about their variance, or about their mean, which the intercept absorbs.
# So each level's interval is very long. It can still miss, when the two effects happen to be alike.
# Their difference is far better known, because the mean cancels.

# %% tags=["hide-input"]
rng, differences, first_two = np.random.default_rng([seed, 5]), [], np.tile([1, 1, 0], (30, 1))
for formula, table, effects in calibration.tables(
    Scenario(30, 3), 40 if quick else 400, rng, counts=first_two, covariates="none"
):
    with warnings.catch_warnings(action="ignore", category=cl.CrossedWarning):
        found = cl.fit(formula, table).contrast("col", {0: 1, 1: -1})
    differences.append([found["lower"], effects["col"] @ [1, -1], found["upper"]])
lower, true, upper = np.transpose(differences)
held, each = (lower <= true) & (true <= upper), results.loc[(*pairs[0], "averaged")]
checks.proportion(held.sum(), len(held), 0.93, 1, claim="The contrast of two levels")
book.say(f"""
    In 30×2, where the effects' standard deviation is 7, a column's interval has a mean length of
    {each["length"]:.0f}, and covers {each["coverage"]:.3f} ± {each["coverage_se"]:.3f}. The interval for the
    difference has a median length of {np.median(upper - lower):.0f}, and covers
    {held.mean():.3f} ± {stats.sem(held):.3f}.
""")

# %% [markdown]
# ## Ranks, contrasts and predictions
#
# `ranks` gives each level a best and a worst rank, meant to hold for all levels at once. A level must
# rank below every level that is clearly above it, and above every level that is clearly below. So
# three levels clearly above it make its best rank 4. "Clearly" is judged by Tukey's studentised range, which is
# only approximate here.
#
# So we simulate 20 × 10 tables, complete and half observed. The same fits test `contrast`, on three
# pairs of rows, and `predict`, on all 200 cells.


# %% tags=["hide-input"]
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


layouts = {"complete": np.ones((20, 10), bool), "half": patterns.random((20, 10)) < 0.5}
strong = Scenario(20, 10, alpha_var=900, beta_var=900)
settings = {
    "weak": (Scenario(20, 10, beta_var=4), "fresh"),
    "strong": (strong, "fresh"),
    "strong, no covariate": (strong, "none"),
}
each, rng, judged = 4 if quick else 60, np.random.default_rng([seed, 2]), {}
with warnings.catch_warnings(action="ignore", category=cl.CrossedWarning):
    for name, (scenario, covariates) in settings.items():
        for layout, observed in layouts.items():
            simulated = calibration.tables(scenario, each, rng, covariates=covariates)
            for k, table in enumerate(simulated):
                judged[name, layout, k] = judge(*table, observed, rng)

judged = pd.concat(judged, names=["effects", "table", "replicate", "target"])
by_target = judged.groupby(["target", "effects", "table"], sort=False)
answers = by_target.mean().assign(se=by_target["coverage"].sem()).loc[judged.index.unique("target")]
pooled = judged["coverage"].groupby("target").agg(["mean", "sem", "sum", "size"])
ranked, others = pooled.filter(like="ranks", axis=0), pooled.filter(regex="^(?!ranks)", axis=0)
checks.proportion(ranked["sum"], ranked["size"], 0.95, 1, claim="All rank bounds at once")
checks.at_least(others["mean"], 0.95, others["sem"], claim="Contrasts and predictions")

book.table(
    answers[["coverage", "se", "width"]],
    digits={"width": 1},
    caption=f"""{each} tables of each kind. Strong effects have variance 900; weak ones, 9 for rows and 4
    for columns. For ranks, coverage is the share of tables in which every bound holds, and width is the
    mean number of ranks that a level's bounds allow.""",
)

# %% [markdown]
# The bounds on ranks are cautious. They can fail only if a level is judged clearly above one that is truly higher.
# For one level at a time, `simultaneous=False` gives shorter ranges. A row covariate widens the bounds,
# however strong the effects are. Its slope is estimated from the same 20 effects, and an error in it
# tilts the whole ranking.
#
# ## Where it stops holding
#
# Every table here came from the model that was fitted to it. No choice of `method` allows for unequal
# noise or for slopes that vary by level; [`fit.robust()`](13_robust.ipynb) does. Neither allows for
# [cells that are missing for a reason](10_incomplete_tables.ipynb#Cells-that-are-missing-for-a-reason).
#
# And each coverage here, like the paper's, averages over the draw of the effects. An EBLUP is shrunk
# towards zero, so its interval covers more often for an ordinary level, and less often for one that is
# truly extreme.

# %% tags=["hide-input"]
rows = fits.intervals("alpha")
held, extreme = abs(rows.eblup - sample.alpha) <= rows.half_width, abs(sample.alpha) > 2 * 3
shares = pd.DataFrame(held).where(extreme).mean(axis=1).dropna().astype(float)  # by table
checks.at_most(shares.mean(), 0.85, shares.sem(), claim="Extreme levels are covered less often")
book.say(f"""
    In the 50 × 10 × 2 tables above, the default interval covers {held.mean():.2f} of all row effects,
    but {held[extreme].mean():.2f} of those more than two standard deviations from zero.
""")
