"""Each check in the chapter on robust errors rejects a wrong answer, in the page or the library."""

import numpy as np
import pytest
from planting import claims, rejects

from crossedlib._results._robust import _excess, _levels, _sandwich

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::crossedlib.CrossedWarning")]
CHAPTER = "13_robust"

# The claim, the right text, the wrong text, and how many earlier cells to replay.
EDITS = [
    ("(13.1)", " - (1 - h * tau) * alpha", "", 0),
    ("(13.1)", "own = tau *", "own = 1 / h *", 0),
    ("for the stations", " * np.sqrt(h / (h - 1))", " * np.sqrt(2)", 5),
    ("for the stations", " - var_b / (var_e + g * var_b)", "", 5),
    ("for the stations", "omega * (RR - E)", "omega * np.diag(np.diag(RR - E))", 3),
    ("for the stations", "nu / (nu + d)", "1", 3),
    ("for the films", "2 / v - 1", "2 / v + 1", 4),
    ("for the films", "d = min(", "d = max(", 3),
    ("Our margins", "margin(M, df, Delta, U)", "margin(M, df, Delta, 0)", 2),
    ("The default, for", "rate = default[", "rate = robust[", 0),
    ("Robust, for", "rate = robust[", "rate = default[", 0),
    ("(13.14)", "max(N / H - 1, 1)", "N / H", 3),
    ("(13.14)", "N - tau * N -", "N -", 3),
    ("(13.14)", "np.sum(a**2 / left)", "np.sum(a**2)", 2),
    ("(13.14)", "s + 2 * (Z", "s + 0 * (Z", 1),
    ("(13.14)", "max(within - N_0, 0)", "N_0", 1),
    ("(13.14)", "Delta + excess,", "Delta,", 1),
    ("in the two studies", '["robust"].sum()', '["default"].sum()', 0),
    ("in the two studies", "margin(M, nu_M, Delta, U)", "margin(M, nu_M, Delta / 2, 0)", 1),
    ("(13.19)", "nu / (nu + prior_df(Q / Q.mean(), nu))", "1", 0),
    ("(13.19)", " + Delta_j + ", " + ", 0),
    ("(13.20)", "(kappa - 3) / 2", "(kappa - 3)", 1),
    ("(13.20)", "residuals - centre[:, None]", "residuals", 1),
    ("with heavy tails", "[:, 1]", "[:, 0]", 0),
    ("fall short", '("5 days", "weekdays only", "weekdays in a run")', '["as above"]', 0),
    ("Reweighted", "weight = 1 /", "weight = 1 + 0 /", 0),
]
PATCHES = [
    ("for the films", (_levels, "prior_df", lambda *_: 1.0), 0),
    ("Our margins", (_levels, "prior_df", lambda *_: np.inf), 1),
    ("(13.14)", (_sandwich, "_of_means", lambda *_: _excess.Excess(0.0, 0.0)), 0),
]


@pytest.mark.parametrize("claim, right, wrong, earlier", EDITS)
def test_a_wrong_formula_in_the_chapter_fails_its_check(claim, right, wrong, earlier):
    assert rejects(CHAPTER, claim, right, wrong, earlier=earlier)


@pytest.mark.parametrize("claim, patch, earlier", PATCHES)
def test_a_wrong_formula_in_the_library_fails_the_check(claim, patch, earlier):
    assert rejects(CHAPTER, claim, patch=patch, earlier=earlier)


def test_no_claim_goes_without_a_planted_mistake():
    assert [name for name in claims(CHAPTER) if not any(edit[0] in name for edit in EDITS)] == []
