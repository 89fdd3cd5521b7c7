# %% [markdown]
# # References
#
# This book is a companion to Z. Lyu, S. A. Sisson and A. H. Welsh (2025), *Asymptotics for EBLUPs
# within crossed mixed effect models*, [arXiv:2502.04723v1](https://arxiv.org/abs/2502.04723v1),
# which it calls "the paper". We have not seen its supplement.
#
# Each entry says what we take from the work. *Via* means that we have not read the work itself,
# and names the account through which we know it.
#
# ### Bates and others 2015
#
# D. Bates, M. Mächler, B. Bolker and S. Walker. Fitting linear mixed-effects models using lme4.
# *Journal of Statistical Software* 67(1), 1–48. Our formulas' syntax, and our test fits; via lme4.
#
# ### Bell and McCaffrey 2002
#
# R. Bell and D. McCaffrey. Bias reduction in standard errors for linear regression with multi-stage
# samples. *Survey Methodology* 28, 169–182. A sandwich's degrees of freedom; via the R package
# MLMusingR.
#
# ### Bonett 2006
#
# D. G. Bonett. Approximate confidence interval for standard deviation of nonnormal distributions.
# *Computational Statistics & Data Analysis* 50, 775–782. A kurtosis centred on a trimmed mean; via
# an answer on Cross Validated.
#
# ### Box 1954
#
# G. E. P. Box. Some theorems on quadratic forms applied in the study of analysis of variance
# problems, II. *Annals of Mathematical Statistics* 25, 484–498. The factor $\epsilon$ for an $F$
# test's degrees of freedom; via R manuals, which name it after Greenhouse and Geisser.
#
# ### Box and Tiao 1973
#
# G. E. P. Box and G. C. Tiao. *Bayesian Inference in Statistical Analysis*. Addison-Wesley. Data
# with less spread between groups than chance would give; via lme4's page on `Dyestuff2`.
#
# ### Cameron Gelbach and Miller 2011
#
# A. C. Cameron, J. B. Gelbach and D. L. Miller. Robust inference with multiway clustering. *Journal
# of Business and Economic Statistics* 29, 238–249. Two-way clustering; via the R package sandwich.
#
# ### Ghosh Hastie and Owen 2022
#
# S. Ghosh, T. Hastie and A. B. Owen. Backfitting for large scale crossed random effects
# regressions. *Annals of Statistics* 50, 560–583;
# [arXiv:2007.10612](https://arxiv.org/abs/2007.10612). Generalised least squares in a crossed
# model, at a cost in proportion to the records; via its abstract.
#
# ### Gneiting and Raftery 2007
#
# T. Gneiting and A. E. Raftery. Strictly proper scoring rules, prediction, and estimation. *Journal
# of the American Statistical Association* 102, 359–378. The interval score; via R's scoringutils.
#
# ### Harper and Konstan 2015
#
# F. M. Harper and J. A. Konstan. The MovieLens datasets: history and context. *ACM Transactions on
# Interactive Intelligent Systems* 5(4), article 19. The movie ratings; via the paper.
#
# ### Harville and Jeske 1992
#
# D. A. Harville and D. R. Jeske. Mean squared error of estimation or prediction under a general
# linear model. *Journal of the American Statistical Association* 87, 724–731. The correction for
# estimated variances; via the [SAS manual](#SAS-Institute).
#
# ### Henderson and others 1959
#
# C. R. Henderson, O. Kempthorne, S. R. Searle and C. M. von Krosigk. The estimation of
# environmental and genetic trends from records subject to culling. *Biometrics* 15, 192–218. The
# BLUP; via the paper.
#
# ### Houf and Berman 1988
#
# R. E. Houf and D. B. Berman (1988). The gauge study of thermal impedance; via the
# [SAS manual](#SAS-Institute), which also has the spelling Burman. We have not seen its title or
# journal.
#
# ### Hutchinson 1989
#
# M. F. Hutchinson. A stochastic estimator of the trace of the influence matrix for Laplacian
# smoothing splines. *Communications in Statistics: Simulation and Computation* 18, 1059–1076. A
# trace from random probes; via other software's citations.
#
# ### Immer Hayes and Powers 1934
#
# F. R. Immer, H. K. Hayes and L. Powers. Statistical determination of barley varietal adaptation.
# *Journal of the American Society of Agronomy* 26, 403–419. The barley yields; via R's lattice.
#
# ### JASP Verification Project
#
# *The JASP Verification Project*,
# [chapter 10](https://jasp-stats.github.io/jasp-verification-project/type-2-3-gauge-rr-study.html).
# The results of JASP, JMP, Minitab and R for Houf and Berman's gauge study.
#
# ### Jiang 1998
#
# J. Jiang. Asymptotic properties of the empirical BLUP and BLUE in mixed linear models. *Statistica
# Sinica* 8, 861–885. The consistency of EBLUPs in nested models; via the paper.
#
# ### Jiang Lahiri and Wan 2002
#
# J. Jiang, P. Lahiri and S.-M. Wan. A unified jackknife theory for empirical best prediction with
# M-estimation. *Annals of Statistics* 30, 1782–1810. An interval's relative length; via the paper.
#
# ### JMP
#
# *JMP 17 Help*, Statistical details for the Kackar-Harville correction. It records that SAS, under
# its Kenward–Roger option, corrects the errors of BLUPs as well as those of fixed effects.
#
# ### Kackar and Harville 1984
#
# R. N. Kackar and D. A. Harville. Approximations for standard errors of estimators of fixed and
# random effects in mixed linear models. *Journal of the American Statistical Association* 79,
# 853–862. The method `kh`; via the paper.
#
# ### Kass and Steffey 1989
#
# R. E. Kass and D. Steffey. Approximate Bayesian inference in conditionally independent
# hierarchical models. *Journal of the American Statistical Association* 84, 717–726. A posterior
# variance corrected for estimated hyperparameters; via the packages survPen (R) and gam (Rust).
#
# ### Kenward and Roger 1997
#
# M. G. Kenward and J. H. Roger. Small sample inference for fixed effects from restricted maximum
# likelihood. *Biometrics* 53, 983–997. The namesake of `kr`; via the [SAS manual](#SAS-Institute).
#
# ### Kuhn and Johnson 2020
#
# M. Kuhn and K. Johnson. *Feature Engineering and Selection*. Chapman and Hall/CRC. The riders at
# Chicago's stations; via the R package modeldata.
#
# ### Kündig and Sigrist 2025
#
# Kündig and Sigrist. Scalable Krylov subspace methods for generalized mixed effects models with
# crossed random effects. [arXiv:2505.09552](https://arxiv.org/abs/2505.09552). Conjugate gradients
# and Lanczos's method for crossed models; via GPBoost's source and manual.
#
# ### Kuznetsova and others 2017
#
# A. Kuznetsova, P. B. Brockhoff and R. H. B. Christensen. lmerTest package: tests in linear mixed
# effects models. *Journal of Statistical Software* 82(13), 1–26. The $t$ and $F$ tests; via lmerTest.
#
# ### Lyu and Welsh 2022
#
# Z. Lyu and A. H. Welsh. Asymptotics for EBLUPs: nested error regression models. *Journal of the
# American Statistical Association* 117, 2028–2042. The limit of the EBLUPs in a nested model; via
# its abstract and the paper.
#
# ### Lyu Sisson and Welsh 2024
#
# Z. Lyu, S. A. Sisson and A. H. Welsh. Increasing dimension asymptotics for two-way crossed mixed
# effect models. *Annals of Statistics*,
# [doi:10.1214/24-AOS2469](https://doi.org/10.1214/24-AOS2469);
# [arXiv:2401.06446](https://arxiv.org/abs/2401.06446). Theorems 1 and 5; via the paper.
#
# ### MacKinnon and White 1985
#
# J. G. MacKinnon and H. White. Some heteroskedasticity-consistent covariance matrix estimators with
# improved finite-sample properties. *Journal of Econometrics* 29, 305–325. A squared residual over
# one less its leverage; via statsmodels and the R package hcci.
#
# ### Morris and Lysy 2012
#
# C. N. Morris and M. Lysy. Shrinkage estimation in multilevel normal models. *Statistical Science*
# 27, 115–134; [arXiv:1203.5610](https://arxiv.org/abs/1203.5610). Priors for the variance of normal
# effects, and the coverage of their intervals; via its abstract.
#
# ### Naes and others 2010
#
# T. Næs, V. Lengard, S. Bølling Johansen and M. Hersleth. Alternative methods for combining design
# variables and consumer preference with information about attitudes and demographics in conjoint
# analysis. *Food Quality and Preference*, 368–378,
# [doi:10.1016/j.foodqual.2009.09.004](https://doi.org/10.1016/j.foodqual.2009.09.004). The ham
# tasting; via the R package lmerTest.
#
# ### Prasad and Rao 1990
#
# N. G. N. Prasad and J. N. K. Rao. The estimation of the mean squared error of small-area
# estimators. *Journal of the American Statistical Association* 85, 163–171. The method `pr`; via
# the paper.
#
# ### SAS Institute
#
# *SAS/STAT User's Guide*, The GLIMMIX procedure, on the option `DDFM=KENWARDROGER`. Also the
# VARCOMP procedure, on generalised confidence limits, for which it cites Burdick, Borror and
# Montgomery (2005).
#
# ### Satterthwaite 1946
#
# F. E. Satterthwaite. An approximate distribution of estimates of variance components. *Biometrics
# Bulletin* 2, 110–114. The degrees of freedom in (5.17); via lmerTest.
#
# ### Searle and Henderson 1979
#
# S. R. Searle and H. V. Henderson. Dispersion matrices for variance components models. *Journal of
# the American Statistical Association* 74, 465–470. The inverse (1.4); via the paper.
#
# ### Shrout and Fleiss 1979
#
# P. E. Shrout and J. L. Fleiss. Intraclass correlations: uses in assessing rater reliability.
# *Psychological Bulletin* 86, 420–428. The six intraclass correlations and their example; via the R
# package psych.
#
# ### Siden and others 2018
#
# P. Sidén, F. Lindgren, D. Bolin and M. Villani. Efficient covariance approximations for large
# sparse precision matrices. *Journal of Computational and Graphical Statistics* 27, 898–909;
# [arXiv:1705.08656](https://arxiv.org/abs/1705.08656). The columns' line of (16.5) is their simple
# Rao-Blackwellised estimator. Via its abstract and their code.
#
# ### Smyth 2004
#
# G. K. Smyth. Linear models and empirical Bayes methods for assessing differential expression in
# microarray experiments. *Statistical Applications in Genetics and Molecular Biology* 3(1), article
# 3. The moderated $t$; via the R package limma.
#
# ### Weerahandi 1993
#
# S. Weerahandi. Generalized confidence intervals. *Journal of the American Statistical Association*
# 88, 899–905. Limits such as (14.2); via the [SAS manual](#SAS-Institute) and others' citations.
#
# ### White 1980
#
# H. White. A heteroskedasticity-consistent covariance matrix estimator and a direct test for
# heteroskedasticity. *Econometrica* 48, 817–838. A variance from squared residuals; via the R
# package sandwich.
