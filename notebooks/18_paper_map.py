# %% [markdown]
# # A map of the paper
#
# Each numbered result of the paper is listed here, and then the claims that it makes without a number.
# A line gives the section that derives or reruns the result, the function that computes it, and the name of
# its check in that chapter. A function of `paper.py` follows the paper's formula, and is the one to read.
# `fit` is the result of `cl.fit`. The paper's Tables 1 and 2 are its [notation](19_notation.ipynb), and what we would
# correct is under [misprints](21_misprints.ipynb).
#
# ## To regenerate a table or figure
#
# Run the command from the root of a clone. It reruns that chapter alone, and refreshes the site in
# `reports/html`.
#
# | To regenerate | Run |
# |---|---|
# | Table 3, Table 4 | `crossedlib reproduce --only 6` |
# | Table 5, Table 6 | `crossedlib reproduce --only 7` |
# | Their printed numbers beside ours | `crossedlib reproduce --only 8` |
# | Table 7, Figure 1 | `crossedlib reproduce --only 11` |
#
# Chapter 11 uses the bundled ratings, which lack one of the paper's covariates. The paper's own source is
# Kaggle's *The Movies Dataset*. Download it, unzip it into a folder `DIR`, and run
#
# ```sh
# crossedlib reproduce --only 11 --movies DIR --out results/kaggle
# ```
#
# Table 7 and Figure 1 are then in `results/kaggle/html/11_movies.html`, and `reports/` is left as it was.
#
# Chapters 6 to 8 reuse the stored simulation study. To simulate it afresh, delete
# `reports/tables/simulation.csv` first, or give another `--seed`.
#
# ## Theorems
#
# We prove each theorem first for decomposed covariates, each of which lies in one stratum. We
# [then allow general ones](02_estimators.ipynb#Step-4:-covariates-that-are-not-decomposed), such as a cell covariate
# whose row and column means are not zero. The checks of Theorems 1, 2, 5 and 6 use general covariates.
#
# Our hypotheses are not quite the paper's. We add two bounds: on the covariates' grand means, in Conditions A and B,
# and on their means over the row, column or cell in question, in Theorems 2 and 6 and their corollaries.
# The corollaries also need the entries of $H$ that they use to converge.
#
# | In the paper | Chapter and section | Function | Check |
# |---|---|---|---|
# | Condition A, Theorem 1 | [2, Theorem 1](02_estimators.ipynb#Theorem-1) | `paper.fit`, `theory.linear_estimators` | “Theorem 1, the leading terms”; “Theorem 1, remainders” |
# | Theorem 2 | [3, Theorem 2](03_eblups.ipynb#Theorem-2) | `theory.linear_eblups`, `theory.leverage` | “Theorem 2, the leading term”; “Theorem 2, the remainder” |
# | Corollary 3 | [3, Corollary 3](03_eblups.ipynb#Corollary-3) | `theory.effect_covariance` | “Corollary 3, with shrinkage” |
# | Corollary 4 | [3, Corollary 4](03_eblups.ipynb#Corollary-4) | `theory.cell_covariance` | “Corollary 4, with shrinkage” |
# | Remark 1 | [3, The distribution of an EBLUP](03_eblups.ipynb#The-distribution-of-an-EBLUP) | `theory.convolution` | “The shrunken convolution, (3.14)” |
# | Condition B, Theorem 5 | [2, Theorem 5](02_estimators.ipynb#Theorem-5) | `paper.fit`, `theory.linear_estimators` | “Theorem 5, both parts” |
# | Theorem 6 | [4, Theorem 6](04_eblups_interaction.ipynb#Theorem-6) | `theory.linear_eblups` | “Theorem 6, the leading terms”; “Theorem 6, the remainders” |
# | Corollary 7 | [4, Corollary 7](04_eblups_interaction.ipynb#Corollary-7) | `theory.effect_covariance` | “Corollary 7, the limit” |
# | Corollary 8 | [4, Corollary 8](04_eblups_interaction.ipynb#Corollary-8) | `theory.cell_covariance` | “Corollary 8, the limit” |
# | Remark 2 | [4, The convolution again](04_eblups_interaction.ipynb#The-convolution-again) | `theory.effect_covariance` | “The three normalisations agree”; “The shrunken convolution, (4.9)” |
#
# ## Equations
#
# | In the paper | Chapter and section | Function | Check |
# |---|---|---|---|
# | (1), (2) and (3), the models, and $V^{-1}$ | [1, The covariance matrix](01_models.ipynb#The-covariance-matrix) | `paper.ZZT`, `paper.strata`, `paper.Model.V_inverse` | “The inverse, (1.4)” |
# | (4), the BLUPs | [1, The BLUPs](01_models.ipynb#The-BLUPs) | `paper.Model.blup`, `fit.random_effects` | “The BLUPs, (1.7) and (1.8)” |
# | (5) and (6), the covariates | [1, Covariates](01_models.ipynb#Covariates) | `cl.decompose`, `paper.strata` | “The four slopes, (1.11)” |
# | (7), the BLUPs without interaction | [1, Without interaction](01_models.ipynb#Without-interaction) | `paper.Model.blup`, `fit.random_effects` | “The paper's equation (7)” |
# | (8), LSW without interaction | [5, LSW, the paper's approximation](05_mse.ipynb#LSW,-the-paper's-approximation) | `paper.Model.lsw`, `paper.Model.H` | “LSW without interaction, the paper's (8)” |
# | (9), LSW with interaction | [5, LSW, the paper's approximation](05_mse.ipynb#LSW,-the-paper's-approximation) | `paper.Model.lsw`, `paper.Model.H` | “LSW for a row, (5.1)”; “LSW for a cell, (5.2)” |
# | (10) and (11), the intervals | [5, The intervals](05_mse.ipynb#The-intervals) | `paper.Model.interval`, `fit.random_effects` | “`cl.fit` has the same four intervals, (5.20)” |
# | (12), $M_1$ | [5, M1, the exact error for known variances](05_mse.ipynb#M1,-the-exact-error-for-known-variances) | `paper.Model.M1`, `paper.Model.P` | “`naive` is (5.4)” |
# | (13), KH | [5, KH and PR, the cost of estimating the variances](05_mse.ipynb#KH-and-PR,-the-cost-of-estimating-the-variances) | `paper.Model.M2`, `paper.Model.information`, `paper.Model.mse` | “KH, (5.11)” |
# | (14), PR | [5, KH and PR, the cost of estimating the variances](05_mse.ipynb#KH-and-PR,-the-cost-of-estimating-the-variances) | `paper.Model.M2`, `paper.Model.mse` | “PR, (5.11)” |
#
# ## Claims without a number
#
# | In the paper | Chapter and section | Function | Check |
# |---|---|---|---|
# | Section 5: the intervals cover as they should in the limit. [We prove it](05_mse.ipynb#Their-coverage-in-the-limit), with the two bounds | [17, Coverage as the table grows](17_mse_simulated.ipynb#Coverage-as-the-table-grows) | `paper.Model.interval` | “LSW's coverage is (17.1)”; “It tends to 0.95” |
# | Section 5: a cell's whole effect has an interval too. We build it in (5.19), and simulate it | [17, A cell's whole effect](17_mse_simulated.ipynb#A-cell's-whole-effect) | `paper.Model.lsw`, `fit.cell_effects` | “LSW's coverage is (17.1)”; “The default's coverage of a whole effect” |
# | Section 6: KH and PR are too costly with interaction. They need not be | [5, At a size that the paper found too large](05_mse.ipynb#At-a-size-that-the-paper-found-too-large) | `paper.Model.M2`, `paper.Model.V_inverse` | “`cl.fit` agrees at 30 × 30 × 15” |
# | Section 6: KH ≤ PR. We prove it for decomposed covariates; for others it can fail | [5, The order of KH, PR and LSW](05_mse.ipynb#The-order-of-KH,-PR-and-LSW) | `paper.Model.mse` | “KH is below PR, (5.22)”; “Exercise 5.3” |
# | Section 6: PR ≤ LSW. It holds in the study without interaction, where the paper saw it | [6, The order of the three methods](06_simulation.ipynb#The-order-of-the-three-methods) | `simulation.simulate` | “KH ≤ PR ≤ LSW in mean length” |
# | The same with interaction, which the paper did not try. It can fail | [7, The order of the three methods](07_simulation_interaction.ipynb#The-order-of-the-three-methods) | `simulation.simulate` | “PR exceeds LSW where (7.2) is below 1” |
# | Section 8: the limits of KH and PR are not known. We prove that they are LSW's | [5, The limits of KH and PR](05_mse.ipynb#The-limits-of-KH-and-PR) | `paper.Model.mse` | “The bound, (5.21)”; “KH and PR tend to LSW” |
#
# ## Simulations and the example
#
# | In the paper | Chapter and section | Function | Check |
# |---|---|---|---|
# | Table 3 | [6, Tables 3 and 4](06_simulation.ipynb#Tables-3-and-4) | `simulation.simulate`, `simulation.paper_scenarios` | “The pattern of coverage”; “LSW's log length” |
# | Table 4 | [8, The mixture in Table 4](08_replication.ipynb#The-mixture-in-Table-4) | `simulation.Scenario` | “Table 4, weights exchanged” |
# | Table 5, Table 6 | [7, Tables 5 and 6](07_simulation_interaction.ipynb#Tables-5-and-6) | `simulation.simulate` | “The pattern of coverage”; “LSW's log length” |
# | The printed numbers of those four | [8, All 312 numbers](08_replication.ipynb#All-312-numbers) | `datasets.printed_tables` | “The gaps, over the mean absolute error” |
# | Table 7 | [11, Reading Table 7](11_movies.ipynb#Reading-Table-7) | `fit.fixed_effects`, `datasets.printed_table7` | “(11.3), Table 7” |
# | Figure 1 | [11, Figure 1](11_movies.ipynb#Figure-1) | `plots.qq` | “(11.4)” |
