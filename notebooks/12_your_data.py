# %% [markdown] tags=["book-only"]
# # Your own data
#
# You have raters and items, readers and scans, or varieties and sites. Which of them really differ,
# how reliable is a score, and how sure is any of that? One command writes a report that you can
# hand on. Try it from the root of a clone, with crossedlib installed:
#
# ```sh
# crossedlib analyze data/polls.csv --out results/polls --rank pollster \
#     --formula "margin ~ days_before + (1|pollster) + (1|state)"
# ```
#
# `--rank pollster` is the question, and the report opens with its answer. The other questions are
# `--reliability`, for raters, and `--gauge`, for a measuring instrument. The
# [manual](../docs/analyze.md) has a command for each kind of study.
#
# The command runs this very notebook on your file, and leaves you a copy to carry on in. Each cell
# asks the library for a result, and has `report` put it into words. You can also copy the notebook
# yourself, and change its first code cell. Your copy writes into `results`, beside it, and git
# ignores both.
#
# The notebook has every section. The page has only those that bear on the question: a cell tagged
# `for-rank`, say, is on it only with `--rank`, and one tagged `for-notebook` never is.
#
# The example is the state polls of the 2016 US presidential election, compiled by FiveThirtyEight.
# Each record is one pollster's last poll of one state, and `margin` is Clinton's lead over Trump in
# percentage points, `days_before` days before the election. States differ, of course. The harder
# question is whether pollsters do, once we allow for which states they polled and when.
#
# They do: their leans have a standard deviation of about 1.3 points, and its interval stays above
# zero. But one poll's noise is about 5 points, and half of the pollsters made 8 polls or fewer. So
# the data say little about who leans which way. A lean here is against the other pollsters, so an
# error that they all shared would not show.

# %% tags=["parameters"]
file = None  # a CSV, TSV, xlsx or Parquet file; None takes the polls
formula = "margin ~ days_before + (1|pollster) + (1|state)"
reading = {"labels": ["pollster", "state"]}  # options of cl.read_table
where = []  # the records to keep: conditions, each written as for --where
title = None  # the report's heading; None names the file
reliability = None  # to ask a question, name a factor here: the one that was rated,
gauge = None  # or the parts of a gauge study,
rank = None  # or the one whose leaders you want
tolerance = None  # with gauge, the upper limit less the lower
robust = True  # False takes the model's own intervals; None, robust ones only if a check fails
decompose = []  # covariates to split into name_row, name_col, name_cell and name_within
method = "averaged"
confidence = 0.95
top = None  # 10 gives each level's chance of being among the first ten
lowest_first = False  # True where a low score is good
reml = True
engine = "auto"  # or "exact", or "iterative"
max_levels = 10_000  # of the smaller factor, for an exact fit with empty cells
max_ranked = 3_000  # a larger factor goes without ranks for all levels at once
out = "../reports"
prefix = "12_"  # of the names of the tables and figures

# %%
from pathlib import Path

import crossedlib as cl
from crossedlib.compendium import datasets, report

if file is not None and title is None:
    title = f"Analysis of {Path(file).name}"
report.start(out, prefix=prefix, title=title)

# %% [markdown] tags=["book-only"]
# ## The analysis
#
# Read the table and fit the model. `report.chosen` takes `fit.robust()`, which has the same
# estimates, and intervals that do not assume equal noise. The polls need that: some pollsters are
# noisier than others. `report.league` then lists each term's levels in order of rank.

# %%
data = datasets.polls() if file is None else cl.read_table(file, **reading)
data, model = report.decomposed(report.selected(data, where), formula, decompose)
fit = cl.fit(model, data, reml=reml, engine=engine, max_levels=max_levels)
fit = report.chosen(fit, robust)

# %%
ranking = {"top": top, "lowest_first": lowest_first, "max_ranked": max_ranked}
terms = fit.variance_components.index.drop("Residual")
effects = {term: report.league(fit, term, method, confidence, **ranking) for term in terms}

# %% [markdown] tags=["book-only"]
# ## In brief
#
# With no question asked, a report opens with the fixed effects and the variances.

# %% tags=["findings", "show-input"]
question = {"reliability": reliability, "gauge": gauge, "tolerance": tolerance, "rank": rank}
report.findings(fit, effects, data=data, **question)

# %% [markdown] tags=["book-only"]
# With `--rank pollster` it opens as follows. Rank 1 goes to the pollster that leans most to Clinton.
# On the command's page, the sections after the opening are folded.

# %% tags=["book-only"]
if file is None:
    report.findings(fit, effects, data=data, rank="pollster")

# %% tags=["book-only", "hide-input"]
if file is None and (method, confidence, robust, where) == ("averaged", 0.95, True, []):
    sd = fit.variance_intervals() ** 0.5  # what the prose says
    assert sd["lower"]["pollster"] > 0 and round(sd["variance"]["pollster"], 1) == 1.3
    assert round(sd["variance"]["Residual"]) == 5 and effects["pollster"]["n"].median() == 8
    assert (effects["pollster"]["best"] == 1).all()
    assert fit.is_robust and list(fit.diagnostics.query("not passed").index) == ["spread"]
    sd = fit.residual_spread("pollster")
    assert sd["lower"].max() > sd["upper"].min()

# %% [markdown]
# ## Effects and ranks
#
# A *range of rank* says how far a level's true rank may be from the one shown. Among many such
# ranges, a few will miss. The ranges *all at once* are built to hold for every level
# together. If two of those do not overlap, the order of the two levels is settled.

# %% tags=["for-rank"]
# First the levels that are ranked, unless they are so few that the opening has them all.
foremost = [rank] if rank in fit.factors and len(effects[rank]) > 10 else []
for term in foremost:
    report.effects(fit, term, effects[term])

# %% tags=["for-notebook"]
for term in terms.drop(foremost):
    report.effects(fit, term, effects[term])

# %% [markdown]
# ## Comparing two levels
#
# Do not judge a difference by whether two intervals overlap. A difference has an interval of its
# own, which `fit.contrast` gives for any levels that you name. Here are the first two of each factor.

# %% tags=["for-notebook"]
for factor in fit.factors:
    first, second = effects[factor].index[:2]
    difference = fit.contrast(factor, {first: 1, second: -1}, method, confidence)
    report.contrast(fit, first, second, difference)

# %% [markdown]
# ## Fixed effects
#
# An F test asks whether a whole term matters. A coefficient such as `f[T.b]` compares category b of f
# with a baseline category, which has no line in the table.

# %% tags=["for-covariates"]
report.fixed_effects(fit, fit.anova(), data=data, confidence=confidence)

# %% [markdown]
# ## Where the variation lies
#
# Apart from any fixed effects, the variation is split among the factors and the residual, which is
# the noise in a single record. A standard deviation (SD) is in the units of the response.

# %% tags=["for-rank", "for-reliability"]
report.variances(fit, fit.variance_intervals(confidence))

# %% [markdown]
# ## Reliability
#
# An intraclass correlation (ICC) is the share of a score's variance that comes from the thing being
# scored. A mean of several scores has a higher ICC than one score has. So a factor with a small
# share of the variance can still be measured reliably.
#
# *Agreement* counts the other factor's effects as error. Use it if the levels that you compare met
# different levels of that factor, or if the values themselves matter. *Consistency* does not. Use it
# if they all met the same ones, and only their order matters.

# %% tags=["for-notebook"]
for factor in fit.factors:
    report.reliability(fit, factor, confidence, draw=factor == reliability)

# %% [markdown]
# ## The design
#
# If any record is missing, the analysis assumes that this has nothing to do with the value that it
# would have had. The data cannot check that.

# %%
if not fit.complete:
    report.design(fit)

# %% [markdown]
# ## Diagnostics
#
# Each check looks for one way in which the data may not suit the model. It reports only a departure
# that is clear, and large enough to spoil an interval. With few records, a check can miss a fault.
#
# The residuals should form an even band about zero. A funnel suggests transforming the response, and
# a curve suggests a missing covariate. Slanting stripes only mean that the response takes few values.
# Against normal quantiles, normal values follow the dashed line, and one far from it may be a mistake.

# %%
report.diagnostics(fit, method, confidence)

# %% [markdown]
# ## Does the theory apply?
#
# Lyu, Sisson and Welsh (*Asymptotics for EBLUPs within crossed mixed effect models*) prove that
# intervals for effects become right as a complete table grows, whether or not the effects are
# normal. The sizes below are the smallest that they simulate.

# %% tags=["for-notebook"]
report.conditions(fit, method)

# %% [markdown] tags=["book-only"]
# ## Carrying on
#
# `data`, `fit` and `effects` are there for further questions. `cl.plots.caterpillar` draws a factor's
# effects, and `cl.plots.cells` shows which cells have records.
#
# What would a poll have shown on the eve of the election, in a cell that the table lacks? A pollster
# that the fit has never seen is taken as average, and gets a wider interval.

# %% tags=["book-only"]
import pandas as pd

from crossedlib.compendium import book

if file is None:
    new = pd.DataFrame({"pollster": ["Marist College", "A newcomer"], "state": "Oregon"})
    poll = fit.predict(new.assign(days_before=1), "observation", method, confidence)
    book.table(new.join(poll.drop(columns="mse")), digits=1, index=False)
    assert ("Marist College", "Oregon") not in fit.cell_counts
    assert poll["mse"].is_monotonic_increasing
