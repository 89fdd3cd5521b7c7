# %% [markdown]
# # The methods in simulation
#
# In a simulation we know the effects, so we can measure the true mean squared error (MSE) and test the
# methods of [chapter 5](05_mse.ipynb). In a large table with many records in a cell, all but lme4's
# agree. In a small one they do not. With few repeats, the paper's LSW can fail badly.
#
# We use the paper's variances, REML, and one draw of the covariates for each size. The effects are
# normal, except where we say otherwise.
# Chapters [6](06_simulation.ipynb) and [7](07_simulation_interaction.ipynb) have the paper's own study,
# with effects that are not normal.

# %% tags=["parameters"]
quick = False
seed = 2025
out = "../reports"

# %% tags=["hide-input"]
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import crossedlib as cl
from crossedlib.compendium import book, checks, datasets
from crossedlib.compendium.simulation import Scenario, draw, fit_many
from crossedlib.plots import METHOD_COLOURS

book.start(out)
rng = np.random.default_rng([seed, 17])

# %% [markdown]
# ## Against the simulated truth
#
# By (5.8), the true MSE is the BLUP's error $M_1$ plus the cost $M_2$ of estimating the variances.
# We test that theory first. With decomposed covariates, its terms have simple forms once they are
# averaged over an effect's levels.
#
# Take the five strata of [chapter 1](01_models.ipynb). Stratum $k$ has dimension $d_k$ and variance
# $\lambda_k = \sum_s L_{ks} \theta_s$. Here each has one fixed effect, which leaves
# $\nu_k = d_k - 1$ degrees of freedom.


# %%
def strata(g, h, m):
    """The dimensions d and the matrix L. With no repeats there is no interaction's column."""
    d = np.array([g * h * (m - 1), (g - 1) * (h - 1), g - 1, h - 1, 1])
    L = np.array(
        [
            [0, 0, 0, 1],  # within cells
            [0, 0, m, 1],  # cells
            [h * m, 0, m, 1],  # rows
            [0, g * m, m, 1],  # columns
            [h * m, g * m, m, 1],  # the grand mean
        ]
    )
    return d, L if m > 1 else np.delete(L, 2, axis=1)


# %% [markdown]
# Let the effect have variance $\sigma^2$, and let $w_k$ be the share of $\lambda_k$ that comes from it.
# The BLUP takes that share of stratum $k$'s residual. $M_1$ is $\sigma^2$ less the BLUP's variance, and
# $A$ of (5.9) is the variance of the BLUP's gradient in $\theta$:
#
# $$\begin{aligned} M_1 &= \sigma^2 - \textstyle\sum_k \nu_k \lambda_k w_k^2 / n, \\
# A &= \textstyle\sum_k \nu_k \lambda_k \nabla w_k \nabla w_k^T / n. \end{aligned}$$
#
# With $d_k$ for $\nu_k$, the first line is `conditional`, which takes the fixed effects as known.
# With $\nu_k$ for $d_k$, (5.15) gives REML's $B$.


# %%
def theory(scenario, effect):
    """The shares w, the gradient of M1, and the mean squared errors."""
    theta, n = scenario.variances, scenario.g * scenario.h * scenario.m
    d, L = strata(scenario.g, scenario.h, scenario.m)
    nu, lam = np.maximum(d - 1, 0), L @ theta

    # 1 for each variance that is part of the effect. A cell's effect has all but the last.
    terms = ["alpha", "beta", "gamma"][: len(theta) - 1]
    own = np.array([effect in (term, "cell") for term in terms] + [False])
    w = L @ (own * theta) / lam
    w_gradient = (L * own - w[:, None] * L) / lam[:, None]

    M1 = own @ theta - np.sum(nu * lam * w**2) / n
    conditional = own @ theta - np.sum(d * lam * w**2) / n
    M1_gradient = own - (2 * (nu * lam * w) @ w_gradient + (nu * w**2) @ L) / n
    A = (w_gradient.T * nu * lam) @ w_gradient / n
    B = np.linalg.inv((L.T * nu / lam**2) @ L / 2)
    return w, M1_gradient, {"conditional": conditional, "M1": M1, "M2": np.trace(A @ B)}


# %% [markdown]
# LSW depends on a level only through its leverage $H_{ii}$. An intercept and one covariate make the
# leverages average 2.


# %%
def average_lsw(scenario, effect):
    g, h, m = scenario.g, scenario.h, scenario.m
    alpha, beta, noise = scenario.variances[:3]  # the noise is the interaction's, if there is one
    of_rows, of_columns = 2 * alpha / g, 2 * beta / h
    of_repeats, of_margins = scenario.variances[-1] / m, noise / g + noise / h
    return {
        "alpha": noise / h + of_rows,
        "beta": noise / g + of_columns,
        "gamma": of_repeats + of_margins,
        "cell": of_rows + of_columns + (of_repeats if m > 1 else of_margins),
    }[effect]


# %% [markdown]
# In each table we compute the BLUP for the true variances as well as the EBLUP. Their squared errors
# share most of their noise, so the difference measures $M_2$ sharply. We compare it with
# $\operatorname{tr}(AB)$, the approximation (5.9). The approximation lets variances go negative, so
# it overshoots in the smallest tables. We show those without checking them.


# %% tags=["hide-input"]
def against_blup(scenario, effects, tables=2000):
    """For each effect: each table's squared errors of BLUP and EBLUP, the theory, and the fits."""
    data = draw(scenario, tables, rng, covariates="fixed")
    fits = fit_many(data.X[0], data.y, interaction=scenario.interaction)
    cells = data.y.mean(axis=3) - np.tensordot(fits.xi, data.X[0].mean(axis=2), (1, 2))
    rows, cols = cells.mean(axis=2, keepdims=True), cells.mean(axis=1, keepdims=True)
    for effect in effects:
        w, slope, exact = theory(scenario, effect)
        exact["linear"] = (fits.variances - scenario.variances) @ slope
        blup = w[1] * (cells - rows - cols) + w[2] * rows + w[3] * cols
        blup = {"alpha": blup[:, :, 0], "beta": blup[:, 0], "gamma": blup}[effect]
        errors = np.array([blup, getattr(fits, effect)]) - getattr(data, effect)
        squares = np.mean(errors.reshape(2, tables, -1) ** 2, axis=2)
        yield (scenario.m > 1, effect, scenario.g), (squares, exact, fits)


found = {}
for k in (10, 20, 40):
    found |= against_blup(Scenario(k, k), ["alpha", "beta"])
for k in (6, 12):
    found |= against_blup(Scenario(k, k, k), ["alpha", "beta", "gamma"])
blup, eblup = np.stack([squares for squares, *_ in found.values()], axis=-1)
M1, M2 = (np.array([exact[name] for _, exact, _ in found.values()]) for name in ("M1", "M2"))
g = np.array([size for *_, size in found])

clear = [(effect == "alpha" and size > 10) for _, effect, size in found]
kept = [fits for (*_, fits), keep in zip(found.values(), clear, strict=True) if keep]
naive, kr = (
    np.transpose([fits.intervals("alpha", method).mse.mean(axis=1) for fits in kept])
    for method in ("naive", "kr")
)
linear = np.transpose([exact["linear"] for _, exact, _ in found.values()])[:, clear]

# %%
slack, large = M2 * 4 / g, g > 10  # tr(AB) leaves out a share of order 1 / g
checks.mean(blup, M1, claim="The BLUP's MSE is M1")
excess = (eblup - blup)[:, large]
checks.mean(excess, M2[large], slack=slack[large], claim="The EBLUP's is larger by tr(AB), (5.9)")

# %% tags=["hide-input"]
lines = {"M1": M1, "tr(AB)": M2, "simulated M2": np.mean(eblup - blup, axis=0)}
truth = pd.DataFrame(lines | {"its s.e.": stats.sem(eblup - blup)}, pd.Index(list(found)))
truth = truth.rename_axis(["repeats", "effect", "g = h"]).query("effect != 'beta'").sort_index()
book.table(
    truth.rename({"alpha": "α", "gamma": "γ", False: "m = 1", True: "m = g"}),
    digits={"M1": 2},
    caption=f"The two parts of the true MSE, and the second in {len(blup):,} tables of each size.",
)

# %% [markdown]
# The same tables confirm (5.13): `naive` falls short of $M_1$ by $M_2$. So `kr`, which adds $M_2$
# twice, is about right. We check the larger tables' row effects.
#
# The bias is small beside the noise in $M_1(\hat\theta)$. Most of that noise is the linear term
# $\nabla M_1^T(\hat\theta - \theta)$, whose mean is nearly zero. We subtract it, to see the bias.

# %%
naive_bias, kr_bias = naive - linear - M1[clear], kr - linear - (M1 + M2)[clear]
checks.mean(naive_bias, -M2[clear], slack=slack[clear], claim="`naive` is too small, (5.13)")
twice = 2 * slack[clear]  # `kr` counts tr(AB) twice
checks.mean(kr_bias, 0, slack=twice, claim="`kr` is nearly unbiased")

# %% [markdown]
# ## The methods side by side
#
# A method is right on average if the upper panels below are at 1, and its interval is right if the
# lower panels are at 0.95. The dotted lines are what the closed forms predict for LSW and for the
# conditional variance. Results are averaged over all rows, all columns, or the interactions on the diagonal.

# %% tags=["hide-input"]
METHODS = ["conditional", "naive", "kh", "pr", "kr", "averaged", "lsw"]
SYMBOLS = {
    "alpha": r"Rows, $\alpha$",
    "beta": r"Columns, $\beta$",
    "gamma": r"Interactions, $\gamma$",
}
runs = 1000 if quick else 2000


def experiment(scenario, effects):
    """Each replicate's squared error, estimated MSEs and coverage; and the theory beside them."""
    g, h = scenario.g, scenario.h
    X = draw(scenario, 1, rng).X[0]
    levels = {"alpha": np.arange(g), "beta": np.arange(h), "gamma": np.arange(min(g, h)) * (h + 1)}
    batches = {effect: [] for effect in effects}
    for _ in range(runs // 200):
        data = draw(scenario, 200, rng, covariates=X)
        fits = fit_many(X, data.y, interaction=scenario.interaction)
        for effect in effects:
            error = (getattr(fits, effect) - getattr(data, effect)).reshape(200, -1)
            error = error[:, levels[effect]]
            batch = {("error", "square"): error**2}
            for method in METHODS:
                interval = fits.intervals(effect, method, levels=levels[effect])
                batch["mse", method] = interval.mse
                batch["covered", method] = np.abs(error) <= interval.half_width
                batch["length", method] = 2 * interval.half_width
            batches[effect].append(pd.DataFrame({k: v.mean(axis=1) for k, v in batch.items()}))
    results = {effect: pd.concat(batches[effect], ignore_index=True) for effect in effects}
    for effect, frame in results.items():
        for name, value in theory(scenario, effect)[2].items():
            frame["theory", name] = value
        frame["theory", "lsw"] = average_lsw(scenario, effect)
    return results


def study(scenarios, effects):
    """One line for each effect, size and replicate."""
    results = {size: experiment(scenario, effects) for size, scenario in scenarios.items()}
    frames = {(effect, size): results[size][effect] for effect in effects for size in scenarios}
    return pd.concat(frames, names=["effect", "size", "replicate"]).sort_index()


def coverage(results, method):
    """A method's coverage for each effect and size, and its standard error."""
    covered = results["covered", method].groupby(["effect", "size"])
    return covered.mean(), covered.sem().clip(0.1 / runs**0.5)  # a sample may hold few misses


def compare(results, xlabel, methods=METHODS):
    """The mean estimated MSE over the true one, above the coverage, for each effect."""
    means = results.groupby(["effect", "size"]).mean()
    effects = means.index.unique("effect")
    fig, axes = plt.subplots(2, len(effects), figsize=(7.2, 5.4), sharex=True)
    for effect, (top, bottom) in zip(effects, axes.T, strict=True):
        part = means.loc[effect]
        true, exact = part["error", "square"], part["theory"]
        top.axhline(1, color="0.75", lw=1)
        bottom.axhline(0.95, color="0.75", lw=1)
        for method in methods:
            style = {"color": METHOD_COLOURS[method], "marker": "vD^s+ox"[METHODS.index(method)]}
            top.plot(part["mse", method] / true, lw=1.2, label=method, **style)
            bottom.plot(part["covered", method], lw=1.2, **style)
            if method in exact:
                label = "closed form" if method == "lsw" else None
                ratio = exact[method] / (exact["M1"] + exact["M2"])
                top.plot(ratio, ":", color="black", lw=1.2, label=label)
        top.set(title=SYMBOLS[effect], xscale="log")
        bottom.set_xticks(part.index, part.index)
        bottom.set_xticks([], minor=True)
        bottom.set_xlabel(xlabel)
    axes[0, 0].set_ylabel("Estimated / true MSE")
    axes[1, 0].set_ylabel("Coverage")
    fig.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return fig


sides, cubes = ([10, 20], [6, 8]) if quick else ([10, 20, 40, 80], [6, 12, 24])
plain = study({k: Scenario(k, k) for k in sides}, ["alpha", "beta"])
replicated = study({k: Scenario(k, k, k) for k in cubes}, ["alpha", "beta", "gamma"])

# %% tags=["hide-input"]
book.figure(
    compare(plain, "$g = h$"),
    "05_without_interaction",
    alt="As the table grows, every method but the conditional variance approaches the true MSE and 95% coverage. LSW approaches from above.",
    caption=f"""Without interaction. All the methods see the same {runs:,} tables at each size, so
    they share their Monte Carlo error, and rise and fall together. In small tables the conditional
    variance lies below its dotted line, because estimating the variances biases it, as in (5.13).""",
)

# %% tags=["hide-input"]
book.figure(
    compare(replicated, "$g = h = m$"),
    "05_with_interaction",
    alt="With interaction the pattern is the same for rows and columns. For the interaction effects LSW is too large in small tables, and all the methods converge.",
    caption="With interaction, as rows, columns and repeats grow together.",
)

# %% tags=["hide-input"]
both = pd.concat([plain, replicated])  # their sizes differ
lsw = both["mse", "lsw"].unstack(["effect", "size"])
limits = both["theory"].xs(0, level="replicate").loc[lsw.columns]
checks.mean(lsw, limits["lsw"], slack=limits["M2"], claim="LSW is its dotted line, on average")
covered, se = coverage(both, "averaged")
checks.at_least(covered, 0.935, se, claim="The default's coverage at every size")
covered, se = coverage(plain.loc[["beta"]], "conditional")
checks.at_most(covered, 0.87, se, claim="`conditional`'s coverage of columns")

# %% tags=["hide-input"]
small, large = plain.loc["alpha", sides[0]].mean(), plain.loc["beta", sides[-1]].mean()
assert small["covered", "kh"] < small["covered", "averaged"] < small["covered", "lsw"]
columns, tiny = plain.loc["beta", 10].mean(), replicated.loc["alpha", 6].mean()
book.say(f"""Four things stand out.

- For rows and columns the conditional variance stays too small, as (5.7) foretold. In the columns of the
  ${sides[-1]} \\times {sides[-1]}$ table it is
  {large["mse", "conditional"] / large["error", "square"]:.0%} of the true MSE, and its interval
  covers {large["covered", "conditional"]:.2f}.
- LSW converges, mostly from above. For the rows of the $10 \\times 10$ table, where $k_a$ is only
  {9 / (9 + 81 / 10):.2f}, it is {small["mse", "lsw"] / small["error", "square"]:.1f} times the true
  MSE and covers {small["covered", "lsw"]:.2f}. That is safe, but not sharp.
- Counting the correction twice matters where shrinkage is strong. For those same rows, `naive`
  covers {small["covered", "naive"]:.2f}, KH {small["covered", "kh"]:.2f} and PR
  {small["covered", "pr"]:.2f}. The default covers {small["covered", "averaged"]:.2f}, with a mean
  length of {small["length", "averaged"]:.1f} beside LSW's {small["length", "lsw"]:.1f}. In a tiny
  table the expansion overshoots: for the rows at $6 \\times 6 \\times 6$, `kr` is
  {tiny["mse", "kr"] / tiny["error", "square"]:.1f} times the true MSE and covers
  {tiny["covered", "kr"]:.2f}.
- The $t$ quantile matters where levels are few. With ten columns, PR is about right on average
  and yet covers {columns["covered", "pr"]:.3f}, where `kr` covers {columns["covered", "kr"]:.3f}.
  LSW has a normal quantile too, and with six columns it covers
  {replicated.loc["beta", 6]["covered", "lsw"].mean():.2f}.""")

# %% [markdown]
# ## Coverage as the table grows
#
# [Chapter 5](05_mse.ipynb#Their-coverage-in-the-limit) proves that LSW's interval covers 0.95 in the limit, whether or not
# the effects are normal. Here every random term follows the paper's mixture, (6.2). At a finite size a normal error of
# variance $M_1$ would be covered with the probability
#
# $$2\Phi\big(1.96 \sqrt{\mathrm{LSW}/M_1}\big) - 1. \tag{17.1}$$
#
# We check two things. The simulation follows (17.1), up to a term of order $1/g$ for estimating the
# variances. And (17.1) tends to 0.95, even if $m$ lags far behind $g$ and $h$.


# %% tags=["hide-input"]
def intervals_at(size, rng, batches=5):
    """Each table's coverage and length, for the rows, the columns and the cells on the diagonal."""
    terms = ["alpha", "beta", "gamma", "error"]
    scenario = Scenario(*size, **{f"{term}_dist": "mixture" for term in terms})
    X, diagonal = draw(scenario, 1, rng).X[0], np.arange(size[0])
    for _ in range(batches):
        data = draw(scenario, 200, rng, covariates=X)
        fits = fit_many(X, data.y, interaction=scenario.interaction)
        truth = {"alpha": data.alpha, "beta": data.beta}
        if scenario.interaction:
            truth["gamma"] = data.gamma[:, diagonal, diagonal]
        truth["cell"] = sum(truth.values())
        batch = {}
        for effect, true in truth.items():
            levels = diagonal if effect in ("alpha", "beta") else diagonal * (size[1] + 1)
            for method in ["lsw", "kh", "pr", "averaged"] if effect == "cell" else ["lsw"]:
                interval = fits.intervals(effect, method, levels=levels)
                batch["coverage", method, effect] = (
                    abs(interval.eblup - true) <= interval.half_width
                )
                batch["length", method, effect] = 2 * interval.half_width
        yield pd.DataFrame({key: value.mean(axis=1) for key, value in batch.items()})


growing = [(10, 10, 1), (30, 30, 1), (90, 90, 1), (10, 10, 2), (20, 20, 5), (40, 40, 10)]
stream = np.random.default_rng([seed, 17, 1])
grown = {size: pd.concat(intervals_at(size, stream)).sort_index(axis=1) for size in growing}


# %%
def predicted(size, effect):
    """(17.1), from the closed forms."""
    scenario = Scenario(*size)
    lsw, M1 = average_lsw(scenario, effect), theory(scenario, effect)[2]["M1"]
    return 2 * stats.norm.cdf(1.96 * np.sqrt(lsw / M1)) - 1


largest = [(90, 90, 1), (40, 40, 10)]
cases = [(size, effect) for size in largest for effect in grown[size]["coverage", "lsw"]]
covered = np.transpose([grown[size]["coverage", "lsw", effect] for size, effect in cases])
slack = [0.28 / size[0] for size, _ in cases]  # P(|t| < 1.96) is about 0.95 - 0.28 / df
expected = [predicted(*case) for case in cases]
checks.mean(covered, expected, slack=slack, claim="LSW's coverage is (17.1)")

far = [predicted((10**7, 10**6, 10**3), effect) for effect in ("alpha", "beta", "gamma", "cell")]
far += [predicted((10**7, 10**6, 1), effect) for effect in ("alpha", "beta", "cell")]
checks.equal(far, 0.95, tolerance=1e-3, claim="It tends to 0.95")

# %% tags=["hide-input"]
by_size = {"×".join(map(str, size)).removesuffix("×1"): frame for size, frame in grown.items()}
means = pd.DataFrame({name: frame.mean() for name, frame in by_size.items()}).sort_index().T
largest_se = max(frame["coverage"].sem().max() for frame in grown.values())
names = {"alpha": "α", "beta": "β", "gamma": "γ", "cell": "whole effect"}
book.table(
    means["coverage", "lsw"][list(names)].rename(columns=names),
    caption=f"""LSW's coverage when no term is normal, in {len(covered):,} tables of each size. No
    standard error exceeds {largest_se:.3f}.""",
)

# %% [markdown]
# ### A cell's whole effect
#
# The paper says that its corollaries give an interval for $\alpha_i + \beta_j + \gamma_{ij}$, but does
# not try it. It is (5.20) with (5.19), and `fit.cell_effects` returns it for `method="lsw"`. Here are
# the other methods beside it, in the same tables.

# %% tags=["hide-input"]
whole = means.xs("cell", axis=1, level=2)
book.table(
    whole,
    digits={column: 1 for column in whole if column[0] == "length"},
    caption="The 95% intervals for a cell's whole effect.",
)
covered = np.transpose([grown[size]["coverage", "averaged", "cell"] for size in growing])
checks.mean(covered, 0.95, slack=0.01, claim="The default's coverage of a whole effect")
longer = whole["length", "lsw"] / whole["length", "averaged"]
book.say(f"""The default covers about 0.94 to 0.96. LSW covers {whole["coverage", "lsw"].min():.3f} to
{whole["coverage", "lsw"].max():.3f}, and is up to {longer.max():.2f} times as long as the default. With interaction, (5.19)
counts all of $\\sigma_e^2/m$. So here a small $m$ makes the interval long, where it makes a row's short.""")

# %% [markdown]
# ## Where LSW fails
#
# Theorem 6 lets $m$ grow, and so drops $\sigma_e^2/(hm)$ beside $\sigma_\gamma^2/h$. That is fair
# when $m \sigma_\gamma^2$ is large beside $\sigma_e^2$, as it is in the paper's simulations. But
# many experiments have two or three repeats and a weak interaction. Then the dropped term is the
# main one. Enlarging $g$ and $h$ together does not help, as both terms fall like $1/h$.
#
# Here is a $50 \times 10$ table with $\sigma_\gamma^2 = 4$, and the other variances as before.

# %% tags=["hide-input"]
repeats = [2, 4] if quick else [2, 4, 8, 16]
weak = study({m: Scenario(50, 10, m, gamma_var=4) for m in repeats}, ["alpha", "gamma"])
fig = compare(weak, "Records in a cell, $m$", ["kh", "pr", "kr", "averaged", "lsw"])
fig.axes[1].set_yscale("log")
fig.axes[1].set_yticks([1, 2, 5, 10], ["1", "2", "5", "10"])
fig.axes[1].set_yticks([], minor=True)
book.figure(
    fig,
    "05_small_m",
    alt="With few records in a cell, LSW is far too small for rows and far too large for interactions. The default stays near 95% for both.",
    caption="A weak interaction. LSW errs in opposite directions for rows and for interactions.",
)

# %% tags=["hide-input"]
covered, se = coverage(weak, "lsw")
checks.at_most(covered["alpha", 2], 0.75, se["alpha", 2], claim="LSW's coverage of rows at m = 2")
covered, se = coverage(weak, "averaged")
checks.at_least(covered, 0.93, se, claim="The default's coverage with a weak interaction")

# %% tags=["hide-input"]
rows, cells = weak.loc["alpha", 2].mean(), weak.loc["gamma", 2].mean()
assert cells["covered", "kr"] < cells["covered", "averaged"]
assert cells["length", "lsw"] > 2 * cells["length", "averaged"]
book.say(f"""With $m = 2$, LSW's 95% interval for a row covers {rows["covered", "lsw"]:.2f}. For an
interaction it errs the other way: (5.2) is the error of an unshrunk cell mean, and the interval is
{cells["length", "lsw"] / cells["length", "averaged"]:.1f} times as long as the default's. The
right-hand panels also show the weakness of the Taylor series near a variance of zero: at $m = 2$,
`kr` covers {cells["covered", "kr"]:.2f} of the interactions, and `averaged`
{cells["covered", "averaged"]:.2f}. Even `averaged` is not perfect: at $m = 4$ it covers
{weak.loc["gamma", 4]["covered", "averaged"].mean():.3f}.""")

# %% [markdown]
# None of this contradicts the theorem, which is about large $m$. The library warns when the dropped
# term, $\sigma_e^2/(hm)$, exceeds a quarter of a row's LSW. At that point a 95% interval covers about
# 92%. It is not $m$ alone that counts: the factory of chapter 1 has only three repeats, but they
# agree so closely that LSW passes. Here is the warning for a table like those above.

# %% tags=["hide-input"]
assert round(2 * stats.norm.cdf(1.96 / np.sqrt(1.25)) - 1, 2) == 0.92
factory = cl.fit("score ~ 1 + (1|Worker) + (1|Machine) + (1|Worker:Machine)", datasets.machines())
with warnings.catch_warnings(action="error"):
    factory.random_effects("Worker", method="lsw")

i, j, _ = np.indices((50, 10, 2)).reshape(3, -1)
scores = draw(Scenario(50, 10, 2, gamma_var=4), 1, rng, covariates="none").y.ravel()
table = pd.DataFrame({"row": i, "col": j, "y": scores})
with warnings.catch_warnings(record=True, action="always") as caught:
    cl.fit("y ~ 1 + (1|row) + (1|col) + (1|row:col)", table).random_effects("row", method="lsw")
assert any("leaves out" in str(warning.message) for warning in caught)
for warning in caught:
    book.say(f"> {warning.category.__name__}: {book.plain(warning.message)}")
