# %% [markdown]
# # Scenarios of your own
#
# This chapter is a workbench. In four steps it reruns the paper's Table 3, adds two methods, tries a new
# design, and writes the table in LaTeX. Copy any of those cells, or change them and run the chapter again.
# [Chapter 6](06_simulation.ipynb) describes the study, and [the manual](../docs/simulation.md) has every option.
#
# Neither new method is a cure for the paper's smallest tables. There a t quantile makes LSW cover too often,
# and a parametric bootstrap covers too seldom.
#
# Two studies of our own follow, on effects that are skewed or have heavy tails. Overall coverage survives
# well. But when the effects are skewed and each level has few records, the misses fall mostly on one side.

# %% tags=["parameters"]
seed = 2025
replicates = 1000
out = "../reports"

# %% tags=["show-input"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from crossedlib.compendium import book, checks
from crossedlib.compendium.simulation import (
    Intervals,
    Scenario,
    draw,
    fit_many,
    paper_scenarios,
    paper_table,
    simulate,
)
from crossedlib.plots import METHOD_COLOURS

book.start(out)

# %% [markdown]
# ## Table 3 again
#
# `paper_scenarios` gives the table's nine designs. `simulate` draws and fits their tables, in a few seconds.
# For a larger study, add `jobs=4` to use four cores, or `scheduler="tcp://…"` to use a Dask cluster. The
# numbers will be the same.

# %% tags=["show-input"]
scenarios = paper_scenarios(table=3)
results = simulate(scenarios, methods=["lsw", "kh", "pr"], replicates=replicates, seed=seed)
book.table(paper_table(results))

# %% [markdown]
# Cvge is the coverage of the 95% interval, and RLen its relative length.
# [Chapter 8](08_replication.ipynb) sets these numbers beside the printed ones.
#
# ## A method of your own
#
# A method is a function. It is given the `Fits` of many tables, an effect such as `"alpha"`, the positions
# of the levels to judge, and the confidence. It returns `Intervals`, whose arrays have a line for each table
# and a column for each level.
#
# Our first method is LSW with a t quantile in place of the normal one. The rows' variance is estimated from
# $g$ rows, less two for the intercept and the row covariate. So we take $g - 2$ degrees of freedom.


# %%
def lsw_t(fits, effect, levels, confidence):
    eblup, mse, _, _ = fits.intervals(effect, "lsw", levels=levels)
    g, h = fits.alpha.shape[1], fits.beta.shape[1]
    df = {"alpha": g - 2, "beta": h - 2}.get(effect, (g - 1) * (h - 1) - 1)
    return Intervals(eblup, mse, df, stats.t.ppf((1 + confidence) / 2, df) * np.sqrt(mse))


# %% [markdown]
# The second is the usual rival, the parametric bootstrap, which the paper does not try. It draws $B$ new
# tables from each fitted model, with effects $\alpha^*$, and refits them by REML. Its estimate of the MSE is
#
# $$\frac{1}{B} \sum_{b=1}^{B} (\hat\alpha_i^{*b} - \alpha_i^{*b})^2.$$
#
# An EBLUP's error does not depend on the fixed effects, so the new tables leave them out. We take only
# $B = 30$, for speed. A t quantile with $B$ degrees of freedom allows for the noise of so short a sum.


# %%
def bootstrap(fits, effect, levels, confidence, B=30):
    n, g, h, m = fits.y.shape
    sd = np.sqrt(fits.variances).T.reshape(-1, n, 1, 1, 1)
    interaction, mse = len(sd) == 4, 0
    for _ in range(B):
        alpha = fits.rng.normal(0, sd[0], (n, g, 1, 1))
        beta = fits.rng.normal(0, sd[1], (n, 1, h, 1))
        gamma = fits.rng.normal(0, sd[2] if interaction else 0, (n, g, h, 1))
        truth = {"alpha": alpha, "beta": beta, "gamma": gamma, "cell": alpha + beta + gamma}
        y = truth["cell"] + fits.rng.normal(0, sd[-1], (n, g, h, m))
        refits = fit_many(fits.X, y, interaction=interaction)
        predicted = refits.intervals(effect, "naive", levels=levels).eblup
        mse += (predicted - truth[effect].reshape(n, -1)[:, levels]) ** 2 / B
    eblup = fits.intervals(effect, levels=levels).eblup
    return Intervals(eblup, mse, B, stats.t.ppf((1 + confidence) / 2, B) * np.sqrt(mse))


# %% [markdown]
# Both now join the study, on the very tables that Table 3 drew. We take its first two designs, which have
# only ten rows. `levels="all"` judges every row and column, and not just the first, which makes the Monte
# Carlo errors smaller.

# %% tags=["show-input"]
scenarios = paper_scenarios(table=3)[:2]
methods = ["lsw", "kh", "pr", lsw_t, bootstrap]
results = simulate(scenarios, methods=methods, levels="all", replicates=replicates, seed=seed)
columns = ["coverage", "coverage_se", "length", "length_se", "at_zero"]
book.table(results.set_index(["g", "h", "effect", "method"])[columns])

# %% [markdown]
# The columns that end in `_se` are Monte Carlo standard errors. `at_zero` is the share of fits that put the
# effect's variance at zero. With the cells as we wrote them:
#
# - **The t quantile overshoots.** LSW already covers about 0.95 or more in these designs.
#   With ten levels, the t quantile makes it 18% longer, and it then covers about 0.98 or more.
# - **The bootstrap falls short.** With ten levels it covers about 0.92, as KH does. For the rows of the
#   10 × 10 table it covers only about 0.84. One fit in seven puts their variance at zero, and its bootstrap
#   tables then have no row effects to miss. With 50 levels it covers 0.95.
#
# This is the plainest bootstrap. We have not tried one that corrects its bias, or that resamples a pivot.
# [Chapter 15](15_intervals.ipynb) shows how our default, `averaged`, deals with a variance near zero.
#
# ## One design
#
# Suppose that 12 readers will each score 30 scans twice, and that some readers are more erratic than
# others. A `Scenario` describes that design. What you do not specify, such as the covariate, is as in the paper.
#
# A distribution gives only the shape, and the term's variance sets the scale. It may be a frozen SciPy
# distribution, such as `stats.t(5)`, or a function whose draws have mean 0 and, on average, variance 1.
# The function is asked for the draws of some number $n$ of tables:
#
# | Given as | Its `shape` |
# |---|---|
# | `alpha_dist` | `(n, g)` |
# | `beta_dist` | `(n, h)` |
# | `gamma_dist` | `(n, g, h)` |
# | `error_dist` | `(n, g, h, m)` |


# %%
def unequal(rng, shape):
    """The first reader's errors have four times the SD of the last reader's."""
    sd = np.linspace(4, 1, shape[1])[:, None, None]
    return rng.standard_normal(shape) * sd / np.sqrt(np.mean(sd**2))


variances = {"alpha_var": 4, "beta_var": 25, "gamma_var": 4, "error_var": 16}
scenarios = [
    Scenario(12, 30, 2, **variances, name="equal noise"),
    Scenario(12, 30, 2, **variances, error_dist=unequal, name="unequal noise"),
]
methods = ["lsw", lsw_t, "averaged"]
results = simulate(scenarios, methods=methods, replicates=replicates, seed=seed)
book.table(paper_table(results))

# %% [markdown]
# The table judges the first reader, who is the most erratic. With equal noise the default covers about 0.95
# throughout. With unequal noise it covers that reader's effect and interaction only about 0.9 of the time,
# since the model gives every reader the same noise. [Chapter 13](13_robust.ipynb) has intervals that do not.
# In this design LSW is too short for a reader's effect, and there the t quantile helps.
#
# ## The table in LaTeX
#
# `paper_table` lays out any results, and its `to_latex` gives the text for a paper that loads booktabs.
# `book.save` writes that text to a file, with a CSV that has each entry's Monte Carlo error.

# %% tags=["show-input"]
table = paper_table(results)
book.save(table, "own_table")
print(table.to_latex(caption="Coverage and relative length in our design.", label="tab:ours"))

# %% [markdown]
# ## Heavy tails and skewness
#
# The rest of the chapter is the book's own. It uses nothing from the four steps, and it checks what it says
# about these very scenarios. To vary them, copy them into [the design above](#One-design).
#
# The paper's theorems do not assume normality, but its study tries just one other shape, and that one is
# nearly symmetric. We try three more, and test the intervals for effects. Heavy tails do more harm to an
# interval for a variance. For that interval, use [`fit.robust()`](13_robust.ipynb#Variances-and-reliabilities).


# %%
def outliers(rng, shape):
    """One value in twenty is five times as large."""
    scale = np.where(rng.random(shape) < 0.05, 5, 1)
    return scale * rng.standard_normal(shape) / np.sqrt(0.95 + 0.05 * 25)


shapes = {
    "normal": "normal",
    "t(5)": stats.t(5),
    "outliers": outliers,
    "exponential": stats.expon(),
}

# %%
fig, axes = plt.subplots(1, 4, figsize=(7.2, 2.1), sharex=True, sharey=True)
rng, quantiles = np.random.default_rng(seed), stats.norm.ppf(np.arange(0.5, 400) / 400)
for ax, (name, shape) in zip(axes, shapes.items(), strict=True):
    alpha = draw(Scenario(400, 3, alpha_var=1, alpha_dist=shape), 1, rng).alpha[0]
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.plot(quantiles, np.sort(alpha), "k.", markersize=3)
    ax.set(title=name, xlabel="normal quantile")
axes[0].set(ylabel="effect")
book.figure(
    fig,
    "09_shapes",
    alt="Normal quantile plots of four shapes: straight, bent at both ends twice, and curved.",
    caption="400 effects of each shape, with variance 1.",
)

# %% [markdown]
# We give each shape to all three terms, in square tables of four sizes.

# %%
sizes, methods = [10, 20, 40, 80], ["lsw", "kh", "averaged"]
scenarios = [
    Scenario(size, size, alpha_dist=shape, beta_dist=shape, error_dist=shape, name=name)
    for name, shape in shapes.items()
    for size in sizes
]
results = simulate(scenarios, replicates=replicates, seed=seed, methods=methods)
book.save(results.dropna(axis=1), "own_scenarios")

# %%
fig, axes = plt.subplots(2, 4, figsize=(7.2, 4.2), sharex=True, sharey=True)
band = 2 * np.sqrt(0.95 * 0.05 / replicates)
for ax, ((effect, name), rows) in zip(
    axes.T.flat, results.groupby(["effect", "name"], sort=False), strict=True
):
    ax.axhspan(0.95 - band, 0.95 + band, color="0.9")
    for method, marker in zip(methods, "s^o", strict=True):
        label = method if method == "averaged" else method.upper()
        own = rows[rows.method == method]
        ax.plot(own.g, own.coverage, marker=marker, color=METHOD_COLOURS[method], label=label)
    ax.set(xscale="log", title=name if effect == "alpha" else "")
    ax.set_xticks(sizes, map(str, sizes))
    ax.minorticks_off()
axes[0, 0].set(ylabel="coverage of α₁")
axes[1, 0].set(ylabel="coverage of β₁")
fig.supxlabel("rows, and columns", fontsize="medium")
fig.legend(*ax.get_legend_handles_labels(), ncols=3, loc="outside upper center")
book.figure(
    fig,
    "09_coverage",
    alt="Coverage against size for four shapes. The curves look alike, and approach 0.95.",
    caption="The band is 0.95 ± 2 standard errors.",
)


# %% tags=["hide-input"]
def counts(lines, by):
    """Hits and trials of each line, and of the lines pooled over shapes, which has more power."""
    each, pooled = (lines.groupby(key).coverage.agg(["sum", "size"]) for key in (lines.index, by))
    return replicates * np.vstack([each, pooled]).T


default, largest = results.query("method == 'averaged'"), results.query("g == 80")
checks.proportion(*counts(default, "g"), 0.93, 0.99, claim="Every shape")
checks.proportion(*counts(largest, ["method", "effect"]), 0.94, 0.965, claim="At 80 × 80")
book.say(f"""
Over all shapes and sizes the default covers {default.coverage.min():.3f} to
{default.coverage.max():.3f}, each with a standard error of about {band / 2:.3f}. At 80 × 80 the three
methods cover {largest.coverage.min():.3f} to {largest.coverage.max():.3f}. Of the fits,
{results.drop_duplicates(["name", "g"]).not_converged.sum()} failed to converge.
""")

# %% [markdown]
# This is [Theorem 2](03_eblups.ipynb) at work. To first order, an EBLUP's error is made of two averages: one
# of the errors in its row, and one of all the row effects. Averages of many terms are nearly normal, whatever
# the shape of the terms.

# %% tags=["hide-input"]
heavy = Scenario(
    12, 30, 2, alpha_var=4, beta_var=25, gamma_var=4, error_var=16, error_dist=stats.t(5)
)
line = simulate(heavy, replicates=replicates, seed=seed, methods=["lsw", "averaged"])
line = line.set_index(["effect", "method"])
# To check closely, judge ten effects of each term in 1,000 more tables.
more = draw(heavy, 1000, np.random.default_rng([seed, 1]))
fits, covered = fit_many(more.X, more.y, interaction=True), {}
for effect, method in line.index:
    levels = np.arange(10) * (31 if effect == "gamma" else 1)
    found = fits.intervals(effect, method, levels=levels)
    truth = getattr(more, effect).reshape(1000, -1)[:, levels]
    covered[method, effect] = (abs(found.eblup - truth) <= found.half_width).mean(axis=1)
covered = pd.DataFrame(covered)
checks.mean(covered["averaged"], 0.95, slack=0.005, claim="The default in this design")
scans = covered["lsw", "beta"]
checks.at_most(scans.mean(), 0.91, scans.sem(), claim="LSW in this design, for a scan")
book.say(f"""
Few records matter more than shape. Give our 12 readers and 30 scans t(5) errors, and the default still
keeps its level. LSW, which needs many records in a cell, should not be used for that design: it covers a scan's
effect {line.coverage["beta", "lsw"]:.0%} of the time, and its interval for an interaction is
{line.length["gamma", "lsw"] / line.length["gamma", "averaged"]:.1f} times as long as the default's.
""")

# %% [markdown]
# ## A question that coverage does not ask
#
# A 95% interval should miss 2.5% of the time on each side. `simulate` does not tell the sides apart,
# so we call its two parts. `draw` makes the tables and keeps the truth, and `fit_many` fits them all at
# once. We count the misses among all the rows of each table.


# %%
def misses(scenario):
    """For each replicate, the shares of row effects above and below their intervals."""
    shares = []
    for _ in range(max(replicates // 100, 1)):
        data = draw(scenario, 50, rng)
        found = fit_many(data.X, data.y, interaction=False).intervals("alpha")
        distance = (data.alpha - found.eblup) / found.half_width
        shares.append(np.mean([distance > 1, distance < -1], axis=-1).T)
    return pd.DataFrame(np.concatenate(shares), columns=["above", "below"])


skewed = {h: misses(Scenario(40, h, alpha_dist=stats.expon())) for h in (5, 10, 20, 40, 80, 160)}

# %%
fig, ax = plt.subplots(figsize=(7.2, 3))
ax.axhline(0.025, color="0.6", linewidth=0.8)
for side, style in [("above", "k^-"), ("below", "kv--")]:
    mean, se = np.array([shares[side].agg(["mean", "sem"]) for shares in skewed.values()]).T
    label = f"effect {side} its interval"
    ax.errorbar(list(skewed), mean, 2 * se, fmt=style, linewidth=1, label=label)
ax.set(xscale="log", ylim=(0, None), xlabel="columns", ylabel="share of row effects")
ax.set_xticks(list(skewed), map(str, skewed))
ax.minorticks_off()
fig.legend(loc="outside upper center", ncols=2)
book.figure(
    fig,
    "09_misses",
    alt="With few columns, far more effects lie above their intervals than below. The two shares draw together as columns are added, and then cross.",
    caption="Misses of the default interval, ± 2 standard errors, for 40 exponential row effects.",
)

# %% tags=["hide-input"]
few, many = skewed[5], skewed[160]
excess = pd.DataFrame({"few": few.above - few.below, "many": many.below - many.above})
checks.at_least(excess.mean(), [0.02, 0], excess.sem(), df=len(few) - 1, claim="Misses on one side")
book.say(f"""
With five columns, {few.above.mean():.1%} of the effects lie above their intervals and
{few.below.mean():.1%} below. With 160 the shares are {many.above.mean():.1%} and {many.below.mean():.1%}.
""")

# %% [markdown]
# With few columns the cause is shrinkage. It pulls the effects in the long tail too far towards zero, and
# those are often the levels that matter.
#
# With many columns, shrinkage fades, and the misses tip the other way. Much of the error now comes from
# the intercept, which absorbs the mean of the 40 row effects. Suppose that none of the 40 comes from the
# long tail. Their mean is then low, which raises every EBLUP. Their variance is small too, which shortens
# every interval. Only more rows can mend that.
#
# So if your EBLUPs' Q-Q plot is curved, try transforming the response. Before you trust a one-sided bound,
# simulate your design with skewed effects.
