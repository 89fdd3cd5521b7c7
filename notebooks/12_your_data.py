# %% [markdown] tags=["book-only"]
# # Your own data
#
# You have raters and items, readers and scans, or varieties and sites. Which of them really differ,
# and how sure is that? One command writes a report that answers this:
#
# ```sh
# crossedlib analyze polls.csv --out polls \
#     --formula "margin ~ days_before + (1|pollster) + (1|state)"
# ```
#
# The command runs this very notebook on your file, and leaves you a copy to carry on in. You can
# also copy the notebook yourself and change its first code cell. Every figure and verdict in
# the report is computed from the data.
#
# The example is the state polls of the 2016 US presidential election, compiled by FiveThirtyEight.
# Each record is one pollster's last poll of one state, and `margin` is Clinton's lead over Trump in
# percentage points, `days_before` days before the election. States differ, of course. The harder
# question is whether pollsters do: whether some lean one way, once we allow for which states they
# polled and when. With all pairs compared at once, no two can be told apart. An effect here is a
# lean against the other pollsters, so an error that they all shared would not show.

# %% tags=["parameters"]
file = None  # a CSV, TSV, xlsx or Parquet file; None takes the polls
formula = "margin ~ days_before + (1|pollster) + (1|state)"
reading = {"labels": ["pollster", "state"]}  # options of cl.read_table; list the two factors first
decompose = []  # covariates to split into name_row, name_col, name_cell and name_within
method = "averaged"
confidence = 0.95
reml = True
max_levels = 10_000  # of the smaller factor, if some cells are empty
max_ranked = 3_000  # bounds on ranks compare all pairs, so a larger factor goes without
out = "../reports"
prefix = "12_"  # of the names of the tables and figures

# %%
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import crossedlib as cl
from crossedlib import plots
from crossedlib.compendium import book, datasets

book.start(out)

# %% [markdown] tags=["book-only"]
# ## The analysis
#
# These two cells are the whole analysis; the rest of the notebook puts it into words. They keep the
# library's warnings, so that the report can open with them.

# %%
with warnings.catch_warnings(
    record=True, action="always", category=cl.CrossedWarning
) as on_fitting:
    data = datasets.polls() if file is None else cl.read_table(file, **reading)
    for column in decompose:
        data = cl.decompose(data, column, row=reading["labels"][0], col=reading["labels"][1])
    fit = cl.fit(formula, data, reml=reml, max_levels=max_levels)

# %%
with warnings.catch_warnings(
    record=True, action="always", category=cl.CrossedWarning
) as on_predicting:
    variances = fit.variance_components
    effects = {term: fit.random_effects(term, method, confidence) for term in variances.index[:-1]}
    for term in fit.factors:
        if len(effects[term]) <= max_ranked:
            effects[term] = effects[term].join(fit.ranks(term, method, confidence))
        else:
            effects[term]["rank"] = stats.rankdata(-effects[term]["eblup"], "min").astype(int)
    effects = {
        t: e.sort_values("eblup", ascending=False, kind="stable") for t, e in effects.items()
    }

# %% tags=["hide-input"]
level = f"{100 * confidence:g}%"
decimals = 2 - int(np.floor(np.log10(variances["sd"].iloc[-1])))
style = f"z,.{max(decimals, 0)}f" if -4 <= decimals <= 6 else ".3g"


def number(value):
    """In the response's units, to three figures of the residual standard deviation."""
    return format(value, style).replace("-", "−")


def short(label):
    """A label on one line, of at most 60 letters. The CSV files have it whole."""
    text = " ".join((" × ".join(map(str, label)) if type(label) is tuple else str(label)).split())
    return text if len(text) <= 60 else f"{text[:39]}…{text[-20:]}"


def named(labels, most=3):
    """The first few labels, as text that is safe inside `book.say`."""
    names = ", ".join(f"“{book.plain(short(label))}”" for label in labels[:most])
    return names + (f" and {len(labels) - most:,} more" if len(labels) > most else "")


title = {term: book.plain(short(term)) for term in effects}
stem = {term: re.sub(r"\W+", "_", term).strip("_").lower()[:40] for term in effects}
if len(set(stem.values()) - {""}) < len(stem):
    stem = {term: f"{k}_{name}".strip("_") for k, (term, name) in enumerate(stem.items(), 1)}
if file is not None:
    book.say(f"# Analysis of {book.plain(Path(file).name)}")

# %% [markdown]
# ## In brief

# %% tags=["hide-input", "warnings"]
for doubt in dict.fromkeys(str(caught.message) for caught in on_fitting + on_predicting):
    book.say(f"> Warning: {book.plain(doubt)}")
    warnings.filterwarnings("ignore", re.escape(doubt))  # once is enough


# %% tags=["hide-input", "findings"]
def findings(term):
    table, (sd, share) = effects[term], variances.loc[term, ["sd", "share"]]
    size, what = len(table), "levels" if term in fit.factors else "observed cells"
    if sd == 0:
        return f"The data show no differences among the {size:,} {what} beyond noise."
    text = f"The {size:,} {what} have a standard deviation of {number(sd)}, "
    text += f"which is {share:.1%} of the variance."
    if "best" in table:
        apart, first = (table["best"] - 1).sum(), table.index[table["best"] == 1]
        top = f"is {named(first)}" if len(first) == 1 else f"could be any of {len(first):,}"
        text += (
            f" With all pairs compared at once, {apart:,} of {size * (size - 1) // 2:,} can be told"
            f" apart, and the highest {top}."
            if apart
            else " With all pairs compared at once, no two can be told apart."
        )
    sides = {
        "above": table.index[table["lower"] > 0],
        "below": table.index[table["upper"] < 0][::-1],
    }
    clear = [f"{side} average for {named(labels)}" for side, labels in sides.items() if len(labels)]
    if not clear:
        return f"{text} Every interval includes the average."
    return f"{text} Taken one at a time, the intervals lie wholly {', and '.join(clear)}."


if not fit.converged:
    book.say("The fit did not converge, so nothing below should be relied on.")
for term in effects:
    book.say(f"**{title[term]}.** {findings(term)}")
book.say(f"""
    All of this is at {level} confidence, by the method `{method}`. Comparing all pairs at once is
    the stricter test: it allows for your having looked at every level. Levels that cannot be told
    apart may still differ, by less than these data can show.""")

# %% tags=["book-only", "hide-input"]
if file is None and (method, confidence) == ("averaged", 0.95):  # what the opening says
    assert (effects["pollster"]["best"] == 1).all()

# %% [markdown]
# ## The design

# %% tags=["hide-input"]
counts, (row, col) = fit.cell_counts, fit.factors
g, h = len(effects[row]), len(effects[col])


def span(values):
    low, high = min(values), max(values)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


book.say(f"""
    The model is <code>{book.plain(fit.formula)}</code>, fitted by {"REML" if reml else "ML"} to
    {fit.n_obs:,} records. They fill {len(counts):,} of the {g:,} × {h:,} cells. The number of
    records is {span(counts)} in each of those cells, {span(effects[row]["n"])} for each level of
    {title[row]}, and {span(effects[col]["n"])} for each level of {title[col]}.""")
if not fit.complete:
    fig, ax = plt.subplots(figsize=(6.4, np.clip(1.8 + 0.2 * g, 3, 4.5)))
    plots.cells(fit, ax=ax)
    book.figure(fig, f"{prefix}cells", alt="The cells with records are blue, the others white.")

# %% [markdown]
# ## Where the variation lies
#
# The variation that the fixed effects leave is split among the factors and the residual, which is
# the noise in a single record. A standard deviation (SD) is in the units of the response.

# %% tags=["hide-input"]
shown = variances.rename(short).rename_axis(None)[["sd", "share", "variance", "se_robust"]]
book.table(
    shown.set_axis(["SD", "share", "variance", "its standard error"], axis=1),
    digits={"SD": style, "share": ".1%", "variance": ".3g", "its standard error": ".2g"},
)
book.save(variances, f"{prefix}variance_components", index=True)

# %% [markdown]
# ## Fixed effects
#
# A slope is the change in the response for one more unit of its covariate, with the others held
# fixed. A category is compared with the first of its kind, which has no line of its own.

# %% tags=["hide-input"]
fixed = fit.fixed_effects
slopes = fixed.drop(index="Intercept", errors="ignore")
if len(fixed):
    book.table(
        fixed.head(30).rename(short).rename_axis(None)[["estimate", "lower", "upper", "p"]],
        digits={"estimate": ".4g", "lower": ".4g", "upper": ".4g", "p": ".2g"},
        caption=f"{'The first 30 estimates' if len(fixed) > 30 else 'Estimates'}, with 95% limits.",
    )
clear = slopes.index[slopes["p"] < 0.05]
book.say(
    f"Slopes clearly different from zero, at the 5% level: {named(clear, 10) or 'none'}."
    if len(slopes)
    else "The model has no covariates."
)
book.save(fixed, f"{prefix}fixed_effects", index=True)

# %% [markdown]
# ## Effects and ranks
#
# A level's *effect* is how far it lies above or below average, once the covariates and the other
# factor are allowed for. The estimate (the EBLUP) is drawn towards zero, the more so the fewer
# records the level has. Rank 1 is the highest effect.
#
# Each interval speaks for its own level, and among many intervals a few will miss. The *possible
# ranks* are stricter: they are built to hold for all levels at once. If the possible ranks of two
# levels do not overlap, their order is settled.


# %% tags=["hide-input"]
def league(table):
    """The lines and columns that the page shows."""
    ends = table if len(table) <= 30 else table.iloc[np.r_[:10, -10:0]]
    columns = {"level": map(short, ends.index)}
    if "rank" in ends:
        columns["rank"] = ends["rank"]
    if "best" in ends:
        columns["possible ranks"] = ends["best"].astype(str) + "–" + ends["worst"].astype(str)
    columns |= {"effect": ends["eblup"], "lower": ends["lower"], "upper": ends["upper"]}
    columns["records"] = ends["n"]
    lines = list(zip(*columns.values(), strict=True))
    if len(ends) < len(table):
        lines.insert(10, (f"({len(table) - 20:,} more)", *[None] * (len(columns) - 1)))
    return pd.DataFrame(lines, columns=list(columns), dtype=object)


for term, table in effects.items():
    book.say(f"### Effects of {title[term]}")
    if term not in fit.factors:
        book.say("These are what each cell adds to the sum of its two levels' effects.")
    if variances.loc[term, "variance"] == 0:
        book.say(f"""
            The variance is estimated as zero, so every estimate is zero and there is nothing to
            rank. The widest {level} interval by `{method}` is ±{number(table["upper"].max())}.""")
    else:
        most = 60 if len(table) <= 60 else 30
        ax = plots.caterpillar(fit, term, method=method, confidence=confidence, most=most)
        book.figure(ax.figure, f"{prefix}effects_{stem[term]}", alt="Effects in order of size.")
        which = "All" if len(table) <= 30 else "The ten highest and ten lowest of"
        book.table(
            league(table),
            index=False,
            digits=dict.fromkeys(["effect", "lower", "upper"], style),
            caption=f"{which} {len(table):,}, with {level} limits by `{method}`.",
        )
    if term in fit.factors and "best" not in table:
        book.say(f"""
            Possible ranks are left out for a factor with more than {max_ranked:,} levels, as they
            compare every pair. To have them, raise `max_ranked` (`--max-ranked`).""")
    labelled = table.assign(method=method, confidence=confidence)
    book.save(labelled, f"{prefix}effects_{stem[term]}", index=True)

# %% [markdown]
# ## Comparing two levels
#
# Do not judge a difference by whether two intervals overlap: their errors are correlated.
# `fit.contrast` gives the difference an interval of its own, for any levels that you name.

# %%
for term in (term for term in fit.factors if variances.loc[term, "variance"] > 0):
    first, second = effects[term].index[:2]
    lead = fit.contrast(term, {first: 1, second: -1}, method, confidence)
    book.say(f"""
        The highest level of {title[term]}, {named([first])}, leads {named([second])} by
        {number(lead["estimate"])} ({level} interval, {number(lead["lower"])} to
        {number(lead["upper"])}): {"that excludes" if lead["lower"] > 0 else "that includes"} zero. The
        pair was picked by the data, so the possible ranks above are the safer guide.""")

# %% [markdown]
# ## Does the theory apply?
#
# Lyu, Sisson and Welsh (*Asymptotics for EBLUPs within crossed mixed effect models*) prove that
# their interval, `lsw`, becomes right as a complete table grows, whether or not the effects are
# normal. The other methods, except `conditional`, come to agree with it. The sizes below are the
# smallest that they simulate.

# %% tags=["hide-input"]
zero = variances.index[variances["variance"] == 0]
conditions = {
    "Every cell has the same number of records": (
        fit.complete,
        span([*counts.agg(["min", "max"]), *[0] * (len(counts) < g * h)]) + " a cell",
    ),
    "Each factor has at least 10 levels": (min(g, h) >= 10, f"{g:,} and {h:,}"),
    "No variance is estimated as zero": (not fit.singular, ", ".join(map(short, zero))),
}
if len(effects) == 3:
    conditions["A cell has at least 10 records"] = (counts.min() >= 10, f"fewest: {counts.min()}")
checks = [(name, "yes" if met else "no", seen) for name, (met, seen) in conditions.items()]
book.table(pd.DataFrame(checks, columns=["condition", "met", "here"]), index=False)
if all(met for met, _ in conditions.values()):
    book.say("As far as the design can show, the paper's conditions plausibly apply.")
elif method in ("averaged", "kr"):
    book.say(f"""
        The paper's theorems do not cover this table. The fit does not depend on them, and the
        intervals of `{method}` allow for small and uneven tables. But their coverage here rests on
        simulation and not on proof, and leans more on the effects being roughly normal.""")
else:
    book.say(f"""
        The paper's theorems do not cover this table, and the intervals of `{method}` may be too
        short. The default method, `averaged`, is meant for such tables.""")
if len(effects) == 2 and counts.max() > 1 and len(counts) > max(g, h):
    pair = ":".join(name if name.isidentifier() else f"`{name}`" for name in fit.factors)
    book.say(f"""
        Some cells have several records, and the model takes them to share nothing beyond their two
        levels. If particular pairs may suit each other, add the interaction to the formula:
        <code>(1|{book.plain(pair)})</code>.""")
if len(counts) < g * h:
    book.say("""
        The analysis assumes that whether a cell is empty does not depend on the value that it
        would have had. The data cannot check this, and it often fails when raters choose what to
        rate.""")

# %% [markdown]
# ## Diagnostics
#
# The residuals should form an even band about zero. A funnel suggests transforming the response,
# and a curve suggests a missing covariate. Slanting stripes only mean that the response takes few
# values. In a Q-Q plot, normal values follow the dashed line.

# %%
fig, axes = plt.subplots(1, 2, figsize=(7.2, 3.2))
plots.residuals(fit, ax=axes[0])
plots.residuals(fit, kind="qq", ax=axes[1])
book.figure(fig, f"{prefix}residuals", alt="Residuals against fitted values and normal quantiles.")

residuals = fit.residuals
records = pd.concat([data.loc[residuals.index, [row, col]], fit.fitted, residuals], axis=1)
size, worst = residuals.abs() / variances["sd"].iloc[-1], residuals.abs().idxmax()
book.say(f"""
    Residuals beyond three SDs: {(size > 3).sum():,}, where normal errors would give at
    most about {np.ceil(2 * stats.norm.sf(3) * fit.n_obs):,.0f}. The largest, {number(residuals[worst])} or {size[worst]:.1f} SDs, is
    in the cell {named([(data.at[worst, row], data.at[worst, col])])}.""")
book.save(
    records.set_axis(pd.Index(records.index + 1, name="record")), f"{prefix}residuals", index=True
)

# %% [markdown]
# A level that lies far from the line in the next plots may not belong with the rest. Its estimate
# is then drawn too far towards zero, and it inflates its term's standard deviation.

# %%
for term in variances.index[:-1].difference(zero, sort=False):
    fig, ax = plt.subplots(figsize=(6.4, 3.6))
    plots.qq(fit, term, method=method, confidence=confidence, ax=ax)
    book.figure(fig, f"{prefix}qq_{stem[term]}", alt="Effects against normal quantiles.")

# %% [markdown] tags=["book-only"]
# ## Carrying on
#
# `data`, `fit` and `effects` are there for further questions. For instance, what would a poll have
# shown on the eve of the election, in a cell that the table lacks? A pollster that the fit has never
# seen is taken as average, and gets a wider interval.

# %% tags=["book-only"]
if file is None:
    new = pd.DataFrame({"pollster": ["Marist College", "A newcomer"], "state": "Oregon"})
    poll = fit.predict(new.assign(days_before=1), "observation", method, confidence)
    book.table(new.join(poll.drop(columns="mse")), digits=1, index=False)
    assert ("Marist College", "Oregon") not in counts and poll["mse"].is_monotonic_increasing
