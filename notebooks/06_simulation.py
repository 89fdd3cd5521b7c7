# %% [markdown]
# # The simulation study without interaction
#
# The theorems describe a table that grows without limit. Do their 95% intervals hold the true
# effect 95% of the time in a table of 10 rows, or of 100? The paper asks this of 36 scenarios and
# prints 18 of them, in its Tables 3 and 4. Here are all 36, from our own runs.
#
# We call the paper's interval LSW, after its authors. It covers about as often as it should once
# both factors have 50 levels.
#
# In a smaller table it can err either way. It is too long when a row's mean is mostly noise. It is too
# short when the rows are few and their means are precise. The library's default stays closer to
# 95%, though it is a little cautious in the smallest table.
#
# [Chapter 5](05_mse.ipynb) defines the methods, among them KH, of
# [Kackar and Harville (1984)](20_references.ipynb#Kackar-and-Harville-1984), and PR, of
# [Prasad and Rao (1990)](20_references.ipynb#Prasad-and-Rao-1990). [Chapter 8](08_replication.ipynb) sets
# our numbers beside the printed ones.

# %% tags=["parameters"]
seed = 2025
out = "../reports"

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from crossedlib.compendium import book, checks
from crossedlib.compendium.simulation import Scenario, draw, fit_many, paper_table
from crossedlib.plots import METHOD_COLOURS

book.start(out)

# %% [markdown]
# ## The design
#
# A table has $g$ rows and $h$ columns, each 10, 50 or 100, and one record in each cell. The
# covariate $x_{ij} = 4 + t_i + 1.5u_j + 2v_{ij}$ is built from independent standard normal
# variables, and each of its parts has its own slope:
#
# $$
# \begin{aligned}
# y_{ij} = {} & 5(\bar x_{i.} - \bar x) + 7(\bar x_{.j} - \bar x) \\
# & + 3(x_{ij} - \bar x_{i.} - \bar x_{.j} + \bar x) \\
# & + \alpha_i + \beta_j + e_{ij}.
# \end{aligned} \tag{6.1}
# $$
#
# The variances are $\sigma_\alpha^2 = 9$, $\sigma_\beta^2 = 49$ and $\sigma_e^2 = 81$. The row
# effects are normal. The column effects and the errors are each either normal or the mixture
#
# $$
# 0.3\,N(0.5,\ 1) + 0.7\,N(\mu,\ s^2), \tag{6.2}
# $$
#
# where $\mu$ and $s^2$ give it mean zero and the variance above. These four pairs of *shapes*,
# at nine sizes, make the 36 scenarios. In the code, `draw` simulates a `Scenario`'s
# tables and keeps their true effects. The mixture is a narrow spike on a broad base:

# %%
rng = np.random.default_rng(seed)
beta = draw(Scenario(3, 100, beta_dist="mixture"), 1000, rng).beta.ravel()
checks.mean(np.transpose([beta, beta**2]), [0, 49], claim="The mixture's mean and variance")

# %%
fig, ax = plt.subplots(figsize=(7.2, 2.4))
grid = np.linspace(-25, 25, 101)
ax.hist(beta, grid, density=True, color="0.75", label="mixture (6.2), as drawn")
ax.plot(grid, np.exp(-(grid**2) / 98) / np.sqrt(98 * np.pi), "k", label="normal, same variance")
ax.set(xlabel="column effect", ylabel="density")
ax.legend()
book.figure(
    fig, "06_mixture", alt="The mixture has a spike near zero and a wider base than the normal."
)

# %% [markdown]
# Each replicate is fitted by REML, with an intercept, through the code that `cl.fit` runs. The paper
# does not say whether $x$ is drawn anew in each replicate; we draw it anew. We record two things
# for $\alpha_1$, and likewise for $\beta_1$. One is the *coverage*: the share of replicates whose 95% interval
# holds the true effect. The other is the *relative length* of [Jiang, Lahiri and Wan (2002)](20_references.ipynb#Jiang-Lahiri-and-Wan-2002),
#
# $$
# \mathrm{RLen} = \frac{\text{mean of } \sqrt{\widehat{\mathrm{MSE}}}}
#   {\sqrt{\text{mean of } (\hat\alpha_1 - \alpha_1)^2}} - 1. \tag{6.3}
# $$
#
# It is zero if a method's standard error is, on average, the true one. `crossedlib reproduce` runs
# the study before any notebook, and leaves it in [simulation.csv](../reports/tables/simulation.csv).

# %% tags=["hide-input"]
study = pd.read_csv(f"{out}/tables/simulation.csv").query("m == 1")
scenarios = study.drop_duplicates(["beta_dist", "error_dist", "g", "h"])
replicates = int(study.replicates.min())
assert len(scenarios) == 36 and study.coverage.notna().all()
book.say(f"""
Each scenario has {replicates:,} replicates. So a coverage near 0.95 has a standard error of
{np.sqrt(0.95 * 0.05 / replicates):.3f}, and RLen one of about {study.rlen_se.median():.2f}.
Of the {scenarios.replicates.sum():,} fits, {scenarios.not_converged.sum()} failed to converge.
A variance was estimated as exactly zero in {scenarios.query("g == h == 10").singular.mean():.0%}
of the 10 × 10 tables, and in {scenarios.query("g > 10 or h > 10").singular.mean():.2%} of the
others. Every fit counts in what follows.
""")

# %% [markdown]
# ## Tables 3 and 4
#
# The layout and the three methods are the paper's; the numbers are ours. The paper prints a larger RLen
# throughout, and [chapter 8](08_replication.ipynb) asks why. Each table comes as LaTeX, and as a CSV
# that adds the Monte Carlo errors.

# %% tags=["hide-input"]
EFFECTS = {"alpha": "α₁", "beta": "β₁"}
METHODS = {
    "lsw": "LSW",
    "kh": "KH",
    "pr": "PR",
    "naive": "naive",
    "kr": "kr",
    "averaged": "averaged",
}


def show(beta_dist, error_dist, caption, number=None):
    rows = study[(study.beta_dist == beta_dist) & (study.error_dist == error_dist)]
    table = paper_table(rows[rows.method.isin(["lsw", "kh", "pr"])])
    digits = {column: 2 for column in table if "RLen" in column}
    book.table(table, digits=digits, caption=f"Table {number}. {caption}" if number else caption)
    if number:
        table.attrs["caption"] += f" {caption} Each scenario has {replicates:,} replicates."
        book.save(table, f"table{number}")


show("normal", "normal", "All three terms are normal.", number=3)
show("mixture", "normal", "The column effects follow the mixture.", number=4)

# %% [markdown]
# ## The scenarios that the paper does not print
#
# In the other 18 scenarios the errors follow the mixture. The paper leaves them to its supplement,
# which we have not seen.

# %% tags=["hide-input"]
show("normal", "mixture", "The errors follow the mixture.")
show("mixture", "mixture", "The column effects and the errors follow the mixture.")

# %% [markdown]
# ## The pattern
#
# The four pairs of shapes give similar results. Pooling them halves the Monte Carlo error. We add
# three methods: `naive`, which takes the variances as known, and `kr` and `averaged`, which allow
# for their estimation and use a $t$ quantile. `averaged` is the library's default.

# %% tags=["hide-input"]
by_size = study.groupby(["effect", "method", "g", "h"])
pooled, trials = by_size[["coverage", "rlen", "length"]].mean(), 4 * replicates
pooled["rlen_se"] = np.sqrt(by_size.rlen_se.agg(lambda se: (se**2).sum())) / 4
pooled = pooled.reset_index()

fig, axes = plt.subplots(2, 1, figsize=(7.2, 5.6), sharex=True, height_ratios=(2, 1))
band = 2 * np.sqrt(0.95 * 0.05 / trials)
for ax, (effect, symbol) in zip(axes, EFFECTS.items(), strict=True):
    ax.axhspan(0.95 - band, 0.95 + band, color="0.9")
    ax.axhline(0.95, color="0.5", linewidth=0.8)
    for k, (method, label) in enumerate(METHODS.items()):
        rows = pooled[(pooled.effect == effect) & (pooled.method == method)]
        places = np.arange(9) + (k - 2.5) * 0.11
        ax.plot(places, rows.coverage, "s^vXDo"[k], color=METHOD_COLOURS[method], label=label)
    ax.set(ylabel=f"coverage of {symbol}")
    ax.set_xticks(np.arange(8) + 0.5, minor=True)
    ax.tick_params(which="minor", length=0)
    ax.grid(which="minor", axis="x")
ax.set_xticks(range(9), [f"{g}×{h}" for g, h in zip(rows.g, rows.h, strict=True)])
ax.set(xlabel="rows × columns")
fig.legend(*ax.get_legend_handles_labels(), ncols=6, loc="outside upper center")
book.figure(
    fig,
    "06_coverage",
    alt="Coverage by size and method. The methods differ when a factor has ten levels, and meet at 0.95 in large tables.",
    caption="Coverage, pooled over the four pairs of shapes. The band is 0.95 ± 2 standard errors.",
)

# %% [markdown]
# Three things stand out.


# %% tags=["hide-input"]
def coverage(which, low, high):
    """The pooled coverage of these lines, which is claimed to lie from low to high."""
    found = pooled.query(which).coverage
    claimed.extend((share * trials, low, high) for share in found)
    return f"{found.min():.3f}" + f" to {found.max():.3f}" * (len(found) > 1)


claimed, few_columns = [], "method == 'lsw' and h == 10"
book.say(f"""
1. With ten columns, LSW covers α₁ too often
   ({coverage(f"{few_columns} and effect == 'alpha'", 0.98, 1)}) and, if the rows are many, β₁ too
   seldom ({coverage(f"{few_columns} and effect == 'beta' and g > 10", 0.9, 0.94)}). With 50 or
   more levels of both factors it covers {coverage("method == 'lsw' and g > 10 and h > 10", 0.94, 0.97)}.
2. Taking the variances as known is costly in the smallest table, where `naive` covers α₁ only
   {coverage("method == 'naive' and effect == 'alpha' and g == h == 10", 0, 0.8)} of the time. When
   the row variance is estimated as zero, its interval has no width at all.
3. Over all sizes and both effects, `kr` covers {coverage("method == 'kr'", 0.935, 0.98)} and
   `averaged` {coverage("method == 'averaged'", 0.935, 0.97)}, against
   {coverage("method == 'kh'", 0.89, 0.955)} for KH and {coverage("method == 'pr'", 0.91, 0.955)} for PR.
""")
hits, low, high = np.transpose(claimed)
checks.proportion(hits, trials, low, high, claim="The pattern of coverage")

# %% [markdown]
# ## Why LSW errs in both directions
#
# Let $d = \sigma_e^2 / (h\sigma_\alpha^2)$: the noise variance of a row's mean, over the effects' variance.
# Regress the row means on the row covariate, and write $H/g$ for the first row's diagonal entry in the hat
# matrix. By (5.1), LSW takes the mean squared error to be $\sigma_\alpha^2 (d + H/g)$.
#
# With known variances, the exact mean squared error $M_1$ is just as easy to find. The first row's residual has
# variance $\sigma_\alpha^2 (1 + d)(1 - H/g)$, and the BLUP is that residual over $1 + d$. A BLUP is
# uncorrelated with its own error, so $M_1$ is the variance of $\alpha_1$ less that of the BLUP:
#
# $$
# \begin{aligned} M_1 &= \sigma_\alpha^2 \left(1 - \frac{1 - H/g}{1 + d}\right) \\
#   &= \frac{\mathrm{LSW}}{1 + d}. \end{aligned} \tag{6.4}
# $$
#
# So LSW's mean squared error is $1 + d$ times too large. It ignores shrinkage, which vanishes in the
# limit. The library's `naive` is $M_1$, and the identity holds at the estimated variances too.
# Here `fit_many` fits a hundred tables at once.

# %%
data = draw(Scenario(50, 10), 100, rng)
fits = fit_many(data.X, data.y, interaction=False)
row_var, _, error_var = fits.variances.T[..., None]
lsw, M1 = (fits.intervals("alpha", method).mse for method in ("lsw", "naive"))
checks.equal(M1 * (row_var + error_var / 10), lsw * row_var, claim="LSW over M1, (6.4)")

# %% [markdown]
# RLen should therefore be near $\sqrt{1 + d} - 1$. With ten columns, $d = 0.9$ for the rows, and the
# interval should be about a third too long. For the columns $d = 81/(49g)$ is always small.
#
# Estimating the variance from only $g$ rows pushes the other way. It makes the true error larger. It also
# makes the standard error smaller on average, since a square root is concave. Both lower RLen by an amount
# of order $1/g$. We do not derive it; the check below allows $1/g$ either way.

# %% tags=["hide-input"]
lsw = pooled.query("method == 'lsw'")
is_row = lsw.effect == "alpha"
d = np.where(is_row, 81 / (9 * lsw.h), 81 / (49 * lsw.g))
levels = np.where(is_row, lsw.g, lsw.h)
normal_se = np.sqrt(0.5 / trials)  # a floor, since a short run understates its own error
se = np.maximum(lsw.rlen_se / (1 + lsw.rlen), normal_se)
found, expected = np.log1p(lsw.rlen), np.log1p(d) / 2
checks.close(found, expected, se, slack=1 / levels, df=replicates - 1, claim="LSW's log length")

fig, ax = plt.subplots()
grid = np.geomspace(0.014, 1.05, 100)
ax.axhline(0, color="0.8", linewidth=0.8)
ax.plot(grid, np.sqrt(1 + grid) - 1, "k", label=r"$\sqrt{1 + d} - 1$")
for count, shift, face in [(10, 0.96, "white"), (50, 1, "0.75"), (100, 1.04, None)]:
    own = levels == count
    style = {"fmt": "o", "color": METHOD_COLOURS["lsw"], "mfc": face, "ms": 6, "elinewidth": 0.8}
    ax.errorbar(
        d[own] * shift, lsw.rlen[own], 2 * lsw.rlen_se[own], label=f"{count} levels", **style
    )
ax.set(xscale="log", xlabel="d, the noise in a level's mean over the signal", ylabel="RLen of LSW")
ax.set_xticks(ticks := [0.02, 0.05, 0.1, 0.2, 0.5, 1], map(str, ticks))
ax.legend()
book.figure(
    fig,
    "06_length",
    alt="The relative length of LSW rises with d along the theoretical curve, and lies below it for factors with ten levels.",
    caption="RLen ± 2 standard errors for both effects, marked by the number of levels of the effect's own factor.",
)

# %% [markdown]
# Now take $\beta_1$, in a table of many rows and ten columns. Here $d$ is nearly zero, so the fit is an ordinary
# regression of the ten column means. An intercept and a slope leave eight degrees of freedom for their
# variance. LSW takes a normal quantile where it needs a $t$, and so covers too seldom.

# %% tags=["hide-input"]
limit = 2 * stats.t.cdf(stats.norm.ppf(0.975), 8) - 1
found = study.query(
    "method == 'lsw' and effect == 'beta' and beta_dist == 'normal' and g == 100 and h == 10"
)
hits = found.coverage.sum() * replicates
checks.proportion(hits, 2 * replicates, limit, limit + 0.01, claim="Coverage with ten columns")
book.say(f"""
As the rows grow, the coverage for normal effects tends to $P(|t_8| < 1.96) = {limit:.3f}$. With 100
rows we find {found.coverage.mean():.3f}, with a standard error of
{np.sqrt(limit * (1 - limit) / (2 * replicates)):.3f}.
""")

# %% [markdown]
# ## The order of the three methods
#
# The paper finds KH ≤ PR ≤ LSW, in length and in coverage. [Chapter 5](05_mse.ipynb#The-order-of-KH,-PR-and-LSW)
# proves the first inequality for covariates like these. The second is not a law, so we count.

# %% tags=["hide-input"]
case = ["effect", "g", "h", "beta_dist", "error_dist"]
wide = study.pivot(index=case, columns="method", values=["length", "coverage"])
length, covers = wide["length"], wide["coverage"]
ratios = [length.kh / length.pr, length.pr / length.lsw]
checks.at_most(ratios, 1, 0, claim="KH ≤ PR ≤ LSW in mean length")
book.say(f"""
A case is one effect in one scenario. The order holds for the mean length in all {len(wide)} cases, and
for the coverage in {((covers.kh <= covers.pr) & (covers.pr <= covers.lsw)).sum()}.
[With interaction](07_simulation_interaction.ipynb#The-order-of-the-three-methods) it does not always hold.
""")

# %% [markdown]
# ## What each method costs
#
# RLen judges only the standard error, so it misses the width that a $t$ quantile adds. This table gives
# the interval's own mean length, as a multiple of LSW's in the same scenario.

# %% tags=["hide-input"]
lengths = pooled.pivot(index=["effect", "g", "h"], columns="method", values="length")
relative = lengths.div(lengths.lsw, axis=0)
summary = pd.concat(
    {
        "coverage": pooled.groupby("method").coverage.agg(["min", "mean", "max"]),
        "length over LSW's": relative.agg(["min", "mean", "max"]).T,
    },
    axis=1,
)
book.table(
    summary.loc[list(METHODS)].rename(METHODS).rename_axis(None),
    digits={column: 2 for column in summary if column[0] != "coverage"},
    caption="Over the nine sizes and both effects, each pooled over the four pairs of shapes.",
)
