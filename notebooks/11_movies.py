# %% [markdown]
# # Movie ratings
#
# The paper ends with 126 customers who each rated the same 66 films. It asks which films are better
# or worse than their popularity, takings, length and age would suggest. Its answers are Table 7 and
# Figure 1. It does not say which customers and films it used, so we fit its model to other ratings
# from the same source, MovieLens. The bundled ratings give three answers.
#
# - Most of the paper's findings recur in a table of its size. But several
#   [depend on the ratings and covariates chosen](#What-carries-over).
# - The data cannot say [which three films are best](#How-sure-can-a-top-three-be?).
# - The default intervals [hold on new ratings](#Do-the-intervals-hold?) overall, and nearly so for
#   divisive films. They are too short for the noisiest users; `fit.robust()` mends most of that.
#
# Read [chapter 1](01_models.ipynb) for the model, and [chapter 5](05_mse.ipynb) for the intervals.

# %% tags=["parameters"]
movies = None
seed = 2025
out = "../reports"

# %%
import functools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import crossedlib as cl
from crossedlib import plots
from crossedlib.compendium import book, checks, datasets

book.start(out)
show_once = functools.cache(lambda text: book.say(f"> Warning: {text}"))
warnings.showwarning = lambda message, *_: show_once(book.plain(message))
warnings.filterwarnings("ignore", "The model may not suit")  # a section below shows the checks

# %% [markdown]
# ## The ratings
#
# The paper's theorems need a complete table, in which every user (its "customer") has rated every
# film. We look for such a table, as large as the paper's. Failing that, we take the fullest table
# of that size ([chapter 10](10_incomplete_tables.ipynb)). Both searches look only at who rated
# what, never at the stars given.

# %%
ratings = datasets.movie_ratings(movies)
fame = "votes" if movies is None else "popularity"
block = datasets.complete_block(ratings, users=126, movies=66)
try:
    fullest = block.data if block.found else datasets.densest_table(ratings, users=126, movies=66)
except cl.CrossedError:  # too few ratings for a table of that size
    fullest = block.data

# %% tags=["hide-input"]
g, h = fullest["user"].nunique(), fullest["movie"].nunique()
block_name = "Complete {} × {}".format(*block.shape)
table_name = block_name if len(fullest) == g * h else f"Incomplete {g} × {h}"
source = "the bundled ratings" if movies is None else "the Kaggle download given to `--movies`"
book.say(
    f"This run uses {source}: {len(ratings):,} ratings of {ratings['movie'].nunique():,} films by "
    f"{ratings['user'].nunique():,} users "
    f"([Harper and Konstan, 2015](20_references.ipynb#Harper-and-Konstan-2015)). {block} "
    + (
        "That block serves throughout."
        if table_name == block_name
        else f"We use that block, and the fullest {g} × {h} table, which has {len(fullest):,} "
        f"ratings in its {g * h:,} cells ({len(fullest) / (g * h):.0%})."
    )
)
if movies is None:
    book.say("""
        The bundled data lack the paper's *popularity*, a score from TMDB. Our stand-in is `votes`,
        a film's number of votes on IMDb. To use popularity, and all 26 million ratings, download
        Kaggle's *The Movies Dataset* and run `crossedlib reproduce --only 11 --movies DIR`.""")
else:
    counts = [f"{count:,} {what}" for what, count in ratings.attrs["left_out"].items()]
    book.say(f"Left out of those files: {'; '.join(counts) or 'nothing'}.")

# %% [markdown]
# ## The model
#
# Let $x_{ij}$ be the days from the release of film $j$ to its rating by user $i$, the paper's
# *DayGap* and our `gap`. It varies with both user and film, so it is split into three parts,
#
# $$
# x_{ij} - \bar x = (\bar x_{i.} - \bar x) + (\bar x_{.j} - \bar x)
#   + (x_{ij} - \bar x_{i.} - \bar x_{.j} + \bar x), \tag{11.1}
# $$
#
# and each has its own slope. `gap_row` is large for a user who rates long after release, and
# `gap_col` for an old film. `gap_cell` is what neither explains. These three, with the film's
# popularity, revenue and runtime, make up $\mathbf{x}_{ij}$ in
#
# $$
# y_{ij} = \xi_0 + \mathbf{x}_{ij}^T \boldsymbol{\xi} + \alpha_i + \beta_j + e_{ij}. \tag{11.2}
# $$
#
# Here $\alpha_i$ is the user's generosity and $\beta_j$ is the film's merit *beyond its
# covariates*. A much-loved film can have $\beta_j = 0$, if its fame already accounts for the love.
#
# With empty cells, the plain means in (11.1) mix users with films: a user who picks old films seems
# to rate late. So `adjusted=True` fits `gap_row` and `gap_col` together, by least squares. In a
# complete table that is the same split.

# %%
covariates = ["gap_row", "gap_col", fame, "revenue", "runtime", "gap_cell"]
split = functools.partial(cl.decompose, column="gap", row="user", col="movie", adjusted=True)


def prepared(table):
    table = split(table)
    return table.assign(**{x: (table[x] - table[x].mean()) / table[x].std() for x in covariates})


formula = f"rating ~ {' + '.join(covariates)} + (1|user) + (1|movie)"
tables = {block_name: prepared(block.data), table_name: prepared(fullest)}
fits = {name: cl.fit(formula, table) for name, table in tables.items()}
complete, fit = fits[block_name], fits[table_name]

# %% [markdown]
# ## Does the model suit the ratings?
#
# The model gives every rating the same error variance, and every user the same slopes.
# The checks `spread` and `slopes` test these two assumptions. If they fail, `robust()` keeps the
# estimates and reads their errors from the residuals ([chapter 13](13_robust.ipynb)).

# %%
failed, safe = fit.diagnostics.query("not passed"), fit.robust()
noise = {term: fit.residual_spread(term)["sd"] for term in ("user", "movie")}

# %% tags=["hide-input"]
outcome = f"fails `{'` and `'.join(failed.index)}`" if len(failed) else "passes every check"
book.say(f"""
    The fit to the {table_name.lower()} table {outcome}. A user's own error SD runs from
    {noise["user"].min():.2f} to {noise["user"].max():.2f} stars, and a film's from
    {noise["movie"].min():.2f} to {noise["movie"].max():.2f}. The most *divisive* film, with the
    largest SD, is *{book.plain(noise["movie"].idxmax())}*.""")
for check, advice in failed["advice"].drop(["slopes", "spread"], errors="ignore").items():
    book.say(f"> `{check}`: {book.plain(advice)}")

# %% [markdown]
# ## Reading Table 7
#
# We scaled each covariate to variance 1 after the split. The paper does not mention scaling, but
# its standard errors reveal it. Take a complete table of $g$ users and $h$ films, with $n = gh$.
# After scaling, the intercept, the slope of `gap_row` and that of `gap_cell` have the variances
#
# $$
# \frac{\sigma_\alpha^2}{g} + \frac{\sigma_\beta^2}{h} + \frac{\sigma_e^2}{n}, \qquad
# \frac{h \sigma_\alpha^2 + \sigma_e^2}{n - 1}, \qquad \frac{\sigma_e^2}{n - 1}. \tag{11.3}
# $$
#
# These give our own standard errors exactly. With the paper's $\sigma$'s, they give the paper's.
# We also mend [a misprint](21_misprints.ipynb#Table-7): the paper's `gap_col` slope is 0.127, not 0.0127.


# %%
def implied_se(sd, g, h):
    user, film, error = np.square(sd)
    intercept = user / g + film / h + error / (g * h)
    return np.sqrt([intercept, (h * user + error) / (g * h - 1), error / (g * h - 1)])


sigmas, three = ["σ user", "σ film", "σ error"], ["Intercept", "gap_row", "gap_cell"]
printed = datasets.printed_table7().set_axis(["Intercept", *covariates, *sigmas])
printed.loc["gap_col", "estimate"] *= 10
ours = implied_se(complete.variance_components["sd"], *block.shape)
checks.equal(ours, complete.fixed_effects.loc[three, "se"], tolerance=1e-6, claim="(11.3), our fit")
theirs = implied_se(printed.loc[sigmas, "estimate"], 126, 66)
checks.close(theirs, printed.loc[three, "se"], 0, slack=0.00055, claim="(11.3), Table 7")

# %% [markdown]
# ## Our fits beside Table 7
#
# To compare two estimates, we divide their difference by its standard error and call the result
# $z$. They *agree* if $z$ is within $\pm 2$. This is only a yardstick: the two samples may share
# ratings, and each scales its covariates by its own spread. The paper gives no standard errors for
# its $\sigma$'s, so we supply those that normal ratings would have.

# %% tags=["hide-input"]
sd = printed.loc[sigmas, "estimate"].to_numpy()
mean_squares = sd**2 + sd[2] ** 2 * np.array([1 / 66, 1 / 126, 0])
printed.loc[sigmas, "se"] = mean_squares * np.sqrt(2 / np.array([124, 61, 125 * 65 - 1])) / (2 * sd)


def as_table7(fit):
    parts = fit.variance_components.set_axis(sigmas)
    se = (parts["se_robust"] / (2 * parts["sd"])).where(parts["sd"] > 0)
    robust = fit.robust().fixed_effects[["se", "p"]].add_prefix("robust_")
    slopes = fit.fixed_effects[["estimate", "se", "p"]].join(robust)
    table = pd.concat([slopes, pd.DataFrame({"estimate": parts["sd"], "se": se})])
    table = table.reindex(printed.index)
    z = (table["estimate"] - printed["estimate"]) / np.hypot(table["se"].fillna(0), printed["se"])
    return table.assign(z=z.drop("votes", errors="ignore"))


results = {"Paper, 126 × 66": printed} | {name: as_table7(fits[name]) for name in reversed(fits)}
ours = results[table_name]
shown = ours[["estimate", "se", "robust_se", "z"]].rename(columns={"robust_se": "robust se"})
book.table(
    pd.concat({"Paper": printed[["estimate", "se"]], "Ours": shown}, axis=1),
    digits={("Ours", "z"): 1},
    caption=f"Table 7 and our REML fit to the {table_name.lower()} table. Slopes are in stars for "
    "one SD of the covariate."
    + " The paper's entry under `votes` is its popularity, so that row has no $z$."
    * (not movies),
)
stacked = pd.concat(results, names=["fit", "term"]).reset_index()
stacked.loc[(stacked["term"] == fame) & stacked["fit"].str.match("Paper"), "term"] = "popularity"
book.save(stacked, "movies_table7")
z, growth = ours["z"].dropna(), ours["robust_se"] / ours["se"]
worst = growth.idxmax()
book.say(f"""
    Of the {len(z)} comparable estimates, {(z.abs() <= 2).sum()} agree. Robust errors matter most for
    `{worst}`: its standard error is {growth[worst]:.1f} times the default, and its $p$ becomes
    {ours["robust_p"][worst]:.1g}. For the other terms the factor is at most
    {growth.drop(worst).max():.2f}. Table 7's errors may also be too small, but we cannot check.""")

# %% [markdown]
# Here is our fit alone, laid out as Table 7 is, for use in a paper.

# %% tags=["hide-input"]
table7 = ours[["estimate", "se", "p"]].set_axis(["Estimate", "Std. error", "p-value"], axis=1)
table7["Signif."] = np.select([ours["p"] < 0.01, ours["p"] < 0.05], ["**", "*"], "")
parts = {"Fixed": table7.drop(sigmas), "Random": table7.loc[sigmas]}
table7 = pd.concat(parts, names=["Part", "Effect"])
table7.attrs = {
    "caption": f"REML fit to the {table_name.lower()} table of movie ratings. Slopes are in stars "
    "for one SD of the covariate. One asterisk marks p < 0.05, and two mark p < 0.01. The errors "
    "of the fixed effects assume equal noise; those of the σ allow for heavy tails.",
    "digits": {"p-value": ".2e"},
}
book.save(table7, "table7")

# %% [markdown]
# The estimates also depend on what goes into the fit. Here are two more complete blocks, and a fit
# with no measure of popularity. The films' $\sigma$ measures what the covariates leave unexplained,
# so it changes when they do.

# %% tags=["hide-input"]
for users, films in ((25, 20), (10, 66)):
    other = datasets.complete_block(fullest if block.found else ratings, users=users, movies=films)
    name = "Complete {} × {}".format(*other.shape)
    results[name] = as_table7(cl.fit(formula, prepared(other.data)))
without = f"Without {fame}"
results[without] = as_table7(cl.fit(formula.replace(f" + {fame}", ""), tables[table_name]))
estimates = pd.DataFrame({name: table["estimate"] for name, table in results.items()}).T
book.table(estimates[["gap_row", "runtime", *sigmas]], digits=2)
turned = estimates.filter(like="Complete", axis=0)["gap_row"] > 0
book.say(f"""
    The slope of `gap_row` is negative in the paper, but positive in {turned.sum()} of our
    {len(turned)} complete blocks. Runtime has a robust $p$ of {ours["robust_p"]["runtime"]:.1g} with
    `{fame}` in the model, and {results[without]["robust_p"]["runtime"]:.1g} without. So a
    disagreement with Table 7 does not show that the paper erred.""")

# %% [markdown]
# ## Figure 1
#
# The paper draws its asymptotic intervals, `"lsw"`, on a normal Q-Q plot of the EBLUPs. In a
# complete table, the estimated mean squared error for film $j$ is
#
# $$
# \frac{\hat\sigma_e^2}{g} + \hat\sigma_\beta^2 \, \ell_j, \tag{11.4}
# $$
#
# where $\ell_j=H_{jj}/h$, the film's leverage, measures how unusual its four covariates are. The
# first term is the noise in the film's mean rating. The second is the error in what the covariates
# predict for it ([chapter 3](03_eblups.ipynb)).

# %%
films = tables[block_name].groupby("movie")[["gap_col", fame, "revenue", "runtime"]].mean()
basis = np.linalg.qr(films.assign(intercept=1.0))[0]
leverage = pd.Series((basis**2).sum(axis=1), films.index)
_, film, error = complete.variance_components["variance"]
by_hand = error / block.shape[0] + film * leverage
checks.equal(by_hand, complete.random_effects("movie", "lsw")["mse"][films.index], claim="(11.4)")

# %%
for name, each in fits.items():
    fig, axes = plt.subplots(1, 2, figsize=(7.6, 3.9), width_ratios=(2, 3))
    for ax, term in zip(axes, ("user", "movie"), strict=True):
        plots.qq(each, term, method="lsw", ax=ax)
    book.figure(
        fig,
        "11_figure1" if each is complete else "11_figure1_incomplete",
        alt="Normal Q-Q plots of the users' and the films' EBLUPs, each with its interval.",
        caption=f"Figure 1 for the {name.lower()} table, with the three highest and lowest named.",
    )

# %% [markdown]
# The paper sees two things in its figure. The customers' effects look normal, and the films' are
# lopsided, with a short upper tail. Noise makes EBLUPs look more normal than the true effects are.

# %% tags=["hide-input"]
of_users, of_films = (fit.random_effects(term)["eblup"] for term in ("user", "movie"))
p_users, p_films = stats.shapiro(of_users).pvalue, stats.shapiro(of_films).pvalue
skew, trimmed = stats.skew(of_films), stats.skew(of_films.sort_values().iloc[2:])
book.say(f"""
    In the {table_name.lower()} table, Shapiro and Wilk's test of normality gives $p$ = {p_users:.2g}
    for the users and {p_films:.1g} for the films. The films' skewness is ${skew:.2f}$. Without the
    two lowest films it is ${trimmed:.2f}$.""")

# %% [markdown]
# ## The methods' intervals
#
# The EBLUPs are the same whatever the method; only the intervals differ.

# %%
methods = list(plots.METHOD_COLOURS)
widths = {m: complete.random_effects("movie", m).eval("upper - eblup") for m in methods}

# %% tags=["hide-input"]
fig, ax = plt.subplots()
order = leverage.sort_values()
for method, colour in plots.METHOD_COLOURS.items():
    ax.plot(order, widths[method][order.index], ".-", c=colour, lw=1)
ax.legend(methods, loc="center left", bbox_to_anchor=(1, 0.5))
ax.set(xlabel="Leverage of the film", ylabel="Half-width of its 95% interval (stars)")
book.figure(
    fig,
    "11_methods",
    alt="Intervals widen with a film's leverage under every method but the conditional one.",
    caption=f"The films of the {block_name.lower()} table. The greatest leverage is that of "
    f"*{book.plain(order.index[-1])}*.",
)
assert all((widths["conditional"] <= width).all() for width in widths.values())
book.say(f"""
    The mean half-width is {widths["lsw"].mean():.2f} stars by the paper's method, and
    {widths["averaged"].mean():.2f} by the default, `"averaged"`. Shrinking an EBLUP towards zero
    reduces its error, and (11.4) leaves out that gain. The `"conditional"` intervals, which are
    lme4's, are the shortest. They take the slopes as known, and so ignore leverage.""")

# %% [markdown]
# ## How sure can a top three be?
#
# The paper picks out the three films with the highest EBLUPs. Any fit has a top three; are they
# truly the best? `ranks` gives each film a range for its true rank, and its chance of the top three
# ([chapter 14](14_worked_examples.ipynb#The-top-three)).


# %%
def ranked(fit):
    alone = fit.ranks("movie", simultaneous=False, top=3)
    lowest = fit.ranks("movie", simultaneous=False, top=3, lowest_first=True)
    table = fit.random_effects("movie").join(fit.ranks("movie"))
    table["in top three"], table["in bottom three"] = alone["p_top"], lowest["p_top"]
    table["best alone"], table["worst alone"] = alone["best"], alone["worst"]
    return table.sort_values("rank", kind="stable")


league, robust = ranked(fit), ranked(safe)

# %% tags=["hide-input"]
shown = {("", "film"): league.index, ("", "EBLUP"): league["eblup"]}
for kind, table in (("default", league), ("robust", robust)):
    shown[kind, "rank"] = table["best alone"].astype(str) + "–" + table["worst alone"].astype(str)
    shown[kind, "top three"] = table["in top three"]
book.table(
    pd.DataFrame(shown).iloc[np.r_[:6, -4:0]],
    index=False,
    digits=2,
    caption=f"The six highest and four lowest films of the {table_name.lower()} table. Each 95% "
    "range of rank is for that film alone.",
)
league["residual sd"] = fit.residuals.groupby(tables[table_name]["movie"]).std()
added = robust.drop(columns=["eblup", "n", "rank"]).add_prefix("robust ")
book.save(league.join(added), "movies_ranks", index=True)
right = {"top": robust["in top three"][:3].sum(), "bottom": robust["in bottom three"][-3:].sum()}
if fit.variance_components.loc["movie", "variance"] > 0:
    book.say(f"""
        By the robust errors, we expect {right["top"]:.1f} of our top three to be right, and
        {right["bottom"]:.1f} of our bottom three. Of the {len(league)} films,
        {(robust["best alone"] <= 3).sum()} have a range that includes third place. Ranges that hold
        for all films at once are far longer: {(robust["best"] <= 3).sum()} of those include it.""")
else:
    book.say("The films' variance is estimated as zero, so they all tie: there is no top three.")

# %% [markdown]
# ## Do the intervals hold?
#
# Nobody knows a film's true effect, but ratings that the fit never saw can measure it. So we deal
# the ratings at random into three piles.
#
# 1. The first 25% are fitted, without covariates. That gives each film an interval.
# 2. The next 25% sort the films into quarters, from steady to divisive. Sorting by either of the
#    other piles would pick out films whose errors there were large by luck.
# 3. The last 50% test the fit. A film's *miss* is its mean prediction error there.
#
# A miss has noise of its own, with a standard error $s$ that we read from the same ratings. So we
# say that an interval of half-width $w$ *covers* if
#
# $$
# \text{miss}^2 \le w^2 + (t s)^2, \tag{11.5}
# $$
#
# where $t$ is Student's 97.5% point. We judge each film with at least 40 ratings, and users likewise.

# %%
first = ratings["user"].unique()[:1000]  # all the bundled users, and enough of a large download
sample, rng = ratings[ratings["user"].isin(first)], np.random.default_rng(seed)
counts = {term: sample[term].value_counts() for term in ("movie", "user")}
plain = "rating ~ (1|user) + (1|movie)"


def trial(data):
    pile = rng.choice(3, len(data), p=[1 / 4, 1 / 4, 1 / 2])
    small = cl.fit(plain, data[pile == 0])
    errors = data["rating"] - small.predict(data, method="naive")["prediction"]
    for term, count in counts.items():
        sort, test = (errors[pile == k].groupby(data[term], observed=True) for k in (1, 2))
        held = test.agg(miss="mean", s="sem", tested="size").assign(noise=sort.std())
        held = held.reindex(count.index[count >= 40]).dropna()
        held["quarter"] = pd.qcut(held["noise"].rank(method="first"), 4, labels=[1, 2, 3, 4])
        ts = stats.t.ppf(0.975, held["tested"] - 1) * held["s"]
        for kind, each in (("default", small), ("robust", small.robust())):
            effect = each.random_effects(term).reindex(held.index)
            w = effect["upper"] - effect["eblup"]
            covers = held["miss"] ** 2 <= w**2 + ts**2
            yield held.assign(factor=term, kind=kind, covers=covers, mse=effect["mse"])[w.notna()]


# %% [markdown]
# We deal the real ratings 20 times. As a control, we deal 10 sets of ratings simulated from the
# model, for the same users and films. On those, a fair trial must find about 95%.


# %% tags=["hide-input"]
def simulated(sd):
    stars = rng.normal(0, sd.iloc[-1], len(sample))
    for term, count in counts.items():
        stars += rng.normal(0, sd[term], len(count))[count.index.get_indexer(sample[term])]
    return sample.assign(rating=stars)


if enough := all((count >= 40).sum() >= 40 for count in counts.values()):
    fitted_sd = cl.fit(plain, sample).variance_components["sd"]
    control = pd.concat(part for _ in range(10) for part in trial(simulated(fitted_sd)))
    hits = control.groupby(["factor", "kind"])["covers"]
    checks.proportion(hits.sum(), hits.size(), 0.95, claim="(11.5), when the model is true")

# %% tags=["hide-input"]
if enough:
    by = ["factor", "quarter", "kind"]
    real = pd.concat(part.assign(deal=k) for k in range(20) for part in trial(sample))
    means = real.eval("own = miss**2 - s**2").groupby(by)[["covers", "own", "mse"]].mean()
    ratio = means.eval("own / mse").clip(0).pow(0.5).unstack()
    coverage = means["covers"].unstack().rename_axis(columns=None)
    coverage["control"] = control.groupby(by)["covers"].mean()[:, :, "default"]
    chance = real.groupby([*by, "deal"])["covers"].mean().groupby(by).sem().max()
    book.table(
        pd.concat({"coverage": coverage, "error ratio": ratio}, axis=1),
        digits={("error ratio", kind): 1 for kind in ratio},
        caption="Quarter 4 is the noisiest. The luck of the deals gives each real coverage a "
        f"standard error of at most {chance:.3f}. The error ratio compares a typical miss, less its "
        "own noise, with the error that the fit claimed. Above 1, the intervals are too short.",
    )
    book.save(coverage.join(ratio.add_suffix("_error_ratio")), "movies_held_out", index=True)
    divisive, noisy = coverage.loc["movie", 4], coverage.loc["user", 4]
    book.say(f"""
        Over all these films, the default interval covers {coverage["default"]["movie"].mean():.2f}.
        For the most divisive quarter it covers {divisive["default"]:.2f}, and the robust interval
        {divisive["robust"]:.2f}. For the noisiest users they cover {noisy["default"]:.2f} and
        {noisy["robust"]:.2f}. The trial is lenient, as the noise in a miss draws every coverage
        towards 0.95. And a quarter is an average: its noisiest members may fare worse.""")
else:
    book.say("The trial needs 40 such films and 40 such users, which these ratings lack.")

# %% [markdown]
# ## Leaving the block
#
# The paper kept 8,316 of 26 million ratings, because its theorems need a complete table. The model
# does not, so we now fit it to every rating that we have. The covariates keep their earlier scale,
# so that slopes can be compared. Millions of ratings get the [iterative engine](16_large_tables.ipynb).

# %%
unit, everything = split(fullest)[covariates].agg(["mean", "std"]), split(ratings)
for x in covariates:
    everything[x] = (everything[x] - unit.loc["mean", x]) / unit.loc["std", x]
whole = cl.fit(formula, everything, engine="iterative" if len(ratings) > 10**6 else "auto")
del everything

# %% tags=["hide-input"]
every = as_table7(whole)
book.table(
    every[["estimate", "se", "robust_se", "robust_p"]],
    digits={"robust_p": ".1g"},
    caption=f"The same model on all {whole.n_obs:,} ratings, by the {whole.engine} engine.",
)
book.save(every.rename_axis("term"), "movies_every_rating", index=True)

# %% [markdown]
# ## What carries over


# %% tags=["hide-input"]
def from_estimates(ours):
    clear, gaps = ours["robust_p"] < 0.05, ["gap_row", "gap_col", "gap_cell"]
    same_sign, agrees = ours["estimate"] * printed["estimate"] > 0, ours["z"].abs() <= 2
    popular = "not comparable" if np.isnan(ours["z"][fame]) else clear[fame] and same_sign[fame]
    return {
        "All three parts of the gap matter": clear[gaps].all(),
        "Their slopes differ in sign: negative, positive, negative": same_sign[gaps].all(),
        "Popularity has a positive effect": popular,
        "Revenue has no clear effect": not clear["revenue"],
        "Runtime has no clear effect": not clear["runtime"],
        "Customers vary with a σ of about 0.39": agrees["σ user"],
        "Films vary with a σ of about 0.38": agrees["σ film"],
        "The error has a σ of about 0.73": agrees["σ error"],
    }


claims = from_estimates(ours) | {
    "The customers' effects are plausibly normal": p_users >= 0.05,
    "The films' effects are lopsided, the upper tail the shorter": skew < 0 and p_films < 0.05,
    "The lowest films are easier to identify than the highest": right["bottom"] > right["top"],
}
others = {"Every rating": every, without: results[without], block_name: results[block_name]}
scores = {name: from_estimates(table) for name, table in others.items()} | {table_name: claims}
summary = pd.DataFrame(scores).loc[list(claims), [table_name, *others]].rename_axis("finding")
summary = summary.map(lambda answer: {True: "yes", False: "no"}.get(answer, answer))
shown = summary.loc[:, ~summary.columns.duplicated()]
book.table(
    shown.replace("not comparable", "untested").reset_index(names="The paper finds"),
    index=False,
    caption="Whether each finding holds. A slope is clear if its robust $p$ is below 0.05, and a σ "
    "is judged by $z$. In a small block little is clear, and most σ's agree. The last three "
    "findings are tested in the first fit only.",
)
names = ["holds", "holds_in_every_rating", "holds_without_popularity", "holds_in_complete_block"]
book.save(summary.set_axis(names, axis=1), "movies_findings", index=True)
holds, fails = (summary.iloc[:, 0] == answer for answer in ("yes", "no"))
fragile = holds & (summary == "no").any(axis=1)
book.say(f"""
    We can test {(holds | fails).sum()} findings, and {holds.sum()} hold in the first fit. Of those,
    {fragile.sum()} fail in another.""")
if abs(z["revenue"]) <= 2 and ours["robust_p"]["revenue"] < 0.05:
    book.say("""Revenue gets a "no" although its slope agrees with the paper's. The two slopes cannot
        be told apart, but only ours can be told from zero.""")
if movies is None:  # what the opening of this chapter says
    assert holds.sum() > fails.sum() and fragile.sum() >= 3 and right["top"] < 2.5
    assert divisive["default"] > 0.91 and noisy["default"] < noisy["robust"]
    assert ratio["default"]["user", 4] > max(1, ratio["robust"]["user", 4])

# %% [markdown]
# Three cautions apply to all of this.
#
# - People choose what to rate, so the empty cells are not missing at random. A complete block holds
#   the keenest users and the best-known films, and its estimates describe only them. Our held-out
#   ratings were chosen too.
# - Ratings stop at five stars. A ceiling by itself shortens the upper tail of the film effects, so
#   the shape in Figure 1 may say as much about the scale as about the films.
# - The slopes are associations. Films gather votes and popularity partly because they are liked.
#
# To put the same questions to a table of your own, see [chapter 12](12_your_data.ipynb).
