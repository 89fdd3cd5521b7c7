"""A block of replicates: drawn, fitted and judged in one place, whichever process runs it."""

from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from crossedlib._estimator._table import Table
from crossedlib._estimator._targets import Targets
from crossedlib.compendium.simulation._draw import draw, draw_reduced
from crossedlib.compendium.simulation._fits import (
    Fits,
    Intervals,
    Records,
    chunk_size,
    gather,
    intervals,
)
from crossedlib.compendium.simulation._measures import tally
from crossedlib.compendium.simulation._own import Lent, Method, call
from crossedlib.compendium.simulation._scenario import Scenario, generator

# A block's cells are held at once, and its records set how long it takes.
_BLOCK_CELLS, _BLOCK_RECORDS, _BLOCK_REPLICATES = 2**19, 2**24, 2000

# A function gets a block in batches of about this many records, so that X and y take 50 MB.
_BATCH_RECORDS = 2**20


class Block(NamedTuple):
    """Some replicates of a scenario. Its size and its draws do not depend on who runs it."""

    scenario: Scenario
    seed: int
    number: int
    replicates: int

    def chunks(self) -> Iterator[tuple[Scenario, int, np.random.Generator]]:
        """The arguments that draw the block's tables, a few at a time so that they stay cached."""
        scenario, seed, number, replicates = self
        rng = generator(scenario, seed, number)
        step = chunk_size(scenario.g * scenario.h * scenario.m)
        return ((scenario, min(step, replicates - k), rng) for k in range(0, replicates, step))


class Question(NamedTuple):
    """What a study asks of every block."""

    methods: list[tuple[str, Method]]  # each with its name
    effects: list[str]
    all_levels: bool
    reml: bool
    confidence: float

    def levels(self, scenario: Scenario) -> dict[str, np.ndarray]:
        """The positions to judge, for each wanted effect that the scenario has."""
        g, h = scenario.g, scenario.h
        sizes = {"alpha": g, "beta": h, "gamma": g * h, "cell": g * h}
        return {
            effect: np.arange(sizes[effect] if self.all_levels else 1)
            for effect in self.effects
            if scenario.interaction or effect != "gamma"
        }


class Totals(NamedTuple):
    """What a block contributes to its scenario's results."""

    sums: np.ndarray  # (methods, effects, ...): the tallies
    at_zero: np.ndarray  # (effects,): fits with the effect's own variance at zero
    singular: int
    not_converged: int


def blocks(scenario: Scenario, replicates: int, seed: int) -> list[Block]:
    """Cut a scenario's replicates into blocks, by a rule that knows only its size."""
    cells = scenario.g * scenario.h
    most = min(_BLOCK_CELLS // cells, _BLOCK_RECORDS // (cells * scenario.m), _BLOCK_REPLICATES)
    step = max(most, 1)
    return [
        Block(scenario, seed, number, min(step, replicates - start))
        for number, start in enumerate(range(0, replicates, step))
    ]


class Batch(NamedTuple):
    """Some of a block's replicates, with what is needed to draw their records again."""

    scenario: Scenario
    start: int
    counts: list[int]  # of the tables in each chunk
    rng: np.random.Generator  # as it was before the first of them


def _records(batches: list[Batch]) -> Records:
    """X and y, drawn again. The study itself never forms them: it keeps their means and scatter."""
    scenario, rng = batches[0].scenario, deepcopy(batches[0].rng)
    samples = (draw(scenario, count, rng)[:2] for batch in batches for count in batch.counts)
    Xs, ys = zip(*samples, strict=True)
    return np.concatenate(Xs), np.concatenate(ys)


def run(question: Question, block: Block) -> Totals:
    """Draw a block's tables, fit them, and tally each method's intervals."""
    levels = question.levels(block.scenario)
    table, truth, batches = _draw(block, levels)
    fit = partial(Fits, interaction=block.scenario.interaction, reml=question.reml)
    fits = fit(table, partial(_records, batches))
    functions = {name: method for name, method in question.methods if callable(method)}
    sums: dict[tuple[str, str], Any] = defaultdict(float)

    for name in {name for name, _ in question.methods} - set(functions):
        for effect, found in _named(fits, name, levels, question):
            sums[name, effect] = tally(found, truth[effect])

    for batch in batches if functions else []:
        own = slice(batch.start, batch.start + sum(batch.counts))
        part = replace(table, means=table.means[own], within=table.within[own])
        shared = fits if len(batches) == 1 else fit(part, partial(_records, [batch]))
        for (name, function), effect in product(functions.items(), levels):
            rng = generator(block.scenario, block.seed, block.number, name, effect, own.start)
            lent = Lent(shared, rng, question.confidence)
            arguments = (lent, effect, levels[effect], question.confidence)
            found = call(name, function, block.scenario, *arguments)
            sums[name, effect] += tally(found, truth[effect][own])

    at_zero = [(fits.variances[:, fits._terms[effect]] == 0).all(axis=1).sum() for effect in levels]
    return Totals(
        np.array([[sums[name, effect] for effect in levels] for name, _ in question.methods]),
        np.array(at_zero),
        int(fits.singular.sum()),
        int((~fits.converged).sum()),
    )


def _draw(
    block: Block, levels: dict[str, np.ndarray]
) -> tuple[Table, dict[str, np.ndarray], list[Batch]]:
    """The block's tables, the true values at these levels, and the same tables as batches."""
    chunks, batches = list(block.chunks()), []
    truth: dict[str, list[np.ndarray]] = {effect: [] for effect in levels}
    scenario, size, rng = chunks[0]
    step = max(1, _BATCH_RECORDS // (size * scenario.g * scenario.h * scenario.m))

    def tables() -> Iterator[Table]:
        for k, chunk in enumerate(chunks):
            if k % step == 0:
                counts = [count for _, count, _ in chunks[k : k + step]]
                batches.append(Batch(scenario, k * size, counts, deepcopy(rng)))
            table, effects = draw_reduced(*chunk)
            for effect, positions in levels.items():
                truth[effect].append(effects[effect].take(positions, axis=1))
            yield table

    table = gather(tables(), block.replicates)
    return table, {effect: np.concatenate(parts) for effect, parts in truth.items()}, batches


def _named(
    fits: Fits, method: str, levels: dict[str, np.ndarray], question: Question
) -> Iterator[tuple[str, Intervals]]:
    """Each effect's intervals by one of the library's methods."""
    terms = fits.variances.shape[1] - 1
    if not question.all_levels:  # the first level of every term at once, which is quicker
        x = np.zeros((fits.xi.shape[1], terms))
        targets = Targets(np.zeros((3, terms), int), np.eye(3, terms), x)
        firsts = intervals(fits._estimate, targets, method, question.confidence)
    for effect, positions in levels.items():
        if question.all_levels or effect == "cell":
            found = fits.intervals(effect, method, levels=positions, confidence=question.confidence)
        else:
            found = Intervals(*(part[:, fits._terms[effect]] for part in firsts))
        yield effect, found
