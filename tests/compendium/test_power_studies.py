"""The checks in the chapters on the study, incomplete tables and intervals reject a wrong claim."""

import functools
from unittest import mock

import jupytext
import pandas as pd
import planting
import pytest

from crossedlib._mse import _methods
from crossedlib.compendium import simulation
from crossedlib.compendium._paths import NOTEBOOKS

pytestmark = pytest.mark.slow

TABLES = NOTEBOOKS.parent / "reports" / "tables"
STUDY = pd.read_csv(TABLES / "simulation.csv")

# For each claim: the right text, the nearest wrong text, and how many earlier cells to replay.
MISTAKES = {
    "06_simulation": {
        "The mixture's mean": ('beta_dist="mixture"', 'beta_dist="mixture", beta_var=45'),
        "The pattern": ("method == 'averaged'", "method == 'kh'"),
        "(6.4)": ("row_var + error_var / 10", "row_var"),
        "LSW's log length": ("np.log1p(d) / 2", "0"),
        "KH ≤ PR ≤ LSW": ("length.pr / length.lsw", "length.kr / length.lsw"),
        "ten columns": ("stats.t.cdf(stats.norm.ppf(0.975), 8)", "0.975"),
    },
    "07_simulation_interaction": {
        "The pattern": ("effect == 'beta' and g", "effect == 'gamma' and g"),
        "for a row": ("H, vg, ve)", "H, vg, 0)"),
        "KH ≤ PR": ("length.kh / length.pr", "length.kh / length.lsw"),
        "PR exceeds LSW": ("ratio < 1", "ratio < 1.05"),
        "for a cell": ("10, va, vb, vg", "10, vb, va, vg"),
        "LSW's log length": ("np.log(ratio) / 2", "0"),
    },
    "08_replication": {
        "RLen as defined": ('log_gap(rest, "rlen")', 'log_gap(rest, "rlen_mae")'),
        "over the mean absolute": ('log_gap(rest, "rlen_mae")', 'log_gap(rest, "rlen")'),
        "The coverages'": ("rest.coverage_z", "coverage_z(rest.assign(coverage=0.95))"),
        "Table 3 as written": ("control.ours", "swapped.ours"),
        "weights exchanged": ("swapped.ours", "written.ours"),
        "this entry": ("printed.query(suspect)", "printed.query(suspect).assign(rlen_printed=0.2)"),
    },
    "09_own_scenarios": {
        "The default in": ('mean(covered["averaged"]', 'mean(covered["averaged"] - 0.03'),
        "LSW in": ('covered["lsw", "beta"]', 'covered["averaged", "beta"]'),
        "Every shape": ("method == 'averaged'", "method == 'kh'"),
        "At 80": ("g == 80", "g == 10"),
        "Misses on one side": ("few.above - few.below", "few.below - few.above"),
    },
    "10_incomplete_tables": {
        "(10.3)": ("w = 1 / (rho[2] + 1 / m)", "w = 1.0 * m"),
        "(10.4)": ("1 + rho[0] * w_row", "rho[0] * w_row"),
        "(10.6)": ("slogdet(Q)", "slogdet(Q[:h, :h])"),
        "(10.7)": ("r - alpha[row]", "r"),
        "(10.8)": ("tau + tau**2 * np.diag(R @ Sigma @ R.T)", "tau"),
        "The parts": (', "days_before_cell"]', "]"),
        "own count": ("(counts > 0).sum(axis=1)", "3"),
        "No bias": ('mean(coin["bias"]', 'mean(taste["bias"]'),
        "Bias with": ('bias = taste["bias"]', 'bias = coin["bias"]'),
    },
    "15_intervals": {
        "too seldom at zero": ('covered["kr"][at_zero]', 'covered["averaged"][at_zero]'),
        "keeps its level": ('= covered["averaged"],', '= covered["kr"],'),
        "(15.2)": ("(1 + 2 / nu) * G4", "G4"),
        "is (15.4)": ("A @ K @ B @ K", "A @ B"),
        "The least coverage": ("X + stats.norm.pdf(X) / stats.norm.cdf(X)", "X.clip(0)", 1),
        "in each family": ('xs("averaged", level', 'xs("naive", level'),  # and kr, at full size
        "across the map": ('xs("averaged", level', 'xs("naive", level'),
        "two levels": ("{0: 1, 1: -1}", "{0: -1, 1: 1}"),
        "All rank bounds": ("rankdata(-effects", "rankdata(effects"),
        "Contrasts and": ('fit.predict(table, "observation")', "fit.predict(table)"),
        "Extreme levels": (".where(extreme)", ".where(~extreme)"),
    },
}
SHORTER = {
    "replicates // 150": "2",
    "max(replicates // 100, 1)": "5",
    "[10, 20, 40, 80]": "[10, 80]",
    "(5, 10, 20, 40, 80, 160)": "(5, 160)",
    "range(8):\n    many": "range(4):\n    many",
    "layouts.items()": "list(layouts.items())[:1]",
}


@functools.cache
def run(chapter):
    """Run a chapter on the committed study, with its own further simulations kept short."""
    read, read_csv, simulate = jupytext.read, pd.read_csv, simulation.simulate

    def shorter(path):
        notebook = read(path)
        for cell in notebook.cells:
            for full, short in SHORTER.items():
                cell.source = cell.source.replace(full, short)
        return notebook

    def study_or(path, **options):
        return STUDY if str(path).endswith("simulation.csv") else read_csv(path, **options)

    def capped(scenarios, *, replicates, **options):
        many = chapter == "08_replication" and isinstance(scenarios, list)
        return simulate(scenarios, replicates=20 if many else min(replicates, 1000), **options)

    with (
        mock.patch.object(jupytext, "read", shorter),
        mock.patch.object(pd, "read_csv", study_or),
        mock.patch.object(simulation, "simulate", capped),
    ):
        return planting.claims(chapter)


@pytest.mark.parametrize("chapter", MISTAKES)
def test_every_claim_has_a_mistake_planted(chapter):
    assert [c for c in run(chapter) if not any(part in c for part in MISTAKES[chapter])] == []


@pytest.mark.parametrize("chapter, claim", [(c, k) for c in MISTAKES for k in MISTAKES[c]])
def test_the_mistake_is_rejected(chapter, claim):
    run(chapter)
    right, wrong, *earlier = MISTAKES[chapter][claim]
    assert planting.rejects(chapter, claim, right, wrong, earlier=sum(earlier))


@pytest.mark.parametrize(
    "part, factor, power", [("delta", 0.5, 1), ("delta", 2, 1), ("kappa", 1, 0)]
)
def test_a_wrong_step_in_the_library_is_not_15_4(part, factor, power):
    def wrong(*arguments, posterior=_methods.posterior):
        right = posterior(*arguments)
        return right._replace(**{part: factor * getattr(right, part) ** power})

    run("15_intervals")
    assert planting.rejects("15_intervals", "is (15.4)", patch=(_methods, "posterior", wrong))


def test_the_least_coverage_is_told_from_no_dip_at_all():
    run("15_intervals")
    assert planting.rejects("15_intervals", "The least coverage", "shares, least", "shares, 0.95")


@pytest.mark.parametrize("coverage, rejected", [(0.84, True), (0.89, True), (0.93, False)])
def test_the_full_map_rejects_low_coverage_even_at_its_noisiest_point(coverage, rejected):
    full = pd.read_csv(TABLES / "coverage_map.csv", index_col=[0, 1, 2, 3]).sort_index()
    point = full.xs("averaged", level="method")["coverage_se"].idxmax()
    full.loc[(*point, "averaged"), "coverage"] = coverage

    def measure(*design, times):
        """What `times` as many tables would give."""
        again = full.loc[point[:2]]
        return again.eval(
            f"coverage_se = coverage_se / {times**0.5}\nreplicates = replicates * {times}"
        )

    run("15_intervals")
    cell = next(
        c for c in planting.run("15_intervals")[1] if "The default across the map" in c.claims
    )
    with mock.patch.dict(cell.variables, results=full, measure=measure, quick=False, batched=1000):
        assert planting._fails({}, cell, cell.source, "across the map") == rejected


@pytest.mark.parametrize("method, loss", [("kr", 0), ("pr", 0), ("averaged", 0.035)])
def test_the_full_map_rejects_the_next_best_methods_and_a_loss_on_incomplete_tables(method, loss):
    full = pd.read_csv(TABLES / "coverage_map.csv", index_col=[0, 1, 2, 3]).sort_index()
    full.loc[full["replicates"] < 1000, "coverage"] -= loss
    run("15_intervals")
    cell = next(
        c for c in planting.run("15_intervals")[1] if "The default in each family" in c.claims
    )
    source = cell.source.replace('xs("averaged", level', f'xs("{method}", level')
    with mock.patch.dict(cell.variables, results=full, batched=1000):
        assert planting._fails({}, cell, source, "in each family")
