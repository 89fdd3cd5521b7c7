# %% [markdown]
# # Unequal noise and heavy tails
#
# The model gives every record the same error variance. A real table is *heteroscedastic*: some rows
# are steady and others erratic. Can the intervals still be trusted?
#
# On average they can, but not one at a time. On real data below, the default 95% interval misses
# the noisiest differences more than one time in five, and almost never misses the quietest. The remedy
# is one line, `fit.robust()`. It keeps every estimate, and gives it a *robust*, or *sandwich*, standard
# error, which is read from the residuals.
#
# | If you have | Do |
# |---|---|
# | A failed `spread` check | Take intervals and ranks from `fit.robust()`. `fit.residual_spread(factor)` shows who is noisy. |
# | A fixed effect that may vary by row or column, or groups of rows that may differ in spread | Take its interval and test from `fit.robust()`, even if every check passes. |
# | A warning of heavy tails | Take the limits for variances and reliabilities from `fit.robust()`. |
# | About five records a level, or rare extreme columns | Expect the robust intervals to [fall short too](#Where-it-stops-holding). |
#
# The derivation starts from [Theorem 1](02_estimators.ipynb#Theorem-1) and
# [Theorem 2](03_eblups.ipynb#Theorem-2). The method is not in the paper.

# %% tags=["parameters"]
quick = False
seed = 2025
out = "../reports"

# %% tags=["hide-input"]
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special, stats

import crossedlib as cl
from crossedlib.compendium import book, checks, datasets
from crossedlib.compendium.simulation import fit_many
from crossedlib.plots import METHOD_COLOURS

book.start(out)
rng = np.random.default_rng([seed, 13])
warnings.filterwarnings("ignore", "The model may not suit|Singular fit")  # we read the checks

# %% [markdown]
# ## A table on which the default fails
#
# How much busier is one railway station than another? We have the riders who entered 20 stations
# in Chicago on every day of 2015 ([Kuhn and Johnson 2020](20_references.ipynb#Kuhn-and-Johnson-2020)).
# Suppose that we could count them on only 20 days, drawn at random. The stations are the rows, and
# the days are the columns. The whole year tells us the right answers.

# %%
year = datasets.ridership().pivot(index="station", columns="day", values="riders") / 1000
stations, riders = year.index, year.to_numpy()  # in thousands
g, h = len(stations), 20


def fitted(Y, fixed="1", **covariates):
    """The library's fit to a complete table."""
    row, col = np.indices(Y.shape)
    columns = {"row": row, "col": col, "y": Y} | covariates
    data = pd.DataFrame({k: np.broadcast_to(v, Y.shape).ravel() for k, v in columns.items()})
    return cl.fit(f"y ~ {fixed} + (1|row) + (1|col)", data)


days = rng.integers(365, size=h)
Y = riders[:, days]
fit = fitted(Y)
spread = fit.residual_spread("row").set_axis(stations).sort_values("sd")
assert not fit.diagnostics.loc["spread", "passed"]

# %% tags=["hide-input"]
fig, ax = plt.subplots(figsize=(5.6, 4.4))
ax.hlines(spread.index, spread["lower"], spread["upper"], color="0.6")
ax.plot(spread["sd"], spread.index, "o", color="black", label="its own, with 95% limits")
common = fit.variance_components.loc["Residual", "sd"]
ax.axvline(common, color=METHOD_COLOURS["averaged"], label="the model's, for all")
ax.set(xlabel="Error SD of a station, in thousands of riders")
ax.legend(loc="lower right")
book.figure(
    fig,
    "13_spread",
    alt="Most stations have an error SD below the model's common one, and one is far above it.",
    caption=f"""The `spread` check fails, and `fit.residual_spread` shows why. The model gives every
    station an error SD of {common:.1f} thousand riders. {spread.index[-1]} has
    {spread["sd"].iloc[-1]:.1f}, and the median station {spread["sd"].median():.1f}.""",
)

# %% [markdown]
# An error here is no slip in counting. It is whatever a station's effect plus a day's effect leaves
# out. A busy station loses far more riders at a weekend than a small one does, so its errors are
# large. Two stations of the same kind also have correlated errors, which makes their difference steady.
#
# The default ignores both facts. On a complete table, every difference gets the same margin.
#
# Trust the figure's noisy end more than its quiet end. Each station's residuals hold a little of the
# others' errors, which `residual_spread` subtracts as if the stations were independent. Here they are
# not, so it can subtract too much, and leave an SD of zero.
#
# ## The errors of the effects
#
# ### Step 1: a row's error is made of its own errors
#
# By (3.1), the EBLUP of row $i$ misses by the mean of that row's errors, plus a term that all rows
# share when there are no covariates. The shared term cancels from a difference. Keep the shrinkage,
# which the limit drops, and the error is
#
# $$\hat\alpha_i-\alpha_i=\tau\sum_j e_{ij}-(1-h\tau)\,\alpha_i+c. \tag{13.1}$$
#
# Here $c$ is the shared term, and $\tau=\sigma_\alpha^2/(\sigma_e^2+h\sigma_\alpha^2)$, as in (10.4).
# With many columns $\tau$ is close to $1/h$, so the sum is nearly all that matters.
#
# On a complete table this is exact, and assumes nothing about the errors. So it holds for the stations,
# whose true effects and errors we take from the whole year.

# %%
alpha = riders.mean(axis=1) - riders.mean()
errors = riders - riders.mean(axis=0) - alpha[:, None]

var_a, var_b, var_e = fit.variance_components["variance"]
tau = var_a / (var_e + h * var_a)
missed = fit.random_effects("row")["eblup"].to_numpy() - alpha
own = tau * errors[:, days].sum(axis=1) - (1 - h * tau) * alpha
checks.equal(missed - missed.mean(), own - own.mean(), claim="A row's error, (13.1)")

# %% [markdown]
# ### Step 2: read their variance from the residuals
#
# The model says that each row's sum has the variance $h\sigma_e^2$, and that two rows' sums are
# independent. We need only suppose that the columns are independent. Then the covariance of the sums
# for rows $i$ and $k$ is the expectation of $\sum_j e_{ij}e_{kj}$, which residuals can estimate.
#
# Put the residuals in a $g\times h$ matrix $R$, and centre each row. Centring costs one degree of
# freedom, so multiply by $\{h/(h-1)\}^{1/2}$. Then $RR^T$ holds all those sums of products.
#
# If the model were right, $RR^T$ would have the expectation $E=h\sigma_e^2(I-\tau_\beta 11^T)$.
# Here $\tau_\beta$ is $\tau$ for the columns, whose EBLUPs absorb a little of each error.


# %%
def products(residuals, variances):
    """R R' and its expectation E, for a complete table."""
    (g, h), (_, var_b, var_e) = residuals.shape, variances
    R = (residuals - residuals.mean(axis=1, keepdims=True)) * np.sqrt(h / (h - 1))
    E = h * var_e * (np.eye(g) - var_b / (var_e + g * var_b))
    return R @ R.T * max(np.trace(E) / np.sum(R**2), 1), E  # never quieter than E on average


# %% [markdown]
# Now keep the model's covariance matrix of the errors, and add what the residuals show beyond what
# the model expects of them:
#
# $$\Sigma=\Sigma_{\text{model}}+D\,(RR^T-E)\,D. \tag{13.2}$$
#
# By (13.1), $D$ should be the diagonal matrix of the rows' $\tau$. Whatever else the model allows
# for, such as shrinkage and estimated variances, stays in $\Sigma_{\text{model}}$. If the model is
# right, the addition is about zero on average.
#
# ### Step 3: believe a short row only in part
#
# Row $i$ shows $r_i=(RR^T)_{ii}/E_{ii}$ times the model's variance. That ratio has only $\nu=h-1$
# degrees of freedom, so it may be small by luck. An *empirical Bayes* estimate moderates it.
#
# Let $f_i$ be the true ratio, so that $r_i=f_i\chi^2_\nu/\nu$. Suppose that over the rows
# $f_i=d/\chi^2_{d+2}$, which has the mean 1. Given $r_i$, it is $(d+\nu r_i)/\chi^2_{d+\nu+2}$, with the mean
#
# $$\hat f_i=1+\omega\,(r_i-1),\qquad\omega=\frac{\nu}{\nu+d}. \tag{13.3}$$
#
# So the model's variance counts as $d$ degrees of freedom, and $D$ holds $\tau\omega^{1/2}$.
#
# The table itself chooses $d$. With $\psi$ the digamma function, $z_i=\log r_i-\psi(\nu/2)+\log(\nu/2)$
# estimates $\log f_i$ with the precision $p_i=1/\psi'(\nu/2)$. Let $\bar z$ be the mean with those weights.
# By the method of moments, $\log f_i$ has the variance
#
# $$v=\frac{\sum p_i(z_i-\bar z)^2-(g-1)}{\sum p_i-\sum p_i^2/\sum p_i}. \tag{13.4}$$
#
# We supposed that this variance is $\psi'(d/2+1)$, which is close to $2/(d+1)$. So
#
# $$d=\max(2/v-1,\;1). \tag{13.5}$$
#
# The floor keeps $d$ positive. If $v\le0$, then $d$ is infinite and the model stands. Rows with $\nu<1$
# are left out. A ratio below $10^{-4}$ counts as that, since tied scores can give a zero.


# %%
def prior_df(ratios, nu):
    """(13.4) and (13.5), for ratios that all have the same df."""
    v = np.log(np.maximum(ratios, 1e-4)).var(ddof=1) - special.polygamma(1, nu / 2)
    return max(2 / v - 1, 1) if v > 0 else np.inf


# %% [markdown]
# Rows may be equally noisy and yet correlated. So we find $d$ a second time, and keep the smaller.
# This time there is a ratio for each difference of two rows: with $t$ for its weights of $1$ and $-1$,
# the ratio is $t^TRR^Tt\,/\,t^TEt$.


# %%
def of_pairs(M):
    """From a covariance matrix, the variance of each difference."""
    i, k = np.triu_indices(len(M), 1)
    return M[i, i] + M[k, k] - 2 * M[i, k]


def addition(residuals, variances):
    """What (13.2) adds to the model's matrix, and d."""
    h, (var_a, _, var_e) = residuals.shape[1], variances
    (RR, E), nu = products(residuals, variances), h - 1
    d = min(prior_df(of(RR) / of(E), nu) for of in (np.diag, of_pairs))
    tau, omega = var_a / (var_e + h * var_a), nu / (nu + d)
    return tau**2 * omega * (RR - E), d


# %% [markdown]
# ### Step 4: the degrees of freedom
#
# Every robust error in this chapter is the model's mean squared error $M$, on $\nu_M$ degrees of freedom,
# plus an *excess* $\Delta$. The excess is made of estimated variances. Each has its own degrees of freedom,
# and $U$ is the sum of their squares, each divided by those. Satterthwaite's approximation then gives
#
# $$\text{mse}=M+\Delta,\qquad\text{df}=\frac{\text{mse}^2}{\min(M,\text{mse})^2/\nu_M+U}. \tag{13.6}$$
#
# The minimum is there because a negative excess replaces part of $M$. We keep the mse at $0.02M$ or more,
# and the df at 1 or more. The interval takes Student's $t$.
#
# For a difference of two rows, (13.1) gives $M=2\tau\sigma_e^2$. The two rows' sums make up
# $2h\tau^2\sigma_e^2$ of that. So $U=(2h\tau^2\sigma_e^2+\Delta)^2/(\nu+d)$.


# %%
def margin(M, nu_M, Delta, U):
    """Half the length of the 95% interval, by (13.6)."""
    mse = np.maximum(M + Delta, 0.02 * M)
    df = mse**2 / (np.minimum(M, mse) ** 2 / nu_M + U)
    return special.stdtrit(np.maximum(df, 1), 0.975) * np.sqrt(mse)


# %% [markdown]
# ### The library's answer
#
# `fit.robust()` is a fit like any other, and its `covariance` is (13.2). We compare it with ours on
# the stations, and on a milder table: 25 users' ratings of 20 films, from [chapter 11](11_movies.ipynb).

# %%
block = datasets.complete_block(datasets.movie_ratings(), users=25, movies=20).data
ratings = block.pivot(index="user", columns="movie", values="rating").to_numpy()

# %%
chosen = {}
for name, table in {"stations": Y, "films": ratings}.items():
    plain = fitted(table)
    residuals = plain.residuals.to_numpy().reshape(table.shape)
    added, chosen[name] = addition(residuals, plain.variance_components["variance"])
    found = plain.robust().covariance("row") - plain.covariance("row")
    checks.equal(found, added, claim=f"(13.2) to (13.5), for the {name}")

# %% tags=["hide-input"]
first, second = np.triu_indices(g, 1)
noise = (riders[first] - riders[second]).std(axis=1)
shown, lines = noise.argsort()[[len(noise) // 8, -len(noise) // 8]], {}
for i, k in zip(first[shown], second[shown], strict=True):
    both = [each.contrast("row", {i: 1, k: -1}) for each in (fit, fit.robust())]
    lines[f"{stations[i]} − {stations[k]}"] = {
        "estimate": both[0]["estimate"],
        "default ±": both[0]["upper"] - both[0]["estimate"],
        "robust ±": both[1]["upper"] - both[1]["estimate"],
        "paired t ±": special.stdtrit(h - 1, 0.975) * stats.sem(Y[i] - Y[k]),
        "whole year": alpha[i] - alpha[k],
    }
book.say(
    rf"""The stations differ so much in noise that $d$ is {chosen["stations"]:.0f}. The users are more
    alike, and their $d$ is {chosen["films"]:.0f}. With a small $d$, a noisy difference gets about the
    margin of a paired $t$. A quiet one gets more, as $1-\omega$ of the model's variance stays in it."""
)
book.table(
    pd.DataFrame(lines),
    digits=2,
    caption="A quiet difference and a noisy one, in thousands of riders, with their 95% margins.",
)

# %% [markdown]
# ### Any design
#
# From here on, $y$ is in units of $\sigma_e$, and $\rho_\alpha$ is $\sigma_\alpha^2/\sigma_e^2$. Cell $ij$ has $m_{ij}$ records.
#
# A level with only one cell, such as a nested one, cannot be told from that cell. So its effect counts as
# the cell's *own*, as an interaction does, and its $\tau$ is zero. Let $\rho_{ij}$ be the variance of a cell's own
# effects: $\rho_\gamma$, plus the $\rho$ of any such level. As in (10.3) and (10.4),
#
# $$\begin{gathered}w_{ij}=1/(\rho_{ij}+1/m_{ij}),\quad W_i=\textstyle\sum_j w_{ij},\\ \tau_i=\rho_\alpha/(1+\rho_\alpha W_i),\quad\nu_i=W_i^2/\textstyle\sum_j w_{ij}^2-1.\end{gathered} \tag{13.7}$$
#
# An empty cell has $w_{ij}=0$, and columns are alike. With $\hat e_{ij}$ the sum of a cell's residuals,
#
# $$\begin{aligned}R_{ij}&=(1+1/\nu_i)^{1/2}\,\big(\hat e_{ij}-w_{ij}\textstyle\sum_l\hat e_{il}/W_i\big),\\ E_{ik}&=W_i\,[i=k]-\textstyle\sum_j\tau_j w_{ij}w_{kj}.\end{aligned} \tag{13.8}$$
#
# $E$ leaves out what covariates absorb. So if $RR^T$ has the smaller trace, over the rows with $\nu_i>0$, we
# scale $R$ up to match. Steps 2 to 4 then stand, with $W_i$ for $h$. A contrast takes the least $\nu_i$ of its rows.
# The differences in Step 3 are of $\tau_i$ times each row's sum, on the lesser $\nu_i$. They use the rows
# whose $\nu_i$ is at least the median. Of more than 50 such rows we take every $k$th in the order of $r_i$,
# with the least $k$ that leaves no more than 50. Ties go by $RR^Tr$.
#
# ## Coverage on the real table
#
# Do the intervals cover? We draw 20 days again and again, and count how often each of the 190
# intervals holds the year's difference. No error is simulated: each is a real day's.
#
# Neighbouring days are alike, so a year is not 365 independent draws. But we draw days at random,
# with replacement, and that makes the columns of a sample independent. Days in a run are
# [another matter](#Where-it-stops-holding).
#
# For speed we use our own formulas, and check them against the library's.


# %%
def differences(tables):
    """For each table: every difference between rows, its default margin and its robust one."""
    _, g, h = tables.shape
    fits = fit_many(np.ones((g, h, 1, 1)), tables[..., None], interaction=False)
    for Y, variances, a, b in zip(tables, fits.variances, fits.alpha, fits.beta, strict=True):
        (added, d), (var_a, _, var_e) = addition(Y - b, variances), variances
        tau, df = var_a / (var_e + h * var_a), (g - 1) * (h - 1)
        M, Delta = np.full(len(first), 2 * tau * var_e), of_pairs(added)
        U = (2 * h * tau**2 * var_e + Delta) ** 2 / (h - 1 + d)
        yield a[first] - a[second], margin(M, df, 0, 0), margin(M, df, Delta, U)


# %% tags=["hide-input"]
samples = 400 if quick else 1000


def resampled(population, days):
    """The estimates' errors and the two margins, by sample and pair; and each pair's quarter."""
    true = population[first] - population[second]
    estimate, *margins = np.stack([*differences(population[:, days].swapaxes(0, 1))], axis=1)
    quarter = pd.qcut(true.std(axis=1), 4, labels=False)
    return np.abs(estimate - true.mean(axis=1)), np.array(margins), quarter


drawn = rng.integers(365, size=(samples, h))
error, margins, quarter = resampled(riders, drawn)
default, robust = error <= margins

ours, library = [], []
for sample, pair in enumerate(rng.integers(len(first), size=8)):
    plain, weights = fitted(riders[:, drawn[sample]]), {first[pair]: 1, second[pair]: -1}
    both = [each.contrast("row", weights) for each in (plain, plain.robust())]
    library.append([each["upper"] - each["estimate"] for each in both])
    ours.append(margins[:, sample, pair])

# %%
checks.equal(np.divide(ours, library), 1, tolerance=0.02, claim="Our margins over `contrast`'s")
noisy, quiet = quarter == 3, quarter == 0
rate = default[:, noisy].mean(axis=1)
checks.at_most(rate.mean(), 0.8, stats.sem(rate), claim="The default, for the noisiest quarter")
rate = robust[:, noisy].mean(axis=1)
checks.at_least(rate.mean(), 0.92, stats.sem(rate), claim="Robust, for the noisiest quarter")

# %% tags=["hide-input"]
assert default[:, quiet].mean() > 0.99
typical = np.sqrt(np.mean(noise**2))
fig, ax = plt.subplots(figsize=(5.6, 3.6))
ax.axhline(0.95, color="0.6", linewidth=1)
blue, grid = METHOD_COLOURS["averaged"], np.geomspace(noise.min(), noise.max(), 200)
ax.plot(noise, default.mean(axis=0), "o", color=blue, alpha=0.6, label="default")
ax.plot(grid, 2 * stats.norm.cdf(1.96 * typical / grid) - 1, color=blue, label="default, in theory")
ax.plot(noise, robust.mean(axis=0), "x", color="black", label="robust")
ax.set(xscale="log", ylabel="Coverage", xlabel="SD of a pair's daily difference, in thousands")
ax.set_xticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])
ax.legend(loc="lower left")
book.figure(
    fig,
    "13_coverage",
    alt="The default's coverage falls from 1 to about a half as pairs get noisier. "
    "The robust coverage stays near 0.95 or above.",
    caption=f"""Each mark is a pair of stations, in {samples:,} samples of {h} days. The curve is
    for normal errors, with every pair given the average pair's margin.""",
)

groups = {"quietest": quiet, "second": quarter == 1, "third": quarter == 2, "noisiest": noisy}
summary = {
    name: {
        "default": default[:, pairs].mean(),
        "robust": robust[:, pairs].mean(),
        "width": np.median(margins[1][:, pairs] / margins[0][:, pairs]),
    }
    for name, pairs in (groups | {"all": quarter >= 0}).items()
}
largest_se = max(
    stats.sem(c[:, p].mean(axis=1)) for c in (default, robust) for p in groups.values()
)
book.table(
    pd.DataFrame(summary).T,
    digits=2,
    caption=f"""Coverage by quarter of the pairs, with standard errors of {largest_se:.3f} or less.
    Width is the median of the robust margin over the default's.""",
)

# %% [markdown]
# The default is nearly right over all pairs, which hides how wrong it is for each. The robust
# intervals are longer where that is needed, and far shorter elsewhere. The quietest pairs are still
# covered too often, because (13.3) keeps a little of the model's large variance.
#
# ## Fixed effects
#
# How many riders does a typical station lose at a weekend? Now the stations are a sample too, and
# each has a loss of its own. The model has one slope for all. It takes the stations' departures from
# that slope for independent errors, which more days would average away. But only more stations can.
#
# Do the four stations downtown, in the Loop, have more riders than the rest? That is a second trap. They differ
# more among themselves. The model pools the two groups' variances, as Student's test does, where
# Welch's test would keep them apart. We fit both covariates, and their product.

# %%
downtown = stations.isin(["Clark Lake", "Monroe", "Quincy Wells", "Washington Wells"])
assert alpha[downtown].std() > 2 * alpha[~downtown].std()
is_weekend = year.columns.day_of_week >= 5
sample = np.r_[rng.choice(np.where(~is_weekend)[0], 14), rng.choice(np.where(is_weekend)[0], 6)]
covariates = {"weekend": 1.0 * is_weekend[sample], "downtown": 1.0 * downtown[:, None]}
sloped = fitted(riders[:, sample], "weekend * downtown", **covariates)

# %% [markdown]
# ### The parts of an estimate's error
#
# Let $\Omega$ be the covariance of the errors plus the cells' own effects. It is $I$ for the stations. Then $V$ is
# $\Omega$ plus $\rho ZZ^T$ for the other rows and columns, and the residuals are $\hat e=V^{-1}(y-X\hat\xi)$.
#
# The estimates are $\hat\xi=\Lambda^Ty$, where $\Lambda=V^{-1}XC$ and $C=(X^TV^{-1}X)^{-1}$. A contrast $x^T\hat\xi$ is
# $\lambda^Ty$, with $\lambda=\Lambda x$. Let $u_i$ be row $i$'s total of $\lambda$. Centre $\lambda$ within the row, and
# the row's part in the contrast's error is a sum over its records:
#
# $$u_i\,(\alpha_i+\bar e_i)+\textstyle\sum\tilde\lambda\,e,\qquad\tilde\lambda=\lambda-u_iw_{ij}/(m_{ij}W_i). \tag{13.9}$$
#
# Here $e$ includes the cells' own effects, and $\bar e_i=\sum_j w_{ij}\bar e_{ij}/W_i$.
# The first term is the row's mean, and a *random slope* shows in the second. We measure each in turn.
# A level with one cell is not centred, and has no mean to measure.
#
# ### Sums of residuals
#
# Split the records into *clusters* $k$, in three ways. The first sees unequal noise. It has a cluster for each record
# or, if any cell has an effect of its own, for each cell. The second has one for each row, and takes the centred
# $\tilde\lambda$ and $\tilde\Lambda$ in place of $\lambda$ and $\Lambda$. It sees a random slope too. The third does the same for columns.
#
# Let $\lambda_k$ be $\lambda$ with zeros outside cluster $k$. With $s_k=\lambda_k^T\Omega\hat e$ and $c_k=\Lambda^T\Omega\lambda_k$,
#
# $$\begin{aligned}N&=\lambda^T\Omega\lambda,\qquad S=\textstyle\sum_k s_k^2,\\ \operatorname{E}S&\approx N-\textstyle\sum_{k,ij}\tau^*_{ij}\lambda_{k,ij}^2-\sum_k c_k^TC^{-1}c_k.\end{aligned} \tag{13.10}$$
#
# $N$ is the model's variance for this noise, and $S$ is what the residuals show of it. The model expects only
# $\operatorname{E}S$, since the EBLUPs and the fixed effects each absorb a part. In the EBLUPs' part, $\lambda_{k,ij}$ is a cell's total
# of $\lambda_k$. For rows $\tau^*_{ij}$ is $\tau_j$, for columns it is $\tau_i$, and for the first way $\tau_i+\tau_j-\tau_i\tau_jw_{ij}$.
# So the noise is $r$ times the model's, on $\nu$ degrees of freedom:
#
# $$\begin{gathered}r=S/\operatorname{E}S,\qquad\nu=\max(N/H-1,\;1),\\ H=\textstyle\sum_k c_k^T(\Lambda^T\Omega\Lambda)^+c_k.\end{gathered} \tag{13.11}$$
#
# Here $^+$ is the pseudo-inverse. For $g$ equal clusters $H=N/g$. In general $N/H$ is a lower bound on their
# effective number, $N^2/\sum_k(\lambda_k^T\Omega\lambda_k)^2$, and a cautious one if there are few records for each fixed effect.
# If $\operatorname{E}S<0.05N$ the residuals show too little. Then we take $r=1$ for the first way, as we do if $N/H<2.5$,
# and we drop a factor's term from (13.14).


# %%
def by_clusters(Lam, x, clusters, e, tau, C):
    """N, the sums s, E and nu, of (13.10) and (13.11). `clusters` has an indicator for each."""
    lam = Lam @ x
    N, s, c = lam @ lam, clusters.T @ (lam * e), clusters.T @ (Lam * lam[:, None])
    if N < 1e-12:  # lambda does not vary within these clusters
        return 0.0, 0 * s, np.inf, 1.0
    E = N - tau * N - np.sum(c @ np.linalg.inv(C) * c)
    H = np.sum(c @ np.linalg.pinv(Lam.T @ Lam, 1e-10) * c)
    return N, s, E, max(N / H - 1, 1)


# %% [markdown]
# ### The rows' means
#
# Under the model, row $i$'s mean has the variance $v_i=\rho_\alpha+1/W_i$. So it gives $A_i=u_i^2v_i$ to the contrast's
# variance. The row's residuals add up to $\hat e_i$, which is its EBLUP over $\rho_\alpha$. Compare the square of that with
# its expectation, and the row shows $q_i$ times the model's variance:
#
# $$\begin{gathered}q_i\propto\frac{\hat e_i^2}{\pi_i(1-\ell_i)},\qquad\pi_i=\frac1{\rho_\alpha+1/E_{ii}},\\ \ell_i=\frac{\pi_i}{\sum\pi}+\frac{\Lambda_i^{\circ T}C^{-1}\Lambda^\circ_i}{\pi_i},\qquad\Lambda^\circ_i=\Lambda_i-\pi_i\frac{\sum\Lambda_l}{\sum\pi}.\end{gathered} \tag{13.12}$$
#
# $E_{ii}$ is from (13.8), and $\Lambda_i$ is the row's total of $\Lambda$. So $\ell_i$ is the row's *leverage* in a regression with the
# weights $\pi_i$. We scale the $q_i$ to a mean of 1, with the weights $\pi_i(1-\ell_i)$. Then $B=\sum A_iq_i$ replaces $A=\sum A_i$.
#
# Each row has $1-\ell_i$ degrees of freedom, as in Welch's test. But $\nu_M$ has already counted the pooled variance's. So
#
# $$U_a=\Big[\frac{B^2}{A^2}\sum\frac{A_i^2}{1-\ell_i}-\frac{\min(A,B)^2}{\sum(1-\ell_i)}\Big]_+,$$
#
# where $[\;]_+$ turns a negative number into zero. For the intercept of a complete table with no covariates, $B=A$ and $U_a=0$.
# For speed, the first sum skips rows with $v_i\Lambda_i^TC^{-1}\Lambda_i\le0.001$, which can hardly affect it.


# %%
def by_means(Lam, x, levels, e, rho, W, E_ii, C):
    """B - A, and U_a, on a complete table."""
    totals, k = levels.T @ Lam, 1 / (rho + 1 / E_ii)
    a, b = (totals @ x) ** 2 * (rho + 1 / W), totals - totals.mean(axis=0)
    left = 1 - 1 / len(a) - np.sum(b @ np.linalg.inv(C) * b, axis=1) / k  # one less the leverage
    q = (levels.T @ e) ** 2 / left
    A, B = a.sum(), a @ q / np.average(q, weights=left)
    U = (B / A) ** 2 * np.sum(a**2 / left) - min(A, B) ** 2 / left.sum() if A > 1e-12 else 0
    return B - A, max(U, 0)


# %% [markdown]
# A category of one or two records shows little of its own noise, because its coefficient leaves them at most one degree of freedom.
# However it is coded, some combination of the columns of $X$ is then zero on all the other records.
# Let $G=I-X(X^TX)^{-1}X^T$, which takes just those combinations to zero. So record $k$ is *rare* if
#
# $$\begin{gathered}G_{kk}=0,\quad\text{or}\\ G_{kl}^2=G_{kk}G_{ll}>0\ \text{ for some }l\ne k.\end{gathered} \tag{13.13}$$
#
# Rare records keep the model's variance and df: in (13.10) and (13.11) their lines of $\Lambda$ are set to zero, before any centring.
#
# Put $Z^TGZ$ for $G$, where $Z$ marks the cells, and (13.13) finds rare cells. Where cells are the clusters, their records
# are rare too. If $Z$ marks the rows, it finds rare rows. These are left out of
# $A$ and $B$, as is a row with $\ell_i>0.95$. If half or more of the records, cells or rows meet (13.13), it marks none of them.
#
# ### The robust variance
#
# Write $0$ for the records, $a$ for the rows and $b$ for the columns. The two terms of (13.9) may be correlated, as
# when busy stations lose most. So $S_a$ gains their product, $2\sum s_iu_iv_i\hat e_i$, and $S_b$ likewise. Then
#
# $$\begin{aligned}\Delta={}&(B_a-A_a)+(B_b-A_b)+N_*\,(r_0-1)\\ &+N_a\,[r_a-r_0]_++N_b\,[r_b-r_0]_+.\end{aligned} \tag{13.14}$$
#
# The rows' means hold $N_0-N_a$ of the noise, and the columns' hold $N_0-N_b$. The records answer for what is left,
# $N_*=[N_a+N_b-N_0]_+$. A random slope can only add variance, so its terms are cut at zero.
#
# For (13.6), $M$ and $\nu_M$ are the default fit's. $U$ starts as $U_a+U_b$. It gains $(N_ar_a)^2/\nu_a$ if $r_a>r_0$, and the like for columns. Last, it gains
# $(Kr_0)^2/\nu_0$, where $K$ is the coefficient of $r_0$ in (13.14). Multiply $\Delta$ by $\sigma_e^2$, and $U$ by $\sigma_e^4$.


# %%
def fixed_effect(X, Y, variances, x):
    """For the contrast x on a complete table: its estimate, and M, Delta and U of (13.6)."""
    (g, h), var_e, rho = Y.shape, variances[-1], variances[:2] / variances[-1]
    Z = np.kron(np.eye(g), np.ones((h, 1))), np.kron(np.ones((g, 1)), np.eye(h))
    V_inverse = np.linalg.inv(np.eye(g * h) + rho[0] * Z[0] @ Z[0].T + rho[1] * Z[1] @ Z[1].T)
    C = np.linalg.inv(X.T @ V_inverse @ X)
    Lam, y = V_inverse @ X @ C, Y.ravel() / np.sqrt(var_e)
    e = V_inverse @ (y - X @ Lam.T @ y)
    W = np.array([h, g])
    tau = rho / (1 + rho * W)

    N_0, s, E, nu_0 = by_clusters(Lam, x, np.eye(g * h), e, tau.sum() - tau.prod(), C)
    r_0, Delta, U, within, counted = s @ s / E, 0, 0, 0, 0
    for f in (0, 1):
        centred = Lam - Z[f] @ (Z[f].T @ Lam) / W[f]
        N, s, E, nu = by_clusters(centred, x, Z[f], e, tau[1 - f], C)
        r = s @ (s + 2 * (Z[f].T @ Lam @ x) * (rho[f] + 1 / W[f]) * (Z[f].T @ e)) / E
        if r > r_0:
            Delta, U, counted = Delta + N * (r - r_0), U + (N * r) ** 2 / nu, counted + N
        excess, U_f = by_means(Lam, x, Z[f], e, rho[f], W[f], W[f] * (1 - tau[1 - f]), C)
        Delta, U, within = Delta + excess, U + U_f, within + N
    N_star = max(within - N_0, 0)
    Delta, U = Delta + N_star * (r_0 - 1), U + ((N_star - counted) * r_0) ** 2 / nu_0
    return x @ Lam.T @ Y.ravel(), var_e * x @ C @ x, var_e * Delta, var_e**2 * U


# %%
a, b = (np.broadcast_to(each, (g, h)).ravel() for each in covariates.values())
X, variances = np.c_[np.ones(g * h), a, b, a * b], sloped.variance_components["variance"].values
estimate, M, Delta, U = np.array(
    [fixed_effect(X, riders[:, sample], variances, x) for x in np.eye(4)]
).T
by_model, safe = sloped.fixed_effects, sloped.robust().fixed_effects
ours = estimate + margin(M, by_model["df"], Delta, U)
checks.equal(ours, safe["upper"], tolerance=1e-6, claim="Four upper limits, (13.9) to (13.14)")

# %% tags=["hide-input"]
ways = {"default": by_model, "robust": safe}
errors_by_way = {f"{way} {k}": table[k] for way, table in ways.items() for k in ("se", "df")}
book.table(
    by_model[["estimate"]].assign(**errors_by_way),
    digits=2,
    caption="""In thousands of riders. The intercept and `weekend` are for the 16 stations outside
    downtown. The other two lines rest on the four inside, and so have few degrees of freedom.""",
)

# %% [markdown]
# ### Several contrasts at once
#
# To test $J$ contrasts, first make them orthonormal under the model. Each of $N$, $S$, $\operatorname{E}S$, $H$, $A_i$, $A$ and $B$ is then a
# $J\times J$ matrix. Put their traces in (13.14), with $\nu=\{\operatorname{tr}(N-H)\}^2/\operatorname{tr}\{(N-H)H\}$, which is (13.11) if $J=1$.
#
# The *axes* $t_l$ are the eigenvectors of the three $S-\operatorname{E}S$ and the two $B-A$, all added together. Each is a contrast, with a
# robust variance $m_l$. As in Greenhouse and Geisser's test for repeated measures,
#
# $$F_{\text{robust}}=\frac{F}{1+\Delta/J},\qquad\epsilon=\frac{(\sum m_l)^2}{J\sum m_l^2}. \tag{13.15}$$
#
# The numerator has $J\epsilon$ degrees of freedom. The denominator's are (13.6), for $1$, $\Delta/J$ and $U/(J^2\epsilon)$.
#
# Because of its cuts at zero, (13.14) is not a quadratic form in $x$, and no covariance matrix gives it exactly.
# `fixed_covariance` takes the axes of all the coefficients, and starts from
#
# $$C\,\big(\textstyle\sum_l m_l\,t_lt_l^T\big)\,C. \tag{13.16}$$
#
# It then rescales each coefficient to its own robust variance. With nearly collinear covariates that could distort other
# contrasts, so the new matrix's eigenvalues, relative to (13.16), are kept between $0.8^2$ and $1.25^2$. For an interval, use `fixed_contrast`.
#
# ### Coverage of a fixed effect
#
# We simulate two studies. In an experiment, 8 subjects meet 8 items in alternating conditions. The conditions' difference
# may vary by subject and by item, with the errors' SD. In a trial, 6 patients and 24 controls meet 3 items. The patients'
# effects may have 2.5 times the controls' SD.


# %% tags=["hide-input"]
def study(x, effect_sd, slope_sd, nu_M, tables=3000):
    """Whether each interval covers the true zero, by table; and the ratio of their mean widths."""
    by_row, by_col = (rng.normal(size=(2, tables, *size)) for size in ((len(x), 1), (1, len(x.T))))
    Y = effect_sd * by_row[0] + by_col[0] + slope_sd * (by_row[1] + by_col[1]) * x
    Y, X = Y + rng.normal(size=Y.shape), np.c_[np.ones(x.size), x.ravel()]
    fits = fit_many(X.reshape(*x.shape, 1, 2), Y[..., None], interaction=False)
    each = [
        fixed_effect(X, *both, np.array([0, 1])) for both in zip(Y, fits.variances, strict=True)
    ]
    estimate, M, Delta, U = np.transpose(each)
    default, robust = margin(M, nu_M, 0, 0), margin(M, nu_M, Delta, U)
    covers = {"default": np.abs(estimate) < default, "robust": np.abs(estimate) < robust}
    return pd.DataFrame(covers).assign(width=robust.mean() / default.mean())


condition, patient = np.indices((8, 8)).sum(axis=0) % 2 - 0.5, np.indices((30, 3))[0] < 6
studies = {
    "experiment, random slopes": study(condition, 1, 1, 48),
    "experiment, right model": study(condition, 1, 0, 48, tables=500),
    "trial, unequal spread": study(patient, np.where(patient, 2.5, 1), 0, 28),
    "trial, right model": study(patient, 1, 0, 28, tables=500),
}
book.table(
    pd.DataFrame({name: found.mean() for name, found in studies.items()}).T,
    digits=2,
    caption="""Coverage, with standard errors of 0.01 or less. Width is the robust interval's over
    the default's.""",
)

# %%
hits = [studies[name]["robust"].sum() for name in list(studies)[::2]]
checks.proportion(hits, 3000, 0.93, 0.97, claim="Robust coverage in the two studies")

# %% [markdown]
# **Do not wait for a check to fail.** In a small table `slopes` has [little power](../docs/benchmarks.md#fixed-effects),
# and no check compares groups of rows. So decide from the design. The price is the longer interval when the model is right.
#
# ## Predictions
#
# A prediction errs through its row's EBLUP, its column's, the fixed effects and any new error. The last needs a
# variance for each cell. We take it to be the row's ratio times the column's:
#
# $$\operatorname{var}(e_{ij})=f_{ij}=f_i\,f_j,\qquad f_i=1+\omega_i\Big(\frac{Q_i/\nu_i}{\sum Q_l/\sum\nu_l}\Big/\bar f_i-1\Big). \tag{13.17}$$
#
# $Q_i$ is the sum of the row's squared residuals, and here $\nu_i$ is its expectation, as `residual_spread` approximates it.
# Without interaction, that expectation is the sum of $P_{kk}$ over the row's records, for chapter 1's $P$. With interaction, the residuals are
# taken about their cell means. The factor with fewer levels goes first, with $\bar f=1$; of two equal ones, that whose ratios have the larger variance.
# For the other, $\bar f_i$ is the mean of the first's $f_j$ over the level's records. Then Step 3 gives $\omega_i$.
#
# The product has $\nu_{ij}$ degrees of freedom, where $1/\nu_{ij}$ adds each level's $1/(\nu+d)$. A new level has $f=1$, and adds
# nothing. An interaction's variance is $\rho_\gamma f^*_{ij}$, made in the same way from the ratios $r_i$ of Step 3.
#
# By (10.7), the EBLUP of a cell's own effect takes a share $\kappa$ of what the cell's row and column leave. That share is
# $w_{ij}$ times the variance of those own effects that are in the target. Let $\delta_\alpha$, $\delta_\beta$ and $\delta_\gamma$ be 1 if the target has
# $\alpha_i$, $\beta_j$ and $\gamma_{ij}$, and otherwise 0. Leaving out the terms that keep the model's variance, its error is
#
# $$\begin{aligned}&(\delta_\alpha-\kappa)(\hat\alpha_i-\alpha_i)+(\delta_\beta-\kappa)(\hat\beta_j-\beta_j)\\ &+\kappa\,\bar e_{ij}-(\delta_\gamma-\kappa)\,\gamma_{ij}+\tilde x^T(\hat\xi-\xi).\end{aligned} \tag{13.18}$$
#
# A level with one cell has no term in the first line, and its $\kappa$ is for that cell. If the target has fixed effects, then
# $\tilde x=x-X^TV^{-1}\operatorname{cov}(y,\text{target})$. We take the terms as independent, and add their excesses:
#
# $$\begin{aligned}\Delta={}&(\delta_\alpha-\kappa)^2\Delta_i+(\delta_\beta-\kappa)^2\Delta_j+\Delta(\tilde x)\\ &+\kappa^2(f_{ij}-1)/m_{ij}+(\delta_\gamma-\kappa)^2\rho_\gamma(f^*_{ij}-1).\end{aligned} \tag{13.19}$$
#
# $\Delta_i$ and $\Delta_j$ are on the diagonal of (13.2), and $\Delta(\tilde x)$ is (13.14). A new record adds $f_{ij}-1$, and a new cell has $\kappa=0$.
# To $U$, the row adds $(\delta_\alpha-\kappa)^4(\tau_i^2W_i+\Delta_i)^2/(\nu_i+d)$, and the column the like. The mean error adds
# $(\kappa^2f_{ij}/m_{ij})^2/\nu_{ij}$, and the other noises the like. Over several cells we add the roots of these, as their ratios share levels.
#
# The stations have no interaction, so $\kappa=0$. With only an intercept, $\Delta(\tilde x)=0$ and $\bar f=1$. Here is a new record in every cell.


# %%
def noise_ratios(residuals, var_e):
    """Each row's f of (13.17), on a complete table."""
    Q = np.sum(residuals**2, axis=1)
    nu = Q.mean() / var_e
    return 1 + nu / (nu + prior_df(Q / Q.mean(), nu)) * (Q / Q.mean() - 1)


e = fit.residuals.to_numpy().reshape(g, h)
Delta_i = np.diag(addition(e, (var_a, var_b, var_e))[0])
Delta_j = np.diag(addition(e.T, (var_b, var_a, var_e))[0])
f_ij = np.outer(noise_ratios(e, var_e), noise_ratios(e.T, var_e))

cells = fit.cell_counts.index.to_frame(index=False)
M, found = (each.predict(cells, "observation")["mse"] for each in (fit, fit.robust()))
Delta = Delta_i[:, None] + Delta_j + var_e * (f_ij - 1)
checks.equal(
    np.maximum(M + Delta.ravel(), 0.02 * M), found, claim="A new record, (13.17) to (13.19)"
)

# %% [markdown]
# [Chapter 11](11_movies.ipynb) tries these intervals on ratings that the fit never saw.
#
# ## Variances and reliabilities
#
# By Theorem 1, the error in a variance is the error in a mean of squares. A square has the variance
# $(\kappa-1)\sigma^4$, where $\kappa$ is now the kurtosis. The [default limits](14_worked_examples.ipynb#Where-the-limits-come-from)
# take each mean square for a scaled chi-square, which supposes the normal value, $\kappa=3$.
#
# A mean square on $\nu$ degrees of freedom then has the variance $2\sigma^4/\nu$, where the truth is
# about $(\kappa-1)\sigma^4/\nu$. The two agree if we replace $\nu$ by
#
# $$\nu^*=\max\Big\{\frac{\nu}{1+(\kappa-3)/2},\;\min(\nu,4)\Big\}. \tag{13.20}$$
#
# So an excess kurtosis of 2 halves the degrees of freedom. The library does this for each term, with
# the kurtosis of its EBLUPs or of the residuals. Reliabilities take their limits from the same mean squares.
# The floor is for a factor with few levels. They cannot show their tails, and with fewer df an upper limit runs away.
#
# A sample's kurtosis is usually too low. So for $n$ values $z$, with the mean $\bar z$, we take
#
# $$\kappa=\max\Big\{\frac{n\sum(z-\tilde z)^4}{\{\sum(z-\bar z)^2\}^2}+\frac6{n+1},\;3\Big\}.$$
#
# Here $\tilde z$ is the mean after a share $1/(2\sqrt{n-4})$ is trimmed from each end, and the second term is the bias that
# normal samples show. With fewer than five values $\kappa=3$. Here are the limits for the error variance.


# %%
def error_limits(residuals, variance, df):
    """For each line of residuals: the default 95% limits for their variance, and the robust ones."""
    n = residuals.shape[1]
    centre = stats.trim_mean(residuals, 1 / (2 * np.sqrt(n - 4)), axis=1)
    fourth = np.mean((residuals - centre[:, None]) ** 4, axis=1)
    kappa = np.maximum(fourth / residuals.var(axis=1) ** 2 + 6 / (n + 1), 3)
    nu = np.array([np.full_like(kappa, df), np.maximum(df / (1 + (kappa - 3) / 2), 4)])[:, None]
    return variance * nu / special.chdtri(nu, [[0.025], [0.975]])


# %%
found = [
    each.variance_intervals().loc["Residual", ["lower", "upper"]] for each in (fit, fit.robust())
]
limits = error_limits(e.reshape(1, -1), var_e, (g - 1) * (h - 1))[..., 0]
checks.equal(found, limits, tolerance=1e-4, claim="The error variance's limits, (13.20)")


# %% tags=["hide-input"]
def covered(tables, true):
    """For each table, whether the two pairs of limits hold the error variance."""
    fits = fit_many(np.ones((g, h, 1, 1)), tables[..., None], interaction=False)
    left = tables - fits.xi[:, :, None] - fits.alpha[:, :, None] - fits.beta[:, None]
    limits = error_limits(left.reshape(len(tables), -1), fits.variances[:, -1], (g - 1) * (h - 1))
    return ((limits[:, 0] <= true) & (true <= limits[:, 1])).T


shape = (4000, g, h)
effects = rng.normal(size=(shape[0], g, 1)) + rng.normal(size=(shape[0], 1, h))
some_samples = riders[:, rng.integers(365, size=(shape[0], h))].swapaxes(0, 1)
tails = {
    "normal": covered(effects + rng.normal(size=shape), 1),
    "t on 5 df": covered(effects + rng.standard_t(5, shape), 5 / 3),
    "exponential": covered(effects + rng.exponential(size=shape), 1),
    "the stations": covered(some_samples, np.sum(errors**2) / 365 / (g - 1)),
}

# %%
hits = [tails[name][:, 1].sum() for name in ("t on 5 df", "exponential")]
checks.proportion(hits, shape[0], 0.90, 0.95, claim="Robust coverage with heavy tails")

# %% tags=["hide-input"]
book.table(
    pd.DataFrame({k: v.mean(axis=0) for k, v in tails.items()}, ["default", "robust"]).T,
    digits=2,
    caption=f"""Coverage of the error variance in {shape[0]:,} tables of {g} × {h}, by the errors' distribution.
    Standard errors are {0.5 / np.sqrt(shape[0]):.3f} or less.""",
)

# %% [markdown]
# The correction recovers most of the loss, but not all: a sample that lacks its tail understates both
# the variance and the kurtosis. A factor with few levels shows its tails still less. For the stations,
# unequal noise looks like heavy tails, and the same correction serves. With only three or four raters it
# [does not](../docs/benchmarks.md#variances-and-reliabilities-with-few-raters).
#
# ## Where it stops holding
#
# The robust intervals learn from the columns that were sampled, and take them as independent. Here is
# the experiment on the stations again, with one change in each line.

# %% tags=["hide-input"]
weekdays = riders[:, ~is_weekend]
some = rng.integers(weekdays.shape[1], size=(2000, h))
runs = (some[:, :1] + np.arange(h)) % weekdays.shape[1]  # January follows December
changes = {
    "as above": (error, margins, quarter),
    "5 days": resampled(riders, rng.integers(365, size=(2000, 5))),
    "weekdays only": resampled(weekdays, some),
    "logarithms": resampled(np.log(riders), drawn),
    "weekdays in a run": resampled(weekdays, runs),
}
rates = {name: (e <= m)[..., q == 3].mean(axis=2) for name, (e, m, q) in changes.items()}
overall = {name: np.mean(e <= m[1]) for name, (e, m, _) in changes.items()}
limits = pd.DataFrame({k: v.mean(axis=1) for k, v in rates.items()}, ["default", "robust"]).T
book.table(
    limits.assign(**{"robust, all pairs": pd.Series(overall)}),
    digits=2,
    caption=f"""Coverage of the noisiest quarter of pairs, and of all. Standard errors are about
    {max(stats.sem(rate, axis=1).max() for rate in rates.values()):.2f} or less.""",
)

holiday = weekdays.sum(axis=0) < 0.6 * np.median(weekdays.sum(axis=0))
seen, rate = holiday[some].any(axis=1), rates["weekdays only"][1]
nearly_shut = year.loc["Merchandise Mart"] < 0.1
assert rate[~seen].mean() < rate[seen].mean()
book.say(
    f"""**Five columns are too few.** The noisiest quarter is then covered
    {limits.loc["5 days", "robust"]:.2f} of the time. Collect more columns, or read the intervals as
    too short.

    **No method sees a rare column that the sample lacks.** On {holiday.sum()} of the
    {len(holiday)} weekdays, such as Christmas Day, the stations had under 60% of their usual riders. A sample
    with such a day covers {rate[seen].mean():.2f}, and one with none covers {rate[~seen].mean():.2f}.
    Logarithms make extremes of their own: on {nearly_shut.sum()} days, Merchandise Mart had fewer
    than 100 riders. If you know of such columns, study them separately, and leave them out of the rest.

    **Columns in a run are not independent.** Twenty weekdays in a row share a season, and their
    residuals cannot show how it differs from the rest of the year. Spread the sample out."""
)

# %%
short = np.array([rates[name][1] for name in ("5 days", "weekdays only", "weekdays in a run")])
checks.at_most(short.mean(axis=1), 0.87, stats.sem(short, axis=1), claim="Three that fall short")

# %% [markdown]
# **An EBLUP is still shrunk by one variance.** Only the sum in (13.1) is read from the residuals. So a
# level from a more varied group is pulled in too far, and a new level gets the pooled variance. The first
# matters when levels have few records. Fit such groups separately.
#
# **One or two levels cannot show a random slope.** If a treatment varies within no more, its test may hold for
# those levels alone. The library warns if two levels hold 90% of the variation of $XCx$ within levels, and $N_a>N_0/4$.
# It warns too if rows that were left out of $A$ hold a quarter of $M$.
#
# **An interval for a new record keeps the normal shape.** Its width follows the noise of its row and
# its column. But it is symmetric, and one record has no average to make it normal. With skewed errors
# the misses fall on one side, so use the residuals' own quantiles.
#
# ### Why we do not reweight
#
# If some records are noisier, why not give them less weight? That helps when the noise is independent
# of what is measured. But in a real table the noisy records are often a different kind of record.
# Here the noisy days are the weekends. Weight each day by the inverse of its residual variance, and
# the answer drifts towards the weekdays'.

# %%
tables = riders[:, drawn].swapaxes(0, 1)
centred = tables - tables.mean(axis=1, keepdims=True)
weight = 1 / (centred - centred.mean(axis=2, keepdims=True)).var(axis=1, keepdims=True)
weighted = (centred * weight).sum(axis=2) / weight.sum(axis=2)
worse, plain = (np.mean((each - alpha) ** 2, axis=1) for each in (weighted, centred.mean(axis=2)))
ratio = worse.mean() / plain.mean()
its_se = stats.sem(worse - ratio * plain) / plain.mean()
checks.at_least(ratio, 2, its_se, claim="Reweighted over plain squared error")

# %% tags=["hide-input"]
assert weight[:, 0][is_weekend[drawn]].mean() < weight[:, 0][~is_weekend[drawn]].mean()
book.say(
    f"""The stations' squared error is {ratio:.1f} times as large. So `robust()`
    changes no estimate. If you know the records' precisions from outside the table, lme4 takes them
    as weights."""
)

# %% [markdown]
# ## Sources
#
# The parts are standard, though their sum is our own. We know each through software or others' accounts, as
# [the references](20_references.ipynb) say, and have not read the articles.
#
# - A variance made from squared residuals is the sandwich of [White (1980)](20_references.ipynb#White-1980).
# - Dividing a square by its expectation, as in (13.11) and (13.12), follows the HC2 of
#   [MacKinnon and White (1985)](20_references.ipynb#MacKinnon-and-White-1985).
# - Degrees of freedom for it that come from the design follow
#   [Bell and McCaffrey (2002)](20_references.ipynb#Bell-and-McCaffrey-2002). Ours are a quicker approximation.
# - The weight (13.3) is like that of the moderated $t$ of [Smyth (2004)](20_references.ipynb#Smyth-2004).
#   Our $d$ is his $d_0-2$, because we take the mean of a variance, and he that of its reciprocal.
# - Rows plus columns less records is the idea of two-way clustering, from
#   [Cameron, Gelbach and Miller (2011)](20_references.ipynb#Cameron-Gelbach-and-Miller-2011). But (13.14) is not
#   their estimator, whose residuals still hold the random effects.
# - The $F$ test loses degrees of freedom by the $\epsilon$ of [Box (1954)](20_references.ipynb#Box-1954).
# - The trimmed centre for a kurtosis is from [Bonett (2006)](20_references.ipynb#Bonett-2006).
