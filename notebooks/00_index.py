# %% [markdown]
# # EBLUPs in crossed mixed effect models
#
# This book is a research compendium of [*Asymptotics for EBLUPs within crossed mixed effect
# models*](https://arxiv.org/abs/2502.04723v1), by Ziyang Lyu, S. A. Sisson and A. H. Welsh, and is
# independent of its authors. Every chapter is an executed notebook, whose claims were checked as
# it ran.
#
# Customers rate films, readers score scans, varieties grow at sites. A crossed mixed model predicts
# the effect of each row and column of such a table, by *empirical best linear unbiased predictors*,
# or EBLUPs. The paper is about their errors.
#
# ## What we confirmed

# %% tags=["parameters"]
out = "../reports"

# %% tags=["hide-input"]
import re

import pandas as pd

from crossedlib import plots
from crossedlib.compendium import book

book.start(out)
study = pd.read_csv(f"{out}/tables/simulation.csv")
printed = pd.read_csv(f"{out}/tables/replication.csv")
mapped = pd.read_csv(f"{out}/tables/coverage_map.csv")
findings = pd.read_csv(f"{out}/tables/movies_findings.csv")
scenarios = study.groupby(["beta_dist", "error_dist", "g", "h", "m"]).ngroups

# %% tags=["hide-input"]
total = len(printed)
agree, differ = (
    {
        measure: int((printed[f"{measure}_verdict"] == verdict).sum())
        for measure in ("coverage", "rlen", "rlen_mae")
    }
    for verdict in ("agrees", "differs")
)
if (printed["coverage_verdict"] == "undecided").any():
    coverages = f"This run is too short to confirm the {total} printed coverages. It finds a clear difference in {differ['coverage']} of them."
    lengths = f"{differ['rlen']} of the {total} printed relative lengths differ clearly from ours, and {differ['rlen_mae']} do"
else:
    coverages = f"{agree['coverage']} of the {total} printed coverages agree with ours, within Monte Carlo error."
    lengths = f"{agree['rlen']} of the {total} printed relative lengths agree with ours as the paper defines them, and {agree['rlen_mae']} do"
tested, recur = findings["holds"].isin(["yes", "no"]), findings["holds"] == "yes"
fragile = recur & (findings == "no").any(axis=1)
book.say(f"""
    - The theorems, with two more bounds on the covariates than the paper assumes: see
      [Condition A](02_estimators.ipynb#Theorem-1) and [Theorem 2](03_eblups.ipynb#Theorem-2). We prove and
      simulate Theorems 1, 2, 5 and 6 for *general covariates*, which need not be
      [split into row, column and cell parts](01_models.ipynb#Covariates). The corollaries follow, and are simulated with
      covariates that are so split. A few statements need [a correction or a qualification](21_misprints.ipynb).
    - The coverages. We reran all {scenarios} scenarios, with {study["replicates"].min():,} replicates
      each. {coverages}
    - The intervals' lengths, but only with another definition. {lengths} if the denominator is the mean *absolute*
      error. We infer that the printed lengths were computed so, and that
      [the intervals are better than they look there](08_replication.ipynb).
    - The movie analysis, in part. The paper's subset of the ratings is unpublished, so its numbers
      cannot be matched exactly. We could test {tested.sum()} of its findings on
      [a subset of our own](11_movies.ipynb#What-carries-over), and {recur.sum()} recur. Of those,
      {fragile.sum()} fail with other ratings or covariates.""")

# %% [markdown]
# ## Start
#
# In a clone of the repository, with Python 3.11 or later:
#
# ```sh
# make        # rebuilds every result, in about four minutes on two cores
# make test   # lint, types, tests and every notebook
# ```
#
# To [read, regenerate or adapt](#Three-ways-in), install it as follows, or
# [another way](../docs/development.md#other-ways-to-install):
#
# ```sh
# python3 -m venv .venv && source .venv/bin/activate
# pip install -c requirements.lock -e .
# ```
#
# ## What the paper shows
#
# Take the model $y_{ij} = x_{ij}^T\xi + \alpha_i + \beta_j + e_{ij}$, on a complete table of $g$ rows and
# $h$ columns. When both are large, the error of a row's EBLUP is nearly normal, whatever the
# distribution of the effects. Its mean square is about
#
# $$\frac{\sigma_e^2}{h} + \frac{\sigma_\alpha^2}{g} H_{ii},$$
#
# where $H_{ii}$ is the row's leverage, scaled to be 1 without covariates. The first term is the noise
# in that row. The second arises because the data cannot separate the row effects, as a group, from
# the fixed effects or the mean column effect. In a nested model, knowing the fixed effects would remove that
# term. [In a crossed one it does not](05_mse.ipynb#Crossed-against-nested), for raising every row and
# lowering every column changes no record.
#
# The paper gives the joint limit of all the errors, does the same for a model with interaction, tries
# the resulting intervals in simulations, and applies them to movie ratings.
#
# ## Three ways in
#
# ### I. Read the derivations
#
# These assume a course in linear models. For advice alone, go to
# [which method to use](../docs/interface.md#which-method).
#
# | Chapter | Subject |
# |---|---|
# | [1. The two models](01_models.ipynb) | Five strata, the BLUPs and the likelihood |
# | [2. The estimators](02_estimators.ipynb) | Theorems 1 and 5 |
# | [3. EBLUPs without interaction](03_eblups.ipynb) | Theorem 2, and Corollaries 3 and 4 |
# | [4. EBLUPs with interaction](04_eblups_interaction.ipynb) | Theorem 6, and Corollaries 7 and 8 |
# | [5. Mean squared error](05_mse.ipynb) | The paper's approximation, and its rivals |
#
# Three chapters go further: [intervals that keep their level](15_intervals.ipynb) (15),
# [tables of any size](16_large_tables.ipynb) (16) and [the methods in simulation](17_mse_simulated.ipynb) (17).
#
# [`paper.py`](../crossedlib/paper.py) is the paper's whole method in one file, to read beside chapters 1 to 5.
# Here `paper.fit` takes a table of ten parts, which three operators measured three times each.

# %% tags=["show-input"]
import numpy as np

from crossedlib import paper
from crossedlib.compendium import datasets

y = datasets.gauge()["impedance"].to_numpy().reshape(10, 3, 3)  # parts, operators, repeats
model = paper.fit(np.ones((10, 3, 3, 1)), y)
print(np.round(model.interval("alpha", 0, "lsw"), 2))  # the paper's, for the first part

# %% [markdown]
# ### II. Regenerate the paper's results
#
# `make` rebuilds every page. [The map of the paper](18_paper_map.ipynb) gives the command for any one
# table or figure, such as:
#
# ```sh
# crossedlib reproduce --only 11   # Table 7 and Figure 1; open reports/html/index.html
# ```
#
# That uses the bundled MovieLens ratings, with IMDb votes in place of popularity. For the paper's own
# source, unzip Kaggle's *The Movies Dataset* into a folder `DIR`:
#
# ```sh
# crossedlib reproduce --only 11 --movies DIR --out results/kaggle
# ```
#
# | Chapter | Subject |
# |---|---|
# | [6. The study without interaction](06_simulation.ipynb) | Tables 3 and 4 |
# | [7. The study with interaction](07_simulation_interaction.ipynb) | Tables 5 and 6. Both studies' numbers are in [one file](../reports/tables/simulation.csv) |
# | [8. The replication report](08_replication.ipynb) | [Each printed number beside ours](08_replication.ipynb#All-312-numbers) |
# | [11. Movie ratings](11_movies.ipynb) | Table 7 and Figure 1 |
#
# ### III. Analyse your own data
#
# Three operators measured ten parts, three times each. Is their gauge good enough? This command writes
# a report, and its printed answer begins as shown.
#
# ```sh
# crossedlib analyze data/gauge.csv --gauge part --out results/gauge \
#     --formula "impedance ~ (1|part) + (1|operator) + (1|part:operator)"
# ```
#
# ```text
# The gauge's SD is 19.0% of the total SD (95% interval 10.8% to 60.2%). That is in the
# marginal band, but the data cannot tell for sure: the gauge could also be unacceptable.
# ```
#
# The same command reads your own file.
#
# | Chapter | Subject |
# |---|---|
# | [9. Scenarios of your own](09_own_scenarios.ipynb) | Your own method and design, as far as a table in LaTeX |
# | [10. Incomplete tables](10_incomplete_tables.ipynb) | What changes when cells are empty or uneven |
# | [12. Your own data](12_your_data.ipynb) | A template to copy, which `crossedlib analyze` also runs |
# | [13. Unequal noise and heavy tails](13_robust.ipynb) | What to do when a check of the model fails |
# | [14. Worked examples](14_worked_examples.ipynb) | Raters, gauges, varieties, experiments and rankings |
#
# ### A first look
#
# Now in Python. Which films do people really like best, once we allow for who rated them?

# %% tags=["show-input"]
import crossedlib as cl
from crossedlib.compendium import datasets

fit = cl.fit("rating ~ (1|user) + (1|movie)", datasets.movie_ratings())
safe = fit.robust()  # the same estimates; the intervals allow for noisy users and films
print(safe.ranks("movie", simultaneous=False).sort_values("rank").head(3))

# %% [markdown]
# `best` and `worst` are 95% limits for the film's true rank. Every fit is checked against its data.
# Here `fit.ranks` would warn that some users and films are noisier than others, and
# [`fit.robust()`](13_robust.ipynb) is the remedy. Chapter 11 tests both kinds of interval on
# [ratings that the fit never saw](11_movies.ipynb#Do-the-intervals-hold?). Overall, the default 95%
# intervals cover about as often as they should. For the noisiest quarter of the users they cover too
# seldom, and the robust intervals come closer to 95%.

# %%
assert list(fit.diagnostics.query("not passed").index) == ["spread"]
ax = plots.caterpillar(safe, "movie", most=16)
book.figure(
    ax.figure,
    "00_example",
    alt="The eight best and eight worst films, with their robust 95% intervals.",
)

# %% [markdown]
# ## What we added

# %% tags=["hide-input"]
lowest = mapped.sort_values("coverage").groupby("method").first()
least = lowest["coverage"]
few_records = re.search(r"×\d+×2\b", lowest.loc["lsw", "design"])
aside = ", but that is with two records a cell, and its theory is for many" if few_records else ""


def cause(method):
    worst = lowest.loc[method]
    two_levels = worst["effect"] == "beta" and re.match(r"\d+×2\b", worst["design"])
    return ", for a factor of two levels" if two_levels else ""


book.say(f"""
    - Closed forms for the second-order errors of Kackar and Harville and of Prasad and Rao, which
      the paper could not compute with interaction ([chapter 5](05_mse.ipynb)).
    - Exact fits for tables with empty or uneven cells ([chapter 10](10_incomplete_tables.ipynb)), and
      iterative ones for very large tables ([chapter 16](16_large_tables.ipynb)).
    - An interval, `averaged`, that allows for a variance near zero ([chapter 15](15_intervals.ipynb)).
      We simulated it on {mapped["design"].nunique()} designs beyond the paper's, and its lowest
      coverage was {least["averaged"]:.3f}{cause("averaged")}. An interval from lme4's conditional variance fell to
      {least["conditional"]:.3f}{cause("conditional")}. The paper's fell to {least["lsw"]:.3f}{aside}.
      However many levels there are, ours [dips to about 0.935](15_intervals.ipynb#How-low-the-coverage-can-go) at a small variance.
      Our method was developed on some of those designs, and it takes the model as right. It is wider
      where a variance is too small to measure.
    - Intervals that allow for unequal noise and heavy tails ([chapter 13](13_robust.ipynb)).
    - Contrasts, ranks, reliabilities, checks of the model, and a one-command
      [report on your own data](12_your_data.ipynb).""")

# %% [markdown]
# The appendices have [the notation](19_notation.ipynb), [the works cited](20_references.ipynb) and
# [the misprints](21_misprints.ipynb).
