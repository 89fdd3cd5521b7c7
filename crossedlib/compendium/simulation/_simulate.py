"""A simulation study, cut into blocks of replicates that can run anywhere and in any order."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from tqdm import tqdm

from crossedlib._errors import CrossedError, listing, warn, whole_number
from crossedlib._mse._methods import check_confidence
from crossedlib.compendium.simulation import _workers
from crossedlib.compendium.simulation._block import Question, Totals, blocks, run
from crossedlib.compendium.simulation._measures import measures
from crossedlib.compendium.simulation._own import Method, named
from crossedlib.compendium.simulation._scenario import Scenario, describe, in_words

EFFECTS = ("alpha", "beta", "gamma", "cell")
_PAPERS_CONFIDENCE = 0.95


def simulate(
    scenarios: Scenario | Iterable[Scenario],
    *,
    replicates: int = 1000,
    seed: int = 2025,
    methods: Sequence[Method] = ("lsw", "kh", "pr", "naive", "kr", "averaged"),
    effects: Sequence[str] = ("alpha", "beta", "gamma"),
    levels: Literal["first", "all"] = "first",
    reml: bool = True,
    confidence: float = 0.95,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """The coverage and length of the intervals for alpha_1, beta_1 and any gamma_11.

    A method is a name, or a function `(fits, effect, levels, confidence)` that returns `Intervals`
    as `Fits.intervals` does. Its lines take its `__name__`. `effects` may include "cell", the sum
    of a cell's effects. `levels="all"` averages over every level of each table, and `reml=False`
    fits by maximum likelihood. None of these changes the tables that are drawn.

    There is a line for each scenario, effect and method, with these columns after the scenario's:

    - `coverage`: the share of replicates whose interval holds the realised effect;
    - `rlen`: the paper's relative length, the mean of the root estimated MSE over `rmse`, less 1;
    - `rlen_mae`: the same over `mae`;
    - `length`: the interval's mean length, which alone reflects a t quantile;
    - for each of those four, its Monte Carlo standard error, as `coverage_se` and so on;
    - `rmse`, `mae`: the EBLUP's root mean squared error, and its mean absolute error;
    - `singular`, `at_zero`: the shares of fits with any variance, or the effect's own, at zero;
    - `not_converged`: how many fits did not converge. They stay in every figure;
    - `confidence`: that argument, if it is not 0.95.

    The work is spread over `jobs` processes or, if `scheduler` is its address, a Dask cluster.
    A scenario's numbers depend on neither, nor on the other scenarios, effects or methods.
    """
    scenarios = list(scenarios) if isinstance(scenarios, Iterable) else [scenarios]
    if not scenarios or not all(isinstance(scenario, Scenario) for scenario in scenarios):
        raise CrossedError("simulate needs a Scenario, or a list of them.")
    replicates, seed = whole_number("replicates", replicates, 2), whole_number("seed", seed, 0)
    jobs = whole_number("jobs", jobs, 1)
    if not (isinstance(levels, str) and levels in ("first", "all")):
        raise CrossedError(f"levels must be 'first' or 'all', not {levels!r}.")
    if not isinstance(reml, bool | np.bool_):
        raise CrossedError(f"reml must be True or False, not {reml!r}.")
    check_confidence(confidence)
    question = Question(named(methods), _effects(effects), levels == "all", reml, confidence)
    for scenario in scenarios:
        if not question.levels(scenario):
            raise CrossedError(
                f"The scenario {in_words(scenario)} has no interaction, and gamma is the only "
                "effect asked for. Leave the scenario out, or add another effect."
            )

    plans = [blocks(scenario, replicates, seed) for scenario in scenarios]
    work = [block for plan in plans for block in plan]
    task = partial(run, question)
    done = {}
    with (
        _workers.results(task, work, jobs=jobs, scheduler=scheduler) as results,
        tqdm(total=len(work), desc="Simulation", unit="block", disable=not progress or None) as bar,
    ):
        for position, totals in results:
            done[position] = totals
            bar.update()

    in_order = (done[position] for position in range(len(work)))  # so that sums round alike
    lines, failures = [], 0
    for scenario, plan in zip(scenarios, plans, strict=True):
        totals = Totals._make(map(sum, zip(*(next(in_order) for _ in plan), strict=True)))
        lines += _lines(scenario, totals, question, replicates)
        failures += totals.not_converged
    if failures:
        warn(
            f"{failures:,} of {replicates * len(scenarios):,} fits did not converge. They are kept "
            "in the results, and counted in the column not_converged."
        )
    frame = pd.DataFrame(lines)
    if confidence != _PAPERS_CONFIDENCE:
        frame["confidence"] = confidence
    return frame


def _effects(effects: Iterable[str]) -> list[str]:
    several = isinstance(effects, Iterable) and not isinstance(effects, str)
    wanted = list(effects) if several else [str(effects)]
    if not wanted or not all(effect in EFFECTS for effect in wanted):
        raise CrossedError(f"effects must be some of {listing(EFFECTS)}, not {effects!r}.")
    return wanted


def _lines(
    scenario: Scenario, totals: Totals, question: Question, replicates: int
) -> list[dict[str, Any]]:
    settings = {}  # a study run as the paper's was has no columns for these
    if question.all_levels or not question.reml:
        settings = {"levels": "all" if question.all_levels else "first", "reml": question.reml}
    return [
        {
            "name": scenario.name,
            **describe(scenario),
            **settings,
            "effect": effect,
            "method": method,
            "replicates": replicates,
            **measures(sums[k]),
            "singular": totals.singular / replicates,
            "at_zero": totals.at_zero[k] / replicates,
            "not_converged": totals.not_converged,
        }
        for k, effect in enumerate(question.levels(scenario))
        for (method, _), sums in zip(question.methods, totals.sums, strict=True)
    ]
