"""Chapter 9's four steps run after a reader's edits, and as written they show what it says.

Those steps have no checks of their own, which an edit would break. Their claims are checked here.
"""

import jupytext
import numpy as np
import planting
import pytest

from crossedlib.compendium import checks
from crossedlib.compendium._paths import NOTEBOOKS

EDITS = {
    "sizes": {"12, 30, 2": "5, 7, 4"},
    "one record": {"12, 30, 2": "8, 6"},
    "no interaction": {"**variances,": "**variances, interaction=False,"},
    "one scenario": {"simulate(scenarios,": "simulate(scenarios[-1],"},
    "another table": {"table=3)[:2]": "table=6)[:1]"},
    "other methods": {'["lsw", lsw_t, "averaged"]': '[bootstrap, "kr"]', '"kh", "pr"': '"naive"'},
    "another distribution": {"error_dist=unequal": "alpha_dist=stats.expon()"},
    "other options": {"methods=methods,": 'methods=methods, effects=["cell"], reml=False,'},
}


@pytest.fixture(scope="module")
def parts():
    """The code cells of the set-up, of the four steps, and of the book's own studies."""
    cells = jupytext.read(NOTEBOOKS / "09_own_scenarios.py").cells
    starts = ["## Table 3 again", "## Heavy tails"]
    first, last = (k for k, cell in enumerate(cells) if cell.source.startswith(tuple(starts)))
    return [
        [cell.source for cell in part if cell.cell_type == "code"]
        for part in (cells[:first], cells[first:last], cells[last:])
    ]


def run(set_up, cells, replicates):
    """Each `results` that the cells make."""
    namespace, made = {}, {}
    with planting.unseen(checks._judge):
        exec("\n".join([*set_up, f"replicates = {replicates}"]), namespace)
        for cell in cells:
            exec(cell, namespace)
            if "results" in namespace:
                made[id(namespace["results"])] = namespace["results"]
    return list(made.values())


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_step_still_ends_in_latex(edit, parts, capsys):
    set_up, steps, _ = parts
    for old, new in EDITS[edit].items():
        assert any(old in cell for cell in steps)
        steps = [cell.replace(old, new) for cell in steps]
    last = run(set_up, steps, 5)[-1]
    latex = capsys.readouterr().out
    assert "\\bottomrule" in latex and all(f"{share:.3f}" in latex for share in last.coverage)


@pytest.mark.slow
def test_the_books_own_studies_use_nothing_from_the_steps(parts):
    set_up, _, own = parts
    assert set(run(set_up, own, 100)[0].g) == {10, 20, 40, 80}


@pytest.mark.slow
def test_the_steps_show_what_the_chapter_says(parts):
    def about(line, expected, slack=0.005):  # what rounds to the figure in the text
        checks.close(line.coverage, expected, line.coverage_se, slack=slack)

    _, rivals, design = run(*parts[:2], 1000)
    rivals = rivals.set_index(["method", "h", "effect"])
    lsw, t, bootstrap = (rivals.loc[method] for method in ("lsw", "lsw_t", "bootstrap"))
    ten = [(10, "alpha"), (10, "beta"), (50, "alpha")]
    checks.at_least(lsw.coverage, 0.95, lsw.coverage_se)
    checks.at_least(t.coverage[ten], 0.975, t.coverage_se[ten])
    assert np.allclose((t.length / lsw.length)[ten], 1.18, atol=0.005)
    about(bootstrap, [0.84, 0.92, 0.92, 0.95])
    about(rivals.loc["kh"].loc[ten[1:]], 0.92)
    checks.proportion(1000 * lsw.at_zero[10, "alpha"], 1000, 1 / 7)
    with pytest.raises(AssertionError):
        about(bootstrap.loc[ten[1:]], 0.95)

    design = design.set_index(["name", "method", "effect"]).sort_index()
    about(design.loc["equal noise", "averaged"], 0.95)
    about(design.loc["unequal noise", "averaged"].drop("beta"), 0.9, slack=0.02)
    readers = design.loc["equal noise"].xs("alpha", level="effect")
    assert readers.coverage["lsw"] < readers.coverage["lsw_t"]
    with pytest.raises(AssertionError):
        about(readers.loc["lsw"], 0.95, slack=0)
