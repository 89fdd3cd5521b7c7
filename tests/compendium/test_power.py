"""Every check in the chapters on the theory fails when the nearest wrong formula is planted."""

import numpy as np
import pytest
from planting import claims, rejects

import crossedlib as cl
from crossedlib import theory

pytestmark = pytest.mark.slow


def changed(name, change):
    """The mistake of passing a function's result through `change`."""
    right = getattr(theory, name)
    return theory, name, lambda *args, **kwargs: change(right(*args, **kwargs))


def misled(name, change):
    """The mistake of passing a function's arguments through `change`."""
    right = getattr(theory, name)

    def wrong(*args, **kwargs):
        args, kwargs = change(args, kwargs)
        return right(*args, **kwargs)

    return theory, name, wrong


def centred(args, terms):
    X = args[0] - args[0].mean(axis=(0, 1, 2))
    X[..., 0] = 1
    return (X, *args[1:]), terms


def negated(term):
    return lambda args, terms: (args, terms | {term: -terms[term]})


def turn_U(matrix):
    sign = np.repeat([1, -1], 4)
    return matrix * np.outer(sign, sign)


def exchange_cells(matrix):
    order = [0, 1, 2, 3, 4, 6, 5, 7]
    return matrix[np.ix_(order, order)]


def exchange_eta_and_1(X, variances, right=theory.effect_covariance, **levels):
    """Corollary 7 with S = diag(1, 1, eta, eta)."""
    g, h = X.shape[:2]
    N = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [1, 1, 0, 0], [0, 0, 1, 1]])
    loadings = np.vstack([np.eye(4), -N.T])
    change = variances[2] * (1 / g - 1 / h) * np.diag([1, 1, -1, -1])
    return right(X, variances, **levels) + loadings @ change @ loadings.T


def without_diagonal_of_Q(X, variances, right=theory.effect_covariance, **levels):
    diagonal = np.repeat([0, variances[2] * (1 / X.shape[0] + 1 / X.shape[1])], 4)
    return right(X, variances, **levels) - np.diag(diagonal)


def with_means_as_covariates(args, terms):
    """Count the row means of the cell covariate among the row covariates of H."""
    X = args[0]
    means = np.broadcast_to(X[..., 3:4].mean(axis=(1, 2), keepdims=True), X[..., :1].shape)
    return (np.concatenate([X, means], axis=-1),), terms


def with_whole_variance(X, *args, right=theory.linear_estimators, **terms):
    """Take D_3 to be the cell covariate's variance, without removing its row and column means."""
    xi, variances = right(X, *args, **terms)
    x = X[..., 3]
    xi[..., 3] *= 1 - (x.mean(axis=(1, 2)).var() + x.mean(axis=(0, 2)).var()) / x.var()
    return xi, variances


def normal_theory_only(fit, right=cl.Fit.variance_components.fget):
    return right(fit).assign(se_robust=lambda table: table["se"])


IN_THE_LIBRARY = {
    "H left out": changed("leverage", lambda pair: [np.ones_like(H) for H in pair]),
    "H without its 1": changed("leverage", lambda pair: [H - 1 for H in pair]),
    "U's sign turned": changed("effect_covariance", turn_U),
    "eta and 1 exchanged": (theory, "effect_covariance", exchange_eta_and_1),
    "Q's diagonal deleted": (theory, "effect_covariance", without_diagonal_of_Q),
    "row means in H": misled("leverage", with_means_as_covariates),
    "D_3 not doubly centred": (theory, "linear_estimators", with_whole_variance),
    "cells out of order": changed("effect_covariance", exchange_cells),
    "effects independent": changed("effect_covariance", lambda C: np.diag(np.diag(C))),
    "cells independent": changed("cell_covariance", lambda C: np.diag(np.diag(C))),
    "covariates' means left out": misled("linear_estimators", centred),
    "beta's sign turned": misled("linear_estimators", negated("beta")),
    "gamma's sign turned in a slope": misled("linear_estimators", negated("gamma")),
    "gamma's sign turned": misled("linear_eblups", negated("gamma")),
    "no noise": misled("convolution", lambda args, kwargs: ((*args[:2], 1e-6), kwargs)),
    "kurtosis left out": (cl.Fit, "variance_components", property(normal_theory_only)),
}

# A claim, a mistake in the library, and how many earlier cells hold the simulation that it changes.
PATCHES = {
    "02_estimators": [
        ("Theorem 1, the leading terms", "covariates' means left out", 0),
        ("What (2.2) leaves", "beta's sign turned", 1),
        ("Theorem 5", "gamma's sign turned in a slope", 0),
        ("Theorem 1, remainders", "D_3 not doubly centred", 0),
        ("Theorem 5", "D_3 not doubly centred", 0),
        ("The library's two errors", "kurtosis left out", 0),
    ],
    "03_eblups": [
        ("H is g times", "H without its 1", 0),
        ("The error is (3.5)", "H left out", 0),
        ("Theorem 2, the remainder", "H left out", 1),
        ("Theorem 2, the remainder", "row means in H", 1),
        ("Each level", "H left out", 0),
        ("Each level", "H without its 1", 0),
        ("Corollary 3", "H left out", 0),
        ("Corollary 3", "effects independent", 0),
        ("Corollary 4", "H left out", 0),
        ("Corollary 4", "cells independent", 0),
        ("convolution, (3.14)", "no noise", 0),
    ],
    "04_eblups_interaction": [
        ("The four terms", "gamma's sign turned", 0),
        ("`effect_covariance` is", "cells out of order", 0),
        ("Corollary 7, the limit", "H left out", 0),
        ("Corollary 7, the limit", "U's sign turned", 0),
        ("Corollary 7, the limit", "eta and 1 exchanged", 0),
        ("Corollary 7, the limit", "Q's diagonal deleted", 0),
        ("Theorem 6, the remainders", "row means in H", 1),
        ("Corollary 8, the limit", "H left out", 0),
        ("Corollary 8, the limit", "cells independent", 0),
    ],
}

# A claim, some text in its cell, and the wrong text to put in its place.
EDITS = {
    "01_models": [
        ("The projections", "I(h), Jp(m))", "Jp(h), Jp(m))"),
        ("Totals give", "paper.ZZT(term, table)", "paper.ZZT(term, table) / m"),
        ("The inverse", "paper.spectrum(g, h, m)", "paper.spectrum(h, g, m)"),
        ("Four means solve", "table, variances)", "table, variances | {'gamma': 0})"),
        ("Henderson's solution", "ve * inv(G)", "inv(G)"),
        ("The BLUPs", "range(5)", "range(4)"),
        ("solves (1.9)", "ve * inv(G)", "inv(G)"),
        ("equation (7)", "6 * v_plate", "24 * v_plate"),
        ("gives (1.10)", "paper.strata(table)", "paper.strata(table - table.mean(0))"),
        ("The four slopes", "(xs * ys).sum(axis=1) / spread", "(xs * ys).sum() / spread.sum()"),
        ("The common slope", "weights=precision", "weights=spread"),
        ("The ML and REML", "ml + reml *", "ml + 0 *"),
        ("The ML and REML", "best.deviance(reml)", "best.deviance(False)"),
        ("REML gives (1.13)", "/ d[k]", "/ (d[k] + 1)"),
        ("`cl.fit` agree", "response, reml=reml", "response"),
        ("Exercise 1.1", "va + ve)", "va + m * ve)"),
        ("Exercise 1.2", "gamma.sum(", "gamma.mean("),
        ("Exercise 1.3", "data[parts]", "data[['x', *parts[1:]]]"),
    ],
    "02_estimators": [
        ("(2.4)", "leading + remainder", "leading"),
        ("search finds (2.6)", "(g - 2)", "(g - 1)"),
        ("fit is (2.6)", '(1|col)", frame)', '(1|col)", frame, reml=False)'),
        ("fit is (2.6)", "interaction=False", "interaction=False, reml=False"),
        ("Theorem 1, remainders", "error - leading", "error"),
        ("Without the bound", "rest / lead", "rest / lead * 20 / size"),
        ("REML is unbiased", "checks.mean(reml, 49", "checks.mean(reml, 49 + 81 / h * 2"),
        ("ML less REML", "g - 1 + lambda_2 / lambda_4", "g - 1"),
        ("The intercept's variance", "parts.sum(axis=0)", "parts[0] + parts[2]"),
        ("The variance (2.12)", "(kappa - 3) * 49**2", "0"),
        ("`se` is", "se**2, normal", "se**2, true"),
        ("`se_robust` is", "robust**2, true", "se**2, true"),
        ("Exercise 2.1", ' + theta["e"] / h', ""),
        ("Exercise 2.2", " - ml.lambdas[1] / ml.lambdas[4]", ""),
        ("Exercise 2.3", "counts / (counts - 1)", "(counts + 1) / counts"),
    ],
    "03_eblups": [
        ("The EBLUP is (3.3)", "k_hat * r", "r"),
        ("Theorem 2, the leading term", " + 2 * var_a / sizes", ""),
        ("Theorem 2, the remainder", " + 2 / sizes", ""),
        ("Each level", "k_a * limit", "limit"),
        ("The normal distribution", "stats.norm.cdf", "stats.expon(-1).cdf"),
        ("Cell means", "errors + xi_errors @ X[rows, cols, 0].T", "errors"),
        ("(3.13)", "excess, -M1", "excess, M"),
        # The paper's convolution, in the case where it is nearest the truth.
        ("convolution, (3.14)", "shrunk[:, 1]", "[shrunk[0, 1], plain[1, 1], *shrunk[2:, 1]]"),
        ("The skewness", "k**1.5", "k"),
        ("The leverages", "g * np.diag(hat)", "g * np.diag(hat) - 1"),
        ("with general covariates", "(x_bar - hat @ x_bar)", "(x_bar - x_bar.mean())"),
        ("LSW is (3.7)", " * np.diag(H_a)", ""),
        ("`cl.fit` agrees", '"row", "lsw"', '"row", "pr"'),
        ("Exercise 3.1", "[6, 2]", "[2, 2]"),
        ("Exercise 3.1", "2 * np.sqrt(g) * (i == 1)", "2 * (i == 1)"),
        ("Exercise 3.2", "2 * k_a * var_e / h", "2 * k_a * (var_e / h + var_a / g)"),
    ],
    "04_eblups_interaction": [
        ("Rows and columns", "*k_a * r", "*r"),
        ("Interactions, (4.3)", "w * (d + handed_on)", "w * d"),
        ("Theorem 6, the leading terms", "var_ab + 2 * var_a,", "var_ab + var_a,"),
        ("Theorem 6, the leading terms", "var_e + 2 * var_ab", "var_e + var_ab"),
        ("Theorem 6, the remainders", "(1 - w) * noise", "0"),
        ("Theorem 6, the remainders", "(noise + lost * (tau2 - 2 * noise))", "lost * tau2"),
        ("The pull", "k_a * (tau2 + var_a)", "k_a * (var_ab + var_a)"),
        (
            "The pull",
            "1 - own_coefficient(side, side, counts)",
            "var_e / (counts * var_ab + var_e)",
        ),
        ("The floors", "(1 - w[2]) * var_ab", "var_e / 4"),
        ("the BLUPs' covariance", "errors, exact", "errors, np.diag(np.diag(exact))"),
        ("normalisations agree", "1 / eta_2, 1)", "1 / eta_2**2, 1)"),
        ("The cells' covariance", "add @ exact @ add.T", "add @ np.diag(np.diag(exact)) @ add.T"),
        ("The closed form", "closed_form(g, h, m)", "closed_form(h, g, m)"),
        ("convolution, (4.9)", "c * (1 - c) * var_ab", "(1 - c) * var_ab"),
        ("`cl.fit` agrees", '(1|row:col)", frame)', '(1|row:col)", frame, reml=False)'),
        ("LSW is the diagonal", "cell_limit[0, 0]", "limit[0, 0] + limit[2, 2] + limit[4, 4]"),
        ("Exercise 4.1", "var_ab + var_e / m + var_a", "var_ab + var_a"),
        ("Exercise 4.2", "w * x[0, 0, 0]", "w**2 * x[0, 0, 0]"),
    ],
    "05_mse": [
        ("LSW for a row", "va * H_ii / g", "va / g"),
        ("LSW for a cell", " + vg / g", ""),
        ("(5.19)", " + ve / m", " + ve / m + vg / h + vg / g"),
        ("the paper's (8)", "errors / h + rows", "errors / g + rows"),
        ("(5.20)", 'model.interval(effect, 0, "lsw")', 'model.interval(effect, 0, "pr")'),
        ("30 × 30 × 15", "data.y[0])", "data.y[0], reml=False)"),
        ("(5.21)", "/ known.variances**2", "/ known.variances.sum() ** 2"),
        ("tend to LSW", "div(sizes.LSW,", "div(81 / sizes.index,"),
        ("(5.22)", "d / y.size - hats", "d / y.size + hats"),
        ("(5.23)", " - ve / (h * m)", ""),
        ("Exercise 5.1", '"alpha": h * m', '"alpha": g * m'),
        ("Exercise 5.2", '"pr"', '"kh"'),
        ("Exercise 5.3", "x[0] += 10", "x[0] += 0"),
        ("`naive` is (5.4)", "matrices(theta)[2]", "matrices(theta)[1]"),
        ("(5.5)", " + ve / (h * m)", ""),
        ("`conditional`", "z @ Vi @ z", "z @ P @ z"),
        ("(5.7)", "(w_4 + ", "(1 + "),
        ("Noise and confounding", "noise + confounding", "noise"),
        ("KH, (5.11)", "np.trace(A @ B)", "np.trace(A_tilde @ B)"),
        ("PR, (5.11)", "np.trace(A_tilde @ B)", "np.trace(A @ B)"),
        ("(5.12)", "/ 2, A,", "/ 2, A_tilde,"),
        ("(5.14)", " + r @ C @ r", ""),
        ("(5.15)", "L.T * d", "L.T * (d - 1)"),
        ("(5.17)", "B_matrix(P)", "B_matrix(Vi)"),
        ("(5.18)", "2 / nu[1] + ", ""),
    ],
    "21_misprints": [
        ("The corrected formula", "theta[0] * sums", "sums / theta[0]"),
        ("The matrix inverse", "2 * inv(traces)", "(2 / traces)"),
        ("on the other reading", "coverage, if_absolute", "coverage, as_defined"),
        ("The variances implied", "[49, exchanged]", "[49, 49]"),
        ("The printed p", "p[1]", "p[0]"),
        ("LSW with hm", " + ve / (h * m)", ""),
        ("Decomposed means are zero", "0, -1]", "0, 1]"),
    ],
    "17_mse_simulated": [
        ("The BLUP's MSE", "blup, M1", "blup, M1 + M2"),
        ("larger by tr(AB)", "excess, M2[large]", "excess, 0"),
        ("larger by tr(AB)", "excess, M2", "excess, 2 * M2"),
        ("`naive` is too small", "-M2[clear]", "-M2[clear] / 2"),
        ("`naive` is too small", "-M2[clear]", "-M2[clear] * 2"),
        ("`kr` is nearly unbiased", "(M1 + M2)", "(M1 + M2 / 2)"),
        ("`kr` is nearly unbiased", "(M1 + M2)", "(M1 + M2 * 2)"),
        ("LSW is its dotted line", 'limits["lsw"]', 'limits["M1"]'),
        ("coverage at every size", '"averaged"', '"kh"'),
        ("coverage of columns", '"conditional"', '"naive"'),
        ("coverage is (17.1)", "[predicted(*case) for case in cases]", "0.95"),
        ("tends to 0.95", "10**3", "10"),
        ("of a whole effect", '"averaged", "cell"', '"lsw", "cell"'),
        ("coverage of rows at m = 2", '"lsw"', '"naive"'),
        ("with a weak interaction", '"averaged"', '"kr"'),
    ],
}


def cases(mistakes):
    return [(chapter, *case) for chapter, listed in mistakes.items() for case in listed]


@pytest.mark.parametrize("chapter, claim, right, wrong", cases(EDITS))
def test_a_wrong_formula_in_a_chapter_fails_its_check(chapter, claim, right, wrong):
    assert rejects(chapter, claim, right, wrong)


@pytest.mark.parametrize("chapter, claim, mistake, earlier", cases(PATCHES))
def test_a_wrong_formula_in_the_library_fails_the_check(chapter, claim, mistake, earlier):
    assert rejects(chapter, claim, patch=IN_THE_LIBRARY[mistake], earlier=earlier)


@pytest.mark.parametrize("chapter", EDITS)
def test_no_claim_goes_without_a_planted_mistake(chapter):
    tested = [claim for claim, *_ in EDITS[chapter] + PATCHES.get(chapter, [])]
    assert [name for name in claims(chapter) if not any(claim in name for claim in tested)] == []


def test_a_harmless_edit_is_not_taken_for_a_rejection():
    assert not rejects("05_mse", "LSW for a row", "va * H_ii / g", "H_ii * va / g")
    assert not rejects("05_mse", "LSW for a row", " + vg / g", "")  # which breaks another claim
