# %% [markdown]
# # Notation
#
# We keep the paper's letters where it has them. Within each of chapters 1 to 5, a letter has one
# meaning, unless a subscript or an accent marks another, as in $P$ and $P_k$. The main exceptions are these:
#
# - $k$ numbers the strata, but counts repeats in the subscript $ijk$.
# - $\xi_3$ and $D_3$ belong to $x^{(w)}$ without interaction, and to $x^{(ab)}$ with it.
# - $t$ also names Student's distribution.
#
# ## The model
#
# The last column is for a fit of
# `y ~ x_row + x_col + x_cell + x_within + (1|row) + (1|col) + (1|row:col)`.
#
# | Symbol | Meaning | In the library |
# |---|---|---|
# | $g$, $h$, $m$ | rows, columns, records in a cell | the levels of `fit.factors`; `fit.cell_counts` |
# | $n$, $p$ | records, fixed effects | `fit.n_obs` |
# | $x^{(a)}$, $x^{(b)}$ | row and column covariates | `x_row`, `x_col` from `cl.decompose` |
# | $x^{(ab)}$, $x^{(w)}$ | interaction and within-cell covariates | `x_cell`, `x_within`; if $m = 1$, $x^{(w)}$ is `x_cell` |
# | $\xi_0, \xi_1, \dots, \xi_4$ | the intercept, and the slopes of those four | `fit.fixed_effects` |
# | $\theta$ | $\sigma_\alpha^2, \sigma_\beta^2, \sigma_\gamma^2, \sigma_e^2$ | `fit.variance_components` |
# | $\rho$ | the first three, over $\sigma_e^2$ | `rho` in the source |
# | $\hat\alpha_i$, $\hat\beta_j$ | row and column EBLUPs | `fit.random_effects("row")`, `("col")` |
# | $\hat\gamma_{ij}$ | interaction EBLUP | `fit.random_effects("row:col")` |
# | $\hat\alpha_i + \hat\beta_j + \hat\gamma_{ij}$ | a cell's whole effect | `fit.cell_effects()` |
# | LSW, KH, PR | three estimates of an EBLUP's mean squared error | `method="lsw"`, `"kh"`, `"pr"` |
# | $M_1$ | that error for known variances | `method="naive"` |
#
# A bar is a mean, a dot in a subscript marks the index averaged over, and a subscript $(c)$ means
# centred. *The paper's variances* are those of its simulations, $\theta = (9, 49, 36, 81)$.
#
# ## The derivations
#
# | Symbol | Meaning | Defined |
# |---|---|---|
# | $X$, $Z$, $V$ | the fixed and the random design, and the covariance of $y$ | (1.3), (1.9) |
# | $P_k$, $d_k$, $\lambda_k$ | a stratum's projection, dimension and eigenvalue | (1.4) |
# | $L$ | the matrix that takes $\theta$ to $\lambda$ | (1.5) |
# | $S_k$ | the data's sums of squares and products in a stratum | (1.12) |
# | $\mathrm{RSS}_k$, $\nu_k$ | its residual sum of squares and degrees of freedom | (1.13) |
# | $D_1, \dots, D_4$ | the covariance of each kind of covariate, in its own stratum | after (2.1) |
# | $\eta$, $\eta_1$, $\eta_2$ | the limits of $g/h$, $g/m$ and $h/m$ | Conditions [A](02_estimators.ipynb#Theorem-1) and [B](02_estimators.ipynb#Theorem-5) |
# | $\tau^2$ | the variance of a cell mean's noise, $\sigma_\gamma^2 + \sigma_e^2/m$ | (2.10) |
# | $H$ | $g$ times the hat matrix of the row covariates, or $h$ times that of the columns; $H_{ii}$ is a row's *leverage* | (3.2) |
# | $k_a$, $k_b$ | the share of its residual that a row's or a column's BLUP keeps | (3.3), (4.2) |
# | $C$ | the covariance of $\hat\xi$, $(X^T V^{-1} X)^{-1}$ | chapter 1, after (1.9) |
# | $P$ | the matrix that takes $y$ to $V^{-1}(y - X\hat\xi)$ | chapter 1, after (1.9) |
# | $A$, $B$ | the covariances of the BLUP's gradient and of $\hat\theta$ | (5.9) |
# | $\tilde A$, $B_R$ | $A$ with $\xi$ known, and $B$ for REML | before (5.11) and (5.16) |
# | $\epsilon$ | the sum of the variances' squared relative errors, $\sum_s B_{ss}/\theta_s^2$ | (5.21) |
# | $R$, $E$ | the residuals as a table, and the model's expectation of $RR^T$ | before (13.2) |
# | $\omega$ | the weight of a level's own error variance, beside the model's | (13.3) |
# | $\Delta$, $U$ | what the residuals add to an error variance, and half the variance of that | (13.6) |
# | $\kappa$ | a kurtosis, which is 3 for the normal distribution | (13.20) |
#
# ## Letters that change between chapters
#
# | Letter | Meanings, by chapter |
# |---|---|
# | $a$ | 2, 3: a row's effect plus its mean noise. 5: a predictor's weights |
# | $c$ | 3, 4: an effect's coefficient in its own BLUP. 5: an effect's covariance with $y$ |
# | $d$ | 1, 5: a stratum's dimension. 4: a doubly centred residual. 13: the degrees of freedom that the model's variance counts for |
# | $\delta$ | 2: the extra order of a moment. 3, 4: Kronecker's delta. 5, 13: 1 for the terms that a target has |
# | $\Delta$ | 4: the errors of the cell and within-cell slopes. 5: the BLUP's gradient. 13: an excess of variance |
# | $G$ | 1: the covariance of the effects. 3, 4: the columns' block of a limit. 13: the matrix that gives least squares residuals |
# | $\lambda$ | 1, 5, 17: a stratum's eigenvalue. 13: a record's weight in an estimate |
# | $N$ | 4: which cells lie in which rows and columns. 5: the variance of a row's mean noise. 13: that of an estimate's noise |
# | $Q$ | 3: an orthonormal basis. 4: the interactions' block of a limit. 5: the error of any linear predictor |
# | $q$ | 4: a column's residual. 5: a vector in (5.10) |
# | $r$ | 1, 3, 4: a residual. 5: the part of $x$ that shrinkage leaves, in (5.6) and (5.14). 13: a variance over the model's |
# | $S$ | 1, 5, 13: sums of squares. 4: the variances of the mean interactions |
# | $\tau$ | 2, 4: the SD of a cell mean's noise. 10, 13: the weight of a row's total in its BLUP |
# | $w$ | 4: the interaction's share of $\tau^2$. 5, 17: a target's share of $\lambda_k$ |
# | $z$ | 2, 4: a cell's covariates, stacked. 3: a standardised covariate. 5: the indicator of a row's records |
# | $Z$ | 1, 5: the random design. 3, 4: a standard normal variable |
#
# Chapter 2's folded proof, and the chapters from 10 on, define further letters of their own. Chapter 13
# has its own $A$, $B$, $H$ and $\epsilon$ for fixed effects, and its own $\kappa$ for a prediction.
#
# ## Where the paper differs
#
# | In the paper | Here |
# |---|---|
# | a dot, as in $\dot\sigma_e^2$, for a true value | no dot |
# | a star, as in $\hat\alpha_i^*$, for the model without interaction | said in words |
# | $\hat\omega$, $\hat\omega_R$ for all the estimates, by ML and by REML | `reml=False`, `reml=True` |
# | $C_g$ for the matrix that centres | $J_g^\perp$ |
# | $C_{st,uv}$ for the covariance of two cells | written out, in (3.10) and (4.8) |
# | $D$ and $H$ for limits, and $\hat D$ and $\hat H$ for a table's own | $D$ and $H$ for a table's own |
# | $q$ for one less the level of an interval | `confidence` for the level |
#
# ## Names in the chapters' code
#
# | Name | What it is |
# |---|---|
# | `Scenario(g, h, m)` | a table's size, variances and distributions; the paper's by default |
# | `simulation.draw` | simulates tables of a scenario, and keeps the true effects |
# | `paper.fit`, `paper.Model` | the paper's method in one short file: a fit, and the model at any variances |
# | `fit_many` | the library's estimator, for an array of complete tables |
# | `checks` | compares a result with a claim, and shows the line that begins with ✓ |
# | margin | the distance allowed between the two: Monte Carlo error plus any `slack`, or rounding for an identity |
# | `slack` | the allowance for what a limit leaves out at a finite size |
# | worst of 12 | of 12 values compared, the one shown came closest to failing |
#
# The Monte Carlo part of a margin is five or six standard errors, so that a true claim fails about
# once in a million runs.
