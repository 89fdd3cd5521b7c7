# %% [markdown]
# # The simulation study with interaction
#
# With several records in a cell, the model has a third random effect, and the limit needs the number
# of records $m$ to grow as well. The paper tries its intervals in 32 scenarios and prints 16 of them,
# in its Tables 5 and 6. It had to leave out KH and PR, whose $n \times n$ matrices would here have up
# to 75,000 rows. [We need no such matrix](05_mse.ipynb#At-a-size-that-the-paper-found-too-large), so we can make the comparison.
#
# LSW is a little long for the interaction, and KH and PR are not. All three can be too short for a factor
# with ten levels, which needs a $t$ quantile.
#
# These scenarios are kind to LSW. A row's mean is disturbed by interactions and by errors, and LSW counts
# only the interactions. Here the errors add less than a quarter as much variance. With two
# records in a cell, or a weak interaction, the interval
# [can be far too short](17_mse_simulated.ipynb#Where-LSW-fails). Use the default, or
# [simulate your own table](09_own_scenarios.ipynb) first.
#
# [Chapter 6](06_simulation.ipynb) defines the mixture and the relative length, RLen.

# %% tags=["parameters"]
seed = 2025
out = "../reports"

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from crossedlib.compendium import book, checks
from crossedlib.compendium.simulation import Scenario, draw, fit_many, paper_table
from crossedlib.plots import METHOD_COLOURS

book.start(out)

# %% [markdown]
# ## The design
#
# Now $g$ and $h$ are 10 or 50, and $m$ is 10 or 30. The covariate gains a part that varies within
# cells, $x_{ijk} = 4 + t_i + 1.5u_j + 2v_{ij} + 3w_{ijk}$, and that part gains a slope:
#
# $$
# \begin{aligned}
# y_{ijk} = {} & 5(\bar x_{i.} - \bar x) + 7(\bar x_{.j} - \bar x) \\
# & + 3(\bar x_{ij} - \bar x_{i.} - \bar x_{.j} + \bar x) \\
# & + 4(x_{ijk} - \bar x_{ij}) \\
# & + \alpha_i + \beta_j + \gamma_{ij} + e_{ijk}.
# \end{aligned} \tag{7.1}
# $$
#
# The interactions are normal with $\sigma_\gamma^2 = 36$, and the other terms are as before:
# $\sigma_\alpha^2 = 9$, $\sigma_\beta^2 = 49$ and $\sigma_e^2 = 81$, with the column effects and the
# errors each normal or a mixture. Eight sizes and four pairs of shapes make the 32 scenarios. They are
# the lines of [simulation.csv](../reports/tables/simulation.csv) with $m > 1$.

# %% tags=["hide-input"]
study = pd.read_csv(f"{out}/tables/simulation.csv").query("m > 1")
scenarios = study.drop_duplicates(["beta_dist", "error_dist", "g", "h", "m"])
replicates = int(study.replicates.min())
assert len(scenarios) == 32 and study.coverage.notna().all()
book.say(f"""
Each scenario has {replicates:,} replicates. So a coverage near 0.95 has a standard error of
{np.sqrt(0.95 * 0.05 / replicates):.3f}, and RLen one of about {study.rlen_se.median():.2f}.
Of the {scenarios.replicates.sum():,} fits, {scenarios.not_converged.sum()} failed to converge.
A variance was estimated as exactly zero in {scenarios.query("g == h == 10").singular.mean():.1%}
of the 10 × 10 tables, and in {scenarios.query("g > 10 or h > 10").singular.mean():.2%} of the
others. Every fit counts in what follows.
""")

# %% [markdown]
# ## Tables 5 and 6
#
# The layout is the paper's, with lines added for KH and PR. As in the last chapter, the printed RLen is
# larger than ours: see the [replication report](08_replication.ipynb).

# %% tags=["hide-input"]
EFFECTS = {"alpha": "α₁", "beta": "β₁", "gamma": "γ₁₁"}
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


show("normal", "normal", "All four terms are normal.", number=5)
show("mixture", "mixture", "The column effects and the errors follow the mixture.", number=6)

# %% [markdown]
# ## The scenarios that the paper does not print
#
# In the other 16 scenarios just one term follows the mixture. The paper leaves them to its supplement,
# which we have not seen.

# %% tags=["hide-input"]
show("mixture", "normal", "The column effects follow the mixture.")
show("normal", "mixture", "The errors follow the mixture.")

# %% [markdown]
# ## The pattern
#
# Again we pool the four pairs of shapes, and add `naive`, `kr` and the default, `averaged`.

# %% tags=["hide-input"]
by_size = study.groupby(["effect", "method", "g", "h", "m"])
pooled, trials = by_size[["coverage", "rlen", "length"]].mean(), 4 * replicates
pooled["rlen_se"] = np.sqrt(by_size.rlen_se.agg(lambda se: (se**2).sum())) / 4
pooled = pooled.reset_index()

fig, axes = plt.subplots(3, 1, figsize=(7.2, 6.6), sharex=True, height_ratios=(2, 1.1, 1))
band = 2 * np.sqrt(0.95 * 0.05 / trials)
for ax, (effect, symbol) in zip(axes, EFFECTS.items(), strict=True):
    ax.axhspan(0.95 - band, 0.95 + band, color="0.9")
    ax.axhline(0.95, color="0.5", linewidth=0.8)
    for k, (method, label) in enumerate(METHODS.items()):
        rows = pooled[(pooled.effect == effect) & (pooled.method == method)]
        places = np.arange(8) + (k - 2.5) * 0.11
        ax.plot(places, rows.coverage, "s^vXDo"[k], color=METHOD_COLOURS[method], label=label)
    ax.set(ylabel=f"coverage of {symbol}")
    ax.set_xticks(np.arange(7) + 0.5, minor=True)
    ax.tick_params(which="minor", length=0)
    ax.grid(which="minor", axis="x")
ax.set_xticks(range(8), [f"{row.g}×{row.h}×{row.m}" for row in rows.itertuples()])
ax.set(xlabel="rows × columns × records in a cell")
fig.legend(*ax.get_legend_handles_labels(), ncols=6, loc="outside upper center")
book.figure(
    fig,
    "07_coverage",
    alt="Coverage by size and method. LSW is above 0.95 for the interaction, and the methods with a normal quantile fall below it for factors with ten levels.",
    caption="Coverage, pooled over the four pairs of shapes. The band is 0.95 ± 2 standard errors.",
)


# %% tags=["hide-input"]
def coverage(which, low, high):
    """The pooled coverage of these lines, which is claimed to lie from low to high."""
    found = pooled.query(which).coverage
    claimed.extend((share * trials, low, high) for share in found)
    return f"{found.min():.3f} to {found.max():.3f}"


claimed, columns = [], "effect == 'beta' and g == 50 and h == 10"
book.say(f"""
1. For γ₁₁, LSW covers {coverage("effect == 'gamma' and method == 'lsw'", 0.955, 0.985)}. KH and PR,
   which the paper could not try, cover {coverage("effect == 'gamma' and method in ('kh', 'pr')", 0.94, 0.955)}.
   Even `naive` does well ({coverage("effect == 'gamma' and method == 'naive'", 0.935, 0.955)}), since a
   hundred cells or more estimate the interaction's variance closely.
2. For β₁ with 50 rows and ten columns, LSW, KH and PR all fall short
   ({coverage(f"{columns} and method in ('lsw', 'kh', 'pr')", 0.905, 0.935)}). More records in a cell
   cannot help: what is lacking is columns.
3. Over all sizes and all three effects, `kr` covers {coverage("method == 'kr'", 0.935, 0.975)} and
   `averaged` {coverage("method == 'averaged'", 0.935, 0.97)}.
""")
hits, low, high = np.transpose(claimed)
checks.proportion(hits, trials, low, high, claim="The pattern of coverage")

# %% [markdown]
# ## The length of LSW, predicted
#
# The argument of (6.4) carries over. The noise in a row's mean is now
# $\sigma_\gamma^2/h + \sigma_e^2/(hm)$. As before, $d$ is its ratio to $\sigma_\alpha^2$. LSW keeps
# only the first part, $d_0 = \sigma_\gamma^2/(h\sigma_\alpha^2)$, so
#
# $$
# \frac{\mathrm{LSW}}{M_1} = (1 + d)\,\frac{d_0 + H/g}{d + H/g}. \tag{7.2}
# $$
#
# The $1 + d$ lengthens the interval, and the fraction shortens it. For $H$ we put its mean over
# the rows, which is 2 for an intercept and a slope.


# %%
def main_effect(variance, levels, others, m, H=2, vg=36, ve=81):
    d0, d = vg / (others * variance), (vg + ve / m) / (others * variance)
    return (1 + d) * (d0 + H / levels) / (d + H / levels)


# %% [markdown]
# For $\gamma_{11}$, $M_1$ is $\sigma_\gamma^2$ less the variance of the BLUP. The BLUP draws on three strata:
# interaction, rows and columns. Each adds $\sigma_\gamma^4 f/(gh\lambda)$ to its variance, on average over the
# cells. Here $f$ is the stratum's residual degrees of freedom, and $m\lambda$ is its eigenvalue in (1.5).
# The function below returns $\mathrm{LSW}/M_1$ for a cell.


# %%
def interaction(g, h, m, va=9, vb=49, vg=36, ve=81):
    cell = vg + ve / m
    strata = ((g - 1) * (h - 1) - 1) / cell + (g - 2) / (cell + va * h) + (h - 2) / (cell + vb * g)
    return (ve / m + vg / g + vg / h) / (vg - vg**2 * strata / (g * h))


# %% [markdown]
# Both ratios are identities, which hold at estimated variances too. We check them on one table,
# where the library's `naive` is $M_1$.

# %%
data = draw(Scenario(50, 10, 10), 1, np.random.default_rng(seed))
fits, x_row = fit_many(data.X, data.y, interaction=True), data.X[0, :, 0, 0, 1]
(va, vb, vg, ve), H = fits.variances[0], 1 + x_row**2 / np.mean(x_row**2)

lsw, M1 = (fits.intervals("alpha", method).mse for method in ("lsw", "naive"))
checks.equal(lsw / M1, main_effect(va, 50, 10, 10, H, vg, ve), claim="The ratio for a row, (7.2)")
lsw, M1 = (fits.intervals("gamma", method).mse.mean() for method in ("lsw", "naive"))
checks.equal(lsw / M1, interaction(50, 10, 10, va, vb, vg, ve), claim="The ratio for a cell")

# %% [markdown]
# With known variances, RLen would be $\sqrt{\mathrm{LSW}/M_1} - 1$. Estimating them changes it by an amount
# of order $1/g$ for a row, $1/h$ for a column, and $1/(gh)$ for a cell.

# %% tags=["hide-input"]
lsw = pooled.query("method == 'lsw'")
g, h, m, which = lsw.g, lsw.h, lsw.m, [lsw.effect == effect for effect in EFFECTS]
ratio = np.select(which, [main_effect(9, g, h, m), main_effect(49, h, g, m), interaction(g, h, m)])
levels = np.select(which, [g, h, g * h])
normal_se = np.sqrt(0.5 / trials)  # a floor, since a short run understates its own error
se = np.maximum(lsw.rlen_se / (1 + lsw.rlen), normal_se)
found, expected = np.log1p(lsw.rlen), np.log(ratio) / 2
checks.close(found, expected, se, slack=1 / levels, df=replicates - 1, claim="LSW's log length")

fig, axes = plt.subplots(1, 3, figsize=(7.2, 3.1), sharex=True, sharey=True)
for ax, symbol, own in zip(axes, EFFECTS.values(), which, strict=True):
    ax.axline((0, 0), slope=1, color="k", linewidth=1)
    for keep, face, label in [
        (levels == 10, "white", "10 levels"),
        (levels > 10, None, "50 or more"),
    ]:
        rows, predicted = lsw[own & keep], np.sqrt(ratio[own & keep]) - 1
        style = {"fmt": "o", "color": METHOD_COLOURS["lsw"], "mfc": face, "elinewidth": 0.8}
        ax.errorbar(predicted, rows.rlen, 2 * rows.rlen_se, label=label, **style)
    ax.set(title=symbol, xlabel="predicted RLen")
axes[0].set(ylabel="simulated RLen of LSW")
axes[1].legend(loc="upper left")
book.figure(
    fig,
    "07_length",
    alt="Simulated against predicted relative length. Points lie along the diagonal, and below it for factors with ten levels.",
    caption="RLen ± 2 standard errors. The prediction takes the variances as known, and the line is equality.",
)

# %% [markdown]
# ## The order of the three methods
#
# Without interaction, the paper and [chapter 6](06_simulation.ipynb#The-order-of-the-three-methods) find
# KH ≤ PR ≤ LSW. Here the first inequality still holds, as (5.22) says it must. The second does not.
# PR is never below $M_1$, so it must exceed LSW in any table whose estimates put (7.2) below 1. For the
# mean lengths, we take (7.2) at the true variances.

# %% tags=["hide-input"]
case = ["effect", "g", "h", "m", "beta_dist", "error_dist"]
wide = study.pivot(index=case, columns="method", values=["length", "coverage"])
length, covers = wide["length"], wide["coverage"]
checks.at_most(length.kh / length.pr, 1, 0, claim="KH ≤ PR in mean length")
longer = (length.pr / length.lsw).groupby(case[:4]).mean()
below = pd.MultiIndex.from_frame(lsw.loc[ratio < 1, case[:4]])
checks.at_least(longer[below], 1, 0, claim="PR exceeds LSW where (7.2) is below 1")

reversed_at = [f"{EFFECTS[e]} at {g}×{h}×{m}" for e, g, h, m in longer.index[longer > 1]]
book.say(f"""
Of the {len(wide)} cases, each one effect in one scenario, PR ≤ LSW holds for the mean length in
{(length.pr <= length.lsw).sum()}, and for the coverage in {(covers.pr <= covers.lsw).sum()}. Pooled over the
shapes, PR is the longer for {", ".join(reversed_at)}. It is longer by at most {longer.max() - 1:.1%}. In
{len(below)} of those {len(reversed_at)}, (7.2) is below 1. In any other, PR's correction makes up the
difference, as in (5.23).
""")

# %% [markdown]
# ## What each method costs

# %% tags=["hide-input"]
lengths = pooled.pivot(index=["effect", "g", "h", "m"], columns="method", values="length")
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
    caption="Over the eight sizes and three effects, each pooled over the four pairs of shapes.",
)
