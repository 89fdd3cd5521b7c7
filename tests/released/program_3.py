"""A user's program, written against release 3. It calls what was new there, and must not change.

It has the parts of `program.py`, and `records()` and `FLAGS` for the analysis that it stores.
A fit's results are named "FIT: METHOD DETAILS". Every name that holds a robust result begins with
"robust", so "robust*: predict*" matches all the robust predictions.
"""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import program
import program_2

import crossedlib as cl
from crossedlib.compendium import datasets, report

CHECKS = [*program_2.CHECKS, "outliers"]
ADDITIVE = "score ~ x + glass + (1|judge) + (1|wine)"
FLAGS = ["--where", "round=final", "--drop", "note", "--robust"]
FLAGS += ["--gauge", "wine", "--tolerance", "60"]

interface = program_2.interface


def uneven_scores():
    """14 x 9 x 2 records that need `robust`: noisy judges, and slopes by judge."""
    i, j, _ = np.indices((14, 9, 2)).reshape(3, -1)
    t = np.arange(252)
    data = pd.DataFrame({"judge": [f"j{k}" for k in i], "wine": j + 1, "x": 3 + np.sin(t * t)})
    data["glass"] = np.array(["flute", "tulip", "cup"])[t % 3]
    data["trade"] = np.where(i < 4, "grower", "critic")
    effects = 3 * np.sin(2.0 * i + 1) + 2 * np.cos(2.0 * j) + np.sin((9.0 * i + j) ** 2)
    slopes = 1.5 * np.cos(i**2.0) * (data["x"] - 3)
    errors = np.where(i < 4, 3, 0.7) * np.arctanh(0.999 * np.sin(t**3.0)) / 2
    data["score"] = 20 + data["x"] + (t % 3 == 1) + effects + slopes + errors
    return data


def heavy_scores():
    """The same layout, with equal noise that has heavy tails."""
    data, t = uneven_scores(), np.arange(252)
    effects = 3 * np.sin(2.0 * (t // 18) + 1) + 2 * np.cos(2.0 * data["wine"])
    return data.assign(score=20 + data["x"] + effects + np.tan(1.35 * np.sin(t**3.0) ** 9))


def records():
    """The file of the stored analysis, of which `FLAGS` keeps five wines."""
    data = uneven_scores().query("wine <= 6").round(4)
    return data.assign(round=np.where(data["wine"] == 6, "heat", "final"), note="none")


def fits():
    """Release 2's fits made robust, four that need it, and the first of those as it was fitted."""
    whole = uneven_scores()
    holed = whole[np.arange(252) ** 2 % 11 > 1]
    formula = "score ~ x + glass + trade + (1|judge) + (1|wine)"
    # The growers' own wines differ far more than the critics' do.
    apart = 8 * (whole["trade"] == "grower") * np.sin(whole["wine"] ** 2 + np.arange(252) // 18)
    nested = whole.assign(score=whole["score"] + apart)
    needy = {
        "uneven": (cl.fit(formula, whole), whole),
        "uneven_incomplete": (cl.fit(f"{formula} + (1|judge:wine)", holed), holed),
        "uneven_nested": (cl.fit("score ~ x + trade + (1|judge) + (1|judge:wine)", nested), nested),
        "heavy": (cl.fit(ADDITIVE, heavy_scores()), heavy_scores()),
    }
    every = program_2.fits() | needy
    robust = {f"robust_{name}": (fit.robust(), data) for name, (fit, data) in every.items()}
    return robust | {"uneven": needy["uneven"]}


def answers(fit, data):
    """Everything that `robust` changes or leaves alone, and what else release 3 added to a fit."""
    names = ["is_robust", "loglik", "fixed_effects", "fixed_covariance", "variance_components"]
    found = {name: getattr(fit, name) for name in names}
    new = data[:3].assign(judge=["j1", "someone new", "j4"])
    terms, difference = fit.variance_components.index[:-1], {"j0": 1, "j3": -1}
    for term in terms:
        found[f"random_effects {term}"] = fit.random_effects(term)[:4]
    for factor in [*fit.factors, *(name for name in ("glass", "trade") if name in fit.formula)]:
        found[f"residual_spread {factor}"] = fit.residual_spread(factor, 0.9)[:4]
    for method in _methods(fit):
        found[f"random_effects judge {method}"] = fit.random_effects("judge", method, 0.9)[:2]
        found[f"contrast {method}"] = fit.contrast("judge", difference, method, 0.8)
        found[f"predict {method}"] = fit.predict(new[:2], "mean", method, 0.9)
    if fit.n_obs < 1000:  # the large iterative fit does not have every pair's error
        found["covariance"] = fit.covariance("judge").iloc[:4, :4]
        found["ranks simultaneous"] = fit.ranks("judge")
    ranks = fit.ranks("judge", confidence=0.9, simultaneous=False, top=2, lowest_first=True)
    return found | {
        "robust().is_robust": fit.robust().is_robust,
        "diagnostics": fit.diagnostics.loc[CHECKS, ["statistic", "p", "passed"]],
        "cell_effects": fit.cell_effects()[:4],
        "contrast": fit.contrast("judge", difference),
        "ranks alone": ranks[:6],
        "predict": fit.predict(new),
        "predict observation": fit.predict(new, "observation"),
        "predict terms": fit.predict(new, terms=["judge"]),
        "predict no terms": fit.predict(new, terms=[]),
        "fixed_contrast": fit.fixed_contrast(dict.fromkeys(fit.fixed_effects.index[:2], 1), 0.9),
        "anova": fit.anova(),
        "variance_intervals": fit.variance_intervals(0.9),
        "reliability": fit.reliability("judge", levels=3, repeats=2, confidence=0.9),
    }


def _methods(fit):
    """All the methods on the paper's tables, and one besides the default on the others."""
    return program.METHODS if fit.complete else ["kr"]


def results():
    """The program's results, by name."""
    found = {}
    for name, (fit, data) in fits().items():
        found |= {f"{name}: {key}": value for key, value in answers(fit, data).items()}
    holed = uneven_scores()[np.arange(252) % 7 > 1]
    parts = cl.decompose(holed, "x", row="judge", col="wine", adjusted=True)
    found["decompose adjusted"] = parts[:4]
    riders = datasets.ridership()
    found["datasets.ridership"] = [
        riders.shape,
        riders[:2].assign(day=riders["day"].dt.day_of_year),
    ]
    with tempfile.TemporaryDirectory() as folder:
        return found | _files(Path(folder)) | _report(Path(folder)) | _commands(Path(folder))


def _files(folder):
    (folder / "bare.csv").write_text("7,8,6\n5,,4\n9,9,8\n")
    (folder / "sums.csv").write_text(
        "judge,Rioja,Barolo,Both\nAnn,7,8,15\nBo,6,4,10\nAll,13,12,25\n"
    )
    bare = cl.read_table(folder / "bare.csv", wide=True, header=False, row_labels=False)
    return {
        "read_table header": bare,
        "read_table drop": cl.read_table(folder / "sums.csv", wide=True, drop=["Both", "All"]),
    }


def _report(folder):
    """The new names and keywords of `report`, on a robust fit."""
    data = report.selected(records(), ["round=final", "glass=cup", "glass=flute"])
    plain, even = cl.fit(ADDITIVE, data), program.fits()["complete"][0]
    fit = report.chosen(plain, robust=True)
    league = report.league(fit, "judge", "kr", 0.9, top=2)
    with plt.rc_context(), warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        report.start(folder / "report")
        report.findings(fit, {"judge": league}, data=data)
        report.findings(fit, {}, reliability="wine")
        report.findings(fit, {}, gauge="wine", tolerance=60)
        report.findings(fit, {"judge": league}, rank="judge")
        report.variances(fit, fit.variance_intervals())
        report.reliability(fit, "wine", 0.9, draw=False)
        report.fixed_effects(fit, fit.anova(), data=data, confidence=0.9)
        report.effects(fit, "judge", league)
    choices = [
        (cl.fit(ADDITIVE, uneven_scores()), None),
        (even, None),
        (plain, False),
        (even, True),
    ]
    return _saved("robust_report", folder / "report") | {
        "robust_report: league": league[:4],
        "report.selected": data.index.tolist(),
        "report.chosen": [report.chosen(*choice).is_robust for choice in choices],
        "report.reliability draws": (folder / "report/figures/reliability_wine.png").exists(),
    }


def _commands(folder):
    """The flags of `analyze` that the stored analysis does not use."""
    grid = uneven_scores()[::2].pivot(index="judge", columns="wine", values="score")
    grid.round(4).to_csv(folder / "grid.csv", header=False)
    common = ["analyze", str(folder / "grid.csv"), "--formula", "score ~ (1|judge) + (1|wine)"]
    common += ["--wide", "--no-header", "--row-labels"]
    runs = {
        "analyze --reliability": ["--no-robust", "--reliability", "wine"],
        "robust_analyze --rank": ["--robust", "--rank", "judge"],
    }
    found = {}
    for number, (name, flags) in enumerate(runs.items()):
        out = folder / f"analysis{number}"
        with contextlib.redirect_stdout(io.StringIO()):
            found[f"{name}: status"] = program.main([*common, *flags, "--out", str(out)])
        found |= _saved(name, out)
    return found


def _saved(name, folder):
    """The start of each saved table. What is shown may be reworded, and so may the advice."""
    tables = {path.name: pd.read_csv(path) for path in sorted((folder / "tables").iterdir())}
    tables.pop("diagnostics.csv", None)
    return {f"{name}: {file}": table[:4] for file, table in tables.items()}
